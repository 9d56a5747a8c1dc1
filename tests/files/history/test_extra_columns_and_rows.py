"""Exports with more columns and rows than a history needs."""

import openpyxl
import pytest

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "sales.csv").write_text(text.replace("|", "\n"))
        table = sp.read_history(tmp_path / "sales.csv", **options)
        return {name: {str(period): value for period, value in own.items()} for name, own in table.items()}

    return read


@pytest.mark.parametrize(
    "header", ["Returned units,Sold", "Stock qty,Sales", "store,sales", "Unit price,Shipped", "Sales,Pcs", "Week,Sold"]
)
def test_a_lists_quantity_is_not_another_figure(read, header):
    assert read(f"date,item,{header}|2024-01,a,1,10|2024-02,a,2,20") == {"a": {"2024-01": 10, "2024-02": 20}}


@pytest.mark.parametrize(
    ("text", "periods"),
    [
        ("year,quarter,month,item,qty|2023,4,12,a,1|2024,1,1,a,2", ["2023-12", "2024-01"]),
        ("year,month,day,item,qty|2024,1,31,a,1|2024,2,1,a,2", ["2024-01-31", "2024-02-01"]),
        ("year,month,day,a|2024,Jan,31,1|2024,Feb,1,2", ["2024-01-31", "2024-02-01"]),
        ("week,item,qty|202401,a,1|202402,a,2", ["2024-01-01/2024-01-07", "2024-01-08/2024-01-14"]),
        ("Jahr,Periode,item,qty|2023,202312,a,1|2024,202401,a,2", ["2023-12", "2024-01"]),
        ("month,Region,Scripts,Price|1,a,1,9|1,b,5,9|2,a,2,9|2,b,5,9", ["1", "2"]),
        ("SKU,Price,2022,2023|a,9,1,2", ["2022", "2023"]),
        ("SKU,W1,W2,On hand|a,1,2,9", ["W1", "W2"]),
        ("month,item,qty|Feb,a,2|Jan,a,1", ["Jan", "Feb"]),
        ("month,item,qty|Dec,a,1|Jan,a,2", ["Dec", "Jan"]),
    ],
)
def test_periods(read, text, periods):
    assert list(read(text)["a"].items()) == list(zip(periods, [1, 2]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Year,Period,Item,Qty|2023,1,a,1|2024,1,a,2", "name the period together"),
        ("Fiscal year,month,item,qty|2023,1,a,1|2023,2,a,2", "name the period together"),
        ("month,item,qty|Jan,a,1|Dec,a,2|Nov,a,3", "no year to order them by"),
    ],
)
def test_periods_that_cannot_be_ordered(read, text, words):
    with pytest.raises(sp.InputError, match=words):
        read(text)


def test_subtotals_are_no_items(read):
    rows = (
        "oak,1,2|pine,3,4|Subtotal chairs,4,6|round,5,6|square,7,8|Tables total,12,14|Total Care,1,1|Grand Total,17,21"
    )
    assert list(read(f"item,2024-01,2024-02|{rows}")) == ["oak", "pine", "round", "square", "Total Care"]


def test_a_date_that_lies_years_from_the_rest_is_pointed_out(read):
    with pytest.warns(UserWarning, match=r"line 5, column 1 \('2032-04'\) lies 97 periods from the others"):
        read("month,a|2024-01,1|2024-02,2|2024-03,3|2032-04,4")


@pytest.mark.parametrize("header", ["customer demand,amount", "store qty,amount", "Units,Value"])
def test_a_quantity_keeps_its_place_whoever_it_is_of(read, header):
    assert read(f"date,item,{header}|2024-01,a,1,10|2024-02,a,2,20") == {"a": {"2024-01": 1, "2024-02": 2}}


def test_a_pack_size_is_no_quantity(read):
    assert read("date,item,sales,pcs/box|2024-01,a,1,12|2024-02,a,2,12") == {"a": {"2024-01": 1, "2024-02": 2}}


def test_an_odd_last_period_is_kept(read):
    with pytest.warns(UserWarning, match=r"took the columns \['Mar\*'\]"):
        assert list(read("item,Jan,Feb,Mar*|a,1,2,3")["a"]) == ["Jan", "Feb", "Mar*"]


@pytest.mark.parametrize("labels", ["Oct Nov Dec Feb Mar", "Jun Sep Dec Mar", "W50 W51 W1 W2", "W52 W0 W1"])
def test_periods_that_run_into_the_next_year_keep_their_order(read, labels):
    assert list(read("period,a|" + "|".join(f"{label},1" for label in labels.split()))["a"]) == labels.split()


def test_an_item_that_equals_its_neighbour_is_no_subtotal(read):
    assert len(read("item,2024-01,2024-02|Colgate,1,2|Colgate Total,1,2|Crest,5,5")) == 3


def test_a_year_that_is_written_once(read):
    assert list(read("Year,Month,a|2023,Nov,1|,Dec,2|2024,Jan,3")["a"]) == ["2023-11", "2023-12", "2024-01"]


def test_merged_labels_and_formatted_codes_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["item", "month", "qty"], [417, "2024-01", 1], [None, "2024-02", 2]):
        book.active.append(row)
    book.active["A2"].number_format = "000-000"
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "sales.xlsx")
    assert sp.read_history(tmp_path / "sales.xlsx").to_dict("list") == {"000-417": [1, 2]}
