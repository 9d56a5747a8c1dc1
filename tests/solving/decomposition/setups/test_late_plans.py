"""The plans that take no search, and those from annealing, against the general model."""

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from instances import generators
from plants import assembly, small_plant, with_source
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.inputs.from_problem import plant_of
from pyomo_stochplan.solving.decomposition.inputs.standard_units import standardised
from pyomo_stochplan.solving.decomposition.setups.late_plans import LatePlans, simple_plan


def standard_plant(problem):
    data = arrays_of(problem)
    return standardised(with_bill(plant_of(data), data.components))


def annealed(plant, moves):
    plans = LatePlans(plant, np.zeros(len(plant.rows.extras.cost)))
    return plans.annealed(moves, np.zeros(len(plant.rows.limit)), -np.inf, np.random.default_rng(0), Clock())


@settings(max_examples=20)
@given(generators)
def test_a_simple_plan_is_found_if_capacity_is_ample(rng):
    problem = small_plant(rng)
    for place in range(len(problem.sources)):
        problem = with_source(problem, place, capacity=1e4, min_lot=0, lead_time=0)
    items = [sp.Item(i.name, i.demand, i.holding_cost, i.service, components=i.components) for i in problem.items]
    plant, _ = standard_plant(sp.PlanningProblem(problem.periods, items, problem.sources))
    plan = simple_plan(plant)
    assert plant.supply(plan.quantity) == pytest.approx(np.maximum.accumulate(plant.floor.clip(0), axis=1))


def test_annealing_comes_near_the_optimum_of_a_small_bill_without_capacities():
    problem = assembly(6, 8)
    for place in range(3):
        problem = with_source(problem, place, capacity=None)
    plant, units = standard_plant(problem)
    plan = annealed(plant, 50_000)
    assert plant.admits(plan)
    assert 1 - 1e-9 <= plant.cost(plan) * units.money / sp.solve(problem, method="milp").objective < 1.02


def test_annealed_lots_keep_to_lead_times_capacities_and_overtime():
    problem = with_source(assembly(9, 8), 2, overtime_cost=0.5, overtime_limit=100, setup_time=5)
    items = [
        sp.Item(i.name, i.demand, i.holding_cost, initial_inventory=0 if i.components else 900, components=i.components)
        for i in problem.items
    ]
    plant, _ = standard_plant(with_source(sp.PlanningProblem(8, items, problem.sources), 2, lead_time=1))
    plan = annealed(plant, 20_000)
    assert plant.admits(plan)
    assert plant.cost(plan) < 0.9 * plant.cost(simple_plan(plant))
