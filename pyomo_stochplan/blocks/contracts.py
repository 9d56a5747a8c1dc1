"""Transport contracts on a lane."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Relation, Term, table
from pyomo_stochplan.problems.shipping import ShippingData


def _size_bounds(lane: BlockData, name: str) -> tuple[float, float | None]:
    contract = lane._terms.contracts[name]
    return (0, contract.max_quantity) if contract.quantity is None else (contract.quantity, contract.quantity)


def _within_contract(lane: BlockData, name: str, period: int) -> Relation:
    """A contract carries what it includes, and what is exercised beyond that."""
    included = float(lane._terms.terms[name].included[period - lane.periods.first()])
    return lane.carried[name, period] <= included * lane.contract_size[name] + lane.exercised[name, period]


def _within_option(lane: BlockData, name: str, period: int) -> Relation:
    """No more is exercised than was reserved."""
    optional = float(lane._terms.terms[name].optional[period - lane.periods.first()])
    return lane.exercised[name, period] <= optional * lane.contract_size[name]


def _needs_signing(lane: BlockData, name: str) -> Relation:
    """A contract that is not signed has no size."""
    return lane.contract_size[name] <= lane._terms.contracts[name].max_quantity * lane.signed[name]


def _least_size(lane: BlockData, name: str) -> Relation:
    """A signed contract has at least its least size."""
    return lane.contract_size[name] >= lane._terms.contracts[name].min_quantity * lane.signed[name]


def _contract_cost(lane: BlockData, name: str) -> Term:
    """What is paid up front, for exercising, and for signing."""
    contract, terms = lane._terms.contracts[name], lane._terms.terms[name]
    signed = lane.signed[name] if name in lane.signed else float(bool(contract.quantity))
    exercise = pyo.quicksum(price * lane.exercised[name, t] for t, price in zip(lane.periods, terms.exercise.tolist()))
    return float(terms.upfront.sum()) * lane.contract_size[name] + exercise + contract.signing_cost * signed


def add_contracts(lane: BlockData, terms: ShippingData) -> None:
    """Give a lane `contract_size[name]`, `carried[name, period]` and `contract_cost[name]`."""
    names = list(terms.contracts)
    lumpy = [n for n, c in terms.contracts.items() if c.quantity is None and (c.signing_cost or c.min_quantity)]
    lane.contract_size = pyo.Var(names, bounds=_size_bounds)
    lane.signed = pyo.Var(lumpy, within=pyo.Binary)
    lane.carried = pyo.Var(names, lane.periods, within=pyo.NonNegativeReals)
    lane.exercised = pyo.Var(names, lane.periods, within=pyo.NonNegativeReals)
    lane.within_contract = pyo.Constraint(names, lane.periods, rule=_within_contract)
    lane.within_option = pyo.Constraint(names, lane.periods, rule=_within_option)
    lane.needs_signing = pyo.Constraint(lumpy, rule=_needs_signing)
    lane.least_size = pyo.Constraint(lumpy, rule=_least_size)
    lane.contract_cost = pyo.Expression(names, rule=_contract_cost)


def contract_rows(lane: BlockData) -> list[tuple[str, float, float, float]]:
    """Each contract's name, size, use and cost."""
    if not lane._terms.contracts:
        return []
    carried = table(lane.carried, len(lane.periods)).sum(axis=1)
    return [
        (name, float(np.round(size.value or 0.0, 9)) + 0.0, float(used), float(pyo.value(lane.contract_cost[name])))
        for (name, size), used in zip(lane.contract_size.items(), carried)
    ]
