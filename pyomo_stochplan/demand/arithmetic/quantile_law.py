"""Cumulative demand as a table of quantiles, joined by straight lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import LEVEL_SLACK
from pyomo_stochplan.demand.arithmetic.closed_forms import covering

_LOWER = [0, 0.001, 0.005, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4]
_UPPER = [0.6, 0.7, 0.75, 0.8, 0.85, 0.875, 0.9, 0.925, 0.95, 0.965, 0.975, 0.98, 0.985, 0.99, 0.995, 0.998, 0.999]
LEVELS = np.array([*_LOWER, 0.5, *_UPPER, 0.9997, 0.9999, 1])
"""The levels of a table's columns. They crowd where service targets lie."""
MEDIAN = len(_LOWER)
_WIDTHS = np.diff(LEVELS)


def rounded(values: Array) -> Array:
    """The nearest whole numbers, with halves going down: the result is at most n where the value is at most n + 1/2."""
    return np.ceil(values - 0.5) + 0.0


def _average(low: Array, high: Array, whole: Array) -> Array:
    """The mean of a uniform variable between `low` and `high`, which is rounded where `whole`."""
    base, top = rounded(low), rounded(high)
    steps = top - base
    extra = steps * ((steps - 1) / 2 + high - top + 0.5) / np.where(steps > 0, high - low, 1.0)
    return np.where(whole, base + extra, (low + high) / 2)


class QuantileLaw(NamedTuple):
    """A variable that is uniform between each two of its `knots`, and is then rounded where `whole`.

    `knots` and `beyond` have a last axis for `LEVELS`. `beyond` is the part of the mean that lies past each knot.
    """

    mean: Array
    knots: Array
    beyond: Array
    whole: Array

    @classmethod
    def through(cls, knots: Array, whole: bool) -> QuantileLaw:
        """The law whose quantiles at `LEVELS` are the rows of `knots`."""
        beyond = np.zeros(knots.shape)
        parts = _WIDTHS * _average(knots[:, :-1], knots[:, 1:], np.asarray(whole))
        beyond[:, :-1] = parts[:, ::-1].cumsum(axis=1)[:, ::-1]
        return cls(np.maximum.accumulate(beyond[:, 0]), knots, beyond, np.full(len(knots), whole))

    def _starts(self) -> Array:
        return np.arange(self.mean.size).reshape(self.mean.shape) * len(LEVELS)

    def _locate(self, value: Array) -> tuple[Array, Array, Array]:
        """The flat index of the knot that ends the value's segment, the nearest point of that segment, and the cdf."""
        knots, starts = self.knots.ravel(), self._starts()
        segment = np.zeros(value.shape, dtype=np.intp)
        for power in reversed(range(len(_WIDTHS).bit_length())):
            trial = np.minimum(segment + (1 << power), len(_WIDTHS) - 1)
            segment = np.where(knots[starts + trial] <= value, trial, segment)
        end = starts + segment + 1
        low, high = knots[end - 1], knots[end]
        point = np.clip(value, low, high)
        share = np.where(value >= high, 1.0, (point - low) / np.where(high > low, high - low, 1.0))
        return end, point, LEVELS[segment] + share * _WIDTHS[segment]

    def cdf(self, supply: Array) -> Array:
        enough = covering(supply)
        return self._locate(np.where(self.whole, np.floor(enough) + 0.5, enough))[2]

    def shortage(self, supply: Array) -> Array:
        end, point, below = self._locate(np.where(self.whole, np.floor(supply) + 0.5, supply))
        inside = (LEVELS[end % len(LEVELS)] - below) * _average(point, self.knots.ravel()[end], self.whole)
        return np.maximum(self.beyond.ravel()[end] + inside - supply * (1 - below), 0)

    def unrounded(self, level: Array) -> Array:
        """The quantile before rounding."""
        segment = np.clip(np.searchsorted(LEVELS, level, side="right") - 1, 0, len(_WIDTHS) - 1)
        knots, start = self.knots.ravel(), self._starts() + segment
        low, high = knots[start], knots[start + 1]
        return np.minimum(low + (high - low) * (level - LEVELS[segment]) / _WIDTHS[segment], high)

    def quantile(self, level: Array) -> Array:
        value = self.unrounded(np.maximum(level - LEVEL_SLACK * self.whole, 0))
        return np.where(self.whole, rounded(value), value)
