"""Trying an ordering rule for `tune`: what it costs, and how far it is from the targets and the limits on stock.

Every rule meets the same demand. Targets count on average, over the periods after the warm-up that an order can reach.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._tolerances import SERVICE_SLACK, TINY
from pyomo_stochplan.control.evaluate.exact import endless, exact_totals
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.customized import Projections
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.log import Log, run_logged
from pyomo_stochplan.control.simulate.simulation import SECONDS_PER_CELL
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.sampler import Batching, Draws, Sampler
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem, customizations_of, horizon_of
from pyomo_stochplan.problems.derived.variants import with_periods
from pyomo_stochplan.problems.service import FillRate, SoftTarget
from pyomo_stochplan.results.policies import OrderingRule

WARMUPS_IN_A_RUN = 5
"""A run that stands for the long run is so many times as long as its warm-up."""
_MOST_KEPT_DRAWS = 3e7
"""Demand is drawn once for all the rules if it has no more numbers than this, and else again for each."""


class Trial(NamedTuple):
    """What a rule achieves. Arrays are by stock.

    Attributes:
        cost: The cost per period, plus the price of all demand. It thus counts a lost sale's price, and no revenue.
        service_gap: By how much the service falls short of its target; 0 if it does not.
        below: The most by which expected stock lies below its floor; negative if it stays above.
        above: The most by which it lies above its ceiling; negative if it stays below.
        logs: The stretches of the simulation, if they were asked for.
    """

    cost: float
    service_gap: Array
    below: Array
    above: Array
    logs: list[Log]


class Trials:
    """A problem on which rules are tried: through the Markov chain if `exact` is set, and else by simulation.

    Attributes:
        system: The system. For the long run by simulation, `run_for` gives it its length.
        warmup: The first periods, which do not count.
        paths: The number of simulated paths.
        promised: By stock, the service that it must give on average; 0 for none.
        by_fill_rate: By stock, whether that service is a fill rate.
        first: By stock, the first period whose service counts.
    """

    def __init__(self, problem: NetworkProblem, options: RunOptions, exact: bool = False) -> None:
        self.problem, self.options, self.exact = problem, options, exact
        system = endless(problem) if options.long_run else System(problem)
        self._use(system, 0 if options.long_run else options.warmup, options.paths)

    def run_for(self, periods: int, warmup: int, paths: int) -> None:
        """Let a simulation of this size stand for the long run."""
        if (periods, warmup, paths) != (self.system.periods, self.warmup, self.paths):
            try:
                problem = self.problem if periods == horizon_of(self.problem) else with_periods(self.problem, periods)
            except InputError:
                raise UnsupportedError(
                    "to tune for the long run by simulation, give one demand for all periods, not a list, and likewise "
                    "one value for each cost and limit"
                ) from None
            self._use(endless(problem), warmup, paths)

    def _use(self, system: System, warmup: int, paths: int) -> None:
        self.system, self.warmup, self.paths = system, warmup, paths
        self._draws: list[Draws] | None = None
        vars(self).pop("projections", None)
        services = [service for data in system.data for service in data.services]
        arrival = np.nan_to_num(np.concatenate(system.first_arrivals), posinf=0)
        self.first = np.clip(arrival, warmup, system.periods - 1).astype(int)
        levels = [row[first:].mean() for row, first in zip(system.by_site("level"), self.first)]
        is_hard, must_meet = [not isinstance(s, SoftTarget | None) for s in services], system.by_site("must_meet")
        self.promised = np.where(must_meet, 1.0, np.where(is_hard, levels, 0.0)) * system.has_customers
        self.by_fill_rate = np.array([isinstance(service, FillRate) for service in services]) & ~must_meet
        self._ceiling, self._price = system.by_site("ceiling").T, system.by_site("price").T
        self._floor = np.where(np.arange(system.periods)[:, None] >= arrival, system.by_site("min_stock").T, -np.inf)
        if not system.endless:
            self._floor[-1] = np.maximum(self._floor[-1], system.by_site("final"))

    @cached_property
    def projections(self) -> Projections | None:
        """What makes each rule live under the problem's `customize`, if it has one."""
        return Projections(self.system) if customizations_of(self.problem) else None

    def _stretches(self) -> Iterable[Draws]:
        if self._draws is None:
            system, advice = self.system, "Use fewer paths or periods."
            batching, cells = Batching(system, self.paths), self.paths * system.periods * len(system.stocks)
            require_memory(batching.bytes_for(self.paths), "the simulation of each rule", advice)
            require_time(SECONDS_PER_CELL * cells, "the simulation of each rule", advice)
            sampler = Sampler(system, batching, range(batching.groups), self.options.seed, {})
            if cells > _MOST_KEPT_DRAWS:
                return sampler
            self._draws = list(sampler)
        return self._draws

    def _simulated(
        self, rule: OrderingRule, opening: Array | None, paths: int, keep_logs: bool
    ) -> tuple[Totals, list[Log]]:
        system, stretches = self.system, (draws.first(paths) for draws in self._stretches())
        decider, totals, logs = bind(rule, system, self.projections), Totals(system, system.periods), []
        state = decider.start(system, paths)
        if opening is not None and system.endless:
            state.net[:] = opening[:, None]
        for log in run_logged(decider, state, stretches, totals, bool):
            log.add_to(totals)
            logs += [log] if keep_logs else []
        return totals, logs

    def run(
        self, rule: OrderingRule, opening: Array | None = None, paths: int | None = None, keep_logs: bool = False
    ) -> Trial:
        """Try a rule.

        Args:
            rule: The rule.
            opening: By stock, a net stock near the steady state, from which a simulation of the long run starts.
            paths: How many of the first paths to simulate; by default, all.
            keep_logs: Whether to keep what happened on each path.
        """
        if self.exact:
            totals, logs, paths = exact_totals(self.problem, rule, self.options)[1], list[Log](), 1
        else:
            totals, logs = self._simulated(rule, opening, paths := paths or self.paths, keep_logs)
        stocks = {name: table / paths for name, table in totals.stocks.items()}
        periods = len(stocks["demand"])
        cost = np.sum(list(totals.costs.values()), axis=0) / paths
        cost += (self._price[:periods] * stocks["demand"]).sum(axis=1)
        counted = np.arange(periods)[:, None] >= self.first
        mean = {name: (table * counted).sum(axis=0) / counted.sum(axis=0) for name, table in stocks.items()}
        fill_rate = 1 - mean["unfilled"] / np.maximum(mean["demand"], TINY)
        service = np.where(self.by_fill_rate, fill_rate, mean["no_stockout"])
        gap = np.maximum(self.promised - SERVICE_SLACK - service, 0) * (self.promised > 0)
        held = mean if self.system.endless else stocks
        net = held["on_hand"] - held["backlog"]
        below, above = (self._floor - net).max(axis=0), (net - self._ceiling).max(axis=0)
        return Trial(float(cost[self.warmup :].mean()), gap, below, above, logs)
