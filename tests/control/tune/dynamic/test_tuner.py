"""The options of `tune` for a dynamic policy, how training ends, and what it refuses."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp
from dynamic_support import all_orders, dual, quick
from pyomo_stochplan.control.tune.dynamic import training, tuner
from support import single


@pytest.fixture(scope="module")
def policy():
    return quick(dual())


def test_the_same_seed_gives_the_same_policy_in_any_currency(policy):
    other = dual(money=1234.5)
    again = quick(other)
    assert (all_orders(other, again) == all_orders(dual(), policy)).all()
    assert again.bound == pytest.approx(1234.5 * policy.bound, rel=1e-9)


@pytest.mark.parametrize("quantity", [1e-4, 3e5])
def test_the_unit_of_quantity_changes_nothing(policy, quantity):
    other = quick(dual(quantity=quantity))
    assert other.bound <= policy.cost.mean * (1 + 1e-9) and other.cost.mean >= policy.bound * (1 - 1e-9)
    assert other.gap < 0.03


def test_limits_on_stock_hold_and_one_that_demand_can_break_leaves_no_bound():
    problem = single(sp.Poisson(3), 4, backorder_cost=50, max_inventory=2, final_inventory=2)
    policy = quick(problem)
    cells = sp.evaluate(problem, policy).by_item_period
    assert (cells.on_hand - cells.backlog).to_numpy() == pytest.approx(2) and policy.gap < 1e-4
    tight = quick(single(sp.Poisson(3), 4, backorder_cost=5, capacity=4, final_inventory=2))
    assert tight.bound is None and "beyond a limit" in tight.reason


def test_steering_and_a_warmup_leave_no_bound():
    def steer(b):
        b.cost += sum(b.production.values())

    with pytest.warns(sp.ServiceWarning, match="block.charge"):
        assert "adds to `cost` directly" in quick(dual(3), customize=steer).reason
    assert quick(dual(3), warmup=1).bound is None


@pytest.mark.parametrize("stop", ["time limit", "interrupted"])
def test_training_that_is_cut_short_leaves_a_policy_and_an_honest_bound(policy, stop, monkeypatch):
    def press_ctrl_c(clock):
        raise KeyboardInterrupt

    if stop == "interrupted":
        monkeypatch.setattr(training.TrainingClock, "check", press_ctrl_c)
    early = quick(dual(), gap=0, time_limit=1e-3)
    assert stop in early.reason and early.bound <= policy.cost.mean
    assert sp.evaluate(dual(), early).cost.mean == pytest.approx(early.cost.mean)


def test_training_that_stays_behind_a_simple_rule_says_so(monkeypatch):
    problem = single(sp.Poisson(4.8), 12, capacity=5, backorder_cost=19)
    with pytest.warns(sp.ServiceWarning, match="a simple rule may be cheaper"):
        sp.tune(problem, sp.DynamicPolicy, long_run=True, time_limit=1e-3)
    monkeypatch.setattr(tuner, "DEFAULT_WORK", 1)
    with pytest.warns(sp.ServiceWarning, match=r"not caught up with BaseStock\(level="):
        sp.tune(problem, sp.DynamicPolicy, long_run=True)


def integer_crew(b):
    b.crew = pyo.Var(b.periods, within=pyo.NonNegativeIntegers)
    b.charge("crew", b.crew)


def carries_backlog(b):
    b.carry("late", {t: b.backlog["x", t] for t in b.periods}, 0)


def by_the_calendar(b):
    b.charge("rent", {t: t * b.production["x", "plant", t] for t in b.periods})


def impossible(b):
    b.full = pyo.Constraint(b.periods, rule=lambda b, t: b.inventory["x", t] >= 3)


def money_pump(b):
    b.sold = pyo.Var(b.periods, within=pyo.NonNegativeReals)
    b.charge("sales", {t: -b.sold[t] for t in b.periods})


@pytest.mark.parametrize(
    ("fields", "options", "error", "words"),
    [
        ({"setup_cost": 5}, {}, sp.UnsupportedError, "'plant' has `setup_cost`. Use RollingHorizon"),
        ({"lot_multiple": 5}, {}, sp.UnsupportedError, "`lot_multiple`"),
        ({"capacity_cost": sp.PiecewiseCost([4], [2, 1])}, {}, sp.UnsupportedError, "reached.* is an integer"),
        ({"demand": sp.Normal([3] * 3, cov=np.ones((3, 3)))}, {}, sp.UnsupportedError, "'x' depends on its past"),
        ({}, {"customize": integer_crew}, sp.UnsupportedError, r"crew\[1\] is an integer"),
        ({}, {"customize": carries_backlog}, sp.UnsupportedError, "cannot carry the backlog of 'x'"),
        ({}, {"customize": by_the_calendar, "long_run": True}, sp.UnsupportedError, "periods differ"),
        ({"capacity": 3}, {"long_run": True}, sp.InfeasibleError, "no steady state"),
        ({"capacity": 4}, {"customize": impossible}, sp.InfeasibleError, r"the constraint full\[1\]"),
        ({"capacity": 3, "service": sp.NoStockout(0.99)}, {}, sp.InfeasibleError, "target of item 'x'"),
        ({}, {"customize": money_pump}, sp.SolveError, "unbounded"),
        ({}, {"time_limit": 0}, sp.InputError, "time_limit"),
    ],
)
def test_refusals(fields, options, error, words):
    problem = single(**{"demand": sp.Poisson(3), "periods": 3, "backorder_cost": 9} | fields)
    with pytest.raises(error, match=words):
        quick(problem, **options)
