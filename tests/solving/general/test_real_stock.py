"""Targets and ceilings under random lost sales, where a block holds only a cautious form of them."""

import contextlib
import math

import pytest

import pyomo_stochplan as sp
from pyomo_stochplan.engine.clock import Clock
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def shutdown(**changes):
    options = {"holding_cost": 0.5, "price": 10, "lost_sale_cost": 0, "final_inventory": 50, "max_inventory": 100}
    return single(sp.Normal(500, 75), 4, **options | {"capacity": [900, 900, 0, 900]} | changes)


def assert_keeps_its_stock(plan):
    assert plan.objective <= -15_656.5
    assert plan.inventory.on_hand.max() <= 100 + 1e-3
    assert plan.inventory.on_hand.iloc[-1] >= 50 - 1e-3


@pytest.mark.parametrize("on_shortfall", ["raise", "minimize"])
def test_safe_targets_do_not_make_a_users_model_infeasible(on_shortfall):
    m = model_for(shutdown())
    as_built = [row.lb for row in m.plan.service.values()]
    result = sp.solve(m, on_shortfall=on_shortfall)
    assert_keeps_its_stock(m.plan.solution())
    assert (result.status, math.isnan(result.bound)) == ("feasible", True)
    assert [row.lb for row in m.plan.service.values()] == as_built


def test_a_lack_of_time_does_not_make_lost_sales_infeasible(monkeypatch):
    assert_keeps_its_stock(sp.solve(shutdown()))
    with contextlib.suppress(sp.SolveError):
        assert_keeps_its_stock(sp.solve(shutdown(), time_limit=1e-3))
    monkeypatch.setattr(Clock, "left", property(lambda clock: clock.limit / 4 if clock.limit else math.inf))
    assert_keeps_its_stock(sp.solve(shutdown(), time_limit=600))


def test_a_stock_that_the_largest_supply_cannot_leave_is_proved_infeasible():
    with pytest.raises(sp.InfeasibleError, match="short in period 4"):
        sp.solve(shutdown(capacity=500, max_inventory=None, final_inventory=150))


def test_a_model_with_safe_targets_claims_no_bound():
    problem = single(sp.Poisson(10), 8, service=sp.NoStockout(0.95), lost_sale_cost=0, unit_cost=1)
    assert not sp.solve(model_for(problem)).bound > sp.solve(problem).objective


def test_targets_that_are_missed_without_a_proof_are_not_called_infeasible():
    """Either item could leave its final stock, but the line that they share is too small for both."""
    items = [sp.Item(name, sp.Poisson(10), 1, price=9, lost_sale_cost=0, final_inventory=6) for name in "ab"]
    problem = sp.PlanningProblem(4, items, [sp.Source("line", capacity=20)])
    with pytest.raises(sp.SolveError, match="though one may exist"):
        sp.solve(problem)
    assert sp.solve(problem, on_shortfall="minimize").inventory.on_hand.iloc[[3, 7]].min() < 6
