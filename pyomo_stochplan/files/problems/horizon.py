"""The periods of a problem's tables: how many there are, their calendar, and the period of each row."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import are_numeric_dates, is_date, is_month_name, period_number, read_dates
from pyomo_stochplan.files.cells.numbers import is_blank
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.detect.date_parts import calendar_unit
from pyomo_stochplan.files.detect.vocabulary import meaning
from pyomo_stochplan.files.problems.from_last_period import calendar_of_fit
from pyomo_stochplan.files.wording import warn
from pyomo_stochplan.problems.calendar import (
    Calendar,
    as_calendar,
    edges_of,
    first_days,
    first_gap,
    labels_of,
    month_step,
)
from pyomo_stochplan.problems.date_matching import date_range_of, offset_in

_FIRST_YEAR = 1900
"""From here on, a whole number may be a date."""
_YEAR_ENDS = {"month": (12,), "week": (52, 53), "quarter": (4,)}
_QUARTER = re.compile(r"q(?:tr)? ?([1-4])", re.IGNORECASE)
_PANDAS_WEEK = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")


class PeriodLabels(NamedTuple):
    """The periods that a row or a column names.

    Attributes:
        cells: Its cells that are not blank.
        filled: Which of all its cells those are.
        values: For each, a number or a date.
        unit: "month", "week" or "quarter", where the numbers count those within a year that is not given.
        are_names: Whether they are the names of months or quarters, which cannot be the numbers of periods.
    """

    cells: Sheet
    filled: Array
    values: pd.Index
    unit: str = ""
    are_names: bool = False

    @property
    def are_dates(self) -> bool:
        return isinstance(self.values, pd.PeriodIndex | pd.DatetimeIndex)


def is_period_label(text: str) -> bool:
    """Whether a text is a date, or the name or number of a period."""
    is_week = _PANDAS_WEEK.fullmatch(text) is not None
    return (
        is_week
        or _QUARTER.fullmatch(text) is not None
        or is_date(text)
        or period_number(text) is not None
        or are_numeric_dates([text])
    )


def _typed_dates(cells: Sheet) -> pd.Index | None:
    """The dates of a DataFrame that holds them as such."""
    inverse, used = pd.factorize(cells.codes.ravel())
    values: list[Any] = [cells.objects.get(code) for code in used.tolist()]
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in values])[inverse]
    if all(isinstance(value, pd.Period) for value in values) and len({value.freqstr for value in values}) == 1:
        return pd.PeriodIndex(values)[inverse]
    return None


def _spelt_dates(cells: Sheet) -> pd.Index | None:
    texts = list(cells.cells)
    for code in np.unique(cells.codes).tolist():
        if week := _PANDAS_WEEK.fullmatch(str(texts[code])):
            texts[code] = week[1]
    weekly = meaning((cells.headings or {}).get(cells.columns[0], "")).only("week")
    if (dates := read_dates(cells.with_cells(texts, cells.codes), weekly=weekly)) is None:
        return None
    days = pd.DatetimeIndex(dates.days.astype("datetime64[s]"))
    return days if dates.unit == "D" else days.to_period(dates.unit)


def read_labels(cells: Sheet, periods: int | None = None) -> PeriodLabels:
    """The numbers or dates in a row or a column. A number up to `periods` is never a year."""
    filled = ~cells.map(is_blank).ravel()
    cells = cells.part(filled) if cells.codes.shape[1] == 1 else cells.part(columns=filled)

    def count(cell: object) -> int:
        if quarter := _QUARTER.fullmatch(str(cell)):
            return int(quarter[1])
        number = period_number(re.sub(r"(?<=\d)\.0+$", "", str(cell).strip()))
        return -1 if number is None else number

    numbers = cells.map(count, int).ravel()
    if not len(numbers) or not 0 <= numbers.min() < max(_FIRST_YEAR, (periods or 0) + 1):
        dates = _typed_dates(cells) if len(numbers) else None
        if dates is not None or (len(numbers) and (dates := _spelt_dates(cells)) is not None):
            return PeriodLabels(cells, filled, dates)
    cells.refuse(numbers < 0, "is neither the number of a period nor a date")
    cells.refuse(numbers == 0, "is not a period: they count from 1")
    if len(numbers) and cells.map(lambda cell: is_month_name(str(cell))).all():
        return PeriodLabels(cells, filled, pd.Index(numbers), "month", are_names=True)
    if len(numbers) and cells.map(lambda cell: _QUARTER.fullmatch(str(cell)) is not None).all():
        return PeriodLabels(cells, filled, pd.Index(numbers), "quarter", are_names=True)
    word = re.sub(r"[\W\d_]", "", cells.part([0], [0]).texts()[0]).casefold() if len(numbers) else ""
    heading = (cells.headings or {}).get(cells.columns[0], "") if len(numbers) else ""
    unit = "week" if word == "w" else calendar_unit(word or heading) or ""
    return PeriodLabels(cells, filled, pd.Index(numbers), unit if unit in _YEAR_ENDS else "")


def _run_of(labels: PeriodLabels) -> list[int] | None:
    """Months or weeks that follow each other, such as Nov, Dec, Jan, in order of time; `None` for other labels."""
    if not labels.unit:
        return None
    listed = labels.values.unique().tolist()
    in_order = sorted(listed)
    starts = [place for place, number in enumerate(in_order) if number - 1 not in listed]
    is_year_end = in_order[0] == 1 and in_order[-1] in _YEAR_ENDS[labels.unit]
    if is_year_end and len(starts) <= 2:
        start = starts[-1] if len(starts) == 2 else listed[0] - 1
        turned = in_order[start:] + in_order[:start]
        if len(starts) == 2 or turned == listed:
            return turned
    return in_order if len(starts) == 1 else None


def _calendar_of(labels: PeriodLabels) -> Calendar:
    """The dates that occur, in order. A week or a month that none of them falls in is a mistake."""
    calendar = labels.values.unique().sort_values()
    if (gap := first_gap(calendar)) is not None:
        reason = f"follows {labels_of(calendar)[gap]}, and no row has the periods between: correct it, or add them"
        labels.cells.refuse(labels.values == calendar[gap + 1], reason)
    in_file, days = labels.cells.row_labels is None and not labels.cells.as_saved, first_days(calendar)
    if in_file and month_step(days) == 1 and (days.is_month_start.all() or days.is_month_end.all()):
        return days.to_period("M")  # a spreadsheet holds a month as one of its days
    return calendar


def _count_of(labels: PeriodLabels) -> int:
    numbers = np.unique(labels.values)
    if _run_of(labels):
        return len(numbers)
    if len(skipped := np.flatnonzero(numbers != np.arange(1, len(numbers) + 1))):
        reason = f"is period {numbers[skipped[0]]}, but no row has period {skipped[0] + 1}: count from 1, or give dates"
        labels.cells.refuse(labels.values == numbers[skipped[0]], reason)
    return len(numbers)


@dataclass(frozen=True)
class Horizon:
    """The number of periods, and their dates if they have any. Without a year, `run` has their months or weeks."""

    periods: int
    calendar: Calendar | None
    run: Sequence[int] | None = None

    def name(self, period: int) -> str:
        """A period in words."""
        return f"period {period}" + ("" if self.calendar is None else f" ({labels_of(self.calendar)[period - 1]})")

    def _run(self, unit: str) -> Sequence[int] | None:
        """The month or the week of each period, if the periods are that long."""
        if self.calendar is None:
            return self.run
        edges = edges_of(self.calendar)
        if unit == "month" and month_step(edges) == 1:
            return edges[:-1].month.tolist()
        if unit == "week" and (edges[1:] - edges[:-1] == pd.Timedelta(weeks=1)).all():
            return (edges[:-1] + pd.Timedelta(days=3)).isocalendar().week.tolist()
        return None

    def _counted(self, labels: PeriodLabels) -> Array:
        """The periods of labels such as 3, W14 or Apr. A month or a week that the plan lacks lies after it."""
        numbers, run = labels.values.to_numpy(), self._run(labels.unit)
        if labels.are_names and run is None and self.calendar is not None:
            labels.cells.refuse(True, f"names a {labels.unit} without its year: give a date")
        by_place = numbers.max(initial=0) <= self.periods and not (labels.unit and self.calendar is None)
        if run is None or (not labels.are_names and (by_place or not np.isin(numbers, run).any())):
            return numbers
        places = {number: place for place, number in reversed(list(enumerate(run, 1)))}
        return np.array([places.get(number, self.periods + 1) for number in numbers.tolist()], int)

    def _numbers(self, labels: PeriodLabels) -> Array:
        if not labels.are_dates:
            return self._counted(labels)
        if self.calendar is None:
            labels.cells.refuse(True, "is a date, but the periods of demand have none: give them dates")
        edges = edges_of(self.calendar).as_unit("us")
        numbers = edges.searchsorted(first_days(labels.values).as_unit("us"), side="right")
        if isinstance(labels.values, pd.PeriodIndex):
            ends = edges.searchsorted((labels.values + 1).to_timestamp().as_unit("us"), side="left")
            labels.cells.refuse(ends != numbers, "spans more than one of the problem's periods: give a day")
        return numbers

    def _on_days_off(self, labels: PeriodLabels, numbers: Array) -> Array:
        """Which dates fall in a gap of the calendar, as a Saturday does among working days."""
        if self.calendar is None or not labels.are_dates or len(self.calendar) < 2:
            return np.zeros(len(numbers), dtype=bool)
        starts = edges_of(self.calendar)[:-1]
        length = (starts[1:] - starts[:-1]).min()
        if month_step(starts) or (length > pd.Timedelta(days=1) and first_gap(self.calendar) is None):
            return np.zeros(len(numbers), dtype=bool)
        within = (numbers >= 1) & (numbers <= self.periods)
        return within & (first_days(labels.values) >= starts[np.clip(numbers, 1, self.periods) - 1] + length)

    def _spread(self, labels: PeriodLabels, numbers: Array) -> Array:
        places = np.zeros(len(labels.filled), dtype=int)
        places[labels.filled] = numbers
        return places

    def _check_whole(self, labels: PeriodLabels, numbers: Array, within: Array) -> None:
        """A figure holds for all of its period, so its label must not name only a part of that."""
        if self.calendar is None or not labels.are_dates:
            return
        edges, places = edges_of(self.calendar), np.clip(numbers, 1, self.periods)
        starts, ends, days, day = edges[places - 1], edges[places], first_days(labels.values), pd.Timedelta(days=1)
        if isinstance(labels.values, pd.PeriodIndex) and labels.values.freqstr != "D":
            is_part = within & ((labels.values + 1).to_timestamp() - days < ends - starts)
            if labels.values.dtype == self.calendar.dtype:  # a calendar of fortnights labels each by its first week
                is_part &= days != starts
            labels.cells.refuse(
                is_part, "is only a part of one of the problem's periods: give the figure for all of it"
            )
        elif (is_part := within & (days >= starts + day) & (days < ends - day)).any():
            warn(
                f"{labels.cells.name}: {labels.cells.at(is_part)} is one day, but its figure holds for all of "
                f"{self.name(int(numbers[is_part.argmax()]))}"
            )

    def places(self, labels: PeriodLabels, *, may_lie_outside: bool = False) -> Array:
        """The period of each cell: 0 for a blank, and -1, with a warning, for one that `may_lie_outside` the plan."""
        numbers = self._numbers(labels)
        outside = (numbers < 1) | (numbers > self.periods)
        reason = f"lies outside the plan, from {self.name(1)} to {self.name(self.periods)}"
        if not may_lie_outside:
            labels.cells.refuse(outside, reason)
        elif outside.any():
            cells = labels.cells
            warn(f"{cells.name}: {cells.at(outside)} {reason}, and is left out{cells.likewise(outside)}")
        self._check_whole(labels, numbers, ~outside)
        numbers = np.where(outside, -1, numbers)
        labels.cells.refuse(self._on_days_off(labels, numbers), "falls between the plan's periods")
        return self._spread(labels, numbers)

    def arrivals(self, labels: PeriodLabels) -> Array:
        """The period in which each order arrives. One that is overdue arrives in the first, and it may be late."""
        numbers = self._numbers(labels)
        if labels.unit and (numbers != labels.values).any():
            labels.cells.refuse(
                numbers > self.periods, "is not in the plan, and may be before or after it: give a date"
            )
        if (overdue := numbers < 1).any():
            cells = labels.cells
            warn(f"{cells.name}: {cells.at(overdue)} lies before the plan: such orders arrive in {self.name(1)}")
        return self._spread(labels, np.maximum(numbers + self._on_days_off(labels, numbers), 1))


def find_horizon(
    tables: Sequence[PeriodLabels],
    implied: int | None,
    periods: object,
    calendar: object,
    demands: Iterable[Demand] = (),
) -> Horizon:
    """The horizon that the user gives, or else that which demand `implied`, or else that of the first of the tables."""
    tables = [labels for labels in tables if len(labels.values)]
    count = implied if periods is None else whole(periods, "periods", minimum=1)
    if count is None and pd.api.types.is_list_like(calendar):
        count = len(as_calendar(calendar, None))  # type: ignore[arg-type]
    if count is None:
        if not tables:
            raise InputError("no table gives the number of periods: add rows of demand, or the setting `periods`")
        count = len(_calendar_of(tables[0])) if tables[0].are_dates else _count_of(tables[0])
    dated = next((labels for labels in tables if labels.are_dates), None)
    fitted = calendar_of_fit(demands, count)
    if calendar is None and fitted is not None and (dated is None or dated.values.nunique() != count):
        calendar = fitted
    if calendar is None and dated is not None:
        calendar = found = _calendar_of(dated)
        if len(found) != count:
            dated.cells.fail(
                f"its dates do not make a calendar of {count:,} periods: give demand dates too, or numbers here"
            )
    dates = as_calendar(calendar, count)
    if fitted is not None and dates is not None and offset_in(dates, fitted) != 0:
        warn(
            f"demand was fitted for {date_range_of(fitted)}, but the problem is for {date_range_of(dates)}: their "
            "periods are matched by position, and not by date"
        )
    run = _run_of(tables[0]) if tables else None
    return Horizon(count, dates, run if run and len(run) == count and run[0] != 1 else None)
