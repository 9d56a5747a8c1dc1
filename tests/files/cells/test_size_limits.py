"""Small files that stand for huge tables get an answer or a refusal, and never the memory that they ask for."""

import datetime
import tracemalloc
import zipfile

import openpyxl
import pytest

import pyomo_stochplan as sp

ROWS = [["item", "month", "qty"], ["a", "2024-01", 1], ["b", "2024-01", 2], [None, "2024-02", 3]]


@pytest.fixture(autouse=True)
def little_memory():
    sp.read_history  # noqa: B018  (imported before the count starts)
    tracemalloc.start()
    yield
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100e6


def workbook(folder, old, new):
    """A workbook of `ROWS`, with a change to the XML of its sheet."""
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active.merge_cells("A3:A4")
    book.save(folder / "plain.xlsx")
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(folder / "odd.xlsx", "w") as odd:
        assert old in plain.read("xl/worksheets/sheet1.xml").decode()
        for name in plain.namelist():
            odd.writestr(name, plain.read(name).decode().replace(old, new))
    return folder / "odd.xlsx"


def further_rows(cells, count):
    return "".join(f'<row r="{row}">{cells.format(row)}</row>' for row in range(5, 5 + count)) + "</sheetData>"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("A3:A4", "A3:A1048576"),
        ("</mergeCells>", '<mergeCell ref="E1:XFD1048576"/></mergeCells>'),
        ("A1:C4", "A1:XFD1048576"),
        ("</sheetData>", '<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'),
        ("</sheetData>", further_rows('<c r="XFD{}" s="0"/>', 20_000)),
    ],
    ids=["merged down", "merged block", "declared size", "a format in the last cell", "a format in the last column"],
)
def test_a_workbook_that_claims_a_huge_sheet_is_read(tmp_path, old, new):
    history = sp.read_history(workbook(tmp_path, old, new), absent="zero")
    assert history.to_dict("list") == {"a": [1, 0], "b": [2, 3]}


def test_a_workbook_with_values_far_to_the_right_is_refused(tmp_path):
    path = workbook(tmp_path, "</sheetData>", further_rows('<c r="XFD{}"><v>1</v></c>', 200))
    with pytest.raises(sp.TooLargeError, match="spans more than 1,000,000 cells"):
        sp.read_history(path, max_megabytes=1)


def test_one_wide_line_does_not_make_a_huge_grid(figures):
    assert figures("month,item,qty" + "," * 50_000 + "|2024-01,a,1" * 5000) == {"a": [5000]}
    with pytest.raises(sp.TooLargeError, match="too large a grid"):
        figures("month,item,qty" + ",x" * 50_000 + "|2024-01,a,1" * 5000)


@pytest.mark.parametrize(("first", "form"), [("1901-01-01", None), ("1024-01-01", "%Y-%m-%d")])
def test_dates_centuries_apart(figures, first, form):
    with pytest.raises(sp.TooLargeError, match="periods from the others") as error:
        figures(f"date,item,qty|{first},a,1|2099-01-02,a,2", frequency="day", date_format=form)
    assert isinstance(error.value, sp.InputError)


def test_few_dates_that_span_millennia(figures):
    lines = "".join(f"|{datetime.date(year, 1, 1)},a,1" for year in range(1000, 9000, 20))
    with pytest.raises(sp.TooLargeError, match="400 periods with a line span"):
        figures("date,item,qty" + lines, frequency="day", date_format="%Y-%m-%d")


def test_one_column_with_a_vast_run_of_empty_lines(figures):
    with pytest.raises(sp.TooLargeError, match="span 100,002 periods"):
        figures("demand|1" + "|" * 100_001 + "2")


def test_a_short_list_that_would_fill_a_huge_table(figures):
    lines = "".join(f"|{2000 + 24 * (item % 2)}-01-01,x{item},1" for item in range(20_000))
    with pytest.raises(sp.TooLargeError, match="20,000 items"):
        figures("date,item,qty" + lines, frequency="day")
