"""What a window or a stage would lose is named, and a correct model gets no warning."""

import dataclasses
import warnings

import pyomo.environ as pyo
import pytest

import pyomo_stochplan as sp
from support import single

PROBLEM = single([2, 2, 12, 12, 3, 9], backorder_cost=20, unit_cost=1)
RUNS = {
    "window": lambda f: sp.simulate(PROBLEM, sp.RollingHorizon(3, customize=f), 1),
    "window of one": lambda f: sp.simulate(PROBLEM, sp.RollingHorizon(1, customize=f), 1),
    "long step": lambda f: sp.simulate(PROBLEM, sp.RollingHorizon(2, 2, f), 1),
    "rolling": lambda f: sp.simulate(dataclasses.replace(PROBLEM, customize=f), sp.RollingHorizon(3), 1),
    "rule": lambda f: sp.simulate(dataclasses.replace(PROBLEM, customize=f), sp.BaseStock(12), 1),
    "dynamic": lambda f: sp.tune(PROBLEM, sp.DynamicPolicy, customize=f),
}
each_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


def x(b, t):
    return b.production["x", "plant", t]


def lagged(lag):
    def customize(b):
        b.ramp = pyo.Constraint(
            [t for t in b.periods if t - lag in b.periods], rule=lambda b, t: x(b, t) <= x(b, t - lag) + 1
        )

    return customize


def charge_on_the_last_period(b):
    b.charge("late", {t: 3 * x(b, t - 1) for t in b.periods if t - 1 in b.periods})


def capacity_without_a_period(b):
    b.K = pyo.Var(within=pyo.NonNegativeReals)
    b.within = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) <= b.K)
    b.charge("plant", {t: 8 * b.K for t in b.periods if t == 1})


def budget(b):
    b.budget = pyo.Constraint(expr=sum(x(b, t) for t in b.periods) <= 30)


def only_one_side_carried(b):
    before = b.carry("made", {t: x(b, t) for t in b.periods}, 0)
    b.up = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) <= before[t] + 5)
    b.spare = pyo.Var(b.periods, bounds=(0, 99))
    b.down = pyo.Constraint(list(b.periods)[1:], rule=lambda b, t: x(b, t) + b.spare[t] >= x(b, t - 1) - 5)


@each_run
@pytest.mark.parametrize(
    ("customize", "named"),
    [
        (lagged(1), "constraint ramp .*carry"),
        (lagged(4), "constraint ramp .*carry"),
        (charge_on_the_last_period, r"charge\('late'\)"),
        (capacity_without_a_period, "variable K"),
        (budget, "constraint budget"),
        (only_one_side_carried, "constraint down"),
    ],
)
def test_what_is_lost_is_named(run, customize, named):
    with pytest.warns(sp.ModelWarning, match=named) as caught:
        run(customize)
    assert len([warning for warning in caught if warning.category is sp.ModelWarning]) == 1


@each_run
def test_a_missing_index_is_explained(run):
    def ramp(b):
        b.ramp = pyo.Constraint(
            b.periods, rule=lambda b, t: x(b, t) <= x(b, t - 1) + 1 if t > 1 else pyo.Constraint.Skip
        )

    with pytest.warns(sp.ModelWarning, match="ramp .*carry"), pytest.raises(KeyError):
        run(ramp)


def test_a_row_for_the_last_period_is_not_held_in_every_period_unawares():
    def at_the_end(b):
        b.closing = pyo.Constraint(expr=x(b, b.periods.last()) <= 1)

    for name in ("rolling", "rule", "dynamic"):
        with pytest.warns(sp.ModelWarning, match="closing .*begins or ends"):
            RUNS[name](at_the_end)


def carried_twice(b):
    earlier = b.carry("earlier", b.carry("made", {t: x(b, t) for t in b.periods}, 0), 0)
    b.ramp = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) <= earlier[t] + 5)


def carried_only_at_the_start(b):
    before, first = b.carry("made", {t: x(b, t) for t in b.periods}, 0), b.periods.first()
    b.at_start = pyo.Constraint(expr=x(b, first) <= before[first] + 5)
    b.later = pyo.Constraint(list(b.periods)[1:], rule=lambda b, t: x(b, t) <= x(b, t - 1) + 5)


def on_opening_stock(b):
    def opening(t):
        return b.initial_inventory["x"] if t == b.periods.first() else b.inventory["x", t - 1]

    b.charge("insurance", {t: 0.1 * opening(t) for t in b.periods})


def carried_budget(b):
    b.spent = pyo.Var(b.periods)
    before = b.carry("spent", b.spent, 0)
    b.adds_up = pyo.Constraint(b.periods, rule=lambda b, t: b.spent[t] == before[t] + x(b, t))
    b.budget = pyo.Constraint(expr=before[b.periods.first()] + sum(x(b, t) for t in b.periods) <= 35)


def by_period_and_machine(b):
    b.run, b.size = pyo.Var(b.periods, ["a", "b"], bounds=(0, 7)), pyo.Var()
    b.size.fix(1)
    b.split = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) == b.size * sum(b.run[t, :]))
    b.holiday = pyo.Constraint([t for t in b.periods if t == 4], rule=lambda b, t: x(b, t) <= 3)


@each_run
@pytest.mark.parametrize(
    "customize", [carried_twice, carried_only_at_the_start, on_opening_stock, carried_budget, by_period_and_machine]
)
def test_a_correct_model_gets_no_warning(run, customize):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.ModelWarning)
        assert run(customize).cost.mean > 0


def test_a_comparison_says_if_its_policies_pay_for_different_models():
    def tax(b):
        b.charge("tax", {t: x(b, t) for t in b.periods})

    policies = {"rolling": sp.RollingHorizon(2, customize=tax), "plan": sp.solve(PROBLEM, customize=tax)}
    with warnings.catch_warnings():
        warnings.simplefilter("error", sp.ModelWarning)
        sp.compare(PROBLEM, policies, paths=1)
    with pytest.warns(sp.ModelWarning, match="'rolling' pays the charge 'tax', and 'rule' does not"):
        sp.compare(PROBLEM, policies | {"rule": sp.BaseStock(12)}, paths=1)


def share_of_the_block(b):
    b.share = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) <= 60 / len(b.periods))


@pytest.mark.parametrize("run", ["rolling", "rule"])
@pytest.mark.parametrize(
    "customize, name",
    [
        (share_of_the_block, "share"),
        (lambda b: b.charge("tax", {t: 0.9**k * x(b, t) for k, t in enumerate(b.periods)}), "tax"),
        (lambda b: x(b, b.periods.first()).fix(2), "production"),
        (lambda b: b.inventory["x", b.periods.last()].setub(9), "inventory"),
    ],
)
def test_numbers_and_bounds_that_move_with_the_block_are_named(run, customize, name):
    with pytest.warns(sp.ModelWarning, match=f"{name}.* depends on where its block begins or ends"):
        RUNS[run](customize)


def test_a_big_m_may_depend_on_the_block():
    def customize(b):
        b.open = pyo.Var(b.periods, within=pyo.Binary)
        b.switch = pyo.Constraint(b.periods, rule=lambda b, t: x(b, t) <= 40 * len(b.periods) * b.open[t])
        b.charge("opening", b.open)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        RUNS["rule"](customize)
    assert not caught
