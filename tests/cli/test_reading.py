"""What the commands read, and what they say about it."""

import re
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import pyomo_stochplan as sp
from pyomo_stochplan.cli import main

MONTHS = "month,bolt,nut" + "".join(f"|2024-{month:02},{10 + month},5" for month in range(1, 7))
LEDGER = "Date,Store,Item no,Units sold,Status" + "".join(
    f"|2024-0{month},{store},bolt,-{month},{status}"
    for month in range(1, 5)
    for store, status in (("N", "Shipped"), ("S", "It's packed"), ("S", "Cancelled"))
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("sales.csv", MONTHS)


def write(name, text):
    Path(name).write_text(text.replace("|", "\n"), encoding="utf-8")


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def planned(flags, history="sales.csv"):
    """The problem that `plan` makes, and what it prints."""
    result = run(f"plan {history} --periods 3 --on-shortfall minimize --save p.json {flags}")
    return sp.load("p.json"), result


@pytest.mark.parametrize(
    ("line", "code"), [("plan sales.csv", 0), ("backtest sales.csv --periods 1", 0), ("plan sales.csv --capacity 1", 3)]
)
def test_a_command_says_what_it_read_even_if_it_fails(line, code):
    assert (
        "Read sales.csv: periods from 'month', quantities from 'bolt', 'nut'. It has 2 items, 6 periods from 2024-01 "
        "to 2024-06, and a total quantity of 111."
    ) in run(line, code).output


def test_months_still_to_come_are_planned():
    write("h.csv", "Item,Jan-24,Feb-24,Mar-24,Apr-24|bolt,5,6,,|nut,2,1,,")
    printed = run("plan h.csv --periods 1").stdout
    assert "items from 'Item', periods from the columns 'Jan-24' to 'Feb-24'" in printed
    assert "Period 1 of the plan is 2024-03" in printed


def test_each_option_that_is_offered_can_be_pasted():
    write("h.csv", LEDGER)
    assert "pass --sign -1" in run("plan h.csv", 2).stderr
    where = run("plan h.csv --sign -1").stderr.partition("leave them out, pass ")[2].splitlines()[0]
    result = run(f"plan h.csv --sign -1 {where} --columns date 'store+item no' 'units sold' --out a")
    assert "items from 'Store' + 'Item no', quantities from 'Units sold'" in result.stdout
    assert "a total quantity of 20." in result.stdout
    assert pd.read_csv("a/fit.csv")["item"].tolist() == ["N / bolt", "S / bolt"]
    write("h.csv", "Year,Month,Customer no,Units (pcs)|2024,1,1,2|2024,1,2,1|2024,2,3,4")
    columns = re.search("pass (--columns .*?);", run("plan h.csv", 2).stderr)[1]
    assert columns == "--columns Year+Month - 'Units (pcs)'"
    assert (
        "1 item, 2 periods from 2024-01 to 2024-02, and a total quantity of 7." in run(f"plan h.csv {columns}").stdout
    )


@pytest.mark.parametrize(
    "header",
    [
        "Item,On hand,MOQ,Pack size,Lead time,Unit cost,Service level (%)",
        "SKU,Qty on hand,Min. order qty,Case pack,LT (months),Std cost,Service %",
        "PARTNO,ONHANDQTY,MINORDERQUANTITY,ORDERMULTIPLE,LEADTIMEMONTHS,COSTPERUNIT,SERVICELEVELPCT",
        "Product,Current stock,Minimum order,Units per case,Supplier lead time,Cost (EUR),Target service level [%]",
        "Artikel,Lagerbestand,Mindestbestellmenge,VPE,Lieferzeit (Monate),Stückkosten,Servicegrad %",
        "Référence,Stock actuel,Qté minimum,Colisage,Délai d'appro,Prix d'achat,Taux de service %",
    ],
)
def test_the_table_of_items_takes_planners_own_headers(header):
    write("items.csv", f"{header}|BOLT,40,100,25,1,$2.50,98|nut,,0,0,0,1,")
    problem, result = planned("--items items.csv")
    (bolt, _), (plant,) = problem.items, problem.sources
    assert (bolt.initial_inventory, bolt.service) == (40, sp.NoStockout(0.98))
    assert plant == sp.Source(
        "plant",
        unit_cost={"bolt": 2.5, "nut": 1},
        lead_time={"bolt": 1, "nut": 0},
        min_lot={"bolt": 100, "nut": 0},
        lot_multiple={"bolt": 25},
    )
    assert f"min_lot from {header.split(',')[2]!r}" in result.stdout
    assert result.stderr == ""


def test_columns_that_only_resemble_a_figure_are_left_out():
    others = ["Safety stock", "Min stock", "Stock (EUR)", "Stock value", "Price group", "On order", "On hand"]
    write("items.csv", f"Stock list||Opening stock;SKU;{';'.join(others)}|(3);bolt{';9' * 7}|1.200,5;nut{';9' * 7}")
    problem, result = planned("--items items.csv")
    assert [item.initial_inventory for item in problem.items] == [-3, 1200.5]
    assert f"left out the columns {others}" in result.stderr
    assert "pass --open-orders" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,holding_cots|bolt,1", "column 2 ('holding_cots') is not a known column; did you mean 'holding_cost'"),
        ("item,holding_cost|bolt,1|bolt,2", "line 3, column 1 ('bolt') repeats an earlier item"),
        ("item,holding_cost|bolt,1|Bolt,2", "several lines for 'bolt'"),
        ("item,holding_cost,Holding cost|bolt,1,2", "all stand for holding_cost"),
        ("item,On hand,Stock|bolt,1,2", "all stand for initial_inventory"),
        ("item,holding_cost|bolt,2 or 3", "is not a number"),
        ("item,LEADTIMEDAYS|bolt,14", "counts in days"),
        ("item,Lieferzeit in Wochen|bolt,2", "counts in weeks"),
        ("item,Annual holding cost|bolt,2", "counts in years"),
        ("holding_cost|1", "no column names the items"),
        ("item,weight|bolt,1", "none of the columns"),
    ],
)
def test_bad_tables_of_items(text, message):
    write("items.csv", text)
    assert message in run("plan sales.csv --items items.csv", 2).stderr


def test_cover_consumption_and_stock_levels_are_no_figures_of_a_plan():
    others = ["Stock (months)", "Inventory months", "Monthly usage", "Min qty", "Min order (EUR)"]
    write("items.csv", f"SKU,Setup time (hours),{','.join(others)}|bolt,1,2,2,2,2,2|nut,1,2,2,2,2,2")
    assert f"left out the columns {others}" in planned("--items items.csv")[1].stderr


def test_the_other_files_use_the_key_of_the_history():
    write("h.csv", "store,item,2024-01,2024-02|N,bolt,1,2|S,bolt,10,20")
    write("items.csv", "Item,Store,On hand|bolt,S,7|bolt,N,3")
    write("orders.csv", "Item,Store,Due,Qty|bolt,S,2024-04-30,9")
    problem, _ = planned("--items items.csv --open-orders orders.csv", "h.csv")
    found = [(item.name, item.initial_inventory, item.receipts) for item in problem.items]
    assert found == [("N / bolt", 3, {}), ("S / bolt", 7, {2: 9})]


@pytest.mark.parametrize(
    "text",
    [
        "item,period,quantity|bolt,1,30|bolt,3,15|bolt,3,5",
        "Item,Due date,Qty|bolt,2024-07-31,30|Bolt,2024-09-01,20|Total,,50",
        "PO number,Order date,Part no,Order qty,Open qty,ETA,Open value"
        "|7,5/2/24,bolt,50,30,7/15/24,9|8,5/2/24,bolt,20,20,9/1/24,9",
        "PO,SKU,Ordered,Received,Delivery date|7,bolt,50,20,15-Jul-24|8,bolt,20,,1-Sep-24|9,nut,5,5,1-Jan-24",
        "Bestellung;Bestelldatum;Material;Offene Menge;Liefertermin"
        "|7;02.05.2024;bolt;30;15.07.2024|8;02.05.2024;bolt;20;01.09.2024",
        "ITEMCODE,DUEDATE,ONORDER|bolt,20240715,30|bolt,20240901,20",
        "Product,Month,Units|bolt,Jul-24,30|bolt,Sep-24,20",
    ],
)
def test_open_orders_arrive_when_they_are_due(text):
    write("orders.csv", text)
    problem, result = planned("--open-orders orders.csv")
    assert [item.receipts for item in problem.items] == [{1: 30, 3: 20}, {}]
    assert "A total quantity of 50 arrives within the plan, for 1 item." in result.stdout
    assert result.stderr == ""


def test_open_orders_cover_the_lead_time():
    write("orders.csv", "item,due,qty|bolt,2024-07-01,99|nut,2024-07-01,99")
    assert "targets are missed" in run("plan sales.csv --periods 2 --lead-time 1").stderr
    run("plan sales.csv --periods 2 --lead-time 1 --open-orders orders.csv --out a")
    assert pd.read_csv("a/production.csv")["quantity"].sum() == 0


def test_orders_that_are_late_far_off_undated_cancelled_or_unknown_are_each_reported():
    lines = "bolt,2024-05-20,4,|bolt,2024-10-01,8,|bolt,,16,|nut,2024-08-01,32,Cancelled|hat,2024-08-01,64,"
    write("orders.csv", f"item,due,qty,status|{lines}")
    problem, result = planned("--open-orders orders.csv")
    assert [item.receipts for item in problem.items] == [{1: 4}, {}]
    for words in ("4 in all (line 2): due before", "8 in all (line 3): due after", "16 (line 4)", "(line 5)", "'hat'"):
        assert words in result.stderr


@pytest.mark.parametrize("text", ["item,due,qty", "item,due,qty|bolt,2024-07-01,0"])
def test_nothing_may_be_on_order(text):
    write("orders.csv", text)
    assert planned("--open-orders orders.csv")[0] == planned("")[0]


@pytest.mark.parametrize(
    ("dates", "due", "period"),
    [
        (pd.date_range("2024-01-01", periods=8, freq="7D"), "2024-03-10", 2),
        (pd.date_range("2024-01-01", periods=8, freq="14D"), "2024-05-19", 2),
        (pd.bdate_range("2024-01-01", "2024-01-18"), "2024-01-20", 2),
        (pd.date_range("2022-01-01", periods=8, freq="QS"), "2024-07-01", 3),
    ],
    ids=["weeks", "fortnights", "working days", "quarters"],
)
def test_a_due_date_falls_in_the_calendar_of_the_history(dates, due, period):
    write("h.csv", "date,a" + "".join(f"|{day.date()},5" for day in dates))
    write("orders.csv", f"item,due,qty|a,{due},9")
    assert planned("--open-orders orders.csv", "h.csv")[0].items[0].receipts == {period: 9}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,Order date,qty|bolt,2024-07-01,9", "which column holds the due date"),
        ("item,due,Zorks,Blips|bolt,2024-07-01,9,8", "the candidates are 'Zorks', 'Blips'"),
        ("item,due,qty|bolt,07/08/2024,9", "--day-first"),
        ("item,due,qty|bolt,2024-Q3,9", "longer than a period"),
        ("item,Week,qty|bolt,2,9", "have no year"),
        ("item,due,qty|bolt,2024-07-01,-9", "is negative"),
        ("item,due,qty|hat,2024-07-01,9", "but the history has"),
    ],
)
def test_unclear_open_orders_are_refused(text, message):
    write("orders.csv", text)
    assert message in run("plan sales.csv --open-orders orders.csv", 2).stderr


def test_the_columns_of_open_orders_can_be_named():
    write("orders.csv", "item,Order date,Zorks,Blips|bolt,2024-08-01,9,8")
    problem, _ = planned("--open-orders orders.csv --open-order-columns 'order date' item blips")
    assert problem.items[0].receipts == {2: 8}


def test_the_key_of_the_items_is_the_column_that_matches(tmp_path):
    (tmp_path / "sales.csv").write_text("month,A1,A2\n" + "".join(f"2024-{month:02},5,7\n" for month in range(1, 13)))
    (tmp_path / "items.csv").write_text("Shop Sku,Item Description,Cost\nA1,bolt,2\nA2,nut,3\n")
    arguments = ["plan", str(tmp_path / "sales.csv"), "--items", str(tmp_path / "items.csv")]
    assert "unit_cost from 'Cost', for 2 items" in CliRunner().invoke(main, arguments).output
    meanings = ["--column", "Cost=holding_cost", "--column", "item description=-"]
    result = CliRunner().invoke(main, [*arguments, *meanings])
    assert "holding_cost from 'Cost', for 2 items" in result.stdout
    assert "Description" not in result.stderr


def test_a_console_that_lacks_a_letter_gets_the_plan(tmp_path):
    lines = "".join(f"2024-{month:02},5\n" for month in range(1, 13))
    (tmp_path / "sales.csv").write_text(f"month,Śruba\n{lines}", encoding="utf-8")
    result = CliRunner(charset="cp1252").invoke(main, ["plan", str(tmp_path / "sales.csv")])
    assert result.exit_code == 0
    assert "\\u015aruba" in result.stdout


def test_solve_says_what_it_read_and_offers_flags_to_paste(tmp_path):
    (tmp_path := tmp_path / "plant").mkdir()
    (tmp_path / "items.csv").write_text("Our range\nitem,holding_cost,UoM\nbolt,1,pcs\n")
    (tmp_path / "sources.csv").write_text("source,Our price\nplant,4\n")
    (tmp_path / "demand.csv").write_text("item,2027-01,2027-02\nbolt,10,20\n")
    refused = CliRunner().invoke(main, ["solve", str(tmp_path)])
    assert refused.exit_code == 2
    assert "--column 'Our price=unit_cost'" in refused.stderr
    assert "--column UoM=-" in refused.stderr
    result = CliRunner().invoke(main, ["solve", str(tmp_path), "--column", "Our price=unit_cost", "--column", "UoM=-"])
    assert not result.stderr
    assert result.stdout.splitlines()[0] == (
        "Read items (1 row), sources (1 row), demand (1 row). Not used: row 1 ('Our range') of "
        "items. It has 1 item, 1 source, 2 periods from 2027-01 to 2027-02, and a total demand of 30."
    )
