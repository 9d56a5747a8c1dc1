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
Row: TypeAlias = tuple[int, Sequence[Cell]]
"""A line's number, and its cells."""
Choice: TypeAlias = slice | Sequence[int] | Array

JOINT = " / "
"""What stands between the parts of a key of several columns."""
TOP = slice(100)
"""The rows from which the shape of a table is judged."""

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\ufeff]")
_ACCENTS = re.compile("(?<=[a-zA-Z])[\u0300-\u036f]+")
_LARGEST_SPARSE_GRID = 20_000_000
"""The most cells of a grid that is nearly all blank."""
_MOST_NAMED = 25
"""A message names so many cells with the same fault, and counts the rest."""
_ADVICE_FOR_HISTORIES = re.compile(r", or (?:pass markers=|give the spelling|pass date_format=).*")
_ADVICE_FOR_FILES = re.compile(r"pass (?:decimal|dayfirst)=.*")


class Percentage(str):
    """A workbook's number that is shown as a percentage. It reads as that text, whatever the decimal mark."""

    share: float

    def __new__(cls, share: float) -> Self:
        cell = super().__new__(cls, f"{100 * share:.15g}%")
        cell.share = share
        return cell


class Merge(NamedTuple):
    """A range of merged cells, by the numbers of its first and last rows and columns."""

    top: int
    bottom: int
    left: int
    right: int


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
        typed_numbers: For each different cell of a DataFrame or a workbook, its value if it is held as a number.
        objects: The cells of a DataFrame that are neither text nor numbers, by their codes.
        merged: A workbook's merged ranges.
        as_saved: Whether `save` wrote the sheet and nobody has changed it, so that it holds data and nothing else.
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
    merged: Sequence[Merge] = ()
    as_saved: bool = False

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
        """The cells with blanks in place of those that are held as numbers or objects."""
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

    def unmerged(self, *, across: bool = False) -> Sheet:
        """The cells with each merged one in all of its rows, and with `across` in all of its columns too."""
        if not self.merged or not self.codes.size:
            return self
        top, bottom, left, right = np.array(self.merged).T
        rows = np.searchsorted(self.lines, [top, bottom + 1])
        columns = np.searchsorted(self.columns, [left, (right if across else left) + 1])
        starts_here = np.isin(top, self.lines) & np.isin(left, self.columns)
        if (np.diff(rows, axis=0) * np.diff(columns, axis=0))[0, starts_here].sum() > 2 * self.codes.size:
            self.fail("its merged ranges overlap, so it is damaged")
        codes = self.codes.copy()
        for row, end, column, last in np.vstack([rows, columns]).T[starts_here].tolist():
            if codes[row, column]:
                codes[row:end, column:last] = codes[row, column]
        return replace(self, codes=codes)

    def at(self, where: Array | bool = True) -> str:
        """The place and content of the first cell in a mask, or else of the first of all."""
        return self.place(int(np.argmax(where)))

    def place(self, position: int) -> str:
        """The place and content of a cell, counted row by row."""
        row, column = np.unravel_index(position, self.codes.shape)
        line, number, cell = self.lines[row], self.columns[column], str(self.cells[self.codes[row, column]])
        heading = None if self.headings is None else self.headings.get(number)
        details = [f"{cell!r:.60}"] if cell and cell != heading else []
        reference = None if self.separator is not None else f"cell {column_letters(number)}{line}"
        if self.headings is None:
            place = reference or f"line {line}, column {number}"
        else:
            details = [reference, *details] if reference else details
            place = f"column {heading!r:.60}" if heading else f"column {number}"
            if line >= 0:  # a DataFrame's names stand in no row
                place = f"row {line if self.row_labels is None else self.row_labels[line]}, {place}"
        return f"{place} ({': '.join(details)})" if details else place

    def refuse(self, where: Array | bool, reason: str) -> None:
        """Raise an error about the cells in a mask, if there are any. The reason is worded for the first of them."""
        if np.any(where):
            self.fail(f"{self.at(where)} {reason}{self.likewise(where)}")

    def likewise(self, where: Array | bool) -> str:
        """A further line for a message about the first cell in a mask, which names the other cells."""
        others = np.flatnonzero(where)[1:]
        if not len(others):
            return ""
        more = f"; and {len(others) - _MOST_NAMED:,} more" if len(others) > _MOST_NAMED else ""
        return f"\n(Likewise {'; '.join(map(self.place, others[:_MOST_NAMED].tolist()))}{more}.)"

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


def column_letters(number: int) -> str:
    """A spreadsheet's name for a column: A to Z, then AA, AB and so on."""
    before, last = divmod(number - 1, 26)
    return (column_letters(before) if before else "") + chr(ord("A") + last)


def without_accents(text: str) -> str:
    """The text with plain Latin letters in place of those with accents."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFKD", text)))


def _clean(cell: Cell) -> Cell:
    if not isinstance(cell, str) or isinstance(cell, Percentage) or (cell.isascii() and cell.isalnum()):
        return cell
    text = " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # how exports protect leading zeros


def from_rows(name: str, separator: str | None, rows: Iterable[Row]) -> Sheet:
    """The sheet of numbered rows of any lengths."""
    lines, lengths, flat = [], [], []
    raw: dict[Cell, int] = {}
    for line, cells in rows:
        if any(cells):
            lines.append(line)
            lengths.append(len(cells))
            flat += [raw.setdefault(cell, len(raw)) for cell in cells]
    entries, counts = np.array(flat, np.int32), np.array(lengths, np.int32)
    del flat
    columns = np.arange(1, len(entries) + 1, dtype=np.int32) - np.repeat(counts.cumsum(dtype=np.int32) - counts, counts)
    return from_cells(name, separator, np.repeat(np.array(lines, np.int32), counts), columns, entries, raw)


def from_cells(
    name: str, separator: str | None, lines: Array, columns: Array, entries: Array, cells: Iterable[Cell]
) -> Sheet:
    """The sheet of cells with a line, a column and an entry of `cells` each. Blank rows and columns take no room."""
    cleaned: dict[Cell, int] = {"": 0}
    different = [cleaned.setdefault(cell if type(cell) is float else _clean(cell), len(cleaned)) for cell in cells]
    entries = np.array(different, np.int32)[entries]
    filled = entries != 0
    (row, used_lines), (column, used_columns) = (pd.factorize(of[filled], sort=True) for of in (lines, columns))
    entries, height, width = entries[filled], len(used_lines), len(used_columns)
    what = f"{name}, with {height:,} rows and {width:,} columns,"
    if height * width > max(_LARGEST_SPARSE_GRID, 20 * len(entries)):
        raise TooLargeError(f"{what} is too large a grid for its {len(entries):,} cells: delete what is not the table")
    require_memory(40.0 * height * width, what)
    codes = np.zeros((height, width), np.int32)
    codes[row, column] = entries
    return Sheet(name, separator, list(cleaned), codes, used_lines.astype(int), used_columns.astype(int))
