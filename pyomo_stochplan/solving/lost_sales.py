"""Meeting targets and ceilings on the stock that is really there, when random demand that is not met is lost.

A block's own targets are safe for any plan, and so they make up for some demand that is lost along the way. How much
is lost depends on the plan. So `solve` starts from the least supply that any just-in-time plan needs, and raises it
wherever the plan that comes back turns out to need more. A block also understates the stock that is left, so
`solve` lowers its ceilings wherever the real stock turns out to exceed `max_inventory`.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import table
from pyomo_stochplan.blocks.reading import planned_supply, true_expectations
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.blocks.status import Record
from pyomo_stochplan.problems.costs import rounding_error
from pyomo_stochplan.problems.lost_sales import lost_sales
from pyomo_stochplan.results.plan import for_customers
from pyomo_stochplan.solving.options import SolveOptions

_ROUNDS = 10


class _Solved(Protocol):
    @property
    def record(self) -> Record: ...
    def load(self) -> None: ...


Solved = TypeVar("Solved", bound=_Solved)


def _lacking(site: Site, supply: Array) -> Array:
    """By item and period, what must be added to a cumulative supply for the targets that an order can reach."""
    lacking = np.zeros(supply.shape)
    for item in site.targets_on_real_stock:
        lacking[item] = lost_sales(site.data, item, supply[item], made_up_from=int(site.early[item].sum())).lacking
    return np.where(site.early | (lacking <= 0), 0, lacking)


def _lowered_ceilings(site: Site, margin: float) -> Array:
    """A site's ceilings, lowered where its real stock exceeds `max_inventory`, by that excess and a margin of it."""
    modelled = table(site.block.inventory, site.data.length)
    with true_expectations([site]):
        excess = table(site.block.inventory, site.data.length) - site.data.ceiling
    error = rounding_error(site.data.demand.total)
    lowered = np.maximum(modelled - (1 + margin) * excess, np.maximum(site.unavoidable_stock(), 0))
    too_high = site.data.loses_at_random[:, None] & (excess > 10 * error) & (lowered < site.ceiling - error)
    return np.where(too_high, lowered, site.ceiling)


def solve_and_load(sites: Sequence[Site], solve: Callable[[SolveOptions], Solved], options: SolveOptions) -> Solved:
    """Solve a model that the library has built, as often as its targets and ceilings under lost sales need it."""
    safe = {site: site.required for site in sites if site.targets_on_real_stock and site.data.length > 1}
    for site, required in safe.items():
        free = np.maximum(site.free_supply, 0)
        lacking, chosen = _lacking(site, free), site.data.loses_at_random[:, None] & ~site.early
        site.require(np.where(chosen, np.where(lacking > 0, free + lacking, 0), required))
    capped = [site for site in sites if site.data.loses_at_random[np.isfinite(site.ceiling).any(axis=1)].any()]
    started = time.monotonic()
    for rounds_left in range(_ROUNDS, -1, -1):
        left = options.time_limit and max(options.time_limit - (time.monotonic() - started), options.time_limit / 10)
        solved = solve(replace(options, time_limit=left and (left / 2 if (safe or capped) and rounds_left else left)))
        solved.load()
        supplies = {site: for_customers(planned_supply(site)) for site in safe}
        lacks = {site: _lacking(site, supply) for site, supply in supplies.items()}
        ceilings = {site: _lowered_ceilings(site, 0.01 * 2 ** (_ROUNDS - rounds_left)) for site in capped}
        overfull = any((ceiling != site.ceiling).any() for site, ceiling in ceilings.items())
        if solved.record.short or not (overfull or any(lacking.any() for lacking in lacks.values())):
            break
        for site, ceiling in ceilings.items():
            site.set_ceilings(ceiling)
        hurried = rounds_left <= 1 or bool(left and options.time_limit and left < options.time_limit / 2)
        for site, lacking in lacks.items():
            # Raising a floor moves lots, which can call for a little more again; later rounds allow for that.
            raised = np.where(lacking > 0, supplies[site] + lacking * (1 + (rounds_left < _ROUNDS - 2)), -np.inf)
            site.require(np.maximum(safe[site] if hurried else site.required, raised))
    return solved
