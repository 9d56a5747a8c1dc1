"""What a linear model says, without its indices: models with equal signatures compile to the same program.

Reading a signature takes a sixth of the time of compiling.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.base.block import BlockData

_OPERATORS = frozenset(
    (
        *(expr.SumExpression, expr.LinearExpression, expr.MonomialTermExpression, expr.NegationExpression),
        *(expr.ProductExpression, expr.DivisionExpression),
        *(expr.EqualityExpression, expr.InequalityExpression, expr.RangedExpression),
    )
)
_NUMBERS = frozenset((int, float))
_PASSIVE = frozenset((pyo.Set, pyo.RangeSet, pyo.Param, pyo.Expression))
"""These matter only through the constraints that read them."""


class _Unreadable(Exception):
    """The model holds something that a signature does not cover."""


def _spelt(node: Any, places: dict[int, str]) -> Hashable:
    kind = node.__class__
    if kind in _OPERATORS:
        return kind, *[a if type(a) in _NUMBERS else places.get(id(a)) or _spelt(a, places) for a in node.args]
    if kind in _NUMBERS:
        return node
    if not expr.numvalue.is_potentially_variable(node):
        return float(pyo.value(node))
    if node.is_named_expression_type():
        return _spelt(node.expr, places)
    if id(node) not in places:
        raise _Unreadable
    return places[id(node)]


def signature(model: BlockData) -> Hashable | None:
    """The model's components, bounds and relations, with each variable known by its place. `None` if it is unusual."""
    parts: list[Hashable] = []
    places: dict[int, str] = {}
    rows: list[Any] = []
    for component in model.component_objects(active=None):
        kind = component.ctype
        if kind in _PASSIVE:
            continue
        entries = list(component.values())
        parts.append((type(component), component.local_name, len(entries)))
        if kind is pyo.Var:
            for variable in entries:
                place = places.setdefault(id(variable), f"x{len(places)}")
                parts.append((place, variable.bounds, variable.is_integer(), variable.fixed, variable.value))
        elif kind is pyo.Constraint or kind is pyo.Objective or kind is pyo.Block:
            parts.append((component.active, *[entry.active for entry in entries]))
            if kind is pyo.Objective:
                parts += [entry.sense for entry in entries]
            if kind is not pyo.Block:
                rows += entries
        else:
            return None
    try:
        return *parts, *[_spelt(row.expr, places) for row in rows]
    except (_Unreadable, RecursionError, ValueError):
        return None
