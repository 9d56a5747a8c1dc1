"""Properties of every method of `solve` that need no reference answer."""

import dataclasses
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators, maybe, pick
from plants import lot_sizing, small_plant
from support import attempt, checks_at_least, model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def with_price(problem, price):
    return dataclasses.replace(problem, items=[dataclasses.replace(item, price=price) for item in problem.items])


def assert_same_decisions(plan, plain):
    assert plan.production.quantity.to_numpy() == approx(plain.production.quantity.to_numpy(), abs=1e-5)
    assert (plan.status, plan.gap) == (plain.status, approx(plain.gap, abs=1e-6, nan_ok=True))


@checks_at_least(8)
@settings(max_examples=14)
@given(generators)
def test_a_constant_changes_no_decision(rng):
    problem = with_price(
        pick(rng, small_plant(rng, components=False), lot_sizing(4, 6, 0.7, seed=rng.integers(1000))), 0
    )
    options = {"method": pick(rng, "auto", "milp", "decomposition"), "gap": pick(rng, None, 0.05)}
    if (plain := attempt(problem, **options)) is None:
        return False
    break_even = abs(plain.objective) / (plain.inventory.sales.sum() or 1)
    assert_same_decisions(sp.solve(with_price(problem, pick(rng, break_even, 1e5)), **options), plain)

    uncharged = sp.solve(problem, customize=lambda b: None, **options)
    amount = pick(rng, 1e8, -1e8, -plain.objective)
    charged = sp.solve(problem, customize=lambda b: b.charge("fee", {1: amount}), **options)
    assert_same_decisions(charged, uncharged)
    assert charged.objective - amount == approx(uncharged.objective, abs=1e-4)

    m = model_for(problem)
    m.cost.expr, m.cost.sense = -(m.plan.cost + amount), pyo.maximize
    assert sp.solve(m, **options).objective == approx(-charged.objective, abs=1e-4)
    assert_same_decisions(m.plan.solution(), uncharged)
    return True


def test_the_demand_within_a_penalty_is_no_constant():
    """Without it the objective would be a huge income, and any plan would be within the gap."""
    problem = lot_sizing(4, 6, 0.7)
    best, m = sp.solve(problem).objective, model_for(problem)
    m.served = pyo.Var(bounds=(0, 100))
    m.cost.expr += 1e6 * (100 - m.served)
    assert sp.solve(m, gap=0.01).objective <= 1.0102 * best
    items = [dataclasses.replace(item, lost_sale_cost=1e6) for item in problem.items]
    assert sp.solve(dataclasses.replace(problem, items=items), gap=0.01).objective <= 1.0102 * best


def odd_plant(rng):
    """Components have stock of their own and may be dearer to hold than their parents. The line may be full."""
    periods, names = int(rng.integers(2, 6)), list("abc")[: rng.integers(2, 4)]
    items = []
    for place, name in enumerate(names):
        options = {"components": {part: pick(rng, 0.5, 1, 2) for part in names[place + 1 :] if rng.random() < 0.7}}
        if place:
            options["initial_inventory"] = maybe(rng, 60, 0, 0.5)
            options["final_inventory"] = maybe(rng, 60)
            options["receipts"] = maybe(rng, {int(rng.integers(1, periods + 1)): 40}, {})
            options["min_inventory"] = maybe(rng, 50.0 * (rng.random(periods) < 0.4))
            options["max_inventory"] = maybe(rng, 70, chance=0.15)
        demand = rng.integers(0, 6, periods) * (place == 0 or rng.random() < 0.4)
        items.append(sp.Item(name, demand, pick(rng, 0.1, 1, 4), **options))
    line = {"setup_cost": pick(rng, 0, 10, 10), "unit_cost": instances.profile(rng, periods, 0, 1)}
    line |= {"lead_time": maybe(rng, {pick(rng, *names): 1}, 0), "min_lot": maybe(rng, {names[-1]: 40}, 0, 0.2)}
    line |= {"usage": pick(rng, 1, 1.4), "capacity": maybe(rng, pick(rng, 14.3, 75.5, 130.7), chance=0.4)}
    return sp.PlanningProblem(periods, items, [sp.Source("line", **line)])


def by_every_method(problem):
    """The results of the methods that apply, with `None` for a verdict of infeasibility."""
    results = [attempt(problem, method="milp"), attempt(model_for(problem), method="milp")]
    for posed, method in ((problem, "dp"), (problem, "decomposition"), (model_for(problem), "decomposition")):
        try:
            results.append(attempt(posed, method=method))
        except sp.UnsupportedError:
            continue
    return results


@checks_at_least(15)
@settings(max_examples=25)
@given(generators)
def test_no_bound_lies_above_a_plan_of_another_method(rng):
    results = by_every_method(odd_plant(rng))
    assert len({result is None for result in results}) == 1
    if results[0] is None:
        return False
    cheapest = min(result.objective for result in results)
    for result in results:
        assert not result.bound > cheapest + 3e-6 * abs(cheapest) + 1e-6
    return any(result.method == "decomposition" for result in results)


@checks_at_least(8)
@settings(max_examples=12)
@given(generators)
def test_lost_sales_are_not_called_infeasible_or_bounded_above_a_plan_that_exists(rng):
    """A plan is drawn first, and the limits are then drawn closely around it."""
    values, chances, periods = np.array([1, 4, 9]), rng.dirichlet([4, 4, 4]), 4
    orders = rng.uniform(2, 10, periods) * (rng.random(periods) < 0.7)
    paths = np.array(list(itertools.product(range(3), repeat=periods)))
    weights, stock, on_hand, sold = chances[paths].prod(axis=1), 0, [], 0
    for order, demand in zip(orders, values[paths].T):
        sold += np.minimum(stock + order, demand) @ weights
        stock = np.maximum(stock + order - demand, 0)
        on_hand.append(stock @ weights)
    limits = {"capacity": orders * pick(rng, 1.001, 1.3), "final_inventory": 0.98 * on_hand[-1]}
    limits["max_inventory"] = maybe(rng, 1.05 * max(on_hand) + 0.01, chance=0.7)
    demand = sp.Discrete(dict(zip(values, chances)))
    problem = single(demand, periods, price=6, unit_cost=2, lost_sale_cost=0, **limits)
    cost = 2 * orders.sum() + sum(on_hand) - 6 * sold
    try:
        results = [sp.solve(problem), sp.solve(model_for(problem))]
    except sp.SolveError:
        return False
    assert not any(result.bound > cost + 1e-6 for result in results)
    assert results[0].inventory.on_hand.iloc[-1] >= limits["final_inventory"] - 1e-4
    return True
