"""The cells of an Excel workbook."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple, TypeAlias

import openpyxl
from openpyxl.cell.read_only import EMPTY_CELL, ReadOnlyCell
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import column_index_from_string

from pyomo_stochplan._checks import known
from pyomo_stochplan.errors import InputError, StochplanError, TooLargeError
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import TOP, Cell, Row, Sheet, from_rows

_UNPACKED = 5
"""A workbook may unpack to so many times the size limit."""
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_MERGED_DOWN = re.compile(rb'<mergeCell ref="([A-Z]+)(\d+):\1(\d+)"')
_CELLS_PER_MEGABYTE = 1_000_000
"""How many cells, the blank ones between others included, are looked at for each megabyte of the size limit."""
_LAST_ROW = 1_048_576

_Rows: TypeAlias = Iterator[tuple[int, dict[int, Cell]]]


class _Survey(NamedTuple):
    """What a look at a sheet's XML shows. openpyxl would have to build every cell to say the same.

    Attributes:
        last_row: The last row that holds a value, if that can be told. Formats often run on far below it.
        uncalculated: Whether some formula has no saved value.
        merged: For each row in which cells are merged downwards, their columns from 0 and their last rows.
    """

    last_row: int | None
    uncalculated: bool
    merged: dict[int, list[tuple[int, int]]]


def _survey(xml: bytes) -> _Survey:
    last_value = max(xml.rfind(end) for end in (b"</v>", b"</is>", b"</f>", b"<f "))
    start = xml.rfind(b"<row ", 0, max(last_value, 0))
    row = re.match(rb'<row (?:[^>]* )?r="(\d+)"', xml[start : start + 500])
    merged: dict[int, list[tuple[int, int]]] = {}
    for letters, first, last in _MERGED_DOWN.findall(xml):
        merged.setdefault(int(first), []).append((column_index_from_string(letters.decode()) - 1, int(last)))
    return _Survey(int(row[1]) if row else None, bool(_UNCALCULATED.search(xml)), merged)


def _cell(cell: ReadOnlyCell) -> Cell:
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


def _rows(book: openpyxl.Workbook, title: str, last_row: int | None, most_cells: float, name: str) -> _Rows:
    """The cells that each row stores, by their columns from 0."""
    sheet, seen = book[title], 0
    sheet.reset_dimensions()  # exporters often state a wrong size
    for line, row in enumerate(sheet.iter_rows(max_row=last_row), 1):
        seen += len(row)
        if seen > most_cells:
            raise TooLargeError(
                f"{name} spans more than {most_cells:,.0f} cells, blank ones included: delete the columns to the right "
                "of the table, or save it as CSV; max_megabytes raises the limit"
            )
        if line > _LAST_ROW:
            raise TooLargeError(f"{name} has more than the {_LAST_ROW:,} rows that a sheet can have")
        if row:
            yield line, {cell.column - 1: _cell(cell) for cell in row if cell is not EMPTY_CELL}


def _with_formulas(values: _Rows, formulas: _Rows) -> _Rows:
    """A formula without a saved value stands as its text, so that it is not taken for a blank."""
    for (line, cells), (_, written) in zip(values, formulas):
        yield line, {column: cell or written[column] for column, cell in cells.items()}


def _unmerged(rows: _Rows, merged: dict[int, list[tuple[int, int]]]) -> Iterator[Row]:
    """A label that is merged down stands in each row that holds anything. Only the first column may be a number."""
    labels: dict[int, tuple[Cell, int]] = {}
    for line, cells in rows:
        if not any(cells.values()):
            continue
        labels = {column: (label, last) for column, (label, last) in labels.items() if line <= last}
        for column, last in merged.get(line, ()):
            if column in cells and (column == 0 or not is_number(cells[column])):
                labels[column] = cells[column], last
        cells |= {column: label for column, (label, _) in labels.items()}
        yield line, list(cells.values()), list(cells)


def _titles(book: openpyxl.Workbook, name: str, wanted: str | int | None, hidden: bool) -> list[str]:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        return [sheet.title for sheet in book.worksheets if hidden or sheet.sheet_state == "visible"] or titles
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(titles):
            raise InputError(f"sheet must be a name, or a number from 1 to {len(titles)}, not {wanted}")
        return [titles[wanted - 1]]
    title = {title.casefold(): title for title in titles}.get(str(wanted).casefold(), wanted)
    known(title, titles, f"sheet, for {name},", "sheet")
    return [title]


def _sheets(data: bytes, name: str, wanted: str | int | None, max_megabytes: float, hidden: bool) -> dict[str, Sheet]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist()) / 1e6) > _UNPACKED * max_megabytes:
            raise TooLargeError(
                f"{name} unpacks to {size:,.1f} MB, and the limit is {_UNPACKED * max_megabytes:g} MB, which is "
                f"{_UNPACKED} times max_megabytes"
            )
    with ExitStack() as stack:
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        reader.read()
        book, formulas = stack.enter_context(closing(reader.wb)), None
        parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
        most_cells, sheets = _CELLS_PER_MEGABYTE * max_megabytes, {}
        for title in _titles(book, name, wanted, hidden):
            place, survey = f"{name}, sheet {title!r}", _survey(reader.archive.read(parts[title]))
            rows = _rows(book, title, survey.last_row, most_cells, place)
            if survey.uncalculated:
                if formulas is None:
                    formulas = stack.enter_context(closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)))
                rows = _with_formulas(rows, _rows(formulas, title, survey.last_row, most_cells, place))
            sheets[title] = from_rows(place, None, _unmerged(rows, survey.merged))
        return sheets


def _holds_table(sheet: Sheet) -> bool:
    return bool(sheet.part(TOP).map(is_number).sum() >= 2)


def read_sheets(
    data: bytes, name: str, wanted: str | int | None, max_megabytes: float, *, hidden: bool = False
) -> dict[str, Sheet]:
    """The sheet that is asked for, or else all the visible ones and with `hidden` the others too, by their titles."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and features that hold no values
            return _sheets(data, name, wanted, max_megabytes, hidden)
    except (StochplanError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{name} is damaged, or is not an .xlsx workbook ({error}): save it as .xlsx or CSV"
        ) from error


def read_workbook(data: bytes, name: str, wanted: str | int | None, max_megabytes: float) -> Sheet:
    """The sheet that is asked for, or else the only visible one with numbers."""
    sheets = read_sheets(data, name, wanted, max_megabytes)
    if not sheets:
        raise InputError(f"{name} has no worksheet")
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(f"{name} has numbers on the sheets {tables}: choose one, as in sheet={tables[0]!r}")
    return sheets[tables[0]] if tables else max(sheets.values(), key=lambda sheet: sheet.codes.size)
