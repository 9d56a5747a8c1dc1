"""The decomposition of a `PlanningProblem`, without any Pyomo model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import DEFAULT_GAP, SOLVER_ERROR
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.transition import supply_at
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan, no_prices
from pyomo_stochplan.solving.decomposition.applicability import is_large, reason_for
from pyomo_stochplan.solving.decomposition.driver import Found, solve_plant, usual_ties
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.inputs.from_problem import (
    capacity_labels,
    has_curves,
    period_targets,
    plant_of,
    target_floor,
)
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Stuck, TimeIsUp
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
from pyomo_stochplan.solving.infeasible.diagnosis import spans
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import lone_site_tables, planning_plan
from pyomo_stochplan.solving.step_aside import Undecided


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


def _keeps_limits(data: PlanningData, quantity: Array, is_short: bool) -> bool:
    """Whether quantities meet the problem as it was given. This reads nothing of the `Plant` that was made from it."""

    def at_most(left: Array, right: Array, size: Array) -> bool:
        return bool((left <= right + SOLVER_ERROR * np.abs(size).max(axis=-1, keepdims=True)).all())

    free, ordered = data.free_supply, np.zeros(data.holding_cost.shape)
    np.add.at(ordered, data.route_item, quantity)
    supply, size = supply_at(data, quantity), np.abs(free) + ordered.cumsum(axis=1)
    used = [data.load(quantity, quantity > 0), *((usage * quantity).sum(axis=0) for usage in data.resource_usage)]
    limits = np.vstack([data.capacity + data.overtime_limit, data.resource_capacity])
    reachable = ~data.early(data.first_arrival()[0]) & (not is_short)
    least = np.where(reachable, np.maximum(data.required, data.least_stock + data.demand.total), np.minimum(free, 0))
    return (
        not quantity[~data.in_time].any()
        and at_most(np.vstack(used), limits, np.vstack(used))
        and at_most(least, supply, size)
        and at_most(supply, np.maximum(data.ceiling + data.demand.total, free), size)
        and at_most(data.min_lot * (quantity > 0), quantity, quantity)
    )


def _at_true_cost(found: Found, cost: float, options: SolveOptions) -> Found:
    """What still holds of a plan that was found with tangents in place of curves. Its prices are only theirs."""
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


def solve_by_decomposition(problem: PlanningProblem, options: SolveOptions) -> Plan:
    """The plan of a problem for which `applicability.py` finds no obstacle, or `Undecided`."""
    data, clock = arrays_of(problem), started_clock(options.time_limit)
    if has_curves(data):  # an item's recursion has a table by period and level, and each tangent adds a level a period
        require_memory(80.0 * data.length**2, "the decomposition", "Plan fewer periods at a time.")
    plant, is_short, settings = with_bill(plant_of(data), data.components), False, options.settings
    if has_curves(data) and settings.gap:  # the rest of the gap is left for the tangents' error
        settings = replace(settings, gap=settings.gap / 2)
    try:
        try:
            found = solve_plant(plant, settings, clock, usual_ties(plant, data.route_source))
        except (NoPlanExists, Stuck) as ending:
            found, is_short = _when_short(data, options, clock, isinstance(ending, NoPlanExists))
    except TimeIsUp:
        raise Clock(options.time_limit).no_solution() from None
    except (NoPlanExists, Stuck):
        raise Undecided("the decomposition found no plan") from None

    quantity = found.plan.quantity
    tables = lone_site_tables(data, quantity)
    cost, terms = tables.cost, tables.fields["costs"].drop("revenue", errors="ignore")
    noise = SOLVER_ERROR * (abs(cost) + abs(plant.offset) + float(terms.abs().sum()))
    agrees = is_short or ((has_curves(data) or cost <= found.cost + noise) and not cost < found.bound - noise)
    if not (agrees and _keeps_limits(data, quantity, is_short)):
        raise Undecided("the decomposition's plan did not pass the check against the full problem")
    if has_curves(data):
        found = _at_true_cost(found, cost, options)
    record = SolveRecord(
        status="optimal" if found.proved else "feasible",
        slack=float(np.maximum(cost - found.bound, 0.0)),
        method="decomposition",
        reason=reason_for(len(data.items), len(plant.rows.limit), options),
    )
    prices = no_prices if found.prices is None else partial(_shadow_prices, problem, found)
    return planning_plan(problem, tables, record, prices)
