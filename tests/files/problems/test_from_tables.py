"""Planning problems from DataFrames, and back."""

import dataclasses
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stochplan as sp
from files.plant import MONTHS, PLANT, plant_tables
from files.saved_problems import planning
from pyomo_stochplan.problems.tables import columns_of

from_tables = sp.PlanningProblem.from_tables
ITEMS, SOURCES = pd.DataFrame({"item": ["a", "b"]}), pd.DataFrame({"source": ["plant"]})
WIDE = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6.5]})
LONG = WIDE.set_axis([1, 2, 3]).rename_axis("period").reset_index().melt("period", var_name="item", value_name="mean")


def test_every_table_is_read():
    assert from_tables(**plant_tables()) == PLANT


def test_the_tables_are_left_as_they_were_and_their_order_is_free():
    tables = plant_tables()
    from_tables(**tables)
    assert all(table.equals(plant_tables()[name]) for name, table in tables.items())
    tables["demand"] = tables["demand"].sample(frac=1, random_state=0).iloc[:, ::-1]
    assert from_tables(**tables) == PLANT


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.set_index(table.columns[0]),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype(object),
        lambda table: table.astype("category"),
        lambda table: table.map(lambda cell: "" if pd.isna(cell) else str(cell)),
        lambda table: table.rename(columns=lambda name: f" {name.replace('_', ' ').title()}"),
        lambda table: table.assign(Description="text", **{"# mine": 3}),
        lambda table: table.to_dict("list"),
    ],
)
def test_forms_of_a_table(change):
    assert from_tables(**{name: change(table) for name, table in plant_tables().items()}) == PLANT


@pytest.mark.parametrize(
    ("demand", "calendar"),
    [
        (LONG, None),
        (LONG.set_index(["item", "period"])["mean"], None),
        (LONG.rename(columns={"item": "SKU", "period": "Week", "mean": "Forecast"}), None),
        (LONG.assign(sd=0), None),
        (LONG.assign(date=list(MONTHS) * 2), MONTHS),
        (WIDE, None),
        (WIDE.set_axis([1, 2, 3])[::-1], None),
        (WIDE.set_axis(MONTHS)[::-1], MONTHS),
        (WIDE.set_axis([2027, 2028, 2029]), "2027"),
        (WIDE.set_axis(MONTHS.to_timestamp()), MONTHS.to_timestamp()),
        (WIDE.assign(month=["Jan 2027", "Feb 2027", "Mar 2027"]), MONTHS),
        (WIDE.assign(period=["2027-W01", "2027-W02", "2027-W03"]), "2027-W01"),
        (WIDE.set_axis(MONTHS).T, MONTHS),
        (WIDE.set_axis([1, 2, 3]).T.rename_axis("item").reset_index(), None),
        (WIDE.to_dict("list"), None),
        (dict(WIDE.set_axis(MONTHS).items()), MONTHS),
        (WIDE.reset_index(names="Unnamed: 0"), None),
    ],
)
def test_forms_of_demand(demand, calendar):
    items = [sp.Item("a", [1, 2, 3]), sp.Item("b", [4, 5, 6.5])]
    assert from_tables(ITEMS, SOURCES, demand) == sp.PlanningProblem(3, items, [sp.Source("plant")], calendar=calendar)


def test_what_fit_gives_and_further_arguments():
    fits = sp.fit(pd.DataFrame(np.random.default_rng(0).poisson(9, (20, 2)), columns=["a", "b"]), 3)
    problem = from_tables(ITEMS.assign(fill_rate=0.9), SOURCES, fits, calendar="2027-01", holding="on_hand")
    items = [sp.Item(name, fits[name], service=sp.FillRate(0.9)) for name in "ab"]
    assert problem == sp.PlanningProblem(3, items, [sp.Source("plant")], holding="on_hand", calendar=MONTHS)
    with pytest.raises(sp.InputError, match="unknown argument 'reciepts'; did you mean 'receipts'"):
        from_tables(ITEMS, SOURCES, WIDE, reciepts=None)
    with pytest.raises(sp.InputError, match="'aa' is not in the table of items; did you mean 'a'"):
        from_tables(ITEMS, SOURCES, {"aa": fits["a"]})


def test_items_may_have_the_names_of_columns_or_be_codes():
    names = ["product", "mean", "Total", 1001, 123456789012345678]
    problem = from_tables(pd.DataFrame({"item": names}), SOURCES, pd.DataFrame([[1, 2, 3, 4, 5]], columns=names))
    assert [(item.name, item.demand.values) for item in problem.items] == [
        (str(name), (k,)) for k, name in enumerate(names, 1)
    ]


@pytest.mark.parametrize(
    "calendar", [MONTHS, MONTHS.to_timestamp(), pd.date_range("2027-01-31", periods=3, freq="ME")], ids=range(3)
)
def test_an_order_arrives_in_the_period_of_its_day(calendar):
    days = pd.to_datetime(["2026-12-31", "2027-01-01", "2027-01-31", "2027-02-01", "2027-03-31", "2027-04-01"])
    receipts = pd.DataFrame({"item": "a", "due date": days, "quantity": [1, 2, 4, 8, 16, 32]})
    with pytest.warns(UserWarning, match=r"row 0, column 'due date' \('2026-12-31'\) lies before the plan"):
        problem = from_tables(ITEMS, SOURCES, WIDE.set_axis(calendar), receipts=receipts)
    assert problem.items[0].receipts == {1: 7, 2: 8, 3: 16, 4: 32}


def test_an_order_that_is_due_on_a_day_off_arrives_on_the_next_working_day():
    demand = WIDE.set_axis(pd.bdate_range("2027-01-07", periods=3))
    saturday = {"period": ["2027-01-09"]}
    problem = from_tables(ITEMS, SOURCES, demand, receipts=saturday | {"item": "a", "quantity": 5})
    assert problem.items[0].receipts == {3: 5}
    with pytest.raises(sp.InputError, match="falls between the plan's periods"):
        from_tables(ITEMS, SOURCES, demand, capacity=saturday | {"source": "plant", "capacity": 5})


def test_a_site_without_demand_needs_its_periods():
    with pytest.raises(sp.InputError, match="table 'demand': there are no rows of demand"):
        from_tables(ITEMS, SOURCES, LONG[:0], capacity={"source": "plant", "period": [1], "capacity": 5})
    expected = sp.PlanningProblem(2, [sp.Item("a"), sp.Item("b")], calendar="2027-01")
    assert from_tables(ITEMS, None, None, periods=2, calendar="2027-01") == expected


def test_what_may_be_an_oversight_gets_a_warning():
    with pytest.warns(UserWarning, match="nothing for 'b'"):
        from_tables(ITEMS, SOURCES, WIDE[["a"]])
    with pytest.warns(UserWarning, match="source 'plant' lacks a row for some periods: capacity is none there"):
        problem = from_tables(ITEMS, SOURCES, WIDE, capacity={"source": ["plant"], "period": [2], "capacity": [9]})
    assert problem.sources[0].capacity == (None, 9, None)
    with pytest.warns(UserWarning, match="no row for the source 'idle'"):
        problem = from_tables(ITEMS, {"source": ["plant", "idle"]}, WIDE, {"item": ["a", "b"], "source": "plant"})
    assert problem.sources == (sp.Source("plant"),)
    with pytest.warns(UserWarning, match="'routes' has no rows, and is left out"):
        from_tables(ITEMS, SOURCES, WIDE, pd.DataFrame(columns=["item", "source"]))


def cell(row, column, value):
    def change(table):
        table[column] = table[column].astype(object) if column in table else None
        table.loc[row, column] = value
        return table

    return change


def renamed(old, new):
    return lambda table: table.rename(columns={old: new})


@pytest.mark.parametrize(
    ("title", "change", "message"),
    [
        (
            "items",
            renamed("holding_cost", "holdng_cost"),
            "column 'holdng_cost' is not a column of items; did you mean 'holding_cost'?",
        ),
        ("items", cell(0, "lead_time", 1), "it belongs in the table 'sources'"),
        (
            "items",
            cell(1, "holding_cost", -1),
            "row 1, column 'holding_cost' ('-1'): holding_cost of item 'coat' must not",
        ),
        ("items", cell(1, "holding_cost", "abc"), "row 1, column 'holding_cost' ('abc') is not a number: correct it"),
        ("items", cell(1, "holding_cost", "#N/A"), "row 1, column 'holding_cost' ('#N/A') is not a number"),
        ("items", cell(1, "holding_cost", "2%"), "row 1, column 'holding_cost' ('2%') is a percentage"),
        ("items", cell(1, "holding_cost", True), "row 1, column 'holding_cost' ('True') is not a number"),
        ("items", cell(0, "service", 95), "row 0, column 'service' ('95'): NoStockout level must lie"),
        ("items", cell(0, "service", None), "row 0, column 'item' ('shirt'): item 'shirt' has random demand"),
        ("items", cell(0, "fill_rate", 0.9), "row 0, column 'fill_rate' ('0.9'): item 'shirt' has both"),
        ("items", cell(0, "demand", 3), "row 0, column 'demand' ('3'): item 'shirt' is in the table of demand too"),
        ("items", cell(1, "item", None), "row 1, column 'item' is blank"),
        (
            "items",
            lambda table: pd.concat([table, table[:1]], ignore_index=True),
            "row 3, column 'item' ('shirt'): an earlier row",
        ),
        ("items", lambda table: table.drop(columns="item"), "it needs a column 'item'"),
        ("sources", renamed("lead_time", "Lead time (days)"), "counts in days, but a period is a month"),
        (
            "sources",
            cell(1, "lead_time", 0.5),
            "row 1, column 'lead_time' ('0.5'): lead_time of source 'partner' must be a whole",
        ),
        ("sources", cell(1, "capacity", np.inf), "row 1, column 'capacity' ('inf') is not finite"),
        ("sources", cell(0, "item", "shirt"), "it belongs in the table 'routes'"),
        ("sources", cell(1, "capacity", "-"), "row 1, column 'capacity' ('-') is not a number"),
        (
            "demand",
            cell(2, "item", "shrit"),
            "row 2, column 'item' ('shrit') is not in the table of items; did you mean 'shirt'?",
        ),
        ("demand", cell(2, "mean", None), "row 2, column 'mean' has no number"),
        ("demand", cell(2, "mean", -4), "row 2, column 'mean' ('-4'): Normal mean in period 3 must not be negative"),
        ("demand", cell(4, "mean", -4), "row 4, column 'mean' ('-4'): mean in period 2 must not"),
        ("demand", cell(2, "sd", None), "row 2, column 'sd': item 'shirt' has no sd in period 3 (2027-03)"),
        ("demand", lambda table: table.assign(sd=None), "row 0, column 'sd': item 'shirt' has a target but no sd"),
        ("demand", cell(4, "price", None), "row 4, column 'price': item 'coat' has no price in period 2"),
        (
            "demand",
            cell(2, "period", "2027-02"),
            "row 2, column 'item' ('shirt'): an earlier row is for item 'shirt' in period 2",
        ),
        ("demand", cell(2, "period", "2027-13"), "row 2, column 'period' ('2027-13') is not a date"),
        ("demand", cell(2, "period", "2072-03"), "row 2, column 'period' ('2072-03') follows 2027-03, and no row has"),
        ("demand", cell(2, "period", None), "row 2, column 'period' is blank"),
        ("demand", lambda table: table.drop(index=1), "item 'shirt' has no mean in period 2 (2027-02): add a row"),
        ("demand", renamed("mean", "meen"), "did you mean 'mean'?"),
        ("demand", renamed("sd", "sdd"), "did you mean 'sd'?"),
        ("demand", cell(0, "distribution", "weibull"), "row 0, column 'distribution' ('weibull') is not one of"),
        (
            "demand",
            lambda _: pd.DataFrame({"shirt": [1, 2, 3], "cot": 1}, MONTHS),
            "column 'cot' is not in the table of items",
        ),
        (
            "demand",
            lambda _: pd.DataFrame({"shirt": [1, None, 3], "coat": 1}, MONTHS),
            "row 2027-02, column 'shirt' has no number",
        ),
        ("demand", lambda _: pd.DataFrame({"shirt": [1, None, 3]}), "row 1 is blank"),
        (
            "demand",
            lambda _: pd.DataFrame({"period": [0, 1, 2], "shirt": 1}),
            "row 0, column 'period' ('0') is not a period",
        ),
        ("demand", lambda _: pd.DataFrame({"period": [1, 2, 10**8], "shirt": 1}), "no row has period 3"),
        ("routes", cell(1, "source", "plnat"), "row 1, column 'source' ('plnat') is not in the table of sources"),
        (
            "routes",
            cell(1, "unit_cost", -2),
            "row 1, column 'unit_cost' ('-2'): unit_cost of source 'plant' for item 'coat'",
        ),
        (
            "routes",
            cell(1, "item", "shirt"),
            "row 1, column 'item' ('shirt'): an earlier row is for item 'shirt' from source",
        ),
        ("routes", cell(0, "period", "2027-04"), "row 0, column 'period' ('2027-04') lies outside the plan"),
        ("capacity", cell(0, "period", "2027-Q1"), "spans more than one of the problem's periods"),
        (
            "capacity",
            cell(0, "capacity", -1),
            "row 0, column 'capacity' ('-1'): capacity of source 'plant' in period 2",
        ),
        ("components", cell(0, "component", "zip"), "row 0, column 'component' ('zip') is not in the table of items"),
        (
            "components",
            lambda _: pd.DataFrame({"item": ["coat", "007"], "component": ["007", "coat"], "quantity": 1}),
            "cycle",
        ),
        ("receipts", cell(0, "quantity", -1), "row 0, column 'quantity' ('-1') must not be negative"),
        ("settings", lambda _: pd.DataFrame({"setting": ["holdng"], "value": "net"}), "did you mean 'holding'?"),
        (
            "settings",
            lambda _: pd.DataFrame({"setting": ["holding"], "value": "x"}),
            "row 0, column 'value' ('x'): holding must",
        ),
    ],
)
def test_an_error_names_table_row_and_column(title, change, message):
    tables = plant_tables()
    tables[title] = change(tables.get(title))
    with pytest.raises(sp.InputError) as caught:
        from_tables(**tables)
    assert str(caught.value).startswith(f"table {title!r}: ")
    assert message in str(caught.value)


def test_every_field_has_a_column_or_a_table():
    for kind in (sp.Item, sp.Source):
        others = {field.name for field in dataclasses.fields(kind)} - columns_of(kind).keys()
        assert others <= {"name", "items", "receipts", "components"}


def test_tables_hold_a_problem_with_everything():
    problem = planning()
    again = from_tables(**problem.to_tables())
    assert replace(again, items=problem.items, sources=problem.sources) == problem
    for ours, theirs in zip(again.items, problem.items, strict=True):
        assert replace(ours, demand=theirs.demand) == theirs
        assert ours.demand.quantile(0.9, 3) == pytest.approx(theirs.demand.quantile(0.9, 3))
    assert again.sources == (problem.sources[0], replace(problem.sources[1], lot_multiple={"none": 5}))


AMOUNTS = st.integers(1, 400).map(lambda number: number / 8)
BY_PERIOD = st.lists(AMOUNTS, min_size=3, max_size=3)
PROFILES = AMOUNTS | BY_PERIOD
CALENDARS = [None, "2027-11", "2027-Q4", "2026-W52", pd.DatetimeIndex(["2027-01-06", "2027-01-13", "2027-01-27"])]


@st.composite
def problems(draw):
    names, items, sources = ["a", "007", "=b c"], [], []
    for place, name in enumerate(names):
        demand = st.one_of(
            BY_PERIOD,
            *(st.builds(kind, BY_PERIOD, BY_PERIOD) for kind in (sp.Normal, sp.Gamma)),
            st.builds(sp.Poisson, BY_PERIOD),
        )
        optional = dict.fromkeys(["holding_cost", "price", "lost_sale_cost", "min_inventory"], PROFILES)
        optional |= dict.fromkeys(["initial_inventory", "final_inventory", "salvage_value"], AMOUNTS)
        optional |= {"receipts": st.dictionaries(st.integers(1, 4), AMOUNTS), "max_inventory": st.just([99, None, 98])}
        optional |= {"components": st.just(dict.fromkeys(names[place + 1 :], 2))}
        service = st.sampled_from([sp.NoStockout(0.9), sp.FillRate(0.95), sp.NoStockout([0.8, 0.9, 0.95])])
        items.append(
            sp.Item(name, draw(demand), **draw(st.fixed_dictionaries({"service": service}, optional=optional)))
        )
    for name in ("L", "partner"):
        served = draw(st.sampled_from([None, names[:1], names[::-1]]))
        by_item = PROFILES | st.fixed_dictionaries(dict.fromkeys(served or names, PROFILES))
        optional = dict.fromkeys(["unit_cost", "usage", "setup_cost"], by_item)
        optional |= {"capacity": PROFILES | st.just([None, 5, 6]), "lead_time": st.sampled_from([1, {"a": 2}])}
        sources.append(sp.Source(name, served, **draw(st.fixed_dictionaries({}, optional=optional))))
    holding, calendar = draw(st.sampled_from(["net", "on_hand"])), draw(st.sampled_from(CALENDARS))
    return sp.PlanningProblem(3, items, sources, holding=holding, calendar=calendar)


@given(problems())
@settings(max_examples=15)
def test_from_tables_undoes_to_tables(problem):
    assert from_tables(**problem.to_tables()) == problem


@given(problems().filter(lambda problem: not isinstance(problem.calendar, pd.DatetimeIndex)))
@settings(max_examples=5)
def test_workbooks_and_csv_files_hold_the_same(tmp_path_factory, problem):
    folder = tmp_path_factory.mktemp("tables")
    for name, table in problem.to_tables().items():
        table.to_csv(folder / f"{name}.csv")
    assert sp.load(folder) == problem
    sp.save(problem, folder / "plant.xlsx")
    assert sp.load(folder / "plant.xlsx") == problem
