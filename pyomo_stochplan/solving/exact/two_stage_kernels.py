"""The kernels for a two-stage problem, each behind the conditions under which it is exact."""

from __future__ import annotations

import math
from functools import partial

from pyomo_stochplan._memory import available_bytes, require_memory
from pyomo_stochplan.errors import TooLargeError
from pyomo_stochplan.problems.costs import PiecewiseCost
from pyomo_stochplan.problems.derived.arrays import supply_floor
from pyomo_stochplan.problems.derived.features import CORE, FREIGHT, TWO_STAGE, Support
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.problems.shipping import ShippingData
from pyomo_stochplan.problems.two_stage import PART, TwoStageProblem, stages_of
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.exact.answer import Answer, net_requirements, period_of
from pyomo_stochplan.solving.general.milp import milp_prices
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import early_periods, two_stage_plan
from pyomo_stochplan.solving.step_aside import StepAside, TargetsMissed
from stochplan_solvers._inputs import Violation
from stochplan_solvers.exact.two_stage_model import Chain, Shortage, TwoStageData
from stochplan_solvers.exact.two_stage_model import TwoStagePlan as Quantities

SUPPORT = Support(TWO_STAGE, CORE, refused=FREIGHT | {"TwoStageProblem.customize"})
_MOST_BYTES = 2.0**30
_WORK_PER_SECOND = 3e8
"""Entries of the concave kernel's tables; a cautious figure."""
_SECONDS = 20.0
"""The longest that `auto` expects the concave kernel to take before it prefers the MILP."""


def _in_words(violation: Violation) -> str:
    return (
        f"condition {violation.condition} fails: {violation.reason}"
        if len(violation.condition) == 1
        else violation.reason
    )


def _concave(instance: TwoStageData, tariff: PiecewiseCost, options: SolveOptions) -> Quantities | Shortage:
    from stochplan_solvers.exact.two_stage_concave import concave, grid_size

    size = grid_size(instance, len(tariff.slopes))
    room = min(_MOST_BYTES, available_bytes() / 2) if options.method == "auto" else available_bytes()
    seconds = options.time_limit or (_SECONDS if options.method == "auto" else math.inf)
    if math.isinf(size.points):
        raise StepAside("the capacities and demands lie on no grid that is small enough")
    if size.bytes > room and options.method == "dp":
        raise TooLargeError(
            f"the grid needs about {size.bytes / 1e9:,.1f} GB of memory, and the limit is {room / 1e9:,.1f} GB"
        )
    if size.bytes > room or size.work > seconds * _WORK_PER_SECOND:
        raise StepAside(f"the grid of {size.points:,.0f} cumulative quantities is too large")
    return concave(instance, tariff.breakpoints, tariff.slopes, max_bytes=room)


def run_two_stage_kernel(problem: TwoStageProblem, options: SolveOptions) -> Answer:
    """The answer of the kernel that is exact for the problem, or `StepAside`."""
    from stochplan_solvers.exact.two_stage import fixed_linear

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
            raise StepAside(what)
    linear = len(set(tariff.slopes)) == 1
    floor = supply_floor(second.required, second.free_supply, early_periods(problem)[1], second.opening_backlog)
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
        raise TargetsMissed
    if violation := chain.violation(concave=True):
        raise StepAside(_in_words(violation))
    if linear and not (violation := chain.violation(concave=False)):
        plan = fixed_linear(instance)
        reason = "conditions A, B and C hold, so the labelling algorithm is exact"
    else:
        try:
            plan = _concave(instance, PiecewiseCost((), (0,)) if linear else tariff, options)
        except StepAside as obstacle:
            raise StepAside(f"{_in_words(violation)}, and {obstacle}" if violation else str(obstacle)) from None
        reason = "condition A holds and shipping is concave, so the recursion on cumulative quantities is exact"
    if isinstance(plan, Shortage):
        raise TargetsMissed
    return Answer(reason, [plan.first[None], plan.second[None]], [plan.shipment[None]])


def solve_by_kernel(problem: TwoStageProblem, options: SolveOptions) -> Plan:
    """The plan of a two-stage problem for which a kernel is exact."""
    answer = run_two_stage_kernel(problem, options)
    return two_stage_plan(problem, answer.production, answer.flows[0], answer.record, partial(milp_prices, problem))
