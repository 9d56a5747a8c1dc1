"""One program solved for many values of some of its bounds.

An LP's costs and matrix do not change with its bounds, so a basis that is optimal for one set of them is optimal
wherever it is feasible, and that is a set of linear inequalities in the bounds. The bases met so far are tested on all
the cases in one matrix product each, and HiGHS is called only for the cases that none fits. The tie-break makes the
decisions unique, and a basis is kept only after its reduced costs have been checked for every objective in turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.solving.highs import Engine
from pyomo_stochplan.solving.optimize import Optimizer
from pyomo_stochplan.solving.program import Program
from pyomo_stochplan.solving.ties import narrow, zero_tolerance

_WEIGHTS = np.array([1e6, 1e3, 1e-2, 1e-4, 1e-6])
"""One objective that nearly always ranks solutions as the five do in turn: shortfall, cost and the three ties."""
_MOST_REGIONS, _MOST_REMEMBERED = 256, 100_000
_CREDIT, _PRICE_OF_A_REGION = 200.0, 4.0
"""Regions are made while they pay: each costs about four solves, and each case that one answers saves one."""


class NoSolution(Exception):
    """The program is infeasible with these bounds."""

    def __init__(self, case: int) -> None:
        self.case = case


@dataclass(frozen=True)
class Moving:
    """The bounds that vary: each one's column or row, and whether it is the lower bound, the upper, or both."""

    where: Array
    low: Array
    high: Array

    def bounds(self, program: Program, values: Array) -> tuple[Array, Array]:
        low, high = program.low.copy(), program.high.copy()
        low[self.where[self.low]], high[self.where[self.high]] = values[self.low], values[self.high]
        return low, high

    def apply(self, engine: Engine, values: Array) -> None:
        program = engine.program
        low, high = (
            np.where(self.low, values, program.low[self.where]),
            np.where(self.high, values, program.high[self.where]),
        )
        engine.set_bounds(self.where, low, high)


@dataclass
class _Region:
    """Where `tests @ (bounds, 1) >= 0`, the outputs are `answers @ (bounds, 1)`."""

    tests: Array
    answers: Array
    hits: float = 0.0


class _Linear:
    def __init__(self, program: Program, moving: Moving, outputs: Any) -> None:
        self._program, self._moving = program, moving
        self._outputs = outputs.toarray() if outputs.shape[0] * outputs.shape[1] < 50_000 else outputs.tocsr()
        self._engine = engine = Engine(program)
        self._objectives = [row for row in (program.missed, program.cost, *program.ties) if row.any()]
        scaled = np.vstack([program.missed, program.cost / (np.abs(program.cost).max(initial=0) or 1), program.ties])
        self._blend = _WEIGHTS @ scaled
        engine.set_cost(self._blend)
        engine.option("presolve", "off")
        engine.option("primal_feasibility_tolerance", 1e-9)
        engine.option("dual_feasibility_tolerance", 1e-9)
        engine.option("dual_simplex_cost_perturbation_multiplier", 0.0)
        rows = program.matrix.shape[0]
        self._system = sparse.hstack([program.matrix, -sparse.eye_array(rows)], format="csc")
        self._transposed = self._system.T.tocsr()
        self._padded = [(np.append(row, np.zeros(rows)), zero_tolerance(row)) for row in self._objectives]
        self._movable = program.low < program.high
        self._movable[moving.where] = ~(moving.low & moving.high)
        self._regions: list[_Region] = []
        self._credit = _CREDIT

    def _certified(self, low: Array, high: Array) -> tuple[Array, Array, Array] | None:
        """If the engine's basis is optimal for each objective in turn: the values, the basis, who is at the top."""
        engine = self._engine
        if (basic := engine.basic()) is None or not self._program.matrix.nnz:
            return None
        value, undecided = engine.values(), self._movable.copy()
        undecided[basic] = False
        slack = 1e-9 * (1 + np.abs(value))
        at_low, at_high = value - low <= slack, high - value <= slack
        top = at_high & ~at_low
        for objective, zero in self._padded:
            reduced, own = objective, objective[basic]
            if own.any():
                reduced = objective - self._transposed @ engine.highs.getBasisTransposeSolve(own)[1]
            rises, falls = undecided & (reduced > zero), undecided & (reduced < -zero)
            if (rises & ~at_low).any() or (falls & ~at_high).any():
                return None
            top |= falls
            undecided &= ~(rises | falls)
            if not undecided.any():
                break
        return value, basic, top

    def _affine(self, bounds: Array, moving: Array) -> Array:
        """Bounds as rows of coefficients on the moving values and on 1."""
        rows = np.zeros((len(bounds), len(moving) + 1))
        rows[:, -1] = bounds
        rows[self._moving.where[moving], -1] = 0
        rows[self._moving.where[moving], np.flatnonzero(moving)] = 1
        return rows

    def _region(self, basic: Array, top: Array) -> _Region:
        low = self._affine(self._program.low, self._moving.low)
        high = self._affine(self._program.high, self._moving.high)
        value = np.where(top[:, None], high, low)
        value[basic] = 0
        value[np.isinf(value)] = 0  # a free column outside the basis rests at zero
        value[basic] = splu(self._system[:, basic]).solve(-(self._system @ value))
        value[np.abs(value) < 1e-13] = 0
        tests = np.vstack([value[basic] - low[basic], high[basic] - value[basic]])
        tests = tests[np.isfinite(tests[:, -1]) & tests[:, :-1].any(axis=1)]
        tests = tests[np.argsort(tests[:, -1])]
        direction = tests[:, :-1] @ np.random.default_rng(0).random(tests.shape[1] - 1)
        # Of tests that differ only in their constant, the first is the tightest.
        tightest = np.unique(direction, return_index=True)[1]
        return _Region(tests[tightest], self._outputs @ value[: self._program.columns])

    def _solve(self, case: int, values: Array) -> tuple[Array, _Region | None]:
        engine = self._engine
        self._moving.apply(engine, values)
        run = engine.run()
        if run.status == "infeasible":
            raise NoSolution(case)
        x, found = run.x, self._certified(engine.low, engine.high) if run.status == "optimal" else None
        if found is None:
            low, high = engine.low.copy(), engine.high.copy()
            with engine.scratch():
                engine.set_cost(self._objectives[0] if self._objectives else self._blend)
                if (run := engine.run()).status != "optimal" or run.x is None:
                    raise SolveError(f"a window's model is {run.status}")
                x = narrow(engine, run.x, self._objectives[1:])
                found = self._certified(low, high)
            engine.set_cost(self._blend)
        self._credit += 0.05
        if found is None or self._credit < _PRICE_OF_A_REGION:
            return self._outputs @ x, None
        self._credit -= _PRICE_OF_A_REGION
        return self._outputs @ x, self._region(*found[1:])

    def solve(self, values: Array) -> Array:
        answers = np.empty((self._outputs.shape[0], values.shape[1]))
        cases, rest = np.arange(values.shape[1]), np.vstack([values, np.ones(values.shape[1])])
        slack = -1e-10 - 1e-14 * np.abs(values).max(initial=0)
        self._regions.sort(key=lambda region: -region.hits)
        del self._regions[_MOST_REGIONS if self._credit > _CREDIT else _MOST_REGIONS // 8 :]
        untried = self._regions[::-1]
        while len(cases):
            if not untried:
                answers[:, cases[0]], new = self._solve(int(cases[0]), rest[:-1, 0])
                cases, rest = cases[1:], rest[:, 1:]
                if new is not None:
                    self._regions.append(new)
                    untried.append(new)
                continue
            region = untried.pop()
            fits = (region.tests @ rest >= slack).all(axis=0)
            hits = int(np.count_nonzero(fits))
            region.hits, self._credit = 0.9 * region.hits + hits, min(self._credit + hits, 100 * _CREDIT)
            if hits:
                answers[:, cases[fits]] = region.answers @ rest.compress(fits, axis=1)
                cases, rest = cases[~fits], rest.compress(~fits, axis=1)
        return answers


class _Integer:
    """A MILP on a persistent solver. Bounds that have been seen before are not solved for again."""

    def __init__(self, program: Program, moving: Moving, outputs: Any) -> None:
        self._optimizer, self._moving, self._outputs = Optimizer(program), moving, outputs.tocsr()
        self._known: dict[bytes, Array] = {}

    def _solve(self, case: int, values: Array) -> Array:
        optimizer, engine = self._optimizer, self._optimizer.engine
        self._moving.apply(engine, values)
        with engine.scratch():
            shortfalls = np.flatnonzero(optimizer.program.missed)
            engine.set_bounds(shortfalls, np.zeros(len(shortfalls)), np.zeros(len(shortfalls)))
            solution = optimizer.solve()
        if solution is None and (closest := optimizer.least_shortfall()) is not None:
            solution = optimizer.solve(closest=closest)
        if solution is None:
            raise NoSolution(case)
        return self._outputs @ solution.x

    def solve(self, values: Array) -> Array:
        answers = np.empty((self._outputs.shape[0], values.shape[1]))
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        for case, own in enumerate(np.ascontiguousarray(np.round(values.T, 9)) + 0.0):
            if (key := own.tobytes()) not in self._known:
                self._known[key] = self._solve(case, own)
            answers[:, case] = self._known[key]
        return answers


class Parametric:
    """Gives `outputs @ x` at the optimum with the least shortfall, for each column of values of the moving bounds.

    With `split`, parts of the program that share no row are solved apart, so that their bases do not multiply.
    """

    def __init__(self, program: Program, moving: Moving, outputs: Any, split: bool) -> None:
        n, self._size = program.columns, outputs.shape[0]
        part = np.zeros(len(program.low), dtype=int)
        if split:
            links = sparse.block_array([[None, program.matrix.T], [program.matrix, None]])
            part = csgraph.connected_components(links, directed=False)[1]
            part = np.where(np.isin(part, part[moving.where]), part, part[moving.where[0]])
        self._parts = []
        for label in np.unique(part):
            members, own = np.flatnonzero(part == label), np.flatnonzero(part[moving.where] == label)
            columns = members[members < n]
            piece = program if len(members) == len(part) else program.part(columns, members[members >= n] - n)
            reads = outputs[:, columns]
            rows = np.unique(reads.nonzero()[0])
            local = Moving(np.searchsorted(members, moving.where[own]), moving.low[own], moving.high[own])
            self._parts.append((own, rows, (_Integer if piece.integer.any() else _Linear)(piece, local, reads[rows])))

    def solve(self, values: Array) -> Array:
        answers = np.zeros((self._size, values.shape[1]))
        for own, rows, solver in self._parts:
            answers[rows] += solver.solve(values[own])
        return answers
