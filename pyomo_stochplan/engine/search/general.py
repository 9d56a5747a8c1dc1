"""The search for whole numbers that takes every program: a first plan early, then better ones, within a budget.

1. HiGHS gets a short try, which ends most small problems with a proof.
2. The LP with cuts gives a bound, and a dive through time gives a plan. So does a start from another method.
3. Fix-and-optimise improves the best plan.
4. HiGHS searches the whole program from that plan, for as long as its gap closes fast enough.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SOLVER_ERROR
from pyomo_stochplan.engine.backends.highs import ABSOLUTE_GAP, Engine, Run
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.cuts import Separator
from pyomo_stochplan.engine.search.dive import WarmLP
from pyomo_stochplan.engine.search.economic_lots import economic_setups
from pyomo_stochplan.engine.search.effort import FEW_INTEGERS, SLOW_HEURISTICS, Budget, Patience, Watch
from pyomo_stochplan.engine.search.flows import Flows
from pyomo_stochplan.engine.search.parts import FixAndOptimise

Start = tuple[Array, Array]
"""Some columns, and values for them to start from."""
_SMALL, _LARGE = 4_000, 40_000
"""Entries of the matrix. HiGHS soon ends the root of a small program, and may take minutes for that of a large one."""
_MANY_INTEGERS = 3_000
"""Unless a limit was set, HiGHS does not get a program with more as a whole, if there is a plan."""
_MOVES_OF_A_START = 6
_REACHES_OF_A_REPAIR = (2, 4)
"""Periods before and after those in which a start does not fit."""
_CLOSE, _FAR = 1e-3, 1e-2
"""Gaps. When a plan is close, it is the bound that needs work. When it is far, a proof is out of reach."""


def _in_solver_units(engine: Engine) -> Program:
    """The program as HiGHS has it, with each row of one term also written as a bound of its column.

    Its bounds cross where such a row, or one without any term, cannot be met.
    """
    n, matrix = engine.n, engine.units.scaled(engine.matrix())
    low, high, terms = engine.low / engine.unit, engine.high / engine.unit, matrix.tocoo()
    alone = (np.bincount(terms.row)[terms.row] == 1) & (terms.data != 0)
    ends = np.sort([end[n + terms.row[alone]] / terms.data[alone] for end in (low, high)], axis=0)
    np.maximum.at(low, terms.col[alone], ends[0])
    np.minimum.at(high, terms.col[alone], ends[1])
    empty = n + np.flatnonzero(np.bincount(terms.row, terms.data != 0, matrix.shape[0]) == 0)
    low[empty], high[empty] = np.maximum(low[empty], 0), np.minimum(high[empty], 0)
    low = np.where(low > high + SOLVER_ERROR, low, np.minimum(low, high))
    cost, offset = engine.cost * engine.unit[:n] / engine.money, engine.offset / engine.money
    return replace(engine.program, cost=cost, offset=offset, matrix=matrix, low=low, high=high)


def _without_bounds_as_rows(program: Program) -> Program:
    rows = np.flatnonzero(np.bincount(program.matrix.indices, minlength=program.matrix.shape[0]) > 1)
    return replace(program.part(np.arange(program.columns), rows), offset=program.offset)


def _moves(program: Program, flows: Flows, columns: Array, values: Array, budget: Budget) -> Array:
    """By how much the LP moves each of a start's columns, rounded away from it, if leaving a bound is the only cost."""
    cost = np.zeros(program.columns)
    cost[columns] = (values == program.low[columns]) * 1.0 - (values == program.high[columns])
    if (x := WarmLP(replace(program, cost=cost), flows, None, budget).root(budget).x) is None:
        return np.zeros(len(columns))
    return np.sign(x[columns] - values) * np.ceil(np.abs(x[columns] - values) - PLAN_ERROR)


class GeneralSearch:
    """One search of the MILP that an engine holds.

    Attributes:
        gave_up: Whether the work ran out before the gap was proved.
    """

    def __init__(self, engine: Engine, gap: float, budget: Budget) -> None:
        self._engine, self._gap, self._budget, self.gave_up = engine, gap, budget, False
        self._entries = engine.program.matrix.nnz
        self._best: Array | None = None
        self._counts: list[Array] = []
        self._cost, self._effort = math.inf, 0
        self._bound = engine.program.least if engine.cost is engine.program.cost else -math.inf
        self._integers = int((engine.low < engine.high)[engine.integers].sum())

    def _keep(self, x: Array | None) -> None:
        if x is not None and (cost := float(self._engine.cost @ x) + self._engine.offset) < self._cost:
            self._best, self._cost = x, cost
            if self._engine.settings.tee:
                print(f"search: objective {cost:.10g}, bound {self._bound:.10g}")

    def _is_within(self, gap: float, cost: float) -> bool:
        """Whether a cost is within this gap of the bound, or within the one that was asked for."""
        engine = self._engine
        absolute = engine.settings.absolute_gap if engine.cost is engine.program.cost else None
        allowed = max(max(gap, self._gap) * abs(cost), absolute or 0.0, ABSOLUTE_GAP * engine.money)
        return math.isfinite(cost) and cost - self._bound <= allowed

    @property
    def _is_proved(self) -> bool:
        return self._is_within(0.0, self._cost)

    def _by_highs(self, patience: Watch) -> Run:
        """HiGHS's search of the whole program. What comes back is the best that is known."""
        if self._best is not None:
            self._engine.suggest(np.arange(self._engine.n), self._best)
        run = self._budget.search(self._engine, patience)
        self._keep(run.x)
        self._bound, self._effort = float(np.fmax(self._bound, run.bound)), self._effort + run.effort
        if run.status == "unbounded" or (run.status == "infeasible" and self._best is None):
            return run
        return self._known(is_optimal=run.status == "optimal")

    def _short_try(self) -> Watch:
        """HiGHS is stopped early unless it is near a proof, since a second search would have to start again."""
        budget = self._budget
        short = Patience(budget.share(0.15), self._gap, needs_plan=False)
        long = Patience(None if self._engine.settings.sets_limits else budget.share(1.0), self._gap)

        def gives_up(work: float, objective: float, bound: float) -> bool:
            is_near = math.isfinite(objective) and objective - bound <= _FAR * abs(objective)
            return (long if is_near else short)(work, objective, bound)

        return gives_up

    def _known(self, is_optimal: bool = False) -> Run:
        bound = min(self._bound, self._cost) if math.isfinite(self._bound) else math.nan
        return Run("optimal" if is_optimal else "limit", self._best, bound, self._effort)

    def _completes(self, lp: WarmLP, columns: Array, values: Array) -> bool:
        """Hold some whole numbers and dive for the others. Say whether that gave a plan."""
        lp.engine.set_bounds(columns, values, values)
        if lp.root(self._budget.share(0.1)).x is None:
            return False
        lp.round_at_once(self._counts)
        x = lp.dive(self._budget.share(0.5 if self._entries > _LARGE else 0.3))
        self._keep(None if x is None else x * self._engine.unit[: self._engine.n])
        return x is not None

    def _from_start(self, program: Program, flows: Flows, separator: Separator, start: Start) -> None:
        """Complete a start. Where it does not fit, a large program takes the LP's moves, and a small one dives."""
        columns, values = (part[program.integer[start[0]]] for part in start)
        values, budget = np.clip(np.round(values), program.low[columns], program.high[columns]), self._budget
        for _ in range(_MOVES_OF_A_START if self._entries > _LARGE else 1):
            if self._completes(WarmLP(program, flows, None, budget), columns, values):
                return
            if not (moves := _moves(program, flows, columns, values, budget)).any():
                return
            values = values + moves
        for reach in _REACHES_OF_A_REPAIR:
            held = ~flows.near(columns[moves != 0], reach, with_neighbours=reach > _REACHES_OF_A_REPAIR[0])[columns]
            if self._completes(WarmLP(program, flows, separator, budget), columns[held], values[held]):
                return

    def _from_root(self, program: Program, flows: Flows, separator: Separator) -> tuple[sparse.csr_array, Array]:
        """Find a bound and a plan. Returns the cuts `rows @ x >= low` that bind at the root."""
        engine, lp = self._engine, WarmLP(program, flows, separator, self._budget)
        root = lp.root(self._budget.share(0.3))
        rows = sparse.vstack([sparse.csr_array((0, engine.n)), *lp.engine.added], format="csr")
        low = lp.engine.low[len(program.low) :]
        if root.x is None:
            return rows[:0], low[:0]
        self._bound = max(self._bound, root.bound * engine.money)
        binds = rows @ root.x - low <= PLAN_ERROR * (1 + np.abs(low))
        # Where the cuts give a weaker bound than another method did, a dive does not beat that method's plan.
        if self._best is None or (
            root.bound * engine.money >= self._bound and not self._is_within(2 * _FAR, self._cost)
        ):
            lp.round_at_once(self._counts)
            x = lp.dive(self._budget.share(0.8 if self._entries > _LARGE else 0.3))
            self._keep(None if x is None else x * engine.unit[: engine.n])
        return rows[binds], low[binds]

    def _by_heuristics(self, start: Start | None) -> None:
        engine, whole = self._engine, _in_solver_units(self._engine)
        if (whole.low > whole.high).any():  # there is no plan to find, as HiGHS will see at once
            return
        unit, flows = engine.unit[: engine.n], Flows(whole)
        program = _without_bounds_as_rows(whole)
        separator = Separator(program, flows)
        self._counts = separator.counts if self._entries > _LARGE else []
        if start is None and self._integers > _MANY_INTEGERS:
            start = economic_setups(whole, flows, separator.setup_of)
            start = start if 2 * len(start[0]) > self._integers else None
        if start is not None:
            self._from_start(program, flows, separator, start)
        if self._best is not None and self._entries > _LARGE and not math.isfinite(self._bound):
            relaxed = WarmLP(program, flows, None, self._budget).root(self._budget)
            self._bound = -math.inf if relaxed.x is None else relaxed.bound * engine.money
        if start is None or self._best is None or self._entries <= _LARGE:
            rows, low = self._from_root(program, flows, separator)
            program = program.with_rows(-rows, -low)
            if len(low):
                engine.add_rows(rows @ sparse.diags_array(1 / unit), low, np.full(len(low), np.inf), np.ones(len(low)))
        if self._best is not None:
            is_last = self._integers > _MANY_INTEGERS
            share = 1.0 if is_last else 0.5 if self._is_within(_FAR, self._cost) else 0.85
            enough = 0.0 if is_last and engine.settings.sets_limits else _CLOSE

            def suffices(x: Array) -> bool:
                return self._is_within(enough, float(engine.cost @ (x * unit)) + engine.offset)

            budget = self._budget.share(share, follows_clock=True)
            self._keep(unit * FixAndOptimise(program, flows).improved(self._best / unit, budget, suffices))

    def run(self, start: Start | None) -> Run:
        """The best plan and bound. The caller takes away the cuts that this adds, with `Engine.scratch`."""
        engine, budget, to_the_end = self._engine, self._budget, self._engine.settings.sets_limits
        is_hard = self._integers > FEW_INTEGERS or (self._integers and self._entries > _LARGE)
        if is_hard and not engine.settings.options:
            if self._entries <= _SMALL:
                run = self._by_highs(self._short_try())
                if run.status != "limit" or not budget.clock.left:
                    return run
            self._by_heuristics(start)
            if self._best is not None:
                is_late = budget.used > (1.0 if self._entries <= _SMALL else 0.8)
                is_too_far = self._entries > _LARGE and not self._is_within(_FAR, self._cost)
                self.gave_up = not to_the_end and (self._integers > _MANY_INTEGERS or is_late or is_too_far)
                if self.gave_up or self._is_proved or not budget.clock.left:
                    return self._known()
                for name in () if to_the_end and self._entries <= _LARGE else SLOW_HEURISTICS:
                    engine.prefer(name, False)
        patience = Patience(None if to_the_end else budget.share(1.0), self._gap)
        run = self._by_highs(patience)
        self.gave_up = patience.ran_out
        return run
