"""The cheapest plan of each of many items with set-ups, when shared limits are replaced by prices."""

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints
from stochplan_solvers._parallel import over_items
from stochplan_solvers._tolerances import ROUNDING
from stochplan_solvers.decomposition.supply_levels import Items

Columns = tuple[Ints, Ints, Floats]
"""A sparse matrix by columns: where each column starts, and the row and the value of each entry."""


def cheapest_plans(items: Items, unit_price: Floats, setup_price: Floats) -> tuple[Floats, Floats]:
    """Each item's least cost, and its quantities by route and release period.

    This is the problem of Wagner and Whitin with several routes, backlog (Zangwill) and ceilings on stock (Love). With
    V[t, l] the least cost of having had the level L[l] arrive by period t, and s = t - lead[r],

        V[t, l] = shortage(t, L[l])
                  + min(V[t-1, l],  min over r and k < l of  V[t-1, k] + K[r, s] + c[r, s] (L[l] - L[k])).

    The minimum over k is carried along as l rises, so an item takes O(T x levels x (routes + shortage terms)) time.
    It is exact for unit prices of either sign, provided that no set-up price is negative. Ties go to the later lot,
    and then to the first route. An item without any plan has an infinite cost and no quantities.

    Args:
        items: The items.
        unit_price: c, by route and release period. It includes holding a unit from its arrival to the end.
        setup_price: K, likewise; infinity forbids an order.
    """
    count, periods = items.lowest.shape
    value, quantity = np.empty(count), np.zeros(unit_price.shape)
    steps = len(items.level) / max(count, 1) * len(items.lead) * periods / 2
    over_items(_plan_items, count, steps, *items, unit_price, setup_price, value, quantity)
    return value, quantity


@compiled(nogil=True)
def _plan_items(
    first: int,
    last: int,
    first_route: Ints,
    lead: Ints,
    first_level: Ints,
    levels: Floats,
    lowest: Ints,
    highest: Ints,
    short_level: Floats,
    short_cost: Floats,
    has_shortage: NDArray[np.bool_],
    unit_price: Floats,
    setup_price: Floats,
    value: Floats,
    quantity: Floats,
) -> None:
    periods, most = lowest.shape[1], 1
    for item in range(first, last):
        most = max(most, first_level[item + 1] - first_level[item])
    table = np.empty((periods + 1, most))  # row t + 1 is V[t]
    for item in range(first, last):
        level = levels[first_level[item] : first_level[item + 1]]
        table[0, 0] = 0.0
        low_before, high_before, size = 0, 0, len(level)
        for t in range(periods):
            low, high = lowest[item, t], highest[item, t]
            before, now = table[t], table[t + 1]
            for k in range(high_before + 1, size):
                before[k] = np.inf
            # Slices that start at 0 spare the inner loops the check for negative indices.
            old, new, rungs = before[low_before : high + 1], now[low_before : high + 1], level[low_before : high + 1]
            for k in range(len(old)):
                new[k] = old[k]
            for route in range(first_route[item], first_route[item + 1]):
                release = t - lead[route]
                if release < 0 or setup_price[route, release] == np.inf:
                    continue
                unit, setup, start = unit_price[route, release], setup_price[route, release], np.inf
                for k in range(len(old)):
                    worth = unit * rungs[k]
                    new[k] = min(new[k], start + (setup + worth))
                    start = min(start, old[k] - worth)
            if has_shortage[item]:
                for term in range(short_cost.shape[1]):
                    charge, wanted = short_cost[item, term, t], short_level[item, term, t]
                    for k in range(len(new)):
                        new[k] += charge * max(wanted - rungs[k], 0.0)
            low_before, high_before = low, high

        best, at = np.inf, 0
        for k in range(low_before, high_before + 1):
            if table[periods, k] + ROUNDING * abs(table[periods, k]) < best:
                best, at = table[periods, k], k
        value[item] = best
        if best == np.inf:
            continue
        for t in range(periods - 1, -1, -1):
            best, source, origin = table[t, at], -1, at
            for route in range(first_route[item + 1] - 1, first_route[item] - 1, -1):
                release = t - lead[route]
                if release < 0 or setup_price[route, release] == np.inf:
                    continue
                for k in range(at - 1, (lowest[item, t - 1] if t else 0) - 1, -1):
                    cost = (
                        table[t, k] + setup_price[route, release] + unit_price[route, release] * (level[at] - level[k])
                    )
                    if cost <= best + ROUNDING * abs(cost) and cost < np.inf:
                        best, source, origin = cost, route, k
            if source >= 0:
                quantity[source, t - lead[source]] = level[at] - level[origin]
                at = origin


def plan_loads(
    items: Items, chosen: Ints, quantity: Floats, setups: Floats, on_quantity: Columns, on_setup: Columns, rows: int
) -> Columns:
    """What the plans of some items put on the shared rows, as one sparse column for each item.

    It takes time in proportion to the items' routes and periods, plus the entries of the orders that are placed.

    Args:
        items: The items.
        chosen: Those whose columns are wanted.
        quantity: By route and release period. A difference between two plans will do.
        setups: Likewise.
        on_quantity: The rows' coefficients, with a column for each route and release period.
        on_setup: Likewise.
        rows: The number of rows.
    """
    first, last = (items.first_route[chosen + step] * quantity.shape[1] for step in (0, 1))
    entries = sum(starts[last] - starts[first] for starts, _, _ in (on_quantity, on_setup))
    room = int(np.minimum(entries, rows).sum())
    starts, row, load = np.zeros(len(chosen) + 1, np.int64), np.empty(room, np.int64), np.empty(room)
    _sum_loads(first, last, quantity.ravel(), setups.ravel(), on_quantity, on_setup, rows, starts, row, load)
    return starts, row[: starts[-1]], load[: starts[-1]]


@compiled()
def _sum_loads(
    first: Ints,
    last: Ints,
    quantity: Floats,
    setups: Floats,
    on_quantity: Columns,
    on_setup: Columns,
    rows: int,
    starts: Ints,
    row: Ints,
    load: Floats,
) -> None:
    place, end = np.empty(rows, np.int64), 0
    for k in range(rows):
        place[k] = -1
    for plan in range(len(first)):
        for kind in range(2):
            amounts = setups if kind else quantity
            begin, index, coefficient = on_setup if kind else on_quantity
            for order in range(first[plan], last[plan]):
                if amounts[order] == 0:
                    continue
                for entry in range(begin[order], begin[order + 1]):
                    if place[index[entry]] < starts[plan]:
                        place[index[entry]], row[end], load[end] = end, index[entry], 0.0
                        end += 1
                    load[place[index[entry]]] += coefficient[entry] * amounts[order]
        starts[plan + 1] = end
