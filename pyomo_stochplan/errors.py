"""The errors and the warnings that the library raises."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


class StochplanError(Exception):
    """Base class of every error that this library raises."""


class InputError(StochplanError, ValueError):
    """The data is invalid. The message names the field, and the item and period where there is one."""


class InfeasibleError(StochplanError):
    """No plan meets the targets and constraints.

    Attributes:
        shortfalls: Table of `item, period, shortfall` (and `site`, in a network): the cumulative supply that is
            missing in the plan that comes closest. Empty when no amount of supply would help.
        constraints: Names of the user's own constraints and fixed variables that take part in the conflict.
    """

    def __init__(self, message: str, shortfalls: pd.DataFrame | None = None, constraints: tuple[str, ...] = ()) -> None:
        import pandas as pd

        super().__init__(message)
        self.shortfalls = pd.DataFrame(columns=["item", "period", "shortfall"]) if shortfalls is None else shortfalls
        self.constraints = constraints


class UnsupportedError(StochplanError):
    """The method that was asked for does not apply. The message says why."""


class TooLargeError(StochplanError):
    """The work would not fit in memory, or would take days. The message gives the estimate and the limit."""


class SolveError(StochplanError):
    """The solver gave no answer: the model is unbounded, or nothing was found within the time limit."""


class ServiceWarning(UserWarning):
    """A result is usable, but a service target is missed or may not hold."""


class ModelWarning(UserWarning):
    """A model means something else in this verb than in `solve`. The message names the component."""
