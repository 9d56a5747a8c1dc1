"""A problem's sources, from their table, their capacities and their routes. None is free or unlimited in silence."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.frames import table_of_frame
from pyomo_stochplan.files.cells.numbers import is_blank, rough_value
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.fields import is_called
from pyomo_stochplan.files.detect.own_names import option
from pyomo_stochplan.files.detect.vocabulary import loosely, mentions_total
from pyomo_stochplan.files.problems.faults import Faults
from pyomo_stochplan.files.problems.field_values import FieldValues
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import TERMS, WHEN
from pyomo_stochplan.files.problems.table_rows import quoted
from pyomo_stochplan.files.wording import warn
from pyomo_stochplan.problems.items import Source
from pyomo_stochplan.problems.tables import columns_of

_ONLY_SOURCE = "plant"


def with_terms_as_routes(tables: dict[str, Table]) -> dict[str, Table]:
    """The tables, where a supplier's terms among the columns of the items become the routes."""
    items, sources = tables["items"], tables["sources"]
    if not (terms := [field for field in items.fields if field in (*TERMS, "source")]):
        return tables
    names = list(dict.fromkeys(sources.column("source").texts()))
    if ("routes" in tables and len(tables["routes"].body)) or (len(names) > 1 and "source" not in terms):
        items.heading(terms[0]).refuse(
            True,
            "is not a column of items, where there are routes or several sources; it belongs in the table 'sources' "
            f"or 'routes'. To leave such columns out, pass {option(items.named(items.fields[term] for term in terms))}",
        )
    fields = {field: column for field, column in items.fields.items() if field in ("item", *terms, *WHEN)}
    routes = items.with_fields(fields)
    if "source" not in terms:
        cells = items.column("item")
        routes = routes.with_column(
            "source", cells.with_cells(["", *(names or [_ONLY_SOURCE])], np.ones_like(cells.codes))
        )
        routes = routes.with_fields(fields | {"source": len(items.names)})
    if not names:
        named = list(dict.fromkeys(filter(None, routes.column("source").texts())))
        sources = table_of_frame({"source": named}, "sources").with_fields({"source": 0})
    own = {field: column for field, column in items.fields.items() if field not in terms}
    return tables | {"items": items.with_fields(own), "sources": sources, "routes": routes}


def _referred(raw: Mapping[str, Table]) -> set[str]:
    """The texts, `loosely`, in the other tables' cells that may name sources."""
    items = raw["items"]
    sheets = [items.column(column) for column, name in enumerate(items.names) if is_called("source", name)]
    if "capacity" in raw:
        sheets += [raw["capacity"].head, raw["capacity"].body]
    return {loosely(sheet.cells[code]) for sheet in sheets for code in np.unique(sheet.codes).tolist() if code}


def without_stray_rows(table: Table, raw: Mapping[str, Table], meant: Collection[str]) -> Table:
    """The table of sources without its notes, headings and totals, each of which would be a free supplier.

    Args:
        table: The table.
        raw: All the tables.
        meant: The names that are known to be sources, since `to_tables` wrote them.
    """
    if "routes" in raw and len(raw["routes"].body):  # only what they name supplies anything
        return table
    names, referred = table.column("source").texts(), _referred(raw)
    is_known = np.array([name in meant or loosely(name) in referred for name in names], dtype=bool)
    fields = [field for field in table.fields if field not in ("source", *WHEN)]
    cells = table.body.unmerged().part(columns=[table.fields[field] for field in fields])
    filled = ~cells.map(is_blank)
    is_sure = is_known | np.isin(names, np.array(names)[filled.any(axis=1)])
    if not is_sure.any():
        return table
    values = cells.map(rough_value, float)
    others = np.nansum(values, axis=0) - np.nan_to_num(values)
    adds_up = (np.isclose(values, others) | ~filled).all(axis=1) & (np.nansum(values, axis=1) > 0)
    has_cost = filled[:, fields.index("unit_cost")] if "unit_cost" in fields else np.ones(len(names), bool)
    lacks_cost = ~has_cost & has_cost.any()
    is_last = np.arange(len(names)) >= np.flatnonzero(is_sure)[-1]
    is_total = table.column("source").map(mentions_total).ravel() & (adds_up | lacks_cost)
    is_total |= adds_up & lacks_cost & is_last
    is_stray = ~is_sure | (is_total & ~is_known) | (np.array(names) == "") & ~filled.any(axis=1)
    is_new = ~is_stray & ~is_known & (np.cumsum(~is_stray) > 1)
    if (follows := is_new & np.append(False, is_stray[:-1])).any():
        table.body.fail(
            f"{quoted(table.body.part(np.append(follows[1:], False)))} is no source, so it is unclear whether "
            f"{quoted(table.body.part(follows))} below it is one: delete the rows that are no sources"
        )
    if is_stray.any():
        warn(
            f"{table.body.name}: left out {quoted(table.body.part(is_stray))}, as notes or totals. To make one a "
            "source, give it a unit_cost, if only 0"
        )
    if (apart := is_new & (np.diff(table.body.lines, prepend=0) > 1)).any() and table.body.row_labels is None:
        warn(
            f"{table.body.name}: {quoted(table.body.part(apart))} stands apart from those above, but counts as a source"
        )
    return table.rows(~is_stray)


class SourceReader:
    """Makes the sources, once their `figures` have been taken in."""

    def __init__(self, names: Names, items: Names, figures: FieldValues) -> None:
        self.names, self.items, self.figures = names, items, figures
        by_field = {field: figures.values(field) for field in list(figures.entries)}
        self.fields = [
            {field: values[k] for field, values in by_field.items() if k in values} for k in range(len(names.names))
        ]

    def _source(self, owner: int) -> Source:
        try:
            return Source(self.names.names[owner], **self.fields[owner])
        except InputError as error:
            self.figures.blame(owner, error)
            self.names.refuse(owner, error)

    def _check_blanks(self, fields: Collection[str]) -> None:
        for field in fields:
            lacking = [owner for owner, given in enumerate(self.fields) if field not in given]
            if field == "overtime_limit":
                lacking = [owner for owner in lacking if "overtime_cost" in self.fields[owner]]
            for entries in self.figures.entries.get(field, ()) if field == "unit_cost" else ():
                is_written = np.isin(entries.owners, lacking) & (entries.cells.codes.ravel() != 0) & entries.given.any()
                entries.refuse(is_written, "without a unit_cost the source would be free: write one, or delete the row")
            self.figures.warn_of_blanks(field, lacking)

    def read(self, routes: Table | None, periods: Array) -> list[Source]:
        """The sources. `periods` has the period of each row of the `routes`."""
        sources, faults = [], Faults()
        for owner in range(len(self.fields)):
            with faults.collected():
                sources.append(self._source(owner))
        faults.raise_any()
        self._check_blanks(["capacity", "overtime_limit", *(["unit_cost", "setup_cost"] if routes is None else [])])
        return sources if routes is None else self._routed(routes, periods)

    def _of_source(self, field: str, item: str, source: int) -> Any:
        value = self.fields[source].get(field)
        return value.get(item) if isinstance(value, Mapping) else value

    def _unquoted(
        self, table: Table, routes: list[tuple[str, int]], figures: FieldValues, costs: Mapping[int, Any]
    ) -> set[int]:
        """The routes that lack a unit cost while another route of their item has one. They would take everything."""
        found = [costs.get(route, self._of_source("unit_cost", *pair)) for route, pair in enumerate(routes)]
        lacking = [route for route, cost in enumerate(found) if cost is None and route not in figures.meant]
        priced = {routes[route][0] for route, cost in enumerate(found) if cost is not None}
        unquoted = [route for route in lacking if routes[route][0] in priced]
        if unquoted:
            warn(
                f"{table.body.name}: there is no unit_cost for {figures.some(unquoted)}, so that route is left "
                "out. If it costs nothing, write 0"
            )
        if priced and (free := sorted(set(lacking) - set(unquoted))):
            warn(
                f"{table.body.name}: others have a unit_cost, but not {figures.some(free)}, for which it is "
                "taken to be 0. To confirm that, write 0 there"
            )
        return set(unquoted)

    def _routed(self, table: Table, periods: Array) -> list[Source]:
        """The sources with the items of their routes, and with the routes' figures in place of their own."""
        pairs = [names.places(table.column(names.kind)) for names in (self.items, self.names)]
        owners, different = pd.MultiIndex.from_arrays(pairs).factorize()
        routes = [(self.items.names[item], source) for item, source in different]
        names = [f"item {item!r} from source {self.names.names[source]!r}" for item, source in routes]
        meant = {route for route, (_, source) in enumerate(routes) if source in self.figures.meant}
        figures = FieldValues(names, columns_of(Source), self.figures.horizon, meant)
        figures.read(table, owners, periods)

        def of_source(field: str, route: int) -> Any:
            return self._of_source(field, *routes[route])

        by_route = {field: figures.values(field, partial(of_source, field)) for field in list(figures.entries)}
        unquoted = self._unquoted(table, routes, figures, by_route.get("unit_cost", {}))
        kept = [route for route in range(len(routes)) if route not in unquoted]
        setups = by_route.get("setup_cost", {})
        figures.warn_of_blanks(
            "setup_cost", [r for r in kept if r not in setups and of_source("setup_cost", r) is None]
        )

        def made(source: int, served: list[int]) -> Source:
            items = [routes[route][0] for route in served]
            changes: dict[str, Any] = {"items": None if items == self.items.names else items}
            for field, given in by_route.items():
                if not given.keys().isdisjoint(served):
                    values = {item: given.get(r, of_source(field, r)) for item, r in zip(items, served)}
                    if field == "unit_cost":  # its dict must name every item
                        values = {item: 0.0 if value is None else value for item, value in values.items()}
                    changes[field] = {item: value for item, value in values.items() if value is not None}
            return Source(self.names.names[source], **self.fields[source] | changes)

        sources = []
        for source, name in enumerate(self.names.names):
            if not (served := [route for route in kept if routes[route][1] == source]):
                warn(f"{table.body.name} has no row for the source {name!r}, which therefore supplies nothing")
                continue
            try:
                sources.append(made(source, served))
            except InputError as error:
                for route in served:
                    if f"for item {routes[route][0]!r}" in str(error):
                        figures.blame(route, error)
                self.names.refuse(source, error)
        return sources
