"""Where a history keeps its periods, its items and its quantities."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stochplan._checks import is_sequence
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import are_numeric_dates, date_cells, is_date, is_month_name, period_number
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import TOP, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers, period_headers, roles
from pyomo_stochplan.files.detect.calendar_columns import (
    UnclearPeriod,
    data_rows,
    period_candidates,
)
from pyomo_stochplan.files.detect.date_parts import holds_years, period_labels
from pyomo_stochplan.files.detect.list_columns import (
    Candidates,
    ColumnNames,
    ListColumns,
    given_columns,
    same_groups,
    with_counted_lines,
)
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.row_labels import key_labels
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning, mentions_total, squeezed, words
from pyomo_stochplan.files.history.item_columns import columns_of_items, names_above
from pyomo_stochplan.files.history.line_filters import Where, select
from pyomo_stochplan.files.wording import some, warn

_MANY_MONTHS = 3
"""Fewer columns such as `April` and `May` may be items."""


@dataclass(frozen=True)
class HistoryLayout:
    """The parts of a history.

    Attributes:
        kind: `"columns"`, `"rows"` or `"long"`.
        periods: The labels of the periods; `None` if the rows have none.
        items: The items' names.
        quantities: The figures.
        table: The table that they come from.
        period: The table's columns that name the periods, if any do.
        key: Its columns that name the items, if any do.
        filtered: Its columns by which the user chose the lines.
        measure: The words that stood beside the periods in the header, such as `Qty`.
    """

    kind: str
    periods: Sheet | None
    items: Sheet
    quantities: Sheet
    table: Table
    period: Sequence[int] = ()
    key: Sequence[int] = ()
    filtered: Collection[int] = ()
    measure: str = ""

    @property
    def weekly(self) -> bool:
        """Whether the name of the periods' column speaks of weeks."""
        return len(self.period) == 1 and meaning(self.table.names[self.period[0]]).has("week")

    @property
    def unused(self) -> list[int]:
        """The table's columns that were not read."""
        figures = set(self.quantities.columns.tolist())
        used = {*self.period, *self.key, *self.filtered}
        return [
            c for c, number in enumerate(self.table.head.columns.tolist()) if c not in used and number not in figures
        ]

    def describe(self) -> str:
        """Which columns were read, in words."""
        names = dict(zip(self.table.head.columns.tolist(), self.table.names))
        figures = [names[number] for number in self.quantities.columns.tolist()]
        key, period = (" + ".join(map(repr, self.table.named(columns))) for columns in (self.key, self.period))
        if self.kind == "rows":
            return f"items from {key}, periods from the columns {figures[0]!r} to {figures[-1]!r}"
        periods = f"periods from {period}" if period else "a period in each row"
        if key:
            return f"{periods}, items from {key}, quantities from {figures[0]!r}"
        return f"{periods}, quantities from {some(figures, 6)}"


def _counts_periods(labels: list[str]) -> bool:
    """Whether labels run like periods: 1, 2, 3 or W1, W2 or Jan, Feb or 2023, 2024."""
    labels = [label for label in labels if label and not mentions_total(label)]
    if len(labels) < 2:
        return False
    if all(map(is_month_name, labels)):
        return True
    numbers = [period_number(label) for label in labels]
    steps = np.diff([number for number in numbers if number is not None])
    return None not in numbers and bool((steps == 1).all() or ((steps > 0).all() and are_numeric_dates(labels)))


def _shape(label: str) -> str:
    """What labels such as W1 and W2, or Jan and Feb, have in common; empty if the label counts nothing."""
    parts = ["#" if word.isdigit() else "month" if is_month_name(word) else word for word in words(label)]
    return " ".join(parts) if "#" in parts or "month" in parts else ""


def _is_no_period(label: str, has_run: bool) -> bool:
    """Whether a label among periods is that of something else. `Holiday` may be a season, unless the others count."""
    return roles.is_attribute(label) and (has_run or not roles.may_name_product(label))


def _undated_periods(table: Table, columns: list[int]) -> list[int]:
    """Some columns, without those that stand beside or within a run of periods such as W1, W2."""
    names, source = table.names, table.head.name
    has_run = sum(bool(_shape(names[column])) for column in columns) > 1
    columns = [column for column in columns if not _is_no_period(names[column], has_run)] or columns
    shapes = {column: _shape(names[column]) for column in columns}
    usual, count = max(Counter(filter(None, shapes.values())).items(), key=lambda pair: pair[1], default=("", 0))
    if count < 2:
        return columns
    run = [column for column in columns if shapes[column] == usual]

    def is_period(column: int) -> bool:
        is_marked = shapes[column].startswith(f"{usual} ") and not meaning(names[column]).has("figure", "stock")
        if shapes[column] == usual or (is_marked and run[0] < column <= run[-1] + 1):
            return True
        is_subtotal = re.fullmatch("[qh] #|# [qh]|fy #", shapes[column]) or meaning(names[column]).plain
        return run[0] < column < run[-1] and not is_subtotal

    periods = [column for column in columns if is_period(column)]
    if others := sorted(set(columns) - set(periods)):
        warn(f"{source}: left out the columns {table.named(others)}, which do not seem to be periods")
    if odd := [column for column in periods if not shapes[column].startswith(usual)]:
        warn(f"{source}: the columns {table.named(odd)} are unlike the other periods, but count as periods")
    last = names[periods[-1]]
    if periods[-1] > run[-1] or last.endswith("*"):
        warn(f"{source}: took the columns {[last]} as the last periods; delete them if they are something else")
    return periods


def _dated_periods(table: Table, dated: Sequence[int], key: Collection[int]) -> list[int]:
    """The columns from the first date to the last, with a neighbour that is most likely a mistyped date."""
    columns = list(range(dated[0], dated[-1] + 1))
    for column in (dated[0] - 1, dated[-1] + 1):
        if 0 <= column < len(table.names) and column not in key:
            name = table.names[column]
            if (
                re.search(r"\d", name)
                and meaning(name).meanings <= {"per", *CALENDAR}
                and not re.fullmatch(r"20\d\d", name)
                and not headers.text_columns(table.column(column))[0]
            ):
                columns.append(column)
    return sorted(columns)


def _row_key(table: Table, item: int, beside: Sequence[int]) -> tuple[list[int], Sheet]:
    """The item's column, with those others that it takes to tell rows of the same item apart, and their cells."""
    body = table.body
    if not table.names[item] and item + 1 in beside and not table.names[item + 1]:
        body = body.filled_down([item])
    is_item = (body.codes[:, item] != 0) & ~body.part(columns=[item, *beside]).map(mentions_total).any(axis=1)
    is_text = headers.text_columns(body.part(columns=beside))
    labels = [
        column
        for column, text in zip(beside, is_text)
        if (table.names[column] or text)
        and not meaning(table.names[column]).has("remark")
        and not roles.is_attribute(table.names[column])
        and (text or column < item or meaning(table.names[column]).has("place", "party", "code", "group"))
    ]
    labels.sort(key=lambda column: not meaning(table.names[column]).has("place", "party"))
    filled = body.filled_down([column for column in labels if column < item])  # a pivot table names a group once
    key, rows = [item], filled.part(is_item)
    unnamed = [column for column in labels if not table.names[column]]
    if unnamed and not table.names[item]:  # the levels of a pivot table, unless they are a code and its name
        key += [column for column in unnamed if not same_groups(replace(table, body=rows), [item, column])]
    while (distinct := rows.part(columns=key).distinct()) < len(rows):
        gains = {c: rows.part(columns=[*key, c]).distinct() for c in labels[:20] if rows.codes[:, c].all()}
        if max(gains.values(), default=0) <= distinct:
            break
        key.append(max(gains, key=gains.__getitem__))
    return sorted(key), filled.part(columns=sorted(key))


def _in_rows(table: Table, dated: Sequence[int], given: Sequence[int] = ()) -> HistoryLayout:
    """Items in rows. Columns before and after the periods describe the items, unless they are the `given` key."""
    names = table.names
    others = [c for c in range(len(names)) if not dated or not dated[0] <= c <= dated[-1]]
    if not others:
        table.head.fail("the periods stand in the header, but no column names the items")
    named = list(given) or roles.item_columns(names, others)
    item = (named or [column for column in others if not mentions_total(names[column])] or others)[0]
    headers.refuse_unnamed(table, [item])
    rest = [column for column in others if column != item and not mentions_total(names[column])]
    if dated:
        columns = [c for c in _dated_periods(table, dated, [item]) if not mentions_total(names[c])]
    else:
        is_text = headers.text_columns(table.body.part(columns=rest))
        columns = _undated_periods(table, [c for c, text in zip(rest, is_text) if not text and names[c]])
    key, cells = _row_key(table, item, sorted(set(rest) - set(columns)))
    if given:
        key, cells = list(given), table.body.part(columns=given)
    if not dated:
        headers.without_text(table, [column for column, text in zip(rest, is_text) if text and column not in key])
    periods, quantities = table.head.part(columns=columns), table.body.part(columns=columns)
    return HistoryLayout("rows", periods, key_labels(cells), quantities, table, key=key)


def _guess_undated(table: Table, period: list[int]) -> str:
    """The layout, where the header has no dates. A list with a column of periods is found later, among `"columns"`."""
    names = table.names
    figures = [name for name in names[1:] if not roles.is_attribute(name)]
    names_items = any(meaning(name).plain and roles.for_item(name) > Evidence.NONE for name in names)
    run = [name for name in figures if period_number(name) is not None]
    across = _counts_periods(figures) or (len(run) > 2 and _counts_periods(run))
    if period or len(names) == 1:  # a column `Year` after the months holds their total
        is_total = across and names_items and period == [len(names) - 1] and not table.column(-1).map(is_date).any()
        return "rows" if is_total else "columns"
    down = _counts_periods(_first_labels(table))
    if down and not across and squeezed(names[0]) in ("n", "no", "nr", "number"):  # it numbers the periods
        names_items = any(meaning(name).plain and roles.for_item(name) > Evidence.NONE for name in names[1:])
    quantities = [name for name in names if roles.describes(name) and roles.for_quantity(name) > Evidence.NONE]
    if names_items and quantities and not across:
        if _counts_periods(list(dict.fromkeys(_first_labels(table)))) and roles.for_item(names[0]) <= Evidence.NONE:
            return "long"
        table.head.fail(
            f"{quantities[0]!r} holds quantities, but none of {some(names, 12)} seems to hold dates: name the columns, "
            "as in columns=('date', 'item', 'quantity'), and give date_format if the dates have an unusual spelling"
        )
    if names_items or (across and not down):
        return "rows"
    if across or not down:
        table.head.fail(
            "no dates show whether the items stand in columns or in rows: pass layout='columns' or layout='rows'"
        )
    return "columns"


def _first_labels(table: Table) -> list[str]:
    return [label for label in table.column(0).texts() if not roles.is_attribute(label)]


def _period_columns(table: Table, filtered: Collection[int]) -> list[int]:
    """The column or columns that label the rows with periods; none if there is no such."""
    try:
        choices = period_candidates(table)
    except UnclearPeriod as error:
        option = Candidates(table, error.columns, filtered).option()
        raise InputError(f"{error}, or in a list name the columns, as in {option}") from None
    if len(choices) > 1:
        names = table.named(columns[0] for columns in choices)
        option = Candidates(table, choices[0], filtered).option()
        table.head.fail(f"the columns {names} all hold dates: keep one, or in a list name the columns, as in {option}")
    return choices[0] if choices else []


def _first_as_period(table: Table, kind: str | None) -> list[int]:
    """The first column, if it seems to label the rows although neither its name nor dates say so."""
    has_numbers = table.column(0).map(is_number).any()
    if len(table.names) == 1 and not has_numbers:
        table.head.fail("its one column holds no numbers; if the cells are not split rightly, pass `separator`")
    labelled = not table.names[0] or not has_numbers or _counts_periods(_first_labels(table))
    return [0] if kind == "long" or (labelled and len(table.names) > 1) else []


def _without_attribute_rows(table: Table, period: list[int]) -> Table:
    """A table of items in columns, without rows such as `MOQ` or `On hand` among its periods."""
    labels = table.column(period[-1])
    has_run = any(map(_shape, labels.part(TOP).texts()))
    other = labels.map(lambda cell: not is_date(cell) and _is_no_period(str(cell), has_run)).ravel()
    if not other.any() or other.all():
        return table
    warn(f"{labels.name}: left out the rows {labels.part(other).texts()}, which do not seem to be periods")
    return table.rows(~other)


def _as_list(table: Table, found: ListColumns) -> HistoryLayout:
    periods, quantities = period_labels(table, found.period), table.column(found.quantity)
    name = table.heading(found.quantity)
    if not found.listed:
        return HistoryLayout("columns", periods, name, quantities, table, found.period)
    if found.key:
        items = key_labels(table.body.part(columns=found.key))
    else:
        items = quantities.with_cells(["", *name.texts()], np.ones_like(quantities.codes))
    return HistoryLayout("long", periods, items, quantities, table, found.period, found.key)


def _refuse_years_by_months(table: Table) -> None:
    """With months across and years down, the months or the years would be taken for items."""
    months = [name for name in table.names if is_month_name(name)]
    if len(months) >= _MANY_MONTHS:
        for column, name in enumerate(table.names):
            if name not in months and holds_years(table, column) and table.column(column).distinct() > 1:
                table.head.fail(
                    f"the months stand across the columns, and their years under {name!r}: give each month of each "
                    f"year a row or a column of its own, or read one year with `where` and layout='rows'"
                )


def _labels_rows(table: Table) -> bool:
    """Whether a column names the rows' periods, so that a date in the header is part of an item's name."""
    try:
        if roles.for_item(table.names[0]) <= Evidence.NONE and _counts_periods(_first_labels(table)):
            return True
        return bool(period_candidates(table))
    except UnclearPeriod:
        return True


def _across(
    sheet: Sheet, table: Table, kind: str | None, columns: ColumnNames | None, dated: bool
) -> HistoryLayout | None:
    """The history, if its header holds dates. `dated` says that it plainly does; else words may stand beside them."""
    named = list(columns) if is_sequence(columns) and columns is not None else []
    is_asked = len(named) == 3 and named[0] in (None, "-")
    if not (dated or is_asked) and (kind not in (None, "rows") or _labels_rows(table)):
        return None
    table = period_headers.with_row_above(table, sheet)
    if not (found := period_headers.measures(table)):
        dates = np.flatnonzero(date_cells(table.head)).tolist()
        if not dated and 2 * len(dates) <= len(table.names):
            return None
        return _in_rows(table, dates, headers.columns_named(table, named[1], "columns") if is_asked else ())
    likeliest = period_headers.plainest_measures(found)
    chosen = (
        period_headers.measure_named(found, named[2]) if is_asked else likeliest[0] if len(likeliest) == 1 else None
    )
    if chosen is None:
        item = table.names[(roles.item_columns(table.names, range(len(table.names))) or [0])[0]] or None
        table.head.fail(
            f"beside its periods the header has {some(found, 12)}, and it is unclear which is the quantity: name it, "
            f"as in columns={(None, item, likeliest[0])!r}"
        )
    table = period_headers.with_measure(table, found, chosen, confirmed=is_asked)
    periods = [column for column, name in enumerate(table.names) if name in found[chosen].values()]
    layout = _in_rows(table, periods, headers.columns_named(table, named[1], "columns") if is_asked else ())
    return replace(layout, measure=chosen)


def find_layout(
    sheet: Sheet,
    kind: str | None,
    columns: ColumnNames | None,
    where: Where | None,
    header_row: int | None,
) -> HistoryLayout:
    """Find the parts of a history, as far as the user has not named them."""
    row, dates_across = headers.header_of_history(sheet, kind, header_row)
    table, filtered = select(headers.find_table(sheet, row), where)
    if (across := _across(sheet, table, kind, columns, dates_across)) is not None:
        return replace(
            across, filtered=[c for c, name in enumerate(across.table.names) if name in table.named(filtered)]
        )
    if columns is not None:
        table, columns = with_counted_lines(table, columns)
    found = None if columns is None else given_columns(table, columns)
    period = _period_columns(table, filtered) if found is None else found.period
    guess = kind or _guess_undated(table, period)
    if kind is None:
        _refuse_years_by_months(table)
    if guess == "rows":
        return _in_rows(table, [])
    period = period or _first_as_period(table, guess)
    headers.refuse_unnamed(table, period)
    if period:
        table = table.rows(data_rows(table.body, period))
    if not len(table.body):
        table.head.fail("there are no rows of data")
    if found is None and period and kind != "columns":
        found = Candidates(table, period, filtered).choose(forced=kind == "long")
    if found is not None:
        return replace(_as_list(table, found), filtered=filtered)
    if period:
        table = _without_attribute_rows(table, period)
    figures = columns_of_items(table, period, filtered, forced=kind == "columns")
    periods = period_labels(table, period) if period else None
    return HistoryLayout(
        "columns", periods, names_above(sheet, table, figures), table.body.part(columns=figures), table, period
    )
