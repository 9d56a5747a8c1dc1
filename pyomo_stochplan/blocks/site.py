"""What a planning block offers a lane or a solver, and what a lane offers them in turn.

Users name their own components on the blocks, so all of this lies under one attribute: `as_site` of a planning block,
and `as_transport` of a lane.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import Var, VarData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Term, entries, is_zero
from pyomo_stochplan.blocks.formulation.curves import Curve
from pyomo_stochplan.problems.derived.arrays import PlanningData, supply_floor
from pyomo_stochplan.problems.derived.lost_sales import least_lost, required_after_losses
from pyomo_stochplan.problems.derived.network import Cargo
from pyomo_stochplan.problems.derived.transition import deliveries, effects_by_item
from pyomo_stochplan.problems.shipping import ShippingData
from pyomo_stochplan.results.user_terms import AFTER_DEMAND

FLOORS = ("min_stock", "least_sales")
"""The constraints, besides `service`, that hold a target for an item in a period."""


class Site:
    """One planning block. Arrays are by item and period.

    Attributes:
        block: The Pyomo block.
        data: Its problem as arrays, over the block's periods.
        is_window: Whether it is a window of a rolling horizon.
        has_flows: Whether it has `inflow` and `outflow`.
        lanes_in: The lanes that deliver here, in the order of their joining.
        lanes_out: The lanes that leave from here.
        free_supply: Cumulative supply without any new order, goods in transit included.
        effects: By item, what production does to its stock.
        available: By item, the first period (counted from 0) in which there can be any stock.
        early: Whether a period comes before the item's first possible arrival.
        required: The cumulative supply that the targets ask for.
        floor: The least cumulative supply that the `service` constraints allow.
        safety_stock: That floor less the expected cumulative demand.
        ceiling: The most net stock that the bounds of `inventory` allow.
        curves: The convex costs, which the block holds by tangents.
        early_backlog_cells: Whether the backlog of a period before the first arrival is a variable, not a constant.
        headroom: The factor by which the big Ms exceed what the problem alone could need.
        sized_for: By item, the total supply for which the big Ms are sized.
    """

    def __init__(self, block: BlockData, data: PlanningData, is_window: bool, has_flows: bool) -> None:
        self.block, self.data, self.is_window, self.has_flows = block, data, is_window, has_flows
        self.lanes_in: list[Transport] = []
        self.lanes_out: list[Transport] = []
        self.curves: list[Curve] = []
        self._loses_at_random = bool(data.loses_at_random.any())
        self.free_supply, self.effects = data.free_supply, effects_by_item(data)
        self.headroom, self.sized_for = 1.0, np.zeros(0)
        self.early_backlog_cells = np.zeros(data.free_supply.shape, dtype=bool)
        self._lane_flows: dict[tuple[str, str], dict[int, Term]] = {}
        first, self.available = self.first_arrival()
        self._find_floor(first)
        self.ceiling = self._ceiling()

    @property
    def can_keep_back(self) -> bool:
        """Whether anything but customers could take from a stock, so that goods may be kept from them."""
        return self.has_flows or bool(self.data.components) or self._loses_at_random

    @property
    def targets_on_real_stock(self) -> list[int]:
        """The items with a service target or a floor on stock, whose random demand is lost when it is not met."""
        data = self.data
        losing = np.flatnonzero(data.loses_at_random).tolist()
        return [item for item in losing if data.services[item] or data.floored_by_supply[item]]

    def sells_known_demand(self, item: str) -> bool:
        """Whether an item's `sales` are a decision."""
        return item in self.data.losing_items and bool(self.data.certain[self.data.position[item]])

    def stock_variables(self) -> dict[str, Var]:
        """The variables by item and period that stand for what demand leaves behind, by their names."""
        declared = {component.local_name: component for component in self.block.library_components}
        return {name: declared[name] for name in AFTER_DEMAND if name in declared}

    def at(self, table: Array, item: str, period: int) -> float:
        """One entry of a table by item and period."""
        return table.item(self.data.position[item], period - self.data.start - 1)

    def cells(self, name: str) -> list[Any]:
        """A component's entries by item and then by period, with `None` where it has none."""
        return list(map(entries(self.block, name).get, product(self.data.items, self.data.periods)))

    def first_arrival(self) -> tuple[Array, Array]:
        """By item: when an order can first arrive and when there can first be stock, given the same upstream."""
        by_lane = np.full(len(self.data.items), np.inf)
        for lane in self.lanes_in:
            if lane.is_open:
                np.minimum.at(by_lane, lane.delivered, lane.origin.available[lane.taken] + lane.terms.lead)
        stocked = np.zeros(len(by_lane)) if self.is_window else self.data.first_stocked(self.free_supply)
        return self.data.first_arrival(by_lane, stocked)

    def _find_floor(self, first: Array) -> None:
        data = self.data
        self.early, self.required = data.early(first), np.array(data.required)
        for item in self.targets_on_real_stock:
            free, waiting = self.free_supply[item, :, None], int(self.early[item].sum())
            self.required[item] = required_after_losses(data, item, free, waiting)[:, 0]
        self._set_floor()

    def _set_floor(self) -> None:
        self.floor = supply_floor(self.required, self.free_supply, self.early, self.data.opening_backlog)
        self.safety_stock = self.floor - self.data.demand.total

    def unavoidable_stock(self) -> Array:
        """By item and period, the expected net stock if nothing more is ordered, as the block counts it."""
        stock = self.free_supply - self.data.demand.total
        for item in np.flatnonzero(self.data.loses).tolist():
            stock[item] += least_lost(self.data, item, self.free_supply[item])
        return stock

    def _ceiling(self) -> Array:
        """Stock that is there anyway, and that nothing can take away, cannot be kept under `max_inventory`."""
        data = self.data
        if not np.isfinite(data.ceiling).any():
            return data.ceiling
        unavoidable = np.maximum(data.ceiling, self.unavoidable_stock())
        return np.where(self._drawn_by_library()[:, None], data.ceiling, unavoidable)

    def early_holding(self) -> float:
        """What turns the charge on net stock into one on stock on hand, before anything can arrive."""
        return 0.0 if self.is_window else self.data.early_holding(self.free_supply, self.early)

    def move_targets(self, first: Array) -> None:
        """Move the targets to the periods that can now be reached."""
        floor, early = self.floor, self.early
        self._find_floor(first)
        self._rewrite_service(floor)
        self.switch_floors(early)
        self.block.holding_before_first_arrival.set_value(self.early_holding())
        self.move_ceilings()

    def require(self, required: Array) -> None:
        """Let the `service` constraints ask for another cumulative supply."""
        floor, self.required = self.floor, required
        self._set_floor()
        self._rewrite_service(floor)

    def _rewrite_service(self, old_floor: Array) -> None:
        """Move the `service` constraints to the present floor, but leave those that the user has rewritten."""
        data, targets = self.data, entries(self.block, "service")
        for row, t in np.argwhere(self.floor != old_floor).tolist():
            target = targets.get((data.items[row], data.periods[t]))
            if target is not None and target.lb == old_floor[row, t] - data.demand.total[row, t]:
                target.set_value(target.body >= self.safety_stock.item(row, t))

    def switch_floors(self, was_early: Array) -> None:
        """Minimum stocks and least sales hold only where an order can reach. A window leaves that to its solver."""
        changed = self.early != was_early
        if self.is_window or not changed.any():
            return
        for (item, period), row in self.floors():
            if self.at(changed, item, period):
                switch = row.deactivate if self.at(self.early, item, period) else row.activate
                switch()

    def floors(self) -> list[tuple[tuple[str, int], ConstraintData]]:
        """The rows of `FLOORS`, each with its item and period."""
        ours = [c for name in FLOORS if (c := self.block.component(name)) is not None and self._declares(name)]
        return [entry for component in ours for entry in component.items()]

    def _declares(self, name: str) -> bool:
        """A user's own component may bear the name of one that this problem does not need."""
        return bool((self.data.floored_cells if name == "min_stock" else self.data.least_sales).any())

    def move_ceilings(self) -> None:
        """Set the bounds of `inventory` for the lanes that there are now, but leave those that the user has set."""
        self.set_ceilings(self._ceiling())

    def set_ceilings(self, ceiling: Array) -> None:
        """Set the bounds of `inventory`, but leave those that the user has set."""
        before, self.ceiling = self.ceiling, ceiling
        for row, t in np.argwhere(self.ceiling != before).tolist():
            stock = self.block.inventory[self.data.items[row], self.data.periods[t]]
            if stock.ub == before[row, t]:
                stock.setub(float(self.ceiling[row, t]))

    def _drawn_by_library(self) -> Array:
        drawn = np.zeros(len(self.data.items), dtype=bool)
        drawn[[part for _, part, _ in self.data.components]] = True
        for lane in self.lanes_out:
            drawn[lane.taken] = True
        return drawn

    def drawn(self) -> Array:
        """By item: whether anything but its own customers takes from its stock."""
        drawn = self._drawn_by_library()
        leaving = [item for (item, _), flow in entries(self.block, "outflow").items() if not is_zero(flow)]
        drawn[[self.data.position[item] for item in leaving]] = True
        return drawn

    def add_lane_flows(self, side: str, item: str, flows: Iterable[tuple[int, Term]]) -> None:
        """Add flows by period to `inflow` or `outflow`, and remember each sum that holds nothing but lanes' flows."""
        component, of_lanes = getattr(self.block, side), self._lane_flows.setdefault((side, item), {})
        for period, flow in flows:
            expression = component[item, period]
            (before,) = expression.args
            untouched = type(before) is int and before == 0
            total = flow if untouched else before + flow
            expression.set_value(total)
            if untouched or before is of_lanes.get(period):
                of_lanes[period] = total

    def cells_with_flows(self, lanes_too: bool) -> set[tuple[str, int]]:
        """The items and periods whose `inflow` or `outflow` may hold something of the user's, or else of a lane's."""
        return {
            (item, period)
            for side in ("inflow", "outflow")
            for (item, period), flow in entries(self.block, side).items()
            if not is_zero(flow)
            and (lanes_too or flow.arg(0) is not self._lane_flows.get((side, item), {}).get(period))
        }


@dataclass(eq=False)
class Transport:
    """One lane block.

    Attributes:
        block: The Pyomo block.
        origin: The site that ships.
        destination: The site that receives.
        cargo: The items that it carries.
        terms: Its costs, limits and contracts over the block's periods.
        in_transit: Goods that are already on the way, by item and period of arrival.
        is_open: Whether goods may be shipped.
        closed_variables: While it is closed, each of its variables with whether it was fixed before, and its value.
    """

    block: BlockData
    origin: Site
    destination: Site
    cargo: tuple[Cargo, ...]
    terms: ShippingData
    in_transit: Mapping[str, Mapping[int, float]]
    is_open: bool = True
    closed_variables: list[tuple[VarData, bool, float | None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.taken = np.array([self.origin.data.position[cargo.taken] for cargo in self.cargo])
        """Each item's row at the origin."""
        self.delivered = np.array([self.destination.data.position[cargo.delivered] for cargo in self.cargo])
        """Each item's row at the destination."""
        _, delays, shares = deliveries(np.array([self.terms.lead]))
        self._deliveries = list(zip(delays.tolist(), shares.tolist()))

    def leaving(self, item: str, period: int) -> Term | None:
        """What leaves the origin in a period; `None` where nothing can, since it would arrive too late."""
        return self.block.flow[item, period] if period + self.terms.lead <= self.origin.data.periods[-1] else None

    def arriving(self, item: str, period: int) -> list[Term]:
        """What reaches the destination in a period: earlier flows, and goods that were in transit at the start."""
        flow, start = self.block.flow, self.destination.data.start
        sent = [(share, flow[item, period - delay]) for delay, share in self._deliveries if period - delay > start]
        in_transit = self.in_transit.get(item, {}).get(period)
        return [*(x if share == 1 else share * x for share, x in sent), *([] if in_transit is None else [in_transit])]

    def at(self, row: Array, period: int) -> float:
        """One entry of a row by period."""
        return row.item(period - self.destination.data.start - 1)

    def at_spot(self, period: int) -> Term:
        """What no contract carries."""
        return self.block.spot[period] if self.terms.contracts else self.block.volume[period]
