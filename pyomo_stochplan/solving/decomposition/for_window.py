"""The decomposition of a rolling horizon's window, for one state at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.decomposition.driver import Found, solve_plant
from pyomo_stochplan.solving.decomposition.for_model import check_share_of_extras, fits
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.inputs.block_layout import layout_of
from pyomo_stochplan.solving.decomposition.inputs.from_model import ModelPlant
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.results.shortfall import MissableTargets, cheapened, closest_plan
from pyomo_stochplan.solving.decomposition.warm_up import started_clock
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.step_aside import StepAside, Undecided

Prices = Mapping[tuple[Hashable, int], float]
"""Prices by row. A row is known by its constraint's name and index without the period, and its place among those."""


@dataclass(frozen=True, eq=False)
class WindowPlan:
    """The value of each column of a window's program, whether that is within the gap, and the prices found."""

    x: Array
    proved: bool
    prices: Prices


def _with_shortfalls(program: Program, x: Array) -> Array:
    """Give each shortfall the value that its target lacks. The target is the first row in which it takes part."""
    columns = np.flatnonzero(program.missed)
    rows = np.minimum.reduceat(program.matrix[:, columns].indices, program.matrix[:, columns].indptr[:-1])
    values = x.copy()
    lacking = program.low[program.columns + rows] - (program.matrix @ x)[rows]
    noise = SAME * np.abs(x).max()
    values[columns] = np.where(lacking > noise, lacking, 0.0)
    return values


class WindowSolver:
    """Solves the program of one compiled window, whatever its bounds. Its further columns are the shortfalls."""

    def __init__(self, compiled: Compiled, sites: Sequence[Site], settings: Settings) -> None:
        self._constraints, self._layout, self._settings = compiled.constraints, layout_of(compiled, sites), settings

    def _names(self, reading: ModelPlant) -> list[tuple[Hashable, int]]:
        names: list[tuple[Hashable, int]] = []
        seen: Counter[Hashable] = Counter()
        for row, sign in zip(reading.origin.tolist(), reading.sign.tolist()):
            group: Hashable = None
            if 0 <= row < len(self._constraints):
                index = self._constraints[row].index()
                others = index[:-1] if isinstance(index, tuple) else ()
                group = self._constraints[row].parent_component().local_name, others, sign
            names.append((group, seen[group]))
            seen[group] += 1
        return names

    def _search(self, reading: ModelPlant, start: Array | None, settings: Settings, clock: Clock) -> Found:
        plant = with_bill(reading.plant, reading.components)
        try:
            return solve_plant(plant, settings, clock, reading.ties(), start)
        except (NoPlanExists, Stuck):
            if not (plant.has_setup.any() and reading.has_only_targets):
                raise
        targets = MissableTargets(reading.plant, reading.components, reading.target)
        return cheapened(targets, closest_plan(targets, clock), settings, clock, reading.ties())

    def solve(self, program: Program, last: Prices, step: int) -> WindowPlan:
        """The window's plan, starting from the prices of the window `step` periods before; or `StepAside`.

        An LP whose targets cannot be met is left to the general method, which is exact.
        """
        high = program.high.copy()
        high[: program.columns][program.missed > 0] = 0
        reading = ModelPlant(replace(program, high=high), self._layout)
        check_share_of_extras(reading, program)
        names, start = self._names(reading), None
        if last and not reading.components:
            start = np.array([last.get((group, k + step), last.get((group, k), 0.0)) for group, k in names])
        try:
            try:
                found = self._search(reading, start, self._settings, started_clock(self._settings.time_limit))
            except TimeIsUp:  # something has to be carried out, so the search goes on until it has a plan
                found = self._search(reading, start, replace(self._settings, time_limit=None, gap=None), Clock())
        except (NoPlanExists, Stuck):
            raise Undecided("the decomposition found no plan") from None
        x = (
            _with_shortfalls(program, reading.values(found.plan))
            if program.missed.any()
            else reading.values(found.plan)
        )
        if not fits(program, x) or not (found.proved or program.integer.any() or self._settings.time_limit):
            raise StepAside("the decomposition's plan did not pass the check against the full model")
        prices = {} if found.open_prices is None else dict(zip(names, found.open_prices.tolist()))
        return WindowPlan(x, found.proved, prices)
