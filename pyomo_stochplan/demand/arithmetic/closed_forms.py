"""Closed forms for cumulative demand. Parameters are arrays, so one call serves many periods and items."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from pyomo_stochplan._bisection import least_whole_between
from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, LEVEL_SLACK, NOTHING, SOLVER_ERROR, TINY

_LARGE_SHAPE = 1e6
_NORMAL_SHAPE = 1e12


def covering(supply: Array) -> Array:
    """Supply with an allowance added, so that it covers a demand which it misses only by a solver's rounding."""
    size = np.abs(supply)
    return supply + np.clip(SOLVER_ERROR * size, 1e-4 * NOTHING, NOTHING) + FLOAT_ERROR * size


def _gamma_tail(shape: Array, point: Array, *, upper: bool) -> Array:
    """A tail of the standard gamma law. For large shapes SciPy's is off far out, and Wilson and Hilferty's is not."""
    tail = (special.gammaincc if upper else special.gammainc)(np.minimum(shape, _LARGE_SHAPE), point)
    if np.max(shape, initial=0) <= _LARGE_SHAPE:
        return tail
    cube_root = np.expm1(np.log1p(np.maximum((point - shape) / shape, -0.5)) / 3)
    score = 3 * np.sqrt(shape) * (cube_root + 1 / (9 * shape))
    return np.where(shape > _LARGE_SHAPE, special.ndtr(-score if upper else score), tail)


def _shortage(exact: Array, supply: Array, mean: Array, scale: Array | float) -> Array:
    """A shortage from the difference of two tails, or the normal law's where that difference is lost to rounding."""
    if not (normal := mean > _NORMAL_SHAPE * scale).any():
        return np.maximum(exact, 0)
    return np.where(normal, NormalLaw(mean, np.sqrt(mean * scale)).shortage(supply), np.maximum(exact, 0))


class NormalLaw(NamedTuple):
    """Normal, or certain where `sd` is zero."""

    mean: Array
    sd: Array

    def _score(self, supply: Array) -> Array:
        certain = np.where(covering(supply) >= self.mean, 40.0, -40.0)
        random = self.sd > 0
        return np.where(random, np.clip((supply - self.mean) / np.where(random, self.sd, 1.0), -40, 40), certain)

    def cdf(self, supply: Array) -> Array:
        return np.asarray(special.ndtr(self._score(supply)))

    def shortage(self, supply: Array) -> Array:
        z = self._score(supply)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return np.asarray(np.maximum(self.sd * density + (self.mean - supply) * special.ndtr(-z), 0))

    def quantile(self, level: Array) -> Array:
        return np.asarray(self.mean + self.sd * special.ndtri(level))


def _count_quantile(law: PoissonLaw | NegativeBinomialLaw, level: Array, variance: Array) -> Array:
    """Bisect on the integers, between the bounds that Cantelli's inequality gives."""
    sd = np.sqrt(variance)
    low = np.maximum(np.floor(law.mean - sd * np.sqrt((1 - level) / level)) - 1, -1)
    high = np.ceil(law.mean + sd * np.sqrt(level / (1 - level)))
    return least_whole_between(lambda count: law.cdf(count) >= level - LEVEL_SLACK, low, high)


class PoissonLaw(NamedTuple):
    """Poisson."""

    mean: Array

    def _above(self, count: Array) -> Array:
        return np.where(count < 0, 1.0, _gamma_tail(np.maximum(count, 0) + 1, self.mean, upper=False))

    def cdf(self, supply: Array) -> Array:
        return 1 - self._above(np.floor(covering(supply)))

    def shortage(self, supply: Array) -> Array:
        count = np.floor(supply)
        return _shortage(self.mean * self._above(count - 1) - supply * self._above(count), supply, self.mean, 1.0)

    def quantile(self, level: Array) -> Array:
        return _count_quantile(self, level, self.mean)


class NegativeBinomialLaw(NamedTuple):
    """Negative binomial with variance `ratio * mean`, where `ratio > 1`."""

    mean: Array
    ratio: Array

    def _above(self, count: Array, extra_size: float = 0.0) -> Array:
        size = np.maximum(self.mean / (self.ratio - 1), TINY) + extra_size
        tail = special.betainc(np.maximum(count, 0) + 1, size, (self.ratio - 1) / self.ratio)
        return np.where(count < 0, 1.0, tail)

    def cdf(self, supply: Array) -> Array:
        return 1 - self._above(np.floor(covering(supply)))

    def shortage(self, supply: Array) -> Array:
        count = np.floor(supply)
        exact = self.mean * self._above(count - 1, 1.0) - supply * self._above(count)
        return _shortage(exact, supply, self.mean, self.ratio)

    def quantile(self, level: Array) -> Array:
        return _count_quantile(self, level, self.mean * self.ratio)


class GammaLaw(NamedTuple):
    """Gamma with variance `scale * mean`; zero for certain where the mean is zero."""

    mean: Array
    scale: Array

    def _above(self, supply: Array, extra_shape: float = 0.0) -> Array:
        shape = np.where(self.mean > 0, self.mean / self.scale, 1.0) + extra_shape
        tail = _gamma_tail(shape, np.maximum(supply, 0) / self.scale, upper=True)
        return np.where(self.mean > 0, tail, covering(supply) < 0)

    def cdf(self, supply: Array) -> Array:
        return 1 - self._above(supply)

    def shortage(self, supply: Array) -> Array:
        exact = self.mean * self._above(supply, 1.0) - supply * self._above(supply)
        return _shortage(exact, supply, self.mean, self.scale)

    def quantile(self, level: Array) -> Array:
        shape = np.where(self.mean > 0, self.mean / self.scale, 1.0)
        return np.where(self.mean > 0, special.gammaincinv(shape, level) * self.scale, 0.0)


Law: TypeAlias = NormalLaw | PoissonLaw | NegativeBinomialLaw | GammaLaw
