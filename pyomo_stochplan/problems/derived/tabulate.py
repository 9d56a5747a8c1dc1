"""Checking a planning problem's parts against each other, and laying them out as arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, known, spread
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.demand.adapters import check_horizon, is_certain
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.items import Item, Resource, Source
from pyomo_stochplan.problems.service import SoftTarget

_ROUTE_DEFAULTS = {
    "unit_cost": 0.0,
    "usage": 1.0,
    "setup_cost": 0.0,
    "setup_time": 0.0,
    "min_lot": 0.0,
    "lead_time": 0,
    "lot_multiple": None,
}


def _stack(values: Sequence[Any], periods: int, field: Callable[[int], str]) -> Array:
    """One row for each profile. Rows that are all constant take no memory for their periods."""
    if not any(isinstance(value, tuple) for value in values):
        column = np.array([math.inf if value is None else value for value in values], dtype=float)
        return np.broadcast_to(column[:, None], (len(values), periods))
    require_memory(16.0 * len(values) * periods, f"a table of {len(values):,} rows by {periods:,} periods")
    return np.array([spread(value, periods, field(row)) for row, value in enumerate(values)])


def _nonzero(table: Array) -> Array:
    return np.asarray((table[:, :1] if table.strides[1] == 0 else table).any(axis=1))


def _components(items: Sequence[Item], position: Mapping[str, int]) -> tuple[tuple[int, int, float], ...]:
    graph = {item.name: item.components for item in items if item.components}
    for name, parts in graph.items():
        for part in parts:
            known(part, position, f"components of item {name!r}", "item")
    try:
        order = list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        raise InputError(f"components form a cycle: {' needs '.join(map(repr, error.args[1][::-1]))}") from None
    return tuple((position[name], position[part], q) for name in order for part, q in graph.get(name, {}).items())


def _item_arrays(periods: int, items: Sequence[Item], holding: str) -> dict[str, Any]:
    def column(values: Sequence[Any], field: str) -> Array:
        return _stack(values, periods, lambda row: f"{field} of item {items[row].name!r}")

    for item in items:
        check_horizon(item.demand, periods, f"demand of item {item.name!r}")
    certain = np.array([is_certain(item.demand) for item in items])
    soft = np.array([isinstance(item.service, SoftTarget) for item in items])
    loses = np.array([item.lost_sale_cost is not None for item in items])
    priced = soft | loses | np.array([item.backorder_cost is not None for item in items])
    for item, fine in zip(items, certain | priced):
        if not fine and item.service is None:
            raise InputError(
                f"item {item.name!r} has random demand, so it needs a service, such as NoStockout(0.95), "
                "or a backorder_cost or a lost_sale_cost"
            )
    holding_cost = column([item.holding_cost for item in items], "holding_cost")
    level = column([item.service.level if item.service else 0.5 for item in items], "the service level")
    shortage_cost = column([item.backorder_cost or 0.0 for item in items], "backorder_cost")
    if soft.any():
        require_memory(32.0 * len(items) * periods, f"a table of {len(items):,} items by {periods:,} periods")
        shortage_cost = np.where(soft[:, None], holding_cost * level / np.where(level < 1, 1 - level, 1), shortage_cost)
    return {
        "items": tuple(item.name for item in items),
        "demands": tuple(item.demand for item in items),
        "services": tuple(item.service for item in items),
        "certain": certain,
        "must_meet": certain & ~priced,
        "true_cost": priced | (~certain & (holding == "on_hand")),
        "holding_cost": holding_cost,
        "shortage_cost": shortage_cost,
        "level": level,
        "loses": loses,
        "price": column([item.price for item in items], "price"),
        "lost_sale_cost": column([item.lost_sale_cost or 0.0 for item in items], "lost_sale_cost"),
        "salvage": np.array([item.salvage_value for item in items]),
        "min_stock": column(
            [-math.inf if i.min_inventory is None else i.min_inventory for i in items], "min_inventory"
        ),
        "ceiling": column([item.max_inventory for item in items], "max_inventory"),
        "opening": np.array([item.initial_inventory for item in items]),
        "open_orders": tuple(
            (i, t - 1, q) for i, item in enumerate(items) for t, q in item.receipts.items() if t <= periods
        ),
        "final": np.array([-math.inf if item.final_inventory is None else item.final_inventory for item in items]),
    }


def _routes(sources: Sequence[Source], position: Mapping[str, int]) -> list[tuple[int, int]]:
    routes = []
    for column, source in enumerate(sources):
        supplied = position if source.items is None else dict.fromkeys(source.items)
        for name in source.items or ():
            known(name, position, f"items of source {source.name!r}", "item")
        for field in _ROUTE_DEFAULTS:
            values = getattr(source, field)
            if isinstance(values, Mapping):
                for name in values:
                    known(name, position, f"{field} of source {source.name!r}", "item")
                    if name not in supplied:
                        raise InputError(f"{field} of source {source.name!r} names {name!r}, which is not in its items")
        if isinstance(source.unit_cost, Mapping) and len(source.unit_cost) < len(supplied):
            missing = next(name for name in supplied if name not in source.unit_cost)
            raise InputError(
                f"unit_cost of source {source.name!r} has no value for item {missing!r}: "
                "give it one, or list the items that the source supplies in `items`"
            )
        routes += [(position[name], column) for name in supplied]
    return sorted(routes)


def _source_arrays(
    periods: int, names: Sequence[str], sources: Sequence[Source], routes: list[tuple[int, int]]
) -> dict[str, Any]:
    def values(field: str) -> list[Any]:
        given, default = [getattr(source, field) for source in sources], _ROUTE_DEFAULTS[field]
        return [given[s].get(names[i], default) if isinstance(given[s], dict) else given[s] for i, s in routes]

    def by_route(field: str) -> Array:
        def describe(row: int) -> str:
            return f"{field} of source {sources[routes[row][1]].name!r} for item {names[routes[row][0]]!r}"

        return _stack(values(field), periods, describe)

    def by_source(field: str, given: Sequence[Any]) -> Array:
        return _stack(given, periods, lambda row: f"{field} of source {sources[row].name!r}")

    for source in sources:
        if isinstance(cost := source.capacity_cost, tuple):
            spread((0.0,) * len(cost), periods, f"capacity_cost of source {source.name!r}")
    overtime = [0.0 if source.overtime_cost is None else source.overtime_limit for source in sources]
    tables = {field: by_route(field) for field in ("unit_cost", "usage", "setup_cost", "setup_time", "min_lot")}
    return tables | {
        "route_item": np.array([item for item, _ in routes], dtype=int),
        "route_source": np.array([source for _, source in routes], dtype=int),
        "lead": np.array(values("lead_time"), dtype=int),
        "multiple": np.array([value or 0.0 for value in values("lot_multiple")]),
        "has_setup": _nonzero(tables["setup_cost"]) | _nonzero(tables["setup_time"]) | _nonzero(tables["min_lot"]),
        "sources": tuple(source.name for source in sources),
        "capacity": by_source("capacity", [source.capacity for source in sources]),
        "overtime_cost": by_source("overtime_cost", [source.overtime_cost or 0.0 for source in sources]),
        "overtime_limit": by_source("overtime_limit", overtime),
        "capacity_cost": tuple(source.capacity_cost for source in sources),
    }


def _resource_usage(
    periods: int, resource: Resource, position: Mapping[str, int], routes: list[tuple[str, str]], sources: Sequence[str]
) -> Array:
    of, usage = f"of resource {resource.name!r}", resource.usage
    for name in resource.sources or ():
        known(name, sources, f"sources {of}", "source")
    for name in usage if isinstance(usage, Mapping) else ():
        known(name, position, f"usage {of}", "item")
    values = [
        (usage.get(item, 0.0) if isinstance(usage, Mapping) else usage)
        if source in (resource.sources or sources)
        else 0
        for item, source in routes
    ]
    return _stack(values, periods, lambda row: f"usage {of}")


def _check_static_dynamic(data: PlanningData) -> None:
    """Orders up to a level are random, so no limit on them can be promised."""
    obstacles = {
        "an item with several sources or none": data.route_item.tolist() != list(range(len(data.items))),
        "a capacity or a resource": np.isfinite(data.capacity).any() or data.resources,
        "a capacity_cost": any(data.capacity_cost),
        "min_lot or lot_multiple": data.min_lot.any() or data.multiple.any(),
        "components": data.components,
        "a lost_sale_cost": data.loses.any(),
        "a backorder_cost, a SoftTarget or holding='on_hand'": data.true_cost.any(),
    }
    for obstacle, present in obstacles.items():
        if present:
            raise InputError(f"strategy='static_dynamic' orders random quantities, and cannot honour {obstacle}")


def _check_selling(data: PlanningData, items: Sequence[Item]) -> None:
    for row, item in enumerate(items):
        if item.min_inventory is not None and (crossed := data.min_stock[row] > data.ceiling[row]).any():
            raise InputError(
                f"min_inventory of item {item.name!r} is above its max_inventory in period {crossed.argmax() + 1}"
            )
        waits = item.backorder_cost is not None or isinstance(item.service, SoftTarget)
        if waits and item.salvage_value > data.holding_cost[row, -1] + data.shortage_cost[row, -1]:
            raise InputError(
                f"salvage_value of item {item.name!r} is above its last holding cost and backorder cost together, so "
                "it would pay to leave customers waiting at the end and to salvage their goods. Raise the last "
                "period's backorder_cost to what an order that is never filled costs"
            )


def tabulate(
    periods: int,
    items: Sequence[Item],
    sources: Sequence[Source],
    resources: Sequence[Resource],
    holding: str,
    strategy: str,
    terminal: str,
) -> PlanningData:
    """The arrays of a problem, or an `InputError` that names what does not fit."""
    names, source_names = [item.name for item in items], [source.name for source in sources]
    position = {name: row for row, name in enumerate(names)}
    routes = _routes(sources, position)
    named_routes = [(names[i], source_names[s]) for i, s in routes] if resources else []
    by_source = _source_arrays(periods, names, sources, routes)
    by_source["has_setup"] |= strategy == "static_dynamic"
    data = PlanningData(
        start=0,
        length=periods,
        static_dynamic=strategy == "static_dynamic",
        aggregate=terminal == "aggregate",
        components=_components(items, position),
        resources=tuple(resource.name for resource in resources),
        resource_capacity=_stack(
            [r.capacity for r in resources], periods, lambda row: f"capacity of resource {resources[row].name!r}"
        ),
        resource_usage=tuple(_resource_usage(periods, r, position, named_routes, source_names) for r in resources),
        **_item_arrays(periods, items, holding),
        **by_source,
    )
    _check_selling(data, items)
    if data.static_dynamic:
        _check_static_dynamic(data)
    return data
