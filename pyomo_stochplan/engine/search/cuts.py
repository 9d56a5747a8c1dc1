"""Rows that every plan meets, and that the LP relaxation of a planning model breaks.

Both kinds start from a *gate*: a row in which one whole number n limits some supply, such as a set-up, a count of
trucks or a crew. X(t) is a stock's supply up to period t, and R(t) is the least that any plan needs by then.

Set-ups give the (l,S) rows of Barany, Van Roy and Wolsey, on echelon stock. For the orders x of the periods t = k to l,

    X(k - 1) - R(k - 1)  +  the sum of either x or (R(l) - R(t - 1)) n   >=   R(l) - R(k - 1).

Those with n for every order come first. They are few, and are all that is needed unless early orders are cheaper.

Gates of one size c give mixed-integer rounding rows. If the periods k to l need d gates, and f is the fraction of d,

    X(k - 1) - R(k - 1)  +  c f (n[k] + ... + n[l])   >=   c f ceil(d).
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import LATTICE_SLACK, LEAST_VIOLATION, SAME
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.flows import Flows

_LOOK_AHEAD = 16
"""Periods. A lot that lasts longer is rare, and HiGHS has its own cuts for it."""


class _Fleet(NamedTuple):
    """Gates of one size that all the supply of some stocks must pass. The arrays are by period."""

    stocks: Array
    weights: Array
    size: float
    counts: Array
    """The column of the whole number; -1 where nothing can arrive."""
    free: Array
    """What passes without any."""


def _gates(program: Program) -> tuple[sparse.csr_array, Array, Array, Array]:
    """The rows `load <= limit + size * count` with no negative term in the load, as those four parts."""
    n, rows = program.columns, program.matrix.tocsr()
    upper, lower = np.flatnonzero(np.isfinite(program.high[n:])), np.flatnonzero(np.isfinite(program.low[n:]))
    rows = sparse.vstack([rows[upper], -rows[lower]], format="csr")
    limit, terms = np.append(program.high[n + upper], -program.low[n + lower]), rows.tocoo()
    negative = terms.data < 0
    spoils = (program.low[terms.col] < 0) | (negative & ~program.integer[terms.col])
    is_gate = (np.bincount(terms.row, negative, len(limit)) == 1) & (np.bincount(terms.row, spoils, len(limit)) == 0)
    counts = negative & is_gate[terms.row]
    return sparse.csr_array(rows[is_gate].maximum(0)), limit[is_gate], -terms.data[counts], terms.col[counts]


def _before(table: Array) -> Array:
    """By stock and period, the entry of the period before."""
    return np.pad(table[:, :-1], ((0, 0), (1, 0)))


class Separator:
    """Finds the cuts that a solution of a program's LP breaks.

    Attributes:
        setup_of: By column, the binary without which that order cannot be placed, or -1.
    """

    def __init__(self, program: Program, flows: Flows) -> None:
        self._flows, self._columns = flows, program.columns
        self._amount = flows.supply.sum(axis=0)
        loads, limit, size, count = _gates(program)
        loads = sparse.csr_array(loads @ sparse.diags_array((self._amount > 0) * 1.0))
        loads.eliminate_zeros()
        terms, is_binary = loads.tocoo(), program.high[count] <= 1
        closes = (is_binary & (limit <= 0))[terms.row]
        # An order that several binaries can close gets the one that it shares with the fewest others.
        first = np.argsort(np.diff(loads.indptr)[terms.row[closes]], kind="stable")
        orders, kept = np.unique(terms.col[closes][first], return_index=True)
        self.setup_of = np.full(program.columns, -1)
        self.setup_of[orders] = count[terms.row[closes][first][kept]]
        shared = np.flatnonzero((np.diff(loads.indptr) > 1) | ((np.diff(loads.indptr) == 1) & ~is_binary))
        self._fleets = self._fleets_of(loads, shared, limit, size, count)

    def _fleets_of(
        self, loads: sparse.csr_array, gates: Array, limit: Array, size: Array, count: Array
    ) -> list[_Fleet]:
        flows = self._flows
        alike: dict[tuple[tuple[int, ...], tuple[float, ...], float], dict[int, int]] = defaultdict(dict)
        orders = np.diff(flows.supply.indptr).reshape(flows.shape)
        for gate in gates.tolist():
            span = slice(loads.indptr[gate], loads.indptr[gate + 1])
            columns = loads.indices[span]
            stocks, place = np.unique(flows.stock[columns], return_inverse=True)
            period, weights = int(flows.period[columns[0]]), np.full(len(stocks), np.inf)
            np.minimum.at(weights, place, loads.data[span] / self._amount[columns])
            if (flows.period[columns] == period).all() and orders[stocks, period].sum() == len(columns):
                alike[tuple(stocks), tuple(weights), size[gate]][period] = gate
        fleets = []
        for (members, usage, each), by_period in alike.items():
            chosen = np.array([by_period.get(period, -1) for period in range(flows.shape[1])])
            if not orders[list(members)][:, chosen < 0].any():
                counts, free = np.where(chosen >= 0, count[chosen], -1), np.where(chosen >= 0, limit[chosen], 0.0)
                fleets.append(_Fleet(np.array(members), np.array(usage), each, counts, free))
        return fleets

    @property
    def counts(self) -> list[Array]:
        """For each set of gates of one size, such as a lane's trucks, the columns of its whole numbers in order."""
        return [fleet.counts[fleet.counts >= 0] for fleet in self._fleets]

    def _lot_violations(self, x: Array, spare: Array, need: Array, mixes: bool) -> Array:
        """By stock, first period and length. An order counts by its set-up; or if it `mixes`, by whatever is less."""
        supply, (stocks, periods) = self._flows.supply.tocoo(), self._flows.shape
        last = np.arange(periods)[:, None] + np.arange(_LOOK_AHEAD)
        covered = need[:, np.minimum(last, periods - 1)] - _before(need)[:, :, None]
        setup, brought = self.setup_of[supply.col, None], (supply.data * x[supply.col])[:, None]
        by_setup = np.where(setup >= 0, covered.reshape(-1, _LOOK_AHEAD)[supply.row] * x[setup], brought)
        total = np.zeros((stocks * periods, _LOOK_AHEAD))
        np.add.at(total, supply.row, np.minimum(by_setup, brought) if mixes else by_setup)
        total = total.reshape(covered.shape)
        for ahead in range(1, _LOOK_AHEAD):
            total[:, :-1, ahead] += total[:, 1:, ahead - 1]
        usual = need[:, -1, None, None] / periods
        return (covered - _before(spare)[:, :, None] - total) * (last < periods) / np.where(usual > 0, usual, np.inf)

    def _lot_cuts(self, x: Array, spare: Array, need: Array) -> tuple[sparse.csr_array, Array]:
        """For each cell, the (l,S) row from then on that is broken the most for its length."""
        flows, periods = self._flows, self._flows.shape[1]
        plain, mixed = (self._lot_violations(x, spare, need, mixes) for mixes in (False, True))
        mixes = plain.max(axis=(1, 2)) <= LEAST_VIOLATION
        violation = np.where(mixes[:, None, None], mixed, plain)
        stock, first = np.nonzero(violation.max(axis=2) > LEAST_VIOLATION)
        ahead = (violation / np.arange(1, _LOOK_AHEAD + 1))[stock, first].argmax(axis=1)
        cut, step = np.nonzero(np.arange(_LOOK_AHEAD) <= ahead[:, None])
        orders = flows.supply[stock[cut] * periods + first[cut] + step].tocoo()
        cut, setup = cut[orders.row], self.setup_of[orders.col]
        covered = need[stock, first + ahead][cut] - _before(need)[stock[cut], flows.period[orders.col]]
        by_setup = (setup >= 0) & ~(mixes[stock[cut]] & (orders.data * x[orders.col] < covered * x[setup] * (1 - SAME)))
        entries, columns = np.where(by_setup, covered, orders.data), np.where(by_setup, setup, orders.col)
        counted = sparse.csr_array((entries, (cut, columns)), shape=(len(first), self._columns))
        cut = np.flatnonzero(first > 0)
        places = cut, stock[cut] * periods + first[cut] - 1
        picks = sparse.csr_array((np.ones(len(cut)), places), shape=(len(first), need.size))
        terms, constant, _ = flows.surplus
        return counted + picks @ terms, need[stock, first + ahead] - picks @ constant

    def _rounding_cuts(self, fleet: _Fleet, x: Array, spare: Array, need: Array) -> tuple[sparse.csr_array, Array]:
        """For each first period, the rounding row that is broken the most."""
        terms, constant, _ = self._flows.surplus
        periods = np.arange(self._flows.shape[1])
        wanted = np.append(0, fleet.weights @ need[fleet.stocks] - fleet.free.cumsum()) / fleet.size
        used = np.append(0, np.where(fleet.counts >= 0, x[fleet.counts], 0).cumsum())
        gates = wanted[1:] - wanted[:-1, None]
        whole = np.ceil(gates - LATTICE_SLACK)
        fraction = np.minimum(gates - whole + 1, 1)
        before = np.append(0, fleet.weights @ spare[fleet.stocks])[:-1, None] / fleet.size
        violation = np.triu(fraction * (whole - used[1:] + used[:-1, None]) - before)
        first = np.flatnonzero(violation.max(axis=1) > LEAST_VIOLATION)
        last = violation[first].argmax(axis=1)
        share = fleet.size * fraction[first, last]
        cut, period = np.nonzero((periods >= first[:, None]) & (periods <= last[:, None]) & (fleet.counts >= 0))
        counted = sparse.csr_array((share[cut], (cut, fleet.counts[period])), shape=(len(first), self._columns))
        cut, member = np.nonzero((first > 0)[:, None] & (fleet.weights > 0))
        cells = fleet.stocks[member] * len(periods) + first[cut] - 1
        picks = sparse.csr_array((fleet.weights[member], (cut, cells)), shape=(len(first), need.size))
        return counted + picks @ terms, share * whole[first, last] + picks @ (need.ravel() - constant)

    def broken_by(self, x: Array) -> tuple[sparse.csr_array, Array]:
        """Some cuts `rows @ x >= low` that a point breaks."""
        if not ((self.setup_of >= 0).any() or self._fleets):
            return sparse.csr_array((0, self._columns)), np.zeros(0)
        terms, constant, need = self._flows.surplus
        spare, need = (terms @ x + constant - need).reshape(self._flows.shape), need.reshape(self._flows.shape)
        found = [self._lot_cuts(x, spare, need), *(self._rounding_cuts(f, x, spare, need) for f in self._fleets)]
        rows = sparse.vstack([rows for rows, _ in found], format="csr")
        rows.data[np.abs(rows.data) < SAME] = 0
        rows.eliminate_zeros()
        return rows, np.concatenate([low for _, low in found])
