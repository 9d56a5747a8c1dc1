"""Standard units, in which an item's need in a period, its load on a row and its cost in a period are all near 1.

Every step size and tolerance of the search is stated in these units, so the user's own units change nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.units import completed_sizes, scaled
from pyomo_stochplan.solving.decomposition.plant import Extras, Plant, PlantPlan, Rows

_BITS = 30


@dataclass(frozen=True, eq=False)
class StandardUnits:
    """The size of one standard unit in the user's units, for each item, route, row and extra, and for money."""

    item: Array
    route: Array
    row: Array
    extra: Array
    money: float

    def standard(self, plan: PlantPlan) -> PlantPlan:
        """A plan in standard units."""
        return PlantPlan(plan.quantity / self.route[:, None], plan.setups, plan.extras / self.extra)

    def restore(self, plan: PlantPlan) -> PlantPlan:
        """A plan in the user's units."""
        return PlantPlan(plan.quantity * self.route[:, None], plan.setups, plan.extras * self.extra)

    def restore_prices(self, prices: Array) -> Array:
        return prices * self.money / self.row


def _mean_entry(rows: int, *matrices: sparse.csc_array) -> Array:
    """The mean size of each row's entries, or 0 if it has none."""
    total = sum(np.bincount(matrix.indices, np.abs(matrix.data), rows) for matrix in matrices)
    count = sum(np.bincount(matrix.indices[matrix.data != 0], minlength=rows) for matrix in matrices)
    return total / np.maximum(count, 1)


def _row_and_extra_units(row: Array, extras: Extras) -> tuple[Array, Array]:
    """Pass units on from the rows that have one to their extras, and from those to further rows."""
    # A row's unit enters as one more column, whose size is known.
    count, terms = len(extras.cost), sparse.hstack([abs(extras.matrix), sparse.diags_array(row)], format="coo")
    size = np.append(np.zeros(count), np.ones(len(row)))
    # An integer keeps the unit 1. It comes last, since its coefficient may be a big M.
    is_integer = np.pad(extras.integer, (0, len(row)))
    for with_integers in (False, True):
        size[is_integer] = with_integers
        used = (terms.data > 0) & (with_integers | ~is_integer[terms.col])
        size = completed_sizes(terms.row[used], terms.col[used], terms.data[used], size, steps=count)
        row = np.where(row > 0, row, _mean_entry(len(row), scaled(extras.matrix, size[:count])))
    return np.where(row > 0, row, 1.0), np.where(size[:count] > 0, size[:count], 1.0)


def _money(plant: Plant, item: Array, extra: Array) -> float:
    """About what it costs to move one period's need of an item to another period or route."""
    by_route = np.abs(plant.unit_cost).mean(axis=1) * item[plant.route_item] / 10
    by_route += np.abs(plant.setup_cost).mean(axis=1) / 4
    usual = float((np.abs(plant.holding_cost).mean(axis=1) * item).mean() + by_route.sum() / max(len(by_route), 1))
    shortage = float((plant.short_cost.sum(axis=1).mean(axis=1) * item).mean())
    return usual or shortage or float(np.abs(plant.rows.extras.cost * extra).max(initial=0)) or 1.0


def standardised(plant: Plant) -> tuple[Plant, StandardUnits]:
    """The same problem in standard units, and those units."""
    periods, extras, count = plant.periods, plant.rows.extras, len(plant.rows.limit)
    wanted = np.where(plant.short_cost > 0, plant.short_level, 0).max(axis=(1, 2), initial=0)
    need = np.maximum(plant.floor.max(axis=1), wanted)
    need = np.where(need > 1e-3 * plant.enough, need, plant.enough) / periods
    item = np.where(need > 0, need, need.mean() or 1.0)
    route = item[plant.route_item]
    on_quantity = scaled(plant.on_quantity, np.repeat(route, periods))
    on_supply = scaled(plant.on_supply, np.repeat(item, periods))
    row = _mean_entry(count, on_quantity, on_supply)
    row, extra = _row_and_extra_units(np.where(row > 0, row, _mean_entry(count, plant.on_setup)), extras)
    money = _money(plant, item, extra)

    standard_extras = Extras(
        scaled(extras.matrix, extra, row),
        extras.cost * extra / money,
        extras.low / extra,
        extras.high / extra,
        extras.integer,
    )
    bill = plant.bill and replace(
        plant.bill, takes=scaled(plant.bill.takes, 1 / item, 1 / item), floor=plant.bill.floor / item[:, None]
    )
    standard = replace(
        plant,
        unit_cost=plant.unit_cost * (route / money)[:, None],
        setup_cost=plant.setup_cost / money,
        holding_cost=plant.holding_cost * (item / money)[:, None],
        floor=plant.floor / item[:, None],
        ceiling=plant.ceiling / item[:, None],
        short_level=plant.short_level / item[:, None, None],
        short_cost=plant.short_cost * (item / money)[:, None, None],
        enough=plant.enough / item,
        rows=Rows(plant.rows.limit / row, plant.rows.equality, standard_extras),
        on_quantity=scaled(on_quantity, rows=row),
        on_setup=scaled(plant.on_setup, rows=row),
        on_supply=scaled(on_supply, rows=row),
        offset=plant.offset / money,
        bill=bill,
    )
    return standard, StandardUnits(item, route, row, extra, money)


def _shortened(values: Array) -> Array:
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.rint(fraction * 2.0**_BITS), exponent - _BITS)


def without_noise(plant: Plant) -> Plant:
    """A plant in standard units with its numbers cut to nine digits, for the steps that guess at set-ups.

    Those steps magnify the last digits, and these are all that is left of the user's units.
    """

    def entries(matrix: sparse.csc_array) -> sparse.csc_array:
        return sparse.csc_array((_shortened(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)

    extras = plant.rows.extras
    cost, low, high = (_shortened(values) for values in (extras.cost, extras.low, extras.high))
    return replace(
        plant,
        unit_cost=_shortened(plant.unit_cost),
        setup_cost=_shortened(plant.setup_cost),
        holding_cost=_shortened(plant.holding_cost),
        floor=_shortened(plant.floor),
        ceiling=_shortened(plant.ceiling),
        short_level=_shortened(plant.short_level),
        short_cost=_shortened(plant.short_cost),
        enough=_shortened(plant.enough),
        on_quantity=entries(plant.on_quantity),
        on_setup=entries(plant.on_setup),
        on_supply=entries(plant.on_supply),
        rows=Rows(
            _shortened(plant.rows.limit),
            plant.rows.equality,
            Extras(entries(extras.matrix), cost, low, high, extras.integer),
        ),
    )
