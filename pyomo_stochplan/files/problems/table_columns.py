"""One table of a problem: finding it in a sheet, and saying what each of its columns is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_stochplan.files.cells.numbers import is_number, rough_value
from pyomo_stochplan.files.cells.sheet import TOP, Sheet, Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.totals import totals_among
from pyomo_stochplan.files.detect.vocabulary import is_total, meaning, squeezed, without_unit, words
from pyomo_stochplan.files.history.item_table import is_called, match_columns
from pyomo_stochplan.files.problems.names import Cells, Spelling, nearest, of_sheet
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


@dataclass(frozen=True)
class Grid:
    """A table's cells, and the place among them of each column that it has."""

    title: str
    head: Cells
    body: Cells
    columns: dict[str, int]

    def cells(self, name: str) -> Cells:
        """One column."""
        return self.body.part(columns=[self.columns[name]])

    @property
    def when(self) -> Cells | None:
        """The column that gives each row's period."""
        return next((self.cells(name) for name in reversed(WHEN) if name in self.columns), None)


def find_columns(title: str, head: Cells, body: Cells) -> dict[str, int]:
    """The columns that are known by their names."""
    names = head.texts()
    noted = np.array([name.startswith("#") for name in names], dtype=bool)
    places = np.flatnonzero(~noted).tolist()
    found = match_columns(Table(head.part(columns=places), body.part(columns=places)), columns_for(title))
    found = {name: places[column] for name, column in found.items()}
    free = [column for column in places if column not in found.values()]
    if (key := _KEYS[title][0]) not in found and key != "setting":
        candidates = [column for column in free if squeezed(names[column]) == "name"]
        if key == "item":
            candidates = roles.strongest({column: roles.for_item(names[column]) for column in free}, Evidence.WEAK)
            candidates.sort(key=lambda column: meaning(names[column]).has("name"))
        if candidates:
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


def _refuse_unknown(title: str, head: Cells, body: Cells, found: dict[str, int]) -> None:
    allowed = columns_for(title)
    for column, name in enumerate(head.texts()):
        cells = body.part(columns=[column])
        if column in found.values() or is_note(name):
            continue
        if not name:
            if column > 0 or not (cells.map(is_number).all() or body.row_labels is not None):  # else it is an index
                cells.refuse(cells.codes != 0, "has no column name above it")
            continue
        spelt = "_".join(words(without_unit(name)))
        hint = nearest(spelt, allowed, 0.85) or _home_of(name, title) or nearest(spelt, allowed, 0.7)
        hint = hint or f": these are {', '.join(allowed)}. To keep it as a note, start its name with #"
        head.part(columns=[column]).refuse(np.ones(1, bool), f"is not a column of {title}{hint}")


def as_grid(title: str, head: Cells, body: Cells) -> Grid:
    """A table in which every column is known, and none that it needs is missing."""
    found = find_columns(title, head, body)
    missing = [key for key in _KEYS[title] if key not in found and not (key == "period" and "date" in found)]
    if missing and head.codes.size and not head.codes[0, 0]:  # an index without a name
        found[missing.pop(0)] = 0
    _refuse_unknown(title, head, body, found)
    if missing:
        head.fail(f"it needs a column {missing[0]!r}, but has only {head.texts()}")
    key = body.part(columns=[found[_KEYS[title][0]]])
    return Grid(title, head, without_totals(body, key), found)


def without_totals(body: Cells, labels: Cells) -> Cells:
    """A file's rows without those that add up the others."""
    if body.row_labels is not None or not labels.map(is_total).any():
        return body
    figures = body.part(columns=body.columns != labels.columns[0]).map(rough_value, float)
    return body.part(~(totals_among(labels, figures, blanks=False) & labels.map(is_total).ravel()))


def _header_row(title: str, sheet: Sheet) -> int:
    """The row with the most names of columns, and then the fullest. A table by period may have none of them."""
    top, allowed = sheet.part(slice(20)), columns_for(title)
    if title == "demand" and len(sheet.columns) > len(allowed):
        top = top.part(columns=slice(len(allowed)))
    known = top.map(lambda cell: any(is_called(column, str(cell)) for column in allowed)).sum(axis=1)
    filled = (top.codes != 0).sum(axis=1)
    known[(filled == 1) & (filled.max() > 1)] = 0  # a title
    if known.any():
        return int(np.argmax(known))
    return headers.find_header(sheet, sheet.part(TOP).map(is_number).sum(axis=1) > 0) if len(sheet) > 1 else 0


def find_in_sheet(title: str, sheet: Sheet, spelling: Spelling) -> tuple[Cells, Cells]:
    """A table's row of column names and its data, among titles, units and notes."""
    header = _header_row(title, sheet)
    head, body = sheet.part([header]), sheet.part(slice(header + 1, None))
    if len(body):
        kept = np.isin(body.lines, headers.split(sheet, header).body.lines) if body.map(is_number).any() else None
        if kept is not None:
            # An item or a source may have no figure at all, so its name alone in a row is neither a unit nor a note.
            alone = ((body.codes != 0).sum(axis=1) == 1) & (title in ("items", "sources"))
            alone[alone] = body.part(alone).map(lambda cell: re.fullmatch(r"[\w-]+", str(cell)) is not None).any(axis=1)
            alone[np.flatnonzero(kept).max(initial=0) + 2 :] = False
            body = body.part(kept | alone)
    used: Sequence[int] = np.flatnonzero((head.codes != 0).any(axis=0) | (body.codes != 0).any(axis=0)).tolist()
    head, body = head.part(columns=used), body.part(columns=used)
    return of_sheet(head, head, spelling), of_sheet(body, head, spelling)
