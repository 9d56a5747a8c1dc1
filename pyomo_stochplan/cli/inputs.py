"""Reading the files that a command names: the history, the table of items and the open orders."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._paths import is_workbook
from pyomo_stochplan.cli.messages import warn
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.opening import read_sheet
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.detect.periods import following, length_of
from pyomo_stochplan.files.history.earlier_plan import is_earlier_plan, read_earlier_plan
from pyomo_stochplan.files.history.item_table import read_item_table
from pyomo_stochplan.files.history.open_orders import OpenOrders, read_open_orders
from pyomo_stochplan.files.history.read import ReadingOptions, read_with_notes
from pyomo_stochplan.files.history.unused import NO_FIGURE
from pyomo_stochplan.files.wording import amount, counted, some

COLUMNS = (
    *("initial_inventory", "service", "holding_cost", "unit_cost", "lead_time", "usage"),
    *("setup_cost", "setup_time", "min_lot", "lot_multiple"),
    *("price", "lost_sale_cost", "salvage_value", "min_inventory"),
)
"""What a table of items may hold."""

_STALE = 12
"""After so many periods without a figure, an item may well be out of the range."""


def _reading_options(flags: Mapping[str, Any]) -> ReadingOptions:
    """The options of `read_history` that the flags stand for."""
    given = {
        name: value
        for name, value in flags.items()
        if value not in (None, (), {}) and name not in ("drop_last", "column")
    }
    if markers := dict.fromkeys(given.pop("missing", ())) | dict.fromkeys(given.pop("zero", ()), 0):
        given["markers"] = markers
    if given.get("separator") == r"\t":
        given["separator"] = "\t"
    if "sign" in given:
        given["sign"] = int(given["sign"])
    return ReadingOptions(**given)


def _warn_of_stale_items(history: pd.DataFrame, name: str) -> None:
    """Point to what would be planned for in earnest, but is more often a fault in the file."""
    if len(history) > _STALE and len(stale := history.columns[history[-_STALE:].count() == 0]):
        warn(f"{name} has no figure in the last {_STALE} periods for {some(stale)}: planned as if still sold")


class Inputs:
    """A command's history, and the other files as far as they are about its items.

    Attributes:
        history: The history, without the items that have no figure at all.
        notes: What was read, in a sentence for each file.
    """

    def __init__(self, path: Path, flags: Mapping[str, Any]) -> None:
        self._options, self._meanings = _reading_options(flags), flags["column"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{NO_FIGURE}")  # such items are left out below
            if flags["drop_last"]:
                warnings.filterwarnings("ignore", r".*history\[:-1\]")
            history, columns, self._key = read_with_notes(path, self._options)
        if flags["drop_last"]:
            history = history.iloc[:-1]
        if not history.count().any():
            raise InputError(f"{path.name} has no figure before its last period, which --drop-last leaves out")
        if len(empty := history.columns[history.count() == 0]):
            warn(f"{path.name} has no figure for {some(empty)}: left out")
        self.history = history = history.drop(columns=empty)
        _warn_of_stale_items(history, path.name)
        self.notes = [
            f"Read {path.name}: {columns}. It has {counted(history.shape[1], 'item')}, "
            f"{counted(len(history), 'period')} from {history.index[0]} to {history.index[-1]}, "
            f"and a total quantity of {amount(np.nansum(history))}."
            + (f" Not used: {history.attrs['left_out']}." if "left_out" in history.attrs else "")
        ]

    def calendar(self, periods: int) -> pd.PeriodIndex | None:
        """The periods that follow the history, if it has dates."""
        index = self.history.index
        return following(index, periods) if isinstance(index, pd.PeriodIndex) else None

    def first_period(self) -> str:
        """The period after the history's last, in words."""
        calendar = self.calendar(1)
        return "the one that follows" if calendar is None else str(calendar[0])

    def _sheet(self, path: Path, title: str | None = None, *, needs_data: bool = True) -> Sheet:
        options = self._options
        return read_sheet(
            path, title, options.encoding, None, options.max_megabytes, options.spelling, needs_data=needs_data
        )

    def _as_in_history(self, names: pd.Index, path: Path) -> pd.Index:
        """The names as the history spells them, with a warning about those that it does not have."""
        items = self.history.columns
        spelt = {item.casefold(): item for item in items}
        names = pd.Index([name if name in items else spelt.get(name.casefold(), name) for name in names], dtype=object)
        if len(names) and not names.isin(items).any():
            raise InputError(f"{path.name} names {some(names.unique())}, but the history has {some(items)}")
        if len(extra := names.difference(items, sort=False)):
            warn(f"{path.name} names {some(extra)}, which the history does not have: left out")
        return names

    def figures(self, path: Path | None, defaults: Mapping[str, float]) -> pd.DataFrame:
        """Each item's figures: those of the table at `path`, and the `defaults` where it has none."""
        items = self.history.columns
        table = pd.DataFrame(index=items)
        if path is not None:
            table, columns = read_item_table(
                self._sheet(path), COLUMNS, self._key, length_of(self.history.index), items, self._meanings
            )
            table.index = self._as_in_history(table.index, path)
            if table.index.has_duplicates:
                raise InputError(f"{path.name} has several lines for {some(table.index[table.index.duplicated()])}")
            if len(absent := items.difference(table.index, sort=False)):
                warn(f"{path.name} has no line for {some(absent)}: the options and defaults apply")
            read = ", ".join(f"{figure} from {name!r}" for figure, name in columns.items())
            self.notes.append(f"Read {path.name}: {read}, for {counted(len(items) - len(absent), 'item')}.")
        wanted = table.columns.union(list(defaults), sort=False)
        return table.reindex(index=items, columns=wanted).fillna(dict(defaults))

    def _earlier_plan(self, path: Path, horizon: int) -> OpenOrders | None:
        """The open orders in a `production.csv` or a workbook that `plan` wrote; `None` for any other file."""

        def table(file: Path, title: str) -> Sheet | None:
            if not is_workbook(path):
                return self._sheet(file, needs_data=False) if file.is_file() else None
            with contextlib.suppress(InputError):  # it has no such sheet
                return self._sheet(path, title, needs_data=False)
            return None

        production = table(path, "production")
        if production is None or not is_earlier_plan(production):
            return None
        older = table(path.with_name("open_orders.csv"), "open_orders")
        return read_earlier_plan(production, older, self.history.index, horizon)

    def receipts(self, path: Path | None, horizon: int, columns: Sequence[str] | None) -> dict[str, dict[int, float]]:
        """For each item that has open orders, the quantity that arrives in each period of the plan."""
        if path is None:
            return {}
        if (found := None if columns else self._earlier_plan(path, horizon)) is None:
            sheet = self._sheet(path, needs_data=False)
            if len(sheet) < 2:
                self.notes.append(f"Read {path.name}: it has no orders.")
                return {}
            found = read_open_orders(sheet, self.history.index, horizon, self._key, columns)
        orders, read = found
        orders["item"] = self._as_in_history(pd.Index(orders["item"]), path)
        orders = orders[orders["item"].isin(self.history.columns)]
        receipts: dict[str, dict[int, float]] = {}
        for (item, period), quantity in orders.groupby(["item", "period"])["quantity"].sum().items():
            receipts.setdefault(item, {})[int(period)] = quantity
        self.notes.append(
            f"Read {path.name}: {read}. A total quantity of {amount(orders['quantity'].sum())} arrives within the "
            f"plan, for {counted(len(receipts), 'item')}."
        )
        return receipts
