"""The planning model written a second way, for comparison: cumulative supply, a fixed big M, convex combinations."""

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

import pyomo_stochplan as sp

BIG = 900


def at(value, t, item=None, default=0):
    value = value.get(item, default) if isinstance(value, dict) else value
    return value[t] if isinstance(value, tuple) else value


def required(item, t):
    """The cumulative supply that the target asks for in period t + 1, by root finding."""
    demand, mean = item.demand, item.demand.expected(t + 1)
    if item.service is None:
        return mean.sum()
    if isinstance(item.service, sp.NoStockout):
        return demand.quantile(item.service.level, t + 1)[t]

    def excess(supply):
        shortage = [max(-supply, 0), *demand.expected_shortage([supply] * (t + 1))]
        return shortage[-1] - shortage[-2] - (1 - item.service.level) * mean[t]

    return optimize.brentq(excess, 0, 1e3, xtol=1e-11)


def first_arrival(problem, item):
    def stocked(part):
        supply = part.initial_inventory + np.cumsum([part.receipts.get(t + 1, 0) for t in range(problem.periods)])
        return min([first_arrival(problem, part), *np.flatnonzero(supply > 0)])

    wait = max((stocked(part) for part in problem.items if part.name in item.components), default=0)
    return wait + min(at(source.lead_time, 0, item.name) for source in problem.sources)


def _tier_cost(m, cost, load):
    points = [0, *cost.breakpoints, 10 * BIG]
    heights = np.append(0, np.cumsum(np.diff(points) * cost.slopes)) + cost.fixed
    chosen, part = [m.binary.add() for _ in cost.slopes], [m.real.add() for _ in cost.slopes]
    m.rows.add(sum(chosen) <= 1)
    m.rows.add(sum(part) == load)
    for k, (z, q) in enumerate(zip(chosen, part)):
        m.rows.add(q <= points[k + 1] * z)
        m.rows.add(q >= points[k] * z)
    return sum(heights[k] * z + cost.slopes[k] * (q - points[k] * z) for k, (z, q) in enumerate(zip(chosen, part)))


def optimum(problem):
    """The least cost, or `None` if the problem is infeasible."""
    m, periods, made, cost = pyo.ConcreteModel(), range(problem.periods), {}, 0
    m.real, m.binary = pyo.VarList(within=pyo.NonNegativeReals), pyo.VarList(within=pyo.Binary)
    m.whole, m.rows = pyo.VarList(within=pyo.NonNegativeIntegers), pyo.ConstraintList()
    zero = m.real.add()
    m.rows.add(zero == 0)
    for source in problem.sources:
        for t in periods:
            load = zero
            for name in (item.name for item in problem.items):
                x, y = made[name, source.name, t], _ = m.real.add(), m.binary.add()
                m.rows.add(x <= BIG * y * int(t + at(source.lead_time, 0, name) < problem.periods))
                m.rows.add(x >= at(source.min_lot, t, name) * y)
                if source.lot_multiple:
                    m.rows.add(x == source.lot_multiple * m.whole.add())
                load = load + at(source.usage, t, name, 1) * x + at(source.setup_time, t, name) * y
                cost += at(source.unit_cost, t, name) * x + at(source.setup_cost, t, name) * y
            if source.capacity is not None:
                extra = m.real.add()
                extra.setub(0 if source.overtime_cost is None else source.overtime_limit)
                m.rows.add(load <= at(source.capacity, t) + extra)
                cost += (source.overtime_cost or 0) * extra
            if source.capacity_cost is not None:
                cost += _tier_cost(m, source.capacity_cost, load)
    for resource in problem.resources:
        for t in periods:
            used = sum(
                at(resource.usage, t, i) * x for (i, s, u), x in made.items() if u == t and s in resource.sources
            )
            m.rows.add(used <= resource.capacity)
    for item in problem.items:
        leads = {source.name: at(source.lead_time, 0, item.name) for source in problem.sources}
        parents = {parent.name: parent.components.get(item.name, 0) for parent in problem.items}
        for t in periods:
            free = item.initial_inventory + sum(q for due, q in item.receipts.items() if due <= t + 1)
            supply = free + zero + sum(x for (i, s, u), x in made.items() if i == item.name and u + leads[s] <= t)
            supply -= sum(parents[i] * x for (i, _, u), x in made.items() if u <= t and parents[i])
            mean, least = item.demand.expected(t + 1).sum(), required(item, t)
            if t == periods[-1] and item.final_inventory is not None:
                least = max(least, mean + item.final_inventory)
            cost += at(item.holding_cost, t) * (supply - mean)
            if t < first_arrival(problem, item):
                least = min(least, free)
                cost += at(item.holding_cost, t) * item.demand.expected_shortage([free] * (t + 1))[t]
            m.rows.add(supply >= least)
            if item.max_inventory is not None:
                m.rows.add(supply - mean <= item.max_inventory)
    m.cost = pyo.Objective(expr=cost)
    options = {"mip_rel_gap": 0, "mip_feasibility_tolerance": 1e-9}
    results = pyo.SolverFactory("highs").solve(m, load_solutions=False, options=options)
    return results.problem.upper_bound if pyo.check_optimal_termination(results) else None
