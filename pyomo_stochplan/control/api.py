"""`simulate`, `evaluate` and `tune` for planning problems, two-stage problems and supply chains."""

from __future__ import annotations

from functools import partial
from typing import Any

from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.control.evaluate.exact import exact_totals
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy
from pyomo_stochplan.control.policies.fixed_plan import warn_of_other_flows
from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon, warn_of_unconditioned
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.simulation import Simulation
from pyomo_stochplan.control.simulate.totals import performance, served_stocks
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.rules import tune_rule
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.variants import with_contracts
from pyomo_stochplan.results.notices import warn_of_late_arrivals
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import Plan, contract_sizes
from pyomo_stochplan.results.policies import with_calendar


def as_planned(problem: NetworkProblem, policy: object) -> NetworkProblem:
    """The problem with the contracts that the policy signs, if that is a plan."""
    warn_of_late_arrivals(problem)
    if not isinstance(policy, Plan):
        return problem
    warn_of_other_flows(policy)
    return with_contracts(problem, contract_sizes(policy))


def simulate_network(problem: NetworkProblem, policy: object, options: RunOptions) -> Performance:
    if options.periods not in (None, problem.periods):
        raise InputError(
            f"the problem has a horizon of its own, {problem.periods} periods: change that, and not `periods`"
        )
    system = System(as_planned(problem, policy))
    simulation = Simulation(system, partial(bind, policy), options)
    if isinstance(policy, RollingHorizon):
        warn_of_unconditioned(system, policy.step)
    return simulation.performance()


def evaluate_network(problem: NetworkProblem, policy: object, options: RunOptions) -> Performance:
    problem = as_planned(problem, policy)
    with one_thread():
        system, totals = exact_totals(problem, policy, options)
    return performance(system, totals, served_stocks(system, {}), 0 if options.long_run else options.warmup)


def tune_network(problem: NetworkProblem, kind: type, options: RunOptions) -> Any:
    if issubclass(kind, DynamicPolicy):
        from pyomo_stochplan.control.tune.dynamic.tuner import tune_dynamic  # it loads the compiler

        warn_of_late_arrivals(problem)
        return tune_dynamic(problem, options)
    return with_calendar(tune_rule(problem, kind, options), calendar_of(problem))
