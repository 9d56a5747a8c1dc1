"""Big Ms and bounds that are far too big.

A *big-M row* is `load <= M n`, where `n` is a whole number such as a set-up or a count of trucks. If M is millions of
times the load, the solver's tolerance on `n` lets goods through for nothing. Such a program is solved with a smaller M,
which can only rule plans out. An LP without the big-M rows then shows that no plan as cheap as the one found has a
load that the smaller M would stop.

A bound that is far beyond all demand, such as a ceiling of 1e12 that stands for none, misleads the solver's presolve in
the same way. It is left out, and comes back only if the answer breaks it.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.search.general import Start
from pyomo_stochplan.engine.search.minimisation import Minimisation, Solution, Unbounded
from pyomo_stochplan.engine.units import forced

_AMPLE, _TOO_WIDE, _HOPELESS = 16.0, 2.0**13, 2.0**24
"""Big Ms, in multiples of all demand: the first to try, one worth narrowing, and one beyond the solver."""
_GROWTH = 1024.0


def _demand(engine: Engine) -> float:
    """All that the bounds ask for, in scaled units."""
    return max(float(np.abs(forced(engine.low, engine.high) / engine.unit).sum()), 1.0)


class _WideBigMs:
    """The big-M rows of an engine's program that are too wide. Sizes are in the scaled units of their rows."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._matrix = engine, engine.program.matrix
        matrix, n = self._matrix, engine.n
        self.demand = _demand(engine)
        self._side = np.isinf(engine.low[n:]).astype(float) - np.isinf(engine.high[n:])
        """By row: 1 if it has only an upper bound, -1 if only a lower one, and else 0."""
        counts = np.repeat(engine.program.integer & (engine.low[:n] >= 0), np.diff(matrix.indptr))
        widths = -matrix.data * (self._side / engine.unit[n:])[matrix.indices] * counts
        self._entries = np.flatnonzero(widths > _TOO_WIDE * self.demand)
        self._widths, self.rows = widths[self._entries], np.unique(matrix.indices[self._entries])
        self.widest = float(self._widths.max(initial=0))

    def narrow(self, limit: float) -> None:
        """Give the engine the program in which no big M is wider than `limit`."""
        matrix = self._matrix.copy()
        matrix.data[self._entries] *= np.minimum(limit / self._widths, 1)
        self._engine.set_matrix(matrix)

    def _open(self) -> None:
        endless = np.full(len(self.rows), np.inf)
        self._engine.set_discrete(False)
        self._engine.set_bounds(self._engine.n + self.rows, -endless, endless)

    def bound_without(self) -> float:
        """The least cost of the LP without the big-M rows; infinite if even that is infeasible."""
        with self._engine.scratch():
            self._open()
            run = self._engine.run()
        return {"optimal": run.bound, "infeasible": math.inf}.get(run.status, -math.inf)

    def largest_load(self, objective: float) -> float:
        """A limit on the load of any big-M row, among the plans that cost no more than `objective`."""
        engine, where = self._engine, self._engine.n + self.rows
        scale = self._side[self.rows] / engine.unit[where]
        terms = sparse.csr_array(sparse.diags_array(scale) @ self._matrix[self.rows])
        if (engine.low[terms.indices] < 0).any():
            return math.inf
        sides = np.where(scale > 0, engine.high[where], engine.low[where]) * scale
        cost, offset, money = engine.cost, engine.offset, engine.money
        with engine.scratch():
            self._open()
            engine.cap(cost, objective - offset + PLAN_ERROR * (abs(objective) + money))
            engine.set_cost(-terms.maximum(0).sum(axis=0))
            try:
                run = engine.run()
            finally:
                engine.set_cost(cost, offset, money)
        return -run.bound - min(sides.min(), 0) if run.status == "optimal" else math.inf


def _least_past_big_ms(search: Minimisation, start: Start | None) -> Solution | None:
    """The optimum of a search. The engine is left with big Ms that stop no plan which is as cheap."""
    engine = search.engine
    engine.set_matrix(engine.program.matrix)
    if not len(engine.integers) or not len((wide := _WideBigMs(engine)).rows):
        return search.least(start)
    limit = _AMPLE * wide.demand
    while True:
        wide.narrow(limit)
        found = search.least(start)
        if limit >= wide.widest:
            return found
        bound = wide.bound_without()
        if found is None:
            if bound == math.inf or wide.largest_load(math.inf) <= limit:
                return None
            limit *= _GROWTH
            continue
        needed = wide.largest_load(found.objective)
        if needed <= limit:
            return found
        unproved = replace(found, bound=min(bound, found.bound))
        needed = min(2 * needed, wide.widest)
        if search.proves(unproved, search.gap) or search.must_stop or needed > _HOPELESS * wide.demand:
            return unproved
        limit = needed


def least_past_big_numbers(search: Minimisation, start: Start | None) -> Solution | None:
    """The optimum of a search, found without the bounds that are far off if it keeps to them anyway."""
    engine = search.engine
    if not len(engine.integers):
        return _least_past_big_ms(search, start)
    far = _TOO_WIDE * _demand(engine) * engine.unit
    low, high = np.where(engine.low < -far, -np.inf, engine.low), np.where(engine.high > far, np.inf, engine.high)
    opened = np.flatnonzero((low != engine.low) | (high != engine.high))
    if len(opened):
        with suppress(Unbounded):
            with engine.scratch(keep_rows=True):
                engine.set_bounds(opened, low[opened], high[opened])
                found = _least_past_big_ms(search, start)
            if found is None:
                return None
            values = np.append(found.x, engine.matrix() @ found.x)[opened]
            if ((engine.low[opened] <= values) & (values <= engine.high[opened])).all():
                return found
    return _least_past_big_ms(search, start)
