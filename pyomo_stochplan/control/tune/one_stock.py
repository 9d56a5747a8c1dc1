"""`tune` for the ordering rules, item by item.

A rule with two levels is searched by their distance. At a fixed distance, raising both levels raises service, so the
least level that meets the target is found by bisection, and if shortage costs, the cheapest one above that. Opening
stock, lots and the horizon's end put steps into the cost, so the best few rules then look around themselves.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.long_run import NoSteadyState
from pyomo_stochplan.control.tune.reorder_point import optimal_reorder_point
from pyomo_stochplan.control.tune.several_stocks import tune_chain
from pyomo_stochplan.control.tune.trials import Trial, Trials
from pyomo_stochplan.errors import InfeasibleError, InputError, TooLargeError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.features import CORE, PLANNING, SELLING, Support
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.variants import one_for_each_item
from pyomo_stochplan.results.policies import (
    BaseStock,
    DualIndex,
    EchelonBaseStock,
    OrderingRule,
    ReorderPoint,
    Threshold,
)

SUPPORT = Support(PLANNING, CORE | SELLING)
_RULES: dict[type, Callable[[float, float], OrderingRule]] = {
    BaseStock: lambda upper, lower: BaseStock(upper),
    Threshold: Threshold,
    DualIndex: lambda upper, lower: DualIndex(lower, upper),
    ReorderPoint: lambda upper, lower: ReorderPoint(lower, upper),
}
_ALL_DISTANCES, _SOME_DISTANCES, _BEST_DISTANCES = 80, 12, 3
_NEAREST = 40
"""The most neighbours on each side that a level is compared with one by one; beyond them the strides double."""
_HOPELESS = 8.0
"""Past a level that costs so many times the best, none is looked at."""
_FARTHEST = 200
"""The search gives up so many standard deviations and mean demands beyond all that the data asks for."""


class _Search:
    """One item's rule, with its levels counted in whole steps."""

    def __init__(self, trials: Trials, kind: type, done: Callable[[float], object]) -> None:
        self.trials, self.kind, self._done = trials, kind, done
        self.data = data = arrays_of(trials.problem)
        self.span, self.lot = int(data.lead.max()) + 1, max(data.min_lot.max(), data.multiple.max())
        self.guess = round((trials.mean * self.span + 2 * trials.sd) / trials.step)
        rare = trials.item.demand.quantile(1 - 1e-9, min(self.span, data.length))[-1]
        given = np.abs(data.free_supply).max() + data.receipts.sum() + max(data.final[0], 0) + self.lot
        given += max(data.min_stock.max(), 0)
        self.farthest = 2 * (rare + given + _FARTHEST * (trials.mean + trials.sd + trials.step)) / trials.step
        self.assess, self.loses = cache(self._assess), bool(data.loses[0])
        salvaged = data.salvage[0] > 0 and not trials.options.long_run
        priced_loss = self.loses and (data.price.any() or data.lost_sale_cost.any())
        self.stock_pays = bool(data.shortage_cost.any() or priced_loss or salvaged)

    def rule(self, top: int, distance: float) -> OrderingRule:
        step = self.trials.step
        return _RULES[self.kind](round(top * step, 10), round((top - distance) * step, 10))

    def _main_room(self) -> float:
        """The capacity of the one source that a rule with an endless distance uses."""
        return float(self.trials.room[0 if self.kind is Threshold else self.data.lead.argmax()])

    def _assess(self, top: int, distance: float) -> Trial:
        self._done(1)
        trials = self.trials
        room = self._main_room() if math.isinf(distance) else float(trials.room.sum())
        lot = distance * trials.step if self.kind is ReorderPoint else 0.0
        return trials.run(self.rule(top, distance), top * trials.step, room, lot)

    def _first(self, holds: Callable[[int], bool]) -> int | None:
        """The least level from which on something holds, galloping from the last answer and then bisecting."""
        stride = 1 if self.trials.exact else 16
        low, high = (None, self.guess) if holds(self.guess) else (self.guess, None)
        while low is None or high is None:
            if stride > self.farthest:
                return None if high is None else min(self.guess, 0)
            trial = self.guess + (stride if high is None else -stride)
            low, high = (low, trial) if holds(trial) else (trial, high)
            stride *= 2
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if holds(middle) else (middle, high)
        return high

    def best_at(self, distance: float) -> tuple[float, int]:
        """The least cost at one distance between the levels, and the upper level that has it."""
        # Net stock that cannot fall below zero never reaches a reorder point there, so such rules all cost the same.
        lowest = distance if self.loses and self.kind is ReorderPoint else 0

        def settled(top: int) -> bool:
            cost, enough = self.assess(top, distance)
            if not (enough and self.stock_pays) or math.isinf(cost):
                return enough
            following = self.assess(top + 1, distance).cost
            return top >= lowest if abs(following - cost) <= 1e-12 * abs(cost) else following > cost

        try:
            top = self._first(settled)
        except NoSteadyState:
            if not (self.trials.exact or math.isinf(distance)):
                raise
            top = None
        if top is None:
            self._check_bounded(distance)
            return math.inf, 0
        self.guess = top
        idle = self.assess(0, distance) if lowest else Trial(math.inf, enough=False)
        cost = self.assess(top, distance).cost
        return (idle.cost, 0) if idle.enough and idle.cost < cost else (cost, top)

    def _check_bounded(self, distance: float) -> None:
        if self.data.salvage[0] > 0 and not self.trials.options.long_run:
            far = math.ceil(self.farthest)
            if (trial := self.assess(far, distance)).enough and self.assess(2 * far, distance).cost < trial.cost:
                raise InputError(
                    f"more stock always pays, so no level is best: the salvage_value of item "
                    f"{self.trials.item.name!r} exceeds its cost"
                )

    def _along(self, distance: float, top: int, strides: list[int], cost: float) -> Iterator[tuple[float, int]]:
        """Costs and levels in one direction, until they hold too little or cost far more."""
        for stride in strides:
            try:
                trial = self.assess(top + stride, distance)
            except TooLargeError:
                return
            if not trial.enough or trial.cost > cost + (_HOPELESS - 1) * abs(cost):
                return
            yield trial.cost, top + stride

    def _around(self, distance: float, cost: float, top: int) -> tuple[float, int]:
        """Move to a cheaper level that still holds enough, near or far, for as long as there is one."""
        trials, data = self.trials, self.data
        usual = math.ceil((self.lot + self.span * trials.mean + 3 * trials.sd) / trials.step)
        reach = usual + (np.abs(data.free_supply).max() + data.demand.total.max()) / trials.step
        near = range(1, min(usual, _NEAREST) + 1) if trials.exact and (self.lot or data.has_setup.any()) else ()
        up = sorted({*near, *(2**power for power in range(math.ceil(math.log2(reach + 1)) + 1))})
        while True:
            tried = [*self._along(distance, top, up, cost), *self._along(distance, top, [-k for k in up], cost)]
            if not (best := min(tried, default=(math.inf, top)))[0] < cost - 1e-9 * abs(cost):
                return cost, top
            cost, top = best

    def _distances(self) -> tuple[int, int, list[float]]:
        """The least and greatest distance worth trying, and the endless one if the rule allows it."""
        data, trials, long_run = self.data, self.trials, self.trials.options.long_run
        if self.kind is ReorderPoint:
            lot = math.sqrt(2 * data.setup_cost.max(initial=0) * trials.mean / max(data.holding_cost.mean(), 1e-9))
            longest = math.inf if long_run else trials.mean * data.length
            return 1, math.ceil((min(2 * lot, longest) + trials.mean + 2 * trials.sd) / trials.step) + 1, []
        usual = self.span * trials.mean + 7 * trials.sd * math.sqrt(self.span)
        one_is_enough = not long_run or self.loses or self._main_room() > trials.mean
        return 0, math.ceil(usual / trials.step), [math.inf] if one_is_enough else []

    def _by_distance(self) -> dict[float, tuple[float, int]]:
        if self.kind is BaseStock:
            return {0: self.best_at(0)}
        results: dict[float, tuple[float, int]] = {}
        low, high, endless = self._distances()
        while True:
            count = high - low + 1 if self.trials.exact and high - low <= _ALL_DISTANCES else _SOME_DISTANCES
            grid = np.unique(np.linspace(low, high, count).round().astype(int)).tolist()
            results |= {distance: self.best_at(distance) for distance in grid if distance not in results}
            if len(grid) > high - low:
                return results | {distance: self.best_at(distance) for distance in endless}
            place = min(range(len(grid)), key=lambda k: results[grid[k]][0])
            low, high = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]

    def best(self) -> OrderingRule:
        results = self._by_distance()
        data = self.data
        rewarding = self.stock_pays or data.has_setup.any() or not data.stationary or len(data.lead) > 1
        if self.lot or (rewarding and not self.trials.options.long_run):  # else more stock only costs more
            for distance in sorted(results, key=lambda distance: (results[distance][0], -distance))[:_BEST_DISTANCES]:
                if math.isfinite(results[distance][0]):
                    results[distance] = self._around(distance, *results[distance])
        least = min(cost for cost, _ in results.values())
        if math.isinf(least):
            raise InfeasibleError(
                f"no {self.kind.__name__} rule meets the target of item {self.trials.item.name!r} within its limits"
            )
        distance = max(distance for distance, (cost, _) in results.items() if cost <= least + 1e-9 * abs(least))
        return self.rule(results[distance][1], distance)


def _tune_item(
    problem: PlanningProblem, kind: type, options: RunOptions, done: Callable[[float], object]
) -> OrderingRule:
    if kind is ReorderPoint and (optimal := optimal_reorder_point(problem, options)):
        return optimal
    trials = Trials(problem, options)
    spare = trials.room.sum() - trials.mean
    data = arrays_of(problem)
    if options.long_run and not data.loses[0] and (spare < 0 or (spare == 0 and not data.certain[0])):
        raise InfeasibleError(f"mean demand for item {trials.item.name!r} reaches capacity: there is no steady state")
    try:
        return _Search(trials, kind, done).best()
    except TooLargeError:
        if not trials.exact:
            raise
        trials.exact = False
        return _Search(trials, kind, done).best()


def tune_rule(problem: NetworkProblem, kind: type, options: RunOptions) -> OrderingRule:
    """The best rule of a class: item by item at one site, and for all stocks together where some draw on others."""
    if kind is EchelonBaseStock or not isinstance(problem, PlanningProblem) or arrays_of(problem).components:
        return tune_chain(problem, kind, options)
    if kind not in _RULES:
        raise UnsupportedError(
            f"tune knows {', '.join(rule.__name__ for rule in _RULES)} for this problem, not {kind.__name__}"
        )
    if obstacle := SUPPORT.obstacle(problem):
        raise UnsupportedError(f"tune cannot search for a {kind.__name__} rule, since {obstacle}")
    parts = [problem] if len(problem.items) == 1 else one_for_each_item(problem)
    if parts is None:
        raise UnsupportedError(
            f"tune takes the items one by one, but {arrays_of(problem).shared()}. Compare rules with simulate"
        )
    with progress("Tuning", unit="rule") as done, one_thread():
        rules = {part.items[0].name: _tune_item(part, kind, options, done) for part in parts if arrays_of(part).routes}
    if not rules:
        raise UnsupportedError("no item has a source, so there is nothing to tune")
    if len(parts) == 1:
        return next(iter(rules.values()))
    return kind(
        *({item: getattr(rule, field.name) for item, rule in rules.items()} for field in dataclasses.fields(kind))
    )
