"""The fitted distribution's methods agree with each other, and with sums over its definition."""

import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_stochplan as sp
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.demand.fitted import Fitted, ordered_table

LEVELS = np.array(Fitted.levels)
PERIODS = 4


@st.composite
def tables(draw):
    """Any valid table, with atoms and with periods that add nothing."""
    generator = np.random.default_rng(draw(st.integers(0, 10_000)))
    steps = generator.exponential(draw(st.sampled_from([0.05, 1, 7])), (PERIODS, len(LEVELS)))
    steps *= generator.random(steps.shape) < draw(st.sampled_from([0.1, 0.6, 1]))
    quantiles = steps.cumsum(axis=1) * generator.random((PERIODS, 1)) + draw(st.sampled_from([-1, 0, 20]))
    return Fitted(ordered_table(quantiles), draw(st.booleans()))


def by_definition(demand, count=100_000):
    values = np.array([np.interp((np.arange(count) + 0.5) / count, LEVELS, row) for row in demand.quantiles]).T
    return np.ceil(values - 0.5) if demand.whole else values


@given(tables(), st.floats(-0.1, 1.1))
def test_closed_forms_match_the_definition(demand, share):
    values, top = by_definition(demand), demand.quantiles[:, -1]
    tolerance = 2e-5 * (1 + top.max())
    assert np.cumsum(demand.expected(PERIODS)) == pytest.approx(values.mean(axis=0), abs=tolerance)
    for supply in (share * top, np.round(share * top)):
        assert demand.cdf(supply) == pytest.approx((values <= supply + 1e-9).mean(axis=0), abs=2e-5)
        shortage = np.maximum(values - supply, 0).mean(axis=0)
        assert demand.expected_shortage(supply) == pytest.approx(shortage, abs=tolerance)


@given(tables(), st.sampled_from([0.01, 0.5, 0.93, 0.95, 0.99999]))
def test_a_quantile_is_the_least_supply_that_reaches_its_level(demand, level):
    supply = demand.quantile(level, PERIODS)
    assert (demand.cdf(supply) >= level - 1e-11).all()
    assert (demand.cdf(supply - (1 if demand.whole else 1e-6)) < level).all()


@given(tables())
def test_shortage_is_convex(demand):
    shortage = demand.expected_shortage(np.linspace(-2, demand.quantiles[:, -1] + 2, 500))
    assert np.diff(shortage, 2, axis=0).min() > -1e-9
    assert shortage[-1] == pytest.approx(0)


@given(tables())
def test_paths_never_fall_and_have_the_stated_totals(demand):
    paths = demand.sample(PERIODS, 10_000, seed=1)
    assert paths.min() >= 0
    for level in (0.1, 0.5, 0.95):
        supply = demand.quantile(level, PERIODS)
        assert (paths.cumsum(axis=1) <= supply + 1e-9).mean(axis=0) == pytest.approx(demand.cdf(supply), abs=0.02)


@given(tables(), tables())
def test_a_batch_gives_what_its_members_do(one, other):
    batch, supply = DemandBatch([one, sp.Poisson(2), other], PERIODS - 1), np.arange(18.0).reshape(2, 3, 3) / 2
    for row, demand in ((0, one), (2, other)):
        assert batch.shortage(supply)[:, row] == pytest.approx(demand.expected_shortage(supply[:, row]))
        assert batch.cdf(supply)[:, row] == pytest.approx(demand.cdf(supply[:, row]))
        assert batch.quantile(np.full((3, 3), 0.9))[row] == pytest.approx(demand.quantile(0.9, 3))


@pytest.mark.parametrize("kind", ["drift", "season", "intermittent"])
@pytest.mark.parametrize("unit", [1, 0.37])
def test_after_describes_the_later_periods_of_the_sampled_paths(synthetic, kind, unit):
    for demand in list(sp.fit(synthetic(kind, items=20) * unit, 8).values())[:4]:
        later, totals = demand.after(5), demand.sample(8, 40_000, seed=0)[:, 5:].cumsum(axis=1)
        supply = later.quantile(0.9, 3)
        assert later.horizon == 3
        assert (totals <= supply + 1e-9).mean(axis=0) == pytest.approx(later.cdf(supply), abs=0.02)


def test_single_periods_of_sampled_paths_vary_as_the_history_did():
    history = np.random.default_rng(0).poisson(50, (120, 30))
    paths = sp.fit(history, 6)["0"].sample(6, 5000, seed=0)
    assert paths.std(axis=0) == pytest.approx(np.sqrt(50), rel=0.25)
    assert abs(np.corrcoef(paths[:, 3], paths[:, 4])[0, 1]) < 0.25


def test_pmf_agrees_with_the_mean():
    demand = sp.fit([3, 5, 2, 4, 6, 1, 3, 4, 2, 5], 3)["item"]
    values, weights = demand.pmf()
    assert (weights.sum(), values @ weights) == pytest.approx((1, demand.expected(1)[0]))
    with pytest.raises(sp.UnsupportedError, match="not discrete"):
        dataclasses.replace(demand, whole=False).pmf()


def test_it_is_plain_data():
    demand = sp.fit([3, 5, 2, 4], 3)["item"]
    drawn = demand.sample(3, 5, seed=2)
    copy = pickle.loads(pickle.dumps(demand))
    assert copy == demand == Fitted(demand.quantiles.tolist(), whole=True)
    assert demand != dataclasses.replace(demand, whole=False)
    assert np.array_equal(copy.sample(3, 5, seed=2), drawn)
    with pytest.raises(sp.InputError, match="describes 3 periods, not 4"):
        demand.quantile(0.9, 4)


@pytest.mark.parametrize(
    ("quantiles", "message"),
    [
        ([[1, 2]], "a row of 31"),
        ("many", "rows of numbers"),
        ([LEVELS - 1], "between 0"),
        ([LEVELS * np.nan], "between 0"),
        ([LEVELS[::-1]], "must not fall"),
        ([LEVELS + 1, LEVELS], "must not fall"),
    ],
)
def test_a_bad_table_is_refused(quantiles, message):
    with pytest.raises(sp.InputError, match=message):
        Fitted(quantiles)
