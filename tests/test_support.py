"""The tests' own tools."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import checks_at_least


@pytest.mark.parametrize("least", [0, 5])
@checks_at_least(5)
@given(number=st.integers(0, 9))
def test_a_property_counts_the_examples_that_it_checked(least, number):
    return number >= least


def test_a_property_that_checks_too_little_fails():
    @checks_at_least(2)
    @given(st.integers(0, 9))
    def passes_over_all_but_one(number):
        return number == 3

    with pytest.raises(AssertionError, match="only 1 of 10 examples"):
        passes_over_all_but_one()
