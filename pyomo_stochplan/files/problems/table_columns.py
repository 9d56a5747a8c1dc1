"""One table of a problem: finding it in a sheet, and saying what each of its columns is."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from pyomo_stochplan.files.cells.numbers import is_number, rough_value
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.fields import as_field_name, is_called, match_fields
from pyomo_stochplan.files.detect.total_rows import totals_among
from pyomo_stochplan.files.detect.vocabulary import is_total, meaning, squeezed
from pyomo_stochplan.files.wording import nearest
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.tables import columns_of

WHEN = ("period", "date")
_KEYS = {
    "items": ("item",),
    "sources": ("source",),
    "demand": ("item", "period", "mean"),
    "routes": ("item", "source"),
    "capacity": ("source", "period"),
    "components": ("item", "component", "quantity"),
    "receipts": ("item", "period", "quantity"),
    "settings": ("setting", "value"),
}
"""The columns that each table must have."""


def columns_for(title: str) -> list[str]:
    """All the columns that a table may have."""
    of_item, of_source = columns_of(Item), columns_of(Source)
    by_period = [name for name, column in of_item.items() if column.by_period and name != "demand"]
    further = {
        "items": [*of_item, *WHEN],
        "sources": [*of_source, *WHEN],
        "demand": ["sd", "distribution", *by_period, *WHEN],
        "routes": [*(name for name, column in of_source.items() if column.by_item), *WHEN],
        "capacity": [*(name for name, column in of_source.items() if column.by_period), *WHEN],
        "receipts": [*WHEN],
    }
    return list(dict.fromkeys([*_KEYS[title], *further.get(title, [])]))


def is_note(name: str) -> bool:
    """Whether a column or a sheet is there for people to read."""
    describes = meaning(name).only("remark", "name", "item") and meaning(name).has("remark", "name")
    return name.startswith("#") or describes or squeezed(name) == "readme"


def period_column(table: Table) -> Sheet | None:
    """The column that gives each row's period."""
    return next((table.column(field) for field in reversed(WHEN) if field in table.fields), None)


def find_fields(title: str, table: Table, among: Iterable[int]) -> dict[str, int]:
    """Those of some columns that are known by their names, by their fields."""
    places = [column for column in among if not table.names[column].startswith("#")]
    found = match_fields(table, columns_for(title), places)
    free = [column for column in places if column not in found.values()]
    if (key := _KEYS[title][0]) not in found and key != "setting":
        named = [column for column in free if squeezed(table.names[column]) == "name"]
        if candidates := roles.item_columns(table.names, free) if key == "item" else named:
            found[key] = candidates[0]
    return found


def _home_of(name: str, title: str) -> str:
    """Advice on a column that belongs in another table; empty if it belongs in none."""
    if title in ("sources", "capacity") and squeezed(name) in ("item", "items"):
        return "; it belongs in the table 'routes'"
    for other in _KEYS:
        if other != title and any(is_called(column, name) for column in columns_for(other)[1:]):
            return f"; it belongs in the table {other!r}"
    return ""


def _refuse_unknown(title: str, table: Table) -> None:
    allowed = columns_for(title)
    for column, name in enumerate(table.names):
        if column in table.fields.values() or is_note(name):
            continue
        if not name:
            cells = table.column(column)
            if column > 0 or not (cells.map(is_number).all() or cells.row_labels is not None):  # else it is an index
                cells.refuse(cells.codes != 0, "has no column name above it")
            continue
        spelt = as_field_name(name)
        hint = nearest(spelt, allowed, 0.85) or _home_of(name, title) or nearest(spelt, allowed, 0.7)
        hint = hint or f": these are {', '.join(allowed)}. To keep it as a note, start its name with #"
        table.heading(column).refuse(True, f"is not a column of {title}{hint}")


def matched(title: str, table: Table) -> Table:
    """The table with its fields, and without totals. Every column must be known, and none that it needs be missing."""
    found = find_fields(title, table, range(len(table.names)))
    missing = [key for key in _KEYS[title] if key not in found and not (key == "period" and "date" in found)]
    if missing and table.names and not table.names[0]:  # an index without a name
        found[missing.pop(0)] = 0
    table = table.with_fields(found)
    _refuse_unknown(title, table)
    if missing:
        table.head.fail(f"it needs a column {missing[0]!r}, but has only {table.names}")
    return without_totals(table, found[_KEYS[title][0]])


def without_totals(table: Table, key: int) -> Table:
    """A file's table without the rows that the column `key` calls totals. A DataFrame keeps all of its rows."""
    labels = table.column(key)
    if labels.row_labels is not None or not labels.map(is_total).any():
        return table
    figures = table.body.part(columns=table.body.columns != labels.columns[0]).map(rough_value, float)
    return table.rows(~(totals_among(labels, figures, blanks=False) & labels.map(is_total).ravel()))


def find_in_sheet(title: str, sheet: Sheet) -> Table:
    """A problem's table among titles, units and notes. Unlike a history, it may have no rows or no numbers."""
    top, allowed = sheet.part(slice(20)), columns_for(title)
    if title == "demand":  # it may have a column for each of thousands of items
        top = top.part(columns=slice(len(allowed)))
    if (header := headers.header_naming(top, allowed)) is None:
        header = headers.header_above_numbers(sheet) if len(sheet) > 1 else 0
    head, body = sheet.part([header]), sheet.part(slice(header + 1, None))
    if len(body) and body.map(is_number).any():
        kept = np.isin(body.lines, headers.find_table(sheet, header).body.lines)
        # An item or a source may have no figure at all, so its name alone in a row is neither a unit nor a note.
        alone = ((body.codes != 0).sum(axis=1) == 1) & (title in ("items", "sources"))
        alone[alone] = body.part(alone).map(lambda cell: re.fullmatch(r"[\w-]+", str(cell)) is not None).any(axis=1)
        alone[np.flatnonzero(kept).max(initial=0) + 2 :] = False
        body = body.part(kept | alone)
    used = np.flatnonzero(head.codes.any(axis=0) | body.codes.any(axis=0))
    return Table(head.part(columns=used), body.part(columns=used)).with_headings()
