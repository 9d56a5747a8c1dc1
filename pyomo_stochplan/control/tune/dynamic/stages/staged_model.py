"""A problem as stages, after checking that a dynamic policy applies to it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._progress import progress
from pyomo_stochplan._tolerances import NOTHING
from pyomo_stochplan.blocks.customizing import Customize
from pyomo_stochplan.blocks.readout.meaning import probe_meaning
from pyomo_stochplan.control.policies.dynamic.assumptions import assumptions_of
from pyomo_stochplan.control.policies.dynamic.decider import Controls, SoftRow
from pyomo_stochplan.control.policies.dynamic.part_policy import PartPolicy
from pyomo_stochplan.control.policies.period_model import PERIODS_COMPARED, PeriodModel, read_period
from pyomo_stochplan.control.system.state import opening_state
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.builder import StageBuilder, StageProgram
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law, law_of
from pyomo_stochplan.control.tune.dynamic.stages.shared_data import SharedData
from pyomo_stochplan.control.tune.dynamic.stages.shortest_state import layout_of
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.derived.features import CORE, CUSTOMIZE, FREIGHT, NETWORK, SELLING, Support, named
from pyomo_stochplan.results.plan import warn_user
from pyomo_stochplan.results.user_terms import UserTerms

_NOT_CONVEX = named(
    PlanningProblem="strategy", Source="setup_cost setup_time min_lot lot_multiple", Shipping="fixed_cost truck_size"
)
SUPPORT = Support(NETWORK, (CORE | SELLING | FREIGHT | CUSTOMIZE) - _NOT_CONVEX, _NOT_CONVEX)
USE_ROLLING = "Use RollingHorizon, or tune a rule such as ReorderPoint"
_BYTES_PER_STAGE = 25_000
_FARTHEST_START = 10
"""The long run starts no more than so many periods' flow away from no stock."""


@dataclass(frozen=True, eq=False)
class StagedModel:
    """The stages of a system: one for each period, or a single one for the long run.

    Attributes:
        shared: What they share.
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

    shared: SharedData
    stages: list[StageProgram]
    slacks: list[list[SoftRow]]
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
        system, layout = self.shared.system, self.shared.layout
        state = opening_state(system, 1, layout.initial)
        state.net[:] = self.opening_stock[:, None]
        return layout.states(state, system.scheduled)[: layout.size, 0]

    @property
    def opening_stock(self) -> Array:
        """Net stock in period 1. The long run forgets it, and the way from a far one would only take time."""
        system, farthest = self.shared.system, _FARTHEST_START * np.ceil(self.flows)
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


def _convex(period_model: PeriodModel) -> PeriodModel:
    if period_model.integer.any():
        raise UnsupportedError(
            f"a DynamicPolicy needs costs that are convex, but {period_model.labels[period_model.integer.argmax()]} is "
            f"an integer variable, as for a set-up, a truck or a discount. {USE_ROLLING}"
        )
    return period_model


def _period_models(system: System, customize: Customize | None) -> list[PeriodModel]:
    if system.stationary and customize is None:
        return [_convex(read_period(system, 0, None))] * (1 if system.endless else system.periods)
    periods, period_models = min(system.periods, PERIODS_COMPARED) if system.endless else system.periods, []
    for notice in [] if customize is None else probe_meaning(system.problem, customize):
        warn_user(notice)
    with progress("Building", periods, "period") as done:
        for t in range(periods):
            period_models.append(_convex(read_period(system, t, customize)))
            done(1)
    if system.endless and not all(period_model.digest == period_models[0].digest for period_model in period_models):
        raise UnsupportedError("customize makes the periods differ from each other, so there is no steady state")
    return period_models[:1] if system.endless else period_models


def _flows(shared: SharedData) -> Array:
    """By stock, the most that its own customers and all downstream of it take in a period, on average."""
    system, demand = shared.system, np.abs(shared.means).max(axis=1)
    flows = demand
    for _ in range(len(demand) if system.draws else 0):
        by_route = system.brings.T @ (flows / np.maximum(system.brings @ np.ones(len(system.routes)), 1))
        flows, before = demand + system.takes @ by_route, flows
        if np.array_equal(flows, before):
            break
    return np.where(flows > 0, flows, flows.max() or np.abs(system.opening).max() or 1.0)


def _whole_routes(shared: SharedData, stages: list[StageProgram]) -> Array:
    """The routes to the stocks from which only whole units are taken, whether by customers or further downstream.

    Where all demand is known there are none, so that the policy may order just what the best plan does.
    """
    system = shared.system
    whole = np.all([[law.whole for law in stage.demands] for stage in stages], axis=0)
    whole &= (shared.layout.customers | system.drawn) & ~shared.certain.all()
    for _ in range(len(whole) if system.draws else 0):
        for stock, route in system.draws:
            whole[stock] &= whole[system.target[route]] and system.takes[stock, route] % 1 == 0
    return whole[system.target]


def _has_fractional_data(system: System, period_models: list[PeriodModel]) -> bool:
    """Whether whole orders may be unable to use up a limit, or to bring a stock to a whole level."""
    quantities = [system.opening, system.scheduled]
    for period_model in period_models[:1] if period_models[0] is period_models[-1] else period_models:
        rows = period_model.rows
        weights = np.column_stack([rows.decisions, rows.carried, rows.constant])
        quantities += [period_model.low, period_model.high]
        for row, route in np.argwhere(rows.decisions[:, : len(system.routes)]):
            quantities.append(weights[row] / weights[row, route])
    values = np.concatenate([table[np.isfinite(table)] for table in quantities])
    return bool((np.abs(values - np.round(values)) > NOTHING).any())


def staged_model(system: System, customize: Customize | None) -> StagedModel:
    """The stages of a system, or an `UnsupportedError` that says why it has none."""
    _check(system)
    period_models = _period_models(system, customize)

    @cache
    def law_from(stock: int, t: int, periods: int) -> Law:
        demand = system.demands[stock].after(t)
        if demand.horizon is not None and demand.horizon < periods:
            raise UnsupportedError("for the long run, give one demand for all periods, not a list")
        return law_of(demand, periods)

    def law(stock: int, t: int, periods: int) -> Law:
        repeats = system.demands[stock].stationary
        return law_from(int(stock), 0 if repeats else t, int(periods))

    others = max(len(period_model.low) for period_model in period_models) - len(system.routes)
    shared = SharedData(system, layout_of(system, period_models), others, law)
    builders = [StageBuilder(shared, period_models, t) for t in range(len(period_models))]
    slacks = max(len(builder.slacks) for builder in builders)
    stages = [builder.stage(slacks) for builder in builders]
    return StagedModel(
        shared=shared,
        stages=stages,
        slacks=[builder.slacks for builder in builders],
        terms=[period_model.terms for period_model in period_models],
        planned=[builder.widened(builder.planned, slacks) for builder in builders],
        flows=_flows(shared),
        whole=_whole_routes(shared, stages),
        fractional_data=_has_fractional_data(system, period_models),
        constant=shared.opening_cost() + sum(builder.constant for builder in builders),
        steered=any(period_model.steered for period_model in period_models),
    )


def controls_of(model: StagedModel, policies: list[PartPolicy]) -> Controls:
    """The controls that follow some policies for a model's parts."""
    shared, system, width = model.shared, model.shared.system, len(model.stages[0].cost)
    keeping, keeps = np.flatnonzero(shared.decides_shortage), []
    for t, stage in enumerate(model.stages):
        shortages = (shared.shortages[keeping, None] == np.arange(width)) * 1.0
        on_hand = stage.supplies[keeping] + shortages
        on_hand[:, -1] -= shared.means[keeping, t]
        keeps.append(sparse.csr_array(np.vstack([shortages, on_hand])))
    return Controls(
        policies=policies,
        layout=shared.layout,
        width=width,
        assumptions=assumptions_of(system, shared.layout.customers),
        scheduled=system.scheduled,
        whole=model.whole,
        slacks=model.slacks,
        first_slack=shared.decisions,
        terms=model.terms,
        planned=[sparse.csr_array(forms) for forms in model.planned],
        keeping=keeping,
        keeps=keeps,
        steered=model.steered,
    )
