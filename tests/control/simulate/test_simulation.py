import copy
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from instances import generators, maybe, pick
from support import single

TARGET = sp.NoStockout(0.95)


def dual(demand=None, periods=12, lead_time=0, **options):
    sources = [sp.Source("plant", unit_cost=4, capacity=8, lead_time=lead_time), sp.Source("partner", unit_cost=6)]
    return sp.PlanningProblem(periods, [sp.Item("x", demand or sp.Poisson(10), 1, TARGET, **options)], sources)


def test_windows_carry_their_state():
    problem = single(10, 6, unit_cost=1, lead_time=2, receipts={1: 10, 2: 10})
    assert 6 * sp.simulate(problem, sp.RollingHorizon(3), 1).cost.mean == approx(40)


def test_a_replay_by_hand():
    problem = single(sp.Poisson(4), 4, backorder_cost=3, unit_cost=2, setup_cost=7, lead_time=1, initial_inventory=5)
    result = sp.simulate(problem, sp.ReorderPoint(2, 9), demand={"x": [4, 3, 0, 8]}, traces=True)
    assert result.traces["orders"].quantity.tolist() == [0, 8, 0, 0]
    assert result.traces["inventory"].inventory.tolist() == [1, -2, 6, -2]
    assert (4 * result.costs[["production", "setup", "holding", "backorder"]]).tolist() == [16, 7, 7, 12]
    assert (result.paths, result.no_stockout.mean, result.fill_rate.mean) == (1, 0.5, approx(11 / 15))
    assert result.by_period.cost.tolist() == [1, 29, 6, 6]
    assert result.by_item_period.fill_rate["x"].tolist() == approx([1, 1 / 3, 1, 0.75])
    assert sp.simulate(problem, sp.ReorderPoint(2, 9), warmup=2, demand={"x": [4, 3, 0, 8]}).cost.mean == 6


@settings(max_examples=20)
@given(generators)
def test_simulation_agrees_with_the_markov_chain(rng):
    demand = pick(rng, sp.Poisson([9, 2, 14, 6, 0, 9]), sp.Discrete({0: 0.3, 7.5: 0.5, 20: 0.2}))
    problem = dual(demand, 6, pick(rng, 1, 2), backorder_cost=maybe(rng, 5), receipts=maybe(rng, {4: 9}, {}))
    policy = pick(
        rng,
        sp.BaseStock(30),
        sp.Threshold(30, 12),
        sp.DualIndex(12, 33),
        sp.ReorderPoint(9, 30),
        sp.RollingHorizon(4),
        sp.solve(problem),
    )
    exact, sampled = (
        sp.evaluate(problem, policy, warmup=1),
        sp.simulate(problem, policy, 4000, 1, seed=0, confidence=0.9999),
    )
    for name in ("cost", "no_stockout", "fill_rate"):
        assert getattr(sampled, name).low - 1e-4 <= getattr(exact, name).mean <= getattr(sampled, name).high + 1e-4
    assert sampled.costs.sum() == approx(sampled.cost.mean) == sampled.path_costs.mean()


def test_intervals_cover_as_often_as_they_say():
    problem, policy = single(sp.Poisson(10), 5, service=TARGET), sp.BaseStock(12)
    exact, runs = (
        sp.evaluate(problem, policy),
        [sp.simulate(problem, policy, 60, seed=k, confidence=0.8) for k in range(150)],
    )
    for name in ("cost", "fill_rate"):
        covered = [getattr(run, name).low <= getattr(exact, name).mean <= getattr(run, name).high for run in runs]
        assert np.mean(covered) == approx(0.8, abs=0.1)


def test_items_that_share_a_capacity_are_rationed_and_evaluated_jointly():
    items = [sp.Item(name, sp.Discrete({1: 0.5, 5: 0.5}), 1, TARGET) for name in "ab"]
    shared, apart = (sp.PlanningProblem(4, items, [sp.Source("line", capacity=limit)]) for limit in (6, None))
    orders = sp.simulate(shared, sp.BaseStock({"a": 8, "b": 4}), 1, traces=True).traces["orders"]
    assert orders.quantity[:2].tolist() == [4, 2]
    for problem in (shared, apart):
        sampled = sp.simulate(problem, sp.BaseStock({"a": 8, "b": 4}), 20_000, seed=0)
        pd.testing.assert_frame_equal(
            sp.evaluate(problem, sp.BaseStock({"a": 8, "b": 4})).by_item, sampled.by_item, atol=0.05
        )
    assert sp.tune(apart, sp.BaseStock) == sp.BaseStock({"a": 5, "b": 5})
    with pytest.raises(sp.InfeasibleError):  # in period 1 the line cannot make enough for both
        sp.tune(shared, sp.BaseStock)


def test_a_policy_of_your_own_and_a_paired_comparison():
    def own(state):
        need = np.maximum(15 - state.position[:, 0], 0)
        assert state.pipeline.sum(axis=2) + state.inventory == approx(state.position)
        return {"plant": np.minimum(need, 8), ("x", "partner"): np.maximum(need - 8, 0)}

    table = sp.compare(dual(), {"rule": sp.BaseStock(15), "own": own, "more": sp.BaseStock(16)}, paths=300, seed=0)
    assert table.loc["own", ["difference", "difference_low", "difference_high"]].tolist() == [0, 0, 0]
    more = table.loc["more"]
    assert 0 < more.difference_high - more.difference_low < (more.cost_high - more.cost_low) / 10


def gentle(block):
    block.cap = pyo.Constraint(
        expr=block.production["x", "plant", block.periods.first()] + block.initial_inventory["x"] / 4 <= 8
    )


def test_results_do_not_depend_on_the_workers():
    from distributed import Client, LocalCluster

    def run(n_jobs):
        policy = sp.RollingHorizon(
            4, customize=lambda block: block.production["x", "partner", block.periods.last()].setub(30)
        )
        return sp.simulate(dual(), policy, 101, 2, seed=5, n_jobs=n_jobs, traces=True)

    alone, runs = run(1), [run(2)]
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        runs.append(run(3))
    for other in runs:
        assert (other.cost, other.fill_rate, other.short_windows) == (alone.cost, alone.fill_rate, alone.short_windows)
        pd.testing.assert_frame_equal(other.traces["orders"], alone.traces["orders"], check_exact=True)
        pd.testing.assert_frame_equal(other.by_period, alone.by_period)


def test_memory_does_not_grow_with_paths_times_periods():
    def peak(periods):
        tracemalloc.start()
        sp.simulate(single(sp.Normal(9, 2), periods, service=TARGET), sp.BaseStock(12), 2000, seed=0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) < 1.25 * peak(200)


def test_customize_is_called_once_a_window_and_can_read_the_state():
    seen, problem = [], dual(periods=5, final_inventory=30)
    untouched = copy.copy(problem)

    def customize(block):
        seen.append(list(block.periods))
        gentle(block)

    traces = sp.simulate(problem, sp.RollingHorizon(3, 2, customize), 50, seed=0, traces=True).traces
    assert seen == [[1, 2, 3], [3, 4, 5], [5]]
    assert problem == untouched
    stock = traces["inventory"].query("period == 2").inventory.to_numpy()
    assert (traces["orders"].query("period == 3 and source == 'plant'").quantity <= 8 - stock / 4 + 1e-7).all()
    last = traces["inventory"].query("period == 5")
    assert (last.inventory + last.demand).tolist() == approx([40] * 50)


def test_a_constraint_that_customize_only_returns_is_not_lost():
    policy = sp.RollingHorizon(2, customize=lambda block: block.inventory["x", block.periods.first()] <= 9)
    with pytest.raises(sp.InputError, match="put its constraints on the block"):
        sp.simulate(dual(), policy, 1)


def test_a_window_that_the_users_constraints_make_impossible():
    def impossible(block):
        if 3 in block.periods:
            block.rush = pyo.Constraint(expr=block.production["x", "plant", 3] >= 9)

    with pytest.raises(sp.InfeasibleError, match=r"window from period 2.*plan\.rush"):
        sp.simulate(dual(), sp.RollingHorizon(2, customize=impossible), 3)


def test_a_window_copes_with_stock_above_the_ceiling_and_with_a_huge_backlog():
    problem = single([5, 5, 5], max_inventory=1, initial_inventory=9, setup_cost=20)
    assert sp.simulate(problem, sp.RollingHorizon(2), 1, traces=True).traces["orders"].quantity.tolist() == [0, 1, 5]
    result = sp.simulate(problem, sp.RollingHorizon(2), demand={"x": [5000, 5, 5]}, traces=True)
    assert (result.traces["orders"].quantity.tolist(), result.short_windows) == ([0, 4996, 5], 0)


def test_todays_orders():
    policy, problem = sp.RollingHorizon(5), single(sp.Poisson(10), 20, service=TARGET, lead_time=2)
    orders = policy.orders(problem, 7, {"x": 4}, {"x": {7: 11, 8: 9, 15: 100}})
    assert orders.to_dict("records") == [{"item": "x", "source": "plant", "period": 7, "arrival": 9, "quantity": 15}]
    with pytest.raises(sp.InputError, match="outside 7 to 20"):
        policy.orders(problem, 7, {"x": 4}, {"x": {6: 1}})
    with pytest.warns(sp.ServiceWarning, match="come closest"):
        assert policy.orders(single(10, 3, capacity=4), 1, {"x": 0}).quantity.tolist() == [4]
    correlated = single(sp.Normal(10, cov=np.full((3, 3), 4.0)), 3, service=TARGET)
    assert policy.orders(correlated, 2, {"x": 0}, history={"x": [13]}).quantity.tolist() == approx([13])


def test_demand_that_cannot_be_conditioned_says_so():
    with pytest.warns(sp.ServiceWarning, match="not conditioned"):
        sp.simulate(dual(sp.Scenarios([[1, 2, 3], [7, 8, 9]]), 3), sp.RollingHorizon(2), 4)


def test_rounding_is_no_stockout_at_any_scale():
    problem = single(np.random.default_rng(0).random(30) * 1e9, setup_cost=3e9)
    assert sp.simulate(problem, sp.solve(problem), 1).no_stockout.mean == 1


@pytest.mark.parametrize("opening", [-600, 700])
def test_the_long_run_forgets_the_opening_stock(opening):
    def cost(stock):
        problem = single(sp.Poisson(1), 1, service=TARGET, capacity=2, initial_inventory=stock)
        return sp.evaluate(problem, sp.BaseStock(4), long_run=True).cost.mean

    assert cost(opening) == approx(cost(0))


def test_a_long_cycle_is_a_steady_state():
    result = sp.evaluate(single([1], setup_cost=100), sp.ReorderPoint(0, 700), long_run=True)
    assert result.cost.mean == approx(100 / 700 + 699 / 2)


@pytest.mark.parametrize("lead_time", [0, 1])
def test_a_static_dynamic_plan_runs_as_a_policy(lead_time):
    problem = single(
        sp.Normal(100, 20),
        8,
        service=TARGET,
        setup_cost=500,
        lead_time=lead_time,
        initial_inventory=140,
        strategy="static_dynamic",
    )
    plan = sp.solve(problem)
    result = sp.simulate(problem, plan, 40_000, seed=0)
    assert len(plan.order_up_to) > 1
    assert result.by_period.no_stockout.to_numpy() == approx(plan.inventory.no_stockout, abs=0.006)
    assert 8 * result.cost.mean == approx(plan.expected_cost, rel=0.005)


@pytest.mark.parametrize(
    ("run", "error", "message"),
    [
        (
            lambda: sp.simulate(dual(lead_time=2), sp.RollingHorizon(2)),
            sp.InputError,
            r"longer than the longest lead time \(2\)",
        ),
        (
            lambda: sp.simulate(dual(), sp.BaseStock(1), demand={"x": [1, 2]}),
            sp.InputError,
            "2 values a path, but there are 12",
        ),
        (
            lambda: sp.simulate(dual(periods=1), sp.BaseStock(1), demand={"x": [np.nan]}),
            sp.InputError,
            "period 1 is missing",
        ),
        (lambda: sp.simulate(dual(), sp.BaseStock(1), demand={"y": [1] * 12}), sp.InputError, "unknown item 'y'"),
        (
            lambda: sp.simulate(dual(), lambda state: {"partner": -1}),
            sp.InputError,
            "orders -1 for .*partner.* period 1",
        ),
        (
            lambda: sp.simulate(dual(), lambda state: {"plant": 9}),
            sp.InputError,
            "9 of 'plant' in period 1, beyond .* 8",
        ),
        (lambda: sp.simulate(dual(), lambda state: state.position, 2), sp.InputError, r"shape \(2, 2\)"),
        (lambda: sp.simulate(dual(), lambda state: None), sp.InputError, "must return"),
        (lambda: sp.simulate(dual(), sp.BaseStock), sp.InputError, "make an instance"),
        (lambda: sp.simulate(dual(), sp.BaseStock(1), warmup=12), sp.InputError, "leaves none"),
        (lambda: sp.simulate(dual(), sp.DualIndex(1, 2)), sp.InputError, "use Threshold"),
        (lambda: sp.simulate(dual(), sp.solve(dual(periods=3))), sp.InputError, "plan has 3 periods"),
        (lambda: sp.simulate(dual(), sp.BaseStock(1), 10**10), sp.TooLargeError, "fewer paths"),
        (lambda: sp.ReorderPoint(5, 4), sp.InputError, "must not exceed"),
        (
            lambda: sp.evaluate(dual(sp.Normal(9, 1)), sp.BaseStock(1)),
            sp.UnsupportedError,
            "not discrete. Use simulate",
        ),
        (lambda: sp.evaluate(dual(), sp.RollingHorizon(3, 2)), sp.UnsupportedError, "Use simulate"),
        (
            lambda: sp.evaluate(dual(sp.Poisson([1, 2]), 2), sp.BaseStock(1), long_run=True),
            sp.UnsupportedError,
            "same in every",
        ),
        (
            lambda: sp.evaluate(single(sp.Poisson(3), 2, service=TARGET, capacity=3), sp.BaseStock(9), long_run=True),
            sp.UnsupportedError,
            "no steady state",
        ),
        (
            lambda: sp.tune(single(sp.Poisson(3), 2, service=TARGET, capacity=3), sp.BaseStock),
            sp.InfeasibleError,
            "no BaseStock",
        ),
    ],
)
def test_refusals(run, error, message):
    with pytest.raises(error, match=message):
        run()


def test_the_plan_of_one_site_of_a_chain_says_that_it_counts_on_lanes():
    shop = sp.PlanningProblem(3, [sp.Item("x", sp.Poisson(10), 1, TARGET)])
    plan = sp.solve(sp.SupplyChain({"plant": single(0, 3), "shop": shop}, [sp.Lane("plant", "shop")])).sites["shop"]
    for verb in (sp.simulate, sp.evaluate):
        with pytest.warns(sp.ServiceWarning, match="counts on flows of 'x'"):
            verb(shop, plan)


def test_a_missed_target_shows_and_safety_stock_upstream_mends_it():
    items = [
        sp.Item("x", sp.Normal(100, 30), 1, TARGET, initial_inventory=250, components={"y": 1}),
        sp.Item("y", holding_cost=0.1, initial_inventory=400),
    ]
    problem = sp.PlanningProblem(40, items, [sp.Source("line", ["x"]), sp.Source("supplier", ["y"], lead_time=2)])

    def floor(block):
        later = list(block.periods)[2:]
        block.floor = pyo.Constraint(later, rule=lambda b, t: b.inventory["y", t] >= 60)

    bare, safe = (sp.simulate(problem, sp.RollingHorizon(6, customize=c), 500, 10, 0) for c in (None, floor))
    assert "Below target: 'x' with 9" in repr(bare)
    assert "Below target" not in repr(safe)


def test_an_error_in_customize_names_the_window():
    with pytest.raises(KeyError) as caught:
        sp.simulate(single([1] * 4), sp.RollingHorizon(2, customize=lambda block: block.inventory["x", 1]), 1)
    assert "periods 2 to 3" in caught.value.__notes__[0]


def test_an_interval_of_a_share_stays_between_0_and_1():
    result = sp.simulate(single([5, 5]), sp.BaseStock(5), demand={"x": [[5, 5], [9, 9]]})
    assert (result.no_stockout.low, result.no_stockout.high, result.fill_rate.high) == (0, 1, 1)


def test_negative_draws_leave_the_fill_rate_between_0_and_1():
    result = sp.simulate(single(sp.Normal(1, 1), 4, backorder_cost=0), lambda state: 0, seed=0)
    assert min(result.fill_rate.low, result.by_item_period.fill_rate.min()) == 0
