"""What `fit` makes of a history."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pyomo_stochplan as sp
from pyomo_stochplan.demand.fitting.smoothing import smooth


@pytest.mark.filterwarnings("ignore:the history has .* wild")
@pytest.mark.parametrize(
    "kind", ["steady", "trend", "season", "autocorrelation", "drift", "shifts", "intermittent", "short", "gappy"]
)
def test_quantiles_cover_what_follows(synthetic, calibration, kind):
    history = synthetic(kind, 63, 2000 if kind == "short" else 512, seed=7)
    table = calibration.measure(history, levels=[0.95], step=5)  # a step of 4 would never meet some months
    assert table["fit coverage"].between(0.935, 0.99 if kind in ("intermittent", "short") else 0.97).all()
    if kind in ("trend", "season", "autocorrelation", "drift", "shifts"):
        assert table["fit loss"].sum() < table["textbook loss"].sum()
        assert table.loc[(3, 0.95), "textbook coverage"] < 0.91
    if kind in ("trend", "season", "autocorrelation", "drift"):  # on level shifts the two are about even
        assert table["fit loss"].sum() < table["smoothing loss"].sum()


def test_an_item_on_its_own_is_covered_too(synthetic):
    history = synthetic("mixed", 48, 80, seed=3)
    supply = np.array([sp.fit(history[name][:45], 3)[name].quantile(0.9, 3) for name in history]).T
    totals = history[45:].to_numpy().cumsum(axis=0)
    assert 0.86 < (totals <= supply)[~np.isnan(totals)].mean() < 0.96


@pytest.mark.parametrize("correlation", [-0.6, 0.0, 0.7])
def test_dependence_between_periods_is_counted(correlation):
    noise = lfilter([10], [1, -correlation], np.random.default_rng(0).standard_normal((150, 100)), axis=0)
    demands = sp.fit(200 + noise, 4, season=1).values()
    width = np.mean([demand.quantile(0.95, 4) - demand.quantile(0.05, 4) for demand in demands], axis=0)
    if correlation < 0:
        assert width[3] / width[0] < 1.5
    else:
        # The ratio for a known process is a floor: ours must also allow for not knowing the level.
        known = np.sqrt((np.cumsum(correlation ** np.arange(4)) ** 2).sum())
        assert known < width[3] / width[0] < 1.15 * known


def test_trend_and_season_are_followed_and_named():
    time = np.arange(84)
    means = {"flat": 100 + 0 * time, "rising": 100 + 3 * time, "waves": 100 + 50 * np.sin(time * np.pi / 6)}
    generator = np.random.default_rng(0)
    history = pd.DataFrame({name: generator.normal(mean[:72], 4) for name, mean in means.items()})
    fits = sp.fit(history.set_axis(pd.date_range("2019-01-01", periods=72, freq="MS")), 12)
    for name, mean in means.items():
        assert fits[name].expected(12) == pytest.approx(mean[72:], rel=0.1)
    assert fits.table["model"].tolist() == ["level", "level, trend", "level, season"]
    assert "season of 12" in repr(fits)


def test_past_forecasts_use_no_later_value(synthetic):
    values, spans = synthetic("mixed", 50, 16).to_numpy(), np.array([1, 3])
    full, cut = smooth(values, 12, spans)[0], smooth(values[:30], 12, spans)[0]
    np.testing.assert_allclose(full.total[14:31], cut.total[14:])  # a first cycle may be left out
    np.testing.assert_allclose(full.spread[:31], cut.spread)


def test_neither_order_nor_units_nor_horizon_change_the_fit(synthetic):
    history = synthetic("season", 40, 12) * 0.37
    fits, name = sp.fit(history, 7), history.columns[0]
    np.testing.assert_allclose(sp.fit(history.iloc[::-1, ::-1], 7)[name].quantiles, fits[name].quantiles, 1e-5)
    np.testing.assert_allclose(sp.fit(history * 1e-6, 7)[name].quantiles, fits[name].quantiles * 1e-6, 1e-5)
    np.testing.assert_allclose(sp.fit(history, 2)[name].quantiles, fits[name].quantiles[:2], 1e-5)


@pytest.mark.parametrize("value", [0, 100, 2.5])
def test_a_long_constant_history_is_certain(value):
    demand = sp.fit([value] * 40, 5)["item"]
    for level in (0.001, 0.999):
        assert demand.quantile(level, 5) == pytest.approx(value * np.arange(1, 6))


def test_one_observation_is_not_certain():
    assert sp.fit([100], 2)["item"].quantile(0.95, 2)[0] > 130


def test_an_idle_item_may_wake_if_others_did(synthetic):
    fits = sp.fit(synthetic("intermittent", 24, 300).assign(idle=0), 6)
    assert fits.table.loc["idle", "model"] == "no demand"
    assert fits["idle"].quantile(0.99, 6)[-1] >= 1


def test_missing_is_not_zero_and_neither_is_the_time_before_a_launch():
    sales = list(np.random.default_rng(0).poisson(1000, 12))
    fits = sp.fit({"stale": sales + [None] * 24, "new": [0] * 24 + sales}, 3, season=1)
    for demand in fits.values():
        assert demand.expected(3) == pytest.approx(1000, rel=0.05)
    assert fits["new"].quantile(0.95, 1) < min(1150, fits["stale"].quantile(0.95, 1))
    assert fits.table["missing"].tolist() == [24, 24]


@pytest.mark.parametrize(
    ("frequency", "season"),
    [("MS", 12), ("ME", 12), ("QS", 4), ("YS", 1), ("W", 52), ("4W", 13), ("D", 7), ("B", 5), ("h", 24)],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_give_the_season_and_skipped_ones_are_missing(frequency, season, zone):
    dates = pd.date_range("2021-03-01", periods=40, freq=frequency, tz=zone)
    history = pd.Series(np.random.default_rng(0).poisson(20, 40), dates, dtype=float, name="a")
    fits = sp.fit(history.drop(dates[[7, 8, 30]]), 2)
    history.iloc[[7, 8, 30]] = np.nan
    assert (fits.season, fits.table.loc["a", "missing"]) == (season, 3)
    assert fits == sp.fit({"a": history.to_numpy()}, 2, season=season)


def test_without_dates_the_season_is_found_in_the_values(synthetic):
    assert sp.fit(synthetic("season", items=10).to_numpy(), 1).season == 12
    assert sp.fit(synthetic("trend", items=10).to_numpy(), 1).season == 1


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ("sales.csv", "read_history"),
        ([], "is empty"),
        ({"a": [1, -2]}, "item 'a' in period 1 must not be negative"),
        ({"a": [1, np.inf]}, "must be finite"),
        ({"a": [1, "two"]}, "item 'a' in period 1 must be a number"),
        ({"a": [1, 2], "b": [None, None]}, "no value for item 'b'"),
        ({"a": [1, 2], "b": [1]}, "one value for each period and item"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), "more than one column named '1'"),
        (pd.Series([1, 2], pd.to_datetime(["2020-01-01"] * 2)), "more than one row"),
    ],
)
def test_a_bad_history_is_refused(history, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(history, 3)


def test_too_long_a_horizon_is_refused():
    with pytest.raises(sp.TooLargeError):
        sp.fit([1, 2, 3], 10**12)


@pytest.mark.parametrize("months", [18, 25, 26])
def test_a_common_season_seen_only_in_part_does_not_bias_the_quantiles(months):
    covered = []
    for phase in range(0, 12, 2):
        angle = (np.arange(-months, 3)[:, None] + phase) * np.pi / 6
        sales = np.random.default_rng(phase).poisson(50 + 45 * np.sin(angle), (months + 3, 60))
        fits = sp.fit(sales[:months], 3, season=12)
        covered.append(sales[months:].sum(axis=0) <= [own.quantile(0.95, 3)[-1] for own in fits.values()])
    assert np.mean(covered) > 0.93


def test_dates_as_text_are_put_in_order():
    months = pd.period_range("2022-01", periods=36, freq="M")
    rising = pd.DataFrame({"a": np.arange(36) * 10 + 100}, months)
    expected = sp.fit(rising, 3)["a"].expected(3)
    for labels in (months.astype(str), months.strftime("%Y-%m-01"), months.to_timestamp().date):
        assert sp.fit(rising.set_axis(labels)[::-1], 3)["a"].expected(3) == pytest.approx(expected)
    with pytest.raises(sp.InputError, match="oldest period first"):
        sp.fit(rising.set_axis(months.strftime("%b-%y"))[::-1], 3)
