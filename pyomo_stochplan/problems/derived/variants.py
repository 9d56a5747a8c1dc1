"""Changed copies of a problem: over another horizon, or with its contracts signed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain, links_of_lanes
from pyomo_stochplan.problems.costs import PiecewiseCost
from pyomo_stochplan.problems.derived.network import stage_names
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.shipping import Shipping, contract_names
from pyomo_stochplan.problems.two_stage import TwoStageProblem

Problem = TypeVar("Problem", bound=NetworkProblem)
Site = TypeVar("Site", bound=NetworkProblem)


def _as_in_first_period(value: Any) -> Any:
    """A part of a problem, with whatever is given by period as it is in the first."""
    if isinstance(value, Mapping):
        return {key: _as_in_first_period(entry) for key, entry in value.items()}
    if isinstance(value, tuple) and value and isinstance(value[0], float | int | PiecewiseCost | None):
        return value[0]
    if isinstance(value, tuple):
        return tuple(map(_as_in_first_period, value))
    if not is_dataclass(value) or isinstance(value, type | PiecewiseCost):
        return value
    names = getattr(value, "profiles", None) if isinstance(value, Demand) else [field.name for field in fields(value)]
    return replace(value, **{name: _as_in_first_period(getattr(value, name)) for name in names}) if names else value


def with_periods(problem: Problem, periods: int) -> Problem:
    """The same stationary problem over another horizon; an `InputError` if its data is tied to its own."""
    if isinstance(problem, SupplyChain):
        return replace(problem, sites={name: with_periods(site, periods) for name, site in problem.sites.items()})
    stationary = _as_in_first_period(problem) if isinstance(problem, PlanningProblem) else problem
    return replace(stationary, periods=periods, calendar=None)


def with_contracts(problem: Problem, sizes: Mapping[tuple[str, str, str], float]) -> Problem:
    """A problem with the contracts on its menus held, at sizes by the origin and destination of a link, and name."""

    def held(shipping: Shipping, ends: tuple[str, str]) -> Shipping:
        contracts = []
        for name, contract in zip(contract_names(shipping), shipping.contracts):
            size = sizes.get((*ends, name)) if contract.quantity is None else None
            if size:
                size = min(max(size, contract.min_quantity), contract.max_quantity or size)
            contracts.append(contract if size is None else replace(contract, quantity=float(size)))
        return replace(shipping, contracts=contracts)

    def signed(name: str, site: Site) -> Site:
        if isinstance(site, TwoStageProblem):
            return replace(site, shipping=held(site.shipping, stage_names(name)))
        return site

    if not isinstance(problem, SupplyChain):
        return signed("", problem)
    lanes = [
        replace(lane, shipping=held(lane.shipping, (link.origin, link.destination)))
        for lane, link in zip(problem.lanes, links_of_lanes(problem))
    ]
    return replace(problem, sites={name: signed(name, site) for name, site in problem.sites.items()}, lanes=lanes)
