"""The ordering rules at work.

Where stocks draw on each other, a stock's position is less what it owes. That needs no memory: an order that was cut
is missing from the position downstream, so it is part of today's wish there. The rule is therefore asked in rounds,
from the customers upstream, and each round takes the wishes that it heard off the positions of the next.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, spread
from pyomo_stochplan._tolerances import FLOAT_ERROR, NOTHING
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.own_periods import PeriodMatch, match_periods
from pyomo_stochplan.control.system.echelons import echelon_matrix, rounds_of
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions, supply
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.policies import (
    BaseStock,
    DatedLevels,
    DualIndex,
    EchelonBaseStock,
    LabelledLevels,
    OrderingRule,
    ReorderPoint,
    Threshold,
)


class _RuleDecider(Decider):
    """What the built-in rules share. Each says in `draft` what it orders.

    Attributes:
        ranks: The routes that come first for their stocks, then those that come second, and so on.
        rounds: The rounds in which the stocks learn what they owe.
    """

    def __init__(self, policy: OrderingRule, system: System) -> None:
        self.policy, self.system, self.limits = policy, system, OrderLimits(system)
        self.supplied = np.unique(system.target)
        self.choices = [np.flatnonzero(system.target == stock) for stock in self.supplied]
        depth = max(map(len, self.choices), default=0)
        self.ranks = [np.array([routes[k] for routes in self.choices if len(routes) > k]) for k in range(depth)]
        self.rounds = rounds_of(system)
        self._matches: dict[int, PeriodMatch | None] = {}
        self._lots_can_be_cut = self.limits.has_lots([route for _, route in system.draws])

    def _by_date(self, level: Any, field: str) -> Any:
        """Levels that have dates, by the system's period. In a period that they do not have, nothing is ordered."""
        if not isinstance(level, DatedLevels):
            return level
        if id(level.calendar) not in self._matches:  # a tuned rule has one calendar for all its items
            self._matches[id(level.calendar)] = match_periods(field, level.calendar, self.system, len(set(level)) == 1)
        if (match := self._matches[id(level.calendar)]) is None:
            return level
        self.notices |= match.notices
        levels = np.full(self.system.periods, -np.inf)
        levels[match.periods] = level[match.own_periods]
        return tuple(levels.tolist())

    def levels(self, name: str, stocks: Array | None = None) -> Array:
        """A parameter by period and stock, with a last axis for the paths. Only the given stocks need and get one."""
        system, value, field = self.system, getattr(self.policy, name), f"{type(self.policy).__name__} {name}"
        stocks = self.supplied if stocks is None else stocks
        if isinstance(value, LabelledLevels) and len(value.by_period) == system.periods:
            names = {name for stock in system.stocks for name in stock}
            value = value.by_period if names.isdisjoint(value) else value
        given = system.by_stock(value, field) if isinstance(value, Mapping) else dict.fromkeys(stocks, value)
        for stock in stocks:
            if stock not in given:
                raise InputError(f"{field} has no value for {system.stock_labels[stock]!r}")
        varies = any(isinstance(level, tuple) for level in given.values())
        if varies and system.endless:
            raise InputError(f"{field} must be the same in every period, for the long run")
        table = np.full((system.periods if varies else 1, len(system.stocks), 1), -np.inf)
        for stock in stocks:
            table[:, stock, 0] = spread(self._by_date(given[stock], field), len(table), field)
        return np.broadcast_to(table, (system.periods, *table.shape[1:]))

    def pairs(self) -> tuple[Array, Array]:
        """The first and the second routes of the stocks that have two. In a chain, the other stocks may have one."""
        counts = [len(routes) for routes in self.choices]
        allowed = (1, 2) if self.system.draws and 2 in counts else (2,)
        for stock, count in zip(self.supplied, counts):
            if count not in allowed:
                name, label = type(self.policy).__name__, self.system.stock_labels[stock]
                raise InputError(f"{name} needs 2 sources for each item, but {label!r} has {count}")
        first, second = np.array([routes for routes in self.choices if len(routes) == 2], dtype=int).reshape(-1, 2).T
        return first, second

    def draft(self, draft: _Draft) -> Array:
        """Place the orders, and return by stock the total that the rule asks for, whatever the limits."""
        raise NotImplementedError

    def orders(self, state: SystemState) -> Array:
        """By route and path."""
        draft = _Draft(self, state)
        if self.rounds:
            wishes, ceiling = np.zeros((len(self.system.routes), state.paths)), None
            for heard, closed in self.rounds:
                wishes[heard] = draft.wishes(self.draft(draft))[heard]
                if closed:
                    ceiling = np.full(wishes.shape, np.inf) if ceiling is None else ceiling
                    ceiling[closed] = draft.orders[closed]
                draft = _Draft(self, state, self.system.takes @ wishes, ceiling)
        self.draft(draft)
        return self._in_whole_lots(state, draft.orders) if self._lots_can_be_cut else draft.orders

    def _in_whole_lots(self, state: SystemState, orders: Array) -> Array:
        """The whole lots for which there are components. A lot that waits may leave another order without its own."""
        while True:
            possible = supply(self.system, state, Decisions(orders)).orders
            orders = self.limits.rounded_down(state.t, possible)
            if (orders >= possible - NOTHING).all():
                return orders

    def decide(self, state: SystemState) -> Decisions:
        return Decisions(self.orders(state))


class _Draft:
    """A period's orders, as a rule places them one after the other.

    Args:
        rule: The rule.
        state: The state.
        owed: By stock and path, what other stocks wish to draw; `None` for nothing.
        ceiling: By route and path, the most that may be ordered; `None` for no more than the system's limits.
    """

    def __init__(
        self, rule: _RuleDecider, state: SystemState, owed: Array | None = None, ceiling: Array | None = None
    ) -> None:
        self.t, self._rule, self._state, self._owed, self._ceiling = state.t, rule, state, owed, ceiling
        self._placed: Array | None = None

    @property
    def orders(self) -> Array:
        """What has been placed, by route and path."""
        return np.zeros((len(self._rule.system.routes), self._state.paths)) if self._placed is None else self._placed

    def position(self, within: int | None = None) -> Array:
        """Net stock, plus what arrives in so many periods or at any time, less what is owed."""
        due = self._state.due_within(within)
        return due if self._owed is None else due - self._owed

    def place(self, routes: Array, need: Array) -> None:
        """Add to the orders what fits of each stock's need, on one route for each."""
        system = self._rule.system
        if len(system.routes) == len(system.stocks) == 1:
            wanted = np.maximum(need, 0)
        else:
            wanted = np.zeros((len(system.routes), need.shape[1]))
            wanted[routes] = np.maximum(need[system.target[routes]], 0)
        if self._ceiling is not None:
            wanted = np.minimum(wanted, self._ceiling)
        added = self._rule.limits.fit(self.t, self._placed, system.in_time(self.t, wanted))
        self._placed = added if self._placed is None else self._placed + added

    def rest(self, routes: Array, need: Array) -> Array:
        """The need that is left after the orders on some routes, one for each stock."""
        left = need.copy()
        left[self._rule.system.target[routes]] -= self.orders[routes]
        return left

    def fill(self, need: Array) -> Array:
        """Order each stock's need from its routes in turn, and return that need."""
        ranks, left = self._rule.ranks, need
        for rank, routes in enumerate(ranks, 1):
            self.place(routes, left)
            if rank < len(ranks):
                left = self.rest(routes, left)
        return need

    def wishes(self, need: Array) -> Array:
        """The orders, and with them the need that must wait for capacity.

        That falls on a stock's routes in proportion to their orders, and on its first route if there are none.
        """
        system, orders, first = self._rule.system, self.orders, self._rule.ranks[0]
        if len(self._rule.ranks) == 1:
            return system.in_time(self.t, np.maximum(orders, need[system.target]))
        total = system.brings @ orders
        need, total = need[system.target], total[system.target]
        share = orders / np.where(total > 0, total, np.inf)
        share[first] += total[first] <= 0
        return system.in_time(self.t, orders + share * np.maximum(need - total, 0))


class BaseStockDecider(_RuleDecider):
    def __init__(self, policy: BaseStock, system: System) -> None:
        super().__init__(policy, system)
        self._level = self.levels("level")

    def draft(self, draft: _Draft) -> Array:
        return draft.fill(self._level[draft.t] - draft.position())


class EchelonBaseStockDecider(_RuleDecider):
    def __init__(self, policy: EchelonBaseStock, system: System) -> None:
        super().__init__(policy, system)
        self._level, self._echelons = self.levels("level"), echelon_matrix(system)
        self.rounds = []  # what a stock owes stays within its echelon

    def draft(self, draft: _Draft) -> Array:
        return draft.fill(self._level[draft.t] - self._echelons @ draft.position())


class ReorderPointDecider(_RuleDecider):
    def __init__(self, policy: ReorderPoint, system: System) -> None:
        super().__init__(policy, system)
        self._point, self._top = self.levels("reorder_point"), self.levels("order_up_to")

    def draft(self, draft: _Draft) -> Array:
        t, position = draft.t, draft.position()
        return draft.fill(
            np.where(position <= self._point[t] + NOTHING + FLOAT_ERROR * np.abs(position), self._top[t] - position, 0)
        )


class ThresholdDecider(_RuleDecider):
    def __init__(self, policy: Threshold, system: System) -> None:
        super().__init__(policy, system)
        _, self._second = self.pairs()
        self._top, self._threshold = self.levels("base_stock"), self.levels("threshold", system.target[self._second])

    def draft(self, draft: _Draft) -> Array:
        top, threshold, position = self._top[draft.t], self._threshold[draft.t], draft.position()
        draft.place(self.ranks[0], top - np.maximum(position, threshold))
        draft.place(self._second, threshold - position)
        return top - position


class DualIndexDecider(_RuleDecider):
    def __init__(self, policy: DualIndex, system: System) -> None:
        super().__init__(policy, system)
        first, second = self.pairs()
        self._fast_level, self._slow_level = self.levels("fast", system.target[first]), self.levels("slow")
        equal = first[system.lead[first] == system.lead[second]]
        if len(equal):
            label = system.stock_labels[system.target[equal[0]]]
            raise InputError(
                f"DualIndex needs two different lead times, but those of {label!r} are equal: use Threshold"
            )
        self._fast = fast = np.where(system.lead[first] < system.lead[second], first, second)
        self._slow = np.setdiff1d(np.arange(len(system.routes)), fast)
        leads = system.lead[fast]
        self._by_lead = [(lead, system.target[fast[leads == lead]]) for lead in np.unique(leads).tolist()]

    def draft(self, draft: _Draft) -> Array:
        position = draft.position()
        soon = np.zeros(position.shape)
        for lead, stocks in self._by_lead:
            soon[stocks] = draft.position(lead + 1)[stocks]
        draft.place(self._fast, self._fast_level[draft.t] - soon)
        need = self._slow_level[draft.t] - position
        draft.place(self._slow, draft.rest(self._fast, need))
        return need


def base_stock_orders(policy: BaseStock, system: System) -> Callable[[SystemState], Array]:
    """The function that gives a base-stock rule's orders."""
    return BaseStockDecider(policy, system).orders
