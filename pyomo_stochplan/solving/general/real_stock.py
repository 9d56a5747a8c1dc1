"""Meeting targets and ceilings on the stock that is really there, when random demand that is not met is lost.

A block's own targets are safe for any plan, and so they make up for some demand that is lost along the way. How much
is lost depends on the plan. So `solve` starts from the least supply that any just-in-time plan needs, and raises it
wherever the plan that comes back turns out to need more. A block also understates the stock that is left, so
`solve` lowers its ceilings wherever the real stock turns out to exceed `max_inventory`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import table
from pyomo_stochplan.blocks.readout.plan_values import planned_supply, true_expectations
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.problems.costs import rounding_error
from pyomo_stochplan.problems.derived.lost_sales import lost_sales
from pyomo_stochplan.results.plan import describe_shortfalls, for_customers
from pyomo_stochplan.solving.general.big_m import most_of_each
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.infeasible.elastic import site_name
from pyomo_stochplan.solving.options import SolveOptions

_ROUNDS, _CAREFUL_ROUNDS = 10, 40
_AMPLE = 100.0
"""An arrival without a limit is taken as so many times all the demand and the largest target."""
_CLEARLY = 1e-4
"""A shortfall of this share of the demand so far is more than the error of the grid on which stock is carried."""


class _Solved(Protocol):
    @property
    def record(self) -> SolveRecord: ...
    @property
    def compiled(self) -> Compiled: ...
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


def _safe_targets(sites: Sequence[Site]) -> dict[Site, Array]:
    """The cumulative supply that each site's block asks for, where that is more than some plans need."""
    return {site: site.required for site in sites if site.targets_on_real_stock and site.data.length > 1}


def has_safe_targets(sites: Sequence[Site]) -> bool:
    """Whether the blocks, as they are built, may rule out a plan that meets the targets."""
    return bool(_safe_targets(sites))


def _least_required(site: Site) -> Array:
    """The cumulative supply that every plan needs. One that supplies earlier sells more, and so needs more."""
    free = np.maximum(site.free_supply, 0)
    lacking, chosen = _lacking(site, free), site.data.loses_at_random[:, None] & ~site.early
    return np.where(chosen, np.where(lacking > 0, free + lacking, 0), site.required)


def _largest_supply(compiled: Compiled, site: Site, clock: Clock) -> Array:
    """The cumulative supply if each period brought the most that it can in any plan. No plan has more real stock."""
    data, supply = site.data, np.zeros(site.required.shape)
    stock, sales = (compiled.columns(site.cells(name)).reshape(supply.shape) for name in ("inventory", "sales"))
    picks = sparse.eye_array(compiled.program.columns, format="csr")
    change = sparse.eye_array(data.length) - sparse.eye_array(data.length, k=-1)
    for item in site.targets_on_real_stock:
        most = np.full(data.length, np.inf)
        if min(stock[item].min(), sales[item].min()) >= 0:
            most = most_of_each(compiled, sparse.csr_array(change @ picks[stock[item]] + picks[sales[item]]), clock)
        ample = _AMPLE * (abs(data.demand.total[item, -1]) + data.required[item].max())
        supply[item] = np.clip(most, 0, ample).cumsum()
    return supply


def _proof_of_shortfall(compiled: Compiled, sites: Sequence[Site], clock: Clock) -> InfeasibleError | None:
    """The error for targets that are missed even with the largest supply, if there are any."""
    missed = []
    for site in sites:
        supply = _largest_supply(compiled, site, clock)
        lacking, name = _lacking(site, supply), site_name(site.block, len(compiled.sites) > 1)
        for item, t in np.argwhere(lacking > _CLEARLY * np.abs(site.data.demand.total)).tolist():
            missed.append((name, site.data.items[item], site.data.periods[t], float(lacking[item, t])))
    if not missed:
        return None
    table = pd.DataFrame(missed, columns=["site", "item", "period", "shortfall"])
    table = table if any(table.site) else table.drop(columns="site")
    return InfeasibleError(
        f"No plan meets the targets: with the most that can arrive in each period, {describe_shortfalls(table)}. "
        "With on_shortfall='minimize', solve gives the plan that comes closest.",
        table,
    )


class _Rounds(Generic[Solved]):
    """Solves a model again and again, and moves its targets and ceilings until they hold on the real stock.

    Only the first round relaxes the problem. A later one may rule out good plans, so its failure proves nothing.
    """

    def __init__(self, sites: Sequence[Site], solve: Callable[[SolveOptions], Solved], options: SolveOptions) -> None:
        self._solve, self._options, self._clock = solve, options, Clock(options.time_limit)
        self._safe = _safe_targets(sites)
        self._capped = [
            site for site in sites if site.data.loses_at_random[np.isfinite(site.ceiling).any(axis=1)].any()
        ]

    def _solved(self, is_last: bool = False) -> Solved:
        """One round. It leaves half of the time to later ones, but always gets a tenth of the limit."""
        seconds = self._options.time_limit
        if seconds is not None:
            is_last |= not (self._safe or self._capped)
            seconds = max(self._clock.left, seconds / 10) / (1 if is_last else 2)
        solved = self._solve(replace(self._options, time_limit=seconds))
        solved.load()
        return solved

    def _tighten(self, margin: float, extra: float, to_safe: bool) -> bool:
        """Move the limits that the loaded plan breaks on its real stock, and say whether there were any.

        Args:
            margin: A ceiling is lowered by its excess, and this share of it.
            extra: A floor is raised by what it lacks, and this share of it, since moving a lot can call for more again.
            to_safe: Raise the floors at least to where they hold for every plan.
        """
        supplies = {site: for_customers(planned_supply(site)) for site in self._safe}
        lacks = {site: _lacking(site, supply) for site, supply in supplies.items()}
        ceilings = {site: _lowered_ceilings(site, margin) for site in self._capped}
        overfull = any((ceiling != site.ceiling).any() for site, ceiling in ceilings.items())
        if not (overfull or any(lacking.any() for lacking in lacks.values())):
            return False
        for site, ceiling in ceilings.items():
            site.set_ceilings(ceiling)
        for site, lacking in lacks.items():
            raised = np.where(lacking > 0, supplies[site] + lacking * (1 + extra), -np.inf)
            site.require(np.maximum(self._safe[site] if to_safe else site.required, raised))
        return True

    def _in_long_steps(self, solved: Solved) -> Solved:
        """Few rounds, which end with the safe targets if rounds or time run short."""
        for done in range(_ROUNDS):
            hurried = done == _ROUNDS - 1 or self._clock.left < (self._clock.limit or 0) / 2
            if solved.record.short or not self._tighten(0.01 * 2**done, float(done > 2), to_safe=hurried):
                break
            solved = self._solved(is_last=done == _ROUNDS - 1)
        return solved

    def _in_short_steps(self, solved: Solved) -> Solved | None:
        """Rounds that ask for hardly more than is lacking, for targets that leave little room."""
        solved.load()
        for _ in range(_CAREFUL_ROUNDS):
            if solved.record.short or not self._tighten(0.01, 0.01, to_safe=False):
                return solved
            if not self._clock.left:
                break
            solved = self._solved()
        return None

    def run(self) -> Solved:
        """The last round's solution, which is loaded."""
        for site in self._safe:
            site.require(_least_required(site))
        relaxed = self._solved()
        if relaxed.record.short:
            return relaxed
        restore = limits_restorer([*self._safe, *self._capped])
        with suppress(InfeasibleError):
            if not (solved := self._in_long_steps(relaxed)).record.short:
                return solved
        restore()
        with suppress(InfeasibleError):
            if (careful := self._in_short_steps(relaxed)) is not None:
                return careful
        if self._options.on_shortfall == "minimize":
            return self._in_long_steps(self._solved())
        if proof := _proof_of_shortfall(relaxed.compiled, list(self._safe), self._clock):
            raise proof
        if not self._clock.left:
            raise self._clock.no_solution()
        raise SolveError(
            "no plan was found that keeps its targets and ceilings on the real stock under random lost sales, though "
            "one may exist. With on_shortfall='minimize', solve gives the closest plan that it finds"
        )


def limits_restorer(sites: Sequence[Site]) -> Callable[[], None]:
    """A function that sets the sites' targets and ceilings back to what they are now."""
    before = [(site, site.required, site.ceiling) for site in sites]

    def restore() -> None:
        for site, required, ceiling in before:
            site.require(required)
            site.set_ceilings(ceiling)

    return restore


def solve_on_real_stock(
    sites: Sequence[Site], solve: Callable[[SolveOptions], Solved], options: SolveOptions
) -> Solved:
    """Solve a model as often as its targets and ceilings under lost sales need it, and load the solution."""
    return _Rounds(sites, solve, options).run()
