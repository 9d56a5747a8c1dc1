"""Purchasing in whole cases."""

import numpy as np
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from instances import generators, pick
from mixes import MIXES
from support import model_for, single


@settings(max_examples=25, deadline=None, derandomize=True)
@given(generators)
def test_the_recursion_gives_the_plan_of_the_milp(rng):
    problem = single(
        np.round(rng.uniform(0, 20, 6), 1) * (rng.random(6) < 0.8),
        holding_cost=rng.uniform(0.1, 2, 6),
        initial_inventory=pick(rng, 20, 33.5),
        unit_cost=pick(rng, 0, rng.uniform(0, 5, 6)),
        setup_cost=pick(rng, 0, 30, rng.uniform(0, 40, 6)),
        min_lot=pick(rng, 0, 17, rng.uniform(0, 30, 6)),
        lot_multiple=pick(rng, 0.7, 4, 12),
        lead_time=pick(rng, 0, 1),
    )
    ours, theirs = sp.solve(problem, "dp"), sp.solve(problem, "milp")
    assert (ours.status, ours.objective) == ("optimal", approx(theirs.objective))
    assert ours.production.quantity.tolist() == approx(theirs.production.quantity.tolist())


def test_a_model_takes_the_recursion_and_a_plan_has_prices():
    problem = MIXES["packs_buy"](20, 26)
    plan, result = sp.solve(problem), sp.solve(model_for(problem))
    assert (plan.method, result.method) == ("dp", "dp")
    assert (plan.objective, result.objective) == approx((147589.77, 147589.77))
    assert len(plan.shadow_prices) == 20 * 26


@pytest.mark.parametrize(
    ("terms", "reason"),
    [({"capacity": 50}, "a capacity"), ({"backorder_cost": 3}, "lot_multiple"), ({"lot_multiple": 1e-7}, "tiny")],
)
def test_the_recursion_steps_aside(terms, reason):
    with pytest.raises(sp.UnsupportedError, match=reason):
        sp.solve(single([5, 9], **{"lot_multiple": 4} | terms), "dp")
