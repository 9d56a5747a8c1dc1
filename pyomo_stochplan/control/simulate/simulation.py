"""Running a policy on many paths at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from pyomo_stochplan.control.simulate.rare_costs import rare_rates
from pyomo_stochplan.control.simulate.totals import Totals, check_warmup, labelled, performance, served_stocks
from pyomo_stochplan.control.system.sampler import Feed, Layout, read_replay
from pyomo_stochplan.control.system.step import Decisions, Outcome, Supplied, meet_demand, spending, step, stock_figures
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.adapters import is_certain
from pyomo_stochplan.demand.rare_demand import unseen_demand
from pyomo_stochplan.results.intervals import (
    PathFigures,
    headline_estimates,
)
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import carried_frame

_BY_PATH = ("cost", "no_stockout", "unfilled", "demand")
_SECONDS_PER_CELL = 1e-8
"""Less than any policy takes for a stock in one period of one path."""
_STOCK_CELLS, _STOCK_PATHS = 400_000, (20, 1000)
"""For pictures, the stock of as many paths is kept as fill so many cells, within these limits; with traces, all."""


@dataclass
class Tally:
    """The results of some paths. `by_path`, `stock` and `traces` have an entry for each batch."""

    totals: Totals
    by_path: list[Array] = field(default_factory=list)
    stock: list[Array] = field(default_factory=list)
    traces: list[dict[str, Array]] = field(default_factory=list)
    notices: frozenset[str] = frozenset()
    reacts: bool = True

    def add(self, other: Tally) -> None:
        self.totals.add(other.totals)
        self.by_path += other.by_path
        self.stock += other.stock
        self.traces += other.traces
        self.notices |= other.notices


class Log:
    """What happens on some paths in a stretch of periods. Tables begin with the period and end with the path."""

    def __init__(self, system: System, span: slice, demand: Array, carried: int) -> None:
        self.system, self.span, self.demand = system, span, demand
        length, _, paths = demand.shape
        self.net, self.orders = np.empty(demand.shape), np.empty((length, len(system.routes), paths))
        self.carried = np.empty((length, carried, paths))
        self.kept: Array | None = None
        self._spent: list[tuple[int, Decisions, Supplied]] = []
        self._charges: dict[str, Array] = {}

    def record(self, decisions: Decisions, outcome: Outcome, totals: Totals) -> None:
        """Take in one period. What is only counted goes to the totals at once."""
        t, supplied = outcome.before.t, outcome.supplied
        k = t - self.span.start
        self.net[k], self.orders[k] = supplied.net, supplied.orders
        if supplied.kept is not None:
            self.kept = np.zeros(self.net.shape) if self.kept is None else self.kept
            self.kept[k] = supplied.kept
        if supplied.cut is not None:
            totals.routes["cut"][t] += supplied.cut.sum(axis=1)
        if decisions.short is not None:
            totals.short[t] += np.count_nonzero(decisions.short)
        if decisions.unproved is not None:
            totals.unproved[t] += np.count_nonzero(decisions.unproved)
        if decisions.terms is not None and outcome.amounts is not None:
            self.carried[k] = outcome.after.carried
            if decisions.terms.bound.terms.spent:
                self._spent.append((k, decisions, supplied))
            for name, amount in decisions.terms.named(outcome.amounts, "charges").items():
                if name not in self._charges:
                    self._charges[name] = np.zeros((len(self.net), len(amount)))
                self._charges[name][k] = amount

    def figures(self) -> dict[str, Array]:
        """The stock figures, by period, stock and path."""
        return stock_figures(self.net, self.kept, self.demand, self.system.loses, self.system.slack[:, None])

    def costs(self, figures: dict[str, Array]) -> Iterator[tuple[str, Array]]:
        """Each cost by period and path. A name can come more than once."""
        by_order = self.system.order_costs(self.orders, self.span)
        for k, decisions, supplied in self._spent:
            for name, cost in spending(decisions, supplied, {name: c[k] for name, c in by_order.items()}).items():
                by_order[name][k] = cost
        if self.span.start == 0 and self.system.signing_cost:
            by_order["shipping"][0] += self.system.signing_cost
        yield from by_order.items()
        yield from self.system.stock_costs(figures, self.span).items()
        yield from self._charges.items()


class Simulation:
    """One run's settings. Each worker gets a copy and some groups of paths, and makes a decider of its own."""

    def __init__(self, system: System, make_decider: Callable[[System], Decider], options: RunOptions) -> None:
        check_warmup(options.warmup, system)
        self.system, self.make_decider, self.options = system, make_decider, options
        self.replay, paths = ({}, options.paths) if options.demand is None else read_replay(system, options.demand)
        cells = system.periods * (len(system.stocks) + len(system.routes)) if options.traces else 0
        advice = "Use fewer paths, or no traces" if options.traces else "Use fewer paths"
        require_memory(paths * (80.0 + 150.0 * cells), f"the results of {paths:,} paths", advice)
        seconds = _SECONDS_PER_CELL * paths * system.periods * len(system.stocks) / worker_count(options.n_jobs)
        require_time(seconds, "the simulation", "Use fewer paths or periods.")
        self.layout, self.served = Layout(system, paths), served_stocks(system, self.replay)
        fitting = int(np.clip(_STOCK_CELLS // (system.periods * len(system.stocks)), *_STOCK_PATHS))
        self.pictured = paths if options.traces else fitting

    def _run_batch(self, decider: Decider, feed: Feed, tally: Tally, done: Callable[[float], object]) -> None:
        system, state = self.system, decider.start(self.system, feed.paths)
        state.first_path = feed.first_path
        by_path, traces = np.zeros((len(_BY_PATH), feed.paths)), []
        pictured = min(max(self.pictured - feed.first_path, 0), feed.paths)
        stock = np.empty((system.periods, len(system.stocks), pictured), np.float32)
        for start in range(0, system.periods, self.layout.stretch):
            span = slice(start, min(start + self.layout.stretch, system.periods))
            log = Log(system, span, feed.stretch(span.start, span.stop), len(decider.carried))
            for demand in log.demand:
                state.seen = feed.seen(state.t)
                decisions = decider.decide(state)
                outcome = step(system, state, decisions, demand)
                decider.observe(outcome)
                log.record(decisions, outcome, tally.totals)
                state = outcome.after
                done(feed.paths)
            figures = log.figures()
            self._count(log, figures, tally.totals, by_path)
            stock[span] = figures["on_hand"][..., : stock.shape[2]] - figures["backlog"][..., : stock.shape[2]]
            if self.options.traces:
                net, _, sales = meet_demand(log.net, log.kept, log.demand, system.loses)
                stocks = {"demand": log.demand, "inventory": net, "sales": sales, "lost": log.demand - sales}
                traces.append(stocks | {"quantity": log.orders, "value": log.carried})
        tally.by_path.append(by_path)
        tally.stock.append(stock)
        if traces:
            tally.traces.append({name: np.concatenate([part[name] for part in traces]) for name in traces[0]})

    def _count(self, log: Log, figures: dict[str, Array], totals: Totals, by_path: Array) -> None:
        span = log.span
        measured = slice(max(self.options.warmup - span.start, 0), None)
        totals.routes["quantity"][span] += log.orders.sum(axis=2)
        totals.carried[span] += log.carried.sum(axis=2)
        for name, table in figures.items():
            totals.stocks[name][span] += table.sum(axis=2)
        for name, cost in log.costs(figures):
            totals.charge(name, span, cost.sum(axis=1))
            by_path[0] += cost[measured].sum(axis=0)
        served = slice(None) if self.served.all() else self.served
        for row, name in enumerate(_BY_PATH[1:], 1):
            by_path[row] += figures[name][measured, served].sum(axis=(0, 1))

    def run_groups(self, groups: range, done: Callable[[float], object] = bool) -> Tally:
        decider = self.make_decider(self.system)
        if self.options.traces:
            size = 150.0 * self.layout.paths * self.system.periods * len(decider.carried)
            require_memory(size, "the traces of the carried values", "Use fewer paths, or no traces")
        tally = Tally(Totals(self.system, self.system.periods, decider.carried))
        with one_thread():
            for batch in self.layout.batches(groups):
                feed = Feed(self.system, self.layout, batch, self.options.seed, self.replay)
                self._run_batch(decider, feed, tally, done)
        tally.notices, tally.reacts = decider.notices, decider.reacts
        return tally

    def run(self) -> Tally:
        """Run every path, on as many workers as were asked for."""
        system, layout = self.system, self.layout
        workers = min(worker_count(self.options.n_jobs), layout.groups)
        if workers > 1:
            self.make_decider(system)  # a bad policy is refused here, and not in a worker
        jobs = [range(int(a), int(b)) for a, b in pairwise(np.linspace(0, layout.groups, workers + 1))]
        # Threads share BLAS's setting, so it is also set, and restored, around them all.
        with progress("Simulating", layout.paths * system.periods, "period") as done, one_thread():
            parts = iter(run_jobs(self.run_groups, jobs, self.options.n_jobs, done))
            tally = next(parts)
            for part in parts:
                tally.add(part)
        for notice in sorted(tally.notices):
            warn_user(notice)
        return tally

    def _traces(self, tally: Tally) -> dict[str, pd.DataFrame]:
        paths, periods = self.layout.paths, self.system.periods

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
        unseen = unseen_demand(system.demands, system.periods, 0 if self.replay else self.layout.paths, confidence)
        rates = rare_rates(system, tally.totals, is_fixed=not tally.reacts)
        paths = PathFigures(cost, no_stockout / self.served.sum(), unfilled, demand)
        return performance(
            *(system, tally.totals, self.served, options.warmup, self.layout.paths),
            **headline_estimates(paths, counted, confidence, unseen, rates, random=random),
            short_windows=int(tally.totals.short[options.warmup :].sum()),
            unproved_windows=int(tally.totals.unproved[options.warmup :].sum()),
            paths=self.layout.paths,
            path_costs=cost,
            _stock_paths=np.concatenate(tally.stock, axis=2),
            traces=self._traces(tally) if options.traces else None,
        )
