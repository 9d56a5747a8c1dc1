"""A `NoBCProblem` as arrays, shared by its solution and its simulation."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import NegativeBinomial, Poisson
from pyomo_stochplan.problems.no_bc import NoBCProblem
from pyomo_stochplan.results.no_bc import UNLIMITED, NoBCRule
from stochplan_solvers import no_bc_shortfall as shortfalls
from stochplan_solvers.no_bc_allocation import Items, Units
from stochplan_solvers.no_bc_rule import priorities
from stochplan_solvers.no_bc_shortfall import Lattice

LARGER_UNITS = "Count demand and capacity in larger units, such as cases or pallets"
_BYTES_PER_POINT = 64
_BYTES_PER_UNIT = 400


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


class Cell:
    """The items and the capacity that they share."""

    def __init__(self, problem: NoBCProblem) -> None:
        self.problem = problem
        self.names = tuple(item.name for item in problem.items)
        self.weights = dense_weights([item.demand for item in problem.items])
        self.mean = np.array([item.demand.expected(1)[0] for item in problem.items])
        self.holding = np.array([item.holding_cost for item in problem.items], dtype=float)
        self.backorder = np.array([item.backorder_cost or 0 for item in problem.items], dtype=float)
        self.may_stock = np.array(problem._may_stock())
        self.fixed_capacity: int | None = None
        if isinstance(problem.capacity, Demand):
            self.capacity = Lattice(0, dense_weights([problem.capacity])[0])
        else:
            self.fixed_capacity = UNLIMITED if problem.capacity is None else problem.capacity
            self.capacity = Lattice(self.fixed_capacity, np.ones(1))
        demand, supply = problem._means()
        self.utilization = demand / supply

    def items(self, chosen: Array) -> Items:
        """The items that a mask picks."""
        weights = [self.weights[row] for row in np.flatnonzero(chosen)]
        return Items(weights, self.mean[chosen], self.holding[chosen], self.backorder[chosen])

    def shortfall(self, chosen: Array | None = None) -> tuple[Array, float]:
        """The stationary shortfall's probabilities and mean, under the demand of all items or of the chosen ones."""
        demands = [Lattice(0, own) for row, own in enumerate(self.weights) if chosen is None or chosen[row]]
        step = shortfalls.total([*demands, self.capacity.negated()])
        rate = shortfalls.decay_rate(step)
        require_memory(
            _BYTES_PER_POINT * shortfalls.grid_points(rate),
            f"the shortfall's distribution at {100 * self.utilization:.10g}% utilisation",
            LARGER_UNITS,
        )
        return shortfalls.stationary_shortfall(step, rate)

    def rule(self, shared: Array, units: Units, targets: Array) -> NoBCRule:
        """The rule that makes the `units` of the `shared` items in order, after the orders for all other items."""
        ahead = np.zeros(len(shared), np.int64)
        ahead[shared] = units.ahead
        ranks = priorities(targets, np.flatnonzero(shared)[units.item], ahead, self.backorder, shared)
        return NoBCRule(self.names, self.fixed_capacity, self.problem.demand_seen_first, ranks)
