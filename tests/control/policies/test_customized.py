"""Every policy under its problem's `customize`, against hand calculation and brute force."""

import dataclasses
import hashlib
import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx
from scipy import stats

import pyomo_stochplan as sp
from instances import generators, pick
from pyomo_stochplan.control.policies.dynamic.model_digest import digest_of_user_model
from pyomo_stochplan.control.system.system import System
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("error::pyomo_stochplan.ModelWarning")


def made(b):
    return {t: b.production["x", "plant", t] for t in b.periods}


def limit_and_tax(b):
    b.limit = pyo.Constraint(b.periods, rule=lambda b, t: made(b)[t] <= 6)
    b.charge("tax", {t: 2 * x for t, x in made(b).items()})


def rent(b):
    b.over = pyo.Var(b.periods, within=pyo.NonNegativeReals)
    b.overflow = pyo.Constraint(b.periods, rule=lambda b, t: b.over[t] >= b.inventory["x", t] - 6)
    b.charge("rent", {t: 5 * b.over[t] for t in b.periods})


def ramp(b):
    before = b.carry("made", made(b), initial=2)
    b.ramp = pyo.Constraint(b.periods, rule=lambda b, t: made(b)[t] <= before[t] + 1)


def by_path(run, table, column):
    return run.traces[table][column].to_numpy().reshape(run.paths, -1)


TAXED = single(sp.Poisson(5), 6, backorder_cost=9, customize=limit_and_tax)
UNTAXED = dataclasses.replace(TAXED, customize=None)


def test_the_problems_own_function_is_part_of_every_model():
    plan = sp.solve(TAXED)
    assert plan.objective == approx(sp.solve(UNTAXED, customize=limit_and_tax).objective)
    assert sp.solve(model_for(TAXED)).objective == approx(plan.objective)
    assert sp.evaluate(TAXED, plan).cost.mean == approx(plan.expected_cost / 6)
    assert pickle.loads(pickle.dumps(TAXED)) == TAXED != UNTAXED


def test_a_verbs_function_comes_after_the_problems():
    def tighter(b):
        for t in b.periods:
            b.limit[t].set_value(made(b)[t] <= 5)

    assert sp.solve(TAXED, customize=tighter).production.quantity.max() == 5
    run = sp.simulate(TAXED, sp.RollingHorizon(2, customize=tighter), 20, seed=0, traces=True)
    assert run.traces["orders"].quantity.max() == 5 and run.costs["tax"] > 0


def test_a_chain_applies_its_sites_functions_and_then_its_own():
    def toll(b):
        assert "tax" in b.site["plant"].user_ledger.charges
        b.charge("toll", {t: b.lane["plant", "shop"].flow["x", t] for t in b.periods})

    shop = sp.PlanningProblem(3, [sp.Item("x", [4, 8, 6], holding_cost=1)])
    chain = sp.SupplyChain(
        {"plant": single(0, 3, customize=limit_and_tax), "shop": shop}, [sp.Lane("plant", "shop")], toll
    )
    assert sp.solve(chain).objective == sp.solve(model_for(chain)).objective == approx(36 + 18 + 2)
    for policy in (sp.RollingHorizon(3), sp.BaseStock({("plant", "x"): 0, ("shop", "x"): [6, 8, 6]})):
        assert sp.simulate(chain, policy, 1).cost.mean == approx(56 / 3)


def test_a_problem_with_a_function_is_not_saved(tmp_path):
    for name in ("problem.toml", "problem.xlsx"):
        with pytest.raises(sp.UnsupportedError, match="customize"):
            sp.save(TAXED, tmp_path / name)


@pytest.mark.parametrize(
    "policy",
    [
        lambda: sp.BaseStock(9),
        lambda: sp.ReorderPoint(4, 12),
        lambda: lambda state: np.maximum(9 - state.position, 0),
        lambda: sp.solve(UNTAXED),
        lambda: sp.RollingHorizon(3),
        lambda: sp.tune(TAXED, sp.BaseStock, paths=200),
        lambda: sp.tune(TAXED, sp.DynamicPolicy),
    ],
)
def test_no_policy_escapes_the_limit_or_the_tax(policy):
    run = sp.simulate(TAXED, policy := policy(), 400, seed=0, traces=True, confidence=0.999)
    orders = by_path(run, "orders", "quantity")
    assert orders.max() == approx(6) and run.costs["tax"] == approx(2 * orders.mean())
    assert run.cost.low < sp.evaluate(TAXED, policy).cost.mean < run.cost.high


def test_a_rule_under_a_limit_is_the_rule_under_that_capacity():
    taxed = single(sp.Poisson(5), 6, backorder_cost=9, capacity=6, unit_cost=2)
    assert sp.evaluate(TAXED, sp.BaseStock(9)).cost.mean == approx(sp.evaluate(taxed, sp.BaseStock(9)).cost.mean)
    assert sp.evaluate(TAXED, sp.BaseStock(9), long_run=True).cost.mean == approx(
        sp.evaluate(taxed, sp.BaseStock(9), long_run=True).cost.mean
    )


def test_a_rule_carries_the_users_state():
    run = sp.simulate(single([2, 2, 12, 12], backorder_cost=9, customize=ramp), sp.BaseStock(12), 1, traces=True)
    assert by_path(run, "orders", "quantity").tolist() == [[3, 4, 5, 6]] == by_path(run, "carried", "value").tolist()


def test_a_cut_falls_on_the_items_in_proportion_to_their_demand():
    def shared(b):
        b.oven = pyo.Constraint(b.periods, rule=lambda b, t: sum(b.production[:, "plant", t]) <= 20)

    items = [sp.Item(name, demand, backorder_cost=1) for name, demand in (("a", 10), ("b", 30))]
    run = sp.simulate(
        sp.PlanningProblem(1, items, [sp.Source("plant")], customize=shared),
        sp.BaseStock({"a": 10, "b": 30}),
        1,
        traces=True,
    )
    assert run.traces["orders"].quantity.tolist() == approx([5, 15])


@settings(max_examples=20)
@given(generators)
def test_whole_lots_move_as_little_as_brute_force_allows(rng):
    multiple, least, wishes = pick(rng, 2, 3), int(rng.integers(0, 12)), rng.integers(0, 5, 2)
    most, setups = least + int(rng.integers(3, 9)), pick(rng, 1, 2)

    def limits(b):
        b.total = pyo.Constraint(expr=(least, sum(b.production[:, "plant", 1]), most))
        b.few = pyo.Constraint(expr=sum(b.setup[:, "plant", 1]) <= setups)
        b.charge("cleaning", {1: 7 * sum(b.setup[:, "plant", 1])})

    items, source = (
        [sp.Item(name, 5, backorder_cost=1) for name in "ab"],
        sp.Source("plant", setup_cost=1, lot_multiple=multiple),
    )
    problem = sp.PlanningProblem(1, items, [source], customize=limits)
    run = sp.simulate(problem, lambda state: multiple * wishes[None] * 1.0, 1, traces=True)
    orders = run.traces["orders"].quantity.to_numpy()
    options = multiple * np.array(list(itertools.product(range(12), repeat=2)))
    allowed = options[
        (options.sum(axis=1) >= least) & (options.sum(axis=1) <= most) & ((options > 0).sum(axis=1) <= setups)
    ]
    assert orders.tolist() in allowed.tolist()
    assert np.abs(orders - multiple * wishes).sum() == np.abs(allowed - multiple * wishes).sum(axis=1).min()
    assert run.costs["cleaning"] == 7 * np.count_nonzero(orders)


def test_the_users_whole_numbers_are_settled_at_the_least_charge():
    def shifts(b):
        b.shifts = pyo.Var(b.periods, within=pyo.NonNegativeIntegers, bounds=(0, 2))
        b.staffed = pyo.Constraint(b.periods, rule=lambda b, t: made(b)[t] <= 4 * b.shifts[t])
        b.charge("wages", {t: 10 * b.shifts[t] for t in b.periods})

    run = sp.simulate(
        single(sp.Poisson(5), 5, backorder_cost=9, customize=shifts), sp.BaseStock(9), 50, seed=0, traces=True
    )
    orders = by_path(run, "orders", "quantity")
    assert orders.max() == 8 and run.costs["wages"] == approx(10 * np.ceil(orders / 4).mean())


def test_rows_that_no_orders_meet_are_named():
    def both(b):
        b.enough = pyo.Constraint(b.periods, rule=lambda b, t: made(b)[t] >= 3 * t)

    with pytest.raises(sp.InfeasibleError, match="In period 2") as error:
        sp.simulate(single(5, 3, backorder_cost=1, capacity=4, customize=both), sp.BaseStock(5), 1)
    assert set(error.value.constraints) <= {"enough[2]", "within_capacity[plant,2]"}


def test_a_row_on_stock_that_is_already_too_high_is_counted_and_named():
    def shelf(b):
        b.shelf = pyo.Constraint(b.periods, rule=lambda b, t: b.inventory["x", t] <= 3)

    with pytest.warns(sp.ServiceWarning, match="shelf"):
        run = sp.simulate(single(5, 3, initial_inventory=10, customize=shelf), sp.BaseStock(20), 1, traces=True)
    assert (by_path(run, "orders", "quantity").tolist(), run.short_windows) == ([[0, 3, 5]], 1)


RENTED = single(sp.Poisson(20), 8, backorder_cost=9, customize=rent)


@pytest.mark.filterwarnings("ignore:a variable of yours is settled")
@pytest.mark.parametrize(
    "policy",
    [lambda: sp.BaseStock(26), lambda: sp.RollingHorizon(3), lambda: sp.RollingHorizon(3, 2), lambda: sp.solve(RENTED)],
)
def test_rent_is_charged_on_what_really_overflowed(policy):
    run = sp.simulate(RENTED, policy(), 100, seed=0, traces=True)
    assert run.costs["rent"] == approx(5 * np.maximum(by_path(run, "inventory", "inventory") - 6, 0).mean()) != 0


def test_the_expected_rent_is_exact():
    demand = np.arange(100)
    expected = 5 * np.maximum(26 - demand - 6, 0) @ stats.poisson.pmf(demand, 20)
    assert sp.evaluate(RENTED, sp.BaseStock(26)).costs["rent"] == approx(expected)
    assert sp.evaluate(RENTED, sp.RollingHorizon(3), long_run=True).costs["rent"] == approx(expected)
    trained = sp.tune(RENTED, sp.DynamicPolicy)
    assert trained.bound < trained.cost.mean == approx(sp.evaluate(RENTED, trained).cost.mean)
    assert sp.evaluate(RENTED, trained).costs["rent"] > 0


@pytest.mark.filterwarnings("ignore:a variable of yours is settled")
@pytest.mark.parametrize("policy", [lambda problem: sp.BaseStock(30), lambda problem: sp.RollingHorizon(3), sp.solve])
def test_a_settled_variable_can_be_carried(policy):
    def peak(b):
        b.peak = pyo.Var(b.periods, within=pyo.NonNegativeReals)
        before = b.carry("peak", b.peak, initial=0)
        b.covers = pyo.Constraint(b.periods, rule=lambda b, t: b.peak[t] >= b.inventory["x", t])
        b.stays = pyo.Constraint(b.periods, rule=lambda b, t: b.peak[t] >= before[t])
        b.charge("space", {t: 0.1 * b.peak[t] for t in b.periods})

    problem = single(sp.Poisson(20), 5, backorder_cost=9, customize=peak)
    run = sp.simulate(problem, policy(problem), 50, seed=0, traces=True)
    highest = np.maximum.accumulate(np.maximum(by_path(run, "inventory", "inventory"), 0), axis=1)
    assert by_path(run, "carried", "value") == approx(highest, abs=1e-6)


def test_space_that_a_window_keeps_for_later_is_not_given_up_after_demand():
    def space(b):
        b.space, b.added = (pyo.Var(b.periods, within=pyo.NonNegativeReals) for _ in range(2))
        before = b.carry("space", b.space, initial=50)
        b.covers = pyo.Constraint(b.periods, rule=lambda b, t: b.space[t] >= b.inventory["x", t])
        b.grows = pyo.Constraint(b.periods, rule=lambda b, t: b.added[t] >= b.space[t] - before[t])
        b.charge("space", {t: 0.01 * b.space[t] + 3 * b.added[t] for t in b.periods})

    problem = single(
        sp.Normal([10, 10, 60], [2, 2, 0]), 3, service=sp.NoStockout(0.9), capacity=[20, 60, 10], customize=space
    )
    run = sp.simulate(problem, sp.RollingHorizon(3), 20, seed=0, traces=True)
    assert by_path(run, "carried", "value")[:, 0] == approx(50)


def test_a_trained_policy_does_not_run_under_another_model():
    def heavier_tax(b):
        limit_and_tax(b)
        b.charge("duty", made(b))

    trained, free = sp.tune(TAXED, sp.DynamicPolicy), sp.tune(UNTAXED, sp.DynamicPolicy)
    other_demand = single(sp.Poisson(4), 6, backorder_cost=5, customize=lambda b: limit_and_tax(b))
    assert sp.simulate(other_demand, trained, 10, seed=0).costs["tax"] > 0
    for policy, problem in (
        (free, TAXED),
        (trained, UNTAXED),
        (trained, dataclasses.replace(TAXED, customize=heavier_tax)),
    ):
        with pytest.raises(sp.InputError, match="other customize"):
            sp.simulate(problem, policy, 10)


def test_the_digest_that_saved_policies_hold_stays_as_it_is():
    said = b"period 1\n-1 production[x,plant,t] + 6 1 >= 0\ncharges tax = 2 production[x,plant,t]\n"
    assert digest_of_user_model(System(TAXED)) == hashlib.blake2b(said, digest_size=16).hexdigest()


def first_orders(problem, policy):
    return by_path(sp.simulate(problem, policy, 1, traces=True), "orders", "quantity")[0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4, 1e7])
@pytest.mark.parametrize("limited, orders", [("production", [6, 6]), ("inventory", [11, 5])])
def test_a_limit_holds_in_any_unit(unit, limited, orders):
    def two_halls(b):
        amount = made(b) if limited == "production" else {t: b.inventory["x", t] for t in b.periods}
        b.halls = pyo.Var(b.periods)
        b.room = pyo.Constraint(b.periods, rule=lambda b, t: amount[t] <= 3 * unit * b.halls[t])
        b.at_most_two = pyo.Constraint(b.periods, rule=lambda b, t: b.halls[t] <= 2)

    problem = single(5 * unit, 2, backorder_cost=9, customize=two_halls)
    assert first_orders(problem, sp.BaseStock(20 * unit)) / unit == approx(orders)


@pytest.mark.parametrize(
    "shortage, row, excess",
    [
        ("backorder_cost", lambda b, t: b.backlog["x", t] <= 0.05, lambda y, d: 0.05 - np.maximum(d - y, 0)),
        ("lost_sale_cost", lambda b, t: b.sales["x", t] >= 4, lambda y, d: np.minimum(y, d) - 4),
        ("lost_sale_cost", lambda b, t: b.inventory["x", t] >= 3, lambda y, d: np.maximum(y - d, 0) - 3),
    ],
    ids=["backlog", "sales", "stock under lost sales"],
)
def test_an_order_is_raised_just_enough_for_a_row_on_expected_shortage(shortage, row, excess):
    def customize(b):
        b.row = pyo.Constraint(b.periods, rule=row)

    problem, demand = single(sp.Poisson(5), 1, customize=customize, **{shortage: 9}), np.arange(60)
    (order,) = first_orders(problem, sp.BaseStock(1))
    assert excess(order, demand) @ stats.poisson.pmf(demand, 5) == approx(0, abs=1e-5)


@pytest.mark.parametrize("capacity, overtime", [(4, 2), (12, 0)])
def test_a_rule_pays_overtime_beyond_an_edited_capacity(capacity, overtime):
    def customize(b):
        for t in b.periods:
            b.capacity["plant", t] = capacity

    problem = single(20, 2, backorder_cost=9, capacity=8, overtime_cost=3, overtime_limit=2, customize=customize)
    for verb in sp.simulate, sp.evaluate:
        assert verb(problem, sp.BaseStock(20)).costs.get("overtime", 0) == approx(3 * overtime)


def test_a_rule_pays_for_a_set_up_that_a_constraint_calls_for():
    def customize(b):
        b.always = pyo.Constraint(b.periods, rule=lambda b, t: b.setup["x", "plant", t] >= 1)

    problem = single(5, 3, backorder_cost=9, setup_cost=3, customize=customize)
    assert sp.simulate(problem, sp.ReorderPoint(2, 12), 1).costs["setup"] == approx(3)


def over_in_blocks(b):
    b.month = pyo.Block(b.periods)
    for t in b.periods:
        b.month[t].over = pyo.Var(within=pyo.NonNegativeReals)
    return {t: b.month[t].over for t in b.periods}


def over_by_name(b):
    for t in b.periods:
        b.add_component(f"over in {t}", pyo.Var(within=pyo.NonNegativeReals))
    return {t: b.component(f"over in {t}") for t in b.periods}


def over_in_a_list(b):
    b.over = pyo.VarList(within=pyo.NonNegativeReals)
    return {t: b.over.add() for t in b.periods}


def over_in_two_halls(b):
    b.over = pyo.Var(b.periods, [1, 2], within=pyo.NonNegativeReals)
    return {t: b.over[t, 1] + b.over[t, 2] for t in b.periods}


@pytest.mark.parametrize("declare", [over_in_blocks, over_by_name, over_in_a_list, over_in_two_halls])
@pytest.mark.parametrize("policy", [sp.BaseStock(9), sp.RollingHorizon(2)], ids=["rule", "rolling"])
def test_rent_is_on_real_stock_however_its_variable_is_declared(declare, policy):
    def customize(b):
        over = declare(b)
        b.overflow = pyo.Constraint(b.periods, rule=lambda b, t: over[t] >= b.inventory["x", t] - 2)
        b.charge("rent", over)

    run = sp.simulate(single(sp.Poisson(5), 4, backorder_cost=9, customize=customize), policy, 20, seed=0, traces=True)
    assert run.costs["rent"] == approx(np.maximum(by_path(run, "inventory", "inventory") - 2, 0).mean())
