"""The rolling horizon at work: solving each window for all the paths, and handing out its decisions."""

from __future__ import annotations

import dataclasses
from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP
from pyomo_stochplan.blocks.customizing import STEERING, Customize
from pyomo_stochplan.control.policies.decider import Decider, observations
from pyomo_stochplan.control.policies.rolling.builder import RecentValues, WindowBuilder
from pyomo_stochplan.control.policies.rolling.decomposed import DecomposedWindows
from pyomo_stochplan.control.policies.rolling.outputs import WindowDecisions
from pyomo_stochplan.control.policies.rolling.window import Window
from pyomo_stochplan.control.system.state import SystemState, opening_state
from pyomo_stochplan.control.system.step import Decisions, PeriodOutcome
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import RunningTerms
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.parametric.cases import NoSolution, Parametric
from pyomo_stochplan.engine.parametric.regions import Moving
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.errors import InfeasibleError, InputError, SolveError
from pyomo_stochplan.problems.chain import customizations_of
from pyomo_stochplan.solving.general.big_m import WIDENINGS

_PATHS_WORTH_SPLITTING = 16
_SHOWN_VALUES = 8


def _check_lengths(system: System, window: int, step: int) -> None:
    longest = system.replenishment_time
    if window < min(longest + step, system.periods + longest if system.endless else system.periods):
        summed = ", summed along the chain" if longest > system.longest else ""
        margin = f" by at least the step ({step})" if step > 1 else ""
        raise InputError(
            f"window ({window}) must be longer than the longest lead time ({longest}{summed}){margin}, or orders could "
            "not arrive within it"
        )
    if step > 1 and any(data.static_dynamic for data in system.data):
        raise InputError("strategy='static_dynamic' rolls only with step=1, since its later quantities are random")


def _refined(window: Window, moving: Moving, values: Array, settings: Settings) -> tuple[Array, Array]:
    """Solve each distinct case by itself, with its convex costs refined as `solve` refines them."""
    cases, first, places = np.unique(values, axis=1, return_index=True, return_inverse=True)
    outputs, unproved = [], []
    for case, path in zip(cases.T, first):
        low, high = moving.bounds(window.program, case)
        optimizer = Optimizer(dataclasses.replace(window.program, low=low, high=high), window.curves, settings=settings)
        closest = optimizer.least_shortfall()
        solution = closest and optimizer.solve(closest=closest)
        if not solution:
            raise NoSolution(int(path))
        outputs.append(window.readings.outputs @ solution.x)
        unproved.append(not solution.within(DEFAULT_GAP if settings.gap is None else settings.gap))
    return np.array(outputs).T[:, places.ravel()], np.array(unproved)[places.ravel()]


class RollingDecider(Decider):
    """A rolling horizon that is bound to a system."""

    def __init__(self, system: System, window: int, step: int, customize: Customize | None, settings: Settings) -> None:
        _check_lengths(system, window, step)
        self._start = system.today or 0
        self._system, self._length, self._step, self._settings = system, window, step, settings
        self._windows = WindowBuilder(system, window, step, customize)
        self._customized = customize is not None or bool(customizations_of(system.problem))
        self._solvers: RecentValues[Parametric] = RecentValues(system)
        self._decomposed = DecomposedWindows(settings, step, self._customized)
        self._sized: set[bytes] = set()
        self._widenings = iter(WIDENINGS)
        self._demand_is_known = bool(system.by_site("certain").all())
        self.remembers, self.may_keep_back = (
            step > 1,
            bool(system.draws) or self._customized or system.loses is not None,
        )
        self._progress: RunningTerms | None = None
        if self._customized:
            bound = self._windows.at(opening_state(system, t=self._start))[0].readings.bound
            if bound is not None:
                self.carried, self.initial = bound.terms.carried, bound.terms.initial

    def _check_carried(self, window: Window, period: int) -> None:
        """The state has one row for each carried value, so every window must carry the same ones."""
        readings = window.readings
        carried = () if readings.bound is None else readings.bound.terms.carried
        if carried != self.carried:
            differing = [key for key in (*carried, *self.carried) if (key in carried) != (key in self.carried)]
            change = f"but only some carry {differing[0]}" if differing else "in the same order"
            raise InputError(
                f"customize must carry the same values in every window, {change} (see the window from period {period})"
            )
        self.notices |= self._windows.notices
        if readings.steered:
            self.notices |= {STEERING}

    def _answers(self, window: Window, state: SystemState, moving: Moving, values: Array) -> tuple[Array, Array]:
        """The window's outputs by path, and whether each path's search ended short of its gap."""
        if (decomposed := self._decomposed.answers(window, state, moving, values)) is None:
            return self._general_answers(window, moving, values)
        outputs, unproved = decomposed
        if len(left := np.flatnonzero(np.isnan(outputs).any(axis=0))):
            try:
                outputs[:, left], unproved[left] = self._general_answers(window, moving, values[:, left])
            except NoSolution as failure:
                raise NoSolution(int(left[failure.case])) from None
        return outputs, unproved

    def _general_answers(self, window: Window, moving: Moving, values: Array) -> tuple[Array, Array]:
        if window.curves and self._demand_is_known:
            return _refined(window, moving, values, self._settings)
        many = values.shape[1] >= _PATHS_WORTH_SPLITTING or self._windows.repeats
        split = len(self._system.stocks) > 1 and many
        make = partial(Parametric, window.program, moving, window.readings.outputs, split, self._settings)
        return self._solvers.get((window.digest, moving.where.tobytes()), make).outcomes(values)

    def _impossible(self, state: SystemState, moving: Moving, values: Array, case: int) -> InfeasibleError:
        cause = self._windows.at(state, afresh=True)[0].why_infeasible(moving, values[:, case])
        where = f"In the window from period {state.t + 1}"
        if state.first_path is not None:
            where += f" on path {state.first_path + case}"
        if self.carried:
            shown = [f"{key} = {value:.6g}" for key, value in zip(self.carried[:_SHOWN_VALUES], state.carried[:, case])]
            more = f" and {len(self.carried) - len(shown):,} more" if len(self.carried) > len(shown) else ""
            where += f", with the carried values {', '.join(shown)}{more}"
        return InfeasibleError(f"{where}: {cause}", None, cause.constraints)

    def _widen(self) -> bool:
        """Widen the big Ms of this window and all later ones, unless they are as wide as they get."""
        factor = next(self._widenings, 1.0)
        self._windows.headroom *= factor
        return factor > 1

    def plan(self, state: SystemState) -> tuple[WindowDecisions, Array]:
        """The decisions of the window that starts today; and by path, whether its search ended short of its gap."""
        windows = self._windows
        while True:
            window, shifts = windows.at(state)
            self._check_carried(window, state.t + 1)
            moving, values = window.bounds(state, shifts)
            if window.digest not in self._sized:
                self._sized.add(window.digest)
                window.check_resolution(moving, values[:, 0])
                may_crowd = self._customized and window.readings.has_big_ms
                if may_crowd and (factor := window.room_needed(moving, values[:, 0])) > 1:
                    windows.headroom *= factor
                    continue
            try:
                answers, unproved = self._answers(window, state, moving, values)
            except NoSolution as failure:
                if not (window.readings.has_big_ms and self._widen()):
                    raise self._impossible(state, moving, values, failure.case) from None
                continue
            if (stretch := window.readings.stretch(answers, shifts)) is not None:
                return stretch, unproved
            if not self._widen():
                raise SolveError(f"the window from period {state.t + 1} is unbounded")

    def decide(self, state: SystemState) -> Decisions:
        ahead, short, unproved = (state.t - self._start) % self._step, None, None
        if ahead == 0:
            self._stretch, unproved = self.plan(state)
            bound, short = self._stretch.bound, self._stretch.short
            self._progress = None if bound is None else RunningTerms(bound, self._stretch.planned, state.paths)
        kept = None if self._stretch.kept is None else self._stretch.kept[ahead]
        terms = None if self._progress is None else self._progress.period(ahead)
        return Decisions(
            self._stretch.orders[ahead], kept, terms, short, unproved, list(self._stretch.orders[ahead + 1 :])
        )

    def observe(self, outcome: PeriodOutcome) -> None:
        if self.remembers and self._progress is not None:
            self._progress.observe((outcome.before.t - self._start) % self._step, observations(outcome))

    def varies(self) -> bool:
        """Whether `customize` makes the windows within the horizon differ from each other."""
        system = self._system
        starts = range(system.periods - self._length + 1) if self._customized else ()
        windows = (self._windows.at(opening_state(system, t=t))[0] for t in starts)
        return len({(window.digest, window.readings.terms_digest) for window in windows}) > 1
