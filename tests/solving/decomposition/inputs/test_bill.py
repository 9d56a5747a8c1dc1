"""Spare stock of a component, which it may pay to turn into a parent."""

import pytest
from pytest import approx

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def dairy(pairs, periods, **milk):
    """Powder is cheaper to hold than the milk that it is made from."""
    items = []
    for k in range(pairs):
        items += [sp.Item(f"powder {k}", 1, 0.5, components={f"milk {k}": 1}), sp.Item(f"milk {k}", 0, 2, **milk)]
    return sp.PlanningProblem(periods, items, [sp.Source("plant", setup_cost=10)])


def test_stock_that_is_spare_only_for_a_while_may_be_used_up():
    plan = sp.solve(dairy(20, 13, initial_inventory=100, final_inventory=100))
    assert (plan.method, plan.objective) == ("decomposition", approx(16_490))
    assert plan.bound <= 16_490 * (1 + 1e-9)


@pytest.mark.parametrize("method", ["milp", "decomposition"])
def test_stock_that_a_falling_minimum_frees_may_be_used_up(method):
    problem = dairy(1, 6, min_inventory=[100, 0, 0, 0, 0, 0])
    by_hand = 3 * 10 + 2 * 100 + 0.5 * (99 + 98 + 97 + 96 + 95)
    assert sp.solve(problem, method).objective == approx(by_hand)
