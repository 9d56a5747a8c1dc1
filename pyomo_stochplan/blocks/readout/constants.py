"""The terms of an objective that no decision changes, such as a fixed charge or the revenue under a backlog.

A search is given the objective without them, since a relative gap would otherwise depend on their size.
"""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)

from pyomo_stochplan.blocks.base import LibraryBlockData, Term


def _is_constant(term: Term) -> bool:
    return not hasattr(term, "is_potentially_variable") or not term.is_potentially_variable()


def _is_librarys(term: Term, name: str) -> bool:
    """Whether a term is the component of that name in one of the library's blocks."""
    is_component = hasattr(term, "parent_block") and isinstance(term.parent_block(), LibraryBlockData)
    return is_component and term is term.parent_block().component(name)


def _factored(term: Term) -> tuple[float, Term]:
    """A term as a number times an expression. The expression is `None` if it is no such product."""
    if isinstance(term, NegationExpression):
        return -1.0, term.arg(0)
    if isinstance(term, DivisionExpression) and _is_constant(term.arg(1)):
        return 1 / pyo.value(term.arg(1)), term.arg(0)
    if isinstance(term, ProductExpression):
        for factor, rest in (term.args, term.args[::-1]):
            if _is_constant(factor):
                return pyo.value(factor), rest
    return 1.0, None


def _constant_and_cost(term: Term) -> tuple[float, bool]:
    """The sum of an expression's constant terms, and whether it holds the cost of one of the library's blocks."""
    if _is_constant(term):
        # This parameter only takes back a credit on negative stock, so it belongs to the cost of that stock.
        return (0.0 if _is_librarys(term, "holding_before_first_arrival") else float(pyo.value(term))), False
    if term.is_named_expression_type():
        constant, has_cost = _constant_and_cost(term.arg(0))
        return constant, has_cost or _is_librarys(term, "cost")
    if isinstance(term, SumExpression):
        parts = [_constant_and_cost(part) for part in term.args if not _is_plain_variable_term(part)]
        return sum(constant for constant, _ in parts), any(has_cost for _, has_cost in parts)
    factor, rest = _factored(term)
    constant, has_cost = (0.0, False) if rest is None else _constant_and_cost(rest)
    return (factor * constant if has_cost else 0.0), has_cost


def _is_plain_variable_term(term: Term) -> bool:
    return isinstance(term, MonomialTermExpression | VarData)


def constant_terms(objective: Term) -> float:
    """The sum of the terms without a variable that are added to an objective, or to a block's cost within it.

    A number within a product, as the demand in `penalty * (demand - sales)`, is no such term. Without it that cost
    would seem to be a huge income, and a relative gap would mean nothing.
    """
    return float(_constant_and_cost(objective)[0])
