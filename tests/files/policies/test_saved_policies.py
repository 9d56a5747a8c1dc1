"""Plans and policies are saved and loaded, and a damaged file is refused before any kernel sees it."""

import base64
import copy
import dataclasses
import json
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_stochplan as sp
from support import ROOT
from weekly import MEANS, POLICIES, WEEKS, customized, shop, smooth_output, trained, week_by_week

FIXTURES = ROOT / "tests/files/format3"


def reloaded(policy, path):
    sp.save(policy, path)
    return sp.load(path)


def assert_same_result(one, other):
    assert type(one) is type(other)
    assert repr(one) == repr(other)
    names = [field.name for field in dataclasses.fields(one) if not field.name.startswith("_")]
    for name in [*names, *(["shadow_prices", "gap", "reference"] if isinstance(one, sp.Plan) else [])]:
        given, loaded = getattr(one, name), getattr(other, name)
        if isinstance(given, pd.DataFrame):
            pd.testing.assert_frame_equal(given, loaded, check_exact=True, check_index_type=False)
        elif isinstance(given, pd.Series):
            pd.testing.assert_series_equal(given, loaded, check_exact=True)
        elif isinstance(given, sp.Plan):
            assert_same_result(given, loaded)
        elif isinstance(given, dict):
            assert list(given) == list(loaded)
            for key in given:
                assert_same_result(given[key], loaded[key])
        else:
            assert given == loaded or (given != given and loaded != loaded)  # a bound may be NaN


@pytest.mark.parametrize("suffix", ["json", "toml"])
@pytest.mark.parametrize("name", POLICIES)
def test_what_is_loaded_gives_the_same_orders_and_tables(name, suffix, tmp_path):
    problem, policy = POLICIES[name]()
    loaded = reloaded(policy, tmp_path / f"policy.{suffix}")
    assert repr(loaded) == repr(policy)
    if isinstance(policy, sp.Plan):
        assert_same_result(policy, pickle.loads(pickle.dumps(loaded)))
    elif isinstance(policy, sp.DynamicPolicy):
        assert (loaded.cost, loaded.bound, loaded.reason) == (policy.cost, policy.bound, policy.reason)
        pd.testing.assert_frame_equal(loaded.history, policy.history)
    else:
        assert loaded == policy
    one, other = (sp.simulate(problem, each, paths=20, seed=0, traces=True) for each in (policy, loaded))
    pd.testing.assert_frame_equal(one.traces["orders"], other.traces["orders"])
    assert other.costs.to_dict() == approx(one.costs.to_dict())
    sp.save(loaded, tmp_path / f"again.{suffix}")
    assert (tmp_path / f"again.{suffix}").read_bytes() == (tmp_path / f"policy.{suffix}").read_bytes()


def other_plans():
    soft = sp.Item("x", sp.Normal(MEANS, 2), service=sp.SoftTarget(0.9))
    yield sp.PlanningProblem(WEEKS, [soft], [sp.Source("plant", capacity=20)], calendar="2027-01")
    fitted = sp.Item("none", sp.fit(MEANS * 3, 3)["item"], 1, sp.FillRate(0.9))
    yield sp.PlanningProblem(3, [fitted], [sp.Source("plant", setup_cost=5)])
    depot = sp.PlanningProblem(WEEKS, [sp.Item("product", MEANS, 1)])
    works = sp.TwoStageProblem([0] * WEEKS, sp.Stage(), sp.Stage(), sp.Shipping())
    freight = sp.Shipping(unit_cost=3, contracts=[sp.FixedCommitment(1)])
    yield sp.SupplyChain({"works": works, "depot": depot}, [sp.Lane("works", "depot", freight)])


@pytest.mark.parametrize("problem", list(other_plans()))
def test_plans_with_a_reference_fitted_demand_or_contracts(problem, tmp_path):
    plan = sp.solve(problem)
    assert_same_result(plan, reloaded(plan, tmp_path / "plan.json"))


def test_a_policy_for_the_long_run(tmp_path):
    item = sp.Item("x", sp.Poisson(5), holding_cost=1, lost_sale_cost=9, max_inventory=30)
    problem = sp.PlanningProblem(6, [item], [sp.Source("plant", lead_time=1)])
    policy = trained(problem, long_run=True)
    loaded = reloaded(policy, tmp_path / "policy.json")
    assert sp.evaluate(problem, loaded, long_run=True).cost == sp.evaluate(problem, policy, long_run=True).cost


def test_levels_keep_their_dates_and_labels(tmp_path):
    by_date = sp.BaseStock({"x": pd.Series([7, -np.inf, 9], pd.period_range("2026-12", periods=3, freq="M"))})
    loaded = reloaded(by_date, tmp_path / "rule.json")
    assert loaded.orders(shop(0, "2027-01"), 2, {"x": 0}).quantity.item() == 9
    by_name = sp.BaseStock(pd.Series(range(WEEKS), list("abcdefgh")))
    assert reloaded(by_name, tmp_path / "rule.json").orders(shop(0), 4, {"x": 0}).quantity.item() == 3


def test_a_loaded_policy_still_knows_the_customize_of_its_problem(tmp_path):
    loaded = reloaded(POLICIES["trained under customize"]()[1], tmp_path / "policy.json")
    with pytest.raises(sp.InputError, match="other customize"):
        loaded.orders(shop(0), 1, {"x": 0})


def test_the_rules_of_the_families(tmp_path):
    problem = sp.MakeToOrderProblem([sp.Poisson(1)] * 3, setup_cost=8, holding_cost=1, penalty_cost=3)
    rules = [sp.XTRule(2, 3), sp.RefinedXTRule(2, 3, problem=problem), sp.SilverMealRule(problem=problem)]
    rules += [sp.CyclicRule(2), sp.CappedShipment(3), sp.FixedShipment(4), sp.ProduceUpTo(0, 5), sp.ShipUpTo(1, 5)]
    for rule in rules:
        loaded = reloaded(rule, tmp_path / "rule.toml")
        assert (loaded, loaded.problem) == (rule, rule.problem)


def test_code_is_refused_with_the_cause(tmp_path):
    class Mine(sp.BaseStock):
        pass

    item = sp.Item("x", MEANS, 1)
    curved = sp.solve(sp.PlanningProblem(WEEKS, [item], [sp.Source("plant", capacity_cost=lambda load: load**2)]))
    for policy, cause in (
        (lambda state: 0, "not function: a file holds no code"),
        (sp.RollingHorizon(3, customize=smooth_output), "its customize is a function"),
        (sp.solve(customized()), "saved with its problem, and problem.customize cannot be saved"),
        (Mine(3), "Mine is a class of your own"),
        (curved, "saved with its problem, and .*capacity_cost cannot be saved: it is a function"),
    ):
        with pytest.raises(sp.StochplanError, match=cause):
            sp.save(policy, tmp_path / "policy.json")
    with pytest.raises(sp.InputError, match="to_excel"):
        sp.save(curved, tmp_path / "plan.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.json")), ids=lambda path: path.stem)
def test_files_of_format_3_keep_their_orders(path):
    """The fixtures are never written again. `orders.toml` has what each policy ordered when it was saved."""
    expected = tomllib.loads((FIXTURES / "orders.toml").read_text())[path.stem]
    asked, _ = week_by_week(sp.load(FIXTURES / "problems" / expected["problem"]), sp.load(path), expected["demand"])
    assert asked.tolist() == approx(expected["orders"], abs=1e-6)


def places_in(value, place=()):
    """The place of every table, list and single value of a file, but for those within lists of plain values."""
    yield place
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from places_in(entry, (*place, key))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from places_in(value[-1], (*place, len(value) - 1))


def load_changed(table, place, change, path):
    table = copy.deepcopy(table)
    owner = table
    for key in place[:-1]:
        owner = owner[key]
    if (value := change(owner[place[-1]])) is None:
        del owner[place[-1]]
    else:
        owner[place[-1]] = value
    path.write_text(json.dumps(table))
    return sp.load(path)


def with_values(array, change):
    kind = {"real": "<f8", "integer": "<i8"}[array["type"]]
    values = change(np.frombuffer(base64.b64decode(array["base64"]), kind).reshape(array["shape"]))
    return array | {"shape": list(values.shape), "base64": base64.b64encode(values.astype(kind).tobytes()).decode()}


def test_every_array_of_the_kernels_is_checked_for_its_shape_and_its_indices(tmp_path):
    table = json.loads((FIXTURES / "trained_that_carries.json").read_text())
    part = table["parts"][0]
    arrays = {(name,): part[name] for name in ("columns", "scales")}
    arrays |= {(t, name): a for t in ("decisions", "forms", "curves", "cuts", "bases") for name, a in part[t].items()}
    assert len(arrays) == 21
    for place, array in arrays.items():
        changes = [lambda v, axis=axis: np.delete(v, 0, axis) for axis in range(len(array["shape"]))]
        changes += [lambda v: v[None], lambda v: v * np.nan if v.dtype.kind == "f" else 0 * v - 2]
        changes += [lambda v: v + 10**6] if array["type"] == "integer" and place[-1] != "pivots" else []
        for change in changes:
            with pytest.raises(sp.InputError, match=r"policy.json: parts\[1\]"):
                load_changed(
                    table, ("parts", 0, *place), lambda a, c=change: with_values(a, c), tmp_path / "policy.json"
                )


@pytest.mark.parametrize("name", ["trained_that_carries", "plan_that_carries", "tuned_by_period"])
@pytest.mark.filterwarnings("ignore::pyomo_stochplan.errors.ServiceWarning")
def test_a_damaged_file_is_refused_or_still_runs(name, tmp_path):
    table, refused = json.loads((FIXTURES / f"{name}.json").read_text()), 0
    problem = sp.load(FIXTURES / "problems" / f"{name}.toml")
    changes = [None, "text", -1, 10**12, [], {}, [[1]], True]
    places = list(places_in(table))[1:]
    for number, place in enumerate(places):
        try:
            policy = load_changed(table, place, lambda _, k=number: changes[k % len(changes)], tmp_path / "policy.json")
            policy.orders(problem, 1, {"x": 0})
        except sp.StochplanError:
            refused += 1
    assert refused > 0.6 * len(places)


def test_a_newer_format_is_named(tmp_path):
    (tmp_path / "rule.json").write_text('{"format": 4, "policy": "BaseStock", "level": 3}')
    with pytest.raises(sp.InputError, match="a newer release"):
        sp.load(tmp_path / "rule.json")
