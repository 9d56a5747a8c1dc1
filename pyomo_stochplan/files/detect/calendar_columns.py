"""The columns that say which period a row belongs to."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import (
    are_numeric_dates,
    date_cells,
    is_date,
    is_no_date,
    period_number,
    read_dates,
)
from pyomo_stochplan.files.cells.numbers import rough_value
from pyomo_stochplan.files.cells.sheet import TOP, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.date_parts import calendar_unit, holds_months, holds_years, year_beside
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import meaning, mentions_total

_LARGEST = {"day": 31, "week": 53, "month": 12, "quarter": 4}


class UnclearPeriod(InputError):
    """Several columns name the period, and their names do not say how they make a date."""

    def __init__(self, table: Table, columns: list[int]) -> None:
        super().__init__(
            f"{table.head.name}: the columns {table.named(columns)} name the period together: "
            "join them into one of dates"
        )
        self.columns = columns


def _counts_on(numbers: Array, unit: str) -> bool:
    """Whether numbers go up or down by one. Those of periods longer than a day may stay the same for some rows."""
    return set(np.diff(numbers)) - (set() if unit == "day" else {0}) in ({1}, {-1})


def _goes_with(numbers: Array, days: pd.DatetimeIndex, unit: str) -> bool:
    """Whether numbers follow from dates, as that of the week or of the day of the month does under any convention."""
    if _counts_on(numbers, unit):
        return True
    parts = {
        "day": [(days.day, 31), (days.day_of_week, 7), (days.day_of_year, 366)],
        "week": [(days.isocalendar().week, 52), (days.day // 7, 5)],
        "quarter": [(days.quarter, 4)],
        "year": [(days.year, 100)],
    }.get(unit, [(days.month, 12)])
    for part, cycle in parts:
        shifts = (numbers - np.asarray(part, float)) % cycle
        slack = 1 if unit in ("week", "year") else 0
        if len(np.unique(shifts)) <= 1 + slack and (len(numbers) > 3 or shifts.max() <= 1):
            return True
    return False


def is_calendar_column(table: Table, column: int, period: Sequence[int]) -> bool:
    """Whether a column beside the `period` holds a part of the date. One called `Day` or `Tag` may be a product."""
    if meaning(table.names[column]).only("fiscal") and holds_years(table, column):
        return True
    if (unit := calendar_unit(table.names[column])) is None:
        return False
    top = table.rows(TOP)
    cells = top.column(column)
    numbers = cells.map(rough_value, float).ravel()
    known = ~np.isnan(numbers)
    if not known.any() or cells.map(is_date).any() or are_numeric_dates([text for text in cells.texts() if text]):
        return True
    labels = top.body.part(columns=period)
    if len(period) == 1 and (known := known & date_cells(labels).ravel()).any():
        with contextlib.suppress(InputError):  # what is wrong with the dates is said when they are read
            if (dates := read_dates(labels.part(known))) is not None:
                is_finer = "DWMQY".index(dates.unit) > "DWMQY".find(unit[0].upper()) >= 0
                days = pd.DatetimeIndex(dates.days.astype("datetime64[s]"))
                return not is_finer and _goes_with(numbers[known], days, unit)
    numbers = numbers[~np.isnan(numbers)]
    return _counts_on(numbers, unit) and len(numbers) > 3 if unit == "day" else _counts_periods(numbers, unit)


def _counts_periods(numbers: Array, unit: str) -> bool:
    """Whether numbers run as those of days or weeks do, and not up and down as sales do."""
    steps = np.diff(numbers)
    is_erratic = 3 * min((steps > 0).sum(), (steps < 0).sum()) > len(numbers)
    counts_on = len(set(steps[steps != 0])) <= 1
    return not is_erratic and bool(counts_on or numbers.max() <= _LARGEST.get(unit, np.inf))


def _in_parts(table: Table, columns: Sequence[int]) -> list[int] | None:
    """Of several columns such as year, quarter and month, those that name the shortest period, from the year down."""
    year, quarter, month, week, day = (
        [column for column in columns if calendar_unit(table.names[column]) == unit]
        for unit in ("year", "quarter", "month", "week", "day")
    )
    within = month + day if day else week or month or quarter
    has_others = len(year + quarter + month + week + day) < len(columns)
    return None if len(year) != 1 or len(within) != (2 if day else 1) or has_others else year + within


def given_period(table: Table, columns: list[int]) -> list[int]:
    """The columns that the user names for the period, from the year down."""
    if len(columns) < 2:
        return columns
    if (parts := _in_parts(table, columns)) is None and len(columns) > 3:
        table.head.fail(f"the columns {table.named(columns)} are more than a year, a month and a day")
    return parts or sorted(columns, key=lambda c: (not holds_years(table, c), calendar_unit(table.names[c]) == "day"))


def _without_product(table: Table, parts: list[int]) -> list[int]:
    """Some columns that are named for parts of a date, without a product that is called `Day` or `Tag`.

    Days tell apart the rows of a month, or else they are the same in each, or follow each other.
    """
    days = [column for column in parts if calendar_unit(table.names[column]) == "day"]
    rest = table.body.part(TOP, [column for column in parts if column not in days])
    if len(days) != 1 or not len(rest.columns) or len(rest) < 3 or rest.filled_down().distinct() < len(rest):
        return parts
    numbers = table.column(days[0]).part(TOP).map(rough_value, float)
    has_items = any(roles.for_item(name) >= Evidence.GOOD for name in table.names)
    is_day = has_items or np.isnan(numbers).all() or np.nanmin(numbers) in (np.nanmax(numbers), 28, 29, 30)
    return parts if is_day else [column for column in parts if column not in days]


def _with_year(table: Table, within: list[int], always: bool) -> list[int]:
    """A column of months or weeks, after that of their years if the cells show one."""
    named = within and not holds_years(table, within[0])
    months = [] if named else [column for column in range(min(len(table.names), 6)) if holds_months(table, column)]
    is_list = any(roles.for_item(name) >= Evidence.GOOD for name in table.names)
    for column in months or ([] if is_list and not always else within):
        if (year := year_beside(table, column)) is not None:
            return [year, column]
    return within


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


def period_candidates(table: Table, *, joins_any_year: bool = False) -> list[list[int]]:
    """The equally good choices of a column, or of columns together, that label the rows with periods.

    A list's year under an unknown name may as well be a store's number. It joins only with `joins_any_year`.
    """
    dated = date_columns(table)
    dated = [column for column in dated if roles.for_item(table.names[column]) < Evidence.WEAK] or dated
    if dated:
        plainest = [column for column in dated if roles.for_period(table.names[column]) == Evidence.SURE]
        different = {table.body.codes[:, column].tobytes(): column for column in reversed(plainest or dated)}
        return [[column] for column in sorted(different.values())]
    parts = _without_product(table, [column for column, name in enumerate(table.names) if calendar_unit(name)])
    within = [column for column in parts if calendar_unit(table.names[column]) != "year"]
    if len(within) == 1 and are_numeric_dates(table.column(within[0]).part(TOP).texts()):  # 202401 needs no year
        return [within]
    if len(parts) > 1:
        joined = _in_parts(table, parts)
        if joined is None or any(meaning(name).has("fiscal") for name in table.named(parts)):
            raise UnclearPeriod(table, parts)
        return [joined]
    evidence = {column: roles.for_period(name) for column, name in enumerate(table.names)}
    best = roles.strongest(evidence, Evidence.GOOD)
    if len(best) == 2 and holds_years(table, best[0]) and year_beside(table, best[1]) == best[0]:
        return [best]
    found = _with_year(table, best[:1], joins_any_year)
    return [found] if found else []


def is_counted(labels: Sheet) -> Array:
    """Which labels are those of numbered periods, such as 7, W7 or Jul."""
    return labels.map(lambda cell: period_number(str(cell)) is not None)


def data_rows(body: Sheet, period: list[int]) -> Array:
    """Which rows are neither totals over periods nor remarks that stand alone."""
    labels = body.part(columns=period)
    keep: Array = labels.map(mentions_total).sum(axis=1) == 0
    unlabelled = np.flatnonzero(~labels.codes.any(axis=1))
    keep[unlabelled] = ~body.part(unlabelled).map(mentions_total).any(axis=1)
    is_dated = date_cells(labels.part(TOP)).any()
    if is_dated or 2 * is_counted(labels.part(TOP)).sum() > labels.part(TOP).codes.size:
        alone = np.flatnonzero(keep & ((body.codes != 0).sum(axis=1) == 1))
        remark = body.part(alone).map(lambda cell: len(re.findall(r"[^\W\d]", str(cell))) > 3 and not is_date(cell))
        keep[alone] = ~(remark & (is_dated | ~is_counted(body.part(alone)))).any(axis=1)
    return keep
