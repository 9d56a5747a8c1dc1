"""A history with a column for each item: which of its columns are items, and what they are called."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.numbers import has_currency, rough_value
from pyomo_stochplan.files.cells.sheet import JOINT, TOP, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.calendar_columns import is_calendar_column
from pyomo_stochplan.files.detect.list_columns import Candidates
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import meaning, words
from pyomo_stochplan.files.wording import warn


def names_above(sheet: Sheet, table: Table, columns: list[int]) -> Sheet:
    """The names above some columns, joined with the row above or below them if that tells equal names apart."""
    names = table.head.part(columns=columns)
    if len(set(names.texts())) == len(columns):
        return names
    top = sheet.part(sheet.lines < table.body.lines[0], np.isin(sheet.columns, names.columns))
    row = int(np.flatnonzero(top.lines == names.lines[0])[0])
    if row == 0 or not top.codes[row - 1, 0]:
        return names
    joined, group = [], ""
    for above, name in zip(top.part([row - 1]).texts(), names.texts()):
        group = above or group  # a group is named over its first column
        joined.append(f"{group}{JOINT}{name}")
    if len(set(joined)) < len(joined):
        return names
    return names.with_cells(["", *joined], np.arange(1, len(joined) + 1)[None, :])


def _has_other_figures(name: str, values: Array, items: Array) -> bool:
    """Whether a column's values bear out a name such as `Price` or `Holiday`, beside the values of sure items."""
    values, sold = values[~np.isnan(values)], items[~np.isnan(items)]
    if not len(values) or not len(sold):
        return False
    if meaning(name).has("driver") and np.isin(values, (0, 1)).all() and np.median(sold) > 1:
        return True
    if roles.may_name_product(name):
        return False
    is_constant = len(values) > 2 and np.ptp(values) == 0
    return bool(is_constant or ((values % 1).any() and not (sold % 1).any()))


def _not_items(table: Table, columns: list[int], suspects: list[int]) -> set[int]:
    """Those of the `suspects`, whose names are those of prices, codes and the like, that something more gives away.

    That is a neighbour which plainly holds the sales, an item after which they are named, or their own cells.
    """
    names, items = table.names, [column for column in columns if column not in suspects]
    is_sales = [roles.is_sales(names[column]) for column in items]
    item_words = {tuple(words(names[column])) for column in items}
    cells = table.body.part(TOP)
    values = cells.map(rough_value, float)

    def is_other(column: int) -> bool:
        name = names[column]
        if roles.may_name_product(name):
            is_by_name = bool(items) and all(is_sales)
        else:
            is_by_name = any(is_sales) or tuple(words(name)[:-1]) in item_words
        is_money = bool(items) and bool(cells.part(columns=[column]).map(has_currency).any())
        return is_by_name or is_money or _has_other_figures(name, values[:, column], values[:, items])

    other = set(filter(is_other, suspects))
    places = [column for column in columns if meaning(names[column]).only("place", "party")]
    if len(table.body) > 1 and table.body.part(columns=places).distinct() == 1:
        other.update(places)
    return other


def columns_of_items(table: Table, period: list[int], filtered: Collection[int], forced: bool) -> list[int]:
    """The columns that hold an item each. Unless the user has `forced` this layout, prices and the like do not."""
    names = table.names
    columns = [
        c for c in range(len(names)) if c not in (*period, *filtered) and not is_calendar_column(table, c, period)
    ]
    columns = headers.without_text(table, columns)
    if forced:
        return columns
    suspects = [c for c in columns if roles.is_attribute(names[c]) or roles.is_identifier(names[c])]
    other = _not_items(table, columns, suspects)
    unlikely = [c for c in suspects if c not in other and not roles.may_name_product(names[c])]
    if len(other) + sum(meaning(names[column]).plain for column in unlikely) == len(columns) > 1:
        table.head.fail(
            f"none of the columns {table.named(columns)} seems to hold an item's quantities: if they all do, pass "
            f"layout='columns', or name the one that does, as in {Candidates(table, period).option(())}"
        )
    if other and len(other) < len(columns):
        warn(
            f"{table.head.name}: left out the columns {table.named(sorted(other))}, which do not seem to be items; "
            "if they are, pass layout='columns'"
        )
        columns = [column for column in columns if column not in other]
    if unlikely and len(columns) > 1:
        warn(
            f"{table.head.name}: the columns {table.named(unlikely)} count as items, though their names suggest "
            "something else. Delete them if they are no items; layout='columns' confirms that they are"
        )
    doubtful = [c for c in columns if roles.for_quantity(table.names[c]) < Evidence.GOOD]
    cells = table.body.part(TOP, doubtful)
    if (money := cells.map(has_currency)).any():
        warn(
            f"{cells.name}: {cells.at(money)} seems to be money, but counts as a quantity; layout='columns' confirms it"
        )
    return columns
