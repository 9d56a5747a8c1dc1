"""Policies at work: each is bound to a system, and then turns a state into decisions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, as_dict, known, text_index
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.step import Decisions, Outcome, SystemState, opening_state
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.user_terms import CarriedKey


@dataclass(frozen=True, eq=False)
class State:
    """What a policy sees at the start of a period, for many paths at once.

    A policy of your own is any function of a `State`. It returns an array of shape (paths, routes), or a dict from a
    route (or from a source's name, if that is enough to tell) to one quantity for each path.

    Attributes:
        period: The period, counted from 1.
    """

    period: int
    _system: System = field(repr=False)
    _state: SystemState = field(repr=False)

    @property
    def items(self) -> list[Any]:
        """The items, in the order of the arrays' columns; in a network, pairs of site and item."""
        return self._system.stock_labels

    @property
    def routes(self) -> list[Any]:
        """Pairs of item and source; in a network, triples that begin with the site. A lane is `"from <origin>"`."""
        return self._system.route_labels

    @property
    def inventory(self) -> Array:
        """Net stock, of shape (paths, items)."""
        return self._state.net.T.copy()

    @property
    def pipeline(self) -> Array:
        """Open orders, of shape (paths, items, periods ahead); 0 periods ahead arrives in this period."""
        ordered, scheduled = self._state.pipeline, self._state.scheduled
        due = np.zeros((*self._state.net.T.shape, max(len(ordered), scheduled.shape[1])))
        due[:, :, : len(ordered)] = ordered.T
        due[:, :, : scheduled.shape[1]] += scheduled
        return due

    @property
    def position(self) -> Array:
        """Net stock plus open orders, of shape (paths, items)."""
        return self._state.due_within(None).T.copy()


class Decider:
    """A policy that is bound to a system.

    Attributes:
        carried: The user's values that the policy carries from period to period.
        initial: Those values before period 1.
        reacts: Whether its orders make up for what demand has taken. Those of a fixed plan do not.
        remembers: Whether a decision depends on earlier periods in any other way than through the state.
        may_keep_back: Whether its decisions may keep stock from customers.
        notices: What the user should be warned of, once the run is over.
    """

    carried: tuple[CarriedKey, ...] = ()
    initial: Array = np.zeros(0)
    reacts = True
    remembers = False
    may_keep_back = False
    notices: frozenset[str] = frozenset()

    def decide(self, state: SystemState) -> Decisions:
        raise NotImplementedError

    def observe(self, outcome: Outcome) -> None:
        """Take in what came of the last decisions."""

    def varies(self) -> bool:
        """Whether the policy is known to treat some periods unlike others."""
        return False

    def start(self, system: System, paths: int = 1) -> SystemState:
        """The state at the start of period 1."""
        return opening_state(system, paths, self.initial)


class Ordering(Decider):
    """A policy that only places orders, by a function of the state that gives them by route and path."""

    def __init__(self, orders: Callable[[SystemState], Array]) -> None:
        self._orders = orders

    def decide(self, state: SystemState) -> Decisions:
        return Decisions(self._orders(state))


def observations(outcome: Outcome) -> dict[str, Array]:
    """All that the user's terms can read of a period, by kind."""
    state, closing = outcome.before, outcome.closing
    seen = {"opening": state.net, "carried": state.carried, "orders": outcome.supplied.orders}
    return seen if closing is None else seen | closing._asdict()


def bind_function(policy: Callable[[State], Any], system: System) -> Decider:
    """The decider of a user's function of a `State`."""
    limits = OrderLimits(system)

    def orders(state: SystemState) -> Array:
        answer = policy(State(state.t + 1, system, state))
        return limits.check(state.t, _read_orders(answer, system, state.paths))

    return Ordering(orders)


def _route(key: Any, system: System) -> int:
    matches = [j for j, label in enumerate(system.route_labels) if key in (label, label[-1])]
    if not matches:
        known(key, [*system.route_labels, *(label[-1] for label in system.route_labels)], "the policy", "route")
    if len(matches) > 1:
        raise InputError(f"the policy orders from {key!r}, which has several items: use a key of state.routes")
    return matches[0]


def _read_orders(answer: Any, system: System, paths: int) -> Array:
    orders = np.zeros((len(system.routes), paths))
    if text_index(answer):
        answer = as_dict(answer, "the policy's orders")
    routes = [_route(key, system) for key in answer] if isinstance(answer, Mapping) else None
    try:
        if answer is None:
            raise TypeError
        if routes is not None:
            for route, quantity in zip(routes, answer.values()):
                orders[route] = np.ravel(quantity)
        elif len(orders) == 1:
            orders[0] = np.ravel(answer)
        else:
            array = np.asarray(answer, dtype=float)
            # A flat array or a single column might be meant by path, and must not spread over the routes.
            orders.T[:] = array.reshape(paths, len(orders)) if array.shape == (paths, len(orders)) else array.item()
    except (TypeError, ValueError):
        shape = "a dict with other values" if routes else getattr(answer, "shape", type(answer).__name__)
        raise InputError(
            f"the policy must return an array of shape {orders.T.shape} (paths by state.routes), "
            f"or a dict of one quantity for each path by route, not {shape}"
        ) from None
    return orders
