import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyomo_stochplan as sp
from models.no_bc import cells
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.models.no_bc.cell import dense_weights
from stochplan_solvers.families.no_bc_allocation import renewal

MODEL_2 = list(pd.read_csv(cells.REFERENCE / "no_bc_model2.csv").itertuples())
ATTRIBUTES = {"period_ending_inventory": "total", "expected_cost": "objective"}


@pytest.mark.parametrize("row", MODEL_2, ids=lambda row: f"{row.quantity}-{row.capacity}-{row.vtmr}")
def test_model_2_figures(row):
    aggregate = cells.single(sp.NegativeBinomial(100, 100 * row.vtmr), row.capacity)
    for problem in (aggregate, cells.design(row.capacity, row.vtmr, True)):
        found = getattr(sp.solve(problem), ATTRIBUTES.get(row.quantity, row.quantity))
        assert found == pytest.approx(row.exact, abs=1e-6)
        assert found == pytest.approx(row.paper, abs=0.006)


@pytest.mark.parametrize(
    ("capacity", "costs"), [(120, (43.83, 65.94, 114.34)), (110, (44.47, 68.0, 123.46)), (105, (48.03, 77.61, 157.34))]
)
def test_model_1_costs_and_the_value_of_information(capacity, costs):
    for ratio, cost in zip((1.01, 2, 5), costs):
        blind, informed = (sp.solve(cells.design(capacity, ratio, seen)) for seen in (False, True))
        assert blind.objective == pytest.approx(cost, rel=0.006)
        assert blind.status == informed.status == "optimal"
        for result in (blind, informed):
            assert result.value_of_information == pytest.approx(blind.objective - informed.objective)


def test_ignoring_capacity_holds_the_newsvendor_quantiles():
    problem = cells.design(105, 5, False)
    quantile = problem.items[0].demand.quantile(0.9, 1)[0]
    assert sp.solve(replace(problem, capacity=None)).targets.tolist() == [quantile] * 7 + [0]
    fixed = sp.solve(replace(problem, total=7 * quantile))
    assert sp.solve(problem).cost_ignoring_capacity == pytest.approx(fixed.objective)


@pytest.mark.parametrize("allocation", ["q", "newsvendor"])
def test_industrial_targets(allocation):
    table, items = cells.industrial()
    result = sp.solve(sp.NoBCProblem(items, 904, table.index[:7], True, allocation, total=7039))
    assert result.total == result.targets.sum() == 7039
    assert (result.targets - table[f"{allocation}_target"].fillna(0)).abs().max() <= 2
    assert result.stocked == tuple(table.index[:7])
    assert result.status == "feasible"
    assert result.bound < result.objective


def test_industrial_total():
    result = sp.solve(cells.single(sp.NegativeBinomial(801, 573_892.6), 904, backorder_cost=25))
    assert (result.total, round(result.objective, 2), result.method) == (9832, 10_567.68, "dp")


def test_the_model_chooses_not_to_stock_erratic_items():
    _, items = cells.industrial()
    result = sp.solve(sp.NoBCProblem(items, 904, demand_seen_first=True))
    assert {"1", "2", "3"} <= set(result.stocked)
    assert result.targets[["8", "14", "21"]].tolist() == [0, 0, 0]


@pytest.mark.parametrize("seen", [True, False])
def test_a_slow_item_with_cheap_backlog_does_not_set_the_price_of_the_shortfall(seen):
    items = [sp.Item("A", sp.Poisson(80), 1, backorder_cost=9), sp.Item("slow", sp.Poisson(0.1), 1, backorder_cost=1)]
    problem = sp.NoBCProblem(items, 83, demand_seen_first=seen)
    result = sp.solve(problem)
    assert abs(result.total - sp.solve(replace(problem, stocked=["A"])).total) <= 1
    assert sp.simulate(problem, result, 100, periods=3000, seed=0).cost.mean == pytest.approx(
        result.objective, rel=0.08
    )


def test_a_time_limit_that_cannot_be_kept_is_refused_at_once():
    with pytest.raises(sp.SolveError, match="cannot be found within the time limit"):
        sp.solve(cells.single(sp.NegativeBinomial(99.999, 500), 100), time_limit=0.2)


def test_bc_items_count_only_through_their_total():
    steady = sp.Item("A", sp.Poisson(20), 1, backorder_cost=9)
    apart = sp.NoBCProblem([steady, sp.Item("b", sp.Poisson(1)), sp.Item("c", sp.Poisson(3), 1, None, 5)], 26, ["A"])
    together = sp.NoBCProblem([steady, sp.Item("rest", sp.Poisson(4))], 26)
    assert sp.solve(apart).total == sp.solve(together).total
    assert sp.solve(apart).objective == pytest.approx(sp.solve(together).objective, rel=1e-10)


def _shortfall_by_chain(problem, states):
    demand = np.ones(1)
    for item in problem.items:
        demand = np.convolve(demand, cells.dense(item.demand))
    return cells.chain_shortfall(demand, cells.dense(as_demand(problem.capacity)), states)


@given(cells.small_problems())
def test_shortfall_total_and_split_match_enumeration(problem):
    result, seen = sp.solve(problem), problem.demand_seen_first
    shortfall = _shortfall_by_chain(problem, 200)
    assert result.shortfall.reindex(range(200), fill_value=0).to_numpy() == pytest.approx(shortfall, abs=1e-11)
    levels, totals = np.arange(-260, 80), np.arange(-199, 60)
    guide = [cells.allocation_cost(item, levels, seen, problem.allocation) for item in problem.items]
    cost = [cells.period_cost(item, levels, seen) for item in problem.items]

    def curve(by):
        one_period = []
        for total in totals:
            first = np.flatnonzero((total - levels >= levels[0]) & (total - levels <= levels[-1]))
            second = total - levels[first] - levels[0]
            best = np.argmin(by[0][first] + by[1][second])
            one_period.append(cost[0][first[best]] + cost[1][second[best]])
        return np.convolve(one_period, shortfall, "valid")

    costs = curve(guide)
    cheap, dear = np.argsort([item.backorder_cost for item in problem.items], kind="stable")
    rate = problem.items[cheap].backorder_cost
    if problem.items[dear].backorder_cost > rate:  # the dear item falls short by itself too
        alone = _shortfall_by_chain(replace(problem, items=[problem.items[dear]]), 200)
        kept = np.argmin(np.round(guide[dear] + rate * levels, 9) + 1e3 * (levels > 0) * seen)
        traded = cost[dear] + rate * levels
        for total in range(len(costs)):
            reached = np.minimum(max(total, levels[kept]) - np.arange(200) - levels[0], kept)
            costs[total] += alone @ (traded[reached] - traded[kept])
    assert (result.total, result.objective) == (costs.argmin(), pytest.approx(costs.min(), abs=1e-8))
    assert result.bound == pytest.approx(curve(cost).min(), abs=1e-8)
    for total in (0, 3, 25):
        fixed = sp.solve(replace(problem, total=total))
        assert (fixed.targets.sum(), fixed.objective) == (total, pytest.approx(costs[total], abs=1e-8))


@pytest.mark.parametrize("up", [0.3, 0.4975, 0.4999])
@pytest.mark.parametrize("step", [1, 3])
def test_a_simple_walk_has_a_geometric_shortfall(up, step):
    result = sp.solve(cells.single(sp.Discrete({0: 1 - up, 2 * step: up}), step))
    ratio = up / (1 - up)
    steps = int(np.ceil(np.log(0.1) / np.log(ratio))) - 1
    mean = ratio / (1 - ratio)
    assert result.utilization == pytest.approx(2 * up)
    assert result.total == step * steps
    assert result.objective == pytest.approx(step * (steps - mean + 10 * ratio**steps * mean), rel=1e-7)


def test_a_long_tail_at_high_utilisation_is_not_cut():
    # With geometric demand, the shortfall's tail is P(V >= k) = s^(C + k), where s solves s (1 - (1 - a) s^C) = a.
    mean, capacity = 199, 200
    result = sp.solve(cells.single(sp.NegativeBinomial(mean, mean * (mean + 1)), capacity))
    a = mean / (mean + 1)
    roots = np.roots([1 - a, *[0] * (capacity - 1), -1, a])
    s = min(root.real for root in roots if abs(root.imag) < 1e-12 and root.real > 0)
    assert result.utilization == 0.995
    assert result.total == np.ceil(np.log(0.1) / np.log(s)) - capacity - 1
    assert result.shortfall @ result.shortfall.index == pytest.approx(s ** (capacity + 1) / (1 - s), rel=1e-6)


def test_what_does_not_fit_is_refused():
    with pytest.raises(sp.TooLargeError, match=r"99\.99999% utilisation needs about .* GB .* limit"):
        sp.solve(cells.single(sp.NegativeBinomial(999.9999, 1e6), 1000))
    with pytest.raises(sp.TooLargeError, match="larger units"):
        sp.solve(cells.single(sp.Poisson(1e13), 2e13))
    with pytest.raises(sp.TooLargeError, match="units of stock"):
        sp.solve(cells.single(sp.Poisson(5), 6, total=10**13))


@given(st.floats(1e-3, 3e3), st.sampled_from([1, 1.0001, 1.5, 30, 900]))
def test_the_recursion_for_counts_matches_scipy(mean, ratio):
    (weights,) = dense_weights([sp.NegativeBinomial(mean, mean * ratio)])
    law = stats.poisson(mean) if ratio == 1 else stats.nbinom(mean / (ratio - 1), 1 / ratio)
    assert np.abs(weights - law.pmf(np.arange(len(weights)))).max() < 1e-11
    assert law.sf(len(weights) - 1) < 1e-14


@given(st.integers(0, 10**6), st.integers(8, 60))
def test_the_renewal_function_gives_the_increments_of_q(seed, size):
    weights = np.random.default_rng(seed).dirichlet(np.ones(8))
    assert renewal(np.pad(weights, (0, size - 8))) == pytest.approx(np.diff(cells.q_function(weights, size)), abs=1e-9)


def test_known_demand_and_ample_capacity_cost_nothing():
    items = [sp.Item("a", 4, 1, backorder_cost=9), sp.Item("idle", 0, 1, backorder_cost=9)]
    result = sp.solve(sp.NoBCProblem(items, 5))
    assert (result.targets.to_dict(), result.objective) == ({"a": 4, "idle": 0}, pytest.approx(0, abs=1e-9))


def test_any_discrete_distribution_serves():
    listed = sp.solve(cells.single(sp.Empirical([0, 1, 1, 2]), sp.Discrete({1: 0.5, 2: 0.5})))
    frozen = sp.solve(cells.single(stats.binom(2, 0.5), stats.randint(1, 3)))
    assert listed.objective == pytest.approx(frozen.objective)


def test_problem_and_solution_are_data():
    problem = cells.design(110, 2, True)
    assert pickle.loads(pickle.dumps(problem)) == replace(problem) == problem
    result = pickle.loads(pickle.dumps(sp.solve(problem)))
    assert "16 units in 7 of 8 items, at 90.9% utilisation" in repr(result)
    assert "Value of seeing demand first" in result._repr_html_()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": 10}, r"utilisation is 100\.0%"),
        ({"capacity": sp.Poisson(8)}, r"utilisation is 125\.0%"),
        ({"capacity": 0}, "utilisation is infinite"),
        ({"capacity": 12.5}, "capacity must come in whole units"),
        ({"capacity": [12, 13]}, "one number or a distribution"),
        ({"stocked": ["shirts"]}, "did you mean 'shirt'"),
        ({"allocation": "Q"}, "allocation must be one of"),
        ({"total": -1}, "total must be at least 0"),
        ({"demand_seen_first": "no"}, "True or False"),
        ({"items": []}, "needs an item to stock"),
    ],
)
def test_bad_problems(changes, message):
    good = {"items": [sp.Item("shirt", sp.Poisson(10), 1, backorder_cost=9)], "capacity": 12}
    with pytest.raises(sp.InputError, match=message):
        sp.NoBCProblem(**good | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"service": sp.NoStockout(0.9)},
        {"initial_inventory": 3},
        {"receipts": {1: 2}},
        {"final_inventory": 0},
        {"max_inventory": 0},
        {"components": {"cloth": 1}},
        {"price": 5},
        {"lost_sale_cost": 0, "backorder_cost": None},
        {"salvage_value": 1},
        {"min_inventory": 0},
        {"holding_cost": [1, 2]},
        {"holding_cost": 0},
        {"backorder_cost": None},
        {"demand": sp.Normal(10, 2)},
        {"demand": sp.Poisson([9, 10])},
        {"demand": sp.Scenarios([[1, 2], [3, 4]])},
        {"demand": sp.Discrete({0.5: 1})},
    ],
)
def test_fields_that_cannot_be_honoured_are_named(changes):
    item = replace(sp.Item("shirt", sp.Poisson(10), 1, backorder_cost=9), **changes)
    with pytest.raises(sp.InputError, match=f"{next(iter(changes))} of item 'shirt'"):
        sp.NoBCProblem([item], 12, stocked=["shirt"])


def test_options_of_solve():
    problem = cells.design(110, 2, True)
    for options in ({"method": "milp"}, {"solver": "cbc"}, {"on_shortfall": "minimize"}):
        with pytest.raises(sp.UnsupportedError):
            sp.solve(problem, **options)
    with pytest.raises(sp.SolveError, match="time limit"):
        sp.solve(problem, time_limit=1e-9)
    unequal = replace(problem, items=[replace(problem.items[0], holding_cost=0.9), *problem.items[1:]])
    assert (sp.solve(unequal).status, sp.solve(unequal, gap=0.1).status) == ("feasible", "optimal")
