"""Uncapacitated single-item lot sizing (Wagner and Whitin) in O(T log T)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, floats, inner
from stochplan_solvers._tolerances import FLOAT_ERROR, ROUNDING


class Lots(NamedTuple):
    """Optimal lots.

    Attributes:
        cost: Set-up, unit and holding cost: one value for each item, or a 0-d array for a single item. It is infinite,
            and nothing is produced, if a requirement comes before every period that allows a set-up.
        production: The lot made in each period, in the shape of the requirements.
    """

    cost: Floats
    production: Floats


def wagner_whitin(requirement: ArrayLike, setup_cost: ArrayLike, unit_cost: ArrayLike, holding_cost: ArrayLike) -> Lots:
    """Meet each period's requirement on time at the least cost, for one item or for each of a batch.

    Exact for any non-negative costs, speculative ones included, so it needs no guard. Some optimum produces only when
    stock is zero, so with V[T] = 0

        V[t] = min over j > t of   K[t] + c[t] (d[t] + ... + d[j-1]) + holding(t, j) + V[j],

    or V[t+1] if d[t] = 0 and that is no dearer. The best j lies on the lower convex hull of the later periods
    (Wagelmans, van Hoesel and Kolen), which is searched through skew-binary jump pointers: O(T log T) time and O(T)
    memory. Each pointer carries the demand and holding cost of the span it jumps, so a lot is priced by adding
    non-negative terms and never as a difference of running totals; a huge value in one period does not blur the
    others. Ties go to the later lot.

    Args:
        requirement: Net requirements, by period or as items by periods. Any positive value, however small, needs a lot.
        setup_cost: Charged in each period with a lot; infinity forbids one. Like the other costs, it is broadcast to
            the shape of the requirements.
        unit_cost: Charged on each unit made.
        holding_cost: Charged on closing stock beyond the requirements so far.
    """
    demand = floats("requirement", requirement)
    if demand.ndim not in (1, 2):
        raise ValueError("requirement must be by period, or items by periods")
    rows = np.atleast_2d(demand)
    setup = floats("setup_cost", setup_cost, rows.shape, unlimited=True)
    unit, holding = floats("unit_cost", unit_cost, rows.shape), floats("holding_cost", holding_cost, rows.shape)
    cost, production = np.zeros(len(rows)), np.zeros(rows.shape)
    _plan_items(rows, setup, unit, holding, cost, production)
    return Lots(cost.reshape(demand.shape[:-1]), production.reshape(demand.shape))


# A run of periods: its demand, the cost of holding a unit across it, and the holding cost of serving it from its start.
_Span = tuple[float, float, float]


@inner
def _join(first: _Span, second: _Span) -> _Span:
    return first[0] + second[0], first[1] + second[1], first[2] + second[2] + first[1] * second[0]


@inner
def _span(spans: Floats, j: int) -> _Span:
    return spans[j, 0], spans[j, 1], spans[j, 2]


@compiled()
def _plan_items(demand: Floats, setup: Floats, unit: Floats, holding: Floats, cost: Floats, production: Floats) -> None:
    size = demand.shape[1] + 1
    value, lot, lot_end = np.empty(size), np.empty(size), np.empty(size, np.int64)
    # The hull runs from each period through `parent`. A lot that reaches j gains by going on to parent[j] if its units
    # have cost less than price[j] by then.
    parent, jump, depth = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    price, to_parent, to_jump = np.empty(size), np.empty((size, 3)), np.empty((size, 3))
    for item in range(demand.shape[0]):
        end = size - 1
        while end > 0 and demand[item, end - 1] == 0:
            end -= 1
        value[end], price[end], jump[end], depth[end] = 0.0, -np.inf, end, 0
        to_jump[end, 0] = to_jump[end, 1] = to_jump[end, 2] = 0.0
        top, to_top = end, (0.0, 0.0, 0.0)
        for t in range(end - 1, -1, -1):
            to_top = _join((demand[item, t], holding[item, t], 0.0), to_top)
            j, span = top, to_top
            while (unit[item, t] + span[1]) * (1 + ROUNDING) < price[j]:
                if (unit[item, t] + span[1] + to_jump[j, 1]) * (1 + ROUNDING) < price[jump[j]]:
                    j, span = jump[j], _join(span, _span(to_jump, j))
                else:
                    j, span = parent[j], _join(span, _span(to_parent, j))
            value[t] = setup[item, t] + unit[item, t] * span[0] + span[2] + value[j]
            lot[t], lot_end[t] = span[0], j
            if demand[item, t] == 0 and value[t + 1] <= value[t] * (1 + FLOAT_ERROR):
                value[t], lot[t], lot_end[t] = value[t + 1], 0.0, t + 1
            if value[t] == np.inf:
                continue

            j, span = top, to_top
            while j < end and (span[0] == 0 or value[t] - value[j] - span[2] <= span[0] * (price[j] - span[1])):
                j, span = parent[j], _join(span, _span(to_parent, j))
            price[t] = (value[t] - value[j] - span[2]) / span[0]
            parent[t], jump[t], depth[t] = j, j, depth[j] + 1
            to_parent[t, 0], to_parent[t, 1], to_parent[t, 2] = span
            if depth[j] - depth[jump[j]] == depth[jump[j]] - depth[jump[jump[j]]]:
                jump[t] = jump[jump[j]]
                span = _join(_join(span, _span(to_jump, j)), _span(to_jump, jump[j]))
            to_jump[t, 0], to_jump[t, 1], to_jump[t, 2] = span
            top, to_top = t, (0.0, 0.0, 0.0)

        cost[item] = value[0]
        t = 0
        while t < end and value[0] < np.inf:
            production[item, t] = lot[t]
            t = lot_end[t]
