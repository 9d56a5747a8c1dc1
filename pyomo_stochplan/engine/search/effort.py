"""How hard HiGHS works on a program: its options, and when a search is given up.

Every limit here counts work and not time, so the same input gives the same answer on any machine.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_stochplan._tolerances import FINE_SOLVER_ERROR
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.engine.settings import OptionValue

FEW_INTEGERS = 60
_LARGE_LP, _DANTZIG, _DEVEX = 30_000, 0, 1
_LEAST_NODES = 200
_MOST_DOUBLINGS = 3
"""A search is hopeless if, at its present pace, its work would have to double more often than this."""


def highs_options(program: Program, has_curves: bool) -> dict[str, OptionValue]:
    """The options that were fastest on a varied set of planning models."""
    options: dict[str, OptionValue] = {}
    if program.integer.sum() <= FEW_INTEGERS:  # these take most of a small model's time
        options["mip_find_analytic_centre"] = False
        for heuristic in ("feasibility_jump", "rins", "rens", "root_reduced_cost"):
            options[f"mip_heuristic_run_{heuristic}"] = False
    # Cuts in the tree slow a search among set-ups, but one among whole lots or trucks can stall without them.
    counts = program.integer & (program.high[: program.columns] - program.low[: program.columns] > 1)
    options["mip_allow_cut_separation_at_nodes"] = bool(counts.any())
    if program.columns > _LARGE_LP and not program.integer.any() and program.ties.any():
        # On large planning LPs, steepest-edge pricing takes twice as long, and more.
        plain = not has_curves and np.count_nonzero(program.ties[0]) > program.columns / 2
        options["simplex_dual_edge_weight_strategy"] = _DANTZIG if plain else _DEVEX
    if has_curves:
        options["primal_feasibility_tolerance"] = FINE_SOLVER_ERROR
    return options


class Patience:
    """Watches one search, and says when it has become hopeless.

    Each time that the number of nodes has doubled, the gap is compared with the one before. A search that has no
    solution yet is never given up, since it would have nothing to show.

    Args:
        work: What is always allowed, in nodes times entries of the matrix.
        entries: The entries of the matrix.
        gap: The relative gap that the search is to reach.
    """

    def __init__(self, work: float, entries: int, gap: float) -> None:
        self._checkpoint = max(work / max(entries, 1), _LEAST_NODES) / 2
        self._wanted, self._last = gap, math.inf
        self.ran_out = False

    def __call__(self, nodes: int, objective: float, bound: float) -> bool:
        if nodes >= self._checkpoint and not self.ran_out and math.isfinite(objective - bound):
            left = objective - bound - self._wanted * abs(objective)
            self.ran_out = left > _MOST_DOUBLINGS * (self._last - left)
            self._checkpoint, self._last = 2 * nodes, left
        return self.ran_out
