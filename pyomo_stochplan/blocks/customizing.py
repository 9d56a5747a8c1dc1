"""Letting the user's `customize` functions edit a block, and checking what they did."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.expr import RelationalExpression

from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import NetworkProblem, customizations_of

Customize: TypeAlias = Callable[[Any], object]
"""A user's function that adds components to a problem's block."""

STEERING = (
    "what customize adds to `cost` directly steers the decisions, but is no part of the costs that are reported. "
    "To have it charged as well, use block.charge(name, amounts)"
)
_READ_BY_NAME = frozenset(("balance", "service", "inflow", "outflow", "cost", "site", "lane", "stage"))


def _declared(block: ProblemBlockData) -> list[tuple[BlockData, Component]]:
    """The components that have entries, each with the library's block that holds it."""
    return [
        (holder, component)
        for holder in block.library_blocks()
        for component in holder.component_objects(descend_into=False)
        if len(component)
    ]


def _check_names(declared: list[tuple[BlockData, Component]]) -> None:
    """Refuse a component that has taken the name of one that the model needs, since Pyomo then drops that one."""
    for holder, old in declared:
        name = old.local_name
        new = holder.component(name)
        if new is None or new is old:
            continue
        loses_rows = old.ctype is pyo.Constraint and new.ctype is not pyo.Constraint
        if name in _READ_BY_NAME or old.ctype is pyo.Var or loses_rows:
            raise InputError(
                f"customize replaces `{name}`, which is the block's own {old.ctype.__name__}: give your "
                f"{new.ctype.__name__} another name, such as `my_{name}`"
            )


def _objectives(block: ProblemBlockData) -> int:
    return sum(1 for _ in (block.model() or block).component_data_objects(pyo.Objective, active=True))


def apply_customize(customize: Customize, block: ProblemBlockData) -> None:
    """Let the user's function edit a block."""
    declared, objectives = _declared(block), _objectives(block)
    try:
        returned = customize(block)
    except Exception as error:
        _check_names(declared)
        if block.user_ledger.is_window and not isinstance(error, InputError) and not hasattr(error, "__notes__"):
            error.add_note(
                f"In customize, for the window of the periods {block.periods.first()} to {block.periods.last()}. Its "
                "block has those periods alone, and its initial_inventory is a variable without a value, since one "
                "window serves every path. For a value of the period before, use block.carry."
            )
        raise
    _check_names(declared)
    if _objectives(block) > objectives:
        raise InputError(
            "customize must not add an Objective, since the problem's cost is minimised already. To add a cost or an "
            "income of your own, use block.charge(name, amounts)"
        )
    # What it returns is ignored, so a constraint that it only returns would be lost without a word.
    for entry in returned if isinstance(returned, list | tuple) else [returned]:
        detached = isinstance(entry, pyo.Constraint) and entry.parent_block() is None
        if detached or isinstance(entry, RelationalExpression):
            raise InputError("customize must put its constraints on the block, as in block.cap = pyo.Constraint(...)")


def _apply_in_turn(functions: list[tuple[str | None, Customize]], block: ProblemBlockData) -> None:
    for site, function in functions:
        apply_customize(function, block if site is None else block.site[site])


def whole_customize(problem: NetworkProblem, after: Customize | None = None) -> Customize | None:
    """One function that does what the problem's own functions do, and then what that of a verb or a policy does."""
    if not (functions := customizations_of(problem)):
        return after
    return partial(_apply_in_turn, functions if after is None else [*functions, (None, after)])


def apply_problems_own(block: ProblemBlockData) -> None:
    """Apply the functions of a block's problem."""
    _apply_in_turn(customizations_of(block.problem), block)
