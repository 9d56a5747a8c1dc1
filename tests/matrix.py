"""The matrix of verbs and features: problems that cover every pair of features, and the short list of refusals.

A new feature gets a value in `FEATURES` and a line in `problem_with`. Run this file to write the manual's table again.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_stochplan as sp
from support import ROOT

PERIODS = 3
FEATURES = {
    "demand": [
        "known demand",
        "discrete demand",
        "continuous demand",
        "correlated demand",
        "scenarios",
        "fitted demand",
    ],
    "target": [None, "`NoStockout`", "`FillRate`", "`SoftTarget`"],
    "shortage": ["a backorder cost", "lost sales"],
    "lead": [None, "lead times"],
    "setup": [None, "set-ups"],
    "minimum": [None, "minimum lots"],
    "multiple": [None, "lot multiples"],
    "capacity": [None, "shared capacity"],
    "components": [None, "components"],
    "chain": [None, "a chain"],
    "calendar": [None, "a calendar"],
    "customize": [None, "`customize`", "`customize` that carries", "`customize` on real stock"],
}
NOT_A_PROBLEM = [{"`SoftTarget`", "lost sales"}, {"`SoftTarget`", "known demand"}]
"""Pairs that an `Item` refuses, since they have no meaning."""


class Refusal(NamedTuple):
    """A verb refuses some features, and names something that works instead."""

    verb: str
    features: tuple[str, ...]
    message: str
    instead: str


VERBS = [
    "`solve`",
    "`simulate`, `backtest`, `orders`",
    "`tune` a rule",
    "`tune` a `DynamicPolicy`",
    "`evaluate`",
    "`save`",
]
_DEPENDENT = ("correlated demand", "scenarios", "fitted demand")
REFUSALS = [
    Refusal(VERBS[3], ("set-ups", "minimum lots", "lot multiples"), "convex", "ReorderPoint"),
    Refusal(VERBS[3], _DEPENDENT, "independent between periods", "RollingHorizon"),
    Refusal(VERBS[4], ("continuous demand", *_DEPENDENT), "discrete demand", "simulate"),
    Refusal(VERBS[5], tuple(FEATURES["customize"][1:]), "function", "after loading"),
]


def _pairs(row):
    return set(itertools.combinations(enumerate(row), 2))


def covering_rows(seed=0):
    """Choices of one value for each feature, such that every possible pair of values is in some of them.

    The first ones cover the pairs that a `DynamicPolicy` takes, so that it meets each of those too.
    """
    rng, values = np.random.default_rng(seed), list(FEATURES.values())

    def drawn(avoided):
        options = [[value for value in each if value not in avoided] for each in values]
        rows = (tuple(each[rng.integers(len(each))] for each in options) for _ in range(400))
        return [row for row in rows if not any(pair <= set(row) for pair in NOT_A_PROBLEM)]

    chosen, covered = [], set()
    for avoided in ({feature for refusal in REFUSALS[:2] for feature in refusal.features}, set()):
        while _pairs(best := max(drawn(avoided), key=lambda row: len(_pairs(row) - covered))) - covered:
            chosen.append(frozenset(best) - {None})
            covered |= _pairs(best)
    return chosen


def history_of(mean, rng, calendar):
    """Two years before the horizon, and then the horizon."""
    values = rng.poisson(mean, 24 + PERIODS)
    return pd.Series(values, pd.period_range("2025-01", periods=len(values), freq="M") if calendar else None)


def _demand(features, mean, history, rng):
    if "known demand" in features:
        return history.to_numpy()[-PERIODS:]
    if "discrete demand" in features:
        return sp.Discrete({mean - 2: 0.3, mean: 0.4, mean + 2: 0.3})
    if "continuous demand" in features:
        return sp.Gamma(mean, 0.3 * mean)
    if "correlated demand" in features:
        return sp.Normal([mean] * PERIODS, cov=0.5 * np.eye(PERIODS) + 0.3)
    if "scenarios" in features:
        return sp.Scenarios(rng.poisson(mean, (40, PERIODS)))
    return sp.fit({"x": history.to_numpy()[:-PERIODS]}, PERIODS)["x"]


def _made(b):
    return {t: b.production["a", "line", t] for t in b.periods}


def limit_and_tax(b):
    b.limit = pyo.Constraint(b.periods, rule=lambda b, t: _made(b)[t] <= 12)
    b.charge("tax", _made(b))


def smoothing(b):
    before = b.carry("made", _made(b), initial=4)
    b.rise = pyo.Var(b.periods, within=pyo.NonNegativeReals)
    b.rises = pyo.Constraint(b.periods, rule=lambda b, t: b.rise[t] >= _made(b)[t] - before[t])
    b.charge("rise", {t: 0.5 * b.rise[t] for t in b.periods})


def rent(b):
    b.over = pyo.Var(b.periods, within=pyo.NonNegativeReals)
    b.overflow = pyo.Constraint(b.periods, rule=lambda b, t: b.over[t] >= b.inventory["a", t] - 3)
    b.charge("rent", b.over)


def problem_with(features, seed=0):
    """A small problem with these features, and a history whose last periods are its horizon."""
    rng, lead = np.random.default_rng([seed, len(features)]), int("lead times" in features)
    targets = {"`NoStockout`": sp.NoStockout(0.8), "`FillRate`": sp.FillRate(0.9), "`SoftTarget`": sp.SoftTarget(0.8)}
    service = next((targets[name] for name in features & set(targets)), None)
    shortage = {"lost_sale_cost": 9, "price": 2} if "lost sales" in features else {"backorder_cost": 6}
    if isinstance(service, sp.SoftTarget):
        shortage = {}  # its level sets the cost of a shortage
    means = {"a": 5, "b": 3} if "shared capacity" in features else {"a": 5}
    history = {name: history_of(mean, rng, "a calendar" in features) for name, mean in means.items()}
    parts = {"components": {"part": 2}} if "components" in features else {}
    sold = {
        name: {"demand": _demand(features, mean, history[name], rng), "service": service, **shortage}
        for name, mean in means.items()
    }
    chain = "a chain" in features
    items = [
        sp.Item(name, holding_cost=1, initial_inventory=3 * mean * lead, **parts, **({} if chain else sold[name]))
        for name, mean in means.items()
    ]
    line = sp.Source(
        "line",
        list(means),
        unit_cost=1,
        lead_time=lead,
        capacity=24 if "shared capacity" in features else None,
        setup_cost=8 * ("set-ups" in features),
        min_lot=5 * ("minimum lots" in features),
        lot_multiple=2 if "lot multiples" in features else None,
    )
    sources = [line]
    if parts:
        items.append(sp.Item("part", holding_cost=0.2))
        sources.append(sp.Source("supplier", ["part"], unit_cost=0.5))
    functions = dict(zip(FEATURES["customize"][1:], (limit_and_tax, smoothing, rent)))
    customize = next((functions[name] for name in features & set(functions)), None)
    calendar = "2027-01" if "a calendar" in features else None
    plant = sp.PlanningProblem(PERIODS, items, sources, calendar=calendar, customize=customize)
    if not chain:
        return plant, pd.DataFrame(history)
    shop = sp.PlanningProblem(PERIODS, [sp.Item(name, holding_cost=1.5, **sold[name]) for name in means])
    network = sp.SupplyChain({"plant": plant, "shop": shop}, [sp.Lane("plant", "shop", sp.Shipping(unit_cost=0.3))])
    return network, pd.DataFrame(history).add_prefix("shop / ")


def table():
    """The manual's table."""

    def cell(verb, feature):
        refusal = next((each for each in REFUSALS if each.verb == verb and feature in each.features), None)
        if refusal is None:
            return "yes"
        return "no" if refusal.verb == VERBS[5] else f"no: use `{refusal.instead}`"

    rows = [
        [feature, *(cell(verb, feature) for verb in VERBS)] for each in FEATURES.values() for feature in each if feature
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in (["feature", *VERBS], ["---"] * (len(VERBS) + 1), *rows))


PAGE = ROOT / "docs" / "reference" / "verbs-and-features.md"

if __name__ == "__main__":
    lines = PAGE.read_text("utf-8").splitlines(keepends=True)
    first = next(k for k, line in enumerate(lines) if line.startswith("|"))
    rest = [line for line in lines[first:] if not line.startswith("|")]
    PAGE.write_text("".join([*lines[:first], table(), *rest]), "utf-8")
