"""The rolling horizon's decisions against a fresh `solve` of each window, built as a problem of its own."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators, maybe, pick
from pyomo_stochplan.control.policies.rolling import builder as rolling
from pyomo_stochplan.engine.parametric import cases as parametric
from pyomo_stochplan.engine.parametric import regions
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.variants import with_periods
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
PERIODS = 6


def cut(value, start, stop):
    """The same data over some of the periods."""
    if isinstance(value, dict):
        return {key: cut(own, start, stop) for key, own in value.items()}
    if isinstance(value, sp.Demand):
        later = value.after(start)
        return (
            sp.Scenarios(later.paths[:, : stop - start])
            if isinstance(later, sp.Scenarios)
            else cut_fields(later, 0, stop - start, all_tuples=True)
        )
    return value[start:stop] if isinstance(value, tuple) and len(value) == PERIODS else value


def cut_fields(part, start, stop, all_tuples=False, **changes):
    fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    sliced = {
        k: v[start:stop] if all_tuples and isinstance(v, tuple) else cut(v, start, stop) for k, v in fields.items()
    }
    return type(part)(**sliced | changes)


def fresh_orders(problem, policy, start, stock, arrivals):
    """Production by item, source and absolute period, from a model that is built and solved for one state."""
    stop = min(start + policy.window, PERIODS)
    items = [
        cut_fields(
            item,
            start,
            stop,
            initial_inventory=stock[item.name],
            receipts={t - start: q for t, q in arrivals[item.name].items() if start < t <= stop},
            final_inventory=item.final_inventory if stop == PERIODS else None,
        )
        for item in problem.items
    ]
    sources = [cut_fields(source, start, stop) for source in problem.sources]
    m = model_for(sp.PlanningProblem(stop - start, items, sources, problem.resources))
    if policy.customize:
        policy.customize(m.plan, start)
    sp.solve(m, method="milp", on_shortfall="minimize")
    return {(item, source, t + start): variable.value or 0 for (item, source, t), variable in m.plan.production.items()}


def own_rules(block, offset=0):
    """A ramp limit, and a cap that tightens in even periods."""
    made = {t: block.production["a", "plant", t] for t in block.periods}
    block.ramp = pyo.Constraint(list(block.periods)[1:], rule=lambda b, t: made[t] - made[t - 1] <= 6)
    block.cap = pyo.Constraint(block.periods, rule=lambda b, t: made[t] <= (16 if (t + offset) % 2 else 12))


def check(rng, integers, paths):
    problem = instances.planning(rng, integers, chance=0.9, periods=PERIODS)
    problem = dataclasses.replace(
        problem, items=[dataclasses.replace(item, max_inventory=None) for item in problem.items]
    )
    policy = sp.RollingHorizon(pick(rng, 5, 6), pick(rng, 1, 1, 2), maybe(rng, own_rules, chance=0.5))
    if problem.items[0].components:
        policy = dataclasses.replace(policy, window=6, step=1)
    traces = sp.simulate(problem, policy, paths, seed=0, traces=True).traces
    leads = {
        (i.name, s.name): s.lead_time.get(i.name, 0) if isinstance(s.lead_time, dict) else s.lead_time
        for i in problem.items
        for s in problem.sources
    }
    path = paths - 1  # the last path is the likeliest to be answered from a stored basis
    orders, stocks = (traces[name].query(f"path == {path}") for name in ("orders", "inventory"))
    stock, arrivals = (
        {i.name: i.initial_inventory for i in problem.items},
        {i.name: dict(i.receipts) for i in problem.items},
    )
    for start in range(PERIODS):
        if start % policy.step == 0:
            expected = fresh_orders(problem, policy, start, stock, arrivals)
        for row in orders.query(f"period == {start + 1}").itertuples():
            assert row.quantity == approx(expected[row.item, row.source, row.period], abs=2e-5)
            due = row.period + leads[row.item, row.source]
            arrivals[row.item][due] = arrivals[row.item].get(due, 0) + row.quantity
        stock = stocks.query(f"period == {start + 1}").set_index("item").inventory.to_dict()


@settings(max_examples=50)
@given(generators)
def test_linear_windows(rng):
    check(rng, integers=False, paths=40)


@settings(max_examples=10)
@given(generators)
def test_windows_with_integers(rng):
    check(rng, integers=True, paths=2)


@settings(max_examples=15)
@given(generators)
def test_windows_with_integers_that_go_down_one_tree(rng):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parametric, "_WORK_FOR_A_CASE", 400.0)
        check(rng, integers=True, paths=6)


@pytest.mark.parametrize(
    "lots",
    [
        {"setup_cost": 25, "capacity": 28},
        {"min_lot": 16, "setup_time": 2, "capacity": 24, "lead_time": 1},
        {"lot_multiple": 8, "unit_cost": 1},
    ],
)
def test_the_tree_agrees_with_highs_on_every_path(monkeypatch, lots):
    problem = single(sp.Normal(10, 3), 7, service=sp.NoStockout(0.9), initial_inventory=14, max_inventory=40, **lots)
    calls, alone = [], parametric._Integer._alone
    monkeypatch.setattr(parametric, "_WORK_FOR_A_CASE", 400.0)
    monkeypatch.setattr(parametric._Integer, "_alone", lambda *arguments: calls.append(1) or alone(*arguments))
    together = sp.simulate(problem, sp.RollingHorizon(4), 25, seed=0, traces=True).traces["orders"]
    assert len(calls) < 10
    monkeypatch.setattr(parametric._Integer, "_together", lambda *_: None)
    apart = sp.simulate(problem, sp.RollingHorizon(4), 25, seed=0, traces=True).traces["orders"]
    assert len(calls) > 100
    assert together.quantity.to_numpy() == approx(apart.quantity.to_numpy(), abs=1e-6)


def _edit_cost(block, t):
    block.cost += 9 * block.production["x", "plant", t]


def _add_to_model(block, t):
    block.model().cap = pyo.Constraint(expr=block.production["x", "plant", t] <= 3)


def _add_parameter(block, t):
    block.most = pyo.Param(initialize=1.0 + t, mutable=True)
    block.cap = pyo.Constraint(expr=block.production["x", "plant", t] <= block.most)


EDITS = {
    "bound": lambda block, t: block.production["x", "plant", t].setub(3),
    "fixed": lambda block, t: block.production["x", "plant", t].fix(2),
    "domain": lambda block, t: setattr(block.production["x", "plant", t], "domain", pyo.NonNegativeIntegers),
    "capacity": lambda block, t: block.capacity["plant", t].set_value(4),
    "deactivated": lambda block, t: block.service["x", t].deactivate(),
    "rewritten": lambda block, t: block.within_capacity["plant", t].set_value(block.load["plant", t] <= 5),
    "outflow": lambda block, t: block.outflow["x", t].set_value(5),
    "cost": _edit_cost,
    "beside the block": _add_to_model,
    "parameter": _add_parameter,
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_a_window_is_compiled_again_whenever_customize_says_something_new(monkeypatch, edit):
    item = sp.Item("x", sp.Normal(10, 3), 1, sp.NoStockout(0.9))
    sources = [sp.Source("plant", unit_cost=4, capacity=20), sp.Source("partner", unit_cost=6)]
    problem, seen, compiled, window = sp.PlanningProblem(12, [item], sources), [], [], rolling.Window

    def customize(block):
        seen.append(first := block.periods.first())
        if first in (3, 6):
            edit(block, first)

    def orders(customize):
        run = sp.simulate(problem, sp.RollingHorizon(3, customize=customize), 3, seed=0, traces=True)
        return run.traces["orders"].quantity.to_numpy()

    monkeypatch.setattr(rolling, "Window", lambda *arguments: compiled.append(1) or window(*arguments))
    reusing = orders(customize)
    assert seen == list(range(1, 13))
    assert len(compiled) <= 6
    monkeypatch.setattr(rolling, "signature", lambda model: None)
    assert reusing == approx(orders(customize), abs=1e-9)
    assert reusing != approx(orders(None), abs=1e-3)


@settings(max_examples=15)
@given(generators)
def test_reused_windows_decide_as_those_that_are_made_anew(rng):
    problem = instances.planning(rng, integers=False, chance=1, periods=1)
    items = [dataclasses.replace(own, demand=sp.Gamma(9, 3), max_inventory=None) for own in problem.items]
    problem = with_periods(dataclasses.replace(problem, items=items), 14)
    policy, compiled, window = sp.RollingHorizon(6, pick(rng, 1, 2), own_rules), [], rolling.Window

    def orders():
        compiled.clear()
        return sp.simulate(problem, policy, 4, seed=0, traces=True).traces["orders"].quantity.to_numpy(), len(compiled)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rolling, "Window", lambda *arguments: compiled.append(1) or window(*arguments))
        reusing, few = orders()
        patch.setattr(rolling, "signature", lambda model: None)
        patch.setattr(PlanningData, "window", PlanningData._cut)
        anew, many = orders()
    assert reusing == approx(anew, abs=1e-7)
    assert few < many


@pytest.mark.parametrize("kept", [lambda block: block, lambda block: block.production], ids=["block", "variable"])
def test_what_customize_keeps_stays_as_it_was(kept):
    problem, windows = single(sp.Poisson(10), 8, service=sp.NoStockout(0.9)), []

    def customize(block):
        block.cap = pyo.Constraint(block.periods, rule=lambda _, t: block.production["x", "plant", t] <= 99)
        windows.append(kept(block))

    sp.simulate(problem, sp.RollingHorizon(3, customize=customize), 2, seed=0)
    assert [min(t for _, _, t in getattr(window, "production", window)) for window in windows] == list(range(1, 9))


def test_a_target_that_customize_rewrites_is_refused_and_not_overwritten():
    def customize(block):
        block.service["x", block.periods.first()].set_value(block.inventory["x", block.periods.first()] >= 9)

    with pytest.raises(sp.InputError, match="must not rewrite `service`"):
        sp.simulate(single([5, 5, 5]), sp.RollingHorizon(2, customize=customize), 1)


@settings(max_examples=10)
@given(generators)
def test_a_basis_that_is_not_optimal_for_each_objective_in_turn_is_caught(rng):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(regions, "_WEIGHTS", np.array([1.0, 1.0, 1.0, 1.0, 1.0]))
        check(rng, integers=False, paths=20)


def test_a_window_too_large_for_regions_decides_the_same(monkeypatch):
    problem = single(sp.Normal(50, 10), 8, service=sp.NoStockout(0.9), capacity=60, initial_inventory=40)
    usual = sp.simulate(problem, sp.RollingHorizon(4), 30, seed=0)
    monkeypatch.setattr(regions, "_LARGEST_REGION", 0)
    monkeypatch.setattr(regions, "_Region", None)
    assert sp.simulate(problem, sp.RollingHorizon(4), 30, seed=0).path_costs == approx(usual.path_costs)


def test_most_decisions_need_no_solver(monkeypatch):
    solves, solve = [], regions.Simplex.solve
    monkeypatch.setattr(regions.Simplex, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    problem = single(sp.Normal(10, 3), 30, service=sp.NoStockout(0.95), capacity=11, overtime_cost=2)
    sp.simulate(problem, sp.RollingHorizon(8), 1000, seed=0)
    assert 0 < len(solves) < 300


@pytest.mark.parametrize("service", [sp.NoStockout(0.9), sp.FillRate(0.97)])
def test_correlated_demand_is_conditioned_on_the_past(service):
    cov = 9 * 0.8 ** np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    problem = single(sp.Normal(20, cov=cov), PERIODS, service=service, lead_time=1, initial_inventory=30)
    traces = sp.simulate(problem, sp.RollingHorizon(3), 20, seed=0, traces=True).traces
    stock, orders = traces["inventory"].query("path == 19"), traces["orders"].query("path == 19").quantity.to_numpy()
    for t in range(1, PERIODS - 1):
        gain = cov[t : t + 2, :t] @ np.linalg.inv(cov[:t, :t])
        ahead = sp.Normal(
            20 + gain @ (stock.demand.to_numpy()[:t] - 20), cov=cov[t : t + 2, t : t + 2] - gain @ cov[:t, t : t + 2]
        )
        window = single(
            ahead,
            2,
            service=service,
            lead_time=1,
            initial_inventory=stock.inventory.iloc[t - 1],
            receipts={1: orders[t - 1]},
        )
        assert orders[t] == approx(sp.solve(window).production.quantity[0], abs=1e-6)


@pytest.mark.parametrize(("quantity", "money"), [(1e7, 1), (1, 1e-9)])
def test_windows_with_setups_scale_with_their_units(monkeypatch, quantity, money):
    monkeypatch.setattr(parametric, "_WORK_FOR_A_CASE", 400.0)

    def cost(q, c):
        options = {"initial_inventory": 14 * q, "setup_cost": 25 * q * c, "holding_cost": c}
        problem = single(sp.Gamma(10 * q, 4 * q), 6, service=sp.SoftTarget(0.9), **options)
        return sp.simulate(problem, sp.RollingHorizon(4), 6, seed=0).cost.mean / (q * c)

    assert cost(quantity, money) == approx(cost(1, 1), rel=1e-4)
