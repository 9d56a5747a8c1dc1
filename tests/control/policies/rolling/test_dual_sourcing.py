"""Yildirim, Tan and Karaesmen's experiment and propositions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_stochplan as sp
from support import REFERENCE, single

ROWS = list(pd.read_csv(REFERENCE / "dual_sourcing.csv").itertuples())
TARGET = sp.NoStockout(0.95)
rows = pytest.mark.parametrize("row", ROWS, ids=lambda r: f"{r.subcontract_cost}-{r.holding_cost}-{r.capacity}")


def problem_of(row, periods=100):
    sources = [
        sp.Source("plant", unit_cost=4, capacity=row.capacity),
        sp.Source("partner", unit_cost=row.subcontract_cost),
    ]
    return sp.PlanningProblem(periods, [sp.Item("x", sp.Poisson(10), row.holding_cost, TARGET)], sources)


@rows
def test_rolling_horizon_exactly(row):
    result = sp.evaluate(problem_of(row), sp.RollingHorizon(10), long_run=True)
    assert result.cost.mean == approx(row.exact_rolling_total, abs=1e-6)
    assert result.costs["production"] == approx(row.exact_rolling_production, abs=1e-6)
    assert result.costs["holding"] == approx(row.exact_rolling_holding, abs=1e-6)
    assert 100 * result.by_source.share["plant"] == approx(row.exact_rolling_inhouse_pct, abs=1e-6)
    assert result.no_stockout.mean == approx(row.exact_rolling_service, abs=1e-6)


@rows
def test_threshold_rule_exactly(row):
    result = sp.evaluate(problem_of(row), sp.Threshold(row.paper_S, row.paper_Z), long_run=True)
    assert result.cost.mean == approx(row.exact_threshold_total, abs=1e-6)
    assert result.no_stockout.mean == approx(row.exact_threshold_service, abs=1e-6)


@rows
def test_best_threshold_rule(row):
    best = sp.tune(problem_of(row), sp.Threshold, long_run=True)
    assert best == sp.Threshold(row.best_S, row.best_Z)
    result = sp.evaluate(problem_of(row), best, long_run=True)
    assert (result.cost.mean, result.no_stockout.mean) == approx((row.best_total, row.best_service), abs=1e-6)


@rows
def test_simulation_covers_the_exact_figures(row):
    """54 intervals in all, so each is at 99.9%."""
    problem = problem_of(row, 400)
    for policy, cost, service in (
        (sp.RollingHorizon(10), row.exact_rolling_total, row.exact_rolling_service),
        (sp.Threshold(row.paper_S, row.paper_Z), row.exact_threshold_total, row.exact_threshold_service),
    ):
        result = sp.simulate(problem, policy, paths=400, warmup=50, seed=1, confidence=0.999)
        assert result.cost.low < cost < result.cost.high
        assert result.no_stockout.low < service < result.no_stockout.high


@pytest.mark.parametrize(("lead_time", "level"), [(0, 15), (1, 28), (2, 39)])
def test_rolling_is_a_base_stock_rule_path_by_path(lead_time, level):
    """Proposition 1 is the first case, and Proposition 2 the others."""
    problem = single(sp.Poisson(10), 60, service=TARGET, lead_time=lead_time, initial_inventory=level, unit_cost=4)
    rolling, rule = (
        sp.simulate(problem, p, 50, seed=3, traces=True) for p in (sp.RollingHorizon(10), sp.BaseStock(level))
    )
    for name in ("orders", "inventory"):
        pd.testing.assert_frame_equal(rolling.traces[name], rule.traces[name], check_exact=True)
    assert np.array_equal(rolling.path_costs, rule.path_costs)
    for long_run in (True, False):
        assert sp.tune(
            single(sp.Poisson(10), 20, service=TARGET, lead_time=lead_time), sp.BaseStock, long_run=long_run
        ) == sp.BaseStock(level)


def test_without_a_subcontractor_a_third_of_the_windows_fall_short():
    problem = single(sp.Poisson(10), 300, service=TARGET, capacity=12, unit_cost=4)
    share = sp.evaluate(problem, sp.RollingHorizon(10), long_run=True).short_windows
    assert share == approx(1 / 3, abs=0.04)
    assert sp.simulate(problem, sp.RollingHorizon(10), 400, 100, seed=0).short_windows / (400 * 200) == approx(
        share, abs=0.02
    )


def test_a_dual_index_beats_rolling_when_lead_times_differ():
    sources = [sp.Source("fast", unit_cost=6), sp.Source("slow", unit_cost=4, lead_time=2)]
    problem = sp.PlanningProblem(50, [sp.Item("x", sp.Poisson(10), 4, TARGET)], sources)
    rule = sp.evaluate(problem, sp.tune(problem, sp.DualIndex, long_run=True), long_run=True)
    assert rule.no_stockout.mean >= 0.95
    assert rule.cost.mean == approx(68, abs=1)
    assert sp.evaluate(problem, sp.RollingHorizon(10), long_run=True).cost.mean == approx(77, abs=1)
