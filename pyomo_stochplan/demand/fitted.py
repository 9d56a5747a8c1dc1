"""The distribution that `fit` gives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import LARGEST, Array, assign, whole
from pyomo_stochplan._tolerances import TINY
from pyomo_stochplan.demand.arithmetic.quantile_law import LEVELS, QuantileLaw, rounded
from pyomo_stochplan.demand.builtin import BuiltIn
from pyomo_stochplan.errors import InputError, UnsupportedError

_CELLS = 1024
"""Each period's distribution is cut into so many equally likely cells, and each of as many paths takes one of them."""
_EDGES = np.linspace(0, 1, _CELLS + 1)[:, None]
_PLACES = (np.arange(_CELLS) * (np.sqrt(5) - 1) / 2 + 0.5) % 1
"""Evenly spread numbers between 0 and 1, one for each path."""
_GAINS = np.linspace(-0.25, 1.5, 71)[:, None]
"""The shares of a period's noise that may stay in the level."""
_PULL_TO_NO_GAIN = 1e-6
"""A penalty that chooses the smallest of the gains which fit equally well."""


@cache
def _shuffle(period: int) -> Array:
    return np.random.default_rng(period).permutation(_CELLS)


def _wanted_steps(values: Array) -> Array:
    """Single periods' demands which roughly fit the cumulative `values` (periods, cells). The paths imitate them.

    They follow a local-level model: noise shaped like the first period that has any, of which a share stays in the
    level. That share is the one that best explains how the variance of cumulative demand grows.
    """
    periods = len(values)
    total, variance = values.mean(axis=1), values.var(axis=1)
    mean = np.maximum(np.diff(total, prepend=0.0), 0)
    random = (variance > 0) & (mean > 0)
    if not random.any():
        return np.zeros(values.shape)
    start = int(random.argmax())
    size = (mean / mean[start]) ** 0.75
    noise = (values[start] - total[start])[np.array([_shuffle(t) for t in range(periods)])] * size[:, None]
    t = np.arange(periods)
    s0, s1, s2 = (np.cumsum(size**2 * t**power) for power in range(3))
    growth = s0 + 2 * _GAINS * (t * s0 - s1) + _GAINS**2 * (t * t * s0 - 2 * t * s1 + s2)
    misfit = np.log(np.maximum(growth[:, random], TINY)) - np.log(variance[random] / variance[start])
    gain = _GAINS[((misfit**2).sum(axis=1) + _PULL_TO_NO_GAIN * _GAINS[:, 0] ** 2).argmin(), 0]
    return np.maximum(mean[:, None] + noise + gain * (noise.cumsum(axis=0) - noise), 0)


@dataclass(frozen=True, eq=False, repr=False)
class Fitted(BuiltIn):
    """Demand given by the quantiles of its cumulative totals, as `fit` makes it.

    Sampled paths never fall, and their totals have exactly these distributions. `after` describes the later periods
    of the same paths.

    Args:
        quantiles: A row for each of D_1, D_2, ... and a column for each of `Fitted.levels`. Between two levels the
            quantile is linear. No row or column may fall.
        whole: Whether demand is that variable rounded to whole units.
    """

    quantiles: Any
    whole: bool = False
    levels = tuple(LEVELS.tolist())

    def __post_init__(self) -> None:
        try:
            table = np.array(self.quantiles, dtype=float, order="C")
        except (TypeError, ValueError):
            raise InputError("Fitted quantiles must be rows of numbers, all of one length") from None
        if table.ndim != 2 or table.shape[1] != len(LEVELS) or not len(table):
            raise InputError(f"Fitted needs a row of {len(LEVELS)} quantiles for each period, not shape {table.shape}")
        if not (table.min() >= 0 and table.max() <= LARGEST):
            raise InputError(f"Fitted quantiles must lie between 0 and {LARGEST:g}")
        if (table[1:] < table[:-1]).any() or (table[:, 1:] < table[:, :-1]).any():
            raise InputError("Fitted quantiles must not fall, from level to level or from period to period")
        if not isinstance(self.whole, bool | np.bool_):
            raise InputError(f"Fitted whole must be true or false, not {self.whole!r:.60}")
        table.flags.writeable = False
        assign(self, quantiles=table, whole=bool(self.whole))

    def __repr__(self) -> str:
        total = self.expected(self.horizon).sum()
        units = ", whole units" if self.whole else ""
        return f"Fitted({self.horizon} periods, {total:,.6g} expected in all{units})"

    @property
    def horizon(self) -> int:
        return len(self.quantiles)

    @property
    def independent(self) -> bool:
        return self.horizon == 1 or bool((self.quantiles[:, 0] == self.quantiles[:, -1]).all())

    @property
    def stationary(self) -> bool:
        return False

    def expected(self, periods: int) -> Array:
        return np.diff(self._law(self._span(periods)).mean, prepend=0.0)

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        if not self.whole:
            raise UnsupportedError("this fitted demand is not discrete, since its history was not in whole units")
        single = self.after(self._span(period) - 1)
        low, high = rounded(single.quantiles[0, [0, -1]])
        if high - low > 1e7:
            raise UnsupportedError(f"this fitted demand takes {high - low:,.0f} values, which are too many to list")
        values = np.arange(low, high + 1)
        weights = np.diff(single.cdf(values[:, None])[:, 0], prepend=0.0)
        return values[weights > 0], weights[weights > 0]

    def after(self, elapsed: int) -> Self:
        elapsed = whole(elapsed, "elapsed")
        self._span(elapsed + 1)
        if elapsed == 0:
            return self
        totals = self._totals(np.arange(_CELLS), _PLACES, self.horizon)
        later = totals[:, elapsed:] - totals[:, elapsed - 1 : elapsed]
        if self.whole:  # spread each whole number over the unit that rounds to it
            later += 0.999 * (_PLACES[_shuffle(0), None] - 0.5) * (np.ptp(later, axis=0).cumsum() > 0)
        ordered = np.sort(later.T, axis=1)
        below, share = np.divmod(np.clip(LEVELS * _CELLS - 0.5, 0, _CELLS - 1), 1)
        low, high = ordered[:, below.astype(int)], ordered[:, np.minimum(below.astype(int) + 1, _CELLS - 1)]
        return type(self)(ordered_table(low + share * (high - low)), self.whole)

    def _law(self, periods: int) -> Any:
        if "_cached_law" not in self.__dict__:
            self.__dict__["_cached_law"] = QuantileLaw.through(self.quantiles, self.whole)
        law = self.__dict__["_cached_law"]
        return law if periods == self.horizon else QuantileLaw(*(part[:periods] for part in law))

    def _cells(self) -> Array:
        """The cell of each path in each period, of shape (paths, periods)."""
        if "_cached_cells" not in self.__dict__:
            from stochplan_solvers.coupling import rising_paths

            edges = np.ascontiguousarray(self._law(self.horizon).unrounded(_EDGES).T)
            middles = (edges[:, 1:] + edges[:, :-1]) / 2
            steps = _wanted_steps(rounded(middles) if self.whole else middles)
            self.__dict__["_cached_cells"] = rising_paths(edges, steps).T
        return self.__dict__["_cached_cells"]

    def _totals(self, paths: Array, places: Array, periods: int) -> Array:
        """Cumulative demand along some of the paths, each at its own place within the cells."""
        totals = self._law(periods).unrounded((self._cells()[paths, :periods] + places[:, None]) / _CELLS)
        return np.maximum.accumulate(rounded(totals) if self.whole else totals, axis=1)  # against rounding errors

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        chosen, places = np.divmod(generator.random(paths) * _CELLS, 1)
        return np.diff(self._totals(chosen.astype(int), places, periods), prepend=0.0)


def ordered_table(quantiles: Array) -> Array:
    """Quantiles (..., periods, levels), raised where they are below zero or fall along either axis."""
    return np.maximum.accumulate(np.maximum.accumulate(np.clip(quantiles, 0, LARGEST), axis=-1), axis=-2)
