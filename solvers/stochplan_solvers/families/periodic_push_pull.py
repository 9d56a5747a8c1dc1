"""Kaminsky, Ahn and Alper's push-pull system with periodic review: backward induction, and any policy's distribution.

The state is (I_1, I_2, B): stock after stage one, stock at stage two, and backlog. Arrays have those axes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers._tolerances import NEGLIGIBLE_CHANCE, ROUNDING
from stochplan_solvers.families.value_iteration import Array

FREE, CAPPED, PRODUCE_UP_TO, SHIP_UP_TO, FIXED = range(5)
"""No restriction, and the four of the paper's section 5.4 in its order."""

_SECONDS_PER_PRODUCT, _SECONDS_PER_CHOICE, _SECONDS_PER_STATE = 2e-10, 1e-8, 1e-7
_PRODUCTS_AT_ONCE = 10**9

Run: TypeAlias = Callable[[Callable[[], Any], float], Any]
"""Does a piece of work, given about how many seconds it takes, and returns its result."""


def _at_once(work: Callable[[], Any], seconds: float) -> Any:
    return work()


class Period(NamedTuple):
    """One period's data: the probabilities of a demand of 0, 1, 2, ..., stage two's capacity, and the costs."""

    pmf: Array
    capacity: int
    unit_1: float
    unit_2: float
    holding_1: float
    holding_2: float
    backorder: float
    shipment: float


class Form(NamedTuple):
    """A restriction: its kind, its reorder point if it has one, and its quantity or order-up-to level."""

    kind: int = FREE
    point: int = 0
    level: int = 0


@compiled(nogil=True, fastmath=True)
def _expect(period: Period, future: Array, discount: float, slope: float, out: Array) -> None:
    """out[a, z, B] = G(a, z, B). Each unit of backlog beyond the array adds `slope` to the future cost."""
    size = future.shape[2]
    pmf = np.append(period.pmf, np.zeros(-len(period.pmf) % 4))
    wanted = np.empty(size + len(pmf) - 1)
    for a in range(future.shape[0]):
        for z in range(future.shape[1]):
            most = min(z, period.capacity)
            for w in range(min(most, len(wanted))):  # all that is wanted is served
                wanted[w] = period.holding_2 * (z - w) + period.unit_2 * w + discount * future[a, z - w, 0]
            short, ahead = wanted[most:], future[a, z - most]
            now = period.holding_2 * (z - most) + period.unit_2 * most
            for left in range(min(size, len(short))):
                short[left] = now + period.backorder * left + discount * ahead[left]
            for left in range(size, len(short)):
                short[left] = now + period.backorder * left + discount * (ahead[size - 1] + slope * (left - size + 1))
            row = out[a, z]
            row[:] = 0.0
            for d in range(0, len(pmf), 4):  # four demands a pass, to write `row` less often
                p0, p1, p2, p3, at = pmf[d], pmf[d + 1], pmf[d + 2], pmf[d + 3], wanted[d:]
                for b in range(size):
                    row[b] += p0 * at[b] + p1 * at[b + 1] + p2 * at[b + 2] + p3 * at[b + 3]


@compiled(nogil=True)
def _choose(period: Period, form: Form, after: Array, values: Array, produce: Array, ship: Array) -> None:
    """Turn `after` from G into H, and fill in J and the decisions. Ties go to making and shipping less."""
    top1, top2, size = after.shape[0] - 1, after.shape[1] - 1, after.shape[2]
    for k in range(top1, -1, -1):
        forced = form.kind == PRODUCE_UP_TO
        source = (form.level if k <= form.point else k) if forced else min(k + 1, top1)
        for z in range(top2 + 1):
            for b in range(size):
                value, made = after[k, z, b] + period.holding_1 * k, 0
                if source > k:
                    more = after[source, z, b] + period.unit_1 * (source - k)
                    if forced or more < value * (1 - ROUNDING):
                        value, made = more, produce[source, z, b] + source - k
                after[k, z, b], produce[k, z, b] = value, made
    best, target = np.empty(size), np.zeros(size, np.int64)
    for units in range(top1 + top2 + 1):
        best[:] = 1e300
        for z in range(min(units, top2), max(units - top1, 0) - 1, -1):
            k = units - z
            if form.kind == FREE or form.kind == PRODUCE_UP_TO:
                for b in range(size):
                    value, sent = after[k, z, b], 0
                    if period.shipment + best[b] < value * (1 - ROUNDING):
                        value, sent = period.shipment + best[b], target[b] - z
                    if after[k, z, b] <= best[b] * (1 + ROUNDING):
                        best[b], target[b] = after[k, z, b], z
                    values[k, z, b], ship[k, z, b] = value, sent
                continue
            if form.kind == SHIP_UP_TO:
                lot = min(form.level - z, k) if z <= form.point else 0
            else:
                lot = min(k, form.level) if form.kind == CAPPED or k >= form.level else 0
            for b in range(size):
                value, sent = after[k, z, b], 0
                if 0 < lot <= top2 - z:
                    shipped = period.shipment + after[k - lot, z + lot, b]
                    if form.kind == SHIP_UP_TO or shipped < value * (1 - ROUNDING):
                        value, sent = shipped, lot
                values[k, z, b], ship[k, z, b] = value, sent


def induct(
    periods: Sequence[Period], discount: float, shape: Sequence[int], form: Form, run: Run = _at_once
) -> Iterator[tuple[Array, Array, Array]]:
    """From the last period back to the first: the cost to go, what to make, and what to ship.

        G(a, z, B) = E[h_2 (z - m) + p (B + d - m) + c_2 m + alpha J_(t+1)(a, z - m, B + d - m)],  m = min(B + d, z, C)
        H(k, z, B) = min over a >= k of c_1 (a - k) + h_1 a + G(a, z, B)
        J_t(I_1, I_2, B) = min over s <= I_1 of K [s > 0] + H(I_1 - s, I_2 + s, B)

    Both minima are running ones, so a period takes O(states x values of demand) time. Nothing is assumed about the
    costs. Exact when `shape` holds every state that an optimal policy visits, and the level of `form`.

    Yields:
        J_t over the states; production over the states that the shipment leaves, (I_1 - s, I_2 + s, B); and the
        shipment over the states. The next period's results overwrite these arrays.
    """
    values, after, slope = np.zeros(shape), np.empty(shape), 0.0
    produce, ship = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    for period in reversed(periods):
        rows = max(_PRODUCTS_AT_ONCE // (values[0].size * len(period.pmf)), 1)
        for first in range(0, len(values), rows):
            piece = partial(_expect, period, values[first : first + rows], discount, slope, after[first : first + rows])
            run(piece, _SECONDS_PER_PRODUCT * values[first : first + rows].size * len(period.pmf))
        run(partial(_choose, period, form, after, values, produce, ship), _SECONDS_PER_CHOICE * values.size)
        slope = period.backorder + discount * slope
        yield values, produce, ship


class Outcome(NamedTuple):
    """What happens in a period, for many states or paths at once: the costs by kind, and the closing state."""

    costs: tuple[Array, ...]
    missed: Array
    state: tuple[Array, Array, Array]


COST_NAMES = ("production", "shipping", "holding", "backorder")


def advance(period: Period, state: Sequence[Array], produce: Array, ship: Array, demand: Array) -> Outcome:
    """Play one period. The backlog is served first; `missed` is the part of `demand` that joins it."""
    stock_1, stock_2, backlog = state
    served = np.minimum(np.minimum(backlog + demand, stock_2 + ship), period.capacity)
    stock_1, stock_2, backlog = stock_1 + produce - ship, stock_2 + ship - served, backlog + demand - served
    costs = (
        period.unit_1 * produce + period.unit_2 * served,
        period.shipment * (ship > 0),
        period.holding_1 * stock_1 + period.holding_2 * stock_2,
        period.backorder * backlog,
    )
    return Outcome(costs, np.minimum(backlog, demand), (stock_1, stock_2, backlog))


def _likely_states(closing: Sequence[Array], weights: Array) -> tuple[list[Array], Array]:
    """The distinct states among `closing` that are not negligible, and their probabilities."""
    lows = [int(part.min()) for part in closing]
    shape = [int(part.max()) - low + 1 for part, low in zip(closing, lows)]
    offsets = np.broadcast_arrays(*(part - low for part, low in zip(closing, lows)))
    if math.prod(shape) > 8 * weights.size:  # too sparse to count in place
        states = np.reshape(offsets, (3, -1))
        order = np.lexsort(states[::-1])
        starts = np.flatnonzero(np.diff(states[:, order], prepend=-1).any(axis=0))
        mass = np.add.reduceat(weights.ravel()[order], starts)
        likely = mass > NEGLIGIBLE_CHANCE
        found = tuple(states[:, order[starts[likely]]])
    else:
        mass = np.bincount(np.ravel_multi_index(offsets, shape).ravel(), weights.ravel())
        likely = mass > NEGLIGIBLE_CHANCE
        found = np.unravel_index(np.flatnonzero(likely), shape)
    return [part + low for part, low in zip(found, lows)], mass[likely]


def follow(
    periods: Sequence[Period],
    start: Sequence[int],
    decide: Callable[[Sequence[Array], int], tuple[Array, Array]],
    reserve: Callable[[float], object],
    run: Run = _at_once,
) -> Iterator[tuple[Array, Outcome, Array]]:
    """The exact distribution of each period's outcome under any policy, over the states that it reaches.

    Takes O(n log n) time a period for n pairs of a state and a demand. States less likely than 1e-17 are dropped.

    Args:
        periods: Each period's data.
        start: The opening state.
        decide: What to make and ship, from arrays of states and the period's number, counted from 1.
        reserve: Is told the bytes that each period will need, before they are allocated.
        run: Does the long steps.

    Yields:
        The probabilities, with a row for each state and a column for each demand; the outcomes, which broadcast to
        that shape; and the stock at stage two once the shipment is in.
    """
    state = [np.array([count], np.int64) for count in start]
    mass: Array = np.ones(1)
    for number, period in enumerate(periods, 1):
        demand = np.flatnonzero(period.pmf)
        reserve(200.0 * len(mass) * len(demand))
        produce, ship = decide(state, number)
        outcome = advance(period, [part[:, None] for part in state], produce[:, None], ship[:, None], demand)
        weights = np.outer(mass, period.pmf[demand])
        yield weights, outcome, (state[1] + ship)[:, None]
        state, mass = run(partial(_likely_states, outcome.state, weights), _SECONDS_PER_STATE * weights.size)
