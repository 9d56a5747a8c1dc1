"""`n_jobs` under each of joblib's backends."""

import _thread
import contextlib
import signal
import threading
import time
from unittest import mock

import joblib
import numpy as np
import pyomo.environ as pyo
import pytest
from joblib.externals.loky import get_reusable_executor

import pyomo_stochplan as sp
from pyomo_stochplan._workers import interruptibly, run_jobs
from pyomo_stochplan.control.policies.table import DECIDERS
from support import single

COIN = sp.Discrete({0: 0.5, 2: 0.5})


def capped(block):
    block.cap = pyo.Constraint(block.periods, rule=lambda b, t: b.production["x", "plant", t] <= 12 + t)


def simulations(n_jobs):
    """Every kind of simulation, in several jobs each, with policies that plain pickle refuses."""
    planning = single(sp.Poisson(10), 4, backorder_cost=9)
    cell = sp.NoBCProblem([sp.Item("x", sp.Poisson(3), 1, backorder_cost=9)], 5)
    runs = [
        (planning, sp.RollingHorizon(2, customize=lambda block: capped(block)), {"paths": 20}),
        (sp.MakeToOrderProblem([COIN] * 2, 3, 1, 2), lambda book: int(book[0] > 1), {"periods": 5}),
        (sp.PushPullProblem(1, (2, 2), (1, 1), 3, 2), lambda state: (state[0] < 2, state[0]), {"periods": 3}),
        (sp.PeriodicPushPullProblem(3, COIN, 2, (1, 1), (1, 1), 5, 2), lambda state, t: (1, state[0]), {}),
        (cell, {"x": 6}, {"paths": 3, "periods": 100}),
    ]
    with mock.patch("pyomo_stochplan.models.no_bc.simulation._DRAWS_IN_A_JOB", 100):
        return [sp.simulate(problem, policy, seed=1, n_jobs=n_jobs, **options) for problem, policy, options in runs]


@pytest.fixture(scope="module")
def alone():
    return simulations(1)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential", "dask"])
def test_every_backend_gives_the_same_results(backend, alone):
    with contextlib.ExitStack() as stack:
        if backend == "dask":
            from distributed import Client, LocalCluster

            local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(
                1,
                2,
                processes=False,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs=local,
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        stack.enter_context(joblib.parallel_config(backend=backend))
        for run, expected in zip(simulations(2), alone):
            assert np.array_equal(run.path_costs, expected.path_costs)
            assert (run.no_stockout, run.fill_rate) == (expected.no_stockout, expected.fill_rate)


def test_threads_build_their_windows_one_at_a_time():
    inside, most = [], []

    def customize(block):
        inside.append(block)
        time.sleep(0.01)
        most.append(len(inside))
        inside.pop()

    problem = single(sp.Poisson(10), 4, backorder_cost=9)
    with joblib.parallel_config(backend="threading"):
        sp.simulate(problem, sp.RollingHorizon(2, customize=customize), 16, n_jobs=4)
    assert len(most) >= 16 and max(most) == 1


def test_a_thread_stops_when_its_run_has_failed():
    started, ended = threading.Event(), threading.Event()

    def work(job, advance):
        if job == 0:
            started.wait(10)
            raise KeyError
        started.set()
        try:
            for _ in range(3000):
                time.sleep(0.01)
                advance(1)
        finally:
            ended.set()

    with pytest.raises(KeyError):
        list(run_jobs(work, [0, 1], 2, float, "threads"))
    assert ended.wait(10)


def test_an_interrupt_does_not_wait_for_long_work(request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits an ignored SIGINT
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    released, finished = threading.Event(), threading.Event()

    def work():
        time.sleep(0.05)
        _thread.interrupt_main()
        released.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(work, seconds=60)
    assert not finished.is_set()
    released.set()


def test_long_work_gives_its_result_or_its_error():
    assert interruptibly(lambda: 7, seconds=60) == 7
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0, seconds=60)


def every_kind_of_policy():
    """A problem and a policy of each class in the table, and a function."""
    item = sp.Item("x", sp.Poisson(4), holding_cost=1, backorder_cost=9)
    problem = sp.PlanningProblem(5, [item], [sp.Source("far", lead_time=1), sp.Source("near", unit_cost=2)])
    rules = sp.BaseStock(9), sp.EchelonBaseStock(9), sp.ReorderPoint(6, 12), sp.Threshold(9, 3), sp.DualIndex(5, 10)
    planned = sp.solve(problem), sp.RollingHorizon(3), sp.tune(problem, sp.DynamicPolicy)
    return problem, [*rules, *planned, lambda state: {"near": np.maximum(6 - state.position, 0)}]


def test_every_kind_of_policy_runs_in_processes_that_have_run_nothing_else():
    """A worker that an earlier job has used has already imported that job's code, which can hide a missing import."""
    problem, policies = every_kind_of_policy()
    assert set(DECIDERS) <= set(map(type, policies))
    for policy in policies:
        get_reusable_executor().shutdown()
        alone, shared = (sp.simulate(problem, policy, 40, seed=3, n_jobs=n_jobs) for n_jobs in (1, 2))
        assert np.array_equal(alone.path_costs, shared.path_costs)
        assert (alone.no_stockout, alone.fill_rate) == (shared.no_stockout, shared.fill_rate)
