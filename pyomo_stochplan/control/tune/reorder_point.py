"""The optimal (s, S) rule, by the stochastic lot-sizing DP."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.demand.arithmetic.convolution import common_step
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.features import CORE, PLANNING, SELLING, Support, named
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.policies import ReorderPoint

_SEARCHED = named(Item="lost_sale_cost min_inventory")
SUPPORT = Support(PLANNING, (CORE | SELLING) - _SEARCHED, _SEARCHED | {"PlanningProblem.customize"})
_FEW_UNITS = 50_000


def _unit(tables: list[Array], stock: Array) -> float | None:
    """A unit of which all the values of demand and all the stock are whole multiples. It is 1 wherever that will do."""
    values = np.abs(np.concatenate([*tables, stock]))
    is_whole = not (values % 1).any()
    if is_whole and values.max() <= _FEW_UNITS:
        return 1.0
    if is_whole:
        return common_step(values)
    smallest = float(values[values > 0].min())
    step = common_step(values / smallest)
    return None if step is None or values.max() > _FEW_UNITS * step * smallest else step * smallest


def _laws(demand: Demand, periods: int) -> list[tuple[Array, Array]]:
    """The values and probabilities of each period's demand; none unless it is discrete and never negative."""
    try:
        laws = [demand.pmf(1)]
        require_memory(16.0 * periods * len(laws[0][0]), "listing the values of demand in each period")
        laws += [demand.pmf(t) for t in range(2, periods + 1)]
    except UnsupportedError:
        return []
    return laws if min(values[0] for values, _ in laws) >= 0 else []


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

    It needs independent demand in multiples of a unit, a backorder cost, one source, and no hard target or limit.
    """
    from stochplan_solvers.exact import reorder_point as kernel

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
    laws, state = _laws(item.demand, tables), np.append(data.opening, data.receipts[0]) * (not options.long_run)
    if not laws or (unit := _unit([values for values, _ in laws], state)) is None:
        return None
    most = max(values[-1] for values, _ in laws) / unit
    require_memory((200.0 * spanned + 16.0 * tables) * most, "the stock positions of the dynamic program")
    known = [np.bincount(np.rint(values / unit).astype(int), chances) for values, chances in laws]
    setup_cost, *by_unit = _costs(data, options.long_run)
    costs, state = [setup_cost, *(cost * unit for cost in by_unit)], np.rint(state / unit)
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
            return ReorderPoint(steady.reorder_point * unit, steady.order_up_to * unit)
        if data.receipts[0, lead + 1 :].any():
            return None
        if (usual := int(spanned * item.demand.expected(data.length).min() / unit)) > kernel.MOST_POSITIONS:
            raise kernel.StateLimitError(usual, kernel.MOST_POSITIONS)
        receipts = state[1 : lead + 2].astype(int).tolist()
        rule = kernel.finite_horizon(
            known * (data.length // len(known)), costs[0], costs[1], costs[2], costs[3], lead, int(state[0]), receipts
        )
    except kernel.StateLimitError as error:
        raise TooLargeError(f"the dynamic program is too large: {error}. Count in larger units") from None
    if rule.violation and rule.cost > rule.bound * (1 + SAME):
        warn_user(
            f"no (s, S) rule is optimal in period {rule.violation.period}: this one costs "
            f"{rule.cost - rule.bound:.6g} more in all than the best policy of any form"
        )
    return ReorderPoint(rule.reorder_point * unit, rule.order_up_to * unit)
