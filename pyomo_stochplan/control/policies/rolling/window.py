"""One window of a rolling horizon: compiled once, and then solved for every path's state by moving its bounds."""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING
from pyomo_stochplan.control.policies.rolling.outputs import WindowOutputs
from pyomo_stochplan.control.system.state import SystemState
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.engine.parametric.regions import Moving
from pyomo_stochplan.errors import InfeasibleError, InputError
from pyomo_stochplan.problems.derived.arrays import PlanningData, supply_floor
from pyomo_stochplan.problems.derived.lost_sales import least_lost, required_after_losses
from pyomo_stochplan.problems.service import FillRate, fill_rate_supply
from pyomo_stochplan.solving.general.big_m import room_needed
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.tiny_demand import refusal, tiny_demand_rows
from pyomo_stochplan.solving.infeasible.diagnosis import explain
from pyomo_stochplan.solving.infeasible.elastic import Elastic

_SHARE_OF_ROUNDING = 0.01
"""A bound that is nearer to zero than this share of a stock's rounding error is taken as zero."""


def _zeroed(values: Array, least: Array | float) -> Array:
    """Values without the rounding error that an empty stock is left with, which could otherwise call for a set-up."""
    return np.where(np.abs(values) < least, 0.0, values)


class _Bounds(NamedTuple):
    """Some columns or rows, whether their lower and their upper bounds move, and those bounds' values by path."""

    where: Array
    low: bool
    high: bool
    values: Array


class Window:
    """The program of a window's model, in which a state only moves bounds.

    Tables are by stock and period. Those of columns or rows give places among the program's bounds, and -1 for none.

    Attributes:
        compiled: The compiled model.
        program: The program, in which targets may be missed.
        curves: Its convex terms.
        readings: What is read from each solution.
        digest: Equal for windows whose programs and readings are equal.
    """

    def __init__(self, system: System, model: pyo.ConcreteModel, step: int, customized: bool) -> None:
        self._system, self._sites, self._length = system, model.plan.as_sites(), len(model.plan.periods)
        self.compiled = Compiled(model, keep_fixed=customized)
        self._elastic, self.curves = Elastic(self.compiled), self.compiled.curves
        self._total = np.vstack([site.data.demand.total for site in self._sites])
        self._required = np.vstack([site.data.required for site in self._sites])
        self._drawn = np.concatenate([site.drawn() for site in self._sites])
        self._locate()
        unreachable = np.vstack([site.early for site in self._sites])
        floors = [(site, cell, row) for site in self._sites for cell, row in site.floors()]
        beyond_reach = self._shortfall_of[
            self.compiled.rows(row for site, cell, row in floors if site.at(site.early, *cell))
        ]
        beyond_reach = np.append(beyond_reach, self._slack[unreachable])
        self.readings = WindowOutputs(system, model.plan, self._elastic, step, customized, beyond_reach)
        self._early = self._excused(unreachable)
        has_target = np.isfinite(self._required).any(axis=1)
        self._after_losses = system.by_site("loses_at_random") & has_target & self._early.any(axis=1)
        self._open_bounds()
        self._replan_losses(step)
        self._carried_in = self.compiled.columns(self.readings.carried_openings)
        outputs = self.readings.outputs
        parts = (*self.program.arrays(), outputs.data, outputs.indices, outputs.indptr)
        self.digest = hashlib.blake2b(b"".join(np.ascontiguousarray(part).tobytes() for part in parts)).digest()

    def _cells(self, name: str) -> list[object]:
        return [cell for site in self._sites for cell in site.cells(name)]

    def _locate(self) -> None:
        """Find the bounds that a state can move."""
        compiled, elastic, shape = self.compiled, self._elastic, self._total.shape
        balance, service, offers = (
            compiled.rows(self._cells(name)).reshape(shape) for name in ("balance", "service", "stays_offered")
        )
        opening = [variable for site in self._sites for variable in site.block.initial_inventory.values()]
        if (balance < 0).any() or any(variable.fixed for variable in opening):
            raise InputError("customize must leave the balance constraints active and initial_inventory unfixed")
        built = np.vstack([site.floor for site in self._sites]) - self._total
        if (compiled.program.low[compiled.program.columns + service[service >= 0]] != built[service >= 0]).any():
            raise InputError("customize must not rewrite `service`, whose bounds follow the state: add a constraint")
        slack, growth = np.full((2, len(compiled.constraints) + 1), -1)
        slack[elastic.rows], growth[elastic.rows] = elastic.shortfalls, elastic.growth
        self._balance, self._service, self._growth, self._offers = (
            np.where(rows < 0, -1, elastic.program.columns + rows)
            for rows in (balance, service, growth[service], offers)
        )
        self._opening, self._slack, self._shortfall_of = compiled.columns(opening), slack[service], slack
        self._inventory = compiled.columns(self._cells("inventory")).reshape(shape)
        self._ceiling = np.vstack([site.data.ceiling for site in self._sites])
        self._overflow = np.reshape([elastic.overflows.get(column, -1) for column in self._inventory.flat], shape)
        low, high = elastic.program.low[self._inventory], elastic.program.high[self._inventory]
        self._capped = np.isfinite(self._ceiling) & np.isfinite(high) & (high > low)

    def _excused(self, unreachable: Array) -> Array:
        """The periods whose targets give way to the stock that is there.

        Those are the periods that no order can reach, unless the user's own flows can. Then they are the periods that
        the plan of the whole horizon excuses.
        """
        if not self.readings.fed.any():
            return unreachable
        periods = np.array(self._sites[0].data.periods)
        excused_throughout = periods <= np.concatenate(self._system.first_arrivals)[:, None]
        return excused_throughout | (unreachable & ~self.readings.fed[:, None])

    def _open_bounds(self) -> None:
        """A stock that nothing draws on cannot give away what it lacks, so only its targets bind it."""
        program, alone = self._elastic.program, ~self._drawn[:, None] & (self._service >= 0)
        low, high = program.low.copy(), program.high.copy()
        low[self._service[alone]] = np.where(self._early, -np.inf, self._required - self._total)[alone]
        high[self._slack[alone]] = np.inf
        for place, site in enumerate(
            self._sites
        ):  # the plan of the whole horizon has no floors before the first arrival
            first = self._system.first_arrivals[place] if (floors := site.floors()) else np.zeros(0)
            rows = self.compiled.rows(row for (item, t), row in floors if t <= first[site.data.position[item]])
            low[program.columns + rows[rows >= 0]] = -np.inf
        self.program = dataclasses.replace(program, low=low, high=high)

    def _replan_losses(self, step: int) -> None:
        """Count random lost sales period by period, beyond the arrival of the orders that are carried out.

        The bound through cumulative demand takes it that no later window reacts. Where that bound binds, what is lost
        sooner seems to cost nothing, and today's order comes out too small.
        """
        if not self._system.by_site("loses_at_random").any():
            return
        by_total, by_period = (
            self.compiled.rows(self._cells(name)).reshape(self._total.shape)
            for name in ("loses_the_backlog", "loses_the_shortage")
        )
        later = np.arange(self._length) >= self._system.replenishment[:, None] + step
        rows = self.program.columns + by_total[later & (by_period >= 0) & (by_total >= 0)]
        self.program.low[rows], self.program.high[rows] = -np.inf, np.inf

    def _needed(self, stock: int, free: Array, shift: Array | None) -> tuple[Array, Array]:
        """A stock's expected cumulative demand and required supply, by period and path."""
        total, required = self._total[stock, :, None], self._required[stock, :, None]
        if shift is None and not self._after_losses[stock]:
            return total, required
        data, row = self._item(stock)
        if shift is None:
            return total, required_after_losses(data, row, free, int(self._early[stock].sum()))
        moved = shift.cumsum(axis=1).T
        if not isinstance(data.services[row], FillRate):
            return total + moved, required + moved
        demand = data.demand.subset([row])
        required = fill_rate_supply(demand, data.level[[row]], demand.mean + shift[:, None], shift[:, None])[:, 0].T
        required[-1] = np.maximum(required[-1], total[-1] + moved[-1] + data.final[row])
        return total + moved, required

    def _item(self, stock: int) -> tuple[PlanningData, int]:
        """The arrays of a stock's site, and its row in them."""
        place = next(k for k, stocks in enumerate(self._system.site_stocks) if stock < stocks.stop)
        return self._sites[place].data, stock - self._system.site_stocks[place].start

    def _stock_bounds(self, stock: int, free: Array, backlog: Array, shift: Array | None) -> list[_Bounds]:
        """The floors and ceilings of one stock, given its free supply by period and path."""
        total, required = self._needed(stock, free, shift)
        held, found = self._service[stock] >= 0, []
        if self._drawn[stock]:
            floor, grows = supply_floor(required.T, free.T, self._early[stock], backlog).T, self._growth[stock] >= 0
            found.append(
                _Bounds(self._growth[stock, grows], False, True, np.diff(floor[held], axis=0)[grows[held][1:]])
            )
            found.append(_Bounds(self._service[stock, held], True, False, (floor - total)[held]))
            found.append(_Bounds(self._slack[stock, held], False, True, (floor + backlog)[held]))
        elif shift is not None or self._after_losses[stock]:
            held = held & ~self._early[stock] & np.isfinite(self._required[stock])
            least = np.where(np.isfinite(required), required - total, np.minimum(free, 0) - total)
            found.append(_Bounds(self._service[stock, held], True, False, least[held]))
        # Stock that is already there or on its way cannot be kept under the ceiling.
        capped, spills, unavoidable = self._capped[stock], self._overflow[stock] >= 0, free - total
        if self._system.loses is not None and (capped.any() or spills.any()):
            data, row = self._item(stock)
            unavoidable = unavoidable + least_lost(data, row, free.T).T
        ceiling = self.program.high[self._inventory[stock, capped], None]
        found.append(_Bounds(self._inventory[stock, capped], False, True, np.maximum(ceiling, unavoidable[capped])))
        excess = np.maximum(unavoidable[spills] - self._ceiling[stock, spills, None], 0)
        return [*found, _Bounds(self._overflow[stock, spills], False, True, excess)]

    def bounds(self, state: SystemState, shifts: Mapping[int, Array]) -> tuple[Moving, Array]:
        """The bounds that depend on the state, and their values by path.

        Args:
            state: The state.
            shifts: By stock, what its past adds to each path's demand in each period.
        """
        system, program, length = self._system, self.program, self._length
        scheduled = np.zeros(self._total.shape)
        scheduled[:, : state.scheduled.shape[1]] = state.scheduled[:, :length]
        varies = (scheduled != 0) | (np.arange(length) < system.reach[:, None])
        varies[list(shifts)] = True
        stocks, ahead = np.nonzero(varies)
        due = np.repeat(scheduled[stocks, ahead, None], state.paths, axis=1)
        piped = ahead < system.longest
        due[piped] += state.pipeline[ahead[piped], stocks[piped]]
        net_demand = program.low[self._balance[varies], None] - due
        for stock, shift in shifts.items():
            net_demand[stocks == stock] += shift.T
        rounding = _SHARE_OF_ROUNDING * system.slack[:, None]
        found = [
            _Bounds(self._opening, True, True, _zeroed(state.net, rounding)),
            _Bounds(self._balance[varies], True, True, _zeroed(net_demand, rounding[stocks])),
        ]
        if len(self._carried_in):
            used, least = self._carried_in >= 0, min(rounding.min(), NOTHING / 100)  # they may be in far smaller units
            found.append(_Bounds(self._carried_in[used], True, True, _zeroed(state.carried[used], least)))
        for stock, shift in shifts.items():
            rows = self._offers[stock]
            found.append(_Bounds(rows[rows >= 0], False, True, (program.high[rows, None] + shift.T)[rows >= 0]))
        follows = np.isfinite(self._ceiling).any(axis=1) | self._after_losses
        follows[list(shifts)] = True
        if self._drawn.any():
            follows |= self._drawn & (self._total.any(axis=1) | self._required.any(axis=1) | state.backlog.any(axis=1))
        backlog = state.backlog if follows.any() else state.net
        for stock in np.flatnonzero(follows).tolist():
            arrivals = np.zeros((length, state.paths))
            arrivals[ahead[stocks == stock]] = due[stocks == stock]
            free = state.net[stock] + arrivals.cumsum(axis=0)
            for bounds in self._stock_bounds(stock, free, backlog[stock], shifts.get(stock)):
                found.append(bounds._replace(values=_zeroed(bounds.values, rounding[stock])))
        where, low, high, values = zip(*found)
        sizes = [len(places) for places in where]
        return Moving(np.concatenate(where), np.repeat(low, sizes), np.repeat(high, sizes)), np.concatenate(values)

    def check_resolution(self, moving: Moving, values: Array) -> None:
        """Refuse a state in which some demand is too small to see beside a fixed quantity."""
        low, high = moving.bounds(self.program, values)
        if len(rows := tiny_demand_rows(self.compiled, dataclasses.replace(self.program, low=low, high=high))):
            raise refusal(self.compiled.program, rows)

    def room_needed(self, moving: Moving, values: Array) -> float:
        """By what factor the big Ms must grow for what `customize` has added, in one state."""
        low, high = moving.bounds(self.program, values)
        return room_needed(self.compiled, dataclasses.replace(self.program, low=low, high=high))

    def why_infeasible(self, moving: Moving, values: Array) -> InfeasibleError:
        """The error for a state in which the user's constraints leave the window no plan."""
        low, high = moving.bounds(self.program, values)
        self._elastic.program = dataclasses.replace(self.program, low=low, high=high)
        return explain(self._elastic, None)
