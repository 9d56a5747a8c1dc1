"""Service targets: on average, in each period, and where they cannot be met."""

import pytest
from scipy import stats

import pyomo_stochplan as sp
from dynamic_support import quick, trained
from support import single


@pytest.mark.parametrize("target", [sp.NoStockout(0.95), sp.FillRate(0.97)])
def test_a_target_is_met_on_average_behind_a_components_lead_time(target):
    items = [sp.Item("x", sp.Poisson(2), 2, target, components={"part": 1}), sp.Item("part", 0, 1)]
    problem = sp.PlanningProblem(6, items, [sp.Source("plant", lead_time={"part": 1})])
    policy = quick(problem, long_run=True, gap=0.05)
    achieved = sp.evaluate(problem, policy, long_run=True).by_item.achieved["x"]
    assert target.level <= achieved < target.level + 0.025
    assert policy.bound is policy.gap is None and "service target" in policy.reason


def test_a_step_in_service_is_bridged_with_the_slow_source():
    sources = [sp.Source("fast", unit_cost=6), sp.Source("slow", unit_cost=4, lead_time=2)]
    problem = sp.PlanningProblem(6, [sp.Item("x", sp.Poisson(10), 4, sp.NoStockout(0.95))], sources)
    run = sp.evaluate(problem, quick(problem, long_run=True, gap=0.003), long_run=True)
    assert run.no_stockout.mean >= 0.95 and 65.849 <= run.cost.mean < 67.213  # the optimum, and the best DualIndex


def test_a_target_on_a_nearly_full_line_is_met():
    problem = single(sp.Poisson(4.8), 12, capacity=5, service=sp.NoStockout(0.95))
    run = sp.evaluate(problem, trained(problem, long_run=True, gap=0.15), long_run=True)
    rule = sp.evaluate(problem, sp.tune(problem, sp.BaseStock, long_run=True), long_run=True)
    assert run.no_stockout.mean >= 0.95 and run.cost.mean <= 1.03 * rule.cost.mean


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
