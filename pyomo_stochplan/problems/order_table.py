"""A table of orders, such as `orders` gives, read as what is still to arrive."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, number
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar
from pyomo_stochplan.problems.date_matching import is_date, period_of


class StillOpen(NamedTuple):
    """The orders that have not arrived.

    Attributes:
        arrivals: By item, or by site and item, the quantity that arrives in each period.
        doubt: What the user should be warned of; empty for nothing.
    """

    arrivals: dict[Any, dict[int, float]]
    doubt: str


def is_order_table(value: object) -> bool:
    """Whether a value is a table with a row for each order, or a list of such tables."""
    if isinstance(value, list | tuple):
        return all(map(is_order_table, value))
    return isinstance(value, pd.DataFrame) and "quantity" in value and ("item" in value or "arrival" in value)


def as_one_table(tables: Any) -> pd.DataFrame:
    """A table of orders, or a list of them put together."""
    if isinstance(tables, pd.DataFrame):
        return tables
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=["item", "arrival", "quantity"])


def _read(column: pd.Series, field: str, read: Callable[[Any, str], float]) -> Array:
    """A column as numbers. Each distinct value is read once."""
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(f"{field} has a row without its {column.name}")
    return np.array([read(value, f"the {column.name} in {field}") for value in values.tolist()])[codes]


def _periods(table: pd.DataFrame, calendar: Calendar | None, field: str) -> tuple[Array | None, Array]:
    """Each order's period of release, if the table tells it, and its period of arrival.

    `date` is the date of `period`. It settles which period that is here, since the table may come from a problem that
    started earlier. Without a column `arrival`, the period is that of the arrival.
    """

    def periods(name: str) -> Array:
        return _read(table[name], field, lambda value, place: period_of(value, calendar, place, minimum=None))

    has_dates = calendar is not None and "date" in table and table["date"].notna().any()
    when = "date" if has_dates or "period" not in table else "period"
    if "arrival" not in table:
        if when not in table:
            raise InputError(f"{field} needs a column 'arrival', but has only {list(table.columns)}")
        return None, periods(when)
    if "period" not in table or any(map(is_date, table["arrival"].unique())):
        return None, periods("arrival")
    released, arrival = periods(when), periods("arrival")
    if any(map(is_date, table["period"].unique())):
        return released, arrival
    lead = arrival - periods("period")
    if (lead < 0).any():
        raise InputError(f"{field} has an order whose arrival comes before its period of release")
    return released, released + lead


def still_open(tables: Any, calendar: Calendar | None, today: int, field: str) -> StillOpen:
    """The orders of a table that arrive in the period `today` or later."""
    table = as_one_table(tables)
    if "item" not in table or not table.columns.is_unique:
        raise InputError(f"{field} needs one column each of item, arrival and quantity, but has {list(table.columns)}")
    quantity = _read(table["quantity"], field, number)
    table, quantity = table[quantity > 0], quantity[quantity > 0]
    if not len(table):
        return StillOpen({}, "")
    released, arrival = _periods(table, calendar, field)
    keys = [name for name in ("site", "item") if name in table]
    if table[keys].isna().to_numpy().any():
        raise InputError(f"{field} has a row without its {' or '.join(keys)}")
    names = zip(*(table[name].astype(str).tolist() for name in keys))
    arrivals: dict[Any, dict[int, float]] = {}
    for name, period, amount in zip(names, arrival.tolist(), quantity.tolist()):
        if period >= today:
            due = arrivals.setdefault(name if len(name) > 1 else name[0], {})
            due[period] = due.get(period, 0.0) + amount
    doubt = ""
    if released is not None and (released > today).any():
        doubt = (
            f"{field} has orders that are released after period {today}, and they count as placed. If they are only "
            "planned, leave them out"
        )
    return StillOpen(arrivals, doubt)
