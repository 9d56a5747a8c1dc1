"""Transport contracts on a lane. For contract c and period t, q is `contract_size`."""

from __future__ import annotations

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Relation, Term
from pyomo_stochplan.blocks.site import Transport


def _size_bounds(block: BlockData, name: str) -> tuple[float, float | None]:
    contract = block.as_transport.terms.contracts[name]
    return (0, contract.max_quantity) if contract.quantity is None else (contract.quantity, contract.quantity)


def within_contract(block: BlockData, name: str, t: int) -> Relation:
    """carried[c,t] <= included[c,t] q[c] + exercised[c,t]."""
    lane = block.as_transport
    included = lane.at(lane.terms.terms[name].included, t)
    return block.carried[name, t] <= included * block.contract_size[name] + block.exercised[name, t]


def within_option(block: BlockData, name: str, t: int) -> Relation:
    """exercised[c,t] <= optional[c,t] q[c]: no more is exercised than was reserved."""
    lane = block.as_transport
    return block.exercised[name, t] <= lane.at(lane.terms.terms[name].optional, t) * block.contract_size[name]


def needs_signing(block: BlockData, name: str) -> Relation:
    """q[c] <= max_quantity[c] signed[c]."""
    return block.contract_size[name] <= block.as_transport.terms.contracts[name].max_quantity * block.signed[name]


def least_size(block: BlockData, name: str) -> Relation:
    """q[c] >= min_quantity[c] signed[c]."""
    return block.contract_size[name] >= block.as_transport.terms.contracts[name].min_quantity * block.signed[name]


def contract_spending(lane: Transport, name: str, t: int) -> Term:
    """upfront[c,t] q[c] + exercise[c,t] exercised[c,t]."""
    block, terms = lane.block, lane.terms.terms[name]
    return lane.at(terms.upfront, t) * block.contract_size[name] + lane.at(terms.exercise, t) * block.exercised[name, t]


def contract_cost(block: BlockData, name: str) -> Term:
    """The spending of all the periods, plus signing_cost[c] signed[c]."""
    lane = block.as_transport
    contract = lane.terms.contracts[name]
    signed = block.signed[name] if name in block.signed else float(bool(contract.quantity))
    return sum(contract_spending(lane, name, t) for t in block.periods) + contract.signing_cost * signed


def add_contracts(block: BlockData) -> None:
    """Give a lane `contract_size[name]`, `carried[name, period]` and `contract_cost[name]`."""
    contracts = block.as_transport.terms.contracts
    names = list(contracts)
    to_sign = [name for name, c in contracts.items() if c.quantity is None and (c.signing_cost or c.min_quantity)]
    block.contract_size = pyo.Var(names, bounds=_size_bounds)
    block.signed = pyo.Var(to_sign, within=pyo.Binary)
    block.carried = pyo.Var(names, block.periods, within=pyo.NonNegativeReals)
    block.exercised = pyo.Var(names, block.periods, within=pyo.NonNegativeReals)
    block.within_contract = pyo.Constraint(names, block.periods, rule=within_contract)
    block.within_option = pyo.Constraint(names, block.periods, rule=within_option)
    block.needs_signing = pyo.Constraint(to_sign, rule=needs_signing)
    block.least_size = pyo.Constraint(to_sign, rule=least_size)
    block.contract_cost = pyo.Expression(names, rule=contract_cost)
