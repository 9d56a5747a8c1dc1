"""Choosing among an LP's optimal solutions, one objective after another, without perturbing any of them."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FINEST_GAP, SOLVER_ERROR
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.errors import SolveError

_WORTH_PRESOLVE = 5000
"""Columns. A large face is so degenerate that a warm start stalls, while presolve removes all that is held."""


def zero_tolerance(cost: Array) -> float:
    """The size below which a reduced cost is rounding error, for costs in the solver's units."""
    return min(FINEST_GAP * float(np.abs(cost).max(initial=0)), SOLVER_ERROR)


def clean_duals(engine: Engine) -> Array:
    """The duals of an optimal LP, with those that are rounding errors made exactly zero."""
    duals, scale = engine.duals(), engine.unit / engine.money
    return np.where(np.abs(duals) * scale > zero_tolerance(engine.cost * scale[: engine.n]), duals, 0.0)


def narrow(engine: Engine, x: Array, objectives: Iterable[Array], clock: Clock | None = None) -> Array:
    """From an optimal `x`, minimise each further objective over the solutions that the earlier ones leave.

    A column or row with a nonzero dual is at the same bound in every optimal solution, so holding it there leaves
    exactly the optimal face. The caller undoes those bounds, with `Engine.scratch`.
    """
    for objective in objectives:
        if not objective.any():
            continue
        movable = engine.low < engine.high
        held = movable & (clean_duals(engine) != 0)
        if (basic := engine.basic()) is not None:
            movable[basic] = False
            if not (movable & ~held).any():
                break
        where, value = np.flatnonzero(held), engine.values()[held]
        low, high = engine.low[where], engine.high[where]
        nearest = np.where(value - low <= high - value, low, high)
        nearest = np.where(np.isfinite(nearest), nearest, value)
        engine.set_bounds(where, nearest, nearest)
        engine.set_cost(objective)
        if engine.n > _WORTH_PRESOLVE:
            engine.highs.clearSolver()
        run = engine.run(clock)
        if run.status == "unbounded" and objective is engine.program.cost:
            raise SolveError("the model is unbounded: its cost can fall without limit")
        if run.status != "optimal" or run.x is None:
            break
        x = run.x
    return x
