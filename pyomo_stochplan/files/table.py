"""Reading a table of figures by item, such as opening stock and costs."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_stochplan.files import headers
from pyomo_stochplan.files.decoding import MAX_MEGABYTES, FilePath, warn
from pyomo_stochplan.files.numbers import is_number, read_numbers
from pyomo_stochplan.files.sheet import Sheet, read_sheet

_TIME_UNITS = {
    "day": "d|days?|daily",
    "week": "wks?|weeks?|weekly",
    "month": "months?|monthly",
    "quarter": "quarters?|quarterly",
    "year": r"yrs?|years?|yearly|annum|annual|p\.a",
}


def _expected(head: Sheet, names: list[str], others: list[int], expected: Sequence[str]) -> list[int]:
    """The columns that are expected. A near miss is an error, and any other column is left out with a warning."""
    unknown = [column for column in others if names[column] not in expected]
    for column in unknown:
        for nearest in difflib.get_close_matches(names[column], sorted(set(expected) - set(names)), 1, 0.8):
            head.refuse(head.columns == head.columns[column], f"is not a known column; did you mean {nearest!r}?")
    if len(unknown) == len(others):
        head.fail(f"none of the columns {head.texts()} is one of {list(expected)}")
    if unknown:
        warn(f"{head.name}: left out the columns {head.part(columns=unknown).texts()}; known are {list(expected)}")
    return [column for column in others if column not in unknown]


def _check_unit(name: str, head: Sheet, figures: Sheet, period: str | None) -> None:
    """Figures are taken as they stand, so refuse those that say that they are in another unit."""
    header = head.texts()[0].casefold()
    units = [unit for unit, spelt in _TIME_UNITS.items() if re.search(rf"[(\[].*\b(?:{spelt})\b", header)]
    if units and period not in (None, *units):
        head.fail(f"{head.at(np.ones(1, bool))} counts in {units[0]}s, but a period is a {period}: convert the column")
    if name != "service":
        for cells in (head, figures):
            cells.refuse(cells.map(lambda cell: "%" in str(cell)), f"is a percentage: give {name} as a plain amount")


def read_table(
    path: FilePath,
    expected: Sequence[str] | None = None,
    *,
    period: str | None = None,
    decimal: str | None = None,
    markers: Mapping[str, float | None] | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_megabytes: float = MAX_MEGABYTES,
) -> pd.DataFrame:
    """Read a table with a column of item names and named columns of numbers. The options are those of `read_history`.

    Args:
        path: The file.
        expected: The names of the columns that are of use. By default, all that hold numbers are read.
        period: The length of a period, such as `"month"`, if it is known.

    Returns:
        Floats by item, with NaN for a blank. Column names are in small letters, with underscores between their words.
        Numbers may be negative, and may carry a currency sign or a percent sign.
    """
    cells = read_sheet(path, sheet, encoding, separator, max_megabytes)
    if header_row is None:
        row = headers.find_header(cells, cells.part(headers.TOP).map(is_number).sum(axis=1) > 0)
    else:
        row = headers.row_of_line(cells, header_row)
    head, body = headers.split(cells, row)
    names = [headers.word(text).replace(" ", "_") for text in head.texts()]
    free = [column for column, name in enumerate(names) if name not in (expected or ())]
    texts = headers.text_columns(body)
    candidates = headers.named(names, headers.ITEM_WORDS, free) or [c for c in free if texts[c]] or free
    if not candidates:
        head.fail("no column names the items")
    item = candidates[0]
    headers.refuse_unnamed(head, body, [item])
    others = [column for column, name in enumerate(names) if column != item and name]
    used = headers.without_text(head, body, others) if expected is None else _expected(head, names, others, expected)
    if not used:
        head.fail("no column of numbers was found; if the cells are not split rightly, pass `separator`")
    head, figures, labels = head.part(columns=used), body.part(columns=used), body.part(columns=[item])
    head.refuse(head.map(is_number), "should name a column: add a header, or give its line as header_row")
    columns = pd.Index([names[column] for column in used])
    head.refuse(columns.duplicated(), "repeats an earlier column's name")
    for place, name in enumerate(columns):
        if name in (expected or ()):
            _check_unit(name, head.part(columns=[place]), figures.part(columns=[place]), period)
    values = read_numbers(figures, decimal, markers, money=True)
    keep = headers.real_items(labels, values)
    labels = labels.part(keep)
    index = pd.Index(labels.texts(), name="item")
    labels.refuse(index.duplicated(), "repeats an earlier item")
    return pd.DataFrame(values[keep], index, columns)
