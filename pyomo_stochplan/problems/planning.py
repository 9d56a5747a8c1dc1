"""Capacitated planning of several items from several sources."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import pandas as pd

from pyomo_stochplan._checks import assign, choice, distinct, function_of_block, members, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import CalendarLike, as_calendar, same_fields
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.tabulate import tabulate
from pyomo_stochplan.problems.items import Item, Resource, Source, knowing_items


@dataclass(frozen=True)
class PlanningProblem:
    """What to make or buy, when and where, so that each item's service target holds at the least cost.

    Args:
        periods: The horizon T. Periods are 1..T.
        items: The items.
        sources: Where they come from. A site that is only fed by lanes has none.
        resources: Further limits, shared between sources.
        holding: `"net"` charges holding cost on expected net stock, which is linear. `"on_hand"` charges it on
            expected stock on hand, which is the true cost.
        strategy: `"static"` fixes all quantities now. `"static_dynamic"` fixes the order periods now, and orders up
            to a level in each.
        terminal: Whether items with a `SoftTarget` end at their quantile `"per_item"`, or only in `"aggregate"`,
            weighted by capacity usage.
        calendar: The periods' dates, for results, plots and messages: a pandas `PeriodIndex` or `DatetimeIndex`, or a
            first period such as `"2027-01"`, `"2027-W05"` or `"2027-Q1"`. The problem keeps it as such an index.
        customize: A function that adds your own variables, constraints, costs and state to the problem's block. It is
            part of the model in every verb, and in a block that is built from the problem.

    Examples:
        Demand in period 2 is above the capacity, so some of it is made in period 1:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", demand=[6, 14, 8], holding_cost=1)
        >>> problem = sp.PlanningProblem(periods=3, items=[item], sources=[sp.Source("plant", capacity=10)])
        >>> sp.solve(problem).production.quantity.tolist()
        [10.0, 10.0, 8.0]
    """

    periods: int
    items: Sequence[Item]
    sources: Sequence[Source] = ()
    resources: Sequence[Resource] = ()
    holding: str = "net"
    strategy: str = "static"
    terminal: str = "per_item"
    calendar: CalendarLike | None = field(default=None, hash=False)
    customize: Callable[[Any], object] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        function_of_block(self.customize)
        assign(
            self,
            periods=whole(self.periods, "periods", minimum=1),
            items=members(self.items, Item, "items"),
            sources=members(self.sources, Source, "sources"),
            resources=members(self.resources, Resource, "resources"),
        )
        assign(self, calendar=as_calendar(self.calendar, self.periods))
        choice(self.holding, ("net", "on_hand"), "holding")
        choice(self.strategy, ("static", "static_dynamic"), "strategy")
        choice(self.terminal, ("per_item", "aggregate"), "terminal")
        if not self.items:
            raise InputError("items is empty: a problem needs at least one")
        distinct((item.name for item in self.items), "items")
        item_names = {item.name for item in self.items}
        assign(self, sources=tuple(knowing_items(source, item_names) for source in self.sources))
        assign(self, resources=tuple(knowing_items(resource, item_names) for resource in self.resources))
        distinct((source.name for source in self.sources), "sources")
        distinct([*(s.name for s in self.sources), *(r.name for r in self.resources)], "sources and resources")
        data = tabulate(
            self.periods, self.items, self.sources, self.resources, self.holding, self.strategy, self.terminal
        )
        assign(self, _arrays=data)

    @classmethod
    def from_tables(
        cls,
        items: pd.DataFrame,
        sources: pd.DataFrame | None,
        demand: pd.DataFrame | Mapping[str, Any] | None,
        routes: pd.DataFrame | None = None,
        capacity: pd.DataFrame | None = None,
        components: pd.DataFrame | None = None,
        receipts: pd.DataFrame | None = None,
        *,
        settings: pd.DataFrame | None = None,
        columns: Mapping[str, str | None] | None = None,
        **others: Any,
    ) -> PlanningProblem:
        """A problem from DataFrames. A `period` is a number or a date, and dates set the calendar.

        A blank cell takes the field's default; in `demand` it is an error. So is a name that is unknown. A warning
        names each column or row that is left out, and each blank that means free or unlimited beside others' figures.

        Args:
            items: `item`, and any field of `Item`. A number under `service` is the level of `NoStockout`, and one
                under `fill_rate` that of `FillRate`.
            sources: `source`, and any field of `Source`.
            demand: `item, period, mean`, with `sd` for normal demand, and any field of `Item` that differs by period.
                Or known demand with periods in rows and items in columns. Or a dict by item, such as `fit` gives,
                whose periods are those that follow its history.
            routes: `item, source`, and any field of `Source` that differs by item. Only these pairs exist.
            capacity: `source, period, capacity`, and any other field of `Source` that differs by period.
            components: `item, component, quantity`.
            receipts: `item, period, quantity`. Or earlier results of `orders` put together, of which those that arrive
                before the first period are left out.
            settings: `setting, value`: further arguments of the problem, as `to_tables` gives them.
            columns: What your own headers mean, as in `{"Lagerkosten": "holding_cost", "UoM": None}`. `None` leaves
                a column out.
            **others: Further arguments of the problem, such as `holding`, `calendar`, `periods` or `customize`.

        Examples:
            >>> problem = PlanningProblem.from_tables(
            ...     items=pd.DataFrame({"item": ["shirt"], "holding_cost": [1]}),
            ...     sources=pd.DataFrame({"source": ["plant"], "capacity": [12]}),
            ...     demand=pd.DataFrame({"period": ["2027-01", "2027-02"], "shirt": [8, 15]}),
            ... )
            >>> problem.periods, str(problem.calendar[-1])
            (2, '2027-02')
        """
        # The reader is built on this module. This is the one import that goes up the layers.
        from pyomo_stochplan.files.problems.from_frames import from_frames

        frames = (items, sources, demand, routes, capacity, components, receipts, settings)
        return from_frames(cls, frames, columns, others)

    def to_tables(self) -> dict[str, pd.DataFrame]:
        """The tables from which `from_tables(**tables)` makes this problem again, with its demand period by period."""
        from pyomo_stochplan.problems.tables import to_tables  # it is built on this module

        return to_tables(self)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if type(other) is type(self) else NotImplemented

    def __deepcopy__(self, memo: dict[int, object]) -> PlanningProblem:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, entry.name) for entry in fields(self))


def arrays_of(problem: PlanningProblem) -> PlanningData:
    """The problem as arrays, which were laid out when it was made."""
    return vars(problem)["_arrays"]
