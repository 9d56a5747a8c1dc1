"""What the guards of the kernels share: the form of their answer, and the net requirements that they plan for."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING
from pyomo_stochplan.blocks.readout.status import SolveRecord


@dataclass(frozen=True)
class Answer:
    """A kernel's plan: each site's production by route and period, and each lane's flow."""

    reason: str
    production: list[Array]
    flows: list[Array] = field(default_factory=list)
    slack: float = 0.0
    """How far above its proved bound the plan's cost lies."""
    optimal: bool = True

    @property
    def record(self) -> SolveRecord:
        return SolveRecord("optimal" if self.optimal else "feasible", self.slack, "dp", self.reason)


def period_of(where: Array) -> int:
    """The first period, counted from 1, in which a table by row and period is true anywhere."""
    return int(np.atleast_2d(where).any(axis=0).argmax()) + 1


def net_requirements(floor: Array, free: Array) -> Array:
    """What must arrive in each period if nothing arrives early. A rounding error must not call for a set-up."""
    steps = np.diff(np.maximum.accumulate(np.maximum(floor - free, 0), axis=-1), prepend=0.0)
    return np.where(steps > NOTHING / 10 + 2 * np.finfo(float).eps * np.abs(floor), steps, 0.0)
