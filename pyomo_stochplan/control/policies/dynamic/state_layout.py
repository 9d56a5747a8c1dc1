"""The state that a dynamic policy decides on: as few numbers as tell all that matters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.period_model import FIGURES, Reading
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.user_terms import CarriedKey


@dataclass(frozen=True, eq=False)
class StateLayout:
    """Where each fact stands in the state. Arrays are by stock, and a place of -1 means that there is none.

    Entry i is stock i's position: its net stock plus all that arrives up to `folded[i]` periods from now. A backlogged
    stock that only its customers take from is charged that many periods ahead, where today's order first reaches it.

    Attributes:
        size: The number of entries that one period hands to the next.
        width: That number, with the entries of `surprises`.
        folded: The number of later periods whose arrivals count in the position.
        due: By stock and periods ahead, the place of what arrives then.
        backlogs: The place of the backlog, for a stock that has customers and is also drawn on.
        openings: The place of net stock alone, where the user's model reads it.
        carried: The places of the user's carried values.
        surprises: The place of open orders that arrive with today's slowest order, less the problem's own.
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
    folded: Array
    due: Array
    backlogs: Array
    openings: Array
    carried: Array
    surprises: Array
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
        counted = np.arange(horizon)[:, None] <= self.folded
        table[:stocks] = state.net + np.einsum("ak,akp->kp", counted, arriving)
        table[self.due.T] = arriving
        table[self.backlogs], table[self.openings], table[self.carried] = state.backlog, state.net, state.carried
        table[self.surprises] = arriving[self.reach, np.arange(stocks)] - self.due_with_slowest(expected)[:, None]
        table[: self.size] = np.maximum(table[: self.size], self.lowest[:, None])
        return table[:-1]

    def due_with_slowest(self, scheduled: Array) -> Array:
        """By stock, the open orders that arrive with today's slowest order."""
        padded = np.pad(scheduled[:, : self.due.shape[1]], ((0, 0), (0, self.due.shape[1])))
        return padded[np.arange(len(padded)), self.reach]


def shortest_leads(system: System) -> Array:
    """By stock, its shortest lead time; 0 if it has no source."""
    shortest = system.reach.copy()
    np.minimum.at(shortest, system.target, system.lead)
    return shortest


def _read_by_user(system: System, readings: Sequence[Reading]) -> tuple[Array, Array]:
    """By figure and stock, whether any row, cost or term reads it; and by stock, whether the user's flows touch it."""
    read, fed = np.zeros((len(FIGURES), len(system.stocks)), dtype=bool), np.zeros(len(system.stocks), dtype=bool)
    for reading in readings:
        for forms in (reading.cost, reading.rows, reading.planned):
            read |= forms.figures.any(axis=0)
        if reading.terms is not None:
            fed[[system.stock_index[stock] for stock in reading.terms.flows]] = True
            for kind, key in reading.terms.observed:
                if (name := "initial_inventory" if kind == "opening" else kind) in FIGURES:
                    read[FIGURES.index(name), system.stock_index[key]] = True
    return read, fed


def _carried(readings: Sequence[Reading]) -> tuple[tuple[CarriedKey, ...], Array]:
    keys = [() if reading.terms is None else reading.terms.carried for reading in readings]
    for period, carried in enumerate(keys, 1):
        if carried != keys[0]:
            raise InputError(
                f"customize must carry the same values, in the same order, in every period, but period {period} "
                "differs from the first"
            )
    return keys[0], np.zeros(0) if readings[0].terms is None else readings[0].terms.initial


def layout_of(system: System, readings: Sequence[Reading]) -> StateLayout:
    """The shortest state for a system with these periods' models."""
    (read, fed), (keys, initial) = _read_by_user(system, readings), _carried(readings)
    customers, loses = system.has_customers | ~system.by_site("certain"), system.by_site("loses")
    drawn = system.drawn | fed
    folded = np.where(drawn | loses | read.any(axis=0), 0, shortest_leads(system))
    ahead, taken = np.arange(system.longest + 1), len(system.stocks)

    def places(wanted: Array) -> Array:
        nonlocal taken
        numbers = np.where(wanted, taken + wanted.cumsum().reshape(wanted.shape) - 1, -1)
        taken += int(wanted.sum())
        return numbers

    due = places((ahead > folded[:, None]) & (ahead < system.reach[:, None]))
    backlogs, openings = places(drawn & customers & ~loses), places(read[FIGURES.index("initial_inventory")])
    carried, size = places(np.ones(len(keys), dtype=bool)), taken
    surprises = places(system.reach > folded)
    return StateLayout(
        *(size, taken, folded, due, backlogs, openings, carried, surprises),
        *(keys, initial, customers, drawn, fed, loses, system.reach),
    )
