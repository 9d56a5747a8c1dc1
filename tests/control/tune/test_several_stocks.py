"""`tune` where stocks draw on each other, against dynamic programming, brute force, and its own other method."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from chains import assembly, by_site, distribution, serial
from instances import generators, pick

AMPLE = 10_000
"""A capacity that never binds, and makes the recursion step aside for the search."""


@pytest.mark.parametrize("capacity", [None, AMPLE])
def test_the_textbook_chain(capacity):
    problem = serial(sp.Poisson(5), [2, 1], [1, 2], capacity=capacity, backorder_cost=19)
    assert sp.tune(problem, sp.EchelonBaseStock, long_run=True) == sp.EchelonBaseStock(by_site(16, 27))
    assert sp.tune(problem, sp.BaseStock, long_run=True) == sp.BaseStock(by_site(16, 11))


def least_cost(laws, holding, backorder, prices, leads, opening):
    """The least cost of any policy for a shop and a depot, by trying every shipment and order in every state."""
    periods = len(laws)

    @cache
    def value(t, shop, to_shop, depot, to_depot):
        if t == periods:
            return 0.0
        best = np.inf
        for order in range(7 if t + leads[1] < periods else 1):
            coming = (*to_depot, order)
            for sent in range(depot + coming[0] + 1 if t + leads[0] < periods else 1):
                going, left = (*to_shop, sent), depot + coming[0] - sent
                cost = prices[t] * order + holding[1] * left
                for demand, chance in laws[t].items():
                    net = shop + going[0] - demand
                    later = value(t + 1, net, going[1:], left, coming[1:])
                    cost += chance * (holding[0] * max(net, 0) + backorder * max(-net, 0) + later)
                best = min(best, cost)
        return best

    return value(0, opening[0], (0,) * leads[0], opening[1], (0,) * leads[1])


@settings(max_examples=10)
@given(generators)
def test_over_a_horizon_no_policy_of_any_form_beats_the_recursion(rng):
    laws = [{0: 1 - chance, pick(rng, 1, 2): chance} for chance in rng.uniform(0.2, 0.9, 3 + pick(rng, 0, 1))]
    laws[0] = {0: 0.5, 1: 0.5}
    holding, backorder = (pick(rng, 1, 2, 4), pick(rng, 0.5, 1, 3)), pick(rng, 2, 9, 30)
    prices, leads = rng.integers(0, 5, len(laws)).tolist(), rng.integers(0, 2, 2).tolist()
    opening = (pick(rng, 0, 0, 3), pick(rng, 0, 0, 4))
    problem = serial(list(map(sp.Discrete, laws)), holding, leads, len(laws), opening, prices, backorder_cost=backorder)
    cost = len(laws) * sp.evaluate(problem, sp.tune(problem, sp.EchelonBaseStock)).cost.mean
    assert cost == approx(least_cost(laws, holding, backorder, prices, leads, opening))


@settings(max_examples=3)
@given(generators)
def test_the_recursion_and_the_search_agree_in_the_long_run(rng):
    stages = pick(rng, 2, 3)
    demand = pick(rng, sp.Poisson(4), sp.Normal(100, 20), sp.Discrete({0: 0.5, 2.5: 0.3, 10: 0.2}))
    data = demand, rng.uniform(0.5, 3, stages).round(1).tolist(), rng.integers(0, 3, stages).tolist(), 120
    problem, limited = (serial(*data, capacity=capacity, backorder_cost=15) for capacity in (None, AMPLE))
    rules = [sp.tune(chain, sp.EchelonBaseStock, long_run=True, paths=100) for chain in (problem, limited)]
    best, found = (sp.simulate(problem, rule, seed=1).by_period.cost[20:110].mean() for rule in rules)
    assert best <= 1.002 * found and found <= 1.01 * best


def test_components_count_by_their_quantity():
    items = [sp.Item("bike", sp.Poisson(5), 2, backorder_cost=19, components={"wheel": 2}), sp.Item("wheel", 0, 0.5)]
    sources = [sp.Source("line", ["bike"], lead_time=1), sp.Source("supplier", ["wheel"], lead_time=2)]
    problem = sp.PlanningProblem(1, items, sources)
    assert sp.tune(problem, sp.EchelonBaseStock, long_run=True).level == {"bike": 16, "wheel": 54}
    assert sp.tune(problem, sp.BaseStock, long_run=True).level == {"bike": 16, "wheel": 22}


@pytest.mark.parametrize("target", [sp.NoStockout(0.9), sp.FillRate(0.95)])
def test_a_target_is_met_at_the_least_cost_of_all_levels(target):
    problem = serial(sp.Poisson(2), [3, 1], [1, 1], 14, service=target)

    def cost(rule):
        result = sp.simulate(problem, rule, paths=200, warmup=4, seed=0)
        return result.cost.mean if result.by_item.achieved["0", "x"] >= target.level else np.inf

    least = min(cost(sp.BaseStock(by_site(*levels))) for levels in itertools.product(range(6, 12), range(6)))
    assert cost(sp.tune(problem, sp.BaseStock, warmup=4, paths=200)) == approx(least)


@pytest.mark.parametrize(
    "problem", [distribution([2, 4], 12, 2, backorder_cost=9), assembly(sp.Poisson(3), 12, backorder_cost=19)]
)
def test_no_neighbour_of_the_levels_that_are_found_is_cheaper(problem):
    found = sp.tune(problem, sp.BaseStock, warmup=4, paths=300).level

    def cost(shifts):
        rule = sp.BaseStock({stock: level + shift for (stock, level), shift in zip(found.items(), shifts)})
        return sp.simulate(problem, rule, paths=300, warmup=4, seed=0).cost.mean

    assert cost((0, 0, 0)) <= 1.001 * min(map(cost, itertools.product((-1, 0, 1), repeat=3)))


def test_a_two_stage_problem_keeps_its_promise_on_other_demand():
    stages = sp.Stage(130, 1, 1), sp.Stage(140, 1, 3)
    problem = sp.TwoStageProblem(sp.Normal(100, 20), *stages, sp.Shipping(50, lead_time=1), 2, sp.NoStockout(0.9), 99)
    rule = sp.tune(problem, sp.EchelonBaseStock, long_run=True, paths=100)
    assert sp.simulate(problem, rule, warmup=20, seed=1).no_stockout.mean == approx(0.9, abs=0.01)


def test_items_that_share_nothing_are_tuned_apart():
    problem = distribution([5], 1, 2, items="xy", backorder_cost=19)
    depot = replace(problem.sites["depot"], sources=[sp.Source("supplier", lead_time={"x": 2, "y": 0})])
    rule = sp.tune(replace(problem, sites=problem.sites | {"depot": depot}), sp.BaseStock, long_run=True, paths=1)
    assert rule.level == {("depot", "x"): 11, ("depot", "y"): 0, ("0", "x"): 16, ("0", "y"): 14}


def test_items_that_share_a_capacity_hold_more():
    def levels(capacity):
        problem = distribution([5], items="xy", capacity=capacity, backorder_cost=19)
        return sum(sp.tune(problem, sp.BaseStock, long_run=True, paths=100).level.values())

    assert levels(11) > levels(None) + 5


def test_demand_in_whole_units_gets_whole_levels_even_if_it_depends_on_its_past():
    demand = sp.Scenarios(np.random.default_rng(0).poisson(20, (50, 6)))
    problem = serial(demand, [2, 1], [1, 1], 6, opening=[40, 20], backorder_cost=9)
    assert {level % 1 for level in sp.tune(problem, sp.EchelonBaseStock, paths=100).level.values()} == {0}


def test_limits_on_stock_hold():
    def closing(**options):
        problem = serial(sp.Poisson(5), [2, 1], [1, 2], 10, **options)
        cells = sp.simulate(problem, sp.tune(problem, sp.BaseStock, paths=200), paths=200, seed=0).by_item_period
        return (cells.on_hand - cells.backlog)["0", "x"]

    assert 1 < closing(backorder_cost=19, max_inventory=2).max() <= 2
    assert 20 <= closing(backorder_cost=19, final_inventory=20).iloc[-1] < 21
    with pytest.raises(sp.InfeasibleError, match=r"\('0', 'x'\)"):
        closing(service=sp.NoStockout(0.95), max_inventory=2)


def test_what_cannot_be_tuned_is_refused():
    problem = serial(sp.Poisson(5), [2, 1], [1, 2], capacity=4, backorder_cost=19)
    with pytest.raises(sp.UnsupportedError, match="still drifts"):
        sp.tune(problem, sp.EchelonBaseStock, long_run=True, paths=100)


def test_levels_on_a_shared_line_are_those_of_brute_force():
    items = [
        sp.Item(name, sp.Discrete({1: 0.5, 5: 0.5}), 1, backorder_cost=cost) for name, cost in (("a", 3), ("b", 12))
    ]
    problem = sp.PlanningProblem(4, items, [sp.Source("line", capacity=7)])
    least = min(
        sp.evaluate(problem, sp.BaseStock({"a": a, "b": b})).cost.mean for a in range(2, 8) for b in range(4, 11)
    )
    assert sp.evaluate(problem, sp.tune(problem, sp.BaseStock, paths=2000)).cost.mean <= 1.01 * least


def test_reorder_points_on_an_ample_shared_line_come_close_to_the_exact_ones():
    items = [sp.Item(name, sp.Poisson(mean), 1, backorder_cost=9) for name, mean in (("a", 4), ("b", 9))]
    apart, shared = (sp.PlanningProblem(12, items, [sp.Source("line", setup_cost=40, capacity=c)]) for c in (None, 500))
    exact, searched = (sp.tune(problem, sp.ReorderPoint, long_run=True, paths=200) for problem in (apart, shared))
    best, found = (sp.evaluate(apart, rule, long_run=True).cost.mean for rule in (exact, searched))
    assert best - 1e-9 <= found <= 1.015 * best


def test_a_users_limit_below_mean_demand_leaves_no_steady_state():
    def limit(b):
        for t in b.periods:
            b.production["x", "plant", t].setub(2)

    item = sp.Item("x", sp.Poisson(5), 1, backorder_cost=9)
    with pytest.raises(sp.UnsupportedError, match="still drifts"):
        sp.tune(
            sp.PlanningProblem(4, [item], [sp.Source("plant")], customize=limit), sp.BaseStock, long_run=True, paths=20
        )


PAIR = [
    sp.Item("a", sp.Poisson(4), holding_cost=1, backorder_cost=9),
    sp.Item("b", sp.Poisson(3), holding_cost=1, backorder_cost=3),
]


def cost_on_the_same_paths(problem, rule):
    return sp.simulate(problem, rule, paths=50, seed=0).cost.mean


def test_levels_do_not_run_away_where_a_shared_capacity_binds():
    problem = sp.PlanningProblem(5, PAIR, [sp.Source("line", capacity=8)])
    rules = [sp.BaseStock({"a": a, "b": b}) for a, b in itertools.product(range(6, 12), range(2, 7))]
    tuned = sp.tune(problem, sp.BaseStock, paths=50, seed=0)
    assert cost_on_the_same_paths(problem, tuned) <= min(cost_on_the_same_paths(problem, rule) for rule in rules)


def test_reorder_points_do_not_run_away_where_set_ups_take_time():
    problem = sp.PlanningProblem(5, PAIR, [sp.Source("line", capacity=14, setup_time=3, setup_cost=6)])
    grid = itertools.product((2, 4, 6), (8, 10, 13), (0, 2), (5, 8))
    rules = [sp.ReorderPoint({"a": a, "b": b}, {"a": top_a, "b": top_b}) for a, top_a, b, top_b in grid]
    tuned = sp.tune(problem, sp.ReorderPoint, paths=50, seed=0)
    assert cost_on_the_same_paths(problem, tuned) <= 1.03 * min(cost_on_the_same_paths(problem, rule) for rule in rules)
