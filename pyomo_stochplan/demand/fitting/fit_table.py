"""The table that describes a fit: what was found for each item, and which items a planner should look at."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.demand.fitting.error_scores import INTERMITTENT

_SHORT = 6
"""A history of at most so many figures is short."""
_FEW_SALES = 3
_LARGE_SALE, _NEARLY_ALL = 50, 0.95
"""A sale is worth a warning if it has so many whole units, and is more than this share of all that its item sold."""
_RECENT, _SHIFT = 3, 2.0
"""A level has shifted if so many latest figures all lie beyond this ratio to what was usual before them."""
_NAMED = 5
"""The number of figures that a warning spells out."""


class FittedHistory(NamedTuple):
    """A history, and what `fit` made of it.

    Attributes:
        periods: The labels of the rows.
        items: The names of the columns.
        given: The figures (periods, items), with NaN where they are missing or the item was not yet launched.
        used: The same, with wild figures limited.
        whole: Whether each item sells whole units.
        season: The number of periods in a cycle.
    """

    periods: pd.Index
    items: pd.Index
    given: Array
    used: Array
    whole: Array
    season: int


def count_of(number: int, noun: str) -> str:
    """The number with its noun, such as "1 item" or "1,200 items"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _where(chosen: Array) -> list[int]:
    return list(map(int, np.flatnonzero(chosen)))


def _quantity(value: float) -> str:
    return f"{value:,.0f}" if value >= 1e5 else f"{value:,.6g}"


def _figure(evidence: FittedHistory, row: int, column: int) -> str:
    """A figure with its period, such as "19,000 in 2024-03"."""
    label = evidence.periods[row]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    elif isinstance(label, int | np.integer):
        label = f"period {label}"
    return f"{_quantity(evidence.given[row, column])} in {label}"


def _limited(evidence: FittedHistory) -> Iterator[tuple[int, str]]:
    """The column and the description of each wild figure, from the one that moved furthest."""
    moved = np.abs(evidence.given - evidence.used)
    rows, columns = np.nonzero(moved > 0)
    for place in np.argsort(-moved[rows, columns], kind="stable"):
        row, column = rows[place], columns[place]
        yield column, f"{_figure(evidence, row, column)} is counted as {_quantity(evidence.used[row, column])}"


def wild_figures_warning(evidence: FittedHistory) -> str | None:
    """The text that names the figures which were limited, and the large sales on which a whole fit rests."""
    found = list(_limited(evidence))
    sales = np.nan_to_num(evidence.given)
    largest, untouched = sales.max(axis=0), (sales == np.nan_to_num(evidence.used)).all(axis=0)
    alone = (largest > _NEARLY_ALL * sales.sum(axis=0)) & ((evidence.given == 0).sum(axis=0) > _SHORT)
    for column in _where(untouched & alone & ((largest >= _LARGE_SALE) | ~evidence.whole)):
        share = "its only sale" if np.count_nonzero(sales[:, column]) == 1 else "nearly all that it has sold"
        found.append((column, f"{_figure(evidence, int(sales[:, column].argmax()), column)} is {share}"))
    if not found:
        return None
    named = [f"item {evidence.items[column]!r}: {text}" for column, text in found[:_NAMED]]
    if len(found) > _NAMED:
        named.append(f"and {len(found) - _NAMED:,} more, which the column 'flag' of the fit's table names")
    return f"the history has {count_of(len(found), 'lone wild figure')} to check: {'; '.join(named)}"


def _shifts(evidence: FittedHistory) -> Iterator[tuple[int, str]]:
    """Items whose latest figures all lie far from those of the cycle before, and from the same time a cycle ago."""
    lag = evidence.season * -(-12 // evidence.season)
    if len(evidence.used) < lag + _RECENT:
        return
    recent, before = evidence.used[-_RECENT:], evidence.used[-_RECENT - lag : -_RECENT]
    usual, cycle_ago = np.median(before, axis=0), before[:_RECENT]
    higher, lower = np.maximum(usual, cycle_ago), np.minimum(usual, cycle_ago)
    risen = (recent > _SHIFT * higher + 3 * evidence.whole * np.sqrt(higher + 1)).all(axis=0)
    fallen = (_SHIFT * recent + 2 * evidence.whole * np.sqrt(lower) < lower).all(axis=0)
    for column in _where((risen | fallen) & (usual > 0) & recent.any(axis=0)):
        yield (
            column,
            f"shift in level: from about {_quantity(usual[column])} to {_quantity(np.median(recent[:, column]))}",
        )


def _reasons(evidence: FittedHistory, on_sale: Array) -> Iterator[tuple[int, str]]:
    """Each reason to look at an item, with the item's column."""
    for column, text in _limited(evidence):
        yield column, f"wild figure: {text}"
    known, sold = ~np.isnan(evidence.given), evidence.given > 0
    observations, sales = known.sum(axis=0), sold.sum(axis=0)
    for column in _where(sales == 0):
        yield column, "never sold"
    for column in _where((sales > 0) & (sales <= _FEW_SALES) & (sales < observations)):
        if sales[column] == 1:
            yield column, f"one sale: {_figure(evidence, int(sold[:, column].argmax()), column)}"
        else:
            yield column, f"few sales: only {sales[column]}"
    for column in _where(observations <= _SHORT):
        yield column, f"new: only {count_of(observations[column], 'figure')}"
    for column in _where(on_sale < 0.5):
        yield column, f"discontinued: no sale in the last {count_of(int(sold[::-1, column].argmax()), 'period')}"
    yield from _shifts(evidence)
    for column in _where(~known[-1]):
        yield column, f"out of date: no figure for the last {count_of(int(known[::-1, column].argmax()), 'period')}"


def _flags(evidence: FittedHistory, on_sale: Array) -> list[str]:
    reasons = defaultdict(list)
    for column, reason in _reasons(evidence, on_sale):
        reasons[column].append(reason)
    return ["; ".join(reasons[column]) for column in range(len(evidence.items))]


def _models(table: pd.DataFrame) -> list[str]:
    """Name the parts of each item's model that move its forecast by a good share of the noise."""
    if "trend" not in table:
        return ["own forecast"] * len(table)
    notable = table["sd"] / 2 + SAME * table["level"]
    parts = {
        "trend": 12 * table["trend"].abs() > notable,
        "season": table["seasonality"] * table["level"] / 2 > notable,
        "short history": table["observations"] <= _SHORT,
    }
    names = np.where(table["zeros"] >= INTERMITTENT, "intermittent", "level").astype(object)
    for part, present in parts.items():
        names[present.to_numpy()] += f", {part}"
    return list(np.where(table["zeros"] == 1, "no demand", names))


def fit_table(evidence: FittedHistory, facts: dict[str, Array], on_sale: Array) -> pd.DataFrame:
    """The table that `Fits` describes. `facts` are its columns from `level` to `errors`."""
    observations = (~np.isnan(evidence.given)).sum(axis=0)
    columns = {
        "observations": observations,
        "missing": len(evidence.given) - observations,
        "zeros": (evidence.given == 0).sum(axis=0) / observations,
        **facts,
        "flag": _flags(evidence, on_sale),
    }
    table = pd.DataFrame(columns, index=evidence.items.rename("item"))
    table.insert(0, "model", _models(table))
    return table
