"""The commands, run as a user runs them."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pyomo_stochplan as sp
from pyomo_stochplan.cli import main
from pyomo_stochplan.cli.history_commands import _write_example_workbook

SALES = pd.DataFrame(
    np.random.default_rng(0).poisson([40, 9], (18, 2)),
    pd.period_range("2024-01", periods=18, freq="M", name="month"),
    ["shirt", "007"],
)
SHIRTS = sp.PlanningProblem(
    4,
    [sp.Item("shirt", sp.Poisson(10), holding_cost=1, service=sp.NoStockout(0.95))],
    [sp.Source("plant", unit_cost=4)],
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SALES.to_csv("sales.csv")
    sp.save(SHIRTS, "shirts.toml")


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def table(path):
    return pd.read_csv(path, dtype={"item": str})


def test_help_does_not_load_the_numerical_libraries():
    script = (
        "import sys; from pyomo_stochplan.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "print(sorted({'pandas', 'numba', 'matplotlib', 'highspy'} & set(sys.modules)))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.count("Usage:") == 5
    assert printed.endswith("[]\n")


def test_plan_supplies_the_fitted_quantiles():
    result = run("plan sales.csv --periods 3 --service 0.9 --unit-cost 2 --holding-cost 0.5 --out a/b")
    production, inventory = table("a/b/production.csv"), table("a/b/inventory.csv")
    for name, demand in sp.fit(SALES, 3).items():
        assert production["quantity"][production["item"] == name].cumsum().tolist() == demand.quantile(0.9, 3).tolist()
    cost = 2 * production["quantity"].sum() + 0.5 * inventory["on_hand"].sum()
    assert f"Expected cost: {cost:,.2f}" in result.stdout
    assert table("a/b/fit.csv")["item"].tolist() == ["shirt", "007"]
    assert result.stderr == ""


def test_a_table_of_items_overrides_the_options_and_the_problem_is_saved():
    Path("items.csv").write_text(
        "Item,Opening stock,Unit cost,Lead time,Service\nshirt,60,3,1,\n007,,,,99%\nhat,1,1,1,\n"
    )
    result = run("plan sales.csv --periods 3 --unit-cost 7 --target fill-rate --items items.csv --save p.json --out a")
    problem = sp.load("p.json")
    assert [(item.initial_inventory, item.service) for item in problem.items] == [
        (60, sp.FillRate(0.95)),
        (0, sp.FillRate(0.99)),
    ]
    assert problem.items[0].demand == sp.fit(SALES, 3)["shirt"]
    assert problem.sources[0].unit_cost == {"shirt": 3, "007": 7}
    assert problem.sources[0].lead_time == {"shirt": 1, "007": 0}
    assert result.stderr == "Warning: items.csv names 'hat', which the history does not have: left out\n"
    run("solve p.json --out b")
    assert Path("a/production.csv").read_text() == Path("b/production.csv").read_text()


def test_too_little_capacity_fails_unless_the_shortfall_is_to_be_minimised():
    result = run("plan sales.csv --periods 2 --capacity 30 --out a", 3)
    assert "--on-shortfall 'minimize'" in result.stderr
    assert not Path("a").exists()
    run("plan sales.csv --periods 2 --capacity 30 --on-shortfall minimize --out a")
    assert table("a/production.csv").groupby("period")["quantity"].sum().tolist() == pytest.approx([30, 30])


def test_names_stay_text_and_apart():
    names = ["=1+1", "+cmd", "-2+3", "@A1", "Größe, 5", "twin", "twin", "blank"]
    wide = SALES[["shirt"] * len(names)].set_axis(names, axis=1).assign(blank=np.nan)
    wide.to_csv("odd.csv")
    result = run("plan odd.csv --periods 1 --out a")
    for name in ("production", "inventory", "fit"):
        with open(f"a/{name}.csv", encoding="utf-8-sig", newline="") as file:
            written = [row["item"] for row in csv.DictReader(file)]
        assert written[:5] == ["'=1+1", "'+cmd", "'-2+3", "'@A1", "Größe, 5"]
        assert len(set(written)) == 7
    assert "twin" in result.stderr
    assert "no figure for 'blank'" in result.stderr


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("month,a\n2024-01,5\n2024-02,tbd\n2024-03,4\n", "--missing 'tbd'"),
        ("month,a\n2024-01,5\n2024-02,-1\n2024-03,4\n", "--returns 'net'"),
        ("month;a\n2024-01;1,200\n2024-02;1,300\n2024-03;1,100\n", "--decimal ','"),
    ],
)
def test_an_error_names_the_option_that_settles_it(text, option):
    Path("h.csv").write_text(text)
    assert option in run("plan h.csv --periods 1", 2).stderr
    assert "Plan: optimal" in run(f"plan h.csv --periods 1 {option}").stdout


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("plan sales.csv --max-megabytes 0.0001", 4, "--max-megabytes raises it"),
        ("plan sales.csv --periods 1 --out sales.csv/a", 2, "Not a directory"),
        ("plan sales.csv --periods 1 --save p.txt", 2, "must end in .toml or .json"),
        ("plan sales.csv --items sales.csv", 2, "none of the columns"),
        ("backtest sales.csv --periods 18", 2, "too few"),
        ("solve sales.csv", 2, "must end in .toml or .json"),
        ("simulate shirts.toml --policy base-stock --set levle=3", 2, "takes --set level=..."),
        ("simulate shirts.toml --set level=3", 2, "'optimal' has none"),
    ],
)
def test_an_error_is_one_line_with_an_exit_code(line, code, message):
    result = run(line, code)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert message in result.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan nowhere.csv", "does not exist"),
        ("plan sales.csv --service 95", "write 0.95"),
        ("plan sales.csv --capacity nan", "zero or more"),
        ("plan sales.csv --lead-time 1.5", "not a valid integer"),
        ("simulate shirts.toml --set level", "NAME=VALUE"),
        ("simulate shirts.toml --policy base-stock --gap 0.1", "only to --policy optimal, rolling or dynamic"),
        ("simulate shirts.toml --policy rolling --tee", "--tee applies only to --policy optimal."),
        ("solve shirts.toml --option presolve", "NAME=VALUE"),
        ("solve shirts.toml --option presolv=off", "no option 'presolv'"),
        ("plan sales.csv --where shipped", "NAME=VALUE"),
        ("plan sales.csv --sign 2", "not one of"),
    ],
)
def test_bad_options_are_refused(line, message):
    assert message in run(line, 2).stderr


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (MemoryError, 4), (ZeroDivisionError, 1)])
def test_no_traceback_unless_it_is_asked_for(monkeypatch, error, code):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(sp, "solve", fail)
    assert run("solve shirts.toml", code).stderr.count("\n") == 1
    if error is ZeroDivisionError:
        with pytest.raises(error):
            run("--traceback solve shirts.toml")


def test_an_input_is_never_overwritten():
    Path("inventory.csv").write_text(content := "item,opening_stock\nshirt,5\n007,1\n")
    assert "would be overwritten" in run("plan sales.csv --periods 1 --items inventory.csv --out .", 2).stderr
    assert Path("inventory.csv").read_text() == content


@pytest.mark.parametrize(
    ("words", "policy"),
    [
        ("", lambda: sp.solve(SHIRTS)),
        ("--policy rolling --set window=2", lambda: sp.RollingHorizon(2)),
        ("--policy base-stock --set level=[14,15,16,17]", lambda: sp.BaseStock([14, 15, 16, 17])),
        ("--policy base-stock", lambda: sp.tune(SHIRTS, sp.BaseStock)),
    ],
)
def test_simulate_gives_what_the_library_gives(words, policy):
    expected = sp.simulate(SHIRTS, policy(), paths=20, seed=3)
    assert repr(expected) in run(f"simulate shirts.toml --paths 20 --seed 3 --out a {words}").stdout
    assert table("a/costs.csv").iloc[:, 1].sum() == pytest.approx(expected.cost.mean)


def test_solve_writes_a_policy_as_a_table():
    problem = sp.MakeToOrderProblem([sp.Discrete({0: 0.5, 1: 0.5})] * 2, 8, 1, 3)
    sp.save(problem, "orders.json")
    run("solve orders.json --out a")
    assert table("a/policy.csv").to_dict("list") == sp.solve(problem).policy.to_frame().to_dict("list")


def test_backtest_gives_what_the_library_gives():
    Path("items.csv").write_text("item,holding_cost,min_lot\nshirt,2,1\n007,,1\n")
    result = run("backtest sales.csv --periods 3 --service 0.9 --lead-time 1 --items items.csv --out a")
    expected = sp.backtest(SALES, 0.9, periods=3, lead_time=1, holding_cost={"shirt": 2, "007": 1})
    pd.testing.assert_frame_equal(table("a/summary.csv").set_index("method"), expected.summary, check_dtype=False)
    assert "min_lot" in result.stderr


def test_plan_takes_its_calendar_from_the_history_and_its_prices_from_the_items():
    Path("items.csv").write_text(
        "item,Selling price,Lost sale cost,Salvage value,Min inventory\nshirt,30,2,1,\n007,,,,25\n"
    )
    result = run("plan sales.csv --periods 2 --items items.csv --out plan --save problem.toml")
    assert "Expected profit" in result.stdout
    assert table("plan/production.csv")["date"].tolist() == ["2025-07", "2025-08"] * 2
    shirt, code = sp.load("problem.toml").items
    assert (shirt.price, shirt.lost_sale_cost, shirt.salvage_value, shirt.min_inventory) == (30, 2, 1, None)
    assert (code.price, code.lost_sale_cost, code.salvage_value, code.min_inventory) == (0, None, 0, 25)


@pytest.mark.parametrize(
    ("line", "first"), [("plan sales.csv --periods 2", "plan"), ("simulate shirts.toml --paths 5", "headlines")]
)
def test_out_may_be_a_workbook(line, first):
    run(f"{line} --out a/out.xlsx")
    run(f"{line} --out a/out.xlsx")
    sheets = pd.read_excel("a/out.xlsx", None)
    assert next(iter(sheets)) == first
    assert ("fit" in sheets) == (first == "plan")


def test_solve_reads_a_workbook_or_a_folder_and_never_writes_over_it():
    sp.save(SHIRTS, "shirts.xlsx")
    Path("shirts").mkdir()
    for name, frame in SHIRTS.to_tables().items():
        frame.to_csv(f"shirts/{name}.csv", sep=";", decimal=",", index=False)
    read = "Read items (1 row), sources (1 row), demand (4 rows). It has 1 item, 1 source, 4 periods,"
    printed = f"{read} and a total demand of 40.\n\n{run('solve shirts.toml').stdout}"
    assert run("solve shirts.xlsx").stdout == run("solve shirts --decimal ,").stdout == printed
    assert "is an input" in run("solve shirts.xlsx --out shirts.xlsx", 2).stderr
    assert "is an input" in run("simulate shirts.xlsx --out shirts.xlsx", 2).stderr
    assert "name their folder" in run("solve shirts/items.csv", 2).stderr


def test_demo_plans_within_its_capacity_and_keeps_its_promise():
    result = run("demo")
    usage = table("demo-output/items.csv").set_index("item")["usage"]
    production = table("demo-output/production.csv")
    load = (production["quantity"] * production["item"].map(usage)).groupby(production["period"]).sum()
    assert load.max() == pytest.approx(2600)
    assert table("demo-output/inventory.csv")["no_stockout"].min() >= 0.95 - 1e-9
    ours, textbook = table("demo-output/backtest/summary.csv")["achieved"]
    assert ours > 0.92 > textbook
    assert result.stderr == ""
    assert list(pd.read_excel("demo-output/plant-plan.xlsx")["item"])[:2] == ["City bike", "City bike"]
    _write_example_workbook(workbook := Path("demo-output/plant.xlsx"))
    sp.save(SHIRTS, workbook)
    assert "plant.xlsx is not the example's" in run("demo", 2).stderr
    workbook.unlink()
    Path("demo-output/history.csv").write_text("mine")
    assert "would be overwritten" in run("demo", 2).stderr


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [("Lead time (days)", "7", "counts in days, but a period is a month"), ("holding cost", "2%", "is a percentage")],
)
def test_figures_in_another_unit_are_refused(column, value, words):
    Path("items.csv").write_text(f"item,Usage (per month),service,{column}\nshirt,1,98%,{value}\n")
    assert words in run("plan sales.csv --items items.csv", 2).output


def test_a_spike_and_an_item_without_recent_figures_are_pointed_out():
    odd = SALES.astype(float)
    odd.loc["2024-05", "shirt"], odd.loc["2024-06":, "007"] = 4000, np.nan
    odd.to_csv("odd.csv")
    output = run("plan odd.csv --periods 2").output
    assert output.count("2024-05") == 1
    assert "no figure in the last 12 periods for '007'" in output
    assert "Warning" not in run("plan sales.csv --periods 2").output


def test_a_period_that_is_not_over_can_be_left_out():
    pd.DataFrame({"date": pd.date_range("2024-01-01", "2024-06-10"), "item": "a", "qty": 5}).to_csv(
        "days.csv", index=False
    )
    assert "pass --drop-last" in run("plan days.csv --frequency month --periods 2").output
    output = run("plan days.csv --frequency month --periods 2 --drop-last").output
    assert "Period 1 of the plan is 2024-06" in output
    assert "Warning" not in output


def test_no_table_is_written_without_columns():
    sp.save(sp.PushPullProblem(0.2, (0.4, 0.4), (1, 2), 5, 25), "line.toml")
    run("simulate line.toml --paths 2 --periods 20 --out run")
    assert [path.name for path in Path("run").iterdir()] == ["costs.csv"]


@pytest.mark.parametrize(
    "command", ["solve shirts.toml", "simulate shirts.toml --paths 2", "plan sales.csv --periods 1"]
)
def test_the_solvers_own_options_reach_it(monkeypatch, command):
    calls, solve = [], sp.solve
    monkeypatch.setattr(sp, "solve", lambda *args, **kwargs: calls.append(kwargs) or solve(*args, **kwargs))
    settings = "presolve=off random_seed=3 mip_heuristic_effort=0.2 mip_detect_symmetry=false"
    run(f"{command} --tee" + "".join(f" --option {setting}" for setting in settings.split()))
    expected = {"presolve": "off", "random_seed": 3, "mip_heuristic_effort": 0.2, "mip_detect_symmetry": False}
    assert [(call["tee"], call["options"]) for call in calls] == [(True, expected)]


def test_tee_prints_the_solvers_log():
    assert "HiGHS" in run("solve shirts.toml --method milp --tee").stdout
    assert "HiGHS" not in run("solve shirts.toml --method milp").stdout


def test_a_rolling_plan_takes_a_gap_and_a_time_limit_for_each_window(monkeypatch):
    policies, simulate = [], sp.simulate
    monkeypatch.setattr(sp, "simulate", lambda *args, **kwargs: policies.append(args[1]) or simulate(*args, **kwargs))
    run("simulate shirts.toml --policy rolling --set window=2 --gap 0.01 --time-limit 5 --paths 2")
    assert policies == [sp.RollingHorizon(2, gap=0.01, time_limit=5)]
