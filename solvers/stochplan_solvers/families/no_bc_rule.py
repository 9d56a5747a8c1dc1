"""One period's production under a modified base-stock rule for many items, and its simulation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers.families.no_bc_shortfall import Array

MEASURES = ("production", "on_hand", "backlog", "demand", "filled", "no_stockout", "holding", "backorder")
"""What `run` adds up, for each item and for each period. Periods also get `imbalance` and `imbalance_cost`."""


class Priorities(NamedTuple):
    """The order in which a rule makes units: lower ranks first, and equal ranks in proportion.

    Attributes:
        targets: Each item's base stock.
        backlog_rank: The rank of each item's backlog.
        starts: Item i's stock has the entries `starts[i]:starts[i + 1]` of `rank` and `position`.
        rank: The rising ranks of an item's first, second, ... unit of stock.
        position: The same units' places in the order of all units of stock.
        shared: Whether an item takes part in the allocation; the others are served before it.
        floor: The number of units of stock that go before the last backlog.
        ranks: The number of ranks.
    """

    targets: Array
    backlog_rank: Array
    starts: Array
    rank: Array
    position: Array
    shared: Array
    floor: int
    ranks: int


def priorities(targets: Array, item: Array, ahead: Array, backorder: Array, shared: Array) -> Priorities:
    """Ranks from the order of the units of stock, given by their `item`, and the number `ahead` of each backlog.

    Items that are not `shared` go first. Within both groups, dearer backlog goes first.
    """
    keys = np.stack([shared, ahead * shared, -backorder], axis=1)
    classes, group = np.unique(keys, axis=0, return_inverse=True)
    before = classes[:, 1].astype(np.int64)
    position = np.argsort(item, kind="stable")
    return Priorities(
        targets.astype(np.int64),
        (before + np.arange(len(before)))[group.ravel()],
        np.concatenate([[0], np.cumsum(np.bincount(item, minlength=len(targets)))]),
        position + np.searchsorted(before, position, side="right"),
        position,
        shared,
        int(before[-1]),
        len(item) + len(before),
    )


@compiled()
def _below(values: Array, low: int, high: int, limit: float) -> int:
    """The first index in [low, high) of ascending `values` that holds `limit` or more; else `high`."""
    size = high - low
    while size > 0:  # without a branch on the comparison, which no processor can predict
        half = size >> 1
        low += (size - half) * (values[np.uint64(low + half)] < limit)
        size = half
    return low


@compiled(nogil=True)
def produce(rule: Priorities, stock: Array, capacity: int, work: Array) -> None:
    """Raise `stock` towards the targets, by the `capacity` missing units of lowest rank. `work` is 2 x items.

    Bisects on the rank at which capacity runs out, and keeps each item's level at both ends of the bracket:
    O(items log(ranks) log(target)) at worst, whatever the capacity. This minimises the sum of the allocation functions
    over all levels between `stock` and the targets.
    """
    high, middle = work[0], work[1]
    needed = 0
    for i in range(len(stock)):
        high[i] = max(stock[i], rule.targets[i])
        needed += high[i] - stock[i]
    first, last = 0, rule.ranks
    while needed > capacity > 0 and last - first > 1:
        rank, used = (first + last) >> 1, 0
        for i in range(len(stock)):
            middle[i] = stock[i]
            if stock[i] < high[i] and rule.backlog_rank[i] < rank:
                start = rule.starts[i]
                level = _below(rule.rank, start + max(stock[i], 0), start + max(high[i], 0), rank) - start
                middle[i] = min(level, high[i])
                used += middle[i] - stock[i]
        if used <= capacity:
            first, capacity, needed = rank, capacity - used, needed - used
            for i in range(len(stock)):
                stock[i] = middle[i]
        else:
            last, needed = rank, used
            for i in range(len(stock)):
                high[i] = middle[i]
    capacity = min(capacity, needed)
    for i in range(len(stock)):
        if capacity > 0:
            gap = high[i] - stock[i]
            share = min(max(int(capacity * (gap / needed) + 0.5), capacity - (needed - gap)), gap, capacity)
            stock[i] += share
            capacity, needed = capacity - share, needed - gap


@compiled(nogil=True)
def draw(cdf: Array, starts: Array, uniforms: Array) -> Array:
    """Invert `uniforms[t, i]` through the cdf `cdf[starts[i]:starts[i + 1]]` of the values 0, 1, ..."""
    drawn = np.empty(uniforms.shape, np.int64)
    for i in range(uniforms.shape[1]):
        for t in range(uniforms.shape[0]):
            drawn[t, i] = _below(cdf, starts[i], starts[i + 1] - 1, uniforms[t, i]) - starts[i]
    return drawn


@compiled()
def _closing(level: int, coming: int, late: bool) -> tuple[int, int]:
    """Stock on hand and overdue backlog, when `coming` demand follows production and is due a period `late`."""
    return max(level - coming, 0), max(-level if late else coming - level, 0)


@compiled(nogil=True)
def run(
    rule: Priorities,
    costs: Array,
    seen: bool,
    late: Array,
    demand: Array,
    capacity: Array,
    stock: Array,
    previous: Array,
    skip: int,
    by_item: Array,
    by_period: Array,
    made: Array,
) -> None:
    """Run the rule over the rows of `demand`, updating `stock` and the `previous` period's demand in place.

    `costs` holds a row of holding costs and one of backorder costs. Demand is `seen` before production or follows it.
    Demand for a `late` item is due one period after it comes. `by_period` and `made` are filled, and `by_item` is added
    to from period `skip` on.

    Units in imbalance are those on hand after production that the best split of the same total would not hold. Their
    cost is the period's cost less what that split would have cost under the same demand.
    """
    count = len(stock)
    work = np.empty((2, count), np.int64)
    cheapest = np.inf
    for i in range(count):
        if rule.shared[i]:
            cheapest = min(cheapest, costs[1, i])
    for t in range(len(demand)):
        for i in range(count):
            stock[i] -= demand[t, i] * seen
            made[t, i] = -stock[i]
        produce(rule, stock, capacity[t], work)
        total = 0
        for i in range(count):
            made[t, i] += stock[i]
            total += stock[i] * rule.shared[i]
        imbalance, extra = 0, -cheapest * max(rule.floor - total, 0)
        for i in range(count):
            coming = 0 if seen else demand[t, i]
            due = previous[i] if late[i] else demand[t, i]
            on_hand, backlog = _closing(stock[i], coming, late[i])
            if rule.shared[i]:
                start = rule.starts[i]
                best = _below(rule.position, start, rule.starts[i + 1], max(total, rule.floor)) - start
                best_on_hand, best_backlog = _closing(best, coming, late[i])
                imbalance += max(stock[i] - best, 0)
                extra += costs[0, i] * (on_hand - best_on_hand) + costs[1, i] * (backlog - best_backlog)
            values = (
                float(made[t, i]),
                float(on_hand),
                float(backlog),
                float(due),
                float(max(due - backlog, 0)),
                1.0 if backlog == 0 else 0.0,
                costs[0, i] * on_hand,
                costs[1, i] * backlog,
            )
            for k in range(len(values)):
                by_period[t, k] += values[k]
                if t >= skip:
                    by_item[i, k] += values[k]
            stock[i] -= coming
            previous[i] = demand[t, i]
        by_period[t, -2], by_period[t, -1] = imbalance, extra
