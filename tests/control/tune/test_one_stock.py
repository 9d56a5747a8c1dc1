import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from instances import generators, pick
from support import single

TARGET = sp.NoStockout(0.95)


def test_stationary_reorder_point():
    problem = single(sp.Poisson(10), 1, setup_cost=64, backorder_cost=9)
    rule = sp.tune(problem, sp.ReorderPoint, long_run=True)
    assert rule == sp.ReorderPoint(6, 40)
    assert sp.evaluate(problem, rule, long_run=True).cost.mean == approx(35.022, abs=5e-4)


def test_the_general_search_finds_the_dps_rule():
    problem = single(sp.Poisson(3), 1, setup_cost=12, backorder_cost=6, lead_time=1)
    searched = dataclasses.replace(problem, sources=[dataclasses.replace(problem.sources[0], capacity=500)])
    assert sp.tune(searched, sp.ReorderPoint, long_run=True) == sp.tune(problem, sp.ReorderPoint, long_run=True)


def test_non_stationary_reorder_point():
    problem = single(sp.Poisson([20, 40, 60, 40]), 4, setup_cost=100, backorder_cost=10)
    rule = sp.tune(problem, sp.ReorderPoint)
    assert (4 * sp.evaluate(problem, rule).cost.mean, rule.order_up_to[0]) == (approx(332.177, abs=5e-4), 67)


@pytest.mark.parametrize(("target", "level"), [(TARGET, 132.897), (sp.FillRate(0.95), 106.897)])
def test_tuning_by_simulation(target, level):
    assert sp.tune(single(sp.Normal(100, 20), 40, service=target), sp.BaseStock).level == approx(level, abs=0.7)


@settings(max_examples=12)
@given(generators)
def test_the_best_base_stock_over_a_horizon_is_the_best_of_all_levels(rng):
    periods = pick(rng, 3, 6)
    problem = single(
        pick(rng, sp.Poisson(4), sp.Discrete({0: 0.9, 20: 0.1}), 5, rng.integers(1, 12, periods)),
        periods,
        backorder_cost=pick(rng, 4, 30),
        initial_inventory=pick(rng, 0, 0, 15, 25),
        unit_cost=pick(rng, 0, 2),
        setup_cost=pick(rng, 0, 0, 30),
        lead_time=pick(rng, 0, 1),
        lot_multiple=pick(rng, None, None, 12),
        capacity=pick(rng, None, None, 12),
    )
    least = min(sp.evaluate(problem, sp.BaseStock(level)).cost.mean for level in range(-2, 32))
    assert sp.evaluate(problem, sp.tune(problem, sp.BaseStock)).cost.mean <= least + 1e-9


def plain_service(level, capacity, lead_time):
    """The long-run share of periods without backlog, for Normal(100, 30)."""
    rng, net, served = np.random.default_rng(1), np.full(400, level), []
    pipeline = [np.zeros(400)] * lead_time
    for _ in range(4000):
        pipeline.append(np.clip(level - net - sum(pipeline), 0, capacity))
        net = net + pipeline.pop(0) - rng.normal(100, 30, 400)
        served.append(np.mean(net >= 0))
    return np.mean(served[1000:])


@pytest.mark.parametrize(
    "options",
    [
        {"capacity": 104, "service": TARGET},
        {"capacity": 105, "backorder_cost": 19},
        {"capacity": 120, "lead_time": 12, "service": TARGET},
        {"capacity": 120, "initial_inventory": 100_000, "service": TARGET},
    ],
)
def test_simulated_tuning_reaches_the_steady_state(options):
    rule = sp.tune(single(sp.Normal(100, 30), 6, **options), sp.BaseStock, long_run=True, paths=400)
    assert plain_service(rule.level, options["capacity"], options.get("lead_time", 0)) == approx(0.95, abs=0.008)


def test_a_steady_state_that_cannot_be_simulated_is_refused():
    with pytest.raises(sp.UnsupportedError, match=r"99\.5% of capacity"):
        sp.tune(single(sp.Normal(100, 30), 6, service=TARGET, capacity=100.5), sp.BaseStock, long_run=True)


def test_constant_lists_have_the_long_run_of_their_numbers():
    listed = single(
        sp.Normal([100] * 3, 30), 3, holding_cost=[1] * 3, service=sp.NoStockout([0.9] * 3), capacity=[130] * 3
    )
    plain = single(sp.Normal(100, 30), 3, service=sp.NoStockout(0.9), capacity=130)
    assert sp.tune(listed, sp.BaseStock, long_run=True) == sp.tune(plain, sp.BaseStock, long_run=True)


@pytest.mark.parametrize("options", [{"service": sp.NoStockout(0.9)}, {"backorder_cost": 9}])
def test_large_counts_are_tuned_exactly(options):
    assert sp.tune(single(sp.Poisson(3e4), 4, **options), sp.BaseStock).level == sp.Poisson(3e4).quantile(0.9, 1)[0]


def test_limits_on_stock_hold():
    def tuned(**options):
        return sp.tune(single(sp.Poisson(10), 6, **options), sp.BaseStock).level

    assert tuned(service=TARGET, final_inventory=30) == 40
    assert tuned(backorder_cost=19, max_inventory=2) == 12
    with pytest.raises(sp.InfeasibleError):
        tuned(service=TARGET, max_inventory=2)


def test_a_level_far_from_the_usual_demand_is_found():
    assert sp.tune(single([10] * 12, receipts={12: 10_000}), sp.BaseStock).level == 10_010
    rare = single(sp.Discrete({0: 0.99999, 1000: 0.00001}), 4, service=sp.FillRate(0.9))
    assert sp.tune(rare, sp.BaseStock).level == 900


@settings(max_examples=8)
@given(generators)
def test_a_price_under_a_backlog_changes_no_rule(rng):
    """All demand is sold in the end, so its revenue is a constant."""
    demand, in_a_chain = pick(rng, sp.Poisson(4), sp.Normal(20, 5)), bool(rng.integers(2))
    kind, long_run = sp.BaseStock if in_a_chain else pick(rng, sp.BaseStock, sp.ReorderPoint), bool(rng.integers(2))

    def tuned(price):
        shop = single(demand, 6, backorder_cost=9, price=price, setup_cost=12, capacity=60, lead_time=1)
        depot = single(0, 6, holding_cost=0.2, unit_cost=1)
        problem = sp.SupplyChain({"depot": depot, "shop": shop}, [sp.Lane("depot", "shop")]) if in_a_chain else shop
        return sp.tune(problem, kind, long_run=long_run and not in_a_chain, paths=50)

    assert tuned(pick(rng, 3, 5000)) == tuned(0)
