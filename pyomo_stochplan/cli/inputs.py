"""Reading the history and the table of items that a command names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_stochplan.cli.messages import warn
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.history import read_history
from pyomo_stochplan.files.table import read_table

COLUMNS = (
    *("initial_inventory", "opening_stock", "service", "holding_cost", "unit_cost", "lead_time", "usage"),
    *("setup_cost", "setup_time", "min_lot", "lot_multiple"),
)
"""What a table of items may hold. The first two are the same thing."""


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:3])) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def reading(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `read_history` that the `reading_options` stand for."""
    given = {name: value for name, value in options.items() if value is not None and value != ()}
    if markers := dict.fromkeys(given.pop("missing", ())) | dict.fromkeys(given.pop("zero", ()), 0):
        given["markers"] = markers
    if given.get("separator") == r"\t":
        given["separator"] = "\t"
    return given


def history_from(path: Path, options: Mapping[str, Any]) -> pd.DataFrame:
    """The history, without the items that have no figure at all."""
    history = read_history(path, **reading(options))
    if len(empty := history.columns[history.count() == 0]):
        warn(f"{path.name} has no figure for {_some(list(empty))}: left out")
    return history.drop(columns=empty)


def figures_from(
    path: Path | None, items: pd.Index, defaults: Mapping[str, float], options: Mapping[str, Any]
) -> pd.DataFrame:
    """Each item's figures: those of the table at `path`, and the `defaults` where it has none."""
    table = pd.DataFrame(index=items)
    if path is not None:
        shared = {k: v for k, v in reading(options).items() if k in ("decimal", "encoding", "markers", "max_megabytes")}
        table = read_table(path, COLUMNS, **shared).rename(columns={"opening_stock": "initial_inventory"})
        if table.columns.has_duplicates:
            raise InputError(f"{path.name} has both opening_stock and initial_inventory, which mean the same")
        if not table.index.isin(items).any():
            raise InputError(f"{path.name} names {_some(list(table.index))}, but the history has {_some(list(items))}")
        if len(extra := table.index.difference(items, sort=False)):
            warn(f"{path.name} names {_some(list(extra))}, which the history does not have: left out")
        if len(absent := items.difference(table.index, sort=False)):
            warn(f"{path.name} has no line for {_some(list(absent))}: the options and defaults apply")
    return table.reindex(index=items, columns=table.columns.union(list(defaults), sort=False)).fillna(dict(defaults))
