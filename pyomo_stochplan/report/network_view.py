"""Pictures of networks: their flows, and their contracts."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np

from pyomo_stochplan.problems.two_stage import STAGES
from pyomo_stochplan.report.canvas import BLUE, GREY, Choices, Panel, text
from pyomo_stochplan.results.network_plans import ContractChoice, TwoStagePlan

_LABELLED_LANES, _LABELLED_SITES = 16, 60


def network_view(plan: Any, choices: Choices) -> list[Panel]:
    """Sites in columns from upstream to downstream, and lanes as wide as their flow."""
    graph = nx.DiGraph()
    if isinstance(plan, TwoStagePlan):
        graph.add_edge(*STAGES, flow=plan.shipments.quantity.sum())
    else:
        graph.add_nodes_from(plan.sites)
        graph.add_edges_from((*ends, {"flow": lane.shipments.quantity.sum()}) for ends, lane in plan.lanes.items())
    groups = nx.condensation(graph)
    position: dict[str, tuple[float, float]] = {}
    for column, generation in enumerate(nx.topological_generations(groups)):
        members = {site for group in generation for site in groups.nodes[group]["members"]}
        position |= {
            site: (column, -(row + 0.5) / len(members)) for row, site in enumerate(s for s in graph if s in members)
        }
    largest = max((flow for *_, flow in graph.edges(data="flow")), default=0) or 1

    def panel(axes: Any) -> None:
        box = {"boxstyle": "round", "fc": "white", "ec": GREY}
        size = 9 if len(graph) <= 20 else 5
        marks = {
            site: axes.text(
                *place,
                text(site) if len(graph) <= _LABELLED_SITES else " ",
                ha="center",
                va="center",
                fontsize=size,
                bbox=box,
                zorder=4,
            )
            for site, place in position.items()
        }
        for origin, destination, flow in graph.edges(data="flow"):
            start, end = np.array(position[origin]), np.array(position[destination])
            bent = end[0] - start[0] != 1
            arrow = {
                "arrowstyle": "-|>",
                "lw": 0.6 + 3.5 * flow / largest,
                "color": BLUE if flow else "#cbd5e0",
                "connectionstyle": f"arc3,rad={0.25 * bent}",
                "patchA": marks[origin].get_bbox_patch(),
                "patchB": marks[destination].get_bbox_patch(),
            }
            axes.annotate("", end, start, arrowprops=arrow, zorder=5)
            if graph.number_of_edges() <= _LABELLED_LANES and not bent:
                axes.text(
                    *(0.55 * start + 0.45 * end),
                    f"{flow:,.0f}",
                    ha="center",
                    va="center",
                    fontsize=8,
                    backgroundcolor="white",
                    zorder=6,
                )
        axes.set(
            xlim=(-0.4, max(x for x, _ in position.values()) + 0.4),
            ylim=(-1, 0),
            title="Units shipped over the horizon",
        )
        axes.set_axis_off()

    return [panel]


def contract_view(choice: ContractChoice, choices: Choices) -> list[Panel]:
    def panel(axes: Any) -> None:
        table = choice.contracts.nlargest(20, "quantity")
        rows, one_lane = np.arange(len(table)), len(table.groupby(["origin", "destination"])) == 1
        axes.barh(rows - 0.2, table.quantity, 0.4, color=BLUE, label="over the scenarios")
        axes.barh(rows + 0.2, table.mean_demand_quantity, 0.4, color=GREY, label="for mean demand")
        axes.set_yticks(
            rows, [text(r.contract if one_lane else (r.origin, r.destination, r.contract)) for r in table.itertuples()]
        )
        axes.invert_yaxis()
        axes.set(title="Contracts to sign", xlabel="units a period")
        axes.legend(fontsize="small", frameon=False)

    return [panel]
