"""From a demand history to a calibrated distribution for each item."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._progress import progress
from pyomo_stochplan.demand import calibration, own_forecast
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.history import as_table, find_season, regular, since_launch
from pyomo_stochplan.demand.quantile_law import LEVELS
from pyomo_stochplan.demand.smoothing import smooth
from pyomo_stochplan.errors import InputError

_CHUNK = 512
"""Items that are filtered together: few enough for their states to stay in the processor's cache."""
_INTERMITTENT = 0.25
"""The share of periods without demand from which on an item is described as intermittent."""


class Fits(dict[str, Demand]):
    """`{item: Demand}`, with an account of what was fitted.

    Attributes:
        season: The number of periods in a seasonal cycle; 1 for none.
        table: One row for each item. `model` describes the fit in words. `observations` and `missing` count periods
            (those before an item's launch are missing), and `zeros` is the share of observations without demand.
            `level` and `trend` are per period, `seasonality` is the range of the seasonal factors, and `smoothing` is
            the weight of the latest period. `mean` and `sd` describe the forecast of the next period before
            calibration, and `errors` is the number of past errors, the item's own and those of like items, that
            calibrate the longest span.
    """

    season: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table.to_string(max_rows=24, float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self.table.to_html(max_rows=24, float_format='{:.4g}'.format, border=0)}"

    def _title(self) -> str:
        season = f"a season of {self.season} periods" if self.season > 1 else "no season"
        return f"Fitted demand of {len(self):,} item{'s' * (len(self) != 1)}, with {season}"


def _describe(table: pd.DataFrame) -> list[str]:
    """Name the parts of each item's model that move its forecast by a good share of the noise."""
    if "trend" not in table:
        return ["own forecast"] * len(table)
    notable = table["sd"] / 2 + 1e-9 * table["level"]
    parts = {
        "trend": 12 * table["trend"].abs() > notable,
        "season": table["seasonality"] * table["level"] / 2 > notable,
        "short history": table["observations"] <= 6,
    }
    names = np.where(table["zeros"] >= _INTERMITTENT, "intermittent", "level").astype(object)
    for part, present in parts.items():
        names[present.to_numpy()] += f", {part}"
    return list(np.where(table["zeros"] == 1, "no demand", names))


def _table(items: pd.Index, values: Array, facts: list[dict[str, Array]], scores: calibration.Scores) -> pd.DataFrame:
    observations = (~np.isnan(values)).sum(axis=0)
    columns = {
        "observations": observations,
        "missing": len(values) - observations,
        "zeros": (values == 0).sum(axis=0) / observations,
        **{name: np.concatenate([part[name] for part in facts]) for name in facts[0]},
        "mean": scores.total[:, 0],
        "sd": scores.sd[:, 0],
    }
    table = pd.DataFrame(columns, index=items.rename("item"))
    table.insert(0, "model", _describe(table))
    return table


def fit(history: Any, periods: int, *, season: int | None = None, forecast: Any = None, errors: Any = None) -> Fits:
    """Fit each item's demand in the next periods, so that its quantiles hold as often as they say.

    The forecast follows level, trend and season. Its distribution comes from the errors that the same method made
    on the totals of 1, 2, 3, ... periods of the history, each forecast from the periods before it. So dependence
    between periods counts, and so does any bias. Like items pool their errors: fit them in one call.

    Args:
        history: A DataFrame with periods in rows and items in columns, as from `read_history`; or a dict of columns;
            or one item's values. NaN is a period whose demand is not known. An item whose history is in whole
            numbers gets demand in whole numbers.
        periods: The number of periods to describe, from the one after the history's last.
        season: The number of periods in a seasonal cycle; 1 for none. By default it follows from the history's dates,
            or from its values if it has no dates.
        forecast: Your own forecast, to be calibrated in place of ours: a row for each coming period, and the
            history's columns.
        errors: With `forecast`, its past errors (demand less forecast) one period ahead, in rows labelled like the
            history's; rows without labels are the latest periods. Better still, a list of such DataFrames for the
            forecasts that were made 1, 2, ... periods ahead.

    Returns:
        `{item: Demand}`. Its `table` says what was fitted for each item.
    """
    periods = whole(periods, "periods", minimum=1)
    table, calendar = regular(as_table(history, "history"))
    for name in table.columns[table.count().to_numpy() == 0][:1]:
        raise InputError(f"history has no value for item {name!r}: drop its column, or give it a demand of your own")
    if (forecast is None) != (errors is None):
        raise InputError("forecast and errors go together: a forecast is calibrated on its own past errors")
    if forecast is not None and season is not None:
        raise InputError("season does not apply to your own forecast")
    values, items = since_launch(table.to_numpy()), table.shape[1]
    if forecast is not None:
        season = 1
        coming, missed = own_forecast.future(forecast, table.columns, periods), own_forecast.past(errors, table)
    season = (calendar or find_season(values)) if season is None else whole(season, "season", minimum=1)
    spans, window = calibration.spans_for(periods), calibration.window_for(items, season)
    kept = items * (16.0 * len(LEVELS) * (periods + len(spans)) + 10.0 * min(window, len(values)) * len(spans))
    working = min(items, _CHUNK) * (16.0 * len(values) * (len(spans) + 12) + 32.0 * len(LEVELS) * periods)
    require_memory(kept + working + 1e3 * periods, f"fitting {items:,} items for {periods:,} periods")

    whole_units = (np.nan_to_num(values) % 1 == 0).all(axis=0)
    chunks = [slice(start, start + _CHUNK) for start in range(0, items, _CHUNK)]
    parts, facts = [], []
    with progress("Fitting", items, "item") as advance:
        for chunk in chunks:
            own = np.ascontiguousarray(values[:, chunk])
            if forecast is None:
                forecasts, described = smooth(own, season, spans)
            else:
                forecasts, described = own_forecast.replay(own, coming[:, chunk], missed[..., chunk], spans)
            parts.append(calibration.score(own, forecasts, spans, whole_units[chunk], window, periods))
            facts.append(described)
            advance(own.shape[1])
    scores = calibration.Scores(*(np.concatenate(arrays, axis=-2) for arrays in zip(*parts)))
    shapes, counts = calibration.shapes(scores, spans, season)

    fits = Fits()
    for chunk in chunks:
        quantiles = calibration.quantiles(scores.total[chunk], scores.sd[chunk], shapes[chunk], spans)
        fits.update(zip(table.columns[chunk], map(Fitted, quantiles, whole_units[chunk])))
    fits.season, fits.table = season, _table(table.columns, values, facts, scores).assign(errors=counts[:, -1])
    return fits
