"""Past errors of the forecasts, each in units of the standard deviation that was predicted for it at the time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, SAME
from pyomo_stochplan.demand.fitting.smoothing import PointForecasts

_FORGETTING, _LEAST_FORGETTING = 0.07, 0.02
"""The share of an item's squared errors that is dropped each period: if it always sells, and if it seldom does."""
_TRUST = 15.0
"""So many independent errors of a span weigh as much as what the shorter spans say about it."""
_YOUNG = 6
"""With fewer errors than this, an item's own variance says little."""
_SURPRISE = 5.0
"""In the variance of an item that sells in most periods, no error counts as more than so many standard deviations."""
_LEAST_BACKGROUND = 0.6
"""The share of today's background that past errors are taken to have had, at the least."""
_LEAST_TOTAL = 1e-100
"""It stands in for a forecast of zero as a divisor, and is large enough for no quotient to overflow."""
_WORST = 15.0
"""Scores are cut here, so that one item's launch does not become every item's tail."""
INTERMITTENT = 0.25
"""The share of periods without demand from which on an item is intermittent."""
VARIATIONS = 2.0 ** np.arange(-4, 3)
"""The coefficients of variation that part the classes of scores."""
NEW, IDLE = len(VARIATIONS) + 2, len(VARIATIONS) + 4
"""Two more classes, which are never pooled with others: items with few errors, and items that are not on sale."""


class Scores(NamedTuple):
    """Past errors, and what is predicted now.

    Attributes:
        score: The errors in standard deviations, of shape (origins, items, spans). The last row is each span's latest.
        kind: The class of each score.
        total: The forecast of each coming total, of shape (items, periods).
        sd: Its standard deviation.
        kind_now: The class of that forecast, of shape (items, spans).
    """

    score: Array
    kind: Array
    total: Array
    sd: Array
    kind_now: Array


def spans_for(periods: int) -> Array:
    """The spans at which errors are measured: 1, 2, 3, 4, 6, 8, 12, ..., up to the first that covers `periods`."""
    spans = [1, 2, 3]
    while spans[-1] < periods:
        spans.append(2 * spans[-2])
    return np.array(spans[: np.searchsorted(spans, periods) + 1])


def span_totals(values: Array, span: int) -> Array:
    """For each origin, the total of the next `span` periods; NaN where one is missing or yet to come."""
    totals = np.full((len(values) + 1, values.shape[1]), np.nan)
    if span <= len(values):
        totals[: len(values) + 1 - span] = np.lib.stride_tricks.sliding_window_view(values, span, axis=0).sum(axis=2)
    return totals


def between(at_spans: Array, spans: Array, periods: int) -> Array:
    """Values (items, spans, ...) interpolated to every span from 1 to `periods`."""
    place = np.interp(np.arange(1, periods + 1), spans, np.arange(len(spans)))
    share = (place % 1).reshape(-1, *[1] * (at_spans.ndim - 2))
    return at_spans[:, place.astype(int)] * (1 - share) + at_spans[:, np.ceil(place).astype(int)] * share


def _discounted(terms: list[Array], seen: Array, delay: int, memory: Array) -> Array:
    """For each of the `terms` (origins, items) and each origin, the discounted sum of those `seen` and `delay` old."""
    stacked, keep = np.where(seen[:, None], np.stack(terms, axis=1), 0), np.where(seen, memory, 1.0)
    sums = np.zeros(stacked.shape)
    for origin in range(delay, len(stacked)):
        sums[origin] = keep[origin - delay] * sums[origin - 1] + stacked[origin - delay]
    return sums.transpose(1, 0, 2)


class _Variance:
    """Learns the factor that turns a forecast's `spread` into a variance, at each origin and span by span.

    The factor is the discounted sum of squared errors over that of their spreads. The latter has a floor in
    today's background. Otherwise a first sale after a run of zeros would be divided by next to nothing.
    """

    def __init__(self, values: Array, forecasts: PointForecasts, whole: Array) -> None:
        self.whole, self.background = whole, _LEAST_BACKGROUND * forecasts.background
        observations, zeros = (
            np.vstack([np.zeros(len(whole)), np.cumsum(chosen, axis=0)]) for chosen in (values >= 0, values == 0)
        )
        selling = 1 - zeros[-1] / np.maximum(observations[-1], 1)
        self.memory = 1 - np.maximum(_FORGETTING * selling**2, _LEAST_FORGETTING)
        seen = ~np.isnan(span_totals(values, 1) - forecasts.total[..., 0])
        self.errors = np.cumsum(seen, axis=0) - seen
        # In an intermittent item, the large errors are the sales themselves.
        self.regular = (self.errors >= _YOUNG) & (zeros < INTERMITTENT * observations)

    def _least_variance(self, total: Array) -> Array:
        """What is added to a variance before an error is called a surprise, so that a variance of zero can grow."""
        return np.where(self.regular, self.whole + (0.01 * total) ** 2, np.inf)

    def of_one_period(self, error: Array, total: Array, spread: Array) -> Array:
        """The factors (origins, items) of the shortest span."""
        seen = ~np.isnan(error)
        spreads, number = _discounted([spread, np.ones(error.shape)], seen, 1, self.memory)
        # Before there are errors, guess a coefficient of variation of 0.3, or Poisson noise where that is more.
        weight = 0.5**self.errors * (self.errors < 4 * _YOUNG)
        guess = weight * np.maximum(0.09 * total**2, self.whole * total)
        below = np.maximum(spreads, number * self.background) + weight * spread
        below, least = np.where(below > 0, below, 1), self._least_variance(total)
        factor, squares = np.empty(error.shape), np.zeros(error.shape[1])
        for origin in range(len(error)):
            factor[origin] = (squares + guess[origin]) / below[origin]
            square = np.minimum(error[origin] ** 2, _SURPRISE**2 * (factor[origin] * spread[origin] + least[origin]))
            squares = np.where(seen[origin], self.memory * squares + square, squares)
        return factor

    def of_span(self, span: int, shorter: Array, error: Array, total: Array, spread: Array) -> Array:
        """The factors of the next `shorter` span, moved towards this span's own as its errors grow in number."""
        square = np.minimum(error**2, _SURPRISE**2 * (shorter * spread + self._least_variance(total)))
        terms, memory = [square, spread, np.ones(error.shape)], self.memory ** (span**-0.5)
        squares, spreads, number = _discounted(terms, ~np.isnan(error), span, memory)
        spreads = np.maximum(spreads, number * span * self.background)
        share = np.where(spreads > 0, number / (number + _TRUST * span), 0)
        return (1 - share) * shorter + share * squares / np.where(spreads > 0, spreads, 1)


def score(values: Array, forecasts: PointForecasts, spans: Array, whole: Array, window: int, periods: int) -> Scores:
    """Standardise the latest `window` errors of each span, each by what was known when its forecast was made."""
    origins, items = len(values) + 1, values.shape[1]
    window = min(window, origins)
    scores = np.full((window, items, len(spans)), np.nan, dtype=np.float32)
    kinds = np.zeros(scores.shape, dtype=np.int8)
    factors, kind_now = np.empty((items, len(spans))), np.empty((items, len(spans)), dtype=np.int8)
    # Whole numbers are spread evenly over the unit that rounds to them, so that their scores have no gaps.
    dither = ((np.arange(origins) * (np.sqrt(5) - 1) / 2) % 1 - 0.5)[:, None] * whole
    learner = _Variance(values, forecasts, whole)
    for column, span in enumerate(spans):
        total, spread = forecasts.total[..., column], forecasts.spread[..., column]
        error = span_totals(values, span) - total
        if span == 1:
            factor = learner.of_one_period(error, total, spread)
        else:
            factor = learner.of_span(span, factor, error, total, spread)
        sd = np.sqrt(factor * spread + whole / 12)
        kind = np.searchsorted(VARIATIONS, sd / np.maximum(total, _LEAST_TOTAL))
        kind = np.where(spread > 0, np.where(learner.errors < _YOUNG, NEW, kind), IDLE)
        usable = sd > SAME * total
        standard = np.where(usable, (error + dither) / np.where(usable, sd, 1), np.nan)
        latest = slice(max(origins - span - window, 0), max(origins - span, 0))
        rows = slice(window - (latest.stop - latest.start), window)
        scores[rows, :, column], kinds[rows, :, column] = np.clip(standard[latest], -_WORST, _WORST), kind[latest]
        factors[:, column], kind_now[:, column] = factor[-1], kind[-1]
    variance = between(factors, spans, periods) * forecasts.future_spread[:, :periods]
    sd = np.sqrt(variance + whole[:, None] / 12 * ((variance > NOTHING**2) | (kind_now[:, :1] == IDLE)))
    return Scores(scores, kinds, forecasts.future_total[:, :periods], sd, kind_now)
