"""Demand that is so small beside a fixed quantity in the same model that a solver may not see it.

The engine takes such demand for the rounding error of that quantity. Only here is it known to be an item's own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, PLAN_ERROR, SOLVER_ERROR
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.audit import beyond_the_solver
from pyomo_stochplan.engine.search.minimisation import Solution
from pyomo_stochplan.engine.units import forced, largest_beside
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.solving.general.compiled import Compiled

_WIDEST = 2e12
"""The most by which a fixed quantity may exceed an item's largest demand, as measured on small chains."""
_AMPLE = 1e6
"""An opening stock of so many times an item's demand covers it, whatever the solver sees of that demand."""


def _needs(compiled: Compiled, program: Program, site: Site) -> Array:
    """By item, its largest demand; 0 if that is next to nothing, or if its own opening stock dwarfs it."""
    data = site.data
    opening = program.low[compiled.columns(site.block.initial_inventory.values())] if site.is_window else data.opening
    largest = data.demand.mean.max(axis=1)
    return np.where((largest > SOLVER_ERROR) & (opening < _AMPLE * largest), largest, 0.0)


def tiny_demand_rows(compiled: Compiled, program: Program) -> Array:
    """The balances of the items whose demand is tiny. `program` is the model's, perhaps with a state's bounds."""
    by_site = [_needs(compiled, program, site).repeat(site.data.length) for site in compiled.sites]
    needs = np.concatenate([[], *by_site])
    if np.abs(forced(program.low, program.high)).max(initial=0) <= _WIDEST * needs[needs > 0].min(initial=np.inf):
        return np.zeros(0, dtype=int)
    stocks = compiled.columns(cell for site in compiled.sites for cell in site.cells("inventory"))
    rows = compiled.rows(cell for site in compiled.sites for cell in site.cells("balance"))
    beside = largest_beside(program.matrix, program.low, program.high, program.integer)[stocks]
    return rows[(rows >= 0) & (stocks >= 0) & (needs > 0) & (beside > _WIDEST * needs)]


def refusal(program: Program, rows: Array) -> SolveError:
    return beyond_the_solver(program, rows, "their demand vanishes beside a huge stock, contract or other fixed amount")


def checked(compiled: Compiled, solution: Solution, may_fall_short: bool) -> Solution:
    """The solution, if it meets all the tiny demand. A search among whole numbers then proves no bound."""
    program = compiled.program
    if not len(rows := tiny_demand_rows(compiled, program)):
        return solution
    n, x = program.columns, solution.x
    values = np.append(x, program.matrix @ x)
    rounding = FLOAT_ERROR / 10 * np.append(np.abs(x), abs(program.matrix) @ np.abs(x))
    excess = np.maximum(program.low - values, values - program.high) - rounding
    if not may_fall_short and excess.max() > PLAN_ERROR * np.abs(program.low[n + rows]).max():
        raise refusal(program, rows)
    return replace(solution, bound=np.nan) if program.integer.any() or may_fall_short else solution
