"""A service target for a model that the user wrote."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.block import declare_custom_block
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_stochplan._checks import as_dict, in_period_order, number, spread
from pyomo_stochplan.blocks.base import LibraryBlockData, Relation, Target, argument, published, table
from pyomo_stochplan.blocks.readout.status import verified
from pyomo_stochplan.demand.adapters import as_demand, check_horizon, is_certain
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.service import SoftTarget, check_service, required_supply
from pyomo_stochplan.results.plan import service_of, tidy


def _arrivals(supply: Any) -> dict[Any, Any]:
    """The user's arrivals by period, in order."""
    supply = as_dict(in_period_order(supply, "supply"), "supply")
    if isinstance(supply, IndexedComponent_slice):
        supply = pyo.Reference(supply)
    if isinstance(supply, list | tuple):
        supply = dict(enumerate(supply, 1))
    elif hasattr(supply, "index_set") and supply.is_indexed():
        if not (supply.index_set().isfinite() and (supply.is_reference() or supply.index_set().isordered())):
            raise InputError("supply must be indexed by an ordered set, so that its periods have an order")
        keys = list(supply.index_set())
        for position in range(len(keys[0]) if keys and isinstance(keys[0], tuple) else 0):
            if len(list(supply.index_set().subsets())) > 1 and len({key[position] for key in keys}) > 1:
                raise InputError("supply must be indexed by period alone: pass a slice, such as m.x['shirt', :]")
        supply = {key: supply[key] for key in keys}
    if not isinstance(supply, Mapping) or not supply:
        raise InputError(f"supply must be a variable, expression, dict or list by period, not {supply!r:.60}")
    return dict(supply)


def _balance(block: ServiceLevelBlockData, *key: Any) -> Relation:
    """I[t-1] + supply[t] - I[t] = E[d[t]]."""
    period = key if len(key) > 1 else key[0]
    t = block.periods.ord(period) - 1
    before = block.inventory[block.periods.prev(period)] if t else block._opening
    return before + block._supply[period] - block.inventory[period] == float(block._demand.mean[0, t])


def _service(block: ServiceLevelBlockData, *key: Any) -> Relation:
    """I[t] >= l[t] - E[D[t]], where l is the cumulative supply that the target needs and D is cumulative demand."""
    period = key if len(key) > 1 else key[0]
    least = float((block._required[0, (t := block.periods.ord(period) - 1)]) - block._demand.total[0, t])
    return block.inventory[period] >= least if np.isfinite(least) else pyo.Constraint.Skip


@declare_custom_block(name="ServiceLevelBlock", rule="build")
class ServiceLevelBlockData(LibraryBlockData):
    """`ServiceLevelBlock(supply=..., demand=..., service=..., initial_inventory=0)`: a target on your own arrivals.

    `supply` is a variable or expression indexed by any ordered set, a slice such as `m.x["shirt", :]`, a dict or a
    list. Positional arguments are index sets; then each keyword may be a dict by index, or a rule.

    Attributes:
        periods: The index of `supply`.
        inventory: Variable `[period]`: expected net stock, on which to charge holding cost.
        service: Constraint `[period]` that holds the target.

    Examples:
        Your own variables, with a 95% chance of no backlog in each period:

        >>> import pyomo.environ as pyo
        >>> import pyomo_stochplan as sp
        >>> m = pyo.ConcreteModel()
        >>> m.made = pyo.Var([1, 2, 3], within=pyo.NonNegativeReals)
        >>> m.service = sp.ServiceLevelBlock(supply=m.made, demand=sp.Poisson(10), service=sp.NoStockout(0.95))
        >>> m.cost = pyo.Objective(expr=sum(m.service.inventory.values()))
        >>> result = sp.solve(m)
        >>> [round(m.made[t].value) for t in m.made]
        [15, 13, 11]
    """

    def build(
        self, *index: Any, supply: Any = None, demand: Any = None, service: Any = None, initial_inventory: Any = 0
    ) -> None:
        """Declare the components. Pyomo calls this."""
        self._supply = _arrivals(argument(self, index, supply, "supply"))
        self._opening = number(
            argument(self, index, initial_inventory, "initial_inventory"), "initial_inventory", signed=True
        )
        periods = len(self._supply)
        demand = as_demand(demand if hasattr(demand, "rvs") else argument(self, index, demand, "demand"))
        check_horizon(demand, periods, "demand")
        check_service(service := argument(self, index, service, "service"), "service")
        if isinstance(service, SoftTarget):
            raise InputError("a SoftTarget is a cost and not a constraint: put it on an Item of a PlanningBlock")
        if service is None and not is_certain(demand):
            raise InputError("random demand needs a service, such as NoStockout(0.95)")
        self._demand = DemandBatch([demand], periods)
        self._required = self._demand.total
        if not is_certain(demand):
            self._required = required_supply(
                type(service), self._demand, spread(service.level, periods, "the service level")[None]
            )
        self.periods = pyo.Set(initialize=list(self._supply))
        self.inventory = pyo.Var(self.periods)
        self.balance = pyo.Constraint(self.periods, rule=_balance)
        self.service = pyo.Constraint(self.periods, rule=_service)
        self.finish_building()

    def hard_targets(self) -> list[Target]:
        return [Target(self.name, period, row) for period, row in self.service.items()]

    def solution(self) -> pd.DataFrame:
        """The service in each period, with the columns of `Plan.inventory` but for `item`."""
        verified(self)
        supply = tidy(table(self.inventory, len(self.periods)) + self._demand.total)
        columns = service_of(self._demand, supply, self._required)
        return pd.DataFrame({"period": list(self.periods)} | {name: row[0] for name, row in columns.items()})


ServiceLevelBlock: Any = published(globals()["ServiceLevelBlock"], ServiceLevelBlockData)
