import dataclasses
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators
from support import REFERENCE, attempt, checks_at_least, model_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
CASES = json.loads((REFERENCE / "two_stage.json").read_text())
COUNTEREXAMPLE = sp.TwoStageProblem([0, 1], sp.Stage([1, 0], 0, 1), sp.Stage(1, [0, 1.5], 2.1), sp.Shipping(1), 2)


def problem_of(case):
    first, second = sp.Stage(case["C1"], case["c1"], case["h1"]), sp.Stage(case["C2"], case["c2"], case["hf"])
    return sp.TwoStageProblem(case["d"], first, second, sp.Shipping(case["f"], case["v"]), case["h2"])


@pytest.mark.parametrize("method", ["auto", "milp"])
@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_reference_optima(case, method):
    plan = attempt(problem_of(case), method=method)
    assert (plan.objective if plan else -1) == approx(-1 if case["optimum"] is None else case["optimum"], rel=1e-6)
    if plan and case["dp_conditions_hold"]:
        assert plan.method == ("dp" if method == "auto" else "milp")


def test_the_printed_conditions_are_not_enough():
    plan = sp.solve(COUNTEREXAMPLE)
    assert (plan.objective, plan.method) == (approx(3.1), "milp")
    with pytest.raises(sp.UnsupportedError, match=r"condition A.*period 1"):
        sp.solve(COUNTEREXAMPLE, method="dp")


@checks_at_least(60)
@settings(max_examples=120)
@given(generators)
def test_kernels_agree_with_the_milp_and_their_plans_cost_what_they_say(rng):
    problem = instances.two_stage(rng)
    fast, general = attempt(problem), attempt(problem, method="milp")
    assert (fast is None) == (general is None)
    if fast:
        assert fast.objective == approx(general.objective, rel=2e-6, abs=1e-6)
        m = model_for(problem)
        for row in fast.production.itertuples():
            m.plan.production[row.stage, row.period].fix(row.quantity)
        for row in fast.shipments.itertuples():
            m.plan.shipment[row.period].fix(row.quantity)
        assert sp.solve(m).objective == approx(fast.objective, rel=2e-6, abs=1e-6)
        assert m.plan.solution().expected_cost == approx(fast.expected_cost)
    return fast is not None


@checks_at_least(15)
@given(generators)
def test_a_chain_of_two_sites_has_the_same_optimum(rng):
    problem = instances.two_stage(rng)
    first, second, periods = problem.first, problem.second, problem.periods
    blank = sp.Item("blank", holding_cost=first.holding_cost, initial_inventory=first.initial_inventory)
    waiting = sp.Item(
        "blank", holding_cost=problem.inbound_holding_cost, initial_inventory=problem.inbound_initial_inventory
    )
    good = sp.Item(
        "good",
        problem.demand,
        second.holding_cost,
        problem.service,
        None,
        second.initial_inventory,
        components={"blank": 1},
    )
    sites = {
        "mill": sp.PlanningProblem(periods, [blank], [sp.Source("press", None, first.unit_cost, first.capacity)]),
        "shop": sp.PlanningProblem(
            periods, [good, waiting], [sp.Source("bench", ["good"], second.unit_cost, second.capacity)]
        ),
    }
    chain, direct = attempt(sp.SupplyChain(sites, [sp.Lane("mill", "shop", problem.shipping)])), attempt(problem)
    assert (chain.objective if chain else -1) == approx(direct.objective if direct else -1, rel=2e-6, abs=1e-6)
    return direct is not None


@pytest.mark.parametrize("method", ["auto", "dp", "milp"])
@pytest.mark.parametrize(
    ("first", "second", "shipping", "cause"),
    [(5, None, None, "'stage 1'"), (None, 5, None, "capacity of 'stage 2'"), (None, None, 5, "shipping capacity")],
)
def test_infeasibility_names_the_stage_and_the_period(first, second, shipping, cause, method):
    problem = sp.TwoStageProblem([4, 9, 1], sp.Stage(first), sp.Stage(second), sp.Shipping(3, capacity=shipping))
    with pytest.raises(sp.InfeasibleError, match=f"3 short in period 2.*{cause}"):
        sp.solve(problem, method=method)


def test_a_grid_that_is_too_large_goes_to_the_milp():
    rng = np.random.default_rng(0)
    shipping = sp.Shipping(cost=sp.PiecewiseCost([9], [2, 1]))
    problem = sp.TwoStageProblem(
        rng.uniform(1, 9, 22), sp.Stage(rng.uniform(9, 12, 22), 1, 2), sp.Stage(holding_cost=4), shipping, 3
    )
    plan = sp.solve(problem)
    assert (plan.method, plan.status) == ("milp", "optimal")
    assert "grid" in plan.reason
    with pytest.raises((sp.UnsupportedError, sp.TooLargeError), match="grid"):
        sp.solve(problem, method="dp")


def test_trucks_and_the_tables():
    shipping = sp.Shipping(10, lead_time=1, truck_size=8)
    plan = sp.solve(sp.TwoStageProblem([3, 9, 7], sp.Stage(holding_cost=1), sp.Stage(None, 0, 3, 3), shipping, 1))
    assert plan.shipments.to_dict("list") == {
        "period": [1, 2],
        "arrival": [2, 3],
        "quantity": [16, 0],
        "trucks": [2, 0],
    }
    assert plan.buffers.to_dict("list") == {
        "period": [1, 2, 3],
        "first": [0, 0, 0],
        "inbound": [0, 7, 0],
        "finished": [0, 0, 0],
    }
    assert plan.production.quantity.tolist() == [16, 0, 0, 0, 9, 7]
    assert plan.objective == plan.expected_cost == approx(27)


def test_ships_can_be_constrained_even_without_a_fixed_cost():
    m = model_for(sp.TwoStageProblem([4, 0, 4], sp.Stage(), sp.Stage(holding_cost=2), sp.Shipping(), 1))
    assert sp.solve(m).objective == approx(0)
    assert [m.plan.ships[t].value for t in m.plan.periods] == [1, 0, 1]
    m.once = pyo.Constraint(expr=sum(m.plan.ships[t] for t in m.plan.periods) <= 1)
    assert sp.solve(m).objective == approx(8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"demand": 5, "periods": None}, "periods is needed"),
        ({"first": sp.Stage([1, 2, 3])}, "capacity of the first stage has 3 values"),
        ({"demand": sp.Poisson(3)}, "needs a service"),
        ({"shipping": sp.Shipping([1, 2, 3])}, "fixed_cost of shipping has 3 values"),
        ({"second": 4}, "second must be a Stage"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(sp.InputError, match=message):
        dataclasses.replace(COUNTEREXAMPLE, **change)
