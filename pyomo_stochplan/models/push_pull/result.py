"""The policies that `solve` finds for the two push-pull models, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.mdp.counts import triple
from pyomo_stochplan.models.mdp.result import state_grid
from pyomo_stochplan.models.push_pull import periodic_problem, problem

States: TypeAlias = Sequence[Array | int]
"""The three components of some states, as numbers or as arrays that broadcast."""


class Action(NamedTuple):
    """What to make at stage one, and how many units to ship. In continuous time `produce` is 1 to work, 0 to idle."""

    produce: int
    ship: int


def _within(state: States, shape: Sequence[int]) -> tuple[Array, ...]:
    return tuple(np.minimum(part, size - 1) for part, size in zip(state, shape))


@dataclass(frozen=True, eq=False, repr=False)
class PushPullPolicy:
    """Maps `(stock_1, stock_2, orders)` to `(produce, ship)`, where `produce` holds once the shipment has left.

    Beyond its table, it acts as in the nearest state of the table.

    Attributes:
        produce: For each state, whether stage one works.
        ship: For each state, the number of units to ship.
    """

    produce: Array
    ship: Array

    def __repr__(self) -> str:
        return f"PushPullPolicy(for {self.ship.size:,} states)"

    def __call__(self, state: Sequence[int]) -> Action:
        """The action in a state."""
        return Action(*map(int, actions(self, triple(state, "the state", problem.STATE))))

    def to_frame(self, **states: Any) -> pd.DataFrame:
        """The policy as a table of `stock_1, stock_2, orders, produce, ship`.

        Args:
            **states: The value or values to list for a column, as in `to_frame(stock_2=0, orders=range(10))`.
        """
        grid = state_grid(dict(zip(problem.STATE, map(range, self.ship.shape))), states)
        produce, ship = actions(self, list(grid.values()))
        return pd.DataFrame(grid).assign(produce=produce.astype(np.int64), ship=ship.astype(np.int64))

    def _preview(self) -> dict[str, pd.DataFrame]:
        rows = min(int(self.ship[:, 0, 1:9].max()) + 3, len(self.ship))
        table = self.to_frame(stock_1=range(rows), stock_2=0, orders=range(9))
        return {"Units to ship when stage two is empty": table.pivot(index="stock_1", columns="orders", values="ship")}


def actions(policy: PushPullPolicy, state: States) -> tuple[Array, Array]:
    """Whether to work, and what to ship, in many states at once."""
    index = _within(state, policy.ship.shape)
    return policy.produce[index], policy.ship[index]


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicPushPullPolicy:
    """Maps `(stock_1, stock_2, backlog)` and a period to `(produce, ship)`.

    Its table is sized for the states that can follow from the problem's `start`. It refuses a state beyond the table,
    or with so much backlog that the table's limits would bend the action: solve again with that state as `start`.

    Attributes:
        produce: What to make, by period and by the state that the shipment leaves.
        ship: What to ship, by period and state.
        start: The opening state that it was solved for.
    """

    produce: Array
    ship: Array
    start: tuple[int, ...]
    _sure: Array
    """By period: the backlog up to which the limits are known to do no harm."""
    _chosen: tuple[bool, bool]
    """Whether production, and shipping, are the policy's own choice."""

    @cached_property
    def _most_backlog(self) -> Array:
        """By period: the last backlog before any at which this or a later period fills a stock up to its limit."""
        first, second = np.ix_(*map(np.arange, self.ship.shape[1:]))[:2]
        most = []
        for produce, ship in zip(self.produce, self.ship):
            full = self._chosen[0] & (produce > 0) & (produce == first.max() - first)
            full |= self._chosen[1] & (ship > 0) & (ship == second.max() - second)
            most.append(int(np.append(full.any(axis=(0, 1)), True).argmax()) - 1)
        return np.maximum(np.minimum.accumulate(most[::-1])[::-1], self._sure)

    def __repr__(self) -> str:
        return f"PeriodicPushPullPolicy(for {len(self.ship)} periods of {self.ship[0].size:,} states)"

    def __call__(self, state: Sequence[int], period: int = 1) -> Action:
        """The action in a state, at the start of a period."""
        checked = triple(state, "the state", periodic_problem.STATE), whole(period, "period", minimum=1)
        require_in_table(self, *checked)
        return Action(*map(int, periodic_actions(self, *checked)))

    def to_frame(self, **states: Any) -> pd.DataFrame:
        """The policy as a table of `period, stock_1, stock_2, backlog, produce, ship`.

        Args:
            **states: The value or values to list for a column, as in `to_frame(period=1, stock_2=range(3))`.
        """
        ranges = dict(zip(periodic_problem.STATE, map(range, self.ship.shape[1:])))
        grid = state_grid({"period": range(1, len(self.ship) + 1)} | ranges, states)
        if "backlog" not in states:
            held = grid["backlog"] <= self._most_backlog[np.minimum(grid["period"], len(self.ship)) - 1]
            grid = {name: column[held] for name, column in grid.items()}
        period, *state = grid.values()
        require_in_table(self, state, period)
        produce, ship = periodic_actions(self, state, period)
        return pd.DataFrame(grid).assign(produce=produce, ship=ship)

    def _preview(self) -> dict[str, pd.DataFrame]:
        return {"First decision": self.to_frame(period=1, **dict(zip(periodic_problem.STATE, self.start)))}


def most_backlog(policy: PeriodicPushPullPolicy) -> Array:
    """By period, the largest backlog for which the policy answers."""
    return policy._most_backlog


def periodic_actions(policy: PeriodicPushPullPolicy, state: States, period: Array | int) -> tuple[Array, Array]:
    """The actions; a state beyond the table, which a run all but never meets, counts as the nearest one in it."""
    stock_1, stock_2, backlog = _within(state, policy.ship.shape[1:])
    ship = policy.ship[period - 1, stock_1, stock_2, backlog].astype(np.int64)
    return policy.produce[period - 1, stock_1 - ship, stock_2 + ship, backlog].astype(np.int64), ship


def require_in_table(policy: PeriodicPushPullPolicy, state: States, period: Array | int) -> None:
    """Refuse what lies beyond the table."""
    for name, values, size in zip(periodic_problem.STATE, state, policy.ship.shape[1:]):
        if np.max(values) >= size:
            raise InputError(
                f"the policy's table ends at {name} = {size - 1}, so it does not hold {np.max(values)}: "
                "solve again with that state as start"
            )
    if np.max(period) > len(policy.ship):
        raise InputError(f"the policy was solved for {len(policy.ship)} periods, not {np.max(period)}")
    if np.any(state[2] > most_backlog(policy)[period - 1]):
        raise InputError(
            f"the policy's table is too small for a backlog of {np.max(state[2])}: solve again with that state as start"
        )
