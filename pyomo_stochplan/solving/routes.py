"""Choosing the way in which a problem is solved."""

from __future__ import annotations

from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.exact.two_stage_kernels import solve_two_stage
from pyomo_stochplan.solving.general.milp import solve_by_milp
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import solve_planning


def solve_network(problem: NetworkProblem, options: SolveOptions) -> Plan:
    """The plan of a planning problem, a two-stage problem or a supply chain."""
    if isinstance(problem, PlanningProblem):
        return solve_planning(problem, options)
    if isinstance(problem, TwoStageProblem):
        return solve_two_stage(problem, options)
    reason = "a supply chain has no specialised algorithm"
    if options.method == "dp":
        raise UnsupportedError(reason)
    return solve_by_milp(problem, options, reason)
