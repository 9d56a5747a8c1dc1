"""The table of demand: a list, or a grid of items and periods that stands either way, or a dict by item."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import Poisson
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.numbers import read_parameters
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, is_total, meaning
from pyomo_stochplan.files.problems.field_values import FieldCells, FieldValues
from pyomo_stochplan.files.problems.horizon import PeriodLabels, read_labels
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import WHEN, find_fields, is_note, matched, without_totals
from pyomo_stochplan.files.wording import nearest
from pyomo_stochplan.problems.tables import DISTRIBUTIONS, Column

DEMAND_COLUMNS = dict.fromkeys(("mean", "sd"), Column(0, by_period=True, by_item=False))


class DemandGrid(NamedTuple):
    """Known demand, with a cell for each item and period.

    Attributes:
        cells: The figures.
        items: The row or column that names the items.
        labels: The periods; `None` if they are the rows, in their order.
        sideways: Whether the items stand in rows.
    """

    cells: Sheet
    items: Sheet
    labels: PeriodLabels | None
    sideways: bool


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


def shape_of(table: Table, items: Names, periods: int | None) -> Table | DemandGrid:
    """The table as a list if it has a column of means, and else as a grid."""
    names, body = table.names, table.body
    is_item = np.array([items.place(name) >= 0 for name in names], dtype=bool)
    found = find_fields("demand", table, np.flatnonzero(~is_item).tolist())
    when = next((found[name] for name in reversed(WHEN) if name in found), None)
    first = body.part(columns=slice(1))
    if names and not names[0] and "item" not in found and (first.map(items.place, int) >= 0).all() and when is None:
        found["item"] = 0  # an index without a name
    if "mean" in found or ("item" in found and when is not None) or not len(body):
        return matched("demand", table)
    kept = np.array([not is_note(name) and not is_total(name) for name in names], dtype=bool)
    if "item" in found:
        kept[found["item"]] = False
        table = without_totals(table, found["item"])
        labels = read_labels(table.head.part(columns=kept), periods)
        return DemandGrid(table.body.part(columns=kept), table.column(found["item"]), labels, sideways=True)
    if when is None and not is_item[0] and (names[0] in ("", "t") or meaning(names[0]).has(*CALENDAR)):
        when = 0
    kept |= is_item
    if when == 0 and not names[0] and first.texts() == list(map(str, range(len(body)))):
        kept[0], when = False, None  # the row numbers that pandas writes
    kept[[column for column in (when, *map(found.get, WHEN)) if column is not None]] = False
    head = table.head.part(columns=kept)
    if when is None:
        if body.row_labels is not None and len(body) < len(body.row_labels):
            body.fail(f"row {body.row_labels.delete(body.lines)[0]} is blank: write the figures, or 0")
        return DemandGrid(body.part(columns=kept), head, _labels_of_index(body, periods), sideways=False)
    table = without_totals(table, when)
    return DemandGrid(table.body.part(columns=kept), head, read_labels(table.column(when), periods), sideways=False)


def read_grid(grid: DemandGrid, items: Names, figures: FieldValues) -> None:
    """Take in a grid of known demand."""
    owners = items.places(grid.items)
    grid.items.refuse(pd.Index(owners).duplicated(), "repeats an earlier item")
    if grid.labels is None:
        periods = np.arange(1, len(grid.cells) + 1)
        if len(periods) != figures.horizon.periods:
            grid.cells.fail(f"it has {len(periods):,} rows, but there are {figures.horizon.periods:,} periods")
    else:
        periods = figures.horizon.places(grid.labels)
        unlabelled = grid.cells.part(columns=periods == 0) if grid.sideways else grid.cells.part(periods == 0)
        unlabelled.refuse(np.ones(unlabelled.codes.shape, bool), "has no period")
        grid.labels.cells.refuse(pd.Index(periods).duplicated(), "repeats an earlier period")
    values = read_parameters(grid.cells, dash_is_zero=True)
    grid.cells.refuse(np.isnan(values), "has no number: write the demand, or 0")
    grid.cells.refuse(grid.cells.only_texts().map(lambda cell: "%" in str(cell)), "is a percentage")
    by_cell = np.meshgrid(periods, owners)[::-1] if grid.sideways else np.meshgrid(owners, periods)
    figures.add("mean", FieldCells(grid.cells, by_cell[0].ravel(), by_cell[1].ravel(), values.ravel(), strict=True))


def read_distributions(table: Table, owners: Array) -> dict[int, type[Demand]]:
    """The distribution of each item that names one."""
    if "distribution" not in table.fields:
        return {}
    cells, kinds = table.column("distribution"), ["", "known", *DISTRIBUTIONS]
    codes = cells.map(lambda cell: kinds.index(text) if (text := str(cell).casefold()) in kinds else -1, int).ravel()
    cells.refuse(codes < 0, f"is not one of {', '.join(kinds[1:])}")
    of_item = np.zeros(owners.max(initial=0) + 1, dtype=int)
    np.maximum.at(of_item, owners, codes)
    cells.refuse((codes > 0) & (codes != of_item[owners]), "differs from the distribution in another row of that item")
    return {owner: DISTRIBUTIONS[kinds[code]] for owner, code in enumerate(of_item.tolist()) if code > 1}


def demand_of(mean: Array, sd: Array | None, kind: type[Demand] | None) -> Demand:
    """An item's demand from its columns. A mean without any spread is known demand."""
    spread = sd is not None and bool(np.any(sd))
    if kind is Poisson:
        if spread:
            raise InputError("Poisson demand takes no sd")
        return Poisson(mean)
    if kind is not None and sd is None:
        raise InputError(f"{kind.__name__} demand needs an sd beside its mean")
    return (kind or DISTRIBUTIONS["normal"])(mean, sd) if kind or spread else as_demand(mean, "mean")  # type: ignore[call-arg]


def _is_dated(value: object) -> bool:
    return isinstance(value, pd.Series) and isinstance(value.index, pd.PeriodIndex | pd.DatetimeIndex)


def is_by_item(demand: object, items: Names) -> bool:
    """Whether demand is a dict by item, as `fit` gives, and not the columns of a table."""
    if isinstance(demand, pd.Series):
        return demand.index.nlevels == 1 and any(items.place(name) >= 0 for name in demand.index)
    if isinstance(demand, Mapping) and demand and all(_is_dated(value) for value in demand.values()):
        return False  # as a table, their dates are matched and set the calendar
    return isinstance(demand, Mapping) and not any(
        str(name).casefold() in ("item", *WHEN) and items.place(name) < 0 for name in demand
    )


def read_by_item(demand: Mapping[str, Any], items: Names) -> dict[int, Demand]:
    """The demands of a dict by item."""
    found = {}
    for name, value in demand.items():
        if (place := items.place(name)) < 0:
            raise InputError(f"demand: {name!r} is not in the table of items{nearest(str(name), items.names)}")
        if place in found:
            raise InputError(f"demand has the item {items.names[place]!r} more than once")
        found[place] = as_demand(value, f"demand of item {name!r}")
    return found
