"""Pictures of a result's costs by kind, and of a comparison of policies."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pyomo_stochplan.reporting.canvas import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    ROWS,
    Chart,
    bars,
    columns,
    cost_or_profit,
    list_height,
    name_axis,
    name_of,
    percent,
    period_axis,
)
from pyomo_stochplan.reporting.service_charts import MEASURES, line, periods_of, replayed, thinned
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.network_plans import ContractChoice
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import Plan


def _components(costs: pd.Series, unit: str, axes: Axes) -> None:
    """A bar for each cost. Beside an income, a last one gives what is left. `unit` has a place for the word."""
    sign, word = cost_or_profit(costs.sum())
    shown = costs[costs != 0] if costs.any() else costs
    if sign < 0:
        shown = shown.sort_values(key=lambda values: values > 0, kind="stable")  # incomes first
    names, values = (
        [str(name).replace("lost_sales", "lost sales") for name in shown.index],
        [sign * cost for cost in shown],
    )
    colours = [GREEN if cost < 0 else BLUE for cost in shown]
    if (costs < 0).any():
        names, values, colours = [*names, word if sign < 0 else "net cost"], [*values, sum(values)], [*colours, INK]
    bars(axes, names, values, unit.format(word).capitalize(), colours=colours)


def _rows(costs: pd.Series) -> int:
    return (int(np.count_nonzero(costs)) or len(costs)) + int((costs < 0).any())


def of_plan(plan: Plan) -> Chart:
    panel = partial(_components, plan.costs, "Expected {} over the horizon")
    word = cost_or_profit(plan.expected_cost)[1]
    return Chart(f"{word.capitalize()} by component", [panel], list_height(_rows(plan.costs)))


def of_run(run: Performance) -> Chart:
    table = periods_of(run)
    sign, word = cost_or_profit(run.costs.sum())

    def over_time(axes: Axes) -> None:
        line(axes, sign * thinned(table[["cost"]])["cost"], BLUE, None)
        axes.set_ylabel(word.capitalize())
        axes.update_datalim([(table.index[0], 0)])
        period_axis(axes, table.index[0], table.index[-1])

    panels: list[Callable[[Axes], object]] = [partial(_components, run.costs, "{} per period")]
    if len(table) > 1 and "cost" in table:
        return Chart(word.capitalize(), [*panels, over_time], max(2.4, list_height(_rows(run.costs))))
    return Chart(word.capitalize(), panels, list_height(_rows(run.costs)))


def of_backtest(result: Backtest) -> Chart:
    sign, word = cost_or_profit(result.summary["cost"].iloc[0])
    table = result.by_period.assign(cost=sign * result.by_period["cost"])

    def panel(column: str, title: str, axes: Axes) -> None:
        replayed(table, column, axes)
        axes.set_ylim(1.05 * min(table[column].min(), 0), 1.05 * max(table[column].max(), 0) or 1)
        axes.set_title(title)

    titles = {"on_hand": "Units on hand", "backlog": "Units in backlog", "cost": word.capitalize()}
    if "lost" in result.by_period and not result.by_period["backlog"].any():
        titles = {"on_hand": "Units on hand", "lost": "Units lost", "cost": word.capitalize()}
    return Chart(f"Stock and {word}", [partial(panel, *entry) for entry in titles.items()], 2.4)


def comparison(table: pd.DataFrame) -> Chart:
    sign, word = cost_or_profit(table["cost"].iloc[0])

    def intervals(column: str, unit: str, axes: Axes) -> None:
        places = name_axis(axes, list(table.index))
        low, high = (sign * table[f"{column}_{end}"] for end in ("low", "high"))
        axes.hlines(places, low, high, color=INK, label="Confidence interval")
        axes.plot(sign * table[column], places, "o", color=INK, ms=5)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_xlabel(unit)
        if column == "difference":
            axes.axvline(0, color=INK, ls=":", lw=1)
            axes.tick_params(labelleft=False)

    def service(axes: Axes) -> None:
        places = name_axis(axes, list(table.index))
        for (name, label), colour, marker in zip(MEASURES.items(), (BLUE, ORANGE), "oD"):
            axes.plot(table[name], places, marker, color=colour, ms=7 if marker == "o" else 4, label=label)
        axes.xaxis.set(major_locator=MaxNLocator(4), major_formatter=FuncFormatter(percent))
        axes.tick_params(labelleft=False)
        axes.set_xlabel("Service")

    paired = partial(intervals, "difference", "Less the first policy's, on the same paths")
    panels: list[Callable[[Axes], object]] = [
        partial(intervals, "cost", f"{word.capitalize()} per period"),
        paired,
        service,
    ]
    return Chart("Policies compared", panels, min(list_height(len(table)), 40))


def contracts(choice: ContractChoice) -> Chart:
    table, part = choice.contracts, ""
    if len(table) > ROWS:
        table, part = table.nlargest(ROWS, "quantity"), f": the {ROWS} largest of {len(table):,}"

    def panel(axes: Axes) -> None:
        rows = table[["origin", "destination", "contract"]].to_numpy()
        places = name_axis(axes, list(table["contract"]))
        axes.set_yticks(places, [f"{name_of(a, 16)} → {name_of(b, 16)}: {name_of(name, 20)}" for a, b, name in rows])
        axes.barh(places - 0.19, table["quantity"], 0.36, color=BLUE, label="Chosen over the scenarios")
        axes.barh(places + 0.19, table["mean_demand_quantity"], 0.36, color=ORANGE, label="Chosen for mean demand")
        axes.set_xlabel("Size of the contract")

    return Chart(f"Contracts to sign{part}", [panel], list_height(len(table) * 3 // 2))


def scenarios(choice: ContractChoice) -> Chart:
    sign, word = cost_or_profit(choice.objective)

    def panel(axes: Axes) -> None:
        costs = np.sort([plan.expected_cost for plan in choice.scenarios])
        columns(axes, sign * costs, color=BLUE, label="A scenario")
        axes.axhline(sign * choice.objective, color=INK, ls="--", lw=1.1, label=f"Expected {word}")
        period_axis(axes, 1, len(choice.scenarios))
        axes.set(xlabel="Scenarios, from the best", ylabel=word.capitalize())

    return Chart(f"{word.capitalize()} of each scenario under the chosen contracts", [panel])
