"""A policy that knows nothing of its problem's `customize`, made to live under it."""

from __future__ import annotations

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_stochplan._checks import Array
from pyomo_stochplan._workers import PYOMO_LOCK
from pyomo_stochplan.blocks.customizing import STEERING, whole_customize
from pyomo_stochplan.blocks.readout.meaning import probe_meaning
from pyomo_stochplan.control.policies.decider import Decider
from pyomo_stochplan.control.policies.period_model import PERIODS_COMPARED, read_period
from pyomo_stochplan.control.policies.projection import Projection
from pyomo_stochplan.control.system.order_limits import OrderLimits
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.step import Decisions, supply
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InfeasibleError, InputError, UnsupportedError
from pyomo_stochplan.results.plan import tidy

_ROOM_FOR_ORDERS = 8.0
"""A set-up's big M is this many times the largest order that has been wished for."""
_OUT_OF_REACH = (
    "on some paths no orders of the period can meet {name} of customize, and the policy comes as close as it can. "
    "Such periods are counted in short_windows"
)


class Projections:
    """The projection of each period of a system under its problem's `customize`. Equal periods share theirs.

    Attributes:
        notices: What of the model's meaning is lost when its periods are taken one at a time.
    """

    def __init__(self, system: System) -> None:
        customize = whole_customize(system.problem)
        assert customize is not None
        self._system, self._customize, self._limits = system, customize, OrderLimits(system)
        self._by_period: dict[int, Projection] = {}
        self._by_digest: dict[tuple[bytes, bytes], Projection] = {}
        demand = sum(float(np.abs(data.demand.total).max()) for data in system.data)
        lots = max(float(max(data.min_lot.max(initial=0), data.multiple.max(initial=0))) for data in system.data)
        self._largest_order = _ROOM_FOR_ORDERS * (max(demand, lots) or 1.0)
        with PYOMO_LOCK:
            self.notices = frozenset(probe_meaning(system.problem, customize))
        compared = range(min(system.periods, PERIODS_COMPARED) if system.endless else 0)
        if len({self._of_period(t).model.digest for t in compared}) > 1:
            raise UnsupportedError("customize makes the periods differ from each other, so there is no steady state")

    def make_room(self, orders: Array) -> None:
        """Enlarge the big Ms if some orders come near them."""
        if (largest := float(orders.max(initial=0))) > self._largest_order / 2:
            self._largest_order = _ROOM_FOR_ORDERS * largest
            if any(projection.model.integer.any() for projection in self._by_digest.values()):
                self._by_period, self._by_digest = {}, {}

    def at(self, t: int) -> Projection:
        """The projection of period t, counted from 0. In the long run, every period is like the first."""
        return self._of_period(0 if self._system.endless else t)

    def _of_period(self, t: int) -> Projection:
        if t not in self._by_period:
            system = self._system
            with PYOMO_LOCK, PauseGC():
                model = read_period(system, t, self._customize, self._largest_order)
            in_time = system.in_time(t, np.ones((len(system.routes), 1)))
            key = model.digest, in_time.tobytes() + system.by_site("ceiling")[:, t].tobytes()
            if key not in self._by_digest:
                self._by_digest[key] = Projection(system, model, t, self._limits)
            self._by_period[t] = self._by_digest[key]
        return self._by_period[t]


class CustomizedDecider(Decider):
    """Takes another decider's orders as wishes, and carries out the nearest that the user's model allows."""

    def __init__(self, wishing: Decider, system: System, projections: Projections) -> None:
        self._wishing, self._system, self._projections = wishing, system, projections
        self.reacts, self.may_keep_back = wishing.reacts, wishing.may_keep_back
        first = projections.at(system.today or 0)
        self.notices = projections.notices | wishing.notices | ({STEERING} if first.model.steered else set())
        if first.terms is not None:
            self.carried, self.initial = first.terms.terms.carried, first.terms.terms.initial

    def _check(self, projection: Projection, state: SystemState, missed: Array) -> None:
        rows = np.flatnonzero(missed.any(axis=1)).tolist()
        if errors := [row for row in rows if projection.is_error(row)]:
            path = "" if state.first_path is None else f" on path {state.first_path + missed[errors[0]].argmax()}"
            names = tuple(
                dict.fromkeys(_in_period(projection.names[row], projection.period, state.t) for row in errors)
            )
            raise InfeasibleError(
                f"In period {state.t + 1}{path}, no orders meet the constraint {names[0]} together with the others. "
                "If the state can force that, let the constraint be missed at a charge",
                None,
                names,
            )
        self.notices |= {_OUT_OF_REACH.format(name=projection.names[row].partition("[")[0]) for row in rows}

    def decide(self, state: SystemState) -> Decisions:
        system, wished = self._system, self._wishing.decide(state)
        orders = system.in_time(state.t, wished.orders)
        self._projections.make_room(orders)
        projection = self._projections.at(state.t)
        if (() if projection.terms is None else projection.terms.terms.carried) != self.carried:
            raise InputError(
                f"customize must carry the same values, in the same order, in every period, but period {state.t + 1} "
                "differs from the first"
            )
        if system.draws and (projection.terms is None or not len(projection.terms.flow_stocks)):
            orders = supply(system, state, Decisions(orders)).orders  # what lacks components is cut in proportion
        (columns, missed), given = projection.solve(state, orders)
        self._check(projection, state, missed)
        terms = None
        if projection.terms is not None:
            terms = projection.terms.period(0, projection.planned.columns @ columns + projection.planned.given @ given)
        return Decisions(
            tidy(np.maximum(columns[: len(orders)], 0)), wished.kept, terms, np.asarray(missed.any(axis=0))
        )


def _in_period(name: str, built_for: int, t: int) -> str:
    """The name of a row that was built for one period, in another period that has the same model."""
    for mark in "[,":
        if name.endswith(ending := f"{mark}{built_for + 1}]"):
            return f"{name.removesuffix(ending)}{mark}{t + 1}]"
    return name
