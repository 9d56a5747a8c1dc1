"""The decomposition of a `PlanningProblem`, without any Pyomo model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import DEFAULT_GAP, SOLVER_ERROR
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.lost_sales import certain_revenue
from pyomo_stochplan.problems.derived.transition import supply_at
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan, no_prices
from pyomo_stochplan.solving.decomposition.applicability import is_large, reason_for
from pyomo_stochplan.solving.decomposition.driver import Found, solve_plant, usual_ties
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.inputs.from_problem import (
    capacity_labels,
    closer_points,
    has_curves,
    period_targets,
    plant_of,
    tangent_points,
    target_floor,
)
from pyomo_stochplan.solving.decomposition.lot_rules import has_hard_lot_rules, in_whole_cases, without_lot_rules
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Plant, PlantPlan, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.results.shadow_prices import marginal_costs, price_table
from pyomo_stochplan.solving.decomposition.results.shortfall import (
    MissableTargets,
    binding_rows,
    cheapened,
    closest_plan,
    explanation,
    shortfall_table,
)
from pyomo_stochplan.solving.decomposition.warm_up import started_clock
from pyomo_stochplan.solving.general.milp import milp_prices
from pyomo_stochplan.solving.infeasible.diagnosis import spans
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import SiteTables, keeps_limits, lone_site_tables, planning_plan
from pyomo_stochplan.solving.step_aside import Lead, Undecided

_FEW_SETUPS, _ROUNDS_OF_TANGENTS = 300, 8
"""With so few set-ups, tangents are added where the plan needs them, and the general method may close the gap."""
_CLOSE = 5e-3
"""The gap within which a large problem's mended plan is not worth a general search, unless a gap was asked for."""


def capacities_in_words(labels: Iterable[tuple[str, int]]) -> list[str]:
    periods = defaultdict(list)
    for name, period in labels:
        periods[name].append(period)
    return [f"the capacity of {name!r} in {spans(when)}" for name, when in periods.items()]


def _when_short(data: PlanningData, options: SolveOptions, clock: Clock, is_proved: bool) -> tuple[Found, bool]:
    """The plan that comes closest and whether it falls short; or the error that explains it."""
    wants_plan, has_minimum = options.on_shortfall == "minimize", np.isfinite(data.least_stock).any()
    plant = plant_of(data)
    targets = MissableTargets(plant, data.components, plant.floor if has_minimum else period_targets(data))
    # The general model is exact, and soon solves a small problem. In the end it solves any LP. It also weighs a minimum
    # stock against a target, and lets a component's own customers go short.
    if (
        not is_large([data], SolveOptions())
        or (wants_plan and (has_minimum or not (data.has_setup.any() or clock.limit)))
        or any(data.required[part].max() > 0 for _, part, _ in data.components)
    ):
        raise Undecided("the targets cannot all be met" if is_proved else "the decomposition found no plan")
    closest = closest_plan(targets, Clock(clock.left / 2) if clock.limit and wants_plan else clock)
    missed = targets.missed(closest.plan)
    if missed.any() and not wants_plan:
        labels = capacity_labels(data)
        limits = capacities_in_words(labels[row] for row in binding_rows(closest) if row < len(labels))
        raise explanation(shortfall_table(missed, data.items, data.periods), closest, is_proved, limits) from None
    ties = usual_ties(targets.plant, data.route_source)
    return cheapened(targets, closest, options.settings, clock, ties), bool(missed.any())


def _at_true_cost(found: Found, cost: float, options: SolveOptions) -> Found:
    """What still holds of a plan that was found with tangents, or without the rules on lots. Its prices do not."""
    allowed = max((DEFAULT_GAP if options.gap is None else options.gap) * abs(cost), options.absolute_gap or 0.0)
    return replace(found, cost=cost, proved=cost - found.bound <= allowed, prices=None)


def _shadow_prices(problem: PlanningProblem, found: Found) -> pd.DataFrame:
    data = arrays_of(problem)
    assert found.prices is not None
    plant = plant_of(data)
    of_rows, of_floors = marginal_costs(with_bill(plant, data.components), found.plan, found.prices)
    of_targets = np.where(target_floor(data) >= plant.floor, of_floors, 0.0)  # else a minimum stock is what binds
    labels = capacity_labels(data)
    return price_table(data, labels, of_rows[: len(labels)], of_targets)


def _searched(
    data: PlanningData,
    plant: Plant,
    options: SolveOptions,
    clock: Clock,
    is_rough: bool,
    start: PlantPlan | None = None,
) -> tuple[Found, bool]:
    """A plant's plan, and whether it misses targets. A rough search leaves all else to the general method."""
    settings = options.settings
    if has_curves(data) and settings.gap:  # the rest of the gap is left for the tangents' error
        settings = replace(settings, gap=settings.gap / 2)
    if is_rough:
        settings = Settings(tee=settings.tee, work=settings.work)
        clock = clock if clock.limit is None else Clock(clock.left / 3)
    try:
        try:
            return solve_plant(
                plant, settings, clock, usual_ties(plant, data.route_source), None, start, is_rough
            ), False
        except (NoPlanExists, Stuck) as ending:
            if is_rough:
                raise
            return _when_short(data, options, clock, isinstance(ending, NoPlanExists))
    except TimeIsUp:
        if is_rough:
            raise Undecided("the decomposition found no plan in its share of the time") from None
        raise Clock(options.time_limit).no_solution() from None
    except (NoPlanExists, Stuck):
        raise Undecided("the decomposition found no plan") from None


def _plan(problem: PlanningProblem, plant: Plant, found: Found, tables: SiteTables, options: SolveOptions) -> Plan:
    record = SolveRecord(
        status="optimal" if found.proved else "feasible",
        slack=float(np.maximum(tables.cost - found.bound, 0.0)),
        method="decomposition",
        reason=reason_for(len(plant.floor), len(plant.rows.limit), options),
    )
    if found.prices is not None:
        return planning_plan(problem, tables, record, partial(_shadow_prices, problem, found))
    return planning_plan(problem, tables, record, partial(milp_prices, problem, found.plan.quantity))


def _handed_on(data: PlanningData, found: Found, reason: str) -> Undecided:
    bound = found.bound - certain_revenue(data) if math.isfinite(found.bound) else -math.inf
    return Undecided(f"{reason}, and its plan was the start", lead=Lead(found.plan.quantity, bound))


def _solve_with_lot_rules(problem: PlanningProblem, options: SolveOptions, clock: Clock) -> Plan:
    """Solve the plant without its rules on lots, and mend the plan. The general method goes on unless that is close."""
    data = arrays_of(problem)
    plant = with_bill(without_lot_rules(data), data.components)
    found, _ = _searched(data, plant, options, clock, is_rough=True)
    quantity = in_whole_cases(data, found.plan.quantity, plant.floor, found.prices)
    found = replace(found, plan=replace(found.plan, quantity=quantity))
    if keeps_limits(data, quantity, is_short=False):
        tables = lone_site_tables(data, quantity)
        found = _at_true_cost(found, tables.cost, options)
        is_close = tables.cost - found.bound <= _CLOSE * abs(tables.cost) and is_large([data], SolveOptions())
        is_hurried = clock.limit is not None and clock.left < clock.limit / 2
        if found.proved or is_hurried or (is_close and options.gap is None and options.absolute_gap is None):
            return _plan(problem, plant, found, tables, options)
    raise _handed_on(data, found, "the decomposition left out the rules on lots")


def _solve_with_closer_tangents(problem: PlanningProblem, options: SolveOptions, clock: Clock) -> Plan:
    """Add tangents at each plan for as long as their error is most of the gap. The general method does the rest."""
    data = arrays_of(problem)
    points, best, bound = tangent_points(data), None, -math.inf
    for _ in range(_ROUNDS_OF_TANGENTS):
        plant = with_bill(plant_of(data, points=points), data.components)
        try:
            found, _ = _searched(data, plant, options, clock, is_rough=True, start=None if best is None else best.plan)
        except Undecided:
            if best is None:
                raise
            break
        if not keeps_limits(data, found.plan.quantity, is_short=False):
            raise Undecided("the decomposition's plan did not pass the check against the full problem")
        cost, bound = lone_site_tables(data, found.plan.quantity).cost, float(np.fmax(bound, found.bound))
        best = replace(found, cost=cost) if best is None or cost < best.cost else best
        best = _at_true_cost(replace(best, bound=bound), best.cost, options)
        if best.proved:
            return _plan(problem, plant, best, lone_site_tables(data, best.plan.quantity), options)
        if cost - found.cost < (cost - bound) / 4:
            break
        points = closer_points(data, points, supply_at(data, found.plan.quantity))
    assert best is not None
    raise _handed_on(data, best, "the decomposition left a gap")


def solve_by_decomposition(problem: PlanningProblem, options: SolveOptions) -> Plan:
    """The plan of a problem for which `applicability.py` finds no obstacle, or `Undecided`."""
    data, clock = arrays_of(problem), started_clock(options.time_limit)
    if has_curves(data):  # an item's recursion has a table by period and level, and each tangent adds a level a period
        require_memory(80.0 * data.length**2, "the decomposition", "Plan fewer periods at a time.")
    if has_hard_lot_rules(data, options):
        return _solve_with_lot_rules(problem, options, clock)
    if options.method == "auto" and has_curves(data) and data.in_time[data.has_setup].sum() <= _FEW_SETUPS:
        return _solve_with_closer_tangents(problem, options, clock)
    plant = with_bill(plant_of(data), data.components)
    found, is_short = _searched(data, plant, options, clock, options.is_rough)

    tables = lone_site_tables(data, found.plan.quantity)
    cost, terms = tables.cost, tables.fields["costs"].drop("revenue", errors="ignore")
    noise = SOLVER_ERROR * (abs(cost) + abs(plant.offset) + float(terms.abs().sum()))
    agrees = is_short or ((has_curves(data) or cost <= found.cost + noise) and not cost < found.bound - noise)
    if not (agrees and keeps_limits(data, found.plan.quantity, is_short)):
        raise Undecided("the decomposition's plan did not pass the check against the full problem")
    if has_curves(data):
        found = _at_true_cost(found, cost, options)
    plan = _plan(problem, plant, found, tables, options)
    return replace(plan, _prices=no_prices) if is_short and found.prices is None else plan
