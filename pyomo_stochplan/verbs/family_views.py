"""Which views the results of the families in `models/` have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo_stochplan.models.make_to_order import plot as make_to_order
from pyomo_stochplan.models.make_to_order.result import BookRule
from pyomo_stochplan.models.mdp.result import PolicySolution
from pyomo_stochplan.models.no_bc import plot as no_bc
from pyomo_stochplan.models.no_bc.result import NoBCRule, NoBCSolution
from pyomo_stochplan.models.push_pull import plot as push_pull
from pyomo_stochplan.models.push_pull.result import PeriodicPushPullPolicy, PushPullPolicy
from pyomo_stochplan.models.push_pull.rules import Restriction
from pyomo_stochplan.reporting.views import Views, bound_views, views_in


def _of_no_bc_rule(rule: NoBCRule) -> Views:
    maps = {"policy": no_bc.policy_map} if len(rule.items) > 1 else {}
    return bound_views(rule, targets=no_bc.targets, **maps)


def _of_no_bc_solution(solution: NoBCSolution) -> Views:
    return _of_no_bc_rule(solution.policy) | bound_views(solution, shortfall=no_bc.shortfall)


def _of_its_policy(solution: PolicySolution[Any]) -> Views:
    return views_in(FAMILY_VIEWS, solution.policy) or {}


FAMILY_VIEWS: dict[type, Callable[[Any], Views]] = {
    NoBCRule: _of_no_bc_rule,
    NoBCSolution: _of_no_bc_solution,
    PolicySolution: _of_its_policy,
    BookRule: partial(bound_views, policy=make_to_order.policy_map),
    PushPullPolicy: partial(bound_views, policy=push_pull.push_pull),
    PeriodicPushPullPolicy: partial(bound_views, policy=push_pull.periodic_push_pull),
    Restriction: partial(bound_views, policy=push_pull.restricted),
}


def needs_options(result: object, kind: str) -> bool:
    """Whether a view cannot be drawn without a choice by the user, as a No B/C map under a random capacity."""
    rule = result.policy if isinstance(result, NoBCSolution) else result
    return kind == "policy" and isinstance(rule, NoBCRule) and rule.capacity is None
