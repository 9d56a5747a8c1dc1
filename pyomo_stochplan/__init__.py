"""Production planning under random demand, as Pyomo blocks.

The public API is the names in `__all__`. Each is imported on first use, which keeps this import cheap.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_HOMES = {
    "errors": "InfeasibleError InputError ServiceWarning SolveError StochplanError TooLargeError UnsupportedError",
    "demand.base": "Demand",
    "demand.normal": "Normal",
    "demand.parametric": "Gamma NegativeBinomial Poisson",
    "demand.tabular": "Discrete Empirical Scenarios",
    "demand.fitting": "fit",
    "problems.service": "FillRate NoStockout SoftTarget",
    "problems.costs": "PiecewiseCost",
    "problems.items": "Item Resource Source",
    "problems.planning": "PlanningProblem",
    "problems.two_stage": "Stage TwoStageProblem",
    "problems.shipping": "Shipping CapacityOption FixedCommitment FlexibleCommitment",
    "problems.chain": "Lane SupplyChain",
    "problems.contracting": "ContractProblem",
    "problems.make_to_order": "MakeToOrderProblem",
    "problems.push_pull": "PushPullProblem",
    "problems.periodic_push_pull": "PeriodicPushPullProblem",
    "problems.no_bc": "NoBCProblem",
    "results.base": "Result",
    "results.plan": "Plan",
    "results.performance": "Estimate Performance",
    "results.policies": "BaseStock DualIndex ReorderPoint Threshold",
    "results.make_to_order_rules": "CyclicRule RefinedXTRule SilverMealRule XTRule",
    "blocks.service": "ServiceLevelBlock",
    "blocks.planning": "PlanningBlock",
    "blocks.two_stage": "TwoStageBlock",
    "blocks.lane": "LaneBlock",
    "blocks.chain": "SupplyChainBlock",
    "solving.api": "solve",
    "control.api": "compare evaluate simulate tune",
    "control.system": "State",
    "control.rolling": "RollingHorizon",
    "control.backtest": "backtest",
    "files.history": "read_history",
    "files.storage": "load save",
    "report.plots": "plot",
    "report.page": "report",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_MODULES)

import_module("pyomo_stochplan.solving.plugin")  # registers SolverFactory("stochplan")


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__


class _Package(ModuleType):
    """Importing the folder `report` must not replace the function `report`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _MODULES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
