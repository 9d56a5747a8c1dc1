"""The inputs of a `ServiceLevelBlock`."""

import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"supply": 5}, "supply must be a variable"),
        ({"service": sp.SoftTarget(0.9)}, "a cost and not a constraint"),
        ({"service": None}, "random demand needs a service"),
    ],
)
def test_bad_input(changes, message):
    m = pyo.ConcreteModel()
    m.made = pyo.Var([1, 2])
    arguments = {"supply": list(m.made.values()), "demand": sp.Poisson(10), "service": sp.NoStockout(0.95)}
    with pytest.raises(sp.InputError, match=message):
        m.target = sp.ServiceLevelBlock(**arguments | changes)
