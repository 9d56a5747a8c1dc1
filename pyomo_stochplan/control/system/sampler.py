"""The one sampler of all that is random in a simulation. It draws or replays a few periods at a time.

Paths fall into groups, and periods into stretches, by the size of the run alone. Each item, group and stretch has its
own random stream, so the demand is the same for every policy and for any number of workers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array, in_period_order, number
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.control.system.step import Noise
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.demand.adapters import is_certain
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.derived.lost_sales import can_restart

_GROUPS, _LARGEST_GROUP = 16, 512
_NUMBERS_IN_A_STRETCH = 2**17
_NUMBERS_IN_A_BATCH = 2**21


def read_replay(system: System, demand: Any) -> tuple[dict[int, Array], int]:
    """The demand to replay, by stock, with a row for each path; and the number of paths."""
    tables = {}
    for stock, values in system.by_stock(demand, "demand").items():
        field = f"the replayed demand of {system.stock_labels[stock]!r}"
        values = in_period_order(values, field)
        try:
            table = tables[stock] = np.atleast_2d(np.array(values, dtype=float))
        except (TypeError, ValueError):
            raise InputError(
                f"{field} must be numbers: one for each period, or one row of them for each path"
            ) from None
        if table.ndim != 2 or table.shape[1] != system.periods or not len(table):
            raise InputError(f"{field} has {table.shape[-1]} values a path, but there are {system.periods} periods")
        if not np.isfinite(table).all():
            path, t = np.argwhere(~np.isfinite(table))[0]
            number(table[path, t], f"{field} in period {t + 1}")
    for stock, law in enumerate(system.demands):
        if stock not in tables and not is_certain(law):
            raise InputError(f"demand has nothing to replay for {system.stock_labels[stock]!r}, whose demand is random")
    counts = {len(table) for table in tables.values()} - {1}
    if len(counts) > 1:
        raise InputError(f"the replayed demands must have equally many paths, not {sorted(counts)}")
    paths = max(counts, default=1)
    return {stock: np.broadcast_to(table, (paths, system.periods)) for stock, table in tables.items()}, paths


class Batching:
    """How a run's paths and periods are divided."""

    def __init__(self, system: System, paths: int) -> None:
        self.paths = paths
        self.group = min(math.ceil(paths / _GROUPS), _LARGEST_GROUP)
        self.groups = math.ceil(paths / self.group)
        width = len(system.stocks) * (system.longest + 1) + len(system.routes)
        dependent = sum(not demand.independent for demand in system.demands)
        numbers = 8 * width + dependent * system.periods // 8
        self.groups_in_batch = max(_NUMBERS_IN_A_BATCH // (numbers * self.group), 1)
        batch = min(paths, self.groups_in_batch * self.group)
        self.stretch = min(max(_NUMBERS_IN_A_STRETCH // (len(system.stocks) * batch), 16), 4096)
        self._numbers_for_a_path = 10 * width * self.stretch + 3 * dependent * system.periods
        require_memory(self.bytes_for(batch), "the simulation")

    def bytes_for(self, paths: int) -> float:
        """The memory that it takes to run so many paths at once."""
        return 8.0 * paths * self._numbers_for_a_path

    def batches(self, groups: range) -> Iterator[range]:
        return (groups[k : k + self.groups_in_batch] for k in range(0, len(groups), self.groups_in_batch))

    def span(self, groups: range) -> slice:
        return slice(groups.start * self.group, min(groups.stop * self.group, self.paths))


class Draws(NamedTuple):
    """The noise of a stretch of periods.

    Attributes:
        span: The periods.
        demand: By period, stock and path.
        whole: For each stock whose demand depends on its past, all of that demand, by path and period.
    """

    span: slice
    demand: Array
    whole: Mapping[int, Array]

    def noises(self) -> Iterator[Noise]:
        """The noise of each period in turn."""
        for t, demand in enumerate(self.demand, self.span.start):
            yield Noise(demand, {stock: table[:, :t] for stock, table in self.whole.items()})

    def first(self, paths: int) -> Draws:
        """The noise of the first so many paths."""
        whole = {stock: table[:paths] for stock, table in self.whole.items()}
        return Draws(self.span, self.demand[..., :paths], whole)


class Sampler:
    """The noise of some groups of paths."""

    def __init__(self, system: System, batching: Batching, groups: range, seed: int, replay: dict[int, Array]) -> None:
        self._system, self._batching, self._groups, self._seed = system, batching, groups, seed
        span = batching.span(groups)
        self.first_path, self.paths = span.start, span.stop - span.start
        self._whole = {stock: table[span] for stock, table in replay.items()}
        for stock, demand in enumerate(system.demands):
            if stock in self._whole:
                continue
            if is_certain(demand):
                self._whole[stock] = np.broadcast_to(demand.expected(system.periods), (self.paths, system.periods))
            elif not (demand.independent and can_restart(demand, system.periods)):
                self._whole[stock] = self._draw(stock, 0, system.periods)
        self._dependent = [stock for stock, demand in enumerate(system.demands) if not demand.independent]

    def _draw(self, stock: int, start: int, stop: int) -> Array:
        demand, parts = self._system.demands[stock].after(start), []
        for group in self._groups:
            span = self._batching.span(range(group, group + 1))
            shape, generator = (
                (span.stop - span.start, stop - start),
                np.random.default_rng([self._seed, stock, group, start]),
            )
            parts.append(np.asarray(demand.sample(shape[1], shape[0], generator)))
            if parts[-1].shape != shape or not math.isfinite(parts[-1].sum()):
                raise InputError(f"{type(demand).__name__}.sample must give finite numbers of shape (paths, periods)")
        return np.concatenate(parts)

    def __iter__(self) -> Iterator[Draws]:
        """The stretches of the horizon, in order."""
        periods, length = self._system.periods, self._batching.stretch
        for start in range(0, periods, length):
            span = slice(start, min(start + length, periods))
            demand = np.empty((span.stop - start, len(self._system.stocks), self.paths))
            for stock in range(demand.shape[1]):
                drawn = self._whole[stock][:, span] if stock in self._whole else self._draw(stock, start, span.stop)
                demand[:, stock] = drawn.T
            yield Draws(span, demand, {stock: self._whole[stock] for stock in self._dependent})
