"""What the long run needs beyond a horizon: a steady state, and a bound on the average cost.

Each cut is a lower bound on the cost of the next periods, for a random number of them whose mean is its depth. So is
the optimum of a period's program, for one period more. If that bound is C at its lowest state, then every stretch of
such a length costs C or more, whatever came before it, and no policy averages less than C over the mean length.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult, linprog

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NO_SPARE_CAPACITY
from pyomo_stochplan.control.simulate.long_run import settling_periods
from pyomo_stochplan.control.tune.dynamic.stages.kernel_arrays import programs_of
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart
from stochplan_solvers.dynamic.period_program import (
    SOLVED,
    Cuts,
    add_minorant,
    new_bases,
    new_scratch,
    outcome_within,
    set_bounds,
    solve,
)

_AMPLE_MARGIN = 10.0
"""Spare capacity, in standard deviations of demand, that is as good as unlimited."""
_NO_SOLUTION = 2
"""The status of an infeasible `linprog`."""


def _column_bounds(part: ScaledPart) -> tuple[Array, Array]:
    """The bounds of the decisions and of the state. What is not handed on is zero."""
    stage = part.stages[0]
    others = np.zeros(len(stage.cost) - 1 - part.decisions - len(part.lowest))
    high = np.concatenate([stage.high, np.full(len(part.lowest), np.inf), others])
    return np.concatenate([stage.low, part.lowest, others]), high


class _Balance:
    """The linear program of a period that hands on the state that it found, when demand is at its mean.

    Its last variable is the margin: the number of standard deviations by which every demand is above its mean.
    """

    def __init__(self, part: ScaledPart) -> None:
        stage, width = part.stages[0], len(part.columns)
        drift = stage.after - np.eye(len(stage.after), width, part.decisions)
        drift[:, part.shortages] += stage.by_shortage
        drift[:, -1] += stage.by_demand @ [law.mean for law in stage.demands]
        self.spreads = stage.by_demand * [law.sd for law in stage.demands]
        uncovered = stage.supplies + np.eye(width)[part.shortages]
        uncovered[:, -1] -= [law.mean for law in stage.charged]
        self._rows, self._drift = np.vstack([stage.rows, uncovered]), drift
        self._bounds = np.column_stack(_column_bounds(part))

    def solve(self, cost: Array, most_margin: float) -> OptimizeResult:
        rows, drift = self._rows, self._drift
        below = np.pad(-rows[:, :-1], ((0, 0), (0, 1)))
        equal = np.column_stack([drift[:, :-1], self.spreads.sum(axis=1)])
        return linprog(cost, below, rows[:, -1], equal, -drift[:, -1], np.vstack([self._bounds, [0, most_margin]]))


def periods_to_settle(part: ScaledPart) -> float:
    """The periods that a backlog needs to forget where it began; infinite if no decisions keep up with demand.

    The largest margin is the spare capacity at the bottleneck, and the duals say how much each demand weighs on that.
    """
    balance = _Balance(part)
    found = balance.solve(-np.eye(len(part.columns))[-1], _AMPLE_MARGIN)
    if found.status == _NO_SOLUTION or (found.success and found.x[-1] < NO_SPARE_CAPACITY):
        return math.inf
    if not found.success:
        return 0.0
    return settling_periods(float(np.linalg.norm(found.eqlin.marginals @ balance.spreads)), float(found.x[-1]))


def cost_at_mean_demand(part: ScaledPart) -> float:
    """The least cost of a period if demand were at its mean, which no policy beats; 0 if there is no least cost."""
    cost = part.stages[0].cost
    found = _Balance(part).solve(np.append(cost[:-1], 0), most_margin=0)
    return float(found.fun + cost[-1]) if found.success else 0.0


class LowestPoint:
    """Finds the lowest optimum of a part's program, over all states and all decisions that miss no row."""

    def __init__(self, part: ScaledPart) -> None:
        low, high = _column_bounds(part)
        high[part.slacks] = 0
        programs = programs_of(part, cyclic=True)
        # The state joins the decisions, so the column of the cuts moves behind it.
        n, width = part.decisions, len(low)
        moved = np.concatenate([np.arange(n), [width], np.arange(n, width), [width + 1]])
        self._programs = programs._replace(
            cost=np.ascontiguousarray(programs.cost[:, np.argsort(moved)]),
            low=np.append(low, -np.inf)[None],
            high=np.append(high, np.inf)[None],
            units=np.zeros(width + 1),
            columns=moved[programs.columns],
        )

    def find(self, cuts: Cuts, rate: float, reach: float) -> tuple[Array, float]:
        """The outcome at the lowest point, and the bound that it proves; minus infinity if there is no such point.

        `rate` is what the cuts have had taken off for each period of their depth. `reach` is as for `outcome_within`.
        """
        programs, cuts, height = self._programs, cuts._replace(first=1), np.zeros(1)
        bases, scratch = new_bases(programs), new_scratch(programs, cuts)
        set_bounds(programs, 0, scratch)
        if solve(programs, cuts, bases, 0, scratch) != SOLVED:
            return outcome_within(reach, programs, cuts, bases, 0, scratch), -np.inf
        depth = add_minorant(programs, cuts, bases, 0, height)
        return scratch.outcome, float(height[0] + rate * depth) / (depth + 1)
