"""A trained policy at work on a system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.blocks.customizing import STEERING
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.dynamic.assumptions import Assumptions
from pyomo_stochplan.control.policies.dynamic.part_policy import PartDecider, PartPolicy, check_status
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import BoundTerms
from pyomo_stochplan.errors import InfeasibleError, InputError
from pyomo_stochplan.results.plan import tidy
from pyomo_stochplan.results.user_terms import UserTerms


class SoftRow(NamedTuple):
    """A row that some states cannot meet: its name, its penalty, and whether missing it is an error."""

    name: str
    penalty: float
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Controls:
    """All that a policy needs to decide. It holds neither the problem nor `customize`, so it can always be pickled.

    Attributes:
        policies: One for each part.
        layout: The state.
        width: The number of the model's columns.
        assumptions: What another problem must share with the policy's own.
        scheduled: The open orders that training counted on.
        whole: By route, whether it orders whole units.
        slacks: By period, the rows that may be missed.
        first_slack: The column of the first.
        terms: By period, the user's terms.
        planned: By period, the forms of what is decided of them.
        keeping: The stocks with known demand that may be kept from customers.
        keeps: By period, the forms of the shortage and then of the stock on hand that each of those is left with.
        steered: Whether the user has added to the cost directly.
    """

    policies: list[PartPolicy]
    layout: StateLayout
    width: int
    assumptions: Assumptions
    scheduled: Array
    whole: Array
    slacks: list[list[SoftRow]]
    first_slack: int
    terms: list[UserTerms | None]
    planned: list[sparse.csr_array]
    keeping: Array
    keeps: list[sparse.csr_array]
    steered: bool


class DynamicDecider(Decider):
    """Solves each part's program of the period, for each path's state."""

    def __init__(self, controls: Controls, system: System) -> None:
        match = controls.assumptions.check(system)
        self._offset = match.offset
        self._controls, self._system, self._policies = (
            controls,
            system,
            [PartDecider(policy) for policy in controls.policies],
        )
        self._terms = [None if terms is None else BoundTerms(terms, system) for terms in controls.terms]
        self.carried, self.initial = controls.layout.keys, controls.layout.initial
        if self.carried and match.offset + (system.today or 0) > 0:
            if system.today is None:
                raise InputError(
                    "this DynamicPolicy carries values from its own first period on, so it cannot run a problem that "
                    "starts later: tune one for this problem, or ask for its orders with `carried`"
                )
            self.initial = np.full(len(self.carried), np.nan)
        self.may_keep_back = bool(len(controls.keeping))
        self.notices = match.notices | frozenset([STEERING] if controls.steered else [])

    def _missed(self, stage: int, table: Array, state: SystemState) -> Array | None:
        """By path, whether a limit on stock is missed. To miss one of the user's constraints is an error."""
        slacks = self._controls.slacks[stage]
        if not slacks:
            return None
        missed = table[self._controls.first_slack :][: len(slacks)] > PLAN_ERROR
        for slack, paths in zip(slacks, missed):
            if slack.strict and paths.any():
                on_path = "" if state.first_path is None else f" on path {state.first_path + paths.argmax()}"
                raise InfeasibleError(
                    f"In period {state.t + 1}{on_path}, the policy cannot meet the constraint {slack.name}. If demand "
                    "can force that, let the constraint be missed at a cost",
                    None,
                    (slack.name,),
                )
        return np.asarray(missed.any(axis=0))

    def _kept(self, stage: int, table: Array) -> Array | None:
        """Where the policy leaves known demand unmet although it has stock, it keeps that stock."""
        keeping = self._controls.keeping
        if not len(keeping):
            return None
        short, on_hand = np.split(self._controls.keeps[stage] @ table, 2)
        kept = np.zeros((len(self._system.stocks), table.shape[1]))
        kept[keeping] = np.where(short > self._system.slack[keeping, None], np.maximum(tidy(on_hand), 0), 0)
        return kept

    def decide(self, state: SystemState) -> Decisions:
        controls, layout = self._controls, self._controls.layout
        t = state.t + self._offset
        stage, table = 0 if controls.assumptions.periods is None else t, np.zeros((controls.width, state.paths))
        table[-1 - layout.width : -1], table[-1] = layout.states(state, controls.scheduled[:, t:]), 1
        for policy in self._policies:
            check_status(policy.decide(stage, table), f"in period {state.t + 1}")
        orders = np.maximum(table[: len(controls.whole)], 0)
        whole = np.round(orders)
        table[: len(orders)] = orders = np.where(
            controls.whole[:, None] & (np.abs(orders - whole) < 2 * PLAN_ERROR), whole, orders
        )
        bound, terms = self._terms[stage], None
        if bound is not None:
            terms = bound.period(0, controls.planned[stage] @ table)
        return Decisions(orders, self._kept(stage, table), terms, self._missed(stage, table, state))
