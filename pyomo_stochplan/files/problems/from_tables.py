"""From a set of tables to a planning problem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, known
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.frames import table_of_frame
from pyomo_stochplan.files.cells.numbers import read_parameters
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.vocabulary import words
from pyomo_stochplan.files.problems import demand_table
from pyomo_stochplan.files.problems.demand_table import DEMAND_COLUMNS, DemandGrid
from pyomo_stochplan.files.problems.field_values import FieldValues
from pyomo_stochplan.files.problems.from_last_period import are_earlier_orders, with_earlier_orders
from pyomo_stochplan.files.problems.horizon import find_horizon, read_labels
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import WHEN, matched, period_column
from pyomo_stochplan.files.wording import nearest, some, warn
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import Service
from pyomo_stochplan.problems.tables import TABLES, TARGETS, columns_of, settings_of


def _settings(table: Table | None) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if table is None:
        return settings
    allowed, values = list(settings_of(PlanningProblem)), table.column("value")
    for row, (text, value) in enumerate(zip(table.column("setting").texts(), values.texts())):
        name = "_".join(words(text))
        if name not in allowed or name in settings:
            hint = nearest(name, allowed) or f": these are {', '.join(allowed)}"
            reason = "it is given twice" if name in settings else f"this is not a setting{hint}"
            table.column("setting").refuse_cell(row, 0, reason)
        if name == "periods" and value:
            settings[name] = read_parameters(values.part([row]))[0, 0]
        elif value:
            settings[name] = values.objects.get(values.codes[row, 0], value)
        if name == "calendar" and values.separator is None and re.fullmatch(r"\d{4}-\d\d-01", value):
            warn(f"{values.name}: the calendar starts on a day, so periods are days. For months, type '{value[:7]}")
    return settings


class _ProblemReader:
    """The tables of one problem, checked against each other."""

    def __init__(self, raw: Mapping[str, Table], by_item: object, others: Mapping[str, Any]) -> None:
        tables = {title: matched(title, table) for title, table in raw.items() if title != "demand"}
        if not len(tables["items"].body):
            tables["items"].body.fail("it has no rows, and a problem needs an item")
        self.items = Names(tables["items"].column("item"), "item")
        self.sources = Names(tables["sources"].column("source"), "source")
        self.settings = _settings(tables.get("settings")) | dict(others)
        periods = self.settings.pop("periods", None)
        stated = int(periods) if isinstance(periods, int | float) and np.isfinite(periods) else None
        self.demands: dict[int, Demand] = {}
        shape = demand_table.shape_of(raw["demand"], self.items, stated) if "demand" in raw else None
        if demand_table.is_by_item(by_item, self.items):
            self.demands = demand_table.read_by_item(by_item, self.items)  # type: ignore[arg-type]
        elif by_item is not None:
            shape = demand_table.shape_of(table_of_frame(by_item, "demand"), self.items, stated)
        self.grid = shape if isinstance(shape, DemandGrid) else None
        tables = ({"demand": shape} if isinstance(shape, Table) else {}) | tables
        self.tables = {title: table for title, table in tables.items() if len(table.body)}
        if "routes" in tables and "routes" not in self.tables:
            warn(f"{tables['routes'].body.name} has no rows, and is left out: every source supplies every item")
        has_demand = self.demands or self.grid or "demand" in self.tables or "demand" in tables["items"].fields
        if not has_demand and periods is None:
            tables.get("demand", tables["items"]).body.fail(
                "there are no rows of demand. If that is meant, give the number of periods as the setting `periods`"
            )

        self.labels = {
            title: read_labels(cells, stated)
            for title, table in self.tables.items()
            if title != "receipts" and (cells := period_column(table)) is not None
        }
        labelled = list(self.labels.values())
        implied = next((demand.horizon for demand in self.demands.values() if demand.horizon), None)
        if self.grid is not None and self.grid.labels is not None:
            labelled.insert(0, self.grid.labels)
        elif self.grid is not None:
            implied = len(self.grid.cells)
        self.horizon = find_horizon(
            labelled, implied, periods, self.settings.pop("calendar", None), self.demands.values()
        )

        of_items = [f"item {name!r}" for name in self.items.names]
        self.item_figures = FieldValues(of_items, columns_of(Item) | DEMAND_COLUMNS, self.horizon)
        self.source_figures = FieldValues(
            [f"source {n!r}" for n in self.sources.names], columns_of(Source), self.horizon
        )

    def _periods(self, title: str) -> Array:
        """The period of each row; 0 where it has none."""
        table = self.tables[title]
        if title not in self.labels:
            return np.zeros(len(table.body), dtype=int)
        periods = self.horizon.places(self.labels[title])
        if all(name in table.fields for name in WHEN):
            numbers = self.horizon.places(read_labels(table.column("period"), self.horizon.periods))
            table.column("period").refuse(numbers != periods, "is not the period of that row's date")
        if title == "demand" and (when := period_column(table)) is not None:
            when.refuse(periods == 0, "is blank, but must give the period")
        return periods

    def _read(self, title: str, names: Names, figures: FieldValues) -> Array:
        table = self.tables[title]
        owners = names.places(table.column(names.kind))
        figures.read(table, owners, self._periods(title), strict=title == "demand")
        return owners

    def _quantities(self, table: Table) -> Array:
        cells = table.column("quantity")
        quantities = read_parameters(cells, dash_is_zero=True).ravel()
        cells.refuse(np.isnan(quantities), "has no number: write the quantity, or delete the row")
        cells.refuse(quantities < 0, "must not be negative")
        return quantities

    def _components(self) -> dict[int, dict[str, float]]:
        found: dict[int, dict[str, float]] = defaultdict(dict)
        if table := self.tables.get("components"):
            parents, parts = (self.items.places(table.column(name)) for name in ("item", "component"))
            table.column("component").refuse(parents == parts, "is the item itself")
            repeats = pd.MultiIndex.from_arrays([parents, parts]).duplicated()
            table.column("component").refuse(repeats, "is in an earlier row of that item too")
            for parent, part, quantity in zip(parents.tolist(), parts.tolist(), self._quantities(table).tolist()):
                if quantity:
                    found[parent][self.items.names[part]] = quantity
        return found

    def _receipts(self) -> dict[int, dict[int, float]]:
        """Open orders. Those of an item that arrive in the same period are added up."""
        found: dict[int, dict[int, float]] = defaultdict(dict)
        if (table := self.tables.get("receipts")) and (when := period_column(table)) is not None:
            periods = self.horizon.arrivals(read_labels(when, self.horizon.periods))
            when.refuse(periods == 0, "is blank, but must give the period of arrival")
            owners = self.items.places(table.column("item"))
            for owner, period, quantity in zip(owners.tolist(), periods.tolist(), self._quantities(table).tolist()):
                found[owner][period] = found[owner].get(period, 0.0) + quantity
        return found

    def _read_demand(self) -> dict[int, type[Demand]]:
        """Take in the table of demand, and give the distributions that it names."""
        if self.grid is not None:
            demand_table.read_grid(self.grid, self.items, self.item_figures)
        if "demand" not in self.tables:
            return {}
        owners = self._read("demand", self.items, self.item_figures)
        means = self.item_figures.entries["mean"][0]
        means.cells.refuse(np.isnan(means.values), "has no number: write the demand, or 0")
        return demand_table.read_distributions(self.tables["demand"], owners)

    @contextmanager
    def _about(self, owner: int, *fields: str) -> Iterator[None]:
        """Give an item's error the cell of one of the `fields`, or of the field that it names, or else of the item."""
        try:
            yield
        except InputError as error:
            self.item_figures.blame(owner, error, fields)
            self.items.refuse(owner, error)

    def _item(self, owner: int, fields: dict[str, Any], kind: type[Demand] | None) -> Item:
        name, figures = self.items.names[owner], self.item_figures
        if "demand" in fields and ("mean" in fields or owner in self.demands):
            figures.refuse(owner, "demand", f"item {name!r} is in the table of demand too")
        if TARGETS.keys() <= fields.keys():
            figures.refuse(owner, "fill_rate", f"item {name!r} has both a service and a fill_rate: keep one")
        for column in TARGETS.keys() & fields.keys():
            with self._about(owner, column):
                level = fields.pop(column)
                fields["service"] = level if isinstance(level, Service) else TARGETS[column](level)
        if owner in self.demands:
            fields["demand"] = self.demands[owner]
        elif "mean" in fields:
            if "sd" not in fields and kind is None and "service" in fields:  # such demand is not meant to be known
                figures.refuse(owner, "sd", f"item {name!r} has a target but no sd: write it, or 0")
            with self._about(owner):
                fields["demand"] = demand_table.demand_of(fields.pop("mean"), fields.pop("sd", None), kind)
        with self._about(owner):
            return Item(name, **fields)

    def read_items(self) -> list[Item]:
        """The items, with their demand, components and open orders."""
        self._read("items", self.items, self.item_figures)
        kinds, components = self._read_demand(), self._components()
        fields = {field: self.item_figures.values(field) for field in list(self.item_figures.entries)}
        fields |= {"components": components, "receipts": self._receipts()}
        if demanded := {*self.demands, *fields.get("mean", ())}:
            used = {part for parts in components.values() for part in parts}
            demanded |= {*fields.get("demand", ())}
            if idle := [name for k, name in enumerate(self.items.names) if k not in demanded and name not in used]:
                warn(f"the table of demand has nothing for {some(idle)}, and no other item needs it: its demand is 0")
        return [
            self._item(k, {field: values[k] for field, values in fields.items() if k in values}, kinds.get(k))
            for k in range(len(self.items.names))
        ]

    def _source(self, owner: int, fields: Mapping[str, Any]) -> Source:
        try:
            return Source(self.sources.names[owner], **fields)
        except InputError as error:
            self.source_figures.blame(owner, error)
            self.sources.refuse(owner, error)

    def _routed(self, table: Table, fields: list[dict[str, Any]]) -> list[Source]:
        """The sources with the items of their routes, and with the routes' figures in place of their own."""
        pairs = [names.places(table.column(names.kind)) for names in (self.items, self.sources)]
        owners, different = pd.MultiIndex.from_arrays(pairs).factorize()
        routes = [(self.items.names[item], source) for item, source in different]
        names = [f"item {item!r} from source {self.sources.names[source]!r}" for item, source in routes]
        figures = FieldValues(names, columns_of(Source), self.horizon)
        figures.read(table, owners, self._periods("routes"))

        def of_source(field: str, route: int) -> Any:
            item, source = routes[route]
            value = fields[source].get(field)
            return value.get(item) if isinstance(value, Mapping) else value

        by_route = {field: figures.values(field, partial(of_source, field)) for field in list(figures.entries)}

        def made(source: int, served: list[int]) -> Source:
            items = [routes[route][0] for route in served]
            changes: dict[str, Any] = {"items": None if items == self.items.names else items}
            for field, given in by_route.items():
                if not given.keys().isdisjoint(served):
                    values = {item: given.get(r, of_source(field, r)) for item, r in zip(items, served)}
                    if field == "unit_cost":  # its dict must name every item
                        values = {item: 0.0 if value is None else value for item, value in values.items()}
                    changes[field] = {item: value for item, value in values.items() if value is not None}
            return Source(self.sources.names[source], **fields[source] | changes)

        sources = []
        for source, name in enumerate(self.sources.names):
            if not (served := [route for route, pair in enumerate(routes) if pair[1] == source]):
                warn(f"{table.body.name} has no row for the source {name!r}, which therefore supplies nothing")
                continue
            try:
                sources.append(made(source, served))
            except InputError as error:
                for route in served:
                    if f"for item {routes[route][0]!r}" in str(error):
                        figures.blame(route, error)
                self.sources.refuse(source, error)
        return sources

    def read_sources(self) -> list[Source]:
        """The sources, with their capacities and routes."""
        for title in ("sources", "capacity"):
            if title in self.tables:
                self._read(title, self.sources, self.source_figures)
        by_field = {field: self.source_figures.values(field) for field in list(self.source_figures.entries)}
        fields = [
            {field: values[k] for field, values in by_field.items() if k in values}
            for k in range(len(self.sources.names))
        ]
        sources = [self._source(owner, given) for owner, given in enumerate(fields)]
        return self._routed(self.tables["routes"], fields) if "routes" in self.tables else sources

    def blame(self, error: InputError) -> None:
        """Raise the problem's own error again at the place that it is about, if it has one."""
        message = str(error)
        if message.startswith("components form a cycle"):
            self.tables["components"].body.fail(message)
        if table := self.tables.get("settings"):
            for row, name in enumerate(table.column("setting").texts()):
                if message.startswith(name.casefold()):
                    table.column("value").refuse_cell(row, 0, error)
        for names, figures in ((self.sources, self.source_figures), (self.items, self.item_figures)):
            named = re.search(rf"\b{names.kind} (['\"])(.+?)\1", message)
            if named and (owner := names.place(named[2])) >= 0:
                figures.blame(owner, error)
                names.refuse(owner, error)


def read_problem(
    kind: type[PlanningProblem], raw: Mapping[str, Table], demand: object = None, **others: Any
) -> PlanningProblem:
    """The problem of some tables. `demand` is that of `from_tables`, for which `raw` then has none."""
    reader = _ProblemReader(raw, demand, others)
    items, sources, horizon = reader.read_items(), reader.read_sources(), reader.horizon
    try:
        return kind(horizon.periods, items, sources, calendar=horizon.calendar, **reader.settings)
    except InputError as error:
        reader.blame(error)
        raise


def from_frames(kind: type[PlanningProblem], frames: Sequence[object], others: Mapping[str, Any]) -> PlanningProblem:
    """The problem of the arguments of `PlanningProblem.from_tables`, whose `frames` are in the order of `TABLES`."""
    for name in others:
        known(name, [*settings_of(kind), *TABLES], "from_tables", "argument")
    given = {title: frame for title, frame in zip(TABLES, frames) if frame is not None or title == "items"}
    demand = given.pop("demand", None)
    orders = given.pop("receipts") if are_earlier_orders(given.get("receipts")) else []
    if "sources" not in given or (isinstance(given["sources"], pd.DataFrame | list) and not len(given["sources"])):
        given["sources"] = pd.DataFrame(columns=["source"])
    given = {title: f for title, f in given.items() if title == "items" or getattr(f, "shape", None) != (0, 0)}
    tables = {title: table_of_frame(frame, title) for title, frame in given.items()}
    return with_earlier_orders(read_problem(kind, tables, demand, **others), orders)
