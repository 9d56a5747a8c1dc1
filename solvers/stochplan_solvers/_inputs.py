"""What the planning kernels share: the form of their inputs, and the report of a failed guard."""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


inner = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""Compiles a function that only compiled code calls, and is cached with its caller. Never call one from Python."""


class Violation(NamedTuple):
    """Why a kernel would not be exact.

    Attributes:
        condition: The condition's short name.
        period: The first period in which it fails, counted from 1; 0 if it concerns no one period.
        reason: A clause that says so in words.
    """

    condition: str
    period: int
    reason: str


def floats(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None, *, unlimited: bool = False) -> Floats:
    """Copy non-negative values into the one array type that the kernels are compiled for.

    Args:
        name: What to call the values in an error.
        values: The values.
        shape: The shape to broadcast them to.
        unlimited: Whether infinity is allowed.
    """
    given = np.asarray(values, dtype=np.float64)
    if given.size and not (given.min() >= 0 and (unlimited or given.max() < np.inf)):
        raise ValueError(f"{name} must be non-negative{'' if unlimited else ' and finite'}")
    return np.array(given if shape is None else np.broadcast_to(given, shape), order="C")
