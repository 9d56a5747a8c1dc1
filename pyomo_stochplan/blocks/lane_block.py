"""The Pyomo block of a lane between two blocks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.var import VarData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import (
    Build,
    LibraryBlockData,
    Relation,
    Term,
    argument,
    built_from,
    published,
    weighted,
)
from pyomo_stochplan.blocks.formulation.contract_rules import add_contracts
from pyomo_stochplan.blocks.formulation.lot_limits import size_limits
from pyomo_stochplan.blocks.formulation.reach import connected, downstream, retime
from pyomo_stochplan.blocks.formulation.tiers import add_tiers
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.plan_values import read_lane
from pyomo_stochplan.blocks.readout.spending import spot_cost
from pyomo_stochplan.blocks.readout.status import verified
from pyomo_stochplan.blocks.site import Transport
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import Lane, horizon_of
from pyomo_stochplan.problems.derived.network import SiteProblem, cargo_of
from pyomo_stochplan.problems.shipping import Shipping, ShippingData
from pyomo_stochplan.results.handover import dated
from pyomo_stochplan.results.network_plans import LanePlan


def _room(block: BlockData, flow: pyo.Var, t: int) -> Term:
    lane = block.as_transport
    return weighted(lane.terms.usage, [flow[cargo.name, t] for cargo in lane.cargo])


def volume(block: BlockData, t: int) -> Term:
    """The sum over the items of usage[i] flow[i,t]."""
    return _room(block, block.flow, t)


def fills_spot(block: BlockData, t: int) -> Relation:
    """spot[t] = the sum over the items of usage[i] spot_flow[i,t]."""
    return block.spot[t] == _room(block, block.spot_flow, t)


def within_flow(block: BlockData, item: str, t: int) -> Relation:
    """spot_flow[i,t] <= flow[i,t]."""
    return block.spot_flow[item, t] <= block.flow[item, t]


def within_capacity(block: BlockData, t: int) -> Relation:
    """volume[t] <= capacity[t]."""
    lane = block.as_transport
    limit = lane.at(lane.terms.capacity, t)
    return block.volume[t] <= limit if np.isfinite(limit) else pyo.Constraint.Skip


def shared_out(block: BlockData, t: int) -> Relation:
    """volume[t] = spot[t] + the sum over the contracts of carried[c,t]."""
    return block.volume[t] == block.spot[t] + sum(block.carried[name, t] for name in block.as_transport.terms.contracts)


def needs_shipment(block: BlockData, t: int) -> Relation:
    """spot[t] <= max_load[t] ships[t]: nothing goes at the spot rate without a shipment."""
    return block.as_transport.at_spot(t) <= block.max_load[t] * block.ships[t]


def needs_trucks(block: BlockData, t: int) -> Relation:
    """spot[t] <= truck_size trucks[t]."""
    return block.as_transport.at_spot(t) <= block.shipping.truck_size * block.trucks[t]


def _end(block: Any, name: str) -> ProblemBlockData:
    if not isinstance(block, ProblemBlockData) or not isinstance(getattr(block, "problem", None), SiteProblem):
        raise InputError(f"{name} must be a PlanningBlock or a TwoStageBlock that is in a model, not {block!r:.60}")
    return block


@declare_custom_block(name="LaneBlock", rule="build")
class LaneBlockData(LibraryBlockData):
    """`LaneBlock(origin=..., destination=..., shipping=..., items=None, in_transit=None)`: transport between blocks.

    The ends are planning or two-stage blocks, and the other arguments are those of `Lane`. It joins itself to their
    `outflow` and `inflow` at once, with no transformation. Deactivating it closes the lane.

    Attributes:
        periods: The ordered set of period numbers.
        flow: Variable `[item, period]`, by the period of leaving; held at zero where it would arrive too late.
        volume: Expression `[period]`: the room that all the items take together.
        ships: Binary `[period]`, where there is a fixed cost for each shipment.
        trucks: Integer `[period]`, where there is a truck size.
        max_load: Mutable parameter `[period]`: the big M of `ships`.
        contract_size: Variable `[contract]`, where there are contracts.
        carried: Variable `[contract, period]`, where there are contracts.
        cost: Expression of the total cost.
    """

    shipping = built_from("shipping")
    as_transport: Transport

    def build(
        self,
        *index: Any,
        origin: Any = None,
        destination: Any = None,
        shipping: Any = None,
        items: Any = None,
        in_transit: Any = None,
        _build: Build | None = None,
        _switched: bool = False,
    ) -> None:
        """Declare the components. Pyomo calls this."""
        how = _build or Build()
        source = _end(argument(self, index, origin, "origin"), "origin")
        sink = _end(argument(self, index, destination, "destination"), "destination")
        lane = Lane(
            source.getname(fully_qualified=True),
            sink.getname(fully_qualified=True),
            argument(self, index, Shipping() if shipping is None else shipping, "shipping"),
            argument(self, index, items, "items"),
            argument(self, index, in_transit, "in_transit") or {},
        )
        self._shipping, receiver = lane.shipping, sink.as_sites()[-1]
        cargo = cargo_of(source.problem, sink.problem, lane)
        self.as_transport = Transport(
            block=self,
            origin=source.as_sites()[-1],
            destination=receiver,
            cargo=cargo,
            terms=ShippingData(
                lane.shipping, [item.name for item in cargo], horizon_of(sink.problem), how.start, how.stop
            ),
            in_transit={} if receiver.is_window else lane.in_transit,
        )
        with PauseGC():
            self._declare(_switched)
            self._attach()
        self.finish_building()
        if not how.nested:
            retime(downstream(receiver))
            size_limits(connected(receiver))

    def _declare(self, switched: bool) -> None:
        lane, shipping = self.as_transport, self.shipping
        terms, periods = lane.terms, lane.destination.data.periods
        self.periods = pyo.Set(initialize=periods)
        self.flow = pyo.Var([(cargo.name, t) for cargo in lane.cargo for t in periods], within=pyo.NonNegativeReals)
        for cargo in lane.cargo:
            for too_late in periods[max(len(periods) - terms.lead, 0) :]:
                self.flow[cargo.name, too_late].setub(0)
        self.volume = pyo.Expression(self.periods, rule=volume)
        if np.isfinite(terms.capacity).any():
            self.within_capacity = pyo.Constraint(self.periods, rule=within_capacity)
        if terms.contracts:
            add_contracts(self)
            self.spot = pyo.Var(self.periods, within=pyo.NonNegativeReals)
            self.shared_out = pyo.Constraint(self.periods, rule=shared_out)
            if not terms.has_one_rate:  # then it matters which items the contracts carry
                self.spot_flow = pyo.Var(self.flow.index_set(), within=pyo.NonNegativeReals)
                self.fills_spot = pyo.Constraint(self.periods, rule=fills_spot)
                self.within_flow = pyo.Constraint(self.flow.index_set(), rule=within_flow)
        if shipping.truck_size:
            self.trucks = pyo.Var(self.periods, within=pyo.NonNegativeIntegers)
            self.needs_trucks = pyo.Constraint(self.periods, rule=needs_trucks)
        if switched or (terms.fixed_cost.any() and not shipping.truck_size):
            self.ships = pyo.Var(self.periods, within=pyo.Binary)
            self.max_load = pyo.Param(self.periods, initialize=1.0, mutable=True, within=pyo.NonNegativeReals)
            self.needs_shipment = pyo.Constraint(self.periods, rule=needs_shipment)
        if shipping.cost is not None:
            self.tiers = pyo.Block(["spot"])
            add_tiers(self.tiers["spot"], {t: lane.at_spot(t) for t in periods}, [shipping.cost] * len(periods))
        contracts = sum(self.contract_cost[name] for name in terms.contracts)
        self.cost = pyo.Expression(expr=sum(spot_cost(lane, t) for t in periods) + contracts)

    def _attach(self) -> None:
        """Write the flows into `outflow` at the origin and, a lead time later, into `inflow` at the destination."""
        lane = self.as_transport
        periods = lane.destination.data.periods
        for cargo, row in zip(lane.cargo, lane.delivered):
            leaving = [(t, flow) for t in periods if (flow := lane.leaving(cargo.name, t)) is not None]
            lane.origin.add_lane_flows("outflow", cargo.taken, leaving)
            arrivals = [(t, goods) for t in periods for goods in lane.arriving(cargo.name, t)]
            lane.destination.add_lane_flows("inflow", cargo.delivered, arrivals)
            for arriving, quantity in lane.in_transit.get(cargo.name, {}).items():
                lane.destination.free_supply = lane.destination.free_supply.copy()
                lane.destination.free_supply[row, arriving - 1 :] += quantity
        lane.origin.lanes_out.append(lane)
        lane.destination.lanes_in.append(lane)
        lane.origin.move_ceilings()

    def deactivate(self) -> None:
        """Close the lane. Goods on the way still arrive, and contracts that are held are still paid for."""
        super().deactivate()
        lane = getattr(self, "as_transport", None)
        if lane is not None and lane.is_open:
            lane.closed_variables = [(v, v.fixed, v.value) for v in self.component_data_objects(pyo.Var, active=None)]
            for variable, _, _ in lane.closed_variables:
                held = variable.parent_component().local_name == "contract_size"
                variable.fix(variable.lb if held else 0, skip_validation=True)
            lane.is_open = False
            retime(downstream(lane.destination))

    def activate(self) -> None:
        """Open the lane again."""
        super().activate()
        lane = getattr(self, "as_transport", None)
        if lane is not None and not lane.is_open:
            for variable, fixed, value in lane.closed_variables:
                variable.set_value(value, skip_validation=True)
                variable.fixed = fixed
            lane.is_open, lane.closed_variables = True, []
            retime(downstream(lane.destination))

    def joined_blocks(self) -> list[LibraryBlockData]:
        return self.as_transport.destination.block.joined_blocks()

    def bounds_as_built(self) -> Iterator[tuple[VarData, float, float]]:
        last = self.periods.last() - self.as_transport.terms.lead
        return ((flow, 0.0, np.inf if period <= last else 0.0) for (_, period), flow in self.flow.items())

    def ranked_decisions(self) -> list[tuple[pyo.Var, Array]]:
        """Lanes come after the destination's sources, in the order of their joining."""
        lane = self.as_transport
        place = len(lane.destination.data.sources) + lane.destination.lanes_in.index(lane)
        return [(self.flow, np.full(len(lane.cargo), place))]

    def solution(self) -> LanePlan:
        """The shipments that the variables hold."""
        verified(self)
        ends = (self.as_transport.origin, self.as_transport.destination)
        origin, destination = (calendar_of(end.block.problem) for end in ends)
        return dated(read_lane(self.as_transport), destination if origin is None else origin)


LaneBlock: Any = published(globals()["LaneBlock"], LaneBlockData)
