"""Sites joined by lanes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

from pyomo_stochplan._checks import FrozenDict, as_dict, assign, function_of_block, known, label, members
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar, shared_calendar
from pyomo_stochplan.problems.derived.network import Link, Network, SiteProblem, check_reach, join
from pyomo_stochplan.problems.items import by_item, by_period, names
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.shipping import Shipping
from pyomo_stochplan.problems.two_stage import TwoStageProblem

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True)
class Lane:
    """Transport from one site to another.

    From a two-stage site it takes finished goods; at a two-stage site it delivers into the inbound buffer.

    Args:
        origin: The name of the site that ships.
        destination: The name of the site that receives.
        shipping: Its costs, limits and contracts.
        items: The names of the items that it carries; by default, those that both sites have.
        in_transit: Goods that are already on the way, as `{item: {period of arrival: quantity}}`.
    """

    origin: str
    destination: str
    shipping: Shipping = field(default_factory=Shipping)
    items: Sequence[str] | None = None
    in_transit: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        of = f"of the lane from {label(self.origin, 'origin')!r} to {label(self.destination, 'destination')!r}"
        if self.origin == self.destination:
            raise InputError(f"a lane must join two sites, not {self.origin!r} to itself")
        if not isinstance(self.shipping, Shipping):
            raise InputError(f"shipping {of} must be a Shipping, not {self.shipping!r:.60}")
        assign(self, in_transit=as_dict(self.in_transit, f"in_transit {of}"))
        if not isinstance(self.in_transit, Mapping):
            raise InputError(f"in_transit {of} must be a dict of {{item: {{period: quantity}}}}")
        assign(self, items=names(self.items, f"items {of}"))
        assign(self, in_transit=by_item(self.in_transit, by_period, f"in_transit {of}"))


@dataclass(frozen=True)
class SupplyChain:
    """Sites, each with its own items, sources and service targets, and the lanes between them.

    Args:
        sites: `{name: problem}`, each a `PlanningProblem` or a `TwoStageProblem`, all with the same horizon.
        lanes: At most one for each ordered pair of sites.
        customize: A function that adds to the chain's block, as for a `PlanningProblem`. The sites' own come before it.

    Examples:
        Each shipment costs 50, so the shop gets two periods' demand at once:

        >>> import pyomo_stochplan as sp
        >>> plant = sp.PlanningProblem(4, [sp.Item("bike", holding_cost=1)], [sp.Source("line")])
        >>> shop = sp.PlanningProblem(4, [sp.Item("bike", demand=10, holding_cost=2)])
        >>> road = sp.Lane("plant", "shop", sp.Shipping(fixed_cost=50))
        >>> plan = sp.solve(sp.SupplyChain({"plant": plant, "shop": shop}, [road]))
        >>> plan.lanes["plant", "shop"].shipments.quantity.tolist()
        [20.0, 0.0, 20.0, 0.0]
    """

    sites: Mapping[str, SiteProblem]
    lanes: Sequence[Lane] = ()
    customize: Callable[[Any], object] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        function_of_block(self.customize)
        assign(self, sites=as_dict(self.sites, "sites"))
        if not isinstance(self.sites, Mapping) or not self.sites:
            raise InputError("sites must be a dict of {name: problem} with at least one site")
        assign(self, sites=FrozenDict(self.sites), lanes=members(self.lanes, Lane, "lanes"))
        for name, site in self.sites.items():
            label(name, "the name of a site")
            if not isinstance(site, PlanningProblem | TwoStageProblem):
                raise InputError(f"site {name!r} must be a PlanningProblem or a TwoStageProblem, not {site!r:.60}")
            if site.periods != self.periods:
                first = next(iter(self.sites))
                raise InputError(f"site {name!r} has {site.periods} periods, but site {first!r} has {self.periods}")
        shared_calendar(self.sites)
        seen = set()
        for lane in self.lanes:
            for end in (lane.origin, lane.destination):
                known(end, self.sites, f"the lane from {lane.origin!r} to {lane.destination!r}", "site")
            if (lane.origin, lane.destination) in seen:
                raise InputError(f"there are two lanes from {lane.origin!r} to {lane.destination!r}")
            seen.add((lane.origin, lane.destination))
        assign(self, _network=join(self.sites, self.lanes))
        check_reach(network_of(self))

    def __deepcopy__(self, memo: dict[int, object]) -> SupplyChain:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.sites, self.lanes, self.customize)

    @property
    def periods(self) -> int:
        """The horizon that the sites share."""
        return int(next(iter(self.sites.values())).periods or 0)

    @property
    def calendar(self) -> Calendar | None:
        """The periods' dates, if any site has them. Sites that have a calendar must have the same."""
        return shared_calendar(self.sites)

    def to_networkx(self) -> nx.DiGraph:
        """A directed graph: nodes have a `problem`, and edges have `shipping`, `items` and `in_transit`."""
        import networkx as nx

        graph = nx.DiGraph() if self.customize is None else nx.DiGraph(customize=self.customize)
        graph.add_nodes_from((name, {"problem": site}) for name, site in self.sites.items())
        for place, lane in enumerate(self.lanes):
            terms = {"shipping": lane.shipping, "items": lane.items, "in_transit": lane.in_transit}
            graph.add_edge(lane.origin, lane.destination, order=place, **terms)
        return graph

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph) -> SupplyChain:
        """The chain of a directed graph as `to_networkx` makes it. Edges need only `shipping`."""
        if not getattr(graph, "is_directed", lambda: False)():
            raise InputError("from_networkx needs a directed graph, such as networkx.DiGraph")
        for name, attributes in graph.nodes(data=True):
            if "problem" not in attributes:
                raise InputError(f"node {name!r} has no 'problem' attribute")
        lanes = []
        for origin, destination, edge in sorted(graph.edges(data=True), key=lambda e: e[2].get("order", float("inf"))):
            if "shipping" not in edge:
                raise InputError(f"the edge from {origin!r} to {destination!r} has no 'shipping' attribute")
            lanes.append(Lane(origin, destination, edge["shipping"], edge.get("items"), edge.get("in_transit", {})))
        return cls(dict(graph.nodes(data="problem")), lanes, graph.graph.get("customize"))


NetworkProblem: TypeAlias = PlanningProblem | TwoStageProblem | SupplyChain
"""The problems that have a Pyomo block, and that run as a network of sites."""


def network_of(problem: NetworkProblem) -> Network:
    """The flat network of a planning problem, a two-stage problem or a supply chain."""
    return vars(problem)["_network"] if isinstance(problem, SupplyChain) else join({"": problem}, ())


def links_of_lanes(chain: SupplyChain) -> tuple[Link, ...]:
    """The link that each of a chain's lanes stands for. The links within two-stage sites are left out."""
    links = network_of(chain).links
    return links[len(links) - len(chain.lanes) :]


def horizon_of(problem: NetworkProblem) -> int:
    """The number of periods, which a two-stage problem may have taken from its demand."""
    return int(problem.periods or 0)


def customizations_of(problem: NetworkProblem) -> list[tuple[str | None, Callable[[Any], object]]]:
    """A problem's `customize` functions in the order in which they apply, each with its site; `None` for the whole."""
    sites = problem.sites if isinstance(problem, SupplyChain) else {}
    parts: list[tuple[str | None, NetworkProblem]] = [*sites.items(), (None, problem)]
    return [(name, part.customize) for name, part in parts if part.customize is not None]
