"""Maps of what a policy does in each state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from pyomo_stochplan._checks import as_dict, is_sequence, known
from pyomo_stochplan.errors import InputError

_IDLE = "#eef0f3"


def action_map(grid: pd.DataFrame, title: str, axes: Axes, words: tuple[str, str] | None = None) -> None:
    """Colour a table of whole-numbered actions, with grey for doing nothing. `words` name the actions 0 and 1."""
    values = grid.to_numpy()
    top = max(int(values.max()), 1)
    shades = min(top, 200)
    colours = ListedColormap([_IDLE, *colormaps["viridis_r"](np.linspace(0.08 if top > 1 else 0.65, 0.9, shades))])
    norm = BoundaryNorm([-0.5, *np.linspace(0.5, top + 0.5, shades + 1)], shades + 1)
    image = axes.imshow(values, colours, norm, aspect="auto", origin="lower", interpolation="nearest")
    for axis, index in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
        ticks = range(0, len(index), -(-len(index) // 9))
        axis.set_ticks(ticks, [f"{index[tick]:,}" if index.name else "" for tick in ticks])
        axis.set_label_text(index.name or "")
    axes.grid(False)
    axes.set_title(title)
    bar = axes.figure.colorbar(image, ax=axes, ticks=MaxNLocator(6, integer=True), format="{x:,.0f}", pad=0.02)
    bar.ax.tick_params(labelsize=8.5)
    bar.minorticks_off()
    if words:
        bar.set_ticks([0, 1], labels=words)


def chosen_states(state: Any) -> dict[str, Any]:
    """The argument `state` of `plot`, with a number or a list for each component."""
    state = as_dict(state, "state")
    if state is not None and not isinstance(state, Mapping):
        raise InputError(f"state must be a dict such as {{'stock_2': 0, 'orders': range(20)}}, not {state!r:.60}")
    return {name: list(value) if is_sequence(value) else value for name, value in (state or {}).items()}


def state_slice(usual: Mapping[str, Any], state: object) -> tuple[dict[str, Any], list[str]]:
    """The states to list, and the one or two components that vary. The user's come before the usual ones."""
    given = chosen_states(state)
    for name in given:
        known(name, usual, "state", "component")
    asked = [name for name, values in given.items() if is_sequence(values)]
    if len(asked) > 2:
        raise InputError(f"a map has two axes, but state gives several values for {', '.join(asked)}")
    varying = [*asked, *(name for name in usual if name not in given and is_sequence(usual[name]))][:2]
    if not varying:
        raise InputError("state leaves nothing to draw: give a range for one or two of its components")
    fixed = {name: held[0] if is_sequence(held) and name not in varying else held for name, held in usual.items()}
    return fixed | given, [name for name in usual if name in varying]


def action_grid(table: pd.DataFrame, varying: list[str], action: str) -> pd.DataFrame:
    """One column of a policy's table, with an axis for each component that varies."""
    table = table.drop_duplicates(varying)
    if len(varying) == 1:
        return table.set_index(varying)[[action]].sort_index().T
    return table.pivot(index=varying[0], columns=varying[1], values=action)


def held_states(states: Mapping[str, Any], varying: list[str]) -> str:
    """Words for a title, on the components that do not vary."""
    held = [f"{name} = {value}" for name, value in states.items() if name not in varying]
    return f", at {', '.join(held[:5])}{', …' if len(held) > 5 else ''}" if held else ""
