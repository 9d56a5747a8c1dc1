"""Lots that are placed as late as their set-ups and the shared rows allow, and a search over those set-ups.

Tables are by arrival period and then by route. An order is CLOSED, REGULAR (it keeps within the rows' limits), or
EXTENDED (it may also use their reserves, such as overtime).
"""

import math
from typing import NamedTuple

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints
from stochplan_solvers._tolerances import NOTHING
from stochplan_solvers.decomposition.item_plans import Columns

CLOSED, REGULAR, EXTENDED = 0, 1, 2
MOVES_A_STEP = 200


class Shop(NamedTuple):
    """Items that may be made of each other, and the rows that their orders share. Numbers should be near 1.

    Attributes:
        turn: All routes, in the order in which they are served: an item's together, and before its components'.
        item: By route.
        lead: By route.
        first_route: Item i has the routes `first_route[i] .. first_route[i + 1] - 1`.
        most: By period and item, the most that may arrive from then on. In period 0 it is all that must arrive.
        most_beyond: Likewise, beyond what parents take from then on.
        takers: A column for each item, with what a unit of each route takes of it on release.
        parts: A column for each item, with its components.
        unit_cost: By period and route, with all holding costs that a unit adds or saves.
        setup_cost: Likewise; infinity forbids the order.
        on_quantity: The rows' coefficients, none negative, with a column for each route and release period.
        on_setup: Likewise.
        limit: By row.
        reserve: By row, how far the limit may be exceeded.
        reserve_cost: By row, what a unit of that costs.
    """

    turn: Ints
    item: Ints
    lead: Ints
    first_route: Ints
    most: Floats
    most_beyond: Floats
    takers: Columns
    parts: Columns
    unit_cost: Floats
    setup_cost: Floats
    on_quantity: Columns
    on_setup: Columns
    limit: Floats
    reserve: Floats
    reserve_cost: Floats


def latest_lots(shop: Shop, state: Ints) -> Floats:
    """The lots of the orders that `state` leaves open, by period and route.

    From the last period to the first, each open order in turn takes all that may still arrive that late, as far as the
    rows have room. What is left at the start is not ordered, so the caller must check the plan. It takes time in
    proportion to the entries of the tables and the matrices.
    """
    lot, later = np.zeros(state.shape), np.zeros((2 * len(state) + 1, state.shape[1]))
    _place(shop, state, lot, later, shop.limit.copy(), len(state) - 1, 0, 0)
    return lot


@compiled(nogil=True, error_model="numpy")
def _place(
    shop: Shop, state: Ints, lot: Floats, later: Floats, room: Floats, last: int, first: int, reach: int
) -> tuple[float, int]:
    """Place the lots again from period `last` down to `first`, and on until `reach` more have been left as they were.

    `later` has the sum of the lots from each period on. Returns the change in cost, and the earliest period touched.
    """
    periods, change, t = len(state), 0.0, last
    starts, row, usage = shop.on_quantity
    setup_starts, setup_row, setup_usage = shop.on_setup
    first_taker, taker, amount = shop.takers
    while t >= max(first, 0):
        for route in range(lot.shape[1]):
            if lot[t, route] > 0:
                order = route * periods + t - shop.lead[route]
                change -= shop.setup_cost[t, route] + shop.unit_cost[t, route] * lot[t, route]
                for entry in range(starts[order], starts[order + 1]):
                    room[row[entry]] += usage[entry] * lot[t, route]
                for entry in range(setup_starts[order], setup_starts[order + 1]):
                    room[setup_row[entry]] += setup_usage[entry]
                lot[t, route] = 0.0
        for route in shop.turn:
            if state[t, route] != CLOSED:
                item, order, size = shop.item[route], route * periods + t - shop.lead[route], 0.0
                for k in range(first_taker[item], first_taker[item + 1]):
                    size += amount[k] * later[t + shop.lead[taker[k]], taker[k]]
                size = min(size + shop.most_beyond[t, item], shop.most[t, item])
                for sibling in range(shop.first_route[item], shop.first_route[item + 1]):
                    size -= later[t + 1, sibling] + lot[t, sibling]
                extended = state[t, route] == EXTENDED
                for entry in range(setup_starts[order], setup_starts[order + 1]):
                    room[setup_row[entry]] -= setup_usage[entry]
                    if room[setup_row[entry]] + (shop.reserve[setup_row[entry]] if extended else 0.0) < 0:
                        size = 0.0
                for entry in range(starts[order], starts[order + 1]):
                    size = min(
                        size, (room[row[entry]] + (shop.reserve[row[entry]] if extended else 0.0)) / usage[entry]
                    )
                if size > NOTHING:
                    lot[t, route] = size
                    change += shop.setup_cost[t, route] + shop.unit_cost[t, route] * size
                    for entry in range(starts[order], starts[order + 1]):
                        room[row[entry]] -= usage[entry] * size
                else:
                    for entry in range(setup_starts[order], setup_starts[order + 1]):
                        room[setup_row[entry]] += setup_usage[entry]
            total = later[t + 1, route] + lot[t, route]
            if abs(total - later[t, route]) > NOTHING:
                first = min(first, t - 1 - reach)
            later[t, route] = total
        t -= 1
    return change, t + 1


@compiled(nogil=True)
def _copy_rows(origin: Floats, target: Floats, first: int, last: int) -> None:
    for t in range(first, last + 1):
        for k in range(origin.shape[1]):
            target[t, k] = origin[t, k]


@compiled(nogil=True)
def _move(shop: Shop, state: Ints, lot: Floats, pending: Ints, kinds: int) -> tuple[int, int]:
    """Open, close or shift an order, and at random those that feed it. Returns the latest and earliest period."""
    periods, routes = state.shape
    route, t, kind = int(np.random.random() * routes), int(np.random.random() * periods), np.random.random()
    closes, opens, follow = -1, t, 1.6 * np.random.random() - 0.4
    if kind > 0.25:
        while t > 0 and lot[t, route] == 0:
            t -= 1
        step = (1 if kind < 0.7 else 2) * (1 if np.random.random() < 0.5 else -1)
        closes, opens = t, (min(t + step, periods - 1) if kind < 0.8 else -1)
    pending[0, 0], pending[0, 1], pending[0, 2] = shop.item[route], closes, opens
    done, count, last, first = 0, 1, 0, periods - 1
    while done < count:
        item, closes, opens = pending[done, 0], pending[done, 1], pending[done, 2]
        done += 1
        low, high = shop.first_route[item], shop.first_route[item + 1]
        if low == high:
            continue
        if closes >= 0:
            last, first, freed = max(last, closes), min(first, closes), -1
            for route in range(low, high):
                if state[closes, route] != CLOSED:
                    state[closes, route], freed = CLOSED, closes - shop.lead[route]
            closes = freed
        if opens >= 0:
            route, last, first = low + int(np.random.random() * (high - low)), max(last, opens), min(first, opens)
            if shop.setup_cost[opens, route] < np.inf:
                state[opens, route] = REGULAR + int(np.random.random() * kinds)
            opens -= shop.lead[route]
        for k in range(shop.parts[0][item], shop.parts[0][item + 1]):
            if count < len(pending) and np.random.random() < follow:
                pending[count, 0], pending[count, 1], pending[count, 2] = shop.parts[1][k], closes, opens
                count += 1
    return last, first


def anneal(shop: Shop, state: Ints, heat: Floats, penalty: float, seed: int) -> Floats | None:
    """Search the states of the orders by simulated annealing, with `MOVES_A_STEP` moves at each temperature.

    A move opens, closes or shifts one order, and at random does the same to the orders of its components, and of
    theirs. The lots are placed again as in `latest_lots`, from that period back until they are as before. The move is
    kept by the rule of Metropolis, on the cost plus a penalty for each unit that is left unordered.
    A move takes O(rows + routes x the periods that it changes) time.

    `state` is changed in place, so that another call can go on from there.

    Returns:
        The lots of the cheapest plan met that orders everything, if there was one.
    """
    lot, later, room = np.zeros(state.shape), np.zeros((2 * len(state) + 1, state.shape[1])), shop.limit.copy()
    _place(shop, state, lot, later, room, len(state) - 1, 0, 0)
    # A unit that is left out must not save what it would have cost.
    dearest = np.zeros(shop.most.shape[1])
    np.maximum.at(dearest, shop.item, np.where(np.isinf(shop.setup_cost), 0, shop.unit_cost).max(axis=0))
    reach, kinds, best = int(shop.lead.max()), 1 + int(shop.reserve.any()), np.zeros(state.shape)
    now, kept = (state, lot, later, room), (state.copy(), lot.copy(), later.copy(), room.copy())
    return best if _anneal(shop, now, kept, best, dearest + penalty, heat, reach, kinds, seed) else None


@compiled(nogil=True)
def _anneal(
    shop: Shop,
    now: tuple[Ints, Floats, Floats, Floats],
    kept: tuple[Ints, Floats, Floats, Floats],
    best: Floats,
    penalty: Floats,
    heat: Floats,
    reach: int,
    kinds: int,
    seed: int,
) -> bool:
    np.random.seed(seed)
    state, lot, later, room = now
    pending = np.empty((len(penalty), 3), np.int64)
    cost, surcharge, least = 0.0, np.inf, np.inf
    for move in range(len(heat) * MOVES_A_STEP):
        last, first = _move(shop, state, lot, pending, kinds) if move else (0, 0)
        change, first = _place(shop, state, lot, later, room, last, first, reach)
        new_surcharge, complete = 0.0, True
        for item in range(len(penalty)):
            left = shop.most[0, item]
            for route in range(shop.first_route[item], shop.first_route[item + 1]):
                left -= later[0, route]
            if left > 10 * NOTHING:
                new_surcharge, complete = new_surcharge + left * penalty[item], False
        for r in range(len(room) if kinds > 1 else 0):
            new_surcharge += shop.reserve_cost[r] * max(-room[r], 0.0)
        rise = change + new_surcharge - surcharge
        accepted = rise < -heat[move // MOVES_A_STEP] * math.log(1 - np.random.random())
        origin, target = (now, kept) if accepted else (kept, now)
        _copy_rows(origin[1], target[1], first, last)
        _copy_rows(origin[2], target[2], first, last)
        for t in range(first, last + 1):
            for route in range(state.shape[1]):
                state[t, route] = kept[0][t, route] = origin[0][t, route] if lot[t, route] > 0 else CLOSED
        for r in range(len(room)):
            target[3][r] = origin[3][r]
        if accepted:
            cost, surcharge = cost + change, new_surcharge
            if complete and cost + surcharge < least - NOTHING:
                least = cost + surcharge
                _copy_rows(lot, best, first - first, len(lot) - 1)
    return least < np.inf
