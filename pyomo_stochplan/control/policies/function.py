"""A user's own function as a policy: the `State` that it sees, and the reading of the orders that it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, as_dict, known, text_index
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError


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


class FunctionDecider(Decider):
    """A user's function of a `State`, bound to a system."""

    def __init__(self, policy: Callable[[State], Any], system: System) -> None:
        self._policy, self._system, self._limits = policy, system, OrderLimits(system)

    def decide(self, state: SystemState) -> Decisions:
        answer = self._policy(State(state.t + 1, self._system, state))
        return Decisions(self._limits.check(state.t, _read_orders(answer, self._system, state.paths)))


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
