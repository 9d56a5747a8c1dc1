"""The user's flows, charges and carried values in a file. They are linear functions, so they hold no code."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.plain import plain_array, plain_label, plain_matrix, present
from pyomo_stochplan.results.user_terms import AFTER_DEMAND, CarriedKey, Observed, UserTerms


def plain_carried(keys: Sequence[CarriedKey]) -> list[dict[str, Any]]:
    """The keys of some carried values."""
    return [{"site": key.site, "name": key.name, "index": plain_label(key.indices)} for key in keys]


def read_carried(entries: Entries, key: str) -> tuple[CarriedKey, ...]:
    """The keys of some carried values."""
    return tuple(CarriedKey(part.text("site"), part.text("name"), part.label("index")) for part in entries.parts(key))


def plain_terms(terms: UserTerms) -> dict[str, Any]:
    """The terms of a plan, or of one period of a trained policy."""
    return present(
        flows=[plain_label(stock) for stock in terms.flows],
        spent=list(terms.spent),
        charges=list(terms.charges),
        carried=plain_carried(terms.carried),
        initial=plain_array(terms.initial.astype(float)),
        planned=plain_array(terms.planned.astype(float)),
        observed=[{"kind": kind, "key": plain_label(key)} for kind, key in terms.observed],
        weights=[
            {"period": int(k), "observed_in": int(j), "matrix": plain_matrix(matrix)}
            for (k, j), matrix in terms.weights.items()
        ],
        obstacle=terms.obstacle or None,
        orders=None if terms.orders is None else plain_array(terms.orders.astype(float)),
        conditions=int(terms.conditions),
        settled=plain_array(terms.settled.astype(float)) if terms.settled.size else None,
    )


def _read_observed(entries: Entries, carried: Sequence[CarriedKey]) -> Observed:
    kind, key = (
        entries.text("kind", ["orders", "opening", "carried", "adjustment", *AFTER_DEMAND]),
        entries.label("key"),
    )
    if kind != "carried":
        return Observed(kind, key)
    entries.require(key in carried, "key", "is none of the carried values")
    return Observed(kind, CarriedKey(*key))


def read_terms(entries: Entries, periods: int, routes: int) -> UserTerms:
    """The terms of so many periods, in a system with so many routes."""
    flows, carried = tuple(entries.keys("flows", 2)), read_carried(entries, "carried")
    spent, charges = tuple(entries.texts("spent")), tuple(entries.texts("charges"))
    conditions = entries.count("conditions")
    settled = (
        entries.reals("settled", [periods, None, 3], infinite=True) if "settled" in entries else np.zeros((0, 0, 3))
    )
    rows = len(flows) + len(spent) + len(charges) + len(carried) + 2 * conditions + settled.shape[1]
    planned = entries.reals("planned", [periods, rows])
    observed = tuple(_read_observed(part, carried) for part in entries.parts("observed"))
    weights = {}
    for part in entries.parts("weights"):
        period = part.count("period", 0, periods - 1)
        weights[period, part.count("observed_in", 0, period)] = part.matrix("matrix", (rows, len(observed)))
    return UserTerms(
        flows=flows,
        spent=spent,
        charges=charges,
        carried=carried,
        initial=entries.reals("initial", [len(carried)]),
        planned=planned,
        observed=observed,
        weights=weights,
        obstacle=entries.optional("obstacle", entries.text) or "",
        orders=entries.reals("orders", [routes, periods]) if "orders" in entries else None,
        conditions=conditions,
        settled=settled,
    )
