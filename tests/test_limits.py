"""Memory guards see the limits of the process, and oversized input gets an answer or a refusal."""

import os
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import pyomo_stochplan as sp
from pyomo_stochplan import _memory
from support import ROOT, single

linux = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")

CONTAINERS = {
    "version 2": {
        "memberships": "0::/\n",
        "memory.max": "900000000\n",
        "memory.current": "700000000\n",
        "memory.stat": "anon 600000000\nactive_file 40000000\ninactive_file 60000000\n",
    },
    "version 2, limited by a parent": {
        "memberships": "0::/jobs/mine\n",
        "jobs/mine/memory.max": "max\n",
        "jobs/memory.max": "900000000\n",
        "jobs/memory.current": "600000000\n",
    },
    "version 1": {
        "memberships": "5:cpu:/other\n4:blkio,memory:/jobs/mine\n0::/\n",
        "memory/memory.limit_in_bytes": "9223372036854771712\n",
        "memory/jobs/mine/memory.limit_in_bytes": "900000000\n",
        "memory/jobs/mine/memory.usage_in_bytes": "700000000\n",
        "memory/jobs/mine/memory.stat": "total_inactive_file 100000000\n",
    },
    "version 1, mounted at its own group": {
        "memberships": "4:memory:/docker/abc\n",
        "memory/memory.limit_in_bytes": "900000000\n",
        "memory/memory.usage_in_bytes": "600000000\n",
    },
}


@pytest.mark.parametrize("files", CONTAINERS.values(), ids=CONTAINERS)
def test_what_is_left_of_a_containers_limit(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIPS", tmp_path / "memberships")
    assert _memory.available_bytes() == 3e8
    with pytest.raises(sp.TooLargeError, match=r"needs about 0\.4 GB of memory, and the limit is 0\.3 GB"):
        _memory.require_memory(4e8, "this")


@linux
@pytest.mark.parametrize(("limit", "usage"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_what_is_left_under_ulimit(limit, usage):
    import resource

    import psutil

    kind = getattr(resource, limit)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), usage) + 3 * 10**8, before[1]))
    try:
        left = _memory.available_bytes()
    finally:
        resource.setrlimit(kind, before)
    assert left == approx(3e8, rel=0.1)


UNDER_A_CAP = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import pytest
from scipy import stats
import pyomo_stochplan as sp
from support import single

coin, target, huge = sp.Discrete({0: 0.5, 1: 0.5}), sp.NoStockout(0.95), sp.Poisson(1e15)
book, line = sp.MakeToOrderProblem([coin] * 3, 3, 1, 2), sp.PushPullProblem(1, (2, 2), (1, 1), 3, 2)
item = sp.Item("x", sp.Poisson(3), 1, backorder_cost=9)
for number, call in enumerate([
    lambda: sp.evaluate(single(huge, 52, service=target), sp.BaseStock(1e15)),
    lambda: sp.tune(single(huge, 52, service=target), sp.BaseStock),
    lambda: sp.solve(single(stats.binom(10**14, 0.5), 52, service=target)),
    lambda: sp.solve(single(sp.NegativeBinomial([1e9 * t for t in range(1, 53)], 1e12), 52, service=target)),
    lambda: sp.simulate(single(3, 5), sp.BaseStock(4), 10**8),
    lambda: coin.sample(10**4, 10**5),
    lambda: sp.solve(sp.MakeToOrderProblem([huge] * 3, 50, 1, 2)),
    lambda: sp.tune(sp.MakeToOrderProblem([coin] * 3, 1e15, 1, 2), sp.XTRule),
    lambda: sp.simulate(book, sp.XTRule(1, 2), periods=10**9),
    lambda: sp.solve(sp.PushPullProblem(1, (2, 2), (1, 1), 3, 1e9)),
    lambda: sp.simulate(line, lambda state: (1, state[0]), periods=10**12),
    lambda: sp.solve(sp.PeriodicPushPullProblem(52, sp.Poisson(1e4), None, (1, 1), (1, 1), 5, 2)),
    lambda: sp.solve(sp.NoBCProblem([item], 5, total=2 * 10**7)),
    lambda: sp.simulate(sp.NoBCProblem([item], 5), {"x": 4}, 10**6, periods=10**7),
    lambda: sp.simulate(single(sp.Poisson(3), 10**6, service=target), sp.BaseStock(4), 2 * 10**7),
    lambda: sp.evaluate(single(sp.Poisson(3), 10**7, service=target), sp.BaseStock(4)),
    lambda: sp.tune(single(sp.Poisson(1e7), 52, backorder_cost=9, lead_time=5), sp.ReorderPoint),
    lambda: sp.tune(single(sp.Poisson(6e6), 52, backorder_cost=9), sp.ReorderPoint),
    lambda: sp.tune(single(sp.Poisson(3), 10**8, backorder_cost=9), sp.ReorderPoint),
    lambda: sp.tune(single(sp.Poisson(3), 10**6, backorder_cost=9), sp.DynamicPolicy),
    lambda: sp.solve(single(sp.Poisson(3), 10**6, backorder_cost=9, setup_cost=50)),
]):
    print(number, flush=True)
    with pytest.raises(sp.TooLargeError):
        call()
"""


@linux
def test_absurd_sizes_are_refused_under_a_cap():
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", UNDER_A_CAP], check=True, timeout=120, env=environment)


@pytest.mark.parametrize("demand", [sp.Poisson(1e15), stats.poisson(1e15), sp.Gamma(1e15, 1e15**0.5)])
def test_huge_demand_gets_the_normal_laws_answer(demand):
    problem, sd = single(demand, 52, service=sp.NoStockout(0.95)), np.sqrt(1e15 * np.arange(1, 53))
    score = stats.norm.ppf(0.95)
    assert sp.solve(problem).expected_cost == approx((score * 0.95 + stats.norm.pdf(score)) * sd.sum(), rel=1e-5)


def test_a_huge_base_stock_is_simulated():
    run = sp.simulate(single(sp.Poisson(1e15), 52, service=sp.NoStockout(0.95)), sp.BaseStock(1e15), seed=1)
    assert run.no_stockout.mean == approx(0.5, abs=0.01)


@pytest.mark.parametrize("mean", [3e6, 1e9])
def test_the_far_tail_of_a_large_poisson_law(mean):
    demand = sp.Poisson(mean)
    values, weights = demand.pmf()
    for score in (-2, 1, 5):
        supply = np.floor(mean + score * mean**0.5)
        assert 1 - demand.cdf([supply])[0] == approx(weights[values > supply].sum(), rel=1e-5)
        assert demand.expected_shortage([supply])[0] == approx(np.maximum(values - supply, 0) @ weights, rel=1e-4)


def test_huge_cycles_and_stocks_have_answers():
    coin = sp.Discrete({0: 0.5, 1: 0.5})
    problem = sp.MakeToOrderProblem([coin] * 3, 1e12, 1, 2)
    rule = sp.tune(problem, sp.CyclicRule)
    assert rule.cycle == approx((2 * 1e12 / 3) ** 0.5, rel=1e-5)
    assert sp.evaluate(problem, sp.CyclicRule(10**15)).cost.mean == approx(1.5e15)
    full = sp.PeriodicPushPullProblem(2, coin, 2, (0, 0), (1, 1), 1, 2, start=(10**12,) * 3)
    assert sp.evaluate(full, lambda state, period: (0, 0)).cost.mean == approx(3e12 - 5.25, abs=0.01)


def test_a_rule_is_tuned_for_a_heavy_tail():
    law = stats.zipf(3.5)
    assert sp.tune(single(law, 52, backorder_cost=30), sp.BaseStock).level == law.ppf(30 / 31)
