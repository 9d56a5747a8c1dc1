"""Normal demand, independent or correlated between periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pyomo_stochplan._checks import Array, Numbers, assign, first_where, in_period_order, profile
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.demand.arithmetic.closed_forms import NormalLaw
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import BuiltIn, first
from pyomo_stochplan.errors import InputError

_LEAST_PIVOT = SAME / 10
"""A period whose variance, given the earlier ones, is less than this share of its own is determined by them."""


def _covariance(matrix: ArrayLike) -> Array:
    if hasattr(matrix, "columns"):
        table = in_period_order(matrix, "Normal cov")
        has_same_labels = table.columns.is_unique and set(table.index) == set(table.columns)
        matrix = table.loc[table.columns] if has_same_labels else in_period_order(table.T, "Normal cov").T
    try:
        cov = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Normal cov must be a square matrix of numbers") from None
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or cov.size == 0:
        raise InputError(f"Normal cov must be a square matrix, not of shape {cov.shape}")
    if place := first_where(~np.isfinite(cov)):
        row, column = place
        raise InputError(f"Normal cov must be finite, but is {cov[row, column]} for periods {row + 1} and {column + 1}")
    slack = SAME * np.abs(cov).max()
    if np.abs(cov - cov.T).max() > slack:
        raise InputError("Normal cov must be symmetric")
    if (lowest := np.linalg.eigvalsh(cov)[0]) < -slack * len(cov):
        raise InputError(f"Normal cov must be positive semidefinite, but has the eigenvalue {lowest:g}")
    cov.flags.writeable = False
    return cov


@dataclass(frozen=True, eq=False)
class Normal(BuiltIn):
    """Normal demand. It is not cut off at zero: a negative draw is a return.

    Args:
        mean: Expected demand: one number, or one for each period.
        sd: Its standard deviation, for independent periods.
        cov: In place of `sd`, the covariance matrix of the periods' demands.
    """

    mean: Numbers
    sd: Numbers | None = None
    cov: Array | None = None
    profiles = ("mean", "sd")

    def __post_init__(self) -> None:
        if (self.sd is None) == (self.cov is None):
            raise InputError("Normal needs either sd or cov, and not both")
        assign(self, mean=profile(self.mean, "Normal mean"))
        if self.cov is None:
            assign(self, sd=profile(self.sd, "Normal sd"))
            self._check_lengths()
            return
        assign(self, cov=_covariance(self.cov))
        if isinstance(self.mean, tuple) and len(self.mean) != len(self.cov):
            raise InputError(f"Normal mean has {len(self.mean)} values, but cov is for {len(self.cov)} periods")

    @classmethod
    def from_cumulative(cls, mean: Numbers, sd: Numbers) -> Normal:
        """Normal demand from the means and standard deviations of cumulative demand D_1, D_2, ...

        One number as `mean` is the mean of each single period. The periods are independent if `sd` never falls; else
        Cov(D_s, D_t) is the smaller of the two variances, which gives the same marginal distributions.
        """
        totals = profile(mean, "cumulative mean")
        variance = np.atleast_1d(profile(sd, "cumulative sd")) ** 2
        means: Numbers = totals
        if isinstance(totals, tuple):
            if len(totals) != len(variance):
                raise InputError(f"cumulative mean has {len(totals)} values, but cumulative sd has {len(variance)}")
            means = np.diff(totals, prepend=0.0)
            if falling := first_where(means < 0):
                raise InputError(f"cumulative mean must not fall, but does in period {falling[0] + 1}")
        if ((added := np.diff(variance, prepend=0.0)) >= 0).all():
            return cls(means, np.sqrt(added))
        cumulative = np.minimum.outer(variance, variance)
        return cls(means, cov=np.diff(np.diff(cumulative, axis=0, prepend=0.0), axis=1, prepend=0.0))

    @property
    def horizon(self) -> int | None:
        return super().horizon if self.cov is None else len(self.cov)

    @property
    def independent(self) -> bool:
        return self.cov is None

    @property
    def stationary(self) -> bool:
        return self.cov is None and super().stationary

    def expected(self, periods: int) -> Array:
        return first(self.mean, self._span(periods))

    def after(self, elapsed: int) -> Self:
        later = super().after(elapsed)
        if self.cov is not None and elapsed:
            assign(later, cov=self.cov[elapsed:, elapsed:])
        return later

    def given(self, seen: Array, periods: int) -> tuple[Demand, Array | None] | None:
        elapsed = seen.shape[1]
        if self.cov is None or elapsed == 0:
            return super().given(seen, periods)
        mean = self.expected(elapsed + periods)
        weights, variances, inverse = self._innovations()
        ahead = weights[elapsed : elapsed + periods]
        gain = ahead[:, :elapsed] @ inverse[:elapsed, :elapsed]
        unseen = ahead[:, elapsed : elapsed + periods]
        cov = (unseen * variances[elapsed : elapsed + periods]) @ unseen.T
        return Normal(mean[elapsed:], cov=cov), (seen - mean[:elapsed]) @ gain.T

    def _innovations(self) -> tuple[Array, Array, Array]:
        """Write cov as W diag(v) W' with W unit lower triangular, even if it is singular; give W, v and W's inverse."""
        if "_cached_innovations" not in self.__dict__:
            assert self.cov is not None
            weights, variances = np.eye(len(self.cov)), np.zeros(len(self.cov))
            for t in range(len(self.cov)):
                column = self.cov[t:, t] - weights[t:, :t] @ (variances[:t] * weights[t, :t])
                if column[0] > _LEAST_PIVOT * self.cov[t, t]:
                    variances[t], weights[t:, t] = column[0], column / column[0]
            inverse = linalg.solve_triangular(weights, np.eye(len(weights)), lower=True)
            self.__dict__["_cached_innovations"] = weights, variances, inverse
        cached: tuple[Array, Array, Array] = self.__dict__["_cached_innovations"]
        return cached

    def _law(self, periods: int) -> NormalLaw:
        if self.cov is None:
            variance = (first(self.sd, periods) ** 2).cumsum()
        else:
            variance = np.maximum(self.cov[:periods, :periods].cumsum(axis=0).cumsum(axis=1).diagonal(), 0)
        return NormalLaw(first(self.mean, periods).cumsum(), np.sqrt(variance))

    def _part(self, period: int) -> Atoms | Density:
        mean, sd = first(self.mean, period)[-1:], first(self.sd, period)[-1:]
        if sd[0] == 0:
            return Atoms(mean, np.ones(1))
        return Density(NormalLaw(mean, sd).cdf, mean[0], sd[0], mean[0] - 7.5 * sd[0], mean[0] + 7.5 * sd[0])

    def _most(self, periods: int) -> Array:
        law = self._law(periods)
        return np.where(law.sd > 0, np.inf, law.mean)

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        noise = generator.standard_normal((paths, periods))
        if self.cov is None:
            return self.expected(periods) + noise * first(self.sd, periods)
        weights, variances, _ = self._innovations()
        return self.expected(periods) + (noise * np.sqrt(variances[:periods])) @ weights[:periods, :periods].T


def independent_normal_laws(demands: Sequence[Normal], periods: int) -> NormalLaw:
    """The laws of D_1..D_periods for many demands without a covariance, one in each row."""
    mean, sd = np.empty((2, len(demands), periods))
    for row, demand in enumerate(demands):
        mean[row] = demand.mean[:periods] if isinstance(demand.mean, tuple) else demand.mean
        sd[row] = demand.sd[:periods] if isinstance(demand.sd, tuple) else demand.sd
    return NormalLaw(mean.cumsum(axis=1), np.sqrt((sd**2).cumsum(axis=1)))
