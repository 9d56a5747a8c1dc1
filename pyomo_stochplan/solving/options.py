"""The arguments of `solve`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_stochplan._checks import as_dict, choice, number
from pyomo_stochplan.engine.clock import Clock
from pyomo_stochplan.engine.settings import PLAN_WORK, OptionValue, Settings
from pyomo_stochplan.errors import InputError

_TIME_TO_FINISH, _LEAST_SHARE = 1.0, 0.25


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
    work: float = PLAN_WORK
    is_rough: bool = False
    """Whether the plan only guides another method, so that the first good one will do."""

    @property
    def settings(self) -> Settings:
        """The part that concerns the engine."""
        limits = self.gap, self.absolute_gap, self.time_limit
        return Settings(self.solver, *limits, self.tee, self.solver_options, self.work)

    def after_preparing(self, clock: Clock) -> SolveOptions:
        """The options with the time that is left for a search, once a model has been built or compiled on this clock.

        Checking, pricing and reading the plan take about as long again. The search always keeps a part of the limit.
        """
        if clock.limit is None:
            return self
        left = max(clock.left - _TIME_TO_FINISH * (clock.limit - clock.left), _LEAST_SHARE * clock.limit)
        return replace(self, time_limit=left)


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
