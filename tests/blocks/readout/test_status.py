"""Values that are no solution of the model are not read as a plan."""

import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def test_the_values_of_a_relaxation_are_no_plan():
    m = model_for(single([10, 12, 9], setup_cost=20, lot_multiple=7))
    pyo.SolverFactory("highs").solve(m, options={"solve_relaxation": True})
    with pytest.raises(sp.SolveError, match="not a whole number"):
        m.plan.solution()
