"""`SolverFactory("stochplan")`, in both of Pyomo's factories. Importing the package imports this, so it stays light."""

from __future__ import annotations

import datetime
import time
from collections.abc import Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError, NoSolutionError

from pyomo_stochplan.errors import InfeasibleError, InputError, SolveError

_OPTIONS = {"method": "auto", "solver": "highs", "on_shortfall": "raise"}


class _Loader(SolutionLoader):
    def __init__(self, outcome: Any) -> None:
        self._outcome = outcome

    def _found(self) -> Any:
        if self._outcome is None:
            raise NoSolutionError
        return self._outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome is not None)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        from pyomo_stochplan.solving.model import load

        if vars_to_load is None:
            load(self._found())
        else:
            super().load_vars(vars_to_load)

    def load_import_suffixes(self) -> None:
        """Loading the variables loads the suffixes too."""

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        outcome = self._found()
        return _chosen(ComponentMap(zip(outcome.compiled.variables, outcome.solution.x.tolist())), vars_to_load)

    def _duals(self, of_rows: bool, wanted: Sequence[Any] | None) -> Any:
        if self._found().solution.duals is None:
            raise NoDualsError
        return _chosen(self._outcome.duals(of_rows), wanted)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(self._duals(True, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._duals(False, vars_to_load)


def _chosen(values: Any, wanted: Sequence[Any] | None) -> Any:
    return values if wanted is None else ComponentMap((key, values[key]) for key in wanted if key in values)


class _Config(BranchAndBoundConfig):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, default in _OPTIONS.items():
            self.declare(name, ConfigValue(default=default, domain=str, description=f"As `{name}` of solve."))


@SolverFactory.register("stochplan", doc="A specialised algorithm where one is exact for the model, and else its MILP")
class StochplanSolver(SolverBase):
    """`solve` as a Pyomo solver. It takes `time_limit` and `rel_gap`, and `method`, `solver` and `on_shortfall`."""

    CONFIG = _Config()

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from importlib.metadata import version

        return tuple(int(part) for part in version("pyomo-stochplan").split(".") if part.isdigit())

    def solve(self, model: Any, **kwargs: Any) -> Any:
        from pyomo_stochplan.solving.api import checked_options
        from pyomo_stochplan.solving.model import solve_model

        config, results, started = self.config(value=kwargs, preserve_implicit=True), Results(), time.perf_counter()
        given = {name: config[name] for name in _OPTIONS} | {"time_limit": config.time_limit, "gap": config.rel_gap}
        for name, value in config.solver_options.items():
            if name not in given:
                raise InputError(f"the stochplan solver has no option {name!r}; it has {', '.join(given)}")
            given[name] = value
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.solver_name, results.solver_version, results.solver_config = "stochplan", self.version(), config
        outcome = None
        try:
            outcome = solve_model(model, checked_options(**given))
        except (InfeasibleError, SolveError) as error:
            if config.load_solutions or config.raise_exception_on_nonoptimal_result:
                raise
            results.extra_info.reason, results.termination_condition = str(error), _failure(error)
        else:
            optimal = outcome.record.status == "optimal"
            if not optimal and config.raise_exception_on_nonoptimal_result:
                raise NoOptimalSolutionError
            ends = TerminationCondition
            results.termination_condition = (
                ends.convergenceCriteriaSatisfied
                if optimal
                else ends.maxTimeLimit
                if given["time_limit"]
                else ends.iterationLimit
            )
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
            results.incumbent_objective = outcome.objective
            results.objective_bound = outcome.bound if outcome.bound == outcome.bound else None
            results.extra_info.method, results.extra_info.reason = outcome.record.method, outcome.record.reason
        results.solution_loader = _Loader(outcome)
        if config.load_solutions:
            results.solution_loader.load_vars()
        results.timing_info.wall_time = time.perf_counter() - started
        return results


def _failure(error: Exception) -> Any:
    if isinstance(error, InfeasibleError):
        return TerminationCondition.provenInfeasible
    named = {"unbounded": TerminationCondition.unbounded, "time limit": TerminationCondition.maxTimeLimit}
    return next((end for words, end in named.items() if words in str(error)), TerminationCondition.error)
