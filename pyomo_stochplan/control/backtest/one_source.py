"""The backtest of items from one source, whose plans need no model unless a capacity binds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan.control.backtest.forecasts import (
    LEAST_KNOWN,
    METHODS,
    forecast,
    has_enough_past,
    in_whole_units,
    scored_periods,
)
from pyomo_stochplan.control.backtest.scores import Record, long_table, score_tables
from pyomo_stochplan.control.system.step import Decisions, opening_state, step, stock_figures
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.demand.fitting.fit import wild_figures_in
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import FillRate, Service, required_supply
from pyomo_stochplan.results.backtest import Backtest
from pyomo_stochplan.results.plan import warn_user

_NOISE = 1e-7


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


class _Replay:
    """One method's state, and its record by period and item."""

    def __init__(self, setting: Setting, system: System, periods: int) -> None:
        items = len(setting.lead)
        self.setting, self.short_windows = setting, 0
        self._system, self._state = system, opening_state(system)
        self.order, self.before_demand, self.net_stock = np.full((3, periods, items), np.nan)
        # What the method expects of a period, once its last order for it is placed: a numerator and a denominator.
        self.expected, self.out_of = np.zeros((2, periods + setting.window, items))

    def run(self, t: int, rows: Array, new: Array, demands: Sequence[Demand], in_units: Array, actual: Array) -> None:
        """Plan and live through period `t` for the items `rows`, of which the `new` ones get their opening stock."""
        setting, state, batch = self.setting, self._state, DemandBatch(demands, self.setting.window)
        lead, each = setting.lead[rows], np.arange(len(rows))
        required = required_supply(type(setting.service), batch, np.full(batch.total.shape, setting.service.level))
        required = np.maximum(np.where(in_units[:, None], np.ceil(required - _NOISE), required), 0)
        guess = np.where(in_units, np.round(batch.mean[:, 0]), batch.mean[:, 0])
        state.net[rows[new], 0] = np.maximum(required[each, lead] - guess, 0)[new]
        due = np.zeros(required.shape)
        due[:, : len(state.pipeline)] = state.pipeline[:, rows, 0].T
        supply = state.net[rows] + due.cumsum(axis=1)
        reachable = np.arange(setting.window) >= lead[:, None]
        need = np.maximum.accumulate(np.maximum(required - supply, 0) * reachable, axis=1)
        orders, short = _orders(need, setting, rows)
        self.short_windows += short
        supply += (orders[:, None] + _NOISE) * reachable
        if isinstance(setting.service, FillRate):
            expected, out_of = batch.mean - batch.unfilled(supply), batch.mean
        else:
            expected, out_of = batch.cdf(supply), np.ones(supply.shape)
        self.expected[t + lead, rows], self.out_of[t + lead, rows] = expected[each, lead], out_of[each, lead]
        released, demand = np.zeros((2, *state.net.shape))
        released[rows, 0], demand[rows, 0] = orders, np.where(np.isnan(actual), guess, actual)
        outcome = step(self._system, state, Decisions(released), demand)
        self._state, self.order[t, rows] = outcome.after, orders
        self.before_demand[t, rows], self.net_stock[t, rows] = outcome.supplied.net[rows, 0], self._state.net[rows, 0]

    def record(self, demand: Array, scored: Array) -> Record:
        """What was achieved in the last periods, whose demand is given."""
        setting, last = self.setting, slice(len(self.order) - len(demand), len(self.order))
        figures = stock_figures(self.before_demand[last], None, demand, None, _NOISE + 1e-12 * demand)
        for name in ("backlog", "unfilled"):
            figures[name] = np.where(figures["no_stockout"], 0, figures[name])
        costs = {
            "production": setting.unit_cost * self.order[last],
            "holding": setting.holding_cost * figures["on_hand"],
        }
        level = np.full(demand.shape, setting.service.level)
        by_fill_rate = np.full(len(setting.lead), isinstance(setting.service, FillRate))
        return Record(figures, scored, scored, level, by_fill_rate, self.expected[last], self.out_of[last], costs)


def _result(replays: dict[str, _Replay], table: pd.DataFrame, scored: Array, periods: int) -> Backtest:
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
    replays = {method: _Replay(setting, system, len(joined)) for method in METHODS}
    with progress("Backtest", len(joined), "period") as advance:
        for t, active in enumerate(joined):
            if len(rows := np.flatnonzero(active)):
                past, actual = values[: start + t, rows], values[start + t, rows]
                new = ~joined[t - 1, rows] if t else active[rows]
                in_units = in_whole_units(past)
                for method, replay in replays.items():
                    replay.run(t, rows, new, forecast(method, past, setting.window, season), in_units, actual)
            advance(1)
    if message := wild_figures_in(table, season):
        warn_user(message)
    return _result(replays, table.iloc[start:], scored, periods)
