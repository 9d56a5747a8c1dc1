"""The cells of an Excel 97-2003 workbook."""

from __future__ import annotations

import io
from functools import partial

import xlrd

from pyomo_stochplan.files.cells.sheet import Cell, Merge
from pyomo_stochplan.files.cells.workbooks.stored import BUILT_IN_FORMATS, StoredCells, StoredSheet, number_cell, stored


def _cell(book: xlrd.Book, cell: xlrd.sheet.Cell) -> Cell:
    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        key = book.xf_list[cell.xf_index].format_key
        shown = book.format_map[key].format_str if key in book.format_map else None
        return number_cell(cell.value, shown or BUILT_IN_FORMATS.get(key, ""), book.datemode == 1)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return str(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)


def _read(book: xlrd.Book, sheet: xlrd.sheet.Sheet) -> StoredCells:
    cells = (
        (row + 1, column + 1, _cell(book, sheet.cell(row, column)))
        for row in range(sheet.nrows)
        for column, value in enumerate(sheet.row_values(row))
        if value != ""
    )
    return stored(cells, [Merge(top + 1, bottom, left + 1, right) for top, bottom, left, right in sheet.merged_cells])


def xls_sheets(data: bytes) -> list[StoredSheet]:
    """The worksheets of a workbook."""
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    return [StoredSheet(sheet.name, not sheet.visibility, partial(_read, book, sheet)) for sheet in book.sheets()]
