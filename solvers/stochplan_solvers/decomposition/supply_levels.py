"""Many items, each with several routes, described by the levels at which its cumulative orders can rest.

Let X[t] be all that has been ordered of an item and has arrived by period t. It lies between a floor and a ceiling, and
each of K shortage terms charges `short_cost[k, t] * max(short_level[k, t] - X[t], 0)`. Between two neighbouring values
among these floors, ceilings and shortage levels, all costs of stock are linear. So if nothing limits a single order,
some cheapest plan keeps X on those values. `item_plans` and `offers` both build on that.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints
from stochplan_solvers._tolerances import ROUNDING


class Items(NamedTuple):
    """What the kernels know of the items, apart from the prices of their orders.

    Attributes:
        first_route: Item i has the routes `first_route[i] .. first_route[i + 1] - 1`.
        lead: By route, the periods from release to arrival.
        first_level: Item i has the levels `first_level[i] .. first_level[i + 1] - 1`.
        level: Each item's levels, rising from 0.
        lowest: By item and period, the least level that is allowed, counted from the item's first. It never falls.
        highest: Likewise the greatest. It is -1 where even 0 is above the ceiling.
        short_level: By item, shortage term and period.
        short_cost: Likewise.
        has_shortage: By item, whether any shortage term has a cost.
    """

    first_route: Ints
    lead: Ints
    first_level: Ints
    level: Floats
    lowest: Ints
    highest: Ints
    short_level: Floats
    short_cost: Floats
    has_shortage: NDArray[np.bool_]


def describe_items(
    route_item: Ints, lead: Ints, floor: Floats, ceiling: Floats, short_level: Floats, short_cost: Floats
) -> Items:
    """Find each item's levels, in O(K T log(K T)) time for an item.

    Args:
        route_item: Each route's item, in rising order.
        lead: Each route's lead time.
        floor: By item and period, the least cumulative arrivals; it may be minus infinity, and it may fall.
        ceiling: Likewise the most. It must be finite in the last period.
        short_level: By item, shortage term and period, the cumulative arrivals below which a shortage is charged.
        short_cost: Likewise the charge for each unit, which must not be negative.
    """
    if not np.isfinite(ceiling[:, -1]).all() or (short_cost < 0).any():
        raise ValueError("the last ceiling must be finite, and no shortage cost may be negative")
    count = len(floor)
    floor = np.maximum.accumulate(np.maximum(floor, 0.0), axis=1)
    ceiling = np.ascontiguousarray(np.minimum.accumulate(ceiling[:, ::-1], axis=1)[:, ::-1])
    short_level = np.ascontiguousarray(np.where(short_cost > 0, np.maximum(short_level, 0.0), 0.0))
    ceilings = ceiling if (ceiling[:, 0] < ceiling[:, -1]).any() else ceiling[:, -1:]
    kinks = np.minimum(short_level.reshape(count, -1), ceiling[:, -1:])
    candidates = np.sort(np.hstack([floor, ceilings, kinks]), axis=1)
    first_level, level = np.zeros(count + 1, np.int64), np.empty(candidates.size + count)
    lowest, highest = np.empty(floor.shape, np.int64), np.empty(floor.shape, np.int64)
    _number_levels(
        np.ascontiguousarray(candidates), np.ascontiguousarray(floor), ceiling, first_level, level, lowest, highest
    )
    return Items(
        np.searchsorted(route_item, np.arange(count + 1)).astype(np.int64),
        np.array(lead, dtype=np.int64),
        first_level,
        level[: first_level[-1]].copy(),
        lowest,
        highest,
        short_level,
        np.array(short_cost, dtype=np.float64, order="C"),
        np.asarray(short_cost.any(axis=(1, 2))),
    )


@compiled()
def _number_levels(
    candidates: Floats, floor: Floats, ceiling: Floats, first_level: Ints, level: Floats, lowest: Ints, highest: Ints
) -> None:
    for item in range(len(floor)):
        first = last = first_level[item]
        level[first] = 0.0
        for k in range(candidates.shape[1]):
            if candidates[item, k] * (1 - ROUNDING) > level[last]:
                last += 1
                level[last] = candidates[item, k]
        first_level[item + 1] = last + 1
        low, high = first, first - 1
        for t in range(floor.shape[1]):
            while level[low] < floor[item, t] * (1 - ROUNDING):
                low += 1
            while high < last and level[high + 1] <= ceiling[item, t]:
                high += 1
            lowest[item, t], highest[item, t] = low - first, high - first
