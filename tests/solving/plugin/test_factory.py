"""`SolverFactory("stochplan")`, and the guard that notices when a model is no longer its block's problem."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pytest import approx

import pyomo_stochplan as sp
from pyomo_stochplan.engine.backends.highs import Engine
from support import model_for, single

LOTS = single([90, 120, 80, 70], holding_cost=2, setup_cost=500)
STAGES = sp.TwoStageProblem([5, 6, 7], sp.Stage(12, 1, 1), sp.Stage(10, 1, 3), sp.Shipping(40), 2)
KEY = "x", "plant", 1


def add(m, name, component):
    m.add_component(name, component)


def inflow(m):
    m.plan.inflow["x", 3] += 80


def extra_cost(m):
    m.plan.cost += 5 * m.plan.inventory["x", 1]


def relax(m):
    m.plan.setup.domain = pyo.UnitInterval


EDITS = {
    "constraint": (LOTS, lambda m: add(m, "cap", pyo.Constraint(expr=m.plan.production[KEY] <= 100))),
    "constraint in the block": (LOTS, lambda m: add(m.plan, "cap", pyo.Constraint(expr=m.plan.production[KEY] <= 100))),
    "deactivated": (LOTS, lambda m: m.plan.service["x", 4].deactivate()),
    "deleted": (LOTS, lambda m: m.plan.del_component("needs_setup")),
    "rewritten": (LOTS, lambda m: m.plan.service["x", 2].set_value(m.plan.inventory["x", 2] >= 30)),
    "fixed": (LOTS, lambda m: m.plan.setup["x", "plant", 2].fix(1)),
    "bound": (LOTS, lambda m: m.plan.inventory["x", 1].setub(50)),
    "domain": (LOTS, relax),
    "big M": (LOTS, lambda m: m.plan.max_lot[KEY].set_value(100)),
    "objective": (LOTS, lambda m: m.cost.set_value(m.plan.cost + 9 * m.plan.production[KEY])),
    "cost": (LOTS, extra_cost),
    "inflow": (LOTS, inflow),
    "capacity": (STAGES, lambda m: m.plan.stage[1].capacity["stage 1", 1].set_value(30)),
    "shipment": (STAGES, lambda m: m.plan.shipment[1].setub(5)),
    "ships": (STAGES, lambda m: m.plan.ships[2].fix(1)),
}


@pytest.mark.parametrize(("problem", "edit"), EDITS.values(), ids=EDITS)
def test_every_edit_is_noticed(problem, edit):
    m, solver = model_for(problem), SolverFactory("stochplan")
    before = solver.solve(m)
    assert (before.extra_info.method, m.plan.solution().method) == ("dp", "dp")
    assert before.incumbent_objective == approx(pyo.value(m.cost)) == sp.solve(problem).objective
    edit(m)
    after, twin = solver.solve(m), m.clone()
    pyo.SolverFactory("highs").solve(twin, options={"mip_rel_gap": 0})
    assert after.extra_info.method == "milp"
    assert after.incumbent_objective == approx(pyo.value(twin.cost)) == pyo.value(m.cost)
    assert after.incumbent_objective != approx(before.incumbent_objective)
    with pytest.raises(sp.UnsupportedError, match="method='dp' does not apply"):
        sp.solve(m, method="dp")


def test_the_milp_starts_from_the_kernels_plan(monkeypatch):
    offered, suggest = [], Engine.suggest
    monkeypatch.setattr(
        Engine, "suggest", lambda *arguments: offered.append(arguments[2].tolist()) or suggest(*arguments)
    )
    m = model_for(LOTS)
    m.slack = pyo.Constraint(expr=m.plan.production[KEY] <= 1000)
    result = sp.solve(m)
    assert (result.method, result.objective, offered[0]) == ("milp", approx(1380), [1, 0, 1, 0])
    assert "constraint slack" in result.reason


def test_the_legacy_factory():
    m = model_for(LOTS)
    results = pyo.SolverFactory("stochplan").solve(m, load_solutions=False)
    assert pyo.check_optimal_termination(results)
    assert m.plan.production[KEY].value is None
    m.solutions.load_from(results)
    assert m.plan.production[KEY].value == 210
    pyo.SolverFactory("stochplan").solve(m, options={"method": "milp"}, timelimit=60)
    assert m.plan.solution().method == "milp"
    with pytest.raises(sp.InputError, match="no option 'metod'"):
        pyo.SolverFactory("stochplan").solve(m, options={"metod": "dp"})


def test_an_infeasible_model():
    m, solver = model_for(single([10, 50], capacity=20)), SolverFactory("stochplan")
    with pytest.raises(sp.InfeasibleError, match="20 short in period 2"):
        solver.solve(m)
    results = solver.solve(m, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    assert results.termination_condition == TerminationCondition.provenInfeasible


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setup_cost": 1, "capacity": [None, 9]}, "capacity in period 2"),
        ({"max_inventory": [None, 9]}, "max_inventory in period 2"),
        ({"min_lot": [0, 3]}, "min_lot.*period 2"),
        ({"capacity_cost": sp.PiecewiseCost([1], [2, 1])}, "not convex in period 1"),
    ],
)
def test_a_kernel_outside_its_conditions_is_refused(options, message):
    with pytest.raises(sp.UnsupportedError, match=message):
        sp.solve(single([1, 2], **options), method="dp")
    assert sp.solve(single([1, 2], **options)).method == "milp"
