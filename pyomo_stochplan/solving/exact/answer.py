"""What the specialised solve paths share: their answer, and the choice between them and the MILP."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.backends.other_solvers import find_solver
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.decomposition.api import decompose_or_solve_problem
from pyomo_stochplan.solving.general.milp import solve_by_milp
from pyomo_stochplan.solving.options import SolveOptions

Problem = TypeVar("Problem", bound=NetworkProblem)


class NotExact(UnsupportedError):
    """No kernel is provably exact for the problem. The message names the condition, and the period if there is one."""


class Short(NotExact):
    """The targets cannot be met. The general model explains that, or finds the closest plan."""

    def __init__(self) -> None:
        super().__init__("the targets cannot all be met")


@dataclass(frozen=True)
class Answer:
    """A kernel's plan: each site's production by route and period, and each lane's flow."""

    reason: str
    production: list[Array]
    flows: list[Array] = field(default_factory=list)
    slack: float = 0.0
    """How far above its proved bound the plan's cost lies."""
    optimal: bool = True

    def header(self, objective: float) -> dict[str, Any]:
        """The fields that every `Result` has."""
        status = "optimal" if self.optimal else "feasible"
        return {
            "status": status,
            "objective": objective,
            "bound": objective - self.slack,
            "method": "dp",
            "reason": self.reason,
        }


def period_of(where: Array) -> int:
    """The first period, counted from 1, in which a table by row and period is true anywhere."""
    return int(np.atleast_2d(where).any(axis=0).argmax()) + 1


def net_requirements(floor: Array, free: Array) -> Array:
    """What must arrive in each period if nothing arrives early. A rounding error must not call for a set-up."""
    steps = np.diff(np.maximum.accumulate(np.maximum(floor - free, 0), axis=-1), prepend=0.0)
    return np.where(steps > 1e-10 + 4e-16 * np.abs(floor), steps, 0.0)


def milp_prices(problem: NetworkProblem) -> pd.DataFrame:
    """Shadow prices for a kernel's plan, which are worked out by the general model when they are first asked for."""
    with quietly():
        return solve_by_milp(problem, SolveOptions("milp"), "").shadow_prices


def refusal(obstacle: NotExact) -> UnsupportedError:
    return UnsupportedError(f"method='dp' does not apply: {obstacle}")


def solve_either_way(
    problem: Problem,
    options: SolveOptions,
    run_kernel: Callable[[Problem, SolveOptions], Answer],
    plan_of: Callable[[Problem, Answer], Plan],
) -> Plan:
    """A problem's plan, by its kernel where that is exact and allowed, and else by the MILP."""
    if options.solver != "highs":
        find_solver(options.solver)
    reason = "it was asked for"
    if options.method in ("auto", "dp"):
        try:
            return plan_of(problem, run_kernel(problem, options))
        except NotExact as obstacle:
            reason = str(obstacle)
            if options.method == "dp" and not (isinstance(obstacle, Short) and options.on_shortfall == "raise"):
                raise refusal(obstacle) from None
    return decompose_or_solve_problem(problem, options, reason)
