"""Every pair of features in every verb. Each answer agrees with another verb's, or is a refusal on the short list."""

import contextlib
import itertools

import numpy as np
import pytest
from pytest import approx

import pyomo_stochplan as sp
from matrix import FEATURES, NOT_A_PROBLEM, PAGE, PERIODS, REFUSALS, VERBS, covering_rows, problem_with, table

pytestmark = [
    pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning"),
    pytest.mark.filterwarnings("error::pyomo_stochplan.ModelWarning"),
]
ROWS = covering_rows()
WHOLE_LOTS = {"set-ups", "minimum lots", "lot multiples"}


@contextlib.contextmanager
def refused_if_listed(verb, features):
    """The verb must answer, unless the list says that it refuses. Then it must refuse, for a reason on the list."""
    if listed := [refusal for refusal in REFUSALS if refusal.verb == verb and features & set(refusal.features)]:
        with pytest.raises(sp.UnsupportedError, match="|".join(f"{each.message}.*{each.instead}" for each in listed)):
            yield
    else:
        yield


def agrees(run, cost):
    return run.cost.low - 1e-6 <= cost <= run.cost.high + 1e-6


def stocks_of(problem):
    if isinstance(problem, sp.PlanningProblem):
        return {item.name: item.initial_inventory for item in problem.items}
    return {(name, item): stock for name, site in problem.sites.items() for item, stock in stocks_of(site).items()}


def check_policy(problem, history, features, policy):
    """`simulate`, `evaluate`, `orders` and `backtest` say the same of a policy."""
    paths = 6 if isinstance(policy, sp.RollingHorizon) and features & WHOLE_LOTS else 100  # a search for each path
    run = sp.simulate(problem, policy, paths, seed=1, traces=True, confidence=0.9999)
    if not isinstance(policy, sp.Plan):
        with refused_if_listed(VERBS[4], features):
            assert agrees(run, sp.evaluate(problem, policy).cost.mean)
    today = run.traces["orders"].query("path == 0 and period == 1").quantity
    assert policy.orders(problem, 1, stocks_of(problem)).quantity.tolist() == approx(today.tolist(), abs=1e-6)
    # A backtest takes the longest, and it runs all the policies that do not plan in the same way. So those take turns.
    turn = (sp.Plan, sp.BaseStock, sp.ReorderPoint, sp.DynamicPolicy)[ROWS.index(features) % 4]
    if not isinstance(policy, sp.RollingHorizon | turn):
        return run
    result = sp.backtest(history, problem=problem, policy=policy)
    if isinstance(policy, sp.RollingHorizon):  # it plans on its own fit, so replay the orders that it gave
        orders = result.orders.query("method == 'fit'").quantity.to_numpy().reshape(-1, PERIODS)
        policy = lambda state: orders[None, :, state.period - 1]  # noqa: E731
    demand = {
        tuple(name.split(" / ")) if "/" in name else name: history[name].to_numpy()[-PERIODS:] for name in history
    }
    assert result.summary.cost["fit"] == approx(sp.simulate(problem, policy, demand=demand).cost.mean, rel=1e-6)
    return run


@pytest.mark.parametrize("features", ROWS, ids=range(len(ROWS)))
def test_every_verb(features, tmp_path):
    problem, history = problem_with(features)
    plan = sp.solve(problem)
    planned = check_policy(problem, history, features, plan)
    if "`customize` on real stock" not in features or "known demand" in features:
        assert agrees(planned, plan.expected_cost / PERIODS)
    runs = [check_policy(problem, history, features, sp.RollingHorizon(PERIODS))]
    if "known demand" in features:
        assert runs[0].cost.mean == approx(plan.expected_cost / PERIODS, rel=1e-5)
    for kind in (sp.BaseStock, sp.ReorderPoint):
        runs.append(check_policy(problem, history, features, sp.tune(problem, kind, paths=20)))
    with refused_if_listed(VERBS[3], features):
        trained = sp.tune(problem, sp.DynamicPolicy, gap=0.05, paths=100)
        run = check_policy(problem, history, features, trained)
        assert trained.cost.low - 1e-6 <= run.cost.high and run.cost.low <= trained.cost.high + 1e-6
        if not features & set(FEATURES["target"]):
            assert trained.bound <= min(each.cost.high for each in (planned, run, *runs)) + 1e-6
    with refused_if_listed(VERBS[5], features):
        sp.save(problem, tmp_path / "problem.json")
        assert sp.solve(sp.load(tmp_path / "problem.json")).objective == approx(plan.objective)


def test_the_problems_cover_every_pair_of_features():
    for first, second in itertools.combinations(FEATURES.values(), 2):
        for pair in map(set, itertools.product(filter(None, first), filter(None, second))):
            assert pair in NOT_A_PROBLEM or any(pair <= row for row in ROWS), pair
    assert np.mean([len(row) for row in ROWS]) > 5


def test_the_manual_has_the_list_of_refusals():
    assert table() in PAGE.read_text("utf-8"), "run tests/matrix.py to write the table again"
