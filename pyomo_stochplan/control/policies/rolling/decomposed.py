"""Windows of many items, which are solved by decomposition, each from the prices of the same path's last window."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.rolling.window import Window
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.engine.parametric.regions import Moving
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.decomposition.applicability import is_wanted
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.step_aside import StepAside, Undecided

if TYPE_CHECKING:
    from pyomo_stochplan.solving.decomposition.for_window import Prices, WindowPlan, WindowSolver

_FEW_PATHS = 16
"""More paths than this share the bases of one LP, which is then quicker than a decomposition for each."""


class DecomposedWindows:
    """Answers the windows that are large, as far as the decomposition applies to them.

    No path's prices reach another path, so a path gets the same decisions in whatever batch it is simulated.
    """

    def __init__(self, settings: Settings, step: int, customized: bool) -> None:
        self._settings, self._step, self._customized = settings, step, customized
        self._options = SolveOptions(solver=settings.solver, gap=settings.gap, solver_options=settings.options)
        self._solver: tuple[Window, WindowSolver] | None = None
        self._prices: list[Prices] = []
        self._next: tuple[int, int | None, int] | None = None
        """The period, the first path and the number of paths for which the prices are kept."""
        self._applies = True

    def _is_large(self, window: Window, paths: int) -> bool:
        compiled, data = window.compiled, [site.data for site in window.compiled.sites]
        if len(data) != 1 or compiled.sites[0].curves or data[0].static_dynamic or not is_wanted(data, self._options):
            return False
        # Items that share nothing are solved apart by the general method, for all paths at once.
        return bool(data[0].shared() or self._customized) and (bool(window.program.integer.any()) or paths < _FEW_PATHS)

    def _solver_for(self, window: Window) -> WindowSolver:
        from pyomo_stochplan.solving.decomposition.for_window import WindowSolver

        if self._solver is None or self._solver[0] is not window:
            self._solver = window, WindowSolver(window.compiled, window.compiled.sites, self._settings)
        return self._solver[1]

    def _plan(self, window: Window, moving: Moving, case: Array, prices: Prices) -> WindowPlan | None:
        low, high = moving.bounds(window.program, case)
        try:
            program = dataclasses.replace(window.program, low=low, high=high)
            return self._solver_for(window).solve(program, prices, self._step) if self._applies else None
        except StepAside as obstacle:
            self._applies = isinstance(obstacle, Undecided)
            return None

    def answers(self, window: Window, state: SystemState, moving: Moving, values: Array) -> tuple[Array, Array] | None:
        """The window's outputs by path, and whether each is unproved; `None` if this way is not for the window.

        The outputs of a path that is left to the general method are NaN.
        """
        if not (self._applies and self._is_large(window, state.paths)):
            return None
        if self._next != (state.t, state.first_path, state.paths):
            self._prices = [{}] * state.paths
        outputs, unproved = (
            np.full((window.readings.outputs.shape[0], state.paths), np.nan),
            np.zeros(state.paths, bool),
        )
        solved: dict[tuple[bytes, int], WindowPlan | None] = {}
        for path, prices in enumerate(list(self._prices)):
            key = values[:, path].tobytes(), id(prices)
            if key not in solved:
                solved[key] = self._plan(window, moving, values[:, path], prices)
            if (plan := solved[key]) is not None:
                outputs[:, path], unproved[path] = window.readings.outputs @ plan.x, not plan.proved
                self._prices[path] = plan.prices
        self._next = state.t + self._step, state.first_path, state.paths
        return outputs, unproved
