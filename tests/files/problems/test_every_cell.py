"""Workbooks as planners make them: each row and column is used or named, and nothing is free in silence."""

import ast
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from files.strays import assert_same_or_named, with_stray
from files.workbooks import Shown, edited, workbook
from instances import pick, seeds
from support import checks_at_least

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHEETS = {
    "items": "item,holding_cost|bolt,1",
    "sources": "source,unit_cost|plant,4",
    "demand": "item,period,mean|bolt,2027-01,10|bolt,2027-02,20",
}
BOLTS = sp.PlanningProblem(2, [sp.Item("bolt", [10, 20], 1)], [sp.Source("plant", unit_cost=4)], calendar="2027-01")
TWO_SOURCES = "source|plant|partner"


def typed(text):
    """A cell as a spreadsheet holds what is typed into it."""
    if re.fullmatch(r"\d+%", text):
        return Shown(float(text[:-1]) / 100, "0%")
    return float(text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else text or None


def rows_of(text):
    return [list(map(typed, line.split(","))) for line in text.split("|")]


@pytest.fixture
def load(tmp_path):
    """Load the workbook of bolts with some sheets changed, in which a bar ends a row."""

    def load(columns=None, merged=None, **changes):
        sheets = {title: rows_of(text) for title, text in (SHEETS | changes).items() if text}
        return sp.load(workbook(tmp_path / "plant.xlsx", sheets, **merged or {}), columns=columns)

    return load


def pasted(message, place=0):
    return ast.literal_eval(re.findall(r"columns=(\{.*?\})", str(message))[place])


def cost(problem):
    return pytest.approx(sp.solve(problem).objective)


@pytest.mark.parametrize(
    ("sources", "named"),
    [
        ("source,unit_cost|plant,4|Prices as of March", "Prices as of March"),
        ("source,unit_cost|plant,4||Prices as of March", "Prices as of March"),
        ("source,unit_cost|plant,4||Notes", "Notes"),
        ("source,unit_cost|Inhouse|plant,4|Suppliers", "Inhouse.*Suppliers"),
        ("source,unit_cost|plant,4|,,ask Maria", "ask Maria"),
        ("source,unit_cost,capacity|plant,4,100|Total capacity,,100", "Total capacity"),
        ("source,unit_cost,capacity|plant,4,100|All lines,,100", "All lines"),
        ("source,unit_cost|plant,4||Currency,Rate|USD,0.9", "Currency"),
        ("source,unit_cost,comment|plant,4|Remember,,to ask", "Remember"),
    ],
)
def test_text_that_is_no_source(load, sources, named):
    with pytest.warns(UserWarning) as caught:
        assert cost(load(sources=sources)) == 120
    assert re.search(named, " ".join(str(warning.message) for warning in caught))


def test_rows_under_a_heading_may_be_anything(load):
    with pytest.raises(sp.InputError, match=r"'Exchange rates'.* is no source, so it is unclear whether .*'USD'"):
        load(sources="source,unit_cost|plant,4|Exchange rates|USD,0.9")
    with pytest.warns(UserWarning, match="'USD'.* stands apart"):
        load(sources="source,unit_cost|plant,4||USD,0.9")


@pytest.mark.parametrize("quote", ["", "n/a"])
def test_a_route_without_a_quote_is_no_route(load, quote):
    with pytest.warns(UserWarning) as caught:
        problem = load(sources=TWO_SOURCES, routes=f"item,source,unit_cost|bolt,plant,4|bolt,partner,{quote}")
    assert "no unit_cost for item 'bolt' from source 'partner'" in str(caught[0].message)
    assert cost(problem) == 120


def test_a_blank_beside_figures_gets_a_word(load):
    with pytest.warns(UserWarning, match="capacity, but not source 'partner'.* write unlimited"):
        blank = load(sources="source,unit_cost,capacity|plant,4,15|partner,6,")
    assert load(sources="source,unit_cost,capacity|plant,4,15|partner,6,Unlimited") == blank
    assert blank.sources[1].capacity is None
    with pytest.warns(UserWarning, match="unit_cost, but not source 'plant'.* write 0"):
        load(sources="source,unit_cost,capacity|plant,,15|partner,6,99")
    with pytest.raises(sp.InputError, match=r"'n/a'.*would be free"):
        load(sources="source,unit_cost,capacity|plant,4,15|partner,n/a,99")
    lifted = load(sources="source,capacity|plant,15", capacity="source,period,capacity|plant,2027-02,no limit")
    assert lifted.sources[0].capacity == (15, None)


def test_merged_numbers(load):
    problem = load(sources="source,unit_cost|plant,4|partner,", merged={"sources": "B2:B3"})
    assert [source.unit_cost for source in problem.sources] == [4, 4]
    with pytest.raises(sp.InputError, match="for each row or for all together"):
        load(sources="source,capacity|plant,40|partner,", merged={"sources": "B2:B3"})
    problem = load(capacity="source,2027-01,2027-02|plant,15,", merged={"capacity": "B2:C2"})
    assert problem.sources[0].capacity == (15, 15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand": "item,period,mean,sd|bolt,1,10,20%"}, "'20%'.* is a percentage"),
        ({"sources": "source,capacity|plant,80%"}, "'80%'.* is a percentage"),
        ({"capacity": "source,2027-01,2027-02|plant,80%,100%"}, "'80%'.* is a percentage"),
        ({"items": "item,holding_cost|bolt,25%"}, "'25%'.* is a percentage"),
        ({"items": "item,holding_cost|,(%)|bolt,25"}, "is a percentage"),
        ({"sources": "source,Capacity (hours),Setup time (min)|plant,9,30"}, r"\(min\).*minutes.*\(hours\)"),
        ({"sources": "source,Capacity,Setup time|,[h],[min]|plant,9,30"}, "minutes.*hours"),
        ({"sources": "source,Capacity [h]|plant,9", "routes": "item,source,Usage (sec)|bolt,plant,5"}, "seconds"),
        ({"sources": "source,Usage (units/hour)|plant,9"}, "units/hour.* is a rate"),
        ({"sources": "source,Capacity (pcs per shift)|plant,9"}, "is per shift"),
        ({"sources": "source,Unit cost (per 100)|plant,9"}, "per 100.* states a scale"),
        ({"sources": "source,Unit cost (k€)|plant,9"}, "states a scale"),
        ({"sources": "source,Unit cost ($)|plant,9", "items": "item,Holding cost (EUR)|bolt,1"}, "dollars.*euros"),
        ({"items": "item,Stock (kg)|bolt,1", "demand": "item,period,Demand (t)|bolt,1,3"}, "kgs.*tonnes"),
        ({"demand": "item,period,Demand ('000)|bolt,1,10"}, "'000.* states a scale"),
        ({"demand": "Forecast in thousands||item,1,2|bolt,1,10"}, "thousands.* states a scale"),
        ({"demand": "item,Jan 2027 (000s),Feb 2027 (000s)|bolt,1,10"}, "states a scale"),
        ({"capacity": "source,period,capacity|plant,2027-W07,0"}, "W07.* is only a part of"),
        ({"capacity": "source,2027-W06,2027-W07|plant,9,0"}, "W06.* is only a part of"),
        ({"sources": "source,unit_cost|plant,4|partner,-"}, "may mean free, or no quote"),
        ({"sources": "source,Capacity hours|plant,4"}, "columns={'Capacity hours': 'capacity'}"),
        ({"sources": "source,Price|plant,4"}, "columns={'Price': 'unit_cost'}"),
        ({"sources": "source,2027-01,2027-02|plant,4,5"}, "belong in the table 'capacity'"),
        ({"items": "item,MOQ|bolt,5", "sources": TWO_SOURCES}, "'MOQ'.* several sources"),
    ],
)
def test_nothing_is_dropped_that_would_change_the_figures(load, changes, message):
    with pytest.raises(sp.InputError, match=message):
        load(**changes)


def test_units_that_agree_and_shares_are_read(load):
    sources = "source,Unit cost (€/unit),Capacity (hours),Setup time (h),Usage (hours per unit)|plant,4,99,2,1"
    problem = load(sources=sources, items="item,Holding cost (EUR),Service level|bolt,1,95%")
    assert problem.items[0].service == sp.NoStockout(0.95)
    assert problem.sources == (sp.Source("plant", unit_cost=4, capacity=99, setup_time=2),)
    with pytest.warns(UserWarning, match=r"'Demand \(firkins\)' is taken as it stands"):
        assert load(demand=SHEETS["demand"].replace("mean", "Demand (firkins)")) == BOLTS
    with pytest.warns(UserWarning, match="is one day, but its figure holds for all of period 2"):
        load(sources="source,capacity|plant,50", capacity="source,period,capacity|plant,2027-02-15,0")


def test_a_part_on_two_lines(load):
    items = "item|bolt|bar"
    for bill in ("item,component,quantity|bolt,bar,0.125|bolt,bar,0.125", "Parent,Child,Qty|bolt,bar,0.25"):
        assert load(items=items, components=bill).items[0].components == {"bar": 0.25}
    bill = "Parent item,Child item,Qty,Rev|bolt,bar,0.125,A|bolt,bar,0.125,B"
    with pytest.warns(UserWarning, match="'Rev'"), pytest.raises(sp.InputError, match="tells this row from") as error:
        load(items=items, components=bill)
    assert load(pasted(error.value), items=items, components=bill).items[0].components == {"bar": 0.25}


@pytest.mark.parametrize(
    "capacity",
    [
        "source,2027-01,2027-02|plant,30,5",
        "Plant,Feb 2027,Jan 2027|plant,5,30",
        "source,Jan,Feb|plant,30,5",
        "source,Capacity 2027-01,Capacity 2027-02|plant,30,5",
        "month,plant|2027-01,30|2027-02,5",
        "source,year,month,capacity|plant,2027,1,30|plant,2027,2,5",
    ],
)
def test_forms_of_capacity(load, capacity):
    assert load(capacity=capacity).sources[0].capacity == (30, 5)


@pytest.mark.parametrize("labels", ["Apr,May", "W14,W15", "Dec,Jan", "KW 52,KW 1", "Q4,Q1"])
def test_months_and_weeks_without_a_year(load, labels):
    first, second = labels.split(",")
    capacity = f"source,period,capacity|plant,{second},5|plant,{first},30"
    for demand in (f"item,{labels}|bolt,10,20", f"item,period,mean|bolt,{second},20|bolt,{first},10"):
        problem = load(demand=demand, capacity=capacity)
        assert (problem.items[0].demand.values, problem.sources[0].capacity) == ((10, 20), (30, 5))


def test_a_year_of_months_from_april(load):
    months = pd.period_range("2027-04", periods=12, freq="M")
    figures = ",".join(map(str, range(12)))
    for spelling in ("%b", "%Y-%m"):
        demand = f"item,{','.join(months.strftime(spelling))}|bolt,{figures}"
        problem = load(demand=demand, sources="source,capacity|plant,9", capacity="source,period,capacity|plant,May,0")
        assert problem.items[0].demand.values == tuple(range(12))
        assert problem.sources[0].capacity == (9, 0, *[9] * 10)


@pytest.mark.parametrize(
    "demand",
    [
        "item,year,month,mean|bolt,2027,1,10|bolt,,2,20",
        "Year,Month,bolt|2027,Jan,10|,Feb,20",
        "Order date,SKU,Units sold|2027-01-01,bolt,10|2027-02-01,bolt,20",
        "Item,Qty 2027-02,Qty 2027-01|bolt,20,10",
        "Plan for 2027||Material,Description,Jan-27,Feb-27,Total|bolt,M8,10,20,30|Total,,10,20,30",
    ],
)
def test_demand_in_the_layouts_of_histories(load, demand):
    assert load(demand=demand) == BOLTS


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"items": "item,UoM,holding_cost|bolt,pcs,1"}, "'UoM'"),
        ({"demand": "item,UoM,2027-01,2027-02|bolt,pcs,10,20"}, "'UoM'"),
        ({"demand": "period,bolt,Who|2027-01,10,me|2027-02,20,you"}, "'Who'"),
        ({"demand": SHEETS["demand"] + "|From the sales team"}, "From the sales team"),
        ({"demand": "Item,Jan 2027 Qty,Jan 2027 Value,Feb 2027 Qty,Feb 2027 Value|bolt,10,1,20,2"}, "Jan 2027 Value"),
        ({"receipts": "PO number,item,due date,quantity|4711,bolt,2027-01-05,0"}, "'PO number'"),
        ({"capacity": "source,period,capacity|plant,2027-03,5|plant,2027-04,5"}, "(?s)2027-03.*outside.*2027-04"),
    ],
)
def test_further_columns_and_rows_are_named(load, changes, named):
    with pytest.warns(UserWarning, match=named):
        problem = load(**changes)
    assert (problem.items[0].demand, problem.sources) == (BOLTS.items[0].demand, BOLTS.sources)


@pytest.mark.parametrize("sources", ["source|plant", ""])
def test_one_suppliers_terms_by_item(load, sources):
    problem = load(items="Item,Unit cost,Lead time,MOQ,Safety stock|bolt,4,1,50,5", sources=sources)
    assert problem.items[0].min_inventory == 5
    assert problem.sources == (sp.Source("plant", unit_cost={"bolt": 4}, lead_time={"bolt": 1}, min_lot={"bolt": 50}),)


def test_each_item_may_name_its_supplier(load):
    problem = load(items="Item,Supplier,Cost|bolt,Acme,4|nut,Birk,1", sources="", demand="bolt,nut|1,2")
    assert problem.sources == (sp.Source("Acme", ["bolt"], {"bolt": 4}), sp.Source("Birk", ["nut"], {"nut": 1}))


def test_the_user_says_what_a_header_means(load):
    sheets = {"items": "", "Stamm": "Ding,Halten,UoM|bolt,1,pcs", "sources": "Woher,Price|plant,4"}
    sheets["demand"] = "Ding,GJ,Per,Wieviel|bolt,2027,1,10|bolt,2027,2,20"
    columns = {"stamm": "items", "Ding": "item", "Halten": "holding_cost", "UoM": None, "Woher": "source"}
    columns |= {"sources.Price": "unit_cost", "GJ": "period", "Per": "period", "Wieviel": "mean"}
    assert load(columns, **sheets) == BOLTS
    frames = BOLTS.to_tables()
    frames["items"] = frames["items"].rename(columns={"holding_cost": "Halten"}).assign(UoM="pcs")
    assert sp.PlanningProblem.from_tables(**frames, columns={"Halten": "holding_cost", "UoM": None}) == BOLTS


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"holding_cots": None}, "no table has; did you mean 'holding_cost'"),
        ({"holding_cost": "holding"}, "not a field or a table; did you mean 'holding_cost'"),
        ({"mean": "overtime_cost"}, "no table with a column 'mean' can have overtime_cost"),
        (["item"], "must be a dict"),
    ],
)
def test_meanings_that_fit_nothing(load, columns, message):
    with pytest.raises(sp.InputError, match=message):
        load(columns)


def test_the_option_of_an_error_can_be_pasted(load):
    for changes in ({"items": "item,holdng cost|bolt,1"}, {"sources": "Woher,unit_cost|plant,4"}):
        with pytest.raises(sp.InputError) as error:
            load(**changes)
        assert load(pasted(error.value), **changes) == BOLTS


def test_all_the_bad_cells_are_reported_at_once(load):
    with pytest.raises(sp.InputError) as error:
        load(
            items="item,holding_cost,price|bolt,one,#REF!|nut,-1,?",
            sources="source,unit_cost,lead_time|plant,4,0.5|partner,5,1.5",
            demand="item,period,mean|blot,2027-01,10|bolt,2027-02,tbd|nut,2027-01,",
        )
    for cell in (
        "B2: 'one'",
        "C2: '#REF!'",
        "B3: '-1'",
        "C3: '?'",
        "C2: '0.5'",
        "C3: '1.5'",
        "A2: 'blot'",
        "C3: 'tbd'",
    ):
        assert str(error.value).count(cell) == 1
    assert "(cell C4) has no number" in str(error.value)


@pytest.mark.parametrize(
    ("name", "calendar", "is_held"),
    [
        ("Total", "2027-01", True),
        ("n/a", pd.date_range("2027-01-01", periods=2, freq="MS"), True),
        ("item", "2027-W52", True),
        ("two  spaces", None, False),
        ("bolt", pd.Period("2027Q1", "Q-MAR"), False),
        ("bolt", pd.date_range("2027-01-04 06:00", periods=2, freq="8h"), False),
    ],
)
def test_save_gives_the_problem_back_or_refuses(tmp_path, name, calendar, is_held):
    items = [sp.Item("nut", [1, 2], 1), sp.Item(name, [1, 2])]
    sources = [sp.Source("plant", unit_cost=4, capacity=[5, None]), sp.Source("Total")]
    problem = sp.PlanningProblem(2, items, sources, calendar=calendar)
    assert sp.PlanningProblem.from_tables(**replace(problem, calendar=None).to_tables()).sources == problem.sources
    if is_held:
        sp.save(problem, tmp_path / "plant.xlsx")
        assert sp.load(tmp_path / "plant.xlsx") == problem
    else:
        with pytest.raises(sp.UnsupportedError, match="would not give back"):
            sp.save(problem, tmp_path / "plant.xlsx")
        assert not list(tmp_path.iterdir())


def test_a_free_source_that_the_second_release_saved_as_a_blank(tmp_path):
    problem = sp.PlanningProblem(1, [sp.Item("bolt", [1])], [sp.Source("plant", unit_cost=4), sp.Source("own")])
    sp.save(problem, path := tmp_path / "plant.xlsx")
    edited(path, "xl/worksheets/sheet2.xml", lambda xml: re.sub(rb'<c r="B3".*?</c>', b"", xml))
    assert sp.load(path) == problem


GOOD = {
    "items": "item,holding_cost,initial_inventory|bolt,1,5|nut,2,0|bar,3,7",
    "sources": "source,unit_cost,capacity|plant,4,100|partner,6,50",
    "components": "item,component,quantity|bolt,bar,2|nut,bar,1",
    "receipts": "item,period,quantity|bar,2027-02,30",
    "capacity": "source,2027-01,2027-02|plant,80,90",
}
DEMANDS = [
    "item,period,mean|bolt,2027-01,10|bolt,2027-02,20|nut,2027-01,3|nut,2027-02,4",
    "item,2027-01,2027-02|bolt,10,20|nut,3,4",
    "period,bolt,nut|2027-01,10,3|2027-02,20,4",
]


@checks_at_least(60)
@given(seeds)
@settings(max_examples=60)
def test_a_stray_row_column_or_note_changes_nothing_or_is_named(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("stray")
    texts = GOOD | {"demand": pick(rng, *DEMANDS)}
    for title, text in texts.items():
        (folder / f"{title}.csv").write_text(text.replace("|", "\n"))
    expected = sp.load(folder)
    title = pick(rng, *texts)
    text, stray = with_stray(rng, texts[title])
    (folder / f"{title}.csv").write_text(text)
    assert_same_or_named(lambda: sp.load(folder) == expected, stray, text)
    return True
