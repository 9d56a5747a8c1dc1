"""Exports as planners make them: nothing that tells lines apart is dropped, and what is not used is named."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from files.strays import assert_same_or_named, with_stray
from instances import pick, seeds
from support import checks_at_least

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWO_YEARS = [10] * 12 + [20] * 12
MONTHS = list(pd.period_range("2023-01", periods=24, freq="M"))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "sales.csv").write_text(text.replace("|", "\n"))
        return sp.read_history(tmp_path / "sales.csv", **options)

    return read


def pasted(message, place=0):
    return ast.literal_eval(re.findall(r"columns=(\((?:[^()]|\([^()]*\))*\))", str(message))[place])


def two_years(header, line):
    return header + "".join(f"|{month.strftime(line)},{figure}" for month, figure in zip(MONTHS, TWO_YEARS))


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("FY,Month", "%Y,%m"),
        ("FY,Month", "FY%y,%b"),
        ("GJAHR,MONAT", "%Y,%m"),
        ("anio,mes", "%Y,%m"),
        ("Rok,Month", "%y,%B"),
        ("Month,Ex", "%b,%Y"),
        ("Year,MM", "%Y,%m"),
        ("Fiscal year,Period", "%Y,%m"),
    ],
)
def test_a_column_that_tells_the_years_apart_stops_the_reading(read, header, line):
    text = two_years(f"{header},Item,Qty", f"{line},a")
    with pytest.raises(sp.InputError) as error:
        read(text)
    assert all(repr(name) in str(error.value) for name in header.split(","))
    history = read(text, columns=pasted(error.value))
    assert (list(history.index), history["a"].tolist()) == (MONTHS, TWO_YEARS)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Order Year,Order Month,Item,Qty", "%Y,%m,a"),
        ("Trx Year,Trx Month,Item,Qty", "%Y,%b,a"),
        ("FY,Month,a", "%Y,%b"),
        ("anio,mes,a", "%Y,%m"),
        ("Rok,Miesiac,a", "%Y,%b"),
    ],
)
def test_a_year_and_a_month_under_other_names(read, header, line):
    history = read(two_years(header, line))
    assert (list(history.index), history.to_dict("list")) == (MONTHS, {"a": TWO_YEARS})


@pytest.mark.parametrize("years", [("FY23", "FY24"), ("2022/23", "2023/24")])
def test_a_year_that_starts_in_july(read, years):
    months = pd.period_range("2022-07", periods=24, freq="M")
    lines = "".join(f"|{years[k // 12]},{month.strftime('%b')},a,{k}" for k, month in enumerate(months))
    with pytest.warns(UserWarning, match="start in month 7"):
        history = read("FY,Month,Item,Qty" + lines, columns=(("FY", "Month"), "Item", "Qty"))
    assert history["a"].to_dict() == dict(zip(months, range(24)))


def test_other_columns_that_tell_lines_apart(read):
    text = "Month,Zork,Item,Qty|Jan,up,a,1|Jan,down,a,2|Feb,up,a,3|Feb,down,a,4"
    with pytest.warns(UserWarning, match="'Zork' is not used, but tells apart") as caught:
        assert read(text)["a"].tolist() == [3, 7]
    assert list(read(text, columns=pasted(caught[0].message))) == ["up / a", "down / a"]
    assert read(text, columns=pasted(caught[0].message, 1))["a"].tolist() == [3, 7]
    assert read(text.replace("Zork", "Store") + "||From the till").attrs == {
        "left_out": "the column 'Store', and line 7"
    }
    with pytest.raises(sp.InputError, match="their years under 'Year'"):
        read("Year,Jan,Feb,Mar,Apr|2023,1,2,3,4|2024,5,6,7,8")


@pytest.mark.parametrize(
    "text",
    [
        "Item,Jan 2026 Qty,Jan 2026 Value,Feb 2026 Qty,Feb 2026 Value|a,1,20,3,60",
        "Item,Revenue_202601,Units_202601,Revenue_202602,Units_202602|a,20,1,60,3",
        "Item,2026-01 (units),2026-02 (units),2026-01 (EUR),2026-02 (EUR)|a,1,3,20,60",
        "Item,2026-01,2026-01 Value,2026-02,2026-02 Value|a,1,20,3,60",
        "Item,Jan Qty,Jan Value,Feb Qty,Feb Value|a,1,20,3,60",
        ",Jan 2026,,Feb 2026,|Item,Qty,Value,Qty,Value|a,1,20,3,60",
    ],
)
def test_a_word_beside_the_date(read, text):
    with pytest.warns(UserWarning, match="left out the columns"):
        assert read(text).to_dict("list") == {"a": [1, 3]}


def test_words_beside_the_dates_are_ordered_and_may_be_named(read):
    assert read("Item,Qty 2026-03,Qty 2026-02,Qty 2026-01|a,30,20,10")["a"].tolist() == [10, 20, 30]
    text = "Item,Jan 26 In,Jan 26 Out,Feb 26 In,Feb 26 Out|a,1,20,3,60"
    with pytest.raises(sp.InputError, match="unclear which is the quantity") as error:
        read(text)
    assert read(text, columns=pasted(error.value))["a"].tolist() == [1, 3]
    assert read(text, columns=(None, "Item", "out"))["a"].tolist() == [20, 60]
    assert list(read("Month,Diary 2025,Diary 2026|2025-01,1,2|2025-02,3,4")) == ["Diary 2025", "Diary 2026"]


@pytest.mark.parametrize("name", ["Transaction", "Receipt no", "Bon", "Price", None])
def test_a_till_roll(read, name):
    text = f"Date,{name},Item|2024-01-01,501,loaf|2024-01-01,502,loaf|2024-01-02,503,loaf"
    text = text if name else re.sub(r",(None|50\d)", "", text)
    with pytest.raises(sp.InputError, match="count the lines") as error:
        read(text)
    assert pasted(error.value) == ("Date", "Item", None)
    assert read(text, columns=("Date", "Item", None)).to_dict("list") == {"loaf": [2, 1]}
    assert read(text, columns=("Date", None, None)).to_dict("list") == {"lines": [2, 1]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",,Jan-24,Feb-24|North,A01,1,2|South,A01,5,6", {"North / A01": [1, 2], "South / A01": [5, 6]}),
        (",,Jan-24,Feb-24|North,A01,1,2|,A02,5,6", {"North / A01": [1, 2], "North / A02": [5, 6]}),
        (",,Jan-24,Feb-24|A01,bolt,1,2|A02,nut,5,6", {"A01": [1, 2], "A02": [5, 6]}),
        ("Years,Months,bolt|2023,Nov,5|,Dec,6|2024,Jan,7", {"bolt": [5, 6, 7]}),
        ("Jahre,Monate,bolt|2023,Nov,5|,Dez,6|2023 Summe,,11|2024,Jan,7", {"bolt": [5, 6, 7]}),
        ("Years,Date,bolt|2023,Nov,5|,Dec,6|2024,Jan,7", {"bolt": [5, 6, 7]}),
        (" date  units|20240101  1|20240102  2", {"units": [1, 2]}),
        ("date     item      qty|-------  --------  -----|2024-01  big bolt  1,200.5", {"big bolt": [1200.5]}),
        ("month     a    b|2024-01   1    2|2024-02        4", {"a": [1, -1], "b": [2, 4]}),
        ("Units  sold|1 200|1 300", {"Units sold": [1200, 1300]}),
        ("Date,Tag,Label|2024-01-01,3,9|2024-01-02,3,8|2024-01-03,5,7", {"Tag": [3, 3, 5], "Label": [9, 8, 7]}),
        ("Month,Day,Night|2024-01,1,9|2024-02,2,8|2024-03,3,7", {"Day": [1, 2, 3], "Night": [9, 8, 7]}),
        ("Year,Month,Tag,a|2024,1,4,9|2024,2,4,8|2024,3,6,7", {"Tag": [4, 4, 6], "a": [9, 8, 7]}),
        ("Date,Day,Week,a|2024-01-31,31,5,9|2024-02-01,1,5,8|2024-02-02,2,5,7", {"a": [9, 8, 7]}),
    ],
)
def test_layouts(figures, text, expected):
    assert figures(text) == expected


def test_columns_that_are_lined_up_can_be_named(figures):
    assert figures(" date  units| 20240101  1", columns=("date", None, "units")) == {"units": [1]}


@pytest.mark.parametrize("text", ["date,item,Qty ('000)|2024-01,a,1", "Sales in thousands||month,a,b|2024-01,1,2"])
def test_a_scale_is_pointed_out(read, text):
    with pytest.warns(UserWarning, match="states a scale"):
        read(text)


def test_numbered_weeks_have_the_season_of_dated_ones(read):
    sales = np.random.default_rng(0).poisson(np.where(np.arange(96) % 52 // 4 == 11, 300, 100))
    history = read("Week,a" + "".join(f"|{week},{figure}" for week, figure in enumerate(sales, 1)))
    dated = history.set_axis(pd.period_range("2024-01-01", periods=96, freq="W"))
    dated.attrs = {}
    fits = sp.fit(history, 8)
    assert fits.season == 52
    assert fits["a"].expected(8) == pytest.approx(sp.fit(dated, 8)["a"].expected(8))


GOOD = [
    "date,item,qty|2024-01,a,1|2024-01,b,2|2024-02,a,3|2024-02,b,4|2024-03,a,5|2024-03,b,6",
    "Year,Month,Item,Qty|2023,12,a,1|2023,12,b,2|2024,1,a,3|2024,1,b,4",
    "item,2024-01,2024-02,2024-03|a,1,3,5|b,2,4,6|c,7,8,9",
    "item,W1,W2,W3|a,1,3,5|b,2,4,6|c,7,8,9",
    "month,a,b|2024-01,1,2|2024-02,3,4|2024-03,5,6",
    "month,a,b|Jan,1,2|Feb,3,4|Mar,5,6",
]


@checks_at_least(150)
@given(seeds)
@settings(max_examples=150)
def test_a_stray_row_column_or_note_changes_nothing_or_is_named(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "stray.csv"
    path.write_text((good := pick(rng, *GOOD)).replace("|", "\n"))
    expected = sp.read_history(path)
    text, stray = with_stray(rng, good)
    path.write_text(text)

    def is_same():
        history = sp.read_history(path)
        # A row or a column with a name and figures is an item like any other, and the result names it.
        items = [item for item in history if stray not in item.casefold() or history[item].isna().all()]
        return history[items].equals(expected)

    assert_same_or_named(is_same, stray, text)
    return True
