"""Reading a demand history from a text file or a workbook."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, choice
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files import headers
from pyomo_stochplan.files.dates import read_dates
from pyomo_stochplan.files.decoding import MAX_MEGABYTES, FilePath, warn
from pyomo_stochplan.files.layout import Layout, find_layout
from pyomo_stochplan.files.numbers import read_numbers
from pyomo_stochplan.files.periods import Periods, check_frequency, dated, undated
from pyomo_stochplan.files.sheet import read_sheet


def _without_totals(layout: Layout, values: Array) -> tuple[Layout, Array]:
    """Leave out the totals over items, and a last row without a label that holds the totals over periods."""
    _, periods, texts, items, cells = layout
    if layout.kind != "rows" and periods is not None and len(values) > 1 and not texts[-1].strip():
        adds_up = np.isclose(np.nan_to_num(values[-1]), np.nansum(values[:-1], axis=0), rtol=1e-3).all()
        if adds_up:
            periods, texts, cells, values = periods.part(slice(-1)), texts[:-1], cells.part(slice(-1)), values[:-1]
            items = items.part(slice(-1)) if layout.kind == "long" else items
    if layout.kind == "columns":
        keep = headers.real_items(items, values.T)
        items, cells, values = items.part(columns=keep), cells.part(columns=keep), values[:, keep]
    else:
        keep = headers.real_items(items, values)
        items, cells, values = items.part(keep), cells.part(keep), values[keep]
        if layout.kind == "long" and periods is not None:
            periods, texts = periods.part(keep), [text for text, kept in zip(texts, keep) if kept]
    return Layout(layout.kind, periods, texts, items, cells), values


def _periods(
    layout: Layout, frequency: str | None, dayfirst: bool | None, date_format: str | None, summed: bool
) -> Periods:
    labels, listed = layout.periods, layout.kind == "long"
    if labels is None:
        count = len(layout.quantities)
        if frequency is not None:
            layout.quantities.fail("no column holds dates, so frequency does not apply")
        # With one column, an empty line is the only way to write a missing value.
        lines = layout.quantities.lines
        place = lines - lines[0] if len(layout.items.columns) == 1 else np.arange(count)
        return Periods(pd.RangeIndex(1, place[-1] + 2, name="period"), place, np.zeros(place[-1] + 1, bool))
    labels.refuse(labels.codes == 0, "should name a period, but is empty")
    dates = read_dates(labels, layout.texts, dayfirst, date_format)
    periods = undated(labels, layout.texts, frequency) if dates is None else dated(labels, dates, frequency, listed)
    if not listed and not summed:
        advice = f"to add such figures up, pass layout={layout.kind!r} and a frequency"
        if layout.kind == "columns":
            advice += "; if this is a list, name its columns, as in columns=('date', 'item', 'quantity')"
        repeated = pd.Index(periods.place if dates is None else dates.days).duplicated()
        labels.refuse(repeated, f"repeats an earlier period: {advice}")
    return periods


def _listed_items(layout: Layout) -> tuple[list[str], Array]:
    """The items of a list, in which letter case does not matter, and each line's item."""
    item, _ = pd.factorize(layout.items.map(lambda cell: str(cell).casefold(), object).ravel())
    first = np.unique(item, return_index=True)[1]
    codes = layout.items.codes.ravel()
    names = layout.items.part(first).texts()
    if (respelt := codes != codes[first][item]).any():
        same = names[item[respelt.argmax()]]
        warn(f"{layout.items.name}: {layout.items.at(respelt)} differs from {same!r} in case alone, and counts as it")
    return names, item


def _fill_absent(table: pd.DataFrame, lines: Array, absent: str | None, lists_zeros: bool, source: str) -> pd.DataFrame:
    """Settle the periods in which a list has no line for an item."""
    if absent is None and not lines.all():
        absent, other = ("missing", "zero") if lists_zeros else ("zero", "missing")
        period, item = np.unravel_index(lines.argmin(), lines.shape)
        warn(
            f"{source}: item {table.columns[item]!r} has no line for {table.index[period]}. Since the list "
            f"{'has' if lists_zeros else 'has no'} lines of zero, such periods count as {absent}: "
            f"pass absent={absent!r} to confirm that, or absent={other!r}"
        )
    return table if absent == "zero" else table.mask(lines == 0)


def _tabulate(layout: Layout, values: Array, periods: Periods, absent: str | None, lists_zeros: bool) -> pd.DataFrame:
    """Add the figures up by period and item. One missing figure makes its sum missing."""
    source, count = layout.items.name, len(periods.labels)
    if layout.kind == "long":
        names, item = _listed_items(layout)
        place = periods.place
    else:
        names = headers.unique_names(layout.items.texts(), source)
        values = values.T if layout.kind == "rows" else values
        item, place = np.arange(len(names)), periods.place[:, None]
    require_memory(40.0 * count * len(names), f"a table of {count:,} periods and {len(names):,} items")
    cell, shape = (place * len(names) + item).ravel(), (count, len(names))
    sums = np.bincount(cell, values.ravel(), count * len(names)).reshape(shape)
    lines = np.bincount(cell, minlength=count * len(names)).reshape(shape)
    sums[periods.incomplete] = np.nan
    table = pd.DataFrame(np.maximum(sums, 0), periods.labels, pd.Index(names, name="item"))
    return _fill_absent(table, lines, absent if layout.kind == "long" else "missing", lists_zeros, source)


def read_history(
    path: FilePath,
    *,
    frequency: str | None = None,
    layout: str | None = None,
    columns: Sequence[str] | None = None,
    returns: str | None = None,
    absent: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    markers: Mapping[str, float | None] | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_megabytes: float = MAX_MEGABYTES,
) -> pd.DataFrame:
    """Read past demand from a CSV, TSV or Excel file.

    The items may stand in columns or in rows, or the file may be a list of date, item and quantity. Most files need no
    option. Where one is ambiguous, the error names the cell and the option that settles it.

    Args:
        path: The file.
        frequency: Add the figures up by `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`, or by an anchored pandas
            frequency such as `"W-SAT"`. By default the periods are those of the file.
        layout: `"columns"` or `"rows"` for where the items stand, or `"long"` for a list.
        columns: The names of a list's date, item and quantity columns.
        returns: What a negative quantity means. `"net"` takes it off its period's total, down to zero. `"zero"` leaves
            it out. `"missing"` makes its period missing. By default it is an error.
        absent: Whether a period in which a list has no line for an item is `"zero"` or `"missing"`. By default it is
            missing if the list has lines of zero and else zero, with a warning.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: The dates' spelling, as for `datetime.strptime`.
        decimal: The decimal mark, `"."` or `","`.
        markers: What further texts stand for, as in `{"-": 0, "tbd": None}`, where `None` is missing.
        sheet: A workbook's sheet, by its name or its number from 1.
        header_row: The line that holds the column names, counted from 1.
        separator: The character between a text file's cells.
        encoding: A text file's encoding.
        max_megabytes: The size limit.

    Returns:
        Floats, with the periods in rows, the items in columns, and NaN where a figure is missing. Dated periods make a
        `PeriodIndex`, in order of time.

    Raises:
        InputError: The file is ambiguous, or holds something that is not a history.
        TooLargeError: The file is past the size limit.
        OSError: The file cannot be opened.
    """
    frequency = check_frequency(frequency)
    for name, value, options in (
        ("layout", layout, ("columns", "rows", "long")),
        ("returns", returns, ("net", "zero", "missing")),
        ("absent", absent, ("zero", "missing")),
    ):
        if value is not None:
            choice(value, options, name)
    if not isinstance(dayfirst, bool | None) or not isinstance(date_format, str | None):
        raise InputError("dayfirst must be True or False, and date_format a string such as '%d/%m/%Y'")
    if columns is not None and layout not in (None, "long"):
        raise InputError(f"columns names the columns of a list, so it does not go with layout={layout!r}")

    cells = read_sheet(path, sheet, encoding, separator, max_megabytes)
    found = find_layout(cells, "long" if columns is not None else layout, columns, header_row, date_format)
    if not found.quantities.codes.size:
        cells.fail("no column of quantities was found; if the cells are not split rightly, pass `separator`")
    found, values = _without_totals(found, read_numbers(found.quantities, decimal, markers))
    if np.isnan(values).all():
        cells.fail("all the quantities are missing")
    lists_zeros = bool((values == 0).any())
    if returns is None:
        found.quantities.refuse(values < 0, "is negative: if it is a return, pass returns='net', 'zero' or 'missing'")
    elif returns != "net":
        values = np.where(values < 0, 0.0 if returns == "zero" else np.nan, values)
    periods = _periods(found, frequency, dayfirst, date_format, summed=layout is not None and frequency is not None)
    return _tabulate(found, values, periods, absent, lists_zeros)
