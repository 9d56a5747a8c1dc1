"""One LP solved for many values of some of its bounds.

An LP's costs and matrix do not change with its bounds, so a basis that is optimal for one set of them is optimal
wherever it is feasible, and that is a set of linear inequalities in the bounds. The bases met so far are tested on all
the cases in one matrix product each, and HiGHS is called only for the cases that none fits. The tie-break makes the
decisions unique, and a basis is kept only after its reduced costs have been checked for every objective in turn.

The tolerances here are absolute, so the program must be in moderate units, as `Parametric` makes it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import (
    CANCELLATION,
    FINE_SOLVER_ERROR,
    FINEST_GAP,
    FLOAT_ERROR,
    SOLVER_ERROR,
    SUM_ERROR,
)
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search import audit
from pyomo_stochplan.engine.search.ties import narrow, zero_tolerance
from pyomo_stochplan.engine.units import Units
from pyomo_stochplan.errors import SolveError

_WEIGHTS = np.array([1e6, 1e3, 1e-2, 1e-4, 1e-6])
"""One objective that nearly always ranks solutions as the five do in turn: shortfall, cost and the three ties."""
_MOST_REGIONS = 256
_CREDIT, _PRICE_OF_A_REGION = 200.0, 4.0
"""Regions are made while they pay: each costs about four solves, and each case that one answers saves one."""
_USUAL_REGION, _LARGEST_REGION, _KEPT_ENTRIES = 1e6, 1e7, 2.56e8
"""A region is dense, with an entry for each bound and each moving value. A larger one than usual costs more."""
_DENSE = 50_000
"""Entries. A smaller matrix is faster as an array."""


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
        low, high = self.bounds(engine.program, values)
        engine.set_bounds(self.where, low[self.where], high[self.where])


@dataclass
class _Region:
    """Where `tests @ (bounds, 1) >= 0`, the outputs are `answers @ (bounds, 1)`."""

    tests: Array
    answers: Array
    hits: float = 0.0


def _compact(matrix: sparse.sparray) -> Array | sparse.csr_array:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < _DENSE else matrix.tocsr()


class Simplex:
    """Solves a program's LP for one case, and finds the region in which the answer holds. No solution gives NaN."""

    def __init__(self, program: Program, moving: Moving, outputs: sparse.sparray) -> None:
        self._program, self._moving, self._outputs = program, moving, _compact(outputs)
        self.size, self.credit, self.solves = outputs.shape[0], _CREDIT, 0
        self.entries = len(program.low) * (len(moving.where) + 1)
        self._engine = engine = Engine(program, units=Units.ones(program.matrix))
        self._unseen = np.unique(program.matrix.indices[audit.dropped_entries(program.matrix)])
        self._objectives = program.objectives()
        scaled = np.vstack([program.missed, program.cost / (np.abs(program.cost).max(initial=0) or 1), program.ties])
        self._blend = _WEIGHTS @ scaled
        engine.set_cost(self._blend, money=1.0)
        engine.option("presolve", "off")
        engine.option("primal_feasibility_tolerance", FINE_SOLVER_ERROR)
        engine.option("dual_feasibility_tolerance", FINE_SOLVER_ERROR)
        engine.option("dual_simplex_cost_perturbation_multiplier", 0.0)
        rows = program.matrix.shape[0]
        self._system: Array | sparse.csc_array
        self._transposed: Array | sparse.csr_array
        if rows * len(program.low) < _DENSE:
            self._system = np.hstack([program.matrix.toarray(), -np.eye(rows)])
            self._transposed = self._system.T
        else:
            system = sparse.hstack([program.matrix, -sparse.eye_array(rows)], format="csc")
            self._system, self._transposed = system, system.T
        self._padded = [(np.append(row, np.zeros(rows)), zero_tolerance(row)) for row in self._objectives]
        self._movable = program.low < program.high
        self._movable[moving.where] = ~(moving.low & moving.high)
        self._direction = np.random.default_rng(0).random(len(moving.where))

    def confine(self, low: Array, high: Array) -> None:
        """Give the integer columns other bounds."""
        self._engine.set_bounds(self._engine.integers, low, high)
        self._movable[self._engine.integers] = low < high

    def _certified(self, low: Array, high: Array) -> tuple[Array, Array] | None:
        """If the engine's basis is optimal for each objective in turn: the basis, and who is at an upper bound."""
        engine = self._engine
        if (basic := engine.basic()) is None or not self._program.matrix.nnz:
            return None
        value, undecided = engine.values(), self._movable.copy()
        undecided[basic] = False
        slack = FINE_SOLVER_ERROR * (1 + np.abs(value))
        at_low, at_high = value - low <= slack, high - value <= slack
        top = at_high & ~at_low
        for objective, zero in self._padded:
            reduced, basic_costs = objective, objective[basic]
            if basic_costs.any():
                reduced = objective - self._transposed @ engine.highs.getBasisTransposeSolve(basic_costs)[1]
            rises, falls = undecided & (reduced > zero), undecided & (reduced < -zero)
            if (rises & ~at_low).any() or (falls & ~at_high).any():
                return None
            top |= falls
            undecided &= ~(rises | falls)
            if not undecided.any():
                break
        return basic, top

    def _affine(self) -> Array:
        """The lower and the upper bounds, as rows of coefficients on the moving values and on 1."""
        where = self._moving.where
        sides = np.zeros((2, len(self._movable), len(where) + 1))
        sides[:, :, -1] = self._engine.low, self._engine.high
        for rows, moves in zip(sides, (self._moving.low, self._moving.high)):
            rows[where[moves], -1] = 0
            rows[where[moves], np.flatnonzero(moves)] = 1
        return sides

    def _optimal_region(self, basic: Array, top: Array) -> _Region:
        low, high = self._affine()
        value = np.where(top[:, None], high, low)
        value[basic] = 0
        value[np.isinf(value)] = 0  # a free column outside the basis rests at zero
        basis, rest = self._system[:, basic], -(self._system @ value)
        if isinstance(basis, np.ndarray):
            value[basic] = np.linalg.solve(basis, rest)
        else:
            value[basic] = splu(basis).solve(rest)
        value[np.abs(value) < CANCELLATION] = 0
        tests = np.vstack([value[basic] - low[basic], high[basic] - value[basic]])
        tests = tests[np.isfinite(tests[:, -1]) & tests[:, :-1].any(axis=1)]
        tests = tests[np.argsort(tests[:, -1])]
        # Of tests that differ only in their constant, the first is the tightest.
        tightest = np.unique(tests[:, :-1] @ self._direction, return_index=True)[1]
        return _Region(tests[tightest], self._outputs @ value[: self._program.columns])

    def _empty_region(self, values: Array) -> _Region | None:
        """By Farkas's lemma: a combination of the rows that no point within the bounds can bring down to zero."""
        _, found, ray = self._engine.highs.getDualRay()
        if not (found and ray.any()):
            return None
        weights, (low, high) = self._transposed @ (ray / np.abs(ray).max()), self._affine()
        used = np.abs(weights) > SUM_ERROR
        for signed in (weights[used], -weights[used]):
            ends = np.where(signed[:, None] > 0, low[used], high[used])
            if np.isfinite(ends).all():
                test = signed @ ends
                test[-1] -= SOLVER_ERROR
                if test @ values > 0:
                    return _Region(test[None], np.full((self.size, len(test)), np.nan))
        return None

    def _affordable(self) -> bool:
        self.credit += 0.05
        price = _PRICE_OF_A_REGION * max(self.entries / _USUAL_REGION, 1)
        pays = self.credit >= price and self.entries <= _LARGEST_REGION
        if pays:
            self.credit -= price
        return pays

    def solve(self, values: Array) -> tuple[Array, _Region | None]:
        """The outputs for one case, whose values end in a 1; and their region, if it is worth finding."""
        engine = self._engine
        self._moving.apply(engine, values[:-1])
        run = engine.run()
        self.solves += 1
        if len(self._unseen) and (run.x is None or len(audit.broken_rows(engine, run.x))):
            raise audit.beyond_the_solver(self._program, self._unseen, "a window's answer does not hold up")
        if run.status == "infeasible":
            return np.full(self.size, np.nan), self._empty_region(values) if self._affordable() else None
        x, found = run.x, self._certified(engine.low, engine.high) if run.status == "optimal" else None
        if found is None:
            low, high = engine.low.copy(), engine.high.copy()
            with engine.scratch():
                engine.set_cost(self._objectives[0] if self._objectives else self._blend)
                if (run := engine.run()).status != "optimal" or run.x is None:
                    raise SolveError(f"a window's model is {run.status}")
                x = narrow(engine, run.x, self._objectives[1:])
                found = self._certified(low, high)
            engine.set_cost(self._blend, money=1.0)
        return self._outputs @ x, self._optimal_region(*found) if found and self._affordable() else None


class Regions:
    """What is known of one LP. With `bounds`, it is the LP in which the integer columns have those."""

    def __init__(self, simplex: Simplex, bounds: tuple[Array, Array] | None = None) -> None:
        self._simplex, self._bounds = simplex, bounds
        self._regions: list[_Region] = []

    def solve(self, values: Array) -> Array:
        """The outputs for each column of values; NaN where there is no solution."""
        simplex = self._simplex
        answers = np.empty((simplex.size, values.shape[1]))
        cases, rest = np.arange(values.shape[1]), np.vstack([values, np.ones(values.shape[1])])
        slack = -FINEST_GAP - FLOAT_ERROR * np.abs(values).max(initial=0)
        self._regions.sort(key=lambda region: -region.hits)
        room = int(min(_MOST_REGIONS, _KEPT_ENTRIES / max(simplex.entries, 1)))
        del self._regions[room if simplex.credit > _CREDIT else room // 8 :]
        untried = self._regions[::-1]
        while len(cases):
            if not untried:
                if self._bounds is not None:
                    simplex.confine(*self._bounds)
                answers[:, cases[0]], new = simplex.solve(rest[:, 0])
                cases, rest = cases[1:], rest[:, 1:]
                if new is not None:
                    self._regions.append(new)
                    untried.append(new)
                continue
            region = untried.pop()
            fits = (region.tests @ rest >= slack).all(axis=0)
            hits = int(np.count_nonzero(fits))
            region.hits, simplex.credit = 0.9 * region.hits + hits, min(simplex.credit + hits, 100 * _CREDIT)
            if hits and len(cases) == answers.shape[1]:  # faster than picking; the others are written over
                answers = region.answers @ rest
            elif hits:
                inside = np.flatnonzero(fits)
                answers[:, cases.take(inside)] = region.answers @ rest.take(inside, axis=1)
            if hits:
                outside = np.flatnonzero(~fits)
                cases, rest = cases.take(outside), rest.take(outside, axis=1)
        return answers
