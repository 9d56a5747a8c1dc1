"""What a history's file has beside the history, and whether leaving it out would merge what belongs apart."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pyomo_stochplan.files.cells.dates import period_number
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.detect.calendar_columns import is_counted
from pyomo_stochplan.files.detect.date_parts import holds_years
from pyomo_stochplan.files.detect.units import states_scale
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning
from pyomo_stochplan.files.history.arrangement import HistoryLayout
from pyomo_stochplan.files.history.cleaning import HistoryFigures
from pyomo_stochplan.files.wording import some, some_lines, warn

_WEEKS = 53
NO_FIGURE = "has no figure at all"


def _option(layout: HistoryLayout, period: list[int], key: list[int]) -> str:
    table = layout.table
    quantity = table.names[int(np.flatnonzero(table.head.columns == layout.quantities.columns[0])[-1])]
    names = (table.named(columns) for columns in (period, key))
    spelt = [tuple(part) if len(part) > 1 else next(iter(part), None) for part in names]
    return f"columns={(*spelt, quantity)!r}"


def check_merged_lines(layout: HistoryLayout, periods: pd.Index, *, named: bool, by_year: bool) -> None:
    """Look at each unused column of a list that tells apart lines which are about to be added up.

    Lines of several stores or orders are meant to be added up. A column whose name says nothing of the kind is pointed
    out, and it stops the reading if it may be a part of the date.

    Args:
        layout: The list.
        periods: Its periods.
        named: Whether the user has named the columns.
        by_year: Whether the user asked for yearly totals.
    """
    table = layout.table.rows(np.isin(layout.table.body.lines, layout.quantities.lines))
    used = table.body.part(columns=[*layout.period, *layout.key])
    if (sums := used.distinct()) == len(used):
        return
    is_dated = isinstance(periods, pd.PeriodIndex)
    lacks_year = not is_dated and all((period_number(str(label)) or 0) <= _WEEKS for label in periods)
    has_only_year = is_dated and periods.freqstr.startswith("Y") and not by_year
    for column in layout.unused:
        name, cells = meaning(table.names[column]), table.column(column)
        if name.meanings - {"code", "name"} and not name.has(*CALENDAR, "fiscal"):
            continue
        apart = table.body.part(columns=[*layout.period, *layout.key, column]).distinct()
        values = [str(cells.cells[code]) for code in pd.unique(cells.codes.ravel()).tolist() if code]
        if apart == sums or len(values) < 2:
            continue
        is_label = len(values) <= max(2, len(cells) // 2)
        is_year = lacks_year and holds_years(table, column)
        may_be_year = lacks_year and is_label and all(re.fullmatch(r"\D*\d+(?:[/-]\d+)?", value) for value in values)
        is_within_year = has_only_year and all(0 < (period_number(value) or 0) <= _WEEKS for value in values)
        message = (
            f"the column {table.names[column]!r} is not used, but tells apart lines that are added up "
            f"without it, by {some(values)}"
        )
        period, key = list(layout.period), list(layout.key)
        as_meant = f"if they are to be added up, pass {_option(layout, period, key)}"
        if is_year or is_within_year or may_be_year:
            parts = [*period, column] if is_within_year else [column, *period]
            message += f". If it is a part of the date, pass {_option(layout, parts, key)}"
            if is_year and name.has("year", "fiscal"):
                cells.fail(message)
            if not named:
                cells.fail(f"{message}; {as_meant}")
            if is_year:
                warn(f"{cells.name}: {message}")
        elif not named and not name.meanings and is_label and 2 * apart >= 3 * sums:
            each = _option(layout, period, [column, *key])
            warn(f"{cells.name}: {message}. To keep them apart, pass {each}; {as_meant}")


def warn_of_scale(sheet: Sheet, layout: HistoryLayout) -> None:
    """Point to a heading, a title or a row of units which says that the figures are in thousands or the like."""
    above = sheet.part(sheet.lines < layout.quantities.lines[0])
    is_own = np.isin(above.columns, layout.quantities.columns) | ((above.codes != 0).sum(axis=1) == 1)[:, None]
    if layout.kind == "columns" and len(layout.quantities.columns) > 1:  # an item may be called `Screws (1000)`
        is_own &= (above.lines != layout.table.head.lines[0])[:, None]
    if (scaled := above.map(lambda cell: states_scale(str(cell))) & is_own).any():
        warn(f"{sheet.name}: {above.at(scaled)} states a scale, but the figures are taken as they stand")


def warn_of_odd_labels(figures: HistoryFigures) -> None:
    """Point to what is read as an item or a period, but is more likely a heading or a note."""
    layout, values = figures
    is_bare = np.isnan(values).all(axis=1 if layout.kind == "rows" else 0)
    if layout.kind != "long" and is_bare.any():
        names = np.array(layout.items.texts(), object)[is_bare]
        warn(f"{layout.items.name}: {some(names)} {NO_FIGURE}, but counts as an item")
    if layout.kind != "rows" and layout.periods is not None:
        is_odd = ~is_counted(layout.periods)
        if 0 < 2 * is_odd.sum() < len(is_odd):
            labels = layout.periods
            warn(f"{labels.name}: {labels.at(is_odd)} is unlike the other periods, but counts as one")


def left_out(sheet: Sheet, layout: HistoryLayout) -> str:
    """The columns and lines of a file that have content and were not read, in words; empty if there are none."""
    table = layout.table
    names = [table.names[column] or f"column {table.head.columns[column]}" for column in layout.unused]
    lines = np.setdiff1d(sheet.lines, [table.head.lines[0], *layout.quantities.lines.tolist()])
    parts = [f"the column{'s' * (len(names) > 1)} {some(names, 12)}"] if names else []
    return ", and ".join([*parts, some_lines(lines)] if len(lines) else parts)
