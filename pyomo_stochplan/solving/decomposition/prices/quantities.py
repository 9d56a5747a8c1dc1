"""The exact quantities of a plant whose set-ups are given, or that has none."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION, OBJECTIVE_ERROR, PLAN_ERROR, SAME, SUM_ERROR
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.decomposition.plant import (
    TOLERANCE,
    NoPlanExists,
    Plant,
    PlantPlan,
    Rows,
    Stuck,
    TimeIsUp,
)
from pyomo_stochplan.solving.decomposition.prices.ascent import BoxedProgram, check_for_proof, climb_prices
from pyomo_stochplan.solving.decomposition.prices.offer_lists import AllChoices, Choices, OfferColumns

_FEW_ENTRIES = 4000
"""HiGHS takes milliseconds for an LP of this many columns, so its prices need not be estimated first."""
_PERTURBATIONS = ((0.2, 30, 25), (0.04, 0, 25), (0.008, 0, 25))
"""By how much costs are perturbed, and for how many sign steps and passes of L-BFGS-B."""
_NARROW, _WIDE, _MOST_BOXES = 0.008, 1.0, 200


@dataclass(frozen=True, eq=False)
class Optimum:
    """A plan; and if it is the best for its set-ups, the prices that prove it and the bound that they give."""

    plan: PlantPlan
    prices: Array | None
    bound: float


@dataclass(frozen=True, eq=False)
class _Step:
    """The optimum within one box of prices."""

    quantity: Array
    extras: Array
    prices: Array
    pressed: Array
    width: Array


def _within_box(choices: Choices, rows: Rows, centre: Array, width: Array, clock: Clock) -> _Step:
    """Solve the LP in which each column moves units from a slice's best offer at the centre to another one."""
    merged, stand_in = choices.merged()
    matrix, key = merged.columns.matrix, merged.best(centre)[1]
    others = np.flatnonzero(key[merged.owner] != np.arange(len(merged.offer)))
    owner = merged.owner[others]
    moves = matrix[:, merged.offer[others]] - matrix[:, merged.offer[key[owner]]]
    # Each slice is measured by its load, so that the tolerance of a reduced cost means the same for all.
    unit = np.zeros(len(key))
    np.maximum.at(unit, owner, abs(moves).sum(axis=0))
    unit[unit <= SUM_ERROR] = 1.0
    size = merged.size * unit

    box = BoxedProgram(rows, merged.respond(centre)[1], centre, width, is_exact=True)
    several = np.flatnonzero(np.diff(merged.start) > 2)
    box.program.add_rows(np.full(len(several), -np.inf), size[several])
    totals = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), shape=(len(key), len(owner)))
    entries = sparse.vstack([moves @ sparse.diags_array(1 / unit[owner]), totals[several]], format="csc")
    cost = (merged.cost[others] - merged.cost[key[owner]]) / unit[owner]
    columns = box.program.add_columns(
        cost, np.zeros(len(cost)), size[owner], (entries.indptr, entries.indices, entries.data)
    )
    vertex = box.solve(clock)

    shares = np.zeros(len(merged.offer))
    shares[others] = vertex.x[columns] / size[owner]
    shares[key] = 1 - np.bincount(owner, shares[others], len(key))
    shares[(shares < 0) | ((shares < SAME) & (shares * size[merged.owner] < OBJECTIVE_ERROR))] = 0
    shares /= np.bincount(merged.owner, shares, len(key))[merged.owner]
    quantity = choices.quantities(shares[stand_in])
    return _Step(quantity, vertex.x[box.extras], box.prices(vertex), box.pressed(vertex), box.width)


def _optimum(
    choices: AllChoices | Choices, rows: Rows, prices: Array, first_width: float, clock: Clock, cutoff: float = np.inf
) -> _Step:
    """Move a box of prices until its edges play no part.

    The LP of a box has every offer that can be the best at some prices within it. So the bound rises with each move.
    """
    width = np.full(len(prices), first_width)
    for _ in range(_MOST_BOXES):
        step = _within_box(choices.columns.open_within(choices, prices, width), rows, prices, width, clock)
        if cutoff < np.inf and rows.bound(step.prices, choices.respond(step.prices)[0]) > cutoff:
            raise NoPlanExists(step.prices)
        if (step.width > width).any():
            prices, width = step.prices, np.maximum(width, step.width / 4)
        elif step.pressed.any():
            check_for_proof(choices.least_load, rows, step.prices)
            prices, width = step.prices, np.where(step.pressed, 3 * width, width)
            width = np.maximum(width, width.max() / 30)  # a price that has far to go takes its neighbours along
        else:
            return step
    raise Stuck("the prices of the shared rows do not settle")


def _estimate(choices: AllChoices | Choices, rows: Rows, clock: Clock, prices: Array | None = None) -> Array:
    """Prices near the best. The costs are perturbed less and less, so that the climb does not stall at ties."""
    for amount, steps, passes in _PERTURBATIONS:
        prices = climb_prices(choices.perturbed(amount).respond, rows, clock, prices, steps, passes)
        check_for_proof(choices.least_load, rows, prices)
    assert prices is not None
    return prices


class Quantities:
    """Solves the LPs of one plant, which must be in standard units."""

    def __init__(self, plant: Plant, clock: Clock) -> None:
        self._plant, self.clock, self._columns = plant, clock, OfferColumns(plant)

    def _problem(self, setups: Array, extras: Array | None) -> tuple[AllChoices, Rows]:
        """The LP that is left when the set-ups are held, and the integers among `extras`."""
        plant, rows = self._plant, self._plant.rows
        is_open = plant.allowed & (setups | ~plant.has_setup[:, None])
        choices = AllChoices(self._columns, plant.items, np.where(is_open, plant.order_cost, np.inf))
        if plant.on_setup.nnz:
            rows = replace(rows, limit=rows.limit - plant.on_setup @ setups.ravel().astype(float))
        if extras is not None:
            rows = rows.holding(extras)
        return choices, rows

    def _decisions(self, step: _Step, setups: Array) -> PlantPlan:
        extras = self._plant.rows.extras
        return PlantPlan(
            step.quantity[:-1].reshape(setups.shape), setups, np.clip(step.extras, extras.low, extras.high)
        )

    def estimate_prices(self, clock: Clock, start: Array | None = None) -> Array:
        """Prices near the best, for a plant without set-ups."""
        choices, rows = self._problem(self._plant.forced, None)
        return _estimate(choices, rows, clock, start)

    def solve(
        self, setups: Array, prices: Array, extras: Array | None = None, width: float = _NARROW, cutoff: float = np.inf
    ) -> Optimum:
        """The cheapest plan with these set-ups, and with the integers among `extras`.

        The search starts within `width` of the prices, and raises `NoPlanExists` once the cost must pass the cutoff.
        """
        choices, rows = self._problem(setups, extras)
        broken = self._plant.counts_setups & (np.where(rows.equality, -np.abs(rows.limit), rows.limit) < -PLAN_ERROR)
        if broken.any():
            raise NoPlanExists(prices + broken * 100 * (1 + np.abs(prices)))
        fixed = self._plant.offset + float(self._plant.setup_cost[setups].sum())
        step = _optimum(choices, rows, prices, width, self.clock, cutoff - fixed)
        bound = rows.bound(step.prices, choices.respond(step.prices)[0]) + fixed
        return Optimum(self._decisions(step, setups), step.prices, bound)

    def untied(self, plan: PlantPlan, prices: Array, objectives: Iterable[tuple[Array, Array]]) -> PlantPlan:
        """Among the cheapest plans, minimise in turn some weights on the quantities and on the extras.

        Optimal prices tell which offers and rows an optimal plan may use and must fill, so no cost is perturbed. If
        time runs out or the numbers are too close to call, the plan of the last objective that was solved is returned.
        """
        choices: AllChoices | Choices
        choices, rows = self._problem(plan.setups, plan.extras)
        for on_quantity, on_extras in objectives:
            margin = TOLERANCE * self._columns.sizes @ (1 + np.abs(prices) / 1000) + CANCELLATION * _largest_cost(
                choices
            )
            face, rows = choices.near(prices, margin), _optimal_face(rows, prices)
            if not len(face.size):
                break
            weights = np.append(on_quantity, 0.0)[face.offer]
            spread = np.maximum.reduceat(weights, face.start[:-1]) - np.minimum.reduceat(weights, face.start[:-1])
            unit = float(spread.mean()) or 1.0
            choices = replace(face, cost=weights / unit)
            rows = replace(rows, extras=replace(rows.extras, cost=on_extras / unit))
            try:
                step = self._on_face(choices, rows)
            except (TimeIsUp, Stuck, NoPlanExists):
                break
            plan, prices = self._decisions(step, plan.setups), step.prices
        return plan

    def _on_face(self, choices: Choices, rows: Rows) -> _Step:
        merged = choices.merged()[0]
        if len(merged.offer) <= _FEW_ENTRIES:
            return _optimum(choices, rows, np.zeros(len(rows.limit)), 100 * _WIDE, self.clock)
        return _optimum(choices, rows, _estimate(choices, rows, self.clock), _NARROW, self.clock)


def _largest_cost(choices: AllChoices | Choices) -> float:
    return float(np.abs(choices.cost).max(initial=1.0, where=np.isfinite(choices.cost)))


def _optimal_face(rows: Rows, prices: Array) -> Rows:
    """Rows that have a price are full in every optimal plan, and extras that have a reduced cost are at a bound."""
    extras = rows.extras
    reduced = extras.cost + extras.matrix.T @ prices
    low = np.where((reduced < -TOLERANCE) & np.isfinite(extras.high), extras.high, extras.low)
    high = np.where((reduced > TOLERANCE) & np.isfinite(extras.low), extras.low, extras.high)
    return Rows(rows.limit, rows.equality | (prices > TOLERANCE), replace(extras, low=low, high=high))
