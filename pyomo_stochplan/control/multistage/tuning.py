"""`tune` for a `DynamicPolicy`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.blocks.models import STEERING
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.multistage.assessment import Assessment, Assessor
from pyomo_stochplan.control.multistage.decider import Controls, controls_of
from pyomo_stochplan.control.multistage.long_run import has_steady_state
from pyomo_stochplan.control.multistage.model import StagedModel, staged_model
from pyomo_stochplan.control.multistage.parts import Part, divided, whole_part
from pyomo_stochplan.control.multistage.policy import DynamicPolicy, trained_policy
from pyomo_stochplan.control.multistage.targets import Targets
from pyomo_stochplan.control.multistage.training import (
    DEFAULT_WORK,
    INTERRUPTED,
    OUT_OF_TIME,
    REACHED,
    SPENT,
    Training,
    Watch,
)
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.totals import check_warmup
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.results.plan import warn_user

_PRICE_ROUNDS, _MOST_PRICE_ROUNDS, _BRIDGING_ROUNDS = 10, 24, 4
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


class _Tuner:
    """One call of `tune`."""

    def __init__(self, model: StagedModel, options: RunOptions, watch: Watch) -> None:
        self._model, self._options, self._watch, self._system = model, options, watch, model.frame.system
        self._assessor, self._parts = Assessor(model, options), divided(whole_part(model))
        if self._system.endless and not all(map(has_steady_state, self._parts)):
            raise InfeasibleError(
                "there is no steady state: mean demand reaches capacity, or a carried value grows without limit"
            )

    def _train(self, parts: list[Part], most_work: float, with_service: bool = False) -> _Trained:
        training = Training(parts, self._system.endless, self._options.seed)
        ending = training.run(self._options.gap, most_work, self._watch)
        controls = controls_of(self._model, training.rules)
        assess = partial(self._assessor.assess, controls, training, with_service)
        try:
            measured = assess(hurried=ending == INTERRUPTED or self._watch.expired)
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
        if hedged := self._model.frame.hedged:
            label = self._system.stock_labels[min(hedged)]
            return f"the limit on the expected stock of {label!r} is held through its position, which is only rough"
        if trained.measured.misses_limits:
            return "demand can force the stock beyond a limit, which training charges at a price of its own"
        return "" if math.isfinite(trained.training.bound) else "training ended before it had found one"

    def _with_bound(self, trained: _Trained) -> DynamicPolicy:
        history = pd.DataFrame(trained.training.history, columns=_COLUMNS).replace([np.inf, -np.inf], np.nan)
        constant, periods = self._model.frame.opening_cost(), len(self._model.stages)
        history[["cost", "bound"]] += constant
        history[["cost", "error", "bound"]] /= periods
        if obstacle := self._why_no_bound(trained):
            return self._policy(trained, history.assign(bound=np.nan), None, f"no bound is proved, since {obstacle}")
        last, measured = history.iloc[-1], trained.measured.cost
        if trained.ending == REACHED and measured.low - last.cost - 4 * last.error > 0.01 * abs(measured.mean):
            trained = trained._replace(ending=_UNDERSTATED)
        return self._policy(trained, history, (trained.training.bound + constant) / periods, "")

    def _policy(self, trained: _Trained, history: pd.DataFrame, bound: float | None, remark: str) -> DynamicPolicy:
        reason = f"training ended since {trained.ending}" + (f"; {remark}" if remark else "")
        if self._model.steered:
            warn_user(STEERING)
        if trained.measured.misses_limits and self._model.frame.certain.all():
            warn_user("the policy cannot meet all the known demand within the limits on stock: `solve` says where")
        return trained_policy(trained.controls, trained.measured.cost, bound, reason, history)

    def _candidates(self, targets: Targets) -> Iterator[tuple[float, _Trained]]:
        """Policies for one set of prices after the other, each with the most by which it misses a target."""

        def attempt() -> tuple[_Trained, Array, Array]:
            trained = self._train([targets.priced(part) for part in self._parts], DEFAULT_WORK / 12, True)
            return trained, *targets.misses(trained.measured)

        met = False
        for number in range(1, _MOST_PRICE_ROUNDS + 1):
            trained, missed, allowed = attempt()
            yield max((missed - allowed).max(), 0.0), trained
            met = met or bool((missed <= allowed).all())
            targets.move(missed, allowed, only_up=number + 2 >= _PRICE_ROUNDS and not met)
            if targets.settled or (met and number >= _PRICE_ROUNDS):
                break
        for _ in range(_BRIDGING_ROUNDS):
            if not (met and targets.bridge()):
                break
            trained, missed, allowed = attempt()
            yield max((missed - allowed).max(), 0.0), trained
            if (missed <= allowed).all():
                break

    def _meeting(self, targets: Targets) -> DynamicPolicy:
        """The cheapest policy that meets the targets, among those for the prices that are tried."""
        found: list[tuple[float, float, _Trained]] = []
        history, ending = [], ""
        try:
            for lacking, trained in self._candidates(targets):
                if not (found or lacking or targets.prices.any()):  # the problem's own costs meet the targets
                    return self._with_bound(trained)
                found = [min([*found, (lacking, trained.measured.cost.mean, trained)], key=lambda entry: entry[:2])]
                lacking, cost, best = found[0]
                history.append((self._watch.seconds, np.nan if lacking else cost, (best.measured.cost.high - cost) / 2))
                ending = INTERRUPTED if trained.ending == INTERRUPTED else OUT_OF_TIME if self._watch.expired else ""
                if ending:
                    break
        except KeyboardInterrupt:
            if not found:
                raise
            ending = INTERRUPTED
        lacking, _, best = found[0]
        if lacking:
            warn_user(f"training ended before the service targets were met: one is missed by {lacking:.1%}")
            ending = ending or SPENT
        table = pd.DataFrame(history, columns=_COLUMNS[:3]).assign(bound=np.nan)
        remark = "no bound is proved, since a service target is met by searching for a price of shortage"
        return self._policy(best._replace(ending=ending or "the targets are met"), table, None, remark)

    def policy(self) -> DynamicPolicy:
        targets = Targets(self._model)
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
        watch = Watch(options.time_limit, done)
        return _Tuner(staged_model(system, options.customize), options, watch).policy()
