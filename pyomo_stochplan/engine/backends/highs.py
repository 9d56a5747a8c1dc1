"""A persistent HiGHS instance that holds a `Program`. Callers give and get original units; HiGHS sees scaled ones."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import highspy
import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SOLVER_ERROR, WHOLE
from pyomo_stochplan.engine.backends.interrupts import run_interruptibly
from pyomo_stochplan.engine.backends.proof_options import sound_options
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.settings import DEFAULTS, OptionValue, Settings
from pyomo_stochplan.engine.units import Units, money_unit, open_ended, row_units
from pyomo_stochplan.errors import InputError, SolveError

SMALLEST_ENTRY, _LARGEST_ENTRY = 1e-12, 1e14
"""HiGHS drops a smaller coefficient, and fails on a larger one."""
_USUAL_SMALLEST_ENTRY = 1e-9
ABSOLUTE_GAP = SOLVER_ERROR
"""In the objective's scaled unit. A smaller gap is the solver's rounding."""
_NO_LIMIT = highspy.kHighsIInf
_QUICK_LP = 5000
"""Entries. A smaller LP ends within a fraction of a second, so it need not listen for Ctrl-C."""
_STATUS = highspy.HighsModelStatus
_TROUBLE = (_STATUS.kUnknown, _STATUS.kSolveError, _STATUS.kNotset)
_LIMITS = (
    _STATUS.kTimeLimit,
    _STATUS.kSolutionLimit,
    _STATUS.kIterationLimit,
    _STATUS.kObjectiveBound,
    _STATUS.kObjectiveTarget,
    _STATUS.kInterrupt,
)
_OBJECTIVE_LEVELS = {"objective_bound": math.inf, "objective_target": -math.inf}
"""Options that are values of the objective, each with the value that turns it off."""
GiveUp = Callable[[int, float, float], bool]
"""Whether a search should stop, given its number of nodes, its best objective and its bound."""


class NumericalTrouble(SolveError):
    """The solver failed in a way that other units may cure."""


@dataclass
class Run:
    """How a run ended. `x` is a feasible point, if one was found."""

    status: Literal["optimal", "infeasible", "unbounded", "limit"]
    x: Array | None = None
    bound: float = math.nan
    effort: int = 0
    """Simplex iterations."""


def silent_highs(**options: OptionValue) -> highspy.Highs:
    """A new instance of HiGHS that prints nothing."""
    highs = highspy.Highs()
    highs.silent()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def limit_time(highs: highspy.Highs, seconds: float, is_lp: bool) -> None:
    """Limit the next run. For an LP, HiGHS counts its limit from the instance's first run."""
    highs.setOptionValue("time_limit", seconds + (highs.getRunTime() if is_lp else 0.0))


def with_cold_restart(highs: highspy.Highs, run: Callable[[], highspy.HighsModelStatus]) -> highspy.HighsModelStatus:
    """How a run ends. A warm start can end in numerical trouble, and the run is then repeated from scratch."""
    if (status := run()) not in _TROUBLE:
        return status
    highs.clearSolver()
    return run()


def check_options(options: Mapping[str, OptionValue]) -> None:
    """Raise an `InputError` for the first option that HiGHS does not take."""
    for name, value in options.items():
        highs = silent_highs()
        if highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            raise InputError(f"options: HiGHS has no option {name!r}")
        default = highs.getOptionValue(name)[1]
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"options: HiGHS refuses the value {value!r} for {name!r}, whose default is {default!r}")


class Engine:
    """A program whose costs, bounds and rows can be changed between runs.

    Attributes:
        low: The lower bounds of the columns and then the rows, as in `Program`; `high` has the upper ones.
        unit: The unit of each of those in the solver.
        money: The unit of the objective in the solver.
        sound_options: The user's options that cannot void a proof. The others apply only in `with_all_options`.
        highs: The solver itself, in those units. It is replaced when they change, and after Ctrl-C.
    """

    def __init__(self, program: Program, settings: Settings = DEFAULTS, units: Units | None = None) -> None:
        self.program, self.settings, self.n = program, settings, program.columns
        self.low, self.high = open_ended(program.low, program.high)
        self.cost, self.offset = program.cost, program.offset
        self.added: list[sparse.csr_array] = []
        self.integers = np.flatnonzero(program.integer).astype(np.int32)
        self.discrete, self._matrix = False, program.matrix
        self._all = np.arange(self.n, dtype=np.int32)
        self.sound_options = sound_options(settings)
        self._given: Mapping[str, OptionValue] = self.sound_options if settings.solver == "highs" else {}
        self._chosen: dict[str, OptionValue] = {}
        self.load(units or Units.fitted(program.matrix, self.low, self.high, program.integer))

    @property
    def units(self) -> Units:
        return Units(self.unit[: self.n], self.unit[self.n :])

    def matrix(self) -> sparse.csc_array:
        """The program's rows and those that were added."""
        return sparse.vstack([self._matrix, *self.added], format="csc") if self.added else self._matrix

    def set_matrix(self, matrix: sparse.csc_array) -> None:
        """Give the program's own rows other coefficients."""
        if matrix is not self._matrix:
            self._matrix = matrix
            self._reload()

    def _reload(self) -> None:
        """Give the program to a new HiGHS, in the present units of quantities and of money."""
        money = self.money
        self.load(self.units)
        self.set_cost(self.cost, self.offset, money)

    def load(self, units: Units) -> None:
        """Give the program, as it stands, to a new HiGHS in these units."""
        self.unit, self.highs = units.both, highspy.Highs()
        self.highs.silent(not self.settings.tee)
        if self.settings.tee:  # through Python, so that a notebook shows it
            self.highs.setOptionValue("log_to_console", False)
            self.highs.cbLogging.subscribe(lambda event: sys.stdout.write(event.message))
        for name, value in {**self._chosen, **self._given}.items():
            self.highs.setOptionValue(name, value)
        matrix, n = units.scaled(self.matrix()), self.n
        low, high = self.low / self.unit, self.high / self.unit
        entries = np.clip(matrix.data, -_LARGEST_ENTRY, _LARGEST_ENTRY)
        self._is_refused = bool((entries != matrix.data).any())
        self._admit(entries)
        status = self.highs.passModel(
            *(n, matrix.shape[0], matrix.nnz, highspy.MatrixFormat.kColwise, highspy.ObjSense.kMinimize),
            *(0.0, np.zeros(n), low[:n], high[:n], low[n:], high[n:]),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), entries),
            (self.program.integer & self.discrete).astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise SolveError("HiGHS refuses the model: a bound asks for a value that is infinite, or as good as that")
        self.set_cost(self.cost, self.offset)

    def _admit(self, entries: Array) -> None:
        """Let HiGHS keep tiny coefficients, but only if there are any: the same option slows its search."""
        if ((entries != 0) & (np.abs(entries) <= _USUAL_SMALLEST_ENTRY)).any():
            self.option("small_matrix_value", SMALLEST_ENTRY)

    def option(self, name: str, value: OptionValue) -> None:
        """Set an option, unless the user has set it."""
        if name not in self._given and self.highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise SolveError(f"HiGHS refuses the option {name}={value!r}")
        self._chosen[name] = value

    def prefer(self, name: str, value: OptionValue) -> None:
        """Set an option that only saves time, if this release of HiGHS has it."""
        if self.highs.getOptionType(name)[0] == highspy.HighsStatus.kOk:
            self.option(name, value)

    def set_cost(self, cost: Array, offset: float = 0.0, money: float | None = None) -> None:
        """Set the objective. Its unit is chosen here, unless it is given as `money`."""
        per_unit = cost * self.unit[: self.n]
        self.cost, self.offset, self.money = cost, offset, money or money_unit(per_unit)
        self.highs.changeColsCost(self.n, self._all, per_unit / self.money)
        self.highs.changeObjectiveOffset(offset / self.money)

    def set_bounds(self, where: Array, low: Array, high: Array) -> None:
        """Change the bounds of some columns and rows."""
        self.low[where], self.high[where] = low, high
        is_column = where < self.n
        for chosen, first, change in (
            (where[is_column], 0, self.highs.changeColsBounds),
            (where[~is_column], self.n, self.highs.changeRowsBounds),
        ):
            if len(chosen):
                unit = self.unit[chosen]
                change(
                    len(chosen), (chosen - first).astype(np.int32), self.low[chosen] / unit, self.high[chosen] / unit
                )

    def add_rows(self, matrix: sparse.sparray | Array, low: Array, high: Array, unit: Array | None = None) -> None:
        """Add the rows `low <= matrix @ x <= high`. Their units are chosen here, unless they are given."""
        rows = sparse.csr_array(matrix)
        if unit is None:
            unit = row_units(rows, low, high, self.program.integer, self.unit[: self.n])
        entries = rows.data * self.unit[rows.indices] / np.repeat(unit, np.diff(rows.indptr))
        self._admit(entries)
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        status = self.highs.addRows(rows.shape[0], low / unit, high / unit, rows.nnz, starts, columns, entries)
        if status == highspy.HighsStatus.kError:
            raise SolveError("HiGHS refuses a tangent or a limit that was added, since its numbers are too far apart")
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        self.unit = np.append(self.unit, unit)
        self.added.append(rows)

    def cap(self, weights: Array, limit: float) -> None:
        """Add the row `weights @ x <= limit`, in the unit that it would have as an objective."""
        unit = money_unit(weights * self.unit[: self.n])
        self.add_rows(weights[None], np.array([-np.inf]), np.array([limit]), np.array([unit]))

    def set_discrete(self, discrete: bool) -> None:
        """Switch between the MILP and its LP relaxation."""
        if discrete != self.discrete and len(self.integers):
            kinds = np.full(len(self.integers), int(discrete), dtype=np.uint8)
            self.highs.changeColsIntegrality(len(self.integers), self.integers, kinds)
            self.discrete = discrete

    @contextmanager
    def scratch(self, keep_rows: bool = False) -> Iterator[None]:
        """Undo, at the end, the changes to bounds and (unless they are kept) the rows that were added."""
        low, high, batches = self.low.copy(), self.high.copy(), len(self.added)
        try:
            yield
        finally:
            size = len(low)
            if len(self.low) > size and not keep_rows:
                rows = np.arange(size - self.n, len(self.low) - self.n, dtype=np.int32)
                self.highs.deleteRows(len(rows), rows)
                self.low, self.high, self.unit = self.low[:size], self.high[:size], self.unit[:size]
                self.added = self.added[:batches]
            changed = np.flatnonzero((self.low[:size] != low) | (self.high[:size] != high))
            self.set_bounds(changed, low[changed], high[changed])

    @contextmanager
    def with_all_options(self) -> Iterator[None]:
        """Meanwhile, HiGHS also has those of the user's options under which its verdict proves nothing."""
        sound, self._given = self._given, self.settings.options
        try:
            self._reload()
            yield
        finally:
            self._given = sound
            self._reload()  # some options change the solver's own copy of the program

    def suggest(self, columns: Array, values: Array) -> None:
        """Offer all or part of a solution to start from."""
        self.highs.setSolution(len(columns), columns.astype(np.int32), values / self.unit[columns])

    def _set_limits(self, clock: Clock | None) -> None:
        seconds = min(math.inf if clock is None else clock.left, float(self._given.get("time_limit", math.inf)))
        limit_time(self.highs, seconds, is_lp=not self.discrete)
        if not len(self.integers):
            return
        nodes = math.inf if clock is None else clock.nodes_left(self._matrix.nnz)
        asked = int((self._chosen | dict(self._given)).get("mip_max_nodes", _NO_LIMIT))
        self.highs.setOptionValue("mip_max_nodes", int(min(nodes, asked)))
        # The user's amounts of money are for the search for the least cost, and not for a shortfall or a tie-break.
        applies = self.discrete and self.cost is self.program.cost
        allowed = float(self._given.get("mip_abs_gap", self.settings.absolute_gap or 0.0)) if applies else 0.0
        self.highs.setOptionValue("mip_abs_gap", max(allowed / self.money, ABSOLUTE_GAP))
        for name in _OBJECTIVE_LEVELS.keys() & self._given.keys():
            level = float(self._given[name]) - self.program.constant if applies else _OBJECTIVE_LEVELS[name]
            self.highs.setOptionValue(name, level / self.money)

    def _call(self, give_up: GiveUp | None) -> highspy.HighsModelStatus:
        highs, threads = self.highs, int(self._given.get("threads", 0))
        if not (self.discrete or threads or highs.getNumNz() > _QUICK_LP):
            highs.run()
            return highs.getModelStatus()
        stop, watch = threading.Event(), give_up if self.discrete else None

        def listen(event: highspy.HighsCallbackEvent) -> None:
            state = event.data_out
            tired = watch is not None and watch(state.mip_node_count, state.mip_primal_bound, state.mip_dual_bound)
            event.interrupt(tired or stop.is_set())

        callbacks = [highs.cbMipInterrupt] if self.discrete else [highs.cbSimplexInterrupt, highs.cbIpmInterrupt]
        for callback in callbacks:
            callback.subscribe(listen)
        try:
            run_interruptibly(highs.run, stop, threads)
        except BaseException:
            self.load(self.units)  # the interrupted instance may still be running
            raise
        for callback in callbacks:
            callback.unsubscribe(listen)
        return highs.getModelStatus()

    def _is_feasible(self, clock: Clock | None) -> Run:
        """Settle which it is, when HiGHS says "unbounded or infeasible"."""
        cost, offset, money = self.cost, self.offset, self.money
        if not cost.any():
            return Run("infeasible")
        self.set_cost(np.zeros(self.n))
        try:
            run = self.run(clock)
        finally:
            self.set_cost(cost, offset, money)
        return Run("unbounded" if run.x is not None else run.status)

    def is_whole(self, x: Array) -> bool:
        """Whether a point has whole numbers in its integer columns, to within what any solver allows."""
        counts = x[self.integers]
        return bool((np.abs(counts - np.round(counts)) <= WHOLE + SOLVER_ERROR * np.abs(counts)).all())

    def is_contradictory(self) -> bool:
        """Whether some bounds cross, or a row without terms cannot be zero."""
        matrix, n = self.matrix(), self.n
        empty = np.bincount(matrix.indices, matrix.data != 0, matrix.shape[0]) == 0
        excess = np.append(self.low - self.high, np.maximum(self.low[n:], -self.high[n:])[empty])
        return bool((excess > SOLVER_ERROR * np.append(self.unit, self.unit[n:][empty])).any())

    def run(self, clock: Clock | None = None, give_up: GiveUp | None = None) -> Run:
        """Solve the program as it stands."""
        if self.n == 0:
            return Run("infeasible") if self.is_contradictory() else Run("optimal", np.zeros(0), self.offset)
        if self._is_refused:
            raise NumericalTrouble("a coefficient is too large for it")
        self._set_limits(clock)
        status = with_cold_restart(self.highs, lambda: self._call(give_up))
        if clock is not None:
            clock.count_run(self._matrix.nnz, max(self.highs.getInfo().mip_node_count, 0) if self.discrete else None)
        if status == _STATUS.kOptimal and not self.discrete:
            self._solution = self.highs.getSolution()
            x = self.unit[: self.n] * np.array(self._solution.col_value)
            return Run("optimal", x, float(self.cost @ x) + self.offset)
        if status == _STATUS.kUnboundedOrInfeasible:
            return self._is_feasible(clock)
        if status == _STATUS.kInfeasible:
            cut_off = math.isfinite(self.highs.getOptionValue("objective_bound")[1])
            return Run("limit" if cut_off and self.discrete else "infeasible")
        if status == _STATUS.kUnbounded:
            return Run("unbounded")
        if status != _STATUS.kOptimal and status not in _LIMITS:
            raise NumericalTrouble(f"HiGHS stopped with the status '{self.highs.modelStatusToString(status)}'")
        info = self.highs.getInfo()
        feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        found = self.unit[: self.n] * np.array(self.highs.getSolution().col_value) if feasible else None
        bound = info.mip_dual_bound * self.money if self.discrete and math.isfinite(info.mip_dual_bound) else math.nan
        if self.discrete:  # the search has dropped every node beyond a cutoff, so it proves no more than that
            bound = min(bound, self.highs.getOptionValue("objective_bound")[1] * self.money)
        return Run("optimal" if status == _STATUS.kOptimal else "limit", found, bound, info.simplex_iteration_count)

    def duals(self) -> Array:
        """After an optimal LP: the reduced cost of each column, then the dual of each row."""
        if self.n == 0:
            return np.zeros(len(self.low))
        return np.array(self._solution.col_dual + self._solution.row_dual) * self.money / self.unit

    def values(self) -> Array:
        """After an optimal LP: the value of each column, then of each row."""
        return np.array(self._solution.col_value + self._solution.row_value) * self.unit

    def basic(self) -> Array | None:
        """After an optimal LP: the basic columns and rows, in the order of the basis."""
        if len(self.low) == self.n or not self.highs.getNumNz():
            return np.arange(self.n, len(self.low))
        status, basic = self.highs.getBasicVariables()
        return np.where(basic >= 0, basic, self.n - 1 - basic) if status == highspy.HighsStatus.kOk else None
