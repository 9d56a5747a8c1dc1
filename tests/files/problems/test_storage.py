import json
import os
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyomo_stochplan as sp
from files.saved_problems import BUILDERS, FORMAT_2_BUILDERS, no_bc, planning
from pyomo_stochplan.files.problems import schema
from pyomo_stochplan.files.problems.schema import CLASSES, PROBLEMS
from support import single

SAVED = Path(__file__).parents[1] / "format1"
TYPED = """
format = 1
periods = 2

[[items]]
name = "shirt"
demand = { type = "Poisson", mean = 10 }
service = { type = "NoStockout", level = 0.95 }
receipts = { 2 = 5 }

[[sources]]
name = "plant"
capacity = [8, "none"]
"""


def one_item(demand=5, **source):
    return sp.PlanningProblem(2, [sp.Item("shirt", demand, 1, backorder_cost=9)], [sp.Source("plant", **source)])


def loaded(folder, text, name="plan.toml", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return sp.load(folder / name)


@pytest.mark.parametrize("build", BUILDERS)
def test_files_of_format_1_still_load(build):
    assert sp.load(SAVED / f"{build.__name__}.toml") == build()


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize("build", FORMAT_2_BUILDERS)
def test_files_of_format_2_still_load(build, suffix):
    assert sp.load(SAVED.with_name("format2") / f"{build.__name__}{suffix}") == build()


def on_a_lane(shipping):
    return sp.SupplyChain({"a": one_item(), "b": one_item()}, [sp.Lane("a", "b", shipping)])


@pytest.mark.parametrize(
    ("problem", "version"),
    [
        (single([1], price=0, salvage_value=0), 1),
        (on_a_lane(sp.Shipping(unit_cost=[1, 2], usage=1)), 1),
        *((single([1], **{name: 2}), 2) for name in ("price", "salvage_value")),
        *((single([1], **{name: 0}), 2) for name in ("lost_sale_cost", "min_inventory")),
        (single([1], calendar="2027"), 2),
        (sp.TwoStageProblem([1], sp.Stage(), sp.Stage(), sp.Shipping(), calendar="2027"), 2),
        (on_a_lane(sp.Shipping(usage=2)), 2),
        (sp.ContractProblem(on_a_lane(sp.Shipping(unit_cost={"shirt": 1}, contracts=[sp.FixedCommitment(1)]))), 2),
    ],
)
def test_a_file_has_the_oldest_format_that_holds_it(problem, version, tmp_path):
    sp.save(problem, tmp_path / "p.toml")
    assert (tmp_path / "p.toml").read_text().startswith(f"format = {version}\n")
    assert sp.load(tmp_path / "p.toml") == problem


def test_json_of_format_1_still_loads():
    assert sp.load(SAVED / "planning.json") == planning()


@pytest.mark.parametrize("suffix", [".toml", ".JSON"])
@pytest.mark.parametrize("build", BUILDERS)
def test_round_trip(build, suffix, tmp_path):
    sp.save(build(), str(tmp_path / f"p{suffix}"))
    assert sp.load(tmp_path / f"p{suffix}") == build()
    assert len(list(tmp_path.iterdir())) == 1


def test_every_public_class_of_data_is_in_the_format():
    layers = ("problems.", "demand.")
    public = [name for name in sp.__all__ if getattr(sp, name).__module__.partition(".")[2].startswith(layers)]
    assert {name for name in public if is_dataclass(getattr(sp, name))} <= set(CLASSES)
    assert {type(build()).__name__ for build in BUILDERS} == set(PROBLEMS)


def test_a_fit_round_trips(tmp_path):
    (demand,) = sp.fit({"shirt": [3, 5.5, 4, 8, 2, 6, 5, 7, 4, 6, 3, 9]}, 2).values()
    sp.save(one_item(demand), tmp_path / "p.toml")
    assert sp.load(tmp_path / "p.toml") == one_item(demand)


@given(st.text(min_size=1).filter(str.strip), st.lists(st.floats(0, 1e15), min_size=2, max_size=2))
def test_any_name_and_number_round_trips(tmp_path, name, numbers):
    problem = sp.PlanningProblem(2, [sp.Item(name, numbers)], [sp.Source(name, [name], {name: numbers})])
    for path in (tmp_path / "p.toml", tmp_path / "p.json"):
        sp.save(problem, path)
        assert sp.load(path) == problem


@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "utf-16")])
def test_a_typed_file(tmp_path, end, encoding):
    item = sp.Item("shirt", sp.Poisson(10), service=sp.NoStockout(0.95), receipts={2: 5})
    expected = sp.PlanningProblem(2, [item], [sp.Source("plant", capacity=[8, None])])
    assert loaded(tmp_path, TYPED.replace("\n", end), encoding=encoding) == expected


def test_a_legacy_code_page_is_refused(tmp_path):
    with pytest.raises(sp.InputError, match=r"line 6: .* save the file as UTF-8"):
        loaded(tmp_path, TYPED.replace("shirt", "Café"), encoding="cp1252")


def test_saved_files_are_short(tmp_path):
    sp.save(one_item([3, 4.5]), tmp_path / "p.json")
    text = (tmp_path / "p.json").read_text()
    assert '"demand": [3, 4.5]' in text
    assert json.loads(text)["sources"] == [{"name": "plant"}]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("periods", "period", "plan.toml: 'period' is not a key of PlanningProblem; did you mean 'periods'?"),
        ("mean", "meen", "items['shirt'].demand: 'meen' is not a key of Poisson; did you mean 'mean'?"),
        ("capacity", "Capacity", "sources['plant']: 'Capacity' is not a key of Source; did you mean 'capacity'?"),
        ('"Poisson"', '"poisson"', "'poisson' is not a type; did you mean 'Poisson'?"),
        ('type = "Poisson"', 'typ = "Poisson"', "'typ' is not a key; did you mean 'type'?"),
        ('type = "Poisson",', "", "items['shirt'].demand: this table needs a `type`"),
        ('"Poisson"', "[1]", "[1] is not a type"),
        ('name = "plant"', "", "sources[1]: Source needs the key 'name'"),
        ("0.95", "95", "items['shirt'].service: NoStockout level must lie strictly between 0 and 1"),
        ("10 }", "1" + "0" * 400 + " }", "items['shirt'].demand"),
        ("{ 2 =", "{ two =", "items['shirt'].receipts: the key 'two' must be a number"),
        ("{ 2 =", '{ "2.0" = 1, 2 =', "the key '2' is given twice"),
        ('"Poisson", mean = 10', '"Discrete", probabilities = { 2.5 = 1 }', "needs quotes"),
        ("format = 1", "", "needs the key `format`"),
        ("format", "fromat", "did you mean 'format'?"),
        ("format = 1", "format = 3", "format is 3, but this release reads format 1 or 2; a newer release"),
        ("format = 1", 'format = 1\ntype = "Item"', "'Item' is not a type of problem"),
        ("periods = 2", "periods = ", "not valid TOML: Invalid value (at line 3"),
        ('"Poisson"', '"os.system"', "'os.system' is not a type"),
        ('"Poisson"', '"scipy.stats.describe"', "'describe' is not a distribution of scipy.stats"),
        ('"Poisson", mean', '"scipy.stats.lognorm", s = 1, scal', "did you mean 'scale'?"),
        ('"Poisson", mean', '"scipy.stats.lognorm", scale', "lognorm takes each of ['s', 'loc'] once"),
        ('"Poisson", mean = 10', '"scipy.stats.lognorm", s = "1"', "must be numbers"),
    ],
)
def test_mistakes_are_named_with_their_place(tmp_path, old, new, message):
    with pytest.raises(sp.InputError) as caught:
        loaded(tmp_path, TYPED.replace(old, new))
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": 1, "format": 1}', "twice"), ("[1]", "`format`"), ("", "not valid JSON"), ("[" * 10**5, "too deeply")],
    ids=range(4),
)
def test_bad_json(tmp_path, text, message):
    with pytest.raises(sp.InputError, match=message):
        loaded(tmp_path, text, "plan.json")


def test_code_is_refused_on_save(tmp_path):
    @dataclass(frozen=True, eq=False)
    class Poisson(sp.Poisson):
        pass

    for problem, message in [
        (one_item(capacity_cost=lambda load: load**2), r"sources\['plant'\].capacity_cost .* function"),
        (one_item(Poisson(3)), r"items\['shirt'\].demand .* Demand class of your own"),
        (one_item(stats.rv_discrete(values=([1, 2], [0.5, 0.5]))()), "not a named distribution"),
    ]:
        with pytest.raises(sp.UnsupportedError, match=message):
            sp.save(problem, tmp_path / "p.toml")
    with pytest.raises(sp.InputError, match="needs a problem"):
        sp.save(sp.Poisson(3), tmp_path / "p.toml")
    with pytest.raises(sp.InputError, match=r"\.toml or \.json"):
        sp.save(one_item(), tmp_path / "p.yaml")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    sp.save(no_bc(), tmp_path / "p.toml")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*p\.toml"):
        sp.save(replace(no_bc(), total=1), tmp_path / "p.toml")
    assert [sp.load(path) for path in tmp_path.iterdir()] == [no_bc()]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and modes")
def test_links_and_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real.toml", tmp_path / "link.toml"
    real.touch(0o600)
    link.symlink_to(real)
    sp.save(no_bc(), link)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, sp.load(real)) == (True, 0o600, no_bc())


def test_the_size_limit():
    with pytest.raises(sp.TooLargeError, match="limit"):
        sp.load(SAVED / "planning.toml", max_megabytes=0.001)


def test_a_site_without_a_type_is_a_planning_problem(tmp_path):
    path = tmp_path / "chain.toml"
    path.write_text('format = 1\ntype = "SupplyChain"\n[sites.a]\nperiods = 2\nitems = [{name = "x"}]\n')
    assert sp.load(path) == sp.SupplyChain({"a": sp.PlanningProblem(2, [sp.Item("x")])})


@pytest.mark.parametrize("build", BUILDERS)
def test_format_1_is_written_as_the_first_release_wrote_it(build, tmp_path):
    sp.save(build(), tmp_path / "p.toml")
    assert (tmp_path / "p.toml").read_text("utf-8") == (SAVED / f"{build.__name__}.toml").read_text("utf-8")


Rates = float | dict[str, dict[int, float]]


@dataclass(frozen=True)
class Item(sp.Item):
    """An item as a later release might have it."""

    rates: "Rates" = 0
    spare: "sp.Source | None" = None
    calendar: "OnlyForTheTypeChecker | None" = None  # noqa: F821


def test_a_new_field_needs_no_code_in_the_schema(monkeypatch):
    monkeypatch.setattr(sp, "Item", Item)
    assert schema.encode(Item("a"), "", None) == {"type": "Item", "name": "a"}
    item = Item("a", rates={"7": {2: 0.5}}, spare=sp.Source("b"))
    table = schema.encode(item, "", None)
    assert table == {"type": "Item", "name": "a", "rates": {"7": {"2": 0.5}}, "spare": {"name": "b"}}
    assert schema.decode_object(table, "", None) == item
