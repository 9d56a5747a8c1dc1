"""From a demand history to a calibrated distribution for each item."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._progress import progress
from pyomo_stochplan.demand.arithmetic.quantile_law import LEVELS
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.fitting import calibration, own_forecast
from pyomo_stochplan.demand.fitting.ceilings import ceilings
from pyomo_stochplan.demand.fitting.error_scores import Scores, score, spans_for
from pyomo_stochplan.demand.fitting.fit_table import FittedHistory, count_of, fit_table, wild_figures_warning
from pyomo_stochplan.demand.fitting.history import as_table, find_season, regular, since_launch
from pyomo_stochplan.demand.fitting.origin import FitOrigin, note_origin
from pyomo_stochplan.demand.fitting.outliers import limit_wild_figures
from pyomo_stochplan.demand.fitting.smoothing import smooth
from pyomo_stochplan.errors import InputError, ServiceWarning

_CHUNK = 512
"""Items that are filtered together: few enough for their states to stay in the processor's cache."""
_OWN_FORECAST_HEADROOM = 5.0
"""However little an item has sold, its quantiles may reach this multiple of the user's own forecast."""
_FLAGS_SHOWN = 10


class Fits(dict[str, Demand]):
    """`{item: Demand}`, with an account of what was fitted.

    Attributes:
        season: The number of periods in a seasonal cycle; 1 for none.
        table: One row for each item. `model` describes the fit in words. `observations` and `missing` count periods
            (those before an item's launch are missing), and `zeros` is the share of observations without demand.
            `level` and `trend` are per period, `seasonality` is the range of the seasonal factors, and `smoothing` is
            the weight of the latest period. `mean` and `sd` describe the forecast of the next period before
            calibration, and `errors` is the number of past errors, the item's own and those of like items, that
            calibrate the longest span. `flag` says why a planner should look at the item, and is empty for most.
    """

    season: int
    table: pd.DataFrame

    def __repr__(self) -> str:
        figures = self.table.drop(columns="flag").to_string(max_rows=24, float_format="{:.4g}".format)
        flagged = self._flagged()
        lines = [self._title(), figures, *(f"{item}: {flag}" for item, flag in flagged.head(_FLAGS_SHOWN).items())]
        if len(flagged) > _FLAGS_SHOWN:
            lines.append(f"... and {len(flagged) - _FLAGS_SHOWN:,} more in the table's column 'flag'")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return f"<p>{self._title()}</p>{self.table.to_html(max_rows=24, float_format='{:.4g}'.format, border=0)}"

    def _flagged(self) -> pd.Series:
        return self.table.loc[self.table["flag"] != "", "flag"]

    def _title(self) -> str:
        season = f"a season of {self.season} periods" if self.season > 1 else "no season"
        title = f"Fitted demand of {count_of(len(self), 'item')}, with {season}"
        flagged = len(self._flagged())
        return f"{title}; {count_of(flagged, 'item')} to look at" if flagged else title


def _whole_units(values: Array) -> Array:
    return np.asarray((np.nan_to_num(values) % 1 == 0).all(axis=0))


def _season_of(values: Array) -> int:
    """The season of a history without dates. One wild figure can hide it, so a second look is taken without those."""
    season = find_season(values)
    return season if season > 1 else find_season(limit_wild_figures(values, 1, _whole_units(values)))


def wild_figures_in(history: pd.DataFrame, season: int | None) -> str | None:
    """The warning that `fit` would give for a checked history, if any."""
    given = since_launch(history.to_numpy())
    season, whole_units = season or _season_of(given), _whole_units(given)
    used = limit_wild_figures(given, season, whole_units)
    return wild_figures_warning(FittedHistory(history.index, history.columns, given, used, whole_units, season))


def _require_memory(history_shape: tuple[int, ...], periods: int, spans: int, window: int) -> None:
    rows, items = history_shape
    kept = items * (16.0 * len(LEVELS) * (periods + spans) + 10.0 * min(window, rows) * spans + 32.0 * rows)
    filtering = min(items, _CHUNK) * (16.0 * rows * (spans + 16) + 48.0 * len(LEVELS) * periods)
    limiting = 128.0 * rows * items
    needed = kept + max(filtering, limiting) + 1e3 * periods
    require_memory(needed, f"fitting {items:,} items for {periods:,} periods")


def _fitted(evidence: FittedHistory, periods: int, window: int, forecast: tuple[Array, Array] | None) -> Fits:
    """Forecast, score and calibrate. `forecast` is the user's own, with its errors."""
    items, spans, whole_units = len(evidence.items), spans_for(periods), evidence.whole
    chunks = [slice(start, start + _CHUNK) for start in range(0, items, _CHUNK)]
    parts, facts, on_sale = [], [], []
    with progress("Fitting", items, "item") as advance:
        for chunk in chunks:
            values = np.ascontiguousarray(evidence.used[:, chunk])
            if forecast is None:
                forecasts, described = smooth(values, evidence.season, spans)
            else:
                coming, errors = forecast
                forecasts, described = own_forecast.replay(values, coming[:, chunk], errors[..., chunk], spans)
            parts.append(score(values, forecasts, spans, whole_units[chunk], window, periods))
            facts.append(described)
            on_sale.append(forecasts.on_sale)
            advance(values.shape[1])
    scores = Scores(*(np.concatenate(arrays, axis=-2) for arrays in zip(*parts)))
    shapes, counts = calibration.shapes(scores, spans, evidence.season)

    fits = Fits()
    for chunk in chunks:
        total = scores.total[chunk]
        ceiling = ceilings(np.minimum(evidence.given[:, chunk], evidence.used[:, chunk]), whole_units[chunk], periods)
        if forecast is not None:
            ceiling = np.maximum(ceiling, _OWN_FORECAST_HEADROOM * total)
        quantiles = calibration.quantiles(total, scores.sd[chunk], shapes[chunk], spans, ceiling)
        fits.update(zip(evidence.items[chunk], map(Fitted, quantiles, whole_units[chunk])))
    columns = {name: np.concatenate([part[name] for part in facts]) for name in facts[0]}
    columns |= {"mean": scores.total[:, 0], "sd": scores.sd[:, 0], "errors": counts[:, -1]}
    fits.season, fits.table = evidence.season, fit_table(evidence, columns, np.concatenate(on_sale))
    return fits


def fit(
    history: Any,
    periods: int,
    *,
    season: int | None = None,
    forecast: Any = None,
    errors: Any = None,
    limit_wild: bool = True,
) -> Fits:
    """Fit each item's demand in the next periods, so that its quantiles hold as often as they say.

    The forecast follows level, trend and season. Its distribution comes from the errors that the same method made
    on the totals of 1, 2, 3, ... periods of the history, each forecast from the periods before it. So dependence
    between periods counts, and so does any bias. Like items pool their errors: fit them in one call.

    A lone wild figure, such as a typing error, is limited and named in a `ServiceWarning`. No quantile exceeds ten
    times the item's largest total over the same span, unless your own forecast or a very short history calls for it.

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
        limit_wild: Whether to limit lone wild figures. Pass `False` if they are real, and may come again.

    Returns:
        `{item: Demand}`. Its `table` says what was fitted for each item, and flags those that need a look.

    Examples:
        >>> demand = fit({"bolt": [20] * 36}, periods=3)["bolt"]
        >>> demand.quantile(0.95, 3).tolist()
        [20.0, 40.0, 60.0]
    """
    periods = whole(periods, "periods", minimum=1)
    table, calendar = regular(as_table(history, "history"))
    if len(empty := table.columns[table.count().to_numpy() == 0]):
        raise InputError(
            f"history has no value for item {empty[0]!r}: drop its column, or give it a demand of your own"
        )
    if (forecast is None) != (errors is None):
        raise InputError("forecast and errors go together: a forecast is calibrated on its own past errors")
    if forecast is not None and season is not None:
        raise InputError("season does not apply to your own forecast")
    if not isinstance(limit_wild, bool | np.bool_):
        raise InputError(f"limit_wild must be True or False, not {limit_wild!r:.60}")
    given, foreseen = since_launch(table.to_numpy()), None
    if forecast is not None:
        coming, missed = own_forecast.future(forecast, table.columns, periods), own_forecast.past(errors, table)
        season, foreseen = 1, given - np.nan_to_num(missed[0])  # without an error, a figure does no harm
    stated = calendar if season is None else whole(season, "season", minimum=1)
    season = stated or _season_of(given)
    window = calibration.window_for(given.shape[1], season)
    _require_memory(given.shape, periods, len(spans_for(periods)), window)

    whole_units = _whole_units(given)
    cycle = season if forecast is None else calendar or 1
    used = limit_wild_figures(given, cycle, whole_units, foreseen) if limit_wild else given
    evidence = FittedHistory(table.index, table.columns, given, used, whole_units, season)
    fits = _fitted(evidence, periods, window, None if forecast is None else (coming, missed + (used - given)))
    note_origin(fits, FitOrigin(table, stated, bool(limit_wild), forecast is not None))
    if limit_wild and (message := wild_figures_warning(evidence)):
        warnings.warn(message, ServiceWarning, stacklevel=2)
    return fits
