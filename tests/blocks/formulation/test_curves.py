"""Cost functions whose slopes differ by many orders of size, or that are least far from their target."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import pyomo_stochplan as sp
from support import single

COSTS = {
    "exponential": lambda gap: np.exp(-gap / 3),
    "overflowing": lambda gap: math.exp(-gap) + gap,
    "eighth power": lambda gap: (gap / 5) ** 8,
    "least far above": lambda gap: (gap - 1e4) ** 2 / 20,
}


def soft(cost, periods=12, demand=100, **source):
    item = sp.Item("x", demand, 1, service=sp.SoftTarget(0.7, cost=cost))
    return sp.PlanningProblem(periods, [item], [sp.Source("plant", **source)])


@pytest.mark.parametrize("name", COSTS)
def test_the_plan_costs_what_a_smooth_search_finds(name):
    cost = COSTS[name]

    def total(gaps):
        return sum(map(cost, gaps)) + 9 * (300 + gaps[-1])

    falls = optimize.LinearConstraint(np.eye(3) - np.eye(3, k=-1), -100, np.inf)
    start = np.full(3, 9e3 if "far" in name else 1.0)
    best = optimize.minimize(
        total, start, method="SLSQP", bounds=[(-20, None), (-20, None), (0, None)], constraints=falls, tol=1e-10
    )
    plan = sp.solve(soft(cost, 3, unit_cost=9))
    assert plan.status == "optimal" and plan.objective == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("name", COSTS)
def test_a_rolling_plan_costs_what_the_plan_does(name):
    problem = soft(COSTS[name], unit_cost=9)
    assert 12 * sp.simulate(problem, sp.RollingHorizon(12), 1).cost.mean == pytest.approx(
        sp.solve(problem).objective, rel=1e-5
    )


def test_an_income_that_only_a_far_slope_outweighs_is_bounded():
    m = pyo.ConcreteModel()
    m.plan = sp.PlanningBlock(problem=soft(lambda gap: gap**2 / 1000, 1, 10))
    m.cost = pyo.Objective(expr=m.plan.cost - 4 * m.plan.inventory["x", 1])
    assert sp.solve(m).objective == pytest.approx(-4000, rel=1e-5)


def test_an_income_that_no_slope_outweighs_is_unbounded():
    m = pyo.ConcreteModel()
    m.plan = sp.PlanningBlock(problem=soft(lambda gap: np.hypot(gap, 1), 1, 10))
    m.cost = pyo.Objective(expr=m.plan.cost - 4 * m.plan.inventory["x", 1])
    with pytest.raises(sp.SolveError, match="unbounded"):
        sp.solve(m)


def test_a_tangent_that_is_all_but_flat_does_not_hide_infeasibility():
    with pytest.raises(sp.InfeasibleError):
        sp.solve(single([5, 9], capacity=6, capacity_cost=lambda used: 0.02 * used**2))
