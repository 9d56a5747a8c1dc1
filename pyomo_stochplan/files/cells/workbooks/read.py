"""A workbook's sheets as grids of cells. The file's content says which format it has; its name does not."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import known
from pyomo_stochplan.errors import InputError, StochplanError, TooLargeError
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import TOP, Sheet, from_cells
from pyomo_stochplan.files.cells.workbooks.archive import Archive
from pyomo_stochplan.files.cells.workbooks.ods import ods_sheets
from pyomo_stochplan.files.cells.workbooks.stored import StoredCells, StoredSheet
from pyomo_stochplan.files.cells.workbooks.xlsx import xlsx_sheets

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ZIP, _EXCEL_97 = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_CELLS_PER_MEGABYTE = 1_000_000
"""How many cells, the blank ones between others included, a sheet may span for each megabyte of the size limit."""
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384


def holds_workbook(data: bytes) -> bool:
    """Whether a file starts as a workbook does."""
    return data.startswith((_ZIP, _EXCEL_97))


def _stored_sheets(data: bytes, name: str, max_megabytes: float) -> list[StoredSheet]:
    if data.startswith(_EXCEL_97):
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise InputError(f"{name} is a password-protected workbook: save it as a plain .xlsx or as CSV")
        from pyomo_stochplan.files.cells.workbooks.xls import xls_sheets  # few files need its library

        return xls_sheets(data)
    archive = Archive(data, name, max_megabytes)
    if "content.xml" in archive:
        return ods_sheets(archive)
    part = dict(archive.links("").values())["officeDocument"]
    if part.endswith(".bin"):
        from pyomo_stochplan.files.cells.workbooks.xlsb import xlsb_sheets  # few files need its library

        return xlsb_sheets(data, archive, part)
    return xlsx_sheets(archive, part)


def _chosen(sheets: list[StoredSheet], name: str, wanted: str | int | None, hidden: bool) -> list[StoredSheet]:
    if wanted is None:
        return [sheet for sheet in sheets if hidden or sheet.visible] or sheets
    if isinstance(wanted, int):
        if not 1 <= wanted <= len(sheets):
            raise InputError(f"sheet must be a name, or a number from 1 to {len(sheets)}, not {wanted}")
        return [sheets[wanted - 1]]
    titles = [sheet.title for sheet in sheets]
    title = {title.casefold(): title for title in titles}.get(str(wanted).casefold(), wanted)
    known(title, titles, f"sheet, for {name},", "sheet")
    return [sheets[titles.index(title)]]


def _as_sheet(found: StoredCells, name: str, most_cells: float) -> Sheet:
    if found.lines.max(initial=0) > _LAST_ROW or found.columns.max(initial=0) > _LAST_COLUMN:
        raise TooLargeError(f"{name} has more than the {_LAST_ROW:,} rows or {_LAST_COLUMN:,} columns of a sheet")
    widths = np.zeros(found.lines.max(initial=0) + 1, int)
    np.maximum.at(widths, found.lines, found.columns)
    if widths.sum() > most_cells:
        raise TooLargeError(
            f"{name} spans more than {most_cells:,.0f} cells, blank ones included: delete the columns to the right "
            "of the table, or save it as CSV; max_megabytes raises the limit"
        )
    sheet = from_cells(name, None, found.lines, found.columns, found.entries, found.cells)
    numbers = np.array([cell if isinstance(cell, float) else np.nan for cell in sheet.cells])
    sheet = replace(sheet, typed_numbers=numbers, merged=found.merged, as_saved=found.as_saved)
    if not found.merged:
        return sheet
    # A label that is merged down stands in each row. A number may be meant once, so each reader decides about those.
    filled = sheet.unmerged()
    is_label = ~filled.map(is_number) | (sheet.columns == 1)
    return replace(sheet, codes=np.where(is_label, filled.codes, sheet.codes))


def read_sheets(
    data: bytes, name: str, wanted: str | int | None, max_megabytes: float, *, hidden: bool = False
) -> dict[str, Sheet]:
    """The sheet that is asked for, or else all the visible ones and with `hidden` the others too, by their titles."""
    try:
        return {
            sheet.title: _as_sheet(sheet.read(), f"{name}, sheet {sheet.title!r}", _CELLS_PER_MEGABYTE * max_megabytes)
            for sheet in _chosen(_stored_sheets(data, name, max_megabytes), name, wanted, hidden)
        }
    except (StochplanError, MemoryError, Warning):
        raise
    except Exception as error:  # the readers of zip, XML and records each have errors of their own
        raise InputError(
            f"{name} is damaged, or is not an Excel or OpenDocument workbook ({error}): "
            "save it as a plain .xlsx or as CSV"
        ) from error


def _holds_table(sheet: Sheet) -> bool:
    return bool(sheet.part(TOP).map(is_number).sum() >= 2)


def read_workbook(data: bytes, name: str, wanted: str | int | None, max_megabytes: float) -> Sheet:
    """The sheet that is asked for, or else the only visible one with numbers."""
    sheets = read_sheets(data, name, wanted, max_megabytes)
    if not sheets:
        raise InputError(f"{name} has no worksheet")
    tables = [title for title, sheet in sheets.items() if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(f"{name} has numbers on the sheets {tables}: choose one, as in sheet={tables[0]!r}")
    return sheets[tables[0]] if tables else max(sheets.values(), key=lambda sheet: sheet.codes.size)
