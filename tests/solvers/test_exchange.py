"""The exchange algorithm against reference optima and an LP of tangents."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm

from stochplan_solvers.exact.exchange import ExchangeData, improve, solve, violated_condition

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "soft_targets.json").read_text())


def stock_cost(data, supply):
    """Expected holding and shortage cost, and a subgradient."""
    surplus = supply - data.mean
    z = np.where(data.sd > 0, surplus / np.where(data.sd > 0, data.sd, 1), np.where(surplus > 0, 50, -50))
    both = data.holding_cost + data.shortage_cost
    short = data.sd * norm.pdf(z) - surplus * norm.sf(z)
    return data.holding_cost * surplus + both * short, data.holding_cost - both * norm.sf(z)


def true_cost(data, production):
    """The cost of a plan, which must be feasible."""
    supply = data.opening + np.cumsum(production, axis=1)
    load = data.usage @ production
    assert production.min() >= 0
    assert (supply[:, -1] >= data.floor - 1e-7).all()
    assert data.usage @ supply[:, -1] >= data.aggregate_floor - 1e-7
    cost = np.sum(data.unit_cost * production + stock_cost(data, supply)[0])
    for width, slope in zip(data.tier_widths.T, data.tier_slopes.T):
        cost += slope @ np.minimum(load, width)
        load = np.maximum(load - width, 0)
    assert load.max() < 1e-7
    return cost


def lp_bounds(data):
    """Bounds on the optimum by adding tangents; columns are production, stock costs and tiers. None if infeasible."""
    items, periods = data.mean.shape
    n, tiers = items * periods, data.tier_widths.shape[1]
    running = sparse.kron(sparse.eye(items), np.tri(periods)).tocsr()
    last = running[periods - 1 :: periods]
    floors = np.append(data.floor - data.opening[:, -1], data.aggregate_floor - data.usage @ data.opening[:, -1])
    rows = [
        [sparse.kron([data.usage], sparse.eye(periods)), None, -sparse.kron(sparse.eye(periods), np.ones((1, tiers)))],
        [-sparse.vstack([last, sparse.csr_array([data.usage]) @ last]), None, None],
    ]
    limits = [np.zeros(periods), -np.maximum(floors, 0)]
    points = [data.mean + k * (data.sd + 1) for k in (-9, 0, 9)]
    for _ in range(40):
        for supply in points:
            value, slope = stock_cost(data, supply)
            rows.append([sparse.diags(slope.ravel()) @ running, -sparse.eye(n), None])
            limits.append((slope * (supply - data.opening) - value).ravel())
        result = linprog(
            np.concatenate([data.unit_cost.ravel(), np.ones(n), data.tier_slopes.ravel()]),
            A_ub=sparse.bmat(rows),
            b_ub=np.concatenate(limits),
            bounds=[(0, None)] * (2 * n) + [(0, width) for width in data.tier_widths.ravel()],
        )
        if result.status == 2:
            return None
        supply = data.opening + (running @ result.x[:n]).reshape(items, periods)
        upper = result.fun - result.x[n : 2 * n].sum() + stock_cost(data, supply)[0].sum()
        if upper - result.fun <= 1e-6 * upper + 1e-5:
            return result.fun, upper
        points = [supply + k * data.sd for k in (-0.02, 0, 0.02)]
    raise AssertionError("the tangents did not converge")


def instance(seed, most_items=4, most_periods=6):
    """Known and random demand, idle periods, closed and empty tiers, free resources and every kind of floor."""
    rng = np.random.default_rng(seed)
    shape = items, periods = rng.integers(1, most_items + 1), rng.integers(1, most_periods + 1)
    decimals = rng.choice([0, 9])

    def draw(high, size, zeros):
        return (rng.uniform(0, high, size) * (rng.random(size) >= zeros)).round(decimals)

    mean = np.cumsum(draw(20, shape, 0.2), axis=1)
    sd = np.sqrt(np.cumsum(draw(30, shape, 0.2), axis=1)) * (rng.random((items, 1)) < rng.choice([0, 0.7, 1, 1]))
    usage, tiers = rng.choice([0.3, 1, 2.5], items), (periods, rng.integers(1, 4))
    widths = draw(15 * items, tiers, 0.2)
    widths[rng.random(periods) < rng.choice([0, 0.3, 1]), -1] = np.inf
    opening = np.cumsum(draw(15, shape, 0.7), axis=1) - draw(10, (items, 1), 0.7)
    floor, aggregate, kind = np.full(items, -np.inf), -np.inf, rng.integers(4)
    if kind == 1:
        floor = np.where(rng.random(items) < 0.8, mean[:, -1] + sd[:, -1], floor)
    elif kind == 2:
        aggregate = usage @ (mean[:, -1] + 2 * sd[:, -1])
    elif kind == 3 and widths.max() < np.inf:
        floor = opening[:, -1] + widths.sum() * rng.dirichlet(np.ones(items)) / usage
    slopes, unit = np.cumsum(draw(10, tiers, 0.2), axis=1), draw(5, shape, rng.choice([0, 1]))
    return ExchangeData(
        mean, sd, draw(3, shape, 0.1), draw(30, shape, 0.1), widths, slopes, opening, usage, unit, floor, aggregate
    )


@pytest.mark.parametrize("case", REFERENCE["cases"])
def test_reference_optima(case):
    sd, level = np.array(REFERENCE["cumulative_std"]), case["service_level"]
    mean = np.cumsum(np.full(sd.shape, REFERENCE["mean_demand_per_period"]), axis=1)
    holding = np.array(REFERENCE["holding_cost"])[:, None]
    widths = [[width, np.inf] for width in case["source1_capacity"]]
    floor = norm.ppf(level, mean[:, -1], sd[:, -1])
    data = ExchangeData(
        mean, sd, holding, holding * level / (1 - level), widths, REFERENCE["source_costs"], floor=floor
    )
    plan = solve(data, gap=1e-9)
    assert plan.certified
    assert plan.cost == pytest.approx(case["optimal_cost"], abs=0.005)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_plan_and_bound_agree_with_the_lp(seed):
    data = instance(seed)
    bounds = lp_bounds(data)
    if bounds is None:
        assert violated_condition(data)[:2] == ("feasibility", data.mean.shape[1])
        return
    plans = list(improve(data, budget=2))
    for plan in plans:
        assert plan.bound <= bounds[1] + 1e-6
        assert plan.cost == np.inf or plan.cost == pytest.approx(true_cost(data, plan.production), rel=1e-9, abs=1e-9)
    assert plans[-1].certified
    assert plans[-1].cost == pytest.approx(bounds[0], rel=2e-6, abs=2e-5)
    assert np.diff([0] + [plan.chains for plan in plans]).max() <= 2


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_larger_instances_are_certified(seed):
    data = instance(seed, 30, 20)
    if violated_condition(data):
        data = data._replace(floor=-np.inf, aggregate_floor=-np.inf)
    plan = solve(data)
    assert plan.certified
    assert plan.cost == pytest.approx(true_cost(data, plan.production), rel=1e-9, abs=1e-9)


def test_full_periods_swap_two_items():
    # Both periods are full, so no single move is possible, and the cheaper item to hold must be the one made early.
    plan = solve(ExchangeData([[0, 10], [0, 10]], 0, [[5], [1]], 100, 10))
    assert (plan.production.tolist(), plan.cost) == ([[0, 10], [10, 0]], 10)


def test_prices_are_the_worth_of_capacity():
    data = ExchangeData([[10, 40, 60]], [[2, 4, 5]], 1, 9, [[20, np.inf]] * 3, [2, 30])
    plan = solve(data, gap=1e-10)
    for t in range(3):
        wider = solve(data._replace(tier_widths=np.add(data.tier_widths, 1e-3 * np.eye(3)[:, [t]])), gap=1e-10)
        assert (plan.cost - wider.cost) / 1e-3 == pytest.approx(plan.prices[t] - 2, abs=5e-3)


def test_free_holding_still_produces_late():
    plan = solve(ExchangeData([[0, 0, 0, 25]], 0, 0, 9, 10, 1))
    assert plan.production.tolist() == [[0, 5, 10, 10]]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"usage": 0}, ("usage", 0)),
        ({"tier_widths": [5, np.inf], "tier_slopes": [[1, 2], [2, 1]]}, ("convexity", 2)),
        ({"tier_widths": 5, "floor": 11}, ("feasibility", 2)),
    ],
)
def test_guards(change, expected):
    data = ExchangeData([[5, 10]], 1, 1, 9, **change)
    violation = violated_condition(data)
    assert violation[:2] == expected
    with pytest.raises(ValueError, match=violation.reason):
        solve(data)
