"""A problem as it is operated: its stocks, the routes that fill them, and what those cost.

Arrays have the paths on their last axis. Periods are counted from 0 here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, as_dict, known, text_index
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import FLOAT_ERROR
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, horizon_of, network_of
from pyomo_stochplan.problems.costs import call_cost, rounding_error
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support
from pyomo_stochplan.problems.derived.network import first_arrivals
from pyomo_stochplan.problems.derived.transition import Transition
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.problems.shipping import ShippingData
from pyomo_stochplan.results.plan import COST_NAMES

SUPPORT = Support(NETWORK, CORE | SELLING | FREIGHT | CUSTOMIZE)
"""What the dynamics know, and with them `simulate`, the Markov chain of `evaluate`, and `backtest`."""


class System(Transition):
    """The flat network of a problem. With `endless`, every period is like the first and the horizon never ends.

    Attributes:
        stocks: The site and item of each stock.
        routes: The site, item and source of each way to fill a stock, lanes included.
        lanes: Each link's terms.
        loses: A column by stock of whether its unmet demand is lost; `None` if that is so for none.
        scheduled: By stock and period, the problem's own open orders and goods in transit.
        today: The one period whose orders are asked for; `None` in a run through all the periods.
    """

    today: int | None = None

    def __init__(self, problem: NetworkProblem, endless: bool = False) -> None:
        if obstacle := SUPPORT.obstacle(problem):
            raise UnsupportedError(f"this problem cannot be operated: {obstacle}")
        self.problem, self.network, self.endless = problem, network_of(problem), endless
        self.periods, self.stocks, self.routes = horizon_of(problem), self.network.stocks, self.network.routes
        size = (300.0 + 200.0 * len(self.stocks)) * self.periods
        require_memory(size, "the tables by item and period", "Use fewer periods.")
        super().__init__({name: arrays_of(site) for name, site in self.network.sites.items()}, self.network.links)
        self.lanes = [
            ShippingData(link.shipping, [c.name for c in link.cargo], self.periods) for link in self.network.links
        ]
        self._check_contracts()
        self.stock_index = {stock: k for k, stock in enumerate(self.stocks)}
        self.scheduled = self._scheduled()
        self.loses = self.by_site("loses")[:, None] if any(data.loses.any() for data in self.data) else None
        self.demands = [demand for data in self.data for demand in data.demands]
        lone = list(self.network.sites) == [""]
        self.stock_labels: list[Any] = [stock[1] if lone else stock for stock in self.stocks]
        self.route_labels: list[Any] = [route[1:] if lone else route for route in self.routes]

    def _check_contracts(self) -> None:
        for link, lane in zip(self.network.links, self.lanes):
            for name, contract in lane.contracts.items():
                if contract.quantity is None:
                    raise InputError(
                        f"the contract {name!r} from {link.origin!r} to {link.destination!r} has no quantity: only "
                        "contracts that are held can be operated. Give it one, or run the `chain` of a solved plan"
                    )

    def _scheduled(self) -> Array:
        due = [
            (stocks.start + item, t, quantity)
            for data, stocks in zip(self.data, self.site_stocks)
            for item, t, quantity in data.open_orders
        ]
        for link in self.network.links:
            for cargo in link.cargo:
                stock, arrivals = (
                    self.stock_index[link.destination, cargo.delivered],
                    link.in_transit.get(cargo.name, {}),
                )
                due += [
                    (stock, period - 1, quantity) for period, quantity in arrivals.items() if period <= self.periods
                ]
        scheduled = np.zeros((len(self.stocks), max((t + 1 for _, t, _ in due), default=0)))
        for stock, t, quantity in due:
            scheduled[stock, t] += quantity
        return scheduled

    def by_site(self, field: str, periods: slice | None = None) -> Array:
        """One of the sites' arrays by item, for all the stocks; of a table by period, only some periods."""
        tables = [getattr(data, field) for data in self.data]
        return np.concatenate(tables if periods is None else [table[:, periods] for table in tables])

    @property
    def stationary(self) -> bool:
        return all(data.stationary for data in self.data) and all(lane.stationary for lane in self.lanes)

    @cached_property
    def drawn(self) -> Array:
        """By stock: whether any route draws on it."""
        return np.isin(np.arange(len(self.stocks)), [stock for stock, _ in self.draws])

    @cached_property
    def replenishment(self) -> Array:
        """By stock: its longest lead time, or if that is more, the quickest way to it along lanes and components."""
        parts: dict[int, list[int]] = {}
        for stock, route in self.draws:
            parts.setdefault(route, []).append(stock)
        time = np.where(np.isin(np.arange(len(self.stocks)), self.target), np.inf, 0.0)
        while True:
            later = time.copy()
            ready = [time[parts[route]].max() if route in parts else 0.0 for route in range(len(self.routes))]
            np.minimum.at(later, self.target, ready + self.lead)
            if (later == time).all():
                return np.maximum(self.reach, np.where(np.isfinite(time), time, 0))
            time = later

    @property
    def replenishment_time(self) -> int:
        """The longest time that it takes to replenish any stock."""
        return int(self.replenishment.max(initial=0))

    @cached_property
    def first_arrivals(self) -> list[Array]:
        """For each site, by item: the first period in which an order can arrive. The long run has no such start."""
        return [np.zeros(len(data.items)) for data in self.data] if self.endless else first_arrivals(self.network)

    @cached_property
    def has_customers(self) -> Array:
        """By stock: whether it has any demand, or an opening backlog."""
        return np.concatenate([data.demand.mean.any(axis=1) for data in self.data]) | (self.opening < 0)

    @cached_property
    def rations(self) -> Array:
        """By stock: whether a plan may keep it from customers, for a later shipment.

        It may where it has weighed the one against the other: where demand is known, or shortage has a cost. Under a
        service target alone the customers come first, and a shipment is cut if they leave too little.
        """
        return self.by_site("certain") | self.by_site("true_cost")

    @cached_property
    def slack(self) -> Array:
        """By stock: so far below zero is rounding error, and no stock-out."""
        size = np.concatenate([np.abs(data.demand.mean).max(axis=1) for data in self.data])
        size = np.maximum(size, np.abs(self.opening))
        return (
            rounding_error(np.where(size > 0, size, size.max() or 1.0)[:, None])[:, 0]
            + FLOAT_ERROR * self.periods * size
        )

    def find(self, key: Any, field: str) -> int:
        """The stock that a user means by a pair of site and item, or by an item's name where that is enough."""
        if key in self.stock_index:
            return self.stock_index[key]
        matches = [k for k, (_, item) in enumerate(self.stocks) if item == key]
        if not matches:
            known(key, self.stock_labels, field, "item")
        if len(matches) > 1:
            raise InputError(f"{field} names the item {key!r}, which several sites have: use (site, item) as the key")
        return matches[0]

    def by_stock(self, values: Any, field: str) -> dict[int, Any]:
        """A user's dict by item, by pair of site and item, or by site and then item, as a dict by stock."""
        if not hasattr(values, "items"):
            raise InputError(f"{field} must be a dict by item, not {values!r:.60}")
        found: dict[int, Any] = {}
        for key, value in as_dict(values, field).items():
            if key in self.network.sites and text_index(value):
                value = as_dict(value, field)
            if key in self.network.sites and isinstance(value, Mapping) and all(isinstance(k, str) for k in value):
                found |= {self.find((key, item), field): entry for item, entry in value.items()}
            else:
                found[self.find(key, field)] = value
        return found

    def in_time(self, t: int, orders: Array) -> Array:
        """Orders without those that would arrive after the horizon."""
        if self.endless or t + self.longest < self.periods:
            return orders
        return orders * (t + self.lead < self.periods)[:, None]

    def order_costs(self, orders: Array, periods: slice) -> dict[str, Array]:
        """The costs of orders by period, route and path, each by period and path. Signing contracts is left out."""
        costs: dict[str, Array] = {}
        for data, routes in zip(self.data, self.site_routes):
            for name, cost in data.source_costs(orders[:, routes].T, periods=periods).items():
                costs[name] = costs[name] + cost.T if name in costs else cost.T
        for lane, routes in zip(self.lanes, self.lane_routes):
            costs["shipping"] = costs.get("shipping", 0.0) + lane.cheapest(orders[:, routes].T, periods).T
        return costs

    @property
    def signing_cost(self) -> float:
        """What is paid once, in the first period, for the contracts that are held."""
        contracts = [contract for lane in self.lanes for contract in lane.contracts.values() if contract.quantity]
        return 0.0 if self.endless else sum(contract.signing_cost for contract in contracts)

    @cached_property
    def deviation_costs(self) -> dict[int, Callable[[Array], Array]]:
        """By stock with known demand, the function that a `SoftTarget` charges on its net stock.

        Under random demand such a function stands for the expected holding and shortage cost, so those are charged.
        """
        return {
            stocks.start + item: function
            for data, stocks in zip(self.data, self.site_stocks)
            for item, function in data.deviation_costs.items()
            if data.certain[item]
        }

    def stock_rates(self, periods: slice) -> dict[str, tuple[str, Array]]:
        """For each cost of stock: the figure that it is charged on, and its rate by stock and period."""
        holding, shortage = self.by_site("holding_cost", periods), self.by_site("shortage_cost", periods)
        holding[list(self.deviation_costs)] = shortage[list(self.deviation_costs)] = 0
        rates = {"holding": ("on_hand", holding), "backorder": ("backlog", shortage)}
        if self.loses is not None:
            rates["lost_sales"] = "lost", self.by_site("lost_sale_cost", periods)
        if self._has_prices:
            rates["revenue"] = "sales", -self.by_site("price", periods)
        if (salvage := self.by_site("salvage")).any() and not self.endless:
            at_the_end = np.arange(self.periods)[periods] == self.periods - 1
            rates["salvage"] = "on_hand", -np.outer(salvage, at_the_end)
        return rates

    @cached_property
    def _has_prices(self) -> bool:
        return any(data.price.any() for data in self.data)

    def stock_costs(self, figures: Mapping[str, Array], periods: slice) -> dict[str, Array]:
        """The costs of stock figures by period, stock and path, each by period and path."""
        if self._has_prices:
            figures = {**figures, "sales": figures["demand"] - figures.get("lost", 0.0)}
        costs = {
            name: np.einsum("kt,tkp->tp", rate, figures[figure])
            for name, (figure, rate) in self.stock_rates(periods).items()
            if rate.any() or name not in COST_NAMES
        }
        for stock, function in self.deviation_costs.items():
            net = figures["on_hand"][:, stock] - figures["backlog"][:, stock]
            costs["deviation"] = costs.get("deviation", 0.0) + call_cost(function, net, "SoftTarget cost")
        return costs


def labelled(rows: list[Any], names: list[str]) -> pd.Index:
    """An index of network rows, without the site where there is only one."""
    index = pd.MultiIndex.from_tuples(rows, names=names)
    return index if any(row[0] for row in rows) else index.droplevel(0)
