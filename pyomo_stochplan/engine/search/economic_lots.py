"""A start for a program that is too large for a dive through its set-ups: each stock's own cheapest lots."""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.search.flows import Flows


def economic_setups(program: Program, flows: Flows, setup_of: Array) -> tuple[Array, Array]:
    """Some columns of set-ups, and their values in Wagner and Whitin's plan for what is needed from each stock on.

    Capacity is ignored, so the values may not fit. A stock takes part if it has one order a period, each with a set-up
    of its own. `setup_of` gives, by column, the set-up that an order needs, or -1.
    """
    (stocks, periods), supply = flows.shape, flows.supply.tocoo()
    setup = setup_of[supply.col]
    is_own = (setup >= 0) & (np.bincount(setup + 1)[setup + 1] == 1) & (np.bincount(supply.row)[supply.row] == 1)
    kept = (np.bincount(supply.row // periods, ~is_own, stocks) == 0)[supply.row // periods]
    if program.stocks is None or not kept.any():
        return np.zeros(0, dtype=int), np.zeros(0)
    cells, setup = supply.row[kept], setup[kept]
    fixed, each = np.full(flows.shape, np.inf), np.zeros(flows.shape)
    fixed.flat[cells], each.flat[cells] = program.cost[setup], program.cost[supply.col[kept]] / supply.data[kept]
    each += np.append(program.cost, 0)[program.stocks.level][:, ::-1].cumsum(axis=1)[:, ::-1]
    need = np.pad(flows.surplus[2].reshape(flows.shape), ((0, 0), (1, 0)))
    value, first = np.zeros(need.shape), np.zeros(need.shape, dtype=int)
    for end in range(1, periods + 1):
        lot = need[:, end, None] - need[:, :end]
        costs = value[:, :end] + np.where(lot > 0, fixed[:, :end], 0) + each[:, :end] * lot
        first[:, end], value[:, end] = costs.argmin(axis=1), costs.min(axis=1)
    is_made, rows, ends = np.zeros(flows.shape, dtype=bool), np.arange(stocks), np.full(stocks, periods)
    while ends.any():
        begins = first[rows, ends]
        is_made[rows, begins] |= need[rows, ends] > need[rows, begins]
        ends = begins
    return setup, is_made.flat[cells] * 1.0
