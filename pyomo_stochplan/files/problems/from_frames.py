"""From the arguments of `PlanningProblem.from_tables` to the tables that the reader takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import known
from pyomo_stochplan.files.cells.frames import table_of_frame
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.own_names import OwnNames
from pyomo_stochplan.files.problems import demand_table
from pyomo_stochplan.files.problems.from_last_period import are_earlier_orders, with_earlier_orders
from pyomo_stochplan.files.problems.from_tables import own_names, read_problem
from pyomo_stochplan.files.problems.names import Names
from pyomo_stochplan.files.problems.table_columns import find_fields
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.tables import TABLES, WRITTEN, settings_of


def _is_by_item(demand: object, items: Table, own: OwnNames) -> bool:
    """Whether demand is a dict by item, and not the columns of a table."""
    if not isinstance(demand, Mapping | pd.Series):
        return False
    items = own.applied("items", items)
    column = find_fields("items", items, range(len(items.names))).get("item", 0)
    names = items.body.part(columns=slice(column, column + 1))
    return demand_table.is_by_item(demand, Names(names.part(np.flatnonzero(names.codes)), "item"))


def from_frames(
    kind: type[PlanningProblem], frames: Sequence[object], columns: object, others: Mapping[str, Any]
) -> PlanningProblem:
    """The problem of the arguments of `PlanningProblem.from_tables`, whose `frames` are in the order of `TABLES`."""
    for name in others:
        known(name, [*settings_of(kind), *TABLES, "columns"], "from_tables", "argument")
    given = {title: frame for title, frame in zip(TABLES, frames) if frame is not None or title == "items"}
    demand = given.pop("demand", None)
    orders = given.pop("receipts") if are_earlier_orders(given.get("receipts")) else []
    if "sources" not in given or (isinstance(given["sources"], pd.DataFrame | list) and not len(given["sources"])):
        given["sources"] = pd.DataFrame(columns=["source"])
    given = {title: f for title, f in given.items() if title == "items" or getattr(f, "shape", None) != (0, 0)}
    tables = {title: table_of_frame(frame, title) for title, frame in given.items()}
    own = own_names(columns)
    if demand is not None and not _is_by_item(demand, tables["items"], own):
        tables["demand"], demand = table_of_frame(demand, "demand"), None
    meant = {
        title: set(frame.attrs.get(WRITTEN, ())) for title, frame in given.items() if isinstance(frame, pd.DataFrame)
    }
    return with_earlier_orders(read_problem(kind, tables, own, demand, others, meant)[0], orders)
