"""Known, Poisson, negative binomial and gamma demand, independent from period to period."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import Array, Numbers, assign, first_where, profile
from pyomo_stochplan._tolerances import DENSITY_TAIL, PMF_TAIL, SAME, SUM_ERROR, SUMMAND_TAIL
from pyomo_stochplan.demand.arithmetic.closed_forms import GammaLaw, Law, NegativeBinomialLaw, NormalLaw, PoissonLaw
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density, require_listable
from pyomo_stochplan.demand.builtin import BuiltIn, first
from pyomo_stochplan.errors import InputError


def _common(ratio: Array) -> float | None:
    """The value that all entries share, if they do."""
    if len(ratio) == 0:
        return None
    return float(ratio[0]) if np.ptp(ratio) <= SUM_ERROR * ratio[0] else None


def _most_while_certain(mean: Array, spread: Array) -> Array:
    """The upper bounds of cumulative demand, if a period with any spread has none."""
    return np.cumsum(np.where(spread > 0, np.inf, mean))


def _count_pmf(mean: float, variance: float) -> tuple[Array, Array]:
    """Poisson or negative binomial probabilities, each from its neighbour's."""
    if mean == 0:
        return np.zeros(1), np.ones(1)
    ratio = variance / mean if variance > mean * (1 + SAME) else 1.0
    reach = 9 * math.sqrt(variance)
    low, high = max(math.floor(mean - reach), 0), math.ceil(mean + reach + 40 * ratio)
    require_listable(high - low)
    values = np.arange(low, high + 1, dtype=float)
    logs = np.append(0, np.log((mean + (ratio - 1) * values[:-1]) / (ratio * values[1:])).cumsum())
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    kept = (weights.cumsum() > SUMMAND_TAIL) & (weights[::-1].cumsum()[::-1] > PMF_TAIL)
    return values[kept], weights[kept] / weights[kept].sum()


@dataclass(frozen=True, eq=False)
class Known(BuiltIn):
    """Demand that is certain. Plain numbers stand for this wherever a demand is expected."""

    values: Numbers
    profiles = ("values",)

    def __post_init__(self) -> None:
        assign(self, values=profile(self.values, "demand"))

    def expected(self, periods: int) -> Array:
        return first(self.values, self._span(periods))

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        return self.expected(period)[-1:], np.ones(1)

    def _law(self, periods: int) -> Law:
        return NormalLaw(first(self.values, periods).cumsum(), np.zeros(periods))

    def _most(self, periods: int) -> Array:
        return self.expected(periods).cumsum()

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        return np.tile(self.expected(periods), (paths, 1))


@dataclass(frozen=True, eq=False)
class Poisson(BuiltIn):
    """Poisson demand, independent from period to period.

    Args:
        mean: Expected demand: one number, or one for each period.
    """

    mean: Numbers
    profiles = ("mean",)

    def __post_init__(self) -> None:
        assign(self, mean=profile(self.mean, "Poisson mean"))

    def expected(self, periods: int) -> Array:
        return first(self.mean, self._span(periods))

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        mean = self.expected(period)[-1]
        return _count_pmf(mean, mean)

    def _short_pmf(self) -> tuple[Array, Array] | None:
        return self.pmf() if isinstance(self.mean, float) and self.mean < 1e3 else None

    def _law(self, periods: int) -> Law:
        return PoissonLaw(first(self.mean, periods).cumsum())

    def _most(self, periods: int) -> Array:
        return _most_while_certain(self.expected(periods), self.expected(periods))

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        return generator.poisson(self.expected(periods), (paths, periods))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(BuiltIn):
    """Demand in whole units that varies more than Poisson demand, independent from period to period.

    Args:
        mean: Expected demand: one number, or one for each period.
        variance: Its variance, at least the mean. Where the two are equal, demand is Poisson.
    """

    mean: Numbers
    variance: Numbers
    profiles = ("mean", "variance")

    def __post_init__(self) -> None:
        assign(self, mean=profile(self.mean, "NegativeBinomial mean"))
        assign(self, variance=profile(self.variance, "NegativeBinomial variance"))
        self._check_lengths()
        mean, variance = self._moments(self.horizon or 1)
        if place := first_where((variance < mean * (1 - SUM_ERROR)) | ((mean == 0) & (variance > 0))):
            (t,) = place
            raise InputError(
                f"NegativeBinomial variance must be at least the mean, and zero if that is zero, but in period {t + 1} "
                f"the mean is {mean[t]:g} and the variance {variance[t]:g}"
            )

    def _moments(self, periods: int) -> tuple[Array, Array]:
        return first(self.mean, periods), first(self.variance, periods)

    def expected(self, periods: int) -> Array:
        return first(self.mean, self._span(periods))

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        mean, variance = self._moments(self._span(period))
        return _count_pmf(mean[-1], variance[-1])

    def _law(self, periods: int) -> Law | None:
        mean, variance = self._moments(periods)
        if (variance <= mean * (1 + SAME)).all():
            return PoissonLaw(mean.cumsum())
        ratio = _common(variance[mean > 0] / mean[mean > 0])
        return None if ratio is None else NegativeBinomialLaw(mean.cumsum(), np.full(periods, ratio))

    def _most(self, periods: int) -> Array:
        return _most_while_certain(*self._moments(periods))

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        mean, variance = self._moments(periods)
        mixed = variance > mean * (1 + SAME)
        scale = np.where(mixed, variance / np.where(mixed, mean, 1) - 1, 1.0)
        return generator.poisson(np.where(mixed, generator.gamma(mean / scale, scale, (paths, periods)), mean))


@dataclass(frozen=True, eq=False)
class Gamma(BuiltIn):
    """Continuous demand that is skewed and never negative, independent from period to period.

    Args:
        mean: Expected demand: one number, or one for each period.
        sd: Its standard deviation. Where that is zero, demand is known.
    """

    mean: Numbers
    sd: Numbers
    profiles = ("mean", "sd")

    def __post_init__(self) -> None:
        assign(self, mean=profile(self.mean, "Gamma mean"), sd=profile(self.sd, "Gamma sd"))
        self._check_lengths()
        mean, sd = self._moments(self.horizon or 1)
        if place := first_where((mean == 0) & (sd > 0)):
            (t,) = place
            raise InputError(f"Gamma sd must be zero where the mean is zero, but is {sd[t]:g} in period {t + 1}")

    def _moments(self, periods: int) -> tuple[Array, Array]:
        return first(self.mean, periods), first(self.sd, periods)

    def expected(self, periods: int) -> Array:
        return first(self.mean, self._span(periods))

    def _law(self, periods: int) -> Law | None:
        mean, sd = self._moments(periods)
        if not sd.any():
            return NormalLaw(mean.cumsum(), sd)
        scale = _common(sd[mean > 0] ** 2 / mean[mean > 0])
        return None if scale is None else GammaLaw(mean.cumsum(), np.full(periods, scale))

    def _part(self, period: int) -> Atoms | Density:
        mean, sd = (moment[-1:] for moment in self._moments(period))
        if sd[0] == 0:
            return Atoms(mean, np.ones(1))
        law = GammaLaw(mean, sd**2 / mean)
        low, high = law.quantile(np.array([DENSITY_TAIL / 10, 1 - DENSITY_TAIL / 10]))
        return Density(law.cdf, mean[0], sd[0], low, high)

    def _apply(self, function: str, argument: Array) -> Array:
        result = super()._apply(function, argument)
        if argument.shape[-1] > 1 and self._law(argument.shape[-1]) is None:
            result[..., :1] = super()._apply(function, argument[..., :1])
        return result

    def _most(self, periods: int) -> Array:
        return _most_while_certain(*self._moments(periods))

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        mean, sd = self._moments(periods)
        scale = np.where(sd > 0, sd**2 / np.maximum(mean, math.ulp(1)), 1.0)
        return np.where(sd > 0, generator.gamma(mean / scale, scale, (paths, periods)), mean)
