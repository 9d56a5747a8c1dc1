"""Series and DataFrames are read by labels that are periods, and by position under row numbers."""

import dataclasses
import datetime
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from support import single

pytestmark = pytest.mark.filterwarnings("ignore:.*is read in the order of its labels")

LABELS = {
    "numbers": [1, 2, 3],
    "years": [2025.0, 2026.0, 2027.0],
    "coded months": [202612, 202701, 202702],
    "timestamps": pd.date_range("2027-01-01", periods=3, freq="MS", tz="UTC"),
    "dates": [datetime.date(2027, month, 1) for month in (1, 2, 3)],
    "periods": pd.period_range("2026-11", periods=3, freq="M"),
    "text": ["2026-12", "2027-01", "2027-02"],
}
COIN = sp.Discrete({0: 0.5, 1: 0.5})


def shuffled(values, labels=(1, 2, 3), **options):
    return pd.Series(values, labels, **options).iloc[[2, 0, 1]]


BY_PERIOD = {
    "demand": lambda values: single(values),
    **{
        name: lambda values, name=name: single([1, 1, 1], **{"capacity": 9, "overtime_cost": 1} | {name: values})
        for name in (
            *("holding_cost", "backorder_cost", "max_inventory", "unit_cost", "capacity", "usage", "setup_cost"),
            *("setup_time", "min_lot", "overtime_cost", "overtime_limit"),
        )
    },
    "by item": lambda values: sp.Source("s", unit_cost={"x": values}),
    "resource": lambda values: sp.Resource("r", values, values),
    "normal": lambda values: sp.Normal(values, values),
    "cumulative": lambda values: sp.Normal.from_cumulative(values, values),
    "poisson": sp.Poisson,
    "paths": lambda values: sp.Scenarios([values, values]),
    "level": lambda values: sp.FillRate(np.divide(values, 100).tolist() if type(values) is list else values / 100),
    "rule": sp.BaseStock,
    "stage": lambda values: sp.Stage(values, values, values),
    "shipping": sp.Shipping,
    "periodic": lambda values: sp.PeriodicPushPullProblem(3, values, values, (values, 1), (1, values), values, values),
    "orders": lambda values: sp.MakeToOrderProblem(values, 1, 1, 1),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_every_field_by_period_follows_its_labels(labels):
    for name, make in BY_PERIOD.items():
        assert make(shuffled([10, 20, 30], labels)) == make([10, 20, 30]), name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [[2, 1, 0], [4, 0, 2], [1, 0, 0], [0, 7, 3]])
def test_row_numbers_keep_their_order(rows):
    column = pd.Series([10, 20, 30], rows)
    for name, make in BY_PERIOD.items():
        assert make(column) == make([10, 20, 30]), name
    problem = single(sp.Poisson(3), 3, backorder_cost=9)
    assert sp.simulate(problem, sp.BaseStock(4), demand={"x": column}).by_period.demand.tolist() == [10, 20, 30]


def test_a_sorted_column_is_read_in_the_order_that_it_has():
    frame = pd.DataFrame({"item": list("aaabbb"), "month": [3, 2, 1] * 2, "demand": [30, 20, 10, 3, 2, 1]})
    a, b = (rows.sort_values("month").demand for _, rows in frame.groupby("item"))
    assert sp.solve(single(a)).inventory.supply.tolist() == [10, 30, 60]
    with pytest.warns(UserWarning, match=r"by position, since its labels \(5, 4, 3\).*sort_index"):
        assert single(b) == single([1, 2, 3])
    assert sp.fit({"a": a, "b": b}, 2).table.equals(sp.fit({"a": [10, 20, 30], "b": [1, 2, 3]}, 2).table)


@pytest.mark.parametrize(
    "labels", [pd.Index([*range(7, 13), *range(1, 7)]), pd.Index([*range(6, 12), *range(6)], name="month")]
)
def test_numbers_that_may_be_periods_are_sorted_with_a_warning(labels):
    with pytest.warns(UserWarning, match="order of its labels.*by position, pass its .to_numpy"):
        assert single(pd.Series(range(12), labels)) == single([*range(6, 12), *range(6)])


@pytest.mark.filterwarnings("error")
def test_the_months_of_several_years_keep_their_order():
    months = [*range(7, 13), *range(1, 13), 1, 2]
    assert single(pd.Series(range(20), months)) == single(list(range(20)))


def test_the_order_of_a_history_and_of_a_forecast():
    sales = np.arange(10.0, 130, 10)

    def mean(history, **options):
        return sp.fit(history, 3, **options)["item"].expected(3).tolist()

    assert mean(pd.Series(sales, range(11, -1, -1))) == mean(sales)
    assert mean(pd.Series(sales, range(202601, 202613)).iloc[::-1]) == mean(sales)
    with pytest.warns(UserWarning, match="history is read by position.*sort_index"):
        assert mean(pd.Series(sales, [*range(7, 13), *range(1, 7)])) == mean(sales)
    forecast, errors = pd.Series([130.0, 140, 150], LABELS["periods"]), np.tile([3.0, -3], 6)
    assert mean(sales, forecast=forecast.iloc[::-1], errors=errors) == mean(sales, forecast=forecast, errors=errors)


def test_a_covariance_matrix_under_row_numbers():
    cov = pd.DataFrame([[9.0, 4, -2], [4, 16, 3], [-2, 3, 4]])
    assert sp.Normal(10, cov=cov.iloc[::-1]) == sp.Normal(10, cov=cov.to_numpy())


def test_a_rule_whose_text_labels_are_no_items_is_by_period():
    problem = single([1, 1, 1], backorder_cost=9)
    rule = pickle.loads(pickle.dumps(sp.BaseStock(pd.Series([2, 5, 7], ["Jan", "Feb", "Mar"]))))
    assert sp.simulate(problem, rule, paths=2).by_period.on_hand.tolist() == [1, 4, 6]
    assert sp.BaseStock(pd.Series({"x": 3})) == sp.BaseStock({"x": 3})


def test_labels_in_another_order():
    plan = sp.solve(single(pd.Series([30, 10, 20], index=[3, 1, 2])))
    assert plan.inventory.supply.tolist() == [10, 30, 60]


def test_series_of_other_things_and_tables_follow_their_labels():
    laws = [sp.Poisson(1), COIN, 4]
    assert sp.Item("x", shuffled(laws)) == sp.Item("x", laws)
    assert single([1, 1, 1], capacity=shuffled([4, None, 5], dtype=object)) == single([1, 1, 1], capacity=[4, None, 5])
    assert sp.Scenarios(pd.DataFrame([[3, 1, 2]], columns=[3, 1, 2])) == sp.Scenarios([[1, 2, 3]])
    cov = pd.DataFrame([[9.0, 4, -2], [4, 16, 3], [-2, 3, 4]], [1, 2, 3], [1, 2, 3])
    assert sp.Normal(10, cov=cov.iloc[[2, 0, 1], [1, 2, 0]]) == sp.Normal(10, cov=cov.to_numpy())


def test_replayed_demand_follows_its_labels():
    cell = sp.NoBCProblem([sp.Item("x", sp.Poisson(3), 1, backorder_cost=9)], 5)
    line = sp.PeriodicPushPullProblem(3, COIN, 2, (1, 1), (1, 1), 5, 2)
    runs = [
        (single(sp.Poisson(3), 3, backorder_cost=9), sp.BaseStock(4), "x"),
        (cell, {"x": 4}, "x"),
        (line, lambda state, period: (1, state[0]), "x"),
        (sp.MakeToOrderProblem([COIN], 3, 1, 2), sp.XTRule(3, 1), 1),
    ]
    for problem, policy, key in runs:
        expected = sp.simulate(problem, policy, demand={key: [1, 2, 7]}).by_period
        for demand in ({key: shuffled([1, 2, 7])}, shuffled([1, 2, 7]).to_frame(key), pd.Series({key: [1, 2, 7]})):
            pd.testing.assert_frame_equal(sp.simulate(problem, policy, demand=demand).by_period, expected)


def test_labels_that_may_not_be_periods():
    assert single(pd.concat([pd.Series([5, 4]), pd.Series([3, 2])])) == single([5, 4, 3, 2])
    assert sp.Empirical(shuffled([1, 2, 3])) == sp.Empirical([3, 1, 2])
    with pytest.warns(UserWarning, match="by position, since its labels are not evenly spaced"):
        assert single(pd.Series([1, 2, 3], [40, 7, 12])) == single([1, 2, 3])
    with pytest.raises(sp.InputError, match="demand of item 'x' has more than one value for 2027-01"):
        single(pd.Series([1, 2], pd.PeriodIndex(["2027-01"] * 2, freq="M")))
    with pytest.raises(sp.InputError, match="label is missing"):
        single(pd.Series([1, 2], pd.to_datetime(["2027-01-01", None])))


def plant(table):
    items = [sp.Item("a", 1, components=table({"b": 2, "c": 1}), receipts=table({2: 1})), sp.Item("b"), sp.Item("c")]
    by_item = {
        name: table({"c": 3, "a": 1, "b": 2})
        for name in ("unit_cost", "usage", "lead_time", "setup_cost", "setup_time", "min_lot", "lot_multiple")
    }
    sources = [sp.Source("s", **by_item), sp.Source("t", unit_cost=table(dict.fromkeys("abc", (1, 2, 3))))]
    return sp.PlanningProblem(3, items, sources, [sp.Resource("r", 9, table({"b": 2}))])


def chain(table):
    lane = sp.Lane("p", "q", sp.Shipping(1), in_transit=table({"a": table({1: 5})}))
    return sp.SupplyChain(table({"p": plant(table), "q": plant(table)}), [lane])


@pytest.mark.parametrize("make", [plant, chain, lambda table: sp.Discrete(table({1: 0.5, 3: 0.5}))])
def test_a_series_stands_for_a_dict(make):
    assert make(pd.Series) == make(dict)


def test_a_series_by_item_outlives_a_copy_and_a_file(tmp_path):
    source = dataclasses.replace(sp.Source("s", unit_cost=pd.Series({"b": 2, "a": 1})), capacity=99)
    problem = sp.PlanningProblem(2, [sp.Item("a", 1), sp.Item("b", 10)], [source])
    sp.save(problem, tmp_path / "p.toml")
    assert sp.solve(sp.load(tmp_path / "p.toml")).objective == approx(42)


def test_the_verbs_take_a_series_for_a_dict():
    problem = single(sp.Poisson(3), 3, backorder_cost=9)
    assert list(sp.compare(problem, pd.Series({"low": sp.BaseStock(2)}), paths=2).index) == ["low"]
    orders = [
        sp.RollingHorizon(2).orders(problem, 2, table({"x": 1}), table({"x": table({2: 1})}))
        for table in (dict, pd.Series)
    ]
    pd.testing.assert_frame_equal(*orders)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2, 3], within=pyo.NonNegativeReals)
    m.service = sp.ServiceLevelBlock(supply=shuffled([m.x[t] for t in (1, 2, 3)], dtype=object), demand=[1, 2, 3])
    m.cost = pyo.Objective(expr=sum((4 - t) * m.x[t] for t in m.x))
    sp.solve(m)
    assert [m.x[t].value for t in m.x] == approx([1, 2, 3])


def test_a_repeated_label_is_refused():
    with pytest.raises(sp.InputError, match="components of item 'a' has the name 'b' more than once"):
        sp.Item("a", components=pd.Series([1, 2], ["b", "b"]))
