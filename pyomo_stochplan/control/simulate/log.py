"""What happens on some paths, kept a stretch of periods at a time so that it can be added up in bulk."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.simulate.totals import Totals
from pyomo_stochplan.control.system.sampler import Draws
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions, PeriodOutcome, Supplied, spending, stock_figures
from pyomo_stochplan.control.system.system import System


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

    def record(self, outcome: PeriodOutcome, totals: Totals) -> None:
        """Take in one period. What is only counted goes to the totals at once."""
        t, decisions, supplied = outcome.before.t, outcome.decisions, outcome.supplied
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

    def add_to(self, totals: Totals) -> tuple[dict[str, Array], Array]:
        """Add the stretch to the totals. Give its stock figures, and its cost by period and path."""
        figures, total = self.figures(), np.zeros((len(self.net), self.demand.shape[2]))
        totals.routes["quantity"][self.span] += self.orders.sum(axis=2)
        totals.carried[self.span] += self.carried.sum(axis=2)
        for name, table in figures.items():
            totals.stocks[name][self.span] += table.sum(axis=2)
        for name, cost in self.costs(figures):
            totals.charge(name, self.span, cost.sum(axis=1))
            total += cost
        return figures, total


def run_logged(
    decider: Decider, state: SystemState, stretches: Iterable[Draws], totals: Totals, done: Callable[[float], object]
) -> Iterator[Log]:
    """Run a policy from a state through some stretches, and give the log of each. `done` is told of each period."""
    for draws in stretches:
        log = Log(state.system, draws.span, draws.demand, len(decider.carried))
        for outcome in decider.run(state, draws.noises()):
            log.record(outcome, totals)
            state = outcome.after
            done(state.paths)
        yield log
