"""Evaluating, simulating and tuning rules for a `MakeToOrderProblem`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, as_dict
from pyomo_stochplan._tolerances import POLICY_GAP, SUM_ERROR, TAIL_CHANCE, TINY
from pyomo_stochplan._workers import Advance
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem, forcing_level, order_pmfs
from pyomo_stochplan.models.make_to_order.result import BookRule, Decider, Prepared, prepared_for, reach_of, top_of
from pyomo_stochplan.models.make_to_order.rules import (
    CyclicRule,
    RefinedXTRule,
    SilverMealRule,
    XTRule,
    threshold_costs,
)
from pyomo_stochplan.models.make_to_order.solve import affordable_sizes
from pyomo_stochplan.models.mdp.counts import upper_end
from pyomo_stochplan.models.mdp.simulation import (
    Tally,
    ask,
    exactly,
    policy_of,
    refuse_where,
    replayed,
    require_class,
    run_paths,
    until_steady,
)
from pyomo_stochplan.models.mdp.solve import Monitor, monitored
from pyomo_stochplan.results.intervals import RareRates
from pyomo_stochplan.results.performance import Performance
from stochplan_solvers.families import make_to_order_renewal as renewal
from stochplan_solvers.families.make_to_order import Averages, encode, steady_state

_COSTS = ("setup", "holding", "penalty")
_DEFAULT_PERIODS = 1000
_HARMLESS_DRIFT = 0.05
"""A rule that works in cycles pays for a set-up more in one half of a run than in the other."""
_FINE_TAIL = 10 * TAIL_CHANCE
_FINE_STATES = 5e5
_MOST_CALLS = 2e7
_MOST_STEPS = 1_000_000
_DOUBLINGS = 6


@dataclass(frozen=True)
class _Function(BookRule):
    """A user's function of the order book."""

    function: Callable[[tuple[int, ...]], Any]

    def _prepare(self, problem: MakeToOrderProblem | None) -> Prepared:
        return self._decider

    def _decider(self, later: Sequence[Array]) -> Decider:
        def decide(first: Array, period: int = 1) -> Array:
            book = [first, *later]
            (cover,) = ask(self.function, book, ["cover"])
            refuse_where(cover > len(book), book, cover, f"covers {{}} periods, but the book has only {len(book)}")
            return cover

        return decide


def _rule(problem: MakeToOrderProblem, policy: object) -> BookRule:
    policy = policy_of(policy, (BookRule,), "a make-to-order rule, or a function of the order book")
    # A subclass that answers calls in its own way is a function like any other.
    rule: BookRule = policy if type(policy).__call__ is BookRule.__call__ else _Function(policy)
    reach_of(rule, problem)
    return rule


def _chain_averages(problem: MakeToOrderProblem, rule: BookRule, top: int, monitor: Monitor) -> Averages:
    """The averages from the rule's Markov chain, with r_1 followed up to `top`."""
    pmfs, reach = order_pmfs(problem), reach_of(rule, problem)
    # Orders beyond the rule's reach are independent of all it has done, so their classes act as one.
    pmfs = [*pmfs[: reach - 1], renewal.total(pmfs[reach - 1 :])]
    by_call = isinstance(rule, _Function)
    sized = partial(
        affordable_sizes, pmfs, top, advice="Simulate the rule instead.", bytes_per_book=300 if by_call else 100
    )
    sizes = sized(POLICY_GAP)[0]
    if by_call and math.prod(sizes) > _MOST_CALLS:
        raise UnsupportedError(
            f"an exact evaluation would call the function on {math.prod(sizes):,} order books, and the limit is "
            f"{_MOST_CALLS:,.0f}. Simulate it instead"
        )
    if not by_call and math.prod(sizes) < _FINE_STATES:
        sizes = sized(_FINE_TAIL)[0]
    decide, steps = prepared_for(rule, problem)(np.indices(sizes[1:], sparse=True)), iter(range(_MOST_STEPS))

    def actions(first: int) -> Array:
        monitor()
        return decide(first)

    averages = steady_state(pmfs, sizes, encode(actions, sizes), lambda: monitor() or next(steps, None) is None)
    if averages is None:
        raise UnsupportedError(
            f"the order book has not settled after {_MOST_STEPS:,} periods. Simulate the rule instead"
        )
    return averages


def _averages(problem: MakeToOrderProblem, rule: BookRule) -> Averages:
    if isinstance(rule, XTRule):
        return Averages(*threshold_costs(problem, rule.cover, rule.threshold)[1][:, -1])
    if isinstance(rule, CyclicRule):
        return renewal.cyclic_averages(order_pmfs(problem), rule.cycle)
    with monitored("Evaluating") as monitor:
        if not isinstance(rule, _Function):
            return _chain_averages(problem, rule, top_of(rule, problem), monitor)
        # Nothing is known of a function's actions for large r_1, so follow r_1 until it is all but never that large.
        first = forcing_level(problem) + upper_end(renewal.total(order_pmfs(problem)), _FINE_TAIL)
        for doubling in range(_DOUBLINGS + 1):
            averages = _chain_averages(problem, rule, first << doubling, monitor)
            if averages.edge <= 100 * _FINE_TAIL:
                return averages
    raise UnsupportedError(
        f"the rule lets {first << _DOUBLINGS:,} or more orders fall due, with probability {averages.edge:.2g}: "
        "its backlog may grow without limit. Simulate it instead"
    )


def _performance(problem: MakeToOrderProblem, averages: Averages) -> Performance:
    prices = problem.setup_cost, problem.holding_cost, problem.penalty_cost
    costs = {name: price * amount for name, price, amount in zip(_COSTS, prices, averages)}
    return exactly(costs, 1 - averages.behind, 1 - averages.missed / renewal.order_means(order_pmfs(problem)).sum())


def evaluate_make_to_order(problem: MakeToOrderProblem, policy: object, options: RunOptions) -> Performance:
    return _performance(problem, _averages(problem, _rule(problem, policy)))


def _best_pair(problem: MakeToOrderProblem) -> tuple[int, int]:
    """Every cover with every threshold up to Property 5.1's bound. Ties go to the least cover, then threshold."""
    economic_lot = math.sqrt(
        2 * problem.setup_cost * renewal.order_means(order_pmfs(problem)).sum() / problem.penalty_cost
    )
    largest = min(forcing_level(problem), 256 + math.ceil(min(economic_lot, 1e18)))
    while True:
        costs = np.array([threshold_costs(problem, cover + 1, largest)[0] for cover in range(len(problem.orders))])
        if largest >= min(costs.min() / problem.penalty_cost + 1, forcing_level(problem)):
            cover, threshold = np.argwhere(costs <= costs.min() * (1 + SUM_ERROR) + TINY)[0]
            return int(threshold) + 1, int(cover) + 1
        largest *= 2


def _best_cycle(problem: MakeToOrderProblem) -> int:
    """The shortest of the cheapest cycles, by branch and bound.

    Once a cycle covers the whole book, a longer one costs more in penalties and less in all else. So a range of cycles
    costs at least the penalties of its first and the other costs of its last.
    """
    pmfs, prices = order_pmfs(problem), np.array([problem.setup_cost, problem.holding_cost, problem.penalty_cost])
    costs: dict[int, Array] = {}

    def cost_of(cycle: int) -> float:
        costs[cycle] = prices * renewal.cyclic_averages(pmfs, cycle)[:3]
        return costs[cycle].sum()

    longest = len(pmfs)
    least = min(cost_of(cycle) for cycle in range(1, longest + 1))
    ranges: deque[tuple[int, int]] = deque()
    while costs[longest][2] < least:
        ranges.append((longest, 2 * longest))
        longest *= 2
        least = min(least, cost_of(longest))
    while ranges:
        first, last = ranges.popleft()
        if last - first > 1 and costs[first][2] + costs[last][:2].sum() < least:
            middle = (first + last) // 2
            least = min(least, cost_of(middle))
            ranges += [(first, middle), (middle, last)]
    return min(cycle for cycle, parts in costs.items() if parts.sum() <= least * (1 + SUM_ERROR))


def tune_make_to_order(problem: MakeToOrderProblem, policy_class: type, options: RunOptions) -> BookRule:
    require_class(policy_class, (XTRule, RefinedXTRule, SilverMealRule, CyclicRule), problem)
    if policy_class is SilverMealRule:
        return SilverMealRule(problem=problem)
    if policy_class is CyclicRule:
        return CyclicRule(_best_cycle(problem), problem=problem)
    return policy_class(*_best_pair(problem), problem=problem)


def _replayed_orders(problem: MakeToOrderProblem, options: RunOptions) -> Array:
    """Given orders, with the shape (periods, lead times, paths)."""
    lead_times = range(1, len(problem.orders) + 1)
    demand = as_dict(options.demand, "demand")
    if not isinstance(demand, Mapping | pd.DataFrame) or set(demand) != set(lead_times):
        raise InputError(f"demand must be a dict of {{lead time: orders}}, with the keys 1 to {len(lead_times)}")
    tables = [replayed(demand[i], f"demand with lead time {i}") for i in lead_times]
    if len(shapes := {table.shape for table in tables}) > 1:
        raise InputError(f"demand must have as many paths and periods for every lead time, not {sorted(shapes)}")
    if options.periods not in (None, tables[0].shape[1]):
        raise InputError(f"demand has {tables[0].shape[1]} values, but there are {options.periods} periods")
    return np.transpose(tables, (2, 0, 1))


def _run(
    problem: MakeToOrderProblem,
    rule: BookRule,
    replay: Array | None,
    periods: int,
    options: RunOptions,
    paths: range,
    generator: np.random.Generator,
    advance: Advance,
) -> Tally:
    """Each period, from an empty book: the orders arrive, the rule decides, and the book moves up."""
    classes, reach = len(problem.orders), reach_of(rule, problem)
    cdfs, ahead = [np.cumsum(pmf)[:-1] for pmf in order_pmfs(problem)], np.arange(classes)[:, None]
    book, late = np.zeros((classes, len(paths)), np.int64), np.zeros(len(paths), np.int64)
    tally, prepared = Tally.empty(len(_COSTS), len(paths)), prepared_for(rule, problem)
    for period in range(1, periods + 1):
        if replay is None:
            draws = generator.random(book.shape)
            arrived = np.array([np.searchsorted(cdf, row, side="right") for cdf, row in zip(cdfs, draws)])
        else:
            arrived = replay[period - 1, :, paths.start : paths.stop]
        book = book + arrived
        cover = prepared(list(book[1:reach]))(book[0], period)
        made = book * (ahead < cover)
        left = book - made
        costs = (
            problem.setup_cost * (cover > 0),
            problem.holding_cost * (ahead * made).sum(axis=0),
            problem.penalty_cost * left[0],
        )
        # An order counts towards the fill rate when it is made or, if it is not made in time, when it falls due.
        on_time, missed = made.sum(axis=0) - late * (cover > 0), left[0] - late * (cover == 0)
        tally.add_period([*costs, left[0] == 0, on_time, on_time + missed], period, options.warmup, periods)
        if options.traces:
            row = {"path": np.array(paths) + 1, "period": np.full(len(paths), period)}
            row |= {f"due_{i}": due for i, due in enumerate(book, 1)}
            tally.trace.append(row | {"cover": cover, "quantity": made.sum(axis=0), "cost": np.sum(costs, axis=0)})
        late, book = left[0], np.vstack([left[1:], np.zeros_like(late)])
        book[0] += late
        advance(len(paths))
    return tally


def _run_once(problem: MakeToOrderProblem, policy: object, options: RunOptions) -> tuple[Performance, Array]:
    replay = None if options.demand is None else _replayed_orders(problem, options)
    periods, paths = (options.periods or 0, options.paths) if replay is None else replay.shape[::2]
    run = partial(_run, problem, _rule(problem, policy), replay, periods, options)
    random = replay is not None or any(np.count_nonzero(pmf) > 1 for pmf in order_pmfs(problem))
    demands, price = problem.orders if replay is None else (), problem.penalty_cost
    rates = RareRates(price, 0.0, max(price, problem.holding_cost * len(problem.orders)), problem.setup_cost)
    return run_paths(run, _COSTS, paths, periods, options, rates=rates, random=random, demands=demands)


def simulate_make_to_order(problem: MakeToOrderProblem, policy: object, options: RunOptions) -> Performance:
    return until_steady(partial(_run_once, problem, policy), options, _DEFAULT_PERIODS, _HARMLESS_DRIFT)
