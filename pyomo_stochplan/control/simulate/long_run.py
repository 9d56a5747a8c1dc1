"""Measuring the long run by simulation: how long a run must be, and whether it has a steady state at all."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import UnsupportedError

_CHANCE_OF_FALSE_DRIFT = 1e-3


class NoSteadyState(UnsupportedError):
    """Stock or backlog drifts without limit, or settles too slowly to be measured."""


def settling_periods(sd: float, spare: float) -> float:
    """The periods that a backlog takes to reach its steady state, if capacity exceeds mean demand by `spare`.

    The backlog is a random walk with a barrier at zero. It forgets its start at the rate (spare / sd)^2 / 2, and this
    is three times the inverse of that rate.
    """
    return 6 * (sd / spare) ** 2 if spare > 0 else math.inf


def drift(change: Array, harmless: Array | float) -> Array:
    """How far a figure moves during a run, in multiples of what chance can explain. Above 1, it has not settled.

    Args:
        change: The figure's mean late in the run less its mean early in the run, with the paths on the last axis.
        harmless: A change that is too small to matter, even where it is certain.
    """
    paths = change.shape[-1]
    if paths < 2:
        return np.zeros(change.shape[:-1])
    standard_error = change.std(axis=-1, ddof=1) / math.sqrt(paths)
    allowed = special.stdtrit(paths - 1, 1 - _CHANCE_OF_FALSE_DRIFT / 2) * standard_error + harmless
    return np.abs(change.mean(axis=-1)) / np.where(allowed > 0, allowed, np.inf)
