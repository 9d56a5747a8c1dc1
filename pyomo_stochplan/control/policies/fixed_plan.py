"""A solved plan as a policy: its own quantities, kept stock, flows and charges, whatever demand does."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.control.policies.decider import Decider, observations
from pyomo_stochplan.control.policies.own_periods import PeriodMatch, match_periods
from pyomo_stochplan.control.policies.rules import base_stock_orders
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions, Noise, PeriodOutcome
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import BoundTerms, RunningTerms
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.calendar import calendar_of, same_calendar
from pyomo_stochplan.problems.derived.variants import with_contracts
from pyomo_stochplan.results.plan import (
    Plan,
    contract_sizes,
    for_customers,
    orders_of,
    stock_column,
    terms_of,
    warn_user,
)
from pyomo_stochplan.results.policies import BaseStock
from pyomo_stochplan.results.user_terms import UserTerms


def _match(plan: Plan, system: System) -> PeriodMatch:
    """How the plan's periods line up with the system's."""
    calendar, dates = calendar_of(plan.problem), calendar_of(system.problem)
    # A run of a plan for stationary data is as good from any date. Today's order is that of today's date.
    moved = system.today is None and calendar is not None and dates is not None and not same_calendar(calendar, dates)
    stationary = moved and System(with_contracts(plan.problem, contract_sizes(plan))).stationary
    if match := match_periods("the plan", calendar, system, stationary):
        return match
    if (length := plan.inventory.period.nunique()) != system.periods:
        raise InputError(f"the plan has {length} periods, but the problem has {system.periods}")
    return PeriodMatch(0, slice(0, length))


def _in_system_periods(values: Array, match: PeriodMatch, system: System, fill: float = 0.0) -> Array:
    """Values whose first axis is the plan's period, by the system's period."""
    table, shared = np.full((system.periods, *values.shape[1:]), fill), values[match.own_periods]
    table[match.periods.start :][: len(shared)] = shared
    return table


def _order_table(plan: Plan, match: PeriodMatch, system: System) -> Array:
    table, place = np.zeros((len(system.routes), system.periods)), {route: j for j, route in enumerate(system.routes)}
    for route, quantities in orders_of(plan).items():
        if route not in place:
            raise InputError(f"the plan orders {route[1]!r} from {route[2]!r}, which this problem does not offer")
        table[place[route]] = _in_system_periods(quantities, match, system)
    return table


def _terms_from(plan: Plan, terms: UserTerms, match: PeriodMatch, system: System) -> UserTerms:
    """The terms by the system's period, from the first that is asked for. They start with the plan's carried values."""
    offset, start = match.offset, match.offset + (system.today or 0)
    if offset == start == 0 and len(terms.planned) == system.periods:
        return terms
    needed = slice(None) if system.today is None else terms.rows("flows")
    if any(j < start <= k and matrix[needed].count_nonzero() for (k, j), matrix in terms.weights.items()):
        raise UnsupportedError(
            "the plan's own flows or charges depend on what happened in its earlier periods, so it can only run from "
            "its first: solve the problem again from today"
        )
    stop = match.own_periods.stop
    weights = {(k - offset, j - offset): matrix for (k, j), matrix in terms.weights.items() if start <= j and k < stop}
    initial = terms.initial
    if start > 0 and terms.carried:
        initial = plan.carried.loc[plan.carried["period"] == start, "value"].to_numpy()
    planned = _in_system_periods(terms.planned, match, system)
    settled = _in_system_periods(terms.settled, match, system) if terms.settled.size else terms.settled
    return dataclasses.replace(terms, initial=initial, planned=planned, weights=weights, settled=settled)


class PlanDecider(Decider):
    """A plan that is bound to a system.

    Attributes:
        orders: By route and period.
        kept: By stock and period, what the plan keeps from customers; `None` for nothing.
        bound: The user's terms; `None` if there are none.
        may_be_cut: Whether a shipment may find too little stock.
        is_for_system: Whether the plan was made for the very problem that is run, and has not been edited since.
    """

    reacts = False

    def __init__(self, plan: Plan, system: System) -> None:
        if system.endless:
            raise InputError("a plan ends with its horizon, so it has no long run")
        match, self._start = _match(plan, system), system.today or 0
        self.orders, terms, self.notices = _order_table(plan, match, system), terms_of(plan), match.notices
        terms = terms and _terms_from(plan, terms, match, system)
        self.is_for_system = with_contracts(plan.problem, contract_sizes(plan)) == system.problem
        if self.is_for_system and terms is not None and terms.orders is not None:
            self.is_for_system = np.allclose(
                self.orders, terms.orders, PLAN_ERROR, 1e3 * system.slack[system.target, None]
            )
        if terms is None or not self.is_for_system:  # in their own model, users may have changed the limits
            limits = OrderLimits(system)
            for t in range(system.periods) if system.today is None else [system.today]:
                self.orders[:, t] = limits.check(t, self.orders[:, t, None])[:, 0]
        if terms is not None and not self.is_for_system:
            terms = terms.without_spending()
        self.bound = BoundTerms(terms, system) if terms is not None and terms.planned.size else None
        if self.bound is not None:
            self.carried, self.initial = self.bound.terms.carried, self.bound.terms.initial
            self.remembers = self.bound.looks_back
        self._find_kept(plan, match, system)
        self._up_to = None if plan.order_up_to is None else base_stock_orders(_levels(plan, match, system), system)

    def _find_kept(self, plan: Plan, match: PeriodMatch, system: System) -> None:
        """What is shipped or used later is kept from the site's own customers, where the plan may do that."""
        fed, needed = np.zeros(len(system.stocks), dtype=bool), np.zeros((len(system.stocks), system.periods))
        fed[[] if self.bound is None else self.bound.flow_stocks] = True
        for stock, planned in stock_column(plan, "supply").items() if system.draws or fed.any() else ():
            if stock in system.stock_index:
                needed[system.stock_index[stock]] = _in_system_periods(planned - for_customers(planned), match, system)
        keeps = fed | (system.drawn & system.rations)
        kept = needed * keeps[:, None]
        if system.loses is not None:  # where a plan turns known demand away, it keeps all that it does not sell
            on_hand, deciding = stock_column(plan, "on_hand"), system.loses[:, 0] & system.by_site("certain")
            for stock, lost in stock_column(plan, "lost").items():
                if stock in system.stock_index and deciding[row := system.stock_index[stock]]:
                    turned_away, left = _in_system_periods(np.column_stack([lost, on_hand[stock]]), match, system).T
                    kept[row] = np.where(turned_away > 0, left, kept[row])
        self.kept = kept if kept.any() else None
        self.may_keep_back = self.kept is not None
        self.may_be_cut = bool(system.draws) and (
            not self.is_for_system or (needed > system.slack[:, None])[~keeps].any()
        )

    def decide(self, state: SystemState) -> Decisions:
        t, terms = state.t, None
        if self.bound is not None:
            if t == self._start or not self.remembers:
                self._progress = RunningTerms(self.bound, self.bound.terms.planned[:, :, None], state.paths)
            terms = self._progress.period(t)
        orders = self._up_to(state) if self._up_to else np.repeat(self.orders[:, t, None], state.paths, axis=1)
        return Decisions(orders, None if self.kept is None else self.kept[:, t, None], terms)

    def observe(self, outcome: PeriodOutcome) -> None:
        if self.remembers:
            self._progress.observe(outcome.before.t, observations(outcome))


def _levels(plan: Plan, match: PeriodMatch, system: System) -> BaseStock:
    assert plan.order_up_to is not None
    levels = {item: np.full(plan.inventory["period"].nunique(), -np.inf) for item in plan.inventory["item"].unique()}
    for order in plan.order_up_to.to_dict("records"):
        levels[order["item"]][order["period"] - 1] = order["level"]
    return BaseStock({item: _in_system_periods(row, match, system, -np.inf) for item, row in levels.items()})


def lived_through(system: System, decider: PlanDecider, demand: Array) -> Iterator[PeriodOutcome]:
    """Each period's outcome of a plan, under one path of demand by stock and period."""
    return decider.run(decider.start(system), (Noise(column[:, None]) for column in demand.T))


def cumulative_supply(system: System, decider: PlanDecider) -> Array:
    """By stock and period: the net stock that a plan would leave if no demand came."""
    nothing = np.zeros((len(system.stocks), system.periods))
    return np.hstack([outcome.after.net for outcome in lived_through(system, decider, nothing)])


def warn_of_other_flows(plan: Plan) -> None:
    """Say if the plan of one site counts on lanes, which only the plan of the whole chain can run."""
    if terms_of(plan) is not None or plan.order_up_to is not None:
        return
    system = System(with_contracts(plan.problem, contract_sizes(plan)))
    supply = cumulative_supply(system, PlanDecider(plan, system))
    for stock, planned in stock_column(plan, "supply").items():
        row = system.stock_index[stock]
        if not np.allclose(supply[row], planned, rtol=10 * PLAN_ERROR, atol=1e3 * system.slack[row]):
            warn_user(
                f"the plan counts on flows of {system.stock_labels[row]!r} that are not in its problem, and they are "
                "left out here. Run the plan of the whole chain"
            )
            return
