"""Writing tables as a workbook that is ready to use: sized columns, frozen headings, real dates, and names as text."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from pyomo_stochplan._paths import FilePath, as_path, is_workbook, write_atomically
from pyomo_stochplan._progress import progress
from pyomo_stochplan.errors import InputError, TooLargeError
from pyomo_stochplan.results.exports import SHARES, flat

_ROWS, _COLUMNS = 1_048_575, 16_384
"""What a sheet holds below its headings."""
_WIDEST = 70
_KEYS = ("path", "period", "arrival", "stage")
"""Numbers that are labels, and take no separator of thousands."""


def _content(value: object) -> tuple[object, str | None]:
    """What a cell holds for a value, and the format if it is a date."""
    if isinstance(value, pd.Period):
        if value.freqstr[0] in "QY" or value.start_time.year < 1900:
            return str(value), None
        if value.freqstr == "M":
            return value.start_time.to_pydatetime(), "yyyy-mm"
        value = value.start_time
    if isinstance(value, pd.Timestamp):
        shown = "yyyy-mm-dd" if value == value.normalize() else "yyyy-mm-dd hh:mm"
        return value.tz_localize(None).to_pydatetime(), shown
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None, None
    if isinstance(value, bool | np.bool_):
        return bool(value), None
    if isinstance(value, Real) and math.isfinite(value):
        return float(value), None
    return ILLEGAL_CHARACTERS_RE.sub(" ", str(value)), None


def _cell(sheet: Any, value: object) -> Any:
    content, shown = _content(value)
    cell = WriteOnlyCell(sheet, content)
    if isinstance(content, str):
        cell.data_type = "s"  # neither a formula nor an error value
        cell.number_format = "@"  # and it stays text when somebody edits it
    elif shown:
        cell.number_format = shown
    return cell


def _number_format(name: object, values: pd.Series, plain: bool) -> str:
    if plain or name in _KEYS:
        return "General"
    if name in SHARES:
        return "0.0%"
    largest = values.abs().max()
    return "#,##0" if (values.dropna() % 1 == 0).all() else "#,##0.00" if largest >= 1 else "0.0000"


def _column(sheet: Any, values: pd.Series, shown: str | None) -> Iterator[Any]:
    """A column's cells. A cell is written before the next is asked for, so one object serves for many."""
    if shown is None:
        try:
            codes, different = pd.factorize(values)
        except TypeError:  # cells that cannot be compared
            codes, different = np.arange(len(values)), values
        cells = [*(_cell(sheet, value) for value in different), None]
        yield from (cells[code] for code in codes.tolist())
        return
    cell = WriteOnlyCell(sheet)
    cell.number_format = shown
    for value in values.astype(float).tolist():
        cell.value = value if math.isfinite(value) else None if math.isnan(value) else str(value)
        if math.isfinite(value) and float(f"{value:.16g}") != value:  # openpyxl would write only 16 digits
            cell.value, cell.data_type = repr(value), "n"
        yield cell


def _width(name: object, values: pd.Series, shown: str | None) -> float:
    heading = len(str(name)) if isinstance(name, str) else 8
    if shown is not None:
        longest = len(f"{-values.abs().max():,.2f}") if len(values) else 0
    else:
        longest = max((len(str(_content(value)[0]).removesuffix(" 00:00:00")) for value in values[:2000]), default=0)
    return min(max(heading + 4, longest + 2), _WIDEST)


def _write_sheet(sheet: Any, table: pd.DataFrame, plain: bool, done: Callable[[float], object]) -> None:
    columns = [table.iloc[:, place] for place in range(table.shape[1])]
    formats = [_number_format(c.name, c, plain) if c.dtype.kind in "iuf" else None for c in columns]
    by_period = [place for place, column in enumerate(columns) if not isinstance(column.name, str)]
    if by_period:  # the figures of one row are alike, and look alike
        shown = _number_format(None, pd.Series(table.iloc[:, by_period].to_numpy(float).ravel()), plain)
        formats = [shown if place in by_period else old for place, old in enumerate(formats)]
    headings = []
    for place, (column, shown_as) in enumerate(zip(columns, formats), 1):
        sheet.column_dimensions[get_column_letter(place)].width = _width(column.name, column, shown_as)
        cell = _cell(sheet, column.name)
        cell.font, cell.fill = Font(name="Calibri", size=11, bold=True), PatternFill("solid", fgColor="E6EFF9")
        cell.alignment = Alignment(
            horizontal="left" if len(column) and isinstance(_content(column.iloc[0])[0], str) else "right"
        )
        headings.append(cell)
    sheet.freeze_panes = f"{get_column_letter(by_period[0] + 1 if by_period else 1)}2"
    sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.append(headings)
    for row in zip(*(_column(sheet, column, shown_as) for column, shown_as in zip(columns, formats))):
        sheet.append(row)
        done(1)


def write_workbook(tables: Mapping[str, pd.DataFrame | pd.Series], path: FilePath, *, plain: bool = False) -> Path:
    """Write a sheet for each table. One that is too long runs on in further sheets.

    With `plain`, numbers show all their digits, as suits data that is to be edited.
    """
    if not is_workbook(target := as_path(path)):
        raise InputError(f"the name of a workbook must end in .xlsx, which {target.name!r} does not")
    flattened = {name: flat(table) for name, table in tables.items()}
    for name, table in flattened.items():
        if table.shape[1] > _COLUMNS:
            raise TooLargeError(f"the table {name!r} has {table.shape[1]:,} columns, and a sheet only {_COLUMNS:,}")
    book, content = openpyxl.Workbook(write_only=True), io.BytesIO()
    with progress(f"Writing {target.name}", sum(map(len, flattened.values())), "row") as done:
        for name, table in flattened.items():
            for part, start in enumerate(range(0, max(len(table), 1), _ROWS), 1):
                sheet = book.create_sheet(name if part == 1 else f"{name} ({part})")
                _write_sheet(sheet, table.iloc[start : start + _ROWS], plain, done)
        book.save(content)
    write_atomically(target, content.getvalue())
    return target
