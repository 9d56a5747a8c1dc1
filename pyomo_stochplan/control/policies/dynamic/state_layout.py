"""The state that a dynamic policy decides on, and how it is read from the system's state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.results.user_terms import CarriedKey


@dataclass(frozen=True, eq=False)
class StateLayout:
    """Where each fact stands in the state. Arrays are by stock, and a place of -1 means that there is none.

    Entry i is stock i's position: its net stock plus all that arrives up to `lookahead[i]` periods from now. A
    backlogged stock that only its customers take from is charged that many periods ahead, in the period in which
    today's order first reaches it. For every other stock the lookahead is 0.

    Attributes:
        size: The number of entries that one period hands to the next.
        width: That number, with the entries of `unplanned_receipts`.
        lookahead: The number of later periods whose arrivals count in the position.
        due: By stock and periods ahead, the place of what arrives then.
        backlogs: The place of the backlog, for a stock that has customers and is also drawn on.
        openings: The place of net stock alone, where the user's model reads it.
        carried: The places of the user's carried values.
        unplanned_receipts: The place of open orders that arrive with today's slowest order, less the problem's own.
        keys: The user's carried values.
        initial: Those before period 1.
        customers: Whether the stock has any.
        drawn: Whether anything else takes from it.
        fed: Whether the user's flows touch it.
        loses: Whether its unmet demand is lost.
        reach: Its longest lead time.
    """

    size: int
    width: int
    lookahead: Array
    due: Array
    backlogs: Array
    openings: Array
    carried: Array
    unplanned_receipts: Array
    keys: tuple[CarriedKey, ...]
    initial: Array
    customers: Array
    drawn: Array
    fed: Array
    loses: Array
    reach: Array

    @property
    def lowest(self) -> Array:
        """The least value of each entry that is handed on."""
        lowest = np.full(self.size, -np.inf)
        never_negative = (self.loses | ~self.customers) & ~self.fed
        lowest[np.flatnonzero(never_negative)] = 0
        for places in (self.due, self.backlogs):
            lowest[places[places >= 0]] = 0
        return lowest

    def states(self, state: SystemState, expected: Array) -> Array:
        """The states by entry and path. `expected` has the open orders that the policy was trained on, from today."""
        stocks, horizon = self.due.shape
        arriving = np.zeros((horizon, stocks, state.paths))
        arriving[: len(state.pipeline)] = state.pipeline
        scheduled = state.scheduled[:, :horizon]
        arriving[: scheduled.shape[1]] += scheduled.T[:, :, None]
        table = np.zeros((self.width + 1, state.paths))
        counted = np.arange(horizon)[:, None] <= self.lookahead
        table[:stocks] = state.net + np.einsum("ak,akp->kp", counted, arriving)
        table[self.due.T] = arriving
        table[self.backlogs], table[self.openings], table[self.carried] = state.backlog, state.net, state.carried
        table[self.unplanned_receipts] = (
            arriving[self.reach, np.arange(stocks)] - self.due_with_slowest(expected)[:, None]
        )
        table[: self.size] = np.maximum(table[: self.size], self.lowest[:, None])
        return table[:-1]

    def due_with_slowest(self, scheduled: Array) -> Array:
        """By stock, the open orders that arrive with today's slowest order."""
        padded = np.pad(scheduled[:, : self.due.shape[1]], ((0, 0), (0, self.due.shape[1])))
        return padded[np.arange(len(padded)), self.reach]
