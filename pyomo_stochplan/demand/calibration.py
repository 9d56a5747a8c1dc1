"""From point forecasts to quantiles of cumulative demand, by way of the forecasts' past errors.

Each error of a span's total is divided by the standard deviation that was predicted for it at the time. The quantiles
of these scores, pooled over items of like variability, then turn today's forecast and standard deviation into a
distribution. Where scores are few, a prior shape fills in.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.fitted import ordered_table
from pyomo_stochplan.demand.quantile_law import LEVELS, MEDIAN
from pyomo_stochplan.demand.smoothing import Forecasts

_MEMORY = 0.98
"""The share of an item's squared errors that is kept from one period to the next."""
_TRUST = 15.0
"""So many independent errors of a span weigh as much as what the shorter spans say about it."""
_YOUNG = 6
"""With fewer errors than this, an item's own variance says little."""
_ENOUGH = 1000
"""A class with fewer independent scores than this borrows from its neighbours."""
_WORST = 15.0
"""Scores are cut here, so that one item's launch or typing error does not become every item's tail."""
_BOUNDS = 2.0 ** np.arange(-4, 3)
"""The coefficients of variation that part the classes. Two more classes follow: the young, and those without demand."""
_NEW, _IDLE = len(_BOUNDS) + 2, len(_BOUNDS) + 4
_TAILS = np.minimum(LEVELS[1:], 1 - LEVELS[:-1])


class Scores(NamedTuple):
    """Past errors in standard deviations with their classes (origins, items, spans), and what is predicted now."""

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


def window_for(items: int, season: int) -> int:
    """How many of the latest errors of each span are pooled for each item: more, the fewer the items."""
    return max(36, season, -(-2 * _ENOUGH // items))


def span_totals(values: Array, span: int) -> Array:
    """For each origin, the total of the next `span` periods; NaN where one is missing or yet to come."""
    totals = np.full((len(values) + 1, values.shape[1]), np.nan)
    if span <= len(values):
        totals[: len(values) + 1 - span] = np.lib.stride_tricks.sliding_window_view(values, span, axis=0).sum(axis=2)
    return totals


def _discounted(terms: Array, seen: Array, delay: int, memory: float) -> Array:
    """For each origin, the discounted sum of the `terms` (origins, ..., items) that were `seen` and `delay` old."""
    sums = np.zeros(terms.shape)
    terms, keep = np.where(seen[:, None], terms, 0), np.where(seen, memory, 1.0)
    for origin in range(delay, len(terms)):
        sums[origin] = keep[origin - delay] * sums[origin - 1] + terms[origin - delay]
    return sums


def _between(at_spans: Array, spans: Array, periods: int) -> Array:
    """Values (items, spans, ...) interpolated to every span from 1 to `periods`."""
    place = np.interp(np.arange(1, periods + 1), spans, np.arange(len(spans)))
    share = (place % 1).reshape(-1, *[1] * (at_spans.ndim - 2))
    return at_spans[:, place.astype(int)] * (1 - share) + at_spans[:, np.ceil(place).astype(int)] * share


def _one_step_factor(error: Array, total: Array, spread: Array, whole: Array) -> tuple[Array, Array]:
    """For each origin, the factor that turns `spread` into a variance, and the number of errors behind it."""
    seen = ~np.isnan(error)
    squares, spreads = _discounted(np.stack([error**2, spread], axis=1), seen, 1, _MEMORY).transpose(1, 0, 2)
    count = np.cumsum(seen, axis=0) - seen
    # Before there are errors, guess a coefficient of variation of 0.3, or Poisson noise where that is more.
    guess, weight = np.maximum(0.09 * total**2, whole * total), 0.5**count * (count < 4 * _YOUNG)
    below = spreads + weight * spread
    return (squares + weight * guess) / np.where(below > 0, below, 1), count


def score(values: Array, forecasts: Forecasts, spans: Array, whole: Array, window: int, periods: int) -> Scores:
    """Standardise the latest `window` errors of each span, each by what was known when its forecast was made."""
    origins, items = len(values) + 1, values.shape[1]
    window = min(window, origins)
    scores = np.full((window, items, len(spans)), np.nan, dtype=np.float32)
    kinds = np.zeros(scores.shape, dtype=np.int8)
    factors, kind_now = np.empty((items, len(spans))), np.empty((items, len(spans)), dtype=np.int8)
    # Whole numbers are spread evenly over the unit that rounds to them, so that their scores have no gaps.
    dither = ((np.arange(origins) * (np.sqrt(5) - 1) / 2) % 1 - 0.5)[:, None] * whole
    for column, span in enumerate(spans):
        total, spread = forecasts.total[..., column], forecasts.spread[..., column]
        error = span_totals(values, span) - total
        if span == 1:
            factor, count = _one_step_factor(error, total, spread, whole)
        else:
            seen = ~np.isnan(error)
            terms = np.stack([error**2, spread, np.ones(error.shape)], axis=1)
            squares, spreads, number = _discounted(terms, seen, span, _MEMORY ** (span**-0.5)).transpose(1, 0, 2)
            share = np.where(spreads > 0, number / (number + _TRUST * span), 0)
            factor = (1 - share) * factor + share * squares / np.where(spreads > 0, spreads, 1)
        sd = np.sqrt(factor * spread + whole / 12)
        kind = np.searchsorted(_BOUNDS, sd / np.maximum(total, 1e-100))
        kind = np.where(spread > 0, np.where(count < _YOUNG, _NEW, kind), _IDLE)
        usable = sd > 1e-9 * total
        standard = np.where(usable, (error + dither) / np.where(usable, sd, 1), np.nan)
        latest = slice(max(origins - span - window, 0), max(origins - span, 0))
        kept = latest.stop - latest.start
        scores[:kept, :, column], kinds[:kept, :, column] = np.clip(standard[latest], -_WORST, _WORST), kind[latest]
        factors[:, column], kind_now[:, column] = factor[-1], kind[-1]
    variance = _between(factors, spans, periods) * forecasts.future_spread[:, :periods]
    sd = np.sqrt(variance + whole[:, None] / 12 * ((variance > 1e-18) | (kind_now[:, :1] == _IDLE)))
    return Scores(scores, kinds, forecasts.future_total[:, :periods], sd, kind_now)


@cache
def _priors() -> Array:
    """Each class's quantiles of scores before any are seen: a gamma's skew, with the tails of Student's t."""
    levels = np.clip(LEVELS, 1e-4, 1 - 3e-5)
    table = np.zeros((_IDLE + 1, len(LEVELS)))
    for kind, variation in [*enumerate(np.append(_BOUNDS, 2 * _BOUNDS[-1]) / np.sqrt(2)), (_NEW, 0.3)]:
        normal = np.clip(special.stdtrit(4 if kind == _NEW else 15, levels), -7, 7)
        table[kind] = (special.gammainccinv(variation**-2, special.ndtr(-normal)) * variation**2 - 1) / variation
    table[_IDLE] = (LEVELS - 0.5) * np.sqrt(12) * 0.999
    return table


def _blend(prior: Array, sample: Array, independent: float) -> Array:
    """Move rows of prior quantiles towards a sample's, step by step from the median out, as far as each tail's
    number of independent scores bears."""
    observed = np.quantile(sample.astype(float), LEVELS, method="weibull")
    evidence = np.maximum(independent * _TAILS - 1, 0)
    share = evidence / (evidence + 4)
    steps = share * np.diff(observed) + (1 - share) * np.maximum(np.diff(prior), 0)
    shape = np.concatenate([np.zeros((len(prior), 1)), steps.cumsum(axis=1)], axis=1)
    centre = prior[:, MEDIAN] + share[MEDIAN] * (observed[MEDIAN] - prior[:, MEDIAN])
    return shape + (centre - shape[:, MEDIAN])[:, None]


def _pooled(table: Array, chosen: Array, season: int) -> Array:
    """The chosen scores of a table by origin and item.

    Errors from less than a whole cycle share a bias that the rest of the cycle may reverse. So they also count with
    what the items have in common at each origin turned the other way.
    """
    counts = chosen.sum(axis=1, keepdims=True)
    if counts.sum() ** 2 >= 0.9 * season * (counts**2).sum():
        return table[chosen]
    common = np.where(chosen, table, 0).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    return np.append(table[chosen], (table - 2 * common)[chosen])


def shapes(scores: Scores, spans: Array, season: int) -> tuple[Array, Array]:
    """Each item's quantiles of scores (items, spans, levels), and the number of scores behind them (items, spans)."""
    items = len(scores.total)
    result, counts = np.empty((items, len(spans), len(LEVELS))), np.zeros((items, len(spans)), dtype=int)
    learnt = np.zeros((items, len(LEVELS)))  # how the shorter spans departed from their priors
    for column, span in enumerate(spans):
        table, kinds, now = scores.score[..., column], scores.kind[..., column], scores.kind_now[:, column]
        seen = ~np.isnan(table)
        result[:, column] = _priors()[now] + learnt
        for kind in np.unique(now):
            own = seen & (kinds == kind)
            if own.sum() < _ENOUGH * span:
                own = seen & (np.abs(kinds - kind) <= 1)
            if own.any() and (kind != _IDLE or table[own].max() > np.sqrt(3)):  # the dither alone reaches the root of 3
                sample = _pooled(table, own, season)
                result[now == kind, column] = _blend(result[now == kind, column], sample, own.sum() / span)
                counts[now == kind, column] = own.sum()
        learnt = result[:, column] - _priors()[now]
    return result, counts


def quantiles(total: Array, sd: Array, shape: Array, spans: Array) -> Array:
    """The quantiles of cumulative demand, of shape (items, periods, levels)."""
    return ordered_table(total[..., None] + sd[..., None] * _between(shape, spans, total.shape[1]))
