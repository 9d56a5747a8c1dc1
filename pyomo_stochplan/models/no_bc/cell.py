"""A `NoBCProblem` as arrays, shared by its solution and its simulation."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._workers import interruptibly
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import NegativeBinomial, Poisson
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.models.no_bc.problem import NoBCProblem, may_stock, mean_demand_and_capacity
from pyomo_stochplan.models.no_bc.result import UNLIMITED, NoBCRule
from stochplan_solvers.families import no_bc_shortfall as shortfalls
from stochplan_solvers.families.no_bc_allocation import Items, Units
from stochplan_solvers.families.no_bc_rule import priorities
from stochplan_solvers.families.no_bc_shortfall import Lattice

LARGER_UNITS = "Count demand and capacity in larger units, such as cases or pallets"
_BYTES_PER_POINT = 64
_BYTES_PER_UNIT = 400
_POINTS_PER_SECOND = 2e7
"""More than a fast machine manages."""
SECONDS_PER_UNIT = 3e-7
"""About what it takes to rank a unit of stock."""
_MOST_LAYERS = 16


class Layer(NamedTuple):
    """The items whose backlog costs `cost` or more, with the shortfall that they have even if they are served first."""

    cost: float
    below: float
    """The next lower backorder cost."""
    shortfall: tuple[Array, float]


def _count_law(demand: Demand) -> tuple[float, float, int] | None:
    """Mean, variance-to-mean ratio and a length that holds the whole tail, for Poisson or negative binomial demand."""
    if type(demand) not in (Poisson, NegativeBinomial):
        return None
    mean = float(demand.expected(1)[0])
    variance = float(np.ravel(getattr(demand, "variance", mean))[0])
    ratio = max(variance / mean, 1.0) if mean else 1.0
    return mean, ratio, int(mean + 12 * math.sqrt(variance) + 45 * ratio)


def dense_weights(demands: list[Demand]) -> list[Array]:
    """P(0), P(1), ... of each whole-numbered demand."""
    laws = [_count_law(demand) for demand in demands]
    tables = [demand.pmf() if law is None else None for demand, law in zip(demands, laws)]
    size = sum(law[2] for law in laws if law) + sum(table[0][-1] for table in tables if table)
    require_memory(_BYTES_PER_POINT * float(size), "listing the values of demand", LARGER_UNITS)
    return [
        shortfalls.count_weights(*law) if table is None else np.bincount(np.asarray(table[0], np.int64), table[1])  # type: ignore[misc]
        for law, table in zip(laws, tables)
    ]


def require_units(count: float) -> None:
    """Refuse to rank more units of stock than fit in memory."""
    require_memory(_BYTES_PER_UNIT * count, f"sharing {count:,.0f} units of stock between the items", LARGER_UNITS)


def _stationary(step: Lattice, rate: float) -> tuple[Array, float]:
    seconds = shortfalls.grid_points(rate) / _POINTS_PER_SECOND
    return interruptibly(partial(shortfalls.stationary_shortfall, step, rate), seconds)


class Cell:
    """The items and the capacity that they share."""

    def __init__(self, problem: NoBCProblem) -> None:
        self.problem = problem
        self.names = tuple(item.name for item in problem.items)
        self.weights = dense_weights([item.demand for item in problem.items])
        self.mean = np.array([item.demand.expected(1)[0] for item in problem.items])
        self.holding = np.array([item.holding_cost for item in problem.items], dtype=float)
        self.backorder = np.array([item.backorder_cost or 0 for item in problem.items], dtype=float)
        self.may_stock = np.array(may_stock(problem))
        self.fixed_capacity: int | None = None
        if isinstance(problem.capacity, Demand):
            self.capacity = Lattice(0, dense_weights([problem.capacity])[0])
        else:
            self.fixed_capacity = UNLIMITED if problem.capacity is None else problem.capacity
            self.capacity = Lattice(self.fixed_capacity, np.ones(1))
        demand, supply = mean_demand_and_capacity(problem)
        self.utilization = demand / supply

    def items(self, chosen: Array) -> Items:
        """The items that a mask picks."""
        weights = [self.weights[row] for row in np.flatnonzero(chosen)]
        return Items(weights, self.mean[chosen], self.holding[chosen], self.backorder[chosen])

    def _step(self, chosen: Array, rest: Lattice) -> Lattice:
        laws = [*(Lattice(0, self.weights[row]) for row in np.flatnonzero(chosen)), rest]
        return interruptibly(
            partial(shortfalls.total, laws), max(len(law.weights) for law in laws) / _POINTS_PER_SECOND
        )

    def shortfall(self, chosen: Array | None = None, time_limit: float | None = None) -> tuple[Array, float]:
        """The stationary shortfall's probabilities and mean, under the demand of all items or of the chosen ones."""
        step = self._step(np.ones(len(self.names)) if chosen is None else chosen, self.capacity.negated())
        rate = shortfalls.decay_rate(step)
        what, points = (
            f"the shortfall's distribution at {100 * self.utilization:.10g}% utilisation",
            shortfalls.grid_points(rate),
        )
        require_memory(_BYTES_PER_POINT * points, what, LARGER_UNITS)
        if time_limit and points > _POINTS_PER_SECOND * time_limit:
            raise SolveError(f"{what} cannot be found within the time limit of {time_limit:g} s. {LARGER_UNITS}")
        return _stationary(step, rate)

    def layers(self) -> list[Layer]:
        """The steps between the backorder costs, dearest first. Many costs are joined into a few steps."""
        costs, group = np.unique(self.backorder[self.may_stock], return_inverse=True)
        starts = np.arange(1, len(costs))
        if len(starts) > _MOST_LAYERS:  # the shortfall shrinks fastest as the first demand is taken out
            cheaper = np.bincount(group, self.mean[self.may_stock]).cumsum()
            shares = cheaper[-1] * 0.5 ** np.linspace(0.25, 9, _MOST_LAYERS)
            starts = np.unique(np.minimum(np.searchsorted(cheaper, shares), len(costs) - 2) + 1)
        levels, layers = costs[[0, *starts]].tolist(), []
        step, counted = self.capacity.negated(), np.zeros(len(self.names), dtype=bool)
        for below, cost in reversed(list(pairwise(levels))):
            served = ~self.may_stock | (self.backorder >= cost)
            step, counted = self._step(served & ~counted, step), served
            layers.append(Layer(cost, below, _stationary(step, shortfalls.decay_rate(step))))
        return layers

    def rule(self, shared: Array, units: Units, targets: Array) -> NoBCRule:
        """The rule that makes the `units` of the `shared` items in order, after the orders for all other items."""
        ahead = np.zeros(len(shared), np.int64)
        ahead[shared] = units.ahead
        ranks = priorities(targets, np.flatnonzero(shared)[units.item], ahead, self.backorder, shared)
        return NoBCRule(self.names, self.fixed_capacity, self.problem.demand_seen_first, ranks)
