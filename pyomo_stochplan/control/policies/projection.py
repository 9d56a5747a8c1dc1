"""Moving a period's orders as little as possible to meet the user's rows, and then at the least charge."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, SAME, SOLVER_ERROR
from pyomo_stochplan.control.policies.period_model import Forms, PeriodModel
from pyomo_stochplan.control.system.echelons import requirements
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import BoundTerms
from pyomo_stochplan.engine.parametric.closest import Closest, Rows
from pyomo_stochplan.results.plan import tidy

_FIRM = 100.0
"""A row on decisions alone can be met or is an error, so the rows on expected stock give way first."""
_NO_WISHES = np.zeros(0, dtype=int)
_MOST_ROUNDS, _LONGEST_STEP = 40, 50.0
"""The search for the supply at which expected shortage is taken: its rounds, and the most that a step is stretched."""


class Affine(NamedTuple):
    """Functions by row: weights on the columns, and on what is given.

    The columns are the period's decisions, and then each stock's supply, which is its net stock before demand. Given
    are each stock's net stock, that with today's arrivals, its backlog and its expected demand; a guess at its supply,
    and the expected shortage with that supply; then the carried values, and a one.
    """

    columns: Array
    given: Array


class Projected(NamedTuple):
    """The columns by path, and whether each row is missed."""

    columns: Array
    missed: Array


class _Solver:
    """Some of a projection's rows and columns. The columns that are `held` come with each case."""

    def __init__(self, projection: Projection, held: Array, is_relaxed: bool) -> None:
        matrix, model = projection.rows.columns, projection.model
        is_free, self._held = ~np.isin(np.arange(matrix.shape[1]), held), held
        # Only what is tied to the user's own rows or terms, through columns that can move, needs solving for.
        pattern = sparse.csr_array(matrix[:, is_free] != 0)
        labels = csgraph.connected_components(sparse.block_array([[None, pattern], [pattern.T, None]]), directed=False)[
            1
        ]
        is_tied: Array = np.isin(labels, labels[np.append(projection.is_binding, projection.is_read[is_free])])
        self._rows = np.flatnonzero(is_tied[: len(matrix)])
        self._columns = np.flatnonzero(is_free)[is_tied[len(matrix) :]]
        self._of_held = matrix[np.ix_(self._rows, held)]
        stocks, routes = len(projection.system.stocks), len(projection.system.routes)
        low, high = np.append(model.low, np.full(stocks, -np.inf)), np.append(projection.high, np.full(stocks, np.inf))
        integer = np.append(model.integer & (not is_relaxed), np.zeros(stocks, dtype=bool))
        self._rows_of = Rows(
            sparse.csr_array(matrix[np.ix_(self._rows, self._columns)]),
            projection.firmness[self._rows],
            *(values[self._columns] for values in (low, high, integer, projection.cost)),
        )
        self._wished = np.flatnonzero(self._columns < routes)
        shares = None if model.integer.any() else projection.usual_orders[self._columns[self._wished]]
        self._closest = Closest(self._rows_of, self._wished, shares) if len(self._columns) else None

    def solve(self, needed: Array, start: Array) -> Projected:
        """The columns that are not solved for stay as they are in `start`, which also has the wishes."""
        columns, missed = start.copy(), np.zeros(needed.shape, dtype=bool)
        of_held = self._of_held @ start[self._held]
        left = needed[self._rows] - of_held
        left[np.abs(left) <= SAME * np.abs(of_held)] = 0
        if self._closest is None:
            missed[self._rows] = left > NOTHING
        else:
            columns[self._columns], missed[self._rows] = self._closest.solve(left, start[self._columns[self._wished]])
        return Projected(columns, missed)


def _costs_of_decisions(system: System) -> tuple[str, ...]:
    """The library's costs that a period's model has in full. It has neither tiers nor the contracts that are signed."""
    has_tariffs = any(lane.contracts or lane.shipping.cost is not None for lane in system.lanes)
    return ("setup", "overtime") if has_tariffs else ("setup", "overtime", "shipping")


class Projection:
    """One period's rows, on the columns and the given values of `Affine`.

    Attributes:
        rows: Each must not be negative.
        names: What each is called.
        firmness: By row, how much it matters; 1 for those that demand can make impossible.
        is_binding: By row, whether a rule's orders can break it. They keep to the library's own rows already.
        is_read: By column, whether the user's terms read it.
        terms: The user's terms; `None` if there are none.
        planned: The part of their rows that is not observed in operation.
    """

    def __init__(self, system: System, model: PeriodModel, t: int, limits: OrderLimits) -> None:
        self.system, self.model, self.period, self._limits = system, model, t, limits
        routes = len(system.routes)
        self.high = model.high.copy()
        self.high[np.flatnonzero(system.in_time(t, np.ones((routes, 1))) == 0)] = 0
        self.terms, self.planned = None, self._affine(model.planned)
        if model.terms is not None:
            spent = _costs_of_decisions(system) if model.edits_supply else ()
            self.terms = BoundTerms(model.terms.without_spending(but=spent), system)
            self.planned = Affine(*(part[model.terms.rows_without_spending(spent)] for part in self.planned))
        self.is_read = np.asarray(self.planned.columns.any(axis=0))
        self.cost = self._affine(model.cost).columns[0]
        self.cost[:routes] = self.cost[len(model.low) :] = 0
        self._gather_rows()

    @cached_property
    def usual_orders(self) -> Array:
        """By route, the mean demand that reaches its stock. Orders that must be cut are cut in that proportion."""
        means = np.concatenate([np.abs(data.demand.mean).mean(axis=1) for data in self.system.data])
        usual = requirements(self.system, means)[self.system.target]
        return np.where(usual > 0, usual, usual.max(initial=0) or 1.0)

    def _affine(self, forms: Forms) -> Affine:
        """Expected shortage is not linear in supply, so the functions are exact only where the guess is the supply.

        Elsewhere a further unit of supply counts in full: as a unit more of stock or of sales, or one less of backlog.
        """
        inventory, backlog, sales, opening = forms.figures.transpose(1, 0, 2)
        on_shortage = np.where(self.system.by_site("loses"), inventory - sales, backlog)
        unread = np.zeros(opening.shape)
        by_stock = [opening, unread, unread, sales - inventory, backlog - sales, on_shortage]
        return Affine(
            np.hstack([forms.decisions, inventory + sales - backlog]),
            np.hstack([*by_stock, forms.carried, forms.constant[:, None]]),
        )

    def _on_stock(self, figure: int, stocks: Array, constant: Array | float = 0.0, sign: float = 1.0) -> Affine:
        """For some stocks, one of the `FIGURES` with a sign, plus a constant."""
        forms = Forms(*(np.zeros((len(stocks), *part.shape[1:])) for part in self.model.rows))
        forms.figures[np.arange(len(stocks)), figure, stocks], forms.constant[:] = sign, constant
        return self._affine(forms)

    def _gather_rows(self) -> None:
        system, model, count = self.system, self.model, len(self.system.stocks)
        decisions, stocks, labels = len(model.low), np.arange(count), system.stock_labels
        # supply = what is there today + what today's orders bring and take at once + the user's flows
        balance = Affine(*(np.zeros((count, part.shape[1])) for part in self.planned))
        balance.columns[stocks, decisions + stocks], balance.given[stocks, count + stocks] = -1, 1
        at_once = system.changes.get(0, np.zeros((count, len(system.routes))))
        balance.columns[:, : len(system.routes)] = sparse.csr_array(at_once).toarray()
        is_drawn = system.drawn.copy()
        if self.terms is not None:
            is_drawn[self.terms.flow_stocks] = True
            for part, flows in zip(balance, self._affine(model.with_observed(system, "flows"))):
                part[self.terms.flow_stocks] += flows
        drawn = np.flatnonzero(is_drawn)
        on_hand = Affine(*(np.zeros((len(drawn), part.shape[1])) for part in self.planned))
        on_hand.columns[np.arange(len(drawn)), decisions + drawn] = on_hand.given[
            np.arange(len(drawn)), 2 * count + drawn
        ] = 1
        floored = np.flatnonzero(np.isfinite(model.floors))
        capped = np.flatnonzero(model.ceilings < system.by_site("ceiling")[:, self.period])
        has_flows = self.terms is not None and len(self.terms.flow_stocks) > 0
        reads_stock = model.rows.figures.any(axis=(1, 2))
        groups: list[tuple[Affine, list[str], Array | float, Array | bool]] = [
            (self._affine(model.rows), model.names, np.where(reads_stock, 1.0, _FIRM), model.is_users),
            (balance, ["balance"] * count, 10 * _FIRM, False),
            (Affine(-balance.columns, -balance.given), ["balance"] * count, 10 * _FIRM, False),
            (on_hand, [f"the stock of {labels[k]!r}" for k in drawn], 10.0, has_flows),
            (
                self._on_stock(0, floored, -model.floors[floored]),
                [f"inventory[{labels[k]}]" for k in floored],
                1.0,
                True,
            ),
            (
                self._on_stock(0, capped, model.ceilings[capped], -1),
                [f"inventory[{labels[k]}]" for k in capped],
                1.0,
                True,
            ),
        ]
        self.rows = Affine(*(np.vstack(parts) for parts in zip(*(group[0] for group in groups))))
        self.names = [name for group in groups for name in group[1]]
        self.firmness, self.is_binding = (
            np.concatenate([np.broadcast_to(group[k], len(group[1])) for group in groups]) for k in (2, 3)
        )

    def is_error(self, row: int) -> bool:
        """Whether to miss a row means that no decisions meet the user's constraints."""
        return bool(self.firmness[row] >= _FIRM)

    @cached_property
    def _guessed(self) -> Array:
        """The stocks whose expected shortage the user's rows or terms read."""
        count = len(self.system.stocks)
        weights = np.vstack([self.rows.given[self.is_binding], self.planned.given])[:, 4 * count : 6 * count]
        return np.flatnonzero(weights.reshape(-1, count).any(axis=0))

    def _given(self, state: SystemState, guess: Array) -> Array:
        """The given values by path, with a guess at the supply by stock and path."""
        system, shortage = self.system, np.zeros(guess.shape)
        mean = np.concatenate([data.demand.mean[:, 0 if system.endless else state.t] for data in system.data])
        for stock in self._guessed.tolist():
            shortage[stock] = system.demands[stock].after(state.t).expected_shortage(guess[stock, :, None])[:, 0]
        one = np.ones((1, state.paths))
        by_stock = [state.net, state.due_within(1), state.backlog, mean[:, None] * one, guess, shortage]
        return np.vstack([*by_stock, state.carried, one])

    @cached_property
    def _holding_orders(self) -> _Solver:
        setups = self.model.setups
        return _Solver(self, np.append(np.arange(len(setups)), setups[setups >= 0]), is_relaxed=False)

    @cached_property
    def _relaxed(self) -> _Solver:
        return _Solver(self, _NO_WISHES, is_relaxed=True)

    @cached_property
    def _exact(self) -> _Solver:
        return _Solver(self, _NO_WISHES, is_relaxed=False)

    def _start(self, orders: Array) -> Array:
        start, setups = np.zeros((self.rows.columns.shape[1], orders.shape[1])), self.model.setups
        start[: len(orders)] = np.clip(orders, self.model.low[: len(orders), None], self.high[: len(orders), None])
        start[setups[setups >= 0]] = start[np.flatnonzero(setups >= 0)] > NOTHING
        return start

    def _in_whole_lots(self, needed: Array, orders: Array) -> Projected:
        """Orders that meet the rows stay. For the others, a relaxation rounded down is tried before the search."""
        routes, start = len(orders), self._start(orders)
        columns, missed = self._holding_orders.solve(needed, start)
        setups, low, high = self.model.setups, self.model.low[:, None], self.high[:, None]

        def fails(columns: Array, missed: Array) -> Array:
            held = setups[setups >= 0]
            is_unfit = (self._limits.rounded_down(self.period, columns[:routes]) < columns[:routes] - NOTHING).any(
                axis=0
            )
            return np.asarray(
                missed.any(axis=0) | is_unfit | ((columns[held] < low[held]) | (columns[held] > high[held])).any(axis=0)
            )

        if len(paths := np.flatnonzero(fails(columns, missed))):
            relaxed = self._relaxed.solve(needed[:, paths], start[:, paths]).columns[:routes]
            rounded = self._start(self._limits.rounded_down(self.period, tidy(relaxed)))
            columns[:, paths], missed[:, paths] = self._holding_orders.solve(needed[:, paths], rounded)
            paths = paths[fails(columns[:, paths], missed[:, paths])]
        if len(paths):
            columns[:, paths], missed[:, paths] = self._exact.solve(needed[:, paths], start[:, paths])
        return Projected(columns, missed)

    def _nearest(self, given: Array, orders: Array) -> Projected:
        needed = -self.rows.given @ given
        if self.model.integer.any():
            return self._in_whole_lots(needed, orders)
        return self._exact.solve(needed, self._start(orders))

    def solve(self, state: SystemState, orders: Array) -> tuple[Projected, Array]:
        """The decisions that are nearest to some orders, by route and path; and the given values that go with them.

        The guess at the supply starts from the wishes. The secant method moves it until the decisions bear it out.
        """
        system, stocks, count = self.system, self._guessed, len(self.system.stocks)
        guess = state.due_within(1) + (system.changes[0] @ orders if 0 in system.changes else 0.0)
        given = first_given = self._given(state, guess)
        found = first = self._nearest(given, orders)
        step = last_error = np.zeros(guess[stocks].shape)
        for rounds in range(_MOST_ROUNDS + 1):
            error = found.columns[len(self.model.low) + stocks] - guess[stocks]
            size = np.abs(guess[stocks]) + given[3 * count + stocks]
            is_open = (np.abs(error) > SOLVER_ERROR * size).any(axis=0)
            if not is_open.any() or rounds == _MOST_ROUNDS:
                break
            stretch = np.divide(step, last_error - error, out=np.ones(step.shape), where=last_error != error)
            step, last_error = (
                is_open * error * np.clip(stretch, 1, 1 if self.model.integer.any() else _LONGEST_STEP),
                error,
            )
            guess[stocks] += step
            found = self._nearest(given := self._given(state, guess), orders)
        # No supply meets the rows on these paths, as when they ask for more sales than there is demand.
        found.columns[:, is_open], given[:, is_open] = first.columns[:, is_open], first_given[:, is_open]
        reads_shortage = self.is_binding & self.rows.given[:, 4 * count : 6 * count].any(axis=1)
        found.missed[:, is_open] = first.missed[:, is_open] | reads_shortage[:, None]
        return found, given
