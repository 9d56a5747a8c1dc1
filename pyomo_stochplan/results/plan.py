"""A solved plan for one site, with the cost and the service that it truly gives."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import LAST_DIGIT, NOTHING, SAME, SUM_ERROR
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.errors import ModelWarning, ServiceWarning
from pyomo_stochplan.problems.costs import call_cost, rounding_error
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.lost_sales import lost_sales
from pyomo_stochplan.results.base import Result, figure
from pyomo_stochplan.results.dates import calendar_shown, in_dates
from pyomo_stochplan.results.exports import Tables, across
from pyomo_stochplan.results.ordering import GivesOrders
from pyomo_stochplan.results.user_terms import UserTerms, carried_frame, carried_tables

COST_NAMES = ("production", "setup", "overtime", "capacity", "holding", "backorder")
PRICE_COLUMNS = ["kind", "name", "period", "price"]
_NOTHING_CARRIED = carried_frame([], [], np.zeros(0))
_NONE_MISSED = pd.DataFrame(columns=["item", "period", "shortfall"])


def no_prices() -> pd.DataFrame:
    """The table of shadow prices where none is defined."""
    return pd.DataFrame(columns=PRICE_COLUMNS)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan(Result, GivesOrders):
    """What to make, and what that gives. A plan is also a policy that `simulate` and `evaluate` can run.

    Attributes:
        production: `item, source, period, arrival, quantity`, by release period, zeros included.
        inventory: `item, period, supply, on_hand, backlog, no_stockout, fill_rate, shortfall, sales, lost`. `supply`
            is cumulative, and `shortfall` is the supply that a hard target lacks. `sales` is the period's demand that
            is not `lost`. These two, `on_hand` and `backlog` are expected values.
        costs: The true expected cost, by component. Revenue and salvage are negative.
        order_up_to: Under `strategy="static_dynamic"`, `item, source, period, level` for each order; else `None`.
        problem: The problem that was planned.
        carried: `name, index, period, value` (and `site`): each value that you `carry`, at the end of each period.
    """

    production: pd.DataFrame
    inventory: pd.DataFrame
    costs: pd.Series
    order_up_to: pd.DataFrame | None = None
    problem: Any = None
    carried: pd.DataFrame = field(default_factory=_NOTHING_CARRIED.copy)
    _terms: UserTerms | None = None
    _prices: Callable[[], pd.DataFrame] = field(default=no_prices)
    _reference: Callable[[], Plan | None] | None = None

    @property
    def expected_cost(self) -> float:
        """The true expected cost, with holding charged on stock on hand."""
        return float(self.costs.sum())

    @cached_property
    def shadow_prices(self) -> pd.DataFrame:
        """`kind, name, period, price`: what a unit more of `"capacity"` saves, and a unit more of `"service"` costs.

        Integer variables are held at their values. The table is empty where the solver gave no prices.
        """
        return self._prices()

    @cached_property
    def reference(self) -> Plan | None:
        """For a problem with soft targets, the plan that produces up to each quantile just in time, to compare with.

        It is `None` for other problems, for a model's solution, and where capacity does not allow it.
        """
        return self._reference() if self._reference else None

    def _orders(self, site: str = "") -> dict[tuple[str, str, str], Array]:
        return {
            (site, item, source): rows.quantity.to_numpy()
            for (item, source), rows in self.production.groupby(["item", "source"], sort=False)
        }

    def _sizes(self, site: str = "") -> dict[tuple[str, str, str], float]:
        return {}

    def _stock_column(self, column: str, site: str = "") -> dict[tuple[str, str], Array]:
        return {(site, item): rows.to_numpy() for item, rows in self.inventory.groupby("item", sort=False)[column]}

    def _lines(self) -> list[str]:
        sign = -1 if self.expected_cost < 0 else 1  # the parts of a profit add up to it
        parts = ", ".join(f"{name} {figure(sign * cost)}" for name, cost in self.costs.items() if cost)
        lowest = self.inventory[["no_stockout", "fill_rate"]].min()
        lines = [
            *super()._lines(),
            f"Expected {cost_or_profit(self.expected_cost)}" + (f" ({parts})" if parts else ""),
            f"Lowest service in any period: no stock-out {lowest.no_stockout:.1%}, fill rate {lowest.fill_rate:.1%}",
        ]
        if short := int((self.inventory.shortfall > 0).sum()):
            lines.append(f"Targets missed: {short:,} (see inventory.shortfall)")
        return lines

    def _across(self, table: pd.DataFrame, column: str) -> pd.DataFrame:
        return across(table, column, calendar_shown(self), self.inventory["period"].max())

    def _first_sheets(self) -> Tables:
        return {"plan": self._across(self.production, "quantity"), "stock": self._across(self.inventory, "on_hand")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Production, by release period": by_period(self.production)}
        if self.order_up_to is not None:
            tables["Order up to"] = self.order_up_to.set_index(["item", "source", "period"])
        return tables | carried_tables(self.carried)


def orders_of(plan: Plan, site: str = "") -> dict[tuple[str, str, str], Array]:
    """A plan's quantities by release period, keyed by site, item and source."""
    return plan._orders(site)


def contract_sizes(plan: Plan, site: str = "") -> dict[tuple[str, str, str], float]:
    """The size of each contract that a plan signs, keyed by the origin and destination of its link, and its name."""
    return plan._sizes(site)


def stock_column(plan: Plan, column: str, site: str = "") -> dict[tuple[str, str], Array]:
    """A column of a plan's `inventory` by period, keyed by site and item."""
    return plan._stock_column(column, site)


def terms_of(plan: Plan) -> UserTerms | None:
    """The user's flows, charges and carried values, if the plan was read from a block that the user could edit."""
    return plan._terms


def summed_costs(parts: Iterable[pd.Series]) -> pd.Series:
    """Several tables of costs as one, with equal names added up."""
    total: dict[str, float] = {}
    for name, cost in (entry for part in parts for entry in part.items()):
        total[name] = total.get(name, 0.0) + cost
    return pd.Series(total, name="cost")


def cost_or_profit(cost: float) -> str:
    return f"profit: {figure(-cost)}" if cost < 0 else f"cost: {figure(cost)}"


def by_period(table: pd.DataFrame) -> pd.DataFrame:
    """A table of quantities with a column for each period, and without rows of zeros."""
    keys = [name for name in ("site", "origin", "destination", "item", "source", "stage") if name in table]
    wide = table.groupby([*keys, "period"], sort=False).quantity.sum().unstack("period", fill_value=0.0, sort=False)
    return wide[wide.any(axis=1)].sort_index(axis=1)


def tidy(values: Array) -> Array:
    """Solver output without its noise: whole numbers where it is all but whole."""
    rounded = np.round(values)
    return np.where(np.abs(values - rounded) <= NOTHING + 2 * LAST_DIGIT * np.abs(values), rounded, values) + 0.0


def for_customers(supply: Array) -> Array:
    """Cumulative supply less what must be kept back, since it is shipped or used later."""
    return np.minimum.accumulate(supply[..., ::-1], axis=-1)[..., ::-1]


def service_of(demand: DemandBatch, supply: Array, required: Array, offered: Array | None = None) -> dict[str, Array]:
    """The columns of `Plan.inventory` after `period`, by item and period. Customers may be `offered` less than all."""
    offered = supply if offered is None else offered
    slack = rounding_error(np.abs(offered) + demand.total)  # this must not read as a stock-out
    backlog, lacking = demand.shortage(offered), required - offered
    if (faint := (backlog > 0) & (backlog <= slack)).any():  # a far tail is real, and a high cost makes it count
        is_tail = demand.shortage(offered + 2 * slack) > np.maximum(backlog / 2, SAME * slack)
        backlog = np.where(faint & ~is_tail, 0.0, backlog)
    demanded = demand.mean > SUM_ERROR * (1 + demand.total)
    unfilled = np.where(backlog > 0, demand.unfilled(offered), 0.0) if backlog.any() else backlog
    return {
        "supply": supply,
        "on_hand": tidy(np.maximum(supply - demand.total + backlog, 0)),
        "backlog": backlog,
        "no_stockout": demand.cdf(offered + np.where(np.abs(lacking) <= slack, lacking, 0).clip(0)),
        "fill_rate": np.clip(1 - unfilled / np.where(demanded, demand.mean, np.inf), 0, 1),
        "shortfall": np.where(lacking > 10 * slack, lacking, 0.0),
        "sales": np.array(np.broadcast_to(demand.mean, supply.shape)),
        "lost": np.zeros(supply.shape),
    }


def stock_columns(data: PlanningData, supply: Array, offered: Array, sales: Array | None = None) -> dict[str, Array]:
    """As `service_of`, with the items whose unmet demand is lost. Known demand is served up to its `sales`."""
    columns = service_of(data.demand, supply, data.required, offered)
    for item in np.flatnonzero(data.loses).tolist():
        mean, error = data.demand.mean[item], rounding_error(np.append(supply[item], data.demand.total[item]))
        if data.certain[item] and sales is not None:
            lost = tidy(mean - sales[item])
            no_stockout, lacking = 1.0 * (lost <= error), data.least_sales[item] - sales[item]
        else:
            lost, no_stockout, lacking = lost_sales(data, item, offered[item])
        figures = {
            "on_hand": tidy(np.maximum(supply[item] - (mean - lost).cumsum(), 0)),
            "backlog": 0.0,
            "no_stockout": np.clip(no_stockout, 0, 1),
            "fill_rate": np.clip(1 - lost / np.where(mean > 0, mean, np.inf), 0, 1),
            "shortfall": np.where(lacking > 10 * error, lacking, 0.0),
            "sales": mean - lost,
            "lost": lost,
        }
        for name, row in figures.items():
            columns[name][item] = row
    return columns


def _service_by_cycle(data: PlanningData, supply: Array, setups: Array) -> dict[str, Array]:
    """Service when each order restores its level, so that only the demand since that order is uncertain."""
    columns = service_of(data.demand, supply, data.required)
    for item, start in np.argwhere(setups[:, 1:]) + np.array([0, 1]):
        later = data.since(start, item)
        cycle = service_of(later.demand, supply[[item], start:] - data.demand.total[item, start - 1], later.required)
        lead = data.lead[item]
        for name in columns.keys() - {"supply"}:
            columns[name][item, start + lead :] = cycle[name][0, lead:]
    return columns


def _stock_costs(data: PlanningData, columns: Mapping[str, Array]) -> dict[str, float]:
    usual = np.ones(len(data.items), dtype=bool)
    usual[list(data.deviation_costs)] = False
    costs = {
        "holding": float((data.holding_cost * columns["on_hand"])[usual].sum()),
        "backorder": float((data.shortage_cost * columns["backlog"])[usual].sum()),
    }
    if data.loses.any():
        costs["lost_sales"] = float((data.lost_sale_cost * columns["lost"]).sum())
    if data.price.any():
        costs["revenue"] = 0.0 - float((data.price * columns["sales"]).sum())
    if data.salvage.any():
        costs["salvage"] = 0.0 - float(data.salvage @ columns["on_hand"][:, -1])
    for item, function in data.deviation_costs.items():
        charge = call_cost(function, columns["supply"][item] - data.aim[item], "SoftTarget cost").sum()
        costs["deviation"] = costs.get("deviation", 0.0) + float(charge)
    return costs


def plan_fields(
    data: PlanningData,
    quantity: Array,
    supply: Array,
    setups: Array | None = None,
    overtime: Array | None = None,
    sales: Array | None = None,
    early: Array | None = None,
) -> dict[str, Any]:
    """The tables and costs of a `Plan`, from production by route and cumulative supply by item.

    By default, set-ups and overtime are the least that production needs. A minimum stock is not missed in `early`
    periods.
    """
    quantity, supply, periods = tidy(np.maximum(quantity, 0)), tidy(supply), np.array(data.periods)
    setups = quantity > 0 if setups is None else setups
    fields: dict[str, Any] = {}
    if data.static_dynamic:
        columns = _service_by_cycle(data, supply, setups)
        position = (data.opening + data.receipts.sum(axis=1))[:, None] + quantity.cumsum(axis=1)
        level = position - data.demand.total + data.demand.mean
        rows = [(*data.routes[j], periods[t], level[j, t]) for j, t in np.argwhere(setups & data.in_time)]
        fields["order_up_to"] = pd.DataFrame(rows, columns=["item", "source", "period", "level"])
    else:
        columns = stock_columns(data, supply, for_customers(supply), sales)
    if early is not None and np.isfinite(data.least_stock).any():
        lacking = data.least_stock - (columns["on_hand"] - columns["backlog"])
        missed = ~early & (lacking > 10 * rounding_error(np.abs(supply) + data.demand.total))
        columns["shortfall"] = np.where(missed, np.maximum(lacking, columns["shortfall"]), columns["shortfall"])
    route, release = np.nonzero(data.in_time)
    items, sources = (pd.Index(names, dtype=str) for names in (data.items, data.sources))
    fields["production"] = pd.DataFrame(
        {
            "item": items.take(data.route_item[route]),
            "source": sources.take(data.route_source[route]),
            "period": periods[release],
            "arrival": periods[release] + data.lead[route],
            "quantity": quantity[route, release],
        },
        copy=False,
    )
    keys = {
        "item": items.take(np.repeat(np.arange(len(data.items)), data.length)),
        "period": np.tile(periods, len(data.items)),
    }
    fields["inventory"] = pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()}, copy=False)
    spent = {name: float(cost.sum()) for name, cost in data.source_costs(quantity, setups, overtime=overtime).items()}
    fields["costs"] = pd.Series(dict.fromkeys(COST_NAMES, 0.0) | spent | _stock_costs(data, columns), name="cost")
    return fields


def describe_shortfalls(table: pd.DataFrame, shown: int = 3) -> str:
    """The first few rows of `item, period, shortfall` (and `site`) in words."""
    parts = []
    for row in table.sort_values("period", kind="stable").head(shown).to_dict("records"):
        site = f" at site {row['site']!r}" if row.get("site") else ""
        parts.append(f"item {row['item']!r}{site} is {row['shortfall']:.6g} short in period {row['period']}")
    return "; ".join(parts) + (f"; and {len(table) - shown:,} more" if len(table) > shown else "")


class ModelNotice(str):
    """The text of a `ModelWarning`, which can wait among other notices until a run is over."""


def warn_user(message: str) -> None:
    """Issue a `ServiceWarning`, or for a `ModelNotice` a `ModelWarning`, at the user's line of code."""
    frame, depth, ours = inspect.currentframe(), 1, str(Path(__file__).parents[1])
    while frame is not None and (frame.f_code.co_filename.startswith(ours) or "functools" in frame.f_code.co_filename):
        frame, depth = frame.f_back, depth + 1
    category = ModelWarning if isinstance(message, ModelNotice) else ServiceWarning
    warnings.warn(in_dates(message), category, stacklevel=depth)


def early_misses(inventory: pd.DataFrame, early: Array) -> pd.DataFrame:
    """The targets that a plan misses before anything can arrive."""
    if not early.any():
        return _NONE_MISSED
    missed = early.ravel() & (inventory["shortfall"].to_numpy() > 0)
    return inventory.loc[missed, ["item", "period", "shortfall"]] if missed.any() else _NONE_MISSED
