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
    shown = cell.number_format or ""
    return f"{int(value):0{len(shown)}d}" if set(shown) == {"0"} else str(int(value))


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
        parts = (part for part in archive.namelist() if part.startswith("xl/worksheets/"))
        uncalculated = any(_UNCALCULATED.search(archive.read(part)) for part in parts)
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if uncalculated else None
        return {
            title: from_rows(f"{name}, sheet {title!r}", None, _rows(book[title], formulas and formulas[title]))
            for title in _titles(book, name, wanted)
        }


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
