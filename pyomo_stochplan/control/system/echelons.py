"""Which stocks feed which, through lanes and components: the order in which wishes travel upstream, and echelons."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.derived.transition import Matrix, matrix_of

if TYPE_CHECKING:
    import networkx as nx


class Round(NamedTuple):
    """One step of the wishes upstream.

    Attributes:
        heard: The routes whose wishes reach the stocks that they draw on.
        closed: The lanes of a ring that take no further wishes after this round.
    """

    heard: list[int]
    closed: list[int]


def _wish_graph(system: System) -> nx.DiGraph:
    """The stocks, with an edge from each to those that it draws on."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(system.stocks)))
    graph.add_edges_from((int(system.target[route]), stock) for stock, route in system.draws)
    return graph


def rounds_of(system: System) -> list[Round]:
    """The rounds in which wishes travel from the customers to the sources.

    A stock is heard once all that draw on it have been. In a ring, which has no such order, a wish travels as many
    lanes as it takes to get from any of the ring's stocks to any other, and no further.
    """
    if not system.draws:
        return []
    import networkx as nx

    graph = _wish_graph(system)
    groups = nx.condensation(graph)
    group_of = groups.graph["mapping"]
    first: dict[int, int] = {}
    last: dict[int, int] = {}
    for group in nx.topological_sort(groups):
        first[group] = max((last[earlier] + 1 for earlier in groups.predecessors(group)), default=0)
        members = groups.nodes[group]["members"]
        last[group] = first[group] + (nx.diameter(graph.subgraph(members)) if len(members) > 1 else 0)
    rounds = [Round([], []) for _ in range(max(last.values()))]
    for stock, route in system.draws:
        group = group_of[int(system.target[route])]
        if group_of[stock] == group:
            for number in range(first[group], last[group]):
                rounds[number].heard.append(route)
            rounds[last[group] - 1].closed.append(route)
        else:
            rounds[last[group]].heard.append(route)
    return rounds


def ring_of(system: System) -> list[int]:
    """Some stocks that supply each other in a ring; empty if there are none."""
    import networkx as nx

    return sorted(next((ring for ring in nx.strongly_connected_components(_wish_graph(system)) if len(ring) > 1), ()))


def parts_of(system: System) -> dict[int, dict[int, float]]:
    """By route that draws on stocks, how much a unit takes of each."""
    parts: dict[int, dict[int, float]] = {}
    takes = sparse.coo_array(system.takes)
    for stock, route, amount in zip(takes.row.tolist(), takes.col.tolist(), takes.data.tolist()):
        parts.setdefault(route, {})[stock] = amount
    return parts


def echelon_matrix(system: System) -> Matrix:
    """The matrix that turns positions into echelon positions: how much of the row's stock is in a unit of the column's.

    The amounts in a route's components add up. Of a stock's several routes, the one that takes the most counts.
    """
    import networkx as nx

    if ring := ring_of(system):
        first, second = (system.stock_labels[stock] for stock in ring[:2])
        raise UnsupportedError(
            f"{first!r} and {second!r} supply each other in a ring, so neither has an echelon: use BaseStock"
        )
    parts, contents = parts_of(system), {stock: {stock: 1.0} for stock in range(len(system.stocks))}
    for stock in reversed(list(nx.topological_sort(_wish_graph(system)))):
        for route in np.flatnonzero(system.target == stock).tolist():
            by_route: dict[int, float] = {}
            for part, amount in parts.get(route, {}).items():
                for upstream, within in contents[part].items():
                    by_route[upstream] = by_route.get(upstream, 0.0) + amount * within
            for upstream, amount in by_route.items():
                contents[stock][upstream] = max(contents[stock].get(upstream, 0.0), amount)
    entries = [(upstream, stock, amount) for stock, found in contents.items() for upstream, amount in found.items()]
    return matrix_of(entries, (len(system.stocks), len(system.stocks)))


def requirements(system: System, demand: Array) -> Array:
    """By stock, its demand and all that is drawn from it for the others' demand, if each stock uses its first route."""
    stocks, first_routes = np.unique(system.target, return_index=True)
    wishes, total = np.zeros((len(system.routes), *demand.shape[1:])), demand
    for heard, _ in rounds_of(system):
        wanted = np.zeros(wishes.shape)
        wanted[first_routes] = total[stocks]
        wishes[heard] = wanted[heard]
        total = demand + system.takes @ wishes
    return total
