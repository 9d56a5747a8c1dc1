"""Plans that make everything as late as their set-ups allow: one that takes no search, and some from annealing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.decomposition.plant import Bill, Plant, PlantPlan
from pyomo_stochplan.solving.decomposition.prices.master import kernel_columns
from stochplan_solvers.decomposition import late_lots
from stochplan_solvers.decomposition.item_plans import cheapest_plans
from stochplan_solvers.decomposition.supply_levels import describe_items

_HOTTEST, _COLDEST = 1.0, 0.03
"""Temperatures, as shares of the mean set-up cost."""
_PENALTY = 300.0
"""The penalty for leaving out a period's need, in mean set-up costs. With less, the search stays infeasible."""
_MOVES_TO_MELT = 1000
"""Moves for each order. With this many, a cooling that starts from the hottest does best."""
_WORK_A_CALL, _WORK_A_SECOND = 3e5, 8e6
"""Moves times routes. A call to the kernel then takes some hundredths of a second, and the clock is read in between."""


class LatePlans:
    """Lays a plant out for `stochplan_solvers.decomposition.late_lots`, and reads that kernel's plans back.

    Args:
        plant: The plant, in standard units.
        extras: The values at which its extras are held, but for those that, like overtime, only raise one row's limit.
        serve_all: Whether to avoid every shortage, and not just to keep to the floors.
    """

    def __init__(self, plant: Plant, extras: Array, serve_all: bool = True) -> None:
        self._plant, count = plant, len(plant.floor)
        matrix, low, high = plant.rows.extras.matrix, plant.rows.extras.low, plant.rows.extras.high
        alone = np.flatnonzero((np.diff(matrix.indptr) == 1) & ~plant.rows.extras.integer & np.isfinite(low))
        self._relief = alone[matrix.data[matrix.indptr[alone]] < 0]
        self._relief_row, self._gain = (
            matrix.indices[matrix.indptr[self._relief]],
            -matrix.data[matrix.indptr[self._relief]],
        )
        self._resting = np.clip(extras, low, high)
        self._resting[self._relief] = low[self._relief]
        no_rows = np.zeros(len(plant.rows.limit), dtype=bool)
        self._bill = plant.bill or Bill(sparse.csc_array((count, count)), np.zeros(count), plant.floor, no_rows)
        self._shop = self._laid_out(serve_all)

    def _by_arrival(self, table: Array, fill: float) -> Array:
        route, release = np.nonzero(self._plant.allowed)
        turned = np.full(table.shape[::-1], fill)
        turned[release + self._plant.lead[route], route] = table[route, release]
        return turned

    def _needs(self, serve_all: bool) -> tuple[Array, Array]:
        """By period and item, the most that may arrive from then on: in all, and beyond what parents take."""
        plant, bill = self._plant, self._bill
        least = np.maximum(plant.floor, 0)
        if serve_all:
            wanted = np.where(plant.short_cost > 0, plant.short_level, 0).max(axis=1, initial=0)
            reached = plant.supply(plant.allowed * 1.0) > 0
            least = np.maximum(least, np.minimum(wanted, plant.top) * reached)
        least = np.maximum.accumulate(least, axis=1)
        total, is_part = least[:, -1].copy(), np.diff(bill.takes.indptr) > 0
        for depth in np.unique(bill.depth[is_part]):
            needed = bill.floor[:, -1] + bill.takes.T @ total
            total = np.where(bill.depth == depth, np.maximum(total, needed), total)
        most = total - np.pad(least[:, :-1], ((0, 0), (1, 0))).T
        before = np.pad(bill.floor[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf).T
        beyond = np.where(is_part, total - bill.takes.T @ total - before, np.inf)
        return np.ascontiguousarray(most), np.ascontiguousarray(beyond)

    def _laid_out(self, serve_all: bool) -> late_lots.Shop:
        plant, bill, extras = self._plant, self._bill, self._plant.rows.extras
        on_order, on_setup = (matrix[~bill.rows] for matrix in (plant.on_order, plant.on_setup))
        # A row that some orders relieve cannot be filled from the last period backwards. It is left to the caller.
        heeded = ~bill.rows
        heeded[heeded] = (on_order < 0).sum(axis=1) + (on_setup < 0).sum(axis=1) == 0
        on_order, on_setup = (sparse.csc_array(matrix[heeded]) for matrix in (plant.on_order, plant.on_setup))
        on_order.eliminate_zeros()
        reserve = np.bincount(self._relief_row, self._gain * (extras.high - extras.low)[self._relief], len(heeded))
        reserve_cost = np.zeros(len(heeded))
        np.maximum.at(reserve_cost, self._relief_row, extras.cost[self._relief] / self._gain)
        # Within a level of the bill, the items that are dearest to hold for their load are served first.
        load = plant.by_item(on_order.sum(axis=0).reshape(plant.allowed.shape).mean(axis=1))
        urgency = plant.holding_cost.mean(axis=1) / np.maximum(load, NOTHING)
        item = plant.route_item
        return late_lots.Shop(
            np.lexsort((plant.unit_cost.mean(axis=1), item, -urgency[item], bill.depth[item])).astype(np.int64),
            item.astype(np.int64),
            np.minimum(plant.items.lead, plant.periods),
            plant.items.first_route,
            *self._needs(serve_all),
            kernel_columns(sparse.csc_array(bill.takes[item])),
            kernel_columns(sparse.csc_array(bill.takes.T)),
            self._by_arrival(plant.order_cost, 0.0),
            self._by_arrival(plant.setup_cost * ~plant.forced, np.inf),
            kernel_columns(on_order),
            kernel_columns(on_setup),
            (plant.rows.limit - extras.matrix @ self._resting)[heeded],
            reserve[heeded].astype(float),
            reserve_cost[heeded],
        )

    def _all_open(self, kind: int) -> Array:
        return np.where(np.isinf(self._shop.setup_cost), late_lots.CLOSED, kind).astype(np.int64)

    def _plan(self, lots: Array) -> PlantPlan:
        plant = self._plant
        quantity = np.pad(lots, ((0, 1), (0, 0))).T[np.arange(len(plant.lead))[:, None], plant.arrival]
        plan = PlantPlan(quantity, plant.forced | ((quantity > 0) & plant.has_setup[:, None]), self._resting.copy())
        excess = np.maximum(plant.load(plan) - plant.rows.limit, 0)
        for extra, row, gain in zip(self._relief.tolist(), self._relief_row.tolist(), self._gain.tolist()):
            taken = min(excess[row] / gain, plant.rows.extras.high[extra] - self._resting[extra])
            plan.extras[extra] += taken
            excess[row] -= taken * gain
        return plan

    def just_in_time(self) -> Iterator[PlantPlan]:
        """The plans with every order open: without overtime, and with it. The plant may not admit them."""
        for kind in (late_lots.REGULAR, late_lots.EXTENDED)[: 1 + int(self._shop.reserve.any())]:
            yield self._plan(late_lots.latest_lots(self._shop, self._all_open(kind)))

    def _level_by_level(self, prices: Array) -> Array:
        """The quantities if each item takes its cheapest plan at some prices, once its parents have taken theirs.

        A set-up is charged a share of those that it will cause among its components.
        """
        plant, bill = self._plant, self._bill
        charges, item = np.where(bill.rows, 0.0, prices), plant.route_item
        unit = plant.order_cost + (plant.on_order.T @ charges).reshape(plant.allowed.shape)
        setup = plant.setup_cost + (plant.on_setup.T @ charges).reshape(plant.allowed.shape)
        uses = (bill.takes > 0) @ sparse.diags_array(1 / np.maximum(np.diff(bill.takes.indptr), 1))
        usual = plant.by_item(setup.mean(axis=1)) / np.maximum(np.diff(plant.items.first_route), 1)
        setup = np.where(plant.allowed, np.maximum(setup + 0.5 * (uses @ usual)[item, None], 0), np.inf)
        quantity, no_terms = np.zeros(unit.shape), plant.short_cost[:, :0]
        wanted = self._shop.most[:1].T - np.pad(self._shop.most[1:].T, ((0, 0), (0, 1)))
        for depth in np.unique(bill.depth):
            taken = (bill.takes[item].T @ quantity).cumsum(axis=1)
            floor = np.where((bill.depth == depth)[:, None], np.maximum(wanted, bill.floor + taken), 0.0)
            ceiling = np.broadcast_to(floor.max(axis=1, keepdims=True), floor.shape)
            quantity += cheapest_plans(
                describe_items(item, plant.lead, floor, ceiling, no_terms, no_terms), unit, setup
            )[1]
        return quantity

    def _first_state(self, prices: Array) -> Array:
        """The set-ups of `_level_by_level`, with as many of the first periods all open as it takes to fit."""
        everything = self._all_open(late_lots.EXTENDED)
        state = everything * (self._by_arrival(self._level_by_level(prices), 0.0) > 0).astype(np.int64)
        for periods in np.unique(np.geomspace(1, self._plant.periods, 10).round().astype(int)):
            state[:periods] = everything[:periods]
            if self._plant.admits(self._plan(late_lots.latest_lots(self._shop, state))):
                break
        return state

    def annealed(
        self, moves: float, prices: Array, good_enough: float, generator: np.random.Generator, clock: Clock
    ) -> PlantPlan | None:
        """The best plan of one cooling, which is hastened if time would not last. The plant may not admit it.

        With few moves for each order it starts less hot, so as not to undo more of its first plan than it can mend.
        It ends early with a plan whose cost is `good_enough`.
        """
        plant, shop, state = self._plant, self._shop, self._first_state(prices)
        scale = float(plant.setup_cost[plant.has_setup].mean()) or 1.0
        steps = max(int(_WORK_A_CALL / len(plant.lead) / late_lots.MOVES_A_STEP), 1)
        stride, seconds = min(steps * late_lots.MOVES_A_STEP / moves, 1.0), clock.left
        in_time = min(moves, seconds * _WORK_A_SECOND / len(plant.lead))
        hottest = float(np.clip(np.sqrt(in_time / plant.allowed.size / _MOVES_TO_MELT), 2 * _COLDEST, _HOTTEST))
        best, least, done = None, np.inf, 0.0
        while done < 1 and least > good_enough and clock.left:
            heat = scale * hottest * (_COLDEST / hottest) ** np.linspace(done, done + stride, steps)
            lots = late_lots.anneal(shop, state, heat, _PENALTY * scale, int(generator.integers(2**31)))
            done = max(done + stride, 0.0 if clock.limit is None else 1 - clock.left / seconds)
            if lots is not None and (cost := plant.cost(plan := self._plan(lots))) < least:
                best, least = plan, cost
        return best


def simple_plan(plant: Plant) -> PlantPlan | None:
    """A plan that takes no search, if the plant admits one."""
    resting = np.zeros(len(plant.rows.extras.cost))
    for serve_all in (True, False)[: 1 + int(plant.short_cost.any())]:
        for plan in LatePlans(plant, resting, serve_all).just_in_time():
            if plant.admits(plan):
                return plan
    return None
