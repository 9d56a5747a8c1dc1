"""The stages in units of their own, and divided into the parts that share nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.control.tune.dynamic.stages.builder import StageProgram
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law
from pyomo_stochplan.control.tune.dynamic.stages.staged_model import StagedModel
from pyomo_stochplan.engine.units import completed_sizes


@dataclass(frozen=True, eq=False)
class ScaledPart:
    """Stages in which quantities and costs are of the order of one. Their columns are some of the model's.

    Attributes:
        stages: The stages, with only the stocks that have customers.
        columns: The model's column of each decision, entry of the state, and the constant 1.
        scales: The size of a unit of each column.
        units: For a decision that must be whole, the size of one; else 0.
        may_split: Whether those decisions may be fractional after all, if whole ones cost more.
        money: The size of a unit of cost.
        dearest: The highest cost of any decision but a slack.
        stocks: The system's number of each stock.
        offsets: By stage and stock, its share of the constant cost: the holding cost that its mean demand saves.
        shortages: The column of each one's expected shortage.
        shortage_in_state: Whether its shortage changes the next state at random.
        backlogs: Its backlog's entry of the state, or -1.
        opening: The state in period 1.
        lowest: The least value of each entry of the state.
        slacks: The columns of the slacks.
    """

    stages: list[StageProgram]
    columns: Array
    scales: Array
    units: Array
    may_split: bool
    money: float
    dearest: float
    stocks: Array
    offsets: Array
    shortages: Array
    shortage_in_state: Array
    backlogs: Array
    opening: Array
    lowest: Array
    slacks: Array

    @property
    def decisions(self) -> int:
        return len(self.units)

    def with_costs(self, extra: Array) -> ScaledPart:
        """The same part with further costs, by period and column."""
        return replace(self, stages=[replace(s, cost=s.cost + row) for s, row in zip(self.stages, extra)])


def _links(stage: StageProgram) -> Array:
    """The forms that must be zero or more, and those that tie each entry of the next state to its own column."""
    handed_on = np.abs(stage.after) + np.eye(len(stage.after), len(stage.cost), len(stage.low))
    return np.vstack([np.abs(stage.rows), handed_on])


def _scales(model: StagedModel) -> Array:
    """A typical size for each column: a period's flow for goods, and for the rest what the rows relate to that."""
    system, layout, first = model.shared.system, model.shared.layout, model.stages[0]
    n, scales = len(first.low), np.zeros(len(first.cost))
    scales[: len(system.routes)], scales[model.shared.shortages] = model.flows[system.target], model.flows
    for places in (
        np.arange(len(model.flows)),
        *layout.due.T,
        layout.backlogs,
        layout.openings,
        layout.unplanned_receipts,
    ):
        scales[n + places[places >= 0]] = model.flows[places >= 0]
    links = np.vstack([_links(stage) for stage in model.stages[:: max(len(model.stages) // 8, 1)]])
    bounds = np.abs([bound for stage in model.stages for bound in (stage.low, stage.high)])
    given = np.pad(np.where(np.isfinite(bounds), bounds, 0).max(axis=0), (0, len(scales) - n))
    given[n + layout.carried], given[-1] = np.abs(layout.initial), 1
    rows, columns = np.nonzero(links[:, :-1])
    scales[:-1] = completed_sizes(rows, columns, links[rows, columns], scales[:-1], steps=len(scales))
    rows, columns = np.nonzero(links)
    for fallback in (given, 1.0):
        known = np.where(scales > 0, scales, fallback)
        scales = completed_sizes(rows, columns, links[rows, columns], known, steps=len(scales))
    return scales


def _rounded(values: Array) -> Array:
    """Values without their last digits, in which the same costs differ from one currency to another."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2.0**36), exponents - 36)


def _scaled_law(law: Law, unit: float) -> Law:
    return law._replace(values=law.values / unit)


def _offsets(model: StagedModel) -> Array:
    shared, offsets = model.shared, np.zeros((len(model.stages), len(model.flows)))
    for row, stage in enumerate(model.stages):
        for stock, lookahead in enumerate(shared.layout.lookahead):
            if (t := shared.period(row + lookahead)) is not None:
                offsets[row, stock] = -shared.weights[0][stock, t] * stage.charged[stock].mean
    return offsets


def whole_part(model: StagedModel) -> ScaledPart:
    """All of a model, in units of its own."""
    shared, scales, n = model.shared, _scales(model), len(model.stages[0].low)
    scales[shared.decisions : n] = 1  # a slack counts in the units of its scaled row
    stocks, of_state = np.flatnonzero(shared.layout.customers), scales[n : n + shared.layout.size]
    flows = model.flows[stocks]
    sizes = np.abs([stage.cost[:-1] * scales[:-1] for stage in model.stages]).max(axis=0)
    money = float(np.exp(np.log(sizes[sizes > SAME * sizes.max()]).mean())) if sizes.any() else 1.0
    dearest, stages = float(_rounded(np.array(max(sizes.max() / money, 1.0)))), []
    for stage, slacks in zip(model.stages, model.slacks):
        cost, rows = _rounded(stage.cost * scales / money), stage.rows * scales
        soft = np.arange(len(slacks))
        rows[soft, shared.decisions + soft] = 0
        largest = np.abs(rows[:, :-1]).max(axis=1, keepdims=True, initial=0)
        rows /= np.where(largest > 0, largest, 1)
        rows[soft, shared.decisions + soft] = 1
        cost[shared.decisions + soft] = [slack.penalty * dearest for slack in slacks]
        scaled = StageProgram(
            cost=cost,
            low=stage.low / scales[:n],
            high=stage.high / scales[:n],
            rows=rows,
            supplies=stage.supplies[stocks] * scales / flows[:, None],
            charged=[_scaled_law(stage.charged[stock], model.flows[stock]) for stock in stocks],
            demands=[_scaled_law(stage.demands[stock], model.flows[stock]) for stock in stocks],
            after=stage.after * scales / of_state[:, None],
            by_demand=stage.by_demand[:, stocks] * flows / of_state[:, None],
            by_shortage=stage.by_shortage[:, stocks] * flows / of_state[:, None],
        )
        stages.append(scaled)
    return ScaledPart(
        stages=stages,
        columns=np.arange(len(scales)),
        scales=scales,
        units=np.pad(model.whole, (0, n - len(model.whole))) / scales[:n],
        may_split=model.fractional_data,
        money=money,
        dearest=dearest,
        stocks=stocks,
        offsets=_rounded(_offsets(model)[:, stocks] / money),
        shortages=shared.shortages[stocks],
        shortage_in_state=shared.shortage_in_state[stocks],
        backlogs=shared.layout.backlogs[stocks],
        opening=model.opening / of_state,
        lowest=shared.layout.lowest,
        slacks=np.arange(shared.decisions, n),
    )


def groups_of(part: ScaledPart) -> Array:
    """For each column but the constant, the group of columns that it is tied to; -1 if it is always zero."""
    width, n = len(part.columns) - 1, part.decisions
    shortages, size = np.eye(width)[part.shortages], len(part.lowest)
    graph = sparse.csr_array((width, width))
    for stage in part.stages:
        moved = (np.abs(stage.by_demand) + np.abs(stage.by_shortage)).T
        by_stock = np.abs(stage.supplies[:, :-1]) + shortages + np.pad(moved, ((0, 0), (n, width - n - size)))
        ties = sparse.csr_array(np.vstack([_links(stage)[:, :-1], by_stock]) > 0).astype(float)
        graph = graph + ties.T @ ties
    groups = csgraph.connected_components(graph, directed=False)[1]
    # What has no state is too little to train by itself.
    groups = np.where(np.isin(groups, groups[n : n + size]), groups, groups[n])
    groups[:n][np.all([(stage.low == 0) & (stage.high == 0) for stage in part.stages], axis=0)] = -1
    return groups


def selected(part: ScaledPart, chosen: Array, constants: Array) -> ScaledPart:
    """The part of some columns, which must share no row with others that can be nonzero.

    `chosen` is a mask, and `constants` has the part's constant cost in each stage.
    """
    n, size = part.decisions, len(part.lowest)
    columns = np.append(np.flatnonzero(chosen), len(chosen))
    decisions, entries = chosen[:n], chosen[n : n + size]
    stocks, places = np.flatnonzero(chosen[part.shortages]), np.cumsum(chosen) - 1
    stages = []
    for stage, constant in zip(part.stages, constants):
        cost, rows = stage.cost[columns], stage.rows[:, columns]
        cost[-1] = constant
        picked = StageProgram(
            cost=cost,
            low=stage.low[decisions],
            high=stage.high[decisions],
            rows=rows[rows[:, :-1].any(axis=1)],
            supplies=stage.supplies[stocks][:, columns],
            charged=[stage.charged[stock] for stock in stocks],
            demands=[stage.demands[stock] for stock in stocks],
            after=stage.after[entries][:, columns],
            by_demand=stage.by_demand[entries][:, stocks],
            by_shortage=stage.by_shortage[entries][:, stocks],
        )
        stages.append(picked)
    return replace(
        part,
        stages=stages,
        columns=part.columns[columns],
        scales=part.scales[columns],
        units=part.units[decisions],
        stocks=part.stocks[stocks],
        offsets=part.offsets[:, stocks],
        shortages=places[part.shortages[stocks]],
        shortage_in_state=part.shortage_in_state[stocks],
        backlogs=np.where(part.backlogs >= 0, np.cumsum(entries)[part.backlogs] - 1, -1)[stocks],
        opening=part.opening[entries],
        lowest=part.lowest[entries],
        slacks=places[part.slacks[chosen[part.slacks]]],
    )


def divided(part: ScaledPart) -> list[ScaledPart]:
    """The parts that share nothing. Each stock's share of the constant cost goes with it, and the rest to the first."""
    groups = groups_of(part)
    masks = [groups == group for group in np.unique(groups[groups >= 0])]
    constants = np.array([part.offsets[:, mask[part.shortages]].sum(axis=1) for mask in masks])
    constants[0] += [stage.cost[-1] for stage in part.stages] - constants.sum(axis=0)
    return [selected(part, mask, row) for mask, row in zip(masks, constants)]
