"""The decomposition of a model that the user has added to or changed."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from instances import generators, pick
from plants import assert_rows_hold, catalogue, lot_sizing, small_plant, total_demand, with_source
from pyomo_stochplan.solving.decomposition.setups.setup_search import SetupSearch
from support import attempt, checks_at_least, model_for

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


def any_of(rng, component):
    return pick(rng, *component.values())


def warehouse(rng, m):
    room, b = rng.uniform(20, 80), m.plan
    m.room = pyo.Constraint(b.periods, rule=lambda m, t: sum(b.inventory[:, t]) <= room)


def few_setups(rng, m):
    if len(m.plan.setup):
        m.few = pyo.Constraint(expr=sum(m.plan.setup.values()) <= len(m.plan.setup) // 2 + 1)


def closing_stock(rng, m):
    m.closing = pyo.Constraint(expr=sum(m.plan.inventory[:, m.plan.periods.last()]) >= rng.uniform(0, 60))


def steady_output(rng, m):
    m.steady = pyo.Constraint(expr=pyo.inequality(5, sum(m.plan.production[:, :, 1]), pick(rng, 5, 30)))


def shifts(rng, m):
    m.shifts = pyo.Var(m.plan.periods, within=pick(rng, pyo.NonNegativeReals, pyo.NonNegativeIntegers))
    m.staffed = pyo.Constraint(m.plan.periods, rule=lambda m, t: sum(m.plan.production[:, :, t]) <= 12 * m.shifts[t])
    m.cost.expr += 5 * sum(m.shifts.values())


def frozen_order(rng, m):
    order = any_of(rng, m.plan.production)
    order.fix(0 if order.has_ub() else pick(rng, 0, 7))


def bounded_order(rng, m):
    order = any_of(rng, m.plan.production)
    if not order.has_ub():
        order.bounds = pick(rng, (0, 0), (0, 6), (4, None))


def given_setup(rng, m):
    if len(m.plan.setup):
        setup = any_of(rng, m.plan.setup)
        pick(rng, lambda: setup.fix(0), lambda: setup.fix(setup.ub), lambda: setup.setlb(setup.ub))()


def batch_limit(rng, m):
    if len(m.plan.setup):
        any_of(rng, m.plan.max_lot).set_value(9)


def given_stock(rng, m):
    stock = any_of(rng, m.plan.inventory)
    pick(rng, stock.fix, stock.setlb, stock.setub)(15)


def spot_market(rng, m):
    m.bought = pyo.Var(bounds=(0, 10))
    m.plan.inflow["a", 1] += pick(rng, m.bought, 4)
    m.cost.expr += 2 * m.bought


def dropped_row(rng, m):
    name = pick(rng, "within_capacity", "needs_setup", "covers_deficit")
    if m.plan.component(name) is not None and len(m.plan.component(name)):
        any_of(rng, m.plan.component(name)).deactivate()


def limited_backlog(rng, m):
    if m.plan.component("backlog") is not None:
        m.late = pyo.Constraint(expr=sum(m.plan.backlog.values()) <= 25)


def more_capacity(rng, m):
    for limit in m.plan.capacity.values():
        limit.set_value(limit.value * rng.uniform(0.9, 1.5))


def profit(rng, m):
    m.cost.expr, m.cost.sense = 500 - 2 * m.cost.expr, pyo.maximize


EDITS = (
    *(warehouse, few_setups, closing_stock, steady_output, shifts, frozen_order, bounded_order, given_setup),
    *(batch_limit, given_stock, spot_market, dropped_row, limited_backlog, more_capacity, profit),
)


def edited_model(seed):
    rng = np.random.default_rng(seed)
    problem = small_plant(rng, setups=rng.random() < 0.8)
    model = model_for(with_source(problem, 0, lot_multiple={"a": 4}) if rng.random() < 0.1 else problem)
    for edit in EDITS:
        if rng.random() < 0.2:
            edit(rng, model)
    return model


@checks_at_least(7)
@settings(max_examples=20)
@given(generators)
def test_an_edited_model_gets_a_valid_plan_and_bound(rng):
    seed = rng.integers(2**32)
    exact, model = attempt(edited_model(seed), method="milp"), edited_model(seed)
    try:
        result = attempt(model, method="decomposition", time_limit=600)
    except sp.UnsupportedError as refusal:
        assert any(words in str(refusal) for words in ("no item", "bill of materials", "components"))
        return False
    assert (exact is None) == (result is None)
    if result is not None:
        sign, slack = model.cost.sense.value, 3e-6 * abs(exact.objective) + 1e-6
        assert result.method == "decomposition", result.reason
        assert_rows_hold(model)
        assert pyo.value(model.cost) == pytest.approx(result.objective)
        assert not sign * (result.bound - exact.objective) > slack
        assert sign * (result.objective - exact.objective) >= -slack
        if result.status == "optimal":
            assert result.objective == pytest.approx(exact.objective, abs=slack)
        else:
            again = sp.solve(edited_model(seed), method="decomposition")
            assert again.objective == pytest.approx(exact.objective, abs=slack)
    return result is not None


def room_and_crew(b):
    names = [item.name for item in b.problem.items]
    b.room = pyo.Constraint(b.periods, rule=lambda b, t: sum(b.inventory[name, t] for name in names) <= 32 * len(names))
    b.crew = pyo.Constraint(b.periods, rule=lambda b, t: sum(b.setup[name, "line", t] for name in names[:20]) <= 16)


def test_rows_across_items_are_priced_with_the_capacities():
    problem = lot_sizing(60, 12)
    plan = sp.solve(problem, customize=room_and_crew, gap=0.01)
    assert (plan.method, plan.status) == ("decomposition", "optimal")
    assert "36 shared rows" in plan.reason
    assert plan.bound > sp.solve(problem, gap=0.01).objective
    assert plan.inventory.groupby("period").on_hand.sum().max() <= 32 * 60 + 1e-6
    assert sp.simulate(problem, plan, paths=1, seed=0).cost.mean * 12 == pytest.approx(plan.objective)


def test_a_few_items_with_rows_or_flows_of_their_own_do_not_switch_it_off():
    m = model_for(lot_sizing(60, 12, min_lot={"item 0": 400}))
    m.plan.production["item 1", "line", 5].setub(40)
    m.plan.inventory["item 2", 12].fix(100)
    m.bought = pyo.Var(bounds=(0, 100))
    m.plan.inflow["item 3", 6] += m.bought
    result = sp.solve(m, gap=0.003)  # the set-ups of one item are a percent of the cost, so the bound must count them
    assert (result.method, result.status) == ("decomposition", "optimal")
    assert "59 items" in result.reason
    assert_rows_hold(m)
    assert m.plan.solution().objective == pytest.approx(result.objective)


def test_a_models_lp_has_the_plan_and_the_prices_of_the_general_model():
    plans = []
    for method in ("milp", "decomposition"):
        m = model_for(catalogue(30, 12))
        m.quota = pyo.Constraint(expr=sum(m.plan.production[:, "source 2", :]) >= 8000)
        sp.solve(m, method=method)
        plans.append(m.plan.solution())
    exact, plan = plans
    assert plan.production.quantity.to_numpy() == pytest.approx(exact.production.quantity.to_numpy(), abs=1e-5)
    assert plan.shadow_prices.price.to_numpy() == pytest.approx(exact.shadow_prices.price.to_numpy(), abs=1e-7)


def test_a_row_that_leaves_no_plan_is_named():
    m = model_for(lot_sizing(60, 12, 0.5, setup_time=0))
    m.strike = pyo.Constraint(expr=sum(m.plan.production[:, :, 1]) <= 500)
    with pytest.raises(sp.InfeasibleError, match="take part in the conflict: strike") as caught:
        sp.solve(m)
    first = total_demand(m.plan.problem)[0]
    assert caught.value.shortfalls.shortfall.sum() == pytest.approx(first - 500)


def test_duals_are_left_to_the_general_model():
    m = model_for(catalogue(3, 4))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with pytest.raises(sp.UnsupportedError, match="asks for duals"):
        sp.solve(m, method="decomposition")


@checks_at_least(4)
@settings(max_examples=10)
@given(generators)
def test_the_bound_from_prices_alone_is_valid_for_an_edited_model(rng):
    seed = rng.integers(2**32)
    if (exact := attempt(edited_model(seed), method="milp")) is None:
        return False
    model = edited_model(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SetupSearch, "_solve_whole", lambda *_: None)
        try:
            result = sp.solve(model, method="decomposition", gap=1e3)
        except sp.UnsupportedError:
            return False
    assert not model.cost.sense.value * (result.bound - exact.objective) > 3e-6 * abs(exact.objective) + 1e-6
    return result.method == "decomposition"


def test_whole_numbers_of_the_users_own_get_the_optimum_of_the_general_model():
    def in_shifts(b):
        b.shifts = pyo.Var(b.periods, within=pyo.NonNegativeIntegers)
        b.staffed = pyo.Constraint(b.periods, rule=lambda b, t: sum(b.production[:, :, t]) <= 150 * b.shifts[t])
        b.charge("shifts", {t: 90 * b.shifts[t] for t in b.periods})

    exact, plan = (sp.solve(lot_sizing(3, 6, 0.6), method, customize=in_shifts) for method in ("milp", "decomposition"))
    assert (plan.method, plan.objective) == ("decomposition", pytest.approx(exact.objective))
