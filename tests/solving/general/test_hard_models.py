"""Models in which big Ms, edits or limits on convex costs could mislead. The values are worked out by hand."""

import dataclasses
import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from pyomo_stochplan.engine.optimize import Optimizer
from support import model_for, single


@pytest.mark.parametrize("method", ["dp", "milp"])
def test_a_tight_big_m_takes_no_shadow_price(method):
    problem = single([90, 120, 80, 70], holding_cost=2, unit_cost=10, setup_cost=500)
    assert sp.solve(problem, method=method).shadow_prices.price.tolist() == approx([0, 4, 0, 14])


def test_capacity_keeps_its_price_beside_a_setup():
    problem = single([10, 30], setup_cost=1, capacity=25)
    prices = sp.solve(problem).shadow_prices.set_index(["kind", "period"]).price
    assert prices["capacity"].tolist() == approx([0, 1])


def test_a_big_m_grows_when_the_users_inflow_stands_in_for_a_lot():
    m = model_for(single([1], unit_cost=1, setup_cost=500))
    m.bought = pyo.Var(within=pyo.NonNegativeReals)
    m.plan.outflow["x", 1] += 10_000
    m.plan.inflow["x", 1] += 1000 * m.bought
    m.cost.set_value(m.plan.cost + 2000 * m.bought)
    assert sp.solve(m).objective == approx(10_501)


def test_a_shortfall_that_no_big_m_causes_does_not_widen_them():
    items = [sp.Item("a", [25_000, 23_000, 19_000, 29_000], 1), sp.Item("b", [23_000, 20_000, 27_000, 28_000], 1)]
    sources = [
        sp.Source("line", ["a"], 1, capacity=12_000, setup_cost=50),
        sp.Source("buy", ["b"], 1, setup_cost=50, lot_multiple=5000),
    ]
    problem = sp.PlanningProblem(4, items, sources)
    missed = [13_000, 24_000, 31_000, 48_000]
    assert sp.solve(problem, on_shortfall="minimize").inventory.shortfall.tolist() == approx(missed + [0] * 4)
    with pytest.raises(sp.InfeasibleError) as caught:
        sp.solve(model_for(problem))
    assert caught.value.shortfalls.shortfall.tolist() == approx(missed)


def test_a_surplus_that_costs_nothing_is_not_unbounded_and_not_made():
    items = [sp.Item("a", sp.Poisson(10), 1, backorder_cost=4), sp.Item("b", 10)]
    problem = sp.PlanningProblem(3, items, [sp.Source("s", setup_cost=5, lot_multiple=7)])
    m = model_for(problem)
    assert sp.solve(m).objective == approx(sp.solve(problem).objective)
    assert m.plan.solution().production.query("item == 'b'").quantity.sum() == 35


def test_a_budget_on_a_convex_cost_holds_whatever_the_objective():
    problem = single(sp.Normal(100, 20), 3, backorder_cost=9, unit_cost=1)
    least, m = sp.solve(problem).objective, model_for(problem)
    m.budget = pyo.Constraint(expr=m.plan.cost <= 1.2 * least)
    m.cost.set_value(1e5 * sum(m.plan.production.values()))
    sp.solve(m)
    assert m.plan.solution().expected_cost == approx(1.2 * least, rel=1e-7)
    m.budget.set_value(m.plan.cost <= 0.9999 * least)
    with pytest.raises(sp.InfeasibleError) as caught:
        sp.solve(m)
    assert caught.value.constraints == ("budget",)


def _relax(m):
    m.plan.capacity["plant", 2] = 30


@pytest.mark.parametrize(
    "edit",
    [_relax, lambda m: m.cost.set_value(-m.plan.cost), lambda m: m.cap.deactivate(), lambda m: m.most.set_value(99)],
)
def test_a_solution_is_optimal_only_for_the_model_that_was_solved(edit):
    m = model_for(single([10, 30], capacity=20))
    m.most = pyo.Param(initialize=50, mutable=True)
    m.cap = pyo.Constraint(expr=m.plan.production["x", "plant", 1] <= m.most)
    sp.solve(m)
    m.report = pyo.Expression(expr=2 * m.plan.cost)
    assert m.plan.solution().status == m.clone().plan.solution().status == "optimal"
    edit(m)
    plan = m.plan.solution()
    assert plan.status == "feasible"
    assert plan.shadow_prices.empty


def test_a_block_cannot_be_given_another_problem():
    m = model_for(single([10, 30]))
    with pytest.raises(sp.InputError, match="make a new block"):
        m.plan.problem = single([20, 30])


def test_a_domain_with_gaps_is_refused():
    m = model_for(single([10]))
    m.y = pyo.Var(within=pyo.RangeSet(0, 10, 5))
    m.least = pyo.Constraint(expr=m.y >= 1)
    with pytest.raises(sp.UnsupportedError, match="domain of y"):
        sp.solve(m)


def test_targets_can_be_deleted():
    m = model_for(single([10, 20, 30], capacity=25))
    del m.plan.service["x", 2]
    m.ban = pyo.Constraint(expr=m.plan.production["x", "plant", 1] <= 3)
    with pytest.raises(sp.InfeasibleError) as caught:
        sp.solve(m)
    assert caught.value.shortfalls[["period", "shortfall"]].to_numpy().tolist() == [[1, 7], [3, 7]]
    m.plan.del_component("service")
    assert sp.solve(m).objective == approx(-10 - 30 - 60)


def test_a_max_lot_that_the_user_set_too_low_is_named():
    m = model_for(single([10, 20], setup_cost=50))
    m.plan.max_lot["x", "plant", 1] = 5
    with pytest.raises(sp.InfeasibleError) as caught:
        sp.solve(m)
    assert caught.value.constraints == ("plan.max_lot[x,plant,1]",)


def test_a_constraint_that_moves_to_a_variable_of_equal_value_is_an_edit():
    m = model_for(single([10, 10]))
    m.least = pyo.Constraint(expr=m.plan.production["x", "plant", 1] >= 10)
    sp.solve(m)
    m.least.set_value(m.plan.production["x", "plant", 2] >= 10)
    assert m.plan.solution().status == "feasible"


def test_a_changed_cost_of_the_block_is_an_edit():
    m = model_for(single([10, 10]))
    sp.solve(m)
    m.plan.cost += 5 * m.plan.production["x", "plant", 2]
    assert m.plan.solution().status == "feasible"


def test_a_plan_that_falls_short_survives_a_harmless_edit():
    m = model_for(single([10, 10], capacity=5))
    sp.solve(m, on_shortfall="minimize")
    m.unused = pyo.Var()
    assert m.plan.solution().inventory.shortfall.tolist() == [5, 10]


def test_parts_of_a_model_that_are_solved_in_turn_each_stay_optimal():
    m = pyo.ConcreteModel()
    m.part = pyo.Block([1, 2])
    for part in m.part.values():
        part.plan, part.extra = sp.PlanningBlock(problem=single([10, 10])), pyo.Var(bounds=(1, 2))
        part.cost = pyo.Objective(expr=part.plan.cost + part.extra)
        sp.solve(part)
    assert [part.plan.solution().status for part in m.part.values()] == ["optimal"] * 2


@pytest.mark.parametrize("finds_a_plan", [True, False])
def test_a_plan_near_its_big_m_is_not_optimal_if_time_ends_the_wider_search(monkeypatch, finds_a_plan):
    m = model_for(single([1], setup_cost=5))
    m.sold = pyo.Var(bounds=(0, 5000))
    m.plan.outflow["x", 1] += m.sold
    m.cost.set_value(m.plan.cost - m.sold)
    assert sp.solve(m.clone()).objective == approx(-4995)
    solve, found = Optimizer.solve, []

    def out_of_time(optimizer, *arguments):
        if not found:
            found.append(solve(optimizer, *arguments))
            return found[0]
        optimizer.clock._end = 0.0
        if not finds_a_plan:
            raise sp.SolveError("no solution was found within the time limit")
        return dataclasses.replace(found[0], bound=math.nan)

    monkeypatch.setattr(Optimizer, "solve", out_of_time)
    monkeypatch.setattr("pyomo_stochplan.solving.general.milp.with_room", lambda compiled, clock: compiled)
    result = sp.solve(m, time_limit=60)
    assert (result.status, result.objective) == ("feasible", approx(-94))
