"""`solve` for a planning problem."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.lost_sales import certain_revenue
from pyomo_stochplan.problems.derived.transition import supply_at
from pyomo_stochplan.problems.items import Item
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, early_misses, plan_fields
from pyomo_stochplan.solving.exact.answer import Answer, milp_prices, net_requirements, solve_either_way
from pyomo_stochplan.solving.exact.planning_kernels import run_planning_kernel
from pyomo_stochplan.solving.options import SolveOptions


def priced(
    data: PlanningData, quantity: Array, supply: Array, early: Array
) -> tuple[dict[str, Any], float, pd.DataFrame]:
    """A site's tables for its production and supply, the cost that its block would give them, and its early misses."""
    fields = plan_fields(data, quantity, supply)
    backlog = fields["inventory"]["backlog"].to_numpy().reshape(early.shape)
    credit = (data.holding_cost * backlog)[~early & ~data.true_cost[:, None]].sum()  # holding is on net stock there
    return fields, float(fields["costs"].to_numpy().sum() - credit), early_misses(fields["inventory"], early)


def _plan(problem: PlanningProblem, answer: Answer) -> Plan:
    data, quantity = arrays_of(problem), answer.production[0]
    fields, objective, missed = priced(data, quantity, supply_at(data, quantity), data.early(data.first_arrival()[0]))
    prices, constant = partial(milp_prices, problem), -certain_revenue(data)
    plan = Plan(**answer.header(objective), **fields, problem=problem, _prices=prices, _constant=constant)
    warn_about(plan, missed)
    return plan


def _reference(problem: PlanningProblem) -> Plan | None:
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
        made = solve_planning(replace(problem, items=items), SolveOptions()).production.quantity
    except InfeasibleError:
        return None
    quantity = np.zeros(data.unit_cost.shape)
    quantity[data.in_time] = made
    fields, objective, _ = priced(data, quantity, supply_at(data, quantity), early)
    reason = "produces up to each quantile, just in time"
    return Plan(
        status="feasible", objective=objective, bound=np.nan, method="milp", reason=reason, **fields, problem=problem
    )


def solve_planning(problem: PlanningProblem, options: SolveOptions) -> Plan:
    plan = solve_either_way(problem, options, run_planning_kernel, _plan)
    return replace(plan, _reference=partial(_reference, problem)) if arrays_of(problem).soft.any() else plan
