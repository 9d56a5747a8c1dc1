"""What the library's blocks share: their arguments, and reading a solution that is not stale."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.signature import stamp
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError, SolveError
from pyomo_stochplan.results.plan import Plan, warn_of_early_misses

Relation: TypeAlias = Any
"""A Pyomo equality or inequality, or `Constraint.Skip`."""
Term: TypeAlias = Any
"""A Pyomo expression or a number."""
Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Build:
    """How the library itself asks for a block: as a window of the horizon, or with fewer or more tangents."""

    tangents: int = 15
    start: int = 0
    stop: int | None = None
    """Set for a window, whose opening stock is a variable and whose open orders the driver adds."""
    final: bool = True
    demands: Mapping[str, Sequence[Demand]] = field(default_factory=dict)
    site: str = ""
    nested: bool = False
    """An enclosing block sizes the lot limits, once."""

    sealed: bool = False
    """No lane and no user will add flows. Without `inflow` and `outflow`, Pyomo compiles a block twice as fast."""

    def at(self, site: str) -> Build:
        return replace(self, site=site, nested=True, sealed=False)


@dataclass(frozen=True)
class Record:
    """What `solve` knows about the values that it loaded."""

    status: str = "feasible"
    slack: float = math.nan
    """The distance between the whole model's objective and its bound."""
    method: str = "milp"
    reason: str = "read from the model's variables"
    short: bool = False
    """Targets were allowed to be missed."""
    solved: bool = False


def published(block_class: Any, data_class: Any) -> Any:
    """Finish a class that `declare_custom_block` made: give it its docs, and a clear error for a positional problem."""
    construct = block_class.__init__

    def checked(self: Any, *index_sets: Any, **keywords: Any) -> None:
        if any(is_dataclass(value) or isinstance(value, LibraryBlockData) for value in index_sets):
            first = next(
                name for name in inspect.signature(data_class.build).parameters if name not in ("self", "index")
            )
            raise InputError(
                f"positional arguments are index sets, as in all Pyomo: write {block_class.__name__}({first}=...)"
            )
        construct(self, *index_sets, **keywords)

    block_class.__init__, block_class.__doc__ = checked, data_class.__doc__
    return block_class


def argument(block: BlockData, index: tuple[Any, ...], value: Any, name: str) -> Any:
    """One block's own value of an argument that may be a rule, or for an indexed block a dict."""
    indexed = block.parent_component().is_indexed()
    if isinstance(value, ComponentBase | IndexedComponent_slice):
        return value
    if indexed and isinstance(value, Mapping):
        key = index[0] if len(index) == 1 else index
        if key not in value:
            raise InputError(f"{name} has no entry for the index {key!r}")
        return value[key]
    if callable(value):
        return value(block.parent_block(), *(index if indexed else ()))
    return value


def problem_argument(block: BlockData, index: tuple[Any, ...], value: Any, kind: type[Kind]) -> Kind:
    """The block's own problem, which must be of the given kind."""
    problem = argument(block, index, value, "problem")
    if not isinstance(problem, kind):
        raise InputError(f"this block needs problem={kind.__name__}(...), not {problem!r:.60}")
    return problem


def built_from(name: str) -> property:
    """An argument that a block keeps as `_name`. It can be read and not set, since the block would not follow."""

    def refuse(block: BlockData, value: object) -> None:
        raise InputError(f"a block is built once from its {name}: for another {name}, make a new block")

    return property(attrgetter(f"_{name}"), refuse)


def weighted(weights: Array, variables: Iterable[Any]) -> Term:
    """The sum of weights times variables, without the terms whose weight is zero."""
    terms = [MonomialTermExpression(term) for term in zip(np.ravel(weights).tolist(), variables) if term[0]]
    return LinearExpression(terms) if terms else 0


def entries(block: BlockData, name: str) -> dict[Any, Any]:
    """A component's entries by index; none if the block lacks it, or the user has deleted it."""
    component = block.component(name)
    return {} if component is None else dict(component.items())


def is_zero(expression: Any) -> bool:
    """Whether nothing has been added to a named expression."""
    body = expression.arg(0)
    return bool(body == 0 if type(body) in (int, float) else body.is_constant() and body() == 0)


def table(variable: Any, columns: int) -> Array:
    """A variable's values with a column for each period. One that no solver saw, since nothing uses it, is zero."""
    return np.array([entry.value or 0.0 for entry in variable.values()], dtype=float).reshape(-1, columns)


def _scope(block: BlockData) -> Iterator[Any]:
    """The components of a block and of the active blocks below it, but not those within the library's other blocks."""
    yield from block.component_objects(descend_into=False)
    for child in block.component_data_objects(pyo.Block, active=True, descend_into=False):
        if not isinstance(child, LibraryBlockData):
            yield from _scope(child)


@dataclass(frozen=True)
class _Solved:
    """How `solve` left a block: in which model, with digests of the user's components there and of the block's own."""

    model: BlockData
    record: Record
    around: bytes
    own: bytes


def remember(model: BlockData, record: Record) -> None:
    """Tell a user's blocks, closed lanes included, how their model's last solve ended, and what they said then."""
    around = stamp(_scope(model)) if record.solved else b""
    for block in model.block_data_objects(active=None):
        if isinstance(block, LibraryBlockData):
            own = around and block._stamp()
            block._solved = _Solved(model, record, around, own) if own else None


class LibraryBlockData(BlockData):
    """A block of this library."""

    _solved: _Solved | None = None
    _declared: Sequence[Any] = ()
    """The variables and constraints that the library declared here, as against those that the user added."""

    def _close(self) -> None:
        """Note what has been declared."""
        self._declared = [*self.component_objects((pyo.Var, pyo.Constraint))]

    def _targets(self) -> list[tuple[str, Any, Any]]:
        """Item, period and constraint of each hard target that the block itself declares."""
        return []

    def _decisions(self) -> list[tuple[Any, Array]]:
        """The variables, by row and period, whose ties are broken, each with its rows' places among the sources."""
        return []

    def _own_bounds(self) -> Iterator[tuple[Any, float, float]]:
        """The variables whose bounds a user may well change, each with the bounds that it was built with."""
        return iter(())

    def _joined(self) -> list[LibraryBlockData]:
        """The blocks that lanes join to this one, and those lanes."""
        return []

    def _stamp(self) -> bytes:
        return stamp(_scope(self), entries(self, "cost").values())

    def _parts(self) -> list[LibraryBlockData]:
        """This block, and the library's blocks within it."""
        return [block for block in self.block_data_objects(active=None) if isinstance(block, LibraryBlockData)]

    def _verified(self) -> Record:
        """What is known of the variables' values, after checking that they solve the model as it stands now."""
        if not self.parent_component().is_constructed():
            raise SolveError("the block is not built yet: put it in a model, and solve that first")
        found: dict[int, LibraryBlockData] = {}
        for part in self._parts():
            if id(part) not in found:
                found |= {id(own): own for own in (part, *part._joined())}
        blocks = list(found.values())
        solved, short = self._solved, False
        if solved and all(block._solved and block._solved.own == block._stamp() for block in blocks):
            if solved.around == stamp(_scope(solved.model)):
                return solved.record
            short = solved.record.short
        excused = {id(row) for block in blocks for _, _, row in block._targets()} if short else set()
        active = [block for block in blocks if block is self or block.active]
        for block in (*active, *[self.model()] * (self.model() is not None)):
            for row in (row for own in _scope(block) if own.ctype is pyo.Constraint for row in own.values()):
                body = pyo.value(row.body, exception=False) if row.active and id(row) not in excused else math.nan
                if body is None and isinstance(row.parent_block(), LibraryBlockData):
                    raise SolveError(f"{self.name} has no solution yet: solve its model first")
                if body is not None and not math.isnan(body) and _outside(body, row.lb, row.ub, row):
                    raise SolveError(
                        f"the values in {self.name} are stale: they break {row.name}. Solve the model again"
                    )
        for variable in (variable for block in active for variable in block.component_data_objects(pyo.Var)):
            if variable.value is not None and not variable.fixed and _outside(variable.value, *variable.bounds):
                raise SolveError(f"the value of {variable.name} is stale: it breaks its bounds. Solve the model again")
        return Record(short=short)

    def _header(self, record: Record, objective: float | None = None) -> dict[str, Any]:
        """The fields that every `Result` has."""
        value = self._objective() if objective is None else objective
        return {
            "status": record.status,
            "objective": value,
            "bound": value - record.slack,
            "method": record.method,
            "reason": record.reason,
        }

    def _objective(self) -> float:
        return float(pyo.value(self.cost)) + sum(block._missed_charge() for block in self._parts())

    def _missed_charge(self) -> float:
        """What makes up for the credit that `cost` gives on the negative stock of a missed known demand."""
        return 0.0


class ProblemBlockData(LibraryBlockData):
    """The block of a whole problem."""

    problem = built_from("problem")

    def _plan(self, record: Record, objective: float | None = None) -> tuple[Plan, pd.DataFrame]:
        """The plan, and the targets that it misses before anything can arrive."""
        raise NotImplementedError

    def solution(self) -> Any:
        """The plan that the variables hold. Raises `SolveError` if they hold none, or one that no longer fits."""
        plan, missed = self._plan(self._verified())
        warn_of_early_misses(missed)
        return plan


def _outside(value: float, low: float | None, high: float | None, row: Any = None) -> bool:
    excess = max(0.0 if low is None else low - value, 0.0 if high is None else value - high)
    if excess <= 1e-5 * (1 + abs(value)):
        return False
    if row is None:
        return True
    # Solvers that report through files round each value, so the error grows with the terms and not with their sum.
    return bool(excess > 1e-6 * sum(abs(v.value) for v in identify_variables(row.body)))
