"""Solving a program to a clean answer: one that holds in the original units, with its ties broken."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import (
    DEFAULT_GAP,
    FINE_SOLVER_ERROR,
    FINEST_GAP,
    NOTHING,
    OBJECTIVE_ERROR,
    SAME,
    SOLVER_ERROR,
)
from pyomo_stochplan.engine.backends.highs import Engine, NumericalTrouble
from pyomo_stochplan.engine.clock import Clock, NoSolutionInTime
from pyomo_stochplan.engine.program import ConvexTerms, Program
from pyomo_stochplan.engine.search import audit
from pyomo_stochplan.engine.search.effort import FEW_INTEGERS, highs_options
from pyomo_stochplan.engine.search.general import Start
from pyomo_stochplan.engine.search.loose_bounds import least_past_big_numbers
from pyomo_stochplan.engine.search.minimisation import (
    Minimisation,
    Solution,
    Unbounded,
    integers_held,
    on_lattice,
)
from pyomo_stochplan.engine.search.tangents import Refiner
from pyomo_stochplan.engine.search.ties import clean_duals, narrow
from pyomo_stochplan.engine.settings import DEFAULTS, Settings
from pyomo_stochplan.engine.units import WHOLE_UNIT, Units, forced
from pyomo_stochplan.errors import SolveError

__all__ = ["Optimizer", "Solution"]

_TIE_WEIGHTS = np.array([1, 1e-3, 1e-6])
"""A search among integers minimises one blend of the three tie-breaks, in which each outweighs the next."""
_LITTLE_EFFORT, _TIE_NODES = 1000, 200
"""Ties between integer choices are broken by a second search, so only where the first was small."""


class Optimizer:
    """Solves one program, as often as its bounds are changed through `engine`.

    `solver`, `gap` and `clock`, where given, take the place of what `settings` says.
    """

    def __init__(
        self,
        program: Program,
        curves: Sequence[ConvexTerms] = (),
        solver: str | None = None,
        gap: float | None = None,
        clock: Clock | None = None,
        *,
        settings: Settings = DEFAULTS,
    ) -> None:
        settings = replace(settings, solver=solver or settings.solver, gap=settings.gap if gap is None else gap)
        self.program, self.settings, self._curves = program, settings, curves
        self.engine, self.clock = Engine(program, settings), clock or Clock(settings.time_limit)
        self.gap = DEFAULT_GAP if settings.gap is None else settings.gap
        self._refiner: Refiner | None = None
        for name, value in highs_options(program, bool(curves)).items():
            self.engine.prefer(name, value)

    def _refit(self, seen: Array, fine: bool = False) -> bool:
        """Choose units again, for the present bounds and for values that were seen. Say whether they changed."""
        engine = self.engine
        units = Units.fitted(engine.matrix(), engine.low, engine.high, self.program.integer, seen, fine)
        if changed := units.differ_from(engine.units):
            engine.load(units)
        return changed

    def _attempt(self, start: Start | None) -> Solution | SolveError | None:
        """The solver's verdict in the present units. The objective's unit is refined if it hides costs that matter."""
        engine = self.engine
        while True:
            search = Minimisation(engine, self._refiner, self.gap, self.clock)
            try:
                found = least_past_big_numbers(search, start)
            except (Unbounded, NumericalTrouble) as failure:
                return failure
            if found is None:
                return None
            money = audit.money_for(engine, found.x) if audit.tiny_costs(engine, found.x).any() else math.inf
            if money >= engine.money:
                return search.settled(found)
            engine.set_cost(engine.cost, engine.offset, money)

    def minimize(self, cost: Array, offset: float = 0.0, start: Start | None = None) -> Solution | None:
        """The least cost, or `None` if there is no feasible point.

        A verdict that does not hold up in the original units is sought again in others, and is never returned.
        """
        engine, seen = self.engine, np.zeros(self.engine.n)
        engine.set_cost(cost, offset)
        if audit.is_badly_scaled(engine, forced(engine.low, engine.high)):
            self._refit(seen)
        verdict = self._attempt(start)
        doubt = audit.doubt_about(engine, verdict)
        for fine in (False, True):
            seen = verdict.x if isinstance(verdict, Solution) else seen
            is_doubtful = not isinstance(verdict, Solution) or audit.is_badly_scaled(engine, seen)
            # The finest units and tolerance are hard on the solver, so they are only for an unsound verdict.
            refitted = (doubt or (is_doubtful and not fine)) and self._refit(seen, fine)
            if doubt and fine:
                engine.option("primal_feasibility_tolerance", FINE_SOLVER_ERROR)
            if refitted or (doubt and fine):
                verdict = self._attempt(start)
                doubt = audit.doubt_about(engine, verdict)
        if doubt:
            raise doubt
        if isinstance(verdict, SolveError):
            raise verdict
        return verdict

    def _latest_integers(self, best: Solution) -> Array:
        """Among the integer choices that cost no more, the one that the tie-break prefers."""
        engine, program = self.engine, self.program
        with on_lattice(engine):
            for curve in self._curves:  # tangents are close only here
                for columns in (curve.argument, curve.epigraph):
                    engine.set_bounds(columns, best.x[columns], best.x[columns])
            engine.cap(program.cost, float(program.cost @ best.x) + OBJECTIVE_ERROR * abs(best.objective))
            engine.set_cost(_TIE_WEIGHTS @ program.ties)
            engine.suggest(np.arange(engine.n), best.x)
            engine.option("mip_rel_gap", 0.0)
            run = engine.run(self.clock, lambda nodes, objective, bound: nodes >= _TIE_NODES)
        return best.x if run.x is None else run.x

    def _preferred(self, choice: Array, best: Solution, money: float) -> Solution | None:
        """The preferred solution with the integers of `choice`, if it is sound and costs no more than `best`."""
        engine, program = self.engine, self.program
        with integers_held(engine, choice):
            engine.set_cost(program.cost, program.offset, money)
            run = engine.run(self.clock if not len(engine.integers) else None)
            if run.status != "optimal" or run.x is None:
                return None
            duals = clean_duals(engine)
            x = narrow(engine, run.x, program.ties, self.clock)
        x = self._refiner.raised(x) if self._refiner else x
        value = float(program.cost @ x) + program.offset
        if value > best.objective + FINEST_GAP * abs(best.objective) + SAME * money or len(
            audit.broken_rows(engine, x)
        ):
            return None
        bound = value if best.bound == best.objective else best.bound
        return replace(best, x=x, objective=value, bound=bound, duals=duals)

    def _untied(self, best: Solution) -> Solution:
        """The preferred one of the solutions that cost no more than `best`."""
        integers, money, choices = len(self.engine.integers), self.engine.money, [best.x]
        was_easy = self.settings.solver == "highs" and best.effort <= _LITTLE_EFFORT
        if integers and (integers <= FEW_INTEGERS or was_easy) and best.within(self.gap):
            with suppress(NumericalTrouble):
                choices.insert(0, self._latest_integers(best))
        for choice in choices:
            with suppress(NumericalTrouble):
                if preferred := self._preferred(choice, best, money):
                    return preferred
        return best

    def least_shortfall(self) -> Solution | None:
        """The solution that misses its targets by the least in total."""
        limited = [curve for curve in self._curves if curve.limited]
        self._refiner = Refiner(limited, self.program.missed) if limited else None
        return self.minimize(self.program.missed)

    def _cheapest(self, start: Start | None) -> Solution | None:
        engine, program = self.engine, self.program
        best = self.minimize(program.cost, program.offset, start)
        if best is None:
            return None
        if program.ties.any() and best.duals is not None:
            best = self._untied(best)
        is_rounding = np.abs(best.x) < np.minimum(NOTHING * engine.unit[: engine.n], WHOLE_UNIT)
        for curve in self._curves:  # a tiny expected shortage is real, and may be dear
            is_rounding[curve.epigraph] = False
        bound = min(best.bound, best.objective) if math.isfinite(best.bound) else math.nan
        return replace(best, x=np.where(is_rounding, 0.0, best.x), bound=bound)

    def solve(self, start: Start | None = None, closest: Solution | None = None) -> Solution | None:
        """The cheapest solution with its ties broken; with `closest`, among those that fall no further short."""
        engine, program = self.engine, self.program
        self._refiner = Refiner(self._curves, program.cost) if self._curves else None
        if closest is None:
            with engine.scratch():
                return self._cheapest(start)
        unit = (program.missed * engine.unit[: engine.n]).max(initial=0)
        for allowance in (0.0, SOLVER_ERROR * (unit + closest.objective)):
            with engine.scratch():
                engine.cap(program.missed, closest.objective + allowance)
                try:
                    best = self._cheapest((engine.integers, closest.x[engine.integers]))
                except NoSolutionInTime:
                    x = self._refiner.raised(closest.x) if self._refiner else closest.x
                    return Solution(x, float(program.cost @ x) + program.offset, math.nan)
            if best is not None:
                return best if closest.within(self.gap) else replace(best, bound=math.nan)
        return None
