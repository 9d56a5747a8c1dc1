"""A user's own flows, charges and carried values, as linear functions of what happens in operation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_stochplan._checks import Array

AFTER_DEMAND = ("inventory", "backlog", "sales")
"""The kinds of observation that depend on the period's demand."""


class CarriedKey(NamedTuple):
    """One carried value: the site on whose block it is declared, its name, and its indices before the period."""

    site: str
    name: str
    indices: Any

    def __str__(self) -> str:
        name = self.name if self.indices is None else f"{self.name}[{self.indices!r}]"
        return f"{name} at site {self.site!r}" if self.site else name


class Observed(NamedTuple):
    """Something that operation observes in a period.

    Attributes:
        kind: `"orders"`, the `"opening"` stock, a value that is `"carried"` in, one of `AFTER_DEMAND`, or the
            `"adjustment"` by which a variable that is settled after demand departs from its planned value.
        key: The route, the `CarriedKey`, the number of the settled variable, or else the site and item.
    """

    kind: str
    key: Any


@dataclass(frozen=True, eq=False)
class UserTerms:
    """Rows, whose values in period k are `planned[k]` plus the sum over j <= k of `weights[k, j] @ observed in j`.

    Periods are counted from the first of the plan or window. The rows are those of `flows`, `spent`, `charges` and
    `carried`, in that order. Where variables are settled after demand, three more groups follow: the `conditions`,
    which must not be negative; what those are `expected` to be; and the planned values of the `settled` variables.

    Attributes:
        flows: The site and item of each stock with an inflow or outflow. The row is their difference.
        spent: The names of the library's own costs that are taken from the decisions, and not from the quantities.
        charges: The names of the user's costs.
        carried: The user's state.
        initial: Each carried value before period 1.
        planned: By period and row, the part that is decided in advance.
        observed: What the weights apply to, sorted by kind.
        weights: Matrices by row and observation, for the pairs of periods that have any.
        obstacle: Why the terms cannot be evaluated period by period; empty if they can.
        orders: For a plan, its orders by route and period as they were solved. The costs in `spent` are of those.
        conditions: The number of conditions. A period that has fewer has rows of zeros.
        settled: By period and variable that is settled after demand: its lower bound, its upper bound, and 1 if it is
            a whole number.
    """

    flows: tuple[tuple[str, str], ...]
    spent: tuple[str, ...]
    charges: tuple[str, ...]
    carried: tuple[CarriedKey, ...]
    initial: Array
    planned: Array
    observed: tuple[Observed, ...]
    weights: Mapping[tuple[int, int], sparse.csr_array]
    obstacle: str = ""
    orders: Array | None = None
    conditions: int = 0
    settled: Array = field(default_factory=lambda: np.zeros((0, 0, 3)))

    def rows(self, kind: str) -> slice:
        """The rows of one of the groups, by its name."""
        sizes = {name: len(getattr(self, name)) for name in ("flows", "spent", "charges", "carried")}
        sizes |= {"conditions": self.conditions, "expected": self.conditions, "settled": self.settled.shape[1]}
        start = sum(list(sizes.values())[: list(sizes).index(kind)])
        return slice(start, start + sizes[kind])

    def rows_without_spending(self, but: tuple[str, ...]) -> Array:
        """The rows that `without_spending` keeps."""
        dropped = [row for row, name in enumerate(self.spent, self.rows("spent").start) if name not in but]
        return np.delete(np.arange(self.planned.shape[1]), dropped)

    def without_spending(self, but: tuple[str, ...] = ()) -> UserTerms:
        """Terms for other orders or another problem, whose set-ups, overtime and freight differ, `but` for some."""
        rows = self.rows_without_spending(but)
        weights = {periods: matrix[rows] for periods, matrix in self.weights.items()}
        return replace(
            self,
            spent=tuple(name for name in self.spent if name in but),
            planned=self.planned[:, rows],
            weights=weights,
        )

    def stocks_that_conditions_follow(self) -> list[tuple[str, str]]:
        """The site and item of each stock on whose closing figures a settled variable depends."""
        return self._stocks_read_by("conditions")

    def stocks_that_flows_follow(self) -> list[tuple[str, str]]:
        """The site and item of each stock on whose earlier closing figures some flow depends."""
        return self._stocks_read_by("flows")

    def _stocks_read_by(self, kind: str) -> list[tuple[str, str]]:
        read = {column for matrix in self.weights.values() for column in matrix[self.rows(kind)].indices.tolist()}
        return [self.observed[column].key for column in sorted(read) if self.observed[column].kind in AFTER_DEMAND]


def carried_frame(keys: Sequence[CarriedKey], periods: Sequence[int], values: Array) -> pd.DataFrame:
    """The table `name, index, period, value` from values by key and period. It has `site` where a key has one."""
    sites, names, indices = np.empty((3, len(keys)), dtype=object)
    for place, key in enumerate(keys):
        sites[place], names[place], indices[place] = key
    columns = {
        "site": pd.array(sites.repeat(len(periods)), dtype=str),
        "name": pd.array(names.repeat(len(periods)), dtype=str),
        "index": pd.Series(indices.repeat(len(periods)), dtype=object),
        "period": np.tile(np.array(periods, dtype=int), len(keys)),
        "value": np.ravel(values).astype(float),
    }
    if not any(sites):
        del columns["site"]
    return pd.DataFrame(columns)


def carried_tables(carried: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For printing: the carried values with a column for each period, under their caption, if there are any."""
    if not len(carried):
        return {}
    sites = carried["site"] if "site" in carried else [""] * len(carried)
    labels = [str(CarriedKey(*key)) for key in zip(sites, carried["name"], carried["index"])]
    wide = carried.assign(name=labels).pivot_table("value", "name", "period", sort=False)
    return {"Carried values, at the end of each period": wide}
