"""Cumulative sums of independent demands that have no closed form, as tables.

Discrete demands are summed exactly: by FFT where their values share a lattice, and else by listing the sums while those
are few. Anything else is put on a grid whose step is a small fraction of a standard deviation, keeping each mean.
Where one such grid would be too long, `long_tails` uses several.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import SUMMAND_TAIL
from pyomo_stochplan.demand.arithmetic.convolution import Atoms, Density, TabulatedLaw, common_step, convolve, merge
from pyomo_stochplan.demand.arithmetic.long_tails import long_tailed_tables

_LATTICE_POINTS = 2**21
_LISTED_SUMS = 2**20
_STEPS_PER_SD = 1000
_FEWEST_STEPS_PER_SD = 250
_GRID_POINTS = 2**18


def _on_grid(parts: Sequence[Atoms | Density], step: float, smooth: bool) -> Iterator[TabulatedLaw]:
    start, weights, stored = 0.0, np.ones(1), 0
    grids: dict[int, tuple[float, Array]] = {}
    for done, part in enumerate(parts, 1):
        if id(part) not in grids:
            grids[id(part)] = part.on_grid(step)
        first, addition = grids[id(part)]
        weights = convolve(weights, addition)
        head = int(np.searchsorted(np.cumsum(weights), SUMMAND_TAIL))
        tail = int(np.searchsorted(np.cumsum(weights[::-1]), SUMMAND_TAIL))
        start, weights = start + first + head * step, weights[head : len(weights) - tail]
        stored += len(weights)
        if done & (done - 1) == 0:
            require_memory(32.0 * (stored + len(weights) * (len(parts) - done)), "tabulating cumulative demand")
        values = start + step * np.arange(len(weights))
        yield TabulatedLaw(values, weights, np.append(values, values[-1] + step) - step / 2 if smooth else None)


def cumulative_tables(parts: Sequence[Atoms | Density]) -> list[TabulatedLaw]:
    """The distribution of the sum of the first t parts, for each t."""
    different = list({id(part): part for part in parts}.values())
    widest = max(part.width for part in different)
    listed: list[TabulatedLaw] = []
    discrete = [part for part in different if isinstance(part, Atoms)]
    lattice = None
    if len(discrete) == len(different):
        lattice = common_step(np.concatenate([part.values - part.values[0] for part in discrete]))
        if lattice is not None and widest / lattice * math.sqrt(len(parts)) <= _LATTICE_POINTS:
            return list(_on_grid(parts, lattice, False))
    total = Atoms(np.zeros(1), np.ones(1))
    for part in parts:
        if isinstance(part, Density) or (listed and len(total.values) * len(part.values) > _LISTED_SUMS):
            break
        total = merge(np.add.outer(total.values, part.values).ravel(), np.outer(total.weights, part.weights).ravel())
        listed.append(TabulatedLaw(total.values, total.weights))
    if len(listed) == len(parts):
        return listed
    sd = math.sqrt(sum(part.sd**2 for part in parts[: len(listed) + 1]))
    step = max(sd / _STEPS_PER_SD, widest / _GRID_POINTS)
    if step * _FEWEST_STEPS_PER_SD > sd:
        return listed + list(long_tailed_tables(parts, lattice))[len(listed) :]
    return listed + list(_on_grid(parts, step, len(discrete) < len(different)))[len(listed) :]
