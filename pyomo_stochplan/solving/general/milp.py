"""The general solve path: a Pyomo model, compiled, solved and loaded."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP, NOTHING
from pyomo_stochplan.blocks.base import Build, entries
from pyomo_stochplan.blocks.chain_block import require_model_memory
from pyomo_stochplan.blocks.formulation.lot_limits import HEADROOM, size_limits
from pyomo_stochplan.blocks.models import model_of
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock, NoSolutionInTime
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.search.general import Start
from pyomo_stochplan.engine.search.minimisation import Solution, Unbounded
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.problems.chain import NetworkProblem, network_of
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.results.notices import quietly, warn_about
from pyomo_stochplan.results.plan import PRICE_COLUMNS, Plan
from pyomo_stochplan.solving.general import tiny_demand
from pyomo_stochplan.solving.general.big_m import (
    WIDENINGS,
    big_ms_may_be_to_blame,
    gains_without_end,
    repriced,
    restorer,
    room_for_better_plans,
    room_needed,
    watch,
    widen,
    with_room,
)
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.real_stock import solve_on_real_stock
from pyomo_stochplan.solving.infeasible.diagnosis import allowance, explain
from pyomo_stochplan.solving.infeasible.elastic import Elastic
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.step_aside import Lead

_Closest = tuple[Elastic, Optimizer, Solution | None]
_Found = tuple[Compiled, Solution, bool]
"""A solution, the program that it solves, and whether it misses targets."""
_FIRST_TANGENTS = 4
"""`solve` adds tangents as it needs them, so a problem's own block starts with few."""


@dataclass(frozen=True)
class SolvedModel:
    """A model's solution, not yet loaded."""

    compiled: Compiled
    solution: Solution
    record: SolveRecord

    @property
    def constant(self) -> float:
        """The part of the objective that no decision changes."""
        return self.compiled.sign * self.compiled.program.constant

    @property
    def objective(self) -> float:
        return self.compiled.sign * self.solution.objective + self.constant

    @property
    def bound(self) -> float:
        return self.compiled.sign * self.solution.bound + self.constant

    def duals(self, of_rows: bool) -> ComponentMap:
        """The dual of each constraint, or the reduced cost of each variable; with any integers held."""
        compiled, duals = self.compiled, self.solution.duals
        if duals is None:
            return ComponentMap()
        keys, first = (compiled.constraints, compiled.program.columns) if of_rows else (compiled.variables, 0)
        return ComponentMap(zip(keys, (compiled.sign * duals[first:]).tolist()))

    def load(self) -> None:
        """Put the solution into the model's variables."""
        self.compiled.load(self.solution.x)


def _prices(compiled: Compiled, duals: Array) -> dict[Site, Callable[[], pd.DataFrame]]:
    """For each site, a function that gives its table of shadow prices."""
    by_row = np.append(duals[compiled.program.columns :][: len(compiled.constraints)], 0.0)
    found: dict[Site, Callable[[], pd.DataFrame]] = {}
    for site in compiled.sites:
        prices = {}
        for kind, component, sign in (("capacity", "within_capacity", -1), ("service", "service", 1)):
            rows = entries(site.block, component)
            prices[kind] = list(rows), sign * by_row[compiled.rows(rows.values())] + 0.0
        found[site] = partial(_price_table, prices)
    return found


def _price_table(prices: dict[str, tuple[list[tuple[str, int]], Array]]) -> pd.DataFrame:
    rows = [(kind, *key, price) for kind, (keys, values) in prices.items() for key, price in zip(keys, values.tolist())]
    return pd.DataFrame(rows, columns=PRICE_COLUMNS)


def _no_better(new: float, old: float, options: SolveOptions) -> bool:
    return new >= old - max(options.gap or 0.0, DEFAULT_GAP) * abs(old)


def _least_shortfall(compiled: Compiled, options: SolveOptions, clock: Clock) -> _Closest:
    """The least shortfall of a model that seems infeasible. Its big Ms are widened for as long as that lessens it."""
    found, restore = None, restorer([])
    for factor in (HEADROOM, *WIDENINGS):
        limited = widen(compiled.sites, factor)
        compiled = Compiled(compiled.model) if limited else compiled
        elastic = Elastic(compiled)
        optimizer = Optimizer(elastic.program, compiled.curves, clock=clock, settings=options.settings)
        try:
            closest = optimizer.least_shortfall()
        except SolveError:
            if found is None or found[2] is None:
                raise
            closest = None
        if found and found[2] and (closest is None or _no_better(closest.objective, found[2].objective, options)):
            restore()
            return found if clock.left else (found[0], found[1], replace(found[2], bound=math.nan))
        found, restore = (elastic, optimizer, closest), restorer(compiled.sites)
        if not limited or (
            closest and (closest.objective <= elastic.error or not watch(compiled).is_near_a_big_m(closest.x))
        ):
            break
    assert found is not None
    return found


def _require_proof(compiled: Compiled, clock: Clock) -> None:
    """If time ran out before the big Ms were cleared of blame for a model's lack of a plan, say that it ran out."""
    if clock.limit is not None and not clock.left and big_ms_may_be_to_blame(compiled):
        raise clock.no_solution() from None


def _closest(compiled: Compiled, options: SolveOptions, clock: Clock) -> _Found:
    """The cheapest solution with the least shortfall, and whether it has any; or the error that explains it."""
    budget = clock if options.on_shortfall == "minimize" or clock.limit else allowance(options.solver)
    try:
        elastic, optimizer, closest = _least_shortfall(compiled, options, budget)
    except SolveError:
        if options.on_shortfall == "minimize" or budget.left:
            raise
        _require_proof(compiled, clock)
        ended = "the time ran out" if budget.limit else "the search was given up"
        raise InfeasibleError(f"no plan meets the targets, and {ended} before the cause was found") from None
    short = closest is None or elastic.is_short(closest.x)
    if closest is None or (short and options.on_shortfall == "raise"):
        _require_proof(compiled, clock)
        raise explain(elastic, closest)
    compiled, n = elastic.compiled, elastic.compiled.program.columns
    optimizer.clock = clock
    if (solution := optimizer.solve(closest=closest)) is None:
        if not short:
            raise SolveError("the targets can be met only to within the solver's tolerance, and it found no plan")
        raise explain(elastic, closest)
    duals = None if solution.duals is None else np.append(solution.duals[:n], solution.duals[len(solution.x) :])
    charge = float(elastic.program.cost[n:] @ solution.x[n:])
    return compiled, Solution(solution.x[:n], solution.objective - charge, solution.bound - charge, duals), short


def _attempt(compiled: Compiled, options: SolveOptions, clock: Clock, start: Start | None) -> _Found:
    optimizer = partial(Optimizer, compiled.program, compiled.curves, clock=clock)
    try:
        solution = optimizer(settings=options.settings).solve(start)
    except SolveError as failure:
        if isinstance(failure, Unbounded) or not clock.left or not any(curve.limited for curve in compiled.curves):
            raise
        # Tangents that are close enough for the cost can still be too far for a row that limits a convex term.
        solution = optimizer(settings=replace(options.settings, gap=0.0)).solve(start)
    return (compiled, solution, False) if solution else _closest(compiled, options, clock)


def _unproved(found: _Found) -> _Found:
    """A bound holds only within the big Ms, so it is dropped if time ran out before they were cleared."""
    return found[0], replace(found[1], bound=math.nan), found[2]


def _widening(compiled: Compiled, options: SolveOptions, start: Start | None) -> _Found:
    """Solve, and widen the big Ms for as long as the solution comes near them and gains by it."""
    clock = Clock(options.time_limit)
    roomy = with_room(compiled, room_needed(compiled, compiled.program, clock))
    found, widenings = _attempt(roomy, options, clock, start), iter(WIDENINGS)
    factor = 1.0 if found[2] else room_for_better_plans(found[0], found[1], clock)
    while factor > 1 or watch(found[0]).is_near_a_big_m(found[1].x):
        if not clock.left:
            return _unproved(found)
        if (growth := next(widenings, None)) is None or gains_without_end(found[0], found[1], clock):
            raise Unbounded("the model is unbounded: production grows with every limit on a lot that it is given")
        restore = restorer(compiled.sites)
        try:
            wider, factor = _attempt(with_room(compiled, max(factor, growth)), options, clock, None), 1.0
        except SolveError:
            if clock.left and factor == 1:
                raise
            restore()
            return _unproved(found)
        if wider[2] == found[2] and _no_better(wider[1].objective, found[1].objective, options):
            restore()
            bound = float(np.minimum(found[1].bound, wider[1].bound)) if clock.left else math.nan
            return found[0], replace(found[1], bound=bound if math.isfinite(bound) else math.nan), found[2]
        found = wider
    return found


def solve_compiled(compiled: Compiled, options: SolveOptions, reason: str, start: Start | None = None) -> SolvedModel:
    """Solve a compiled model. If that fails, its big Ms are left as they were."""
    restore = restorer(compiled.sites)
    try:
        compiled, solution, short = _widening(compiled, options, start)
        solution = tiny_demand.checked(compiled, solution, short)
    except BaseException:
        restore()
        raise
    if not short and any(site.headroom == 1 for site in compiled.sites):
        solution = repriced(compiled, solution)
    proved = solution.within(DEFAULT_GAP if options.gap is None else options.gap, options.absolute_gap)
    record = SolveRecord(
        status="optimal" if proved else "feasible",
        slack=solution.objective - solution.bound,
        reason=reason,
        short=short,
        prices={} if short or solution.duals is None else _prices(compiled, solution.duals),
    )
    return SolvedModel(compiled, solution, record)


def closed_headroom(problem: NetworkProblem) -> float:
    """A problem on its own needs no headroom, unless a salvage value or a cost function might reward producing more."""
    sites = map(arrays_of, network_of(problem).sites.values())
    return HEADROOM if any(data.cost_functions or data.deviation_costs or data.salvage.any() for data in sites) else 1.0


def _whole_numbers(compiled: Compiled, quantity: Array) -> Start:
    """The columns of a lone site's set-ups and lots, and their values in a plan."""
    (site,) = compiled.sites
    data, variables = site.data, list(site.block.setup.values())
    values, in_lots = [(quantity[data.has_setup] > NOTHING) * 1.0], data.multiple > 0
    if in_lots.any():
        variables += site.block.lots.values()
        values.append(np.round(quantity[in_lots] / data.multiple[in_lots, None]))
    columns = compiled.columns(variables)
    return columns[columns >= 0], np.vstack(values).ravel()[columns >= 0].astype(float)


def _plan_through_block(
    problem: NetworkProblem, options: SolveOptions, solve: Callable[[Compiled, SolveOptions], SolvedModel]
) -> Plan:
    how, clock = Build(tangents=_FIRST_TANGENTS, nested=True, sealed=True), Clock(options.time_limit)
    require_model_memory(problem, how)

    def solve_once(limited: SolveOptions) -> SolvedModel:
        compiling = Clock(limited.time_limit)
        compiled = Compiled(model)
        return solve(compiled, limited.after_preparing(compiling))

    with PauseGC():
        model = model_of(problem, how)
        size_limits(model.plan.as_sites(), closed_headroom(problem))
        try:
            outcome = solve_on_real_stock(model.plan.as_sites(), solve_once, options.after_preparing(clock))
        except NoSolutionInTime:
            if clock.limit is None:
                raise
            raise clock.no_solution() from None
        plan, missed = model.plan.read_plan(outcome.record)
    warn_about(plan, missed)
    return plan


def solve_by_milp(problem: NetworkProblem, options: SolveOptions, reason: str, lead: Lead | None = None) -> Plan:
    """The plan of a planning problem, two-stage problem or supply chain, through its block."""

    def solve(compiled: Compiled, limited: SolveOptions) -> SolvedModel:
        if lead is None:
            return solve_compiled(compiled, limited, reason)
        compiled.program = replace(compiled.program, least=lead.bound - compiled.program.constant)
        return solve_compiled(compiled, limited, reason, _whole_numbers(compiled, lead.quantity))

    return _plan_through_block(problem, options, solve)


def milp_prices(problem: NetworkProblem, quantity: Array | None = None) -> pd.DataFrame:
    """Shadow prices for another method's plan, which the general method works out when they are first asked for.

    For a planning problem, `quantity` gives the plan at whose set-ups and lots they hold.
    """

    def solve(compiled: Compiled, limited: SolveOptions) -> SolvedModel:
        if quantity is not None:
            (columns, values), program = _whole_numbers(compiled, quantity), compiled.program
            low, high = program.low.copy(), program.high.copy()
            low[columns] = high[columns] = values
            compiled.program = replace(program, low=low, high=high)
        return solve_compiled(compiled, limited, "")

    with quietly():
        return _plan_through_block(problem, SolveOptions("milp"), solve).shadow_prices
