"""Short ways to make the problems and models that tests need."""

import dataclasses
import functools
from pathlib import Path

import pyomo.environ as pyo

import pyomo_stochplan as sp

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"


def single(demand, periods=None, **options):
    """One item "x" from one source "plant". Each option goes to the item, the source or the problem that has it."""

    def taken(kind):
        return {field.name: options.pop(field.name) for field in dataclasses.fields(kind) if field.name in options}

    item = sp.Item("x", demand, **{"holding_cost": 1} | taken(sp.Item))
    return sp.PlanningProblem(periods or len(demand), [item], [sp.Source("plant", **taken(sp.Source))], **options)


def model_for(problem):
    """A model that minimises the cost of the problem's block, `plan`."""
    blocks = {
        sp.PlanningProblem: sp.PlanningBlock,
        sp.TwoStageProblem: sp.TwoStageBlock,
        sp.SupplyChain: sp.SupplyChainBlock,
    }
    m = pyo.ConcreteModel()
    m.plan = blocks[type(problem)](problem=problem)
    m.cost = pyo.Objective(expr=m.plan.cost)
    return m


def attempt(problem, **options):
    """The solution, or `None` if there is none."""
    try:
        return sp.solve(problem, **options)
    except sp.InfeasibleError:
        return None


def checks_at_least(count):
    """For a property test that may pass over an example: it returns `True` for each one that it really checked.

    Write this above `@given`. The test then fails if fewer than `count` examples were checked.
    """

    def decorate(test):
        examine, checked = test.hypothesis.inner_test, []

        @functools.wraps(examine)
        def counting(*args, **kwargs):
            checked.append(bool(examine(*args, **kwargs)))

        @functools.wraps(test)
        def counted(*args, **kwargs):
            checked.clear()
            test(*args, **kwargs)
            assert sum(checked) >= count, f"only {sum(checked)} of {len(checked)} examples were checked"

        test.hypothesis.inner_test = counting
        return counted

    return decorate
