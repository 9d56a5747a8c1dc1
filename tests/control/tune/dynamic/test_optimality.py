"""A dynamic policy's bound and cost, against optima that are found in other ways."""

import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import customizations
import pyomo_stochplan as sp
import value_iteration
from known_optima import CASES, system_of
from support import attempt, single

SEEDS = st.integers(0, 10**6)
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def check_between(policy, optimum, slack):
    assert policy.bound <= optimum + 1e-7
    assert optimum - 1e-7 <= policy.cost.mean <= optimum + slack


@pytest.mark.parametrize("kind", [value_iteration.OneItem, value_iteration.DepotAndShop])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_over_a_horizon_the_optimum_lies_between_the_bound_and_the_cost(kind, seed):
    rng = np.random.default_rng(seed)
    system = kind.random(rng, endless=False) if kind is value_iteration.OneItem else kind.random(rng)
    problem, options = system.arguments()
    check_between(sp.tune(problem, sp.DynamicPolicy, gap=0.02, **options), value_iteration.over_horizon(system), 0.15)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_in_the_long_run_the_optimum_lies_between_the_bound_and_the_cost(seed):
    system = value_iteration.OneItem.random(np.random.default_rng(seed), endless=True)
    problem, options = system.arguments()
    check_between(sp.tune(problem, sp.DynamicPolicy, gap=0.03, **options), value_iteration.long_run(system), 0.15)


@pytest.mark.parametrize("number", [0, 9, 25, 28])
def test_reference_optima(number):
    problem, options, optimum = system_of(CASES[number])
    policy = sp.tune(problem, sp.DynamicPolicy, gap=0.004, **options)
    assert 0.99 * optimum <= policy.bound <= optimum + 1e-4
    assert optimum - 1e-4 <= policy.cost.mean <= 1.005 * optimum
    assert sp.evaluate(problem, policy, long_run="long_run" in options).cost.mean == pytest.approx(policy.cost.mean)


def test_a_serial_chain_is_within_the_interval_of_its_simulated_cost():
    problem, options, optimum = system_of(CASES[29])
    policy = sp.tune(problem, sp.DynamicPolicy, gap=0.005, **options)
    assert 0.99 * optimum <= policy.bound <= optimum
    assert policy.cost.low - 0.02 <= optimum <= policy.cost.high < 1.005 * optimum


@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_under_known_demand_the_bound_is_the_cost_of_the_best_plan(seed):
    rng = np.random.default_rng(seed)
    problem = customizations.known_problem(rng)
    customize = customizations.customization(rng, problem, integers=False) if rng.random() < 0.6 else None
    try:
        policy = sp.tune(problem, sp.DynamicPolicy, customize=customize, gap=0.01)
    except (sp.UnsupportedError, sp.InfeasibleError):
        assume(False)
    plan = attempt(problem, customize=customize)
    assume(plan is not None and policy.bound is not None)
    least = plan.expected_cost / problem.periods
    assert least - 0.011 * abs(least) - 1e-4 <= policy.bound <= least + 1e-6 * abs(least) + 1e-7
    assert least - 1e-6 * abs(least) - 1e-7 <= policy.cost.mean <= least + 0.011 * abs(least) + 1e-4


@pytest.mark.parametrize("cost", [lambda gap: gap**2, lambda gap: np.exp(-gap / 8)])
def test_a_cost_function_is_followed_into_a_backlog_of_several_periods(cost):
    item = sp.Item("x", [12, 5, 17], 1, service=sp.SoftTarget(0.7, cost=cost))
    problem = sp.PlanningProblem(3, [item], [sp.Source("plant", unit_cost=9, lead_time=2)])
    policy = sp.tune(problem, sp.DynamicPolicy, gap=0.01)
    least = attempt(problem).expected_cost / 3
    assert 0.99 * least <= policy.bound <= least + 1e-6
    assert "the gap is reached" in policy.reason


def test_a_fourth_power_is_followed_on_even_demand():
    item = sp.Item("x", [10] * 6, 1, service=sp.SoftTarget(0.7, cost=lambda gap: gap**4 / 100))
    problem = sp.PlanningProblem(6, [item], [sp.Source("plant", unit_cost=9, lead_time=5)])
    least = attempt(problem).expected_cost / 6
    assert 0.99 * least <= sp.tune(problem, sp.DynamicPolicy, gap=0.01).bound <= least + 1e-6


STEEP_COSTS = {
    "fourth power": (lambda gap: gap**4 / 100, 2),
    "sixth power": (lambda gap: gap**6 / 1e4, 2),
    "cosh": (lambda gap: np.cosh(gap / 6), 2),
    "exponential": (lambda gap: np.exp(-gap), 0),
    "exponential, deep in backlog": (lambda gap: np.exp(-gap / 3), 5),
    "least far from its target": (lambda gap: (gap - 1000) ** 2 / 20, 5),
}


@pytest.mark.parametrize(("cost", "lead_time"), STEEP_COSTS.values(), ids=STEEP_COSTS)
def test_a_steep_cost_function_gets_the_plans_cost(cost, lead_time):
    item = sp.Item("x", [12, 5, 17, 9, 10, 14, 3, 11], 1, service=sp.SoftTarget(0.7, cost=cost))
    problem = sp.PlanningProblem(8, [item], [sp.Source("plant", unit_cost=9, lead_time=lead_time)])
    least, policy = sp.solve(problem).expected_cost / 8, sp.tune(problem, sp.DynamicPolicy, gap=0.01)
    assert policy.cost.mean == pytest.approx(least, rel=0.01)
    # At a million times the unit cost, rounding lets the policy miss its last stock by a hair, and no bound is claimed.
    assert (policy.bound is None and least > 1e6) or policy.bound <= least * (1 + 1e-6)


def test_a_gap_that_a_backlog_beyond_the_tangents_keeps_open_is_not_called_reached():
    item = sp.Item("x", [10] * 80, 1, service=sp.SoftTarget(0.7, cost=lambda gap: gap**2 / 100))
    problem = sp.PlanningProblem(80, [item], [sp.Source("plant", unit_cost=9, lead_time=79)])
    policy = sp.tune(problem, sp.DynamicPolicy, gap=0.01)
    assert policy.bound < 0.98 * policy.cost.mean
    assert "the gap stays open" in policy.reason


def test_continuous_demand_has_the_newsvendors_cost_and_fractional_orders():
    problem = single(sp.Normal(100, 20), 6, backorder_cost=9, lead_time=1)
    policy = sp.tune(problem, sp.DynamicPolicy, long_run=True)
    newsvendor = 10 * 0.175498 * 20 * np.sqrt(2)  # (h + b) times the normal density at the 90% quantile times sd
    assert 0.998 * newsvendor <= policy.bound <= newsvendor
    assert policy.cost.mean == pytest.approx(newsvendor, rel=0.002)
    assert policy.orders(problem, 1, {"x": 0}).quantity.item() == pytest.approx(236.2, abs=1.0)


def test_items_that_share_nothing_cost_what_they_cost_alone():
    items = [sp.Item("x", sp.Poisson(3), 1, backorder_cost=9), sp.Item("y", sp.Poisson(2), 2, lost_sale_cost=7)]
    problem = sp.PlanningProblem(4, items, [sp.Source("plant", lead_time={"y": 1})])
    alone = [
        dataclasses.replace(problem, items=[item], sources=[sp.Source("plant", lead_time=lead)])
        for lead, item in enumerate(items)
    ]
    total = sum(sp.tune(part, sp.DynamicPolicy).cost.mean for part in alone)
    policy = sp.tune(problem, sp.DynamicPolicy)
    assert policy.bound <= total + 1e-9 and policy.cost.mean == pytest.approx(total, rel=0.002)


def test_under_known_demand_orders_are_not_rounded():
    problem = single([19, 4, 3], unit_cost=1, initial_inventory=18.7)
    assert sp.tune(problem, sp.DynamicPolicy).cost.mean == pytest.approx(7.3 / 3)


def test_a_flat_cost_does_not_lead_the_policy_off_its_cuts():
    item = sp.Item("x", [10] * 8, 1, service=sp.SoftTarget(0.7, cost=lambda gap: np.maximum(-gap, 0) ** 3))
    problem = sp.PlanningProblem(8, [item], [sp.Source("plant", unit_cost=9, lead_time=2)])
    assert 8 * sp.tune(problem, sp.DynamicPolicy).cost.mean == pytest.approx(sp.solve(problem).expected_cost, rel=2e-3)


@pytest.mark.parametrize("seed", [381, 461, 638, 655], ids=["endless gain", "ties", "ties in a chain", "early target"])
def test_awkward_known_problems_get_the_cost_of_the_best_plan(seed):
    test_under_known_demand_the_bound_is_the_cost_of_the_best_plan.hypothesis.inner_test(seed)


def test_many_items_on_one_line_lie_between_their_own_newsvendors_and_a_base_stock():
    items = [sp.Item(name, sp.Poisson(2), 1, backorder_cost=9) for name in "abcde"]
    problem = sp.PlanningProblem(3, items, [sp.Source("line", capacity=15)])
    policy, unlimited = sp.tune(problem, sp.DynamicPolicy, gap=0.02), single(sp.Poisson(2), 3, backorder_cost=9)
    rule = sp.simulate(problem, sp.BaseStock(4), 4000, seed=0).cost
    assert 5 * sp.evaluate(unlimited, sp.BaseStock(4)).cost.mean < policy.bound <= policy.cost.high
    assert policy.cost.low <= rule.high


def test_a_ceiling_under_lost_sales_holds_for_the_expected_stock_on_hand():
    problem = single(sp.Normal(100, 20), 2, lost_sale_cost=50, max_inventory=10)
    position = sp.tune(problem, sp.DynamicPolicy).orders(problem, 1, {"x": 0}).quantity.item()
    score = (position - 100) / 20
    assert 20 * (stats.norm.pdf(score) + score * stats.norm.cdf(score)) == pytest.approx(10, abs=0.05)
