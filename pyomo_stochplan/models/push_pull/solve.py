"""The optimal policy of a `PushPullProblem`, on a state space that grows until the answer stops changing."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array, FrozenDict
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.models.mdp.result import PolicySolution
from pyomo_stochplan.models.mdp.solve import grown, has_settled, monitored, requested_gap
from pyomo_stochplan.models.push_pull.problem import STATE, PushPullProblem
from pyomo_stochplan.models.push_pull.result import PushPullPolicy
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families.push_pull import (
    BYTES_PER_STATE,
    System,
    greedy,
    optimize,
    starting_values,
    steady_state,
)
from stochplan_solvers.families.value_iteration import Bracket

_LOOSEST_EDGE = 1e-4


def total_rate(problem: PushPullProblem) -> float:
    """The rate of the uniformised clock."""
    return problem.arrival_rate + sum(problem.production_rates)


def scaled(problem: PushPullProblem) -> System:
    """The problem in the unit of time in which its rates sum to 1.

    Every unit is shipped once whatever the policy, so the unit shipping cost is left out, and added to the answer.
    """
    per_time = problem.arrival_rate, *problem.production_rates, *problem.holding_costs, problem.backorder_cost
    arrival, first, second, holding_1, holding_2, backorder = (value / total_rate(problem) for value in per_time)
    return System(
        arrival, first, second, holding_1, holding_2, backorder, problem.shipment_cost, problem.max_shipment or 0
    )


def first_limits(problem: PushPullProblem, edge: float) -> list[int]:
    """A guess at the state space: the economic lot size, the stock that covers stage one's queue, and that queue."""
    (first, second), (holding_1, holding_2) = problem.production_rates, problem.holding_costs
    arrival, backorder = problem.arrival_rate, problem.backorder_cost
    holding = 1 / (1 / holding_2 + 1 / backorder) + holding_1 * arrival / first
    lot = math.sqrt(2 * problem.shipment_cost * arrival / holding)
    lot = min(lot, problem.max_shipment or math.inf)
    safety = math.log1p(backorder / min(holding_1, holding_2)) / math.log(first / arrival)
    queue = math.log(edge) / -math.log1p(min(first, second) / arrival - 1)
    stock = math.ceil(1.3 * lot + safety) + 4
    return [stock, stock, math.ceil(queue + lot * holding / backorder) + 2]


def shape_for(limits: Sequence[int], max_shipment: int | None) -> tuple[int, int, int]:
    """The shape of a state space, if there is memory for it. Stage two never holds more than the largest shipment."""
    shape = limits[0] + 1, (min(max_shipment, limits[0]) if max_shipment else limits[1]) + 1, limits[2] + 1
    advice = "It grows with the lot size, and as a stage's load nears 100%. Count in larger units, or set max_shipment."
    require_memory(
        BYTES_PER_STATE * math.prod(map(float, shape)), f"a state space of {math.prod(shape):,} states", advice
    )
    return shape


def edge_masses(probability: Array) -> list[float]:
    """The probability that each component has its largest value."""
    return [float(np.take(probability, -1, axis).sum()) for axis in range(3)]


def solve_push_pull(problem: PushPullProblem, options: SolveOptions) -> PolicySolution[PushPullPolicy]:
    """Solve on ever larger state spaces, each starting from the values of the last."""
    gap, system = requested_gap(problem, options), scaled(problem)
    edge = min(gap, _LOOSEST_EDGE)
    limits, steps, settled = first_limits(problem, edge), 0, False
    found, known, edges = Bracket(np.empty(0), 0.0, math.nan, 0, False), False, [math.nan]
    with monitored("Value iteration", options.time_limit) as monitor:
        while True:
            values = starting_values(system, shape_for(limits, problem.max_shipment), found.values if steps else None)
            attempt = optimize(system, values, gap / 2, monitor, np.nan_to_num(found.high))
            steps += attempt.steps
            if found.converged and not attempt.converged:
                break  # the last state space's answer is the better one
            previous, found = found.high, attempt
            policy = PushPullPolicy(*greedy(system, found.values))
            probability, _, known = steady_state(system, policy.produce, policy.ship, monitor)
            edges = edge_masses(probability)
            if problem.max_shipment:  # then the largest stock_2 is the model's own limit, or follows stock_1's
                edges[1] = 0.0
            settled = known and has_settled(found.high, previous, edges, gap, edge)
            if settled or not found.converged or monitor.expired:
                break
            limits = grown(limits, edges, edge)
    optimal = settled and found.converged
    reason = f"value iteration, {steps:,} steps"
    if not optimal:
        reason += "; the time limit came first" if monitor.expired else "; rounding keeps the bounds apart"
    policy.produce.flags.writeable = policy.ship.flags.writeable = False
    shipping, trusted = problem.unit_shipping_cost * problem.arrival_rate, known and max(edges) <= edge
    return PolicySolution(
        status="optimal" if optimal else "feasible",
        objective=found.high * total_rate(problem) + shipping,
        bound=found.low * total_rate(problem) + shipping if trusted else math.nan,
        method="dp",
        reason=reason,
        policy=policy,
        limits=FrozenDict({name: size - 1 for name, size in zip(STATE, found.values.shape)}),
        edge_probability=min(sum(edges), 1.0) if known else math.nan,
    )
