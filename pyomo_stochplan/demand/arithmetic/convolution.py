"""The pieces of which sums of demands are made: one period's atoms or density, and a sum's table."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import fft

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import FFT_NOISE, FLOAT_ERROR, LEVEL_SLACK, SAME, SUM_ERROR
from pyomo_stochplan.demand.arithmetic.closed_forms import covering
from pyomo_stochplan.errors import TooLargeError

_MOST_VALUES = 20_000_000


@dataclass(frozen=True)
class Atoms:
    """One period's discrete demand."""

    values: Array
    weights: Array

    @property
    def mean(self) -> float:
        return float(self.values @ self.weights)

    @property
    def sd(self) -> float:
        return math.sqrt((self.values - self.mean) ** 2 @ self.weights)

    @property
    def width(self) -> float:
        return float(self.values[-1] - self.values[0])

    def on_grid(self, step: float) -> tuple[float, Array]:
        """The first grid point and the weights, with each atom shared between its two neighbours."""
        position = np.round((self.values - self.values[0]) / step, 7)
        below = np.floor(position).astype(int)
        share, size = position - below, below[-1] + 2
        weights = np.bincount(below, self.weights * (1 - share), size) + np.bincount(below + 1, self.weights * share)
        return float(self.values[0]), np.asarray(weights, dtype=float)


@dataclass(frozen=True)
class Density:
    """One period's continuous demand, with all but a negligible part of it between `low` and `high`."""

    cdf: Callable[[Array], Array]
    mean: float
    sd: float
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def on_grid(self, step: float) -> tuple[float, Array]:
        """The first grid point and each cell's probability, placed so that the mean is right."""
        edges = self.low + step * np.arange(1, math.ceil(self.width / step) + 1)
        weights = np.diff(self.cdf(edges), prepend=0.0, append=1.0)
        return self.mean - step * float(np.arange(len(weights)) @ weights), weights


class TabulatedLaw:
    """One distribution as ascending values with weights. With `edges`, each weight is spread between two of them."""

    def __init__(self, values: Array, weights: Array, edges: Array | None = None) -> None:
        self.values, self._edges = values, edges
        weights = weights / weights.sum()
        self._above = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        self._above[0] = 1.0
        self._shortage = np.append(np.cumsum((np.diff(values) * self._above[1:-1])[::-1])[::-1], 0.0)

    def cdf(self, supply: Array) -> Array:
        if self._edges is not None:
            return np.asarray(1 - np.interp(supply, self._edges, self._above))
        return np.asarray(1 - self._above[np.searchsorted(self.values, covering(supply), side="right")])

    def shortage(self, supply: Array) -> Array:
        return np.asarray(np.interp(supply, self.values, self._shortage) + np.maximum(self.values[0] - supply, 0))

    def quantile(self, level: Array) -> Array:
        if self._edges is not None:
            return np.asarray(np.interp(level, 1 - self._above, self._edges))
        return np.asarray(self.values[np.searchsorted(1 - self._above[1:], level - LEVEL_SLACK)])


def require_listable(count: float) -> None:
    """Refuse to list so many values of one period's demand that no method could work through them."""
    if count > _MOST_VALUES:
        raise TooLargeError(
            f"demand takes about {count:,.0f} values, and the limit on listing them is {_MOST_VALUES:,}. "
            "Count in larger units, or describe it with Normal or Gamma"
        )
    require_memory(100.0 * count, "listing the values of demand")


def merge(values: Array, weights: Array) -> Atoms:
    """Atoms with equal values (up to rounding) joined, and impossible ones dropped."""
    order = np.argsort(values[weights > 0], kind="stable")
    values, weights = values[weights > 0][order], weights[weights > 0][order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 10 * FLOAT_ERROR * np.abs(values))
    return Atoms(values[starts], np.add.reduceat(weights, starts))


def common_step(values: Array) -> float | None:
    """The largest step of which every value is a whole multiple, if the values are simple fractions."""
    denominator = 1
    for value in np.unique(values[values != np.round(values)]):
        if abs(value * denominator - round(value * denominator)) > 10 * SAME:
            fraction = Fraction(float(value)).limit_denominator(10**5)
            denominator = math.lcm(denominator, fraction.denominator)
            if denominator > 10**6 or abs(float(fraction) - value) > SUM_ERROR * max(1.0, abs(value)):
                return None
    return max(int(np.gcd.reduce(np.round(values * denominator).astype(np.int64), initial=0)), 1) / denominator


def convolve(left: Array, right: Array) -> Array:
    """The weights of a sum on a common grid, without the noise of an FFT."""
    if len(left) * len(right) < 200_000:
        return np.convolve(left, right)
    size = len(left) + len(right) - 1
    padded = fft.next_fast_len(size, real=True)
    result = fft.irfft(fft.rfft(left, padded) * fft.rfft(right, padded), padded)[:size]
    return np.where(result > FFT_NOISE * result.max(), result, 0.0)
