"""With calendars, a policy's periods are matched to a problem's by date."""

import pickle

import pandas as pd
import pytest
from pytest import approx

import pyomo_stochplan as sp
from weekly import POLICIES, trained

pytestmark = pytest.mark.filterwarnings("error")


def months(first, means, **source):
    item = sp.Item("x", sp.Poisson(means), holding_cost=1, backorder_cost=9)
    return sp.PlanningProblem(len(means), [item], [sp.Source("plant", **source)], calendar=first)


YEAR = months("2027-01", [10, 100, 50])
MAKERS = {
    "trained": trained,
    "plan": sp.solve,
    "tuned rule": lambda problem: pickle.loads(pickle.dumps(sp.tune(problem, sp.ReorderPoint))),
    "rule by date": lambda problem: sp.BaseStock(pd.Series({"2027-03": 59, "2027-01": 14, "2027-02": 113})),
}


@pytest.fixture(scope="module", params=MAKERS)
def policy(request):
    return MAKERS[request.param](YEAR)


def test_a_problem_that_starts_in_another_month_gets_the_order_of_that_month(policy):
    february = policy.orders(YEAR, 2, {"x": 0}).quantity.item()
    assert february > 90
    for problem in (months("2027-02", [100, 50, 70]), months("2026-12", [5, 10, 100]), months("2027-02", [100])):
        orders = policy.orders(problem, "2027-02", {"x": 0})
        assert (orders.quantity.item(), str(orders.date.item())) == (february, "2027-02")


def test_the_rest_of_the_horizon_runs_on_the_policys_later_periods(policy):
    rest = months("2027-02", [100, 50])
    run = sp.simulate(rest, policy, demand={"x": [90, 60]}, traces=True)
    first = policy.orders(YEAR, 2, {"x": 0}).quantity.item()
    assert run.traces["orders"].quantity.tolist() == [first, policy.orders(YEAR, 3, {"x": first - 90}).quantity.item()]
    assert sp.evaluate(rest, policy).cost.mean == approx(sp.simulate(rest, policy, 4000, seed=0).cost.mean, rel=0.1)


def test_a_month_that_the_policy_lacks_is_refused_with_both_ranges(policy):
    later = months("2027-02", [100, 50, 70])
    history = pd.DataFrame({"x": 50}, pd.period_range("2026-06", "2027-04", freq="M"))
    for call in (
        lambda: policy.orders(later, "2027-04", {"x": 0}),
        lambda: sp.simulate(later, policy),
        lambda: sp.evaluate(later, policy),
        lambda: sp.backtest(history, problem=later, policy=policy),
    ):
        with pytest.raises(sp.InputError, match="2027-01 to 2027-03, but the problem is for 2027-02 to 2027-04"):
            call()


def test_other_dates_of_the_same_length_go_by_position_with_a_warning(policy):
    expected = sp.evaluate(YEAR, policy).cost.mean
    assert sp.evaluate(months(None, [10, 100, 50]), policy).cost.mean == approx(expected)
    for first in ("2028-01", "2027-W02"):
        with pytest.warns(sp.ServiceWarning, match="2027-01 to 2027-03, but the problem is for 202.* by position"):
            assert sp.evaluate(months(first, [10, 100, 50]), policy).cost.mean == approx(expected)


@pytest.mark.parametrize("make", [trained, sp.solve])
def test_a_policy_for_stationary_data_still_runs_from_any_date(make):
    policy = make(months("2027-01", [10] * 3))
    expected = sp.simulate(months("2027-01", [10] * 3), policy, seed=0).cost.mean
    with pytest.warns(sp.ServiceWarning, match="by position"):
        assert sp.simulate(months("2027-02", [10] * 3), policy, seed=0).cost.mean == expected


def test_a_trained_policy_compares_the_limits_of_the_same_months():
    policy = trained(months("2027-01", [10, 100, 50], capacity=[30, 95, 70]))
    assert policy.orders(months("2027-02", [100, 50], capacity=[95, 70]), 1, {"x": 0}).quantity.item() == 95
    with pytest.raises(sp.InputError, match="other capacity"):
        policy.orders(months("2027-02", [100, 50], capacity=[30, 95]), 1, {"x": 0})


def test_the_end_of_a_plan_is_not_taken_for_the_end_of_a_longer_problem():
    plan = sp.solve(months("2027-01", [0, 100, 50], lead_time=1))
    with pytest.warns(sp.ServiceWarning, match="what arrives after its own last period"):
        assert plan.orders(months("2027-03", [50, 70], lead_time=1), 1, {"x": 0}).quantity.item() == 0


def test_carried_values_of_a_later_start():
    problem, plan = POLICIES["plan that carries"]()
    rest = months(problem.calendar[2:], problem.items[0].demand.mean[2:])
    made = plan.production.quantity
    ramp = sp.evaluate(rest, plan).costs["ramp"]
    assert ramp == approx(2 * made.diff()[2:].clip(lower=0).mean())
    policy = POLICIES["trained that carries"]()[1]
    with pytest.raises(sp.InputError, match="carried has no value for output"):
        policy.orders(rest, 1, {"x": 0})
    with pytest.raises(sp.InputError, match="starts later"):
        sp.simulate(rest, policy)
    today = {"inventory": {"x": 0}, "carried": {"output": 3}}
    assert policy.orders(rest, 1, **today).quantity.item() == policy.orders(problem, 3, **today).quantity.item()
