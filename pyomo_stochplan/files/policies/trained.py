"""A trained policy in a file."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.control.policies.dynamic.assumptions import Assumptions, Structure
from pyomo_stochplan.control.policies.dynamic.decider import Controls, SoftRow
from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy, controls_in, trained_policy
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout
from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.part_programs import plain_part, read_part
from pyomo_stochplan.files.policies.plain import (
    plain_array,
    plain_label,
    plain_matrix,
    plain_number,
    plain_table,
    present,
)
from pyomo_stochplan.files.policies.terms import plain_carried, plain_terms, read_carried, read_terms
from pyomo_stochplan.problems.calendar import to_plain
from pyomo_stochplan.results.intervals import Estimate

_PLACES = ("backlogs", "openings", "unplanned_receipts")
_FLAGS = ("customers", "drawn", "fed", "loses")
"""The arrays by stock of a state's layout: those of places in the state, and those that say yes or no."""


def _plain_assumptions(assumed: Assumptions) -> dict[str, Any]:
    structure = assumed.structure
    return present(
        periods=assumed.periods,
        calendar=None if assumed.calendar is None else to_plain(assumed.calendar),
        stationary=bool(assumed.stationary),
        stocks=[plain_label(stock) for stock in structure.stocks],
        routes=[plain_label(route) for route in structure.routes],
        lead_times=plain_array(np.array(structure.lead_times, dtype=int)),
        components=[
            {"stock": int(stock), "route": int(route), "amount": amount}
            for stock, route, amount in structure.components
        ],
        customers=plain_array(assumed.customers),
        loses=plain_array(np.array(structure.loses, dtype=bool)),
        has_lots=bool(structure.has_lots),
        customize=assumed.user_model or None,
        supply={name: [plain_array(t.astype(float)) for t in tables] for name, tables in assumed.supply.items()},
    )


def _read_assumptions(entries: Entries) -> Assumptions:
    stocks, routes, supply = entries.keys("stocks", 2), entries.keys("routes", 3), entries.part("supply")
    periods = entries.count("periods", 1) if "periods" in entries else None
    tables = {name: [part.stored_array("real") for part in supply.parts(name)] for name in supply.table}
    for name, arrays in tables.items():
        by_period = all(array.ndim and array.shape[-1] in (1, periods) for array in arrays)
        supply.require(by_period, name, "must have the periods on its last axis")
    structure = Structure(
        stocks=stocks,
        routes=routes,
        lead_times=entries.integers("lead_times", [len(routes)], 0, 2**31).tolist(),
        components=[(p.count("stock"), p.count("route"), p.number("amount")) for p in entries.parts("components")],
        loses=entries.flags("loses", [len(stocks)]).tolist(),
        has_lots=entries.flag("has_lots"),
    )
    calendar = None if periods is None else entries.calendar(periods)
    customers = entries.flags("customers", [len(stocks)])
    user_model = entries.optional("customize", entries.text) or ""
    return Assumptions(periods, calendar, entries.flag("stationary"), customers, structure, tables, user_model)


def _plain_state(layout: StateLayout) -> dict[str, Any]:
    arrays = {name: plain_array(getattr(layout, name)) for name in ("lookahead", "reach", "due", *_PLACES, *_FLAGS)}
    return {
        "size": int(layout.size),
        "width": int(layout.width),
        "carried": plain_carried(layout.keys),
        "carried_places": plain_array(layout.carried.astype(int)),
        "initial": plain_array(layout.initial.astype(float)),
    } | arrays


def _read_state(entries: Entries, structure: Structure, most_width: int) -> StateLayout:
    stocks, keys = len(structure.stocks), read_carried(entries, "carried")
    width = entries.count("width", stocks, most_width)
    size = entries.count("size", stocks, width)
    due = entries.integers("due", [stocks, None], -1, size)
    entries.require(due.shape[1] > max(structure.lead_times, default=0), "due", "must span the longest lead time")
    return StateLayout(
        size=size,
        width=width,
        lookahead=entries.integers("lookahead", [stocks], 0, due.shape[1]),
        reach=entries.integers("reach", [stocks], 0, due.shape[1]),
        due=due,
        backlogs=entries.integers("backlogs", [stocks], -1, size),
        openings=entries.integers("openings", [stocks], -1, size),
        unplanned_receipts=entries.integers("unplanned_receipts", [stocks], -1, width),
        carried=entries.integers("carried_places", [len(keys)], 0, size),
        keys=keys,
        initial=entries.reals("initial", [len(keys)]),
        **{name: entries.flags(name, [stocks]) for name in _FLAGS},
    )


def _plain_stages(controls: Controls) -> list[dict[str, Any]]:
    return [
        present(
            soft_rows=[{"name": r.name, "penalty": plain_number(r.penalty), "strict": bool(r.strict)} for r in rows],
            terms=None if terms is None else plain_terms(terms),
            planned=None if terms is None else plain_matrix(planned),
            keeps=plain_matrix(keeps),
        )
        for rows, terms, planned, keeps in zip(controls.slacks, controls.terms, controls.planned, controls.keeps)
    ]


def plain_trained(policy: DynamicPolicy) -> dict[str, Any]:
    """What training found, and all that the policy needs in order to decide."""
    controls = controls_in(policy)
    return present(
        cost={name: plain_number(getattr(policy.cost, name)) for name in ("mean", "low", "high")},
        bound=None if policy.bound is None else plain_number(policy.bound),
        reason=policy.reason,
        history=plain_table(policy.history),
        trained_for=_plain_assumptions(controls.assumptions),
        state=_plain_state(controls.layout),
        width=int(controls.width),
        first_soft_row=int(controls.first_slack),
        steered=bool(controls.steered),
        scheduled=plain_array(controls.scheduled),
        whole=plain_array(controls.whole),
        keeping=plain_array(controls.keeping),
        stages=_plain_stages(controls),
        parts=[plain_part(part) for part in controls.policies],
    )


def _read_controls(entries: Entries) -> Controls:
    assumed = _read_assumptions(entries.part("trained_for"))
    stocks, routes = len(assumed.structure.stocks), len(assumed.structure.routes)
    width = entries.count("width", routes + stocks + 1)
    require_memory(8.0 * width, "the policy's model")
    layout = _read_state(entries.part("state"), assumed.structure, width - routes - 1)
    stages, keeping = entries.parts("stages", assumed.periods or 1), entries.integers("keeping", [None], 0, stocks)
    slacks = [
        [SoftRow(row.text("name"), row.number("penalty"), row.flag("strict")) for row in stage.parts("soft_rows")]
        for stage in stages
    ]
    terms = [read_terms(stage.part("terms"), 1, routes) if "terms" in stage else None for stage in stages]
    planned = []
    for stage, own in zip(stages, terms):
        stage.require((own.carried if own else ()) == layout.keys, "terms", "must carry the values of the state")
        planned.append(stage.matrix("planned", (own.planned.shape[1], width)) if own else sparse.csr_array((0, width)))
    policies = [read_part(part, len(stages), width) for part in entries.parts("parts")]
    decided = {column for part in policies for column in part.columns[: part.decisions].tolist()}
    entries.require(decided.issuperset(range(routes)), "parts", "must decide the order on every route")
    return Controls(
        policies=policies,
        layout=layout,
        width=width,
        assumptions=assumed,
        scheduled=entries.reals("scheduled", [stocks, None]),
        whole=entries.flags("whole", [routes]),
        slacks=slacks,
        first_slack=entries.count("first_soft_row", 0, width - max(map(len, slacks))),
        terms=terms,
        planned=planned,
        keeping=keeping,
        keeps=[stage.matrix("keeps", (2 * len(keeping), width)) for stage in stages],
        steered=entries.flag("steered"),
    )


def read_trained(entries: Entries) -> DynamicPolicy:
    """The policy that a file's table describes."""
    cost = Estimate(*map(entries.part("cost").number, ("mean", "low", "high")))
    history = entries.frame("history", [], ["seconds", "cost", "error", "bound"], None)
    bound, reason = entries.optional("bound", entries.number), entries.text("reason")
    entries.require(reason, "reason", "is empty")
    return trained_policy(_read_controls(entries), cost, bound, reason, history)
