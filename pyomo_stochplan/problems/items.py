"""What is planned, and where it comes from."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pyomo_stochplan._checks import (
    FrozenDict,
    Numbers,
    as_dict,
    assign,
    distinct,
    in_period_order,
    is_sequence,
    label,
    limit,
    number,
    profile,
    text_index,
    whole,
)
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.costs import PiecewiseCost
from pyomo_stochplan.problems.service import Service, SoftTarget, check_attainable, check_service

ByItem: TypeAlias = Numbers | Mapping[str, Numbers]
Part = TypeVar("Part")

_SELLING_FIELDS = frozenset(["price", "lost_sale_cost", "salvage_value", "min_inventory"])


def names(values: Any, field: str) -> tuple[str, ...] | None:
    """Distinct names, given as such or by the objects that bear them; `None` stands for all."""
    if values is None:
        return None
    listed = sorted(values) if isinstance(values, set | frozenset) else values if is_sequence(values) else [values]
    result = tuple(label(value.name if isinstance(value, Item | Source) else value, field) for value in listed)
    if not result:
        raise InputError(f"{field} is empty; leave it out to mean all")
    distinct(result, field)
    return result


class _Labelled(tuple[float, ...]):
    """The values of a Series with text labels. They are by period, unless the labels turn out to be items' names."""

    labels: tuple[str, ...]


def by_item(value: Any, check: Callable[[Any, str], Any], field: str) -> Any:
    """One checked value for all items, or a frozen dict of them by name."""
    if isinstance(value, _Labelled):
        return value
    labels = text_index(value)
    if labels and check is profile and not any(map(is_sequence, value)):
        by_label = _Labelled(np.atleast_1d(profile(value, field)).tolist())
        by_label.labels = text_index(in_period_order(value, field))
        return by_label
    if labels or isinstance(value, Mapping):
        entries = as_dict(value, field).items()
        return FrozenDict({label(name, field): check(entry, f"{field} for item {name!r}") for name, entry in entries})
    return check(value, field)


def knowing_items(part: Part, item_names: Set[str]) -> Part:
    """A source, resource or shipping in which each Series that is labelled by the problem's items has become a dict."""
    changes: dict[str, Any] = {}
    for name, value in vars(part).items():
        if isinstance(value, _Labelled) and not item_names.isdisjoint(value.labels):
            distinct(value.labels, f"{name} of {getattr(part, 'name', 'shipping')!r}")
            changes[name] = dict(zip(value.labels, value))
    return replace(part, **changes) if changes else part  # type: ignore[type-var]


def by_period(value: Any, field: str) -> FrozenDict[int, float]:
    """Quantities by period, as a frozen dict."""
    if not hasattr(value, "items"):
        raise InputError(f"{field} must be a dict of {{period: quantity}}, not {value!r:.60}")
    entries = as_dict(value, field).items()
    return FrozenDict(
        {whole(t, f"a period in {field}", minimum=1): number(q, f"{field} in period {t}") for t, q in entries}
    )


def _multiple(value: Any, field: str) -> float | None:
    return None if value is None else number(value, field, positive=True)


@dataclass(frozen=True)
class Item:
    """A product or part that is kept in stock.

    Args:
        name: Unique within a problem.
        demand: A `Demand`, a frozen `scipy.stats` distribution, known numbers, or a list of those by period.
        holding_cost: Cost of a unit in stock at the end of a period.
        service: The target for random demand.
        backorder_cost: Cost of a unit in backlog at the end of a period. Without it, known demand must be met.
        initial_inventory: Opening stock; negative for an opening backlog.
        receipts: Open orders, as `{period of arrival: quantity}`.
        final_inventory: A floor on expected net stock at the end of the horizon.
        max_inventory: A ceiling on expected net stock at the end of each period.
        components: `{item: quantity}` that one unit consumes when its order is released.
        price: Earned on each unit of a period's demand that is not lost.
        lost_sale_cost: With this (0 counts), demand that is not met in its period is lost, and each such unit costs
            this much and earns nothing. It excludes `backorder_cost`.
        salvage_value: Earned on each unit on hand at the end of the horizon; negative for a cost of disposal.
        min_inventory: A floor on expected net stock, in the periods that an order can reach.

    Examples:
        A bike takes two wheels, and four wheels are in stock:

        >>> import pyomo_stochplan as sp
        >>> bike = sp.Item("bike", demand=[5], components={"wheel": 2})
        >>> wheel = sp.Item("wheel", initial_inventory=4)
        >>> plan = sp.solve(sp.PlanningProblem(1, [bike, wheel], [sp.Source("plant", unit_cost=1)]))
        >>> dict(zip(plan.production["item"], plan.production.quantity))
        {'bike': 5.0, 'wheel': 6.0}
    """

    name: str
    demand: Any = 0
    holding_cost: Numbers = 0
    service: Service | None = None
    backorder_cost: Numbers | None = None
    initial_inventory: float = 0
    receipts: Mapping[int, float] = field(default_factory=dict)
    final_inventory: float | None = None
    max_inventory: Numbers | None = None
    components: Mapping[str, float] = field(default_factory=dict)
    price: Numbers = 0
    lost_sale_cost: Numbers | None = None
    salvage_value: float = 0
    min_inventory: Numbers | None = None

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if clashing := sorted(_SELLING_FIELDS & {*vars(cls), *inspect.get_annotations(cls)}):
            warnings.warn(
                f"{cls.__name__} defines {', '.join(clashing)}, which Item has too, and which the library counts in "
                "its plans and costs. If you mean something of your own by it, give it another name",
                stacklevel=2,
            )

    def __post_init__(self) -> None:
        of = f"of item {label(self.name, 'the name of an item')!r}"
        check_service(self.service, f"service {of}")
        if isinstance(self.service, SoftTarget) and self.backorder_cost is not None:
            raise InputError(f"the SoftTarget {of} sets its own shortage cost: give it or backorder_cost, not both")
        components = as_dict(self.components, f"components {of}") or {}
        if not isinstance(components, Mapping):
            raise InputError(f"components {of} must be a dict of {{item: quantity}}, not {self.components!r:.60}")
        assign(
            self,
            name=str(self.name),
            demand=as_demand(self.demand, f"demand {of}"),
            holding_cost=profile(self.holding_cost, f"holding_cost {of}"),
            initial_inventory=number(self.initial_inventory, f"initial_inventory {of}", signed=True),
            receipts=by_period({} if self.receipts is None else self.receipts, f"receipts {of}"),
            max_inventory=limit(self.max_inventory, f"max_inventory {of}"),
            components=by_item(components, lambda q, f: number(q, f, positive=True), f"components {of}"),
        )
        check_attainable(self.service, self.demand, f"service {of}")
        if self.backorder_cost is not None:
            assign(self, backorder_cost=profile(self.backorder_cost, f"backorder_cost {of}"))
        if self.final_inventory is not None:
            assign(self, final_inventory=number(self.final_inventory, f"final_inventory {of}", signed=True))
        self._check_selling(of)

    def _check_selling(self, of: str) -> None:
        assign(self, price=profile(self.price, f"price {of}"))
        assign(self, salvage_value=number(self.salvage_value, f"salvage_value {of}", signed=True))
        if self.min_inventory is not None:
            assign(self, min_inventory=profile(self.min_inventory, f"min_inventory {of}", signed=True))
        if self.lost_sale_cost is None:
            return
        assign(self, lost_sale_cost=profile(self.lost_sale_cost, f"lost_sale_cost {of}"))
        if self.backorder_cost is not None or isinstance(self.service, SoftTarget):
            other = "a SoftTarget, which charges a backlog" if self.backorder_cost is None else "backorder_cost"
            raise InputError(f"unmet demand {of} is either lost or waits: give lost_sale_cost or {other}, not both")
        if self.initial_inventory < 0:
            raise InputError(f"initial_inventory {of} is negative, but with a lost_sale_cost there is no backlog")


@dataclass(frozen=True)
class Source:
    """A plant, line or supplier.

    `unit_cost`, `usage`, `lead_time`, `setup_cost`, `setup_time`, `min_lot` and `lot_multiple` may each be a dict by
    item name. A dict of `unit_cost` must name every item of the source; in the others, a missing item gets the default.

    Args:
        name: Unique within a problem.
        items: The names of the items that it supplies; all of them by default.
        unit_cost: Cost of a unit, in the period of its release.
        capacity: Regular capacity in each period, shared by the items.
        usage: Capacity that a unit takes.
        lead_time: Whole periods from release to arrival. With 0, an order serves the demand of its own period.
        setup_cost: Cost of making an item at all in a period.
        setup_time: Capacity that this takes.
        min_lot: The least quantity of an item, if any is made.
        lot_multiple: Quantities are whole multiples of this.
        overtime_cost: Cost of a unit of capacity beyond `capacity`. Without it there is no overtime.
        overtime_limit: The most overtime in a period.
        capacity_cost: A further cost of the capacity used in a period: a `PiecewiseCost` (or a list of one for each
            period), or a convex function of an array of loads.

    Examples:
        The plant is used to its capacity, and the partner supplies the rest in boxes of five:

        >>> import pyomo_stochplan as sp
        >>> plant = sp.Source("plant", unit_cost=4, capacity=8)
        >>> partner = sp.Source("partner", unit_cost=6, lot_multiple=5)
        >>> plan = sp.solve(sp.PlanningProblem(1, [sp.Item("shirt", demand=18)], [plant, partner]))
        >>> dict(zip(plan.production.source, plan.production.quantity))
        {'plant': 8.0, 'partner': 10.0}
    """

    name: str
    items: Sequence[str] | None = None
    unit_cost: ByItem = 0
    capacity: Numbers | None = None
    usage: ByItem = 1
    lead_time: int | Mapping[str, int] = 0
    setup_cost: ByItem = 0
    setup_time: ByItem = 0
    min_lot: ByItem = 0
    lot_multiple: float | Mapping[str, float] | None = None
    overtime_cost: Numbers | None = None
    overtime_limit: Numbers | None = None
    capacity_cost: PiecewiseCost | Sequence[PiecewiseCost] | Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        of = f"of source {label(self.name, 'the name of a source')!r}"
        for name in ("unit_cost", "usage", "setup_cost", "setup_time", "min_lot"):
            assign(self, **{name: by_item(getattr(self, name), profile, f"{name} {of}")})
        assign(
            self,
            name=str(self.name),
            items=names(self.items, f"items {of}"),
            capacity=limit(self.capacity, f"capacity {of}"),
            lead_time=by_item(self.lead_time, whole, f"lead_time {of}"),
            lot_multiple=by_item(self.lot_multiple, _multiple, f"lot_multiple {of}"),
            overtime_limit=limit(self.overtime_limit, f"overtime_limit {of}"),
        )
        if self.overtime_cost is not None:
            assign(self, overtime_cost=profile(self.overtime_cost, f"overtime_cost {of}"))
            if self.capacity is None:
                raise InputError(f"overtime_cost {of} needs a capacity, beyond which overtime starts")
        elif self.overtime_limit is not None:
            raise InputError(f"overtime_limit {of} needs an overtime_cost")
        cost: Any = self.capacity_cost
        if is_sequence(cost) and all(isinstance(entry, PiecewiseCost) for entry in cost):
            assign(self, capacity_cost=tuple(cost))
        elif cost is not None and not callable(cost):
            raise InputError(f"capacity_cost {of} must be a PiecewiseCost or a convex function, not {cost!r:.60}")


@dataclass(frozen=True)
class Resource:
    """A further limit in each period, shared between sources.

    Args:
        name: Unique among a problem's sources and resources.
        capacity: What is available in each period.
        usage: What a unit takes in the period of its release. In a dict by item name, a missing item takes nothing.
        sources: The names of the sources that draw on it; all of them by default.
    """

    name: str
    capacity: Numbers
    usage: ByItem
    sources: Sequence[str] | None = None

    def __post_init__(self) -> None:
        of = f"of resource {label(self.name, 'the name of a resource')!r}"
        assign(
            self,
            capacity=limit(self.capacity, f"capacity {of}"),
            usage=by_item(self.usage, profile, f"usage {of}"),
            sources=names(self.sources, f"sources {of}"),
        )
