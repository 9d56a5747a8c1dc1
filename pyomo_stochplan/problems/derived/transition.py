"""A period's transition, as data: what an order does, what the state consists of, and how one state leads to the next.

The state is a few named slots, each a table by row and path. A period has two halves. First the goods move, which is
linear: each slot becomes a sum of matrices times the slots and the orders (`Transition.terms`). Then demand is met
(`meet_demand`), which is linear too but for the floor at zero where sales are lost.

All of it follows from `deliveries`, which says when a unit that is ordered arrives. The step of a simulation, the
Markov chain, a rolling window's bounds, the dynamic policy's stages, the blocks' `balance` and a plan's tables read
this module, and state none of it themselves.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.network import Link

Matrix: TypeAlias = "Array | sparse.csr_array"
_SMALL_MATRIX = 64

NET, OPEN_ORDERS, HELD_BACK, CARRIED = "net", "open_orders", "held_back", "carried"
"""The slots: stock on hand less backlog; what earlier orders still bring; stock that is on hand although customers
wait, since it was kept from them; and the values that the user's `customize` carries."""
ORDERS = "orders"


def matrix_of(entries: Sequence[tuple[int, int, float]] | Array, shape: tuple[int, int]) -> Matrix:
    """A matrix from triples of row, column and value. A small one is faster as an array."""
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    places = rows.astype(int), columns.astype(int)
    if shape[0] * shape[1] > _SMALL_MATRIX:
        return sparse.csr_array((values, places), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, places, values)
    return matrix


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def _ones_at(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
    return matrix_of(np.column_stack([rows, columns, np.ones(len(rows))]), shape)


def _times(matrix: Matrix, values: Array) -> Array:
    """A product with a table by row and path. It spares the matrix product where there is one item and one route."""
    return values if matrix.shape == (1, 1) and matrix[0, 0] == 1 else matrix @ values


def deliveries(lead: Array) -> tuple[Array, Array, Array]:
    """When orders arrive, from each route's lead time: a route, a delay, and the share of an order that has it."""
    return np.arange(len(lead)), lead, np.ones(len(lead))


class Effects(NamedTuple):
    """What orders do to stocks, as a table with these columns.

    A unit that is released on `route` adds `amount` to `stock` after `delay` periods. What it takes, as components or
    as the goods to be shipped, is a negative amount without delay.
    """

    stock: Array
    route: Array
    delay: Array
    amount: Array


class Slot(NamedTuple):
    """A named part of the state.

    Attributes:
        name: Its key in a state.
        stocks: By row, the stock in whose unit it is counted; -1 where there is none.
        opening: By row, its value before the first period.
    """

    name: str
    stocks: Array
    opening: Array


class Transition:
    """The stocks of some sites, and the routes that fill them: first the sites' sources, and then the links' cargo.

    Attributes:
        data: Each site's arrays.
        site_stocks: Each site's stocks, as a slice of them all. `site_routes` and `lane_routes` are alike.
        opening: By stock, its net stock before the first period.
        target: By route, the stock that it fills.
        lead: By route, its lead time.
        effects: What a unit on each route does.
        draws: The stock and route of each effect that takes from a stock.
        reach: By stock, the longest delay of anything that arrives there.
        longest: The longest of those.
    """

    def __init__(self, sites: Mapping[str, PlanningData], links: Sequence[Link] = ()) -> None:
        self.data = list(sites.values())
        self.opening = np.concatenate([data.opening for data in self.data])
        self.site_stocks = _slices([len(data.items) for data in self.data])
        spans = _slices([*(len(data.lead) for data in self.data), *(len(link.cargo) for link in links)])
        self.site_routes, self.lane_routes = spans[: len(sites)], spans[len(sites) :]
        first = {name: stocks.start for name, stocks in zip(sites, self.site_stocks)}
        self.target, self.lead = np.empty((2, spans[-1].stop), dtype=int)
        taken = []
        for (name, data), routes in zip(sites.items(), self.site_routes):
            self.target[routes], self.lead[routes] = first[name] + data.route_item, data.lead
            for parent, part, amount in data.components:
                making = np.flatnonzero(data.route_item == parent).tolist()
                taken += [(first[name] + part, routes.start + route, 0, -amount) for route in making]
        for link, routes in zip(links, self.lane_routes):
            self.lead[routes] = link.shipping.lead_time
            for route, cargo in enumerate(link.cargo, routes.start):
                self.target[route] = first[link.destination] + sites[link.destination].position[cargo.delivered]
                taken.append((first[link.origin] + sites[link.origin].position[cargo.taken], route, 0, -1.0))
        self.draws = [(stock, route) for stock, route, _, _ in taken]
        delivering, delay, share = deliveries(self.lead)
        table = np.hstack([np.array([self.target[delivering], delivering, delay, share]), np.reshape(taken, (-1, 4)).T])
        self.effects = Effects(table[0].astype(int), table[1].astype(int), table[2].astype(int), table[3])
        self.reach = np.zeros(len(self.opening), dtype=int)
        np.maximum.at(self.reach, self.effects.stock, self.effects.delay)
        self.longest = int(self.reach.max(initial=0))
        self._due_matrices: dict[int | None, Matrix] = {}

    def _matrix(self, chosen: Array, sign: int = 1) -> Matrix:
        """Some of the effects, as a matrix by stock and route."""
        stock, route, _, amount = (column[chosen] for column in self.effects)
        return matrix_of(np.column_stack([stock, route, sign * amount]), (len(self.reach), len(self.lead)))

    @cached_property
    def changes(self) -> dict[int, Matrix]:
        """For each delay, the matrix by stock and route of what a unit adds after it, less what it takes."""
        return {delay: self._matrix(self.effects.delay == delay) for delay in np.unique(self.effects.delay).tolist()}

    @cached_property
    def takes(self) -> Matrix:
        """By stock and route, what a unit takes at once."""
        return self._matrix(self.effects.amount < 0, -1)

    @cached_property
    def brings(self) -> Matrix:
        """By stock and route, what a unit brings in the end."""
        return self._matrix(self.effects.amount > 0)

    @cached_property
    def brings_at_once(self) -> Matrix:
        """By stock and route, what a unit brings in the period of its release."""
        return self._matrix((self.effects.amount > 0) & (self.effects.delay == 0))

    @cached_property
    def _open_orders(self) -> tuple[Array, Array]:
        """By row of the slot of open orders: its stock, and in how many periods it arrives. Today is 0."""
        stocks = np.repeat(np.arange(len(self.reach)), self.reach)
        return stocks, np.arange(len(stocks)) - (self.reach.cumsum() - self.reach)[stocks]

    @property
    def slots(self) -> list[Slot]:
        """The slots that every policy's state has. A policy may add `HELD_BACK` and `CARRIED`."""
        awaited = self._open_orders[0]
        return [Slot(NET, np.arange(len(self.reach)), self.opening), Slot(OPEN_ORDERS, awaited, np.zeros(len(awaited)))]

    @cached_property
    def terms(self) -> list[tuple[str, str, Matrix | None]]:
        """How the goods move. The first slot gains the matrix times the second, or times the `ORDERS`.

        A matrix of `None` stands for the identity.
        """
        awaited, ahead = self._open_orders
        rows, waiting = len(awaited), np.flatnonzero(ahead > 0)
        stock, route, delay, amount = (column[self.effects.delay > 0] for column in self.effects)
        entering = np.column_stack([np.searchsorted(awaited, stock) + delay - 1, route, amount])
        terms = [
            (NET, OPEN_ORDERS, self._due_matrix(1)),
            (NET, ORDERS, self._matrix(self.effects.delay == 0)),
            (OPEN_ORDERS, OPEN_ORDERS, _ones_at(waiting - 1, waiting, (rows, rows))),
            (OPEN_ORDERS, ORDERS, matrix_of(entering, (rows, len(self.lead)))),
        ]
        return [(NET, NET, None), *(term for term in terms if len(term[2].nonzero()[0]))]

    def moved(self, values: Mapping[str, Array], start: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """What some slots or the orders contribute to the next slots, added to `start`. No argument is changed."""
        following = dict(start or {})
        for slot, source, matrix in self.terms:
            if source in values:
                part = values[source] if matrix is None else _times(matrix, values[source])
                following[slot] = following[slot] + part if slot in following else part
        return following

    def _due_matrix(self, periods: int | None) -> Matrix:
        if periods not in self._due_matrices:
            awaited, ahead = self._open_orders
            rows = np.flatnonzero(ahead < (self.longest if periods is None else periods))
            self._due_matrices[periods] = _ones_at(awaited[rows], rows, (len(self.reach), len(awaited)))
        return self._due_matrices[periods]

    def due_within(self, open_orders: Array, periods: int | None) -> Array:
        """By stock and path, what open orders bring in so many periods, this one included; with `None`, in all."""
        return _times(self._due_matrix(periods), open_orders)

    def expected_arrivals(self, open_orders: Array) -> Array:
        """By periods ahead, stock and path, what open orders bring. 0 periods ahead arrives in this period."""
        awaited, ahead = self._open_orders
        arrivals = np.zeros((self.longest, len(self.reach), open_orders.shape[1]))
        arrivals[ahead, awaited] = open_orders
        return arrivals

    def planned_supply(self, orders: Array) -> list[Array]:
        """Each site's cumulative supply by item and period, under orders by route and period of release."""
        periods = orders.shape[1]
        added = np.zeros((len(self.reach), periods))
        for delay, matrix in self.changes.items():
            added[:, delay:] += matrix @ orders[:, : max(periods - delay, 0)]
        return [data.free_supply + added[stocks].cumsum(axis=1) for data, stocks in zip(self.data, self.site_stocks)]


def supply_at(site: PlanningData, production: Array) -> Array:
    """The cumulative supply of a site that stands alone, under production by route and period of release."""
    return Transition({"": site}).planned_supply(production)[0]


def effects_by_item(site: PlanningData) -> dict[str, list[tuple[float, str, str, int]]]:
    """By item of a site, what production does to its stock: the amount, the item and its source, and the delay."""
    found: dict[str, list[tuple[float, str, str, int]]] = {item: [] for item in site.items}
    for stock, route, delay, amount in zip(*(column.tolist() for column in Transition({"": site}).effects)):
        found[site.items[stock]].append((amount, *site.routes[route], delay))
    return found


class Closing(NamedTuple):
    """What demand leaves behind: net stock, backlog, and the demand that is not lost."""

    inventory: Array
    backlog: Array
    sales: Array


def sold(offered: Array, demand: Array) -> Array:
    """What is sold where demand that finds no stock is lost."""
    return np.minimum(demand, np.maximum(offered, 0))


def left_after(stock: Array, demand: Array) -> Array:
    """The stock that such demand leaves, which is never below zero."""
    return stock - sold(stock, demand)


def meet_demand(net: Array, kept: Array | None, demand: Array, loses: Array | None) -> Closing:
    """Serve any backlog, and then demand, from the net stock that is not kept back.

    What is not met waits, except where `loses` is true. That is `None` if no demand is ever lost.
    """
    offered = net if kept is None else net - kept
    sales = demand if loses is None else np.where(loses, sold(offered, demand), demand)
    short = sales - offered
    return Closing(net - sales, np.maximum(short, 0, out=short), sales)
