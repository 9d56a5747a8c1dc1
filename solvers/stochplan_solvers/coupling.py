"""Paths that never fall, through given distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._compile import compiled


@compiled()
def rising_paths(edges: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
    """Thread n paths through the n equally likely cells of each of T distributions, one path to a cell.

    A path in cell i at time t may go on to cell j if j >= i, or if all of cell j at t + 1 lies at or above all of
    cell i at t. The paths choose in the order of the values that they want, `position + step`, and each takes the
    lowest free cell that it may. The cells that a path may take are all those from some j(i) <= i up, so no order of
    choosing leaves a path without one (the argument for parking functions).

    If `edges` rises along both axes, a point that keeps its relative place within its path's cells never falls, and
    has exactly the given distribution at each time. The work is O(T n log n).

    Args:
        edges: Shape (T, n + 1): each distribution's quantiles at 0, 1/n, ..., 1.
        steps: Shape (T, n): the rise that each path wants at each time. The first row only orders the paths.

    Returns:
        Shape (T, n): each path's cell. Every row is a permutation.
    """
    periods, n = steps.shape
    cells = np.empty((periods, n), dtype=np.int16)
    lowest = np.zeros(n, dtype=np.int64)
    wanted = steps[0].copy()
    for t in range(periods):
        if t:
            j = 0
            for i in range(n):
                while j < i and edges[t, j] < edges[t - 1, i + 1]:
                    j += 1
                lowest[i] = j
            for path in range(n):
                i = cells[t - 1, path]
                wanted[path] = (edges[t - 1, i] + edges[t - 1, i + 1]) / 2 + steps[t, path]
        free = np.arange(n + 1)
        for path in np.argsort(wanted):
            j = lowest[cells[t - 1, path]] if t else 0
            while free[j] != j:
                free[j] = free[free[j]]
                j = free[j]
            cells[t, path] = j
            free[j] = j + 1
    return cells
