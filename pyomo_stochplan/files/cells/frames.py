"""A DataFrame as a table, so that it is read by the same code as a file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import LARGEST, Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.sheet import Cell, Sheet
from pyomo_stochplan.files.cells.table import Table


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


def table_of_frame(table: object, title: str) -> Table:
    """A DataFrame's table. An index that is more than row numbers is a column too."""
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
    body = Sheet(
        *(f"table {title!r}", ";", coder.cells, codes, np.arange(len(frame)), columns),
        headings={number: str(coder.cells[code]) for number, code in zip(columns.tolist(), heading.tolist())},
        row_labels=index,
        typed_numbers=np.concatenate(coder.figures),
        objects=coder.objects,
    )
    return Table(replace(body, codes=heading[None], lines=np.array([-1])), body.part(np.flatnonzero(codes.any(axis=1))))
