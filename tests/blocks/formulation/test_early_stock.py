"""Holding cost before the first arrival, where an inflow of the user's serves the customers."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def test_an_inflow_that_serves_early_customers_pays_no_holding():
    """A spot purchase saves 0.5 a unit on the plant's cost, and leaves no stock on hand."""
    problem = single([10, 10, 10], lead_time=2, unit_cost=3)

    def spot(b):
        b.bought = pyo.Var(bounds=(0, 15))
        b.inflow["x", 1] += b.bought
        b.charge("spot", {1: 2.5 * b.bought})

    m = model_for(problem)
    spot(m.plan)
    for _ in range(2):
        result = sp.solve(m)
        assert (result.status, result.objective, m.cost(), m.plan.bought()) == ("optimal", approx(85), approx(85), 10)
    for plan in (m.plan.solution(), sp.solve(problem, customize=spot)):
        assert (plan.status, plan.objective, plan.expected_cost) == ("optimal", approx(85), approx(85))
    m.plan.inflow["x", 1] = 0
    assert sp.solve(m).objective == approx(90)
