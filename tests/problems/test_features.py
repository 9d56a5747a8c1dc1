"""Every fast path has decided about every field of the problems that it is given."""

import importlib
import pkgutil

import pytest

import pyomo_stochplan as sp
from pyomo_stochplan.problems.derived.features import NETWORK, PLANNING, Support, features_of
from support import single


def supports():
    for found in pkgutil.walk_packages(sp.__path__, "pyomo_stochplan."):
        if not found.name.endswith("__main__"):
            for name, value in vars(importlib.import_module(found.name)).items():
                if isinstance(value, Support):
                    yield f"{found.name}.{name}", value


def test_no_fast_path_has_left_a_field_undecided():
    found = dict(supports())
    assert len(found) >= 5
    assert {name: sorted(support.undecided) for name, support in found.items() if support.undecided} == {}
    for name, support in found.items():
        assert (support.supported | support.refused) <= features_of(*NETWORK), name
        assert not support.supported & support.refused, name


@pytest.mark.parametrize("refused", [frozenset(), frozenset(["Item.final_inventory"])])
def test_a_field_that_is_not_supported_is_an_obstacle_only_where_it_is_used(refused):
    support = Support(PLANNING, features_of(*PLANNING) - {"Item.final_inventory"}, refused)
    assert support.obstacle(single([1, 2])) == ""
    assert support.obstacle(single([1, 2], final_inventory=0)) == "item 'x' has `final_inventory`"
    assert bool(support.undecided) != bool(refused)


def test_a_subclass_that_names_a_field_of_items_own_is_warned():
    with pytest.warns(UserWarning, match="Product defines price"):

        class Product(sp.Item):
            price: float = 0.0
