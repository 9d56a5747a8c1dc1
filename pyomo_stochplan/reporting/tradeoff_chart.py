"""Cost against service level, from solving a plan's problem again at each level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from pyomo_stochplan._checks import is_sequence, number, probability
from pyomo_stochplan._progress import progress
from pyomo_stochplan.errors import InfeasibleError, InputError
from pyomo_stochplan.problems.chain import SupplyChain
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.reporting.canvas import BLUE, ORANGE, RED, Chart, cost_or_profit, percent
from pyomo_stochplan.reporting.site_plans import plan_cells, problem_of
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.plan import Plan
from pyomo_stochplan.solving.options import checked_options
from pyomo_stochplan.solving.routes import solve_network

_LEVELS = (0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.99)


def _at_level(owner: Any, level: float) -> Any:
    """A problem or an item in which every target, of whatever kind, has this level."""
    if isinstance(owner, SupplyChain):
        return replace(owner, sites={name: _at_level(site, level) for name, site in owner.sites.items()})
    if isinstance(owner, PlanningProblem):
        return replace(owner, items=[_at_level(item, level) for item in owner.items])
    return owner if owner.service is None else replace(owner, service=replace(owner.service, level=level))


def _checked(levels: Sequence[float]) -> list[float]:
    if not is_sequence(levels) or not (listed := list(levels)):
        raise InputError(f"levels must be a list such as [0.9, 0.95, 0.99], not {levels!r:.60}")
    for level in listed:
        probability(number(level, "a level"), "a level")
    return sorted({float(level) for level in listed})


def tradeoff(plan: Plan, levels: Sequence[float] | None = None, time_limit: float | None = None) -> Chart:
    promised = plan_cells(plan)["promised"].dropna().unique()
    planned = [float(promised[0])] if len(promised) == 1 and promised[0] < 1 else []
    tried = np.array(_checked([*_LEVELS, *planned] if levels is None else levels))
    costs, proved = np.full(len(tried), np.nan), np.ones(len(tried), dtype=bool)
    options = checked_options("auto", "highs", time_limit, None, "raise")
    sign, word = cost_or_profit(plan.expected_cost)
    with quietly(), progress("Solving each level", len(tried), "level") as advance:
        for place, level in enumerate(tried):
            try:
                solved = solve_network(_at_level(problem_of(plan), level), options)
                costs[place], proved[place] = sign * solved.expected_cost, solved.status == "optimal"
            except InfeasibleError:
                pass
            advance(1)

    def panel(axes: Axes) -> None:
        axes.plot(tried, costs, "o-", color=BLUE, ms=5, label="The problem, solved at that level")
        if not proved.all():
            axes.plot(tried[~proved], costs[~proved], "o", color=BLUE, mfc="white", ms=5, label="Not proved optimal")
        if (failed := tried[np.isnan(costs)]).size:
            top = axes.get_xaxis_transform()
            axes.plot(
                failed, np.full(len(failed), 0.95), "x", color=RED, label="No plan meets it", transform=top, mew=1.6
            )
        if planned:
            axes.plot(
                planned, [sign * plan.expected_cost], "o", color=ORANGE, mfc="none", ms=12, mew=2, label="This plan"
            )
        else:
            label = "This plan" if len(promised) == 1 else "This plan, whose levels differ"
            axes.axhline(sign * plan.expected_cost, color=ORANGE, label=label)
        low, high = min([tried[0], *planned]), max([tried[-1], *planned])
        room = max(0.04 * (high - low), 0.002)
        axes.margins(y=0.15)
        axes.xaxis.set_major_formatter(FuncFormatter(percent))
        axes.set(xlim=(low - room, high + room), xlabel="Level of every target", ylabel=f"Expected {word}")

    return Chart(f"{word.capitalize()} against service level", [panel], 3.2)
