"""The Pyomo block of a `SupplyChain`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import declare_custom_block

from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.blocks.base import Build, problem_argument, published
from pyomo_stochplan.blocks.customizing import apply_problems_own
from pyomo_stochplan.blocks.formulation.lot_limits import size_limits
from pyomo_stochplan.blocks.formulation.reach import retime
from pyomo_stochplan.blocks.lane_block import LaneBlock
from pyomo_stochplan.blocks.planning_block import PlanningBlock, model_bytes
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.plan_values import read_lane
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.blocks.two_stage_block import TwoStageBlock
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain, horizon_of, network_of
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.results.network_plans import SupplyChainPlan, chain_fields


@declare_custom_block(name="SupplyChainBlock", rule="build")
class SupplyChainBlockData(ProblemBlockData):
    """`SupplyChainBlock(problem=...)`: a `SupplyChain` as Pyomo components. It declares no objective.

    Attributes:
        problem: The supply chain.
        periods: The ordered set of period numbers.
        site: The `PlanningBlock` or `TwoStageBlock` of each site, `[name]`.
        lane: The `LaneBlock` of each lane, `[origin, destination]`.
        cost: Expression of the total cost.
        carry: As on a `PlanningBlock`.
        charge: As on a `PlanningBlock`.
        solution: `solution()` gives the `SupplyChainPlan` that the variables hold.
    """

    def build(self, *index: Any, problem: Any = None, _build: Build | None = None) -> None:
        """Declare the components. Pyomo calls this."""
        how = _build or Build()
        self._problem = chain = problem_argument(self, index, problem, SupplyChain)
        if how.stop is None:
            require_model_memory(chain, how)
        all_data = [arrays_of(site) for site in network_of(chain).sites.values()]
        if any(data.cost_functions for data in all_data):
            how = replace(how, throughput=sum(float(data.demand.mean.max()) for data in all_data))
        with PauseGC():
            # The two kinds of site are two kinds of block, and `site` shows them as one.
            built = {}
            for kind, block, name in (
                (PlanningProblem, PlanningBlock, "planning_site"),
                (TwoStageProblem, TwoStageBlock, "two_stage_site"),
            ):
                if sites := {key: site for key, site in chain.sites.items() if isinstance(site, kind)}:
                    blocks = block(list(sites), problem=sites, _build={key: how.at(key) for key in sites})
                    self.add_component("site" if len(sites) == len(chain.sites) else name, blocks)
                    built.update(blocks.items())
            if self.component("site") is None:
                self.site = pyo.Reference({name: built[name] for name in chain.sites}, ctype=pyo.Block)
            lanes = {(lane.origin, lane.destination): lane for lane in chain.lanes}
            self.lane = LaneBlock(
                pyo.Set(initialize=list(lanes), dimen=2),
                origin={key: built[key[0]] for key in lanes},
                destination={key: built[key[1]] for key in lanes},
                shipping={key: lane.shipping for key, lane in lanes.items()},
                items={key: lane.items for key, lane in lanes.items()},
                in_transit={key: lane.in_transit for key, lane in lanes.items()},
                _build=how.at(""),
            )
            self.periods = pyo.Set(initialize=list(next(iter(built.values())).periods))
            self.declare_cost(sum(part.cost for part in (*self.site.values(), *self.lane.values())))
        retime(self.as_sites())
        if not how.nested:
            size_limits(self.as_sites())
        if _build is None:  # the library's own callers apply it when they are ready
            apply_problems_own(self)

    def as_sites(self) -> list[Site]:
        return [site for block in self.site.values() for site in block.as_sites()]

    def as_transports(self) -> list[Transport]:
        inner = [lane for block in self.site.values() for lane in block.as_transports()]
        return [*inner, *(lane.as_transport for lane in self.lane.values())]

    def named_blocks(self, name: str = "") -> Iterator[tuple[str, ProblemBlockData]]:
        yield name, self
        for site, block in self.site.items():
            yield from block.named_blocks(site)

    def read_plan(self, record: SolveRecord) -> tuple[SupplyChainPlan, pd.DataFrame]:
        sites = {name: block.read_plan(record) for name, block in self.site.items()}
        lanes = {ends: read_lane(lane.as_transport) for ends, lane in self.lane.items()}
        fields = chain_fields({name: plan for name, (plan, _) in sites.items()}, lanes)
        tables = [table.assign(site=name) for name, (_, table) in sites.items()]
        missed = pd.concat([table for table in tables if len(table)] or tables[:1])
        return SupplyChainPlan(**fields | self.result_fields(record, fields["costs"])), missed


SupplyChainBlock: Any = published(globals()["SupplyChainBlock"], SupplyChainBlockData)


def require_model_memory(problem: NetworkProblem, how: Build) -> None:
    """Raise `TooLargeError` if a problem's Pyomo model would not fit in memory."""
    network = network_of(problem)
    flows = 1e3 * horizon_of(problem) * sum(len(link.cargo) for link in network.links)
    size = flows + sum(model_bytes(arrays_of(site), how.tangents) for site in network.sites.values())
    require_memory(size, "the Pyomo model", "Plan fewer items or periods at a time.")
