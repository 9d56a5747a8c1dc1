"""Units change nothing, and numbers that no units can tame get an error."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators
from pyomo_stochplan.engine.backends.highs import Engine
from restating import Factors, restated
from support import attempt, checks_at_least, model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")

factor = strategies.sampled_from([1e9, 1e-6, 3.7e7, 1e4, 1.0, 2.5e-3])
# A price or a usage is one factor over another, and input above 1e15 is refused.
units = strategies.builds(Factors, factor, factor, factor).filter(lambda f: max(f) / min(f) < 1e14)
KINDS = {
    "planning": instances.planning,
    "two-stage": instances.two_stage,
    "chain": lambda rng: instances.chain(rng, 3, integers=True),
}
PATHS = [{}, {"method": "milp"}, {"method": "milp", "solver": "scip"}]
each_kind = pytest.mark.parametrize("kind", KINDS)
each_path = pytest.mark.parametrize("path", PATHS, ids=["auto", "milp", "scip"])


def seeded(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True)


def assert_same_plan(plan, reference, factors):
    assert (plan is None) == (reference is None)
    if plan is not None:
        assert plan.status == "optimal"
        assert plan.objective / factors.money == approx(reference.objective, rel=2e-6, abs=1e-9)
        assert plan.expected_cost / factors.money == approx(reference.expected_cost, rel=1e-5, abs=1e-9)
        quantity = plan.production.quantity.to_numpy() / factors.goods
        assert quantity == approx(reference.production.quantity.to_numpy(), abs=1e-4)


@each_kind
@checks_at_least(4)
@seeded(12)
@given(generators, units, strategies.sampled_from(PATHS))
def test_a_restated_problem_has_the_same_plan(kind, rng, factors, path):
    problem = KINDS[kind](rng)
    reference = attempt(restated(problem, Factors()), method=path.get("method", "auto"))
    assert_same_plan(attempt(restated(problem, factors), **path), reference, factors)
    return reference is not None


def with_a_crew(factors):
    """A user's rows in goods, in hours and in money, with a whole number of workers."""
    goods, money, hours = factors

    def customize(b):
        made = {t: b.production["a", "plant", t] for t in b.periods}
        b.crew = pyo.Var(b.periods, within=pyo.NonNegativeIntegers)
        b.extra = pyo.Var(b.periods, bounds=(0, 2.3 * hours))
        b.staffed = pyo.Constraint(
            b.periods, rule=lambda b, t: 0.9 * hours / goods * made[t] <= 7.1 * hours * b.crew[t] + b.extra[t]
        )
        b.ramp = pyo.Constraint(list(made)[1:], rule=lambda b, t: made[t] - made[t - 1] <= 11.3 * goods)
        wages = {t: 4.7 * money * b.crew[t] + 1.1 * money / hours * b.extra[t] for t in b.periods}
        b.budget = pyo.Constraint(b.periods, rule=lambda b, t: wages[t] <= 29 * money)
        b.charge("labour", wages)

    return customize


@checks_at_least(4)
@seeded(10)
@given(generators, units)
def test_the_users_rows_are_restated_too(rng, factors):
    problem = instances.planning(rng)
    plan, reference = (attempt(restated(problem, f), customize=with_a_crew(f)) for f in (factors, Factors()))
    assert_same_plan(plan, reference, factors)
    return reference is not None


@each_kind
@seeded(5)
@given(generators, units)
def test_a_restated_simulation_has_the_same_paths(kind, rng, factors):
    problem = KINDS[kind](rng)
    run, reference = (sp.simulate(restated(problem, f), sp.RollingHorizon(5), 5, seed=1) for f in (factors, Factors()))
    assert run.path_costs / factors.money == approx(reference.path_costs, rel=1e-6)
    assert (run.short_windows, run.no_stockout.mean) == (reference.short_windows, approx(reference.no_stockout.mean))


@pytest.mark.parametrize("factors", [Factors(1e9, 1, 1e-3), Factors(1e-6, 1e-6, 1e6)])
def test_convex_costs_and_shortfalls_are_restated(factors):
    soft = single(sp.Gamma([8, 14, 9], 3), 3, service=sp.SoftTarget(0.9), unit_cost=2, capacity=15, setup_cost=9)
    plan, reference = (sp.solve(restated(soft, f)) for f in (factors, Factors()))
    assert (plan.status, plan.objective / factors.money) == ("optimal", approx(reference.objective, rel=2e-6))
    with pytest.raises(sp.InfeasibleError, match="capacity of 'plant'") as caught:
        sp.solve(restated(single([10, 50], capacity=20, setup_cost=3), factors))
    assert caught.value.shortfalls.shortfall.tolist() == approx([20 * factors.goods], rel=1e-9, abs=0)


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_a_window_whose_only_size_is_its_state(size):
    problem = single([0, 0, 0], unit_cost=np.array([1, 2, 3]) / size, holding_cost=1 / size, backorder_cost=9 / size)
    orders = sp.RollingHorizon(3).orders(problem, 1, {"x": -7 * size})
    assert orders.quantity.tolist() == approx([7 * size], rel=1e-9, abs=0)


@each_path
@pytest.mark.parametrize("limit", [1e17, 1e20, 1e30])
def test_a_huge_bound_means_none(path, limit):
    m = model_for(single([10, 10, 10], unit_cost=1))
    m.at_least = pyo.Constraint(expr=(50, m.plan.production["x", "plant", 1], limit))
    assert sp.solve(m, **path).objective == approx(140)


@each_path
def test_large_units(path):
    problem = single(np.array([1, 19, 3, 7, 5, 5, 2, 3]) * 1e8, setup_cost=31e8, capacity=28e8)
    assert sp.solve(problem, **path).objective == approx(120e8)


@each_path
def test_tiny_coefficients(path):
    assert sp.solve(single([1e7, 3e7], holding_cost=0.1, usage=1e-9, capacity=0.02), **path).objective == approx(1e6)


@each_path
@pytest.mark.parametrize(("size", "fixed_cost", "cost"), [(1e7, 0, 169), (1e15, 0, 169), (1e10, 30, 255)])
def test_a_huge_truck(path, size, fixed_cost, cost):
    plant = single([0, 0, 0], unit_cost=[5, 4, 3])
    shop = sp.PlanningProblem(3, [sp.Item("x", [10, 20, 13], 1)])
    lane = sp.Lane("plant", "shop", sp.Shipping(fixed_cost, truck_size=size))
    plan = sp.solve(sp.SupplyChain({"plant": plant, "shop": shop}, [lane]), **path)
    assert (plan.status, plan.objective) == ("optimal", approx(cost))


@pytest.mark.parametrize("large", [1e9, 1e12])
def test_sizes_far_apart_in_one_model(large):
    assert sp.solve(single([1, large, 1, 2], setup_cost=3), method="milp").objective == approx(10)
    items = [sp.Item("bulk", [0.1 * large, 0.3 * large], 10 / large), sp.Item("gold", [1e-3, 3e-3], 2e3)]
    line = sp.Source("line", capacity=4, usage={"bulk": 10 / large, "gold": 1e3})
    assert sp.solve(sp.PlanningProblem(2, items, [line])).objective == approx(2)


@pytest.mark.parametrize("penalty", [1e9, 1e15])
def test_a_penalty_that_is_never_paid_hides_no_cost(penalty):
    sources = [sp.Source("plant", capacity=20, unit_cost=[3e-3, 1e-3, 2.5e-3]), sp.Source("never", unit_cost=penalty)]
    plan = sp.solve(sp.PlanningProblem(3, [sp.Item("x", [5, 9, 30], 1e-3)], sources), method="milp")
    assert plan.objective == approx(0.015 + 0.020 + 0.011 + 0.0475)


def test_numbers_beyond_the_solver_are_named():
    m = pyo.ConcreteModel()
    m.x, m.z = pyo.Var(bounds=(1, None)), pyo.Var(bounds=(1, None))
    m.lopsided = pyo.Constraint(expr=m.x - 1e-30 * m.z <= 0)
    m.cost = pyo.Objective(expr=m.x)
    with pytest.raises(sp.SolveError, match="numbers in lopsided differ in size"):
        sp.solve(m)


def test_a_wrong_answer_from_the_solver_is_not_returned(monkeypatch):
    run = Engine.run

    def a_little_short(engine, *arguments):
        result = run(engine, *arguments)
        result.x = 0.999 * result.x
        return result

    monkeypatch.setattr(Engine, "run", a_little_short)
    with pytest.raises(sp.SolveError, match=r"balance\[x,1\].*its plan breaks them"):
        sp.solve(single([10, 20], unit_cost=1), method="milp")


@each_path
def test_a_row_whose_variables_are_all_fixed(path):
    m = model_for(single([0.1, 0.2], setup_cost=1))
    first, second = m.plan.production.values()
    m.total = pyo.Constraint(expr=first + second == 0.3)
    first.fix(0.1), second.fix(0.2)
    assert sp.solve(m, **path).objective == approx(2)
    second.fix(0.3)
    with pytest.raises(sp.InfeasibleError, match="total"):
        sp.solve(m, **path)


@pytest.mark.parametrize("goods", [1e-6, 1e6, 1e12])
def test_a_market_that_only_the_user_knows_is_not_cut_off_by_a_big_m(goods):
    def sell(b):
        b.sold = pyo.Var(b.periods, bounds=(0, 50 * goods))
        for t in b.periods:
            b.outflow["x", t] += b.sold[t]
        b.charge("income", {t: -5 / goods * b.sold[t] for t in b.periods})

    problem = single([0, 0, 0], holding_cost=1 / goods, setup_cost=70, unit_cost=1 / goods)
    assert sp.solve(problem, customize=sell).objective == approx(-410)
    assert 3 * sp.simulate(problem, sp.RollingHorizon(3, customize=sell), paths=1).cost.mean == approx(-410)
