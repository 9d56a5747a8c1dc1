"""The cells of an .xlsx or .xlsm workbook.

An XML parser calls Python several times for each cell, which takes ten seconds for a million of them. So one regular
expression cuts a sheet into its cells, and only those that differ are decoded.
"""

from __future__ import annotations

import html
import itertools
import re
from collections.abc import Iterator
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.files.cells.sheet import Cell, Merge, column_letters
from pyomo_stochplan.files.cells.workbooks.archive import Archive, without_entities
from pyomo_stochplan.files.cells.workbooks.stored import BUILT_IN_FORMATS, StoredCells, StoredSheet, number_cell
from pyomo_stochplan.files.wording import warn

_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"([^<>]*+(?<!/)>(?:[^<]*+<(?!/c>|c ))*+[^<]*+)</c>')
"""A cell that is not empty: its column, its row, and the rest of it."""
_ROW_OR_CELL = re.compile(rb"<(row|c)(\s[^<>]*?)?(/?)>")
_ATTRIBUTE = re.compile(rb"""\s(\w+)\s*=\s*["']([^"']*)["']""")
_VALUE = re.compile(rb"<v(?:\s[^<>]*)?>([^<]*)<")
_FORMULA = re.compile(rb"<f(?:\s[^<>]*)?/?>([^<]*)")
_MERGE = re.compile(rb"""<mergeCell\s+ref=["']([A-Z]{1,3})(\d{1,9}):([A-Z]{1,3})(\d{1,9})""")
_PLAIN_TEXT = re.compile(rb"<is><t>([^<&_]*)</t></is>")
_ESCAPE = re.compile("_x(00[0-9A-Fa-f]{2})_")
_PIECE = 4_000_000
"""So many bytes of a sheet are cut into cells at a time."""
_HEADING_OF_SAVE = b'E6EFF9"'
"""The colour of the headings that `save` writes. Unlike any spreadsheet, it does not state a sheet's dimension."""


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _text(element: ElementTree.Element) -> str:
    """A string from its runs, without the hints on how to pronounce it."""
    parts = [*element.iterfind("{*}t"), *element.iterfind("{*}r/{*}t")]
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), "".join(part.text or "" for part in parts))


def _in_usual_form(xml: bytes) -> bytes:
    """A sheet without a prefix on its tags, in which every cell starts with its reference, as Excel writes it."""
    if not re.search(rb"</(?:\w+:)?worksheet\s*>", xml[-1000:]):
        raise ValueError("a sheet is cut short")
    if prefix := re.search(rb"<(\w+:)worksheet\b", xml[:1000]):
        xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
    if not re.search(rb'<c(?! r="[A-Z])[\s>/]', xml):
        return xml
    line = column = 0

    def with_reference(tag: re.Match[bytes]) -> bytes:
        nonlocal line, column
        attributes = dict(_ATTRIBUTE.findall(tag[2] or b""))
        reference = attributes.pop(b"r", b"").upper()
        if tag[1] == b"row":
            line, column = int(reference or line + 1), 0
            return tag[0]
        letters = reference.rstrip(b"0123456789")
        line, column = int(reference[len(letters) :] or line), _column_number(letters) or column + 1
        rest = b"".join(b' %s="%s"' % pair for pair in attributes.items())
        return b'<c r="%s%d"%s%s>' % (column_letters(column).encode(), line, rest, tag[3])

    return _ROW_OR_CELL.sub(with_reference, xml)


def _pieces(xml: bytes) -> Iterator[list[tuple[bytes, bytes, bytes]]]:
    start = 0
    while start < len(xml):
        end = xml.find(b"<c ", start + _PIECE)
        end = len(xml) if end < 0 else end
        yield _CELL.findall(xml, start, end)
        start = end


class _Book:
    """What the sheets of a workbook share: strings, formats, and how it counts days and calculates."""

    def __init__(self, archive: Archive, part: str) -> None:
        self.archive, self.links, self.tree = archive, archive.links(part), archive.tree(part)
        parts = {kind: name for kind, name in self.links.values() if name in archive}
        self.strings = list(map(_text, archive.tree(parts["sharedStrings"]))) if "sharedStrings" in parts else []
        self.formats: list[str] = []
        self.has_style_of_save = "styles" in parts and _HEADING_OF_SAVE in archive.read(parts["styles"])
        if "styles" in parts:
            styles = archive.tree(parts["styles"])
            own = {int(f.attrib["numFmtId"]): f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/*")}
            codes = BUILT_IN_FORMATS | own
            self.formats = [codes.get(int(xf.get("numFmtId", 0)), "") for xf in styles.iterfind("{*}cellXfs/*")]
        self.from_1904 = self._is_set("workbookPr", "date1904")
        self.awaits_calculation = self._is_set("calcPr", "fullCalcOnLoad")
        self._tags: dict[bytes, tuple[bytes, str]] = {}
        self._of_amounts: set[bytes] = set()

    def _is_set(self, tag: str, attribute: str) -> bool:
        return any(element.get(attribute) in ("1", "true") for element in self.tree.iterfind(f"{{*}}{tag}"))

    def _type_and_format(self, tag: bytes) -> tuple[bytes, str]:
        if tag not in self._tags:
            attributes = dict(_ATTRIBUTE.findall(tag))
            style = int(attributes.get(b"s") or 0)
            self._tags[tag] = attributes.get(b"t", b"n"), self.formats[style] if style < len(self.formats) else ""
        return self._tags[tag]

    def _cell(self, xml: bytes, as_saved: bool) -> Cell:
        tag, _, value = xml.partition(b"><v>")
        if tag in self._of_amounts and b"." in value and not (amount := float(value.partition(b"<")[0])).is_integer():
            return amount  # most of the different cells of a large sheet
        tag, _, content = xml.partition(b">")
        kind, shown = self._type_and_format(tag)
        if kind == b"inlineStr" and b"<is" in content:
            if plain := _PLAIN_TEXT.fullmatch(content):
                return plain[1].decode()
            return _text(ElementTree.fromstring(b"<c>%s</c>" % content).findall("{*}is")[0])
        value = found[1] if (found := _VALUE.search(content)) else b""
        if not value.strip():
            return "" if kind == b"str" and found else _formula(content)
        if kind == b"n":
            number = int(value) if value.isdigit() and len(value) < 300 else float(value)
            cell = number_cell(number, shown, self.from_1904)
            if isinstance(cell, float):
                self._of_amounts.add(tag)
            return str(cell)[:7] if as_saved and shown == "yyyy-mm" else cell
        if kind == b"s":
            return self.strings[int(value)]
        if kind == b"b":
            return str(value in (b"1", b"true"))
        return value.decode()[:10] if kind == b"d" else html.unescape(value.decode())

    def _without_placeholders(self, contents: list[bytes], cells: list[Cell], title: str) -> None:
        """A program that cannot calculate stores 0 for each formula, and asks the next one to calculate them all."""
        formulas = [place for place, content in enumerate(contents) if b"<f" in content]
        zeros = [place for place in formulas if (found := _VALUE.search(contents[place])) and found[1] == b"0"]
        if all(str(cells[place]).startswith("=") for place in {*formulas} - {*zeros}):
            for place in zeros:
                cells[place] = _formula(contents[place])
        elif zeros:
            warn(
                f"{self.archive.name}, sheet {title!r}: the formula {_formula(contents[zeros[0]])!r:.60} counts as 0, "
                "but may never have been calculated: open the file in a spreadsheet and save it"
            )

    def read(self, part: str, title: str) -> StoredCells:
        """The cells of a sheet."""
        xml = _in_usual_form(without_entities(self.archive.read(part)))
        require_memory(150.0 * xml.count(b"</c>"), f"{self.archive.name}, sheet {title!r},")
        as_saved = self.has_style_of_save and b"<dimension" not in xml[:2000]
        different: dict[bytes, int] = {}
        found: list[Array] = [np.zeros((3, 0), int)]
        for piece in filter(None, _pieces(xml)):
            texts = np.fromiter(itertools.chain.from_iterable(piece), object).reshape(-1, 3)
            (column, letters), (line, digits), (entry, rests) = (pd.factorize(texts[:, k]) for k in range(3))
            entries = np.array([different.setdefault(rest, len(different)) for rest in rests])
            columns = np.array([_column_number(name) for name in letters])
            found.append(np.array([digits.astype(int)[line], columns[column], entries[entry]]))
        cells = [self._cell(content, as_saved) for content in different]
        if self.awaits_calculation and (b"<f>" in xml or b"<f " in xml):
            self._without_placeholders(list(different), cells, title)
        merged = [
            Merge(int(top), int(bottom), _column_number(left), _column_number(right))
            for left, top, right, bottom in _MERGE.findall(xml)
        ]
        lines, columns, entries = np.hstack(found)
        return StoredCells(lines, columns, entries, cells, merged, as_saved)


def _formula(content: bytes) -> str:
    """A formula without a saved value stands as its text, so that it is not taken for a blank."""
    found = _FORMULA.search(content)
    return f"={html.unescape(found[1].decode())}" if found else ""


def xlsx_sheets(archive: Archive, part: str) -> list[StoredSheet]:
    """The worksheets of the workbook whose main part is given."""
    book, sheets = _Book(archive, part), []
    links = dict(book.links)
    for sheet in book.tree.iterfind("{*}sheets/*"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
        kind, name = links.pop(link, ("", ""))
        if kind == "worksheet":
            title = sheet.attrib["name"]
            sheets.append(
                StoredSheet(title, sheet.get("state", "visible") == "visible", partial(book.read, name, title))
            )
    return sheets
