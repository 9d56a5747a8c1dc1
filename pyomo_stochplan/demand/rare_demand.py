"""The large and rare demands that a simulation may not have drawn.

No sample shows what lies beyond its own largest value, but the demand's law does. Confidence intervals allow for it.
"""

from __future__ import annotations

import contextlib
import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.demand.adapters import is_certain
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import BuiltIn, PerPeriod, is_built_in
from pyomo_stochplan.errors import TooLargeError

_MOST_LAWS = 24
"""Only the largest demands are looked at. With more items, the sample has some rare demands anyway."""
_LOWEST_LEVEL, _HIGHEST_LEVEL = 1e-6, 1 - 1e-10
"""The levels between which every law gives an accurate quantile."""


class _Draws(NamedTuple):
    """So many times on each path, an item draws the total of `span` periods of a law, from period `start` on."""

    item: int
    law: BuiltIn
    start: int
    span: int
    times: float
    volume: float


def _draws(item: int, demand: BuiltIn, periods: int) -> Iterator[_Draws]:
    """A path's demand as independent draws. Demand that varies by period counts as repeats of its busiest period."""
    if demand.independent and demand.stationary:
        yield _Draws(item, demand, 0, 1, periods, periods * demand.expected(1)[0])
    elif isinstance(demand, PerPeriod):
        for law, times in Counter(demand.parts[:periods]).items():
            yield _Draws(item, law, 0, 1, times, times * law.expected(1)[0])
    elif (mean := demand.expected(periods)).max() > 0:
        total = float(np.abs(mean).sum())
        if demand.independent:
            yield _Draws(item, demand, int(mean.argmax()), 1, total / mean.max(), total)
        else:
            yield _Draws(item, demand, 0, periods, 1, total)


class Unseen(NamedTuple):
    """By item and for an average period: the chance of a rare demand, and its expected excess over the usual ones."""

    chance: Array
    excess: Array

    def worth(self, of_a_unit: Array | float, of_an_event: Array | float = 0.0) -> float:
        """What they are worth, given rates by item. Independent errors add up as the root of their squares."""
        return float(np.linalg.norm(self.excess * of_a_unit + self.chance * of_an_event))


def unseen_demand(demands: Sequence[Demand], periods: int, paths: int, confidence: float) -> Unseen:
    """The demands above the highest level that, with this `confidence`, at least one of the `paths` reaches.

    A user's own class is left out, since a simulation asks nothing of it but samples.
    """
    squares = np.zeros((2, len(demands)))
    known = [(item, demand) for item, demand in enumerate(demands) if paths > 1 and is_built_in(demand)]
    candidates = (draws for item, law in known for draws in _draws(item, law, periods) if not is_certain(draws.law))
    for item, demand, start, span, times, _ in heapq.nlargest(_MOST_LAWS, candidates, key=lambda draws: draws.volume):
        law, level = demand.after(start), ((1 - confidence) / 2) ** (1 / (paths * times))
        with contextlib.suppress(TooLargeError):  # it can be drawn from, though its values are too many to list
            reached = law.quantile(min(max(level, _LOWEST_LEVEL), _HIGHEST_LEVEL), span)
            beyond = np.array([1 - law.cdf(reached)[-1], law.expected_shortage(reached)[-1]])
            squares[:, item] += (beyond * times / periods) ** 2
    return Unseen(*np.sqrt(squares))
