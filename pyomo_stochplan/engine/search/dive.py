"""A bound from the LP with cuts, and a first plan from rounding its whole numbers one period after another."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FOREIGN_ERROR, ROUGH_GAP
from pyomo_stochplan.engine.backends.highs import Engine, NumericalTrouble, Run
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.cuts import Separator
from pyomo_stochplan.engine.search.effort import Budget
from pyomo_stochplan.engine.search.flows import Flows
from pyomo_stochplan.engine.units import Units

_ROUNDS_OF_CUTS, _DEAD_ENDS = 40, 12
_NEARLY = 0.1
"""A value this near a whole number is rounded without a look at the other side."""
_WORTH_PRESOLVE = 100
"""After so many roundings at once, a cold start is quicker than a warm one."""
_DEVEX = 1
Step = tuple[Array, Array, Array]
"""Some columns, and the bounds that they had before they were rounded."""


def plain_engine(program: Program) -> Engine:
    """An engine for a program that is in a solver's units already."""
    engine = Engine(program, units=Units.ones(program.matrix))
    engine.set_cost(program.cost, program.offset, 1.0)
    return engine


class WarmLP:
    """The LP relaxation of a program in a solver's units, which is solved again after each change.

    Attributes:
        engine: It holds the LP, and the cuts as added rows.
    """

    def __init__(self, program: Program, flows: Flows, separator: Separator | None, budget: Budget) -> None:
        self.engine, self._flows, self._separator, self._budget = plain_engine(program), flows, separator, budget
        self.engine.prefer("simplex_dual_edge_weight_strategy", _DEVEX)
        self._run, self._solves = Run("limit"), 0

    def _solve(self, changes: int = 0) -> Run:
        is_warm = self._solves > 0 and changes < _WORTH_PRESOLVE
        if not is_warm:
            self.engine.highs.clearSolver()
        self._run, self._solves = Run("limit"), self._solves + 1
        with suppress(NumericalTrouble):
            self._run = self.engine.run(self._budget.clock)
        self._budget.count_lp(self.engine, is_warm)
        if self._run.status != "optimal":
            self._run = Run(self._run.status, bound=math.inf)
        return self._run

    def _cut(self) -> bool:
        """Add the cuts that the solution breaks and solve again, if there are any."""
        if self._separator is None or self._run.x is None:
            return False
        rows, low = self._separator.broken_by(self._run.x)
        self._budget.count_pass(self.engine.program.matrix.nnz)
        if len(low):
            self.engine.add_rows(rows, low, np.full(len(low), np.inf), np.ones(len(low)))
            self._solve()
        return bool(len(low))

    def root(self, budget: Budget) -> Run:
        """The LP with cuts, which are added until they stop raising its cost or the budget is spent."""
        run = self._solve()
        for _ in range(_ROUNDS_OF_CUTS):
            if budget.is_spent or not self._cut() or self._run.x is None:
                break
            run, gain = self._run, self._run.bound - run.bound
            if gain <= 10 * ROUGH_GAP * abs(run.bound):
                break
        return run

    def _round(self, columns: Array, up: Array, x: Array) -> Step:
        """Round some columns, and solve. One that is rounded up may still rise further, and likewise downwards."""
        engine = self.engine
        step = columns, engine.low[columns], engine.high[columns]
        low, high = np.where(up, np.ceil(x[columns]), step[1]), np.where(up, step[2], np.floor(x[columns]))
        engine.set_bounds(columns, low, high)
        self._solve(len(columns))
        return step

    def _round_one(self, column: Array, x: Array, compares: bool) -> Step | None:
        """Round a column to the cheaper side if it `compares`, and else to the nearer; `None` if neither fits."""
        nearer = x[column] % 1 >= 0.5
        sides, best = [~nearer, nearer] if compares else [nearer, ~nearer], (math.inf, nearer)
        for up in sides:
            step = self._round(column, up, x)
            if self._run.x is not None and (not compares or (up is sides[1] and self._run.bound <= best[0])):
                return step
            best = (self._run.bound, up) if self._run.bound < best[0] else best
            self.engine.set_bounds(*step)
        return self._round(column, best[1], x) if math.isfinite(best[0]) else None

    def _round_some(self, columns: Array, x: Array, compares: bool) -> Step | None:
        """Round all the columns at once; or if they don't fit, the first half of them, and so on."""
        while len(columns) > 1:
            step = self._round(columns, x[columns] % 1 >= 0.5, x)
            if self._run.x is not None:
                return step
            self.engine.set_bounds(*step)
            columns = columns[: len(columns) // 2]
        return self._round_one(columns, x, compares)

    def _back_up(self, steps: list[Step], count: int, column: Array, x: Array) -> None:
        """At a dead end, undo at least `count` steps, and as many more as it takes for the column to be rounded."""
        while steps and self._budget.clock.left:
            for _ in range(min(count, len(steps))):
                self.engine.set_bounds(*steps.pop())
            if step := self._round_one(column, x, compares=True):
                steps.insert(0, step)
                return
            count *= 2

    def round_at_once(self, counts: list[Array]) -> None:
        """Spare a large LP its dive: round up the running total of each of these `counts`, or else each value."""
        if (x := self._run.x) is None or not counts:
            return
        engine, columns = self.engine, np.concatenate(counts)
        totals = [np.diff(np.ceil(x[part].cumsum() - FOREIGN_ERROR), prepend=0) for part in counts]
        columns, first = np.unique(columns, return_index=True)
        low, high = engine.low[columns], engine.high[columns]
        for whole in (np.concatenate(totals)[first], np.ceil(x[columns] - FOREIGN_ERROR)):
            engine.set_bounds(columns, np.clip(whole, low, high), np.clip(whole, low, high))
            if self._solve(_WORTH_PRESOLVE).x is not None:
                return
        engine.set_bounds(columns, low, high)
        self._solve(_WORTH_PRESOLVE)

    def dive(self, budget: Budget) -> Array | None:
        """A solution in whole numbers, if one is found. The less is left of the budget, the more is rounded at once."""
        engine, period = self.engine, self._flows.period
        steps: list[Step] = []
        dead_ends, reached, began, solves = 0, -1, budget.used, self._solves
        if self._run.x is None:
            self._solve()
        while (x := self._run.x) is not None:
            distance = np.abs(x - np.round(x))
            fractional = engine.integers[distance[engine.integers] > FOREIGN_ERROR / 10]
            if not len(fractional):
                return x
            now = period[fractional].min()
            if now > reached:
                reached = now
                if budget.used < 1 and self._cut():
                    continue
            turn = fractional[period[fractional] == now]
            turn = turn[np.argsort(distance[turn], kind="stable")]
            each = (budget.used - began) / max(self._solves - solves, 1)
            pressure = len(fractional) * each / max(1 - budget.used, each, ROUGH_GAP)
            count = max(math.ceil(pressure), int((distance[turn] < _NEARLY).sum()), 1)
            compares = pressure < 0.5 and distance[turn[0]] >= _NEARLY
            if budget.used > 2 and count > len(turn):
                turn = fractional[np.lexsort((distance[fractional], period[fractional]))]
            if step := self._round_some(turn[:count], x, compares):
                steps.append(step)
            elif (dead_ends := dead_ends + 1) <= _DEAD_ENDS:
                self._back_up(steps, 2**dead_ends, turn[:1], x)
        return None
