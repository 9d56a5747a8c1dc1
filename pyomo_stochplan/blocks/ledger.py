"""The state and the costs that a user adds to a block, with `carry` and `charge`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_stochplan._checks import known, label, number
from pyomo_stochplan.blocks.base import Term
from pyomo_stochplan.errors import InputError

Index: TypeAlias = Any
"""A value's indices before the period: `None` if it has none, the index itself if it has one, and else a tuple."""


_ALWAYS_LINEAR = frozenset((VarData, MonomialTermExpression, LinearExpression))


@dataclass(frozen=True)
class Carried:
    """One value that passes from each period to the next.

    Attributes:
        values: Its expression in each of the block's periods.
        initial: Its value before period 1.
        opening: What stands for its value before the block's first period. In a window that is a variable, which
            is set for each path.
    """

    name: str
    index: Index
    values: Sequence[Term]
    initial: float
    opening: Term


@dataclass
class Ledger:
    """What the user has declared on one block.

    Attributes:
        periods: The block's periods.
        horizon: The problem's last period.
        is_window: Whether the block is a window of a rolling horizon.
        cost: The body of the block's `cost`, as the library last left it.
        carried: The carried values.
        charges: By name and period, the sum of the amounts.
        cost_was_edited: Whether `cost` had been changed directly when a charge was added.
    """

    periods: Sequence[int]
    horizon: int
    is_window: bool
    cost: Term
    carried: list[Carried] = field(default_factory=list)
    charges: dict[str, dict[int, Term]] = field(default_factory=dict)
    cost_was_edited: bool = False

    def steers(self, block: BlockData) -> bool:
        """Whether the block's `cost` has been changed directly, and not through `charge`."""
        body = block.cost.arg(0)
        unchanged = body is self.cost or (type(body) is type(self.cost) in (int, float) and body == self.cost)
        return self.cost_was_edited or not unchanged


def _split(key: Any) -> tuple[Index, Any]:
    if not isinstance(key, tuple):
        return None, key
    return (None if len(key) == 1 else key[0] if len(key) == 2 else key[:-1]), key[-1]


def _linear(value: Any, what: str, key: Any) -> Term:
    """A number or a linear expression, or an `InputError` that says what else it is."""
    if type(value) in _ALWAYS_LINEAR:
        return value
    if isinstance(value, Real):
        return number(value, f"{what} at {key!r}", signed=True)
    if not hasattr(value, "polynomial_degree") or value.is_indexed() or value.is_logical_type():
        raise InputError(f"{what} at {key!r} must be a number or a linear Pyomo expression, not {value!r:.60}")
    if value.polynomial_degree() not in (0, 1):
        raise InputError(
            f"{what} at {key!r} is not linear: {value!s:.120}. Give it a variable of its own, and hold that by "
            "linear constraints"
        )
    return value


def _by_index_and_period(ledger: Ledger, given: Any, what: str) -> dict[Index, dict[int, tuple[Any, Term]]]:
    """Each entry's key and expression. Entries for periods of the horizon that lie outside a window are left out."""
    if isinstance(given, IndexedComponent_slice):
        given = pyo.Reference(given)
    by_key = given.is_indexed() if isinstance(given, IndexedComponent) else hasattr(given, "items")
    if not by_key:
        raise InputError(
            f"{what} needs a Var, an Expression or a dict whose last index is the period, as in "
            f"{{t: 5 * b.x[t] for t in b.periods}}, not {given!s:.60}"
        )
    first, last = ledger.periods[0], ledger.periods[-1]
    found: dict[Index, dict[int, tuple[Any, Term]]] = {}
    for key, value in given.items():
        index, period = _split(key)
        if not (isinstance(period, int | np.integer | float) and period in range(1, ledger.horizon + 1)):
            raise InputError(
                f"{what} has the index {key!r}, but the last index must be a period from 1 to {ledger.horizon}"
            )
        if first <= period <= last:
            found.setdefault(index, {})[int(period)] = key, _linear(value, what, key)
    return found


def _initial_values(initial: Any, indices: Sequence[Index], what: str) -> list[float]:
    if not hasattr(initial, "items"):
        return [number(initial, f"the initial value of {what}", signed=True)] * len(indices)
    given: Mapping[Index, Any] = dict(initial.items())
    for index in given:
        known(index, indices, f"the initial value of {what}", "index")
    missing = [index for index in indices if index not in given]
    if missing:
        raise InputError(f"the initial value of {what} has no entry for the index {missing[0]!r}")
    return [number(given[index], f"the initial value of {what} at {index!r}", signed=True) for index in indices]


def add_carried(block: BlockData, ledger: Ledger, name: str, values: Any, initial: Any) -> dict[Any, Term]:
    """Declare a carried value, and return its value of the period before, under the same keys."""
    what = f"carry({label(name, 'the name of a carried value')!r})"
    if any(carried.name == name for carried in ledger.carried):
        raise InputError(f"the name {name!r} is carried twice on {block.name}: give each carried value its own name")
    found = _by_index_and_period(ledger, values, what)
    for index, by_period in (found or {None: {}}).items():
        missing = [period for period in ledger.periods if period not in by_period]
        if missing:
            where = "" if index is None else f" at the index {index!r}"
            raise InputError(f"{what} has no value for period {missing[0]}{where}: it needs one in each of b.periods")
    initials = _initial_values(initial, list(found), what)
    # Not plain numbers, or a constraint on these alone would be a Python bool in period 1.
    if ledger.is_window:
        openings = pyo.Var(range(len(found)), bounds=(0, 0)) if len(found) > 1 else pyo.Var(bounds=(0, 0))
    else:
        openings = pyo.Param(range(len(found)), initialize=dict(enumerate(initials)), mutable=True, within=pyo.Reals)
    block.add_component(f"_{name}_carried_in", openings)
    before: dict[Any, Term] = {}
    for (index, by_period), start, opening in zip(found.items(), initials, openings.values()):
        keys, terms = zip(*(by_period[period] for period in ledger.periods))
        ledger.carried.append(Carried(name, index, terms, start, opening))
        before |= dict(zip(keys, (opening, *terms)))
    return before


def add_charge(block: BlockData, ledger: Ledger, name: str, amounts: Any) -> None:
    """Declare a cost, and add it to the block's."""
    what = f"charge({label(name, 'the name of a charge')!r})"
    if name in ledger.charges:
        raise InputError(f"the name {name!r} is charged twice on {block.name}: add the amounts, or use another name")
    by_period: dict[int, list[Term]] = {}
    for entries in _by_index_and_period(ledger, amounts, what).values():
        for period, (_, amount) in entries.items():
            by_period.setdefault(period, []).append(amount)
    ledger.charges[name] = {t: terms[0] if len(terms) == 1 else pyo.quicksum(terms) for t, terms in by_period.items()}
    ledger.cost_was_edited = ledger.steers(block)
    block.cost.set_value(block.cost.arg(0) + pyo.quicksum(ledger.charges[name].values()))
    ledger.cost = block.cost.arg(0)
