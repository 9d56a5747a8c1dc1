"""`tune` for a `DynamicPolicy`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.blocks.customizing import STEERING, whole_customize
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.dynamic.decider import Controls
from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy, trained_policy
from pyomo_stochplan.control.simulate.long_run import NoSteadyState
from pyomo_stochplan.control.simulate.totals import check_warmup
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.assessment import MOST_WARMUP, Assessment, Assessor
from pyomo_stochplan.control.tune.dynamic.average_cost import periods_to_settle
from pyomo_stochplan.control.tune.dynamic.service_targets import Misses, ServiceTargets
from pyomo_stochplan.control.tune.dynamic.shortage_prices import ShortagePrices
from pyomo_stochplan.control.tune.dynamic.simple_rule import simple_rule
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart, divided, whole_part
from pyomo_stochplan.control.tune.dynamic.stages.staged_model import StagedModel, controls_of, staged_model
from pyomo_stochplan.control.tune.dynamic.training import (
    DEFAULT_WORK,
    INTERRUPTED,
    OUT_OF_TIME,
    REACHED,
    SPENT,
    Training,
    TrainingClock,
)
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.results.base import figure
from pyomo_stochplan.results.plan import warn_user

_PRICE_ROUNDS, _MOST_PRICE_ROUNDS = 10, 24
"""The number of trainings in a search for the prices of shortage: once the targets are met, and if they never are."""
_BRIDGING_ROUNDS = 4
"""The further trainings that may try to get past a step in service."""
_WIDE_GAP = 0.03
"""Within this share of its bound, a policy cannot be clearly worse than any other."""
_CLEARLY_CHEAPER = 0.01
"""A simple rule must save this share of the cost to be worth a warning."""
_COLUMNS = ["seconds", "cost", "error", "bound"]
_UNDERSTATED = (
    "its linear model has no more to teach; that model understates the real cost, as it can with a curved cost "
    "function, so the gap stays open"
)


class _Trained(NamedTuple):
    """One training, why it ended, and how its policy does."""

    training: Training
    ending: str
    controls: Controls
    measured: Assessment


class _Candidate(NamedTuple):
    """A policy for some prices of shortage, with the two figures of `ServiceTargets.lacking`."""

    trained: _Trained
    misses: Misses
    lacking: float
    failing_periods: int

    @property
    def meets_all(self) -> bool:
        return not (self.lacking or self.failing_periods)

    @property
    def rank(self) -> tuple[bool, float, int, float]:
        """The lower, the better."""
        measured = self.trained.measured
        return measured.drifts, self.lacking, self.failing_periods, measured.cost.mean


def _settling(part: ScaledPart) -> int:
    """The periods that a part needs to reach its steady state, or an error if it has none that can be measured."""
    periods = periods_to_settle(part)
    if math.isinf(periods):
        raise InfeasibleError(
            "there is no steady state: mean demand reaches capacity, or a carried value grows without limit"
        )
    if periods > MOST_WARMUP:
        raise NoSteadyState(
            f"mean demand is so close to capacity that there is no steady state within {MOST_WARMUP:,} periods: it "
            f"would take about {periods:,.0f}. Tune over a horizon"
        )
    return math.ceil(periods)


class _Tuner:
    """One call of `tune`."""

    def __init__(self, model: StagedModel, options: RunOptions, clock: TrainingClock) -> None:
        self._model, self._options, self._clock, self._system = model, options, clock, model.shared.system
        self._parts = divided(whole_part(model))
        self._settling = [_settling(part) if self._system.endless else 0 for part in self._parts]
        self._assessor = Assessor(model, options, max(self._settling))

    def _train(self, parts: list[ScaledPart], most_work: float, with_service: bool = False) -> _Trained:
        training = Training(parts, self._system.endless, self._options.seed, self._settling)
        ending = training.run(self._options.gap, self._model.constant, most_work, self._clock)
        controls = controls_of(self._model, training.policies)
        assess = partial(self._assessor.assess, controls, training, with_service)
        try:
            measured = assess(hurried=ending == INTERRUPTED or self._clock.expired)
        except KeyboardInterrupt:
            if ending == INTERRUPTED:
                raise
            ending, measured = INTERRUPTED, assess(hurried=True)
        return _Trained(training, ending, controls, measured)

    def _why_no_bound(self, trained: _Trained) -> str:
        if self._model.steered:
            return "customize adds to `cost` directly, so the policy minimises more than what is charged"
        if self._options.warmup and not self._system.endless:
            return "the policy minimises the cost of all the periods, but the warm-up is left out of its `cost`"
        if held_roughly := self._model.shared.held_roughly:
            label = self._system.stock_labels[min(held_roughly)]
            return f"the limit on the expected stock of {label!r} is held through its position, which is only rough"
        if trained.measured.misses_limits:
            return "demand can force the stock beyond a limit, which training charges at a price of its own"
        return "" if math.isfinite(trained.training.bound) else "training ended before it had found one"

    def _with_bound(self, trained: _Trained, complaint: str = "") -> DynamicPolicy:
        history = pd.DataFrame(trained.training.history, columns=_COLUMNS).replace([np.inf, -np.inf], np.nan)
        constant, periods = self._model.constant, len(self._model.stages)
        history[["cost", "bound"]] += constant
        history[["cost", "error", "bound"]] /= periods
        if obstacle := self._why_no_bound(trained):
            remark = f"no bound is proved, since {obstacle}"
            return self._policy(trained, history.assign(bound=np.nan), None, remark, complaint)
        last, measured = history.iloc[-1], trained.measured.cost
        if trained.ending == REACHED and measured.low - last.cost - 4 * last.error > 0.01 * abs(measured.mean):
            trained = trained._replace(ending=_UNDERSTATED)
        return self._policy(trained, history, (trained.training.bound + constant) / periods, "", complaint)

    def _doubt(self, trained: _Trained) -> str:
        """Why the user should not take the policy for a good one; empty if there is no reason."""
        gap = trained.training.open_gap
        if trained.ending == REACHED or gap <= max(_WIDE_GAP, self._options.gap or 0):
            return ""
        advice = "Give tune a `gap` and a longer `time_limit`, or use a tuned rule"
        hurried = trained.ending == INTERRUPTED or self._clock.expired
        if hurried or (rule := simple_rule(self._system, self._options)) is None:
            distance = f"up to {gap:.0%} above the least cost" if math.isfinite(gap) else "without a bound on the cost"
            return f"training ended {distance}, so a simple rule may be cheaper than this policy. {advice}"
        saving = self._assessor.saving(rule, trained.controls, trained.training)
        cost = trained.measured.cost.mean - self._model.constant / len(self._model.stages)
        if saving.low <= 0 or saving.mean <= _CLEARLY_CHEAPER * abs(cost):
            return ""
        return (
            f"training has not caught up with {rule!r:.80}, which costs {figure(saving.mean)} less a period. {advice}"
        )

    def _policy(
        self, trained: _Trained, history: pd.DataFrame, bound: float | None, remark: str, complaint: str
    ) -> DynamicPolicy:
        if trained.measured.drifts:
            raise NoSteadyState(
                f"training ended since {trained.ending}, with a policy that has no steady state: its stock or backlog "
                "keeps growing. Give shortage a cost, allow training more time, or tune over a horizon"
            )
        reason = f"training ended since {trained.ending}" + (f"; {remark}" if remark else "")
        if complaint := complaint or self._doubt(trained):
            warn_user(complaint)
        if self._model.steered:
            warn_user(STEERING)
        if trained.measured.misses_limits and self._model.shared.certain.all():
            warn_user("the policy cannot meet all the known demand within the limits on stock: `solve` says where")
        return trained_policy(trained.controls, trained.measured.cost, bound, reason, history)

    def _candidates(self, targets: ServiceTargets, prices: ShortagePrices) -> Iterator[_Candidate]:
        """Policies for one set of prices after the other."""

        def attempt() -> _Candidate:
            trained = self._train([prices.priced(part) for part in self._parts], DEFAULT_WORK / 12, True)
            misses = targets.misses(trained.measured)
            return _Candidate(trained, misses, *targets.lacking(misses))

        met, rounds = False, 0
        while rounds < _MOST_PRICE_ROUNDS:
            yield (candidate := attempt())
            met = met or not candidate.lacking
            prices.move(candidate.misses, only_up=rounds + 3 >= _PRICE_ROUNDS and not met)
            rounds += not prices.correcting
            if prices.settled or (met and rounds >= _PRICE_ROUNDS):
                break
        for _ in range(_BRIDGING_ROUNDS):
            if not (met and prices.bridge()):
                break
            yield (candidate := attempt())
            if candidate.meets_all:
                break

    def _meeting(self, targets: ServiceTargets) -> DynamicPolicy:
        """The cheapest policy that meets the targets, among those for the prices that are tried."""
        prices, best, history, ending = ShortagePrices(self._model, targets), None, [], ""
        try:
            for candidate in self._candidates(targets, prices):
                if best is None and candidate.meets_all and not prices.values.any():  # the problem's own costs do it
                    return self._with_bound(candidate.trained, targets.complaint(candidate.misses))
                best = candidate if best is None or candidate.rank < best.rank else best
                cost = best.trained.measured.cost
                history.append(
                    (self._clock.seconds, np.nan if best.lacking else cost.mean, (cost.high - cost.mean) / 2)
                )
                interrupted = candidate.trained.ending == INTERRUPTED
                if ending := INTERRUPTED if interrupted else OUT_OF_TIME if self._clock.expired else "":
                    break
        except KeyboardInterrupt:
            if best is None:
                raise
            ending = INTERRUPTED
        assert best is not None
        ending = ending or ("the targets are met" if best.meets_all else SPENT)
        table = pd.DataFrame(history, columns=_COLUMNS[:3]).assign(bound=np.nan)
        remark = "no bound is proved, since a service target is met by searching for a price of shortage"
        return self._policy(best.trained._replace(ending=ending), table, None, remark, targets.complaint(best.misses))

    def policy(self) -> DynamicPolicy:
        targets = ServiceTargets(self._model.shared, 0 if self._system.endless else self._options.warmup)
        if len(targets.stocks):
            return self._meeting(targets)
        unlimited = self._options.gap is not None or self._options.time_limit is not None
        return self._with_bound(self._train(self._parts, math.inf if unlimited else DEFAULT_WORK))


def tune_dynamic(problem: NetworkProblem, options: RunOptions) -> DynamicPolicy:
    """Train a policy on a problem's own model."""
    system = endless(problem) if options.long_run else System(problem)
    if not options.long_run:
        check_warmup(options.warmup, system)
    with progress("Training", unit="step") as done, one_thread():
        clock = TrainingClock(options.time_limit, done)
        return _Tuner(staged_model(system, whole_customize(problem, options.customize)), options, clock).policy()
