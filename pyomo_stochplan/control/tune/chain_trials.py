"""Trying base-stock levels for all of a chain's stocks at once, on the same simulated demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.rolling.decider import replenishment_time
from pyomo_stochplan.control.policies.table import bind
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, drift
from pyomo_stochplan.control.simulate.simulation import Log
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.echelons import echelon_matrix, requirements
from pyomo_stochplan.control.system.sampler import Feed, Layout
from pyomo_stochplan.control.system.step import step
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.level_grid import Scale, scale_of
from pyomo_stochplan.demand.arithmetic.convolution import common_step
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.service import FillRate, SoftTarget
from pyomo_stochplan.problems.variants import with_periods
from pyomo_stochplan.results.policies import EchelonBaseStock, OrderingRule

_LEAST_WARMUP, _MOST_WARMUP, _WARMUPS_IN_A_RUN = 30, 2000, 5
_FULL_RUN = 1200
"""A longer run has fewer paths in proportion."""


class ChainTrial(NamedTuple):
    """What some levels achieve. Arrays are by stock, and shifts are in steps of its level.

    Attributes:
        cost: The cost per period.
        missed: How far the stock is from its target and its limits; 0 if it keeps them.
        needed: The least shift that would meet its target and floors, if its net stock moved with its level.
        wanted: The shift that would then be best.
    """

    cost: float
    missed: Array
    needed: Array
    wanted: Array


def _demand_scale(demand: Demand, periods: int) -> Scale:
    """Demand that depends on its past lists no values, so a sample tells whether it is in whole units."""
    scale = scale_of(demand, periods)
    is_whole = not demand.independent and not (demand.sample(min(periods, 24), 400, 0) % 1).any()
    return scale._replace(lattice=1.0) if is_whole else scale


def _scales(system: System) -> list[Scale]:
    """For each stock, the scale of the demand that reaches it when every stock orders on its first route.

    A stock that gets no such demand, as behind a second source, takes the spread and the unit of the busiest stock.
    """
    facing = np.flatnonzero(system.has_customers)
    demands = [_demand_scale(system.demands[stock], system.periods) for stock in facing]
    means, sds = np.array([scale[:2] for scale in demands]).reshape(-1, 2).T
    scales = []
    for amounts in requirements(system, np.equal.outer(np.arange(len(system.stocks)), facing) * 1.0):
        steps = np.array([amount * (scale.lattice or np.nan) for amount, scale in zip(amounts, demands) if amount])
        lattice = None if np.isnan(steps).any() else common_step(steps)
        scales.append(Scale(float(amounts @ means), math.sqrt(amounts**2 @ sds**2), lattice))
    largest = max(scales, key=lambda scale: scale.mean)
    return [scale if scale.mean else largest._replace(mean=0.0) for scale in scales]


def _least(service: Callable[[int], float], promised: float, stride: int) -> float:
    """The least shift from which on service is as promised; infinite if there is none."""

    def holds(shift: int) -> bool:
        return service(shift) >= promised - 1e-10

    low, high = -stride, stride
    for _ in range(40):
        if holds(low):
            low, high = 2 * low, low
        elif not holds(high):
            low, high = high, 2 * high
        else:
            break
    else:
        return -math.inf if high < 0 else math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _quantile(values: Array, share: float) -> float:
    """The least of some values that at least a share of them do not exceed."""
    rank = min(max(math.ceil((share - 1e-10) * values.size) - 1, 0), values.size - 1)
    return float(np.partition(values, rank, axis=None)[rank])


class ChainTrials:
    """A chain, its sampled demand, and the scale of each stock's levels.

    Levels are local ones, whatever the rule, and are counted in whole steps. An echelon level is their sum downstream.

    Attributes:
        steps: By stock, the unit in which its level is counted.
        spreads: By stock, in steps, the standard deviation of what is asked of it over its lead time.
        supplied: By stock, whether it has a route, and so a level.
        promised: By stock, the service that it must give on average; 0 for none.
        start: A first guess at the levels.
        paths: The number of paths.
    """

    def __init__(self, system: System, kind: type, options: RunOptions) -> None:
        self.system, self._kind, self._options = system, kind, options
        self._echelons = echelon_matrix(system) if kind is EchelonBaseStock else None
        scales = _scales(system)
        self.steps = np.array([scale.step for scale in scales])
        means, sds = np.array([scale[:2] for scale in scales]).T
        cover = system.reach + system.has_customers
        self.spreads = np.maximum(
            np.where(sds > 1e-9 * means, sds, 0.05 * means) * np.sqrt(np.maximum(cover, 1)) / self.steps, 1
        )
        self.supplied = np.isin(np.arange(len(scales)), system.target)
        safety = np.where(system.has_customers, 2.0, 0.5) * sds * np.sqrt(cover) * (means > 0)
        self.start = np.round((means * cover + safety) / self.steps).astype(int) * self.supplied
        if system.endless:
            self._warm_up()
        else:
            self._draw(options.warmup, options.paths)
        self._read_targets()

    def _draw(self, warmup: int, paths: int) -> None:
        system, self._warmup, self.paths = self.system, warmup, paths
        require_memory(40.0 * system.periods * len(system.stocks) * paths, "the demand to tune on", "Use fewer paths")
        layout = Layout(system, paths)
        feed = Feed(system, layout, range(layout.groups), self._options.seed, {})
        starts = range(0, system.periods, layout.stretch)
        self._spans = [slice(start, min(start + layout.stretch, system.periods)) for start in starts]
        self._demand = np.concatenate([feed.stretch(span.start, span.stop) for span in self._spans])

    def _warm_up(self) -> None:
        """Lengthen the run until no stock drifts after its first fifth."""
        problem, warmup = self.system.problem, max(_LEAST_WARMUP, 4 * replenishment_time(self.system))
        while True:
            periods = _WARMUPS_IN_A_RUN * warmup
            try:
                self.system = endless(with_periods(problem, periods))
            except InputError:
                raise UnsupportedError(
                    "to tune for the long run by simulation, give one value for all periods, not a list"
                ) from None
            self._draw(warmup, math.ceil(self._options.paths * min(_FULL_RUN / periods, 1)))
            net = np.concatenate([log.net for log in self._logs(self.start, self.paths)])
            change = net[warmup : 2 * warmup].mean(axis=0) - net[-warmup:].mean(axis=0)
            drifts = drift(change, 0.05 * self.spreads * self.steps)
            if drifts.max() <= 1:
                return
            if warmup >= _MOST_WARMUP or (warmup >= _MOST_WARMUP / 8 and drifts.max() > 20):
                raise NoSteadyState(
                    f"the stock of {self.system.stock_labels[int(drifts.argmax())]!r} still drifts after {periods:,} "
                    "periods, as when demand reaches a capacity or comes very close. Tune over a horizon"
                )
            warmup *= 2

    def _read_targets(self) -> None:
        system = self.system
        services = [service for data in system.data for service in data.services]
        arrival = np.nan_to_num(np.concatenate(system.first_arrivals), posinf=0)
        self._first = np.clip(arrival, self._warmup, system.periods - 1).astype(int)
        levels = [row[first:].mean() for row, first in zip(system.by_site("level"), self._first)]
        hard, must_meet = (
            [not isinstance(service, SoftTarget | None) for service in services],
            system.by_site("must_meet"),
        )
        self.promised = np.where(must_meet, 1.0, np.where(hard, levels, 0.0)) * system.has_customers
        self._by_fill_rate = np.array([isinstance(service, FillRate) for service in services]) & ~must_meet
        reachable = np.arange(system.periods)[:, None] >= arrival
        self._ceiling = system.by_site("ceiling").T
        self._floor = np.where(reachable, system.by_site("min_stock").T, -np.inf)
        if not system.endless:
            self._floor[-1] = np.maximum(self._floor[-1], system.by_site("final"))
        holding, shortage = (system.by_site(name).mean(axis=1) for name in ("holding_cost", "shortage_cost"))
        self._critical_ratio = shortage / np.where(shortage > 0, shortage + holding, 1)

    @property
    def self_setting(self) -> Array:
        """By stock: whether a trial's `wanted` shift is a good guide, since only customers draw on the stock.

        It is not where lost sales have a price, whose best level no single run can tell.
        """
        system = self.system
        priced_loss = system.by_site("loses") & (system.by_site("price") + system.by_site("lost_sale_cost")).any(axis=1)
        guided = ((self.promised > 0) | (self._critical_ratio > 0)) & ~priced_loss
        return guided & self.supplied & system.has_customers & ~system.drawn

    def rule(self, levels: Array) -> OrderingRule:
        """The rule of some levels."""
        values = levels * self.steps if self._echelons is None else self._echelons @ (levels * self.steps)
        labels, rounded = self.system.stock_labels, (np.round(values, 10) + 0.0).tolist()
        return self._kind({labels[stock]: rounded[stock] for stock in np.flatnonzero(self.supplied)})

    def _logs(self, levels: Array, paths: int) -> Iterator[Log]:
        system = self.system
        decider, totals = bind(self.rule(levels), system), Totals(system, system.periods)
        state = decider.start(system, paths)
        if system.endless:
            state.net[:] = np.maximum(levels * self.steps, 0)[:, None]
        for span in self._spans:
            log = Log(system, span, self._demand[span, :, :paths], 0)
            for demand in log.demand:
                decisions = decider.decide(state)
                outcome = step(system, state, decisions, demand)
                log.record(decisions, outcome, totals)
                state = outcome.after
            yield log

    def _service(self, stock: int, net: Array, demand: Array, shift: int = 0) -> float:
        """What a stock achieves if its net stock before demand is higher by some steps."""
        net = net + shift * self.steps[stock]
        if self._by_fill_rate[stock]:
            return 1 - (demand - np.minimum(np.maximum(net, 0), demand)).sum() / max(demand.sum(), 1e-300)
        return float(np.mean(net - demand >= -self.system.slack[stock]))

    def _shift_to(self, share: float, stock: int, net: Array, demand: Array) -> float:
        """The least shift with which a stock ends a share of its periods without shortage."""
        return math.ceil((_quantile(demand - net, share) - self.system.slack[stock]) / self.steps[stock])

    def run(self, levels: Array, paths: int) -> ChainTrial:
        """Try levels on the first so many paths. Targets count on average over the periods that an order can reach."""
        system, costs, nets, closing = self.system, np.zeros(self.system.periods), [], []
        for log in self._logs(levels, paths):
            figures = log.figures()
            for _, cost in log.costs(figures):
                costs[log.span] += cost.mean(axis=1)
            nets.append(log.net)
            closing.append(figures["on_hand"].mean(axis=2) - figures["backlog"].mean(axis=2))
        expected, before_demand = np.concatenate(closing), np.concatenate(nets)
        if system.endless:
            expected = expected[self._warmup :].mean(axis=0)
        needed = np.ceil((self._floor - expected).max(axis=0) / self.steps - 1e-7)
        allowed = np.floor((self._ceiling - expected).min(axis=0) / self.steps + 1e-7)
        missed = (np.maximum(needed, 0) + np.maximum(-allowed, 0)) / self.spreads
        cheapest = np.full(len(levels), -np.inf)
        for stock in np.flatnonzero(system.has_customers).tolist():
            first, promised = self._first[stock], self.promised[stock]
            net, demand = before_demand[first:, stock], self._demand[first:, stock, :paths]
            if self._critical_ratio[stock]:
                cheapest[stock] = self._shift_to(self._critical_ratio[stock], stock, net, demand)
            if promised:
                service = partial(self._service, stock, net, demand)
                missed[stock] += max(promised - 1e-10 - service(), 0)
                if self._by_fill_rate[stock]:
                    shift = _least(service, promised, math.ceil(self.spreads[stock] / 8))
                else:
                    shift = self._shift_to(promised, stock, net, demand)
                needed[stock] = max(needed[stock], shift)
        wanted = np.maximum(needed, np.minimum(cheapest, allowed))
        return ChainTrial(float(costs[self._warmup :].mean()), missed, needed, wanted)
