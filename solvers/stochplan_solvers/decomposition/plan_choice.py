"""Choosing one plan for each item, so that together they nearly fill the shared rows at little cost."""

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints
from stochplan_solvers.decomposition.item_plans import Columns


@compiled(nogil=True)
def choose_plans(
    first_plan: Ints,
    cost: Floats,
    loads: Columns,
    start: Ints,
    excess: Floats,
    equality: NDArray[np.bool_],
    prices: Floats,
    premium: Floats,
    stiffness: Floats,
    heat: Floats,
    rate: float,
    seed: int,
) -> Ints:
    """For each item one of its plans, or -1 for its key plan, by a method of multipliers with one item at a time.

    With g the excess of each row over its limit, m its multiplier and s the sweep's stiffness, each item in turn takes
    the plan that minimises

        cost + the sum over rows of max(m + s g, 0)^2 / (2 s) + the sweep's heat times a random number below 1,

    without the maximum for an equality. After each sweep, m moves by `rate` s g. Of all choices that are passed, the
    one is returned with the least cost plus (price + premium) for each unit of excess. It is a heuristic: the rows may
    be broken. A sweep takes time in proportion to the plans' entries, plus the rows for each change of plan.

    Args:
        first_plan: Item i has the plans `first_plan[i] .. first_plan[i + 1] - 1`, beside its key plan.
        cost: What each plan costs more than its item's key plan.
        loads: What each plan puts on the rows beyond the key plan.
        start: The choice to start from.
        excess: By row, with every item on its key plan.
        equality: By row.
        prices: The first multipliers.
        premium: By row, a guess at what it costs beyond the price to remove a unit of excess later.
        stiffness: By sweep; positive.
        heat: By sweep.
        rate: How fast the multipliers move.
        seed: For the random numbers.
    """
    starts, row, load = loads
    items, rows = len(first_plan) - 1, len(excess)
    chosen, best_chosen, over, multiplier = start.copy(), start.copy(), excess.copy(), prices.copy()
    total, best, state = 0.0, np.inf, seed * 2 + 1
    for plan in start:
        if plan >= 0:
            total += cost[plan]
            for entry in range(starts[plan], starts[plan + 1]):
                over[row[entry]] += load[entry]
    for sweep in range(len(stiffness)):
        rho = stiffness[sweep]
        for item in range(items):
            old = chosen[item]
            if old >= 0:
                total -= cost[old]
                for entry in range(starts[old], starts[old + 1]):
                    over[row[entry]] -= load[entry]
            new, least = -1, np.inf
            for plan in range(first_plan[item] - 1, first_plan[item + 1]):
                state = state * 6364136223846793005 + 1442695040888963407
                change = heat[sweep] * ((state >> 40) & 0xFFFF) / 65536.0
                if plan >= first_plan[item]:
                    penalty = 0.0
                    for entry in range(starts[plan], starts[plan + 1]):
                        r = row[entry]
                        before = multiplier[r] + rho * over[r]
                        after = before + rho * load[entry]
                        if not equality[r]:
                            before, after = max(before, 0.0), max(after, 0.0)
                        penalty += after * after - before * before
                    change += cost[plan] + penalty / (2 * rho)
                if change < least:
                    new, least = (plan if plan >= first_plan[item] else -1), change
            chosen[item] = new
            if new >= 0:
                total += cost[new]
                for entry in range(starts[new], starts[new + 1]):
                    over[row[entry]] += load[entry]
            if new != old or (sweep == 0 and item == 0):
                merit = total
                for r in range(rows):
                    if over[r] > 0:
                        merit += (prices[r] + premium[r]) * over[r]
                    elif equality[r]:
                        merit += (prices[r] - premium[r]) * over[r]
                if merit < best:
                    best = merit
                    for k in range(items):
                        best_chosen[k] = chosen[k]
        for r in range(rows):
            multiplier[r] += rate * rho * over[r]
            if not equality[r]:
                multiplier[r] = max(multiplier[r], 0.0)
    return best_chosen
