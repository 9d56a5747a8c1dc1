"""A user's own forecast and its past errors, in the form that calibration takes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, known
from pyomo_stochplan._tolerances import TINY
from pyomo_stochplan.demand.fitting.history import as_table, in_time_order
from pyomo_stochplan.demand.fitting.smoothing import PointForecasts, background
from pyomo_stochplan.errors import InputError


def _columns(data: Any, items: pd.Index, field: str, *, signed: bool) -> pd.DataFrame:
    table = as_table(data, field, signed=signed)
    if len(items) == 1 and list(table.columns) == ["item"]:
        return table
    for name in table.columns.difference(items):
        known(name, items, field, "item")
    if len(absent := items.difference(table.columns)):
        raise InputError(f"{field} has no column for item {absent[0]!r}")
    return table[items]


def future(forecast: Any, items: pd.Index, periods: int) -> Array:
    """The checked forecast, of shape (periods, items)."""
    values = in_time_order(_columns(forecast, items, "forecast", signed=False), "forecast").to_numpy()
    if len(values) < periods:
        raise InputError(f"forecast has {len(values)} rows, but there are {periods} periods")
    if len(missing := np.argwhere(np.isnan(values[:periods]))):
        row, column = missing[0]
        raise InputError(f"forecast of item {items[column]!r} in period {row + 1} is missing (NaN)")
    return values[:periods]


def past(errors: Any, history: pd.DataFrame) -> Array:
    """The checked errors on the history's rows, of shape (leads, periods, items)."""
    listed = isinstance(errors, list | tuple) and errors and isinstance(errors[0], pd.DataFrame | pd.Series | dict)
    result = []
    for lead, data in enumerate(errors if listed else [errors], 1):
        field = f"errors at lead {lead}" if listed else "errors"
        table = _columns(data, history.columns, field, signed=True)
        if table.index.equals(pd.RangeIndex(len(table))):  # rows without labels are the latest periods
            if len(table) > len(history):
                raise InputError(f"{field} has {len(table)} rows, but the history has only {len(history)}")
            rows = np.arange(len(history) - len(table), len(history))
        else:
            place = {name: row for row, name in enumerate(history.index)}
            if strangers := [name for name in table.index if name not in place]:
                raise InputError(f"{field} has a row for {strangers[0]}, which is not a period of the history")
            rows = np.array([place[name] for name in table.index])
            if len(repeated := table.index[table.index.duplicated()]):
                raise InputError(f"{field} has more than one row for {repeated[0]}")
        values = np.full(history.shape, np.nan)
        values[rows] = table.to_numpy()
        result.append(values)
    if len(empty := history.columns[np.isnan(result[0] + history.to_numpy()).all(axis=0)]):
        raise InputError(f"errors has no value for item {empty[0]!r} in any period with known demand")
    return np.array(result)


def _gain(change: Array, error: Array) -> Array:
    """The share of each error by which the forecast then moved; zero unless it is two standard errors above that."""
    seen = ~np.isnan(change)
    change, error = np.where(seen, change, 0), np.where(seen, error, 0)
    squares = np.maximum((error**2).sum(axis=0), TINY)
    gain = (change * error).sum(axis=0) / squares
    residual = ((change - gain * error) ** 2).sum(axis=0) / np.maximum(seen.sum(axis=0) - 1, 1)
    return np.where(gain * np.sqrt(squares) > 2 * np.sqrt(residual), np.minimum(gain, 1), 0)


def replay(values: Array, forecast: Array, errors: Array, spans: Array) -> tuple[PointForecasts, dict[str, Array]]:
    """Rebuild the forecasts of every origin from their errors.

    Past the last lead that is given, a forecast is taken to have been that of the last lead, less what it had learnt
    from the errors in between. The share of an error that it learns is found by regressing its changes on them.
    """
    periods, items = values.shape
    horizon, leads = int(spans[-1]), len(errors)
    made = np.concatenate([values - errors, np.full((leads, horizon, items), np.nan)], axis=1)
    gain = _gain(np.diff(made[0, :periods], axis=0), errors[0, :-1])
    learnt = gain * np.nancumsum(np.vstack([np.zeros(items), errors[0], np.zeros((horizon, items))]), axis=0)
    ahead = np.arange(horizon)
    growth = np.cumsum((1 + gain * ahead[:, None]) ** 2, axis=0) / (ahead[:, None] + 1)
    typical = background(values)
    total, spread = np.empty((2, periods + 1, items, len(spans)))
    for origin in range(periods + 1):
        if origin < periods:
            each = made[np.minimum(ahead, leads - 1), origin + ahead]
            each = np.maximum(each - learnt[origin + np.maximum(ahead + 1 - leads, 0)] + learnt[origin], 0)
        else:
            each = forecast[np.minimum(ahead, len(forecast) - 1)]
        totals, spreads = each.cumsum(axis=0).T, ((each + typical[origin]).cumsum(axis=0) * growth).T
        total[origin], spread[origin] = totals[:, spans - 1], spreads[:, spans - 1]
    forecasts = PointForecasts(total, spread, totals, spreads, typical, on_sale=np.ones(items))
    return forecasts, {"level": forecast[0], "smoothing": gain}
