"""The verb `solve`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_stochplan._checks import function_of_block
from pyomo_stochplan.engine.settings import OptionValue
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import NetworkProblem, customizations_of
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.results.handover import run_dated
from pyomo_stochplan.solving.options import checked_options
from pyomo_stochplan.solving.routes import solve_network
from pyomo_stochplan.solving.users_model import solve_users_model
from pyomo_stochplan.verbs.families import code_for


def solve(
    x: object,
    method: str = "auto",
    solver: str = "highs",
    time_limit: float | None = None,
    gap: float | None = None,
    on_shortfall: str = "raise",
    *,
    tee: bool = False,
    options: Mapping[str, OptionValue] | None = None,
    customize: Callable[[Any], object] | None = None,
) -> Any:
    """Find the optimal plan or policy, by the fastest method that applies.

    Args:
        x: A problem, or a linear Pyomo model with one active objective. A model gets the solution loaded into it.
        method: `"auto"`, `"milp"` (the Pyomo formulation, LP included), `"dp"` (the specialised algorithm) or
            `"decomposition"` (for many items that share capacity). Without a gap or a time limit, the decomposition of
            a large problem with set-ups ends when it stops making progress, and the result has its true gap.
        solver: `"highs"`, or the name of any other linear solver that Pyomo's `SolverFactory` knows.
        time_limit: Seconds after which the best answer so far is returned, with status `"feasible"`.
        gap: The relative gap at which an answer counts as optimal. The default is 1e-6 for plans.
        on_shortfall: `"raise"`, or `"minimize"` for the plan with the least total shortfall, then the least cost.
        tee: Print the solver's log.
        options: The solver's own options, such as `{"mip_heuristic_effort": 0.2}`. They go to it as they are.
        customize: A function that adds your own variables, constraints, costs and state to the problem's block. It is
            applied after the problem's own.

    Returns:
        A `Result` of the problem's kind, such as a `Plan`.

    Raises:
        InfeasibleError: No plan meets the targets and constraints.
        UnsupportedError: The method or solver that was asked for does not apply.
        SolveError: The model is unbounded, or no solution was found in time.
        TooLargeError: The work would not fit in memory.

    Examples:
        Four periods of known demand, with a set-up cost for each lot:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("pump", demand=[90, 120, 80, 70], holding_cost=2)
        >>> plan = sp.solve(sp.PlanningProblem(4, [item], [sp.Source("line", setup_cost=500)]))
        >>> plan.status, plan.objective, plan.production.quantity.tolist()
        ('optimal', 1380.0, [210.0, 0.0, 150.0, 0.0])
    """
    checked = checked_options(method, solver, time_limit, gap, on_shortfall, tee, options)
    function_of_block(customize)
    result: Any
    if isinstance(x, BlockData):
        if customize is not None:
            raise InputError("customize is for a problem. In a model of your own, call the function on the block")
        result = solve_users_model(x, checked)
    elif isinstance(x, NetworkProblem) and (customize is not None or customizations_of(x)):
        result = run_dated(calendar_of(x), solve_network, x, checked, customize)
    elif customize is not None:
        raise UnsupportedError(
            "customize applies to a planning problem, a two-stage problem or a supply chain, "
            f"not to a {type(x).__name__}"
        )
    elif checked.method == "decomposition" and not isinstance(x, PlanningProblem):
        raise UnsupportedError(
            f"method='decomposition' is for a PlanningProblem or a Pyomo model, not for a {type(x).__name__}"
        )
    else:
        result = run_dated(calendar_of(x), code_for("solve", x), x, checked)
    if checked.tee:  # a specialised algorithm has no log of its own
        print(f"stochplan: {result.status} by method {result.method!r}; {result.reason}")
    return result
