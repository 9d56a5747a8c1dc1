"""The compiled moves of the exchange algorithm; `exchange` explains the method.

Everything is in capacity units. Nodes 0 to T - 1 are the periods. Node T stands for production not made: a move from
it adds to an item's total, a move to it takes away, and its load is minus the total of all items. Node T + 1 is the
market, where a node books or releases capacity. A move from a to b is worth making if its cost plus price[b] - price[a]
is negative.
"""

import math
from typing import NamedTuple

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers._inputs import Floats, Ints, inner
from stochplan_solvers._tolerances import FLOAT_ERROR

# The fields of `cells[item, period]`. Data: the cumulative production that meets the target, the target's standard
# score, the standard deviation, three costs and a floor. State: cumulative production, then the slope of the cost
# above and below it and the distance over which each holds, then the direction in which a move is about to shift it.
TARGET, SCORE, SD, HOLDING, SHORTAGE, UNIT, FLOOR, MADE, SLOPE_UP, SLOPE_DOWN, ROOM_UP, ROOM_DOWN, SHIFT = range(13)
FIELDS = 13

TAIL = 7.5
"""Beyond this many standard deviations from the mean, the cost is taken as linear."""

_STALE = -1


class Moves(NamedTuple):
    """The cheapest move between each two nodes.

    Attributes:
        cost: By origin and destination. Where `item` is -1 it is only a lower bound, made exact when it matters.
        item: Whose move that is.
        ends: Item i's move from a to b costs `ends[0, b < a, a, i] + ends[1, b < a, b, i]`.
    """

    cost: Floats
    item: Ints
    ends: Floats


@inner
def _linearise(cells: Floats, i: int, t: int, spacing: float, rounding_error: float) -> None:
    """Set a cell's slopes and rooms, with kinks at the target and about every `spacing` standard deviations."""
    sd, score, offset = cells[i, t, SD], cells[i, t, SCORE], cells[i, t, MADE] - cells[i, t, TARGET]
    # Each item has its own spacing, or like items would all cross their kinks at one price and overshoot together.
    step = max(spacing * sd * (0.7 + 0.6 * (i * 0.618034 % 1)), 100 * rounding_error)
    first = last = 0.0
    if sd > 0:
        first, last = np.floor((-TAIL - score) * sd / step + 0.5), np.ceil((TAIL - score) * sd / step - 0.5)
    for side in range(2):
        piece = np.floor((offset + (1 - 2 * side) * rounding_error) / step)
        if piece >= last:
            slope, low, high = cells[i, t, HOLDING], last * step, np.inf
        elif piece < first:
            slope, low, high = -cells[i, t, SHORTAGE], -np.inf, first * step
        else:
            short = 0.5 * math.erfc((score + (piece + 0.5) * step / sd) / math.sqrt(2))
            slope = cells[i, t, HOLDING] - (cells[i, t, HOLDING] + cells[i, t, SHORTAGE]) * short
            low, high = piece * step, (piece + 1) * step
        cells[i, t, SLOPE_UP + side] = slope
        cells[i, t, ROOM_UP + side] = offset - low if side else high - offset


@inner
def _price_ends(cells: Floats, i: int, ends: Floats, rounding_error: float) -> None:
    """Fill `ends[end, earlier, node]` for one item; infinite where it has nothing to give or may not drop any."""
    periods = cells.shape[1]
    up = down = before = 0.0
    for t in range(periods):
        unit, made = cells[i, t, UNIT], cells[i, t, MADE]
        barred = 0.0 if made - before > rounding_error else np.inf
        ends[0, 0, t], ends[1, 0, t] = down - unit + barred, unit - down
        ends[0, 1, t], ends[1, 1, t] = up - unit + barred, unit - up
        up, down, before = up + cells[i, t, SLOPE_UP], down + cells[i, t, SLOPE_DOWN], made
    ends[0, 0, periods], ends[0, 1, periods], ends[1, 1, periods] = np.inf, up, np.inf
    ends[1, 0, periods] = -down if before - cells[i, periods - 1, FLOOR] > rounding_error else np.inf


@inner
def _mark(cells: Floats, i: int, origin: int, destination: int) -> None:
    for t in range(min(origin, destination), max(origin, destination)):
        cells[i, t, SHIFT] += 1.0 if destination < origin else -1.0


@inner
def _room(cells: Floats, i: int) -> float:
    """How far an item's marked moves can go together before a kink, a floor or a period's last unit."""
    room, shift_before, made_before = np.inf, 0.0, 0.0
    for t in range(cells.shape[1]):
        shift, made = cells[i, t, SHIFT], cells[i, t, MADE]
        if shift > 0:
            room = min(room, cells[i, t, ROOM_UP] / shift)
        elif shift < 0:
            room = min(room, min(cells[i, t, ROOM_DOWN], made - cells[i, t, FLOOR]) / -shift)
        if shift < shift_before:
            room = min(room, (made - made_before) / (shift_before - shift))
        shift_before, made_before = shift, made
    return room


@inner
def _move(cells: Floats, i: int, amount: float, spacing: float, rounding_error: float) -> tuple[int, int]:
    """Make an item's marked moves, and return the first and last node that they touch."""
    first, last = cells.shape[1], -1
    for t in range(cells.shape[1]):
        if cells[i, t, SHIFT]:
            cells[i, t, MADE] += amount * cells[i, t, SHIFT]
            cells[i, t, SHIFT] = 0.0
            _linearise(cells, i, t, spacing, rounding_error)
            first, last = min(first, t), t + 1
    return first, last


@inner
def _offer(moves: Moves, i: int, ends: Floats, first: int, last: int) -> None:
    """Enter an item's new move costs, of which only those that reach nodes first to last have changed."""
    cost, item, stored = moves
    nodes = ends.shape[2]
    for earlier in range(2):
        for a in range(nodes):
            stored[0, earlier, a, i], stored[1, earlier, a, i] = ends[0, earlier, a], ends[1, earlier, a]
        for a in range(first, nodes) if earlier else range(last + 1):
            start, stop = (0, min(a, last + 1)) if earlier else (max(a + 1, first), nodes)
            leave, arrive = ends[0, earlier, a], ends[1, earlier, start:stop]
            costs, items = cost[a, start:stop], item[a, start:stop]
            for b in range(stop - start):
                new, old, holder = leave + arrive[b], costs[b], items[b]
                holder = _STALE if (holder == i) & (new > old) else holder
                costs[b], items[b] = (new, i) if new < old else (old, holder)


@compiled()
def settle(cells: Floats, prices: Floats, moves: Moves, spacing: float, rounding_error: float) -> None:
    """Make each item's best move until none gains at the given prices, and enter what its moves then cost."""
    periods = cells.shape[1]
    ends = np.empty((2, 2, periods + 1))
    for i in range(cells.shape[0]):
        scale = abs(prices[periods])
        for t in range(periods):
            _linearise(cells, i, t, spacing, rounding_error)
            scale += cells[i, t, HOLDING] + cells[i, t, SHORTAGE] + cells[i, t, UNIT] + abs(prices[t])
        for _ in range(10_000 * periods):
            _price_ends(cells, i, ends, rounding_error)
            best, origin, destination = -FLOAT_ERROR * scale, periods, periods
            for earlier in range(2):
                leave, source = np.inf, periods
                for k in range(periods + 1):
                    b = periods - k if earlier else k
                    if leave + ends[1, earlier, b] + prices[b] < best:
                        best, origin, destination = leave + ends[1, earlier, b] + prices[b], source, b
                    if ends[0, earlier, b] - prices[b] < leave:
                        leave, source = ends[0, earlier, b] - prices[b], b
            if origin == destination:
                break
            _mark(cells, i, origin, destination)
            amount = _room(cells, i)
            _move(cells, i, amount if amount < np.inf else 0.0, spacing, rounding_error)
            if amount == np.inf:  # The cost is bounded below, so this gain was rounding.
                break
        _price_ends(cells, i, ends, rounding_error)
        _offer(moves, i, ends, np.int64(0), periods)  # A literal would compile it twice.


@inner
def _quote(
    cost: Floats, rooms: Floats, a: int, booked: float, edges: Floats, slopes: Floats, rounding_error: float
) -> None:
    """Enter what node a pays to book more capacity and saves by releasing some, and how much at those rates."""
    market = edges.shape[0]
    cost[a, market], cost[market, a], rooms[a, 1] = np.inf, -slopes[a, 0], np.inf
    for k in range(edges.shape[1]):
        if edges[a, k] > booked + rounding_error and cost[a, market] == np.inf:
            cost[a, market], rooms[a, 0] = slopes[a, k], edges[a, k] - booked
        if k and edges[a, k - 1] < booked - rounding_error:
            cost[market, a], rooms[a, 1] = -slopes[a, k], booked - edges[a, k - 1]


@inner
def _cheapest_chain(
    moves: Moves, prices: Floats, excess: Floats, source: int, before: Ints, rounding_error: float
) -> int:
    """Search from `source` for the nearest node with too little load (Dijkstra), and price the chain to it at zero.

    Returns:
        That node, with its chain in `before`; or -1 if there is none.
    """
    cost, item, ends = moves
    market = prices.size - 1
    distance, reached = np.empty(market + 1), np.empty(market + 1)
    for b in range(market + 1):
        distance[b] = reached[b] = np.inf
    node, length = source, 0.0
    while excess[node] >= -rounding_error:
        if reached[node] == np.inf:
            reached[node], distance[node] = length, np.inf
            for b in range(market + 1):
                through = length + cost[node, b] + prices[b] - prices[node]
                if reached[b] == np.inf and through < distance[b]:
                    distance[b], before[b] = through, node
        while True:
            nearest = np.inf
            for b in range(market + 1):
                if distance[b] <= nearest:
                    nearest, node = distance[b], b
            if nearest == np.inf:
                return -1
            a = before[node]
            if item[a, node] != _STALE or a == market or node == market:
                break
            earlier, least, holder = int(node < a), np.inf, 0
            for i in range(ends.shape[3]):
                if ends[0, earlier, a, i] + ends[1, earlier, node, i] < least:
                    least, holder = ends[0, earlier, a, i] + ends[1, earlier, node, i], i
            cost[a, node], item[a, node], distance[node] = least, holder, np.inf
            for a in range(market + 1):
                through = reached[a] + cost[a, node] + prices[node] - prices[a]
                if through < distance[node]:
                    distance[node], before[node] = through, a
        length = max(length, nearest)
    for b in range(market + 1):
        prices[b] += min(reached[market], length) - min(reached[b], length)
    return node


@compiled()
def balance(
    cells: Floats,
    prices: Floats,
    moves: Moves,
    booked: Floats,
    excess: Floats,
    edges: Floats,
    slopes: Floats,
    spacing: float,
    rounding_error: float,
    budget: int,
) -> int:
    """Pass load along cheapest chains of moves until each node's equals what it has booked; return how many it took."""
    market = prices.size - 1
    ends, rooms, before = np.empty((2, 2, market)), np.empty((market, 2)), np.empty(market + 1, np.int64)
    movers = np.empty(market + 1, np.int64)
    for a in range(market):
        _quote(moves.cost, rooms, a, booked[a], edges, slopes, rounding_error)
    for done in range(budget):
        source = market
        for a in range(market):
            if excess[a] > excess[source]:
                source = a
        sink = (
            _cheapest_chain(moves, prices, excess, source, before, rounding_error)
            if excess[source] > rounding_error
            else -1
        )
        if sink < 0:
            return done

        amount, count, b = min(excess[source], -excess[sink]), 0, sink
        while b != source:
            a = before[b]
            if b == market or a == market:
                amount = min(amount, rooms[min(a, b), int(a == market)])
            else:
                movers[count] = moves.item[a, b]
                _mark(cells, movers[count], a, b)
                count += 1
            b = a
        for k in range(count):
            amount = min(amount, _room(cells, movers[k]))

        for k in range(count):
            first, last = _move(cells, movers[k], amount, spacing, rounding_error)
            if last >= 0:
                _price_ends(cells, movers[k], ends, rounding_error)
                _offer(moves, movers[k], ends, first, last)
        excess[source] -= amount
        excess[sink] += amount
        b = sink
        while b != source:
            a = before[b]
            if b == market or a == market:
                booked[min(a, b)] += amount if b == market else -amount
                _quote(moves.cost, rooms, min(a, b), booked[min(a, b)], edges, slopes, rounding_error)
            b = a
    return budget
