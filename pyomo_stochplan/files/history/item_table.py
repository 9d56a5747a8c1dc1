"""Reading a table of figures by item, such as opening stock and costs."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from pyomo_stochplan.files.cells.numbers import read_numbers
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import headers
from pyomo_stochplan.files.detect.fields import (
    as_field_name,
    as_field_values,
    check_unit,
    counts_bulk,
    headings_of,
    match_fields,
)
from pyomo_stochplan.files.detect.own_names import OwnNames, given_fields
from pyomo_stochplan.files.detect.row_labels import item_key, key_labels, labelled_lines
from pyomo_stochplan.files.detect.total_rows import totals_among
from pyomo_stochplan.files.detect.units import check_units
from pyomo_stochplan.files.detect.vocabulary import meaning, squeezed
from pyomo_stochplan.files.wording import warn


class ItemTable(NamedTuple):
    """A table of figures by item.

    Attributes:
        figures: Floats by item, with NaN for a blank.
        columns: For each figure, the name of its column in the file.
    """

    figures: pd.DataFrame
    columns: dict[str, str]


def _report_unknown(table: Table, unknown: list[int], expected: Sequence[str]) -> None:
    """A near miss is an error, and any other column is left out with a warning."""
    head, lacking = table.head, [field for field in expected if field not in table.fields]
    if "initial_inventory" in lacking:
        lacking.append("opening_stock")
    for column in unknown:
        name = table.names[column]
        nearest = difflib.get_close_matches(as_field_name(name), lacking, 1, 0.8)
        if nearest and not meaning(name).plain:
            table.heading(column).refuse(True, f"is not a known column; did you mean {nearest[0]!r}?")
    if not table.fields:
        head.fail(f"none of the columns {table.names} is one of {list(expected)}")
    if unknown:
        message = f"{head.name}: left out the columns {table.named(unknown)}; known are {list(expected)}"
        if any(re.search("onorder|openorder|openpo|intransit|incoming", squeezed(n)) for n in table.named(unknown)):
            message += ". Open orders need their due dates, in a file of their own"
        warn(message)


def _naming(table: Table, among: list[int], key: Sequence[str], known: Collection[str]) -> list[int]:
    """The columns in which the most of the `known` items stand. The names of the columns decide only a tie."""
    wanted = {name.casefold() for name in known}

    def matches(columns: list[int]) -> int:
        return len(wanted & {name.casefold() for name in key_labels(table.body.part(columns=columns)).texts()})

    by_name = item_key(table, among, key)
    return max([by_name, *([column] for column in among)], key=matches) if by_name else []


def read_item_table(
    sheet: Sheet,
    expected: Sequence[str],
    key: Sequence[str],
    period: str | None,
    known: Collection[str],
    columns: object = None,
) -> ItemTable:
    """Read a table with a column of item names and named columns of numbers.

    Args:
        sheet: The cells.
        expected: The fields that are of use.
        key: The columns that named the items in the history.
        period: The length of a period, such as `"month"`, if it is known.
        known: The items of the history.
        columns: What the user says that its headers mean.
    """
    own = OwnNames(columns, {"items": ["item", *expected]})
    table = own.applied("items", headers.find_table(sheet))
    own.check_all_used()
    given = given_fields(table)
    said = [given.pop("item")] if "item" in given else []
    among = [column for column, name in enumerate(table.names) if name not in table.given]
    table = table.with_fields(given | match_fields(table, [field for field in expected if field not in given], among))
    free = [column for column in range(len(table.names)) if column not in table.fields.values()]
    if not (items := said or _naming(table, free, key, known)):
        table.head.fail("no column names the items")
    headers.refuse_unnamed(table, items)
    _report_unknown(table, [column for column in free if column not in items and table.names[column]], expected)
    for field in table.fields:
        check_unit(table, field, period)
        if counts_bulk(table, field):
            name = table.names[table.fields[field]]
            warn(f"{sheet.name}: {name!r} is taken as it stands, so it must be in the units of the history")
    check_units(headings_of(table, table.fields))
    values = read_numbers(table.body.part(columns=list(table.fields.values())), percent=True)
    labels = key_labels(table.body.part(columns=items))
    keep = ~totals_among(labels, values)
    labels, values = labels.part(keep), values[keep]
    keep = labelled_lines(None, labels, values)
    labels, values = labels.part(keep), values[keep]
    index = pd.Index(labels.texts(), name="item")
    labels.refuse(index.duplicated(), "repeats an earlier item")
    figures = {field: as_field_values(table, field, numbers) for field, numbers in zip(table.fields, values.T)}
    return ItemTable(pd.DataFrame(figures, index), dict(zip(table.fields, table.named(table.fields.values()))))
