"""Loading the kernels before a time limit is shared out."""

from __future__ import annotations

import time
from functools import cache

import numpy as np

from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.solving.decomposition.driver import solve_plant
from pyomo_stochplan.solving.decomposition.inputs.from_problem import plant_of
from pyomo_stochplan.solving.decomposition.setups.late_plans import simple_plan


@cache
def _load_kernels() -> None:
    items = [Item(name, [1, 1], holding_cost=1) for name in ("first", "second")]
    plant = plant_of(arrays_of(PlanningProblem(2, items, [Source("line", capacity=3, setup_cost=2)])))
    solve_plant(plant, Settings(gap=0.5), Clock(), [(np.ones((2, 2)), np.zeros(0))])
    simple_plan(plant)


def started_clock(time_limit: float | None) -> Clock:
    """A clock from now on. The kernels' first compilation takes seconds, so it is charged half of the limit at most."""
    if time_limit is None:
        return Clock()
    start = time.monotonic()
    _load_kernels()
    return Clock(max(time_limit - (time.monotonic() - start), time_limit / 2))
