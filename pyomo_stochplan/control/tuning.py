"""`tune` for the ordering rules: item by item, exactly where the Markov chain allows, and else by simulation.

A rule with two levels is searched by their distance. At a fixed distance, raising both levels raises service, so the
least level that meets the target is found by bisection, and with a backorder cost the cheapest one above that.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.control import markov
from pyomo_stochplan.control.api import RunOptions
from pyomo_stochplan.control.evaluation import by_item, endless, exact_totals
from pyomo_stochplan.control.reorder_point import optimal_reorder_point
from pyomo_stochplan.control.simulation import Simulation
from pyomo_stochplan.control.system import System
from pyomo_stochplan.control.totals import check_warmup
from pyomo_stochplan.demand.convolution import common_step
from pyomo_stochplan.errors import InfeasibleError, TooLargeError, UnsupportedError
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import FillRate
from pyomo_stochplan.results.policies import BaseStock, DualIndex, OrderingRule, ReorderPoint, Threshold

_RULES: dict[type, Callable[[float, float], OrderingRule]] = {
    BaseStock: lambda upper, lower: BaseStock(upper),
    Threshold: Threshold,
    DualIndex: lambda upper, lower: DualIndex(lower, upper),
    ReorderPoint: lambda upper, lower: ReorderPoint(lower, upper),
}
_LONG_RUN_PERIODS, _LONG_RUN_WARMUP = 300, 60
_STEPS_PER_SD = 200
_ALL_DISTANCES, _SOME_DISTANCES = 80, 12
_FARTHEST = 200
"""No level is looked for more than so many standard deviations and mean demands from the first guess."""


class _Search:
    """One item's rule, with its levels counted in whole steps."""

    def __init__(
        self, problem: PlanningProblem, kind: type, options: RunOptions, done: Callable[[float], object]
    ) -> None:
        self.problem, self.kind, self.options, self._done = problem, kind, options, done
        self.system = endless(problem, _LONG_RUN_PERIODS) if options.long_run else System(problem)
        if not options.long_run:
            check_warmup(options.warmup, self.system)
        data, self.item = problem._data, problem.items[0]
        self.mean = float(np.abs(data.demand.mean).mean())
        self.sd = float(self.item.demand.sample(min(problem.periods, 24), 400, 0).std())
        finest = max(self.sd or self.mean, 1e-6) / _STEPS_PER_SD
        decade = 10.0 ** math.floor(math.log10(finest))
        self.step, self.exact = decade * max(digit for digit in (1, 2, 5) if digit * decade <= finest * 1.001), False
        try:
            periods = range(1, 2 if self.item.demand.stationary else problem.periods + 1)
            lattice = common_step(np.concatenate([markov.pmfs(self.system, t)[0][0] for t in periods]))
        except UnsupportedError:
            lattice = None
        if lattice is not None and lattice >= self.step:
            self.step, self.exact = min(lattice, 1.0) if lattice % 1 == 0 and self.sd < _STEPS_PER_SD else lattice, True
        elif lattice is not None:
            self.step = lattice * round(self.step / lattice)
        self.guess = round((self.mean * (self.system.longest + 1) + 2 * self.sd) / self.step)
        self.assess = cache(self._assess)

    def rule(self, top: int, distance: float) -> OrderingRule:
        return _RULES[self.kind](round(top * self.step, 10), round((top - distance) * self.step, 10))

    def _figures(self, rule: OrderingRule) -> tuple[Array, dict[str, Array], int]:
        """Cost and stock figures by period, and the first period that counts."""
        options = self.options
        if self.exact:
            totals, paths, warmup = (
                exact_totals(self.problem, rule, options)[1],
                1,
                0 if options.long_run else options.warmup,
            )
        else:
            warmup = min(_LONG_RUN_WARMUP, self.system.periods // 2) if options.long_run else options.warmup
            totals, paths = Simulation(self.system, rule, options).run().totals, options.paths
        return (
            np.sum(list(totals.costs.values()), axis=0) / paths,
            {name: own[:, 0] / paths for name, own in totals.stocks.items()},
            warmup,
        )

    def _assess(self, top: int, distance: float) -> tuple[float, bool]:
        """A rule's cost, and whether it meets the target on average over the periods that an order can reach."""
        self._done(1)
        cost, stock, warmup = self._figures(self.rule(top, distance))
        data, reach = self.problem._data, int(self.system.lead.min())
        counted = slice(min(max(warmup, reach), len(cost) - 1), None)
        level = float(np.resize(data.level[0], len(cost))[counted].mean())
        if data.must_meet[0] or not (self.item.service is None or data.soft[0]):
            achieved = stock["no_stockout"][counted].mean()
            if isinstance(self.item.service, FillRate) and not data.must_meet[0]:
                achieved = 1 - stock["unfilled"][counted].sum() / max(stock["demand"][counted].sum(), 1e-300)
            return float(cost[warmup:].mean()), achieved >= (1 if data.must_meet[0] else level) - 1e-10
        return float(cost[warmup:].mean()), True

    def _first(self, holds: Callable[[int], bool]) -> int | None:
        """The least level from which on something holds, galloping from the last answer and then bisecting."""
        farthest, stride = _FARTHEST * (self.mean + self.sd + self.step) / self.step, 1 if self.exact else 16
        low, high = (None, self.guess) if holds(self.guess) else (self.guess, None)
        while low is None or high is None:
            if stride > farthest:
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
        priced = self.problem._data.shortage_cost.any()

        def settled(top: int) -> bool:
            cost, met = self.assess(top, distance)
            if not (met and priced):
                return met
            following = self.assess(top + 1, distance)[0]
            return following > cost or (following == cost and top >= 0)

        try:
            top = self._first(settled)
        except markov.NoSteadyState:
            top = None
        if top is None:
            return math.inf, 0
        self.guess = top
        return self.assess(top, distance)[0], top

    def _distances(self) -> tuple[int, int, list[float]]:
        """The least and greatest distance worth trying, and the endless one if the rule allows it."""
        data, span = self.problem._data, self.system.longest + 1
        usual = span * self.mean + 7 * self.sd * math.sqrt(span)
        if self.kind is ReorderPoint:
            lot = math.sqrt(2 * data.setup_cost.max(initial=0) * self.mean / max(data.holding_cost.mean(), 1e-9))
            longest = math.inf if self.options.long_run else self.mean * data.length
            return 1, math.ceil((min(2 * lot, longest) + self.mean + 2 * self.sd) / self.step) + 1, []
        return 0, math.ceil(usual / self.step), [math.inf] if self._one_source_suffices() else []

    def _one_source_suffices(self) -> bool:
        data = self.problem._data
        main = 0 if self.kind is Threshold else int(data.lead.argmax())
        room = (data.capacity + data.overtime_limit)[data.route_source[main], 0]
        return not self.options.long_run or room > self.mean * data.usage[main, 0]

    def best(self) -> OrderingRule:
        results: dict[float, tuple[float, int]] = {}
        if self.kind is BaseStock:
            results[0] = self.best_at(0)
        else:
            low, high, endless = self._distances()
            while True:
                count = high - low + 1 if self.exact and high - low <= _ALL_DISTANCES else _SOME_DISTANCES
                grid = np.unique(np.linspace(low, high, count).round().astype(int)).tolist()
                results |= {distance: self.best_at(distance) for distance in grid if distance not in results}
                if len(grid) > high - low:
                    break
                place = min(range(len(grid)), key=lambda k: results[grid[k]][0])
                low, high = grid[max(place - 1, 0)], grid[min(place + 1, len(grid) - 1)]
            results |= {distance: self.best_at(distance) for distance in endless}
        least = min(cost for cost, _ in results.values())
        if math.isinf(least):
            raise InfeasibleError(
                f"no {self.kind.__name__} rule meets the target of item {self.item.name!r} within the capacity"
            )
        distance = max(distance for distance, (cost, _) in results.items() if cost <= least * (1 + 1e-9))
        return self.rule(results[distance][1], distance)


def _tune_item(
    problem: PlanningProblem, kind: type, options: RunOptions, done: Callable[[float], object]
) -> OrderingRule:
    if kind is ReorderPoint and (optimal := optimal_reorder_point(problem, options)):
        return optimal
    search, data = _Search(problem, kind, options, done), problem._data
    room = (data.capacity + data.overtime_limit)[data.route_source, 0] / np.maximum(data.usage[:, 0], 1e-12)
    if options.long_run and (room.sum() < search.mean or (room.sum() == search.mean and not data.certain[0])):
        raise InfeasibleError(f"mean demand for item {search.item.name!r} reaches capacity: there is no steady state")
    try:
        return search.best()
    except TooLargeError:
        if not search.exact:
            raise
        search.exact = False
        search.assess.cache_clear()
        return search.best()


def tune_rule(problem: PlanningProblem, kind: type, options: RunOptions) -> Any:
    """The best rule of a class for a problem whose items share nothing."""
    if kind not in _RULES:
        raise UnsupportedError(
            f"tune knows {', '.join(own.__name__ for own in _RULES)} for this problem, not {kind.__name__}"
        )
    parts = [problem] if len(problem.items) == 1 else by_item(problem)
    if parts is None:
        raise UnsupportedError(
            f"tune takes the items one by one, but {problem._data.shared()}. Compare rules with simulate"
        )
    with progress("Tuning", unit="rule") as done, one_thread():
        rules = {part.items[0].name: _tune_item(part, kind, options, done) for part in parts if part._data.routes}
    if not rules:
        raise UnsupportedError("no item has a source, so there is nothing to tune")
    if len(parts) == 1:
        return next(iter(rules.values()))
    return kind(
        *({item: getattr(rule, field.name) for item, rule in rules.items()} for field in dataclasses.fields(kind))
    )
