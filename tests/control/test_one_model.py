"""A model is written once, and every verb runs that same model."""

import dataclasses

import numpy as np
import pytest
from hypothesis import assume, given, settings
from pytest import approx

import customizations
import instances
import pyomo_stochplan as sp
from customizations import customization, known_problem
from instances import generators, maybe, pick
from pyomo_stochplan.problems.derived.variants import with_periods
from support import attempt, model_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def check_known_demand(rng):
    problem = known_problem(rng)
    customize = maybe(rng, customization(rng, problem), chance=0.7)
    plan = attempt(problem, customize=customize, gap=1e-9)
    if plan is None:
        return False
    periods = problem.periods
    cost = approx(plan.expected_cost, rel=2e-6, abs=1e-5)
    assert plan.objective == cost
    for policy in (plan, sp.RollingHorizon(periods, pick(rng, 1, 1, 2, periods), customize)):
        run = sp.simulate(problem, policy, 1, traces=True)
        assert periods * run.cost.mean == cost
        assert run.by_source.cut.sum() == approx(0, abs=1e-6)
    assert periods * sp.evaluate(problem, plan).cost.mean == cost
    return True


@settings(max_examples=120)
@given(generators)
def test_under_known_demand_a_rolling_plan_costs_what_solve_says(rng):
    assume(check_known_demand(rng))


@pytest.mark.parametrize("seed", [1003, 1268])
def test_an_idle_set_up_under_a_cost_function_and_rounding_in_lost_sales(seed):
    assert check_known_demand(np.random.default_rng(seed))


def plain_loop(problem, policy, demand):
    """One path's cost by period: each window is built as a problem of its own and solved afresh."""
    (item,), sources, costs = problem.items, problem.sources, []
    stock, due, carried = item.initial_inventory, {}, {}
    for t, demanded in enumerate(demand):
        length = min(policy.window, problem.periods - t)
        receipts = {arrival - t: quantity for arrival, quantity in due.items() if t < arrival <= t + length}
        window = dataclasses.replace(
            problem, items=[dataclasses.replace(item, initial_inventory=stock, receipts=receipts)]
        )
        m = model_for(with_periods(window, length))
        b, firsts, charged = m.plan, {}, []
        carry, charge = b.carry, b.charge

        def carrying(name, values, initial, carry=carry, firsts=firsts, carried=carried):
            firsts[name] = values[1]
            return carry(name, values, carried.get(name, initial))

        def charging(name, amounts, charge=charge, charged=charged):
            charged.append(amounts[1])
            charge(name, amounts)

        b.carry, b.charge = carrying, charging
        policy.customize(b, t)
        sp.solve(m, method="milp", on_shortfall="minimize")
        cost = 0
        for source in sources:
            quantity = b.production["x", source.name, 1].value or 0
            due[t + 1 + source.lead_time] = due.get(t + 1 + source.lead_time, 0) + quantity
            cost += source.unit_cost * quantity
        stock += due.get(t + 1, 0) + b.inflow["x", 1]() - demanded
        b.inventory["x", 1].set_value(stock, skip_validation=True)
        carried = {name: value if isinstance(value, int) else value() for name, value in firsts.items()}
        costs.append(cost + item.holding_cost * max(stock, 0) + sum(amount() for amount in charged))
    return costs


@settings(max_examples=20)
@given(generators)
def test_under_random_demand_each_path_costs_what_a_plain_loop_gives(rng):
    item = sp.Item("x", pick(rng, sp.Normal(10, 3), sp.Poisson(8)), 0.7, instances.target(rng), initial_inventory=9)
    sources = [sp.Source("plant", None, 1.3, 11, lead_time=pick(rng, 0, 1)), sp.Source("partner", unit_cost=3.1)]
    problem = sp.PlanningProblem(7, [item], sources)
    kinds = [kind for kind in customizations.KINDS if kind.__name__ not in ("_selling", "_edits")]
    policy = sp.RollingHorizon(4, customize=customization(rng, problem, kinds))
    run = sp.simulate(problem, policy, 30, seed=0, traces=True)
    for path in (0, 29):
        demand = run.traces["inventory"].query(f"path == {path}").demand
        assert run.path_costs[path] == approx(np.mean(plain_loop(problem, policy, demand)), rel=1e-6)
