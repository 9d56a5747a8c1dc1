"""Which of the user's solver options leave a solver's verdict standing.

Some options change what a solver means by "optimal" or "infeasible": a looser tolerance, a relaxation in place of the
model, a cutoff. A search runs with all the options first. Its verdict is then confirmed by a run without those.
"""

from __future__ import annotations

import highspy

from pyomo_stochplan.engine.settings import OptionValue, Settings

_HIGHS_CHANGES_THE_MODEL = frozenset(
    (
        *("solve_relaxation", "infinite_cost", "infinite_bound", "small_matrix_value", "large_matrix_value"),
        *("user_objective_scale", "user_cost_scale", "user_bound_scale", "run_crossover"),
    )
)
_ONLY_STEERS = (
    *("time", "tmlim", "sec", "node", "gap", "ratio", "thread", "parallel", "seed", "random", "memory"),
    *("log", "display", "verb", "output", "heur", "cuts", "separating", "presol", "branch", "emphasis", "focus"),
)
"""Words in the names of other solvers' options that limit, steer or report a search, and leave its bound true."""


def _voids_proof_of_highs(name: str, value: OptionValue) -> bool:
    default = highspy.Highs().getOptionValue(name)[1]
    if name.endswith("tolerance"):
        return float(value) > float(default)
    is_first_order = name.endswith("solver") and "pdlp" in str(value)
    return is_first_order or (name in _HIGHS_CHANGES_THE_MODEL and value != default)


def _voids_proof_of_another(name: str) -> bool:
    """We cannot know every option of every solver, so one that is not known to be harmless counts as harmful."""
    name = name.lower()
    return "tol" in name or not any(word in name for word in _ONLY_STEERS)


def sound_options(settings: Settings) -> dict[str, OptionValue]:
    """The user's options, without those that could void a proof."""
    return {
        name: value
        for name, value in settings.options.items()
        if not (_voids_proof_of_highs(name, value) if settings.solver == "highs" else _voids_proof_of_another(name))
    }
