"""The base-stock levels of several stocks together: their units, a first guess, and what one run says of each."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._bisection import least_whole
from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import SAME, SERVICE_SLACK, SOLVER_ERROR, TINY
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, drift
from pyomo_stochplan.control.system.echelons import echelon_matrix, requirements
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.level_grid import Scale, scale_of
from pyomo_stochplan.control.tune.trials import WARMUPS_IN_A_RUN, Trial, Trials
from pyomo_stochplan.demand.arithmetic.convolution import common_step
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.results.policies import EchelonBaseStock, OrderingRule, ReorderPoint

_LEAST_WARMUP, _MOST_WARMUP = 30, 2000
_LONGEST_CYCLE = 200
_FULL_RUN, _FEWEST_PATHS = 1200, 20
"""A longer run has fewer paths in proportion, but enough to tell a drift from chance."""


class JointTrial(NamedTuple):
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


def _economic_lots(system: System, means: Array) -> Array:
    """By stock, the economic order quantity on its first route, or more where set-up times would use up the line."""
    fixed, least = np.zeros((2, len(system.routes)))
    for data, routes in zip(system.data, system.site_routes):
        flow, capacity = means[system.target[routes]], (data.capacity + data.overtime_limit).mean(axis=1)
        running, setting_up = (
            np.bincount(data.route_source, time, len(capacity))
            for time in (data.usage.mean(axis=1) * flow, data.setup_time.mean(axis=1))
        )
        # Set-ups may take half of the time that production leaves.
        cycle = 2 * setting_up / np.maximum(capacity - running, 0.05 * running + TINY)
        fixed[routes], least[routes] = data.setup_cost.mean(axis=1), cycle[data.route_source] * flow
    for lane, routes in zip(system.lanes, system.lane_routes):
        fixed[routes] = lane.fixed_cost.mean() / (routes.stop - routes.start)
    stocks, first = np.unique(system.target, return_index=True)
    holding, lots = system.by_site("holding_cost").mean(axis=1)[stocks], np.zeros(len(means))
    lots[stocks] = np.maximum(np.sqrt(2 * fixed[first] * means[stocks] / np.maximum(holding, SAME)), least[first])
    return np.minimum(lots, means * (_LONGEST_CYCLE if system.endless else system.periods))


def _quantile(values: Array, share: float) -> float:
    """The least of some values that at least a share of them do not exceed."""
    rank = min(max(math.ceil((share - SERVICE_SLACK) * values.size) - 1, 0), values.size - 1)
    return float(np.partition(values, rank, axis=None)[rank])


class JointLevels:
    """The levels of stocks that depend on each other.

    Levels are local ones, whatever the rule, and are counted in whole steps. An echelon level is their sum downstream.
    The level of a `ReorderPoint` rule is its reorder point.

    Attributes:
        steps: By stock, the unit in which its level is counted.
        spreads: By stock, in steps, the standard deviation of what is asked of it over its lead time.
        supplied: By stock, whether it has a route, and so a level.
        start: A first guess at the levels.
        lots: For a `ReorderPoint` rule, by stock and in steps: how far above the reorder point it orders up to.
    """

    def __init__(self, trials: Trials, kind: type) -> None:
        self.trials, self._kind, system = trials, kind, trials.system
        self._echelons = echelon_matrix(system) if kind is EchelonBaseStock else None
        scales = _scales(system)
        self.steps = np.array([scale.step for scale in scales])
        means, sds = np.array([scale[:2] for scale in scales]).T
        cover = system.reach + system.has_customers
        self.spreads = np.maximum(
            np.where(sds > SAME * means, sds, 0.05 * means) * np.sqrt(np.maximum(cover, 1)) / self.steps, 1
        )
        self.supplied = np.isin(np.arange(len(scales)), system.target)
        safety = np.where(system.has_customers, 2.0, 0.5) * sds * np.sqrt(cover) * (means > 0)
        self.start = np.round((means * cover + safety) / self.steps).astype(int) * self.supplied
        self.lots = np.ones(len(scales), dtype=int)
        if kind is ReorderPoint:
            self.lots = np.maximum(np.round(_economic_lots(system, means) / self.steps), 1).astype(int)
        holding, shortage = (system.by_site(name).mean(axis=1) for name in ("holding_cost", "shortage_cost"))
        self._critical_ratio = shortage / np.where(shortage > 0, shortage + holding, 1)
        if system.endless:
            self._warm_up()
        else:
            self._require_room(system.periods, trials.paths)

    @property
    def system(self) -> System:
        return self.trials.system

    def _require_room(self, periods: int, paths: int) -> None:
        require_memory(40.0 * periods * len(self.steps) * paths, "the demand to tune on", "Use fewer paths")

    def _tried(self, levels: Array, paths: int) -> tuple[Trial, Array, Array]:
        """The trial of some levels, with its net stock before demand and its demand, by period, stock and path."""
        trial = self.trials.run(self.rule(levels), np.maximum(levels * self.steps, 0), paths, keep_logs=True)
        net, demand = (np.concatenate([getattr(log, name) for log in trial.logs]) for name in ("net", "demand"))
        return trial, net, demand

    def _warm_up(self) -> None:
        """Lengthen the run until no stock drifts after its first fifth."""
        warmup = max(_LEAST_WARMUP, 4 * self.system.replenishment_time)
        while True:
            periods = WARMUPS_IN_A_RUN * warmup
            paths = max(math.ceil(self.trials.options.paths * min(_FULL_RUN / periods, 1)), _FEWEST_PATHS)
            self._require_room(periods, paths)
            self.trials.run_for(periods, warmup, paths)
            net = self._tried(self.start, paths)[1]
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

    @property
    def self_setting(self) -> Array:
        """By stock: whether a trial's `wanted` shift is a good guide, since only customers draw on the stock.

        It is not where lost sales have a price, whose best level no single run can tell.
        """
        system = self.system
        priced_loss = system.by_site("loses") & (system.by_site("price") + system.by_site("lost_sale_cost")).any(axis=1)
        guided = ((self.trials.promised > 0) | (self._critical_ratio > 0)) & ~priced_loss
        return guided & self.supplied & system.has_customers & ~system.drawn

    def rule(self, levels: Array) -> OrderingRule:
        """The rule of some levels."""
        values = levels * self.steps if self._echelons is None else self._echelons @ (levels * self.steps)
        parameters = [values, values + self.lots * self.steps] if self._kind is ReorderPoint else [values]
        labels, stocks = self.system.stock_labels, np.flatnonzero(self.supplied)
        return self._kind(*({labels[k]: float(np.round(each[k], 10) + 0.0) for k in stocks} for each in parameters))

    def _shift_to_fill(self, share: float, stock: int, net: Array, demand: Array) -> float:
        """The least shift with which a stock meets a share of its demand at once."""

        def is_enough(shift: int) -> bool:
            unfilled = demand - np.clip(net + shift * self.steps[stock], 0, demand)
            return bool(unfilled.sum() <= (1 - share + SERVICE_SLACK) * demand.sum())

        stride = math.ceil(self.spreads[stock] / 8)
        return least_whole(is_enough, 0, stride, stride * 2.0**40)

    def _shift_to_cover(self, share: float, stock: int, net: Array, demand: Array) -> float:
        """The least shift with which a stock ends a share of its periods without shortage."""
        return math.ceil((_quantile(demand - net, share) - self.system.slack[stock]) / self.steps[stock])

    def run(self, levels: Array, paths: int) -> JointTrial:
        """Try levels on the first so many paths."""
        trials, (trial, all_net, all_demand) = self.trials, self._tried(levels, paths)
        needed = np.ceil(trial.below / self.steps - SOLVER_ERROR)
        allowed = np.floor(-trial.above / self.steps + SOLVER_ERROR)
        missed = trial.service_gap + (np.maximum(needed, 0) + np.maximum(-allowed, 0)) / self.spreads
        cheapest = np.full(len(levels), -np.inf)
        for stock in np.flatnonzero(self.system.has_customers).tolist():
            net, demand = all_net[trials.first[stock] :, stock], all_demand[trials.first[stock] :, stock]
            if self._critical_ratio[stock]:
                cheapest[stock] = self._shift_to_cover(self._critical_ratio[stock], stock, net, demand)
            if trials.promised[stock]:
                shift_to = self._shift_to_fill if trials.by_fill_rate[stock] else self._shift_to_cover
                needed[stock] = max(needed[stock], shift_to(trials.promised[stock], stock, net, demand))
        return JointTrial(trial.cost, missed, needed, np.maximum(needed, np.minimum(cheapest, allowed)))
