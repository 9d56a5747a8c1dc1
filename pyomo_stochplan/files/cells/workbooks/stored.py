"""What every format of workbook gives: its sheets, and their values as cells."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.sheet import Cell, Merge, Percentage

BUILT_IN_FORMATS = {1: "0", 9: "0%", 10: "0.00%"} | dict.fromkeys((*range(18, 22), 45, 46, 47), "hh:mm")
BUILT_IN_FORMATS |= dict.fromkeys((*range(14, 18), 22, *range(27, 32), 36, *range(50, 59)), "yyyy-mm-dd")
"""Those of Excel's numbered formats that change what a number means."""
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^]]*\]', re.IGNORECASE)
_LAST_DAY = 2_957_003
"""The last day number that is a date, whether the count starts in 1900 or in 1904."""


class StoredCells(NamedTuple):
    """The cells that a sheet stores.

    Attributes:
        lines: Each one's row, from 1.
        columns: Its column, from 1.
        entries: Its place in `cells`.
        cells: The contents.
        merged: The merged ranges.
        as_saved: Whether `save` wrote the sheet, and no program has changed it since.
    """

    lines: Array
    columns: Array
    entries: Array
    cells: list[Cell]
    merged: Sequence[Merge] = ()
    as_saved: bool = False


class StoredSheet(NamedTuple):
    """A sheet of a workbook, whose cells are read only when they are asked for."""

    title: str
    visible: bool
    read: Callable[[], StoredCells]


def stored(cells: Iterable[tuple[int, int, Cell]], merged: Sequence[Merge]) -> StoredCells:
    """The stored cells from the row, column and content of each."""
    different: dict[Cell, int] = {}
    places = [(line, column, different.setdefault(cell, len(different))) for line, column, cell in cells if cell != ""]
    lines, columns, entries = np.array(places, int).reshape(-1, 3).T
    return StoredCells(lines, columns, entries, list(different), merged)


@lru_cache(maxsize=1024)
def _kind_of_format(shown: str) -> str:
    first = shown[:255].split(";")[0]
    signs = _LITERAL.sub("", first)
    if re.search("[dmhys]", signs, re.IGNORECASE):
        return "date"
    if "%" in first:
        return "share" if "%" in signs else "number" if "_%" in first else "percent"
    return "code" if re.fullmatch("0+(?:-0+)*", shown.replace("\\", "")) else "number"


def _as_code(value: int, shown: str) -> str:
    """A whole number with the leading zeros and hyphens of a format such as 000-000."""
    digits = f"{value:0{shown.count('0')}d}"
    groups: list[str] = []
    for group in reversed(shown.replace("\\", "").split("-")[1:]):
        digits, groups = digits[: -len(group)], [digits[-len(group) :], *groups]
    return "-".join([digits, *groups])


def _as_date(days: float, from_1904: bool) -> str:
    if not 0 <= days <= _LAST_DAY:
        return "#VALUE!"
    from_1900 = datetime.datetime(1899, 12, 31 if days < 60 else 30)  # Excel counts a 29 February 1900
    start = datetime.datetime(1904, 1, 1) if from_1904 else from_1900
    moment = start + datetime.timedelta(milliseconds=round(days * 86_400_000))
    return str(moment.time() if days < 1 else moment.date())


def number_cell(value: float, shown: str = "", from_1904: bool = False) -> Cell:
    """A number as what its format shows it to be: a date, a percentage, a code with leading zeros, or an amount."""
    kind = _kind_of_format(shown) if shown else "number"
    if kind == "date":
        return _as_date(value, from_1904)
    if kind in ("share", "percent") and value:
        return Percentage(value if kind == "share" else value / 100)
    if not float(value).is_integer():
        return value
    return _as_code(int(value), shown) if kind == "code" and value >= 0 else str(int(value))
