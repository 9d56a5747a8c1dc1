"""Training in rounds, until the cost is close to the bound or nothing improves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import COST_NOISE, PLAN_ERROR, SAME
from pyomo_stochplan.control.policies.dynamic.part_policy import PartDecider, PartPolicy
from pyomo_stochplan.control.tune.dynamic.cut_learner import CutLearner, draw_demand
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart

_LITTLE_WORK = 1.6e9
_DEFAULT_GAPS = ((_LITTLE_WORK, 0.001), (3e9, 0.005), (math.inf, 0.01))
"""Unless a gap is asked for, training aims at each of these until it has done so much work."""
DEFAULT_WORK = 2e10
"""Arithmetic steps, of about a nanosecond each. Work is counted and not timed, so that a seed gives one policy."""
_FIRST_ROUND, _GROWTH = 1e7, 0.5
"""The work of the first round, and that of each later one as a share of all the work before it."""
_RECENT_ROUNDS, _LEAST_PROGRESS, _LEAST_WORK_TO_STALL = 3, 0.08, _LITTLE_WORK
"""Training has stalled if so many rounds have closed less than this share of the gap, after at least so much work."""
_LONG_PATH = 200
"""The least length of the paths on which a long-run policy is tried."""
_FIRST_TRIAL, _MOST_DRAWS = 3e8, 4e6
"""The work that sets the first number of trial paths, and the most demands that those paths may hold later."""
_WORTH_SPLITTING = 0.002
"""Where fractional orders are allowed, they must save this share of the cost of whole ones."""

REACHED, STALLED, SPENT = "the gap is reached", "it has stopped improving", "its usual amount of work is done"
OUT_OF_TIME, INTERRUPTED = "the time limit has passed", "it was interrupted"


class _TimeIsUp(Exception):
    """The time limit has passed."""


@dataclass
class TrainingClock:
    """The clock and the progress bar of one call of `tune`."""

    time_limit: float | None
    done: Callable[[float], object]
    started: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def expired(self) -> bool:
        return self.time_limit is not None and self.seconds > self.time_limit

    def check(self) -> None:
        """Show progress, and raise `_TimeIsUp` if the time limit has passed."""
        self.done(1)
        if self.expired:
            raise _TimeIsUp


class TriedPolicy(NamedTuple):
    """A policy, with its estimated cost and that estimate's standard error."""

    policy: PartPolicy
    cost: float
    error: float

    @property
    def score(self) -> float:
        """The cost, with a handicap for a policy that has given up whole orders."""
        return self.cost + (0.0 if self.policy.rounding_limit else _WORTH_SPLITTING * abs(self.cost))


class PartTraining:
    """One part in training, with the best policy so far. All its policies are tried on the same demand."""

    def __init__(self, part: ScaledPart, cyclic: bool, seed: list[int], settling: int) -> None:
        self.learner, self._seed = CutLearner(part, cyclic, np.random.default_rng([*seed, 0])), seed
        self.best = TriedPolicy(self.learner.policy(), math.inf, math.inf)
        self._random = any(len(law.values) > 1 for stage in part.stages for law in stage.demands)
        self._steps = max(_LONG_PATH, settling) if cyclic else len(part.stages)
        affordable = int(_FIRST_TRIAL / (_LONG_PATH if cyclic else self._steps) / (part.decisions + 1) ** 3)
        self._demand = self._draw(max(min(affordable, 9 if cyclic else 64), 4))
        self._trial_work, self._last_trial_work = 0.0, 0.0
        self._history: list[tuple[float, float]] = []

    def _draw(self, paths: int) -> Array:
        generator = np.random.default_rng([*self._seed, 1])
        return draw_demand(self.learner.part, paths if self._random else 2, self._steps, generator)

    @property
    def work(self) -> float:
        return self.learner.work + self._trial_work

    @property
    def effort(self) -> float:
        """The arithmetic steps of one decision."""
        return self._last_trial_work / len(self._demand) / self._steps

    @property
    def distance(self) -> float:
        """By how much the best policy may still miss the bound."""
        return max(self.best.cost - self.learner.bound, 0) + self.best.error

    @property
    def progress(self) -> float:
        """What the last rounds, which hold most of the work, have gained in cost and bound together."""
        if len(self._history) <= _RECENT_ROUNDS or not math.isfinite(self.best.cost - self.learner.bound):
            return math.inf
        return sum(self._history[-1]) - sum(self._history[-1 - _RECENT_ROUNDS])

    def within(self, allowed: float) -> bool:
        """Whether the cost is so close to the bound. Where noise hides that, it is enough that little still changes."""
        seen = self.best.cost - self.learner.bound - 1.5 * self.best.error
        return self.distance <= allowed or max(1.15 * seen, self.progress, self.best.error) <= allowed

    def can_go_on(self) -> bool:
        """Whether the last rounds have closed enough of the gap, or else finer cells of demand may close more."""
        least_work = _LEAST_WORK_TO_STALL if self._random else _LEAST_WORK_TO_STALL / 10
        if self.work < least_work or self.progress > _LEAST_PROGRESS * self.distance:
            return True
        refined = self.learner.refine()
        if refined:
            del self._history[:-2]
        return refined

    def _try(self, policy: PartPolicy) -> TriedPolicy:
        by_path, _, self._last_trial_work = self._run(policy, self._demand)
        self._trial_work += self._last_trial_work
        if not np.isfinite(by_path).all():
            return TriedPolicy(policy, math.inf, math.inf)
        return TriedPolicy(policy, float(by_path.mean()), float(by_path.std() / math.sqrt(max(len(by_path) - 1, 1))))

    def _try_newest(self) -> TriedPolicy:
        """The policy of the present cuts. It orders fractions if whole units waste a limit, like a capacity of 2.9."""
        part, whole = self.learner.part, self._try(self.learner.policy())
        may_gain = not whole.cost - self.learner.bound < _WORTH_SPLITTING * abs(whole.cost)
        if not (part.may_split and part.units.any() and may_gain):
            return whole
        return min(whole, self._try(replace(whole.policy, rounding_limit=0.0)), key=lambda tried: tried.score)

    def _run(self, policy: PartPolicy, demand: Array) -> tuple[Array, bool, float]:
        """A policy's cost by path, whether it missed a row, and the work. A long run's first path is its warm-up."""
        learner, at_work = self.learner, PartDecider(policy)
        costs, largest = at_work.run(learner.mean, learner.part.opening, demand)
        by_path = costs[1:].mean(axis=1) if learner.cyclic else costs.sum(axis=1)
        return by_path, bool((largest[learner.part.slacks] > PLAN_ERROR).any()), at_work.work

    @property
    def variance(self) -> float:
        """The variance of the best policy's estimated cost, times the number of periods that it was run for."""
        return self.best.error**2 * len(self._demand) * self._steps

    def fresh_costs(self, paths: int, steps: int) -> Array | None:
        """The best policy's cost on paths that had no say in its choice; `None` if it fails or misses a row."""
        demand = draw_demand(self.learner.part, paths, steps, np.random.default_rng([*self._seed, 2]))
        by_path, missed, _ = self._run(self.best.policy, demand)
        return None if missed or not np.isfinite(by_path).all() else by_path

    def round(self, between: Callable[[], object]) -> None:
        """Learn for half as long as so far, and keep the new policy if it is no worse."""
        work = max(_FIRST_ROUND, _GROWTH * self.learner.work)
        self.learner.learn(work, self.best.cost, between)
        affordable = min(0.3 * work / max(self._last_trial_work, 1), _MOST_DRAWS / max(self._demand.size, 1), 8)
        if affordable >= 2 and 0 < self.distance / 8 < self.best.error:
            self._demand = self._draw(int(affordable * len(self._demand)))
            self.best = self._try(self.best.policy)
        tried, gained = self._try_newest(), self._history[-1][0] if self._history else 0.0
        if tried.score <= self.best.score + 0.1 * self.best.error:
            gained += self.best.cost - tried.cost if math.isfinite(self.best.cost) else 0.0
            self.best = tried
        self._history.append((gained, self.learner.bound))


class Training:
    """Some parts that are trained side by side.

    Args:
        parts: The parts.
        cyclic: Whether they run for ever.
        seed: The seed of their demand.
        settling: By part, the periods that it needs to reach its steady state.

    Attributes:
        history: After each round: the seconds so far, the cost, its standard error, and the bound.
    """

    def __init__(self, parts: list[ScaledPart], cyclic: bool, seed: int, settling: list[int]) -> None:
        self._parts = [PartTraining(part, cyclic, [seed, k], settling[k]) for k, part in enumerate(parts)]
        self._money = parts[0].money
        self.history: list[tuple[float, float, float, float]] = []

    @property
    def policies(self) -> list[PartPolicy]:
        return [part.best.policy for part in self._parts]

    @property
    def bound(self) -> float:
        """The bound, less a margin for rounding."""
        bounds = np.array([part.learner.bound for part in self._parts])
        return self._money * float(np.sum(bounds - SAME * (1 + np.abs(bounds))))

    @property
    def work(self) -> float:
        return sum(part.work for part in self._parts)

    @property
    def effort(self) -> float:
        """The arithmetic steps of one decision."""
        return sum(part.effort for part in self._parts)

    @property
    def open_gap(self) -> float:
        """By how much the best policies may still miss the bound, as a share of their cost."""
        size = sum(abs(part.best.cost) for part in self._parts)
        distance = sum(part.distance for part in self._parts)
        return distance / max(size, COST_NOISE) if math.isfinite(size) else math.inf

    def periods_for(self, precision: float) -> float:
        """How many periods `fresh_costs` needs, for a standard error of this share of the cost."""
        cost = sum(part.best.cost for part in self._parts)
        known = math.isfinite(cost) and cost != 0
        return sum(part.variance for part in self._parts) / (precision * cost) ** 2 if known else math.inf

    def fresh_costs(self, paths: int, steps: int) -> Array | None:
        """As `PartTraining.fresh_costs`, for all the parts and in the problem's units."""
        costs = [part.fresh_costs(paths, steps) for part in self._parts]
        found = [by_path for by_path in costs if by_path is not None]
        return self._money * np.sum(found, axis=0) if len(found) == len(costs) else None

    def run(self, gap: float | None, constant: float, most_work: float, clock: TrainingClock) -> str:
        """Train until one of the reasons to stop holds, and return that. Only Ctrl-C cuts the first round short.

        The gap is a share of the parts' own cost, so that a large `constant` beside it does not end training early. A
        gap that was asked for must hold with the constant too.
        """
        try:
            return self._rounds(gap, 0.0 if gap is None else constant / self._money, most_work, clock)
        except _TimeIsUp:
            return OUT_OF_TIME
        except KeyboardInterrupt:
            if not self.history:
                raise
            return INTERRUPTED

    def _rounds(self, gap: float | None, constant: float, most_work: float, clock: TrainingClock) -> str:
        parts = behind = self._parts
        while True:
            for part in behind:
                part.round(clock.check if self.history else bool)
            cost, error = sum(t.best.cost for t in parts), math.hypot(*(t.best.error for t in parts))
            self.history.append((clock.seconds, self._money * cost, self._money * error, self.bound))
            # Each part may have a share of the gap that goes with its own cost.
            sizes = [abs(t.best.cost) for t in parts]
            aim = next(wanted for most, wanted in _DEFAULT_GAPS if self.work < most) if gap is None else gap
            share = aim * min(abs(cost), abs(cost + constant)) / (sum(sizes) or 1.0) if math.isfinite(cost) else 0.0
            open_gaps = [t for t, size in zip(parts, sizes) if not t.within(COST_NOISE + (share and share * size))]
            behind = [part for part in open_gaps if part.can_go_on()]
            if not behind:
                return STALLED if open_gaps else REACHED
            if not math.isfinite(cost) and self.work > _LITTLE_WORK:
                return STALLED  # every policy has failed, and running the last one will say why
            if self.work * (1 + _GROWTH / 2) > most_work:
                return SPENT
