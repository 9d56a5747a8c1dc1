"""A problem's calendar: the date of each period. It labels results, and has no part in any model."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import is_sequence
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import InputError

Calendar: TypeAlias = pd.Index
"""A `PeriodIndex` or a `DatetimeIndex` that rises, with an entry for each period."""
CalendarLike: TypeAlias = pd.Index | pd.Period | datetime.date | str | list[Any]

_FORMS = "a pandas PeriodIndex or DatetimeIndex, or a first period such as '2027-01', '2027-W05' or '2027-Q1'"
_SPELT = re.compile(r"\d{4}(-\d\d?(-\d\d?([ T].+)?)?|-?Q[1-4])?|\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)")


def _period(value: object) -> pd.Period:
    """One period. Text must begin with its year, so that no day is taken for a month."""
    if isinstance(value, pd.Period):
        return value
    if isinstance(value, datetime.date | np.datetime64) and not pd.isna(value):
        return pd.Period(value, "D")
    text = value.strip().upper() if isinstance(value, str) else ""
    try:
        if week := _WEEK.fullmatch(text):
            return pd.Period(datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1), "W")
        if _SPELT.fullmatch(text):
            return pd.Period(text)
    except ValueError:
        pass
    raise InputError(f"calendar must be {_FORMS}, and {value!r:.60} is none of these")


def _listed(values: list[Any]) -> Calendar:
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return pd.DatetimeIndex(values)
    periods = [_period(value) for value in values]
    if all(isinstance(value, str) and re.fullmatch(r"\d{4}-\d+-[^/]+", value) for value in values):
        return pd.DatetimeIndex([pd.Timestamp(value) for value in values])
    if len({period.freqstr for period in periods}) > 1:
        raise InputError("calendar has periods of different lengths")
    return pd.PeriodIndex(periods)


def as_calendar(value: object, periods: int | None) -> Calendar | None:
    """A checked calendar of so many periods. With `None`, it has as many as are listed."""
    if value is None:
        return None
    if not is_sequence(value):
        require_memory(16.0 * (periods or 1), "the calendar")
        return pd.period_range(_period(value), periods=periods or 1)
    calendar = value if isinstance(value, pd.PeriodIndex | pd.DatetimeIndex) else _listed(list(value))  # type: ignore[call-overload]
    if isinstance(calendar, pd.DatetimeIndex):
        calendar = calendar.tz_localize(None)
    if periods not in (None, len(calendar)):
        raise InputError(f"calendar has {len(calendar):,} dates, but there are {periods:,} periods")
    if calendar.hasnans:
        raise InputError(f"calendar has no date for period {calendar.isna().argmax() + 1}")
    if (falls := np.diff(calendar.asi8) <= 0).any():
        place = int(falls.argmax())
        raise InputError(f"calendar must run forward, but {calendar[place + 1]} comes after {calendar[place]}")
    return calendar.rename(None)


def first_days(calendar: Calendar) -> pd.DatetimeIndex:
    """The moment at which each period starts, or the dates themselves."""
    if isinstance(calendar, pd.PeriodIndex):
        return calendar.to_timestamp()
    return pd.DatetimeIndex(calendar, freq=None)  # with a frequency, pandas would ask that for the ends of months


def labels_of(calendar: Calendar) -> list[str]:
    """The periods as people read them: `2027-01`, `2027Q1`, and a week by its first day."""
    if isinstance(calendar, pd.PeriodIndex) and not calendar.freqstr.lstrip("0123456789").startswith("W"):
        return list(calendar.astype(str))
    return list(first_days(calendar).astype(str))


def same_calendar(one: Calendar | None, other: Calendar | None) -> bool:
    """Whether two calendars name the same dates."""
    if one is None or other is None or one is other:
        return one is other
    return labels_of(one) == labels_of(other) and bool((first_days(one) == first_days(other)).all())


def same_fields(one: Any, other: Any) -> bool:
    """Whether two problems of one class are equal. A pandas index does not compare as their other fields do."""
    names = [field.name for field in dataclasses.fields(one) if field.name != "calendar"]
    same = all(getattr(one, name) == getattr(other, name) for name in names)
    return same and same_calendar(one.calendar, other.calendar)


def shared_calendar(sites: Mapping[str, Any]) -> Calendar | None:
    """The calendar of a chain's sites. Those that have one must have the same."""
    dated = [(name, site.calendar) for name, site in sites.items() if site.calendar is not None]
    for name, calendar in dated[1:]:
        if not same_calendar(calendar, dated[0][1]):
            raise InputError(f"the sites {dated[0][0]!r} and {name!r} have different calendars")
    return dated[0][1] if dated else None


def calendar_of(problem: object) -> Calendar | None:
    """The calendar of any problem, if it has one."""
    problem = getattr(problem, "chain", problem) if dataclasses.is_dataclass(problem) else None
    calendar = getattr(problem, "calendar", None)
    return calendar if isinstance(calendar, pd.Index) else None


def month_step(days: pd.DatetimeIndex) -> int | None:
    """The fewest months between neighbours, if the dates all fall on one day of the month or at its end."""
    months = np.diff(days.year * 12 + days.month)
    if len(months) and months.all() and (days.day.nunique() == 1 or days.is_month_end.all()):
        return int(months.min())
    return None


def first_gap(calendar: Calendar) -> int | None:
    """The place of the first date after which a regular calendar skips a week or more. Days may be skipped freely."""
    days = first_days(calendar)
    monthly = month_step(days) is not None
    steps = np.diff(days.year * 12 + days.month) if monthly else np.diff(days) / np.timedelta64(7, "D")
    if not len(steps) or steps.min() < 1 or steps.max() == steps.min():
        return None
    if not monthly and isinstance(calendar, pd.DatetimeIndex) and (steps % steps.min()).any():
        return None  # such as months of four and five weeks
    return int((steps > steps.min()).argmax())


def edges_of(calendar: Calendar) -> pd.DatetimeIndex:
    """The start of each period, and the end of the last. A date at a month's end stands for the time up to it."""
    days = first_days(calendar)
    if step := month_step(days):
        if days.is_month_end.all():
            return (days.normalize() + pd.Timedelta(days=1)).insert(0, (days[0].to_period("M") + 1 - step).start_time)
        return days.insert(len(days), days[-1] + pd.DateOffset(months=step))
    if len(days) > 1:
        return days.insert(len(days), days[-1] + (days[1:] - days[:-1]).min())
    end = (calendar[0] + 1).start_time if isinstance(calendar, pd.PeriodIndex) else days[0] + pd.Timedelta(days=1)
    return days.insert(1, end)


def to_plain(calendar: Calendar) -> str | list[str] | dict[str, Any]:
    """A calendar for a saved file: its first period where that says it all, and else its dates."""
    days = list(first_days(calendar).astype(str))
    if isinstance(calendar, pd.DatetimeIndex):
        return days
    first = calendar[0].start_time.strftime("%G-W%V") if calendar.freqstr == "W-SUN" else str(calendar[0])
    if (_SPELT.fullmatch(first) or _WEEK.fullmatch(first)) and calendar.equals(as_calendar(first, len(calendar))):
        return first
    return {"frequency": calendar.freqstr, "dates": days}


def from_plain(value: object) -> object:
    """What a problem takes as its `calendar`, from what a file holds."""
    if not isinstance(value, dict):
        return value
    if value.keys() != {"frequency", "dates"} or not isinstance(value["dates"], list):
        raise InputError("a calendar's table has a `frequency`, such as 'W-SAT', and a list of `dates`")
    days = first_days(_listed(value["dates"]))
    try:
        return days.to_period(str(value["frequency"]))
    except ValueError:
        raise InputError(f"the calendar's frequency {value['frequency']!r:.60} is not one that pandas has") from None
