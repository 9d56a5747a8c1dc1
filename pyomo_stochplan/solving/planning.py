"""`solve` for a planning problem."""

from __future__ import annotations

from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.api import SolveOptions, solve_problem
from pyomo_stochplan.solving.milp import solve_by_milp


@solve_problem.register
def _solve(problem: PlanningProblem, options: SolveOptions) -> Plan:
    return solve_by_milp(problem, options, "")
