"""Kaminsky, Ahn and Alper's push-pull system in continuous time: the optimal policy, and any policy's steady state.

The state is (n_1, n_2, n_3): stock after stage one, stock at stage two, and open orders. Arrays have those axes. Time
is scaled so that the three rates sum to 1. The array's shape truncates the model: stage one stops at the largest n_1,
no shipment passes the largest n_2, and orders that find the largest n_3 are lost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers._tolerances import UNDERFLOW
from stochplan_solvers.families.value_iteration import (
    MIXER_ARRAYS,
    Array,
    Bracket,
    Mixer,
    Watch,
    iterate,
    relax,
    settle,
)

BYTES_PER_STATE = 8 * (9 + MIXER_ARRAYS)
_SWEEPS_PER_CHECK = 8
_STEPS_PER_CHECK = 64
_PATIENCE = 50
_NEVER = 1e200


class System(NamedTuple):
    """Rates that sum to 1, and costs in that unit of time.

    Attributes:
        arrival: The rate of orders.
        first: The rate of stage one.
        second: The rate of stage two.
        holding_1: The cost of a unit after stage one.
        holding_2: The cost of a unit at stage two.
        backorder: The cost of an open order.
        shipment: The cost of a shipment.
        limit: Q, to allow only shipments of min(n_1, Q) when n_2 = 0 < n_3; or 0 to allow any.
    """

    arrival: float
    first: float
    second: float
    holding_1: float
    holding_2: float
    backorder: float
    shipment: float
    limit: int

    @property
    def ships_when_empty(self) -> bool:
        """Whether shipments need be considered only when n_2 = 0 < n_3: by the restriction, or by Lemma 1."""
        return self.limit > 0 or self.holding_2 >= self.holding_1

    def order_costs(self, size: int) -> Array:
        """The cost rate of n_3 = 0..size - 1.

        A lost order is charged what it would add to an M/M/1 queue at the slower stage, and its share of the cost of
        shipping in economic lots. That keeps a policy from seeking the edge, and offsets the error of truncation.
        """
        holding, shipping = self.holding_1 + self.holding_2, self.shipment * self.arrival
        lot = min(max(math.sqrt(2 * shipping / holding), 1), self.limit or math.inf)
        costs = self.backorder * np.arange(size)
        costs[-1] += self.arrival * self.backorder * size / (min(self.first, self.second) - self.arrival)
        costs[-1] += shipping / lot + holding * lot / 2
        return costs


@compiled(nogil=True, fastmath=True)
def _sweep_stocked(system: System, orders: Array, gain: float, values: Array, times: Array, timed: bool) -> None:
    """Solve for the values with n_2 > 0, given those with n_2 = 0; if `timed`, also for the time until n_2 = 0.

    Between shipments n_2 only falls, while n_1 and n_3 only rise unless n_2 falls, so one pass in this order is exact.
    """
    arrival, first, second = system.arrival, system.first, system.second
    top1, size = values.shape[0] - 1, values.shape[2]
    idle, busy, resting, working = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for n3 in range(size):
        rate = arrival * (n3 < size - 1) + second * (n3 > 0)
        idle[n3], busy[n3] = 1 / rate, 1 / (rate + first)
    idle_up, busy_up, zeros, never = arrival * idle, arrival * busy, np.zeros(size), np.full(size, _NEVER)
    for n2 in range(1, values.shape[1]):
        for n1 in range(top1, -1, -1):
            row, served, more = values[n1, n2], values[n1, n2 - 1], values[n1 + 1, n2] if n1 < top1 else never
            stock = system.holding_1 * n1 + system.holding_2 * n2 - gain
            resting[0] = stock + orders[0]
            for n3 in range(size - 1):
                resting[n3 + 1] = stock + orders[n3 + 1] + second * served[n3]
            for n3 in range(size):
                working[n3] = (resting[n3] + first * more[n3]) * busy[n3]
                resting[n3] *= idle[n3]
            value = 0.0
            for back in range(size):
                i = np.uint64(size - 1 - back)  # unsigned, to spare the test for a negative index
                rest, work = resting[i] + idle_up[i] * value, working[i] + busy_up[i] * value
                value = row[i] = work if work < rest else rest
            if timed:
                row_time, served = times[n1, n2], times[n1, n2 - 1] if n2 > 1 else zeros
                more_time, time = times[min(n1 + 1, top1), n2], 0.0
                for n3 in range(size - 1, -1, -1):
                    span = 1 + (second * served[n3 - 1] if n3 else 0.0)
                    if more[n3] < row[n3]:
                        time = (span + first * more_time[n3]) * busy[n3] + busy_up[n3] * time
                    else:
                        time = span * idle[n3] + idle_up[n3] * time
                    row_time[n3] = time


@compiled(nogil=True, fastmath=True)
def _sweep_empty(system: System, orders: Array, gain: float, values: Array, times: Array) -> None:
    """Solve for the values with n_2 = 0, given the others, and for the time until the next shipment is used up."""
    arrival, first = system.arrival, system.first
    top1, top2, top3 = values.shape[0] - 1, values.shape[1] - 1, values.shape[2] - 1
    shipped, lot = np.empty(top3 + 1), np.zeros(top3 + 1, np.int64)
    for n1 in range(top1, -1, -1):
        shipped[:] = _NEVER
        most = min(n1, top2)
        for q in range(max(most, 1) if system.limit else 1, most + 1):
            after = values[n1 - q, q]
            for n3 in range(top3 + 1):
                better = after[n3] < shipped[n3]
                shipped[n3], lot[n3] = after[n3] if better else shipped[n3], q if better else lot[n3]
        shipped[0] = _NEVER
        value = time = 0.0
        for n3 in range(top3, -1, -1):
            rate = arrival * (n3 < top3)
            cost, span = system.holding_1 * n1 + orders[n3] - gain + arrival * value, 1 + arrival * time
            value, time = system.shipment + shipped[n3], times[max(n1 - lot[n3], 0), lot[n3], n3]
            if n3 < top3 and cost / rate < value:
                value, time = cost / rate, span / rate
            if n1 < top1:
                making = (cost + first * values[n1 + 1, 0, n3]) / (rate + first)
                if making < value:
                    value, time = making, (span + first * times[n1 + 1, 0, n3]) / (rate + first)
            values[n1, 0, n3], times[n1, 0, n3] = value, time


@compiled(nogil=True, fastmath=True)
def _back_up(system: System, orders: Array, when_empty: bool, values: Array, out: Array, ship: Array) -> None:
    """out = Tv for the uniformised chain, and the shipments that attain it. Ties go to not shipping."""
    top1, top2, top3 = values.shape[0] - 1, values.shape[1] - 1, values.shape[2] - 1
    arrival, first, second = system.arrival, system.first, system.second
    for n1 in range(top1 + 1):
        for n2 in range(top2 + 1):
            here, more, row = values[n1, n2], values[min(n1 + 1, top1), n2], out[n1, n2]
            stock = system.holding_1 * n1 + system.holding_2 * n2
            for n3 in range(top3 + 1):
                row[n3] = stock + orders[n3] + first * (more[n3] if more[n3] < here[n3] else here[n3])
            for n3 in range(top3):
                row[n3] += arrival * here[n3 + 1]
            row[top3] += arrival * here[top3]
            row[0] += second * here[0]
            served = values[n1, n2 - 1, :top3] if n2 > 0 else here[1:]
            for n3 in range(top3):
                row[n3 + 1] += second * served[n3]
    # A shipment keeps n_1 + n_2, so the best one is a running minimum along that diagonal.
    best, target = np.empty(top3 + 1), np.zeros(top3 + 1, np.int64)
    for units in range(1, (top1 if when_empty else top1 + top2) + 1):
        best[:] = _NEVER
        for n2 in range(min(units, top2), max(units - top1, 0) - 1, -1):
            row = out[units - n2, n2]
            if n2 == 0 or not when_empty:
                for n3 in range(1 if when_empty else 0, top3 + 1):
                    staying, ship[units - n2, n2, n3] = row[n3], 0
                    if system.shipment + best[n3] < staying:
                        row[n3], ship[units - n2, n2, n3] = system.shipment + best[n3], target[n3] - n2
                    if staying <= best[n3]:
                        best[n3], target[n3] = staying, n2
            elif system.limit == 0 or n2 == min(units, top2):
                for n3 in range(top3 + 1):
                    better = row[n3] <= best[n3]
                    best[n3], target[n3] = row[n3] if better else best[n3], n2 if better else target[n3]


def starting_values(system: System, shape: tuple[int, int, int], known: Array | None = None) -> Array:
    """Values to start from: those of an M/M/1 queue at the slower stage, joined on to any `known` for another shape."""
    orders = np.arange(shape[2])
    queue = system.backorder * orders * (orders + 1) / (2 * (min(system.first, system.second) - system.arrival))
    if known is None:
        return np.broadcast_to(queue, shape).copy()
    nearest = [np.minimum(np.arange(size), old - 1) for size, old in zip(shape, known.shape)]
    return known[np.ix_(*nearest)] + (queue - queue[nearest[2]])


def optimize(
    system: System, values: Array, gap: float, watch: Watch | None = None, gain: float = 0.0, accelerate: bool = True
) -> Bracket:
    """Relative values and bounds on the least average cost, for the truncation that the shape of `values` gives.

        (Tv)(n) = min over q of K [q > 0] + u(n_1 - q, n_2 + q, n_3)
        u(n) = h_1 n_1 + h_2 n_2 + b n_3 + lambda v(n + e_3) + mu_2 v(n - e_2 - e_3) + mu_1 min(v(n), v(n + e_1))

    Where shipments wait for n_2 = 0, Gauss-Seidel sweeps cover a whole shipment cycle each, and correct the gain by the
    change in value over the cycle's length. Otherwise T itself is iterated. Rounds of either are blended by a
    `Mixer`, and should that stall, plain T takes over. The bounds always come from T, so they are exact in any case.
    A sweep and a step of T each take O(states) time.

    Args:
        system: The rates and costs. With a `limit`, the largest n_2 must be the lesser of it and the largest n_1.
        values: The values to start from.
        gap: The relative distance between the bounds at which to stop.
        watch: See `iterate`.
        gain: A guess at the average cost.
        accelerate: If false, only T is iterated.
    """
    orders, ship = system.order_costs(values.shape[2]), np.zeros(values.shape, np.int32)
    times, mixer, narrowest, idle, checks = np.zeros(values.shape), Mixer(), np.inf, 0, 0
    point = image = np.append(values[:, 0], gain)
    cycle = 0.0

    def back_up(current: Array) -> Array:
        out = np.empty_like(current)
        _back_up(system, orders, system.ships_when_empty, current, out, ship)
        return out

    def by_sweeps(out: Array) -> Array:
        """The values with n_2 = 0 and the gain determine all the rest, so only they are blended."""
        nonlocal point, image, cycle
        point = mixer(point, image) if checks > 2 else image
        out[:, 0], gain = point[:-1].reshape(len(out), -1), float(point[-1])
        for sweep in range(_SWEEPS_PER_CHECK):
            before = out[:, 0].copy()
            _sweep_stocked(system, orders, gain, out, times, sweep == 0)
            _sweep_empty(system, orders, gain, out, times)
            # A gain that is too low makes cycles short; dividing by a recent longer one keeps it from overshooting.
            cycle = max(times[0, 0, 0], 0.8 * cycle)
            correction = (out[0, 0, 0] - before[0, 0]) / cycle
            gain += correction
            shift = out[0, 0, 0] - correction * times[0, 0, 0]
            out[:, 0] -= correction * times[:, 0] + shift
            if sweep == _SWEEPS_PER_CHECK // 2:  # cycles can alternate between states; averaging two damps that
                out[:, 0] = (out[:, 0] + before - before[0, 0]) / 2
        out[:, 1:] -= correction * times[:, 1:] + shift
        image = np.append(out[:, 0], gain)
        return out

    def by_steps(current: Array) -> Array:
        nonlocal point
        point = current = mixer(point, current) if checks > 2 else current
        for _ in range(_STEPS_PER_CHECK):
            current = back_up(current)
        return current - current[0, 0, 0]

    def step(current: Array) -> tuple[Array, float, float]:
        nonlocal narrowest, idle, checks
        following, low, high = relax(current, back_up(current), 1.0)
        if not accelerate or idle > max(_PATIENCE, checks // 2) or high - low <= gap * high:
            return following, low, high
        checks += 1
        narrowest, idle = (high - low, 0) if high - low < narrowest else (narrowest, idle + 1)
        if not system.ships_when_empty:
            return by_steps(current), low, high
        return by_sweeps(following), low, high

    return iterate(step, np.ascontiguousarray(values, dtype=float), gap, watch)


def greedy(system: System, values: Array) -> tuple[Array, Array]:
    """For each state, whether stage one works (once the shipment has left), and how much is shipped."""
    ship = np.zeros(values.shape, np.int32)
    orders = system.order_costs(values.shape[2])
    _back_up(system, orders, system.ships_when_empty, values, np.empty_like(values), ship)
    produce = np.zeros(values.shape, bool)
    produce[:-1] = values[1:] < values[:-1]
    n1, n2, n3 = np.nonzero(ship)
    produce[n1, n2, n3] = produce[n1 - ship[n1, n2, n3], n2 + ship[n1, n2, n3], n3]
    return produce, ship


@compiled(nogil=True)
def _flow(system: System, produce: Array, ship: Array, mass: Array, time: Array) -> tuple[float, float]:
    """Move the mass on to its next shipment, in place, and add to `time` the time it spends in each state.

    Returns the number of shipments, and the mass that is stuck for good on the edge.
    """
    top1, top2, top3 = mass.shape[0] - 1, mass.shape[1] - 1, mass.shape[2] - 1
    shipments = stuck = 0.0
    for i2 in range(top2, -1, -1):
        for i1 in range(top1 + 1):
            for n3 in range(top3 + 1):
                amount = mass[i1, i2, n3]
                if amount == 0:
                    continue
                mass[i1, i2, n3] = 0.0
                if abs(amount) < UNDERFLOW:
                    continue
                q = min(ship[i1, i2, n3], top2 - i2)
                n1, n2 = i1 - q, i2 + q
                shipments += amount * (q > 0)
                arrival = system.arrival * (n3 < top3)
                first = system.first * (produce[i1, i2, n3] and n1 < top1)
                second = system.second * (n2 > 0 and n3 > 0)
                if arrival + first + second == 0:
                    stuck += abs(amount)
                    time[n1, n2, n3] += amount * 1e30
                    mass[i1, i2, n3] = amount
                    continue
                stay = amount / (arrival + first + second)
                time[n1, n2, n3] += stay
                if arrival:
                    mass[n1, n2, n3 + 1] += arrival * stay
                if first:
                    mass[n1 + 1, n2, n3] += first * stay
                if second:
                    mass[n1, n2 - 1, n3 - 1] += second * stay
    return shipments, stuck


def steady_state(system: System, produce: Array, ship: Array, stop: Callable[[], bool]) -> tuple[Array, float, bool]:
    """The long-run behaviour of any policy that starts in the empty system.

    Follows the chain from one shipment to the next, in O(states) time a cycle, until the state at those moments has
    settled; the time spent in each state during one more cycle is then proportional to its probability. A policy
    that comes to a halt on the edge gets all its probability there. Exact when the chain has one closed class.

    Returns:
        The probability of each state once shipments have left, the rate of shipments, and whether the chain settled
        before `stop` ended the work.
    """
    time, halted = np.zeros(ship.shape), False

    def step(mass: Array) -> Array:
        nonlocal halted
        moved = mass.copy()
        halted = _flow(system, produce, ship, moved, time)[1] > 0
        return moved

    start = np.zeros(ship.shape)
    start[0, 0, 0] = 1.0
    mass, settled = settle(step, step(start), 0.9, lambda: halted or stop())
    time[:] = 0.0
    shipments, stuck = _flow(system, produce, ship, mass, time)
    return time / time.sum(), shipments / time.sum(), settled or stuck > 0
