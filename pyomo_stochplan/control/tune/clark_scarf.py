"""The optimal echelon levels of a serial chain.

The recursion is that of Clark and Scarf, "Optimal policies for a multi-echelon inventory problem".

Stage 1 serves the customers, and stage j + 1 supplies stage j. Write y for a stage's echelon position after ordering,
L for its lead time, h and c for its holding and unit costs, and D for the demand of the periods t .. t + L - 1. Then

    J[t](y) = (c[t] - c[t+1] + h[t+L] - h_upstream[t]) y + E P_downstream[t+L](y - D) + E J[t+1](max(y - d[t], S[t+1]))
    S[t] minimises J[t],  and  P[t](x) = J[t](min(x, S[t])) - J[t](S[t]) is what it costs to find only x upstream.

For stage 1, P_downstream(x) is (backorder cost + h) E (d - x)+, for the demand d of the period of arrival.
In the long run, c and the last term drop out. All these functions are convex, so only their slopes are
kept, on a grid. The work is one convolution for each stage, period, and period of lead time.

No policy of any form costs less, if demand is independent between periods, never negative and backlogged, and all costs
are linear. Continuous demand is rounded to the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME, SMALLEST_SCALE, TAIL_CHANCE
from pyomo_stochplan.control.system.echelons import parts_of
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.level_grid import round_step, scale_of
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support, named
from pyomo_stochplan.problems.service import SoftTarget
from pyomo_stochplan.results.policies import BaseStock, EchelonBaseStock

_NOT_LINEAR = named(
    PlanningProblem="resources",
    Item="final_inventory max_inventory min_inventory lost_sale_cost",
    Source="capacity setup_cost setup_time min_lot lot_multiple overtime_cost overtime_limit capacity_cost",
    Stage="capacity",
    Shipping="fixed_cost cost capacity contracts",
)
SUPPORT = Support(NETWORK, (CORE | SELLING | FREIGHT) - _NOT_LINEAR, _NOT_LINEAR | CUSTOMIZE)
_USUAL_POINTS, _MOST_POINTS, _MOST_NUMBERS = 2**18, 2**22, 2**25
_TAIL = 100 * TAIL_CHANCE
_LEAST_STEPS_PER_SD = 20


class _Stage(NamedTuple):
    """A stock of the chain. Its costs, by period, and its opening position are for one unit of the final item."""

    stock: int
    lead: int
    per_unit: float
    holding: Array
    unit_cost: Array
    opening: float


def _stages(system: System) -> list[_Stage] | None:
    """The stages from the customers upstream, if the whole system is one serial chain."""
    customers, count = np.flatnonzero(system.has_customers), len(system.stocks)
    if len(customers) != 1 or sorted(system.target.tolist()) != list(range(count)):
        return None
    periods, parts = slice(0, system.periods), parts_of(system)
    holding = sum(rate for figure, rate in system.stock_rates(periods).values() if figure == "on_hand")
    one_unit_each = np.broadcast_to(np.eye(count), (system.periods, count, count))
    unit_costs = np.sum(list(system.order_costs(one_unit_each, periods).values()), axis=0)
    stages: list[_Stage] = []
    stock, per_unit, opening = int(customers[0]), 1.0, 0.0
    for _ in range(count):
        route = int(np.flatnonzero(system.target == stock)[0])
        lead, taken = int(system.lead[route]), parts.get(route, {})
        if len(taken) != (len(stages) + 1 < count) or system.scheduled[stock, lead + 1 :].any():
            return None
        opening += (system.opening[stock] + system.scheduled[stock].sum()) / per_unit
        costs = per_unit * np.asarray(holding)[stock], per_unit * unit_costs[:, route]
        stages.append(_Stage(stock, lead, per_unit, *costs, opening))
        if taken:
            [(stock, amount)] = taken.items()
            per_unit *= amount
    return stages


class _StockGrid:
    """The positions `step * k` for `first <= k < first + size`. A slope is that from one position to the next."""

    def __init__(self, laws: Sequence[Demand], step: float, lowest: float, highest: float) -> None:
        self._laws, self._step, self._first = laws, step, math.floor(lowest / step) - 1
        self.positions = step * np.arange(self._first, math.ceil(highest / step) + 2)
        self._weights: dict[int, tuple[int, Array]] = {}

    def _demand(self, t: int) -> tuple[int, Array]:
        """The least demand in steps, and the chance of that and of each step more."""
        t = min(t, len(self._laws) - 1)
        if t not in self._weights:
            law, size = self._laws[t], len(self.positions)
            low, high = (round(law.quantile(level, 1)[0] / self._step) for level in (_TAIL, 1 - _TAIL))
            edges = self._step * (np.arange(low, max(min(high, size), low) + 1) + 0.5)
            self._weights[t] = low, np.diff(law.cdf(edges[:, None])[:, 0], prepend=0.0, append=1.0)
        return self._weights[t]

    def expected(self, slopes: Array, periods: range) -> Array:
        """E slopes(y - D), for the demand D of some periods. Beyond the grid, slopes stay as at its ends."""
        for t in periods:
            low, weights = self._demand(t)
            reached = np.arange(-(low + len(weights) - 1), len(slopes) - low)
            slopes = signal.convolve(slopes.take(reached, mode="clip"), weights, mode="valid")
        return slopes

    def minimum(self, slopes: Array, flat: float) -> float:
        """The least position at which a convex function stops falling; infinite if that is off the grid."""
        rising = slopes >= -flat
        if rising[0] or not rising.any():
            return -math.inf if rising[0] else math.inf
        return float(self.positions[rising.argmax()])


def _recursion(grid: _StockGrid, stages: Sequence[_Stage], backorder: Array, long_run: bool) -> Array:
    """The levels by stage and period. An infinite one asks for all that there is upstream."""
    periods, flat = len(backorder), SAME * backorder.max()
    levels = np.full((len(stages), periods), -np.inf)
    short = np.where(grid.positions < 0, -1.0, 0.0)
    penalties = [grid.expected(short, range(t, t + 1)) * (backorder[t] + stages[0].holding[t]) for t in range(periods)]
    for j, stage in enumerate(stages):
        upstream = stages[j + 1].holding[:periods] if j + 1 < len(stages) else np.zeros(periods)
        last = 0 if long_run else periods - 1 - stage.lead
        downstream, penalties, later = penalties, [np.zeros(len(short))] * periods, None
        for t in range(last, -1, -1):
            arrival = 0 if long_run else t + stage.lead
            slopes = stage.holding[arrival] + grid.expected(downstream[arrival], range(t, t + stage.lead))
            if later is None:  # no order follows this one, so what it takes stays taken
                slopes += (0.0 if long_run else stage.unit_cost[t]) - upstream[t:].sum()
            else:
                slopes += stage.unit_cost[t] - stage.unit_cost[t + 1] - upstream[t]
                slopes += grid.expected(later, range(t, t + 1))
            levels[j, t], penalties[t], later = grid.minimum(slopes, flat), np.minimum(slopes, 0), np.maximum(slopes, 0)
    return levels


def _within_reach(levels: Array, stages: Sequence[_Stage], long_run: bool) -> Array:
    """The same rule, with no level above all that can be upstream."""
    for j in range(len(stages) - 2, -1, -1):
        most = np.maximum.accumulate(levels[j + 1])
        levels[j] = np.minimum(levels[j], most if long_run else np.maximum(most, stages[j + 1].opening))
    return levels


def _levels(demand: Demand, stages: Sequence[_Stage], backorder: Array, long_run: bool) -> Array | None:
    """The levels on a grid that is wide enough to hold them; `None` if that would be too large or too coarse."""
    periods, cover = len(backorder), sum(stage.lead for stage in stages) + 1
    laws = [demand.after(t) for t in range(1 if demand.stationary else periods)]
    scale = scale_of(demand, periods)
    low, high = np.array([[law.quantile(level, 1)[0] for level in (_TAIL, 0.999)] for law in laws]).T
    lowest, highest = (
        cover * min(low.min(), 0),
        max(cover * high.max(), 0 if long_run else stages[-1].opening, SMALLEST_SCALE),
    )
    step = scale.lattice or scale.step
    if (highest - lowest) / step > _USUAL_POINTS:
        step = max(step, round_step(min((highest - lowest) / _USUAL_POINTS, scale.sd / _LEAST_STEPS_PER_SD) or step))
    while (highest - lowest) / step <= min(_MOST_POINTS, _MOST_NUMBERS / periods):
        levels = _recursion(_StockGrid(laws, step, lowest, highest), stages, backorder, long_run)
        if (levels[-1] < np.inf).all() and levels[-1].max() <= highest:
            return _within_reach(levels, stages, long_run)
        highest *= 2
    return None


def optimal_levels(system: System) -> list[tuple[int, float, Array]] | None:
    """From the customers upstream: each stock, how much of it is in the final item, and its echelon levels by period.

    An endless system has one period. The answer is `None` outside the recursion's conditions.
    """
    if SUPPORT.obstacle(system.problem) or system.deviation_costs or any(d.static_dynamic for d in system.data):
        return None
    if (stages := _stages(system)) is None:
        return None
    periods, final = 1 if system.endless else system.periods, stages[0].stock
    services = [service for data in system.data for service in data.services]
    demand, backorder = system.demands[final], system.by_site("shortage_cost", slice(0, periods))[final]
    has_target = not isinstance(services[final], SoftTarget | None)
    if has_target or not demand.independent or not backorder.any():
        return None
    try:
        levels = _levels(demand, stages, backorder, system.endless)
    except UnsupportedError:
        return None
    if levels is None:
        return None
    return [(stage.stock, stage.per_unit, np.round(stage.per_unit * row, 10)) for stage, row in zip(stages, levels)]


def optimal_rule_levels(system: System, kind: type) -> dict[Any, Any] | None:
    """A rule's levels by stock, where the recursion applies. Local levels are optimal only in the long run."""
    stages = optimal_levels(system) if kind is EchelonBaseStock or system.endless else None
    if stages is None:
        return None
    levels, downstream = {}, 0.0
    for stock, per_unit, echelon in stages:
        if kind is BaseStock:
            level = round(echelon[0] - per_unit * downstream, 10) if np.isfinite(echelon[0]) else -math.inf
            levels[stock], downstream = level, echelon[0] / per_unit
        else:
            levels[stock] = echelon[0] if system.endless else echelon
    return {system.stock_labels[stock]: level for stock, level in levels.items()}
