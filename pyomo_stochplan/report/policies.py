"""The control models: maps of what a policy does in each state, and the No B/C strategy's stock."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import MaxNLocator

from pyomo_stochplan._checks import is_sequence, known, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.make_to_order import MakeToOrderProblem, order_pmfs
from pyomo_stochplan.report.canvas import BLUE, INK, ROWS, Chart, bars, columns, list_height, name_of
from pyomo_stochplan.results.make_to_order import BookRule
from pyomo_stochplan.results.mdp import problem_for
from pyomo_stochplan.results.no_bc import UNLIMITED, NoBCRule, NoBCSolution
from pyomo_stochplan.results.push_pull import PeriodicPushPullPolicy, PushPullPolicy
from pyomo_stochplan.results.push_pull_rules import Restriction
from stochplan_solvers.make_to_order_renewal import book_means, order_means
from stochplan_solvers.no_bc_rule import produce

_IDLE = "#eef0f3"


def _map(grid: pd.DataFrame, title: str, axes: Axes, words: tuple[str, str] | None = None) -> None:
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


def _given(state: Any) -> dict[str, Any]:
    if state is not None and not isinstance(state, Mapping):
        raise InputError(f"state must be a dict such as {{'stock_2': 0, 'orders': range(20)}}, not {state!r:.60}")
    return {name: list(own) if is_sequence(own) else own for name, own in (state or {}).items()}


def _slice(usual: Mapping[str, Any], state: Any) -> tuple[dict[str, Any], list[str]]:
    """The states to list, and the one or two components that vary. The user's come before the usual ones."""
    given = _given(state)
    for name in given:
        known(name, usual, "state", "component")
    asked = [name for name, values in given.items() if is_sequence(values)]
    if len(asked) > 2:
        raise InputError(f"a map has two axes, but state gives several values for {', '.join(asked)}")
    varying = [*asked, *(name for name in usual if name not in given and is_sequence(usual[name]))][:2]
    if not varying:
        raise InputError("state leaves nothing to draw: give a range for one or two of its components")
    fixed = {name: own[0] if is_sequence(own) and name not in varying else own for name, own in usual.items()}
    return fixed | given, [name for name in usual if name in varying]


def _grid(table: pd.DataFrame, varying: list[str], action: str) -> pd.DataFrame:
    table = table.drop_duplicates(varying)
    if len(varying) == 1:
        return table.set_index(varying)[[action]].sort_index().T
    return table.pivot(index=varying[0], columns=varying[1], values=action)


def _where(states: Mapping[str, Any], varying: list[str]) -> str:
    held = [f"{name} = {value}" for name, value in states.items() if name not in varying]
    return f", at {', '.join(held[:5])}{', …' * (len(held) > 5)}" if held else ""


def make_to_order(rule: BookRule, state: Any = None, problem: Any = None) -> Chart:
    own = problem_for(rule, problem, MakeToOrderProblem)
    typical = np.round(book_means(order_means(order_pmfs(own)))).astype(int)
    later = {f"due_{i}": int(mean) for i, mean in enumerate(typical[2:], 3)}
    table = rule.to_frame(own, **later)
    waits = table.due_1[table.cover == 0]
    last = int(waits.max()) if len(waits) else 0
    usual: dict[str, Any] = {"due_2": range(table.due_2.max() + 1)} if "due_2" in table else {}
    usual |= {"due_1": range(max(last * 3 // 2, last + 3) + 1)} | later
    if phases := rule._phases():
        usual = {**phases, "due_1": usual["due_1"]} | {name: usual[name] for name in usual if name != "due_1"}
        usual |= {"due_2": int(typical[1])} if len(typical) > 1 else {}
    states, varying = _slice(usual, state)
    grid = _grid(rule.to_frame(own, **states), varying, "cover")
    panel = partial(_map, grid, "Periods of orders to make; 0 is to wait")
    return Chart(f"Policy{_where(states, varying)}", [panel], 3.4)


def _two_stages(policy: Any, usual: Mapping[str, Any], state: Any) -> Chart:
    states, varying = _slice(usual, state)
    table = policy.to_frame(**states)
    making = partial(_map, _grid(table, varying, "produce"))
    panels = [
        partial(_map, _grid(table, varying, "ship"), "Units to ship"),
        partial(making, "Stage one", words=("idle", "work"))
        if isinstance(policy, PushPullPolicy)
        else partial(making, "Units to make"),
    ]
    return Chart(f"Policy{_where(states, varying)}", panels, 3.4)


def push_pull(policy: PushPullPolicy, state: Any = None) -> Chart:
    """By default the map keeps to the near half of the orders, away from where the state space was cut off."""
    stock, _, orders = policy.ship.shape
    shown = min(max(orders // 2, 2), 21)
    lot = int(policy.ship[:, 0, :shown].max())
    return _two_stages(policy, {"stock_1": range(min(stock, 2 * lot + 6)), "orders": range(shown), "stock_2": 0}, state)


def periodic_push_pull(policy: PeriodicPushPullPolicy, state: Any = None) -> Chart:
    """By default the map keeps away from the table's far edges, where the state space was cut off."""
    stock, _, backlog = policy.ship.shape[1:]
    backlog = min(backlog // 2, policy._most_backlog[0] + 1)
    usual = {"stock_1": range(stock * 2 // 3 + 1), "backlog": range(max(backlog, 1)), "stock_2": 0, "period": 1}
    return _two_stages(policy, usual, state)


def restricted(rule: Restriction, state: Any = None, problem: Any = None) -> Chart:
    table = rule._table(problem)
    return push_pull(table, state) if isinstance(table, PushPullPolicy) else periodic_push_pull(table, state)


def no_bc(rule: NoBCRule, items: Any = None, state: Any = None) -> Chart:
    """How two items share the capacity, while all the others stand at their targets."""
    targets, given = rule.targets, _given(state)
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
        produce(rule._priorities, stock, capacity, scratch)
        made[:, i, j] = stock[rows] - before
    sides = [pd.Index(own, name=f"Net stock of {name_of(name, 24)}") for own, name in zip(stocks, pair)]
    panels = [
        partial(_map, pd.DataFrame(own, *sides), f"Units of {name_of(name, 24)} to make")
        for own, name in zip(made, pair)
    ]
    limit = f"a capacity of {capacity:,}" if capacity < UNLIMITED else "no limit on capacity"
    return Chart(f"Policy, with {limit}" + " and the other items at their targets" * (len(targets) > 2), panels, 3.4)


def targets(rule: NoBCRule) -> Chart:
    every = rule.targets
    shown = every.nlargest(ROWS)
    if len(every) > ROWS and shown.any():
        shown = shown[shown > 0]
    part = f": {(every > 0).sum():,} of {len(every):,} items are stocked"
    part += f", and these are the {ROWS} largest" * int((every > 0).sum() > ROWS)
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
