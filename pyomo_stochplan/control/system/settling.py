"""Settling the user's variables after demand: on the real closing stock and sales, and at the least charge."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, PLAN_ERROR, SAME
from pyomo_stochplan.engine.parametric.closest import Closest, Rows
from pyomo_stochplan.errors import SolveError
from pyomo_stochplan.results.user_terms import AFTER_DEMAND, UserTerms

_FIRM = 100.0
"""A condition that does not read closing stock or sales can always be met, so the others give way first."""


def _differ(values: Array, others: Array, tolerance: float) -> Array:
    """By path, whether any row of two tables differs."""
    return (np.abs(values - others) > tolerance * (np.abs(values) + np.abs(others)) + NOTHING).any(axis=0)


class Settlement:
    """The variables of the terms' period k that are settled after demand.

    Those that later periods depend on may have been planned with those periods in mind, as space that is kept for a
    peak to come. Where a plan did not choose them at the period's least charge, they move only as far as they must.
    """

    def __init__(self, terms: UserTerms, k: int) -> None:
        self._terms, (low, high, integer) = terms, terms.settled[k].T
        columns = [column for column, observed in enumerate(terms.observed) if observed.kind == "adjustment"]
        numbers = [terms.observed[column].key for column in columns]
        picks = sparse.csr_array((np.ones(len(columns)), (columns, numbers)), (len(terms.observed), len(low)))
        weights = terms.weights[k, k]
        self.effects = sparse.csr_array(weights @ picks)
        """By row of the terms and variable, what a unit of adjustment adds."""
        conditions = terms.rows("conditions")
        is_closing = np.array([observed.kind in AFTER_DEMAND for observed in terms.observed])
        firmness = np.where(abs(weights[conditions]) @ is_closing > 0, 1.0, _FIRM)
        charge = self.effects[terms.rows("charges")].sum(axis=0)
        self._rows = Rows(self.effects[conditions], firmness, low, high, integer > 0, charge)
        later = [matrix @ picks for (period, j), matrix in terms.weights.items() if j == k < period]
        self._lasting = np.flatnonzero(
            sum(abs(each).sum(axis=0) for each in (self.effects[terms.rows("carried")], *later))
        )

    @property
    def is_carried(self) -> bool:
        """Whether any later period depends on the variables."""
        return bool(len(self._lasting))

    @cached_property
    def _cheapest(self) -> Closest:
        return Closest(self._rows, np.zeros(0, dtype=int))

    @cached_property
    def _nearest(self) -> Closest:
        return Closest(self._rows, self._lasting)

    def _looks_ahead(self, planned: Array, needed_as_expected: Array) -> Array:
        """By path, whether the plan's lasting variables differ from the cheapest ones for the expected figures."""
        if not self.is_carried:
            return np.zeros(planned.shape[1], dtype=bool)
        try:
            cheapest = self._cheapest.solve(needed_as_expected, planned[:0])[0]
        except SolveError:  # only later periods limit what they earn
            return np.ones(planned.shape[1], dtype=bool)
        return _differ(cheapest[self._lasting], planned[self._lasting], PLAN_ERROR)

    def adjustments(self, amounts: Array) -> tuple[Array, bool]:
        """By variable and path, its departure from the plan; and whether a condition cannot be met on some path.

        Args:
            amounts: The rows of the terms, with the closing figures and the planned variables.
        """
        real, expected, planned = (amounts[self._terms.rows(kind)] for kind in ("conditions", "expected", "settled"))
        adjustments, is_broken = np.zeros(planned.shape), False
        if len(surprised := np.flatnonzero(_differ(real, expected, SAME))):
            planned, given = planned[:, surprised], self._rows.matrix @ planned[:, surprised]
            looks_ahead = self._looks_ahead(planned, given - expected[:, surprised])
            for stays_near in np.unique(looks_ahead).tolist():
                paths = looks_ahead == stays_near
                solver, wishes = (
                    (self._nearest, planned[self._lasting]) if stays_near else (self._cheapest, planned[:0])
                )
                values, missed = solver.solve((given - real[:, surprised])[:, paths], wishes[:, paths])
                adjustments[:, surprised[paths]] = values - planned[:, paths]
                is_broken |= bool(missed.any())
        return adjustments, is_broken
