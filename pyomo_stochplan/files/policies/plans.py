"""Plans in a file: their problem, their tables, and what the solve found."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.plain import plain_number, plain_table, present
from pyomo_stochplan.files.policies.terms import plain_terms, read_terms
from pyomo_stochplan.files.problems.schema import NONE, decode_object, encode
from pyomo_stochplan.problems.calendar import Calendar, to_plain
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain, horizon_of, network_of
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.two_stage import TwoStageProblem
from pyomo_stochplan.results.base import constant_of
from pyomo_stochplan.results.dates import calendar_shown
from pyomo_stochplan.results.network_plans import LanePlan, SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.plan import Plan, orders_of, stock_column, terms_of

T = TypeVar("T")
PROBLEM_OF: dict[type[Plan], type] = {
    Plan: PlanningProblem,
    TwoStagePlan: TwoStageProblem,
    SupplyChainPlan: SupplyChain,
}

_STOCK = ["period", "supply", "on_hand", "backlog", "no_stockout", "fill_rate", "shortfall", "sales", "lost"]
_ORDERS = ["period", "arrival", "quantity"]
_CONTRACTS = ["quantity", "carried", "cost"]
_OF_EVERY_PLAN = {"inventory": (["item"], _STOCK), "carried": (["name", "index"], ["period", "value"])}
_TABLES: dict[type, dict[str, tuple[list[str], list[str]]]] = {
    Plan: _OF_EVERY_PLAN | {"production": (["item", "source"], _ORDERS)},
    TwoStagePlan: {
        **_OF_EVERY_PLAN,
        "production": ([], ["stage", "period", "quantity"]),
        "shipments": ([], [*_ORDERS, "trucks"]),
        "buffers": ([], ["period", "first", "inbound", "finished"]),
        "contracts": (["contract"], _CONTRACTS),
    },
    SupplyChainPlan: {
        **_OF_EVERY_PLAN,
        "production": (["site", "item", "source"], _ORDERS),
        "shipments": (["origin", "destination", "item"], _ORDERS),
        "contracts": (["origin", "destination", "contract"], _CONTRACTS),
    },
    LanePlan: {
        "shipments": (["item"], _ORDERS),
        "loads": ([], ["period", "quantity", "spot", "trucks"]),
        "contracts": (["contract"], _CONTRACTS),
    },
}
"""By the class of a plan: its tables, with the columns of names and of figures that each must have."""


def _plain_tables(plan: Plan | LanePlan) -> dict[str, Any]:
    tables: dict[str, Any] = {name: plain_table(getattr(plan, name)) for name in _TABLES[type(plan)]}
    return {"costs": {str(name): plain_number(cost) for name, cost in plan.costs.items()}} | tables


def _read_tables(kind: type, entries: Entries, calendar: Calendar | None) -> dict[str, Any]:
    costs = entries.part("costs")
    tables: dict[str, Any] = {name: entries.frame(name, *columns, calendar) for name, columns in _TABLES[kind].items()}
    return tables | {"costs": pd.Series({name: costs.number(name) for name in costs.table}, dtype=float, name="cost")}


def _plain_problem(plan: Plan) -> dict[str, Any]:
    try:
        if not isinstance(plan.problem, NetworkProblem):
            raise UnsupportedError("this one has none")
        return dict(encode(plan.problem, "problem", NONE))
    except UnsupportedError as error:
        raise UnsupportedError(
            f"a plan is saved with its problem, and {error}. The plan's to_excel writes its tables alone"
        ) from None


def plain_plan(plan: Plan, known_problem: object = None) -> dict[str, Any]:
    """A plan's fields. Its problem is left out if it is the one that the enclosing plan implies."""
    problem = None if known_problem is not None and plan.problem == known_problem else _plain_problem(plan)
    calendar, terms, reference = calendar_shown(plan), terms_of(plan), plan.reference
    fields = present(
        status=plan.status,
        objective=plain_number(plan.objective),
        bound=plain_number(plan.bound),
        constant=plain_number(constant_of(plan)),
        method=plan.method,
        reason=plan.reason,
        calendar=None if calendar is None else to_plain(calendar),
        problem=problem,
        **_plain_tables(plan),
        order_up_to=None if plan.order_up_to is None else plain_table(plan.order_up_to),
        shadow_prices=plain_table(plan.shadow_prices),
        terms=None if terms is None else plain_terms(terms),
        reference=None if reference is None else plain_plan(reference, plan.problem),
    )
    if isinstance(plan, SupplyChainPlan):
        fields["sites"] = {name: plain_plan(site, plan.problem.sites[name]) for name, site in plan.sites.items()}
        fields["lanes"] = [
            {"origin": origin, "destination": destination} | _plain_tables(lane)
            for (origin, destination), lane in plan.lanes.items()
        ]
    return fields


def _as_saved(value: T) -> T:
    """Stands for the function that made a part of the plan on demand."""
    return value


def _read_network(entries: Entries, chain: SupplyChain, calendar: Calendar | None) -> dict[str, Any]:
    sites, lanes = entries.part("sites"), entries.parts("lanes", len(chain.lanes))
    entries.require(set(sites.table) == set(chain.sites), "sites", "must be those of the problem")
    kinds = {name: TwoStagePlan if isinstance(site, TwoStageProblem) else Plan for name, site in chain.sites.items()}
    return {
        "sites": {name: read_plan(kinds[name], sites.part(name), chain.sites[name]) for name in sites.table},
        "lanes": {
            (lane.text("origin"), lane.text("destination")): LanePlan(**_read_tables(LanePlan, lane, calendar))
            for lane in lanes
        },
    }


def _check_against_problem(plan: Plan, entries: Entries) -> None:
    """A plan's orders and stocks must be those of its problem, with a figure for each period."""
    network, periods = network_of(plan.problem), horizon_of(plan.problem)
    routes, supply = set(network.routes), stock_column(plan, "supply")
    for route, quantities in orders_of(plan).items():
        entries.require(route in routes, "production", f"has {route[1]!r} from {route[2]!r}, unlike the problem")
        valid = len(quantities) <= periods and (np.isfinite(quantities) & (quantities >= 0)).all()
        entries.require(valid, "production", f"must have one quantity of zero or more of {route[1]!r} a period")
    complete = supply.keys() == set(network.stocks) and all(len(row) == periods for row in supply.values())
    entries.require(complete, "inventory", "must have a row for each item and period of the problem")
    if (levels := plan.order_up_to) is not None:
        valid = levels["item"].isin(plan.inventory["item"]).all() and (levels["period"] <= periods).all()
        entries.require(valid, "order_up_to", "has an item or a period that the problem has not")
    if (terms := terms_of(plan)) is not None and terms.carried:
        complete = len(plan.carried) == len(terms.carried) * periods
        entries.require(complete, "carried", "must have a row for each carried value and period")


def read_plan(kind: type[Plan], entries: Entries, known_problem: Any = None) -> Plan:
    """The plan of a class that a file's table describes."""
    problem = known_problem
    if "problem" in entries or problem is None:
        problem = decode_object(entries.part("problem").table, entries.place("problem"), None)
    entries.require(isinstance(problem, PROBLEM_OF[kind]), "problem", f"must be a {PROBLEM_OF[kind].__name__}")
    periods, routes = horizon_of(problem), len(network_of(problem).routes)
    calendar = entries.calendar(periods)
    fields = _read_tables(kind, entries, calendar)
    if "order_up_to" in entries:
        fields["order_up_to"] = entries.frame("order_up_to", ["item", "source"], ["period", "level"], calendar)
    if "terms" in entries:
        fields["_terms"] = read_terms(entries.part("terms"), periods, routes)
    if "reference" in entries:
        fields["_reference"] = partial(_as_saved, read_plan(kind, entries.part("reference"), problem))
    if kind is SupplyChainPlan:
        fields |= _read_network(entries, problem, calendar)
    fields |= {
        "status": entries.text("status", ["optimal", "feasible"]),
        "objective": entries.number("objective"),
        "bound": entries.number("bound"),
        "method": entries.text("method"),
        "reason": entries.text("reason"),
        "_constant": entries.number("constant"),
        "_prices": partial(_as_saved, entries.frame("shadow_prices", ["kind", "name", "period"], ["price"], calendar)),
    }
    plan = kind(problem=problem, **fields)
    _check_against_problem(plan, entries)
    return plan
