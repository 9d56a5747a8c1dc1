"""A problem's groups of items that share nothing, each as a problem of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain, customizations_of, links_of_lanes, network_of
from pyomo_stochplan.problems.derived.network import Network
from pyomo_stochplan.problems.items import Resource, Source
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.shipping import Shipping

Terms = TypeVar("Terms", Source, Resource, Shipping)


def _ties(network: Network) -> Iterator[Sequence[str]]:
    """Names of items that go into each other, or that share a limit or a cost."""
    for site in network.sites.values():
        data = arrays_of(site)
        yield from ([item.name, *item.components] for item in site.items)
        for source, name in enumerate(data.sources):
            if np.isfinite(data.capacity[source]).any() or data.capacity_cost[source] is not None:
                yield data.supplied[name][0]
        if data.resources or (data.aggregate and data.soft.sum() > 1):
            yield data.items
    for link in network.links:
        terms = link.shipping
        if terms != Shipping(unit_cost=terms.unit_cost, lead_time=terms.lead_time, usage=terms.usage):
            yield [cargo.name for cargo in link.cargo]


def _only(terms: Terms, names: Set[str], **changes: Any) -> Terms:
    """Terms without what they say of other items."""
    for field in fields(terms):
        if isinstance(value := getattr(terms, field.name), dict):
            changes[field.name] = {item: entry for item, entry in value.items() if item in names}
    return replace(terms, **changes)


def _site_with(site: PlanningProblem, names: Set[str]) -> PlanningProblem | None:
    items = [item for item in site.items if item.name in names]
    if len(items) in (0, len(site.items)):
        return site if items else None
    offered = {source: [i for i in listed if i in names] for source, (listed, _) in arrays_of(site).supplied.items()}
    sources = [_only(source, names, items=offered[source.name]) for source in site.sources if offered[source.name]]
    return replace(site, items=items, sources=sources)


def _chain_with(chain: SupplyChain, names: Set[str]) -> SupplyChain:
    sites = {name: _site_with(site, names) for name, site in network_of(chain).sites.items()}
    lanes = []
    for lane, link in zip(chain.lanes, links_of_lanes(chain)):
        if carried := [cargo.name for cargo in link.cargo if cargo.name in names]:
            in_transit = {item: due for item, due in lane.in_transit.items() if item in names}
            lanes.append(replace(lane, shipping=_only(lane.shipping, names), items=carried, in_transit=in_transit))
    return SupplyChain({name: site for name, site in sites.items() if site is not None}, lanes)


def independent_parts(problem: NetworkProblem) -> list[NetworkProblem]:
    """Problems that together cost what this one does, under any rule.

    One with a two-stage site or with `customize` stays whole.
    """
    if items := one_for_each_item(problem):
        return list(items)
    import networkx as nx  # it is slow to load

    sites = problem.sites.values() if isinstance(problem, SupplyChain) else [problem]
    if customizations_of(problem) or not all(isinstance(site, PlanningProblem) for site in sites):
        return [problem]
    graph = nx.Graph()
    for names in _ties(network_of(problem)):
        nx.add_path(graph, names)
    groups = list(nx.connected_components(graph))
    if isinstance(problem, SupplyChain) and len(groups) > 1:
        return [_chain_with(problem, names) for names in groups]
    if isinstance(problem, PlanningProblem):
        return [site for names in groups if (site := _site_with(problem, names)) is not None]
    return [problem]


def one_for_each_item(problem: NetworkProblem) -> list[PlanningProblem] | None:
    """One problem for each item, if the items are at one site and share nothing."""
    if not isinstance(problem, PlanningProblem) or arrays_of(problem).shared() or problem.customize is not None:
        return None
    return [site for item in problem.items if (site := _site_with(problem, {item.name})) is not None]
