"""A policy at work: it is bound to a system and turns states into decisions. The one loop over the periods is here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.system.state import SystemState, opening_state
from pyomo_stochplan.control.system.step import Decisions, Noise, PeriodOutcome, step
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.results.user_terms import CarriedKey

BROKEN_BY_DEMAND = (
    "on some paths, the real stock or sales break a constraint of customize, which a policy can hold only in "
    "expectation. Let that constraint be missed at a charge, through a variable without an upper bound"
)


class Decider:
    """A policy that is bound to a system.

    Attributes:
        carried: The user's values that the policy carries from period to period.
        initial: Those values before period 1.
        reacts: Whether its orders make up for what demand has taken. Those of a fixed plan do not.
        remembers: Whether a decision depends on earlier periods in any other way than through the state.
        may_keep_back: Whether its decisions may keep stock from customers.
        notices: What the user should be warned of, once the run is over.
    """

    carried: tuple[CarriedKey, ...] = ()
    initial: Array = np.zeros(0)
    reacts = True
    remembers = False
    may_keep_back = False
    notices: frozenset[str] = frozenset()

    def decide(self, state: SystemState) -> Decisions:
        raise NotImplementedError

    def observe(self, outcome: PeriodOutcome) -> None:
        """Take in what came of the last decisions."""

    def varies(self) -> bool:
        """Whether the policy is known to treat some periods unlike others."""
        return False

    def start(self, system: System, paths: int = 1) -> SystemState:
        """The state at the start of period 1."""
        return opening_state(system, paths, self.initial)

    def run(self, state: SystemState, noises: Iterable[Noise]) -> Iterator[PeriodOutcome]:
        """Live through one period for each noise, from a state on. A noise is asked for only when its period begins."""
        for noise in noises:
            state.seen = noise.seen or {}
            outcome = step(state.system, state, self.decide(state), noise)
            if outcome.is_broken:
                self.notices |= {BROKEN_BY_DEMAND}
            self.observe(outcome)
            yield outcome
            state = outcome.after


def observations(outcome: PeriodOutcome) -> dict[str, Array]:
    """All that the user's terms can read of a period, by kind."""
    state, closing = outcome.before, outcome.closing
    seen = {"opening": state.net, "carried": state.carried, "orders": outcome.supplied.orders}
    if outcome.adjustments is not None:
        seen["adjustment"] = outcome.adjustments
    return seen if closing is None else seen | closing._asdict()
