"""Better quantities under random lost sales, by following the gradient of the cost on sampled paths.

What is lost up to a period is the running maximum of (demand - supply)+, which is convex in the supply. So with the
set-ups held, the expected cost is convex in the quantities, and projected stochastic gradients lead to its minimum.
"""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import NOTHING, SOLVER_ERROR, TINY
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.problems.derived.arrays import PlanningData

_STEPS, _BATCHES, _NEWTON_STEPS = 320, 16, 30
_DRAWS_A_STEP, _FEWEST_PATHS, _MOST_PATHS = 150_000, 96, 512
_FIRST_STEP, _LAST_STEP, _MOMENTUM, _MEMORY = 0.25, 0.01, 0.85, 0.95
"""A step is measured in the standard deviation of an item's demand in a period."""


class Descent:
    """The sampled cost of the items whose random demand is lost. The other items keep their quantities."""

    def __init__(self, data: PlanningData) -> None:
        self._data, self._items = data, np.flatnonzero(data.loses_at_random)
        self._routes = np.flatnonzero(data.loses_at_random[data.route_item])
        self._owner = np.searchsorted(self._items, data.route_item[self._routes])
        self._arrival = np.minimum(np.arange(data.length) + data.lead[self._routes, None], data.length)
        self._free = np.diff(data.free_supply[self._items], axis=1, prepend=0, append=0)
        paths = int(np.clip(_DRAWS_A_STEP / len(self._items) / data.length, _FEWEST_PATHS, _MOST_PATHS))
        require_memory(4.0 * _BATCHES * paths * len(self._items) * data.length, "the sample of lost sales")
        self._paths = np.empty((_BATCHES, data.length, len(self._items), paths), dtype=np.float32)
        self._spread = np.zeros(len(self._items))
        for place, item in enumerate(self._items.tolist()):
            drawn = data.demands[item].sample(data.length, _BATCHES * paths, item + 1)
            self._spread[place] = max(drawn.std(axis=0).mean(), np.abs(drawn).mean() / 100, NOTHING)
            self._paths[:, :, place] = (drawn / self._spread[place]).reshape(_BATCHES, paths, -1).transpose(0, 2, 1)
        costs = np.array([data.stock_cost, data.price + data.lost_sale_cost])[:, self._items]
        self._money = np.maximum(costs.max(axis=(0, 2)), TINY)[:, None]
        self._holding, self._penalty = (costs / self._money).transpose(0, 2, 1)[..., None].astype(np.float32)

    def _gradient(self, lots: Array, demand: Array) -> Array:
        """By route and release period. One more unit is held until the next stock-out, where it saves a sale."""
        data, arrivals = self._data, self._free.copy()
        np.add.at(arrivals, (self._owner[:, None], self._arrival), lots)
        arrivals = arrivals[:, :-1] / self._spread[:, None]
        stock, lasts = np.zeros(demand.shape[1:], dtype=np.float32), np.empty(demand.shape, dtype=bool)
        for t, arriving in enumerate(arrivals.T.astype(np.float32)):
            stock += arriving[:, None]
            stock -= demand[t]
            np.greater_equal(stock, 0, out=lasts[t])
            np.maximum(stock, 0, out=stock)
        later, by_arrival = np.zeros_like(stock), np.zeros((len(self._items), data.length + 1))
        for t in reversed(range(data.length)):
            later += self._holding[t] + self._penalty[t]
            later *= lasts[t]
            later -= self._penalty[t]
            by_arrival[:, t] = later.mean(axis=1)
        return data.unit_cost[self._routes] + (self._money * by_arrival)[self._owner[:, None], self._arrival]

    def _fitted(self, wanted: Array, rate: Array, low: Array, is_open: Array, room: Array) -> Array:
        """The nearest quantities that fit each source's `room`. A price on it moves each route at its own `rate`."""
        data, fitted = self._data, np.maximum(wanted, low) * is_open
        for source in np.flatnonzero(np.isfinite(room).any(axis=1)).tolist():
            ours = data.route_source[self._routes] == source
            usage = data.usage[self._routes[ours]] * is_open[ours]
            if not (over := (usage * fitted[ours]).sum(axis=0) > room[source]).any():
                continue
            cells = np.ix_(ours, over)
            usage, start, least = usage[:, over], (wanted * is_open)[cells], low[cells]
            pull, price = rate[ours] * usage, np.zeros(over.sum())
            for _ in range(_NEWTON_STEPS):  # Newton's method, on a load that is convex and falls with the price
                lots = np.maximum(start - price * pull, least)
                excess = (usage * lots).sum(axis=0) - room[source, over]
                if (excess <= SOLVER_ERROR / 100 * (usage * lots).sum(axis=0) + NOTHING).all():
                    break
                slope = (usage * pull * (lots > least)).sum(axis=0)
                price += np.maximum(excess, 0) / np.where(slope > 0, slope, np.inf)
            fitted[cells] = lots
        return fitted

    def improved(self, start: Array, clock: Clock) -> Array:
        """Quantities with no further set-up, and no more overtime, than those of the start."""
        data, routes, quantity = self._data, self._routes, start.copy()
        is_open = data.in_time[routes] & ((start[routes] > 0) | ~data.has_setup[routes, None])
        # The start is rounded, so that a solver's errors in it do not send the steps another way.
        low, grain = data.min_lot[routes] * is_open, _LAST_STEP * self._spread[self._owner, None]
        lots = grain * np.round(start[routes] / grain)
        quantity[routes] = 0
        room = np.maximum(data.capacity, data.load(start, start > 0)) - data.load(quantity, start > 0)
        heading, square, total, counted = np.zeros(lots.shape), np.zeros(len(self._items)), np.zeros(lots.shape), 0
        orders = np.maximum(np.bincount(self._owner, is_open.sum(axis=1), len(square)), 1)
        for step, length in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, _STEPS)):
            if step and not clock.left:
                break
            gradient = self._gradient(lots, self._paths[step % _BATCHES]) * is_open
            moving = gradient * ((lots > low) | (gradient < 0))
            heading = _MOMENTUM * heading + (1 - _MOMENTUM) * gradient
            size = np.bincount(self._owner, (moving**2).sum(axis=1), len(square)) / orders
            square = _MEMORY * square + (1 - _MEMORY) * size if step else size
            rate = (length * self._spread / np.maximum(np.sqrt(square), np.sqrt(TINY)) * (square > 0))[
                self._owner, None
            ]
            lots = self._fitted(lots - rate * heading, rate, low, is_open, room)
            if step >= 3 * _STEPS // 4:
                total, counted = total + lots, counted + 1
        quantity[routes] = total / counted if counted else lots
        return quantity
