"""Evaluating, simulating and tuning policies for a `PushPullProblem`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import POLICY_GAP, TAIL_CHANCE
from pyomo_stochplan._workers import Advance
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, settling_periods
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.models.mdp.simulation import (
    Tally,
    ask,
    exactly,
    policy_of,
    refuse_where,
    require_class,
    run_paths,
    until_steady,
)
from pyomo_stochplan.models.mdp.solve import Monitor, monitored
from pyomo_stochplan.models.push_pull.problem import STATE, PushPullProblem
from pyomo_stochplan.models.push_pull.result import PushPullPolicy, actions
from pyomo_stochplan.models.push_pull.rules import CappedShipment, table_of
from pyomo_stochplan.models.push_pull.solve import (
    edge_masses,
    first_limits,
    scaled,
    shape_for,
    solve_push_pull,
    total_rate,
)
from pyomo_stochplan.results.intervals import RareRates
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families.push_pull import optimize, starting_values, steady_state

_COSTS = ("shipping", "holding", "backorder")
_EVENTS = np.arange(3)[:, None]
_EDGE = 100 * TAIL_CHANCE
_MOST_GROWTH = 16
_MOST_CALLS = 4e6
_DEFAULT_ORDERS, _MOST_WARMUP_ORDERS = 1000, 10_000
_HARMLESS_DRIFT = 0.002
_SEARCH_GAP = 2 * POLICY_GAP

Policy: TypeAlias = Callable[..., object]
"""A solved policy, or a user's function of the state."""


def _checked(problem: PushPullProblem, policy: Policy, state: Sequence[Array]) -> tuple[Array, Array]:
    if isinstance(policy, PushPullPolicy):
        produce, ship = actions(policy, state)
    else:
        produce, ship = ask(policy, state, ["produce", "ship"])
        refuse_where(produce > 1, state, produce, "gives produce = {}, which must be 1 to work or 0 to idle")
        refuse_where(ship > state[0], state, ship, "ships {}, which is more than stage one has")
    if problem.max_shipment:
        refuse_where(ship > problem.max_shipment, state, ship, "ships {}, which is more than max_shipment")
    return produce.astype(bool), ship.astype(np.int32)


def _resolved(problem: PushPullProblem, given: object) -> Policy:
    usage = "a solved push-pull policy, a CappedShipment, or a function of the state"
    policy = policy_of(given, (PushPullPolicy, CappedShipment), usage)
    return table_of(policy, problem) if isinstance(policy, CappedShipment) else policy


def _steady_state(problem: PushPullProblem, policy: Policy) -> tuple[Array, float]:
    """The probability of each state and the rate of shipments, on a state space grown until its edge is negligible."""
    first = first_limits(replace(problem, shipment_cost=0), _EDGE)
    if isinstance(policy, PushPullPolicy):
        first = [max(sizes) for sizes in zip(first, policy.ship.shape)]
    limits = first
    with monitored("Evaluating") as monitor:
        while True:
            state = np.indices(shape_for(limits, None), sparse=True)
            probability, shipments, _ = steady_state(scaled(problem), *_checked(problem, policy, state), monitor)
            if max(edges := edge_masses(probability)) <= _EDGE:
                return probability, shipments * total_rate(problem)
            worst = int(np.argmax(edges))
            reached = f"{STATE[worst]} reaches {limits[worst]:,} with probability {edges[worst]:.2g}"
            # Stock that is cut off starves stage two, so orders may only seem to pile up: look at the stock first.
            cut = [edge > _EDGE for edge in edges]
            cut[2] &= max(edges[:2]) < 1e-3
            limits = [2 * limit if grow else limit for limit, grow in zip(limits, cut)]
            if any(limit > _MOST_GROWTH * max(start, 32) for limit, start in zip(limits, first)) or (
                not isinstance(policy, PushPullPolicy) and math.prod(limits) > _MOST_CALLS
            ):
                raise UnsupportedError(f"under this policy {reached}, and may grow without limit. Simulate it instead")


def evaluate_push_pull(problem: PushPullProblem, policy: object, options: RunOptions) -> Performance:
    probability, shipments = _steady_state(problem, _resolved(problem, policy))
    stock_1, stock_2, orders = np.ix_(*map(np.arange, probability.shape))
    holding = problem.holding_costs[0] * stock_1 + problem.holding_costs[1] * stock_2
    costs = (
        problem.shipment_cost * shipments + problem.unit_shipping_cost * problem.arrival_rate,
        np.sum(probability * holding),
        problem.backorder_cost * np.sum(probability * orders),
    )
    pairs = probability.sum(axis=0, keepdims=True)
    return exactly(dict(zip(_COSTS, costs)), pairs[orders <= stock_2].sum(), pairs[orders < stock_2].sum())


class _Times:
    """Exponential times, of which each path has its own sequence, so that every policy meets the same ones."""

    def __init__(self, rate: float, paths: int, generator: np.random.Generator) -> None:
        self._mean, self._generator = 1 / rate, generator
        self._table, self._next = np.zeros((0, paths)), np.zeros(paths, dtype=int)

    def take(self, paths: Array) -> Array:
        """The next time of each of these paths."""
        if self._next.max() == len(self._table):
            used, more = self._next.min(), self._generator.exponential(self._mean, (256, len(self._next)))
            self._table, self._next = np.vstack([self._table[used:], more]), self._next - used
        self._next[paths] += 1
        return self._table[self._next[paths] - 1, paths]


def _run(
    problem: PushPullProblem,
    policy: Policy,
    horizon: int,
    options: RunOptions,
    paths: range,
    generator: np.random.Generator,
    advance: Advance,
) -> Tally:
    """Run from the empty system, event by event. `left` is the work that is left on each stage's unit."""
    count, (holding_1, holding_2) = len(paths), problem.holding_costs
    rates = problem.arrival_rate, *problem.production_rates
    times = [_Times(rate, count, stream) for rate, stream in zip(rates, generator.spawn(3))]
    next_order, *left = (clock.take(np.arange(count)) for clock in times)
    state, working = np.zeros((3, count), np.int64), np.zeros(count, bool)
    stock_1, stock_2, orders = state
    now, changed, tally = np.zeros(count), np.arange(count), Tally.empty(len(_COSTS), count)
    halfway = (options.warmup + horizon) / 2
    while now.min() < horizon:
        if len(changed):
            working[changed], ship = _checked(problem, policy, seen := list(state[:, changed]))
            if options.traces:
                row = {"path": paths.start + changed + 1, "time": now[changed]} | dict(zip(STATE, seen))
                tally.trace.append(row | {"produce": working[changed].astype(np.int64), "ship": ship})
            stock_1[changed] -= ship
            stock_2[changed] += ship
            price = problem.shipment_cost * (ship > 0) + problem.unit_shipping_cost * ship
            tally.sums[0, changed] += price * (now[changed] >= options.warmup)
            tally.late_cost[changed] += price * (now[changed] >= halfway)
        running = np.array([working, (stock_2 > 0) & (orders > 0)])
        due = np.vstack([next_order, np.where(running, now + left, np.inf)])
        then = np.minimum(due.min(axis=0), horizon)
        span = np.maximum(then - np.maximum(now, options.warmup), 0)
        ordered, made, served = (due.argmin(axis=0) == _EVENTS) & (then < horizon)
        next_order[ordered] += times[0].take(np.flatnonzero(ordered))
        for clock, work, busy, done in zip(times[1:], left, running, (made, served)):
            work -= busy * (then - now)
            work[done] = clock.take(np.flatnonzero(done))
        counted = ordered & (span > 0)
        holding, waiting = holding_1 * stock_1 + holding_2 * stock_2, problem.backorder_cost * orders
        tally.late_cost += (holding + waiting) * np.maximum(then - np.maximum(now, halfway), 0)
        tally.sums[1:] += (
            holding * span,
            waiting * span,
            (orders <= stock_2) * span,
            counted & (orders < stock_2),
            counted,
        )
        stock_1 += made
        stock_2 -= served
        orders += ordered
        orders -= served
        advance((then - now).sum())
        now, changed = then, np.flatnonzero(ordered | made | served)
    return tally


def _run_once(problem: PushPullProblem, policy: Policy, options: RunOptions) -> tuple[Performance, Array]:
    horizon = options.periods or 0
    run = partial(_run, problem, policy, horizon, options)
    price, events = problem.backorder_cost / min(problem.production_rates), 3 * problem.arrival_rate * horizon
    return run_paths(run, _COSTS, options.paths, horizon, options, rates=RareRates(price), events=events)


def simulate_push_pull(problem: PushPullProblem, policy: object, options: RunOptions) -> Performance:
    if options.demand is not None:
        raise UnsupportedError("a PushPullProblem runs in continuous time, so it cannot replay demand by period")
    demanded, slowest = problem.arrival_rate, min(problem.production_rates)
    settling = settling_periods(math.sqrt(demanded + slowest), slowest - demanded)
    if options.periods is None and settling * demanded > _MOST_WARMUP_ORDERS:
        raise NoSteadyState(
            f"orders take {demanded / slowest:.1%} of capacity, so the steady state is too far off to simulate. Use "
            "evaluate, or give `periods` and `warmup` of your own"
        )
    run = partial(_run_once, problem, _resolved(problem, policy))
    return until_steady(run, options, max(_DEFAULT_ORDERS / demanded, 4 * settling), _HARMLESS_DRIFT)


def _is_ruled_out(monitor: Monitor, target: float, low: float, high: float) -> bool:
    return monitor() or low >= target


def tune_push_pull(problem: PushPullProblem, policy_class: type, options: RunOptions) -> CappedShipment:
    """Try every Q on the unrestricted model's state space, and drop each as soon as its lower bound rules it out."""
    require_class(policy_class, (CappedShipment,), problem)
    unrestricted = replace(problem, max_shipment=None, unit_shipping_cost=0)
    free = solve_push_pull(unrestricted, SolveOptions(gap=_SEARCH_GAP / 2))
    limits, floor = list(free.limits.values()), free.bound / total_rate(problem)
    # Begin at the lot that the optimal policy ships when it has ample stock and few orders, and work outwards.
    ample = free.policy.ship[limits[0] * 3 // 4, 0]
    usual = int(ample[np.argmax(ample > 0)])
    quantities = sorted(range(1, min(limits[0], problem.max_shipment or limits[0]) + 1), key=lambda q: abs(q - usual))
    best, cheapest = 0, math.inf
    values: dict[bool, Array] = {}  # the latest on each side of the first, to start from
    with monitored("Searching for Q") as monitor:
        for quantity in quantities:
            system, target = scaled(replace(problem, max_shipment=quantity)), cheapest * (1 - _SEARCH_GAP)
            if floor >= target:
                break
            side = quantity > quantities[0]
            start = starting_values(system, shape_for(limits, quantity), values.get(side, values.get(False)))
            stop = partial(_is_ruled_out, monitor, target)
            found = optimize(system, start, _SEARCH_GAP / 2, stop, np.nan_to_num(floor))
            values[side] = found.values
            if found.high < target:
                best, cheapest = quantity, found.high
    return CappedShipment(best, problem=problem)
