"""`tune` with prices, lost sales, salvage and minimum stock, against trying all the levels."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from chains import by_site, serial
from instances import generators, pick
from support import single

FEW = sp.Discrete({0: 0.3, 1: 0.4, 3: 0.3})


def cost(problem, rule, **options):
    return sp.evaluate(problem, rule, **options).cost.mean


def test_the_newsvendor():
    demand = sp.Discrete({200: 0.3, 400: 0.6, 650: 0.1})
    problem = single(demand, 1, holding_cost=0, unit_cost=12, price=40, salvage_value=2, lost_sale_cost=0)
    rule = sp.tune(problem, sp.BaseStock)
    assert (rule.level, cost(problem, rule)) == (400, approx(-8920))


@settings(max_examples=8)
@given(generators)
def test_base_stock_is_the_best_of_all_levels(rng):
    long_run, floor = pick(rng, False, True), pick(rng, None, None, 3)
    shortage = pick(rng, {"lost_sale_cost": 0}, {"lost_sale_cost": 6}, {"backorder_cost": 4})
    capacity = pick(rng, None, 1) if floor is None and "lost_sale_cost" in shortage else None
    selling = {"price": pick(rng, 0, 5, 30), "salvage_value": pick(rng, 0, 2.5, -1), "min_inventory": floor}
    problem = single(FEW, 5, unit_cost=3, lead_time=1, capacity=capacity, **selling, **shortage)

    def admissible_cost(rule):
        result = sp.evaluate(problem, rule, long_run=long_run)
        net = (result.by_period.on_hand - result.by_period.backlog).to_numpy()[0 if long_run else 1 :]
        return result.cost.mean if floor is None or net.min() >= floor - 1e-9 else np.inf

    least = min(admissible_cost(sp.BaseStock(level)) for level in range(14))
    assert admissible_cost(sp.tune(problem, sp.BaseStock, long_run=long_run)) <= least + 1e-7


@pytest.mark.parametrize("price", [1, 4, 12])
def test_a_reorder_point_with_lost_sales_is_the_best_of_all(price):
    problem = single(FEW, 1, price=price, lost_sale_cost=0, setup_cost=8, lead_time=1)
    rules = [sp.ReorderPoint(low, high) for low in range(-1, 5) for high in range(low + 1, 10)]
    least = min(cost(problem, rule, long_run=True) for rule in rules)
    assert cost(problem, sp.tune(problem, sp.ReorderPoint, long_run=True), long_run=True) == approx(least)


@pytest.mark.parametrize("kind", [sp.Threshold, sp.DualIndex])
def test_two_sources_with_lost_sales(kind):
    sources = [sp.Source("far", unit_cost=1, capacity=1, lead_time=1), sp.Source("near", unit_cost=3)]
    problem = replace(single(FEW, 1, price=9, lost_sale_cost=1), sources=sources)
    pairs = [(low, high) for low in range(-1, 5) for high in range(max(low, 0), 8)]
    least = min(cost(problem, kind(*(pair[::-1] if kind is sp.Threshold else pair)), long_run=True) for pair in pairs)
    assert cost(problem, sp.tune(problem, kind, long_run=True), long_run=True) == approx(least)


@pytest.mark.parametrize("salvage", [-3, 0.5, 3.5])
def test_both_recursions_know_salvage(salvage):
    problem = single(FEW, 2, unit_cost=4, backorder_cost=9, price=7, salvage_value=salvage)
    least = min(cost(problem, sp.BaseStock(levels)) for levels in itertools.product(range(5), repeat=2))
    for kind in (sp.ReorderPoint, sp.EchelonBaseStock):
        assert cost(problem, sp.tune(problem, kind)) == approx(least)


@pytest.mark.parametrize("kind", [sp.BaseStock, sp.EchelonBaseStock])
def test_a_salvage_value_above_the_cost_is_refused(kind):
    with pytest.raises(sp.InputError, match="salvage_value"):
        sp.tune(single(FEW, 2, unit_cost=1, lost_sale_cost=1, salvage_value=9), kind, paths=20)


@pytest.mark.parametrize(
    "options", [{"price": 12, "lost_sale_cost": 0, "salvage_value": 1}, {"backorder_cost": 2, "min_inventory": 3}]
)
def test_a_chain_that_sells(options):
    problem = serial(FEW, [2, 1], [1, 1], 10, unit_cost=2, **options)

    def admissible_cost(rule):
        result = sp.simulate(problem, rule, paths=200, seed=0)
        cells = result.by_item_period.loc["0", "x"][2:]
        enough = (cells.on_hand - cells.backlog).min() >= options.get("min_inventory", 0) - 1e-9
        return result.cost.mean if enough else np.inf

    least = min(admissible_cost(sp.BaseStock(by_site(*pair))) for pair in itertools.product(range(2, 9), range(4)))
    assert admissible_cost(sp.tune(problem, sp.BaseStock, paths=200)) == approx(least)
