"""The decomposition of a user's Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, SAME, SOLVER_ERROR, TINY
from pyomo_stochplan.blocks.base import entries
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.minimisation import Solution
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.solving.decomposition.applicability import is_large, reason_for
from pyomo_stochplan.solving.decomposition.driver import Found, solve_plant
from pyomo_stochplan.solving.decomposition.for_problem import capacities_in_words
from pyomo_stochplan.solving.decomposition.inputs.bill import with_bill
from pyomo_stochplan.solving.decomposition.inputs.block_layout import at, layout_of
from pyomo_stochplan.solving.decomposition.inputs.from_model import ModelPlant
from pyomo_stochplan.solving.decomposition.plant import NoPlanExists, Plant, Stuck, TimeIsUp
from pyomo_stochplan.solving.decomposition.results.shadow_prices import marginal_costs, price_table
from pyomo_stochplan.solving.decomposition.results.shortfall import (
    MissableTargets,
    binding_rows,
    closest_plan,
    explanation,
    shortfall_table,
)
from pyomo_stochplan.solving.decomposition.warm_up import started_clock
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.step_aside import StepAside, Undecided

_MODERATE = 15_000
"""Entries of the matrix. Up to here the general search improves on the decomposition within seconds."""


def fits(program: Program, x: Array) -> bool:
    """Whether values meet all of a program's bounds and rows, to within rounding."""
    values = np.append(x, program.matrix @ x)
    sizes = abs(program.matrix) @ np.abs(x)
    # A value near zero is measured by the largest row that it takes part in, since it may be a difference of others.
    found, of_columns = program.matrix.tocoo(), np.abs(x)
    np.maximum.at(of_columns, found.col, sizes[found.row] / np.maximum(np.abs(found.data), TINY))
    of_rows = abs(program.matrix) @ np.where(program.integer, np.abs(x), of_columns)
    slack = (
        SOLVER_ERROR * np.append(np.abs(x), sizes)
        + SAME * np.append(of_columns, of_rows)
        + FLOAT_ERROR * np.abs(x).max()
    )
    return bool(((program.low - slack <= values) & (values <= program.high + slack)).all())


def check_share_of_extras(reading: ModelPlant, program: Program) -> None:
    """Step aside if so much stays in the master that the general method is likely to be quicker."""
    if len(reading.plant.rows.extras.cost) > program.columns / 8:
        raise StepAside("too many of the model's variables belong to no item that can be planned by itself")


class _Prices:
    """Works out the shadow prices of all sites when those of one are first asked for."""

    def __init__(
        self, compiled: Compiled, sites: Sequence[Site], reading: ModelPlant, plant: Plant, found: Found
    ) -> None:
        self._compiled, self._sites, self._reading = compiled, sites, reading
        self._plant, self._found = plant, found
        self._capacities = [dict(entries(site.block, "within_capacity")) for site in sites]

    @cached_property
    def _marginal_costs(self) -> tuple[Array, Array]:
        assert self._found.prices is not None
        return marginal_costs(self._plant, self._found.plan, self._found.prices)

    def table(self, place: int) -> pd.DataFrame:
        reading, (of_rows, of_floors) = self._reading, self._marginal_costs
        rows, known = self._compiled.program.matrix.shape[0], reading.origin >= 0
        by_row = np.bincount(reading.origin[known], (reading.sign * of_rows[: len(known)])[known], rows)
        of_targets = np.zeros(reading.layout.service.shape)
        of_targets[reading.intact] = np.where(reading.target >= reading.plant.floor, of_floors, 0.0)
        first, data = sum(len(site.data.items) for site in self._sites[:place]), self._sites[place].data
        capacities = self._capacities[place]
        of_targets -= at(by_row, reading.layout.service, 0.0)
        of_capacities = at(by_row, self._compiled.rows(capacities.values()), 0.0)
        return price_table(data, list(capacities), of_capacities, of_targets[first : first + len(data.items)])


def _explanation(
    compiled: Compiled, sites: Sequence[Site], reading: ModelPlant, clock: Clock
) -> InfeasibleError | SolveError:
    """The error for a large model that is proved to have no plan, unless the general model must find the cause."""
    plant, data = reading.plant, sites[0].data
    if len(sites) > 1 or reading.components or not reading.has_only_targets or not is_large([data], SolveOptions()):
        raise Undecided("the model has no plan")
    targets = MissableTargets(plant, (), reading.target)
    closest = closest_plan(targets, clock)
    binding = [compiled.constraints[row] for row in reading.origin[binding_rows(closest)] if row >= 0]
    capacity, ours = (
        sites[0].block.within_capacity,
        {id(part) for b in compiled.blocks for part in b.library_components},
    )
    limits = capacities_in_words(row.index() for row in binding if row.parent_component() is capacity)
    culprits = [row.name for row in binding if id(row.parent_component()) not in ours]
    table = shortfall_table(targets.missed(closest.plan), data.items, data.periods)
    return explanation(table, closest, True, limits, culprits)


def _has_fixed_stock(compiled: Compiled, sites: Sequence[Site]) -> bool:
    return not compiled.keeps_fixed and any(stock.fixed for site in sites for stock in site.block.inventory.values())


def solve_model_by_decomposition(compiled: Compiled, sites: Sequence[Site], options: SolveOptions) -> SolvedModel:
    """The solution of a model in which some sites' items are planned one by one, or `StepAside`."""
    given = compiled
    if _has_fixed_stock(compiled, sites):
        compiled = Compiled(compiled.model, keep_fixed=True)
    clock, reading = started_clock(options.time_limit), ModelPlant(compiled.program, layout_of(compiled, sites))
    plant, program = with_bill(reading.plant, reading.components), compiled.program
    if options.method == "auto":
        check_share_of_extras(reading, program)
    # Prices say little about whole numbers that all items share, such as shifts. The general search can move those.
    extras, is_plain = plant.rows.extras, options.method == "auto" and not options.settings.sets_limits
    is_first_step = is_plain and given is compiled and extras.integer.any() and program.matrix.nnz <= _MODERATE
    try:
        try:
            found = solve_plant(plant, options.settings, clock, reading.ties(), is_rough=bool(is_first_step))
        except NoPlanExists:
            if options.on_shortfall == "minimize":
                raise
            raise _explanation(compiled, sites, reading, clock) from None
    except TimeIsUp:
        raise Clock(options.time_limit).no_solution() from None
    except (NoPlanExists, Stuck):
        raise Undecided("the decomposition found no plan") from None

    x = reading.values(found.plan)
    objective = float(program.cost @ x) + program.offset
    noise = SOLVER_ERROR * (float(np.abs(program.cost) @ np.abs(x)) + abs(plant.offset))
    if not fits(program, x) or abs(objective - found.cost) > noise:
        raise Undecided("the decomposition's plan did not pass the check against the full model")
    if is_first_step and not found.proved:
        compiled.program = replace(program, least=float(np.fmax(objective - found.cost + found.bound, -np.inf)))
        raise Undecided("the decomposition left a gap, and its plan was the start", (np.arange(len(x)), x))
    # Within limits that are guesses, the search itself can prove no more than the prices do.
    must_prove = plant.guessed.any() and (options.gap is not None or not is_large([s.data for s in sites], options))
    if not found.proved and clock.limit is None and (must_prove or not program.integer.any()):
        raise Undecided("the decomposition could not prove its plan optimal")
    prices, slack = _Prices(compiled, sites, reading, plant, found), found.cost - found.bound
    record = SolveRecord(
        status="optimal" if found.proved else "feasible",
        slack=slack,
        method="decomposition",
        reason=reason_for(len(plant.floor), len(plant.rows.limit), options),
        prices={} if found.prices is None else {site: partial(prices.table, k) for k, site in enumerate(sites)},
    )
    return SolvedModel(compiled, Solution(x, objective, objective - slack), record)
