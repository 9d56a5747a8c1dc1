"""Service targets, and the cumulative supply that each one asks for."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyomo_stochplan._bisection import least_real
from pyomo_stochplan._checks import Array, Numbers, assign, probability
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.errors import InputError


@dataclass(frozen=True)
class Service(ABC):
    """A target for every period, with one level or one for each period."""

    level: Numbers

    def __post_init__(self) -> None:
        field = f"{type(self).__name__} level"
        assign(self, level=probability(self.level, field, certain=isinstance(self, NoStockout)))

    @staticmethod
    @abstractmethod
    def _supply(demand: DemandBatch, level: Array) -> Array:
        """The least cumulative supply that meets the target; minus infinity where any supply does."""


@dataclass(frozen=True)
class NoStockout(Service):
    """In each period, P(D_t <= S_t) >= level, for cumulative demand D and cumulative supply S.

    Args:
        level: The probability of ending a period without backlog: one number, or one for each period. It may be 1
            if demand has an upper bound.

    Examples:
        The order is the mean plus 1.645 standard deviations:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("paper", sp.Normal(100, 20), holding_cost=1, service=sp.NoStockout(0.95))
        >>> plan = sp.solve(sp.PlanningProblem(1, [item], [sp.Source("printer")]))
        >>> plan.production.quantity.round(1).tolist()
        [132.9]
    """

    @staticmethod
    def _supply(demand: DemandBatch, level: Array) -> Array:
        return demand.quantile(level)


@dataclass(frozen=True)
class FillRate(Service):
    """In each period, L_t(S_t) - L_(t-1)(S_t) <= (1 - level) E[d_t], where L_t(S) = E[(D_t - S)+].

    Args:
        level: The share of each period's demand that is met from stock: one number, or one for each period.

    Examples:
        A fill rate of 95% takes less stock than a 95% chance of no stock-out, which would take 132.9:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("paper", sp.Normal(100, 20), holding_cost=1, service=sp.FillRate(0.95))
        >>> plan = sp.solve(sp.PlanningProblem(1, [item], [sp.Source("printer")]))
        >>> plan.production.quantity.round(1).tolist()
        [106.9]
    """

    @staticmethod
    def _supply(demand: DemandBatch, level: Array) -> Array:
        return fill_rate_supply(demand, level, demand.mean)


def fill_rate_supply(demand: DemandBatch, level: Array, mean: Array, shift: Array | float = 0.0) -> Array:
    """The supply for a fill rate, when `shift` is added to each period's demand and makes its mean `mean`."""
    moved = np.cumsum(shift + np.zeros(mean.shape), axis=-1)
    total, demanded = demand.total + moved, mean > SUM_ERROR * (1 + np.abs(demand.total))

    def holds(supply: Array) -> Array:
        met = demand.unfilled(supply, shift) <= (1 - level) * mean
        return np.where(demanded, met, supply >= total)

    return np.where(demanded, least_real(holds, total, np.abs(mean) / 2 + 1e-3), -np.inf)


@dataclass(frozen=True)
class SoftTarget(Service):
    """No constraint: shortage is charged at h level / (1 - level), so that the level's quantile is cheapest.

    The horizon ends at that quantile or above.

    Args:
        level: The probability of no backlog to aim for: one number, or one for each period.
        cost: A convex function of an array of deviations S_t - quantile_t, to charge in each period in place of the
            expected holding and shortage cost.
    """

    cost: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost is not None and not callable(self.cost):
            raise InputError(f"SoftTarget cost must be a function of the deviation, not {self.cost!r:.60}")

    @staticmethod
    def _supply(demand: DemandBatch, level: Array) -> Array:
        return demand.quantile(level)


def check_attainable(service: Service | None, demand: Demand, field: str) -> None:
    """Refuse a level of 1 for demand that has no upper bound."""
    if service is None or 1 not in (levels := service.level if isinstance(service.level, tuple) else (service.level,)):
        return
    periods = demand.horizon or len(levels)
    try:
        demand.quantile(np.resize(levels, periods), periods)
    except InputError as error:
        raise InputError(f"{field}: {error}") from None


def check_service(service: object, field: str) -> None:
    """Refuse anything but a target or `None`."""
    if service is not None and not isinstance(service, Service):
        raise InputError(f"{field} must be a target such as NoStockout(0.95) or FillRate(0.98), not {service!r:.60}")


def required_supply(kind: type[Service], demand: DemandBatch, level: Array) -> Array:
    """The least cumulative supply that meets a kind of target, by item and period; minus infinity where any does."""
    return kind._supply(demand, level)
