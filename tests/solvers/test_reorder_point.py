"""The (s, S) kernels against published values, a plain recursion and a Markov chain."""

from functools import cache, reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

from stochplan_solvers.exact.reorder_point import StateLimitError, finite_horizon, long_run


def poisson_pmf(mean):
    return poisson.pmf(np.arange(int(mean + 12 * mean**0.5 + 12)), mean)


def plain_recursion(pmfs, setup, unit, holding, backorder, opening, pipeline, policy=None):
    """Expected cost with net stock and each open order as the state; of the policy if given, else the least."""
    most = sum(len(pmf) - 1 for pmf in pmfs)

    @cache
    def value(t, stock, due):
        if t == len(pmfs):
            return 0.0
        position = stock + sum(due)
        if policy:
            orders = [int(policy.order_up_to[t]) - position if position <= policy.reorder_point[t] else 0]
        else:
            orders = range(max(most - position, 0) + 1) if t + len(due) < len(pmfs) else [0]
        return min(setup[t] * (q > 0) + unit[t] * q + closing(t, stock + (*due, q)[0], (*due, q)[1:]) for q in orders)

    @cache
    def closing(t, stock, due):
        return sum(
            p * (max(holding[t] * (stock - d), backorder[t] * (d - stock)) + value(t + 1, stock - d, due))
            for d, p in enumerate(pmfs[t])
        )

    return value(0, opening, pipeline)


def chain_cost(pmf, setup, holding, backorder, lead_time, point, level):
    """Average cost from the stationary law of the position after ordering."""
    positions = np.arange(point + 1, level + 1)
    moves, ordering = np.zeros((positions.size,) * 2), np.zeros(positions.size)
    for i in range(positions.size):
        for d, p in enumerate(pmf):
            moves[i, i - d if d <= i else -1] += p
            ordering[i] += p * (d > i)
    law = np.linalg.solve((np.eye(positions.size) - moves + 1).T, np.ones(positions.size))
    covered = reduce(np.convolve, [pmf] * (lead_time + 1))
    net = positions[:, None] - np.arange(covered.size)
    return law @ (setup * ordering + np.maximum(holding * net, -backorder * net) @ covered)


def test_stationary_poisson():
    assert long_run(poisson_pmf(10), 64, 0, 1, 9) == (6, 40, pytest.approx(35.022, abs=5e-4))


def test_non_stationary_poisson():
    policy = finite_horizon([poisson_pmf(mean) for mean in (20, 40, 60, 40)], 100, 0, 1, 10)
    assert policy.cost == pytest.approx(332.177, abs=5e-4)
    assert policy.reorder_point[0] >= 0
    assert (policy.order_up_to[0], policy.violation) == (67, None)


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.booleans())
def test_finite_horizon_agrees_with_a_plain_recursion(seed, steady):
    rng = np.random.default_rng(seed)
    n, lead = int(rng.integers(1, 6)), int(rng.choice([0, 0, 1, 2]))
    pmfs = [rng.dirichlet(np.full(rng.integers(1, 5), 0.5)) for _ in range(n)]
    costs = (rng.random((4, n)) * [[rng.choice([2, 25])], [rng.choice([0, 6])], [2], [8]]).round(rng.choice([0, 3]))
    if steady:
        costs[0] = costs[0, 0]
    opening, pipeline = int(rng.integers(-6, 7)), tuple(rng.integers(0, 3, lead).tolist())
    policy = finite_horizon(pmfs, *costs, lead, opening, pipeline)
    assert policy.bound == pytest.approx(plain_recursion(pmfs, *costs, opening, pipeline), abs=1e-9)
    assert policy.cost == pytest.approx(plain_recursion(pmfs, *costs, opening, pipeline, policy), abs=1e-9)
    assert (policy.reorder_point[max(n - lead, 0) :] == -np.inf).all()
    assert policy.violation is None or not steady
    assert policy.violation or policy.cost == pytest.approx(policy.bound, abs=1e-9)


def test_a_rising_setup_cost_can_break_the_form():
    # From 0 it is best to order 1 and from 1 nothing, yet from 4 it pays to top up to 5 and avoid the dear set-up.
    pmfs, costs = [[0, 1], [0, 0, 0, 0, 1]], ([0.1, 6], [0, 0], [2, 2], [20, 20])
    policy = finite_horizon(pmfs, *costs, opening=4)
    assert policy.violation[:2] == ("(s, S) form", 1)
    assert policy.cost > policy.bound == pytest.approx(plain_recursion(pmfs, *costs, 4, ()))


@given(st.integers(0, 2**32))
def test_long_run_is_the_best_pair(seed):
    rng = np.random.default_rng(seed)
    pmf, lead = rng.dirichlet(np.ones(rng.integers(2, 5))), int(rng.integers(3))
    setup, holding, backorder = rng.choice([0, 3, 12]), rng.uniform(1, 2), rng.uniform(1, 9)
    point, level, cost = long_run(pmf, setup, 2, holding, backorder, lead)
    cost -= 2 * pmf @ np.arange(pmf.size)
    assert cost == pytest.approx(chain_cost(pmf, setup, holding, backorder, lead, point, level))
    pairs = [(s, up_to) for up_to in range(16) for s in range(-7, up_to)]
    assert cost == pytest.approx(min(chain_cost(pmf, setup, holding, backorder, lead, *pair) for pair in pairs))


@pytest.mark.parametrize(("mean", "setup"), [(10, 64), (600, 200)])
def test_a_long_horizon_settles_at_the_long_run_cost(mean, setup):
    short, long = (finite_horizon([poisson_pmf(mean)] * n, setup, 0, 1, 9, lead_time=1) for n in (150, 200))
    assert (long.cost - short.cost) / 50 == pytest.approx(long_run(poisson_pmf(mean), setup, 0, 1, 9, 1).cost)
    assert long.violation is None


def test_no_demand_costs_nothing():
    assert long_run([1, 0], 5, 1, 1, 1) == (-1, 0, 0)


def test_too_many_positions_are_refused():
    with pytest.raises(StateLimitError, match="limit is 1,000"):
        finite_horizon([[0.5, 0.5]], 1e12, 0, 1, 1, max_states=1000)
    with pytest.raises(StateLimitError):
        long_run([0.5, 0.5], 1e12, 0, 1, 1, max_states=1000)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="sums to 1"):
        finite_horizon([[0.5, 0.4]], 1, 0, 1, 1)
    with pytest.raises(ValueError, match="receipt"):
        finite_horizon([[1], [1]], 1, 0, 1, 1, receipts=[0, 3])
    with pytest.raises(ValueError, match="positive"):
        long_run([0.5, 0.5], 1, 0, 0, 1)
