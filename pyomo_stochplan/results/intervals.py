"""Figures with confidence intervals that hold for rare events and for few paths."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.demand.rare_demand import Unseen
from pyomo_stochplan.results.base import figure

_FEW_EVENTS = 10
_LARGEST_STEP = 4
"""A shortage that was not seen is taken to be at most so many times the largest that was."""


@dataclass(frozen=True, repr=False)
class Estimate:
    """A figure with its confidence interval. An exact figure has `low == mean == high`.

    Attributes:
        mean: The figure.
        low: The interval's lower end; NaN when a single path gives no interval.
        high: Its upper end.
    """

    mean: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.mean

    def __repr__(self) -> str:
        if not self.low < self.high:
            return figure(self.mean)
        return f"{figure(self.mean)} ({figure(self.low)} to {figure(self.high)})"


def exact(value: float) -> Estimate:
    """A figure without sampling error."""
    return Estimate(float(value), float(value), float(value))


def _student(values: Array, confidence: float) -> Estimate:
    mean, count = float(np.mean(values)), len(values)
    if count < 2:
        return Estimate(mean, math.nan, math.nan)
    half = float(special.stdtrit(count - 1, (1 + confidence) / 2) * np.std(values, ddof=1) / math.sqrt(count))
    return Estimate(mean, mean - half, mean + half)


def _upper_end(values: Array, unseen: float, tail: float) -> float:
    """Gaffke's upper limit on a mean, if no outcome exceeds `unseen`. For 0 and 1 it is Clopper and Pearson's.

    It is a quantile of the mean of the values and of `unseen` under uniformly random weights, taken here from the gamma
    law with the same first three moments.
    """
    outcomes = np.append(values, max(unseen, values.max()))
    count, mean, spread = len(outcomes), outcomes.mean(), outcomes.std()
    if spread == 0:
        return float(mean)
    scores = (outcomes - mean) / spread
    skewness = 2 * math.sqrt(count + 1) / (count + 2) * np.mean(scores * scores**2)
    if abs(skewness) < 1e-4:
        score = -special.ndtri(tail)
    else:
        shape = 4 / skewness**2
        score = (special.gammainccinv(shape, tail if skewness > 0 else 1 - tail) - shape) * skewness / 2
    return float(mean + score * spread / math.sqrt(count + 1))


def _events(values: Array) -> float:
    """The number of paths that lie above the least by more than rounding. Unequal ones count as fewer."""
    excess = values - values.min()
    if excess.max() <= SUM_ERROR * np.abs(values).max():
        return 0.0
    excess = excess / excess.max()
    return float(excess.sum() ** 2 / np.sum(excess**2))


def _unseen(values: Array, events: float, tail: float) -> float:
    """The largest outcome that is plausible after so many events. The fewer they are, the further out it lies."""
    return float(values.min() + np.ptp(values) * tail ** (-1 / events)) if events else math.inf


def sampled(values: Array, confidence: float, *, surprise: float = 0.0) -> Estimate:
    """The mean of one value from each independent path.

    Student's interval fails when a few paths carry much of the mean. So each end moves out as far as it would have to
    if one more path had an outcome beyond those seen.

    Args:
        values: One for each path.
        confidence: The interval's level.
        surprise: What an event that the paths may have missed would add to a typical path's value.
    """
    usual, tail = _student(values, confidence), (1 - confidence) / 2
    if len(values) < 2:
        return usual
    lowest = highest = usual.mean
    if events := _events(values):
        lowest, highest = -_unseen(-values, _events(-values), tail), _unseen(values, events, tail)
    elif not surprise:
        return usual
    if values.min() >= 0:
        lowest = max(lowest, 0)
    low, high = -_upper_end(-values, -lowest, tail), _upper_end(values, max(highest, usual.mean + surprise), tail)
    return Estimate(usual.mean, min(low, usual.low), max(high, usual.high))


def _unevenness(paths: int, weight: float, tail: float) -> float:
    """How much wider Student's interval is for paths that count as `paths / weight`, since a few carry the total."""
    counted = paths / weight
    if counted < 1.1:
        return math.inf
    widths = [special.stdtrit(count - 1, 1 - tail) * math.sqrt(count / (count - 1)) for count in (counted, paths)]
    return float(widths[0] / widths[1])


def sampled_ratio(part: Array, total: Array, confidence: float, *, random: bool = True) -> Estimate:
    """sum(part) / sum(total) over independent paths, between 0 and 1; it is 1 when the total is zero.

    The interval is that of `sampled` on the delta method's values. If no path has failed, a whole path still might.

    Args:
        part: What went well on each path.
        total: What could have.
        confidence: The interval's level.
        random: False if demand is known, so that paths that agree leave no doubt.
    """
    if (scale := float(np.mean(total))) <= 0:
        return Estimate(1.0, 0.0, 1.0) if random and len(total) > 1 else exact(1.0)
    ratio, tail = float(np.mean(part)) / scale, (1 - confidence) / 2
    values = ratio + (part - ratio * total) / scale
    usual = _student(values, confidence)
    low, high = usual.low, usual.high
    if len(values) > 1 and (random or _events(values)):
        weight = float(np.mean((total / scale) ** 2))  # of the path on which a typical unit is demanded
        if random:
            reach = (usual.high - ratio) * _unevenness(len(values), weight, tail)
            low, high = (ratio - reach, ratio + reach) if math.isfinite(reach) else (0.0, 1.0)
        failures = _events(np.round((total - part) / scale, 12))
        lowest = max(-_unseen(-values, failures, tail), ratio - ratio * weight)
        highest = min(_unseen(values, _events(part), tail), ratio + (1 - ratio) * weight)
        low, high = min(low, -_upper_end(-values, -lowest, tail)), max(high, _upper_end(values, highest, tail))
    return Estimate(*np.clip([ratio, low, high], 0, 1).tolist())


def sampled_share(values: Array, confidence: float, *, random: bool = True) -> Estimate:
    """The mean of a share from each independent path, as in `sampled_ratio`."""
    return sampled_ratio(values, np.ones(len(values)), confidence, random=random)


def _widened(estimate: Estimate, below: float, above: float) -> Estimate:
    """An estimate whose interval also allows for an independent error of so much at each end."""
    mean, low, high = estimate.mean, estimate.low, estimate.high
    return Estimate(mean, mean - math.hypot(mean - low, below), mean + math.hypot(high - mean, above))


def shortage_surprise(price: float, unfilled: Array, demand: Array, periods: float) -> float:
    """The `surprise` in a cost per period: the price of a shortage that is larger than any that was seen.

    Where few paths ran short, it is at least one period's standard deviation of demand.

    Args:
        price: The cost of a unit that is short for a period.
        unfilled: Each path's unfilled demand per period.
        demand: Each path's demand per period.
        periods: The number of periods that were measured.
    """
    if np.ptp(demand) == 0:
        return 0.0
    events = _events(unfilled)
    shortage = min(_unseen(unfilled, events, 0.025), _LARGEST_STEP * unfilled.max()) - unfilled.mean() if events else 0
    if events < min(_FEW_EVENTS, len(demand) / 2):
        variance = len(demand) * np.var(demand) / special.chdtri(len(demand) - 1, 0.9)  # few paths may understate it
        shortage = max(shortage, math.sqrt(variance / periods))
    return price * float(shortage)


class PathFigures(NamedTuple):
    """What each independent path had in an average period. `no_stockout` is a share."""

    cost: Array
    no_stockout: Array
    unfilled: Array
    demand: Array


class RareRates(NamedTuple):
    """What the events that a simulation may have missed would cost. All but the first may be by item.

    Attributes:
        shortage: The cost of a typical unit that is short for a period.
        saved: What a unit of rare demand could save.
        added: What it could add.
        per_event: What such a demand could add, whatever its size.
    """

    shortage: float
    saved: Array | float = 0.0
    added: Array | float = 0.0
    per_event: Array | float = 0.0


def headline_estimates(
    paths: PathFigures, periods: float, confidence: float, unseen: Unseen, rates: RareRates, *, random: bool
) -> dict[str, Any]:
    """A simulation's `cost`, `no_stockout` and `fill_rate`, from paths of so many measured periods."""
    surprise = shortage_surprise(rates.shortage, paths.unfilled, paths.demand, periods)
    cost = sampled(paths.cost, confidence, surprise=surprise)
    fill_rate = sampled_ratio(paths.demand - paths.unfilled, paths.demand, confidence, random=random)
    if (excess := unseen.worth(1.0)) > 0:  # all of it may go unfilled
        low = _widened(fill_rate, fill_rate.mean * excess / (abs(paths.demand.mean()) + excess), 0.0).low
        fill_rate = replace(fill_rate, low=max(low, 0.0))
    return {
        "cost": _widened(cost, unseen.worth(rates.saved), unseen.worth(rates.added, rates.per_event)),
        "no_stockout": sampled_share(paths.no_stockout, confidence, random=random),
        "fill_rate": fill_rate,
    }
