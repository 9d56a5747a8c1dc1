"""The tables of a report, and their HTML."""

from __future__ import annotations

from collections.abc import Hashable
from html import escape
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan.problems.calendar import labels_of
from pyomo_stochplan.reporting.service_charts import MEASURES, periods_of
from pyomo_stochplan.reporting.site_plans import plan_cells, worst_periods
from pyomo_stochplan.reporting.supply_charts import loads
from pyomo_stochplan.results.backtest import Backtest, costs_and_carried, items_of
from pyomo_stochplan.results.base import Printable, figure, tables_of
from pyomo_stochplan.results.dates import calendar_shown, headed_by_dates
from pyomo_stochplan.results.exports import SHARES
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.results.user_terms import carried_tables

Tables: TypeAlias = dict[str, pd.DataFrame]

_CELLS, _COLUMNS, _OPEN_ROWS = 25_000, 60, 40


def tables(result: object) -> Tables:
    """What a report lists, by caption. Long tables begin with the rows that need attention."""
    match result:
        case pd.DataFrame():
            return {"Per period": result}
        case Plan():
            return _of_plan(result)
        case Performance():
            return _of_run(result)
        case Backtest():
            return _of_backtest(result)
    return tables_of(result) if isinstance(result, Printable) else {}


def _worst_first(table: pd.DataFrame) -> pd.DataFrame:
    margin = (table["achieved"] - table["promised"]).round(6)
    return table.iloc[np.argsort(margin.to_numpy(), kind="stable")]


def _of_plan(plan: Plan) -> Tables:
    cells = plan_cells(plan)
    groups, worst = cells.groupby(level=["site", "item"], sort=False), worst_periods(cells)
    items = worst[["measure", "promised", "achieved"]].assign(
        worst_period=worst["period"], demand=groups["demand"].sum(), mean_on_hand=groups["on_hand"].mean()
    )
    if (calendar := calendar_shown(plan)) is not None:
        items["worst_period"] = np.take(labels_of(calendar), items["worst_period"] - 1)
    if cells["lost"].any():
        items = items.assign(sales=groups["sales"].sum(), lost=groups["lost"].sum())
    if cells["shortfall"].any():
        items["shortfall"] = groups["shortfall"].max()
    rows = [(*key, load.used.sum(), load.used.max(), load.utilization) for key, load in loads(plan)]
    sources = pd.DataFrame(rows, columns=["site", "source", "load", "peak", "utilization"])
    return {
        "Items in their worst period, furthest below target first": _worst_first(items),
        "Sources and resources": sources.set_index(["site", "source"]),
    } | tables_of(plan)


def _for_reading(table: pd.DataFrame, run: Performance) -> pd.DataFrame:
    """A run's table with a profit as a profit, and without sales where they are the same as demand."""
    if "cost" in table and run.cost.mean < 0:
        table = table.assign(cost=-table["cost"]).rename(columns={"cost": "profit"})
    return table.drop(columns=["sales", "lost"]) if "lost" in table and not table["lost"].any() else table


def _of_run(run: Performance) -> Tables:
    items, caption = run.by_item, "Items"
    if "promised" in items and items["promised"].notna().any():
        items, caption = _worst_first(items), "Items, furthest below target first"
    listed = {caption: items, "Sources": run.by_source, "Periods": periods_of(run)} | carried_tables(run.carried)
    calendar = calendar_shown(run)
    return {caption: _for_reading(headed_by_dates(table, calendar), run) for caption, table in listed.items()}


def _of_backtest(result: Backtest) -> Tables:
    ours, textbook = items_of(result, "fit"), items_of(result, "textbook")
    items = ours[["promised", "achieved", "demand", "on_hand", "backlog", "cost"]].copy()
    items.insert(2, "textbook", textbook["achieved"])
    overall = {"Per period, over all items": result.summary} | costs_and_carried(result)
    return overall | {"Items, least served first": _worst_first(items)}


def _cell(value: Any, column: Hashable) -> str:
    if pd.isna(value):
        return ""
    if column == "measure":
        return MEASURES[value]
    if not isinstance(value, Real):
        return escape(str(value))
    if column in SHARES:
        return f"{value:.1%}"
    number = float(value)
    return f"{number:,.0f}" if isinstance(value, Integral) or number.is_integer() else figure(round(number, 4))


def table_html(caption: str, table: pd.DataFrame) -> str:
    """A table that folds away and scrolls. One that is too large for a page is cut, and says so."""
    shown = table.iloc[:, :_COLUMNS]
    shown = shown.iloc[: _CELLS // (shown.shape[1] + shown.index.nlevels)]
    keys = shown.index.to_frame(index=False)
    keys = keys.loc[:, (keys.astype(str) != "").any()]  # a lone site has no name
    head = [f"<th class=k>{escape(name) if isinstance(name, str) else ''}" for name in keys.columns]
    over = "" if shown.columns.name in (None, "period") else f"{shown.columns.name} "
    head += [f"<th>{escape(f'{over}{name}'.replace('_', ' '))}" for name in shown.columns]
    body = [
        "<tr>"
        + "".join(f"<th>{escape(str(key))}" for key in names)
        + "".join(f"<td>{_cell(value, column)}" for value, column in zip(row, shown.columns))
        for names, row in zip(keys.to_numpy(dtype=object), shown.itertuples(index=False))
    ]
    sizes = zip(shown.shape, table.shape, ("rows", "columns"))
    cuts = [f"the first {kept:,} of {size:,} {unit}" for kept, size, unit in sizes if kept < size]
    size = " and ".join(cuts) or f"{len(table):,} {'rows' if len(table) > 1 else 'row'}"
    rows, details = "\n".join(body), "details open" if len(table) <= _OPEN_ROWS else "details"
    return (
        f"<{details}><summary>{escape(caption)} <small>{size}</small></summary>"
        f"<div class=scroll tabindex=0><table><thead><tr>{''.join(head)}<tbody>\n{rows}</table></div></details>"
    )
