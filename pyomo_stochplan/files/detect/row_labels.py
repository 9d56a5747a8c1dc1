"""The labels of a table's rows: the columns that name the item, and the lines that lack an item or a date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.dates import is_no_date
from pyomo_stochplan.files.cells.sheet import JOINT, Cell, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.vocabulary import mentions_total
from pyomo_stochplan.files.wording import amount, counted, some_lines, warn

_NO_ITEM = {"", "-", "--", "?", "n/a", "#n/a", "<na>", "nan", "null", "(blank)", "(leer)"}
"""`NA` and `None` are left to be names."""
_FEW_LINES, _FEW_SHARE = 5, 0.25
"""So many lines, or such a share of them, may lack a date or an item, as long as half of the lines are left."""


def item_key(table: Table, among: Sequence[int], key: Sequence[str]) -> list[int]:
    """The columns that name the items: those of the history's `key` if the table has them, or else the likeliest."""
    same = [column for name in key if (column := headers.spelt_like(table, name)) is not None]
    if key and len(same) == len(key):
        return same
    named = roles.item_columns(table.names, among)
    is_text = headers.text_columns(table.body)
    return (named or [column for column in among if is_text[column]] or list(among))[:1]


def _joined(parts: list[str]) -> str:
    """An item's name from its key. It is blank if a part is, unless the row is a total."""
    is_whole = all(parts) or any(map(mentions_total, parts))
    return JOINT.join(filter(None, parts)) if is_whole else ""


def key_labels(cells: Sheet) -> Sheet:
    """The items' names from the columns of their key."""
    return cells if len(cells.columns) == 1 else cells.combined(_joined)


def _has_no_item(cell: Cell) -> bool:
    return str(cell).casefold() in _NO_ITEM or str(cell).casefold().rpartition(JOINT)[2] in _NO_ITEM


def labelled_lines(dates: Sheet | None, items: Sheet | None, values: Array) -> Array:
    """Which lines have both their date and their item. A few may lack one, and get a warning; many are an error."""
    lacking = {
        what: cells.map(test).ravel()
        for what, cells, test in (("a date", dates, is_no_date), ("an item", items, _has_no_item))
        if cells is not None
    }
    lacking = {what: lines for what, lines in lacking.items() if lines.any()}
    cells = items if dates is None else dates
    if cells is None or not lacking:
        return np.ones(len(values), bool)
    bad = np.logical_or.reduce(list(lacking.values()))
    count = int(bad.sum())
    facts = (
        f"{counted(count, 'line')} without {' or '.join(lacking)}, with a total quantity of "
        f"{amount(np.nansum(values[bad]))} ({some_lines(cells.lines[bad])})"
    )
    with_figure = ~np.isnan(values).all(axis=1)
    if (bad & with_figure).sum() > min(with_figure.sum() / 2, max(_FEW_LINES, _FEW_SHARE * with_figure.sum())):
        cells.fail(
            f"it has {facts}, of {len(bad):,} in all. That is too many to leave out: fill them in, or delete them"
        )
    warn(f"{cells.name}: left out {facts}")
    return ~bad
