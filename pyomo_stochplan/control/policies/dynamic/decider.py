"""A trained policy at work on a system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.models import STEERING
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.dynamic.part_policy import MISSED, Rule, RuleAtWork, check_status
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.system.user_terms import BoundTerms, PeriodTerms
from pyomo_stochplan.control.tune.dynamic.stages.builder import Slack
from pyomo_stochplan.control.tune.dynamic.stages.staged_model import StagedModel
from pyomo_stochplan.errors import InfeasibleError, InputError
from pyomo_stochplan.results.plan import tidy
from pyomo_stochplan.results.user_terms import UserTerms

_SUPPLY_TABLES = ("unit_cost", "usage", "capacity", "overtime_cost", "overtime_limit", "resource_capacity")


def _supply_side(system: System) -> dict[str, list[Any]]:
    """By name, what a policy's programs take for granted. Tables end with the period."""
    tables: dict[str, list[Any]] = {name: [getattr(data, name) for data in system.data] for name in _SUPPLY_TABLES}
    tables["usage"] += [usage for data in system.data for usage in data.resource_usage]
    loads = np.array([0.0, 1.0, 1e3, 1e6])[:, None]
    tiers = [data.tiers(source) for data in system.data for source in range(len(data.sources))]
    tables["capacity_cost"] = [np.hstack([cost(loads) for cost in costs]) for costs in tiers if costs]
    tables["shipping"] = []
    for lane in system.lanes:
        freight = lane.cheapest(loads[:, None] + np.zeros(lane.unit_cost.shape))
        tables["shipping"] += [lane.capacity, lane.unit_cost, lane.usage[:, None], freight]
    return tables


def _structure(system: System) -> dict[str, Any]:
    return {
        "items": list(system.stocks),
        "sources or lanes": list(system.routes),
        "lead times": system.lead.tolist(),
        "components": [(*draw, float(system.takes[draw])) for draw in system.draws],
        "items that lose sales": system.by_site("loses").tolist(),
        "set-ups or lots": any(data.has_setup.any() or data.multiple.any() for data in system.data),
    }


@dataclass(frozen=True, eq=False)
class Controls:
    """All that a policy needs to decide. It holds neither the problem nor `customize`, so it can always be pickled.

    Attributes:
        rules: One for each part.
        layout: The state.
        width: The number of the model's columns.
        periods: The horizon; `None` for the long run.
        structure: By name, what another problem must share with the policy's own.
        supply: By name, the tables by period that it must share too.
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

    rules: list[Rule]
    layout: StateLayout
    width: int
    periods: int | None
    structure: dict[str, Any]
    supply: dict[str, list[Array]]
    scheduled: Array
    whole: Array
    slacks: list[list[Slack]]
    first_slack: int
    terms: list[UserTerms | None]
    planned: list[sparse.csr_array]
    keeping: Array
    keeps: list[sparse.csr_array]
    steered: bool

    def check(self, system: System) -> None:
        """Refuse a system for which the policy's decisions may not be possible, or not cost what it says."""
        differing = [name for name, value in _structure(system).items() if value != self.structure[name]]
        if not differing and (system.has_customers & ~self.layout.customers).any():
            differing.append("items that have demand")
        if self.periods is not None and system.endless:
            raise InputError("this DynamicPolicy is for a horizon: for the long run, tune it with long_run=True")
        if self.periods not in (None, system.periods):
            differing.append(f"periods ({system.periods}, not {self.periods})")
        for name, tables in ({} if differing else _supply_side(system)).items():
            same = (a.shape[:-1] == b.shape[:-1] and (a == b).all() for a, b in zip(tables, self.supply[name]))
            if len(tables) != len(self.supply[name]) or not all(same):
                differing.append(name)
        if differing:
            raise InputError(
                f"this DynamicPolicy was tuned for a problem with other {differing[0]}: tune one for this problem. "
                "Only demand, opening stock, open orders and the costs of stock may differ"
            )


def controls_of(model: StagedModel, rules: list[Rule]) -> Controls:
    """The controls that follow some rules for a model's parts."""
    frame, system, width = model.frame, model.frame.system, len(model.stages[0].cost)
    keeping, keeps = np.flatnonzero(frame.chooses), []
    for t, stage in enumerate(model.stages):
        shortages = (frame.shortages[keeping, None] == np.arange(width)) * 1.0
        on_hand = stage.supplies[keeping] + shortages
        on_hand[:, -1] -= frame.means[keeping, t]
        keeps.append(sparse.csr_array(np.vstack([shortages, on_hand])))
    periods = slice(1 if system.endless else None)
    return Controls(
        rules=rules,
        layout=frame.layout,
        width=width,
        periods=None if system.endless else system.periods,
        structure=_structure(system),
        supply={name: [np.array(t[..., periods]) for t in tables] for name, tables in _supply_side(system).items()},
        scheduled=system.scheduled,
        whole=model.whole,
        slacks=model.slacks,
        first_slack=frame.decisions,
        terms=model.terms,
        planned=[sparse.csr_array(forms) for forms in model.planned],
        keeping=keeping,
        keeps=keeps,
        steered=model.steered,
    )


class DynamicDecider(Decider):
    """Solves each part's program of the period, for each path's state."""

    def __init__(self, controls: Controls, system: System) -> None:
        controls.check(system)
        self._controls, self._system, self._rules = controls, system, [RuleAtWork(rule) for rule in controls.rules]
        self._terms = [None if terms is None else BoundTerms(terms, system) for terms in controls.terms]
        self.carried, self.initial = controls.layout.keys, controls.layout.initial
        self.may_keep_back = bool(len(controls.keeping))
        self.notices = frozenset([STEERING] if controls.steered else [])

    def _missed(self, stage: int, table: Array, state: SystemState) -> Array | None:
        """By path, whether a limit on stock is missed. To miss one of the user's constraints is an error."""
        slacks = self._controls.slacks[stage]
        if not slacks:
            return None
        missed = table[self._controls.first_slack :][: len(slacks)] > MISSED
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
        stage, table = 0 if controls.periods is None else state.t, np.zeros((controls.width, state.paths))
        table[-1 - layout.width : -1], table[-1] = layout.states(state, controls.scheduled[:, state.t :]), 1
        for rule in self._rules:
            check_status(rule.decide(stage, table), f"in period {state.t + 1}")
        orders = np.maximum(table[: len(controls.whole)], 0)
        whole = np.round(orders)
        table[: len(orders)] = orders = np.where(
            controls.whole[:, None] & (np.abs(orders - whole) < 2e-6), whole, orders
        )
        bound, terms = self._terms[stage], None
        if bound is not None:
            terms = PeriodTerms(bound, controls.planned[stage] @ table, bound.weights.get(0, {}).get(0, {}))
        return Decisions(orders, self._kept(stage, table), terms, self._missed(stage, table, state))
