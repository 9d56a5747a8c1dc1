"""Keeping big Ms out of the answer: watching them, widening them, and finding prices without them.

`blocks/formulation/lot_limits.py` gives each big M its first size, which is exact for a problem on its own. A user's
constraints can ask for more. `solve` and the rolling horizon then enlarge them alike: first by `room_needed`, and
then by each of the `WIDENINGS`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.blocks.formulation.lot_limits import (
    LEAST_HEADROOM,
    big_m_constraints,
    has_limits,
    limits_set_by_user,
    size_limits,
)
from pyomo_stochplan.blocks.formulation.reach import connected
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.backends.highs import Engine, Run
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.minimisation import Solution, Unbounded
from pyomo_stochplan.engine.units import largest_by
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.solving.general.compiled import Compiled

WIDENINGS = (100.0,) * 3
"""The factors by which big Ms grow, one after another, each time that a solve fails or its solution comes near them.
After the last they are taken to be blameless: the model is then infeasible or unbounded."""
_FAR = 1e3
"""Times the big Ms. That far out, the objective of an unbounded LP falls at a constant rate."""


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


def widen(sites: Sequence[Site], factor: float) -> bool:
    """Give the big Ms more headroom, and say whether there were any. Those that were exact get only the least."""
    groups = _groups(sites)
    for group in groups:
        headroom = max(site.headroom for site in group)
        size_limits(group, LEAST_HEADROOM if headroom == 1 else headroom * factor)
    return bool(groups)


def restorer(sites: Sequence[Site]) -> Callable[[], None]:
    """A function that sets the big Ms back to what they are now."""
    before = [(group, max(site.headroom for site in group)) for group in _groups(sites)]

    def restore() -> None:
        for group, headroom in before:
            size_limits(group, headroom)

    return restore


@dataclass(frozen=True)
class LimitedSupply:
    """For each item under a big M with headroom: the sum of all that reaches its stock, and the total near that M."""

    totals: sparse.csr_array
    near: Array

    def over(self, program: Program) -> sparse.csr_array:
        """The totals, with a column for each of a program's. It may have more than the model."""
        totals = self.totals
        return sparse.csr_array((totals.data, totals.indices, totals.indptr), (len(self.near), program.columns))

    def is_near_a_big_m(self, x: Array) -> bool:
        return bool((self.totals @ x[: self.totals.shape[1]] > self.near).any())


def watch(compiled: Compiled) -> LimitedSupply:
    """The supply of the items that have big Ms. Lanes and inflows count too, since they can replace a limited lot."""
    matrix = compiled.program.matrix
    sites = [site for site in compiled.sites if site.headroom > 1 and has_limits(site)]
    if not sites:
        return LimitedSupply(sparse.csr_array((0, matrix.shape[1])), np.zeros(0))
    balance = compiled.rows(row for site in sites for row in site.cells("balance"))
    lengths = [site.data.length for site in sites for _ in site.data.items]
    stock, known = np.repeat(np.arange(len(lengths)), lengths), balance >= 0
    summed = sparse.csr_array((np.ones(known.sum()), (stock[known], balance[known])), (len(lengths), matrix.shape[0]))
    brings = np.ones(matrix.shape[1] + 1)
    for site in sites:
        brings[compiled.columns([*site.block.inventory.values(), *site.block.initial_inventory.values()])] = 0
    totals = (summed @ matrix).maximum(0) @ sparse.diags_array(brings[:-1])
    return LimitedSupply(totals.tocsr(), np.concatenate([site.sized_for / 2 for site in sites]))


def _big_m_rows(compiled: Compiled) -> Array:
    """The rows of the library's big Ms. One that the user has set is a real limit."""
    theirs = {id(row) for block in compiled.blocks for _, row in limits_set_by_user(block)}
    rows = compiled.rows(row for block in compiled.blocks for row in big_m_constraints(block) if id(row) not in theirs)
    return rows[rows >= 0]


def _without_big_ms(compiled: Compiled, program: Program) -> Program:
    rows = np.delete(np.arange(program.matrix.shape[0]), _big_m_rows(compiled))
    return program.part(np.arange(program.columns), rows)


def _lp(program: Program, clock: Clock | None) -> Run:
    try:
        return Engine(program).run(clock)
    except SolveError:
        return Run("limit")


def big_ms_may_be_to_blame(compiled: Compiled) -> bool:
    """Whether a model that has no plan might have one under wider big Ms. Those of a problem on its own are exact."""
    is_guessed = any(site.headroom > 1 and has_limits(site) for site in compiled.sites)
    return is_guessed and _lp(_without_big_ms(compiled, compiled.program), None).status != "infeasible"


def most_of_each(compiled: Compiled, sums: sparse.csr_array, clock: Clock) -> Array:
    """For each row of weights on the columns, a value that no plan exceeds, whatever the big Ms. It may be infinite."""
    engine, most = Engine(_without_big_ms(compiled, compiled.program)), np.full(sums.shape[0], np.inf)
    for row in range(len(most)):
        engine.set_cost(-sums[[row]].toarray()[0])
        if (run := engine.run(clock)).status == "optimal":
            most[row] = -run.bound
    return most


def _is_unbounded(compiled: Compiled, program: Program, clock: Clock | None) -> bool:
    try:
        Optimizer(program, compiled.curves, clock=clock).solve()
    except SolveError as failure:
        return isinstance(failure, Unbounded)
    return False


def _opened(program: Program, big_m_rows: Array, x: Array) -> Program:
    """The program without the big Ms of the set-ups and shipments that `x` makes, and without ties."""
    whole, high = np.flatnonzero(program.integer), program.high.copy()
    is_open = program.matrix[:, whole].minimum(0) @ x[whole] < 0
    high[program.columns + big_m_rows[is_open[big_m_rows]]] = np.inf
    return replace(program, high=high, ties=0 * program.ties)


def _all_open(compiled: Compiled, program: Program) -> Program:
    """The program in which every set-up and shipment that can be chosen is chosen, and has no big M."""
    rows, n = _big_m_rows(compiled), program.columns
    low, switches = program.low.copy(), np.flatnonzero(program.integer & (program.matrix[rows].sum(axis=0) < 0))
    low[switches] = np.clip(1, low[switches], program.high[switches])
    return _opened(replace(program, low=low), rows, low[:n])


def _share_for_endless_gain(watched: LimitedSupply, unlimited: Program, clock: Clock | None) -> float:
    """How far past the big Ms an endless gain must be followed to outweigh every cost of a set-up or a shipment."""
    totals = watched.over(unlimited)
    near, far = (_lp(unlimited.with_rows(totals, times * watched.near), clock) for times in (_FAR, 2 * _FAR))
    if not (gain := (near.bound - far.bound) / _FAR) > 0:
        return 0.0
    return float(np.abs(unlimited.cost[unlimited.integer]).sum()) / gain


def _share_by_own_variable(compiled: Compiled, watched: LimitedSupply) -> Array:
    """By column: the share of a big M that a unit of one of the user's own variables can call for, through some row."""
    program = compiled.program
    ours = {id(component) for block in compiled.blocks for component in block.library_components}
    is_own = np.array([id(variable.parent_component()) not in ours for variable in compiled.variables])
    if not is_own.any():
        return np.zeros(program.columns)
    shares = (sparse.diags_array(1 / watched.near) @ watched.over(program)).max(axis=0).toarray().ravel() * ~is_own
    for site in compiled.sites:
        if (nearest := site.sized_for.min(initial=np.inf) / 2) > 0:
            columns = compiled.columns(site.block.inventory.values())
            shares[columns[columns >= 0]] = 1 / nearest
    terms, pull, has_reason = program.matrix.tocoo(), np.zeros(program.columns), program.cost < 0
    is_balance = np.isin(terms.row, compiled.rows(row for site in compiled.sites for row in site.cells("balance")))
    for side, bound in ((1, program.low), (-1, program.high)):
        weights = side * terms.data * np.isfinite(bound[program.columns + terms.row])  # of rows that must reach a bound
        by_goods = np.divide(shares[terms.col], weights, out=np.zeros(len(weights)), where=weights > 0)
        by_row = largest_by(terms.row, by_goods, terms.shape[0])
        pull = np.maximum(pull, largest_by(terms.col, -weights * by_row[terms.row], program.columns))
        # A variable that earns nothing and helps no row stays small. Being rid of goods calls for none to be made.
        has_reason[terms.col[(weights > 0) & ~(is_balance & (side < 0))]] = True
    return pull * (is_own & has_reason)


def _share_for_own_variables(
    compiled: Compiled, unlimited: Program, watched: LimitedSupply, clock: Clock | None
) -> float:
    """The most that the user's variables can call for in any plan, though the cheapest LP may not show it."""
    if not (pull := _share_by_own_variable(compiled, watched)).any():
        return 0.0
    most = _lp(replace(unlimited, cost=-np.pad(pull, (0, unlimited.columns - len(pull)))), clock)
    return -most.bound if most.status == "optimal" else 0.0


def room_needed(compiled: Compiled, program: Program, clock: Clock | None = None) -> float:
    """By what factor the big Ms must grow to be well clear of what the program would do without them.

    A big M that is far too small can make a set-up not worth its cost, and then the solution comes nowhere near it.
    """
    watched = watch(compiled)
    if not len(watched.near):
        return 1.0
    if program.missed.any():  # targets come first, and missing them without limit might seem to pay
        least = _lp(replace(_without_big_ms(compiled, program), cost=program.missed), clock)
        if least.x is None:
            return 1.0
        program = program.with_rows(sparse.csr_array(program.missed[None]), np.array([least.bound * (1 + PLAN_ERROR)]))
    unlimited = _without_big_ms(compiled, program)
    cheapest, share = _lp(unlimited, clock), 0.0
    if cheapest.status == "unbounded":
        if _is_unbounded(compiled, _all_open(compiled, program), clock):
            raise Unbounded("the model is unbounded: once a lot is set up, its objective can improve without limit")
        share = _share_for_endless_gain(watched, unlimited, clock)
    elif cheapest.x is not None:
        share = float((watched.over(unlimited) @ cheapest.x / watched.near).max())
        # A far larger figure comes from a bound that stands for none. Only the cost can say what such a variable needs.
        if (possible := _share_for_own_variables(compiled, unlimited, watched, clock)) <= _FAR:
            share = max(share, possible)
    return 4 * share if share > 1 else 1.0


def room_for_better_plans(compiled: Compiled, solution: Solution, clock: Clock) -> float:
    """As `room_needed`, for variables of the user's that only their cost limits: to that of a known solution."""
    program, watched = compiled.program, watch(compiled)
    if not len(watched.near):
        return 1.0
    limit = solution.objective - program.offset + PLAN_ERROR * abs(solution.objective)
    as_cheap = _without_big_ms(compiled, program).with_rows(sparse.csr_array(program.cost[None]), np.array([limit]))
    share = _share_for_own_variables(compiled, as_cheap, watched, clock)
    return 4 * share if share > 1 else 1.0


def with_room(compiled: Compiled, factor: float) -> Compiled:
    """The model, compiled again if its big Ms are to be wider by a factor."""
    if factor == 1:
        return compiled
    for group in _groups(compiled.sites):
        size_limits(group, factor * max(site.headroom for site in group))
    return Compiled(compiled.model)


def _held_open(compiled: Compiled, solution: Solution) -> Program:
    """The LP with a solution's whole numbers, in which the set-ups and shipments that it makes have no big M."""
    program = _opened(compiled.program, _big_m_rows(compiled), solution.x)
    whole, low, high = np.flatnonzero(program.integer), program.low.copy(), program.high.copy()
    low[whole] = high[whole] = np.round(solution.x[whole])
    return replace(program, low=low, high=high, integer=np.zeros(program.columns, dtype=bool))


def gains_without_end(compiled: Compiled, solution: Solution, clock: Clock) -> bool:
    """Whether nothing but big Ms limits the gain from a solution's set-ups."""
    return _is_unbounded(compiled, _held_open(compiled, solution), clock)


def repriced(compiled: Compiled, solution: Solution) -> Solution:
    """The solution with the duals of an LP without the big Ms of its set-ups, since a tight one would get a price."""
    if solution.duals is None or not len(_big_m_rows(compiled)):
        return solution
    held = _held_open(compiled, solution)
    priced = Optimizer(held, compiled.curves).solve()
    return replace(solution, duals=priced.duals if priced else None)
