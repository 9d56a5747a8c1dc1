"""The two-stage production-distribution problem with concave shipping cost, by dynamic programming on a grid.

`two_stage_model` states the problem and condition A.

A concave cost is least at a vertex of the feasible set. Every constraint on Q and S bounds one of them or the
difference of two, so at a vertex each is an anchor (0, the opening stock or a cumulative need) plus or minus some
capacities, each period's at most once. Two grids hold all such values, and the smaller is used:

- the sums themselves: O(T^2) points if stage one has one capacity, O(T) if it has none, and a further factor for each
  other capacity value of stage one or of shipping;
- the multiples of a step that divides all anchors and capacities, if they are short decimals in some unit.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints, floats, inner
from stochplan_solvers._tolerances import FLOAT_ERROR
from stochplan_solvers.exact.two_stage_model import Chain, Shortage, TwoStageData, TwoStagePlan, earliest, latest

_MOST_POINTS = 2_000_000  # The tables grow with the square of the grid, so nothing near this could be solved.


class GridSize(NamedTuple):
    """What `concave` would need. All three are infinite if no exact grid has under two million points.

    Attributes:
        points: The number of values that a cumulative quantity can take.
        bytes: Peak memory.
        work: Table entries visited, summed over all passes.
    """

    points: float
    bytes: float
    work: float


class _Grid(NamedTuple):
    """The points, and the range of them that Q and S can take at the start and after each period of dispatch."""

    points: Floats
    supply: Ints
    shipped: Ints


def grid_size(data: TwoStageData, pieces: int = 1) -> GridSize:
    """Size up `concave` without allocating its tables. Infeasible data need nothing.

    Args:
        data: The instance.
        pieces: The number of slopes of the shipping cost.
    """
    chain = Chain(data)
    if chain.shortage():
        return GridSize(0, 0, 0)
    return _size(_grid(chain), pieces)


def _size(grid: _Grid | None, pieces: int) -> GridSize:
    if grid is None:
        return GridSize(math.inf, math.inf, math.inf)
    supply, shipped = (np.diff(span)[:, 0].astype(np.float64) for span in (grid.supply, grid.shipped))
    tables = supply * shipped
    between = supply[1:] * shipped[:-1]
    peak = tables.sum() + 5 * max(tables.max(), between.max(initial=0.0)) + grid.points.size
    return GridSize(grid.points.size, 8 * float(peak), (pieces + 3) * float(tables.sum() + between.sum()))


def concave(
    data: TwoStageData, breakpoints: ArrayLike = (), slopes: ArrayLike = (0.0,), max_bytes: float = 2**30
) -> TwoStagePlan | Shortage:
    """Find a cheapest plan when a shipment of s > 0 costs f[t] + v[t] s + g(s), with g concave and piecewise linear.

    Exact under condition A alone, for any capacities (shipping included), lead time and opening stocks. With the
    default g = 0 it therefore solves the fixed-plus-linear instances that `fixed_linear` refuses. The recursion is

        V[t-1](Q, S) = B[t-1] Q + C[t-1] S + min V[t](Q', S') + [S' > S] f[t] + g(S' - S)

    over 0 <= Q' - Q <= C1[t], 0 <= S' - S <= the shipping capacity, and N[t] <= S' <= Q'. As g is the least of its k
    lines, a step is k + 2 sliding minima: O(T k G^2) time and O(T G^2) memory on G points, of which each period uses
    only those that are feasible. Call `grid_size` first. Ties go to the plan that produces, then ships, later.

    Args:
        data: The instance.
        breakpoints: The quantities at which g changes slope, rising.
        slopes: One more than the breakpoints, non-negative and not rising.
        max_bytes: The most memory to use.

    Raises:
        ValueError: If g is not concave, or the data are feasible and condition A fails or there is no grid.
        MemoryError: Before allocating, if the tables would need more than `max_bytes`.
    """
    kinks, rates = floats("breakpoints", breakpoints), floats("slopes", slopes)
    if rates.shape != (kinks.size + 1,) or (np.diff(kinks) < 0).any() or (np.diff(rates) > 0).any():
        raise ValueError("a concave cost needs rising breakpoints and one more slope, none above the one before")
    intercepts = np.append(0.0, np.cumsum(-np.diff(rates) * kinks))
    chain = Chain(data)
    if short := chain.shortage():
        return short
    chain.require(concave=True)
    grid = _grid(chain)
    if grid is None:
        raise ValueError("no exact grid is small enough: the capacities vary and share no common step")
    if (needed := _size(grid, rates.size).bytes) > max_bytes:
        raise MemoryError(f"the tables need {needed:,.0f} bytes, and the limit is {max_bytes:,.0f}")

    plan = chain.plan(*_cheapest_path(chain, grid, intercepts, rates))
    return plan._replace(cost=plan.cost + float(_least_line(plan.shipment, intercepts, rates).sum()))


def _least_line(quantity: Floats, intercepts: Floats, rates: Floats) -> Floats:
    return (intercepts + rates * quantity[:, None]).min(axis=1)


def _cheapest_path(chain: Chain, grid: _Grid, intercepts: Floats, rates: Floats) -> tuple[Floats, Floats]:
    """Fill the tables V[t][S, Q] backwards, then read off Q and S forwards."""
    n, slack = chain.dispatches, 4 * chain.tolerance
    supplies = [grid.points[start:stop] for start, stop in grid.supply]
    shipments = [grid.points[start:stop] for start, stop in grid.shipped]
    tables = []
    value = np.zeros((shipments[n].size, supplies[n].size))
    for t in range(n - 1, -1, -1):
        supply, shipped = supplies[t + 1], shipments[t + 1]
        value += chain.supply_weight[t] * (supply - supply[0])
        value += chain.shipped_weight[t] * (shipped - shipped[0])[:, None]
        value[shipped[:, None] > supply] = np.inf
        tables.append(value)
        before = np.full((shipments[t].size, supply.size), np.inf)
        _relax(before, shipments[t], value, shipped, 0.0, 0.0, 0.0)
        for intercept, rate in zip(intercepts + chain.fixed_cost[t], rates):
            _relax(before, shipments[t], value, shipped, chain.shipping_capacity[t] + slack, intercept, rate)
        value = np.full((supplies[t].size, shipments[t].size), np.inf)
        _relax(value, supplies[t], before.T.copy(), supply, chain.first_capacity[t] + slack, 0.0, 0.0)
        value = value.T.copy()

    path = np.empty((2, n))
    made, sent = supplies[0][0], shipments[0][0]
    for t, table in enumerate(reversed(tables)):
        rows = _within(shipments[t + 1], sent, chain.shipping_capacity[t] + slack)
        columns = _within(supplies[t + 1], made, chain.first_capacity[t] + slack)
        load = shipments[t + 1][rows] - sent
        freight = _least_line(load, intercepts, rates) + chain.fixed_cost[t] * (load > 0)
        cost = table[rows, columns].T + freight
        least = cost.min()
        column, row = divmod(int((cost <= least + 10 * FLOAT_ERROR * abs(least)).argmax()), load.size)
        path[:, t] = made, sent = supplies[t + 1][columns][column], shipments[t + 1][rows][row]
    return path[0], path[1]


def _within(points: Floats, start: float, width: float) -> slice:
    return slice(np.searchsorted(points, start), np.searchsorted(points, start + width, side="right"))


@compiled()
def _relax(out: Floats, origins: Floats, value: Floats, ends: Floats, width: float, fixed: float, rate: float) -> None:
    """Lower out[i] to fixed + rate d + value[j], for each j with 0 <= d = ends[j] - origins[i] <= width.

    The window of rows slides as a queue of two stacks, whose inner loops run along whole rows and vectorise: `tails[j]`
    is the least of rows j to pivot - 1, and `head` the least of rows pivot to stop - 1.
    """
    columns = value.shape[1]
    tails, head = np.empty_like(value), np.empty(columns)
    start = pivot = stop = 0
    for i in range(origins.size):
        while start < ends.size and ends[start] < origins[i]:
            start += 1
        entering = stop
        while stop < ends.size and ends[stop] <= origins[i] + width:
            stop += 1
        if start >= stop:
            continue
        if start >= pivot:
            pivot = stop
            head.fill(np.inf)
            for j in range(stop - 1, start - 1, -1):
                row, tail, tilt = value[j], tails[j], rate * (ends[j] - ends[0])
                later = tails[j + 1] if j + 1 < stop else head
                for k in range(columns):
                    tail[k] = _lesser(row[k] + tilt, later[k])
        else:
            for j in range(entering, stop):
                row, tilt = value[j], rate * (ends[j] - ends[0])
                for k in range(columns):
                    head[k] = _lesser(row[k] + tilt, head[k])
        row, tail, tilt = out[i], tails[start], fixed - rate * (origins[i] - ends[0])
        for k in range(columns):
            row[k] = _lesser(_lesser(tail[k], head[k]) + tilt, row[k])


@inner
def _lesser(a: float, b: float) -> float:
    return a if a < b else b


def _grid(chain: Chain) -> _Grid | None:
    n, slack = chain.dispatches, 4 * chain.tolerance
    making, shipping = chain.first_capacity[:n], chain.shipping_capacity[:n]
    capacities = np.concatenate([making, shipping])
    capacities = capacities[(capacities > 0) & (capacities < chain.total)]
    anchors = np.unique(np.append(chain.need, [0.0, chain.first_stock]))

    step = _common_step(np.concatenate([anchors, capacities]), chain.tolerance)
    multiples = round(chain.total / step) + 1 if step else math.inf
    # The sums are among the multiples, but repeats can make them dearer to list than the saving is worth.
    points = _sums(anchors, capacities, chain.total, slack, min(_MOST_POINTS, 50 * multiples))
    if points is None:
        if multiples > _MOST_POINTS:
            return None
        points = step * np.arange(multiples, dtype=np.float64)
    points = points[np.diff(points, prepend=-np.inf) > chain.tolerance]

    def spans(opening: float, least: Floats, most: Floats) -> Ints:
        starts = np.searchsorted(points, np.append(opening, least) - slack)
        return np.column_stack([starts, np.searchsorted(points, np.append(opening, most) + slack, side="right")])

    least_shipped = latest(chain.need, shipping, chain.tolerance)
    least_supply = latest(np.maximum(least_shipped, chain.first_stock), making, chain.tolerance)
    most_supply = np.minimum(chain.first_stock + np.cumsum(making), chain.total)
    return _Grid(
        points,
        spans(chain.first_stock, least_supply, most_supply),
        spans(0.0, least_shipped, earliest(most_supply, shipping)),
    )


def _common_step(values: Floats, tolerance: float) -> float:
    """The greatest decimal step that divides all the values, to ten digits of the largest; or 0."""
    if not values.any():
        return 0.0
    first = -math.floor(math.log10(values.max()))
    for decimals in range(first, first + 10):
        up, down = 10.0 ** max(decimals, 0), 10.0 ** max(-decimals, 0)  # whole powers of ten are exact
        scaled = np.round(values * up / down)
        if np.abs(scaled * down / up - values).max() <= tolerance / 4:
            return int(np.gcd.reduce(scaled.astype(np.int64))) * down / up
    return 0.0


def _sums(anchors: Floats, capacities: Floats, total: float, slack: float, limit: float) -> Floats | None:
    """Every anchor plus or minus some capacities that lies between 0 and the total, sorted; `None` if too many."""
    offsets = np.zeros(1)
    for capacity, count in zip(*np.unique(capacities, return_counts=True)):
        if offsets.size * (2 * count + 1) > limit:
            return None
        offsets = np.unique(offsets[:, None] + capacity * np.arange(-count, count + 1))
    starts = np.searchsorted(offsets, -anchors - slack)
    stops = np.searchsorted(offsets, total - anchors + slack, side="right")
    if (stops - starts).sum() > limit:
        return None
    sums = np.concatenate([anchor + offsets[start:stop] for anchor, start, stop in zip(anchors, starts, stops)])
    return np.unique(np.clip(sums, 0.0, total))
