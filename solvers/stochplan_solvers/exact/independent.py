"""Items that share nothing and have no set-ups, planned greedily instead of by an LP."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints, floats, inner
from stochplan_solvers._tolerances import FLOAT_ERROR, LAST_DIGITS, ROUNDING


class IndependentPlan(NamedTuple):
    """Optimal plans for a batch of items.

    Attributes:
        cost: Each item's unit and holding cost.
        production: Pairs by periods of release.
        shortfall: Items by periods: the cumulative requirement less the most that can have arrived, or 0. An item is
            infeasible if its row is not all 0; its plan is then the cheapest of those with the least shortfall.
        marginal_cost: Items by periods: what one more unit of that period's requirement would cost; infinite if it
            could not be had.
    """

    cost: Floats
    production: Floats
    shortfall: Floats
    marginal_cost: Floats


def plan_independent(
    requirement: ArrayLike,
    holding_cost: ArrayLike,
    item: ArrayLike,
    unit_cost: ArrayLike,
    capacity: ArrayLike = np.inf,
    lead_time: ArrayLike = 0,
) -> IndependentPlan:
    """Meet each item's requirements on time from its own sources, at the least cost.

    A unit that arrives in period a and is used in t costs c + H[t] - H[a], with H the running total of holding cost.
    All periods therefore rank the offers alike, by c - H[a], and a later period can use whatever an earlier one can.
    So it is optimal to serve the periods in order, each from the best offers that have arrived. That is exact for any
    non-negative costs and needs no guard. With a heap, an item with k sources takes O(k T log(k T)). Ties go to the
    later release, then to the pair listed first. Nothing is released that would arrive after the horizon.

    Args:
        requirement: Net requirements, items by periods.
        holding_cost: Charged on closing stock beyond the requirements so far; broadcast to items by periods.
        item: For each pair of an item and a source, the item's row. Any order; an item may have no pair.
        unit_cost: Broadcast to pairs by periods of release.
        capacity: In units, likewise; may be infinite.
        lead_time: In periods, for each pair.
    """
    demand = floats("requirement", requirement)
    if demand.ndim != 2:
        raise ValueError("requirement must be items by periods")
    items, periods = demand.shape
    owner = np.asarray(item, dtype=np.int64)
    if owner.ndim != 1 or ((owner < 0) | (owner >= items)).any():
        raise ValueError("item must give a row of the requirements for each pair")
    lead = floats("lead_time", lead_time, owner.shape)
    if (lead != np.floor(lead)).any():
        raise ValueError("lead_time must be in whole periods")
    shape = (owner.size, periods)
    plan = IndependentPlan(np.zeros(items), np.zeros(shape), np.zeros(demand.shape), np.empty(demand.shape))
    counts = np.bincount(owner, minlength=items)
    _serve(
        demand,
        floats("holding_cost", holding_cost, demand.shape),
        np.argsort(owner, kind="stable"),
        np.append(0, np.cumsum(counts)),
        floats("unit_cost", unit_cost, shape),
        floats("capacity", capacity, shape, unlimited=True),
        np.minimum(lead, periods).astype(np.int64),
        int(counts.max(initial=0)),
        *plan,
    )
    return plan


@inner
def _better(key: float, rank: int, other_key: float, other_rank: int, tie: float) -> bool:
    return key < other_key - tie or (key <= other_key + tie and rank > other_rank)


@compiled(error_model="numpy")
def _serve(
    demand: Floats,
    holding: Floats,
    pairs: Ints,
    starts: Ints,
    unit: Floats,
    spare: Floats,
    lead: Ints,
    most_sources: int,
    cost: Floats,
    production: Floats,
    shortfall: Floats,
    marginal: Floats,
) -> None:
    """Fill the last four arrays. `pairs[starts[i]:starts[i + 1]]` are item i's, and `spare` is used up."""
    periods = demand.shape[1]
    # An offer's rank has its release in the high half and counts its pair down in the low half: the greater wins a tie.
    low = 2**32 - 1
    keys, ranks = np.empty(most_sources * periods), np.empty(most_sources * periods, np.int64)
    stocked_from = np.empty(periods, np.int64)
    for item in range(demand.shape[0]):
        size, held, owed, required = 0, 0.0, 0.0, 0.0
        for t in range(periods):
            for k in range(starts[item], starts[item + 1]):
                pair = pairs[k]
                release = t - lead[pair]
                if release < 0 or spare[pair, release] == 0:
                    continue
                key, rank = unit[pair, release] - held, (release << 32) + low - pair
                slot, tie = size, FLOAT_ERROR * (abs(key) + 2 * held)
                size += 1
                while slot and _better(key, rank, keys[(slot - 1) >> 1], ranks[(slot - 1) >> 1], tie):
                    keys[slot], ranks[slot] = keys[(slot - 1) >> 1], ranks[(slot - 1) >> 1]
                    slot = (slot - 1) >> 1
                keys[slot], ranks[slot] = key, rank

            owed += demand[item, t]
            required += demand[item, t]
            stocked_from[t] = t
            rounding_error = ROUNDING * demand[item, t] + LAST_DIGITS * required
            while owed > rounding_error and size:
                pair, release = low - (ranks[0] & low), ranks[0] >> 32
                taken = min(owed, spare[pair, release])
                owed -= taken
                spare[pair, release] -= taken
                production[pair, release] += taken
                stocked_from[t] = min(stocked_from[t], release + lead[pair])
                cost[item] += taken * (keys[0] + held)
                if spare[pair, release] <= rounding_error:
                    spare[pair, release] = 0.0
                    size -= 1
                    _replace_top(keys, ranks, size, FLOAT_ERROR * (abs(keys[0]) + 2 * held))
            if owed > ROUNDING * required:
                shortfall[item, t] = owed
            held += holding[item, t]

        # One more unit comes from the best spare offer so far, or displaces stock that a later offer then replaces.
        best = np.inf
        for t in range(periods):
            for k in range(starts[item], starts[item + 1]):
                release = t - lead[pairs[k]]
                if release >= 0 and spare[pairs[k], release] > 0:
                    best = min(best, unit[pairs[k], release])
            marginal[item, t] = best
            best += holding[item, t]
        first = periods
        for t in range(periods - 1, 0, -1):
            first = min(first, stocked_from[t])
            if first < t:
                marginal[item, t - 1] = marginal[item, t] - holding[item, t - 1]


@inner
def _replace_top(keys: Floats, ranks: Ints, size: int, tie: float) -> None:
    """Sift the entry at `size` down from the top of the heap."""
    key, rank, slot = keys[size], ranks[size], 0
    while 2 * slot + 1 < size:
        child = 2 * slot + 1
        if child + 1 < size and _better(keys[child + 1], ranks[child + 1], keys[child], ranks[child], tie):
            child += 1
        if not _better(keys[child], ranks[child], key, rank, tie):
            break
        keys[slot], ranks[slot] = keys[child], ranks[child]
        slot = child
    keys[slot], ranks[slot] = key, rank
