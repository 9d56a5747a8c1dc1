"""What a problem takes over from the periods before it: the dates that follow a fit, and earlier orders."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyomo_stochplan._checks import known
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.fitting.origin import origin_of
from pyomo_stochplan.files.wording import warn
from pyomo_stochplan.problems.calendar import Calendar, calendar_of, same_calendar
from pyomo_stochplan.problems.date_matching import date_range_of, has_dates, periods_after
from pyomo_stochplan.problems.order_table import as_one_table, is_order_table, still_open
from pyomo_stochplan.problems.planning import PlanningProblem


def calendar_of_fit(demands: Iterable[Demand], periods: int) -> Calendar | None:
    """The periods that follow the history which the demands were fitted to, if it has dates."""
    origins = dict.fromkeys(found[0] for d in demands if isinstance(d, Fitted) and (found := origin_of(d)))
    following = [periods_after(o.history.index, periods) for o in origins if has_dates(o.history.index)]
    calendars = [calendar for calendar in following if calendar is not None]
    for other in calendars[1:]:
        if not same_calendar(calendars[0], other):
            warn(
                f"some demand was fitted for {date_range_of(calendars[0])}, and some for {date_range_of(other)}: "
                "their periods are matched by position, and neither sets the calendar"
            )
            return None
    return calendars[0] if calendars else None


def are_earlier_orders(receipts: object) -> bool:
    """Whether receipts are a table such as `orders` gives, with the arrival in a column of its own."""
    return is_order_table(receipts) and (isinstance(receipts, list | tuple) or "arrival" in as_one_table(receipts))


def with_earlier_orders(problem: PlanningProblem, orders: Any) -> PlanningProblem:
    """A problem with those of some orders as its receipts that arrive in its first period or later."""
    arrivals, doubt = still_open(orders, calendar_of(problem), 1, "receipts")
    if doubt:
        warn(doubt)
    names = dict.fromkeys(item.name for item in problem.items)
    for name in arrivals:
        known(name, names, "receipts", "item")
    items = [replace(item, receipts=arrivals[item.name]) if item.name in arrivals else item for item in problem.items]
    return replace(problem, items=items) if arrivals else problem
