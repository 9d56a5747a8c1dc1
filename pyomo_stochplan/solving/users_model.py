"""`solve` for a user's Pyomo model, and for a problem with `customize`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Build, LibraryBlockData
from pyomo_stochplan.blocks.formulation.early_stock import charge_early_backlog
from pyomo_stochplan.blocks.models import STEERING, Customize, apply_customize, model_of
from pyomo_stochplan.blocks.planning_block import PlanningBlockData
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.status import SolveRecord, remember, transformed
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.backends.other_solvers import find_solver
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.errors import InfeasibleError, SolveError, TooLargeError, UnsupportedError
from pyomo_stochplan.problems.calendar import Calendar, calendar_of, same_calendar
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.network import SiteProblem
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.results.base import Result
from pyomo_stochplan.results.dates import dated_messages
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, warn_user
from pyomo_stochplan.solving.decomposition.api import decompose_or_solve_model
from pyomo_stochplan.solving.exact.answer import Answer, NotExact, Short, milp_prices, refusal
from pyomo_stochplan.solving.exact.edits import first_edit
from pyomo_stochplan.solving.exact.planning_kernels import run_planning_kernel
from pyomo_stochplan.solving.exact.two_stage_kernels import run_two_stage_kernel
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel
from pyomo_stochplan.solving.general.real_stock import has_safe_targets, limits_restorer, solve_on_real_stock
from pyomo_stochplan.solving.options import SolveOptions


def _sites_of(model: BlockData) -> list[Site]:
    """A model's sites, unless a transformation has changed what their components mean."""
    blocks = [block for block in model.block_data_objects(active=True) if isinstance(block, PlanningBlockData)]
    return [] if any(map(transformed, blocks)) else [block.as_site for block in blocks]


def _outermost(compiled: Compiled) -> list[LibraryBlockData]:
    inner = {id(part) for block in compiled.blocks for part in block.library_blocks()[1:]}
    return [block for block in compiled.blocks if id(block) not in inner]


def _covered_blocks(compiled: Compiled) -> list[ProblemBlockData]:
    """The outermost blocks, if there are kernels for the problems of them all."""
    blocks = []
    for block in _outermost(compiled):
        if not (isinstance(block, ProblemBlockData) and isinstance(block.problem, SiteProblem)):
            raise NotExact(f"no specialised algorithm covers the block {block.name!r}")
        blocks.append(block)
    if not blocks:
        raise NotExact("the model has no planning block")
    return blocks


def _answer(block: ProblemBlockData, options: SolveOptions) -> Answer:
    if isinstance(block.problem, PlanningProblem):
        return run_planning_kernel(block.problem, options)
    return run_two_stage_kernel(block.problem, options)


def _decided(compiled: Compiled, blocks: Sequence[ProblemBlockData], answers: Sequence[Answer]) -> tuple[Array, Array]:
    """The columns that the kernels' plans settle, and their values."""
    settled = []
    for block, answer in zip(blocks, answers):
        for site, quantity in zip(block.as_sites(), answer.production):
            settled += [(site.block.production, quantity), (site.block.setup, quantity[site.data.has_setup] > 0)]
        for lane, flow in zip(block.as_transports(), answer.flows):
            settled += [(lane.block.flow, flow), (lane.block.ships, (flow > 0) | (lane.terms.fixed_cost == 0))]
    columns = np.concatenate([compiled.columns(variable.values()) for variable, _ in settled])
    values = np.concatenate([np.ravel(quantities) for _, quantities in settled]).astype(float)
    if len(columns) != len(values):
        raise NotExact("a part of a block is deleted")
    return columns[columns >= 0], values[columns >= 0]


def _by_kernels(compiled: Compiled, blocks: Sequence[ProblemBlockData], answers: Sequence[Answer]) -> SolvedModel:
    """The kernels' plans, with the other variables filled in by the model itself, which also checks them."""
    program, (columns, values) = compiled.program, _decided(compiled, blocks, answers)
    low, high = program.low.copy(), program.high.copy()
    low[columns] = high[columns] = values
    held = replace(program, low=low, high=high, ties=0 * program.ties)
    if (solution := Optimizer(held, compiled.curves, gap=1e-9).solve()) is None:
        raise NotExact("the specialised plan is not feasible within the solver's tolerance")
    slack = sum(answer.slack for answer in answers)
    record = SolveRecord(
        status="optimal" if all(answer.optimal for answer in answers) else "feasible",
        slack=slack,
        method="dp",
        reason=answers[0].reason,
        prices={block.as_sites()[0]: partial(milp_prices, block.problem) for block in blocks},
    )
    solution = replace(solution, bound=solution.objective - slack, duals=None)
    return SolvedModel(compiled, solution, record)


def _wants_duals(model: BlockData) -> bool:
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return any(suffix.import_enabled() and suffix.local_name in ("dual", "rc") for suffix in suffixes)


def _outcome(model: BlockData, options: SolveOptions) -> SolvedModel:
    compiled, start = Compiled(model), None
    if options.solver != "highs":
        find_solver(options.solver)
    if options.method in ("milp", "decomposition"):
        return decompose_or_solve_model(compiled, options, "it was asked for", None, _wants_duals(model))
    try:
        blocks = _covered_blocks(compiled)
        if _wants_duals(model):
            raise NotExact("the model has a suffix that asks for duals")
        try:
            answers = [_answer(block, options) for block in blocks]
        except Short:
            if edit := first_edit(compiled, blocks):  # what the user added may be what meets the targets
                raise NotExact(edit) from None
            raise
        if not (edit := first_edit(compiled, blocks)):
            return _by_kernels(compiled, blocks, answers)
        columns, values = _decided(compiled, blocks, answers)
        if (whole := compiled.program.integer[columns]).any() and options.method == "auto":
            start, edit = (columns[whole], values[whole]), f"{edit}; the specialised plan was offered as a start"
        raise NotExact(edit)
    except NotExact as obstacle:
        if options.method == "dp" and not (isinstance(obstacle, Short) and options.on_shortfall == "raise"):
            raise refusal(obstacle) from None
        reason = str(obstacle)
    return decompose_or_solve_model(compiled, options, reason, start, _wants_duals(model))


def _misstates_losses(site: Site, outcome: SolvedModel) -> bool:
    """Over several periods a model only bounds random lost sales. In one, it may turn away customers who would buy."""
    data = site.data
    if not data.loses_at_random.any() or data.length > 1:
        return bool(data.loses_at_random.any())
    stock, lost = (
        outcome.solution.x[outcome.compiled.columns(site.cells(name))] for name in ("inventory", "lost_so_far")
    )
    truly_lost = data.demand.shortage((stock - lost)[:, None] + data.demand.total)[:, 0]
    return bool((lost > truly_lost + 1e-6 * np.abs(data.demand.total[:, 0]))[data.loses_at_random].any())


def _honest_about_lost_sales(outcome: SolvedModel) -> SolvedModel:
    """The optimum of a model that misstates lost sales proves nothing of the plan."""
    if has_safe_targets(outcome.compiled.sites):  # a cheaper plan may meet the real targets, so there is no bound
        unbounded = replace(outcome.solution, bound=math.nan)
        outcome = replace(outcome, solution=unbounded, record=replace(outcome.record, slack=math.nan))
    if any(_misstates_losses(site, outcome) for site in outcome.compiled.sites):
        reason = f"{outcome.record.reason}; the objective understates random lost sales, and solution() has their cost"
        return replace(outcome, record=replace(outcome.record, status="feasible", reason=reason))
    return outcome


def _past_safe_targets(model: BlockData, options: SolveOptions) -> SolvedModel:
    """A model's solution. If the safe targets of its blocks under lost sales leave none, the real targets decide."""
    sites = _sites_of(model)
    if not has_safe_targets(sites):
        return _outcome(model, options)
    clock = Clock(options.time_limit)
    with suppress(InfeasibleError):
        if not (outcome := _outcome(model, options)).record.short:
            return outcome
    left = options.time_limit and max(clock.left, options.time_limit / 10)
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    restore = limits_restorer(sites)
    try:
        return solve_on_real_stock(sites, partial(_outcome, model), replace(options, time_limit=left))
    finally:
        restore()
        for variable, value in values:
            variable.set_value(value, skip_validation=True)


def _calendar(model: BlockData) -> Calendar | None:
    """The calendar of a model's blocks, if those that have one have the same."""
    found = [calendar_of(block.problem) for block in model.block_data_objects() if isinstance(block, ProblemBlockData)]
    calendars = [calendar for calendar in found if calendar is not None]
    return calendars[0] if calendars and all(same_calendar(calendars[0], other) for other in calendars) else None


def solve_model(model: BlockData, options: SolveOptions) -> SolvedModel:
    """A model's solution, not yet loaded. After a failure, its blocks forget how the last solve ended."""
    try:
        with dated_messages(_calendar(model)):
            charge_early_backlog(_sites_of(model))
            return _honest_about_lost_sales(_past_safe_targets(model, options))
    except (InfeasibleError, SolveError, TooLargeError):
        remember(model, None)
        raise


def load(outcome: SolvedModel) -> None:
    """Put a solution into its model: the variables, and the suffixes `dual` and `rc` if it has them."""
    outcome.load()
    remember(outcome.compiled.model, outcome.record)
    load_suffixes(outcome)


def load_suffixes(outcome: SolvedModel) -> None:
    """Fill the model's suffixes `dual` and `rc`, if it has them."""
    for suffix in outcome.compiled.model.component_objects(pyo.Suffix, active=True):
        if suffix.import_enabled() and suffix.local_name in ("dual", "rc"):
            suffix.clear()
            suffix.update(outcome.duals(of_rows=suffix.local_name == "dual"))


def solve_users_model(model: BlockData, options: SolveOptions) -> Result:
    """Solve a model that the user has built, and load the solution into it."""
    outcome = solve_model(model, options)
    load(outcome)
    record = outcome.record
    return Result(
        status=record.status,
        objective=outcome.objective,
        bound=outcome.bound,
        method=record.method,
        reason=record.reason,
        _constant=outcome.constant,
    )


def solve_customized(problem: object, customize: Customize, options: SolveOptions) -> Plan:
    """The plan of a problem to whose block the user's function adds."""
    if not isinstance(problem, NetworkProblem):
        raise UnsupportedError(
            "customize applies to a planning problem, a two-stage problem or a supply chain, "
            f"not to a {type(problem).__name__}"
        )
    model = model_of(problem, Build())
    apply_customize(customize, model.plan)
    charge_early_backlog(_sites_of(model))
    outcome = solve_on_real_stock(model.plan.as_sites(), partial(_outcome, model), options)
    plan, missed = model.plan.operable_plan(outcome.record)
    if model.plan.cost_is_steered():
        warn_user(STEERING)
    warn_about(plan, missed)
    return plan
