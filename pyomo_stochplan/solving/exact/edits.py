"""Whether a user's model is still exactly its blocks' problems, so that a kernel may stand in for the solver.

No list of possible edits could be complete. So each block is built again from its problem, and the two programs are
compared entry by entry.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pyomo.core.base.component import ComponentData
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Build
from pyomo_stochplan.blocks.models import model_of
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.solving.general.compiled import Compiled


def _pairs(block: ProblemBlockData, twin: ProblemBlockData) -> dict[int, ComponentData]:
    """For each variable and constraint of the twin, by its id, the block's own; `None` if that has been deleted."""
    pairs: dict[int, ComponentData] = {}
    for user_block, twin_block in zip(block.library_blocks(), twin.library_blocks()):
        for component, new in zip(user_block.library_components, twin_block.library_components):
            entries = dict(component.items())
            pairs |= {id(entry): entries.get(key) for key, entry in new.items()}
    return pairs


def _missing(entries: Sequence[ComponentData], places: Array, what: str) -> str:
    if (places >= 0).all():
        return ""
    entry = entries[int(places.argmin())]
    return "a part of a block is deleted" if entry is None else f"{entry.name} is {what}"


def first_edit(compiled: Compiled, blocks: Sequence[ProblemBlockData]) -> str:
    """In words, the first way in which the model is more or less than the sum of the blocks' costs; else empty."""
    ours = {id(component) for block in compiled.blocks for component in block.library_components}
    for kind, entries in (("constraint", compiled.constraints), ("variable", compiled.variables)):
        for entry in entries:
            if id(entry.parent_component()) not in ours:
                return f"the model has the {kind} {entry.name}"
    program, matched = compiled.program, []
    for block in blocks:
        model = model_of(block.problem, Build())
        twin, pairs = Compiled(model), _pairs(block, model.plan)
        variables, constraints = (
            [pairs.get(id(entry)) for entry in part] for part in (twin.variables, twin.constraints)
        )
        columns, rows = compiled.columns(variables), compiled.rows(constraints)
        if edit := _missing(variables, columns, "fixed or unused") or _missing(
            constraints, rows, "deactivated or void"
        ):
            return edit
        matched.append((twin.program, columns, rows))
    twins, all_columns, all_rows = zip(*matched)
    columns, rows = np.concatenate(all_columns), np.concatenate(all_rows)
    if (len(rows), len(columns)) != program.matrix.shape:
        return "a block has more variables or constraints in use than it was built with"

    def joined(name: str, of_rows: bool = False) -> Array:
        return np.concatenate(
            [getattr(p, name)[p.columns :] if of_rows else getattr(p, name)[: p.columns] for p in twins]
        )

    def moved(places: Array, of_rows: bool) -> Array:
        return (program.low[places] != joined("low", of_rows)) | (program.high[places] != joined("high", of_rows))

    for changed, what in (
        (program.cost[columns] != joined("cost"), "the objective's weight on"),
        (program.integer[columns] != joined("integer"), "the domain of"),
        (moved(columns, of_rows=False), "a bound of"),
    ):
        if changed.any():
            return f"{what} {compiled.variables[columns[changed.argmax()]].name} is changed"
    entries = program.matrix[:, columns][rows] - sparse.block_diag([twin.matrix for twin in twins])
    changed = moved(program.columns + rows, of_rows=True) | (abs(entries).sum(axis=1) > 0)
    return f"{compiled.constraints[rows[changed.argmax()]].name} is changed" if changed.any() else ""
