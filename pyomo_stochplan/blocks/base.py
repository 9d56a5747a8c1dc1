"""What the library's blocks share: how they take their arguments, and what each offers a solver."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, is_dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support

Relation: TypeAlias = Any
"""A Pyomo equality or inequality, or `Constraint.Skip`."""
Term: TypeAlias = Any
"""A Pyomo expression or a number."""
Kind = TypeVar("Kind")
SUPPORT = Support(NETWORK, CORE | SELLING | FREIGHT | CUSTOMIZE)
"""The fields that the blocks formulate. A problem that uses another one is refused, so that it is never ignored."""


@dataclass(frozen=True)
class Build:
    """How the library itself asks for a block.

    Attributes:
        tangents: How many tangents hold each convex cost from below.
        start: The number of periods before the block's first.
        stop: For a window of the horizon, its last period. A window's opening stock is a variable, and its open orders
            are left to the rolling horizon.
        final: Whether the block's last period is the horizon's end.
        demands: For a window, each site's demands from its first period on.
        site: The name of the site that is being built.
        nested: Whether an enclosing block, or the caller, sizes the big Ms.
        sealed: Whether it is certain that no lane and no user adds flows. Without `inflow` and `outflow`, Pyomo
            compiles a block twice as fast.
        throughput: In a chain, the expected demand of all its sites in a busy period, any of which a site may serve.
    """

    tangents: int = 15
    start: int = 0
    stop: int | None = None
    final: bool = True
    demands: Mapping[str, Sequence[Demand]] = field(default_factory=dict)
    site: str = ""
    nested: bool = False
    sealed: bool = False
    throughput: float = 0.0

    def at(self, site: str) -> Build:
        """The same request, for one of the sites within a block."""
        return replace(self, site=site, nested=True, sealed=False)


class Target(NamedTuple):
    """A constraint that holds a hard target, and that may be missed when the shortfall is minimised."""

    item: str
    period: Any
    row: ConstraintData
    weight: float = 1.0
    """What a unit of its shortfall counts for."""


class LibraryBlockData(BlockData):
    """A block of this library. Its methods and attributes have long names, since users name their components here too.

    Attributes:
        library_components: The variables and constraints that the library declared here, and not the user.
    """

    library_components: Sequence[pyo.Var | pyo.Constraint] = ()

    def finish_building(self) -> None:
        """Note what has been declared."""
        self.library_components = [*self.component_objects((pyo.Var, pyo.Constraint))]

    def library_blocks(self) -> list[LibraryBlockData]:
        """This block, and the library's blocks within it."""
        return [block for block in self.block_data_objects(active=None) if isinstance(block, LibraryBlockData)]

    def joined_blocks(self) -> list[LibraryBlockData]:
        """The blocks that lanes join to this one, and those lanes."""
        return []

    def hard_targets(self) -> list[Target]:
        """The targets that the block itself declares."""
        return []

    def ranked_decisions(self) -> list[tuple[pyo.Var, Array]]:
        """The variables, by row and period, whose ties are broken, each with its rows' places among the sources."""
        return []

    def bounds_as_built(self) -> Iterator[tuple[VarData, float, float]]:
        """The variables whose bounds a user may well change, each with the bounds that it was built with."""
        return iter(())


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
    """The block's own problem, which must be of the given kind and use only the fields that are supported."""
    problem = argument(block, index, value, "problem")
    if not isinstance(problem, kind):
        raise InputError(f"this block needs problem={kind.__name__}(...), not {problem!r:.60}")
    if isinstance(problem, NetworkProblem) and (obstacle := SUPPORT.obstacle(problem)):
        raise UnsupportedError(f"the Pyomo formulation does not support this problem: {obstacle}")
    return problem


def built_from(name: str) -> property:
    """An argument that a block keeps as `_name`. It can be read and not set, since the block would not follow."""

    def refuse(block: BlockData, value: object) -> None:
        raise InputError(f"a block is built once from its {name}: for another {name}, make a new block")

    return property(attrgetter(f"_{name}"), refuse)


def weighted(weights: Array, variables: Iterable[VarData]) -> Term:
    """The sum of weights times variables, without the terms whose weight is zero."""
    pairs = zip(np.ravel(weights).tolist(), variables)
    terms = [x if weight == 1 else MonomialTermExpression((weight, x)) for weight, x in pairs if weight]
    return LinearExpression(terms) if terms else 0


def listed(keys: Iterable[tuple[Any, ...]], dimen: int) -> pyo.Set:
    """A set of listed tuples. Pyomo would flatten a product of sets anew each time that it goes through it."""
    return pyo.Set(initialize=list(keys), dimen=dimen)


def constraints_from(rows: dict[Any, Relation]) -> pyo.Constraint:
    """An indexed constraint from relations that are already made."""
    return pyo.Constraint(list(rows), rule=rows) if rows else pyo.Constraint([])


def entries(block: BlockData, name: str) -> dict[Any, Any]:
    """A component's entries by index; none if the block lacks it, or the user has deleted it."""
    component = block.component(name)
    return {} if component is None else dict(component.items())


@contextmanager
def freed(variables: Sequence[VarData]) -> Iterator[None]:
    """Meanwhile, some fixed variables are not fixed."""
    try:
        for variable in variables:
            variable.fixed = False
        yield
    finally:
        for variable in variables:
            variable.fixed = True


def lies_within(component: ComponentBase | None, block: BlockData) -> bool:
    """Whether a component is a block, or is still attached to it at any depth."""
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block


def is_zero(expression: pyo.Expression) -> bool:
    """Whether nothing has been added to a named expression."""
    body = expression.arg(0)
    if type(body) in (int, float):
        return bool(body == 0)
    return is_zero(body) if body.is_named_expression_type() else bool(body.is_constant() and body() == 0)


def resting_value(variable: VarData) -> float:
    """A variable's value. One that no solver saw, since nothing uses it, is as near zero as its bounds allow."""
    if (value := variable.value) is not None:
        return float(value)
    low, high = variable.bounds
    return float(np.clip(0.0, -np.inf if low is None else low, np.inf if high is None else high))


def table(variable: pyo.Var, columns: int) -> Array:
    """The values of one of the library's variables, with a column for each period. One that no solver saw is zero."""
    return np.array([entry.value or 0.0 for entry in variable.values()], dtype=float).reshape(-1, columns)
