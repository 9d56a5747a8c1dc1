"""The mathematics of `PlanningBlock`, one function for each constraint.

For item i, source s and period t: x is `production`, y is `setup`, I is `inventory` (expected net stock), and d is
demand. A table of data is read with `site.at(table, item, t)`, or by route with `_by_route`.
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import LinearExpression

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Relation, Term, weighted


def _by_route(block: BlockData, table: Array, item: str, source: str, t: int) -> float:
    data = block.as_site.data
    return table.item(data.route_position[item, source], t - data.start - 1)


def balance(block: BlockData, item: str, t: int) -> Relation:
    """I[i,t-1] + the sum of a x[j,s,t-L] + inflow - outflow - I[i,t] = E[d[i,t]] - receipts.

    The sum is over the transition's effects on the item. A unit of its own brings a = 1 after the lead time L, and a
    unit of a parent j takes its share of the item at once. I[i,0] is the opening stock. Where unmet demand is lost,
    sales[i,t] takes the place of E[d[i,t]].
    """
    site, data = block.as_site, block.as_site.data
    terms = [block.inventory[item, t - 1] if t - 1 > data.start else block.initial_inventory[item]]
    for amount, made, source, delay in site.effects[item]:
        if t - delay > data.start:
            production = block.production[made, source, t - delay]
            terms.append(production if amount == 1 else amount * production)
    left_over = LinearExpression(terms) - block.inventory[item, t]
    if site.has_flows:
        left_over = left_over + block.inflow[item, t] - block.outflow[item, t]
    if item in data.losing_items:
        return left_over - block.sales[item, t] == -site.at(data.receipts, item, t)
    return left_over == site.at(data.net_demand, item, t)


def cover(block: BlockData, item: str, t: int) -> Term:
    """Cumulative supply less expected cumulative demand: I[i,t], less whatever demand has been lost."""
    data = block.as_site.data
    if item in data.losing_items and data.loses_at_random[data.position[item]]:
        return block.inventory[item, t] - block.lost_so_far[item, t]
    return block.inventory[item, t]


def service(block: BlockData, item: str, t: int) -> Relation:
    """I[i,t] >= l[i,t] - E[D[i,t]], for the cumulative supply l that the target needs and cumulative demand D."""
    site = block.as_site
    safety_stock = site.at(site.safety_stock, item, t)
    if item in site.data.losing_items:  # where its demand is known, its target is `least_sales`
        return pyo.Constraint.Skip if site.sells_known_demand(item) else cover(block, item, t) >= safety_stock
    if site.data.static_dynamic:
        return block.inventory[item, t] + block.cycles.relief[item, t] >= safety_stock
    return block.inventory[item, t] >= safety_stock


def load(block: BlockData, source: str, t: int) -> Term:
    """The sum over the items of usage[i,s,t] x[i,s,t] + setup_time[i,s,t] y[i,s,t]."""
    data = block.as_site.data
    items, routes = data.supplied[source]
    column = t - data.start - 1
    running = weighted(data.usage[routes, column], [block.production[item, source, t] for item in items])
    if not data.has_setup.any():
        return running
    times = zip(items, data.setup_time[routes, column].tolist())
    return running + sum(time * block.setup[item, source, t] for item, time in times if time)


def counts_load(block: BlockData, source: str, t: int) -> Relation:
    """used[s,t] = load[s,t], which gives a cost function of the load one variable as its argument."""
    return block.used[source, t] == block.load[source, t]


def within_capacity(block: BlockData, name: str, t: int) -> Relation:
    """For a source, load[s,t] - overtime[s,t] <= capacity[s,t]. For a resource, its use <= its capacity."""
    data = block.as_site.data
    if name in data.supplied:
        has_overtime = (name, t) in block.overtime
        overtime = block.overtime[name, t] if has_overtime else 0
        has_items = bool(data.supplied[name][0])
        return block.load[name, t] - overtime <= block.capacity[name, t] if has_items else pyo.Constraint.Skip
    usage = data.resource_usage[data.resources.index(name)][:, t - data.start - 1].tolist()
    used = sum(each * block.production[item, source, t] for (item, source), each in zip(data.routes, usage) if each)
    return used <= block.capacity[name, t] if any(usage) else pyo.Constraint.Skip


def needs_setup(block: BlockData, item: str, source: str, t: int) -> Relation:
    """x[i,s,t] <= max_lot[i,s,t] y[i,s,t]: nothing is made without a set-up."""
    return block.production[item, source, t] <= block.max_lot[item, source, t] * block.setup[item, source, t]


def minimum_lot(block: BlockData, item: str, source: str, t: int) -> Relation:
    """x[i,s,t] >= min_lot[i,s,t] y[i,s,t]."""
    least = _by_route(block, block.as_site.data.min_lot, item, source, t)
    return block.production[item, source, t] >= least * block.setup[item, source, t] if least else pyo.Constraint.Skip


def whole_lots(block: BlockData, item: str, source: str, t: int) -> Relation:
    """x[i,s,t] = lot_multiple[i,s] lots[i,s,t], where lots is a whole number."""
    data = block.as_site.data
    size = data.multiple.item(data.route_position[item, source])
    return block.production[item, source, t] == size * block.lots[item, source, t]


def offered(block: BlockData, item: str, t: int) -> Term:
    """The net stock that customers see: O[i,t] where stock can be kept back from them, and else I[i,t]."""
    return (block.offered if block.as_site.can_keep_back else block.inventory)[item, t]


def covers_deficit(block: BlockData, item: str, t: int) -> Relation:
    """backlog[i,t] >= -O[i,t]. For known demand that is all there is to the backlog."""
    return block.backlog[item, t] + offered(block, item, t) >= 0


def within_stock(block: BlockData, item: str, t: int) -> Relation:
    """O[i,t] <= I[i,t]: customers are offered the stock, less what is kept back to be shipped or used later."""
    return block.offered[item, t] <= cover(block, item, t)


def stays_offered(block: BlockData, item: str, t: int) -> Relation:
    """O[i,t-1] - O[i,t] <= E[d[i,t]]: goods that customers may already have cannot be shipped or used."""
    site = block.as_site
    if t == site.data.periods[0]:
        return pyo.Constraint.Skip
    return block.offered[item, t - 1] - block.offered[item, t] <= site.at(site.data.demand.mean, item, t)


def aggregate_end(block: BlockData) -> Relation:
    """The sum of usage[i] I[i,T] over the items with soft targets is at least that of their safety stocks."""
    data = block.as_site.data
    rows = data.end_weight.nonzero()[0].tolist()
    stock = sum(data.end_weight.item(i) * block.inventory[data.items[i], data.periods[-1]] for i in rows)
    return stock >= float(data.end_weight[rows] @ (data.aim - data.demand.total)[rows, -1])
