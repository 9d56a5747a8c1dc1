"""The cells of a binary Excel workbook.

python-calamine reads the values. It forgets formats, errors and merged ranges, so a pass over the records finds those.
"""

from __future__ import annotations

import datetime
import io
import struct
from collections.abc import Iterator
from functools import partial

from python_calamine import CalamineWorkbook

from pyomo_stochplan.errors import TooLargeError
from pyomo_stochplan.files.cells.sheet import Cell, Merge
from pyomo_stochplan.files.cells.workbooks.archive import Archive
from pyomo_stochplan.files.cells.workbooks.stored import BUILT_IN_FORMATS, StoredCells, StoredSheet, number_cell, stored

# The types of records, as the specification MS-XLSB numbers them.
_ROW, _FORMAT, _STYLE, _SHEET, _MERGE, _CELL_STYLES = 0, 44, 47, 156, 176, 617
_VALUES, _ERRORS = range(2, 12), (3, 11)
_ERROR_TEXTS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_LARGEST_SPARSE_RANGE = 5_000_000
"""python-calamine lays out the whole rectangle around a sheet's values, however few they are."""


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record's type and content. The type and the length are written seven bits to a byte."""
    place = 0

    def number() -> int:
        nonlocal place
        value = 0
        for shift in (0, 7, 14, 21):
            value, place = value | (data[place] & 0x7F) << shift, place + 1
            if data[place - 1] < 0x80:
                break
        return value

    while place < len(data):
        kind, length = number(), number()
        yield kind, data[place : place + length]
        place += length


def _string(record: bytes, start: int) -> tuple[str, int]:
    """A string within a record, and the place after it."""
    end = start + 4 + 2 * int.from_bytes(record[start : start + 4], "little")
    return record[start + 4 : end].decode("utf-16-le"), end


def _formats(styles: bytes) -> list[str]:
    """The format of each style that a cell may have."""
    codes, formats, of_cells = dict(BUILT_IN_FORMATS), [], False
    for kind, record in _records(styles):
        of_cells |= kind == _CELL_STYLES
        if kind == _FORMAT:
            codes[int.from_bytes(record[:2], "little")] = _string(record, 2)[0]
        elif kind == _STYLE and of_cells:
            formats.append(codes.get(int.from_bytes(record[2:4], "little"), ""))
    return formats


def _cell(value: object, shown: str) -> Cell:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return number_cell(value, shown) if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def _read(book: CalamineWorkbook, archive: Archive, part: str, title: str, formats: list[str]) -> StoredCells:
    found, merged, row = [], [], 0
    for kind, record in _records(archive.read(part)):
        if kind == _ROW:
            row = int.from_bytes(record[:4], "little")
        elif kind == _MERGE:
            merged.append(Merge(*(place + 1 for place in struct.unpack_from("<4I", record))))
        elif kind in _VALUES:
            column, style = struct.unpack_from("<IH", record)
            error = _ERROR_TEXTS.get(record[8], "#VALUE!") if kind in _ERRORS else ""
            found.append((row, column, formats[style] if style < len(formats) else "", error))
    height, width = max((cell[0] + 1 for cell in found), default=0), max((cell[1] + 1 for cell in found), default=0)
    if height * width > max(_LARGEST_SPARSE_RANGE, 20 * len(found)):
        raise TooLargeError(
            f"{archive.name}, sheet {title!r}, spans {height:,} rows and {width:,} columns, and is too large a grid "
            f"for its {len(found):,} cells: delete what is not the table"
        )
    values = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    cells = ((row + 1, column + 1, error or _cell(values[row][column], shown)) for row, column, shown, error in found)
    return stored(cells, merged)


def xlsb_sheets(data: bytes, archive: Archive, part: str) -> list[StoredSheet]:
    """The worksheets of the workbook whose main part is given."""
    links, book, sheets = archive.links(part), CalamineWorkbook.from_filelike(io.BytesIO(data)), []
    formats = next((_formats(archive.read(name)) for kind, name in links.values() if kind == "styles"), [])
    for kind, record in _records(archive.read(part)):
        if kind == _SHEET:
            link, end = _string(record, 8)
            title, (role, name) = _string(record, end)[0], links[link]
            if role == "worksheet":
                sheets.append(StoredSheet(title, record[0] == 0, partial(_read, book, archive, name, title, formats)))
    return sheets
