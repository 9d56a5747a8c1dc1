"""The search for the best ordering rule of one stock that depends on no other.

A rule with two levels is searched by their distance. At a fixed distance, raising both levels raises service, so the
least level that meets the target is found by bisection, and if shortage costs, the cheapest one above that. Opening
stock, lots and the horizon's end put steps into the cost, so the best few rules then look around themselves.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._bisection import least_whole
from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, SAME, SUM_ERROR, TINY
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, settling_periods
from pyomo_stochplan.control.tune.joint_levels import JointLevels
from pyomo_stochplan.control.tune.level_grid import Scale, scale_of
from pyomo_stochplan.control.tune.trials import WARMUPS_IN_A_RUN, Trials
from pyomo_stochplan.errors import InfeasibleError, InputError, TooLargeError
from pyomo_stochplan.problems.chain import customizations_of
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.policies import (
    BaseStock,
    DualIndex,
    OrderingRule,
    ReorderPoint,
    Threshold,
)

RULES: dict[type, Callable[[float, float], OrderingRule]] = {
    BaseStock: lambda upper, lower: BaseStock(upper),
    Threshold: Threshold,
    DualIndex: lambda upper, lower: DualIndex(lower, upper),
    ReorderPoint: lambda upper, lower: ReorderPoint(lower, upper),
}
_LEAST_WARMUP, _MOST_WARMUP = 60, 5000
_MOST_VALUES = 100_000
"""A demand with more, as under a heavy tail, is simulated, since each exact trial would take minutes."""
_ALL_DISTANCES, _SOME_DISTANCES, _BEST_DISTANCES = 80, 12, 3
_NEAREST = 40
"""The most neighbours on each side that a level is compared with one by one; beyond them the strides double."""
_HOPELESS = 8.0
"""Past a level that costs so many times the best, none is looked at."""
_FARTHEST = 200
"""The search gives up so many standard deviations and mean demands beyond all that the data asks for."""


class _Verdict(NamedTuple):
    """A rule's cost, infinite if it holds too much; and whether it holds enough."""

    cost: float
    enough: bool


def _room(data: PlanningData) -> Array:
    """By route, the most that can be ordered in the first period."""
    limit = (data.capacity + data.overtime_limit)[data.route_source, 0] - data.setup_time[:, 0]
    return np.divide(
        np.maximum(limit, 0), data.usage[:, 0], out=np.full(len(limit), np.inf), where=data.usage[:, 0] > 0
    )


class _LevelSearch:
    """One item's rule, with its levels counted in whole steps."""

    def __init__(self, trials: Trials, scale: Scale, kind: type, done: Callable[[float], object]) -> None:
        self.trials, self.scale, self.kind, self._done = trials, scale, kind, done
        self.data = data = trials.system.data[0]
        self.span, self.lot = int(data.lead.max()) + 1, max(data.min_lot.max(), data.multiple.max())
        self.guess = round((self.scale.mean * self.span + 2 * self.scale.sd) / self.scale.step)
        rare = data.demands[0].quantile(1 - SAME, min(self.span, data.length))[-1]
        given = np.abs(data.free_supply).max() + data.receipts.sum() + max(data.final[0], 0) + self.lot
        given += max(data.min_stock.max(), 0)
        self.farthest = (
            2 * (rare + given + _FARTHEST * (self.scale.mean + self.scale.sd + self.scale.step)) / self.scale.step
        )
        self._least_warmup = _LEAST_WARMUP
        if trials.options.long_run and customizations_of(trials.problem):
            # The user's limits are not known in advance, so a run has to show how long they take to settle.
            self._least_warmup = max(JointLevels(trials, BaseStock).trials.warmup, _LEAST_WARMUP)
        self.assess, self.loses = cache(self._assess), bool(data.loses[0])
        salvaged = data.salvage[0] > 0 and not trials.options.long_run
        priced_loss = self.loses and (data.price.any() or data.lost_sale_cost.any())
        self.stock_pays = bool(data.shortage_cost.any() or priced_loss or salvaged)

    def rule(self, top: int, distance: float) -> OrderingRule:
        step = self.scale.step
        return RULES[self.kind](round(top * step, 10), round((top - distance) * step, 10))

    def _main_room(self) -> float:
        """The capacity of the one source that a rule with an endless distance uses."""
        return float(_room(self.data)[0 if self.kind is Threshold else self.data.lead.argmax()])

    def _warmup(self, distance: float) -> int:
        """The periods that it takes to fill the pipeline, for cycles to drift apart, and for a backlog to settle."""
        data, (mean, sd, *_) = self.data, self.scale
        room = self._main_room() if math.isinf(distance) else float(_room(data).sum())
        backlog = settling_periods(sd, room - mean)
        if self.loses:  # stock still takes its time to settle, but cannot drift
            backlog = min(settling_periods(sd, abs(room - mean)), _MOST_WARMUP / 10)
        cycle = max(distance * self.scale.step if self.kind is ReorderPoint else 0.0, self.lot) / max(mean, TINY)
        needed = 4 * data.lead.max() + backlog + min(10 * cycle, _MOST_WARMUP / 2)
        if needed > _MOST_WARMUP:
            raise NoSteadyState(
                f"demand for item {data.items[0]!r} takes {mean / room:.1%} of capacity, so its steady state is "
                "too far off to simulate. Give demand in whole units, or tune over a horizon"
            )
        return max(math.ceil(needed), self._least_warmup)

    def _assess(self, top: int, distance: float) -> _Verdict:
        self._done(1)
        trials = self.trials
        if trials.options.long_run and not trials.exact:
            warmup = self._warmup(distance)
            trials.run_for(max(WARMUPS_IN_A_RUN * warmup, self.data.length), warmup, trials.options.paths)
        trial = trials.run(self.rule(top, distance), np.array([top * self.scale.step]))
        enough = not trial.service_gap[0] and trial.below[0] <= NOTHING
        return _Verdict(math.inf if trial.above[0] > NOTHING else trial.cost, bool(enough))

    def _first(self, holds: Callable[[int], bool]) -> int | None:
        """The least level from which on something holds, searched for from the last answer; `None` if there is none."""
        level = least_whole(holds, self.guess, 1 if self.trials.exact else 16, self.farthest)
        return None if level == math.inf else min(self.guess, 0) if level == -math.inf else int(level)

    def best_at(self, distance: float) -> tuple[float, int]:
        """The least cost at one distance between the levels, and the upper level that has it."""
        # Net stock that cannot fall below zero never reaches a reorder point there, so such rules all cost the same.
        lowest = distance if self.loses and self.kind is ReorderPoint else 0

        def settled(top: int) -> bool:
            cost, enough = self.assess(top, distance)
            if not (enough and self.stock_pays) or math.isinf(cost):
                return enough
            following = self.assess(top + 1, distance).cost
            return top >= lowest if abs(following - cost) <= SUM_ERROR * abs(cost) else following > cost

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
        idle = self.assess(0, distance) if lowest else _Verdict(math.inf, enough=False)
        cost = self.assess(top, distance).cost
        return (idle.cost, 0) if idle.enough and idle.cost < cost else (cost, top)

    def _check_bounded(self, distance: float) -> None:
        if self.data.salvage[0] > 0 and not self.trials.options.long_run:
            far = math.ceil(self.farthest)
            if (trial := self.assess(far, distance)).enough and self.assess(2 * far, distance).cost < trial.cost:
                raise InputError(
                    f"more stock always pays, so no level is best: the salvage_value of item "
                    f"{self.data.items[0]!r} exceeds its cost"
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
        usual = math.ceil((self.lot + self.span * self.scale.mean + 3 * self.scale.sd) / self.scale.step)
        reach = usual + (np.abs(data.free_supply).max() + data.demand.total.max()) / self.scale.step
        near = range(1, min(usual, _NEAREST) + 1) if trials.exact and (self.lot or data.has_setup.any()) else ()
        up = sorted({*near, *(2**power for power in range(math.ceil(math.log2(reach + 1)) + 1))})
        while True:
            tried = [*self._along(distance, top, up, cost), *self._along(distance, top, [-k for k in up], cost)]
            if not (best := min(tried, default=(math.inf, top)))[0] < cost - SAME * abs(cost):
                return cost, top
            cost, top = best

    def _distances(self) -> tuple[int, int, list[float]]:
        """The least and greatest distance worth trying, and the endless one if the rule allows it."""
        data, long_run = self.data, self.trials.options.long_run
        if self.kind is ReorderPoint:
            lot = math.sqrt(2 * data.setup_cost.max(initial=0) * self.scale.mean / max(data.holding_cost.mean(), SAME))
            longest = math.inf if long_run else self.scale.mean * data.length
            return 1, math.ceil((min(2 * lot, longest) + self.scale.mean + 2 * self.scale.sd) / self.scale.step) + 1, []
        usual = self.span * self.scale.mean + 7 * self.scale.sd * math.sqrt(self.span)
        one_is_enough = not long_run or self.loses or self._main_room() > self.scale.mean
        return 0, math.ceil(usual / self.scale.step), [math.inf] if one_is_enough else []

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
                f"no {self.kind.__name__} rule meets the target of item {self.data.items[0]!r} within its limits"
            )
        distance = max(distance for distance, (cost, _) in results.items() if cost <= least + SAME * abs(least))
        return self.rule(results[distance][1], distance)


def search_rule(
    problem: PlanningProblem, kind: type, options: RunOptions, done: Callable[[float], object]
) -> OrderingRule:
    """The best rule of a class for a problem with one item: evaluated exactly where that is possible."""
    item, data = problem.items[0], arrays_of(problem)
    scale = scale_of(item.demand, problem.periods)
    if options.long_run and abs(item.initial_inventory) > 50 * (scale.mean + scale.sd):
        # The steady state does not depend on the opening stock, and would take long to reach from so far away.
        problem = dataclasses.replace(problem, items=[dataclasses.replace(item, initial_inventory=0)])
    exact = scale.is_coarse and scale.values <= _MOST_VALUES and problem.customize is None
    trials = Trials(problem, options, exact)
    spare = _room(data).sum() - scale.mean
    if options.long_run and not data.loses[0] and (spare < 0 or (spare == 0 and not data.certain[0])):
        raise InfeasibleError(f"mean demand for item {item.name!r} reaches capacity: there is no steady state")
    try:
        return _LevelSearch(trials, scale, kind, done).best()
    except TooLargeError:
        if not trials.exact:
            raise
        trials.exact = False
        return _LevelSearch(trials, scale, kind, done).best()
