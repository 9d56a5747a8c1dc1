"""Plans for random lost sales, against a sampled LP and the general model."""

import dataclasses

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, sparse

import pyomo_stochplan as sp
from mixes import MIXES
from support import single


def test_the_plan_is_near_the_optimum_of_an_lp_over_all_scenarios():
    count, periods, capacity = 60, 6, 21
    paths = np.random.default_rng(0).gamma(6, 3, (count, periods))
    plan = sp.solve(single(sp.Scenarios(paths), periods, lost_sale_cost=12, unit_cost=2, capacity=capacity))
    # The columns are the quantities, and then the stock and the lost demand on each path.
    change = sparse.kron(sparse.eye(count), sparse.eye(periods) - sparse.eye(periods, k=-1))
    balance = sparse.hstack([sparse.vstack([sparse.eye(periods)] * count), -change, sparse.eye(paths.size)])
    cost = np.concatenate([np.full(periods, 2), np.full(paths.size, 1 / count), np.full(paths.size, 12 / count)])
    bounds = [(0, capacity)] * periods + [(0, None)] * (2 * paths.size)
    optimum = optimize.linprog(cost, A_eq=balance, b_eq=paths.ravel(), bounds=bounds).fun
    assert plan.bound <= optimum <= plan.objective <= 1.002 * optimum
    assert plan.production.quantity.max() <= capacity + 1e-6


@pytest.mark.parametrize(("mix", "few_cells"), [("lost", 0), ("lost_setups", 100)])
def test_the_plan_beats_that_of_the_model_and_costs_what_it_says(mix, few_cells, monkeypatch):
    monkeypatch.setattr("pyomo_stochplan.solving.lost_sales.plan._FEW_CELLS", few_cells)
    problem = MIXES[mix](2, 8, 1)
    plan, by_model = sp.solve(problem), sp.solve(problem, "milp")
    assert "sampled paths" in plan.reason and len(plan.shadow_prices)
    assert 0 < plan.bound < plan.objective < by_model.objective and by_model.bound < plan.objective
    simulated = sp.simulate(problem, plan, paths=20_000, seed=0).cost.mean
    assert 8 * simulated == approx(plan.objective, rel=0.01)


def test_an_item_whose_customers_wait_keeps_its_target():
    problem = MIXES["lost"](3, 6, 1)
    waiting = dataclasses.replace(problem.items[0], lost_sale_cost=None, service=sp.NoStockout(0.9))
    plan = sp.solve(dataclasses.replace(problem, items=[waiting, *problem.items[1:]]))
    assert plan.inventory.query("item == 'i0'").no_stockout.min() >= 0.9 - 1e-6


@pytest.mark.parametrize("terms", [{"max_inventory": 4}, {"lot_multiple": 4}, {"service": sp.NoStockout(0.9)}])
def test_other_limits_on_such_an_item_are_left_to_the_general_method(terms):
    assert "sampled paths" not in sp.solve(single(sp.Poisson(5), 3, lost_sale_cost=9, **terms)).reason
