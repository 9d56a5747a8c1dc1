"""A supply chain's sites and lanes, with what flows over the horizon."""

from __future__ import annotations

from collections import defaultdict

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from pyomo_stochplan.reporting.canvas import BLUE, GREY, INK, ORANGE, Chart, name_of, rounded
from pyomo_stochplan.reporting.site_plans import sites_of
from pyomo_stochplan.results.network_plans import SupplyChainPlan, TwoStagePlan

_NAMED = 36
"""The most sites in a column that can each have a label."""
_LABELLED_LANES = 24


def _layers(graph: nx.DiGraph) -> list[list[str]]:
    """Sites in columns along the flow, each near those that supply it. Sites on a cycle go by distance along it."""
    groups = nx.condensation(graph)
    depth: dict[str, int] = {}
    for group in nx.topological_sort(groups):
        members = [site for site in graph if site in groups.nodes[group]["members"]]
        fed = {site: [depth[a] + 1 for a in graph.predecessors(site) if a in depth] for site in members}
        entry = max(members, key=lambda site: len(fed[site]))
        start = max((after for depths in fed.values() for after in depths), default=0)
        for site, steps in nx.single_source_shortest_path_length(graph.subgraph(members), entry).items():
            depth[site] = start + steps
    layers = defaultdict(list)
    for site in graph:
        layers[depth[site]].append(site)
    height: dict[str, float] = {}
    for _, layer in sorted(layers.items()):
        layer.sort(key=lambda site: float(np.mean([height[a] for a in graph.pred[site] if a in height] or [0.5])))
        height |= {site: (place + 0.5) / len(layer) for place, site in enumerate(layer)}
    return [layer for _, layer in sorted(layers.items())]


def _facts(plan: SupplyChainPlan) -> dict[str, tuple[float, float]]:
    """What each site makes, and its mean demand."""
    facts = {}
    for name, site_plan, data, _ in sites_of(plan):
        made = (
            site_plan.production[site_plan.production.stage == 2]
            if isinstance(site_plan, TwoStagePlan)
            else site_plan.production
        )
        facts[name] = float(made.quantity.sum()), float(data.demand.total[:, -1].sum())
    return facts


def network(plan: SupplyChainPlan) -> Chart:
    flows = {key: float(lane.loads.quantity.sum()) for key, lane in plan.lanes.items()}
    graph = nx.DiGraph()
    graph.add_nodes_from(plan.sites)
    graph.add_edges_from(flows)
    layers, facts, largest = _layers(graph), _facts(plan), max(flows.values(), default=0.0) or 1.0
    tallest = max(map(len, layers))
    height = float(np.clip(0.75 * tallest, 2.6, 10))
    where = {
        site: np.array([(column + 0.5) / len(layers), 1 - (place + 0.5) / len(layer)])
        for column, layer in enumerate(layers)
        for place, site in enumerate(layer)
    }

    def draw_site(axes: Axes, site: str, neighbours: int) -> FancyBboxPatch | None:
        made, demand = facts[site]
        edge, fill = (BLUE, "#e6eff9") if made else (ORANGE, "#fdf1df") if demand else (GREY, "#f3f4f6")
        if neighbours > _NAMED or len(layers) > 10:
            axes.plot(*where[site], "o", color=edge, ms=4, zorder=3)
            return None
        lines = [name_of(site, min(28, 90 // len(layers)))]
        if neighbours <= 16 and len(layers) <= 6:
            lines += [f"{word} {rounded(units)}" for word, units in (("makes", made), ("demand", demand)) if units]
        box = {"boxstyle": "round,pad=0.35", "fc": fill, "ec": edge}
        x, y = where[site]
        text = axes.text(x, y, "\n".join(lines), ha="center", va="center", fontsize=8.5, bbox=box, zorder=3)
        return text.get_bbox_patch()

    def panel(axes: Axes) -> None:
        axes.set(xlim=(0, 1), ylim=(0, 1))
        axes.set_axis_off()
        boxes = {site: draw_site(axes, site, len(layer)) for layer in layers for site in layer}
        scale = np.array([9.4, height])  # inches, in which a lane's bend is measured
        thickest = 5 if tallest <= 16 else 2
        for (origin, destination), flow in flows.items():
            start, end = where[origin], where[destination]
            span = (end - start) * scale
            straight = round((end[0] - start[0]) * len(layers)) == 1 and (destination, origin) not in flows
            bend = 0.0 if straight else min(0.25, 0.6 * height / float(np.hypot(*span)))
            width = 0.7 + thickest * flow / largest
            arrow = FancyArrowPatch(
                tuple(start),
                tuple(end),
                patchA=boxes[origin],
                patchB=boxes[destination],
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=8 + 1.5 * width,
                shrinkB=2 + width,
                joinstyle="miter",
                lw=width,
                ls="-" if flow else ":",
                color=GREY,
                zorder=4 if boxes[origin] or boxes[destination] else 2,
            )
            axes.add_artist(arrow).set_in_layout(False)
            if flow and len(flows) <= _LABELLED_LANES:
                # Lanes that cross do so in the middle, so a label stands nearer the end that has fewer of them.
                along = 0.5 if graph.out_degree(origin) == 1 or graph.in_degree(destination) == 1 else 0.36
                aside = 2 * along * (1 - along) * bend * np.array([span[1], -span[0]])
                box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none"}
                x, y = start + (along * span + aside) / scale
                axes.text(x, y, rounded(flow), ha="center", va="center", fontsize=8.5, color=INK, bbox=box, zorder=5)

    return Chart("The network, with units over the horizon", [panel], height)
