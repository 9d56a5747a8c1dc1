"""Telling the totals in a table from its items."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.sheet import JOINT, Cell, Sheet
from pyomo_stochplan.files.detect.vocabulary import is_total, mentions_total
from pyomo_stochplan.files.wording import warn


def _equal(values: Array, sums: Array) -> Array:
    """Which rows have figures, and agree with their sums in all of them, up to rounding."""
    missing = np.isnan(values)
    return (np.isclose(values, sums, rtol=1e-3) | missing).all(axis=1) & ~missing.all(axis=1)


def _sums_its_group(values: Array, rows: Array) -> Array:
    """Which of some rows equal the sum of those above or below them, as far as the next of these rows."""
    running = np.vstack([np.zeros(values.shape[1]), np.nancumsum(values, axis=0)])
    starts, ends = np.append(0, rows + 1), np.append(rows, len(values))
    sums, several = running[ends] - running[starts], ends - starts > 1
    above, below = _equal(values[rows], sums[:-1]) & several[:-1], _equal(values[rows], sums[1:]) & several[1:]
    return (above | below) & (np.nansum(values[rows], axis=1) > 0)


def _may_be_total(cell: Cell) -> bool:
    return any(map(mentions_total, str(cell).split(JOINT)))


def totals_among(labels: Sheet, values: Array, *, blanks: bool = True) -> Array:
    """Which labels are those of totals. `values` has a row for each label.

    A label such as `Total` always is. One such as `Total Care` is if it adds up, and so is a blank one with `blanks`.
    """
    suspect = labels.map(lambda cell: _may_be_total(cell) if cell else blanks).ravel()
    rows = np.flatnonzero(suspect)
    if not len(rows):
        return suspect
    plain = labels.map(lambda cell: any(map(is_total, str(cell).split(JOINT)))).ravel() & suspect
    adds_up = np.zeros(len(suspect), bool)
    adds_up[rows] = _sums_its_group(values, rows)
    left = ~(plain | adds_up)
    others = np.nansum(values[left], axis=0) - np.nan_to_num(values[rows]) * left[rows, None]
    adds_up[rows] |= _equal(values[rows], others)
    if (doubtful := plain & ~adds_up & ~np.isnan(values).all(axis=1)).any():
        warn(f"{labels.name}: {labels.at(doubtful)} was left out as a total, but is not the sum; rename it if an item")
    return adds_up | plain
