"""Keeping big Ms out of the answer: watching them, widening them, and finding prices without them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.limits import gates, has_limits, size_limits
from pyomo_stochplan.blocks.reach import connected
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.highs import Engine
from pyomo_stochplan.engine.optimize import Optimizer, Solution
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.solving.compiled import Compiled


def _groups(sites: Sequence[Site]) -> list[list[Site]]:
    """The sets of sites that lanes join, as far as they have any big M."""
    groups: list[list[Site]] = []
    seen: set[Site] = set()
    for site in sites:
        if site not in seen:
            group = connected(site)
            seen |= set(group)
            if any(map(has_limits, group)):
                groups.append(group)
    return groups


def widen(sites: Sequence[Site]) -> bool:
    """Give the big Ms more headroom; say whether there were any."""
    groups = _groups(sites)
    for group in groups:
        headroom = max(site.headroom for site in group)
        size_limits(group, 4.0 if headroom == 1 else headroom * 100)
    return bool(groups)


def restorer(sites: Sequence[Site]) -> Callable[[], None]:
    """A function that sets the big Ms back to what they are now."""
    before = [(group, max(site.headroom for site in group)) for group in _groups(sites)]

    def restore() -> None:
        for group, headroom in before:
            size_limits(group, headroom)

    return restore


@dataclass(frozen=True)
class Watch:
    """For each item under a big M with headroom: all that reaches its stock, and the total that counts as near."""

    totals: sparse.csr_array
    near: Array

    def crowded(self, x: Array) -> bool:
        return bool((self.totals @ x[: self.totals.shape[1]] > self.near).any())


def watch(compiled: Compiled) -> Watch:
    """What stands in for a limited lot is watched too: production, lanes and the user's own inflows."""
    matrix = compiled.program.matrix
    sites = [site for site in compiled.sites if site.headroom > 1 and has_limits(site)]
    if not sites:
        return Watch(sparse.csr_array((0, matrix.shape[1])), np.zeros(0))
    balance = compiled.rows(row for site in sites for row in site.cells("balance"))
    lengths = [site.data.length for site in sites for _ in site.data.items]
    stock, known = np.repeat(np.arange(len(lengths)), lengths), balance >= 0
    summed = sparse.csr_array((np.ones(known.sum()), (stock[known], balance[known])), (len(lengths), matrix.shape[0]))
    brings = np.ones(matrix.shape[1] + 1)
    for site in sites:
        brings[compiled.columns([*site.block.inventory.values(), *site.block.initial_inventory.values()])] = 0
    totals = (summed @ matrix).maximum(0) @ sparse.diags_array(brings[:-1])
    return Watch(totals.tocsr(), np.concatenate([site.sized_for / 2 for site in sites]))


def room_needed(compiled: Compiled, program: Program, clock: Clock | None = None) -> float:
    """By what factor the big Ms must grow to be well clear of what the program would do without any gates.

    A big M that is far too small can make a set-up not worth its cost, and then the solution comes nowhere near it.
    """
    watched = watch(compiled)
    if not len(watched.near):
        return 1.0
    rows = compiled.rows(row for block in compiled.blocks for row in gates(block))
    is_kept = np.ones(program.matrix.shape[0], dtype=bool)
    is_kept[rows[rows >= 0]] = False
    ungated = program.part(np.arange(program.columns), np.flatnonzero(is_kept))
    try:
        x = Engine(ungated).run(clock).x
    except SolveError:
        return 1.0
    crowding = 0.0 if x is None else float((watched.totals @ x[: watched.totals.shape[1]] / watched.near).max())
    return 4 * crowding if crowding > 1 else 1.0


def with_room(compiled: Compiled, clock: Clock) -> Compiled:
    """The model, compiled again with wider big Ms if the user's own flows or income call for them."""
    if (factor := room_needed(compiled, compiled.program, clock)) == 1:
        return compiled
    for group in _groups(compiled.sites):
        size_limits(group, factor * max(site.headroom for site in group))
    return Compiled(compiled.model)


def repriced(compiled: Compiled, solution: Solution) -> Solution:
    """The solution with the duals of an LP without its open gates, since a tight big M would take their prices."""
    program, n = compiled.program, compiled.program.columns
    rows = compiled.rows(row for block in compiled.blocks for row in gates(block))
    if solution.duals is None or not (rows >= 0).any():
        return solution
    whole = np.flatnonzero(program.integer)
    opened = program.matrix[:, whole].minimum(0) @ solution.x[whole] < 0
    low, high = program.low.copy(), program.high.copy()
    low[whole] = high[whole] = np.round(solution.x[whole])
    high[n + rows[(rows >= 0) & opened[rows]]] = np.inf
    held = replace(program, low=low, high=high, integer=np.zeros(n, dtype=bool), ties=0 * program.ties)
    priced = Optimizer(held, compiled.curves).solve()
    return replace(solution, duals=priced.duals if priced else None)
