import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import pyomo_stochplan as sp
from instances import generators
from models.plain import REFERENCE, assert_agrees, make_to_order_cost
from pyomo_stochplan.models.make_to_order.problem import order_pmfs
from stochplan_solvers.families.make_to_order_renewal import cyclic_averages

TABLE = list(pd.read_csv(REFERENCE / "make_to_order_table1.csv").itertuples())
LARGE = list(pd.read_csv(REFERENCE / "make_to_order_large.csv").itertuples())
SMALL = sp.MakeToOrderProblem([sp.Discrete({0: 0.5, 1: 0.3, 3: 0.2}), sp.Poisson(0.7), stats.binom(2, 0.4)], 20, 1, 3)


def binary(row):
    return sp.MakeToOrderProblem([sp.Discrete({0: 1 - row.d, 1: row.d})] * row.N, row.s, row.h, row.p)


def cost(problem, policy):
    return sp.evaluate(problem, policy).cost.mean


@st.composite
def instances(draw):
    """A problem of one to four unlike classes, and its probabilities."""
    classes = draw(st.integers(1, 4))
    weights = st.lists(st.integers(0, 4), min_size=1, max_size=2 if classes == 4 else 3).filter(any)
    pmfs = [np.array(row) / sum(row) for row in [[2, 1], *(draw(weights) for _ in range(classes - 1))]]
    pmfs = draw(st.permutations(pmfs))
    costs = draw(st.integers(0, 20)), draw(st.sampled_from([0, 0.5, 1, 4])), draw(st.sampled_from([2, 3, 7.5]))
    return sp.MakeToOrderProblem([sp.Discrete(dict(enumerate(pmf))) for pmf in pmfs], *costs), (pmfs, *costs)


@pytest.mark.parametrize("row", TABLE, ids=lambda row: str(row.Index + 1))
def test_table_1(row):
    problem = binary(row)
    solution, refined = sp.solve(problem), sp.tune(problem, sp.RefinedXTRule)
    assert solution.status == "optimal" and solution.edge_probability == 0
    assert solution.bound - 5e-7 <= row.exact_optimal <= solution.objective + 5e-7
    assert sp.tune(problem, sp.XTRule) == sp.XTRule(row.x, row.T)
    assert refined == sp.RefinedXTRule(row.x, row.T)
    assert sp.tune(problem, sp.CyclicRule) == sp.CyclicRule(row.cycle)
    policies = solution, sp.XTRule(row.x, row.T), refined, sp.SilverMealRule(), sp.CyclicRule(row.cycle)
    expected = row.exact_optimal, row.exact_xt, row.exact_refined, row.exact_silver_meal, row.formula_cyclic
    assert [cost(problem, policy) for policy in policies] == approx(expected, abs=1e-6)
    assert refined.estimated_saving() == approx(row.delta_step0_corrected, abs=1e-6)


@pytest.mark.parametrize("row", LARGE, ids=lambda row: f"{row.states}")
def test_figures_5_to_7(row):
    if row.figure < 7:
        orders = stats.binom(int(row.n), float(Fraction(row.rho)))
    else:
        orders = stats.geom(float(1 - Fraction(row.alpha)), loc=row.k - 1)
    problem = sp.MakeToOrderProblem([orders] * row.N, row.s, row.h, row.p)
    assert sp.tune(problem, sp.XTRule) == sp.XTRule(row.x, row.T)
    policies = sp.XTRule(row.x, row.T), sp.RefinedXTRule(row.x, row.T), sp.tune(problem, sp.CyclicRule)
    expected = row.exact_xt, row.exact_refined, row.formula_cyclic
    assert [cost(problem, policy) for policy in policies] == approx(expected, abs=3e-6)
    if row.states < 1e7:  # the benchmark has the two larger rows
        assert sp.solve(problem).objective == approx(row.exact_optimal, abs=2e-6)
    if row.states < 2e6:
        assert cost(problem, sp.SilverMealRule()) == approx(row.exact_silver_meal, abs=1e-6)


@settings(max_examples=20)
@given(instances())
def test_optimum_is_the_linear_programs(instance):
    problem, data = instance
    solution, least = sp.solve(problem), make_to_order_cost(*data)
    assert solution.status == "optimal"
    assert (solution.bound, solution.objective) == approx((least, least), abs=1e-6)
    assert cost(problem, solution.policy) == approx(least, abs=1e-6)


@settings(max_examples=10)
@given(instances(), st.integers(1, 8), st.integers(1, 5))
def test_each_rules_fast_evaluation_agrees_with_the_whole_chain(instance, threshold, periods):
    problem, data = instance
    cover = min(periods, len(problem.orders))
    for kind in (sp.XTRule, sp.RefinedXTRule):
        rule = kind(threshold, cover, problem=problem)
        table = {tuple(row[:-1]): row[-1] for row in rule.to_frame(due_1=range(200)).to_numpy().tolist()}
        width = len(next(iter(table)))
        fast, general = sp.evaluate(problem, rule), sp.evaluate(problem, lambda book, t=table, w=width: t[book[:w]])
        assert fast.costs.to_dict() == approx(general.costs.to_dict(), abs=1e-8)
        assert fast.no_stockout.mean == approx(general.no_stockout.mean, abs=1e-8)
        assert fast.fill_rate.mean == approx(general.fill_rate.mean, abs=1e-8)
        plain = make_to_order_cost(*data, lambda book, _, t=table, w=width: t[tuple(book[:w])])
        assert fast.cost.mean == approx(plain, abs=1e-6)
    assert cost(problem, sp.CyclicRule(periods)) == approx(make_to_order_cost(*data, sp.CyclicRule(periods)), abs=1e-6)


@settings(max_examples=10)
@given(instances())
def test_tuning_finds_the_cheapest_of_all(instance):
    problem, covers = instance[0], range(1, len(instance[0].orders) + 1)
    pairs = [cost(problem, sp.XTRule(x, cover)) for x in range(1, 14) for cover in covers]
    assert cost(problem, sp.tune(problem, sp.XTRule)) == approx(min(pairs))
    cycles = [cost(problem, sp.CyclicRule(cycle)) for cycle in range(1, 15)]
    assert cost(problem, sp.tune(problem, sp.CyclicRule)) == approx(min(cycles))


def test_a_large_threshold_is_found():
    problem = sp.MakeToOrderProblem([sp.Poisson(30)], 5000, 1, 0.25)
    best = sp.tune(problem, sp.XTRule)
    assert best.threshold == cost(problem, best) // 0.25 + 1 > 1000


@pytest.mark.parametrize("row", TABLE[::3], ids=lambda row: str(row.Index + 1))
def test_properties_5_1_to_5_3(row):
    problem = binary(row)
    costs = np.array([[cost(problem, sp.XTRule(x, t)) for t in range(1, row.N + 1)] for x in range(1, 13)])
    for cover, column in enumerate(costs.T, 1):
        best, bound = column.argmin() + 1, column.min() // row.p + 1
        assert best == bound if cover <= 2 else best <= bound
    for x, by_cover in enumerate(costs, 1):
        waiting, due = np.eye(x)[0], np.arange(x)
        for k in range(1, row.N):
            waiting = np.convolve(waiting, stats.binom(k, row.d).pmf(due))[:x]
            if waiting @ (by_cover.min() - row.p * due) < row.h * k * (row.N - k) * row.d:
                assert by_cover.argmin() + 1 <= k


def by_both_days(book):
    """Has no threshold in the first component, beyond which it always produces."""
    return 2 if book[0] > 2 and book[1] > 0 else 0


@pytest.mark.parametrize(
    "policy",
    ["optimal", sp.XTRule(4, 3), sp.RefinedXTRule(4, 3), sp.SilverMealRule(), sp.CyclicRule(4), by_both_days],
    ids=lambda policy: getattr(policy, "__name__", str(policy)),
)
def test_simulation_agrees_with_the_exact_figures(policy):
    policy = sp.solve(SMALL).policy if policy == "optimal" else policy
    simulated = sp.simulate(SMALL, policy, paths=200, periods=440, warmup=40, seed=1, confidence=0.999)
    assert_agrees(simulated, sp.evaluate(SMALL, policy))


def test_known_orders_give_a_periodic_chain():
    problem = sp.MakeToOrderProblem([0, 0, 2], 9, 1, 100)
    assert sp.solve(problem).objective == approx((9 + 2 + 4) / 3)
    assert cost(problem, lambda book: 2 * (book[0] > 0)) == approx((9 + 2) / 2)


def test_a_rule_that_waits_far_beyond_the_set_up_cost():
    assert cost(SMALL, lambda book: 1 * (book[0] >= 70)) == approx(cost(SMALL, sp.XTRule(70, 1)))


def test_a_subclass_with_its_own_call_does_not_get_the_closed_form():
    class Impatient(sp.XTRule):
        def __call__(self, book):
            return super().__call__([book[0] + 1, *book[1:]])

    assert cost(SMALL, Impatient(3, 2)) == approx(cost(SMALL, sp.XTRule(2, 2)))


def test_replay_and_trace():
    problem = sp.MakeToOrderProblem([sp.Poisson(1)] * 2, 10, 1, 3)
    run = sp.simulate(problem, sp.XTRule(3, 2), demand={1: [1, 0, 1], 2: [2, 4, 0]}, traces=True)
    trace = run.traces["states"]
    assert trace[["due_1", "due_2", "cover", "cost"]].to_numpy().tolist() == [[1, 2, 0, 3], [3, 4, 2, 14], [1, 0, 0, 3]]
    assert (run.cost.mean, run.no_stockout.mean, run.fill_rate.mean) == approx((20 / 3, 1 / 3, 6 / 8))
    assert run.by_period.cost.tolist() == [3, 14, 3]


def test_rules_answer_for_todays_book():
    problem = binary(TABLE[0])
    assert [sp.XTRule(2, 3)(book) for book in ([1, 3, 2, 1], np.array([2, 0, 0, 0]))] == [0, 3]
    assert [sp.CyclicRule(3)([0, 1, 0, 0], period) for period in range(1, 5)] == [3, 0, 0, 3]
    assert sp.CyclicRule(3)([0, 0, 0, 1]) == 0
    assert sp.SilverMealRule()([3, 0, 0, 0], problem=problem) == 3  # 8, 4.38, 3.67 and 3.88 a period
    assert sp.tune(problem, sp.SilverMealRule)([3, 0, 50, 0]) == 2
    assert sp.solve(problem).policy([500, 1, 500, 0]) == 2
    with pytest.raises(sp.InputError, match="needs a problem"):
        sp.SilverMealRule()([3, 0, 0, 0])
    with pytest.raises(sp.InputError, match="has 2 values, but there are 4 lead times"):
        sp.solve(problem).policy([1, 1])
    with pytest.raises(sp.InputError, match="due_2 in the order book must be at least 0"):
        sp.XTRule(2, 2)([1, -1])


def test_the_verbs_apply_a_rule_to_the_problem_they_are_given():
    other = replace(SMALL, setup_cost=60)
    assert cost(other, sp.tune(SMALL, sp.SilverMealRule)) == cost(other, sp.SilverMealRule())
    assert cost(other, sp.solve(SMALL)) > sp.solve(other).objective + 1


@pytest.mark.parametrize("kind", [None, sp.XTRule, sp.RefinedXTRule, sp.SilverMealRule, sp.CyclicRule])
def test_tables_hold_what_calls_give(kind):
    policy = pickle.loads(pickle.dumps(sp.tune(SMALL, kind) if kind else sp.solve(SMALL).policy))
    table = policy.to_frame(due_3=[0, 2])
    assert set(table.due_3) == {0, 2} and table.cover.nunique() > 1
    for row in table.sample(25, random_state=0).itertuples():
        assert policy([row.due_1, row.due_2, row.due_3], getattr(row, "period", 1)) == row.cover


@pytest.mark.parametrize("orders", [[sp.Poisson(2)], [sp.Poisson(2), 1], SMALL.orders])
def test_a_solution_prints(orders):
    solution = sp.solve(replace(SMALL, orders=orders))
    assert "from due_1" in repr(solution) and "<table" in solution._repr_html_()


@pytest.mark.parametrize(
    ("orders", "message"),
    [
        ([1, sp.Normal(5, 1)], "lead time 2 must be a distribution on the non-negative integers.*not discrete"),
        ([sp.Discrete({0: 0.5, 1.5: 0.5})], "takes the value 1.5"),
        ([stats.randint(-1, 4)], "takes the value -1"),
        ([stats.uniform(0, 4)], "not discrete"),
        ([sp.Poisson([1, 2])], "same distribution in every period"),
        ([sp.Scenarios([[1, 2], [2, 3]])], "independent"),
        (sp.Poisson(1), "one distribution for each lead time"),
        ([], "one distribution for each lead time"),
        ([0, 0], "nothing to plan"),
    ],
)
def test_bad_orders_are_refused(orders, message):
    with pytest.raises(sp.InputError, match=message):
        sp.MakeToOrderProblem(orders, 10, 1, 2)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (sp.XTRule(2, 4), "cover is 4, but the order book reaches only 3"),
        (sp.XTRule, "not the class XTRule"),
        ("wait", "must be a make-to-order rule"),
        (lambda book: 4, r"in state \(0, 0, 0\) the policy covers 4"),
        (lambda book: 1.5, "cover in state .* must be a whole number"),
        (lambda book: None, "must be a number"),
    ],
)
def test_bad_rules_are_refused(policy, message):
    with pytest.raises(sp.InputError, match=message):
        sp.evaluate(SMALL, policy)


def test_a_rule_that_never_produces_has_no_cost():
    with pytest.raises(sp.UnsupportedError, match="grow without limit"):
        sp.evaluate(sp.MakeToOrderProblem([1], 0, 1, 2), lambda book: 0)


def test_a_simulation_with_the_defaults_is_of_the_long_run():
    problem = sp.MakeToOrderProblem([sp.Discrete({0: 0.5, 1: 0.5})] * 4, 20, 1, 2)
    best = sp.solve(problem)
    cost = sp.simulate(problem, best, seed=0, confidence=0.99).cost
    assert cost.low < best.objective < cost.high


@given(generators)
def test_the_best_cycle_against_trying_them_all(rng):
    orders = [sp.Poisson(mean) for mean in 10 ** rng.uniform(-2.5, 0.5, rng.integers(1, 5))]
    problem = sp.MakeToOrderProblem(orders, rng.uniform(0, 40), *rng.uniform(0.5, 3, 2))
    pmfs, prices = order_pmfs(problem), [problem.setup_cost, problem.holding_cost, problem.penalty_cost]
    costs = [np.dot(prices, cyclic_averages(pmfs, cycle)[:3]) for cycle in range(1, 300)]
    assert sp.tune(problem, sp.CyclicRule).cycle == np.argmin(costs) + 1
