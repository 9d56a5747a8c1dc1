"""Both two-stage kernels against a MILP written in the problem's own variables."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from stochplan_solvers.exact.two_stage import Shortage, TwoStageData, fixed_linear, shortage, violated_condition
from stochplan_solvers.exact.two_stage_concave import concave, grid_size

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "two_stage.json").read_text())
SEEDS = st.integers(0, 2**32)


def by_period(data):
    return [np.broadcast_to(np.asarray(field, float), len(data.demand)) for field in data[:11]]


def milp_optimum(data, breakpoints=(), slopes=(0.0,)):
    """Columns: x1, x2, the three stocks, then a quantity and a binary for each segment of the shipping cost."""
    d, cap1, cap2, c1, c2, h1, h2, hf, f, v, most = by_period(data)
    n, k = len(d), len(slopes)
    big = d.sum() + data.first_stock + 1
    edges = np.array([0, *breakpoints, big + max(breakpoints, default=0)])
    at_edge = np.append(0, np.cumsum(np.diff(edges) * slopes))
    eye, zero = np.eye(n), np.zeros((n, n))
    change, delay, opening = eye - np.eye(n, k=-1), np.eye(n, k=-data.lead_time), eye[0]

    def rows(blocks, low, high):
        return LinearConstraint(np.hstack([blocks.get(j, zero) for j in range(5 + 2 * k)]), low, high)

    def shipped(matrix):
        return dict.fromkeys(range(5, 5 + k), matrix)

    constraints = [
        rows({0: -eye, 2: change} | shipped(eye), *[opening * data.first_stock] * 2),
        rows({1: eye, 3: change} | shipped(-delay), *[opening * data.inbound_stock] * 2),
        rows({1: eye, 4: -change}, d, d),
        rows(shipped(eye), 0, np.where(np.arange(n) + data.lead_time < n, most, 0)),
        rows(dict.fromkeys(range(5 + k, 5 + 2 * k), eye), 0, 1),
    ]
    for j in range(k):
        constraints.append(rows({5 + j: eye, 5 + k + j: -edges[j + 1] * eye}, -np.inf, 0))
        constraints.append(rows({5 + j: eye, 5 + k + j: -edges[j] * eye}, 0, np.inf))
    fixed = [f + at_edge[j] - slopes[j] * edges[j] for j in range(k)]
    result = milp(
        np.concatenate([c1, c2, h1, h2, hf, *[v + slope for slope in slopes], *fixed]),
        constraints=constraints,
        bounds=Bounds(0, np.concatenate([cap1, cap2, np.full((3 + k) * n, np.inf), np.ones(k * n)])),
        integrality=np.repeat([0, 1], [(5 + k) * n, k * n]),
        options={"mip_rel_gap": 0},
    )
    assert result.status in (0, 2)
    return result.fun


def check(plan, optimum, data, breakpoints=(), slopes=(0.0,)):
    """The plan is feasible, costs what it says, and that is the optimum."""
    if optimum is None:
        assert isinstance(plan, Shortage)
        return
    d, cap1, cap2, c1, c2, h1, h2, hf, f, v, most = by_period(data)
    arrivals = np.append(np.zeros(data.lead_time), plan.shipment)
    assert not arrivals[len(d) :].any()
    stocks = [
        data.first_stock + np.cumsum(plan.first - plan.shipment),
        data.inbound_stock + np.cumsum(arrivals[: len(d)] - plan.second),
        np.cumsum(plan.second - d),
    ]
    assert np.min(stocks) > -1e-8
    for flow, limit in [(plan.first, cap1), (plan.second, cap2), (plan.shipment, most)]:
        assert ((flow >= 0) & (flow <= limit)).all()
    edges = np.array([0, *breakpoints, np.inf])
    tariff = np.clip(plan.shipment[:, None] - edges[:-1], 0, np.diff(edges)) @ slopes
    cost = c1 @ plan.first + c2 @ plan.second + v @ plan.shipment + f @ (plan.shipment > 0) + tariff.sum()
    assert plan.cost == pytest.approx(cost + np.sum(np.array([h1, h2, hf]) * stocks), rel=1e-10, abs=1e-9)
    assert plan.cost == pytest.approx(optimum, rel=1e-6, abs=1e-4)


def instance(seed, *, for_concave=False):
    """Mostly inside the kernel's conditions; fractional, with idle periods, and often tight or infeasible."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    lead = int(rng.choice([0, 0, 1, 2]))
    decimals = rng.choice([0, 1, 12])
    d = (rng.uniform(0, 10, n) * (rng.random(n) < 0.75)).round(decimals)
    d[: rng.integers(0, 4)] = 0

    def capacity():
        kind = rng.integers(5)
        if kind == 0:
            return np.full(n, np.inf)
        if kind == 1 or (for_concave and decimals == 12):
            return np.round(rng.uniform(4, 12), decimals) * (rng.random(n) < 0.9)
        if kind == 2:
            return np.roll(d, -lead)
        return np.where(rng.random(n) < 0.1, np.inf, rng.uniform(2, 14, n).round(decimals))

    def unit_cost(margin):
        """Falls by no more than the margin from one period to the next."""
        cost = np.append(0, np.cumsum(margin - rng.uniform(0, 2, n) * (rng.random(n) < 0.7)))[:n]
        return cost - cost.min() + rng.choice([0, 1])

    h1, h2, hf = rng.uniform(0, 2, (3, n)) * (rng.random((3, n)) < 0.9)
    c1, v = rng.uniform(0, 5, (2, n)) if for_concave else (unit_cost(h1), unit_cost(np.roll(h2, -lead) - h1))
    stocks = (rng.choice([0, 0, 8, 30], 2) * rng.random(2)).round(decimals)
    most = capacity() if for_concave and rng.random() < 0.5 else np.inf
    f = rng.uniform(0, rng.choice([0, 5, 60]), n)
    return TwoStageData(d, capacity(), capacity(), c1, unit_cost(hf - h2), h1, h2, hf, f, v, most, lead, *stocks)


@pytest.mark.parametrize("row", REFERENCE)
def test_reference_optima(row):
    data = TwoStageData(*(row[key] for key in ["d", "C1", "C2", "c1", "c2", "h1", "h2", "hf", "f", "v"]))
    assert (violated_condition(data) is None) == row["dp_conditions_hold"]
    assert (shortage(data) is None) == (row["optimum"] is not None)
    for kernel in (fixed_linear, concave):
        if row["optimum"] is not None and violated_condition(data, concave=kernel is concave):
            with pytest.raises(ValueError, match="fails"):
                kernel(data)
        elif kernel is concave and grid_size(data).bytes > 2**30:
            with pytest.raises(MemoryError, match="bytes"):
                kernel(data)
        else:
            check(kernel(data), row["optimum"], data)


@settings(max_examples=100)
@given(SEEDS)
def test_labelling_agrees_with_the_milp(seed):
    data = instance(seed)
    if violation := violated_condition(data):
        assert data.first_stock + data.inbound_stock > sum(data.demand), violation
    else:
        check(fixed_linear(data), milp_optimum(data), data)


@settings(max_examples=60)
@given(SEEDS)
def test_concave_agrees_with_the_milp(seed):
    data = instance(seed, for_concave=True)
    rng = np.random.default_rng(seed)
    tariff = np.sort(rng.uniform(1, 15, seed % 3)), -np.sort(-rng.uniform(0, 6, seed % 3 + 1))
    if violation := violated_condition(data, concave=True):
        assert data.first_stock + data.inbound_stock > sum(data.demand), violation
    else:
        check(concave(data, *tariff), milp_optimum(data, *tariff), data, *tariff)


@given(SEEDS)
def test_the_kernels_agree_on_long_tight_horizons(seed):
    rng = np.random.default_rng(seed)
    d, capacity, f = rng.integers(0, 10, 60), rng.integers(2, 10, 60), rng.uniform(0, 200, 60)
    data = TwoStageData(d, capacity, 12, 1, 1, 0.3, 0.5, 1, f, 1, lead_time=1, first_stock=20, inbound_stock=10)
    check(fixed_linear(data), getattr(concave(data), "cost", None), data)


def test_the_counterexample_to_the_printed_conditions_is_refused():
    data = TwoStageData([0, 1], [1, 0], [1, 1], 0, [0, 1.5], 1, 2, 2.1, 1)
    assert milp_optimum(data) == pytest.approx(3.1)
    assert violated_condition(data)[:2] == violated_condition(data, concave=True)[:2] == ("A", 1)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"first_cost": [0, 0, 2]}, ("B", 2)),
        ({"shipping_cost": [0, 2, 2]}, ("C", 1)),
        ({"inbound_holding": [2, 0.5, 2], "lead_time": 1, "inbound_stock": 1}, ("C", 1)),
        ({"first_stock": 9, "lead_time": 2, "inbound_stock": 2}, ("C", 1)),
        ({"shipping_capacity": [9, 2, 9]}, ("shipping capacity", 2)),
    ],
)
def test_what_labelling_refuses_the_grid_solves(change, expected):
    data = TwoStageData([1, 1, 1], first_holding=1, inbound_holding=2, finished_holding=3)._replace(**change)
    assert violated_condition(data)[:2] == expected
    check(concave(data), milp_optimum(data), data)


def test_a_surplus_that_is_cheaper_to_finish_is_refused():
    data = TwoStageData([1], inbound_holding=2, finished_holding=1, inbound_stock=5)
    assert violated_condition(data, concave=True)[:2] == ("A", 1)
    assert violated_condition(data._replace(inbound_stock=1)) is None


@pytest.mark.parametrize("kernel", [fixed_linear, concave])
@pytest.mark.parametrize(
    ("change", "stage", "period", "shortfall"),
    [
        ({"first_capacity": 20}, "first", 2, [0, 20]),
        ({"second_capacity": 20}, "second", 2, [0, 20]),
        ({"shipping_capacity": 20}, "shipping", 2, [0, 20]),
        ({"lead_time": 1, "inbound_stock": 4}, "shipping", 1, [6, 0]),
        ({"first_capacity": [10, 99], "second_capacity": [99, 20]}, "first", 2, [0, 30]),
    ],
)
def test_infeasibility_names_stage_and_period(kernel, change, stage, period, shortfall):
    result = kernel(TwoStageData([10, 50], **change))
    assert (result.stage, result.period, result.shortfall.tolist()) == (stage, period, shortfall)


@pytest.mark.parametrize("kernel", [fixed_linear, concave])
def test_ties_go_to_the_latest_plan(kernel):
    plan = kernel(TwoStageData([0, 2, 0, 5], first_capacity=4, first_cost=0.1, shipping_cost=0.3))
    assert (plan.first.tolist(), plan.shipment.tolist()) == ([0, 2, 1, 4], [0, 2, 0, 5])


def test_grid_size_covers_the_memory_used():
    data = TwoStageData(np.random.default_rng(0).uniform(0, 10, 30), first_capacity=11.3, fixed_cost=9)
    concave(data)
    tracemalloc.start()
    concave(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= grid_size(data).bytes <= 2 * peak


def test_varying_capacities_without_a_common_step_have_no_grid():
    data = TwoStageData(np.ones(40), first_capacity=np.random.default_rng(0).uniform(2, 3, 40))
    assert grid_size(data).bytes == np.inf
    with pytest.raises(ValueError, match="no exact grid"):
        concave(data)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="concave"):
        concave(TwoStageData([1]), [5], [1, 2])
    with pytest.raises(ValueError, match="demand"):
        fixed_linear(TwoStageData([1, np.nan]))
