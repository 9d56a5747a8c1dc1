"""Evaluating, simulating and tuning policies for a `PeriodicPushPullProblem`."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, is_sequence, text_index
from pyomo_stochplan._memory import require_time
from pyomo_stochplan._progress import progress
from pyomo_stochplan._tolerances import FINEST_GAP, POLICY_GAP, RARE_CHANCE
from pyomo_stochplan._workers import Advance, interruptibly
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.models.mdp.simulation import (
    Tally,
    ask,
    counted_periods,
    exactly,
    period_table,
    policy_of,
    refuse_where,
    replayed,
    require_class,
    run_paths,
)
from pyomo_stochplan.models.mdp.solve import monitored
from pyomo_stochplan.models.push_pull.periodic_problem import STATE, PeriodicPushPullProblem
from pyomo_stochplan.models.push_pull.periodic_solve import (
    Decide,
    ceilings,
    follow,
    induction_seconds,
    period_data,
    shape_for,
    solve_form,
)
from pyomo_stochplan.models.push_pull.result import PeriodicPushPullPolicy, periodic_actions, require_in_table
from pyomo_stochplan.models.push_pull.rules import KINDS, LevelRestriction, Restriction, table_of
from pyomo_stochplan.results.intervals import RareRates
from pyomo_stochplan.results.performance import Performance
from stochplan_solvers.families.periodic_push_pull import COST_NAMES, Form, Period, advance, induct


def _ask(function: Callable[..., Any], state: Sequence[Array], period: int) -> tuple[Array, Array]:
    produce, ship = ask(lambda key: function(key, period), state, ["produce", "ship"])
    refuse_where(ship > state[0], state, ship, f"ships {{}} in period {period}, which is more than stage one has")
    return produce, ship


def _decider(problem: PeriodicPushPullProblem, policy: object) -> Decide:
    usage = "a solved periodic policy, one of the four restricted forms, or a function of the state and the period"
    policy = policy_of(policy, (PeriodicPushPullPolicy, Restriction), usage)
    if isinstance(policy, Restriction):
        policy = table_of(policy, problem)
    if not isinstance(policy, PeriodicPushPullPolicy):
        return partial(_ask, policy)
    require_in_table(policy, problem.start, problem.periods)
    return partial(periodic_actions, policy)


def _refuse_long_run(options: RunOptions) -> None:
    if options.long_run:
        raise UnsupportedError("a PeriodicPushPullProblem has a finite horizon; PushPullProblem is the long-run model")


def evaluate_periodic(problem: PeriodicPushPullProblem, policy: object, options: RunOptions) -> Performance:
    _refuse_long_run(options)
    counted_periods(problem.periods, options.warmup)
    periods, decide, rows = period_data(problem), _decider(problem, policy), []
    with monitored("Evaluating") as monitor:
        for elapsed, (weights, outcome, _) in enumerate(follow(problem, periods, decide)):
            demand = np.flatnonzero(periods[elapsed].pmf)
            parts = *(cost * problem.discount**elapsed for cost in outcome.costs), outcome.state[2] == 0
            rows.append([np.sum(weights * part) for part in (*parts, demand - outcome.missed, demand)])
            monitor()
    *costs, fine, met, wanted = np.mean(rows[options.warmup :], axis=0)
    fill_rate = met / wanted if wanted else 1.0
    return exactly(dict(zip(COST_NAMES, costs)), fine, fill_rate, by_period=period_table(np.array(rows)))


def _run(
    problem: PeriodicPushPullProblem,
    periods: Sequence[Period],
    decide: Decide,
    replay: Array | None,
    options: RunOptions,
    paths: range,
    generator: np.random.Generator,
    report: Advance,
) -> Tally:
    state: Sequence[Array] = [np.full(len(paths), count) for count in problem.start]
    tally = Tally.empty(len(COST_NAMES), len(paths))
    for elapsed, period in enumerate(periods):
        if replay is None:
            demand = np.searchsorted(np.cumsum(period.pmf)[:-1], generator.random(len(paths)), side="right")
        else:
            demand = replay[paths.start : paths.stop, elapsed]
        produce, ship = decide(state, elapsed + 1)
        outcome = advance(period, state, produce, ship, demand)
        costs = [cost * problem.discount**elapsed for cost in outcome.costs]
        rows = [*costs, outcome.state[2] == 0, demand - outcome.missed, demand]
        tally.add_period(rows, elapsed + 1, options.warmup, len(periods))
        if options.traces:
            row = {"path": np.array(paths) + 1, "period": np.full(len(paths), elapsed + 1)} | dict(zip(STATE, state))
            tally.trace.append(
                row | {"produce": produce, "ship": ship, "demand": demand, "cost": np.sum(costs, axis=0)}
            )
        state = outcome.state
        report(len(paths))
    return tally


def _replayed_demand(given: Any, periods: int) -> Array:
    """Given demand, with a row for each path. It may stand under any one name."""
    named = isinstance(given, Mapping) or (isinstance(given, pd.DataFrame) and periods > 1)
    if (named or text_index(given)) and len(names := list(given.keys())) == 1 and is_sequence(given[names[0]]):
        given = given[names[0]]
    replay = replayed(given, "demand")
    if replay.shape[1] != periods:
        raise InputError(f"demand has {replay.shape[1]} values, but there are {periods} periods")
    return replay


def simulate_periodic(problem: PeriodicPushPullProblem, policy: object, options: RunOptions) -> Performance:
    if options.periods not in (None, problem.periods):
        raise InputError(f"periods is {options.periods}, but the problem has its own horizon of {problem.periods}")
    replay = None if options.demand is None else _replayed_demand(options.demand, problem.periods)
    periods, paths = period_data(problem), options.paths if replay is None else len(replay)
    run = partial(_run, problem, periods, _decider(problem, policy), replay, options)
    price = float(np.mean(problem.backorder_cost))
    random = replay is not None or any(np.count_nonzero(period.pmf) > 1 for period in periods)
    lasts, making = (problem.periods + 1) / 2, sum(float(np.max(cost)) for cost in problem.unit_costs)
    holding = max(float(np.max(cost)) for cost in problem.holding_costs)
    rates = RareRates(price, lasts * holding, lasts * price + making, float(np.max(problem.shipment_cost)))
    demands = [problem.demand] if replay is None else []
    return run_paths(run, COST_NAMES, paths, problem.periods, options, rates=rates, random=random, demands=demands)[0]


def tune_periodic(problem: PeriodicPushPullProblem, policy_class: type, options: RunOptions) -> Restriction:
    """Solve for every parameter up to well beyond both the optimal policy's stock and the best parameter found."""
    require_class(policy_class, list(KINDS), problem)
    _refuse_long_run(options)
    if options.warmup:
        raise UnsupportedError("the restricted forms are optimised over the whole horizon, so tune takes no warmup")
    periods, free = period_data(problem), solve_form(problem, Form(), POLICY_GAP)
    kind, paired, usual = KINDS[policy_class], issubclass(policy_class, LevelRestriction), 0
    for weights, outcome, received in follow(problem, periods, partial(periodic_actions, free.policy)):
        usual = int(np.max(np.maximum(outcome.state[0], received) * (weights > RARE_CHANCE), initial=usual))
    useful = ceilings(problem, periods, Form())[0]
    candidates = usual**2 / 2 if paired else usual
    seconds = candidates * induction_seconds(periods, list(free.limits.values()))
    require_time(seconds, f"trying {candidates:,.0f} policies", "Count in larger units.")
    best, cheapest, level = Form(kind, 0, usual), math.inf, 0 if paired else 1
    with progress(f"Tuning {policy_class.__name__}", unit="policy") as tried:
        while level <= min(1.25 * max(usual, best.level) + 2, useful + 1):
            for point in range(max(level, 1) if paired else 1):
                form = Form(kind, point, level)
                stock_1, stock_2, backlog = free.limits.values()
                wanted = max(stock_1, level), max(stock_2, level + usual), backlog
                limits = [int(min(pair)) for pair in zip(wanted, ceilings(problem, periods, form))]
                values = deque(induct(periods, problem.discount, shape_for(limits, 0), form, interruptibly), maxlen=1)[
                    0
                ][0]
                if (cost := values[tuple(problem.start)]) < cheapest * (1 - FINEST_GAP):
                    best, cheapest = form, cost
                tried(1)
            level += 1
    return policy_class(*best[1 if paired else 2 :], problem=problem)
