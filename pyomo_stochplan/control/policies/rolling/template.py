"""One Pyomo model that serves as window after window of a stationary problem.

Building a window takes several times as long as `customize` does. So the model is kept, its periods are renumbered,
and what `customize` did to it is noted and then undone. An edit that cannot be undone ends its use.

Renumbering goes through three private attributes of Pyomo: a component's `_data`, an entry's `_index`, and a set's
`_values`. The first renumbering is checked through the public interface, and a test compares it with a new model.
"""

from __future__ import annotations

import gc
import operator
import sys
from collections.abc import Hashable
from dataclasses import replace
from types import CellType, FunctionType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.var import VarData

from pyomo_stochplan.blocks.base import LibraryBlockData
from pyomo_stochplan.blocks.models import Customize, apply_customize
from pyomo_stochplan.control.policies.rolling.signature import Reading, ledger_contents
from pyomo_stochplan.problems.two_stage import TwoStageProblem

_MOST_USES = 250
"""A block keeps a trace of each deleted component, which slows it down in the end."""
_VARIABLE_STATE = operator.attrgetter("lower", "upper", "domain", "fixed", "value")


def _has_periods(keys: list[Any]) -> bool:
    return bool(keys) and type(keys[0][-1] if type(keys[0]) is tuple else keys[0]) is int


def _moved(keys: list[Any], shift: int) -> list[Any]:
    if type(keys[0]) is int:
        return [period + shift for period in keys]
    return [(*key[:-1], key[-1] + shift) for key in keys]


def can_be_renumbered(model: pyo.ConcreteModel) -> bool:
    """Whether every period in a model is the last index of a component of the library's own blocks."""
    return not any(
        isinstance(getattr(block, "problem", None), TwoStageProblem)
        or block.component("tiers")
        or block.component("cycles")
        for block in model.plan.library_blocks()
    )


class Template:
    """A window's model as it was built, before `customize` has seen it."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        self.model, self._uses = model, 0
        self._blocks: list[BlockData] = list(model.block_data_objects())
        self._attributes = [dict(vars(block)) for block in self._blocks]
        self._components = [c for c in model.component_objects() if not c.is_reference()]
        entries = {kind: list(model.component_data_objects(kind)) for kind in (pyo.Var, pyo.Expression, pyo.Constraint)}
        self._variables, self._named, self._rows = entries.values()
        self._parameters = [p for c in self._components if c.ctype is pyo.Param and c.mutable for p in c.values()]
        self._states = list(map(_VARIABLE_STATE, self._variables))
        self._bodies = [named.arg(0) for named in self._named]
        self._relations, self._fixed_parts = self._relations_now(), self._fixed_parts_now()
        self._ledgers = [(block, replace(block.user_ledger)) for _, block in model.plan.named_blocks()]
        self._costs = {id(block.cost) for block, _ in self._ledgers}
        self._reading = Reading()
        self._reading.know(self._components, self._variables)
        ours = [c for c in self._components if isinstance(c.parent_block(), LibraryBlockData) and c.is_indexed()]
        self._by_period = [c for c in ours if c.ctype is not pyo.Block and _has_periods(list(c.keys()))]
        sets = [subset for c in self._by_period for subset in c.index_set().subsets()]
        sets += [block.periods for block in model.plan.library_blocks()]
        self._watched = [*self._blocks, *(c for c in self._components if c.ctype is pyo.Var)]
        self._sets = list({id(subset): subset for subset in sets if _has_periods(list(subset))}.values())

    def _relations_now(self) -> list[object]:
        return [self.model.objective.expr, *(row.expr for row in self._rows)]

    def _fixed_parts_now(self) -> list[object]:
        """All else that an edit could change, and that is not undone."""
        return [
            [len(component) for component in self._components],
            [part.active for part in (*self._blocks, *self._components, *self._rows)],
            [parameter.value for parameter in self._parameters],
            self.model.objective.sense,
        ]

    def _added(self) -> list[tuple[BlockData, str]]:
        return [
            (block, name)
            for block, before in zip(self._blocks, self._attributes)
            for name in vars(block)
            if name not in before
        ]

    def customized(self, customize: Customize) -> Hashable | None:
        """Apply the user's function. Give what it has done, or `None` if the model cannot serve again."""
        before = sum(map(sys.getrefcount, self._watched))
        apply_customize(customize, self.model.plan)
        new_references = sum(map(sys.getrefcount, self._watched)) - before
        # A function that keeps a block or a variable, to look at it later, must find it as it was.
        return None if new_references and new_references > self._references_from_rules() else self._signature()

    def _references_from_rules(self) -> int:
        """How often the rules of the user's components refer to blocks and variables. Those references do not last."""
        watched, seen, count = set(map(id, self._watched)), set(), 0
        pending = [getattr(getattr(block, name), "rule", None) for block, name in self._added()]
        while pending:
            holder = pending.pop()
            if id(holder) in watched:
                count += 1
            elif id(holder) not in seen:
                seen.add(id(holder))
                if isinstance(holder, FunctionType):
                    pending += [*(holder.__closure__ or ()), *(holder.__defaults__ or ())]
                elif isinstance(holder, InitializerBase | CellType):
                    pending += gc.get_referents(holder)
        return count

    def _signature(self) -> Hashable | None:
        """What `customize` has done, without the periods' numbers; `None` if it cannot be told or undone."""
        replaced = any(
            vars(block).get(name) is not value
            for block, before in zip(self._blocks, self._attributes)
            for name, value in before.items()
        )
        if replaced or self._fixed_parts_now() != self._fixed_parts:
            return None
        if not all(map(operator.is_, self._relations_now(), self._relations)) or self.model.plan.cost_is_steered():
            return None
        self._edited_variables = [
            place
            for place, (variable, state) in enumerate(zip(self._variables, self._states))
            if not all(map(operator.is_, _VARIABLE_STATE(variable), state)) and not _same_state(variable, state)
        ]
        self._edited_expressions = [k for k, body in enumerate(self._bodies) if self._named[k].arg(0) is not body]
        flows = [k for k in self._edited_expressions if id(self._named[k]) not in self._costs]
        added = [block.component(name) for block, name in self._added() if block.component(name) is not None]
        if any(component.ctype is pyo.Block for component in added):
            return None
        names, terms = ledger_contents(self.model.plan)
        said = self._reading.copy().of(added, [*terms, *(self._named[k].arg(0) for k in flows)])
        variables = [
            (k, (v := self._variables[k]).bounds, v.domain.name, v.fixed, v.value) for k in self._edited_variables
        ]
        return None if said is None else (*names, *flows, *variables, said)

    def renumbered(self, start: int) -> bool:
        """Undo what `customized` did, and begin after period `start`. Say whether the model is fit for use."""
        for block, name in self._added():
            delattr(block, name)
        for place in self._edited_variables:
            variable, (lower, upper, domain, fixed, value) = self._variables[place], self._states[place]
            variable.domain, variable.lower, variable.upper = domain, lower, upper
            variable.set_value(value, skip_validation=True)
            variable.fixed = fixed
        for place in self._edited_expressions:
            self._named[place].set_value(self._bodies[place])
            self._bodies[place] = self._named[place].arg(0)
        sites = self.model.plan.as_sites()
        shift, self._uses = start - sites[0].data.start, self._uses + 1
        for site in sites:
            site.data = site.data.moved(start)
        for block, ledger in self._ledgers:
            vars(block.user_ledger).update(vars(ledger), periods=sites[0].data.periods, carried=[], charges={})
            block.user_ledger.cost = block.cost.arg(0)
        try:
            self._shift(shift)
        except AttributeError:
            return False
        return self._uses < _MOST_USES and (self._uses > 1 or self._is_numbered_from(start + 1))

    def _shift(self, shift: int) -> None:
        for periods in self._sets:
            periods._values = dict.fromkeys(_moved(list(periods._values), shift))
            periods._ordered_values = None
        for component in self._by_period:
            component._data = dict(zip(_moved(list(component._data), shift), component._data.values()))
            for key, entry in component._data.items():
                entry._index = key

    def _is_numbered_from(self, first: int) -> bool:
        plan = self.model.plan
        return (plan.periods.first(), plan.periods.at(1), plan.periods.ord(first)) == (first, first, 1) and all(
            key in component.index_set() and component[key].index() == key
            for component in self._by_period
            for key in component
        )


def _same_state(variable: VarData, state: tuple[object, ...]) -> bool:
    """Bounds may be expressions, which `==` would turn into constraints."""
    now = _VARIABLE_STATE(variable)
    return all(a is b or (type(a) in (int, float) and type(b) in (int, float) and a == b) for a, b in zip(now, state))
