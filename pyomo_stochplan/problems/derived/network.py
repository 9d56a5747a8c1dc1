"""Any planning problem, two-stage problem or supply chain as one flat network of planning sites and links."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from pyomo_stochplan._checks import Array, known
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.shipping import Shipping, ShippingData
from pyomo_stochplan.problems.two_stage import PART, PRODUCT, STAGES, TwoStageProblem, stages_of

SiteProblem: TypeAlias = PlanningProblem | TwoStageProblem


NEVER = 1e15
"""A period that is finite, so that an item which a lane serves does not pass for one that the user feeds."""


class LaneTerms(Protocol):
    """What `join` reads of a lane."""

    @property
    def origin(self) -> str: ...
    @property
    def destination(self) -> str: ...
    @property
    def shipping(self) -> Shipping: ...
    @property
    def items(self) -> Sequence[str] | None: ...
    @property
    def in_transit(self) -> Mapping[str, Mapping[int, float]]: ...


class Cargo(NamedTuple):
    """An item on a lane: its name there, and its name at each end."""

    name: str
    taken: str
    delivered: str


@dataclass(frozen=True)
class Link:
    """A lane between two of a network's sites."""

    origin: str
    destination: str
    shipping: Shipping
    cargo: tuple[Cargo, ...]
    in_transit: Mapping[str, Mapping[int, float]]


@dataclass(frozen=True)
class Network:
    """Sites and links. A two-stage problem is two sites and a link; a lone planning problem is the site named ""."""

    sites: Mapping[str, PlanningProblem]
    links: tuple[Link, ...]

    @cached_property
    def stocks(self) -> list[tuple[str, str]]:
        """The site and item of each stock."""
        return [(name, item.name) for name, site in self.sites.items() for item in site.items]

    @cached_property
    def routes(self) -> list[tuple[str, str, str]]:
        """The site, item and source of each way to fill a stock. Links come last, as the source `"from <origin>"`."""
        made = [(name, *route) for name, site in self.sites.items() for route in arrays_of(site).routes]
        shipped = [
            (link.destination, cargo.delivered, f"from {link.origin}") for link in self.links for cargo in link.cargo
        ]
        return made + shipped


def cargo_of(origin: SiteProblem, destination: SiteProblem, lane: LaneTerms) -> tuple[Cargo, ...]:
    """What a lane carries, after checking it against the problems at its ends."""
    what = f"the lane from {lane.origin!r} to {lane.destination!r}"
    periods = int(origin.periods or 0)
    if periods != destination.periods:
        raise InputError(f"{what} joins horizons of {periods} and {destination.periods} periods")
    ends = [(lane.origin, origin), (lane.destination, destination)]
    planned = [(name, arrays_of(site)) for name, site in ends if isinstance(site, PlanningProblem)]
    for name, data in planned:
        if data.static_dynamic:
            raise InputError(f"{what} cannot join {name!r}, whose strategy is 'static_dynamic'")
        for item in lane.items or ():
            known(item, data.position, f"{what}, at {name!r},", "item")
    candidates = planned[0][1].items if planned else (PRODUCT,)
    carried = lane.items or [item for item in candidates if all(item in data.position for _, data in planned)]
    if not carried:
        raise InputError(f"{what} carries nothing: its two ends have no item in common")
    if len(planned) < 2 and len(carried) > 1:
        raise InputError(f"{what} joins a two-stage problem, which has one item: name one in `items`")
    try:
        ShippingData(lane.shipping, carried, periods)
    except InputError as error:
        raise InputError(f"on {what}, {error}") from None
    for item in lane.in_transit:
        known(item, carried, f"in_transit of {what}", "item")
    staged = [isinstance(site, TwoStageProblem) for _, site in ends]
    return tuple(Cargo(item, PRODUCT if staged[0] else item, PART if staged[1] else item) for item in carried)


def stage_names(site: str) -> tuple[str, str]:
    """The names of the two sites that a two-stage site stands for."""
    return (f"{site}, {STAGES[0]}", f"{site}, {STAGES[1]}") if site else STAGES


def join(sites: Mapping[str, SiteProblem], lanes: Sequence[LaneTerms]) -> Network:
    """The flat network of named problems and the lanes between them. Links within two-stage sites come first."""
    flat: dict[str, PlanningProblem] = {}
    links, gate = [], {}
    for name, site in sites.items():
        if isinstance(site, PlanningProblem):
            flat[name], gate[name] = site, name
        else:
            first, gate[name] = stage_names(name)
            flat[first], flat[gate[name]] = stages_of(site)
            links.append(Link(first, gate[name], site.shipping, (Cargo(PART, PART, PART),), {}))
    for lane in lanes:
        cargo = cargo_of(sites[lane.origin], sites[lane.destination], lane)
        links.append(Link(gate[lane.origin], gate[lane.destination], lane.shipping, cargo, lane.in_transit))
    return Network(flat, tuple(links))


def check_reach(network: Network) -> None:
    """Refuse demand for an item that no source, stock or lane can ever bring to its site."""
    import networkx as nx

    graph, everywhere = nx.DiGraph(), ("", "")
    graph.add_node(everywhere)
    for name, site in network.sites.items():
        data = arrays_of(site)
        stocked = {*data.route_item.tolist(), *(item for item, _, _ in data.open_orders)}
        graph.add_edges_from(
            (everywhere, (name, item)) for row, item in enumerate(data.items) if row in stocked or data.opening[row] > 0
        )
    for link in network.links:
        for cargo in link.cargo:
            start = everywhere if link.in_transit.get(cargo.name) else (link.origin, cargo.taken)
            graph.add_edge(start, (link.destination, cargo.delivered))
    reached = nx.descendants(graph, everywhere)
    for name, site in network.sites.items():
        for item in site.items:
            if (name, item.name) not in reached and item.demand.expected(site.periods).any():
                raise InputError(
                    f"nothing can reach the demand for item {item.name!r} at site {name!r}: it has no source and no "
                    "stock there, and no lane brings it from a site that has"
                )


def first_arrivals(network: Network, supplies: Mapping[str, Array] | None = None) -> list[Array]:
    """For each site, by item: the first period, counted from 0, in which an order can arrive.

    These are shortest paths. Only the user can feed a ring of lanes that nothing else reaches, and may do so at once.
    `supplies` replaces the problem's own: by site, item and period, the cumulative supply without any new order.
    """
    data = {name: arrays_of(site) for name, site in network.sites.items()}
    stocked = {
        name: site.first_stocked(supplies[name] if supplies else site.free_supply) for name, site in data.items()
    }
    for link in () if supplies else network.links:
        for cargo in link.cargo:
            due = [period - 1 for period, quantity in link.in_transit.get(cargo.name, {}).items() if quantity]
            row = data[link.destination].position[cargo.delivered]
            stocked[link.destination][row] = min([stocked[link.destination][row], *due])

    def arrivals(available: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
        by_lane = {name: np.full(len(site.items), np.inf) for name, site in data.items()}
        for link in network.links:
            for cargo in link.cargo:
                row = data[link.destination].position[cargo.delivered]
                ready = available[link.origin][data[link.origin].position[cargo.taken]]
                by_lane[link.destination][row] = min(by_lane[link.destination][row], ready + link.shipping.lead_time)
        return {name: site.first_arrival(by_lane[name], stocked[name]) for name, site in data.items()}

    available = {name: np.full(len(site.items), NEVER) for name, site in data.items()}
    while True:
        found = arrivals(available)
        sooner = {name: np.minimum(pair[1], NEVER) for name, pair in found.items()}
        if all((sooner[name] == available[name]).all() for name in data):
            break
        available = sooner
    if any((t == NEVER).any() for t in available.values()):
        found = arrivals({name: np.where(t < NEVER, t, 0) for name, t in available.items()})
    return [first for first, _ in found.values()]
