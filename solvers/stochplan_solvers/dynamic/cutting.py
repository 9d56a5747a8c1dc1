"""Stochastic dual dynamic programming (Pereira and Pinto), with cuts on the outcome of a period's decisions.

An outcome u holds the next state before demand, and then what the kinks read. With demand d, the next state is

    s = u[:S] + by_demand d + sum over the kinks k of effect_k short_k,    short_k = max(d_k - u[supply_k], 0).

A kink is a stock whose shortage changes the next state, as lost sales do. The cost after the decisions is

    Q_t(u) = E[sum over k of price_k short_k + V_(t+1)(s)],

where V is the optimum of `period_program` with the cuts in place of Q. Demand is divided into cells. For each, one
program is solved at the mean of s, and its minorant is averaged over the cell. So a cut lies below Q for any cells.

If there is only one program, it follows itself for ever, and `rate` is taken off each new cut. A cut's depth is the
mean number of periods that it looks ahead. It holds for another rate once it is moved by its depth times the change.
"""

from typing import NamedTuple

import numpy as np

from stochplan_solvers._tolerances import DUAL_SLACK, FEASIBLE, LEAST_GAIN
from stochplan_solvers.dynamic.period_program import (
    SOLVED,
    UNBOUNDED,
    Bases,
    Cuts,
    Floats,
    Integers,
    Programs,
    Scratch,
    add_minorant,
    highest_cut,
    inlined,
    kernel,
    merged,
    objective,
    set_bounds,
    solve,
    solve_whole,
)

_NEAR = 1e3


class Chance(NamedTuple):
    """What demand does. Tables begin with the period, but for `lowest` and the kinks' three indices.

    Attributes:
        by_demand: By entry of the state and stock.
        lowest: The least value of each entry of the state.
        chances: By cell.
        means: By cell and stock, the mean demand within the cell.
        stocks: Each kink's stock.
        supplies: The entry of the outcome that meets its demand.
        backlogs: The entry that holds its backlog, by which a shortage can exceed demand; -1 for none.
        effects: By kink and entry of the state.
        prices: By kink.
        values: By kink, the values of its demand.
        shares: By cell, kink and value, the value's probability within the cell.
    """

    by_demand: Floats
    lowest: Floats
    chances: Floats
    means: Floats
    stocks: Integers
    supplies: Integers
    backlogs: Integers
    effects: Floats
    prices: Floats
    values: Floats
    shares: Floats


@inlined
def _tail(values: Floats, shares: Floats, supply: float) -> tuple[float, float]:
    """P(d > supply) and E[d; d > supply]."""
    chance, mean = 0.0, 0.0
    for k in range(len(values)):
        if values[k] > supply + FEASIBLE:
            chance += shares[k]
            mean += shares[k] * values[k]
    return chance, mean


@inlined
def _advance(chance: Chance, t: int, outcome: Floats, demand: Floats, cell: int, state: Floats) -> None:
    """Set the next state. Shortages are those of `demand`, or their means within `cell` if that is not negative."""
    size = len(chance.lowest)
    for entry in range(size):
        total = outcome[entry]
        for stock in range(len(demand)):
            total += chance.by_demand[t, entry, stock] * demand[stock]
        state[entry] = total
    for kink in range(len(chance.stocks)):
        supply = outcome[chance.supplies[kink]]
        short = max(demand[chance.stocks[kink]] - supply, 0.0)
        if cell >= 0:
            beyond, mean = _tail(chance.values[t, kink], chance.shares[t, cell, kink], supply)
            short = mean - beyond * supply
        for entry in range(size):
            state[entry] += chance.effects[t, kink, entry] * short
    for entry in range(size):
        state[entry] = max(state[entry], chance.lowest[entry])


@merged
def _add_cut(
    programs: Programs,
    cuts: Cuts,
    bases: Bases,
    chance: Chance,
    scratch: Scratch,
    t: int,
    outcome: Floats,
    rate: float,
    room: Floats,
) -> int:
    """Add the cut of Q_t at an outcome, if it gains anything and there is room for it. Returns a status.

    `room` has two rows to work in, each as long as the outcome and the point together.
    """
    n, size, following = len(scratch.low), len(chance.lowest), (t + 1) % len(cuts.counts)
    slope, minorant, state = room[0], room[1, : len(scratch.point) - n], scratch.point[n:]
    level, depth = -rate, 1.0
    for entry in range(len(outcome)):
        slope[entry] = 0.0
    set_bounds(programs, following, scratch)
    for cell in range(chance.chances.shape[1]):
        weight, demand = chance.chances[t, cell], chance.means[t, cell]
        if weight == 0:
            continue
        _advance(chance, t, outcome, demand, cell, state)
        status = solve(programs, cuts, bases, following, scratch)
        if status != SOLVED:
            return status
        for entry in range(len(minorant)):
            minorant[entry] = 0.0
        depth += weight * add_minorant(programs, cuts, bases, following, minorant)
        level += weight * minorant[-1]
        for entry in range(size):
            slope[entry] += weight * minorant[entry]
            for stock in range(len(demand)):
                level += weight * minorant[entry] * chance.by_demand[t, entry, stock] * demand[stock]
        for kink in range(len(chance.stocks)):
            price, values, shares = chance.prices[t, kink], chance.values[t, kink], chance.shares[t, cell, kink]
            for entry in range(size):
                price += minorant[entry] * chance.effects[t, kink, entry]
            if price >= -DUAL_SLACK:
                beyond, mean = _tail(values, shares, outcome[chance.supplies[kink]])
                level += weight * price * mean
                slope[chance.supplies[kink]] -= weight * price * beyond
            else:  # A shortage would pay, so the cut must allow for the largest that there can be.
                level += weight * price * _tail(values, shares, -FEASIBLE)[1]
                if chance.backlogs[kink] >= 0:
                    slope[chance.backlogs[kink]] += weight * price
        scratch.work[0] += 100 + 2 * size * len(demand) + 2 * len(chance.stocks) * chance.values.shape[2]
    height, count = level, cuts.counts[t]
    for entry in range(len(outcome)):
        height += slope[entry] * outcome[entry]
    known = highest_cut(cuts.slopes[t], cuts.levels[t], cuts.first, count, outcome, scratch.heights)
    if known >= 0 and height <= scratch.heights[known] + LEAST_GAIN * (1 + abs(height)):
        cuts.used[t, known] = True
    elif count < cuts.levels.shape[1]:
        for entry in range(len(outcome)):
            cuts.slopes[t, entry, count], cuts.origins[t, entry, count] = slope[entry], outcome[entry]
        cuts.levels[t, count], cuts.depths[t, count], cuts.counts[t] = level, depth, count + 1
        cuts.used[t, count] = False
    return SOLVED


@inlined
def _bring_near(outcome: Floats) -> None:
    """Shrink an outcome that seems to gain without limit to a size at which a cut can be worked out exactly."""
    largest = _NEAR
    for entry in range(len(outcome)):
        largest = max(largest, abs(outcome[entry]))
    for entry in range(len(outcome)):
        outcome[entry] *= _NEAR / largest


@kernel
def train(
    programs: Programs,
    cuts: Cuts,
    bases: Bases,
    chance: Chance,
    scratch: Scratch,
    start: Floats,
    demand: Floats,
    forbidding: Floats,
    rate: float,
    first: int,
    trail: Floats,
    room: Floats,
    guide: Programs,
    guide_bases: Bases,
) -> None:
    """For each path: follow the cuts' decisions forwards, and add cuts at their outcomes backwards.

    Args:
        programs: The programs.
        cuts: The cuts.
        bases: Their bases.
        chance: What demand does.
        scratch: Room to solve in.
        start: The opening state, or an outcome. If one program follows itself, it is replaced by each path's last.
        demand: By path, step and stock.
        forbidding: By path, as for `solve_whole`.
        rate: What is taken off each cut.
        first: The period whose outcome `start` is; -1 if it is the opening state.
        trail: Room for an outcome at each step.
        room: As for `_add_cut`.
        guide: The programs that are followed forwards. They may break ties in their own way.
        guide_bases: Their bases.
    """
    state, periods = scratch.point[len(scratch.low) :], len(cuts.counts)
    for path in range(len(demand)):
        steps = 0
        for step in range(demand.shape[1]):
            t = (max(first, 0) + step) % periods
            if first >= 0 and step == 0:
                for entry in range(trail.shape[1]):
                    scratch.outcome[entry] = start[entry]
            else:
                if step == 0:
                    for entry in range(len(chance.lowest)):
                        state[entry] = start[entry]
                status = solve_whole(guide, cuts, guide_bases, t, scratch, forbidding[path])
                if status != SOLVED and status != UNBOUNDED:
                    break
                if status == UNBOUNDED and periods > 1:
                    _bring_near(scratch.outcome)
            for entry in range(trail.shape[1]):
                trail[step, entry] = scratch.outcome[entry]
            _advance(chance, t, trail[step], demand[path, step], np.int64(-1), state)
            steps += 1
        for step in range(steps - 1, -1, -1):
            _add_cut(programs, cuts, bases, chance, scratch, (max(first, 0) + step) % periods, trail[step], rate, room)
        for entry in range(trail.shape[1] if periods == 1 else 0):
            start[entry] = trail[steps - 1, entry]


@merged
def _decide(
    programs: Programs, cuts: Cuts, usual: Bases, bases: Bases, t: int, scratch: Scratch, forbidding: float
) -> int:
    """Solve from the same basis every time, so that among equally good decisions a state always gets the same."""
    n = len(scratch.low)
    for j in range(n):
        bases.active[t, j], bases.duals[t, j] = usual.active[t, j], usual.duals[t, j]
        for k in range(n):
            bases.inverse[t, j, k] = usual.inverse[t, j, k]
        for k in range(len(scratch.point)):
            bases.forms[t, j, k] = usual.forms[t, j, k]
    bases.pivots[t] = min(usual.pivots[t], 0)
    scratch.work[0] += 100 + n * len(scratch.point)
    return solve_whole(programs, cuts, bases, t, scratch, forbidding)


@kernel
def decide(
    programs: Programs,
    cuts: Cuts,
    usual: Bases,
    bases: Bases,
    scratch: Scratch,
    t: int,
    states: Floats,
    forbidding: float,
    decisions: Floats,
) -> int:
    """Write the decisions for each row of `states` into that row of `decisions`. Returns the first failure's status."""
    n = len(scratch.low)
    for path in range(len(states)):
        for entry in range(states.shape[1]):
            scratch.point[n + entry] = states[path, entry]
        status = _decide(programs, cuts, usual, bases, t, scratch, forbidding)
        if status != SOLVED:
            return status
        for j in range(decisions.shape[1]):
            decisions[path, j] = scratch.point[j]
    return SOLVED


@kernel
def operate(
    programs: Programs,
    cuts: Cuts,
    usual: Bases,
    bases: Bases,
    chance: Chance,
    scratch: Scratch,
    start: Floats,
    demand: Floats,
    forbidding: float,
    costs: Floats,
    largest: Floats,
) -> int:
    """Run the policy on demand by path, step and stock. `chance` must have one cell. Returns a status.

    `costs` gets, by path and step, an estimate of the period's cost. It is the expected cost given the decisions, less
    the cuts' slope times the surprise in the next state, which has the mean 0 and cancels much of the noise. `largest`
    gets each decision's largest value. If there is only one period, each path goes on where the last one ended.
    """
    n, size = len(scratch.low), len(chance.lowest)
    state, outcome, expected = scratch.point[n:], scratch.outcome, scratch.entering
    for path in range(len(demand)):
        for entry in range(size if path == 0 or len(cuts.counts) > 1 else 0):
            state[entry] = start[entry]
        for step in range(demand.shape[1]):
            t = step % len(cuts.counts)
            status = _decide(programs, cuts, usual, bases, t, scratch, forbidding)
            if status != SOLVED:
                return status
            for j in range(len(largest)):
                largest[j] = max(largest[j], scratch.point[j])
            cost = objective(programs, t, scratch.point)
            for kink in range(len(chance.stocks)):
                supply = outcome[chance.supplies[kink]]
                beyond, mean = _tail(chance.values[t, kink], chance.shares[t, 0, kink], supply)
                cost += chance.prices[t, kink] * (mean - beyond * supply)
            _advance(chance, t, outcome, chance.means[t, 0], np.int64(0), expected)
            _advance(chance, t, outcome, demand[path, step], np.int64(-1), state)
            for j in range(n):
                cut = bases.active[t, j] - 2 * n
                for entry in range(size if cut >= 0 else 0):
                    cost -= bases.duals[t, j] * cuts.slopes[t, entry, cut] * (state[entry] - expected[entry])
            costs[path, step] = cost - scratch.point[n - 1]
    return SOLVED
