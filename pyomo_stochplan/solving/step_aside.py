"""How a short cut says that it leaves a problem to the next method. `routes.py` acts on it."""

from __future__ import annotations

import math
from typing import NamedTuple

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.features import Support


class Lead(NamedTuple):
    """What a method has found out about a planning problem, for the general method to go on from.

    Attributes:
        quantity: A plan by route and period. It may break the rules on the sizes of lots.
        bound: No plan has a lower objective.
    """

    quantity: Array
    bound: float = -math.inf


class StepAside(UnsupportedError):
    """The method does not apply. The message names the condition that fails, and its period if there is one.

    Attributes:
        start: Some columns of the model, and values for them from which the general method can start.
        lead: The same for a problem, which has no columns yet.
    """

    def __init__(self, reason: str, start: tuple[Array, Array] | None = None, lead: Lead | None = None) -> None:
        super().__init__(reason)
        self.start, self.lead = start, lead


class Undecided(StepAside):
    """The method applies, but has no answer. The general method takes over, even if the user asked for this one."""


class TargetsMissed(Undecided):
    """A kernel has found that the targets cannot be met. Only the general method can explain that."""

    def __init__(self) -> None:
        super().__init__("the targets cannot all be met")


def require_support(support: Support, problem: NetworkProblem) -> None:
    """Step aside if a problem uses a field that a method does not support."""
    if obstacle := support.obstacle(problem):
        raise StepAside(obstacle)
