"""The simple rule that a policy is held against, when its training has ended far from the bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.shortest_state import shortest_leads
from pyomo_stochplan.control.tune.rules import tune_rule
from pyomo_stochplan.errors import StochplanError
from pyomo_stochplan.results.notices import quietly
from pyomo_stochplan.results.policies import BaseStock, DualIndex, EchelonBaseStock, OrderingRule, Threshold

_PATHS, _LONG_PATHS = 200, 20


def _kind_of_rule(system: System) -> type:
    if system.draws:
        return EchelonBaseStock
    if (np.bincount(system.target) != 2).any():
        return BaseStock
    return DualIndex if (shortest_leads(system) < system.reach).all() else Threshold


def simple_rule(system: System, options: RunOptions) -> OrderingRule | None:
    """The tuned rule that is usual for a system; `None` if there is none, or it would not follow the user's model."""
    if options.customize is not None:
        return None
    paths = _LONG_PATHS if options.long_run else _PATHS
    try:
        with quietly():
            return tune_rule(system.problem, _kind_of_rule(system), replace(options, paths=paths))
    except StochplanError:
        return None
