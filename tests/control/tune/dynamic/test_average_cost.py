"""The long run: profits, constants, lines that are nearly full, and systems without a steady state."""

import numpy as np
import pytest

import pyomo_stochplan as sp
from dynamic_support import trained
from support import single


def test_a_profit_in_the_long_run_is_earned():
    policy = trained(single(sp.Poisson(5), 12, price=20, unit_cost=4, lost_sale_cost=0), long_run=True)
    assert policy.cost.mean == pytest.approx(-75.08, abs=0.005) and -75.2 < policy.bound <= policy.cost.mean


def test_a_profit_on_the_orders_themselves_is_earned_in_the_long_run():
    def subsidy(b):
        b.charge("subsidy", {t: -30 * b.production["x", "plant", t] for t in b.periods})

    problem = single(sp.Poisson(5), 12, backorder_cost=9, lead_time=1, capacity=8)
    least = sp.evaluate(problem, sp.tune(problem, sp.BaseStock, long_run=True), long_run=True).cost.mean - 150
    policy = trained(problem, long_run=True, customize=subsidy)
    assert policy.bound <= least + 1e-6 and policy.cost.mean == pytest.approx(least, abs=0.15)


def dual_sourcing(**item):
    part = sp.Item("part", sp.Poisson(5), holding_cost=1, backorder_cost=19, **item)
    return sp.PlanningProblem(12, [part], [sp.Source("ship", lead_time=2), sp.Source("air", unit_cost=3)])


def test_a_price_under_a_backlog_leaves_dual_sourcing_as_it_is():
    assert trained(dual_sourcing(price=20), long_run=True).cost.mean == pytest.approx(7.46 - 100, abs=0.01)


def test_a_nearly_full_line_is_measured_in_its_steady_state():
    # Against a capacity, the shortfall from a base stock is close to exponential, with this mean (Siegmund).
    shortfall = 30**2 / (2 * 2.0)
    least = shortfall * np.log(1 + 3)
    policy = sp.tune(
        single(sp.Normal(100, 30), 12, capacity=102, backorder_cost=3), sp.DynamicPolicy, long_run=True, gap=0.15
    )
    assert policy.bound <= least <= policy.cost.high and policy.cost.low <= 1.05 * least


def test_a_steady_state_that_is_out_of_reach_is_refused_but_not_called_infeasible():
    with pytest.raises(sp.UnsupportedError, match="no steady state within"):
        trained(single(sp.Normal(100, 30), 12, capacity=100.005, backorder_cost=9), long_run=True)


def test_a_policy_whose_backlog_grows_for_ever_has_no_long_run_cost():
    with pytest.raises(sp.UnsupportedError, match="no steady state"):
        trained(single(sp.Normal(100, 30), 12, unit_cost=1, backorder_cost=0), long_run=True, time_limit=1e-3)
