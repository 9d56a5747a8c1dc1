"""Whether a user's model is still exactly its blocks' problems, so that a kernel may stand in for the solver.

No list of possible edits could be complete. So each block is built again from its problem, and the two programs are
compared entry by entry.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.blocks.base import Build
from pyomo_stochplan.blocks.chain import model_of
from pyomo_stochplan.solving.program import Compiled


def _pairs(block: Any, twin: Any) -> dict[int, Any]:
    """For each variable and constraint of the twin, by its id, the block's own; `None` if that has been deleted."""
    pairs = {}
    for own_block, twin_block in zip(block._parts(), twin._parts()):
        for own, new in zip(own_block._declared, twin_block._declared):
            entries = dict(own.items())
            pairs |= {id(entry): entries.get(key) for key, entry in new.items()}
    return pairs


def _missing(entries: Sequence[Any], places: Array, what: str) -> str:
    if (places >= 0).all():
        return ""
    entry = entries[int(places.argmin())]
    return "a part of a block is deleted" if entry is None else f"{entry.name} is {what}"


def first_edit(compiled: Compiled, blocks: Sequence[Any]) -> str:
    """In words, the first way in which the model is more or less than the sum of the blocks' costs; else empty."""
    own = {id(component) for block in compiled.blocks for component in block._declared}
    for kind, entries in (("constraint", compiled.constraints), ("variable", compiled.variables)):
        for entry in entries:
            if id(entry.parent_component()) not in own:
                return f"the model has the {kind} {entry.name}"
    program, twins, all_columns, all_rows = compiled.program, [], [], []
    for block in blocks:
        model = model_of(block.problem, Build())
        twin, pairs = Compiled(model), _pairs(block, model.plan)
        variables, constraints = ([pairs.get(id(entry)) for entry in own] for own in (twin.variables, twin.constraints))
        columns, rows = compiled.columns(variables), compiled.rows(constraints)
        if edit := _missing(variables, columns, "fixed or unused") or _missing(
            constraints, rows, "deactivated or void"
        ):
            return edit
        twins, all_columns, all_rows = [*twins, twin.program], [*all_columns, columns], [*all_rows, rows]
    columns, rows = np.concatenate(all_columns), np.concatenate(all_rows)
    if (len(rows), len(columns)) != program.matrix.shape:
        return "a block has more variables or constraints in use than it was built with"

    def joined(name: str, of_rows: bool = False) -> Array:
        return np.concatenate(
            [getattr(p, name)[p.columns :] if of_rows else getattr(p, name)[: p.columns] for p in twins]
        )

    entries = program.matrix[:, columns][rows] - sparse.block_diag([twin.matrix for twin in twins])
    n = program.columns
    for changed, among, places, what in (
        (
            program.cost[columns] != joined("cost"),
            compiled.variables,
            columns,
            "the objective's weight on {} is changed",
        ),
        (program.integer[columns] != joined("integer"), compiled.variables, columns, "the domain of {} is changed"),
        (
            (program.low[columns] != joined("low")) | (program.high[columns] != joined("high")),
            compiled.variables,
            columns,
            "a bound of {} is changed",
        ),
        (
            (program.low[n + rows] != joined("low", True))
            | (program.high[n + rows] != joined("high", True))
            | (abs(entries).sum(axis=1) > 0),
            compiled.constraints,
            rows,
            "{} is changed",
        ),
    ):
        if changed.any():
            return what.format(among[places[changed.argmax()]].name)
    return ""
