"""The user's flows, charges and carried values in operation: their terms, evaluated period by period."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.settling import Settlement
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.derived.transition import Matrix, matrix_of
from pyomo_stochplan.results.user_terms import Observed, UserTerms


class BoundTerms:
    """Terms whose weights are laid out for one system.

    Attributes:
        terms: The terms.
        weights: By the period of the observations, the period of the rows and then the kind: a matrix by row and
            stock, route or carried value.
        flow_stocks: The stock of each flow.
        looks_back: Whether any row reads what was observed in an earlier period.
    """

    def __init__(self, terms: UserTerms, system: System) -> None:
        if terms.obstacle:
            raise UnsupportedError(f"the model cannot be operated period by period: {terms.obstacle}")
        self.terms = terms
        self.flow_rows, self.spent_rows, self.charge_rows, self.carried_rows = map(
            terms.rows, ("flows", "spent", "charges", "carried")
        )
        places: dict[str, Mapping[object, int]] = defaultdict(lambda: dict(system.stock_index.items()))
        places["orders"] = {route: j for j, route in enumerate(system.routes)}
        places["adjustment"] = {number: number for number in range(terms.settled.shape[1])}
        places["carried"] = {key: row for row, key in enumerate(terms.carried)}

        def place(observed: Observed) -> int:
            if observed.key not in places[observed.kind]:
                raise InputError(f"the plan's own terms use {observed.key!r}, which this problem does not have")
            return places[observed.kind][observed.key]

        self.flow_stocks = np.array([place(Observed("inventory", stock)) for stock in terms.flows], dtype=int)
        columns = [place(observed) for observed in terms.observed]
        self.weights: dict[int, dict[int, dict[str, Matrix]]] = defaultdict(dict)
        for (k, j), matrix in terms.weights.items():
            by_kind, entries = defaultdict(list), matrix.tocoo()
            for row, column, weight in zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()):
                by_kind[terms.observed[column].kind].append((row, columns[column], weight))
            self.weights[j][k] = {
                kind: matrix_of(found, (matrix.shape[0], len(places[kind]))) for kind, found in by_kind.items()
            }
        self.looks_back = any(j < k for k, j in terms.weights)
        self._settlements: dict[int, Settlement] = {}

    def period(self, k: int, known: Array) -> PeriodTerms:
        """The terms of period k, given the part of their rows that is decided or that earlier periods have settled."""
        weights = self.weights.get(k, {}).get(k, {})
        if "adjustment" in weights and k not in self._settlements:
            self._settlements[k] = Settlement(self.terms, k)
        return PeriodTerms(self, known, weights, self._settlements.get(k))


def _applied(weights: Mapping[str, Matrix], observed: Mapping[str, Array], columns: slice | None = None) -> Array:
    total: Array = np.zeros(())
    for kind, matrix in weights.items():
        if kind in observed:
            total = total + (matrix if columns is None else matrix[:, columns]) @ observed[kind]
    return total


class PeriodTerms(NamedTuple):
    """The terms of one period.

    Attributes:
        bound: The terms of the whole plan or window.
        known: By row and path, the part that is decided or that earlier periods have settled.
        weights: By kind, the matrices of what this period adds.
        settlement: The variables that are settled after demand; `None` if there are none.
    """

    bound: BoundTerms
    known: Array
    weights: Mapping[str, Matrix]
    settlement: Settlement | None

    @property
    def carried_rows(self) -> slice:
        return self.bound.carried_rows

    def at(self, observed: Mapping[str, Array]) -> Array:
        """The rows, as far as the given kinds of observation settle them."""
        return self.known + _applied(self.weights, observed)

    def before_demand(self, opening: Array, carried: Array, orders: Array) -> Array:
        """The rows, without what depends on this period's demand."""
        return self.at({"opening": opening, "carried": carried, "orders": orders})

    def with_flows(self, net: Array, amounts: Array) -> Array:
        """Net stock after the user's goods have arrived and left."""
        if len(self.bound.flow_stocks):
            net = net.copy()
            net[self.bound.flow_stocks] += amounts[self.bound.flow_rows]
        return net

    def after_demand(self, closing: Mapping[str, Array], stocks: slice | None = None) -> Array:
        """What the period's closing figures add to the rows. They are those of some `stocks`, or of all."""
        return _applied(self.weights, closing, stocks)

    def named(self, amounts: Array, kind: str) -> dict[str, Array]:
        """The rows of the `"spent"` costs or of the `"charges"`, by name."""
        rows = self.bound.spent_rows if kind == "spent" else self.bound.charge_rows
        return dict(zip(getattr(self.bound.terms, kind), amounts[rows]))


class RunningTerms:
    """Terms being worked through, from the first period of their plan or window.

    Args:
        bound: The terms.
        planned: By period, row and path, the part that is decided. Its last axis may have length 1.
        paths: The number of paths.
    """

    def __init__(self, bound: BoundTerms, planned: Array, paths: int) -> None:
        self._bound, self._planned, self._paths = bound, planned, paths
        self._settled: dict[int, Array] = {}

    def period(self, k: int) -> PeriodTerms:
        """The terms of period k. All the earlier periods must have been observed."""
        known = self._planned[k] + self._settled.pop(k) if k in self._settled else self._planned[k]
        known = np.broadcast_to(known, (len(known), self._paths))
        return self._bound.period(k, known)

    def observe(self, j: int, observed: Mapping[str, Array]) -> None:
        """Take in what happened in period j."""
        for k, weights in self._bound.weights.get(j, {}).items():
            if k > j:
                self._settled[k] = self._settled.get(k, 0.0) + _applied(weights, observed)
