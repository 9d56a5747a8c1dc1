"""Planning blocks against the same models written by hand and solved through Pyomo's stock interface.

Published lot-sizing instances can be given as arguments: JSON files with `demand[item][period]`, and by item
`holding_cost`, `setup_cost`, `unit_time` and `setup_time`, and `capacity[period]`. Without any, one is generated.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import pyomo_stochplan as sp
from harness import Row, main, peak_gb, timed

PERIODS = 52


def catalogue(items):
    """Seasonal normal demand, a plant that binds, a second plant, and a dear subcontractor."""
    rng = np.random.default_rng(0)
    season = 1 + 0.3 * np.sin(2 * np.pi * (np.arange(PERIODS) / PERIODS + rng.uniform(0, 0.25, (items, 1))))
    mean = rng.uniform(20, 200, (items, 1)) * season
    cost = rng.uniform(4, 6, (items, 1)) * rng.uniform([1, 1.1, 1.4], [1, 1.3, 1.7], (items, 3))
    return mean, 0.25 * mean, rng.uniform(0.1, 1, items), cost, mean.sum(axis=0).mean() * np.array([0.7, 0.3, 0.8])


def catalogue_problem(mean, sd, holding, cost, capacity):
    names = [f"item {i}" for i in range(len(mean))]
    items = [sp.Item(name, sp.Normal(m, s), h, sp.NoStockout(0.95)) for name, m, s, h in zip(names, mean, sd, holding)]
    sources = [sp.Source(f"source {s}", unit_cost=dict(zip(names, cost[:, s])), capacity=capacity[s]) for s in range(3)]
    return sp.PlanningProblem(PERIODS, items, sources)


def catalogue_by_hand(mean, sd, holding, cost, capacity):
    safety = (stats.norm.ppf(0.95) * np.sqrt((sd**2).cumsum(axis=1))).tolist()
    mean, holding, cost, capacity = (array.tolist() for array in (mean, holding, cost, capacity))
    items, sources, periods, m = range(len(mean)), range(3), range(PERIODS), pyo.ConcreteModel()
    m.x = pyo.Var(items, sources, periods, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(items, periods, bounds=lambda m, i, t: (safety[i][t], None))
    m.balance = pyo.Constraint(
        items,
        periods,
        rule=lambda m, i, t: (
            m.stock[i, t] == (m.stock[i, t - 1] if t else 0) + sum(m.x[i, s, t] for s in sources) - mean[i][t]
        ),
    )
    m.capacity = pyo.Constraint(sources, periods, rule=lambda m, s, t: sum(m.x[i, s, t] for i in items) <= capacity[s])
    m.cost = pyo.Objective(
        expr=sum(cost[i][s] * x for (i, s, _), x in m.x.items()) + sum(holding[i] * v for (i, _), v in m.stock.items())
    )
    pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.cost), [pd.DataFrame([(*key, v.value) for key, v in var.items()]) for var in (m.x, m.stock)]


def build(problem):
    m = pyo.ConcreteModel()
    m.plan = sp.PlanningBlock(problem=problem)


def generated_lot_sizing():
    rng = np.random.default_rng(2)
    demand = rng.integers(40, 160, (8, 12))
    costs = {"holding_cost": rng.integers(1, 5, 8).tolist(), "setup_cost": (200 * rng.integers(1, 6, 8)).tolist()}
    return costs | {
        "name": "8 items x 12 periods",
        "demand": demand.tolist(),
        "unit_time": [1] * 8,
        "setup_time": [30] * 8,
        "capacity": [1200] * 12,
        "overtime_cost": 20,
    }


def lot_sizing_problem(data):
    names = [f"item {i}" for i in range(len(data["demand"]))]
    by_item = {
        field: dict(zip(names, data[key]))
        for field, key in (("usage", "unit_time"), ("setup_cost",) * 2, ("setup_time",) * 2)
    }
    source = sp.Source("line", capacity=data["capacity"], overtime_cost=data.get("overtime_cost"), **by_item)
    items = [sp.Item(name, demand, h) for name, demand, h in zip(names, data["demand"], data["holding_cost"])]
    return sp.PlanningProblem(len(data["capacity"]), items, [source])


def lot_sizing_by_hand(data):
    d, m = data["demand"], pyo.ConcreteModel()
    items, periods = range(len(d)), range(len(d[0]))
    m.x, m.stock = (pyo.Var(items, periods, within=pyo.NonNegativeReals) for _ in range(2))
    m.y = pyo.Var(items, periods, within=pyo.Binary)
    m.extra = pyo.Var(periods, bounds=(0, None if "overtime_cost" in data else 0))
    m.rows = pyo.ConstraintList()
    for t in periods:
        m.rows.add(
            sum(data["unit_time"][i] * m.x[i, t] + data["setup_time"][i] * m.y[i, t] for i in items)
            <= data["capacity"][t] + m.extra[t]
        )
        for i in items:
            m.rows.add(m.stock[i, t] == (m.stock[i, t - 1] if t else 0) + m.x[i, t] - d[i][t])
            m.rows.add(m.x[i, t] <= sum(d[i][t:]) * m.y[i, t])
    running = sum(data["holding_cost"][i] * m.stock[i, t] + data["setup_cost"][i] * m.y[i, t] for i, t in m.y)
    m.cost = pyo.Objective(expr=running + data.get("overtime_cost", 0) * sum(m.extra.values()))
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 1e-6})
    return pyo.value(m.cost)


def run():
    sp.solve(catalogue_problem(*catalogue(3)))
    data = catalogue(1000)
    ours, plan = timed(lambda: sp.solve(catalogue_problem(*data)))
    memory = peak_gb()
    theirs, (cost, _) = timed(lambda: catalogue_by_hand(*data))
    assert abs(plan.objective - cost) <= 1e-7 * cost
    yield Row(
        "1,000 items x 52 periods x 3 sources, data to tables", ours, theirs, "hand-written Pyomo", f"{memory:.2f} GB"
    )
    problems = [catalogue_problem(*catalogue(items)) for items in (200, 2000)]
    small, large = (timed(lambda problem=problem: build(problem), 2)[0] for problem in problems)
    yield Row("building 2,000 items", large, 10 * small, "ten times the time for 200", "1.0 is linear")
    for data in [json.loads(Path(path).read_text()) for path in sys.argv[1:] if path != "--json"] or [
        generated_lot_sizing()
    ]:
        ours, plan = timed(lambda data=data: sp.solve(lot_sizing_problem(data)))
        theirs, cost = timed(lambda data=data: lot_sizing_by_hand(data))
        assert abs(plan.objective - cost) <= 2e-6 * cost
        yield Row(
            f"lot sizing, {data['name']}", ours, theirs, "hand-written big-M model", f"optimum {plan.objective:,.2f}"
        )


if __name__ == "__main__":
    main(run)
