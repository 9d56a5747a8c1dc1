"""Planning without set-ups, when shared limits are replaced by prices.

The units between two neighbouring levels of an item are a *slice*, which has the number of its upper level. An *offer*
is a route and a release period, numbered `route * T + period`; the number after the last stands for never ordering.
Shortage costs are convex, so each slice may take its cheapest offer without regard to the others.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints
from stochplan_solvers._parallel import over_items
from stochplan_solvers._tolerances import ROUNDING
from stochplan_solvers.decomposition.supply_levels import Items


def cheapest_offers(items: Items, price: Floats) -> tuple[Floats, Ints]:
    """For each slice, the least cost of a unit and the offer that gives it.

    A slice may arrive from the first period whose ceiling has room for it until the first whose floor needs it. With
    q[t] the least price of an offer that arrives in t, a unit of the slice that ends at level L costs

        min over those t of   q[t] + the sum of short_cost[k, u] over all k and u < t with short_level[k, u] >= L.

    An item takes O(T x routes) time if it has neither ceilings nor shortage terms, since the minimum is then carried
    from slice to slice, and O(T x levels x terms) more if it has. Exact for prices of either sign. A slice that is
    needed and has no offer costs infinity. Ties go to the later arrival, and then to the first route.

    Args:
        items: The items.
        price: By route and release period, with holding to the end; infinity forbids the offer.
    """
    value, offer = np.empty(len(items.level)), np.empty(len(items.level), np.int64)
    over_items(_best, len(items.lowest), 3.0 * price.size, *items, price, value, offer)
    return value, offer


@compiled(nogil=True)
def _best(
    first: int,
    last: int,
    first_route: Ints,
    lead: Ints,
    first_level: Ints,
    level: Floats,
    lowest: Ints,
    highest: Ints,
    short_level: Floats,
    short_cost: Floats,
    has_shortage: NDArray[np.bool_],
    price: Floats,
    value: Floats,
    offer: Ints,
) -> None:
    periods, never = lowest.shape[1], price.size
    least, giver = np.empty(periods), np.empty(periods, np.int64)
    for item in range(first, last):
        for t in range(periods):
            least[t], giver[t] = np.inf, never
        for route in range(first_route[item], first_route[item + 1]):
            for t in range(lead[route], periods):
                if price[route, t - lead[route]] < least[t]:
                    least[t], giver[t] = price[route, t - lead[route]], route * periods + t - lead[route]
        base = first_level[item]
        value[base], offer[base] = 0.0, never
        afresh = has_shortage[item] or highest[item, 0] < first_level[item + 1] - base - 1
        t, best, choice, late = 0, np.inf, never, 0.0
        for k in range(1, first_level[item + 1] - base):
            if afresh:
                t, best, choice, late = 0, np.inf, never, 0.0
            while t < periods and (t == 0 or lowest[item, t - 1] < k):
                if highest[item, t] >= k and least[t] + late <= best:
                    best, choice = least[t] + late, giver[t]
                if has_shortage[item]:
                    for term in range(short_cost.shape[1]):
                        if short_level[item, term, t] >= level[base + k]:
                            late += short_cost[item, term, t]
                t += 1
            if lowest[item, periods - 1] < k and late <= best:
                best, choice = late, never
            value[base + k], offer[base + k] = best, choice


def offers_below(
    items: Items, price: Floats, threshold: Floats, check_room: Callable[[int], None] | None = None
) -> tuple[Ints, Ints, Floats]:
    """Every offer at which a unit of a slice costs no more than its threshold, for the slices that have several.

    Returns the slice, the offer and the shortage cost of a unit for each, by slice, with the latest arrival first. The
    search of a slice ends once no earlier offer is cheap enough, so it takes O(T x routes) time at worst, and most
    often O(routes). If the entries turn out to be many, `check_room` is given their number first, and may raise.
    """
    room = 2 * len(threshold)
    while True:
        slices, offer, late = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
        found = _below(*items, price, threshold, slices, offer, late)
        if found < room:
            return slices[:found], offer[:found], late[:found]
        room = found + 2
        if check_room is not None:
            check_room(room)


@compiled(nogil=True)
def _below(
    first_route: Ints,
    lead: Ints,
    first_level: Ints,
    level: Floats,
    lowest: Ints,
    highest: Ints,
    short_level: Floats,
    short_cost: Floats,
    has_shortage: NDArray[np.bool_],
    price: Floats,
    threshold: Floats,
    slices: Ints,
    offer: Ints,
    charge: Floats,
) -> int:
    """Entries beyond the room of the outputs overwrite the last one, and are counted."""
    periods, found, end = lowest.shape[1], 0, len(slices) - 1
    so_far, late = np.empty(periods), np.empty(periods + 1)
    for item in range(len(lowest)):
        least = np.inf
        for t in range(periods):
            for route in range(first_route[item], first_route[item + 1]):
                if t >= lead[route]:
                    least = min(least, price[route, t - lead[route]])
            so_far[t], late[t], late[t + 1] = least, 0.0, 0.0
        base, due = first_level[item], 0
        for k in range(1, first_level[item + 1] - base):
            while due < periods and lowest[item, due] < k:
                due += 1
            if has_shortage[item]:
                for t in range(due):
                    late[t + 1] = late[t]
                    for term in range(short_cost.shape[1]):
                        if short_level[item, term, t] >= level[base + k]:
                            late[t + 1] += short_cost[item, term, t]
            before, most = found, threshold[base + k]
            if due == periods and late[due] <= most:
                at = min(found, end)
                slices[at], offer[at], charge[at] = base + k, price.size, late[due]
                found += 1
            t = min(due, periods - 1)
            while t >= 0 and highest[item, t] >= k and so_far[t] <= most:
                for route in range(first_route[item], first_route[item + 1]):
                    if t >= lead[route] and price[route, t - lead[route]] + late[t] <= most:
                        at = min(found, end)
                        slices[at], offer[at], charge[at] = base + k, route * periods + t - lead[route], late[t]
                        found += 1
                t -= 1
            if found == before + 1:
                found = before
    return found


@compiled()
def cheapest_listed(start: Ints, offer: Ints, cost: Floats, charge: Floats) -> tuple[Floats, Ints]:
    """For each list `start[i] .. start[i + 1] - 1`, the least `cost[k] + charge[offer[k]]`, and the first such k.

    It takes linear time. No list may be empty.
    """
    value, place = np.empty(len(start) - 1), np.empty(len(start) - 1, np.int64)
    for i in range(len(start) - 1):
        best, at = np.inf, start[i]
        for k in range(start[i], start[i + 1]):
            if cost[k] + charge[offer[k]] < best:
                best, at = cost[k] + charge[offer[k]], k
        value[i], place[i] = best, at
    return value, place


@compiled()
def list_signatures(start: Ints, offer: Ints, cost: Floats, marks: Floats) -> tuple[Ints, Floats]:
    """A hash of each list that is the same for lists which pose the same choice, and each list's scale.

    Two lists pose the same choice if the differences of `cost` and of `marks[:, offer]` from their first entries
    are in proportion, to eleven decimals. The scale is the greatest difference of the first mark, or 1 if there is
    none. Where the two marks are random combinations of an offer's coefficients, marks in proportion stand for columns
    in proportion. It takes linear time.
    """
    signature, scale = np.empty(len(start) - 1, np.int64), np.empty(len(start) - 1)
    mark, check = marks[0], marks[1]
    for i in range(len(start) - 1):
        first, widest, mixed = start[i], 0.0, np.int64(0)
        for k in range(first + 1, start[i + 1]):
            widest = max(widest, abs(mark[offer[k]] - mark[offer[first]]))
        scale[i] = widest if widest > ROUNDING * abs(mark[offer[first]]) else 1.0
        for k in range(first + 1, start[i + 1]):
            here, there = offer[k], offer[first]
            for difference in (mark[here] - mark[there], check[here] - check[there], cost[k] - cost[first]):
                rounded = np.float64(np.rint(difference / scale[i] * 1e11) + 0.0)
                mixed = (mixed ^ (mixed >> 29) ^ rounded.view(np.int64)) * 6364136223846793005 + 1442695040888963407
        signature[i] = mixed
    return signature, scale
