"""What running the Markov decision models shares: blocks of paths, replays, users' functions, and the summary."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import LARGEST, Array, first_where, in_period_order, is_sequence, whole
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._progress import progress
from pyomo_stochplan._workers import Advance, run_jobs, worker_count
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.long_run import NoSteadyState, drift
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.rare_demand import unseen_demand
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.models.mdp.result import PolicySolution
from pyomo_stochplan.results.intervals import (
    PathFigures,
    RareRates,
    exact,
    headline_estimates,
)
from pyomo_stochplan.results.performance import Performance

_BLOCK = 500
_MOST_DOUBLINGS = 5
_STEADY_GROWTH = 1.8
"""A cost that grows with time rises twice as much at each doubling of the run. Close to that, it will not settle."""
_SECONDS_PER_STEP = 5e-5
"""Less than a block of paths takes for one period or event."""


def policy_of(policy: object, accepted: tuple[type, ...], usage: str) -> Any:
    """The policy itself, if it is one of ours that fits or a user's function. A solution stands for its policy."""
    if isinstance(policy, PolicySolution):
        policy = policy.policy
    if isinstance(policy, type):
        raise InputError(f"the policy must be an instance, not the class {policy.__name__}; tune finds one")
    ours = type(policy).__module__.startswith("pyomo_stochplan.")
    if not isinstance(policy, accepted) and (ours or not callable(policy)):
        raise InputError(f"the policy must be {usage}, not {type(policy).__name__}")
    return policy


def require_class(policy_class: type, accepted: Sequence[type], problem: object) -> None:
    """Refuse to tune a class that does not belong to the problem."""
    if policy_class not in accepted:
        names = ", ".join(kind.__name__ for kind in accepted)
        raise UnsupportedError(f"tune on a {type(problem).__name__} takes {names}, not {policy_class.__name__}")


def ask(function: Callable[[tuple[int, ...]], Any], state: Sequence[Array], names: Sequence[str]) -> list[Array]:
    """Call a user's function once for each distinct state, and check that it gives the whole numbers `names`."""
    parts = np.broadcast_arrays(*state)
    states = list(zip(*(part.ravel().tolist() for part in parts)))
    answers: dict[tuple[int, ...], Any] = dict.fromkeys(states)
    for key in answers:
        given = function(key)
        values = (given,) if len(names) == 1 else tuple(given) if type(given) is tuple or is_sequence(given) else ()
        if len(values) != len(names):
            raise InputError(f"the policy must return ({', '.join(names)}), but in state {key} it gave {given!r:.60}")
        answers[key] = [
            int(value)
            if isinstance(value, int | np.integer | np.bool_) and 0 <= value <= LARGEST
            else whole(value, f"the policy's {name} in state {key}")
            for value, name in zip(values, names)
        ]
    table = np.array([answers[key] for key in states], dtype=np.int64)
    return [column.reshape(parts[0].shape) for column in table.T]


def refuse_where(bad: Array, state: Sequence[Array], action: Array, message: str) -> None:
    """Name the first state in which a policy's action is impossible. `message` has a place for the action."""
    if np.any(bad):
        where = np.unravel_index(np.argmax(bad), np.shape(bad))
        shown = tuple(int(np.broadcast_to(part, np.shape(bad))[where]) for part in state)
        raise InputError(f"in state {shown} the policy {message.format(action[where])}")


def replayed(values: Any, field: str) -> Array:
    """Given counts, with a row for each path and a column for each period."""
    values = in_period_order(values, field)
    try:
        table = np.array(values, dtype=float, ndmin=2) if is_sequence(values) else np.empty(0)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not table.size:
        raise InputError(f"{field} must be one number for each period, or a row of them for each path")
    if place := first_where(~((table >= 0) & (table <= LARGEST) & (table == np.round(table)))):
        whole(table[place], f"{field} in period {place[1] + 1}")
    return table.astype(np.int64)


def until_steady(
    simulate: Callable[[RunOptions], tuple[Performance, Array]], options: RunOptions, measured: float, harmless: float
) -> Performance:
    """Simulate paths of the length that was asked for, or else for as long as it takes their cost to settle.

    Args:
        simulate: Gives the figures, and by path the mean cost in the later half less that in the earlier half.
        options: The verb's arguments.
        measured: How long the first try measures. Its warm-up is a quarter as long, unless the user has given one.
        harmless: The share of the cost by which the two halves may differ.
    """
    if options.periods is not None or options.demand is not None:
        return simulate(options)[0]
    warmup, costs = options.warmup or (measured // 4 if isinstance(measured, int) else measured / 4), []
    for _ in range(_MOST_DOUBLINGS + 1):
        # In continuous time these lengths are no whole numbers.
        run, change = simulate(replace(options, warmup=warmup, periods=warmup + measured))  # type: ignore[arg-type]
        if drift(change, harmless * abs(run.cost.mean)) <= 1:
            return run
        costs.append(run.cost.mean)
        if len(costs) > 2 and costs[-1] - costs[-2] > _STEADY_GROWTH * (costs[-2] - costs[-3]) > 0:
            break
        warmup, measured = warmup + measured // 2, 2 * measured
    raise NoSteadyState(
        f"the cost has not settled, but went from {costs[0]:.4g} to {costs[-1]:.4g} as the paths grew longer, so no "
        "steady state is found. The policy supplies less than is demanded, or barely more. Give `periods` for the mean "
        "cost over a length of your choice"
    )


def counted_periods(periods: int, warmup: int) -> int:
    """The number of periods after the warm-up."""
    if warmup >= periods:
        raise InputError(f"warmup is {warmup}, which leaves none of the {periods} periods")
    return periods - warmup


@dataclass
class Tally:
    """What a block of paths adds up to after the warm-up.

    Attributes:
        sums: A column for each path. Its rows are each kind of cost, the time without a stock-out, the demand that was
            met at once, and all demand.
        by_period: For each period, warm-up included, the same rows summed over the paths.
        trace: The rows of the trace, in pieces.
        late_cost: By path, the part of the cost that falls in the later half of the measured time.
    """

    sums: Array
    by_period: list[Array]
    trace: list[dict[str, Array]]
    late_cost: Array

    @classmethod
    def empty(cls, kinds: int, paths: int) -> Tally:
        return cls(np.zeros((kinds + 3, paths)), [], [], np.zeros(paths))

    def add_period(self, rows: Sequence[Array], period: int, warmup: int, periods: int) -> None:
        """Add the rows of a period, counted from 1, of a path that has so many periods and this warm-up."""
        table = np.array(rows, dtype=float)
        self.by_period.append(table.sum(axis=1))
        if period > warmup:
            self.sums += table
            self.late_cost += table[:-3].sum(axis=0) * np.clip(period - (warmup + periods) / 2, 0, 1)


Runner: TypeAlias = Callable[[range, np.random.Generator, Advance], Tally]


def period_table(means: Array) -> pd.DataFrame:
    """Cost and service by period, from the means of a `Tally`'s rows with one row for each period."""
    fill_rate = np.divide(means[:, -2], means[:, -1], out=np.ones(len(means)), where=means[:, -1] > 0)
    columns = {"cost": means[:, :-3].sum(axis=1), "no_stockout": means[:, -3], "fill_rate": fill_rate}
    return pd.DataFrame({"period": np.arange(1, len(means) + 1)} | columns)


def exactly(costs: Mapping[str, float], no_stockout: float, fill_rate: float, **tables: Any) -> Performance:
    """An exact evaluation."""
    series = pd.Series(costs, dtype=float)
    fine, filled = (exact(share) for share in np.clip([no_stockout, fill_rate], 0, 1))
    return Performance(cost=exact(series.sum()), no_stockout=fine, fill_rate=filled, costs=series, **tables)


def _run_block(run: Runner, seed: int, block: range, advance: Advance) -> Tally:
    return run(block, np.random.default_rng([seed, block.start]), advance)


def run_paths(
    run: Runner,
    kinds: Sequence[str],
    paths: int,
    periods: int,
    options: RunOptions,
    *,
    rates: RareRates,
    random: bool = True,
    events: float | None = None,
    demands: Sequence[Demand] = (),
) -> tuple[Performance, Array]:
    """Run the paths in blocks, each with its own stream of random numbers, so that `n_jobs` changes nothing.

    Beside the figures it gives, by path, the mean cost in the later half of the run less that in the earlier half.

    Args:
        run: Runs the paths with these numbers, and reports the path-periods that it has done.
        kinds: The names of the costs.
        paths: The number of paths.
        periods: Their length.
        options: The verb's arguments.
        rates: What rare events would cost.
        random: Whether demand is random.
        events: In continuous time, the expected number of events on a path.
        demands: The laws from which demand is drawn in each period.
    """
    counted = counted_periods(periods, options.warmup)
    steps, block_count = events or periods, paths // _BLOCK + 1
    traced_rows = paths * steps if options.traces else 0
    period_rows = 0 if events else periods * block_count
    require_memory(300.0 * (traced_rows + period_rows + paths), "the simulation")
    require_time(
        _SECONDS_PER_STEP * steps * block_count / worker_count(options.n_jobs),
        "the simulation",
        "Ask for fewer paths or periods.",
    )
    blocks = [range(first, min(first + _BLOCK, paths)) for first in range(0, paths, _BLOCK)]
    with progress("Simulating", paths * periods, "period") as advance:
        tallies = list(run_jobs(partial(_run_block, run, options.seed), blocks, options.n_jobs, advance))
    *costs, fine, met, demand = np.hstack([tally.sums for tally in tallies]) / counted
    by_period = np.sum([tally.by_period for tally in tallies], axis=0) / paths
    traces = None
    if options.traces:
        pieces = [piece for tally in tallies for piece in tally.trace]
        table = pd.DataFrame({name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]})
        traces = {"states": table.sort_values("path", kind="stable", ignore_index=True)}
    unseen = unseen_demand(demands, int(periods), paths, options.confidence)
    figures = PathFigures(np.sum(costs, axis=0), fine, demand - met, demand)
    performance = Performance(
        **headline_estimates(figures, counted, options.confidence, unseen, rates, random=random),
        costs=pd.Series(np.mean(costs, axis=1), index=list(kinds)),
        by_period=period_table(by_period) if len(by_period) else pd.DataFrame(),
        paths=paths,
        path_costs=np.sum(costs, axis=0),
        traces=traces,
    )
    late = np.concatenate([tally.late_cost for tally in tallies]) / counted
    return performance, 2 * (2 * late - figures.cost)
