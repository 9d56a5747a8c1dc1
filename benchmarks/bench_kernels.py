"""The specialised solve paths, from problem to plan and compilation aside, against general methods."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats
from stockpyl.wagner_whitin import wagner_whitin

import pyomo_stochplan as sp
from harness import Row, main, timed


def two_stage(periods, tariff=None):
    rng = np.random.default_rng(1)
    first = sp.Stage(24 if tariff else rng.integers(18, 30, periods), 5, 1)
    shipping = sp.Shipping(0 if tariff else rng.integers(150, 250, periods), 1, tariff)
    return sp.TwoStageProblem(
        rng.integers(5, 25, periods).clip(max=np.arange(periods) + 15), first, sp.Stage(30, 5, 3), shipping, 2
    )


def printed_milp(problem):
    """Equations 1 to 8 of Kaminsky, Ahn and Alper."""
    d, m, periods = problem.demand.expected(problem.periods).tolist(), pyo.ConcreteModel(), range(problem.periods)
    m.x1 = pyo.Var(periods, bounds=lambda m, t: (0, problem.first.capacity[t]))
    m.x2 = pyo.Var(periods, bounds=(0, problem.second.capacity))
    m.s, m.i1, m.i2, m.i3 = (pyo.Var(periods, within=pyo.NonNegativeReals) for _ in range(4))
    m.y, m.rows = pyo.Var(periods, within=pyo.Binary), pyo.ConstraintList()
    for t in periods:
        for stock, change in ((m.i1, m.x1[t] - m.s[t]), (m.i2, m.s[t] - m.x2[t]), (m.i3, m.x2[t] - d[t])):
            m.rows.add(stock[t] == (stock[t - 1] if t else 0) + change)
        m.rows.add(m.s[t] <= sum(d[t:]) * m.y[t])
    fixed = problem.shipping.fixed_cost
    m.cost = pyo.Objective(
        expr=sum(
            m.i1[t] + 2 * m.i2[t] + 3 * m.i3[t] + fixed[t] * m.y[t] + m.s[t] + 5 * (m.x1[t] + m.x2[t]) for t in periods
        )
    )
    pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.cost)


def against(name, make, baseline, what, tolerance=1e-6):
    """Each timing is on a new problem, so that nothing is remembered from the last."""
    sp.solve(make(), "dp")
    ours, plan = min((timed(lambda problem=make(): sp.solve(problem, "dp")) for _ in range(3)), key=lambda run: run[0])  # noqa: B008
    problem = make()
    theirs, cost = timed(lambda: baseline(problem))
    assert plan.status == "optimal" and abs(plan.objective - cost) <= tolerance * cost, (name, plan.objective, cost)
    return Row(name, ours, theirs, what)


def by_milp(problem):
    return sp.solve(problem, "milp").objective


def lot_sizing():
    demand = np.random.default_rng(0).integers(1, 200, 1000)
    return sp.PlanningProblem(1000, [sp.Item("x", demand, 1)], [sp.Source("plant", setup_cost=500)])


def separate_items():
    rng = np.random.default_rng(0)
    items = [
        sp.Item(f"{i}", sp.Normal(mean, mean / 4), 0.2, sp.NoStockout(0.95))
        for i, mean in enumerate(rng.uniform(5, 50, (2500, 12)))
    ]
    return sp.PlanningProblem(12, items, [sp.Source("plant", unit_cost=rng.uniform(3, 5, 12))])


def soft_targets(count, periods):
    rng = np.random.default_rng(0)
    mean = rng.uniform(300, 700, (count, 1)) * (1 + 0.3 * np.sin(2 * np.pi * np.arange(periods) / periods))
    items = [
        sp.Item(f"{i}", sp.Normal(own, rng.uniform(10, 150, periods)), rng.uniform(1, 5), sp.SoftTarget(0.9))
        for i, own in enumerate(mean)
    ]
    own = sp.Source("own", unit_cost=10, capacity=1.05 * mean.sum(axis=0).mean())
    return sp.PlanningProblem(periods, items, [own, sp.Source("bought", unit_cost=30)])


def by_slsqp(problem):
    """The smooth form, with what is bought as variables of its own, and exact gradients."""
    count, periods, capacity = len(problem.items), problem.periods, problem.sources[0].capacity
    mean = np.cumsum([item.demand.mean for item in problem.items], axis=1)
    sd = np.sqrt(np.cumsum(np.square([item.demand.sd for item in problem.items]), axis=1))
    h, aim = np.array([[item.holding_cost] for item in problem.items]), mean + stats.norm.ppf(0.9) * sd

    def cost(v):
        z = (v[:-periods].reshape(count, periods).cumsum(axis=1) - mean) / sd
        total = (
            (h * sd * (z + 10 * (stats.norm.pdf(z) - z * stats.norm.sf(z)))).sum()
            + 10 * v[:-periods].sum()
            + 20 * v[-periods:].sum()
        )
        slope = 10 + (h * (1 - 10 * stats.norm.sf(z)))[:, ::-1].cumsum(axis=1)[:, ::-1]
        return total, np.append(slope, np.full(periods, 20))

    rows = np.block(
        [
            [np.kron(np.eye(count), np.ones(periods)), np.zeros((count, periods))],
            [-np.tile(np.eye(periods), count), np.eye(periods)],
        ]
    )
    limits = optimize.LinearConstraint(rows, np.append(aim[:, -1], np.full(periods, -capacity)))
    start = np.append(np.diff(aim, prepend=0), np.full(periods, capacity))
    return optimize.minimize(
        cost,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0),
        constraints=limits,
        options={"maxiter": 2000, "ftol": 1e-4},
    ).fun


CASES = {
    "two-stage labelling": lambda: two_stage(8),
    "concave shipping": lambda: two_stage(8, TARIFF),
    "Wagner-Whitin": lot_sizing,
    "separate items": separate_items,
    "exchange algorithm": lambda: soft_targets(2, 4),
}
TARIFF = sp.PiecewiseCost([20, 50], [6, 3, 1], fixed=60)


def first_calls():
    """Seconds of each kernel's first call in a new process with an empty cache."""
    script = "import bench_kernels as b\n"
    script += "for name, make in b.CASES.items(): print(name, round(b.timed(lambda: b.sp.solve(make()))[0], 1))"
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": os.path.dirname(os.path.abspath(__file__))}
        return subprocess.run(
            [sys.executable, "-c", script], env=settings, capture_output=True, text=True, check=True
        ).stdout.splitlines()


def run():
    yield against("two-stage, 104 periods", lambda: two_stage(104), printed_milp, "the printed MILP on HiGHS", 1e-4)
    problem = two_stage(1000)
    yield Row("two-stage, 1,000 periods", timed(lambda: sp.solve(problem, "dp"))[0])
    yield against(
        "two-stage, concave shipping, 52 periods",
        lambda: two_stage(52, TARIFF),
        lambda p: sp.solve(p, "milp", gap=1e-4).objective,
        "its MILP",
        1e-4,
    )
    yield against(
        "Wagner-Whitin, 1,000 periods",
        lot_sizing,
        lambda p: wagner_whitin(1000, 1, 500, list(p.items[0].demand.values))[1],
        "stockpyl",
    )
    yield against("2,500 separate items x 12 periods", separate_items, by_milp, "their LP")
    yield against("soft targets, 5 items x 10 periods", lambda: soft_targets(5, 10), by_slsqp, "scipy's SLSQP", 1e-5)
    yield against("soft targets, 5 items x 10 periods", lambda: soft_targets(5, 10), by_milp, "the refined LP", 2e-6)
    yield against(
        "soft targets, 200 items x 52 periods", lambda: soft_targets(200, 52), by_milp, "the refined LP", 2e-6
    )
    calls = first_calls()
    yield Row(
        "slowest first call, with compilation",
        max(float(call.split()[-1]) for call in calls),
        note=" s; ".join(calls) + " s",
    )


if __name__ == "__main__":
    main(run)
