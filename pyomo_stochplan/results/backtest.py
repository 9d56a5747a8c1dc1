"""What a rolling plan, or another policy, would have achieved on a history."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from pyomo_stochplan.demand.fitting.fit_table import count_of
from pyomo_stochplan.problems.service import FillRate, Service
from pyomo_stochplan.results.base import Printable
from pyomo_stochplan.results.user_terms import carried_tables


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Backtest(Printable):
    """What `backtest` found, for the methods `"fit"` and `"textbook"`.

    `summary`, `by_item` and `by_period` share these columns:

    | column | meaning |
    |---|---|
    | `promised` | the target's level; NaN without a target |
    | `predicted` | what the method expected of its orders: more where units are whole, less where capacity is short |
    | `achieved` | `no_stockout` or `fill_rate`, whichever the target is about |
    | `no_stockout` | the share of periods in which nothing waited or was lost |
    | `fill_rate` | the share of demand that was met from stock in its own period |
    | `demand`, `on_hand`, `backlog` | units per period, the last two at its end |
    | `sales`, `lost` | units per period, if the problem has lost sales |
    | `production_cost`, `holding_cost`, `<name>_cost` for each further cost, `cost` | per period |
    | `observations` | the number of periods of items that were scored |

    An item's costs are its unit costs and those of its stock and sales. Set-ups, overtime, freight and your own charges
    are in the other tables. In a chain, the tables that have an `item` also have a `site`.

    Attributes:
        service: The target; `None` if a problem has several, or none.
        summary: One row for each method, over all items.
        by_item: One row for each `method` and `item`.
        by_period: One row for each `method` and `period`, which is labelled as in the history.
        trace: `method, item, period, demand, order, net_stock, scored`: the replay itself, warm-up included.
        short_windows: By method, the number of plans that capacity kept from meeting the target.
        costs: For each method, the cost per period by name, your own charges included.
        orders: With a problem: `method, item, source, period, quantity`.
        carried: With a problem: `method, name, index, period, value` for all that the policy carries.
        unproved_windows: With a problem, by method: the number of plans whose search ended short of its gap.
        refitted: Whether the policy planned on each method's fit. If not, the methods differ only in `predicted`.
    """

    service: Service | None
    summary: pd.DataFrame
    by_item: pd.DataFrame
    by_period: pd.DataFrame
    trace: pd.DataFrame
    short_windows: dict[str, int]
    costs: pd.DataFrame = field(default_factory=pd.DataFrame)
    orders: pd.DataFrame = field(default_factory=pd.DataFrame)
    carried: pd.DataFrame = field(default_factory=pd.DataFrame)
    unproved_windows: dict[str, int] = field(default_factory=dict)
    refitted: bool = True

    def _lines(self) -> list[str]:
        items, periods = (len(table) // len(self.summary) for table in (self.by_item, self.by_period))
        ours, textbook = self.summary.loc["fit"], self.summary.loc["textbook"]
        promise = "" if pd.isna(ours.promised) else f"promised {ours.promised:.1%}, "
        beside = f" (the textbook fit: {textbook.achieved:.1%})" if self.refitted else ""
        lines = [
            f"Backtest of {count_of(items, 'item')} over {count_of(periods, 'period')}",
            f"{measure_of(self)}: {promise}achieved {ours.achieved:.1%}{beside}",
        ]
        if not self.refitted:
            lines.append("The policy does not use the fits, which only predict its service")
        for caption, counts in (
            ("Plans that capacity kept short of the target", self.short_windows),
            ("Plans whose search ended short of its gap", self.unproved_windows),
        ):
            if any(counts.values()):
                lines.append(f"{caption}: {', '.join(f'{method} {count:,}' for method, count in counts.items())}")
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        shown = ["predicted", "no_stockout", "fill_rate", "on_hand", "backlog", "lost", "cost"]
        shown, ours = [name for name in shown if name in self.summary], items_of(self, "fit")
        tables = {"Per period, over all items": self.summary[shown]} | costs_and_carried(self)
        if len(ours) > 1:
            tables["The least served items"] = ours.dropna(subset="achieved").nsmallest(5, "achieved")[shown]
        return tables


def measure_of(result: Backtest) -> str:
    """In words, what the column `achieved` measures."""
    if result.service is None and result.summary["promised"].notna().any():
        return "Service, by each item's own target"
    return "Fill rate" if isinstance(result.service, FillRate) else "No stock-out"


def items_of(result: Backtest, method: str) -> pd.DataFrame:
    """One method's rows of `by_item`, by item or by site and item."""
    rows = result.by_item[result.by_item["method"] == method]
    return rows.set_index(["site", "item"] if "site" in rows else "item")


def costs_and_carried(result: Backtest) -> dict[str, pd.DataFrame]:
    """For people to read, if the backtest is of a problem: the costs that arose, and the values that were carried."""
    if result.orders.columns.empty:
        return {}
    tables = {"Cost per period": result.costs.loc[:, result.costs.any()].T}
    return tables | carried_tables(result.carried[result.carried["method"] == "fit"])
