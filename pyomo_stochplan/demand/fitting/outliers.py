"""Finding and limiting a history's isolated outliers, such as typing errors. The manual calls them wild figures.

A figure is compared with the sales around it, and with those at the same time of other years. So a shift in level is
not wild, since the next period confirms it, and neither is a peak that comes every year. Distances are logarithms of
ratios, and the distance that counts as wild grows with the item's own noise.
"""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array

_LEAST_DISTANCE = 0.3
"""However steady an item is, a figure within 35% of its neighbours is ordinary."""
_DEVIATIONS = 3.5
"""A wild figure lies beyond that by so many standard deviations of the item's noise."""
_UNCONFIRMED = np.log(2.0)
"""The further distance that is asked where no other year shows whether the figure is a seasonal peak."""
_USUAL_NOISE, _USUAL_NOISE_WEIGHT = 0.6, 3
"""The noise that is assumed of an item without sales, and the number of sales that this assumption is worth."""
_REACH = 3
"""The number of neighbours on each side."""
_LONGER_CYCLES = {1: (12, 52), 5: (260, 261, 262), 7: (364, 365, 366), 24: (168,)}
"""For some seasons, the other lags at which a peak may return: a year of days, say, where the season is a week."""
_SHARED = 0.25
"""If this share of the items jump in the same period, and no other year says otherwise, the jump is seasonal."""


def _shifted(values: Array, lag: int) -> Array:
    """Each row's value of `lag` rows earlier (later, if negative), or NaN."""
    result = np.full(values.shape, np.nan)
    if 0 < lag < len(values):
        result[lag:] = values[:-lag]
    elif 0 < -lag < len(values):
        result[:lag] = values[-lag:]
    return result


def _highest_neighbour(values: Array) -> Array:
    """The higher of the two adjacent values, or the second highest within reach, which may include one wild figure."""
    highest, second = np.full((2, *values.shape), -np.inf)
    for lag in range(-_REACH, _REACH + 1):
        other = np.nan_to_num(_shifted(values, lag), nan=-np.inf)
        highest, second = np.maximum(highest, other), np.maximum(second, np.minimum(highest, other))
    return np.fmax(second, np.fmax(_shifted(values, 1), _shifted(values, -1)))


def _highest_in_other_cycles(values: Array, season: int) -> Array:
    """The highest value at the same time of the nearest cycles, give or take a period, since holidays move."""
    highest = np.full(values.shape, np.nan)
    slack = (-1, 0, 1) if season >= 12 else (0,)
    lags = [cycles * season + extra for cycles in (1, 2) for extra in slack if season > 1]
    for lag in (*lags, *_LONGER_CYCLES.get(season, ())):
        highest = np.fmax(highest, np.fmax(_shifted(values, lag), _shifted(values, -lag)))
    return highest


def _noise(sales: Array) -> Array:
    """A robust standard deviation of the logarithm of each item's sales, which are packed at the top of its column."""
    changes = np.sort(np.abs(np.diff(np.log(sales), axis=0)), axis=0)
    count = (~np.isnan(changes)).sum(axis=0)
    # A wild figure makes two large changes. The others' upper quartile is 1.63 standard deviations of normal noise.
    ordinary = np.maximum(count - 2, 0)
    quartile = np.take_along_axis(changes, (0.75 * ordinary).astype(int)[None], axis=0)[0]
    measured = np.where(ordinary > 0, quartile / 1.63, 0)
    return (ordinary * measured + _USUAL_NOISE_WEIGHT * _USUAL_NOISE) / (ordinary + _USUAL_NOISE_WEIGHT)


def _lone(distance: Array, far: Array, observations: Array) -> Array:
    """Those of the `far` figures that have few like them. An item that often jumps is lumpy, and its jumps count."""
    lone = np.zeros(far.shape, dtype=bool)
    rows, columns = np.nonzero(far)
    alike = (distance[:, columns] >= 0.6 * distance[rows, columns]).sum(axis=0)
    lone[rows, columns] = alike <= 2 + observations[columns] // 100
    return lone


def limit_wild_figures(values: Array, season: int, whole: Array, foreseen: Array | None = None) -> Array:
    """The values (periods, items), with each lone wild figure moved to the nearest one that it was compared with.

    Args:
        values: The history, with NaN where it is not known.
        season: The number of periods in a cycle.
        whole: For each item, whether it sells whole units, so that small figures vary by chance alone.
        foreseen: The user's own forecast of each figure, if there is one. What it foresaw is not wild.
    """
    if len(values) < 4:
        return values
    sold = values > 0
    order = np.argsort(~sold, axis=0, kind="stable")
    sales = np.take_along_axis(np.where(sold, values, np.nan), order, axis=0)
    noise, observations = _noise(sales), (~np.isnan(values)).sum(axis=0)
    foreseen = np.full(values.shape, np.nan) if foreseen is None else foreseen

    def wild(larger: Array, smaller: Array, cycles: Array, possible: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            smaller = np.maximum(smaller, np.where(whole, 1.0, 1e-3 * larger * (smaller <= 0)))
            distance = np.log(larger / smaller)
            chance = np.where(whole, smaller**-0.5, 0)
        allowed = _LEAST_DISTANCE + _DEVIATIONS * np.maximum(noise, chance)
        unconfirmed = np.isnan(cycles) & (season > 1)
        far = possible & (distance > allowed + _UNCONFIRMED * unconfirmed)
        jumps = (possible & (distance > _LEAST_DISTANCE + noise)).sum(axis=1)
        shared = jumps >= np.maximum(_SHARED * possible.sum(axis=1), 3)
        return _lone(distance, far & ~(unconfirmed & shared[:, None]), observations)

    # A high figure is compared with sales, however far apart they lie, since zeros say nothing about a sale's size.
    high = np.empty(values.shape)
    np.put_along_axis(high, order, _highest_neighbour(sales), axis=0)
    cycles = _highest_in_other_cycles(values, season)
    high = np.fmax(np.fmax(high, cycles), foreseen)
    too_high = wild(values, high, cycles, sold & (sold.sum(axis=0) >= 3))

    # A low figure is wild only in an item that all but always sells, and never at its launch.
    cycles = -_highest_in_other_cycles(-values, season)
    low = np.fmin(np.fmin(-_highest_neighbour(-values), cycles), foreseen)
    steady = (observations >= 12) & ((values == 0).sum(axis=0) <= 2 + observations // 100)
    opening = np.cumsum(~np.isnan(values), axis=0) == 1
    too_low = wild(low, values, cycles, steady & ~opening & np.isfinite(low))

    limited = np.where(too_high, high, np.where(too_low, low, values))
    return np.where(whole, np.round(limited), limited)
