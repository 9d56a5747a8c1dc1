"""Reading the user's flows, charges and carried values off a block, as linear functions that operation can evaluate.

Orders and stocks are observed in operation, so the functions keep weights on them. Every other variable is a decision,
whose part is known once the block is solved.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION
from pyomo_stochplan.blocks.base import Term, entries, freed, resting_value, table
from pyomo_stochplan.blocks.ledger import Ledger
from pyomo_stochplan.blocks.readout.recourse import Recourse, find_recourse
from pyomo_stochplan.blocks.readout.spending import spending
from pyomo_stochplan.blocks.readout.user_parts import UserParts
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.derived.network import Network
from pyomo_stochplan.results.user_terms import AFTER_DEMAND, CarriedKey, Observed, UserTerms


class Parts(NamedTuple):
    """A problem's block: its network, its sites and lanes in that order, and the user's ledger on each named block."""

    network: Network
    sites: Sequence[Site]
    lanes: Sequence[Transport]
    ledgers: Sequence[tuple[str, Ledger]]


@dataclass(frozen=True)
class BlockTerms:
    """Terms whose `planned` part is still to be completed, by `matrix @ values of variables`."""

    terms: UserTerms
    variables: list[VarData]
    matrix: sparse.csr_array
    """One row for each period and row of the terms, period by period."""


def _lane_flows(site: Site, lanes: Sequence[Transport], item: str, t: int) -> Term:
    """What some lanes bring to a stock in a period, less what they take."""
    net: Term = 0
    for lane in lanes:
        for cargo in lane.cargo:
            if lane.destination is site and cargo.delivered == item:
                net += sum(lane.arriving(cargo.name, t))
            if lane.origin is site and cargo.taken == item and (flow := lane.leaving(cargo.name, t)) is not None:
                net -= flow
    return net


def user_flows(parts: Parts) -> dict[tuple[str, str], dict[int, Term]]:
    """By site and item, and then by period: `inflow` less `outflow`, without the lanes of the block's own problem."""
    flows: dict[tuple[str, str], dict[int, Term]] = {}
    inside = set(parts.lanes)
    for name, site in zip(parts.network.sites, parts.sites):
        attached = [*site.lanes_in, *site.lanes_out]
        lanes = [lane for lane in attached if lane in inside]
        for item, t in sorted(site.cells_with_flows(lanes_too=len(lanes) < len(attached))):
            net = site.block.inflow[item, t] - site.block.outflow[item, t] - _lane_flows(site, lanes, item, t)
            linear = generate_standard_repn(net, quadratic=False)
            if linear.constant or any(linear.linear_coefs) or not linear.is_linear():
                flows.setdefault((name, item), {})[t] = net
    return flows


def _observable(parts: Parts) -> dict[int, tuple[Observed, int]]:
    """By the id of a variable that operation observes: what it stands for, and in which period, counted from 0."""
    found = {}
    steps = range(parts.sites[0].data.length)
    orders = [*(site.block.production for site in parts.sites), *(lane.block.flow for lane in parts.lanes)]
    order_variables = (variable for component in orders for variable in component.values())
    for variable, (route, k) in zip(order_variables, product(parts.network.routes, steps)):
        found[id(variable)] = Observed("orders", route), k
    for name, site in zip(parts.network.sites, parts.sites):
        for kind, component in site.stock_variables().items():
            for (item, t), variable in component.items():
                found[id(variable)] = Observed(kind, (name, item)), t - site.data.start - 1
        if site.is_window:
            for item, variable in entries(site.block, "initial_inventory").items():
                found[id(variable)] = Observed("opening", (name, item)), 0
    for name, ledger in parts.ledgers:
        for carried in ledger.carried if ledger.is_window else ():
            found[id(carried.opening)] = Observed("carried", CarriedKey(name, carried.name, carried.index)), 0
    return found


class _Reader:
    """Splits each expression into a constant, weights on what is observed, and weights on other variables."""

    def __init__(self, parts: Parts, periods: Sequence[int], rows: int) -> None:
        self._parts, self._periods, self._rows = parts, periods, rows
        self.constants, self.obstacle = np.zeros((len(periods), rows)), ""
        self.weights: dict[tuple[int, int], list[tuple[int, Observed, float]]] = defaultdict(list)
        self.variables: dict[int, tuple[int, VarData]] = {}
        self.entries: list[tuple[int, int, float]] = []
        self.settled: dict[int, tuple[int, int]] = {}
        """By the id of a variable that is settled after demand: its number in its period, and that period."""

    @cached_property
    def _observable(self) -> dict[int, tuple[Observed, int]]:
        return _observable(self._parts)

    def read(self, row: int, k: int, term: Term, what: str, kind: str) -> None:
        """Take in a row's expression for period `k`, counted from 0. `kind` is "flow", "amount" or "planned".

        What is planned is taken as it was solved, whatever operation observes.
        """
        linear = generate_standard_repn(term, quadratic=False)
        if not linear.is_linear():
            raise InputError(f"{what} is not linear in period {self._periods[k]}")
        self.constants[k, row] = linear.constant
        for variable, weight in zip(linear.linear_vars, linear.linear_coefs):
            observed, j = (None, 0) if kind == "planned" else self._observable.get(id(variable), (None, 0))
            if observed is not None and j > k and not self.obstacle:
                self.obstacle = (
                    f"{what} reads {variable.name} in period {self._periods[k]}, before that has happened. "
                    "Put the amount in the later period, and carry what it needs of the earlier one"
                )
            # Goods move before the period's demand is seen, so a flow takes the closing stock as it is expected.
            if observed is None or j > k or (kind == "flow" and j == k and observed.kind in AFTER_DEMAND):
                column, _ = self.variables.setdefault(id(variable), (len(self.variables), variable))
                self.entries.append((k * self._rows + row, column, weight))
                number, settled_in = self.settled.get(id(variable), (0, k + 1))
                if kind == "amount" and settled_in <= k:
                    self.weights[k, settled_in].append((row, Observed("adjustment", number), weight))
            elif abs(weight) > CANCELLATION:
                self.weights[k, j].append((row, observed, weight))


def _matrix(entries: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _summed_charges(ledgers: Sequence[tuple[str, Ledger]]) -> dict[str, dict[int, Term]]:
    charges: dict[str, dict[int, Term]] = {}
    for _, ledger in ledgers:
        for name, amounts in ledger.charges.items():
            by_period = charges.setdefault(name, {})
            by_period |= {t: by_period[t] + amount if t in by_period else amount for t, amount in amounts.items()}
    return charges


def _fixed_expectations(parts: Parts) -> list[VarData]:
    """The stock variables that the user has fixed. That fixes an expectation, and not what operation observes."""
    components = [component for site in parts.sites for component in site.stock_variables().values()]
    return [variable for component in components for variable in component.values() if variable.fixed]


def _recourse(parts: Parts, periods: Sequence[int], flows: Iterable[Term]) -> list[Recourse]:
    ledger, site = parts.ledgers[0][1], parts.sites[0]
    users = UserParts(site.block, site.data.periods, ledger.horizon)
    if not users.constraints():
        return [Recourse([], []) for _ in periods]
    observable, first = _observable(parts), periods[0]
    closing = {key for key, (observed, _) in observable.items() if observed.kind in AFTER_DEMAND}
    moving = {id(variable) for flow in flows for variable in identify_variables(flow)}
    paid_earlier = {
        id(variable)
        for by_period in _summed_charges(parts.ledgers).values()
        for t, amount in by_period.items()
        for variable in identify_variables(amount)
        if t < (users.period_of(variable) or users.implied_periods.get(id(variable), t))
    }
    return find_recourse(
        users, periods, closing, moving | paid_earlier, {key: first + k for key, (_, k) in observable.items()}
    )


def _padded(lists: Sequence[Sequence[Term]], periods: Sequence[int]) -> list[dict[int, Term]]:
    """From a list of expressions for each period, rows by period. A short list leaves its period out of the last."""
    return [
        {period: terms[row] for period, terms in zip(periods, lists) if row < len(terms)}
        for row in range(max(map(len, lists)))
    ]


def _domains(recourse: Sequence[Recourse]) -> Array:
    """As `UserTerms.settled`."""
    domains = np.zeros((len(recourse), max(len(each.variables) for each in recourse), 3))
    for k, each in enumerate(recourse):
        for number, v in enumerate(each.variables):
            domains[k, number] = -np.inf if v.lb is None else v.lb, np.inf if v.ub is None else v.ub, v.is_integer()
    return domains


def read_terms(parts: Parts, length: int, exact: bool = False) -> BlockTerms:
    """The terms of a block's first `length` periods. With `exact`, cost functions will have their true values."""
    all_periods = parts.sites[0].data.periods
    periods = all_periods[:length]
    flows, charges = user_flows(parts), _summed_charges(parts.ledgers)
    spent = spending(parts.sites, parts.lanes, periods, exact)
    carried = {CarriedKey(site, c.name, c.index): c for site, ledger in parts.ledgers for c in ledger.carried}
    recourse = _recourse(parts, periods, (flow for by_period in flows.values() for flow in by_period.values()))
    conditions = _padded([each.conditions for each in recourse], periods)
    settled = _padded([each.variables for each in recourse], periods)

    def rows() -> Iterator[tuple[dict[int, Term], str, str]]:
        yield from ((by_period, f"the inflow or outflow of {item!r}", "flow") for (_, item), by_period in flows.items())
        yield from ((by_period, name, "planned") for name, by_period in spent.items())
        yield from ((by_period, f"charge({name!r})", "amount") for name, by_period in charges.items())
        yield from ((dict(zip(all_periods, c.values)), f"carry({c.name!r})", "amount") for c in carried.values())
        yield from ((by_period, "a constraint", "amount") for by_period in conditions)
        yield from ((by_period, "a constraint", "planned") for by_period in (*conditions, *settled))

    count = len(flows) + len(spent) + len(charges) + len(carried) + 2 * len(conditions) + len(settled)
    reader = _Reader(parts, periods, count)
    reader.settled = {id(v): (number, k) for k, each in enumerate(recourse) for number, v in enumerate(each.variables)}
    with freed(_fixed_expectations(parts) if count > len(spent) else []):
        for row, (by_period, what, kind) in enumerate(rows()):
            for k, period in enumerate(periods):
                if period in by_period:
                    reader.read(row, k, by_period[period], what, kind)
    used = dict.fromkeys(observed for weights in reader.weights.values() for _, observed, _ in weights)
    place = {observed: column for column, observed in enumerate(sorted(used, key=lambda observed: observed.kind))}
    terms = UserTerms(
        flows=tuple(flows),
        spent=tuple(spent),
        charges=tuple(charges),
        carried=tuple(carried),
        initial=np.array([c.initial for c in carried.values()]),
        planned=reader.constants,
        observed=tuple(place),
        weights={
            key: _matrix([(row, place[observed], weight) for row, observed, weight in weights], (count, len(place)))
            for key, weights in reader.weights.items()
        },
        obstacle=reader.obstacle,
        conditions=len(conditions),
        settled=_domains(recourse),
    )
    variables = [variable for _, variable in reader.variables.values()]
    return BlockTerms(terms, variables, _matrix(reader.entries, (len(periods) * count, len(variables))))


def planned_terms(parts: Parts) -> UserTerms:
    """The terms of a solved block, with its decisions filled in."""
    read = read_terms(parts, parts.sites[0].data.length, exact=True)
    decided = read.matrix @ np.array([resting_value(variable) for variable in read.variables])
    routes = [*(site.block.production for site in parts.sites), *(lane.block.flow for lane in parts.lanes)]
    orders = np.vstack([table(variable, parts.sites[0].data.length) for variable in routes])
    return replace(read.terms, planned=read.terms.planned + decided.reshape(read.terms.planned.shape), orders=orders)
