"""What solving the Markov decision models shares: options, progress and time limits, and sizing a state space."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pyomo_stochplan._progress import progress
from pyomo_stochplan._tolerances import FINEST_GAP, POLICY_GAP
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.solving.options import SolveOptions


def requested_gap(problem: object, options: SolveOptions) -> float:
    """The relative gap to solve to. Refuses the options that need a Pyomo formulation."""
    name = type(problem).__name__
    if options.method == "milp":
        raise UnsupportedError(f"a {name} has no Pyomo formulation: it is solved by dynamic programming, method='dp'")
    if options.solver != "highs":
        raise UnsupportedError(f"a {name} is solved by dynamic programming, so solver={options.solver!r} has no use")
    if options.solver_options:
        raise UnsupportedError(f"a {name} is solved by dynamic programming, so options for a solver have no use")
    return POLICY_GAP if options.gap is None else max(options.gap, FINEST_GAP)


class Monitor:
    """Counts steps on a progress bar, and knows when time is up."""

    def __init__(self, advance: Callable[[float], object], time_limit: float | None) -> None:
        self._advance = advance
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit

    @property
    def expired(self) -> bool:
        return time.monotonic() > self._deadline

    def __call__(self, *bounds: float) -> bool:
        """Count a step, and say whether to stop."""
        self._advance(1)
        return self.expired


@contextmanager
def monitored(description: str, time_limit: float | None = None) -> Iterator[Monitor]:
    """A `Monitor` for the work in a `with` block."""
    with progress(description, unit="step") as advance:
        yield Monitor(advance, time_limit)


def grown(limits: Sequence[int], edges: Sequence[float], tolerance: float) -> list[int]:
    """Larger limits: all of them a little, and by half those whose edge has more probability than `tolerance`."""
    return [math.ceil(limit * (1.5 if edge > tolerance else 1.15)) + 2 for limit, edge in zip(limits, edges)]


def has_settled(cost: float, previous: float, edges: Sequence[float], gap: float, tolerance: float) -> bool:
    """Whether a state space is large enough: growing it left the cost as it was, and little lies on its edges."""
    return abs(cost - previous) <= gap * cost and max(edges) <= tolerance
