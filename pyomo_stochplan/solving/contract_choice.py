"""`solve` for the choice of contracts: a two-stage stochastic program, in its extensive form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Build, entries
from pyomo_stochplan.blocks.chain_block import SupplyChainBlock
from pyomo_stochplan.blocks.customizing import apply_problems_own
from pyomo_stochplan.blocks.formulation.lot_limits import HEADROOM, size_limits
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.problems.chain import SupplyChain, customizations_of, network_of
from pyomo_stochplan.problems.contracting import ContractProblem, scenario_chains
from pyomo_stochplan.problems.derived.variants import with_contracts
from pyomo_stochplan.problems.shipping import contract_names
from pyomo_stochplan.results.network_plans import ContractChoice
from pyomo_stochplan.results.notices import warn_of_early_misses
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel, closed_headroom, solve_compiled
from pyomo_stochplan.solving.options import SolveOptions

_REASON = "the extensive form over the scenarios"


def _first_stage(block: ProblemBlockData, name: str) -> list[VarData]:
    return [entry for lane in block.as_transports() for entry in entries(lane.block, name).values()]


def _extensive_form(chains: Sequence[SupplyChain], weights: Array) -> pyo.ConcreteModel:
    """Minimise the sum of weight[k] cost[k], with contract_size[k] and signed[k] the same in every scenario k."""
    model = pyo.ConcreteModel()
    names = [f"scenario {k}" for k in range(1, len(chains) + 1)]
    model.scenario = SupplyChainBlock(names, problem=dict(zip(names, chains)), _build=Build(nested=True))
    blocks = list(model.scenario.values())
    for block in blocks:
        size_limits(block.as_sites(), HEADROOM if customizations_of(block.problem) else closed_headroom(block.problem))
        apply_problems_own(block)
    model.same_contracts = pyo.ConstraintList()
    for name in ("contract_size", "signed"):
        for block in blocks[1:]:
            for variable, first in zip(_first_stage(block, name), _first_stage(blocks[0], name)):
                model.same_contracts.add(variable == first)
    model.objective = pyo.Objective(expr=sum(weight * block.cost for weight, block in zip(weights.tolist(), blocks)))
    return model


def _solved(model: pyo.ConcreteModel, options: SolveOptions, share: float) -> tuple[SolvedModel, list[float]]:
    """The model's outcome, within its share of the time limit, and the sizes that it gives the contracts."""
    limit = options.time_limit and options.time_limit * share
    outcome = solve_compiled(Compiled(model), replace(options, time_limit=limit), _REASON)
    outcome.load()
    block = next(iter(model.scenario.values()))
    return outcome, [round(size.value or 0.0, 9) + 0.0 for size in _first_stage(block, "contract_size")]


def choose_contracts(problem: ContractProblem, options: SolveOptions) -> ContractChoice:
    if options.method == "dp":
        raise UnsupportedError("method='dp' does not apply: the choice of contracts has no specialised algorithm")
    chains, weights, mean_chain = scenario_chains(problem)
    model = _extensive_form(chains, weights)
    best, sizes = _solved(model, options, 0.6)
    plans, missed = zip(*(block.read_plan(replace(best.record, prices={})) for block in model.scenario.values()))
    warn_of_early_misses(pd.concat(missed).groupby(["site", "item", "period"], as_index=False).shortfall.max())
    on_mean, naive = _solved(_extensive_form([mean_chain], np.ones(1)), options, 0.1)
    for variable, size in zip(_first_stage(model.scenario["scenario 1"], "contract_size"), naive):
        variable.bounds = size, size
    links = network_of(problem.chain).links
    names = [(link.origin, link.destination, name) for link in links for name in contract_names(link.shipping)]
    table = pd.DataFrame(names, columns=["origin", "destination", "contract"])
    held = _solved(model, options, 0.3)[0]
    return ContractChoice(
        status="optimal" if all(part.record.status == "optimal" for part in (best, on_mean, held)) else "feasible",
        objective=best.objective,
        bound=best.bound,
        method="milp",
        reason=_REASON,
        contracts=table.assign(quantity=sizes, mean_demand_quantity=naive),
        chain=with_contracts(problem.chain, dict(zip(names, sizes))),
        mean_demand_cost=held.objective,
        scenarios=plans,
        _constant=best.constant,
    )
