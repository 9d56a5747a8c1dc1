"""What every demand distribution offers."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._bisection import least_real
from pyomo_stochplan._checks import Array, Numbers, probability, spread, whole
from pyomo_stochplan._tolerances import DENSITY_TAIL, LEVEL_SLACK
from pyomo_stochplan.errors import InputError, UnsupportedError

Seed: TypeAlias = "int | np.random.Generator | None"


class Demand(ABC):
    """The distribution of demand over periods 1, 2, ...

    With d_t the demand of period t, `quantile`, `cdf` and `expected_shortage` describe the **cumulative** demand
    D_t = d_1 + ... + d_t. `expected` and `sample` describe d_t.

    A subclass defines `expected`, `cdf` and `sample`; quantiles and shortages then follow numerically. To be
    re-planned by `RollingHorizon` it also sets `independent` and `stationary`, or defines `after`.

    Examples:
        The 95% quantiles of the demand in one, two and three periods:

        >>> import pyomo_stochplan as sp
        >>> sp.Poisson(10).quantile(0.95, periods=3).tolist()
        [15.0, 28.0, 39.0]
    """

    @property
    def horizon(self) -> int | None:
        """The number of periods that are described, or `None` for any number."""
        return None

    @property
    def independent(self) -> bool:
        """Whether the periods' demands are independent of each other."""
        return False

    @property
    def stationary(self) -> bool:
        """Whether demand from any period on is distributed as it is from the first."""
        return False

    @abstractmethod
    def expected(self, periods: int) -> Array:
        """E[d_t] for t = 1..periods."""

    @abstractmethod
    def cdf(self, supply: ArrayLike) -> Array:
        """P(D_t <= S_t), where the last axis of `supply` holds S_1, S_2, ..."""

    @abstractmethod
    def sample(self, periods: int, paths: int = 1, seed: Seed = None) -> Array:
        """Draw d_t, as an array of shape (paths, periods)."""

    def quantile(self, level: Numbers, periods: int) -> Array:
        """For t = 1..periods, the smallest S with P(D_t <= S) >= level. A level of 1 needs a known upper bound."""
        levels = self._levels(level, periods)
        if (levels == 1).any():
            raise InputError(
                f"a level of 1 needs an upper bound on demand, which a cdf cannot prove: let {type(self).__name__} "
                "define `quantile`, or use a level below 1"
            )
        mean = np.cumsum(self.expected(periods))
        return least_real(lambda supply: self.cdf(supply) >= levels - LEVEL_SLACK, mean, np.abs(mean) / 4 + 1e-3)

    def expected_shortage(self, supply: ArrayLike) -> Array:
        """E[(D_t - S_t)+], where the last axis of `supply` holds S_1, S_2, ..."""
        from scipy.integrate import quad_vec

        stock = self._supply(supply)
        periods = stock.shape[-1]
        lowest = self.quantile(DENSITY_TAIL, periods)
        excess = stock - np.cumsum(self.expected(periods))
        if np.array_equal(lowest, np.round(lowest)) and self._whole_numbered(periods):
            width = np.maximum(stock - lowest, 0)
            steps = range(int(width.max()) + 1)
            on_hand = sum(self.cdf(lowest + k) * np.clip(width - k, 0, 1) for k in steps)
        else:
            top = np.clip(stock, lowest, self.quantile(1 - DENSITY_TAIL, periods))
            width = top - lowest
            inside = quad_vec(
                lambda u: self.cdf(lowest + u * width), 0, 1, epsabs=10 * DENSITY_TAIL, norm="max", limit=500
            )[0]
            on_hand = inside * width + np.maximum(stock - top, 0)
        return np.asarray(np.maximum(on_hand - excess, 0))

    def after(self, elapsed: int) -> Demand:
        """Demand from period `elapsed + 1` on, renumbered from 1, whatever the earlier periods brought."""
        if elapsed == 0 or self.stationary:
            return self
        raise UnsupportedError(
            f"{type(self).__name__} does not say what demand is from period {elapsed + 1} on: "
            "define its `after` method, or its `stationary` property"
        )

    def given(self, seen: Array, periods: int) -> tuple[Demand, Array | None] | None:
        """Demand of the next `periods` periods, conditioned on the demand `seen` so far (one row a path).

        Returns:
            A distribution common to all paths and the amounts, of shape (paths, periods), to add to each period's
            demand on each path (`None` for nothing); or `None` if this distribution cannot be conditioned.
        """
        return (self.after(seen.shape[1]), None) if self.independent or seen.shape[1] == 0 else None

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        """The ascending values of d_period and their probabilities, if it is discrete.

        An endless tail is cut where less than 1e-14 of the probability remains.
        """
        raise UnsupportedError(f"{type(self).__name__} demand is not discrete")

    def _whole_numbered(self, periods: int) -> bool:
        median = self.quantile(0.5, periods)
        return np.array_equal(median, np.round(median)) and np.array_equal(self.cdf(median), self.cdf(median + 0.75))

    def _span(self, periods: int) -> int:
        """Check that so many periods are described."""
        if type(periods) is not int or periods < 1:
            periods = whole(periods, "periods", minimum=1)
        if (horizon := self.horizon) is not None and periods > horizon:
            raise InputError(f"{type(self).__name__} demand describes {horizon} periods, not {periods}")
        return periods

    def _levels(self, level: Numbers, periods: int) -> Array:
        return spread(probability(level, "level", certain=True), self._span(periods), "level")

    def _supply(self, supply: ArrayLike) -> Array:
        array = np.atleast_1d(np.asarray(supply, dtype=float))
        self._span(array.shape[-1])
        if not np.isfinite(array).all():
            raise InputError("supply must be finite")
        return array

    def _values(self) -> tuple[Any, ...]:
        """What makes two distributions of one class equal."""
        if not dataclasses.is_dataclass(self):
            return (id(self),)
        values = (getattr(self, field.name) for field in dataclasses.fields(self) if field.compare)
        return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Demand) and type(other) is type(self) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())
