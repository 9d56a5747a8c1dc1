"""The Pyomo block of a `PlanningProblem`. Its constraints are in `planning_rules.py`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import declare_custom_block
from pyomo.core.base.var import VarData

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.blocks import planning_rules as rules
from pyomo_stochplan.blocks.base import (
    Build,
    LibraryBlockData,
    Target,
    Term,
    argument,
    entries,
    listed,
    problem_argument,
    published,
    weighted,
)
from pyomo_stochplan.blocks.customizing import apply_problems_own
from pyomo_stochplan.blocks.formulation.convex_costs import add_convex_costs, add_tangents
from pyomo_stochplan.blocks.formulation.curves import BOUND_TANGENTS
from pyomo_stochplan.blocks.formulation.cycles import add_cycles
from pyomo_stochplan.blocks.formulation.early_stock import declare_early_holding
from pyomo_stochplan.blocks.formulation.lot_limits import size_limits
from pyomo_stochplan.blocks.formulation.reach import connected
from pyomo_stochplan.blocks.formulation.selling import add_selling, declare_sales
from pyomo_stochplan.blocks.formulation.tiers import add_tiers
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.plan_values import site_fields
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.results.plan import Plan, early_misses, no_prices

_SPARE_STOCK_WEIGHT = 1 / 16
"""Where not all can be met, customers come before a minimum stock."""
_BYTES_PER_ENTRY = 1000
"""For each variable or constraint, through building and solving; measured on the large benchmark."""


def model_bytes(data: PlanningData, tangents: int = Build.tangents) -> float:
    """An estimate of the memory that a block takes to build and solve."""
    curved = int((data.true_cost & ~data.certain & ~data.loses).sum())
    size = len(data.lead) + 3 * int(data.has_setup.sum()) + 4 * len(data.items) + (tangents + 4) * curved
    size += 2 * (max(tangents, BOUND_TANGENTS) + 4) * int(data.loses_at_random.sum())
    cycles = len(data.items) * data.length if data.static_dynamic else 0
    return _BYTES_PER_ENTRY * float(data.length) * (size + cycles)


@declare_custom_block(name="PlanningBlock", rule="build")
class PlanningBlockData(ProblemBlockData):
    """`PlanningBlock(problem=...)`: a `PlanningProblem` as Pyomo components. It declares no objective.

    Positional arguments are index sets; then `problem` may be a dict by index, or a rule.

    Attributes:
        problem: The problem.
        periods: The ordered set of period numbers.
        production: Variable `[item, source, period]`, by release period; held at zero where it would arrive too late.
        setup: Binary `[item, source, period]`, where there is a set-up cost, a set-up time or a minimum lot.
        inventory: Variable `[item, period]`: expected net stock at the end of the period.
        sales: Variable `[item, period]`, for the items whose unmet demand is lost: the expected demand that is met.
        overtime: Variable `[source, period]`, for sources that have overtime.
        inflow: Expression `[item, period]` of further arrivals. Add to it with `+=`.
        outflow: Expression `[item, period]` of further withdrawals. Add to it with `+=`.
        load: Expression `[source, period]`: the capacity that is used.
        initial_inventory: `[item]`: the opening stock. In a rolling window it is a variable, set for each path.
        capacity: Mutable parameter `[source or resource, period]`, where there is a limit.
        max_lot: Mutable parameter `[item, source, period]`: the big M of each set-up.
        service: Constraint `[item, period]` that holds the target.
        cost: Expression of the total cost.
        carry: `carry(name, values, initial)` declares a state of your own, and gives its values of the period before.
        charge: `charge(name, amounts)` adds a cost of your own.
        solution: `solution()` gives the `Plan` that the variables hold.

    Examples:
        At most 5 shirts can be made in period 2:

        >>> import pyomo.environ as pyo
        >>> import pyomo_stochplan as sp
        >>> problem = sp.PlanningProblem(2, [sp.Item("shirt", demand=10, holding_cost=1)], [sp.Source("plant")])
        >>> m = pyo.ConcreteModel()
        >>> m.plan = sp.PlanningBlock(problem=problem)
        >>> m.holiday = pyo.Constraint(expr=m.plan.production["shirt", "plant", 2] <= 5)
        >>> m.cost = pyo.Objective(expr=m.plan.cost)
        >>> sp.solve(m).objective
        5.0
        >>> m.plan.solution().production.quantity.tolist()
        [15.0, 5.0]
    """

    as_site: Site

    def build(self, *index: Any, problem: Any = None, _build: Any = None) -> None:
        """Declare the components. Pyomo calls this."""
        how = argument(self, index, _build, "_build") or Build()
        self._problem = problem_argument(self, index, problem, PlanningProblem)
        data = arrays_of(self.problem)
        if how.stop is not None:
            data = data.window(how.start, how.stop, how.demands[how.site], how.final)
        require_memory(model_bytes(data, how.tangents), "the Pyomo model", "Plan fewer items or periods at a time.")
        self.as_site = Site(self, data, is_window=how.stop is not None, has_flows=not how.sealed)
        with PauseGC():
            self.periods = pyo.Set(initialize=data.periods)
            self._cells = listed(product(data.items, data.periods), 2)
            self._declare_production(data)
            self._declare_stock(data)
            self._declare_capacity(data)
            self._declare_lots(data)
            cost = self._linear_cost(data) + self._tier_cost(data)
            cost += add_convex_costs(self, how) + add_selling(self, how.tangents)
            self.declare_cost(cost)
            add_tangents(self)
        self.finish_building()
        if not how.nested:
            size_limits([self.as_site])
        if _build is None:  # the library's own callers apply it when they are ready
            apply_problems_own(self)

    def _releases(self, routes: Array) -> pyo.Set:
        data = self.as_site.data
        return listed(((item, source, t) for item, source in compress(data.routes, routes) for t in data.periods), 3)

    def _declare_production(self, data: PlanningData) -> None:
        self.production = pyo.Var(self._releases(np.ones(len(data.routes))), within=pyo.NonNegativeReals)
        self.setup = pyo.Var(self._releases(data.has_setup), within=pyo.Binary)
        for route, t in np.argwhere(~data.in_time).tolist():
            too_late = (*data.routes[route], data.periods[t])
            self.production[too_late].setub(0)
            if data.has_setup[route]:
                self.setup[too_late].setub(0)

    def _declare_stock(self, data: PlanningData) -> None:
        site = self.as_site
        self.inventory = pyo.Var(self._cells)
        for row, t in np.argwhere(np.isfinite(site.ceiling)).tolist():
            self.inventory[data.items[row], data.periods[t]].setub(float(site.ceiling[row, t]))
        if data.loses.any():
            declare_sales(self)
        if site.is_window:
            self.initial_inventory = pyo.Var(data.items, bounds=(0, 0))
        else:
            self.initial_inventory = pyo.Param(data.items, initialize=dict(zip(data.items, data.opening.tolist())))
        if site.has_flows:
            self.inflow = pyo.Expression(self._cells, initialize=0)
            self.outflow = pyo.Expression(self._cells, initialize=0)
        self.balance = pyo.Constraint(self._cells, rule=rules.balance)
        if data.static_dynamic:
            self.cycles = pyo.Block()
            add_cycles(self.cycles, data)
        self.service = pyo.Constraint(self._cells, rule=rules.service)
        if data.end_weight.any():
            self.aggregate_end = pyo.Constraint(rule=rules.aggregate_end)

    def _declare_capacity(self, data: PlanningData) -> None:
        shifts = list(product(data.sources, data.periods))
        self.overtime = pyo.Var(listed(compress(shifts, data.has_overtime.flat), 2), within=pyo.NonNegativeReals)
        for variable, limit in zip(self.overtime.values(), data.overtime_limit[data.has_overtime].tolist()):
            variable.setub(limit)
        names, limits = data.sources + data.resources, np.vstack([data.capacity, data.resource_capacity])
        limited = {(names[s], data.periods[t]): limits.item(s, t) for s, t in np.argwhere(np.isfinite(limits)).tolist()}
        self.load = pyo.Expression(listed(shifts, 2), rule=rules.load)
        self.capacity = pyo.Param(listed(limited, 2), initialize=limited, mutable=True, within=pyo.NonNegativeReals)
        self.within_capacity = pyo.Constraint(self.capacity.index_set(), rule=rules.within_capacity)

    def _declare_lots(self, data: PlanningData) -> None:
        if data.has_setup.any():
            keys = self.setup.index_set()
            self.max_lot = pyo.Param(keys, initialize=1.0, mutable=True, within=pyo.NonNegativeReals)
            self.needs_setup = pyo.Constraint(keys, rule=rules.needs_setup)
            if data.min_lot.any():
                self.minimum_lot = pyo.Constraint(keys, rule=rules.minimum_lot)
        if data.multiple.any():
            self.lots = pyo.Var(self._releases(data.multiple), within=pyo.NonNegativeIntegers)
            self.whole_lots = pyo.Constraint(self.lots.index_set(), rule=rules.whole_lots)

    def _linear_cost(self, data: PlanningData) -> Term:
        """The sum of unit_cost x + setup_cost y + holding_cost I + overtime_cost overtime - salvage_value I[T]."""
        stock_cost = np.array(data.stock_cost)
        stock_cost[list(data.deviation_costs)] -= data.holding_cost[list(data.deviation_costs)]
        self.holding_before_first_arrival = pyo.Param(
            initialize=self.as_site.early_holding(), mutable=True, within=pyo.Reals
        )
        return (
            weighted(data.unit_cost, self.production.values())
            + weighted(data.setup_cost[data.has_setup], self.setup.values())
            + weighted(stock_cost, self.inventory.values())
            + weighted(data.overtime_cost[data.has_overtime], self.overtime.values())
            + self.holding_before_first_arrival
            + declare_early_holding(self)
        )

    def _tier_cost(self, data: PlanningData) -> Term:
        tiered = {name: costs for s, name in enumerate(data.sources) if (costs := data.tiers(s))}
        if not tiered:
            return 0
        self.tiers = pyo.Block(list(tiered))
        for name, costs in tiered.items():
            add_tiers(self.tiers[name], {period: self.load[name, period] for period in data.periods}, costs)
        return sum(tier.cost for tier in self.tiers.values())

    @property
    def error_bound(self) -> float:
        """The most by which `cost` can understate the convex costs, for a solver other than `solve`."""
        return sum((curve.error() for curve in self.as_site.curves), 0.0)

    def as_sites(self) -> list[Site]:
        return [self.as_site]

    def joined_blocks(self) -> list[LibraryBlockData]:
        return [
            block for site in connected(self.as_site) for block in (site.block, *(lane.block for lane in site.lanes_in))
        ]

    def hard_targets(self) -> list[Target]:
        targets = [Target(item, period, row) for (item, period), row in entries(self, "service").items()]
        for (item, period), row in self.as_site.floors():
            spare = row.parent_component().local_name == "min_stock"
            targets.append(Target(item, period, row, _SPARE_STOCK_WEIGHT if spare else 1.0))
        if (end := self.component("aggregate_end")) is not None:
            targets.append(Target("(all soft targets)", self.periods.last(), end))
        return targets

    def ranked_decisions(self) -> list[tuple[pyo.Var, Array]]:
        return [(self.production, self.as_site.data.route_source)]

    def bounds_as_built(self) -> Iterator[tuple[VarData, float, float]]:
        data = self.as_site.data
        for variable, low, high in (
            (self.production, 0.0, np.where(data.in_time, np.inf, 0.0)),
            (self.setup, 0.0, data.in_time[data.has_setup] * 1.0),
            (self.inventory, np.where(data.loses, 0.0, -np.inf)[:, None], self.as_site.ceiling),
        ):
            yield from zip(variable.values(), np.broadcast_to(low, high.shape).flat, high.flat)
        for (item, t), sold in entries(self, "sales").items() if data.loses.any() else ():
            if self.as_site.sells_known_demand(item):
                yield sold, 0.0, self.as_site.at(data.demand.mean, item, t)

    def read_plan(self, record: SolveRecord) -> tuple[Plan, pd.DataFrame]:
        fields = site_fields(self.as_site)
        prices = record.prices.get(self.as_site, no_prices)
        plan = Plan(**fields | self.result_fields(record, fields["costs"]), _prices=prices)
        return plan, early_misses(plan.inventory, self.as_site.early)


PlanningBlock: Any = published(globals()["PlanningBlock"], PlanningBlockData)
