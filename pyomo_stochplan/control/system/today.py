"""Day-to-day use of a policy: today's period and state, from what the user knows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, as_dict, known, number
from pyomo_stochplan.control.system.state import SystemState, opening_state
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.date_matching import date_range_of, is_date, period_of
from pyomo_stochplan.problems.derived.network import first_arrivals
from pyomo_stochplan.problems.order_table import is_order_table, still_open
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import CarriedKey


def todays_period(system: System, period: Any) -> int:
    """The period that the user gives as a number or a date, counted from 0."""
    calendar = calendar_of(system.problem)
    today = period_of(period, calendar, "period")
    if calendar is not None and is_date(period) and not 1 <= today <= system.periods:
        raise InputError(f"the date {period} lies outside the problem, which is for {date_range_of(calendar)}")
    if today > system.periods:
        raise InputError(f"period {today} is after the problem's last, {system.periods}")
    return today - 1


def _arrivals_in_dict(system: System, open_orders: Any) -> dict[int, dict[int, float]]:
    found: dict[int, dict[int, float]] = {}
    for stock, arrivals in system.by_stock(open_orders, "open_orders").items():
        field, due = f"open_orders of {system.stock_labels[stock]!r}", found.setdefault(stock, {})
        if not hasattr(arrivals, "items"):
            raise InputError(f"{field} must be a dict of {{period: quantity}}, not {arrivals!r:.60}")
        for when, quantity in as_dict(arrivals, field).items():
            arrival = period_of(when, calendar_of(system.problem), f"a period in {field}")
            due[arrival] = due.get(arrival, 0.0) + number(quantity, f"{field} in period {when}")
    return found


def _arrivals_in_table(system: System, table: Any, period: int) -> dict[int, dict[int, float]]:
    arrivals, doubt = still_open(table, calendar_of(system.problem), period, "open_orders")
    if doubt:
        warn_user(doubt)
    found = {system.find(key, "open_orders"): due for key, due in arrivals.items()}
    for stock, t in np.argwhere(system.scheduled > 0).tolist():
        if t + 1 >= period and t + 1 not in found.get(stock, {}):
            warn_user(
                f"open_orders replaces the problem's own, and lacks the {system.scheduled[stock, t]:g} of "
                f"{system.stock_labels[stock]!r} that arrive in period {t + 1}: add a row, if they are still to come"
            )
            break
    return found


def _scheduled(system: System, open_orders: Any, period: int) -> Array:
    scheduled, late = np.zeros((len(system.stocks), system.periods - period + 1)), []
    if is_order_table(open_orders):
        by_stock = _arrivals_in_table(system, open_orders, period)
    else:
        by_stock = _arrivals_in_dict(system, open_orders)
    for stock, arrivals in by_stock.items():
        field = f"open_orders of {system.stock_labels[stock]!r}"
        for arrival, quantity in arrivals.items():
            if arrival < period:
                raise InputError(f"{field} arrive in period {arrival}, outside {period} to {system.periods}")
            if arrival > system.periods:
                late.append(f"{field} arrive in period {arrival}")
            else:
                scheduled[stock, arrival - period] = quantity
    if late:
        warn_user(f"open orders that arrive after the last period, {system.periods}, are left out: {late[0]}")
    return scheduled


def todays_state(system: System, t: int, inventory: Any, open_orders: Any) -> SystemState:
    """The state of one path in period `t`, without carried values. The other arguments are those of `orders`."""
    state, given = opening_state(system, t=t), system.by_stock(inventory, "inventory")
    for stock, label in enumerate(system.stock_labels):
        if stock not in given:
            raise InputError(f"inventory has no value for {label!r}")
        state.net[stock] = number(given[stock], f"inventory of {label!r}", signed=True)
        if state.net[stock] < 0 and system.loses is not None and system.loses[stock, 0]:
            raise InputError(f"inventory of {label!r} is negative, but with a lost_sale_cost there is no backlog")
    if open_orders is not None:
        state.scheduled = _scheduled(system, open_orders, t + 1)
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


def todays_carried(
    keys: Sequence[CarriedKey], initial: Array, carried: Mapping[Any, Any] | None, t: int, needed: bool
) -> Array:
    """The carried values of one path. Unless they are `needed`, any may be left at an `initial` value that is known."""
    given, values = _by_name(keys, {} if carried is None else carried), np.array(initial, dtype=float)
    last = f"period {t}" if t else "the last period"
    for (site, name), by_index in given.items():
        for index in by_index.keys() if hasattr(by_index, "keys") else ():
            known(index, [key.indices for key in keys if key[:2] == (site, name)], f"carried[{name!r}]", "index")
    for row, key in enumerate(keys):
        value: Any = given.get((key.site, key.name))
        value = value.get(key.indices) if hasattr(value, "keys") else value
        if value is not None:
            values[row] = number(value, f"the carried value {key}", signed=True)
        elif needed or np.isnan(values[row]):
            raise InputError(
                f"carried has no value for {key}: give what it was at the end of {last}, as in "
                f"carried={{{key.name!r}: ...}}"
            )
    return values[:, None]
