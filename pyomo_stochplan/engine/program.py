"""A linear or mixed-integer program as arrays."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array


class StockTables(NamedTuple):
    """By stock and period: the row of its balance, and the column of its closing level; -1 where there is none."""

    balance: Array
    level: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x + offset`, with `x` and then `matrix @ x` between `low` and `high`."""

    cost: Array
    offset: float
    matrix: sparse.csc_array
    low: Array
    high: Array
    integer: Array
    ties: Array
    """Objectives that choose among the cheapest plans: the latest, the first source, and one that leaves no tie."""
    missed: Array
    """1 for the columns that measure a missed target, 0 for the others."""
    row_labels: Sequence[object] = ()
    """What the first rows are called in an error message, once each is turned into text."""
    constant: float = 0.0
    """What the model's objective has besides, such as a fixed charge. No search sees it, so it changes no decision."""
    stocks: StockTables | None = None
    """Where the stocks are, if there are any. They guide the search for whole numbers, and add no constraint."""
    least: float = -math.inf
    """What another method has proved that no solution can cost less than."""

    @property
    def columns(self) -> int:
        return len(self.cost)

    def with_shortfalls(self, rows: Array, most: Array, charge: Array) -> Program:
        """A new last column for each of some `>=` rows, which lets the row fall short by up to `most`."""
        n, count = self.columns, len(rows)
        slack = sparse.csc_array((np.ones(count), (rows, np.arange(count))), shape=(self.matrix.shape[0], count))
        return dataclasses.replace(
            self,
            cost=np.append(self.cost, charge),
            matrix=sparse.hstack([self.matrix, slack], format="csc"),
            low=np.concatenate([self.low[:n], np.zeros(count), self.low[n:]]),
            high=np.concatenate([self.high[:n], most, self.high[n:]]),
            integer=np.append(self.integer, np.zeros(count, dtype=bool)),
            ties=np.hstack([self.ties, np.zeros((len(self.ties), count))]),
            missed=np.append(self.missed, np.ones(count)),
            least=-math.inf,
        )

    def with_rows(self, matrix: sparse.sparray, high: Array) -> Program:
        """Further rows, `matrix @ x <= high`."""
        return dataclasses.replace(
            self,
            matrix=sparse.vstack([self.matrix, matrix], format="csc"),
            low=np.append(self.low, np.full(len(high), -np.inf)),
            high=np.append(self.high, high),
        )

    def part(self, columns: Array, rows: Array) -> Program:
        """The program of some columns and rows that share nothing with the rest."""
        both = np.append(columns, self.columns + rows)
        return Program(
            self.cost[columns],
            0.0,
            self.matrix[:, columns][rows].tocsc(),
            self.low[both],
            self.high[both],
            self.integer[columns],
            self.ties[:, columns],
            self.missed[columns],
            [self.row_labels[row] for row in rows.tolist() if row < len(self.row_labels)],
        )

    def objectives(self) -> list[Array]:
        """What is minimised in turn: shortfall, cost and the tie-breaks, as far as there are any."""
        return [row for row in (self.missed, self.cost, *self.ties) if row.any()]

    def arrays(self) -> tuple[Array, ...]:
        """Everything that defines the program, but for the offset."""
        matrix = self.matrix
        return self.cost, matrix.data, matrix.indices, matrix.indptr, self.low, self.high, self.integer, self.ties


@dataclass(frozen=True)
class ConvexTerms:
    """Terms `x[epigraph] >= function(x[argument])` of a program, which its rows hold from below by tangents."""

    function: Callable[[Array], tuple[Array, Array]]
    """Gives the value and the slope of each term."""
    points: Array
    """Where the program's own tangents touch: one row for each tangent, one column for each term."""
    weight: Array
    """What a unit of each term costs."""
    argument: Array
    epigraph: Array
    limited: bool = False
    """Whether a row of the user's holds the cost down, so that it matters to feasibility."""
