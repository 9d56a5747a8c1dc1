"""The figures that several tables give for items, sources or routes, and the cell that each came from."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.files.cells.numbers import is_dash, is_unlimited, read_parameters
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.fields import as_field_values, check_unit
from pyomo_stochplan.files.detect.periods import length_of
from pyomo_stochplan.files.problems.horizon import Horizon
from pyomo_stochplan.files.wording import warn
from pyomo_stochplan.problems.tables import Column

LIMITS = ("capacity", "max_inventory", "overtime_limit")
"""The fields whose cells may say `unlimited`."""
_AMOUNTS = ("mean", "sd", "demand", "initial_inventory", "final_inventory", "min_inventory", *LIMITS)
"""The fields whose figure, if it is merged over several rows, may be their sum or that of each."""


def read_figures(cells: Sheet, columns: Sequence[Column], fields: Sequence[str]) -> Array:
    """The figures of some fields' columns: NaN for a blank, and infinity where a limit is said to be none."""
    unlimited = np.isin(fields, LIMITS) & cells.only_texts().map(is_unlimited)
    dash_is_zero = np.array([column.default == 0 for column in columns], dtype=bool)
    values = read_parameters(replace(cells, codes=np.where(unlimited, 0, cells.codes)), dash_is_zero)
    return np.where(unlimited, np.inf, values)


def _without_infinity(value: Any) -> Any:
    """A limit as the problem's classes take it, with `None` for none."""
    if isinstance(value, float):
        return None if value == np.inf else value
    return [_without_infinity(entry) for entry in value] if isinstance(value, list | np.ndarray) else value


class FieldCells(NamedTuple):
    """One field's cells in one table. The arrays have an entry for each cell, row by row.

    Attributes:
        cells: The cells.
        owners: The place of the item, source or route.
        periods: The period; 0 for all of them.
        values: The number; NaN for a blank or an object.
        strict: Whether a blank among an owner's figures is a mistake, and does not stand for the default.
    """

    cells: Sheet
    owners: Array
    periods: Array
    values: Array
    strict: bool = False

    @property
    def given(self) -> Array:
        return ~np.isnan(self.values) | self.cells.is_object().ravel()

    def refuse(self, where: Array, reason: object) -> None:
        """Raise an error about the first cell in a mask, if there is one."""
        if where.any():
            row, column = divmod(int(where.argmax()), self.cells.codes.shape[1])
            self.cells.refuse_cell(row, column, reason)


class FieldValues:
    """The fields of some owners, which are the items, the sources or the routes.

    Args:
        names: Each owner in words, for messages.
        columns: What each field may hold.
        horizon: The periods.
        meant: The owners whose blanks are known to be meant, since `to_tables` wrote them.
    """

    def __init__(
        self, names: Sequence[str], columns: Mapping[str, Column], horizon: Horizon, meant: Collection[int] = ()
    ) -> None:
        self.meant = meant
        self.names, self.columns, self.horizon = names, columns, horizon
        self.entries: dict[str, list[FieldCells]] = defaultdict(list)

    def _slots(self, owners: Array, periods: Array) -> Array:
        return owners * (self.horizon.periods + 1) + periods

    def add(self, field: str, entries: FieldCells) -> None:
        """Take in cells, none of which may say what an earlier table has said."""
        slots, given = self._slots(entries.owners, entries.periods), entries.given
        for earlier in self.entries[field]:
            taken = self._slots(earlier.owners, earlier.periods)[earlier.given]
            entries.refuse(given & np.isin(slots, taken), f"{earlier.cells.name} gives this figure too")
        by_period = entries.periods > 0
        entries.refuse(by_period & entries.cells.is_object().ravel(), "a row with a period must have a number here")
        if not self.columns[field].by_period:
            entries.refuse(by_period & given, f"{field} cannot differ by period: give it in a row without one")
        self.entries[field].append(entries)

    def read(self, table: Table, owners: Array, periods: Array, *, strict: bool = False) -> None:
        """Take in all of a table's columns that are fields. `strict` is as for `FieldCells`."""
        repeats = pd.Index(self._slots(owners, periods)).duplicated()
        if repeats.any():
            row = int(repeats.argmax())
            when = f" in {self.horizon.name(periods[row])}" if periods[row] else ""
            table.body.refuse_cell(
                row, min(table.fields.values()), f"an earlier row is for {self.names[owners[row]]}{when} too"
            )
        fields = [field for field in table.fields if field in self.columns]
        if table.body.merged:
            merged, table = table, replace(table, body=table.body.unmerged())
            for field in set(fields) & set(_AMOUNTS):
                is_covered = merged.column(field).codes != table.column(field).codes
                is_shared = (np.diff(owners, prepend=-1) != 0)[:, None] | (field not in LIMITS)
                merged.column(field).refuse(
                    is_covered & is_shared,
                    "is merged with the cell above, and may be for each row or for all together: give each its own",
                )
        cells = table.body.part(columns=[table.fields[field] for field in fields])
        values = read_figures(cells, [self.columns[field] for field in fields], fields)
        length = None if self.horizon.calendar is None else length_of(self.horizon.calendar)
        for field, numbers in zip(fields, values.T):
            check_unit(table, field, length)
            if field == "unit_cost" and (numbers > 0).any():
                is_unclear = table.column(field).only_texts().map(is_dash)
                table.column(field).refuse(is_unclear, "may mean free, or no quote: write 0, or delete the row")
            self.add(
                field, FieldCells(table.column(field), owners, periods, as_field_values(table, field, numbers), strict)
            )

    def _fill(self, field: str, owner: int, row: Array, usual: Any) -> Any:
        """An owner's figures by period, with what stands for a blank."""
        default, blank = self.columns[field].default, np.isnan(row)
        if usual is None:
            period = int(blank.argmax()) + 1
            lacking = f"{self.names[owner]} has no {field} in {self.horizon.name(period)}"
            entries = next(e for e in self.entries[field] if ((e.owners == owner) & (e.periods > 0) & e.given).any())
            rows = entries.owners == owner
            if entries.strict and default is not None:
                entries.refuse(rows & ~entries.given, f"{lacking}: write the figure, or 0")
                entries.cells.fail(f"{lacking}: add a row for it")
            taken = "none" if default is None else default
            if (entries.periods[rows] > 0).sum() < len(row):
                warn(
                    f"{entries.cells.name}: {self.names[owner]} lacks a row for some periods: {field} is {taken} there"
                )
            elif owner not in self.meant:
                warn(f"{entries.cells.name}: {lacking}: it is {'unlimited' if field in LIMITS else taken} there")
            usual = default
        if np.ndim(usual) and len(usual) != len(row):
            return usual  # its owner refuses it, and says why
        return [(usual[t] if np.ndim(usual) else usual) if blank[t] else value for t, value in enumerate(row.tolist())]

    def values(self, field: str, fallback: Callable[[int], Any] = lambda owner: None) -> dict[int, Any]:
        """The field of each owner that has it: a number, an object, or figures by period.

        A period without a figure takes the one for all periods, or else the owner's `fallback`, or else the default.
        """
        found: dict[int, Any] = {}
        table = None
        for entries in self.entries.get(field, ()):
            given, codes = entries.given, entries.cells.codes.ravel()
            for cell in np.flatnonzero(given & (entries.periods == 0)).tolist():
                found[int(entries.owners[cell])] = entries.cells.objects.get(codes[cell], float(entries.values[cell]))
            if (by_period := given & (entries.periods > 0)).any():
                if table is None:
                    require_memory(60.0 * len(self.names) * self.horizon.periods, f"{field} by period")
                    table = np.full((len(self.names), self.horizon.periods), np.nan)
                table[entries.owners[by_period], entries.periods[by_period] - 1] = entries.values[by_period]
        if table is not None:
            blanks = np.isnan(table).sum(axis=1)
            for owner in np.flatnonzero(blanks < self.horizon.periods).tolist():
                usual = found[owner] if owner in found else fallback(owner)
                found[owner] = self._fill(field, owner, table[owner], usual) if blanks[owner] else table[owner]
        return {owner: _without_infinity(value) for owner, value in found.items()} if field in LIMITS else found

    def some(self, owners: Sequence[int]) -> str:
        """The first few of some owners, and how many more there are."""
        more = f" and {len(owners) - 5:,} more" if len(owners) > 5 else ""
        return ", ".join(self.names[owner] for owner in owners[:5]) + more

    def warn_of_blanks(self, field: str, lacking: Collection[int]) -> None:
        """Point to the owners that lack a cost or a limit, where others have one."""
        given = [
            entries for entries in self.entries.get(field, ()) if np.isfinite(entries.values[entries.values > 0]).any()
        ]
        if given and (owners := [owner for owner in lacking if owner not in self.meant]):
            taken = "unlimited" if field in LIMITS else "0"
            warn(
                f"{given[0].cells.name}: others have a {field}, but not {self.some(owners)}, for which it is "
                f"taken to be {taken}. To confirm that, write {taken} there"
            )

    def refuse(self, owner: int, field: str, reason: str) -> None:
        """Raise an error about an owner's first cell of a field, if any table has that column."""
        for entries in self.entries.get(field, ()):
            entries.refuse(entries.owners == owner, reason)

    def blame(self, owner: int, error: Exception, fields: Sequence[str] = ()) -> None:
        """Raise an owner's error again at the cell that it is about, if there is one.

        That is a cell of the `fields`, or else of the first field that the message names.
        """
        message = re.sub(r"'[^']*'", "", str(error))
        named = re.search(r"in period (\d+)", message)
        for field in [*fields, *re.findall(r"\w+", message)]:
            for period in ([int(named[1])] if named else []) + [0, None]:
                for entries in self.entries.get(field, ()):
                    cells = entries.given & (entries.owners == owner)
                    entries.refuse(cells if period is None else cells & (entries.periods == period), error)
