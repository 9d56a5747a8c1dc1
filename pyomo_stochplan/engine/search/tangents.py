"""Outer approximation: adding tangents to convex terms where an LP's solution understates them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import FINE_SOLVER_ERROR, PLAN_ERROR, SUM_ERROR
from pyomo_stochplan.engine.backends.highs import Engine
from pyomo_stochplan.engine.program import ConvexTerms
from pyomo_stochplan.errors import InputError


class Refiner:
    """The convex terms of a program, and where their tangents touch so far."""

    def __init__(self, curves: Sequence[ConvexTerms], cost: Array) -> None:
        self.curves = curves
        self.terms = sum(len(curve.argument) for curve in curves)
        self._points = [curve.points for curve in curves]
        # A cost that is only constrained, and not minimised, still has to be right.
        self._weights = [np.where(cost[c.epigraph] > 0, cost[c.epigraph], c.weight) for c in curves]

    def raised(self, x: Array) -> Array:
        """`x` with every epigraph at or above its function."""
        x = x.copy()
        for curve in self.curves:
            x[curve.epigraph] = np.maximum(x[curve.epigraph], curve.function(x[curve.argument])[0])
        return x

    def scale(self, x: Array, objective: float) -> float:
        """What an error is measured against: the objective, but for a cost under a limit no more than that cost."""
        costs = [float(w @ np.abs(x[c.epigraph])) for w, c in zip(self._weights, self.curves) if c.limited]
        return min([abs(objective) or np.inf, *costs]) if costs else abs(objective)

    def errors(self, x: Array) -> list[Array]:
        """By how much each term's cost is understated at `x`."""
        missing = self.raised(x) - x
        return [weights * missing[curve.epigraph] for weights, curve in zip(self._weights, self.curves)]

    def improve(self, engine: Engine, x: Array, allowed: float) -> bool:
        """Add tangents unless the total error at `x` is within `allowed`; say whether any were added.

        An LP's solution lies at a corner between two tangents. A term that matters gets one more there, and one halfway
        to each neighbour, which cuts its error sixteenfold.
        """
        errors = self.errors(x)
        if sum(error.sum() for error in errors) <= allowed:
            return False
        added = False
        for place, (curve, error) in enumerate(zip(self.curves, errors)):
            unit = engine.unit[curve.epigraph]
            slope_unit = unit / engine.unit[curve.argument]
            chosen = (error > allowed / self.terms / 2) & (error > 2 * FINE_SOLVER_ERROR * self._weights[place] * unit)
            if not chosen.any():
                continue
            at, points = x[curve.argument], self._points[place]
            left = np.where(points < at, points, -np.inf).max(axis=0)
            right = np.where(points > at, points, np.inf).min(axis=0)
            new = np.array([(at + left) / 2, at, (at + right) / 2])
            wanted = chosen & np.isfinite(new)
            new = np.where(wanted, new, at)
            values, slopes = curve.function(new)
            wanted[::2] &= np.abs(slopes[::2] - slopes[1]) > SUM_ERROR * slope_unit
            self._add_tangents(engine, place, new, wanted, values, slopes)
            added = True
        return added

    def reach_further(self, engine: Engine) -> bool:
        """Add tangents beyond the outermost ones where those are steeper, and say whether there were any.

        An LP can be unbounded only because its tangents end before the function has turned upwards.
        """
        added = False
        for place, curve in enumerate(self.curves):
            ends = np.array([np.nanmin(self._points[place], axis=0), np.nanmax(self._points[place], axis=0)])
            for end, other in (ends, ends[::-1]):
                new = np.clip(end + 3 * (end - other), engine.low[curve.argument], engine.high[curve.argument])
                with np.errstate(all="ignore"), suppress(InputError, ArithmeticError):  # the function ends before that
                    (values, slopes), before = curve.function(new[None]), curve.function(end)[1]
                    steeper = np.abs(slopes - before) > PLAN_ERROR * np.abs(before)
                    self._add_tangents(engine, place, new[None], steeper, values, slopes)
                    added |= bool(steeper.any())
        return added

    def _add_tangents(self, engine: Engine, place: int, at: Array, wanted: Array, values: Array, slopes: Array) -> None:
        """Add the wanted ones of some tangents of a curve. The tables are by tangent and term."""
        if not wanted.any():
            return
        curve, terms = self.curves[place], np.nonzero(wanted)[1]
        self._points[place] = np.vstack([self._points[place], np.where(wanted, at, np.nan)])
        unit, count = engine.unit[curve.epigraph[terms]], len(terms)
        columns = np.column_stack([curve.epigraph[terms], curve.argument[terms]]).ravel()
        slope_unit = unit / engine.unit[curve.argument[terms]]
        slope = np.where(np.abs(slopes[wanted]) > FINE_SOLVER_ERROR * slope_unit, slopes[wanted], 0.0)
        entries = np.column_stack([np.ones(count), -slope]).ravel()
        rows = sparse.csr_array((entries, columns, 2 * np.arange(count + 1)), shape=(count, engine.n))
        engine.add_rows(rows, values[wanted] - slope * at[wanted], np.full(count, np.inf), unit)
