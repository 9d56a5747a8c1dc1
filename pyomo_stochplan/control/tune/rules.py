"""`tune` for the ordering rules.

The problem falls into parts that share nothing. Each part takes an exact recursion where one applies, and else a
search: for one stock by itself, or for several together. Both searches try their rules with `Trials`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.blocks.customizing import whole_customize
from pyomo_stochplan.blocks.readout.meaning import probe_meaning
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.totals import check_warmup
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.clark_scarf import optimal_rule_levels
from pyomo_stochplan.control.tune.one_stock import RULES, search_rule
from pyomo_stochplan.control.tune.reorder_point import optimal_reorder_point
from pyomo_stochplan.control.tune.several_stocks import search_levels
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, network_of
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support
from pyomo_stochplan.problems.derived.independent_parts import independent_parts
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.policies import (
    DualIndex,
    EchelonBaseStock,
    OrderingRule,
    ReorderPoint,
    Threshold,
)

SUPPORT = Support(NETWORK, CORE | SELLING | FREIGHT | CUSTOMIZE)


def _is_one_stock(part: NetworkProblem, kind: type) -> bool:
    return isinstance(part, PlanningProblem) and len(part.items) == 1 and kind is not EchelonBaseStock


def _check_kind(parts: list[NetworkProblem], kind: type) -> None:
    if kind not in (*RULES, EchelonBaseStock):
        names = ", ".join(rule.__name__ for rule in (*RULES, EchelonBaseStock))
        raise UnsupportedError(f"tune knows {names} and DynamicPolicy for this problem, not {kind.__name__}")
    if kind in (Threshold, DualIndex) and not all(_is_one_stock(part, kind) for part in parts):
        raise UnsupportedError(
            f"a {kind.__name__} rule is tuned item by item. Where stocks draw on each other, or share a limit or a "
            f"customize, tune knows BaseStock and ReorderPoint, not {kind.__name__}"
        )


def _tune_part(
    part: NetworkProblem, kind: type, options: RunOptions, done: Callable[[float], object]
) -> dict[str, dict[Any, Any]]:
    """The best rule's parameters, by name and then by the label of each stock."""
    if isinstance(part, PlanningProblem) and _is_one_stock(part, kind):
        optimal = optimal_reorder_point(part, options) if kind is ReorderPoint else None
        rule = optimal or search_rule(part, kind, options, done)
        return {name: {part.items[0].name: value} for name, value in vars(rule).items()}
    system = endless(part) if options.long_run else System(part)
    levels = None if kind is ReorderPoint else optimal_rule_levels(system, kind)
    return {"level": levels} if levels else vars(search_levels(part, kind, options, done))


def tune_rule(problem: NetworkProblem, kind: type, options: RunOptions) -> OrderingRule:
    """The best rule of a class."""
    parts = independent_parts(problem)
    _check_kind(parts, kind)
    if obstacle := SUPPORT.obstacle(problem):
        raise UnsupportedError(f"tune cannot search for a {kind.__name__} rule, since {obstacle}")
    whole = System(problem)
    if not whole.routes:
        raise UnsupportedError("no item has a source, so there is nothing to tune")
    if not options.long_run:
        check_warmup(options.warmup, whole)
    for notice in probe_meaning(problem, customize) if (customize := whole_customize(problem)) else ():
        warn_user(notice)
    found: dict[str, dict[Any, Any]] = {field.name: {} for field in dataclasses.fields(kind)}
    with progress("Tuning", unit="rule") as done, one_thread():
        for part in parts:
            for name, values in _tune_part(part, kind, options, done).items() if network_of(part).routes else ():
                found[name] |= values
    if _is_one_stock(problem, kind):
        return kind(*(values[whole.stock_labels[0]] for values in found.values()))
    return kind(
        *({label: values[label] for label in whole.stock_labels if label in values} for values in found.values())
    )
