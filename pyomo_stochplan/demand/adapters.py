"""Turning whatever a user passes as demand into a `Demand`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import Array, in_period_order, is_sequence, profile
from pyomo_stochplan._tolerances import DENSITY_TAIL, PMF_TAIL, SUMMAND_TAIL, TAIL_CHANCE
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density, require_listable
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import BuiltIn, PerPeriod
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.normal import Normal
from pyomo_stochplan.demand.parametric import Gamma, Known, Poisson
from pyomo_stochplan.demand.scipy_laws import Frozen, as_frozen, closed_form_of, family_name, is_scipy
from pyomo_stochplan.errors import InputError


def _likely_values(frozen: Frozen) -> tuple[Array, Array]:
    """The values of a discrete law but for negligible tails, and their probabilities.

    SciPy's own search for a quantile may never end in a heavy tail.
    """
    require_listable(2 * frozen.std())
    low, top = float(frozen.ppf(SUMMAND_TAIL)), float(frozen.support()[1])
    count, weights = math.ceil(frozen.mean() - low + 8 * frozen.std()) + 16, np.zeros(0)
    while True:
        require_listable(min(count, top - low))
        values = np.arange(low, min(low + count, top + 1))
        weights = np.append(weights, frozen.pmf(values[len(weights) :]))
        if values[-1] >= top or (weights[count // 2 :].sum() < TAIL_CHANCE and weights.sum() > 0.999):
            likely = np.cumsum(weights[::-1])[::-1] > PMF_TAIL
            return values[likely], weights[likely]
        count *= 2


@dataclass(frozen=True, eq=False)
class SciPyDemand(BuiltIn):
    """The same frozen `scipy.stats` distribution in every period, independently."""

    distribution: Frozen

    def _values(self) -> tuple[Any, ...]:
        frozen = self.distribution
        if name := family_name(frozen):
            return name, frozen.args, tuple(sorted(frozen.kwds.items()))
        return (id(getattr(frozen, "variable", frozen)),)

    def expected(self, periods: int) -> Array:
        return np.full(self._span(periods), float(self.distribution.mean()))

    def _unshifted(self) -> tuple[Frozen, float]:
        """A discrete distribution without its `loc`, which SciPy rounds away in places, and that `loc`."""
        frozen = self.distribution
        if not (hasattr(frozen, "pmf") and hasattr(frozen, "dist")):
            return frozen, 0.0
        named, count = dict(frozen.kwds), frozen.dist.numargs
        shift = named.pop("loc", sum(frozen.args[count:]))
        return frozen.dist(*frozen.args[:count], **named) if shift else frozen, float(shift)

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        if not hasattr(self.distribution, "pmf"):
            return super().pmf(period)
        values, weights = self._cached_pmf
        return values.copy(), weights.copy()

    @cached_property
    def _cached_pmf(self) -> tuple[Array, Array]:
        frozen, shift = self._unshifted()
        listed = getattr(getattr(frozen, "dist", frozen), "xk", None)
        values, weights = _likely_values(frozen) if listed is None else (listed, frozen.pmf(listed))
        return values[weights > 0] + shift, weights[weights > 0] / weights.sum()

    def _part(self, period: int) -> Atoms | Density:
        frozen = self.distribution
        if hasattr(frozen, "pmf"):
            return super()._part(period)
        return Density(
            frozen.cdf, frozen.mean(), frozen.std(), float(frozen.ppf(DENSITY_TAIL)), float(frozen.isf(DENSITY_TAIL))
        )

    def _most(self, periods: int) -> Array:
        return np.arange(1, periods + 1) * float(self.distribution.support()[1])

    def _apply(self, function: str, argument: Array) -> Array:
        result = super()._apply(function, argument)
        if function != "shortage" and not hasattr(self.distribution, "pmf"):
            result[..., 0] = getattr(self.distribution, "cdf" if function == "cdf" else "ppf")(argument[..., 0])
        return result

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        frozen, shift = self._unshifted()
        if hasattr(getattr(frozen, "dist", frozen), "xk"):  # SciPy would round listed values
            values, weights = self.pmf()
            return generator.choice(values, (paths, periods), p=weights)
        return np.asarray(frozen.rvs(size=(paths, periods), random_state=generator)) + shift


def _from_scipy(distribution: object, field: str) -> Demand:
    try:
        frozen = as_frozen(distribution)
        mean, variance = np.asarray(frozen.mean(), dtype=float), np.asarray(frozen.var(), dtype=float)
    except TypeError:
        raise InputError(f"{field} needs a frozen distribution, such as scipy.stats.poisson(10)") from None
    if not (np.isfinite(mean).all() and np.isfinite(variance).all() and (mean >= 0).all()):
        raise InputError(f"{field} needs a distribution with a finite variance and a mean of zero or more")
    if (built_in := closed_form_of(frozen, mean, variance)) is not None:
        return built_in
    if mean.ndim == 0:
        return SciPyDemand(frozen)
    if not hasattr(frozen, "dist"):
        raise InputError(f"{field} has arrays as parameters: give a list with one distribution for each period")

    def pick(parameter: ArrayLike, period: int) -> float:
        return np.broadcast_to(parameter, mean.shape)[period].item()

    parts = [
        frozen.dist(*(pick(arg, t) for arg in frozen.args), **{key: pick(v, t) for key, v in frozen.kwds.items()})
        for t in range(len(mean))
    ]
    return _per_period(parts, field)


def _per_period(values: list[object], field: str) -> Demand:
    parts = []
    for period, value in enumerate(values, 1):
        part = as_demand(value, f"{field} in period {period}")
        if not isinstance(part, BuiltIn) or part.horizon is not None:
            raise InputError(f"{field} in period {period} must be a number or a built-in distribution of one period")
        parts.append(part)
    kinds = {type(part) for part in parts} - {Known}
    means = [part.expected(1)[0] for part in parts]
    if kinds == {Poisson} and not any(mean for mean, part in zip(means, parts) if type(part) is Known):
        return Poisson(means)
    for kind in (Normal, Gamma):
        if kinds == {kind}:
            return kind(means, [getattr(part, "sd", 0.0) for part in parts])
    return PerPeriod(tuple(parts))


def as_demand(value: Any, field: str = "demand") -> Demand:
    """A `Demand` from itself, numbers, a `scipy.stats` distribution, or a list of those by period."""
    if isinstance(value, Demand):
        return value
    value = in_period_order(value, field)
    if is_scipy(value):
        return _from_scipy(value, field)
    if isinstance(value, Mapping):
        raise InputError(f"{field} cannot be a dict: give a list by period, or Discrete({{value: probability}})")
    if is_sequence(value) and getattr(value, "ndim", 1) == 1 and getattr(value, "dtype", object) == np.dtype(object):
        value = list(value)
        if any(isinstance(entry, Demand) or is_scipy(entry) for entry in value):
            return _per_period(value, field)
    return Known(profile(value, field))


def check_horizon(demand: Demand, periods: int, field: str) -> None:
    """Refuse demand that describes another number of periods."""
    if demand.horizon not in (None, periods):
        advice = f": fit it for {periods} periods" if isinstance(demand, Fitted) else ""
        raise InputError(f"{field} has {demand.horizon} values, but there are {periods} periods{advice}")
    if not isinstance(demand, BuiltIn):
        expected = np.asarray(demand.expected(periods), dtype=float)
        if expected.shape != (periods,) or not math.isfinite(expected.sum()):
            raise InputError(f"{field}: {type(demand).__name__}.expected({periods}) must give {periods} finite numbers")


def is_certain(demand: Demand) -> bool:
    """Whether demand is known: plain numbers, or a distribution without any spread."""
    if isinstance(demand, Known):
        return True
    spread = demand.sd if isinstance(demand, Normal | Gamma) else demand.mean if isinstance(demand, Poisson) else None
    return spread is not None and not (any(spread) if isinstance(spread, tuple) else spread)
