"""Writing sheets in each format of workbook, with a library for each that the readers do not use."""

import datetime
import zipfile
from typing import NamedTuple

import openpyxl
import pyxlsbwriter
import xlsxwriter
import xlwt
from odf import opendocument, table, text


class Shown(NamedTuple):
    """A number with a format."""

    value: float
    format: str


def _cells(rows):
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            if isinstance(value, datetime.date):
                yield row, column, value, "yyyy-mm-dd"
            elif value is not None:
                yield row, column, *(value if isinstance(value, Shown) else (value, "General"))


def _openpyxl(path, sheets, merged):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row, column, value, shown in _cells(rows):
            sheet.cell(row + 1, column + 1, value).number_format = shown
        if title in merged:
            sheet.merge_cells(merged[title])
    book.save(path)


def with_xlsxwriter(path, sheets):
    with xlsxwriter.Workbook(path) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for row, column, value, shown in _cells(rows):
                sheet.write(row, column, value, book.add_format({"num_format": shown}))
    return path


def _xls(path, sheets, merged):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title, cell_overwrite_ok=True)
        if title in merged:
            left, top, right, bottom = openpyxl.utils.range_boundaries(merged[title])
            sheet.merge(top - 1, bottom - 1, left - 1, right - 1)
        for row, column, value, shown in _cells(rows):
            sheet.write(row, column, value, xlwt.easyxf(num_format_str=shown))
            if value == "#N/A":
                sheet.row(row).set_cell_error(column, 42)
    book.save(path)


def _ods_cell(value):
    if isinstance(value, Shown) and "%" in value.format:
        stored, shown = {"valuetype": "percentage", "value": value.value}, f"{value.value:.0%}"
    elif isinstance(value, Shown):
        stored, shown = {"valuetype": "float", "value": value.value}, str(value.value).zfill(len(value.format))
    elif isinstance(value, datetime.date):
        stored, shown = {"valuetype": "date", "datevalue": value.isoformat()}, value.strftime("%x")
    elif isinstance(value, str):
        stored, shown = {"valuetype": "string"}, value
    elif value is None:
        return table.TableCell()
    else:
        stored, shown = {"valuetype": "float", "value": value}, f"{value:.1f}"
    cell = table.TableCell(**stored)
    cell.addElement(text.P(text=shown))
    return cell


def _ods(path, sheets, merged):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=title))
        cells = [list(map(_ods_cell, values)) for values in rows]
        if title in merged:
            left, top, _, bottom = openpyxl.utils.range_boundaries(merged[title])
            cells[top - 1][left - 1].setAttribute("numberrowsspanned", bottom - top + 1)
        for line in cells:
            sheet.addElement(row := table.TableRow())
            for cell in [*line, table.TableCell(numbercolumnsrepeated=1000)]:
                row.addElement(cell)
        sheet.addElement(table.TableRow(numberrowsrepeated=1_000_000))
    book.save(str(path))


def _xlsb(path, sheets, merged):
    with pyxlsbwriter.XlsbWriter(str(path)) as book:
        for title, rows in sheets.items():
            book.add_sheet(title)
            book.write_sheet(rows)


def workbook(path, sheets, **merged):
    """Write the rows of each sheet in the format of the name. A sheet may have one merged range, such as `B2:B3`."""
    {".xlsx": _openpyxl, ".xls": _xls, ".ods": _ods, ".xlsb": _xlsb}[path.suffix](path, sheets, merged)
    return path


def edited(path, part, change):
    """The workbook with a change to the bytes of one of its parts."""
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    changed = change(parts[part])
    assert changed != parts[part]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in (parts | {part: changed}).items():
            new.writestr(name, content)
    return path
