"""From point forecasts to quantiles of cumulative demand, by way of the forecasts' past errors.

The quantiles of the errors' scores, pooled over items of like variability, turn today's forecast and standard
deviation into a distribution. Where scores are few, a prior shape fills in.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import TINY
from pyomo_stochplan.demand.arithmetic.quantile_law import LEVELS, MEDIAN
from pyomo_stochplan.demand.fitted import ordered_table
from pyomo_stochplan.demand.fitting.ceilings import held_below
from pyomo_stochplan.demand.fitting.error_scores import IDLE, NEW, VARIATIONS, Scores, between

_ENOUGH = 1000
"""A class with fewer independent scores than this borrows from its neighbours."""
_WINDOW = 36
"""The usual number of each item's latest errors that are pooled."""
_SPANS_IN_WINDOW = 3
"""However many items there are, the pooled errors of a span reach back over so many such spans."""
_FIRST_ERRATIC = int(np.searchsorted(VARIATIONS, 0.5)) + 1
"""The first class whose standard deviations are more than half of their forecasts."""
_FASTEST_GROWTH = 1.5
"""The errors of a random walk's total grow as this power of its span, and no forecast's are taken to grow faster."""
_OUTERMOST_LEVELS = 1e-4, 1 - 3e-5
"""The levels that stand in for 0 and 1, at which the quantiles of the priors are infinite."""
_TAILS = np.minimum(LEVELS[1:], 1 - LEVELS[:-1])


def window_for(items: int, season: int) -> int:
    """How many of the latest errors of each span are kept for each item: more, the fewer the items."""
    return max(_WINDOW, season, -(-2 * _ENOUGH // items))


def _recent_window(items: int, season: int, span: int) -> int:
    """How many of those errors regular demand uses. Its errors change with the times, and its tails are short, so the
    latest whole cycles serve best once they hold enough scores."""
    if season < 12:
        return window_for(items, season)
    return season * int(np.ceil(max(2 * _ENOUGH / items, _SPANS_IN_WINDOW * span) / season))


@cache
def _priors() -> Array:
    """Each class's quantiles of scores before any are seen: a gamma's skew, with the tails of Student's t."""
    levels = np.clip(LEVELS, *_OUTERMOST_LEVELS)
    table = np.zeros((IDLE + 1, len(LEVELS)))
    for kind, variation in [*enumerate(np.append(VARIATIONS, 2 * VARIATIONS[-1]) / np.sqrt(2)), (NEW, 0.3)]:
        normal = np.clip(special.stdtrit(4 if kind == NEW else 15, levels), -7, 7)
        table[kind] = (special.gammainccinv(variation**-2, special.ndtr(-normal)) * variation**2 - 1) / variation
    table[IDLE] = (LEVELS - 0.5) * np.sqrt(12) * 0.999
    return table


def _blend(prior: Array, sample: Array, independent: float) -> Array:
    """Move rows of prior quantiles towards a sample's.

    Each step between two levels moves further, the more independent scores lie in the tail beyond it.
    """
    observed = np.quantile(sample.astype(float), LEVELS, method="weibull")
    evidence = np.maximum(independent * _TAILS - 1, 0)
    share = evidence / (evidence + 4)
    steps = share * np.diff(observed) + (1 - share) * np.maximum(np.diff(prior), 0)
    shape = np.concatenate([np.zeros((len(prior), 1)), steps.cumsum(axis=1)], axis=1)
    centre = prior[:, MEDIAN] + share[MEDIAN] * (observed[MEDIAN] - prior[:, MEDIAN])
    return shape + (centre - shape[:, MEDIAN])[:, None]


def _chance_bias(table: Array, chosen: Array, span: int) -> float:
    """The part of the chosen scores' mean that is taken for sampling error.

    The items' errors in one period are correlated. So the variance of the mean is estimated from the differences
    between origins, however many items there are.
    """
    counts, sums = chosen.sum(axis=1), np.where(chosen, np.clip(table, -3, 3), 0).sum(axis=1, dtype=float)
    mean = sums.sum() / counts.sum()
    variance = span * ((sums - mean * counts) ** 2).sum() / counts.sum() ** 2
    return float(mean * variance / (variance + mean**2 + TINY))


def _pooled(table: Array, chosen: Array, season: int, chance_bias: float) -> Array:
    """The chosen scores of a table by origin and item, less their `chance_bias`.

    Errors from less than a whole cycle share a bias that the rest of the cycle may reverse. So each score counts
    twice: as it is, and with the sign of the items' mean error at its origin reversed.
    """
    counts = chosen.sum(axis=1, keepdims=True)
    if counts.sum() ** 2 >= 0.9 * season * (counts**2).sum():
        return table[chosen] - chance_bias
    common = np.where(chosen, table, 0).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    return np.append(table[chosen], (table - 2 * common)[chosen])


def _class_shape(prior: Array, table: Array, kinds: Array, kind: int, span: int, season: int) -> tuple[Array, int]:
    """The `prior` quantiles, corrected by one class's scores in a table by origin and item, and their number."""
    seen = ~np.isnan(table)
    chosen = seen & (kinds == kind)
    if chosen.sum() < _ENOUGH * span:
        chosen = seen & (np.abs(kinds - kind) <= 1)
    # The dither that is added to whole numbers gives scores of up to sqrt(3), even where nothing was sold.
    if not chosen.any() or (kind == IDLE and table[chosen].max() <= np.sqrt(3)):
        return prior, 0
    chance_bias = _chance_bias(table, chosen, span) if kind < _FIRST_ERRATIC else 0.0
    return _blend(prior, _pooled(table, chosen, season, chance_bias), chosen.sum() / span), int(chosen.sum())


def shapes(scores: Scores, spans: Array, season: int) -> tuple[Array, Array]:
    """Each item's quantiles of scores (items, spans, levels), and the number of scores behind them (items, spans)."""
    items = len(scores.total)
    result, counts = np.empty((items, len(spans), len(LEVELS))), np.zeros((items, len(spans)), dtype=int)
    learnt = np.zeros((items, len(LEVELS)))  # how the shorter spans departed from their priors
    for column, span in enumerate(spans):
        now = scores.kind_now[:, column]
        result[:, column] = _priors()[now] + learnt
        for kind in np.unique(now):
            members = now == kind
            rows = slice(-_recent_window(items, season, span) if kind < _FIRST_ERRATIC else None, None)
            table, kinds = scores.score[rows, :, column], scores.kind[rows, :, column]
            result[members, column], counts[members, column] = _class_shape(
                result[members, column], table, kinds, kind, span, season
            )
        learnt = result[:, column] - _priors()[now]
    return result, counts


def _widen_gradually(deviations: Array, total: Array) -> None:
    """Let each period widen a total's quantiles (items, periods, levels) only in proportion to its share of the total.

    Each span's quantiles are estimated apart, so their tails differ by chance. A fill rate reads that difference as
    the demand of one period, and in a quiet period after a peak it would ask for supply far out in the tail.
    """
    periods = total.shape[1]
    size = np.diff(total, prepend=0.0) + 0.02 * total / np.arange(1, periods + 1) + TINY
    share = _FASTEST_GROWTH * size / size.cumsum(axis=1)
    for t in range(1, periods):
        most = deviations[:, t - 1] + share[:, t, None] * np.abs(deviations[:, t])
        deviations[:, t] = np.minimum(deviations[:, t], most)


def quantiles(total: Array, sd: Array, shape: Array, spans: Array, ceiling: Array) -> Array:
    """The quantiles of cumulative demand, of shape (items, periods, levels), none of them above the `ceiling`."""
    deviations = sd[..., None] * between(shape, spans, total.shape[1])
    _widen_gradually(deviations, total)
    return ordered_table(held_below(total[..., None] + deviations, ceiling))
