"""The ordering rules where stocks draw on each other, against plain loops that keep queues of what is owed."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from chains import assembly, by_site, distribution, serial
from instances import generators, pick

TEXTBOOK = serial(sp.Poisson(5), [2, 1], [1, 2], backorder_cost=19)


@dataclass
class Supply:
    """A way to fill a stock, with the queue of what has been ordered on it and has not left."""

    lead: int
    takes: dict = field(default_factory=dict)
    capacity: float = math.inf
    queue: float = 0.0


def with_queues(stocks, rule, demand, periods, forget=False):
    """Each stock's closing net stock by period. `stocks` gives their supplies, and lists downstream stocks first."""
    net, due, closing = defaultdict(float), defaultdict(float), defaultdict(list)
    supplies = [(name, supply) for name, listed in stocks.items() for supply in listed]
    for t in range(periods):
        for name, listed in stocks.items():
            owed = sum(supply.queue * supply.takes.get(name, 0) for _, supply in supplies)

            def position(within=periods, name=name, listed=listed, owed=owed, t=t):
                coming = sum(due[name, t + k] for k in range(within))
                return net[name] + coming + sum(supply.queue for supply in listed) - owed

            for supply, quantity in zip(listed, rule(name, position)):
                supply.queue += max(quantity, 0)
        for name in stocks:
            net[name] += due.pop((name, t), 0)
        share = {}
        for name in reversed(stocks):
            for supply in stocks[name]:
                sent = min(supply.queue, supply.capacity) * min((share[part] for part in supply.takes), default=1)
                supply.queue = 0 if forget else supply.queue - sent
                for part, amount in supply.takes.items():
                    net[part] -= amount * sent
                if supply.lead:
                    due[name, t + supply.lead] += sent
                else:
                    net[name] += sent
            asked = sum(min(supply.queue, supply.capacity) * supply.takes.get(name, 0) for _, supply in supplies)
            share[name] = min(net[name] / asked, 1) if asked > 1e-12 else 1
        for name in stocks:
            net[name] -= demand[name][t] if name in demand else 0
            closing[name].append(net[name])
    return closing


def check(problem, policy, stocks, rule, demand, **options):
    """The last periods are left out, since no order may arrive after the horizon."""
    traces = sp.simulate(problem, policy, demand=demand, traces=True).traces["inventory"]
    keys = ["site", "item"] if "site" in traces else "item"
    expected = with_queues(stocks, rule, demand, problem.periods, **options)
    for name, rows in traces.groupby(keys):
        assert rows.inventory.to_numpy()[:-4] == approx(expected[name][:-4], abs=1e-6), name


def up_to(levels):
    return lambda name, position: [levels[name] - position()]


@pytest.mark.parametrize("rule", [sp.BaseStock(by_site(16, 11)), sp.EchelonBaseStock(by_site(16, 27))])
def test_the_textbook_levels_cost_the_optimum(rule):
    assert sp.evaluate(TEXTBOOK, rule, long_run=True).cost.mean == approx(15.662, abs=5e-4)
    problem = serial(sp.Poisson(5), [2, 1], [1, 2], 200, backorder_cost=19)
    assert sp.simulate(problem, rule, paths=500, warmup=10, seed=0).cost.mean == approx(15.662, rel=0.015)


@settings(max_examples=12)
@given(generators)
def test_serial_chains(rng):
    stages = pick(rng, 2, 3, 4)
    leads, levels = rng.integers(0, 3, stages).tolist(), rng.integers(0, 14, stages).tolist()
    rooms = [pick(rng, None, None, 6, 9) for _ in range(stages)]
    problem = serial(sp.Poisson(5), [1] * stages, leads, 30, capacity=rooms[-1], backorder_cost=9)
    lanes = [replace(lane, shipping=replace(lane.shipping, capacity=room)) for lane, room in zip(problem.lanes, rooms)]
    problem, demand = replace(problem, lanes=lanes), {("0", "x"): rng.poisson(5, 30)}
    for policy in (sp.BaseStock(by_site(*levels)), sp.EchelonBaseStock(by_site(*np.cumsum(levels)))):
        stocks = {
            (str(k), "x"): [Supply(leads[k], {(str(k + 1), "x"): 1} if k + 1 < stages else {}, rooms[k] or math.inf)]
            for k in range(stages)
        }
        check(problem, policy, stocks, up_to(by_site(*levels)), demand)


@settings(max_examples=12)
@given(generators)
def test_distribution(rng):
    lead, depot = pick(rng, 0, 1, 2), ("depot", "x")
    levels = by_site(*rng.integers(3, 15, 3)) | {depot: pick(rng, 0, 10, 25)}
    demand = by_site(*rng.poisson(4, (3, 30)))
    for policy in (sp.BaseStock(levels), sp.EchelonBaseStock(levels | {depot: sum(levels.values())})):
        stocks = {shop: [Supply(1, {depot: 1})] for shop in demand} | {depot: [Supply(lead)]}
        check(distribution([4, 4, 4], 30, lead, backorder_cost=9), policy, stocks, up_to(levels), demand)


@settings(max_examples=12)
@given(generators)
def test_assembly(rng):
    levels = dict(zip(["bike", "frame", "wheel"], rng.integers(0, 14, 3).tolist()))
    echelon = levels | {"frame": levels["frame"] + levels["bike"], "wheel": levels["wheel"] + 2 * levels["bike"]}
    demand = {"bike": rng.poisson(4, 30)}
    for policy in (sp.BaseStock(levels), sp.EchelonBaseStock(echelon)):
        stocks = {"bike": [Supply(0, {"frame": 1, "wheel": 2})], "frame": [Supply(2)], "wheel": [Supply(1)]}
        check(assembly(sp.Poisson(4), 30, backorder_cost=9), policy, stocks, up_to(levels), demand)


@settings(max_examples=12)
@given(generators)
def test_reorder_points_ask_again_for_what_was_cut_while_they_are_reached(rng):
    points = by_site(*rng.integers(0, 12, 2))
    tops = {name: point + rng.integers(1, 20) for name, point in points.items()}

    def rule(name, position):
        return [tops[name] - position() if position() <= points[name] else 0]

    stocks = {("0", "x"): [Supply(1, {("1", "x"): 1})], ("1", "x"): [Supply(2)]}
    problem = serial(sp.Poisson(5), [2, 1], [1, 2], 30, backorder_cost=9)
    check(problem, sp.ReorderPoint(points, tops), stocks, rule, {("0", "x"): rng.poisson(5, 30)}, forget=True)


@settings(max_examples=12)
@given(generators)
def test_a_depot_with_two_suppliers(rng):
    shop, depot = by_site(0, 0)
    low, high = sorted(rng.integers(0, 15, 2).tolist())
    problem = serial(sp.Poisson(5), [2, 1], [1, 2], 30, backorder_cost=9)
    sources = [sp.Source("far", lead_time=2), sp.Source("near", lead_time=1)]
    problem = replace(problem, sites=problem.sites | {"1": replace(problem.sites["1"], sources=sources)})

    def threshold(name, position):
        return [12 - position()] if name == shop else [high - max(position(), low), low - position()]

    def dual_index(name, position):
        fast = max(low - position(2), 0)
        return [12 - position()] if name == shop else [high - position() - fast, fast]

    policies = {
        threshold: sp.Threshold({shop: 12, depot: high}, {depot: low}),
        dual_index: sp.DualIndex({"1": {"x": low}}, {"0": {"x": 12}, "1": {"x": high}}),
    }
    for rule, policy in policies.items():
        stocks = {shop: [Supply(1, {depot: 1})], depot: [Supply(2), Supply(1)]}
        check(problem, policy, stocks, rule, {shop: rng.poisson(5, 30)})


@pytest.mark.parametrize(
    ("problem", "rule"),
    [
        (distribution([0.5, 0.3], 4, backorder_cost=9), sp.BaseStock({"depot": {"x": 1}} | by_site(2, 1))),
        (assembly(sp.Poisson(2), 8, backorder_cost=9), sp.ReorderPoint(2, {"bike": 4, "frame": 6, "wheel": 8})),
    ],
)
def test_evaluate_agrees_with_simulate(problem, rule):
    sampled = sp.simulate(problem, rule, paths=20_000, seed=0, confidence=0.999).cost
    assert sampled.low <= sp.evaluate(problem, rule).cost.mean <= sampled.high


def test_the_long_run_of_a_depot_and_its_shops():
    problem, coin = distribution([1, 1], 300, backorder_cost=9), sp.Discrete({0: 0.6, 1: 0.4})
    shop = sp.PlanningProblem(300, [sp.Item("x", coin, 2, backorder_cost=9)])
    problem = replace(problem, sites=problem.sites | {"0": shop, "1": shop})
    rule = sp.BaseStock({"depot": {"x": 1}} | by_site(2, 1))
    sampled = sp.simulate(problem, rule, paths=2000, seed=0).by_period.cost[10:-5].mean()
    assert sp.evaluate(problem, rule, long_run=True).cost.mean == approx(sampled, rel=0.005)


def late_backlog(problem, rule):
    """The backlog well into a horizon of 300 periods, which is in the hundreds if anything is forgotten."""
    return sp.simulate(problem, rule, paths=20, seed=0).by_period.backlog[250:290].mean()


def test_lots_stay_whole_when_components_are_short():
    problem = assembly(sp.Poisson(4), 300, lot_multiple=10, backorder_cost=9)
    rule = sp.BaseStock({"bike": 8, "frame": 3, "wheel": 5})
    orders = sp.simulate(problem, rule, paths=5, seed=0, traces=True).traces["orders"]
    assert set(orders.quantity[orders["item"] == "bike"] % 10) == {0}
    assert late_backlog(problem, rule) < 5


def test_a_product_does_not_crowd_its_components_off_a_shared_line():
    problem = replace(assembly(sp.Poisson(4), 300, backorder_cost=9), sources=[sp.Source("line", capacity=24)])
    assert late_backlog(problem, sp.BaseStock({"bike": 10, "frame": 0, "wheel": 0})) < 5


def test_a_shop_with_two_depots_is_owed_by_both():
    depot = sp.PlanningProblem(300, [sp.Item("x")], [sp.Source("supplier", lead_time=3)])
    shop = sp.PlanningProblem(300, [sp.Item("x", sp.Poisson(5), 1, backorder_cost=9)])
    lanes = [sp.Lane(name, "shop", sp.Shipping(capacity=3.5)) for name in "ab"]
    problem = sp.SupplyChain({"a": depot, "b": depot, "shop": shop}, lanes)
    assert late_backlog(problem, sp.BaseStock({("a", "x"): 0, ("b", "x"): 0, ("shop", "x"): 30})) < 5


@pytest.mark.parametrize("names", ["ab", "ba", "abc", "cab"])
def test_a_wish_travels_round_a_ring_to_the_site_that_has_room(names):
    """Only "a" has customers, and its own supplier is too small for them."""
    sites = {
        "a": sp.PlanningProblem(300, [sp.Item("x", sp.Poisson(5), 1, backorder_cost=9)], [sp.Source("s", capacity=2)]),
        "b": sp.PlanningProblem(300, [sp.Item("x")], [sp.Source("s", lead_time=2)]),
        "c": sp.PlanningProblem(300, [sp.Item("x")]),
    }
    ring = sorted(names)
    lanes = [sp.Lane(origin, destination) for origin, destination in zip(ring, [*ring[1:], "a"])]
    problem = sp.SupplyChain({name: sites[name] for name in names}, lanes)
    rule = sp.BaseStock({(name, "x"): 20 if name == "a" else 0 for name in names})
    assert late_backlog(problem, rule) < 1
    assert sp.simulate(problem, rule, paths=20, seed=0).by_source.quantity["b", "from a"] == 0
    with pytest.raises(sp.UnsupportedError, match="in a ring"):
        sp.simulate(problem, sp.EchelonBaseStock(20))


def test_a_stock_that_is_reached_in_two_ways_counts_once_in_an_echelon():
    passing = sp.PlanningProblem(3, [sp.Item("x")])
    sites = {
        "plant": replace(passing, sources=[sp.Source("line")]),
        "a": passing,
        "b": passing,
        "shop": sp.PlanningProblem(3, [sp.Item("x", initial_inventory=7)]),
    }
    lanes = [sp.Lane(*ends) for ends in [("plant", "a"), ("plant", "b"), ("a", "shop"), ("b", "shop")]]
    rule = sp.EchelonBaseStock({(name, "x"): 10 if name == "plant" else 0 for name in sites})
    assert 3 * sp.simulate(sp.SupplyChain(sites, lanes), rule).by_source.quantity["plant", "line"] == approx(3)


def test_levels_by_site_and_item_are_checked():
    with pytest.raises(sp.InputError, match="must not exceed"):
        sp.ReorderPoint({"0": {"x": 9}}, {"0": {"x": 5}})
    with pytest.raises(sp.InputError, match=r"no value for \('1', 'x'\)"):
        sp.simulate(TEXTBOOK, sp.EchelonBaseStock(by_site(16)))
    with pytest.raises(sp.InputError, match="needs 2 sources"):
        sp.simulate(TEXTBOOK, sp.Threshold(9, 5))
