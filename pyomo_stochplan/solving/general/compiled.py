"""A Pyomo model as arrays, with what the library knows about its blocks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, LinearStandardFormInfo, StandardFormFormat
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FLOAT_ERROR, NOTHING
from pyomo_stochplan.blocks.base import LibraryBlockData, Term, entries, freed, lies_within
from pyomo_stochplan.blocks.formulation.reach import check_lanes
from pyomo_stochplan.blocks.lane_block import LaneBlockData
from pyomo_stochplan.blocks.planning_block import PlanningBlockData
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.constants import constant_terms
from pyomo_stochplan.blocks.readout.status import transformed
from pyomo_stochplan.engine.program import ConvexTerms, Program, StockTables
from pyomo_stochplan.errors import InfeasibleError, InputError, UnsupportedError

_ENDLESS = 1e20
"""Solvers take a bound of this size as none."""


def _foreign_variables(reader: str, names: Iterable[str]) -> InputError:
    return InputError(
        f"{reader} refers to variables that are not in the model ({', '.join(names)}), perhaps of a block "
        "that was deleted or replaced. Declare it again, on the variables that are there now"
    )


def _standard_form(model: BlockData) -> LinearStandardFormInfo:
    try:
        return LinearStandardFormCompiler().write(model, format=StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM)
    except InfeasibleConstraintException:
        raise
    except KeyError:  # Pyomo loses track of a variable whose deleted component has been collected
        rows, objectives = (model.component_data_objects(kind, active=True) for kind in (pyo.Constraint, pyo.Objective))
        for reader in (*rows, *objectives):
            if any(variable.parent_component() is None for variable in identify_variables(reader.expr)):
                raise _foreign_variables(reader.name, ["deleted"]) from None
        raise
    except ValueError as error:
        detail = " ".join(str(error).split())
        advice = "Expand arcs and disjunctions first, and give a nonlinear model to a solver of your own choice"
        raise UnsupportedError(f"solve takes linear models. {advice}. Pyomo says: {detail}") from None


def _is_integer(variable: VarData) -> bool:
    if not (variable.is_integer() or variable.is_continuous() or variable.fixed):
        raise UnsupportedError(f"the domain of {variable.name} is neither an interval nor a range of whole numbers")
    return bool(variable.is_integer())


class Compiled:
    """A model's program, and which variable and constraint each column and row stands for.

    Args:
        model: A linear model with one active objective.
        keep_fixed: Keep fixed variables as columns, where the model stays linear with them.
    """

    def __init__(self, model: BlockData, keep_fixed: bool = False) -> None:
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            advice = ". Blocks declare none: add one such as m.cost = pyo.Objective(expr=m.plan.cost)"
            raise InputError(
                f"the model needs one active objective, not {len(objectives)}{'' if objectives else advice}"
            )
        self.model, self.sign = model, 1.0 if objectives[0].sense == pyo.minimize else -1.0
        all_blocks = list(model.block_data_objects(active=True))
        self.blocks = [block for block in all_blocks if isinstance(block, LibraryBlockData)]
        if any(map(transformed, self.blocks)):  # what the blocks know of themselves no longer holds
            self.blocks = []
        self.sites = [block.as_site for block in self.blocks if isinstance(block, PlanningBlockData)]
        self.lanes = [block.as_transport for block in self.blocks if isinstance(block, LaneBlockData)]
        check_lanes(self.sites, all_blocks)
        curves = [curve for site in self.sites for curve in site.curves if not curve.is_bound]
        keep_fixed = keep_fixed or any(v.fixed for curve in curves for v in (*curve.argument, *curve.epigraph))
        self.keeps_fixed = keep_fixed
        with PauseGC():
            form = self._compile(keep_fixed)
            self.variables: list[VarData] = form.columns
            self.constraints: list[ConstraintData] = [entry[0] for entry in form.rows]
            self._column = {id(variable): column for column, variable in enumerate(self.variables)}
            self._row = {id(constraint): row for row, constraint in enumerate(self.constraints)}
            self._refuse_foreign_variables(form, objectives[0])
            self.program = self._program(form, self.sign * constant_terms(objectives[0].expr))
        bound = [
            ConvexTerms(c.function, c.points, c.weight, self.columns(c.argument), self.columns(c.epigraph))
            for c in curves
        ]
        self.curves = [self._marked(curve) for curve in bound if min(curve.argument.min(), curve.epigraph.min()) >= 0]

    def _refuse_foreign_variables(self, form: LinearStandardFormInfo, objective: pyo.Objective) -> None:
        """Nothing ties such a variable to the model, so its row would hold for nothing."""
        root = self.model.model() or self.model
        owners = [variable.parent_component() for variable in self.variables]
        outside = {key for key, owner in dict(zip(map(id, owners), owners)).items() if not lies_within(owner, root)}
        if outside:
            foreign = [column for column, owner in enumerate(owners) if id(owner) in outside]
            rows = sparse.csc_array(form.A)[:, foreign].indices
            reader = self.constraints[rows.min()] if len(rows) else objective
            names = sorted({getattr(owners[k], "local_name", "deleted") for k in foreign})
            raise _foreign_variables(reader.name, names)

    def _marked(self, curve: ConvexTerms) -> ConvexTerms:
        program, terms = self.program, self.program.matrix[:, curve.epigraph]
        rows = program.columns + terms.indices
        limited = np.isfinite(np.where(terms.data > 0, program.high[rows], program.low[rows])).any()
        return dataclasses.replace(curve, limited=bool(limited))

    def _compile(self, keep_fixed: bool) -> LinearStandardFormInfo:
        try:
            if keep_fixed:
                try:
                    with freed([v for v in self.model.component_data_objects(pyo.Var) if v.fixed]):
                        return _standard_form(self.model)
                except UnsupportedError:
                    pass
            return _standard_form(self.model)
        except InfeasibleConstraintException as error:
            if not keep_fixed:  # Pyomo allows no rounding in a constraint whose variables are all fixed
                return self._compile(keep_fixed=True)
            raise InfeasibleError(f"no plan exists: the {error}") from None

    @property
    def dual_suffixes(self) -> list[pyo.Suffix]:
        """The suffixes `dual` and `rc`, as far as the model has them and asks a solver to fill them."""
        suffixes = self.model.component_objects(pyo.Suffix, active=True)
        return [suffix for suffix in suffixes if suffix.import_enabled() and suffix.local_name in ("dual", "rc")]

    def columns(self, variables: Iterable[VarData | None]) -> Array:
        """Each variable's column, or -1 if it has none."""
        return np.array([self._column.get(id(variable), -1) for variable in variables], dtype=int)

    def rows(self, constraints: Iterable[ConstraintData | None]) -> Array:
        """Each constraint's row, or -1 if it has none."""
        return np.array([self._row.get(id(constraint), -1) for constraint in constraints], dtype=int)

    def _program(self, form: LinearStandardFormInfo, constant: float) -> Program:
        n = len(self.variables)
        bounds = np.array([(v.value, v.value) if v.fixed else v.bounds for v in self.variables], dtype=float).reshape(
            n, 2
        )
        rhs, width = np.asarray(form.rhs, dtype=float), np.asarray(form.rhs_range, dtype=float)
        at_least = np.array([entry[1].name == "LOWER" for entry in form.rows], dtype=bool)
        low = np.append(np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]), np.where(at_least, rhs, rhs - width))
        high = np.append(np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]), np.where(at_least, np.inf, rhs))
        self._restore_ranges(low[n:], width)
        low[low <= -_ENDLESS], high[high >= _ENDLESS] = -np.inf, np.inf
        self._restore_ceilings(high)
        cost, matrix = form.c.toarray()[0], sparse.csc_array(form.A)
        if not (np.isfinite(cost).all() and np.isfinite(matrix.data).all() and not np.isnan(rhs).any()):
            raise InputError("the model has a coefficient that is NaN or infinite")
        integer = np.array(
            [
                v.domain is not pyo.NonNegativeReals and v.domain is not pyo.Reals and _is_integer(v)
                for v in self.variables
            ],
            dtype=bool,
        )
        self._hold_idle_switches(cost, matrix, low, high, integer)
        ties = self._ties(low[:n], high[:n])
        offset = float(form.c_offset[0]) - constant
        offset = 0.0 if abs(offset) <= FLOAT_ERROR * abs(constant) else offset  # the rounding of that difference
        stocks = self._stock_tables() if self.sites and integer.any() else None
        return Program(cost, offset, matrix, low, high, integer, ties, np.zeros(n), self.constraints, constant, stocks)

    def _stock_tables(self) -> StockTables:
        longest = max(site.data.length for site in self.sites)

        def table(name: str, numbers: Callable[[Any], Array]) -> Array:
            parts = [numbers(site.cells(name)).reshape(-1, site.data.length) for site in self.sites]
            return np.vstack([np.pad(p, ((0, 0), (0, longest - p.shape[1])), constant_values=-1) for p in parts])

        return StockTables(table("balance", self.rows), table("inventory", self.columns))

    def _restore_ranges(self, low: Array, width: Array) -> None:
        """The standard form gives a range as its upper side and its width, which loses a far smaller lower side."""
        for row in np.flatnonzero(np.isfinite(width) & (width > 1e3 * np.abs(low))).tolist():
            constraint = self.constraints[row]
            if constraint.lb is not None:
                kept = [v for v in identify_variables(constraint.body) if v.fixed and id(v) in self._column]
                with freed(kept):
                    low[row] = constraint.lb - generate_standard_repn(constraint.body, quadratic=False).constant

    def _restore_ceilings(self, high: Array) -> None:
        """A block excuses stock above `max_inventory` that nothing can take away, but the user's `outflow` might."""
        for site in self.sites:
            excused = site.ceiling > site.data.ceiling
            if excused.any():
                columns = self.columns(site.cells("inventory")).reshape(excused.shape)
                excused &= site.drawn()[:, None] & (columns >= 0) & (high[columns] == site.ceiling)
                high[columns[excused]] = site.data.ceiling[excused]

    def _hold_idle_switches(
        self, cost: Array, matrix: sparse.csc_array, low: Array, high: Array, integer: Array
    ) -> None:
        """A shipment binary that costs nothing and that no other row reads is held at 1, which may leave an LP."""
        self._idle: list[tuple[VarData, Term]] = []
        read_by_user = {id(variable) for variable in self._user_state}
        for lane in self.lanes:
            for period, row in entries(lane.block, "needs_shipment").items():
                switch = lane.block.ships[period]
                column = self._column.get(id(switch), -1)
                alone = column >= 0 and matrix.indptr[column + 1] - matrix.indptr[column] == 1
                free = alone and not cost[column] and (low[column], high[column]) == (0, 1)
                if free and row.active and id(switch) not in read_by_user:
                    low[column], integer[column] = 1, False
                    self._idle.append((switch, lane.at_spot(period)))

    @cached_property
    def _user_state(self) -> list[VarData]:
        """The variables that the user's carried values, charges and flows read."""
        terms: list[Term] = []
        for block in self.blocks:
            if isinstance(block, ProblemBlockData):
                terms += [value for carried in block.user_ledger.carried for value in carried.values]
                terms += [amount for amounts in block.user_ledger.charges.values() for amount in amounts.values()]
        for site in self.sites:
            cells = sorted(site.cells_with_flows(lanes_too=False))
            terms += [side[cell] for cell in cells for side in (site.block.inflow, site.block.outflow)]
        return list({id(variable): variable for term in terms for variable in identify_variables(term)}.values())

    def _ties(self, low: Array, high: Array) -> Array:
        """The latest plan, the first source, and weights that leave no tie, in the user's own decisions either."""
        ties = np.zeros((3, len(self.variables) + 1))
        generator = np.random.default_rng(0)
        for block in self.blocks:
            for variable, places in block.ranked_decisions():
                columns = self.columns(variable.values()).reshape(len(places), len(block.periods))
                ties[0, columns] = np.arange(columns.shape[1], 0, -1)
                ties[1, columns] = places[:, None]
                ties[2, columns] = generator.uniform(0.5, 1.5, columns.shape)
        ours = {id(component) for block in self.blocks for component in block.library_components}
        columns = self.columns(v for v in self._user_state if id(v.parent_component()) not in ours)
        columns = columns[columns >= 0]
        columns = columns[low[columns] < high[columns]]
        towards_a_bound = np.where(np.isfinite(low[columns]), 1.0, np.where(np.isfinite(high[columns]), -1.0, 0.0))
        ties[2, columns] = towards_a_bound * generator.uniform(0.5, 1.5, len(columns))
        return ties[:, :-1]

    def values(self, x: Array) -> ComponentMap:
        """Each variable's value in a solution. An idle switch is on only where something is shipped."""
        values = ComponentMap(zip(self.variables, x.tolist()))
        for switch, volume in self._idle:
            terms = generate_standard_repn(volume, quadratic=False)
            shipped = terms.constant + sum(
                weight * values[v] for weight, v in zip(terms.linear_coefs, terms.linear_vars)
            )
            values[switch] = float(shipped > NOTHING)
        return values

    def load(self, x: Array) -> None:
        """Put a solution into the model's variables."""
        for variable, value in zip(self.variables, x.tolist()):
            variable.set_value(value, skip_validation=True)
        for switch, volume in self._idle:
            switch.set_value(float(pyo.value(volume) > NOTHING))
