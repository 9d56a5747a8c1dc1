"""The rules of the make-to-order and push-pull families in a file. Their parameters are whole numbers."""

from __future__ import annotations

import dataclasses
from typing import Any

from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.problems.schema import NONE, decode_object, encode
from pyomo_stochplan.models.make_to_order.rules import CyclicRule, RefinedXTRule, SilverMealRule, XTRule
from pyomo_stochplan.models.push_pull.rules import CappedShipment, FixedShipment, ProduceUpTo, ShipUpTo

FAMILY_RULES = (XTRule, RefinedXTRule, SilverMealRule, CyclicRule, CappedShipment, FixedShipment, ProduceUpTo, ShipUpTo)


def _parameters(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.name != "problem"]


def plain_family_rule(rule: Any) -> dict[str, Any]:
    """A rule's parameters, and the problem that it works from, if it has one."""
    fields = {name: int(getattr(rule, name)) for name in _parameters(type(rule))}
    return fields if rule.problem is None else fields | {"problem": encode(rule.problem, "problem", NONE)}


def read_family_rule(kind: type, entries: Entries) -> Any:
    """The rule of a class that a file's table describes. The class checks its own parameters."""
    problem = decode_object(entries.part("problem").table, "problem", None) if "problem" in entries else None
    return kind(*(entries.count(name) for name in _parameters(kind)), problem=problem)
