"""One program solved for many values of some of its bounds, part by part, each in the way that suits it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP, FINEST_GAP, NOTHING
from pyomo_stochplan.engine.clock import Clock, NoSolutionInTime
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.parametric.branching import Tree
from pyomo_stochplan.engine.parametric.regions import Moving, Regions, Simplex
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.minimisation import Solution
from pyomo_stochplan.engine.settings import DEFAULTS, WINDOW_WORK, Settings
from pyomo_stochplan.engine.units import Units, largest_by, money_unit, open_ended
from pyomo_stochplan.errors import SolveError

_MOST_REMEMBERED = 100_000
_FEW_INTEGERS = 32
_ANY_GAP = 1e3
_LEAST_WEIGHT = 2.0**-13
_DRIFT = 64
"""Units are looked at again when the cases have grown or shrunk by this factor."""
_WORK_FOR_A_CASE, _LEAST_WORK = 50.0, 200.0
"""What the tree may spend, in visits to a node. A call of HiGHS costs about 150."""


class NoSolution(Exception):
    """The program is infeasible with these bounds."""

    def __init__(self, case: int) -> None:
        self.case = case


class Outcomes(NamedTuple):
    """The outputs by row and case; and by case, whether its solve ended short of its gap."""

    outputs: Array
    unproved: Array


class _Linear:
    def __init__(self, program: Program, moving: Moving, outputs: sparse.sparray, settings: Settings) -> None:
        self._regions = Regions(Simplex(program, moving, sparse.vstack([outputs, program.missed[None]])))

    def solve(self, values: Array) -> Outcomes:
        answers = self._regions.solve(values)
        if (failed := np.isnan(answers[-1])).any():
            raise NoSolution(int(failed.argmax()))
        return Outcomes(answers[:-1], failed)


class _Integer:
    """A MILP. Bounds that have been seen before are not solved for again.

    New cases go down one tree together where that is less work than a call of HiGHS for each. Every case earns the tree
    a third of such a call, and after running out it waits until it has twice as much. Both ways are exact.
    """

    def __init__(self, program: Program, moving: Moving, outputs: sparse.sparray, settings: Settings) -> None:
        self._small = program.integer.sum() <= _FEW_INTEGERS
        self._optimizer = Optimizer(program, settings=replace(settings, work=WINDOW_WORK))
        if self._small and settings.gap is None:
            self._optimizer.gap = FINEST_GAP  # as exact as the tree, so that it does not matter which of them answers
        self._gap = DEFAULT_GAP if settings.gap is None else settings.gap
        self._moving, self._outputs = moving, outputs.tocsr()
        self._known: dict[bytes, Array] = {}
        self._tree: Tree | None = None
        self._credit, self._needed = 0.0, _LEAST_WORK

    def _together(self, values: Array) -> Array | None:
        self._credit += _WORK_FOR_A_CASE * values.shape[1]
        if not self._small or self._credit < self._needed:
            return None
        try:
            self._tree = self._tree or Tree(self._optimizer.program, self._moving, self._outputs)
            answers = self._tree.solve(values, self._credit)
        except (SolveError, np.linalg.LinAlgError):  # its tolerances are too fine for very large numbers
            self._small = False
            return None
        self._needed = 2 * self._credit if answers is None else 0.0
        self._credit = max(self._credit - self._tree.work, 0.0)
        return answers

    def _best(self) -> Solution | None:
        optimizer, engine = self._optimizer, self._optimizer.engine
        with engine.scratch():
            shortfalls = np.flatnonzero(optimizer.program.missed)
            engine.set_bounds(shortfalls, np.zeros(len(shortfalls)), np.zeros(len(shortfalls)))
            solution = optimizer.solve()
        if solution is None and (closest := optimizer.least_shortfall()) is not None:
            solution = optimizer.solve(closest=closest)
        return solution

    def _alone(self, case: int, values: Array) -> Array:
        """One case's outputs, and then whether it is unproved."""
        optimizer, gap = self._optimizer, self._optimizer.gap
        optimizer.clock = Clock(optimizer.settings.time_limit)
        self._moving.apply(optimizer.engine, values)
        try:
            solution = self._best()
        except NoSolutionInTime:  # something has to be carried out, so the search goes on until it has any plan
            optimizer.clock, optimizer.gap = Clock(), _ANY_GAP
            try:
                solution = self._best()
            finally:
                optimizer.gap = gap
        if solution is None:
            raise NoSolution(case)
        return np.append(self._outputs @ solution.x, not solution.within(self._gap))

    def solve(self, values: Array) -> Outcomes:
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        keys = [case.tobytes() for case in np.ascontiguousarray(np.round(values.T, 10) + 0.0)]
        if new := {key: case for case, key in enumerate(keys) if key not in self._known}:
            cases = list(new.values())
            answers = self._together(values[:, cases])
            if answers is None:
                answers = np.full((self._outputs.shape[0], len(cases)), np.nan)
            left = np.flatnonzero(np.isnan(answers).all(axis=0))
            answers = np.vstack([answers, np.zeros(len(cases))])
            for place in left.tolist():
                answers[:, place] = self._alone(cases[place], values[:, cases[place]])
            self._known |= zip(new, answers.T)
        answers = np.array([self._known[key] for key in keys]).T
        return Outcomes(answers[:-1], answers[-1] > 0)


def _in_units(program: Program, units: Units) -> Program:
    """The same program in other units, with each objective brought to a moderate size."""

    def moderate(objective: Array) -> Array:
        weights = units.columns * (objective != 0)
        # Items whose units are far apart have no meaningful sum, and the smaller must not vanish in it.
        return objective * np.maximum(weights / (weights.max(initial=0) or 1), _LEAST_WEIGHT)

    cost, unit = program.cost * units.columns, units.both
    low, high = open_ended(program.low, program.high)
    money = money_unit(cost)
    return replace(
        program,
        cost=cost / money,
        offset=program.offset / money,
        matrix=units.scaled(program.matrix),
        low=low / unit,
        high=high / unit,
        ties=np.array([moderate(row) for row in program.ties]).reshape(program.ties.shape),
        missed=moderate(program.missed),
    )


class _Part:
    """A program that is solved in units that suit the cases, since the state may be all that gives it a size."""

    def __init__(self, program: Program, moving: Moving, outputs: sparse.sparray, settings: Settings) -> None:
        self._program, self._moving, self._outputs, self._settings = program, moving, outputs, settings
        self._units: Units | None = None
        self._peak = math.nan
        """The largest scaled value for which the units were last found right."""

    def _restate(self, units: Units) -> None:
        self._units, self._unit = units, units.both[self._moving.where, None]
        self._is_scaled, outputs = not units.are_ones, self._outputs
        if self._is_scaled:
            outputs = sparse.csr_array(outputs @ sparse.diags_array(units.columns))
            rows = np.repeat(np.arange(outputs.shape[0]), np.diff(outputs.indptr))
            self._rounding = NOTHING * largest_by(rows, np.abs(outputs.data), outputs.shape[0])[:, None]
        kind = _Integer if self._program.integer.any() else _Linear
        self._solver = kind(_in_units(self._program, units), self._moving, outputs, self._settings)

    def _fit(self, values: Array) -> None:
        program, moving = self._program, self._moving
        low, high = open_ended(program.low, program.high)
        # For each bound, the case that forces the most.
        largest, smallest = values.max(axis=1), values.min(axis=1)
        extreme = np.where(moving.low & (~moving.high | (largest >= -smallest)), largest, smallest)
        low[moving.where[moving.low]], high[moving.where[moving.high]] = extreme[moving.low], extreme[moving.high]
        units = Units.fitted(program.matrix, low, high, program.integer)
        if self._units is None or units.differ_from(self._units):
            self._restate(units)
        self._peak = self._largest(values)

    def _largest(self, values: Array) -> float:
        scaled = values / self._unit if self._is_scaled else values
        return max(scaled.max(initial=0), -scaled.min(initial=0))

    def _has_drifted(self, values: Array) -> bool:
        peak = self._largest(values)
        return peak > 0 and not self._peak / _DRIFT <= peak <= self._peak * _DRIFT

    def solve(self, values: Array) -> Outcomes:
        if self._units is None or self._has_drifted(values):
            self._fit(values)
        if not self._is_scaled:
            return self._solver.solve(values)
        outputs, unproved = self._solver.solve(values / self._unit)
        return Outcomes(np.where(np.abs(outputs) > self._rounding, outputs, 0.0), unproved)


class Parametric:
    """Gives `outputs @ x` at the optimum with the least shortfall, for each column of values of the moving bounds.

    With `split`, parts of the program that share no row are solved apart, so that their bases do not multiply.
    The gap and the time limit of `settings` hold for each search among integers; an LP is always solved to its end.
    """

    def __init__(
        self, program: Program, moving: Moving, outputs: sparse.sparray, split: bool, settings: Settings = DEFAULTS
    ) -> None:
        n, self._size = program.columns, outputs.shape[0]
        part = np.zeros(len(program.low), dtype=int)
        if split:
            links = sparse.block_array([[None, program.matrix.T], [program.matrix, None]])
            part = csgraph.connected_components(links, directed=False)[1]
            part = np.where(np.isin(part, part[moving.where]), part, part[moving.where[0]])
        self._parts = []
        for label in np.unique(part):
            members, moved = np.flatnonzero(part == label), np.flatnonzero(part[moving.where] == label)
            columns = members[members < n]
            piece = program if len(members) == len(part) else program.part(columns, members[members >= n] - n)
            reads = outputs[:, columns]
            rows = np.unique(reads.nonzero()[0])
            local = Moving(np.searchsorted(members, moving.where[moved]), moving.low[moved], moving.high[moved])
            self._parts.append((moved, rows, _Part(piece, local, reads[rows], settings)))

    def outcomes(self, values: Array) -> Outcomes:
        """The outputs of each case, and whether its solve ended short of its gap."""
        outputs, unproved = np.zeros((self._size, values.shape[1])), np.zeros(values.shape[1], dtype=bool)
        for moving, rows, solver in self._parts:
            part = solver.solve(values[moving])
            outputs[rows] += part.outputs
            unproved |= part.unproved
        return Outcomes(outputs, unproved)

    def solve(self, values: Array) -> Array:
        """The outputs alone."""
        return self.outcomes(values).outputs
