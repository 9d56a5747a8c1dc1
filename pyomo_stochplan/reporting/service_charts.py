"""Promised against achieved service: of a plan, of a run and of a backtest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pyomo_stochplan.problems.calendar import labels_of
from pyomo_stochplan.reporting.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    ROWS,
    Chart,
    bars,
    list_height,
    name_axis,
    name_of,
    percent,
    period_axis,
)
from pyomo_stochplan.reporting.site_plans import plan_cells, with_achieved, worst_periods
from pyomo_stochplan.results.backtest import Backtest, items_of, measure_of
from pyomo_stochplan.results.performance import Performance, promises_of
from pyomo_stochplan.results.plan import Plan

MEASURES = {"no_stockout": "No stock-out", "fill_rate": "Fill rate"}
METHODS = {"fit": ("Fitted demand", BLUE), "textbook": ("Textbook fit", ORANGE)}
_POINTS = 400
_TITLE = "Promised against achieved service"

Panel = Callable[[Axes], object]


def thinned(table: pd.DataFrame) -> pd.DataFrame:
    """A table by period with no more rows than a panel can show: neighbours are averaged."""
    if len(table) <= _POINTS:
        return table
    means = table.reset_index(names="_period").groupby(np.arange(len(table)) * _POINTS // len(table)).mean()
    return means.set_index("_period")


def line(axes: Axes, values: pd.Series, colour: str, label: str | None) -> None:
    axes.plot(values.index, values, color=colour, marker="o" if len(values) <= 40 else "", ms=3.5, label=label)


def _shares(axes: Axes, side: str) -> None:
    """An axis of percentages that spans two points at least, so that rounding error does not look like a miss."""
    axis = axes.yaxis if side == "y" else axes.xaxis
    low, high = axis.get_data_interval() if np.isfinite(axis.get_data_interval()).all() else (0, 1)
    room = max(0.06 * (high - low), (0.02 - (high - low)) / 2)
    axes.set(**{f"{side}lim": (low - room, min(high + room, 1 + 0.06 * max(high - low, 0.02)))})
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(percent))


def _promise(axes: Axes, levels: pd.Series) -> None:
    x = np.column_stack([levels.index - 0.5, levels.index + 0.5]).ravel()
    axes.plot(x, levels.to_numpy().repeat(2), "--", color=INK, lw=1.1, label="Promised", zorder=3)


def _over_time(cells: pd.DataFrame, measure: str, axes: Axes) -> None:
    groups = cells.groupby(level="period")
    spread = groups["achieved"].agg(["min", "mean", "max"]).assign(promised=groups["promised"].mean())
    table, several = thinned(spread), len(cells) > len(spread)
    if several:
        axes.fill_between(table.index, table["min"], table["max"], color="#d3e2f3", lw=0, label="Range of the items")
    line(axes, table["mean"], BLUE, "Achieved")
    _promise(axes, table["promised"])
    axes.set(title="By period, mean of the items" if several else "By period", ylabel=MEASURES[measure])
    period_axis(axes, spread.index[0], spread.index[-1])
    _shares(axes, "y")


def _by_item(promised: pd.Series, achieved: Mapping[tuple[str, str], pd.Series], title: str, axes: Axes) -> None:
    """A row for each item, or a histogram if they are many. `achieved` is keyed by label and colour."""
    if len(promised) <= ROWS:
        places = name_axis(axes, list(promised.index), 24)
        axes.plot(promised, places, "|", color=INK, ms=13, mew=1.6, zorder=3)
        for size, ((label, colour), values) in zip((7, 4.5), achieved.items()):
            axes.hlines(places, promised, values, color=GREY, lw=1)
            axes.plot(values, places, "o", color=colour, ms=size, label=label)
        axes.set_title(title)
        _shares(axes, "x")
        return
    margins = {key: (100 * (values - promised)).dropna().round(4) for key, values in achieved.items()}
    every = pd.concat(margins.values())
    edges = np.linspace(min(every.min(), -1), max(every.max(), 1), 32)
    for (label, colour), margin in margins.items():
        axes.stairs(np.histogram(margin, edges)[0], edges, fill=True, color=colour, alpha=0.6, label=label)
    axes.axvline(0, color=INK, ls="--", lw=1.1, label="Promised")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(title=title, xlabel="Achieved less promised, in points", ylabel=f"Items, of {len(promised):,}")


def _height(items: int) -> float:
    return max(list_height(items), 2.8) if items <= ROWS else 2.8


def _against_targets(cells: pd.DataFrame, items: pd.DataFrame, title: str) -> Chart:
    panels: list[Panel] = []
    if len(cells) > len(items):
        groups = cells.groupby("measure", observed=True, sort=False)
        panels += [partial(_over_time, rows, str(measure)) for measure, rows in groups]
    if len(items) > 1 or not panels:
        panels.append(partial(_by_item, items["promised"], {("Achieved", BLUE): items["achieved"]}, title))
    return Chart(_TITLE, panels, _height(len(items)))


def _without_targets(by_period: pd.DataFrame, axes: Axes) -> None:
    table = thinned(by_period[list(MEASURES)])
    for (name, label), colour in zip(MEASURES.items(), (BLUE, ORANGE)):
        line(axes, table[name], colour, label)
    period_axis(axes, by_period.index[0], by_period.index[-1])
    _shares(axes, "y")


def of_plan(plan: Plan) -> Chart:
    cells = plan_cells(plan)
    if len(aimed := cells.dropna(subset="promised")):
        return _against_targets(aimed, worst_periods(aimed), "By item, in its worst period")
    demanded = cells.groupby(level=["site", "item"])["demand"].transform("any")
    means = (cells[demanded] if demanded.any() else cells).groupby(level="period")[list(MEASURES)].mean()
    return Chart("Service, as a mean of the items", [partial(_without_targets, means)])


def periods_of(run: Performance) -> pd.DataFrame:
    """`by_period`, indexed by period."""
    return run.by_period.set_index("period") if "period" in run.by_period else run.by_period


def of_run(run: Performance) -> Chart:
    if len(promises := promises_of(run)):
        items = run.by_item.dropna(subset="promised")
        return _against_targets(with_achieved(promises.join(run.by_item_period)), items, "By item")
    if len(table := periods_of(run)) > 1 and set(MEASURES) <= set(table):
        return Chart("Service", [partial(_without_targets, table)])

    def overall(axes: Axes) -> None:
        bars(axes, list(MEASURES.values()), [run.no_stockout.mean, run.fill_rate.mean], "", "{:.1%}".format)
        axes.set(xlim=(0, 1.08), xticks=np.linspace(0, 1, 6))
        axes.xaxis.set_major_formatter(FuncFormatter(percent))

    return Chart("Service", [overall], list_height(2))


def replayed(by_period: pd.DataFrame, column: str, axes: Axes) -> None:
    """A line for each method of a backtest, over the history's own periods."""
    for method, (label, colour) in METHODS.items():
        table = by_period[by_period["method"] == method].reset_index(drop=True)
        line(axes, thinned(table[[column]])[column], colour, label)
    ticks = range(0, len(table), -(-len(table) // 3))
    labels = [name_of(table["period"][tick]).removesuffix(" 00:00:00") for tick in ticks]
    if isinstance(table["period"].dtype, pd.PeriodDtype):
        labels = labels_of(pd.PeriodIndex(table["period"]))[:: ticks.step]
    axes.set_xticks(ticks, labels)
    axes.set(xlabel="Period", xlim=(-0.5, len(table) - 0.5))


def of_backtest(result: Backtest) -> Chart:
    def over_time(axes: Axes) -> None:
        replayed(result.by_period, "achieved", axes)
        levels = result.by_period["promised"][: len(result.by_period) // len(METHODS)]
        if levels.notna().any():
            _promise(axes, thinned(levels.to_frame())["promised"])
        axes.set(title="By period, over all items", ylabel=measure_of(result))
        _shares(axes, "y")

    promised = items_of(result, "fit")["promised"].dropna()
    if promised.empty:
        return Chart("Service", [over_time], 2.8)
    achieved = {key: items_of(result, method)["achieved"][promised.index] for method, key in METHODS.items()}
    return Chart(_TITLE, [over_time, partial(_by_item, promised, achieved, "By item")], _height(len(promised)))
