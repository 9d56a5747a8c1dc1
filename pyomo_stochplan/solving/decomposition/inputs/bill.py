"""Bills of materials in echelon form (Clark and Scarf), so that each item can still be planned by itself.

An item's supply then counts all that was ordered of it, whether or not a parent has taken it. Its own floor becomes a
shared row, and in its place the item gets the floor that follows from its parents' floors.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION
from pyomo_stochplan.solving.decomposition.inputs.entries import Entries, numbered
from pyomo_stochplan.solving.decomposition.plant import Bill, Plant, Rows

Components = Sequence[tuple[int, int, float]]
"""Parent, component and quantity. An item's own components come before it is itself a component."""


def _taken(plant: Plant, components: Components) -> tuple[sparse.csc_array, sparse.csc_array]:
    """What its parents have taken of each component by each period, in terms of their quantities and their supply."""
    by_quantity, by_supply, periods = Entries(), Entries(), np.arange(plant.periods)
    cell, order = numbered(plant.floor), numbered(plant.allowed)
    for parent, part, amount in components:
        routes = np.flatnonzero(plant.route_item == parent)
        leads = np.unique(plant.lead[routes])
        if len(leads) == 1:  # what is released by a period is what has arrived one lead time later
            by_supply.add(cell[part], cell[parent, np.minimum(periods + leads[0], periods[-1])], amount)
        else:
            by_quantity.add(cell[part, :, None, None], order[routes], amount * (periods[:, None, None] >= periods))
    return by_quantity.matrix(cell.size, order.size), by_supply.matrix(cell.size, cell.size)


def net_of_parents(plant: Plant, components: Components, quantity: Array) -> Array:
    """By item and period, the supply of a plant without its bill, less what parents have taken."""
    supply, (by_quantity, by_supply) = plant.supply(quantity), _taken(plant, components)
    return supply - (by_quantity @ quantity.ravel() + by_supply @ supply.ravel()).reshape(supply.shape)


def _spare_stock(floor: Array) -> float:
    """All the stock that an item's own floor leaves free for its parents at some time.

    Each fall of the floor frees some, even if a later rise means that it has to be bought again.
    """
    return float(np.maximum(-np.diff(floor, prepend=0.0), 0).sum())


def echelon_limits(
    floor: Array, enough: Array, route_item: Array, lead: Array, components: Components
) -> tuple[Array, Array]:
    """Floors that count the parents' floors, and by item a total that some optimal plan does not exceed.

    `floor` and `enough` are those of each item by itself. A floor is negative where there is spare stock.
    """
    count, periods = floor.shape
    noise = CANCELLATION * np.abs(np.where(np.isfinite(floor), floor, 0)).max(axis=1)
    enough = np.where(enough > 0, enough, floor.max(axis=1))
    own_floor = floor
    floor, pushed, shortest = floor.copy(), np.zeros(count), np.full(count, periods)
    np.minimum.at(shortest, route_item, lead)
    for parent, part, amount in components:  # it may pay to use up spare components, so as to hold less of them
        pushed[parent] += (_spare_stock(own_floor[part]) + pushed[part]) / amount
    for parent, part, amount in reversed(components):
        arrival = np.minimum(np.arange(periods) + shortest[parent], periods - 1)
        floor[part] += amount * np.maximum.accumulate(np.maximum(floor[parent], 0))[arrival]
        enough[part] += amount * (max(enough[parent], 0) + pushed[parent])
    floor[np.abs(floor) <= noise[:, None]] = 0
    return floor, np.where(enough > noise, enough, 0.0) + pushed


def with_bill(plant: Plant, components: Components) -> Plant:
    """The echelon form of a plant in whose costs, limits and rows a component's supply is net of what parents take.

    The plant's own rows keep their numbers. No component may have a shortage term, and no item may be open-ended.
    """
    if not components:
        return plant
    count, cells = len(plant.floor), plant.floor.size
    parents, parts, amounts = (np.array(column) for column in zip(*components))
    is_part, depth = np.isin(np.arange(count), parts)[:, None], np.zeros(count, dtype=int)
    for parent, part, _ in reversed(components):
        depth[part] = max(depth[part], depth[parent] + 1)

    capped, floored = is_part & np.isfinite(plant.ceiling), is_part & np.isfinite(plant.floor)
    picks = sparse.eye_array(cells, format="csr")
    on_net = sparse.vstack([plant.on_supply, picks[capped.ravel()], -picks[floored.ravel()]], format="csc")
    limit = np.concatenate([plant.rows.limit, plant.ceiling[capped], -plant.floor[floored]])
    added = len(limit) - len(plant.rows.limit)

    def longer(matrix: sparse.csc_array) -> sparse.csc_array:
        return sparse.csc_array((matrix.data, matrix.indices, matrix.indptr), shape=(len(limit), matrix.shape[1]))

    by_quantity, by_supply = _taken(plant, components)
    floor, enough = echelon_limits(plant.floor, plant.enough, plant.route_item, plant.lead, components)
    holding, extras = plant.holding_cost.ravel(), plant.rows.extras
    takes = sparse.csc_array((amounts, (parents, parts)), shape=(count, count))
    return replace(
        plant,
        unit_cost=plant.unit_cost - (holding @ by_quantity).reshape(plant.unit_cost.shape),
        holding_cost=plant.holding_cost - (holding @ by_supply).reshape(plant.floor.shape),
        floor=floor,
        ceiling=np.where(is_part, np.inf, plant.ceiling),
        enough=enough,
        rows=Rows(limit, np.pad(plant.rows.equality, (0, added)), replace(extras, matrix=longer(extras.matrix))),
        on_quantity=sparse.csc_array(longer(plant.on_quantity) - on_net @ by_quantity),
        on_setup=longer(plant.on_setup),
        on_supply=sparse.csc_array(on_net - on_net @ by_supply),
        bill=Bill(takes, depth, plant.floor, np.arange(len(limit)) >= len(limit) - floored.sum()),
    )
