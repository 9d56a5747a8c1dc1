"""A table with a cell for each period of each item or source. The periods may run across it or down it."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import period_headers
from pyomo_stochplan.files.detect.fields import is_called
from pyomo_stochplan.files.detect.own_names import option
from pyomo_stochplan.files.detect.units import Heading, states_scale
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, is_total, meaning, mentions_total
from pyomo_stochplan.files.problems.field_values import FieldCells, FieldValues, read_figures
from pyomo_stochplan.files.problems.horizon import PeriodLabels, is_period_label, read_labels
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import (
    WHEN,
    account_for_columns,
    find_fields,
    is_note,
    matched,
    names_field,
    with_period_joined,
    without_totals,
)
from pyomo_stochplan.files.wording import nearest, some, warn

GRID_FIELDS = {"demand": "mean", "capacity": "capacity"}
"""The tables that may be grids, and the field that their cells then hold."""


class Grid(NamedTuple):
    """One field, with a cell for each period of each item or source.

    Attributes:
        field: The field.
        cells: The figures.
        owners: The row or column that names the items or sources.
        labels: The periods; `None` if they are the rows, in their order.
        sideways: Whether the periods run across.
        headings: The headings that may state the figures' unit.
    """

    field: str
    cells: Sheet
    owners: Sheet
    labels: PeriodLabels | None
    sideways: bool
    headings: list[Heading]


def _labels_of_index(body: Sheet, periods: int | None) -> PeriodLabels | None:
    """The periods in a DataFrame's unnamed index of whole numbers, unless those merely number its rows."""
    if body.row_labels is None:
        return None
    numbers = body.row_labels[body.lines]
    if numbers.dtype.kind != "i" or not len(numbers) or (numbers.min() != 1 and numbers.min() < 1900):
        return None
    codes = np.arange(1, len(numbers) + 1)[:, None]
    index = replace(body.with_cells(["", *map(str, numbers)], codes), columns=np.zeros(1, int), headings={0: "index"})
    return read_labels(index, periods)


def _with_bare_periods(title: str, table: Table) -> tuple[Table, list[Heading]]:
    """The table without the words beside the periods in its header, and those words."""
    if not (found := period_headers.measures(table)):
        return table, []
    field = GRID_FIELDS[title]
    chosen = [words for words in found if not words or is_called(field, words)] or period_headers.plainest_measures(
        found
    )
    if len(chosen) > 1 or any(names_field(title, words) for words in found if words != chosen[0]):
        table.head.fail(
            f"beside its periods the header has {some(found, 12)}, but a grid holds only the {field}: keep one of "
            "them, or give a row for each period"
        )
    heading = Heading(field, chosen[0], table.head)
    return period_headers.with_measure(table, found, chosen[0], confirmed=False).with_headings(), [heading]


def _with_numbers(table: Table, columns: list[int]) -> set[int]:
    """Those of some columns that hold any number."""
    return {columns[place] for place in np.flatnonzero(table.body.part(columns=columns).map(is_number).any(axis=0))}


def _across(title: str, table: Table, key: int, periods: int | None, headings: list[Heading]) -> Grid:
    """A grid with a column for each period. A heading that may be a mistyped period counts as one."""
    names = table.names
    rest = [c for c, name in enumerate(names) if c != key and not is_note(name) and not mentions_total(name)]
    sure = [column for column in rest if is_period_label(names[column])]
    unsure = sorted(set(rest) - set(sure))
    with_numbers = _with_numbers(table, unsure)

    def is_period(column: int) -> bool:
        name = names[column]
        may_be = sure[0] < column < sure[-1] or (re.search(r"\d", name) and not meaning(name).meanings)
        return column not in unsure or (column in with_numbers and bool(may_be or names_field(title, name)))

    columns = list(filter(is_period, rest)) if sure else rest
    account_for_columns(title, table.with_fields({GRID_FIELDS[title]: key}), sorted(set(rest) - set(columns)))
    table = without_totals(table, key)
    headings = (
        [*headings, Heading(GRID_FIELDS[title], names[key], table.heading(key))]
        if states_scale(names[key])
        else headings
    )
    labels = read_labels(table.head.part(columns=columns), periods)
    return Grid(GRID_FIELDS[title], table.body.part(columns=columns), table.column(key), labels, True, headings)


def _of_owners(table: Table, columns: list[int], owners: Names) -> list[int]:
    """Those of some columns that hold an item or a source each. Any other with figures may be a mistyped one."""
    unknown = [column for column in columns if owners.place(table.names[column]) < 0]
    with_numbers, others = _with_numbers(table, unknown), []
    for column in unknown:
        name = table.names[column]
        hint = nearest(name, owners.names)
        is_other = column not in with_numbers or (meaning(name).plain and not hint and not names_field("demand", name))
        if is_other and len(unknown) < len(columns):
            others.append(column)
        elif name:
            advice = f"To leave it out, pass {option([name])}"
            table.heading(column).refuse(True, f"is not in the table of {owners.kind}s{hint or '.'} {advice}")
    if others:
        names = [table.names[column] or table.column(column).at(table.column(column).codes != 0) for column in others]
        warn(f"{table.head.name}: left out the columns {some(names, 20)}, which are not in the table of {owners.kind}s")
    return [column for column in columns if column not in others]


def shape_of(title: str, table: Table, owners: Names, periods: int | None) -> Table | Grid:
    """The table as a list if it has a column for its field, and else as a grid."""
    field, kind = GRID_FIELDS[title], owners.kind

    def not_owners() -> list[int]:
        """The columns that are not named for an item or a source. One called `Plant` may list the source `plant`."""
        lists_owners = table.body.part(slice(1)).map(lambda cell: not is_number(cell) and owners.place(cell) >= 0)
        is_other = np.array([name in table.given or owners.place(name) < 0 for name in table.names], dtype=bool)
        return np.flatnonzero(lists_owners.any(axis=0) | is_other).tolist()

    table, headings = with_period_joined(title, table, not_owners()), list[Heading]()
    others = not_owners()
    if len(others) == len(table.names) and not any(is_called(when, name) for when in WHEN for name in table.names):
        table, headings = _with_bare_periods(title, table)
        others = not_owners()
    names, body = table.names, table.body
    found = find_fields(title, table, others)
    when = next((found[name] for name in reversed(WHEN) if name in found), None)
    first = body.part(columns=slice(1))
    if names and kind not in found and when is None and 0 in others and len(body):
        is_owner = first.map(lambda cell: owners.place(cell) >= 0 or mentions_total(cell))
        if is_owner.all() and (not names[0] or not first.map(lambda cell: is_period_label(str(cell))).all()):
            found[kind] = 0
    is_across = kind in found and when is None and any(map(is_period_label, names))
    is_list = title == "capacity" and len(others) == len(names) and not is_across
    if is_list or field in found or (kind in found and when is not None) or not len(body):
        return matched(title, table)
    if kind in found:
        return _across(title, table, found[kind], periods, headings)
    if when is None and 0 in others and (names[0] in ("", "t") or meaning(names[0]).has(*CALENDAR)):
        when = 0
    kept = np.array([not is_note(name) and not is_total(name) for name in names], dtype=bool)
    kept[sorted(set(range(len(names))) - set(others))] = True
    if when == 0 and not names[0] and first.texts() == list(map(str, range(len(body)))):
        kept[0], when = False, None  # the row numbers that pandas writes
    kept[[column for column in (when, *map(found.get, WHEN)) if column is not None]] = False
    columns = _of_owners(table, np.flatnonzero(kept).tolist(), owners)
    head = table.head.part(columns=columns)
    headings = [Heading(field, unit, head) for unit in map(table.units.get, head.texts()) if unit]
    if when is None:
        if body.row_labels is not None and len(body) < len(body.row_labels):
            body.fail(f"row {body.row_labels.delete(body.lines)[0]} is blank: write the figures, or 0")
        return Grid(field, body.part(columns=columns), head, _labels_of_index(body, periods), False, headings)
    table = without_totals(table, when)
    return Grid(
        field, table.body.part(columns=columns), head, read_labels(table.column(when), periods), False, headings
    )


def _periods_of(grid: Grid, figures: FieldValues) -> Array:
    if grid.labels is None:
        if len(grid.cells) != figures.horizon.periods:
            grid.cells.fail(f"it has {len(grid.cells):,} rows, but there are {figures.horizon.periods:,} periods")
        return np.arange(1, len(grid.cells) + 1)
    periods = figures.horizon.places(grid.labels, may_lie_outside=grid.field != "mean")
    unlabelled = grid.cells.part(columns=periods == 0) if grid.sideways else grid.cells.part(periods == 0)
    unlabelled.refuse(np.ones(unlabelled.codes.shape, bool), "has no period")
    grid.labels.cells.refuse(pd.Index(periods).duplicated() & (periods > 0), "repeats an earlier period")
    return periods


def read_grid(grid: Grid, names: Names, figures: FieldValues) -> None:
    """Take in a grid of known demand, or of capacities."""
    owners, periods, is_demand = names.places(grid.owners), _periods_of(grid, figures), grid.field == "mean"
    grid.owners.refuse(pd.Index(owners).duplicated(), f"repeats an earlier {names.kind}")
    cells = grid.cells.part(columns=periods > 0) if grid.sideways else grid.cells.part(periods > 0)
    periods, filled = periods[periods > 0], cells.unmerged(across=True)
    if is_demand:
        cells.refuse(filled.codes != cells.codes, "is merged with another cell: write the demand of each")
    elif (
        (cells.unmerged().codes != cells.codes).any()
        if grid.sideways
        else (filled.codes != cells.unmerged().codes).any()
    ):
        cells.refuse(filled.codes != cells.codes, "is merged over several sources, which may share it or each have it")
    values = read_figures(filled, [figures.columns[grid.field]], [grid.field])
    cells.refuse(np.isnan(values) & is_demand, "has no number: write the demand, or 0")
    cells.refuse(cells.only_texts().map(lambda cell: "%" in str(cell)), "is a percentage")
    by_cell = np.meshgrid(periods, owners)[::-1] if grid.sideways else np.meshgrid(owners, periods)
    figures.add(grid.field, FieldCells(filled, by_cell[0].ravel(), by_cell[1].ravel(), values.ravel(), is_demand))
