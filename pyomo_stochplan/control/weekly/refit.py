"""Updating fitted demand with the demand so far."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.backtest.forecasts import LEAST_KNOWN, AsAtStart
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.weekly.history import PastDemand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.fitting.fit import fit
from pyomo_stochplan.demand.fitting.origin import FitOrigin, origin_of


class _Updated(AsAtStart):
    """A demand as it looked at the start, but from the period `t` on as it looks today."""

    def __init__(self, at_start: Demand, t: int, today: Demand) -> None:
        super().__init__(at_start)
        self._t, self._today = t, today

    def after(self, elapsed: int) -> Demand:
        return self._today if elapsed == self._t else self.at_start.after(elapsed)


def _with_earlier(values: Array, earlier: Array, t: int) -> Array:
    """A history that ends `t` periods after an earlier one, with what only that one has put in front."""
    return np.concatenate([earlier[: max(len(earlier) + t - len(values), 0)], values])


def _fitted_again(columns: dict[str, Array], ahead: int, season: int | None, limit_wild: bool) -> dict[str, Demand]:
    """The fit of histories that end together, for those of them that have enough known values."""
    columns = {name: values for name, values in columns.items() if np.isfinite(values).sum() >= LEAST_KNOWN}
    if not columns:
        return {}
    rows = max(map(len, columns.values()))
    table = {name: np.pad(values, (rows - len(values), 0), constant_values=np.nan) for name, values in columns.items()}
    return fit(pd.DataFrame(table), ahead, season=season, limit_wild=limit_wild)


def _forecasts(
    t: int, past: PastDemand, ahead: int, origin: FitOrigin | None, names: dict[int, str]
) -> dict[str, Demand]:
    """New forecasts for stocks that were fitted together, under the names that they had in that fit."""
    columns = {name: past.by_stock[stock] for stock, name in names.items()}
    if origin is None:  # as after loading: the few periods since the start are no basis for a new fit
        longer = {name: values for name, values in columns.items() if np.isfinite(values[: len(values) - t]).any()}
        return _fitted_again(longer, ahead, past.season, True)
    if origin.own_forecast:
        return {}
    # Like items pool their errors, so all those of the first fit take part again.
    given = past.by_column | columns
    pooled = {
        str(name): _with_earlier(given[name], earlier, t)
        for name, earlier in zip(origin.history.columns, origin.history.to_numpy().T)
        if name in given
    }
    return _fitted_again(pooled, ahead, origin.season, origin.limit_wild)


def update_demand(system: System, t: int, past: PastDemand, ahead: int) -> list[int]:
    """Give the system's fitted demands a new forecast of `ahead` periods from `t`. Returns the stocks that got one."""
    groups: dict[FitOrigin | None, dict[int, str]] = defaultdict(dict)
    for stock in past.by_stock:
        if isinstance(demand := system.demands[stock], Fitted):
            origin, name = origin_of(demand) or (None, " / ".join(filter(None, system.stocks[stock])))
            if origin is not None and name in groups[origin].values():  # one fit serves stocks with separate histories
                origin = FitOrigin(origin.history[[name]], origin.season, origin.limit_wild, origin.own_forecast)
            groups[origin][stock] = name
    updated = []
    for origin, names in groups.items():
        forecasts = _forecasts(t, past, ahead, origin, names)
        for stock, name in names.items():
            if name in forecasts:
                system.demands[stock] = _Updated(system.demands[stock], t, forecasts[name])
                updated.append(stock)
    return updated
