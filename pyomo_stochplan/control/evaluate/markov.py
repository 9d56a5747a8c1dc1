"""Exact cost and service through the Markov chain of the system's state, for discrete demand.

States with a negligible chance are dropped. In the long run, states are added until the chance of being on the edge of
those found is less than `TAIL_CHANCE`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._tolerances import LAST_DIGIT, NEGLIGIBLE_CHANCE, TAIL_CHANCE
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.simulate.long_run import NoSteadyState
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.state import SystemState, slots_of, stacked, unstacked
from pyomo_stochplan.control.system.step import Decisions, Supplied, held_back, spending, stock_figures, supply
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import PeriodTerms
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.problems.derived.transition import CARRIED, HELD_BACK, NET, meet_demand

_MOST_NUMBERS = 3e7
_MOST_LAYERS = 2**14
_SIMULATE = "Use simulate instead"


def pmfs(system: System, period: int) -> list[tuple[Array, Array]]:
    """Each stock's demand in a period, or an `UnsupportedError`."""
    tables = []
    for label, demand in zip(system.stock_labels, system.demands):
        what = f"evaluate needs discrete demand that is independent between periods, but that of {label!r}"
        if not demand.independent:
            raise UnsupportedError(f"{what} depends on its past. {_SIMULATE}")
        try:
            tables.append(demand.pmf(period))
        except UnsupportedError:
            raise UnsupportedError(f"{what} is not discrete. {_SIMULATE}") from None
    return tables


def _stock_units(system: System) -> Array:
    """By stock, the range of its demand. One without demand takes that of what draws on it, or else the smallest."""
    units = np.array([max(np.ptp(values), 1e-3 * np.abs(values).max()) for values, _ in pmfs(system, 1)])
    units = np.where(units > 0, units, 1e-3 * np.concatenate([data.demand.mean.max(axis=1) for data in system.data]))
    for _ in range(len(units) if system.draws else 0):
        derived = np.full(len(units), np.inf)
        for stock, route in system.draws:
            derived[stock] = min(derived[stock], system.takes[stock, route] * units[system.target[route]] or np.inf)
        if not (found := (units == 0) & np.isfinite(derived)).any():
            break
        units[found] = derived[found]
    return np.where(units > 0, units, min(units[units > 0], default=1.0))


class _Keys:
    """Tells states apart, to eight decimals of each row's unit.

    A row whose unit is given as zero takes it from the first values that it has.
    """

    def __init__(self, units: Array) -> None:
        self._units = units

    def __call__(self, states: Array) -> Array:
        """A 64-bit hash of each column."""
        unknown = self._units == 0
        self._units[unknown] = 0.1 * np.abs(states[unknown]).max(axis=1)
        keys = np.zeros(states.shape[1], dtype=np.uint64)
        for row, unit in zip(states, self._units):
            keys = (keys ^ (np.rint(row * (1e8 / (unit or 1.0))) + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
            keys ^= keys >> np.uint64(29)
        return keys

    def merge(self, states: Array, weights: Array) -> tuple[Array, Array]:
        """The distinct states that are not negligible, and their weights."""
        codes = pd.factorize(self(states))[0]
        total = np.bincount(codes, weights)
        first = np.empty(len(total), dtype=int)
        first[codes] = np.arange(len(codes))
        return states[:, first[total > NEGLIGIBLE_CHANCE]], total[total > NEGLIGIBLE_CHANCE]


def _require_room(states: int, width: int) -> None:
    if states * (width + 3) > _MOST_NUMBERS:
        limit = _MOST_NUMBERS / (width + 3)
        raise TooLargeError(
            f"the Markov chain needs {states:,} transitions or more, and the limit is {limit:,.0f}. {_SIMULATE}"
        )


class _Chain:
    """The dynamics on a table of states, and the totals that they add up to.

    A state is a column, with the slots one below the other. Between the decisions and demand, the slot `HELD_BACK` has
    the stock that is kept from customers.
    """

    def __init__(self, system: System, decider: Decider, periods: int) -> None:
        if decider.remembers:
            raise UnsupportedError(
                "the policy's decisions depend on more than today's state, as with a step above 1, or a plan whose "
                f"flows follow its earlier stock. {_SIMULATE}"
            )
        self.system, self.decider, self.totals = system, decider, Totals(system, periods, decider.carried)
        self._slots = slots_of(system, decider.initial, decider.may_keep_back)
        self.start = np.concatenate([slot.opening for slot in self._slots])[:, None]
        self._terms: PeriodTerms | None = None
        self._units = _stock_units(system)
        stocks = np.concatenate([slot.stocks for slot in self._slots])
        self.keys = _Keys(np.where(stocks >= 0, self._units[stocks], 0))

    def decide(self, t: int, states: Array, weights: Array | None = None) -> Array:
        """The states after the decisions and before demand. With weights, the decisions are added to the totals."""
        state = SystemState(self.system, t, unstacked(self._slots, states), self.system.scheduled[:, t:])
        decisions = self.decider.decide(state)
        supplied, self._terms = supply(self.system, state, decisions), decisions.terms
        if self._terms is not None and self._terms.settlement is not None and self._terms.settlement.is_carried:
            raise UnsupportedError(f"evaluate cannot carry a variable that is settled after demand. {_SIMULATE}")
        if weights is not None:
            self._count(t, decisions, supplied, weights)
        return stacked(self._slots, supplied.slots | ({} if supplied.kept is None else {HELD_BACK: supplied.kept}))

    def _count(self, t: int, decisions: Decisions, supplied: Supplied, weights: Array) -> None:
        totals = self.totals
        totals.routes["quantity"][t] = supplied.orders @ weights
        totals.routes["cut"][t] = 0 if supplied.cut is None else supplied.cut @ weights
        totals.short[t] = 0 if decisions.short is None else decisions.short @ weights
        totals.unproved[t] = 0 if decisions.unproved is None else decisions.unproved @ weights
        costs = {
            name: cost[0] for name, cost in self.system.order_costs(supplied.orders[None], slice(t, t + 1)).items()
        }
        for name, cost in (costs | spending(decisions, supplied, costs)).items():
            totals.charge(name, t, cost @ weights)
        if decisions.terms is not None and supplied.amounts is not None:
            totals.add_amounts(t, decisions.terms, supplied.amounts @ weights)
            if decisions.terms.settlement is not None:
                totals.add_amounts(t, decisions.terms, self._settled(t, decisions.terms, supplied, weights))

    def _settled(self, t: int, terms: PeriodTerms, supplied: Supplied, weights: Array) -> Array:
        """What settling the user's variables adds to the rows of the terms, over all states and all demands."""
        assert terms.settlement is not None and supplied.amounts is not None
        system, states, demands = self.system, np.arange(len(weights)), pmfs(self.system, t + 1)
        demand = np.zeros(supplied.net.shape)
        for stock in {system.stock_index[key] for key in terms.bound.terms.stocks_that_conditions_follow()}:
            values, chances = demands[stock]
            _require_room(len(states) * len(values), len(demand) + len(supplied.amounts))
            demand = np.repeat(demand, len(values), axis=1)
            demand[stock] = np.tile(values, len(states))
            states, weights = np.repeat(states, len(values)), np.outer(weights, chances).ravel()
        kept = None if supplied.kept is None else supplied.kept[:, states]
        closing = meet_demand(supplied.net[:, states], kept, demand, system.loses)
        adjustments = terms.settlement.adjustments(supplied.amounts[:, states] + terms.after_demand(closing._asdict()))[
            0
        ]
        return terms.settlement.effects @ (adjustments @ weights)

    def _loses(self, stock: int) -> Array | None:
        return None if self.system.loses is None else self.system.loses[stock]

    def after_demand(self, states: Array, stock: int, values: Array) -> Array:
        """Each state with each demand of one stock, state by state."""
        _require_room(states.shape[1] * len(values), len(states))
        following = np.repeat(states, len(values), axis=1)
        slots, rows = unstacked(self._slots, following), slice(stock, stock + 1)
        kept = slots[HELD_BACK][rows] if HELD_BACK in slots else None
        closing = meet_demand(slots[NET][rows], kept, np.tile(values, (1, states.shape[1])), self._loses(stock))
        if self._terms is not None and len(slots[CARRIED]):
            added = self._terms.after_demand(closing._asdict(), rows)
            slots[CARRIED] += added[self._terms.carried_rows] if added.ndim else 0
        slots[NET][rows] = closing.inventory
        if kept is not None:
            kept[:] = held_back(closing)
        return following

    def serve(self, t: int, states: Array, weights: Array, demands: list[tuple[Array, Array]]) -> None:
        """Add to the totals what demand does to the states."""
        for stock, (values, chances) in enumerate(demands):
            slots = unstacked(self._slots, states)
            rows = np.array([slots[name][stock] for name in (NET, HELD_BACK) if name in slots])
            rows, share = _Keys(np.full(len(rows), self._units[stock])).merge(rows, weights)
            _require_room(len(share) * len(values), 4)
            net, kept, demand = rows[:1].T, rows[1:].T if len(rows) > 1 else None, np.tile(values, (len(share), 1))
            for name, table in stock_figures(net, kept, demand, self._loses(stock), self.system.slack[stock]).items():
                self.totals.stocks[name][t, stock] = share @ table @ chances
        if self._terms is not None:
            self.totals.add_amounts(t, self._terms, self._terms.after_demand(self.totals.closing(t)))


def over_horizon(system: System, decider: Decider) -> Totals:
    """Carry the distribution of the state through the periods."""
    chain, demands = _Chain(system, decider, system.periods), pmfs(system, 1)
    states, weights = chain.start, np.ones(1)
    repeats = all(demand.stationary for demand in system.demands)
    with progress("Evaluating", system.periods, "period") as done:
        for t in range(system.periods):
            demands = demands if repeats else pmfs(system, t + 1)
            states, weights = chain.keys.merge(chain.decide(t, states, weights), weights)
            chain.serve(t, states, weights, demands)
            for stock, (values, chances) in enumerate(demands if t + 1 < system.periods else ()):
                following = chain.after_demand(states, stock, values)
                states, weights = chain.keys.merge(following, np.outer(weights, chances).ravel())
            done(1)
    chain.totals.charge_expected_stock(system)
    return chain.totals


class _Found:
    """Distinct states, numbered in the order of their finding."""

    def __init__(self, width: int, keys_of: _Keys) -> None:
        self.states, self._keys, self._keys_of = np.zeros((width, 0)), pd.Index([], dtype=np.uint64), keys_of

    def number(self, states: Array) -> Array:
        codes, keys = pd.factorize(self._keys_of(states))
        first = np.empty(len(keys), dtype=int)
        first[codes] = np.arange(len(codes))
        numbers = self._keys.get_indexer(keys)
        new = numbers < 0
        numbers[new] = len(self._keys) + np.arange(new.sum())
        self.states, self._keys = (
            np.hstack([self.states, states[:, first[new]]]),
            self._keys.append(pd.Index(keys[new])),
        )
        return numbers[codes]


def _stationary(moves: sparse.csr_array) -> Array:
    """The long-run share of time in each state, from state 0. `moves[j, i]` is the chance of going from i to j."""
    share = np.eye(1, moves.shape[0])[0]
    for _ in range(400):
        share, before = (
            0.9 * (moves @ share) + 0.1 * share,
            share,
        )  # staying put with some chance makes a periodic chain converge
        if np.abs(share - before).sum() < 10 * LAST_DIGIT:
            return share / share.sum()
    _, group = csgraph.connected_components(moves, connection="strong")
    to, source = moves.nonzero()
    closed = np.setdiff1d(group, group[source[group[source] != group[to]]])
    if len(closed) > 1:
        raise UnsupportedError(f"the policy can settle in several different steady states. {_SIMULATE}")
    members = np.flatnonzero(group == closed[0])
    anchor = members[np.argmax(share[members])]
    others, share = members[members != anchor], np.eye(1, len(share), anchor)[0]
    if len(others):
        within = sparse.eye_array(len(others)) - moves[others][:, others]
        share[others] = spsolve(within.tocsc(), moves[others][:, [anchor]].toarray()[:, 0])
    return share / share.sum()


def long_run(system: System, decider: Decider) -> Totals:
    """Find the states that can be reached, layer by layer, and their stationary distribution."""
    chain, demands = _Chain(system, decider, 1), pmfs(system, 1)
    width = len(chain.start)
    _require_room(int(np.prod([float(len(values)) for values, _ in demands])), width)
    chances = np.ones(1)
    for _, of_stock in demands:
        chances = np.outer(chances, of_stock).ravel()
    seen, ordered = _Found(width, chain.keys), _Found(width, chain.keys)
    seen.number(chain.start)
    decisions, outcomes, expanded, edge = np.zeros(0, dtype=int), np.zeros(0, dtype=int), 0, 1.0
    front = np.zeros(len(demands))
    for layer in range(1, _MOST_LAYERS + 1):
        if seen.states.shape[1] > len(decisions):
            decisions = np.append(decisions, ordered.number(chain.decide(0, seen.states[:, len(decisions) :])))
        count = ordered.states.shape[1]
        if count == expanded or (layer >= 8 and layer & (layer - 1) == 0):
            # The states on the edge, whose successors are not known yet, lead back to the start.
            sources = np.append(np.repeat(np.arange(expanded), len(chances)), np.arange(expanded, count))
            targets = np.append(decisions[outcomes], np.zeros(count - expanded, dtype=int))
            entries = np.append(np.tile(chances, expanded), np.ones(count - expanded))
            share = _stationary(sparse.csr_array((entries, (targets, sources)), shape=(count, count)))
            edge, last_edge = share[expanded:].sum(), edge
            if edge < TAIL_CHANCE:
                weights = np.bincount(outcomes, np.outer(share[:expanded], chances).ravel(), seen.states.shape[1])
                chain.decide(0, seen.states, weights)
                chain.serve(0, ordered.states, share, demands)
                chain.totals.charge_expected_stock(system)
                return chain.totals
            # Stock that runs down to its level, or builds up to it, looks like drift for a while; a backlog less so.
            front, last_front = ordered.states[: len(demands)] @ share, front
            away = np.abs(front) > np.abs(last_front)
            if edge > last_edge / 5 and (away & (layer >= np.where(front < 0, 256, 4096))).any():
                break
        _require_room(count * len(chances), width)
        following = ordered.states[:, expanded:]
        for stock, (values, _) in enumerate(demands):
            following = chain.after_demand(following, stock, values)
        outcomes, expanded = np.append(outcomes, seen.number(following)), count
    raise NoSteadyState(
        f"stock or backlog still drifts after {layer:,} periods: no steady state is found. {_SIMULATE}, over a horizon"
    )
