"""The Pyomo block of a `TwoStageProblem`: two planning blocks and a lane."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import declare_custom_block

from pyomo_stochplan.blocks.base import Build, argument, problem_argument, published
from pyomo_stochplan.blocks.customizing import apply_problems_own
from pyomo_stochplan.blocks.formulation.lot_limits import size_limits
from pyomo_stochplan.blocks.formulation.reach import retime
from pyomo_stochplan.blocks.lane_block import LaneBlock
from pyomo_stochplan.blocks.planning_block import PlanningBlock
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.plan_values import read_lane, site_fields
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.problems.derived.network import stage_names
from pyomo_stochplan.problems.two_stage import PART, PRODUCT, STAGES, TwoStageProblem, stages_of
from pyomo_stochplan.results.network_plans import TwoStagePlan, joined_prices, two_stage_fields
from pyomo_stochplan.results.plan import early_misses, no_prices


@declare_custom_block(name="TwoStageBlock", rule="build")
class TwoStageBlockData(ProblemBlockData):
    """`TwoStageBlock(problem=...)`: a `TwoStageProblem` as Pyomo components. It declares no objective.

    Attributes:
        problem: The problem.
        periods: The ordered set of period numbers.
        production: Variable `[stage, period]`, for stages 1 and 2.
        shipment: Variable `[period]`, by the period of leaving.
        ships: Binary `[period]`.
        inventory: Variable `[buffer, period]`, for the buffers `"first"`, `"inbound"` and `"finished"`.
        inflow: Expression `[period]` of further parts that reach the inbound buffer. Add to it with `+=`.
        outflow: Expression `[period]` of further finished goods that leave. Add to it with `+=`.
        stage: The `PlanningBlock` of each stage, `[1]` and `[2]`, with the items `"part"` and `"product"`.
        lane: The `LaneBlock` between them.
        cost: Expression of the total cost.
        carry: As on a `PlanningBlock`.
        charge: As on a `PlanningBlock`.
        solution: `solution()` gives the `TwoStagePlan` that the variables hold.
    """

    production = property(attrgetter("views.production"))
    shipment = property(attrgetter("views.shipment"))
    ships = property(attrgetter("views.ships"))
    inventory = property(attrgetter("views.inventory"))

    def build(self, *index: Any, problem: Any = None, _build: Any = None) -> None:
        """Declare the components. Pyomo calls this."""
        how = argument(self, index, _build, "_build") or Build()
        self._problem = problem = problem_argument(self, index, problem, TwoStageProblem)
        builds = {stage: how.at(name) for stage, name in enumerate(stage_names(how.site), 1)}
        self.stage = PlanningBlock([1, 2], problem=dict(enumerate(stages_of(problem), 1)), _build=builds)
        first, second = self.stage[1], self.stage[2]
        self.lane = LaneBlock(
            origin=first, destination=second, shipping=problem.shipping, _build=how.at(""), _switched=True
        )
        periods = first.as_site.data.periods
        self.periods = pyo.Set(initialize=periods)
        # Pyomo's MPS writer fails on a variable that it meets in two blocks, so the references stay out of its sight.
        self.views = pyo.Block()
        self.views.deactivate()
        made = {1: (first, PART, STAGES[0]), 2: (second, PRODUCT, STAGES[1])}
        kept = {"first": (first, PART), "inbound": (second, PART), "finished": (second, PRODUCT)}
        self.views.production = pyo.Reference(
            {
                (stage, t): site.production[item, source, t]
                for stage, (site, item, source) in made.items()
                for t in periods
            }
        )
        self.views.inventory = pyo.Reference(
            {(name, t): site.inventory[item, t] for name, (site, item) in kept.items() for t in periods}
        )
        self.views.shipment = pyo.Reference({t: self.lane.flow[PART, t] for t in periods})
        self.views.ships = pyo.Reference({t: self.lane.ships[t] for t in periods})
        self.inflow = pyo.Expression(self.periods, initialize=0)
        self.outflow = pyo.Expression(self.periods, initialize=0)
        for t in periods:
            second.inflow[PART, t].set_value(second.inflow[PART, t].expr + self.inflow[t])
            second.outflow[PRODUCT, t].set_value(self.outflow[t])
        self.declare_cost(first.cost + self.lane.cost + second.cost)
        retime(self.as_sites())
        if not how.nested:
            size_limits(self.as_sites())
        if _build is None:  # the library's own callers apply it when they are ready
            apply_problems_own(self)

    def as_sites(self) -> list[Site]:
        return [stage.as_site for stage in self.stage.values()]

    def as_transports(self) -> list[Transport]:
        return [self.lane.as_transport]

    def named_blocks(self, name: str = "") -> Iterator[tuple[str, ProblemBlockData]]:
        yield name, self
        yield from zip(stage_names(name), self.stage.values())

    def read_plan(self, record: SolveRecord) -> tuple[TwoStagePlan, pd.DataFrame]:
        sites = self.as_sites()
        first, second = map(site_fields, sites)
        fields = two_stage_fields(first, second, read_lane(self.lane.as_transport))
        fields |= self.result_fields(record, fields["costs"], [stage.user_ledger for stage in self.stage.values()])
        prices = partial(joined_prices, [record.prices.get(site, no_prices) for site in sites])
        return TwoStagePlan(**fields, _prices=prices), early_misses(second["inventory"], sites[1].early)


TwoStageBlock: Any = published(globals()["TwoStageBlock"], TwoStageBlockData)
