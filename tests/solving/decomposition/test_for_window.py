"""Rolling horizons whose windows are solved by decomposition."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings

import pyomo_stochplan as sp
from instances import generators
from plants import lot_sizing, small_plant, total_demand
from pyomo_stochplan.control.policies.rolling import decomposed as many_items
from pyomo_stochplan.solving.decomposition import for_window as windows

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_stochplan.ServiceWarning")


@settings(max_examples=10)
@given(generators)
def test_windows_without_setups_get_the_decisions_of_the_general_method(rng):
    problem, costs = small_plant(rng, setups=False, components=False), []
    for wanted in (False, True):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(many_items, "is_wanted", lambda *_, wanted=wanted: wanted)
            costs.append(sp.simulate(problem, sp.RollingHorizon(3), paths=2, seed=0).cost.mean)
    assert costs[1] == pytest.approx(costs[0], rel=1e-7, abs=1e-7)


def test_each_window_starts_from_the_prices_of_the_last(monkeypatch):
    starts, found, solve_plant = [], [], windows.solve_plant

    def recorded(plant, settings, clock, ties, prices):
        starts.append(prices)
        found.append(solve_plant(plant, settings, clock, ties, prices))
        return found[-1]

    monkeypatch.setattr(windows, "solve_plant", recorded)
    problem = lot_sizing(100, 6, 1.0)
    run = sp.simulate(problem, sp.RollingHorizon(6, gap=0.003), paths=3, seed=0)
    assert starts[0] is None and len(starts) == 5  # the last window is small, and the three paths are the same
    assert starts[1].tolist() == found[0].open_prices[1:].tolist() and starts[1].any()
    whole = sp.solve(problem, gap=0.003)
    assert whole.bound <= run.cost.mean * 6 <= whole.objective * 1.01


def test_a_window_with_too_little_capacity_falls_short_by_no_more_than_it_must():
    problem = lot_sizing(60, 6, setup_time=0, capacity=[2000, *[20000] * 5])
    orders = sp.RollingHorizon(6, gap=0.01).orders(
        problem, period=1, inventory={item.name: 0 for item in problem.items}
    )
    assert total_demand(problem)[0] > 2000
    assert orders.quantity.sum() == pytest.approx(2000)


def test_a_path_gets_the_same_decisions_among_any_other_paths():
    problem = lot_sizing(50, 5, 0.6)
    random = {"demand": sp.Normal(90, 20), "service": sp.NoStockout(0.9)}
    problem = dataclasses.replace(problem, items=[dataclasses.replace(item, **random) for item in problem.items])
    demand = np.random.default_rng(0).normal(90, 20, (2, 5))
    policy, costs = sp.RollingHorizon(5, gap=0.01), []
    for paths in (demand, demand[:1], demand[1:]):
        costs.append(sp.simulate(problem, policy, demand={item.name: paths for item in problem.items}).cost.mean)
    assert costs[0] == pytest.approx((costs[1] + costs[2]) / 2, rel=1e-12)
