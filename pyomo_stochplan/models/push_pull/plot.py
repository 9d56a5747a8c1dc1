"""The maps of the push-pull policies."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from pyomo_stochplan.models.mdp.plot import action_grid, action_map, held_states, state_slice
from pyomo_stochplan.models.push_pull.result import PeriodicPushPullPolicy, PushPullPolicy, most_backlog
from pyomo_stochplan.models.push_pull.rules import Restriction, Table, table_of
from pyomo_stochplan.reporting.canvas import Chart


def _two_stages(policy: Table, usual: Mapping[str, int | range], state: object) -> Chart:
    states, varying = state_slice(usual, state)
    table = policy.to_frame(**states)
    making = partial(action_map, action_grid(table, varying, "produce"))
    panels = [
        partial(action_map, action_grid(table, varying, "ship"), "Units to ship"),
        partial(making, "Stage one", words=("idle", "work"))
        if isinstance(policy, PushPullPolicy)
        else partial(making, "Units to make"),
    ]
    return Chart(f"Policy{held_states(states, varying)}", panels, 3.4)


def push_pull(policy: PushPullPolicy, state: object = None) -> Chart:
    """By default the map keeps to the near half of the orders, away from where the state space was cut off."""
    stock, _, orders = policy.ship.shape
    shown = min(max(orders // 2, 2), 21)
    lot = int(policy.ship[:, 0, :shown].max())
    return _two_stages(policy, {"stock_1": range(min(stock, 2 * lot + 6)), "orders": range(shown), "stock_2": 0}, state)


def periodic_push_pull(policy: PeriodicPushPullPolicy, state: object = None) -> Chart:
    """By default the map keeps away from the table's far edges, where the state space was cut off."""
    stock, _, backlog = policy.ship.shape[1:]
    backlog = min(backlog // 2, most_backlog(policy)[0] + 1)
    usual: dict[str, int | range] = {
        "stock_1": range(stock * 2 // 3 + 1),
        "backlog": range(max(backlog, 1)),
        "stock_2": 0,
        "period": 1,
    }
    return _two_stages(policy, usual, state)


def restricted(rule: Restriction, state: object = None, problem: object = None) -> Chart:
    table = table_of(rule, problem)
    return push_pull(table, state) if isinstance(table, PushPullPolicy) else periodic_push_pull(table, state)
