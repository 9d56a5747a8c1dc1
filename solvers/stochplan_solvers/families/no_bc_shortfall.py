"""The stationary law of the shortfall V' = max(V + D - C, 0), for whole-numbered demand D and capacity C."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from stochplan_solvers._compile import compiled
from stochplan_solvers._tolerances import FFT_NOISE, NEGLIGIBLE_WEIGHT

Array: TypeAlias = NDArray[Any]

_DECAY_LENGTHS = 72
"""The grid spans this many times 1 / rate, which leaves an aliasing error of exp(-36), or 2e-16."""


class Lattice(NamedTuple):
    """A law on the whole numbers: `weights[k]` is the probability of `start + k`."""

    start: int
    weights: Array

    def negated(self) -> Lattice:
        """The law of minus this variable."""
        return Lattice(1 - self.start - len(self.weights), self.weights[::-1])


@compiled(nogil=True)
def count_weights(mean: float, ratio: float, size: int) -> Array:
    """P(0), P(1), ... of the negative binomial law with variance `ratio * mean`; Poisson for a ratio of 1.

    Runs P(k + 1) = P(k) (mean + k (ratio - 1)) / ((k + 1) ratio) outwards from the mode, so that nothing overflows,
    until a term is below 1e-18 of the mode's or `size` terms are known. O(size).
    """
    weights = np.zeros(size)
    mode = int(max(mean - ratio + 1, 0.0))
    weights[mode] = 1.0
    for k in range(mode, 0, -1):
        weights[k - 1] = weights[k] * k * ratio / (mean + (k - 1) * (ratio - 1))
    last = mode
    while last + 1 < size and weights[last] > NEGLIGIBLE_WEIGHT:
        weights[last + 1] = weights[last] * (mean + last * (ratio - 1)) / ((last + 1) * ratio)
        last += 1
    return weights[: last + 1] / weights.sum()


def convolve(left: Array, right: Array) -> Array:
    """The full convolution: direct where that is cheaper, and else by FFT."""
    if min(len(left), len(right)) < 300:
        return np.convolve(left, right)
    size = len(left) + len(right) - 1
    padded = fft.next_fast_len(size, real=True)
    return fft.irfft(fft.rfft(left, padded) * fft.rfft(right, padded), padded)[:size]


def _trimmed(start: int, weights: Array) -> Lattice:
    kept = weights > FFT_NOISE * weights.max()
    first, last = int(kept.argmax()), len(kept) - int(kept[::-1].argmax())
    weights = (weights * kept)[first:last]
    return Lattice(start + first, weights / weights.sum())


def total(laws: Sequence[Lattice]) -> Lattice:
    """The law of a sum of independent variables, by a balanced tree of convolutions.

    Probabilities at the level of rounding noise are dropped, so that the width grows only as the spread does.
    """
    level = sorted(laws, key=lambda law: len(law.weights))
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2])
        summed = [_trimmed(a.start + b.start, convolve(a.weights, b.weights)) for a, b in pairs]
        level = summed + level[2 * len(summed) :]
    return level[0]


def decay_rate(step: Lattice) -> float:
    """A rate up to 3% below the root r > 0 of E[exp(r X)] = 1, and at most 10, so that P(V > k) <= exp(-rate k).

    It is about 1e-18 if the step X = D - C has no negative mean to working precision.
    """
    values = step.start + np.flatnonzero(step.weights)
    weights = step.weights[values - step.start]
    low, high = NEGLIGIBLE_WEIGHT, 10.0
    while high > 1.03 * low:
        middle = math.sqrt(low * high)
        if np.sum(weights * np.expm1(np.minimum(middle * values, 600))) < 0:
            low = middle
        else:
            high = middle
    return low


def grid_points(rate: float) -> float:
    """The least number of points on which `stationary_shortfall` is exact to rounding."""
    return max(_DECAY_LENGTHS / rate, 64.0)


def stationary_shortfall(step: Lattice, rate: float) -> tuple[Array, float]:
    """P(V = 0), P(V = 1), ... and E[V], by a Wiener-Hopf factorisation.

    With phi the generating function of the step, -log(1 - phi(z)) = sum of c_k z^k over all k, and Spitzer's identity
    gives E[z^V] = exp(sum over k > 0 of c_k (z^k - 1)) and E[V] = sum over k > 0 of k c_k. On the circle
    |z| = exp(rate / 2), |phi| < 1 and the terms fall like exp(-rate |k| / 2) on both sides, so one FFT finds them.

    O(M log M) for M = `grid_points(rate)`. Exact to rounding if `rate` comes from `decay_rate`: the probability
    beyond the last value that is returned is below exp(-36).
    """
    if step.start + len(step.weights) <= 1:
        return np.ones(1), 0.0
    half = fft.next_fast_len(math.ceil(grid_points(rate) / 2), real=True)
    values = step.start + np.flatnonzero(step.weights)
    tilted = np.exp(np.log(step.weights[values - step.start]) + rate / 2 * values)
    spectrum = fft.rfft(np.bincount(values % (2 * half), tilted, 2 * half))
    real, imaginary = 1 - spectrum.real, -spectrum.imag
    # The logarithm by parts is several times as fast as numpy's complex one.
    spectrum.imag = np.arctan2(imaginary, real)
    spectrum.real = np.log(real**2 + imaginary**2) / 2
    k = np.arange(half)
    terms = -fft.irfft(spectrum, 2 * half, overwrite_x=True)[:half] * np.exp(-rate / 2 * k)
    terms[0] = -terms[1:].sum()
    weights = np.maximum(fft.irfft(np.exp(fft.rfft(terms)), half), 0)
    return weights, max(float(np.sum(k * terms)), 0.0)
