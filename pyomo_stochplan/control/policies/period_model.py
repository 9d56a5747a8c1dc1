"""One period of the problem's own model, with the user's `customize`, as arrays.

The block's rows and costs about stock are left out: they describe a plan that is fixed in advance. All else stays.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import PLAN_ERROR, SUM_ERROR
from pyomo_stochplan.blocks.base import Build, entries, resting_value
from pyomo_stochplan.blocks.customizing import Customize, apply_customize
from pyomo_stochplan.blocks.formulation.curves import UserCost
from pyomo_stochplan.blocks.models import model_of_periods
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.linear_terms import read_terms
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.results.user_terms import AFTER_DEMAND, UserTerms
from pyomo_stochplan.solving.general.compiled import Compiled

FIGURES = ("inventory", "backlog", "sales", "initial_inventory")
"""The block's variables by stock that the user's components may read."""
_SUPPLY_VARIABLES = ("production", "setup", "lots", "overtime", "used", "capacity_cost")
_TANGENTS = 20
PERIODS_COMPARED = 24
"""For the long run, a model must be the same in so many periods."""


class Forms(NamedTuple):
    """Linear functions of a period's decisions, stock figures and carried values, with one function in each row.

    `figures` is by function, entry of `FIGURES` and stock.
    """

    decisions: Array
    figures: Array
    carried: Array
    constant: Array


@dataclass(frozen=True, eq=False)
class PeriodModel:
    """A period's model. Its decisions are the orders by route, and then all other variables that are not about stock.

    Attributes:
        cost: The cost, but for the library's cost of stock and for signing contracts.
        low: The decisions' lower bounds.
        high: Their upper bounds.
        integer: Whether each is a whole number.
        labels: Their names.
        setups: By route, the place of its set-up among the decisions; -1 for none.
        rows: Each must not be negative.
        names: The constraint that each row comes from.
        is_users: By row, whether the user has added it or edited it.
        floors: By stock, the bound that the user has put under `inventory`.
        ceilings: By stock, the bound above `inventory`.
        terms: The user's flows, charges and carried values; `None` if there are none.
        planned: The part of each of their rows that is not observed in operation.
        steered: Whether the user has added to the cost directly.
        edits_supply: Whether the user has edited or constrained capacities, set-ups, overtime or trucks.
    """

    cost: Forms
    low: Array
    high: Array
    integer: Array
    labels: list[str]
    setups: Array
    rows: Forms
    names: list[str]
    is_users: Array
    floors: Array
    ceilings: Array
    terms: UserTerms | None
    planned: Forms
    steered: bool
    edits_supply: bool

    def with_observed(self, system: System, kind: str) -> Forms:
        """One group of rows of the user's terms, with what operation observes. Settled variables are as planned."""
        terms, forms = self.terms, Forms(*(np.array(part) for part in self.planned))
        if terms is None:
            return forms
        weights = terms.weights[0, 0].toarray().T if terms.weights else ()
        for (observed, key), column in zip(terms.observed, weights):
            if observed == "orders":
                forms.decisions[:, system.routes.index(key)] += column
            elif observed == "carried":
                forms.carried[:, terms.carried.index(key)] += column
            elif observed != "adjustment":
                forms.figures[:, (*AFTER_DEMAND, "opening").index(observed), system.stock_index[key]] += column
        return Forms(*(part[terms.rows(kind)] for part in forms))

    @cached_property
    def digest(self) -> bytes:
        """Equal for the models of two periods that say the same."""
        weights = (
            [] if self.terms is None else [self.terms.settled, *(w.toarray() for w in self.terms.weights.values())]
        )
        bounds = self.low, self.high, self.integer, self.floors, self.ceilings
        arrays = (*self.cost, *self.rows, *self.planned, *bounds, *weights)
        observed = repr(() if self.terms is None else (self.terms.observed, self.terms.flows, self.terms.charges))
        return hashlib.blake2b(observed.encode() + b"".join((array + 0.0).tobytes() for array in arrays)).digest()


def _open_block(system: System, t: int, customized: bool, largest_order: float | None) -> pyo.ConcreteModel:
    """The model of period t, counted from 0, in which orders may arrive later."""
    tangents = _TANGENTS if system.deviation_costs or any(data.cost_functions for data in system.data) else 1
    how = Build(tangents, final=False, sealed=not customized)
    model = model_of_periods(system.problem, t, t + 1, how, true_demand=largest_order is None)
    for order in _orders(model.plan):
        order.setub(None)
    for site in model.plan.as_sites() if largest_order is not None else ():
        for index, setup in site.block.setup.items():
            setup.setub(1)
            site.block.max_lot[index] = largest_order
    for lane in model.plan.as_transports():
        for period, row in entries(lane.block, "needs_shipment").items():
            if largest_order is None:  # a shipment has no fixed cost then, so it needs no switch
                row.deactivate()
            else:
                lane.block.max_load[period] = largest_order * lane.terms.usage.sum()
    return model


def _orders(block: ProblemBlockData) -> list[VarData]:
    components = [site.block.production for site in block.as_sites()]
    components += [lane.block.flow for lane in block.as_transports()]
    return [variable for component in components for variable in component.values()]


class _LibraryComponents:
    """What a block holds about stock before the user has seen it."""

    def __init__(self, system: System, block: ProblemBlockData) -> None:
        self.figures: dict[int, tuple[int, int, VarData]] = {}
        self.variables: set[int] = set()
        self.charged_deviations: list[VarData] = []
        self.constraints: set[int] = set()
        for site, stocks in zip(block.as_sites(), system.site_stocks):
            for component in site.block.library_components:
                name = component.local_name
                if component.ctype is pyo.Constraint:
                    self.constraints.update(map(id, component.values()))
                elif component.parent_block() is site.block and name not in _SUPPLY_VARIABLES:
                    for index, variable in component.items():
                        stock = stocks.start + site.data.position[index[0] if isinstance(index, tuple) else index]
                        if name == "deviation_cost" and stock in system.deviation_costs:
                            self.charged_deviations.append(variable)
                            continue
                        self.variables.add(id(variable))
                        if name in FIGURES:
                            self.figures[id(variable)] = FIGURES.index(name), stock, variable
        self.bounds = {key: variable.bounds for key, (_, _, variable) in self.figures.items()}
        self._relations = {id(row): row.expr for row in block.component_data_objects(pyo.Constraint)}
        self._supply_side = [
            *(entry for each in block.component_objects(pyo.Param) if each.mutable for entry in each.values()),
            *(variable for variable in block.component_data_objects(pyo.Var) if id(variable) not in self.variables),
        ]
        self._as_built = self._limits()
        self.cost = generate_standard_repn(block.cost, quadratic=False)
        self.balances = [row for site in block.as_sites() for row in site.block.balance.values()]

    def _limits(self) -> list[object]:
        return [(each.value, each.bounds) if isinstance(each, VarData) else each.value for each in self._supply_side]

    @cached_property
    def _limits_are_edited(self) -> bool:
        return self._limits() != self._as_built

    def is_supply_edited(self, rows: Iterable[ConstraintData], orders: list[VarData]) -> bool:
        """Whether a limit is edited, or some rows read a variable on the supply side that is not an order."""
        supply = set(map(id, self._supply_side)) - set(map(id, orders))
        read = (variable for row in rows for variable in identify_variables(row.expr))
        return self._limits_are_edited or any(id(variable) in supply for variable in read)

    def is_edited(self, row: ConstraintData) -> bool:
        """Whether one of the library's rows may have changed: itself, or any capacity or bound on the supply side."""
        return self._relations.get(id(row)) is not row.expr or self._limits_are_edited


def _wider_tangents(block: ProblemBlockData) -> list[object]:
    """The block's tangents span one period's demand, but a policy may make, hold or owe that of many."""
    rows = []
    for data, curve in ((site.data, curve) for site in block.as_sites() for curve in site.curves):
        if not isinstance(function := curve.function, UserCost):
            continue
        most = np.inf
        if not function.both_ways:
            source = data.sources.index(curve.argument[0].index()[0])
            most = data.capacity[source, 0] + data.overtime_limit[source, 0]
        for side in (1, -1) if function.both_ways else (1,):
            gaps = function.reach(side) * 1.06 ** np.arange(60)
            last = function.slope_at(gaps[0])
            for gap in gaps[1:]:
                if gap >= most or function.is_too_steep(gap):
                    break
                (value,), (slope,) = function(point := function.origin + gap)
                if abs(slope - last) > PLAN_ERROR * function.gentle:
                    rows.append(curve.epigraph[0] - float(slope) * curve.argument[0] >= float(value - slope * point[0]))
                    last = slope
    return rows


class _FormReader:
    """Turns linear functions of a compiled model's columns into `Forms`."""

    def __init__(
        self,
        compiled: Compiled,
        library: _LibraryComponents,
        orders: list[VarData],
        carried: list[VarData],
        stocks: int,
    ) -> None:
        self._compiled, self._stocks = compiled, stocks
        self.about_stock = np.array([id(variable) in library.variables for variable in compiled.variables])
        self._figures = np.full((len(FIGURES), stocks), -1)
        for kind, stock, variable in library.figures.values():
            self._figures[kind, stock] = compiled.columns([variable])[0]
        self._carried, first = compiled.columns(carried), compiled.columns(orders)
        others = np.setdiff1d(np.flatnonzero(~self.about_stock), np.append(first, self._carried))
        self.decisions = np.append(first, others)
        self._hidden = np.setdiff1d(np.flatnonzero(self.about_stock), self._figures)

    def forms(self, matrix: Array, constant: Array) -> Forms:
        read = self._hidden[matrix[:, self._hidden].any(axis=0)]
        if len(read):
            raise UnsupportedError(
                f"customize reads {self._compiled.variables[read[0]].name}, which only a plan has. A rule or a "
                f"DynamicPolicy knows these figures of a stock: {', '.join(FIGURES)}. Use RollingHorizon"
            )
        padded = np.pad(matrix, ((0, 0), (0, 1)))
        return Forms(padded[:, self.decisions], padded[:, self._figures], padded[:, self._carried], constant)


def _linear(compiled: Compiled, variables: Sequence[VarData], weights: Array) -> tuple[Array, Array]:
    """Weights by function and variable, as weights on the columns and constants."""
    columns, matrix = compiled.columns(variables), np.zeros((len(weights), compiled.program.columns))
    matrix[:, columns[columns >= 0]] = weights[:, columns >= 0]
    resting = [resting_value(variable) if column < 0 else 0.0 for variable, column in zip(variables, columns)]
    return matrix, weights @ np.array(resting)


def _edited_bounds(library: _LibraryComponents, holder: pyo.Block, stocks: int) -> tuple[Array, Array]:
    """The floors and ceilings of `inventory`. What the user has done to other figures' bounds becomes rows."""
    floors, ceilings = np.full(stocks, -np.inf), np.full(stocks, np.inf)
    for key, (kind, stock, variable) in library.figures.items():
        low, high = (variable.value, variable.value) if variable.fixed else variable.bounds
        edited = (low, high) != library.bounds[key]
        if FIGURES[kind] == "inventory":
            floors[stock] = -np.inf if low == library.bounds[key][0] or low is None else low
            ceilings[stock] = np.inf if high is None else high
        elif edited and FIGURES[kind] == "initial_inventory":
            raise InputError("customize must leave initial_inventory unfixed, and its bounds alone")
        elif edited:
            new = [None if now == before else now for now, before in zip((low, high), library.bounds[key])]
            holder.add_component(f"bounds of {variable.name}", pyo.Constraint(expr=(new[0], variable, new[1])))
    return floors, ceilings


def _rows(compiled: Compiled, kept: Array) -> tuple[Array, Array, Array]:
    """Each side of some constraints, as a function that must not be negative; and the row that it comes from."""
    program, rows = compiled.program, np.flatnonzero(kept)
    matrix = program.matrix.tocsr()[rows].toarray()
    low, high = program.low[program.columns + rows], program.high[program.columns + rows]
    above, below = np.isfinite(low), np.isfinite(high)
    return (
        np.vstack([matrix[above], -matrix[below]]),
        np.append(-low[above], high[below]),
        np.append(rows[above], rows[below]),
    )


def read_period(system: System, t: int, customize: Customize | None, largest_order: float | None = None) -> PeriodModel:
    """The model of period t, counted from 0. Set-ups and shipments are tied to orders if a `largest_order` is given."""
    model = _open_block(system, t, customize is not None, largest_order)
    block, stocks = model.plan, len(system.stocks)
    library, orders = _LibraryComponents(system, block), _orders(block)
    if customize is not None:
        apply_customize(customize, block)
    if not all(row.active and row.parent_block() is not None for row in library.balances):
        raise InputError("customize must leave the balance constraints active")
    parts = block.as_parts()
    read = read_terms(parts, 1)
    has_terms = customize is not None and read.terms.planned.size > 0
    carried = [value.opening for _, ledger in parts.ledgers for value in ledger.carried]
    model.edited = pyo.Block()
    floors, ceilings = _edited_bounds(library, model.edited, stocks)
    model.tangents = pyo.Constraint(pyo.Any)
    for number, tangent in enumerate(_wider_tangents(block)):
        model.tangents[number] = tangent
    # A variable that no row reads would get no column.
    model.columns = pyo.Constraint(expr=pyo.quicksum([*orders, *read.variables, *_inventories(library)]) >= 0)
    compiled = Compiled(model, keep_fixed=True)
    program, splitter = compiled.program, _FormReader(compiled, library, orders, carried, stocks)
    low, high = program.low[splitter.decisions], program.high[splitter.decisions]
    if (splitter.decisions < 0).any():
        raise UnsupportedError("customize fixes an order and multiplies variables: set the order's bounds instead")
    integer = program.integer[splitter.decisions] & (low < high)
    sizes = abs(program.matrix).tocsr()
    charged = np.isin(np.arange(program.columns), compiled.columns(library.charged_deviations))
    ours = [id(row) in library.constraints or row.parent_component() is model.tangents for row in compiled.constraints]
    dropped = np.array(ours) & (sizes @ splitter.about_stock > 0) & (sizes @ charged == 0)
    dropped[compiled.rows([model.columns])] = True
    if largest_order is not None:  # a given order needs no model of what it costs
        dropped |= np.array(
            [row.parent_block().parent_component().local_name == "tiers" for row in compiled.constraints]
        )
    matrix, constant, sources = _rows(compiled, ~dropped)
    setups = [
        entries(site.block, "setup").get((*route, t + 1)) for site in block.as_sites() for route in site.data.routes
    ]
    places = {column: place for place, column in enumerate(splitter.decisions.tolist())}
    built = _linear(compiled, library.cost.linear_vars, np.array([library.cost.linear_coefs], dtype=float))[0]
    cost = program.cost - built * splitter.about_stock
    cost[np.abs(cost) < SUM_ERROR * np.abs(built)] = 0
    planned, resting = _linear(compiled, read.variables, read.matrix.toarray())
    is_users = np.array([not ours[row] or library.is_edited(compiled.constraints[row]) for row in sources], dtype=bool)
    rows = slice(None) if has_terms else slice(0)
    return PeriodModel(
        cost=splitter.forms(cost, np.array([program.offset + program.constant - library.cost.constant])),
        low=low,
        high=high,
        rows=splitter.forms(matrix, constant),
        integer=integer,
        labels=[compiled.variables[column].name for column in splitter.decisions],
        setups=np.array(
            [places.get(column, -1) for column in compiled.columns([*setups, *[None] * (len(orders) - len(setups))])],
            dtype=int,
        ),
        names=[compiled.constraints[row].name.removeprefix("plan.") for row in sources],
        is_users=is_users,
        floors=floors,
        ceilings=ceilings,
        terms=read.terms if has_terms else None,
        planned=splitter.forms(planned[rows], (resting + read.terms.planned[0])[rows]),
        steered=block.cost_is_steered(),
        edits_supply=library.is_supply_edited((compiled.constraints[row] for row in sources[is_users]), orders),
    )


def _inventories(library: _LibraryComponents) -> list[VarData]:
    return [variable for kind, _, variable in library.figures.values() if FIGURES[kind] == "inventory"]
