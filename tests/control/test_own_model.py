"""A user's own costs, flows and state, in every verb."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from support import model_for, single

TARGET = sp.NoStockout(0.95)
RED_TOMATO = sp.PlanningProblem(
    6,
    [sp.Item("tool", [1600, 3000, 3200, 3800, 2200, 2200], 2, None, 5, initial_inventory=1000, final_inventory=500)],
    [sp.Source("plant", unit_cost=10), sp.Source("partner", unit_cost=30)],
)


def workforce(b, workers=pyo.NonNegativeReals):
    T = b.periods
    b.crew, b.hired, b.fired = (pyo.Var(T, within=workers) for _ in range(3))
    b.extra = pyo.Var(T, within=pyo.NonNegativeReals)
    before = b.carry("crew", b.crew, initial=80)
    b.staffing = pyo.Constraint(T, rule=lambda b, t: b.crew[t] == before[t] + b.hired[t] - b.fired[t])
    b.hours = pyo.Constraint(T, rule=lambda b, t: 4 * b.production["tool", "plant", t] <= 160 * b.crew[t] + b.extra[t])
    b.extra_limit = pyo.Constraint(T, rule=lambda b, t: b.extra[t] <= 10 * b.crew[t])
    b.charge("labour", {t: 640 * b.crew[t] + 6 * b.extra[t] + 300 * b.hired[t] + 500 * b.fired[t] for t in T})


def made(b):
    return {t: b.production["x", "plant", t] for t in b.periods}


def ramp(b):
    before = b.carry("output", made(b), initial=10)
    b.ramp = pyo.Constraint(b.periods, rule=lambda b, t: (-2, made(b)[t] - before[t], 2))


def total(problem, policy, **options):
    return sp.simulate(problem, policy, 1, seed=0, **options).cost.mean * problem.periods


@pytest.mark.parametrize(("workers", "optimum"), [(pyo.NonNegativeReals, 422_275), (pyo.NonNegativeIntegers, 422_660)])
@pytest.mark.parametrize("step", [1, 4])
def test_red_tomato_costs_the_same_in_every_verb(workers, optimum, step):
    def customize(block):
        workforce(block, workers)

    plan = sp.solve(RED_TOMATO, customize=customize)
    assert (plan.status, plan.objective, plan.expected_cost) == ("optimal", approx(optimum), approx(optimum))
    for policy in (sp.RollingHorizon(6, step, customize), pickle.loads(pickle.dumps(plan))):
        run = sp.simulate(RED_TOMATO, policy, 2, traces=True)
        assert (6 * run.cost.mean, 6 * run.costs["labour"]) == approx((optimum, plan.costs["labour"]))
        assert list(run.traces["carried"].columns) == ["path", "name", "index", "period", "value"]
        assert run.traces["carried"].query("path == 1").value.tolist() == approx(plan.carried.value.tolist())
    assert 6 * sp.evaluate(RED_TOMATO, plan).cost.mean == approx(optimum)
    assert list(plan.carried.columns) == ["name", "index", "period", "value"]
    assert all("crew" in repr(result) and "labour" in repr(result) for result in (plan, run))


def test_a_model_that_a_stock_solver_solves_gives_a_plan_that_runs():
    m = model_for(RED_TOMATO)
    workforce(m.plan)
    twin = m.clone()
    pyo.SolverFactory("highs").solve(twin)
    plan = twin.plan.solution()
    assert (pyo.value(twin.cost), plan.expected_cost, total(RED_TOMATO, plan)) == approx([422_275] * 3)


def test_todays_orders_start_from_the_carried_values():
    policy, plan = sp.RollingHorizon(6, customize=workforce), sp.solve(RED_TOMATO, customize=workforce)
    stock = plan.inventory.on_hand[1] - plan.inventory.backlog[1]
    orders = policy.orders(RED_TOMATO, 3, {"tool": stock}, carried={"crew": plan.carried.value[1]})
    assert orders.quantity.tolist() == approx(plan.production.query("period == 3").quantity.tolist())
    assert policy.orders(RED_TOMATO, 3, {"tool": stock}, carried={"crew": 200}).quantity[0] != orders.quantity[0]
    assert policy.orders(RED_TOMATO, 1, {"tool": 1000}).quantity[0] == approx(plan.production.quantity[0])
    with pytest.raises(sp.InputError, match="no value for crew"):
        policy.orders(RED_TOMATO, 3, {"tool": 0})
    with pytest.raises(sp.InputError, match="did you mean 'crew'"):
        policy.orders(RED_TOMATO, 3, {"tool": 0}, carried={"crews": 3})


def test_your_cost_is_charged():
    def customize(b):
        b.charge("royalty", {t: 25 * x for t, x in made(b).items()})

    assert total(single(10, 4, unit_cost=1), sp.RollingHorizon(2, customize=customize)) == approx(1040)


def test_your_flow_arrives():
    def customize(b):
        for t in b.periods:
            b.inflow["x", t] += 4

    problem = single(10, 6, unit_cost=1)
    for policy in (sp.RollingHorizon(3, customize=customize), sp.solve(problem, customize=customize)):
        for run in (sp.simulate(problem, policy, 1), sp.evaluate(problem, policy)):
            assert (6 * run.cost.mean, run.no_stockout.mean) == approx((36, 1))


@pytest.mark.parametrize(("step", "n_jobs"), [(1, 1), (3, 1), (1, 2)])
def test_your_state_is_kept_on_every_path(step, n_jobs):
    problem = single(sp.Poisson(10), 12, backorder_cost=9)
    traces = sp.simulate(problem, sp.RollingHorizon(5, step, ramp), 40, seed=0, n_jobs=n_jobs, traces=True).traces
    orders = traces["orders"].quantity.to_numpy().reshape(40, 12)
    assert np.abs(np.diff(orders, prepend=10)).max() == approx(2)
    assert traces["carried"].value.tolist() == approx(orders.ravel().tolist())


@pytest.mark.parametrize("step", [1, 3])
def test_amounts_are_taken_at_the_real_closing_stock_and_can_be_delayed(step):
    def customize(b):
        last = b.carry("stock", b.inventory, initial={"x": 7})
        older = b.carry("older", last, initial=2)
        b.charge("audit", {t: 0.01 * older["x", t] + 0.02 * b.inventory["x", t] for t in b.periods})

    problem = single(sp.Poisson(10), 6, service=TARGET)
    for policy in (sp.RollingHorizon(4, step, customize), sp.solve(problem, customize=customize)):
        run = sp.simulate(problem, policy, 5, seed=0, traces=True)
        stock = np.hstack([np.tile([2, 7], (5, 1)), run.traces["inventory"].inventory.to_numpy().reshape(5, 6)])
        assert run.costs["audit"] == approx((0.01 * stock[:, :-2] + 0.02 * stock[:, 2:]).mean())
        older = run.traces["carried"].query("name == 'older'")
        assert (older.value.tolist(), set(older["index"])) == (approx(stock[:, 1:-1].ravel().tolist()), {"x"})


def smoothing(b):
    b.change = pyo.Var(b.periods, within=pyo.NonNegativeReals)
    before = b.carry("output", made(b), initial=5)
    b.up = pyo.Constraint(b.periods, rule=lambda b, t: b.change[t] >= made(b)[t] - before[t])
    b.down = pyo.Constraint(b.periods, rule=lambda b, t: b.change[t] >= before[t] - made(b)[t])
    b.carry("stock", {t: b.inventory["x", t] for t in b.periods}, initial=0)
    b.charge("changes", {t: 2 * b.change[t] + 0.1 * b.inventory["x", t] for t in b.periods})


def test_evaluate_follows_your_state_and_agrees_with_every_path():
    problem = single(sp.Discrete({2: 0.5, 8: 0.5}), 5, backorder_cost=9)
    every_path = {"x": 2 + 6 * np.indices([2] * 5).reshape(5, -1).T}
    for policy in (sp.RollingHorizon(3, customize=smoothing), sp.solve(problem, customize=smoothing)):
        exact, replayed = sp.evaluate(problem, policy), sp.simulate(problem, policy, demand=every_path)
        assert exact.costs.to_dict() == approx(replayed.costs.to_dict())
        assert exact.carried.value.tolist() == approx(replayed.carried.value.tolist())


def test_evaluate_gives_the_long_run_of_your_state():
    def whole_ramp(b):
        ramp(b)
        b.charge("wear", made(b))

    problem, policy = single(sp.Discrete({9: 0.5, 11: 0.5}), 300, service=TARGET), sp.RollingHorizon(1, 1, whole_ramp)
    exact, run = sp.evaluate(problem, policy, long_run=True), sp.simulate(problem, policy, 200, 20, seed=0)
    assert exact.costs["wear"] == approx(10)
    assert run.cost.low < exact.cost.mean < run.cost.high


def test_sites_carry_and_charge_under_the_same_names():
    chain = sp.SupplyChain({"a": single([5, 9, 1]), "b": single([1, 1, 9])}, [sp.Lane("a", "b", sp.Shipping(0, 0.1))])

    def customize(block):
        for site in block.site.values():
            smoothing(site)
        block.charge("dock", block.lane["a", "b"].volume)

    plan, policy = sp.solve(chain, customize=customize), sp.RollingHorizon(3, customize=customize)
    assert plan.costs["changes"] == approx(sum(site.costs["changes"] for site in plan.sites.values()))
    assert set(plan.carried.site) == {"a", "b"}
    assert total(chain, policy) == approx(plan.objective) == plan.expected_cost
    stock = {("a", "x"): 0, ("b", "x"): 0}
    with pytest.raises(sp.InputError, match="several sites carry"):
        policy.orders(chain, 2, stock, carried={"output": 1})
    carried = {(site, name): 1 for site in "ab" for name in ("output", "stock")}
    assert len(policy.orders(chain, 2, stock, carried=carried)) == 3


def test_stock_that_a_plan_keeps_for_a_shipment_is_not_given_away():
    depot = sp.PlanningProblem(3, [sp.Item("x", [10, 0, 0], 0.1, backorder_cost=1, initial_inventory=10)])
    shop = sp.PlanningProblem(3, [sp.Item("x", [0, 0, 10], 5)])
    chain = sp.SupplyChain({"depot": depot, "shop": shop}, [sp.Lane("depot", "shop")])
    plan = sp.solve(chain)
    assert plan.objective == approx(32)
    for policy in (plan, sp.RollingHorizon(3), sp.RollingHorizon(3, 2)):
        assert total(chain, policy) == approx(32)
    assert 3 * sp.evaluate(chain, sp.RollingHorizon(3)).cost.mean == approx(32)


def test_a_released_program_may_have_components_called_carry_charge_and_sales():
    def customize(b):
        b.carry, b.charge, b.sales = (pyo.Var(b.periods, bounds=(1, 2)) for _ in range(3))
        b.add_component("early_holding_cost", pyo.Param(initialize=1))
        b.floor = pyo.Constraint(b.periods, rule=lambda b, t: made(b)[t] >= b.carry[t] + b.charge[t] + b.sales[t])

    problem = single([1, 1], unit_cost=1)
    assert sp.solve(problem, customize=customize).objective == total(problem, sp.RollingHorizon(2, 1, customize)) == 12


def test_adding_to_the_cost_only_steers_and_says_so_once():
    def customize(b):
        b.cost += 25 * sum(made(b).values())

    problem = single(10, 4, unit_cost=1)
    for run in (
        lambda: total(problem, sp.RollingHorizon(2, customize=customize)),
        lambda: sp.solve(problem, customize=customize).expected_cost,
    ):
        with pytest.warns(sp.ServiceWarning, match=r"block\.charge") as caught:
            assert run() == approx(40)
        assert len(caught) == 1


MISTAKES = {
    r"charge\('c'\) at 1 is not linear": lambda b: b.charge("c", {t: x * x for t, x in made(b).items()}),
    r"carry\('c'\) has no value for period 2": lambda b: b.carry("c", {1: made(b)[1]}, 0),
    "carried twice": lambda b: [b.carry("c", made(b), 0) for _ in range(2)],
    "charged twice": lambda b: [b.charge("c", made(b)) for _ in range(2)],
    "last index must be a period": lambda b: b.charge("c", {(t, "x"): x for t, x in made(b).items()}),
    "whose last index is the period": lambda b: b.charge("c", sum(made(b).values())),
    "unknown index 'y'": lambda b: b.carry("c", b.inventory, {"y": 1}),
    "must be a number or a linear": lambda b: b.charge("c", {t: x <= 3 for t, x in made(b).items()}),
}


@pytest.mark.parametrize(("message", "customize"), MISTAKES.items(), ids=list(MISTAKES))
def test_mistakes_are_explained(message, customize):
    with pytest.raises(sp.InputError, match=message):
        sp.solve(single([1, 1]), customize=customize)
    with pytest.raises(sp.InputError, match=message):
        total(single([1, 1]), sp.RollingHorizon(2, customize=customize))


def test_what_cannot_be_operated_is_refused_by_name():
    def foresees(b):
        b.charge("c", {t: made(b)[t + 1] for t in list(b.periods)[:-1]})

    def fickle(b):
        b.carry("odd" if b.periods.first() % 2 else "even", made(b), 0)

    with pytest.raises(sp.UnsupportedError, match=r"charge\('c'\) reads .*production\[x,plant,2\] in period 1"):
        total(single([1, 1]), sp.RollingHorizon(2, customize=foresees))
    with pytest.raises(sp.InputError, match="same values in every window"):
        total(single([1, 1]), sp.RollingHorizon(2, customize=fickle))
    with pytest.raises(sp.UnsupportedError, match="customize applies to"):
        sp.solve(sp.NoBCProblem([sp.Item("x", sp.Poisson(3), 1, backorder_cost=9)], 5), customize=ramp)


def test_a_state_that_makes_a_later_window_impossible_is_named():
    def customize(b):
        ramp(b)
        b.shutdown = pyo.Constraint([t for t in b.periods if t == 3], rule=lambda b, t: made(b)[t] <= 9)

    problem = single(sp.Poisson(10), 4, backorder_cost=9)
    with pytest.raises(sp.InfeasibleError, match=r"period 3 on path 1, with the carried values output = 14.*shutdown"):
        sp.simulate(problem, sp.RollingHorizon(1, customize=customize), demand={"x": [[0, 0, 0, 0], [30, 0, 0, 0]]})


@pytest.mark.parametrize("long_run", [False, True])
@pytest.mark.parametrize("unit", [1e-6, 1e9 / 3])
def test_evaluate_tells_states_apart_in_any_unit(unit, long_run):
    def costs(unit):
        def late_fee(b):
            before = b.carry("stock", {t: b.inventory["x", t] for t in b.periods}, initial=0)
            b.charge("fee", {t: 0.1 / unit * before[t] for t in b.periods})

        demand = sp.Discrete({0.25 * unit: 0.3, 0.51 * unit: 0.3, 1.33 * unit: 0.4})
        problem = single(demand, 5, holding_cost=1 / unit, service=sp.NoStockout(0.8), lead_time=1)
        policies = sp.BaseStock(2.5 * unit), sp.RollingHorizon(2, customize=late_fee)
        return [sp.evaluate(problem, policy, long_run=long_run).cost.mean for policy in policies]

    assert costs(unit) == approx(costs(1), rel=1e-6)


def test_a_stock_whose_expectation_is_fixed_is_carried_as_it_really_is():
    def customize(b):
        b.inventory.fix(1)
        b.carry("stock", b.inventory, initial=0)

    problem = single(sp.Poisson(4), 2, backorder_cost=3)
    for policy in (sp.solve(problem, customize=customize), sp.RollingHorizon(1, customize=customize)):
        traces = sp.simulate(problem, policy, paths=5, seed=2, traces=True).traces
        assert traces["carried"].value.tolist() == approx(traces["inventory"].inventory.tolist())


def test_a_plan_says_when_its_flows_follow_a_random_stock():
    def spoilage(b):
        for cell, before in b.carry("stock", b.inventory, initial=0).items():
            b.outflow[cell] += 0.3 * before

    problem = single(sp.Poisson(4), 3, backorder_cost=5)
    with pytest.warns(sp.ServiceWarning, match="depends on the stock of 'x'"):
        plan = sp.solve(problem, customize=spoilage)
    assert 3 * sp.simulate(problem, plan, paths=5000, seed=1).cost.high < plan.expected_cost - 0.1


@pytest.mark.parametrize("as_bound", [False, True])
def test_a_plan_says_when_real_stock_breaks_your_floor(as_bound):
    def floor(b):
        if as_bound:
            b.inventory.setlb(5)
        else:
            b.floor = pyo.Constraint(b.periods, rule=lambda b, t: b.inventory["x", t] >= 5)

    with pytest.warns(sp.ServiceWarning, match="true expected stock and sales break plan.(floor|inventory)"):
        sp.solve(single(sp.Poisson(10), 2, lost_sale_cost=0, price=4, unit_cost=5), customize=floor)


def test_a_window_whose_cost_can_fall_without_limit_is_refused():
    def resale(b):
        b.resold = pyo.Var(b.periods, bounds=(0, None))
        b.charge("resale", {t: -900 * b.resold[t] for t in b.periods})
        for t in b.periods:
            b.outflow["x", t] += b.resold[t]

    problem = single(
        [40, 60, 75, 25], holding_cost=20, initial_inventory=10, unit_cost=400, capacity=40, overtime_cost=50
    )
    with pytest.raises(sp.SolveError, match="unbounded"):
        total(problem, sp.RollingHorizon(4, customize=resale))


@pytest.mark.parametrize("run", [sp.evaluate, lambda problem, plan: sp.simulate(problem, plan, 2)])
def test_an_edited_plan_is_charged_and_checked_as_it_now_is(run):
    problem = single([9, 12, 8, 7], setup_cost=50, capacity=30)
    plan = sp.solve(problem, customize=lambda b: b.charge("royalty", made(b)))
    assert run(problem, plan).costs["setup"] == approx(25)
    plan.production["quantity"] = [9.0, 12, 8, 11]
    assert run(problem, plan).costs[["setup", "royalty"]].tolist() == approx([50, 10])
    plan.production["quantity"] = [36.0, 0, 0, 0]
    with pytest.raises(sp.InputError, match="capacity"):
        run(problem, plan)
