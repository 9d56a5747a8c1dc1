"""Holding cost before an item's first arrival, where the user's own inflow can serve its known demand.

A block charges holding on net stock, which is negative while customers wait for the first arrival. It takes that credit
back with a constant, since no order can change that backlog. An inflow can, and then the backlog has to be a variable.
Inflows are added after a block is built, so `solve` declares that variable where it is needed.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Term, constraints_from, listed, weighted
from pyomo_stochplan.blocks.site import Site

_NAME, _COST = "_early_backlog", "_early_holding"


def declare_early_holding(block: BlockData) -> Term:
    """The term of a block's cost that `charge_early_backlog` fills. Until then it is zero."""
    block.add_component(_COST, pyo.Expression(expr=0))
    return block.component(_COST)


def _backlog_without_inflow(site: Site) -> Array:
    return site.early * np.maximum(site.data.demand.total - site.free_supply, 0)


def _reached_by_flows(site: Site) -> Array:
    """By item and period: whether known demand waits for the first arrival, and a flow of the user's may serve it."""
    data = site.data
    waits = (_backlog_without_inflow(site) > 0) & data.must_meet[:, None] & (data.stock_cost > 0)
    has_flow = np.zeros(waits.shape, dtype=bool)
    for item, period in site.cells_with_flows(lanes_too=False) if waits.any() else ():
        has_flow[data.position[item], period - data.start - 1 :] = True
    return waits & has_flow


def _declare(site: Site, cells: Array) -> None:
    """backlog[i,t] >= -I[i,t], and backlog[i,t] >= backlog[i,t+1] - d[i,t+1], since only demand adds to a backlog."""
    block, data, part = site.block, site.data, pyo.Block()
    keys = [(data.items[item], data.periods[t]) for item, t in np.argwhere(cells).tolist()]
    block.add_component(_NAME, part)
    part.backlog = backlog = pyo.Var(listed(keys, 2), within=pyo.NonNegativeReals)
    part.covers_deficit = constraints_from({key: backlog[key] + block.inventory[key] >= 0 for key in keys})
    part.stays_served = constraints_from(
        {
            (item, t): backlog[item, t] - backlog[item, t - 1] <= site.at(data.demand.mean, item, t)
            for item, t in keys
            if (item, t - 1) in backlog
        }
    )
    block.library_components = [*block.library_components, backlog, part.covers_deficit, part.stays_served]
    charged_already = float((data.stock_cost * _backlog_without_inflow(site))[cells].sum())
    # The brackets keep this in one term, so that no part of it counts as a constant of the objective.
    block.component(_COST).set_value(-(charged_already - weighted(data.stock_cost[cells], backlog.values())))


def _remove(site: Site) -> None:
    block = site.block
    if (part := block.component(_NAME)) is not None:
        block.library_components = [own for own in block.library_components if own.parent_block() is not part]
        block.del_component(part)
        block.component(_COST).set_value(0)


def charge_early_backlog(sites: Sequence[Site]) -> None:
    """Let the sites' costs follow the flows that they have now."""
    for site in sites:
        cells = _reached_by_flows(site)
        if cells.any() or site.early_backlog_cells.any():
            _remove(site)
            site.early_backlog_cells = cells
            if cells.any():
                _declare(site, cells)


def charged_backlog(site: Site) -> Array:
    """By item and period, the backlog before the first arrival on which `cost` takes back its credit."""
    charged = _backlog_without_inflow(site)
    if site.early_backlog_cells.any():
        charged[site.early_backlog_cells] = [
            entry.value or 0.0 for entry in site.block.component(_NAME).backlog.values()
        ]
    return charged
