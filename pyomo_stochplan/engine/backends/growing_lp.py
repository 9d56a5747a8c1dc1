"""A small LP that gains columns and rows between solves, as in column generation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import highspy
import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.backends.highs import SMALLEST_ENTRY, limit_time, silent_highs, with_cold_restart
from pyomo_stochplan.engine.clock import Clock

_STATUS = highspy.HighsModelStatus
_Ending = Literal["optimal", "infeasible", "unbounded", "limit", "failed"]
_ENDINGS: dict[Any, _Ending] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kModelEmpty: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kTimeLimit: "limit",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kUnboundedOrInfeasible: "unbounded",
}
_SECONDS_AT_A_TIME = 1.0
"""HiGHS returns to Python this often, so that Ctrl-C is heard."""


@dataclass(frozen=True)
class Vertex:
    """How a solve ended, with the columns' values and the rows' duals if it is optimal."""

    status: _Ending
    x: Array
    duals: Array
    objective: float
    iterations: int = 0


class GrowingProgram:
    """A minimisation whose numbers are near 1 already. Each solve starts from the basis of the one before."""

    def __init__(self, tolerance: float) -> None:
        self.columns = self.rows = 0
        self._highs: Any = silent_highs(
            presolve="off",
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=tolerance,
            small_matrix_value=SMALLEST_ENTRY,
        )

    def add_rows(self, low: Array, high: Array) -> Array:
        """Add rows without entries, and return their numbers."""
        count, nothing = len(low), np.zeros(0, dtype=np.int32)
        self._highs.addRows(count, low, high, 0, np.zeros(count, dtype=np.int32), nothing, np.zeros(0))
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def add_columns(self, cost: Array, low: Array, high: Array, entries: tuple[Array, Array, Array]) -> Array:
        """Add columns, and return their numbers. `entries` has their starts, row numbers and values, as in CSC."""
        starts, rows, values = entries
        count = len(cost)
        self._highs.addCols(
            count, cost, low, high, len(values), starts[:count].astype(np.int32), rows.astype(np.int32), values
        )
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def set_costs(self, columns: Array, cost: Array) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), cost)

    def set_column_bounds(self, columns: Array, low: Array, high: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), low, high)

    def set_row_bounds(self, rows: Array, low: Array, high: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), low, high)

    def _run(self, clock: Clock) -> highspy.HighsModelStatus:
        while clock.left:
            limit_time(self._highs, min(clock.left, _SECONDS_AT_A_TIME), is_lp=True)
            self._highs.run()
            if (status := self._highs.getModelStatus()) != _STATUS.kTimeLimit:
                return status
        return _STATUS.kTimeLimit

    def solve(self, clock: Clock) -> Vertex:
        status = _ENDINGS.get(with_cold_restart(self._highs, lambda: self._run(clock)), "failed")
        if status != "optimal":
            return Vertex(status, np.zeros(0), np.zeros(0), np.nan)
        solution = self._highs.getSolution()
        x, duals, info = np.array(solution.col_value), np.array(solution.row_dual), self._highs.getInfo()
        return Vertex(status, x, duals, info.objective_function_value, info.simplex_iteration_count)
