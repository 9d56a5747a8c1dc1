"""Profits and constants, capacities that are awkward or nearly full, and targets in every period."""

import warnings

import numpy as np
import pytest
from scipy import stats

import pyomo_stochplan as sp
from pyomo_stochplan.control.tune.dynamic import tuner
from support import single


def trained(problem, **options):
    """A policy that comes without a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.ServiceWarning)
        return sp.tune(problem, sp.DynamicPolicy, **options)


def dual_sourcing(**item):
    part = sp.Item("part", sp.Poisson(5), holding_cost=1, backorder_cost=19, **item)
    return sp.PlanningProblem(12, [part], [sp.Source("ship", lead_time=2), sp.Source("air", unit_cost=3)])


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


def test_a_price_under_a_backlog_leaves_dual_sourcing_as_it_is():
    assert trained(dual_sourcing(price=20), long_run=True).cost.mean == pytest.approx(7.46 - 100, abs=0.01)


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


def test_a_nearly_full_line_is_measured_in_its_steady_state():
    # Against a capacity, the shortfall from a base stock is close to exponential, with this mean (Siegmund).
    shortfall = 30**2 / (2 * 2.0)
    least = shortfall * np.log(1 + 3)
    policy = sp.tune(
        single(sp.Normal(100, 30), 12, capacity=102, backorder_cost=3), sp.DynamicPolicy, long_run=True, gap=0.15
    )
    assert policy.bound <= least <= policy.cost.high and policy.cost.low <= 1.05 * least


def test_a_target_on_a_nearly_full_line_is_met():
    problem = single(sp.Poisson(4.8), 12, capacity=5, service=sp.NoStockout(0.95))
    run = sp.evaluate(problem, trained(problem, long_run=True, gap=0.05), long_run=True)
    rule = sp.evaluate(problem, sp.tune(problem, sp.BaseStock, long_run=True), long_run=True)
    assert run.no_stockout.mean >= 0.95 and run.cost.mean <= 1.03 * rule.cost.mean


def test_a_steady_state_that_is_out_of_reach_is_refused_but_not_called_infeasible():
    with pytest.raises(sp.UnsupportedError, match="no steady state within"):
        trained(single(sp.Normal(100, 30), 12, capacity=100.005, backorder_cost=9), long_run=True)


def test_a_policy_whose_backlog_grows_for_ever_has_no_long_run_cost():
    with pytest.raises(sp.UnsupportedError, match="no steady state"):
        trained(single(sp.Normal(100, 30), 12, unit_cost=1, backorder_cost=0), long_run=True)


@pytest.mark.parametrize(
    ("target", "fields"),
    [
        (sp.NoStockout(0.95), {"periods": 52}),
        (sp.NoStockout(0.95), {"lost_sale_cost": 0}),
        (sp.NoStockout(0.95), {"backorder_cost": 2}),
        (sp.FillRate(0.95), {"lead_time": 1}),
    ],
)
def test_an_average_is_not_bought_by_giving_up_the_last_periods(target, fields):
    problem = single(sp.Poisson(10), **{"periods": 10} | fields, holding_cost=0.2, unit_cost=50, service=target)
    by_period = sp.evaluate(problem, trained(problem)).by_period
    served = by_period["fill_rate" if isinstance(target, sp.FillRate) else "no_stockout"][fields.get("lead_time", 0) :]
    assert served.min() >= 0.92 and 0.95 <= served.mean() < 0.975


def test_the_last_periods_are_served_for_each_item_of_a_chain():
    targets = {"x": sp.NoStockout(0.9), "y": sp.FillRate(0.95)}
    shop = sp.PlanningProblem(4, [sp.Item(name, sp.Poisson(2), 0.5, target) for name, target in targets.items()])
    depot = sp.PlanningProblem(4, [sp.Item(name, 0, 0.2) for name in targets], [sp.Source("plant", unit_cost=30)])
    chain = sp.SupplyChain({"shop": shop, "depot": depot}, [sp.Lane("depot", "shop", sp.Shipping(lead_time=1))])
    cells = sp.evaluate(chain, trained(chain, gap=0.01)).by_item_period.loc["shop"]
    assert cells.no_stockout["x"].iloc[1:].min() >= 0.87 and cells.fill_rate["y"].iloc[1:].min() >= 0.92


def test_each_period_gets_its_own_chance_of_no_stockout():
    levels = [0.8] * 4 + [0.99] * 4
    problem = single(sp.Normal(100, 20), 8, service=sp.NoStockout(levels))
    policy = trained(problem)
    positions = [policy.orders(problem, period, {"x": 0}).quantity.item() for period in range(1, 9)]
    assert stats.norm.cdf(positions, 100, 20) == pytest.approx(levels, abs=0.02)


def test_each_period_gets_its_own_fill_rate():
    levels = [0.99, 0.8, 0.8, 0.95]
    problem = single(sp.Poisson(60), 4, service=sp.FillRate(levels))
    assert sp.evaluate(problem, trained(problem)).by_period.fill_rate.tolist() == pytest.approx(levels, abs=0.025)


def test_a_period_that_capacity_cannot_serve_is_named():
    problem = single(sp.Poisson([8] + [2] * 11), 12, capacity=9, service=sp.NoStockout(0.9))
    with pytest.warns(sp.ServiceWarning, match=r"in period 1, 'x' gets 71\.7%"):
        policy = sp.tune(problem, sp.DynamicPolicy)
    assert sp.evaluate(problem, policy).by_period.no_stockout.iloc[1:].min() >= 0.87


@pytest.mark.parametrize("target", [sp.NoStockout(0.9), sp.FillRate(0.9)])
def test_a_target_beyond_full_capacity_is_infeasible_under_lost_sales(target):
    with pytest.raises(sp.InfeasibleError, match="at full capacity"):
        trained(single(sp.Poisson(5), 6, capacity=4, lost_sale_cost=0, service=target), long_run=True)


def test_a_target_that_the_search_cannot_meet_is_a_warning_and_breaks_no_ceiling():
    problem = single(sp.Poisson(5), 3, max_inventory=1, service=sp.NoStockout(0.99))
    with pytest.warns(sp.ServiceWarning, match="that of 'x' is missed"):
        cells = sp.evaluate(problem, sp.tune(problem, sp.DynamicPolicy)).by_period
    assert (cells.on_hand - cells.backlog).max() <= 1 + 1e-6


def test_training_that_stays_behind_a_simple_rule_says_so(monkeypatch):
    problem = single(sp.Poisson(4.8), 12, capacity=5, backorder_cost=19)
    with pytest.warns(sp.ServiceWarning, match="a simple rule may be cheaper"):
        sp.tune(problem, sp.DynamicPolicy, long_run=True, time_limit=1e-3)
    monkeypatch.setattr(tuner, "DEFAULT_WORK", 1)
    with pytest.warns(sp.ServiceWarning, match=r"not caught up with BaseStock\(level="):
        sp.tune(problem, sp.DynamicPolicy, long_run=True)
