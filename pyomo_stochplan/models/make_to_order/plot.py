"""The map of a make-to-order policy."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem, order_pmfs
from pyomo_stochplan.models.make_to_order.result import BookRule, phases_of
from pyomo_stochplan.models.mdp.plot import action_grid, action_map, held_states, state_slice
from pyomo_stochplan.models.mdp.result import problem_for
from pyomo_stochplan.reporting.canvas import Chart
from stochplan_solvers.families.make_to_order_renewal import book_means, order_means


def policy_map(rule: BookRule, state: object = None, problem: object = None) -> Chart:
    chosen = problem_for(rule, problem, MakeToOrderProblem)
    typical = np.round(book_means(order_means(order_pmfs(chosen)))).astype(int)
    later = {f"due_{i}": int(mean) for i, mean in enumerate(typical[2:], 3)}
    table = rule.to_frame(chosen, **later)
    waits = table.due_1[table.cover == 0]
    last = int(waits.max()) if len(waits) else 0
    usual: dict[str, Any] = {"due_2": range(table.due_2.max() + 1)} if "due_2" in table else {}
    usual |= {"due_1": range(max(last * 3 // 2, last + 3) + 1)} | later
    if phases := phases_of(rule):
        usual = {**phases, "due_1": usual["due_1"]} | {name: usual[name] for name in usual if name != "due_1"}
        usual |= {"due_2": int(typical[1])} if len(typical) > 1 else {}
    states, varying = state_slice(usual, state)
    grid = action_grid(rule.to_frame(chosen, **states), varying, "cover")
    panel = partial(action_map, grid, "Periods of orders to make; 0 is to wait")
    return Chart(f"Policy{held_states(states, varying)}", [panel], 3.4)
