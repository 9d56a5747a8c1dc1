"""Building a `Plan` from quantities, for the methods that have no Pyomo model to read it from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SOLVER_ERROR
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.problems.chain import network_of
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.lost_sales import certain_revenue
from pyomo_stochplan.problems.derived.network import first_arrivals
from pyomo_stochplan.problems.derived.transition import Transition, supply_at
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.shipping import ShippingData
from pyomo_stochplan.problems.two_stage import PART, TwoStageProblem, stages_of
from pyomo_stochplan.results.network_plans import TwoStagePlan, lane_plan, two_stage_fields
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, early_misses, no_prices, plan_fields, tidy


class SiteTables(NamedTuple):
    """One site's part of a plan.

    Attributes:
        fields: Its tables and costs, as fields of a `Plan`.
        cost: What its block's objective would be, without the revenue.
        missed: The targets that it misses before anything can arrive.
    """

    fields: dict[str, Any]
    cost: float
    missed: pd.DataFrame

    @property
    def objective(self) -> float:
        return self.cost + float(self.fields["costs"].get("revenue", 0.0))


def site_tables(data: PlanningData, quantity: Array, supply: Array, early: Array) -> SiteTables:
    """A site's tables for its production by route, and its cumulative supply by item."""
    fields = plan_fields(data, quantity, supply, early=early)
    # Under a service target, the objective has holding on net stock, and the costs have it on stock on hand.
    on_net_stock = ~early & ~(data.true_cost | data.must_meet)[:, None]
    backlog = fields["inventory"]["backlog"].to_numpy().reshape(early.shape)
    cost = fields["costs"].drop("revenue", errors="ignore").sum() - (data.stock_cost * backlog)[on_net_stock].sum()
    return SiteTables(fields, float(cost), early_misses(fields["inventory"], early))


def lone_site_tables(data: PlanningData, quantity: Array) -> SiteTables:
    """The same for a site that no lane joins."""
    return site_tables(data, quantity, supply_at(data, quantity), data.early(data.first_arrival()[0]))


def keeps_limits(data: PlanningData, quantity: Array, is_short: bool) -> bool:
    """Whether quantities meet the problem as it was given. This reads nothing that a method has made from it."""

    def at_most(left: Array, right: Array, size: Array) -> bool:
        return bool((left <= right + SOLVER_ERROR * np.abs(size).max(axis=-1, keepdims=True)).all())

    free, ordered = data.free_supply, np.zeros(data.holding_cost.shape)
    np.add.at(ordered, data.route_item, quantity)
    supply, size = supply_at(data, quantity), np.abs(free) + ordered.cumsum(axis=1)
    used = [data.load(quantity, quantity > 0), *((usage * quantity).sum(axis=0) for usage in data.resource_usage)]
    limits = np.vstack([data.capacity + data.overtime_limit, data.resource_capacity])
    reachable = ~data.early(data.first_arrival()[0]) & (not is_short)
    least = np.where(reachable, np.maximum(data.required, data.least_stock + data.demand.total), np.minimum(free, 0))
    cases = quantity[data.multiple > 0] / data.multiple[data.multiple > 0, None]
    return (
        not quantity[~data.in_time].any()
        and at_most(np.vstack(used), limits, np.vstack(used))
        and at_most(least, supply, size)
        and at_most(supply, np.maximum(data.ceiling + data.demand.total, free), size)
        and at_most(data.min_lot * (quantity > 0), quantity, quantity)
        and at_most(np.abs(cases - np.round(cases)), 0 * cases, np.ones(cases.shape))
    )


def planning_plan(
    problem: PlanningProblem, tables: SiteTables, record: SolveRecord, prices: Callable[[], pd.DataFrame] = no_prices
) -> Plan:
    """The plan of a planning problem. This warns of the targets that no order can reach."""
    header, constant = record.result_fields(tables.objective), -certain_revenue(arrays_of(problem))
    plan = Plan(**header, **tables.fields, problem=problem, _prices=prices, _constant=constant)
    warn_about(plan, tables.missed)
    return plan


def early_periods(problem: TwoStageProblem) -> list[Array]:
    """For each stage, by item and period: whether it lies before the first arrival."""
    return [
        arrays_of(stage).early(first) for stage, first in zip(stages_of(problem), first_arrivals(network_of(problem)))
    ]


def two_stage_plan(
    problem: TwoStageProblem,
    production: list[Array],
    flow: Array,
    record: SolveRecord,
    prices: Callable[[], pd.DataFrame],
) -> TwoStagePlan:
    """The plan of a two-stage problem, from each stage's production and what is shipped between them."""
    network = network_of(problem)
    first, second = map(arrays_of, network.sites.values())
    terms, flow = ShippingData(problem.shipping, [PART], first.length), tidy(flow)
    transition = Transition(dict(zip(network.sites, (first, second))), network.links)
    supply = transition.planned_supply(np.vstack([*production, flow]))
    made, finished = map(site_tables, (first, second), production, supply, early_periods(problem))
    freight = float(terms.cheapest(flow).sum())
    lane = lane_plan([PART], first.periods, terms, flow, flow[0], terms.trucks(flow[0]), freight)
    plan = TwoStagePlan(
        **record.result_fields(made.objective + freight + finished.objective),
        **two_stage_fields(made.fields, finished.fields, lane),
        problem=problem,
        _prices=prices,
    )
    warn_about(plan, finished.missed)
    return plan
