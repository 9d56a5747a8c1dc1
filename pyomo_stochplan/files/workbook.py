"""The cells of an Excel workbook."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import openpyxl

from pyomo_stochplan._checks import known
from pyomo_stochplan.errors import InputError, StochplanError, TooLargeError
from pyomo_stochplan.files.numbers import is_number
from pyomo_stochplan.files.sheet import Cell, Sheet, from_rows

_UNPACKED = 5
"""A workbook may unpack to so many times the size limit."""
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_MERGED_DOWN = re.compile(rb'<mergeCell ref="([A-Z]+)\d+:\1\d+"')


def _cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if type(value) not in (int, float):
        return str(value)
    if not float(value).is_integer():
        return float(value)
    shown = (cell.number_format or "").replace("\\", "")
    if value < 0 or not re.fullmatch("0+(?:-0+)*", shown):
        return str(int(value))
    digits = f"{int(value):0{shown.count('0')}d}"  # a code, with its leading zeros
    groups: list[str] = []
    for group in reversed(shown.split("-")[1:]):
        digits, groups = digits[: -len(group)], [digits[-len(group) :], *groups]
    return "-".join([digits, *groups])


def _rows(sheet: Any, formulas: Any) -> Iterator[tuple[int, list[Cell]]]:
    """The saved values. A formula that has none stands as its text, so that it is not taken for a blank."""
    sheet.reset_dimensions()  # exporters often state a wrong size
    if formulas is not None:
        formulas.reset_dimensions()
        written = formulas.iter_rows(values_only=True)
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_cell(cell) for cell in row]
        if formulas is not None:
            cells = [cell or str(formula or "") for cell, formula in zip(cells, next(written))]
        yield line, cells


def _unmerged(rows: Iterator[tuple[int, list[Cell]]], ranges: Any) -> Iterator[tuple[int, list[Cell]]]:
    """A label that is merged down over several rows stands in each of them. Only the first column may be a number."""
    below: dict[int, list[tuple[int, int]]] = {}
    for merged in ranges:
        below.setdefault(merged.min_row, []).append((merged.min_col - 1, merged.max_row))
    labels: dict[int, tuple[Cell, int]] = {}
    for line, cells in rows:
        for column, last in below.get(line, ()):
            if column < len(cells) and (column == 0 or not is_number(cells[column])):
                labels[column] = cells[column], last
        for column, (label, last) in labels.items():
            if line <= last and column < len(cells):
                cells[column] = label
        yield line, cells


def _titles(book: Any, name: str, wanted: str | int | None) -> list[str]:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        return [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"] or titles
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(titles):
            raise InputError(f"sheet must be a name, or a number from 1 to {len(titles)}, not {wanted}")
        return [titles[wanted - 1]]
    title = {title.casefold(): title for title in titles}.get(str(wanted).casefold(), wanted)
    known(title, titles, f"sheet, for {name},", "sheet")
    return [title]


def _sheets(data: bytes, name: str, wanted: str | int | None, max_megabytes: float) -> dict[str, Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist()) / 1e6) > _UNPACKED * max_megabytes:
            raise TooLargeError(
                f"{name} unpacks to {size:,.1f} MB, and the limit is {_UNPACKED * max_megabytes:g} MB, which is "
                f"{_UNPACKED} times max_megabytes"
            )
        parts = (archive.read(part) for part in archive.namelist() if part.startswith("xl/worksheets/"))
        found = [(bool(_UNCALCULATED.search(part)), bool(_MERGED_DOWN.search(part))) for part in parts]
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if any(own[0] for own in found) else None
        whole = openpyxl.load_workbook(io.BytesIO(data)) if any(own[1] for own in found) else None
        sheets = {}
        for title in _titles(book, name, wanted):
            rows = _rows(book[title], formulas and formulas[title])
            rows = _unmerged(rows, whole[title].merged_cells.ranges) if whole else rows
            sheets[title] = from_rows(f"{name}, sheet {title!r}", None, rows)
        return sheets


def _holds_table(sheet: Sheet) -> bool:
    return bool(sheet.part(slice(100)).map(is_number).sum() >= 2)


def read_workbook(data: bytes, name: str, wanted: str | int | None, max_megabytes: float) -> Sheet:
    """The sheet that is asked for, or else the only visible one with numbers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and features that hold no values
            sheets = _sheets(data, name, wanted, max_megabytes)
    except (StochplanError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook ({error}): save it as .xlsx or CSV"
        ) from error
    if not sheets:
        raise InputError(f"{name} has no worksheet")
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(f"{name} has numbers on the sheets {tables}: choose one, as in sheet={tables[0]!r}")
    return sheets[tables[0]] if tables else max(sheets.values(), key=lambda sheet: sheet.codes.size)
