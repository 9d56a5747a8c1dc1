"""Which columns of a list hold the item and the quantity. Without strong evidence, the user decides."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from pyomo_stochplan._checks import Array, is_sequence
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import date_cells, is_date
from pyomo_stochplan.files.cells.numbers import has_currency, rough_value
from pyomo_stochplan.files.cells.sheet import TOP
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, roles
from pyomo_stochplan.files.detect.calendar_columns import given_period
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import is_total, meaning, mentions_total
from pyomo_stochplan.files.wording import some, warn

ColumnNames: TypeAlias = Sequence[str | Sequence[str] | None]
"""The user's names for the date, the item and the quantity."""

_SAMPLE = 2000
"""So many rows, spread over the list, show what its columns hold."""


class ListColumns(NamedTuple):
    """The columns of a list. Without `key` it is one series.

    Attributes:
        listed: Whether the rows are events. If not, they are periods, and one that is skipped is missing.
    """

    period: list[int]
    key: list[int]
    quantity: int
    listed: bool = True


def given_columns(table: Table, columns: ColumnNames) -> ListColumns:
    """The columns that the user names."""
    if not is_sequence(columns) or len(columns := list(columns)) != 3 or columns[0] is None or columns[2] is None:
        raise InputError(
            "columns must be the three names of the date, item and quantity, with None or several names for the item "
            f"if need be, not {columns!r:.60}"
        )
    period, key, quantity = (headers.columns_named(table, names, "columns") for names in columns)
    if not period or len(quantity) != 1 or len({*period, *key, *quantity}) < len(period + key + quantity):
        raise InputError(f"columns must name a date and one quantity, and no column twice, not {columns!r:.80}")
    return ListColumns(given_period(table, period), key, quantity[0])


def with_counted_lines(table: Table, columns: ColumnNames) -> tuple[Table, ColumnNames]:
    """Where the user names no quantity, add a column in which each line is one unit, and name that."""
    if (
        not is_sequence(columns)
        or len(names := list(columns)) != 3
        or headers.columns_named(table, names[2], "columns")
    ):
        return table, columns
    body = table.body
    is_line = ((body.codes != 0).sum(axis=1) > 1) | (len(table.names) == 1) | date_cells(body).any(axis=1)
    ones = replace(body.with_cells(["", "1"], is_line[:, None].astype(int)), columns=body.columns[-1:] + 1)
    name = "lines" if headers.spelt_like(table, "lines") is None else "count of lines"
    return table.with_column(name, ones), [*names[:2], name]


def same_groups(table: Table, columns: Sequence[int]) -> bool:
    """Whether some columns sort the rows alike, as an item's code and its name do."""
    cells = table.body.part(columns=columns)
    cells = cells.part(np.flatnonzero(cells.codes.all(axis=1)))
    return len({cells.distinct(), *(cells.part(columns=[place]).distinct() for place in range(len(columns)))}) == 1


class Candidates:
    """What the names and the cells of a table say about the columns beside its dates.

    Attributes:
        words: The columns of text.
        labels: Those of them that could tell items apart.
        figures: The columns of numbers.
        repeats: Whether some period has several rows.
    """

    def __init__(self, table: Table, period: list[int], filtered: Collection[int] = ()) -> None:
        self.table, self.period = table, period
        self.sample = table.rows(slice(None, None, len(table.body) // _SAMPLE + 1))
        dated = 2 * self.sample.body.map(is_date).sum(axis=0) > (self.sample.body.codes != 0).sum(axis=0)
        self.others = [
            column
            for column, name in enumerate(table.names)
            if name
            and column not in period
            and (roles.for_item(name) > Evidence.NONE or not (dated[column] or column in filtered))
            and not (meaning(name).plain and roles.for_period(name) >= Evidence.GOOD)
        ]
        self.values = self.sample.body.map(rough_value, float)
        numbers = (~np.isnan(self.values)).sum(axis=0)
        mostly_numbers = (numbers > 0) & (2 * numbers >= (self.sample.body.codes != 0).sum(axis=0))
        is_text = headers.text_columns(self.sample.body)
        self.for_item = {column: roles.for_item(table.names[column]) for column in self.others}
        self.for_quantity = {column: roles.for_quantity(table.names[column]) for column in self.others}
        self.figures = [
            column
            for column in self.others
            if mostly_numbers[column] or (self.for_quantity[column] > Evidence.NONE and not is_text[column])
        ]
        self.words = sorted(c for c in set(self.others) - set(self.figures) if self.sample.body.codes[:, c].any())
        self.labels = [column for column in self.words if not self._is_aside(column)]
        periods = table.body.part(columns=period)
        periods = periods.part(periods.codes[:, -1] != 0).filled_down()
        self.repeats = periods.distinct() < len(periods)

    def _is_aside(self, column: int) -> bool:
        name = meaning(self.table.names[column])
        return name.has("remark") or (name.only("place", "unit") and self.table.column(column).distinct() == 1)

    def _numbers(self, column: int) -> Array:
        return self.values[:, column][~np.isnan(self.values[:, column])]

    def _is_whole(self, column: int) -> bool:
        return bool((self._numbers(column) % 1 == 0).all())

    def _is_line_number(self, column: int) -> bool:
        """Whether the cells could count an order's lines, as 1, 2, 3 or 10, 20, 30 do."""
        numbers = self._numbers(column)
        return column in self.figures and bool((numbers < 100).all() or (numbers % 10 == 0).all())

    def items(self) -> list[int]:
        """The columns that could name the items, by their names. There are several only if they disagree."""
        best = roles.strongest(self.for_item, Evidence.WEAK)
        if not best:
            return []
        if self.for_item[best[0]] == Evidence.WEAK:  # a bare `ID` or `Name` may be that of anything
            best += [
                column
                for column in self.words
                if self.for_item[column] == Evidence.NONE and (self._unknown(column) or self._says_item(column))
            ]
        else:
            best = [column for column in best if not meaning(self.table.names[column]).has("name")] or best
            if any(map(self._is_line_number, best)):
                best += [c for c, found in self.for_item.items() if found >= Evidence.GOOD and c not in best]
        if len(best) > 1 and same_groups(self.table, best):
            return [max(best, key=self._says_item)]
        return sorted(best, key=self._unlikeliness)

    def _unlikeliness(self, column: int) -> tuple[bool, bool, bool, bool]:
        """The order in which columns are offered as the item."""
        is_unique = self.sample.column(column).distinct() == len(self.sample.body)
        against = self.for_item[column] == Evidence.AGAINST
        return against, not self._says_item(column), self._is_line_number(column), is_unique and column in self.figures

    def _numbers_the_rows(self, column: int) -> bool:
        """Whether a column such as `ID` or `Ref` is different in every row."""
        is_name = column in self.words and re.search("name|desc|code", self.table.names[column].casefold())
        return not is_name and self.table.column(column).distinct() == len(self.table.body) > 2

    def _says_item(self, column: int) -> bool:
        return meaning(self.table.names[column]).has("item", "sku")

    def _unknown(self, column: int) -> bool:
        return not meaning(self.table.names[column]).meanings

    def _is_product(self, total: int, quantity: int | None = None) -> bool:
        """Whether a column is a price times a quantity in every row: that of a column, or else any whole one."""
        for price in (column for column in self.figures if meaning(self.table.names[column]).has("price")):
            known = (self.values[:, price] > 0) & ~np.isnan(self.values[:, total])
            prices, totals = self.values[known, price], self.values[known, total]
            times = (totals / prices).round() if quantity is None else self.values[known, quantity]
            if times.any() and (prices != 1).any() and np.allclose(prices * times, totals, rtol=0, atol=0.0101):
                return True
        return False

    def holds_money(self, column: int) -> bool:
        """Whether the name, a currency sign or the arithmetic shows that a column holds amounts of money."""
        if roles.is_money(self.table.names[column]):
            return True
        if self.for_quantity[column] not in (Evidence.NONE, Evidence.WEAK):
            return False
        return bool(self.sample.column(column).map(has_currency).any()) or self._is_product(column)

    def quantities(self, key: Collection[int]) -> tuple[list[int], bool]:
        """The columns that could hold the quantity, the likeliest first, and whether the first is beyond doubt."""
        evidence = {c: self.for_quantity[c] for c in self.figures if c not in key and self.for_item[c] <= Evidence.NONE}
        if best := roles.strongest(evidence, Evidence.GOOD):
            return best, bool((self.table.body.codes[:, best] == self.table.body.codes[:, best[:1]]).all())
        money = [column for column in evidence if self.holds_money(column)]
        open_to_it = [column for column, found in evidence.items() if found >= Evidence.NONE and column not in money]
        named = [column for column in open_to_it if evidence[column] == Evidence.WEAK]
        unnamed = [column for column in open_to_it if column not in named]
        if named:  # a column of 0 and 1 is not the quantity
            unnamed = [column for column in unnamed if not np.isin(self._numbers(column), (0, 1)).all()]
        rivals = sorted(named + unnamed, key=lambda column: not self._is_whole(column))
        proved = [column for column in rivals if any(self._is_product(total, column) for total in money)]
        if len(proved) == 1:
            return proved, True
        if not rivals:
            names = self.table.named(evidence)
            return money or list(evidence), len(names) == 1 and not meaning(names[0]).has("price", "stock")
        return rivals + money, len(rivals) == 1 and bool(named or not money)

    def _counts_nothing(self, column: int) -> bool:
        """Whether a column holds prices, or the numbers of receipts or the like, by its name or its cells."""
        name, numbers = meaning(self.table.names[column]), self.table.column(column).part(TOP).map(rough_value, float)
        if self.for_quantity[column] > Evidence.NONE or self.holds_money(column):
            return False
        if name.meanings:
            return name.meanings <= {"document", "code", "line", "party", "place", "date", "price"} and name.plain
        steps = np.diff(numbers.ravel())
        runs_on = np.isin(steps, (0, 1)).all() or np.isin(steps, (0, -1)).all()
        return bool(
            len(steps) > 1 and steps.any() and runs_on and (self.repeats and (numbers.min() > 99 or len(steps) > 9))
        )

    def option(self, key: Sequence[int] | None = None) -> str:
        """The likeliest value of `columns`, to paste."""
        key = self.items()[:1] if key is None else key
        quantities = self.table.named(c for c in self.quantities(key)[0] if not self._counts_nothing(c))

        def spelt(columns: Sequence[int]) -> str | tuple[str, ...] | None:
            names = self.table.named(columns)
            return tuple(names) if len(names) > 1 else next(iter(names), None)

        return f"columns={(spelt(self.period), spelt(key), next(iter(quantities), None))!r}"

    def _stop(self, role: str, columns: Sequence[int], key: Sequence[int]) -> NoReturn:
        among = some(self.table.named(columns or self.others), 12)
        advice = f"Name the columns, as in {self.option(key)}"
        if not self.repeats:
            advice += ", or pass layout='columns' if each column of numbers is an item"
        self.table.head.fail(f"it is unclear which column holds the {role}; the candidates are {among}. {advice}")

    def _stop_without_item(self) -> NoReturn:
        quantity = self.quantities(())[0][:1]
        keys = [c for c in self.others if c not in quantity and (c in self.words or self._could_be_code(c))]
        keys.sort(key=self._unlikeliness)
        advice = f"For one series of all the lines, pass {self.option(())}"
        if keys:
            advice = f"the columns {some(self.table.named(keys), 12)} may name items or something else. {advice}"
            advice += f"; for one series each, pass {self.option(keys[:1])}"
        else:
            advice = f"no column among {some(self.table.named(self.others), 12)} names items. {advice}"
        if not self.repeats:
            advice += "; if each column of numbers is an item, pass layout='columns'"
        self.table.head.fail(advice)

    def _could_be_code(self, column: int) -> bool:
        name = meaning(self.table.names[column])
        is_label = not name.meanings or name.has("place", "party", "group", "code", "item")
        return is_label and self.for_quantity[column] <= Evidence.NONE and self._is_whole(column)

    def _with_quantity(self, key: list[int]) -> ListColumns:
        columns, sure = self.quantities(key)
        if all(map(self._counts_nothing, columns)):
            advice = f"If each line is one unit, count the lines with {self.option(key)}"
            if columns:
                advice += f"; if {self.table.names[columns[0]]!r} is the quantity after all, name it as the third"
            self.table.head.fail(
                f"none of {some(self.table.named(self.others), 12)} seems to hold quantities. {advice}"
            )
        if not sure:
            self._stop("quantity", columns, key)
        if (is_money := self.holds_money(columns[0])) or self.for_quantity[columns[0]] == Evidence.AGAINST:
            name, what = self.table.names[columns[0]], "money" if is_money else "something else"
            warn(
                f"{self.table.head.name}: {name!r} seems to hold {what}, but is the only figure and counts as the "
                f"quantity. To confirm that, pass {self.option(key)}"
            )
        return ListColumns(self.period, key, columns[0])

    def _names_a_measure(self) -> bool:
        """Whether the columns are different facts about one thing, such as sales and price, and so are no items."""
        names = self.table.named(column for column in self.figures if self.for_quantity[column] > Evidence.NONE)
        rest = [name for name in self.table.named(self.figures) if name not in names]
        attributes = [name for name in rest if roles.is_attribute(name)]
        if len(names) == 1 and attributes:
            is_only_item = roles.is_sales(names[0]) and all(map(roles.describes, rest))
            if is_only_item or not all(map(roles.may_name_product, attributes)):
                return True
        has_products = any(roles.may_name_product(name) or not roles.describes(name) for name in rest)
        return any(
            meaning(name).plain
            and not meaning(name).has("bulk", "place", "party", "group")
            and not mentions_total(name)
            and not (has_products and roles.may_name_product(name))
            for name in names
        )

    def _unnamed_item(self, forced: bool) -> list[int]:
        """The only column that could name the items, where no name says so."""
        beside = ("status", "remark", "document", "unit", "currency")
        texts = [column for column in self.words if not meaning(self.table.names[column]).has(*beside)]
        if forced:
            codes = [column for column in self.figures if self.for_quantity[column] <= Evidence.NONE]
            found = texts or (codes[:1] if len(self.others) == 2 else [])
            return found if len(found) == 1 else []
        if len(texts) != 1 or not self.repeats:
            return []
        is_variant = meaning(self.table.names[texts[0]]).only("figure", "pack")  # such as `Size` or `Plan`
        if self.for_item[texts[0]] == Evidence.AGAINST and not is_variant:
            return []
        possible = [column for column in self.figures if self.for_quantity[column] >= Evidence.NONE]
        has_code = len(possible) > 1 and any(self._unknown(column) and self._is_whole(column) for column in possible)
        return [] if has_code and not self._unknown(texts[0]) else texts

    def choose(self, forced: bool) -> ListColumns | None:
        """The columns, or `None` if the table has a column for each item. `forced` says that it is a list."""
        named_quantities = sum(self.for_quantity[column] > Evidence.NONE for column in self.figures)
        items = self.items()
        if items and self.for_item[items[0]] == Evidence.WEAK:
            is_lone_label = items[0] in self.words and (len(self.others) == 2 or named_quantities == 1)
            if not (forced or self.repeats or self._names_a_measure() or is_lone_label):
                items = []
            elif len(items) == 1 and self._numbers_the_rows(items[0]):
                self._stop_without_item()
        if len(items) > 1:
            self._stop("item", items, items[:1])
        if items := items or self._unnamed_item(forced):
            return self._with_quantity(items)
        if len(self.others) == 1 and forced:
            return self._with_quantity([])
        if not forced and sum(not is_total(name) for name in self.table.named(self.others)) == 1:
            return None
        if forced or (self.labels and (self.repeats or named_quantities == 1)):
            self._stop_without_item()
        return self._one_series() if self._names_a_measure() else None

    def _one_series(self) -> ListColumns:
        """The quantity alone, where each row is a period and the other columns are known to be something else."""
        columns, sure = self.quantities(())
        rest = [column for column in self.others if column not in columns[:1]]
        varies = any(self._could_be_code(column) and len(set(self._numbers(column))) > 1 for column in rest)
        if self.repeats or self.labels or varies or not all(map(roles.describes, self.table.named(rest))):
            self._stop_without_item()
        if not sure:
            self._stop("quantity", columns, ())
        warn(
            f"{self.table.head.name}: read {self.table.names[columns[0]]!r} as one series, and left out the columns "
            f"{self.table.named(rest)}. To confirm that, pass {self.option(())}; if they are items, layout='columns'"
        )
        return ListColumns(self.period, [], columns[0], listed=False)
