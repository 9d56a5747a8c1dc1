"""Small inputs on which a bound, a proof or a verdict of infeasibility is easy to get wrong."""

import contextlib
import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_stochplan as sp
from plants import catalogue, lot_sizing
from pyomo_stochplan.engine.backends import other_solvers
from pyomo_stochplan.engine.clock import Clock
from support import model_for, single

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


def test_the_values_of_a_relaxation_are_no_plan():
    m = model_for(single([10, 12, 9], setup_cost=20, lot_multiple=7))
    pyo.SolverFactory("highs").solve(m, options={"solve_relaxation": True})
    with pytest.raises(sp.SolveError, match="not a whole number"):
        m.plan.solution()


@pytest.mark.parametrize("problem", [lot_sizing(3, 6, 0.6), catalogue(4, 6)])
@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("highs", {"solve_relaxation": True}),
        ("highs", {"dual_feasibility_tolerance": 1e3}),
        ("highs", {"primal_feasibility_tolerance": 0.4}),
        ("highs", {"mip_feasibility_tolerance": 0.4}),
        ("highs", {"small_matrix_value": 1e3}),
        ("scip", {"numerics/dualfeastol": 1e-3}),
    ],
)
def test_no_option_voids_the_proof(problem, solver, options):
    plan, best = sp.solve(problem, "milp", solver, options=options), sp.solve(problem, "milp").objective
    assert (plan.status, plan.objective, plan.bound) == ("optimal", approx(best), approx(best, rel=2e-6))


def test_cbc_is_told_to_count_elapsed_time(monkeypatch):
    class Recorder:
        def __init__(self):
            self.options = {}

        def solve(self, model, **arguments):
            return pyo.SolverFactory("highs").solve(model, load_solutions=False)

    recorder = Recorder()
    monkeypatch.setattr(other_solvers, "find_solver", lambda name: recorder)
    other_solvers._call(other_solvers.Settings("cbc"), model_for(single([1])), Clock(3), None)
    assert recorder.options == {"timeMode": "elapsed", "sec": 3}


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
