"""The state of a system at the start of a period, on many paths at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.problems.derived.transition import CARRIED, HELD_BACK, NET, OPEN_ORDERS, Slot


@dataclass(slots=True)
class SystemState:
    """All that a period inherits from the earlier ones.

    Attributes:
        system: The system.
        t: The period, counted from 0.
        slots: By the name of each slot, its values by row and path.
        scheduled: By stock and periods ahead: the open orders that all the paths share.
        seen: By stock, for demand that depends on its past: that past, with a row for each path.
        first_path: The number of the first path among all that are simulated; `None` if they are not paths.
    """

    system: System
    t: int
    slots: dict[str, Array]
    scheduled: Array
    seen: Mapping[int, Array] = field(default_factory=dict)
    first_path: int | None = None

    @property
    def net(self) -> Array:
        """Stock on hand less backlog."""
        return self.slots[NET]

    @property
    def carried(self) -> Array:
        """The user's carried values, by key and path."""
        return self.slots[CARRIED]

    @carried.setter
    def carried(self, values: Array) -> None:
        self.slots[CARRIED] = values

    @property
    def paths(self) -> int:
        return self.net.shape[1]

    @property
    def backlog(self) -> Array:
        backlog = np.maximum(-self.net, 0)
        return backlog + self.slots[HELD_BACK] if HELD_BACK in self.slots else backlog

    @property
    def pipeline(self) -> Array:
        """By periods ahead, stock and path: what the paths' own earlier orders are expected to bring."""
        return self.system.expected_arrivals(self.slots[OPEN_ORDERS])

    def due_within(self, periods: int | None) -> Array:
        """Net stock plus what arrives in so many periods, this one included; with `None`, at any time."""
        total = self.net
        if self.system.longest:
            total = total + self.system.due_within(self.slots[OPEN_ORDERS], periods)
        return total + self.scheduled[:, :periods].sum(axis=1, keepdims=True) if self.scheduled.size else total


def slots_of(system: System, carried: Array | None = None, keeps_back: bool = False) -> list[Slot]:
    """The slots of a policy's state, if it starts with these carried values and may keep stock from customers."""
    stocks, initial = np.arange(len(system.stocks)), np.zeros(0) if carried is None else carried
    held_back = [Slot(HELD_BACK, stocks, np.zeros(len(stocks)))] if keeps_back else []
    return [*system.slots, *held_back, Slot(CARRIED, np.full(len(initial), -1), initial)]


def opening_state(system: System, paths: int = 1, carried: Array | None = None, t: int = 0) -> SystemState:
    """The problem's opening stock and open orders on every path, with the given carried values."""
    values = {slot.name: np.repeat(slot.opening[:, None], paths, axis=1) for slot in slots_of(system, carried)}
    return SystemState(system, t, values, system.scheduled[:, t:])


def stacked(slots: Sequence[Slot], values: Mapping[str, Array]) -> Array:
    """The slots' values as one table, with a column for each path. A slot that has no values is zero."""
    paths = values[NET].shape[1]
    return np.vstack([values.get(slot.name, np.zeros((len(slot.stocks), paths))) for slot in slots])


def unstacked(slots: Sequence[Slot], table: Array) -> dict[str, Array]:
    """The inverse of `stacked`. The values are views of the table."""
    ends = np.cumsum([len(slot.stocks) for slot in slots])
    return {slot.name: rows for slot, rows in zip(slots, np.split(table, ends[:-1]))}
