"""Make-to-order lot sizing and push-pull shipping. Every answer is checked against its reference value.

The push-pull baseline needs `pip install mdpsolver`. `--quick` leaves out the two largest make-to-order rows.
"""

import importlib.util
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pyomo_stochplan as sp
from harness import Row, main, peak_gb, timed
from pyomo_stochplan.models.make_to_order.problem import order_pmfs
from pyomo_stochplan.models.push_pull.solve import scaled
from stochplan_solvers.families import make_to_order, push_pull

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"
TABLE = list(pd.read_csv(REFERENCE / "push_pull_table1.csv").rename(columns={"lambda": "rate"}).itertuples())
LARGE = list(pd.read_csv(REFERENCE / "make_to_order_large.csv").itertuples())
SHAPE, TOLERANCE = (41, 41, 41), 1e-6


def check(found, expected):
    if not np.allclose(found, expected, rtol=0, atol=3e-6):
        raise AssertionError(f"found {found}, expected {expected}")


def push_pull_problem(row):
    return sp.PushPullProblem(row.rate, (row.mu1, row.mu2), (row.h1, row.h2), row.b, row.K)


def by_kernel(system, cost):
    found = push_pull.optimize(system, push_pull.starting_values(system, SHAPE), TOLERANCE / cost)
    return push_pull.greedy(system, found.values)


def for_mdpsolver(system):
    """The same truncated model as lists. Like ours, it ships only when stage two is empty and an order is open."""
    top1, top2, top3 = (size - 1 for size in SHAPE)
    waiting, chances = system.order_costs(SHAPE[2]).tolist(), [system.arrival, system.first, system.second]
    step2, step1 = SHAPE[2], SHAPE[1] * SHAPE[2]
    rewards, probabilities, columns = [], [], []
    for stock, there, orders in np.ndindex(SHAPE):
        earned, targets = [], []
        for lot in range(min(stock, top2) + 1 if there == 0 < orders else 1):
            n1, n2 = stock - lot, there + lot
            here = n1 * step1 + n2 * step2 + orders
            ordered, served = here + (orders < top3), here - (step2 + 1) * (n2 > 0 and orders > 0)
            earned += [
                -system.shipment * (lot > 0) - system.holding_1 * n1 - system.holding_2 * n2 - waiting[orders]
            ] * 2
            targets += [[ordered, here, served], [ordered, here + step1 * (n1 < top1), served]]
        rewards.append(earned)
        probabilities.append([chances] * len(targets))
        columns.append(targets)
    return {"rewards": rewards, "tranMatProbs": probabilities, "tranMatColumns": columns}


def by_mdpsolver(lists, parallel):
    import mdpsolver

    model = mdpsolver.model()
    model.mdp(**lists)
    model.solve(criterion="average", tolerance=TOLERANCE, parallel=parallel)
    ship, produce = np.divmod(np.reshape(model.getPolicy(), SHAPE), 2)
    return produce.astype(bool), ship.astype(np.int32)


def policy_cost(system, policy):
    probability, shipments, _ = push_pull.steady_state(system, *policy, lambda: False)
    stock_1, stock_2, _ = np.indices(SHAPE, sparse=True)
    rates = system.holding_1 * stock_1 + system.holding_2 * stock_2 + system.order_costs(SHAPE[2])
    return np.sum(probability * rates) + system.shipment * shipments


def against_mdpsolver(row):
    system = scaled(push_pull_problem(row))
    ours, policy = timed(partial(by_kernel, system, row.exact_optimal), 5)
    name = f"push-pull, row {row.Index + 1} of Table 1, 41³ states, to {TOLERANCE:g}"
    if importlib.util.find_spec("mdpsolver") is None:
        return Row(name, ours, note="mdpsolver is not installed")
    building, lists = timed(partial(for_mdpsolver, system))
    runs = [timed(partial(by_mdpsolver, lists, parallel)) for parallel in (False, True)]
    solving, theirs = min(runs, key=lambda run: run[0])
    check(policy_cost(system, policy), policy_cost(system, theirs))
    return Row(
        name,
        ours,
        building + solving,
        "mdpsolver, the faster of serial and parallel",
        f"{building:.2f} s of the baseline builds its input",
    )


def whole_table():
    for row in TABLE:
        problem = push_pull_problem(row)
        restricted = replace(problem, max_shipment=sp.tune(problem, sp.CappedShipment).quantity)
        linear = replace(problem, max_shipment=row.Q, shipment_cost=0, unit_shipping_cost=row.K / row.Q)
        found = [sp.solve(variant).objective for variant in (problem, restricted, linear)]
        check(found, [row.exact_optimal, row.exact_restricted_best_Q, row.exact_linear_at_Q])


def make_to_order_problem(row):
    if row.figure < 7:
        orders = stats.binom(int(row.n), float(Fraction(row.rho)))
    else:
        orders = stats.geom(float(1 - Fraction(row.alpha)), loc=row.k - 1)
    return sp.MakeToOrderProblem([orders] * row.N, row.s, row.h, row.p)


def large_row(index):
    """Run in a process of its own, so that the peak memory is this row's."""
    sp.evaluate(small := make_to_order_problem(LARGE[0]), sp.solve(small))
    row, problem = LARGE[index], make_to_order_problem(LARGE[index])
    seconds, solution = timed(partial(sp.solve, problem))
    check(solution.objective, row.exact_optimal)
    name = f"{solution.states / 1e6:.0f} million states"
    solved = Row(f"make-to-order, solve, {name}", seconds, note=f"peak memory {peak_gb():.2f} GB, Python included")
    seconds, performance = timed(partial(sp.evaluate, problem, sp.SilverMealRule()))
    check(performance.cost.mean, row.exact_silver_meal)
    return solved, Row(
        f"make-to-order, exact cost of Silver-Meal, {name}", seconds, note=f"peak memory {peak_gb():.2f} GB"
    )


def run():
    sp.solve(push_pull_problem(TABLE[0]))
    for index in (0, 1):
        yield against_mdpsolver(TABLE[index])
    yield Row("push-pull, all 18 rows of Table 1", timed(whole_table)[0], note="optimum, search for Q, and linear cost")
    for row in TABLE:
        check(sp.solve(replace(push_pull_problem(row), max_shipment=row.Q)).objective, row.exact_restricted_at_Q)

    row, problem, sizes = LARGE[2], make_to_order_problem(LARGE[2]), (62, 70, 54, 36)
    costs = problem.setup_cost, problem.holding_cost, problem.penalty_cost
    seconds, found = timed(partial(make_to_order.optimize, order_pmfs(problem), sizes, *costs, 1e-8), 3)
    check(found.high, row.exact_optimal)
    yield Row(f"make-to-order, kernel, {math.prod(sizes) / 1e6:.1f} million states", seconds, note="Figure 6")
    for row in (LARGE[2], LARGE[5]):
        problem = make_to_order_problem(row)
        seconds, solution = timed(partial(sp.solve, problem), 3)
        check(
            [solution.objective, sp.evaluate(problem, sp.SilverMealRule()).cost.mean],
            [row.exact_optimal, row.exact_silver_meal],
        )
        yield Row(
            f"make-to-order, solve, {solution.states / 1e6:.1f} million states", seconds, note=f"Figure {row.figure}"
        )

    year = sp.PeriodicPushPullProblem(52, sp.Poisson(10), 14, (1, 1), (1, 2), 10, 200)
    sp.solve(replace(year, periods=1))
    seconds, solution = timed(partial(sp.solve, year))
    yield Row("periodic push-pull, 52 periods of Poisson(10)", seconds, note=f"{solution.states:,} states a period")

    for index in () if "--quick" in sys.argv else (4, 3):
        # A fork server starts small; a process started from this one would inherit its peak memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            yield from pool.submit(large_row, index).result()


if __name__ == "__main__":
    main(run)
