"""Problems from workbooks and folders, and results into workbooks."""

import datetime
import re

import openpyxl
import pandas as pd
import pytest

import pyomo_stochplan as sp
from files.plant import PLANT, TEXTS, plant_tables
from files.saved_problems import planning, supply_chain, two_stage
from pyomo_stochplan.results import excel
from support import single


def folder_of(path, change=str, encoding="utf-8", **texts):
    for title, text in (TEXTS | texts).items():
        (path / f"{title}.csv").write_bytes(change(text).replace("|", "\r\n").encode(encoding))
    return path


def workbook_of(path, sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "plant.xlsx")
    return path / "plant.xlsx"


def plant_sheets():
    tables = {title: table.astype(object).where(table.notna(), None) for title, table in plant_tables().items()}
    return {title: [list(table), *table.to_numpy().tolist()] for title, table in tables.items()}


def rows_of(sheet):
    return [list(row) for row in sheet.iter_rows(values_only=True)]


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8-sig"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: text.replace(",", ";").replace(".", ","), "utf-8"),
        (lambda text: f"Plant data||{text}||Source: the ERP system", "utf-8"),
        (lambda text: re.sub(r"2027-(\d\d)", r"01.\1.2027", text), "utf-8"),
        (lambda text: text.replace("0.95", "95%").replace(",1200", ',"1,200"').replace("6.5", "€ 6.50"), "utf-8"),
        (lambda text: text.replace("initial_inventory", "On hand").replace("item,", "SKU,"), "utf-8"),
        (lambda text: text.replace("coat,plant", "Coat ,PLANT"), "utf-8"),
    ],
)
def test_a_folder_as_people_save_it(tmp_path, change, encoding):
    assert sp.load(folder_of(tmp_path, change, encoding)) == PLANT


def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path):
    folder_of(tmp_path, receipts="item;period;quantity|shirt;02/03/2027;1.250")
    with pytest.raises(sp.InputError, match=r"receipts.csv: row 2, column 'period' .* pass dayfirst=True"):
        sp.load(tmp_path)
    with pytest.raises(sp.InputError, match=r"row 2, column 'quantity' .* pass decimal="):
        sp.load(tmp_path, dayfirst=True)
    folder_of(
        tmp_path,
        lambda text: text if ";" in text else text.replace(",", ";").replace(".", ","),
        receipts="item;period;quantity|shirt;02/03/2027;1.250",
    )
    assert sp.load(tmp_path, dayfirst=True, decimal=",").items[0].receipts == {3: 1250}


def test_a_workbook_as_a_planner_keeps_it(tmp_path):
    months = [datetime.datetime(2027, month, 1) for month in (1, 2, 3)]
    sheets = {
        "Notes": [["Ask Maria"]],
        "Items": [
            ["Items"],
            [],
            [None, "Item", "Description", "Holding cost"],
            [None, "M", "Medium"],
            [None, 1001, None, 2],
        ],
        "Sources": [["Source"], ["Plant"]],
        "Demand": [["Item", *months, "Total"], ["M", 1, 2, 3, 6], [1001, 4, 5, 6, 15], ["Total", 5, 7, 9, 21]],
        "Receipts": [["item", "period", "quantity"]],
    }
    items = [sp.Item("M", [1, 2, 3]), sp.Item("1001", [4, 5, 6], 2)]
    assert sp.load(workbook_of(tmp_path, sheets)) == sp.PlanningProblem(
        3, items, sp.Source("Plant"), calendar="2027-01"
    )


def test_a_hidden_sheet_counts(tmp_path):
    book = openpyxl.load_workbook(path := workbook_of(tmp_path, plant_sheets()))
    book["capacity"].sheet_state = "hidden"
    book.save(path)
    assert sp.load(path) == PLANT


@pytest.mark.parametrize(
    ("title", "row", "column", "value", "message"),
    [
        ("items", 2, 1, "two", "sheet 'items': row 3, column 'holding_cost' (cell B3: 'two') is not a number"),
        ("items", 2, 1, "=1+1", "row 3, column 'holding_cost' (cell B3: '=1+1') is a formula without a saved value"),
        ("items", 0, 1, "holding_cots", "row 1, column 'holding_cots' (cell B1) is not a column of items; did you"),
        ("items", 0, 1, None, "row 2, column 2 (cell B2: '0.5') has no column name above it"),
        ("demand", 5, 2, None, "sheet 'demand': row 6, column 'mean' (cell C6) has no number"),
        ("routes", 4, 0, 7, "sheet 'routes': row 5, column 'item' (cell A5: '7') is not in the table of items"),
    ],
)
def test_an_error_names_sheet_row_and_column(tmp_path, title, row, column, value, message):
    sheets = plant_sheets()
    sheets[title][row][column] = value
    with pytest.raises(sp.InputError, match=f"^plant.xlsx, .*{re.escape(message)}"):
        sp.load(workbook_of(tmp_path, sheets))


def test_no_sheet_is_passed_over_in_silence(tmp_path):
    sheets = plant_sheets()
    with pytest.warns(UserWarning, match="left out 'Budget'"):
        assert sp.load(workbook_of(tmp_path, sheets | {"Budget": [[1]], "# old items": [[1]]})) == PLANT
    sheets["reciepts"] = sheets.pop("receipts")
    with pytest.raises(sp.InputError, match="the sheet 'reciepts' is not a table; did you mean 'receipts'"):
        sp.load(workbook_of(tmp_path, sheets))
    with pytest.raises(sp.InputError, match="needs sheets named items, sources and demand"):
        sp.load(workbook_of(tmp_path, {"Sales": [["a", 1]]}))
    (tmp_path / "plant.xlsx").write_text("item,mean")
    with pytest.raises(sp.InputError, match="is damaged, or is not an"):
        sp.load(tmp_path / "plant.xlsx")


def test_a_workbook_refuses_what_it_cannot_hold(tmp_path):
    for problem, message in ((planning(), "demand of 'correlated'"), (two_stage(), "holds a PlanningProblem")):
        with pytest.raises(sp.UnsupportedError, match=message):
            sp.save(problem, tmp_path / "plant.xlsx")
    assert not list(tmp_path.iterdir())


def test_steel_t_reaches_its_optimum_from_a_workbook(tmp_path):
    """The model steelT of Fourer, Gay and Kernighan's AMPL book."""
    markets = {
        "bands": [(6000, 25), (6000, 26), (4000, 27), (6500, 27)],
        "coils": [(4000, 30), (2500, 35), (3500, 37), (4200, 39)],
    }
    sheets = {
        "items": [
            ["item", "holding_cost", "initial_inventory", "lost_sale_cost"],
            ["bands", 2.5, 10, 0],
            ["coils", 3, 0, 0],
        ],
        "sources": [["source"], ["mill"]],
        "demand": [["item", "period", "mean", "price"]]
        + [[item, week, *market] for item, weeks in markets.items() for week, market in enumerate(weeks, 1)],
        "routes": [
            ["item", "source", "unit_cost", "usage"],
            ["bands", "mill", 10, 1 / 200],
            ["coils", "mill", 11, 1 / 140],
        ],
        "capacity": [["source", "period", "capacity"]] + [["mill", *week] for week in enumerate([40, 40, 32, 40], 1)],
    }
    assert sp.solve(sp.load(workbook_of(tmp_path, sheets))).objective == pytest.approx(-515_033)


def test_the_first_sheet_is_the_plan_by_item_and_period(tmp_path):
    names = ["=1+1", "007", "#N/A", "bell\a"]
    items = [sp.Item(name, [0, k, 2.5], holding_cost=1) for k, name in enumerate(names)]
    plan = sp.solve(sp.PlanningProblem(3, items, [sp.Source("@plant", lead_time=1)], calendar="2027-11"))
    book = openpyxl.load_workbook(plan.to_excel(tmp_path / "plan.xlsx"))
    assert book.sheetnames == ["plan", "stock", "headlines", "production", "inventory", "costs"]
    months = [datetime.datetime(2027, 11, 1), datetime.datetime(2027, 12, 1), datetime.datetime(2028, 1, 1)]
    expected = [[name.replace("\a", " "), "@plant", k, 2.5, None] for k, name in enumerate(names)]
    assert rows_of(book["plan"]) == [["item", "source", *months], *expected]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "d"}
    read = pd.read_excel(tmp_path / "plan.xlsx", "inventory", engine="openpyxl")
    pd.testing.assert_frame_equal(read.iloc[:, 1:-1], plan.inventory.iloc[:, 1:-1], check_dtype=False)
    with pytest.raises(sp.InputError, match=r"must end in \.xlsx"):
        plan.to_excel(tmp_path / "plan.csv")


@pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
def test_every_kind_of_result_has_a_workbook(tmp_path):
    shirts = single(sp.Poisson(5), 3, service=sp.NoStockout(0.9), calendar="2027-Q1")
    chain = sp.solve(supply_chain())
    results = {
        "plan stock headlines production inventory costs shipments buffers contracts": sp.solve(two_stage()),
        "plan shipping stock headlines": chain,
        "plan headlines shipments loads": chain.lanes["works", "shop"],
        "headlines costs by_item by_source by_period by_item_period traces_orders traces_inventory": sp.simulate(
            shirts, sp.BaseStock(8), 2, traces=True
        ),
        "headlines": sp.solve(sp.MakeToOrderProblem([sp.Discrete({0: 0.5, 1: 0.5})] * 2, 3, 1, 2)),
        "headlines summary by_item by_period trace": sp.backtest(pd.DataFrame({"x": [3, 5, 4] * 8})),
    }
    for sheets, result in results.items():
        book = openpyxl.load_workbook(result.to_excel(tmp_path / "result.xlsx"))
        assert " ".join(book.sheetnames).startswith(sheets)


def test_a_long_table_runs_on_in_further_sheets(tmp_path, monkeypatch):
    monkeypatch.setattr(excel, "_ROWS", 4)
    book = openpyxl.load_workbook(sp.solve(single([1, 2, 3, 4, 5, 6])).to_excel(tmp_path / "plan.xlsx"))
    assert [row[-1] for name in ("production", "production (2)") for row in rows_of(book[name])[1:]] == [
        1,
        2,
        3,
        4,
        5,
        6,
    ]
