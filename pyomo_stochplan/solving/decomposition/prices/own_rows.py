"""Rows that concern a single item, such as a minimum lot. They are not priced: HiGHS plans an item that breaks one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SOLVER_ERROR
from pyomo_stochplan.engine.backends.highs import Run
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Plant, PlantPlan, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.prices.master import ItemPlans
from pyomo_stochplan.solving.decomposition.setups.subproblem import Subproblem


def _owners(plant: Plant) -> Array:
    """By row, the only item that it reads; -1 if it reads several, or an extra."""
    count = len(plant.rows.limit)
    first, last = np.full(count, len(plant.floor)), np.full(count, -1)
    for matrix in (plant.on_order, plant.on_setup):
        item = np.repeat(np.repeat(plant.route_item, plant.periods), np.diff(matrix.indptr))
        np.minimum.at(first, matrix.indices, item)
        np.maximum.at(last, matrix.indices, item)
    last[plant.rows.extras.matrix.indices] = -1
    return np.where((first == last) & (plant.bill is None), first, -1)


class OwnRows:
    """Splits a plant's rows into those that are shared and those of single items.

    Attributes:
        shared: By row, whether it is shared.
        relaxed: The plant with the shared rows alone.
    """

    def __init__(self, plant: Plant, solve: Callable[[Program], Run]) -> None:
        self._plant, self._solve, self._owner = plant, solve, _owners(plant)
        self.shared = self._owner < 0
        self.relaxed = plant if self.shared.all() else plant.with_rows(self.shared)

    def all_prices(self, of_shared: Array) -> Array:
        """Prices for all rows, with none on the items' own."""
        prices = np.zeros(len(self.shared))
        prices[self.shared] = of_shared
        return prices

    def broken(self, plans: ItemPlans) -> Array:
        """By item, whether its plan breaks one of its own rows."""
        plant = self._plant
        excess = plant.on_order @ plans.quantity.ravel() + plant.on_setup @ plans.setups.ravel() - plant.rows.limit
        wrong = (np.where(plant.rows.equality, np.abs(excess), excess) > SOLVER_ERROR) & ~self.shared
        return np.bincount(self._owner[wrong], minlength=len(plant.floor)) > 0

    def mended(self, plans: ItemPlans, items: Array) -> tuple[ItemPlans, float]:
        """The plans with those of some items replaced by HiGHS's, and how much more than before these must cost."""
        relaxed, shape = self.relaxed, plans.quantity.shape
        priced = replace(
            self._plant,
            unit_cost=relaxed.unit_cost + (relaxed.on_order.T @ plans.prices).reshape(shape),
            setup_cost=relaxed.setup_cost + (relaxed.on_setup.T @ plans.prices).reshape(shape),
        )
        value, quantity, setups, rise = plans.value.copy(), plans.quantity.copy(), plans.setups.copy(), 0.0
        for item in items.tolist():
            routes, alone = priced.route_item == item, _alone(priced, item, self._owner == item)
            nothing = PlantPlan(np.zeros(alone.forced.shape), alone.forced, np.zeros(0))
            part = Subproblem(alone, nothing, np.ones(1, dtype=bool), alone.allowed)
            program = part.program()
            run = self._solve(program)
            if run.x is None:
                if run.status != "infeasible":
                    raise TimeIsUp if run.status == "limit" else Stuck("an item has no cheapest plan")
                raise Stuck("an item has no plan") if alone.guessed.any() else NoPlanExists
            if math.isfinite(run.bound) and not alone.guessed.any():
                rise += max(run.bound - value[item], 0.0)
            value[item] = program.cost @ run.x + program.offset
            quantity[routes], setups[routes] = part.quantities(run.x), part.setups(run.x)
        return replace(plans, value=value, quantity=quantity, setups=setups), rise


def _alone(plant: Plant, item: int, rows: Array) -> Plant:
    """One item with some rows that read nothing else."""
    routes, periods = np.flatnonzero(plant.route_item == item), plant.periods
    orders, cells = slice(routes[0] * periods, (routes[-1] + 1) * periods), slice(item * periods, (item + 1) * periods)
    by_route = ("lead", "has_setup", "unit_cost", "setup_cost", "allowed", "forced")
    by_item = ("holding_cost", "floor", "ceiling", "short_level", "short_cost", "enough", "open_ended")
    return replace(
        plant,
        **{name: getattr(plant, name)[routes] for name in by_route},
        **{name: getattr(plant, name)[[item]] for name in by_item},
        route_item=np.zeros(len(routes), dtype=int),
        rows=plant.rows.without_extras(rows),
        on_quantity=sparse.csc_array(plant.on_quantity[:, orders][rows]),
        on_setup=sparse.csc_array(plant.on_setup[:, orders][rows]),
        on_supply=sparse.csc_array(plant.on_supply[:, cells][rows]),
        offset=0.0,
    )
