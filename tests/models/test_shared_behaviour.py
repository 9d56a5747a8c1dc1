"""What holds for all three decision models: options, limits, progress and common random numbers."""

import io
import pickle
import signal
import sys
from contextlib import contextmanager
from dataclasses import replace

import joblib
import numpy as np
import pytest
from pytest import approx

import pyomo_stochplan as sp
from pyomo_stochplan import _progress
from pyomo_stochplan.models.mdp import solve as mdp
from stochplan_solvers.families.value_iteration import iterate, relax, settle

ORDERS = sp.MakeToOrderProblem([sp.Poisson(1)] * 3, 20, 1, 3)
CONTINUOUS = sp.PushPullProblem(1, (3, 4), (1, 2), 5, 20)
PERIODIC = sp.PeriodicPushPullProblem(8, sp.Poisson(2), 4, (1, 1), (1, 2), 10, 15)
each_problem = pytest.mark.parametrize("problem", [ORDERS, CONTINUOUS, PERIODIC], ids=lambda p: type(p).__name__)


@each_problem
def test_problems_and_solutions_are_plain_data(problem, capsys):
    assert pickle.loads(pickle.dumps(problem)) == replace(problem) == problem
    solution = pickle.loads(pickle.dumps(sp.solve(problem, method="dp")))
    assert solution.method == "dp" and solution.gap <= 1e-8
    assert "Probability on the edge" in repr(solution) and "<table" in solution._repr_html_()
    assert capsys.readouterr() == ("", "")


@each_problem
def test_options_that_do_not_apply_are_refused(problem):
    with pytest.raises(sp.UnsupportedError, match="no Pyomo formulation"):
        sp.solve(problem, method="milp")
    with pytest.raises(sp.UnsupportedError, match="solver='cbc'"):
        sp.solve(problem, solver="cbc")
    with pytest.raises(sp.UnsupportedError, match="not dict"):
        sp.tune(problem, dict)
    policy = sp.solve(problem).policy
    with pytest.raises(sp.InputError, match="leaves none of the 8 periods"):
        sp.simulate(problem, policy, periods=8, warmup=8)
    with pytest.raises(sp.StochplanError, match="demand"):
        sp.simulate(problem, policy, demand={"shirt": [1, 2]})
    with pytest.raises(sp.InputError, match="unknown column 'stock'"):
        policy.to_frame(stock=1)


@pytest.mark.parametrize(
    "problem",
    [
        replace(ORDERS, orders=[sp.Poisson(500)] * 8),
        replace(ORDERS, orders=[sp.Poisson(1)] * 40),
        replace(ORDERS, penalty_cost=1e-12),
        replace(CONTINUOUS, arrival_rate=3 - 1e-9),
        replace(CONTINUOUS, shipment_cost=1e12),
        replace(PERIODIC, demand=sp.Poisson(20_000), capacity=None),
    ],
)
def test_a_state_space_too_large_for_memory_is_refused(problem):
    with pytest.raises(sp.TooLargeError, match=r"states.* GB of memory, and the limit is"):
        sp.solve(problem)


@pytest.mark.parametrize("problem", [ORDERS, CONTINUOUS], ids=["orders", "continuous"])
def test_a_solve_that_is_cut_short_is_not_optimal(problem):
    short, least = sp.solve(problem, time_limit=1e-9), sp.solve(problem).objective
    assert short.status == "feasible" and "time limit" in short.reason
    assert short.objective > least and not short.bound > least


@pytest.mark.parametrize("problem", [CONTINUOUS, PERIODIC], ids=["continuous", "periodic"])
def test_a_state_space_that_has_not_been_confirmed_is_not_optimal(problem, monkeypatch):
    module = f"pyomo_stochplan.models.push_pull.{'periodic_solve' if problem is PERIODIC else 'solve'}"
    least = sp.solve(problem).objective

    def run_out_of_time(*arguments):
        monkeypatch.setattr(mdp.Monitor, "expired", True)
        return mdp.grown(*arguments)

    monkeypatch.setattr("pyomo_stochplan.models.push_pull.periodic_solve._SOLVED_WHOLE", 0)
    monkeypatch.setattr(f"{module}.grown", run_out_of_time)
    short = sp.solve(problem, time_limit=100)
    assert short.status == "feasible" and "time limit" in short.reason
    assert short.objective == approx(least, rel=1e-4)


def test_backward_induction_has_no_answer_until_it_ends():
    with pytest.raises(sp.SolveError, match="time limit"):
        sp.solve(PERIODIC, time_limit=1e-9)


@each_problem
@pytest.mark.parametrize("gap", [0.05, 0])
def test_the_bounds_hold_at_any_gap(problem, gap):
    solution, least = sp.solve(problem, gap=gap), sp.solve(problem).objective
    cost = sp.evaluate(problem, solution).cost.mean * getattr(problem, "periods", 1)
    assert solution.status == "optimal" and solution.gap <= max(gap, 1e-10)
    assert solution.bound <= least * (1 + 1e-7) and cost <= solution.objective * (1 + 1e-7)


@each_problem
def test_progress_shows_at_a_terminal(problem, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    sp.solve(problem)
    assert "step" in terminal.getvalue()


@each_problem
def test_ctrl_c_stops_a_solve_at_the_next_step(problem, monkeypatch):
    steps = []

    @contextmanager
    def interrupted(description, unit):
        yield lambda amount: (steps.append(amount), len(steps) == 2 and signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(mdp, "progress", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sp.solve(problem)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(steps) == 2


@each_problem
def test_the_seed_alone_fixes_a_simulation(problem):
    policy, options = sp.solve(problem).policy, {"paths": 600, "periods": 8}
    first = sp.simulate(problem, policy, seed=5, **options).path_costs
    with joblib.parallel_config(backend="threading"):
        assert np.array_equal(first, sp.simulate(problem, policy, seed=5, n_jobs=2, **options).path_costs)
    assert not np.array_equal(first, sp.simulate(problem, policy, seed=6, **options).path_costs)
    assert not np.array_equal(first[:100], first[500:])


@each_problem
def test_compare_pairs_the_paths(problem):
    other = sp.XTRule(4, 3) if problem is ORDERS else sp.CappedShipment(5)
    periods = getattr(problem, "periods", 40)
    row = sp.compare(problem, {"best": sp.solve(problem), "other": other}, paths=300, periods=periods, seed=0).loc[
        "other"
    ]
    assert 0 < row.difference_high - row.difference_low < row.cost_high - row.cost_low


def test_bounds_that_rounding_keeps_apart_do_not_count_as_converged():
    found = iterate(lambda values: (values, 1.0, 1.001), np.array([0, 1e13]), 1e-8)
    assert not found.converged and (found.low, found.high) == (1.0, 1.001)


def test_a_periodic_chain_has_a_cost_and_a_steady_state():
    costs = np.arange(40.0)
    found = iterate(lambda values: relax(values, costs + np.roll(values, -1), 0.7), np.zeros(40), 1e-9)
    assert found.converged and found.low <= 19.5 <= found.high
    mass, settled = settle(lambda mass: np.roll(mass, 1), np.eye(40)[0], 0.7, lambda: False)
    assert settled and mass == approx(np.full(40, 1 / 40), abs=1e-11)


def test_a_chain_with_two_closed_classes_settles_where_its_start_leads():
    moves = np.array([[0.996, 0.001, 0.003], [0, 1, 0], [0, 0, 1]])
    assert settle(lambda mass: mass @ moves, np.eye(3)[0], 0.7, lambda: False)[0] == approx([0, 0.25, 0.75], abs=1e-9)


@pytest.mark.parametrize(("problem", "idle"), [(ORDERS, lambda book: 0), (CONTINUOUS, lambda state: (0, 0))])
def test_a_policy_that_falls_ever_further_behind_has_no_long_run_cost(problem, idle):
    with pytest.raises(sp.UnsupportedError, match="no steady state"):
        sp.simulate(problem, idle, paths=10, seed=0)
    assert sp.simulate(problem, idle, paths=10, seed=0, periods=50).cost.mean > 0


def test_a_run_is_as_long_as_its_load_needs(monkeypatch):
    """Stage one keeps stage two supplied, so the orders wait in an M/M/1 queue, whose mean length is known."""
    monkeypatch.setattr("pyomo_stochplan.models.push_pull.simulation._DEFAULT_ORDERS", 40)
    busy = sp.PushPullProblem(1, (50, 1.25), (1e-9, 1e-9), 1, 0)

    def keep_five(state):
        return state[0] + state[1] < 5, state[0]

    short = sp.simulate(busy, keep_five, paths=500, seed=0, periods=50, warmup=10).cost
    settled = sp.simulate(busy, keep_five, paths=500, seed=0).cost
    assert short.high < 0.8 / (1 - 0.8) and settled.low < 0.8 / (1 - 0.8) < settled.high
    with pytest.raises(sp.UnsupportedError, match=r"99\.0% of capacity"):
        sp.simulate(replace(busy, arrival_rate=0.99 * 1.25), keep_five)
