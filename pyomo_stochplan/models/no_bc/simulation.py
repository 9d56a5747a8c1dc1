"""Simulating a `NoBCProblem` under its own rule, or under given targets for every item."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, as_dict, known
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._progress import progress
from pyomo_stochplan._workers import Advance, interruptibly, run_jobs, worker_count
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.demand.rare_demand import unseen_demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.models.mdp.simulation import replayed
from pyomo_stochplan.models.no_bc.cell import SECONDS_PER_UNIT, Cell, require_units
from pyomo_stochplan.models.no_bc.problem import NoBCProblem
from pyomo_stochplan.models.no_bc.result import NoBCPerformance, NoBCRule, NoBCSolution, priorities_of, units_by_item
from pyomo_stochplan.results.intervals import (
    PathFigures,
    RareRates,
    headline_estimates,
    sampled,
)
from pyomo_stochplan.results.policies import BaseStock
from stochplan_solvers.families.no_bc_allocation import ordered_units
from stochplan_solvers.families.no_bc_rule import MEASURES, Priorities, draw, produce, run

_DEFAULT_PERIODS = 1000
_DRAWS_AT_ONCE = 2**18
_DRAWS_IN_A_JOB = 2**21
_SECONDS_PER_DRAW = 2e-8
_COLUMNS = (*MEASURES, "imbalance", "imbalance_cost")


def _baseline(cell: Cell, given: Mapping[str, Any] | pd.Series) -> NoBCRule:
    """Every item that has a backorder cost is raised towards its target, by the newsvendor allocation."""
    targets, shared = units_by_item(given, cell.names, "the target"), cell.backorder > 0
    for name, target, costed in zip(cell.names, targets, shared):
        if costed and name not in given:
            raise InputError(f"the targets leave out item {name!r}; give it 0 to keep none in stock")
        if target and not costed:
            raise InputError(f"item {name!r} needs a backorder_cost to have a target: capacity is shared by the costs")
    require_units(float(np.sum(targets, dtype=float)))
    rank = partial(ordered_units, cell.items(shared), targets[shared], q=False, seen=cell.problem.demand_seen_first)
    units = interruptibly(rank, SECONDS_PER_UNIT * targets.sum())
    return cell.rule(shared, units, targets)


def _rule(cell: Cell, policy: object) -> NoBCRule:
    if type(policy) is BaseStock:
        costed = (name for name, cost in zip(cell.names, cell.backorder) if cost)
        policy = policy.level if isinstance(policy.level, Mapping) else dict.fromkeys(costed, policy.level)
    if isinstance(policy, Mapping | pd.Series):
        return _baseline(cell, policy)
    rule = policy.policy if isinstance(policy, NoBCSolution) else policy
    if not isinstance(rule, NoBCRule):
        raise InputError(
            f"a NoBCProblem is run by solve(problem).policy or by a dict of {{item: target}}, not by {policy!r:.60}"
        )
    if rule.items != cell.names:
        raise InputError("the policy was made for other items, or for another order of them")
    if rule.demand_seen_first != cell.problem.demand_seen_first:
        raise InputError(f"the policy was made for demand_seen_first={rule.demand_seen_first}, unlike this problem")
    return rule


def _replayed(cell: Cell, demand: Any, periods: int | None) -> Array:
    """Given demand, with the shape (paths, periods, items)."""
    if not isinstance(demand := as_dict(demand, "demand"), Mapping | pd.DataFrame):
        raise InputError(f"demand must be a dict of {{item: values}}, not {demand!r:.60}")
    names = set(cell.names)
    for name in demand:
        known(name, names, "demand", "item")
    tables = []
    for name in cell.names:
        if name not in demand:
            raise InputError(f"demand leaves out item {name!r}; a replay needs every item")
        table = replayed(demand[name], f"demand of item {name!r}")
        periods = periods or table.shape[1]
        if table.shape[1] != periods:
            raise InputError(f"demand of item {name!r} has {table.shape[1]} values, but there are {periods} periods")
        tables.append(table)
    if len(counts := {len(table) for table in tables} - {1}) > 1:
        raise InputError(f"demand must have equally many paths for all items, not {sorted(counts)}")
    return np.stack(np.broadcast_arrays(*tables), axis=-1)


@dataclass(frozen=True)
class _Paths:
    """All that a worker needs. A path's draws depend on the seed and on its own number alone."""

    rule: Priorities
    costs: Array
    seen: bool
    late: Array
    cdf: Array
    starts: Array
    least_capacity: int
    shortfall_cdf: Array
    replay: Array | None
    periods: int
    options: RunOptions

    def _opening(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Stock and the last demand: the targets for a replay, and else balanced stock in the steady state."""
        stock, shared = self.rule.targets.copy(), self.rule.shared
        if self.replay is not None:
            return stock, np.zeros_like(stock)
        shortfall = int(np.searchsorted(self.shortfall_cdf[:-1], generator.random()))
        stock -= shortfall * shared
        produce(self.rule, stock, shortfall * (int(shared.sum()) - 1), np.empty((2, len(stock)), np.int64))
        previous = draw(self.cdf, self.starts, generator.random((1, len(stock))))[0]
        return (stock if self.seen else stock - previous), previous

    def run(self, paths: range, advance: Advance) -> tuple[Array, Array, Array, list[Array]]:
        """Sums by path, by item and by period, and the traces."""
        count, warmup = len(self.late), self.options.warmup
        by_path, by_item = np.zeros((len(paths), len(_COLUMNS))), np.zeros((count, len(MEASURES)))
        by_period, traces = np.zeros((self.periods, len(_COLUMNS))), []
        step = max(_DRAWS_AT_ONCE // (count + 1), 1)
        for sums, path in zip(by_path, paths):
            generator = np.random.default_rng([self.options.seed, path])
            stock, previous = self._opening(generator)
            for first in range(0, self.periods, step):
                length, skip = min(step, self.periods - first), max(warmup - first, 0)
                drawn = draw(self.cdf, self.starts, generator.random((length, count + 1)))
                demand = (drawn[:, :-1] if self.replay is None else self.replay[path, first : first + length]).copy()
                capacity, opening = drawn[:, -1] + self.least_capacity, stock.copy()
                rows, made = np.zeros((length, len(_COLUMNS))), np.empty_like(demand)
                model = self.rule, self.costs, self.seen, self.late
                run(*model, demand, capacity, stock, previous, skip, by_item, rows, made)
                sums += rows[skip:].sum(axis=0)
                by_period[first : first + length] += rows
                advance(length)
                if self.options.traces:
                    traces.append(np.stack([demand, made, opening + np.cumsum(made - demand, axis=0)], axis=-1))
        return by_path, by_item, by_period, traces


def _prepare(cell: Cell, rule: NoBCRule, options: RunOptions) -> _Paths:
    replay = None if options.demand is None else _replayed(cell, options.demand, options.periods)
    periods = (options.periods or _DEFAULT_PERIODS) if replay is None else replay.shape[1]
    if options.warmup >= periods:
        raise InputError(f"warmup ({options.warmup}) must be shorter than the {periods} periods of a path")
    laws, seen = [*cell.weights, cell.capacity.weights], cell.problem.demand_seen_first
    return _Paths(
        rule=priorities_of(rule),
        costs=np.array([cell.holding, cell.backorder]),
        seen=seen,
        late=~cell.may_stock & (not seen),
        cdf=np.concatenate([np.cumsum(weights) for weights in laws]),
        starts=np.cumsum([0, *map(len, laws)]),
        least_capacity=cell.capacity.start,
        shortfall_cdf=np.cumsum(cell.shortfall()[0]) if replay is None else np.ones(1),
        replay=replay,
        periods=periods,
        options=options,
    )


def _run_all(model: _Paths, paths: int) -> tuple[Array, Array, Array, list[Array]]:
    """Run the paths in jobs whose size does not depend on the workers, so that the sums do not either."""
    draws = model.periods * len(model.late)
    traced = paths * draws if model.options.traces else 0
    advice = "Ask for fewer paths or periods" + (", or for no traces" if traced else "")
    require_memory(400.0 * (model.periods + paths) + 80.0 * traced, "this simulation", advice)
    require_time(_SECONDS_PER_DRAW * paths * draws / worker_count(model.options.n_jobs), "this simulation", advice)
    size = max(_DRAWS_IN_A_JOB // draws, 1)
    jobs = [range(first, min(first + size, paths)) for first in range(0, paths, size)]
    by_path, traces = [], []
    by_item, by_period = np.zeros((len(model.late), len(MEASURES))), np.zeros((model.periods, len(_COLUMNS)))
    with progress("Simulating", paths * model.periods, "period") as advance:
        for job_paths, job_items, job_periods, job_traces in run_jobs(
            model.run, jobs, model.options.n_jobs, advance, "threads"
        ):
            by_path.append(job_paths)
            by_item += job_items
            by_period += job_periods
            traces += job_traces
    return np.concatenate(by_path), by_item, by_period, traces


def _table(means: Array, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame(means, index, _COLUMNS[: means.shape[1]])
    table["fill_rate"] = (table.pop("filled") / table["demand"]).fillna(1.0)
    table["cost"] = table.pop("holding") + table.pop("backorder")
    return table


def simulate_no_bc(problem: NoBCProblem, policy: object, options: RunOptions) -> NoBCPerformance:
    cell = Cell(problem)
    rule = _rule(cell, policy)
    model = _prepare(cell, rule, options)
    paths = options.paths if model.replay is None else len(model.replay)
    by_path, by_item, by_period, traces = _run_all(model, paths)

    counted, confidence = model.periods - options.warmup, options.confidence
    path = dict(zip(_COLUMNS, by_path.T / counted))
    items = _table(by_item / (paths * counted), pd.Index(cell.names, name="item"))
    items.insert(0, "target", rule.targets)
    demanded = (cell.mean if model.replay is None else model.replay.sum(axis=(0, 1))) > 0
    idle, active = (int(np.sum(~demanded)), int(np.sum(demanded))) if demanded.any() else (0, len(demanded))
    numbers = pd.RangeIndex(1, model.periods + 1, name="period")
    periods = _table(by_period / paths, numbers).iloc[options.warmup :]
    kept = None
    if options.traces:
        index = pd.MultiIndex.from_product([range(1, paths + 1), numbers], names=["path", "period"])
        parts = zip(("demand", "production", "inventory"), np.moveaxis(np.concatenate(traces), -1, 0))
        kept = {name: pd.DataFrame(values, index, items.index) for name, values in parts}
    path_costs = path["holding"] + path["backorder"]
    random = model.replay is not None or any(
        np.count_nonzero(law) > 1 for law in [*cell.weights, cell.capacity.weights]
    )
    rates = RareRates(float(cell.backorder @ cell.mean / cell.mean.sum()), cell.holding, cell.backorder)
    drawn = [item.demand for item in problem.items]
    unseen = unseen_demand(drawn, model.periods, paths if model.replay is None else 0, confidence)
    unfilled = path["demand"] - path["filled"]
    figures = PathFigures(path_costs, (path["no_stockout"] - idle) / active, unfilled, path["demand"])
    return NoBCPerformance(
        **headline_estimates(figures, counted, confidence, unseen, rates, random=random),
        costs=pd.Series({name: path[name].mean() for name in ("holding", "backorder")}),
        by_item=items,
        by_period=periods.assign(no_stockout=(periods["no_stockout"] - idle) / active),
        paths=paths,
        path_costs=path_costs,
        traces=kept,
        imbalance=sampled(path["imbalance"], confidence),
        imbalance_cost=sampled(path["imbalance_cost"], confidence),
    )
