"""The state of a system, and the one step from a period to the next.

In each period, in this order: decisions are made; goods arrive, and goods leave for other sites and as components;
demand is served from what is not kept back; and costs are charged on what is left. `simulate`, `evaluate`, `tune` and
`backtest` all go through this module, and a plan's tables share its `Movements`. The `balance` constraint of the blocks
is the same step, in expectation.

Arrays are by stock (or route) and path. A Markov chain uses its states as the paths.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import PeriodTerms

_CUTTING_ROUNDS = 50


@dataclass(slots=True)
class SystemState:
    """All that a period inherits from the earlier ones.

    Attributes:
        t: The period, counted from 0.
        net: Stock on hand less backlog.
        pipeline: By periods ahead, stock and path: what earlier orders bring. 0 periods ahead arrives in this period.
        scheduled: By stock and periods ahead: the open orders that all the paths share.
        carried: The user's carried values, by key and path.
        held_back: Stock that is on hand although customers wait, since it was kept from them; `None` for none.
        seen: By stock, for demand that depends on its past: that past, with a row for each path.
        first_path: The number of the first path among all that are simulated; `None` if they are not paths.
    """

    t: int
    net: Array
    pipeline: Array
    scheduled: Array
    carried: Array
    held_back: Array | None = None
    seen: Mapping[int, Array] = field(default_factory=dict)
    first_path: int | None = None

    @property
    def paths(self) -> int:
        return self.net.shape[1]

    @property
    def backlog(self) -> Array:
        return np.maximum(-self.net, 0) + (0.0 if self.held_back is None else self.held_back)

    def due_within(self, periods: int | None) -> Array:
        """Net stock plus what arrives in so many periods, this one included; with `None`, at any time."""
        total = self.net
        if len(self.pipeline):
            total = total + self.pipeline[:periods].sum(axis=0)
        return total + self.scheduled[:, :periods].sum(axis=1, keepdims=True) if self.scheduled.size else total


def opening_state(system: System, paths: int = 1, carried: Array | None = None, t: int = 0) -> SystemState:
    """The problem's opening stock and open orders on every path, with the given carried values."""
    net = np.repeat(system.opening[:, None], paths, axis=1)
    values = np.zeros((0, paths)) if carried is None else np.repeat(carried[:, None], paths, axis=1)
    return SystemState(t, net, np.zeros((system.longest, *net.shape)), system.scheduled[:, t:], values)


class Decisions(NamedTuple):
    """What a policy decides in a period, before its demand is seen.

    Attributes:
        orders: The quantity to release on each route.
        kept: The stock that customers may not have, since it is meant for later.
        terms: The user's own flows, charges and carried values.
        short: By path, whether the decisions came from a new window that could not meet its targets.
        unproved: By path, whether they came from a new window whose search ended short of its gap.
    """

    orders: Array
    kept: Array | None = None
    terms: PeriodTerms | None = None
    short: Array | None = None
    unproved: Array | None = None


class Supplied(NamedTuple):
    """A period after its goods have moved, and before its demand.

    Attributes:
        orders: The orders that were carried out.
        cut: What was ordered beyond those, for lack of stock to ship or use; `None` for nothing.
        net: Net stock.
        kept: The part of it that customers may not have; `None` for none.
        pipeline: The next period's pipeline.
        amounts: The rows of the user's terms, without what depends on demand.
    """

    orders: Array
    cut: Array | None
    net: Array
    kept: Array | None
    pipeline: Array
    amounts: Array | None


class Closing(NamedTuple):
    """What demand leaves behind: net stock, backlog, and the demand that is not lost."""

    inventory: Array
    backlog: Array
    sales: Array


class Outcome(NamedTuple):
    """What happened in a period.

    Attributes:
        before: The state at its start.
        supplied: What the decisions did.
        closing: What demand did; `None` if nothing needs more than the next state.
        amounts: The rows of the user's terms.
        after: The next period's state.
    """

    before: SystemState
    supplied: Supplied
    closing: Closing | None
    amounts: Array | None
    after: SystemState


def _within_stock(system: System, on_hand: Array, orders: Array) -> Array:
    """Orders cut, in proportion, to what the stocks that they draw on can give, today's deliveries included."""
    stocks, routes = (np.array(column) for column in zip(*system.draws))
    for attempts_left in range(_CUTTING_ROUNDS + len(system.stocks), -1, -1):
        # Goods that only circle between sites within the period might never settle; in the end they do not count.
        have = on_hand + system.brings[0] @ orders if attempts_left and 0 in system.brings else on_hand
        have, wanted = np.maximum(have, 0), system.takes @ orders
        lacking = wanted > have * (1 + 1e-9) + 0.01 * system.slack[:, None]
        if not lacking.any():
            break
        share = np.ones(orders.shape)
        np.minimum.at(share, routes, np.where(lacking, have / np.where(lacking, wanted, 1), 1)[stocks])
        orders = orders * share
    return orders


def supply(system: System, state: SystemState, decisions: Decisions) -> Supplied:
    """Carry out the decisions: release the orders, and move all the goods that move in this period."""
    terms, wanted = decisions.terms, system.in_time(state.t, decisions.orders)
    net, orders = state.due_within(1), wanted

    def with_flows(orders: Array) -> tuple[Array, Array | None]:
        if terms is None:
            return net, None
        amounts = terms.before_demand(state.net, state.carried, orders)
        return terms.with_flows(net, amounts), amounts

    moved, amounts = with_flows(wanted)
    if system.draws:
        orders = _within_stock(system, moved + state.backlog, wanted)
        if orders is not wanted:
            moved, amounts = with_flows(orders)
    pipeline = np.concatenate([state.pipeline[1:], np.zeros((1, *net.shape))]) if system.longest else state.pipeline
    for delay, change in system.changes(orders):
        if delay:
            pipeline[delay - 1] += change
        else:
            moved = moved + change
    kept = None if decisions.kept is None else np.clip(moved + state.backlog, 0, decisions.kept)
    return Supplied(orders, None if orders is wanted else wanted - orders, moved, kept, pipeline, amounts)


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


def meet_demand(net: Array, kept: Array | None, demand: Array, loses: Array | None) -> Closing:
    """Serve any backlog, and then demand, from the net stock that is not kept back.

    What is not met waits, except where `loses` is true. That is `None` if no demand is ever lost.
    """
    offered = net if kept is None else net - kept
    sales = demand if loses is None else np.where(loses, np.minimum(demand, np.maximum(offered, 0)), demand)
    short = sales - offered
    return Closing(net - sales, np.maximum(short, 0, out=short), sales)


def held_back(closing: Closing) -> Array:
    """The stock that is on hand although customers wait."""
    return closing.backlog - np.maximum(-closing.inventory, 0)


def step(system: System, state: SystemState, decisions: Decisions, demand: Array) -> Outcome:
    """Live through one period."""
    supplied, terms = supply(system, state, decisions), decisions.terms
    after = SystemState(state.t + 1, supplied.net, supplied.pipeline, state.scheduled[:, 1:], state.carried)
    after.first_path = state.first_path
    if supplied.kept is None and terms is None and system.loses is None:
        after.net = supplied.net - demand
        return Outcome(state, supplied, None, None, after)
    closing, amounts = meet_demand(supplied.net, supplied.kept, demand, system.loses), supplied.amounts
    after.net, after.held_back = closing.inventory, None if supplied.kept is None else held_back(closing)
    if terms is not None and amounts is not None:
        amounts = amounts + terms.after_demand(closing._asdict())
        after.carried = amounts[terms.carried_rows]
    return Outcome(state, supplied, closing, amounts, after)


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
