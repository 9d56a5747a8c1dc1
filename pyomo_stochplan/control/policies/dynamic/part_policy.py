"""What training leaves behind for one part: its programs and cuts, which turn states into decisions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.tune.dynamic.stages.parts import Part
from pyomo_stochplan.errors import InfeasibleError, SolveError
from stochplan_solvers.cutting import Chance, decide, operate
from stochplan_solvers.period_program import (
    FAR_COST,
    INFEASIBLE,
    SOLVED,
    UNBOUNDED,
    UNPROVED,
    Bases,
    Cuts,
    Programs,
    new_bases,
    new_scratch,
)

Tables = TypeVar("Tables", Programs, Cuts, Bases)
MISSED = 1e-6
"""A row whose slack is larger is missed."""
_TIE_BREAK = 1e-7
_SETTLING = 30


def check_status(status: int, when: str) -> None:
    """Raise the error that a kernel's status stands for."""
    if status == INFEASIBLE:
        raise InfeasibleError(f"{when}, no decisions meet the constraints of customize")
    if status == UNBOUNDED:
        raise SolveError(f"{when}, the model is unbounded: some decision earns money without limit")
    if status not in (SOLVED, UNPROVED):
        raise SolveError(f"{when}, the program could not be solved: its numbers differ too much in size")


def forbidding_cost(part: Part) -> float:
    """A cost for each unit that only a missed row reaches."""
    penalties = np.array([stage.cost[part.slacks] for stage in part.stages])
    return 0.3 * float(penalties[penalties > 0].min(initial=1e30))


def copied(tables: Tables) -> Tables:
    """The same tables in plain arrays of their own. Those that a worker receives may be read-only."""
    fields: list[Any] = [np.array(field, order="C") if isinstance(field, np.ndarray) else field for field in tables]
    return type(tables)(*fields)


@dataclass(frozen=True, eq=False)
class Rule:
    """A part's policy.

    Attributes:
        programs: Its programs, in which no two decisions cost quite the same.
        cuts: Their cuts.
        usual: By period, the basis of a usual state, from which each decision starts.
        forbidding: As for `solve_whole`.
        columns: The model's column of each decision, entry of the state, and the one.
        scales: The size of a unit of each.
        decisions: The number of decisions.
    """

    programs: Programs
    cuts: Cuts
    usual: Bases
    forbidding: float
    columns: Array
    scales: Array
    decisions: int


def without_ties(programs: Programs, decisions: int) -> Programs:
    """The same programs, but of equally good decisions they take less, and from the first source."""
    towards_a_bound = np.where(np.isfinite(programs.low), 1.0, np.where(programs.high < FAR_COST, -1.0, 0.0))
    cost = programs.cost.copy()
    cost[:, :decisions] += _TIE_BREAK * towards_a_bound[:, :decisions] * np.sqrt(np.linspace(1, 2, decisions))
    return programs._replace(cost=cost)


def rule_of(part: Part, programs: Programs, cuts: Cuts, mean: Chance) -> Rule:
    """The rule that follows some cuts."""
    n, room = part.decisions, int(cuts.counts.max())
    programs = without_ties(programs, n)
    tables = {name: getattr(cuts, name)[..., :room] for name in ("slopes", "levels", "depths", "used")}
    cuts = copied(cuts._replace(**tables, origins=cuts.origins[:, :, :0]))
    usual, forbidding = new_bases(programs), forbidding_cost(part)
    demand = np.repeat(mean.means[None, :, 0], _SETTLING if len(programs.cost) == 1 else 1, axis=1)
    scratch = new_scratch(programs, cuts)
    room_for_results = np.zeros(demand.shape[:2]), np.zeros(0)
    operate(programs, cuts, usual, usual, mean, scratch, part.opening, demand, 0.0, *room_for_results)
    return Rule(programs, cuts, usual, forbidding, part.columns, part.scales, n)


class RuleAtWork:
    """A rule with room to work in."""

    def __init__(self, rule: Rule) -> None:
        self._rule, self._tables = rule, (copied(rule.programs), copied(rule.cuts), copied(rule.usual))
        self._bases, self._scratch = new_bases(rule.programs), new_scratch(rule.programs, rule.cuts)

    @property
    def work(self) -> float:
        """The arithmetic steps so far."""
        return float(self._scratch.work[0])

    def decide(self, t: int, table: Array) -> int:
        """Fill in the rule's decisions in a table by the model's column and path, and return the status."""
        rule, n = self._rule, self._rule.decisions
        states = np.ascontiguousarray(table[rule.columns[n:-1]].T / rule.scales[n:-1])
        decisions = np.empty((len(states), n))
        status = decide(*self._tables, self._bases, self._scratch, t, states, rule.forbidding, decisions)
        table[rule.columns[:n]] = (decisions * rule.scales[:n]).T if status == SOLVED else 0
        return status

    def run(self, mean: Chance, opening: Array, demand: Array) -> tuple[Array, Array]:
        """As `operate`: the costs by path and period, infinite if the rule fails, and the largest decisions."""
        costs, largest, forbidding = np.zeros(demand.shape[:2]), np.zeros(self._rule.decisions), self._rule.forbidding
        status = operate(*self._tables, self._bases, mean, self._scratch, opening, demand, forbidding, costs, largest)
        return (costs if status == SOLVED else costs + np.inf), largest
