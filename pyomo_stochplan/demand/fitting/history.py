"""Checking a demand history, and finding its calendar."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import LARGEST, Array, has_row_numbers, is_sequence, label, number, period_order
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import TINY
from pyomo_stochplan.errors import InputError

_DAY = 86_400.0
_CYCLES = ((3600.0, 24), (_DAY, 7), (7 * _DAY, 52), (14 * _DAY, 26), (28 * _DAY, 13))
"""The season that goes with each fixed step between dates, in seconds."""
_SPELLINGS = ("%b-%y", "%b %Y", "%B %Y", "%m/%Y", "%Y/%m", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")
_USUAL_SEASONS = (4, 5, 7, 12, 13, 24, 52)


def _are_sorted_selections(columns: list[Any]) -> bool:
    """Whether Series were sorted, and have different row numbers. Aligning their labels would undo that."""
    if not all(map(has_row_numbers, columns)) or all(column.index.is_monotonic_increasing for column in columns):
        return False
    return not all(column.index.equals(columns[0].index) for column in columns)


def _frame(data: Any, field: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame("item" if data.name is None else data.name)
    if not (isinstance(data, Mapping) or is_sequence(data)):
        hint = "; read a file with read_history first" if isinstance(data, str) or hasattr(data, "__fspath__") else ""
        raise InputError(f"{field} must be a table with periods in rows and items in columns, not {data!r:.60}{hint}")
    if isinstance(data, Mapping) and _are_sorted_selections(list(data.values())):
        data = {name: column.to_numpy() for name, column in data.items()}
    try:
        frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{field} must have one value for each period and item: {error}") from None
    return frame if isinstance(data, Mapping) or frame.shape[1] != 1 else frame.set_axis(["item"], axis=1)


def _as_dates(index: pd.Index, field: str) -> pd.Index:
    """Labels such as 2024-01 or 2024-01-31 as dates. Other text keeps its order, unless it is dates that run back."""
    if index.inferred_type == "date":
        return pd.DatetimeIndex(index)
    if index.inferred_type != "string" or len(index) < 2:
        return index
    with contextlib.suppress(ValueError):
        if index.str.fullmatch(r"\d{4}-\d\d").all():
            return pd.PeriodIndex(index, freq="M")
        if index.str.match(r"\d{4}-\d\d-\d\d").all():
            return pd.to_datetime(index, format="ISO8601")
    for spelling in _SPELLINGS:
        dates = pd.to_datetime(index, format=spelling, errors="coerce")
        if not dates.hasnans and dates.is_monotonic_decreasing:
            raise InputError(f"{field} runs from {index[0]} back to {index[-1]}: put the oldest period first")
    return index


def as_table(data: Any, field: str, *, signed: bool = False) -> pd.DataFrame:
    """A table of floats with distinct names for its columns, and NaN where a value is missing."""
    frame = _frame(data, field)
    if frame.empty:
        raise InputError(f"{field} is empty")
    names = pd.Index([label(str(name), f"the name of an item in {field}") for name in frame.columns])
    if len(repeated := names[names.duplicated()]):
        raise InputError(f"{field} has more than one column named {repeated[0]!r}: give each item a name of its own")

    def check(row: int, column: int) -> None:
        if not pd.isna(value := frame.iat[row, column]):
            number(value, f"{field} of item {names[column]!r} in period {frame.index[row]}", signed=signed)

    for column, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iuf":
            for row in range(len(frame)):
                check(row, column)
    values = frame.to_numpy(dtype=float, na_value=np.nan)
    if len(invalid := np.argwhere((np.abs(values) > LARGEST) | ((values < 0) & (not signed)))):
        check(*invalid[0])
    table = pd.DataFrame(values, index=_as_dates(frame.index, field), columns=names)
    table.attrs["season"] = frame.attrs.get("season")  # `read_history` knows it for numbered weeks or months
    return table


def in_time_order(table: pd.DataFrame, field: str) -> pd.DataFrame:
    """A table's rows in the order of their dates. Numbers keep their order, since a year may start in any month."""
    order = period_order(table.index, field, sort_numbers=False)
    return table if order is None else table.take(order)


def _positions(dates: pd.DatetimeIndex) -> tuple[Array, int | None]:
    """Each of the rising dates' period, counted from 0, and the season that the calendar suggests."""
    seconds = np.asarray((dates - dates[0]).total_seconds())
    step = float(np.diff(seconds).min())
    months = np.asarray(dates.year * 12 + dates.month)
    if step >= 27 * _DAY and np.diff(months).all() and (seconds % (28 * _DAY)).any():
        apart = int(np.gcd.reduce(np.diff(months)))
        return (months - months[0]) // apart, 12 // apart if 12 % apart == 0 else 1
    if step == _DAY and len(dates) > 14 and not (seconds % _DAY).any():
        week = [day in set(dates.day_of_week) for day in range(7)]  # days that never occur are not working days
        days = dates.to_numpy().astype("datetime64[D]")
        return np.busday_count(days[0], days, weekmask=week), sum(week)
    usual = float(np.median(np.diff(seconds)))
    season = next((length for size, length in _CYCLES if abs(usual - size) < 0.02 * size), None)
    return np.append(0, np.maximum(np.round(np.diff(seconds) / usual), 1).cumsum()).astype(int), season


def regular(table: pd.DataFrame, field: str = "history") -> tuple[pd.DataFrame, int | None]:
    """A dated table in order of time with an empty row for each skipped period, and its calendar's season."""
    if not isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) or len(table) < 2:
        is_unbroken = table.index.dtype.kind != "i" or bool((np.diff(table.index) == 1).all())
        return in_time_order(table, field), table.attrs.get("season") if is_unbroken else None
    if table.index.hasnans:
        raise InputError(f"{field} has a row without a date")
    if len(repeated := table.index[table.index.duplicated()]):
        raise InputError(f"{field} has more than one row for {repeated[0]}")
    table = table.sort_index()
    index = table.index
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if dates.tz is not None:  # days follow the wall clock, and hours do not
        dates = dates.tz_localize(None) if (dates == dates.normalize()).all() else dates.tz_convert(None)
    positions, season = _positions(dates)
    if positions[-1] >= len(table):
        require_memory(16.0 * positions[-1] * table.shape[1], f"filling the gaps between the dates of {field}")
        rows = np.arange(positions[-1] + 1)
        labels = pd.Series(index, index=positions).reindex(rows)
        table = table.set_axis(positions).reindex(rows).set_axis(pd.Index(labels, name=index.name))
    return table, season


def since_launch(values: Array) -> Array:
    """The values, with NaN for opening zeros that are too many to be chance in an item that has sold steadily since."""
    before = np.nancumsum(values, axis=0) == 0
    run = (before & (values == 0)).sum(axis=0)
    later, zeros = (~before & ~np.isnan(values)).sum(axis=0), (~before & (values == 0)).sum(axis=0)
    launched = (later >= 3) & (zeros <= 0.1 * later) & (run * np.log((zeros + 1) / (later + 2)) < np.log(1e-3))
    return np.where(before & launched, np.nan, values)


def find_season(values: Array) -> int:
    """The usual season after which the items' changes repeat most clearly, or 1 if they do so after none."""
    changes = np.diff(values, axis=0)
    seen = ~np.isnan(changes)
    changes = np.nan_to_num(changes - np.nansum(changes, axis=0) / np.maximum(seen.sum(axis=0), 1))
    changes /= np.sqrt(np.maximum((changes**2).sum(axis=0) / np.maximum(seen.sum(axis=0), 1), TINY))
    best, strongest = 1, 0.0
    for length in _USUAL_SEASONS:
        if 2 * length <= len(values) and (pairs := int((seen[length:] & seen[:-length]).sum())):
            correlation = float((changes[length:] * changes[:-length]).sum()) / pairs
            if correlation > strongest + 2.5 / np.sqrt(pairs):
                best, strongest = length, correlation
    return best
