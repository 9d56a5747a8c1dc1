"""Rates and sizes by item on a lane."""

import pandas as pd
import pytest
from hypothesis import given, settings
from pytest import approx

import instances
import pyomo_stochplan as sp
from instances import generators, maybe, pick, profile


def two_items(shipping, demand=((4, 4), (10, 10)), holding=100):
    plant = sp.PlanningProblem(len(demand[0]), [sp.Item("sofa"), sp.Item("lamp")], [sp.Source("line")])
    shop = sp.PlanningProblem(
        len(demand[0]), [sp.Item("sofa", demand[0], holding), sp.Item("lamp", demand[1], holding)]
    )
    return sp.SupplyChain({"plant": plant, "shop": shop}, [sp.Lane("plant", "shop", shipping)])


@pytest.mark.parametrize("by_item", [dict, pd.Series])
def test_each_item_pays_its_rate_and_takes_its_room(by_item):
    shipping = sp.Shipping(50, by_item({"sofa": 3, "lamp": 1}), truck_size=20, usage=by_item({"sofa": 5}))
    plan = sp.solve(chain := two_items(shipping))
    assert plan.objective == approx(2 * (2 * 50 + 12 + 10))
    assert plan.lanes["plant", "shop"].loads[["quantity", "trucks"]].to_numpy().tolist() == [[30, 2], [30, 2]]
    assert sp.simulate(chain, sp.RollingHorizon(2), 1).cost.mean == approx(122)


def test_a_capacity_counts_room():
    with pytest.raises(sp.InfeasibleError, match="shipping capacity"):
        sp.solve(two_items(sp.Shipping(capacity=29, usage={"sofa": 5})))
    with pytest.raises(sp.InputError, match="uses 30 of the lane"):
        sp.simulate(two_items(sp.Shipping(capacity=29, usage={"sofa": 5})), sp.solve(two_items(sp.Shipping())), 1)


def test_a_contract_carries_what_is_dearest_for_its_room():
    shipping = sp.Shipping(0, {"sofa": 3, "lamp": 1}, contracts=[sp.FixedCommitment(0, quantity=15)], usage={"sofa": 5})
    assert sp.solve(two_items(shipping)).objective == approx(2 * 3 * 3)


@settings(max_examples=25)
@given(generators)
def test_operation_prices_a_lane_as_its_block_does(rng):
    contracts = [sp.CapacityOption(0.1, round(rng.uniform(0, 2), 2), quantity=12), sp.FixedCommitment(0.2, quantity=5)]
    shipping = sp.Shipping(
        fixed_cost=pick(rng, 0, 6),
        unit_cost={"sofa": profile(rng, 3, 0, 5), "lamp": profile(rng, 3, 0, 2)},
        cost=maybe(rng, instances.tariff(rng)),
        truck_size=maybe(rng, 9),
        contracts=contracts[: rng.integers(0, 3)],
        usage={"sofa": pick(rng, 1, 2.5), "lamp": pick(rng, 1, 0.4)},
    )
    chain = two_items(shipping, [instances.known_demand(rng, 3) for _ in range(2)], holding=0.5)
    plan = sp.solve(chain, gap=1e-9)
    assert 3 * sp.simulate(chain, plan, 1).cost.mean == approx(plan.objective) == plan.expected_cost


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"unit_cost": {"sofa": 1}}, "no value for item 'lamp'"),
        ({"usage": {"sofas": 1}}, "did you mean 'sofa'"),
        ({"usage": 0}, "above zero"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(sp.InputError, match=message):
        two_items(sp.Shipping(**terms))
