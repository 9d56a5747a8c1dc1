"""What a program's balance rows say: which columns supply which stock, when, and how much any plan must supply.

Everything is read from the program's own numbers. So it stays true whatever a user has changed or added.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.engine.program import Program

_DEEPEST_ECHELON, _FURTHEST_ROW = 8, 4
_STAGES_WITHOUT_TIME = 20
"""Columns that no row ties to a stock are dealt out, in their order, to so many made-up periods."""


def _without_noise(matrix: sparse.sparray) -> sparse.csr_array:
    """A difference of rows, without what is left of the entries that cancel."""
    rows = sparse.csr_array(matrix)
    rows.data[np.abs(rows.data) < SUM_ERROR] = 0
    rows.eliminate_zeros()
    return rows


def _spread(matrix: sparse.csc_array, label: Array, must_agree: bool) -> Array:
    """Give each column that has the label -1 the largest label in its rows, or the only one if they `must_agree`."""
    terms, label = matrix.tocoo(), label.copy()
    none = np.iinfo(int).max
    for _ in range(_FURTHEST_ROW):
        known = label[terms.col] >= 0
        largest, least = np.full(matrix.shape[0], -1), np.full(matrix.shape[0], none)
        np.maximum.at(largest, terms.row[known], label[terms.col[known]])
        np.minimum.at(least, terms.row[known], label[terms.col[known]])
        offered = np.where(largest == least, largest, -1) if must_agree else largest
        np.maximum.at(label, terms.col[~known], offered[terms.row[~known]])
    return label


class Flows:
    """The stocks of a program. A *cell* is a stock in a period, and cells are numbered stock by stock.

    Attributes:
        shape: The numbers of stocks and of periods.
        supply: By cell and column, what a unit of the column adds to the stock in that period.
        period: By column, the period that it belongs to. An order belongs to that of its arrival.
        stock: By column, the stock that it belongs to; -1 if it serves several, as a truck does.
    """

    def __init__(self, program: Program) -> None:
        n, self._program = program.columns, program
        none = np.full((1, 1), -1)
        rows, levels = (none, none) if program.stocks is None else (program.stocks.balance, program.stocks.level)
        self.shape, rows, levels = rows.shape, rows.ravel(), levels.ravel()
        cells = np.flatnonzero((rows >= 0) & (levels >= 0) & (program.low == program.high)[n + rows])
        matrix = program.matrix.tocsr()
        weight = np.asarray(matrix[rows[cells], levels[cells]]).ravel() if len(cells) else np.zeros(0)
        cells, weight = cells[weight != 0], weight[weight != 0]
        picks = sparse.csr_array((-1 / weight, (cells, rows[cells])), shape=(len(rows), matrix.shape[0]))
        self._balance, self._demand = sparse.csr_array(picks @ matrix), picks @ np.nan_to_num(program.low[n:])

        terms = self._balance.tocoo()
        moves_goods = (program.low[:n] >= 0) & (program.low < program.high)[:n]
        moves_goods[levels[cells]] = False
        adds = moves_goods[terms.col] & (terms.data > 0)
        adds &= np.bincount(terms.col[adds], minlength=n)[terms.col] == 1
        self.supply = sparse.csr_array((terms.data[adds], (terms.row[adds], terms.col[adds])), shape=terms.shape)

        cell = np.full(n, -1)
        cell[terms.col], cell[terms.col[adds]], cell[levels[cells]] = terms.row, terms.row[adds], cells
        self._cell = cell
        stock, period = np.where(cell >= 0, np.divmod(cell, self.shape[1]), -1)
        self.stock, self.period = _spread(program.matrix, stock, True), _spread(program.matrix, period, False)
        timeless = program.integer & (self.period < 0)
        stages = self.shape[1] if len(cells) else _STAGES_WITHOUT_TIME
        self.period[timeless] = np.arange(timeless.sum()) * stages // max(timeless.sum(), 1)

    @cached_property
    def links(self) -> sparse.csr_array:
        """By pair of cells: what must have left the first by then, for each unit that has reached the second.

        A stock is linked to one that it feeds only if all of that one's supply comes from it.
        """
        (stocks, periods), terms = self.shape, self._balance.tocoo()
        amount = self.supply.sum(axis=0)
        takes = (terms.data < 0) & (amount[terms.col] > 0)
        (giver, left), column = np.divmod(terms.row[takes], periods), terms.col[takes]
        taker, arrived = np.divmod(self._cell[column], periods)
        pairs, pair, count = np.unique(giver.astype(int) * stocks + taker, return_inverse=True, return_counts=True)
        share, delay = np.full(len(pairs), np.inf), np.full(len(pairs), periods)
        np.minimum.at(share, pair, -terms.data[takes] / amount[column])
        np.minimum.at(delay, pair, arrived - left)
        giver, taker = np.divmod(pairs, stocks)
        kept = (count == np.bincount(self._cell[amount > 0] // periods, minlength=stocks)[taker]) & (delay >= 0)
        rows = giver[kept, None] * periods + np.arange(periods)
        columns = taker[kept, None] * periods + np.minimum(np.arange(periods) + delay[kept, None], periods - 1)
        places = rows.ravel(), columns.ravel()
        return sparse.csr_array((np.repeat(share[kept], periods), places), shape=(stocks * periods,) * 2)

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """By pair of stocks, whether one is linked to the other."""
        (stocks, periods), links = self.shape, self.links.tocoo()
        pairs = sparse.coo_array((links.data, (links.row // periods, links.col // periods)), shape=(stocks, stocks))
        return sparse.csr_array(pairs + pairs.T)

    def near(self, columns: Array, reach: int, with_neighbours: bool) -> Array:
        """By column, whether it lies within `reach` periods of one of these, at its stock or else at a neighbour."""
        periods = int(self.period.max()) + 1
        marked = np.zeros((self.shape[0] + 1, periods))
        marked[self.stock[columns], self.period[columns]] = 1
        if with_neighbours:
            marked[:-1] += self.neighbours @ marked[:-1] + marked[-1]
        marked[-1] = marked.sum(axis=0)
        marked = marked @ (np.abs(np.arange(periods) - np.arange(periods)[:, None]) <= reach)
        return marked[self.stock, self.period] > 0

    @cached_property
    def surplus(self) -> tuple[sparse.csr_array, Array, Array]:
        """By cell, `terms`, `constant` and `need`: the supply so far is `terms @ x + constant`, and at least `need`.

        The balance rows turn the supply so far into the stock here and further down, so there are few terms.
        """
        program, (stocks, periods), links = self._program, self.shape, self.links
        so_far = sparse.csr_array(sparse.kron(sparse.eye_array(stocks), sparse.csr_array(np.tri(periods))))
        supplied, demand = so_far @ self.supply, so_far @ self._demand
        own = _without_noise(so_far @ (self.supply - self._balance) - links @ supplied)
        ends = np.where(own.data > 0, program.low[own.indices], program.high[own.indices])
        least = demand + np.bincount(
            np.repeat(np.arange(len(demand)), np.diff(own.indptr)), own.data * ends, len(demand)
        )
        terms, constant, need = supplied, np.zeros(len(demand)), np.zeros(len(demand))
        for _ in range(_DEEPEST_ECHELON if links.nnz else 1):
            terms, constant = _without_noise(own + links @ terms), demand + links @ constant
            need = np.maximum.accumulate(np.maximum(least + links @ need, 0).reshape(self.shape), axis=1).ravel()
        return terms, constant, need
