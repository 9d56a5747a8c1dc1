"""Service targets under random demand: what they ask of each period, and by how much a policy misses them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SERVICE_SLACK, TINY
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.assessment import Assessment
from pyomo_stochplan.control.tune.dynamic.stages.shared_data import SharedData
from pyomo_stochplan.errors import InfeasibleError
from pyomo_stochplan.problems.service import FillRate

_TOLERANCE = 0.02
"""A single period may fall so far below its level, as long as the average is met."""
_STANDARD_ERRORS = 4
"""A simulated figure that is further than this from a level really misses it."""
_DRAWS, _FEWEST_PATHS, _LONG_RUN = 2_000_000, 500, 2000
_UNLIMITED = 1e30


class Misses(NamedTuple):
    """The shares of periods, or of demand, that a policy does not serve. Arrays are by stock with a target.

    Attributes:
        by_period: The share in each period.
        average: The share over all the periods that count.
        tolerance: By period, how much more than is allowed may be missed.
    """

    by_period: Array
    average: Array
    tolerance: Array


def _most_orders(system: System, periods: int) -> Array:
    """By period and route, the most that the route could order if it had all the capacity to itself."""
    limits, routes = OrderLimits(system), len(system.routes)
    return np.array([np.diag(limits.fit(t, None, _UNLIMITED * np.eye(routes))) for t in range(periods)])


class ServiceTargets:
    """The stocks with a hard target and random demand. Arrays are by such stock, and then by period.

    A target must be met on average over the periods that an order can reach, and nearly so in each of them. The long
    run has a single period.

    Attributes:
        stocks: Their numbers.
        by_fill_rate: Whether the target is a `FillRate`.
        counted: Whether a period counts.
        promised: The share of misses that the target allows.
        allowed: That share, or what even ordering at full capacity would miss, if that is more.
        allowed_on_average: The share that the target allows over all the periods that count.

    Raises:
        InfeasibleError: Ordering at full capacity in every period would miss a target.
    """

    def __init__(self, shared: SharedData, warmup: int) -> None:
        system, self._shared = shared.system, shared
        services = [service for data in system.data for service in data.services]
        hard = np.array([service is not None for service in services]) & ~system.by_site("soft") & ~shared.certain
        self.stocks = np.flatnonzero(hard & (shared.first < system.periods))
        self.by_fill_rate = np.array([isinstance(services[stock], FillRate) for stock in self.stocks], dtype=bool)
        periods = np.arange(1 if system.endless else system.periods)
        self.counted = periods >= np.minimum(np.maximum(shared.first[self.stocks], warmup), periods[-1])[:, None]
        self.promised = 1 - system.by_site("level")[self.stocks][:, periods] + SERVICE_SLACK
        self._weights = self.counted * np.where(self.by_fill_rate[:, None], shared.means[self.stocks][:, periods], 1.0)
        self._weights += TINY * self.counted
        self.allowed_on_average = (self.promised * self.counted).sum(axis=1) / self.counted.sum(axis=1)
        self.allowed = self.promised.copy()
        most = _most_orders(system, len(periods)) if len(self.stocks) else np.zeros(0)
        for k in range(len(self.stocks)):
            self.allowed[k] = np.maximum(self.allowed[k], self._unavoidable(k, most))

    def _most_arrivals(self, stock: int, most_orders: Array) -> Array:
        """By period, all that can arrive at a stock."""
        system = self._shared.system
        if system.endless:
            return np.full(_LONG_RUN, (system.brings @ most_orders[0])[stock])
        arrivals = np.pad(system.scheduled[stock], (0, system.periods))[: system.periods]
        for target, route, delay, amount in zip(*system.effects):
            if target == stock and amount > 0 and delay < system.periods:
                arrivals[delay:] += amount * most_orders[: system.periods - delay, route]
        return arrivals

    def _unavoidable(self, k: int, most_orders: Array) -> Array | float:
        """By period, what a stock misses if all its routes order at full capacity. No policy misses less."""
        shared, system, stock = self._shared, self._shared.system, self.stocks[k]
        arrivals, law, loses = (
            self._most_arrivals(stock, most_orders),
            shared.law(stock, 0, 1),
            shared.layout.loses[stock],
        )
        ample = arrivals[0] >= law.mean if system.endless else arrivals[self.counted[k]].min() > np.sqrt(_UNLIMITED)
        if ample or shared.layout.fed[stock]:
            return 0.0
        paths = max(_DRAWS // len(arrivals), _FEWEST_PATHS)
        demand = system.demands[stock].sample(len(arrivals), paths, np.random.default_rng(0)).T
        # The long run starts from far more stock than is usual, so that its start can only flatter it.
        net = np.full(paths, 10 * law.sd**2 / (law.mean - arrivals[0]) if system.endless else system.opening[stock])
        missed = np.empty(demand.shape)
        for t, arriving in enumerate(arrivals):
            net = net + arriving - demand[t]
            unfilled = np.clip(-net, 0, np.maximum(demand[t], 0)) / (shared.means[stock, shared.period(t)] or np.inf)
            missed[t] = unfilled if self.by_fill_rate[k] else net < -system.slack[stock]
            net = np.maximum(net, 0) if loses else net
        missed = missed[_LONG_RUN // 2 :].mean(axis=0, keepdims=True) if system.endless else missed
        by_path = np.average(missed, axis=0, weights=self._weights[k])
        if by_path.mean() - _STANDARD_ERRORS * by_path.std() / np.sqrt(paths) > self.allowed_on_average[k]:
            raise InfeasibleError(
                f"no policy meets the target of item {system.stock_labels[stock]!r} within its limits: at full "
                f"capacity in every period, it serves about {1 - by_path.mean():.1%}"
            )
        return np.asarray(missed.mean(axis=1))

    def misses(self, measured: Assessment) -> Misses:
        """What a policy has missed."""
        run, count = measured.run, len(self._shared.first)
        assert run is not None
        names = ("no_stockout", "fill_rate", "demand")
        served, filled, demand = (run.by_item_period[name].to_numpy().reshape(count, -1)[self.stocks] for name in names)
        missed = 1 - np.where(self.by_fill_rate[:, None], filled, served)
        weights = np.where(self.by_fill_rate[:, None], np.maximum(demand, TINY), 1.0)
        if self._shared.system.endless:
            average = np.average(missed[:, measured.warmup :], axis=1, weights=weights[:, measured.warmup :])
            return Misses(average[:, None], average, np.full(self.allowed.shape, _TOLERANCE))
        error = np.sqrt(np.abs(self.allowed * (1 - self.allowed)) / (run.paths or np.inf))
        tolerance = np.maximum(_TOLERANCE, _STANDARD_ERRORS * error)
        return Misses(missed, np.average(missed, axis=1, weights=weights * self.counted), tolerance)

    def lacking(self, misses: Misses) -> tuple[float, int]:
        """The most by which a target is missed on average, and the number of periods that fall too far below theirs."""
        failing = self.counted & (misses.by_period > self.allowed + misses.tolerance)
        return max(float((misses.average - self.allowed_on_average).max()), 0.0), int(failing.sum())

    def complaint(self, misses: Misses) -> str:
        """What the user should be told about the targets that a policy misses; empty if there are none."""
        labels = [self._shared.system.stock_labels[stock] for stock in self.stocks]
        on_average = misses.average - self.allowed_on_average
        if on_average.max() > 0:
            label, gap = labels[on_average.argmax()], on_average.max()
            return f"training ended before the service targets were met: that of {label!r} is missed by {gap:.1%}"
        excess = np.where(self.counted, misses.by_period - self.promised - misses.tolerance, 0)
        if excess.max() <= 0:
            return ""
        k, t = np.unravel_index(excess.argmax(), excess.shape)
        return (
            f"the service targets are met on average, but not in every period: in period {t + 1}, {labels[k]!r} gets "
            f"{1 - misses.by_period[k, t]:.1%} where {1 - self.promised[k, t]:.1%} is promised"
        )
