"""Case sizes and minimum lots in the decomposition, against the MILP."""

import dataclasses

import pytest
from pytest import approx

import pyomo_stochplan as sp
from mixes import MIXES
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.solving.decomposition.driver import solve_plant
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.lot_rules import without_lot_rules


def minimums_without_set_up_costs(items, periods, seed):
    problem = MIXES["min_lots"](items, periods, seed)
    return dataclasses.replace(problem, sources=[dataclasses.replace(problem.sources[0], setup_cost=0)])


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "make", [*map(MIXES.get, ["packs", "packs_setups", "two_sources", "bom_min_lots"]), minimums_without_set_up_costs]
)
def test_the_plant_without_lot_rules_bounds_the_milp_and_leads_to_its_optimum(make, seed):
    problem = make(6, 5, seed)
    data, optimum = arrays_of(problem), sp.solve(problem, "milp")
    relaxed = solve_plant(with_bill(without_lot_rules(data), data.components), Settings(), Clock())
    assert optimum.status == "optimal" and relaxed.bound <= optimum.objective * (1 + 1e-7)
    assert sp.solve(problem, "decomposition").objective == approx(optimum.objective)


@pytest.mark.parametrize("mix", ["packs", "packs_setups"])
def test_a_large_plan_is_in_whole_cases_within_capacity_and_close_to_its_bound(mix):
    problem = MIXES[mix](100, 26, 3)
    plan, (line,) = sp.solve(problem), problem.sources
    orders = plan.production
    cases = orders.quantity / orders["item"].map(line.lot_multiple)
    load = orders.quantity + (orders.quantity > 0) * (orders["item"].map(line.setup_time) if line.setup_time else 0)
    assert plan.method == "decomposition" and plan.gap < 0.005
    assert (cases % 1 == 0).all() and load.groupby(orders.period).sum().max() <= line.capacity
    assert plan.inventory.backlog.max() == 0 and len(plan.shadow_prices)


def test_cases_from_several_sources_are_left_to_the_general_method():
    sources = [sp.Source("near", lot_multiple=4), sp.Source("far")]
    with pytest.raises(sp.UnsupportedError, match="lot_multiple and more than one source"):
        sp.solve(sp.PlanningProblem(2, [sp.Item("x", 5, 1)], sources), "decomposition")
