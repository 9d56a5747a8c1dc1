"""The Pyomo block of a lane between two blocks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import declare_custom_block
from pyomo.core.expr import LinearExpression

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import (
    Build,
    LibraryBlockData,
    Relation,
    Term,
    argument,
    built_from,
    is_zero,
    published,
    table,
    weighted,
)
from pyomo_stochplan.blocks.contracts import add_contracts, contract_rows
from pyomo_stochplan.blocks.limits import size_limits
from pyomo_stochplan.blocks.reach import connected, downstream, retime
from pyomo_stochplan.blocks.tiers import add_tiers
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import Lane
from pyomo_stochplan.problems.network import cargo_of
from pyomo_stochplan.problems.shipping import Shipping, ShippingData
from pyomo_stochplan.results.network_plans import LanePlan, lane_plan
from pyomo_stochplan.results.plan import tidy


def _volume(lane: LaneBlockData, period: int) -> Term:
    """All the items that leave together."""
    return LinearExpression([lane.flow[cargo.name, period] for cargo in lane._cargo])


def _within_capacity(lane: LaneBlockData, period: int) -> Relation:
    """No more leaves than the lane can take."""
    limit = float(lane._terms.capacity[period - lane.periods.first()])
    return lane.volume[period] <= limit if np.isfinite(limit) else pyo.Constraint.Skip


def _shared_out(lane: LaneBlockData, period: int) -> Relation:
    """What no contract carries goes at the spot rate."""
    return lane.volume[period] == lane.spot[period] + sum(lane.carried[name, period] for name in lane._terms.contracts)


def _needs_shipment(lane: LaneBlockData, period: int) -> Relation:
    """Nothing goes at the spot rate without a shipment."""
    return lane._at_spot(period) <= lane.max_load[period] * lane.ships[period]


def _needs_trucks(lane: LaneBlockData, period: int) -> Relation:
    """What goes at the spot rate fits in the trucks."""
    return lane._at_spot(period) <= lane.shipping.truck_size * lane.trucks[period]


def _add(expression: Any, term: Term) -> None:
    expression.set_value(term if is_zero(expression) else expression.expr + term)


def _end(block: Any, name: str) -> Any:
    if not isinstance(block, LibraryBlockData) or not (hasattr(block, "_arrays") or hasattr(block, "_stages")):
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
        volume: Expression `[period]`: all the items together.
        ships: Binary `[period]`, where there is a fixed cost for each shipment.
        trucks: Integer `[period]`, where there is a truck size.
        max_load: Mutable parameter `[period]`: the big M of `ships`.
        contract_size: Variable `[contract]`, where there are contracts.
        carried: Variable `[contract, period]`, where there are contracts.
        cost: Expression of the total cost.
    """

    shipping = built_from("shipping")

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
        ends = [
            _end(argument(self, index, end, name), name)
            for name, end in (("origin", origin), ("destination", destination))
        ]
        names = [end.getname(fully_qualified=True) for end in ends]
        lane = Lane(
            names[0],
            names[1],
            argument(self, index, Shipping() if shipping is None else shipping, "shipping"),
            argument(self, index, items, "items"),
            argument(self, index, in_transit, "in_transit") or {},
        )
        self._cargo, self._shipping = cargo_of(ends[0].problem, ends[1].problem, lane), lane.shipping
        self._ends = source, sink = tuple(getattr(end, "_stages", (end,))[-1] for end in ends)
        self._taken = np.array([source._arrays.position[cargo.taken] for cargo in self._cargo])
        self._delivered = np.array([sink._arrays.position[cargo.delivered] for cargo in self._cargo])
        self._terms = ShippingData(lane.shipping, sink.problem.periods, how.start, how.stop)
        self._open = True
        self._closed: list[tuple[Any, bool, float | None]] = []
        with PauseGC():
            self._declare(_switched)
            self._attach({} if sink._window else lane.in_transit)
        self._close()
        if not how.nested:
            retime(downstream(sink))
            size_limits(connected(sink))

    def _at_spot(self, period: int) -> Term:
        return self.spot[period] if self._terms.contracts else self.volume[period]

    def _declare(self, switched: bool) -> None:
        terms, shipping, periods = self._terms, self.shipping, self._ends[1]._arrays.periods
        self.periods = pyo.Set(initialize=periods)
        self.flow = pyo.Var([(cargo.name, t) for cargo in self._cargo for t in periods], within=pyo.NonNegativeReals)
        for cargo in self._cargo:
            for period in periods[max(len(periods) - terms.lead, 0) :]:
                self.flow[cargo.name, period].setub(0)
        self.volume = pyo.Expression(self.periods, rule=_volume)
        if np.isfinite(terms.capacity).any():
            self.within_capacity = pyo.Constraint(self.periods, rule=_within_capacity)
        if terms.contracts:
            add_contracts(self, terms)
            self.spot = pyo.Var(self.periods, within=pyo.NonNegativeReals)
            self.shared_out = pyo.Constraint(self.periods, rule=_shared_out)
            cost = weighted(terms.unit_cost, self.spot.values()) + sum(self.contract_cost.values())
        else:
            cost = weighted(np.tile(terms.unit_cost, len(self._cargo)), self.flow.values())
        if shipping.truck_size:
            self.trucks = pyo.Var(self.periods, within=pyo.NonNegativeIntegers)
            self.needs_trucks = pyo.Constraint(self.periods, rule=_needs_trucks)
        if switched or (terms.fixed_cost.any() and not shipping.truck_size):
            self.ships = pyo.Var(self.periods, within=pyo.Binary)
            self.max_load = pyo.Param(self.periods, initialize=1.0, mutable=True, within=pyo.NonNegativeReals)
            self.needs_shipment = pyo.Constraint(self.periods, rule=_needs_shipment)
        if terms.fixed_cost.any():
            cost = cost + weighted(terms.fixed_cost, (self.trucks if shipping.truck_size else self.ships).values())
        if shipping.cost is not None:
            self.tiers = pyo.Block(["spot"])
            add_tiers(self.tiers["spot"], {t: self._at_spot(t) for t in periods}, [shipping.cost] * len(periods))
            cost = cost + self.tiers["spot"].cost
        self.cost = pyo.Expression(expr=cost)

    def _attach(self, in_transit: Any) -> None:
        source, sink = self._ends
        periods, lead = sink._arrays.periods, self._terms.lead
        flows, leaving, arriving = (
            np.fromiter(component.values(), dtype=object).reshape(-1, len(periods))
            for component in (self.flow, source.outflow, sink.inflow)
        )
        for cargo, own, taken, row in zip(self._cargo, flows, self._taken, self._delivered):
            for flow, out, into in zip(own, leaving[taken], arriving[row, lead:]):
                _add(out, flow)
                _add(into, flow)
            for period, quantity in in_transit.get(cargo.name, {}).items():
                _add(arriving[row, period - 1], quantity)
                sink._free = sink._free.copy()
                sink._free[row, period - 1 :] += quantity
        source._lanes_out.append(self)
        sink._lanes_in.append(self)

    def deactivate(self) -> None:
        """Close the lane. Goods on the way still arrive, and contracts that are held are still paid for."""
        super().deactivate()
        if getattr(self, "_open", False):
            self._closed = [(v, v.fixed, v.value) for v in self.component_data_objects(pyo.Var, active=None)]
            for variable, _, _ in self._closed:
                held = variable.parent_component().local_name == "contract_size"
                variable.fix(variable.lb if held else 0, skip_validation=True)
            self._open = False
            retime(downstream(self._ends[1]))

    def activate(self) -> None:
        """Open the lane again."""
        super().activate()
        if not getattr(self, "_open", True):
            for variable, fixed, value in self._closed:
                variable.set_value(value, skip_validation=True)
                variable.fixed = fixed
            self._open, self._closed = True, []
            retime(downstream(self._ends[1]))

    def _joined(self) -> list[LibraryBlockData]:
        return self._ends[1]._joined()

    def _own_bounds(self) -> Iterator[tuple[Any, float, float]]:
        last = self.periods.last() - self._terms.lead
        return ((flow, 0.0, np.inf if period <= last else 0.0) for (_, period), flow in self.flow.items())

    def _decisions(self) -> list[tuple[Any, Array]]:
        """Lanes come after the destination's sources, in the order of joining."""
        sink = self._ends[1]
        place = len(sink._arrays.sources) + next(k for k, lane in enumerate(sink._lanes_in) if lane is self)
        return [(self.flow, np.full(len(self._cargo), place))]

    def _spot_values(self) -> Array:
        length = len(self.periods)
        return tidy(table(self.spot if self._terms.contracts else self.flow, length).sum(axis=0))

    def _plan(self) -> LanePlan:
        terms, spot = self._terms, self._spot_values()
        counted = self.component("trucks" if self.shipping.truck_size else "ships")
        trucks = terms.trucks(spot)
        if counted is not None:
            trucks = np.where(terms.fixed_cost > 0, np.round(table(counted, len(spot))[0]), trucks)
        tariff = self.shipping.cost(spot).sum() if self.shipping.cost else 0.0
        spot_cost = float(terms.fixed_cost @ trucks + terms.unit_cost @ spot + tariff)
        names, flow = [cargo.name for cargo in self._cargo], table(self.flow, len(spot))
        return lane_plan(names, list(self.periods), terms.lead, flow, spot, trucks, spot_cost, contract_rows(self))

    def solution(self) -> LanePlan:
        """The shipments that the variables hold."""
        self._verified()
        return self._plan()


LaneBlock: Any = published(globals()["LaneBlock"], LaneBlockData)
