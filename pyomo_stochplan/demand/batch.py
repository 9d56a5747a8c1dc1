"""Many items' demands evaluated together, one array operation for each kind of closed form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.arithmetic.closed_forms import Law, NormalLaw
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import closed_form
from pyomo_stochplan.demand.normal import Normal, independent_normal_laws

_METHODS = {"cdf": "cdf", "shortage": "expected_shortage"}


class DemandBatch:
    """The cumulative demands of several items. Arguments and results have the shape (..., items, periods)."""

    def __init__(self, demands: Sequence[Demand], periods: int) -> None:
        self.demands, self.periods = list(demands), periods
        groups: dict[type[Law], list[tuple[int, Law]]] = defaultdict(list)
        self._others: list[int] = []
        normals: dict[int, Normal] = {}
        for row, demand in enumerate(self.demands):
            if type(demand) is Normal and demand.cov is None:
                normals[row] = demand
            elif (law := closed_form(demand, periods)) is None:
                self._others.append(row)
            else:
                groups[type(law)].append((row, law))
        self._laws: list[tuple[Array, Law]] = []
        if normals:
            self._laws.append((np.array(list(normals)), independent_normal_laws(list(normals.values()), periods)))
        for kind, group in groups.items():
            stacked = kind(*(np.array(parameter) for parameter in zip(*(law for _, law in group))))
            self._laws.append((np.array([row for row, _ in group]), stacked))
        self.total = np.empty((len(self.demands), periods))
        """E[D_t]."""
        for rows, stacked in self._laws:
            self.total[rows] = stacked.mean
        for row in self._others:
            self.total[row] = np.cumsum(self.demands[row].expected(periods))
        self.mean = np.diff(self.total, prepend=0.0)
        """E[d_t]."""

    def subset(self, rows: Sequence[int] | Array) -> DemandBatch:
        """The batch of some of the items."""
        if len(rows) == len(self.demands):
            return self
        return DemandBatch([self.demands[row] for row in rows], self.periods)

    def normal(self) -> NormalLaw | None:
        """The law of all the items, if every one of them is normal or known."""
        if self._others or not self._laws:
            return None
        sd = np.empty(self.total.shape)
        for rows, law in self._laws:
            if not isinstance(law, NormalLaw):
                return None
            sd[rows] = law.sd
        return NormalLaw(self.total, sd)

    def _quantile_of(self, row: int, level: Array) -> Array:
        quantiles = [self.demands[row].quantile(levels, self.periods) for levels in level.reshape(-1, self.periods)]
        return np.reshape(quantiles, level.shape)

    def _apply(self, function: str, argument: Array) -> Array:
        result = np.empty(argument.shape)
        for rows, law in self._laws:
            result[..., rows, :] = getattr(law, function)(argument[..., rows, :])
        for row in self._others:
            if function == "quantile":
                result[..., row, :] = self._quantile_of(row, argument[..., row, :])
            else:
                result[..., row, :] = getattr(self.demands[row], _METHODS[function])(argument[..., row, :])
        return result

    def cdf(self, supply: Array) -> Array:
        """P(D_t <= S_t)."""
        return self._apply("cdf", supply)

    def shortage(self, supply: Array) -> Array:
        """L_t(S_t) = E[(D_t - S_t)+]."""
        return self._apply("shortage", supply)

    def quantile(self, level: Array) -> Array:
        """The smallest S with P(D_t <= S) >= level_t."""
        if not (level == 1).any():
            return self._apply("quantile", level)
        return np.stack([self._quantile_of(row, level[..., row, :]) for row in range(len(self.demands))], axis=-2)

    def unfilled(self, supply: Array, shift: Array | float = 0.0) -> Array:
        """L_t(S_t) - L_(t-1)(S_t): the expected demand of period t that is not met from stock.

        `shift` is added to each single period's demand.
        """
        now = supply - np.cumsum(shift + np.zeros(supply.shape), axis=-1)
        then = now + shift
        earlier = self.shortage(np.roll(then, -1, axis=-1))
        return self.shortage(now) - np.concatenate([np.maximum(-then[..., :1], 0), earlier[..., :-1]], axis=-1)
