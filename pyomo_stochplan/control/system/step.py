"""The one step from a period to the next: the transition, carried out with a policy's decisions and a period's noise.

In each period, in this order: decisions are made; goods arrive, and goods leave for other sites and as components;
demand is served from what is not kept back; and costs are charged on what is left. `simulate`, `evaluate`, `tune` and
`backtest` all go through this module.

Arrays are by stock (or route) and path. A Markov chain uses its states as the paths.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import PeriodTerms
from pyomo_stochplan.problems.derived.transition import (
    CARRIED,
    HELD_BACK,
    NET,
    OPEN_ORDERS,
    ORDERS,
    Closing,
    meet_demand,
)

_CUTTING_ROUNDS = 50


class Decisions(NamedTuple):
    """What a policy decides in a period, before its demand is seen.

    Attributes:
        orders: The quantity to release on each route.
        kept: The stock that customers may not have, since it is meant for later.
        terms: The user's own flows, charges and carried values.
        short: By path, whether the decisions came from a new window that could not meet its targets.
        unproved: By path, whether they came from a new window whose search ended short of its gap.
        later: The orders of the next periods, where those are decided now too.
    """

    orders: Array
    kept: Array | None = None
    terms: PeriodTerms | None = None
    short: Array | None = None
    unproved: Array | None = None
    later: Sequence[Array] = ()


class Noise(NamedTuple):
    """All that is random in a period.

    Attributes:
        demand: By stock and path.
        seen: The earlier periods' demand that a policy may know, as in `SystemState.seen`; `None` for none.
    """

    demand: Array
    seen: Mapping[int, Array] | None = None


class Supplied(NamedTuple):
    """A period after its goods have moved, and before its demand.

    Attributes:
        orders: The orders that were carried out.
        cut: What was ordered beyond those, for lack of stock to ship or use; `None` for nothing.
        slots: The slots of the state.
        kept: The stock that customers may not have; `None` for none.
        amounts: The rows of the user's terms, without what depends on demand.
    """

    orders: Array
    cut: Array | None
    slots: dict[str, Array]
    kept: Array | None
    amounts: Array | None

    @property
    def net(self) -> Array:
        return self.slots[NET]


class PeriodOutcome(NamedTuple):
    """What happened in a period.

    Attributes:
        before: The state at its start.
        decisions: What the policy decided.
        supplied: What the decisions did.
        closing: What demand did; `None` if nothing needs more than the next state.
        amounts: The rows of the user's terms.
        after: The next period's state.
        adjustments: By variable that is settled after demand, its departure from the plan; `None` without any.
        is_broken: Whether real stock or sales have left one of those variables no value that meets its constraints.
    """

    before: SystemState
    decisions: Decisions
    supplied: Supplied
    closing: Closing | None
    amounts: Array | None
    after: SystemState
    adjustments: Array | None = None
    is_broken: bool = False


def _within_stock(system: System, on_hand: Array, orders: Array) -> Array:
    """Orders cut, in proportion, to what the stocks that they draw on can give, today's deliveries included."""
    stocks, routes = (np.array(column) for column in zip(*system.draws))
    for attempts_left in range(_CUTTING_ROUNDS + len(system.stocks), -1, -1):
        # Goods that only circle between sites within the period might never settle; in the end they do not count.
        have = on_hand + system.brings_at_once @ orders if attempts_left else on_hand
        have, wanted = np.maximum(have, 0), system.takes @ orders
        lacking = wanted > have * (1 + SAME) + 0.01 * system.slack[:, None]
        if not lacking.any():
            break
        share = np.ones(orders.shape)
        np.minimum.at(share, routes, np.where(lacking, have / np.where(lacking, wanted, 1), 1)[stocks])
        orders = orders * share
    return orders


def supply(system: System, state: SystemState, decisions: Decisions) -> Supplied:
    """Carry out the decisions: release the orders, and move all the goods that move in this period."""
    terms, wanted = decisions.terms, system.in_time(state.t, decisions.orders)
    arrived, orders = system.moved(state.slots), wanted
    net = arrived[NET] + state.scheduled[:, :1] if state.scheduled.size else arrived[NET]

    def with_flows(orders: Array) -> tuple[Array, Array | None]:
        if terms is None:
            return net, None
        amounts = terms.before_demand(state.net, state.carried, orders)
        return terms.with_flows(net, amounts), amounts

    arrived[NET], amounts = with_flows(wanted)
    if system.draws:
        orders = _within_stock(system, arrived[NET] + state.backlog, wanted)
        if orders is not wanted:
            arrived[NET], amounts = with_flows(orders)
    slots = system.moved({ORDERS: orders}, arrived)
    if not system.longest:
        slots[OPEN_ORDERS] = state.slots[OPEN_ORDERS]
    slots[CARRIED] = state.carried if terms is None or amounts is None else amounts[terms.carried_rows]
    kept = None if decisions.kept is None else np.clip(slots[NET] + state.backlog, 0, decisions.kept)
    return Supplied(orders, None if orders is wanted else wanted - orders, slots, kept, amounts)


def spending(decisions: Decisions, supplied: Supplied, by_quantity: Mapping[str, Array]) -> dict[str, Array]:
    """By path, the costs that the decisions settle themselves, in place of those that follow from the quantities.

    Where an order was cut, the plan's trucks and overtime no longer apply, and the quantities count after all.
    """
    if decisions.terms is None or supplied.amounts is None:
        return {}
    spent = decisions.terms.named(supplied.amounts, "spent")
    if supplied.cut is None:
        return spent
    return {name: np.where(supplied.cut.any(axis=0), by_quantity[name], cost) for name, cost in spent.items()}


def held_back(closing: Closing) -> Array:
    """The stock that is on hand although customers wait."""
    return closing.backlog - np.maximum(-closing.inventory, 0)


def step(system: System, state: SystemState, decisions: Decisions, noise: Noise) -> PeriodOutcome:
    """Live through one period."""
    supplied, terms = supply(system, state, decisions), decisions.terms
    slots = dict(supplied.slots)
    after = SystemState(system, state.t + 1, slots, state.scheduled[:, 1:], first_path=state.first_path)
    if supplied.kept is None and terms is None and system.loses is None:
        slots[NET] = supplied.net - noise.demand
        return PeriodOutcome(state, decisions, supplied, None, None, after)
    closing, amounts = meet_demand(supplied.net, supplied.kept, noise.demand, system.loses), supplied.amounts
    slots[NET] = closing.inventory
    if supplied.kept is not None:
        slots[HELD_BACK] = held_back(closing)
    adjustments, is_broken = None, False
    if terms is not None and amounts is not None:
        amounts = amounts + terms.after_demand(closing._asdict())
        if terms.settlement is not None:
            adjustments, is_broken = terms.settlement.adjustments(amounts)
            amounts = amounts + terms.settlement.effects @ adjustments
        slots[CARRIED] = amounts[terms.carried_rows]
    return PeriodOutcome(state, decisions, supplied, closing, amounts, after, adjustments, is_broken)


STOCK_FIGURES = ("demand", "on_hand", "backlog", "no_stockout", "unfilled", "lost")


def stock_figures(net: Array, kept: Array | None, demand: Array, loses: Array | None, slack: Array) -> dict[str, Array]:
    """The figures that results report, for net stock before demand. Any number of periods can be taken at once.

    `"lost"` is left out if no demand is ever lost.
    """
    inventory, backlog, sales = meet_demand(net, kept, demand, loses)
    unfilled = backlog + np.minimum(net if kept is None else net - kept, 0)
    figures = {"demand": demand, "on_hand": np.add(inventory, backlog, out=inventory), "backlog": backlog}
    if loses is None:
        return figures | {"no_stockout": backlog <= slack, "unfilled": unfilled}
    lost = demand - sales
    return figures | {"no_stockout": backlog + lost <= slack, "unfilled": unfilled + lost, "lost": lost}
