"""A trained policy's cost and service: exact where the states are few, and else simulated on fresh demand.

Where only the cost is needed, the kernels simulate it, since their estimate has far less noise.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_stochplan.control.evaluate import markov
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.multistage.decider import Controls, DynamicDecider
from pyomo_stochplan.control.multistage.model import StagedModel
from pyomo_stochplan.control.multistage.training import Training
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.simulation import Simulation
from pyomo_stochplan.control.simulate.totals import performance, served_stocks
from pyomo_stochplan.control.system.step import Decisions, SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.results.intervals import Estimate, sampled
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.performance import Performance

_MOST_TRANSITIONS, _MOST_OUTCOMES = 1.5e6, 400
_LONG_PATH, _WARMUP = 1000, 200
_WORK, _WORK_AROUND_A_DECISION, _FEWEST_PATHS = 1.2e9, 300, 20
_PRECISION = 3e-4


class _Sparing(DynamicDecider):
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
    """A policy's cost per period, whether it ever misses a limit on stock, and its whole run if there was one."""

    cost: Estimate
    misses_limits: bool
    run: Performance | None = None
    warmup: int = 0


def _of_run(run: Performance, warmup: int) -> Assessment:
    return Assessment(run.cost, run.short_windows > 1e-9, run, warmup)


class Assessor:
    """Measures policies for one model, all on the same demand."""

    def __init__(self, model: StagedModel, options: RunOptions) -> None:
        self._model, self._system, self._options, self._outcomes = model, model.frame.system, options, math.inf
        if np.array_equal(model.opening_stock, self._system.opening):
            with contextlib.suppress(UnsupportedError, TooLargeError):
                self._outcomes = math.prod(float(len(values)) for values, _ in markov.pmfs(self._system, 1))

    def _exact(self, controls: Controls, effort: float) -> Assessment:
        system = self._system
        decider = _Sparing(controls, system, min(_MOST_TRANSITIONS / self._outcomes, _WORK / effort))
        totals = markov.long_run(system, decider) if system.endless else markov.over_horizon(system, decider)
        warmup = 0 if system.endless else self._options.warmup
        return _of_run(performance(system, totals, served_stocks(system, {}), warmup), warmup)

    def _size(self, training: Training, hurried: bool, enough: float = math.inf) -> tuple[int, int]:
        """The number of paths and of periods to run, if `enough` periods in all would be precise enough."""
        system, asked = self._system, 0 if hurried else self._options.paths
        work = _WORK / 4 if hurried else max(_WORK, training.work / 8)
        affordable = work / (training.effort + _WORK_AROUND_A_DECISION * len(system.stocks))
        periods, asked = (_LONG_PATH, asked // 50) if system.endless else (system.periods, asked)
        fewest = max(min(asked, 4 * affordable / periods), _FEWEST_PATHS / (2 if hurried else 1))
        return int(max(min(affordable, enough) / periods, fewest)), periods

    def _simulated(self, controls: Controls, paths: int) -> Assessment:
        system, warmup = self._system, self._options.warmup
        if system.endless:
            system, warmup = endless(system.problem, _LONG_PATH), _WARMUP
            if system.periods < _LONG_PATH:
                raise UnsupportedError("for the long run, give one demand for all periods, not a list")
            system.opening, system.periods = self._model.opening_stock, _LONG_PATH
        with quietly():
            run = Simulation(
                system, partial(DynamicDecider, controls), replace(self._options, paths=paths, warmup=warmup)
            ).performance()
        return _of_run(run, warmup)

    def _stages_have_true_costs(self) -> bool:
        system = self._system
        by_tangents = system.deviation_costs or any(data.cost_functions for data in system.data)
        return not (by_tangents or self._model.steered or (self._options.warmup and not system.endless))

    def assess(self, controls: Controls, training: Training, with_service: bool, hurried: bool) -> Assessment:
        """How the policy of a training does. In a hurry, fewer paths are run."""
        if self._outcomes <= _MOST_OUTCOMES:
            try:
                return self._exact(controls, training.effort * (4 if hurried else 1))
            except (TooLargeError, UnsupportedError):
                self._outcomes = math.inf
        if not with_service and self._stages_have_true_costs():
            enough = training.periods_for(max((self._options.gap or 0) / 10, _PRECISION))
            paths, periods = self._size(training, hurried, enough)
            # In the long run each path goes on from the last, so short ones need no warm-up and give more values.
            pieces = _LONG_PATH // _WARMUP if self._system.endless else 1
            costs = training.fresh_costs(paths * pieces, periods // pieces)
            if costs is not None:
                per_period = (costs + self._model.frame.opening_cost()) / len(self._model.stages)
                return Assessment(sampled(per_period, self._options.confidence), misses_limits=False)
        return self._simulated(controls, self._size(training, hurried)[0])
