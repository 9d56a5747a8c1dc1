"""Solved plans against a second formulation, against sampled demand, and kernels against the MILP."""

import dataclasses

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import plain_model
import pyomo_stochplan as sp
from instances import generators, maybe, pick, profile
from support import attempt, checks_at_least, model_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


@checks_at_least(45)
@settings(max_examples=80)
@given(generators)
def test_the_optimum_is_that_of_a_second_formulation(rng):
    problem = instances.planning(rng)
    plan, expected = attempt(problem), plain_model.optimum(problem)
    assert (plan is None) == (expected is None)
    if plan:
        assert (plan.status, plan.objective) == ("optimal", approx(expected, rel=2e-6, abs=1e-5))
        assert plan.bound <= plan.objective <= plan.expected_cost + 1e-6
    return plan is not None


@checks_at_least(15)
@given(generators)
def test_a_stock_solver_on_the_block_agrees(rng):
    problem = instances.planning(rng)
    if plan := attempt(problem):
        m = model_for(problem)
        pyo.SolverFactory(pick(rng, "highs", "scip_direct")).solve(m)
        assert m.plan.solution().objective == approx(plan.objective, rel=2e-4, abs=1e-3)
    return plan is not None


@given(generators)
def test_plans_give_their_targets_and_their_cost_on_sampled_demand(rng):
    problem = instances.planning(rng, chance=1)
    problem = dataclasses.replace(
        problem, items=[dataclasses.replace(i, components={}, max_inventory=None) for i in problem.items]
    )
    plan, paths = sp.solve(problem, on_shortfall="minimize"), 40_000
    holding = error = 0
    for item in problem.items:
        told = plan.inventory[plan.inventory["item"] == item.name]
        demand = item.demand.sample(problem.periods, paths, seed=1)
        net = told.supply.to_numpy() - demand.cumsum(axis=1)
        unfilled = np.maximum(-net, 0) - np.maximum(-net - demand, 0)
        seen = {"no_stockout": (net >= -1e-9).mean(axis=0), "fill_rate": 1 - unfilled.sum(axis=0) / demand.sum(axis=0)}
        for measure, values in seen.items():
            assert told[measure].to_numpy() == approx(values, abs=0.0125)  # five standard errors
        promised = seen["no_stockout" if isinstance(item.service, sp.NoStockout) else "fill_rate"]
        assert (promised[told.shortfall == 0] >= item.service.level - 0.0125).all()
        costs = (np.maximum(net, 0) * item.holding_cost).sum(axis=1)
        holding, error = holding + costs.mean(), error + 5 * costs.std() / paths**0.5
    assert plan.costs["holding"] == approx(holding, abs=error + 1e-9)


def separate_items(rng):
    periods, decimals = int(rng.integers(1, 9)), pick(rng, 0, 2)
    items, sources = [], []
    for name in "abc"[: rng.integers(1, 4)]:
        items.append(instances.item(rng, name, periods, decimals))
        lumpy = rng.random() < 0.4
        for k in range(1 if lumpy else rng.integers(1, 3)):
            capacity = None if lumpy else maybe(rng, profile(rng, periods, 5, 30, decimals), chance=0.7)
            overtime = maybe(rng, 1.0) if capacity is not None else None
            sources.append(
                sp.Source(
                    f"{name}{k}",
                    [name],
                    profile(rng, periods, 0, 4, decimals),
                    capacity,
                    usage=pick(rng, 1, 0.5),
                    lead_time=pick(rng, 0, 0, 1, 3),
                    setup_cost=profile(rng, periods, 0, 60, decimals) if lumpy else 0,
                    overtime_cost=overtime,
                    overtime_limit=overtime and maybe(rng, 4),
                    capacity_cost=None if lumpy else maybe(rng, instances.tariff(rng, concave=False)),
                )
            )
    return sp.PlanningProblem(periods, items, sources)


@checks_at_least(50)
@settings(max_examples=100)
@given(generators)
def test_kernels_for_separate_items_give_the_plan_of_the_milp(rng):
    problem = separate_items(rng)
    fast, general = attempt(problem, method="dp"), attempt(problem, method="milp")
    assert (fast is None) == (general is None)
    if fast:
        assert (fast.method, general.method) == ("dp", "milp")
        assert fast.objective == approx(general.objective, rel=1e-6, abs=1e-6)
        if not any(np.any(source.setup_cost) for source in problem.sources):
            pd.testing.assert_frame_equal(fast.production, general.production, atol=1e-6)
        assert sp.evaluate(problem, fast).cost.mean * problem.periods == approx(fast.expected_cost)
    return fast is not None


@checks_at_least(10)
@given(generators)
def test_the_closest_plan_is_short_by_what_the_error_says(rng):
    problem = instances.planning(rng, chance=0)
    sources = [dataclasses.replace(source, capacity=9, lead_time=0) for source in problem.sources]
    items = [dataclasses.replace(item, max_inventory=None) for item in problem.items]
    problem = dataclasses.replace(problem, items=items, sources=sources)
    try:
        sp.solve(problem)
        missing = 0
    except sp.InfeasibleError as error:
        missing = error.shortfalls.shortfall.sum()
        assert missing > 0
    closest = sp.solve(problem, on_shortfall="minimize")
    assert closest.inventory.shortfall.sum() == approx(missing, abs=1e-4)
    assert closest.objective == approx(closest.expected_cost, abs=1e-5)
    return missing > 0
