"""Asking for orders week by week gives what a simulation or a backtest does."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_stochplan as sp
from weekly import POLICIES, WEEKS, shop, week_by_week

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", POLICIES)
def test_orders_week_by_week_are_those_of_a_simulation(name):
    problem, policy = POLICIES[name]()
    demand = np.random.default_rng(3).poisson(9, WEEKS).astype(float)
    asked, simulated = week_by_week(problem, policy, demand)
    assert simulated.sum() > 0
    assert asked.to_numpy() == approx(simulated.to_numpy(), abs=1e-6)


def test_a_period_is_a_number_or_any_date_within_it():
    problem = shop(calendar="2027-01")
    for period in (3, "2027-03", "2027-03-31", pd.Period("2027-03"), datetime.date(2027, 3, 1), "2027-W10"):
        assert sp.BaseStock(20).orders(problem, period, {"x": 3}).period.tolist() == [3]
    for period, message in (
        ("2026-12", "outside the problem, which is for 2027-01 to 2027-08"),
        ("2027-Q1", "spans several"),
        ("03/04/2027", "whole number, or a date"),
    ):
        with pytest.raises(sp.InputError, match=message):
            sp.BaseStock(20).orders(problem, period, {"x": 3})
    with pytest.raises(sp.InputError, match="has no calendar"):
        sp.BaseStock(20).orders(shop(calendar=None), "2027-03", {"x": 3})


@pytest.mark.parametrize(
    "dates",
    [
        pd.period_range("2027-01", periods=16, freq="M"),
        pd.period_range("2027-01-04", periods=16, freq="W"),
        pd.period_range("2027-01-04", periods=32, freq="W")[::2],
        pd.date_range("2027-01-31", periods=16, freq="ME"),
        pd.date_range("2027-01-15", periods=16, freq=pd.DateOffset(months=1)),
        pd.date_range("2027-01-03", periods=16, freq="W"),
        pd.DatetimeIndex(list(pd.bdate_range("2027-01-07", periods=16))),
    ],
)
def test_orders_from_earlier_problems_arrive_by_their_dates(dates, tmp_path):
    rule, placed = sp.BaseStock(100), []
    for week in range(5):  # each week's problem starts with that week, and orders 1, 2, 3, ...
        placed.append(rule.orders(shop(3, dates[week : week + WEEKS]), 1, {"x": 99 - week}))
    today, table = shop(3, dates[5 : 5 + WEEKS]), pd.concat(placed)
    table.to_csv(tmp_path / "orders.csv")
    for orders in (table, placed, pd.read_csv(tmp_path / "orders.csv")):
        assert rule.orders(today, 1, {"x": 0}, orders).quantity.item() == 100 - 3 - 4 - 5
        again = sp.PlanningProblem.from_tables(**today.to_tables() | {"receipts": orders})
        assert again.items[0].receipts == {1: 3, 2: 4, 3: 5}


def test_open_orders_in_other_forms():
    def ordered(open_orders, problem=None):
        return sp.BaseStock(20).orders(problem or shop(calendar="2027-01"), 3, {"x": 0}, open_orders).quantity.item()

    assert ordered(pd.DataFrame({"item": "x", "arrival": [2, 3, 4, 4], "quantity": [1, 2, 4, 8]})) == 6
    assert ordered(pd.DataFrame({"item": "x", "date": ["2027-02-27", "2027-03-02"], "quantity": [1, 2]})) == 18
    assert ordered({"x": {"2027-04-02": 1, "2027-04-20": 2, 3: 4}}) == 13
    assert ordered(pd.DataFrame({"x": {3: 5}})) == 15
    assert ordered([]) == ordered(pd.DataFrame()) == 20
    with pytest.warns(sp.ServiceWarning, match="count as placed"):
        assert ordered(pd.DataFrame({"item": ["x"], "period": 4, "arrival": 5, "quantity": 3})) == 17
    with pytest.warns(sp.ServiceWarning, match="lacks the 7 of 'x' that arrive in period 5"):
        assert ordered([], shop(receipts={5: 7})) == 20
    for columns, message in (
        ({"item": ["y"], "arrival": 3, "quantity": 1}, "'y'"),
        ({"item": ["x"], "arrival": 3, "quantity": -1}, "quantity in open_orders"),
        ({"item": ["x"], "arrival": np.nan, "quantity": 1}, "without its arrival"),
        ({"item": ["x"], "quantity": 1}, "needs a column 'arrival'"),
        ({"item": ["x"], "period": 4, "arrival": 3, "quantity": 1}, "comes before"),
    ):
        with pytest.raises(sp.InputError, match=message):
            ordered(pd.DataFrame(columns))


def test_receipts_by_their_arrival_leave_out_what_has_arrived():
    tables = shop(calendar="2027-01").to_tables()
    for columns in ({"arrival": ["2026-12-30", "2027-02-03"]}, {"period": [-2, 0], "arrival": [0, 2]}):
        tables["receipts"] = pd.DataFrame({"item": "x", "quantity": [3, 5], **columns})
        assert sp.PlanningProblem.from_tables(**tables).items[0].receipts == {2: 5}


def sales(periods=40):
    values = np.random.default_rng(0).poisson([[20, 50]], (periods, 2)) + 30 * (np.arange(periods)[:, None] >= 33)
    return pd.DataFrame(values, pd.period_range("2024-01", periods=periods, freq="M"), ["a", "b"])


def fitted_problem(history, periods=WEEKS, **options):
    items = pd.DataFrame({"item": ["a", "b"], "holding_cost": 1, "service": 0.9, "initial_inventory": [60, 140]})
    sources = pd.DataFrame({"source": ["plant"], "lead_time": 1})
    return sp.PlanningProblem.from_tables(items, sources, sp.fit(history, periods), **options)


def test_orders_with_the_sales_so_far_are_those_of_a_backtest():
    history, policy = sales(), sp.RollingHorizon(3)
    problem = fitted_problem(history[:-WEEKS])
    assert problem.calendar.equals(history.index[-WEEKS:])
    replayed = sp.backtest(history, problem=problem, policy=policy).trace.query("method == 'fit'")
    stock, placed = pd.Series({"a": 60.0, "b": 140.0}), []
    for month in problem.calendar[:-1]:
        placed.append(policy.orders(problem, month, stock, placed, history[history.index < month]))
        today = replayed[replayed.period == month].set_index("item")
        assert placed[-1].quantity.tolist() == approx(today.order.tolist())
        stock = today.net_stock


def test_every_form_of_history_updates_the_fit_alike(tmp_path):
    history, policy, stock = sales(), sp.RollingHorizon(3), {"a": 0, "b": 0}
    problem, known = fitted_problem(history[:-WEEKS]), history[:-3]
    expected = policy.orders(fitted_problem(known), 1, stock).quantity.tolist()
    with pytest.warns(sp.ServiceWarning, match="fitted again to its `history`"):
        assert policy.orders(problem, 6, stock).quantity.sum() < 0.8 * sum(expected)
    recent = known[-5:]
    for given in (known, history, recent, recent.to_dict("list"), known.to_dict("list"), dict(known.to_timestamp())):
        assert policy.orders(problem, 6, stock, history=given).quantity.tolist() == approx(expected)
    sp.save(problem, tmp_path / "problem.json")
    loaded = sp.load(tmp_path / "problem.json")
    assert policy.orders(loaded, 6, stock, history=known).quantity.tolist() == approx(expected)
    with pytest.warns(sp.ServiceWarning, match="not conditioned"):
        policy.orders(loaded, 6, stock, history=recent)


def test_a_history_that_does_not_reach_today_is_named_with_both_ranges():
    history, policy, stock = sales(), sp.RollingHorizon(3), {"a": 0, "b": 0}
    problem = fitted_problem(history[:-WEEKS])
    with pytest.warns(sp.ServiceWarning, match="2024-01 to 2026-10, and the problem for 2026-09 to 2027-04"):
        policy.orders(problem, 6, stock, history=history[:-6])
    weekly = history.set_axis(pd.period_range(end="2027-01-10", periods=40, freq="W"))
    for given, message in ((weekly, "periods of another kind"), (history.add_prefix("old "), "no column for any")):
        with pytest.raises(sp.InputError, match=message):
            policy.orders(problem, 6, stock, history=given)
    with pytest.raises(sp.InputError, match="has 2 values, but 5 periods have passed"):
        policy.orders(problem, 6, stock, history={"a": [1, 2]})


def test_the_calendar_follows_the_history_of_the_fit():
    history = sales(20)
    for dates in (pd.bdate_range("2027-01-04", periods=28), pd.date_range("2024-01-31", periods=28, freq="ME")):
        assert fitted_problem(history.set_axis(dates[:20])).calendar.tolist() == dates[20:].tolist()
    assert fitted_problem(history.reset_index(drop=True)).calendar is None
    with pytest.warns(UserWarning, match="fitted for 2025-09 to 2026-04, but the problem is for 2030-01 to 2030-08"):
        assert str(fitted_problem(history, calendar="2030-01").calendar[0]) == "2030-01"


def test_a_backtest_replays_the_dates_of_its_problem():
    history, rule = sales(), sp.BaseStock(150)
    problem = fitted_problem(history[:20])
    trace = sp.backtest(history, problem=problem, policy=rule).trace.query("method == 'fit' and item == 'a'")
    assert trace.demand.tolist() == history["a"][20:28].tolist()
    with pytest.warns(sp.ServiceWarning, match="2030-01 to 2030-08, but the history is for 2024-01 to 2027-04"):
        result = sp.backtest(history, problem=dataclasses.replace(problem, calendar="2030-01"), policy=rule)
    assert result.trace.query("method == 'fit' and item == 'a'").demand.tolist() == history["a"][-WEEKS:].tolist()
