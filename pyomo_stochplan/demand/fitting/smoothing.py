"""Point forecasts from every origin of a history, each made from the earlier periods alone.

A few exponential smoothing models run side by side as Kalman filters, so they need no starting values and can skip
missing periods. The forecast is their average, weighted by their recent likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME, SUM_ERROR, TINY
from pyomo_stochplan.demand.fitting.ceilings import activity

_MEMORY = 0.97
"""The share of a model's likelihood that is kept from one period to the next."""
_SEASON_MEMORY = 0.85
"""The share of a seasonal index's evidence that is kept from one cycle to the next."""
_BACKGROUND_FORGETTING = 0.15
"""The weight of the latest period in the running mean of an item that always sells. A sparse item's is less."""
_OFF_SEASON = 0.2
"""Where the seasonal index is below this, a period without demand says nothing about the level."""
_WEIGHTS = (0.03, 0.1, 0.2, 0.4, 0.7, 0.95)
"""The smoothing weights of the models."""
_TRENDS = ((0.99, 0.003, 1e-5), (0.9, 0.02, 0.01))
"""A steady trend and a changing one: the damping, and the variances of the first slope and of its shocks."""


class _Model(NamedTuple):
    """slope' = damping slope + shock, level' = level + damping slope + shock, demand = level + noise.

    Variances are in units of the noise. `level_shock`, `both_shock` and `slope_shock` are the shocks' covariances.
    `weight` is the latest period's weight in the level, and `penalty` lowers the model's prior probability.
    """

    weight: Array
    penalty: Array
    damping: Array
    trending: Array
    first_slope: Array
    level_shock: Array
    both_shock: Array
    slope_shock: Array


def _models() -> _Model:
    """For each smoothing weight: no trend, a steady one, a changing one, and a level that returns to its mean."""
    models: list[tuple[float, ...]] = []
    for weight in _WEIGHTS:
        shock = weight**2 / (1 - weight)
        models.append((weight, weight, 0, 0, 0, shock, 0, 0))
        for damping, first, change in _TRENDS:
            first, change = first * (1 + shock), change * (1 + shock)
            models.append((weight, weight + 0.1, damping, 1, first, shock + change, change, change))
        if weight >= 0.4:
            # With the slope at `pull` times the level's distance from its mean, that distance is autoregressive.
            damping = 0.7
            pull = (damping - 1) / damping
            back = pull**2 * shock
            first = back / (1 - damping**2)
            models.append((weight, weight / 2, damping, 0, first, 1.01 * shock, pull * shock, back))
    return _Model(*np.array(models).T)


class PointForecasts(NamedTuple):
    """Forecasts of the total demand of each span of periods.

    Attributes:
        total: Shape (origins, items, spans). Origin o knows the first o periods; NaN where it has no forecast.
        spread: Of the same shape: the variance of each forecast's error, up to a factor for each item.
        future_total: Shape (items, periods): from the last origin, for every span up to the longest.
        future_spread: The `spread` of those.
        background: Shape (origins, items): the part of a period's `spread` that does not follow its forecast.
        on_sale: For each item, the chance that it is still on sale, which the forecasts allow for.
    """

    total: Array
    spread: Array
    future_total: Array
    future_spread: Array
    background: Array
    on_sale: Array


def background(values: Array, season: int = 1) -> Array:
    """For each origin, what is added to a period's forecast to give its relative variance.

    The variance follows the forecast, as for counts. But the sparser the demand, the less the forecast says about it
    and the more the running mean does, and an item that has had demand is never certain to have none. Zeros that come
    at the same time of each cycle are foreseen, and count for less.
    """
    known = ~np.isnan(values)
    counts = np.cumsum(known, axis=0)
    zeros = np.cumsum(values == 0, axis=0) / np.maximum(counts, 1)
    if 1 < season < len(values):
        pairs = known[season:] & known[:-season]
        changes = np.cumsum(pairs & ((values[season:] == 0) != (values[:-season] == 0)), axis=0)
        by_chance = np.cumsum(pairs, axis=0) * 2 * zeros[season:] * (1 - zeros[season:])
        zeros[season:] *= np.minimum((2 * changes + 1) / (by_chance + 1), 1)
    forgetting = np.maximum(_BACKGROUND_FORGETTING * (1 - zeros) ** 2, 1 - _MEMORY)
    weights = known * forgetting / (1 - (1 - forgetting) ** np.maximum(counts, 1))
    mean = np.zeros((len(values) + 1, values.shape[1]))
    for period, value in enumerate(np.nan_to_num(values)):
        mean[period + 1] = mean[period] + weights[period] * (value - mean[period])
    mean[1:] *= 0.1 + 3 * zeros
    return mean


def _spread_of_totals(size: Array, growth: Array) -> Array:
    """The relative variance of each span's total, where each period's own is `size` (items, periods).

    `growth` is the ratio of that variance to the sum of the periods' own, if all periods are alike. What a period adds
    by moving with the earlier ones goes with its own standard deviation, so a quiet period after a peak adds little.
    """
    span, sd = np.arange(1, size.shape[1] + 1), np.sqrt(size)
    added = np.diff(growth * span, axis=1, prepend=0.0)
    alone = np.minimum(growth[:, :1], added)
    earlier_sd = (sd.cumsum(axis=1) - sd) / np.maximum(span - 1, 1)
    return (alone * size + (added - alone) * sd * earlier_sd).cumsum(axis=1)


class _Season:
    """Multiplicative indices from ratios to a centred moving average, shrunk by the share of them that is noise."""

    def __init__(self, values: Array, length: int) -> None:
        self.values, self.length = values, length
        items = values.shape[1]
        self.demand, self.base, self.count = (np.zeros((items, length)) for _ in range(3))
        self.misses, self.trials = np.zeros(items), np.zeros(items)
        self.index = np.ones((items, length))

    def update(self, known: int) -> None:
        """Take in the ratio that the first `known` periods newly allow."""
        half = self.length // 2
        if known < 2 * half + 1:
            return
        window = self.values[known - 2 * half - 1 : known]
        weights = (~np.isnan(window)).astype(float)
        weights[[0, -1]] *= 1 if self.length % 2 else 0.5
        present = weights.sum(axis=0)
        average = np.nansum(window * weights, axis=0) / np.maximum(present, 1)
        centre = known - half - 1
        for t in range(known) if centre == half else [centre] if centre > 2 * half else []:
            self._add(t, average, present >= self.length / 2)
        seen = self.base > 0
        raw = np.where(seen, self.demand / np.where(seen, self.base, 1), 1.0)
        raw /= np.maximum(raw.mean(axis=1, keepdims=True), SAME)
        variation = ((raw - 1) ** 2).mean(axis=1)
        by_chance = self.misses / np.maximum(self.trials, SAME) * (seen / np.maximum(self.count, 1)).mean(axis=1)
        real = np.clip(1 - by_chance / np.maximum(variation, SUM_ERROR), 0, 1)
        # Until a second cycle tests the indices they count by half, and a sale or two make no season at all.
        untested = 0.5 * np.clip((np.count_nonzero(self.demand, axis=1) - 1) / 3, 0, 1)
        self.index = 1 + ((self.trials * real + untested) / (self.trials + 1))[:, None] * (raw - 1)

    def _add(self, period: int, average: Array, enough: Array) -> None:
        slot, value = period % self.length, self.values[period]
        usable = enough & ~np.isnan(value) & (average > 0)
        value, average = np.where(usable, value, 0), np.where(usable, average, 0)
        again = usable & (self.base[:, slot] > 0)
        miss = value / np.where(again, average, 1) - self.demand[:, slot] / np.where(again, self.base[:, slot], 1)
        keep = np.where(again, _SEASON_MEMORY ** (1 / self.length), 1)
        self.misses = keep * self.misses + np.where(again, miss, 0) ** 2 / (1 + 1 / np.maximum(self.count[:, slot], 1))
        self.trials = keep * self.trials + again
        keep = np.where(usable, _SEASON_MEMORY, 1)
        for table, new in ((self.demand, value), (self.base, average), (self.count, usable)):
            table[:, slot] = keep * table[:, slot] + new


def _highest(by_model: Array) -> Array:
    """Each item's highest value (items, 1) in an array of shape (groups, items, models)."""
    return by_model.max(axis=0).T.copy().max(axis=0)[:, None]  # NumPy is slow to reduce a short last axis


class _Filters:
    """Damped local linear trends, of shape (plain or seasonal, items, models). Variances are in units of the noise."""

    def __init__(self, groups: int, items: int, horizon: int) -> None:
        self.model = model = _models()
        shape = (groups, items, len(model.weight))
        self.level, self.slope, self.p_level, self.p_both, self.p_slope = (np.zeros(shape) for _ in range(5))
        self.squares, self.log_variances = np.zeros(shape), np.zeros(shape)
        self.zeros = np.zeros((items, 1))
        self.errors, self.started = np.zeros((items, 1)), np.zeros((items, 1), dtype=bool)
        # The states are those of the coming period. `reach` is what a unit of slope adds to each period from then on.
        powers = model.damping[:, None] ** np.arange(1, horizon + 1)
        self.reach = powers.cumsum(axis=1) - powers
        self.span, self.total_reach = np.arange(1.0, horizon + 1), self.reach.cumsum(axis=1)
        added = (
            model.level_shock[:, None] * self.span**2
            + model.both_shock[:, None] * 2 * self.span * self.total_reach
            + model.slope_shock[:, None] * self.total_reach**2
        )
        self.fresh = self.span + added.cumsum(axis=1) - added  # the variance from noise and shocks yet to come

    def shares(self) -> Array:
        """Each model's weight. The likelihood is tempered, since none of the models is true.

        The prior favours calm models, and far more so for sparse demand, where one order looks like a new level.
        """
        floor = SUM_ERROR * _highest(self.squares) + TINY
        zeros = self.zeros / np.maximum(self.errors, 1)
        prior = -0.7 * self.model.trending - (3 + 50 * zeros) * self.model.penalty
        score = prior - 0.35 * (self.errors * np.log(self.squares + floor) + self.log_variances)
        shares = np.exp(score - _highest(score))
        return shares / np.einsum("gim->i", shares)[:, None]

    def forecast(self, shares: Array, index: Array) -> tuple[Array, Array]:
        """Each coming period's demand, and the variance of each span's total over that of as many independent ones."""
        paths = np.einsum("gim,gim->gi", shares, self.level)[..., None] + (shares * self.slope) @ self.reach
        overall = shares.sum(axis=0)
        variance = (
            overall @ self.fresh
            + np.einsum("gim,gim->i", shares, self.p_level)[:, None] * self.span**2
            + np.einsum("gim,gim->im", shares, self.p_both) @ (2 * self.span * self.total_reach)
            + np.einsum("gim,gim->im", shares, self.p_slope) @ self.total_reach**2
        )
        unit = 1 + (overall @ self.model.level_shock)[:, None]
        return np.maximum((paths * index).sum(axis=0), 0), variance / (self.span * unit)

    def update(self, value: Array, index: Array) -> None:
        """Take in one period's demand (items, 1), which has the seasonal `index` (groups, items, 1), and move on."""
        seen = ~np.isnan(value)
        used, first = seen & self.started, seen & ~self.started
        self._correct(np.where(used, value, 0), index, used)
        starting = np.flatnonzero(first)
        self.level[:, starting], self.p_level[:, starting] = value[starting], 1.0
        self.p_both[:, starting], self.p_slope[:, starting] = 0.0, self.model.first_slope
        self.started |= seen
        self._advance()

    def _correct(self, value: Array, index: Array, used: Array) -> None:
        """Score the models on the items' `value`, where it is `used`, and move their states towards it.

        Most of a fit's time is spent here and in `_advance`, so the large arrays are changed in place.
        """
        error = value - (used * index) * self.level
        variance = index**2 * self.p_level + np.maximum(index, 0.1) ** 1.5
        keep = np.where(used, _MEMORY, 1)
        self.squares *= keep
        self.squares += error**2 / variance
        self.log_variances *= keep
        self.log_variances += used * np.log(variance)
        self.errors = keep * self.errors + used
        self.zeros = keep * self.zeros + (used & (value == 0))

        informative = used & ((value > 0) | (index > _OFF_SEASON))
        gain = (informative * index) / variance
        to_level, to_slope = gain * self.p_level, gain * self.p_both
        level = self.level + to_level * error
        self.slope += to_slope * error
        # Where a level falls by more than half, its slope shrinks in proportion, or it would dominate the forecast.
        fallen = np.flatnonzero(2 * level < self.level)
        self.slope.ravel()[fallen] *= 2 * level.ravel()[fallen] / self.level.ravel()[fallen]
        self.level = level
        self.p_slope -= to_slope * index * self.p_both
        variance_left = 1 - to_level * index
        self.p_level *= variance_left
        self.p_both *= variance_left

    def _advance(self) -> None:
        """Move the states on to the next period."""
        damping = self.model.damping
        self.slope *= damping
        self.level += self.slope
        np.maximum(self.level, 0, out=self.level)
        self.p_slope *= damping**2
        self.p_both *= damping
        self.p_level += self.p_both
        self.p_both += self.p_slope
        self.p_level += self.p_both
        self.p_level += self.model.level_shock
        self.p_both += self.model.both_shock
        self.p_slope += self.model.slope_shock


def _drop_first_cycle(total: Array, values: Array, season: int, seasonal: Array) -> None:
    """Blank the forecasts that were made before an item's season was known, if they were far worse than the rest."""
    squares = (values - total[:-1, :, 0]) ** 2
    first = np.cumsum(~np.isnan(values), axis=0) <= season + 1
    early, late = (~np.isnan(squares) & part for part in (first, ~first))
    before, since = (np.where(part, squares, 0).sum(axis=0) / np.maximum(part.sum(axis=0), 1) for part in (early, late))
    total[:-1][early & seasonal & (before > 2 * since) & (late.sum(axis=0) >= max(season, 12))] = np.nan


def smooth(values: Array, season: int, spans: Array) -> tuple[PointForecasts, dict[str, Array]]:
    """Forecast `values` (periods, items; NaN where missing), and describe each item's model at the last origin."""
    periods, items = values.shape
    horizon, groups = int(spans[-1]), 2 if 1 < season < periods else 1
    filters, seasons = _Filters(groups, items, horizon), _Season(values, season if groups == 2 else 1)
    total, spread = np.full((2, periods + 1, items, len(spans)), np.nan)
    typical, on_sale, index = background(values, season), activity(values), np.ones((groups, items, horizon))
    for origin in range(1, periods + 1):
        filters.update(values[origin - 1, :, None], index[:, :, :1])
        if groups == 2:
            seasons.update(origin)
            index[1] = seasons.index[:, (origin + np.arange(horizon)) % season]
        shares = filters.shares()
        each, growth = filters.forecast(shares, index)
        if groups == 2:  # an index from n cycles adds 1/n to the variance
            growth += (shares[1].sum(axis=1) / np.maximum(seasons.count.mean(axis=1), 1))[:, None]
        totals = np.where(filters.started, each.cumsum(axis=1) * on_sale[origin, :, None], np.nan)
        spreads = _spread_of_totals(each + typical[origin, :, None], growth) * on_sale[origin, :, None] ** 2
        total[origin], spread[origin] = totals[:, spans - 1], spreads[:, spans - 1]
    if groups == 2:
        _drop_first_cycle(total, values, season, shares[1].sum(axis=1) > 0.5)
    facts = {
        "level": (shares * filters.level).sum(axis=(0, 2)),
        "trend": (shares * filters.model.trending * filters.slope).sum(axis=(0, 2)),
        "seasonality": shares[1:].sum(axis=(0, 2)) * np.ptp(seasons.index, axis=1),
        "smoothing": (shares * filters.model.weight).sum(axis=(0, 2)),
    }
    return PointForecasts(total, spread, totals, spreads, typical, on_sale[-1]), facts
