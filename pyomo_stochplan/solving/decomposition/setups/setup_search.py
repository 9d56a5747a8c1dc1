"""The search for a plant's plan: prices and a bound, then one plan for each item, then better set-ups."""

from __future__ import annotations

import math

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SOLVER_ERROR
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, PlantPlan, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.prices.ascent import check_for_proof
from pyomo_stochplan.solving.decomposition.prices.master import Pricer
from pyomo_stochplan.solving.decomposition.prices.quantities import Optimum
from pyomo_stochplan.solving.decomposition.prices.relaxation import Relaxation, safe_bound, share_of
from pyomo_stochplan.solving.decomposition.setups.incumbent import NODES, Incumbent
from pyomo_stochplan.solving.decomposition.setups.late_plans import LatePlans, simple_plan
from pyomo_stochplan.solving.decomposition.setups.neighbourhoods import Neighbourhoods
from pyomo_stochplan.solving.decomposition.setups.selection import Selection
from pyomo_stochplan.solving.decomposition.setups.subproblem import Subproblem

_IDLE_PROPOSALS, _IDLE_IF_ROUGH, _IDLE_PARTS = 40, 6, 10
_FIRST_DISTANCE = 0.25
"""By how much the limits of rows are lowered to leave room for rounding, in an item's load for one period."""
_FIRST_PART = 32
"""The set-ups that HiGHS decides at a time, to begin with."""
_NODES_OF_A_SMALL_PLANT = 3000
"""Unless a gap or a time was asked for, the search of a whole small plant ends there, since it may take hours."""
_FEW_SETUPS, _MANY_SETUPS = 800, 3000
"""HiGHS takes seconds for the root of a plant with few set-ups, and minutes for one with many."""
_CLOSE, _FAR = 1e-3, 1e-2
"""Gaps. Unless more was asked for, a search ends when it is close. Annealing helps only when it is far."""
_MOVES_AN_ORDER, _ANNEALING_WORK, _PARTS_WORK = 800, 3e7, 25_000
"""Work is counted in moves times routes, and in simplex iterations. Each of these comes to a few seconds."""


class SetupSearch:
    """Improves what is `known` of a plant.

    Attributes:
        prices: The prices of the shared rows while the set-ups are open to choice; at first, those to start from.
    """

    def __init__(
        self, known: Incumbent, settings: Settings, clock: Clock, prices: Array | None, is_rough: bool
    ) -> None:
        """A search that `is_rough` is content with the first plans that come near the bound."""
        self._is_rough, self._close = is_rough, 1.0 if is_rough else _CLOSE
        self._known, self._plant, self._clock, self.prices = known, known.plant, clock, prices
        self._generator = np.random.default_rng(0)
        self._patient = any(asked is not None for asked in (settings.gap, settings.absolute_gap, settings.time_limit))
        self._decided = self._plant.allowed & ~self._plant.forced & self._plant.has_setup[:, None]
        self._all_items = np.ones(len(self._plant.floor), dtype=bool)

    def _within(self, gap: float) -> bool:
        known = self._known
        return known.best is not None and (known.proved or known.cost - known.bound <= gap * abs(known.cost))

    def _solve_lp(self) -> None:
        plant, known = self._plant, self._known
        try:
            self.prices = known.quantities.estimate_prices(share_of(self._clock, 0.5), self.prices)
            if self._clock.limit is not None:
                known.bound = safe_bound(plant, self.prices)[0]
            found = known.quantities.solve(plant.forced, self.prices)
        except NoPlanExists as ending:
            if plant.guessed.any() and ending.prices is not None:  # that proof may rest on the guess
                check_for_proof(Pricer(plant).least_load, plant.rows, ending.prices)
                raise Stuck("no plan was found") from None
            raise
        assert found.prices is not None
        self.prices = found.prices
        known.bound = safe_bound(plant, found.prices)[0] if plant.guessed.any() else found.bound
        known.keep(found)

    def _select(self, relaxed: Relaxation) -> None:
        """Try sets of item plans until they stop getting better."""
        known, selection = self._known, Selection(relaxed.master, relaxed.mix, self._generator)
        patience = max(min(_IDLE_PROPOSALS, 200_000 // len(self._plant.items.level)), 3)
        patience, without_plan = (
            (min(patience, _IDLE_IF_ROUGH), 2 * _IDLE_IF_ROUGH) if self._is_rough else (patience, _IDLE_PROPOSALS)
        )
        idle, distance = 0, _FIRST_DISTANCE
        while idle < (patience if known.best else without_plan):
            if self._within(0.0 if self._patient else _CLOSE / 100):
                return
            if not self._clock.left:
                raise TimeIsUp
            cost = known.cost
            if (prices := known.try_setups(selection.propose(), relaxed.mix.extras, relaxed.prices)) is not None:
                selection.learn(prices[relaxed.rows.shared], has_plan=known.best is not None)
            idle = 0 if known.cost < cost and cost - known.cost > 0.1 * (known.cost - known.bound) else idle + 1
            # Where one plan for each item fails to fit time and again, the mix must leave more room for rounding.
            if known.best is None and distance and idle % max(patience // 4, 2) == 0:
                if relaxed.keep_clear(selection.at_fault, distance):
                    selection, distance = Selection(relaxed.master, relaxed.mix, self._generator), 1.5 * distance
                else:
                    distance = distance / 4 if distance >= _FIRST_DISTANCE else 0.0

    def _anneal(self, relaxed: Relaxation) -> None:
        """One cooling; and with a bill of materials, where nothing else does as well, a long one if there is time."""
        plant, known = self._plant, self._known
        plans = LatePlans(plant, relaxed.mix.extras)
        moves = min(_MOVES_AN_ORDER * plant.allowed.size, _ANNEALING_WORK / len(plant.lead))
        if plant.bill is None:
            coolings = [moves / 4]
        elif self._clock.limit is None:
            coolings = [moves / 10, moves / (2 if self._is_rough else 1), *([4 * moves] if self._patient else [])]
        else:
            coolings = [moves / 10, 100 * moves]
        good_enough = known.bound + known.gap * abs(known.bound) / (1 + known.gap)
        for length in coolings:
            if known.proved:
                return
            plan = plans.annealed(length, relaxed.prices, good_enough, self._generator, share_of(self._clock, 0.8))
            if plan is not None:
                known.try_plan(plan, relaxed.prices)

    def _find_any(self, relaxed: Relaxation) -> None:
        """Try set-ups that leave the quantities more freedom, and then let HiGHS decide the most doubtful ones."""
        plant, known, mixed = self._plant, self._known, relaxed.setups
        known.try_setups(mixed > PLAN_ERROR, relaxed.mix.extras, relaxed.prices)
        if known.best is None and (simple := simple_plan(plant)) is not None:
            known.try_plan(simple, relaxed.prices)
        if known.best is None:
            known.try_setups(self._decided | plant.forced, relaxed.mix.extras, relaxed.prices)
        fractional = (mixed > PLAN_ERROR) & (mixed < 1 - PLAN_ERROR)
        fractional_items = (plant.by_item(fractional.sum(axis=1)) > 0)[plant.route_item, None]
        rounded = PlantPlan(np.zeros(mixed.shape), mixed > 0.5, relaxed.mix.extras)
        for free in (fractional, self._decided & fractional_items):
            if known.best is None and free.sum() <= _FEW_SETUPS and plant.floor.size <= 10 * _MANY_SETUPS:
                known.try_part(Subproblem(plant, rounded, self._all_items, free), relaxed.prices, _FAR, NODES)

    def _improve_parts(self, relaxed: Relaxation) -> None:
        """Let HiGHS decide some set-ups afresh, and more of them at a time once that stops paying."""
        known, neighbourhoods = self._known, Neighbourhoods(self._plant, self._decided, self._generator)
        mixed, size, idle, work = relaxed.setups, _FIRST_PART, 0, 0
        total = int(self._decided.sum())
        while known.best is not None and 3 * size < total and not self._within(0.0 if self._patient else self._close):
            cost, plan = known.cost, known.best.plan
            promise = np.sqrt(self._plant.by_item(np.abs(mixed - plan.setups).sum(axis=1))) + 0.1
            part = neighbourhoods.draw(plan, promise, size)
            prices = relaxed.prices if known.best.prices is None else known.best.prices
            work += known.try_part(part, prices, SOLVER_ERROR, NODES).effort + len(part.supply)
            idle = 0 if cost - known.cost > 0.002 * (known.cost - known.bound) else idle + 1
            if not self._patient and (idle >= _IDLE_PARTS or work > _PARTS_WORK or known.budget.is_spent):
                return
            if idle >= min(2 * total // size, 4 * _IDLE_PARTS):
                size, idle = size * 3 // 2, 0
                if self._clock.limit is not None and total > _MANY_SETUPS:
                    size = min(size, _FEW_SETUPS)
                elif total <= _FEW_SETUPS and self._plant.bill is None:
                    return

    def _solve_whole(self, prices: Array) -> None:
        """Give HiGHS the whole plant, with the best plan to start from."""
        plant, known, total = self._plant, self._known, int(self._decided.sum())
        to_the_end = self._patient or total <= 3 * _FIRST_PART
        # Unasked, this is worth its time only for a small plant whose gap HiGHS may soon close, or that has no plan.
        if not to_the_end and (total > _FEW_SETUPS or not (known.best is None or self._within(_FAR / 2))):
            return
        if not to_the_end and known.best is not None and known.budget.is_spent:
            return
        if known.best is None and total > _MANY_SETUPS:
            return
        nothing = PlantPlan(np.zeros(plant.forced.shape), plant.forced, np.zeros(len(plant.rows.extras.cost)))
        part = Subproblem(plant, nothing, self._all_items, self._decided)
        is_endless = self._patient or (to_the_end and known.best is None)
        nodes = None if is_endless else _NODES_OF_A_SMALL_PLANT if to_the_end else NODES
        run = known.try_part(part, prices, 0.9 * known.gap, nodes, is_whole=True)
        if plant.guessed.any():
            return
        if run.status == "infeasible" and known.best is None:
            raise NoPlanExists
        if math.isfinite(run.bound):
            known.bound = max(known.bound, min(run.bound, known.cost))

    def _solve_with_setups(self) -> None:
        plant, known = self._plant, self._known
        relaxed = Relaxation(known, self._clock, self.prices, self._generator)
        self.prices = relaxed.open_prices
        if known.best is not None:
            known.try_plan(known.best.plan, relaxed.prices)
        if plant.bill is None:
            self._select(relaxed)
        if self._decided.sum() > 3 * _FIRST_PART and plant.setup_cost.any() and (plant.bill or not self._within(_FAR)):
            self._anneal(relaxed)
        if known.best is None or (plant.bill and not self._within(10 * _FAR)):
            self._find_any(relaxed)
        self._improve_parts(relaxed)
        if not (known.proved or (self._is_rough and known.best is not None)):
            self._solve_whole(relaxed.prices)

    def run(self) -> Optimum:
        """Search until the gap is proved or the time is up; where neither was asked for, until progress stalls.

        Raises:
            NoPlanExists: That is proved.
            TimeIsUp: There is no plan yet.
            Stuck: There is no plan, and no proof that there is none.
        """
        plant, known = self._plant, self._known
        try:
            if plant.has_setup.any() or plant.rows.extras.integer.any():
                self._solve_with_setups()
            else:
                self._solve_lp()
        except Stuck:
            if known.best is None or plant.guessed.any() or not plant.has_setup.any():
                raise
        except TimeIsUp:
            if known.best is None and (plan := simple_plan(plant)) is not None:
                known.keep(Optimum(plan, None, -math.inf))
        if known.best is None:
            raise Stuck("no plan was found") if self._clock.left else TimeIsUp
        return known.best
