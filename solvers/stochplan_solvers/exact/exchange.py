"""Rantala and Koivisto's exchange algorithm for soft service targets, repaired and certified.

With production x >= 0, cumulative supply X (opening supply plus production so far) and normal cumulative demand D,

    minimise   sum over i, t of  c x + h E[(X - D)+] + p E[(D - X)+]   +   sum over t of  C[t](sum over i of u x)

subject to floors on the last X. Each C[t] is convex and piecewise linear, so in capacity units this is a network flow
with convex costs. A move shifts one item's production between two periods, or adds or drops some. The paper makes the
best single move, which stalls where a period's load sits at a kink of C. Here slopes are one-sided and moves are
chained: one item leaves a full period for another, from which a second item makes room, and so on.

A round replaces each expected cost by a piecewise-linear one, with kinks at the target and every so many standard
deviations from it, and solves that problem exactly:

1. each item makes its best move until none gains at the current capacity prices;
2. load that a period should not carry at its price passes along the cheapest chain of moves, as far as the next kink,
   and the prices rise by what the search found (successive shortest paths).

The next round has finer kinks, and the error falls with the square of their spacing. Known demand, tiers and floors
are never approximated. A chain takes O(T^2) for each item in it, plus O(N) for each stale move that the search meets;
a round takes of the order of N T chains. The plan is always priced at its true cost, and judged against a Lagrangian
bound that holds for any prices, so the certificate does not rest on the search.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from stochplan_solvers._inputs import Floats, Violation, floats
from stochplan_solvers._tolerances import DEFAULT_GAP, FLOAT_ERROR, LAST_DIGITS, ROUNDING

from . import exchange_moves as em

_SPACINGS = tuple(1.5 / 3**k for k in range(14))


class ExchangeData(NamedTuple):
    """An instance. Costs are non-negative; all but `mean` is broadcast to its shape.

    Attributes:
        mean: Of cumulative demand, items by periods.
        sd: Of cumulative demand, items by periods; 0 for known demand.
        holding_cost: Per unit on hand, items by periods.
        shortage_cost: Per unit short, items by periods.
        tier_widths: In capacity units, periods by tiers. They may be 0 or infinite; their sum is the capacity.
        tier_slopes: Cost per capacity unit, periods by tiers; not falling from one tier of positive width to the next.
        opening: Cumulative supply without production (opening stock plus receipts so far), items by periods.
        usage: Capacity units per unit, by item; positive.
        unit_cost: Per unit made, items by periods.
        floor: The least cumulative supply in the last period, by item; minus infinity for none.
        aggregate_floor: The least sum of usage times cumulative supply in the last period; minus infinity for none.
    """

    mean: ArrayLike
    sd: ArrayLike
    holding_cost: ArrayLike
    shortage_cost: ArrayLike
    tier_widths: ArrayLike = np.inf
    tier_slopes: ArrayLike = 0.0
    opening: ArrayLike = 0.0
    usage: ArrayLike = 1.0
    unit_cost: ArrayLike = 0.0
    floor: ArrayLike = -np.inf
    aggregate_floor: float = -np.inf


class ExchangePlan(NamedTuple):
    """The best plan and the best bound so far.

    Attributes:
        production: Items by periods. It is feasible if `cost` is finite.
        cost: Its true expected cost; infinite until a feasible plan is found.
        bound: No plan costs less.
        prices: By period, the worth of a capacity unit that gave the bound. One more unit of a tier's width saves the
            excess of the price over its slope.
        certified: Whether cost and bound are within the gap asked for.
        chains: The number of chains of moves made.
    """

    production: Floats
    cost: float
    bound: float
    prices: Floats
    certified: bool
    chains: int


def violated_condition(data: ExchangeData) -> Violation | None:
    """Say why `improve` does not apply (`"usage"`, `"convexity"` or `"feasibility"`), or return `None`. O(N T)."""
    try:
        _Flow(data)
    except _RefusedError as refusal:
        return refusal.violation
    return None


def improve(data: ExchangeData, gap: float = DEFAULT_GAP, budget: int = 10_000) -> Iterator[ExchangePlan]:
    """Yield the best plan so far after each round and after every `budget` chains; iterate to resume.

    The plans end with a certified one, or else when the kinks can be made no finer: check `certified`. The search
    starts from producing just in time and moves only for a gain, which favours late production among equal plans.

    Args:
        data: The instance.
        gap: Stop when cost - bound is at most this share of the cost, plus the rounding error of the stock costs
            (4e-15 of the sum of h + p times cumulative quantity), which lets an optimum of 0 be certified.
        budget: The most chains between two plans.

    Raises:
        ValueError: On the first iteration, if `violated_condition` reports a violation.
    """
    if budget < 1:
        raise ValueError("budget must be positive")
    flow = _Flow(data)
    items, periods = flow.mean.shape
    prices = np.append(flow.slopes[:, 0], 0.0)
    best = ExchangePlan(np.zeros((items, periods)), math.inf, 0.0, np.zeros(periods), False, 0)
    for spacing in _SPACINGS:
        nodes = (periods + 2, periods + 2)
        moves = em.Moves(np.full(nodes, np.inf), np.full(nodes, -1), np.empty((2, 2, periods + 1, items)))
        em.settle(flow.cells, prices, moves, spacing, flow.rounding_error)
        booked, excess = flow.book(prices)
        done = budget
        while done == budget:
            done = em.balance(
                flow.cells, prices, moves, booked, excess, flow.edges, flow.slopes, spacing, flow.rounding_error, budget
            )
            # No price can exceed what one more unit costs in the market; only rounding makes it seem to.
            valid = np.clip(prices[:-1], 0.0, moves.cost[:-1, -1])
            if (cost := flow.cost()) < best.cost:
                best = best._replace(production=flow.production() / flow.usage, cost=cost)
            if (bound := flow.bound(valid)) > best.bound:
                best = best._replace(bound=bound, prices=valid[:-1])
            certified = best.cost < math.inf and best.cost - best.bound <= gap * best.cost + flow.negligible
            best = best._replace(bound=min(best.bound, best.cost), certified=certified, chains=best.chains + done)
            yield best
            if certified:
                return


def solve(data: ExchangeData, gap: float = DEFAULT_GAP) -> ExchangePlan:
    """Run `improve` to its end."""
    *_, plan = improve(data, gap, budget=2**62)
    return plan


class _RefusedError(ValueError):
    def __init__(self, condition: str, period: int, reason: str) -> None:
        super().__init__(reason)
        self.violation = Violation(condition, period, reason)


class _Flow:
    """An instance in capacity units, net of opening supply, with its current plan in `cells`."""

    def __init__(self, data: ExchangeData) -> None:
        mean = np.asarray(data.mean, dtype=np.float64)
        if mean.ndim != 2 or not mean.size:
            raise ValueError("mean must be items by periods")
        shape = items, periods = mean.shape
        self.usage = usage = floats("usage", data.usage, (items,))[:, None]
        if not usage.all():
            raise _RefusedError("usage", 0, "an item uses no capacity")
        opening = np.broadcast_to(np.asarray(data.opening, dtype=np.float64), shape)
        self.mean = usage * (mean - opening)
        self.sd = usage * floats("sd", data.sd, shape)
        self.holding = floats("holding_cost", data.holding_cost, shape) / usage
        self.shortage = floats("shortage_cost", data.shortage_cost, shape) / usage
        self.unit = floats("unit_cost", data.unit_cost, shape) / usage
        self.floor = np.maximum(usage[:, 0] * (np.asarray(data.floor, dtype=np.float64) - opening[:, -1]), 0.0)
        self.total = max(float(data.aggregate_floor - usage[:, 0] @ opening[:, -1]), 0.0)
        if not (np.isfinite(self.mean).all() and np.isfinite(self.floor.sum() + self.total)):
            raise ValueError("mean and opening must be finite, and a floor finite or minus infinity")

        both = self.holding + self.shortage
        score = np.clip(ndtri(np.divide(self.shortage, both, out=np.zeros(shape), where=both > 0)), -em.TAIL, em.TAIL)
        target = self.mean + score * self.sd
        made = np.maximum.accumulate(np.maximum(target, 0.0), axis=1)
        made[:, -1] = np.maximum(made[:, -1], self.floor)
        self.cells = np.zeros((items, periods, em.FIELDS))
        floors = np.where(np.arange(periods) == periods - 1, self.floor[:, None], -np.inf)
        fields = [em.TARGET, em.SCORE, em.SD, em.HOLDING, em.SHORTAGE, em.UNIT, em.FLOOR, em.MADE]
        for field, values in zip(
            fields, [target, score, self.sd, self.holding, self.shortage, self.unit, floors, made]
        ):
            self.cells[..., field] = values

        size = np.maximum(np.abs(self.mean) + self.sd, made)
        self.rounding_error = FLOAT_ERROR * max(float(size.max(axis=1).sum()), self.total) or FLOAT_ERROR
        # A shortage cost that is all but infinite must not make the whole cost pass for rounding.
        self.negligible = 4 * LAST_DIGITS * float(np.sum(np.minimum(both, 1e6 * self.holding.max() or np.inf) * size))
        self._set_tiers(data, periods)
        lacking = max(self.floor.sum(), self.total) - self.edges[:-1, -1].sum()
        if lacking > 10 * self.rounding_error:
            raise _RefusedError("feasibility", periods, f"the final floors need {lacking:g} more units of capacity")

    def _set_tiers(self, data: ExchangeData, periods: int) -> None:
        """Set each node's upper tier edges and slopes. The last node's load is minus the total, at no cost."""
        shape = np.broadcast_shapes(np.shape(data.tier_widths), np.shape(data.tier_slopes), (periods, 1))
        widths = floats("tier_widths", data.tier_widths, shape, unlimited=True)
        slopes = floats("tier_slopes", data.tier_slopes, shape)
        edges = np.cumsum(widths, axis=1)
        self.starts = np.column_stack([np.zeros(periods), edges[:, :-1]])
        self.widths = np.where(np.isfinite(self.starts), widths, 0.0)
        rising = np.maximum.accumulate(np.where(self.widths > 0, slopes, 0.0), axis=1)
        falls = ((rising * (1 - ROUNDING) > slopes) & (self.widths > 0)).any(axis=1)
        if falls.any():
            period = int(falls.argmax()) + 1
            raise _RefusedError("convexity", period, f"the capacity cost is not convex in period {period}")
        self.edges = np.vstack([edges, np.full(shape[1], -self.total if self.total else np.inf)])
        self.slopes = np.vstack([rising, np.zeros(shape[1])])

    def production(self) -> Floats:
        steps = np.diff(self.cells[..., em.MADE], prepend=0.0)
        return np.where(steps > self.rounding_error, steps, 0.0)

    def book(self, prices: Floats) -> tuple[Floats, Floats]:
        """The capacity nearest to its load that each node would book at these prices, and each node's excess load."""
        load = np.diff(self.cells[..., em.MADE].sum(axis=0), prepend=0.0, append=0.0)
        price, tie = prices[:-1, None], ROUNDING * np.abs(prices).max()
        least = np.where(self.slopes < price - tie, self.edges, -np.inf).max(axis=1)
        most = np.where(self.slopes <= price + tie, self.edges, self.edges[:, :1]).max(axis=1)
        booked = np.clip(load, np.where(least < np.inf, least, -np.inf), most)
        return booked, np.append(load - booked, np.sum(booked - load))

    def _stock_cost(self, made: Floats) -> Floats:
        surplus = made - self.mean
        z = np.abs(self._score(surplus))
        spread = self.sd * (_density(z) - z * ndtr(-z))
        return np.maximum(self.holding * surplus, -self.shortage * surplus) + (self.holding + self.shortage) * spread

    def _score(self, surplus: Floats) -> Floats:
        return np.clip(surplus, -40 * self.sd, 40 * self.sd) / np.where(self.sd > 0, self.sd, 1.0)

    def cost(self) -> float:
        """The current plan's true cost; infinite if it is not feasible."""
        production = self.production()
        load, slack = production.sum(axis=0), 1e4 * self.rounding_error
        if (load > self.edges[:-1, -1] + slack).any() or load.sum() < self.total - slack:
            return math.inf
        tiers = np.clip(load[:, None] - self.starts, 0.0, self.widths) * self.slopes[:-1]
        return float(tiers.sum() + np.sum(self.unit * production + self._stock_cost(np.cumsum(production, axis=1))))

    def bound(self, prices: Floats) -> float:
        """A lower bound from prices on capacity and, last, on the aggregate floor.

        Give a unit of each item a worth w[t] of at most its price in t, with w[T] at least the floor's price. Then an
        item costs at least (w[T] - that price) times its floor, plus for each period the least over X >= 0 of the
        stock cost less (w[t+1] - w[t]) X, which is in closed form and finite if w[t+1] - w[t] <= h[t].
        """
        capacity_price = prices[:-1]
        price = self.unit + capacity_price
        to_end = np.cumsum(self.holding[:, ::-1], axis=1)[:, ::-1]
        floor_price = min(prices[-1], (price + to_end).min()) if self.total else 0.0
        worth = np.maximum(self._worth(price, floor_price), floor_price - np.pad(to_end, ((0, 0), (0, 1))))

        rise, both = np.diff(worth), self.holding + self.shortage
        tail = np.divide(self.holding - rise, both, out=np.ones_like(both), where=both > 0)
        z = np.clip(-ndtri(np.clip(tail, 0.0, 1.0)), -40, 40)
        at_zero = (rise < -self.shortage) | (self.mean + z * self.sd < 0)
        stock = np.where(at_zero, self._stock_cost(np.zeros_like(z)), both * self.sd * _density(z) - rise * self.mean)
        margin = self.slopes[:-1] - capacity_price[:, None]
        capacity = np.sum(margin[margin < 0] * self.widths[margin < 0])
        return float(stock.sum() + (worth[:, -1] - floor_price) @ self.floor + floor_price * self.total + capacity)

    def _worth(self, price: Floats, floor_price: float) -> Floats:
        """Worths that fit the current plan: the price where it produces, rising by the slope of the stock cost."""
        items, periods = price.shape
        made, up, down = (self.cells[..., field] for field in (em.MADE, em.SLOPE_UP, em.SLOPE_DOWN))
        slope = self.holding - (self.holding + self.shortage) * ndtr(-self._score(made - self.mean))
        slope = np.clip(slope, down, up)
        at_floor = made[:, -1] <= self.floor + self.rounding_error
        low = np.column_stack([np.where(self.production() > 0, price, -np.inf), np.full(items, floor_price)])
        high = np.column_stack([price, np.where(at_floor, np.inf, floor_price)])
        for t in range(periods):
            low[:, t + 1] = np.maximum(low[:, t + 1], low[:, t] + down[:, t])
            high[:, t + 1] = np.minimum(high[:, t + 1], high[:, t] + up[:, t])
        worth = np.empty_like(low)
        wanted = high[:, -2] + slope[:, -1]
        for t in range(periods, -1, -1):
            worth[:, t] = np.minimum(np.maximum(wanted, low[:, t]), high[:, t])
            wanted = worth[:, t] - slope[:, t - 1]
        return worth


def _density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
