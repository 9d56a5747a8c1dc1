"""Stock on hand, backorder costs, soft targets and users' convex costs."""

import dataclasses
import itertools
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx
from scipy import optimize, stats

import pyomo_stochplan as sp
from instances import generators, maybe, pick, profile
from support import REFERENCE, attempt, checks_at_least, model_for, single

PAPER = json.loads((REFERENCE / "soft_targets.json").read_text())


def rantala(case, **options):
    items = [
        sp.Item(f"{i}", sp.Normal.from_cumulative(500, sd), h, sp.SoftTarget(case["service_level"]))
        for i, (sd, h) in enumerate(zip(PAPER["cumulative_std"], PAPER["holding_cost"]))
    ]
    sources = [sp.Source("own", unit_cost=10, capacity=case["source1_capacity"]), sp.Source("bought", unit_cost=30)]
    return sp.PlanningProblem(10, items, sources, **options)


@pytest.mark.parametrize("method", ["dp", "milp"])
@pytest.mark.parametrize("case", PAPER["cases"], ids=lambda case: case["profile"])
def test_rantalas_example(case, method):
    plan = sp.solve(rantala(case), method)
    assert (plan.status, plan.method) == ("optimal", method)
    assert plan.objective == approx(plan.expected_cost, rel=1e-9)
    assert plan.objective == approx(case["optimal_cost"], rel=1e-6)
    assert plan.objective * (1 - 1e-6) <= plan.bound <= case["optimal_cost"] + 0.005
    assert plan.reference.expected_cost == approx(case["reference_cost"], abs=0.005)
    assert sp.solve(rantala(case, terminal="aggregate"), method).objective <= plan.objective * (1 + 1e-6)


@pytest.mark.parametrize("method", ["dp", "milp"])
def test_the_aggregate_floor_can_starve_an_item(method):
    items = [sp.Item(name, sp.Normal(20, 4), 1, sp.SoftTarget(0.9)) for name in ("cheap", "dear")]
    source = sp.Source("line", unit_cost={"cheap": 1, "dear": 30})
    each, total = (
        sp.solve(sp.PlanningProblem(1, items, [source], terminal=form), method) for form in ("per_item", "aggregate")
    )
    assert each.production.quantity.tolist() == approx([25.126] * 2, abs=1e-3)
    assert total.production.quantity.tolist() == approx([50.252, 0], abs=1e-3)


def test_the_deterministic_equivalent_is_not_always_optimal():
    data = {"demand": sp.Poisson(10), "periods": 2, "service": sp.NoStockout(0.95), "unit_cost": [4, 4.98]}
    linear, true = sp.solve(single(**data)), sp.solve(single(**data, holding="on_hand"))
    assert (linear.production.quantity.tolist(), linear.expected_cost) == ([15, 13], approx(137.932, abs=5e-4))
    assert (true.production.quantity.tolist(), true.objective) == ([17, 11], approx(137.896, abs=5e-4))


def soft_problem(rng):
    periods, count = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    usage, items = dict(zip("abc"[:count], rng.choice([0.5, 1, 2], count))), []
    for name in usage:
        mean = profile(rng, periods, 5, 20)
        shortage = pick(rng, {"service": sp.SoftTarget(0.85)}, {"backorder_cost": 6, "final_inventory": maybe(rng, 0)})
        demand = pick(rng, sp.Normal(mean, 0.3 * mean), sp.Normal(mean, 4), mean)
        items.append(
            sp.Item(name, demand, profile(rng, periods, 0.2, 2), initial_inventory=maybe(rng, 15, 0), **shortage)
        )
    tiers = maybe(rng, sp.PiecewiseCost([8 * count], [0.5, 2]))
    sources = [
        sp.Source(
            "own",
            None,
            profile(rng, periods, 1, 3),
            profile(rng, periods, 8 * count, 25 * count),
            usage,
            overtime_cost=maybe(rng, 3),
            capacity_cost=tiers,
        )
    ]
    if rng.random() < 0.5:
        sources.append(
            sp.Source(
                "bought", usage=usage, unit_cost={n: sources[0].unit_cost + np.array(2.0 * u) for n, u in usage.items()}
            )
        )
    return sp.PlanningProblem(periods, items, sources, terminal=pick(rng, "per_item", "aggregate"))


@checks_at_least(35)
@settings(max_examples=60)
@given(generators)
def test_the_exchange_algorithm_agrees_with_outer_approximation(rng):
    problem = soft_problem(rng)
    fast, general = attempt(problem), attempt(problem, method="milp")
    assert (fast is None) == (general is None)
    if fast:
        assert fast.method == "dp" or problem.terminal == "aggregate"
        assert (fast.status, general.status) == ("optimal", "optimal")
        assert fast.objective == approx(general.objective, rel=2e-6) == general.expected_cost
        assert max(fast.bound, general.bound) <= min(fast.objective, general.objective) + 1e-6
        assert sp.evaluate(problem, fast).cost.mean * problem.periods == approx(fast.objective)
    return fast is not None


@checks_at_least(8)
@settings(max_examples=15)
@given(generators)
def test_a_stock_solver_is_within_the_stated_bound(rng):
    problem = soft_problem(rng)
    if best := attempt(problem):
        m = model_for(problem)
        pyo.SolverFactory("highs").solve(m)
        plan = m.plan.solution()
        assert plan.objective - 1e-5 <= best.objective <= plan.expected_cost * (1 + 2e-6)
        assert plan.expected_cost <= plan.objective + m.plan.error_bound + 1e-5
        assert m.plan.error_bound <= 0.02 * best.objective
        assert sp.solve(m).objective == approx(best.objective, rel=2e-6) == pyo.value(m.cost)
    return best is not None


def test_backorders_with_setups_against_enumeration():
    demand = sp.Poisson([2, 1, 3])
    plan = sp.solve(single(demand, 3, backorder_cost=4, setup_cost=5, unit_cost=0.5, capacity=6))
    lots = np.array(list(itertools.product(range(7), repeat=3)))
    supply, outcomes = lots.cumsum(axis=1)[:, :, None], np.arange(60)
    chances = stats.poisson.pmf(outcomes, np.array([[2], [3], [6]]))
    stock = (np.maximum(supply - outcomes, 4 * (outcomes - supply)) * chances).sum(axis=(1, 2))
    assert plan.objective == approx((stock + (5 * (lots > 0) + 0.5 * lots).sum(axis=1)).min()) == plan.expected_cost


def test_known_demand_may_wait_at_a_backorder_cost():
    plan = sp.solve(single([10, 10, 10], holding_cost=3, backorder_cost=1, setup_cost=50, final_inventory=0))
    assert plan.production.quantity.tolist() == [0, 0, 30]
    assert plan.costs[["setup", "backorder"]].tolist() == [50, 30]


def test_users_convex_costs_against_slsqp():
    demand, target = sp.Normal([10, 30, 5, 25], 3), sp.SoftTarget(0.9, cost=lambda gap: 0.5 * gap**2 + max(-gap, 0))
    plan = sp.solve(single(demand, 4, service=target, capacity_cost=lambda load: 0.1 * load**2))
    aim = demand.quantile(0.9, 4)

    def cost(x):
        gap = x.cumsum() - aim
        return (0.5 * gap**2 + np.maximum(-gap, 0) + 0.1 * x**2).sum()

    best = optimize.minimize(
        cost, np.full(4, 20.0), constraints={"type": "ineq", "fun": lambda x: x.sum() - aim[-1]}, tol=1e-12
    )
    assert (plan.status, plan.objective) == ("optimal", approx(best.fun, rel=1e-6))
    assert plan.expected_cost == approx(cost(plan.production.quantity.to_numpy()))
    with pytest.raises(sp.InputError, match="capacity_cost of source 'plant' must be convex"):
        sp.solve(single([4, 4], capacity_cost=np.sqrt))


def test_a_budget_on_the_cost_holds_for_the_true_cost():
    m = model_for(single(sp.Normal(20, 5), 3, backorder_cost=5))
    m.budget = pyo.Constraint(expr=m.plan.cost <= 60)
    m.cost.set_value(sum(m.plan.production.values()))
    sp.solve(m)
    assert m.plan.solution().expected_cost == approx(60, rel=1e-6)


def test_soft_targets_on_a_chain_with_setups_and_when_rolled():
    shop = sp.PlanningProblem(4, [sp.Item("x", sp.Normal(10, 3), 1, sp.SoftTarget(0.9))])
    plant = single(0, 4, holding_cost=9, setup_cost=15)
    alone = dataclasses.replace(shop, sources=plant.sources)
    chain = sp.SupplyChain({"plant": plant, "shop": shop}, [sp.Lane("plant", "shop")])
    assert sp.solve(chain).objective == approx(sp.solve(alone).objective, rel=2e-6)
    newsvendor = single(sp.Poisson(10), 12, service=sp.SoftTarget(0.9))
    assert sp.evaluate(newsvendor, sp.RollingHorizon(3)).cost.mean == approx(
        sp.evaluate(newsvendor, sp.BaseStock(14)).cost.mean
    )
