"""Piecewise-linear costs, and costs that users give as functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import Array, assign, is_sequence, number
from pyomo_stochplan._tolerances import NOTHING, SMALLEST_SCALE, SOLVER_ERROR, SUM_ERROR
from pyomo_stochplan.errors import InputError


def rounding_error(quantities: Array) -> Array:
    """How far a solver may miss in rows of quantities of this size. It keeps the last axis, with length 1."""
    size = np.abs(quantities).max(axis=-1, keepdims=True, initial=0)
    return SOLVER_ERROR * np.clip(size, SMALLEST_SCALE, 1) + SUM_ERROR * size


@dataclass(frozen=True)
class PiecewiseCost:
    """A continuous piecewise-linear cost of a quantity, plus a fixed cost if the quantity is above zero.

    Rising slopes (capacity tiers) keep a model an LP. Falling slopes (quantity discounts) and `fixed` add binary
    variables. Call it with quantities to get their costs.

    Args:
        breakpoints: The rising quantities at which the slope changes.
        slopes: The cost of a unit before the first breakpoint, between each two, and after the last.
        fixed: The cost of any quantity above zero.

    Examples:
        The first 100 units cost 5 each, and further ones 3:

        >>> import pyomo_stochplan as sp
        >>> discount = sp.PiecewiseCost(breakpoints=[100], slopes=[5, 3])
        >>> discount([50, 150]).tolist()
        [250.0, 650.0]
    """

    breakpoints: Sequence[float]
    slopes: Sequence[float]
    fixed: float = 0

    def __post_init__(self) -> None:
        for name in ("breakpoints", "slopes"):
            if not is_sequence(values := getattr(self, name)):
                raise InputError(f"PiecewiseCost {name} must be a list of numbers, not {values!r:.60}")
            checked = (number(v, f"entry {k} of PiecewiseCost {name}") for k, v in enumerate(values, 1))
            assign(self, **{name: tuple(checked)})
        assign(self, fixed=number(self.fixed, "PiecewiseCost fixed"))
        if len(self.slopes) != len(self.breakpoints) + 1:
            raise InputError(
                f"PiecewiseCost needs one more slope than breakpoints, not {len(self.slopes)} slopes "
                f"for {len(self.breakpoints)} breakpoints"
            )
        if any(left >= right for left, right in pairwise((0.0, *self.breakpoints))):
            raise InputError(f"PiecewiseCost breakpoints must be above zero and rising, not {list(self.breakpoints)}")

    @property
    def convex(self) -> bool:
        """Whether there is no fixed cost and the slopes never fall."""
        return self.fixed == 0 and all(left <= right for left, right in pairwise(self.slopes))

    @property
    def concave(self) -> bool:
        """Whether the slopes never rise."""
        return all(left >= right for left, right in pairwise(self.slopes))

    def __call__(self, quantity: ArrayLike) -> Array:
        amount = np.asarray(quantity, dtype=float)
        cost = self.fixed * (amount > NOTHING) + self.slopes[0] * amount
        for point, (before, after) in zip(self.breakpoints, pairwise(self.slopes)):
            cost = cost + (after - before) * np.maximum(amount - point, 0)
        return cost


def cost_values(function: Callable[[Any], Any], argument: Array) -> Array:
    """A user's cost function at every element of `argument`, whether it takes arrays or only single numbers."""
    try:
        values = np.asarray(function(argument), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    return values if values.shape == argument.shape else np.vectorize(function, otypes=[float])(argument)


def call_cost(function: Callable[[Any], Any], argument: Array, field: str) -> Array:
    """As `cost_values`, all of which must be finite."""
    values = cost_values(function, argument)
    if not np.isfinite(values).all():
        raise InputError(f"{field} is not finite at {argument[~np.isfinite(values)][0]:g}")
    return values
