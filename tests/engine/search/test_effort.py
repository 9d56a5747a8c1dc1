"""Searches that would stall: rounded bounds, narrowed big Ms, and giving up by work done."""

import itertools
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx
from scipy import optimize

import pyomo_stochplan as sp
from hard_models import market_split
from instances import generators, pick
from pyomo_stochplan.engine import clock
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.search.effort import Budget, Patience
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.infeasible import diagnosis
from support import model_for, single


def test_windows_with_lot_multiples_need_few_nodes(monkeypatch):
    run, nodes = Engine.run, []

    def counted(engine, *arguments):
        result = run(engine, *arguments)
        nodes.append(engine.highs.getInfo().mip_node_count if engine.discrete else 0)
        return result

    monkeypatch.setattr(Engine, "run", counted)
    items = [
        sp.Item(name, sp.Normal(mean, mean / 5), 1, sp.NoStockout(0.95), initial_inventory=2 * mean)
        for name, mean in (("a", 280), ("b", 50))
    ]
    plant = sp.Source("plant", unit_cost=10, setup_cost=200, lot_multiple=50, capacity=820)
    result = sp.simulate(sp.PlanningProblem(14, items, [plant]), sp.RollingHorizon(10), paths=1, seed=0)
    assert result.unproved_windows == 0
    assert 0 < sum(nodes) < 3000  # it takes over 20,000 if bounds are not rounded


@settings(max_examples=25, deadline=None, derandomize=True)
@given(generators)
def test_rounded_bounds_keep_the_optimum(rng):
    sources = [
        sp.Source(name, unit_cost=rng.uniform(1, 3), lot_multiple=pick(rng, 0.7, 4, 6, 10, None), capacity=25)
        for name in ["plant", "partner"][: rng.integers(1, 3)]
    ]
    demand = np.round(rng.uniform(0, 20, 4), pick(rng, 0, 1, 5))
    item = sp.Item("x", demand, 1, initial_inventory=pick(rng, 0, 2.5), max_inventory=pick(rng, None, 4, 9))
    program = Compiled(model_for(sp.PlanningProblem(4, [item], sources))).program
    n = program.columns
    plain = optimize.milp(
        program.cost,
        integrality=program.integer,
        bounds=optimize.Bounds(program.low[:n], program.high[:n]),
        constraints=(program.matrix, program.low[n:], program.high[n:]),
        options={"mip_rel_gap": 0},
    )
    found = Optimizer(program).solve()
    assert (found is None) == (plain.status == 2)
    assert found is None or found.objective == approx(plain.fun + program.offset, rel=1e-5)


def gated(problem, big_m):
    m = model_for(problem)
    m.open = pyo.Var(m.plan.periods, within=pyo.Binary)
    m.gate = pyo.Constraint(m.plan.periods, rule=lambda m, t: m.plan.production["x", "plant", t] <= big_m * m.open[t])
    m.cost.set_value(m.plan.cost + 50 * sum(m.open.values()))
    return m


@pytest.mark.parametrize(("big_m", "solver"), list(itertools.product([1e8, 1e12, 1e18], ["highs", "scip"])))
def test_a_huge_big_m_of_the_users(big_m, solver):
    demand = np.random.default_rng(0).integers(1, 30, 12)
    result = sp.solve(gated(single(demand, unit_cost=1), big_m), solver=solver)
    by_recursion = sp.solve(single(demand, unit_cost=1, setup_cost=50), method="dp")
    assert (result.status, result.objective) == ("optimal", approx(by_recursion.objective))


def test_a_narrowed_big_m_does_not_cut_off_a_sale_far_above_demand():
    m = gated(single([10, 10], unit_cost=1), 1e12)
    m.sold = pyo.Var(bounds=(0, 1e5))
    m.plan.outflow["x", 2] += m.sold
    m.cost.set_value(m.cost.expr - 3 * m.sold)
    result = sp.solve(m)
    assert (result.status, result.objective) == ("optimal", approx(120 - 2e5))


def test_a_hopeless_search_ends_with_the_same_plan_each_time():
    program = Compiled(market_split()).program
    first, second = (Optimizer(program, settings=Settings(work=0.1)).solve() for _ in range(2))
    assert not first.within(0.5)
    assert first.x.tolist() == second.x.tolist()


def test_patience_lasts_while_the_gap_closes():
    def gives_up(gaps):
        patience = Patience(Budget(1.0, clock.Clock()), gap=0.0)
        return [patience(work, 100 + gap, 100) for work, gap in zip([0.5, 1, 2, 3, 200], gaps)]

    assert gives_up([8, 6, 3, 1]) == [False] * 4
    assert gives_up([8, 6, 5.9, 1]) == [False, False, True, True]
    assert gives_up([np.inf] * 5) == [False] * 4 + [True]


def conflict_behind_a_hard_search():
    m = market_split(2, 12)
    m.plan = sp.PlanningBlock(problem=single(10, 3))
    m.closed = pyo.Constraint(expr=m.plan.production["x", "plant", 1] + m.cost.expr <= 9)
    return m


def test_an_explanation_is_limited_by_work_and_not_by_time(monkeypatch):
    def message():
        with pytest.raises(sp.InfeasibleError) as error:
            sp.solve(conflict_behind_a_hard_search())
        return str(error.value)

    whole = message()
    assert "closed" in whole
    hours = itertools.count(step=3600)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: next(hours)))
    assert message() == whole
    monkeypatch.setattr(diagnosis, "_WORK", 1)
    assert "closed" not in message()


def test_an_allowance_ends_a_search_after_its_nodes():
    program, allowance = Compiled(market_split()).program, clock.Allowance(500 * 300)
    found = Optimizer(program, gap=0, clock=allowance).solve()
    assert found.bound < found.objective and allowance.left == 0


def test_an_option_that_this_highs_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr("pyomo_stochplan.engine.optimize.highs_options", lambda *_: {"not_in_this_release": True})
    assert sp.solve(single([5, 5], setup_cost=8), "milp").objective == 13
