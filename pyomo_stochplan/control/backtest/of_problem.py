"""The backtest of a user's own problem and policy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.control.api import as_planned
from pyomo_stochplan.control.backtest.columns import columns_of, with_demands
from pyomo_stochplan.control.backtest.forecasts import LEAST_KNOWN, METHODS, Refitted, RollingForecasts, scored_periods
from pyomo_stochplan.control.backtest.scores import Scorecard, long_table, score_tables
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.log import Log
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.step import Noise
from pyomo_stochplan.control.system.system import System, labelled
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.demand.fitting.fit import wild_figures_in
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.date_matching import date_range_of, has_dates, offset_in
from pyomo_stochplan.problems.derived.transition import meet_demand
from pyomo_stochplan.problems.service import FillRate, Service
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import carried_frame

_LOOK_AHEAD = 6
"""The periods that the default window has beyond the time that goods take to reach the customers."""


def default_window(problem: NetworkProblem) -> int:
    """The window of the rolling horizon, where the user gives none."""
    return System(problem).replenishment_time + _LOOK_AHEAD


def _services(system: System) -> list[Service | None]:
    return [service for data in system.data for service in data.services]


class _Replay:
    """One run of a policy through the history.

    Args:
        system: The system. If the policy plans, its demand is that of the first of the forecasts.
        policy: The policy.
        stocks: The stock of each column of the history.
        forecasts: The methods whose expectations are recorded.
        done: What to tell of each period's end.
    """

    def __init__(
        self,
        system: System,
        policy: object,
        stocks: list[int],
        forecasts: Sequence[RollingForecasts],
        done: Callable[[float], object],
    ) -> None:
        self.system, self._stocks = system, stocks
        self._by_fill_rate = np.array([isinstance(service, FillRate) for service in _services(system)])
        decider, given = bind(policy, system), system.by_site("net_demand") + system.by_site("receipts")
        self.totals = Totals(system, system.periods, decider.carried)
        self.log = Log(system, slice(0, system.periods), given.T[:, :, None].copy(), len(decider.carried))
        self._expected = {method.method: np.full((2, *given.T.shape), np.nan) for method in forecasts}
        for outcome in decider.run(decider.start(system), self._history(forecasts)):
            self.log.record(outcome, self.totals)
            for method in forecasts:
                self._expect(method)
            done(len(forecasts))
        self.notices = decider.notices

    def _history(self, forecasts: Sequence[RollingForecasts]) -> Iterator[Noise]:
        """Each period's true demand. As a period begins, the forecasts are made again."""
        for t, demand in enumerate(self.log.demand):
            for method in forecasts:
                method.move_to(t)
            demand[self._stocks, 0] = forecasts[0].demand()
            yield Noise(demand)

    def _expect(self, method: RollingForecasts) -> None:
        """Note the service that a method expects of the stock that is offered to today's customers."""
        t, stocks, log = method.t, self._stocks, self.log
        offered = (log.net[t] if log.kept is None else log.net[t] - log.kept[t])[stocks]
        batch, filling = DemandBatch(method.today, 1), self._by_fill_rate[stocks, None]
        chance = batch.cdf(offered + self.system.slack[stocks, None])
        expected = np.where(filling, batch.mean - batch.unfilled(offered), chance)
        self._expected[method.method][:, t, stocks] = expected[:, 0], np.where(filling, batch.mean, 1)[:, 0]

    def by_stock(self, by_route: Array) -> Array:
        """A table by period and route, summed over each stock's routes."""
        table = np.zeros(self.log.net.shape[:2])
        np.add.at(table.T, self.system.target, by_route.T)
        return table

    def _item_costs(self, figures: Mapping[str, Array]) -> dict[str, Array]:
        system, unit_cost = self.system, np.zeros(self.log.orders.shape[:2])
        made = system.by_site("unit_cost")
        unit_cost[:, : len(made)] = made.T
        costs = {"production": self.by_stock(unit_cost * self.log.orders[:, :, 0])}
        figures = {**figures, "sales": figures["demand"] - figures.get("lost", 0.0)}
        for name, (figure, rate) in system.stock_rates(self.log.span).items():
            if rate.any() or name == "holding":
                costs[name] = rate.T * figures[figure]
        return costs

    def record(self, method: str, scored: Array) -> Scorecard:
        """What the run achieved, beside what one method expected."""
        by_path = self.log.figures()
        costs = {name: np.zeros(self.system.periods) for name in ("production", "holding")}
        for name, cost in self.log.costs(by_path):
            costs[name] = costs.get(name, 0.0) + cost[:, 0]
        figures = {name: table[:, :, 0] for name, table in by_path.items()}
        has_target = np.array([service is not None for service in _services(self.system)])
        level = np.where(has_target, self.system.by_site("level").T, np.nan)
        # Demand that the problem gives is known, so what happens is what was expected.
        happened = (
            np.where(self._by_fill_rate, figures["demand"] - figures["unfilled"], figures["no_stockout"]),
            np.where(self._by_fill_rate, figures["demand"], 1),
        )
        expected, out_of = np.where(np.isnan(self._expected[method]), happened, self._expected[method])
        counted, by_item = np.ones(scored.shape, dtype=bool), self._item_costs(figures)
        return Scorecard(figures, scored, counted, level, self._by_fill_rate, expected, out_of, by_item, costs)

    def trace(self, scored: Array) -> dict[str, Array]:
        """The columns of `Backtest.trace`."""
        log = self.log
        net = meet_demand(log.net, log.kept, log.demand, self.system.loses).inventory[:, :, 0]
        orders = self.by_stock(log.orders[:, :, 0])
        return {"demand": log.demand[:, :, 0], "order": orders, "net_stock": net, "scored": scored}


def _refitting(system: System, stocks: Sequence[int], forecasts: RollingForecasts) -> System:
    """The system in which some stocks have the demand that a method forecasts."""
    demands = {system.stocks[stock]: Refitted(forecasts, column) for column, stock in enumerate(stocks)}
    try:
        return System(with_demands(system.problem, demands))
    except InputError as error:
        raise InputError(f"with demand that is fitted to the history, {error}") from None


def _result(replays: Mapping[str, _Replay], periods: pd.Index, scored: Array, plans: bool) -> Backtest:
    first = replays[METHODS[0]]
    system = first.system
    items = labelled(system.stocks, ["site", "item"]).to_frame(index=False)
    routes = labelled(system.routes, ["site", "item", "source"]).to_frame(index=False)
    keys = first.totals.carried_keys
    carried = carried_frame(keys, [1], np.zeros(len(keys))).drop(columns=["period", "value"])
    targets = {service for service in _services(system) if service is not None}
    return Backtest(
        service=targets.pop() if len(targets) == 1 else None,
        **score_tables({method: replay.record(method, scored) for method, replay in replays.items()}, items, periods),
        trace=long_table(items, periods, {method: replay.trace(scored) for method, replay in replays.items()}),
        orders=long_table(routes, periods, {m: {"quantity": r.log.orders[:, :, 0]} for m, r in replays.items()}),
        carried=long_table(carried, periods, {m: {"value": r.log.carried[:, :, 0]} for m, r in replays.items()}),
        short_windows={method: int(replay.totals.short.sum()) for method, replay in replays.items()},
        unproved_windows={method: int(replay.totals.unproved.sum()) for method, replay in replays.items()},
        refitted=plans,
    )


def _up_to_problem_end(table: pd.DataFrame, problem: NetworkProblem) -> pd.DataFrame:
    """The history that ends with the problem's last date, if it has all of those dates; else the whole history."""
    calendar = calendar_of(problem)
    if calendar is None or not has_dates(table.index):
        return table
    first = offset_in(calendar, table.index)
    if first is not None and -first >= LEAST_KNOWN and len(calendar) - first <= len(table):
        return table.iloc[: len(calendar) - first]
    if len(table) >= len(calendar) + LEAST_KNOWN:
        warn_user(
            f"the problem is for {date_range_of(calendar)}, but the history is for {date_range_of(table.index)}, so "
            f"they cannot be matched by date: the history's last {len(calendar)} periods are replayed"
        )
    return table


def backtest_problem(
    table: pd.DataFrame, season: int | None, problem: NetworkProblem, policy: object, window: int | None
) -> Backtest:
    """Replay a checked history. Without a policy, the rolling horizon decides, with the given or the default window."""
    system = System(as_planned(problem, policy))
    if policy is None:
        policy = RollingHorizon(default_window(problem) if window is None else window)
    columns, periods = columns_of(system, list(table.columns)), system.periods
    table, stocks = _up_to_problem_end(table[list(columns.values())], problem), list(columns)
    if len(table) < periods + LEAST_KNOWN:
        raise InputError(
            f"history has {len(table)} periods, which is too few: the problem's {periods} to score and {LEAST_KNOWN} "
            f"to fit on need {periods + LEAST_KNOWN}"
        )
    values, scored = table.to_numpy(), np.tile(system.has_customers, (periods, 1))
    scored[:, stocks] = scored_periods(values, len(table) - periods, system.reach[stocks])
    if not scored[:, stocks].any():
        raise InputError(f"none of the last {periods} periods has a known demand with enough history before it")
    scored &= np.arange(periods)[:, None] >= np.concatenate(system.first_arrivals)
    if not scored[:, stocks].any():
        raise InputError(f"no order can arrive within the problem's {periods} periods, so none of them can be scored")
    plans, ahead = (True, policy.window) if isinstance(policy, RollingHorizon) else (False, 1)
    with progress("Backtest", len(METHODS) * periods, "period") as done, one_thread():
        methods = [RollingForecasts(method, values, periods, ahead, season) for method in METHODS]
        if plans:
            replays = {m.method: _Replay(_refitting(system, stocks, m), policy, stocks, [m], done) for m in methods}
        else:
            replays = dict.fromkeys(METHODS, _Replay(system, policy, stocks, methods, done))
    for notice in sorted(replays[METHODS[0]].notices):
        warn_user(notice)
    if message := wild_figures_in(table, season):
        warn_user(message)
    return _result(replays, table.index[-periods:], scored, plans)
