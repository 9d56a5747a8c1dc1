"""What an order does to the stocks. A simulation's step and a plan's tables both take it from here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.problems.arrays import PlanningData
from pyomo_stochplan.problems.network import Link

Matrix: TypeAlias = "Array | sparse.csr_array"
_TINY = 64


def matrix_of(entries: Sequence[tuple[int, int, float]] | Array, shape: tuple[int, int]) -> Matrix:
    """A matrix from triples of row, column and value. A tiny one is faster as an array."""
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    places = rows.astype(int), columns.astype(int)
    if shape[0] * shape[1] > _TINY:
        return sparse.csr_array((values, places), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, places, values)
    return matrix


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


class Movements:
    """The stocks of some sites, and the routes that fill them: first the sites' sources, and then the links' cargo.

    Attributes:
        data: Each site's arrays.
        site_stocks: Each site's stocks, as a slice of them all. `site_routes` and `lane_routes` are alike.
        target: By route, the stock that it fills.
        lead: By route, its lead time.
        brings: For each lead time, the matrix by stock and route of what a unit brings after it.
        takes: The matrix by stock and route of what a unit draws at once: components, or the goods to be shipped.
        draws: The stock and route of each entry of `takes`.
    """

    def __init__(self, sites: Mapping[str, PlanningData], links: Sequence[Link] = ()) -> None:
        self.data = list(sites.values())
        self.site_stocks = _slices([len(data.items) for data in self.data])
        spans = _slices([*(len(data.lead) for data in self.data), *(len(link.cargo) for link in links)])
        self.site_routes, self.lane_routes = spans[: len(sites)], spans[len(sites) :]
        first = {name: stocks.start for name, stocks in zip(sites, self.site_stocks)}
        self.target, self.lead = np.empty((2, spans[-1].stop), dtype=int)
        draws = []
        for (name, data), routes in zip(sites.items(), self.site_routes):
            self.target[routes], self.lead[routes] = first[name] + data.route_item, data.lead
            for parent, part, amount in data.components:
                making = np.flatnonzero(data.route_item == parent).tolist()
                draws += [(first[name] + part, routes.start + route, amount) for route in making]
        for link, routes in zip(links, self.lane_routes):
            self.lead[routes] = link.shipping.lead_time
            for route, cargo in enumerate(link.cargo, routes.start):
                self.target[route] = first[link.destination] + sites[link.destination].position[cargo.delivered]
                draws.append((first[link.origin] + sites[link.origin].position[cargo.taken], route, 1.0))
        shape = self.site_stocks[-1].stop, len(self.lead)
        units = np.array([self.target, np.arange(shape[1]), np.ones(shape[1])]).T
        self.brings = {lead: matrix_of(units[self.lead == lead], shape) for lead in sorted(set(self.lead.tolist()))}
        self.draws, self.takes = [(stock, route) for stock, route, _ in draws], matrix_of(draws, shape)

    def changes(self, orders: Array) -> Iterator[tuple[int, Array]]:
        """What orders by route add to the stocks, each part with the number of periods after which it does so."""
        if self.draws:
            yield 0, -(self.takes @ orders)
        for lead, brings in self.brings.items():
            yield lead, orders if brings.shape == (1, 1) else brings @ orders

    def planned_supply(self, orders: Array) -> list[Array]:
        """Each site's cumulative supply by item and period, under orders by route and period of release."""
        periods = orders.shape[1]
        added = np.zeros((self.site_stocks[-1].stop, periods))
        for delay, change in self.changes(orders):
            added[:, delay:] += change[:, : max(periods - delay, 0)]
        return [data.free_supply + added[stocks].cumsum(axis=1) for data, stocks in zip(self.data, self.site_stocks)]


def supply_at(site: PlanningData, production: Array) -> Array:
    """The cumulative supply of a site that stands alone, under production by route and period of release."""
    return Movements({"": site}).planned_supply(production)[0]
