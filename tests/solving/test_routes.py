"""The choice of a method."""

import dataclasses

import pytest

import pyomo_stochplan as sp
from pyomo_stochplan.blocks import base
from support import model_for, single

LOTS = single([90, 120, 80, 70], holding_cost=2, setup_cost=500)
as_problem_or_model = pytest.mark.parametrize("posed", [lambda problem: problem, model_for], ids=["problem", "model"])


@as_problem_or_model
@pytest.mark.parametrize(
    ("asked", "taken"), [("auto", "dp"), *((name, name) for name in ("dp", "decomposition", "milp"))]
)
def test_a_method_that_applies_is_taken(posed, asked, taken):
    result = sp.solve(posed(LOTS), asked)
    assert (result.method, result.objective) == (taken, pytest.approx(1380))


@as_problem_or_model
def test_an_obstacle_is_a_reason_unless_the_method_was_asked_for(posed):
    problem = single(sp.Normal(5, 1), 2, service=sp.NoStockout(0.9), setup_cost=3, strategy="static_dynamic")
    assert "static_dynamic" in sp.solve(posed(problem)).reason
    for method in ("dp", "decomposition"):
        with pytest.raises(sp.UnsupportedError, match=f"method='{method}' does not apply"):
            sp.solve(posed(problem), method)


@as_problem_or_model
def test_targets_that_a_kernel_misses_are_explained_but_not_minimised(posed):
    problem = single([5, 9], capacity=6)
    with pytest.raises(sp.InfeasibleError, match="2 short in period 2"):
        sp.solve(posed(problem), "dp")
    with pytest.raises(sp.UnsupportedError, match="cannot all be met"):
        sp.solve(posed(problem), "dp", on_shortfall="minimize")


def test_the_general_model_refuses_a_field_that_nobody_has_decided_about(monkeypatch):
    undecided = dataclasses.replace(base.SUPPORT, supported=base.SUPPORT.supported - {"Source.setup_cost"})
    monkeypatch.setattr(base, "SUPPORT", undecided)
    with pytest.raises(sp.UnsupportedError, match="source 'plant' has `setup_cost`"):
        sp.solve(LOTS, "milp")
    assert sp.solve(single([1, 2]), "milp").objective == 0
