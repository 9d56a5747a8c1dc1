"""Cumulative sums of independent demands that have no closed form, as tables.

Discrete demands are summed exactly: by FFT where their values share a lattice, and else by listing the sums while those
are few. Anything else is put on a grid whose step is a small fraction of a standard deviation, keeping each mean.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import fft

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.demand.base import LEVEL_SLACK
from pyomo_stochplan.demand.laws import covering
from pyomo_stochplan.errors import TooLargeError

_NEGLIGIBLE = 1e-15
_LATTICE_POINTS = 2**21
_LISTED_SUMS = 2**20
_STEPS_PER_SD = 1000
_GRID_POINTS = 2**18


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


class Table:
    """One distribution as ascending values with weights. With `cell`, each weight is spread over so wide a cell."""

    def __init__(self, values: Array, weights: Array, cell: float = 0.0) -> None:
        self.values, self._cell = values, cell
        weights = weights / weights.sum()
        self._above = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        self._above[0] = 1.0
        self._shortage = np.append(np.cumsum((np.diff(values) * self._above[1:-1])[::-1])[::-1], 0.0)

    def _edges(self) -> Array:
        return np.append(self.values - self._cell / 2, self.values[-1] + self._cell / 2)

    def cdf(self, supply: Array) -> Array:
        if self._cell:
            return np.asarray(1 - np.interp(supply, self._edges(), self._above))
        return np.asarray(1 - self._above[np.searchsorted(self.values, covering(supply), side="right")])

    def shortage(self, supply: Array) -> Array:
        return np.asarray(np.interp(supply, self.values, self._shortage) + np.maximum(self.values[0] - supply, 0))

    def quantile(self, level: Array) -> Array:
        if self._cell:
            return np.asarray(np.interp(level, 1 - self._above, self._edges()))
        return np.asarray(self.values[np.searchsorted(1 - self._above[1:], level - LEVEL_SLACK)])


def merge(values: Array, weights: Array) -> Atoms:
    """Atoms with equal values (up to rounding) joined, and impossible ones dropped."""
    order = np.argsort(values[weights > 0], kind="stable")
    values, weights = values[weights > 0][order], weights[weights > 0][order]
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-13 * np.abs(values))
    return Atoms(values[starts], np.add.reduceat(weights, starts))


def common_step(values: Array) -> float | None:
    """The largest step of which every value is a whole multiple, if the values are simple fractions."""
    denominator = 1
    for value in np.unique(values[values != np.round(values)]):
        if abs(value * denominator - round(value * denominator)) > 1e-8:
            fraction = Fraction(float(value)).limit_denominator(10**5)
            denominator = math.lcm(denominator, fraction.denominator)
            if denominator > 10**6 or abs(float(fraction) - value) > 1e-12 * max(1.0, abs(value)):
                return None
    return max(int(np.gcd.reduce(np.round(values * denominator).astype(np.int64), initial=0)), 1) / denominator


def _convolve(left: Array, right: Array) -> Array:
    if len(left) * len(right) < 200_000:
        return np.convolve(left, right)
    size = len(left) + len(right) - 1
    padded = fft.next_fast_len(size, real=True)
    result = fft.irfft(fft.rfft(left, padded) * fft.rfft(right, padded), padded)[:size]
    return np.where(result > 4e-16 * result.max(), result, 0.0)


def _on_grid(parts: Sequence[Atoms | Density], step: float, cell: float) -> Iterator[Table]:
    start, weights, stored = 0.0, np.ones(1), 0
    grids: dict[int, tuple[float, Array]] = {}
    for done, part in enumerate(parts, 1):
        if id(part) not in grids:
            grids[id(part)] = part.on_grid(step)
        first, addition = grids[id(part)]
        weights = _convolve(weights, addition)
        head = int(np.searchsorted(np.cumsum(weights), _NEGLIGIBLE))
        tail = int(np.searchsorted(np.cumsum(weights[::-1]), _NEGLIGIBLE))
        start, weights = start + first + head * step, weights[head : len(weights) - tail]
        stored += len(weights)
        if done & (done - 1) == 0:
            require_memory(24.0 * (stored + len(weights) * (len(parts) - done)), "tabulating cumulative demand")
        yield Table(start + step * np.arange(len(weights)), weights, cell)


def cumulative_tables(parts: Sequence[Atoms | Density]) -> list[Table]:
    """The distribution of the sum of the first t parts, for each t."""
    different = list({id(part): part for part in parts}.values())
    widest = max(part.width for part in different)
    listed: list[Table] = []
    discrete = [part for part in different if isinstance(part, Atoms)]
    if len(discrete) == len(different):
        lattice = common_step(np.concatenate([part.values - part.values[0] for part in discrete]))
        if lattice is not None and widest / lattice * math.sqrt(len(parts)) <= _LATTICE_POINTS:
            return list(_on_grid(parts, lattice, 0.0))
    total = Atoms(np.zeros(1), np.ones(1))
    for part in parts:
        if isinstance(part, Density) or (listed and len(total.values) * len(part.values) > _LISTED_SUMS):
            break
        total = merge(np.add.outer(total.values, part.values).ravel(), np.outer(total.weights, part.weights).ravel())
        listed.append(Table(total.values, total.weights))
    if len(listed) == len(parts):
        return listed
    sd = math.sqrt(sum(part.sd**2 for part in parts[: len(listed) + 1]))
    step = max(sd / _STEPS_PER_SD, widest / _GRID_POINTS)
    if step > sd / 20:
        raise TooLargeError(
            f"cumulative demand needs a grid of {20 * widest / sd:,.0f} points, and the limit is {_GRID_POINTS:,}: "
            "its tail is too long or its periods differ too much in size. Describe it with Scenarios instead"
        )
    return listed + list(_on_grid(parts, step, step * (len(discrete) < len(different))))[len(listed) :]
