"""Why a model is infeasible: what falls short, which limits bind, and which of the user's constraints take part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.blocks.base import entries
from pyomo_stochplan.blocks.formulation.lot_limits import limits_set_by_user
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.engine.clock import Allowance, Clock
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.engine.search.minimisation import Solution
from pyomo_stochplan.errors import InfeasibleError, SolveError
from pyomo_stochplan.results.plan import describe_shortfalls
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.infeasible.elastic import Elastic, site_name

_WORK, _SECONDS = 5e7, 30.0
_NAMED = 6


def allowance(solver: str = "highs") -> Clock:
    """The most that is spent on each step of an explanation. Only HiGHS tells us its work, so others get a time."""
    return Allowance(_WORK) if solver == "highs" else Clock(_SECONDS)


@dataclass(frozen=True)
class _Edit:
    """A rule that may take part in a conflict: its columns or rows, and their bounds without it."""

    name: str
    where: tuple[int, ...]
    low: float = -np.inf
    high: float = np.inf


def _rows(elastic: Elastic, constraints: Iterable[ConstraintData]) -> tuple[int, ...]:
    return tuple(elastic.program.columns + row for row in elastic.compiled.rows(constraints).tolist() if row >= 0)


def _user_edits(elastic: Elastic) -> list[_Edit]:
    """The user's constraints, bounds and fixed variables."""
    compiled, program = elastic.compiled, elastic.program
    ours = {id(component) for block in compiled.blocks for component in block.library_components}
    built = {id(variable): bounds for block in compiled.blocks for variable, *bounds in block.bounds_as_built()}
    edits = [
        _Edit(constraint.name, (program.columns + row,))
        for row, constraint in enumerate(compiled.constraints)
        if id(constraint.parent_component()) not in ours
    ]
    for limit, constraint in (pair for block in compiled.blocks for pair in limits_set_by_user(block)):
        edits += [_Edit(limit.name, (row,)) for row in _rows(elastic, [constraint])]
    set_by_library = {id(v) for site in compiled.sites for lane in site.lanes_in for v, _, _ in lane.closed_variables}
    ledgers = [block.user_ledger for block in compiled.blocks if isinstance(block, ProblemBlockData)]
    set_by_library |= {id(carried.opening) for ledger in ledgers for carried in ledger.carried}
    for column, variable in enumerate(compiled.variables):
        if id(variable) in set_by_library or column in elastic.overflows:
            continue
        if variable.fixed or id(variable) in built or id(variable.parent_component()) not in ours:
            domain = [sign * np.inf if end is None else end for sign, end in zip((-1, 1), variable.domain.bounds())]
            low, high = built.get(id(variable), domain)
            if (compiled.program.low[column], compiled.program.high[column]) != (low, high):
                name = f"{variable.name} ({'fixed' if variable.fixed else 'bounds'})"
                edits.append(_Edit(name, (column,), low, high))
    return edits


def _lot_rules(elastic: Elastic) -> list[_Edit]:
    """Each route's minimum lot and lot multiple."""
    edits, several = [], len(elastic.compiled.sites) > 1
    for site in elastic.compiled.sites:
        name = site_name(site.block, several)
        for field, component in (("min_lot", "minimum_lot"), ("lot_multiple", "whole_lots")):
            for (item, source), rows in groupby(entries(site.block, component).items(), lambda entry: entry[0][:2]):
                what = f"the {field} of {source!r} for {item!r}" + (f" at site {name!r}" if name else "")
                edits.append(_Edit(what, _rows(elastic, (row for _, row in rows))))
    return edits


def _ceilings(elastic: Elastic) -> list[_Edit]:
    """Each item's `max_inventory`."""
    edits = []
    for site in elastic.compiled.sites:
        columns = elastic.compiled.columns(site.cells("inventory")).reshape(site.ceiling.shape)
        capped = np.isfinite(site.ceiling) & (columns >= 0) & (elastic.program.low[columns] <= 0)
        for row in np.flatnonzero(capped.any(axis=1)):
            name, low = f"the ceiling on stock of {site.data.items[row]!r}", 0.0 if site.data.loses[row] else -np.inf
            edits.append(_Edit(name, tuple(columns[row, capped[row]]), low))
    return edits


def _conflict(
    held: list[_Edit], candidates: list[_Edit], fails: Callable[[list[_Edit]], bool], check: bool
) -> list[_Edit]:
    """A minimal subset of `candidates` that fails together with `held` (Junker's QuickXplain)."""
    if check and fails(held):
        return []
    if len(candidates) == 1:
        return candidates
    first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
    later = _conflict(held + first, second, fails, True)
    return _conflict(held + later, first, fails, bool(later)) + later


def _culprits(elastic: Elastic, edits: list[_Edit], shortfall: float) -> list[str]:
    """The fewest of some rules without which the model would be feasible, or fall less short."""
    if not edits:
        return []
    program = elastic.program
    optimizer = Optimizer(program, elastic.compiled.curves, clock=allowance())
    engine, sizes = optimizer.engine, [len(edit.where) for edit in edits]
    everywhere = np.array([place for edit in edits for place in edit.where], dtype=int)
    low, high = np.repeat([edit.low for edit in edits], sizes), np.repeat([edit.high for edit in edits], sizes)

    def keep(kept: Sequence[_Edit]) -> None:
        engine.set_bounds(everywhere, low, high)
        where = np.array([place for edit in kept for place in edit.where], dtype=int)
        engine.set_bounds(where, program.low[where], program.high[where])

    def fails(kept: Sequence[_Edit]) -> bool:
        keep(kept)
        return optimizer.minimize(np.zeros(program.columns)) is None

    try:
        keep([])
        without = optimizer.least_shortfall()
        if without is None or (allowed := without.objective * (1 + PLAN_ERROR) + elastic.error) >= shortfall:
            return []
        engine.cap(program.missed, allowed)
        return [edit.name for edit in _conflict([], edits, fails, False)]
    except SolveError:
        return []


def spans(periods: Sequence[int]) -> str:
    """Some periods in words, with runs as ranges."""
    runs = [[t for _, t in run] for _, run in groupby(enumerate(periods), key=lambda pair: pair[1] - pair[0])]
    text = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"periods {text}" if len(periods) > 1 else f"period {text}"


def _binding(elastic: Elastic, duals: Array) -> list[str]:
    """The library's own limits of which a little more would lessen the shortfall."""
    compiled, several = elastic.compiled, len(elastic.compiled.sites) > 1
    found: dict[str, list[int]] = defaultdict(list)

    def binding_rows(block: BlockData) -> Iterator[Any]:
        limits = entries(block, "within_capacity")
        for key, row in zip(limits, compiled.rows(limits.values())):
            if row >= 0 and duals[elastic.program.columns + row] < 0:
                yield key

    for site in compiled.sites:
        name = site_name(site.block, several)
        for source, period in binding_rows(site.block):
            found[f"the capacity of {source!r}" + (f" at site {name!r}" if name not in ("", source) else "")].append(
                period
            )
    for lane in compiled.lanes:
        origin, destination = (site_name(end.block, True) for end in (lane.origin, lane.destination))
        for period in binding_rows(lane.block):
            found[f"the shipping capacity from {origin!r} to {destination!r}"].append(period)
    for site in compiled.sites:
        stocks = entries(site.block, "inventory")
        for ((item, period), stock), column in zip(stocks.items(), compiled.columns(stocks.values())):
            if column >= 0 and duals[column] < 0 and not stock.fixed:
                found[f"the ceiling on stock of {item!r}"].append(period)
    return [f"{what} in {spans(periods)}" for what, periods in found.items()]


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")


def explain(elastic: Elastic, closest: Solution | None) -> InfeasibleError:
    """The error for a model whose targets cannot be met, given its least shortfall if it has one."""
    compiled, table = elastic.compiled, None
    if closest is None:
        parts = ["no plan exists, even if every target is given up"]
    else:
        table = elastic.table(closest.x)
        parts = [f"no plan meets the targets: {describe_shortfalls(table)}"]
        if closest.duals is not None and (limits := _binding(elastic, closest.duals)):
            parts.append(f"What binds is {listed(limits)}")
        if lot_rules := _lot_rules(elastic):
            rules = _culprits(elastic, [*_ceilings(elastic), *lot_rules], closest.objective)
            if any(rule.name in rules for rule in lot_rules):
                parts.append(f"These rules take part in the conflict: {listed(rules)}")
    if closed := [lane.block.name for site in compiled.sites for lane in site.lanes_in if not lane.is_open]:
        parts.append(f"These lanes are closed: {listed(closed)}")
    if not compiled.keeps_fixed and any(variable.fixed for variable in compiled.model.component_data_objects(pyo.Var)):
        elastic = Elastic(Compiled(compiled.model, keep_fixed=True))
    culprits = _culprits(elastic, _user_edits(elastic), np.inf if closest is None else closest.objective)
    if culprits:
        parts.append(f"These of your own constraints take part in the conflict: {listed(culprits)}")
    if closest is not None:
        parts.append("With on_shortfall='minimize', solve gives the plan that comes closest")
    return InfeasibleError(". ".join(part[0].upper() + part[1:] for part in parts) + ".", table, tuple(culprits))
