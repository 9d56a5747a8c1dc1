"""The limits on a period's orders: fitting a rule's wishes to them, and refusing a policy that breaks them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, PLAN_ERROR, SAME, SOLVER_ERROR, SUM_ERROR
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError


@dataclass(frozen=True)
class _Limit:
    """Some routes' use of something that they share, by route and period, and how much there is by period."""

    name: str
    routes: Array
    usage: Array
    setup_time: Array | None
    capacity: Array

    def parts(self, t: int, orders: Array) -> tuple[Array, Array | float]:
        """By path, the run time and the set-up time."""
        taken = orders[self.routes]
        return self.usage[:, t] @ taken, 0.0 if self.setup_time is None else self.setup_time[:, t] @ (taken > NOTHING)


def _rows(table: Array, rows: Array) -> Array:
    """Some rows of a table, which take no memory for their periods if the table takes none."""
    return np.broadcast_to(table[rows, :1], (len(rows), table.shape[1])) if table.strides[1] == 0 else table[rows]


def _allowance(limit: Array | float) -> Array:
    """How far a solver's answer may lie beyond a limit of this size."""
    return PLAN_ERROR * np.where(np.greater(limit, 0), np.minimum(limit, 1), 1)


class OrderLimits:
    """Capacities (overtime included), resources, lanes' capacities, minimum lots and multiples."""

    def __init__(self, system: System) -> None:
        self._system = system
        limits = []
        for site, data, routes in zip(system.network.sites, system.data, system.site_routes):
            at = f" at site {site!r}" if site else ""
            for s, name in enumerate(data.sources):
                rows = np.flatnonzero(data.route_source == s)
                times = _rows(data.setup_time, rows)
                capacity = data.capacity[s] + data.overtime_limit[s]
                usage = _rows(data.usage, rows)
                limits.append(
                    _Limit(f"{name!r}{at}", rows + routes.start, usage, times if times.any() else None, capacity)
                )
            for name, usage, capacity in zip(data.resources, data.resource_usage, data.resource_capacity):
                rows = np.flatnonzero(usage.any(axis=1))
                limits.append(_Limit(f"{name!r}{at}", rows + routes.start, _rows(usage, rows), None, capacity))
        for link, lane, routes in zip(system.network.links, system.lanes, system.lane_routes):
            rows = np.arange(routes.start, routes.stop)
            name = f"the lane from {link.origin!r} to {link.destination!r}"
            limits.append(
                _Limit(
                    name, rows, np.broadcast_to(lane.usage[:, None], (len(rows), system.periods)), None, lane.capacity
                )
            )
        self._limits = [limit for limit in limits if len(limit.routes) and np.isfinite(limit.capacity).any()]
        self._lots = any(data.min_lot.any() or data.multiple.any() for data in system.data)

    def _lot_sizes(self, t: int) -> tuple[Array, Array]:
        least, step = np.zeros((2, len(self._system.routes), 1))
        for data, routes in zip(self._system.data, self._system.site_routes):
            least[routes, 0], step[routes, 0] = data.min_lot[:, t], data.multiple
        return least, step

    def fit(self, t: int, placed: Array | None, wanted: Array) -> Array:
        """What can be added to the orders already `placed`: rounded up to lots, then cut in proportion to fit."""
        if self._lots:
            least, step = self._lot_sizes(t)
            unit = np.where(step > 0, step, 1)
            wanted = np.where(wanted > NOTHING, np.maximum(wanted, least), 0)
            wanted = np.where(step > 0, np.ceil(wanted / unit - SAME) * unit, wanted)
        for limit in self._limits:
            room = limit.capacity[t] - (0.0 if placed is None else sum(limit.parts(t, placed)))
            run, setup = limit.parts(t, wanted)
            over = run + setup > room + SUM_ERROR
            if over.any():
                taken, left = wanted[limit.routes], np.maximum(room - setup, 0)
                wanted[limit.routes] = np.where(over, taken * left / np.where(run > 0, run, np.inf), taken)
        return self.rounded_down(t, wanted) if self._lots else wanted

    def has_lots(self, routes: Sequence[int]) -> bool:
        """Whether any of these routes ever has a minimum lot or a multiple."""
        ruled = np.zeros(len(self._system.routes), dtype=bool)
        for data, span in zip(self._system.data, self._system.site_routes) if self._lots else ():
            ruled[span] = data.min_lot.any(axis=1) | (data.multiple > 0)
        return bool(ruled[list(routes)].any())

    def rounded_down(self, t: int, orders: Array) -> Array:
        """The largest orders within the given ones that keep to their lots."""
        least, step = self._lot_sizes(t)
        unit = np.where(step > 0, step, 1)
        orders = np.where(step > 0, np.floor(orders / unit + SAME) * unit, orders)
        return np.where(orders < least * (1 - SAME), 0, orders)

    def check(self, t: int, orders: Array) -> Array:
        """The orders without their rounding error, or an `InputError` that says what is wrong with them."""
        labels, when = self._system.route_labels, f"in period {t + 1}"
        if not (orders.min(initial=0) >= -SOLVER_ERROR and orders.max(initial=0) < np.inf):
            route, path = np.argwhere(~(np.isfinite(orders) & (orders >= -SOLVER_ERROR)))[0]
            raise InputError(f"the policy orders {orders[route, path]:g} for {labels[route]} {when}; "
                             "an order must be finite and not negative")  # fmt: skip
        orders = np.maximum(orders, 0)
        for limit in self._limits:
            if (used := np.max(sum(limit.parts(t, orders)))) > limit.capacity[t] * (1 + SAME) + _allowance(
                limit.capacity[t]
            ):
                raise InputError(
                    f"the policy uses {used:g} of {limit.name} {when}, beyond its capacity of {limit.capacity[t]:g}"
                )
        if self._lots:
            least, step = self._lot_sizes(t)
            lots = orders / np.where(step > 0, step, np.inf)
            wrong = ((orders > SOLVER_ERROR) & (orders < least * (1 - SAME) - _allowance(least))) | (
                np.abs(lots - np.round(lots)) > PLAN_ERROR
            )
            if wrong.any():
                route, path = np.argwhere(wrong)[0]
                raise InputError(f"the policy orders {orders[route, path]:g} for {labels[route]} {when}, "
                                 "against its min_lot or lot_multiple")  # fmt: skip
        return orders
