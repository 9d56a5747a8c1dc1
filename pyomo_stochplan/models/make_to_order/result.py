"""What every make-to-order policy offers, and the optimal one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, in_period_order, is_sequence, whole
from pyomo_stochplan._tolerances import RECURSION_ERROR
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem, forcing_level, order_pmfs
from pyomo_stochplan.models.mdp.counts import upper_end
from pyomo_stochplan.models.mdp.result import problem_for, state_grid
from stochplan_solvers.families.make_to_order_renewal import book_means, order_means, total

Decider: TypeAlias = Callable[..., Array]
"""The actions as a function of r_1 and the period."""
Prepared: TypeAlias = Callable[[Sequence[Array]], Decider]
"""A rule in two steps, so that the work on r_2, r_3, ... serves every r_1. All are arrays that broadcast."""

_TABLE_TAIL = 1e-4
_LISTED_IN_FULL = 16


def book_sizes(pmfs: Sequence[Array], top: int, tail: float) -> tuple[list[int], float]:
    """The number of values to keep of each component of the book, and a bound on the probability of those left out."""
    laws = list(accumulate(pmfs[:0:-1], lambda later, pmf: total([later, pmf])))[::-1]
    sizes = [len(law) if len(law) <= _LISTED_IN_FULL else upper_end(law, tail) + 1 for law in laws]
    sizes = list(accumulate(sizes[::-1], max))[::-1]
    return [top + 1, *sizes], float(sum(law[size:].sum() for law, size in zip(laws, sizes)))


class BookRule:
    """Maps an order book to the number of periods whose known orders to make now; 0 means wait."""

    problem: MakeToOrderProblem | None

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        """The rule as it applies to a problem."""
        raise NotImplementedError

    def _reach(self, classes: int) -> int:
        """The number of components of the book that the rule reads or covers. Refuses a book that does not suit it."""
        return classes

    def _top(self, problem: MakeToOrderProblem) -> int:
        """An r_1 from which on the rule always produces, and r_1 no longer matters."""
        return forcing_level(problem)

    def _phases(self) -> dict[str, range]:
        """The periods that a table must tell apart, if any."""
        return {}

    def __call__(self, book: Sequence[int], period: int = 1, *, problem: MakeToOrderProblem | None = None) -> int:
        """The number of periods to cover.

        Args:
            book: The orders that are due in 1, 2, ..., N periods, with late ones counted in the first.
            period: The period's number. Only the cyclic rule looks at it.
            problem: The problem whose costs and orders to work from, if not the rule's own.
        """
        if not is_sequence(book) or not len(values := tuple(in_period_order(book, "the order book"))):
            raise InputError(f"the order book must be a list of the orders due in 1, 2, ... periods, not {book!r:.60}")
        first, *later = (np.array(whole(value, f"due_{i} in the order book")) for i, value in enumerate(values, 1))
        if problem is not None or self.problem is not None:
            problem = problem_for(self, problem, MakeToOrderProblem)
            if len(values) != len(problem.orders):
                raise InputError(
                    f"the order book has {len(values)} values, but there are {len(problem.orders)} lead times"
                )
        later = later[: self._reach(len(values)) - 1]
        return int(self._prepare(problem)(later)(first, whole(period, "period", minimum=1)))

    def to_frame(self, problem: MakeToOrderProblem | None = None, **states: Any) -> pd.DataFrame:
        """The policy as a table, with a row for each order book.

        The columns are `due_1`, `due_2`, ... as far as the rule looks ahead, and the action `cover`. By default `due_1`
        runs up to where it stops mattering, and the others over all but the last 0.01% of their probability.

        Args:
            problem: The problem to work from, if not the rule's own.
            **states: The value or values to list for a column, as in `to_frame(due_3=0, due_4=range(3))`.
        """
        chosen = problem_for(self, problem, MakeToOrderProblem)
        reach = self._reach(len(chosen.orders))
        sizes = book_sizes(order_pmfs(chosen), self._top(chosen), _TABLE_TAIL)[0]
        ranges = {
            f"due_{i}": range(size) for i, size in enumerate(sizes, 1) if i <= max(reach, 2) or f"due_{i}" in states
        }
        grid = state_grid(self._phases() | ranges, states)
        decide = self._prepare(chosen)([grid[f"due_{i}"] for i in range(2, reach + 1)])
        return pd.DataFrame(grid).assign(cover=decide(grid["due_1"], grid.get("period", 1)).astype(np.int64))


def prepared_for(rule: BookRule, problem: MakeToOrderProblem) -> Prepared:
    """A rule as it applies to a problem."""
    return rule._prepare(problem)


def reach_of(rule: BookRule, problem: MakeToOrderProblem) -> int:
    """The number of components of the book that a rule reads or covers. Refuses a problem that does not suit it."""
    return rule._reach(len(problem.orders))


def top_of(rule: BookRule, problem: MakeToOrderProblem) -> int:
    """An r_1 from which on a rule always produces."""
    return rule._top(problem)


def phases_of(rule: BookRule) -> dict[str, range]:
    """The periods that a rule's table tells apart, if any."""
    return rule._phases()


def least(costs: Sequence[Array], *, last: bool) -> tuple[Array, Array]:
    """The least of the costs of covering 1, 2, ... periods, and the first or last cover that attains it."""
    best, cover = costs[0], np.ones((), np.int16)
    for periods, cost in enumerate(costs[1:], 2):
        slack = RECURSION_ERROR * np.abs(best)
        cover = np.where(cost <= best + slack if last else cost < best - slack, np.int16(periods), cover)
        best = np.minimum(best, cost)
    return best, cover


def lot_costs(problem: MakeToOrderProblem, later: Sequence[Array]) -> list[Array]:
    """The set-up and holding cost of covering 1, 2, ... periods."""
    holding = (problem.holding_cost * periods * due for periods, due in enumerate(later, 1))
    return list(accumulate(holding, initial=np.array(problem.setup_cost)))


@dataclass(frozen=True, eq=False, repr=False)
class MakeToOrderPolicy(BookRule):
    """The policy that `solve` finds. It takes the action with the least cost plus relative value of what is left.

    It answers for any order book: orders beyond the solved state space count in full towards the period's own cost,
    and as the largest solved number in the value of what is left.

    Attributes:
        problem: The problem that was solved, whose costs the policy always works from.
        values: The relative value of each book that can be left after the decision.
    """

    problem: MakeToOrderProblem
    values: Array = field(repr=False)

    def __repr__(self) -> str:
        return f"MakeToOrderPolicy(for {len(self.problem.orders)} lead times)"

    def _reach(self, classes: int) -> int:
        if classes != (solved := len(self.problem.orders)):
            raise InputError(f"the policy was solved for {solved} lead times, not {classes}")
        return classes

    def _top(self, problem: MakeToOrderProblem) -> int:
        return forcing_level(self.problem)

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        return self._decider

    def _decider(self, later: Sequence[Array]) -> Decider:
        padded = [*later, *[np.array(0)] * (self.values.ndim - len(later))]
        left = [np.minimum(due, size - 1) for due, size in zip(padded, self.values.shape)]
        costs = lot_costs(self.problem, later)
        best, cover = least([c + self.values[(*[0] * i, *left[i:])] for i, c in enumerate(costs)], last=False)
        top = forcing_level(self.problem)

        def decide(first: Array, period: int = 1) -> Array:
            waiting = self.problem.penalty_cost * first + self.values[(np.minimum(first + left[0], top), *left[1:])]
            return cover * (((first > 0) & (best < waiting)) | (first >= top))

        return decide

    def _preview(self) -> dict[str, pd.DataFrame]:
        typical = np.round(book_means(order_means(order_pmfs(self.problem)))).astype(int)
        fixed = {f"due_{i}": int(mean) for i, mean in enumerate(typical[2:], 3)}
        table = self.to_frame(None, **fixed)
        first = table[table.cover > 0].groupby(list(table.columns[1:-1]) or np.zeros((table.cover > 0).sum())).first()
        shown = first.rename(columns={"due_1": "from due_1"}).reset_index(drop=len(typical) == 1)
        return {"When to produce" + (", with typical later orders" if fixed else ""): shown}
