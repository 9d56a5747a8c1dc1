"""Which column of a history is the demand of which stock, and a problem with other demand."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.adapters import is_certain
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain
from pyomo_stochplan.problems.derived.network import SiteProblem, stage_names
from pyomo_stochplan.problems.two_stage import PRODUCT, TwoStageProblem
from pyomo_stochplan.results.plan import warn_user

_UNNAMED = "item"
"""The name that a history gets if it is one series without a name."""


def _sold(problem: NetworkProblem) -> dict[tuple[str, str], str]:
    """The stocks that can have demand, and the name that the user has given to the site of each."""
    sold = {}
    for name, site in (problem.sites if isinstance(problem, SupplyChain) else {"": problem}).items():
        if isinstance(site, TwoStageProblem):
            sold[stage_names(name)[1], PRODUCT] = name
        else:
            sold |= {(name, item.name): name for item in site.items}
    return sold


def _matches(system: System, columns: Sequence[str]) -> dict[int, str]:
    """A column that names both site and item settles its stock. One that names either must leave no doubt."""
    found, meanings, present = {}, defaultdict(list), set(columns)
    for (place, item), site in _sold(system.problem).items():
        stock = system.stock_index[place, item]
        if exact := [name for name in (f"{site} / {item}", str((site, item))) if name in present]:
            found[stock] = exact[0]
        else:
            for name in {item, site} & present:
                meanings[name].append(stock)
    for name, stocks in meanings.items():
        stocks = [stock for stock in stocks if system.has_customers[stock]] or stocks
        if len(stocks) > 1 or stocks[0] in found:
            site, item = system.stocks[stocks[0]]
            raise InputError(
                f"the history's column {name!r} does not tell which site and item it is for: name the columns as in "
                f"{f'{site} / {item}'!r}"
            )
        found[stocks[0]] = name
    return dict(sorted(found.items()))


def matching_columns(system: System, columns: Sequence[str]) -> dict[int, str]:
    """By stock, its column, if it has one. A lone column needs no name where only one stock can be meant."""
    found = _matches(system, columns)
    if not found and len(columns) == 1:
        if isinstance(system.problem, TwoStageProblem):
            return {system.find(PRODUCT, "history"): columns[0]}
        facing = system.has_customers.nonzero()[0].tolist()
        if columns[0] == _UNNAMED and len(only := facing or range(len(system.stocks))) == 1:
            return {only[0]: columns[0]}
    return found


def columns_of(system: System, columns: Sequence[str]) -> dict[int, str]:
    """By stock, its column. Other stocks keep the problem's demand, which must be known. Other columns are not used."""
    found = matching_columns(system, columns)
    absent = [stock for stock in system.has_customers.nonzero()[0].tolist() if stock not in found]
    random = [stock for stock in absent if not is_certain(system.demands[stock])]
    if random or not found:
        stock = system.stocks[(random or absent or [-1])[0]]
        site = _sold(system.problem).get(stock)
        wanted = f"{site} / {stock[1]}" if site else stock[1]
        nearest = difflib.get_close_matches(wanted, columns, n=1)
        hint = f"; the nearest is {nearest[0]!r}" if nearest else ""
        raise InputError(f"the history has no column {wanted!r} for the problem's demand{hint}")
    if kept := [stock for stock in absent if system.demands[stock].expected(system.periods).any()]:
        more = f" and {len(kept) - 1:,} more" if len(kept) > 1 else ""
        warn_user(f"the history has no column for {system.stock_labels[kept[0]]!r}{more}: the problem's demand is used")
    return found


def with_demands(problem: NetworkProblem, demands: Mapping[tuple[str, str], Demand]) -> NetworkProblem:
    """The problem with other demand for some of its stocks."""

    def changed(name: str, site: SiteProblem) -> SiteProblem:
        if isinstance(site, TwoStageProblem):
            return replace(site, demand=demands.get((stage_names(name)[1], PRODUCT), site.demand))
        items = [replace(item, demand=demands.get((name, item.name), item.demand)) for item in site.items]
        return replace(site, items=items)

    if isinstance(problem, SupplyChain):
        return replace(problem, sites={name: changed(name, site) for name, site in problem.sites.items()})
    return changed("", problem)
