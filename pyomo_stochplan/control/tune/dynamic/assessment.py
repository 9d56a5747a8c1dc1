"""A trained policy's cost and service: exact where the states are few, and else simulated on fresh demand.

Where only the cost is needed, the kernels simulate it, since their estimate has far less noise.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SAME
from pyomo_stochplan.control.evaluate import markov
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.dynamic.decider import Controls, DynamicDecider
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.long_run import drift
from pyomo_stochplan.control.simulate.simulation import Simulation
from pyomo_stochplan.control.simulate.totals import performance, served_stocks
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.staged_model import StagedModel
from pyomo_stochplan.control.tune.dynamic.training import Training
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.results.intervals import Estimate, sampled
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.performance import Performance, stock_paths_of

_MOST_TRANSITIONS, _MOST_OUTCOMES = 1.5e6, 400
"""The Markov chain is used up to so many transitions in all, and so many joint values of one period's demand."""
_LEAST_WARMUP, MOST_WARMUP = 200, 50_000
_MEASURED_WARMUPS, _FEWEST_MEASURED_WARMUPS = 4, 2
"""The length of a long-run path after its warm-up, in warm-ups: usually, and where the load makes those long."""
_HARMLESS_DRIFT = 0.1
"""Mean stock may move by this share of a period's flow between the halves of a run, and still count as settled."""
_WORK, _WORK_AROUND_A_DECISION, _FEWEST_PATHS = 1.2e9, 300, 20
"""The arithmetic steps for one simulation, those that each stock adds to a decision, and the least number of paths."""
_MOST_PATHS = 25_000
"""Over a horizon, so many paths measure the service of a single period to a quarter of a point."""
_PRECISION = 3e-4
"""No more paths are run than bring the standard error down to this share of the cost."""


class _BudgetedDecider(DynamicDecider):
    """Gives up once it has been asked about too many states."""

    def __init__(self, controls: Controls, system: System, most: float) -> None:
        super().__init__(controls, system)
        self._left = most

    def decide(self, state: SystemState) -> Decisions:
        self._left -= state.paths + 20
        if self._left < 0:
            raise TooLargeError("the states are too many to list")
        return super().decide(state)


class Assessment(NamedTuple):
    """A policy's cost per period, whether it ever misses a limit on stock, and its whole run if there was one.

    `drifts` says that the long run was asked for, but stock or backlog was still moving away at the end of the run.
    """

    cost: Estimate
    misses_limits: bool
    run: Performance | None = None
    warmup: int = 0
    drifts: bool = False


def _of_run(run: Performance, warmup: int) -> Assessment:
    return Assessment(run.cost, run.short_windows > SAME, run, warmup)


def _keeps_rising(costs: Array) -> bool:
    """Whether each of the last third of some successive costs is above all of the first third."""
    third = len(costs) // 3
    return bool(costs[-third:].min() - costs[:third].max() > PLAN_ERROR * np.abs(costs).max())


def _stock_drifts(stock: Array, flows: Array) -> bool:
    """Whether net stock, by period, stock and path, differs between the two halves of a run."""
    first, second = (half.mean(axis=0, dtype=float) for half in np.array_split(stock, 2))
    return bool((drift(second - first, _HARMLESS_DRIFT * flows) > 1).any())


class Assessor:
    """Measures policies for one model, all on the same demand. The long run needs `settling` periods to be reached."""

    def __init__(self, model: StagedModel, options: RunOptions, settling: int) -> None:
        self._warmup = max(_LEAST_WARMUP, settling)
        self._model, self._system, self._options, self._outcomes = model, model.shared.system, options, math.inf
        if np.array_equal(model.opening_stock, self._system.opening):
            with contextlib.suppress(UnsupportedError, TooLargeError):
                self._outcomes = math.prod(float(len(values)) for values, _ in markov.pmfs(self._system, 1))

    def _exact(self, controls: Controls, effort: float) -> Assessment:
        system = self._system
        decider = _BudgetedDecider(controls, system, min(_MOST_TRANSITIONS / self._outcomes, _WORK / effort))
        totals = markov.long_run(system, decider) if system.endless else markov.over_horizon(system, decider)
        warmup = 0 if system.endless else self._options.warmup
        return _of_run(performance(system, totals, served_stocks(system, {}), warmup), warmup)

    def _paths(
        self, training: Training, periods: int, hurried: bool, enough: float = math.inf, most: float = math.inf
    ) -> int:
        """The number of paths of so many periods to run, if `enough` periods in all would be precise enough."""
        system, asked = self._system, 0 if hurried else self._options.paths
        work = _WORK / 4 if hurried else max(_WORK, training.work / 8)
        affordable = work / (training.effort + _WORK_AROUND_A_DECISION * len(system.stocks))
        asked = asked // 50 if system.endless else asked
        fewest = max(min(asked, 4 * affordable / periods), _FEWEST_PATHS / (2 if hurried else 1))
        return int(max(min(affordable / periods, enough / periods, most), fewest))

    def _simulated(
        self, system: System, make_decider: Callable[[System], Decider], paths: int, warmup: int
    ) -> Performance:
        with quietly():
            return Simulation(system, make_decider, replace(self._options, paths=paths, warmup=warmup)).performance()

    def _long_system(self, warmup: int) -> System:
        """The endless system, cut off after a warm-up and the periods to measure."""
        periods = warmup * (1 + (_MEASURED_WARMUPS if warmup == _LEAST_WARMUP else _FEWEST_MEASURED_WARMUPS))
        system = endless(self._system.problem, periods)
        if system.periods < periods:
            raise UnsupportedError("for the long run, give one demand for all periods, not a list")
        system.opening, system.periods = self._model.opening_stock, periods
        return system

    def saving(self, rule: object, controls: Controls, training: Training) -> Estimate:
        """What a rule costs less than a policy in a period, on the same demand."""
        warmup = self._warmup if self._system.endless else self._options.warmup
        system = self._long_system(warmup) if self._system.endless else self._system
        paths = self._paths(training, system.periods, hurried=True)
        deciders = partial(DynamicDecider, controls), partial(bind, rule)
        ours, theirs = (np.asarray(self._simulated(system, make, paths, warmup).path_costs) for make in deciders)
        return sampled(ours - theirs, self._options.confidence)

    def _in_steady_state(self, controls: Controls, training: Training, hurried: bool) -> Assessment:
        """Simulate the long run, with a longer warm-up for as long as stock drifts."""
        warmup = self._warmup
        while True:
            system = self._long_system(warmup)
            run = self._simulated(
                system,
                partial(DynamicDecider, controls),
                self._paths(training, system.periods, hurried, most=_MOST_PATHS),
                warmup,
            )
            stock = stock_paths_of(run)
            drifts = stock is not None and _stock_drifts(stock[warmup:], self._model.flows)
            if not drifts or warmup >= min(16 * self._warmup, MOST_WARMUP / 4):
                return _of_run(run, warmup)._replace(drifts=drifts)
            warmup *= 4

    def _by_kernels(self, training: Training, hurried: bool) -> Assessment | None:
        """The cost alone; `None` if the policy misses a row, or its cost does not settle."""
        system, enough = self._system, training.periods_for(max((self._options.gap or 0) / 10, _PRECISION))
        if system.endless:  # each path goes on from the last, so only the first is a warm-up
            pieces = 1 + _MEASURED_WARMUPS
            paths = pieces * self._paths(training, pieces * self._warmup, hurried, enough)
            costs = training.fresh_costs(paths, self._warmup)
        else:
            costs = training.fresh_costs(self._paths(training, system.periods, hurried, enough), system.periods)
        if costs is None or (system.endless and _keeps_rising(costs)):
            return None
        per_period = (costs + self._model.constant) / len(self._model.stages)
        return Assessment(sampled(per_period, self._options.confidence), misses_limits=False)

    def _stages_have_true_costs(self) -> bool:
        system = self._system
        by_tangents = system.deviation_costs or any(data.cost_functions for data in system.data)
        settles = any(terms is not None and terms.conditions for terms in self._model.terms)
        return not (by_tangents or settles or self._model.steered or (self._options.warmup and not system.endless))

    def assess(self, controls: Controls, training: Training, with_service: bool, hurried: bool) -> Assessment:
        """How the policy of a training does. In a hurry, fewer paths are run."""
        if self._outcomes <= _MOST_OUTCOMES:
            try:
                return self._exact(controls, training.effort * (4 if hurried else 1))
            except (TooLargeError, UnsupportedError):
                self._outcomes = math.inf
        if not with_service and self._stages_have_true_costs() and (measured := self._by_kernels(training, hurried)):
            return measured
        system, warmup = self._system, self._options.warmup
        if system.endless:
            return self._in_steady_state(controls, training, hurried)
        return _of_run(
            self._simulated(
                system,
                partial(DynamicDecider, controls),
                self._paths(training, system.periods, hurried, most=_MOST_PATHS),
                warmup,
            ),
            warmup,
        )
