"""The lines that count: those that `where` asks for, and a warning about those that seem cancelled."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.numbers import is_number, rough_value
from pyomo_stochplan.files.cells.sheet import Cell, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers
from pyomo_stochplan.files.detect.vocabulary import meaning, words
from pyomo_stochplan.files.wording import amount, counted, some, warn

Where: TypeAlias = Mapping[str, object]
"""For some columns, the value that a line must have there, or a list of such values."""

_CALLED_OFF = re.compile(
    r"cancel\w*|canc|cncl|cnl|cxl|void(?:ed)?|rejected|declined|deleted|reversed|refunded|returned|failed|storn\w+"
    r"|abgesagt|abgelehnt|gel[oe]+scht|annul\w*|anulad\w+|anulowan\w+|geannuleerd|rechazad\w+|refusee?|makulerad"
    r"|отмен\w+|\w?取消|作废|キャンセル|취소"
)
_NOT_YET = re.compile(r"draft|quote|quotation|forecast|budget|entwurf|angebot|prognose|devis|brouillon|presupuesto")
_NO = {"", "0", "n", "no", "false", "nein", "non", "falsch", "faux", "nee", "-", "null"}


def _text(value: object) -> str:
    if isinstance(value, datetime.date):
        value = value.isoformat()[:10]
    return "" if value is None else " ".join(str(value).split()).casefold()


def _matches(cells: Sheet, wanted: list[object]) -> tuple[Array, list[object]]:
    """The rows that have any of some values, and the values that no row has. A number matches any spelling of it."""
    numbers = {float(value): value for value in wanted if isinstance(value, Real) and not isinstance(value, bool)}
    texts = {_text(value): value for value in wanted}
    seen = set()

    def matches(cell: Cell) -> bool:
        if (text := _text(cell)) in texts:
            seen.add(text)
            return True
        if numbers and (number := rough_value(cell)) in numbers:
            seen.add(_text(numbers[number]))
            return True
        return False

    return cells.map(matches).ravel(), [value for text, value in texts.items() if text not in seen]


def _values(cells: Sheet) -> list[str]:
    return [str(cells.cells[code]) for code in dict.fromkeys(cells.codes.ravel().tolist())]


def select(table: Table, where: Where | None) -> tuple[Table, set[int]]:
    """The table with only the lines that are asked for, and the columns that were asked about."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must be a dict such as {{'status': 'shipped'}}, not {where!r:.60}")
    keep, columns = np.ones(len(table.body), bool), set()
    for name, value in (where or {}).items():
        column = headers.column_named(table, name, "where")
        cells, name = table.column(column), table.names[column]
        wanted = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        found, unseen = _matches(cells, wanted)
        if unseen or not wanted:
            message = f"no line has {some(unseen) or 'a value of an empty list'} under {name!r}"
            message += f"; the values there are {some(_values(cells), 10)}"
            if not found.any():
                table.head.fail(message)
            warn(f"{cells.name}: {message}")
        blank = ~found & (cells.codes[:, 0] == 0) & ((table.body.codes != 0).sum(axis=1) > 1)
        if blank.any():
            lines = counted(int(blank.sum()), "line")
            warn(f"{cells.name}: `where` left out {lines} with nothing under {name!r}, first at {cells.at(blank)}")
        keep &= found
        columns.add(column)
    if not keep.any():
        table.head.fail("no line meets all the conditions of `where`")
    return table.rows(keep), columns


def _is_no_demand(cell: Cell) -> bool:
    found = words(str(cell))
    if len(found) > 4 or not {"not", "non", "nicht", "no"}.isdisjoint(found):
        return False
    return any(_CALLED_OFF.fullmatch(word) or _NOT_YET.fullmatch(word) for word in found)


def cancelled(table: Table, column: int) -> Array:
    """The rows that a column marks as cancelled or the like: by a word, or by a tick under such a name."""
    cells, name = table.column(column), table.names[column]
    different = len(np.unique(cells.codes))
    is_status = meaning(name).has("status", "group", "remark") or different <= 20
    if not is_status or (meaning(name).has("item", "sku", "party") and not meaning(name).has("status", "group")):
        return np.zeros(len(cells), bool)
    is_flag = re.search("cancel|void|delet|storn|annul|anulad|reject|absage", name.casefold())
    if is_flag and not meaning(name).has("quantity", "status", "amount"):
        ticked = cells.map(lambda cell: str(cell).casefold() not in _NO).ravel()
        if not (cells.map(rough_value, float) > 1).any():
            return ticked
    return cells.map(_is_no_demand).ravel()


def warn_of_cancelled(table: Table, ignored: Collection[int], quantities: Array) -> None:
    """Point to lines that count as demand although one of their columns says otherwise."""
    for column, name in enumerate(table.names):
        if column in ignored or not name:
            continue
        marked = cancelled(table, column)
        if total := np.nansum(np.abs(quantities[marked])):
            cells = table.column(column)
            others = _values(cells.part(~marked))
            choice = others[0] if len(others) == 1 else others[:12]
            advice = f"pass where={ {name: choice}!r}" if 0 < len(others) <= 12 else "pass `where` with those to keep"
            warn(
                f"{cells.name}: {some(_values(cells.part(marked)))} stands under {name!r} in "
                f"{counted(int(marked.sum()), 'line')}, with a quantity of {amount(total)}, first at "
                f"{cells.at(marked)}. Such lines count as demand: to leave them out, {advice}"
            )


def warn_of_mixed_units(table: Table, items: Sheet) -> None:
    """Point to an item whose lines are in several units of measure, which are added up as they stand."""
    for column, name in enumerate(table.names):
        if meaning(name).has("unit") and meaning(name).only("unit", "quantity", "sales", "code"):
            units = table.column(column)
            if units.map(is_number).any():
                continue
            unit = pd.Series(units.map(lambda cell: str(cell).casefold() or None, object).ravel())
            mixed = (unit.groupby(items.codes.ravel()).transform("nunique") > 1).to_numpy()
            if mixed.any():
                item = items.codes.ravel() == items.codes.ravel()[mixed.argmax()]
                warn(
                    f"{units.name}: item {items.part(item).texts()[0]!r} has {some(_values(units.part(item)))} under "
                    f"{name!r}, and its quantities are added up as they stand: convert them, or choose with `where`"
                )
