"""The kernels for a planning problem, each behind the conditions under which it is exact."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import DEFAULT_GAP, SUM_ERROR
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.problems.derived.arrays import PlanningData, supply_floor
from pyomo_stochplan.problems.derived.features import CORE, PLANNING, SELLING, Support
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.exact.answer import Answer, net_requirements, period_of
from pyomo_stochplan.solving.exact.purchasing import cheapest_cases, whole_cases
from pyomo_stochplan.solving.general.milp import milp_prices
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import lone_site_tables, planning_plan
from pyomo_stochplan.solving.step_aside import StepAside, TargetsMissed

SUPPORT = Support(PLANNING, CORE | {"Item.price"}, refused=SELLING - {"Item.price"} | {"PlanningProblem.customize"})
"""The checks below name the item and the period in which one of these rules a kernel out."""
_BYTES_PER_CELL = 250
_MOST_STATES = 1e7
"""Periods times cases of one item. The recursion takes a tenth of a second for these."""


def _tiers(data: PlanningData, source: int) -> tuple[Array, Array]:
    """A source's capacity, overtime and convex tiers as one convex cost of its load: widths and slopes by period."""
    regular, extra = data.capacity[source][:, None], data.overtime_limit[source][:, None]
    costs = data.tiers(source)
    if costs is None and not extra.any():
        return regular, np.zeros(regular.shape)
    points, rises = regular, np.where(extra > 0, data.overtime_cost[source][:, None], 0.0)
    base = np.zeros(regular.shape)
    if costs is not None:
        count = max(len(cost.breakpoints) for cost in costs)
        padding = [count - len(cost.breakpoints) for cost in costs]
        points = np.hstack([points, [[*cost.breakpoints, *[np.inf] * pad] for cost, pad in zip(costs, padding)]])
        rises = np.hstack([rises, [[*np.diff(cost.slopes), *[0.0] * pad] for cost, pad in zip(costs, padding)]])
        base = np.array([[cost.slopes[0]] for cost in costs])
    order = np.argsort(points, axis=1, kind="stable")
    ends = np.minimum(np.hstack([np.take_along_axis(points, order, 1), regular + np.inf]), regular + extra)
    starts = np.hstack([np.zeros(regular.shape), ends[:, :-1]])
    widths = np.where(np.isinf(starts), 0.0, ends - np.where(np.isinf(starts), 0.0, starts))
    return widths, np.hstack([base, np.take_along_axis(rises, order, 1)]).cumsum(axis=1)


def _check_common(data: PlanningData) -> None:
    if data.static_dynamic:
        raise StepAside("the strategy is static_dynamic")
    if data.components or data.resources:
        raise StepAside(data.shared())
    if (capped := np.isfinite(data.ceiling)).any():
        item = data.items[capped.any(axis=1).argmax()]
        raise StepAside(f"item {item!r} has a max_inventory in period {period_of(capped)}")
    in_cases = data.multiple[:, None] > 0
    if (lots := ((data.min_lot > 0) | in_cases) & (~in_cases | data.true_cost.any())).any():
        name = data.routes[lots.any(axis=1).argmax()][1]
        raise StepAside(f"source {name!r} has a min_lot or lot_multiple in period {period_of(lots)}")
    for source, name in enumerate(data.sources):
        if source in data.cost_functions:
            raise StepAside(f"the capacity_cost of source {name!r} is a function")
        if (costs := data.tiers(source)) and not all(convex := [cost.convex for cost in costs]):
            raise StepAside(f"the capacity_cost of source {name!r} is not convex in period {convex.index(False) + 1}")


def _check_unlimited(data: PlanningData, routes: Array, one: str, many: str) -> None:
    """Each of the routes must be its item's only one, and without a limit. `one` and `many` say what they have."""
    items, sources = data.route_item[routes], data.route_source[routes]
    several = items[np.bincount(data.route_item)[items] > 1]
    if len(several):
        raise StepAside(f"item {data.items[several[0]]!r} has {one} and more than one source")
    for source in np.unique(sources):
        if (limited := np.isfinite(data.capacity[source])).any():
            raise StepAside(
                f"source {data.sources[source]!r} has {many}, and a capacity in period {period_of(limited)}"
            )
        if data.capacity_cost[source] is not None:
            raise StepAside(f"source {data.sources[source]!r} has {many} and a capacity_cost")


def _in_cases(data: PlanningData, routes: Array, need: Array) -> Array:
    _check_unlimited(data, routes, "a lot_multiple", "a lot_multiple")
    quantity, size = np.zeros((len(routes), data.length)), data.multiple[routes, None]
    cases = whole_cases(need[data.route_item[routes]].cumsum(axis=1), size)
    least = np.maximum(whole_cases(data.min_lot[routes], size), 1)
    if (cases[:, -1] + least.max(axis=1)).max() * data.length > _MOST_STATES:
        raise StepAside("a lot_multiple is tiny beside its item's demand")
    for row, route in enumerate(routes.tolist()):
        item, lead, each = data.route_item[route], data.lead[route], data.multiple[route]
        if (span := data.length - lead) > 0:
            costs = data.setup_cost[route, :span], each * data.unit_cost[route, :span]
            holding = each * data.holding_cost[item, lead:]
            quantity[row, :span] = each * cheapest_cases(cases[row, lead:], least[row, :span], *costs, holding)
    return quantity


def _lot_sizes(data: PlanningData, routes: Array, need: Array) -> Array:
    from stochplan_solvers.exact.lot_sizing import wagner_whitin

    _check_unlimited(data, routes, "a set-up", "set-ups")
    items = data.route_item[routes]
    quantity = np.zeros((len(routes), data.length))
    for lead in np.unique(data.lead[routes][data.lead[routes] < data.length]):
        alike, span = data.lead[routes] == lead, data.length - lead
        costs = data.setup_cost[routes[alike], :span], data.unit_cost[routes[alike], :span]
        quantity[alike, :span] = wagner_whitin(
            need[items[alike], lead:], *costs, data.holding_cost[items[alike], lead:]
        ).production
    return quantity


def _without_setups(data: PlanningData, routes: Array, need: Array) -> Array:
    """Each tier of a route's source is an offer with its own price and limit."""
    from stochplan_solvers.exact.independent import plan_independent

    owners, prices, limits = [], [], []
    for source in np.unique(data.route_source[routes]):
        offered = routes[data.route_source[routes] == source]
        usage = data.usage[offered]
        for width, slope in zip(*(table.T for table in _tiers(data, source))):
            owners.append(offered)
            prices.append(data.unit_cost[offered] + slope * usage)
            limits.append(np.where(usage > 0, width / np.where(usage > 0, usage, 1), np.inf))
    owner = np.concatenate(owners)
    plan = plan_independent(
        need, data.holding_cost, data.route_item[owner], np.vstack(prices), np.vstack(limits), data.lead[owner]
    )
    if plan.shortfall[data.route_item[routes]].any():
        raise TargetsMissed
    quantity = np.zeros(data.unit_cost.shape)
    for offered, made in zip(owners, np.split(plan.production, np.cumsum([len(offered) for offered in owners])[:-1])):
        quantity[offered] += made
    return quantity[routes]


def _item_by_item(data: PlanningData) -> Answer:
    if shared := data.shared():
        raise StepAside(shared)
    floor = supply_floor(data.required, data.free_supply, data.early(data.first_arrival()[0]), data.opening_backlog)
    need = net_requirements(floor, data.free_supply)
    if np.delete(need, data.route_item, axis=0).any():
        raise TargetsMissed
    quantity, used = np.zeros(data.unit_cost.shape), []
    for routes, kernel, name in (
        (np.flatnonzero(data.multiple > 0), _in_cases, "a recursion over whole cases"),
        (np.flatnonzero(data.has_setup & (data.multiple == 0)), _lot_sizes, "Wagner-Whitin lot sizing"),
        (np.flatnonzero(~data.has_setup & (data.multiple == 0)), _without_setups, "the cheapest offers in turn"),
    ):
        if len(routes):
            quantity[routes] = kernel(data, routes, need)
            used.append(name)
    reason = f"items share nothing, so each is planned by {' or '.join(used)}" if used else "there is nothing to order"
    return Answer(reason, [quantity])


def _check_exchange(data: PlanningData) -> None:
    hard = np.array([service is not None for service in data.services]) & ~data.soft
    for where, what in (
        (~data.true_cost | hard, "has a hard target"),
        (np.isin(range(len(data.items)), [*data.deviation_costs]), "has a cost function"),
    ):
        if where.any():
            raise StepAside(
                f"shortage or stock on hand is charged at its true cost, and item {data.items[where.argmax()]!r} {what}"
            )
    for where, what in ((data.has_setup, "set-ups"), (data.lead > 0, "a lead time")):
        if where.any():
            raise StepAside(f"shortage is charged, and source {data.routes[where.argmax()][1]!r} has {what}")
    if data.demand.normal() is None:
        raise StepAside("the exchange algorithm needs normal or known demand")
    if not data.sources or len(data.routes) < len(data.items) * len(data.sources):
        raise StepAside("the exchange algorithm needs every source to make every item")


def _exchange(data: PlanningData, options: SolveOptions) -> Answer:
    """Sources that differ only in a price for each unit of capacity are tiers of one convex capacity cost."""
    from stochplan_solvers.exact import exchange

    _check_exchange(data)
    shape = len(data.items), len(data.sources), data.length
    usage, price = data.usage.reshape(shape), data.unit_cost.reshape(shape)
    if (uneven := (usage != usage[:, :1, :1]) | (usage == 0)).any():
        raise StepAside(
            f"an item's usage is zero, or is not the same throughout, in period {period_of(uneven.any(axis=1))}"
        )
    cheapest = price.min(axis=1)
    premium = (price - cheapest[:, None]) / usage
    if (uneven := np.abs(premium - premium[0]) > SUM_ERROR * price.max()).any():
        raise StepAside(
            f"the sources' premiums for a unit of capacity differ by item in period {period_of(uneven.any(axis=1))}"
        )
    tiers = [_tiers(data, source) for source in range(shape[1])]
    slopes = np.hstack([rates + premium[0, source][:, None] for source, (_, rates) in enumerate(tiers)])
    order = np.argsort(slopes, axis=1, kind="stable")
    widths = np.take_along_axis(np.hstack([sizes for sizes, _ in tiers]), order, 1)
    owner = np.repeat(range(shape[1]), [sizes.shape[1] for sizes, _ in tiers])[order]
    law, units, aggregate = data.demand.normal(), usage[:, 0, 0], -np.inf
    assert law is not None
    if data.end_weight.any():
        if not data.soft.all():
            raise StepAside("the aggregate floor at the end covers only some of the items")
        aggregate = float(units @ data.aim[:, -1])
    instance = exchange.ExchangeData(
        *(law.mean, law.sd, data.holding_cost, data.shortage_cost, widths, np.take_along_axis(slopes, order, 1)),
        *(data.free_supply, units, cheapest, data.required[:, -1], aggregate),
    )
    if violation := exchange.violated_condition(instance):
        raise TargetsMissed if violation.condition == "feasibility" else StepAside(violation.reason)
    clock = Clock(options.time_limit)
    for plan in exchange.improve(instance, DEFAULT_GAP if options.gap is None else options.gap):
        if plan.certified or not clock.left:
            break
    if not np.isfinite(plan.cost) and not clock.left:
        raise Clock(options.time_limit).no_solution()
    if not plan.certified and clock.left and (options.method == "auto" or not np.isfinite(plan.cost)):
        raise StepAside("the exchange algorithm found no certificate")
    # Each period's load fills the tiers in order, and so gives each source its share of it; items take them in turn.
    load = units[:, None] * plan.production
    tops = np.minimum(widths.cumsum(axis=1), load.sum(axis=0)[:, None])
    taken = np.diff(np.minimum(load.cumsum(axis=0)[:, :, None], tops), axis=0, prepend=0.0)
    taken = np.diff(taken, axis=2, prepend=0.0) / units[:, None, None]
    quantity = np.stack([(taken * (owner == source)).sum(axis=2) for source in range(shape[1])], axis=1)
    reason = "the exchange algorithm applies, and " + (
        "certified its plan" if plan.certified else "found no certificate"
    )
    return Answer(
        reason, [quantity.reshape(-1, data.length)], slack=max(plan.cost - plan.bound, 0.0), optimal=plan.certified
    )


def run_planning_kernel(problem: PlanningProblem, options: SolveOptions) -> Answer:
    """The answer of the kernel that is exact for the problem, or `StepAside`."""
    data = arrays_of(problem)
    cells = (len(data.items) + len(data.lead)) * data.length
    require_memory(_BYTES_PER_CELL * cells, "the plan", "Plan fewer items or periods at a time.")
    _check_common(data)
    return _exchange(data, options) if data.true_cost.any() else _item_by_item(data)


def solve_by_kernel(problem: PlanningProblem, options: SolveOptions) -> Plan:
    """The plan of a planning problem for which a kernel is exact."""
    answer = run_planning_kernel(problem, options)
    tables = lone_site_tables(arrays_of(problem), answer.production[0])
    return planning_plan(problem, tables, answer.record, partial(milp_prices, problem, answer.production[0]))
