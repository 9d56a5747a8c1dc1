"""What the built-in distributions share: a closed form where there is one, and else tables."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import Array, Numbers, first_where, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.demand.arithmetic.closed_forms import Law
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density, TabulatedLaw
from pyomo_stochplan.demand.arithmetic.sums import cumulative_tables
from pyomo_stochplan.demand.base import Demand, Seed
from pyomo_stochplan.errors import InputError

_GUIDE = 2048


def first(value: Numbers | None, periods: int) -> Array:
    """The first periods of a validated profile."""
    return np.array(value[:periods]) if isinstance(value, tuple) else np.full(periods, value)


class _Sampler:
    """Inversion through a guide table, several times as fast as numpy's own discrete samplers."""

    def __init__(self, values: Array, weights: Array) -> None:
        self._values, self._cdf = values, np.append(np.cumsum(weights[:-1]), np.inf)
        entry = np.searchsorted(self._cdf, np.arange(_GUIDE + 1) / _GUIDE, side="right")
        self._guide = np.where(entry[:-1] == entry[1:], values[entry[:-1]], np.nan)

    def __call__(self, uniform: Array) -> Array:
        drawn = self._guide[(uniform * _GUIDE).astype(np.intp)]
        unsure = np.isnan(drawn)
        drawn[unsure] = self._values[np.searchsorted(self._cdf, uniform[unsure], side="right")]
        return drawn


class BuiltIn(Demand):
    """A dataclass whose `profiles` are one value for all periods or a tuple of one for each."""

    profiles: ClassVar[tuple[str, ...]] = ()

    def _law(self, periods: int) -> Law | None:
        """The closed form of D_1..D_periods, if there is one."""
        return None

    def _part(self, period: int) -> Atoms | Density:
        """One period's demand, ready for convolution."""
        return Atoms(*self.pmf(period))

    def _most(self, periods: int) -> Array:
        """The upper bounds of D_1..D_periods; infinite where none is known."""
        return np.full(periods, np.inf)

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        raise NotImplementedError

    def _tables(self, periods: int) -> list[TabulatedLaw]:
        tables: list[TabulatedLaw] = self.__dict__.get("_cached_tables", [])
        if len(tables) < periods:
            parts = [self._part(1)] * periods
            if not self.stationary:
                listed = len(parts[0].values) if isinstance(parts[0], Atoms) else 0
                require_memory(32.0 * listed * periods, "listing the values of demand in each period")
                parts[1:] = [self._part(period) for period in range(2, periods + 1)]
            tables = self.__dict__["_cached_tables"] = cumulative_tables(parts)
        return tables[:periods]

    def _apply(self, function: str, argument: Array) -> Array:
        periods = argument.shape[-1]
        if (law := self._law(periods)) is not None:
            return np.asarray(getattr(law, function)(argument))
        columns = [getattr(table, function)(argument[..., t]) for t, table in enumerate(self._tables(periods))]
        return np.stack(columns, axis=-1)

    def _check_lengths(self) -> None:
        lengths = {name: len(value) for name in self.profiles if isinstance(value := getattr(self, name), tuple)}
        if len(set(lengths.values())) > 1:
            counts = " and ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"{type(self).__name__} needs equally many values, but {counts}")

    @property
    def horizon(self) -> int | None:
        for name in self.profiles:
            if isinstance(value := getattr(self, name), tuple):
                return len(value)
        return None

    @property
    def independent(self) -> bool:
        return True

    @property
    def stationary(self) -> bool:
        values = (getattr(self, name) for name in self.profiles)
        return all(not isinstance(value, tuple) or value.count(value[0]) == len(value) for value in values)

    def cdf(self, supply: ArrayLike) -> Array:
        return self._apply("cdf", self._supply(supply))

    def expected_shortage(self, supply: ArrayLike) -> Array:
        return self._apply("shortage", self._supply(supply))

    def quantile(self, level: Numbers, periods: int) -> Array:
        levels = self._levels(level, periods)
        if not (certain := levels == 1).any():
            return self._apply("quantile", levels)
        most = self._most(periods)
        if unbounded := first_where(certain & np.isinf(most)):
            raise InputError(
                f"a level of 1 needs an upper bound on demand, and by period {unbounded[0] + 1} there is none: "
                "use a level below 1, such as 0.999"
            )
        return (
            most if certain.all() else np.where(certain, most, self._apply("quantile", np.where(certain, 0.5, levels)))
        )

    def _short_pmf(self) -> tuple[Array, Array] | None:
        """The values and probabilities of every period, if they are the same in each and few enough to draw from."""
        return None

    def sample(self, periods: int, paths: int = 1, seed: Seed = None) -> Array:
        generator, shape = np.random.default_rng(seed), (whole(paths, "paths", minimum=1), self._span(periods))
        require_memory(24.0 * shape[0] * shape[1], f"a sample of {shape[0]:,} paths of {shape[1]:,} periods")
        if "_cached_sampler" not in self.__dict__:
            table = self._short_pmf()
            self.__dict__["_cached_sampler"] = table and _Sampler(*table)
        if sampler := self.__dict__["_cached_sampler"]:
            return sampler(generator.random(shape))
        return np.asarray(self._draw(generator, *shape), dtype=float)

    def after(self, elapsed: int) -> Self:
        self._span(whole(elapsed, "elapsed") + 1)
        if elapsed == 0 or self.horizon is None:
            return self
        later = object.__new__(type(self))  # the values were validated when this one was made
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            varies = field.name in self.profiles and isinstance(value, tuple)
            later.__dict__[field.name] = value[elapsed:] if varies else value
        return later

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_cached")}


def is_built_in(demand: Demand) -> TypeGuard[BuiltIn]:
    """Whether a demand is the library's own. A user's subclass is not, since it may have changed any method."""
    return isinstance(demand, BuiltIn) and type(demand).__module__.startswith("pyomo_stochplan.")


def closed_form(demand: Demand, periods: int) -> Law | None:
    """The closed form of D_1..D_periods, if the demand is built in and has one."""
    return demand._law(periods) if is_built_in(demand) else None


@dataclasses.dataclass(frozen=True, eq=False)
class PerPeriod(BuiltIn):
    """A distribution of its own for each period, independently."""

    parts: tuple[BuiltIn, ...]
    profiles = ("parts",)

    def expected(self, periods: int) -> Array:
        return np.concatenate([part.expected(1) for part in self.parts[: self._span(periods)]])

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        return self.parts[self._span(period) - 1].pmf()

    def _part(self, period: int) -> Atoms | Density:
        return self.parts[period - 1]._part(1)

    def _most(self, periods: int) -> Array:
        return np.cumsum([part._most(1) for part in self.parts[:periods]])

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        return np.hstack([part.sample(1, paths, generator) for part in self.parts[:periods]])
