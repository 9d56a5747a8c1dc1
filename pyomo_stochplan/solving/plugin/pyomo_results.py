"""A solve for the plug-in: from Pyomo's settings to its `Results`, its solution loader and its errors."""

from __future__ import annotations

import datetime
import io
import math
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from typing import TextIO

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_stochplan._checks import number
from pyomo_stochplan.blocks.readout.status import Snapshot, remember
from pyomo_stochplan.engine.clock import NoSolutionInTime
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.search.minimisation import Unbounded
from pyomo_stochplan.errors import InfeasibleError, SolveError, UnsupportedError
from pyomo_stochplan.solving.general.milp import SolvedModel
from pyomo_stochplan.solving.options import SolveOptions, checked_options
from pyomo_stochplan.solving.users_model import load, load_suffixes, solve_model

_AN_INSTANT = 1e-9
"""Seconds. Pyomo allows a time limit of zero, and `solve` does not."""
"""Seconds. Pyomo allows a time limit of 0."""


class _PyomoFailure(NoOptimalSolutionError, NoFeasibleSolutionError):
    """What a program written for any of Pyomo's solvers catches."""


class InfeasibleModelError(InfeasibleError, _PyomoFailure):
    """An `InfeasibleError` that is also the error that Pyomo's solvers raise."""


class UnsolvedModelError(SolveError, _PyomoFailure):
    """A `SolveError` that is also the error that Pyomo's solvers raise."""


class _Loader(SolutionLoader):
    def __init__(self, outcome: SolvedModel | None) -> None:
        self._outcome = outcome
        self._as_solved = Snapshot(outcome.compiled.model, with_values=False) if outcome else None

    def _found(self) -> SolvedModel:
        if self._outcome is None:
            raise NoSolutionError
        return self._outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome is not None)

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is None:
            outcome = self._found()
            StaleFlagManager.mark_all_as_stale()
            load(outcome)
            if self._as_solved is not None and not self._as_solved.unchanged():
                remember(outcome.compiled.model, None)
            StaleFlagManager.mark_all_as_stale(delayed=True)
        else:
            super().load_vars(vars_to_load)

    def load_import_suffixes(self) -> None:
        load_suffixes(self._found())

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        outcome = self._found()
        return _chosen(outcome.compiled.values(outcome.solution.x), vars_to_load)

    def _priced(self, missing: type[Exception]) -> SolvedModel:
        """The outcome with its duals. A specialised algorithm has none, so they are found when first asked for."""
        if self._outcome is None:
            raise missing
        compiled, solution, record = self._outcome.compiled, self._outcome.solution, self._outcome.record
        if solution.duals is None and (record.method, record.status) == ("dp", "optimal"):
            program, whole = compiled.program, np.flatnonzero(compiled.program.integer)
            low, high = program.low.copy(), program.high.copy()
            low[whole] = high[whole] = solution.x[whole]
            held = Optimizer(replace(program, low=low, high=high), compiled.curves).solve()
            self._outcome = replace(self._outcome, solution=replace(solution, duals=held.duals if held else None))
        if self._outcome.solution.duals is None:
            raise missing
        return self._outcome

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        return dict(_chosen(self._priced(NoDualsError).duals(of_rows=True), cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        return _chosen(self._priced(NoReducedCostsError).duals(of_rows=False), vars_to_load)


def _chosen(values: ComponentMap, wanted: Sequence[VarData] | Sequence[ConstraintData] | None) -> ComponentMap:
    return values if wanted is None else ComponentMap((key, values[key]) for key in wanted if key in values)


def _options(config: BranchAndBoundConfig) -> SolveOptions:
    """Pyomo's settings as those of `solve`. A solver option that is none of those goes to the solver itself."""
    seconds = None if config.time_limit in (None, math.inf) else max(config.time_limit, _AN_INSTANT)
    named = {name: config[name] for name in ("method", "solver", "on_shortfall")}
    named |= {"time_limit": seconds, "gap": config.rel_gap}
    others = config.solver_options.value()
    named |= {name: others.pop(name) for name in named.keys() & others.keys()}
    if config.threads is not None:
        if named["solver"] != "highs":
            raise UnsupportedError(
                f"threads is only for HiGHS: give the option that {named['solver']!r} has for it in solver_options"
            )
        others.setdefault("threads", config.threads)
    options = checked_options(**named, tee=bool(config.tee), options=others)
    return replace(options, absolute_gap=None if config.abs_gap is None else number(config.abs_gap, "abs_gap"))


class _Log(io.StringIO):
    """Keeps what is written, and passes it on to some streams."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
        return super().write(text)


@contextmanager
def _printing_to(log: _Log, options: SolveOptions, streams: Sequence[TextIO]) -> Iterator[None]:
    """Send the solver's log to Pyomo's `tee` streams.

    Pyomo captures the process's output while another solver runs, so writing to the terminal then would feed back.
    """
    if not streams or (options.solver != "highs" and list(streams) == [sys.stdout]):
        yield
        return
    held_back = io.StringIO()
    try:
        with redirect_stdout(log if options.solver == "highs" else held_back):
            yield
    finally:
        log.write(held_back.getvalue())


def _limit(options: SolveOptions) -> TerminationCondition:
    is_timed = options.time_limit is not None or "time_limit" in options.solver_options
    return TerminationCondition.maxTimeLimit if is_timed else TerminationCondition.iterationLimit


def _failure(error: InfeasibleError | SolveError, options: SolveOptions) -> TerminationCondition:
    if isinstance(error, InfeasibleError):
        return TerminationCondition.provenInfeasible
    if isinstance(error, Unbounded):
        return TerminationCondition.unbounded
    return _limit(options) if isinstance(error, NoSolutionInTime) else TerminationCondition.error


def _for_pyomo(error: InfeasibleError | SolveError) -> Exception:
    if isinstance(error, InfeasibleError):
        return InfeasibleModelError(str(error), error.shortfalls, error.constraints)
    return UnsolvedModelError(str(error))


def _describe(results: Results, outcome: SolvedModel, options: SolveOptions) -> None:
    optimal = outcome.record.status == "optimal"
    results.termination_condition = TerminationCondition.convergenceCriteriaSatisfied if optimal else _limit(options)
    results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    results.incumbent_objective = outcome.objective
    results.objective_bound = None if math.isnan(outcome.bound) else outcome.bound
    results.extra_info.method, results.extra_info.reason = outcome.record.method, outcome.record.reason


@contextmanager
def _timed(timer: HierarchicalTimer, step: str) -> Iterator[None]:
    timer.start(step)
    try:
        yield
    finally:
        timer.stop(step)


def solve_for_pyomo(model: BlockData, config: BranchAndBoundConfig) -> Results:
    """Solve a model as Pyomo's settings say."""
    options, results, started = _options(config), Results(), time.perf_counter()
    timer, log = config.timer or HierarchicalTimer(), _Log(config.tee)
    results.solver_config, results.timing_info.timer = config, timer
    results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
    StaleFlagManager.mark_all_as_stale()
    outcome = None
    try:
        with _timed(timer, "optimize"), _printing_to(log, options, config.tee):
            outcome = solve_model(model, options)
    except (InfeasibleError, SolveError) as error:
        if config.load_solutions or config.raise_exception_on_nonoptimal_result:
            raise _for_pyomo(error) from None
        results.extra_info.reason, results.termination_condition = str(error), _failure(error, options)
    else:
        if outcome.record.status != "optimal" and config.raise_exception_on_nonoptimal_result:
            raise NoOptimalSolutionError
        _describe(results, outcome, options)
    log.write(f"stochplan: {results.termination_condition.name}; {results.extra_info.reason}\n")
    results.solver_log, results.solution_loader = log.getvalue(), _Loader(outcome)
    if config.load_solutions:
        with _timed(timer, "load solution"):
            results.solution_loader.load_vars()
    results.timing_info.wall_time = time.perf_counter() - started
    return results
