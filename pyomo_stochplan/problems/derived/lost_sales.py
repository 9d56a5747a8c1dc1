"""What a fixed supply really gives when random demand that is not met is lost.

Stock follows I[t] = max(I[t-1] + arrivals[t] - d[t], 0), so its whole distribution is carried from period to period.
That is exact for discrete demand that is independent between periods, and for `Scenarios`. A continuous law is exact
in the first period, and is then carried on a grid that keeps its mean. Other demand that depends on its past is
sampled, with a fixed seed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_stochplan._bisection import least_real
from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import (
    GRID_SERVICE_ERROR,
    LEVEL_SLACK,
    NEGLIGIBLE_CHANCE,
    NOTHING,
    SAME,
    TAIL_CHANCE,
    TINY,
)
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import closed_form
from pyomo_stochplan.demand.tabular import Scenarios
from pyomo_stochplan.errors import TooLargeError, UnsupportedError
from pyomo_stochplan.problems.costs import rounding_error
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.transition import left_after
from pyomo_stochplan.problems.service import FillRate

_MOST_VALUES, _GRID, _PATHS = 2000, 400, 40_000
_CELL_EDGES = special.ndtr(np.linspace(-5.5, 5.5, 300))
"""The levels at which a continuous law is cut into cells."""


def _quantiles(law: Demand) -> Array:
    """One period's quantiles at `_CELL_EDGES`."""
    if (formula := closed_form(law, 1)) is not None:
        return np.ravel(formula.quantile(_CELL_EDGES[:, None]))
    ends = np.unique([law.quantile(level, 1)[0] for level in _CELL_EDGES[[0, -1]]])
    start = np.full(len(_CELL_EDGES), ends.mean())
    return least_real(lambda x: law.cdf(x[:, None])[:, 0] >= _CELL_EDGES, start, np.ptp(ends) + NOTHING)


def _cells(law: Demand) -> tuple[Array, Array]:
    """One period's demand as values and chances. Each cell of a continuous law is merged into its mean."""
    try:
        values, chances = law.pmf(1)
        if len(values) <= _MOST_VALUES:
            return values, chances
    except (UnsupportedError, TooLargeError):
        pass
    edges = np.unique(_quantiles(law))
    above = 1 - law.cdf(edges[:, None])[:, 0]
    mass_above = law.expected_shortage(edges[:, None])[:, 0] + edges * above
    chances, mass = -np.diff([1.0, *above, 0.0]), -np.diff([law.expected(1)[0], *mass_above, 0.0])
    used = chances > 10 * TAIL_CHANCE
    return mass[used] / chances[used], chances[used] / chances[used].sum()


class _Independent:
    """The distribution of the stock on hand, under demand that is independent between periods."""

    def __init__(self, demand: Demand) -> None:
        self._demand, self._law, self._t = demand, demand, 0
        self._cells: tuple[Array, Array] | None = None
        self.values: Array = np.zeros(1)
        self.chances: Array = np.ones(1)

    def lost(self, arriving: float) -> float:
        return float(self._law.expected_shortage(self.values[:, None] + arriving)[:, 0] @ self.chances)

    def suffices(self, arriving: float) -> float:
        return float(self._law.cdf(self.values[:, None] + arriving)[:, 0] @ self.chances)

    def advance(self, arriving: float) -> None:
        if self._cells is None or not self._demand.stationary:
            self._cells = _cells(self._law)
        demanded, chances = self._cells
        left = left_after(self.values[:, None] + arriving, demanded).ravel()
        chances, top = np.outer(self.chances, chances).ravel(), max(float(left.max()), TINY)
        # Sorting takes most of the time, and a part of the values is enough to show that there are too many.
        if all(len(np.unique(np.round(part / top, 12))) <= _MOST_VALUES for part in (left[-4 * _MOST_VALUES :], left)):
            _, first, places = np.unique(np.round(left / top, 12), return_index=True, return_inverse=True)
            self.values, self.chances = left[first], np.bincount(places, chances)
        else:  # each value is shared between its two neighbours on a grid
            likely = left[chances > TAIL_CHANCE / 10]
            grid = np.linspace(float(likely.min()), float(likely.max()), _GRID + 1)
            place = np.clip((left - grid[0]) / (grid[1] - grid[0]), 0, _GRID - SAME)
            below = place.astype(int)
            upper = np.bincount(below, chances * (place - below), _GRID + 1)
            self.values, self.chances = grid, np.bincount(below, chances, _GRID + 1) - upper + np.roll(upper, 1)
        self.values, self.chances = (
            self.values[self.chances > NEGLIGIBLE_CHANCE],
            self.chances[self.chances > NEGLIGIBLE_CHANCE],
        )
        self._t += 1
        self._law = self._demand.after(self._t)


class _Sampled:
    """The stock on hand on each of many paths of demand."""

    def __init__(self, demand: Demand, periods: int) -> None:
        require_memory(24.0 * _PATHS * periods, "the sample of lost sales")
        self._paths = demand.paths if isinstance(demand, Scenarios) else demand.sample(periods, _PATHS, 0)
        self._t, self.values = 0, np.zeros(len(self._paths))

    def lost(self, arriving: float) -> float:
        return float(np.maximum(self._paths[:, self._t] - self.values - arriving, 0).mean())

    def suffices(self, arriving: float) -> float:
        return float((self._paths[:, self._t] <= self.values + arriving).mean())

    def advance(self, arriving: float) -> None:
        self.values = left_after(self.values + arriving, self._paths[:, self._t])
        self._t += 1


def can_restart(demand: Demand, periods: int) -> bool:
    """Whether a demand says what its later periods look like by themselves."""
    try:
        demand.after(periods - 1)
    except UnsupportedError:
        return False
    return True


class LostSales(NamedTuple):
    """By period: expected lost demand, the chance of losing none, and the cumulative supply that the target lacks."""

    lost: Array
    no_stockout: Array
    lacking: Array


def lost_sales(data: PlanningData, item: int, supply: Array, made_up_from: int | None = None) -> LostSales:
    """What a cumulative supply, which never falls, gives to an item's customers.

    From the period `made_up_from` (counted from 0) on, whatever the target or a floor on stock lacks is added before
    the next period.
    """
    demand, service, mean = data.demands[item], data.services[item], data.demand.mean[item]
    stock = _Independent(demand) if separable(data, item) else _Sampled(demand, data.length)
    figures, arrived = LostSales(*np.zeros((3, data.length))), 0.0

    error = float(rounding_error(supply)[0])  # a solver's rounding must not read as a stock-out

    def on_target(arriving: float, t: int, margin: float = 0.0) -> bool:
        if made_up_from is not None and t >= made_up_from and (least := data.least_stock[item, t]) > 0:
            on_hand = arrived + arriving - data.demand.total[item, t] + figures.lost.sum() + stock.lost(arriving)
            if on_hand < least:
                return False
        level = data.level[item, t] - margin
        if isinstance(service, FillRate):
            return bool(mean[t] <= 0 or stock.lost(arriving) <= (1 - level) * mean[t])
        return service is None or stock.suffices(arriving) >= level - LEVEL_SLACK

    for t in range(data.length):
        arriving = max(float(supply[t]) - arrived, 0.0)
        if not on_target(arriving + error, t, GRID_SERVICE_ERROR if made_up_from is None else 0.0):
            scale = np.array(abs(mean[t]) + NOTHING)
            enough = float(least_real(lambda x, t=t: np.array(on_target(float(x), t)), scale, scale))  # type: ignore[misc]
            figures.lacking[t] = arrived + enough - supply[t]
            if made_up_from is not None and t >= made_up_from:
                arriving = enough
        elif made_up_from is not None:
            figures.lacking[t] = max(arrived - supply[t], 0)
        figures.lost[t], figures.no_stockout[t] = stock.lost(arriving), stock.suffices(arriving + error)
        arrived += arriving
        if t + 1 < data.length:
            stock.advance(arriving)
    return figures


def required_after_losses(data: PlanningData, item: int, free: Array, first: int) -> Array:
    """A cumulative supply that meets an item's target in every plan, by period and path.

    Stock is never below zero, so after any period j it is enough that the later arrivals cover the later demand. Up to
    the `first` arrival, the supply is the `free` one, by period and path. So what is lost by then is not made up for.
    """
    required = data.required[item, :, None] + np.zeros(free.shape)
    for j in range(1, min(first, data.length - 1) + 1) if can_restart(data.demands[item], data.length) else ():
        required[j:] = np.minimum(required[j:], free[j - 1] + data.required_since(j, item)[:, None])
    return required


def separable(data: PlanningData, item: int) -> bool:
    """Whether an item's demand can be taken one period at a time."""
    return data.demands[item].independent and can_restart(data.demands[item], data.length)


def least_lost(data: PlanningData, item: int, supply: Array) -> Array:
    """The least demand that a block can count as lost up to each period, under supplies with the period last.

    It is exact for known demand and for the first period, and nothing for an item whose demand waits.
    """
    if not data.loses[item]:
        return np.zeros(supply.shape)
    lost = data.demand.subset([item]).shortage(supply[..., None, :])[..., 0, :]
    if not data.certain[item] and separable(data, item):
        for t in range(1, data.length):
            found = supply[..., t] - data.demand.total[item, t - 1] + lost[..., t - 1]
            today = data.demands[item].after(t).expected_shortage(found[..., None])[..., 0]
            lost[..., t] = np.maximum(lost[..., t], lost[..., t - 1] + today)
    return np.maximum.accumulate(lost, axis=-1)


def certain_revenue(data: PlanningData) -> float:
    """What the items earn whose demand waits and is never lost. No plan changes it."""
    return float((data.price * data.demand.mean)[~data.loses].sum())
