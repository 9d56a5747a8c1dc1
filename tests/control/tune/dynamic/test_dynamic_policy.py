"""A dynamic policy in every verb, and what it refuses."""

import dataclasses
import pickle

import joblib
import numpy as np
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner

import pyomo_stochplan as sp
from known_optima import smoothing
from pyomo_stochplan.cli import main
from pyomo_stochplan.control.tune.dynamic import training
from support import single


def dual(periods=6, quantity=1.0, money=1.0, **item):
    demand = sp.Discrete({quantity * value: 0.2 for value in range(5)})
    rate = money / quantity
    sources = [sp.Source("fast", unit_cost=3 * rate), sp.Source("slow", lead_time=2, capacity=3 * quantity)]
    return sp.PlanningProblem(periods, [sp.Item("x", demand, rate, **{"backorder_cost": 19 * rate} | item)], sources)


def quick(problem, **options):
    return sp.tune(problem, sp.DynamicPolicy, **{"gap": 0.02} | options)


def all_orders(problem, policy):
    return sp.simulate(problem, policy, 40, seed=1, traces=True).traces["orders"].quantity.to_numpy()


@pytest.fixture(scope="module")
def policy():
    return quick(dual())


def test_it_beats_the_rolling_horizon_with_whole_orders(policy):
    table = sp.compare(dual(), {"dynamic": policy, "rolling": sp.RollingHorizon(4)}, paths=300, seed=0)
    assert policy.cost.mean < sp.evaluate(dual(), sp.RollingHorizon(4)).cost.mean
    assert table.cost_low["dynamic"] < policy.cost.mean < table.cost_high["dynamic"]
    assert (all_orders(dual(), policy) % 1 == 0).all()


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


def test_it_pickles_with_a_local_customize_and_gives_the_same_on_workers():
    problem = single(sp.Poisson(3), 4, backorder_cost=9)
    policy = pickle.loads(pickle.dumps(quick(problem, customize=smoothing(1.5))))
    alone = sp.simulate(problem, policy, 64, seed=0)
    with joblib.parallel_config("threading"):
        assert (sp.simulate(problem, policy, 64, seed=0, n_jobs=2).path_costs == alone.path_costs).all()
    assert alone.costs["changes"] > 0
    after = [policy.orders(problem, 2, {"x": 2}, carried={"output": made}).quantity.item() for made in (0, 6)]
    assert after[0] < after[1]
    with pytest.raises(sp.InputError, match="carried has no value for output"):
        policy.orders(problem, 2, {"x": 2})


def test_todays_orders_count_what_is_on_the_way(policy):
    def ordered(stock, open_orders):
        return policy.orders(dual(), 2, {"x": stock}, {"x": open_orders}).set_index("source").quantity.to_dict()

    assert ordered(-3, {}) == {"fast": ordered(0, {})["fast"] + 3, "slow": ordered(0, {})["slow"]}
    assert ordered(1, {2: 2}) == ordered(3, {})
    assert ordered(4, {})["slow"] > 0 == ordered(4, {3: 9})["slow"] == ordered(4, {4: 9})["slow"]


def test_a_long_run_policy_runs_on_any_horizon_and_a_finite_one_on_its_own(policy):
    endless = quick(dual(), long_run=True)
    run = sp.simulate(dual(300), endless, 50, warmup=20, seed=0)
    assert run.cost.low < endless.cost.mean < run.cost.high
    with pytest.raises(sp.InputError, match=r"other periods \(7, not 6\)"):
        sp.simulate(dual(7), policy)
    with pytest.raises(sp.InputError, match="long_run=True"):
        sp.evaluate(dual(), policy, long_run=True)
    tighter = dataclasses.replace(dual(), sources=[dual().sources[0], sp.Source("slow", lead_time=2, capacity=2)])
    with pytest.raises(sp.InputError, match="other capacity"):
        sp.simulate(tighter, policy)


def test_backtest_report_and_command_line(policy, tmp_path):
    history = [1, 3, 2, 4, 0, 2, 3, 1, 4, 2]
    replayed = sp.simulate(dual(), policy, demand={"x": history[-6:]}, traces=True)
    tested = sp.backtest({"x": history}, problem=dual(), policy=policy)
    assert tested.orders.query("method == 'fit'").quantity.sum() == replayed.traces["orders"].quantity.sum()
    page = sp.report(policy, tmp_path / "policy.html").read_text("utf-8")
    assert "Cost and bound in training" in page and "No policy beats" in page
    assert policy.history.bound.is_monotonic_increasing and policy.history.bound.iloc[-1] == pytest.approx(policy.bound)
    sp.save(dual(), tmp_path / "dual.toml")
    result = CliRunner().invoke(main, ["simulate", str(tmp_path / "dual.toml"), "--policy", "dynamic", "--gap", "0.02"])
    assert result.exit_code == 0 and repr(policy) in result.output


@pytest.mark.parametrize("target", [sp.NoStockout(0.95), sp.FillRate(0.97)])
def test_a_target_is_met_on_average_behind_a_components_lead_time(target):
    items = [sp.Item("x", sp.Poisson(2), 2, target, components={"part": 1}), sp.Item("part", 0, 1)]
    problem = sp.PlanningProblem(6, items, [sp.Source("plant", lead_time={"part": 1})])
    policy = quick(problem, long_run=True, gap=0.05)
    achieved = sp.evaluate(problem, policy, long_run=True).by_item.achieved["x"]
    assert target.level <= achieved < target.level + 0.025
    assert policy.bound is policy.gap is None and "service target" in policy.reason


def test_whole_orders_give_way_to_the_users_rows():
    def exactly(b):
        b.fixed = pyo.Constraint(
            b.periods, rule=lambda b, t: b.production["x", "slow", 1] == 1.5 if t == 1 else pyo.Constraint.Skip
        )

    first = quick(dual(), customize=exactly).orders(dual(), 1, {"x": 0}).set_index("source").quantity
    assert first["slow"] == pytest.approx(1.5) and first["fast"] % 1 == 0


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
    def press_ctrl_c(watch):
        raise KeyboardInterrupt

    if stop == "interrupted":
        monkeypatch.setattr(training.Watch, "look", press_ctrl_c)
    early = quick(dual(), gap=0, time_limit=1e-3)
    assert stop in early.reason and early.bound <= policy.cost.mean
    assert sp.evaluate(dual(), early).cost.mean == pytest.approx(early.cost.mean)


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


def test_only_tune_makes_one_and_rules_refuse_its_options():
    with pytest.raises(sp.InputError, match="get one from tune"):
        sp.DynamicPolicy()
    with pytest.raises(sp.UnsupportedError, match="`gap` applies only to tuning a DynamicPolicy"):
        sp.tune(dual(), sp.BaseStock, gap=0.01)


def test_a_step_in_service_is_bridged_with_the_slow_source():
    sources = [sp.Source("fast", unit_cost=6), sp.Source("slow", unit_cost=4, lead_time=2)]
    problem = sp.PlanningProblem(6, [sp.Item("x", sp.Poisson(10), 4, sp.NoStockout(0.95))], sources)
    run = sp.evaluate(problem, quick(problem, long_run=True, gap=0.003), long_run=True)
    assert run.no_stockout.mean >= 0.95 and 65.849 <= run.cost.mean < 67.213  # the optimum, and the best DualIndex
