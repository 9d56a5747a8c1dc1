"""A part of a plant as one mixed-integer program, for HiGHS."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.solving.decomposition.plant import Plant, PlantPlan


def plain_program(
    cost: Array, offset: float, matrix: sparse.sparray, low: Array, high: Array, integer: Array
) -> Program:
    """A program without tie-breaks or shortfalls."""
    count = len(cost)
    return Program(cost, offset, sparse.csc_array(matrix), low, high, integer, np.zeros((3, count)), np.zeros(count))


def _picks(columns: Array, width: int) -> sparse.csr_array:
    """Row k picks the entry `columns[k]`."""
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), shape=(len(columns), width))


class Subproblem:
    """Some items of a plant, and the extras, while all other items keep their plan.

    The columns are the quantities, the set-ups that are `free`, the supply, the shortages and the extras. The rows are
    the shared rows, and then

        supply[t] = supply[t-1] + arrivals[t],   quantity <= M setup,   shortage + supply >= short_level.

    Args:
        plant: The plant.
        plan: The plan that is kept, for the other items and for the set-ups that are not free.
        items: By item, whether it belongs to the part.
        free: By route and release period, whether the set-up is to be decided.
    """

    def __init__(self, plant: Plant, plan: PlantPlan, items: Array, free: Array) -> None:
        self._plant, self._plan, self._items = plant, plan, items
        ours = items[plant.route_item, None]
        self._free = free & ours & plant.allowed & ~plant.forced & plant.has_setup[:, None]
        self._open = ours & plant.allowed & (self._free | plan.setups | ~plant.has_setup[:, None])
        self._cells = np.flatnonzero(np.repeat(items, plant.periods))
        self._short = (plant.short_cost > 0) & items[:, None, None]
        sizes = [self._open.sum(), self._free.sum(), len(self._cells), self._short.sum(), len(plan.extras)]
        self.quantity, self.setup, self.supply, self.shortage, self.extras = np.split(
            np.arange(sum(sizes)), np.cumsum(sizes)[:-1]
        )

    def _own_rows(self) -> tuple[list[list[sparse.sparray | None]], Array, Array]:
        plant, periods, cells = self._plant, self._plant.periods, len(self._cells)
        place = (np.cumsum(self._items) - 1) * periods
        route, release = np.nonzero(self._open)
        item, arrival = plant.route_item[route], plant.arrival[route, release]
        change = sparse.kron(
            sparse.eye_array(cells // periods), sparse.eye_array(periods) - sparse.eye_array(periods, k=-1)
        )
        before = np.pad(np.maximum.accumulate(np.maximum(plant.floor, 0), axis=1), ((0, 0), (1, 0)))
        with_big_m = np.flatnonzero(self._free[self._open])
        most = np.maximum(plant.top[item, arrival] - before[item, arrival], 0)[with_big_m]
        short_item, _, short_period = np.nonzero(self._short)
        blocks = [
            [-_picks(place[item] + arrival, cells).T, None, change, None, None],
            [_picks(with_big_m, len(route)), sparse.diags_array(-most), None, None, None],
            [None, None, _picks(place[short_item] + short_period, cells), sparse.eye_array(len(short_item)), None],
        ]
        low = np.concatenate([np.zeros(cells), np.full(len(with_big_m), -np.inf), plant.short_level[self._short]])
        return blocks, low, np.concatenate([np.zeros(cells + len(with_big_m)), np.full(len(short_item), np.inf)])

    def program(self, ceiling: Array | None = None) -> Program:
        """Its cost is that of the whole plant. A `ceiling` takes the place of the one that the search keeps to."""
        plant, plan, extras = self._plant, self._plan, self._plant.rows.extras
        kept = PlantPlan(
            plan.quantity * ~self._items[plant.route_item, None], plan.setups & ~self._free, 0 * plan.extras
        )
        room = plant.rows.limit - plant.load(kept)
        unmet = plant.short_cost[self._short] @ np.maximum(plant.short_level[self._short], 0)
        shared = [
            plant.on_quantity[:, np.flatnonzero(self._open)],
            plant.on_setup[:, np.flatnonzero(self._free)],
            plant.on_supply[:, self._cells],
            sparse.csc_array((len(room), len(self.shortage))),
            extras.matrix,
        ]
        blocks, row_low, row_high = self._own_rows()
        costs = plant.unit_cost[self._open], plant.setup_cost[self._free], plant.holding_cost[self._items].ravel()
        cost = np.concatenate([*costs, plant.short_cost[self._short], extras.cost])
        low, high, integer = np.zeros(len(cost)), np.full(len(cost), np.inf), np.zeros(len(cost), dtype=bool)
        high[self.setup], integer[self.setup] = 1, True
        low[self.supply] = plant.floor[self._items].ravel()
        high[self.supply] = (plant.top if ceiling is None else ceiling)[self._items].ravel()
        low[self.extras], high[self.extras], integer[self.extras] = extras.low, extras.high, extras.integer
        low = np.concatenate([low, np.where(plant.rows.equality, room, -np.inf), row_low])
        high = np.concatenate([high, room, row_high])
        matrix = sparse.block_array([shared, *blocks], format="csc")
        return plain_program(cost, plant.cost(kept) - unmet, matrix, low, high, integer)

    def values(self, plan: PlantPlan) -> Array:
        """The columns' values in a plan."""
        supply = self._plant.supply(plan.quantity)
        shortage = np.maximum(self._plant.short_level - supply[:, None], 0)[self._short]
        parts = plan.quantity[self._open], plan.setups[self._free], supply[self._items].ravel(), shortage, plan.extras
        return np.concatenate(parts)

    def quantities(self, x: Array) -> Array:
        """By route and release period, for the items of the part."""
        quantity = np.zeros(self._open.shape)
        quantity[self._open] = np.maximum(x[self.quantity], 0)
        return quantity

    def setups(self, x: Array) -> Array:
        """All set-ups of the plant, with the free ones as the columns' values have them."""
        setups = self._plan.setups.copy()
        setups[self._free] = x[self.setup] > 0.5
        return setups
