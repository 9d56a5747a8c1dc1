"""The variables and constraints that the user has added to a model, and the period of each variable."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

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


def _indices(variable: VarData) -> tuple[Any, ...]:
    """The indices of the blocks around a variable, and then its own. A place in a `VarList` does not count."""
    indices: tuple[Any, ...] = ()
    entry = variable.parent_block() if isinstance(variable.parent_component(), pyo.VarList) else variable
    while entry is not None and not isinstance(entry, LibraryBlockData):
        if (index := entry.index()) is not None:
            indices = (*index, *indices) if isinstance(index, tuple) else (index, *indices)
        entry = entry.parent_block()
    return indices


def _family(variable: VarData) -> tuple[str, ...]:
    """A name that a variable shares with its like in the other entries of an indexed block."""
    names, entry = [], variable
    while entry is not None:
        names.append(entry.parent_component().local_name)
        entry = entry.parent_block()
    return tuple(names)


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

    @cached_property
    def rows(self) -> list[UserRow]:
        """The active entries of those."""
        return [
            UserRow(row, list(identify_variables(row.expr, include_fixed=False)))
            for component in self.constraints()
            for row in component.values()
            if row.active
        ]

    @cached_property
    def _families(self) -> dict[tuple[str, ...], list[VarData]]:
        """The user's variables, by `_family`."""
        families: dict[tuple[str, ...], list[VarData]] = defaultdict(list)
        for component in self._model.component_objects(pyo.Var):
            if id(component) not in self._ours and (members := list(component.values())):
                families[_family(members[0])] += members
        return families

    @cached_property
    def _periods_of_rows(self) -> dict[int, set[int]]:
        """By the id of a user's variable, the periods of the library's variables that share a constraint with it."""
        found: dict[int, set[int]] = defaultdict(set)
        for row in self.rows:
            periods = {self.period_of(variable) for variable in row.variables if not self.is_users(variable)}
            for variable in filter(self.is_users, row.variables):
                found[id(variable)].update(period for period in periods if period is not None)
        return found

    def _position_of_period(self, variable: VarData) -> int | None:
        """Which of a variable's indices is the period: one that takes every period, or else a last one within them.

        Where several take every period, as two tiers do in the periods 1 and 2, the constraints tell which it is.
        """
        own = list(variable.parent_component().values())
        members = self._families.get(_family(variable), own) if self.is_users(variable) else own
        keys = [_indices(member) for member in members]
        values = [set(column) for column in zip(*keys)] if len(set(map(len, keys))) == 1 else []
        horizon = set(range(1, self._horizon + 1))
        positions = [k for k in reversed(range(len(values))) if values[k] in (self._periods, horizon)]
        if len(positions) > 1 and self.is_users(variable):
            seen = [self._periods_of_rows[id(member)] for member in members]
            return max(positions, key=lambda k: sum(key[k] in periods for key, periods in zip(keys, seen)))
        if positions:
            return positions[0]
        return len(values) - 1 if values and values[-1] <= self._periods else None

    def period_of(self, variable: VarData) -> int | None:
        """The period among the indices of a variable and of the blocks around it; `None` if there is none."""
        component = variable.parent_component()
        if id(component) not in self._positions:
            self._positions[id(component)] = self._position_of_period(variable)
        position = self._positions[id(component)]
        return None if position is None else int(_indices(variable)[position])

    @cached_property
    def implied_periods(self) -> dict[int, int]:
        """By the id of a user's variable without a period: the one period that all its constraints are about."""
        implied: dict[int, int] = {}
        while True:
            found: dict[int, set[int]] = defaultdict(set)
            for row in self.rows:
                periods = [implied.get(id(variable)) or self.period_of(variable) for variable in row.variables]
                if last := max(filter(None, periods), default=None):
                    for variable, period in zip(row.variables, periods):
                        if period is None and self.is_users(variable):
                            found[id(variable)].add(last)
            if not (new := {key: min(periods) for key, periods in found.items() if len(periods) == 1}):
                return implied
            implied |= new
