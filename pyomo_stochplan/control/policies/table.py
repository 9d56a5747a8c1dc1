"""The one table from a policy's class to the code that runs it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_stochplan.control.policies.customized import CustomizedDecider, Projections
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy, bind_dynamic_policy
from pyomo_stochplan.control.policies.fixed_plan import PlanDecider
from pyomo_stochplan.control.policies.function import FunctionDecider
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon, bind_rolling_horizon
from pyomo_stochplan.control.policies.rules import (
    BaseStockDecider,
    DualIndexDecider,
    EchelonBaseStockDecider,
    ReorderPointDecider,
    ThresholdDecider,
)
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import customizations_of
from pyomo_stochplan.results.plan import ModelNotice, Plan, terms_of
from pyomo_stochplan.results.policies import BaseStock, DualIndex, EchelonBaseStock, ReorderPoint, Threshold

DECIDERS: dict[type, Callable[[Any, System], Decider]] = {
    BaseStock: BaseStockDecider,
    EchelonBaseStock: EchelonBaseStockDecider,
    ReorderPoint: ReorderPointDecider,
    Threshold: ThresholdDecider,
    DualIndex: DualIndexDecider,
    Plan: PlanDecider,
    RollingHorizon: bind_rolling_horizon,
    DynamicPolicy: bind_dynamic_policy,
}
_OTHER_MODEL = ModelNotice(
    "the plan was made under another customize than this problem's. Only its orders are followed, and its own flows, "
    "charges and carried values give way to the problem's. Solve this problem for a plan of its own"
)


def _decider_of(policy: object, system: System) -> Decider:
    """Besides the classes in the table, any function of a `State` is a policy."""
    for kind in type(policy).__mro__:
        if kind in DECIDERS:
            return DECIDERS[kind](policy, system)
    if isinstance(policy, type):
        raise InputError(
            f"the policy is the class {policy.__name__}: make an instance of it, or pass the class to tune"
        )
    if not callable(policy):
        raise InputError(
            f"a policy is a rule such as BaseStock(15), a Plan or a function of a State, not {policy!r:.60}"
        )
    return FunctionDecider(policy, system)


def _has_model_built_in(policy: object, system: System) -> bool:
    """Whether a policy's own decisions follow the `customize` of the problem that it runs on."""
    if isinstance(policy, Plan):
        return policy.problem is not None and customizations_of(policy.problem) == customizations_of(system.problem)
    return isinstance(policy, RollingHorizon | DynamicPolicy)


def bind(policy: object, system: System, projections: Projections | None = None) -> Decider:
    """A policy's decider, which lives under the problem's `customize`. Several may share their `projections`."""
    decider = _decider_of(policy, system)
    if not customizations_of(system.problem) or _has_model_built_in(policy, system):
        return decider
    if isinstance(policy, Plan) and (terms := terms_of(policy)) and (terms.flows or terms.charges or terms.carried):
        decider.notices |= {_OTHER_MODEL}
    return CustomizedDecider(decider, system, projections or Projections(system))
