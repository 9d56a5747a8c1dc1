"""Big Ms that are too small for what the user has added are never the cause of a verdict."""

import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.solving.general import milp
from pyomo_stochplan.solving.general.big_m import big_ms_may_be_to_blame
from pyomo_stochplan.solving.general.compiled import Compiled
from support import model_for, single


def with_a_large_order(**source):
    m = model_for(single([1, 1], setup_cost=5, **source))
    m.order = pyo.Constraint(expr=m.plan.production["x", "plant", 2] >= 1e5)
    return m


def test_big_ms_are_cleared_only_if_the_model_has_no_plan_without_them():
    assert big_ms_may_be_to_blame(Compiled(with_a_large_order()))
    assert not big_ms_may_be_to_blame(Compiled(with_a_large_order(capacity=50)))


def test_a_model_is_not_infeasible_because_time_ran_out_before_its_big_ms_were_widened(monkeypatch):
    def out_of_time(optimizer):
        raise optimizer.clock.no_solution()

    monkeypatch.setattr(milp.Optimizer, "least_shortfall", out_of_time)
    with pytest.raises(sp.SolveError, match="time limit"):
        milp._closest(Compiled(with_a_large_order()), milp.SolveOptions(), Clock(1e-9))
    assert sp.solve(with_a_large_order()).objective == pytest.approx(10 + 1e5 - 1)
