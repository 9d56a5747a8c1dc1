"""`solve` for a user's Pyomo model."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.blocks.formulation.early_stock import charge_early_backlog
from pyomo_stochplan.blocks.planning_block import PlanningBlockData
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.status import remember, transformed
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.errors import InfeasibleError, SolveError, TooLargeError
from pyomo_stochplan.problems.calendar import Calendar, calendar_of, same_calendar
from pyomo_stochplan.results.base import Result
from pyomo_stochplan.results.dates import dated_messages
from pyomo_stochplan.solving.general.milp import SolvedModel
from pyomo_stochplan.solving.general.real_stock import has_safe_targets, limits_restorer, solve_on_real_stock
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.routes import solve_linear_model


def _sites_of(model: BlockData) -> list[Site]:
    """A model's sites, unless a transformation has changed what their components mean."""
    blocks = [block for block in model.block_data_objects(active=True) if isinstance(block, PlanningBlockData)]
    return [] if any(map(transformed, blocks)) else [block.as_site for block in blocks]


def _misstates_losses(site: Site, outcome: SolvedModel) -> bool:
    """Over several periods a model only bounds random lost sales. In one, it may turn away customers who would buy."""
    data = site.data
    if not data.loses_at_random.any() or data.length > 1:
        return bool(data.loses_at_random.any())
    stock, lost = (
        outcome.solution.x[outcome.compiled.columns(site.cells(name))] for name in ("inventory", "lost_so_far")
    )
    truly_lost = data.demand.shortage((stock - lost)[:, None] + data.demand.total)[:, 0]
    return bool((lost > truly_lost + PLAN_ERROR * np.abs(data.demand.total[:, 0]))[data.loses_at_random].any())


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
        return solve_linear_model(model, options)
    clock = Clock(options.time_limit)
    with suppress(InfeasibleError):
        if not (outcome := solve_linear_model(model, options)).record.short:
            return outcome
    left = options.time_limit and max(clock.left, options.time_limit / 10)
    values = [(variable, variable.value) for variable in model.component_data_objects(pyo.Var)]
    restore = limits_restorer(sites)
    try:
        return solve_on_real_stock(sites, partial(solve_linear_model, model), replace(options, time_limit=left))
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
    for suffix in outcome.compiled.dual_suffixes:
        suffix.clear()
        suffix.update(outcome.duals(of_rows=suffix.local_name == "dual"))


def solve_users_model(model: BlockData, options: SolveOptions) -> Result:
    """Solve a model that the user has built, and load the solution into it."""
    outcome = solve_model(model, options)
    load(outcome)
    fields: dict[str, Any] = outcome.record.result_fields(outcome.objective) | {"bound": outcome.bound}
    return Result(**fields, _constant=outcome.constant)
