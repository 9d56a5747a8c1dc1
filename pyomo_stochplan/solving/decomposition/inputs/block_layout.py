"""Where the variables and constraints of a model's planning blocks lie in its program, and which items are intact."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import entries
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.solving.decomposition.inputs.bill import Components
from pyomo_stochplan.solving.decomposition.inputs.entries import Entries, numbered
from pyomo_stochplan.solving.general.compiled import Compiled


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """The items and routes of some blocks, one block after another.

    Each table has the column or the row of the block's component of that name, by route or item and by period, and -1
    where the program has none.
    """

    route_item: Array
    lead: Array
    has_setup: Array
    components: Components
    production: Array
    setup: Array
    lots: Array
    sales: Array
    inventory: Array
    backlog: Array
    offered: Array
    needs_setup: Array
    balance: Array
    service: Array
    covers_deficit: Array
    within_stock: Array
    stays_offered: Array
    within_capacity: Array
    """The rows of the capacities, in a flat list."""

    def items_with(self, by_route: Array) -> Array:
        """By item, whether a table by route and period is true anywhere."""
        return np.bincount(self.route_item, by_route.any(axis=1), len(self.inventory)) > 0


def layout_of(compiled: Compiled, sites: Sequence[Site]) -> BlockLayout:
    """The layout of sites that have the same number of periods."""
    by_item = [[(item, t) for item in site.data.items for t in site.data.periods] for site in sites]
    by_route = [[(*route, t) for route in site.data.routes for t in site.data.periods] for site in sites]

    def table(name: str, keys: Sequence[Sequence[Any]], find: Callable[[Any], Array]) -> Array:
        parts = []
        for site, wanted in zip(sites, keys):
            declared = {component.local_name for component in site.block.library_components}
            found = entries(site.block, name) if name in declared else {}
            parts.append(find(map(found.get, wanted)) if found else np.full(len(wanted), -1))
        return np.concatenate(parts).reshape(-1, sites[0].data.length)

    starts = np.cumsum([0, *(len(site.data.items) for site in sites)]).tolist()
    stock_rows = ("balance", "service", "covers_deficit", "within_stock", "stays_offered")
    return BlockLayout(
        route_item=np.concatenate([site.data.route_item + start for site, start in zip(sites, starts)]),
        lead=np.concatenate([site.data.lead for site in sites]),
        has_setup=np.concatenate([site.data.has_setup for site in sites]),
        components=[
            (p + start, c + start, q) for site, start in zip(sites, starts) for p, c, q in site.data.components
        ],
        within_capacity=np.concatenate([compiled.rows(entries(s.block, "within_capacity").values()) for s in sites]),
        needs_setup=table("needs_setup", by_route, compiled.rows),
        **{name: table(name, by_route, compiled.columns) for name in ("production", "setup", "lots")},
        **{name: table(name, by_item, compiled.columns) for name in ("inventory", "backlog", "offered", "sales")},
        **{name: table(name, by_item, compiled.rows) for name in stock_rows},
    )


@dataclass(eq=False)
class Linear:
    """A program's numbers, as far as they have been simplified. Constants have no entries, and keep their columns."""

    matrix: sparse.csr_array
    cost: Array
    integer: Array
    low: Array
    high: Array
    row_low: Array
    row_high: Array
    constant: Array


def at(values: Array, places: Array, absent: float) -> Array:
    """The values at some places, of which -1 stands for none."""
    return np.append(values, absent)[places]


def _differs(linear: Linear, rows: Array, expected: Entries) -> Array:
    """Whether each of a table of rows is missing, or has other entries than are expected."""
    picks = Entries().add(numbered(rows), rows, 1.0).matrix(rows.size, linear.matrix.shape[0])
    wanted = expected.matrix(rows.size, linear.matrix.shape[1]) @ sparse.diags_array(1.0 - linear.constant)
    return (abs(picks @ linear.matrix - wanted).sum(axis=1) > 0).reshape(rows.shape) | (rows < 0)


def _broken_balances(layout: BlockLayout, linear: Linear) -> Array:
    cell, periods = numbered(layout.inventory), layout.inventory.shape[1]
    expected = Entries().add(cell, layout.inventory, -1.0).add(cell[:, 1:], layout.inventory[:, :-1], 1.0)
    arrival = np.arange(periods) + layout.lead[:, None]
    expected.add(
        np.where(arrival < periods, layout.route_item[:, None] * periods + arrival, -1), layout.production, 1.0
    )
    for parent, part, amount in layout.components:
        expected.add(cell[part], layout.production[layout.route_item == parent], -amount)
    broken = _differs(linear, layout.balance, expected)
    broken |= at(linear.row_low, layout.balance, 0.0) != at(linear.row_high, layout.balance, 0.0)
    broken |= at(linear.integer, layout.inventory, True)
    ordered = ~at(linear.constant, layout.production, True)
    odd = at(linear.integer, layout.production, False) | (at(linear.low, layout.production, 0.0) < 0)
    return broken.any(axis=1) | layout.items_with(ordered & (odd | (arrival >= periods)))


def lot_limits(layout: BlockLayout, linear: Linear) -> Array:
    """By route and period, the M of a row `production <= M setup`; NaN where there is no such row."""
    limits = np.full(layout.production.shape, np.nan)
    has_big_m = (layout.needs_setup >= 0) & (layout.production >= 0) & (layout.setup >= 0)
    if has_big_m.any():
        rows = layout.needs_setup[has_big_m]
        on_quantity, on_setup = (linear.matrix[rows, table[has_big_m]] for table in (layout.production, layout.setup))
        plain = (np.diff(linear.matrix.indptr)[rows] == 2) & (on_quantity == 1) & (on_setup < 0)
        plain &= (linear.row_high[rows] == 0) & (linear.row_low[rows] == -np.inf)
        limits[has_big_m] = np.where(plain, -on_setup, np.nan)
    return limits


def _broken_setups(layout: BlockLayout, linear: Linear, limits: Array) -> Array:
    both = ~at(linear.constant, layout.production, True) & ~at(linear.constant, layout.setup, True)
    binary = at(linear.integer, layout.setup, False)
    binary &= (at(linear.low, layout.setup, 0.0) == 0) & (at(linear.high, layout.setup, 0.0) == 1)
    return layout.items_with(both & (np.isnan(limits) | ~binary))


def _broken_backlogs(layout: BlockLayout, linear: Linear) -> Array:
    """Backlog is intact if nothing but the block's own rows reads it, so that it is the deficit and no more."""
    cell, keeps_back = numbered(layout.inventory), layout.offered >= 0
    seen = np.where(keeps_back, layout.offered, layout.inventory)
    readers = np.bincount(linear.matrix.indices, minlength=len(linear.cost))
    broken = _differs(linear, layout.covers_deficit, Entries().add(cell, layout.backlog, 1.0).add(cell, seen, 1.0))
    broken |= at(linear.row_low, layout.covers_deficit, 1.0) != 0
    broken |= at(linear.row_high, layout.covers_deficit, 0.0) != np.inf
    broken |= (at(readers, layout.backlog, 0) != 1) | at(linear.integer, layout.backlog, True)
    broken |= (at(linear.low, layout.backlog, 1.0) != 0) | (at(linear.high, layout.backlog, 0.0) != np.inf)
    broken |= at(linear.cost, layout.backlog, 0.0) < 0

    within = Entries().add(cell, layout.offered, 1.0).add(cell, layout.inventory, -1.0)
    odd = _differs(linear, layout.within_stock, within) | (at(linear.row_high, layout.within_stock, 1.0) != 0)
    stays = (layout.stays_offered >= 0).astype(int)
    odd |= at(readers, layout.offered, 0) != 2 + stays + np.pad(stays[:, 1:], ((0, 0), (0, 1)))
    odd |= at(linear.cost, layout.offered, 0.0) != 0
    odd |= np.isfinite(at(linear.low, layout.offered, np.inf)) | np.isfinite(at(linear.high, layout.offered, np.inf))
    has_any = (np.maximum(layout.backlog, layout.offered) >= 0).any(axis=1)
    return has_any & (broken | (keeps_back & odd)).any(axis=1)


def intact_items(layout: BlockLayout, linear: Linear, limits: Array) -> Array:
    """By item, whether its own rows still have the form that the kernels plan by, whatever their right-hand sides."""
    broken = _broken_balances(layout, linear) | _broken_setups(layout, linear, limits)
    broken |= layout.items_with(layout.lots >= 0)
    return ~(broken | _broken_backlogs(layout, linear)) if (layout.backlog >= 0).any() else ~broken
