"""When the decomposition applies, and when it is likely to beat the general model.

This module is light to import, so that a small problem pays nothing for the question.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.derived.features import CORE, PLANNING, Support, named
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.options import SolveOptions

_REFUSED = named(PlanningProblem="customize", Item="lost_sale_cost")
SUPPORT = Support(PLANNING, (CORE | named(Item="price salvage_value min_inventory")) - _REFUSED, _REFUSED)
"""`data_obstacle` has the conditions on these."""

_MANY_SETUPS, _MANY_SETUPS_AT_A_GAP, _WIDE_GAP = 500, 200, 1e-3
_MANY_SETUPS_WITH_CURVES, _SOME_PERIODS, _GAP_OF_TANGENTS = 36, 6, 0.01
_MANY_ORDERS, _MANY_ORDERS_IN_CASES, _MANY_ITEMS = 10_000, 2_000, 10


def data_obstacle(data: PlanningData) -> str:
    """In words, the first thing in a problem's arrays that a `Plant` cannot express; empty if there is none."""
    is_part = np.isin(np.arange(len(data.items)), [part for _, part, _ in data.components])
    # A unit that is ordered last costs its price and the last holding cost, at the least.
    gains = np.zeros(len(data.items), dtype=bool)
    gains[data.route_item[data.unit_cost.min(axis=1) + data.stock_cost[data.route_item, -1] < 0]] = True
    for items, what in (
        (gains, "has a salvage_value above its cost, so that it may pay to make it for that alone"),
        ((data.stock_cost[:, -1] < 0) & bool(data.components), "has a salvage_value, and there are components"),
        (data.true_cost & ~data.certain & (not data.has_setup.any()), "has a random shortage cost, and no set-ups"),
        (data.soft & data.aggregate, "has a soft target with an aggregate floor at the end"),
        (np.isin(np.arange(len(data.items)), list(data.deviation_costs)), "has a cost function"),
        (data.true_cost & is_part, "is a component, and may be backordered"),
    ):
        if items.any():
            return f"item {data.items[items.argmax()]!r} {what}"
    for source, name in enumerate(data.sources):
        if source in data.cost_functions or not all(cost.convex for cost in data.tiers(source) or ()):
            return f"the capacity_cost of source {name!r} is not a convex PiecewiseCost"
    if data.static_dynamic:
        return "the strategy is static_dynamic"
    if (shared := (data.multiple > 0) & (np.bincount(data.route_item)[data.route_item] > 1)).any():
        return f"item {data.routes[shared.argmax()][0]!r} has a lot_multiple and more than one source"
    if data.components and data.multiple.any():
        return "there are both components and lot multiples"
    return "" if len(data.lead) else "there is nothing to order"


def plannable_sites(compiled: Compiled) -> list[Site]:
    """The sites whose items the kernels may take. They must have the same horizon, which is that of the largest."""
    sites = [site for site in compiled.sites if not site.data.static_dynamic]
    largest = max(sites, key=lambda site: site.data.in_time.size, default=None)
    return [site for site in sites if largest and site.data.length == largest.data.length]


def model_obstacle(compiled: Compiled) -> str:
    """In words, the first thing about a model that rules the decomposition out at a glance; empty if there is none."""
    if not plannable_sites(compiled):
        return "the model has no planning block whose quantities are fixed ahead"
    if compiled.dual_suffixes:
        return "the model has a suffix that asks for duals"
    return "the model has convex costs, such as those of a shortage under random demand" if compiled.curves else ""


def _setups(sites: Sequence[PlanningData]) -> int:
    return sum(int(data.in_time[data.has_setup].sum()) for data in sites)


def is_large(sites: Sequence[PlanningData], options: SolveOptions) -> bool:
    """Whether the general model would take long. The thresholds are measured; docs/models/decomposition.md has them."""
    curved = [data for data in sites if (data.true_cost & ~data.certain & ~data.loses).any()]
    stalls = _setups([data for data in curved if data.length >= _SOME_PERIODS]) >= _MANY_SETUPS_WITH_CURVES
    if stalls and (options.gap is None or options.gap >= _GAP_OF_TANGENTS):
        return True
    if sum(len(data.items) for data in sites) < _MANY_ITEMS:
        return False
    if _setups(sites) >= (_MANY_SETUPS_AT_A_GAP if (options.gap or 0.0) >= _WIDE_GAP else _MANY_SETUPS):
        return True
    if sum(int(data.in_time[data.multiple > 0].sum()) for data in sites) >= _MANY_ORDERS_IN_CASES:
        return True
    return sum(data.in_time.size for data in sites if not data.components) >= _MANY_ORDERS


def is_wanted(sites: Sequence[PlanningData], options: SolveOptions) -> bool:
    """Whether to try the decomposition. A user who names another solver, or gives it options, gets that solver."""
    if options.method == "decomposition":
        if options.solver != "highs":
            raise UnsupportedError(
                f"method='decomposition' does not apply: it works with HiGHS, and not with {options.solver!r}"
            )
        return True
    plain = options.solver == "highs" and not options.solver_options
    return options.method == "auto" and plain and is_large(sites, options)


def reason_for(items: int, rows: int, options: SolveOptions) -> str:
    """The `reason` of a result."""
    how = f"prices on {rows:,} shared rows let each of {items:,} items be planned by itself"
    how = how if rows else f"each of {items:,} items is planned by itself"
    return f"it was asked for: {how}" if options.method == "decomposition" else f"the problem is large, and {how}"
