"""What goes on from period to period: stock with its spread, and the values that the user carries."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyomo_stochplan._checks import Array, is_sequence
from pyomo_stochplan._tolerances import NOTHING
from pyomo_stochplan.problems.derived.transition import meet_demand
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.reporting.canvas import BLUE, GREY, INK, RED, Chart, Key, chosen, name_of, period_axis
from pyomo_stochplan.reporting.service_charts import line, replayed, thinned
from pyomo_stochplan.reporting.site_plans import SitePlan, sites_of
from pyomo_stochplan.reporting.supply_charts import FAN, fan_of
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.performance import Performance, stock_paths_of
from pyomo_stochplan.results.plan import Plan, for_customers
from pyomo_stochplan.results.user_terms import CarriedKey

_SAMPLED_CELLS, _SAMPLED_PATHS = 2_000_000, 4000
_BANDS = ["lowest", "low", "high", "highest"]


class Stock(NamedTuple):
    """One item's net stock by period: its mean, its quantiles at the levels of `FAN` if known, and its limits."""

    mean: Array
    quantiles: Array | None
    floor: object = None
    ceiling: object = None


def _draw_stock(key: Key, stock: Stock, axes: Axes) -> None:
    periods = len(stock.mean)
    table = pd.DataFrame({"mean": stock.mean}, pd.RangeIndex(1, periods + 1))
    if stock.quantiles is not None and not np.allclose(stock.quantiles[0], stock.quantiles[-1]):
        table[_BANDS] = stock.quantiles.T
    table = thinned(table)
    if _BANDS[0] in table:
        wide = table.iloc[[0, 0]].set_axis([0.7, 1.3]) if periods == 1 else table  # a band needs two points
        axes.fill_between(wide.index, wide["lowest"], wide["highest"], color="#d3e2f3", lw=0, label="5% to 95%")
        axes.fill_between(wide.index, wide["low"], wide["high"], color="#a3c2e6", lw=0, label="25% to 75%")
    line(axes, table["mean"], BLUE, "Expected stock")
    edges = (np.arange(periods + 1) + 0.5).repeat(2)[1:-1]
    for limit, colour, label in ((stock.floor, RED, "Minimum"), (stock.ceiling, INK, "Maximum")):
        if limit is not None:
            steps = np.broadcast_to(np.array(limit, dtype=float), periods).repeat(2)
            axes.plot(edges, steps, "--", color=colour, lw=1.1, label=label)
    axes.axhline(0, color=GREY, lw=1, zorder=1)
    has_backlog = (table.to_numpy() < -NOTHING).any()
    axes.set(title=name_of(key), ylabel="On hand less backlog" if has_backlog else "Units on hand")
    period_axis(axes, 1, periods)


def _planned_quantiles(site: SitePlan, place: int) -> Array | None:
    data, row, supply = site.data, site.rows[place], site.table("supply")[place]
    if data.certain[row]:
        return None
    if not data.loses[row]:
        return supply - fan_of(site, row)[::-1]
    paths = min(_SAMPLED_PATHS, max(_SAMPLED_CELLS // data.length, 100))
    demands, stocks = data.demands[row].sample(data.length, paths, seed=0).T, [np.zeros(paths)]
    for arriving, kept, demand in zip(np.diff(supply, prepend=0), supply - for_customers(supply), demands):
        stocks.append(meet_demand(stocks[-1] + arriving, kept, demand, np.array(True)).inventory)
    return np.quantile(stocks[1:], FAN, axis=1)


def _plan_panel(site: SitePlan, place: int, axes: Axes) -> None:
    row, problem = site.rows[place], site.plan.problem
    stock = Stock(site.table("on_hand")[place] - site.table("backlog")[place], _planned_quantiles(site, place))
    if isinstance(problem, PlanningProblem):
        stock = stock._replace(floor=problem.items[row].min_inventory, ceiling=problem.items[row].max_inventory)
    _draw_stock((site.name, site.data.items[row]), stock, axes)


def _sizes(on_hand: Array, backlog: Array) -> list[float]:
    """How much there is to see of each item: its stock and its backlog, by item and period."""
    return (on_hand + backlog).sum(axis=1).tolist()


def stock_of_plan(plan: Plan, items: object = None) -> Chart:
    places, sizes = {}, {}
    for site in sites_of(plan):
        for place, size in enumerate(_sizes(site.table("on_hand"), site.table("backlog"))):
            key = site.name, site.data.items[site.rows[place]]
            places[key], sizes[key] = (site, place), size
    keys, part = chosen(sizes, items, "item", "largest")
    return Chart(f"Stock at the end of each period{part}", [partial(_plan_panel, *places[key]) for key in keys])


def has_stock_by_period(run: Performance) -> bool:
    """Whether a run has each item's stock over more than a steady state."""
    return {"on_hand", "backlog"} <= set(run.by_item_period) and (len(run.by_period) > 1 or run.paths > 0)


def stock_of_run(run: Performance, items: object = None) -> Chart:
    names = [name if isinstance(name, tuple) else ("", name) for name in run.by_item.index]
    on_hand, backlog = (run.by_item_period[name].to_numpy().reshape(len(names), -1) for name in ("on_hand", "backlog"))
    keys, part = chosen(dict(zip(names, _sizes(on_hand, backlog))), items, "item", "largest")
    paths, panels = stock_paths_of(run), []
    for key in keys:
        row = names.index(key)
        quantiles = None if paths is None else np.quantile(paths[:, row], FAN, axis=1)
        panels.append(partial(_draw_stock, key, Stock(on_hand[row] - backlog[row], quantiles)))
    sample = "" if paths is None or paths.shape[2] == run.paths else f" (bands from {paths.shape[2]:,} paths)"
    return Chart(f"Stock at the end of each period{part}{sample}", panels)


def _carried_panel(result: Plan | Performance | Backtest, key: Key, rows: pd.DataFrame, axes: Axes) -> None:
    if isinstance(result, Backtest):
        replayed(rows, "value", axes)
    else:
        line(axes, thinned(rows.set_index("period")[["value"]])["value"], BLUE, None)
        period_axis(axes, rows["period"].iloc[0], rows["period"].iloc[-1])
    axes.set(title=name_of(key), ylabel="Mean value" if isinstance(result, Performance) else "Value")


def carried(result: Plan | Performance | Backtest, items: object = None) -> Chart:
    table = result.carried
    rows: dict[Key, list[int]] = {}
    by_name: dict[object, list[Key]] = {}
    for row, (site, name, index) in enumerate(zip(table.get("site", [""] * len(table)), table["name"], table["index"])):
        if (key := (site, str(CarriedKey("", name, index)))) not in rows:
            by_name.setdefault(name, []).append(key)
        rows.setdefault(key, []).append(row)
    if items is not None:  # a name stands for all its indices
        wanted = list(items) if is_sequence(items) else [items]  # type: ignore[call-overload]
        items = [key for name in wanted for key in (by_name.get(name, [name]) if isinstance(name, str) else [name])]
    sizes = table["value"].abs().to_numpy()
    keys, part = chosen({key: float(sizes[places].max()) for key, places in rows.items()}, items, "item", "largest")
    panels = [partial(_carried_panel, result, key, table.iloc[rows[key]]) for key in keys]
    return Chart(f"Carried values, at the end of each period{part.replace('items', 'values')}", panels, 2.2)
