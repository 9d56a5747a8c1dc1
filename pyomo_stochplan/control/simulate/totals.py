"""What a run adds up, period by period, and the `Performance` that follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.step import STOCK_FIGURES
from pyomo_stochplan.control.system.system import System, labelled
from pyomo_stochplan.control.system.user_terms import PeriodTerms
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.service import FillRate
from pyomo_stochplan.results.intervals import exact
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import COST_NAMES, tidy
from pyomo_stochplan.results.user_terms import CarriedKey, carried_frame

Rows: TypeAlias = slice | list[int] | Array


def check_warmup(warmup: int, system: System) -> None:
    if warmup >= system.periods:
        raise InputError(f"a warmup of {warmup} leaves none of the {system.periods} periods to measure")


class Totals:
    """Sums over paths (or expectations), by period and then by stock, route or carried value."""

    def __init__(self, system: System, periods: int, carried: Sequence[CarriedKey] = ()) -> None:
        self.stocks = {name: np.zeros((periods, len(system.stocks))) for name in STOCK_FIGURES}
        self.routes = {name: np.zeros((periods, len(system.routes))) for name in ("quantity", "cut")}
        self.costs = {name: np.zeros(periods) for name in (*COST_NAMES, *(["shipping"] if system.lanes else []))}
        self.carried_keys, self.carried = tuple(carried), np.zeros((periods, len(carried)))
        self.short, self.unproved = np.zeros(periods), np.zeros(periods)

    def charge(self, name: str, periods: slice | int, cost: Array | float) -> None:
        """Add to a cost, which may be a new one."""
        self.costs.setdefault(name, np.zeros(len(self.short)))[periods] += cost

    def add(self, other: Totals, stocks: Rows = slice(None), routes: Rows = slice(None)) -> None:
        """Add the totals of other paths, or of some of the stocks and routes."""
        for name, table in other.stocks.items():
            self.stocks[name][:, stocks] += table
        for name, table in other.routes.items():
            self.routes[name][:, routes] += table
        for name, row in other.costs.items():
            self.charge(name, slice(None), row)
        self.carried += other.carried
        self.short += other.short
        self.unproved += other.unproved

    def closing(self, t: int) -> dict[str, Array]:
        """What the user's terms can read of a period's end, from stock figures that are expectations."""
        on_hand, backlog, demand = (self.stocks[name][t] for name in ("on_hand", "backlog", "demand"))
        return {"inventory": on_hand - backlog, "backlog": backlog, "sales": demand - self.stocks["lost"][t]}

    def add_amounts(self, t: int, terms: PeriodTerms, amounts: Array) -> None:
        """Add a part of the expected rows of the user's terms to the charges and the carried values."""
        amounts = amounts + np.zeros(len(terms.known))
        self.carried[t] += amounts[terms.carried_rows]
        for name, amount in terms.named(amounts, "charges").items():
            self.charge(name, t, amount)

    def charge_expected_stock(self, system: System) -> None:
        """Add the costs of the stock figures, which must be expectations, and that of signing contracts."""
        periods = slice(0, len(self.short))
        figures = {name: table[:, :, None] for name, table in self.stocks.items()}
        for name, cost in system.stock_costs(figures, periods).items():
            self.charge(name, periods, cost[:, 0])
        if system.signing_cost:
            self.charge("shipping", 0, system.signing_cost)


def served_stocks(system: System, replay: Mapping[int, Array]) -> Array:
    """Whether each stock faces demand, and so counts in the overall service."""
    facing = [
        (replay[k] if k in replay else demand.expected(system.periods)).any() for k, demand in enumerate(system.demands)
    ]
    return np.array(facing) if any(facing) else np.ones(len(facing), dtype=bool)


def _fill_rate(unfilled: Array, demand: Array) -> Array:
    return np.clip(1 - unfilled / np.where(demand > 0, demand, np.inf), 0, 1)


def _service(figures: Mapping[str, Array]) -> dict[str, Any]:
    shown = {name: np.round(figures[name], 13) for name in ("demand", "on_hand", "backlog", "no_stockout")}
    selling = {"sales": figures["demand"] - figures["lost"], "lost": figures["lost"]}
    return shown | {"fill_rate": _fill_rate(figures["unfilled"], figures["demand"])} | selling


def _promised(system: System, cells: pd.Index, warmup: int) -> pd.DataFrame:
    """The targets that apply to the cells, by stock and period, after the warm-up."""
    services = [service for data in system.data for service in data.services]
    periods = len(cells) // len(services)
    level = np.vstack([data.level[:, :periods] for data in system.data])
    fill = np.repeat([isinstance(service, FillRate) for service in services], periods)
    measure = pd.Categorical.from_codes(fill.astype(np.int8), ["no_stockout", "fill_rate"])
    counted = np.outer([service is not None for service in services], np.arange(periods) >= warmup)
    return pd.DataFrame({"measure": measure, "promised": level.ravel()}, cells)[counted.ravel()]


def performance(
    system: System, totals: Totals, served: Array, warmup: int, count: int = 1, **given: Any
) -> Performance:
    """The figures of totals over `count` paths. Any field that is `given` replaces the exact one."""
    stocks = {name: table / count for name, table in totals.stocks.items()}
    costs = pd.DataFrame(totals.costs) / count
    periods = pd.RangeIndex(1, len(costs) + 1, name="period")
    overall = {name: table[:, served].sum(axis=1) for name, table in stocks.items()}
    overall |= {name: stocks[name].sum(axis=1) for name in ("on_hand", "backlog")}
    overall["no_stockout"] /= served.sum()
    mean = _service({name: row[warmup:].mean() for name, row in overall.items()})
    items = labelled(system.stocks, ["site", "item"])
    flows = {name: tidy(table[warmup:].mean(axis=0) / count) for name, table in totals.routes.items()}
    by_source = pd.DataFrame(
        flows, index=labelled([(site, source) for site, _, source in system.routes], ["site", "source"])
    )
    by_source = by_source.groupby(level=list(by_source.index.names), sort=False).sum()
    within = (
        by_source.quantity.groupby(level=0).transform("sum")
        if by_source.index.nlevels > 1
        else by_source.quantity.sum()
    )
    by_source.insert(1, "share", by_source.quantity / np.where(within > 0, within, np.inf))
    cells = pd.DataFrame({name: table.T.ravel() for name, table in _service(stocks).items()})
    cells.index = pd.MultiIndex.from_frame(
        items.repeat(len(periods)).to_frame().assign(period=np.tile(periods, len(items)))
    )
    by_item = pd.DataFrame(_service({name: table[warmup:].mean(axis=0) for name, table in stocks.items()}), items)
    targets = [service for data in system.data for service in data.services]
    levels = np.concatenate([data.level[:, warmup:].mean(axis=1) for data in system.data])
    by_item["promised"] = np.where([service is not None for service in targets], levels, np.nan)
    by_item["achieved"] = by_item.fill_rate.where(
        [isinstance(target, FillRate) for target in targets], by_item.no_stockout
    )
    fields = {
        "cost": exact(costs[warmup:].mean().sum()),
        "no_stockout": exact(mean["no_stockout"]),
        "fill_rate": exact(mean["fill_rate"]),
        "costs": costs[warmup:].mean().rename("cost"),
        "by_item": by_item,
        "by_source": by_source,
        "by_period": pd.DataFrame({"cost": costs.sum(axis=1).to_numpy()} | _service(overall), periods),
        "by_item_period": cells,
        "carried": carried_frame(totals.carried_keys, list(periods), totals.carried.T / count),
        "short_windows": float(totals.short[warmup:].sum()),
        "unproved_windows": float(totals.unproved[warmup:].sum()),
        "_promised": _promised(system, cells.index, warmup),
    }
    return Performance(**fields | given)
