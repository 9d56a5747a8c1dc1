"""Reading a demand history from a text file or a workbook."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, choice
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._paths import FilePath
from pyomo_stochplan.errors import InputError, TooLargeError
from pyomo_stochplan.files.cells.dates import period_number, read_dates
from pyomo_stochplan.files.cells.decoding import MAX_MEGABYTES
from pyomo_stochplan.files.cells.numbers import read_numbers
from pyomo_stochplan.files.cells.opening import read_sheet
from pyomo_stochplan.files.cells.sheet import Sheet, Spelling
from pyomo_stochplan.files.detect import headers
from pyomo_stochplan.files.detect.date_parts import calendar_unit
from pyomo_stochplan.files.detect.list_columns import Candidates, ColumnNames
from pyomo_stochplan.files.detect.periods import Periods, check_frequency, check_span, dated, native_frequency, undated
from pyomo_stochplan.files.history import cleaning
from pyomo_stochplan.files.history.arrangement import HistoryLayout, find_layout
from pyomo_stochplan.files.history.cleaning import HistoryFigures
from pyomo_stochplan.files.history.line_filters import Where, warn_of_cancelled, warn_of_mixed_units
from pyomo_stochplan.files.history.unused import check_merged_lines, left_out, warn_of_odd_labels, warn_of_scale
from pyomo_stochplan.files.wording import counted, warn

_LARGEST_SPARSE_TABLE = 60_000_000
"""The most cells of a history in which hardly any has a line."""
_IN_A_YEAR = {"week": 52, "month": 12, "quarter": 4}


@dataclass(frozen=True)
class ReadingOptions:
    """How a history is to be read. `read_history` explains the options."""

    frequency: str | None = None
    layout: str | None = None
    columns: ColumnNames | None = None
    where: Where | None = None
    sign: int | None = None
    returns: str | None = None
    absent: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    markers: Mapping[str, float | None] | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    separator: str | None = None
    encoding: str | None = None
    max_megabytes: float = MAX_MEGABYTES

    def __post_init__(self) -> None:
        check_frequency(self.frequency)
        for name, value, options in (
            ("layout", self.layout, ("columns", "rows", "long")),
            ("returns", self.returns, ("net", "zero", "missing")),
            ("absent", self.absent, ("zero", "missing")),
        ):
            if value is not None:
                choice(value, options, name)
        if isinstance(self.sign, bool) or self.sign not in (None, 1, -1):
            raise InputError(f"sign must be 1, or -1 for a ledger in which issues are negative, not {self.sign!r:.60}")
        if not isinstance(self.dayfirst, bool | None) or not isinstance(self.date_format, str | None):
            raise InputError("dayfirst must be True or False, and date_format a string such as '%d/%m/%Y'")
        if self.columns is not None and self.layout not in (None, "long"):
            raise InputError(f"columns names the columns of a list, so it does not go with layout={self.layout!r}")

    @property
    def spelling(self) -> Spelling:
        """The options that are about numbers and dates."""
        return Spelling(self.decimal, self.dayfirst, self.date_format, self.markers)


class NotedHistory(NamedTuple):
    """A history, and where in its file it stood.

    Attributes:
        columns: Which columns were read, in words.
        key: The names of the columns that make up an item's name.
    """

    history: pd.DataFrame
    columns: str
    key: list[str]


def _numbered_rows(layout: HistoryLayout, frequency: str | None) -> Periods:
    if frequency is not None:
        layout.quantities.fail("no column holds dates, so frequency does not apply")
    # With one column, an empty line is the only way to write a missing value.
    lines = layout.quantities.lines
    place = lines - lines[0] if len(layout.table.names) == 1 else np.arange(len(lines))
    check_span(layout.quantities.name, len(place), place[-1] + 1)
    return Periods(pd.RangeIndex(1, place[-1] + 2, name="period"), place, np.zeros(place[-1] + 1, bool))


def _refuse_repeats(layout: HistoryLayout, labels: Sheet, periods: Array) -> None:
    """Outside a list, each period has one row or column."""
    if (repeated := pd.Index(periods).duplicated()).any():
        advice = f"to add such figures up, pass layout={layout.kind!r} and a frequency"
        if layout.kind == "columns":
            candidates = Candidates(layout.table, list(layout.period))
            option = candidates.option(candidates.others[:1] if len(candidates.others) == 2 else None)
            advice += f"; if this is a list, name its columns, as in {option}"
        labels.refuse(repeated, f"repeats an earlier period: {advice}")


def _in_periods(figures: HistoryFigures, options: ReadingOptions) -> tuple[HistoryFigures, Periods]:
    """The figures up to the last period that has any, and their periods. Later ones are still to come."""
    layout, frequency = figures.layout, check_frequency(options.frequency)
    labels, listed = layout.periods, layout.kind == "long"
    if labels is None:
        return figures, _numbered_rows(layout, frequency)
    labels.refuse(labels.codes == 0, "should name a period, but is empty")
    dates = read_dates(labels, weekly=layout.weekly)
    time = undated(labels, frequency).place if dates is None else dates.days
    if not listed and (options.layout is None or frequency is None):
        _refuse_repeats(layout, labels, time)
    past = time <= time[figures.has_figure()].max()
    figures = figures.periods(past)
    if dates is None:
        periods = undated(labels, frequency)
        end = time[past].max() + 1
        return figures, Periods(periods.labels[:end], time[past], periods.incomplete[:end])
    # The frequency is judged from all the dates, blank periods included, since too few may have figures.
    native = native_frequency(dates, listed)
    labels = labels.part(columns=past) if layout.kind == "rows" else labels.part(past)
    return figures, dated(labels, dates._replace(days=dates.days[past]), native, frequency, listed)


def _listed_items(layout: HistoryLayout) -> tuple[list[str], Array]:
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


def _tabulate(figures: HistoryFigures, periods: Periods, absent: str | None, lists_zeros: bool) -> pd.DataFrame:
    """Add the figures up by period and item. One missing figure makes its sum missing."""
    layout, values = figures
    source, count = layout.items.name, len(periods.labels)
    if layout.kind == "long":
        names, item = _listed_items(layout)
        place = periods.place
    else:
        names = headers.unique_names(layout.items.texts(), source)
        values = values.T if layout.kind == "rows" else values
        item, place = np.arange(len(names)), periods.place[:, None]
    what = f"{source}, as a table of {count:,} periods and {len(names):,} items,"
    if count * len(names) > max(_LARGEST_SPARSE_TABLE, 100 * values.size):
        raise TooLargeError(
            f"{what} is too large for its {values.size:,} figures: check the dates, or use longer periods"
        )
    require_memory(40.0 * count * len(names), what)
    cell, shape = (place * len(names) + item).ravel(), (count, len(names))
    sums = np.bincount(cell, values.ravel(), count * len(names)).reshape(shape)
    lines = np.bincount(cell, minlength=count * len(names)).reshape(shape)
    sums[periods.incomplete] = np.nan
    table = pd.DataFrame(np.maximum(sums, 0), periods.labels, pd.Index(names, name="item"))
    return _fill_absent(table, lines, absent if layout.kind == "long" else "missing", lists_zeros, source)


def _warn_of_last_zeros(history: pd.DataFrame, source: str) -> None:
    """Formulas often show the periods still to come as zero, where several items had never all been zero before."""
    idle = (history.fillna(0) == 0).all(axis=1).to_numpy()
    count = int(idle[::-1].argmin())
    if count and not idle[:-count].any() and (history.iloc[-count - 1] > 0).sum() > 1:
        warn(
            f"{source}: every item is zero from {history.index[-count]} on, which counts as no demand in "
            f"{counted(count, 'period')}. If these are still to come, leave their cells blank"
        )


def _numbered_season(layout: HistoryLayout, periods: pd.Index) -> int | None:
    """The periods in a year, where a history of more than a year has numbered weeks, months or quarters."""
    if isinstance(periods, pd.PeriodIndex):
        return None
    numbers = [period_number(str(label)) for label in periods]
    if None in numbers or (np.diff(np.array(numbers)) != 1).any():
        return None
    word = re.sub(r"[\W\d_]", "", str(periods[0])).casefold()
    units = {calendar_unit(name) for name in (*layout.table.named(layout.period), "week" if word == "w" else word)}
    return next((length for unit, length in _IN_A_YEAR.items() if unit in units and length < len(periods)), None)


def read_with_notes(path: FilePath, options: ReadingOptions) -> NotedHistory:
    """Read a history, and say which of the file's columns it came from."""
    cells = read_sheet(
        path, options.sheet, options.encoding, options.separator, options.max_megabytes, options.spelling
    )
    kind = options.layout if options.columns is None else "long"
    layout = find_layout(cells, kind, options.columns, options.where, options.header_row)
    if not layout.quantities.codes.size:
        cells.fail("no column of quantities was found; if the cells are not split rightly, pass `separator`")
    figures = HistoryFigures(layout, read_numbers(layout.quantities))
    figures = cleaning.without_unlabelled(cleaning.without_totals(figures))
    if np.isnan(figures.values).all():
        cells.fail("all the quantities are missing")
    figures = cleaning.with_sign(figures, options.sign, options.returns)
    figures, periods = _in_periods(figures, options)
    lists_zeros = bool((figures.values == 0).any())
    figures = cleaning.without_returns(figures, options.returns, options.sign)
    if layout.kind == "long":
        lines = layout.table.rows(np.isin(layout.table.body.lines, figures.layout.quantities.lines))
        quantity = np.flatnonzero(lines.head.columns == layout.quantities.columns[0]).tolist()
        warn_of_cancelled(lines, {*layout.period, *layout.key, *layout.filtered, *quantity}, figures.values[:, 0])
        warn_of_mixed_units(lines, figures.layout.items)
        by_year = options.frequency is not None
        check_merged_lines(figures.layout, periods.labels, named=options.columns is not None, by_year=by_year)
    warn_of_scale(cells, figures.layout)
    warn_of_odd_labels(figures)
    history = _tabulate(figures, periods, options.absent, lists_zeros)
    _warn_of_last_zeros(history, cells.name)
    if unused := left_out(cells, figures.layout):
        history.attrs["left_out"] = unused
    if (season := _numbered_season(layout, history.index)) is not None:
        history.attrs["season"] = season
    return NotedHistory(history, figures.layout.describe(), layout.table.named(layout.key))


def read_history(
    path: FilePath,
    *,
    frequency: str | None = None,
    layout: str | None = None,
    columns: ColumnNames | None = None,
    where: Where | None = None,
    sign: int | None = None,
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
    """Read past demand from a text file such as CSV, or from an Excel or OpenDocument workbook.

    The items may stand in columns or in rows, or the file may be a list of date, item and quantity. Most files need no
    option. Where one is ambiguous, the error names the cell and the option that settles it.

    Args:
        path: The file.
        frequency: Add the figures up by `"day"`, `"week"`, `"month"`, `"quarter"` or `"year"`, or by an anchored pandas
            frequency such as `"W-SAT"`. By default the periods are those of the file.
        layout: `"columns"` or `"rows"` for where the items stand, or `"long"` for a list.
        columns: The names of a list's date, item and quantity columns. The item may be several columns, as in
            `("date", ("store", "item"), "units")`, whose values are joined by `" / "`. With `None` for it, the list is
            one series, named after its quantity column. The date may be several columns too, as in
            `(("year", "month"), "item", "units")`. With `None` for the quantity, each line is one unit. With `None`
            for the date, the dates stand in the header, and the third name is the word beside them.
        where: Read only the lines that have a value, or any of a list, in some columns, as in `{"status": "shipped"}`.
            Letter case is ignored.
        sign: -1 for a ledger, in which issues are negative. 1 confirms that a file with many returns is none.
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
        `PeriodIndex`, in order of time. It ends with the last period that has a figure. Its `attrs["left_out"]`
        names the columns and lines that were not read, if there are any.

    Raises:
        InputError: The file is ambiguous, or holds something that is not a history.
        TooLargeError: The file is past the size limit.
        OSError: The file cannot be opened.
    """
    options = ReadingOptions(
        frequency=frequency,
        layout=layout,
        columns=columns,
        where=where,
        sign=sign,
        returns=returns,
        absent=absent,
        dayfirst=dayfirst,
        date_format=date_format,
        decimal=decimal,
        markers=markers,
        sheet=sheet,
        header_row=header_row,
        separator=separator,
        encoding=encoding,
        max_megabytes=max_megabytes,
    )
    return read_with_notes(path, options).history
