"""Every format of workbook gives the same cells."""

import datetime
import re
import struct

import openpyxl
import pytest
import xlsxwriter

import pyomo_stochplan as sp
from files.workbooks import Shown, edited, with_xlsxwriter, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

JANUARY, FEBRUARY = datetime.datetime(2027, 1, 1), datetime.datetime(2027, 2, 1)
SALES = [["month", "item", "qty"], [JANUARY, "Śruba & <Co>", 10], [FEBRUARY, "Śruba & <Co>", 20.5]]
SHEET = "xl/worksheets/sheet1.xml"


def read(path):
    history = sp.read_history(path)
    assert list(history.index.astype(str)) == ["2027-01", "2027-02"]
    return history.to_dict("list")


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods", "xlsb"])
def test_a_history_and_a_problem_in_each_format(tmp_path, suffix):
    assert read(workbook(tmp_path / f"sales.{suffix}", {"sales": SALES})) == {"Śruba & <Co>": [10, 20.5]}
    sheets = {
        "items": [["item", "holding_cost"], ["bolt", 1]],
        "sources": [["source", "unit_cost"], ["plant", 4]],
        "demand": [["period", "bolt"], [JANUARY, 10], [FEBRUARY, 20]],
    }
    expected = sp.PlanningProblem(
        2, [sp.Item("bolt", [10, 20], 1)], [sp.Source("plant", unit_cost=4)], calendar="2027-01"
    )
    assert sp.load(workbook(tmp_path / f"plant.{suffix}", sheets)) == expected


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_codes_merged_labels_percentages_and_errors_are_seen(tmp_path, suffix):
    path = tmp_path / f"book.{suffix}"
    rows = [["item", "month", "qty"], [Shown(7, "000"), JANUARY, 1], [None, FEBRUARY, 2]]
    assert read(workbook(path, {"sales": rows}, sales="A2:A3")) == {"007": [1, 2]}
    for value, message in ((Shown(0.25, "0%"), "'25%'.* is a percentage"), ("#N/A", "'#N/A'.* is not a number")):
        with pytest.raises(sp.InputError, match=message):
            sp.load(workbook(path, {"items": [["item", "holding_cost"], ["a", value]], "demand": [["a"], [1]]}))
    items = [["item", "service"], ["a", Shown(0.975, "0.0%")]]
    problem = sp.load(workbook(path, {"items": items, "demand": [["a"], [1]]}), decimal=",")
    assert problem.items[0].service == sp.NoStockout(0.975)


def test_an_error_in_a_binary_workbook_is_no_blank(tmp_path):
    path = workbook(tmp_path / "plant.xlsb", {"items": [["item", "holding_cost"], ["a", 1.3]], "demand": [["a"], [1]]})
    number = re.compile(rb"\x05\x10(.{8})" + re.escape(struct.pack("<d", 1.3)), re.DOTALL)
    edited(path, "xl/worksheets/sheet1.bin", lambda data: number.sub(b"\x03\x09\\1\x2a", data))
    with pytest.raises(sp.InputError, match="cell B2: '#N/A'"):
        sp.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub(rb' r="\w+"', b"", xml),
        lambda xml: re.sub(rb'<c (r="\w+")([^>]*)>', rb"<c\2 \1>", xml),
        lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
        lambda xml: re.sub(rb"(<c |<v>|</c>)", rb"\n  \1", xml).replace(b'"', b"'"),
        lambda xml: xml.replace(b"<v>10</v>", b"<f>5*2</f><v>10</v>"),
        lambda xml: xml.decode().replace("UTF-8", "UTF-16").encode("utf-16"),
    ],
    ids=["no references", "references last", "a prefix", "indented", "a formula", "UTF-16"],
)
def test_the_xml_of_other_programs(tmp_path, change):
    path = with_xlsxwriter(tmp_path / "sales.xlsx", {"sales": SALES})
    assert read(edited(path, SHEET, change)) == {"Śruba & <Co>": [10, 20.5]}


@pytest.mark.parametrize("options", [{"date_1904": True}, {"constant_memory": True}])
def test_days_from_1904_and_text_in_several_fonts(tmp_path, options):
    with xlsxwriter.Workbook(tmp_path / "sales.xlsx", options | {"default_date_format": "mmm-yy"}) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "month")
        sheet.write_rich_string(0, 1, "big ", book.add_format({"bold": True}), "bolt")
        sheet.write_row(1, 0, [JANUARY, 1])
        sheet.write_row(2, 0, [FEBRUARY, 2])
    assert read(tmp_path / "sales.xlsx") == {"big bolt": [1, 2]}


def test_formulas_that_were_never_calculated_are_no_zeros(tmp_path):
    path = with_xlsxwriter(tmp_path / "sales.xlsx", {"sales": [["month", "a"], [JANUARY, "=5*2"], [FEBRUARY, "=B2*2"]]})
    with pytest.raises(sp.InputError, match=r"B2 \('=5\*2'\) is a formula without a saved value(?s:.*)B3"):
        sp.read_history(path)
    edited(path, SHEET, lambda xml: xml.replace(b"5*2</f><v>0", b"5*2</f><v>10"))
    with pytest.warns(UserWarning, match="may never have been calculated"):
        sp.read_history(path)
    edited(path, "xl/workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert read(path) == {"a": [10, 0]}


def test_every_digit_of_a_number_is_saved(tmp_path):
    sp.save(problem := sp.PlanningProblem(2, [sp.Item("a", [0.1 + 0.2, 1 / 3], 1.1 * 1.1)]), tmp_path / "plant.xlsx")
    assert sp.load(tmp_path / "plant.xlsx") == problem
    assert openpyxl.load_workbook(tmp_path / "plant.xlsx")["items"]["B2"].value == 1.1 * 1.1


@pytest.mark.parametrize(
    ("suffix", "part", "old", "new", "count"),
    [
        ("xlsx", "xl/styles.xml", b"</cellXfs>", b"<xf/>", 2_000_000),
        ("xlsx", SHEET, b"</sheetData>", b"<row/>", 2_000_000),
        ("ods", "content.xml", b'office:value="10"', b'table:number-columns-repeated="999999999" ', 1),
    ],
)
def test_a_small_workbook_that_would_exhaust_is_refused(tmp_path, suffix, part, old, new, count):
    path = workbook(tmp_path / f"sales.{suffix}", {"sales": SALES})
    with pytest.raises(sp.TooLargeError):
        sp.read_history(edited(path, part, lambda xml: xml.replace(old, new * count + old)))


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a.b" ', "'#'"])
def test_a_key_of_countless_parts_is_refused(tmp_path, line, part):
    (tmp_path / "problem.toml").write_text("format = 1\n" + line.format(".".join([part] * 40_000)))
    with pytest.raises(sp.TooLargeError, match="dotted parts"):
        sp.load(tmp_path / "problem.toml")


def test_a_name_may_have_many_dots(tmp_path):
    sp.save(problem := sp.PlanningProblem(1, [sp.Item("a." * 50)]), tmp_path / "problem.toml")
    assert sp.load(tmp_path / "problem.toml") == problem


def test_a_sheet_that_is_cut_short_is_damaged(tmp_path):
    path = edited(workbook(tmp_path / "sales.xlsx", {"sales": SALES}), SHEET, lambda xml: xml[: xml.rfind(b"<row")])
    with pytest.raises(sp.InputError, match="is damaged"):
        sp.read_history(path)
