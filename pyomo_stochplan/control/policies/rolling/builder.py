"""The windows of a rolling horizon, each built no more often than it has to be."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_stochplan._checks import Array
from pyomo_stochplan._workers import PYOMO_LOCK
from pyomo_stochplan.blocks.base import Build
from pyomo_stochplan.blocks.customizing import Customize, apply_customize, whole_customize
from pyomo_stochplan.blocks.formulation.lot_limits import HEADROOM, LEAST_HEADROOM, size_limits
from pyomo_stochplan.blocks.models import model_of
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.meaning import BlockMeaning, distinct_notices, probe_meaning
from pyomo_stochplan.control.policies.rolling.signature import signature
from pyomo_stochplan.control.policies.rolling.window import Window
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.problems.chain import customizations_of
from pyomo_stochplan.results.plan import warn_user

TANGENTS = 40
"""Under random demand a window's convex costs are not refined, since its LP must be the same for every path."""
_COMPARISONS = 26
"""So many of the first windows are each compared with the one before."""
_KEPT = 64
"""The number of windows and of solvers that are kept, for a single stock."""
Value = TypeVar("Value")


class RecentValues(Generic[Value]):
    """The values that were asked for last: as many as suit a system of this size."""

    def __init__(self, system: System) -> None:
        self._room = max(_KEPT // len(system.stocks), 2)
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        value = self._values[key] = self._values.pop(key, None) or make()
        if len(self._values) > self._room:
            self._values.popitem(last=False)
        return value


class WindowBuilder:
    """Gives the window that starts in a state's period.

    With stationary data and no `customize`, one window serves for all of its length. `customize` sees every window,
    but one that says the same as an earlier one is not compiled again.

    Attributes:
        headroom: The factor by which the big Ms exceed what the problem alone could need.
        repeats: Whether all the windows of one length are the same.
        notices: What the windows lose of the user's model.
    """

    def __init__(self, system: System, length: int, step: int, customize: Customize | None) -> None:
        self._system, self._length, self._step = system, length, step
        self._has_own = customize is not None
        self._customize = customize = whole_customize(system.problem, customize)
        self.notices: frozenset[str] = frozenset()
        self._meaning: BlockMeaning | None = None
        self._comparisons = _COMPARISONS
        self._alike = system.stationary and all(demand.independent for demand in system.demands)
        self.repeats = self._alike and customize is None
        self.headroom = LEAST_HEADROOM if customize is None else HEADROOM
        self._last: tuple[Hashable, Window] | None = None
        self._compiled: RecentValues[Window] = RecentValues(system)

    @cached_property
    def _start_up(self) -> int:
        """How many first windows differ from the later ones, since goods cannot yet have reached every stock."""
        has_floors = any(np.isfinite(data.least_stock).any() or data.least_sales.any() for data in self._system.data)
        if self._customize is None and not has_floors:
            return 0
        first = np.concatenate(self._system.first_arrivals)
        return int(first[np.isfinite(first)].max(initial=0))

    def _outlook(self, state: SystemState, length: int) -> tuple[list[Demand], dict[int, Array]]:
        demands, shifts, loses = [], {}, self._system.by_site("loses")
        for stock, demand in enumerate(self._system.demands):
            known = demand.given(state.seen[stock], length) if stock in state.seen and not loses[stock] else None
            demands.append(demand.after(state.t) if known is None else known[0])
            if known is not None and known[1] is not None:
                shifts[stock] = known[1]
        return demands, shifts

    def _is_final(self, stop: int) -> bool:
        return stop == self._system.periods and not self._system.endless

    def _model(self, start: int, stop: int, demands: Sequence[Demand]) -> pyo.ConcreteModel:
        """The Pyomo model of the periods `start + 1 .. stop`, before the user has seen it."""
        system = self._system
        by_site = {name: demands[stocks] for name, stocks in zip(system.network.sites, system.site_stocks)}
        how = Build(TANGENTS, start, stop, self._is_final(stop), by_site, nested=True, sealed=self._customize is None)
        model = model_of(system.problem, how)
        size_limits(model.plan.as_sites(), self.headroom)
        return model

    def _apply(self, customize: Customize, block: ProblemBlockData) -> None:
        """Let the user's function edit a window, and see whether it loses anything of the window before."""
        earlier, start = self._meaning, block.periods.first()
        try:
            apply_customize(customize, block)
        except (KeyError, IndexError):
            if earlier is not None and self._comparisons and start > earlier.first:
                for notice in earlier.notices_of_a_failure(start):
                    warn_user(notice)
            raise
        if not self._comparisons or self._step >= self._system.periods:
            return
        self._meaning = meaning = BlockMeaning(block)
        notices = list(meaning.notices_of_its_own())
        is_problems_own = bool(customizations_of(self._system.problem))
        # A window shows no link that is longer than itself, or that only joins it to the next.
        if earlier is None and (is_problems_own or meaning.has_gaps or self._step == self._length or start > 1):
            # A policy's own function is written for windows, so it may mean a row for the end of each.
            notices += probe_meaning(self._system.problem, customize, self._step, with_ends=not self._has_own)
            self._comparisons = 0
        elif earlier is not None and start > earlier.first:
            notices += earlier.notices_beside(meaning, with_ends=False)
            self._comparisons -= 1
        self.notices |= set(distinct_notices(notices))

    def _build(self, start: int, stop: int, demands: Sequence[Demand], afresh: bool) -> Window:
        with PYOMO_LOCK, PauseGC():
            model = self._model(start, stop, demands)
            compile_it = partial(Window, self._system, model, self._step, self._customize is not None)
            if self._customize is None:
                return compile_it()
            self._apply(self._customize, model.plan)
            if afresh or not self._alike or (said := signature(model)) is None:
                return compile_it()
            key = stop - start, self._is_final(stop), self.headroom, min(start, self._start_up), said
            return self._compiled.get(key, compile_it)

    def at(self, state: SystemState, afresh: bool = False) -> tuple[Window, dict[int, Array]]:
        """The window that starts today, and by stock what the past adds to each path's demand in it.

        It may be an earlier one that is the same but for its periods' numbers, unless it is asked for `afresh`.
        """
        start, stop = state.t, min(state.t + self._length, self._system.periods)
        kind = (stop - start, self._is_final(stop), min(start, self._start_up)) if self.repeats else start
        key = kind, self.headroom
        known = self._last[1] if self._last is not None and self._last[0] == key and not afresh else None
        if known is not None and self.repeats:
            return known, {}
        demands, shifts = self._outlook(state, stop - start)
        self._last = key, known or self._build(start, stop, demands, afresh)
        return self._last[1], shifts
