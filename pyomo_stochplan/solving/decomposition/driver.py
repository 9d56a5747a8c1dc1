"""Solving a plant that is in the user's units: the search, the tie-break, and the way back to those units."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import FINEST_GAP, SAME
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.solving.decomposition.inputs.standard_units import standardised
from pyomo_stochplan.solving.decomposition.plant import Plant, PlantPlan, Stuck
from pyomo_stochplan.solving.decomposition.prices.quantities import Optimum
from pyomo_stochplan.solving.decomposition.setups.incumbent import Incumbent
from pyomo_stochplan.solving.decomposition.setups.setup_search import SetupSearch

Ties = Sequence[tuple[Array, Array]]
"""Objectives that choose among the cheapest plans, each as weights on the quantities and on the extras."""

_BYTES_PER_ORDER = 600
_GUESSES, _GROWTH = 3, 30
"""A guess at how much of an item is enough is raised by this factor while the plan reaches it, but only so often."""
_RESERVE, _PASSES_TO_FINISH = 0.06, 12
"""The last steps get this share of a time limit; or if that is more, so many times what the change of units took."""


@dataclass(frozen=True, eq=False)
class Found:
    """A plant's plan.

    Attributes:
        plan: The plan, which the plant admits.
        cost: Its cost.
        bound: No plan costs less; NaN if no such figure is known.
        proved: Whether the plan is within the gap that was asked for.
        prices: The prices of the shared rows with the plan's set-ups held; `None` if time ran out before those.
        open_prices: Their prices while the set-ups are open to choice, from which a like plant's search can start.
    """

    plan: PlantPlan
    cost: float
    bound: float
    proved: bool
    prices: Array | None
    open_prices: Array | None


def _solve_within_guesses(
    plant: Plant,
    settings: Settings,
    clock: Clock,
    ties: Ties,
    prices: Array | None,
    start: PlantPlan | None,
    is_rough: bool,
) -> Found:
    began = time.monotonic()
    standard, units = standardised(plant)
    time_for_search = time_for_ties = clock
    if clock.limit is not None:
        reserve = max(_RESERVE * clock.left, min(_PASSES_TO_FINISH * (time.monotonic() - began), 0.7 * clock.left))
        time_for_search, time_for_ties = Clock(clock.left - reserve), Clock(clock.left - reserve / 2)
    known = Incumbent(standard, settings, time_for_search, units.money)
    if start is not None:
        known.keep(Optimum(units.standard(start), None, -math.inf))
    standard_prices = None if prices is None else prices * units.row / units.money
    search = SetupSearch(known, settings, time_for_search, standard_prices, is_rough)
    best = search.run()
    plan = best.plan
    if best.prices is not None:
        known.quantities.clock = time_for_ties
        weights = ((on_orders * units.route[:, None], on_extras * units.extra) for on_orders, on_extras in ties)
        untied = known.quantities.untied(plan, best.prices, weights)
        untied = replace(untied, setups=standard.needed_setups(untied))
        if standard.admits(untied) and standard.cost(untied) <= known.cost + FINEST_GAP * abs(known.cost) + SAME:
            plan = untied
    cost = standard.cost(plan)
    return Found(
        units.restore(plan),
        cost * units.money,
        min(known.bound, cost) * units.money if math.isfinite(known.bound) else math.nan,
        known.proved,
        None if best.prices is None else units.restore_prices(best.prices),
        None if search.prices is None else units.restore_prices(search.prices),
    )


def solve_plant(
    plant: Plant,
    settings: Settings,
    clock: Clock,
    ties: Ties = (),
    prices: Array | None = None,
    start: PlantPlan | None = None,
    is_rough: bool = False,
) -> Found:
    """The best plan that is found, starting from some `prices` and from a plan if those are given.

    Raises:
        NoPlanExists: That is proved.
        OutOfTime: No plan was found in time.
        Stuck: No plan was found, or none that can be trusted.
    """
    advice = "Plan fewer items or periods at a time."
    require_memory(_BYTES_PER_ORDER * (plant.allowed.size + plant.floor.size), "the decomposition", advice)
    for _ in range(_GUESSES):
        try:
            found = _solve_within_guesses(plant, settings, clock, ties, prices, start, is_rough)
        except Stuck:
            if not plant.guessed.any():
                raise
            held_back = plant.guessed
        else:
            held_back = plant.guessed & (plant.supply(found.plan.quantity)[:, -1] >= plant.enough * (1 - SAME))
            if found.proved or not held_back.any() or (clock.limit is not None and clock.left < clock.limit / 2):
                return found
            start = found.plan
        plant = replace(plant, enough=np.where(held_back, _GROWTH * plant.enough, plant.enough))
    raise Stuck("a row or a cost asks for far more of an item than its demand")


def usual_ties(plant: Plant, route_source: Array) -> Ties:
    """The tie-break of the general model: the latest plan, then the first source, then weights that leave no tie."""
    shape, none = plant.allowed.shape, np.zeros(len(plant.rows.extras.cost))
    lateness, generic = np.arange(plant.periods, 0, -1.0), np.random.default_rng(0).uniform(0.5, 1.5, shape)
    return [(np.broadcast_to(weights, shape), none) for weights in (lateness, route_source[:, None], generic)]
