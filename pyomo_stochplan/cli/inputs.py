"""Reading the history and the table of items that a command names."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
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


_PERIODS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
_STALE, _USUAL, _SPIKE = 12, 8, 10
"""Periods without a figure; the sales that show an item's usual size; and how far above them a figure is odd."""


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


def _warn_of_oddities(history: pd.DataFrame, name: str) -> None:
    """Point to what would be planned for in earnest, but is more often a fault in the file."""
    if len(history) > _STALE and len(stale := history.columns[history[-_STALE:].count() == 0]):
        warn(f"{name} has no figure in the last {_STALE} periods for {_some(list(stale))}: planned as if still sold")
    values = np.sort(history.fillna(0).to_numpy(), axis=0)
    if len(values) >= _USUAL and len(
        odd := history.columns[(values[-_USUAL] > 0) & (values[-1] > _SPIKE * values[-2])]
    ):
        own, more = history[odd[0]], f"; so do {_some(list(odd[1:]))}" * (len(odd) > 1)
        warn(f"{name}: {odd[0]!r} has {own.max():g} in {own.idxmax()}, over {_SPIKE} times any other figure{more}")


def history_from(path: Path, options: Mapping[str, Any]) -> pd.DataFrame:
    """The history, without the items that have no figure at all."""
    given = reading(options)
    end = -1 if given.pop("drop_last", False) else None
    with warnings.catch_warnings():
        if end:
            warnings.filterwarnings("ignore", r".*history\[:-1\]")
        history = read_history(path, **given).iloc[:end]
    if len(empty := history.columns[history.count() == 0]):
        warn(f"{path.name} has no figure for {_some(list(empty))}: left out")
    _warn_of_oddities(history := history.drop(columns=empty), path.name)
    return history


def _period(index: pd.Index) -> str | None:
    """The length of a dated history's periods, in a word."""
    if not isinstance(index, pd.PeriodIndex):
        return None
    unit, step = _PERIODS[index.freqstr[0]], np.diff(index.asi8).min(initial=10**6) if len(index) > 1 else 1
    return unit if step == 1 else f"span of {step} {unit}s"


def following(index: pd.Index) -> str:
    """The period after a history's last, in words."""
    steps = np.diff(index.asi8) if isinstance(index, pd.PeriodIndex) else []
    return str(index[-1] + int(steps[0])) if len(set(steps)) == 1 else "the one that follows"


def figures_from(
    path: Path | None, history: pd.DataFrame, defaults: Mapping[str, float], options: Mapping[str, Any]
) -> pd.DataFrame:
    """Each item's figures: those of the table at `path`, and the `defaults` where it has none."""
    items = history.columns
    table = pd.DataFrame(index=items)
    if path is not None:
        shared = {k: v for k, v in reading(options).items() if k in ("decimal", "encoding", "markers", "max_megabytes")}
        table = read_table(path, COLUMNS, period=_period(history.index), **shared)
        table = table.rename(columns={"opening_stock": "initial_inventory"})
        if table.columns.has_duplicates:
            raise InputError(f"{path.name} has both opening_stock and initial_inventory, which mean the same")
        if not table.index.isin(items).any():
            raise InputError(f"{path.name} names {_some(list(table.index))}, but the history has {_some(list(items))}")
        if len(extra := table.index.difference(items, sort=False)):
            warn(f"{path.name} names {_some(list(extra))}, which the history does not have: left out")
        if len(absent := items.difference(table.index, sort=False)):
            warn(f"{path.name} has no line for {_some(list(absent))}: the options and defaults apply")
    return table.reindex(index=items, columns=table.columns.union(list(defaults), sort=False)).fillna(dict(defaults))
