"""Finding a problem's table in its sheet, among titles, units and notes. A row that is not used is named."""

from __future__ import annotations

import re

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import TOP, Cell, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, period_headers
from pyomo_stochplan.files.detect.own_names import OwnNames
from pyomo_stochplan.files.detect.units import states_scale
from pyomo_stochplan.files.problems.horizon import is_period_label
from pyomo_stochplan.files.problems.table_columns import columns_for, names_field
from pyomo_stochplan.files.wording import warn

_MOST_QUOTED = 10


def quoted(rows: Sheet) -> str:
    """Some rows by their numbers and their first texts."""
    firsts = [next(filter(None, rows.part([row]).texts()), "") for row in range(min(len(rows), _MOST_QUOTED))]
    labels = rows.lines if rows.row_labels is None else rows.row_labels[rows.lines]
    more = f" and {len(rows) - _MOST_QUOTED:,} more" if len(rows) > _MOST_QUOTED else ""
    return ", ".join(f"row {label} ({text!r:.60})" for label, text in zip(labels, firsts)) + more


def _is_remark(cell: Cell) -> bool:
    text = str(cell)
    return (text.count(" ") > 1 or text.endswith(":") or text.startswith("# ")) and not is_period_label(text)


def _data_rows(title: str, body: Sheet, kept: Array) -> Array:
    """Which rows are data, where `kept` has those that a history would take."""
    alone = (body.codes != 0).sum(axis=1) == 1
    lone = body.part(alone)
    if title in ("items", "sources"):
        # An item or a source may have no figure at all, so its name alone in a row is neither a unit nor a note.
        is_name = alone.copy()
        is_name[alone] = lone.map(lambda cell: re.fullmatch(r"[\w-]+", str(cell)) is not None).any(axis=1)
        is_name[np.flatnonzero(kept).max(initial=0) + 2 :] = False
        return kept | is_name
    if body.codes.shape[1] > 1:
        alone[alone] = lone.map(_is_remark).any(axis=1)
        return kept & ~alone
    return kept


def find_in_sheet(title: str, sheet: Sheet, own: OwnNames) -> Table:
    """A problem's table. Unlike a history, it may have no rows or no numbers."""
    if sheet.as_saved:
        return Table(sheet.part([0]), sheet.part(slice(1, None))).with_headings()
    top = sheet.part(slice(20))
    if title == "demand":  # it may have a column for each of thousands of items
        top = top.part(columns=slice(len(columns_for(title))))
    header = headers.header_naming(top, lambda name: own.names_field(title, name) or names_field(title, name))
    if header is None:
        header = headers.header_above_numbers(sheet) if len(sheet) > 1 else 0
    head, body, titles = sheet.part([header]), sheet.part(slice(header + 1, None)), sheet.part(slice(header))
    titles.refuse(titles.map(lambda cell: states_scale(str(cell))), "states a scale: write the figures out")
    units = {}
    if len(body) and (body.part(TOP).map(is_number).any() or body.map(is_number).any()):
        found = headers.find_table(sheet, header, quiet=True)
        is_data = _data_rows(title, body, np.isin(body.lines, found.body.lines))
        is_other = ~is_data & (body.codes != head.codes).any(axis=1)
        if found.units and not is_data[0]:
            units, is_other[0] = dict(found.units), False
        if is_other.any():
            warn(f"{sheet.name}: left out {quoted(body.part(is_other))}, as no part of the table")
        body = body.part(is_data)
    used = np.flatnonzero(head.codes.any(axis=0) | body.codes.any(axis=0))
    table = Table(head.part(columns=used), body.part(columns=used), units=units)
    return period_headers.with_row_above(table, sheet).with_headings()
