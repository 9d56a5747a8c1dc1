"""The rule that a poorly trained policy is held against."""

import pyomo_stochplan as sp
from dynamic_support import dual
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.simple_rule import simple_rule


def rule_for(items, **options):
    return simple_rule(System(sp.PlanningProblem(3, items, [sp.Source("plant", capacity=9)])), RunOptions(**options))


def test_each_kind_of_system_gets_its_usual_rule():
    assert simple_rule(System(dual(3)), RunOptions()) == sp.tune(dual(3), sp.DualIndex)
    made = sp.Item("x", sp.Poisson(2), 1, backorder_cost=9, components={"part": 1})
    assert isinstance(rule_for([made, sp.Item("part", 0, 0.5)]), sp.EchelonBaseStock)


def test_no_rule_stands_in_for_a_users_model():
    items = [sp.Item("x", sp.Poisson(2), 1, backorder_cost=9)]
    assert isinstance(rule_for(items), sp.BaseStock)
    assert rule_for(items, customize=lambda block: None) is None
