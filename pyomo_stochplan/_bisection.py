"""Finding where a condition starts to hold, for a condition that then holds for all greater values."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.errors import InputError

_MOST_DOUBLINGS, _HALVINGS = 200, 60


def least_whole(holds: Callable[[int], bool], guess: int, stride: int, farthest: float) -> float:
    """The least whole number for which something holds: bracket it from `guess` in strides that double, then bisect.

    The answer is infinite, with the sign of its side, if it is more than `farthest` from the guess.
    """
    low, high = (None, guess) if holds(guess) else (guess, None)
    while low is None or high is None:
        if stride > farthest:
            return np.inf if high is None else -np.inf
        trial = guess + (stride if high is None else -stride)
        low, high = (low, trial) if holds(trial) else (trial, high)
        stride *= 2
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def least_whole_between(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Element by element, the least whole number for which something holds that fails at `low` and holds at `high`."""
    while (high - low > np.maximum(np.spacing(high), 1)).any():  # beyond 2**53, floats skip whole numbers
        middle = np.ceil((low + high) / 2)
        good = holds(middle)
        low, high = np.where(good, low, middle), np.where(good, middle, high)
    return np.asarray(high)


def least_real(holds: Callable[[Array], Array], guess: Array, scale: Array) -> Array:
    """Element by element, the least number for which something holds: bracket it around `guess`, then bisect."""
    low, high = guess - scale, guess + scale
    for doubling in range(_MOST_DOUBLINGS):
        too_low, too_high = ~holds(high), holds(low)
        if not (too_low | too_high).any():
            break
        step = scale * 2.0**doubling
        low, high = (
            np.where(too_low, high, np.where(too_high, low - step, low)),
            np.where(too_low, high + step, np.where(too_high, low, high)),
        )
    else:
        raise InputError("the demand's cdf does not rise from 0 to 1, so it has no quantile")
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        good = holds(middle)
        low, high = np.where(good, low, middle), np.where(good, middle, high)
    whole_number = np.round(high) + 0.0
    return np.where(np.abs(high - whole_number) <= 2 * SAME, whole_number, high)
