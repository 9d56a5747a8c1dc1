"""Lot sizing for one item that is made to order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_stochplan._checks import Array, assign, in_period_order, is_sequence, number
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.mdp.counts import count_pmf, counts

_MOST_CLASSES = 60


@dataclass(frozen=True)
class MakeToOrderProblem:
    """When to set up, and how far ahead to produce, for one item without a capacity limit (Dellaert and Melo).

    The state is the order book (r_1, ..., r_N): the orders due in each of the next N periods, with late ones counted
    in r_1. The action is the number of periods whose known orders are made now, or 0 to wait. The aim is the least
    long-run average cost.

    Args:
        orders: For each lead time 1..N, the number of orders that arrive in a period: any distribution on 0, 1, 2, ...
            that is the same in every period. Classes and periods are independent.
        setup_cost: The cost of producing at all in a period.
        holding_cost: The cost of an order for each period that it is finished early.
        penalty_cost: The cost of an order for each period that it is late.
    """

    orders: Sequence[Any]
    setup_cost: float
    holding_cost: float
    penalty_cost: float

    def __post_init__(self) -> None:
        given = tuple(in_period_order(self.orders, "orders")) if is_sequence(self.orders) else ()
        if not 0 < len(given) <= _MOST_CLASSES:
            raise InputError(
                f"orders must be a list with one distribution for each lead time (at most {_MOST_CLASSES}), "
                f"not {self.orders!r:.60}"
            )
        orders, largest = [], 0
        for lead_time, value in enumerate(given, 1):
            field = f"orders with lead time {lead_time}"
            orders.append(demand := as_demand(value, field))
            largest = max(largest, counts(demand, field)[0].max())
            if not demand.stationary:
                raise InputError(f"{field} must have the same distribution in every period")
        if not largest:
            raise InputError("orders are zero for every lead time, so there is nothing to plan")
        assign(
            self,
            orders=tuple(orders),
            setup_cost=number(self.setup_cost, "setup_cost"),
            holding_cost=number(self.holding_cost, "holding_cost"),
            penalty_cost=number(self.penalty_cost, "penalty_cost", positive=True),
        )


def order_pmfs(problem: MakeToOrderProblem) -> list[Array]:
    """For each lead time, the probabilities of 0, 1, 2, ... orders."""
    return [count_pmf(demand, f"orders with lead time {i}") for i, demand in enumerate(problem.orders, 1)]


def forcing_level(problem: MakeToOrderProblem) -> int:
    """The least r_1 at which a period's penalty exceeds the set-up cost, so that waiting is ruled out."""
    return math.floor(min(problem.setup_cost / problem.penalty_cost, 1e18) * (1 + SUM_ERROR)) + 1
