"""`solve` for a user's Pyomo model."""

from __future__ import annotations

from pyomo.core.base.block import BlockData

from pyomo_stochplan.results.base import Result
from pyomo_stochplan.solving.api import SolveOptions, solve_problem
from pyomo_stochplan.solving.milp import solve_compiled
from pyomo_stochplan.solving.program import Compiled


@solve_problem.register
def _solve(model: BlockData, options: SolveOptions) -> Result:
    outcome = solve_compiled(Compiled(model), options, "")
    outcome.load()
    return Result(status=outcome.record.status, objective=outcome.objective, bound=outcome.bound, method="milp")
