"""The static-dynamic strategy: each order restores a level, so safety stock covers only the demand since that order."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Relation, Term
from pyomo_stochplan.problems.derived.arrays import PlanningData


def _orders(data: PlanningData, item: str, period: int) -> range:
    """The periods after the first whose order has arrived by `period`. An order in the first learns nothing new."""
    return range(data.periods[0] + 1, period - int(data.lead[data.position[item]]) + 1)


def _starts(block: BlockData, item: str, order: int, period: int) -> Relation:
    """An order is the latest to have arrived when it arrives, and can only cease to be."""
    plan = block.parent_block()
    if (item, order, period - 1) in block.latest:
        return block.latest[item, order, period] <= block.latest[item, order, period - 1]
    return (
        block.latest[item, order, period]
        == plan.setup[(*plan.as_site.data.routes[plan.as_site.data.position[item]], order)]
    )


def _one_latest(block: BlockData, item: str, period: int) -> Relation:
    """At most one order is the latest."""
    orders = _orders(block.parent_block().as_site.data, item, period)
    return sum(block.latest[item, order, period] for order in orders) <= 1 if orders else pyo.Constraint.Skip


def _stays(block: BlockData, item: str, period: int) -> Relation:
    """Once an order has arrived, some order is the latest."""
    before = _orders(block.parent_block().as_site.data, item, period - 1)
    if not before:
        return pyo.Constraint.Skip
    now = sum(block.latest[item, order, period] for order in (*before, before[-1] + 1))
    return now >= sum(block.latest[item, order, period - 1] for order in before)


def _relief(block: BlockData, item: str, period: int) -> Term:
    """The safety stock that is saved, against a static plan, by having seen demand up to the latest order."""
    data = block.parent_block().as_site.data
    saved = block._saved[data.position[item]]
    first = data.periods[0]
    return pyo.quicksum(
        float(saved[order - first, period - first]) * block.latest[item, order, period]
        for order in _orders(data, item, period)
    )


def add_cycles(block: BlockData, data: PlanningData) -> None:
    """Give a sub-block of a planning block its `relief[item, period]`. Its size is quadratic in the horizon."""
    safety = np.maximum(data.required, 0) - data.demand.total
    block._saved = np.zeros((len(data.items), data.length, data.length))
    for item in range(len(data.items)):
        for start in range(1, data.length):
            later = data.since(start, item)
            needed = np.maximum(later.required[0], 0) - later.demand.total[0]
            block._saved[item, start, start:] = safety[item, start:] - needed
    cells = [(item, period) for item in data.items for period in data.periods]
    keys = [(item, order, period) for item, period in cells for order in _orders(data, item, period)]
    block.latest = pyo.Var(keys, bounds=(0, 1))
    block.starts = pyo.Constraint(keys, rule=_starts)
    block.one_latest = pyo.Constraint(cells, rule=_one_latest)
    block.stays = pyo.Constraint(cells, rule=_stays)
    block.relief = pyo.Expression(cells, rule=_relief)
