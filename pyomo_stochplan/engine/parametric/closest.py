"""The point that meets some rows as nearly as it can, departs least from some wishes, and then costs least."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, PLAN_ERROR, TINY
from pyomo_stochplan.engine.parametric.cases import Parametric
from pyomo_stochplan.engine.parametric.regions import Moving
from pyomo_stochplan.engine.program import Program

_MISSING_A_ROW = 1e3
"""A row that is missed by a unit weighs as much as so many units of departure from the wishes."""


class Rows(NamedTuple):
    """The rows `matrix @ x >= needed`, whose right-hand sides come with each case, and the columns x.

    Attributes:
        matrix: By row and column.
        firmness: By row, how much it matters that it is met. Rows that can conflict with the others have 1.
        low: By column, its lower bound.
        high: Its upper bound.
        integer: Whether it is a whole number.
        cost: What a unit of it costs.
    """

    matrix: sparse.csr_array
    firmness: Array
    low: Array
    high: Array
    integer: Array
    cost: Array


def _sharing_groups(matrix: sparse.csr_array, wished: Array) -> sparse.csr_array:
    """By wished column and group: 1 where the column shares rows, directly or not, with others of that group."""
    pattern = abs(matrix)
    labels = csgraph.connected_components(pattern.T @ pattern, directed=False)[1][wished]
    shared = np.flatnonzero(np.bincount(labels) > 1)
    return sparse.csr_array((labels[:, None] == shared) * 1.0)


def _units(matrix: sparse.csr_array, wished: Array) -> tuple[Array, Array]:
    """By row and by column, amounts that are worth about the same, as one worker and what one worker makes.

    They bring the coefficients as near to 1 as can be. Among columns that share rows, the largest unit of a wished one
    is 1, so that a row which is missed by its unit spares no more than about a unit of departure from the wishes.
    """
    count, size = matrix.shape[0], sum(matrix.shape)
    rows, columns = matrix.nonzero()
    if not len(rows):
        return np.ones(count), np.ones(size - count)
    each = sparse.eye_array(size, format="csr")
    links = each[rows] - each[count + columns]
    exponents = linalg.lsqr(links, np.log2(np.abs(matrix[rows, columns])))[0]
    groups, labels = csgraph.connected_components(links.T @ links, directed=False)
    is_anchor = np.isin(np.arange(size), count + wished)
    is_anchor |= ~np.isin(labels, labels[is_anchor])
    largest = np.full(groups, -np.inf)
    np.maximum.at(largest, labels[is_anchor], exponents[is_anchor])
    units = 2.0 ** np.round(exponents - largest[labels])
    return units[:count], units[count:]


class Closest:
    """Solves rows for many cases at once.

    Args:
        rows: The rows.
        wished: The columns for which each case has a wish. The sum of their departures from it is minimised.
        shares: If given, by wished column: its share of a departure that could fall on any of several.
    """

    def __init__(self, rows: Rows, wished: Array, shares: Array | None = None) -> None:
        count, columns = rows.matrix.shape
        self._row_unit, self._column_unit = _units(rows.matrix, wished)
        self._columns, wishes = columns, len(wished)
        matrix = sparse.csr_array(sparse.diags_array(1 / self._row_unit) @ rows.matrix)
        picks, each = sparse.eye_array(columns, format="csr")[wished], sparse.eye_array(wishes)
        groups = sparse.csr_array((wishes, 0)) if shares is None else _sharing_groups(matrix, wished)
        grouped = np.flatnonzero(groups.sum(axis=1))
        even = sparse.csr_array(
            groups if shares is None else sparse.diags_array(shares / shares.max(initial=TINY)) @ groups
        )
        # The columns are x, the rows' slacks, the departures up and down, and each group's largest departure.
        cut = -sparse.csr_array(each)[grouped]
        whole = sparse.block_array(
            [
                [matrix, sparse.eye_array(count), None, None, None],
                [picks, None, -each, each, None],
                [None, None, cut, cut, even[grouped]],
            ],
            format="csc",
        )
        added, sides = whole.shape[1] - columns, whole.shape[0]
        ties = np.zeros((3, whole.shape[1]))
        ties[0, whole.shape[1] - groups.shape[1] :] = 1
        towards_a_bound = np.where(np.isfinite(rows.low), 1.0, np.where(np.isfinite(rows.high), -1.0, 0.0))
        ties[2, :columns] = towards_a_bound * np.random.default_rng(0).uniform(0.5, 1.5, columns)
        missed = np.concatenate([np.zeros(columns), _MISSING_A_ROW * rows.firmness, np.ones(2 * wishes)])
        program = Program(
            cost=np.append(rows.cost, np.zeros(added)),
            offset=0.0,
            matrix=whole,
            low=np.concatenate([rows.low, np.zeros(added + sides)]),
            high=np.concatenate(
                [rows.high, np.full(added + count, np.inf), np.zeros(wishes), np.full(len(grouped), np.inf)]
            ),
            integer=np.append(rows.integer, np.zeros(added, dtype=bool)),
            ties=ties,
            missed=np.append(missed, np.zeros(groups.shape[1])),
        )
        moved = np.arange(count + wishes)
        moving = Moving(program.columns + moved, np.ones(len(moved), dtype=bool), moved >= count)
        outputs = sparse.eye_array(columns + count, program.columns, format="csr")
        self._parametric = Parametric(program, moving, outputs, split=True)

    def solve(self, needed: Array, wishes: Array) -> tuple[Array, Array]:
        """By case: x, and whether each row is missed. The arguments too have the cases on their last axis."""
        needed = needed / self._row_unit[:, None]
        x, slack = np.split(self._parametric.solve(np.vstack([needed, wishes])), [self._columns])
        size = np.abs(x / self._column_unit[:, None]).max(axis=0, initial=0)
        return x, slack > PLAN_ERROR * np.maximum(np.abs(needed), size) + NOTHING
