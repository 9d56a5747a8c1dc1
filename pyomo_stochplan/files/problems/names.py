"""The cells of one table, from a DataFrame or a file, and the numbers and names that they hold."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import LARGEST, Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.numbers import is_missing, read_numbers
from pyomo_stochplan.files.cells.sheet import Cell, Sheet

_BLANK = {"", "na", "n/a", "n.a.", "<na>", "nan", "null", "none"}
"""What stands for a blank. Other signs for a missing value, such as `#N/A` and `?`, stand for a fault."""
_DASHES = ("-", "--", "\u2013", "\u2014")
_FOR_HISTORIES = re.compile(r", or (?:pass markers=|give the spelling|pass date_format=).*")
_FOR_FILES = re.compile(r"pass (?:decimal|dayfirst)=.*")


class Spelling(NamedTuple):
    """How a file writes numbers and dates, where the user has said so."""

    decimal: str | None = None
    dayfirst: bool | None = None


@dataclass(frozen=True)
class Cells(Sheet):
    """A sheet whose errors name the row and the column.

    Attributes:
        headings: The name of each column, by its number.
        row_labels: A DataFrame's index; `None` for a file.
        figures: For each different cell of a DataFrame, its value if it is a number, and else NaN.
        objects: The cells of a DataFrame that are neither text nor numbers, by their codes.
    """

    headings: Mapping[int, str] = field(default_factory=dict)
    row_labels: pd.Index | None = None
    figures: Array | None = None
    objects: Mapping[int, object] = field(default_factory=dict)
    spelling: Spelling = field(default_factory=Spelling)

    def at(self, where: Array) -> str:
        row, column = np.unravel_index(np.argmax(where), self.codes.shape)
        line, number, cell = self.lines[row], self.columns[column], str(self.cells[self.codes[row, column]])
        heading = self.headings.get(number)
        details = [f"{cell!r:.60}"] if cell and cell != heading else []
        if self.separator is None:
            from openpyxl.utils import get_column_letter

            details.insert(0, f"cell {get_column_letter(number)}{line}")
        place = f"column {heading!r:.60}" if heading else f"column {number}"
        if self.row_labels is None:
            place = f"row {line}, {place}"
        elif line >= 0:
            place = f"row {self.row_labels[line]}, {place}"
        return f"{place} ({': '.join(details)})" if details else place

    def fail(self, message: str) -> NoReturn:
        """Raise an error, without the advice about options that only `read_history` has."""
        message = _FOR_HISTORIES.sub("", message)
        if self.row_labels is not None:
            message = _FOR_FILES.sub("convert the column with pandas", message)
        super().fail(message)

    def refuse_cell(self, row: int, column: int, reason: object) -> NoReturn:
        """Raise an error about one cell."""
        self.fail(f"{self.part([row], [column]).at(np.ones(1, bool))}: {reason}")

    def is_blank(self) -> Array:
        """Which cells are empty, or say that they are."""
        return self.map(lambda cell: str(cell).strip().casefold() in _BLANK)

    def is_object(self) -> Array:
        """Which cells hold a Python object."""
        return np.isin(self.codes, list(self.objects))

    def _known_numbers(self) -> Array:
        return np.full(self.codes.shape, np.nan) if self.figures is None else self.figures[self.codes]

    def only_texts(self) -> Cells:
        """The cells with blanks in place of a DataFrame's numbers and objects."""
        if self.figures is None:
            return self
        return replace(self, codes=np.where(np.isnan(self._known_numbers()) & ~self.is_object(), self.codes, 0))

    def numbers(self, dash_is_zero: Array | bool = False) -> Array:
        """The cells as floats, with NaN for a blank and for an object. `dash_is_zero` is by column."""
        known, texts = self._known_numbers(), self.only_texts()
        self.refuse(np.isinf(known), "is not finite: leave the cell blank for no limit")
        self.refuse(np.abs(known) > LARGEST, f"is larger than {LARGEST:g}")
        if not texts.codes.any():
            return known
        unclear = texts.map(lambda cell: is_missing(cell) and str(cell).casefold() not in _BLANK)
        unclear &= ~(texts.map(lambda cell: cell in _DASHES) & dash_is_zero)
        self.refuse(unclear, "is not a number: write the figure, or leave the cell blank")
        read = read_numbers(texts, self.spelling.decimal, dict.fromkeys(_DASHES, 0), percent=True)
        return np.where(np.isnan(known), read, known)


def of_sheet(sheet: Sheet, head: Sheet, spelling: Spelling) -> Cells:
    """Some rows of a file, under a row of column names."""
    headings = dict(zip(head.columns.tolist(), head.texts()))
    return Cells(
        sheet.name, sheet.separator, sheet.cells, sheet.codes, sheet.lines, sheet.columns, headings, spelling=spelling
    )


class _Coder:
    """Gives each different value of a DataFrame a code, as a `Sheet` has them."""

    def __init__(self) -> None:
        self.cells: list[Cell] = [""]
        self.figures: list[Array] = [np.full(1, np.nan)]
        self.objects: dict[int, object] = {}

    def numbers(self, values: Array) -> Array:
        codes, different = pd.factorize(values.ravel())
        cells = different.astype(object)
        whole = (different == np.round(different)) & (np.abs(different) <= LARGEST)
        cells[whole] = different[whole].astype(np.int64).astype(str).tolist()
        first = len(self.cells)
        self.cells += cells.tolist()
        self.figures.append(different)
        return np.where(codes < 0, 0, codes + first).reshape(values.shape)

    def _add(self, value: object) -> int:
        figure, text = np.nan, str(value).strip() if isinstance(value, str | bool | np.bool_) else None
        if text == "" or (pd.api.types.is_scalar(value) and pd.isna(value)):
            return 0
        if isinstance(value, str):
            text = str(value)
        elif text is None and isinstance(value, Real | Decimal):
            figure = float(value)
            text = (
                str(value) if isinstance(value, Integral) else f"{figure:.0f}" if figure.is_integer() else str(figure)
            )
        elif text is None:
            self.objects[len(self.cells)] = value
            is_date = isinstance(value, pd.Period) or hasattr(value, "isoformat")
            text = str(value).removesuffix(" 00:00:00") if is_date else f"a {type(value).__name__}"
        self.cells.append(text)
        self.figures.append(np.full(1, figure))
        return len(self.cells) - 1

    def anything(self, values: pd.Series | pd.Index) -> Array:
        if values.dtype == object and not all(isinstance(value, str) for value in values):
            return np.array([self._add(value) for value in values], dtype=int)  # lists cannot be factorized
        codes, different = pd.factorize(values)
        return np.array([*map(self._add, different), 0])[codes]


def _as_frame(frame: object, title: str) -> pd.DataFrame:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        if not isinstance(frame, Mapping | list):
            hint = "; `load` reads a workbook or a folder of CSV files" if isinstance(frame, str) else ""
            raise InputError(f"{title} must be a DataFrame, not {frame!r:.60}{hint}")
        try:
            frame = pd.DataFrame(frame)
        except (TypeError, ValueError) as error:
            raise InputError(f"{title} must be a DataFrame, or the columns or rows of one: {error}") from None
    return frame


def of_frame(table: object, title: str) -> tuple[Cells, Cells]:
    """A DataFrame's row of column names, and its data. An index that is more than row numbers is a column too."""
    frame = _as_frame(table, title)
    coder, index = _Coder(), frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    levels = [level for level in levels if level.name not in frame.columns and (level.name or level.dtype.kind != "i")]
    codes = np.zeros((len(frame), len(levels) + frame.shape[1]), dtype=np.int64)
    for column, level in enumerate(levels):
        codes[:, column] = coder.anything(level)
    numeric: Array = np.array([dtype.kind in "iuf" for dtype in frame.dtypes], dtype=bool)
    values = frame.iloc[:, numeric].to_numpy(dtype=float, na_value=np.nan)
    codes[:, len(levels) + np.flatnonzero(numeric)] = coder.numbers(values)
    numeric[numeric] = ~(np.abs(values) > LARGEST).any(axis=0)  # a long code would lose digits as a float
    for column in np.flatnonzero(~numeric).tolist():
        codes[:, len(levels) + column] = coder.anything(frame.iloc[:, column])
    names = [*(level.name for level in levels), *frame.columns]
    names = [None if re.fullmatch(r"Unnamed: \d+", str(name)) else name for name in names]
    heading = coder.anything(pd.Index(names, dtype=object, tupleize_cols=False))
    columns = np.arange(1, len(names) + 1)
    body = Cells(
        *(f"table {title!r}", ";", coder.cells, codes, np.arange(len(frame)), columns),
        headings={number: str(coder.cells[code]) for number, code in zip(columns.tolist(), heading.tolist())},
        row_labels=index,
        figures=np.concatenate(coder.figures),
        objects=coder.objects,
    )
    return replace(body, codes=heading[None], lines=np.array([-1])), body.part(np.flatnonzero(codes.any(axis=1)))


class Names:
    """The names of the items or of the sources, and where they stand."""

    def __init__(self, cells: Cells, kind: str) -> None:
        self.cells, self.kind = cells, kind
        cells.refuse(cells.codes == 0, f"is blank, but must name the {kind}")
        texts = cells.texts()
        self.names = list(dict.fromkeys(texts))
        self._places = {name: place for place, name in enumerate(self.names)}
        self.of_rows = np.array([self._places[text] for text in texts], dtype=int)
        self._loosely: dict[str, int] = {}
        for name, place in self._places.items():
            self._loosely[_loose(name)] = -1 if _loose(name) in self._loosely else place

    def place(self, name: Cell) -> int:
        """The place of a name, whatever its letter case and spaces if that leaves no doubt; -1 if it is unknown."""
        return self._places.get(str(name), self._loosely.get(_loose(name), -1))

    def places(self, cells: Cells) -> Array:
        """The place of each name in a row or a column. An unknown one is refused."""
        places = cells.map(self.place, int).ravel()
        cells.refuse(cells.codes == 0, f"is blank, but must name the {self.kind}")
        if (places < 0).any():
            hint = nearest(cells.texts()[(places < 0).argmax()], self.names)
            cells.refuse(places < 0, f"is not in the table of {self.kind}s{hint}")
        return places

    def refuse(self, place: int, reason: object) -> NoReturn:
        """Raise an error about the first row of a name."""
        self.cells.refuse_cell(int((self.of_rows == place).argmax()), 0, reason)


def _loose(name: Cell) -> str:
    return " ".join(str(name).split()).casefold()


def nearest(name: str, names: list[str], cutoff: float = 0.6) -> str:
    """The end of a message that offers the nearest of some names; empty if none is near."""
    folded = {other.casefold(): other for other in names}
    found = difflib.get_close_matches(name.casefold(), folded, 1, cutoff)
    return f"; did you mean {folded[found[0]]!r}?" if found else ""
