"""Prices, lost sales and minimum stock in a planning block.

For an item whose unmet demand is lost, `sales` takes the place of demand in the balance, and `inventory` is stock on
hand. With known demand, `sales` is a decision. With random demand it is an expectation, which the rows below hold from
above. They are exact for one period. For more they understate the losses, so the model's cost is a lower bound, and
the plan's true figures are worked out afterwards.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Relation, Term, listed, weighted
from pyomo_stochplan.blocks.formulation.curves import BOUND_TANGENTS, Curve, Shortage
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.lost_sales import can_restart, certain_revenue


def _cells(data: PlanningData, chosen: Array) -> list[tuple[str, int]]:
    """The items and periods that a mask by item, or by item and period, picks."""
    picked = np.broadcast_to(chosen if chosen.ndim == 2 else chosen[:, None], (len(data.items), data.length))
    return [cell for cell, wanted in zip(product(data.items, data.periods), picked.flat) if wanted]


def _single_periods(data: PlanningData, item: int) -> DemandBatch:
    """Each period's demand by itself, as if the periods were items."""
    return DemandBatch([data.demands[item].after(t) for t in range(data.length)], 1)


def declare_sales(block: BlockData) -> None:
    """Declare `sales`, and for random demand `lost_so_far`. The balance needs them."""
    data = block.as_site.data
    block.sales = pyo.Var(listed(_cells(data, data.loses), 2))
    for item in np.flatnonzero(data.loses).tolist():
        least = np.zeros(data.length)
        if not data.certain[item] and can_restart(data.demands[item], data.length):  # a normal law can be negative
            least = np.minimum(data.demand.mean[item] - _single_periods(data, item).shortage(least[:, None])[:, 0], 0)
        for t, low, high in zip(data.periods, least.tolist(), data.demand.mean[item].tolist()):
            block.sales[data.items[item], t].bounds = low, high
            block.inventory[data.items[item], t].setlb(0)
    if data.loses_at_random.any():
        block.lost_so_far = pyo.Var(listed(_cells(data, data.loses_at_random), 2))


def lost(block: BlockData, item: str, t: int) -> Term:
    """E[d[i,t]] - sales[i,t]."""
    site = block.as_site
    return site.at(site.data.demand.mean, item, t) - block.sales[item, t]


def lost_before(block: BlockData, item: str, t: int) -> Term:
    """lost_so_far[i,t-1], or nothing in the block's first period."""
    return block.lost_so_far[item, t - 1] if t > block.periods.first() else 0


def counts_losses(block: BlockData, item: str, t: int) -> Relation:
    """lost_so_far[i,t] = lost_so_far[i,t-1] + lost[i,t]."""
    return block.lost_so_far[item, t] == lost_before(block, item, t) + lost(block, item, t)


def loses_the_backlog(block: BlockData, item: str, t: int) -> Relation:
    """lost_so_far[i,t] >= backlog[i,t]: what would be waiting, if customers waited, has been lost."""
    return block.lost_so_far[item, t] >= block.backlog[item, t]


def defines_surplus(block: BlockData, item: str, t: int) -> Relation:
    """surplus[i,t] = O[i,t] + lost_so_far[i,t-1]: the stock that customers find, less their demand."""
    return block.surplus[item, t] == block.offered[item, t] + lost_before(block, item, t)


def covers_shortage(block: BlockData, item: str, t: int) -> Relation:
    """shortage[i,t] >= -surplus[i,t]. Tangents hold the rest of its curve."""
    return block.shortage[item, t] + block.surplus[item, t] >= 0


def loses_the_shortage(block: BlockData, item: str, t: int) -> Relation:
    """lost[i,t] >= shortage[i,t] = E[(d[i,t] - E[d[i,t]] - surplus[i,t])+], by Jensen's inequality."""
    return lost(block, item, t) >= block.shortage[item, t]


def _add_losses(block: BlockData, tangents: int) -> None:
    site, data = block.as_site, block.as_site.data
    cells = block.lost_so_far.index_set()
    block.counts_losses = pyo.Constraint(cells, rule=counts_losses)
    block.loses_the_backlog = pyo.Constraint(cells, rule=loses_the_backlog)
    # These rows are a bound only for independent demand. A window claims no bound, and decides far better with them.
    separate = np.array([can_restart(d, data.length) and (d.independent or site.is_window) for d in data.demands])
    separate &= data.loses_at_random & (data.length > 1)
    if not separate.any():
        return
    cells = listed(_cells(data, separate), 2)
    block.surplus, block.shortage = pyo.Var(cells), pyo.Var(cells, within=pyo.NonNegativeReals)
    block.defines_surplus = pyo.Constraint(cells, rule=defines_surplus)
    block.covers_shortage = pyo.Constraint(cells, rule=covers_shortage)
    block.loses_the_shortage = pyo.Constraint(cells, rule=loses_the_shortage)
    laws = [law for item in np.flatnonzero(separate).tolist() for law in _single_periods(data, item).demands]
    function = Shortage(DemandBatch(laws, 1))
    points = function.points(data.critical_fractile[separate].reshape(-1, 1), max(tangents, BOUND_TANGENTS))
    weight = data.shortage_weight[separate].ravel()
    site.curves.append(
        Curve(function, list(block.surplus.values()), list(block.shortage.values()), weight, points, is_bound=True)
    )


def min_stock(block: BlockData, item: str, t: int) -> Relation:
    """I[i,t] >= min_inventory[i,t]. Under random lost sales `service` holds it, since sales are no decision."""
    return block.inventory[item, t] >= block.as_site.at(block.as_site.data.least_stock, item, t)


def least_sales(block: BlockData, item: str, t: int) -> Relation:
    """sales[i,t] >= the share of a known demand that the service target asks for."""
    return block.sales[item, t] >= block.as_site.at(block.as_site.data.least_sales, item, t)


def add_selling(block: BlockData, tangents: int) -> Term:
    """Add the rows of lost sales and minimum stock. Return the cost of what is lost, less the revenue."""
    data = block.as_site.data
    if data.loses_at_random.any():
        _add_losses(block, tangents)
    if data.floored_cells.any():
        block.min_stock = pyo.Constraint(listed(_cells(data, data.floored_cells), 2), rule=min_stock)
    if data.least_sales.any():
        block.least_sales = pyo.Constraint(listed(_cells(data, data.least_sales > 0), 2), rule=least_sales)
    block.as_site.switch_floors(np.zeros(block.as_site.early.shape, dtype=bool))
    if not data.loses.any():
        return -certain_revenue(data)
    if_nothing_is_sold = float((data.lost_sale_cost * data.demand.mean)[data.loses].sum())
    earned = weighted((data.price + data.lost_sale_cost)[data.loses], block.sales.values())
    # The brackets keep what lost sales cost in one term, so that no part of it counts as a constant of the objective.
    return -certain_revenue(data) - (earned - if_nothing_is_sold)
