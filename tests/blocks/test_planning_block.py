"""Blocks as ordinary Pyomo, in models that users write."""

import copy
import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables
from pytest import approx

import instances
import pyomo_stochplan as sp
from support import model_for, single

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
TARGET = sp.NoStockout(0.95)
SHIRTS = sp.PlanningProblem(
    4,
    [sp.Item("shirt", sp.Poisson(10), 1, TARGET)],
    [sp.Source("plant", unit_cost=4, capacity=8), sp.Source("partner", unit_cost=6)],
)
PROBLEMS = {
    "shirts": SHIRTS,
    "lumpy": single([9, 4, 30], setup_cost=9, min_lot=10, lot_multiple=2, capacity_cost=sp.PiecewiseCost([12], [2, 1])),
    "soft": single(sp.Poisson(3), 3, service=sp.SoftTarget(0.8), capacity=5),
    "cycles": single(sp.Normal(9, 2), 4, service=TARGET, setup_cost=20, strategy="static_dynamic"),
    "two-stage": sp.TwoStageProblem([5, 6, 7], sp.Stage(10, 1, 1), sp.Stage(10, 1, 3), sp.Shipping(20), 2),
    "mixed chain": sp.SupplyChain(
        {
            "works": sp.TwoStageProblem([5, 6], sp.Stage(), sp.Stage(), sp.Shipping(20), 2),
            "shop": sp.PlanningProblem(2, [sp.Item("x", 1)]),
        },
        [sp.Lane("works", "shop", sp.Shipping(1))],
    ),
    "chain": instances.chain(np.random.default_rng(3), integers=True, chance=0),
}
every = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def highs(m):
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return pyo.value(m.cost)


@every
@pytest.mark.parametrize("duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_whole_and_separate(problem, duplicate):
    m = model_for(problem)
    twin = duplicate(m)
    assert sp.solve(twin).objective == approx(sp.solve(problem).objective)
    assert pickle.loads(pickle.dumps(twin.plan.solution())).expected_cost == approx(sp.solve(problem).expected_cost)
    with pytest.raises(sp.SolveError, match="no solution yet"):
        m.plan.solution()


@every
@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_files_and_a_second_solver_give_the_same_optimum(problem, suffix, tmp_path):
    m, path = model_for(problem), str(tmp_path / f"model.{suffix}")
    m.write(path, io_options={"symbolic_solver_labels": True})
    reader = highspy.Highs()
    reader.silent()
    reader.readModel(path)
    reader.run()
    assert reader.getObjectiveValue() == approx(highs(m), rel=1e-4)
    pyo.SolverFactory("scip_direct").solve(m)
    assert m.plan.solution().objective == approx(reader.getObjectiveValue(), rel=1e-4)


@pytest.mark.parametrize(
    "given",
    [{1: single([4, 4], setup_cost=9), 2: SHIRTS}, lambda m, k: SHIRTS if k == 2 else single([4, 4], setup_cost=9)],
)
def test_indexed_blocks_and_deactivation(given):
    m = pyo.ConcreteModel()
    m.plan = sp.PlanningBlock([1, 2], problem=given)
    m.cost = pyo.Objective(expr=m.plan[1].cost + m.plan[2].cost)
    result = sp.solve(m)
    assert (result.method, result.objective) == ("dp", approx(13 + sp.solve(SHIRTS).objective))
    assert m.plan[1].solution().objective == approx(13)
    m.plan[2].deactivate()
    m.cost.set_value(m.plan[1].cost)
    assert highs(m) == sp.solve(m).objective == approx(13)


def test_an_abstract_model():
    m = pyo.AbstractModel()
    m.plan = sp.PlanningBlock(problem=SHIRTS)
    m.cost = pyo.Objective(rule=lambda m: m.plan.cost)
    assert sp.solve(m.create_instance()).objective == approx(sp.solve(SHIRTS).objective)


def test_the_model_is_linear_in_the_horizon_and_an_lp_unless_it_cannot_be():
    def size(periods, **options):
        m = model_for(single(sp.Normal(9, 2), periods, service=TARGET, capacity=20, overtime_cost=1, **options))
        rows = m.component_data_objects(pyo.Constraint)
        entries = sum(len(list(identify_variables(row.body))) for row in rows)
        return entries, any(v.is_integer() for v in m.component_data_objects(pyo.Var))

    tiers = sp.PiecewiseCost([5], [1, 2])
    assert [size(4, **own)[1] for own in ({"capacity_cost": tiers}, {"holding": "on_hand"}, {"setup_cost": 1})] == [
        False,
        False,
        True,
    ]
    sizes = [size(periods, setup_cost=1, capacity_cost=tiers)[0] for periods in (10, 20, 30)]
    assert sizes[2] - sizes[1] == sizes[1] - sizes[0]


def test_ties_go_late_and_then_to_the_first_source():
    sources = [sp.Source("first", unit_cost=1, capacity=6), sp.Source("second", unit_cost=1, capacity=6)]
    problem = sp.PlanningProblem(3, [sp.Item("x", [0, 4, 15])], sources)
    for method in ("auto", "milp"):
        plan = sp.solve(problem, method)
        assert plan.production.quantity.tolist() == [0, 6, 6, 0, 1, 6]
        assert plan.objective == 19
        assert sp.solve(single([5, 5, 5], setup_cost=5), method).production.quantity.tolist() == [5, 5, 5]


@pytest.mark.parametrize("method", ["auto", "milp"])
def test_shadow_prices_are_the_slopes_of_the_cost(method):
    def problem(capacity=(20, 8), demand=(5, 12)):
        return single(demand, unit_cost=4, capacity=capacity)

    prices = sp.solve(problem(), method).shadow_prices.set_index(["kind", "period"]).price
    base = sp.solve(problem()).objective
    assert prices["capacity", 2] == approx(base - sp.solve(problem(capacity=(20, 9))).objective) == 1
    assert prices["capacity", 1] == 0
    assert prices["service", 2] == approx(
        sp.solve(single([5, 12], unit_cost=4, capacity=(20, 8), final_inventory=1)).objective - base
    )
    m = model_for(problem())
    sp.solve(m, method)
    assert m.plan.solution().shadow_prices.price.tolist() == approx(prices.tolist())


def test_periods_before_the_first_arrival_warn_once_and_are_charged_on_hand():
    problem = single(sp.Normal(10, 3), 4, service=TARGET, lead_time=2, initial_inventory=12)
    for method in ("auto", "milp"):
        with pytest.warns(sp.ServiceWarning, match="period 1.*period 2") as caught:
            plan = sp.solve(problem, method)
        assert (len(caught), caught[0].filename) == (1, __file__)
        assert (plan.inventory.shortfall > 0).tolist() == [True, True, False, False]
        assert plan.objective == approx(
            plan.inventory.on_hand[:2].sum() + (plan.inventory.supply - [0, 0, 30, 40])[2:].sum()
        )


def test_an_item_without_a_source_is_fed_through_inflow():
    m = model_for(sp.PlanningProblem(2, [sp.Item("x", [3, 4], 1)]))
    with pytest.raises(sp.InfeasibleError, match="3 short in period 1"):
        sp.solve(m)
    m.bought = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    for t in m.plan.periods:
        m.plan.inflow["x", t] += m.bought[t]
    assert sp.solve(m).objective == highs(m) == 0
    assert [m.bought[t].value for t in (1, 2)] == [3, 4]


@pytest.mark.parametrize("amount", [50, 5e3, 5e6])
def test_a_big_m_does_not_cut_off_what_the_users_flows_need(amount):
    m = model_for(single([1, 1], holding_cost=0, setup_cost=10))
    m.plan.outflow["x", 2] += amount
    assert sp.solve(m).objective == approx(10)
    assert m.plan.solution().production.quantity.sum() == amount + 2


def test_a_limit_on_lots_that_the_user_sets_is_kept():
    m = model_for(single([0, 0, 9], setup_cost=10))
    for key in m.plan.max_lot:
        m.plan.max_lot[key] = 4
    assert sp.solve(m).objective == approx(30 + 1 + 5)


def test_a_maximised_objective_and_its_duals():
    m = model_for(single([10], unit_cost=2, capacity=30))
    m.sold, m.dual = pyo.Var(within=pyo.NonNegativeReals), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.plan.outflow["x", 1] += m.sold
    m.market = pyo.Constraint(expr=m.sold <= 15)
    m.cost.set_value(5 * m.sold - m.plan.cost + 7)
    m.cost.sense = pyo.maximize
    result = sp.solve(m)
    assert (result.objective, result.bound, result.gap, m.dual[m.market]) == approx((32, 32, 0, 3))
    m.market.deactivate()
    m.plan.within_capacity.deactivate()
    with pytest.raises(sp.SolveError, match="unbounded"):
        sp.solve(m)


def test_values_that_no_longer_fit_are_refused():
    m = model_for(SHIRTS)
    highs(m)
    assert m.plan.solution().status == "feasible"
    sp.solve(m)
    assert m.plan.solution().status == "optimal"
    m.ban = pyo.Constraint(expr=m.plan.production["shirt", "partner", 1] == 0)
    pyo.SolverFactory("highs").solve(m, load_solutions=False)
    with pytest.raises(sp.SolveError, match="stale: they break ban"):
        m.plan.solution()
    with pytest.raises(sp.InfeasibleError):
        sp.solve(m)
    with pytest.raises(sp.SolveError, match="stale"):
        m.plan.solution()
    m.ban.deactivate()
    assert m.plan.solution().status == "feasible"


def test_a_block_that_is_misused_says_how_to_use_it():
    with pytest.raises(sp.InputError, match=r"PlanningBlock\(problem=\.\.\.\)"):
        sp.PlanningBlock(SHIRTS)
    with pytest.raises(sp.SolveError, match="put it in a model"):
        sp.PlanningBlock(problem=SHIRTS).solution()


@pytest.mark.parametrize("setup_cost", [0, 5])
def test_the_users_own_constraints_are_named_and_no_others(setup_cost):
    m = model_for(single([10, 10, 10], capacity=25, setup_cost=setup_cost))
    made = {t: m.plan.production["x", "plant", t] for t in m.plan.periods}
    m.harmless = pyo.Constraint(expr=made[3] <= 20)
    m.budget = pyo.Constraint(expr=made[1] <= 12)
    made[2].fix(1)
    with pytest.raises(sp.InfeasibleError, match=r"7 short in period 2.*budget") as caught:
        sp.solve(m)
    assert caught.value.constraints == ("budget", "plan.production[x,plant,2] (fixed)")
    assert made[2].fixed
    made[2].unfix()
    m.plan.greedy = pyo.Constraint(expr=made[3] >= 21)
    with pytest.raises(sp.InfeasibleError, match="even if every target") as caught:
        sp.solve(m, on_shortfall="minimize")
    assert set(pickle.loads(pickle.dumps(caught.value)).constraints) == {"harmless", "plan.greedy"}


def test_the_closest_plan_has_the_least_shortfall_and_then_the_least_cost():
    m = model_for(single([10, 50, 0], capacity=20, unit_cost=[1, 1, 9]))
    sp.solve(m, on_shortfall="minimize")
    for plan in (m.plan.solution(), sp.solve(m.plan.problem, on_shortfall="minimize")):
        assert plan.inventory.shortfall.tolist() == [0, 20, 0]
        assert plan.objective == plan.expected_cost == approx(40 + 180 + 10)


def test_a_time_limit_gives_a_feasible_plan_with_an_honest_gap():
    rng = np.random.default_rng(0)
    items = [sp.Item(f"{i}", rng.integers(40, 160, 20), 1) for i in range(20)]
    problem = sp.PlanningProblem(
        20, items, [sp.Source("line", capacity=2300, setup_cost=900, setup_time=40, overtime_cost=30)]
    )
    plan = sp.solve(problem, time_limit=2)
    assert (plan.status, plan.inventory.shortfall.max()) == ("feasible", 0)
    assert 0 < plan.bound < plan.objective == approx(plan.expected_cost)
    assert plan.gap == approx(1 - plan.bound / plan.objective)
    loose = sp.solve(problem, gap=0.6)
    assert loose.status == "optimal"
    assert loose.bound <= plan.objective
    with pytest.raises(sp.SolveError, match="time limit"):
        sp.solve(problem, time_limit=1e-6)


def own_model(periods):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], periods, bounds=(0, 150))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


@pytest.mark.parametrize("periods", [["jan", "feb", "mar"], pyo.RangeSet(0, 2), [(2025, 12), (2026, 1), (2026, 2)]])
def test_a_service_level_on_the_users_own_model(periods):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(periods, bounds=(0, None))
    m.service = sp.ServiceLevelBlock(supply=m.x, demand=sp.Normal(100, 20), service=TARGET, initial_inventory=10)
    m.cost = pyo.Objective(expr=sum(m.service.inventory.values()))
    highs(m)
    assert 10 + np.cumsum([v.value for v in m.x.values()]) == approx([132.897, 246.523, 356.979], abs=5e-4)
    assert m.service.clone().solution().no_stockout.tolist() == approx([0.95] * 3)


def test_indexed_service_levels_and_their_diagnosis():
    m = own_model([1, 2])
    demand = {"a": sp.Poisson(10), "b": [100, 250]}
    m.service = sp.ServiceLevelBlock(["a", "b"], supply=lambda m, i: m.x[i, :], demand=demand, service=TARGET)
    with pytest.raises(sp.InfeasibleError, match=r"service\[b\]' is 50 short in period 2.*x\[b,1\] \(bounds\)"):
        sp.solve(m)
    assert sp.solve(m, on_shortfall="minimize").objective == approx(328)
    with pytest.raises(sp.InputError, match="pass a slice"):
        m.wrong = sp.ServiceLevelBlock(supply=m.x, demand=3)


def test_models_that_solve_cannot_take():
    m = model_for(SHIRTS)
    with pytest.raises(sp.UnsupportedError, match="'nonesuch' is not installed"):
        sp.solve(m, solver="nonesuch")
    m.curved = pyo.Constraint(expr=m.plan.inventory["shirt", 1] ** 2 <= 900)
    with pytest.raises(sp.UnsupportedError, match=r"linear models.*curved"):
        sp.solve(m)
    m.cost.deactivate()
    with pytest.raises(sp.InputError, match="one active objective"):
        sp.solve(m)


def test_results_print_and_nothing_else_does(capfd):
    plan = sp.solve(sp.PlanningProblem(2, [sp.Item("<b>", 3)], [sp.Source("plant", unit_cost=2)]), "milp")
    assert capfd.readouterr() == ("", "")
    assert "Expected cost: 12" in repr(plan)
    assert "&lt;b&gt;" in plan._repr_html_()
