"""The columns that say which period a row belongs to."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.dates import are_numeric_dates, date_cells, is_date, is_no_date
from pyomo_stochplan.files.cells.numbers import rough_value
from pyomo_stochplan.files.cells.sheet import TOP, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning, mentions_total

_WITHIN_YEAR = {"month": "M", "quarter": "Q", "week": "W"}
_LARGEST = {"day": 31, "week": 53, "month": 12, "quarter": 4}


def calendar_unit(text: str) -> str | None:
    """The part of a date that a name such as `Year`, `KW` or `MONTH_ID` stands for."""
    name = meaning(text)
    units = name.meanings & (CALENDAR - {"date"})
    return min(units) if len(units) == 1 and name.only(*units, "fiscal", "code") else None


def is_calendar_column(table: Table, column: int) -> bool:
    """Whether a column holds a part of the date. One called `Day` or `Tag` may also hold a product's sales."""
    if (unit := calendar_unit(table.names[column])) is None:
        return False
    cells = table.column(column).part(TOP)
    numbers = cells.map(rough_value, float).ravel()
    numbers = numbers[~np.isnan(numbers)]
    if not len(numbers) or cells.map(is_date).any() or are_numeric_dates([text for text in cells.texts() if text]):
        return True
    steps = np.diff(numbers)
    is_erratic = 3 * min((steps > 0).sum(), (steps < 0).sum()) > len(numbers)
    counts_on = len(set(steps[steps != 0])) <= 1
    return not is_erratic and bool(counts_on or numbers.max() <= _LARGEST.get(unit, np.inf))


def _in_parts(table: Table, columns: Sequence[int]) -> list[int]:
    """Of several columns such as year, quarter and month, those that name the shortest period, from the year down."""
    year, quarter, month, week, day = (
        [column for column in columns if calendar_unit(table.names[column]) == unit]
        for unit in ("year", "quarter", "month", "week", "day")
    )
    within = month + day if day else week or month or quarter
    is_fiscal = any(meaning(name).has("fiscal") for name in table.named(columns))
    has_others = len(year + quarter + month + week + day) < len(columns)
    if len(year) != 1 or len(within) != (2 if day else 1) or has_others or is_fiscal:
        table.head.fail(f"the columns {table.named(columns)} name the period together: join them into one of dates")
    return year + within


def given_period(table: Table, columns: list[int]) -> list[int]:
    """The columns that the user names for the period, from the year down."""
    return _in_parts(table, columns) if len(columns) > 1 else columns


def date_columns(table: Table) -> list[int]:
    """The columns that hold dates: those that are spelt so, and those of numbers such as 20240131 named as dates."""
    top = table.body.part(TOP)
    dates = date_cells(top).sum(axis=0)
    written = (~top.map(is_no_date)).sum(axis=0)
    is_dated = (dates > 0) & (2 * dates >= written)
    for column, name in enumerate(table.names):
        if not is_dated[column] and written[column] and meaning(name).has("date"):
            texts = [text for text in top.part(columns=[column]).texts() if not is_no_date(text)]
            is_dated[column] = all(len(text) > 4 for text in texts) and are_numeric_dates(texts)
            is_dated[column] &= roles.for_period(name) >= Evidence.GOOD
    columns: list[int] = np.flatnonzero(is_dated).tolist()
    fullest = written[columns].max(initial=0)
    return [c for c in columns if 2 * written[c] >= len(top) or (written[c] == fullest and _is_period(table, c))]


def _is_period(table: Table, column: int) -> bool:
    return column == 0 or roles.for_period(table.names[column]) >= Evidence.GOOD


def period_candidates(table: Table) -> list[list[int]]:
    """The equally good choices of a column, or of columns together, that label the rows with periods."""
    dated = date_columns(table)
    dated = [column for column in dated if roles.for_item(table.names[column]) < Evidence.WEAK] or dated
    if dated:
        plainest = [column for column in dated if roles.for_period(table.names[column]) == Evidence.SURE]
        different = {table.body.codes[:, column].tobytes(): column for column in reversed(plainest or dated)}
        return [[column] for column in sorted(different.values())]
    parts = [column for column, name in enumerate(table.names) if calendar_unit(name)]
    within = [column for column in parts if calendar_unit(table.names[column]) != "year"]
    if len(within) == 1 and are_numeric_dates(table.column(within[0]).part(TOP).texts()):  # 202401 needs no year
        return [within]
    if len(parts) > 1:
        return [_in_parts(table, parts)]
    evidence = {column: roles.for_period(name) for column, name in enumerate(table.names)}
    return [[column] for column in roles.strongest(evidence, Evidence.GOOD)[:1]]


def period_labels(table: Table, columns: list[int]) -> Sheet:
    """One label for each row, joined from the year, month and day where those have columns of their own."""
    cells = table.body.part(columns=columns)
    if len(columns) == 1:
        return cells
    letter = _WITHIN_YEAR.get(calendar_unit(table.names[columns[-1]]) or "", "")

    def join(parts: list[str]) -> str:
        if any(map(is_no_date, parts)):
            return ""
        if len(parts) == 3:
            return "-".join(parts)
        year, within = parts
        return f"{year} {letter}{within}" if within.isdigit() else f"{year} {within}"

    return cells.filled_down(slice(-1)).combined(join)  # a year is often written only where it changes


def data_rows(body: Sheet, period: list[int]) -> Array:
    """Which rows are neither totals over periods nor remarks that stand alone."""
    labels = body.part(columns=period)
    keep: Array = labels.map(mentions_total).sum(axis=1) == 0
    unlabelled = np.flatnonzero(~labels.codes.any(axis=1))
    keep[unlabelled] = ~body.part(unlabelled).map(mentions_total).any(axis=1)
    if date_cells(labels.part(TOP)).any():
        alone = np.flatnonzero(keep & ((body.codes != 0).sum(axis=1) == 1))
        remark = body.part(alone).map(lambda cell: len(re.findall(r"[^\W\d]", str(cell))) > 3 and not is_date(cell))
        keep[alone] = ~remark.any(axis=1)
    return keep
