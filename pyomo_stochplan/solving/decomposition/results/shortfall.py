"""When the targets cannot all be met: the plan that comes closest, and why."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SAME, SOLVER_ERROR
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.results.plan import describe_shortfalls
from pyomo_stochplan.solving.decomposition.driver import Found, Ties, solve_plant
from pyomo_stochplan.solving.decomposition.inputs.bill import Components, with_bill
from pyomo_stochplan.solving.decomposition.plant import Plant, PlantPlan
from pyomo_stochplan.solving.infeasible.diagnosis import listed


@dataclass(frozen=True, eq=False)
class MissableTargets:
    """A plant without its bill, and the part of its floors that may be missed.

    Attributes:
        plant: The plant.
        components: Its bill of materials.
        level: By item and period, the supply from which a shortfall is counted. The floors of components stay hard.
    """

    plant: Plant
    components: Components
    level: Array

    @property
    def _is_part(self) -> Array:
        return np.isin(np.arange(len(self.level)), [part for _, part, _ in self.components])[:, None]

    def missed(self, plan: PlantPlan) -> Array:
        """By item and period."""
        missing = self.level - self.plant.supply(plan.quantity)
        return np.where(~self._is_part & (missing > SAME * self.level.max(axis=1, keepdims=True)), missing, 0.0)

    def softened(self) -> Plant:
        """The plant whose only cost is the total shortfall. A set-up that takes no capacity then needs no decision."""
        plant, extras = self.plant, self.plant.rows.extras
        loads = plant.has_setup & (np.diff(plant.on_setup.indptr).reshape(plant.allowed.shape) > 0).any(axis=1)
        softened = replace(
            plant,
            has_setup=loads,
            forced=plant.forced & loads[:, None],
            unit_cost=np.zeros(plant.allowed.shape),
            setup_cost=np.zeros(plant.allowed.shape),
            holding_cost=np.zeros(plant.floor.shape),
            floor=np.where(self._is_part, plant.floor, 0.0),
            short_level=np.maximum(self.level, 0)[:, None],
            short_cost=(~self._is_part & (self.level > 0))[:, None] * 1.0,
            rows=replace(plant.rows, extras=replace(extras, cost=np.zeros(len(extras.cost)))),
            offset=0.0,
        )
        return with_bill(softened, self.components)


def closest_plan(targets: MissableTargets, clock: Clock) -> Found:
    """The plan with the least total shortfall, whatever it costs. With set-up times, the least that is soon found."""
    plant, found = targets.plant, solve_plant(targets.softened(), Settings(), clock, is_rough=True)
    setups = found.plan.setups | plant.forced | ((found.plan.quantity > 0) & plant.has_setup[:, None])
    return replace(found, plan=replace(found.plan, setups=setups))


def cheapened(targets: MissableTargets, closest: Found, settings: Settings, clock: Clock, ties: Ties) -> Found:
    """A cheap plan in which no item falls further short than in `closest`.

    If any does fall short, the plan has no bound, since it might be cheaper to let other items bear the shortfall.
    """
    plant, is_short = targets.plant, targets.missed(closest.plan).any(axis=1, keepdims=True)
    floor = np.where(is_short, np.minimum(plant.floor, plant.supply(closest.plan.quantity)), plant.floor)
    lowered = with_bill(replace(plant, floor=floor), targets.components)
    found = solve_plant(lowered, settings, clock, ties, start=closest.plan)
    return replace(found, bound=math.nan, proved=False, prices=None) if is_short.any() else found


def shortfall_table(missed: Array, items: Sequence[str], periods: Sequence[int]) -> pd.DataFrame:
    """The table of `InfeasibleError.shortfalls`."""
    item, t = np.nonzero(missed)
    return pd.DataFrame({"item": np.array(items)[item], "period": np.array(periods)[t], "shortfall": missed[item, t]})


def binding_rows(closest: Found) -> Array:
    """The shared rows of which a little more would lessen the shortfall."""
    prices = np.zeros(0) if closest.open_prices is None else np.abs(closest.open_prices)
    return np.flatnonzero(prices > SOLVER_ERROR * prices.max(initial=0))


def explanation(
    table: pd.DataFrame, closest: Found, is_proved: bool, limits: Sequence[str], culprits: Sequence[str] = ()
) -> InfeasibleError | SolveError:
    """The error for targets that cannot be met; or, unless that `is_proved`, for which no plan was found."""
    is_proved = is_proved or closest.bound > PLAN_ERROR * closest.cost
    opening = (
        "No plan meets the targets" if is_proved else "No plan that meets the targets was found, though one may exist"
    )
    nearest = "" if closest.proved else "in the closest plan that was found, "
    parts = [f"{opening}: {nearest}{describe_shortfalls(table)}"]
    if limits:
        parts.append(f"What binds is {listed(limits)}")
    if culprits:
        parts.append(f"These of your own constraints take part in the conflict: {listed(culprits)}")
    message = ". ".join([*parts, "With on_shortfall='minimize', solve gives the plan that comes closest."])
    return InfeasibleError(message, table, tuple(culprits)) if is_proved else SolveError(message)
