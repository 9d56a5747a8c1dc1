"""The backtest of items from one source, whose plans need no model unless a capacity binds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._tolerances import SOLVER_ERROR, SUM_ERROR
from pyomo_stochplan.control.backtest.forecasts import (
    LEAST_KNOWN,
    METHODS,
    forecast,
    has_enough_past,
    in_whole_units,
    scored_periods,
)
from pyomo_stochplan.control.backtest.scores import Scorecard, long_table, score_tables
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions, Noise, PeriodOutcome, stock_figures
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.demand.fitting.fit import wild_figures_in
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import FillRate, Service, required_supply
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.plan import warn_user


@dataclass(frozen=True)
class Setting:
    """The checked arguments, with arrays by item."""

    service: Service
    window: int
    capacity: float | None
    lead: Array
    usage: Array
    unit_cost: Array
    holding_cost: Array


def _just_in_time(need: Array, lead: Array) -> Array:
    """Orders by item and release period that bring each cumulative `need` no earlier than it is due."""
    arrivals = np.hstack([np.diff(need, prepend=0.0), np.zeros((len(need), lead.max()))])
    return np.take_along_axis(arrivals, np.arange(need.shape[1]) + lead[:, None], axis=1)


def _solved(need: Array, setting: Setting, rows: Array) -> tuple[Array, bool]:
    """Today's orders of the cheapest plan that brings `need` within the capacity, and whether that falls short."""
    from pyomo_stochplan.solving.options import SolveOptions  # these load Pyomo's modelling layer
    from pyomo_stochplan.solving.routes import solve_network

    names = [str(row) for row in rows]
    items = [Item(*part) for part in zip(names, np.diff(need, prepend=0.0), setting.holding_cost[rows])]
    lead, usage, cost = (dict(zip(names, each[rows])) for each in (setting.lead, setting.usage, setting.unit_cost))
    source = Source("source", unit_cost=cost, capacity=setting.capacity, usage=usage, lead_time=lead)
    plan = solve_network(PlanningProblem(setting.window, items, [source]), SolveOptions(on_shortfall="minimize"))
    today = plan.production[plan.production["period"] == 1].set_index("item")["quantity"]
    return today[names].to_numpy(), bool(plan.inventory["shortfall"].any())


def _orders(need: Array, setting: Setting, rows: Array) -> tuple[Array, bool]:
    """As `_solved`. Costs do not change with time, so ordering just in time is best whenever it fits."""
    orders = _just_in_time(need, setting.lead[rows])
    if setting.capacity is None or (setting.usage[rows] @ orders).max() <= setting.capacity:
        return orders[:, 0], False
    return _solved(need, setting, rows)


def _system(lead: Array) -> System:
    """Items that have nothing but their lead times, which is all that moves stock."""
    names = [str(row) for row in range(len(lead))]
    source = Source("source", lead_time=dict(zip(names, lead.tolist())) if np.ptp(lead) else int(lead[0]))
    return System(PlanningProblem(1, [Item(name) for name in names], [source]), endless=True)


class _Today(NamedTuple):
    """What is known as a period begins: the items that can be forecast, which of them are new, and their forecasts."""

    rows: Array
    new: Array
    forecast: DemandBatch
    in_units: Array

    @property
    def usual_demand(self) -> Array:
        mean = self.forecast.mean[:, 0]
        return np.where(self.in_units, np.round(mean), mean)


class _RefittingPlanner(Decider):
    """The rolling plan under one method of forecasting, and its record by period and item."""

    def __init__(self, setting: Setting, periods: int) -> None:
        items = len(setting.lead)
        self.setting, self.short_windows = setting, 0
        self.order, self.before_demand, self.net_stock = np.full((3, periods, items), np.nan)
        # What the method expects of a period, once its last order for it is placed: a numerator and a denominator.
        self.expected, self.out_of = np.zeros((2, periods + setting.window, items))
        self._today: _Today | None = None

    def history(self, method: str, values: Array, joined: Array, season: int | None) -> Iterator[Noise]:
        """The true demand of the last periods. As each begins, the items that have `joined` are forecast again."""
        for t, active in enumerate(joined):
            rows, today, demand = np.flatnonzero(active), len(values) - len(joined) + t, np.zeros((len(active), 1))
            if len(rows):
                past, actual, window = values[:today, rows], values[today, rows], self.setting.window
                batch = DemandBatch(forecast(method, past, window, season), window)
                self._today = _Today(rows, ~joined[t - 1, rows] if t else active[rows], batch, in_whole_units(past))
                demand[rows, 0] = np.where(np.isnan(actual), self._today.usual_demand, actual)
            yield Noise(demand)

    def decide(self, state: SystemState) -> Decisions:
        """Plan a window for today's items. The new ones get their opening stock first."""
        released = np.zeros(state.net.shape)
        if self._today is None:
            return Decisions(released)
        setting, (rows, new, batch, in_units), t = self.setting, self._today, state.t
        lead, each = setting.lead[rows], np.arange(len(rows))
        required = required_supply(type(setting.service), batch, np.full(batch.total.shape, setting.service.level))
        required = np.maximum(np.where(in_units[:, None], np.ceil(required - SOLVER_ERROR), required), 0)
        state.net[rows[new], 0] = np.maximum(required[each, lead] - self._today.usual_demand, 0)[new]
        due = np.zeros(required.shape)
        due[:, : state.system.longest] = state.pipeline[:, rows, 0].T
        supply = state.net[rows] + due.cumsum(axis=1)
        reachable = np.arange(setting.window) >= lead[:, None]
        need = np.maximum.accumulate(np.maximum(required - supply, 0) * reachable, axis=1)
        released[rows, 0], short = _orders(need, setting, rows)
        self.short_windows += short
        supply += (released[rows] + SOLVER_ERROR) * reachable
        if isinstance(setting.service, FillRate):
            expected, out_of = batch.mean - batch.unfilled(supply), batch.mean
        else:
            expected, out_of = batch.cdf(supply), np.ones(supply.shape)
        self.expected[t + lead, rows], self.out_of[t + lead, rows] = expected[each, lead], out_of[each, lead]
        return Decisions(released)

    def observe(self, outcome: PeriodOutcome) -> None:
        if self._today is not None:
            t, rows = outcome.before.t, self._today.rows
            self.order[t, rows] = outcome.supplied.orders[rows, 0]
            self.before_demand[t, rows] = outcome.supplied.net[rows, 0]
            self.net_stock[t, rows] = outcome.after.net[rows, 0]

    def record(self, demand: Array, scored: Array) -> Scorecard:
        """What was achieved in the last periods, whose demand is given."""
        setting, last = self.setting, slice(len(self.order) - len(demand), len(self.order))
        figures = stock_figures(self.before_demand[last], None, demand, None, SOLVER_ERROR + SUM_ERROR * demand)
        for name in ("backlog", "unfilled"):
            figures[name] = np.where(figures["no_stockout"], 0, figures[name])
        costs = {
            "production": setting.unit_cost * self.order[last],
            "holding": setting.holding_cost * figures["on_hand"],
        }
        level = np.full(demand.shape, setting.service.level)
        by_fill_rate = np.full(len(setting.lead), isinstance(setting.service, FillRate))
        return Scorecard(figures, scored, scored, level, by_fill_rate, self.expected[last], self.out_of[last], costs)


def _result(replays: dict[str, _RefittingPlanner], table: pd.DataFrame, scored: Array, periods: int) -> Backtest:
    """`table` and `scored` cover the replay, of which the last `periods` rows count."""
    demand, items = table.to_numpy(), pd.DataFrame({"item": table.columns})
    records = {method: replay.record(demand[-periods:], scored[-periods:]) for method, replay in replays.items()}
    traces = {
        method: {"demand": demand, "order": replay.order, "net_stock": replay.net_stock, "scored": scored}
        for method, replay in replays.items()
    }
    return Backtest(
        service=replays[METHODS[0]].setting.service,
        **score_tables(records, items, table.index[-periods:]),
        trace=long_table(items, table.index, traces),
        short_windows={method: replay.short_windows for method, replay in replays.items()},
    )


def backtest_one_source(table: pd.DataFrame, season: int | None, setting: Setting, periods: int) -> Backtest:
    """Replay a checked history, and score its last periods."""
    values, longest = table.to_numpy(), int(setting.lead.max())
    if (start := len(table) - periods - longest) < LEAST_KNOWN:
        raise InputError(
            f"history has {len(table)} periods, which is too few: {periods} to score, {longest} of lead time and "
            f"{LEAST_KNOWN} to fit on need {len(table) - start + LEAST_KNOWN}"
        )
    joined, scored = has_enough_past(values)[start:], scored_periods(values, start, setting.lead)
    scored[:longest] = False
    if not scored.any():
        raise InputError(f"none of the last {periods} periods has a known demand with enough history before it")

    system = _system(setting.lead)
    replays = {method: _RefittingPlanner(setting, len(joined)) for method in METHODS}
    runs = [
        replay.run(replay.start(system), replay.history(method, values, joined, season))
        for method, replay in replays.items()
    ]
    with progress("Backtest", len(joined), "period") as advance:
        for _ in zip(*runs):
            advance(1)
    if message := wild_figures_in(table, season):
        warn_user(message)
    return _result(replays, table.iloc[start:], scored, periods)
