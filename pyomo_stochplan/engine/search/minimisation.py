"""The optimum of an engine's objective, with exact integers, refined convex costs and an honest bound."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FINE_SOLVER_ERROR, FINEST_GAP, OBJECTIVE_ERROR, PLAN_ERROR, SAME
from pyomo_stochplan.engine.backends.highs import ABSOLUTE_GAP, Engine, NumericalTrouble, Run
from pyomo_stochplan.engine.backends.other_solvers import run_other
from pyomo_stochplan.engine.clock import Clock, NoSolutionInTime
from pyomo_stochplan.engine.search.effort import Budget, Patience
from pyomo_stochplan.engine.search.general import GeneralSearch, Start
from pyomo_stochplan.engine.search.lattice import rounded_bounds
from pyomo_stochplan.engine.search.tangents import Refiner
from pyomo_stochplan.engine.search.ties import clean_duals
from pyomo_stochplan.errors import SolveError

_ROUNDS, _REACHES = 100, 8
_BRANCH_DEPTH, _MOST_BRANCHES = 12, 400


class Unbounded(SolveError):
    """The objective can improve without limit."""


@dataclass(frozen=True)
class Solution:
    """A feasible point. `duals` are those of its LP, for the columns and then the rows, with integers held.

    A dual that is only a rounding error is exactly zero.
    """

    x: Array
    objective: float
    bound: float
    duals: Array | None = None
    effort: int = 0

    def within(self, gap: float, absolute_gap: float | None = None) -> bool:
        """Whether the bound proves the objective to within either gap."""
        allowed = max(gap * abs(self.objective), absolute_gap or 0.0)
        return self.objective - self.bound <= 1.001 * allowed + OBJECTIVE_ERROR * abs(self.objective)


@contextmanager
def integers_held(engine: Engine, x: Array) -> Iterator[None]:
    """The LP that is left when the integers are held at the rounded values of `x`."""
    with engine.scratch(keep_rows=True):
        whole = np.round(x[engine.integers]) + 0.0
        engine.set_discrete(False)
        engine.set_bounds(engine.integers, whole, whole)
        yield


@contextmanager
def on_lattice(engine: Engine) -> Iterator[None]:
    """The MILP with its bounds rounded to the values that whole lots allow."""
    with engine.scratch():
        engine.set_discrete(True)
        engine.set_bounds(*rounded_bounds(engine.matrix(), engine.low, engine.high, engine.program.integer))
        yield


class Minimisation:
    """One minimisation of the objective that an engine holds, to a relative gap."""

    def __init__(self, engine: Engine, refiner: Refiner | None, gap: float, clock: Clock) -> None:
        self.engine, self.gap, self.clock = engine, gap, clock
        self._refiner, self._gave_up, self._branches = refiner, False, 0
        self._budget = Budget.for_program(engine.program, engine.settings.work, clock)

    def settled(self, solution: Solution) -> Solution:
        """The solution, with its gap closed if that is only the solver's rounding."""
        rounding = solution.objective - solution.bound <= 10 * ABSOLUTE_GAP * self.engine.money
        return replace(solution, bound=solution.objective) if rounding else solution

    def proves(self, solution: Solution, gap: float) -> bool:
        """Whether a solution is within a relative gap of its bound, or within the user's absolute gap."""
        engine = self.engine
        absolute_gap = engine.settings.absolute_gap if engine.cost is engine.program.cost else None
        return self.settled(solution).within(gap, absolute_gap)

    @property
    def must_stop(self) -> bool:
        return self._gave_up or not self.clock.left

    def _run_with_all_options(self, gap: float) -> Array | None:
        """The point that the solver finds with options that void its proof, if it has whole numbers where it must."""
        engine = self.engine
        with suppress(SolveError):
            if engine.settings.solver == "highs":
                with engine.with_all_options():
                    budget = None if engine.settings.sets_limits else self._budget.share(0.5)
                    x = self._budget.search(engine, Patience(budget, gap)).x
            else:
                x = run_other(engine.settings, engine, self.clock, gap).x
            if x is not None and engine.discrete and engine.is_whole(x):
                return x
        return None

    def _run(self, gap: float, start: Start | None = None) -> Run:
        """The solver's verdict on the LP or the MILP as the engine stands, which no option of the user's has voided."""
        engine = self.engine
        engine.option("mip_rel_gap", gap)
        if start is not None:
            engine.suggest(*start)
        if len(engine.sound_options) == len(engine.settings.options):
            return self._sound_run(gap, start)
        if (x := self._run_with_all_options(gap)) is not None:
            engine.suggest(np.arange(engine.n), x)
        run = self._sound_run(gap) if self.clock.left or x is None else Run("limit")
        return replace(run, x=x) if run.status == "limit" and run.x is None else run

    def _sound_run(self, gap: float, start: Start | None = None) -> Run:
        engine, settings = self.engine, self.engine.settings
        if settings.solver != "highs" and engine.n:
            run = run_other(replace(settings, options=engine.sound_options), engine, self.clock, gap)
            if not engine.discrete and run.status == "optimal" and run.x is not None:
                engine.suggest(np.arange(engine.n), run.x)  # HiGHS turns the point into a basis, for ties and prices
                run = engine.run()
        elif engine.discrete:
            search = GeneralSearch(engine, gap, self._budget)
            run = search.run(start)
            self._gave_up |= search.gave_up
        else:
            run = engine.run(self.clock)
        if run.status == "unbounded":
            raise Unbounded("the model is unbounded: its objective can improve without limit")
        return run

    def _relaxation(self) -> Run:
        """The run of the LP. If it seems unbounded, the tangents are first made to reach further."""
        for _ in range(_REACHES if self._refiner else 0):
            try:
                return self._run(0.0)
            except Unbounded:
                if not (self._refiner and self._refiner.reach_further(self.engine)):
                    raise
        return self._run(0.0)

    def _value(self, x: Array) -> float:
        return float(self.engine.cost @ x) + self.engine.offset

    def _refined(self, run: Run, share: float) -> Solution | None:
        """From an LP's run, add tangents until the true cost is within a share of the gap of the LP's."""
        engine, refiner, best = self.engine, self._refiner, None
        for _ in range(_ROUNDS):
            if run.status == "infeasible":
                return None
            if run.x is None or (run.status != "optimal" and best):
                break
            x = refiner.raised(run.x) if refiner else run.x
            best = Solution(x, self._value(x), run.bound, clean_duals(engine) if run.status == "optimal" else None)
            if not refiner or run.status != "optimal":
                break
            allowed = max(self.gap * share * (1e-2 if refiner.terms <= 500 else 1), FINEST_GAP)
            allowed *= refiner.scale(x, best.objective)
            if not refiner.improve(engine, run.x, allowed):
                break
            run = engine.run(self.clock)
        if best is None:
            raise self.clock.no_solution()
        return best

    def _integer(self, gap: float, start: Start | None = None, depth: int = 0) -> Solution | None:
        """Solve the MILP, then its LP with the integers rounded.

        A big M times the integrality tolerance lets goods through for nothing. If the rounded solution shows that, the
        tolerance is tightened, and then the variable that lets the most through is branched on here.
        """
        engine = self.engine
        engine.option("mip_feasibility_tolerance", FINE_SOLVER_ERROR if depth else PLAN_ERROR)
        with on_lattice(engine):
            run = self._run(gap, start)
        if run.status == "infeasible":
            return None
        if run.x is None:
            raise self.clock.no_solution()
        with integers_held(engine, run.x):
            exact = engine.run()
            allowed = max(gap / 2, SAME) * abs(exact.bound) + 10 * ABSOLUTE_GAP * engine.money
            leak = exact.x is None or exact.bound > self._value(run.x) + allowed
            found = self._refined(exact, 0.25)
        found = found and replace(found, bound=run.bound, effort=run.effort)
        if not leak or (found and (self.proves(found, gap) or self.must_stop)):
            return found
        if depth == 0:
            return self._integer(gap, None, 1)
        offset = np.abs(run.x - np.round(run.x)) * engine.program.integer
        self._branches += 1
        if depth > _BRANCH_DEPTH or self._branches > _MOST_BRANCHES or not offset.any():
            if found is None:
                raise NumericalTrouble("its plan is not feasible once the whole numbers are rounded")
            return found
        reach = abs(engine.units.scaled(engine.matrix())).max(axis=0).toarray().ravel()
        column = np.argmax(offset * reach, keepdims=True)
        branches: list[Solution] = []
        for low, high in ((engine.low[column], np.floor(run.x[column])), (np.ceil(run.x[column]), engine.high[column])):
            with engine.scratch(keep_rows=True):
                engine.set_bounds(column, low, high)
                branches += filter(None, [self._integer(gap, None, depth + 1)])
        if not branches:
            return None
        bound = float(np.min([branch.bound for branch in branches]))
        return replace(min(branches, key=lambda branch: branch.objective), bound=bound)

    def _started(self, start: Start | None) -> Solution | None:
        """The solution with a start's whole numbers, if it has them all. This puts tangents where they will matter."""
        engine, x = self.engine, np.full(self.engine.n, np.nan)
        if start is None:
            return None
        x[start[0]] = start[1]
        whole = x[engine.integers]
        if not ((engine.low[engine.integers] <= whole) & (whole <= engine.high[engine.integers])).all():
            return None
        with integers_held(engine, x):
            found = self._refined(engine.run(), 0.25)
        return found and replace(found, bound=math.nan)

    def least(self, start: Start | None) -> Solution | None:
        """The optimum, or `None` if the solver finds no feasible point."""
        engine = self.engine
        engine.set_discrete(False)
        if not len(engine.integers):
            return self._refined(self._relaxation(), 0.9)
        if not self._refiner:
            return self._integer(self.gap, start)
        if self._refined(self._relaxation(), 100.0) is None:
            return None
        best, bound = self._started(start), -math.inf
        for _ in range(_ROUNDS):
            rows = len(engine.low)
            try:
                found = self._integer(self.gap / 2, start)
            except SolveError as failure:
                if best is None or (self.clock.left and not isinstance(failure, NoSolutionInTime)):
                    raise
                break
            if found is None:
                return best
            bound = max(bound, found.bound)
            best = replace(found if best is None or found.objective < best.objective else best, bound=bound)
            if self.proves(best, self.gap) or self.must_stop or len(engine.low) == rows:
                break
            start = engine.integers, best.x[engine.integers]
        return best
