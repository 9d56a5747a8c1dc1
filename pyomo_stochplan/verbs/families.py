"""The one table from a problem's class to its code.

A family's code is imported when one of its problems first meets a verb, since some of it loads numba.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem
from pyomo_stochplan.models.no_bc.problem import NoBCProblem
from pyomo_stochplan.models.push_pull.periodic_problem import PeriodicPushPullProblem
from pyomo_stochplan.models.push_pull.problem import PushPullProblem
from pyomo_stochplan.problems.chain import SupplyChain
from pyomo_stochplan.problems.contracting import ContractProblem
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.results.base import Result
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.solving.options import SolveOptions


class Family(NamedTuple):
    """The function behind each verb for one kind of problem; `None` where the verb does not apply."""

    solve: Callable[[Any, SolveOptions], Result]
    simulate: Callable[[Any, object, RunOptions], Performance] | None = None
    evaluate: Callable[[Any, object, RunOptions], Performance] | None = None
    tune: Callable[[Any, type, RunOptions], Any] | None = None


def _networks() -> Family:
    from pyomo_stochplan.control.api import evaluate_network, simulate_network, tune_network
    from pyomo_stochplan.solving.routes import solve_network

    return Family(solve_network, simulate_network, evaluate_network, tune_network)


def _contracts() -> Family:
    from pyomo_stochplan.solving.contract_choice import choose_contracts

    return Family(choose_contracts)


def _no_bc() -> Family:
    from pyomo_stochplan.models.no_bc.simulation import simulate_no_bc
    from pyomo_stochplan.models.no_bc.solve import solve_no_bc

    return Family(solve_no_bc, simulate_no_bc)


def _make_to_order() -> Family:
    from pyomo_stochplan.models.make_to_order.simulation import (
        evaluate_make_to_order,
        simulate_make_to_order,
        tune_make_to_order,
    )
    from pyomo_stochplan.models.make_to_order.solve import solve_make_to_order

    return Family(solve_make_to_order, simulate_make_to_order, evaluate_make_to_order, tune_make_to_order)


def _push_pull() -> Family:
    from pyomo_stochplan.models.push_pull.simulation import evaluate_push_pull, simulate_push_pull, tune_push_pull
    from pyomo_stochplan.models.push_pull.solve import solve_push_pull

    return Family(solve_push_pull, simulate_push_pull, evaluate_push_pull, tune_push_pull)


def _periodic_push_pull() -> Family:
    from pyomo_stochplan.models.push_pull.periodic_simulation import evaluate_periodic, simulate_periodic, tune_periodic
    from pyomo_stochplan.models.push_pull.periodic_solve import solve_periodic

    return Family(solve_periodic, simulate_periodic, evaluate_periodic, tune_periodic)


FAMILIES: dict[type, Callable[[], Family]] = {
    PlanningProblem: _networks,
    TwoStageProblem: _networks,
    SupplyChain: _networks,
    ContractProblem: _contracts,
    NoBCProblem: _no_bc,
    MakeToOrderProblem: _make_to_order,
    PushPullProblem: _push_pull,
    PeriodicPushPullProblem: _periodic_push_pull,
}


def is_problem(value: object) -> bool:
    """Whether this is one of the library's problems."""
    return isinstance(value, tuple(FAMILIES))


def code_for(verb: Literal["solve", "simulate", "evaluate", "tune"], problem: object) -> Callable[..., Any]:
    """The function that does a verb's work for a problem, or an error that says why there is none."""
    name = type(problem).__name__
    if not is_problem(problem):
        wanted = "a problem or a Pyomo model" if verb == "solve" else "a problem as its first argument"
        raise InputError(f"{verb} needs {wanted}, not {name}")
    family = next(load() for kind, load in FAMILIES.items() if isinstance(problem, kind))
    if (code := getattr(family, verb)) is None:
        raise UnsupportedError(f"{verb} does not apply to a {name}")
    return code
