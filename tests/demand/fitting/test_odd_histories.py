"""Sparse, new and discontinued items, and wild figures."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_stochplan as sp

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def monthly(**columns):
    table = pd.DataFrame(columns, dtype=float)
    return table.set_axis(pd.period_range("2020-01", periods=len(table), freq="M"))


def near(mean, periods=None, seed=0):
    return list(np.random.default_rng(seed).poisson(mean, periods))


def planned(demands, service, periods=12):
    """The cumulative supply of the cheapest plan, by item and period."""
    items = [sp.Item(name, demand, 1, service) for name, demand in demands.items()]
    plan = sp.solve(sp.PlanningProblem(periods, items, [sp.Source("plant", unit_cost=1)]))
    return plan.inventory["supply"].to_numpy().reshape(len(items), periods)


def fit_without_warning(*arguments, **options):
    with warnings.catch_warnings(action="error"):
        return sp.fit(*arguments, **options)


@pytest.mark.parametrize("company", [None, "intermittent", "mixed"])
@pytest.mark.parametrize("later_zeros", [0, 7, 30])
def test_one_sale(synthetic, company, later_zeros):
    history = monthly(part=[0] * (59 - later_zeros) + [5000] + [0] * later_zeros)
    if company:
        history = history.join(synthetic(company, 60, 64).set_axis(history.index))
    with pytest.warns(sp.ServiceWarning, match=f"'part': 5,000 in {history['part'].idxmax()} is its only sale"):
        demand = {"part": sp.fit(history, 12)["part"]}
    assert 0 < demand["part"].expected(12).sum() <= 5000
    assert planned(demand, sp.NoStockout(0.95)).max() <= 10_000
    assert 5000 <= planned(demand, sp.FillRate(0.98)).max() <= 15_000


@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_discontinued_item_is_not_planned(unit):
    fits = sp.fit(monthly(part=near(200, 12) + [0] * 24) * unit, 12)
    assert fits["part"].expected(12).sum() == 0
    assert planned(fits, sp.FillRate(0.98)).max() == 0
    assert fits.table.loc["part", "flag"] == "discontinued: no sale in the last 24 periods"


def test_demand_fades_with_a_run_of_zeros_and_returns_with_the_sales():
    years = [sp.fit(monthly(part=near(200, 24) + [0] * run), 12)["part"].expected(12).sum() for run in (0, 2, 4, 8)]
    assert years == sorted(years, reverse=True)
    assert years[-1] <= 200
    back = sp.fit(monthly(part=near(200, 24) + [0] * 18 + near(200, 4)), 3)
    assert back["part"].expected(3) == pytest.approx(200, rel=0.2)


@pytest.mark.parametrize(("cycle", "frequency"), [(12, "M"), (52, "W")])
def test_an_off_season_is_no_discontinuation(cycle, frequency):
    sales = near(np.tile(np.where(np.arange(cycle) < cycle // 3, 200, 0), 4))
    fits = sp.fit(pd.Series(sales, pd.period_range("2020-01", periods=4 * cycle, freq=frequency)), 3)
    assert fits["item"].expected(3) == pytest.approx(200, rel=0.25)
    assert fits.table.loc["item", "flag"] == ""


def test_a_launch_is_planned_at_its_rate_however_long_the_horizon():
    demand = sp.fit([0] * 100 + near(500, 4), 52, season=52)["item"]
    assert demand.expected(52).sum() == pytest.approx(52 * 500, rel=0.15)


def test_a_typing_error():
    sales = near(20, 48)
    sales[24] = 19_000
    with pytest.warns(sp.ServiceWarning, match="item 'part': 19,000 in 2022-01 is counted as") as caught:
        fits = sp.fit(monthly(part=sales), 12)
    assert [warning.filename for warning in caught] == [__file__]
    assert fits["part"].quantile(0.95, 1) <= 40
    assert fits.table.loc["part", "flag"].startswith("wild figure: 19,000 in 2022-01")
    assert fit_without_warning(monthly(part=sales), 1, limit_wild=False)["part"].expected(1) > 40


@pytest.mark.parametrize("places", [[0], [20], [46], [47], [10, 28], [30, 32]])
@pytest.mark.parametrize("factor", [0, 0.01, 10, 1000])
@pytest.mark.parametrize("unit", [1, 0.0137])
def test_wild_figures_anywhere_leave_the_quantiles_much_as_they_were(places, factor, unit):
    if places == [0] and factor < 1:
        places = [1]  # a low first figure is a launch
    clean = np.array(near(400 + 120 * np.sin(np.arange(48) * np.pi / 6)), dtype=float)
    dirty = clean.copy()
    dirty[places] = np.round(dirty[places] * factor)
    with pytest.warns(sp.ServiceWarning, match=f"has {len(places)} lone wild"):
        supply = sp.fit(monthly(part=dirty * unit), 3)["part"].quantile(0.95, 3)
    assert supply == pytest.approx(sp.fit(monthly(part=clean * unit), 3)["part"].quantile(0.95, 3), rel=0.2)


def test_a_wild_figure_among_sparse_sales_and_in_an_undated_season():
    sparse = np.array(near(0.5, 48)) * 3
    sparse[30] = 9000
    assert sp.fit(monthly(part=sparse), 1)["part"].quantile(0.95, 1) < 15
    waves = near(400 + 300 * np.sin(np.arange(72) * np.pi / 6))
    waves[30] = 400_000
    assert sp.fit(waves, 1).season == 12


def test_a_wild_figure_is_limited_in_an_own_forecast_s_errors_unless_it_was_foreseen():
    sales, forecast = np.array(near(100, 48), dtype=float), np.full(48, 100.0)
    sales[40] = 5000
    with pytest.warns(sp.ServiceWarning, match="5,000 in period 40"):
        assert sp.fit(sales, 1, forecast=[100], errors=sales - forecast)["item"].quantile(0.95, 1) < 130
    forecast[40] = 4900
    launch = fit_without_warning(sales, 1, forecast=[100_000], errors=sales - forecast)["item"]
    assert launch.expected(1) == pytest.approx(100_000, rel=0.05)


@pytest.mark.parametrize(("before", "after", "since"), [(20, 200, 2), (20, 200, 6), (2000, 200, 4), (2000, 20, 12)])
def test_a_shift_in_level_is_learnt(before, after, since):
    demand = fit_without_warning(monthly(part=near(before, 48 - since) + near(after, since)), 12)["part"]
    assert demand.quantile(0.5, 1) == pytest.approx(after, rel=0.5)
    assert after / 2 < demand.expected(12).mean() < 2 * after


@pytest.mark.parametrize("dated", [True, False])
def test_a_yearly_peak_is_learnt(dated):
    sales = near(np.tile([20] * 11 + [400], 4))
    demand = fit_without_warning(monthly(item=sales) if dated else sales, 12)["item"]
    assert demand.expected(12)[-1] == pytest.approx(400, rel=0.15)
    assert demand.expected(12)[:-1].max() < 40


def test_peaks_that_move_or_recur_or_are_shared_are_not_wild():
    easter, promoted, first_year = np.full(48, 50), np.full(48, 50), np.full(16, 50)
    easter[[3, 14, 27, 39]], promoted[[2, 9, 17, 37, 44]], first_year[10] = 900, 900, 900
    fit_without_warning(monthly(easter=near(easter), promoted=near(promoted)), 1)
    fit_without_warning(monthly(**{f"toy{seed}": near(first_year, seed=seed) for seed in range(4)}), 1)


@pytest.mark.parametrize("kind", ["steady", "trend", "season", "intermittent", "short", "gappy", "lumpy"])
def test_ordinary_figures_are_seldom_called_wild(synthetic, kind):
    flags = sp.fit(synthetic(kind, 48, 200), 1).table["flag"]
    assert flags.str.contains("wild").mean() <= 0.02


def test_the_table_flags_the_items_to_look_at():
    history = monthly(
        fine=near(50, 36),
        slow=near(0.6, 36),
        idle=[0] * 36,
        once=[0] * 30 + [4] + [0] * 5,
        twice=[0, 3] + [0] * 30 + [2, 0, 0, 0],
        new=[0] * 32 + near(80, 4),
        risen=[20] * 32 + [90] * 4,
        stale=near(50, 33) + [None] * 3,
    )
    fits = fit_without_warning(history, 3)
    assert fits.table["flag"].to_dict() == {
        "fine": "",
        "slow": "",
        "idle": "never sold",
        "once": "one sale: 4 in 2022-07",
        "twice": "few sales: only 2",
        "new": "new: only 4 figures",
        "risen": "shift in level: from about 20 to 90",
        "stale": "out of date: no figure for the last 3 periods",
    }
    assert "6 items to look at" in repr(fits)
    assert "once: one sale" in repr(fits)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.integers(12, 60), st.sampled_from([1, 0.37]))
def test_no_item_is_planned_at_more_than_ten_times_its_largest_total(synthetic, seed, months, unit):
    kinds = ("lumpy", "lifecycle", "intermittent", "peaks")
    history = pd.concat([synthetic(kind, 60, 12, seed) for kind in kinds], axis=1)[:months] * unit
    fits, sold = sp.fit(history, 12), history.any().to_numpy()
    largest = np.array([history.rolling(span).sum().max() for span in range(1, 13)]).T
    for service in (sp.FillRate(0.999), sp.NoStockout(0.9999)):
        assert (planned(fits, service) <= 10 * largest + 1e-6)[sold].all()


def test_a_fill_rate_does_not_chase_the_tail_into_a_quiet_period(synthetic):
    history = synthetic("peaks", 60, 150)
    fill, no_stockout = (
        sp.backtest(history, target, periods=12, lead_time=2).summary.loc["fit"]
        for target in (sp.FillRate(0.98), sp.NoStockout(0.95))
    )
    assert fill["achieved"] >= 0.98  # what is left over from each peak serves the quiet periods in full
    assert fill["on_hand"] < 1.2 * no_stockout["on_hand"]


def test_a_backtest_warns_once_with_the_history_s_own_labels():
    sales = near(20, 30)
    sales[10] = 19_000
    with pytest.warns(sp.ServiceWarning, match="'part': 19,000 in 2020-11") as caught:
        result = sp.backtest(monthly(part=sales, never=[None] * 30), periods=4)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.summary.loc["fit", "on_hand"] < 25


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([0, 0, 0, None, 1, 2, 20, 0.37, 1e-9, 5000, 1e12]), max_size=40),
    st.sampled_from([None, 1, 4, 7, 12]),
)
def test_any_history_gives_a_bounded_demand_and_no_numerical_warning(figures, season):
    figures = np.array([*figures, 1], dtype=float)
    demand = sp.fit(figures, 6, season=season)["item"]
    assert (demand.quantiles[:, -1] <= 10 * np.nanmax(figures) * np.arange(1, 7)).all()
