"""A large planning problem from tables, files and a workbook."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pyomo_stochplan as sp
from harness import Row, main, timed

ITEMS, PERIODS = 5000, 52
SIZE = f"{ITEMS:,} items x {PERIODS} periods"


def tables():
    generator = np.random.default_rng(0)
    names, weeks = [f"SKU {k:05}" for k in range(ITEMS)], pd.period_range("2027-01-04", periods=PERIODS, freq="W")
    demand = pd.MultiIndex.from_product([names, weeks], names=["item", "period"]).to_frame(index=False)
    mean = generator.uniform(20, 200, len(demand)).round(3)
    return {
        "items": pd.DataFrame({"item": names, "holding_cost": generator.uniform(1, 2, ITEMS), "service": 0.95}),
        "sources": pd.DataFrame({"source": ["plant"]}),
        "demand": demand.assign(mean=mean, sd=mean / 5),
        "routes": pd.DataFrame({"item": names, "source": "plant", "unit_cost": generator.uniform(5, 9, ITEMS)}),
    }


def by_hand(items, sources, demand, routes):
    """What a modeller would write, without any check of the tables."""
    demands = {name: sp.Normal(rows["mean"], rows["sd"]) for name, rows in demand.groupby("item")}
    made = [
        sp.Item(row.item, demands[row.item], row.holding_cost, sp.NoStockout(row.service)) for row in items.itertuples()
    ]
    source = sp.Source(sources["source"][0], unit_cost=dict(zip(routes["item"], routes["unit_cost"])))
    return sp.PlanningProblem(PERIODS, made, [source], calendar=demand["period"][0])


def run():
    given = tables()
    ours, problem = timed(lambda: sp.PlanningProblem.from_tables(**given), 3)
    baseline, same = timed(lambda: by_hand(**given), 3)
    assert problem == same
    yield Row(f"from_tables: {SIZE}", ours, baseline, "a loop over groupby, without checks")
    yield Row(f"to_tables: {SIZE}", timed(problem.to_tables, 3)[0])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, table in given.items():
            table.to_csv(folder / f"{title}.csv", index=False)
        yield Row(f"load a folder of CSV files: {SIZE}", timed(lambda: sp.load(folder))[0])
        sp.save(problem, workbook := folder / "plant.xlsx")
        baseline = timed(lambda: pd.read_excel(workbook, None, engine="openpyxl"))[0]
        ours, loaded = timed(lambda: sp.load(workbook), 3)
        assert loaded == problem
        yield Row(f"load a workbook: {SIZE}", ours, baseline, "pandas.read_excel alone")
        baseline = timed(lambda: pd.read_excel(workbook, None, engine="calamine"))[0]
        yield Row("the same", ours, baseline, "pandas.read_excel with python-calamine, which sees no formats")


if __name__ == "__main__":
    main(run)
