"""The search for the prices of shortage at which the service targets are just met.

By the newsvendor's formula, the odds against a stock-out are the cost of a unit short over that of a unit left over.
So the whole cost of a shortage is written as a floor, which is about the cost of a unit left over, plus the stock's
scale times the period's profile. The profile starts from that formula, and is corrected for as long as some periods are
served much worse than others. The scale is then found by bisection.
"""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.service_targets import Misses, ServiceTargets
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart
from pyomo_stochplan.control.tune.dynamic.stages.staged_model import StagedModel

_CLOSE_PRICES, _CLOSE_SHARE = 1.02, 0.01
"""The search ends when a price is known to this factor, or no more than this share of the allowed misses is unused."""
_WASTEFUL_SHARE, _LIGHTER = 0.92, 0.8
"""A policy that uses less than this share of the allowed misses is at a step; `bridge` then weighs stock by so much."""
_LARGEST_STEP, _HOPELESS = 5.0, 1e3
"""The largest factor on a price in one round, and in all of them."""
_LEAST_CHANCE = 1e-3
"""The first prices aim at no smaller chance of a stock-out, so that a level of 1 has a finite price."""
_MOST_CORRECTIONS = 12
_LIMITS_FIRST = 10
"""To break a ceiling on stock or a row of the user's costs at least so many times the highest price."""


def _unit_costs(system: System, periods: int) -> Array:
    """By stock and period of arrival, the least cost of a first unit, with that of its components."""
    routes = len(system.routes)
    orders = np.broadcast_to(np.eye(routes), (periods, routes, routes))
    when_ordered = np.sum(list(system.order_costs(orders, slice(0, periods)).values()), axis=0).T
    stock, route, delay, amount = (column[system.effects.amount > 0] for column in system.effects)
    ordered_in = np.maximum(np.arange(periods) - delay[:, None], 0)
    costs = np.zeros((len(system.stocks), periods))
    for _ in range(len(costs) if system.draws else 1):
        delivered = (when_ordered + system.takes.T @ costs)[route[:, None], ordered_in] / amount[:, None]
        costs, before = np.full(costs.shape, np.inf), costs
        np.minimum.at(costs, stock, delivered)
        costs[np.isinf(costs)] = 0
        if np.array_equal(costs, before):
            break
    return costs


def _chance_of_stockout(law: Law, shortage: float) -> float:
    """The chance of a stock-out at the supply that leaves so much expected shortage."""
    shortages = [law.shortage(value) for value in law.values[::-1]]
    return float(np.interp(shortage, shortages, law.chances[::-1].cumsum() - law.chances[::-1] / 2))


class ShortagePrices:
    """A price on each unit of shortage, by stock with a target and by period.

    Attributes:
        settled: Whether no price is worth moving.
        correcting: Whether the last move changed a profile, so that the search for its scale starts again.
    """

    def __init__(self, model: StagedModel, targets: ServiceTargets) -> None:
        shared, system, stocks = model.shared, model.shared.system, targets.stocks
        self._shared, self._targets = shared, targets
        holding, shortage = shared.weights[0][stocks], shared.weights[1][stocks]
        dearest = max(np.abs(stage.cost[: len(system.routes)]).max() for stage in model.stages)
        per_unit = np.where(holding > 0, holding, 0.01 * (dearest or 1.0))
        # A unit that is left over saves buying one in the next period, but after the last period it saves nothing.
        bought = _unit_costs(system, holding.shape[1])[stocks]
        saved = bought if system.endless else np.pad(bought[:, 1:], ((0, 0), (0, 1)))
        left_over = np.maximum(per_unit + bought - saved, np.minimum(per_unit, per_unit[:, :1]))
        self._charged = shortage - shared.layout.loses[stocks, None] * saved
        chances, self._steps = self._stockouts()
        self._newsvendor = np.maximum(left_over / np.maximum(chances, _LEAST_CHANCE), self._charged)
        self._most = _HOPELESS * np.maximum(self._newsvendor, shortage + dearest)
        # Where shortage has a cost of its own, that alone may meet the target.
        self._unpriced = (shortage > holding).any(axis=1) & (self._charged > 0).all(axis=1)
        first = np.where(self._unpriced[:, None], self._charged, self._newsvendor)
        # The floor lets one scale move periods with different levels alike, so a single period needs none.
        self._floor = np.minimum(left_over, 0.9 * first) * (holding.shape[1] > 1)
        self._profile = first - self._floor
        self._scale, self._weights = np.ones(len(stocks)), np.ones(len(stocks))
        self._too_low, self._enough = np.full(len(stocks), np.nan), np.full(len(stocks), np.nan)
        self._direction, self._damping = np.zeros(holding.shape), np.ones(holding.shape)
        self._has_choice, self._wasteful = (system.reach > shared.shortest)[stocks], np.zeros(len(stocks), dtype=bool)
        self._corrections, self.settled, self.correcting = 0, False, False

    def _stockouts(self) -> tuple[Array, Array]:
        """The chance of a stock-out that goes with each target, and the steps in which whole units move service."""
        shared, targets = self._shared, self._targets
        chances, steps = targets.promised.copy(), np.zeros(targets.promised.shape)
        for k, t in np.ndindex(chances.shape):
            stock, lead = int(targets.stocks[k]), int(shared.shortest[targets.stocks[k]])
            start = max(t - lead, 0)
            law = shared.law(stock, start, (lead if shared.system.endless else t - start) + 1)
            steps[k, t] = law.chances.max() * law.whole
            if targets.by_fill_rate[k] and shared.means[stock, t] > 0:
                chances[k, t] = _chance_of_stockout(law, targets.promised[k, t] * shared.means[stock, t])
        return chances, steps

    @property
    def _costs(self) -> Array:
        """The whole cost of a unit short: the price, and what the problem itself charges."""
        return np.minimum(self._floor + self._scale[:, None] * self._profile, self._most)

    @property
    def values(self) -> Array:
        """The prices to try next."""
        return np.where(self._costs > (1 + SAME) * self._charged, self._costs - self._charged, 0.0)

    def priced(self, part: ScaledPart) -> ScaledPart:
        """A part with the prices on its shortages, and with the weights on the costs of its stocks."""
        extra, (on_net, on_shortage, _) = np.zeros((len(part.stages), len(part.columns))), self._shared.weights
        for k in np.flatnonzero(np.isin(part.stocks, self._targets.stocks)):
            stock, column = part.stocks[k], part.shortages[k]
            (prices,), (weight,) = (table[self._targets.stocks == stock] for table in (self.values, self._weights))
            unit = part.scales[column] / part.money
            for row, stage in enumerate(part.stages):
                if (t := self._shared.period(row + self._shared.layout.lookahead[stock])) is not None:
                    extra[row] += (weight - 1) * on_net[stock, t] * unit * stage.supplies[k]
                    extra[row, column] += (weight * prices[t] + (weight - 1) * on_shortage[stock, t]) * unit
        penalties = np.array([stage.cost[part.slacks] for stage in part.stages])
        is_limit = penalties > _LIMITS_FIRST * part.dearest  # a floor's penalty is lower, and no price works against it
        extra[:, part.slacks] = is_limit * np.maximum(
            _LIMITS_FIRST * extra[:, part.shortages].max(initial=0) - penalties, 0
        )
        return part.with_costs(extra.astype(np.float32))

    def bridge(self) -> bool:
        """Try next to get past a step in service, if the search has ended at one. Returns whether there is any.

        With whole units, service can jump at one price. Just below it, an item with several sources can still be
        served a little better: if its stock counts for less, it orders more from the cheap, slow one.
        """
        jumps = self._wasteful & self._has_choice & ~np.isnan(self._too_low)
        self._scale = np.where(jumps, self._too_low, self._scale)
        self._weights = np.where(jumps, _LIGHTER * self._weights, 1.0)
        return bool(jumps.any())

    def move(self, misses: Misses, only_up: bool) -> None:
        """Choose the next prices from what the last ones gave. Misses are roughly inverse to a shortage's cost."""
        targets = self._targets
        can_rise = targets.counted & (self._costs < self._most)
        worst = np.where(can_rise, misses.by_period / (targets.allowed + misses.tolerance), 0)
        on_average = np.where(can_rise.any(axis=1), misses.average / targets.allowed_on_average, 1)
        ratio = np.maximum(on_average, worst.max(axis=1))
        starting = self._unpriced & (ratio > 1)
        corrected = self._correct_profiles(misses, can_rise, ~self._unpriced)
        first_priced = starting[:, None] & ((on_average > 1)[:, None] | (worst > 1))
        self._profile = np.where(
            first_priced, np.maximum(self._newsvendor, 1.1 * self._charged) - self._floor, self._profile
        )
        self._unpriced &= ~starting
        self._move_scales(ratio, only_up, restart=starting | corrected)
        self.correcting = bool(corrected.any())

    def _correct_profiles(self, misses: Misses, can_rise: Array, priced: Array) -> Array:
        """Move the periods that are far from their levels, unless all are alike. Returns by stock whether any moved."""
        missed, allowed = misses.by_period, self._targets.allowed
        excess, raised = missed - allowed, self._direction > 0
        # A period that hardly misses anything lives on stock that is there anyway, unless its price was just raised.
        responds = self._targets.counted & (self.values > 0) & ((missed > 0.1 * allowed) | raised)
        up = can_rise & (excess > misses.tolerance)
        wasteful = (excess < -np.maximum(misses.tolerance, self._steps)) | (raised & (missed < 0.3 * allowed))
        down = responds & wasteful & (self._damping > 0.2)
        highest = np.where(up | responds, excess, -1).max(axis=1)
        lowest = np.where(self._targets.counted, excess, 1).min(axis=1)
        alike = highest - lowest <= misses.tolerance.min(axis=1)
        corrected = priced & (up | down).any(axis=1) & ~alike & (self._corrections < _MOST_CORRECTIONS)
        direction = corrected[:, None] * (up * 1.0 - down)
        self._damping = np.where(direction * self._direction < 0, self._damping / 2, self._damping)
        self._direction = np.where(direction != 0, direction, self._direction)
        factor = np.clip(missed / allowed, 1 / _LARGEST_STEP, _LARGEST_STEP) ** self._damping
        moved = (np.maximum(self._costs, self._charged) - self._floor) * factor / self._scale[:, None]
        self._profile = np.where(direction != 0, moved, self._profile)
        self._corrections += bool(corrected.any())
        return np.asarray(corrected)

    def _move_scales(self, ratio: Array, only_up: bool, restart: Array) -> None:
        """`ratio` is what each stock misses over what it may miss. Once a scale is enclosed, its range is halved."""
        scale, failed = self._scale, ratio > 1
        # The other prices have moved too, so what was enough before may be so no longer.
        self._enough = np.where(failed, np.where(self._enough > scale, self._enough, np.nan), scale)
        self._too_low = np.where(failed, scale, np.where(self._too_low < scale, self._too_low, np.nan))
        self._enough[restart] = self._too_low[restart] = np.nan
        step = np.clip(ratio, 1 / _LARGEST_STEP, _LARGEST_STEP)
        step = np.where(failed, np.maximum(step, 1.1) ** (2 if only_up else 1), np.minimum(step, 0.9))
        middle = np.sqrt(self._too_low * self._enough)
        following = np.where(np.isnan(middle), scale * step, middle)
        narrow = self._enough < _CLOSE_PRICES * self._too_low
        close = ~failed & (narrow | (ratio >= 1 - _CLOSE_SHARE) | ~self.values.any(axis=1) | only_up)
        following = np.where(failed & (narrow | only_up) & ~np.isnan(self._enough), self._enough, following)
        self._scale = np.where(close | restart, scale, following)
        self._wasteful = np.where(failed, self._wasteful, ratio < _WASTEFUL_SHARE)
        self.settled = bool((close & ~restart).all())
