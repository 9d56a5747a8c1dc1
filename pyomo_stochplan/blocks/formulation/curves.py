"""Convex costs, held from below by tangents. `solve` adds more tangents where its solution needs them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import (
    CANCELLATION,
    CHORD,
    EXTREME_LEVEL,
    FINE_SOLVER_ERROR,
    PLAN_ERROR,
    SAME,
    SHORTEST_CHORD,
    SUM_ERROR,
)
from pyomo_stochplan.blocks.base import constraints_from
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.costs import call_cost, cost_values

BOUND_TANGENTS = 20
"""The fewest tangents of a curve to which `solve` adds none."""
_DOUBLINGS = 16
_NEAR, _STEEPEST = 2.0**-10, 1e5
"""A user's function gets first tangents up to so many times as steep as it is at this share of its scale."""


@dataclass(frozen=True)
class Shortage:
    """Expected backlog as a function of expected net stock, for items by periods laid out in one row."""

    demand: DemandBatch

    def __call__(self, stock: Array) -> tuple[Array, Array]:
        supply = stock.reshape(*stock.shape[:-1], *self.demand.total.shape) + self.demand.total
        return self.demand.shortage(supply).reshape(stock.shape), self.demand.cdf(supply).reshape(stock.shape) - 1

    def points(self, best_level: Array, count: int) -> Array:
        """Quantiles spaced for an even error, and a close pair that puts a corner at the cheapest stock."""
        levels = special.ndtr(np.sqrt(2) * special.ndtri(np.arange(1, count + 1) / (count + 1)))
        spaced = self.demand.quantile(levels[:, None, None] + np.zeros(best_level.shape))
        best = self.demand.quantile(np.clip(best_level, EXTREME_LEVEL, 1 - EXTREME_LEVEL))
        spread = np.ptp(spaced, axis=0)
        step = 1e-4 * np.maximum(spread, 1e-3 * spread.max() or 1e-2)
        return (np.concatenate([spaced, [best - step, best + step]]) - self.demand.total).reshape(count + 2, -1)


@dataclass(frozen=True)
class UserCost:
    """A user's convex function of `argument - origin`. Its slope is that of a very short chord."""

    function: Callable[[Any], Any]
    origin: Array
    scale: float
    field: str
    rate: float
    """The cost of a unit elsewhere in the model."""
    both_ways: bool
    """Whether the argument can lie below the origin."""

    def __call__(self, argument: Array) -> tuple[Array, Array]:
        point = argument - self.origin
        step = np.full(point.shape, SHORTEST_CHORD * self.scale)
        for _ in range(4):
            ahead = point + CHORD * np.abs(point) + step
            value, middle, end = (call_cost(self.function, x, self.field) for x in (point, (point + ahead) / 2, ahead))
            # A chord lies above the function, so it must be too short to bend, however large the scale is.
            bends = (value + end) / 2 - middle > SUM_ERROR * (np.abs(value) + np.abs(end))
            if not (bends := bends & (step > CHORD * np.abs(point))).any():
                break
            step = np.where(bends, step / 1e3, step)
        return value, (end - value) / (ahead - point)

    def slope_at(self, gap: float) -> float:
        """The slope so far from the origin. It is infinite if the function overflows there."""
        with np.errstate(over="ignore"), contextlib.suppress(OverflowError):
            if not np.isposinf(cost_values(self.function, np.array([gap]))).any():
                return float(self(self.origin + gap)[1][0])
        return math.copysign(math.inf, gap)

    @cached_property
    def gentle(self) -> float:
        """A slope of ordinary size: that near the origin, or else the cost of a unit elsewhere in the model."""
        sides = (-1, 1) if self.both_ways else (1,)
        return max(self.rate, *(abs(self.slope_at(side * _NEAR * self.scale)) for side in sides))

    def is_too_steep(self, gap: float) -> bool:
        """Whether a tangent there is too steep for an LP, as an exponential's is. `solve` adds it only if needed."""
        return abs(slope := self.slope_at(gap)) > _STEEPEST * self.gentle > 0 or math.isinf(slope)

    def reach(self, side: int) -> float:
        """How far the tangents go on one side: to the scale and past the least cost, unless that is too steep."""
        ends = side * self.scale * 2.0 ** np.arange(_DOUBLINGS if self.both_ways else 0)
        falls = side * self.slope_at(side * self.scale) < -PLAN_ERROR * self.gentle
        end = side * self.scale
        with contextlib.suppress(InputError):  # the function need not be defined so far out
            end = next((2 * float(far) for far in ends if falls and side * self.slope_at(far) > 0), end)
        while abs(end) > _NEAR * self.scale and self.is_too_steep(end):
            end *= 0.8
        return end

    def points(self, count: int) -> Array:
        """Points within its reach, closer together near the origin, after checking that the function is convex."""
        low, high = self.reach(-1) if self.both_ways else 0.0, self.reach(1)
        grid = np.linspace(low, high, 513)
        values = call_cost(self.function, grid, self.field)
        bends_down = np.diff(values, 2) < -SAME * np.abs(values).max()
        if bends_down.any():
            near = grid[bends_down.argmax() + 1]
            raise InputError(f"{self.field} must be convex, but bends down near {near:g}; use a PiecewiseCost")
        half = np.linspace(0, 1, count // (2 if low else 1) + 2) ** 2
        return (np.concatenate([low * half[:0:-1], high * half]) if low else high * half)[:, None] + self.origin


@dataclass(frozen=True)
class Curve:
    """Terms `epigraph >= function(argument)`, each of which costs `weight` a unit."""

    function: Shortage | UserCost
    argument: Sequence[VarData]
    epigraph: Sequence[VarData]
    weight: Array
    points: Array
    """Where the block's own tangents touch: one row for each tangent, one column for each term."""
    is_bound: bool = False
    """Whether it only bounds a cost from below, so that `solve` gains nothing by adding tangents."""

    def lines(self) -> tuple[Array, Array]:
        """The intercepts and slopes of the tangents, in rising order of slope, asymptotes included."""
        points = np.sort(self.points, axis=0)
        values, slopes = self.function(points)
        if isinstance(self.function, UserCost):  # a solver would drop such a coefficient
            slopes = np.where(np.abs(slopes) > FINE_SOLVER_ERROR * self.function.gentle, slopes, 0.0)
        intercepts = values - slopes * points
        sizes = np.abs(values).max(axis=0) if isinstance(self.function, Shortage) else np.abs(values)
        intercepts[np.abs(intercepts) < CANCELLATION * sizes] = (
            0  # a solver would take a rounding error for a real bound
        )
        if isinstance(self.function, Shortage):
            return np.pad(intercepts, ((1, 1), (0, 0))), np.pad(
                slopes, ((1, 1), (0, 0)), constant_values=((-1, 0), (0, 0))
            )
        return intercepts, slopes

    def error(self) -> float:
        """The most by which the tangents understate the cost; for a user's function, between the outermost two."""
        intercepts, slopes = self.lines()
        turn = np.diff(slopes, axis=0)
        turns = turn > SAME * np.abs(slopes).max()
        corners = -np.diff(intercepts, axis=0) / np.where(turns, turn, np.inf)
        corners = np.where(turns, corners, self.points[0])
        below = np.max([a + b * corners for a, b in zip(intercepts, slopes)], axis=0)
        return float(np.maximum(self.function(corners)[0] - below, 0).max(axis=0) @ self.weight)

    def constraints(self) -> pyo.Constraint:
        """epigraph[j] >= a[k,j] + b[k,j] argument[j], for each term j and each of its tangents k.

        The block itself holds the asymptotes of a shortage.
        """
        intercepts, slopes = self.lines()
        new = np.diff(slopes, axis=0, prepend=-np.inf) > SAME * np.abs(slopes).max()
        if isinstance(self.function, Shortage):
            new &= (slopes > -1 + FINE_SOLVER_ERROR) & (slopes < -FINE_SOLVER_ERROR)
        a, b = intercepts.tolist(), slopes.tolist()
        rows = {
            (j, k): self.epigraph[j] - b[k][j] * self.argument[j] >= a[k][j] for j, k in np.argwhere(new.T).tolist()
        }
        return constraints_from(rows)
