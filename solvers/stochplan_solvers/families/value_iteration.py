"""The loops that the long-run Markov models share: value iteration with bounds, and the steady state of a chain.

Both run in Python around a compiled step, so that a caller can watch them, stop them, and be interrupted.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochplan_solvers._tolerances import RIDGE, SETTLED, TINY

Array: TypeAlias = NDArray[Any]
Step: TypeAlias = Callable[[Array], tuple[Array, float, float]]
"""From relative values: better ones, and the least and greatest Bellman residual of those that were given."""
Watch: TypeAlias = Callable[[float, float], bool]
"""Is told the bounds after each step, and says whether to stop."""

_ROUNDING = 16 * float(np.finfo(float).eps)
_ROUND = 8
_MEMORY = 8
MIXER_ARRAYS = 2 * _MEMORY + 3
"""How many copies of its argument a `Mixer` holds at most."""


class Bracket(NamedTuple):
    """Relative values, and the bounds that they prove.

    No policy costs less than `low` in the long run, and the one that is greedy for `values` costs at most `high`.
    """

    values: Array
    low: float
    high: float
    steps: int
    converged: bool


def relax(values: Array, backed_up: Array, damping: float) -> tuple[Array, float, float]:
    """Finish a `Step` from Tv: move part of the way there, which breaks periodicity. Overwrites `backed_up`."""
    backed_up -= values
    low, high = float(backed_up.min()), float(backed_up.max())
    backed_up *= damping
    backed_up += values
    backed_up -= backed_up.flat[0]
    return backed_up, low, high


def iterate(step: Step, values: Array, gap: float, watch: Watch | None = None) -> Bracket:
    """Repeat a step until its bounds are within a relative `gap`, `watch` says stop, or rounding bars progress.

    For any v, the least average cost g of a finite decision process satisfies min(Tv - v) <= g <= max(Tv - v), where
    T is the Bellman operator (Odoni's bounds). They hold however v was found, so a step may use any acceleration.
    Costs must not be negative.
    """
    low, steps, noise = 0.0, 0, 0.0
    while True:
        following, least, high = step(values)
        steps += 1
        low = min(max(low, least), max(high, 0.0))
        high = max(high, low)
        if steps % 8 == 1:
            noise = _ROUNDING * float(np.abs(following).max())
        if high <= noise:
            return Bracket(values, 0.0, 0.0, steps, True)
        converged = high - low <= gap * high
        if converged or not high - low > noise or (watch is not None and watch(low, high)):
            return Bracket(values, low, high, steps, converged)
        values = following


class Mixer:
    """Anderson acceleration of x <- f(x): the next x is the blend of recent f(x) whose residuals cancel best.

    It speeds up slow and nearly periodic chains, but promises nothing, so its user must check the answer.
    """

    def __init__(self) -> None:
        self._images: list[Array] = []
        self._residuals: list[Array] = []
        self._gram = np.zeros((0, 0))
        self._failures = self._pause = 0

    def __call__(self, point: Array, image: Array) -> Array:
        """The point to try next, given that f(point) = image."""
        residual = (image - point).ravel()
        size = float(np.einsum("i,i", residual, residual))
        kept = min(len(self._images), _MEMORY - 1)
        if kept > 1 and not 0 < size < 2 * self._gram[-1, -1]:
            # The blend led astray: go back to the plain step, and keep to those for longer each time.
            image, self._images, self._residuals, self._gram = self._images[-1], [], [], np.zeros((0, 0))
            self._failures += 1
            self._pause = min(self._failures, _MEMORY)
            return image
        if self._pause:
            self._pause -= 1
            return image
        dropped = len(self._images) - kept
        self._images, self._residuals = [*self._images[dropped:], image.copy()], [*self._residuals[dropped:], residual]
        self._gram = np.pad(self._gram[dropped:, dropped:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = [np.einsum("i,i", other, residual) for other in self._residuals]
        if not kept:
            return image
        scale = 1 / np.sqrt(np.maximum(self._gram.diagonal(), TINY))
        weights = scale * np.linalg.solve(self._gram * np.outer(scale, scale) + RIDGE * np.eye(kept + 1), scale)
        blend = image.copy()
        for weight, other in zip(weights[:-1] / weights.sum(), self._images):
            blend += weight * (other - image)
        return blend


def settle(step: Callable[[Array], Array], mass: Array, damping: float, stop: Callable[[], bool]) -> tuple[Array, bool]:
    """The long-run distribution of a chain that starts in `mass`, and whether it was reached before `stop` said so.

    Each step moves only the share `damping` of the mass, so periodic chains settle too. If that is slow, rounds of
    steps are blended by a `Mixer`; blends of later distributions have the same limit, even with several closed classes.
    It ends when a step changes the distribution by less than 1e-13 in total.
    """
    mixer, anchor = Mixer(), mass
    for steps in count(1):
        change = step(mass)
        change -= mass
        settled = float(np.abs(change).sum()) <= SETTLED
        change *= damping
        mass = mass + change
        if settled or stop():
            break
        if steps % _ROUND == 0:
            anchor = mass = mixer(anchor, mass) if steps > 4 * _ROUND else mass
    mass = np.maximum(mass, 0.0)
    return mass / mass.sum(), settled
