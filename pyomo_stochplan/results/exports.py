"""The tables of a result as they go into files."""

from __future__ import annotations

import dataclasses
from typing import Any, TypeAlias

import pandas as pd

Tables: TypeAlias = dict[str, pd.DataFrame | pd.Series]

SHARES = frozenset(
    {"no_stockout", "fill_rate", "promised", "predicted", "achieved", "share", "utilization", "textbook"}
)
"""The columns that people read as percentages."""
_KEYS = ("site", "origin", "destination", "item", "source", "stage")


def flat(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A table whose labels are columns. Row numbers are dropped."""
    if isinstance(table, pd.Series):
        table = table.rename_axis(table.index.name or "name").to_frame(table.name or "value")
    labelled = any(table.index.names) or table.index.dtype.kind != "i"
    return table.reset_index(drop=not labelled)


def named_tables(result: Any) -> Tables:
    """Every table of a result, by the name of its attribute."""
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    values = {name: getattr(result, name) for name in names}
    tables = {name: value for name, value in values.items() if isinstance(value, pd.DataFrame | pd.Series)}
    if "carried" in tables and tables["carried"].empty:
        del tables["carried"]
    tables |= {f"traces_{name}": table for name, table in (values.get("traces") or {}).items()}
    if hasattr(policy := values.get("policy"), "to_frame"):
        tables["policy"] = policy.to_frame()  # type: ignore[union-attr]
    return {name: table for name, table in tables.items() if table.shape[-1]}


def across(table: pd.DataFrame, column: str, calendar: pd.Index | None, length: int) -> pd.DataFrame:
    """A column of a table with the periods side by side. A period in which no order can be released is blank."""
    periods = pd.RangeIndex(1, length + 1) if calendar is None else calendar
    keys = [name for name in _KEYS if name in table]
    order = pd.MultiIndex.from_frame(table[keys].drop_duplicates())
    wide = table.pivot(index=keys, columns="period", values=column)
    wide = wide.reindex(index=order if len(keys) > 1 else order.get_level_values(0), columns=range(1, len(periods) + 1))
    return wide.set_axis(periods.astype(object), axis=1)
