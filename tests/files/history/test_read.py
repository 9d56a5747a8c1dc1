import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
CLEAN = pd.DataFrame(
    [[1200.5, 3], [980, NAN], [15300, 0]],
    pd.period_range("2024-01", periods=3, freq="M", name="period"),
    pd.Index(["Café", "007"], name="item"),
)
WIDE = "Month,Café,007\n2024-01,1200.5,3\n2024-02,980,\n2024-03,15300,0\n"
ROWS = "Part,Jan-24,Feb-24,Mar-24\nCafé,1200.5,980,15300\n007,3,,0\n"
LONG = (
    "date,item,quantity\n2024-01-01,Café,1000\n2024-01-01,007,3\n2024-01-01,Café,200.5\n"
    "2024-02-01,Café,980\n2024-02-01,007,\n2024-03-01,Café,15300\n2024-03-01,007,0\n"
)


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "sales.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read(file):
    return lambda content, **options: sp.read_history(file(content), **options)


def same(table, expected=CLEAN):
    pd.testing.assert_frame_equal(table, expected)


def column(table):
    return {str(period): value for period, value in table.iloc[:, 0].fillna(-1).items()}


def each_line(text, change):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


def after_header(text, line):
    return text.replace("\n", f"\n{line}\n", 1)


SAVINGS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "separate accents": lambda text: text.replace("é", "e\u0301"),
    "bars": lambda text: text.replace(",", "|"),
    "german": lambda text: text.replace(",", ";").replace(".", ",").replace("15300", "15.300"),
    "french": lambda text: text.replace(",", ";").replace(".", ",").replace("15300", "15\u202f300"),
    "swiss": lambda text: text.replace(",", ";").replace("15300", "15'300"),
    "thousands": lambda text: text.replace("15300", '"15,300"'),
    "exponent": lambda text: text.replace("15300", "1.53E+04"),
    "wide digits": lambda text: text.replace("980", "\uff19\uff18\uff10"),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "titles": lambda text: "Sales, by month\nExported:,2024-05-01\n,,\n" + text,
    "group names": lambda text: "Details,Values,Values\n" + text,
    "units": lambda text: after_header(text, ",-,pcs"),
    "empty rows": lambda text: "\n" + after_header(text, "  \n,,") + ",,\n\n",
    "totals": lambda text: text + ("Total,1203.5,980,15300" if text is ROWS else "GRAND TOTAL:,,17483.5"),
    "footnote": lambda text: text + "\nSource: order book\n",
    "header again": lambda text: text + text.splitlines()[0],
    "spaces": lambda text: each_line(text, lambda line: f" {line.replace(',', ' , ')},"),
    "quotes": lambda text: each_line(text, lambda line: ",".join(f'"{cell}" ' for cell in line.split(","))),
    "protected zeros": lambda text: text.replace("007", '="007"'),
    "capitals": lambda text: text.upper().replace("CAFÉ", "Café"),
    "code fence": lambda text: f"```csv\n{text}```\n",
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("text", [WIDE, ROWS, LONG], ids=["columns", "rows", "long"])
def test_however_it_is_saved(read, text, saving):
    same(read(SAVINGS[saving](text)))


@pytest.mark.parametrize("text", [WIDE, ROWS, LONG], ids=["columns", "rows", "long"])
def test_any_order_of_rows_and_columns(read, text):
    header, *rows = text.splitlines()
    same(read(each_line("\n".join([header, *rows[::-1]]), lambda line: ",".join(line.split(",")[::-1])))[CLEAN.columns])


@given(st.integers(0, 10**6), st.sampled_from(["D", "W", "M", "Q", "Y"]), st.sampled_from([",.", ";,", "\t."]))
def test_what_pandas_writes_comes_back(read, seed, frequency, marks):
    generator = np.random.default_rng(seed)
    values = np.round(generator.lognormal(4, 3, (generator.integers(3, 30), 3)), 2)
    values[1:-1][generator.random(values[1:-1].shape) < 0.2] = NAN
    start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=seed % 9000)
    index = pd.period_range(start, periods=len(values), freq=frequency, name="period")
    table = pd.DataFrame(values, index, pd.Index(["a b", "0012", "x;y,z"], name="item"))
    stamped = table.set_axis(index.to_timestamp(how=["start", "end"][seed % 2]).strftime("%Y-%m-%d"))
    listed = stamped.reset_index().melt("period", value_name="qty").set_index("period")
    for written in (stamped, stamped.T.rename_axis("sku"), listed):
        same(read(written.to_csv(sep=marks[0], decimal=marks[1])), table)


@pytest.mark.parametrize(
    "labels",
    [
        "2024-01-31|2024-02-29|2024-03-31",
        "2024/1/15 00:00:00|2024/2/15 00:00:00|2024/3/15 00:00:00",
        "2024-01-01T00:00:00+01:00|2024-02-01T00:00:00+01:00|2024-03-01T00:00:00+01:00",
        "31/01/2024|29/02/2024|31/03/2024",
        "1/31/24|2/29/24|3/31/24",
        "01.01.2024|01.02.2024|01.03.2024",
        "1-Jan-24|1-Feb-24|1-Mar-24",
        "Jan 1st, 2024|Thu, Feb 1, 2024|March 1 2024",
        "JANUARY 2024|févr. 2024|März 2024",
        "2024 Jan|2024 Feb|2024 Mar",
        "01/2024|02/2024|03/2024",
        "2024M01|2024M02|2024M03",
        "202401|202402|202403",
        "20240101|20240201|20240301",
        "45292|45323|45352",
        "2024年1月|2024年2月|2024年3月",
    ],
)
def test_spellings_of_months(read, labels):
    labels = labels.split("|")
    same(read(CLEAN.set_axis(labels).rename_axis("Date").to_csv()))
    same(read(CLEAN.set_axis(labels).T.to_csv()))


@pytest.mark.parametrize(
    ("labels", "periods"),
    [
        ("Q4 2023|2024-Q1", ["2023Q4", "2024Q1"]),
        ("2020-W53|2021-W01", ["2020-12-28/2021-01-03", "2021-01-04/2021-01-10"]),
        ("2023|2024", ["2023", "2024"]),
        ("Dec-99|Jan-00", ["1999-12", "2000-01"]),
        ("2023-02-01|2023-03-01", ["2023-02", "2023-03"]),
        ("1|2", ["1", "2"]),
        ("Nov|Dec", ["Nov", "Dec"]),
    ],
)
def test_other_periods(read, labels, periods):
    first, second = labels.split("|")
    assert column(read(f",A\n{first},5\n{second},6\n")) == dict(zip(periods, (5, 6)))
    assert column(read(f"item,{first},{second}\nA,5,6\n")) == dict(zip(periods, (5, 6)))


def test_year_and_month_in_two_columns(read):
    assert column(read("Year,Month,A\n2023,Dec,5\n2024,Jan,6\n")) == {"2023-12": 5, "2024-01": 6}
    assert column(read("year,month,sku,qty\n2023,12,A,5\n2024,1,A,6\n")) == {"2023-12": 5, "2024-01": 6}


def test_an_even_rhythm_settles_day_and_month(read):
    months = pd.period_range("2023-01", periods=14, freq="M")
    for spelling in ("01/%m/%Y", "%m/01/%Y"):
        assert read("date,A\n" + "".join(f"{month.strftime(spelling)},1\n" for month in months)).index.equals(months)


def test_missing_stays_missing(read):
    table = read("month,A\n2024-01,1\n2024-02,*\n2024-03,N/A\n2024-04\n2024-06,0\n")
    assert list(column(table).values()) == [1, -1, -1, -1, -1, 0]
    assert column(read("demand\n4\n\n6\n")) == {"1": 4, "2": -1, "3": 6}
    with pytest.warns(UserWarning, match=r"line 3, column 3 \('-'\) was read as missing.*markers=\{'-': 0\}"):
        same(read(WIDE.replace("980,", "980,-")))
    same(read(WIDE.replace("980,", "980,-"), markers={"-": 0}), CLEAN.fillna(0))
    same(read(WIDE.replace("980,", "980,TBD"), markers={"tbd": None}))


def test_days_that_are_never_worked_are_not_gaps(read):
    days = pd.bdate_range("2024-01-01", "2024-02-29")
    text = "day,A\n" + "".join(f"{day.date()},1\n" for day in days.delete(30))
    assert read(text).index.equals(days.to_period("D"))
    assert column(read(text, frequency="month")) == {"2024-01": 23, "2024-02": -1}


def test_a_list_is_summed_to_a_frequency(read):
    text = "Order date,Customer,SKU,Price,Qty\n2024-01-05,x,01,9,2\n2024-01-17,y,01,9,3\n2024-03-28,x,01,9,4\n"
    with pytest.warns(UserWarning, match="item '01' has no line for 2024-02.*count as zero"):
        assert column(read(text, frequency="M")) == {"2024-01": 5, "2024-02": 0, "2024-03": 4}
    with pytest.warns(UserWarning, match="count as missing"):
        assert column(read(text.replace(",2\n", ",0\n"), frequency="M"))["2024-02"] == -1
    assert column(read(text, frequency="month", absent="missing"))["2024-02"] == -1
    assert column(read(text, frequency="quarter", columns=("order date", "Customer", "Price"))) == {"2024Q1": 18}
    assert read(text, frequency="W-SAT", absent="zero").index[0] == pd.Period("2024-01-05", "W-SAT")
    with pytest.warns(UserWarning, match="total of 2024 may be incomplete"):
        read(text, frequency="year")


@pytest.mark.parametrize(("returns", "expected"), [("net", [3, 0]), ("zero", [5, 1]), ("missing", [-1, -1])])
def test_returns(read, returns, expected):
    text = "date,item,quantity\n2024-01,A,5\n2024-01,A,(2)\n2024-02,A,1\n2024-02,A,4-\n"
    assert list(column(read(text, returns=returns)).values()) == expected


def test_items_that_share_a_name_stay_apart(read):
    with pytest.warns(UserWarning, match="2 items repeat") as caught:
        table = read("month,A,A,A (2),A\n2024-01,1,2,3,4\n2024-02,1,2,3,4\n")
    assert table.iloc[0].to_dict() == {"A": 1, "A (3)": 2, "A (2)": 3, "A (4)": 4}
    assert [warning.filename for warning in caught] == [__file__]


def test_letter_case_does_not_split_an_item_of_a_list(read):
    with pytest.warns(UserWarning, match="in case alone"):
        same(read(LONG.replace("Café,980", "CAFÉ,980")))


def test_totals_and_remarks_are_not_items(read):
    table = read("month,Total Care,B,Total 2024\n2024-01,1,2,3\n2024-02,4,5,9\n,5,7,12\n")
    assert table.to_dict("list") == {"Total Care": [1, 4], "B": [2, 5]}
    same(read("Part,Note,Jan-24,Feb-24,Mar-24,Total\nCafé,x,1200.5,980,15300,1\n007,y,3,,0,3\n"))
    with pytest.warns(UserWarning, match="not the sum"):
        assert list(read("month,A,Total\n2024-01,1,2\n")) == ["A"]
    with pytest.warns(UserWarning, match=r"left out the columns \['Remarks'\]"):
        same(read(each_line(WIDE, lambda line: line + (",Remarks" if "Month" in line else ",checked"))))


@pytest.mark.parametrize(
    ("name", "encoding"), [("Café", "cp1252"), ("Гайка стальная", "cp1251"), ("表示パネル", "cp932")]
)
def test_a_code_page_is_guessed_aloud(read, name, encoding):
    data = WIDE.replace("Café", name).encode(encoding)
    with pytest.warns(UserWarning, match=f"read as {encoding}.*`encoding`"):
        assert read(data).columns[0] == name
    assert read(data, encoding=encoding).columns[0] == name


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("d;A\n2024-01;1.234\n2024-02;5\n", "line 2, column 2 ('1.234') may hold", {"decimal": ","}, 1234),
        ("d,A\n02/01/2024,1\n01/01/2024,2\n", "line 2, column 1 ('02/01/2024') may have", {"dayfirst": True}, 2),
        ("d,A\nJan-01,1\nJan-02,2\n", "a day or a year", {"date_format": "%b-%y"}, 1),
        ("d,A\n2024-01,-1\n", "line 2, column 2 ('-1') is negative", {"returns": "zero"}, 0),
        ("d,A\n2024-01,1\n2024-01,2\n", "line 3, column 1", {"layout": "columns", "frequency": "M"}, 3),
        ("d,item,qty\n2024-01-03,A,1\n2024-01-29,A,2\n", "no rhythm", {"frequency": "M"}, 3),
        ("d,a,b\n2024-01,7,1\n2024-01,7,2\n", "if this is a list", {"columns": ("d", "a", "b")}, 3),
        ("d,kind,qty\n2024-01,x,1\n2024-02,x,2\n", "may name items", {"layout": "long"}, 1),
        ("a,b,c\n7,1,5\n3,2,6\n", "in columns or in rows", {"layout": "columns"}, 7),
        ("a,b,c\n7,1,5\n3,2,6\n", "in columns or in rows", {"layout": "rows"}, 1),
        ("d,菜搭\n2024-01,1\n".encode("gbk"), "too little text", {"encoding": "gb18030"}, 1),
        ("d A\n2024-01 1\n", "holds no numbers", {"separator": " "}, 1),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, options, first):
    with pytest.raises(sp.InputError) as caught:
        read(content)
    assert message in str(caught.value)
    assert all(option in str(caught.value) for option in options)
    assert read(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "the file is empty"),
        ("month,A\n", {}, "no rows of data"),
        (WIDE.split("\n", 1)[1], {}, "line 1 holds data"),
        (WIDE.replace("980", "about 980"), {}, "sales.csv: line 3, column 2 ('about 980') is not a number"),
        (WIDE.replace("980", "#DIV/0!"), {}, "is not a number"),
        (WIDE.replace("980", "1e99"), {}, "larger than"),
        (WIDE.replace("980", '"9,8"'), {}, "line 3, column 2 ('9,8') a decimal comma"),
        (WIDE.replace("15300", "15,300"), {}, "line 4, column 4 ('0') has no column name"),
        (WIDE.replace("980", '"980'), {}, "line 3 has a quote that is not closed"),
        (WIDE.replace("2024-01", "2024-13"), {}, "line 2, column 1 ('2024-13') is not a date"),
        (WIDE.replace("2024-01", "Jnuary"), {}, "line 2, column 1 ('Jnuary') is not a date"),
        (WIDE.replace("2024-02", "2024-02-01"), {}, "another kind of period"),
        (ROWS.replace("Mar-24", "Mra-24"), {}, "('Mra-24') is not a date"),
        (LONG.replace("2024-03-01,007", "2094-03-02,007"), {"frequency": "D"}, "line 8, column 1 ('2094-03-02') lies"),
        ("d,A\n13/01/2024,1\n01/14/2024,1\n", {}, "has the day first, but line 3"),
        (LONG.encode().replace("é".encode(), b"\xe9", 1), {}, "line 2: byte 0xe9"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "save it as a plain .xlsx"),
        (b"PK\x03\x04 cut off", {}, "damaged"),
        (WIDE, {"frequency": "week"}, "one figure a month"),
        (WIDE, {"frequency": "fortnight"}, "frequency cannot be"),
        (WIDE, {"encoding": "klingon"}, "encoding must name"),
        (WIDE, {"sheet": 1}, "not a workbook"),
        (WIDE, {"returns": "keep"}, "returns must be one of"),
        (LONG, {"columns": ("date", "item", "quantiy")}, "did you mean 'quantity'"),
    ],
)
def test_what_is_wrong_is_named(read, content, options, message):
    with pytest.raises(sp.InputError) as caught:
        read(content, **options)
    assert message in str(caught.value)


def test_header_row(read):
    same(read("one,two,three\n2020-01,1,2\n" + WIDE, header_row=3))


def test_a_large_file_is_refused_unread(file):
    with (path := file("")).open("wb") as large:
        large.truncate(51_000_000)
    with pytest.raises(sp.TooLargeError, match=r"51\.0 MB, and the limit is 50 MB"):
        sp.read_history(path)


def workbook(path, **changes):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the figures"])
    sheet = book.create_sheet("Sales")
    for row in ([], [None, "Sales in 2024"], [None, "Month", "Café", 7]):
        sheet.append(row)
    for month, row in enumerate(([1200.5, 3], ["980", None], [15300, 0]), 1):
        sheet.append([None, datetime.datetime(2024, month, 1), *row])
    sheet.append([None, "Total", "=SUM(C4:C6)", "=SUM(D4:D6)"])
    sheet["D3"].number_format = "000"
    for cell, value in changes.items():
        sheet[cell] = value
    book.save(path)
    return book


def test_workbooks(tmp_path):
    path = tmp_path / "sales.xlsx"
    book = workbook(path)
    same(sp.read_history(path))
    book.copy_worksheet(book["Sales"])["C4"] = 1.234
    book.save(path)
    with pytest.raises(sp.InputError, match="choose one, as in sheet='Sales'"):
        sp.read_history(path)
    same(sp.read_history(path, sheet="sales"))
    assert sp.read_history(path, sheet=3).iloc[0, 0] == 1.234
    workbook(path, C5="=C4*2")
    with pytest.raises(sp.InputError, match=r"sheet 'Sales': cell C5 .* formula without a saved value"):
        sp.read_history(path)


def test_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 600_000)
    with pytest.raises(sp.TooLargeError, match=r"unpacks to 0\.6 MB"):
        sp.read_history(tmp_path / "a.xlsx", max_megabytes=0.1)
