"""The general search and its cuts, against a plain MILP on small problems of the ordinary mixes."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

import pyomo_stochplan as sp
from mixes import MIXES, customize_for
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.search import general
from pyomo_stochplan.engine.search.cuts import Separator
from pyomo_stochplan.engine.search.dive import WarmLP
from pyomo_stochplan.engine.search.economic_lots import economic_setups
from pyomo_stochplan.engine.search.effort import Budget
from pyomo_stochplan.engine.search.flows import Flows
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.general.compiled import Compiled
from support import model_for

WITH_WHOLE_NUMBERS = [
    *("setups_tight", "min_lots", "packs", "packs_setups", "packs_buy", "nostockout_setups", "fillrate_setups"),
    *("two_sources", "bom", "bom_min_lots", "trucks", "chain_setups", "trucks_setups", "workforce", "shifts_setups"),
]


def model_of(mix, items, periods, seed=1):
    problem = MIXES[mix](items, periods, seed)
    m = model_for(problem)
    if customize := customize_for(mix, problem):
        customize(m.plan)
    return m


def least_by_scipy(program, cost):
    n = program.columns
    rows = program.matrix, program.low[n:], program.high[n:]
    bounds = optimize.Bounds(program.low[:n], program.high[:n])
    return optimize.milp(cost, integrality=program.integer, bounds=bounds, constraints=rows, options={"mip_rel_gap": 0})


def assert_fits(program, x):
    values = np.append(x, program.matrix @ x)
    assert (program.low - 1e-5 <= values).all() and (values <= program.high + 1e-5).all()
    assert x[program.integer] == approx(np.round(x[program.integer]), abs=1e-9)


@pytest.fixture
def without_highs_on_the_whole(monkeypatch):
    """Every program is taken for a large one, so the plan and the bound are those of the heuristics alone."""
    for name in ("FEW_INTEGERS", "_SMALL", "_MANY_INTEGERS"):
        monkeypatch.setattr(general, name, 0)


@pytest.mark.usefixtures("without_highs_on_the_whole")
@pytest.mark.parametrize("mix", WITH_WHOLE_NUMBERS)
def test_the_heuristics_give_a_plan_and_a_bound_around_the_optimum(mix):
    program = Compiled(model_of(mix, 4, 6)).program
    optimum = least_by_scipy(program, program.cost).fun + program.offset
    found = Optimizer(program).solve()
    assert_fits(program, found.x)
    relaxed = least_by_scipy(dataclasses.replace(program, integer=0 * program.integer), program.cost).fun
    assert relaxed + program.offset - 1e-6 <= found.bound <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= found.objective
    assert found.objective < 1.2 * optimum and found.duals is not None


@pytest.mark.parametrize("mix", ["two_sources", "bom", "trucks_setups", "trucks"])
def test_no_cut_takes_a_plan_away_from_a_changed_model(mix):
    m = model_of(mix, 4, 5)
    site = next(block for block in m.block_data_objects() if block.component("inflow") is not None)
    m.bought, m.sold = pyo.Var(bounds=(0, 40)), pyo.Var(bounds=(-30, 30))
    site.inflow["i0", 2] += m.bought
    site.outflow["i3", 3] += m.sold
    site.service["i1", 5].deactivate()
    m.cost.set_value(m.cost.expr + 3 * m.bought + 2 * m.sold)
    program = Compiled(m).program
    program = general._in_solver_units(Optimizer(program).engine)
    flows = Flows(program)
    lp = WarmLP(program, flows, Separator(program, flows), budget := Budget(10.0, Clock()))
    lp.root(budget)
    assert lp.engine.added
    cuts, low = lp.engine.matrix()[program.matrix.shape[0] :], lp.engine.low[len(program.low) :]
    for row in np.random.default_rng(0).permutation(len(low))[:6]:
        assert least_by_scipy(program, cuts[[row]].toarray()[0]).fun >= low[row] - 1e-3 * (1 + abs(low[row]))


@pytest.mark.usefixtures("without_highs_on_the_whole")
def test_a_start_that_does_not_fit_is_repaired():
    compiled = Compiled(model_of("setups_tight", 6, 8))
    columns = np.flatnonzero(compiled.program.integer)
    found = Optimizer(compiled.program).solve((columns, np.zeros(len(columns))))
    assert_fits(compiled.program, found.x)
    assert found.within(0.2)


@pytest.mark.usefixtures("without_highs_on_the_whole")
@pytest.mark.parametrize("conflict", ["two rows", "a row and a bound", "a row and a fixed variable"])
def test_rules_on_one_variable_that_contradict_each_other_are_named(conflict):
    m = model_for(sp.PlanningProblem(5, [sp.Item("x", 10, 1)], [sp.Source("line", setup_cost=40)]))
    lot, setup = m.plan.production["x", "line", 3], m.plan.setup["x", "line", 3]
    m.rule = pyo.Constraint(expr=lot >= 30 if conflict == "two rows" else setup >= 1)
    if conflict == "two rows":
        m.other_rule = pyo.Constraint(expr=lot <= 20)
    elif conflict == "a row and a bound":
        setup.setub(0)
    else:
        setup.fix(0)
    with pytest.raises(sp.InfeasibleError, match="rule"):
        sp.solve(m, "milp")


def test_economic_set_ups_are_optimal_where_capacity_is_ample():
    problem = MIXES["nostockout_setups"](3, 12, 1)
    problem = dataclasses.replace(problem, sources=[dataclasses.replace(problem.sources[0], capacity=1e6)])
    program = general._in_solver_units(Optimizer(Compiled(model_for(problem)).program).engine)
    flows, low, high = Flows(program), program.low.copy(), program.high.copy()
    columns, values = economic_setups(program, flows, Separator(program, flows).setup_of)
    low[columns] = high[columns] = values
    held = least_by_scipy(dataclasses.replace(program, low=low, high=high), program.cost)
    assert len(columns) == 33 and held.fun == approx(least_by_scipy(program, program.cost).fun)


@pytest.mark.usefixtures("without_highs_on_the_whole")
@pytest.mark.parametrize("mix", ["trucks", "trucks_setups", "workforce", "setups_tight"])
def test_the_short_cuts_for_a_large_program_give_a_plan_and_a_bound(mix, monkeypatch):
    program = Compiled(model_of(mix, 3, 5)).program
    optimum = least_by_scipy(program, program.cost).fun + program.offset
    monkeypatch.setattr(general, "_LARGE", 0)
    found = Optimizer(program).solve()
    assert_fits(program, found.x)
    assert 0 < found.bound <= optimum * (1 + 1e-6) and optimum * (1 - 1e-6) <= found.objective


def test_little_work_ends_with_the_same_plan_each_time_and_more_work_with_no_dearer_one():
    program = Compiled(model_of("setups_tight", 6, 20)).program
    first, second, longer = (Optimizer(program, settings=Settings(work=work)).solve() for work in (0.2, 0.2, 1.0))
    assert_fits(program, first.x)
    assert first.x.tolist() == second.x.tolist() and not first.within(1e-6)
    assert max(first.bound, longer.bound) < longer.objective <= first.objective


def test_a_bound_from_another_method_counts_for_the_cost_only():
    program = Compiled(model_of("setups_tight", 6, 20)).program
    plain = Optimizer(program, settings=Settings(work=0.1)).solve()
    least = (plain.bound + plain.objective) / 2
    informed = Optimizer(dataclasses.replace(program, least=least), settings=Settings(work=0.1))
    assert informed.solve().bound == approx(least)
    assert informed.minimize(program.cost / 2, program.offset / 2).bound < 0.51 * plain.objective


def test_a_small_problem_with_a_random_shortage_is_proved_and_priced():
    demands = [sp.Normal([50 + 10 * (t * (k + 2) % 5) for t in range(12)], 12) for k in range(3)]
    items = [sp.Item(f"item {k}", demand, 1, backorder_cost=9) for k, demand in enumerate(demands)]
    plan = sp.solve(sp.PlanningProblem(12, items, [sp.Source("line", capacity=390, setup_cost=60)]))
    assert (plan.status, plan.objective) == ("optimal", approx(3755.27, abs=0.01))
    assert (plan.shadow_prices.kind == "capacity").sum() == 12
