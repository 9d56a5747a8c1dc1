"""Limits from an item's own history: the chance that it is still on sale, and a ceiling on its quantiles."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array

_MOST = 10.0
"""No quantile exceeds this multiple of the item's largest total over the same span."""
_PER_SALE = 2.0
"""An item with very few sales is allowed this multiple for each of them."""
_FEW_UNITS = 5.0
"""So many whole units are never too many for an item that has sold one."""
_LEAST_HEADROOM, _HEADROOM = 1.5, 2.5
"""The multiples of its mean that a young item is allowed over a long span: always, and as far as `_MOST` permits."""
_GONE = 0.02
"""An item whose chance of being on sale is less than this is taken to be discontinued."""
_STOP, _PAUSE, _PAUSE_GOES_ON = 0.01, 0.03, 0.7
"""The chances that an item stops for good after a sale, that it pauses, and that a pause lasts another period."""


def activity(values: Array) -> Array:
    """For each origin and item, the chance that the item is still on sale.

    Only the part of a run of zeros that is longer than every earlier run counts against it, so an item that sells
    in one season, or in bursts, stays on sale. That part is weighed by how often the item sold before the run.
    """
    result = np.ones((len(values) + 1, values.shape[1]))
    if not (values == 0).any():
        return result
    sales, periods, run, longest = np.zeros((4, values.shape[1]))
    by_chance = np.ones(values.shape[1])
    for origin, value in enumerate(values, 1):
        sold, idle = value > 0, (value == 0) & (sales > 0)
        longest, periods = np.where(sold, np.maximum(longest, run), longest), periods + sold * (run + 1)
        sales, run = sales + sold, np.where(sold, 0, run + idle)
        excess = np.maximum(run - longest, 0)
        # The beta-binomial chance of one more zero. The first sale only starts the count.
        another = (periods - sales + excess) / np.maximum(periods + excess, 1)
        by_chance = np.where(sold, 1, np.where(idle & (excess > 0), by_chance * another, by_chance))
        goes_on = by_chance + _PAUSE * _PAUSE_GOES_ON**excess
        result[origin] = goes_on / (goes_on + _STOP * (1 - by_chance))
    return np.where(result < _GONE, 0, result)


def ceilings(values: Array, whole: Array, periods: int) -> Array:
    """The most that each item's total of 1, 2, ... `periods` periods may be; infinite if it has never sold.

    A span that is far longer than the item's life so far is judged by its mean demand instead.
    """
    running = np.vstack([np.zeros(values.shape[1]), np.nancumsum(values, axis=0)])
    largest = np.tile(running[-1][:, None], periods)
    for span in range(1, min(periods + 1, len(values))):
        largest[:, span - 1] = (running[span:] - running[:-span]).max(axis=0)
    sales = (values > 0).sum(axis=0)[:, None]
    by_totals = np.maximum(np.minimum(_PER_SALE * sales, _MOST) * largest, _FEW_UNITS * whole[:, None])
    mean = np.nanmean(values, axis=0)[:, None] * np.arange(1, periods + 1)
    ceiling = np.maximum(by_totals, np.clip(_MOST * largest, _LEAST_HEADROOM * mean, _HEADROOM * mean))
    return np.where(sales > 0, np.where(whole[:, None], np.floor(ceiling), ceiling), np.inf)


def held_below(quantiles: Array, ceiling: Array) -> Array:
    """Quantiles (items, periods, levels) whose part above half the `ceiling` is bent, so that it never reaches it."""
    half = np.broadcast_to(ceiling[..., None] / 2, quantiles.shape)
    high, result = quantiles > half, quantiles.copy()
    result[high] = half[high] * (1 + np.tanh(quantiles[high] / half[high] - 1))
    return result
