"""Closed forms for the make-to-order rules that start afresh at each set-up: the (x, T) rule and the cyclic rule.

Throughout, `pmfs[i]` holds the probabilities of 0, 1, 2, ... orders with lead time i + 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

import numpy as np
from scipy import signal

from stochplan_solvers.families.make_to_order import Averages
from stochplan_solvers.families.value_iteration import Array


def _convolve(left: Array, right: Array) -> Array:
    if len(left) * len(right) < 1e8:
        return np.convolve(left, right)
    return np.maximum(signal.fftconvolve(left, right), 0.0)


def total(pmfs: Sequence[Array]) -> Array:
    """The distribution of a sum of independent counts."""
    return reduce(_convolve, pmfs)


def order_means(pmfs: Sequence[Array]) -> Array:
    """The paper's u_1..u_N: the mean number of orders of each class."""
    return np.array([pmf @ np.arange(len(pmf)) for pmf in pmfs])


def book_means(means: Array) -> Array:
    """The paper's e_1..e_N: the mean of each component of a book from which nothing has been made."""
    return np.cumsum(means[::-1])[::-1]


def lateness(means: Array, periods: int) -> float:
    """The paper's p(a) / p: the expected lateness of the orders that arrive for `periods` periods just covered."""
    arrived = np.cumsum(means)[: periods - 1]
    later = float(periods - 1 - len(arrived))  # in each of these periods, orders of every class fall due
    return float((periods - 1.0 - np.arange(len(arrived))) @ arrived + means.sum() * later * (later + 1) / 2)


def _fit(array: Array, size: int) -> Array:
    return np.pad(array[:size], (0, max(size - len(array), 0)))


def _visits(pmfs: Sequence[Array], cover: int, size: int) -> list[tuple[Array, Array]]:
    """For each stage of a cycle, its expected visits to r_1 = 0..size - 1, and the law of what is added next.

    Stage 0 is the set-up. Stage i < cover - 1 is the i-th period after it, when r_1 has only grown by orders that
    arrived since. The last stage takes in all later periods, to which every class adds. The visits to r_1 = j are the
    same for all thresholds above j.
    """
    sums = list(accumulate(pmfs, _convolve))
    stages, visits = [], _fit(np.ones(1), size)
    for added in sums[: cover - 1]:
        stages.append((visits, added))
        visits = _convolve(visits, added[:size])[:size]
    renewal = -sums[-1][:size]
    renewal[0] = sums[-1][1:].sum()
    return [*stages, (signal.lfilter([1.0], np.trim_zeros(renewal, "b"), visits), sums[-1])]


def threshold_averages(pmfs: Sequence[Array], cover: int, largest: int) -> Array:
    """The long-run averages of the (x, T) rule for T = `cover` and every x = 1..largest.

    By renewal-reward over the time between set-ups (the paper's equations 7 to 11), in O(cover largest m) time for
    order counts up to m. Exact whenever orders arrive at all.

    Returns:
        The first five fields of `Averages` in rows, with one column for each x.
    """
    stages, expected = _visits(pmfs, cover, largest), book_means(order_means(pmfs))
    due, ahead = np.arange(largest), np.arange(1, cover)
    visits = np.sum([stage for stage, _ in stages], axis=0)
    early, missed = np.full(largest, ahead @ expected[1:cover]), np.zeros(largest)
    for since, (stage, added) in enumerate(stages, 1):
        beyond = np.append(np.cumsum(added[::-1])[::-1][1:], 0.0)[:largest]
        missed += _convolve(due * stage, beyond)[:largest]
        if since < cover - 1:  # the previous set-up has made part of what this one covers
            early -= _convolve(stage, beyond)[:largest] * (ahead[: cover - since - 1] @ expected[since + 1 : cover])
    length = np.cumsum(visits)
    return np.stack([np.ones(largest), early, np.cumsum(due * visits), length - visits[0], missed]) / length


def threshold_law(pmfs: Sequence[Array], threshold: int, cover: int) -> Array:
    """The long-run distribution of r_1, before the decision, under the (x, T) rule."""
    parts = [_convolve(stage, added) for stage, added in _visits(pmfs, cover, threshold)]
    law = np.sum([_fit(part, len(parts[-1])) for part in parts], axis=0)
    return law / law.sum()


def cyclic_averages(pmfs: Sequence[Array], cycle: int) -> Averages:
    """The long-run averages of covering `cycle` periods every `cycle` periods, unless there is nothing to make.

    Exact: each lot holds `cycle` periods' worth of every class, and those orders are late that arrive between two
    set-ups and are due before the second.
    """
    means = order_means(pmfs)
    expected = book_means(means)[1:cycle]
    none = np.cumprod([pmf[0] for pmf in pmfs])
    setups = 1 - math.pow(none[-1], cycle)
    early = np.arange(1, len(expected) + 1) @ expected
    # In the first periods of a cycle one more class falls due each time, and in the `later` ones all of them do.
    on_time, missed = np.cumprod(none[: cycle - 1]), np.cumsum(means)[: cycle - 1]
    later = cycle - 1 - len(on_time)
    stays_on_time = none[-1] * (1 - math.pow(none[-1], later)) / (1 - none[-1]) if none[-1] < 1 else later
    behind = np.sum(1 - on_time) + later - np.prod(none) * stays_on_time
    totals = setups, early, lateness(means, cycle), behind, missed.sum() + later * means.sum()
    return Averages(*(float(value) / cycle for value in totals))
