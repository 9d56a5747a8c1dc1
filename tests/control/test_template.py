"""A renumbered window against one that is built anew. This also watches the Pyomo internals that renumbering uses."""

import io
import weakref

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from pytest import approx

import pyomo_stochplan as sp
from customizations import customization
from instances import generators, pick
from pyomo_stochplan.control.policies.rolling import builder as windows
from support import single

PLANT = single(sp.Normal(10, 3), 14, backorder_cost=4, capacity=13, overtime_cost=1, lead_time=1, unit_cost=2)
LOTS = single(sp.Poisson(5), 14, lost_sale_cost=6, min_inventory=1, setup_cost=4, lot_multiple=3)
ROAD = sp.Shipping(0, 1, lead_time=1, capacity=30, contracts=[sp.CapacityOption(0.1, 0.3, quantity=6)])
CHAIN = sp.SupplyChain(
    {"plant": PLANT, "shop": single(sp.Poisson(3), 14, backorder_cost=9)}, [sp.Lane("plant", "shop", ROAD)]
)


@pytest.mark.parametrize("problem", [PLANT, LOTS, CHAIN])
def test_customize_cannot_tell_a_renumbered_window_from_a_new_one(problem, monkeypatch):
    def printed():
        seen, blocks = [], []

        def customize(b):
            text = io.StringIO()
            b.pprint(ostream=text)
            seen.append((text.getvalue(), b.periods.last(), b.periods.prev(b.periods.last(), 0), hasattr(b, "note")))
            blocks.append(weakref.ref(b))  # one object for each block, which does not keep it
            site = b.site["plant"] if problem is CHAIN else b
            b.note, b.extra = "left behind", pyo.Var(b.periods, bounds=(0, 1))
            site.inflow["x", b.periods.first()] += b.extra[b.periods.first()]
            site.production["x", "plant", b.periods.first()].setub(50)
            b.charge("extra", b.extra)

        sp.simulate(problem, sp.RollingHorizon(3, customize=customize), 1, seed=0)
        return seen, len(set(map(id, blocks)))

    renumbered, few = printed()
    monkeypatch.setattr(windows, "can_be_renumbered", lambda model: False)
    anew, many = printed()
    assert renumbered == anew
    assert few <= 7 < many


@settings(max_examples=12)
@given(generators)
def test_renumbered_windows_cost_what_new_ones_do(rng):
    problem = pick(rng, PLANT, CHAIN)
    policy = sp.RollingHorizon(4, pick(rng, 1, 2), customization(rng, problem, integers=False))
    renumbered = sp.simulate(problem, policy, 3, seed=0).path_costs
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "can_be_renumbered", lambda model: False)
        patch.setattr(windows, "signature", lambda model: None)
        assert renumbered == approx(sp.simulate(problem, policy, 3, seed=0).path_costs)
