"""The options that a solver gets, and what they leave of its proof."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from plants import catalogue, lot_sizing
from pyomo_stochplan.engine.backends import other_solvers
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.general.compiled import Compiled
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


@pytest.mark.parametrize("problem", [lot_sizing(3, 6, 0.6), catalogue(4, 6)])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("highs", {"solve_relaxation": True}),
        ("highs", {"dual_feasibility_tolerance": 1e3}),
        ("highs", {"primal_feasibility_tolerance": 0.4}),
        ("highs", {"mip_feasibility_tolerance": 0.4}),
        ("highs", {"small_matrix_value": 1e3}),
        ("scip", {"numerics/dualfeastol": 1e-3}),
    ],
)
def test_no_option_voids_the_proof(problem, solver, options):
    plan, best = sp.solve(problem, "milp", solver, options=options), sp.solve(problem, "milp").objective
    assert (plan.status, plan.objective, plan.bound) == ("optimal", approx(best), approx(best, rel=2e-6))


def test_cbc_is_told_to_count_elapsed_time(monkeypatch):
    class Recorder:
        def __init__(self):
            self.options = {}

        def solve(self, model, **arguments):
            return pyo.SolverFactory("highs").solve(model, load_solutions=False)

    recorder = Recorder()
    monkeypatch.setattr(other_solvers, "find_solver", lambda name: recorder)
    other_solvers._call(other_solvers.Settings("cbc"), model_for(single([1])), Clock(3), None)
    assert recorder.options == {"timeMode": "elapsed", "sec": 3}


@pytest.mark.parametrize(("x", "is_solution"), [([2.0], True), ([1.5], False), ([1.0], False)])
def test_a_stopped_solver_has_a_solution_only_if_that_is_whole_and_feasible(x, is_solution):
    m = pyo.ConcreteModel()
    m.lots = pyo.Var(within=pyo.NonNegativeIntegers)
    m.enough = pyo.Constraint(expr=2 * m.lots >= 3)
    m.cost = pyo.Objective(expr=m.lots)
    engine = Engine(Compiled(m).program)
    engine.set_discrete(True)
    assert other_solvers._is_solution(engine, np.array(x)) == is_solution


@pytest.mark.parametrize("time_limit", [None, 600])
def test_another_solver_finds_a_model_infeasible(time_limit):
    with pytest.raises(sp.InfeasibleError, match="short in period 1"):
        sp.solve(single([9], capacity=5, setup_cost=1), "milp", "scip", time_limit)
