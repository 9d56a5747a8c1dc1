"""Matching periods by date: finding dates in a calendar, and one calendar in another.

A place is a period's position in a calendar, counted from 0. The calendar is taken to go on at its own step in both
directions, so an earlier date has a negative place, and a later one a place past the last.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar, as_calendar, edges_of, first_days, labels_of, month_step

_DAY = pd.Timedelta(days=1)
_MONTH = pd.Timedelta(days=30.436875)
_UNEVEN = 1.3
"""Periods count as equally long up to this ratio, as months of four and of five weeks do."""


def has_dates(index: pd.Index) -> bool:
    """Whether an index can serve as a calendar."""
    return isinstance(index, pd.PeriodIndex | pd.DatetimeIndex)


def date_range_of(calendar: Calendar) -> str:
    """A calendar in words, such as "2027-01 to 2027-03"."""
    labels = labels_of(calendar.dropna())
    return labels[0] if len(labels) == 1 else f"{labels[0]} to {labels[-1]}"


def _length(calendar: Calendar) -> pd.Timedelta | None:
    """The usual length of a period; `None` for a single date, which does not tell."""
    days = first_days(calendar)
    if len(steps := (days[1:] - days[:-1]).dropna()):
        return steps.sort_values()[(len(steps) - 1) // 2]
    return (calendar[-1] + 1).start_time - days[-1] if isinstance(calendar, pd.PeriodIndex) else None


def _equally_long(one: pd.Timedelta | None, other: pd.Timedelta | None) -> bool:
    return one is None or other is None or max(one, other) <= _UNEVEN * min(one, other)


def _days_off(calendar: Calendar) -> list[int]:
    """The days of the week that a calendar of days always skips. Monday is 0."""
    days = first_days(calendar)
    if _length(calendar) != _DAY:
        return []
    if (calendar.freqstr or "") == "B":
        return [5, 6]
    return sorted(set(pd.date_range(days[0], days[-1]).day_of_week) - set(days.day_of_week))


def _steps_from(start: pd.Timestamp, moments: pd.DatetimeIndex, calendar: Calendar) -> Array:
    """For each moment, the number of the calendar's steps from `start` to the period that it falls in."""
    edges = edges_of(calendar)
    if (months := month_step(edges)) and _equally_long(months * _MONTH, _length(calendar)):
        shifted = moments - (start - start.normalize().replace(day=1))
        return np.asarray((shifted.year - start.year) * 12 + shifted.month - start.month) // months
    if days_off := _days_off(calendar):
        working = [day not in days_off for day in range(7)]
        days = np.busday_offset(moments.to_numpy().astype("datetime64[D]"), 0, "forward", working)
        return np.busday_count(np.busday_offset(start.date(), 0, "forward", working), days, working)
    return np.asarray((moments - start) // (_length(calendar) or _DAY))


def places_of(calendar: Calendar, dates: Calendar) -> Array:
    """The place of each of some dates or periods. A day off belongs to the next working day."""
    moments = dates.to_timestamp(how="end") if isinstance(dates, pd.PeriodIndex) else dates.tz_localize(None)
    moments, edges = moments.floor("s").as_unit("s"), edges_of(calendar).as_unit("s")
    places = edges.searchsorted(moments, side="right") - 1
    before, after = places < 0, places >= len(calendar)
    if _length(calendar) == _DAY:
        places += ~before & ~after & (moments >= edges[np.clip(places, 0, len(calendar))] + _DAY)
    if before.any():
        places[before] = _steps_from(edges[0], moments[before], calendar)
    if after.any():
        places[after] = len(calendar) + _steps_from(edges[-1], moments[after], calendar)
    return np.asarray(places)


def offset_in(calendar: Calendar, other: Calendar) -> int | None:
    """The place in a calendar of another's first period; `None` if the two do not divide time in the same way.

    The other may have periods without a date, as a history has where it skips some.
    """
    if not _equally_long(_length(calendar), _length(other)):
        return None
    rows, dated = np.flatnonzero(other.notna()), other.dropna()
    places = places_of(calendar, dated)
    shared = (places >= 0) & (places < len(calendar))
    if not shared.any():
        nearest = np.abs(places).argmin()
        return int(places[nearest] - rows[nearest])
    offsets = np.unique((places - rows)[shared])
    both_spans = isinstance(calendar, pd.PeriodIndex) and isinstance(dated, pd.PeriodIndex)
    if both_spans and (first_days(calendar)[places[shared]] != first_days(dated)[shared]).any():
        return None  # such as weeks that start on other days
    return int(offsets[0]) if len(offsets) == 1 else None


def is_date(value: object) -> bool:
    """Whether a value is meant as a date, and not as the number of a period."""
    return isinstance(value, str | pd.Period | datetime.date | np.datetime64)


def period_of(value: Any, calendar: Calendar | None, field: str, minimum: int | None = 1) -> int:
    """The number of the period that a user gives as a number or as a date. A date may lie outside the calendar."""
    if not is_date(value):
        return whole(value, field, minimum=minimum)
    try:
        dates = as_calendar([value], 1)
    except (ValueError, TypeError):
        raise InputError(
            f"{field} must be a whole number, or a date such as '2027-03', '2027-W05' or '2027-03-15', "
            f"not {value!r:.60}"
        ) from None
    if calendar is None:
        raise InputError(f"{field} is the date {value}, but the problem has no calendar: give it one, or give a number")
    assert dates is not None
    given, own = _length(dates), _length(calendar)
    if given is not None and own is not None and not _equally_long(given, own):
        if given > own:
            raise InputError(
                f"{field} is {value}, which spans several of the problem's periods ({date_range_of(calendar)}): "
                "give a day"
            )
        dates = first_days(dates)
    return int(places_of(calendar, dates)[0]) + 1


def periods_after(dates: Calendar, count: int) -> Calendar | None:
    """The periods that follow a history, at its step and on its working days; `None` if it has no regular step."""
    dated = dates.dropna()
    if isinstance(dated, pd.PeriodIndex):
        apart = int(np.diff(dated.asi8).min()) if len(dated) > 1 else 1
        following = pd.PeriodIndex.from_ordinals(dated.asi8[-1] + apart * np.arange(1, 7 * count + 1), freq=dated.freq)
    elif len(dated := first_days(dated).tz_localize(None)) < 2:
        return None
    elif months := month_step(dated):
        step = pd.offsets.MonthEnd(months) if dated.is_month_end.all() else pd.DateOffset(months=months)
        return pd.DatetimeIndex([dated[-1] + k * step for k in range(1, count + 1)])
    else:
        steps = dated[1:] - dated[:-1]
        if (steps % steps.min() != pd.Timedelta(0)).any():
            return None
        following = pd.date_range(dated[-1] + steps.min(), periods=7 * count, freq=steps.min())
    return following[~first_days(following).day_of_week.isin(_days_off(dated))][:count]
