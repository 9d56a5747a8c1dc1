"""Which of a policy's own periods serves for each period of the problem that it is run on."""

from __future__ import annotations

from typing import NamedTuple

from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar, calendar_of
from pyomo_stochplan.problems.date_matching import date_range_of, offset_in


class PeriodMatch(NamedTuple):
    """How a policy's periods line up with a problem's.

    Attributes:
        offset: The problem's period t is the policy's period t + offset.
        periods: The problem's periods that the policy has too, counted from 0.
        notices: What the user should be warned of.
    """

    offset: int
    periods: slice
    notices: frozenset[str] = frozenset()

    @property
    def own_periods(self) -> slice:
        """The same periods, as the policy counts them."""
        return slice(self.periods.start + self.offset, self.periods.stop + self.offset)


def match_periods(name: str, calendar: Calendar | None, system: System, stationary: bool = False) -> PeriodMatch | None:
    """Match a policy's periods to a system's by date. `None` if either has no dates, so that they go by position.

    The policy must have every period that is asked for. Where it has not, one of the same length is used by position,
    with a warning, unless the dates show that to be wrong: they overlap, and the policy's periods differ.

    Args:
        name: The policy in words.
        calendar: The dates that the policy was made for.
        system: The system.
        stationary: Whether the policy was made for data that is the same in every period.
    """
    dates = calendar_of(system.problem)
    if calendar is None or dates is None:
        return None
    ranges = f"{name} is for {date_range_of(calendar)}, but the problem is for {date_range_of(dates)}"
    offset, same_length = offset_in(calendar, dates), len(calendar) == len(dates)
    shared = range(0) if offset is None else range(max(-offset, 0), min(len(calendar) - offset, len(dates)))
    if same_length and offset != 0 and (stationary or not shared):
        notice = f"{ranges}: their periods are matched by position, and not by date"
        return PeriodMatch(0, slice(0, len(dates)), frozenset([notice]))
    asked = range(len(dates)) if system.today is None else range(system.today, system.today + 1)
    if offset is None:
        raise InputError(f"{ranges}, in periods of another kind: make one for this problem")
    if lacking := [t for t in asked if t not in shared]:
        raise InputError(f"{ranges}, so it has nothing for period {lacking[0] + 1}: make one for this problem")
    notices = []
    if shared.stop < len(dates) and asked[-1] + system.longest >= shared.stop:
        notices.append(f"{ranges}: it was not made to order what arrives after its own last period")
    return PeriodMatch(offset, slice(shared.start, shared.stop), frozenset(notices))
