"""A planning problem as arrays: the one reading of it that blocks, kernels, reports and simulation share."""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_stochplan._bisection import least_real
from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, TINY
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.problems.costs import PiecewiseCost, call_cost
from pyomo_stochplan.problems.service import FillRate, Service, SoftTarget, required_supply

BY_PERIOD = (
    *("holding_cost", "shortage_cost", "level", "ceiling", "price", "lost_sale_cost", "min_stock"),
    *("unit_cost", "usage", "setup_cost", "setup_time", "min_lot"),
    *("capacity", "overtime_cost", "overtime_limit", "resource_capacity"),
)
"""The fields whose last axis is the period."""


def period_floor(required: Array, free: Array, early: Array, opening_backlog: Array) -> Array:
    """The least cumulative supply, net of what leaves, that each period asks for by itself.

    In `early` periods nothing can have arrived, so the target gives way to the `free` supply that is there anyway.
    Whatever the target, no more leaves than was on hand or has come in.
    """
    return np.maximum(np.where(early, np.minimum(required, free), required), -opening_backlog[..., None])


def supply_floor(required: Array, free: Array, early: Array, opening_backlog: Array) -> Array:
    """The least cumulative supply that a plan may have. It never falls: what customers may have taken cannot leave."""
    return np.maximum.accumulate(period_floor(required, free, early, opening_backlog), axis=-1)


@dataclass(frozen=True, eq=False, repr=False)
class PlanningData:
    """Arrays by item, by route (an item from a source) or by source, over the periods `start + 1 .. start + length`."""

    start: int
    length: int
    static_dynamic: bool
    aggregate: bool
    # By item
    items: tuple[str, ...]
    demands: tuple[Demand, ...]
    services: tuple[Service | None, ...]
    certain: Array
    must_meet: Array
    """Demand is known, and has no backorder cost."""
    true_cost: Array
    """Holding and shortage are charged at their expectations, and not on net stock."""
    holding_cost: Array
    shortage_cost: Array
    level: Array
    ceiling: Array
    loses: Array
    """Demand that is not met in its period is lost."""
    price: Array
    lost_sale_cost: Array
    salvage: Array
    """What a unit on hand earns at the end of the last period."""
    min_stock: Array
    opening: Array
    open_orders: tuple[tuple[int, int, float], ...]
    """Item, period counted from 0, quantity."""
    final: Array
    components: tuple[tuple[int, int, float], ...]
    """Parent, component, quantity; an item's own components come before it is itself a component."""
    # By route
    route_item: Array
    route_source: Array
    lead: Array
    unit_cost: Array
    usage: Array
    setup_cost: Array
    setup_time: Array
    min_lot: Array
    multiple: Array
    has_setup: Array
    # By source
    sources: tuple[str, ...]
    capacity: Array
    overtime_cost: Array
    overtime_limit: Array
    capacity_cost: tuple[Any, ...]
    # By resource
    resources: tuple[str, ...]
    resource_capacity: Array
    resource_usage: tuple[Array, ...]

    def __deepcopy__(self, memo: dict[int, object]) -> PlanningData:
        return self

    def window(self, start: int, stop: int, demands: Sequence[Demand], final: bool) -> PlanningData:
        """The periods `start + 1 .. stop`, with the given demands and with no stock and no open orders."""
        kind, last = vars(self).get("_last_window", (None, None))
        if kind == (stop - start, final) and self.stationary and all(map(operator.is_, last.demands, demands)):
            return last.moved(start)
        window = self._cut(start, stop, demands, final)
        vars(self)["_last_window"] = (stop - start, final), window
        return window

    def moved(self, start: int) -> PlanningData:
        """The same data under other period numbers, with all that has been worked out from it."""
        moved = copy.copy(self)
        vars(moved).update(start=start, periods=list(range(start + 1, start + self.length + 1)))
        return moved

    def _cut(self, start: int, stop: int, demands: Sequence[Demand], final: bool) -> PlanningData:
        return dataclasses.replace(
            self,
            **{name: getattr(self, name)[:, start:stop] for name in BY_PERIOD},
            start=start,
            length=stop - start,
            demands=tuple(demands),
            opening=np.zeros(len(self.items)),
            open_orders=(),
            salvage=self.salvage if final else np.zeros(len(self.items)),
            final=self.final if final else np.full(len(self.items), -np.inf),
            capacity_cost=tuple(c[start:stop] if isinstance(c, tuple) else c for c in self.capacity_cost),
            resource_usage=tuple(usage[:, start:stop] for usage in self.resource_usage),
        )

    def since(self, start: int, item: int) -> PlanningData:
        """One item's demand and targets from period `start`, counted from 0, to the end. It has no routes."""
        later = self._cut(start, self.length, [self.demands[item].after(start)], final=True)
        by_item = ("items", "services", "certain", "must_meet", "true_cost", "loses", "level", "opening", "final")
        picked = {name: getattr(later, name)[item : item + 1] for name in (*by_item, "min_stock")}
        return dataclasses.replace(later, **picked)

    def required_since(self, start: int, item: int) -> Array:
        """What must arrive from period `start` on, counted from 0, for an item's target if it starts with nothing."""
        found = vars(self).setdefault("_required_since", {})
        if (start, item) not in found:
            found[start, item] = self.since(start, item).required[0]
        return found[start, item]

    @cached_property
    def stationary(self) -> bool:
        """Whether demand, costs and limits are the same in every period."""
        tables = [*(getattr(self, name) for name in BY_PERIOD), *self.resource_usage]
        return (
            all(table.strides[1] == 0 or (table == table[:, :1]).all() for table in tables)
            and all(not isinstance(cost, tuple) or len(set(cost)) == 1 for cost in self.capacity_cost)
            and all(demand.stationary for demand in self.demands)
        )

    @cached_property
    def periods(self) -> list[int]:
        return list(range(self.start + 1, self.start + self.length + 1))

    @cached_property
    def position(self) -> dict[str, int]:
        """Each item's row."""
        return {name: row for row, name in enumerate(self.items)}

    @cached_property
    def routes(self) -> list[tuple[str, str]]:
        """Item and source of each route, by item and then by source."""
        return [(self.items[i], self.sources[s]) for i, s in zip(self.route_item.tolist(), self.route_source.tolist())]

    @cached_property
    def route_position(self) -> dict[tuple[str, str], int]:
        """Each route's row."""
        return {route: row for row, route in enumerate(self.routes)}

    @cached_property
    def supplied(self) -> dict[str, tuple[list[str], Array]]:
        """By source, its items and the rows of their routes."""
        routes = {name: np.flatnonzero(self.route_source == source) for source, name in enumerate(self.sources)}
        return {name: ([self.items[i] for i in self.route_item[rows]], rows) for name, rows in routes.items()}

    @cached_property
    def in_time(self) -> Array:
        """By route and release period: whether the order arrives within the horizon."""
        return np.arange(self.length) + self.lead[:, None] < self.length

    @cached_property
    def has_overtime(self) -> Array:
        """By source and period."""
        return (self.overtime_limit > 0) & np.isfinite(self.capacity)

    @cached_property
    def demand(self) -> DemandBatch:
        return DemandBatch(self.demands, self.length)

    @cached_property
    def receipts(self) -> Array:
        table = np.zeros((len(self.items), self.length))
        for item, period, quantity in self.open_orders:
            table[item, period] += quantity
        return table

    @cached_property
    def net_demand(self) -> Array:
        """Each period's expected demand, less the open orders that arrive in it."""
        return self.demand.mean - self.receipts

    @property
    def opening_backlog(self) -> Array:
        return np.maximum(-self.opening, 0)

    @cached_property
    def free_supply(self) -> Array:
        """Cumulative supply without any new order."""
        return self.opening[:, None] + self.receipts.cumsum(axis=1)

    @cached_property
    def soft(self) -> Array:
        return np.array([isinstance(service, SoftTarget) for service in self.services])

    @cached_property
    def aim(self) -> Array:
        """The cumulative supply that each item's target asks for, soft or hard; minus infinity without one."""
        supply = np.where(self.must_meet[:, None], self.demand.total, -np.inf)
        settled = self.must_meet | (self.loses & self.certain)
        kinds = [None if done or service is None else type(service) for done, service in zip(settled, self.services)]
        for kind in set(kinds):
            if kind is not None:
                rows = [row for row, other in enumerate(kinds) if other is kind]
                supply[rows] = required_supply(kind, self.demand.subset(rows), self.level[rows])
        return supply

    def hard_supply(self, aim: Array, total: Array) -> Array:
        """The cumulative supply that is required: hard targets throughout, and the floors at the end."""
        required = np.where(self.soft[:, None], -np.inf, aim)
        last = required[..., -1] if self.aggregate else aim[..., -1]
        required[..., -1] = np.maximum(last, total[..., -1] + np.where(self.loses, -np.inf, self.final))
        return required

    @cached_property
    def required(self) -> Array:
        """The cumulative supply that the hard targets ask for, and under random lost sales the floors on stock too."""
        required = self.hard_supply(self.aim, self.demand.total)
        if (rows := np.flatnonzero(self.floored_by_supply)).size:
            # Stock on hand is at least what it would be if customers waited.
            demand, least = self.demand.subset(rows), np.maximum(self.least_stock[rows], 0)
            scale = least.max(axis=1, keepdims=True)
            wanted = np.where(least > 0, least, scale)
            enough = least_real(lambda x: x - demand.total + demand.shortage(x) >= wanted, demand.total + wanted, scale)
            required[rows] = np.maximum(required[rows], np.where(least > 0, enough, -np.inf))
        return required

    @cached_property
    def losing_items(self) -> frozenset[str]:
        """The names of the items whose unmet demand is lost."""
        return frozenset(self.items[item] for item in np.flatnonzero(self.loses))

    @cached_property
    def loses_at_random(self) -> Array:
        return self.loses & ~self.certain

    @cached_property
    def least_stock(self) -> Array:
        """The floor on expected net stock. Under lost sales it includes the final one, as supply cannot."""
        if not self.loses.any():
            return self.min_stock
        least = np.array(self.min_stock)
        least[:, -1] = np.maximum(least[:, -1], np.where(self.loses, self.final, -np.inf))
        return least

    @cached_property
    def floored_by_supply(self) -> Array:
        """By item: whether it has a floor on stock that random demand cannot be turned away to keep."""
        return self.loses_at_random & (self.least_stock > 0).any(axis=1) if self.loses.any() else self.loses

    @cached_property
    def floored_cells(self) -> Array:
        """By item and period: whether a floor holds on expected net stock itself."""
        return np.isfinite(self.least_stock) & ~self.loses_at_random[:, None]

    @cached_property
    def least_sales(self) -> Array:
        """What a service target asks to be sold of a known demand that could be lost."""
        least = np.zeros(self.demand.mean.shape)
        for item in np.flatnonzero(self.loses & self.certain).tolist():
            if (service := self.services[item]) is not None:
                least[item] = self.demand.mean[item] * (self.level[item] if isinstance(service, FillRate) else 1)
        return least

    @cached_property
    def stock_cost(self) -> Array:
        """The cost of a unit on hand: its holding cost, less at the very end its salvage value."""
        if not self.salvage.any():
            return self.holding_cost
        cost = np.array(self.holding_cost)
        cost[:, -1] -= self.salvage
        return cost

    @cached_property
    def shortage_weight(self) -> Array:
        """What a unit of expected shortage costs, against charging `stock_cost` on net stock."""
        if_lost = np.where(self.loses[:, None], self.price + self.lost_sale_cost, 0)
        weight = self.stock_cost + self.shortage_cost + if_lost
        return np.where(self.loses[:, None], np.maximum(weight, if_lost + self.holding_cost), np.maximum(weight, 0))

    @cached_property
    def critical_fractile(self) -> Array:
        """The chance of no shortage at which a little more stock neither gains nor loses; else the target's level."""
        cost = self.shortage_cost
        if self.loses.any():
            cheapest = np.full(cost.shape, np.inf)
            np.minimum.at(cheapest, self.route_item, self.unit_cost)
            margin = np.maximum(self.price + self.lost_sale_cost - np.where(np.isinf(cheapest), 0, cheapest), 0)
            cost = np.where(self.loses[:, None], margin, cost)
        return np.where(cost > 0, cost / np.maximum(cost + self.holding_cost, TINY), self.level)

    @cached_property
    def end_weight(self) -> Array:
        """Each item's weight in the aggregate floor at the end: its usage at its first source, if it is soft."""
        weight = np.ones(len(self.items))
        weight[self.route_item[::-1]] = self.usage[::-1, -1]
        return weight * self.soft * self.aggregate

    def shared(self) -> str:
        """What ties the items to each other, in words; empty if nothing does."""
        if self.components:
            return f"item {self.items[self.components[0][0]]!r} has components"
        if self.resources:
            return f"there is the resource {self.resources[0]!r}"
        if self.aggregate and self.soft.sum() > 1:
            return "the floor at the end is aggregate"
        for source in np.flatnonzero(np.bincount(self.route_source, minlength=len(self.sources)) > 1):
            if self.capacity_cost[source] is not None:
                return f"items share the capacity_cost of source {self.sources[source]!r}"
            if (limited := np.isfinite(self.capacity[source])).any():
                return f"items share the capacity of source {self.sources[source]!r} in period {limited.argmax() + 1}"
        return ""

    @staticmethod
    def first_stocked(free_supply: Array) -> Array:
        """By item, the first period (counted from 0) in which there is any free supply."""
        positive = free_supply > NOTHING
        return np.where(positive.any(axis=1), positive.argmax(axis=1), np.inf)

    def first_arrival(self, by_lane: Array | None = None, stocked: Array | None = None) -> tuple[Array, Array]:
        """By item, counting periods from 0: when an order can first arrive, and when there can first be any stock.

        Args:
            by_lane: When a lane can first bring each item; infinite where there is no lane.
            stocked: When there is first any stock without an order; by default, as the free supply says.
        """
        stocked = self.first_stocked(self.free_supply) if stocked is None else stocked
        lanes = np.full(len(self.items), np.inf) if by_lane is None else by_lane
        lead = np.full(len(self.items), np.inf)
        np.minimum.at(lead, self.route_item, self.lead)
        fed_by_user = np.isinf(lead) & np.isinf(lanes)
        first = np.where(fed_by_user, 0, np.minimum(lead, lanes))
        release = np.zeros(len(self.items))
        for parent, part, _ in self.components:
            release[parent] = max(release[parent], min(first[part], stocked[part]))
            if not fed_by_user[parent]:
                first[parent] = min(release[parent] + lead[parent], lanes[parent])
        return first, np.minimum(first, stocked)

    def early(self, first: Array) -> Array:
        """By item and period: whether it lies before the first arrival."""
        return np.arange(self.length) < first[:, None]

    def early_holding(self, free: Array, early: Array) -> float:
        """What turns the charge on net stock into one on stock on hand, in the periods before anything can arrive."""
        charged = early & ~self.true_cost[:, None]
        return float((self.stock_cost * self.demand.shortage(free))[charged].sum()) if charged.any() else 0.0

    def load(self, quantity: Array, setups: Array, periods: slice = slice(None)) -> Array:
        """Capacity used by source, for production of shape (..., routes, periods)."""
        used = self.usage[:, periods] * quantity + self.setup_time[:, periods] * setups
        totals = [used[..., self.route_source == source, :].sum(axis=-2) for source in range(len(self.sources))]
        return np.stack(totals, axis=-2) if totals else used

    def source_costs(
        self, quantity: Array, setups: Array | None = None, periods: slice = slice(None), overtime: Array | None = None
    ) -> dict[str, Array]:
        """The costs that apply to production of shape (..., routes, periods), each of shape (..., periods).

        By default, set-ups and overtime are the least that the quantities need.
        """
        costs = {"production": np.einsum("jt,...jt->...t", self.unit_cost[:, periods], quantity)}
        tiered = [source for source, cost in enumerate(self.capacity_cost) if cost is not None]
        has_overtime = self.overtime_limit[:, periods].any()
        if not (self.has_setup.any() or has_overtime or tiered):
            return costs
        setups = quantity > NOTHING if setups is None else setups
        costs["setup"] = (self.setup_cost[:, periods] * setups).sum(axis=-2)
        load = self.load(quantity, setups, periods)
        if has_overtime:
            extra = np.maximum(load - self.capacity[:, periods], 0) if overtime is None else overtime
            costs["overtime"] = (self.overtime_cost[:, periods] * extra).sum(axis=-2)
        for source in tiered:
            cost, used = self.capacity_cost[source], load[..., source, :]
            if isinstance(cost, tuple):
                charge = np.stack([tiers(used[..., t]) for t, tiers in enumerate(cost[periods])], axis=-1)
            else:
                charge = call_cost(cost, used, f"capacity_cost of source {self.sources[source]!r}")
            costs["capacity"] = costs.get("capacity", 0.0) + charge
        return costs

    def tiers(self, source: int) -> tuple[PiecewiseCost, ...] | None:
        """A source's piecewise capacity cost in each period, if it has one."""
        cost = self.capacity_cost[source]
        return (cost,) * self.length if isinstance(cost, PiecewiseCost) else cost if isinstance(cost, tuple) else None

    @cached_property
    def cost_functions(self) -> list[int]:
        """The sources whose capacity cost is a user's function."""
        return [s for s, cost in enumerate(self.capacity_cost) if cost is not None and self.tiers(s) is None]

    @cached_property
    def deviation_costs(self) -> dict[int, Callable[[Array], Array]]:
        """By item, the user's own cost of deviating from a soft target."""
        return {i: s.cost for i, s in enumerate(self.services) if isinstance(s, SoftTarget) and s.cost is not None}
