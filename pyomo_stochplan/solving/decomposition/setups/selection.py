"""From the master's mix of plans to one plan for each item."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.solving.decomposition.prices.master import Master, Mix, kernel_columns
from pyomo_stochplan.solving.decomposition.setups.subproblem import plain_program
from stochplan_solvers.decomposition.plan_choice import choose_plans

_PERTURBATIONS = np.geomspace(0.02, 0.6, 12)
_SWEEPS = 300
_BREACH_COST = 1e4


class Selection:
    """Proposes set-ups, each time others, and learns from the LP of their quantities which rows are hard to mend.

    Attributes:
        at_fault: By row, whether it has kept a proposal from becoming the first plan.
    """

    def __init__(self, master: Master, mix: Mix, generator: np.random.Generator) -> None:
        self._master, self._mix, self._generator = master, mix, generator
        rows = master.rows
        # Overtime and the like keep their values while plans are chosen.
        self._excess = master.key_load + rows.extras.matrix @ mix.extras - rows.limit
        self._premium = 0.5 * (1 + np.abs(mix.prices))
        self._premium[master.pricer.plant.counts_setups] *= 20
        self._equality, self.at_fault = rows.equality, np.zeros(len(rows.limit), dtype=bool)
        self._proposals, self._firmness = 0, 1.0

    def _refill(self) -> None:
        """Add plans that are nearly as good as the best ones, and lay all of them out by item."""
        pool = self._master.pool
        for size in _PERTURBATIONS:
            self._master.add_perturbed(self._mix.prices, size, self._generator)
        self._order = np.argsort(pool.item, kind="stable")
        first = np.flatnonzero(np.diff(pool.item[self._order], prepend=-1, append=-1))
        loads = kernel_columns(pool.loads()[:, self._order])
        first = first if len(first) else np.zeros(1, dtype=int)
        # Each item starts on the plan that has more than half of its weight in the mix, or else on its key plan.
        heavy = np.flatnonzero(
            np.pad(self._mix.weights, (0, len(pool.item) - len(self._mix.weights)))[self._order] > 0.5
        )
        start = np.full(len(first) - 1, -1)
        start[np.searchsorted(first, heavy, side="right") - 1] = heavy
        self._candidates = first, pool.cost[self._order], loads, start

    def propose(self) -> Array:
        """Set-ups by route and release period."""
        if self._proposals in (0, 8, 24, 72):
            self._refill()
        self._proposals += 1
        draw = self._generator.uniform
        stiffness = np.geomspace(0.03, 3, _SWEEPS) * 10 ** draw(-0.6, 0.6) * self._firmness
        heat = np.linspace(draw(0.05, 0.5), 0, _SWEEPS)
        rows = self._excess, self._equality, self._mix.prices, self._premium
        seed = int(self._generator.integers(2**31))
        chosen = choose_plans(*self._candidates, *rows, stiffness, heat, 10 ** draw(-1.6, -0.6), seed)
        weights = np.zeros(len(self._order))
        weights[self._order[chosen[chosen >= 0]]] = 1
        return self._master.pool.mixed_setups(weights) > 0.5

    def learn(self, prices: Array, has_plan: bool) -> None:
        """Take note of the prices at which the last proposal was, or failed to be, fitted into the rows."""
        rise = np.abs(prices - self._mix.prices)
        self._premium = np.where(
            rise > self._premium, np.minimum(rise, 2 * self._premium), np.maximum(0.95 * self._premium, 0.1)
        )
        if not has_plan:
            self._firmness = min(1.5 * self._firmness, 5.0)
            self.at_fault |= rise > 0.05 * rise.max(initial=0)


def whole_extras_program(master: Master, mix: Mix) -> Program:
    """The master as a MILP, in which only the extras that are integers must be whole. Its first columns are the extras.

    A row may be broken at a high cost, since plans that would mend it may be missing from the pool.
    """
    pool, rows = master.pool, master.rows
    items, owner = np.unique(pool.item, return_inverse=True)
    plans, count, extras = len(owner), len(rows.limit), rows.extras
    totals = sparse.csr_array((np.ones(plans), (owner, np.arange(plans))), shape=(len(items), plans))
    breach = sparse.eye_array(count)
    matrix = sparse.block_array([[extras.matrix, pool.loads(), -breach, breach], [None, totals, None, None]])
    penalty = np.tile(np.abs(mix.prices) + _BREACH_COST, 2)
    others, room = plans + 2 * count, rows.limit - master.key_load
    low = [extras.low, np.zeros(others), np.where(rows.equality, room, -np.inf), np.zeros(len(items))]
    high = [extras.high, np.full(others, np.inf), room, np.ones(len(items))]
    cost, integer = np.concatenate([extras.cost, pool.cost, penalty]), np.append(extras.integer, np.zeros(others, bool))
    return plain_program(cost, master.key_cost, matrix, np.concatenate(low), np.concatenate(high), integer)
