"""Cumulative sums of demands that no single grid can hold: those with a heavy tail, or of very different sizes.

The sums are taken on several grids of equally many points, each eight times as coarse as the one before, and all
centred on the sum of the medians. A grid only counts the probability that has left it, on either side. That is exact
unless the probability comes back, so a grid is used in its inner half alone, and only while a return is negligible.
Each value's probability comes from the finest grid that holds it, so far values are known to about one part in 1,000.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import NEGLIGIBLE_RETURN, PMF_TAIL
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density, TabulatedLaw, convolve

_REACH = 2**14
"""A grid has so many points on each side of its centre."""
_POINTS = np.arange(-_REACH, _REACH + 1)
_INNER = slice(_REACH // 2, 3 * _REACH // 2 + 1)
_COARSENING = 8
_STEPS_PER_SPREAD = 500


def _quantile(part: Atoms | Density, level: float) -> float:
    if isinstance(part, Atoms):
        return float(part.values[np.searchsorted(np.cumsum(part.weights), level)])
    low, high = part.low, part.high
    for _ in range(10):
        points = np.linspace(low, high, 65)
        reached = int(np.clip(np.searchsorted(part.cdf(points), level), 1, 64))
        low, high = points[reached - 1], points[reached]
    return float(high)


def _centred(part: Atoms | Density, centre: float, steps: Sequence[float]) -> Atoms:
    """A part's distance from its centre. A density is cut into the cells of the finest grid that reaches each place."""
    if isinstance(part, Atoms):
        return Atoms(part.values - centre, part.weights)
    edges = np.empty(0)
    for step in steps:
        coarse = (_POINTS[1:] - 0.5) * step
        edges = np.concatenate([edges, coarse[np.abs(coarse) > np.abs(edges).max(initial=0)]])
    low, high = part.low - centre, part.high - centre
    edges = np.concatenate([[low], np.sort(edges[(edges > low) & (edges < high)]), [high]])
    weights = np.diff(part.cdf(edges[1:-1] + centre), prepend=0.0, append=1.0)
    return Atoms((edges[:-1] + edges[1:]) / 2, np.maximum(weights, 0))


class _SumOnGrid:
    """A running sum's probabilities on one grid, and the probability that has left the grid on each side."""

    def __init__(self, step: float) -> None:
        self.step, self.weights = step, (_POINTS == 0).astype(float)
        self.below = self.above = self._falls = self._rises = 0.0
        self._last_part: Atoms | None = None

    def _place(self, part: Atoms) -> tuple[float, Array, float]:
        """A part's probability below, on and above the grid. Each atom is shared between its two neighbours."""
        position = np.round(part.values / self.step, 7) + _REACH
        under, over = position < 0, position >= 2 * _REACH
        position, weights = position[~(under | over)], part.weights[~(under | over)]
        left = position.astype(int)
        share, size = position - left, len(_POINTS)
        placed = np.bincount(left, weights * (1 - share), size) + np.bincount(left + 1, weights * share, size)
        return part.weights[under].sum(), placed, part.weights[over].sum()

    def add(self, part: Atoms) -> None:
        """Add an independent part."""
        if part is not self._last_part:
            self._last_part, self._last_placed = part, self._place(part)
        under, addition, over = self._last_placed
        held, summed = self.weights.sum(), convolve(self.weights, addition)
        self.below += held * under + summed[:_REACH].sum()
        self.above += held * over + summed[-_REACH:].sum()
        self.weights = summed[_REACH:-_REACH]
        self._falls = max(self._falls, self.below + self.weights[: _INNER.start].sum())
        self._rises = max(self._rises, self.above + self.weights[_INNER.stop :].sum())

    @property
    def is_reliable(self) -> bool:
        """Whether it is negligible that the sum left the grid and then moved half of the way back."""
        return self.above * self._falls + self.below * self._rises <= NEGLIGIBLE_RETURN

    def survival(self) -> tuple[Array, Array]:
        """The lower edges of the inner cells, and the probability of lying above each."""
        return (_POINTS[_INNER] - 0.5) * self.step, (self.above + np.cumsum(self.weights[::-1])[::-1])[_INNER]


def _joined(grids: Sequence[_SumOnGrid], centre: float, smooth: bool) -> TabulatedLaw:
    edges, above = grids[0].survival()
    for grid in grids[1:]:
        coarse_edges, coarse_above = grid.survival()
        before, after = coarse_edges < edges[0], coarse_edges > edges[-1]
        edges = np.concatenate([coarse_edges[before], edges, coarse_edges[after]])
        above = np.concatenate([coarse_above[before], above, coarse_above[after]])
    weights = -np.diff(np.minimum.accumulate(above))
    first, last = np.flatnonzero(weights > PMF_TAIL)[[0, -1]]
    edges = centre + edges[first : last + 2]
    return TabulatedLaw((edges[:-1] + edges[1:]) / 2, weights[first : last + 1], edges if smooth else None)


def long_tailed_tables(parts: Sequence[Atoms | Density], lattice: float | None) -> Iterator[TabulatedLaw]:
    """The distribution of the sum of the first t parts, for each t. `lattice` is a step that all their values share."""
    different = {id(part): part for part in parts}
    spreads = [_quantile(part, 0.75) - _quantile(part, 0.25) or part.sd for part in different.values()]
    finest = min(spread for spread in spreads if spread > 0) / _STEPS_PER_SPREAD
    steps = [finest if lattice is None else lattice * max(finest // lattice, 1)]
    while steps[-1] * _REACH < 4 * sum(part.width for part in parts):
        steps.append(steps[-1] * _COARSENING)
    require_memory(16.0 * _REACH * len(steps) * (2 * len(parts) + len(different)), "tabulating cumulative demand")
    medians = {key: _quantile(part, 0.5) for key, part in different.items()}
    centred = {key: _centred(part, medians[key], steps) for key, part in different.items()}
    grids, centre, smooth = [_SumOnGrid(step) for step in steps], 0.0, False
    for part in parts:
        for grid in grids:
            grid.add(centred[id(part)])
        grids = [grid for grid in grids if grid.is_reliable]
        centre, smooth = centre + medians[id(part)], smooth or isinstance(part, Density)
        yield _joined(grids, centre, smooth)
