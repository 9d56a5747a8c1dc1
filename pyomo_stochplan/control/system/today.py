"""Day-to-day use of a policy: today's state from what the user knows, and today's orders as a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, in_period_order, known, number, whole
from pyomo_stochplan.control.system.state import SystemState, opening_state
from pyomo_stochplan.control.system.system import System, labelled
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.network import first_arrivals
from pyomo_stochplan.problems.items import by_period
from pyomo_stochplan.results.dates import with_dates
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import CarriedKey


def system_of(problem: object) -> System:
    """The system of the problem that a user has passed to `orders`."""
    if not isinstance(problem, NetworkProblem):
        raise InputError(
            f"orders needs a planning problem, a two-stage problem or a chain, not {type(problem).__name__}"
        )
    return System(problem)


def _history(system: System, history: Any, period: int) -> dict[int, Array]:
    seen = {}
    for stock, values in system.by_stock({} if history is None else history, "history").items():
        field = f"history of {system.stock_labels[stock]!r}"
        seen[stock] = np.array([[number(value, field, signed=True) for value in in_period_order(values, field)]])
        if seen[stock].shape[1] != period - 1:
            raise InputError(f"{field} has {seen[stock].shape[1]} values, but {period - 1} periods have passed")
    return seen


def _scheduled(system: System, open_orders: Any, period: int) -> Array:
    scheduled, late = np.zeros((len(system.stocks), system.periods - period + 1)), []
    for stock, arrivals in system.by_stock(open_orders, "open_orders").items():
        field = f"open_orders of {system.stock_labels[stock]!r}"
        for arrival, quantity in by_period(arrivals, field).items():
            if arrival < period:
                raise InputError(f"{field} arrive in period {arrival}, outside {period} to {system.periods}")
            if arrival > system.periods:
                late.append(f"{field} arrive in period {arrival}")
            else:
                scheduled[stock, arrival - period] = quantity
    if late:
        warn_user(f"open orders that arrive after the last period, {system.periods}, are left out: {late[0]}")
    return scheduled


def todays_state(system: System, period: Any, inventory: Any, open_orders: Any, history: Any = None) -> SystemState:
    """The state of one path, without carried values. The arguments are those of `RollingHorizon.orders`."""
    period = whole(period, "period", minimum=1)
    if period > system.periods:
        raise InputError(f"period {period} is after the problem's last, {system.periods}")
    state, given = opening_state(system, t=period - 1), system.by_stock(inventory, "inventory")
    for stock, label in enumerate(system.stock_labels):
        if stock not in given:
            raise InputError(f"inventory has no value for {label!r}")
        state.net[stock] = number(given[stock], f"inventory of {label!r}", signed=True)
        if state.net[stock] < 0 and system.loses is not None and system.loses[stock, 0]:
            raise InputError(f"inventory of {label!r} is negative, but with a lost_sale_cost there is no backlog")
    state.seen = _history(system, history, period)
    if open_orders is not None:
        state.scheduled = _scheduled(system, open_orders, period)
    # With more stock upstream than the problem opens with, orders reach further than its own plan could.
    supply = state.net + np.pad(state.scheduled, ((0, 0), (0, 1))).cumsum(axis=1)
    ahead = first_arrivals(
        system.network, {site: supply[rows] for site, rows in zip(system.network.sites, system.site_stocks)}
    )
    system.first_arrivals = [np.minimum(first, state.t + now) for first, now in zip(system.first_arrivals, ahead)]
    return state


def _by_name(keys: Sequence[CarriedKey], carried: Any) -> dict[tuple[str, str], Any]:
    """The user's values by site and name. A name alone will do where only one site carries it."""
    if not hasattr(carried, "items"):
        raise InputError(f"carried must be a dict of {{name: value}}, not {carried!r:.60}")
    names, found = list(dict.fromkeys((key.site, key.name) for key in keys)), {}
    for given, value in carried.items():
        matches = [name for name in names if given in (name, name[1])]
        if not matches:
            known(given, [name[1] for name in names], "carried", "carried value")
        if len(matches) > 1 and ("", given) not in matches:
            raise InputError(f"carried names {given!r}, which several sites carry: use (site, name) as the key")
        found[min(matches)] = value
    return found


def todays_carried(keys: Sequence[CarriedKey], initial: Array, carried: Mapping[Any, Any] | None, t: int) -> Array:
    """The carried values of one path. Only in the first period may any be left at their `initial` values."""
    given, values = _by_name(keys, {} if carried is None else carried), np.array(initial, dtype=float)
    for (site, name), by_index in given.items():
        for index in by_index.keys() if hasattr(by_index, "keys") else ():
            known(index, [key.indices for key in keys if key[:2] == (site, name)], f"carried[{name!r}]", "index")
    for row, key in enumerate(keys):
        value: Any = given.get((key.site, key.name))
        value = value.get(key.indices) if hasattr(value, "keys") else value
        if value is not None:
            values[row] = number(value, f"the carried value {key}", signed=True)
        elif t > 0:
            raise InputError(
                f"carried has no value for {key}: give what it was at the end of period {t}, as in "
                f"carried={{{key.name!r}: ...}}"
            )
    return values[:, None]


def orders_table(system: System, t: int, orders: Array) -> pd.DataFrame:
    """`item, source, period, arrival, quantity` (and `site`), from orders by periods ahead of `t` and route."""
    routes = labelled(system.routes, ["site", "item", "source"]).to_frame(index=False)
    tables = [
        routes.assign(period=period, arrival=period + system.lead, quantity=quantity)
        for period, quantity in enumerate(orders, t + 1)
    ]
    table = pd.concat(tables)
    table = table[system.endless | (table["arrival"] <= system.periods)].reset_index(drop=True)
    return with_dates(table, calendar_of(system.problem))
