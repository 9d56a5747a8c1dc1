"""Checking a solver's verdict against the program in its original units."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, NEAR_SOLVER_ERROR, PLAN_ERROR, SOLVER_ERROR, SUM_ERROR
from pyomo_stochplan.engine.backends.highs import SMALLEST_ENTRY, Engine, NumericalTrouble
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.minimisation import Solution
from pyomo_stochplan.engine.units import NO_BOUND, WHOLE_UNIT, forced
from pyomo_stochplan.errors import SolveError

_NAMED = 5
_SLACK, _LEAST_SLACK = 2 * PLAN_ERROR, NEAR_SOLVER_ERROR
"""What a row may be off by, in its scaled unit."""
_LEAST_DEMAND = SOLVER_ERROR
"""In scaled units. Units are chosen so that only a rounding error is smaller."""
_LARGEST_VALUE = 2.0**26
"""A scaled value above this leaves the solver's tolerances too few digits."""
_TINY_COST = 2.0**-13
_AMPLE_OBJECTIVE = 2.0**20
_LARGEST_COST = 2.0**60


def broken_rows(engine: Engine, x: Array) -> Array:
    """The rows that `x` breaks, and those of any column whose bound it breaks."""
    matrix, integer, n = engine.matrix(), engine.program.integer, engine.n
    values = np.append(x, matrix @ x)
    excess = np.maximum(engine.low - values, values - engine.high)
    least = np.minimum(_LEAST_DEMAND * engine.unit, WHOLE_UNIT)
    if not (excess > least / 1e3).any():
        return np.zeros(0, dtype=int)
    # A big M times a whole number is exact, so its size must not widen the error that its row is allowed.
    doubt = np.abs(x) * np.where(integer, FLOAT_ERROR, SUM_ERROR)
    doubt = np.append(doubt, abs(matrix) @ doubt)
    demand = np.abs(forced(engine.low, engine.high))
    one_term = np.append(np.ones(n, dtype=bool), np.bincount(matrix.indices, minlength=matrix.shape[0]) == 1)
    real = (one_term | (engine.low == engine.high)) & (demand > least)
    # The allowed error must be far below the smallest demand, or that demand could go unmet within it.
    slack = np.clip((demand / engine.unit)[real].min(initial=np.inf) / 10, _LEAST_SLACK, _SLACK)
    broken = (excess > doubt + slack * engine.unit) | (real & (excess > doubt + demand / 1e3))
    return np.union1d(np.flatnonzero(broken[n:]), rows_of(matrix, broken[:n]))


def tiny_rows(engine: Engine) -> Array:
    """The equations that ask for whole units, which are nevertheless below the solver's tolerance."""
    demand = np.abs(forced(engine.low, engine.high))
    tiny = (engine.low == engine.high) & (demand > WHOLE_UNIT) & (demand < _LEAST_SLACK * engine.unit)
    return np.flatnonzero(tiny[engine.n :])


def rows_of(matrix: sparse.csc_array, columns: Array) -> Array:
    """The rows in which the columns of a mask appear."""
    return np.unique(matrix.indices[np.repeat(columns, np.diff(matrix.indptr))])


def dropped_entries(scaled: sparse.csc_array) -> Array:
    """Which entries of a scaled matrix are too small for the solver."""
    return (scaled.data != 0) & (np.abs(scaled.data) <= SMALLEST_ENTRY)


def unseen_rows(engine: Engine) -> Array:
    """The rows of which the solver does not see all: it drops a tiny coefficient, and a bound that is huge."""
    matrix = engine.units.scaled(engine.matrix())
    bounds = np.abs([engine.low, engine.high])
    dropped: Array = np.asarray(((bounds < NO_BOUND) & (bounds >= NO_BOUND * engine.unit)).any(axis=0))
    rows = np.append(matrix.indices[dropped_entries(matrix)], np.flatnonzero(dropped[engine.n :]))
    return np.union1d(rows, rows_of(matrix, dropped[: engine.n]))


def widest_rows(engine: Engine) -> Array:
    """The rows whose scaled numbers lie furthest from 1, as the likeliest cause of a solver's failure."""
    matrix, n = engine.units.scaled(engine.matrix()), engine.n
    demand = np.abs(forced(engine.low, engine.high) / engine.unit)[n:]
    rows, sizes = np.append(matrix.indices, np.arange(len(demand))), np.append(np.abs(matrix.data), demand)
    distance = np.abs(np.log2(np.where(sizes > 0, sizes, 1)))
    return np.unique(rows[distance >= 0.9 * distance.max(initial=0)])


def is_badly_scaled(engine: Engine, values: Array) -> bool:
    """Whether values of the columns, or of the columns and rows, are too large or all too small for their units."""
    largest = np.abs(values / engine.unit[: len(values)]).max(initial=0)
    return bool(largest > _LARGEST_VALUE or 0 < largest < 2.0**-7)


def tiny_costs(engine: Engine, x: Array) -> Array:
    """The columns whose costs are too small for the solver to see, if the cost of `x` is small enough to feel them."""
    per_unit = np.abs(engine.cost) * engine.unit[: engine.n] / engine.money
    paid = np.abs(engine.cost) @ np.abs(x) / engine.money
    tiny = (per_unit > 0) & (per_unit < _TINY_COST) & (engine.low < engine.high)[: engine.n]
    # Nothing is cheaper than paying nothing, unless something earns.
    earns = ((engine.cost < 0) | ((engine.cost > 0) & (engine.low[: engine.n] < 0))).any()
    return tiny & (paid < _AMPLE_OBJECTIVE / 2**7) & (paid > 0 or earns)


def money_for(engine: Engine, x: Array) -> float:
    """A unit of the objective in which either the cost of `x` is ample, or no cost is too small for the solver."""
    per_unit = np.abs(engine.cost) * engine.unit[: engine.n]
    paid = np.abs(engine.cost) @ np.abs(x)
    unit = max(paid / _AMPLE_OBJECTIVE, per_unit[per_unit > 0].min(), per_unit.max() / _LARGEST_COST)
    return float(np.exp2(np.floor(np.log2(unit))))


def beyond_the_solver(program: Program, rows: Array, symptom: str) -> SolveError:
    """The error for a program whose numbers no choice of units brings within the solver's precision."""
    labels = program.row_labels
    names = [str(labels[row]) if row < len(labels) else f"row {row}" for row in rows[:_NAMED].tolist()]
    if len(rows) > _NAMED:
        names[-1] += f" and {len(rows) - _NAMED:,} more"
    place = f" in {', '.join(names)}" if names else ""
    return SolveError(
        f"the numbers{place} differ in size by more than the solver can handle: {symptom}. "
        "Round negligible numbers to zero, and leave out limits and penalties that are meant to be infinite"
    )


def doubt_about(engine: Engine, verdict: Solution | SolveError | None) -> SolveError | None:
    """The error that says why a solution, a failure or infeasibility (`None`) cannot be trusted, if it cannot."""
    if isinstance(verdict, NumericalTrouble):
        return beyond_the_solver(engine.program, widest_rows(engine), str(verdict))
    if not isinstance(verdict, Solution):
        rows, symptom = unseen_rows(engine), "it cannot tell whether a best plan exists"
    elif len(rows := broken_rows(engine, verdict.x)):
        symptom = "its plan breaks them"
    elif len(rows := tiny_rows(engine)):
        symptom = "what they ask for vanishes beside the largest quantities"
    else:
        rows = rows_of(engine.matrix(), tiny_costs(engine, verdict.x))
        symptom = "the costs of their variables vanish beside the largest cost"
    return beyond_the_solver(engine.program, rows, symptom) if len(rows) else None
