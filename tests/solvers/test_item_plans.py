"""The kernels that plan items at given prices, against brute force and against an LP."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize, sparse

from instances import generators
from stochplan_solvers import _parallel
from stochplan_solvers.decomposition.item_plans import cheapest_plans, plan_loads
from stochplan_solvers.decomposition.offers import cheapest_offers, list_signatures, offers_below
from stochplan_solvers.decomposition.plan_choice import choose_plans
from stochplan_solvers.decomposition.supply_levels import describe_items


class OneItem:
    """An item in whole units, with two routes, floors that may fall, ceilings, shortages and prices of either sign."""

    def __init__(self, rng, periods=3):
        self.lead = rng.integers(0, 2, 2)
        self.floor = rng.integers(-3, 2, periods).cumsum() + rng.integers(0, 4, periods) * 1.0
        self.ceiling = np.append(rng.choice([2, 3, np.inf, np.inf], periods - 1), 4)
        self.short_level = rng.integers(-1, 6, (2, periods)) * 1.0
        self.short_cost = rng.uniform(0, 3, (2, periods)) * (rng.random() < 0.6)
        self.unit = rng.uniform(-1, 4, (2, periods))
        self.setup = np.where(rng.random((2, periods)) < 0.2, np.inf, rng.uniform(0, 4, (2, periods)))
        self.open = np.isfinite(self.setup) & (np.arange(periods) + self.lead[:, None] < periods)
        tables = self.floor, self.ceiling, self.short_level, self.short_cost
        self.items = describe_items(np.zeros(2, dtype=int), self.lead, *(table[None] for table in tables))

    def cost(self, quantity, setup):
        supply = sum(np.roll(row, lead) for row, lead in zip(quantity, self.lead)).cumsum()
        if (supply < self.floor).any() or (supply > self.ceiling).any() or quantity[~self.open].any():
            return np.inf
        shortage = self.short_cost * np.maximum(self.short_level - supply, 0)
        return (self.unit * quantity).sum() + setup[quantity > 0].sum() + shortage.sum()

    def least_cost(self, setup):
        """Over all ways to place up to four units."""
        places = [*np.flatnonzero(self.open), self.open.size]
        return min(
            self.cost(np.bincount(chosen, minlength=self.open.size + 1)[:-1].reshape(self.open.shape), setup)
            for chosen in itertools.combinations_with_replacement(places, 4)
        )


@settings(max_examples=100)
@given(generators)
def test_an_items_plan_is_the_cheapest_of_all(rng):
    item = OneItem(rng)
    (value,), quantity = cheapest_plans(item.items, item.unit, item.setup)
    assert value == pytest.approx(item.least_cost(item.setup))
    assert value == np.inf or item.cost(quantity, item.setup) == pytest.approx(value)


@settings(max_examples=100)
@given(generators)
def test_the_slices_cheapest_offers_make_the_cheapest_plan_without_setups(rng):
    item, free = OneItem(rng), np.zeros((2, 3))
    value, offer = cheapest_offers(item.items, np.where(item.open, item.unit, np.inf))
    size = np.diff(item.items.level, prepend=0)
    quantity = np.bincount(offer, size, 7)[:-1].reshape(2, 3)
    least = item.least_cost(free)
    assert np.isinf(value).any() == (least == np.inf)
    if least < np.inf:
        beyond_reach = (item.short_cost * np.maximum(item.short_level - 4, 0)).sum()
        assert value @ size + beyond_reach == pytest.approx(least) == item.cost(quantity, free)


def test_near_offers_are_listed_only_for_slices_that_have_several():
    floor, none = np.array([[1.0, 3.0, 4.0]]), np.zeros((1, 0, 3))
    items = describe_items(np.zeros(1, dtype=int), np.zeros(1, dtype=int), floor, np.full((1, 3), 4.0), none, none)
    price = np.array([[5.0, 4.9, 3.0]])
    slices, offer, _ = offers_below(items, price, cheapest_offers(items, price)[0] + 0.2)
    assert (slices.tolist(), offer.tolist()) == ([2, 2], [1, 0])


def test_lists_share_a_signature_only_if_they_pose_the_same_choice():
    columns = np.array([[1, 0, 0], [0, 1, 0], [2, 0, 0], [0, 2, 0], [0, 0, 1]])
    marks = np.random.default_rng(0).uniform(1, 2, (2, 3)) @ columns.T
    offer, cost = np.array([0, 1, 2, 3, 0, 4, 0, 1]), np.array([1.0, 2, 7, 9, 1, 2, 1, 3])
    signature, scale = list_signatures(np.arange(0, 9, 2), offer, cost, marks)
    assert signature[0] == signature[1] and len(set(signature)) == 3
    assert scale[1] == pytest.approx(2 * scale[0])


def many_items(rng, count=400, periods=30):
    floor, none = rng.integers(0, 9, (count, periods)).cumsum(axis=1) * 1.0, np.zeros((count, 0, periods))
    ceiling = np.repeat(floor[:, -1:], periods, axis=1)
    items = describe_items(np.repeat(np.arange(count), 2), np.zeros(2 * count, dtype=int), floor, ceiling, none, none)
    return items, *rng.uniform(1, 9, (2, 2 * count, periods))


def test_the_number_of_cores_and_of_callers_changes_nothing(monkeypatch):
    arguments = many_items(np.random.default_rng(0))
    monkeypatch.setattr(_parallel, "cores", lambda: 1)
    _, alone = cheapest_plans(*arguments)
    monkeypatch.setattr(_parallel, "cores", lambda: 3)
    with ThreadPoolExecutor(3) as callers:
        assert all(
            (quantity == alone).all() for _, quantity in callers.map(lambda _: cheapest_plans(*arguments), range(3))
        )


def columns_of(matrix):
    matrix = sparse.csc_array(matrix)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data * 1.0


def test_a_plans_load_is_the_product_with_the_rows():
    rng = np.random.default_rng(0)
    items, quantity, setups = many_items(rng, 3, 4)
    on_quantity, on_setup = rng.integers(0, 2, (2, 5, 24))
    starts, rows, load = plan_loads(
        items, np.array([2, 0]), quantity, setups, columns_of(on_quantity), columns_of(on_setup), 5
    )
    by_order = on_quantity * quantity.ravel() + on_setup * setups.ravel()
    expected = by_order.reshape(5, 3, 8).sum(axis=2)[:, [2, 0]]
    assert sparse.csc_array((load, rows, starts), shape=(5, 2)).toarray() == pytest.approx(expected)


def test_the_choice_of_plans_fits_a_knapsack_nearly_as_well_as_a_milp():
    rng = np.random.default_rng(0)
    cost, relief, excess = rng.uniform(0.5, 1.5, 30), rng.uniform(0.5, 1.5, (1, 30)), np.array([6.0])
    rows = excess, np.zeros(1, dtype=bool), np.ones(1), np.full(1, 50.0)
    schedule = np.geomspace(0.03, 3, 300), np.linspace(0.3, 0, 300), 0.1, 0
    taken = choose_plans(np.arange(31), cost, columns_of(-relief), np.full(30, -1), *rows, *schedule) >= 0
    best = optimize.milp(cost, integrality=1, bounds=(0, 1), constraints=(relief, excess, np.inf))
    assert relief @ taken >= excess
    assert cost @ taken <= 1.05 * best.fun
