"""A `PiecewiseCost` in each period, in the incremental formulation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_stochplan.blocks.base import Relation, Term
from pyomo_stochplan.problems.costs import PiecewiseCost


def _widths(cost: PiecewiseCost) -> list[float | None]:
    return [*np.diff((0.0, *cost.breakpoints)).tolist(), None]


def _binary_pieces(cost: PiecewiseCost) -> Sequence[int]:
    """The pieces that need a binary: all but the first if a slope falls, and the first if there is a fixed cost."""
    falls = any(right < left for left, right in pairwise(cost.slopes))
    return range(0 if cost.fixed else 1, len(cost.slopes) if falls else 1)


def _piece_bounds(block: BlockData, period: int, piece: int) -> tuple[float, float | None]:
    return 0, _widths(block._costs[period])[piece]


def _split(block: BlockData, period: int) -> Relation:
    """The sum over the pieces of piece[t,k] = quantity[t]."""
    pieces = range(len(block._costs[period].slopes))
    return sum(block.piece[period, k] for k in pieces) == block._quantity[period]


def _opened(block: BlockData, period: int, piece: int) -> Relation:
    """piece[t,k] <= width[k] reached[t,k]. For the fixed cost, nothing lies in any piece until the first is reached."""
    width = _widths(block._costs[period])[piece]
    if piece == 0 and (period, 1) not in block.reached:
        return block._quantity[period] <= block.max_quantity[period] * block.reached[period, 0]
    return block.piece[period, piece] <= (width or block.max_quantity[period]) * block.reached[period, piece]


def _filled(block: BlockData, period: int, piece: int) -> Relation:
    """piece[t,k-1] >= width[k-1] reached[t,k]: a piece is reached only when the one before it is full."""
    if piece == 0:
        return pyo.Constraint.Skip
    return block.piece[period, piece - 1] >= _widths(block._costs[period])[piece - 1] * block.reached[period, piece]


def tier_cost(block: BlockData, period: int) -> Term:
    """The sum over the pieces of slope[k] piece[t,k], plus fixed reached[t,0]."""
    cost = block._costs[period]
    by_piece = sum(slope * block.piece[period, k] for k, slope in enumerate(cost.slopes))
    return by_piece + cost.fixed * block.reached[period, 0] if cost.fixed else by_piece


def add_tiers(block: BlockData, quantity: Mapping[int, Term], costs: Sequence[PiecewiseCost]) -> None:
    """Give `block` a `cost` of each period's quantity. Whoever owns it sets `max_quantity`, if it has any."""
    block._quantity, block._costs = dict(quantity), dict(zip(quantity, costs))
    pieces = [(t, k) for t, cost in block._costs.items() for k in range(len(cost.slopes))]
    binaries = [(t, k) for t, cost in block._costs.items() for k in _binary_pieces(cost)]
    block.piece = pyo.Var(pieces, bounds=_piece_bounds)
    block.split = pyo.Constraint(list(quantity), rule=_split)
    if binaries:
        block.max_quantity = pyo.Param(list(quantity), initialize=1.0, mutable=True, within=pyo.NonNegativeReals)
        block.reached = pyo.Var(binaries, within=pyo.Binary)
        block.opened = pyo.Constraint(binaries, rule=_opened)
        block.filled = pyo.Constraint(binaries, rule=_filled)
    block.cost = pyo.Expression(expr=sum(tier_cost(block, period) for period in quantity))
