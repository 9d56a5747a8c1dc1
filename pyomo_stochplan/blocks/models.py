"""The Pyomo model of a problem on its own, or of some of its periods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from pyomo_stochplan.blocks.base import Build
from pyomo_stochplan.blocks.chain_block import SupplyChainBlock
from pyomo_stochplan.blocks.planning_block import PlanningBlock
from pyomo_stochplan.blocks.two_stage_block import TwoStageBlock
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.normal import Normal
from pyomo_stochplan.problems.chain import NetworkProblem, SupplyChain, network_of
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.two_stage import TwoStageProblem

_BLOCKS = ((PlanningProblem, PlanningBlock), (TwoStageProblem, TwoStageBlock), (SupplyChain, SupplyChainBlock))


def model_of(problem: NetworkProblem, how: Build) -> pyo.ConcreteModel:
    """A model that minimises the cost of a problem's block, `plan`. The caller applies `whole_customize` to it."""
    model = pyo.ConcreteModel()
    model.plan = next(block for kind, block in _BLOCKS if isinstance(problem, kind))(problem=problem, _build=how)
    model.objective = pyo.Objective(expr=model.plan.cost)
    return model


def _stand_ins(data: PlanningData, start: int) -> list[Demand]:
    means = np.maximum(data.demand.mean[:, start:], 0)
    return [as_demand(mean) if certain else Normal(mean, 1 + mean / 4) for mean, certain in zip(means, data.certain)]


def model_of_periods(
    problem: NetworkProblem, start: int, stop: int, how: Build, true_demand: bool
) -> pyo.ConcreteModel:
    """As `model_of`, for the periods `start + 1 .. stop`.

    Without `true_demand`, only the means of demand are right. That is enough to read what `customize` adds, and works
    for any demand, whether or not it can say what its later periods look like by themselves.
    """
    demands = {
        name: [demand.after(start) for demand in data.demands] if true_demand else _stand_ins(data, start)
        for name, data in ((name, arrays_of(site)) for name, site in network_of(problem).sites.items())
    }
    return model_of(problem, replace(how, start=start, stop=stop, demands=demands, nested=True))
