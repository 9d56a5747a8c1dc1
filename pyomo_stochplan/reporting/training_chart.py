"""The training of a dynamic policy: its cost and its lower bound after each round."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy
from pyomo_stochplan.reporting.canvas import BLUE, INK, ORANGE, Chart

_SHOWN_RANGE = 0.25
"""The first rounds can be far off. What lies further from the final cost than this share of it is cut off."""


def cost_and_bound(policy: DynamicPolicy) -> Chart:
    """The best cost and the bound after each round, and the cost that was measured at the end."""
    history, final = policy.history, policy.cost
    seconds, cost, error, bound = (history[name].to_numpy() for name in ("seconds", "cost", "error", "bound"))

    def panel(axes: Axes) -> None:
        axes.fill_between(seconds, cost - 2 * error, cost + 2 * error, color=BLUE, alpha=0.15, lw=0)
        axes.plot(seconds, cost, "o-", color=BLUE, ms=3, label="Best policy so far, as estimated in training")
        if policy.bound is not None:
            axes.plot(seconds, bound, "o-", color=ORANGE, ms=3, label="No policy beats this")
        spread = [[final.mean - final.low], [final.high - final.mean]]
        axes.errorbar(seconds[-1:], [final.mean], spread, fmt="D", color=INK, ms=5, label="Final cost")
        reach = max(_SHOWN_RANGE, 2 * (policy.gap or 0)) * abs(final.mean) or np.inf
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, final.mean - reach), min(high, final.mean + reach))
        axes.set(xlabel="Seconds of training", ylabel="Cost per period")

    return Chart("Cost in training" if policy.bound is None else "Cost and bound in training", [panel], 3.2)
