"""Tighter bounds for quantities that can move only in whole steps.

If lots come in multiples of 50, so does each change of stock, and a safety stock can be rounded up to the next level
that stock can take. A solver that is not told so has to find it out by branching, in every period at once.
"""

from __future__ import annotations

from collections import deque
from fractions import Fraction

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, LATTICE_SLACK

_MOST_STEPS = 1e8
_FINEST_RATIO = 64


def _common_step(first: float, second: float) -> float:
    """The largest step of which both are multiples, or NaN if there is none worth having. A constant has step 0."""
    small, large = sorted((first, second))
    if small in (0, large):
        return large
    ratio = Fraction(large / small).limit_denominator(_FINEST_RATIO)
    return small / ratio.denominator if abs(ratio * small - large) <= FLOAT_ERROR / 10 * large else np.nan


def _lattices(matrix: sparse.csc_array, low: Array, high: Array, integer: Array) -> tuple[Array, Array]:
    """For each column an origin and a step, such that it equals the origin plus whole steps; NaN where it need not."""
    n, rows = len(integer), matrix.tocsr()
    fixed, equation = (low == high)[:n], (low == high)[n:]
    origin, step = np.where(fixed, low[:n], 0.0), np.where(fixed, 0.0, np.where(integer, 1.0, np.nan))
    unknowns = np.bincount(matrix.indices, np.repeat(np.isnan(step), np.diff(matrix.indptr)), len(equation))
    ready = deque(np.flatnonzero(equation & (unknowns == 1)).tolist())
    while ready:
        row = ready.popleft()
        if unknowns[row] != 1:
            continue
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        columns, weights = rows.indices[span], rows.data[span]
        known = ~np.isnan(step[columns])
        column, weight, common = columns[~known][0], weights[~known][0], 0.0
        for size in np.abs(weights[known] * step[columns[known]]).tolist():
            if np.isnan(common := _common_step(common, size)):
                break
        if np.isnan(common) or not weight:
            continue
        origin[column] = (low[n + row] - weights[known] @ origin[columns[known]]) / weight
        step[column] = common / abs(weight)
        touched = matrix.indices[matrix.indptr[column] : matrix.indptr[column + 1]]
        unknowns[touched] -= 1
        ready.extend(touched[equation[touched] & (unknowns[touched] == 1)].tolist())
    return origin, step


def rounded_bounds(matrix: sparse.csc_array, low: Array, high: Array, integer: Array) -> tuple[Array, Array, Array]:
    """The columns and rows whose bounds can be rounded inwards without losing an integer solution, and those bounds."""
    n, count = len(integer), matrix.shape[0]
    if not (low == high)[n:][matrix.indices[np.repeat(integer, np.diff(matrix.indptr))]].any():
        return np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
    origin, step = _lattices(matrix, low, high, integer)
    # A row moves in steps too, if all its terms that move have the same step.
    sizes = np.abs(matrix.data) * np.repeat(step, np.diff(matrix.indptr))
    free = np.bincount(matrix.indices, np.isnan(sizes), count) > 0
    widest = np.zeros(count)
    np.fmax.at(widest, matrix.indices, sizes)
    uneven = np.bincount(matrix.indices, (sizes > 0) & (sizes < widest[matrix.indices]), count) > 0
    origin, step = np.append(origin, matrix @ origin), np.append(step, np.where(free | uneven, np.nan, widest))
    where = np.flatnonzero((step > 0) & (low < high) & (np.abs(origin) < _MOST_STEPS * step))
    origin, step, low, high = origin[where], step[where], low[where], high[where]
    raised = origin + step * np.ceil((low - origin) / step - LATTICE_SLACK)
    lowered = origin + step * np.floor((high - origin) / step + LATTICE_SLACK)
    raised, lowered = np.maximum(low, raised), np.minimum(high, lowered)
    apart = np.abs(lowered - raised) > step / 2  # bounds that meet could cross by a rounding error
    return where[apart], raised[apart], lowered[apart]
