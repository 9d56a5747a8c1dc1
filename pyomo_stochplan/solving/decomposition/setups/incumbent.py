"""The best plan and the best bound of a search, and the two ways in which set-ups become a plan."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import (
    CANCELLATION,
    DEFAULT_GAP,
    FINE_SOLVER_ERROR,
    PLAN_ERROR,
    SOLVER_ERROR,
    SUM_ERROR,
)
from pyomo_stochplan.engine.backends.highs import Engine, Run
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.effort import SLOW_HEURISTICS, Budget, Patience
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.decomposition.plant import TOLERANCE, NoPlanExists, Plant, PlantPlan, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.prices.quantities import Optimum, Quantities
from pyomo_stochplan.solving.decomposition.setups.subproblem import Subproblem

_SHARE_FOR_HIGHS = 0.6
NODES = 200
"""What HiGHS gets for a part of a plant."""
_FOR_SMALL_PARTS = (*SLOW_HEURISTICS, "mip_allow_restart", "mip_detect_symmetry")
"""These are switched off for a small part. Measured: it then takes a tenth of the time."""


class Incumbent:
    """What is known of a plant in standard units.

    Attributes:
        best: The cheapest plan so far, which the plant admits.
        cost: Its cost.
        bound: No plan costs less.
        gap: The relative gap that was asked for.
        quantities: Solves the plant's LPs.
        budget: The work that HiGHS gets for all its searches, where the user has set no limit.
    """

    def __init__(self, plant: Plant, settings: Settings, clock: Clock, money: float) -> None:
        """`money` is the standard unit of cost in the user's units."""
        self.plant, self._settings, self._clock, self._money = plant, settings, clock, money
        self.best: Optimum | None = None
        self.cost, self.bound = math.inf, -math.inf
        self.gap = DEFAULT_GAP if settings.gap is None else settings.gap
        self.quantities = Quantities(plant, clock)
        self.budget = Budget(_SHARE_FOR_HIGHS * settings.work, clock)
        self._tried: set[bytes] = set()
        self._start = time.monotonic()

    @property
    def proved(self) -> bool:
        """Whether the best plan is within the gap that was asked for."""
        absolute = (self._settings.absolute_gap or 0.0) / self._money
        allowed = max(
            (self.gap + SUM_ERROR) * abs(self.cost), absolute, TOLERANCE + CANCELLATION * abs(self.plant.offset)
        )
        return self.best is not None and self.cost - self.bound <= allowed

    def keep(self, found: Optimum) -> None:
        """Take a plan if the plant admits it, and if it is cheaper than the best, or as cheap and has prices."""
        cost = self.plant.cost(found.plan)
        lacks_prices = self.best is not None and self.best.prices is None
        if cost < self.cost + (SOLVER_ERROR if lacks_prices else -TOLERANCE) and self.plant.admits(found.plan):
            self.best, self.cost = found, cost
            if self._settings.tee:
                seconds, bound = time.monotonic() - self._start, self.bound * self._money
                print(f"decomposition: {seconds:7.2f} s, objective {cost * self._money:.10g}, bound {bound:.10g}")

    def try_setups(self, setups: Array, extras: Array, prices: Array) -> Array | None:
        """Find the best quantities for some set-ups and integer extras, starting from some prices.

        Returns the last prices of that search, unless these set-ups have been tried before.
        """
        plant = self.plant
        name = np.packbits(setups).tobytes() + (np.round(extras[plant.rows.extras.integer]) + 0.0).tobytes()
        if name in self._tried:
            return None
        self._tried.add(name)
        # The more items there are, the less their set-ups move the prices, and the more a wide box costs.
        width = min(2.0, 2e4 / plant.floor.size)
        try:
            found = self.quantities.solve(setups, prices, extras, width, self.cost + PLAN_ERROR)
        except NoPlanExists as ending:
            return ending.prices
        except Stuck:
            return None
        self.keep(found)
        assert found.prices is not None
        self.try_setups(plant.needed_setups(found.plan), extras, found.prices)
        return found.prices

    def try_plan(self, plan: PlantPlan, prices: Array) -> None:
        """Take a heuristic's plan as it is, and then with the best quantities for its set-ups."""
        self.keep(Optimum(plan, None, -math.inf))
        self.try_setups(plan.setups, plan.extras, prices)

    def run_highs(
        self,
        program: Program,
        gap: float,
        nodes: int | None,
        start: Array | None = None,
        is_small: bool = False,
        is_whole: bool = False,
    ) -> Run:
        """Solve a MILP. A limit on its nodes, unlike one on its time, gives the same answer on every run."""
        if not self._clock.left:
            raise TimeIsUp
        engine = Engine(program, replace(self._settings, tee=self._settings.tee and nodes is None))
        engine.set_cost(program.cost, program.offset)
        engine.set_discrete(True)
        engine.option("mip_rel_gap", gap)
        engine.option("mip_allow_cut_separation_at_nodes", False)
        if (
            self.plant.rows.extras.integer.any()
        ):  # their big Ms are the model's, and would let goods through for nothing
            engine.option("mip_feasibility_tolerance", FINE_SOLVER_ERROR)
        if nodes is not None:
            engine.option("mip_max_nodes", nodes)
        if start is not None:
            engine.suggest(np.arange(len(start)), start)
        for name in _FOR_SMALL_PARTS if is_small else ():
            engine.prefer(name, False)
        if (is_small and not is_whole) or self._settings.sets_limits:
            return self.budget.search(engine)
        return self.budget.search(engine, Patience(self.budget.share(1.0), gap, needs_plan=nodes is None))

    def try_part(self, part: Subproblem, prices: Array, gap: float, nodes: int | None, is_whole: bool = False) -> Run:
        """Let HiGHS decide a part's free set-ups."""
        program = part.program()
        start = None if self.best is None else part.values(self.best.plan)
        run = self.run_highs(program, gap, nodes, start, start is not None and nodes is not None, is_whole)
        if run.x is not None and program.cost @ run.x + program.offset < self.cost - PLAN_ERROR:
            self.quantities.clock = Clock() if self.best is None else self.quantities.clock
            self.try_setups(part.setups(run.x), run.x[part.extras], prices)
        return run
