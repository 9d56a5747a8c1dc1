"""Training in rounds, until the cost is close to the bound or nothing improves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.dynamic.part_policy import MISSED, Rule, RuleAtWork
from pyomo_stochplan.control.tune.dynamic.cut_learner import Learner, draw_demand
from pyomo_stochplan.control.tune.dynamic.stages.parts import Part

_LITTLE_WORK = 1.6e9
_DEFAULT_GAPS = ((_LITTLE_WORK, 0.001), (3e9, 0.005), (math.inf, 0.01))
"""Unless a gap is asked for, training aims at each of these until it has done so much work."""
DEFAULT_WORK = 2e10
"""Arithmetic steps, of about a nanosecond each. Work is counted and not timed, so that a seed gives one policy."""
_FIRST_ROUND, _GROWTH = 1e7, 0.5
_RECENT_ROUNDS, _LEAST_PROGRESS, _LEAST_WORK_TO_STALL = 3, 0.08, _LITTLE_WORK
_LONG_PATH = 200
_FIRST_TRIAL, _MOST_DRAWS = 3e8, 4e6
_NOISE, _ROUNDING = 1e-5, 1e-9
_WORTH_SPLITTING = 0.002
"""Where fractional orders are allowed, they must save this share of the cost of whole ones."""

REACHED, STALLED, SPENT = "the gap is reached", "it has stopped improving", "its usual amount of work is done"
OUT_OF_TIME, INTERRUPTED = "the time limit has passed", "it was interrupted"


class OutOfTime(Exception):
    """The time limit has passed."""


@dataclass
class Watch:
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

    def look(self) -> None:
        """Show progress, and raise `OutOfTime` once it is."""
        self.done(1)
        if self.expired:
            raise OutOfTime


class Tried(NamedTuple):
    """A rule, with its estimated cost and that estimate's standard error."""

    rule: Rule
    cost: float
    error: float

    @property
    def score(self) -> float:
        """The cost, with a handicap for a rule that has given up whole orders."""
        return self.cost + (0.0 if self.rule.forbidding else _WORTH_SPLITTING * abs(self.cost))


class Trainee:
    """One part in training, with the best rule so far. All its rules are tried on the same demand."""

    def __init__(self, part: Part, cyclic: bool, seed: list[int], settling: int) -> None:
        self.learner, self._seed = Learner(part, cyclic, np.random.default_rng([*seed, 0])), seed
        self.best = Tried(self.learner.rule(), math.inf, math.inf)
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
        """By how much the best rule may still miss the bound."""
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

    def _try(self, rule: Rule) -> Tried:
        by_path, _, self._last_trial_work = self._run(rule, self._demand)
        self._trial_work += self._last_trial_work
        if not np.isfinite(by_path).all():
            return Tried(rule, math.inf, math.inf)
        return Tried(rule, float(by_path.mean()), float(by_path.std() / math.sqrt(max(len(by_path) - 1, 1))))

    def _try_newest(self) -> Tried:
        """The rule of today's cuts. Whole orders give way where they waste a limit, such as a capacity of 2.9 units."""
        part, whole = self.learner.part, self._try(self.learner.rule())
        may_gain = not whole.cost - self.learner.bound < _WORTH_SPLITTING * abs(whole.cost)
        if not (part.may_split and part.units.any() and may_gain):
            return whole
        return min(whole, self._try(replace(whole.rule, forbidding=0.0)), key=lambda tried: tried.score)

    def _run(self, rule: Rule, demand: Array) -> tuple[Array, bool, float]:
        """A rule's cost by path, whether it missed a row, and the work. In the long run the first path is a warm-up."""
        learner, at_work = self.learner, RuleAtWork(rule)
        costs, largest = at_work.run(learner.mean, learner.part.opening, demand)
        by_path = costs[1:].mean(axis=1) if learner.cyclic else costs.sum(axis=1)
        return by_path, bool((largest[learner.part.slacks] > MISSED).any()), at_work.work

    @property
    def variance(self) -> float:
        """The variance of the best rule's estimated cost, times the number of periods that it was run for."""
        return self.best.error**2 * len(self._demand) * self._steps

    def fresh_costs(self, paths: int, steps: int) -> Array | None:
        """The best rule's cost on paths that had no say in its choice; `None` if it fails or misses a row."""
        demand = draw_demand(self.learner.part, paths, steps, np.random.default_rng([*self._seed, 2]))
        by_path, missed, _ = self._run(self.best.rule, demand)
        return None if missed or not np.isfinite(by_path).all() else by_path

    def round(self, between: Callable[[], object]) -> None:
        """Learn for half as long as so far, and keep the new rule if it is no worse."""
        work = max(_FIRST_ROUND, _GROWTH * self.learner.work)
        self.learner.learn(work, self.best.cost, between)
        affordable = min(0.3 * work / max(self._last_trial_work, 1), _MOST_DRAWS / max(self._demand.size, 1), 8)
        if affordable >= 2 and 0 < self.distance / 8 < self.best.error:
            self._demand = self._draw(int(affordable * len(self._demand)))
            self.best = self._try(self.best.rule)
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
        trainees: The parts.
        history: After each round: the seconds so far, the cost, its standard error, and the bound.
    """

    def __init__(self, parts: list[Part], cyclic: bool, seed: int, settling: list[int]) -> None:
        self.trainees = [Trainee(part, cyclic, [seed, k], settling[k]) for k, part in enumerate(parts)]
        self._money = parts[0].money
        self.history: list[tuple[float, float, float, float]] = []

    @property
    def rules(self) -> list[Rule]:
        return [trainee.best.rule for trainee in self.trainees]

    @property
    def bound(self) -> float:
        """The bound, less a margin for rounding."""
        bounds = np.array([trainee.learner.bound for trainee in self.trainees])
        return self._money * float(np.sum(bounds - _ROUNDING * (1 + np.abs(bounds))))

    @property
    def work(self) -> float:
        return sum(trainee.work for trainee in self.trainees)

    @property
    def effort(self) -> float:
        """The arithmetic steps of one decision."""
        return sum(trainee.effort for trainee in self.trainees)

    @property
    def open_gap(self) -> float:
        """By how much the best rules may still miss the bound, as a share of their cost."""
        size = sum(abs(trainee.best.cost) for trainee in self.trainees)
        distance = sum(trainee.distance for trainee in self.trainees)
        return distance / max(size, _NOISE) if math.isfinite(size) else math.inf

    def periods_for(self, precision: float) -> float:
        """How many periods `fresh_costs` needs, for a standard error of this share of the cost."""
        cost = sum(trainee.best.cost for trainee in self.trainees)
        known = math.isfinite(cost) and cost != 0
        return sum(trainee.variance for trainee in self.trainees) / (precision * cost) ** 2 if known else math.inf

    def fresh_costs(self, paths: int, steps: int) -> Array | None:
        """As `Trainee.fresh_costs`, for all the parts and in the problem's units."""
        costs = [trainee.fresh_costs(paths, steps) for trainee in self.trainees]
        found = [by_path for by_path in costs if by_path is not None]
        return self._money * np.sum(found, axis=0) if len(found) == len(costs) else None

    def run(self, gap: float | None, constant: float, most_work: float, watch: Watch) -> str:
        """Train until one of the reasons to stop holds, and return that. Only Ctrl-C cuts the first round short.

        The gap is a share of the parts' own cost, so that a large `constant` beside it does not end training early. A
        gap that was asked for must hold with the constant too.
        """
        try:
            return self._rounds(gap, 0.0 if gap is None else constant / self._money, most_work, watch)
        except OutOfTime:
            return OUT_OF_TIME
        except KeyboardInterrupt:
            if not self.history:
                raise
            return INTERRUPTED

    def _rounds(self, gap: float | None, constant: float, most_work: float, watch: Watch) -> str:
        trainees = behind = self.trainees
        while True:
            for trainee in behind:
                trainee.round(watch.look if self.history else bool)
            cost, error = sum(t.best.cost for t in trainees), math.hypot(*(t.best.error for t in trainees))
            self.history.append((watch.seconds, self._money * cost, self._money * error, self.bound))
            # Each part may have a share of the gap that goes with its own cost.
            sizes = [abs(t.best.cost) for t in trainees]
            aim = next(wanted for most, wanted in _DEFAULT_GAPS if self.work < most) if gap is None else gap
            share = aim * min(abs(cost), abs(cost + constant)) / (sum(sizes) or 1.0) if math.isfinite(cost) else 0.0
            open_gaps = [t for t, size in zip(trainees, sizes) if not t.within(_NOISE + (share and share * size))]
            behind = [trainee for trainee in open_gaps if trainee.can_go_on()]
            if not behind:
                return STALLED if open_gaps else REACHED
            if not math.isfinite(cost) and self.work > _LITTLE_WORK:
                return STALLED  # every rule has failed, and running the last one will say why
            if self.work * (1 + _GROWTH / 2) > most_work:
                return SPENT
