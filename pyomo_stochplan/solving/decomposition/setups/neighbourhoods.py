"""Which set-ups to decide afresh, while the others are held (fix-and-optimise, after Helber and Sahling)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import TINY
from pyomo_stochplan.solving.decomposition.plant import Plant, PlantPlan
from pyomo_stochplan.solving.decomposition.setups.subproblem import Subproblem

_CELLS_FOR_EACH_SETUP = 16
"""For each set-up that is free, this many periods of items may change their quantities."""


class Neighbourhoods:
    """Draws some items and a run of periods at random, and prefers items that are close to each other."""

    def __init__(self, plant: Plant, decided: Array, generator: np.random.Generator) -> None:
        """`decided` says, by route and release period, which set-ups are open to choice."""
        self._plant, self._decided, self._generator = plant, decided, generator
        count, entries = len(plant.floor), plant.on_order.tocoo()
        places = plant.route_item[entries.col // plant.periods], entries.row
        shares = (sparse.csr_array((np.ones(entries.nnz), places), shape=(count, entries.shape[0])) > 0) * 1.0
        self._shares = shares
        # A row that few items share, such as that of a component, ties them more closely than a plant's capacity.
        self._closeness = 1 / np.maximum(shares.sum(axis=0), 1) ** 3

    def _items_in_turn(self, promise: Array, wanted: int) -> Array:
        """All items: first as many as are wanted, each drawn by its promise and its ties to those before it."""
        luck = self._generator.exponential(size=len(promise)) / promise
        turn, ties = [int(luck.argmin())], np.zeros(len(promise))
        shares = self._shares
        for _ in range(min(wanted, len(promise), 50) - 1):
            rows = np.zeros(shares.shape[1])
            rows[shares.indices[shares.indptr[turn[-1]] : shares.indptr[turn[-1] + 1]]] = 1
            ties += shares @ (rows * self._closeness)
            score = luck / (ties + 1e-3 * ties.max() + TINY)
            score[turn] = np.inf
            turn.append(int(score.argmin()))
        luck[turn] = np.arange(-len(turn), 0)
        return np.argsort(luck, kind="stable")

    def draw(self, plan: PlantPlan, promise: Array, size: int) -> Subproblem:
        """A part with about `size` free set-ups. `promise` says, by item, how likely it is to be among them."""
        plant, periods = self._plant, self._plant.periods
        shortest = min(max(4, -(-size * periods // int(self._decided.sum()))), periods)
        length = round(shortest * (min(periods, max(size // 3, shortest)) / shortest) ** self._generator.uniform())
        first = int(np.clip(self._generator.integers(-length // 2, periods - length // 2), 0, periods - length))
        free = self._decided & (np.arange(periods) >= first) & (np.arange(periods) < first + length)
        turn = self._items_in_turn(promise, -(-size // length))
        counted = plant.by_item(free.sum(axis=1))[turn].cumsum()
        chosen = int(np.searchsorted(counted, size)) + 1
        rank = np.argsort(turn)
        moving = rank < max(chosen, _CELLS_FOR_EACH_SETUP * size // periods)
        return Subproblem(plant, plan, moving, free & (rank < chosen)[plant.route_item, None])
