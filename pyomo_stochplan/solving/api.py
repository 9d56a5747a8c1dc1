"""The verb `solve`. A problem family registers with `solve_problem` in its own module of this folder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import singledispatch
from importlib import import_module
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_stochplan._checks import choice, number
from pyomo_stochplan._families import load_family
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.base import Result


@dataclass(frozen=True)
class SolveOptions:
    """The validated arguments of `solve`."""

    method: str = "auto"
    solver: str = "highs"
    time_limit: float | None = None
    gap: float | None = None
    on_shortfall: str = "raise"


def checked_options(method: str, solver: str, time_limit: Any, gap: Any, on_shortfall: str) -> SolveOptions:
    """The arguments of `solve`, validated."""
    if not isinstance(solver, str):
        raise InputError(f"solver must be a solver's name, such as 'highs' or 'cbc', not {solver!r:.60}")
    return SolveOptions(
        choice(method, ("auto", "milp", "dp"), "method"),
        solver,
        None if time_limit is None else number(time_limit, "time_limit", positive=True),
        None if gap is None else number(gap, "gap"),
        choice(on_shortfall, ("raise", "minimize"), "on_shortfall"),
    )


@singledispatch
def solve_problem(problem: object, options: SolveOptions) -> Result:
    """Solve one kind of problem."""
    raise InputError(f"solve needs a problem or a Pyomo model, not {type(problem).__name__}")


def solve(
    x: object,
    method: str = "auto",
    solver: str = "highs",
    time_limit: float | None = None,
    gap: float | None = None,
    on_shortfall: str = "raise",
) -> Any:
    """Find the optimal plan or policy, by the fastest exact method that applies.

    Args:
        x: A problem, or a linear Pyomo model with one active objective. A model gets the solution loaded into it.
        method: `"auto"`, `"milp"` (the Pyomo formulation, LP included) or `"dp"` (the specialised algorithm).
        solver: `"highs"`, or the name of any other linear solver that Pyomo's `SolverFactory` knows.
        time_limit: Seconds after which the best answer so far is returned, with status `"feasible"`.
        gap: The relative gap at which an answer counts as optimal. The default is 1e-6 for plans.
        on_shortfall: `"raise"`, or `"minimize"` for the plan with the least total shortfall, then the least cost.

    Returns:
        A `Result` of the problem's kind, such as a `Plan`.

    Raises:
        InfeasibleError: No plan meets the targets and constraints.
        UnsupportedError: The method or solver that was asked for does not apply.
        SolveError: The model is unbounded, or no solution was found in time.
        TooLargeError: The work would not fit in memory.
    """
    options = checked_options(method, solver, time_limit, gap, on_shortfall)
    if isinstance(x, BlockData):
        import_module("pyomo_stochplan.solving.model")
    load_family("solving", type(x))
    return solve_problem(x, options)
