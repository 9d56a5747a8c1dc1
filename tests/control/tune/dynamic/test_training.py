"""Whole orders, and where they give way."""

import pytest

import pyomo_stochplan as sp
from dynamic_support import trained
from support import single


@pytest.mark.parametrize("long_run", [False, True])
def test_a_capacity_that_is_no_whole_number_of_units_is_used_up(long_run):
    problem = single(sp.Poisson(2.2), 52, backorder_cost=9, capacity=40, usage=14)
    policy, rule = (
        trained(problem, long_run=long_run, gap=0.01),
        sp.evaluate(problem, sp.BaseStock(7), long_run=long_run),
    )
    assert policy.bound <= rule.cost.mean and policy.cost.low <= rule.cost.mean


def test_orders_stay_whole_where_the_odd_part_of_a_capacity_is_not_needed():
    problem = single(sp.Poisson(2.2), 6, backorder_cost=9, capacity=12.5)
    orders = sp.simulate(problem, trained(problem), 200, seed=0, traces=True).traces["orders"].quantity
    assert (orders % 1 == 0).all()
