"""`plan` takes what it wrote last week as this week's open orders."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pyomo_stochplan as sp
from pyomo_stochplan.cli import main

LEAD_TIME = 3
LABELS = {
    "months": pd.period_range("2024-01", periods=24, freq="M").astype(str),
    "weeks": pd.date_range("2024-01-01", periods=24, freq="7D").astype(str),
    "working days": pd.bdate_range("2024-01-01", periods=24).astype(str),
    "numbers": range(1, 25),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plan(labels, periods, flags, code=0):
    rising = np.random.default_rng(0).poisson(20, (24, 2)) + np.arange(24)[:, None] ** 2  # so every week orders more
    sales = pd.DataFrame(rising, pd.Index(labels, name="period"), ["007", "=a"])
    sales[:periods].to_csv("sales.csv")
    line = f"plan sales.csv --periods 6 --lead-time {LEAD_TIME} --save problem.json {flags}"
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.mark.parametrize(
    ("labels", "out", "written"),
    [*((name, "week{}", "week{}/production.csv") for name in LABELS), ("weeks", "week{}.xlsx", "week{}.xlsx")],
)
@pytest.mark.filterwarnings("ignore:targets are missed before")
def test_each_order_stays_open_until_it_arrives(labels, out, written):
    due = {"007": {}, "=a": {}}
    for week in range(5):
        earlier = f"--open-orders {written.format(week - 1)}" if week else ""
        plan(LABELS[labels], 19 + week, f"--out {out.format(week)} {earlier}")
        problem = sp.load("problem.json")
        for item in problem.items:
            assert item.receipts == {t - week + 1: q for t, q in due[item.name].items() if t >= week and q}
        orders = sp.solve(problem).production.query("period == 1")
        for item, quantity in zip(orders["item"], orders.quantity):
            due[item][week + LEAD_TIME] = quantity
    assert len(problem.items[0].receipts) > 1


def test_a_plan_from_two_weeks_ago_has_released_two_weeks_of_orders():
    plan(LABELS["weeks"], 20, "--out old")
    plan(LABELS["weeks"], 22, "--open-orders old/production.csv")
    made = pd.read_csv("old/production.csv", dtype={"item": str}).query("item == '007'").quantity.tolist()
    assert sp.load("problem.json").items[0].receipts == {2: made[0], 3: made[1]}


def test_plans_that_do_not_fit_the_history_are_named():
    plan(LABELS["weeks"], 20, "--out old")
    result = plan(LABELS["weeks"], 20, "--open-orders old/production.csv --out new")
    assert "none of its orders has been placed yet" in result.stderr
    assert "periods of another length" in plan(LABELS["months"], 20, "--open-orders old/production.csv", 2).stderr


def test_open_orders_of_an_earlier_run_do_not_stay_in_the_folder():
    Path("orders.csv").write_text("item,period,quantity\n007,2,5\n")
    plan(LABELS["weeks"], 20, "--open-orders orders.csv --out plan")
    assert pd.read_csv("plan/open_orders.csv").quantity.tolist() == [5]
    plan(LABELS["weeks"], 20, "--out plan")
    assert pd.read_csv("plan/open_orders.csv").empty
