"""From a set of tables to a planning problem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.numbers import read_parameters
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.fields import headings_of
from pyomo_stochplan.files.detect.own_names import OwnNames, option
from pyomo_stochplan.files.detect.units import check_units
from pyomo_stochplan.files.detect.vocabulary import loosely, meaning, words
from pyomo_stochplan.files.problems import demand_table
from pyomo_stochplan.files.problems.demand_table import DEMAND_COLUMNS
from pyomo_stochplan.files.problems.faults import Faults
from pyomo_stochplan.files.problems.field_values import FieldValues
from pyomo_stochplan.files.problems.grids import GRID_FIELDS, Grid, read_grid, shape_of
from pyomo_stochplan.files.problems.horizon import find_horizon, read_labels
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.sources import SourceReader, with_terms_as_routes, without_stray_rows
from pyomo_stochplan.files.problems.table_columns import (
    WHEN,
    allowed_in,
    is_note,
    matched,
    period_column,
    unused_columns,
)
from pyomo_stochplan.files.wording import nearest, some, warn
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import Service
from pyomo_stochplan.problems.tables import TABLES, TARGETS, columns_of, settings_of

_FIGURES = {*columns_of(Item), *columns_of(Source), *DEMAND_COLUMNS, "quantity"}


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


def _check_added_up(table: Table, lines: pd.MultiIndex) -> None:
    """Refuse to add up a bill's lines that an unused column tells apart, such as that of their version."""
    for column in unused_columns(table) if lines.has_duplicates else ():
        name = table.names[column]
        if name and not is_note(name) and not meaning(name).only("document", "line", "code"):
            apart = pd.MultiIndex.from_arrays([lines.factorize()[0], table.column(column).codes[:, 0]])
            table.column(column).refuse(
                lines.duplicated() & ~apart.duplicated(),
                "tells this row from an earlier one of the same item and component: keep one of them, or to add them "
                f"up, pass {option([name])}",
            )


def _matched_tables(raw: Mapping[str, Table], meant: Collection[str]) -> dict[str, Table]:
    """The tables that cannot be grids, with their fields."""
    tables, faults = {}, Faults()
    with faults.collected():
        tables["sources"] = matched("sources", raw["sources"])
        if not raw["sources"].body.as_saved:
            tables["sources"] = without_stray_rows(tables["sources"], raw, meant)
    sources = set(map(loosely, tables["sources"].column("source").texts())) if tables else set()
    for title in TABLES:
        if title in raw and title not in ("sources", *GRID_FIELDS):
            with faults.collected():
                tables[title] = matched(title, raw[title], sources)
    faults.raise_any()
    return with_terms_as_routes({title: tables[title] for title in TABLES if title in tables})


class _ProblemReader:
    """The tables of one problem, checked against each other.

    Args:
        raw: The tables.
        by_item: Demand as a dict by item, if it is in no table.
        others: Further arguments of the problem.
        meant: By table, the names of the items and the sources whose blanks `to_tables` wrote.
    """

    def __init__(
        self, raw: Mapping[str, Table], by_item: object, others: Mapping[str, Any], meant: Mapping[str, Collection[str]]
    ) -> None:
        tables = _matched_tables(raw, meant.get("sources", ()))
        if not len(tables["items"].body):
            tables["items"].body.fail("it has no rows, and a problem needs an item")
        self.items = Names(tables["items"].column("item"), "item")
        self.sources = Names(tables["sources"].column("source"), "source")
        self.settings = _settings(tables.get("settings")) | dict(others)
        periods = self.settings.pop("periods", None)
        stated = int(periods) if isinstance(periods, int | float) and np.isfinite(periods) else None
        self.demands: dict[int, Demand] = {}
        if by_item is not None:
            self.demands = demand_table.read_by_item(by_item, self.items)  # type: ignore[arg-type]
        self.names = {"demand": self.items, "capacity": self.sources}
        shapes = {
            title: shape_of(title, raw[title], names, stated) for title, names in self.names.items() if title in raw
        }
        self.grids = {title: shape for title, shape in shapes.items() if isinstance(shape, Grid)}
        tables |= {title: shape for title, shape in shapes.items() if isinstance(shape, Table)}
        tables = {title: tables[title] for title in ("demand", *TABLES) if title in tables}
        self.tables = {title: table for title, table in tables.items() if len(table.body)}
        if "routes" in tables and "routes" not in self.tables:
            warn(f"{tables['routes'].body.name} has no rows, and is left out: every source supplies every item")
        has_demand = (
            self.demands or "demand" in self.grids or "demand" in self.tables or "demand" in tables["items"].fields
        )
        if not has_demand and periods is None:
            tables.get("demand", tables["items"]).body.fail(
                "there are no rows of demand. If that is meant, give the number of periods as the setting `periods`"
            )
        self._periods_stated = periods
        self._meant = {
            names.kind: {
                k
                for k, name in enumerate(names.names)
                if names.cells.as_saved or name in meant.get(f"{names.kind}s", ())
            }
            for names in (self.items, self.sources)
        }

    def _find_horizon(self) -> None:
        periods = self._periods_stated
        stated = int(periods) if isinstance(periods, int | float) and np.isfinite(periods) else None
        self.labels = {
            title: read_labels(cells, stated)
            for title, table in self.tables.items()
            if title != "receipts" and (cells := period_column(table)) is not None
        }
        labelled = self.labels | {title: grid.labels for title, grid in self.grids.items() if grid.labels is not None}
        implied = next((demand.horizon for demand in self.demands.values() if demand.horizon), None)
        if "demand" in self.grids and "demand" not in labelled:
            implied = len(self.grids["demand"].cells)
        in_order = [labelled[title] for title in sorted(labelled, key=lambda title: title != "demand")]
        self.horizon = find_horizon(
            in_order, implied, periods, self.settings.pop("calendar", None), self.demands.values()
        )
        self.item_figures, self.source_figures = (
            FieldValues(
                [f"{names.kind} {name!r}" for name in names.names], columns, self.horizon, self._meant[names.kind]
            )
            for names, columns in ((self.items, columns_of(Item) | DEMAND_COLUMNS), (self.sources, columns_of(Source)))
        )

    def _figure_fields(self, table: Table) -> list[str]:
        return [field for field in table.fields if field in _FIGURES]

    def _check_units(self) -> None:
        headings = [heading for grid in self.grids.values() for heading in grid.headings]
        for table in self.tables.values():
            headings += headings_of(table, self._figure_fields(table))
        check_units(headings)

    def add_other_faults(self, faults: Faults) -> None:
        """Once the reading has failed, look at every cell, so that the user can correct them all in one go."""
        for title, table in self.tables.items():
            for field, names in (("item", self.items), ("component", self.items), ("source", self.sources)):
                if field in table.fields:
                    faults.look_at_names(table.column(field), names)
            for field in self._figure_fields(table):
                signed = field in ("initial_inventory", "final_inventory", "salvage_value", "min_inventory")
                faults.look_at_figures(table.column(field), required=field in ("mean", "quantity"), signed=signed)
            if title != "settings" and (when := period_column(table)) is not None:
                with faults.collected():
                    read_labels(when)
        for title, grid in self.grids.items():
            faults.look_at_names(grid.owners, self.names[title])
            faults.look_at_figures(grid.cells, required=title == "demand", signed=False)

    def _periods(self, title: str) -> Array:
        """The period of each row; 0 where it has none."""
        table = self.tables[title]
        if title not in self.labels:
            return np.zeros(len(table.body), dtype=int)
        periods = self.horizon.places(self.labels[title], may_lie_outside=title == "capacity")
        if all(name in table.fields for name in WHEN):
            numbers = self.horizon.places(
                read_labels(table.column("period"), self.horizon.periods), may_lie_outside=title == "capacity"
            )
            table.column("period").refuse(numbers != periods, "is not the period of that row's date")
        if title == "demand" and (when := period_column(table)) is not None:
            when.refuse(periods == 0, "is blank, but must give the period")
        return periods

    def _read(self, title: str, names: Names, figures: FieldValues) -> Array:
        table = self.tables[title]
        owners, periods = names.places(table.column(names.kind)), self._periods(title)
        within = periods >= 0
        figures.read(table.rows(within), owners[within], periods[within], strict=title == "demand")
        return owners

    def _quantities(self, table: Table) -> Array:
        cells = table.column("quantity")
        quantities = read_parameters(cells, dash_is_zero=True).ravel()
        cells.refuse(np.isnan(quantities), "has no number: write the quantity, or delete the row")
        cells.refuse(
            cells.only_texts().map(lambda cell: "%" in str(cell)) & ("component" not in table.fields), "is a percentage"
        )
        cells.refuse(quantities < 0, "must not be negative")
        return quantities

    def _components(self) -> dict[int, dict[str, float]]:
        found: dict[int, dict[str, float]] = defaultdict(dict)
        if table := self.tables.get("components"):
            parents, parts = (self.items.places(table.column(name)) for name in ("item", "component"))
            table.column("component").refuse(parents == parts, "is the item itself")
            _check_added_up(table, pd.MultiIndex.from_arrays([parents, parts]))
            for parent, part, quantity in zip(parents.tolist(), parts.tolist(), self._quantities(table).tolist()):
                if quantity:
                    name = self.items.names[part]
                    found[parent][name] = found[parent].get(name, 0.0) + quantity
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
        if "demand" in self.grids:
            read_grid(self.grids["demand"], self.items, self.item_figures)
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
        items, faults = [], Faults()
        for k in range(len(self.items.names)):
            with faults.collected():
                items.append(
                    self._item(k, {field: values[k] for field, values in fields.items() if k in values}, kinds.get(k))
                )
        faults.raise_any()
        for field in fields.keys() & {"holding_cost", "max_inventory"}:
            self.item_figures.warn_of_blanks(field, [k for k in range(len(items)) if k not in fields[field]])
        return items

    def read_sources(self) -> list[Source]:
        """The sources, with their capacities and routes."""
        for title in ("sources", "capacity"):
            if title in self.tables:
                self._read(title, self.sources, self.source_figures)
        if "capacity" in self.grids:
            read_grid(self.grids["capacity"], self.sources, self.source_figures)
        routes = self.tables.get("routes")
        periods = np.zeros(0, int) if routes is None else self._periods("routes")
        return SourceReader(self.sources, self.items, self.source_figures).read(routes, periods)

    def read(self, kind: type[PlanningProblem]) -> PlanningProblem:
        """The problem."""
        self._find_horizon()
        faults, items, sources = Faults(), [], []
        with faults.collected():
            self._check_units()
        with faults.collected():
            items = self.read_items()
        with faults.collected():
            sources = self.read_sources()
        faults.raise_any()
        try:
            return kind(self.horizon.periods, items, sources, calendar=self.horizon.calendar, **self.settings)
        except InputError as error:
            self.blame(error)
            raise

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


def own_names(columns: object) -> OwnNames:
    """The meanings in the argument `columns`."""
    return OwnNames(columns, {title: allowed_in(title) for title in TABLES})


def read_problem(
    kind: type[PlanningProblem],
    raw: Mapping[str, Table],
    own: OwnNames,
    by_item: object = None,
    others: Mapping[str, Any] | None = None,
    meant: Mapping[str, Collection[str]] | None = None,
) -> tuple[PlanningProblem, dict[str, int]]:
    """The problem of some tables, and how many rows were read of each. `_ProblemReader` explains the arguments."""
    raw = {title: own.applied(title, table) for title, table in raw.items()}
    own.check_all_used()
    reader, faults = _ProblemReader(raw, by_item, others or {}, meant or {}), Faults()
    with faults.collected():
        rows = {title: len(table.body) for title, table in reader.tables.items()}
        rows |= {title: len(grid.cells) for title, grid in reader.grids.items()}
        return reader.read(kind), {title: rows[title] for title in TABLES if title in rows and title in raw}
    reader.add_other_faults(faults)
    raise faults.error()
