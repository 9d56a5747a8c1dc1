"""Finding prices for the shared rows: roughly by climbing the Lagrangian bound, then exactly within a box."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import Bounds, minimize

from pyomo_stochplan._checks import Array
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan._tolerances import CANCELLATION, NEAR_SOLVER_ERROR, SAME
from pyomo_stochplan.engine.backends.growing_lp import GrowingProgram, Vertex
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.decomposition.plant import TOLERANCE, NoPlanExists, Rows, Stuck, TimeIsUp

Response = Callable[[Array], tuple[float, Array]]
"""From prices to the least that the items then cost, charges included, and the load that they put on the rows."""

HIGHEST_PRICE = 1e8
_FIRST_STEP = 0.1
_PULL = 10.0
"""While prices are climbed, an extra moves by this many typical loads for each unit of its reduced cost."""


class _Climb:
    """The bound as a function of prices, with the extras tied to an anchor by a quadratic cost to keep it finite."""

    def __init__(self, respond: Response, rows: Rows, prices: Array, clock: Clock) -> None:
        self._respond, self._rows, self._clock = respond, rows, clock
        self._transposed = rows.extras.matrix.T
        self._anchor = self._extras = np.clip(0.0, rows.extras.low, rows.extras.high)
        self._pull = _PULL * (float(np.abs(rows.limit).mean()) + 1)
        self.prices, self._value = prices, -np.inf

    def __call__(self, prices: Array) -> tuple[float, Array]:
        if not self._clock.left:
            raise TimeIsUp
        cost, load = self._respond(prices)
        value, slope = cost - float(prices @ self._rows.limit), load - self._rows.limit
        extras, chosen = self._rows.extras, self._anchor
        if len(chosen):
            reduced = extras.cost + self._transposed @ prices
            chosen = np.clip(self._anchor - self._pull * reduced, extras.low, extras.high)
            value += float(reduced @ chosen + ((chosen - self._anchor) ** 2).sum() / (2 * self._pull))
            slope += extras.matrix @ chosen
        if value > self._value:
            self.prices, self._value, self._extras = prices.copy(), value, chosen
        return value, slope

    def move_anchor(self) -> bool:
        """Tie the extras to their values at the best prices, and say whether that moves them much."""
        moved = np.abs(self._extras - self._anchor).max(initial=0) > 1e-3 * self._pull
        self._anchor, self._value = self._extras, -np.inf
        return bool(moved)


def _sign_steps(climb: _Climb, rows: Rows, steps: int) -> None:
    """Rprop (Riedmiller and Braun): each price moves by a step of its own, which grows until the direction turns."""
    prices = climb.prices
    step, last = np.full(len(prices), _FIRST_STEP), np.zeros(len(prices))
    for _ in range(steps):
        slope = climb(prices)[1]
        direction = np.sign(slope) * (np.abs(slope) > 1000 * TOLERANCE)
        direction[(direction < 0) & (prices <= 0) & ~rows.equality] = 0
        if not direction.any():
            return
        turn = direction * last
        step *= np.where(turn > 0, 1.3, np.where(turn < 0, 0.5, 1.0))
        last = np.where(turn < 0, 0.0, direction)
        prices = rows.valid(prices + step * direction)


def climb_prices(respond: Response, rows: Rows, clock: Clock, start: Array | None, steps: int, passes: int) -> Array:
    """Prices near the best, after some sign `steps` from a `start`, and some `passes` over the items for L-BFGS-B.

    If time runs out, the best prices so far are returned.
    """
    if not len(rows.limit):
        return np.zeros(0)
    climb = _Climb(respond, rows, np.zeros(len(rows.limit)) if start is None else rows.valid(start), clock)

    def descent(prices: Array) -> tuple[float, Array]:
        value, slope = climb(prices)
        return -value, -slope

    bounds = Bounds(np.where(rows.equality, -HIGHEST_PRICE, 0.0), HIGHEST_PRICE)
    options = {"maxfun": passes, "maxcor": 20, "maxls": 8, "ftol": CANCELLATION, "gtol": SAME}
    with one_thread(), suppress(TimeIsUp):
        _sign_steps(climb, rows, steps)
        for _ in range(4):
            minimize(descent, climb.prices, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
            if not climb.move_anchor():
                break
    return climb.prices


def check_for_proof(least_load: Callable[[Array], float], rows: Rows, prices: Array) -> None:
    """Raise `NoPlanExists` if even the plans with the least load, weighted by the prices, exceed the weighted limits.

    That is Farkas's lemma. Prices run off towards such weights when there is too little capacity.
    """
    largest = float(np.abs(prices).max(initial=0))
    free = replace(rows, extras=replace(rows.extras, cost=np.zeros(len(rows.extras.cost))))
    for negligible in (0.0, 1e-2) if largest else ():
        weights = np.where(np.abs(prices) > negligible * largest, prices / largest, 0.0)
        margin = TOLERANCE * float(np.abs(weights) @ (100 + 5 * np.abs(rows.limit)))
        if free.bound(weights, 0.0) > -np.inf and free.bound(weights, least_load(weights)) > margin:
            raise NoPlanExists(prices)


class BoxedProgram:
    """An LP over the shared rows and the extras, whose prices stay within a box (Marsten, Hogan and Blankenship).

    A row may be broken, at the price on the edge of the box. So the LP always has a solution, and if that breaks no
    row, the box has played no part. The caller adds the items' columns to `program`.
    """

    def __init__(self, rows: Rows, load: Array, centre: Array, width: Array, is_exact: bool) -> None:
        """`load` is what the items put on the rows while all their columns are zero."""
        tolerance, relative = (TOLERANCE / 10, CANCELLATION) if is_exact else (100 * TOLERANCE, NEAR_SOLVER_ERROR)
        self.rows, self.program = rows, GrowingProgram(tolerance)
        count, room, extras = len(load), rows.limit - load, rows.extras
        self._allowance = 10 * tolerance + relative * np.abs(rows.limit)
        self.program.add_rows(np.where(rows.equality, room, -np.inf), room)
        entries = np.arange(2 * count), np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
        zeros = np.zeros(2 * count)
        self._breaches = self.program.add_columns(zeros, zeros, zeros + np.inf, entries)
        entries = extras.matrix.indptr, extras.matrix.indices, extras.matrix.data
        self.extras = self.program.add_columns(extras.cost, extras.low, extras.high, entries)
        self.move(centre, width)

    def move(self, centre: Array, width: Array) -> None:
        if width.max(initial=0) > HIGHEST_PRICE:
            raise Stuck("the prices of the shared rows do not settle")
        self.centre, self.width = centre, width
        self.program.set_costs(self._breaches, np.concatenate([centre + width, width - centre]))

    def solve(self, clock: Clock) -> Vertex:
        """The optimum. The box is widened if it holds no prices at which the extras have a least cost."""
        while (vertex := self.program.solve(clock)).status == "unbounded":
            self.move(self.centre, 4 * self.width)
        if vertex.status == "limit":
            raise TimeIsUp
        if vertex.status != "optimal":
            raise Stuck("HiGHS could not solve the LP of the shared rows")
        return vertex

    def prices(self, vertex: Vertex) -> Array:
        return self.rows.valid(-vertex.duals[: len(self.centre)])

    def pressed(self, vertex: Vertex) -> Array:
        """By row: whether its price would leave the box if it could."""
        over, under = vertex.x[self._breaches].reshape(2, -1) > self._allowance
        return over | (under & (self.rows.equality | (self.centre - self.width > 0)))
