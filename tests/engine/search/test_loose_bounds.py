"""Numbers that are far larger or smaller than the demand, and that must not change a plan or its cost."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx
from scipy import stats

import pyomo_stochplan as sp
from instances import generators, pick
from support import model_for, single


@pytest.mark.parametrize("ceiling", [1e9, 1e12, 1e15])
def test_a_huge_ceiling_is_no_ceiling(ceiling):
    lots = {"unit_cost": 3, "setup_cost": 200, "lot_multiple": 7}
    problem = single([0, 9, 8, 0, 3, 0], holding_cost=0.1, backorder_cost=5, max_inventory=ceiling, **lots)
    assert sp.solve(problem).objective == approx(265.2)
    assert 6 * sp.simulate(problem, sp.RollingHorizon(6), 1).cost.mean == approx(265.2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(generators)
def test_a_ceiling_that_is_far_off_changes_no_cost(rng):
    demand, ceiling = rng.integers(0, 30, 5), pick(rng, 1e8, 1e10, 1e12)
    terms = {"backorder_cost": pick(rng, 5, 1e4), "setup_cost": pick(rng, 20, 200), "lot_multiple": pick(rng, 7, 10)}
    free, capped = (sp.solve(single(demand, max_inventory=most, unit_cost=3, **terms)) for most in (None, ceiling))
    assert (capped.status, capped.objective) == ("optimal", approx(free.objective))


def bought_or_made(capacity=None, **terms):
    line = sp.Source("line", unit_cost=1, setup_cost=1e4, capacity=capacity)
    return sp.PlanningProblem(2, [sp.Item("x", 10, 0.1, **terms)], [sp.Source("buy", unit_cost=3), line])


def test_a_far_ceiling_that_binds_is_kept():
    plan = sp.solve(bought_or_made(salvage_value=2, max_inventory=1e6))
    assert plan.objective == approx(30 + 1e4 + 10 - 0.9 * 1e6)


@pytest.mark.parametrize("order", [1e5, 1e7, 1e10])
def test_an_order_that_the_lp_would_not_take_is_not_cut_off(order):
    m = model_for(bought_or_made())
    m.rival, m.taken = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.plan.outflow["x", 2] += order * m.taken
    m.budget = pyo.Constraint(expr=10 * m.rival + 6 * m.taken <= 6)
    m.plan.cost += -5 * order * m.rival - 2 * order * m.taken
    result, least = sp.solve(m), 30 + 1e4 + 10 - order
    is_beyond_the_solver = order > 1e8 and result.status == "feasible" and not result.bound > least
    assert result.objective == approx(least) or is_beyond_the_solver


def spot_market(block):
    block.sold = pyo.Var(within=pyo.NonNegativeReals)
    block.outflow["x", block.periods.last()] += block.sold
    block.charge("spot", {block.periods.last(): -2 * block.sold})


def test_an_endless_gain_behind_a_dear_setup_is_unbounded():
    for call in (
        lambda: sp.solve(bought_or_made(salvage_value=2)),
        lambda: sp.solve(bought_or_made(), customize=spot_market),
        lambda: sp.simulate(bought_or_made(), sp.RollingHorizon(2, customize=spot_market), 1),
    ):
        with pytest.raises(sp.SolveError, match="unbounded"):
            call()


def test_a_big_m_of_your_own_bounds_the_gain():
    m = model_for(bought_or_made(salvage_value=2))
    m.plan.max_lot.store_values(1e5)
    assert sp.solve(m).objective == approx(sp.solve(bought_or_made(1e5, salvage_value=2)).objective)


@pytest.mark.parametrize("capacity", [1e9, 1e12, 1e15])
@pytest.mark.parametrize("as_outflow", [False, True])
def test_a_huge_capacity_does_not_bend_a_cost_function(capacity, as_outflow):
    demand = [1, 19, 3, 7, 5, 5, 2, 3]

    def withdraw(block):
        for t, quantity in enumerate(demand, 1):
            block.outflow["x", t] += quantity * as_outflow

    problem = single(0 if as_outflow else demand, 8, capacity=capacity, capacity_cost=lambda used: 0.3 * used**2)
    plan = sp.solve(problem, customize=withdraw)
    assert plan.objective == approx(104 + 1 / 15, rel=1e-5) and plan.bound <= 104 + 1 / 15 + 1e-6


@pytest.mark.parametrize("backorder_cost", [1e9, 1e12, 1e15])
@pytest.mark.parametrize("method", ["auto", "milp"])
def test_a_tiny_backlog_counts_at_a_huge_cost(backorder_cost, method):
    plan = sp.solve(single(sp.Normal(100, 20), 1, backorder_cost=backorder_cost), method)
    least = (1 + backorder_cost) * 20 * stats.norm.pdf(stats.norm.isf(1 / (1 + backorder_cost)))
    score = (plan.production.quantity[0] - 100) / 20
    true_cost = 20 * score + (1 + backorder_cost) * 20 * (stats.norm.pdf(score) - score * stats.norm.sf(score))
    assert plan.expected_cost == approx(true_cost, rel=1e-4)
    assert plan.bound <= least * (1 + 1e-6) and plan.objective >= least * (1 - 1e-6)
    assert plan.status == "feasible" or plan.objective == approx(least, rel=1e-5)


def test_a_carried_value_in_tiny_units_beside_goods_in_huge_ones():
    goods, staff = 1e9, 1e-6

    def workforce(b):
        b.crew, b.fired = (pyo.Var(b.periods, within=pyo.NonNegativeReals) for _ in range(2))
        before = b.carry("crew", b.crew, initial=80 * staff)
        b.staffing = pyo.Constraint(b.periods, rule=lambda b, t: b.crew[t] == before[t] - b.fired[t])
        b.charge("labour", {t: (640 * b.crew[t] + 500 * b.fired[t]) / staff for t in b.periods})

    problem = single(np.array([1600, 3000]) * goods, holding_cost=2 / goods, unit_cost=10 / goods)
    run = sp.simulate(problem, sp.RollingHorizon(2, customize=workforce), 1)
    assert 2 * run.cost.mean == approx(46_000 + 80 * 500)


def test_a_solution_that_is_loaded_after_an_edit_is_not_optimal():
    m = model_for(single([10, 20, 5, 10], unit_cost=1, setup_cost=15, capacity=30))
    loader = SolverFactory("stochplan").solve(m, load_solutions=False).solution_loader
    for _ in range(2):
        loader.load_vars()
        assert m.plan.solution().status == "optimal"
    m.loose = pyo.Constraint(expr=m.plan.production["x", "plant", 2] <= 29)
    loader.load_vars()
    assert m.plan.solution().status == "feasible"
    m.tight = pyo.Constraint(expr=m.plan.production["x", "plant", 2] <= 20)
    loader.load_vars()
    with pytest.raises(sp.SolveError, match="they break tight"):
        m.plan.solution()


def test_set_ups_under_a_random_shortage_cost_do_not_stall():
    plan = sp.solve(single(sp.Poisson(5), 104, backorder_cost=9, unit_cost=1, setup_cost=30))
    assert "decomposition" in (plan.method + plan.reason) and plan.gap < 0.001


def test_a_small_plant_whose_gap_stays_open_is_given_up():
    problem = single(sp.Poisson(5), 36, backorder_cost=9, unit_cost=1, setup_cost=30, capacity=14, overtime_cost=2)
    plan = sp.solve(problem)
    assert plan.status == "feasible" and plan.bound < plan.objective == approx(
        36 * sp.evaluate(problem, plan).cost.mean
    )


def test_the_dust_of_a_large_item_is_no_need_beside_a_small_one():
    small, large = 1e-3, 1e3
    demand, opening = np.array([20, 26, 29, 13, 0]) * small, 50 * small
    items = [
        sp.Item("small", demand, 2 / small, None, 1e4 / small, opening, components={"large": 2 * large / small}),
        sp.Item("large", np.array([10, 0, 0, 0, 0]) * large, 2 / large),
    ]
    per_unit = {"small": 1 / small, "large": 1 / large}
    sources = [
        sp.Source(
            "dear",
            unit_cost={i: 1e5 * c for i, c in per_unit.items()},
            min_lot={i: 15 / c for i, c in per_unit.items()},
        ),
        sp.Source("cheap", unit_cost={i: 3 * c for i, c in per_unit.items()}),
    ]
    assert 5 * sp.simulate(sp.PlanningProblem(5, items, sources), sp.RollingHorizon(5), 1).cost.mean == approx(440)


def shop_and_depot(depot, shipping, goods=1.0):
    shop = sp.PlanningProblem(6, [sp.Item("x", np.array([2, 9, 8, 0, 3, 11]) * goods, 0.3 / goods)])
    return sp.SupplyChain({"depot": depot, "shop": shop}, [sp.Lane("depot", "shop", shipping)])


@pytest.mark.parametrize(("goods", "held"), [(1, 1e12), (1, 1e14), (0.01, 1e12), (0.01, 1e13), (1e-6, 1e9)])
def test_demand_that_a_huge_contract_swamps_gets_no_wrong_optimum(goods, held):
    depot = single(0, 6, holding_cost=0.3 / goods, unit_cost=3 / goods, setup_cost=40)
    shipping = sp.Shipping(0, 5 / goods, contracts=[sp.CapacityOption(0, 2 / goods, quantity=held)])
    try:
        plan = sp.solve(shop_and_depot(depot, shipping, goods))
    except sp.SolveError as error:
        assert held / goods > 1e13 and "balance[x,1]" in str(error)
        return
    assert plan.objective >= 232.6 - 1e-3 and not plan.bound > 232.6 + 1e-3
    assert plan.status == ("optimal" if held / goods < 1e13 else "feasible")


def test_a_window_says_when_a_huge_stock_swamps_a_demand():
    def run(stock):
        depot = sp.PlanningProblem(6, [sp.Item("x", initial_inventory=stock)])
        return sp.simulate(shop_and_depot(depot, sp.Shipping(40, 3)), sp.RollingHorizon(4), 1)

    assert run(1e12).cost.mean == approx(run(1e3).cost.mean)
    with pytest.raises(sp.SolveError, match="vanishes beside a huge stock"):
        run(1e15)


@pytest.mark.parametrize(("demand", "stock"), [(10, 1e15), (1e-11, 1e4)])
def test_an_items_own_stock_swamps_nothing(demand, stock):
    problem = single(demand, 4, holding_cost=0, initial_inventory=stock, setup_cost=5)
    assert sp.solve(problem, "milp").status == "optimal"
    assert sp.simulate(problem, sp.RollingHorizon(2), 1).cost.mean == 0


@pytest.mark.parametrize("size", [1e3, 1e9, 1e12])
def test_a_huge_truck_is_paid_for_in_every_verb(size):
    chain = shop_and_depot(single(0, 6), sp.Shipping(40, truck_size=size))
    plan = sp.solve(chain)
    assert plan.costs["shipping"] == 40
    for run in (sp.simulate(chain, plan, 1), sp.evaluate(chain, plan), sp.simulate(chain, sp.RollingHorizon(6), 1)):
        assert 6 * run.cost.mean == approx(plan.expected_cost)


def test_a_loose_bound_on_a_variable_that_earns_nothing_costs_no_proof():
    m = model_for(single([10, 20, 5, 15], holding_cost=0, setup_cost=20))
    m.safety = pyo.Var(m.plan.periods, bounds=(5, 1e9))
    m.kept = pyo.Constraint(m.plan.periods, rule=lambda m, t: m.plan.inventory["x", t] >= m.safety[t])
    result = sp.solve(m)
    assert (result.status, result.objective) == ("optimal", 20)


def lumpy(unit):
    return sp.Discrete({2 * unit: 0.2, 9 * unit: 0.5, 13 * unit: 0.2, 21 * unit: 0.1})


@pytest.mark.parametrize("units", [(1e3, 1e-6), (1e8, 1), (1e-6, 1e3)])
def test_evaluate_tells_a_components_stocks_apart_in_its_own_unit(units):
    def cost(unit, part):
        product = sp.Item("x", lumpy(unit), 1 / unit, None, 9 / unit, 12 * unit, components={"y": 0.5 * part / unit})
        items = [product, sp.Item("y", 0, 2 / part, initial_inventory=15 * part)]
        problem = sp.PlanningProblem(4, items, [sp.Source("plant", unit_cost={"x": 2 / unit, "y": 2 / part})])
        return sp.evaluate(problem, sp.RollingHorizon(2)).cost.mean

    assert cost(*units) == approx(cost(1, 1))


@pytest.mark.parametrize("unit", [1e-6, 0.1, 0.25, 1e6, 1e9])
@pytest.mark.parametrize("long_run", [False, True])
def test_the_best_reorder_points_are_the_same_in_any_unit(unit, long_run):
    def cost(unit):
        rates = {"holding_cost": 1 / unit, "backorder_cost": 9 / unit, "unit_cost": 2 / unit}
        problem = single(lumpy(unit), 5, initial_inventory=12 * unit, setup_cost=30, lead_time=1, **rates)
        return sp.evaluate(problem, sp.tune(problem, sp.ReorderPoint, long_run=long_run), long_run=long_run).cost.mean

    assert cost(unit) == approx(cost(1))
