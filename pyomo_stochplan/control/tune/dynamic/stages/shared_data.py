"""What the stages of all the periods share: the costs of stock, the limits on it, and how each shortage is modelled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law
from pyomo_stochplan.control.tune.dynamic.stages.shortest_state import shortest_leads


def _stock_weights(system: System, loses: Array) -> tuple[Array, Array, Array]:
    """By stock and period, the cost of a unit of net stock as if nothing were lost, of shortage, and of demand."""
    on_net, on_shortage, on_demand = np.zeros((3, len(system.stocks), 1 if system.endless else system.periods))
    lost = loses[:, None] * 1.0
    effects = {"on_hand": (1, 1, 0), "backlog": (0, 1 - lost, 0), "lost": (0, lost, 0), "sales": (0, -lost, 1)}
    for figure, rate in system.stock_rates(slice(0, on_net.shape[1])).values():
        for table, effect in zip((on_net, on_shortage, on_demand), effects[figure]):
            table += effect * rate
    return on_net, on_shortage, on_demand


class SharedData:
    """What the stages of a system share.

    Args:
        system: The system.
        layout: Its state.
        others: The most decisions, besides the orders, that any period has.
        law: Gives the law of a stock's total demand, from the stock, the first period and the number of periods.

    Attributes:
        shortages: The column of each stock's expected shortage.
        decisions: The number of columns before the slacks.
        shortage_in_state: By stock, whether its shortage changes the next state, and is random.
        decides_shortage: By stock, whether its shortage changes the next state, and is a decision under known demand.
        allowed: By stock and period, the most by which a known demand may go short.
        floors: By stock and period, the floor under expected stock.
        held_roughly: The stocks whose floor or ceiling is held only roughly.
    """

    def __init__(self, system: System, layout: StateLayout, others: int, law: Callable[[int, int, int], Law]) -> None:
        self.system, self.layout, self.law = system, layout, law
        routes, stocks = len(system.routes), len(system.stocks)
        self.shortages, self.decisions = routes + np.arange(stocks), routes + stocks + others
        self.certain, self.shortest = system.by_site("certain"), shortest_leads(system)
        lasting = layout.customers & (layout.loses | (layout.backlogs >= 0))
        self.shortage_in_state, self.decides_shortage = lasting & ~self.certain, lasting & self.certain
        self.weights = _stock_weights(system, layout.loses)
        self.means = np.vstack([data.demand.mean for data in system.data])
        self.first = np.concatenate(system.first_arrivals)
        self.held_roughly: set[int] = set()
        self.allowed, self.floors = _allowed_shortage(system, layout.loses), system.by_site("min_stock")
        if not system.endless:
            self.floors[:, -1] = np.maximum(self.floors[:, -1], system.by_site("final"))

    def period(self, t: int) -> int | None:
        """The period whose data holds for period t; `None` after the horizon."""
        return 0 if self.system.endless else t if t < self.system.periods else None

    def opening_cost(self) -> float:
        """The cost of signing contracts, and of the stocks with a lookahead before any order can reach them."""
        system, (on_net, on_shortage, on_demand) = self.system, self.weights
        cost = system.signing_cost
        for stock, lookahead in enumerate(() if system.endless else self.layout.lookahead):
            for t in range(min(lookahead, system.periods)):
                law, supply = self.law(stock, 0, t + 1), system.opening[stock] + system.scheduled[stock, : t + 1].sum()
                cost += on_net[stock, t] * (supply - law.mean) + on_shortage[stock, t] * law.shortage(supply)
                cost += on_demand[stock, t] * self.means[stock, t]
        return float(cost)


def _allowed_shortage(system: System, loses: Array) -> Array:
    """By stock and period, the most by which a known demand may go short."""
    means, totals = (np.vstack([getattr(data.demand, name) for data in system.data]) for name in ("mean", "total"))
    least_sales, hard = system.by_site("least_sales"), system.by_site("certain") & ~system.by_site("soft")
    if_lost = np.where(least_sales > 0, means - least_sales, np.inf)
    # Before the first arrival a target gives way to the supply that is there anyway, as it does in a plan.
    early = np.arange(means.shape[1]) < np.concatenate(system.first_arrivals)[:, None]
    arrived = np.pad(system.scheduled, ((0, 0), (0, means.shape[1])))[:, : means.shape[1]].cumsum(axis=1)
    least = np.minimum(system.by_site("aim"), np.where(early, system.opening[:, None] + arrived, np.inf))
    allowed = np.where(loses[:, None], np.where(early, np.inf, if_lost), totals - np.maximum.accumulate(least, axis=1))
    return np.where(hard[:, None], np.maximum(allowed, 0), np.inf)
