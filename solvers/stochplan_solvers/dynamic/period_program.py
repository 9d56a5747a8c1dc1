"""The small linear program of one period, solved by a dual simplex method that starts from its last basis.

A point is v = (x, s, 1): the decisions, the state, and a one. A form is a linear function of v. The program is

    minimise    cost . v    over x, between its bounds,
    subject to  row(v) >= 0                                  for each row,
                x[c] >= a + b argument_c(v)                  for each line (a, b) of each convex curve c,
                x[-1] >= level + slope . outcome(v)          for each cut.

There are few decisions and many constraints. So a basis is a set of n active constraints for n decisions, with the
dense inverse of their matrix. A pivot takes O(n^2), and a search for a violated cut O(cuts x their length). The
multipliers are feasible at every step, and do not depend on s, so each basis gives a lower bound for all states.

Nothing here allocates memory. The data must be scaled, so that decisions and costs are of the order of one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled
from stochplan_solvers._tolerances import (
    DUAL_ERROR,
    DUAL_SLACK,
    FEASIBLE,
    FLOAT_ERROR,
    LAST_DIGITS,
    LEAST_PIVOT,
    NEARLY_FEASIBLE,
    NOTHING,
)

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

SOLVED, UNBOUNDED, INFEASIBLE, STUCK, UNPROVED = range(5)
"""An unproved solution is feasible, but its multipliers are too inexact for a bound."""
FAR = 1e6
"""Stands in for a missing bound. A solution that leans on it is reported as unbounded."""
FAR_COST = 1e13
_BLOCK = 128
_PIVOTS_BETWEEN_RESTARTS = 50
"""For each decision. A restart clears the rounding errors of the inverse."""

# Counting references to the many arrays of a call, or just passing them, would take longer than a pivot.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
kernel = compiled(**_OPTIONS)
helper = compiled(**_OPTIONS, no_cpython_wrapper=True)
"""For what only kernels call, which compiles faster."""
inlined = compiled(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)
merged = compiled(**_OPTIONS, inline="always")
"""For a caller of `solve`, since each one that is compiled by itself compiles `solve` again."""


class Programs(NamedTuple):
    """The programs of all the periods, which is the first axis of each table.

    The forms are the rows, then the curves' arguments, then the outcome. Form f of period t has the entries from
    `starts[t, f]` to `starts[t, f + 1]` of `columns` and `weights`.
    `corners[t, c, k]` is the argument up to which line k of a curve is the highest. `units` is, for a decision that
    must be a whole number, the size of one, and else 0.
    """

    cost: Floats
    low: Floats
    high: Floats
    units: Floats
    starts: Integers
    columns: Integers
    weights: Floats
    rows: int
    curve_columns: Integers
    corners: Floats
    slopes: Floats
    intercepts: Floats


class Cuts(NamedTuple):
    """The cuts of all the periods.

    `slopes` and `origins`, the outcomes at which the cuts were made, are by period, entry and cut. `levels`, `depths`
    and `used` are by period and cut. `used` is set for each cut that a solution leans on. The cuts from `first` to
    `counts[t]` count.
    """

    slopes: Floats
    origins: Floats
    levels: Floats
    depths: Floats
    used: NDArray[np.bool_]
    counts: Integers
    first: int


class Bases(NamedTuple):
    """By period: the active constraints' numbers, forms and multipliers, and the columns of their inverse.

    Lower bounds are numbered first, then upper bounds, then cuts; all other constraints are -1. `pivots`
    counts those since the last restart, and is negative where there is no basis.
    """

    active: Integers
    forms: Floats
    duals: Floats
    inverse: Floats
    pivots: Integers


class Scratch(NamedTuple):
    """Room to work in. After a solve, `point` holds v and `outcome` the outcome; `work` counts arithmetic steps."""

    point: Floats
    outcome: Floats
    low: Floats
    high: Floats
    entering: Floats
    rates: Floats
    nonzero: Integers
    heights: Floats
    work: Floats


def new_bases(programs: Programs) -> Bases:
    """Room for a basis in each period."""
    (periods, n), width = programs.low.shape, programs.cost.shape[1]
    active, pivots = np.zeros((periods, n), dtype=np.int64), np.full(periods, -1, dtype=np.int64)
    return Bases(active, np.zeros((periods, n, width)), np.zeros((periods, n)), np.zeros((periods, n, n)), pivots)


def new_scratch(programs: Programs, cuts: Cuts) -> Scratch:
    """Room to solve these programs in."""
    n, width = programs.low.shape[1], programs.cost.shape[1]
    vectors = (np.zeros(size) for size in (width, cuts.slopes.shape[1], n, n, width, n))
    point, outcome, low, high, entering, rates = vectors
    nonzero, heights = np.zeros(n, dtype=np.int64), np.zeros(cuts.slopes.shape[2])
    return Scratch(point, outcome, low, high, entering, rates, nonzero, heights, np.zeros(1))


@inlined
def _form(starts: Integers, columns: Integers, weights: Floats, form: int, point: Floats) -> float:
    total = 0.0
    for entry in range(starts[form], starts[form + 1]):
        total += weights[entry] * point[columns[entry]]
    return total


@inlined
def _add_form(starts: Integers, columns: Integers, weights: Floats, form: int, factor: float, total: Floats) -> None:
    for entry in range(starts[form], starts[form + 1]):
        total[columns[entry]] += factor * weights[entry]


@helper
def highest_cut(slopes: Floats, levels: Floats, first: int, count: int, outcome: Floats, heights: Floats) -> int:
    """The cut that is highest at an outcome, or -1 if there is none. `heights` gets the values of all."""
    best, height = -1, -1e300
    for start in range(first, count, _BLOCK):
        stop = min(start + _BLOCK, count)
        block, source, higher = heights[start:stop], levels[start:stop], 0
        for k in range(len(block)):
            block[k] = source[k]
        for entry in range(len(outcome)):
            value, source = outcome[entry], slopes[entry, start:stop]
            for k in range(len(block)):
                block[k] += value * source[k]
        # Counting runs on vectors, as a search for the highest does not, and most blocks hold nothing higher.
        for k in range(len(block)):
            higher += block[k] > height
        for k in range(len(block) if higher else 0):
            if block[k] > height:
                best, height = start + k, block[k]
    return best


@inlined
def _most_violated(programs: Programs, cuts: Cuts, t: int, scratch: Scratch, tolerance: float) -> tuple[int, float]:
    """The number and violation of a constraint to bring in, whose form goes to `entering`. Cuts are searched last."""
    point, entering, n = scratch.point, scratch.entering, len(scratch.low)
    starts, columns, weights = programs.starts[t], programs.columns, programs.weights
    worst, bound, form, line = tolerance, -1, -1, -1
    for j in range(len(entering)):
        entering[j] = 0.0
    for j in range(n):
        if scratch.low[j] - point[j] > worst:
            worst, bound = scratch.low[j] - point[j], j
        elif point[j] - scratch.high[j] > worst:
            worst, bound = point[j] - scratch.high[j], n + j
    for row in range(programs.rows):
        violation = -_form(starts, columns, weights, row, point)
        if violation > worst:
            worst, form = violation, row
    curves = len(programs.curve_columns)
    for curve in range(curves):
        argument, corners = _form(starts, columns, weights, programs.rows + curve, point), programs.corners[t, curve]
        left, right = 0, len(corners) - 1
        while left < right:
            middle = (left + right) >> 1
            if argument > corners[middle]:
                left = middle + 1
            else:
                right = middle
        height = programs.intercepts[t, curve, left] + programs.slopes[t, curve, left] * argument
        violation = height - point[programs.curve_columns[curve]]
        if violation > worst and violation > FEASIBLE * height:
            worst, form, line = violation, programs.rows + curve, left
    scratch.work[0] += 60 + 3 * n + 3 * (starts[-1] - starts[0]) + 40 * curves
    if line >= 0:
        curve = form - programs.rows
        _add_form(starts, columns, weights, form, -programs.slopes[t, curve, line], entering)
        entering[programs.curve_columns[curve]] += 1.0
        entering[-1] -= programs.intercepts[t, curve, line]
        return -1, worst
    if form >= 0:
        _add_form(starts, columns, weights, form, 1.0, entering)
        return -1, worst
    if bound >= 0:
        entering[bound % n] = 1.0 if bound < n else -1.0
        entering[-1] = -scratch.low[bound] if bound < n else scratch.high[bound - n]
        return bound, worst

    outcome, count = scratch.outcome, cuts.counts[t]
    for entry in range(len(outcome)):
        outcome[entry] = _form(starts, columns, weights, programs.rows + curves + entry, point)
    cut = highest_cut(cuts.slopes[t], cuts.levels[t], cuts.first, count, outcome, scratch.heights)
    scratch.work[0] += 50 + count * (0.5 + 0.15 * len(outcome))
    violation = scratch.heights[cut] - point[n - 1]
    if cut < 0 or violation <= FEASIBLE * (1 + abs(scratch.heights[cut])):
        return -1, 0.0
    for entry in range(len(outcome)):
        _add_form(starts, columns, weights, programs.rows + curves + entry, -cuts.slopes[t, entry, cut], entering)
    entering[n - 1] += 1.0
    entering[-1] -= cuts.levels[t, cut]
    return 2 * n + cut, violation


@inlined
def _restart(cost: Floats, bases: Bases, t: int) -> None:
    """Put each decision at the bound that its cost prefers."""
    n = bases.active.shape[1]
    for j in range(n):
        for k in range(len(cost)):
            bases.forms[t, j, k] = 0.0
        for k in range(n):
            bases.inverse[t, j, k] = 0.0
        sign = 1.0 if cost[j] >= 0 else -1.0
        bases.active[t, j] = j if sign > 0 else n + j
        bases.forms[t, j, j] = bases.inverse[t, j, j] = sign
        bases.duals[t, j] = abs(cost[j])
    bases.pivots[t] = 0


@helper
def _find_vertex(bases: Bases, t: int, scratch: Scratch) -> None:
    """Set the decisions to where the active constraints meet."""
    point, n = scratch.point, len(scratch.low)
    for k in range(n):
        point[k] = 0.0
    for j in range(n):
        number, form, direction = bases.active[t, j], bases.forms[t, j], bases.inverse[t, j]
        if 0 <= number < 2 * n:
            form[-1] = -scratch.low[number] if number < n else scratch.high[number - n]
        needed = 0.0
        for k in range(n, len(point)):
            needed -= form[k] * point[k]
        for k in range(n):
            point[k] += needed * direction[k]
    scratch.work[0] += 40 + n * len(point)


@inlined
def _pivot(bases: Bases, t: int, scratch: Scratch, number: int, violation: float) -> float:
    """Bring in the entering constraint, by Harris's ratio test. Returns the step's length, or -1 if none can leave."""
    entering, rates, nonzero, n = scratch.entering, scratch.rates, scratch.nonzero, len(scratch.low)
    inverse, duals, count, limit = bases.inverse[t], bases.duals[t], 0, np.inf
    for k in range(n):
        if entering[k] != 0.0:
            nonzero[count] = k
            count += 1
    for j in range(n):
        rate = 0.0
        for k in range(count):
            rate += entering[nonzero[k]] * inverse[j, nonzero[k]]
        rates[j] = rate
        if rate > LEAST_PIVOT:
            limit = min(
                limit, (duals[j] * (1 + FLOAT_ERROR) + DUAL_SLACK) / rate
            )  # a large dual would swallow the slack
    leaving, largest = -1, LEAST_PIVOT
    for j in range(n):
        if rates[j] > largest and duals[j] <= limit * rates[j]:
            leaving, largest = j, rates[j]
    if leaving < 0:
        return -1.0
    multiplier, direction, length, changed = duals[leaving] / largest, inverse[leaving], 0.0, 0
    for k in range(n):
        direction[k] /= largest
        scratch.point[k] += violation * direction[k]
        length += abs(violation * direction[k])
    for j in range(n):
        if j != leaving and abs(rates[j]) > LAST_DIGITS:
            other, rate = inverse[j], rates[j]
            for k in range(n):
                other[k] -= rate * direction[k]
            duals[j] = max(duals[j] - multiplier * rate, 0.0)
            changed += 1
    for k in range(len(entering)):
        bases.forms[t, leaving, k] = entering[k]
    duals[leaving], bases.active[t, leaving] = multiplier, number
    bases.pivots[t] += 1
    scratch.work[0] += 60 + n * (6 + count + 0.5 * changed)
    return length


@inlined
def _duals_hold(cost: Floats, bases: Bases, t: int, scratch: Scratch) -> bool:
    """Whether the multipliers add the active constraints up to the cost, once refined. Every bound rests on this."""
    n, error, duals = len(scratch.low), scratch.rates, bases.duals[t]
    for _ in range(3):
        size, holds = 1.0, True
        for k in range(n):
            error[k] = cost[k]
        for j in range(n):
            dual, form = duals[j], bases.forms[t, j]
            for k in range(n):
                error[k] -= dual * form[k]
            if bases.active[t, j] < 0:
                size = max(size, dual)
        for k in range(n):
            holds &= abs(error[k]) <= DUAL_ERROR * (size + abs(cost[k]))
        if holds:
            return True
        for j in range(n):
            correction = 0.0
            for k in range(n):
                correction += bases.inverse[t, j, k] * error[k]
            duals[j] = max(duals[j] + correction, 0.0)
    return False


@inlined
def _rounding_error(point: Floats, n: int) -> float:
    """A violation up to this may be no more than rounding, which grows with the decisions."""
    error = NEARLY_FEASIBLE
    for j in range(n - 1):
        error = max(error, NOTHING * abs(point[j]))
    return error


@kernel
def set_bounds(programs: Programs, t: int, scratch: Scratch) -> None:
    """Take the bounds of a period's decisions, for the next calls of `solve`."""
    n = len(scratch.low)
    for j in range(n):
        far = FAR if j < n - 1 else FAR_COST
        low, high = programs.low[t, j], programs.high[t, j]
        scratch.low[j] = low if low > -np.inf else min(high, 0.0) - far
        scratch.high[j] = high if high < np.inf else max(low, 0.0) + far


@kernel
def solve(programs: Programs, cuts: Cuts, bases: Bases, t: int, scratch: Scratch) -> int:
    """Solve period t for the state in `scratch.point`, within the bounds in `scratch`, and return the status."""
    n, cost = len(scratch.low), programs.cost[t]
    scratch.point[-1], status = 1.0, STUCK
    for attempt in range(2):
        if attempt or not 0 <= bases.pivots[t] < _PIVOTS_BETWEEN_RESTARTS * n:
            _restart(cost, bases, t)
        _find_vertex(bases, t, scratch)
        status, tolerance = STUCK, FEASIBLE
        for _ in range(200 + 40 * n):
            number, violation = _most_violated(programs, cuts, t, scratch, tolerance)
            if violation == 0:
                status = SOLVED
                break
            length = _pivot(bases, t, scratch, number, violation)
            if length > 1e3:  # such a step leaves few digits of the point
                _find_vertex(bases, t, scratch)
                tolerance = FEASIBLE
            elif length < 0 and violation > _rounding_error(scratch.point, n):
                status = INFEASIBLE
                break
            elif length < 0:  # nothing can mend it, so it is rounding error
                tolerance = 2 * violation
        if status == SOLVED and not _duals_hold(cost, bases, t, scratch):
            status = UNPROVED
        if status == SOLVED:
            break
    if status != SOLVED and status != UNPROVED:
        return status
    first_form = programs.rows + len(programs.curve_columns)
    for entry in range(len(scratch.outcome)):
        scratch.outcome[entry] = _form(
            programs.starts[t], programs.columns, programs.weights, first_form + entry, scratch.point
        )
    for j in range(n):
        number = bases.active[t, j]
        if number >= 2 * n:
            cuts.used[t, number - 2 * n] = True
        elif number >= 0 and bases.duals[t, j] > DUAL_ERROR and abs(bases.forms[t, j, -1]) >= FAR:
            given = programs.low[t, number] if number < n else programs.high[t, number - n]
            status = UNBOUNDED if abs(given) == np.inf else status
    return status


@inlined
def objective(programs: Programs, t: int, point: Floats) -> float:
    """The cost at a point."""
    total = 0.0
    for k in range(len(point)):
        total += programs.cost[t, k] * point[k]
    return total


@kernel
def add_minorant(programs: Programs, cuts: Cuts, bases: Bases, t: int, total: Floats) -> float:
    """Add to `total` the linear function of (s, 1) that the basis proves to lie below the optimum for every state.

    Returns:
        The mean depth of the cuts that it leans on.
    """
    n, depth = bases.active.shape[1], 0.0
    for k in range(len(total)):
        total[k] += programs.cost[t, n + k]
    for j in range(n):
        dual, number = bases.duals[t, j], bases.active[t, j]
        if dual > DUAL_SLACK:
            for k in range(len(total)):
                total[k] -= dual * bases.forms[t, j, n + k]
            if number >= 2 * n:
                depth += dual * cuts.depths[t, number - 2 * n]
    return depth


@merged
def _solve_for_use(programs: Programs, cuts: Cuts, bases: Bases, t: int, scratch: Scratch) -> int:
    """Decisions need no proof."""
    status = solve(programs, cuts, bases, t, scratch)
    return SOLVED if status == UNPROVED else status


@helper
def solve_whole(programs: Programs, cuts: Cuts, bases: Bases, t: int, scratch: Scratch, forbidding: float) -> int:
    """Solve, and then fix one fractional decision after the other at the cheaper of its two whole neighbours.

    A decision stays as it is if neither is feasible, or if both add more than `forbidding` for each unit of change. So
    all do if that is 0.
    """
    set_bounds(programs, t, scratch)
    point, status = scratch.point, _solve_for_use(programs, cuts, bases, t, scratch)
    while status == SOLVED and forbidding > 0:
        chosen, furthest = -1, NEARLY_FEASIBLE
        for j in range(len(scratch.low)):
            if programs.units[j] > 0 and scratch.low[j] < scratch.high[j]:
                count = point[j] / programs.units[j]
                if abs(count - np.rint(count)) > furthest:
                    chosen, furthest = j, abs(count - np.rint(count))
        if chosen < 0:
            break
        unit, value, relaxed = programs.units[chosen], point[chosen], objective(programs, t, point)
        low, high, nearest = scratch.low[chosen], scratch.high[chosen], np.rint(value / unit) * unit
        best, least = value, np.inf
        for candidate in (nearest + (unit if nearest < value else -unit), nearest):
            if low - FEASIBLE <= candidate <= high + FEASIBLE:
                scratch.low[chosen] = scratch.high[chosen] = candidate
                status = _solve_for_use(programs, cuts, bases, t, scratch)
                extra = objective(programs, t, point) - relaxed
                if status == SOLVED and extra <= least and extra < forbidding * abs(candidate - value):
                    best, least = candidate, extra
        if best != nearest:
            scratch.low[chosen] = scratch.high[chosen] = best
            status = _solve_for_use(programs, cuts, bases, t, scratch)
        if status != SOLVED:  # rounding errors have closed the way back
            set_bounds(programs, t, scratch)
            return _solve_for_use(programs, cuts, bases, t, scratch)
    return status


def outcome_within(reach: float, programs: Programs, cuts: Cuts, bases: Bases, t: int, scratch: Scratch) -> Floats:
    """After a solve that was unbounded: the outcome of the best decisions that are no larger than `reach`, if any are.

    A cut there shows where the gain ends. At `FAR` itself, the next period might need decisions beyond that.
    """
    farthest = scratch.outcome.copy()
    scratch.low[:-1] = np.where(np.isinf(programs.low[t, :-1]), -reach, scratch.low[:-1])
    scratch.high[:-1] = np.where(np.isinf(programs.high[t, :-1]), reach, scratch.high[:-1])
    return scratch.outcome.copy() if solve(programs, cuts, bases, t, scratch) in (SOLVED, UNBOUNDED) else farthest
