"""What Pyomo components say, without their indices, in a form that is cheap to read and to compare."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core import expr
from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Term
from pyomo_stochplan.blocks.problem_block import ProblemBlockData

_OPERATORS = frozenset(
    (
        *(expr.SumExpression, expr.LinearExpression, expr.MonomialTermExpression, expr.NegationExpression),
        *(expr.ProductExpression, expr.DivisionExpression),
        *(expr.EqualityExpression, expr.InequalityExpression, expr.RangedExpression),
    )
)
_NUMBERS = frozenset((int, float))
_PASSIVE = frozenset((pyo.Set, pyo.RangeSet, pyo.Param, pyo.Expression, pyo.Suffix))
"""These matter only through the constraints that read them."""


class _Unusual(Exception):
    """Something was met that cannot be spelt out."""


class _Spelling:
    """Spells out components. A variable is known by its place among those that have been met."""

    def __init__(self) -> None:
        self._places: dict[int, str] = {}
        self._components: set[int] = set()

    def of(self, components: Iterable[Any], expressions: Iterable[Term]) -> Hashable | None:
        """What some components and expressions say; `None` if they have unusual parts, or refer to unknown ones."""
        try:
            parts, rows = self._declarations(components)
            return (*parts, *map(self._spelt, expressions), *[self._spelt(row.expr) for row in rows if row.active])
        except (_Unusual, RecursionError, ValueError):
            return None

    def _declarations(self, components: Iterable[Any]) -> tuple[list[Hashable], list[Any]]:
        parts: list[Hashable] = []
        rows: list[Any] = []
        for component in components:
            self._components.add(id(component))
            if (kind := component.ctype) in _PASSIVE:
                continue
            parts.append((type(component).__name__, component.local_name, component.active, len(component)))
            if kind is pyo.Var:
                for variable in component.values():
                    place = self._places.setdefault(id(variable), f"x{len(self._places)}")
                    parts.append((place, variable.bounds, variable.is_integer(), variable.fixed, variable.value))
            elif kind is pyo.Constraint or kind is pyo.Objective or kind is pyo.Block:
                entries = list(component.values())
                parts += [(entry.active, kind is pyo.Objective and entry.is_minimizing()) for entry in entries]
                rows += [] if kind is pyo.Block else entries
            else:
                raise _Unusual
        return parts, rows

    def _spelt(self, node: Any) -> Hashable:
        if (kind := type(node)) in _OPERATORS:
            places = self._places
            return kind.__name__, *[
                a if type(a) in _NUMBERS else places.get(id(a)) or self._spelt(a) for a in node.args
            ]
        if kind in _NUMBERS or id(node) in self._places:
            return self._places.get(id(node), node)
        if not expr.numvalue.is_potentially_variable(node):
            return pyo.value(node, exception=False)
        if node.is_named_expression_type() and id(node.parent_component()) in self._components:
            return self._spelt(node.expr)
        raise _Unusual


def _ledger_contents(block: ProblemBlockData) -> tuple[list[Hashable], list[Term]]:
    """The names and the expressions of all that the user carries and charges."""
    names: list[Hashable] = []
    terms: list[Term] = []
    for site, part in block.named_blocks():
        ledger = part.user_ledger
        names += [(site, carried.name, carried.index) for carried in ledger.carried]
        terms += [value for carried in ledger.carried for value in carried.values]
        for name, amounts in ledger.charges.items():
            names.append((site, name, *(period - ledger.periods[0] for period in amounts)))
            terms += amounts.values()
    return names, terms


def signature(model: BlockData) -> Hashable | None:
    """Window models with equal signatures compile to the same window. One with unusual parts has none."""
    names, terms = _ledger_contents(model.plan)
    said = _Spelling().of(model.component_objects(active=None), terms)
    return None if said is None else (*names, said)
