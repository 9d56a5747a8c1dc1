"""A policy's cost and service, exact or estimated."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.results.base import Printable, figure
from pyomo_stochplan.results.intervals import Estimate
from pyomo_stochplan.results.user_terms import carried_tables


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Performance(Printable):
    """What `simulate` or `evaluate` found, over the periods after the warm-up.

    Attributes:
        cost: Cost per period.
        no_stockout: The share of periods with no backlog and no lost demand, averaged over the items with demand.
        fill_rate: The share of demand that is met from stock in its own period.
        costs: Cost per period, by component.
        by_item: One row for each item. `promised` is its target's level, and `achieved` the same measure in fact.
        by_source: One row for each source, with its `quantity` per period and its `share` of the total.
        by_period: One row for each period.
        by_item_period: Service and stock for each item in each period, the warm-up included.
        carried: `name, index, period, value` (and `site`): the mean of each value that you `carry`.
        short_windows: The number of rolling-horizon windows that could not meet their targets, over all the
            paths; from `evaluate`, the expected number on one path, or per period in the long run.
        paths: The number of paths that were simulated; 0 for an exact evaluation.
        path_costs: Each simulated path's cost per period.
        traces: With `traces=True`, tables of what happened on each path in each period, by name.
        unproved_windows: The number of rolling-horizon windows whose search ended short of its gap, counted as
            `short_windows` is. Each carried out the best plan that it had found.
    """

    cost: Estimate
    no_stockout: Estimate
    fill_rate: Estimate
    costs: pd.Series
    by_item: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_source: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_period: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_item_period: pd.DataFrame = field(default_factory=pd.DataFrame)
    carried: pd.DataFrame = field(default_factory=pd.DataFrame)
    short_windows: float = 0
    paths: int = 0
    path_costs: Array | None = None
    traces: dict[str, pd.DataFrame] | None = None
    unproved_windows: float = 0
    _promised: pd.DataFrame | None = None
    """The `measure` and `promised` level of the rows of `by_item_period` that have a target, after the warm-up."""
    _stock_paths: Array | None = None

    def _lines(self) -> list[str]:
        sign = -1 if self.cost.mean < 0 else 1  # the parts of a profit add up to it
        profit = Estimate(-self.cost.mean, -self.cost.high, -self.cost.low)
        lines = [
            f"Simulation of {self.paths:,} {'paths' if self.paths > 1 else 'path'}"
            if self.paths
            else "Exact evaluation",
            f"Cost per period: {self.cost}" if sign > 0 else f"Profit per period: {profit}",
            "  of which " + ", ".join(f"{name} {figure(sign * cost)}" for name, cost in self.costs.items() if cost),
            f"No stock-out:    {self.no_stockout}",
            f"Fill rate:       {self.fill_rate}",
        ]
        if self.short_windows:
            lines.append(f"Windows that fell short: {self.short_windows:,.6g}")
        if self.unproved_windows:
            lines.append(f"Windows not proved optimal: {self.unproved_windows:,.6g}")
        return [line for line in (*lines, *self._misses()) if line != "  of which "]

    def _misses(self) -> Iterator[str]:
        """What a reader of the averages should not overlook."""
        if "promised" in self.by_item and len(below := self.by_item.query("achieved < promised - 0.005")):
            worst = below.loc[(below.promised - below.achieved).idxmax()]
            more = f", and {len(below) - 1:,} more" if len(below) > 1 else ""
            yield f"Below target: {worst.name!r} with {worst.achieved:.1%} for {worst.promised:.1%}{more}"
            yield "  tune(problem, DynamicPolicy) meets a target on average, in the periods that orders can reach"
        if "cut" in self.by_source and (cut := self.by_source.cut.sum()) > 1e-3 * self.by_source.quantity.sum():
            yield f"Cut for lack of stock to ship or use: {figure(cut)} units a period"

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"By item": self.by_item, "By source": self.by_source}
        return {caption: table for caption, table in tables.items() if len(table) > 1} | carried_tables(self.carried)


def stock_paths_of(run: Performance) -> Array | None:
    """The net stock of a simulation's first paths, by period, row of `by_item` and path."""
    return run._stock_paths


def promises_of(run: Performance) -> pd.DataFrame:
    """The `measure` and `promised` level of each item and period that has a target. It is empty if none has."""
    return pd.DataFrame() if run._promised is None else run._promised
