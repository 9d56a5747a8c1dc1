"""The arguments of `solve`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pyomo_stochplan._checks import as_dict, choice, number
from pyomo_stochplan.engine.settings import OptionValue, Settings
from pyomo_stochplan.errors import InputError


@dataclass(frozen=True)
class SolveOptions:
    """The validated arguments of `solve`."""

    method: str = "auto"
    solver: str = "highs"
    time_limit: float | None = None
    gap: float | None = None
    on_shortfall: str = "raise"
    tee: bool = False
    solver_options: Mapping[str, OptionValue] = field(default_factory=dict, hash=False)
    absolute_gap: float | None = None

    @property
    def settings(self) -> Settings:
        """The part that concerns the engine."""
        return Settings(self.solver, self.gap, self.absolute_gap, self.time_limit, self.tee, self.solver_options)


def _checked_solver_options(options: object, solver: str) -> dict[str, OptionValue]:
    if options is None:
        return {}
    if not isinstance(options := as_dict(options, "options"), Mapping):
        raise InputError(f"options must be a dict of the solver's own options, not {options!r:.60}")
    checked = {}
    for name, given in options.items():
        value = given.item() if isinstance(given, np.generic) else given
        if not isinstance(name, str) or not isinstance(value, OptionValue):
            raise InputError(f"options must map names to numbers, text, True or False, not {name!r} to {value!r:.60}")
        checked[name] = value
    if solver == "highs" and checked:
        from pyomo_stochplan.engine.backends.highs import check_options

        check_options(checked)
    return checked


def checked_options(
    method: str,
    solver: str,
    time_limit: object,
    gap: object,
    on_shortfall: str,
    tee: object = False,
    options: object = None,
) -> SolveOptions:
    """The arguments of `solve`, validated."""
    if not isinstance(solver, str):
        raise InputError(f"solver must be a solver's name, such as 'highs' or 'cbc', not {solver!r:.60}")
    if not isinstance(tee, int | np.bool_):
        raise InputError(f"tee must be True or False, not {tee!r:.60}")
    return SolveOptions(
        choice(method, ("auto", "milp", "dp", "decomposition"), "method"),
        solver,
        None if time_limit is None else number(time_limit, "time_limit", positive=True),
        None if gap is None else number(gap, "gap"),
        choice(on_shortfall, ("raise", "minimize"), "on_shortfall"),
        tee=bool(tee),
        solver_options=_checked_solver_options(options, solver),
    )
