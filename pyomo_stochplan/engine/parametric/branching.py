"""Branch and bound on many cases of one small MILP at once.

The cases go down one tree together, and each leaves a branch that cannot beat its own best solution. A node is an LP
whose regions are kept, so a tree that has been walked before needs hardly any solver. Solutions are ranked by
shortfall, cost and the tie-breaks in turn; an LP's best in that order bounds every solution below it.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FINEST_GAP, NEAR_SOLVER_ERROR, SAME, SOLVER_ERROR, TINY
from pyomo_stochplan.engine.parametric.regions import Moving, Regions, Simplex
from pyomo_stochplan.engine.program import Program

_MOST_NODES = 20_000
_VISITS_IN_A_SOLVE, _CASES_IN_A_VISIT = 6, 500
"""Work is counted in visits to a node. These figures for the other steps were measured."""
_LEAK = SOLVER_ERROR
"""The most that an integer column's distance from a whole number may let through a row."""
_Bounds = tuple[Array, Array]


def _better(new: Array, old: Array) -> Array:
    """By case, whether the first objective that differs is lower."""
    better, equal = np.zeros(new.shape[1], dtype=bool), True
    for challenger, holder in zip(new, old):
        step, tolerance = challenger - holder, NEAR_SOLVER_ERROR + FINEST_GAP * np.abs(challenger)
        better |= equal & (step < -tolerance)
        equal = equal & (np.abs(step) <= tolerance)
        if not np.any(equal):
            break
    return better


def _tightened(program: Program, moving: Moving) -> Program:
    """The same MILP with each big M cut down to the most that its row can carry, as a capacity may limit it."""
    n, matrix = program.columns, program.matrix.tocoo()
    rows, columns, entries = matrix.row, matrix.col, matrix.data
    low, high = program.low.copy(), program.high.copy()
    low[moving.where], high[moving.where] = -np.inf, np.inf
    # A row of positive terms in non-negative columns bounds each of them.
    packing = np.bincount(rows, (entries <= 0) | (low[columns] < 0), matrix.shape[0]) == 0
    packed = packing[rows]
    np.minimum.at(high, columns[packed], high[n + rows[packed]] / entries[packed])
    switch = (entries < 0) & program.integer[columns] & (low[columns] == 0) & (program.high[columns] == 1)
    most = np.where(switch | (entries == 0), 0, np.where(entries > 0, high[columns], low[columns])) * entries
    carried = np.bincount(rows, most, matrix.shape[0])
    big_m_rows = (np.bincount(rows, switch, matrix.shape[0]) == 1) & (high[n:] == 0) & np.isinf(low[n:]) & (carried > 0)
    entries = np.where(switch & big_m_rows[rows], np.maximum(entries, -carried[rows]), entries)
    return dataclasses.replace(program, matrix=sparse.csc_array((entries, (rows, columns)), shape=matrix.shape))


class Tree:
    """Gives `outputs @ x` at the optimum, for each column of values of the moving bounds."""

    def __init__(self, program: Program, moving: Moving, outputs: sparse.csr_array) -> None:
        program, integers = _tightened(program, moving), np.flatnonzero(program.integer)
        ranked = np.array(program.objectives() or [program.cost])
        objectives = sparse.csr_array(ranked / np.abs(ranked).max(axis=1, keepdims=True).clip(TINY, 1))
        picks = sparse.eye_array(program.columns, format="csr")[integers]
        self._simplex = Simplex(program, moving, sparse.vstack([objectives, picks, outputs]))
        self._cuts = objectives.shape[0], objectives.shape[0] + len(integers)
        self._reach = np.maximum(abs(program.matrix[:, integers]).max(axis=0).toarray().reshape(-1, 1), 1)
        self._root = np.ceil(program.low[integers] - SAME), np.floor(program.high[integers] + SAME)
        self._nodes: dict[bytes, Regions] = {}
        self._winners: list[_Bounds] = []
        self.work = 0.0

    def _relax(self, bounds: _Bounds, values: Array) -> tuple[Array, Array, Array]:
        """A node's objectives, integer columns and outputs, by case."""
        key, before = bounds[0].tobytes() + bounds[1].tobytes(), self._simplex.solves
        if key not in self._nodes:
            self._nodes[key] = Regions(self._simplex, bounds)
        answers = self._nodes[key].solve(values)
        self.work += 1 + values.shape[1] / _CASES_IN_A_VISIT + _VISITS_IN_A_SOLVE * (self._simplex.solves - before)
        first, second = self._cuts
        return answers[:first], answers[first:second], answers[second:]

    def solve(self, values: Array, most_work: float) -> Array | None:
        """The outputs, with NaN for a case that is infeasible or in doubt; `None` if that takes too much work."""
        count = values.shape[1]
        best = np.full((self._cuts[0], count), np.inf)
        answers, doubtful = np.full((self._simplex.size - self._cuts[1], count), np.nan), np.zeros(count, dtype=bool)
        leaves: list[_Bounds] = []
        winner, self.work = np.full(count, -1), 0.0
        # What won last time goes first, so that the search starts with good solutions to beat.
        stack = [(bounds, np.arange(count), bounds is self._root) for bounds in (self._root, *self._winners)]
        while stack:
            if self.work > most_work or len(self._nodes) > _MOST_NODES:
                return None
            bounds, cases, branches = stack.pop()
            ranks, integers, outputs = self._relax(bounds, values.take(cases, axis=1))
            hopeful = _better(ranks, best.take(cases, axis=1))
            if not hopeful.any():
                continue
            broken = np.abs(integers - np.rint(integers)) * self._reach > _LEAK
            whole = hopeful & ~broken.any(axis=0)
            if whole.any():
                won = cases[whole]
                best[:, won], answers[:, won], winner[won] = ranks[:, whole], outputs[:, whole], len(leaves)
                leaves.append((bounds[0].copy(), bounds[1]))
            if branches and (left := hopeful & ~whole).any():
                inside = broken & left & (integers > bounds[0][:, None]) & (integers < bounds[1][:, None])
                going = inside.any(axis=0)
                doubtful[cases[left & ~going]] = True  # only the solver's tolerance keeps these from being whole
                if going.any():
                    stack += [(child, cases[going], True) for child in _children(bounds, integers, inside)]
        self._winners = [leaves[place] for place in np.unique(winner[winner >= 0])]
        answers[:, doubtful] = np.nan
        return answers


def _children(bounds: _Bounds, integers: Array, fractional: Array) -> tuple[_Bounds, _Bounds]:
    """Split on the first column that is fractional in any case."""
    column = fractional.any(axis=1).argmax()
    seen = integers[column, fractional[column]]
    low, high = bounds[0].copy(), bounds[1].copy()
    high[column] = np.floor((seen.min() + seen.max()) / 2)
    low[column] = high[column] + 1
    return (low, bounds[1]), (bounds[0], high)
