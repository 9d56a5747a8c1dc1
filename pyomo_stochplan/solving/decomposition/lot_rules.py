"""Case sizes and minimum lots, which the items' kernels do not know: a plant without them, and the way back.

The plant is a relaxation, so its bound holds. Each floor on supply is rounded up to whole cases, which every plan
obeys. An item's cheapest plan then goes from floor to floor, so only the few lots that capacity splits need mending.
A minimum lot Q is priced: p (Q setup - quantity) is added to the cost, and is never positive where it is kept.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SAME, TINY
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.solving.decomposition.inputs.from_problem import capacity_labels, plant_of
from pyomo_stochplan.solving.decomposition.plant import Plant
from pyomo_stochplan.solving.exact.purchasing import whole_cases
from pyomo_stochplan.solving.options import SolveOptions

_FEW_MINIMUMS = 5
"""So many routes whose minimum binds are planned by HiGHS within the decomposition, which is exact but slow."""
_MANY_ORDERS_WITH_MINIMUMS = 1500


def _least_lots(data: PlanningData) -> Array:
    """By route and period, the smallest lot that there can be."""
    size = data.multiple[:, None]
    return np.where(size > 0, size * np.maximum(whole_cases(data.min_lot, np.maximum(size, TINY)), 1), data.min_lot)


def _price_of_minimums(data: PlanningData) -> Array:
    """By route and period, the price at which the economic order quantity reaches the minimum lot."""
    rate = np.maximum(data.demand.mean.mean(axis=1), 0)[data.route_item, None]
    holding = data.holding_cost.mean(axis=1)[data.route_item, None]
    lasts = np.minimum(data.min_lot / np.where(rate > 0, rate, np.inf), data.length)
    price = holding * lasts / 2 - data.setup_cost / np.where(data.min_lot > 0, data.min_lot, np.inf)
    return np.where(lasts > 1, np.maximum(price, 0), 0.0)


def has_hard_lot_rules(data: PlanningData, options: SolveOptions) -> bool:
    """Whether a problem's rules on lots are to be left out of its plant."""
    if data.multiple.any() or (data.components and data.min_lot.any()):
        return True
    if options.method != "auto" or not data.min_lot.any():
        return False
    is_binding = _price_of_minimums(data).any(axis=1).sum() > _FEW_MINIMUMS
    return bool(is_binding or np.count_nonzero(data.min_lot) > _MANY_ORDERS_WITH_MINIMUMS)


def _capacity_cells(data: PlanningData) -> list[tuple[int, int]]:
    """The source and the period, counted from 0, of each of the plant's first rows."""
    labels = [(name, period) for name, period in capacity_labels(data) if name in data.sources]
    return [(data.sources.index(name), period - data.start - 1) for name, period in labels]


def _usable_capacity(data: PlanningData, source: int, t: int) -> float:
    """A capacity, rounded down to the common step of the loads of whole cases, if they have one."""
    routes, capacity = data.route_source == source, float(data.capacity[source, t])
    loads = np.append(data.usage[routes, t] * data.multiple[routes], data.setup_time[routes, t])
    if data.has_overtime[source, t] or not data.multiple[routes].all() or (loads % 1).any() or loads.max() > 2**53:
        return capacity
    step = float(np.gcd.reduce(loads.astype(np.int64)))
    return min(capacity, step * np.floor(capacity / step + PLAN_ERROR)) if step else capacity


def without_lot_rules(data: PlanningData) -> Plant:
    """A plant whose optimum costs no more than the problem's, and whose plans come near to keeping the rules."""
    plant, in_cases = plant_of(data, with_minimum_lots=False), data.multiple > 0
    floor, items, size = plant.floor.copy(), data.route_item[in_cases], data.multiple[in_cases, None]
    floor[items] = size * whole_cases(np.maximum(floor[items], 0), size)
    limit = plant.rows.limit.copy()
    for row, (source, t) in enumerate(_capacity_cells(data)):
        limit[row] = _usable_capacity(data, source, t)
    plant = replace(
        plant, rows=replace(plant.rows, limit=limit), floor=floor, enough=np.maximum(plant.enough, floor.max(axis=1))
    )
    if data.components or not (price := _price_of_minimums(data)).any():
        return plant
    # A unit's cost stays positive if all of the item's units pay a surcharge, which is refunded on the most of them.
    surcharge, excess = np.zeros((2, len(floor)))
    np.maximum.at(
        surcharge,
        data.route_item,
        (price - data.unit_cost).max(axis=1) - data.stock_cost[data.route_item, -1].clip(max=0),
    )
    np.maximum.at(excess, data.route_item, _least_lots(data).max(axis=1) + data.multiple)
    return replace(
        plant,
        unit_cost=data.unit_cost - price + surcharge[data.route_item, None],
        setup_cost=data.setup_cost + price * data.min_lot,
        offset=plant.offset - float(surcharge @ (plant.enough + excess)),
    )


class _CaseMover:
    """Mends a plan in whole cases whose load is above a capacity here and there, by moving cases to other periods."""

    def __init__(self, data: PlanningData, quantity: Array, floor: Array, limit: Array) -> None:
        self._data, self.quantity, self._limit, self._least = data, quantity, limit, _least_lots(data)
        arrival = np.minimum(np.arange(data.length) + data.lead[:, None], data.length - 1)
        self._floor = floor[data.route_item[:, None], arrival]
        to_the_end = data.stock_cost[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._unit_cost = data.unit_cost + to_the_end[data.route_item[:, None], arrival]

    def _advance_a_case(self, routes: Array, t: int, room: Array, price: Array) -> bool:
        """Move a case, or a lot that cannot shrink, to the earlier period that costs least for the load it relieves."""
        data, quantity = self._data, self.quantity
        routes = routes[quantity[routes, t] > 0]
        lot, size = quantity[routes, t, None], data.multiple[routes, None]
        moved = np.where(lot - size >= self._least[routes, t, None] * (1 - SAME), size, lot)
        is_new, is_closed = quantity[routes, :t] == 0, moved == lot
        relief = moved * data.usage[routes, t, None] + is_closed * data.setup_time[routes, t, None]
        cost = moved * (self._unit_cost[routes, :t] - self._unit_cost[routes, t, None])
        cost += is_new * data.setup_cost[routes, :t] - is_closed * data.setup_cost[routes, t, None]
        load = moved * data.usage[routes, :t] + is_new * data.setup_time[routes, :t]
        useful, overflow = np.minimum(relief, -room[t]), np.maximum(load - np.maximum(room[:t], 0), 0)
        # Load that does not fit there must move on again, which costs at least a period's holding.
        holding = data.holding_cost[data.route_item[routes], t] / np.maximum(data.usage[routes, t], TINY)
        cost += overflow * np.maximum(price[:t], holding.min(initial=np.inf)) - useful * price[t]
        fits = (relief > 0) & (~is_new | (moved >= self._least[routes, :t] * (1 - SAME)))
        fits &= overflow <= np.maximum(np.append(0, room[: t - 1].cumsum()), 0)
        if not fits.any():
            return False
        score = np.where(fits, cost / np.maximum(useful, SAME), np.inf)
        row, earlier = np.unravel_index(score.argmin(), score.shape)
        quantity[routes[row], t] -= moved[row, 0]
        quantity[routes[row], earlier] += moved[row, 0]
        room[t], room[earlier] = room[t] + relief[row, 0], room[earlier] - load[row, earlier]
        return True

    def _delay_a_case(self, routes: Array, t: int, room: Array, price: Array) -> bool:
        """Fill spare capacity with a case that was made earlier than it is needed, if that saves anything."""
        data, quantity = self._data, self.quantity
        size, made = data.multiple[routes], quantity[routes, :t]
        last = t - 1 - (made[:, ::-1] > 0).argmax(axis=1)
        lot, is_new = quantity[routes, last], quantity[routes, t] == 0
        load = size * data.usage[routes, t] + is_new * data.setup_time[routes, t]
        saving = (
            size * (self._unit_cost[routes, last] - self._unit_cost[routes, t]) - is_new * data.setup_cost[routes, t]
        )
        fits = (saving > 0) & (load <= room[t]) & (made.sum(axis=1) - self._floor[routes, :t].max(axis=1) > size / 2)
        fits &= (lot == size) | (lot - size >= self._least[routes, last] * (1 - SAME))
        fits &= ~is_new | (size >= self._least[routes, t] * (1 - SAME))
        if not fits.any():
            return False
        relief = size * data.usage[routes, last] + (lot == size) * data.setup_time[routes, last]
        row = np.where(fits, (saving + relief * price[last]) / np.maximum(load, SAME), -np.inf).argmax()
        quantity[routes[row], last[row]] -= size[row]
        quantity[routes[row], t] += size[row]
        room[t], room[last[row]] = room[t] - load[row], room[last[row]] + relief[row]
        return True

    def mend(self, prices: Array) -> None:
        """Go backwards in time through each source, bringing its load within the capacity and close to it."""
        data = self._data
        for source, room in enumerate(self._limit - data.load(self.quantity, self.quantity > 0)):
            routes = np.flatnonzero((data.route_source == source) & (data.multiple > 0))
            for t in reversed(range(1, data.length)):
                while room[t] < -SAME * self._limit[source, t] and self._advance_a_case(
                    routes, t, room, prices[source]
                ):
                    pass
                while len(routes) and np.isfinite(room[t]) and self._delay_a_case(routes, t, room, prices[source]):
                    pass


def in_whole_cases(data: PlanningData, quantity: Array, floor: Array, prices: Array | None) -> Array:
    """A plan near this one in which lots are whole cases. The caller must check it: it may break a limit.

    The `floor` and any `prices` are those of the plant `without_lot_rules`.
    """
    in_cases = data.multiple > 0
    if not in_cases.any():
        return quantity
    whole, size = quantity.copy(), data.multiple[in_cases, None]
    cases, least = np.ceil(quantity[in_cases].cumsum(axis=1) / size - PLAN_ERROR), _least_lots(data)[in_cases] / size
    so_far = np.zeros(len(cases))
    for t in range(data.length):
        ordered = np.where(cases[:, t] > so_far, np.maximum(cases[:, t] - so_far, np.round(least[:, t])), 0.0)
        whole[in_cases, t], so_far = ordered * size[:, 0], so_far + ordered
    limit, by_source = np.full(data.capacity.shape, np.inf), np.zeros(data.capacity.shape)
    load = data.load(quantity, quantity > 0)
    for row, cell in enumerate(_capacity_cells(data)):
        limit[cell], by_source[cell] = (
            max(_usable_capacity(data, *cell), load[cell]),
            0 if prices is None else prices[row],
        )
    mover = _CaseMover(data, whole, floor, limit)
    mover.mend(by_source)
    mover.quantity[in_cases] = np.round(mover.quantity[in_cases] / size) * size
    return mover.quantity
