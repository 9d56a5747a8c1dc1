"""The demand so far that `orders` is given, lined up with the problem's periods."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, has_date_labels, in_period_order, is_sequence, number
from pyomo_stochplan.control.backtest.columns import matching_columns
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.fitting.history import as_table, regular
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.date_matching import date_range_of, has_dates, offset_in
from pyomo_stochplan.results.plan import warn_user


@dataclass
class PastDemand:
    """Demands that end with the period before today. NaN is one that is not known.

    Attributes:
        by_stock: Those of the stocks.
        by_column: Those of all the columns of a table, whether the problem has the item or not.
        season: The season that the dates imply, if any.
    """

    by_stock: dict[int, Array] = field(default_factory=dict)
    by_column: dict[str, Array] = field(default_factory=dict)
    season: int | None = None

    def since_start(self, t: int) -> dict[int, Array]:
        """By stock, the demand of the problem's first `t` periods as a row, where all of it is known."""
        recent = {stock: values[None, len(values) - t :] for stock, values in self.by_stock.items()}
        return {stock: values for stock, values in recent.items() if not np.isnan(values).any()}


class _Reader:
    """Lines tables up with the periods before `t`, and collects what the user should be warned of."""

    def __init__(self, system: System, t: int) -> None:
        self._system, self._t, self._calendar = system, t, calendar_of(system.problem)
        self.past, self.doubts = PastDemand(), list[str]()

    def _by_date(self, table: pd.DataFrame) -> Array | None:
        """The rows up to yesterday; `None` if they must go by position."""
        calendar, t = self._calendar, self._t
        if calendar is None or not has_dates(table.index):
            return None
        ranges = f"the history is for {date_range_of(table.index)}, and the problem for {date_range_of(calendar)}"
        first = offset_in(calendar, table.index)
        if len(table) == t and (first is None or not -t < first < t):
            self.doubts.append(f"{ranges}: its rows are taken by position, as the demand since the problem's start")
            return None
        if first is None:
            raise InputError(f"{ranges}, in periods of another kind: sum the history by the problem's periods")
        if first > t or (first == t and t > 0):
            raise InputError(f"{ranges}, so the history has nothing before period {t + 1}")
        if (lacking := t - first - len(table)) > len(table):
            raise InputError(f"{ranges}, so the history ends {lacking:,} periods too early for period {t + 1}")
        if lacking > 0:
            self.doubts.append(f"{ranges}: the demand after the history's end, up to period {t + 1}, counts as unknown")
        padding = (max(first, 0), max(lacking, 0)), (0, 0)
        return np.pad(table.to_numpy()[: t - first], padding, constant_values=np.nan)

    def _lined_up(self, data: pd.DataFrame | pd.Series, name: str) -> tuple[pd.DataFrame, bool]:
        """A checked table that ends yesterday, and whether its dates have said so."""
        table, season = regular(as_table(data, name, signed=True), name)
        self.past.season, values = season or self.past.season, self._by_date(table)
        return table if values is None else pd.DataFrame(values, columns=table.columns), values is not None

    def _add(self, stock: int, values: Array, by_date: bool) -> None:
        """Without dates, a history may reach back before the problem's start only where that cannot mislead."""
        demand, label = self._system.demands[stock], self._system.stock_labels[stock]
        may_be_longer = by_date or demand.independent or isinstance(demand, Fitted)
        if len(values) < self._t or (len(values) > self._t and not may_be_longer):
            raise InputError(f"history of {label!r} has {len(values)} values, but {self._t} periods have passed")
        self.past.by_stock[stock] = values

    def read_table(self, frame: pd.DataFrame) -> None:
        table, by_date = self._lined_up(frame, "history")
        columns = matching_columns(self._system, list(table.columns))
        if not columns:
            raise InputError(
                f"history has no column for any of the problem's items, such as {self._system.stock_labels[0]!r}: "
                f"its columns begin with {list(table.columns[:3])}"
            )
        self.past.by_column = dict(zip(table.columns, table.to_numpy().T))
        for stock, column in columns.items():
            self._add(stock, self.past.by_column[column], by_date)

    def read_dict(self, history: Any) -> None:
        for stock, given in self._system.by_stock(history, "history").items():
            name = f"history of {self._system.stock_labels[stock]!r}"
            if not is_sequence(given):
                raise InputError(f"{name} must be the demands of the earlier periods, not {given!r:.60}")
            if has_date_labels(given) and len(given):
                table, by_date = self._lined_up(given, name)
                self._add(stock, table.to_numpy()[:, 0], by_date)
            else:
                values = [
                    np.nan if pd.isna(value) is True else number(value, name, signed=True)
                    for value in in_period_order(given, name)
                ]
                self._add(stock, np.array(values, dtype=float), by_date=False)


def read_past(system: System, t: int, history: Any) -> PastDemand:
    """The user's `history` on the day that period `t` begins, counted from 0. Rows dated today or later are unused."""
    reader = _Reader(system, t)
    if isinstance(history, pd.Series) and pd.api.types.is_numeric_dtype(history):
        history = history.to_frame("item" if history.name is None else history.name)
    if isinstance(history, pd.DataFrame) and not history.empty:
        reader.read_table(history)
    elif history is not None:
        reader.read_dict(history)
    for doubt in reader.doubts[:1]:
        warn_user(doubt)
    return reader.past
