"""Demand from the columns of its table, or from a dict by item."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import Poisson
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import WHEN
from pyomo_stochplan.files.wording import nearest
from pyomo_stochplan.problems.tables import DISTRIBUTIONS, Column

DEMAND_COLUMNS = dict.fromkeys(("mean", "sd"), Column(0, by_period=True, by_item=False))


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
