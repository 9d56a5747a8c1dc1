"""A part's stages as the arrays that the kernels take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.tune.dynamic.stages.builder import StageProgram
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import joint_cells
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart
from stochplan_solvers.dynamic.cutting import Chance
from stochplan_solvers.dynamic.period_program import FAR_COST, Cuts, Programs

_CELLS_FOR_FEW = {1: (24, 64), 2: (14, 24), 3: (5, 8)}
"""By the number of random demands, the cells for each, at first and later."""
_CELLS_FOR_MANY = {1: 12, 2: 9, 3: 6, 4: 4}
"""By the number of groups, the cells for each."""


def stacked(tables: Sequence[Array], fill: float = 0.0) -> Array:
    """Tables of one dimension each, padded to the largest and stacked."""
    result = np.full((len(tables), *np.max([table.shape for table in tables], axis=0)), fill)
    for place, table in zip(result, tables):
        place[tuple(map(slice, table.shape))] = table
    return result


def outcome_forms(part: ScaledPart, stage: StageProgram) -> Array:
    """The forms of the next state before demand; then the supplies and backlogs of stocks whose shortage enters it."""
    backlogs = part.backlogs[part.shortage_in_state & (part.backlogs >= 0)]
    waiting = (part.decisions + backlogs[:, None] == np.arange(len(stage.cost))) * 1.0
    return np.vstack([stage.after, stage.supplies[part.shortage_in_state], waiting])


def _highs(stage: StageProgram) -> Array:
    """The upper bounds. What only costs, such as a cost function's value, may be huge and yet is no endless gain."""
    n = len(stage.high)
    moves = np.vstack([stage.supplies, stage.after])[:, :n].any(axis=0)
    only_costs = (stage.cost[:n] > 0) & (stage.rows[:, :n] >= 0).all(axis=0) & ~moves
    return np.where(only_costs, np.minimum(stage.high, FAR_COST), stage.high)


def programs_of(part: ScaledPart, cyclic: bool) -> Programs:
    """A part's programs. Unless it is `cyclic`, one that does nothing follows the last."""
    stages, n = list(part.stages), part.decisions
    if not cyclic:
        last = stages[-1]
        empty = {name: 0 * getattr(last, name) for name in ("cost", "rows", "supplies", "after")}
        stages.append(replace(last, low=np.zeros(n), high=np.zeros(n), **empty))
    # A shortage that enters the next state is charged in the cuts, so it needs its curve only where a row reads it.
    curved = np.flatnonzero(
        ~part.shortage_in_state | np.any([s.rows[:, part.shortages].any(axis=0) for s in stages], axis=0)
    )
    cost = np.insert([stage.cost for stage in stages], n, 1.0, axis=1)
    cost[:, part.shortages[part.shortage_in_state]] = 0
    most_rows = max(len(stage.rows) for stage in stages)
    forms = [
        np.vstack([np.pad(s.rows, ((0, most_rows - len(s.rows)), (0, 0))), s.supplies[curved], outcome_forms(part, s)])
        for s in stages
    ]
    matrix = sparse.vstack([sparse.csr_array(table) for table in forms], "csr")
    starts = matrix.indptr[np.arange(len(stages))[:, None] * len(forms[0]) + np.arange(len(forms[0]) + 1)]
    longest = 1 + max((len(stage.charged[k].values) for stage in stages for k in curved), default=0)
    corners, (intercepts, slopes) = (
        np.full((len(stages), len(curved), longest), np.inf),
        np.zeros((2, len(stages), len(curved), longest)),
    )
    for t, stage in enumerate(part.stages):
        for curve, law in enumerate(stage.charged[k] for k in curved):
            corners[t, curve, : len(law.values)] = law.values
            intercepts[t, curve, : len(law.values) + 1], slopes[t, curve, : len(law.values) + 1] = law.lines()
    return Programs(
        cost=cost,
        low=np.pad([stage.low for stage in stages], ((0, 0), (0, 1)), constant_values=-np.inf),
        high=np.pad([_highs(stage) for stage in stages], ((0, 0), (0, 1)), constant_values=np.inf),
        units=np.pad(part.units, (0, 1)),
        starts=starts.astype(np.int64),
        columns=np.where(matrix.indices < n, matrix.indices, matrix.indices + 1).astype(np.int64),
        weights=matrix.data,
        rows=most_rows,
        curve_columns=part.shortages[curved].astype(np.int64),
        corners=corners,
        slopes=slopes,
        intercepts=intercepts,
    )


def no_cuts(part: ScaledPart, cyclic: bool, room: int) -> Cuts:
    """Room for the cuts of each program. The last has one cut, which is zero."""
    periods, entries = len(part.stages) + (not cyclic), len(outcome_forms(part, part.stages[0]))
    counts = np.zeros(periods, dtype=np.int64)
    counts[-1] = 1
    (slopes, origins), (levels, depths) = np.zeros((2, periods, entries, room)), np.zeros((2, periods, room))
    return Cuts(slopes, origins, levels, depths, np.zeros(levels.shape, dtype=bool), counts, 0)


def _shared_usage(part: ScaledPart) -> Array:
    """By row that several stocks' orders share, and by stock: how much of it a unit of demand takes."""
    stage, n = part.stages[0], part.decisions
    filling = np.abs(stage.by_demand.T) @ np.abs(stage.after[:, :n]) > 0
    filling &= filling.sum(axis=0) == 1
    usage = np.abs(stage.rows[:, :n]) @ (filling / np.maximum(filling.sum(axis=1, keepdims=True), 1)).T
    return usage[(usage > 0).sum(axis=1) > 1]


def divisions_of(part: ScaledPart) -> list[tuple[Array, int]]:
    """Ever finer ways to divide demand: a group for each stock, and the number of cells for each group.

    The future mostly feels the total demand on what stocks share. So with many stocks, a group is first those whose
    narrowest shared row is the same.
    """
    random = np.any([[len(law.values) > 1 for law in stage.demands] for stage in part.stages], axis=0)
    count = int(np.count_nonzero(random))
    if count in _CELLS_FOR_FEW or not count:
        return [(np.arange(len(part.stocks)), most) for most in _CELLS_FOR_FEW.get(count, (1,))]
    shares = np.vstack([_shared_usage(part) > 0, np.ones(len(random), dtype=bool)])
    narrowest = np.where(shares, shares.sum(axis=1, keepdims=True), np.inf).argmin(axis=0)
    natural = len(np.unique(narrowest[random]))
    ranks = np.argsort(np.lexsort((narrowest, ~random)))
    return [
        (narrowest if groups == natural else ranks * groups // count, most)
        for groups, most in _CELLS_FOR_MANY.items()
        if groups >= min(natural, max(_CELLS_FOR_MANY))
    ]


def chance_of(part: ScaledPart, groups: Array, most: int) -> Chance:
    """What demand does, with the cells that `joint_cells` makes of it."""
    in_state, size, weights = np.flatnonzero(part.shortage_in_state), len(part.lowest), _shared_usage(part).sum(axis=0)
    weights = np.where(weights > 0, weights, weights.max(initial=0) / 2 or 1.0)
    chances, means, values, shares = [], [], [], []
    nothing = np.zeros((0, 1))
    for stage in part.stages:
        of_cells, within = joint_cells(stage.demands, weights, groups, most)
        chances.append(of_cells)
        by_stock = [table @ law.values for table, law in zip(within, stage.demands)]
        means.append(np.reshape(by_stock, (len(within), len(of_cells))).T)
        values.append(stacked([stage.demands[k].values for k in in_state]) if len(in_state) else nothing)
        shares.append(stacked([within[k] for k in in_state]).transpose(1, 0, 2) if len(in_state) else nothing[None])
    waits = part.backlogs[in_state] >= 0
    return Chance(
        by_demand=stacked([stage.by_demand for stage in part.stages]),
        lowest=np.array(part.lowest),
        chances=stacked(chances),
        means=stacked(means),
        stocks=in_state.astype(np.int64),
        supplies=size + np.arange(len(in_state), dtype=np.int64),
        backlogs=np.where(waits, size + len(in_state) + np.cumsum(waits) - 1, -1).astype(np.int64),
        effects=stacked([stage.by_shortage[:, in_state].T for stage in part.stages]),
        prices=stacked([stage.cost[part.shortages[in_state]] for stage in part.stages]),
        values=stacked(values),
        shares=stacked(shares),
    )
