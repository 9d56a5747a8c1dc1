"""`SolverFactory("stochplan")`, in both of Pyomo's factories. Importing the package imports this, so it stays light."""

from __future__ import annotations

from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData


class StochplanConfig(BranchAndBoundConfig):
    """Pyomo's settings for a MILP solver, and those of `solve` that it has no name for."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, default in {"method": "auto", "solver": "highs", "on_shortfall": "raise"}.items():
            self.declare(name, ConfigValue(default=default, domain=str, description=f"As `{name}` of solve."))


@SolverFactory.register("stochplan", doc="A specialised algorithm where one is exact for the model, and else its MILP")
class StochplanSolver(SolverBase):
    """`solve` as a Pyomo solver. Beside Pyomo's own settings it takes `method`, `solver` and `on_shortfall`."""

    CONFIG = StochplanConfig()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from importlib.metadata import version

        return tuple(int(part) for part in version("pyomo-stochplan").split(".") if part.isdigit())

    def solve(self, model: BlockData, **kwargs: Any) -> Results:
        from pyomo_stochplan.solving.plugin.pyomo_results import solve_for_pyomo

        results = solve_for_pyomo(model, self.config(value=kwargs, preserve_implicit=True))
        results.solver_name, results.solver_version = "stochplan", self.version()
        return results
