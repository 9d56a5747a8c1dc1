"""Demand given by its values: a probability table, past observations or whole paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import (
    Array,
    FrozenDict,
    assign,
    first_where,
    in_period_order,
    is_sequence,
    number,
    profile,
    whole,
)
from pyomo_stochplan._tolerances import CHANCES_SUM_ERROR
from pyomo_stochplan.demand.arithmetic.convolution import TabulatedLaw, merge
from pyomo_stochplan.demand.builtin import BuiltIn
from pyomo_stochplan.errors import InputError


class _Listed(BuiltIn):
    """The same finite distribution in every period."""

    def expected(self, periods: int) -> Array:
        values, weights = self.pmf()
        return np.full(self._span(periods), values @ weights)

    def _most(self, periods: int) -> Array:
        return np.arange(1, periods + 1) * self.pmf()[0][-1]

    def _short_pmf(self) -> tuple[Array, Array] | None:
        return self.pmf()


@dataclass(frozen=True, eq=False)
class Discrete(_Listed):
    """Demand that takes listed values, independent from period to period.

    Args:
        probabilities: `{value: probability}`. For a different table in each period, pass a list of `Discrete`.
    """

    probabilities: Mapping[float, float]

    def __post_init__(self) -> None:
        if not hasattr(self.probabilities, "items"):
            raise InputError(f"Discrete needs a dict of {{value: probability}}, not {self.probabilities!r:.60}")
        table: dict[float, float] = {}
        for value, weight in self.probabilities.items():
            key = number(value, "a value of Discrete")
            table[key] = table.get(key, 0.0) + number(weight, f"the Discrete probability of {value}")
        if abs((total := sum(table.values())) - 1) > CHANCES_SUM_ERROR:
            raise InputError(f"Discrete probabilities must sum to 1, not {total:.8g}")
        assign(self, probabilities=FrozenDict(sorted(table.items())))

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        values, weights = np.array(list(self.probabilities.items())).T
        return values[weights > 0], weights[weights > 0] / weights.sum()


@dataclass(frozen=True, eq=False)
class Empirical(_Listed):
    """Demand that repeats one of the observations, each as likely as any other, independent from period to period.

    Args:
        observations: Past demands of single periods.
    """

    observations: Sequence[float] | Array

    def __post_init__(self) -> None:
        if not is_sequence(self.observations):
            raise InputError(f"Empirical needs a list of observations, not {self.observations!r:.60}")
        assign(self, observations=profile(self.observations, "Empirical demand", unit="observation"))

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        values, counts = np.unique(np.array(self.observations), return_counts=True)
        return values, counts / counts.sum()


@dataclass(frozen=True, eq=False)
class Scenarios(BuiltIn):
    """Demand that follows one of the given paths, each as likely as any other. Periods may depend on each other.

    Args:
        paths: One row for each path, with the demand of each single period in its columns.
    """

    paths: Any

    def __post_init__(self) -> None:
        rows = in_period_order(self.paths, "Scenarios")
        try:
            table = np.array(rows, dtype=float)
        except (TypeError, ValueError):
            raise InputError("Scenarios needs rows of numbers, all of one length") from None
        if table.ndim != 2 or table.size == 0:
            raise InputError(f"Scenarios needs a row for each path and a column for each period, not {table.shape}")
        if place := first_where(~(np.isfinite(table) & (table >= 0))):
            path, period = place
            number(table[path, period], f"Scenarios demand of path {path + 1} in period {period + 1}")
        table.flags.writeable = False
        assign(self, paths=table)

    @property
    def horizon(self) -> int | None:
        return int(self.paths.shape[1])

    @property
    def independent(self) -> bool:
        return len(self.paths) == 1

    @property
    def stationary(self) -> bool:
        return False

    def expected(self, periods: int) -> Array:
        return np.asarray(self.paths[:, : self._span(periods)].mean(axis=0))

    def after(self, elapsed: int) -> Self:
        self._span(whole(elapsed, "elapsed") + 1)
        return type(self)(self.paths[:, elapsed:]) if elapsed else self

    def pmf(self, period: int = 1) -> tuple[Array, Array]:
        values, counts = np.unique(self.paths[:, self._span(period) - 1], return_counts=True)
        return values, counts / counts.sum()

    def _tables(self, periods: int) -> list[TabulatedLaw]:
        tables: list[TabulatedLaw] = self.__dict__.get("_cached_tables", [])
        if len(tables) < periods:
            totals = (merge(column, np.ones(len(column))) for column in self.paths[:, :periods].cumsum(axis=1).T)
            tables = self.__dict__["_cached_tables"] = [TabulatedLaw(total.values, total.weights) for total in totals]
        return tables[:periods]

    def _most(self, periods: int) -> Array:
        return self.paths[:, :periods].cumsum(axis=1).max(axis=0)

    def _draw(self, generator: np.random.Generator, paths: int, periods: int) -> ArrayLike:
        return np.asarray(self.paths[generator.integers(len(self.paths), size=paths), :periods])
