"""The library's own costs that do not follow from the quantities alone, as a block spends them in each period.

A user's constraints can call for a set-up without a lot, a truck that is not full, or more overtime than the load
needs. So the operation of an edited block takes these costs from its decisions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_stochplan.blocks.base import Term, entries, weighted
from pyomo_stochplan.blocks.formulation.contract_rules import contract_spending
from pyomo_stochplan.blocks.formulation.tiers import tier_cost
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.problems.costs import call_cost


def _at_site(site: Site, t: int, with_tiers: bool) -> Iterator[tuple[str, Term]]:
    block, data, k = site.block, site.data, t - site.data.start - 1
    for route in data.has_setup.nonzero()[0].tolist():
        yield "setup", data.setup_cost.item(route, k) * block.setup[(*data.routes[route], t)]
    for source in data.has_overtime[:, k].nonzero()[0].tolist():
        yield "overtime", data.overtime_cost.item(source, k) * block.overtime[data.sources[source], t]
    for tiers in entries(block, "tiers").values() if with_tiers else ():
        yield "capacity", tier_cost(tiers, t)
    for source in data.cost_functions if with_tiers else ():
        name = data.sources[source]
        if site.is_window:
            yield "capacity", block.capacity_cost[name, t]
        else:  # the block is solved, perhaps with only a few tangents
            load = np.array([block.used[name, t].value or 0.0])
            yield "capacity", call_cost(data.capacity_cost[source], load, f"capacity_cost of source {name!r}").item()


def unit_freight(lane: Transport, t: int) -> Term:
    """The sum over the items of unit_cost[i,t] times the part of flow[i,t] that no contract carries."""
    block, terms = lane.block, lane.terms
    rates = terms.unit_cost[:, t - lane.destination.data.start - 1]
    if terms.contracts and block.component("spot_flow") is None:
        return rates.item(0) / terms.usage.item(0) * block.spot[t]
    flow = block.spot_flow if terms.contracts else block.flow
    return weighted(rates, [flow[cargo.name, t] for cargo in lane.cargo])


def spot_cost(lane: Transport, t: int) -> Term:
    """The freight by unit + fixed_cost[t] (trucks[t], or else ships[t]) + the tariff on spot[t]."""
    block, terms = lane.block, lane.terms
    cost = unit_freight(lane, t)
    if fixed_cost := lane.at(terms.fixed_cost, t):
        cost += fixed_cost * (block.trucks if terms.shipping.truck_size else block.ships)[t]
    return cost if terms.shipping.cost is None else cost + tier_cost(block.tiers["spot"], t)


def spending(
    sites: Sequence[Site], lanes: Sequence[Transport], periods: Sequence[int], exact: bool
) -> dict[str, dict[int, Term]]:
    """By name and period, the costs of set-ups, overtime, tiers and shipping, but for signing contracts.

    Cost functions are left out unless they are `exact`, since tangents that are not refined would understate them.
    """
    if any(site.data.static_dynamic for site in sites):  # its quantities are random
        return {}
    with_tiers = exact or not any(site.data.cost_functions for site in sites)
    lumpy = any(lane.terms.contracts or lane.terms.fixed_cost.any() or lane.terms.shipping.cost for lane in lanes)
    spent: dict[str, dict[int, Term]] = {}
    for t in periods:
        parts = [part for site in sites for part in _at_site(site, t, with_tiers)]
        for lane in lanes if lumpy else ():
            parts.append(("shipping", spot_cost(lane, t)))
            parts += [("shipping", contract_spending(lane, name, t)) for name in lane.terms.contracts]
        for name, cost in parts:
            by_period = spent.setdefault(name, dict.fromkeys(periods, 0))
            by_period[t] += cost
    return spent
