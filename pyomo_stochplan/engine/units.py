"""Choosing the units in which a solver sees a program.

A solver's tolerances are absolute, so it is right only where quantities and costs are of moderate size. Each column,
each row and the objective therefore get a unit. Units are powers of two, which cost no precision, and a unit is 1
wherever the numbers are moderate already.

Columns that are added to each other, as an item's production and stock are, form a *family* with one unit. A family's
size comes from the bounds that force it away from zero, such as demand. A capacity or a big M may be far larger than
anything that happens, so it counts only where nothing else is known.

A caller that knows the sizes of some columns itself, as the decomposition does, gets the others from `completed_sizes`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION

NO_BOUND = 1e20
"""A limit of this size or more is no limit."""
MODERATE_LOW, MODERATE_HIGH = 2.0**-10, 2.0**14
TYPICAL = 2.0**10
"""What the largest demand on a family becomes, unless the smallest would then be too small to see."""
_SMALLEST = 2.0**-7
_STRETCH, _FULL_STRETCH = 2.0**20, 2.0**30
"""How large the largest may become for the sake of the smallest: at first, and at the last attempt."""
WHOLE_UNIT = 0.5
"""A quantity above this in the user's own units is never taken for a rounding error."""
_DEEPEST_BILL = 12


def power_of_two(size: Array | float) -> Array:
    """The nearest power of two."""
    return np.exp2(np.round(np.log2(size)))


def open_ended(low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds, with each huge limit made infinite."""
    return np.where(low <= -NO_BOUND, -np.inf, low), np.where(high >= NO_BOUND, np.inf, high)


def forced(low: Array, high: Array) -> Array:
    """The value nearest to zero that each pair of bounds allows."""
    nearest = np.minimum(np.maximum(low, 0), high)
    return np.where(np.isfinite(nearest), nearest, 0.0)


def largest_by(groups: Array, values: Array, count: int) -> Array:
    """The largest value in each group, or 0."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _smallest_by(groups: Array, values: Array, count: int) -> Array:
    """The smallest positive value in each group, or infinity."""
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, groups, np.where(values > 0, values, np.inf))
    return smallest


def _widest_limit(low: Array, high: Array) -> Array:
    """The size of the larger finite one of each pair of bounds, or 0."""
    sizes = np.abs([low, high])
    return np.where(sizes < NO_BOUND, sizes, 0).max(axis=0)


def _noise(size: Array) -> Array:
    return np.minimum(CANCELLATION * size, WHOLE_UNIT)


def _moderate(sizes: Array) -> bool:
    return bool(((sizes == 0) | ((sizes >= MODERATE_LOW) & (sizes <= MODERATE_HIGH))).all())


def is_moderate(matrix: sparse.csc_array, low: Array, high: Array, integer: Array) -> bool:
    """A quick test that a program needs no units."""
    demands = np.abs(forced(low, high))
    if demands.max(initial=0) < 1 or not _moderate(demands):
        return False
    sizes, whole = np.abs(matrix.data), np.repeat(integer, np.diff(matrix.indptr))
    return _moderate(np.where(whole, np.minimum(sizes, 1), sizes))


def _family_of(terms: sparse.coo_array, equation: Array) -> tuple[int, Array]:
    """Join the columns that have coefficients of one size in an equation, or in a row of two terms."""
    joins = (equation | (np.bincount(terms.row, minlength=len(equation)) == 2))[terms.row]
    rows, columns, sizes = terms.row[joins], terms.col[joins], np.abs(terms.data[joins])
    order = np.lexsort((sizes, rows))
    rows, columns, sizes = rows[order], columns[order], sizes[order]
    same = (rows[1:] == rows[:-1]) & (sizes[1:] == sizes[:-1])
    links = sparse.csr_array((np.ones(same.sum()), (columns[1:][same], columns[:-1][same])), (terms.shape[1],) * 2)
    return csgraph.connected_components(links, directed=False)


def matching_sizes(rows: Array, columns: Array, weights: Array, size: Array) -> Array:
    """By column, the size at which its terms would typically match the largest term of their rows, or 0.

    The first three arguments list the entries of a matrix, with the sizes of its coefficients as `weights`.
    """
    matching = largest_by(rows, weights * size[columns], rows.max(initial=-1) + 1)[rows] / weights
    known = matching > 0
    count = np.bincount(columns[known], minlength=len(size))
    logarithm = np.bincount(columns[known], np.log2(matching[known]), len(size)) / np.maximum(count, 1)
    return np.exp2(logarithm) * (count > 0)


def completed_sizes(rows: Array, columns: Array, weights: Array, size: Array, steps: int = _DEEPEST_BILL) -> Array:
    """The sizes, with each that is unknown (zero) passed on along the rows from those that are known.

    A size stays zero if no chain of at most `steps` rows ties its column to a known one.
    """
    for _ in range(steps):
        if size.all() or not (found := matching_sizes(rows, columns, weights, size) * (size == 0)).any():
            break
        size = size + found
    return size


def scaled(matrix: sparse.csc_array, columns: Array | None = None, rows: Array | None = None) -> sparse.csc_array:
    """A matrix for columns and rows that are measured in these units."""
    entries = (
        matrix.data if columns is None or not matrix.nnz else matrix.data * np.repeat(columns, np.diff(matrix.indptr))
    )
    entries = entries if rows is None else entries / rows[matrix.indices]
    return sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)


class _Families:
    """The families of a program's continuous columns, and the part that each plays in each row.

    Attributes:
        of_column: Each column's family.
        row: With `family` and `weight`, one entry for each family in each row; `weight` is its largest coefficient.
        rises: Whether that family can raise that row above zero; `falls` is the reverse.
    """

    def __init__(self, entries: sparse.coo_array, low: Array, high: Array, integer: Array) -> None:
        self.rows, self.columns = entries.shape
        self.low, self.high, self.continuous = low, high, ~integer
        self.equation = (low == high)[self.columns :]
        whole = integer[entries.col]
        self.step = largest_by(entries.row[whole], np.abs(entries.data[whole]), self.rows)
        kept = ~whole & (entries.data != 0)
        terms = sparse.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
        self.count, self.of_column = _family_of(terms, self.equation)
        self.single_term = np.bincount(terms.row, minlength=self.rows) == 1
        pairs, pair = np.unique(
            terms.row.astype(np.int64) * self.count + self.of_column[terms.col], return_inverse=True
        )
        self.row, self.family = np.divmod(pairs, self.count)
        self.weight = largest_by(pair, np.abs(terms.data), len(pairs))
        up, down, positive = high[terms.col] > 0, low[terms.col] < 0, terms.data > 0
        self.rises = np.bincount(pair, np.where(positive, up, down), len(pairs)) > 0
        self.falls = np.bincount(pair, np.where(positive, down, up), len(pairs)) > 0

    def demands(self) -> tuple[Array, Array]:
        """By family, the smallest and the largest quantity that a bound or a lot size forces on it."""
        need = forced(self.low, self.high)
        column_need, row_need = np.abs(need[: self.columns]) * self.continuous, need[self.columns :][self.row]
        helps = np.where(row_need > 0, self.rises, self.falls)
        alone = helps & (np.bincount(self.row, helps, self.rows) == 1)[self.row]
        by_rows = np.abs(row_need) / self.weight * alone
        lots = (self.step * self.equation)[self.row] / self.weight
        families = np.concatenate([self.of_column, self.family, self.family])
        largest = largest_by(families, np.concatenate([column_need, by_rows, lots]), self.count)
        # A tangent's intercept can be tiny without meaning anything, so other inequalities say nothing of small sizes.
        exact = np.concatenate([column_need, by_rows * (self.equation | self.single_term)[self.row], lots])
        return _smallest_by(families, exact * (exact > _noise(largest[families])), self.count), largest

    def limits(self) -> tuple[Array, Array]:
        """By family, the smallest and the largest quantity that any bound or big M mentions."""
        limit = _widest_limit(self.low, self.high)
        by_rows = np.maximum(limit[self.columns :], self.step)[self.row] / self.weight
        families, sizes = np.append(self.of_column, self.family), np.append(limit[: self.columns], by_rows)
        return _smallest_by(families, sizes, self.count), largest_by(families, sizes, self.count)

    def with_derived_demand(self, size: Array) -> Array:
        """A stock is at least as large as what other families take out of it, or put into it."""
        stock = self.rises & self.falls & self.equation[self.row]
        flow = ~stock & self.equation[self.row]
        for _ in range(_DEEPEST_BILL):
            moved = largest_by(self.row, self.weight * size[self.family] * flow, self.rows)
            derived = largest_by(self.family, moved[self.row] / self.weight * stock, self.count)
            if not (derived > 2 * size).any():
                break
            size = np.maximum(size, derived)
        return size


def column_units(
    matrix: sparse.sparray, low: Array, high: Array, integer: Array, seen: Array | None = None, fine: bool = False
) -> Array:
    """The unit of each column.

    Args:
        matrix: The rows' coefficients.
        low: The lower bounds of the columns and then the rows.
        high: Their upper bounds.
        integer: Which columns are whole numbers. These keep the unit 1.
        seen: Values that the columns are known to take.
        fine: Resolve the smallest quantities even where that makes the largest hard on the solver.
    """
    if integer.all():
        return np.ones(len(integer))
    families = _Families(matrix.tocoo(), low, high, integer)
    entries = families.row, families.family, families.weight
    (smallest, largest), (least_limit, widest_limit) = families.demands(), families.limits()
    if seen is not None:
        largest = np.maximum(largest, largest_by(families.of_column, np.abs(seen), families.count))
    largest = families.with_derived_demand(largest)
    # A family whose only demand is a tiny stock must stay able to reach the limits and the neighbours that it has.
    context = np.minimum(np.maximum(widest_limit, matching_sizes(*entries, largest)), 1) * (not fine)
    largest = completed_sizes(*entries, largest * (largest > CANCELLATION * context))
    if not largest.all():
        largest = completed_sizes(*entries, np.where((largest == 0) & np.isfinite(least_limit), least_limit, largest))
    largest = np.where(largest > 0, largest, 1.0)
    smallest = np.where(smallest > _noise(largest), np.minimum(smallest, largest), largest)
    finest = np.maximum(largest, context) / (_FULL_STRETCH if fine else _STRETCH)
    unit = np.maximum(np.minimum(largest / TYPICAL, smallest / _SMALLEST), finest)
    moderate = (largest >= 1) & (largest <= MODERATE_HIGH) & (smallest >= MODERATE_LOW)
    return np.where(integer | moderate[families.of_column], 1.0, power_of_two(unit)[families.of_column])


def row_units(matrix: sparse.sparray, low: Array, high: Array, integer: Array, columns: Array) -> Array:
    """The unit of each row, which brings its largest coefficient on a continuous column near 1."""
    entries, count = matrix.tocoo(), matrix.shape[0]
    sizes, whole = np.abs(entries.data) * columns[entries.col], integer[entries.col]
    size, step = largest_by(entries.row, sizes * ~whole, count), largest_by(entries.row, sizes * whole, count)
    limit = _widest_limit(low, high)
    # Set-up times that dwarf the run times set the size of their row. A big M, which is near the limit, does not.
    size = np.maximum(size, step * (step < limit / 2) / MODERATE_HIGH)
    size = np.where(size > 0, size, _smallest_by(entries.row, sizes, count))
    size = np.where(np.isfinite(size), size, 1.0)
    return np.where((size >= 1 / 16) & (size <= 16), 1.0, power_of_two(size))


def money_unit(cost: Array) -> float:
    """The unit of an objective, given its coefficients on columns that are in their own units."""
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    smallest, largest = sizes.min(), sizes.max()
    if smallest >= MODERATE_LOW and 1 / 16 <= largest <= _STRETCH:
        return 1.0
    # A penalty that is never paid can dwarf the costs that are, so the small ones must stay visible.
    return float(power_of_two(max(min(largest / TYPICAL, smallest / _SMALLEST), largest / _FULL_STRETCH)))


@dataclass(frozen=True)
class Units:
    """The unit of each column and of each row. A solver sees a value divided by its unit."""

    columns: Array
    rows: Array

    @classmethod
    def ones(cls, matrix: sparse.sparray) -> Units:
        """The units that change nothing."""
        return cls(np.ones(matrix.shape[1]), np.ones(matrix.shape[0]))

    @classmethod
    def fitted(
        cls,
        matrix: sparse.csc_array,
        low: Array,
        high: Array,
        integer: Array,
        seen: Array | None = None,
        fine: bool = False,
    ) -> Units:
        """Units for a program; the arguments are those of `column_units`."""
        if seen is None and not fine and is_moderate(matrix, low, high, integer):
            return cls.ones(matrix)
        columns, n = column_units(matrix, low, high, integer, seen, fine), len(integer)
        return cls(columns, row_units(matrix, low[n:], high[n:], integer, columns))

    @property
    def both(self) -> Array:
        """The units of the columns and then the rows, as bounds are laid out."""
        return np.concatenate([self.columns, self.rows])

    @property
    def are_ones(self) -> bool:
        return bool((self.columns == 1).all() and (self.rows == 1).all())

    def differ_from(self, other: Units) -> bool:
        """Whether a column's unit differs by enough to matter to a solver."""
        return bool(np.abs(np.log2(self.columns / other.columns)).max(initial=0) >= 5)

    def scaled(self, matrix: sparse.csc_array) -> sparse.csc_array:
        """A matrix as the solver sees it."""
        return matrix if self.are_ones else scaled(matrix, self.columns, self.rows)


def largest_beside(matrix: sparse.csc_array, low: Array, high: Array, integer: Array) -> Array:
    """By column, the largest quantity that a bound forces on its family."""
    families = _Families(matrix.tocoo(), low, high, integer)
    return families.with_derived_demand(families.demands()[1])[families.of_column]
