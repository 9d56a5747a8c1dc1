"""Reading a list of open orders, and placing them in the periods that follow a history."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.dates import date_cells, is_no_date, read_dates
from pyomo_stochplan.files.cells.numbers import read_numbers
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.calendar_columns import date_columns
from pyomo_stochplan.files.detect.list_columns import Candidates, ColumnNames, given_columns
from pyomo_stochplan.files.detect.periods import length_of, periods_ahead
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.row_labels import item_key, key_labels, labelled_lines
from pyomo_stochplan.files.detect.vocabulary import meaning, mentions_total, squeezed
from pyomo_stochplan.files.history.line_filters import cancelled
from pyomo_stochplan.files.wording import amount, counted, some, some_lines, warn

_ARRIVAL = re.compile("deliv|receipt|arriv|liefer|eingang|livraison|reception|entrega|consegna|lever|finish|need|avail")
_PLACED = re.compile("order|^po|creat|docum|issue|bestell|beleg|command|pedido|ordine|start|releas")
_ON_ORDER = re.compile("onorder|intransit|incoming|^(?:qty|quantity)?(?:balance|due)(?:qty|quantity|due)?$")
_DONE = re.compile("closed|completed?|(?:fully)?received|delivered|erledigt|geliefert|abgeschlossen|soldee?|cerrad[oa]")


class OpenOrders(NamedTuple):
    """The orders that arrive within a plan.

    Attributes:
        receipts: A table of `item, period, quantity`, with a row for each order.
        columns: Which columns were read, in words.
    """

    receipts: pd.DataFrame
    columns: str


class _Columns(NamedTuple):
    """The columns of a list of orders. What has been `received` is taken off the quantity."""

    due: int
    key: list[int]
    quantity: int
    received: int | None = None


def _for_due_date(text: str) -> Evidence:
    if meaning(text).has("due"):
        return Evidence.SURE
    if _ARRIVAL.search(squeezed(text)):
        return Evidence.GOOD
    return Evidence.AGAINST if _PLACED.search(squeezed(text)) else Evidence.WEAK


def _stop(table: Table, role: str, candidates: Sequence[int]) -> NoReturn:
    table.head.fail(
        f"it is unclear which column holds the {role}; the candidates are "
        f"{some(table.named(candidates) or table.names, 12)}. "
        "Name the columns with --open-order-columns DUE ITEM QUANTITY"
    )


def _find_columns(table: Table, key: Sequence[str]) -> _Columns:
    names = table.names
    in_usual_spelling = table.with_spelling(table.body.spelling._replace(date_format=None))
    dated = sorted({*date_columns(table), *date_columns(in_usual_spelling)})
    dated = dated or [
        column
        for column, name in enumerate(names)
        if roles.for_period(name) >= Evidence.GOOD or meaning(name).only("due")
    ]
    due = roles.strongest({column: _for_due_date(names[column]) for column in dated}, Evidence.WEAK)
    if len(due) != 1:
        _stop(table, "due date", due or dated)
    candidates = Candidates(table, due)
    if all(headers.spelt_like(table, name) is not None for name in key) and key:
        items = item_key(table, candidates.others, key)
    elif len(items := candidates.items() or candidates.words) != 1:
        _stop(table, "item", items)
    figures = [
        column
        for column in candidates.figures
        if column not in items and not meaning(names[column]).has("money", "price", "currency", "code")
    ]
    remaining = [c for c in figures if meaning(names[c]).has("open") or _ON_ORDER.search(squeezed(names[c]))]
    remaining = [column for column in remaining if not re.search("value|amount", names[column].casefold())]
    if len(remaining) == 1:
        return _Columns(due[0], items, remaining[0])
    received = [
        c for c in figures if meaning(names[c]).has("received") or re.search("delivered|geliefert", squeezed(names[c]))
    ]
    quantities, sure = candidates.quantities([*items, *received])
    if remaining or not sure or len(received) > 1 or candidates.holds_money(quantities[0]):
        _stop(table, "open quantity", remaining or quantities + received)
    return _Columns(due[0], items, quantities[0], next(iter(received), None))


def _due_periods(labels: Sheet, name: str, index: pd.Index, horizon: int) -> Array:
    """Each order's period in the plan: 0 if it is overdue, and past the horizon if it comes later."""
    texts = labels.texts()
    if not texts:
        return np.zeros(0, int)
    if all(re.fullmatch(r"\d{1,3}", text) for text in texts):
        if isinstance(index, pd.PeriodIndex) and meaning(name).has("day", "week", "month", "quarter"):
            labels.fail(
                f"the numbers under {name!r} have no year: give dates, or name the column 'period' if they "
                "count the plan's periods from 1"
            )
        return np.array(texts, int)
    if not isinstance(index, pd.PeriodIndex):
        labels.fail("the history has no dates, so give each order's period of the plan, counted from 1")
    if not date_cells(labels).all():  # the history's date_format need not be that of this file
        labels = replace(labels, spelling=labels.spelling._replace(date_format=None))
    dates = read_dates(labels, weekly=meaning(name).has("week"))
    if dates is None:
        labels.fail(f"{labels.at()} is neither a date nor the number of a period")
    if "DWMQY".index(dates.unit) > "DWMQY".index(index.freqstr[0]):
        labels.fail(f"{labels.at()} is longer than a period, which is a {length_of(index)}: give the day")
    last_days = dates.days + np.timedelta64(6 if dates.unit == "W" else 0, "D")  # it may take all of its week
    return periods_ahead(last_days, index, horizon)


def _still_open(table: Table, found: _Columns) -> Table:
    """The table without its totals, and without the orders that a column marks as cancelled or done."""
    over = np.zeros(len(table.body), bool)
    for column, name in enumerate(table.names):
        if column not in (found.due, *found.key, found.quantity, found.received):
            over |= cancelled(table, column)
            if meaning(name).has("status"):
                over |= table.column(column).map(lambda cell: bool(_DONE.fullmatch(squeezed(str(cell))))).ravel()
    if over.any():
        warn(
            f"{table.head.name}: left out {counted(int(over.sum()), 'order')} marked as cancelled or done "
            f"({some_lines(table.body.lines[over])})"
        )
    undated = table.column(found.due).map(lambda cell: is_no_date(cell) or mentions_total(cell)).ravel()
    return table.rows(~over & ~(undated & table.body.map(mentions_total).any(axis=1)))


def read_open_orders(
    sheet: Sheet, index: pd.Index, horizon: int, key: Sequence[str], columns: ColumnNames | None
) -> OpenOrders:
    """Read a list of item, due date and quantity.

    Args:
        sheet: The cells.
        index: The periods of the history.
        horizon: The number of periods that are planned.
        key: The columns that named the items in the history.
        columns: The names of the due date's, the item's and the quantity's columns.
    """
    table = headers.find_table(sheet)
    if columns is None:
        found = _find_columns(table, key)
    else:
        given = given_columns(table, columns)
        if len(given.period) != 1 or not given.key:
            table.head.fail("open orders need one column of due dates, and a column of items")
        found = _Columns(given.period[0], given.key, given.quantity)
    headers.refuse_unnamed(table, found.key)
    table = _still_open(table, found)
    cells = table.body.part(columns=[column for column in (found.quantity, found.received) if column is not None])
    values = read_numbers(cells)
    cells.refuse(values < 0, "is negative, but an open order brings goods")
    table.column(found.quantity).refuse(np.isnan(values[:, 0]), "should hold the order's quantity")
    quantities = np.maximum(values[:, 0] - np.nansum(values[:, 1:], axis=1), 0)
    table, quantities = table.rows(quantities > 0), quantities[quantities > 0]
    items = key_labels(table.body.part(columns=found.key))
    keep = labelled_lines(table.column(found.due), items, quantities[:, None])
    table, items, quantities = table.rows(keep), items.part(keep), quantities[keep]
    periods = _due_periods(table.column(found.due), table.names[found.due], index, horizon)
    for lines, fate in (
        (periods < 1, "due before the plan starts, and taken to arrive in period 1"),
        (periods > horizon, "due after the plan ends, and left out"),
    ):
        if lines.any():
            orders = f"{counted(int(lines.sum()), 'order')} for {amount(quantities[lines].sum())} in all"
            warn(f"{sheet.name}: {orders} ({some_lines(table.body.lines[lines])}): {fate}")
    receipts = pd.DataFrame({"item": items.texts(), "period": np.maximum(periods, 1), "quantity": quantities})
    read = " less ".join(repr(table.names[c]) for c in (found.quantity, found.received) if c is not None)
    names = " + ".join(map(repr, table.named(found.key)))
    return OpenOrders(
        receipts[periods <= horizon].copy(),
        f"due dates from {table.names[found.due]!r}, items from {names}, quantities from {read}",
    )
