"""How hard HiGHS works on a program: its options, and when a search is given up.

Every limit here counts work and not time, so the same input gives the same answer on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_stochplan._tolerances import FINE_SOLVER_ERROR, TINY
from pyomo_stochplan.engine.backends.highs import Engine, Run
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.settings import OptionValue

Watch = Callable[[float, float, float], bool]
"""Whether a search should stop, given its work so far, its best objective and its bound."""
FEW_INTEGERS = 60
_LARGE_LP, _DANTZIG, _DEVEX = 30_000, 0, 1
SLOW_HEURISTICS = (
    *(f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")),
    "mip_find_analytic_centre",
)
"""These take most of the time of a small search, and add little to one that starts from a good plan."""
_USUAL_ENTRIES, _MOST_FOR_SIZE = 12_000, 1.8
_OVERRUN, _LONG_SPENT = 4.0, 1e3
_MOST_WITHOUT_PLAN = 120.0
"""The work after which a search that has found no plan at all is given up."""
_PASS, _LP, _LP_STEP = (2e-3, 5e-8), (9e-4, 8e-7), (3e-5, 5e-9)
_MILP, _MILP_STEP, _NODE, _ROOT_ROUND = (3e-3, 6e-6), (1.4e-4, 0.0), (1e-4, 1.2e-6), (0.0, 1.8e-5)
"""Measured seconds for each step. A pair is a fixed part, and a part for each row and column, or for each entry."""


def highs_options(program: Program, has_curves: bool) -> dict[str, OptionValue]:
    """The options that were fastest on a varied set of planning models."""
    options: dict[str, OptionValue] = {}
    if program.integer.sum() <= FEW_INTEGERS:  # these take most of a small model's time
        options |= dict.fromkeys(SLOW_HEURISTICS, False)
    # Cuts in the tree slow a search among set-ups, but one among whole lots or trucks can stall without them.
    counts = program.integer & (program.high[: program.columns] - program.low[: program.columns] > 1)
    options["mip_allow_cut_separation_at_nodes"] = bool(counts.any())
    if program.columns > _LARGE_LP and not program.integer.any() and program.ties.any():
        # On large planning LPs, steepest-edge pricing takes twice as long, and more.
        plain = not has_curves and np.count_nonzero(program.ties[0]) > program.columns / 2
        options["simplex_dual_edge_weight_strategy"] = _DANTZIG if plain else _DEVEX
    if has_curves:
        options["primal_feasibility_tolerance"] = FINE_SOLVER_ERROR
    return options


def _seconds(step: tuple[float, float], size: int) -> float:
    return step[0] + step[1] * size


class Budget:
    """An amount of work, in the seconds that it takes on a typical machine. It is worked out from counts of steps.

    Attributes:
        clock: The user's time limit, which holds besides.
    """

    def __init__(self, work: float, clock: Clock, whole: Budget | None = None, seconds: float = math.inf) -> None:
        """A budget that is a share of a `whole` one charges that too. It also ends after so many `seconds`."""
        self.clock, self._work, self._spent, self._whole = clock, work, 0.0, whole
        self._seconds, self._time_at_start = seconds, clock.left

    @classmethod
    def for_program(cls, program: Program, work: float, clock: Clock) -> Budget:
        """A large program gets up to `_MOST_FOR_SIZE` times the work."""
        return cls(work * min(max(program.matrix.nnz / _USUAL_ENTRIES, 1) ** 0.5, _MOST_FOR_SIZE), clock)

    def share(self, share: float, follows_clock: bool = False) -> Budget:
        """A share of the work and the time that are left. If it `follows_clock`, a time limit alone decides."""
        work = math.inf if follows_clock and self.clock.limit else share * max(self._work - self.spent, 0.0)
        part = Budget(work, self.clock, self._whole or self, share * self.clock.left)
        part._spent = -part.spent
        return part

    @property
    def spent(self) -> float:
        return self._spent + (self._whole.spent if self._whole else 0.0)

    def used_with(self, more: float) -> float:
        """The share that is used, of the work or else of the time, once so much more work is done."""
        of_time = (self._time_at_start - self.clock.left) / max(self._seconds, TINY) if self.clock.limit else 0.0
        return max((self.spent + more) / self._work if self._work > 0 else _LONG_SPENT, of_time)

    @property
    def used(self) -> float:
        return self.used_with(0.0)

    @property
    def is_spent(self) -> bool:
        return self.used >= 1 or not self.clock.left

    def _count(self, work: float) -> None:
        (self._whole or self)._spent += work

    def count_pass(self, entries: int) -> None:
        """Count a pass over a matrix, outside the solver."""
        self._count(_seconds(_PASS, entries))

    def count_lp(self, engine: Engine, is_warm: bool) -> None:
        """Count the LP that an engine has just solved. From a cold start, presolve leaves steps that are cheap."""
        size, iterations = len(engine.low), engine.highs.getInfo().simplex_iteration_count
        step = _seconds(_LP_STEP, size + engine.highs.getNumNz() if is_warm else size // 10)
        self._count(_seconds(_LP, size) + iterations * step)

    def search(self, engine: Engine, patience: Watch | None = None) -> Run:
        """Run HiGHS on an engine's MILP, and count the work.

        While it runs, HiGHS tells only of its nodes and of each round of cuts at the root. A search that is watched is
        counted by those, and another by its simplex iterations.
        """
        size, looks, work = len(engine.low), 0, 0.0

        def give_up(nodes: int, objective: float, bound: float) -> bool:
            nonlocal looks, work
            looks += not nodes
            work = nodes * _seconds(_NODE, size) + looks * _seconds(_ROOT_ROUND, size)
            return patience is not None and patience(work, objective, bound)

        run = engine.run(self.clock, give_up)
        self._count(_seconds(_MILP, size) + (work if patience else run.effort * _seconds(_MILP_STEP, size)))
        return run


class Patience:
    """Watches one search of HiGHS, and says when it is to be given up.

    Once the budget is spent, a search goes on only while its pace would close the gap within `_OVERRUN` times that.

    Args:
        budget: The work that it gets; `None` lets it run to the end.
        gap: The relative gap that the search is to reach.
        needs_plan: Whether a search without any plan goes on, up to `_MOST_WITHOUT_PLAN`.
    """

    def __init__(self, budget: Budget | None, gap: float, needs_plan: bool = True) -> None:
        self._budget, self._wanted, self._needs_plan = budget, gap, needs_plan
        self._checkpoint, self._last = 0.5, (0.0, math.inf)
        self.ran_out = False

    def __call__(self, work: float, objective: float, bound: float) -> bool:
        if self._budget is None or self.ran_out or (used := self._budget.used_with(work)) < self._checkpoint:
            return self.ran_out
        left = objective - bound - self._wanted * abs(objective)
        if not math.isfinite(left):
            self.ran_out = used >= 1 and (not self._needs_plan or work >= _MOST_WITHOUT_PLAN)
            return self.ran_out
        before, left_before = self._last
        pace = (left_before - left) / (used - before) if math.isfinite(left_before) else 0.0
        self.ran_out = used >= 1 and not left < pace * (_OVERRUN - used)
        self._checkpoint, self._last = max(1.0, 1.25 * used), (used, left)
        return self.ran_out
