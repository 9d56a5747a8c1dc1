"""Reading what `stochplan plan` wrote for an earlier period, as today's open orders."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.numbers import read_numbers
from pyomo_stochplan.files.cells.sheet import Sheet, Spelling
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.history.open_orders import OpenOrders
from pyomo_stochplan.files.problems.horizon import read_labels
from pyomo_stochplan.files.wording import amount, counted, warn
from pyomo_stochplan.problems.calendar import calendar_of, first_days
from pyomo_stochplan.problems.date_matching import date_range_of, places_of
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.results.dates import with_dates

_OF_A_PLAN = {"item", "source", "period", "arrival", "quantity"}


def receipts_table(problem: PlanningProblem) -> pd.DataFrame:
    """`item, period, quantity` (and `date`): the open orders that a plan counts on, for the next plan to read."""
    rows = [(item.name, *arrival) for item in problem.items for arrival in item.receipts.items()]
    return with_dates(pd.DataFrame(rows, columns=["item", "period", "quantity"]), calendar_of(problem))


def _table(sheet: Sheet) -> Table:
    sheet = replace(sheet, spelling=Spelling(".", None)) if sheet.separator == "," else sheet
    table = Table(sheet.part([0]), sheet.part(slice(1, None))).with_headings()
    return table.with_fields({name: column for column, name in enumerate(table.names)})


def is_earlier_plan(sheet: Sheet) -> bool:
    """Whether a sheet has the columns of a plan's `production`."""
    return len(sheet) > 0 and set(_table(sheet).names) >= _OF_A_PLAN


def _figures(table: Table, name: str) -> Array:
    values = read_numbers(table.column(name)).ravel()
    valid = (values >= 0) & ((name == "quantity") | (values % 1 == 0))
    table.column(name).refuse(~valid, f"should hold the order's {name}")
    return values


def _periods_now(table: Table, index: pd.Index) -> Array:
    """Each row's `period`, as the plan that follows a history counts it. Without dates, one period has passed."""
    if "date" not in table.fields or not isinstance(index, pd.PeriodIndex):
        return _figures(table, "period").astype(int) - 1
    labels = read_labels(table.column("date"))
    table.column("date").refuse(~labels.filled | (not labels.are_dates), "should hold the date of the period")
    return places_of(index, first_days(labels.values)) - len(index) + 1


def _check_dates(table: Table, released: Array, index: pd.Index) -> None:
    """Within one plan, the numbers of the periods and their dates must advance together."""
    if "date" not in table.fields or not isinstance(index, pd.PeriodIndex):
        warn(f"{table.head.name} cannot be placed by date, so it is taken to be the plan of one period ago")
        return
    dates = read_labels(table.column("date")).values.unique().sort_values()
    ranges = f"it is for {date_range_of(dates)}, and the history for {date_range_of(index)}"
    numbers = _figures(table, "period")
    if len(np.unique(numbers)) == len(dates) and np.ptp(released - numbers) > 0:
        table.head.fail(f"{ranges}, in periods of another length")
    if released.min() >= 1:
        warn(f"{table.head.name}: {ranges}, so none of its orders has been placed yet")


def _rows(table: Table, arrival: Array) -> pd.DataFrame:
    # A name that a spreadsheet would take for a formula was written with an apostrophe in front.
    names = pd.Series(table.column("item").texts(), dtype=object).str.replace(r"^'(?=\s*[=+\-@])", "", regex=True)
    return pd.DataFrame({"item": names, "period": arrival, "quantity": _figures(table, "quantity")})


def read_earlier_plan(production: Sheet, counted_on: Sheet | None, index: pd.Index, horizon: int) -> OpenOrders:
    """The orders of an earlier plan that have been released by now, and have not arrived.

    Args:
        production: The plan's table of that name.
        counted_on: The open orders that it was made with, as `item, period, quantity` and `date`; `None` for none.
        index: The periods of the history.
        horizon: The number of periods that are planned.
    """
    table, parts = _table(production), []
    if len(table.body):
        released, lead = _periods_now(table, index), _figures(table, "arrival") - _figures(table, "period")
        table.column("arrival").refuse(lead < 0, "comes before the order's period of release")
        _check_dates(table, released, index)
        parts.append(_rows(table, released + lead.astype(int))[released < 1])
    read = "an earlier plan, whose orders before this plan's first period count as placed"
    if counted_on is not None and len(counted_on) > 1:
        older = _table(counted_on)
        if not {"item", "period", "quantity"} <= older.fields.keys():
            older.head.fail("it lies beside an earlier plan, so it must have the columns item, period and quantity")
        parts.append(_rows(older, _periods_now(older, index)))
        read += f", and the orders that were open then, from {counted_on.name}"
    orders = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=["item", "period", "quantity"])
    orders = orders[(orders["period"] >= 1) & (orders["quantity"] > 0)]
    if len(late := orders[orders["period"] > horizon]):
        total = f"{counted(len(late), 'order')} for {amount(late['quantity'].sum())} in all"
        warn(f"{production.name}: {total}: due after the plan ends, and left out")
    return OpenOrders(orders[orders["period"] <= horizon].copy(), read)
