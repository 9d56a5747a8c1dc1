"""Ordering rules, as data.

Each parameter is one number, one for each period, or a dict or Series of those by item name (in a supply chain, by
site and item). Rules act on the inventory position: net stock plus everything on order, less what the stock owes to
the sites that it supplies and to the items that it goes into. Levels by period that have dates, as those of a Series
or of a rule that was tuned with a calendar, are matched to a problem's calendar by date.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stochplan._checks import (
    FrozenDict,
    assign,
    has_date_labels,
    in_period_order,
    is_sequence,
    profile,
    text_index,
)
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import Calendar, as_calendar
from pyomo_stochplan.results.ordering import GivesOrders


class LabelledLevels(FrozenDict[str, float]):
    """The levels of a Series with text labels. They are by item, or `by_period` if no label is an item's name."""

    by_period: tuple[float, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),), vars(self)


class DatedLevels(tuple[float, ...]):
    """Levels by period that know their dates. They compare and print as a plain tuple does."""

    calendar: Calendar


def dated_levels(levels: Iterable[float], calendar: Calendar) -> DatedLevels:
    """One level for each period of a calendar."""
    dated = DatedLevels(levels)
    dated.calendar = calendar
    return dated


def _level_by_date(series: Any, field: str) -> Any:
    """The levels of a Series whose labels are dates. Labels that make no calendar only give the order."""
    series = in_period_order(series, field)
    levels, labels = checked_level(series.tolist(), field), series.index
    try:
        calendar = as_calendar(labels, len(levels))
    except InputError:
        return levels
    return levels if calendar is None else dated_levels(levels, calendar)


def checked_level(value: Any, field: str) -> Any:
    """A checked level, where minus infinity means never."""
    if has_date_labels(value) and not any(is_sequence(entry) for entry in value):
        return _level_by_date(value, field)
    if text_index(value) and not any(is_sequence(entry) for entry in value):
        by_label = LabelledLevels({key: checked_level(entry, f"{field} for {key!r}") for key, entry in value.items()})
        by_label.by_period = checked_level(in_period_order(value, field).tolist(), field)
        return by_label
    if isinstance(value, LabelledLevels | DatedLevels):
        return value
    if isinstance(value, Mapping) or text_index(value):
        return FrozenDict({key: checked_level(entry, f"{field} for {key!r}") for key, entry in value.items()})
    entries = list(in_period_order(value, field)) if is_sequence(value) else [value]
    never = [isinstance(entry, float) and entry == -math.inf for entry in entries]
    finite = [0 if skip else entry for skip, entry in zip(never, entries)]
    checked = profile(finite if is_sequence(value) else finite[0], field, signed=True)
    if isinstance(checked, tuple):
        return tuple(-math.inf if skip else entry for skip, entry in zip(never, checked))
    return -math.inf if never[0] else checked


def _exceeds(low: Any, high: Any) -> bool:
    """Whether one parameter is above another for any site, item or period that both have."""
    if keys := {key for value in (low, high) if isinstance(value, dict) for key in value}:
        pairs = ([v.get(key, math.nan) if isinstance(v, dict) else v for v in (low, high)] for key in keys)
        return any(_exceeds(*pair) for pair in pairs)
    if isinstance(low, dict) or isinstance(high, dict):
        return False
    a, b = np.atleast_1d(low), np.atleast_1d(high)
    return (len(a) == len(b) or 1 in (len(a), len(b))) and bool((a > b).any())


@dataclass(frozen=True)
class OrderingRule(GivesOrders):
    """What the rules share."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            assign(
                self, **{field.name: checked_level(getattr(self, field.name), f"{type(self).__name__} {field.name}")}
            )

    def _check_order(self, lower: str, upper: str) -> None:
        if _exceeds(getattr(self, lower), getattr(self, upper)):
            raise InputError(f"{type(self).__name__} {lower} must not exceed {upper}")


def with_calendar(rule: OrderingRule, calendar: Calendar | None) -> OrderingRule:
    """A rule whose levels by period have the dates of a calendar."""

    def dated(level: Any) -> Any:
        if isinstance(level, Mapping):
            return {key: dated(entry) for key, entry in level.items()}
        return dated_levels(level, calendar) if isinstance(level, tuple) and calendar is not None else level

    return dataclasses.replace(rule, **{f.name: dated(getattr(rule, f.name)) for f in dataclasses.fields(rule)})


@dataclass(frozen=True)
class BaseStock(OrderingRule):
    """Order up to a level, from the item's sources in the order of their listing, as far as their capacities go.

    Args:
        level: The inventory position after ordering.
    """

    level: Any


@dataclass(frozen=True)
class EchelonBaseStock(OrderingRule):
    """For a chain: each stock orders its echelon position up to a level, as far as the stock upstream goes.

    The echelon position is a stock's net stock and open orders, plus those of every stock downstream of it. Items that
    it goes into count by the quantity of it that they contain.

    Args:
        level: The echelon position after ordering, by `(site, item)`.
    """

    level: Any


@dataclass(frozen=True)
class Threshold(OrderingRule):
    """For two sources: the first makes min(S - Z, S - position, capacity), and the second makes Z - position.

    In a chain, a stock with one source orders up to S.

    Args:
        base_stock: S, the position that the first source works towards.
        threshold: Z, the position that the second source restores; minus infinity for never.
    """

    base_stock: Any
    threshold: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_order("threshold", "base_stock")


@dataclass(frozen=True)
class DualIndex(OrderingRule):
    """For two sources with different lead times: a base stock for each.

    In a chain, a stock with one source orders up to `slow`.

    Args:
        fast: The level for the fast source, on net stock plus what arrives within its lead time.
        slow: The level for the slow source, on the whole position after the fast order.
    """

    fast: Any
    slow: Any


@dataclass(frozen=True)
class ReorderPoint(OrderingRule):
    """The (s, S) rule: when the position is at or below s, order up to S.

    Args:
        reorder_point: s; minus infinity for never.
        order_up_to: S.
    """

    reorder_point: Any
    order_up_to: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_order("reorder_point", "order_up_to")
