"""The optimal policy of a `PeriodicPushPullProblem`, with or without a restriction."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from pyomo_stochplan._checks import Array, FrozenDict, spread
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._tolerances import POLICY_GAP, TINY
from pyomo_stochplan._workers import interruptibly
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.models.mdp.counts import count_pmf, upper_end
from pyomo_stochplan.models.mdp.result import PolicySolution
from pyomo_stochplan.models.mdp.solve import Monitor, grown, has_settled, monitored, requested_gap
from pyomo_stochplan.models.push_pull.periodic_problem import STATE, PeriodicPushPullProblem
from pyomo_stochplan.models.push_pull.result import PeriodicPushPullPolicy, periodic_actions
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families import periodic_push_pull as kernel
from stochplan_solvers.families.periodic_push_pull import Form, Outcome, Period

Decide: TypeAlias = Callable[[Sequence[Array], int], tuple[Array, Array]]
"""What to make and to ship, from arrays of states and the period."""
_SECONDS_PER_OPERATION = 1e-10
_NO_LIMIT = 2**60
_ADVICE = "Count in larger units, or plan fewer periods."
_SOLVED_WHOLE = 2e6
"""So many states, over all periods, are solved at once rather than grown to."""


def period_data(problem: PeriodicPushPullProblem) -> list[Period]:
    """Each period's data, for the kernels."""
    count, demand = problem.periods, problem.demand
    require_memory(600.0 * count, f"a horizon of {count:,} periods")
    first = count_pmf(demand, "demand")
    if not demand.stationary:
        require_memory(8.0 * (demand.expected(count).sum() + count * len(first)), "tabulating demand", _ADVICE)
    pmfs = [first if demand.stationary else count_pmf(demand, "demand", t + 1) for t in range(count)]
    capacity = np.minimum(spread(problem.capacity, count, "capacity"), _NO_LIMIT).astype(np.int64).tolist()
    costs = *problem.unit_costs, *problem.holding_costs, problem.backorder_cost, problem.shipment_cost
    return [Period(*row) for row in zip(pmfs, capacity, *(spread(cost, count, "cost").tolist() for cost in costs))]


def follow(
    problem: PeriodicPushPullProblem, periods: Sequence[Period], decide: Decide
) -> Iterator[tuple[Array, Outcome, Array]]:
    """The distribution of each period's outcome under a policy."""
    reserve = partial(require_memory, what="following the policy's states", advice="Simulate it instead.")
    return kernel.follow(periods, problem.start, decide, reserve, interruptibly)


def ceilings(problem: PeriodicPushPullProblem, periods: Sequence[Period], form: Form) -> list[float]:
    """Limits that provably hold an optimal policy: no more is made than can ever be served, or than the form forces."""
    stock_1, stock_2, backlog = problem.start
    demand = backlog + sum(len(period.pmf) - 1 for period in periods)
    useful = max(stock_1 + stock_2, min(demand, sum(period.capacity for period in periods)))
    if form.kind == kernel.FREE:
        return [useful, useful, demand]
    if form.kind == kernel.PRODUCE_UP_TO:
        return [max(form.level, stock_1), math.inf, demand]
    if form.kind == kernel.SHIP_UP_TO:
        return [max(useful, stock_1) + form.level, max(form.level, stock_2), demand]
    return [math.inf, math.inf, demand]


def first_limits(problem: PeriodicPushPullProblem, periods: Sequence[Period], form: Form) -> list[int]:
    """A guess at the state space: the opening state, plus a lot and a busy period's demand."""
    means = problem.demand.expected(len(periods))
    pmfs = [period.pmf for period in (periods[:1] if problem.demand.stationary else periods)]
    busy, extreme = (max(upper_end(pmf, tail) for pmf in pmfs) for tail in (1e-3, POLICY_GAP))
    holding = max(np.mean([period.holding_2 for period in periods]), TINY)
    lot = min(math.sqrt(2 * max(period.shipment for period in periods) * means.max() / holding), means.sum())
    stock = math.ceil(max(lot, form.level)) + busy + 1
    overload = np.maximum(means - [period.capacity for period in periods], 0).sum()
    stock_1, stock_2, backlog = problem.start
    served = min(backlog, sum(period.capacity for period in periods))
    at_first = max(stock_1, served) + stock
    return [at_first, at_first + stock_2, backlog + math.ceil(overload + means.max()) + 2 * extreme + 1]


def shape_for(limits: Sequence[int], tables: int) -> list[int]:
    """The shape of a state space, if there is memory for it and for so many periods' decisions."""
    states = math.prod(limit + 1 for limit in limits)
    need = float(states) * (24 + 2 * tables * np.min_scalar_type(max(limits[:2])).itemsize)
    require_memory(need, f"a state space of {states:,} states a period", _ADVICE)
    return [limit + 1 for limit in limits]


def induction_seconds(periods: Sequence[Period], shape: Sequence[int]) -> float:
    """Less than backward induction takes on a state space."""
    return _SECONDS_PER_OPERATION * math.prod(map(float, shape)) * sum(len(period.pmf) + 50 for period in periods)


def _induct(
    problem: PeriodicPushPullProblem, periods: Sequence[Period], form: Form, limits: Sequence[int], monitor: Monitor
) -> tuple[float, PeriodicPushPullPolicy] | None:
    """The least cost and its policy on one state space, unless time runs out."""
    shape = shape_for(limits, len(periods))
    require_time(induction_seconds(periods, shape), "backward induction", _ADVICE)
    tables = np.empty((2, len(periods), *shape), np.min_scalar_type(max(limits[:2])))
    for left, (values, produce, ship) in enumerate(
        kernel.induct(periods, problem.discount, shape, form, interruptibly), 1
    ):
        tables[0, -left], tables[1, -left], cost = produce, ship, float(values[tuple(problem.start)])
        if monitor() and left < len(periods):
            return None
    tables.flags.writeable = False
    sure = np.full(len(periods), problem.start[2])
    if np.greater_equal(limits, ceilings(problem, periods, form)).all():
        sure += np.cumsum([0, *(len(period.pmf) - 1 for period in periods[:-1])])
    chosen = form.kind != kernel.PRODUCE_UP_TO, form.kind != kernel.SHIP_UP_TO
    return cost, PeriodicPushPullPolicy(tables[0], tables[1], tuple(problem.start), sure, chosen)


def _edges(
    problem: PeriodicPushPullProblem, periods: Sequence[Period], policy: PeriodicPushPullPolicy, limits: Sequence[int]
) -> Array:
    """For each component, the expected number of periods in which it reaches its limit."""
    edges = np.zeros(3)
    for weights, outcome, received in follow(problem, periods, partial(periodic_actions, policy)):
        reached = outcome.state[0], received, outcome.state[2]
        edges += [np.sum(weights * (part >= limit)) for part, limit in zip(reached, limits)]
    return edges


def solve_form(
    problem: PeriodicPushPullProblem, form: Form, gap: float, time_limit: float | None = None
) -> PolicySolution[PeriodicPushPullPolicy]:
    """Solve on ever larger state spaces, until one is provably large enough or the answer stops changing."""
    periods, edge = period_data(problem), min(gap, POLICY_GAP)
    most = ceilings(problem, periods, form)
    small = math.prod(limit + 1.0 for limit in most) * len(periods) <= _SOLVED_WHOLE
    wanted: Sequence[float] = most if small else first_limits(problem, periods, form)
    answer, previous, settled = None, math.nan, False
    with monitored("Backward induction", time_limit) as monitor:
        while not settled:
            limits = [int(min(pair)) for pair in zip(wanted, most)]
            if (found := _induct(problem, periods, form, limits, monitor)) is None:
                break
            cost, policy = found
            cut = np.less(limits, most)
            edges = list(_edges(problem, periods, policy, limits) * cut) if cut.any() else [0.0] * 3
            settled = not cut.any() or has_settled(cost, previous, edges, gap, edge)
            answer = cost, policy, limits, edges
            wanted, previous = grown(limits, edges, edge), cost
    if answer is None:
        raise SolveError(f"backward induction did not reach the first period within the time limit of {time_limit:g} s")
    cost, policy, limits, edges = answer
    return PolicySolution(
        status="optimal" if settled else "feasible",
        objective=cost,
        bound=cost if settled else math.nan,
        method="dp",
        reason="backward induction" + ("" if settled else "; the time limit came before the state space had settled"),
        policy=policy,
        limits=FrozenDict(zip(STATE, limits)),
        edge_probability=min(float(sum(edges)), 1.0),
    )


def solve_periodic(problem: PeriodicPushPullProblem, options: SolveOptions) -> PolicySolution[PeriodicPushPullPolicy]:
    return solve_form(problem, Form(), requested_gap(problem, options), options.time_limit)
