"""From the labels of a history to its periods, in order of time and without gaps."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError, TooLargeError
from pyomo_stochplan.files.cells.dates import Dates, period_number
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.wording import warn

_WORDS = {"D": "day daily", "W": "week weekly", "M": "month monthly ms me", "Q": "quarter quarterly qs qe"}
_WORDS["Y"] = "year yearly annual ys ye"
_FREQUENCIES = {word: unit for unit, words in _WORDS.items() for word in (unit.lower(), *words.split())}
_ANCHORED = "W-(MON|TUE|WED|THU|FRI|SAT|SUN)|[QY]-(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)"
_LONGEST_GAP = 10_000
"""A longer run of periods without a line comes from a mistyped label."""
_MOST_PERIODS = 100_000
"""The most periods of a history in which most are gaps."""
_YEAR_END = 11
"""Numbers of periods that reach this may start again with a new year, as in 11, 12, 1."""
_ASK = "pass frequency='day', 'week', 'month', 'quarter' or 'year'"


class StrayPeriodError(InputError, TooLargeError):
    """One label would stretch the history beyond reason: the input is wrong, and what it asks for is too large."""


class Periods(NamedTuple):
    """A history's periods, and the place among them of each label.

    Attributes:
        incomplete: The periods in which the file skips one of its own, shorter periods.
    """

    labels: pd.Index
    place: Array
    incomplete: Array


def check_frequency(frequency: str | None) -> str | None:
    """The name that pandas has for a frequency."""
    if frequency is None:
        return None
    if isinstance(frequency, str) and re.fullmatch(_ANCHORED, frequency.upper()):
        return frequency.upper()
    if str(frequency).lower() not in _FREQUENCIES:
        raise InputError(f"frequency cannot be {frequency!r:.60}: {_ASK}, or an anchored one such as 'W-SAT'")
    return _FREQUENCIES[frequency.lower()]


def _ordinals(days: Array, frequency: str) -> Array:
    return pd.DatetimeIndex(days.astype("datetime64[s]")).to_period(frequency).asi8


def native_frequency(dates: Dates, listed: bool) -> str | None:
    """The length of the file's own periods, if its dates are regular."""
    days = np.unique(dates.days)
    unit, gaps = dates.unit, np.diff(days).astype(int)
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    if not len(gaps) or unit in "WQY":
        return unit
    same_day = np.ptp(days - days.astype("datetime64[M]")).astype(int) == 0
    if unit == "M" or same_day or (months.all() and gaps.min() >= 26 and (gaps % 7).any()):
        step = np.gcd.reduce(months)
        return "Y" if step % 12 == 0 else "Q" if step % 3 == 0 else "M"
    if not (gaps % 7).any():
        return "W"
    return "D" if np.median(gaps) <= (3 if listed else 1) else None


def check_span(source: str, present: int, span: int) -> None:
    """Refuse a history that would be a vast run of gaps."""
    if span > max(_MOST_PERIODS, 2 * present):
        raise TooLargeError(f"{source}: its {present:,} periods with a line span {span:,} periods: check the file")


def _without_gaps(labels: Sheet, ordinals: Array, daily: bool, every: bool = False) -> Array:
    """All the periods from the first to the last, at the step that the file keeps unless `every` one is wanted."""
    seen = np.unique(ordinals)
    gaps = np.diff(seen)
    if len(gaps) and gaps.max() > min(_LONGEST_GAP, max(gaps.sum() / 2, 24 * np.median(gaps))):
        cut = int(gaps.argmax())
        stray = seen[cut] if cut < len(gaps) / 2 else seen[cut + 1]
        where = f"{labels.at(ordinals == stray)} lies {gaps.max():,} periods from the others"
        if gaps.max() > _LONGEST_GAP:
            raise StrayPeriodError(f"{labels.name}: {where}: correct it")
        warn(f"{labels.name}: {where}. If it is mistyped, correct it")
    step = 1 if every or len(gaps) < 2 or (gaps % gaps.min()).any() else gaps.min()
    check_span(labels.name, len(seen), (seen[-1] - seen[0]) // step + 1)
    grid = np.arange(seen[0], seen[-1] + 1, step)
    if daily and len(grid) > 7 and not every:  # a weekday that never occurs is no working day
        grid = grid[np.isin(grid % 7, seen % 7)]
    return grid


def _warn_of_ends(labels: Sheet, dates: Dates, index: pd.PeriodIndex) -> None:
    """Warn if the dates leave more of the first or last period empty than they leave anywhere else."""
    days = np.unique(dates.days)
    if len(days) < 2:
        return
    usual = np.diff(days).max()
    start, end = (np.datetime64(stamp.date()) for stamp in (index[0].start_time, index[-1].end_time))
    for period, day, gap in ((index[0], days[0], days[0] - start), (index[-1], days[-1], end - days[-1])):
        if gap >= usual:
            advice = ". To leave it out, take history[:-1]" if day == days[-1] else ""
            warn(f"{labels.name}: the total of {period} may be incomplete, since the dates reach only to {day}{advice}")


def dated(labels: Sheet, dates: Dates, native: str | None, frequency: str | None, listed: bool) -> Periods:
    """The periods of dates whose own frequency is `native`. In a `listed` history, a date without a line is no gap."""
    if (chosen := frequency or native) is None:
        labels.fail(f"the dates keep no rhythm, so the length of a period is unclear: {_ASK}")
    shortest = dates.unit if listed or native is None else native
    if "DWMQY".index(chosen[0]) < "DWMQY".index(shortest):
        labels.fail(f"the file has one figure a {_WORDS[shortest].split()[0]}, which frequency={chosen!r} cannot split")
    ordinals = _ordinals(dates.days, chosen)
    grid = _without_gaps(labels, ordinals, chosen == "D", every=listed and frequency is not None)
    index = pd.PeriodIndex.from_ordinals(grid, freq=chosen).rename("period")
    incomplete = np.zeros(len(grid), bool)
    if native != chosen[0]:
        _warn_of_ends(labels, dates, index)
        if native is not None and not listed:
            fine = _ordinals(dates.days, native)
            skipped = pd.PeriodIndex.from_ordinals(
                np.setdiff1d(_without_gaps(labels, fine, native == "D"), fine), freq=native
            )
            incomplete = np.isin(grid, skipped.asfreq(chosen, how="start").asi8)
    return Periods(index, np.searchsorted(grid, ordinals), incomplete)


def _in_time(labels: Sheet, numbers: Array) -> Array:
    """The order of periods such as Nov, Dec, Jan or W3, W1, W2: the file's over a new year, and else by number."""
    steps, unbroken = np.diff(numbers), (np.diff(np.sort(numbers)) == 1).all()
    if (steps > 0).all() or (steps == -1).all() or (unbroken and numbers.max() < _YEAR_END):
        return np.argsort(numbers)
    if (steps <= 0).sum() > 1 or numbers[-1] > numbers[0]:
        labels.fail("the periods are not in order, and have no year to order them by: add it, or sort the file")
    return np.arange(len(numbers))


def undated(labels: Sheet, frequency: str | None) -> Periods:
    """Numbered periods in the order of their numbers; any other labels in the order of the file."""
    if frequency is not None:
        labels.refuse(True, "is not a date, so frequency does not apply; date_format gives a spelling")
    place, different = pd.factorize(np.array(labels.texts(), object))
    index = pd.Index(list(different), name="period")
    if all(re.fullmatch(r"-?\d{1,15}(?:\.0+)?", text) for text in different):
        numbers = np.array([int(float(text)) for text in different])[place]
        grid = _without_gaps(labels, numbers, daily=False)
        index, place = pd.Index(grid, name="period"), np.searchsorted(grid, numbers)
    elif None not in (counts := [period_number(text) for text in different]):
        order = _in_time(labels, np.array(counts))
        index, place = index[order], np.argsort(order)[place]
    return Periods(index, place, np.zeros(len(index), bool))


def length_of(index: pd.Index) -> str | None:
    """The length of a dated history's periods in words, such as "month" or "span of 2 weeks"."""
    if not isinstance(index, pd.PeriodIndex):
        return None
    unit, step = _WORDS[index.freqstr[0]].split()[0], _step(index)
    return unit if step == 1 else f"span of {step} {unit}s"


def _step(index: pd.PeriodIndex) -> int:
    return int(np.diff(index.asi8).min()) if len(index) > 1 else 1


def following(index: pd.PeriodIndex, count: int) -> pd.PeriodIndex:
    """The periods that follow a history, at its step and on its working days."""
    ordinals = index.asi8[-1] + _step(index) * np.arange(1, 7 * count + 1)
    if index.freqstr == "D" and np.ptp(index.asi8) >= 7:
        ordinals = ordinals[np.isin(ordinals % 7, index.asi8 % 7)]
    return pd.PeriodIndex.from_ordinals(ordinals[:count], freq=index.freq)


def periods_ahead(days: Array, index: pd.PeriodIndex, count: int) -> Array:
    """For each day, its period among the `count` after a history: 0 if it is earlier, and `count + 1` if later."""
    ordinals, ahead = _ordinals(days, index.freqstr), following(index, count + 1).asi8
    if _step(index) > 1:  # a label then stands at the start of its span
        return np.searchsorted(ahead, ordinals, side="right")
    return np.where(ordinals <= index.asi8[-1], 0, np.searchsorted(ahead[:-1], ordinals) + 1)
