"""A text file or a workbook as a grid of cleaned cells, each of which knows its place."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.decoding import FilePath, as_path, decode, read_bytes

Cell: TypeAlias = "str | float"
"""Text, or a workbook's number that is not whole."""

_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\ufeff]")
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an Excel 97-2003 or password-protected workbook: save it as a plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"PAR1": "a Parquet file: read it with pandas",
    b"%PDF": "a PDF document, not a table",
}


@dataclass(frozen=True)
class Sheet:
    """Cells without the empty rows and columns. Equal cells share one entry of `cells`, and entry 0 is the blank.

    Attributes:
        name: The file's name, and the sheet's in a workbook.
        separator: The text file's separator; `None` for a workbook.
        cells: The different cells.
        codes: For each row and column, its entry of `cells`.
        lines: Each row's number in the file.
        columns: Each column's number in the file.
    """

    name: str
    separator: str | None
    cells: list[Cell]
    codes: Array
    lines: Array
    columns: Array

    def __len__(self) -> int:
        return len(self.codes)

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> Sheet:
        """Some rows and columns, each chosen by a slice, a mask or a list."""
        return replace(self, codes=self.codes[rows][:, columns], lines=self.lines[rows], columns=self.columns[columns])

    def texts(self) -> list[str]:
        """The cells, row by row."""
        return [str(self.cells[code]) for code in self.codes.ravel().tolist()]

    def map(self, function: Callable[[Any], Any], dtype: Any = bool) -> Array:
        """A function of each cell, called once for each different one."""
        inverse, used = pd.factorize(self.codes.ravel())
        return np.array([function(self.cells[code]) for code in used.tolist()], dtype)[inverse].reshape(
            self.codes.shape
        )

    def at(self, where: Array) -> str:
        """The place and content of the first cell in a mask."""
        row, column = np.unravel_index(np.argmax(where), self.codes.shape)
        line, number = self.lines[row], self.columns[column]
        place = f"line {line}, column {number}"
        if self.separator is None:
            from openpyxl.utils import get_column_letter

            place = f"cell {get_column_letter(number)}{line}"
        cell = str(self.cells[self.codes[row, column]])
        return f"{place} ({cell!r:.60})" if cell else place

    def refuse(self, where: Array, reason: str) -> None:
        """Raise an error about the first cell in a mask, if there is one."""
        if np.any(where):
            self.fail(f"{self.at(where)} {reason}")

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.name}: {message}")


def _clean(cell: Cell) -> Cell:
    if not isinstance(cell, str) or (cell.isascii() and cell.isalnum()):
        return cell
    text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # how exports protect leading zeros


def from_rows(name: str, separator: str | None, rows: Iterable[tuple[int, list[Any]]]) -> Sheet:
    """The sheet of numbered rows of any lengths."""
    lines, lengths, flat = [], [], []
    raw: dict[Cell, int] = {}
    for line, row in rows:
        if any(row):
            lines.append(line)
            lengths.append(len(row))
            flat += [raw.setdefault(cell, len(raw)) for cell in row]
    cleaned: dict[Cell, int] = {"": 0}
    entries = np.array([cleaned.setdefault(_clean(cell), len(cleaned)) for cell in raw], np.int32)
    width = max(lengths, default=0)
    require_memory(40.0 * len(lines) * width, f"{name}, with {len(lines):,} rows and {width:,} columns,")
    codes = np.zeros((len(lines), width), np.int32)
    codes[np.arange(width) < np.array(lengths, int)[:, None]] = entries[np.array(flat, int)]
    sheet = Sheet(name, separator, list(cleaned), codes, np.array(lines, int), np.arange(1, width + 1))
    return sheet.part(codes.any(axis=1), codes.any(axis=0))


def _separator(text: str) -> str:
    """The first separator that splits nearly as many lines as any does. Commas come late, as numbers hold them."""
    lines = list(itertools.islice(io.StringIO(text, newline=""), _SAMPLE_LINES))
    unquoted = re.sub(r'"[^"]*"', "", "".join(lines)).splitlines()
    counts = {separator: sum(separator in line.rstrip(" \t") for line in unquoted) for separator in _SEPARATORS}
    return next((own for own, count in counts.items() if count > 0.6 * max(counts.values())), ",")


def _split(text: str, name: str, separator: str, strict: bool) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if "expected after" in str(error) and reader.line_num == line:
            raise
        raise InputError(f"{name}: line {line} has a quote that is not closed, or is not part of a table") from None


def _from_text(text: str, name: str, separator: str | None) -> Sheet:
    text = re.sub(r"(?<![^\r\n])```\w*(?![^\r\n])", "", text) if "```" in text else text
    if declared := re.match(r'\s*"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _separator(text)
    try:
        return from_rows(name, separator, _split(text, name, separator, strict=True))
    except csv.Error:  # text after a closing quote, which spreadsheets accept
        return from_rows(name, separator, _split(text, name, separator, strict=False))


def read_sheet(
    path: FilePath, sheet: str | int | None, encoding: str | None, separator: str | None, max_megabytes: float
) -> Sheet:
    """The cells of a file. Its content says whether it is a workbook; its name does not."""
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r:.60}")
    file = as_path(path)
    data = read_bytes(file, max_megabytes)
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{file.name} is {kind}")
    if data.startswith(b"PK\x03\x04"):
        from pyomo_stochplan.files.workbook import read_workbook

        result = read_workbook(data, file.name, sheet, max_megabytes)
    elif sheet is not None:
        raise InputError(f"{file.name} is not a workbook, so it has no sheet {sheet!r}")
    else:
        result = _from_text(decode(data, file.name, encoding), file.name, separator)
    if len(result) < 2:
        result.fail("there are no rows of data" if len(result) else "the file is empty")
    return result
