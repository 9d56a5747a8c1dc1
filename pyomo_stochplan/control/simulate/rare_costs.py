"""What the events that a simulation may have missed would cost. Its confidence interval allows for that."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.results.intervals import RareRates


def _shortage_price(system: System, totals: Totals) -> float:
    """What it costs to be short of a typical unit of demand for a period."""
    rates = np.vstack([d.shortage_cost + d.loses[:, None] * (d.price + d.lost_sale_cost) for d in system.data])
    demand = np.abs(totals.stocks["demand"])
    return float((rates.T * demand).sum() / demand.sum()) if demand.any() else 0.0


def rare_rates(system: System, totals: Totals, is_fixed: bool) -> RareRates:
    """What a shortage costs, and what rare demands could save or add.

    Each of their units is missing from stock, or owed, until it is replaced. That takes a lead time, or as long as
    backlogs were seen to last. A fixed plan never replaces it.
    """
    backlog, unfilled = (totals.stocks[name].sum(axis=0) for name in ("backlog", "unfilled"))
    lasts = np.maximum(system.replenishment + 1, backlog / np.where(unfilled > 0, unfilled, np.inf))
    lasts = np.clip(lasts, (system.periods + 1) / 2 if is_fixed else 1, system.periods)

    def highest(rate: str) -> Array:
        return system.by_site(rate).max(axis=1, initial=0)

    def dearest_route(rate: str) -> Array:
        by_stock, by_route = np.zeros(len(system.stocks)), highest(rate)
        np.maximum.at(by_stock, system.target[: len(by_route)], by_route)
        return by_stock

    saved = lasts * highest("holding_cost") + highest("price")
    added = lasts * highest("shortage_cost") + highest("lost_sale_cost") + system.by_site("salvage")
    added += dearest_route("unit_cost")
    return RareRates(_shortage_price(system, totals), saved, added, dearest_route("setup_cost"))
