"""The variables and constraints that the user has added to a model, and the period of each variable."""

from __future__ import annotations

from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from pyomo_stochplan.blocks.base import LibraryBlockData


class UserRow(NamedTuple):
    """One of the user's constraints, with the variables that it reads and that are not fixed."""

    constraint: ConstraintData
    variables: list[VarData]


class UserParts:
    """What a model has besides the library's own components.

    Args:
        block: A block of the model, whose periods count.
        periods: Those periods.
        horizon: The problem's last period.
    """

    def __init__(self, block: BlockData, periods: list[int], horizon: int) -> None:
        self._model, self._periods, self._horizon = block.model() or block, set(periods), horizon
        blocks = [part for part in self._model.block_data_objects() if isinstance(part, LibraryBlockData)]
        self._ours = {id(component) for part in blocks for component in part.library_components}
        self._positions: dict[int, int | None] = {}

    def is_users(self, variable: VarData) -> bool:
        return id(variable.parent_component()) not in self._ours

    def constraints(self) -> list[pyo.Constraint]:
        """The user's active constraint components."""
        return [
            each for each in self._model.component_objects(pyo.Constraint, active=True) if id(each) not in self._ours
        ]

    def rows(self) -> list[UserRow]:
        """The active entries of those."""
        return [
            UserRow(row, list(identify_variables(row.expr, include_fixed=False)))
            for component in self.constraints()
            for row in component.values()
            if row.active
        ]

    def _position_of_period(self, component: pyo.Var) -> int | None:
        """Which of a variable's indices is the period: one that takes every period, or else a last one within them."""
        keys = [key if isinstance(key, tuple) else (key,) for key in component]
        values = [set(column) for column in zip(*keys)] if len(set(map(len, keys))) == 1 else []
        horizon = set(range(1, self._horizon + 1))
        for position in reversed(range(len(values))):
            if values[position] in (self._periods, horizon):
                return position
        return len(values) - 1 if values and values[-1] <= self._periods else None

    def period_of(self, variable: VarData) -> int | None:
        """The period among a variable's indices; `None` if it has none."""
        component, index = variable.parent_component(), variable.index()
        if id(component) not in self._positions:
            self._positions[id(component)] = self._position_of_period(component)
        position = self._positions[id(component)]
        return None if position is None else int(index[position] if isinstance(index, tuple) else index)
