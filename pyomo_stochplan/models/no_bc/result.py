"""The No B/C strategy's targets, its rule for each period, and what a simulation of it shows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, distinct, is_sequence, known, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.base import Printable, Result, figure, lines_of, tables_of
from pyomo_stochplan.results.intervals import Estimate
from pyomo_stochplan.results.performance import Performance
from stochplan_solvers.families.no_bc_rule import Priorities, produce

UNLIMITED = 2**62
"""The capacity that stands for no limit."""


def units_by_item(values: Any, items: tuple[str, ...], field: str, minimum: int | None = 0) -> Array:
    """Whole numbers from a dict or Series by name, with zero for a missing item, or from a list in the items' order."""
    if not isinstance(values, Mapping | pd.Series):
        if not is_sequence(values) or len(values := list(values)) != len(items):
            raise InputError(f"{field} must be a dict of {{item: units}}, or a list of {len(items)} numbers")
        values = dict(zip(items, values))
    distinct(values.keys(), field)
    rows = {name: row for row, name in enumerate(items)}
    units = np.zeros(len(items), np.int64)
    for name, value in values.items():
        known(name, rows, field, "item")
        units[rows[name]] = whole(value, f"{field} of item {name!r}", minimum=minimum)
    return units


@dataclass(frozen=True, eq=False, repr=False)
class NoBCRule(Printable):
    """What to make in a period. Call it with the stock.

    Orders for B/C items go first. The other items are then raised towards their targets, and capacity that does not
    reach goes to the units that the allocation values most.

    Attributes:
        items: The items' names.
        capacity: The problem's capacity; `None` if that is random.
        demand_seen_first: Whether the period's demand is known when the rule is called.
    """

    items: tuple[str, ...]
    capacity: int | None
    demand_seen_first: bool
    _priorities: Priorities

    @property
    def targets(self) -> pd.Series:
        """The level to which each item is raised when capacity allows."""
        return pd.Series(self._priorities.targets, pd.Index(self.items, name="item"), name="target", copy=True)

    def __call__(self, stock: Any, capacity: int | None = None, demand: Any = None) -> pd.Series:
        """The units of each item to make now.

        Args:
            stock: `{item: net stock}`, negative for orders that wait. An item that is left out has none.
            capacity: This period's capacity. It may be left out if the problem's capacity is fixed.
            demand: This period's `{item: demand}`, if it is seen first and not yet taken off `stock`.
        """
        before = units_by_item(stock, self.items, "stock", minimum=None)
        if demand is not None:
            if not self.demand_seen_first:
                raise InputError("this rule decides before demand is seen: solve with demand_seen_first=True to use it")
            before -= units_by_item(demand, self.items, "demand")
        available = self.capacity if capacity is None else whole(capacity, "capacity")
        if available is None:
            raise InputError("the problem's capacity is random, so the rule needs this period's `capacity`")
        after = before.copy()
        produce(self._priorities, after, available, np.empty((2, len(after)), np.int64))
        return pd.Series(after - before, pd.Index(self.items, name="item"), name="quantity")

    def _lines(self) -> list[str]:
        targets = self._priorities.targets
        return [f"No B/C rule: {targets.sum():,} units in {np.sum(targets > 0):,} of {len(targets):,} items"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        targets = self.targets
        return {"Targets": targets[targets != 0].to_frame()}


def priorities_of(rule: NoBCRule) -> Priorities:
    """The order in which a rule makes units, for the kernels."""
    return rule._priorities


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoBCSolution(Result):
    """The stock that the No B/C strategy holds, and its rule.

    `objective` is the cost per period if stock is always split between the items as the allocation wishes, as far
    as the items with dear backlog can be served. `simulate` gives the rule's cost with the imbalances that arise.
    `bound` holds for every rule that serves the B/C items first (and has the same total, if the problem fixes it).

    Attributes:
        total: The sum of the targets.
        targets: Each item's base stock: after production, and so before demand unless that is seen first.
        stocked: The names of the items with a target above zero.
        policy: The rule for each period.
        shortfall: The long-run probability that production leaves the system 0, 1, 2, ... units below `total`.
        utilization: Mean demand over mean capacity.
        cost_ignoring_capacity: The cost per period with the total that would be best if capacity had no limit.
        value_of_information: What seeing demand first saves per period, when both ways of working have their cheapest
            total and their cheapest split.
    """

    total: int
    targets: pd.Series
    stocked: tuple[str, ...]
    policy: NoBCRule
    shortfall: pd.Series
    utilization: float
    cost_ignoring_capacity: float
    value_of_information: float

    def _lines(self) -> list[str]:
        return [
            *super()._lines(),
            f"{lines_of(self.policy)[0]}, at {self.utilization:.1%} utilisation",
            f"Cost if capacity is ignored:  {figure(self.cost_ignoring_capacity)}",
            f"Value of seeing demand first: {figure(self.value_of_information)}",
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return tables_of(self.policy)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoBCPerformance(Performance):
    """A simulation of a `NoBCProblem`.

    Attributes:
        imbalance: Units on hand after production that the rule's own best split of the same total would not hold.
        imbalance_cost: Cost per period above what that split would have cost under the same demand.
    """

    imbalance: Estimate
    imbalance_cost: Estimate

    def _lines(self) -> list[str]:
        return [*super()._lines(), f"Units in imbalance: {self.imbalance}, at a cost of {self.imbalance_cost}"]
