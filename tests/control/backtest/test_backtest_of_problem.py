"""The backtest of a user's own problem, against `simulate` and against a plain loop of `fit` and `orders`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pytest import approx

import pyomo_stochplan as sp
from chains import by_site, distribution
from pyomo_stochplan.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
MONTHS = pd.period_range("2023-01", periods=20, freq="M", name="month")
SALES = pd.DataFrame(np.random.default_rng(0).poisson([40, 9], (20, 2)), MONTHS, ["shirt", "hat"])
SHOPS = SALES.set_axis(["0 / x", "1 / x"], axis=1)
TARGET = sp.NoStockout(0.9)
FACTORY = sp.PlanningProblem(
    4,
    [
        sp.Item("shirt", sp.Poisson(40), 1, TARGET, initial_inventory=50),
        sp.Item("hat", sp.Poisson(9), 2, sp.FillRate(0.95), receipts={1: 12}),
    ],
    [sp.Source("plant", unit_cost=4, capacity=55, setup_cost=15, lead_time=1), sp.Source("partner", ["shirt"], 9)],
)


def crew(b):
    b.crew, b.hired = (pyo.Var(b.periods, within=pyo.NonNegativeReals) for _ in range(2))
    before = b.carry("crew", b.crew, initial=2)
    b.hiring = pyo.Constraint(b.periods, rule=lambda b, t: b.crew[t] == before[t] + b.hired[t])
    b.hands = pyo.Constraint(b.periods, rule=lambda b, t: b.production["shirt", "plant", t] <= 10 * b.crew[t])
    b.charge("labour", {t: 3 * b.crew[t] + 5 * b.hired[t] for t in b.periods})


def ours(table):
    return table[table["method"] == "fit"]


def test_each_period_is_what_fit_and_orders_give():
    policy = sp.RollingHorizon(3, customize=crew)
    result = sp.backtest(SALES, problem=FACTORY, policy=policy)
    net, due, hands, costs = pd.Series({"shirt": 50.0, "hat": 0.0}), pd.Series({"shirt": 0.0, "hat": 12.0}), 2.0, []
    for t in range(4):
        length = min(3, 4 - t)
        demands = sp.fit(SALES[: 16 + t], length)
        items = [
            replace(item, demand=demands[name], initial_inventory=net[name], receipts={1: due[name]})
            for item, name in zip(FACTORY.items, SALES)
        ]
        window = replace(FACTORY, periods=length, items=items)
        orders = policy.orders(window, 1, net.to_dict(), carried={"crew": hands}).set_index(["source", "item"]).quantity
        made = pd.Series({name: orders.get(("plant", name), 0.0) for name in SALES})
        bought, hired = orders["partner", "shirt"], max(made["shirt"] / 10 - hands, 0)
        net, due, hands = net + due + [bought, 0] - SALES.iloc[16 + t], made, hands + hired
        supply = 4 * made.sum() + 15 * (made > 0).sum() + 9 * bought
        costs.append(supply + net.clip(lower=0) @ [1, 2] + 3 * hands + 5 * hired)
        assert ours(result.trace).query("period == @MONTHS[16 + @t]").net_stock.tolist() == approx(net.tolist())
    assert ours(result.by_period).cost.tolist() == approx(costs)
    assert result.costs.loc["fit"].sum() == approx(result.summary.cost["fit"]) == approx(np.mean(costs))
    assert ours(result.carried).value.iloc[-1] == approx(hands)
    assert "labour" in repr(result) and "crew" in repr(result)


@pytest.mark.parametrize("step", [1, 2])
def test_no_future_value_reaches_an_order(step):
    changed, policy = SALES.copy(), sp.RollingHorizon(3, step)
    changed.iloc[17:] *= 2
    one, other = (sp.backtest(table, problem=FACTORY, policy=policy).orders for table in (SALES, changed))
    decided = one["period"] <= MONTHS[17]
    assert one.quantity[decided].tolist() == other.quantity[decided].tolist()
    assert one.quantity.tolist() != other.quantity.tolist()


SELLING = sp.PlanningProblem(
    6,
    [
        sp.Item("shirt", sp.Poisson(40), 1, price=20, lost_sale_cost=2, salvage_value=3),
        sp.Item("hat", sp.Poisson(9), 2, backorder_cost=7, price=5, min_inventory=2),
    ],
    [sp.Source("plant", unit_cost=4, capacity=50, overtime_cost=3, overtime_limit=10)],
)


@pytest.mark.parametrize(
    ("problem", "policy"),
    [
        (SELLING, lambda: sp.BaseStock({"shirt": 40, "hat": 10})),
        (SELLING, lambda: lambda state: np.array([[38.0, 9.0]])),
        (FACTORY, lambda: sp.solve(FACTORY, customize=crew)),
        (
            distribution([40, 9], 6, service=TARGET),
            lambda: sp.EchelonBaseStock(by_site(90, 24) | {"depot": {"x": 150}}),
        ),
    ],
)
def test_a_policy_that_does_not_plan_runs_as_in_simulate(problem, policy):
    history = SHOPS if isinstance(problem, sp.SupplyChain) else SALES
    demand = {tuple(name.split(" / ")) if "/" in name else name: history[name][-problem.periods :] for name in history}
    result, run = sp.backtest(history, problem=problem, policy=policy()), sp.simulate(problem, policy(), demand=demand)
    before_any_arrival = 2 if isinstance(problem, sp.SupplyChain) else 0
    scored = sp.simulate(problem, policy(), demand=demand, warmup=before_any_arrival)
    for method in ("fit", "textbook"):
        costs, summary = result.costs.loc[method], result.summary.loc[method]
        assert costs[costs != 0].to_dict() == approx(run.costs[run.costs != 0].to_dict())
        assert [summary.no_stockout, summary.fill_rate] == approx([scored.no_stockout.mean, scored.fill_rate.mean])
    assert ours(result.by_item).on_hand.tolist() == approx(run.by_item.on_hand.tolist())
    assert "textbook fit:" not in repr(result)


def test_a_rolling_plan_sells_and_loses():
    tight = replace(SELLING, sources=[sp.Source("plant", unit_cost=4, capacity=42)])
    result = sp.backtest(SALES, problem=tight, window=2)
    shirts, trace = ours(result.by_item).iloc[0], ours(result.trace).set_index("item")
    assert shirts.lost > 0 and shirts.backlog == 0 and trace.net_stock["shirt"].min() == 0
    assert shirts.sales + shirts.lost == approx(SALES.shirt[-6:].mean())
    expected = {
        "revenue": -20 * shirts.sales - 5 * SALES.hat[-6:].mean(),
        "lost_sales": 2 * shirts.lost,
        "salvage": -3 * trace.net_stock["shirt"].iloc[-1] / 6,
    }
    assert result.costs.loc["fit", list(expected)].to_dict() == approx(expected)
    assert ours(result.by_item).cost.sum() == approx(result.summary.cost["fit"])


def test_what_is_predicted_of_a_rule_follows_from_each_fit():
    problem = replace(FACTORY, periods=1, sources=[sp.Source("plant")])
    predicted = sp.backtest(SALES, problem=problem, policy=sp.BaseStock(45)).by_item.query("item == 'shirt'").predicted
    laws = sp.fit(SALES[:-1], 1)["shirt"], sp.Normal(SALES.shirt[:-1].mean(), SALES.shirt[:-1].std())
    assert predicted.tolist() == approx([law.cdf([50])[0] for law in laws], abs=1e-6)


@pytest.mark.parametrize("names", [["0 / x", "1 / x"], ["0", "1"], pd.MultiIndex.from_product([["0", "1"], ["x"]])])
def test_a_chain_finds_its_columns(names, tmp_path):
    result = sp.backtest(SALES.set_axis(names, axis=1), problem=distribution([1, 1], 4, service=TARGET))
    items = ours(result.by_item).set_index("site")
    assert items.demand.tolist() == approx([0, *SALES[-4:].mean()])
    assert items.observations.tolist() == [0, 2, 2]  # the first goods reach the shops in period 3
    if isinstance(names, pd.MultiIndex):
        sp.report(result, tmp_path / "report.html")
        assert "depot" in (tmp_path / "report.html").read_text()


def test_a_two_stage_problem_takes_a_lone_series():
    second = sp.Stage(holding_cost=2, initial_inventory=100)
    problem = sp.TwoStageProblem(sp.Poisson(1), sp.Stage(), second, sp.Shipping(30, lead_time=1), 1, TARGET, 4)
    result = sp.backtest(SALES["shirt"], problem=problem)
    assert result.summary.demand["fit"] == approx(SALES.shirt[-4:].mean())
    assert result.costs.shipping["fit"] > 0 and result.summary.fill_rate["fit"] > 0.9


def test_missing_demand_and_late_items_are_not_scored():
    history = SALES.astype(float)
    history.iloc[17, 0] = history.iloc[:16, 1] = np.nan
    trace = ours(sp.backtest(history, problem=FACTORY).trace)
    assert trace.scored.tolist() == [True, False, False, True, False, False, False, True]
    assert trace.demand.iloc[1] == round(sp.fit(history[["shirt"]][:17], 3)["shirt"].expected(1)[0])


def test_known_demand_without_a_column_is_kept_and_named():
    problem = replace(FACTORY, items=[FACTORY.items[0], sp.Item("cap", 5, initial_inventory=5)])
    with pytest.warns(sp.ServiceWarning, match="no column for 'cap'"):
        assert ours(sp.backtest(SALES, problem=problem, window=2).by_item).demand.iloc[1] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service": 0.95}, "`service` conflicts with `problem`"),
        ({"lead_time": 0}, "`lead_time` conflicts"),
        ({"capacity": 9}, "`capacity` conflicts"),
        ({"periods": 3}, "whose 4 periods"),
        ({"window": 3, "policy": sp.BaseStock(3)}, "`window` conflicts with `policy`"),
        ({"window": 1}, "longest lead time"),
        ({"problem": None, "policy": sp.BaseStock(3)}, "needs the `problem`"),
        ({"problem": "problem.toml"}, "not str"),
        ({"policy": sp.BaseStock}, "make an instance"),
        ({"history": SALES[:5]}, "too few"),
        ({"history": SALES.rename(columns={"hat": "hats"})}, "no column 'hat'.*'hats'"),
        ({"history": {"x": SALES.hat}, "problem": distribution([1, 1], 4, service=TARGET)}, "as in '0 / x'"),
        ({"problem": sp.PlanningProblem(2, [sp.Item("hat")], [sp.Source("plant")])}, "needs a service"),
    ],
)
def test_what_does_not_fit_is_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.backtest(**{"history": SALES, "problem": FACTORY} | options)


def test_the_command_takes_a_saved_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SALES.to_csv("sales.csv")
    sp.save(SELLING, "selling.toml")

    def run(options):
        return CliRunner().invoke(main, f"backtest sales.csv {options}", catch_exceptions=False)

    for options, policy in [
        ("--window 2", sp.RollingHorizon(2)),
        ("--policy base-stock --set level=30", sp.BaseStock(30)),
    ]:
        assert "revenue" in run(f"--problem selling.toml {options} --out check").stdout
        expected = sp.backtest(SALES, problem=SELLING, policy=policy).costs
        pd.testing.assert_frame_equal(pd.read_csv("check/costs.csv", index_col=0), expected, check_dtype=False)
    assert "--lead-time conflicts with --problem" in run("--problem selling.toml --lead-time 0").stderr
    assert "--gap needs --problem" in run("--gap 0.1").stderr
    assert "--window applies only" in run("--problem selling.toml --policy base-stock --window 2").stderr


@pytest.mark.parametrize("policy", [None, sp.BaseStock(60)])
def test_periods_that_no_order_can_reach_are_not_scored(policy):
    history = {"x": [9, 11] * 15}
    item = sp.Item("x", holding_cost=1, service=sp.NoStockout(0.9))
    problem = sp.PlanningProblem(10, [item], [sp.Source("plant", lead_time=3)])
    result, other_form = (
        sp.backtest(history, problem=problem, policy=policy),
        sp.backtest(history, periods=7, lead_time=3),
    )
    assert result.trace.scored.tolist() == other_form.trace.scored.tolist() == ([False] * 3 + [True] * 7) * 2
    assert result.summary.achieved["textbook"] == 1


def test_in_a_chain_scoring_waits_for_the_goods_to_pass_every_stage():
    plant = sp.PlanningProblem(8, [sp.Item("x")], [sp.Source("line", lead_time=2)])
    shop = sp.PlanningProblem(8, [sp.Item("x", holding_cost=1, service=sp.NoStockout(0.9))])
    chain = sp.SupplyChain({"plant": plant, "shop": shop}, [sp.Lane("plant", "shop", sp.Shipping(lead_time=1))])
    trace = sp.backtest({"shop / x": [9, 11] * 15}, problem=chain).trace
    assert trace.query("method == 'fit' and site == 'shop'").scored.tolist() == [False] * 3 + [True] * 5


def test_a_problem_that_no_order_reaches_has_nothing_to_score():
    problem = sp.PlanningProblem(2, [sp.Item("x", holding_cost=1, backorder_cost=9)], [sp.Source("far", lead_time=2)])
    with pytest.raises(sp.InputError, match="no order can arrive within the problem's 2 periods"):
        sp.backtest({"x": [9, 11] * 15}, problem=problem, policy=sp.BaseStock(30))
