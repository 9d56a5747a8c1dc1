"""The plan with which that of a problem with soft targets is compared."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.items import Item
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.exact.answer import net_requirements
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.plans import lone_site_tables


def just_in_time_plan(problem: PlanningProblem, solve: Callable[[PlanningProblem, SolveOptions], Plan]) -> Plan | None:
    """The cheapest way to have each period's rise in the quantile arrive in that very period."""
    data = arrays_of(problem)
    if data.components:
        return None
    early = data.early(data.first_arrival()[0])
    need = net_requirements(
        np.where(early, 0, np.maximum(np.maximum(data.aim, data.required), 0)), np.where(early, 0, data.free_supply)
    )
    items = [Item(name, row, max_inventory=0) for name, row in zip(data.items, need)]
    try:
        made = solve(replace(problem, items=items), SolveOptions()).production.quantity
    except InfeasibleError:
        return None
    quantity = np.zeros(data.unit_cost.shape)
    quantity[data.in_time] = made
    tables, record = lone_site_tables(data, quantity), SolveRecord(reason="produces up to each quantile, just in time")
    return Plan(**record.result_fields(tables.objective), **tables.fields, problem=problem)
