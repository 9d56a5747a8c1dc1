"""Buying one item in whole cases, with an order cost and a minimum order."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import RECURSION_ERROR, SAME, SUM_ERROR


def whole_cases(quantity: Array, size: Array) -> Array:
    """The fewest cases that hold a quantity. A rounding error must not call for one more."""
    return np.ceil(quantity / size * (1 - SUM_ERROR) - SAME) + 0.0


def cheapest_cases(need: Array, least: Array, order_cost: Array, case_cost: Array, holding_cost: Array) -> Array:
    """The cases to receive in each period, at the least cost. Ties go to the later order.

    With j cases received up to period t, the least cost is

        V[t, j] = holding_cost[t] j + min(V[t-1, j], order_cost[t] + V[t-1, i] + case_cost[t] (j - i)),

    over all i <= j - least[t], and infinite where j < need[t]. The best i is a running minimum.

    Args:
        need: The cases that must have been received by each period. It never falls.
        least: The fewest cases in an order, which is at least 1.
        order_cost: By period. Like the other costs, it must not be negative.
        case_cost: By period.
        holding_cost: By period, for each case that has been received so far.
    """
    cases, steps = np.arange(int(need[-1] + least.max()), dtype=float), least.astype(int).tolist()
    value = np.full((len(need) + 1, len(cases)), np.inf)
    value[0, 0] = 0.0
    for t, step in enumerate(steps):
        before, now = value[t], value[t + 1]
        ordered = np.minimum.accumulate(before - case_cost[t] * cases)[:-step] + case_cost[t] * cases[step:]
        now[:] = before
        np.minimum(now[step:], ordered + order_cost[t], out=now[step:])
        now += holding_cost[t] * (cases - need[t])
        now[: int(need[t])] = np.inf

    def fewest(costs: Array) -> int:
        return int(np.argmax(costs <= costs.min() * (1 + RECURSION_ERROR)))

    received, total = np.zeros(len(need)), fewest(value[-1])
    for t in reversed(range(len(need))):
        costs = value[t, : total + 1] + order_cost[t] + case_cost[t] * (total - cases[: total + 1])
        costs[max(total - steps[t] + 1, 0) :] = np.inf
        costs[total] = value[t, total]
        earlier = fewest(costs)
        received[t], total = total - earlier, earlier
    return received
