"""The restricted policies of Kaminsky, Ahn and Alper.

Each fixes the form of one decision, and leaves the rest to be optimised. So to act, it needs a problem: its own, which
`tune` fills in, or one that is passed. `evaluate` and `simulate` always optimise it for the problem they are given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from pyomo_stochplan._checks import assign, whole
from pyomo_stochplan._tolerances import POLICY_GAP
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.mdp.result import problem_for
from pyomo_stochplan.models.push_pull.periodic_problem import PeriodicPushPullProblem
from pyomo_stochplan.models.push_pull.periodic_solve import solve_form
from pyomo_stochplan.models.push_pull.problem import PushPullProblem
from pyomo_stochplan.models.push_pull.result import Action, PeriodicPushPullPolicy, PushPullPolicy
from pyomo_stochplan.models.push_pull.solve import solve_push_pull
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families import periodic_push_pull as kernel

Problem: TypeAlias = PushPullProblem | PeriodicPushPullProblem
Table: TypeAlias = PushPullPolicy | PeriodicPushPullPolicy


@dataclass(frozen=True)
class Restriction:
    """A restricted form of policy. Calling it solves for the remaining decisions, once."""

    problem: Problem | None = field(default=None, kw_only=True, compare=False, repr=False)
    _kinds: ClassVar[tuple[type, ...]] = (PeriodicPushPullProblem,)

    def __post_init__(self) -> None:
        if self.problem is not None:
            problem_for(self, None, *self._kinds)

    def __call__(self, state: Sequence[int], period: int = 1, *, problem: Problem | None = None) -> Action:
        """The action `(produce, ship)` in a state.

        Args:
            state: The state.
            period: The period, in the periodic model.
            problem: The problem to work from, if not the rule's own.
        """
        table = table_of(self, problem)
        return table(state) if isinstance(table, PushPullPolicy) else table(state, period)

    def to_frame(self, problem: Problem | None = None, **states: Any) -> pd.DataFrame:
        """The policy as a table, like that of the optimal policy.

        Args:
            problem: The problem to work from, if not the rule's own.
            **states: The value or values to list for a column, as in `to_frame(stock_2=0)`.
        """
        return table_of(self, problem).to_frame(**states)


def table_of(rule: Restriction, problem: object) -> Table:
    """The best policy of a rule's form, for the problem that is given or else for its own. The latest one is kept."""
    chosen: Problem = problem_for(rule, problem, *rule._kinds)
    solved, table = vars(rule).get("_solved", (None, None))
    if solved is not chosen:
        table = _best_of_form(rule, chosen)
        vars(rule)["_solved"] = chosen, table
    return table


@dataclass(frozen=True)
class LotRestriction(Restriction):
    """A restriction that has a quantity."""

    quantity: int

    def __post_init__(self) -> None:
        assign(self, quantity=whole(self.quantity, "quantity", minimum=1))
        super().__post_init__()


@dataclass(frozen=True)
class LevelRestriction(Restriction):
    """A restriction of the (s, S) type."""

    reorder_point: int
    order_up_to: int

    def __post_init__(self) -> None:
        point = whole(self.reorder_point, "reorder_point")
        assign(self, reorder_point=point, order_up_to=whole(self.order_up_to, "order_up_to"))
        if self.order_up_to < point:
            raise InputError(f"order_up_to must be at least the reorder_point, {point}, not {self.order_up_to}")
        super().__post_init__()


@dataclass(frozen=True)
class CappedShipment(LotRestriction):
    """A shipment takes all of stage one's stock, up to `quantity`. When to ship, and production, are optimised.

    On a `PushPullProblem` this is the optimal policy with `max_shipment=quantity`.

    Args:
        quantity: The paper's Q.
        problem: The problem to work from when the rule is called.
    """

    _kinds = (PushPullProblem, PeriodicPushPullProblem)


@dataclass(frozen=True)
class FixedShipment(LotRestriction):
    """Every shipment is of exactly `quantity`. When to ship, and production, are optimised.

    Args:
        quantity: The paper's Q.
        problem: The `PeriodicPushPullProblem` to work from when the rule is called.
    """


@dataclass(frozen=True)
class ProduceUpTo(LevelRestriction):
    """Stage one makes up to `order_up_to` when the shipment leaves it `reorder_point` or less. Shipping is optimised.

    Args:
        reorder_point: The paper's s.
        order_up_to: The paper's S.
        problem: The `PeriodicPushPullProblem` to work from when the rule is called.
    """


@dataclass(frozen=True)
class ShipUpTo(LevelRestriction):
    """Stage two is raised towards `order_up_to` when it has `reorder_point` or less. Production is optimised.

    Args:
        reorder_point: The paper's s, less one: the paper ships below s, and this rule at or below the point.
        order_up_to: The paper's S. Less is shipped if stage one has less.
        problem: The `PeriodicPushPullProblem` to work from when the rule is called.
    """


KINDS = {
    CappedShipment: kernel.CAPPED,
    ProduceUpTo: kernel.PRODUCE_UP_TO,
    ShipUpTo: kernel.SHIP_UP_TO,
    FixedShipment: kernel.FIXED,
}
"""The number by which the kernel knows each restriction."""


def _best_of_form(rule: Any, problem: Problem) -> Table:
    """The best policy that keeps to a restriction, as a table."""
    if isinstance(problem, PushPullProblem):
        if rule.quantity > (problem.max_shipment or math.inf):
            raise InputError(f"{rule!r} ships more than the problem's max_shipment, {problem.max_shipment}")
        return solve_push_pull(replace(problem, max_shipment=rule.quantity), SolveOptions()).policy
    kind = next(kind for cls, kind in KINDS.items() if isinstance(rule, cls))
    levels = (rule.reorder_point, rule.order_up_to) if isinstance(rule, LevelRestriction) else (0, rule.quantity)
    return solve_form(problem, kernel.Form(kind, *levels), POLICY_GAP).policy
