"""Sharing a total stock between items, and the expected cost of each total.

Each item has a convex allocation function, so the best split of x units takes the x units of least marginal value, and
the splits of all totals are the prefixes of one order of units. Backlog of item i is a unit of marginal value -pi_i.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from stochplan_solvers._tolerances import ALIASING, ROUNDING
from stochplan_solvers.families.no_bc_shortfall import Array, convolve

_BITS = 34
"""Marginal values that agree in so many bits are tied: the rest is rounding noise."""


class Items(NamedTuple):
    """The items that may be stocked. `weights[i][k]` is the probability that item i's demand is k."""

    weights: Sequence[Array]
    mean: Array
    holding: Array
    backorder: Array


class Units(NamedTuple):
    """Units of stock in the order in which they are made.

    Attributes:
        item: Each unit's item.
        cdf: For the unit that takes its item from w to w + 1, P(demand <= w).
        ahead: For each item, the number of units that go before its backlog.
    """

    item: Array
    cdf: Array
    ahead: Array


def renewal(weights: Array) -> Array:
    """For each row, U(w) = sum over n >= 1 of P(demand of n periods <= w), which is Q(w + 1) - Q(w).

    1 + U accumulates the coefficients of 1 / (1 - P(z)). They are read on a circle inside the unit circle, where the
    aliased terms are damped by 1e-13 and rounding errors grow by less than 2,000. O(L log L) for rows of length L;
    demand beyond a row's length plays no part, and must not be zero for certain.
    """
    length = weights.shape[-1]
    size = fft.next_fast_len(4 * length, real=True)
    damping = ALIASING ** (np.arange(length) / size)
    density = fft.irfft(1 / (1 - fft.rfft(weights * damping, size)), size)[..., :length] / damping
    return np.cumsum(density, axis=-1) - 1


def _rounded(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS)


def _marginals(items: Items, rows: list[int], length: int, q: bool, seen: bool) -> tuple[Array, Array]:
    """The marginal values and the cdf of the first `length` units of some items."""
    weights = np.zeros((len(rows), length))
    for target, row in zip(weights, rows):
        listed = items.weights[row][:length]
        target[: len(listed)] = listed
    cdf = np.minimum(np.cumsum(weights, axis=1), 1)
    holding, backorder = items.holding[rows, None], items.backorder[rows, None]
    if q and seen:
        values = holding * (1 + renewal(weights))
    else:
        values = holding * (renewal(weights) if q else cdf) - backorder * (1 - cdf)
    return np.maximum.accumulate(np.maximum(_rounded(values), _rounded(-backorder)), axis=1), cdf


def ordered_units(items: Items, lengths: Array, q: bool, seen: bool, count: int | None = None) -> Units:
    """The first `lengths[i]` units of each item i by rising marginal value, or the first `count` of those. O(N log N).

    The allocation function of stock w is the newsvendor cost h E[(w - A)+] + pi E[(A - w)+]. With `q` it is
    h (w + Q(w)) if demand is `seen` before production, and else h Q(w) + pi E[(A - w)+]. If demand is seen, all backlog
    goes before all stock. Among ties, backlog goes first, and then the unit that covers the fewest periods of demand.
    """
    starts = np.cumsum(lengths) - lengths
    values, cdf = np.empty(lengths.sum()), np.empty(lengths.sum())
    groups = defaultdict(list)
    for row, length in enumerate(lengths.tolist()):
        if length:
            groups[1 << (length - 1).bit_length()].append(row)
    for length, rows in groups.items():
        for row, item_values, item_cdf in zip(rows, *_marginals(items, rows, length, q, seen)):
            place = slice(starts[row], starts[row] + lengths[row])
            values[place], cdf[place] = item_values[: lengths[row]], item_cdf[: lengths[row]]
    item = np.repeat(np.arange(len(lengths)), lengths)
    order = np.flatnonzero(values <= (np.inf if count is None else np.partition(values, count - 1)[count - 1]))
    cover = (order - starts[item[order]] + 0.5) / np.maximum(items.mean, ROUNDING)[item[order]]
    order = order[np.lexsort((cover, values[order]))[:count]]
    ahead = np.searchsorted(values[order], _rounded(-items.backorder))
    return Units(item[order], cdf[order], ahead * (not seen))


def first_units(items: Items, count: int, q: bool, seen: bool) -> Units:
    """The first `count` units of the order over all stock levels, with `ahead` cut off at `count`.

    An item's list is lengthened until its last unit is not among the first `count`, so that no later one can be.
    """
    lengths = np.ceil(1.5 * count * items.mean / items.mean.sum()).astype(np.int64) + 8
    while True:
        units = ordered_units(items, lengths, q, seen, count)
        exhausted = np.bincount(units.item, minlength=len(lengths)) == lengths
        if not exhausted.any():
            return units
        lengths[exhausted] = np.minimum(2 * lengths[exhausted] + 2 * count // exhausted.sum(), count + 1)


def expected_over_shortfall(costs: Array, slope: float, shortfall: Array, mean: float) -> Array:
    """E[f(t - V)] for each index t of `costs`, where f is `costs` from 0 on and falls with `slope` before.

    f less its linear part is zero below 0, so the shortfall's tail enters through its `mean` alone. O(N log N).
    """
    t = np.arange(len(costs))
    bent = costs - costs[0] + slope * t
    return costs[0] + slope * (mean - t) + convolve(bent, shortfall[: len(costs)])[: len(costs)]
