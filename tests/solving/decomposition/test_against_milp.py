"""The decomposition against the general model, on small seeded problems."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from instances import generators, item, pick
from plants import assert_model_agrees, catalogue, hold_setups, small_plant, with_source
from pyomo_stochplan.solving.decomposition.setups.setup_search import SetupSearch
from support import attempt, checks_at_least, model_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


@checks_at_least(10)
@settings(max_examples=20)
@given(generators)
def test_a_small_problem_gets_the_milps_optimum(rng):
    problem = small_plant(rng)
    exact, plan = attempt(problem, method="milp"), attempt(problem, method="decomposition")
    assert (exact is None) == (plan is None)
    if plan is not None:
        assert (plan.method, plan.status) == ("decomposition", "optimal")
        assert plan.objective == pytest.approx(exact.objective, rel=3e-6, abs=1e-6)
        assert_model_agrees(model_for(problem), plan)
    return plan is not None


@checks_at_least(10)
@settings(max_examples=20)
@given(generators)
def test_the_lagrangian_bound_is_valid_and_optimal_is_only_said_within_the_gap(rng):
    problem = small_plant(rng)
    if (exact := attempt(problem, method="milp")) is not None:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(SetupSearch, "_solve_whole", lambda *_: None)  # so that HiGHS adds nothing to the bound
            plan = sp.solve(problem, method="decomposition", gap=0.01)
        slack = 2e-6 * abs(exact.objective) + 1e-6
        assert plan.bound - slack <= exact.objective <= plan.objective + slack
        assert (plan.status == "optimal") == (plan.objective - plan.bound <= 0.01 * abs(plan.objective) + 1e-7)
    return exact is not None


@checks_at_least(10)
@settings(max_examples=20)
@given(generators)
def test_an_lp_gets_the_very_plan_of_the_general_model(rng):
    problem = small_plant(rng, setups=False, components=False)
    exact, plan = attempt(problem, method="milp"), attempt(problem, method="decomposition")
    assert (exact is None) == (plan is None)
    if plan is not None:
        assert (plan.method, plan.status) == ("decomposition", "optimal")
        assert plan.production.quantity.to_numpy() == pytest.approx(exact.production.quantity.to_numpy(), abs=1e-5)
    return plan is not None


@pytest.mark.parametrize("same_costs", [False, True])
def test_ties_among_many_items_are_broken_as_in_the_general_model(same_costs):
    problem = catalogue(100, 20, same_costs)
    exact, plan = sp.solve(problem, method="milp"), sp.solve(problem, method="decomposition")
    assert plan.production.quantity.to_numpy() == pytest.approx(exact.production.quantity.to_numpy(), abs=1e-5)
    assert plan.bound == pytest.approx(exact.objective, rel=1e-10)
    keys = ["kind", "name", "period"]
    assert plan.shadow_prices[keys].values.tolist() == exact.shadow_prices[keys].values.tolist()
    assert plan.shadow_prices.price.to_numpy() == pytest.approx(exact.shadow_prices.price.to_numpy(), abs=1e-7)


@checks_at_least(5)
@settings(max_examples=10)
@given(generators)
def test_shadow_prices_are_duals_of_the_model_with_its_setups_held(rng):
    """Rows can be replaced by charges without a change in the optimum only if the charges are optimal duals."""
    problem = small_plant(rng)
    if (plan := attempt(problem, method="decomposition")) is None:
        return False
    model, charges = model_for(problem), 0
    hold_setups(model.plan, plan)
    for kind, name, period, price in plan.shadow_prices.itertuples(index=False):
        row = (model.plan.within_capacity if kind == "capacity" else model.plan.service)[name, period]
        assert price >= -1e-9
        charges += price * (row.body - row.ub if kind == "capacity" else row.lb - row.body)
        row.deactivate()
    for variable in model.plan.production.values():
        variable.setub(min(variable.ub if variable.has_ub() else np.inf, 1000))
    model.cost.expr += charges
    assert sp.solve(model, method="milp").objective == pytest.approx(plan.objective, rel=1e-6, abs=1e-5)
    return True


@checks_at_least(3)
@settings(max_examples=6)
@given(generators)
def test_tangents_to_a_random_shortage_give_a_valid_bound_and_a_true_cost(rng):
    problem = with_source(small_plant(rng, components=False), 0, setup_cost=20)
    charge = pick(rng, {"backorder_cost": 6}, {"service": sp.SoftTarget(0.9), "backorder_cost": None})
    first = item(rng, "a", problem.periods, chance=1, **{"service": None} | charge)
    problem = dataclasses.replace(problem, items=[first, *problem.items[1:]], holding=pick(rng, "net", "on_hand"))
    if (exact := attempt(problem, method="milp")) is not None:
        plan, slack = sp.solve(problem, method="decomposition"), 3e-6 * abs(exact.objective) + 1e-6
        assert plan.method == "decomposition"
        assert plan.bound - slack <= exact.objective <= plan.objective + slack
        assert plan.objective - plan.bound <= 0.05 * plan.costs.abs().sum() + slack
        assert (plan.status == "optimal") == (plan.gap <= 1e-6)
        assert_model_agrees(model_for(problem), plan)
    return exact is not None
