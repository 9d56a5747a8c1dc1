"""The cells of an OpenDocument spreadsheet."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from xml.etree.ElementTree import Element

from pyomo_stochplan.errors import TooLargeError
from pyomo_stochplan.files.cells.sheet import Cell, Merge
from pyomo_stochplan.files.cells.workbooks.archive import Archive
from pyomo_stochplan.files.cells.workbooks.stored import StoredCells, StoredSheet, number_cell, stored

_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text", "style")
)
_MOST_REPEATS = 1_000_000
"""The most values that a sheet may state by saying that a row or a cell repeats."""


def _text(element: Element) -> Iterator[str]:
    yield " " if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break") else element.text or ""
    for child in element:
        yield from _text(child)
        yield child.tail or ""


def _cell(element: Element) -> Cell:
    kind = element.get(f"{_OFFICE}value-type")
    shown = " ".join("".join(_text(paragraph)) for paragraph in element.iterfind(f"{_TEXT}p"))
    if shown.startswith(("#", "Err:")) and shown.strip("#"):  # the value of an error is stored as 0
        return shown
    if kind in ("float", "currency", "percentage"):
        value = float(element.attrib[f"{_OFFICE}value"])
        digits = shown.replace("-", "")
        if shown.startswith("0") and digits.isascii() and digits.isdigit() and float(digits) == value:
            return shown  # a code, with its leading zeros
        return number_cell(value, "0%" if kind == "percentage" else "")
    if kind == "date":
        return element.attrib[f"{_OFFICE}date-value"][:10]
    if kind == "boolean":
        return element.attrib[f"{_OFFICE}boolean-value"].capitalize()
    if kind is None and not len(element) and (formula := element.get(f"{_TABLE}formula")):
        return f"={formula.partition('=')[2]}"
    return shown or element.get(f"{_OFFICE}string-value", "")


def _read(table: Element, name: str) -> StoredCells:
    cells: list[tuple[int, int, Cell]] = []
    merged, line, repeats = [], 1, 0
    for row in table.iter(f"{_TABLE}table-row"):
        height, column = max(int(row.get(f"{_TABLE}number-rows-repeated", 1)), 1), 1
        for element in row:
            width = max(int(element.get(f"{_TABLE}number-columns-repeated", 1)), 1)
            if element.tag == f"{_TABLE}table-cell" and (cell := _cell(element)) != "":
                if (repeats := repeats + height * width - 1) > _MOST_REPEATS:
                    raise TooLargeError(f"{name} repeats its cells more than {_MOST_REPEATS:,} times: save it as CSV")
                cells += [(line + down, column + right, cell) for down in range(height) for right in range(width)]
                rows, columns = (int(element.get(f"{_TABLE}number-{way}-spanned", 1)) for way in ("rows", "columns"))
                if rows * columns > 1:
                    merged.append(Merge(line, line + rows - 1, column, column + columns - 1))
            column += width
        line += height
    return stored(cells, merged)


def ods_sheets(archive: Archive) -> list[StoredSheet]:
    """The sheets of a spreadsheet."""
    content = archive.tree("content.xml")
    hidden = {
        style.get(f"{_STYLE}name")
        for style in content.iter(f"{_STYLE}style")
        if any(part.get(f"{_TABLE}display") == "false" for part in style)
    }
    return [
        StoredSheet(
            table.get(f"{_TABLE}name", ""),
            table.get(f"{_TABLE}style-name") not in hidden,
            partial(_read, table, archive.name),
        )
        for table in content.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
    ]
