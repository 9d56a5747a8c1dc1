"""The rolling horizon, per decision, against building and solving a hand-written Pyomo model for each decision."""

from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_stochplan as sp
from harness import Row, main, peak_gb, timed

WINDOW, RAMP, FIRST_OUTPUT, WEAR = 10, 4, 10, 0.1


@dataclass
class Case:
    """Items with normal demand, a plant that they share, and a partner without limit."""

    mean: list
    sd: list
    holding: list
    partner_cost: list
    capacity: float
    setup: float = 0
    ramped: bool = False
    carried: bool = False

    def problem(self, periods):
        names = [f"item {i}" for i in range(len(self.mean))]
        items = [
            sp.Item(n, sp.Normal(m, s), h, sp.NoStockout(0.95))
            for n, m, s, h in zip(names, self.mean, self.sd, self.holding)
        ]
        plant = sp.Source("plant", unit_cost=4, capacity=self.capacity, setup_cost=self.setup)
        return sp.PlanningProblem(
            periods, items, [plant, sp.Source("partner", unit_cost=dict(zip(names, self.partner_cost)))]
        )


def ramp(block):
    made = {t: block.production["item 0", "plant", t] for t in block.periods}
    block.ramp = pyo.Constraint(list(made)[1:], rule=lambda b, t: made[t] - made[t - 1] <= RAMP)


def carried_ramp(block):
    """The ramp limit from each period to the next, across windows too, and a cost of wear."""
    made = {t: block.production["item 0", "plant", t] for t in block.periods}
    before = block.carry("output", made, initial=FIRST_OUTPUT)
    block.ramp = pyo.Constraint(block.periods, rule=lambda b, t: made[t] - before[t] <= RAMP)
    block.charge("wear", {t: WEAR * made[t] for t in block.periods})


def decide_by_hand(case, stock, safety, last_output):
    items, periods, m = range(len(stock)), range(WINDOW), pyo.ConcreteModel()
    m.x = pyo.Var(items, range(2), periods, within=pyo.NonNegativeReals)
    m.stock = pyo.Var(items, periods, bounds=lambda m, i, t: (safety[i][t], None))

    def balance(m, i, t):
        return m.stock[i, t] == (m.stock[i, t - 1] if t else stock[i]) + m.x[i, 0, t] + m.x[i, 1, t] - case.mean[i]

    m.balance = pyo.Constraint(items, periods, rule=balance)
    m.capacity = pyo.Constraint(periods, rule=lambda m, t: sum(m.x[i, 0, t] for i in items) <= case.capacity)
    cost = sum(
        4 * m.x[i, 0, t] + case.partner_cost[i] * m.x[i, 1, t] + case.holding[i] * m.stock[i, t] for i, t in m.stock
    )
    if case.ramped:
        m.ramp = pyo.Constraint(periods[1:], rule=lambda m, t: m.x[0, 0, t] - m.x[0, 0, t - 1] <= RAMP)
    if case.carried:
        m.first_ramp = pyo.Constraint(expr=m.x[0, 0, 0] - last_output <= RAMP)
        cost += WEAR * sum(m.x[0, 0, t] for t in periods)
    if case.setup:
        m.y = pyo.Var(items, periods, within=pyo.Binary)
        m.needs = pyo.Constraint(items, periods, rule=lambda m, i, t: m.x[i, 0, t] <= case.capacity * m.y[i, t])
        cost += case.setup * sum(m.y.values())
    m.cost = pyo.Objective(expr=cost)
    pyo.SolverFactory("highs").solve(m)
    return np.array([m.x[i, 0, 0].value + m.x[i, 1, 0].value for i in items]), m.x[0, 0, 0].value


def loop_by_hand(case, decisions):
    rng, stock = np.random.default_rng(0), np.zeros(len(case.mean))
    safety = (stats.norm.ppf(0.95) * np.outer(case.sd, np.sqrt(np.arange(1, WINDOW + 1)))).tolist()
    output = FIRST_OUTPUT
    for _ in range(decisions):
        ordered, output = decide_by_hand(case, stock.tolist(), safety, output)
        stock += ordered - rng.normal(case.mean, case.sd)


def rolling(name, case, paths, periods, by_hand):
    policy = sp.RollingHorizon(WINDOW, customize=carried_ramp if case.carried else ramp if case.ramped else None)
    ours, _ = timed(lambda: sp.simulate(case.problem(periods), policy, paths, seed=0))
    theirs, _ = timed(lambda: loop_by_hand(case, by_hand))
    note = f"{paths:,} paths x {periods:,} periods in {ours:.1f} s"
    return Row(
        f"rolling decision: {name}", ours / (paths * periods), theirs / by_hand, "rebuilding the Pyomo model", note
    )


PAPER = Case([10.0], [3.0], [1.0], [6.0], 11)
_draw = np.random.default_rng(0).uniform
_mean = _draw(5, 30, 20)
TWENTY = Case(
    _mean.tolist(),
    (_mean * _draw(0.2, 0.5, 20)).tolist(),
    _draw(0.3, 2, 20).tolist(),
    _draw(5, 9, 20).tolist(),
    1.1 * _mean.sum(),
)


LOTS = {"mean": [280, 50], "sd": [56, 10], "opening": [560, 100], "periods": 14}


def lots_problem():
    """Two items with set-ups that are made in multiples of 50, which is hard on a plain branch and bound."""
    items = [
        sp.Item(f"item {i}", sp.Normal(mean, sd), 1, sp.NoStockout(0.95), initial_inventory=opening)
        for i, (mean, sd, opening) in enumerate(zip(LOTS["mean"], LOTS["sd"], LOTS["opening"]))
    ]
    plant = sp.Source("plant", unit_cost=10, setup_cost=200, lot_multiple=50, capacity=820)
    return sp.PlanningProblem(LOTS["periods"], items, [plant])


def lots_window_by_hand(stock, length):
    items, periods, m = range(len(stock)), range(length), pyo.ConcreteModel()
    safety = (stats.norm.ppf(0.95) * np.outer(LOTS["sd"], np.sqrt(np.arange(1, length + 1)))).tolist()
    m.lots = pyo.Var(items, periods, within=pyo.NonNegativeIntegers)
    m.y = pyo.Var(items, periods, within=pyo.Binary)
    m.stock = pyo.Var(items, periods, bounds=lambda m, i, t: (safety[i][t], None))

    def balance(m, i, t):
        return m.stock[i, t] == (m.stock[i, t - 1] if t else stock[i]) + 50 * m.lots[i, t] - LOTS["mean"][i]

    m.balance = pyo.Constraint(items, periods, rule=balance)
    m.needs = pyo.Constraint(items, periods, rule=lambda m, i, t: 50 * m.lots[i, t] <= 820 * m.y[i, t])
    m.capacity = pyo.Constraint(periods, rule=lambda m, t: sum(50 * m.lots[i, t] for i in items) <= 820)
    m.cost = pyo.Objective(expr=sum(500 * m.lots[key] + 200 * m.y[key] + m.stock[key] for key in m.y))
    pyo.SolverFactory("highs").solve(m)
    return np.array([50 * round(m.lots[i, 0].value) for i in items])


def lots_by_hand(demand):
    stock = np.array(LOTS["opening"], dtype=float)
    for t, demanded in enumerate(demand.T):
        stock += lots_window_by_hand(stock.tolist(), min(WINDOW, LOTS["periods"] - t)) - demanded


def whole_lots():
    demand = np.random.default_rng(0).normal(LOTS["mean"], LOTS["sd"], (LOTS["periods"], 2)).T
    replay = {f"item {i}": path[None] for i, path in enumerate(demand)}
    ours, result = timed(lambda: sp.simulate(lots_problem(), sp.RollingHorizon(WINDOW), demand=replay))
    theirs, _ = timed(lambda: lots_by_hand(demand))
    note = f"1 path x {LOTS['periods']} periods; {result.unproved_windows} windows unproved"
    return Row("rolling path: set-ups and lot multiples", ours, theirs, "a plain Pyomo loop on the same demand", note)


def limit_and_tax(b):
    b.limit = pyo.Constraint(b.periods, rule=lambda b, t: b.production["x", "plant", t] <= 6)
    b.charge("tax", {t: 2 * b.production["x", "plant", t] for t in b.periods})


def nearest_by_hand(wish):
    m = pyo.ConcreteModel()
    m.order, m.change = pyo.Var(bounds=(0, None)), pyo.Var()
    m.rows = pyo.ConstraintList(rule=[m.order <= 6, m.change >= m.order - wish, m.change >= wish - m.order])
    m.distance = pyo.Objective(expr=m.change)
    pyo.SolverFactory("highs").solve(m)


def rule_under_customize(paths=1000, periods=100):
    item = sp.Item("x", sp.Poisson(5), holding_cost=1, backorder_cost=9)
    problem = sp.PlanningProblem(periods, [item], [sp.Source("plant")], customize=limit_and_tax)
    ours, _ = timed(lambda: sp.simulate(problem, sp.BaseStock(9), paths, seed=0), 2)
    theirs, _ = timed(lambda: [nearest_by_hand(wish % 12) for wish in range(100)])
    note = f"{paths:,} paths x {periods} periods in {ours:.1f} s"
    name = "a rule's decision under a limit and a charge"
    return Row(name, ours / (paths * periods), theirs / 100, "rebuilding the Pyomo model", note)


def run():
    sp.simulate(PAPER.problem(12), sp.RollingHorizon(WINDOW), 2)
    loop_by_hand(PAPER, 2)
    yield rolling(
        "the paper's experiment, normal demand, a ramp constraint", replace(PAPER, ramped=True), 5000, 1000, 200
    )
    yield rolling(
        "the ramp carried between windows, and a charge", replace(PAPER, ramped=True, carried=True), 5000, 1000, 200
    )
    yield rolling("the same without the constraint", PAPER, 5000, 1000, 200)
    yield rolling("20 items that share a capacity", TWENTY, 200, 100, 50)
    yield rolling("a window with ten set-ups", replace(PAPER, capacity=30, setup=20), 2000, 100, 60)
    yield rolling("the same on few paths", replace(PAPER, capacity=30, setup=20), 5, 40, 60)
    yield whole_lots()
    yield rule_under_customize()
    for paths, periods in ((5000, 1000), (5000, 10_000)):
        problem = sp.PlanningProblem(
            periods,
            [sp.Item("x", sp.Poisson(10), 1, sp.NoStockout(0.95))],
            [sp.Source("plant", unit_cost=4, lead_time=1)],
        )
        seconds, _ = timed(lambda problem=problem, paths=paths: sp.simulate(problem, sp.BaseStock(28), paths, seed=0))
        rate = paths * periods / seconds
        yield Row(
            f"a period of a base-stock rule, {paths * periods:,} in all",
            1 / rate,
            note=f"{rate / 1e6:.0f} million a second; peak so far {peak_gb():.2f} GB",
        )


if __name__ == "__main__":
    main(run)
