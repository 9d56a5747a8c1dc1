"""Demand and histories that cannot be used are refused, with the cause."""

import numpy as np
import pandas as pd
import pytest

import pyomo_stochplan as sp

SALES = pd.Series(np.arange(10.0, 22), range(1, 13))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sp.Normal(1, cov=[["a"]]), "square matrix of numbers"),
        (lambda: sp.Normal(1, cov=[[1, 0]]), "not of shape"),
        (lambda: sp.Normal(1, cov=[[1, np.nan], [np.nan, 1]]), "finite.*periods 1 and 2"),
        (lambda: sp.Normal(1, cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: sp.Scenarios([1, 2]), "a row for each path"),
        (lambda: sp.Item("x", {1: 5}), "cannot be a dict"),
        (lambda: sp.Poisson(3).cdf([np.inf]), "supply must be finite"),
        (lambda: sp.Poisson([1, 2]).expected(3), "describes 2 periods, not 3"),
        (lambda: sp.fit(pd.DataFrame(), 2), "history is empty"),
        (lambda: sp.fit(pd.Series([1, 2, 3], pd.to_datetime(["2024-01-01", None, "2024-03-01"])), 2), "without a date"),
        (lambda: sp.fit(SALES, 1, forecast=[20], errors=pd.Series([1.0, 2], [3, 3])), "more than one row for 3"),
    ],
)
def test_the_error_names_the_cause(make, cause):
    with pytest.raises(sp.InputError, match=cause):
        make()
