"""The parts of a planning block's cost that are convex and not linear."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_stochplan._tolerances import CHORD
from pyomo_stochplan.blocks import planning_rules as rules
from pyomo_stochplan.blocks.base import Build, Term, weighted
from pyomo_stochplan.blocks.formulation.curves import BOUND_TANGENTS, Curve, Shortage, UserCost
from pyomo_stochplan.problems.derived.arrays import PlanningData

_WITHOUT_DEMAND = 1e6
"""The most load that the first tangents span where only the user's flows ask for any."""


def _row(block: BlockData, variable: pyo.Var, names: list[str]) -> list[VarData]:
    return [variable[name, period] for name in names for period in block.as_site.data.periods]


def _dearest(data: PlanningData) -> float:
    return float(max(data.unit_cost.max(initial=0), data.holding_cost.max(), data.shortage_cost.max()))


def _backlog(block: BlockData, tangents: int) -> Term:
    """h E[(S - D)+] + b E[(D - S)+] is h times net stock, which the block charges, plus (h + b) times backlog.

    Under lost sales the same backlog costs nothing itself, and is a bound on what is lost.
    """
    data = block.as_site.data
    rows = [i for i in np.flatnonzero(data.true_cost).tolist() if i not in data.deviation_costs]
    rows = [i for i in rows if not (data.loses[i] and data.certain[i])]
    if not rows:
        return 0
    names, weight = [data.items[i] for i in rows], data.shortage_weight
    block.backlog = pyo.Var(names, block.periods, within=pyo.NonNegativeReals)
    if block.as_site.can_keep_back:
        block.offered = pyo.Var(names, block.periods)
        block.within_stock = pyo.Constraint(names, block.periods, rule=rules.within_stock)
        block.stays_offered = pyo.Constraint(names, block.periods, rule=rules.stays_offered)
    block.covers_deficit = pyo.Constraint(names, block.periods, rule=rules.covers_deficit)
    for is_bound in (False, True):
        random = [i for i in rows if not data.certain[i] and (data.loses[i] and data.length > 1) == is_bound]
        if not random:
            continue
        function, uncertain = Shortage(data.demand.subset(random)), [data.items[i] for i in random]
        points = function.points(
            data.critical_fractile[random], max(tangents, BOUND_TANGENTS) if is_bound else tangents
        )
        stock = [rules.offered(block, name, period) for name in uncertain for period in data.periods]
        backlog = _row(block, block.backlog, uncertain)
        block.as_site.curves.append(Curve(function, stock, backlog, weight[random].ravel(), points, is_bound))
    return weighted(np.where(data.loses[:, None], 0, weight)[rows], block.backlog.values())


def _deviation(block: BlockData, tangents: int) -> Term:
    data = block.as_site.data
    if not data.deviation_costs:
        return 0
    block.deviation_cost = pyo.Var([data.items[i] for i in data.deviation_costs], block.periods)
    for i, given in data.deviation_costs.items():
        scale = float(np.abs(data.aim[i]).max() + np.abs(data.free_supply[i]).max()) or 1.0
        field = f"the SoftTarget cost of item {data.items[i]!r}"
        function = UserCost(given, data.aim[i] - data.demand.total[i], scale, field, _dearest(data), both_ways=True)
        stock, charge = (_row(block, variable, [data.items[i]]) for variable in (block.inventory, block.deviation_cost))
        block.as_site.curves.append(Curve(function, stock, charge, np.ones(data.length), function.points(2 * tangents)))
    return pyo.quicksum(block.deviation_cost.values())


def _capacity(block: BlockData, tangents: int, throughput: float) -> Term:
    data = block.as_site.data
    if not data.cost_functions:
        return 0
    names = [data.sources[s] for s in data.cost_functions]
    block.used = pyo.Var(names, block.periods, within=pyo.NonNegativeReals)
    block.counts_load = pyo.Constraint(names, block.periods, rule=rules.counts_load)
    block.capacity_cost = pyo.Var(names, block.periods)
    need = np.maximum(data.aim.max(axis=1), data.demand.total[:, -1]) + throughput * data.length
    for parent, part, amount in reversed(data.components):
        need[part] += amount * need[parent]
    most = need[data.route_item] * data.usage.max(axis=1)
    for s, name in zip(data.cost_functions, names):
        limit = float((data.capacity[s] + data.overtime_limit[s]).max())
        usual = float(most[data.route_source == s].sum())
        scale = ((min(limit, 4 * usual or _WITHOUT_DEMAND) if np.isfinite(limit) else usual) or 1.0) * (1 - 2 * CHORD)
        field = f"capacity_cost of source {name!r}"
        function = UserCost(data.capacity_cost[s], np.zeros(data.length), scale, field, _dearest(data), both_ways=False)
        used, charge = (_row(block, variable, [name]) for variable in (block.used, block.capacity_cost))
        block.as_site.curves.append(Curve(function, used, charge, np.ones(data.length), function.points(2 * tangents)))
    return pyo.quicksum(block.capacity_cost.values())


def add_convex_costs(block: BlockData, how: Build) -> Term:
    """Add the variables of the convex costs, and return their sum."""
    return (
        _backlog(block, how.tangents) + _deviation(block, how.tangents) + _capacity(block, how.tangents, how.throughput)
    )


def add_tangents(block: BlockData) -> None:
    """Hold each of a block's convex terms from below."""
    if curves := block.as_site.curves:
        block.tangents = pyo.Block(range(len(curves)))
        for holder, curve in zip(block.tangents.values(), curves):
            holder.below = curve.constraints()
