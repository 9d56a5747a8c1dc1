"""The plan of a problem with random lost sales: set-ups from known demand, and quantities from sampled paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP, EXTREME_LEVEL
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.features import CORE, PLANNING, SELLING, Support, named
from pyomo_stochplan.problems.derived.lost_sales import separable
from pyomo_stochplan.problems.items import Source
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.general.milp import milp_prices, solve_by_milp
from pyomo_stochplan.solving.lost_sales.descent import Descent
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import keeps_limits, lone_site_tables, planning_plan

SUPPORT = Support(PLANNING, CORE | SELLING, refused=named(PlanningProblem="customize"))
"""`takes_lost_sales` has the conditions on these."""
_FEW_CELLS = 100
"""Items times periods. The general model of a smaller problem is quick, and may give a better bound or plan."""
_SHARE_OF_WORK, _SHARE_OF_TIME = 0.25, 0.2
_REASON = "random lost sales were planned on sampled paths, and the objective is the true cost"


def takes_lost_sales(problem: PlanningProblem, options: SolveOptions) -> bool:
    """Whether random demand is lost over several periods, and nothing but sources limits those items' quantities."""
    data = arrays_of(problem)
    losing = data.loses_at_random
    if not (losing.any() and data.length > 1 and options.method == "auto" and options.solver == "highs"):
        return False
    is_limited = np.isfinite(data.ceiling).any(axis=1) | data.floored_by_supply | (data.free_supply < 0).any(axis=1)
    is_limited |= np.array([service is not None for service in data.services]) | (data.demand.mean < 0).any(axis=1)
    return not (
        (is_limited | (data.stock_cost[:, -1] < 0))[losing].any()
        or (data.loses & data.certain).any()
        or data.multiple[losing[data.route_item]].any()
        or not losing[data.route_item].any()
        or any(cost is not None for cost in data.capacity_cost)
        or data.components
        or data.resources
        or data.static_dynamic
        or options.solver_options
        or SUPPORT.obstacle(problem)
    )


def _margins(data: PlanningData) -> tuple[Array, Array]:
    """By item, the least that a unit costs; and by item and period, what losing a sale costs beyond that."""
    cheapest = np.full(len(data.items), np.inf)
    np.minimum.at(cheapest, data.route_item, data.unit_cost.min(axis=1))
    cheapest = np.minimum(cheapest, (data.price + data.lost_sale_cost).min(axis=1))
    return cheapest, data.price + data.lost_sale_cost - cheapest[:, None]


def _newsvendors(data: PlanningData) -> tuple[Array, Array]:
    """By item and period: the safety stock that would be best if each period began with any stock, and its cost.

    That cost is a bound, where demand is independent between periods. It is 0 elsewhere.
    """
    safety, cost = np.zeros((2, *data.holding_cost.shape))
    margin = _margins(data)[1]
    for item in np.flatnonzero(data.loses_at_random).tolist():
        if separable(data, item):
            demand = DemandBatch([data.demands[item].after(t) for t in range(data.length)], 1)
            over, under = data.stock_cost[item], margin[item]
            fractile = under / np.where(over + under > 0, over + under, np.inf)
            level = demand.quantile(np.clip(fractile, EXTREME_LEVEL, 1 - EXTREME_LEVEL)[:, None])
            safety[item] = (level - demand.total)[:, 0]
            is_exact = (fractile >= EXTREME_LEVEL) & (fractile <= 1 - EXTREME_LEVEL)
            cost[item] = (over * safety[item] + (over + under) * demand.shortage(level)[:, 0]) * is_exact
    return safety, cost


def _bound_by_periods(data: PlanningData, cost: Array) -> float:
    """The newsvendors' cost, with each unit that is sold made at the least cost. It needs every item to lose sales."""
    if not data.loses_at_random.all():
        return -math.inf
    made = _margins(data)[0] @ (data.demand.total - data.free_supply)[:, -1]
    return float(cost.sum() + made - (data.price * data.demand.mean).sum())


def _with_known_demand(problem: PlanningProblem, safety: Array | None) -> PlanningProblem:
    """The problem with the mean in place of each demand that can be lost, and a last source that stands for losing it.

    Without a `safety` stock its optimum is a bound, by Jensen's inequality.
    """
    data, items = arrays_of(problem), list(problem.items)
    losing = np.flatnonzero(data.loses_at_random).tolist()
    for i in losing:
        least = None if safety is None else np.maximum(safety[i], 0)
        known = {"demand": data.demand.mean[i], "final_inventory": None, "min_inventory": least}
        items[i] = replace(items[i], lost_sale_cost=None, **known)
    prices = {data.items[i]: (data.price + data.lost_sale_cost)[i] for i in losing}
    name = max(data.sources, key=len) + " is short"
    return replace(problem, items=items, sources=[*problem.sources, Source(name, list(prices), unit_cost=prices)])


def _quantities(plan: Plan, data: PlanningData) -> Array:
    """By route and period. A plan's table has no rows for orders that would arrive too late."""
    quantity = np.zeros(data.in_time.shape)
    quantity[data.in_time] = plan.production.quantity[plan.production.source.isin(data.sources)]
    return quantity


def plan_lost_sales(
    problem: PlanningProblem, options: SolveOptions, solve: Callable[[PlanningProblem, SolveOptions], Plan]
) -> Plan | None:
    """The plan of a problem that `takes_lost_sales`, or `None` if the general method must say why there is none.

    Args:
        problem: The problem.
        options: The arguments of `solve`.
        solve: Gives the plan of a problem without random lost sales.
    """
    data, clock = arrays_of(problem), Clock(options.time_limit)
    seconds = options.time_limit and options.time_limit * _SHARE_OF_TIME
    quick = SolveOptions(time_limit=seconds, tee=options.tee, work=_SHARE_OF_WORK * options.work, is_rough=True)
    gap, by_model = DEFAULT_GAP if options.gap is None else options.gap, None
    safety, cost = _newsvendors(data)
    try:
        if data.holding_cost.size <= _FEW_CELLS:
            by_model = solve_by_milp(problem, replace(quick, gap=options.gap), "the problem is small")
            if by_model.status == "optimal":
                return by_model
        with quietly():
            known = solve(_with_known_demand(problem, safety), quick)
            of_means = solve(_with_known_demand(problem, None), quick)
    except (InfeasibleError, SolveError):
        return None
    bound = np.nanmax([_bound_by_periods(data, cost), of_means.bound, by_model.bound if by_model else math.nan])

    descent, time_to_descend = Descent(data), Clock(clock.left / 4) if clock.limit else clock
    plans = [known, *([by_model] if by_model else [])]
    candidates = [_quantities(by_model, data)] if by_model else []
    candidates += [descent.improved(_quantities(plan, data), time_to_descend) for plan in plans]
    found = [(lone_site_tables(data, q), q) for q in candidates if keeps_limits(data, q, is_short=False)]
    if not found:
        return None
    tables, quantity = min(found, key=lambda pair: pair[0].objective)
    slack = max(tables.objective - bound, 0.0) if math.isfinite(bound) else math.nan
    status = "optimal" if slack <= gap * abs(tables.cost) else "feasible"
    record = SolveRecord(status, slack, known.method, _REASON)  # type: ignore[arg-type]
    with quietly() if by_model else nullcontext():  # that plan has given the same warnings
        return planning_plan(problem, tables, record, partial(milp_prices, problem, quantity))
