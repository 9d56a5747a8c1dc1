"""Prices, lost sales, salvage and minimum stock."""

import dataclasses
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators, maybe, pick
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
STEEL = sp.PlanningProblem(
    4,
    [
        sp.Item("bands", [6000, 6000, 4000, 6500], 2.5, initial_inventory=10, price=[25, 26, 27, 27], lost_sale_cost=0),
        sp.Item("coils", [4000, 2500, 3500, 4200], 3, price=[30, 35, 37, 39], lost_sale_cost=0),
    ],
    [sp.Source("mill", None, {"bands": 10, "coils": 11}, [40, 40, 32, 40], {"bands": 1 / 200, "coils": 1 / 140})],
)


def total(problem, policy, **options):
    return sp.simulate(problem, policy, 1, **options).cost.mean * problem.periods


def test_the_pop_up_shop_is_a_newsvendor():
    demand = sp.Discrete({200: 0.3, 400: 0.6, 650: 0.1})
    problem = single(demand, 1, holding_cost=0, unit_cost=12, price=40, salvage_value=2, lost_sale_cost=0)
    plan = sp.solve(problem)
    assert (plan.status, plan.objective, plan.production.quantity[0]) == ("optimal", approx(-8920), approx(400))
    assert plan.costs[["revenue", "salvage"]].tolist() == approx([-40 * 340, -2 * 60])
    assert "Expected profit: 8,920" in repr(plan)
    for policy in (plan, sp.RollingHorizon(1), sp.BaseStock(400)):
        run = sp.evaluate(problem, policy)
        assert (run.cost.mean, run.by_item.lost["x"]) == approx((-8920, 25))
    assert "Profit per period: 8,920" in repr(run)


def test_one_period_of_normal_demand_orders_the_critical_fractile():
    plan = sp.solve(single(sp.Normal(100, 20), 1, holding_cost=0, unit_cost=4, price=10, lost_sale_cost=0))
    assert (plan.status, plan.inventory.no_stockout[0]) == ("optimal", approx(0.6, abs=2e-3))
    assert plan.objective == approx(-600 + 10 * 20 * 0.3863425, rel=1e-6)


def test_steel_sells_to_a_market_that_is_a_ceiling():
    plan, m = sp.solve(STEEL), model_for(STEEL)
    pyo.SolverFactory("highs").solve(m)
    assert (plan.status, plan.objective, plan.expected_cost) == ("optimal", approx(-515_033), approx(-515_033))
    assert [m.cost(), total(STEEL, plan), total(STEEL, sp.RollingHorizon(4))] == approx([-515_033] * 3)
    assert plan.inventory.sales.tolist() == approx([sold.value for sold in m.plan.sales.values()])


def test_what_is_lost_is_not_delivered_late():
    plan = sp.solve(single([10, 10], capacity=[4, 20], unit_cost=1, lost_sale_cost=5))
    assert (plan.production.quantity.tolist(), plan.objective, plan.inventory.lost.tolist()) == ([4, 10], 44, [6, 0])


def test_stock_is_kept_for_a_better_price_in_operation_too():
    problem = single([10, 10], capacity=0, initial_inventory=12, price=[1, 9], lost_sale_cost=0)
    for policy in (sp.solve(problem), sp.RollingHorizon(2)):
        traces = sp.simulate(problem, policy, 1, traces=True).traces
        assert traces["inventory"].sales.tolist() == [2, 10]
        assert 2 * sp.evaluate(problem, policy).cost.mean == approx(-2 - 90 + 10)


@pytest.mark.parametrize(("service", "made"), [(sp.NoStockout(0.5), 10), (sp.FillRate(0.7), 7), (None, 0)])
def test_a_target_makes_sales_that_do_not_pay(service, made):
    assert sp.solve(single([10], unit_cost=5, lost_sale_cost=1, service=service)).production.quantity[0] == approx(made)


@pytest.mark.parametrize("method", ["auto", "milp"])
def test_a_price_with_a_backlog_changes_only_the_objective(method):
    plain = single([5, 9, 2], setup_cost=7)
    priced = dataclasses.replace(plain, items=[dataclasses.replace(plain.items[0], price=[1, 2, 3])])
    plan = sp.solve(priced, method)
    assert (plan.objective, plan.method) == (
        approx(sp.solve(plain).objective - 29),
        "dp" if method == "auto" else "milp",
    )


def test_salvage_can_make_a_large_lot_pay():
    plan = sp.solve(single([1], setup_cost=5, unit_cost=1, holding_cost=0, capacity=1e4, salvage_value=2))
    assert (plan.objective, "salvage_value" in plan.reason) == (approx(5 + 1e4 - 2 * 9999), True)
    with pytest.raises(sp.SolveError, match="unbounded"):
        sp.solve(single([1], unit_cost=1, holding_cost=0, salvage_value=2))


def test_a_minimum_stock_holds_where_an_order_can_reach_and_may_fall():
    problem = single([5, 5, 5, 5], initial_inventory=5, lead_time=1, min_inventory=[9, 9, 2, 0])
    plan = sp.solve(problem)
    assert (plan.inventory.on_hand.tolist(), plan.inventory.shortfall.sum()) == ([0, 9, 4, 0], 0)
    assert total(problem, sp.RollingHorizon(4)) == approx(13)
    with pytest.raises(sp.InfeasibleError, match="2 short in period 1"):
        sp.solve(single([5], capacity=6, min_inventory=3))


def random_problem(rng):
    periods = int(rng.integers(2, 7))
    options = {"price": pick(rng, 0, 9), "salvage_value": pick(rng, 0, 0.5), "lost_sale_cost": pick(rng, 0, 6)}
    options |= {"service": maybe(rng, instances.target(rng), chance=0.6), "initial_inventory": pick(rng, 0, 14)}
    source = {"unit_cost": 2, "lead_time": pick(rng, 0, 1), "setup_cost": pick(rng, 0, 0, 30)}
    return single(instances.random_demand(rng, periods), periods, **options, **source)


@settings(max_examples=25)
@given(generators)
def test_a_fixed_plan_reports_what_simulation_finds_and_keeps_its_target(rng):
    problem = random_problem(rng)
    plan, (item,) = sp.solve(problem), problem.items
    run = sp.simulate(problem, plan, 40_000, seed=0, confidence=0.9999)
    assert plan.objective == approx(plan.expected_cost) == problem.periods * sp.evaluate(problem, plan).cost.mean
    assert run.cost.low - 1e-9 <= plan.expected_cost / problem.periods <= run.cost.high + 1e-9
    for column, tolerance in (("no_stockout", 0.011), ("lost", 0.15), ("on_hand", 0.3)):
        assert plan.inventory[column].tolist() == approx(run.by_item_period[column].tolist(), abs=tolerance)
    if item.service is not None:
        achieved = plan.inventory.fill_rate if isinstance(item.service, sp.FillRate) else plan.inventory.no_stockout
        assert achieved[problem.sources[0].lead_time :].min() >= item.service.level - 1e-7
        assert plan.status == "feasible"


@settings(max_examples=8)
@given(generators)
def test_the_bound_is_below_every_fixed_plan_and_optimal_is_said_only_of_the_best(rng):
    values, cost = np.array([0, 1, 4]), pick(rng, 3, 12)
    chances = rng.dirichlet(np.ones(3))
    plan = sp.solve(single(sp.Discrete(dict(zip(values, chances))), 3, unit_cost=1, lost_sale_cost=cost))
    paths = np.array(list(itertools.product(range(3), repeat=3)))

    def true_cost(orders):
        stock, spent = 0, sum(orders)
        for order, demand in zip(orders, values[paths].T):
            spent, stock = spent + cost * np.maximum(demand - stock - order, 0), np.maximum(stock + order - demand, 0)
            spent = spent + stock
        return spent @ chances[paths].prod(axis=1)

    best = min(map(true_cost, itertools.product(range(7), repeat=3)))
    assert plan.objective == approx(true_cost(plan.production.quantity))
    assert plan.bound - 1e-6 <= best <= plan.objective + 1e-6
    assert plan.status == "feasible" or plan.objective == approx(best)


def test_supply_does_not_make_up_for_demand_that_is_lost():
    problem = single(sp.Poisson(10), 8, service=sp.NoStockout(0.95), lead_time=2, lost_sale_cost=0, unit_cost=1)
    plan, m = sp.solve(problem), model_for(problem)
    sp.solve(m)
    assert plan.production.quantity[0] == m.plan.solution().production.quantity[0] == 15
    assert plan.inventory.supply.iloc[-1] < m.plan.solution().inventory.supply.iloc[-1] == 73
    assert sp.RollingHorizon(4).orders(problem, 1, {"x": 0}).quantity[0] == 15
    served = sp.evaluate(problem, sp.RollingHorizon(4), warmup=2).by_period.no_stockout[2:]
    assert served.min() >= 0.95
    assert served.mean() < 0.97


def test_a_charge_on_sales_is_taken_at_their_true_expectation():
    def commission(b):
        b.charge("commission", {key: 0.5 * sold for key, sold in b.sales.items()})

    problem = single(sp.Poisson(4), 4, price=9, unit_cost=3, lost_sale_cost=0)
    plan = sp.solve(problem, customize=commission)
    assert plan.costs["commission"] == approx(0.5 * plan.inventory.sales.sum())
    run = sp.simulate(problem, sp.RollingHorizon(3, customize=commission), 50, seed=0)
    assert run.costs["commission"] == approx(0.5 * run.by_item.sales["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lost_sale_cost": 1, "backorder_cost": 1}, "either lost or waits"),
        ({"lost_sale_cost": 1, "service": sp.SoftTarget(0.9)}, "either lost or waits"),
        ({"lost_sale_cost": 0, "initial_inventory": -1}, "no backlog"),
        ({"min_inventory": [1, 9], "max_inventory": 5}, "above its max_inventory in period 2"),
        ({"price": [1, 2, 3]}, "price of item 'x' has 3 values"),
        ({"backorder_cost": 1, "salvage_value": 3}, "leave customers waiting"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sp.InputError, match=message):
        single([1, 1], **options)


@pytest.mark.parametrize("customize", [None, lambda b: None])
def test_the_long_run_of_a_chain_keeps_a_minimum_stock_that_its_first_periods_cannot(customize):
    depot = single(0, 12, holding_cost=0, lead_time=2)
    shop = sp.PlanningProblem(12, [sp.Item("x", sp.Discrete({1: 0.5, 2: 0.5}), 1, backorder_cost=1, min_inventory=5)])
    chain = sp.SupplyChain({"depot": depot, "shop": shop}, [sp.Lane("depot", "shop", sp.Shipping(lead_time=1))])
    policy = sp.RollingHorizon(4, customize=customize)
    settled = sp.evaluate(chain, policy).by_period.cost[9]
    assert settled > 4
    assert sp.evaluate(chain, policy, long_run=True).cost.mean == approx(settled, rel=0.02)


@pytest.mark.parametrize(("lead_time", "optimum", "within"), [(0, None, 1e-6), (1, 7.8359, 0.05)])
def test_a_long_window_does_not_starve_todays_order_under_lost_sales(lead_time, optimum, within):
    problem = single(sp.Poisson(5), 40, lost_sale_cost=39, lead_time=lead_time)
    run = sp.simulate(problem, sp.RollingHorizon(10), paths=300, warmup=5, seed=1)
    optimum = optimum or sp.simulate(problem, sp.BaseStock(10), paths=300, warmup=5, seed=1).cost.mean
    assert run.cost.mean == approx(optimum, rel=within)


@pytest.mark.parametrize("periods", [1, 4])
@pytest.mark.parametrize("floor", ["min_inventory", "final_inventory"])
@pytest.mark.parametrize("demand", [sp.Poisson(10), sp.Normal(10, 3)])
def test_a_floor_holds_on_real_stock_although_selling_does_not_pay(demand, floor, periods):
    problem = single(demand, periods, lost_sale_cost=0, price=4, unit_cost=5, **{floor: 5})
    plan, floored = sp.solve(problem), slice(0 if floor == "min_inventory" else -1, None)
    assert not plan.inventory.shortfall.any()
    on_hand = plan.inventory.on_hand.to_numpy()[floored]
    assert 5 - 1e-5 <= on_hand.min() <= on_hand.max() < (5.0001 if periods == 1 else 6)
    assert plan.status == ("optimal" if periods == 1 else "feasible")
    for policy in (plan, sp.RollingHorizon(2)):
        run = sp.simulate(problem, policy, paths=5000, seed=1)
        assert run.by_period.on_hand.to_numpy()[floored].min() > 4.8


def test_a_floor_that_random_customers_would_empty_is_infeasible():
    with pytest.raises(sp.InfeasibleError, match="short in period 1"):
        sp.solve(single(sp.Poisson(10), 4, lost_sale_cost=0, price=9, min_inventory=5, capacity=10))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lead_time", [0, 2])
@pytest.mark.parametrize("demand", [sp.Poisson(10), sp.Normal(10, 3)])
def test_a_ceiling_holds_on_real_stock_under_random_lost_sales(demand, lead_time):
    problem = single(demand, 7, holding_cost=0.1, lost_sale_cost=20, max_inventory=3, lead_time=lead_time)
    on_hand = sp.solve(problem).inventory.on_hand[lead_time:]
    assert 2.7 < on_hand.max() <= 3 + 1e-5
    rolled = sp.simulate(problem, sp.RollingHorizon(4), paths=1000, seed=1).by_period.on_hand
    assert rolled.max() < 3.9


def test_contracts_are_chosen_for_the_sales_that_a_target_asks_for():
    def chosen(**options):
        shop = sp.PlanningProblem(3, [sp.Item("x", sp.Poisson(10), 1, service=sp.NoStockout(0.95), **options)])
        lane = sp.Lane("depot", "shop", sp.Shipping(unit_cost=3, contracts=[sp.FixedCommitment(1)]))
        return sp.solve(sp.ContractProblem(sp.SupplyChain({"depot": single(0, 3), "shop": shop}, [lane]), 3))

    assert chosen(lost_sale_cost=0).objective == approx(chosen().objective)


@pytest.mark.parametrize(("unit", "gap"), [(1, 0.01), (1e-6, None), (1e9, None)])
def test_normal_lost_sales_are_planned_at_any_gap_and_in_any_unit(unit, gap):
    def made(unit, gap):
        rates = {"holding_cost": 1 / unit, "lost_sale_cost": 2 / unit, "unit_cost": 1 / unit}
        plan = sp.solve(single(sp.Normal(10 * unit, 3 * unit), 4, lead_time=1, **rates), gap=gap)
        return plan.production.quantity.to_numpy() / unit

    assert made(unit, gap) == approx(made(1, None), rel=1e-6)


def test_a_newsvendor_is_planned_at_any_gap():
    items = [sp.Item(f"x{k}", sp.Normal(100 + 17 * k, 30), 1, lost_sale_cost=2, price=6) for k in range(3)]
    problem = sp.PlanningProblem(1, items, [sp.Source("plant", unit_cost=1, capacity=270)])
    assert sp.solve(problem, gap=0.01).objective == approx(sp.solve(problem).objective, rel=1e-4)


def test_a_limit_on_the_backlog_holds_at_any_gap():
    def limit(b):
        b.limit = pyo.Constraint(expr=sum(b.backlog.values()) <= 20)

    plan = sp.solve(single(sp.Normal(100, 30), 12, backorder_cost=2, unit_cost=1), gap=0.01, customize=limit)
    assert plan.inventory.backlog.sum() == approx(20, rel=1e-4)


@pytest.mark.parametrize(("price", "status"), [(1, "feasible"), (3, "optimal")])
def test_a_model_that_would_salvage_what_customers_take_is_not_optimal(price, status):
    options = {"holding_cost": 0, "salvage_value": 1.9, "initial_inventory": 9, "unit_cost": 2}
    assert sp.solve(model_for(single(sp.Poisson(3), 1, lost_sale_cost=0, price=price, **options))).status == status


def test_a_longer_window_does_no_worse_on_fitted_demand():
    demand = sp.fit({"x": np.random.default_rng(0).gamma(16, 6, 60).round()}, 8)["x"]
    problem = single(demand, 8, price=20, unit_cost=8, lost_sale_cost=0)
    short, long = (sp.simulate(problem, sp.RollingHorizon(window), 100, seed=0).cost.mean for window in (2, 7))
    assert long < 0.99 * short < 0


@pytest.mark.parametrize(("lot", "status"), [(None, "optimal"), (8, "feasible")])
def test_salvage_on_hand_is_in_the_objective_at_its_true_value(lot, status):
    options = {"service": sp.NoStockout(0.6), "salvage_value": 4, "unit_cost": 5, "holding": "on_hand"}
    plan = sp.solve(single(sp.Poisson(10), 2, lot_multiple=lot, **options))
    assert plan.objective == approx(plan.expected_cost)
    assert plan.status == status


def test_todays_orders_keep_a_minimum_stock_that_todays_stock_can_reach():
    shop = sp.PlanningProblem(9, [sp.Item("x", 5, 1, backorder_cost=3, min_inventory=4)])
    lane = sp.Lane("depot", "shop", sp.Shipping(lead_time=1))
    chain = sp.SupplyChain({"depot": single(0, 9, holding_cost=0.5, lead_time=2), "shop": shop}, [lane])
    orders = sp.RollingHorizon(5).orders(chain, 1, {("depot", "x"): 50, ("shop", "x"): 5})
    assert orders.quantity.tolist() == approx([0, 9])


def test_a_stock_that_misses_two_targets_is_named_once():
    with pytest.raises(sp.InfeasibleError, match=r"targets: item 'x' is 7 short in period 1[.]"):
        sp.solve(single([10], min_inventory=5, capacity=8))
