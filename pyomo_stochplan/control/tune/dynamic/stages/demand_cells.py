"""Demand as a few values. Each stands for a cell of outcomes, and is its conditional mean.

By Jensen's inequality such values never overstate the expectation of a convex cost, so a bound stays a bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import EMPTY_CELL, SOLVER_ERROR
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.batch import DemandBatch

_LEVELS = special.ndtr(np.linspace(-4.8, 4.8, 161))
_RARE = 5e-4
"""A tail with less than this probability is one cell."""
_SCORES = 400


class Law(NamedTuple):
    """Ascending values with their probabilities, and whether the demand that they stand for comes in whole units."""

    values: Array
    chances: Array
    whole: bool = False

    @property
    def mean(self) -> float:
        return float(self.values @ self.chances)

    @property
    def sd(self) -> float:
        return float(np.sqrt((self.values - self.mean) ** 2 @ self.chances))

    def lines(self) -> tuple[Array, Array]:
        """The intercepts and slopes of E[max(d - y, 0)] in y: below the first value, and from each value on."""
        intercepts, tails = (np.append(np.cumsum(x[::-1])[::-1], 0) for x in (self.values * self.chances, self.chances))
        tails[0] = 1.0
        return intercepts, -tails

    def shortage(self, supply: float) -> float:
        """E[max(d - supply, 0)]."""
        return float(np.maximum(self.values - supply, 0) @ self.chances)

    def supply_leaving(self, on_hand: float) -> float:
        """The largest supply of which so much is expected to be left on hand."""
        left = np.array([value - self.mean + self.shortage(value) for value in self.values])
        return float(np.interp(on_hand, left, self.values)) if on_hand < left[-1] else on_hand + self.mean


def law_of(demand: Demand, periods: int) -> Law:
    """The law of the total demand of the first periods."""
    batch = DemandBatch([demand], periods)
    quantiles = batch.quantile(_LEVELS[:, None, None] + np.zeros((1, periods)))[:, 0]
    edges, first = np.unique(quantiles[:, -1], return_index=True)
    supply = quantiles[first, None]
    beyond = 1 - batch.cdf(supply)[:, 0, -1]
    tail_totals = batch.shortage(supply)[:, 0, -1] + edges * beyond
    chances = -np.diff([1, *beyond, 0])
    totals = -np.diff([batch.total[0, -1], *tail_totals, 0])
    kept = chances > EMPTY_CELL
    values = np.clip(totals[kept] / chances[kept], np.append(-np.inf, edges)[kept], np.append(edges, np.inf)[kept])
    tops = np.append(edges, edges[-1])[kept]
    values = np.where(np.abs(values - tops) <= SOLVER_ERROR * np.abs(edges).max(), tops, values)
    return Law(values, chances[kept] / chances[kept].sum(), bool((edges == np.round(edges)).all()))


def _cell_numbers(values: Array, chances: Array, most: int) -> Array:
    """For ascending values, their cells. These are as wide as the density to the power of -1/3, which loses least."""
    if len(values) == 1:
        return np.zeros(1, dtype=int)
    cumulative = chances.cumsum()
    numbers = np.clip(np.arange(len(values)), *np.searchsorted(cumulative, [_RARE, 1 - _RARE]))
    if np.ptp(numbers) >= most:
        weights = np.cbrt(chances * np.gradient(values) ** 2)
        numbers = np.floor(most * (weights.cumsum() - weights / 2) / weights.sum())
    return np.unique(numbers, return_inverse=True)[1]


def _by_total(laws: Sequence[Law], weights: Array, most: int) -> tuple[Array, list[Array]]:
    """Cells of the weighted total of independent demands: their chances, and each demand's law within each."""
    if len(laws) == 1:
        numbers = _cell_numbers(laws[0].values, laws[0].chances, most)
        joint = [(numbers == np.arange(numbers.max() + 1)[:, None]) * laws[0].chances]
    else:
        spans = [weight * (law.values - law.values[0]) for law, weight in zip(laws, weights)]
        step = np.linalg.norm([span[-1] for span in spans]) / _SCORES
        scores = [np.round(span / step).astype(int) for span in spans]
        tables = [np.bincount(score, law.chances) for score, law in zip(scores, laws)]
        before = list(accumulate(tables, np.convolve, initial=np.ones(1)))
        after = list(accumulate(tables[::-1], np.convolve, initial=np.ones(1)))[::-1]
        possible = np.flatnonzero(before[-1] > 0)
        numbers = _cell_numbers(possible.astype(float), before[-1][possible], most)
        edges = np.concatenate([[0], possible[1:][np.diff(numbers) > 0], [len(before[-1])]])
        joint = []
        for k, (law, score) in enumerate(zip(laws, scores)):
            others_below = np.append(0, np.convolve(before[k], after[k + 1]).cumsum())
            joint.append(np.diff(others_below.take(edges[:, None] - score, mode="clip"), axis=0) * law.chances)
    kept = np.all([table.sum(axis=1) > 0 for table in joint], axis=0)
    return joint[0][kept].sum(axis=1), [table[kept] / table[kept].sum(axis=1, keepdims=True) for table in joint]


def joint_cells(laws: Sequence[Law], weights: Array, groups: Array, most: int) -> tuple[Array, list[Array]]:
    """Cells of independent demands: their chances, and for each demand its law within each, by cell and value.

    `groups` has a label for each demand. A cell is one of up to `most` ranges of each group's weighted total.
    """
    random = np.flatnonzero([len(law.values) > 1 for law in laws])
    dealt = [random[groups[random] == label] for label in np.unique(groups[random])]
    found = [_by_total([laws[k] for k in members], weights[members], most) for members in dealt]
    chances = np.ravel(reduce(np.multiply.outer, [of_group for of_group, _ in found], np.ones(())))
    places = np.indices([len(of_group) for of_group, _ in found]).reshape(len(found), len(chances))
    shares = [np.ones((len(chances), 1)) for _ in laws]
    for members, (_, tables), place in zip(dealt, found, places):
        for k, table in zip(members, tables):
            shares[k] = table[place]
    return chances, shares
