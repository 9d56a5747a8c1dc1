"""Pictures of policies at work: simulations, comparisons and backtests."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from pyomo_stochplan.report.canvas import BLUE, COLOURS, GREY, Choices, Panel, View, by_period, text, views
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.performance import Performance

_NAMED_ITEMS = 12


def _promises(tables: dict[str, pd.DataFrame], axes: Any) -> None:
    """Achieved against promised service: item by item if they are few, and else as a histogram."""
    first = next(iter(tables.values()))
    if len(first) <= _NAMED_ITEMS:
        rows = np.arange(len(first))
        axes.plot(first.promised, rows, "|", color="black", ms=18, label="promised")
        for colour, (name, table) in zip(COLOURS, tables.items()):
            axes.plot(table.achieved.reindex(first.index), rows, "o", color=colour, label=name)
        axes.set_yticks(rows, [text(name) for name in first.index])
        low = min(table[["achieved", "promised"]].min().min() for table in tables.values())
        axes.set(ylim=(len(first) - 0.5, -0.5), xlim=(low - 0.03, 1.005), xlabel="service")
    else:
        gaps = {name: (table.achieved - table.promised).dropna() for name, table in tables.items()}
        edges = np.histogram_bin_edges(np.concatenate(list(gaps.values())), 30)
        for colour, (name, gap) in zip(COLOURS, gaps.items()):
            axes.hist(gap, edges, color=colour, alpha=0.6, label=name)
        axes.axvline(0, color="black", lw=1, label="promised")
        axes.set(xlabel="achieved less promised", ylabel="items")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_title("Promised and achieved service")
    axes.legend(fontsize="small", frameon=False)


def _lines(lines: dict[str, pd.Series], title: str, unit: str, axes: Any) -> None:
    for colour, (name, values) in zip(COLOURS, lines.items()):
        style = {"color": GREY, "ls": "--"} if name == "promised" else {"color": colour}
        axes.plot(np.arange(1, len(values) + 1), values.to_numpy(), label=name, **style)
    if unit == "service":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    by_period(axes, title, unit)


def _service(result: Performance, choices: Choices) -> list[Panel]:
    panels: list[Panel] = []
    if "promised" in result.by_item and len(promised := result.by_item.dropna(subset="promised")):
        panels.append(partial(_promises, {"achieved": promised}))
    lines = {
        name.replace("_", " "): result.by_period[name]
        for name in ("no_stockout", "fill_rate")
        if name in result.by_period
    }
    if lines and len(result.by_period) > 1:
        panels.append(partial(_lines, lines, "Service by period", "service"))
    return panels


def _costs(result: Performance, choices: Choices) -> list[Panel]:
    def panel(axes: Any) -> None:
        costs = result.costs[result.costs != 0][::-1]
        axes.barh([text(name) for name in costs.index], costs.to_numpy(), color=BLUE)
        axes.set(title=f"Cost per period: {result.cost}", xlabel="cost")

    return [panel]


def _backtest(result: Backtest, choices: Choices) -> list[Panel]:
    items, periods = (table.reset_index().groupby("method", sort=False) for table in (result.by_item, result.by_period))
    lines = {name: table.achieved for name, table in periods} | {"promised": next(iter(periods))[1].promised}
    return [
        partial(_promises, {name: table.set_index("item") for name, table in items}),
        partial(_lines, lines, "Service over the replay", "service"),
    ]


def _comparison(table: pd.DataFrame, choices: Choices) -> list[Panel]:
    def panel(axes: Any) -> None:
        for (name, row), marker in zip(table.iterrows(), "osD^v<>p" * len(table)):
            spread = np.nan_to_num(row.cost_high - row.cost)
            axes.errorbar(row.no_stockout, row.cost, spread, fmt=marker, capsize=3, label=text(name))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(title="Cost against service", xlabel="no stock-out", ylabel="cost per period")
        axes.legend(fontsize="small", frameon=False)

    return [panel]


@views.register
def _of_performance(result: Performance) -> dict[str, View]:
    return {"service": _service, "costs": _costs}


@views.register
def _of_backtest(result: Backtest) -> dict[str, View]:
    return {"service": _backtest}


@views.register(pd.DataFrame)
def _of_table(result: pd.DataFrame) -> dict[str, View]:
    return {"tradeoff": _comparison} if {"cost", "cost_high", "no_stockout"} <= set(result.columns) else {}
