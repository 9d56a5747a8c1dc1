"""`evaluate` for planning problems and networks: choosing the exact method."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NEGLIGIBLE_CHANCE
from pyomo_stochplan.control.evaluate import markov
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.fixed_plan import PlanDecider, cumulative_supply, lived_through
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.totals import Totals, check_warmup
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import RunningTerms
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, horizon_of
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support
from pyomo_stochplan.problems.derived.independent_parts import one_for_each_item
from pyomo_stochplan.problems.derived.variants import with_periods
from pyomo_stochplan.results.plan import Plan, stock_columns, warn_user
from pyomo_stochplan.results.policies import OrderingRule

FIXED_PLAN_SUPPORT = Support(NETWORK, CORE | SELLING | FREIGHT | CUSTOMIZE)
"""What the closed form for a fixed plan knows. Other plans go through the Markov chain."""
_WINDOWS_COMPARED = 24


def endless(problem: NetworkProblem, periods: int = 1) -> System:
    """The system of a stationary problem that never ends, with data for at least so many periods."""
    if not System(problem).stationary:
        raise UnsupportedError("the long run needs demand, costs and limits that are the same in every period")
    if horizon_of(problem) < periods:
        with contextlib.suppress(InputError):
            problem = with_periods(problem, periods)
    system = System(problem, endless=True)
    system.scheduled = system.scheduled[:, :0]
    return system


def _for_item(policy: object, item: str) -> object:
    if not isinstance(policy, OrderingRule):
        return policy
    return type(policy)(*(v.get(item, -np.inf) if isinstance(v, Mapping) else v for v in vars(policy).values()))


def _is_fixed(system: System, plan: Plan, decider: PlanDecider) -> bool:
    """Whether all that a plan moves is the same on every path."""
    if FIXED_PLAN_SUPPORT.obstacle(system.problem):
        return False
    follows_demand = decider.bound is not None and decider.bound.terms.stocks_that_flows_follow()
    if decider.bound is not None and decider.bound.terms.conditions and not system.by_site("certain").all():
        return False
    return plan.order_up_to is None and not follows_demand and not decider.may_be_cut


def _known_sales(system: System, decider: PlanDecider) -> Array:
    """By stock and period, what a plan sells if demand is as expected."""
    mean = np.vstack([data.demand.mean for data in system.data])
    if system.loses is None:
        return mean
    closings = [outcome.closing for outcome in lived_through(system, decider, mean)]
    return np.hstack([closing.sales for closing in closings if closing is not None])


def _fixed_plan(system: System, decider: PlanDecider) -> Totals:
    """Goods that move whatever demand does need only the distributions of cumulative demand."""
    totals, supply = Totals(system, system.periods, decider.carried), cumulative_supply(system, decider)
    offered = supply if decider.kept is None else supply - decider.kept
    served = _known_sales(system, decider)
    for data, stocks in zip(system.data, system.site_stocks):
        figures = stock_columns(data, supply[stocks], offered[stocks], served[stocks])
        figures |= {"demand": data.demand.mean, "unfilled": (1 - figures["fill_rate"]) * data.demand.mean}
        for name, table in totals.stocks.items():
            table[:, stocks] = figures[name].T
    orders = np.array([system.in_time(t, decider.orders[:, t, None]) for t in range(system.periods)])
    totals.routes["quantity"], costs = orders[:, :, 0], system.order_costs(orders, slice(0, system.periods))
    if decider.bound is not None:
        # The user's terms are linear, so their expectations are their values at the expected figures.
        progress = RunningTerms(decider.bound, decider.bound.terms.planned[:, :, None], 1)
        for t in range(system.periods):
            observed = {"orders": orders[t]} | {kind: row[:, None] for kind, row in totals.closing(t).items()}
            terms = progress.period(t)
            amounts = terms.at(observed)[:, 0]
            progress.observe(t, observed)
            totals.add_amounts(t, terms, amounts)
            for name, cost in terms.named(amounts, "spent").items():
                costs[name][t] = cost
    for name, cost in costs.items():
        totals.charge(name, slice(None), cost[:, 0])
    totals.charge_expected_stock(system)
    return totals


def exact_totals(problem: NetworkProblem, policy: object, options: RunOptions) -> tuple[System, Totals]:
    """A policy's expected figures in each period, or in the one period of the steady state."""
    rolling = policy if isinstance(policy, RollingHorizon) else None
    periods = rolling.window + _WINDOWS_COMPARED if rolling else 1
    system = endless(problem, periods) if options.long_run else System(problem)
    if not options.long_run:
        check_warmup(options.warmup, system)
    elif rolling and system.periods < rolling.window:
        raise InputError(f"for the long run, give data by period for at least the window's {rolling.window} periods")
    decider = bind(policy, system)
    if isinstance(policy, Plan) and isinstance(decider, PlanDecider) and _is_fixed(system, policy, decider):
        for notice in sorted(decider.notices):
            warn_user(notice)
        return system, _fixed_plan(system, decider)
    markov.pmfs(system, 1)
    apart = isinstance(policy, OrderingRule) or (rolling and rolling.customize is None)
    if apart and len(system.stocks) > 1 and (parts := one_for_each_item(problem)):
        totals, fine = Totals(system, 1 if options.long_run else system.periods), np.zeros(1)
        for stock, part in enumerate(parts):
            of_item = exact_totals(part, _for_item(policy, part.items[0].name), options)[1]
            totals.add(of_item, [stock], system.target == stock)
            fine = fine + np.log1p(-np.minimum(of_item.short, 1 - NEGLIGIBLE_CHANCE))
        totals.short = -np.expm1(fine) + 0.0
        return system, totals
    if options.long_run and decider.varies():
        raise UnsupportedError("customize makes the windows differ from period to period, so there is no steady state")
    totals = markov.long_run(system, decider) if options.long_run else markov.over_horizon(system, decider)
    for notice in sorted(decider.notices):
        warn_user(notice)
    return system, totals
