"""The shadow prices of a plan's capacities and targets, with its set-ups held."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.solving.decomposition.plant import Plant, PlantPlan
from pyomo_stochplan.solving.decomposition.setups.subproblem import Subproblem


def _by_highs(plant: Plant, plan: PlantPlan, items: Array) -> tuple[Array, Array]:
    """The prices of the shared rows and of some items' floors, from the LP of those items."""
    plant = replace(plant, rows=plant.rows.holding(plan.extras))
    part = Subproblem(plant, plan, items, np.zeros(plan.setups.shape, dtype=bool))
    program = part.program(plant.ceiling)
    engine = Engine(program)
    if engine.run().status != "optimal":
        raise SolveError("HiGHS could not work out the shadow prices of this plan")
    duals = engine.duals()
    of_rows = -duals[program.columns :][: len(plant.rows.limit)]
    return of_rows, np.maximum(duals[part.supply], 0).reshape(-1, plant.periods)


def _of_plain_items(plant: Plant, plan: PlantPlan, prices: Array) -> Array:
    """Without ceilings and shortages, a unit that is needed costs what the cheapest order in time for it costs.

    So a floor that rises is worth what its units cost more than those of the next one that rises.
    """
    charged = plant.order_cost + (plant.on_order.T @ prices).reshape(plant.allowed.shape)
    is_open = plant.allowed & (plan.setups | ~plant.has_setup[:, None])
    least = np.full((len(plant.floor), plant.periods + 1), np.inf)
    np.minimum.at(least, (plant.route_item[:, None], plant.arrival), np.where(is_open, charged, np.inf))
    reached = np.maximum.accumulate(np.maximum(plant.floor, 0), axis=1)
    rises = np.diff(reached, prepend=0.0) > SUM_ERROR * reached
    unit = np.minimum.accumulate(least[:, :-1], axis=1)
    unit = np.where(rises & np.isfinite(unit), unit, 0.0)
    from_here = np.maximum.accumulate(unit[:, ::-1], axis=1)[:, ::-1]
    return -np.diff(from_here, append=0.0)


def _without_rows(plant: Plant, prices: Array) -> Plant:
    """The plant in which the prices take the place of the shared rows."""
    none, charges = np.zeros(len(prices), dtype=bool), (plant.on_order.T @ prices).reshape(plant.allowed.shape)
    return replace(plant.with_rows(none), unit_cost=plant.unit_cost + charges, rows=plant.rows.without_extras(none))


def marginal_costs(plant: Plant, plan: PlantPlan, prices: Array) -> tuple[Array, Array]:
    """The price of each shared row, and of each item's own floor by period, given the search's prices of the rows."""
    if plant.bill is None and not plant.open_ended.any():
        of_floors = _of_plain_items(plant, plan, prices)
        others = plant.short_cost.any(axis=(1, 2)) | np.isfinite(plant.ceiling).any(axis=1)
        others |= plant.by_item((plant.on_quantity < 0).sum(axis=0).reshape(plant.allowed.shape).sum(axis=1)) > 0
        if others.any():
            of_floors[others] = _by_highs(_without_rows(plant, prices), replace(plan, extras=np.zeros(0)), others)[1]
        return prices, of_floors
    # Here the search had limits of its own making, which must not take a share of the prices.
    everything = np.ones(len(plant.floor), dtype=bool)
    if plant.bill is None:
        return _by_highs(plant, plan, everything)
    is_part = (np.diff(plant.bill.takes.indptr) > 0)[:, None]
    of_rows, of_floors = _by_highs(replace(plant, floor=np.where(is_part, -np.inf, plant.floor)), plan, everything)
    of_floors[is_part & np.isfinite(plant.bill.floor)] = of_rows[plant.bill.rows]
    return of_rows, of_floors


def price_table(
    data: PlanningData, capacities: Sequence[tuple[str, int]], of_capacities: Array, of_targets: Array
) -> pd.DataFrame:
    """The table of `Plan.shadow_prices`."""
    return pd.DataFrame(
        {
            "kind": ["capacity"] * len(capacities) + ["service"] * of_targets.size,
            "name": [name for name, _ in capacities] + [item for item in data.items for _ in data.periods],
            "period": [period for _, period in capacities] + data.periods * len(data.items),
            "price": np.append(of_capacities, of_targets) + 0.0,
        }
    )
