"""Trying one item's ordering rules for `tune`: exactly where the Markov chain allows, and else by simulation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.evaluate.exact import endless, exact_totals
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, settling_periods
from pyomo_stochplan.control.simulate.simulation import Simulation
from pyomo_stochplan.control.simulate.totals import Totals, check_warmup
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.level_grid import scale_of
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.service import FillRate
from pyomo_stochplan.results.policies import OrderingRule

_LEAST_WARMUP, _MOST_WARMUP, _WARMUPS_IN_A_RUN = 60, 5000, 5
_MOST_VALUES = 100_000
"""A demand with more, as under a heavy tail, is simulated, since each exact trial would take minutes."""


class Trial(NamedTuple):
    """A rule's cost, infinite if it holds too much; and whether it holds enough.

    The price of all demand is added to the cost, which thus counts a lost sale's price and not the revenue.
    """

    cost: float
    enough: bool


class Trials:
    """One item's problem, with the scale of its demand.

    Attributes:
        step: The unit in which levels are counted.
        room: By route, the most that can be ordered in a period.
    """

    def __init__(self, problem: PlanningProblem, options: RunOptions) -> None:
        data, self.item, self.options = arrays_of(problem), problem.items[0], options
        system = endless(problem) if options.long_run else System(problem)
        if not options.long_run:
            check_warmup(options.warmup, system)
        scale = scale_of(self.item.demand, problem.periods)
        self.mean, self.sd, self.step = scale.mean, scale.sd, scale.step
        self.exact = scale.is_coarse and scale.values <= _MOST_VALUES
        limit = (data.capacity + data.overtime_limit)[data.route_source, 0] - data.setup_time[:, 0]
        self.room: Array = np.maximum(limit, 0) / np.maximum(data.usage[:, 0], 1e-12)
        far = abs(self.item.initial_inventory) > 50 * (self.mean + self.sd)
        # The steady state does not depend on the opening stock, and would take long to reach from far away.
        forget = options.long_run and far
        self.problem = replace(problem, items=[replace(self.item, initial_inventory=0)]) if forget else problem

    def _warmup(self, room: float, lot: float) -> int:
        """The periods that it takes to fill the pipeline, for cycles to drift apart, and for a backlog to settle."""
        data, spare = arrays_of(self.problem), room - self.mean
        backlog = settling_periods(self.sd, spare)
        if data.loses[0]:  # stock still takes its time to settle, but cannot drift
            backlog = min(settling_periods(self.sd, abs(spare)), _MOST_WARMUP / 10)
        cycle = max(lot, data.min_lot.max(), data.multiple.max()) / max(self.mean, 1e-12)
        needed = 4 * data.lead.max() + backlog + min(10 * cycle, _MOST_WARMUP / 2)
        if needed > _MOST_WARMUP:
            raise NoSteadyState(
                f"demand for item {self.item.name!r} takes {self.mean / room:.1%} of capacity, so its steady state is "
                "too far off to simulate. Give demand in whole units, or tune over a horizon"
            )
        return max(math.ceil(needed), _LEAST_WARMUP)

    def _totals(self, rule: OrderingRule, top: float, room: float, lot: float) -> tuple[Totals, int, int]:
        """The rule's totals, the number of paths in them, and the first period that counts."""
        options = self.options
        if self.exact:
            return exact_totals(self.problem, rule, options)[1], 1, 0 if options.long_run else options.warmup
        if not options.long_run:
            return (
                Simulation(System(self.problem), partial(bind, rule), options).run().totals,
                options.paths,
                options.warmup,
            )
        warmup = self._warmup(room, lot)
        system = endless(self.problem, _WARMUPS_IN_A_RUN * warmup)
        if system.periods < _WARMUPS_IN_A_RUN * warmup:
            raise UnsupportedError(
                "to tune for the long run by simulation, give one demand for all periods, not a list"
            )
        system.opening = np.array([top])
        return (
            Simulation(system, partial(bind, rule), replace(options, warmup=warmup)).run().totals,
            options.paths,
            warmup,
        )

    def run(self, rule: OrderingRule, top: float, room: float, lot: float) -> Trial:
        """Try a rule. The target counts on average over the periods that an order can reach.

        Args:
            rule: The rule.
            top: The level up to which it orders.
            room: The most that it can order in a period.
            lot: The least that it orders at once.
        """
        totals, paths, warmup = self._totals(rule, top, room, lot)
        data, cost = arrays_of(self.problem), np.sum(list(totals.costs.values()), axis=0) / paths
        stock = {name: table[:, 0] / paths for name, table in totals.stocks.items()}
        counted = slice(min(max(warmup, int(data.lead.min())), len(cost) - 1), None)
        net, enough = stock["on_hand"] - stock["backlog"], True
        if data.must_meet[0] or not (self.item.service is None or data.soft[0]):
            achieved = stock["no_stockout"][counted].mean()
            if isinstance(self.item.service, FillRate) and not data.must_meet[0]:
                achieved = 1 - stock["unfilled"][counted].sum() / max(stock["demand"][counted].sum(), 1e-300)
            level = 1 if data.must_meet[0] else np.resize(data.level[0], len(cost))[counted].mean()
            enough = achieved >= level - 1e-10
        if self.options.long_run:
            overfull = net[counted].mean() > data.ceiling[0, 0] + 1e-9
            enough = enough and net[counted].mean() >= data.min_stock[0, 0] - 1e-9
        else:
            overfull, too_low = (net > data.ceiling[0] + 1e-9).any(), net < data.min_stock[0] - 1e-9
            enough = enough and net[-1] >= data.final[0] - 1e-9 and not too_low[int(data.lead.min()) :].any()
        cost = cost + np.resize(data.price[0], len(cost)) * stock["demand"]
        return Trial(math.inf if overfull else float(cost[warmup:].mean()), bool(enough))
