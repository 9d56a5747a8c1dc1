"""Stochastic lot sizing for demand on the integers: (s, S) policies over a finite horizon and in the long run.

In each period the position (net stock plus open orders) is seen and an order may be released; it arrives L periods
later, before that period's demand. Holding and backorder costs are charged on closing net stock. Demands are
independent, and `pmf[k]` is the probability of k units.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from stochplan_solvers._inputs import Floats, Violation, floats
from stochplan_solvers._tolerances import CHANCES_SUM_ERROR, FFT_TIE, ROUNDING

MOST_POSITIONS = 5_000_000


class StateLimitError(MemoryError):
    """The positions that must be covered outnumber `max_states`. Raised before they are allocated."""

    def __init__(self, states: int, limit: int) -> None:
        super().__init__(states, limit)
        self.states, self.limit = states, limit

    def __str__(self) -> str:
        return f"at least {self.states:,} stock positions are needed, and the limit is {self.limit:,}"


class HorizonPolicy(NamedTuple):
    """A rule for each period: order up to S when the position is at or below s.

    Attributes:
        reorder_point: s, by period of release; minus infinity where the rule never orders.
        order_up_to: S, by period of release; 0 where the rule never orders.
        cost: The rule's expected total cost.
        bound: The least expected total cost of any policy, of this form or not.
        violation: `None` if the rule is optimal from every position in every period. Otherwise the last period in which
            no (s, S) rule is; the rule is still optimal from the opening position if `cost` equals `bound`.
    """

    reorder_point: Floats
    order_up_to: Floats
    cost: float
    bound: float
    violation: Violation | None


class StationaryPolicy(NamedTuple):
    """The optimal rule (order up to S when the position is at or below s) and its long-run cost per period."""

    reorder_point: int
    order_up_to: int
    cost: float


class _Curve(NamedTuple):
    """A function of the position: its values from `low` upwards, and its constant slope below."""

    low: int
    values: Floats
    slope: float

    def down_to(self, low: int) -> "_Curve":
        below = self.values[0] + self.slope * np.arange(low - self.low, 0)
        return _Curve(low, np.concatenate([below, self.values]), self.slope)

    def expected(self, pmf: Floats) -> Floats:
        """The mean of the function at each position less the demand."""
        possible = pmf[int((pmf > 0).argmax()) :]
        reached = self.down_to(self.low - pmf.size + 1).values[: self.values.size + possible.size - 1]
        return _convolve(reached, possible)[possible.size - 1 : reached.size]


class _StockCost:
    """G(y) = h E[(y - D)+] + p E[(D - y)+] on the integers."""

    def __init__(self, pmf: Floats, holding: float, backorder: float) -> None:
        self.holding, self.backorder = holding, backorder
        left_over = np.append(0.0, np.cumsum(np.cumsum(pmf[:-1])))
        short = np.append(np.cumsum(np.cumsum(pmf[:0:-1]))[::-1], 0.0)
        self.table = holding * left_over + backorder * short

    def between(self, low: int, high: int) -> Floats:
        """G(low), ..., G(high)."""
        y = np.arange(low, high + 1)
        inside = np.clip(y, 0, self.table.size - 1)
        return self.table[inside] + np.maximum(self.holding * (y - inside), self.backorder * (inside - y))


def finite_horizon(
    pmfs: Sequence[ArrayLike],
    setup_cost: ArrayLike,
    unit_cost: ArrayLike,
    holding_cost: ArrayLike,
    backorder_cost: ArrayLike,
    lead_time: int = 0,
    opening: int = 0,
    receipts: Sequence[int] = (),
    max_states: int = MOST_POSITIONS,
) -> HorizonPolicy:
    """Find the optimal policy by dynamic programming, and the (s, S) rule that it gives.

    With G[t] the expected holding and backorder cost of period t + L, and V = 0 once an order would arrive too late,

        J[t](y) = c[t] y + G[t](y) + E V[t+1](y - d[t]),
        V[t](x) = min(J[t](x), K[t] + min over y > x of J[t](y)) - c[t] x.

    The (s, S) form is optimal if set-up costs never rise (Scarf), and often otherwise, so it is checked state by state.
    Nothing is truncated. Below 0, V[t] is concave and in the end linear; the range grows until its last kink is inside,
    and the line is carried exactly. No order goes above the greatest possible remaining demand, nor, if
    K[t] >= K[t+1], to where (c[t] - c[t+1]) y + G[t](y) is more than K[t+1] above its least value, since ordering the
    excess a period later would be cheaper. For n positions the time is O(T n log n) and the memory O(n). Ties go to
    not ordering, then to the smaller order.

    Args:
        pmfs: The distribution of each period's demand.
        setup_cost: Per order, by period of release. Like the other costs: non-negative, one number or one per period.
        unit_cost: Per unit, by period of release.
        holding_cost: Per unit of closing stock.
        backorder_cost: Per unit of closing backlog.
        lead_time: L, in periods.
        opening: Opening net stock.
        receipts: Open orders that arrive in periods 1, 2, ..., at the latest in period L + 1.
        max_states: The most positions to hold; each takes about 150 bytes at the peak.

    Raises:
        StateLimitError: If more positions are needed.
    """
    pmfs = list(pmfs)
    checked = {key: _distribution(pmf) for key, pmf in {id(pmf): pmf for pmf in pmfs}.items()}
    demands = [checked[id(pmf)] for pmf in pmfs]
    shape = (len(demands),)
    setup, unit = floats("setup_cost", setup_cost, shape), floats("unit_cost", unit_cost, shape)
    holding, backorder = floats("holding_cost", holding_cost, shape), floats("backorder_cost", backorder_cost, shape)
    if lead_time < 0 or any(receipts[lead_time + 1 :]):
        raise ValueError("lead_time must be non-negative, and no receipt may be due after a first order would arrive")
    if any(amount != int(amount) for amount in (opening, *receipts)):
        raise ValueError("opening stock and receipts must be whole numbers")
    position, releases = int(opening + sum(receipts)), max(len(demands) - lead_time, 0)

    @lru_cache(maxsize=1)
    def cost_of(keys: tuple[int, ...], holding_rate: float, backorder_rate: float) -> _StockCost:
        return _StockCost(reduce(_convolve, [checked[key] for key in keys]), holding_rate, backorder_rate)

    def stock_cost(t: int) -> _StockCost:
        """The cost of period t, as a function of the position when the last order that can reach it is released."""
        return cost_of(tuple(map(id, pmfs[max(t - lead_time, 0) : t + 1])), holding[t], backorder[t])

    unavoidable = 0.0
    for t in range(len(demands) - releases):
        supply = int(opening + sum(receipts[: t + 1]))
        unavoidable += stock_cost(t).between(supply, supply)[0]

    remaining = np.cumsum([pmf.size - 1 for pmf in demands[::-1]])[::-1]
    next_setup, next_unit = np.append(setup[1:releases], 0.0), np.append(unit[1:releases], 0.0)
    high = max(position, 0)
    for t in range(releases):
        useful = math.inf
        if setup[t] >= next_setup[t]:
            useful = _highest_order(stock_cost(t + lead_time), unit[t] - next_unit[t], next_setup[t])
        high = max(high, int(min(useful, remaining[t])))
        _check_size(high, max_states)
    low = min(position, 0) - 1
    _check_size(high - low + 1, max_states)

    points, levels = np.full(shape, -np.inf), np.zeros(shape)
    best = rule = _Curve(low, np.zeros(high - low + 1), 0.0)
    violation = None
    for t in range(releases - 1, -1, -1):
        stock = stock_cost(t + lead_time)
        stay = _Curve(
            low,
            unit[t] * np.arange(low, high + 1) + stock.between(low, high) + best.expected(demands[t]),
            unit[t] - stock.backorder + best.slope,
        )
        if abs(stay.slope) <= ROUNDING * (unit[t] + stock.backorder):
            stay = stay._replace(slope=0.0)
        # By concavity below 0, an order that pays goes up to 0 or more.
        least = stay.values[-low:].min()
        tie = FFT_TIE * (abs(least) + setup[t])
        level = int((stay.values[-low:] <= least + tie).argmax())
        ordering = setup[t] + least
        if stay.slope and (distance := (stay.values[0] - ordering - tie) / stay.slope) >= 0:
            low -= int(distance) + 2
            _check_size(high - low + 1, max_states)
            stay, rule = stay.down_to(low), rule.down_to(low)

        spend = unit[t] * np.arange(low, high + 1)
        optimal = np.minimum(stay.values, setup[t] + np.minimum.accumulate(stay.values[::-1])[::-1])
        pays = stay.values[: level - low] > ordering + tie
        orders = int(np.flatnonzero(pays)[-1]) + 1 if pays.any() else 0
        chosen = np.append(np.full(orders, ordering), stay.values[orders:])
        if violation is None and (chosen - optimal > 2 * tie + 100 * FFT_TIE * np.abs(optimal)).any():
            violation = Violation(
                "(s, S) form", t + 1, f"no (s, S) rule is optimal at every position in period {t + 1}"
            )

        followed = spend + stock.between(low, high) + rule.expected(demands[t])
        followed[:orders] = setup[t] + followed[level - low]
        rule = _Curve(low, followed - spend, -unit[t] if orders else rule.slope - stock.backorder)
        best = _Curve(low, optimal - spend, max(stay.slope, 0.0) - unit[t])
        if orders:
            points[t], levels[t] = low + orders - 1, level
    cost, bound = (float(unavoidable + curve.values[position - low]) for curve in (rule, best))
    return HorizonPolicy(points, levels, cost, min(bound, cost), violation)


def _highest_order(stock: _StockCost, premium: float, next_setup: float) -> float:
    """A level above which premium y + G(y) exceeds its least value on y >= 0 by more than the next set-up."""
    rise = premium + stock.holding
    if rise <= 0:
        return math.inf
    myopic = premium * np.arange(stock.table.size) + stock.table
    ceiling = myopic.min() + next_setup
    return float(np.flatnonzero(myopic <= ceiling)[-1] + max(ceiling - myopic[-1], 0.0) / rise + 1)


def long_run(
    pmf: ArrayLike,
    setup_cost: float,
    unit_cost: float,
    holding_cost: float,
    backorder_cost: float,
    lead_time: int = 0,
    max_states: int = 200_000,
) -> StationaryPolicy:
    """Find the policy with the least long-run average cost, by Zheng and Federgruen's search.

    An (s, S) policy is optimal among all policies. With m(j) the expected number of periods of a cycle that start j
    below S, and G the expected holding and backorder cost a lead time later, it costs the unit cost of mean demand plus

        c(s, S) = (K + sum of m(j) G(S - j)) / (sum of m(j)),   over 0 <= j < S - s.

    The search lowers s from the minimum of G until c stops falling, then raises S while G(S) <= c, raising s after
    each gain. It takes O(n^2) for the n positions that it visits.

    Args:
        pmf: The distribution of one period's demand.
        setup_cost: Per order.
        unit_cost: Per unit ordered.
        holding_cost: Per unit of closing stock; positive, or no policy is best.
        backorder_cost: Per unit of closing backlog; positive likewise.
        lead_time: In periods.
        max_states: The greatest S - s to try.

    Raises:
        StateLimitError: If the search must go further.
    """
    demand = _distribution(pmf)
    floats("costs", [setup_cost, unit_cost, holding_cost, backorder_cost])
    if holding_cost == 0 or backorder_cost == 0 or lead_time < 0:
        raise ValueError("the long run needs positive holding and backorder costs, and a non-negative lead_time")
    if demand.size == 1:
        return StationaryPolicy(-1, 0, 0.0)
    stock = _StockCost(reduce(_convolve, [demand] * (lead_time + 1)), holding_cost, backorder_cost)
    cycles = _Cycles(demand, stock, setup_cost, max_states)

    level = cycles.centre
    point = level - 1
    while (cost := cycles.cost(point, level)) > cycles.stock_cost(point):
        point -= 1
    trial = level + 1
    while cycles.stock_cost(trial) <= cost:
        if cycles.cost(point, trial) < cost * (1 - ROUNDING):
            level = trial
            while point + 1 < level and cycles.cost(point, level) <= cycles.stock_cost(point + 1):
                point += 1
            cost = cycles.cost(point, level)
        trial += 1
    return StationaryPolicy(point, level, cost + unit_cost * float(demand @ np.arange(demand.size)))


class _Cycles:
    """Prices (s, S) policies, from tables of m and G that double whenever the search leaves them."""

    def __init__(self, pmf: Floats, stock: _StockCost, setup: float, limit: int) -> None:
        self.pmf, self.stock, self.setup, self.limit = pmf, stock, setup, limit
        self.centre = int((stock.table <= stock.table.min() * (1 + ROUNDING)).argmax())
        self.visits = np.array([1 / pmf[1:].sum()])
        self._cover(2)

    def _cover(self, reach: int) -> None:
        known = self.visits.size
        if reach <= known:
            return
        _check_size(reach, self.limit)
        size = min(2 * reach, self.limit)
        self.visits = visits = np.append(self.visits, np.zeros(size - known))
        falls = self.pmf[:0:-1] * visits[0]
        for j in range(known, size):
            count = min(j, falls.size)
            visits[j] = falls[-count:] @ visits[j - count : j]
        self.length = np.cumsum(visits)
        self.top = self.centre + size
        self.falling = self.stock.between(self.centre - size, self.top)[::-1].copy()

    def stock_cost(self, position: int) -> float:
        self._cover(abs(position - self.centre))
        return float(self.falling[self.top - position])

    def cost(self, point: int, level: int) -> float:
        self._cover(max(level, self.centre) - min(point, self.centre))
        total = self.visits[: level - point] @ self.falling[self.top - level : self.top - point]
        return float((self.setup + total) / self.length[level - point - 1])


def _distribution(pmf: ArrayLike) -> Floats:
    values = floats("a pmf", pmf)
    if values.ndim != 1 or abs(values.sum() - 1) > CHANCES_SUM_ERROR:
        raise ValueError("a pmf must be a vector that sums to 1")
    return np.trim_zeros(values, "b") / values.sum()


def _convolve(a: Floats, b: Floats) -> Floats:
    if min(a.size, b.size) <= 500:
        return np.convolve(a, b)
    size = a.size + b.size - 1
    padded = fft.next_fast_len(size, real=True)
    return fft.irfft(fft.rfft(a, padded) * fft.rfft(b, padded), padded)[:size]


def _check_size(states: int, limit: int) -> None:
    if states > limit:
        raise StateLimitError(states, limit)
