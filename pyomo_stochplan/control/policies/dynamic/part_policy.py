"""What training leaves behind for one part: its programs and cuts, which turn states into decisions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InfeasibleError, SolveError
from stochplan_solvers.dynamic.cutting import Chance, decide, operate
from stochplan_solvers.dynamic.period_program import (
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


def check_status(status: int, when: str) -> None:
    """Raise the error that a kernel's status stands for."""
    if status == INFEASIBLE:
        raise InfeasibleError(f"{when}, no decisions meet the constraints of customize")
    if status == UNBOUNDED:
        raise SolveError(f"{when}, the model is unbounded: some decision earns money without limit")
    if status not in (SOLVED, UNPROVED):
        raise SolveError(f"{when}, the program could not be solved: its numbers differ too much in size")


def copied(tables: Tables) -> Tables:
    """The same tables in plain arrays of their own. Those that a worker receives may be read-only."""
    fields: list[Any] = [np.array(field, order="C") if isinstance(field, np.ndarray) else field for field in tables]
    return type(tables)(*fields)


@dataclass(frozen=True, eq=False)
class PartPolicy:
    """A part's policy.

    Attributes:
        programs: Its programs, in which no two decisions cost quite the same.
        cuts: Their cuts.
        usual: By period, the basis of a usual state, from which each decision starts.
        rounding_limit: An order is made whole unless that costs more than this for each unit of change; 0 for never.
        columns: The model's column of each decision, entry of the state, and the constant 1.
        scales: The size of a unit of each.
        decisions: The number of decisions.
    """

    programs: Programs
    cuts: Cuts
    usual: Bases
    rounding_limit: float
    columns: Array
    scales: Array
    decisions: int


class PartDecider:
    """A part's policy at work, with its own scratch arrays so that threads do not share any."""

    def __init__(self, policy: PartPolicy) -> None:
        self._policy, self._tables = policy, (copied(policy.programs), copied(policy.cuts), copied(policy.usual))
        self._bases, self._scratch = new_bases(policy.programs), new_scratch(policy.programs, policy.cuts)

    @property
    def work(self) -> float:
        """The arithmetic steps so far."""
        return float(self._scratch.work[0])

    def decide(self, t: int, table: Array) -> int:
        """Fill in the policy's decisions in a table by the model's column and path, and return the status."""
        policy, n = self._policy, self._policy.decisions
        states = np.ascontiguousarray(table[policy.columns[n:-1]].T / policy.scales[n:-1])
        decisions = np.empty((len(states), n))
        status = decide(*self._tables, self._bases, self._scratch, t, states, policy.rounding_limit, decisions)
        table[policy.columns[:n]] = (decisions * policy.scales[:n]).T if status == SOLVED else 0
        return status

    def run(self, mean: Chance, opening: Array, demand: Array) -> tuple[Array, Array]:
        """As `operate`: the costs by path and period, infinite if the policy fails, and the largest decisions."""
        costs, largest = np.zeros(demand.shape[:2]), np.zeros(self._policy.decisions)
        limit = self._policy.rounding_limit
        status = operate(*self._tables, self._bases, mean, self._scratch, opening, demand, limit, costs, largest)
        return (costs if status == SOLVED else costs + np.inf), largest
