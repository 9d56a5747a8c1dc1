"""What a trained policy takes for granted, and what another problem must therefore share with its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError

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


def _structure(system: System) -> dict[str, Any]:
    return {
        "items": list(system.stocks),
        "sources or lanes": list(system.routes),
        "lead times": system.lead.tolist(),
        "components": [(*draw, float(system.takes[draw])) for draw in system.draws],
        "items that lose sales": system.by_site("loses").tolist(),
        "set-ups or lots": any(data.has_setup.any() or data.multiple.any() for data in system.data),
    }


class Assumptions:
    """The facts about a system that a policy's programs were built from.

    Attributes:
        periods: The horizon; `None` for the long run.
    """

    def __init__(self, system: System, customers: Array) -> None:
        self.periods, self._customers = None if system.endless else system.periods, customers
        self._structure, periods = _structure(system), slice(1 if system.endless else None)
        self._supply = {
            name: [np.array(t[..., periods]) for t in tables] for name, tables in _supply_side(system).items()
        }

    def check(self, system: System) -> None:
        """Refuse a system for which the policy's decisions may not be possible, or not cost what it says."""
        differing = [name for name, value in _structure(system).items() if value != self._structure[name]]
        if not differing and (system.has_customers & ~self._customers).any():
            differing.append("items that have demand")
        if self.periods is not None and system.endless:
            raise InputError("this DynamicPolicy is for a horizon: for the long run, tune it with long_run=True")
        if self.periods not in (None, system.periods):
            differing.append(f"periods ({system.periods}, not {self.periods})")
        for name, tables in ({} if differing else _supply_side(system)).items():
            same = (a.shape[:-1] == b.shape[:-1] and (a == b).all() for a, b in zip(tables, self._supply[name]))
            if len(tables) != len(self._supply[name]) or not all(same):
                differing.append(name)
        if differing:
            raise InputError(
                f"this DynamicPolicy was tuned for a problem with other {differing[0]}: tune one for this problem. "
                "Only demand, opening stock, open orders and the costs of stock may differ"
            )
