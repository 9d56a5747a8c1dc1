"""The problem that the decomposition solves, as arrays: items that are tied only by some shared rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FINE_SOLVER_ERROR, OBJECTIVE_ERROR
from stochplan_solvers.decomposition.supply_levels import Items, describe_items

TOLERANCE = FINE_SOLVER_ERROR
"""In standard units, a row may be broken by this much, and a reduced cost of this size counts as zero."""


class NoPlanExists(Exception):
    """It is proved that no plan fits the shared rows. `prices` are those of the proof, if it needs any."""

    def __init__(self, prices: Array | None = None) -> None:
        super().__init__()
        self.prices = prices


class Stuck(Exception):
    """The decomposition can go no further, though a plan may exist. The message says why."""


class TimeIsUp(Exception):
    """The time limit has passed."""


@dataclass(frozen=True, eq=False)
class Extras:
    """Variables that belong to no item, such as overtime or the user's own. They are never priced away."""

    matrix: sparse.csc_array
    """Their coefficients in the shared rows."""
    cost: Array
    low: Array
    high: Array
    integer: Array

    def least_cost(self, prices: Array) -> float:
        """The least that they can cost, with their use of the rows charged at the prices."""
        if not len(self.cost):
            return 0.0
        reduced = self.cost + self.matrix.T @ prices
        best = np.where(reduced > 0, self.low, self.high)
        size = np.abs(self.cost) + abs(self.matrix).T @ np.abs(prices)
        counted = np.isfinite(best) | (np.abs(reduced) > TOLERANCE * (1 + 5 * size))
        return float(reduced[counted] @ best[counted])


@dataclass(frozen=True, eq=False)
class Rows:
    """The shared rows: the items' load plus that of the extras is at most `limit`, or equal to it."""

    limit: Array
    equality: Array
    extras: Extras

    def valid(self, prices: Array) -> Array:
        """The nearest prices that give a bound. Only an equality may have a negative one."""
        return np.where(self.equality, prices, np.maximum(prices, 0.0))

    def bound(self, prices: Array, items_cost: float) -> float:
        """The Lagrangian bound, from the least that the items cost at the prices."""
        return items_cost + self.extras.least_cost(prices) - float(prices @ self.limit)

    def without_extras(self, kept: Array) -> Rows:
        """Some of the rows, for a plant that has no extras."""
        nothing, matrix = np.zeros(0), sparse.csc_array((int(kept.sum()), 0))
        return Rows(self.limit[kept], self.equality[kept], Extras(matrix, nothing, nothing, nothing, nothing > 0))

    def holding(self, values: Array) -> Rows:
        """The same with the extras that are integers held at the numbers nearest to these values, unless NaN."""
        extras = self.extras
        whole = np.clip(np.round(values), np.ceil(extras.low), np.floor(extras.high))
        low, high = (np.where(extras.integer & ~np.isnan(values), whole, end) for end in (extras.low, extras.high))
        return replace(self, extras=replace(extras, low=low, high=high))


@dataclass(frozen=True, eq=False)
class PlantPlan:
    """A plan: quantities and set-ups by route and release period, and the values of the extras."""

    quantity: Array
    setups: Array
    extras: Array


@dataclass(frozen=True, eq=False)
class Bill:
    """A bill of materials. The plant's rows already hold it; this form lets a heuristic follow it."""

    takes: sparse.csc_array
    """By parent and component, what a unit takes on release."""
    depth: Array
    """By item, the longest chain of parents above it."""
    floor: Array
    """By item and period, the least supply beyond what parents have taken."""
    rows: Array
    """By shared row, whether it is one that keeps a component at its floor."""


@dataclass(frozen=True, eq=False)
class Plant:
    """Minimise the costs of quantities, set-ups, supply, shortage and extras, within the shared rows.

    An item's *supply* is all that has been ordered of it and has arrived by a period. Matrices have one column for each
    route (or item) and period, row by row.
    """

    # By route, and by release period
    route_item: Array
    lead: Array
    has_setup: Array
    unit_cost: Array
    setup_cost: Array
    allowed: Array
    """Whether an order may be placed."""
    forced: Array
    """Whether the set-up is made in any case."""
    # By item and period
    holding_cost: Array
    """The cost of a unit of supply."""
    floor: Array
    ceiling: Array
    short_level: Array
    """By item, shortage term and period: each unit of supply that is missing from this level costs `short_cost`."""
    short_cost: Array
    # By item
    enough: Array
    """A total supply that some optimal plan does not exceed."""
    open_ended: Array
    """Whether `enough` is only a guess, because a row or a cost rewards making more."""
    # Shared
    rows: Rows
    on_quantity: sparse.csc_array
    on_setup: sparse.csc_array
    on_supply: sparse.csc_array
    offset: float
    bill: Bill | None = None
    of_master_items: Array | None = None
    """By extra, whether it is a variable of an item that the kernels cannot take."""

    @property
    def periods(self) -> int:
        return self.floor.shape[1]

    @cached_property
    def top(self) -> Array:
        """The ceiling that the search keeps to."""
        return np.minimum(self.ceiling, self.enough[:, None])

    @cached_property
    def items(self) -> Items:
        return describe_items(self.route_item, self.lead, self.floor, self.top, self.short_level, self.short_cost)

    @cached_property
    def arrival(self) -> Array:
        """By route and release period; the number of periods stands for too late."""
        return np.minimum(np.arange(self.periods) + self.lead[:, None], self.periods)

    def to_the_end(self, by_item: Array) -> Array:
        """By route and release period, the sum of a table by item and period from the order's arrival on."""
        later = np.zeros((len(by_item), self.periods + 1))
        later[:, :-1] = by_item[:, ::-1].cumsum(axis=1)[:, ::-1]
        return later[self.route_item[:, None], self.arrival]

    @cached_property
    def order_cost(self) -> Array:
        """The cost of a unit that is ordered, with that of the supply that it adds."""
        return self.unit_cost + self.to_the_end(self.holding_cost)

    @cached_property
    def on_order(self) -> sparse.csc_array:
        """The rows' coefficients of a unit that is ordered, with those of the supply that it adds."""
        if not self.on_supply.nnz:
            return self.on_quantity
        counted = np.diff(self.on_supply.indptr).reshape(self.floor.shape) > 0
        adds = (self.arrival[:, :, None] <= np.arange(self.periods)) & counted[self.route_item, None]
        route, release, period = np.nonzero(adds & self.allowed[:, :, None])
        places = self.route_item[route] * self.periods + period, route * self.periods + release
        supply = sparse.csc_array((np.ones(len(route)), places), shape=(self.floor.size, self.unit_cost.size))
        return sparse.csc_array(self.on_quantity + self.on_supply @ supply)

    @cached_property
    def guessed(self) -> Array:
        """By item, whether the search keeps to a ceiling that an optimal plan might exceed."""
        return self.open_ended & (self.enough < self.ceiling[:, -1])

    @cached_property
    def counts_setups(self) -> Array:
        """By shared row, whether it reads nothing but set-ups, so that no change of quantities can mend it."""
        others = np.append(self.on_order.indices, self.rows.extras.matrix.indices)
        return np.bincount(others, minlength=len(self.rows.limit)) == 0

    def needed_setups(self, plan: PlantPlan) -> Array:
        """A plan's set-ups, without those that serve no purpose."""
        return plan.setups & ((plan.quantity > 0) | self.forced | self._rewarded_setups)

    @cached_property
    def _rewarded_setups(self) -> Array:
        """By route and release period: whether a cost or a row may favour a set-up even if nothing is made."""
        entries, rewarded = self.on_setup.tocoo(), (self.setup_cost < 0).flatten()
        rewarded[entries.col[(entries.data < 0) | self.rows.equality[entries.row]]] = True
        return rewarded.reshape(self.setup_cost.shape)

    def with_rows(self, kept: Array) -> Plant:
        """The plant with only some of its shared rows. It must have no bill."""
        rows = self.rows
        return replace(
            self,
            rows=Rows(rows.limit[kept], rows.equality[kept], replace(rows.extras, matrix=rows.extras.matrix[kept])),
            on_quantity=self.on_quantity[kept],
            on_setup=self.on_setup[kept],
            on_supply=self.on_supply[kept],
        )

    def by_item(self, by_route: Array) -> Array:
        """The sum of a vector over each item's routes."""
        return np.bincount(self.route_item, by_route, len(self.floor))

    def supply(self, quantity: Array) -> Array:
        """By item and period."""
        width = self.periods + 1
        places = self.route_item[:, None] * width + self.arrival
        arrivals = np.bincount(places.ravel(), quantity.ravel(), len(self.floor) * width)
        return arrivals.reshape(-1, width)[:, :-1].cumsum(axis=1, dtype=float)

    def cost(self, plan: PlantPlan) -> float:
        supply = self.supply(plan.quantity)
        shortage = self.short_cost * np.maximum(self.short_level - supply[:, None], 0)
        orders = (self.unit_cost * plan.quantity).sum() + (self.setup_cost * plan.setups).sum()
        stock = (self.holding_cost * supply).sum() + shortage.sum()
        return float(orders + stock + self.rows.extras.cost @ plan.extras + self.offset)

    def load(self, plan: PlantPlan) -> Array:
        """What a plan puts on each shared row, extras included."""
        orders = self.on_quantity @ plan.quantity.ravel() + self.on_setup @ plan.setups.ravel().astype(float)
        return orders + self.on_supply @ self.supply(plan.quantity).ravel() + self.rows.extras.matrix @ plan.extras

    def admits(self, plan: PlantPlan) -> bool:
        """Whether a plan meets every bound and row, to within rounding. The plant must be in standard units."""

        def at_most(left: Array | float, right: Array | float) -> bool:
            return bool(
                np.all(left <= right + 20 * TOLERANCE + OBJECTIVE_ERROR * np.minimum(np.abs(left), np.abs(right)))
            )

        supply, load, rows, extras = self.supply(plan.quantity), self.load(plan), self.rows, self.rows.extras
        is_open = self.allowed & (plan.setups | ~self.has_setup[:, None])
        whole = plan.extras[extras.integer]
        return (
            bool((plan.quantity >= 0).all() and not plan.quantity[~is_open].any())
            and not (plan.setups & ~self.allowed).any()
            and not (self.forced & ~plan.setups).any()
            and at_most(self.floor, supply)
            and at_most(supply, self.ceiling)
            and at_most(load, rows.limit)
            and at_most(rows.limit[rows.equality], load[rows.equality])
            and at_most(extras.low, plan.extras)
            and at_most(plan.extras, extras.high)
            and at_most(np.abs(whole - np.round(whole)), 0.0)
        )
