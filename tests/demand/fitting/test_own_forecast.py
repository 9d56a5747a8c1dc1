"""Calibrating a user's own forecast."""

import numpy as np
import pandas as pd
import pytest

import pyomo_stochplan as sp

NOISE = np.random.default_rng(0).normal(0, 10, (86, 1500))


def coverage(fits, future):
    supply = np.array([demand.quantile(0.9, len(future)) for demand in fits.values()]).T
    return (np.cumsum(np.asarray(future), axis=0) <= supply).mean(axis=1)


def test_a_promotion_that_only_the_forecast_knows_is_kept_and_bias_is_removed():
    plan = np.full((86, 1500), 100.0)
    plan[[20, 55, 82]] = 200
    demand = plan + (5 + NOISE) * np.sqrt(plan / 100)
    fits = sp.fit(demand[:80], 6, forecast=plan[80:], errors=(demand - plan)[40:80])
    means = np.mean([own.expected(6) for own in fits.values()], axis=0)
    assert means == pytest.approx(demand[80:].mean(axis=1), rel=0.03)
    assert coverage(fits, demand[80:]).mean() == pytest.approx(0.9, abs=0.04)
    assert set(fits.table["model"]) == {"own forecast"}


def test_one_step_errors_of_a_forecast_that_learns_give_what_errors_by_lead_give():
    walk = pd.DataFrame(1000 + NOISE.cumsum(axis=0))
    past, last = walk[:80], walk.iloc[[79] * 6]
    by_lead = sp.fit(past, 6, forecast=last, errors=[past.diff(lead) for lead in range(1, 7)])
    one_step = sp.fit(past, 6, forecast=last, errors=past.diff())
    assert one_step["0"].quantile(0.9, 6) == pytest.approx(by_lead["0"].quantile(0.9, 6))
    assert coverage(one_step, walk[80:]) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": None}, "go together"),
        ({"season": 4}, "season does not apply"),
        ({"forecast": {"shirt": [5]}}, "1 rows, but there are 2"),
        ({"forecast": {"shirt": [5, None]}}, "period 2 is missing"),
        ({"forecast": {"shirts": [5, 5]}}, "did you mean 'shirt'"),
        ({"errors": [1] * 5}, "only 4"),
        ({"errors": pd.Series([1.0], [9], name="shirt")}, "not a period of the history"),
        ({"errors": [np.nan]}, "no value for item 'shirt'"),
    ],
)
def test_bad_forecasts_and_errors_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit({"shirt": [4, 6, 5, 7]}, 2, **{"forecast": [5, 5], "errors": [1, -1], **options})
