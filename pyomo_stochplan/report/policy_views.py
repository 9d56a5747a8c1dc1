"""Pictures of the control models: policy maps, and the No B/C targets."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from pyomo_stochplan._checks import known
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.report.canvas import BLUE, RED, Choices, Panel, View, text, views
from pyomo_stochplan.results.mdp import PolicySolution
from pyomo_stochplan.results.no_bc import NoBCSolution

_ACTIONS = {"cover": "Periods to cover", "produce": "Units to produce", "ship": "Units to ship"}
_SHOWN_TARGETS = 15


def _map(table: Any, axes_names: list[str], action: str, note: str, axes: Any) -> None:
    across, *up = axes_names
    grid = table.assign(_=0).pivot_table(index=up or "_", columns=across, values=action).astype(float)
    top = max(int(np.nanmax(grid.to_numpy())), 1)
    colours = colormaps["Blues"].resampled(min(top + 1, 256))
    mesh = axes.pcolormesh(grid.columns, grid.index, grid, cmap=colours, vmin=-0.5, vmax=top + 0.5, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, ticks=MaxNLocator(integer=True))
    axes.set(title=_ACTIONS[action] + note, xlabel=across, ylabel=up[0] if up else "")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _policy(result: PolicySolution, choices: Choices) -> list[Panel]:
    """The first two components of the state that `state` does not hold; the others are at zero, in period 1."""
    names, given = list(result.limits), dict(choices.state or {})
    for name in given:
        known(name, [*names, "period"], "state", "component")
    preferred = sorted(names, key=lambda name: name in ("period", "stock_2"))
    free = [name for name in preferred if name not in given][:2]
    if not free:
        raise InputError("state must leave one or two components of the state to plot")
    held = {name: int(name == "period") for name in names if name not in free} | given
    table = result.policy.to_frame(**held)
    if "period" in table and "period" not in (*held, *free):
        table, held = table[table.period == 1], held | {"period": 1}
    note = ", ".join(f"{name} = {value}" for name, value in held.items())
    return [partial(_map, table, free, action, f"\n({note})" if note else "") for action in _ACTIONS if action in table]


def _targets(result: NoBCSolution, choices: Choices) -> list[Panel]:
    def targets(axes: Any) -> None:
        shown = result.targets.nlargest(_SHOWN_TARGETS)[::-1]
        axes.barh(range(len(shown)), shown.to_numpy(), color=BLUE, tick_label=[text(name) for name in shown.index])
        axes.set(
            title=f"Largest targets; {len(result.stocked):,} of {len(result.targets):,} items are stocked",
            xlabel="units",
        )

    def shortfall(axes: Any) -> None:
        beyond = 1 - result.shortfall.cumsum()
        shown = beyond[: max(int((beyond > 1e-3).sum()), result.total) + 2]
        axes.plot(shown.index, shown.to_numpy(), color=BLUE, drawstyle="steps-post")
        axes.axvline(result.total, color=RED, lw=1, label="total stock")
        axes.set(title="How far production falls behind", xlabel="units", ylabel="chance of a greater shortfall")
        axes.legend(fontsize="small", frameon=False)

    return [targets, shortfall]


@views.register
def _of_solution(result: PolicySolution) -> dict[str, View]:
    return {"policy": _policy}


@views.register
def _of_no_bc(result: NoBCSolution) -> dict[str, View]:
    return {"targets": _targets}
