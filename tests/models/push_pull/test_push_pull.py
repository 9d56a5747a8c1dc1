from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pyomo_stochplan as sp
from models.plain import REFERENCE, assert_agrees, push_pull_cost
from pyomo_stochplan.models.push_pull import solve as solving
from stochplan_solvers.families import push_pull as kernel

TABLE = list(pd.read_csv(REFERENCE / "push_pull_table1.csv").rename(columns={"lambda": "rate"}).itertuples())
SMALL = sp.PushPullProblem(1, (3, 4), (1, 2), 5, 20)


@st.composite
def systems(draw):
    """Rates and costs, with either stage the slower or the dearer, and a shape to truncate them to."""
    rates = np.array([1, draw(st.floats(1.2, 6)), draw(st.floats(1.2, 6))])
    costs = (draw(st.floats(0.2, 3)), draw(st.floats(0.2, 3)), draw(st.floats(0.5, 9)), draw(st.floats(0, 60)))
    limit = draw(st.sampled_from([0, 0, 1, 3]))
    return kernel.System(*(rates / rates.sum()).tolist(), *costs, limit), (6, limit + 1 if limit else 5, 7)


@pytest.mark.parametrize("row", TABLE, ids=lambda row: str(row.Index + 1))
def test_table_1(row):
    problem = sp.PushPullProblem(row.rate, (row.mu1, row.mu2), (row.h1, row.h2), row.b, row.K)
    solution = sp.solve(problem)
    assert solution.status == "optimal" and solution.edge_probability < 3e-8
    assert solution.objective == approx(row.exact_optimal, abs=1.5e-6)
    if row.K == 250:  # these hold the two rows in which the restriction costs something; the benchmark has the rest
        restricted = replace(problem, max_shipment=row.Q)
        linear = replace(restricted, shipment_cost=0, unit_shipping_cost=row.K / row.Q)
        found = [sp.solve(restricted).objective, sp.solve(linear).objective]
        assert found == approx([row.exact_restricted_at_Q, row.exact_linear_at_Q], abs=1.5e-6)
        best = sp.tune(problem, sp.CappedShipment)
        assert sp.evaluate(problem, best).cost.mean == approx(row.exact_restricted_best_Q, abs=1.5e-6)


@settings(max_examples=15)
@given(systems())
def test_sweeps_plain_steps_and_the_linear_program_agree(instance):
    system, shape = instance
    least = push_pull_cost(system, shape, anywhere=not system.ships_when_empty)
    for accelerate in (True, False):
        found = kernel.optimize(system, np.zeros(shape), 1e-8, accelerate=accelerate)
        assert found.converged and (found.low, found.high) == approx((least, least), rel=1e-6)


@pytest.mark.parametrize("shipment", [0.0, 6.0])
def test_lemma_1_holds_only_while_stage_two_is_dearer(shipment):
    system, shape = kernel.System(0.1, 0.5, 0.4, 1.0, 1.5, 4.0, shipment, 0), (7, 7, 9)
    assert push_pull_cost(system, shape, anywhere=True) == approx(push_pull_cost(system, shape, anywhere=False))
    cheaper = system._replace(holding_2=0.2)
    assert push_pull_cost(cheaper, shape, anywhere=True) < 0.99 * push_pull_cost(cheaper, shape, anywhere=False)


def test_stock_is_shipped_early_when_stage_two_is_cheaper():
    problem = replace(SMALL, holding_costs=(2, 0.5), shipment_cost=3)
    solution = sp.solve(problem)
    assert solution.policy.to_frame(stock_2=1, stock_1=3).ship.any()
    assert sp.evaluate(problem, solution).cost.mean == approx(solution.objective, rel=1e-7)


@pytest.mark.parametrize("limit", [1, 3, 6])
def test_lemma_2(limit):
    table = sp.solve(replace(SMALL, max_shipment=limit)).policy.to_frame()
    assert (table.query("stock_2 == 0 and stock_1 >= @limit and orders >= @limit").ship == limit).all()
    shipping = table[table.ship > 0]
    assert (shipping.ship == np.minimum(shipping.stock_1, limit)).all() and not shipping.stock_2.any()


def test_shipments_need_not_grow_with_the_stock():
    policy = sp.solve(sp.PushPullProblem(0.2, (0.4, 0.4), (1, 4), 15, 250)).policy
    lots = policy.to_frame(stock_1=range(18), stock_2=0, orders=1).ship
    assert (lots.diff() < 0).any()


def test_any_unit_of_time_gives_the_same_policy():
    hourly, daily = sp.solve(SMALL), sp.solve(sp.PushPullProblem(24, (72, 96), (24, 48), 120, 20))
    assert daily.objective == approx(24 * hourly.objective, rel=1e-8)
    assert daily.policy.to_frame(orders=range(9)).equals(hourly.policy.to_frame(orders=range(9)))


def test_the_state_space_grows_from_a_poor_guess(monkeypatch):
    usual = sp.solve(SMALL)
    monkeypatch.setattr(solving, "first_limits", lambda problem, edge: [2, 2, 2])
    grown = sp.solve(SMALL)
    assert grown.status == "optimal" and grown.objective == approx(usual.objective, rel=2e-8)
    assert 0 < grown.edge_probability < 3e-8


@settings(max_examples=2)
@given(st.floats(3, 6), st.floats(3, 6), st.floats(1, 5), st.floats(0, 40))
def test_the_search_finds_the_best_of_all_limits(first, second, holding, shipment):
    problem = sp.PushPullProblem(1, (first, second), (1, holding), 12, shipment)
    costs = [sp.solve(replace(problem, max_shipment=limit)).objective for limit in range(1, 21)]
    assert costs[sp.tune(problem, sp.CappedShipment).quantity - 1] == approx(min(costs), rel=5e-8)


def one_for_one(state):
    """Make a unit for each order and pass it on at once: two M/M/1 queues in series."""
    stock_1, stock_2, orders = state
    return orders > stock_1 + stock_2, stock_1


def test_a_users_policy_has_the_cost_that_queueing_theory_gives():
    exact = sp.evaluate(replace(SMALL, unit_shipping_cost=0.5), one_for_one)
    assert exact.costs.to_dict() == approx({"shipping": 20.5, "holding": 2 / 3, "backorder": 5 * (1 / 2 + 1 / 3)})
    assert (exact.no_stockout.mean, exact.fill_rate.mean) == approx((2 / 3, 0))


@pytest.mark.parametrize(
    "policy", ["optimal", sp.CappedShipment(3), one_for_one], ids=["optimal", "capped", "function"]
)
def test_simulation_agrees_with_the_exact_figures(policy):
    problem = replace(SMALL, unit_shipping_cost=2)
    policy = sp.solve(problem) if policy == "optimal" else policy
    simulated = sp.simulate(problem, policy, paths=200, periods=250, warmup=50, seed=2, confidence=0.999)
    assert_agrees(simulated, sp.evaluate(problem, policy))


def test_the_trace_follows_the_policy_and_all_policies_see_the_same_orders():
    policy = sp.solve(SMALL).policy
    traces = [
        sp.simulate(SMALL, rule, paths=2, periods=30, seed=0, traces=True).traces["states"].query("path == 2")
        for rule in (policy, one_for_one)
    ]
    assert all(policy(row[2:5]) == row[5:] for row in traces[0].itertuples(index=False))
    first, second = (trace.time[trace.orders.diff() > 0].tolist() for trace in traces)
    assert first == second and len(first) > 10


def test_a_capped_rule_acts_as_the_restricted_optimum():
    restricted = sp.solve(replace(SMALL, max_shipment=3))
    assert sp.CappedShipment(3).to_frame(SMALL).equals(restricted.policy.to_frame())
    assert sp.CappedShipment(3, problem=SMALL)((5, 0, 4)).ship == restricted.policy((5, 0, 1000)).ship == 3
    assert "Units to ship" in repr(restricted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": 3}, "unstable: arrival_rate 3 is not below stage one's production rate 3"),
        ({"production_rates": (3, 0.5)}, "unstable.*stage two"),
        ({"production_rates": 3}, "must be a pair"),
        ({"holding_costs": (0, 1)}, "holding_costs of stage one must be above zero"),
        ({"max_shipment": 2.5}, "whole number"),
        ({"shipment_cost": float("nan")}, "shipment_cost is missing"),
    ],
)
def test_bad_data_is_refused(change, message):
    with pytest.raises(sp.InputError, match=message):
        replace(SMALL, **change)


@pytest.mark.parametrize(
    ("policy", "error", "message"),
    [
        (lambda state: (1, 1), sp.InputError, r"in state \(0, 0, 0\) the policy ships 1, which is more"),
        (lambda state: (2, 0), sp.InputError, "produce = 2"),
        (lambda state: 1, sp.InputError, r"must return \(produce, ship\)"),
        (sp.FixedShipment(3), sp.InputError, "not FixedShipment"),
        (lambda state: (0, 0), sp.UnsupportedError, "orders reaches .* may grow without limit"),
        (lambda state: (1, 0), sp.UnsupportedError, "stock_1 reaches .* may grow without limit"),
    ],
)
def test_bad_policies_are_refused(policy, error, message):
    with pytest.raises(error, match=message):
        sp.evaluate(SMALL, policy)


def test_a_policy_must_keep_to_the_problems_limit():
    for policy in (sp.solve(SMALL), sp.CappedShipment(3)):
        with pytest.raises(sp.InputError, match="max_shipment"):
            sp.evaluate(replace(SMALL, max_shipment=2), policy)


def test_simulation_does_not_depend_on_the_unit_of_time():
    slow, fast = (sp.PushPullProblem(0.2 * k, (40 * k, 0.4 * k), (k, 2 * k), 5 * k, 250) for k in (1, 1e6))
    policy = sp.solve(slow).policy
    first, second = (sp.simulate(problem, policy, 20, seed=0).cost.mean for problem in (slow, fast))
    assert second == approx(1e6 * first, rel=1e-6)
