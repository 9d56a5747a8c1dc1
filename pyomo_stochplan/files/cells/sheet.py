"""A grid of cleaned cells, each of which knows its place in its file."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import InputError, TooLargeError

Cell: TypeAlias = str | float
"""Text, or a workbook's number that is not whole."""
Row: TypeAlias = tuple[int, Sequence[Cell], Sequence[int] | None]
"""A line's number, its cells, and their columns from 0 unless the cells stand side by side."""
Choice: TypeAlias = slice | Sequence[int] | Array

JOINT = " / "
"""What stands between the parts of a key of several columns."""
TOP = slice(100)
"""The rows from which the shape of a table is judged."""

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\ufeff]")
_ACCENTS = re.compile("(?<=[a-zA-Z])[\u0300-\u036f]+")
_LARGEST_SPARSE_GRID = 20_000_000
"""The most cells of a grid that is nearly all blank."""
_ADVICE_FOR_HISTORIES = re.compile(r", or (?:pass markers=|give the spelling|pass date_format=).*")
_ADVICE_FOR_FILES = re.compile(r"pass (?:decimal|dayfirst)=.*")


class Spelling(NamedTuple):
    """How a file writes numbers and dates, where the user has said so. `read_history` explains the options."""

    decimal: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    markers: Mapping[str, float | None] | None = None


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
        spelling: How its numbers and dates are to be read.
        headings: The name of each column by its number, in a table whose errors give the column's name.
        row_labels: A DataFrame's index; `None` for a file.
        typed_numbers: For each different cell of a DataFrame, its value if it is a number, and else NaN.
        objects: The cells of a DataFrame that are neither text nor numbers, by their codes.
    """

    name: str
    separator: str | None
    cells: list[Cell]
    codes: Array
    lines: Array
    columns: Array
    spelling: Spelling = field(default_factory=Spelling)
    headings: Mapping[int, str] | None = None
    row_labels: pd.Index | None = None
    typed_numbers: Array | None = None
    objects: Mapping[int, object] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.codes)

    def part(self, rows: Choice = slice(None), columns: Choice = slice(None)) -> Self:
        """Some rows and columns, each chosen by a slice, a mask or a list."""
        return replace(self, codes=self.codes[rows][:, columns], lines=self.lines[rows], columns=self.columns[columns])

    def texts(self) -> list[str]:
        """The cells, row by row."""
        return [str(self.cells[code]) for code in self.codes.ravel().tolist()]

    def map(self, function: Callable[[Cell], object], dtype: DTypeLike = bool) -> Array:
        """A function of each cell, called once for each different one."""
        inverse, used = pd.factorize(self.codes.ravel())
        return np.array([function(self.cells[code]) for code in used.tolist()], dtype)[inverse].reshape(
            self.codes.shape
        )

    def with_cells(self, cells: list[Cell], codes: Array) -> Sheet:
        """The same places, with other content."""
        return replace(self, cells=cells, codes=codes, typed_numbers=None, objects={})

    def is_object(self) -> Array:
        """Which cells hold a Python object."""
        return np.isin(self.codes, list(self.objects))

    def only_texts(self) -> Sheet:
        """The cells with blanks in place of a DataFrame's numbers and objects."""
        if self.typed_numbers is None:
            return self
        return replace(
            self, codes=np.where(np.isnan(self.typed_numbers[self.codes]) & ~self.is_object(), self.codes, 0)
        )

    def combined(self, join: Callable[[list[str]], str]) -> Sheet:
        """One column, in the place of the last, whose cells are a function of each row's texts."""
        kinds = self.row_kinds()
        examples = self.codes[np.unique(kinds, return_index=True)[1]].tolist()
        cells: dict[Cell, int] = {"": 0}
        entries = [cells.setdefault(join([str(self.cells[code]) for code in row]), len(cells)) for row in examples]
        codes = np.array(entries, np.int32)[kinds, None]
        return self.part(columns=[-1]).with_cells(list(cells), codes)

    def row_kinds(self) -> Array:
        """A number for each row, which equal rows share. They count from 0 in order of appearance."""
        kinds = np.zeros(len(self), np.int64)
        for column in self.codes.T:
            kinds = pd.factorize(kinds * len(self.cells) + column)[0]
        return kinds

    def distinct(self) -> int:
        """The number of different rows."""
        return int(self.row_kinds().max(initial=-1)) + 1

    def filled_down(self, columns: Choice = slice(None)) -> Sheet:
        """The cells with each blank of some columns replaced by what stands above it."""
        codes = self.codes.copy()
        chosen = codes[:, columns]
        above = np.maximum.accumulate(np.where(chosen != 0, np.arange(len(self))[:, None], 0), axis=0)
        codes[:, columns] = np.take_along_axis(chosen, above, axis=0)
        return replace(self, codes=codes)

    def at(self, where: Array | bool = True) -> str:
        """The place and content of the first cell in a mask, or else of the first of all."""
        row, column = np.unravel_index(np.argmax(where), self.codes.shape)
        line, number, cell = self.lines[row], self.columns[column], str(self.cells[self.codes[row, column]])
        heading = None if self.headings is None else self.headings.get(number)
        details = [f"{cell!r:.60}"] if cell and cell != heading else []
        reference = None if self.separator is not None else f"cell {_column_letters(number)}{line}"
        if self.headings is None:
            place = reference or f"line {line}, column {number}"
        else:
            details = [reference, *details] if reference else details
            place = f"column {heading!r:.60}" if heading else f"column {number}"
            if line >= 0:  # a DataFrame's names stand in no row
                place = f"row {line if self.row_labels is None else self.row_labels[line]}, {place}"
        return f"{place} ({': '.join(details)})" if details else place

    def refuse(self, where: Array | bool, reason: str) -> None:
        """Raise an error about the first cell in a mask, if there is one."""
        if np.any(where):
            self.fail(f"{self.at(where)} {reason}")

    def refuse_cell(self, row: int, column: int, reason: object) -> NoReturn:
        """Raise an error about one cell."""
        self.fail(f"{self.part([row], [column]).at()}: {reason}")

    def fail(self, message: str) -> NoReturn:
        """Raise an error that names the file. It offers no option that `load` or `from_tables` lacks."""
        if self.headings is not None:
            message = _ADVICE_FOR_HISTORIES.sub("", message)
        if self.row_labels is not None:
            message = _ADVICE_FOR_FILES.sub("convert the column with pandas", message)
        raise InputError(f"{self.name}: {message}")


def _column_letters(number: int) -> str:
    """A spreadsheet's name for a column: A to Z, then AA, AB and so on."""
    before, last = divmod(number - 1, 26)
    return (_column_letters(before) if before else "") + chr(ord("A") + last)


def without_accents(text: str) -> str:
    """The text with plain Latin letters in place of those with accents."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFKD", text)))


def _clean(cell: Cell) -> Cell:
    if not isinstance(cell, str) or (cell.isascii() and cell.isalnum()):
        return cell
    text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # how exports protect leading zeros


def from_rows(name: str, separator: str | None, rows: Iterable[Row]) -> Sheet:
    """The sheet of numbered rows of any lengths. Blank rows and columns take no room, however many there are."""
    lines, lengths, flat = [], [], []
    places: list[int] = []
    raw: dict[Cell, int] = {}
    for line, cells, columns in rows:
        if any(cells):
            lines.append(line)
            lengths.append(len(cells))
            flat += [raw.setdefault(cell, len(raw)) for cell in cells]
            places += columns or ()
    cleaned: dict[Cell, int] = {"": 0}
    entries = np.array([cleaned.setdefault(_clean(cell), len(cleaned)) for cell in raw], np.int32)[flat]
    del flat, raw
    counts = np.array(lengths, np.int32)
    row = np.repeat(np.arange(len(lines), dtype=np.int32), counts)
    starts = np.cumsum(counts, dtype=np.int32) - counts
    column = np.array(places, np.int32) if places else np.arange(len(row), dtype=np.int32) - starts[row]
    filled = entries != 0
    row, column, entries = row[filled], column[filled], entries[filled]
    has_row, has_column = np.bincount(row, minlength=len(lines)) > 0, np.bincount(column) > 0
    height, width = int(has_row.sum()), int(has_column.sum())
    what = f"{name}, with {height:,} rows and {width:,} columns,"
    if height * width > max(_LARGEST_SPARSE_GRID, 20 * len(entries)):
        raise TooLargeError(f"{what} is too large a grid for its {len(entries):,} cells: delete what is not the table")
    require_memory(40.0 * height * width, what)
    codes = np.zeros((height, width), np.int32)
    codes[(has_row.cumsum() - 1)[row], (has_column.cumsum() - 1)[column]] = entries
    return Sheet(name, separator, list(cleaned), codes, np.array(lines, int)[has_row], np.flatnonzero(has_column) + 1)
