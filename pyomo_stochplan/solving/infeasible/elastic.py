"""A program in which the hard targets may be missed, but no site may give away what it does not have."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.blocks.base import LibraryBlockData, Target
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.blocks.two_stage_block import TwoStageBlockData
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.problems.costs import rounding_error
from pyomo_stochplan.problems.derived.arrays import period_floor
from pyomo_stochplan.problems.derived.network import stage_names
from pyomo_stochplan.solving.general.compiled import Compiled


def site_name(block: BlockData, several: bool) -> str:
    """What the user calls the site that a planning block stands for."""
    parent = block.parent_block()
    if isinstance(parent, TwoStageBlockData):
        return stage_names(site_name(parent, False))[block.index() - 1]
    if isinstance(parent, LibraryBlockData):
        chain = f"{parent.index()}, " if parent.parent_component().is_indexed() else ""
        return f"{chain}{block.index()}"
    return str(block.name) if several else ""


class _Shortfalls(NamedTuple):
    """For each of some targets: its row's lower bound, and its shortfall's limit, cost, growth and rounding error."""

    least: Array
    most: Array
    charge: Array
    growth: Array
    error: Array


def _plain_shortfalls(least: Array) -> _Shortfalls:
    unlimited, error = np.full(len(least), np.inf), 10 * rounding_error(least) * np.ones(len(least))
    return _Shortfalls(least.copy(), unlimited, np.zeros(len(least)), unlimited.copy(), error)


def _site_shortfalls(site: Site, targets: list[Target], least: Array) -> _Shortfalls:
    found, data = _plain_shortfalls(least), site.data
    stock_rows = site.block.component("service")
    of_stock = np.flatnonzero([target.row.parent_component() is stock_rows for target in targets])
    item = np.array([data.position[targets[k].item] for k in of_stock], dtype=int)
    t = np.array([targets[k].period for k in of_stock], dtype=int) - data.periods[0]
    total = data.demand.total[item, t]
    # A stock that nothing draws on misses only what each period itself asks for. A row that the user rewrote is theirs.
    as_built = least[of_stock] == site.floor[item, t] - total
    drawn = site.drawn()[item]
    each_period = period_floor(site.required, site.free_supply, site.early, data.opening_backlog)
    floor = np.where(drawn, site.floor[item, t], each_period[item, t])
    found.least[of_stock] = np.where(as_built, floor - total, least[of_stock])
    floor = np.where(as_built, floor, least[of_stock] + total)
    found.most[of_stock] = np.maximum(floor + data.opening_backlog[item], 0)
    found.charge[of_stock] = (data.stock_cost * data.must_meet[:, None] * ~site.early_backlog_cells)[item, t]
    found.error[of_stock] = 10 * rounding_error(np.abs(site.floor) + data.demand.total)[item, 0]
    if not data.static_dynamic:
        follows = (item[1:] == item[:-1]) & (drawn & as_built)[1:] & as_built[:-1]
        found.growth[of_stock[1:][follows]] = np.diff(floor)[follows]
    return found


def _overfull(compiled: Compiled, site: Site) -> tuple[Array, Array]:
    """The columns of drawn stocks that may have to exceed `max_inventory`, and the most by which they may."""
    data, program = site.data, compiled.program
    if not np.isfinite(data.ceiling).any():
        return np.zeros(0, dtype=int), np.zeros(0)
    excess = site.unavoidable_stock() - data.ceiling
    possible = site.drawn()[:, None] & (np.isfinite(data.ceiling) if site.is_window else excess > 0)
    columns = compiled.columns(site.cells("inventory")).reshape(excess.shape)
    possible &= (columns >= 0) & (program.high[columns] == data.ceiling) & (program.low[columns] < data.ceiling)
    return columns[possible], np.maximum(excess[possible], 0)


def _with_overflow(program: Program, stocks: Array, most: Array) -> Program:
    """The upper bound of each stock's column becomes a row, which a new last column may exceed."""
    count, rows = len(stocks), program.matrix.shape[0]
    picks = sparse.csr_array((np.ones(count), (np.arange(count), stocks)), shape=(count, program.columns))
    high = program.high.copy()
    high[stocks] = np.inf
    bounded = replace(program, high=high).with_rows(-picks, np.full(count, np.inf))
    bounded.low[program.columns + rows :] = -program.high[stocks]
    return bounded.with_shortfalls(rows + np.arange(count), most, np.zeros(count))


class Elastic:
    """Each target's row gets a column for its shortfall.

    Where a lane or a parent draws on a stock, a shortfall grows by no more than the target does: goods that customers
    had in one period cannot be taken back in the next. Such a stock may also exceed its `max_inventory`, as little as
    possible and by no more than is there anyway.

    Attributes:
        labels: The site, item and period of each shortfall.
        rows: The row of each shortfall's target.
        shortfalls: The column of each shortfall.
        growth: The row that limits each shortfall's growth, or -1.
        overflows: By the column of a stock that may exceed its ceiling, the column of that excess.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, program = compiled, compiled.program
        self.labels: list[tuple[str, str, Any]] = []
        sites = {id(site.block): site for site in compiled.sites}
        weights: list[float] = []
        rows, parts = [np.zeros(0, dtype=int)], [_plain_shortfalls(np.zeros(0))]
        for block in compiled.blocks:
            targets = block.hard_targets()
            places = compiled.rows(target.row for target in targets)
            targets = [target for target, row in zip(targets, places) if row >= 0]
            rows.append(places[places >= 0])
            least, site = program.low[program.columns + rows[-1]], sites.get(id(block))
            parts.append(_site_shortfalls(site, targets, least) if site else _plain_shortfalls(least))
            name = site_name(block, len(sites) > 1) if site else ""
            weights += [target.weight for target in targets]
            self.labels += [(name, target.item, target.period) for target in targets]
        self.rows, found = np.concatenate(rows), _Shortfalls(*map(np.concatenate, zip(*parts)))
        self.shortfalls, self._error = program.columns + np.arange(len(self.rows)), found.error
        low = program.low.copy()
        low[program.columns + self.rows] = found.least
        self.program = replace(program, low=low).with_shortfalls(self.rows, found.most, found.charge)
        self.program.missed[self.shortfalls] = weights
        self._limit_growth(found.growth)
        self._allow_overflow()

    def _limit_growth(self, most: Array) -> None:
        limited, self.growth = np.flatnonzero(np.isfinite(most)), np.full(len(most), -1)
        if len(limited):
            self.growth[limited] = len(self.compiled.constraints) + np.arange(len(limited))
            picks = sparse.eye_array(len(most), self.program.columns, k=self.compiled.program.columns, format="csr")
            self.program = self.program.with_rows(picks[limited] - picks[limited - 1], most[limited])

    def _allow_overflow(self) -> None:
        found = [(np.zeros(0, dtype=int), np.zeros(0)), *(_overfull(self.compiled, s) for s in self.compiled.sites)]
        stocks, most = map(np.concatenate, zip(*found))
        self.overflows = {column: self.program.columns + k for k, column in enumerate(stocks.tolist())}
        if len(stocks):
            self.program = _with_overflow(self.program, stocks, most)

    @property
    def error(self) -> float:
        """A total shortfall up to this is the solver's rounding."""
        return float(self._error.max(initial=SUM_ERROR))

    def is_short(self, x: Array) -> bool:
        """Whether a solution misses any target."""
        return bool((x[self.shortfalls] > self._error).any())

    def table(self, x: Array) -> pd.DataFrame:
        """The targets that a solution misses."""
        missed = x[self.shortfalls]
        rows = [(self.labels[k], float(f"{missed[k]:.11g}")) for k in np.flatnonzero(missed > self._error)]
        most: dict[tuple[str, str, Any], float] = {}  # one stock can miss both its service and its minimum
        for label, shortfall in rows:
            most[label] = max(shortfall, most.get(label, 0.0))
        table = pd.DataFrame([(*label, most[label]) for label in most], columns=["site", "item", "period", "shortfall"])
        return table if any(site for site, _, _ in self.labels) else table.drop(columns="site")
