"""A problem for every kind of policy, and the weekly routine on it."""

import dataclasses
from functools import cache

import pandas as pd
import pyomo.environ as pyo

import pyomo_stochplan as sp
from pyomo_stochplan.results.notices import quietly

WEEKS = 8
MEANS = [6, 9, 14, 8, 5, 12, 9, 7]


def shop(lead_time=2, calendar="2027-W05", sources=None, **fields):
    costs = {"holding_cost": 1} | ({} if "lost_sale_cost" in fields else {"backorder_cost": 9})
    item = sp.Item("x", sp.Poisson(MEANS), initial_inventory=25, **costs | fields)
    return sp.PlanningProblem(WEEKS, [item], sources or [sp.Source("plant", lead_time=lead_time)], calendar=calendar)


def two_sources():
    return shop(sources=[sp.Source("far", unit_cost=1, lead_time=2, capacity=9), sp.Source("near", unit_cost=3)])


def chain():
    part = sp.Item("x", holding_cost=0.5, initial_inventory=12)
    depot = sp.PlanningProblem(WEEKS, [part], [sp.Source("plant", lead_time=1, capacity=11)], calendar="2027-W05")
    store = sp.PlanningProblem(WEEKS, shop().items, calendar="2027-W05")
    return sp.SupplyChain({"depot": depot, "store": store}, [sp.Lane("depot", "store", sp.Shipping(lead_time=2))])


def two_stages():
    stages = sp.Stage(holding_cost=0.5, capacity=14), sp.Stage(holding_cost=1, capacity=16)
    return sp.TwoStageProblem([0, *MEANS[1:]], *stages, sp.Shipping(lead_time=1), calendar="2027-W05")


def smooth_output(block):
    """Each unit by which output rises costs 2."""
    block.rise = pyo.Var(block.periods, within=pyo.NonNegativeReals)
    output = {t: block.production["x", "plant", t] for t in block.periods}
    before = block.carry("output", output, initial=8)
    block.ramp = pyo.Constraint(block.periods, rule=lambda b, t: b.rise[t] >= output[t] - before[t])
    block.charge("ramp", {t: 2 * block.rise[t] for t in block.periods})


def house_rules(block):
    """Output is smoothed and at most 11, and stock above 6 pays rent."""
    smooth_output(block)
    block.limit = pyo.Constraint(block.periods, rule=lambda b, t: b.production["x", "plant", t] <= 11)
    block.over = pyo.Var(block.periods, within=pyo.NonNegativeReals)
    block.room = pyo.Constraint(block.periods, rule=lambda b, t: b.over[t] >= b.inventory["x", t] - 6)
    block.charge("rent", {t: 3 * block.over[t] for t in block.periods})


def customized():
    return dataclasses.replace(shop(0), customize=house_rules)


def trained(problem, **options):
    return sp.tune(problem, sp.DynamicPolicy, gap=0.2, paths=50, **options)


def _case(problem, policy):
    """A function that makes the problem and its policy, once."""

    @cache
    def make():
        made = problem()
        with quietly():
            return made, policy(made) if callable(policy) else policy

    return make


def _by_cycle():
    item = sp.Item("x", sp.Normal(MEANS, 2), 1, sp.NoStockout(0.9))
    sources = [sp.Source("plant", setup_cost=30)]
    return sp.PlanningProblem(WEEKS, [item], sources, strategy="static_dynamic", calendar="2027-W05")


POLICIES = {
    "base stock": _case(shop, sp.BaseStock(35)),
    "tuned by period": _case(lambda: shop(0), lambda problem: sp.tune(problem, sp.ReorderPoint)),
    "reorder point": _case(lambda: shop(lost_sale_cost=9), sp.ReorderPoint(22, 45)),
    "threshold": _case(two_sources, sp.Threshold(35, 18)),
    "dual index": _case(two_sources, sp.DualIndex(12, 33)),
    "base stock in a chain": _case(chain, sp.BaseStock({("depot", "x"): 9, ("store", "x"): 36})),
    "echelon": _case(chain, sp.EchelonBaseStock({("depot", "x"): 50, ("store", "x"): 36})),
    "plan": _case(two_sources, sp.solve),
    "plan of levels": _case(_by_cycle, sp.solve),
    "plan of a chain": _case(chain, sp.solve),
    "plan of two stages": _case(two_stages, sp.solve),
    "plan that carries": _case(lambda: shop(0), lambda problem: sp.solve(problem, customize=smooth_output)),
    "rolling": _case(two_sources, sp.RollingHorizon(4)),
    "rolling in a chain": _case(chain, sp.RollingHorizon(5, gap=0.0, time_limit=60)),
    "trained": _case(two_sources, trained),
    "trained in a chain": _case(chain, trained),
    "trained that carries": _case(lambda: shop(0), lambda problem: trained(problem, customize=smooth_output)),
    "plan that pays rent": _case(lambda: shop(0), lambda problem: sp.solve(problem, customize=house_rules)),
    "rule under customize": _case(customized, sp.BaseStock(18)),
    "other plan under customize": _case(customized, lambda problem: sp.solve(shop(0))),
    "rolling under customize": _case(customized, sp.RollingHorizon(3)),
    "trained under customize": _case(customized, trained),
}


def week_by_week(problem, policy, demand):
    """The orders that are asked for with each week's simulated stock, and those of the simulation."""
    key = {sp.SupplyChain: ("store", "x"), sp.TwoStageProblem: "product"}.get(type(problem), "x")
    traces = sp.simulate(problem, policy, demand={key: demand}, traces=True).traces
    stocks = traces["inventory"]
    keys = [name for name in ("site", "item") if name in stocks]
    closing = stocks.set_index(["period", *keys]).inventory
    opening = {sp.SupplyChain: {("depot", "x"): 12, key: 25}, sp.TwoStageProblem: 0 * closing[1]}.get(type(problem))
    stock, placed, carried = {"x": problem.items[0].initial_inventory} if opening is None else opening, [], None
    for period, date in enumerate(stocks.date.unique(), 1):
        placed.append(policy.orders(problem, date, stock, placed, carried=carried))
        stock = closing[period]
        if len(traces.get("carried", ())):
            carried = traces["carried"].query("period == @period").set_index("name").value.to_dict()
    index = [*keys, "source", "period"]
    simulated = traces["orders"].set_index(index).quantity
    return pd.concat(placed).set_index(index).quantity.reindex(simulated.index, fill_value=0), simulated
