"""The kernels for a user's Pyomo model that is no more than the sum of its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.blocks.base import LibraryBlockData
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.status import SolveRecord
from pyomo_stochplan.engine.optimize import Optimizer
from pyomo_stochplan.problems.derived.network import SiteProblem
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.solving.exact import planning_kernels, two_stage_kernels
from pyomo_stochplan.solving.exact.answer import Answer
from pyomo_stochplan.solving.exact.edits import first_edit
from pyomo_stochplan.solving.general.compiled import Compiled
from pyomo_stochplan.solving.general.milp import SolvedModel, milp_prices
from pyomo_stochplan.solving.options import SolveOptions
from pyomo_stochplan.solving.step_aside import StepAside, TargetsMissed, require_support


def _outermost(compiled: Compiled) -> list[LibraryBlockData]:
    inner = {id(part) for block in compiled.blocks for part in block.library_blocks()[1:]}
    return [block for block in compiled.blocks if id(block) not in inner]


def _covered_blocks(compiled: Compiled) -> list[ProblemBlockData]:
    """The outermost blocks, if there are kernels for the problems of them all."""
    blocks = []
    for block in _outermost(compiled):
        if not (isinstance(block, ProblemBlockData) and isinstance(block.problem, SiteProblem)):
            raise StepAside(f"no specialised algorithm covers the block {block.name!r}")
        blocks.append(block)
    if not blocks:
        raise StepAside("the model has no planning block")
    return blocks


def _answer(block: ProblemBlockData, options: SolveOptions) -> Answer:
    if isinstance(block.problem, PlanningProblem):
        require_support(planning_kernels.SUPPORT, block.problem)
        return planning_kernels.run_planning_kernel(block.problem, options)
    require_support(two_stage_kernels.SUPPORT, block.problem)
    return two_stage_kernels.run_two_stage_kernel(block.problem, options)


def _decided(compiled: Compiled, blocks: Sequence[ProblemBlockData], answers: Sequence[Answer]) -> tuple[Array, Array]:
    """The columns that the kernels' plans settle, and their values."""
    settled = []
    for block, answer in zip(blocks, answers):
        for site, quantity in zip(block.as_sites(), answer.production):
            settled += [(site.block.production, quantity), (site.block.setup, quantity[site.data.has_setup] > 0)]
            if (in_cases := site.data.multiple > 0).any():
                settled.append((site.block.lots, np.round(quantity[in_cases] / site.data.multiple[in_cases, None])))
        for lane, flow in zip(block.as_transports(), answer.flows):
            settled += [(lane.block.flow, flow), (lane.block.ships, (flow > 0) | (lane.terms.fixed_cost == 0))]
    columns = np.concatenate([compiled.columns(variable.values()) for variable, _ in settled])
    values = np.concatenate([np.ravel(quantities) for _, quantities in settled]).astype(float)
    if len(columns) != len(values):
        raise StepAside("a part of a block is deleted")
    return columns[columns >= 0], values[columns >= 0]


def _completed(compiled: Compiled, blocks: Sequence[ProblemBlockData], answers: Sequence[Answer]) -> SolvedModel:
    """The kernels' plans, with the other variables filled in by the model itself, which also checks them."""
    program, (columns, values) = compiled.program, _decided(compiled, blocks, answers)
    low, high = program.low.copy(), program.high.copy()
    low[columns] = high[columns] = values
    held = replace(program, low=low, high=high, ties=0 * program.ties)
    if (solution := Optimizer(held, compiled.curves, gap=SAME).solve()) is None:
        raise StepAside("the specialised plan is not feasible within the solver's tolerance")
    slack = sum(answer.slack for answer in answers)
    record = SolveRecord(
        status="optimal" if all(answer.optimal for answer in answers) else "feasible",
        slack=slack,
        method="dp",
        reason=answers[0].reason,
        prices={
            block.as_sites()[0]: partial(milp_prices, block.problem, None if answer.flows else answer.production[0])
            for block, answer in zip(blocks, answers)
        },
    )
    solution = replace(solution, bound=solution.objective - slack, duals=None)
    return SolvedModel(compiled, solution, record)


def solve_model_by_kernels(compiled: Compiled, options: SolveOptions) -> SolvedModel:
    """The solution of a model whose blocks all have exact kernels, and to which the user has added nothing."""
    blocks = _covered_blocks(compiled)
    if compiled.dual_suffixes:
        raise StepAside("the model has a suffix that asks for duals")
    try:
        answers = [_answer(block, options) for block in blocks]
    except TargetsMissed:
        if edit := first_edit(compiled, blocks):  # what the user added may be what meets the targets
            raise StepAside(edit) from None
        raise
    if not (edit := first_edit(compiled, blocks)):
        return _completed(compiled, blocks, answers)
    columns, values = _decided(compiled, blocks, answers)
    if (whole := compiled.program.integer[columns]).any() and options.method == "auto":
        raise StepAside(f"{edit}; the specialised plan was offered as a start", (columns[whole], values[whole]))
    raise StepAside(edit)
