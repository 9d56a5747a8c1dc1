"""The No B/C strategy's targets, its shortfall, and the map of its rule."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyomo_stochplan._checks import is_sequence, known, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.mdp.plot import action_map, chosen_states
from pyomo_stochplan.models.no_bc.result import UNLIMITED, NoBCRule, NoBCSolution, priorities_of
from pyomo_stochplan.reporting.canvas import BLUE, INK, ROWS, Chart, bars, columns, list_height, name_of
from stochplan_solvers.families.no_bc_rule import produce


def policy_map(rule: NoBCRule, items: Any = None, state: object = None) -> Chart:
    """How two items share the capacity, while all the others stand at their targets."""
    targets, given = rule.targets, chosen_states(state)
    pair = list(targets.nlargest(2).index if items is None else items if is_sequence(items) else [items])
    for name in pair:
        known(name, rule.items, "items", "item")
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"items must name two different items, not {pair!r:.60}")
    for name in given:
        known(name, ["capacity"], "state", "component")
    if (capacity := given.get("capacity", rule.capacity)) is None:
        raise InputError("the problem's capacity is random, so the map needs one: pass state={'capacity': ...}")
    capacity = whole(capacity, "capacity") if "capacity" in given else capacity
    rows = [rule.items.index(name) for name in pair]
    reach = max(capacity if capacity < UNLIMITED else int(targets[pair].max()), 4)
    stocks = [np.unique(np.linspace(targets[name] - 1.5 * reach, targets[name], 41).astype(int)) for name in pair]
    made = np.empty((2, *map(len, stocks)), np.int64)
    scratch, full = np.empty((2, len(targets)), np.int64), targets.to_numpy(np.int64)
    for i, j in np.ndindex(made.shape[1:]):
        stock = full.copy()
        stock[rows] = before = stocks[0][i], stocks[1][j]
        produce(priorities_of(rule), stock, capacity, scratch)
        made[:, i, j] = stock[rows] - before
    sides = [pd.Index(levels, name=f"Net stock of {name_of(name, 24)}") for levels, name in zip(stocks, pair)]
    panels = [
        partial(action_map, pd.DataFrame(units, *sides), f"Units of {name_of(name, 24)} to make")
        for units, name in zip(made, pair)
    ]
    limit = f"a capacity of {capacity:,}" if capacity < UNLIMITED else "no limit on capacity"
    others = " and the other items at their targets" if len(targets) > 2 else ""
    return Chart(f"Policy, with {limit}{others}", panels, 3.4)


def targets(rule: NoBCRule) -> Chart:
    every = rule.targets
    shown = every.nlargest(ROWS)
    if len(every) > ROWS and shown.any():
        shown = shown[shown > 0]
    part = f": {(every > 0).sum():,} of {len(every):,} items are stocked"
    if (every > 0).sum() > ROWS:
        part += f", and these are the {ROWS} largest"
    panel = partial(bars, names=list(shown.index), values=shown.to_numpy(), unit="Base stock")
    return Chart(f"Stock targets{part}", [panel], list_height(len(shown)))


def shortfall(solution: NoBCSolution) -> Chart:
    beyond = np.clip(1 - solution.shortfall.cumsum().to_numpy(), 0, 1)
    shown = beyond[: max(int((beyond > 1e-3 * beyond[0]).sum()), solution.total * 11 // 10, 2) + 1]

    def panel(axes: Axes) -> None:
        columns(axes, 100 * shown, first=0, color=BLUE)
        axes.axvline(solution.total, color=INK, ls="--", lw=1.1, label="Total of the targets")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylim(0, None if shown.any() else 100)
        axes.set(xlabel="Units below the total after production", ylabel="% of periods further below")

    return Chart("How far capacity leaves stock short of its targets", [panel])
