"""The two-stage production-distribution problem with fixed-plus-linear shipping cost, by labelling.

`two_stage_model` states the problem and conditions A, B and C.
"""

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Violation, inner
from stochplan_solvers._tolerances import ROUNDING
from stochplan_solvers.exact.two_stage_model import Chain, Shortage, TwoStageData, TwoStagePlan, latest

__all__ = ["Shortage", "TwoStageData", "TwoStagePlan", "fixed_linear", "shortage", "violated_condition"]

# The columns of a label: cumulative shipments and supply, cost from here on, and its next shipment's record.
_SHIPPED, _SUPPLY, _COST, _NEXT = range(4)


def violated_condition(data: TwoStageData, *, concave: bool = False) -> Violation | None:
    """Say why a kernel would not be exact, or return `None` if it is. O(T).

    Args:
        data: The instance.
        concave: Ask about the concave kernel, which needs condition `"A"` alone. `fixed_linear` also needs `"B"`,
            `"C"`, and a `"shipping capacity"` that could carry everything at once.
    """
    return Chain(data).violation(concave)


def shortage(data: TwoStageData) -> Shortage | None:
    """Say where an instance is infeasible, or return `None` if it is feasible. Holds for any costs. O(T)."""
    return Chain(data).shortage()


def fixed_linear(data: TwoStageData) -> TwoStagePlan | Shortage:
    """Find a cheapest plan when a shipment of s > 0 costs f[t] + v[t] s.

    Exact under conditions A, B and C, for any fixed costs, capacities of the two stages, lead time and opening stocks;
    a shipping capacity is not covered. The cost then rises with every Q[t] and S[t], so a shipment covers the need N
    up to the next one and no more, and stage one produces as late as it can. A label (S, Q, z) in period t has cost z
    from t on, and passes to t - 1 in two ways:

        no shipment in t:   S' = S,        z' = z          + B[t-1] Q' + C[t-1] S'
        a shipment in t:    S' = N[t-1],   z' = z + f[t]   + B[t-1] Q' + C[t-1] S'

    with Q' = max(opening stock, S', Q - C1[t]). A label is dropped if stage one cannot reach Q' in time, or if another
    is no greater in all three entries. With at most m labels undominated in (Q, z), the time is O(T^2 m); m is O(T^2)
    at worst and seldom over a few hundred. Ties go to the plan that ships and produces later.

    Raises:
        ValueError: If the data are feasible and `violated_condition` reports a violation.
    """
    chain = Chain(data)
    if short := chain.shortage():
        return short
    chain.require(concave=False)
    n = chain.dispatches
    if n == 0:
        return chain.plan(np.zeros(0), np.zeros(0))
    capacity = chain.first_capacity[:n]
    ships = _shipping_periods(
        np.append(0.0, chain.need),
        chain.first_stock + np.append(0.0, np.cumsum(capacity)) + 4 * chain.tolerance,
        capacity,
        chain.fixed_cost[:n],
        np.append(0.0, chain.supply_weight),
        np.append(0.0, chain.shipped_weight),
        chain.first_stock,
    )
    levels = np.append(0.0, chain.need)[np.append(np.flatnonzero(ships), n)]
    shipped = levels[np.cumsum(ships)]
    return chain.plan(latest(np.maximum(shipped, chain.first_stock), capacity, chain.tolerance), shipped)


@compiled()
def _shipping_periods(
    need: Floats,
    reach: Floats,
    capacity: Floats,
    fixed: Floats,
    supply_weight: Floats,
    shipped_weight: Floats,
    opening: float,
) -> NDArray[np.bool_]:
    """Mark the periods of dispatch. `need`, `reach` and the weights have an entry for the start, before period 0."""
    n = capacity.size
    # Live labels are sorted by S, then Q. The front holds those undominated in (Q, z), sorted by Q.
    live, front = np.empty((1, 4)), np.empty((1, 4))
    for labels in (live, front):
        labels[0, _SHIPPED], labels[0, _SUPPLY] = need[n], max(opening, need[n])
        labels[0, _COST], labels[0, _NEXT] = 0.0, 0.0
    alive = fronted = 1
    record_period, record_next = [-1], [0]
    for t in range(n - 1, -1, -1):
        moved = np.empty((fronted + alive, 4))
        count = 0
        for k in range(fronted + alive):
            ships = k < fronted
            source, row = (front, k) if ships else (live, k - fronted)
            shipped = need[t] if ships else source[row, _SHIPPED]
            floor = max(opening, shipped)
            supply = max(floor, source[row, _SUPPLY] - capacity[t])
            if supply > reach[t] or (t == 0 and shipped > 0):
                continue
            cost = source[row, _COST] + supply_weight[t] * (supply - max(opening, need[t]))
            cost += shipped_weight[t] * (shipped - need[t])
            following = source[row, _NEXT]
            if ships:
                cost += fixed[t]
                record_period.append(t)
                record_next.append(int(following))
                following = len(record_next) - 1.0
            moved[count, _SHIPPED], moved[count, _SUPPLY] = shipped, supply
            moved[count, _COST], moved[count, _NEXT] = cost, following
            count += 1
        live = moved[:count]
        alive, front, fronted = _prune(live)
    marks = np.zeros(n, np.bool_)
    record = int(front[fronted - 1, _NEXT])
    while record:
        marks[record_period[record]] = True
        record = record_next[record]
    return marks


@inner
def _prune(labels: Floats) -> tuple[int, Floats, int]:
    """Drop dominated labels in place; return how many remain, the front in (Q, z) and its length.

    Each run of equal S and rising Q is merged into the front of the runs before it, whose S is no greater.
    """
    count = len(labels)
    front, merged = np.empty((count, 4)), np.empty((count, 4))
    fronted = kept = start = 0
    while start < count:
        stop = start + 1
        while (
            stop < count
            and labels[stop, _SHIPPED] == labels[start, _SHIPPED]
            and labels[stop, _SUPPLY] >= labels[stop - 1, _SUPPLY]
        ):
            stop += 1
        i, j, size, least = 0, start, 0, np.inf
        while i < fronted or j < stop:
            old = j == stop or (i < fronted and front[i, _SUPPLY] <= labels[j, _SUPPLY])
            source, row = (front, i) if old else (labels, j)
            i, j = (i + 1, j) if old else (i, j + 1)
            if source[row, _COST] >= least * (1 - ROUNDING):
                continue
            least = source[row, _COST]
            if size and merged[size - 1, _SUPPLY] == source[row, _SUPPLY]:
                size -= 1
            for column in range(4):
                merged[size, column] = source[row, column]
            size += 1
            if not old:
                if j - 1 > start and kept and _same_state(labels, kept - 1, row):
                    kept -= 1
                for column in range(4):
                    labels[kept, column] = labels[row, column]
                kept += 1
        front, merged, fronted, start = merged, front, size, stop
    return kept, front, fronted


@inner
def _same_state(labels: Floats, a: int, b: int) -> bool:
    return labels[a, _SHIPPED] == labels[b, _SHIPPED] and labels[a, _SUPPLY] == labels[b, _SUPPLY]
