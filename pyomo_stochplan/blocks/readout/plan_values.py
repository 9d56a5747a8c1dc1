"""Reading the values of a block's variables as the tables of a plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression, identify_variables

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import WHOLE
from pyomo_stochplan.blocks.base import Term, resting_value, table
from pyomo_stochplan.blocks.formulation.early_stock import charged_backlog
from pyomo_stochplan.blocks.ledger import Ledger
from pyomo_stochplan.blocks.readout.spending import unit_freight
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.problems.derived.lost_sales import lost_sales
from pyomo_stochplan.results.network_plans import LanePlan, lane_plan
from pyomo_stochplan.results.plan import for_customers, plan_fields, tidy
from pyomo_stochplan.results.user_terms import CarriedKey, carried_frame


def _whole(values: Array) -> Array:
    """The values of integer variables. Those of variables that the user has relaxed are rounded up."""
    return np.ceil(values - WHOLE) + 0.0


def _sales(site: Site) -> Array:
    """By item and period: the demand that is not lost, as the model has it."""
    sales = np.array(site.data.demand.mean)
    if site.data.loses.any():
        sales[site.data.loses] = table(site.block.sales, site.data.length)
    return sales


def planned_supply(site: Site) -> Array:
    """By item and period: the cumulative supply, less what is shipped or used."""
    data = site.data
    taken = np.where(data.loses[:, None], _sales(site).cumsum(axis=1), data.demand.total)
    return table(site.block.inventory, data.length) + taken


@contextmanager
def true_expectations(sites: Sequence[Site]) -> Iterator[None]:
    """Meanwhile, `inventory` and `sales` under random lost sales hold their true expectations, and not the model's."""
    replaced = []
    for site in sites:
        data = site.data
        supply = planned_supply(site) if data.loses_at_random.any() else np.zeros(0)
        for item in np.flatnonzero(data.loses_at_random).tolist():
            sold = data.demand.mean[item] - lost_sales(data, item, for_customers(supply[item])).lost
            for component, values in ((site.block.sales, sold), (site.block.inventory, supply[item] - sold.cumsum())):
                for t, value in zip(data.periods, values.tolist()):
                    replaced.append((variable := component[data.items[item], t], variable.value))
                    variable.set_value(value, skip_validation=True)
    try:
        yield
    finally:
        for variable, value in replaced:
            variable.set_value(value, skip_validation=True)


def site_fields(site: Site) -> dict[str, Any]:
    """The tables and costs of one site's plan, without the user's charges."""
    block, data = site.block, site.data
    quantity = table(block.production, data.length)
    setups = np.zeros(quantity.shape, dtype=bool)
    overtime = np.zeros(data.capacity.shape)
    # Where the problem has no set-ups or no overtime, a variable of that name may be the user's.
    if data.has_setup.any():
        setups[data.has_setup] = _whole(table(block.setup, data.length)) > 0
        setups[data.has_setup] |= _relaxed(block.setup, data.length) & (tidy(quantity[data.has_setup]) > 0)
    if data.has_overtime.any():
        overtime[data.has_overtime] = tidy(table(block.overtime, 1)[:, 0])
    return plan_fields(data, quantity, planned_supply(site), setups, overtime, _sales(site), site.early)


def _relaxed(binary: pyo.Var, columns: int) -> Array:
    """Where a binary has lost its domain, so that a tiny value opens a big M."""
    return np.array([not entry.is_integer() for entry in binary.values()], dtype=bool).reshape(-1, columns)


def uncharged_holding(site: Site) -> float:
    """What makes up for the credit that `cost` gives on the negative stock of a known demand that is missed."""
    data = site.data
    if not data.must_meet.any():
        return 0.0
    missing = np.maximum(data.demand.total - for_customers(planned_supply(site)), 0)
    return float((data.stock_cost * tidy(missing - charged_backlog(site)))[data.must_meet].sum())


def uncredited_salvage(site: Site) -> tuple[float, float]:
    """What `cost` overstates for the plan, and the most that it overstates for any plan that meets the targets.

    Under `holding="on_hand"`, a salvage value above the holding cost makes the last stock's cost concave. So the block
    credits it on net stock, which is less than the stock on hand by the backlog.
    """
    data = site.data
    rate = np.maximum(-data.stock_cost - data.shortage_cost, 0)[:, -1] * (data.true_cost & ~data.loses)
    if not rate.any():
        return 0.0, 0.0
    planned, most = (rate @ data.demand.shortage(supply)[:, -1] for supply in (planned_supply(site), site.floor))
    return float(planned), float(max(planned, most))


def _contracts(lane: Transport) -> list[tuple[str, float, float, float]]:
    """Each contract's name, size, use and cost."""
    if not lane.terms.contracts:
        return []
    block = lane.block
    sizes, carried = tidy(table(block.contract_size, 1)[:, 0]), table(block.carried, len(block.periods)).sum(axis=1)
    costs = [value_of(cost) for cost in block.contract_cost.values()]
    return list(zip(lane.terms.contracts, sizes.tolist(), carried.tolist(), costs))


def read_lane(lane: Transport) -> LanePlan:
    """One lane's plan."""
    block, terms, shipping = lane.block, lane.terms, lane.terms.shipping
    periods = lane.destination.data.periods
    flow = table(block.flow, len(periods))
    spot = tidy(table(block.spot, len(periods))[0] if terms.contracts else terms.usage @ flow)
    trucks = terms.trucks(spot)
    if (counted := block.component("trucks" if shipping.truck_size else "ships")) is not None:
        paid = np.maximum(_whole(table(counted, len(periods))[0]), _relaxed(counted, len(periods))[0] * trucks)
        trucks = np.where(terms.fixed_cost > 0, paid, trucks)
    tariff = shipping.cost(spot).sum() if shipping.cost else 0.0
    by_unit = (
        sum(value_of(unit_freight(lane, t)) for t in periods) if terms.contracts else (terms.unit_cost * flow).sum()
    )
    spot_cost = float(terms.fixed_cost @ trucks + by_unit + tariff)
    names = [cargo.name for cargo in lane.cargo]
    return lane_plan(names, periods, terms, flow, spot, trucks, spot_cost, _contracts(lane))


def value_of(term: Term) -> float:
    """An expression's value, where variables that no solver saw are at rest."""
    # A block's cost is a sum of very many plain terms, which this adds up much faster than Pyomo does.
    if type(term) is MonomialTermExpression and type(term.args[0]) is float:
        weight, variable = term.args
        return weight * resting_value(variable)
    if type(term) in (LinearExpression, SumExpression):
        return sum(map(value_of, term.args))
    if type(term) not in (int, float) and getattr(term, "is_named_expression_type", bool)():
        return value_of(term.arg(0))
    value = pyo.value(term, exception=False)
    if value is not None:
        return float(value)
    unseen = [variable for variable in identify_variables(term) if variable.value is None]
    for variable in unseen:
        variable.set_value(resting_value(variable), skip_validation=True)
    try:
        return float(pyo.value(term))
    finally:
        for variable in unseen:
            variable.set_value(None)


def charged_costs(ledger: Ledger) -> pd.Series:
    """The total of each of the user's charges."""
    totals = {name: sum(map(value_of, amounts.values())) for name, amounts in ledger.charges.items()}
    return pd.Series(totals, dtype=float)


def carried_table(ledgers: Sequence[tuple[str, Ledger]]) -> pd.DataFrame:
    """The table of carried values, from the ledger of each site."""
    keys = [CarriedKey(site, c.name, c.index) for site, ledger in ledgers for c in ledger.carried]
    values = [[value_of(term) for term in carried.values] for _, ledger in ledgers for carried in ledger.carried]
    periods = ledgers[0][1].periods
    return carried_frame(keys, periods, tidy(np.reshape(values, (len(keys), len(periods)))))
