"""The verb `plot`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyomo_stochplan._checks import choice, is_sequence
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import labels_of
from pyomo_stochplan.reporting.canvas import Chart, draw_into, figure_of
from pyomo_stochplan.reporting.views import VIEWS, Views, views_in
from pyomo_stochplan.results.base import Result
from pyomo_stochplan.results.dates import calendar_shown
from pyomo_stochplan.verbs.families import is_problem

Names: TypeAlias = str | Sequence[str | tuple[str, str]]


def views(result: object) -> Views:
    """The views that a result has, by kind, with the main one first. A view's parameters are the options it takes."""
    if (found := views_in(VIEWS, result)) is not None:
        return found
    from pyomo_stochplan.verbs.family_views import FAMILY_VIEWS  # it loads numba

    if (found := views_in(FAMILY_VIEWS, result)) is not None:
        return found
    hint = ""
    if isinstance(result, Result) or hasattr(result, "solution"):
        hint = ": for a Pyomo model, pass a planning block's solution()"
    elif is_problem(result):
        hint = ": solve it first"
    raise InputError(f"there is nothing to draw for a {type(result).__name__}{hint}")


def charts_of(result: object, kinds: Sequence[object], options: Mapping[str, object]) -> list[Chart]:
    """Some of a result's views. Each takes the options that it knows, and an option that none takes is refused."""
    offered = views(result)
    wanted = [offered[choice(kind, list(offered), f"for this {type(result).__name__}, kind")] for kind in kinds]
    given = {name: value for name, value in options.items() if value is not None}
    taken = [given.keys() & inspect.signature(view).parameters for view in wanted]
    if unused := given.keys() - set().union(*taken):
        name = min(unused)
        takers = [kind for kind, view in offered.items() if name in inspect.signature(view).parameters]
        hint = f"; it is for kind={takers[0]!r}" if takers else ""
        raise InputError(f"{name} does not apply to {', '.join(map(repr, kinds))} of a {type(result).__name__}{hint}")
    charts = [view(**{name: given[name] for name in names}) for view, names in zip(wanted, taken)]
    calendar = calendar_shown(result)
    return charts if calendar is None else [replace(chart, dates=labels_of(calendar)) for chart in charts]


def plot(
    result: object,
    kind: str | Sequence[str] | None = None,
    *,
    items: Names | None = None,
    sources: Names | None = None,
    levels: Sequence[float] | None = None,
    time_limit: float | None = None,
    state: Mapping[str, int | Sequence[int]] | None = None,
    problem: object = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw a result. It needs no display, and leaves pyplot alone.

    | result | kinds, with the default first |
    |---|---|
    | a plan for one site | `"supply"`, `"stock"`, `"load"`, `"service"`, `"cost"`, `"carried"`, `"tradeoff"` |
    | a two-stage plan | those, and `"shipments"` |
    | a supply chain's plan | `"network"`, and all of those |
    | a choice of contracts | `"contracts"`, `"cost"` |
    | a simulation or an evaluation | `"service"`, `"stock"`, `"cost"`, `"carried"` |
    | a backtest | `"service"`, `"cost"`, `"carried"` |
    | a `DynamicPolicy` | `"training"` |
    | the table of `compare` | `"comparison"` |
    | a No B/C solution | `"targets"`, `"policy"`, `"shortfall"` |
    | a make-to-order or push-pull solution, policy or rule | `"policy"` |

    Args:
        result: What to draw.
        kind: The view, or a list of views to stack.
        items: For `"supply"` and `"stock"`, a name or a list of names; in a chain, a list may hold pairs of site and
            name. The default is the six largest; `"supply"` puts first those that miss a target. For `"carried"`, the
            names of carried values. For the No B/C `"policy"`, two names.
        sources: For `"load"`, the sources and resources, named in the same way. The default is the six busiest.
        levels: For `"tradeoff"`, the service levels at which to solve the plan's problem again.
        time_limit: For `"tradeoff"`, the seconds allowed at each level.
        state: For `"policy"`, `{component: value}` to hold a component, or `{component: range}` to make it an axis.
        problem: For `"policy"`, the problem of a rule that has none of its own.
        ax: Your own axes to draw into, one for each panel. A lone subplot is divided among the panels. With dates,
            x is still the number of the period.

    Returns:
        A matplotlib figure, to show in a notebook or to write with its `savefig`. With `ax`, it is yours.
    """
    kinds = list(views(result))[:1] if kind is None else list(kind) if is_sequence(kind) else [kind]
    if not kinds:
        raise InputError("kind is empty; leave it out for the main view")
    options = {"items": items, "sources": sources, "levels": levels, "time_limit": time_limit}
    charts = charts_of(result, kinds, options | {"state": state, "problem": problem})
    return figure_of(charts) if ax is None else draw_into(ax, charts)
