"""The limits under which the engine runs: a time that the user has set, or an amount of work."""

from __future__ import annotations

import math
import time

from pyomo_stochplan.errors import SolveError

_LEAST_ENTRIES = 500
"""A node of a smaller program takes about as long as one of this size."""
_NODES_FOR_AN_LP, _NODES_FOR_A_ROOT = 2, 50


class NoSolutionInTime(SolveError):
    """A limit ended the search before it had found any solution."""


class Clock:
    """The time that is left of a limit."""

    def __init__(self, seconds: float | None = None) -> None:
        self.limit = seconds
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def no_solution(self) -> NoSolutionInTime:
        """The error for a search that was stopped before it had a solution."""
        if self.limit is None:
            return NoSolutionInTime(
                "no solution was found within the usual work, or the limits that the solver's options set. With a gap "
                "or a time_limit, the search goes on"
            )
        return NoSolutionInTime(f"no solution was found within the time limit of {self.limit:g} s")

    def nodes_left(self, entries: int) -> float:
        """The most nodes that the next search may visit, in a program whose matrix has so many entries."""
        return math.inf

    def count_run(self, entries: int, nodes: int | None) -> None:
        """Take note of a search that visited so many nodes, or with `None`, of an LP."""


class Allowance(Clock):
    """A clock that runs out after an amount of work, and so at the same point on every machine.

    Args:
        work: In nodes times entries of the matrix, over all the runs.
    """

    def __init__(self, work: float) -> None:
        super().__init__()
        self._work = work

    @property
    def left(self) -> float:
        return math.inf if self._work > 0 else 0.0

    def nodes_left(self, entries: int) -> float:
        return max(math.ceil(self._work / max(entries, _LEAST_ENTRIES)), 0)

    def count_run(self, entries: int, nodes: int | None) -> None:
        self._work -= max(entries, _LEAST_ENTRIES) * (_NODES_FOR_AN_LP if nodes is None else _NODES_FOR_A_ROOT + nodes)
