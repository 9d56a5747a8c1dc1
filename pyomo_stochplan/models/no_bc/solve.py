"""Solving a `NoBCProblem`: the shortfall's distribution, then the best total, then its split between the items."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP, FINEST_GAP, SUM_ERROR
from pyomo_stochplan._workers import interruptibly
from pyomo_stochplan.errors import SolveError, UnsupportedError
from pyomo_stochplan.models.no_bc.cell import SECONDS_PER_UNIT, Cell, Layer, require_units
from pyomo_stochplan.models.no_bc.problem import NoBCProblem
from pyomo_stochplan.models.no_bc.result import NoBCRule, NoBCSolution
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families.no_bc_allocation import Items, Units, expected_over_shortfall, first_units


def _first_least(costs: Array) -> int:
    return int(np.argmax(costs <= costs.min() + SUM_ERROR * abs(costs.min())))


@dataclass(frozen=True)
class _Curve:
    """Cost per period against the total stock, under one allocation.

    `costs[k]` belongs to the total `floor + k`. Below `floor`, each unit less is a backlog of the item whose backlog is
    cheapest, at `slope`. `balanced` is the same if that item could take any backlog at once.
    """

    units: Units
    floor: int
    slope: float
    costs: Array
    balanced: Array
    best_without_limit: int

    @property
    def best(self) -> int:
        return self.floor + _first_least(self.costs)

    def at(self, total: int | None) -> float:
        """The cost of a total; `None` stands for the best."""
        above = (self.best if total is None else total) - self.floor
        return max(float(self.costs[max(above, 0)]) + self.slope * max(-above, 0), 0.0)

    def bound(self, total: int | None) -> float:
        return replace(self, costs=self.balanced).at(total)


def _surcharge(layers: Sequence[Layer], worth: Array, count: int) -> Array:
    """By total, what it costs that cheap backlog cannot stand in for the dearer items' own shortfall.

    `worth` is what each unit of stock saves that goes before the last backlog.
    """
    extra = np.zeros(count + 1)
    for layer in layers:
        lost = np.zeros(count + 1)
        lost[: len(worth)] = np.cumsum(np.clip(worth, layer.below, layer.cost)[::-1] - layer.below)[::-1]
        extra += expected_over_shortfall(lost, layer.cost - layer.below, *layer.shortfall)
    return extra


def _curve(
    items: Items,
    q: bool,
    seen: bool,
    *,
    shortfall: tuple[Array, float],
    layers: Sequence[Layer],
    reach: int,
    check_time: Callable[[], None],
) -> _Curve:
    """The curve up to `reach` at least, and so far that no larger total can be cheaper.

    It need not be convex, but its holding part never falls: the search ends where that alone exceeds the least cost.
    """
    slope = float(items.backorder.min())
    usual = 0 if seen else sum(int(np.searchsorted(np.cumsum(weights), 0.99)) for weights in items.weights)
    count = max(reach, math.ceil(6 * shortfall[1]) + usual) + 16
    while True:
        check_time()
        require_units(count)
        units = interruptibly(partial(first_units, items, count, q, seen), SECONDS_PER_UNIT * count)
        floor = int(units.ahead.max())
        left_over = np.ones(count) if seen else units.cdf
        holding = np.append(0, np.cumsum(items.holding[units.item] * left_over))[floor:]
        saved = np.append(0, np.cumsum(items.backorder[units.item] * (1 - left_over)))[floor:]
        one_period = holding + (0 if seen else np.sum(items.backorder * items.mean)) - saved
        balanced, first = expected_over_shortfall(one_period, slope, *shortfall), units.item[:floor]
        worth = items.backorder[first] - (items.backorder + items.holding)[first] * left_over[:floor]
        costs = balanced + _surcharge(layers, worth, count)[floor:]
        if floor < count and expected_over_shortfall(holding, 0.0, *shortfall)[-1] >= costs.min():
            return _Curve(units, floor, slope, costs, balanced, floor + _first_least(one_period))
        count *= 2


def _cheapest_only(items: Items) -> Items:
    """One item with the least of both costs: once demand is seen, no split of a total can cost less than it does."""
    least = (np.array([costs.min()]) for costs in (items.holding, items.backorder))
    return Items([np.array([0.0, 1.0])], np.ones(1), *least)


def _rule(cell: Cell, curve: _Curve, total: int) -> NoBCRule:
    held = max(total, curve.floor)
    units = Units(curve.units.item[:held], curve.units.cdf[:held], curve.units.ahead)
    rows = np.flatnonzero(cell.may_stock)
    targets = np.bincount(rows[units.item], minlength=len(cell.names))
    targets[rows[cell.backorder[rows].argmin()]] -= held - total
    return cell.rule(cell.may_stock, units, targets)


def _overflow_saving(cell: Cell, slope: float) -> float:
    """The most that is saved because some of the shortfall is B/C backlog, which the curves charge to stocked items."""
    others = ~cell.may_stock & (cell.mean > 0)
    if not others.any() or (cheaper := slope - cell.backorder[others].min()) <= 0:
        return 0.0
    return cheaper * cell.shortfall(others)[1]


def _check_options(options: SolveOptions) -> None:
    if options.method == "milp" or options.solver != "highs" or options.solver_options:
        raise UnsupportedError(
            "a NoBCProblem has no Pyomo formulation and uses no solver: leave out method, solver and options"
        )
    if options.on_shortfall != "raise":
        raise UnsupportedError("on_shortfall does not apply to a NoBCProblem, whose shortages are costs")


def solve_no_bc(problem: NoBCProblem, options: SolveOptions) -> NoBCSolution:
    _check_options(options)
    deadline = time.monotonic() + (options.time_limit or math.inf)

    def check_time() -> None:
        if time.monotonic() > deadline:
            raise SolveError(f"no targets were found within the time limit of {options.time_limit:g} s")

    cell, seen = Cell(problem), problem.demand_seen_first
    items, shortfall = cell.items(cell.may_stock), cell.shortfall(time_limit=options.time_limit)
    q = seen if problem.allocation is None else problem.allocation == "q"
    curve_of = partial(
        _curve, shortfall=shortfall, layers=cell.layers(), reach=problem.total or 0, check_time=check_time
    )
    blind, informed = curve_of(items, False, False), curve_of(_cheapest_only(items), False, True)
    curve = curve_of(items, q, seen) if q or seen else blind

    total = curve.best if problem.total is None else problem.total
    objective = curve.at(total)
    least = (informed if seen else blind).bound(problem.total) - _overflow_saving(cell, curve.slope)
    bound = min(max(least, 0.0), objective)
    gap = DEFAULT_GAP if options.gap is None else options.gap
    rule = _rule(cell, curve, total)
    targets = rule.targets
    return NoBCSolution(
        status="optimal"
        if objective - bound <= (gap + FINEST_GAP) * objective + SUM_ERROR * curve.slope
        else "feasible",
        objective=objective,
        bound=bound,
        method="dp",
        reason=f"{'Q' if q else 'newsvendor'} allocation; the cost is that of balanced stock",
        total=total,
        targets=targets,
        stocked=tuple(targets.index[targets > 0]),
        policy=rule,
        shortfall=pd.Series(shortfall[0], name="probability").rename_axis("shortfall"),
        utilization=cell.utilization,
        cost_ignoring_capacity=curve.at(curve.best_without_limit),
        value_of_information=max(blind.at(None) - informed.at(None), 0.0),
    )
