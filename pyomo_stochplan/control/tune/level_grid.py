"""The scale of a stock's demand, and the unit in which `tune` counts its levels."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._tolerances import SAME, SMALLEST_SCALE
from pyomo_stochplan.demand.arithmetic.convolution import common_step
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import UnsupportedError

_STEPS_PER_SD = 200


def round_step(most: float) -> float:
    """The largest of ..., 0.5, 1, 2, 5, 10, ... that does not exceed a number."""
    decade = 10.0 ** math.floor(math.log10(most))
    return decade * max(digit for digit in (1, 2, 5) if digit * decade <= most * 1.001)


class Scale(NamedTuple):
    """A typical period's demand.

    Attributes:
        lattice: The largest step of which all its values are multiples; `None` if it is not discrete.
        values: The most values that it takes in a period, if it is discrete.
    """

    mean: float
    sd: float
    lattice: float | None
    values: int = 0

    @property
    def _finest(self) -> float:
        return round_step(max(self.sd if self.sd > SAME * self.mean else self.mean, SMALLEST_SCALE) / _STEPS_PER_SD)

    @property
    def is_coarse(self) -> bool:
        """Whether demand has few enough values for levels to be counted in its own units."""
        return self.lattice is not None and self.lattice >= self._finest

    @property
    def step(self) -> float:
        """The unit in which levels are counted."""
        if self.lattice is None:
            return self._finest
        if not self.is_coarse:
            return self.lattice * round(self._finest / self.lattice)
        return min(self.lattice, 1.0) if self.lattice % 1 == 0 and self.sd < _STEPS_PER_SD else self.lattice


def scale_of(demand: Demand, periods: int) -> Scale:
    """The scale of a demand over a horizon."""
    mean = float(np.abs(demand.expected(periods)).mean())
    if demand.independent:
        with contextlib.suppress(UnsupportedError):
            tables = [demand.pmf(t) for t in range(1, 2 if demand.stationary else periods + 1)]
            sd = math.sqrt(np.mean([(values - mean) ** 2 @ chances for values, chances in tables]))
            listed = [values for values, _ in tables]
            return Scale(mean, sd, common_step(np.concatenate(listed)), max(map(len, listed)))
    return Scale(mean, float(demand.sample(min(periods, 24), 400, 0).std()), None)
