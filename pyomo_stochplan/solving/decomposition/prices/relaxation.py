"""The first step of the search: the prices, the bound, and a mix of plans for each item that fits the shared rows."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import DEFAULT_GAP, PLAN_ERROR, ROUGH_GAP, SAME, SUM_ERROR
from pyomo_stochplan.engine.backends.highs import Run
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.dive import WarmLP
from pyomo_stochplan.engine.search.flows import Flows
from pyomo_stochplan.solving.decomposition.inputs.standard_units import without_noise
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Plant, Stuck
from pyomo_stochplan.solving.decomposition.prices.ascent import check_for_proof, climb_prices
from pyomo_stochplan.solving.decomposition.prices.master import Master, Pricer
from pyomo_stochplan.solving.decomposition.prices.master_items import plan_master_items
from pyomo_stochplan.solving.decomposition.prices.own_rows import OwnRows
from pyomo_stochplan.solving.decomposition.setups.incumbent import NODES, Incumbent
from pyomo_stochplan.solving.decomposition.setups.selection import whole_extras_program

_SMALL_MASTER = 3000
"""Entries. HiGHS takes many seconds to make the extras of a larger master whole, so a dive alone does that."""
_SIGN_STEPS, _PASSES = 30, 40
_PASSES_WITH_A_BILL, _GAP_WITH_A_BILL = 400, 2e-3
"""A bill has a row for each component and period, so its prices take long to settle, and its bound is not close."""


def share_of(clock: Clock, share: float) -> Clock:
    """A part of the time that is left, so that some remains for the later steps."""
    return clock if clock.limit is None else Clock(share * clock.left)


def safe_bound(plant: Plant, prices: Array) -> tuple[float, Array]:
    """A bound, and the prices that give it: these, but lowered where they reward making an item without end."""
    pricer, rewarding = Pricer(plant), plant.rows.equality.copy()
    rewarding[plant.on_order.indices[plant.on_order.data < 0]] = True
    for share in (1.0, 0.9999, 0.999, 0.997, 0.99, 0.97, 0.9, 0.7, 0.0):
        plans = pricer.plans(np.where(rewarding, share * prices, prices))
        if plans.bounded:
            return plant.rows.bound(plans.prices, float(plans.value.sum())) + plant.offset, plans.prices
    return -math.inf, prices


def _with_whole_limits(plant: Plant) -> Plant:
    """The same plant with its limits on a whole number of set-ups rounded down, which a mix of plans would not heed."""
    whole = plant.counts_setups & ~plant.rows.equality
    if not whole.any():
        return plant
    weights = plant.on_setup.data
    whole[plant.on_setup.indices[np.abs(weights - np.round(weights)) > SUM_ERROR]] = False
    limit = np.where(whole, np.floor(plant.rows.limit + PLAN_ERROR), plant.rows.limit)
    return replace(plant, rows=replace(plant.rows, limit=limit))


class Relaxation:
    """Solves the master of a plant, and tells what is `known` of the bound.

    Attributes:
        rows: Which of the plant's rows the master has.
        master: The master.
        mix: Its solution, in which the extras that are integers are whole.
        open_prices: The prices of all rows before those were made whole.
    """

    def __init__(self, known: Incumbent, clock: Clock, start: Array | None, generator: np.random.Generator) -> None:
        self._known, self._clock = known, clock
        self.rows = OwnRows(known.plant, partial(known.run_highs, gap=1e-3, nodes=NODES, is_small=True))
        exact = _with_whole_limits(self.rows.relaxed)
        plant = without_noise(exact)
        pricer, start = Pricer(plant), None if start is None else start[self.rows.shared]
        passes, gap = (_PASSES_WITH_A_BILL, _GAP_WITH_A_BILL) if plant.bill else (_PASSES, max(known.gap / 100, SAME))
        steps = _SIGN_STEPS if start is None else 0
        prices = climb_prices(pricer.respond, plant.rows, share_of(clock, 0.3), start, steps, passes)
        check_for_proof(pricer.least_load, plant.rows, prices)
        self.master = Master(pricer, pricer.plans(prices))
        self.mix = self.master.solve(share_of(clock, 0.25), gap)
        known.bound, self.open_prices = safe_bound(exact, self.master.best_prices)[0], self.prices
        if plant.guessed.any():
            known.bound = max(known.bound, safe_bound(exact, self.mix.prices)[0])
        if not self.rows.shared.all():
            self._heed_own_rows(pricer)
        if exact.of_master_items is not None and (exact.of_master_items & exact.rows.extras.integer).any():
            self._plan_master_items(exact, exact.of_master_items)
        extras = self.master.rows.extras
        if (extras.integer & (extras.low < extras.high)).any():
            self._make_extras_whole(generator)

    @property
    def prices(self) -> Array:
        """The mix's prices, for all of the plant's rows."""
        return self.rows.all_prices(self.mix.prices)

    @property
    def setups(self) -> Array:
        """The mix's set-ups, as shares."""
        return self.master.pool.mixed_setups(self.mix.weights)

    def keep_clear(self, rows: Array, distance: float) -> bool:
        """Solve the master again with the limits of some of its rows lowered, and say whether that has a solution."""
        before = self.master.rows
        self.master.set_limits(before.limit - distance * (rows & ~before.equality))
        try:
            self.mix = self.master.solve(share_of(self._clock, 0.3), ROUGH_GAP)
        except (NoPlanExists, Stuck):
            self.master.set_limits(before.limit)
            return False
        return True

    def _heed_own_rows(self, pricer: Pricer) -> None:
        """Start the master again, from plans that keep to their items' own rows and with only such plans."""
        bound, prices = safe_bound(self.rows.relaxed, self.mix.prices)
        plans = pricer.plans(prices)
        key, rise = self.rows.mended(plans, np.flatnonzero(self.rows.broken(plans)))
        self._known.bound = max(self._known.bound, bound + rise)
        master = Master(pricer, key, self.rows)
        with suppress(Stuck):
            self.mix, self.master = master.solve(share_of(self._clock, 0.4), DEFAULT_GAP), master

    def _solve_master_item(self, program: Program) -> Run:
        """Measured: HiGHS soon proves an item with set-ups alone, and would take seconds for one with whole lots."""
        has_lots = bool((program.high[: program.columns][program.integer] > 1).any())
        return self._known.run_highs(program, 0.01, NODES if has_lots else 5 * NODES, is_small=has_lots)

    def _plan_master_items(self, plant: Plant, of_master_items: Array) -> None:
        """Hold the integers of the items that stay in the master where HiGHS puts them, if the others can then fit."""
        prices = safe_bound(plant, self.mix.prices)[1]
        bound, values = plan_master_items(plant, of_master_items, prices, self._solve_master_item)
        self._known.bound = max(self._known.bound, bound)
        before = self.master.rows
        self.master.set_extras(before.holding(values).extras)
        try:
            self.mix = self.master.solve(share_of(self._clock, 0.3), DEFAULT_GAP)
        except (NoPlanExists, Stuck):
            self.master.set_extras(before.extras)

    def _make_extras_whole(self, generator: np.random.Generator) -> None:
        master, mix = self.master, self.mix
        for size in (0.1, 0.3, 1.0) * 3:
            master.add_perturbed(mix.prices, size, generator)
        program, budget = whole_extras_program(master, mix), self._known.budget
        x = WarmLP(program, Flows(program), None, budget).dive(budget.share(0.5))
        if x is None or program.matrix.nnz <= _SMALL_MASTER:
            run = self._known.run_highs(program, max(self._known.gap / 10, ROUGH_GAP), NODES, x, x is not None)
            x = x if run.x is None else run.x
        if x is not None:
            self.mix = replace(mix, extras=x[: len(mix.extras)])
            master.set_extras(master.rows.holding(self.mix.extras).extras)
            with suppress(NoPlanExists, Stuck):
                self.mix = master.solve(share_of(self._clock, 0.3), DEFAULT_GAP)
