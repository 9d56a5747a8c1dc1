"""The step between the exact kernels and the general model: the decomposition, where it is wanted and applies.

The search is imported only then, since loading numba would slow a small problem down.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.decomposition.applicability import (
    SUPPORT,
    StepAside,
    Undecided,
    data_obstacle,
    is_wanted,
    refusal,
)
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel, solve_by_milp, solve_compiled
from pyomo_stochplan.solving.options import SolveOptions

Answer = TypeVar("Answer")


def _first_of(
    decomposed: Callable[[], Answer], general: Callable[[SolveOptions, str], Answer], options: SolveOptions
) -> Answer:
    start = time.monotonic()
    try:
        return decomposed()
    except StepAside as obstacle:
        if options.method == "decomposition" and not isinstance(obstacle, Undecided):
            raise refusal(obstacle) from None
        reason = str(obstacle) if isinstance(obstacle, Undecided) else f"the decomposition does not apply: {obstacle}"
    if options.time_limit is not None:
        if (left := options.time_limit - (time.monotonic() - start)) <= 0:
            raise SolveError(f"no solution was found within the time limit of {options.time_limit:g} s")
        options = replace(options, time_limit=round(left, 2) or left)
    return general(options, reason)


def decompose_or_solve_problem(problem: NetworkProblem, options: SolveOptions, reason: str) -> Plan:
    """A problem's plan by the decomposition, or else by the general model for the given reason."""
    if not (isinstance(problem, PlanningProblem) and is_wanted([arrays_of(problem)], options)):
        return solve_by_milp(problem, options, reason)

    def decomposed() -> Plan:
        if obstacle := SUPPORT.obstacle(problem) or data_obstacle(arrays_of(problem)):
            raise StepAside(obstacle)
        from pyomo_stochplan.solving.decomposition.for_problem import solve_by_decomposition

        return solve_by_decomposition(problem, options)

    return _first_of(decomposed, lambda left, why: solve_by_milp(problem, left, why), options)


def _plannable_sites(compiled: Compiled) -> list[Site]:
    """The sites whose items the kernels may take. They must have the same horizon, which is that of the largest."""
    sites = [site for site in compiled.sites if not site.data.static_dynamic]
    largest = max(sites, key=lambda site: site.data.in_time.size, default=None)
    return [site for site in sites if largest and site.data.length == largest.data.length]


def decompose_or_solve_model(
    compiled: Compiled, options: SolveOptions, reason: str, start: tuple[Array, Array] | None, wants_duals: bool
) -> SolvedModel:
    """A model's solution by the decomposition, or else by the general method for the given reason."""
    sites = _plannable_sites(compiled)
    if not is_wanted([site.data for site in sites], options):
        return solve_compiled(compiled, options, reason, start)

    def decomposed() -> SolvedModel:
        for present, obstacle in (
            (not sites, "the model has no planning block whose quantities are fixed ahead"),
            (wants_duals, "the model has a suffix that asks for duals"),
            (bool(compiled.curves), "the model has convex costs, such as those of a shortage under random demand"),
        ):
            if present:
                raise StepAside(obstacle)
        from pyomo_stochplan.solving.decomposition.for_model import solve_model_by_decomposition

        return solve_model_by_decomposition(compiled, sites, options)

    return _first_of(decomposed, lambda left, why: solve_compiled(compiled, left, why, start), options)
