"""Running any other solver that Pyomo knows on an engine's program."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.opt import SolverResults

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FOREIGN_ERROR, PLAN_ERROR
from pyomo_stochplan.engine.backends.highs import Engine, Run
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.engine.units import NO_BOUND
from pyomo_stochplan.errors import InputError, SolveError, UnsupportedError

_OPTIONS = {"cbc": ("sec", "ratio"), "glpk": ("tmlim", "mipgap"), "scip": ("limits/time", "limits/gap"),
            "gurobi": ("TimeLimit", "MIPGap"), "highs": ("time_limit", "mip_rel_gap")}  # fmt: skip
"""Solvers' own names for the time limit and the relative gap."""
_END = pyo.TerminationCondition


def find_solver(name: str) -> Any:
    """The solver of that name, or an `UnsupportedError`."""
    for candidate in ("scip", "scip_direct") if name == "scip" else (name,):
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            solver = pyo.SolverFactory(candidate)
            if name != "stochplan" and solver.available(exception_flag=False):
                return solver
    raise UnsupportedError(f"the solver {name!r} is not installed, or Pyomo does not know it; 'highs' is always there")


def _finite(value: float) -> float | None:
    return float(value) if abs(value) < NO_BOUND else None


def _weighted(weights: Array, variables: Iterable[VarData]) -> NumericValue | float:
    return pyo.quicksum(weight * variable for weight, variable in zip(weights.tolist(), variables) if weight)


def _flat_model(engine: Engine) -> pyo.ConcreteModel:
    """The engine's program as a Pyomo model, in the engine's units."""
    model, matrix, n = pyo.ConcreteModel(), engine.units.scaled(engine.matrix()).tocsr(), engine.n
    lows, highs = ([_finite(bound) for bound in (side / engine.unit).tolist()] for side in (engine.low, engine.high))
    model.x = pyo.Var(range(n), bounds=lambda _, column: (lows[column], highs[column]))
    x = list(model.x.values())
    for column in engine.integers.tolist() if engine.discrete else ():
        x[column].domain = pyo.Integers
    model.rows = pyo.ConstraintList()
    for low, high, start, stop in zip(lows[n:], highs[n:], matrix.indptr, matrix.indptr[1:]):
        if matrix.data[start:stop].any() and (low, high) != (None, None):
            body = _weighted(matrix.data[start:stop], (x[column] for column in matrix.indices[start:stop]))
            model.rows.add(body == low if low == high else (low, body, high))
    cost = engine.cost * engine.unit[:n] / engine.money
    model.objective = pyo.Objective(expr=_weighted(cost, x) + engine.offset / engine.money)
    return model


def _call(settings: Settings, model: pyo.ConcreteModel, clock: Clock, gap: float | None) -> SolverResults:
    solver, arguments = find_solver(settings.solver), {}
    time_option, gap_option = next((names for key, names in _OPTIONS.items() if key in settings.solver), (None, None))
    if gap_option and gap is not None:
        solver.options[gap_option] = gap
    if math.isfinite(clock.left):
        seconds = max(math.ceil(clock.left), 1)
        if "cbc" in settings.solver:  # it would count processor time
            solver.options["timeMode"] = "elapsed"
        if time_option:
            solver.options[time_option] = seconds
        else:
            arguments["timelimit"] = seconds
    for option, value in settings.options.items():
        solver.options[option] = value
    try:
        return solver.solve(model, load_solutions=False, tee=settings.tee, **arguments)
    except (KeyError, ValueError, TypeError) as error:
        if not settings.options:
            raise
        given = dict(settings.options)
        raise InputError(f"options: the solver {settings.solver!r} refuses {given!r}: {error}") from error


def _is_solution(engine: Engine, x: Array) -> bool:
    """A solver that is stopped early may hand back its relaxation, or a point that is not yet feasible."""
    matrix, n = engine.matrix(), engine.n
    excess = np.maximum(engine.low[n:] - matrix @ x, matrix @ x - engine.high[n:])
    keeps_rows = bool((excess <= FOREIGN_ERROR * (engine.unit[n:] + abs(matrix) @ np.abs(x))).all())
    return keeps_rows and (engine.is_whole(x) or not engine.discrete)


def run_other(settings: Settings, engine: Engine, clock: Clock, gap: float) -> Run:
    """Solve the engine's program, as it stands, with the solver that the settings name."""
    if engine.is_contradictory():
        return Run("infeasible")
    model, n = _flat_model(engine), engine.n
    results = _call(settings, model, clock, gap if engine.discrete else None)
    end = results.solver.termination_condition
    if end in (_END.userInterrupt, _END.resourceInterrupt):  # a solver that catches Ctrl-C keeps it from Python
        raise KeyboardInterrupt
    if end in (_END.unbounded, _END.infeasibleOrUnbounded) or (end == _END.other and len(results.solution) == 0):
        return engine.run(clock)  # many solvers do not tell infeasible from unbounded, and HiGHS does
    if end == _END.infeasible:
        # CBC says this also when a limit stops its preprocessing, so under any limit HiGHS has to confirm it.
        return engine.run(clock) if settings.options or clock.limit is not None else Run("infeasible")
    if len(results.solution) == 0:
        if end in (_END.maxTimeLimit, _END.maxIterations, _END.maxEvaluations, _END.intermediateNonInteger):
            return Run("limit")
        raise SolveError(f"the solver {settings.solver!r} stopped without a solution: {end}")
    results.solver.status = pyo.SolverStatus.ok  # Pyomo refuses the solution of a search that some limits have stopped
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        model.solutions.load_from(results)
    x = engine.unit[:n] * [variable.value or 0.0 for variable in model.x.values()]
    x = np.clip(x, engine.low[:n], engine.high[:n])
    if end != _END.optimal and not _is_solution(engine, x):
        return Run("limit")
    value, reported = float(engine.cost @ x) + engine.offset, results.problem.lower_bound
    bound = reported * engine.money if isinstance(reported, int | float) and math.isfinite(reported) else math.nan
    allowed = gap * abs(value) if engine.discrete else 0.0
    # Some solvers report no bound, or one without the offset. With the user's options, "optimal" may mean another gap.
    if end == _END.optimal and not settings.options and not value - allowed <= bound <= value + PLAN_ERROR * abs(value):
        bound = value - allowed
    return Run("optimal" if end == _END.optimal else "limit", x, bound)
