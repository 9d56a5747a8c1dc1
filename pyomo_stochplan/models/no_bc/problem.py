"""Many items on one capacity, of which only the predictable ones are stocked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stochplan._checks import assign, choice, distinct, is_sequence, known, members, whole
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import Known, NegativeBinomial, Poisson
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.derived.features import Support, named
from pyomo_stochplan.problems.items import Item, names

_NO_HORIZON = "the model is of the long run"
_UNUSED = {
    "service": "give a backorder_cost; for a level L of no stock-out, that is holding_cost * L / (1 - L)",
    "initial_inventory": f"{_NO_HORIZON}; give today's stock to the solution's policy",
    "receipts": f"{_NO_HORIZON}, and what is made arrives at once",
    "final_inventory": _NO_HORIZON,
    "max_inventory": "to limit stock, fix the problem's total",
    "components": "items share nothing but the capacity",
    "price": "all demand is met in the end, so its revenue is a constant",
    "lost_sale_cost": "unmet demand waits; give a backorder_cost",
    "salvage_value": _NO_HORIZON,
    "min_inventory": "the model chooses each item's stock by its costs",
}
SUPPORT = Support((Item,), named(Item="demand holding_cost backorder_cost"), named(Item=" ".join(_UNUSED)))


def _check_distribution(demand: Demand, field: str) -> None:
    if not (demand.stationary and demand.independent):
        raise InputError(f"{field} must be the same in every period, and independent between periods")
    if type(demand) in (Poisson, NegativeBinomial):
        return
    try:
        values = np.asarray(demand.pmf()[0])
    except UnsupportedError:
        raise InputError(
            f"{field} must come in whole units, which {type(demand).__name__} does not: "
            "use NegativeBinomial, Poisson, Discrete or Empirical"
        ) from None
    if len(others := values[(values < 0) | (values != np.round(values))]):
        raise InputError(f"{field} must come in whole units of zero or more, but can be {others[0]:g}")


def _check_item(item: Item, is_named: bool | None) -> None:
    """`is_named` says whether the item is among `stocked`, and is `None` if the model chooses."""
    of = f"of item {item.name!r}"
    if unsupported := SUPPORT.first_unsupported((item,)):
        name = unsupported[1]
        raise InputError(
            f"NoBCProblem cannot honour the {name} {of}: {_UNUSED.get(name, 'its model has no such thing')}"
        )
    _check_distribution(item.demand, f"demand {of}")
    for name in ("holding_cost", "backorder_cost"):
        if isinstance(getattr(item, name), tuple):
            raise InputError(f"{name} {of} must be one number: {_NO_HORIZON}")
        if (is_named or (is_named is None and item.backorder_cost is not None)) and not getattr(item, name):
            raise InputError(f"{name} {of} must be above zero, or else the item must be left out of `stocked`")


@dataclass(frozen=True)
class NoBCProblem:
    """Items that share one capacity in every period, in the long run. Only some of them are kept in stock.

    The other items, the B/C items, are made to order and go first. One unit of any item takes one unit of capacity.

    Args:
        items: Items with whole-numbered demand that is the same in every period, and with one `holding_cost` and one
            `backorder_cost`. An item without a `backorder_cost` is never stocked: one such item can stand for all the
            B/C items whose demand is known only in total.
        capacity: Whole units in each period: a number, a discrete distribution, or `None` for no limit. A period's
            capacity is known when its production is decided.
        stocked: The names of the items that may be stocked. By default these are all that have a `backorder_cost`,
            and the model chooses: those that get a target of zero are made to order.
        demand_seen_first: Whether a period's demand is known before its production is decided.
        allocation: How stock is shared between items: `"newsvendor"` by one period's expected cost, `"q"` by the
            holding cost until each unit is sold. The default is `"q"` if demand is seen first, else `"newsvendor"`.
        total: The sum of the targets. By default it is the cheapest.

    Raises:
        InputError: Mean demand is not below mean capacity, or an item has a field that the model cannot honour.
    """

    items: Sequence[Item]
    capacity: Any
    stocked: Sequence[str] | None = None
    demand_seen_first: bool = False
    allocation: str | None = None
    total: int | None = None

    def __post_init__(self) -> None:
        assign(self, items=members(self.items, Item, "items"), stocked=names(self.stocked, "stocked"))
        distinct((item.name for item in self.items), "items")
        if not isinstance(self.demand_seen_first, bool | np.bool_):
            raise InputError(f"demand_seen_first must be True or False, not {self.demand_seen_first!r:.60}")
        assign(self, demand_seen_first=bool(self.demand_seen_first))
        if self.allocation is not None:
            choice(self.allocation, ("newsvendor", "q"), "allocation")
        if self.total is not None:
            assign(self, total=whole(self.total, "total"))
        listed, named = {item.name for item in self.items}, set(self.stocked or ())
        for name in self.stocked or ():
            known(name, listed, "stocked", "item")
        for item in self.items:
            _check_item(item, item.name in named if named else None)
        if not any(may_stock(self)):
            raise InputError("NoBCProblem needs an item to stock: one with demand, a holding_cost and a backorder_cost")
        self._check_capacity()

    def _check_capacity(self) -> None:
        if self.capacity is None:
            return
        if is_sequence(self.capacity):
            raise InputError("capacity must be one number or a distribution; for past values, use Empirical(values)")
        capacity = as_demand(self.capacity, "capacity")
        _check_distribution(capacity, "capacity")
        assign(self, capacity=int(capacity.expected(1)[0]) if isinstance(capacity, Known) else capacity)
        demand, supply = mean_demand_and_capacity(self)
        if demand >= supply * (1 - SUM_ERROR):
            share = f"{demand / supply:.1%}" if supply else "infinite"
            raise InputError(
                f"utilisation is {share}: mean demand ({demand:g}) must be below mean capacity ({supply:g}), "
                "or the backlog grows without end"
            )


def mean_demand_and_capacity(problem: NoBCProblem) -> tuple[float, float]:
    """Both per period; the capacity is infinite if it has no limit."""
    demand = float(sum(item.demand.expected(1)[0] for item in problem.items))
    return demand, np.inf if problem.capacity is None else float(as_demand(problem.capacity).expected(1)[0])


def may_stock(problem: NoBCProblem) -> list[bool]:
    """Whether each item takes part in the allocation of stock."""
    named = set(problem.stocked or (item.name for item in problem.items if item.backorder_cost is not None))
    return [item.name in named and bool(item.demand.expected(1)[0] > 0) for item in problem.items]
