"""The step from one period to the next, against the only other statement of it: the blocks' `balance`."""

import numpy as np
import pyomo.environ as pyo
from hypothesis import given, settings
from pytest import approx

from customizations import known_problem
from instances import generators
from pyomo_stochplan.control.system.state import opening_state
from pyomo_stochplan.control.system.step import Decisions, Noise, step
from pyomo_stochplan.control.system.system import System
from support import model_for


@settings(max_examples=60)
@given(generators)
def test_any_orders_that_are_carried_out_satisfy_the_balance(rng):
    problem = known_problem(rng)
    system, block = System(problem), model_for(problem).plan
    sites, state = block.as_sites(), opening_state(system)
    demand = np.vstack([data.demand.mean for data in system.data])
    orders, stock, sales = [], [], []
    for t in range(system.periods):
        outcome = step(system, state, Decisions(rng.uniform(0, 25, (len(system.routes), 1))), Noise(demand[:, [t]]))
        state = outcome.after
        orders.append(outcome.supplied.orders)
        stock.append(state.net)
        sales.append(demand[:, [t]] if outcome.closing is None else outcome.closing.sales)

    def load(components, table):
        variables = [variable for component in components for variable in component.values()]
        for variable, value in zip(variables, table.ravel(), strict=True):
            variable.set_value(value, skip_validation=True)

    lanes = block.as_transports()
    load([*(site.block.production for site in sites), *(lane.block.flow for lane in lanes)], np.hstack(orders))
    load([site.block.inventory for site in sites], np.hstack(stock))
    load([site.block.sales for site in sites if site.data.loses.any()], np.hstack(sales)[system.by_site("loses")])
    for row in (row for site in sites for row in site.block.balance.values()):
        assert pyo.value(row.body) == approx(row.ub, abs=1e-6), row.name
