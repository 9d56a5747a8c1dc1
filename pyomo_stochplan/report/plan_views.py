"""Pictures of plans: supply, load, service, and the price of service."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from pyomo_stochplan._checks import Array, known, probability
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.arrays import PlanningData
from pyomo_stochplan.problems.chain import SupplyChain
from pyomo_stochplan.problems.network import network_of, stage_names
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import FillRate
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.report.canvas import (
    BLUE,
    GREY,
    MOST_PANELS,
    ORANGE,
    RED,
    Choices,
    Panel,
    View,
    by_period,
    text,
    views,
)
from pyomo_stochplan.report.network_view import contract_view, network_view
from pyomo_stochplan.results.network_plans import ContractChoice, SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.plan import Plan, quietly
from pyomo_stochplan.solving.api import solve

_LEVELS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99)


def _stocks(plan: Plan, site: str = "") -> list[tuple[Any, PlanningData, int, Any]]:
    """For each item that the plan reports on: its label, its site's data, its row there, and its inventory table."""
    if isinstance(plan, SupplyChainPlan):
        return [stock for name, own in plan.sites.items() for stock in _stocks(own, name)]
    data = (plan.problem._stages[1] if isinstance(plan, TwoStagePlan) else plan.problem)._data
    tables = plan.inventory.groupby("item", sort=False)
    return [((site, item) if site else item, data, data.position[item], table) for item, table in tables]


def _fan(label: Any, data: PlanningData, row: int, table: Any, axes: Any) -> None:
    periods, demand = table.period.to_numpy(), data.demands[row]
    for level in () if data.certain[row] else (0.9, 0.5):
        low, high = (demand.quantile((1 + sign * level) / 2, data.length) for sign in (-1, 1))
        axes.fill_between(
            periods, low, high, color=BLUE, alpha=0.6 - level / 2, lw=0, label=f"demand, middle {level:.0%}"
        )
    axes.plot(periods, data.demand.total[row], color=BLUE, lw=1, label="expected demand")
    axes.plot(periods, table.supply, color=ORANGE, marker="o" if data.length <= 30 else "", ms=4, label="supply")
    if (short := table[table.shortfall > 0]).size:
        axes.plot(short.period, short.supply, "x", color=RED, ms=8, label="target missed")
    by_period(axes, text(label), "cumulative units")


def _supply(plan: Plan, choices: Choices) -> list[Panel]:
    """The items asked for; else those that fall furthest short, then those with the most demand."""
    stocks = _stocks(plan)
    if choices.items is None:
        stocks = [stock for stock in stocks if stock[1].demand.total[stock[2], -1]] or stocks
        stocks.sort(key=lambda stock: (-stock[3]["shortfall"].to_numpy().sum(), -stock[1].demand.total[stock[2], -1]))
        return [partial(_fan, *stock) for stock in stocks[:MOST_PANELS]]
    for item in choices.items:
        known(item, [key for label, data, row, _ in stocks for key in (label, data.items[row])], "items", "item")
    return [partial(_fan, *s) for item in choices.items for s in stocks if item in (s[0], s[1].items[s[2]])]


def _bars(label: Any, load: Array, capacity: Array, axes: Any) -> None:
    periods = np.arange(1, len(load) + 1)
    edges = np.arange(len(load) + 1) + 0.5
    if len(load) <= 60:
        axes.bar(periods, load, color=BLUE, label="load")
    else:
        axes.stairs(load, edges, fill=True, color=BLUE, label="load")
    if np.isfinite(capacity).any():
        axes.stairs(
            np.where(np.isfinite(capacity), capacity, np.nan), edges, baseline=None, color=RED, lw=1.5, label="capacity"
        )
    axes.set_ylim(0, 1.3 * max(load.max(), capacity[np.isfinite(capacity)].max(initial=0), 1e-9))
    by_period(axes, text(label), "capacity used")


def _load(plan: Plan, choices: Choices) -> list[Panel]:
    """The busiest sources and resources, those with a limit first."""
    orders, loads = plan._orders(), []
    for site, problem in network_of(plan.problem).sites.items():
        data, place = problem._data, "" if site in stage_names("") else site
        quantity = np.zeros((len(data.routes), data.length))
        for row, route in enumerate(data.routes):
            own = orders.get((site, *route), ())
            quantity[row, : len(own)] = own
        used = [
            *data.load(quantity, quantity > 0)[: len(data.sources)],
            *((u * quantity).sum(axis=0) for u in data.resource_usage),
        ]
        limits = np.vstack([data.capacity, data.resource_capacity])
        loads += [((place, name), *own) for name, *own in zip(data.sources + data.resources, used, limits)]
    loads.sort(key=lambda entry: (np.isinf(entry[2]).all(), -entry[1].sum()))
    return [partial(_bars, *entry) for entry in loads[:MOST_PANELS]]


def _service(plan: Plan, choices: Choices) -> list[Panel]:
    """One panel for each kind of target: the mean over the items, and their range."""
    kinds: dict[str, list[tuple[Array, Array]]] = {}
    for _, data, row, table in _stocks(plan):
        if (target := data.services[row]) is not None:
            measure = "fill_rate" if isinstance(target, FillRate) else "no_stockout"
            kinds.setdefault(measure, []).append((data.level[row], table[measure].to_numpy()))

    def panel(measure: str, axes: Any) -> None:
        promised, achieved = (np.array(rows) for rows in zip(*kinds[measure]))
        periods = np.arange(1, achieved.shape[1] + 1)
        if len(achieved) > 1:
            axes.fill_between(
                periods,
                achieved.min(axis=0),
                achieved.max(axis=0),
                color=BLUE,
                alpha=0.2,
                lw=0,
                label=f"range of {len(achieved):,} items",
            )
        axes.plot(periods, achieved.mean(axis=0), color=BLUE, marker=".", label="achieved")
        axes.plot(periods, promised.mean(axis=0), "--", color=GREY, label="promised")
        axes.set_ylim(min(achieved.min(), promised.min()) - 0.03, 1.005)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        by_period(axes, "Promised and achieved service", "fill rate" if measure == "fill_rate" else "no stock-out")

    return [partial(panel, measure) for measure in kinds]


def _at_level(problem: Any, level: float) -> Any:
    if isinstance(problem, SupplyChain):
        return replace(problem, sites={name: _at_level(site, level) for name, site in problem.sites.items()})
    if isinstance(problem, PlanningProblem):
        return replace(problem, items=[_at_level(item, level) for item in problem.items])
    return replace(problem, service=replace(problem.service, level=level)) if problem.service else problem


def _tradeoff(plan: Plan, choices: Choices) -> list[Panel]:
    """The problem solved again with every target at each level."""
    if all(service is None for site in network_of(plan.problem).sites.values() for service in site._data.services):
        return []
    levels = np.sort(np.atleast_1d(probability(_LEVELS if choices.levels is None else choices.levels, "levels")))
    costs = np.full(len(levels), np.nan)
    for place, level in enumerate(levels):
        try:
            with quietly():
                costs[place] = solve(_at_level(plan.problem, level), gap=1e-4).expected_cost
        except InfeasibleError:
            break

    def panel(axes: Any) -> None:
        axes.plot(levels, costs, color=BLUE, marker="o")
        if np.isnan(costs).any():
            axes.axvspan(levels[np.isnan(costs)][0], 1, color=RED, alpha=0.15, lw=0, label="no plan exists")
            axes.legend(fontsize="small", frameon=False)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set(title="The cost of service", xlabel="service level", ylabel="expected cost")

    return [panel]


@views.register
def _plan(result: Plan) -> dict[str, View]:
    own: dict[str, View] = {"supply": _supply, "load": _load, "service": _service, "tradeoff": _tradeoff}
    if isinstance(result.problem, SupplyChain):
        return {"network": network_view, **own}
    return {**own, "network": network_view} if isinstance(result.problem, TwoStageProblem) else own


@views.register
def _contracts(result: ContractChoice) -> dict[str, View]:
    return {"contracts": contract_view}
