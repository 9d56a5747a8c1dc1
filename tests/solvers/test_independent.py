"""The greedy plan for independent items against each item's LP."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from stochplan_solvers.exact.independent import plan_independent


def lp_optimum(demand, holding, unit, capacity, lead):
    n = len(demand)
    balance = np.hstack([*(np.eye(n, k=-delay) for delay in lead), np.eye(n, k=-1) - np.eye(n)])
    bounds = [(0, most) for most in capacity.ravel()] + [(0, None)] * n
    result = linprog(np.append(unit, holding), A_eq=balance, b_eq=demand, bounds=bounds)
    return result.fun if result.status == 0 else np.inf


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_each_item_agrees_with_its_lp(seed):
    rng = np.random.default_rng(seed)
    n, decimals = rng.integers(1, 12), rng.choice([0, 1])
    demand = rng.uniform(0, 10, (3, n)).round(decimals) * (rng.random((3, n)) < 0.7)
    holding, unit = rng.uniform(0, 2, (3, n)).round(decimals), rng.uniform(0, 9, (7, n)).round(decimals)
    capacity = np.where(rng.random((7, n)) < 0.1, np.inf, rng.uniform(0, 7, (7, n)).round(decimals))
    item, lead = rng.integers(0, 3, 7), rng.choice([0, 0, 1, 3], 7)
    plan = plan_independent(demand, holding, item, unit, capacity, lead)
    assert ((plan.production >= 0) & (plan.production <= capacity + 1e-12)).all()
    assert not plan.production[np.arange(n) + lead[:, None] >= n].any()
    for i in range(3):
        mine = np.flatnonzero(item == i)
        sources = unit[mine], capacity[mine], lead[mine]
        supply, most = (
            np.cumsum(sum((np.append(np.zeros(lead[k]), flow[k])[:n] for k in mine), np.zeros(n)))
            for flow in (plan.production, capacity)
        )
        assert plan.shortfall[i] == pytest.approx(np.maximum(np.cumsum(demand[i]) - most, 0), abs=1e-9)
        assert plan.shortfall[i].any() == (lp_optimum(demand[i], holding[i], *sources) == np.inf)
        served = np.cumsum(demand[i]) - plan.shortfall[i]
        assert (supply - served).min() > -1e-9
        assert plan.cost[i] == pytest.approx((unit * plan.production)[mine].sum() + holding[i] @ (supply - served))
        assert plan.cost[i] == pytest.approx(lp_optimum(np.diff(served, prepend=0), holding[i], *sources), abs=1e-7)
        if not plan.shortfall[i].any():
            t = rng.integers(n)
            dearer = lp_optimum(demand[i] + 0.01 * np.eye(n)[t], holding[i], *sources)
            assert plan.marginal_cost[i, t] == pytest.approx((dearer - plan.cost[i]) / 0.01, abs=1e-5)


def test_each_source_has_its_own_lead_time():
    plan = plan_independent([[10] * 4], 1, [0, 0], [[1], [3]], lead_time=[2, 0])
    assert (plan.cost[0], plan.production.tolist()) == (80, [[10, 10, 0, 0], [10, 10, 0, 0]])


def test_infeasibility_is_reported_by_item():
    plan = plan_independent([[10, 50], [10, 30]], 1, [0, 1], 0, 20)
    assert plan.shortfall.tolist() == [[0, 20], [0, 0]]


def test_ties_go_to_the_later_period_then_the_first_source():
    plan = plan_independent([[0, 0, 5]], 0.1, [0, 0], [0.1, 0.2, 0.3], 2)
    assert plan.production.tolist() == [[0, 1, 2], [0, 0, 2]]


def test_a_pair_of_an_unknown_item_is_refused():
    with pytest.raises(ValueError, match="item"):
        plan_independent([[1]], 1, [1], 1)
