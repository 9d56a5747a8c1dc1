"""The rolling replay of a history."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stochplan as sp
from pyomo_stochplan.control.backtest.one_source import Setting, _orders, _solved


@pytest.mark.parametrize("capacity", [None, 0.9])
def test_no_future_value_reaches_an_order(synthetic, capacity):
    history = synthetic("mixed", 30, 16).reset_index(drop=True)
    changed = history.copy()
    changed.iloc[27:] = changed.iloc[27:] * 3.3 + 1
    options = {"periods": 4, "lead_time": 1, "capacity": capacity and capacity * history[:20].mean().sum()}
    one, other = (sp.backtest(table, **options).trace for table in (history, changed))
    decided = one["period"] <= 27  # the orders of period 27 are placed before its demand is seen
    pd.testing.assert_series_equal(one["order"][decided], other["order"][decided])
    assert not np.allclose(one["order"][~decided], other["order"][~decided])


@pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
def test_the_replay_is_what_fit_and_solve_give_period_by_period(synthetic):
    history, target = synthetic("drift", 24, 3), sp.NoStockout(0.9)
    result = sp.backtest(history, target, periods=4, lead_time=1, unit_cost=2, holding_cost=0.5)
    first = sp.fit(history[:19], 2)
    net = pd.Series({name: own.quantile(0.9, 2)[1] - own.expected(1)[0].round() for name, own in first.items()})
    due, nets, costs = 0 * net, [], []
    for t in range(19, 24):
        items = [
            sp.Item(name, demand, 0.5, target, initial_inventory=net[name] + due[name])
            for name, demand in sp.fit(history[:t], 2).items()
        ]
        plan = sp.solve(sp.PlanningProblem(2, items, [sp.Source("plant", unit_cost=2, lead_time=1)]))
        net, due = net + due - history.iloc[t], plan.production.set_index("item")["quantity"]
        nets.append(net)
        costs.append(2 * due.sum() + 0.5 * net.clip(lower=0).sum())
    nets, demand = np.array(nets[1:]), history[20:].to_numpy()
    ours = result.summary.loc["fit"]
    assert ours["cost"] == pytest.approx(np.mean(costs[1:]))
    assert ours["achieved"] == pytest.approx((nets >= 0).mean())
    assert ours["fill_rate"] == pytest.approx(1 - np.clip(-nets, 0, demand).sum() / demand.sum())
    assert result.by_item.query("method == 'fit'")["on_hand"].tolist() == pytest.approx(nets.clip(0).mean(axis=0))
    assert result.by_period.query("method == 'fit'")["cost"].tolist() == pytest.approx(costs[1:])


def test_the_textbook_by_hand():
    # After 8, 12 the mean is 10 and the sd 2.83, so 90% takes 14, of which it has 4. After 8, 12, 16 it takes 18.
    result = sp.backtest([8, 12, 16, 10], 0.9, periods=2, unit_cost=3)
    assert result.trace.query("method == 'textbook'")[["order", "net_stock"]].to_numpy().tolist() == [[10, -2], [20, 8]]
    figures = result.summary.loc["textbook", ["achieved", "fill_rate", "on_hand", "backlog", "cost"]]
    assert figures.tolist() == pytest.approx([0.5, 24 / 26, 4, 1, 49])


@pytest.mark.parametrize("target", [sp.NoStockout(0.95), sp.FillRate(0.97)])
def test_the_promise_is_kept_where_the_textbook_breaks_it(synthetic, target):
    result = sp.backtest(synthetic("drift", 54, 250), target, periods=6, lead_time=2)
    ours, textbook = result.summary.loc["fit"], result.summary.loc["textbook"]
    assert ours["achieved"] == pytest.approx(target.level, abs=0.02)
    assert ours["predicted"] == pytest.approx(target.level, abs=0.015)
    assert textbook["achieved"] < target.level - 0.04
    assert f"promised {target.level:.1%}" in repr(result)


@settings(max_examples=12)
@given(st.integers(0, 10_000), st.sampled_from([5.0, 25.0, 1000.0]))
def test_ordering_just_in_time_is_what_the_model_does(seed, capacity):
    generator, rows = np.random.default_rng(seed), np.arange(3)
    lead = generator.integers(0, 3, 3)
    need = (generator.integers(0, 9, (3, 4)) * (np.arange(4) >= lead[:, None])).cumsum(axis=1).astype(float)
    setting = Setting(sp.NoStockout(0.9), 4, capacity, lead, *generator.integers(0, 3, (3, 3)).astype(float))
    (fast, fast_short), (general, short) = _orders(need, setting, rows), _solved(need, setting, rows)
    assert (fast, fast_short) == (pytest.approx(general), short)


def test_capacity_is_kept_and_its_shortfall_is_counted(synthetic):
    history = synthetic("steady", 20, 4)
    usage = pd.Series([1, 2, 1, 3], history.columns)
    capacity = 0.7 * history.mean() @ usage
    result = sp.backtest(history, periods=4, capacity=capacity, usage=usage)
    load = (result.trace["order"] * result.trace["item"].map(usage)).groupby([result.trace.method, result.trace.period])
    assert load.sum().max() == pytest.approx(capacity)
    assert result.short_windows["fit"] == 4
    assert result.summary.loc["fit", "predicted"] < 0.9


def test_missing_demand_and_late_items_are_not_scored():
    history = {"gap": [5, 6, 4, 5, 6, 5, None, 4, 5, 6], "late": [None] * 6 + [3, 4, 3, 4], "never": [None] * 10}
    result = sp.backtest(history, periods=5, lead_time={"gap": 1, "late": 0, "never": 0})
    scored = result.trace.query("method == 'fit' and scored").groupby("item")["period"].agg(list)
    assert scored.to_dict() == {"gap": [5, 8, 9], "late": [8, 9]}
    assert result.by_item["achieved"].isna().tolist() == [False, False, True] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service": 95}, "write 0.95"),
        ({"service": sp.SoftTarget(0.9)}, "NoStockout or a FillRate"),
        ({"periods": 5}, "too few"),
        ({"lead_time": 1.5}, "whole number"),
        ({"lead_time": 2, "window": 2}, "longer than the longest lead time"),
        ({"unit_cost": {"shirts": 1}}, "did you mean 'shirt'"),
        ({"holding_cost": {}}, "no value for item 'shirt'"),
        ({"periods": 1}, "none of the last 1 periods"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sp.StochplanError, match=message):
        sp.backtest({"shirt": [5, 6, 4, 5, 6, None]}, **options)
