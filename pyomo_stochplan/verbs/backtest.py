"""`backtest`: replaying a history with a plan or a policy that knows only the past."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, known, number, whole
from pyomo_stochplan.control.backtest.one_source import Setting, backtest_one_source
from pyomo_stochplan.demand.fitting.history import as_table, regular
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, horizon_of
from pyomo_stochplan.problems.service import FillRate, NoStockout, Service
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.verbs.families import is_problem

_LOOK_AHEAD = 6
"""The periods past the longest lead time that a window has by default, where capacity may call for building ahead."""


class _DefaultWhole(int):
    """A default that can be told from the same number given by the caller."""


class _DefaultShare(float):
    """Likewise, for a level of service."""


_ZERO, _ONE, _USUAL_SERVICE = _DefaultWhole(0), _DefaultWhole(1), _DefaultShare(0.95)


def _by_item(value: Any, items: pd.Index, field: str, check: Callable[[Any, str], float] = number) -> Array:
    if not isinstance(value, Mapping | pd.Series):
        return np.full(len(items), check(value, field))
    given = {str(name): cell for name, cell in value.items()}
    for name in given:
        known(name, items, field, "item")
    if len(absent := items.difference(list(given))):
        raise InputError(f"{field} has no value for item {absent[0]!r}")
    return np.array([check(given[name], f"{field} of item {name!r}") for name in items])


def _target(service: Any) -> Service:
    target = service if isinstance(service, Service) else NoStockout(number(service, "service"))
    if not isinstance(target, NoStockout | FillRate) or isinstance(target.level, tuple):
        raise UnsupportedError("backtest needs a NoStockout or a FillRate, with one level for all periods")
    return target


def _check_problem(problem: object, periods: int | None, supply: Mapping[str, object]) -> NetworkProblem:
    """The problem, if no other argument says what it says itself."""
    if not isinstance(problem, NetworkProblem):
        error = UnsupportedError if is_problem(problem) else InputError
        raise error(f"backtest needs a planning problem, a two-stage problem or a chain, not {type(problem).__name__}")
    given = [name for name, value in supply.items() if not isinstance(value, _DefaultWhole | _DefaultShare | None)]
    if given:
        raise InputError(f"`{given[0]}` conflicts with `problem`, which has its own: set it in the problem")
    if periods not in (None, horizon_of(problem)):
        raise InputError(
            f"`periods` ({periods}) conflicts with `problem`, whose {horizon_of(problem)} periods are the ones scored"
        )
    return problem


def backtest(
    history: Any,
    service: Service | float = _USUAL_SERVICE,
    *,
    periods: int | None = None,
    lead_time: int | Mapping[str, int] = _ZERO,
    capacity: float | None = None,
    usage: float | Mapping[str, float] = _ONE,
    unit_cost: float | Mapping[str, float] = _ZERO,
    holding_cost: float | Mapping[str, float] = _ONE,
    window: int | None = None,
    season: int | None = None,
    problem: NetworkProblem | None = None,
    policy: object = None,
) -> Backtest:
    """Replay the end of a history with a rolling plan, and compare the service that it promised with what it gave.

    In each period, demand is fitted to the earlier periods alone, a window is planned, its first orders are released,
    and the true demand arrives. The same is done with the textbook fit: independent
    normal demand with the mean and standard deviation of the earlier periods.

    A `problem` brings its own items, sources, costs, targets and opening stock, and runs as in `simulate`. Service
    is not scored before its first order can arrive. Without a problem, each item starts one lead time before it is
    first scored, as if the plan had long been running: with the stock that its target asks for, less one period's
    forecast. Items in whole units have their required supply rounded up.
    A missing demand is replaced by its forecast, and neither its period nor the lead time after it is scored.
    A lone wild figure is limited in the fits and named in one warning, but it is still demand that has to be met.

    Args:
        history: As for `fit`.
        service: A `NoStockout` or a `FillRate`. A number is the level of a `NoStockout`.
        periods: How many of the last periods to score; by default, a third of the history.
        lead_time: Whole periods from an order to its arrival. This, `usage` and the costs are each one number, or a
            dict or Series with one for every item.
        capacity: What all the items may use in a period. A plan that it keeps short minimises its shortfall.
        usage: The capacity that a unit takes.
        unit_cost: The cost of a unit that is ordered.
        holding_cost: The cost of a unit on hand at the end of a period.
        window: The number of periods in each plan. By default it is the longest lead time plus 1, or plus 6 with a
            capacity or a `problem`.
        season: As for `fit`.
        problem: A planning problem, two-stage problem or supply chain, in place of the arguments from `service` to
            `holding_cost`. Its periods are those of the history that have its dates, or else the history's last.
            Demand comes from the column with the item's name, or in a chain from the column `"site / item"`; an item
            without a column keeps its known demand.
        policy: Any policy of `simulate`, for the `problem`; by default the rolling horizon. Only a `RollingHorizon`
            plans on the refitted demand. Other policies run as they are.

    Examples:
        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("bolt", holding_cost=1, backorder_cost=9)
        >>> problem = sp.PlanningProblem(3, [item], [sp.Source("plant")])
        >>> result = sp.backtest({"bolt": [8, 12, 9, 14, 10]}, problem=problem, policy=sp.BaseStock(12))
        >>> result.by_period.query("method == 'fit'")["cost"].tolist()
        [3.0, 18.0, 2.0]
    """
    table, calendar = regular(as_table(history, "history"))
    season = calendar if season is None else whole(season, "season", minimum=1)
    periods = None if periods is None else whole(periods, "periods", minimum=1)
    if problem is not None:
        from pyomo_stochplan.control.backtest.of_problem import (
            backtest_problem,  # it needs Pyomo, which is slow to load
        )

        if window is not None and policy is not None:
            raise InputError("`window` conflicts with `policy`: give it to the policy, as in RollingHorizon(window)")
        supply = {"service": service, "lead_time": lead_time, "capacity": capacity, "usage": usage}
        supply |= {"unit_cost": unit_cost, "holding_cost": holding_cost}
        return backtest_problem(table, season, _check_problem(problem, periods, supply), policy, window)
    if policy is not None:
        raise InputError("`policy` needs the `problem` that it is to run")
    items = table.columns
    lead = _by_item(lead_time, items, "lead_time", whole)
    longest = int(lead.max())
    if window is None:
        window = longest + (1 if capacity is None else _LOOK_AHEAD)
    elif (window := whole(window, "window")) <= longest:
        raise InputError(f"window ({window}) must be longer than the longest lead time ({longest})")
    setting = Setting(
        _target(service),
        window,
        None if capacity is None else number(capacity, "capacity"),
        lead,
        _by_item(usage, items, "usage"),
        _by_item(unit_cost, items, "unit_cost"),
        _by_item(holding_cost, items, "holding_cost"),
    )
    return backtest_one_source(table, season, setting, periods or max(len(table) // 3, 1))
