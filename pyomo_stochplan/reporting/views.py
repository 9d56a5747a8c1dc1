"""Which views each kind of result has."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import network_of
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.reporting import (
    cost_charts,
    network_chart,
    service_charts,
    stock_charts,
    supply_charts,
    tradeoff_chart,
    training_chart,
)
from pyomo_stochplan.reporting.canvas import Chart
from pyomo_stochplan.reporting.site_plans import problem_of
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.network_plans import ContractChoice, SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import Plan

Views: TypeAlias = dict[str, Callable[..., Chart]]

_COMPARED = {f"{name}{end}" for name in ("cost", "difference") for end in ("", "_low", "_high")} | {
    *service_charts.MEASURES
}


def bound_views(result: object, **functions: Callable[..., Chart]) -> Views:
    """Views from functions that take the result first."""
    return {kind: partial(function, result) for kind, function in functions.items()}


def _of_plan(plan: Plan) -> Views:
    sites = [arrays_of(site) for site in network_of(problem_of(plan)).sites.values()]
    chain = isinstance(plan, SupplyChainPlan)
    offered: list[tuple[str, Callable[..., Chart], object]] = [
        ("network", network_chart.network, chain),
        ("supply", supply_charts.supply, True),
        ("stock", stock_charts.stock_of_plan, True),
        ("load", supply_charts.load, any(data.sources for data in sites)),
        ("shipments", supply_charts.shipments, isinstance(plan, TwoStagePlan) or getattr(plan, "lanes", None)),
        ("service", service_charts.of_plan, True),
        ("cost", cost_charts.of_plan, True),
        ("carried", stock_charts.carried, len(plan.carried)),
        ("tradeoff", tradeoff_chart.tradeoff, any(any(data.services) for data in sites)),
    ]
    return bound_views(plan, **{kind: function for kind, function, applies in offered if applies})


def _of_contracts(result: ContractChoice) -> Views:
    return bound_views(result, contracts=cost_charts.contracts, cost=cost_charts.scenarios)


def _of_run(run: Performance) -> Views:
    offered: list[tuple[str, Callable[..., Chart], object]] = [
        ("service", service_charts.of_run, True),
        ("stock", stock_charts.stock_of_run, stock_charts.has_stock_by_period(run)),
        ("cost", cost_charts.of_run, True),
        ("carried", stock_charts.carried, len(run.carried)),
    ]
    return bound_views(run, **{kind: function for kind, function, applies in offered if applies})


def _of_backtest(result: Backtest) -> Views:
    carried = {"carried": stock_charts.carried} if len(result.carried) else {}
    return bound_views(result, service=service_charts.of_backtest, cost=cost_charts.of_backtest, **carried)


def _of_training(policy: DynamicPolicy) -> Views:
    return bound_views(policy, training=training_chart.cost_and_bound)


def _of_comparison(table: pd.DataFrame) -> Views:
    if table.empty or not set(table.columns) >= _COMPARED:
        raise InputError("the only table that can be drawn is that of `compare`, with all its columns and some rows")
    return bound_views(table, comparison=cost_charts.comparison)


VIEWS: dict[type, Callable[[Any], Views]] = {
    Plan: _of_plan,
    ContractChoice: _of_contracts,
    Performance: _of_run,
    Backtest: _of_backtest,
    DynamicPolicy: _of_training,
    pd.DataFrame: _of_comparison,
}


def views_in(table: Mapping[type, Callable[[Any], Views]], result: object) -> Views | None:
    """The views that a table gives for a result's class or for a base of it; `None` if it has neither."""
    return next((table[kind](result) for kind in type(result).__mro__ if kind in table), None)
