"""What is known of the values in a block's variables: that they are optimal, only feasible, or stale."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from pyomo_stochplan._tolerances import FOREIGN_ERROR, PLAN_ERROR, SOLVER_ERROR, SUM_ERROR, WHOLE
from pyomo_stochplan.blocks.base import LibraryBlockData, lies_within
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.errors import SolveError, UnsupportedError

_PASSIVE = frozenset((pyo.Set, pyo.RangeSet, pyo.Param, pyo.Expression, pyo.Suffix))
"""These matter only through the constraints that read them, so adding one changes nothing."""


@dataclass(frozen=True)
class SolveRecord:
    """How a solve ended, and so what is known of its plan.

    Attributes:
        slack: The distance between the whole model's objective and its bound.
        short: Whether targets were allowed to be missed.
        prices: For each site that has them, a function that gives its table of shadow prices.
    """

    status: Literal["optimal", "feasible"] = "feasible"
    slack: float = math.nan
    method: Literal["milp", "dp", "decomposition"] = "milp"
    reason: str = "read from the model's variables"
    short: bool = False
    prices: Mapping[Site, Callable[[], pd.DataFrame]] = field(default_factory=dict)

    def result_fields(self, objective: float) -> dict[str, Any]:
        """The fields that every `Result` has, for one with this objective."""
        bound = objective - self.slack
        return {
            "status": self.status,
            "objective": objective,
            "bound": bound,
            "method": self.method,
            "reason": self.reason,
        }


def under_lost_sales(record: SolveRecord, sites: Iterable[Site], true_cost: float, modelled_cost: float) -> SolveRecord:
    """What is proved of a plan whose random lost sales the model only bounds.

    The model's bound holds for every fixed plan, unless it has targets over several periods or lowered ceilings,
    which it meets safely and not exactly. The plan is optimal only if its true cost is the model's.
    """
    safe_targets = any(
        (site.targets_on_real_stock and site.data.length > 1) or (site.ceiling < site.data.ceiling).any()
        for site in sites
    )
    excess = true_cost - modelled_cost
    if not safe_targets and abs(excess) <= PLAN_ERROR * abs(true_cost):
        return record
    reason = f"{record.reason}; random lost sales are only bounded in the model, and the objective is the true cost"
    return replace(record, status="feasible", slack=math.nan if safe_targets else record.slack + excess, reason=reason)


class Snapshot:
    """A model as it stands, to tell later whether anything in it has changed.

    Pyomo's expressions cannot be changed, so one that is still the same object still says the same, as long as the
    parameters and named expressions within it do. Without `with_values`, the values of free variables do not count.
    """

    def __init__(self, model: BlockData, with_values: bool = True) -> None:
        self.model, self._with_values = model, with_values
        self._named = list(model.component_data_objects(pyo.Expression, active=None))
        mutable = [param for param in model.component_objects(pyo.Param, active=None) if param.mutable]
        self._parameters = [entry for param in mutable for entry in param.values()]
        self._variables: list[VarData] = []
        self._add_what_lies_outside()
        self._objects, self._values = self._read()

    def _add_what_lies_outside(self) -> None:
        """The user's rows and expressions may read components of an enclosing block, or of another model."""
        blocks = [block for block in self.model.block_data_objects(active=True) if isinstance(block, LibraryBlockData)]
        ours = {id(component) for block in blocks for component in block.library_components}
        components = self.model.component_objects((pyo.Constraint, pyo.Objective), active=True)
        pending = [row.expr for component in components if id(component) not in ours for row in component.values()]
        pending += [named.arg(0) for named in self._named]
        inside = set(map(id, self.model.component_objects(active=None)))
        while pending:
            node = pending.pop()
            if type(node) in (int, float) or not hasattr(node, "is_component_type"):
                continue
            if not node.is_component_type():
                pending += node.args if node.is_expression_type() else ()
            elif id(node.parent_component()) not in inside and id(node) not in inside:
                inside.add(id(node))
                if node.is_named_expression_type():
                    self._named.append(node)
                    pending.append(node.arg(0))
                else:
                    (self._variables if node.is_variable_type() else self._parameters).append(node)

    def _states(self, variables: Iterable[VarData]) -> list[tuple[object, ...]]:
        return [
            (v.value if self._with_values or v.fixed else None, v.fixed, v.bounds, v.is_integer()) for v in variables
        ]

    def _read(self) -> tuple[list[Any], list[Any]]:
        """What must stay the same object, and what must stay equal."""
        objects: list[Any] = []
        values = [*(entry(exception=False) for entry in self._parameters), *self._states(self._variables)]
        for body in (named.arg(0) for named in self._named):
            (values if type(body) in (int, float) else objects).append(body)
        for component in self.model.component_objects(active=None):
            if component.ctype in _PASSIVE or component.is_reference():
                continue
            members = list(component.values()) if hasattr(component, "values") else []
            objects += (component, *members)
            if component.ctype is pyo.Var:
                values += self._states(members)
                continue
            values += [getattr(member, "active", True) for member in members]
            if component.ctype in (pyo.Constraint, pyo.Objective):
                objects += [member.expr for member in members]
                values += [member.sense for member in members if component.ctype is pyo.Objective]
        return objects, values

    def unchanged(self) -> bool:
        objects, values = self._read()
        same_objects = len(objects) == len(self._objects) and all(map(operator.is_, objects, self._objects))
        return same_objects and values == self._values


@dataclass(frozen=True)
class _LastSolve:
    record: SolveRecord
    snapshot: Snapshot


def remember(model: BlockData, record: SolveRecord | None) -> None:
    """Tell a model's blocks, closed lanes included, how its last solve ended; `None` if it failed."""
    blocks = [block for block in model.block_data_objects(active=None) if isinstance(block, LibraryBlockData)]
    last = _LastSolve(record, Snapshot(model)) if record and blocks else None
    for block in blocks:
        block._last_solve = last


def transformed(block: LibraryBlockData) -> bool:
    """Whether a transformation has rescaled or renamed the block's components, so that they mean something else."""
    factors = getattr(block.model(), "component_scaling_factor_map", None) or {}
    for component in block.library_components:
        if component.local_name.startswith("scaled_"):
            return True
        if factors and any(factors.get(entry, 1) != 1 for entry in component.values()):
            return True
    return False


def _scope(block: BlockData) -> Iterator[Any]:
    """The components of a block and of the active blocks below it, but not those within the library's other blocks."""
    yield from block.component_objects(descend_into=False)
    for child in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        if not isinstance(child, LibraryBlockData):
            yield from _scope(child)


def _excess(value: float, low: float | None, high: float | None) -> float:
    return max(0.0 if low is None else low - value, 0.0 if high is None else value - high)


def _breaks(row: ConstraintData, body: float) -> bool:
    excess = _excess(body, row.lb, row.ub)
    if excess <= SOLVER_ERROR:
        return False
    # Solvers that report through files round each value, so the error grows with the terms and not with their sum.
    size = sum(abs(variable.value) for variable in identify_variables(row.body))
    return bool(excess > FOREIGN_ERROR * (min(size, 1) + abs(body)) and excess > PLAN_ERROR * size)


def _rows_that_bind(blocks: list[LibraryBlockData], model: BlockData | None) -> Iterator[ConstraintData]:
    """The blocks' own active constraints, and the user's wherever they are in the model."""
    joined = set(map(id, blocks))
    others = [] if model is None else [b for b in model.block_data_objects(active=True) if id(b) not in joined]
    holders = [*blocks, *(block for block in others if block is model or isinstance(block, LibraryBlockData))]
    for holder in holders:
        skipped = set() if id(holder) in joined else set(map(id, getattr(holder, "library_components", ())))
        for component in _scope(holder):
            if component.ctype is pyo.Constraint and id(component) not in skipped:
                yield from (row for row in component.values() if row.active)


def _check_values(block: LibraryBlockData, blocks: list[LibraryBlockData], excused: Iterable[ConstraintData]) -> None:
    """Raise `SolveError` unless the variables of some blocks hold values that fit the model."""
    skipped, ours = set(map(id, excused)), set(map(id, blocks))
    for row in _rows_that_bind(blocks, block.model()):
        if id(row) in skipped:
            continue
        body = pyo.value(row.body, exception=False)
        if body is None and id(row.parent_block()) in ours:
            raise SolveError(f"{block.name} has no solution yet: solve its model first")
        if body is not None and _breaks(row, body):
            raise SolveError(f"the values in {block.name} are stale: they break {row.name}. Solve the model again")
    for variable in (variable for part in blocks for variable in part.component_data_objects(pyo.Var)):
        value = variable.value
        if (
            value is not None
            and not variable.fixed
            and _excess(value, *variable.bounds) > FOREIGN_ERROR * (1 + abs(value))
        ):
            raise SolveError(f"the value of {variable.name} is stale: it breaks its bounds. Solve the model again")
    if (fractional := _first_fractional(block, blocks)) is not None:
        raise SolveError(
            f"{fractional.name} is {fractional.value:g} and not a whole number, so the values are those of a "
            "relaxation and no plan. A solver leaves such values when it is stopped before its first solution"
        )


def _first_fractional(block: LibraryBlockData, blocks: list[LibraryBlockData]) -> VarData | None:
    """An integer variable whose value is no whole number, among those that the binding constraints read."""
    fractional = {
        id(variable)
        for variable in (block.model() or block).component_data_objects(pyo.Var)
        if variable.value is not None and not variable.fixed and variable.is_integer()
        if abs(variable.value - round(variable.value)) > WHOLE + SOLVER_ERROR * abs(variable.value)
    }
    rows = _rows_that_bind(blocks, block.model()) if fractional else ()
    return next((v for row in rows for v in identify_variables(row.body) if id(v) in fractional), None)


def broken_by_real_stock(block: LibraryBlockData) -> list[str]:
    """The names of the user's own rows and bounds that the values break, once stock and sales hold their true ones."""
    blocks = block.library_blocks()
    ours = {id(component) for part in blocks for component in part.library_components}
    rows = [row for row in _rows_that_bind(blocks, block.model()) if id(row.parent_component()) not in ours]
    bodies = [pyo.value(row.body, exception=False) for row in rows]
    broken = [row.name for row, body in zip(rows, bodies) if body is not None and _breaks(row, body)]
    for variable, low, high in (entry for part in blocks for entry in part.bounds_as_built()):
        edited = [None if bound == built else bound for bound, built in zip(variable.bounds, (low, high))]
        if (
            variable.value is not None
            and _excess(variable.value, *edited) > FOREIGN_ERROR * abs(variable.value) + SUM_ERROR
        ):
            broken.append(variable.name)
    return broken


def verified(block: LibraryBlockData) -> SolveRecord:
    """What is known of a block's values, after checking that they solve the model as it stands now."""
    if not block.parent_component().is_constructed():
        raise SolveError("the block is not built yet: put it in a model, and solve that first")
    if any(map(transformed, block.library_blocks())):
        raise UnsupportedError(
            f"{block.name} lies in a scaled model, so its values are not in the problem's units. Use the "
            "transformation's propagate_solution, and read the solution from the original model"
        )
    last: _LastSolve | None = getattr(block, "_last_solve", None)
    if last and lies_within(block, last.snapshot.model) and last.snapshot.unchanged():
        return last.record
    found: dict[int, LibraryBlockData] = {}
    for part in block.library_blocks():
        if id(part) not in found:
            found |= {id(joined): joined for joined in (part, *part.joined_blocks())}
    short = bool(last and last.record.short)
    excused = [target.row for part in found.values() for target in part.hard_targets()] if short else []
    _check_values(block, [part for part in found.values() if part is block or part.active], excused)
    return SolveRecord(short=short)
