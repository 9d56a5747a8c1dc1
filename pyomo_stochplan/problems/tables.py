"""The tables that a planning problem is kept in: which columns each may have, and a problem as such tables.

The columns are the fields of `Item` and `Source`, so a new field needs no code here. `files/problems` reads them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.normal import Normal
from pyomo_stochplan.demand.parametric import Gamma, Known, Poisson
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.calendar import first_gap, to_plain
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import FillRate, NoStockout

TABLES = ("items", "sources", "demand", "routes", "capacity", "components", "receipts", "settings")
TARGETS: dict[str, type[NoStockout | FillRate]] = {"service": NoStockout, "fill_rate": FillRate}
"""The columns in which a number is the level of a service target."""
DISTRIBUTIONS: dict[str, type[Demand]] = {"normal": Normal, "gamma": Gamma, "poisson": Poisson}
WRITTEN = "written_by_to_tables"
"""In the `attrs` of the items and the sources: the names whose blanks are meant, and so get no warning."""
_IN_OTHER_TABLES = ("name", "items", "receipts", "components")


class Column(NamedTuple):
    """A field as a column: its default, and whether it may differ by period and by item."""

    default: Any
    by_period: bool
    by_item: bool


def _members(hint: object) -> Iterator[object]:
    if get_origin(hint) in (Union, UnionType):
        for member in get_args(hint):
            yield from _members(member)
    else:
        yield hint


@cache
def columns_of(kind: type) -> dict[str, Column]:
    """The fields of `Item` or `Source` that can be columns."""
    hints = get_type_hints(kind)
    columns: dict[str, Column] = {}
    for field in dataclasses.fields(kind):
        members = list(_members(hints[field.name]))
        if field.name == "service":
            columns |= dict.fromkeys(TARGETS, Column(None, by_period=True, by_item=False))
        elif field.name not in _IN_OTHER_TABLES:
            by_period = field.name == "demand" or Sequence[float] in members
            columns[field.name] = Column(field.default, by_period, any(get_origin(m) is Mapping for m in members))
    return columns


def settings_of(kind: type) -> dict[str, Any]:
    """The fields of a planning problem that no other table holds, with their defaults."""
    return {
        field.name: field.default
        for field in dataclasses.fields(kind)
        if field.name not in ("items", "sources", "customize")
    }


def _is_profile(value: object) -> bool:
    return isinstance(value, tuple) and isinstance(value[0], float | None)


def _frame(keys: Mapping[str, Any], rows: Sequence[Mapping[str, Any]], columns: Mapping[str, Column]) -> pd.DataFrame:
    """A row for each dict, and the columns that any of them has."""
    used = [name for name in columns if any(name in row for row in rows)]
    return pd.DataFrame({**keys, **{name: [row.get(name, np.nan) for row in rows] for name in used}})


def _long(keys: pd.DataFrame, rows: Sequence[Mapping[str, Any]], periods: pd.Index) -> pd.DataFrame:
    """A row for each period of each of the `keys` whose dict of profiles is not empty."""
    filled = [row for row in rows if row]
    table = keys[[bool(row) for row in rows]]
    table = table.loc[table.index.repeat(len(periods))].reset_index(drop=True)
    table["period"] = periods.take(np.tile(np.arange(len(periods)), len(filled)))
    for name in dict.fromkeys(name for row in filled for name in row):
        values: Array = np.empty((len(filled), len(periods)))
        for place, row in enumerate(filled):
            values[place] = row.get(name, np.nan)
        table[name] = values.ravel()
    return table


def _given(part: Item | Source) -> dict[str, Any]:
    """The fields that differ from their defaults, by the names of their columns."""
    columns = columns_of(Item if isinstance(part, Item) else Source)
    values = {name: getattr(part, name, None) for name in columns}
    for name, kind in TARGETS.items():
        if type(target := getattr(part, "service", None)) is kind:
            values |= {"service": None, name: target.level}
    return {name: value for name, value in values.items() if value != columns[name].default}


def _demand_columns(demand: Demand) -> dict[str, Any]:
    """The `mean` and `sd` of a demand that these describe; nothing for any other."""
    if type(demand) is Known:
        return {"mean": demand.values}
    if type(demand) is Poisson:
        return {"mean": demand.mean}
    if isinstance(demand, Normal | Gamma) and type(demand) in (Normal, Gamma) and demand.sd is not None:
        return {"mean": demand.mean, "sd": demand.sd}
    return {}


def _item_tables(items: Sequence[Item], periods: pd.Index) -> dict[str, pd.DataFrame]:
    constants, profiles = [], []
    for item in items:
        given, by_period = _given(item), _demand_columns(item.demand)
        if by_period:
            del given["demand"]
            by_period |= {name: given.pop(name) for name in list(given) if _is_profile(given[name])}
        constants.append(given)
        profiles.append(by_period)
    names = {"item": [item.name for item in items]}
    demand = _long(pd.DataFrame(names), profiles, periods)
    if "sd" in demand:
        demand.insert(3, "sd", demand.pop("sd").fillna(0.0))
    if any(type(item.demand) in (Gamma, Poisson) for item in items):
        kinds = {kind: name for name, kind in DISTRIBUTIONS.items()}
        demand["distribution"] = demand["item"].map({item.name: kinds.get(type(item.demand)) for item in items})
    if demand.empty:
        demand["mean"] = np.zeros(0)
    return {"items": _frame(names, constants, columns_of(Item)), "demand": demand}


def _routes(problem: PlanningProblem, by_item: Sequence[Mapping[str, Any]], periods: pd.Index) -> pd.DataFrame:
    """A row for each pair of item and source, or one for each period where any of its figures varies."""
    pairs, rows = [], []
    for source, fields in zip(problem.sources, by_item):
        for item in source.items or [item.name for item in problem.items]:
            pairs.append((item, source.name))
            rows.append({name: values[item] for name, values in fields.items() if values.get(item) is not None})
    keys = pd.DataFrame(pairs, columns=["item", "source"])
    constants = [{name: value for name, value in row.items() if not _is_profile(value)} for row in rows]
    profiles = [{name: value for name, value in row.items() if _is_profile(value)} for row in rows]
    table = _frame(keys.to_dict("list"), constants, columns_of(Source))
    if not any(profiles):
        return table
    by_period = _long(keys, profiles, periods).astype({"period": object})
    table = pd.concat([table, by_period], ignore_index=True)
    return table[["item", "source", "period", *table.columns.drop(["item", "source", "period"])]]


def _source_tables(problem: PlanningProblem, periods: pd.Index) -> dict[str, pd.DataFrame]:
    constants, profiles, by_item = [], [], []
    for source in problem.sources:
        given = _given(source)
        by_item.append({name: given.pop(name) for name in list(given) if isinstance(given[name], Mapping)})
        profiles.append({name: given.pop(name) for name in list(given) if _is_profile(given[name])})
        if len(problem.sources) > 1 and source.unit_cost == 0:  # a blank would be taken for a missing quote
            given["unit_cost"] = 0.0
        constants.append(given)
    names = {"source": [source.name for source in problem.sources]}
    tables = {"sources": _frame(names, constants, columns_of(Source))}
    if any(by_item) or any(source.items for source in problem.sources):
        tables["routes"] = _routes(problem, by_item, periods)
    if any(profiles):
        tables["capacity"] = _long(pd.DataFrame(names), profiles, periods)
    return tables


def to_tables(problem: PlanningProblem) -> dict[str, pd.DataFrame]:
    """The tables from which `PlanningProblem.from_tables` makes the same problem."""
    if problem.customize is not None:
        raise UnsupportedError(
            "`customize` is a function, which no table can hold. Take the tables of a problem without it"
        )
    calendar = problem.calendar if isinstance(problem.calendar, pd.Index) else None
    periods = pd.RangeIndex(1, problem.periods + 1) if calendar is None else calendar
    tables = _item_tables(problem.items, periods) | _source_tables(problem, periods)
    if rows := [(item.name, *entry) for item in problem.items for entry in item.components.items()]:
        tables["components"] = pd.DataFrame(rows, columns=["item", "component", "quantity"])
    if orders := [(item.name, *entry) for item in problem.items for entry in item.receipts.items()]:
        receipts = tables["receipts"] = pd.DataFrame(orders, columns=["item", "period", "quantity"])
        if receipts["period"].max() <= problem.periods:  # a later period has no date
            receipts["period"] = periods.take(receipts["period"].to_numpy() - 1)
    settings = {
        name: getattr(problem, name)
        for name, default in settings_of(type(problem)).items()
        if name not in ("periods", "calendar") and getattr(problem, name) != default
    }
    if tables["demand"].empty:
        settings["periods"] = problem.periods
    if calendar is not None and (tables["demand"].empty or first_gap(calendar) is not None):
        settings["calendar"] = first if isinstance(first := to_plain(calendar), str) else calendar
    if settings:
        tables["settings"] = pd.DataFrame(list(settings.items()), columns=["setting", "value"])
    tables["items"].attrs[WRITTEN] = [item.name for item in problem.items]
    tables["sources"].attrs[WRITTEN] = [source.name for source in problem.sources]
    return {name: tables[name] for name in TABLES if name in tables}
