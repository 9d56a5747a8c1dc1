"""Dellaert and Melo's lot-sizing rules for a `MakeToOrderProblem`.

Each is called with an order book, and gives the number of periods to cover. A rule that needs costs or order
distributions for that takes them from its `problem`, which `tune` fills in. `evaluate` and `simulate` always apply a
rule to the problem that they are given.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from pyomo_stochplan._checks import Array, assign, whole
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._tolerances import NEGLIGIBLE_CHANCE, RECURSION_ERROR, TAIL_CHANCE
from pyomo_stochplan._workers import interruptibly
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem, forcing_level, order_pmfs
from pyomo_stochplan.models.make_to_order.result import BookRule, Decider, Prepared, book_sizes, least, lot_costs
from pyomo_stochplan.models.mdp.result import problem_for
from stochplan_solvers.families import make_to_order_renewal as renewal

_SECONDS_PER_OPERATION = 1e-9


def threshold_costs(problem: MakeToOrderProblem, cover: int, largest: int) -> tuple[Array, Array]:
    """The cost of the (x, T) rule for x = 1..largest, and the averages that it comes from."""
    require_memory(8.0 * largest * (cover + 16), f"analysing thresholds up to {largest:,}", "Count in larger units.")
    pmfs = order_pmfs(problem)
    seconds = _SECONDS_PER_OPERATION * largest * (100 * cover + min(largest, sum(map(len, pmfs))))
    require_time(seconds, f"analysing thresholds up to {largest:,}", "Count in larger units.")
    averages = interruptibly(partial(renewal.threshold_averages, pmfs, cover, largest), seconds)
    return np.array([problem.setup_cost, problem.holding_cost, problem.penalty_cost]) @ averages[:3], averages


@dataclass(frozen=True)
class _Rule(BookRule):
    problem: MakeToOrderProblem | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.problem is not None:
            self._reach(len(problem_for(self, None, MakeToOrderProblem).orders))


@dataclass(frozen=True)
class _ThresholdRule(_Rule):
    threshold: int
    cover: int

    def __post_init__(self) -> None:
        assign(
            self, threshold=whole(self.threshold, "threshold", minimum=1), cover=whole(self.cover, "cover", minimum=1)
        )
        super().__post_init__()

    def _reach(self, classes: int) -> int:
        if self.cover > classes:
            raise InputError(f"cover is {self.cover}, but the order book reaches only {classes} periods ahead")
        return self.cover


@dataclass(frozen=True)
class XTRule(_ThresholdRule):
    """Wait until `threshold` orders are due or late, then make the known orders of `cover` periods.

    Args:
        threshold: The paper's x.
        cover: The paper's T, at most the number of lead times.
        problem: The problem for `to_frame` to work from.
    """

    def _top(self, problem: MakeToOrderProblem) -> int:
        return self.threshold

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        return lambda later: lambda first, period=1: np.where(first >= self.threshold, self.cover, 0)


class _FourTests:
    """The paper's Algorithm 2, for one problem and one pair (x, T)."""

    def __init__(self, problem: MakeToOrderProblem, threshold: int, cover: int) -> None:
        self.problem, self.threshold, self.cover = problem, threshold, cover
        means, holding, penalty = renewal.order_means(order_pmfs(problem)), problem.holding_cost, problem.penalty_cost
        self.expected = renewal.book_means(means)[1:cover]
        self.gain = threshold_costs(problem, cover, threshold)[0][-1]
        self.never_up_to = max((self.gain + holding * (threshold - self.expected.sum())) / (penalty + holding), 0)
        usual = lot_costs(problem, list(self.expected))
        self.shorter = [usual[a - 1] + penalty * renewal.lateness(means, a) - a * self.gain for a in range(1, cover)]

    def on(self, later: Sequence[Array]) -> Callable[[Array | int], tuple[Array, Array]]:
        """As a function of r_1: the action, and what the tests expect it to save on the plain rule's."""
        holding, top = self.problem.holding_cost, forcing_level(self.problem)
        excess = [holding * (due - mean) for due, mean in zip(later, self.expected)]
        # Test 3: what a shorter cover, and the set-up that follows it, cost more than the full cover.
        extra = [usual - a * sum(excess[a - 1 :]) for a, usual in enumerate(self.shorter, 1)]
        loss, cover = least([*extra, np.zeros(())], last=True)
        waiting_gain, second = self.gain + sum(excess), later[0] if later else 0

        def apply(first: Array | int) -> tuple[Array, Array]:
            # Test 2's saving. Test 4 holds just when this exceeds Test 3's.
            postponing = waiting_gain - self.problem.penalty_cost * first
            sooner = -postponing - holding * np.maximum(self.threshold - first - second, 0)  # Test 1
            due, tested = first >= self.threshold, first > self.never_up_to
            makes = (np.where(due, postponing <= -loss, sooner > 0) & tested) | (first >= top)
            saving = np.where(due, np.maximum(postponing, -loss), np.maximum(sooner, 0)) * tested
            return makes * np.where(due, cover, np.int16(self.cover)), saving

        return apply

    def decider(self, later: Sequence[Array]) -> Decider:
        apply = self.on(later)
        return lambda first, period=1: apply(first)[0]


@dataclass(frozen=True)
class RefinedXTRule(_ThresholdRule):
    """The (x, T) rule, overruled by the paper's four tests when the book is unusually full or empty.

    The tests estimate the saving from producing sooner, from postponing, and from covering fewer periods. Like the
    optimal policy, the rule never produces when nothing is due, and never waits when the penalty exceeds the set-up.

    Args:
        threshold: The paper's x.
        cover: The paper's T, at most the number of lead times.
        problem: The problem to work from when the rule is called.
    """

    def _top(self, problem: MakeToOrderProblem) -> int:
        return max(self.threshold, forcing_level(problem))

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        return _FourTests(problem_for(self, problem, MakeToOrderProblem), self.threshold, self.cover).decider

    def estimated_saving(self, problem: MakeToOrderProblem | None = None) -> float:
        """The paper's estimate of what the tests save per period. `evaluate` gives the rule's true cost.

        Each test's saving is weighted by the long-run law of r_1 under the plain rule, and by the laws that the other
        components have in a book from which nothing has been made.
        """
        chosen = problem_for(self, problem, MakeToOrderProblem)
        pmfs = order_pmfs(chosen)
        sizes = book_sizes(pmfs, 0, 10 * TAIL_CHANCE)[0][1 : self._reach(len(pmfs))]
        require_memory(8.0 * (self.cover + 8) * math.prod(sizes), "weighing the four tests")
        laws = [renewal.total(pmfs[i:])[:size] for i, size in enumerate(sizes, 1)]
        weights = reduce(np.multiply.outer, laws, np.ones(()))
        apply = _FourTests(chosen, self.threshold, self.cover).on(np.indices(sizes, sparse=True))
        law = renewal.threshold_law(pmfs, self.threshold, self.cover)
        likely = np.flatnonzero(law > 10 * NEGLIGIBLE_CHANCE).tolist()
        return float(sum(law[first] * np.sum(weights * apply(first)[1]) for first in likely))


@dataclass(frozen=True)
class SilverMealRule(_Rule):
    """Take the action with the least cost per period covered, counting the expected penalty of orders yet to come.

    The least is over all actions, and ties go to the largest.

    Args:
        problem: The problem to work from when the rule is called.
    """

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        chosen = problem_for(self, problem, MakeToOrderProblem)
        means, penalty = renewal.order_means(order_pmfs(chosen)), chosen.penalty_cost
        to_come = [penalty * renewal.lateness(means, cover) for cover in range(1, len(means) + 1)]

        def decider(later: Sequence[Array]) -> Decider:
            costs = [(cost + to_come[i]) / (i + 1) for i, cost in enumerate(lot_costs(chosen, later))]
            best, cover = least(costs, last=True)
            start = np.clip(np.ceil(best / penalty * (1 - RECURSION_ERROR)), 1, forcing_level(chosen))
            return lambda first, period=1: cover * (first >= start)

        return decider


@dataclass(frozen=True)
class CyclicRule(_Rule):
    """In periods 1, 1 + cycle, 1 + 2 cycle, ..., make the known orders of `cycle` periods, if there are any.

    Call it with the period's number: `rule(book, period)`.

    Args:
        cycle: The number of periods between set-ups. One that exceeds the longest lead time covers the whole book.
        problem: The problem for `to_frame` to work from.
    """

    cycle: int

    def __post_init__(self) -> None:
        assign(self, cycle=whole(self.cycle, "cycle", minimum=1))
        super().__post_init__()

    def _reach(self, classes: int) -> int:
        return min(self.cycle, classes)

    def _phases(self) -> dict[str, range]:
        return {"period": range(1, self.cycle + 1)}

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        return self._decider

    def _decider(self, later: Sequence[Array]) -> Decider:
        ahead = sum(later)
        return lambda first, period: np.where(((period - 1) % self.cycle == 0) & (first + ahead > 0), len(later) + 1, 0)
