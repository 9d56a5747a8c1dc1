"""What the decomposition promises for problems that are too large to check against the general model."""

import dataclasses
import pickle

import joblib
import numpy as np
import pytest

import pyomo_stochplan as sp
from plants import assembly, assert_model_agrees, catalogue, lot_sizing, total_demand, with_source
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.decomposition import for_problem as planning
from pyomo_stochplan.solving.decomposition.plant import PlantPlan
from support import model_for, single


def quantities(plan):
    return plan.production.quantity.to_numpy()


def test_a_plant_is_decomposed_and_reports_its_true_gap():
    problem = lot_sizing(100, 12)
    plan = sp.solve(problem)
    assert (plan.method, plan.status) == ("decomposition", "feasible")
    assert "12 shared rows" in plan.reason and "100 items" in plan.reason
    assert 1e-6 < plan.gap < 1e-3
    assert_model_agrees(model_for(problem), plan)
    assert sp.solve(problem, gap=1e-3).status == "optimal"
    assert len(pickle.loads(pickle.dumps(plan)).shadow_prices) == 12 + 1200


@pytest.mark.parametrize(
    ("problem", "options", "method"),
    [
        (lot_sizing(3, 5, 0.7), {}, "milp"),
        (lot_sizing(20, 10, 0.8), {"gap": 0.05}, "decomposition"),
        (lot_sizing(20, 10, 0.8), {"gap": 0.5, "options": {"presolve": "on"}}, "milp"),
        (lot_sizing(60, 12, capacity=None), {}, "dp"),
        (catalogue(20, 12), {}, "milp"),
        (catalogue(300, 12), {}, "decomposition"),
    ],
)
def test_auto_takes_it_only_where_it_wins(problem, options, method):
    assert sp.solve(problem, **options).method == method


def test_the_reason_says_what_kept_a_large_problem_from_it():
    plan = sp.solve(lot_sizing(20, 10, 0.5, capacity_cost=np.square), gap=0.9)
    assert plan.method == "milp"
    assert plan.reason.startswith("the decomposition does not apply: the capacity_cost of source 'line'")


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (single([5, 5], lost_sale_cost=3), {}, "item 'x' has `lost_sale_cost`"),
        (single([5, 5], unit_cost=1, salvage_value=3, capacity=9), {}, "salvage_value above its cost"),
        (single([5, 5], capacity_cost=np.square), {}, "not a convex PiecewiseCost"),
        (single([5, 5], strategy="static_dynamic"), {}, "static_dynamic"),
        (single([5, 5]), {"solver": "scip_direct"}, "works with HiGHS"),
        (sp.TwoStageProblem([5, 5], sp.Stage(), sp.Stage(), sp.Shipping()), {}, "not for a TwoStageProblem"),
    ],
)
def test_asking_for_it_where_it_does_not_apply_names_the_cause(problem, options, words):
    with pytest.raises(sp.UnsupportedError, match=words):
        sp.solve(problem, method="decomposition", **options)


@pytest.mark.parametrize(("goods", "money", "hours"), [(1e6, 1e-3, 1 / 60), (1e-3, 1e7, 3600)])
def test_the_same_problem_in_any_units_gets_the_same_plan(goods, money, hours):
    plan = sp.solve(lot_sizing(60, 12, 1.0), gap=1e-3)
    restated = sp.solve(lot_sizing(60, 12, 1.0, goods=goods, money=money, hours=hours), gap=1e-3)
    assert (restated.objective, restated.bound) == pytest.approx((money * plan.objective, money * plan.bound), rel=1e-6)
    assert quantities(restated) / goods == pytest.approx(quantities(plan), abs=1e-6)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_get_the_same_plan(backend):
    problem = lot_sizing(400, 52)
    alone = sp.solve(problem, gap=1e-3)
    for plan in joblib.Parallel(2, backend=backend)(joblib.delayed(sp.solve)(problem, gap=1e-3) for _ in range(2)):
        assert (quantities(plan) == quantities(alone)).all()


@pytest.mark.parametrize("problem", [lot_sizing(60, 12), catalogue(300, 12), assembly(42, 12)])
def test_a_simple_plan_is_returned_when_there_is_no_time_for_another(problem):
    plan = sp.solve(problem, time_limit=1e-9)
    assert (plan.method, plan.status) == ("decomposition", "feasible")
    assert not plan.bound > plan.objective
    assert not plan.inventory.shortfall.any()
    assert sp.simulate(problem, plan, paths=1, seed=0).cost.mean > 0  # it refuses orders beyond a capacity


def test_no_plan_in_time_is_an_error(monkeypatch):
    monkeypatch.setattr(planning, "started_clock", lambda _: Clock(0.0))
    with pytest.raises(sp.SolveError, match="within the time limit of 5 s"):
        sp.solve(lot_sizing(60, 12, 1.15), time_limit=5)


def test_too_little_capacity_is_explained():
    problem = lot_sizing(60, 12, setup_time=0, capacity=[9000] * 3 + [0] * 3 + [20000] * 6)
    with pytest.raises(sp.InfeasibleError, match="What binds is the capacity of 'line' in periods 1 to 6") as caught:
        sp.solve(problem)
    lacking = (total_demand(problem) - problem.sources[0].capacity).cumsum()
    assert caught.value.shortfalls.shortfall.sum() == pytest.approx(lacking.clip(0).sum())
    plan = sp.solve(problem, on_shortfall="minimize")
    assert (plan.method, plan.status, np.isnan(plan.bound)) == ("decomposition", "feasible", True)
    assert plan.inventory.shortfall.sum() == pytest.approx(lacking.clip(0).sum())
    assert plan.objective == pytest.approx(plan.expected_cost)


def test_set_up_times_can_be_what_leaves_too_little():
    problem = lot_sizing(60, 12, 1.25)
    assert sp.solve(with_source(problem, 0, setup_time=0), gap=0.1).status == "optimal"
    with pytest.raises(sp.InfeasibleError, match="capacity of 'line'"):
        sp.solve(problem)


def test_a_bill_of_materials_gets_a_plan_near_its_bound():
    problem = assembly(18, 12)
    plan = sp.solve(problem, gap=0.08)
    assert (plan.method, plan.status) == ("decomposition", "optimal")
    assert_model_agrees(model_for(problem), plan)


def test_a_plan_that_breaks_the_problem_is_not_returned(monkeypatch):
    def one_unit_short(*arguments):
        found = solve_plant(*arguments)
        return dataclasses.replace(found, plan=PlantPlan(0.99 * found.plan.quantity, None, None), bound=np.nan)

    solve_plant = planning.solve_plant
    monkeypatch.setattr(planning, "solve_plant", one_unit_short)
    plan = sp.solve(lot_sizing(3, 5, 0.7), method="decomposition")
    assert plan.method == "milp" and "did not pass the check" in plan.reason


def test_tee_prints_each_better_plan(capsys):
    plan = sp.solve(lot_sizing(60, 12), gap=0.01, tee=True)
    assert f"objective {plan.objective:.10g}" in capsys.readouterr().out
