"""Where a history keeps its periods, its items and its quantities."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import is_sequence, known
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files import headers
from pyomo_stochplan.files.dates import are_numeric_dates, is_date, is_month_name, period_number
from pyomo_stochplan.files.decoding import warn
from pyomo_stochplan.files.headers import ITEM_WORDS, PERIOD_WORDS, QUANTITY_WORDS, TOP, mentions_total, named
from pyomo_stochplan.files.numbers import is_number
from pyomo_stochplan.files.sheet import Sheet

_WITHIN_YEAR = {"month": "M", "monat": "M", "quarter": "Q", "week": "W"}
_NAME_COLUMNS = "name the columns, as in columns=('date', 'item', 'quantity')"


class Layout(NamedTuple):
    """The parts of a history.

    Attributes:
        kind: `"columns"`, `"rows"` or `"long"`.
        periods: The labels of the periods; `None` if the rows have none.
        texts: What those labels say, with the year where that stands in a column of its own.
        items: The items' names.
        quantities: The figures.
    """

    kind: str
    periods: Sheet | None
    texts: list[str]
    items: Sheet
    quantities: Sheet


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


def _counted(head: Sheet, columns: list[int]) -> list[int]:
    """Some columns, without those that stand beside a run of periods such as W1, W2 and describe the items."""
    names = head.texts()
    run = [c for c in columns if period_number(names[c]) is not None]
    if len(run) < 2:
        return columns
    columns = [c for c in columns if c not in named(names, headers.NOT_DEMAND)]
    if before := [c for c in columns if c < run[0] and not re.search(r"\d", names[c])]:
        warn(f"{head.name}: left out the columns {[names[c] for c in before]}, which do not seem to be periods")
    if after := [names[c] for c in columns if c > run[-1]]:
        warn(f"{head.name}: took the columns {after} as the last periods; delete them if they are something else")
    return [c for c in columns if c not in before]


def _in_rows(head: Sheet, body: Sheet, dated: Sequence[int]) -> Layout:
    """Items in rows. Columns before and after the dated ones describe the items, and are left out."""
    names = head.texts()
    others = [c for c in range(len(names)) if not len(dated) or not dated[0] <= c <= dated[-1]]
    if not others:
        head.fail("the periods stand in the header, but no column names the items")
    item = (named(names, ITEM_WORDS, others) or [c for c in others if not mentions_total(names[c])] or others)[0]
    headers.refuse_unnamed(head, body, [item])
    if len(dated):
        beside = [c for c in others if c != item and re.search(r"\d", names[c])]  # most likely a mistyped date
        columns = sorted([*range(dated[0], dated[-1] + 1), *(c for c in beside if c in (dated[0] - 1, dated[-1] + 1))])
    else:
        columns = headers.without_text(head, body, [c for c in others if c != item])
        columns = _counted(head, [c for c in columns if not mentions_total(names[c])])
    columns = [c for c in columns if not mentions_total(names[c])]
    periods = head.part(columns=columns)
    return Layout("rows", periods, periods.texts(), body.part(columns=[item]), body.part(columns=columns))


def _period_texts(names: list[str], body: Sheet, columns: list[int]) -> list[str]:
    parts, unit = [body.part(columns=[column]).texts() for column in columns], headers.word(names[columns[-1]])
    for larger in parts[:-1]:  # a year is often written only where it changes
        for row in range(1, len(larger)):
            larger[row] = larger[row] or larger[row - 1]
    if len(parts) == 3:
        return [f"{year}-{month}-{day}" for year, month, day in zip(*parts)]
    if len(parts) == 2:
        return [f"{year} {_WITHIN_YEAR[unit] * text.isdigit()}{text}" for year, text in zip(*parts)]
    if "week" in unit.split() and all(re.fullmatch(r"(?:19|20)\d\d[0-5]\d", text) for text in set(parts[0])):
        return [f"{text[:4]}-W{text[4:]}" for text in parts[0]]
    return parts[0]


def _calendar_columns(head: Sheet) -> list[int]:
    """The columns that name a period together, from the year down."""
    names = head.texts()
    calendar = named(names, ["(?:fiscal |financial |calendar |iso )?(?:year|jahr|quarter|month|monat|week|day|period)"])
    if len(calendar) < 2:
        return named(names, PERIOD_WORDS)[:1]
    year, quarter, month, week, day = (
        named(names, [own]) for own in ("year|jahr", "quarter", "month|monat", "week", "day")
    )
    within = month + day if day else week or month or quarter
    if len(year) != 1 or len(within) != 1 + bool(day) or len(year + quarter + month + week + day) < len(calendar):
        head.fail(f"the columns {[names[c] for c in calendar]} name the period together: join them into one of dates")
    return year + within


def _dated_rows(body: Sheet, period: list[int], date_format: str | None) -> Sheet:
    """The body without rows of totals, and without remarks that stand alone in a row."""
    labels = body.part(columns=period)
    keep = labels.map(mentions_total).sum(axis=1) == 0
    unlabelled = np.flatnonzero(~labels.codes.any(axis=1))
    keep[unlabelled] = ~body.part(unlabelled).map(mentions_total).any(axis=1)
    if labels.part(TOP).map(lambda cell: is_date(cell, date_format)).any():
        alone = np.flatnonzero(keep & ((body.codes != 0).sum(axis=1) == 1))
        remark = body.part(alone).map(lambda cell: len(re.findall(r"[^\W\d]", str(cell))) > 3 and not is_date(cell))
        keep[alone] = ~remark.any(axis=1)
    return body.part(keep)


def _period_columns(head: Sheet, body: Sheet, date_format: str | None) -> list[int]:
    """The column or columns that label the rows with periods; none if there is no such."""
    names, top = head.texts(), body.part(TOP)
    dated = np.flatnonzero(2 * top.map(lambda cell: is_date(cell, date_format)).sum(axis=0) >= len(top)).tolist()
    if len(dated) > 1:
        dated = [c for c in dated if c not in named(names, ITEM_WORDS)] or dated
        dated = named(names, PERIOD_WORDS[:1], dated) or dated
        if len(dated) > 1:
            head.fail(f"the columns {[names[c] for c in dated]} all hold dates: keep one, or in a list {_NAME_COLUMNS}")
    return dated or _calendar_columns(head)


def _list_columns(head: Sheet, body: Sheet, period: list[int], forced: bool) -> tuple[int, int] | None:
    """The item and quantity columns, if the table is a list."""
    names = head.texts()
    others = [c for c in range(len(names)) if c not in period and names[c]]
    words = [c for c, text in zip(others, headers.text_columns(body.part(TOP, others))) if text]
    items = named(names, ITEM_WORDS, others)[:1]
    if not items:
        repeats = len(np.unique(body.part(columns=period).codes, axis=0)) < len(body)
        quantity = named(names, QUANTITY_WORDS, others)
        if not (forced or (words and repeats)):
            if words and quantity:
                head.fail(f"column {names[words[0]]!r} may name items or hold remarks: pass layout='long' or 'columns'")
            return None
        items = words or [c for c in others if c not in quantity][: 1 if len(others) == 2 else None]
    figures = [c for c in others if c not in items and c not in words and c not in named(names, PERIOD_WORDS[1:])]
    figures = [c for c in figures if c not in named(names, headers.NOT_DEMAND)] or figures
    quantities = named(names, QUANTITY_WORDS, figures) or figures
    if len(items) != 1 or len(quantities) != 1:
        head.fail(f"it is unclear which of {names} hold the item and the quantity: {_NAME_COLUMNS}")
    if len(figures) > 1 and not (named(names, QUANTITY_WORDS[:1], quantities) and named(names, ITEM_WORDS, items)):
        taken = f"{names[items[0]]!r} as the item and {names[quantities[0]]!r} as the quantity"
        warn(f"{head.name}: took {taken}. To confirm or change that, {_NAME_COLUMNS}")
    return items[0], quantities[0]


def _given_columns(head: Sheet, columns: Sequence[str]) -> list[int]:
    if not is_sequence(columns) or len(columns) != 3 or len(set(columns)) != 3:
        raise InputError(f"columns must be the three names of the date, item and quantity, not {columns!r:.60}")
    names = head.texts()
    spelt = {name.casefold(): name for name in reversed(names)}
    chosen = [spelt.get(str(name).strip().casefold(), name) for name in columns]
    for name in chosen:
        known(name, names, f"columns, for {head.name},", "column")
    return [names.index(name) for name in chosen]


def _header(sheet: Sheet, kind: str | None, header_row: int | None, date_format: str | None) -> tuple[int, bool]:
    """The header's row, and whether it holds the dates."""
    top = sheet.part(TOP)
    dates = top.map(lambda cell: is_date(cell, date_format))
    counts = dates.sum(axis=1)
    usual = np.sort(counts)[(len(counts) - 1) // 2]
    if header_row is not None:
        row = headers.row_of_line(sheet, header_row)
        return row, kind in (None, "rows") and bool(sheet.part([row]).map(lambda c: is_date(c, date_format)).sum() > 1)
    row = int(counts.argmax())
    spans = (top.codes[row] != 0).sum() > 0.7 * np.median((top.codes != 0).sum(axis=1))
    mostly = usual == 0 or 2 * counts[row] > (top.codes[row] != 0).sum()  # some items' names look like dates
    if kind in (None, "rows") and counts[row] >= usual + 2 and spans and mostly:
        return row, True
    in_column = dates[:, dates.sum(axis=0).argmax()]
    dated = 3 * in_column.sum() >= len(top) and kind != "rows"
    row = headers.find_header(sheet, in_column if dated else top.map(is_number).sum(axis=1) > 0)
    if dated and in_column[row]:
        sheet.fail(f"line {sheet.lines[row]} holds data, with no names above it: add a header, or give header_row")
    return row, False


def _guess_undated(head: Sheet, body: Sheet, period: list[int]) -> str:
    """Whether the items are in rows or in columns, where no dates tell."""
    names = head.texts()
    if period or len(names) == 1:
        return "columns"
    across, down = _counts_periods(names[1:]), _counts_periods(body.part(columns=[0]).texts())
    if named(names, ITEM_WORDS) or (across and not down):
        return "rows"
    if across or not down:
        head.fail("no dates show whether the items stand in columns or in rows: pass layout='columns' or layout='rows'")
    return "columns"


def find_layout(
    sheet: Sheet, kind: str | None, columns: Sequence[str] | None, header_row: int | None, date_format: str | None
) -> Layout:
    """Find the parts of a history, as far as the user has not named them."""
    row, dates_across = _header(sheet, kind, header_row, date_format)
    head, body = headers.split(sheet, row)
    names = head.texts()
    if dates_across:
        return _in_rows(head, body, np.flatnonzero(head.map(lambda cell: is_date(cell, date_format))).tolist())
    given = None if columns is None else _given_columns(head, columns)
    period = _period_columns(head, body, date_format) if given is None else given[:1]
    if (kind or _guess_undated(head, body, period)) == "rows":
        return _in_rows(head, body, [])
    if not period:
        first = body.part(columns=[0])
        if len(names) == 1 and not first.map(is_number).any():
            head.fail("its one column holds no numbers; if the cells are not split rightly, pass `separator`")
        labelled = not names[0] or not first.map(is_number).any() or _counts_periods(first.texts())
        period = [0] if kind == "long" or (labelled and len(names) > 1) else []
    headers.refuse_unnamed(head, body, period)
    body = _dated_rows(body, period, date_format) if period else body
    if not len(body):
        head.fail("there are no rows of data")
    periods, texts = (body.part(columns=period[-1:]), _period_texts(names, body, period)) if period else (None, [])
    listed = given[1:] if given else None
    if listed is None and period and kind != "columns":
        listed = list(_list_columns(head, body, period, kind == "long") or ()) or None
    if listed:
        return Layout("long", periods, texts, body.part(columns=listed[:1]), body.part(columns=listed[1:]))
    calendar = [*period, *named(names, ["year|quarter|month|week|day|period"])]
    figures = headers.without_text(head, body, [c for c in range(len(names)) if c not in calendar])
    return Layout("columns", periods, texts, head.part(columns=figures), body.part(columns=figures))
