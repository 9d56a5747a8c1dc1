"""What must hold for every dynamic policy, on odd problems that are drawn at random."""

import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stochplan as sp
from support import checks_at_least

SEEDS = st.integers(0, 10**6)


def odd_problem(rng, targets=False):
    """A small problem with whole demand, the options of `tune` for it, and the simple rule that applies to it."""
    long_run, mean, lead = rng.random() < 0.5, rng.uniform(0.8, 3), int(rng.integers(2))
    values = np.arange(5)
    chances = mean**values / np.cumprod(np.maximum(values, 1))
    chances /= chances.sum()
    demand, mean = sp.Discrete(dict(zip(values.tolist(), chances))), values @ chances
    shortage = {rng.choice(["backorder_cost", "lost_sale_cost"]): rng.uniform(6, 20)}
    if targets:
        shortage = {"service": [sp.NoStockout, sp.FillRate][rng.integers(2)](rng.uniform(0.8, 0.97))}
    item = sp.Item("x", demand, 1, initial_inventory=rng.choice([0, 2, 3.5, 9]), **shortage)
    usage = rng.choice([1, 2, 4])
    capacity = np.ceil(usage * mean / rng.uniform(0.6, 0.95)) if rng.random() < 0.7 else None
    plant = sp.Source("plant", unit_cost=rng.choice([0, 3]), lead_time=lead, capacity=capacity, usage=usage)
    items, sources, rule = [item], [plant], sp.BaseStock
    match rng.integers(3):
        case 1:
            part = sp.Item("part", 0, rng.choice([0.4, 2]), initial_inventory=rng.choice([0, 7]))
            items = [dataclasses.replace(item, components={"part": 1}), part]
            supplier = sp.Source("supplier", items=["part"], lead_time=1 - lead)
            sources, rule = [dataclasses.replace(plant, items=["x"]), supplier], sp.EchelonBaseStock
        case 2:
            slow = dataclasses.replace(plant, lead_time=1)
            sources, rule = [slow, sp.Source("air", unit_cost=5)], sp.DualIndex
    return sp.PlanningProblem(int(rng.integers(3, 8)), items, sources), {"long_run": long_run}, rule


def orders_of(problem, policy):
    return sp.simulate(problem, policy, 30, seed=0, traces=True).traces["orders"].quantity.to_numpy()


@pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
@checks_at_least(5)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_a_constant_changes_no_decision(seed):
    rng = np.random.default_rng(seed)
    problem, options, _ = odd_problem(rng)
    item, charge = problem.items[0], rng.choice([-1, 1]) * rng.uniform(100, 1e4)
    price = 0 if item.lost_sale_cost else 20
    priced = dataclasses.replace(problem, items=[dataclasses.replace(item, price=price), *problem.items[1:]])

    def rent(b):
        b.charge("rent", dict.fromkeys(b.periods, charge))

    plain = sp.tune(problem, sp.DynamicPolicy, gap=0.02, **options)
    shifted = sp.tune(priced, sp.DynamicPolicy, gap=0.02, customize=rent, **options)
    constant = charge - price * item.demand.expected(1)[0]
    assert orders_of(priced, shifted) == pytest.approx(orders_of(problem, plain), abs=1e-6)
    assert (shifted.cost.mean, shifted.bound) == pytest.approx((plain.cost.mean + constant, plain.bound + constant))
    return True


@checks_at_least(6)
@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_no_rule_beats_the_bound_or_clearly_beats_the_policy(seed):
    problem, options, kind = odd_problem(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        policy = sp.tune(problem, sp.DynamicPolicy, gap=0.01, **options)
    try:
        rule = sp.evaluate(problem, sp.tune(problem, kind, paths=100, **options), **options).cost.mean
    except (sp.UnsupportedError, sp.TooLargeError):
        return False
    assert policy.bound <= rule * (1 + 1e-9)
    assert policy.cost.low <= 1.02 * rule or any("rule" in str(warning.message) for warning in caught)
    return True


@pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")
@checks_at_least(3)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=SEEDS)
def test_a_target_that_a_rule_meets_is_met(seed):
    problem, options, kind = odd_problem(np.random.default_rng(seed), targets=True)
    try:
        sp.tune(problem, kind, paths=100, **options)
    except (sp.InfeasibleError, sp.UnsupportedError):
        return False
    policy, target = sp.tune(problem, sp.DynamicPolicy, gap=0.02, **options), problem.items[0].service
    start = 0 if options["long_run"] else 1
    by_period = sp.evaluate(problem, policy, **options).by_period
    served = by_period["fill_rate" if isinstance(target, sp.FillRate) else "no_stockout"]
    assert served.iloc[start:].mean() >= target.level - 0.01
    return True
