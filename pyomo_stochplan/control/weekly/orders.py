"""Today's orders of any policy."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.fixed_plan import PlanDecider, warn_of_other_flows
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon, warn_of_unconditioned
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.system.step import Decisions, supply
from pyomo_stochplan.control.system.system import System, labelled
from pyomo_stochplan.control.system.today import todays_carried, todays_period, todays_state
from pyomo_stochplan.control.weekly.history import read_past
from pyomo_stochplan.control.weekly.refit import update_demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.variants import with_contracts
from pyomo_stochplan.results.dates import dated_messages, with_dates
from pyomo_stochplan.results.plan import Plan, contract_sizes, warn_user


def _orders_table(system: System, t: int, orders: list[Array]) -> pd.DataFrame:
    """`item, source, period, arrival, quantity` (and `site`), from orders by periods ahead of `t` and route."""
    routes = labelled(system.routes, ["site", "item", "source"]).to_frame(index=False)
    tables = [
        routes.assign(period=period, arrival=period + system.lead, quantity=np.ravel(quantity))
        for period, quantity in enumerate(orders, t + 1)
    ]
    table = pd.concat(tables)
    return with_dates(table[table["arrival"] <= system.periods].reset_index(drop=True), calendar_of(system.problem))


def _warn_of_misses(policy: object, decisions: Decisions, period: int) -> None:
    if decisions.short is not None and decisions.short[0]:
        miss = f"in period {period} the stock cannot be kept within its limits"
        if isinstance(policy, RollingHorizon):
            miss = f"the window from period {period} cannot meet its targets"
        warn_user(f"{miss}: these orders come closest")
    if decisions.unproved is not None and decisions.unproved[0]:
        warn_user(f"the window from period {period} ended short of its gap: these orders are the best found")


def todays_orders(
    policy: object, problem: object, period: Any, inventory: Any, open_orders: Any, history: Any, carried: Any
) -> pd.DataFrame:
    """What the method `orders` of a policy gives."""
    if not isinstance(problem, NetworkProblem):
        raise InputError(
            f"orders needs a planning problem, a two-stage problem or a chain, not {type(problem).__name__}"
        )
    if isinstance(policy, Plan):
        warn_of_other_flows(policy)
        problem = with_contracts(problem, contract_sizes(policy))
    system = System(problem)
    with dated_messages(calendar_of(problem)):
        system.today = t = todays_period(system, period)
        state, past = todays_state(system, t, inventory, open_orders), read_past(system, t, history)
        state.seen = past.since_start(t)
        if isinstance(policy, RollingHorizon):
            updated = update_demand(system, t, past, min(policy.window, system.periods - t))
            warn_of_unconditioned(system, t, state.seen, updated)
        decider = bind(policy, system)
        # The orders of a plan under its own model do not depend on what is carried, so its own values will do.
        needed = t > 0 and not isinstance(decider, PlanDecider)
        state.carried = todays_carried(decider.carried, decider.initial, carried, t, needed)
        decisions = decider.decide(state)
        _warn_of_misses(policy, decisions, t + 1)
        for notice in sorted(decider.notices):
            warn_user(notice)
        return _orders_table(system, t, [supply(system, state, decisions).orders, *decisions.later])
