"""Fitted demand goes wherever a demand does."""

import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp

DEMAND = sp.fit([12, 15, 9, 14, 18, 11, 16, 13, 17, 12, 19, 15], 4)["item"]
PLANT = sp.Source("plant", unit_cost=1)


def site(service, sources=(PLANT,)):
    return sp.PlanningProblem(4, [sp.Item("a", DEMAND, holding_cost=1, service=service)], sources)


@pytest.mark.parametrize("service", [sp.NoStockout(0.9), sp.FillRate(0.95), sp.SoftTarget(0.9)])
def test_a_plan_gives_in_simulation_what_it_says(service):
    plan = sp.solve(site(service), method="milp")
    run = sp.simulate(site(service), plan, paths=20_000, seed=0)
    assert run.no_stockout.mean == pytest.approx(plan.inventory["no_stockout"].mean(), abs=0.01)
    assert 4 * run.cost.mean == pytest.approx(plan.expected_cost, rel=0.01)


def test_a_rolling_horizon_keeps_the_level():
    problem = site(sp.NoStockout(0.9))
    with pytest.warns(sp.ServiceWarning, match="not conditioned"):
        run = sp.simulate(problem, sp.RollingHorizon(2), paths=2000, seed=0)
    assert 0.89 < run.no_stockout.mean < 0.95


def test_the_other_blocks_supply_its_quantiles():
    target, quantiles = sp.NoStockout(0.9), pytest.approx(DEMAND.quantile(0.9, 4))
    model = pyo.ConcreteModel()
    model.make = pyo.Var(range(4), within=pyo.NonNegativeReals)
    model.service = sp.ServiceLevelBlock(supply=model.make, demand=DEMAND, service=target)
    model.cost = pyo.Objective(expr=sum((4 - t) * model.make[t] for t in range(4)))
    sp.solve(model)
    assert [sum(model.make[s].value for s in range(t + 1)) for t in range(4)] == quantiles

    stages = sp.TwoStageProblem(DEMAND, sp.Stage(), sp.Stage(holding_cost=1), sp.Shipping(), service=target)
    assert sp.solve(stages, method="milp").inventory["supply"].to_numpy() == quantiles

    sites = {"works": sp.PlanningProblem(4, [sp.Item("a")], [PLANT]), "shop": site(target, ())}
    chain = sp.SupplyChain(sites, [sp.Lane("works", "shop", sp.Shipping())])
    assert sp.solve(chain).sites["shop"].inventory["supply"].to_numpy() == quantiles


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_it_is_saved_and_loaded(tmp_path, name):
    sp.save(site(sp.FillRate(0.9)), tmp_path / name)
    assert sp.load(tmp_path / name) == site(sp.FillRate(0.9))
