"""A problem as stages, after checking that a dynamic policy applies to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._progress import progress
from pyomo_stochplan.blocks.models import Customize
from pyomo_stochplan.control.policies.dynamic.state_layout import layout_of
from pyomo_stochplan.control.system.state import opening_state
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.builder import Frame, Slack, Stage, StageBuilder
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law, law_of
from pyomo_stochplan.control.tune.dynamic.stages.period_model import USE_ROLLING, Reading, read_period
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.derived.features import CORE, FREIGHT, NETWORK, SELLING, Support, named
from pyomo_stochplan.results.user_terms import UserTerms

_NOT_CONVEX = named(
    PlanningProblem="strategy", Source="setup_cost setup_time min_lot lot_multiple", Shipping="fixed_cost truck_size"
)
SUPPORT = Support(NETWORK, (CORE | SELLING | FREIGHT) - _NOT_CONVEX, _NOT_CONVEX)
_BYTES_PER_STAGE = 25_000
_PERIODS_COMPARED = 24
_FARTHEST_START = 10
"""The long run starts no more than so many periods' flow away from no stock."""


@dataclass(frozen=True, eq=False)
class StagedModel:
    """The stages of a system: one for each period, or a single one for the long run.

    Attributes:
        frame: What they share.
        stages: The stages.
        slacks: By stage, its rows that may be missed.
        terms: By stage, the user's terms.
        planned: By stage, the forms of the part of those terms that is not observed in operation.
        flows: By stock, a typical quantity for a period.
        whole: By route, whether it orders whole units.
        fractional_data: Whether a limit on orders, or the stock at the start, is no whole number of units.
        constant: The cost of all the stages that no decision changes. Training never sees it.
        steered: Whether the user has added to the cost directly.
    """

    frame: Frame
    stages: list[Stage]
    slacks: list[list[Slack]]
    terms: list[UserTerms | None]
    planned: list[Array]
    flows: Array
    whole: Array
    fractional_data: bool
    constant: float
    steered: bool

    @property
    def opening(self) -> Array:
        """The state in period 1."""
        system, layout = self.frame.system, self.frame.layout
        state = opening_state(system, 1, layout.initial)
        state.net[:] = self.opening_stock[:, None]
        return layout.states(state, system.scheduled)[: layout.size, 0]

    @property
    def opening_stock(self) -> Array:
        """Net stock in period 1. The long run forgets it, and the way from a far one would only take time."""
        system, farthest = self.frame.system, _FARTHEST_START * np.ceil(self.flows)
        return np.clip(system.opening, -farthest, farthest) if system.endless else system.opening


def _check(system: System) -> None:
    if obstacle := SUPPORT.obstacle(system.problem):
        raise UnsupportedError(f"a DynamicPolicy needs costs that are convex, but {obstacle}. {USE_ROLLING}")
    for label, demand in zip(system.stock_labels, system.demands):
        if not demand.independent:
            raise UnsupportedError(
                f"a DynamicPolicy needs demand that is independent between periods, but that of {label!r} depends on "
                "its past. Use RollingHorizon, or give each period a distribution of its own"
            )
    if not system.routes:
        raise UnsupportedError("no item has a source, so there is nothing to tune")
    size = len(system.stocks) * (system.longest + 3) + len(system.routes)
    periods = 1 if system.endless else system.periods
    require_memory(
        (_BYTES_PER_STAGE + 80.0 * size * size) * periods, "the programs of a DynamicPolicy", "Use RollingHorizon."
    )


def _same(first: Reading, other: Reading) -> bool:
    def arrays(reading: Reading) -> list[Array]:
        weights = [] if reading.terms is None else [matrix.toarray() for matrix in reading.terms.weights.values()]
        bounds = (reading.low, reading.high, reading.floors, reading.ceilings)
        return [*reading.cost, *reading.rows, *reading.planned, *bounds, *weights]

    return len(arrays(first)) == len(arrays(other)) and all(map(np.array_equal, arrays(first), arrays(other)))


def _readings(system: System, customize: Customize | None) -> list[Reading]:
    if system.stationary and customize is None:
        return [read_period(system, 0, None)] * (1 if system.endless else system.periods)
    periods, readings = min(system.periods, _PERIODS_COMPARED) if system.endless else system.periods, []
    with progress("Building", periods, "period") as done:
        for t in range(periods):
            readings.append(read_period(system, t, customize))
            done(1)
    if system.endless and not all(_same(readings[0], reading) for reading in readings):
        raise UnsupportedError("customize makes the periods differ from each other, so there is no steady state")
    return readings[:1] if system.endless else readings


def _flows(frame: Frame) -> Array:
    """By stock, the most that its own customers and all downstream of it take in a period, on average."""
    system, demand = frame.system, np.abs(frame.means).max(axis=1)
    flows = demand
    for _ in range(len(demand) if system.draws else 0):
        by_route = flows[system.target] / np.bincount(system.target)[system.target]
        flows, before = demand + system.takes @ by_route, flows
        if np.array_equal(flows, before):
            break
    return np.where(flows > 0, flows, flows.max() or np.abs(system.opening).max() or 1.0)


def _whole_routes(frame: Frame, stages: list[Stage]) -> Array:
    """The routes to the stocks from which only whole units are taken, whether by customers or further downstream.

    Where all demand is known there are none, so that the policy may order just what the best plan does.
    """
    system = frame.system
    whole = np.all([[law.whole for law in stage.demands] for stage in stages], axis=0)
    whole &= (frame.layout.customers | system.drawn) & ~frame.certain.all()
    for _ in range(len(whole) if system.draws else 0):
        for stock, route in system.draws:
            whole[stock] &= whole[system.target[route]] and system.takes[stock, route] % 1 == 0
    return whole[system.target]


def _has_fractional_data(system: System, readings: list[Reading]) -> bool:
    """Whether whole orders may be unable to use up a limit, or to bring a stock to a whole level."""
    quantities = [system.opening, system.scheduled]
    for reading in readings[:1] if readings[0] is readings[-1] else readings:
        rows = reading.rows
        weights = np.column_stack([rows.decisions, rows.carried, rows.constant])
        quantities += [reading.low, reading.high]
        for row, route in np.argwhere(rows.decisions[:, : len(system.routes)]):
            quantities.append(weights[row] / weights[row, route])
    values = np.concatenate([table[np.isfinite(table)] for table in quantities])
    return bool((np.abs(values - np.round(values)) > 1e-9).any())


def staged_model(system: System, customize: Customize | None) -> StagedModel:
    """The stages of a system, or an `UnsupportedError` that says why it has none."""
    _check(system)
    readings = _readings(system, customize)

    @cache
    def law_from(stock: int, t: int, periods: int) -> Law:
        demand = system.demands[stock].after(t)
        if demand.horizon is not None and demand.horizon < periods:
            raise UnsupportedError("for the long run, give one demand for all periods, not a list")
        return law_of(demand, periods)

    def law(stock: int, t: int, periods: int) -> Law:
        repeats = system.demands[stock].stationary
        return law_from(int(stock), 0 if repeats else t, int(periods))

    others = max(len(reading.low) for reading in readings) - len(system.routes)
    frame = Frame(system, layout_of(system, readings), others, law)
    builders = [StageBuilder(frame, readings, t) for t in range(len(readings))]
    slacks = max(len(builder.slacks) for builder in builders)
    stages = [builder.stage(slacks) for builder in builders]
    return StagedModel(
        frame=frame,
        stages=stages,
        slacks=[builder.slacks for builder in builders],
        terms=[reading.terms for reading in readings],
        planned=[builder.widened(builder.planned, slacks) for builder in builders],
        flows=_flows(frame),
        whole=_whole_routes(frame, stages),
        fractional_data=_has_fractional_data(system, readings),
        constant=frame.opening_cost() + sum(builder.constant for builder in builders),
        steered=any(reading.steered for reading in readings),
    )
