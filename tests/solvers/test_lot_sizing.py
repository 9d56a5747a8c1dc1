"""Wagner-Whitin against the quadratic recursion in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochplan_solvers.exact.lot_sizing import wagner_whitin


def exact_optimum(demand, setup, unit, holding):
    """Forwards over the last lot: best[j] is the cost of the first j periods."""
    best = [Fraction(0)] + [math.inf] * len(demand)
    for t in range(len(demand)):
        if demand[t] == 0:
            best[t + 1] = min(best[t + 1], best[t])
        if math.inf in (setup[t], best[t]):
            continue
        cost, price = best[t] + Fraction(setup[t]), Fraction(unit[t])
        for j in range(t, len(demand)):
            cost += price * Fraction(demand[j])
            price += Fraction(holding[j])
            best[j + 1] = min(best[j + 1], cost)
    return float(best[-1])


@pytest.mark.parametrize(
    ("demand", "setup", "holding", "cost", "production"),
    [
        ([0, 0, 0, 0, 0, 7], [110, 108, 110, 120, 125, 134], 1, 131, [0, 0, 7, 0, 0, 0]),
        ([90, 120, 80, 70], 500, 2, 1380, [210, 0, 150, 0]),
        ([1, 1e7], 100, 1, 200, [1, 1e7]),
        (np.array([10, 20, 30], dtype=np.float32), 50, 1, 120, [30, 0, 30]),
        ([0, 0], 5, 1, 0, [0, 0]),
        ([0, 5, 5], 5, 1, 10, [0, 5, 5]),
        ([0, 5, 5], 0, 0, 0, [0, 5, 5]),
        ([1, 1], [np.inf, 1], 1, np.inf, [0, 0]),
    ],
)
def test_known_cases(demand, setup, holding, cost, production):
    lots = wagner_whitin(demand, setup, 0, holding)
    assert (float(lots.cost), lots.production.tolist()) == (cost, production)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans())
def test_a_batch_is_optimal_at_the_stated_cost(seed, extreme):
    rng = np.random.default_rng(seed)
    shape = (4, 3, rng.integers(1, 40))
    data = rng.random(shape) * np.array([10, rng.choice([5, 100, 3000]), rng.choice([0, 20]), 1])[:, None, None]
    data = data.round(rng.choice([0, 9])) * (rng.random(shape) < 0.8)
    if extreme:
        data *= 10.0 ** rng.choice([-9, 0, 14], shape, p=[0.05, 0.9, 0.05])
    demand, setup, unit, holding = data
    setup[rng.random(setup.shape) < 0.1] = np.inf
    lots = wagner_whitin(demand, setup, unit, holding)
    for i, made in enumerate(lots.production):
        assert lots.cost[i] == pytest.approx(exact_optimum(*data[:, i]), rel=1e-11)
        if lots.cost[i] < np.inf and not extreme:
            stock = np.cumsum(made - demand[i])
            assert stock.min() > -1e-9
            assert lots.cost[i] == pytest.approx(
                setup[i, made > 0].sum() + unit[i] @ made + holding[i] @ stock, abs=1e-9
            )


def test_a_long_horizon_repeats_the_economic_cycle():
    lots = wagner_whitin(np.full(100_000, 10), 500, 0, 1)
    assert lots.cost == 10_000 * (500 + 450)


def test_missing_demand_is_refused():
    with pytest.raises(ValueError, match="requirement"):
        wagner_whitin([10, np.nan], 1, 0, 1)
