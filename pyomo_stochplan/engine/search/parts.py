"""Better plans by fix-and-optimise: HiGHS decides some of the whole numbers afresh, while the others are held."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import ROUGH_GAP, SAME, SOLVER_ERROR
from pyomo_stochplan.engine.backends.highs import NumericalTrouble
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.dive import plain_engine
from pyomo_stochplan.engine.search.effort import SLOW_HEURISTICS, Budget
from pyomo_stochplan.engine.search.flows import Flows

_FIRST_SIZE, _LARGEST_SIZE, _NODES = 30, 400, 100
_COLUMNS_FOR_EACH = 40
"""For each whole number that is free, so many other columns may move."""
_PASSES = 5
"""Drawing a part and cutting it out of the program takes about so many passes over the matrix."""
_MARGIN = 4
"""Quantities may move in so many periods before and after those whose whole numbers are free."""


class FixAndOptimise:
    """Improves the plans of a program that is in a solver's units. It draws parts at random, with a fixed seed."""

    def __init__(self, program: Program, flows: Flows) -> None:
        self._program, self._flows, self._generator = program, flows, np.random.default_rng(0)
        self._open = program.integer & (program.low < program.high)[: program.columns]
        self._periods = int(flows.period.max()) + 1

    def _ranks(self) -> Array:
        """By stock, its place in a random order in which a stock is soon followed by those that it is linked to."""
        luck: Array = np.asarray(self._generator.random(self._flows.shape[0]))
        if self._flows.neighbours.nnz:
            terms, ahead = self._flows.neighbours.tocoo(), luck.copy()
            step = self._generator.exponential(0.5 / len(luck), terms.nnz)
            for _ in range(2):
                np.minimum.at(ahead, terms.row, ahead[terms.col] + step)
            luck = ahead
        return np.argsort(np.argsort(luck, kind="stable"))

    def _draw(self, size: int) -> Array:
        """The columns of a part: some stocks over a run of periods, with about `size` whole numbers."""
        flows, periods, generator = self._flows, self._periods, self._generator
        shortest = min(max(4, math.ceil(size * periods / self._open.sum())), periods)
        length = round(shortest * (min(periods, max(size // 2, shortest)) / shortest) ** generator.uniform())
        first = int(np.clip(generator.integers(-length // 2, periods - length // 2), 0, periods - length))
        outside = np.maximum(first - flows.period, flows.period - (first + length - 1)) * (flows.period >= 0)
        rank = np.append(self._ranks(), -1)[flows.stock]

        def first_ranked(columns: Array, count: int) -> Array:
            ranks = np.sort(rank[columns & (rank >= 0)])
            return columns & (rank <= (ranks[min(count, len(ranks)) - 1] if len(ranks) else 0))

        whole = self._open & (outside <= 0)
        if (whole & (rank >= 0)).any() and generator.uniform() < 0.5:
            whole &= rank >= 0
        whole = first_ranked(whole, size)
        near = ~self._program.integer & (outside <= _MARGIN)
        return whole | first_ranked(near, _COLUMNS_FOR_EACH * size) | (near & (rank <= rank[whole].max(initial=0)))

    def _solved(self, x: Array, free: Array, budget: Budget) -> Array:
        """The plan with the best values that HiGHS finds for the free columns."""
        program, n, columns = self._program, self._program.columns, np.flatnonzero(free)
        matrix = program.matrix[:, columns]
        rows = np.unique(matrix.indices)
        held = (program.matrix @ np.where(free, 0, x))[rows]
        low, high = (np.append(end[columns], end[n + rows] - held) for end in (program.low, program.high))
        nothing, cost = np.zeros((3, len(columns))), program.cost[columns]
        part = Program(cost, 0.0, matrix[rows].tocsc(), low, high, program.integer[columns], nothing, nothing[0])
        engine = plain_engine(part)
        engine.set_discrete(True)
        for name in (*SLOW_HEURISTICS, "mip_allow_restart", "mip_detect_symmetry", "mip_allow_cut_separation_at_nodes"):
            engine.prefer(name, False)
        engine.prefer("mip_pscost_minreliable", 0)
        engine.option("mip_rel_gap", 10 * ROUGH_GAP)
        engine.option("mip_max_nodes", _NODES)
        engine.option("mip_feasibility_tolerance", SOLVER_ERROR)
        engine.suggest(np.arange(len(columns)), x[columns])
        budget.count_pass(_PASSES * program.matrix.nnz)
        with suppress(NumericalTrouble):
            run = budget.search(engine)
            if run.x is not None and cost @ run.x < cost @ x[columns] - SAME * (np.abs(cost) @ np.abs(run.x)):
                x = x.copy()
                x[columns] = np.where(part.integer, np.round(run.x), run.x)
        return x

    def improved(self, x: Array, budget: Budget, suffices: Callable[[Array], bool]) -> Array:
        """A plan that is no dearer. Parts grow whenever they stop paying, until they are too large to be quick."""
        idle, total, cost = 0, int(self._open.sum()), self._program.cost
        size = min(_FIRST_SIZE, max(total // 2, 2))  # a program with few whole numbers gets smaller parts
        while 2 * size <= total and size <= _LARGEST_SIZE and not (budget.is_spent or suffices(x)):
            if (free := self._draw(size))[self._open].any():
                before, x = x, self._solved(x, free, budget)
                idle = 0 if cost @ (before - x) > ROUGH_GAP * abs(cost @ x + self._program.offset) else idle
            if (idle := idle + 1) > min(total / size, 30) + 2:
                size, idle = size * 3 // 2, 0
        return x
