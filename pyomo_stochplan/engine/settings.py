"""What the user says about how a program is to be solved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

PLAN_WORK, WINDOW_WORK = 7.0, 2.0
"""The work that a search gets, in typical seconds: for a plan, and for one window among many."""
OptionValue = bool | int | float | str


@dataclass(frozen=True)
class Settings:
    """How a program is solved.

    Attributes:
        solver: `"highs"`, or the name of another solver that Pyomo knows.
        gap: The relative gap at which an answer counts as optimal; `None` leaves that to the engine.
        absolute_gap: The same in the objective's own units. Meeting either gap is enough.
        time_limit: Seconds for one solve.
        tee: Whether the solver's log is printed.
        options: The solver's own options. They take precedence over the engine's choices.
        work: The budget of a search for whole numbers, in the seconds that its steps take on a typical machine. It
            ends the search only where the user has set no gap and no limit.
    """

    solver: str = "highs"
    gap: float | None = None
    absolute_gap: float | None = None
    time_limit: float | None = None
    tee: bool = False
    options: Mapping[str, OptionValue] = field(default_factory=dict, hash=False)
    work: float = PLAN_WORK

    @property
    def sets_limits(self) -> bool:
        """Whether the user has said when a search is to stop."""
        named = self.options.keys() & {"time_limit", "mip_rel_gap", "mip_abs_gap", "mip_max_nodes"}
        return bool(named) or (self.gap, self.absolute_gap, self.time_limit) != (None, None, None)


DEFAULTS = Settings()
