"""Demand as a few values."""

import numpy as np
import pytest

import pyomo_stochplan as sp
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import joint_cells, law_of


@pytest.mark.parametrize("groups", [(0, 0, 0), (0, 1, 0)])
def test_cells_keep_every_mean_and_never_overstate_a_convex_cost(groups):
    demands = [sp.Poisson(4), sp.Gamma(6, 3), sp.Discrete({0: 0.9, 20: 0.1})]
    laws = [law_of(demand, 1) for demand in demands]
    chances, shares = joint_cells(laws, np.array([1.0, 2.0, 0.5]), np.array(groups), 12)
    means = np.array([table @ law.values for table, law in zip(shares, laws)])
    assert means @ chances == pytest.approx([4, 6, 2])
    totals = np.add.outer(np.add.outer(laws[0].values, 2 * laws[1].values), 0.5 * laws[2].values)
    true = np.einsum("ijk,i,j,k", np.maximum(totals - 20, 0), *(law.chances for law in laws))
    assert 0.95 * true < np.maximum(np.array([1, 2, 0.5]) @ means - 20, 0) @ chances <= true
