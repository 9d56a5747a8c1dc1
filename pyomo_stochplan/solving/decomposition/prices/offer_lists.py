"""An LP as many small choices: each slice of an item's supply is split among some offers.

`stochplan_solvers.decomposition.offers` says what slices and offers are. At good prices nearly every slice has one
clear best offer,
so only the others go to HiGHS, and those that pose the same choice go as one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.solving.decomposition.plant import TOLERANCE, NoPlanExists, Plant
from stochplan_solvers.decomposition.offers import cheapest_listed, cheapest_offers, list_signatures, offers_below
from stochplan_solvers.decomposition.supply_levels import Items

_BYTES_PER_ENTRY = 100


def _check_room(entries: int) -> None:
    require_memory(_BYTES_PER_ENTRY * entries, "comparing so many plans that cost alike", "Plan fewer items at a time.")


class OfferColumns:
    """What a unit of each offer puts on the shared rows. The last offer, which is never to order, puts nothing."""

    def __init__(self, plant: Plant) -> None:
        self._plant, on_order = plant, plant.on_order
        rows, offers = on_order.shape
        starts = np.append(on_order.indptr, on_order.indptr[-1:])
        self.matrix = sparse.csc_array((on_order.data, on_order.indices, starts), shape=(rows, offers + 1))
        self.count = offers + 1
        self.charges = self.matrix.T
        self.sizes = abs(self.matrix).T
        self.marks = np.array([self.charges @ mix for mix in np.random.default_rng(0).uniform(1, 2, (2, rows))])

    def open_within(self, choices: AllChoices | Choices, prices: Array, width: Array) -> Choices:
        """The choices that stay open if each row's price may move by its width."""
        near, plant = choices.near(prices, self.sizes @ width + TOLERANCE), self._plant
        if not plant.on_supply.nnz:
            return near
        # Two offers for the same slice add the same supply once both have arrived, so that part cannot decide.
        by_supply = plant.to_the_end((abs(plant.on_supply).T @ width).reshape(plant.floor.shape))
        by_supply = np.append(by_supply, 0.0)
        by_quantity = np.append(abs(plant.on_quantity).T @ width, 0.0)
        return near.near(prices, by_quantity + TOLERANCE, by_supply)

    @cached_property
    def noise(self) -> Array:
        """For each offer but the last, a random number of the size of its load."""
        load = self.sizes @ np.ones(self.matrix.shape[0])
        return load[:-1] * np.random.default_rng(0).uniform(-1, 1, self.count - 1)


@dataclass(frozen=True, eq=False)
class Choices:
    """Slices with a list of offers each, beside the quantities by offer that are `settled` already."""

    columns: OfferColumns
    settled: Array
    size: Array
    start: Array
    """Slice i has the entries `start[i] .. start[i + 1] - 1` of `offer` and `cost`."""
    offer: Array
    cost: Array

    @cached_property
    def owner(self) -> Array:
        """Each entry's slice."""
        return np.repeat(np.arange(len(self.size)), np.diff(self.start))

    @cached_property
    def settled_load(self) -> Array:
        return self.columns.matrix @ self.settled

    def best(self, prices: Array) -> tuple[Array, Array]:
        """Each slice's least cost for a unit, and the entry that has it."""
        return cheapest_listed(self.start, self.offer, self.cost, self.columns.charges @ prices)

    def respond(self, prices: Array) -> tuple[float, Array]:
        value, entry = self.best(prices)
        load = self.columns.matrix @ np.bincount(self.offer[entry], self.size, self.columns.count)
        return float(value @ self.size + prices @ self.settled_load), load + self.settled_load

    def least_load(self, weights: Array) -> float:
        return replace(self, cost=np.zeros(len(self.cost))).respond(weights)[0]

    def perturbed(self, amount: float) -> Choices:
        """The same with each cost moved a little at random, which smooths the bound where many choices tie."""
        return replace(self, cost=self.cost + amount * np.random.default_rng(0).uniform(-1, 1, len(self.cost)))

    def near(self, prices: Array, margin: Array, nested: Array | None = None) -> Choices:
        """The choices that stay open if the price of each offer may move by its margin.

        Two offers' prices may also move apart by the difference of their `nested` margins.
        """
        value, entry = self.best(prices)
        least = self.cost + (self.columns.charges @ prices - margin)[self.offer]
        if nested is not None:
            least -= np.abs(nested[self.offer] - nested[self.offer[entry]][self.owner])
        kept = least <= (value + margin[self.offer[entry]])[self.owner]
        kept[entry] = True
        counts = np.bincount(self.owner[kept], minlength=len(self.size))
        clear = counts == 1
        kept &= ~clear[self.owner]
        settled = self.settled + np.bincount(self.offer[entry[clear]], self.size[clear], self.columns.count)
        start = np.append(0, counts[~clear].cumsum())
        return Choices(self.columns, settled, self.size[~clear], start, self.offer[kept], self.cost[kept])

    def merged(self) -> tuple[Choices, Array]:
        """One slice for all those that pose the same choice, and for each of our entries the one that stands for it."""
        signature, scale = list_signatures(self.start, self.offer, self.cost, self.columns.marks)
        group, distinct = pd.factorize(signature)
        leader = np.empty(len(distinct), dtype=int)
        leader[group[::-1]] = np.arange(len(group))[::-1]
        size = np.bincount(group, self.size * scale, len(leader)) / scale[leader]
        counts = np.diff(self.start)[leader]
        start = np.append(0, counts.cumsum())
        kept = np.repeat(self.start[leader] - start[:-1], counts) + np.arange(start[-1])
        # The merged slice carries only the differences between its offers. The rest is settled on the first offers.
        first = self.offer[self.start[:-1]]
        moved = np.bincount(first, self.size, self.columns.count) - np.bincount(first[leader], size, self.columns.count)
        merged = Choices(self.columns, self.settled + moved, size, start, self.offer[kept], self.cost[kept])
        return merged, (start[group] - self.start[:-1])[self.owner] + np.arange(len(self.offer))

    def quantities(self, shares: Array) -> Array:
        """By offer, given the share of its slice that each entry gets."""
        return self.settled + np.bincount(self.offer, shares * self.size[self.owner], self.columns.count)


@dataclass(frozen=True, eq=False)
class AllChoices:
    """Every slice with every offer that it may take. They are too many to list, so a kernel scans them."""

    columns: OfferColumns
    items: Items
    cost: Array
    """By route and release period; infinite where no order can be placed."""

    @cached_property
    def size(self) -> Array:
        return np.maximum(np.diff(self.items.level, prepend=0.0), 0.0)

    def _price(self, prices: Array) -> Array:
        price = (self.columns.charges @ prices)[:-1].reshape(self.cost.shape)
        price += self.cost
        return price

    def respond(self, prices: Array) -> tuple[float, Array]:
        value, offer = cheapest_offers(self.items, self._price(prices))
        total = float(value @ self.size)
        if total == np.inf:
            raise NoPlanExists
        return total, self.columns.matrix @ np.bincount(offer, self.size, self.columns.count)

    def least_load(self, weights: Array) -> float:
        free = self.items._replace(has_shortage=np.zeros_like(self.items.has_shortage))
        return AllChoices(self.columns, free, np.where(np.isinf(self.cost), np.inf, 0.0)).respond(weights)[0]

    def perturbed(self, amount: float) -> AllChoices:
        """The same with each cost moved a little at random, which smooths the bound where many choices tie."""
        return replace(self, cost=self.cost + amount * self.columns.noise.reshape(self.cost.shape))

    def near(self, prices: Array, margin: Array) -> Choices:
        """The choices that stay open if the price of each offer may move by its margin."""
        price = self._price(prices)
        value, best = cheapest_offers(self.items, price)
        if np.isinf(value).any():
            raise NoPlanExists
        price -= margin[:-1].reshape(price.shape)
        slices, offer, shortage = offers_below(self.items, price, value + margin[best], _check_room)
        first = np.flatnonzero(np.diff(slices, prepend=-1))
        size = self.size.copy()
        size[slices[first]] = 0
        settled = np.bincount(best, size, self.columns.count)
        cost = np.append(self.cost, 0.0)[offer] + shortage
        return Choices(self.columns, settled, self.size[slices[first]], np.append(first, len(offer)), offer, cost)
