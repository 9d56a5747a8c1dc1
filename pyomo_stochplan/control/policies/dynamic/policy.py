"""`DynamicPolicy`, the policy that users hold."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pyomo_stochplan._tolerances import SMALLEST_OBJECTIVE
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.date_matching import date_range_of
from pyomo_stochplan.results.base import Printable, figure
from pyomo_stochplan.results.intervals import Estimate
from pyomo_stochplan.results.ordering import GivesOrders

if TYPE_CHECKING:
    from pyomo_stochplan.control.policies.dynamic.decider import Controls


class DynamicPolicy(Printable, GivesOrders):
    """A policy that looks ahead to what later orders can do, with a bound on what any policy can reach.

    `tune(problem, DynamicPolicy)` trains one. In each period it solves that period of the problem's own model, with the
    cost of all later periods learnt as cuts. It needs convex costs, and demand that is independent between periods.

    Attributes:
        cost: The cost per period, as `simulate` counts it; exact where the states are few.
        bound: The cost per period that no policy can beat; `None` if none is proved.
        reason: Why training ended, and why there is no bound if there is none.
        history: After each round of training: the `seconds` so far, an estimate of the `cost` with its standard
            `error`, and the `bound`.

    Examples:
        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("part", sp.Poisson(5), holding_cost=1, lost_sale_cost=9)
        >>> problem = sp.PlanningProblem(52, [item], [sp.Source("supplier", lead_time=1)])
        >>> policy = sp.tune(problem, sp.DynamicPolicy, long_run=True)
        >>> round(policy.cost.mean, 1), policy.gap < 0.01
        (5.4, True)
    """

    cost: Estimate
    bound: float | None
    reason: str
    history: pd.DataFrame
    _controls: Controls

    def __init__(self) -> None:
        raise InputError("a DynamicPolicy is trained on a problem: get one from tune(problem, DynamicPolicy)")

    @property
    def gap(self) -> float | None:
        """The distance from the cost down to the bound, relative to the cost; `None` without a bound."""
        if self.bound is None:
            return None
        distance = self.cost.mean - self.bound
        return distance / (abs(self.cost.mean) or SMALLEST_OBJECTIVE) if distance > 0 else 0.0

    def _lines(self) -> list[str]:
        periods, calendar = self._controls.assumptions.periods, self._controls.assumptions.calendar
        lines = [f"DynamicPolicy for {'the long run' if periods is None else f'periods 1 to {periods:,}'}"]
        if calendar is not None:
            lines[0] += f" ({date_range_of(calendar)})"
        lines.append(f"Cost per period: {self.cost}")
        if self.bound is not None:
            lines.append(f"No policy beats: {figure(self.bound)}, a gap of {self.gap:.2%}")
        return [*lines, self.reason[0].upper() + self.reason[1:]]


def trained_policy(
    controls: Controls, cost: Estimate, bound: float | None, reason: str, history: pd.DataFrame
) -> DynamicPolicy:
    """The policy that follows some controls."""
    policy = DynamicPolicy.__new__(DynamicPolicy)
    vars(policy).update(_controls=controls, cost=cost, bound=bound, reason=reason, history=history)
    return policy


def controls_in(policy: DynamicPolicy) -> Controls:
    """The controls that a policy follows."""
    return policy._controls


def bind_dynamic_policy(policy: DynamicPolicy, system: System) -> Decider:
    """The policy at work on a system."""
    from pyomo_stochplan.control.policies.dynamic.decider import DynamicDecider  # it loads numba

    return DynamicDecider(policy._controls, system)
