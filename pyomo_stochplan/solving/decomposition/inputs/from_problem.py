"""A planning problem's arrays as a `Plant`."""

from __future__ import annotations

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION, SAME
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.problems.derived.arrays import PlanningData, period_floor, supply_floor
from pyomo_stochplan.solving.decomposition.inputs.entries import Entries, numbered
from pyomo_stochplan.solving.decomposition.plant import Extras, Plant, Rows

_TANGENTS = (-2.0, -1.45, -1.05, -0.7, -0.35, 0.0, 0.4, 0.85, 1.4)
"""In standard normal deviations from the critical fractile."""


class _SharedRows:
    """The shared rows and the extras of a problem, as they are declared."""

    def __init__(self) -> None:
        self.on_quantity, self.on_setup, self._on_extras = Entries(), Entries(), Entries()
        self._limit, self._extra_cost, self._extra_high = np.zeros(0), np.zeros(0), np.zeros(0)

    def add_rows(self, limit: Array) -> Array:
        """A row for each finite limit. Returns their numbers in the shape of `limit`, with -1 for the others."""
        finite, numbers = np.isfinite(limit), np.full(limit.shape, -1)
        numbers[finite] = len(self._limit) + np.arange(finite.sum())
        self._limit = np.append(self._limit, limit[finite])
        return numbers

    def add_relief(self, rows: Array, cost: Array, most: Array) -> None:
        """For each of some rows, an extra that raises its limit at a cost."""
        self._on_extras.add(rows, len(self._extra_cost) + np.arange(len(rows)), -1.0)
        self._extra_cost, self._extra_high = np.append(self._extra_cost, cost), np.append(self._extra_high, most)

    def rows(self) -> Rows:
        rows, count = len(self._limit), len(self._extra_cost)
        matrix = self._on_extras.matrix(rows, count)
        extras = Extras(matrix, self._extra_cost, np.zeros(count), self._extra_high, np.zeros(count, dtype=bool))
        return Rows(self._limit, np.zeros(rows, dtype=bool), extras)


def _beyond(level: Array, free: Array) -> Array:
    """What must be ordered to reach a level of supply. A rounding error must not call for an order."""
    difference = level - free
    return np.where(np.abs(difference) <= CANCELLATION * np.abs(free), 0.0, difference)


def _limits(data: PlanningData) -> Array:
    """By source and then resource, and by period: the capacity, or infinity where no order could use any."""
    supplies = np.bincount(data.route_source, minlength=len(data.sources)) > 0
    used = [np.broadcast_to(supplies[:, None], data.capacity.shape), *(u.any(axis=0) for u in data.resource_usage)]
    return np.where(np.vstack(used), np.vstack([data.capacity, data.resource_capacity]), np.inf)


def capacity_labels(data: PlanningData) -> list[tuple[str, int]]:
    """The source or resource and the period of each of the plant's first rows, which are the capacities."""
    names = data.sources + data.resources
    return [(names[row], data.periods[t]) for row, t in np.argwhere(np.isfinite(_limits(data))).tolist()]


def _add_loads(shared: _SharedRows, data: PlanningData, rows: Array) -> None:
    """Put each source's load on its rows, which are by source and period."""
    order = numbered(data.in_time)
    shared.on_quantity.add(rows[data.route_source], order, data.usage)
    if data.has_setup.any():
        shared.on_setup.add(rows[data.route_source], order, data.setup_time)


def _add_capacities(shared: _SharedRows, data: PlanningData) -> None:
    of_sources, of_resources = np.split(shared.add_rows(_limits(data)), [len(data.sources)])
    _add_loads(shared, data, of_sources)
    extra = data.has_overtime & (of_sources >= 0)
    shared.add_relief(of_sources[extra], data.overtime_cost[extra], data.overtime_limit[extra])
    for rows, usage in zip(of_resources, data.resource_usage):
        shared.on_quantity.add(rows, numbered(data.in_time), usage)


def _add_tiers(shared: _SharedRows, data: PlanningData) -> None:
    """A load with a convex capacity cost is at most what is bought of the tiers."""
    for source in range(len(data.sources)):
        if costs := data.tiers(source):
            rows = np.full(data.capacity.shape, -1)
            rows[source] = shared.add_rows(np.zeros(data.length))
            _add_loads(shared, data, rows)
            for row, cost in zip(rows[source], costs):
                widths = np.diff([0.0, *cost.breakpoints, np.inf])
                shared.add_relief(np.full(len(widths), row), np.array(cost.slopes), widths)


def _add_minimum_lots(shared: _SharedRows, data: PlanningData) -> Array:
    """Returns, by item, how far its last lot may exceed its need."""
    excess = np.zeros(len(data.items))
    if data.has_setup.any() and data.min_lot.any():
        rows = shared.add_rows(np.where((data.min_lot > 0) & data.in_time, 0.0, np.inf))
        shared.on_quantity.add(rows, numbered(rows), -1.0)
        shared.on_setup.add(rows, numbered(rows), data.min_lot)
        np.maximum.at(excess, data.route_item, data.min_lot.max(axis=1))
    return excess


def _early(data: PlanningData) -> Array:
    return data.early(data.first_arrival()[0])


def period_targets(data: PlanningData) -> Array:
    """By item and period, the least that must have been ordered for that period's own target."""
    free = data.free_supply
    return _beyond(period_floor(data.required, free, _early(data), data.opening_backlog), free)


def target_floor(data: PlanningData) -> Array:
    """The same for the rows `service` of the block, which keep an earlier target where a later one is lower."""
    return _beyond(supply_floor(data.required, data.free_supply, _early(data), data.opening_backlog), data.free_supply)


def _floor(data: PlanningData) -> Array:
    if not np.isfinite(data.least_stock).any():
        return target_floor(data)
    for_stock = np.where(_early(data), -np.inf, _beyond(data.least_stock + data.demand.total, data.free_supply))
    return np.maximum(target_floor(data), for_stock)


def _ceiling(data: PlanningData) -> Array:
    """Stock that is there anyway cannot be kept under `max_inventory`, unless a parent can take it."""
    if not np.isfinite(data.ceiling).any():
        return data.ceiling
    ceiling = _beyond(data.ceiling + data.demand.total, data.free_supply)
    is_part = np.isin(np.arange(len(ceiling)), [part for _, part, _ in data.components])
    return np.where(is_part[:, None], ceiling, np.maximum(ceiling, 0))


def has_curves(data: PlanningData) -> bool:
    """Whether the shortage of a random demand is charged, which a plant can only understate by a little."""
    return bool((data.true_cost & ~data.certain).any())


def tangent_points(data: PlanningData) -> Array:
    """By tangent, item with a curve, and period: quantiles around the critical fractile, where a supply will lie."""
    random = np.flatnonzero(data.true_cost & ~data.certain)
    demand, middle = data.demand.subset(random), special.ndtri(np.clip(data.critical_fractile[random], 0.01, 0.999))
    return np.array([demand.quantile(special.ndtr(middle + offset)) for offset in _TANGENTS])


def closer_points(data: PlanningData, points: Array, supply: Array) -> Array:
    """The points, with one more at a plan's supply and one halfway to each neighbour."""
    at = supply[data.true_cost & ~data.certain]
    left, right = np.where(points < at, points, -np.inf).max(axis=0), np.where(points > at, points, np.inf).min(axis=0)
    new = np.array([(left + at) / 2, at, (at + right) / 2])
    return np.sort(np.concatenate([points, np.where(np.isfinite(new), new, at)]), axis=0)


def _tangents(demand: DemandBatch, points: Array) -> tuple[Array, Array]:
    """Levels m and weights p for which the sum of p (m - S)+ is the upper envelope of some tangents to E[(D - S)+].

    The first tangent has the slope -1 and the last the slope 0. Tables are by item, term and period.
    """
    heights, slopes = [demand.total], [np.ones(demand.total.shape)]
    for point in points:
        slopes.append(np.minimum(1 - demand.cdf(point), slopes[-1]))
        heights.append(demand.shortage(point) + slopes[-1] * point)
    weight, area = (-np.diff(np.stack(table, axis=1), axis=1, append=0.0) for table in (slopes, heights))
    counted = weight > SAME
    return np.where(counted, area / np.where(counted, weight, 1.0), 0.0), weight * counted


def _shortage_terms(data: PlanningData, points: Array | None) -> tuple[Array, Array]:
    """The block charges holding on net stock, so a unit of backlog costs that and its own cost."""
    points = tangent_points(data) if points is None and has_curves(data) else points
    terms = int(data.true_cost.any()) if points is None else len(points) + 1
    level, share = np.zeros((2, len(data.items), terms, data.length))
    level[:, :1], share[:, :1] = data.demand.total[:, None], data.true_cost[:, None, None]
    if points is not None:
        random = np.flatnonzero(data.true_cost & ~data.certain)
        level[random], share[random] = _tangents(data.demand.subset(random), points)
    return _beyond(level, data.free_supply[:, None]), share * data.shortage_weight[:, None]


def plant_of(data: PlanningData, with_minimum_lots: bool = True, points: Array | None = None) -> Plant:
    """The plant whose cost is the problem's, without its revenue. `with_bill` must still add any components.

    The tangents of any curves touch at `points`, or else at `tangent_points`.
    """
    free, total, floor = data.free_supply, data.demand.total, _floor(data)
    short_level, short_cost = _shortage_terms(data, points)
    wanted = np.where(short_cost > 0, short_level, 0.0).max(axis=(1, 2), initial=0.0)
    shared = _SharedRows()
    _add_capacities(shared, data)
    _add_tiers(shared, data)
    enough = np.maximum(floor.max(axis=1), wanted) + (_add_minimum_lots(shared, data) if with_minimum_lots else 0)
    rows = shared.rows()
    return Plant(
        route_item=data.route_item,
        lead=data.lead,
        has_setup=data.has_setup,
        unit_cost=data.unit_cost,
        setup_cost=data.setup_cost,
        allowed=data.in_time,
        forced=np.zeros(data.in_time.shape, dtype=bool),
        holding_cost=data.stock_cost,
        floor=floor,
        ceiling=_ceiling(data),
        short_level=short_level,
        short_cost=short_cost,
        enough=enough,
        open_ended=np.zeros(len(enough), dtype=bool),
        rows=rows,
        on_quantity=shared.on_quantity.matrix(len(rows.limit), data.in_time.size),
        on_setup=shared.on_setup.matrix(len(rows.limit), data.in_time.size),
        on_supply=Entries().matrix(len(rows.limit), floor.size),
        offset=float((data.stock_cost * (free - total)).sum()) + data.early_holding(free, _early(data)),
    )
