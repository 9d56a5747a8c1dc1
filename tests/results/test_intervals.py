"""Confidence intervals against exact values, where failures are rare and where paths are few."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyomo_stochplan as sp
from pyomo_stochplan.results.intervals import sampled, sampled_ratio, sampled_share, shortage_surprise
from support import single

MEASURES = ("cost", "no_stockout", "fill_rate")


def holds(estimate, value):
    return estimate.low <= value <= estimate.high


@pytest.mark.parametrize(("failures", "paths"), [(0, 1000), (1, 1000), (7, 1000), (0, 20), (3, 20), (40, 100)])
def test_all_or_nothing_paths_get_clopper_and_pearsons_interval(failures, paths):
    found = sampled_share(np.repeat([0.0, 1.0], [failures, paths - failures]), 0.95)
    exact = stats.binomtest(paths - failures, paths).proportion_ci(0.95)
    assert 1 - found.low == approx(1 - exact.low, rel=0.02)
    assert found.high >= exact.high - 0.002


@pytest.mark.parametrize(
    ("level", "periods", "paths"), [(21, 1, 1000), (21, 20, 100), (19, 5, 300), (15, 10, 3), (15, 1, 10), (12, 4, 30)]
)
def test_intervals_hold_the_exact_values_of_a_base_stock(level, periods, paths):
    exact = sp.evaluate(single(sp.Poisson(10), periods, backorder_cost=200), sp.BaseStock(level))
    covered = []
    for demand in np.random.default_rng(0).poisson(10, (400, paths, periods)):
        short = np.maximum(demand - level, 0).mean(axis=1)
        cost, wanted = np.maximum(level - demand, 0).mean(axis=1) + 200 * short, demand.mean(axis=1)
        estimates = (
            sampled(cost, 0.95, surprise=shortage_surprise(200, short, wanted, periods)),
            sampled_share((demand <= level).mean(axis=1), 0.95),
            sampled_ratio(wanted - short, wanted, 0.95),
        )
        covered.append([holds(estimate, getattr(exact, name).mean) for estimate, name in zip(estimates, MEASURES)])
    assert np.mean(covered, axis=0).min() >= 0.95


def test_many_ordinary_paths_get_little_more_than_students_interval():
    values = np.random.default_rng(0).normal(0.5, 0.1, 1000)
    width = 2 * 1.962 * stats.sem(values)
    for found in (sampled(values, 0.95), sampled_share(values, 0.95)):
        assert width <= found.high - found.low <= 1.1 * width


RARELY = sp.Discrete({0: 0.5, 1: 0.497, 4: 0.003})
RARE_FAILURES = {
    "planning": (single(sp.Poisson(10), 1, backorder_cost=500), sp.BaseStock(21), {"paths": 1000}),
    "periodic": (
        sp.PeriodicPushPullProblem(2, RARELY, None, (0, 0), (1, 1), 50, 0, start=(0, 3, 0)),
        lambda state, period: (0, 0),
        {"paths": 100},
    ),
}


@pytest.mark.parametrize("family", RARE_FAILURES)
def test_a_simulation_holds_service_near_1(family):
    problem, policy, options = RARE_FAILURES[family]
    exact, runs = sp.evaluate(problem, policy), [sp.simulate(problem, policy, seed=k, **options) for k in range(40)]
    assert exact.no_stockout.mean < 1 and sum(run.no_stockout.mean == 1 for run in runs) > 10
    for name in MEASURES:
        assert sum(holds(getattr(run, name), getattr(exact, name).mean) for run in runs) >= 38, name


def test_the_long_run_families_hold_service_near_1():
    cell = sp.NoBCProblem([sp.Item("x", sp.Poisson(10), 1, backorder_cost=500)], None)
    book = sp.MakeToOrderProblem([sp.Discrete({0: 0.997, 1: 0.003}), sp.Discrete({2: 1})], 1, 1, 20)
    line, stocked = sp.PushPullProblem(1, (50, 50), (1, 1), 3, 0), lambda state: (state[0] + state[1] < 2, state[0])
    book_rule = sp.CyclicRule(2)
    cases = [
        (cell, {"x": 21}, sp.evaluate(single(sp.Poisson(10), 1, backorder_cost=500), sp.BaseStock(21)), 0),
        (book, book_rule, sp.evaluate(book, book_rule), 2),
        (line, stocked, sp.evaluate(line, stocked), 2),
    ]
    for problem, policy, exact, warmup in cases:
        runs = [sp.simulate(problem, policy, 10, warmup, seed=k, periods=warmup + 6) for k in range(20)]
        assert exact.fill_rate.mean < 1 and sum(run.fill_rate.mean == 1 for run in runs) > 5
        for name in ("no_stockout", "fill_rate"):
            assert sum(holds(getattr(run, name), getattr(exact, name).mean) for run in runs) >= 19, (problem, name)


def test_known_demand_leaves_no_doubt():
    run = sp.simulate(single([5, 7, 5], backorder_cost=3), sp.BaseStock(6), 10)
    for name in MEASURES:
        estimate = getattr(run, name)
        assert (estimate.low, estimate.high) == approx((estimate.mean, estimate.mean))


SIZES = np.arange(1, 80)
CHANCES = 0.1 * stats.geom.pmf(SIZES, 0.1) / stats.geom.cdf(79, 0.1)
INTERMITTENT = sp.Discrete({0: 0.9} | dict(zip(SIZES.tolist(), CHANCES)))
SEASONS = [*[sp.Poisson(3)] * 5, sp.Discrete({3: 0.98, 200: 0.02})]
RARE_DEMANDS = {
    "dear shortages": (single(INTERMITTENT, 4, backorder_cost=200), 30, 2),
    "a low fill rate": (single(INTERMITTENT, 4, backorder_cost=9), 3, 2),
    "holding alone": (single(INTERMITTENT, 4, service=sp.NoStockout(0.9)), 30, 5),
    "lost revenue": (single(INTERMITTENT, 4, lost_sale_cost=5, price=20), 20, 5),
    "a spike": (single(sp.Discrete({5: 0.5, 6: 0.498, 500: 0.002}), 10, backorder_cost=50), 8, 30),
    "a spike in one season": (single(SEASONS, backorder_cost=50), 8, 30),
}


@pytest.mark.parametrize(("problem", "level", "paths"), RARE_DEMANDS.values(), ids=RARE_DEMANDS)
def test_intervals_allow_for_demand_that_few_paths_do_not_draw(problem, level, paths):
    exact = sp.evaluate(problem, sp.BaseStock(level))
    runs = [sp.simulate(problem, sp.BaseStock(level), paths, seed=k) for k in range(60)]
    for name in MEASURES:
        assert sum(holds(getattr(run, name), getattr(exact, name).mean) for run in runs) >= 57, name


def test_the_fill_rate_holds_under_a_lognormal_tail():
    law = stats.lognorm(1, scale=np.e**2)
    problem, exact = single(law, 1, backorder_cost=200), 1 - law.expect(lambda x: x - 100, lb=100) / law.mean()
    assert sum(holds(sp.simulate(problem, sp.BaseStock(100), 500, seed=k).fill_rate, exact) for k in range(60)) >= 57


def test_the_other_families_allow_for_a_spike():
    spiky = sp.Discrete({1: 0.5, 2: 0.495, 60: 0.005})
    periodic = sp.PeriodicPushPullProblem(4, spiky, None, (0, 0), (1, 1), 50, 0, start=(0, 8, 0))
    book = sp.MakeToOrderProblem([spiky, sp.Discrete({1: 1})], 1, 1, 20)
    cell = sp.NoBCProblem([sp.Item("x", spiky, 1, backorder_cost=50)], None)
    for problem, policy, exact, length in [
        (periodic, lambda state, period: (0, 0), sp.evaluate(periodic, lambda state, period: (0, 0)), {}),
        (book, sp.CyclicRule(2), sp.evaluate(book, sp.CyclicRule(2)), {"periods": 8, "warmup": 2}),
        (cell, {"x": 3}, sp.evaluate(single(spiky, 1, backorder_cost=50), sp.BaseStock(3)), {"periods": 6}),
    ]:
        runs = [sp.simulate(problem, policy, 10, seed=k, **length) for k in range(20)]
        for name in ("cost", "fill_rate"):
            assert sum(holds(getattr(run, name), getattr(exact, name).mean) for run in runs) >= 19, (problem, name)


def test_many_seasonal_items_get_little_more_than_students_interval():
    mean = 50 + 10 * np.sin(np.arange(26))
    items = [sp.Item(f"item {k}", sp.Normal(mean, 10), 1, backorder_cost=9) for k in range(40)]
    run = sp.simulate(sp.PlanningProblem(26, items, [sp.Source("plant")]), sp.BaseStock(65), 1000, seed=0)
    assert run.cost.high - run.cost.low <= 1.25 * 2 * 1.962 * stats.sem(run.path_costs)
