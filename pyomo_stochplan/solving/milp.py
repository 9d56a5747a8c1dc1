"""The general solve path: a Pyomo model, compiled, solved and loaded."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Build, Record
from pyomo_stochplan.blocks.chain import model_of, require_model_memory, sites_of
from pyomo_stochplan.blocks.limits import HEADROOM, connected, has_limits, size_limits, watched
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.problems.network import network_of
from pyomo_stochplan.results.plan import PRICE_COLUMNS, no_prices, warn_of_early_misses
from pyomo_stochplan.solving.api import SolveOptions
from pyomo_stochplan.solving.diagnosis import SECONDS, SHORT, Elastic, explain
from pyomo_stochplan.solving.highs import Clock
from pyomo_stochplan.solving.optimize import DEFAULT_GAP, Optimizer, Solution
from pyomo_stochplan.solving.other_solvers import find_solver
from pyomo_stochplan.solving.program import Compiled

_WIDENINGS = 4
_FIRST_TANGENTS = 4
"""`solve` adds tangents as it needs them, so a problem's own block starts with few."""


@dataclass(frozen=True)
class Outcome:
    """A model's solution, not yet loaded."""

    compiled: Compiled
    solution: Solution
    record: Record

    @property
    def objective(self) -> float:
        return self.compiled.sign * self.solution.objective

    @property
    def bound(self) -> float:
        return self.compiled.sign * self.solution.bound

    def duals(self, of_rows: bool) -> Any:
        """The dual of each constraint, or the reduced cost of each variable; with any integers held."""
        compiled, duals = self.compiled, self.solution.duals
        if duals is None:
            return ComponentMap()
        keys, first = (compiled.constraints, compiled.program.columns) if of_rows else (compiled.variables, 0)
        return ComponentMap(zip(keys, (compiled.sign * duals[first:]).tolist()))

    def load(self) -> None:
        """Put the solution into the model, and tell its blocks what is known of it."""
        compiled, duals = self.compiled, self.solution.duals
        compiled.load(self.solution.x)
        for site in compiled.sites:
            site._prices = no_prices
            if duals is not None and not self.record.short:
                by_row = np.append(duals[compiled.program.columns :][: len(compiled.constraints)], 0.0)
                rows = (("capacity", site.within_capacity, -1.0), ("service", site.service, 1.0))
                prices = {
                    kind: (list(own), sign * by_row[compiled.rows(own.values())] + 0.0) for kind, own, sign in rows
                }
                site._prices = partial(_price_table, prices)
        remember(compiled.model, self.record)


def _price_table(prices: dict[str, tuple[list[Any], Array]]) -> pd.DataFrame:
    rows = [(kind, *key, price) for kind, (keys, values) in prices.items() for key, price in zip(keys, values.tolist())]
    return pd.DataFrame(rows, columns=PRICE_COLUMNS)


def remember(model: Any, record: Record) -> None:
    """Tell a model's blocks, closed lanes included, how its last solve ended."""
    for block in model.block_data_objects(active=None):
        if hasattr(block, "_remember"):
            block._remember(record)


def _groups(sites: Sequence[Any]) -> list[list[Any]]:
    """The sets of sites that lanes join, as far as they have any big M."""
    groups, seen = [], set()
    for site in sites:
        if id(site) not in seen:
            group = connected(site)
            seen |= set(map(id, group))
            if any(map(has_limits, group)):
                groups.append(group)
    return groups


def widen(sites: Sequence[Any], factor: float) -> bool:
    """Give the big Ms more headroom; say whether there were any."""
    groups = _groups(sites)
    for group in groups:
        headroom = max(site._headroom for site in group)
        size_limits(group, 4.0 if headroom == 1 else headroom * factor)
    return bool(groups)


@contextmanager
def _restoring_limits(sites: Sequence[Any]) -> Iterator[None]:
    """A solve that fails leaves the big Ms as it found them."""
    before = [(group, max(site._headroom for site in group)) for group in _groups(sites)]
    try:
        yield
    except BaseException:
        for group, headroom in before:
            size_limits(group, headroom)
        raise


def watch_list(compiled: Compiled) -> list[tuple[Array, float]]:
    """Columns whose total, if it passes the number beside them, comes near a big M."""
    entries = [(compiled.columns(variables), near) for site in compiled.sites for variables, near in watched(site)]
    return [(columns[columns >= 0], near) for columns, near in entries]


def crowds(watch: Sequence[tuple[Array, float]], x: Array) -> bool:
    return any(x[columns].sum() > near for columns, near in watch)


def _closest(compiled: Compiled, options: SolveOptions, clock: Clock) -> tuple[Compiled, Solution, bool]:
    """The solution of a model that seems infeasible: it may only be that its big Ms were too small."""
    budget = clock if options.on_shortfall == "minimize" or clock.limit else Clock(SECONDS)
    for _ in range(_WIDENINGS):
        limited = widen(compiled.sites, 100.0)
        compiled = Compiled(compiled.model) if limited else compiled
        elastic = Elastic(compiled)
        optimizer = Optimizer(elastic.program, compiled.curves, options.solver, options.gap, budget)
        try:
            closest = optimizer.least_shortfall()
        except SolveError:
            if options.on_shortfall == "minimize":
                raise
            raise InfeasibleError(
                "no plan meets the targets, and the time ran out before the cause was found"
            ) from None
        if not limited or (closest is not None and not crowds(watch_list(compiled), closest.x)):
            break
    short = closest is None or closest.x[compiled.program.columns :].max(initial=0) > SHORT
    if closest is None or (short and options.on_shortfall == "raise"):
        raise explain(elastic, closest)
    optimizer.clock = clock
    if (solution := optimizer.solve(closest=closest)) is None:
        raise explain(elastic, closest)
    n, duals = compiled.program.columns, solution.duals
    duals = None if duals is None else np.append(duals[:n], duals[elastic.program.columns :])
    charge = float(elastic.program.cost[n:] @ solution.x[n:])
    return compiled, Solution(solution.x[:n], solution.objective - charge, solution.bound - charge, duals), short


def solve_compiled(
    compiled: Compiled, options: SolveOptions, reason: str, start: tuple[Array, Array] | None = None
) -> Outcome:
    """Solve a compiled model, widening its big Ms for as long as the solution comes near them."""
    if options.solver != "highs":
        find_solver(options.solver)
    clock = Clock(options.time_limit)
    with _restoring_limits(compiled.sites):
        for _ in range(_WIDENINGS):
            short, solution = (
                False,
                Optimizer(compiled.program, compiled.curves, options.solver, options.gap, clock).solve(start),
            )
            if solution is None:
                compiled, solution, short = _closest(compiled, options, clock)
            if not crowds(watch_list(compiled), solution.x):
                break
            if not clock.left:
                solution = replace(solution, bound=math.nan)
                break
            widen(compiled.sites, 100.0)
            compiled, start = Compiled(compiled.model), None
        else:
            raise SolveError("the model is unbounded: production grows with every limit on a lot that it is given")
    optimal = solution.within(DEFAULT_GAP if options.gap is None else options.gap)
    record = Record("optimal" if optimal else "feasible", solution.objective - solution.bound, "milp", reason, short)
    return Outcome(compiled, solution, record)


def closed_headroom(problem: Any) -> float:
    """A problem on its own needs no headroom, unless a user's cost function might reward producing more."""
    sites = network_of(problem).sites.values()
    return HEADROOM if any(site._data.cost_functions or site._data.deviation_costs for site in sites) else 1.0


def solve_by_milp(problem: Any, options: SolveOptions, reason: str) -> Any:
    """The plan of a planning problem, two-stage problem or supply chain, through its block."""
    how = Build(tangents=_FIRST_TANGENTS, nested=True, sealed=True)
    require_model_memory(problem, how)
    with PauseGC():
        model = model_of(problem, how)
        size_limits(sites_of(model.plan), closed_headroom(problem))
        outcome = solve_compiled(Compiled(model), options, reason)
        outcome.load()
        plan, missed = model.plan._plan(model.plan._record, None if outcome.record.short else outcome.objective)
    warn_of_early_misses(missed)
    return plan
