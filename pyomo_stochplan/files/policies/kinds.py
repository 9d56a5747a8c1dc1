"""The kinds of policy that a file can hold, and the code that writes and reads each."""

from __future__ import annotations

import inspect
from typing import Any

from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.family_rules import FAMILY_RULES, plain_family_rule, read_family_rule
from pyomo_stochplan.files.policies.plans import plain_plan, read_plan
from pyomo_stochplan.files.policies.rules import plain_rolling_horizon, plain_rule, read_rolling_horizon, read_rule
from pyomo_stochplan.files.problems.schema import check_name
from pyomo_stochplan.results.network_plans import SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.results.policies import (
    BaseStock,
    DualIndex,
    EchelonBaseStock,
    OrderingRule,
    ReorderPoint,
    Threshold,
)

POLICY_FORMAT = 3
_KINDS: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(BaseStock, EchelonBaseStock, ReorderPoint, Threshold, DualIndex),
        *(Plan, TwoStagePlan, SupplyChainPlan, RollingHorizon, DynamicPolicy),
        *FAMILY_RULES,
    )
}


def check_savable(policy: object) -> None:
    """Refuse what is none of the policies that a file can hold."""
    name = type(policy).__name__
    if type(policy) in _KINDS.values():
        return
    if isinstance(policy, tuple(_KINDS.values())):
        raise UnsupportedError(f"this policy cannot be saved: {name} is a class of your own, and a file holds no code")
    cause = ": a file holds no code" if inspect.isroutine(policy) else ""
    raise InputError(f"save needs a problem, such as a PlanningProblem, a plan or a built-in policy, not {name}{cause}")


def plain_policy(policy: Any) -> dict[str, Any]:
    """All that the file of a policy holds."""
    if isinstance(policy, OrderingRule):
        fields = plain_rule(policy)
    elif isinstance(policy, Plan):
        fields = plain_plan(policy)
    elif isinstance(policy, RollingHorizon):
        fields = plain_rolling_horizon(policy)
    elif isinstance(policy, FAMILY_RULES):
        fields = plain_family_rule(policy)
    else:
        from pyomo_stochplan.files.policies.trained import plain_trained  # it loads numba

        fields = plain_trained(policy)
    return {"format": POLICY_FORMAT, "policy": type(policy).__name__} | fields


def read_policy(table: dict[str, Any]) -> Any:
    """The policy of a file's top-level table."""
    entries = Entries(table)
    if (version := entries.count("format")) != POLICY_FORMAT:
        hint = "; a newer release of pyomo_stochplan may read it" if version > POLICY_FORMAT else ""
        raise InputError(f"format is {version}, but this release reads policies of format {POLICY_FORMAT}{hint}")
    check_name(table["policy"], _KINDS, "", "a kind of policy")
    kind = _KINDS[table["policy"]]
    if issubclass(kind, OrderingRule):
        return read_rule(kind, entries)
    if issubclass(kind, Plan):
        return read_plan(kind, entries)
    if kind in FAMILY_RULES:
        return read_family_rule(kind, entries)
    if kind is RollingHorizon:
        return read_rolling_horizon(entries)
    from pyomo_stochplan.files.policies.trained import read_trained  # it loads numba

    return read_trained(entries)
