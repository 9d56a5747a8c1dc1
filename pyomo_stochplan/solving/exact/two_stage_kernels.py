"""`solve` for a two-stage problem."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import available_bytes, require_memory
from pyomo_stochplan.errors import TooLargeError
from pyomo_stochplan.problems.chain import network_of
from pyomo_stochplan.problems.costs import PiecewiseCost
from pyomo_stochplan.problems.derived.arrays import supply_floor
from pyomo_stochplan.problems.derived.features import CORE, FREIGHT, TWO_STAGE, Support
from pyomo_stochplan.problems.derived.network import first_arrivals
from pyomo_stochplan.problems.derived.transition import Transition
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.problems.shipping import ShippingData
from pyomo_stochplan.problems.two_stage import PART, TwoStageProblem, stages_of
from pyomo_stochplan.results.network_plans import TwoStagePlan, lane_plan, two_stage_fields
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, tidy
from pyomo_stochplan.solving.exact.answer import (
    Answer,
    NotExact,
    Short,
    milp_prices,
    net_requirements,
    period_of,
    solve_either_way,
)
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import priced
from stochplan_solvers._inputs import Violation
from stochplan_solvers.two_stage_model import Chain, Shortage, TwoStageData
from stochplan_solvers.two_stage_model import TwoStagePlan as Quantities

SUPPORT = Support(TWO_STAGE, CORE, refused=FREIGHT)
_MOST_BYTES = 2.0**30
_WORK_PER_SECOND = 3e8
"""Entries of the concave kernel's tables; a cautious figure."""
_SECONDS = 20.0
"""The longest that `auto` expects the concave kernel to take before it prefers the MILP."""


def _early(problem: TwoStageProblem) -> list[Array]:
    """For each stage, by item and period: whether it lies before the first arrival."""
    return [
        arrays_of(stage).early(first) for stage, first in zip(stages_of(problem), first_arrivals(network_of(problem)))
    ]


def _in_words(violation: Violation) -> str:
    return (
        f"condition {violation.condition} fails: {violation.reason}"
        if len(violation.condition) == 1
        else violation.reason
    )


def _concave(instance: TwoStageData, tariff: PiecewiseCost, options: SolveOptions) -> Quantities | Shortage:
    from stochplan_solvers.two_stage_concave import concave, grid_size

    size = grid_size(instance, len(tariff.slopes))
    room = min(_MOST_BYTES, available_bytes() / 2) if options.method == "auto" else available_bytes()
    seconds = options.time_limit or (_SECONDS if options.method == "auto" else math.inf)
    if math.isinf(size.points):
        raise NotExact("the capacities and demands lie on no grid that is small enough")
    if size.bytes > room and options.method == "dp":
        raise TooLargeError(
            f"the grid needs about {size.bytes / 1e9:,.1f} GB of memory, and the limit is {room / 1e9:,.1f} GB"
        )
    if size.bytes > room or size.work > seconds * _WORK_PER_SECOND:
        raise NotExact(f"the grid of {size.points:,.0f} cumulative quantities is too large")
    return concave(instance, tariff.breakpoints, tariff.slopes, max_bytes=room)


def run_two_stage_kernel(problem: TwoStageProblem, options: SolveOptions) -> Answer:
    """The answer of the kernel that is exact for the problem, or `NotExact`."""
    from stochplan_solvers.two_stage import fixed_linear

    if obstacle := SUPPORT.obstacle(problem):
        raise NotExact(obstacle)
    first, second = (arrays_of(stage) for stage in stages_of(problem))
    require_memory(3e3 * first.length, "the plan")
    shipping, terms = problem.shipping, ShippingData(problem.shipping, [PART], first.length)
    tariff = shipping.cost or PiecewiseCost((), (0,))
    for present, what in (
        (shipping.contracts, "the shipping has contracts"),
        (
            shipping.truck_size and terms.fixed_cost.any(),
            f"shipping is paid by the truck, first in period {period_of(terms.fixed_cost > 0)}",
        ),
        (not tariff.concave, "the shipping cost is not concave"),
        (second.true_cost.any(), "the target is soft"),
    ):
        if present:
            raise NotExact(what)
    linear = len(set(tariff.slopes)) == 1
    floor = supply_floor(second.required, second.free_supply, _early(problem)[1], second.opening_backlog)
    instance = TwoStageData(
        demand=net_requirements(floor, second.free_supply)[1],
        first_capacity=first.capacity[0],
        second_capacity=second.capacity[0],
        first_cost=first.unit_cost[0],
        second_cost=second.unit_cost[0],
        first_holding=first.holding_cost[0],
        inbound_holding=second.holding_cost[0],
        finished_holding=second.holding_cost[1],
        fixed_cost=terms.fixed_cost + tariff.fixed,
        shipping_cost=terms.unit_cost[0] + tariff.slopes[0] * linear,
        shipping_capacity=terms.capacity,
        lead_time=terms.lead,
        first_stock=first.opening[0],
        inbound_stock=second.opening[0],
    )
    chain = Chain(instance)
    if chain.shortage() is not None:
        raise Short
    if violation := chain.violation(concave=True):
        raise NotExact(_in_words(violation))
    if linear and not (violation := chain.violation(concave=False)):
        plan = fixed_linear(instance)
        reason = "conditions A, B and C hold, so the labelling algorithm is exact"
    else:
        try:
            plan = _concave(instance, PiecewiseCost((), (0,)) if linear else tariff, options)
        except NotExact as obstacle:
            raise NotExact(f"{_in_words(violation)}, and {obstacle}" if violation else str(obstacle)) from None
        reason = "condition A holds and shipping is concave, so the recursion on cumulative quantities is exact"
    if isinstance(plan, Shortage):
        raise Short
    return Answer(reason, [plan.first[None], plan.second[None]], [plan.shipment[None]])


def _plan(problem: TwoStageProblem, answer: Answer) -> TwoStagePlan:
    network = network_of(problem)
    first, second = map(arrays_of, network.sites.values())
    terms, flow, early = ShippingData(problem.shipping, [PART], first.length), tidy(answer.flows[0]), _early(problem)
    movements = Transition(dict(zip(network.sites, (first, second))), network.links)
    supply = movements.planned_supply(np.vstack([*answer.production, flow]))
    made, first_cost, _ = priced(first, answer.production[0], supply[0], early[0])
    finished, second_cost, missed = priced(second, answer.production[1], supply[1], early[1])
    freight = float(terms.cheapest(flow).sum())
    lane = lane_plan([PART], first.periods, terms, flow, flow[0], terms.trucks(flow[0]), freight)
    plan = TwoStagePlan(
        **answer.header(first_cost + freight + second_cost),
        **two_stage_fields(made, finished, lane),
        problem=problem,
        _prices=partial(milp_prices, problem),
    )
    warn_about(plan, missed)
    return plan


def solve_two_stage(problem: TwoStageProblem, options: SolveOptions) -> Plan:
    return solve_either_way(problem, options, run_two_stage_kernel, _plan)
