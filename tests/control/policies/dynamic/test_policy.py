"""A trained dynamic policy in every verb, and the problems that it refuses to run on."""

import dataclasses
import pickle

import joblib
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner

import pyomo_stochplan as sp
from dynamic_support import all_orders, dual, quick
from known_optima import smoothing
from pyomo_stochplan.cli import main
from support import single


@pytest.fixture(scope="module")
def policy():
    return quick(dual())


def test_it_beats_the_rolling_horizon_with_whole_orders(policy):
    table = sp.compare(dual(), {"dynamic": policy, "rolling": sp.RollingHorizon(4)}, paths=300, seed=0)
    assert policy.cost.mean < sp.evaluate(dual(), sp.RollingHorizon(4)).cost.mean
    assert table.cost_low["dynamic"] < policy.cost.mean < table.cost_high["dynamic"]
    assert (all_orders(dual(), policy) % 1 == 0).all()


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


def test_whole_orders_give_way_to_the_users_rows():
    def exactly(b):
        b.fixed = pyo.Constraint(
            b.periods, rule=lambda b, t: b.production["x", "slow", 1] == 1.5 if t == 1 else pyo.Constraint.Skip
        )

    first = quick(dual(), customize=exactly).orders(dual(), 1, {"x": 0}).set_index("source").quantity
    assert first["slow"] == pytest.approx(1.5) and first["fast"] % 1 == 0


def test_only_tune_makes_one_and_rules_refuse_its_options():
    with pytest.raises(sp.InputError, match="get one from tune"):
        sp.DynamicPolicy()
    with pytest.raises(sp.UnsupportedError, match="`gap` applies only to tuning a DynamicPolicy"):
        sp.tune(dual(), sp.BaseStock, gap=0.01)
