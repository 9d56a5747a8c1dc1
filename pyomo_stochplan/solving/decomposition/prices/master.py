"""The Dantzig-Wolfe master: an LP that mixes whole plans of each item, and asks a kernel for better ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.decomposition.plant import TOLERANCE, Extras, NoPlanExists, Plant, TimeIsUp
from pyomo_stochplan.solving.decomposition.prices.ascent import BoxedProgram, check_for_proof
from stochplan_solvers.decomposition.item_plans import Columns, cheapest_plans, plan_loads

_FIRST_WIDTH = 0.02
_MOST_WORK = 3e7
"""Simplex iterations times rows, which comes to some seconds. Unlike a time, it ends each run at the same point."""
_MENDED_AT_A_TIME, _WORK_OF_MENDING = 20, 200_000


@dataclass(frozen=True, eq=False)
class ItemPlans:
    """Each item's cheapest plan at some prices: its cost with the charges, its quantities and its set-ups."""

    prices: Array
    value: Array
    quantity: Array
    setups: Array
    bounded: bool
    """Whether no item would gain by making more than the guess that limits it, so that the values give a bound."""


def kernel_columns(matrix: sparse.csc_array) -> Columns:
    """A matrix in the one form that the kernels are compiled for."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)


class Pricer:
    """Plans each item by itself."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._unit_charges, self._setup_charges = plant.on_order.T, plant.on_setup.T
        self._columns = kernel_columns(plant.on_order), kernel_columns(plant.on_setup)
        self._unlimited = plant.guessed[plant.route_item]

    def _plans(self, prices: Array, with_costs: bool) -> ItemPlans:
        plant, shape = self.plant, self.plant.allowed.shape
        unit, setup = (self._unit_charges @ prices).reshape(shape), (self._setup_charges @ prices).reshape(shape)
        items = plant.items
        if with_costs:
            unit += plant.order_cost
            setup += plant.setup_cost
        else:
            items = items._replace(has_shortage=np.zeros_like(items.has_shortage))
        paid = plant.forced | (plant.allowed & (setup < 0))
        anyway = np.zeros(len(plant.floor))
        if paid.any():
            anyway = plant.by_item((setup * paid).sum(axis=1))
            setup[paid] = 0
        setup[~plant.allowed] = np.inf
        value, quantity = cheapest_plans(items, unit, setup)
        if np.isinf(value).any():
            raise NoPlanExists
        bounded = not (plant.allowed[self._unlimited] & (unit[self._unlimited] < -TOLERANCE)).any()
        return ItemPlans(prices, value + anyway, quantity, paid | ((quantity > 0) & plant.has_setup[:, None]), bounded)

    def plans(self, prices: Array) -> ItemPlans:
        return self._plans(prices, with_costs=True)

    def load(self, plans: ItemPlans) -> Array:
        return self.plant.on_order @ plans.quantity.ravel() + self.plant.on_setup @ plans.setups.ravel().astype(float)

    def respond(self, prices: Array) -> tuple[float, Array]:
        plans = self.plans(prices)
        return float(plans.value.sum()), self.load(plans)

    def least_load(self, weights: Array) -> float:
        plans = self._plans(weights, with_costs=False)
        return float(plans.value.sum()) if plans.bounded else -np.inf

    def loads(self, items: Array, quantity: Array, setups: Array) -> Columns:
        """A sparse column for each of some items."""
        return plan_loads(self.plant.items, items, quantity, setups, *self._columns, len(self.plant.rows.limit))


class Pool:
    """The plans that have been met, each as its difference from a key plan of its item.

    Attributes:
        key: The key plans.
        item: Each other plan's item.
        cost: What it costs more than the key plan.
        setups: By plan, route of its item and period.
    """

    def __init__(self, pricer: Pricer, key: ItemPlans) -> None:
        plant, self._pricer, self.key = pricer.plant, pricer, key
        count, first = len(plant.floor), plant.items.first_route
        starts, rows, load = pricer.loads(np.arange(count), key.quantity, key.setups.astype(float))
        self._key_load = sparse.csr_array((load, rows, starts), shape=(count, len(key.prices)))
        routes = first[:-1, None] + np.arange(np.diff(first).max())
        self._routes = np.where(routes < first[1:, None], routes, -1)
        self._marks = np.random.default_rng(0).uniform(1, 2, (2, *key.quantity.shape))
        self._seen: set[tuple[int, float]] = set()
        self.item, self.cost = np.zeros(0, dtype=np.int64), np.zeros(0)
        self.setups = self.of_items(key.setups, self.item)
        self._loads: list[Columns] = []

    def of_items(self, by_route: Array, items: Array) -> Array:
        """A table of flags by route and period, laid out as `setups` is for plans of these items."""
        routes = self._routes[items]
        return by_route[routes] & (routes >= 0)[:, :, None]

    def key_value(self, prices: Array) -> Array:
        return self.key.value + self._key_load @ (prices - self.key.prices)

    def add(self, plans: ItemPlans, items: Array) -> Columns:
        """Take in those plans of some items that are new, and return their columns."""
        quantity, setups = plans.quantity - self.key.quantity, plans.setups.astype(float) - self.key.setups
        marks = self._pricer.plant.by_item((quantity * self._marks[0] + setups * self._marks[1]).sum(axis=1))
        new = [name for name in zip(items.tolist(), marks[items].tolist()) if name[1] and name not in self._seen]
        self._seen.update(new)
        items = np.array([item for item, _ in new], dtype=np.int64)
        starts, rows, load = columns = self._pricer.loads(items, quantity, setups)
        charge = np.bincount(np.repeat(np.arange(len(items)), np.diff(starts)), load * plans.prices[rows], len(items))
        self.item = np.append(self.item, items)
        self.cost = np.append(self.cost, (plans.value - self.key_value(plans.prices))[items] - charge)
        self.setups = np.concatenate([self.setups, self.of_items(plans.setups, items)])
        self._loads.append(columns)
        return columns

    def loads(self) -> sparse.csc_array:
        """What each plan puts on the rows beyond its key plan."""
        starts = np.concatenate([[0], *(np.diff(starts) for starts, _, _ in self._loads)]).cumsum()
        rows = np.concatenate([np.zeros(0, dtype=np.int64), *(rows for _, rows, _ in self._loads)])
        load = np.concatenate([np.zeros(0), *(load for _, _, load in self._loads)])
        return sparse.csc_array((load, rows, starts), shape=(len(self.key.prices), len(self.item)))

    def mixed_setups(self, weights: Array) -> Array:
        """By route and period, the set-ups of a mix of the first plans. The key plans have the remaining weight."""
        used = np.flatnonzero(weights > TOLERANCE)
        items = self.item[used]
        change = weights[used, None, None] * (self.setups[used].astype(float) - self.of_items(self.key.setups, items))
        mixed = self.key.setups.astype(float)
        np.add.at(mixed, self._routes[items], change)
        return mixed


@dataclass(frozen=True, eq=False)
class Mix:
    """A solution of the master: a weight for each plan of the pool, the extras, the prices and the cost."""

    weights: Array
    extras: Array
    prices: Array
    cost: float


class ItemRules(Protocol):
    """Rows of single items, which the pricer does not know. `own_rows.OwnRows` has the meaning of these methods."""

    def broken(self, plans: ItemPlans) -> Array: ...

    def mended(self, plans: ItemPlans, items: Array) -> tuple[ItemPlans, float]: ...


class Master:
    """Only an item that has a second plan gets a row, so the LP stays small however many items there are.

    Attributes:
        best_prices: Those that have given the best Lagrangian bound so far.
        rows: The rows as they stand, after any change.
        pool: The plans of the LP's columns.
        key_load: What the pool's key plans put on the rows.
        key_cost: What they cost.
    """

    def __init__(self, pricer: Pricer, key: ItemPlans, own_rows: ItemRules | None = None) -> None:
        """With `own_rows`, only plans that keep to them are mixed."""
        self.pricer, self._own_rows, self.rows = pricer, own_rows, pricer.plant.rows
        self.best_prices, self._best_value, self._work = key.prices, -np.inf, 0
        plant, prices = pricer.plant, key.prices
        self.pool, self.key_load = Pool(pricer, key), pricer.load(key)
        self.key_cost = float(key.value.sum() - prices @ self.key_load) + plant.offset
        self._box = BoxedProgram(plant.rows, self.key_load, prices, np.full(len(prices), _FIRST_WIDTH), is_exact=False)
        self._first_column = self._box.program.columns
        self._item_row = np.full(len(plant.floor), -1)
        self._batch = 2 * len(prices) + 50
        self._note_bound(key)

    def _note_bound(self, plans: ItemPlans) -> float:
        value = self.rows.bound(plans.prices, float(plans.value.sum())) + self.pricer.plant.offset
        if plans.bounded and value > self._best_value:
            self._best_value, self.best_prices = value, plans.prices
        return value

    def _give_rows(self, items: Array) -> None:
        new = items[self._item_row[items] < 0]
        if len(new):
            self._item_row[new] = self._box.program.add_rows(np.full(len(new), -np.inf), np.ones(len(new)))

    def _add_best(self, plans: ItemPlans, gain: Array) -> int:
        """Give the LP the plans that gain the most, and say how many of them were new."""
        items = np.flatnonzero(
            (gain > PLAN_ERROR) & (True if self._own_rows is None else ~self._own_rows.broken(plans))
        )
        items = items[np.argsort(-gain[items], kind="stable")[: self._batch]]
        known = len(self.pool.item)
        starts, rows, load = self.pool.add(plans, items)
        items, cost = self.pool.item[known:], self.pool.cost[known:]
        if len(items):
            self._give_rows(items)
            rows, load = np.insert(rows, starts[1:], self._item_row[items]), np.insert(load, starts[1:], 1.0)
            entries = starts + np.arange(len(starts)), rows, load
            self._box.program.add_columns(cost, np.zeros(len(cost)), np.full(len(cost), np.inf), entries)
        return len(items)

    def _add_mended(self, own_rows: ItemRules, plans: ItemPlans, in_use: Array) -> int:
        """The same for a few items whose cheapest plans break their own rows, which takes HiGHS."""
        promise = np.where(own_rows.broken(plans), in_use - plans.value, 0.0)
        items = np.argsort(-promise, kind="stable")[: min(_MENDED_AT_A_TIME, int((promise > PLAN_ERROR).sum()))]
        self._work += len(items) * _WORK_OF_MENDING
        mended = own_rows.mended(plans, items)[0]
        return self._add_best(mended, in_use - mended.value)

    def add_perturbed(self, prices: Array, size: float, generator: np.random.Generator) -> None:
        """Add the plans that are best at prices a little off these, as far as they are nearly the best at these."""
        plans = self.pricer.plans(self.pricer.plant.rows.valid(prices + size * generator.standard_normal(len(prices))))
        self._add_best(plans, self.pool.key_value(plans.prices) - plans.value)

    def solve(self, clock: Clock, gap: float) -> Mix:
        """Generate plans until the LP's cost is within a gap of its least, or as far as time and work allow."""
        box, best = self._box, -np.inf
        mix = Mix(np.zeros(0), np.clip(0.0, self.rows.extras.low, self.rows.extras.high), box.centre, np.inf)
        while self._work < _MOST_WORK:
            try:
                vertex = box.solve(clock)
            except TimeIsUp:
                break
            self._work += (vertex.iterations + 10) * (box.program.rows + 1)
            prices, cost = box.prices(vertex), vertex.objective + self.key_cost
            mix = Mix(vertex.x[self._first_column :], vertex.x[box.extras], prices, cost)
            plans, tolerance = self.pricer.plans(prices), gap * abs(cost)
            value, pressed = self._note_bound(plans), box.pressed(vertex)
            if not pressed.any() and cost - max(best, value) <= tolerance:
                break
            in_use = self.pool.key_value(prices) + np.append(vertex.duals, 0.0)[self._item_row]
            added = self._add_best(plans, in_use - plans.value)
            if not added and self._own_rows is not None and box.width[pressed].max(initial=0) > 0.5:
                added = self._add_mended(self._own_rows, plans, in_use)
            if not added and not pressed.any():
                break
            if pressed.any() and (not added or cost - value <= max(tolerance, 0.5 * (cost - best))):
                if box.width.max() > 1:
                    check_for_proof(self.pricer.least_load, self.rows, prices)
                box.move(prices, np.where(pressed, 2 * box.width, box.width))
            elif value > best:
                box.move(prices, box.width)
            best = max(best, value)
        return mix

    def set_limits(self, limit: Array) -> None:
        """Change the rows' limits."""
        self.rows, self._work = replace(self.rows, limit=limit), 0
        room = limit - self.key_load
        self._box.program.set_row_bounds(np.arange(len(room)), np.where(self.rows.equality, room, -np.inf), room)

    def set_extras(self, extras: Extras) -> None:
        """Change the bounds of the extras to those of these."""
        self.rows, self._work = replace(self.rows, extras=extras), 0
        self._box.program.set_column_bounds(self._box.extras, extras.low, extras.high)
