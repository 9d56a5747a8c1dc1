"""A default `solve` of ordinary mixes of features, beside a hand-written model on HiGHS that gets the same time.

    python benchmarks/bench_mixes.py                          every mix at 20 x 26
    python benchmarks/bench_mixes.py trucks packs 5x52 200x52  these mixes at these sizes, as items x periods

`--seed=N` picks other instances, and `--alone` leaves the hand-written model out. Times are processor seconds. Rows
come with the worst first, by their distance from the best plan in `mixes.csv` and then by time.
"""

import csv
import sys
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_stochplan as sp
from harness import Row, main
from mixes import MIXES, customize_for

WITHOUT_A_LINEAR_MODEL = ("fillrate", "backorder", "lost")


def of_item(value, name):
    return (value.get(name, 0) if hasattr(value, "get") else value) or 0


def add_site(b, problem, periods, shipped_in, shipped_out, most):
    """The textbook big-M model of one site. `shipped_in` and `shipped_out` give an item's flows in a period."""
    items = {item.name: item for item in problem.items}
    routes = [(name, source) for source in problem.sources for name in source.items or items]
    keys = [(name, source.name, t) for name, source in routes for t in periods]
    b.periods, b.rows = periods, pyo.ConstraintList()
    b.production, b.stock = pyo.Var(keys, within=pyo.NonNegativeReals), pyo.Var(list(items), periods)
    b.setup, b.cases = pyo.Var(keys, within=pyo.Binary), pyo.Var(keys, within=pyo.NonNegativeIntegers)
    cost, load = 0, {(source.name, t): 0 for source in problem.sources for t in periods}
    for name, source in routes:
        fixed, time_taken, least = (of_item(v, name) for v in (source.setup_cost, source.setup_time, source.min_lot))
        for t in periods:
            made, setup = b.production[name, source.name, t], b.setup[name, source.name, t]
            cost += of_item(source.unit_cost, name) * made
            load[source.name, t] += made
            if fixed or time_taken or least:
                cost += fixed * setup
                load[source.name, t] += time_taken * setup
                b.rows.add(made <= min(most(name) + least, source.capacity or np.inf) * setup)
                b.rows.add(made >= least * setup)
            if size := of_item(source.lot_multiple, name):
                b.rows.add(made == size * b.cases[name, source.name, t])
    for source in problem.sources:
        for t in periods if source.capacity else ():
            b.rows.add(load[source.name, t] <= source.capacity)
    for name, item in items.items():
        mean = item.demand.expected(len(periods))
        safety = item.demand.quantile(item.service.level, len(periods)) - mean.cumsum() if item.service else 0 * mean
        sources = [(source.name, int(of_item(source.lead_time, name))) for other, source in routes if other == name]
        parents = [
            (other, s.name, items[other].components[name]) for other, s in routes if name in items[other].components
        ]
        for t in periods:
            before = b.stock[name, t - 1] if t > 1 else item.initial_inventory
            arriving = sum(b.production[name, source, t - lead] for source, lead in sources if t > lead)
            used = sum(amount * b.production[parent, source, t] for parent, source, amount in parents)
            moved = shipped_in(name, t) - shipped_out(name, t)
            b.rows.add(b.stock[name, t] == before + arriving + moved - used - mean[t - 1])
            b.stock[name, t].setlb(safety[t - 1])
            cost += item.holding_cost * b.stock[name, t]
    return cost


def by_hand(name, problem, seconds):
    """The cost of the best plan that HiGHS finds in so many seconds, or `None`."""
    sites, lanes = (problem.sites, problem.lanes) if isinstance(problem, sp.SupplyChain) else ({"": problem}, [])
    first = next(iter(sites.values()))
    periods, names, m = list(range(1, first.periods + 1)), [item.name for item in first.items], pyo.ConcreteModel()
    total = dict.fromkeys(names, 0.0)
    for item in (item for site in sites.values() for item in site.items):
        total[item.name] += 1.3 * item.demand.expected(len(periods)).sum()
    for item in first.items:  # parents come before their components
        for part, amount in item.components.items():
            total[part] += amount * total[item.name]
    m.flow = pyo.Var(range(len(lanes)), names, periods, within=pyo.NonNegativeReals)
    m.trucks = pyo.Var(range(len(lanes)), periods, within=pyo.NonNegativeIntegers)
    m.site, m.rows, charges = pyo.Block(list(sites)), pyo.ConstraintList(), []
    for site, data in sites.items():
        into = [(k, lane.shipping.lead_time) for k, lane in enumerate(lanes) if lane.destination == site]
        out = [k for k, lane in enumerate(lanes) if lane.origin == site]

        def shipped_in(item, t, into=into):
            return sum(m.flow[k, item, t - lead] for k, lead in into if t > lead)

        def shipped_out(item, t, out=out):
            return sum(m.flow[k, item, t] for k in out)

        charges.append(add_site(m.site[site], data, periods, shipped_in, shipped_out, total.get))
    for k, lane in enumerate(lanes):
        for t in periods if lane.shipping.truck_size else ():
            m.rows.add(sum(m.flow[k, item, t] for item in names) <= lane.shipping.truck_size * m.trucks[k, t])
            charges.append(lane.shipping.fixed_cost * m.trucks[k, t])
    if customize := customize_for(name, problem):
        m.site[""].carry = lambda _, values, initial: {t: values[t - 1] if t > 1 else initial for t in periods}
        m.site[""].charge = lambda _, amounts: charges.extend(amounts.values())
        customize(m.site[""])
    m.cost = pyo.Objective(expr=sum(charges))
    result = pyo.SolverFactory("highs").solve(m, timelimit=seconds, load_solutions=False)
    cost = result.problem.upper_bound
    return cost if cost is not None and np.isfinite(cost) else None


def measure(name, items, periods, seed, best):
    """A row, and how far its plan is from the best known."""
    problem, start = MIXES[name](items, periods, seed), time.process_time()
    plan = sp.solve(problem, customize=customize_for(name, problem))
    seconds, notes = time.process_time() - start, [f"{plan.objective:,.0f} by {plan.method}", f"gap {plan.gap:.2%}"]
    excess = plan.objective / best - 1 if best else 0.0
    notes += [f"{excess:+.2%} on the best known"] if best else []
    if "--alone" not in sys.argv and not name.startswith(WITHOUT_A_LINEAR_MODEL):
        theirs = by_hand(name, problem, max(seconds, 1.0))
        notes.append("no plan by hand" if theirs is None else f"{plan.objective / theirs - 1:+.2%} on the hand-written")
    return excess, Row(f"{name}, {items} x {periods}", seconds, note="; ".join(notes))


def run():
    words = [word for word in sys.argv[1:] if not word.startswith("--")]
    sizes = [tuple(map(int, word.split("x"))) for word in words if word[0].isdigit()] or [(20, 26)]
    names = [word for word in words if not word[0].isdigit()] or list(MIXES)
    if unknown := set(names) - set(MIXES):
        sys.exit(f"there is no mix {min(unknown)!r}; choose from {', '.join(MIXES)}")
    seed = next((int(word.removeprefix("--seed=")) for word in sys.argv if word.startswith("--seed=")), 0)
    with Path(__file__).with_name("mixes.csv").open() as file:
        best = {(mix, *map(int, key)): float(cost) for mix, *key, cost in list(csv.reader(file))[1:]}
    sp.solve(MIXES["setups_tight"](10, 8), "decomposition", gap=0.5)  # this loads the kernels
    rows = [measure(name, *size, seed, best.get((name, *size, seed))) for size in sizes for name in names]
    yield from (row for _, row in sorted(rows, key=lambda pair: (-round(pair[0], 4), -pair[1].ours)))


if __name__ == "__main__":
    main(run)
