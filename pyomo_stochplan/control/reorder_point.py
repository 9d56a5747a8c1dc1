"""The optimal (s, S) rule, by the stochastic lot-sizing DP."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.control.api import RunOptions
from pyomo_stochplan.control.evaluation import endless
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.problems.arrays import PlanningData
from pyomo_stochplan.problems.features import CORE, PLANNING, SELLING, Support, named
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.policies import ReorderPoint

_SEARCHED = named(Item="lost_sale_cost min_inventory")
SUPPORT = Support(PLANNING, (CORE | SELLING) - _SEARCHED, _SEARCHED)


def _counts(demand: Demand, period: int, spanned: int, tables: int) -> Array | None:
    """The probability of 0, 1, 2, ... units, if demand is in whole units.

    There must be memory for the demand of `spanned` periods together, and for so many `tables` like this one.
    """
    try:
        values, chances = demand.pmf(period)
    except UnsupportedError:
        return None
    if values[0] < 0 or (values % 1).any():
        return None
    require_memory((200.0 * spanned + 16.0 * tables) * values[-1], "the stock positions of the dynamic program")
    return np.bincount(values.astype(int), chances)


def _costs(data: PlanningData, long_run: bool) -> list[Array]:
    """Set-up, unit, holding and shortage cost by period, with the salvage value worked in.

    What of it exceeds the last holding cost is earned on net stock, and so on each unit ordered, and on the backlog.
    """
    if long_run or not data.salvage[0]:
        return [table[0] for table in (data.setup_cost, data.unit_cost, data.holding_cost, data.shortage_cost)]
    holding, shortage = np.array(data.stock_cost[0]), np.array(data.shortage_cost[0])
    excess = max(-holding[-1], 0)
    holding[-1] += excess
    shortage[-1] -= excess
    return [data.setup_cost[0], data.unit_cost[0] - excess, holding, shortage]


def optimal_reorder_point(problem: PlanningProblem, options: RunOptions) -> ReorderPoint | None:
    """The DP's rule for one item, or `None` outside its conditions.

    It needs independent demand in whole units, a backorder cost, one source, and no hard target or other limit.
    """
    from stochplan_solvers import reorder_point as kernel

    data, item = arrays_of(problem), problem.items[0]
    if not options.long_run:
        require_memory(300.0 * data.length, f"a rule for each of {data.length:,} periods")
    limited = np.isfinite(data.capacity).any() or data.resources or data.min_lot.any() or data.multiple.any()
    if (
        SUPPORT.obstacle(problem)
        or len(data.routes) != 1
        or limited
        or any(data.capacity_cost)
        or not item.demand.independent
    ):
        return None
    if np.isfinite(data.ceiling).any() or (np.isfinite(data.final[0]) and not options.long_run):
        return None
    if not data.shortage_cost.any() or not (item.service is None or data.soft[0]):
        return None
    lead, tables = int(data.lead[0]), 1 if item.demand.stationary else data.length
    spanned = lead + 1 if options.long_run else min(lead + 1, data.length)
    pmfs = [_counts(item.demand, t, spanned, tables) for t in range(1, tables + 1)]
    known = [pmf for pmf in pmfs if pmf is not None]
    if len(known) < len(pmfs):
        return None
    costs = _costs(data, options.long_run)
    if min(cost.min() for cost in costs) < 0:
        return None
    try:
        if options.long_run:
            endless(problem)
            if not costs[2][0] or len(known[0]) == 1:
                raise UnsupportedError(
                    "without a holding cost or without demand, no (s, S) rule is best in the long run"
                )
            steady = kernel.long_run(known[0], costs[0][0], costs[1][0], costs[2][0], costs[3][0], lead)
            return ReorderPoint(steady.reorder_point, steady.order_up_to)
        state = np.append(data.opening, data.receipts[0])
        if (state % 1).any() or data.receipts[0, lead + 1 :].any():
            return None
        if (usual := int(spanned * item.demand.expected(data.length).min())) > kernel.MOST_POSITIONS:
            raise kernel.StateLimitError(usual, kernel.MOST_POSITIONS)
        receipts = state[1 : lead + 2].astype(int).tolist()
        rule = kernel.finite_horizon(
            known * (data.length // len(known)), costs[0], costs[1], costs[2], costs[3], lead, int(state[0]), receipts
        )
    except kernel.StateLimitError as error:
        raise TooLargeError(f"the dynamic program is too large: {error}. Count in larger units") from None
    if rule.violation and rule.cost > rule.bound * (1 + 1e-9):
        warn_user(
            f"no (s, S) rule is optimal in period {rule.violation.period}: this one costs "
            f"{rule.cost - rule.bound:.6g} more in all than the best policy of any form"
        )
    return ReorderPoint(rule.reorder_point, rule.order_up_to)
