"""Items that stay in the master, since the kernels cannot take them. HiGHS plans each at the prices.

The master relaxes their set-ups, and so its bound all but ignores what those cost. Planning them here raises it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.backends.highs import Run
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.solving.decomposition.plant import Plant
from pyomo_stochplan.solving.decomposition.prices.master import Pricer
from pyomo_stochplan.solving.decomposition.setups.subproblem import plain_program


def plan_master_items(
    plant: Plant, of_master_items: Array, prices: Array, solve: Callable[[Program], Run]
) -> tuple[float, Array]:
    """A bound on the plant's cost, and values for the extras `of_master_items` and those tied to them, else NaN.

    Rows that read nothing but extras tie them into parts. The parts with such an extra keep those rows, and all
    other rows are charged at the prices.
    """
    rows, extras, count = plant.rows, plant.rows.extras, len(of_master_items)
    of_extras = np.bincount(np.append(plant.on_order.indices, plant.on_setup.indices), minlength=len(prices)) == 0
    ties = sparse.diags_array(of_extras * 1.0) @ extras.matrix != 0
    _, part = csgraph.connected_components(sparse.block_array([[None, ties.T], [ties, None]]), directed=False)
    labels = np.unique(part[:count][of_master_items])
    planned, kept = np.split(np.isin(part, labels), [count])

    prices = np.where(kept, 0.0, prices)
    plans = Pricer(plant).plans(prices)
    others = replace(extras, low=np.where(planned, 0.0, extras.low), high=np.where(planned, 0.0, extras.high))
    bound = replace(rows, extras=others).bound(prices, float(plans.value.sum())) + plant.offset

    low, high = np.append(extras.low, np.where(rows.equality, rows.limit, -np.inf)), np.append(extras.high, rows.limit)
    program = plain_program(extras.cost + extras.matrix.T @ prices, 0.0, extras.matrix, low, high, extras.integer)
    values = np.full(count, np.nan)
    for label in labels:
        columns = np.flatnonzero(part[:count] == label)
        run = solve(program.part(columns, np.flatnonzero(part[count:] == label)))
        bound += run.bound if np.isfinite(run.bound) else -np.inf
        if run.x is not None:
            values[columns] = run.x
    return bound if plans.bounded else -np.inf, values
