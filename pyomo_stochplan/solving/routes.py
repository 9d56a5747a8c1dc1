"""The one place that chooses the method of a solve, for problems and for Pyomo models alike.

The short cuts in `SHORT_CUTS` are tried from the top. Each gives an answer, or steps aside with a reason. What none of
them takes goes to the general method, and the last reason becomes the `reason` of the result. One that steps
aside may leave its plan and its bound for the general method to go on from. Random lost sales come before all these,
since their plan is made from those of other problems.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Build
from pyomo_stochplan.blocks.customizing import STEERING, Customize, apply_customize, whole_customize
from pyomo_stochplan.blocks.formulation.early_stock import charge_early_backlog
from pyomo_stochplan.blocks.models import model_of
from pyomo_stochplan.blocks.readout.status import transformed
from pyomo_stochplan.engine.backends.other_solvers import find_solver
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain
from pyomo_stochplan.problems.derived.features import Support
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, warn_user
from pyomo_stochplan.solving.decomposition import applicability
from pyomo_stochplan.solving.exact import planning_kernels, two_stage_kernels
from pyomo_stochplan.solving.exact.in_model import solve_model_by_kernels
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel, solve_by_milp, solve_compiled
from pyomo_stochplan.solving.general.real_stock import solve_on_real_stock
from pyomo_stochplan.solving.just_in_time import just_in_time_plan
from pyomo_stochplan.solving.lost_sales.plan import plan_lost_sales, takes_lost_sales
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.step_aside import StepAside, TargetsMissed, Undecided, require_support

_WORK_AFTER = 0.45
"""The share of its usual work that the general search gets when it goes on from the decomposition's plan."""


class ShortCut(NamedTuple):
    """A method that is faster than the general one, where it applies.

    Attributes:
        method: Its name in the argument `method` of `solve`.
        takes: The class of what it solves: a problem, or a compiled model.
        support: The fields of a problem that it honours. For a model it reads the program instead.
        solve: Gives the answer, or raises `StepAside`.
    """

    method: str
    takes: type
    support: Support | None
    solve: Callable[[Any, SolveOptions], Any]


def _no_kernel(chain: SupplyChain, options: SolveOptions) -> Plan:
    raise StepAside("a supply chain has no specialised algorithm")


def _decomposed_problem(problem: PlanningProblem, options: SolveOptions) -> Plan:
    if obstacle := applicability.data_obstacle(arrays_of(problem)):
        raise StepAside(obstacle)
    from pyomo_stochplan.solving.decomposition.for_problem import solve_by_decomposition  # this loads numba

    return solve_by_decomposition(problem, options)


def _decomposed_model(compiled: Compiled, options: SolveOptions) -> SolvedModel:
    if obstacle := applicability.model_obstacle(compiled):
        raise StepAside(obstacle)
    from pyomo_stochplan.solving.decomposition.for_model import solve_model_by_decomposition  # this loads numba

    return solve_model_by_decomposition(compiled, applicability.plannable_sites(compiled), options)


SHORT_CUTS = (
    ShortCut("dp", PlanningProblem, planning_kernels.SUPPORT, planning_kernels.solve_by_kernel),
    ShortCut("dp", TwoStageProblem, two_stage_kernels.SUPPORT, two_stage_kernels.solve_by_kernel),
    ShortCut("dp", SupplyChain, None, _no_kernel),
    ShortCut("dp", Compiled, None, solve_model_by_kernels),
    ShortCut("decomposition", PlanningProblem, applicability.SUPPORT, _decomposed_problem),
    ShortCut("decomposition", Compiled, None, _decomposed_model),
)


def _is_tried(short_cut: ShortCut, posed: Any, options: SolveOptions) -> bool:
    """A kernel is always worth trying. The decomposition is tried unasked only if the problem is large."""
    if not issubclass(type(posed), short_cut.takes) or options.method not in ("auto", short_cut.method):
        return False
    if short_cut.method == "dp":
        return True
    if isinstance(posed, Compiled):
        return applicability.is_wanted([site.data for site in applicability.plannable_sites(posed)], options)
    return applicability.is_wanted([arrays_of(posed)], options)


def _refuse_if_asked_for(short_cut: ShortCut, obstacle: StepAside, options: SolveOptions) -> None:
    """A method that the user has named must apply. No kernel applies to the search for the least shortfall."""
    needs_closest_plan = isinstance(obstacle, TargetsMissed) and options.on_shortfall == "minimize"
    if options.method == short_cut.method and (needs_closest_plan or not isinstance(obstacle, Undecided)):
        raise UnsupportedError(f"method={short_cut.method!r} does not apply: {obstacle}") from None


def _with_time_left(options: SolveOptions, clock: Clock) -> SolveOptions:
    if clock.limit is None:
        return options
    if not (left := clock.left):
        raise clock.no_solution()
    return replace(options, time_limit=round(left, 2) or left)


def _first_answer(posed: NetworkProblem | Compiled, options: SolveOptions) -> Any:
    """The `Plan` of a problem, or the `SolvedModel` of a compiled model."""
    if options.solver != "highs":
        find_solver(options.solver)
    reason, start, lead = "it was asked for", None, None
    for short_cut in SHORT_CUTS:
        if not _is_tried(short_cut, posed, options):
            continue
        clock = Clock(options.time_limit)
        try:
            if short_cut.support is not None and not isinstance(posed, Compiled):
                require_support(short_cut.support, posed)
            return short_cut.solve(posed, options)
        except StepAside as obstacle:
            _refuse_if_asked_for(short_cut, obstacle, options)
            reason, start, applied = str(obstacle), obstacle.start or start, isinstance(obstacle, Undecided)
            lead, handed_on = obstacle.lead or lead, obstacle.lead is not None or obstacle.start is not None
        if short_cut.method == "decomposition":  # unlike a kernel, it may have searched for long
            reason = reason if applied else f"the decomposition does not apply: {reason}"
            options = replace(_with_time_left(options, clock), work=options.work * (_WORK_AFTER if handed_on else 1))
    if isinstance(posed, Compiled):
        return solve_compiled(posed, options, reason, start)
    return solve_by_milp(posed, options, reason, lead)


def _solve_customized(problem: NetworkProblem, customize: Customize, options: SolveOptions) -> Plan:
    clock = Clock(options.time_limit)
    model = model_of(problem, Build())
    apply_customize(customize, model.plan)
    sites = model.plan.as_sites()
    charge_early_backlog([] if any(transformed(site.block) for site in sites) else sites)
    outcome = solve_on_real_stock(sites, partial(solve_linear_model, model), options.after_preparing(clock))
    plan, missed = model.plan.operable_plan(outcome.record)
    if model.plan.cost_is_steered():
        warn_user(STEERING)
    warn_about(plan, missed)
    return plan


def solve_network(problem: NetworkProblem, options: SolveOptions, customize: Customize | None = None) -> Plan:
    """The plan of a planning problem, a two-stage problem or a supply chain. `customize` follows the problem's own."""
    if (whole := whole_customize(problem, customize)) is not None:
        return _solve_customized(problem, whole, options)
    plan = None
    if isinstance(problem, PlanningProblem) and takes_lost_sales(problem, options):
        clock = Clock(options.time_limit)
        if (plan := plan_lost_sales(problem, options, solve_network)) is None:
            options = _with_time_left(options, clock)
    plan = plan or _first_answer(problem, options)
    if isinstance(problem, PlanningProblem) and arrays_of(problem).soft.any():
        return replace(plan, _reference=partial(just_in_time_plan, problem, solve_network))
    return plan


def solve_linear_model(model: BlockData, options: SolveOptions) -> SolvedModel:
    """The solution of a Pyomo model as it stands, not yet loaded."""
    clock = Clock(options.time_limit)
    compiled = Compiled(model)
    return _first_answer(compiled, options.after_preparing(clock))
