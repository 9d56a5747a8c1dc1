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
from pyomo_stochplan.reporting import costs, network, over_time, service, supply, tradeoff, training
from pyomo_stochplan.reporting.canvas import Chart
from pyomo_stochplan.reporting.stocks import problem_of
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.network_plans import ContractChoice, SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import Plan

Views: TypeAlias = dict[str, Callable[..., Chart]]

_COMPARED = {f"{name}{end}" for name in ("cost", "difference") for end in ("", "_low", "_high")} | {*service.MEASURES}


def bound_views(result: object, **functions: Callable[..., Chart]) -> Views:
    """Views from functions that take the result first."""
    return {kind: partial(function, result) for kind, function in functions.items()}


def _of_plan(plan: Plan) -> Views:
    sites = [arrays_of(site) for site in network_of(problem_of(plan)).sites.values()]
    chain = isinstance(plan, SupplyChainPlan)
    offered: list[tuple[str, Callable[..., Chart], object]] = [
        ("network", network.network, chain),
        ("supply", supply.supply, True),
        ("stock", over_time.stock_of_plan, True),
        ("load", supply.load, any(data.sources for data in sites)),
        ("shipments", supply.shipments, isinstance(plan, TwoStagePlan) or getattr(plan, "lanes", None)),
        ("service", service.of_plan, True),
        ("cost", costs.of_plan, True),
        ("carried", over_time.carried, len(plan.carried)),
        ("tradeoff", tradeoff.tradeoff, any(any(data.services) for data in sites)),
    ]
    return bound_views(plan, **{kind: function for kind, function, applies in offered if applies})


def _of_contracts(result: ContractChoice) -> Views:
    return bound_views(result, contracts=costs.contracts, cost=costs.scenarios)


def _of_run(run: Performance) -> Views:
    offered: list[tuple[str, Callable[..., Chart], object]] = [
        ("service", service.of_run, True),
        ("stock", over_time.stock_of_run, over_time.has_stock_by_period(run)),
        ("cost", costs.of_run, True),
        ("carried", over_time.carried, len(run.carried)),
    ]
    return bound_views(run, **{kind: function for kind, function, applies in offered if applies})


def _of_backtest(result: Backtest) -> Views:
    carried = {"carried": over_time.carried} if len(result.carried) else {}
    return bound_views(result, service=service.of_backtest, cost=costs.of_backtest, **carried)


def _of_training(policy: DynamicPolicy) -> Views:
    return bound_views(policy, training=training.closing_in)


def _of_comparison(table: pd.DataFrame) -> Views:
    if table.empty or not set(table.columns) >= _COMPARED:
        raise InputError("the only table that can be drawn is that of `compare`, with all its columns and some rows")
    return bound_views(table, comparison=costs.comparison)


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
