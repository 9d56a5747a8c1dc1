"""The mathematics of `PlanningBlock`, one rule to a constraint."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, NegationExpression, SumExpression

from pyomo_stochplan.blocks.base import Relation, Term

if TYPE_CHECKING:
    from pyomo_stochplan.blocks.planning import PlanningBlockData


def _by_item(block: PlanningBlockData, name: str) -> dict[str, list[Term]]:
    if (component := block.component(name)) is None:
        return {}
    entries, length = list(component.values()), block._arrays.length
    return {item: entries[row * length : (row + 1) * length] for row, item in enumerate(block._arrays.items)}


class Lookup:
    """A block's data as lists and dicts, which rules read far faster than arrays. Kept only while it is built."""

    def __init__(self, block: PlanningBlockData) -> None:
        data = block._arrays
        self.first, self.has_setups = data.periods[0], bool(data.has_setup.any())
        self.route = {route: row for row, route in enumerate(data.routes)}
        self.source = {source: row for row, source in enumerate(data.sources)}
        self.net_demand = dict(zip(data.items, (data.demand.mean - data.receipts).tolist()))
        self.least_stock = dict(zip(data.items, (block._floor - data.demand.total).tolist()))
        self.stock, self.inflow, self.outflow = (_by_item(block, name) for name in ("inventory", "inflow", "outflow"))
        self.overtime = dict(block.overtime.items())
        self.keeps_back = bool(self.outflow or data.components)
        self.made: dict[tuple[str, str], list[Term]] = {}
        self.arrivals: dict[str, list[tuple[list[Term], int]]] = {item: [] for item in data.items}
        self.uses: dict[str, list[tuple[list[Term], float]]] = {item: [] for item in data.items}
        self.supplies: dict[str, list[tuple[str, list[Term], list[float]]]] = {source: [] for source in data.sources}
        variables = list(block.production.values())
        for row, ((item, source), lead, usage) in enumerate(zip(data.routes, data.lead.tolist(), data.usage.tolist())):
            made = self.made[item, source] = variables[row * data.length : (row + 1) * data.length]
            self.arrivals[item].append((made, lead))
            self.supplies[source].append((item, made, usage))
        for parent, part, amount in data.components:
            self.uses[data.items[part]] += [(made, amount) for made, _ in self.arrivals[data.items[parent]]]


def balance(block: PlanningBlockData, item: str, period: int) -> Relation:
    """Stock changes by what arrives, less what is used, what leaves and expected demand."""
    look = block._lookup
    t = period - look.first
    stock = look.stock[item]
    terms = [stock[t - 1] if t else block.initial_inventory[item], MonomialTermExpression((-1, stock[t]))]
    terms += [made[t - lead] for made, lead in look.arrivals[item] if t >= lead]
    terms += [MonomialTermExpression((-amount, made[t])) for made, amount in look.uses[item]]
    change = LinearExpression(terms)
    if look.inflow:
        change = SumExpression([change, look.inflow[item][t], NegationExpression((look.outflow[item][t],))])
    return change == look.net_demand[item][t]


def service(block: PlanningBlockData, item: str, period: int) -> Relation:
    """Expected net stock is at least the safety stock that the target asks for."""
    look = block._lookup
    stock, least = look.stock[item][period - look.first], look.least_stock[item][period - look.first]
    return (stock + block.cycles.relief[item, period] if block._arrays.static_dynamic else stock) >= least


def load(block: PlanningBlockData, source: str, period: int) -> Term:
    """Run time plus set-up time."""
    look, data = block._lookup, block._arrays
    t = period - look.first
    used = [MonomialTermExpression((usage[t], made[t])) for _, made, usage in look.supplies[source]]
    if look.has_setups:
        times = ((item, float(data.setup_time[look.route[item, source], t])) for item, _, _ in look.supplies[source])
        used += [MonomialTermExpression((time, block.setup[item, source, period])) for item, time in times if time]
    return LinearExpression(used) if used else 0


def within_capacity(block: PlanningBlockData, name: str, period: int) -> Relation:
    """A source's load fits in regular time plus overtime, and a resource's use fits in its capacity."""
    look, data = block._lookup, block._arrays
    if name in look.source:
        if not look.supplies[name]:
            return pyo.Constraint.Skip
        return block.load[name, period] - look.overtime.get((name, period), 0) <= block.capacity[name, period]
    usage = data.resource_usage[data.resources.index(name)][:, period - look.first].tolist()
    terms = [weight * made[period - look.first] for weight, made in zip(usage, look.made.values()) if weight]
    return pyo.quicksum(terms) <= block.capacity[name, period] if terms else pyo.Constraint.Skip


def needs_setup(block: PlanningBlockData, item: str, source: str, period: int) -> Relation:
    """Nothing is made without a set-up."""
    key = item, source, period
    return block.production[key] <= block.max_lot[key] * block.setup[key]


def minimum_lot(block: PlanningBlockData, item: str, source: str, period: int) -> Relation:
    """A set-up makes at least the minimum lot."""
    least = float(block._arrays.min_lot[block._lookup.route[item, source], period - block._lookup.first])
    key = item, source, period
    return block.production[key] >= least * block.setup[key] if least else pyo.Constraint.Skip


def whole_lots(block: PlanningBlockData, item: str, source: str, period: int) -> Relation:
    """Production is a whole number of lots."""
    size = float(block._arrays.multiple[block._lookup.route[item, source]])
    return block.production[item, source, period] == size * block.lots[item, source, period]


def offered(block: PlanningBlockData, item: str, period: int) -> Term:
    """The net stock that the site's own customers see."""
    return (block.offered if block._lookup.keeps_back else block.inventory)[item, period]


def covers_deficit(block: PlanningBlockData, item: str, period: int) -> Relation:
    """Expected backlog is at least the expected deficit, which for known demand is all there is to it."""
    return block.backlog[item, period] + offered(block, item, period) >= 0


def within_stock(block: PlanningBlockData, item: str, period: int) -> Relation:
    """Customers are offered the stock, less what is kept back to be shipped or used later."""
    return block.offered[item, period] <= block.inventory[item, period]


def stays_offered(block: PlanningBlockData, item: str, period: int) -> Relation:
    """Only demand lowers what is offered: goods that customers may already have cannot be shipped or used."""
    data, t = block._arrays, period - block._lookup.first
    if t == 0:
        return pyo.Constraint.Skip
    fall = block.offered[item, period - 1] - block.offered[item, period]
    return fall <= float(data.demand.mean[data.position[item], t])


def aggregate_end(block: PlanningBlockData) -> Relation:
    """Together, in units of capacity, the items with soft targets end at their quantiles or above."""
    data = block._arrays
    rows = data.end_weight.nonzero()[0].tolist()
    stock = pyo.quicksum(float(data.end_weight[i]) * block.inventory[data.items[i], data.periods[-1]] for i in rows)
    return stock >= float(data.end_weight[rows] @ (data.aim - data.demand.total)[rows, -1])
