"""The figures of a replay, by item, by period and overall. Arrays are by period and item."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import TINY

_BY_ITEM, _BY_PERIOD = 0, 1


@dataclass(frozen=True)
class Scorecard:
    """What one method achieved in the periods that count.

    Attributes:
        figures: The stock figures, as the dynamics give them.
        scored: Where service counts.
        counted: Where stock and costs count.
        level: The target's level; NaN without one.
        by_fill_rate: By item, whether its target is a fill rate.
        expected: What the method expected: the chance of no stock-out, or for a fill rate the demand filled.
        out_of: 1, or for a fill rate the demand that it expected.
        item_costs: By name, the costs that belong to an item.
        costs: By name and period, all the costs; `None` if they all belong to items.
    """

    figures: Mapping[str, Array]
    scored: Array
    counted: Array
    level: Array
    by_fill_rate: Array
    expected: Array
    out_of: Array
    item_costs: Mapping[str, Array]
    costs: Mapping[str, Array] | None = None

    def _share(self, part: Array, base: Array, weight: Array, axis: int | None) -> Array:
        """The weighted sum of `part` over that of `base`; 1 if the base is nothing, and NaN if nothing has weight."""
        missing, whole = (np.where(weight > 0, weight * values, 0).sum(axis=axis) for values in (base - part, base))
        return np.where((weight > 0).any(axis=axis), 1 - missing / np.where(whole > 0, whole, np.inf), np.nan)

    def _per_period(self, values: Array, axis: int | None) -> Array:
        count = self.counted.sum(axis=axis)
        periods = {_BY_ITEM: count, _BY_PERIOD: 1, None: self.counted.any(axis=1).sum()}[axis]
        return np.where(count > 0, np.where(self.counted, values, 0).sum(axis=axis) / np.maximum(periods, 1), np.nan)

    def _against_targets(self, filled: Array, axis: int | None) -> dict[str, Array]:
        """Items with a target are pooled. Where both kinds of target occur, each such item weighs the same."""
        demand, has_target = self.figures["demand"], ~np.isnan(self.level)
        weight = self.scored * 1.0 if axis == _BY_ITEM or not has_target.any() else self.scored * has_target * 1.0
        if not self.by_fill_rate[has_target.any(axis=0)].all():
            typical = np.where(self.scored, demand, 0).sum(axis=0) / np.maximum(self.scored.sum(axis=0), 1)
            weight = weight / np.where(self.by_fill_rate & (typical > 0), typical, 1)
        base = np.where(self.by_fill_rate, demand, 1.0)
        levels = np.unique(self.level)
        stake = np.where(weight > 0, np.maximum(weight * base, TINY), 0)
        promised = self._share(self.level, np.ones(base.shape), stake, axis)
        return {
            "promised": np.full(promised.shape, levels[0]) if len(levels) == 1 else np.round(promised, 12),
            "predicted": self._share(self.expected, self.out_of, weight, axis),
            "achieved": self._share(
                np.where(self.by_fill_rate, filled, self.figures["no_stockout"]), base, weight, axis
            ),
        }

    def mean_costs(self, axis: int | None = None) -> dict[str, Array]:
        """Each cost per period."""
        if self.costs is None or axis == _BY_ITEM:
            return {name: self._per_period(cost, axis) for name, cost in self.item_costs.items()}
        return {name: cost if axis == _BY_PERIOD else cost.mean() for name, cost in self.costs.items()}

    def columns(self, axis: int | None) -> dict[str, Array]:
        """The columns of a `Backtest` table: by item for axis 0, by period for axis 1, and overall for `None`."""
        figures, costs = self.figures, self.mean_costs(axis)
        filled = figures["demand"] - figures["unfilled"]
        units = {name: figures[name] for name in ("demand", "on_hand", "backlog")}
        if "lost" in figures:
            units |= {"sales": figures["demand"] - figures["lost"], "lost": figures["lost"]}
        columns = {
            **self._against_targets(filled, axis),
            "no_stockout": self._share(figures["no_stockout"], np.ones(filled.shape), self.scored, axis),
            "fill_rate": self._share(filled, figures["demand"], self.scored, axis),
            **{name: self._per_period(values, axis) for name, values in units.items()},
            **{f"{name}_cost": cost for name, cost in costs.items()},
            "cost": sum(costs.values()),
            "observations": self.scored.sum(axis=axis),
        }
        return {name: np.atleast_1d(column) for name, column in columns.items()}


def score_tables(records: Mapping[str, Scorecard], items: pd.DataFrame, periods: pd.Index) -> dict[str, pd.DataFrame]:
    """The tables `summary`, `by_item`, `by_period` and `costs`, from each method's record."""

    def table(axis: int | None, keys: Mapping[str, object]) -> pd.DataFrame:
        parts = [pd.DataFrame({"method": method, **keys, **record.columns(axis)}) for method, record in records.items()]
        return pd.concat(parts, ignore_index=True)

    costs = {method: {k: float(v) for k, v in record.mean_costs().items()} for method, record in records.items()}
    return {
        "summary": table(None, {}).set_index("method"),
        "by_item": table(_BY_ITEM, dict(items)),
        "by_period": table(_BY_PERIOD, {"period": periods}),
        "costs": pd.DataFrame.from_dict(costs, orient="index").rename_axis("method"),
    }


def long_table(keys: pd.DataFrame, periods: pd.Index, methods: Mapping[str, Mapping[str, Array]]) -> pd.DataFrame:
    """A row for each method, key and period, from each method's columns by period and key."""
    rows = keys.iloc[np.arange(len(keys)).repeat(len(periods))].reset_index(drop=True)
    cells = {**dict(rows), "period": periods[np.tile(np.arange(len(periods)), len(keys))]}
    parts = [
        pd.DataFrame({"method": method, **cells, **{name: values.T.ravel() for name, values in columns.items()}})
        for method, columns in methods.items()
    ]
    return pd.concat(parts, ignore_index=True)
