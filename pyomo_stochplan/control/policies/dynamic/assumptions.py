"""What a trained policy takes for granted, and what another problem must therefore share with its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.dynamic.model_digest import digest_of_user_model
from pyomo_stochplan.control.policies.own_periods import PeriodMatch, match_periods
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar, calendar_of

_SUPPLY_TABLES = ("unit_cost", "usage", "capacity", "overtime_cost", "overtime_limit", "resource_capacity")


def _supply_side(system: System) -> dict[str, list[Any]]:
    """By name, what a policy's programs take for granted. Tables end with the period."""
    tables: dict[str, list[Any]] = {name: [getattr(data, name) for data in system.data] for name in _SUPPLY_TABLES}
    tables["usage"] += [usage for data in system.data for usage in data.resource_usage]
    loads = np.array([0.0, 1.0, 1e3, 1e6])[:, None]
    tiers = [data.tiers(source) for data in system.data for source in range(len(data.sources))]
    tables["capacity_cost"] = [np.hstack([cost(loads) for cost in costs]) for costs in tiers if costs]
    tables["shipping"] = []
    for lane in system.lanes:
        freight = lane.cheapest(loads[:, None] + np.zeros(lane.unit_cost.shape))
        tables["shipping"] += [lane.capacity, lane.unit_cost, lane.usage[:, None], freight]
    return tables


class Structure(NamedTuple):
    """What a system consists of.

    Attributes:
        stocks: The site and item of each stock.
        routes: The site, item and source of each route.
        lead_times: By route.
        components: Each stock that a route draws on, that route, and the amount.
        loses: By stock, whether its unmet demand is lost.
        has_lots: Whether there are set-ups or lot multiples.
    """

    stocks: list[tuple[str, ...]]
    routes: list[tuple[str, ...]]
    lead_times: list[int]
    components: list[tuple[int, int, float]]
    loses: list[bool]
    has_lots: bool


_IN_WORDS = ("items", "sources or lanes", "lead times", "components", "items that lose sales", "set-ups or lots")
"""The fields of a `Structure`, as an error names them."""


def _structure(system: System) -> Structure:
    return Structure(
        stocks=list(system.stocks),
        routes=list(system.routes),
        lead_times=system.lead.tolist(),
        components=[(*draw, float(system.takes[draw])) for draw in system.draws],
        loses=system.by_site("loses").tolist(),
        has_lots=any(data.has_setup.any() or data.multiple.any() for data in system.data),
    )


def _in_periods(table: Array, periods: slice) -> Array:
    """Some periods of a table. One with a single column holds for all of them."""
    return table if table.shape[-1] == 1 else table[..., periods]


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The facts about a system that a policy's programs were built from.

    Attributes:
        periods: The horizon; `None` for the long run.
        calendar: The dates of the horizon, if it has any.
        stationary: Whether the problem is the same in every period.
        customers: By stock, whether it has any.
        structure: What the system consists of.
        supply: By name, the tables of costs and limits on supply.
        user_model: A digest of what the problem's own `customize` says; empty if it has none.
    """

    periods: int | None
    calendar: Calendar | None
    stationary: bool
    customers: Array
    structure: Structure
    supply: dict[str, list[Array]]
    user_model: str = ""

    def _other_supply(self, system: System, match: PeriodMatch) -> list[str]:
        def same(given: Array, own: Array) -> bool:
            given, own = _in_periods(given, match.periods), _in_periods(own, match.own_periods)
            return given.shape[:-1] == own.shape[:-1] and bool((given == own).all())

        return [
            name
            for name, tables in _supply_side(system).items()
            if len(tables) != len(self.supply.get(name, ())) or not all(map(same, tables, self.supply.get(name, ())))
        ]

    def check(self, system: System) -> PeriodMatch:
        """Match the periods, and refuse a system where the decisions may not be possible, or not cost what they say."""
        differing = [name for name, given, own in zip(_IN_WORDS, _structure(system), self.structure) if given != own]
        if not differing and (system.has_customers & ~self.customers).any():
            differing.append("items that have demand")
        if self.periods is not None and system.endless:
            raise InputError("this DynamicPolicy is for a horizon: for the long run, tune it with long_run=True")
        match = match_periods("this DynamicPolicy", self.calendar, system, self.stationary)
        if match is None and self.periods not in (None, system.periods):
            differing.append(f"periods ({system.periods}, not {self.periods})")
        if not differing and digest_of_user_model(system) != self.user_model:
            differing.append("customize")
        match = match or PeriodMatch(0, slice(0, system.periods))
        if differing := differing or self._other_supply(system, match):
            raise InputError(
                f"this DynamicPolicy was tuned for a problem with other {differing[0]}: tune one for this problem. "
                "Only demand, opening stock, open orders and the costs of stock may differ"
            )
        return match


def assumptions_of(system: System, customers: Array) -> Assumptions:
    """What a policy that is trained on a system takes for granted."""
    periods = slice(1 if system.endless else None)
    return Assumptions(
        periods=None if system.endless else system.periods,
        calendar=None if system.endless else calendar_of(system.problem),
        stationary=system.stationary,
        customers=customers,
        structure=_structure(system),
        supply={name: [np.array(t[..., periods]) for t in tables] for name, tables in _supply_side(system).items()},
        user_model=digest_of_user_model(system),
    )
