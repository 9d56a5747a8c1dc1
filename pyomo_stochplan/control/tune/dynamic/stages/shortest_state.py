"""Choosing the state of a dynamic policy: as few numbers as tell all that matters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout
from pyomo_stochplan.control.policies.period_model import FIGURES, PeriodModel
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.user_terms import CarriedKey


def shortest_leads(system: System) -> Array:
    """By stock, its shortest lead time; 0 if it has no source."""
    shortest, effects = system.reach.copy(), system.effects
    np.minimum.at(shortest, effects.stock[effects.amount > 0], effects.delay[effects.amount > 0])
    return shortest


def _read_by_user(system: System, period_models: Sequence[PeriodModel]) -> tuple[Array, Array]:
    """By figure and stock, whether any row, cost or term reads it; and by stock, whether the user's flows touch it."""
    read, fed = np.zeros((len(FIGURES), len(system.stocks)), dtype=bool), np.zeros(len(system.stocks), dtype=bool)
    for period_model in period_models:
        for forms in (period_model.cost, period_model.rows, period_model.planned):
            read |= forms.figures.any(axis=0)
        if period_model.terms is not None:
            fed[[system.stock_index[stock] for stock in period_model.terms.flows]] = True
            for kind, key in period_model.terms.observed:
                if (name := "initial_inventory" if kind == "opening" else kind) in FIGURES:
                    read[FIGURES.index(name), system.stock_index[key]] = True
    return read, fed


def _carried(period_models: Sequence[PeriodModel]) -> tuple[tuple[CarriedKey, ...], Array]:
    keys = [() if period_model.terms is None else period_model.terms.carried for period_model in period_models]
    for period, carried in enumerate(keys, 1):
        if carried != keys[0]:
            raise InputError(
                f"customize must carry the same values, in the same order, in every period, but period {period} "
                "differs from the first"
            )
    return keys[0], np.zeros(0) if period_models[0].terms is None else period_models[0].terms.initial


def layout_of(system: System, period_models: Sequence[PeriodModel]) -> StateLayout:
    """The shortest state for a system with these periods' models."""
    (read, fed), (keys, initial) = _read_by_user(system, period_models), _carried(period_models)
    customers, loses = system.has_customers | ~system.by_site("certain"), system.by_site("loses")
    drawn = system.drawn | fed
    lookahead = np.where(drawn | loses | read.any(axis=0), 0, shortest_leads(system))
    ahead, taken = np.arange(system.longest + 1), len(system.stocks)

    def places(wanted: Array) -> Array:
        nonlocal taken
        numbers = np.where(wanted, taken + wanted.cumsum().reshape(wanted.shape) - 1, -1)
        taken += int(wanted.sum())
        return numbers

    due = places((ahead > lookahead[:, None]) & (ahead < system.reach[:, None]))
    backlogs, openings = places(drawn & customers & ~loses), places(read[FIGURES.index("initial_inventory")])
    carried, size = places(np.ones(len(keys), dtype=bool)), taken
    unplanned_receipts = places(system.reach > lookahead)
    return StateLayout(
        *(size, taken, lookahead, due, backlogs, openings, carried, unplanned_receipts),
        *(keys, initial, customers, drawn, fed, loses, system.reach),
    )
