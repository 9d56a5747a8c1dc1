"""A small problem with two sources, and short ways to train and run a dynamic policy."""

import warnings

import pyomo_stochplan as sp


def dual(periods=6, quantity=1.0, money=1.0, **item):
    demand = sp.Discrete({quantity * value: 0.2 for value in range(5)})
    rate = money / quantity
    sources = [sp.Source("fast", unit_cost=3 * rate), sp.Source("slow", lead_time=2, capacity=3 * quantity)]
    return sp.PlanningProblem(periods, [sp.Item("x", demand, rate, **{"backorder_cost": 19 * rate} | item)], sources)


def quick(problem, **options):
    return sp.tune(problem, sp.DynamicPolicy, **{"gap": 0.02} | options)


def trained(problem, **options):
    """A policy that comes without a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.ServiceWarning)
        return sp.tune(problem, sp.DynamicPolicy, **options)


def all_orders(problem, policy):
    return sp.simulate(problem, policy, 40, seed=1, traces=True).traces["orders"].quantity.to_numpy()
