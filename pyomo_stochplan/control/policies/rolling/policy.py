"""`RollingHorizon`, the policy that users hold."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_stochplan._checks import Array, assign, function_of_block, number, whole
from pyomo_stochplan.control.policies.rolling.decider import RollingDecider
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.engine.settings import Settings
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.ordering import GivesOrders
from pyomo_stochplan.results.plan import warn_user


@dataclass(frozen=True)
class RollingHorizon(GivesOrders):
    """Solve the problem's own model over a window from today's state, carry out its first periods, and solve again.

    Windows are cut at the horizon's end, and only one that reaches the end carries `final_inventory`. A window that
    cannot meet its targets minimises its shortfall, and is counted.

    Args:
        window: The number of periods in a window; more than the longest lead time.
        step: The number of periods that are carried out before the next window.
        customize: A function that adds your components to a window's block, whose `periods` are absolute period
            numbers. It is called for each window and not for each path, so it must reach the state through the block's
            variables, such as `inventory` and `initial_inventory`, and through `carry`.
        gap: The relative gap at which the search of a window with integer decisions may stop.
        time_limit: Seconds for each such search. A window that ends short of its gap carries out the best plan found,
            and is counted in `Performance.unproved_windows`.

    Examples:
        In period 5, with 3 shirts in stock, the order brings the stock up to the 95% quantile of demand:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", sp.Poisson(10), holding_cost=1, service=sp.NoStockout(0.95))
        >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant")])
        >>> policy = sp.RollingHorizon(window=4)
        >>> policy.orders(problem, period=5, inventory={"shirt": 3}).quantity.tolist()
        [12.0]
    """

    window: int
    step: int = 1
    customize: Callable[[Any], object] | None = None
    gap: float | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        assign(self, window=whole(self.window, "window", minimum=1), step=whole(self.step, "step", minimum=1))
        if self.gap is not None:
            assign(self, gap=number(self.gap, "gap"))
        if self.time_limit is not None:
            assign(self, time_limit=number(self.time_limit, "time_limit", positive=True))
        if self.step > self.window:
            raise InputError(f"step ({self.step}) must not exceed window ({self.window})")
        function_of_block(self.customize)


def warn_of_unconditioned(
    system: System, elapsed: int, seen: Mapping[int, Array] | None = None, updated: Collection[int] = ()
) -> None:
    """Say which demands depend on their past, and are planned for as if nothing had been seen."""
    loses = system.by_site("loses")
    blind = [
        system.stock_labels[k]
        for k, demand in enumerate(system.demands)
        if 0 < elapsed < system.periods
        and not demand.independent
        and k not in updated
        and (
            loses[k] or (seen is not None and k not in seen) or demand.given(demand.expected(elapsed)[None], 1) is None
        )
    ]
    if blind:
        more = f" and {len(blind) - 1:,} more" if len(blind) > 1 else ""
        warn_user(
            f"the demand of {blind[0]!r}{more} depends on its past, and is not conditioned on it here: each window "
            "plans for the later periods as they looked at the start. Only Normal(mean, cov=...) with its history, "
            "or a Demand that defines `given`, can be conditioned, and only where unmet demand waits. In `orders`, "
            "demand from `fit` is fitted again to its `history`"
        )


def bind_rolling_horizon(policy: RollingHorizon, system: System) -> RollingDecider:
    """The policy at work on a system."""
    settings = Settings(gap=policy.gap, time_limit=policy.time_limit)
    return RollingDecider(system, policy.window, policy.step, policy.customize, settings)
