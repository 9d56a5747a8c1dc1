"""Checks that the Markov decision models share: demand in whole units, and one value for each of two stages."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pyomo_stochplan._checks import Array, is_sequence, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import CHANCES_SUM_ERROR
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError, UnsupportedError

T = TypeVar("T")


def counts(demand: Demand, field: str, period: int = 1) -> tuple[Array, Array]:
    """The values of a period's demand and their probabilities. Refuses demand that is not 0, 1, 2, ..."""
    need = f"{field} must be a distribution on the non-negative integers, such as Poisson or Discrete"
    try:
        values, weights = (np.asarray(part, dtype=float) for part in demand.pmf(period))
    except UnsupportedError:
        raise InputError(f"{need}, but it is not discrete") from None
    if len(others := values[~((values >= 0) & (values == np.round(values)))]):
        raise InputError(f"{need}, but it takes the value {others[0]:g}")
    if not (np.all(weights >= 0) and abs(weights.sum() - 1) <= CHANCES_SUM_ERROR):
        raise InputError(f"{field} has probabilities that are negative or do not sum to 1")
    if not demand.independent:
        raise InputError(f"{field} must be independent from period to period, and {type(demand).__name__} is not")
    return values.astype(np.int64), weights / weights.sum()


def count_pmf(demand: Demand, field: str, period: int = 1) -> Array:
    """The probabilities that a period's demand is 0, 1, 2, ..."""
    values, weights = counts(demand, field, period)
    require_memory(400.0 * values.max(), f"tabulating {field}", "Count in larger units.")
    return np.bincount(values, weights)


def upper_end(pmf: Array, tail: float) -> int:
    """The least count that is exceeded with a probability of at most `tail`."""
    return max(len(pmf) - 1 - int(np.searchsorted(np.cumsum(pmf[::-1]), tail, side="right")), 0)


def pair(value: Any, field: str, check: Callable[[Any, str], T]) -> tuple[T, T]:
    """A checked value for stage one and one for stage two."""
    if not is_sequence(value) or len(values := tuple(value)) != 2:
        raise InputError(f"{field} must be a pair, for stages one and two, not {value!r:.60}")
    return check(values[0], f"{field} of stage one"), check(values[1], f"{field} of stage two")


def triple(value: Any, field: str, names: tuple[str, str, str]) -> tuple[int, int, int]:
    """A state of three whole numbers."""
    if not is_sequence(value) or len(values := tuple(value)) != 3:
        raise InputError(f"{field} must be ({', '.join(names)}), not {value!r:.60}")
    first, second, third = (whole(entry, f"{name} in {field}") for entry, name in zip(values, names))
    return first, second, third
