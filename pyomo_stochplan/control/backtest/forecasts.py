"""The two ways to forecast in a backtest, and the demand through which a problem sees them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_stochplan._checks import Array, Numbers
from pyomo_stochplan.demand.base import Demand, Seed
from pyomo_stochplan.demand.fitting.fit import fit
from pyomo_stochplan.demand.normal import Normal
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.results.notices import quietly

METHODS = ("fit", "textbook")
LEAST_KNOWN = 2
"""An item is forecast once it has so many observations."""


def forecast(method: str, past: Array, periods: int, season: int | None) -> list[Demand]:
    """Each column's demand in the next periods. The textbook takes it to be normal, and independent between periods."""
    if method == "textbook":
        return [Normal(mean, sd) for mean, sd in zip(np.nanmean(past, axis=0), np.nanstd(past, axis=0, ddof=1))]
    with quietly():  # one warning for the whole history follows, with its own names and dates
        return list(fit(past, periods, season=season).values())


def in_whole_units(past: Array) -> Array:
    """By column, whether all the known values are whole numbers."""
    return (np.nan_to_num(past) % 1 == 0).all(axis=0)


def has_enough_past(values: Array) -> Array:
    """By period and column, whether enough earlier values are known to forecast from."""
    seen = ~np.isnan(values)
    return seen.cumsum(axis=0) - seen >= LEAST_KNOWN


def scored_periods(values: Array, start: int, lead: Array) -> Array:
    """From `start` on: whether a period was forecast and is known, like the lead time before it within the replay."""
    usable = (has_enough_past(values) & ~np.isnan(values))[start:]
    steps = np.arange(len(usable))[:, None]
    return steps - np.maximum.accumulate(np.where(usable, -np.inf, steps), axis=0) > lead


class RollingForecasts:
    """One method's forecasts as a replay moves through a history. They never see beyond today.

    Args:
        method: One of `METHODS`.
        values: The history, by period and column.
        periods: The number of last periods that are replayed.
        ahead: The number of periods that each forecast covers.
        season: As for `fit`.

    Attributes:
        t: Today's period of the replay, counted from 0.
        at_start: The forecast of all the replay's periods, as made before the first.
        today: The forecast from today on. A column with too little past has no demand.
    """

    def __init__(self, method: str, values: Array, periods: int, ahead: int, season: int | None) -> None:
        self.method, self.periods, self._values, self._ahead, self._season = method, periods, values, ahead, season
        self._ready, self.t = has_enough_past(values)[-periods:], 0
        self.at_start = self._made(periods)
        self.today = self.at_start if ahead >= periods else self._made(ahead)

    @property
    def _past(self) -> Array:
        return self._values[: self.t - self.periods]

    def _made(self, ahead: int) -> Sequence[Demand]:
        columns = np.flatnonzero(self._ready[self.t]).tolist()
        made = forecast(self.method, self._past[:, columns], ahead, self._season) if columns else []
        by_column, nothing = dict(zip(columns, made)), Normal(0, 0)
        return [by_column.get(column, nothing) for column in range(self._values.shape[1])]

    def move_to(self, t: int) -> None:
        """Forecast again, from the periods before `t`."""
        if t != self.t:
            self.t = t
            self.today = self._made(min(self._ahead, self.periods - t))

    def demand(self) -> Array:
        """Today's true demand by column, or its forecast where the history does not say."""
        actual = self._values[self.t - self.periods].copy()
        for column in np.flatnonzero(np.isnan(actual)).tolist():
            mean = self.today[column].expected(1)[0]
            actual[column] = round(mean) if in_whole_units(self._past[:, column]) else mean
        return actual


class AsAtStart(Demand):
    """A demand that is in all things another one. A subclass says how its later periods look once they are reached."""

    def __init__(self, at_start: Demand) -> None:
        self.at_start = at_start

    @property
    def horizon(self) -> int | None:
        return self.at_start.horizon

    def expected(self, periods: int) -> Array:
        return self.at_start.expected(periods)

    def cdf(self, supply: ArrayLike) -> Array:
        return self.at_start.cdf(supply)

    def quantile(self, level: Numbers, periods: int) -> Array:
        return self.at_start.quantile(level, periods)

    def expected_shortage(self, supply: ArrayLike) -> Array:
        return self.at_start.expected_shortage(supply)

    def sample(self, periods: int, paths: int = 1, seed: Seed = None) -> Array:
        return self.at_start.sample(periods, paths, seed)


class Refitted(AsAtStart):
    """A column's demand over a replay: as it looked at the start, and from today on as it looks today."""

    def __init__(self, forecasts: RollingForecasts, column: int) -> None:
        super().__init__(forecasts.at_start[column])
        self._forecasts, self._column = forecasts, column

    @property
    def horizon(self) -> int:
        return self._forecasts.periods

    def after(self, elapsed: int) -> Demand:
        if elapsed != self._forecasts.t:
            raise UnsupportedError("a backtest forecasts only from the period that it has reached")
        return self._forecasts.today[self._column]
