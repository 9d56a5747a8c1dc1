"""Ordering rules and the rolling horizon in a file."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from pyomo_stochplan.control.policies.rolling.policy import RollingHorizon
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.plain import plain_label, plain_number, present
from pyomo_stochplan.problems.calendar import to_plain
from pyomo_stochplan.results.policies import DatedLevels, LabelledLevels, OrderingRule, checked_level, dated_levels


def _plain_level(level: Any) -> Any:
    if isinstance(level, Mapping):
        by_item = [{"key": plain_label(key), "level": _plain_level(entry)} for key, entry in level.items()]
        by_period = _plain_level(level.by_period) if isinstance(level, LabelledLevels) else None
        return present(by_item=by_item, by_period=by_period)
    if not isinstance(level, tuple):
        return plain_number(level)
    levels = [plain_number(entry) for entry in level]
    return {"by_period": levels, "calendar": to_plain(level.calendar)} if isinstance(level, DatedLevels) else levels


def _read_level(entries: Entries, key: str) -> Any:
    if isinstance(entries.table.get(key), list):
        return entries.numbers(key)
    if not isinstance(entries.table.get(key), dict):
        return entries.number(key)
    part = entries.part(key)
    if "by_item" not in part:
        levels = checked_level(part.numbers("by_period"), entries.place(key))
        calendar = part.calendar(len(levels))
        return levels if calendar is None else dated_levels(levels, calendar)
    by_item = {entry.label("key"): _read_level(entry, "level") for entry in part.parts("by_item")}
    if "by_period" not in part:
        return by_item
    labelled = LabelledLevels(checked_level(by_item, entries.place(key)))
    labelled.by_period = checked_level(part.numbers("by_period"), entries.place(key))
    return labelled


def plain_rule(rule: OrderingRule) -> dict[str, Any]:
    """A rule's parameters, under their own names."""
    return {field.name: _plain_level(getattr(rule, field.name)) for field in dataclasses.fields(rule)}


def read_rule(kind: type[OrderingRule], entries: Entries) -> OrderingRule:
    """The rule of a class that a file's table describes."""
    return kind(*(_read_level(entries, field.name) for field in dataclasses.fields(kind)))


def plain_rolling_horizon(policy: RollingHorizon) -> dict[str, Any]:
    """A rolling horizon's arguments."""
    if policy.customize is not None:
        raise UnsupportedError(
            "this RollingHorizon cannot be saved: its customize is a function, and a file holds no code. Save "
            "dataclasses.replace(policy, customize=None), and set the function again after loading"
        )
    return present(window=policy.window, step=policy.step, gap=policy.gap, time_limit=policy.time_limit)


def read_rolling_horizon(entries: Entries) -> RollingHorizon:
    """The rolling horizon that a file's table describes."""
    gap, time_limit = (entries.optional(key, entries.number) for key in ("gap", "time_limit"))
    return RollingHorizon(entries.count("window", 1), entries.count("step", 1), gap=gap, time_limit=time_limit)
