"""Running a policy on many paths at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory, require_time
from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan._workers import run_jobs, worker_count
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.simulate.log import run_logged
from pyomo_stochplan.control.simulate.rare_costs import rare_rates
from pyomo_stochplan.control.simulate.totals import Totals, check_warmup, performance, served_stocks
from pyomo_stochplan.control.system.sampler import Batching, Sampler, read_replay
from pyomo_stochplan.control.system.system import System, labelled
from pyomo_stochplan.demand.adapters import is_certain
from pyomo_stochplan.demand.rare_demand import unseen_demand
from pyomo_stochplan.problems.derived.transition import meet_demand
from pyomo_stochplan.results.intervals import (
    PathFigures,
    headline_estimates,
)
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import carried_frame

_BY_PATH = ("cost", "no_stockout", "unfilled", "demand")
SECONDS_PER_CELL = 1e-8
"""Less than any policy takes for a stock in one period of one path."""
_STOCK_CELLS, _STOCK_PATHS = 400_000, (20, 1000)
"""For pictures, the stock of as many paths is kept as fill so many cells, within these limits; with traces, all."""


@dataclass
class PathResults:
    """The results of some paths. `by_path`, `stock` and `traces` have an entry for each batch."""

    totals: Totals
    by_path: list[Array] = field(default_factory=list)
    stock: list[Array] = field(default_factory=list)
    traces: list[dict[str, Array]] = field(default_factory=list)
    notices: frozenset[str] = frozenset()
    reacts: bool = True

    def add(self, other: PathResults) -> None:
        self.totals.add(other.totals)
        self.by_path += other.by_path
        self.stock += other.stock
        self.traces += other.traces
        self.notices |= other.notices


class Simulation:
    """One run's settings. Each worker gets a copy and some groups of paths, and makes a decider of its own."""

    def __init__(self, system: System, make_decider: Callable[[System], Decider], options: RunOptions) -> None:
        check_warmup(options.warmup, system)
        self.system, self.make_decider, self.options = system, make_decider, options
        self.replay, paths = ({}, options.paths) if options.demand is None else read_replay(system, options.demand)
        cells = system.periods * (len(system.stocks) + len(system.routes)) if options.traces else 0
        advice = "Use fewer paths, or no traces" if options.traces else "Use fewer paths"
        require_memory(paths * (80.0 + 150.0 * cells), f"the results of {paths:,} paths", advice)
        seconds = SECONDS_PER_CELL * paths * system.periods * len(system.stocks) / worker_count(options.n_jobs)
        require_time(seconds, "the simulation", "Use fewer paths or periods.")
        self.batching, self.served = Batching(system, paths), served_stocks(system, self.replay)
        fitting = int(np.clip(_STOCK_CELLS // (system.periods * len(system.stocks)), *_STOCK_PATHS))
        self.pictured = paths if options.traces else fitting

    def _run_batch(
        self, decider: Decider, sampler: Sampler, tally: PathResults, done: Callable[[float], object]
    ) -> None:
        system, state = self.system, decider.start(self.system, sampler.paths)
        state.first_path = sampler.first_path
        by_path, traces = np.zeros((len(_BY_PATH), sampler.paths)), []
        pictured = min(max(self.pictured - sampler.first_path, 0), sampler.paths)
        stock = np.empty((system.periods, len(system.stocks), pictured), np.float32)
        served = slice(None) if self.served.all() else self.served
        for log in run_logged(decider, state, sampler, tally.totals, done):
            (figures, cost), span = log.add_to(tally.totals), log.span
            measured = slice(max(self.options.warmup - span.start, 0), None)
            by_path[0] += cost[measured].sum(axis=0)
            for row, name in enumerate(_BY_PATH[1:], 1):
                by_path[row] += figures[name][measured, served].sum(axis=(0, 1))
            stock[span] = figures["on_hand"][..., : stock.shape[2]] - figures["backlog"][..., : stock.shape[2]]
            if self.options.traces:
                net, _, sales = meet_demand(log.net, log.kept, log.demand, system.loses)
                stocks = {"demand": log.demand, "inventory": net, "sales": sales, "lost": log.demand - sales}
                traces.append(stocks | {"quantity": log.orders, "value": log.carried})
        tally.by_path.append(by_path)
        tally.stock.append(stock)
        if traces:
            tally.traces.append({name: np.concatenate([part[name] for part in traces]) for name in traces[0]})

    def run_groups(self, groups: range, done: Callable[[float], object] = bool) -> PathResults:
        decider = self.make_decider(self.system)
        if self.options.traces:
            size = 150.0 * self.batching.paths * self.system.periods * len(decider.carried)
            require_memory(size, "the traces of the carried values", "Use fewer paths, or no traces")
        tally = PathResults(Totals(self.system, self.system.periods, decider.carried))
        with one_thread():
            for batch in self.batching.batches(groups):
                sampler = Sampler(self.system, self.batching, batch, self.options.seed, self.replay)
                self._run_batch(decider, sampler, tally, done)
        tally.notices, tally.reacts = decider.notices, decider.reacts
        return tally

    def run(self) -> PathResults:
        """Run every path, on as many workers as were asked for."""
        system, batching = self.system, self.batching
        workers = min(worker_count(self.options.n_jobs), batching.groups)
        if workers > 1:
            self.make_decider(system)  # a bad policy is refused here, and not in a worker
        jobs = [range(int(a), int(b)) for a, b in pairwise(np.linspace(0, batching.groups, workers + 1))]
        # Threads share BLAS's setting, so it is also set, and restored, around them all.
        with progress("Simulating", batching.paths * system.periods, "period") as done, one_thread():
            parts = iter(run_jobs(self.run_groups, jobs, self.options.n_jobs, done))
            tally = next(parts)
            for part in parts:
                tally.add(part)
        for notice in sorted(tally.notices):
            warn_user(notice)
        return tally

    def _traces(self, tally: PathResults) -> dict[str, pd.DataFrame]:
        paths, periods = self.batching.paths, self.system.periods

        def table(keys: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
            frame = keys.iloc[np.tile(np.arange(len(keys)), paths * periods)].reset_index(drop=True)
            frame.insert(0, "path", np.repeat(np.arange(paths), periods * len(keys)))
            frame["period"] = np.tile(np.repeat(np.arange(1, periods + 1), len(keys)), paths)
            for name in columns:
                frame[name] = np.concatenate([part[name] for part in tally.traces], axis=2).transpose(2, 0, 1).ravel()
            return frame

        routes = labelled(self.system.routes, ["site", "item", "source"]).to_frame(index=False)
        stocks = labelled(self.system.stocks, ["site", "item"]).to_frame(index=False)
        traces = {
            "orders": table(routes, ["quantity"]),
            "inventory": table(stocks, ["demand", "inventory", "sales", "lost"]),
        }
        if carried := tally.totals.carried_keys:
            keys = carried_frame(carried, [1], np.zeros(len(carried))).drop(columns=["period", "value"])
            traces["carried"] = table(keys, ["value"])
        return traces

    def performance(self) -> Performance:
        tally, options = self.run(), self.options
        counted = self.system.periods - options.warmup
        cost, no_stockout, unfilled, demand = np.hstack(tally.by_path) / counted
        system, confidence = self.system, options.confidence
        random = bool(self.replay) or not all(map(is_certain, system.demands))
        unseen = unseen_demand(system.demands, system.periods, 0 if self.replay else self.batching.paths, confidence)
        rates = rare_rates(system, tally.totals, is_fixed=not tally.reacts)
        paths = PathFigures(cost, no_stockout / self.served.sum(), unfilled, demand)
        return performance(
            *(system, tally.totals, self.served, options.warmup, self.batching.paths),
            **headline_estimates(paths, counted, confidence, unseen, rates, random=random),
            short_windows=int(tally.totals.short[options.warmup :].sum()),
            unproved_windows=int(tally.totals.unproved[options.warmup :].sum()),
            paths=self.batching.paths,
            path_costs=cost,
            _stock_paths=np.concatenate(tally.stock, axis=2),
            traces=self._traces(tally) if options.traces else None,
        )
