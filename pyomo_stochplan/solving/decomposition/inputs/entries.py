"""Gathering the entries of a sparse matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array


def numbered(table: Array) -> Array:
    """The number of each entry of a table, row by row."""
    return np.arange(table.size).reshape(table.shape)


class Entries:
    """The entries of a sparse matrix, piece by piece. Entries in the same place add up."""

    def __init__(self) -> None:
        self._pieces: list[tuple[Array, Array, Array]] = []

    def add(self, rows: Array, columns: Array, values: Array | float) -> Entries:
        """The three are broadcast together. Entries that are zero, or have a negative row or column, are left out."""
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        self._pieces.append((rows[kept], columns[kept], values[kept]))
        return self

    def matrix(self, rows: int, columns: int) -> sparse.csc_array:
        if not self._pieces:
            return sparse.csc_array((rows, columns))
        row, column, value = (np.concatenate(parts) for parts in zip(*self._pieces))
        return sparse.csc_array((value.astype(float), (row, column)), shape=(rows, columns))
