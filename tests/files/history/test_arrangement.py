"""Tables made for people to read: with attributes, periods still to come, further tables and formatted numbers."""

import warnings

import openpyxl
import pandas as pd
import pytest

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WEEKS = ["2024-01-05", "2024-01-12", "2024-01-19", "2024-01-26"]


def weekly(header, row):
    return "|".join([header, *(f"{week},{row.format(sales)}" for week, sales in zip(WEEKS, (5, 6, 4, 7)))])


@pytest.mark.parametrize(
    "header",
    [
        "Date,Store,Weekly sales,Price,Promo",
        "DATE,STORE,WEEKLYSALES,FUELPRICE,ISHOLIDAY",
        "week,store_id,units,revenue,temperature",
        "Datum,Filiale,Absatz,Preis,Aktion",
        "Fecha,Tienda,Ventas,Precio,Promoción",
        "Date,Store,Widget sales,Price,Promo",
    ],
)
def test_columns_that_are_no_items(figures, header):
    text = weekly(header, "1,{},9.5,0")
    with pytest.warns(UserWarning, match="as one series, and left out the columns"):
        assert figures(text) == {header.split(",")[2]: [5, 6, 4, 7]}
    assert len(figures(text, layout="columns")) == 4


@pytest.mark.parametrize("header", ["Date,Store,Sales,Zorks", "Date,Price,Ordered,Shipped"])
def test_columns_that_may_be_no_items_are_named_in_an_error(figures, header):
    with pytest.raises(sp.InputError, match=rf"{header.split(',')[-1]}.*columns=.*layout='columns'"):
        figures(weekly(header, "1,{},9"))


@pytest.mark.parametrize("header", ["Bolt sales,Nut sales,Budget", "Bolt units,Nut units,Price", "bolt,nut,Bolt price"])
def test_a_name_drops_a_column_beside_the_sales(figures, header):
    with pytest.warns(UserWarning, match="left out the columns"):
        assert list(figures(f"Month,{header}|2024-01,5,6,7|2024-02,8,9,4")) == header.split(",")[:2]


@pytest.mark.parametrize("name", ["Low cost", "Price", "Forecast"])
def test_a_name_alone_drops_no_column(figures, name):
    with pytest.warns(UserWarning, match=rf"\['{name}'\] count as items"):
        assert figures(f"Month,bolt,{name}|2024-01,5,7|2024-02,8,4") == {"bolt": [5, 8], name: [7, 4]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Month,Tag,Label|2024-01,50,1|2024-02,80,2|2024-03,60,3", {"Tag": [50, 80, 60], "Label": [1, 2, 3]}),
        ("Datum,Tag,Label|2024-01-30,30,1|2024-01-31,31,2|2024-02-01,1,3", {"Label": [1, 2, 3]}),
        ("Item,Spring,Summer,Holiday|a,1,2,3", {"a": [1, 2, 3]}),
        ("Period,a|Spring,1|Summer,2|Holiday,3", {"a": [1, 2, 3]}),
        ("No,Basic,Pro|1,5,6|2,7,8", {"Basic": [5, 7], "Pro": [6, 8]}),
        ("Month,Size,Qty|2024-01,S,1|2024-01,L,2|2024-02,S,3|2024-02,L,4", {"S": [1, 3], "L": [2, 4]}),
    ],
)
def test_ordinary_words_as_items_and_periods(figures, text, expected):
    assert figures(text) == expected


def test_attributes_beside_items_are_left_out(figures):
    with pytest.warns(UserWarning, match=r"left out the columns \['Store ID', 'Bolt price', 'Holiday'\]"):
        assert list(figures(weekly("Date,Store ID,bolt,nut,Bolt price,Holiday", "1,{},2,9.5,0"))) == ["bolt", "nut"]


@pytest.mark.parametrize(
    "names",
    [
        "Product A,Product B,Product C",
        "Item 1,Item 2,Item 3",
        "SKU1,SKU2,SKU3",
        "x,y,z",
        "Shop,Online,Warehouse",
        "Store sales,Online sales,Export sales",
        "Bottles,Cans,Boxes",
        "Mat,Ball,Rope",
        "Stock pot,Price tag,Promo pack",
        "Lead,Zinc,Copper",
        "Basic,Plus,Max",
        "Big part,Small part,Other",
        "Budget,Standard,Premium",
        "Classic,Holiday,Summer",
        "Basic plan,Pro plan,Team plan",
        "Weekly plan,Monthly plan,Annual plan",
        "Budget,Value,Premium",
        "Gift boxes,Budget,Premium",
        "Print on demand,Budget,Premium",
        "New,Used,Refurbished",
        "Single,Return,Season",
    ],
)
def test_items_whose_names_have_telling_words_stay(figures, names):
    assert list(figures(weekly(f"Date,{names}", "1,{},9"))) == names.split(",")


@pytest.mark.parametrize(
    "text",
    [
        "store,item,2024-01,2024-02|N,bolt,1,2|S,bolt,10,20",
        "Filiale,Artikel,Bezeichnung,Preis,Jan 24,Feb 24|N,bolt,M8,1,1,2|S,bolt,M8 zinc,2,10,20",
        "store,item,W1,W2|N,bolt,1,2|S,bolt,10,20",
        "a,b,2024-01,2024-02|N,bolt,1,2|S,bolt,10,20|S,nut,0,0",
        "store,item,2024-01,2024-02|N,bolt,1,2|,nut,0,0|N total,,1,2|S,bolt,10,20|,nut,0,0|Total,,11,22",
        ",N,S|month,bolt,bolt|2024-01,1,10|2024-02,2,20",
        ",N,,S,|month,bolt,nut,bolt,nut|2024-01,1,0,10,0|2024-02,2,0,20,0",
    ],
)
def test_two_key_columns(figures, text):
    sold = {name: values for name, values in figures(text).items() if any(values)}
    assert sold == {"N / bolt": [1, 2], "S / bolt": [10, 20]}


def test_a_key_has_only_the_columns_that_it_needs(figures):
    assert list(figures("store,item,2024-01,2024-02|N,bolt,1,2|S,nut,3,4")) == ["bolt", "nut"]
    three = "region,store,item,2024-01,2024-02|N,1,a,1,2|N,2,a,1,2|S,1,a,3,4"
    assert list(figures(three)) == ["N / 1 / a", "N / 2 / a", "S / 1 / a"]


@pytest.mark.parametrize(
    "periods", ["W1,W2,W3,W4", "Jan,Feb,Mar,Apr", "P1,P2,P3,P4", "KW 1,KW 2,KW 3,KW 4", "2021,2022,2023,2024"]
)
@pytest.mark.parametrize("name", ["MOQ", "Lead time", "Safety stock", "Mindestmenge", "Price 2024", "Zork", "Rev 2"])
def test_an_attribute_beside_the_periods(figures, periods, name):
    warnings.filterwarnings("ignore", ".*do not seem to be periods")
    assert figures(f"Item,{periods},{name}|bolt,5,6,4,7,500") == {"bolt": [5, 6, 4, 7]}
    assert figures(f"Item,{name},{periods}|bolt,500,5,6,4,7") == {"bolt": [5, 6, 4, 7]}


def test_attributes_elsewhere_among_the_periods(figures):
    assert figures("Item,Jan-24,Feb-24,Stock 2024|bolt,5,6,500") == {"bolt": [5, 6]}
    with pytest.warns(UserWarning, match=r"left out the columns \['Q1'\]"):
        assert figures("Item,Feb,Mar,Q1,Apr|bolt,5,6,11,4") == {"bolt": [5, 6, 4]}
    with pytest.warns(UserWarning, match=r"left out the columns \['Year'\]"):
        assert figures("Item,Jan,Feb,Mar,Year|bolt,5,6,4,15") == {"bolt": [5, 6, 4]}
    with pytest.warns(UserWarning, match=r"left out the rows \['MOQ'\]"):
        assert figures("Week,bolt|W1,5|W2,6|MOQ,500") == {"bolt": [5, 6]}


@pytest.mark.parametrize(
    "text",
    [
        "Item,Jan-24,Feb-24,Mar-24,Apr-24|bolt,5,6,,|nut,2,1,,",
        "Item,Jan-24,Feb-24,Mar-24,Apr-24,Total|bolt,5,6,,,11|nut,2,1,,,3|Total,7,7,0,0,14",
        "Item,Apr-24,Mar-24,Feb-24,Jan-24|bolt,,,6,5|nut,,,1,2",
        "Item,Jan,Feb,Mar,Apr|bolt,5,6|nut,2,1",
        "Month,bolt,nut|2024-01,5,2|2024-02,6,1|2024-03,,|2024-04,#N/A,#N/A",
        "Month,item,qty|2024-01,bolt,5|2024-01,nut,2|2024-02,bolt,6|2024-02,nut,1|2024-03,bolt,",
    ],
)
def test_months_still_to_come(figures, text):
    assert figures(text) == {"bolt": [5, 6], "nut": [2, 1]}


def test_months_of_zeros_at_the_end_are_pointed_out(figures):
    with pytest.warns(UserWarning, match="every item is zero from 2024-03 on"):
        assert figures("Item,Jan-24,Feb-24,Mar-24,Apr-24|bolt,5,6,0,0|nut,2,1,0,0")["bolt"] == [5, 6, 0, 0]


ROWS = "Item,Jan-24,Feb-24|bolt,5,6|nut,2,1"
COLUMNS = "Month,bolt,nut|2024-01,5,2|2024-02,6,1"
LIST = "Month,Item,Qty|2024-01,bolt,5|2024-01,nut,2|2024-02,bolt,6|2024-02,nut,1"


@pytest.mark.parametrize(
    "text",
    [
        ROWS + "||Revenue|Item,Jan-24,Feb-24|bolt,50,60|nut,20,10",
        "Jan-24,Feb-24,Item|5,6,bolt|2,1,nut||,,Revenue|Jan-24,Feb-24,Item|50,60,bolt|20,10,nut",
        ROWS + "|,,|Revenue,,|bolt,50,60|nut,20,10",
        ROWS + "|Revenue|bolt,50,60|nut,20,10",
        ROWS + "||Umsatz,Jan-24,Feb-24|bolt,50.5,60|nut,20,10",
        ROWS + "|Total,7,7|||Revenue|in EUR|Item,Jan-24,Feb-24|nut,$20,$10|Total,20,10",
        ROWS + "||Item,Jan-23,Feb-23|bolt,50,60|nut,20,10",
        ROWS + "||Stock|Part,On hand,MOQ|washer,50,60",
        "Units|" + COLUMNS + "||Revenue|Month,bolt,nut|2024-01,50,20|2024-02,60,10",
        LIST + "||Month,Item,Revenue|2024-01,bolt,50|2024-01,nut,20",
        LIST + "||Revenue|" + LIST,
    ],
)
def test_a_second_table_below(figures, text):
    with pytest.warns(UserWarning, match="a second table starts in line") as caught:
        assert figures(text) == {"bolt": [5, 6], "nut": [2, 1]}
    assert len(caught) == 1


def test_the_second_table_can_be_chosen(figures):
    assert figures(ROWS + "||Revenue|Item,Jan-24,Feb-24|bolt,50,60", header_row=6) == {"bolt": [50, 60]}


@pytest.mark.parametrize(
    "text",
    [
        "Item,Jan-24,Feb-24|bolt,5,6||Item,Jan-24,Feb-24|nut,2,1",
        "Month,bolt,nut|2024-01,5,2||Page 2 of 2|Month,bolt,nut|2024-02,6,1",
        LIST.replace("nut,1", "nut,0") + "||Page 2|Month,Item,Qty|2024-02,nut,1",
        LIST.replace("nut,1", "nut,0") + "||Customer: Birk|2024-02,nut,1",
        LIST.replace("|2024-02,bolt", "||February|2024-02,bolt"),
    ],
)
def test_pages_and_groups_are_one_table(figures, text):
    assert figures(text) == {"bolt": [5, 6], "nut": [2, 1]}


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        (" $1,618.50 ", 1618.5),
        ("$ 1,618.50", 1618.5),
        ("1.618,50 €", 1618.5),
        ("CHF 1'618.50", 1618.5),
        ("R$ 1.618,50", 1618.5),
        ("1 618,50 kr", 1618.5),
        (" $-   ", 0),
        (" -   € ", 0),
        (" $(1,618.50)", -1),
        ("($1,618.50)", -1),
        ("-£1,618.50", -1),
    ],
)
def test_accounting_format(figures, cell, value):
    text = f'Date, Product , Units Sold , Sales |2024-01,a,"{cell}",5|2024-02,a,9000,5'
    assert figures(text, returns="missing") == {"a": [value, 9000]}


def test_a_currency_sign_under_an_items_name_is_pointed_out(figures):
    with pytest.warns(UserWarning, match="seems to be money"):
        assert figures("Month,a|2024-01,$5") == {"a": [5]}
    with pytest.raises(sp.InputError, match="not a number"):
        figures("Month,a|2024-01,5%")


def first_days(tmp_path, text):
    (tmp_path / "weeks.csv").write_text(text.replace("|", "\n"))
    return sp.read_history(tmp_path / "weeks.csv").index.start_time.strftime("%Y-%m-%d").tolist()


@pytest.mark.parametrize(
    "form", ["{w:02}.{y}", "{w}/{y}", "{w:02}-{y}", "{y}-{w:02}", "{y}/{w}", "{y}.{w:02}", "{y}{w:02}", "KW{w}.{y}"]
)
def test_week_and_year(tmp_path, form):
    a, b, c, d = (form.format(w=w, y=y) for w, y in [(51, 2023), (52, 2023), (1, 2024), (2, 2024)])
    mondays = ["2023-12-18", "2023-12-25", "2024-01-01", "2024-01-08"]
    assert first_days(tmp_path, f"Week,a|{a},1|{b},2|{c},3") == mondays[:3]
    assert first_days(tmp_path, f"Item,{a},{b},{c}|a,1,2,3") == mondays[:3]
    for name in ("Week", "KW", "Kalenderwoche", "Semaine", "YEARWEEK", "Cal. year/week"):
        assert first_days(tmp_path, f"{name},item,qty|{c},a,1|{d},a,2") == mondays[2:]


def test_a_workbook_holds_a_week_and_its_year_as_a_number(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Week", "a"], [52.2019, 1], [1.2020, 2]):
        book.active.append(row)
    book.save(tmp_path / "weeks.xlsx")
    assert sp.read_history(tmp_path / "weeks.xlsx").index.equals(pd.period_range("2019-12-23", periods=2, freq="W"))


@pytest.mark.parametrize(
    "text",
    [
        "Week,a|2021-W52,1|2021-W53,2",
        "Week,a|52.2021,1|53.2021,2",
        "Week,a|202152,1|202153,2",
        "Jahr,KW,a|2021,52,1|2021,53,2",
        "Item,KW 52 2021,KW 53 2021|a,1,2",
    ],
)
def test_a_week_that_iso_lacks(figures, text):
    with pytest.raises(sp.InputError, match="2021 has 52 ISO weeks"):
        figures(text)
