"""Which planning blocks lanes join, and how soon goods can reach each of them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_stochplan.errors import InputError

_NEVER = 1e15
"""A period that is finite, so that an item which a lane serves does not pass for one that the user feeds."""


def _reached(site: Any, lanes: Callable[[Any], list[Any]], ends: slice) -> list[Any]:
    found, pending = {id(site): site}, [site]
    while pending:
        for end in (end for lane in lanes(pending.pop()) for end in lane._ends[ends]):
            if id(end) not in found:
                found[id(end)] = end
                pending.append(end)
    return list(found.values())


def connected(site: Any) -> list[Any]:
    """The planning blocks that lanes join to one, itself included."""
    return _reached(site, lambda here: here._lanes_in + here._lanes_out, slice(None))


def downstream(site: Any) -> list[Any]:
    """The planning blocks that goods can reach from one, itself included."""
    return _reached(site, lambda here: here._lanes_out, slice(1, None))


def check_lanes(model: Any) -> None:
    """Refuse a model in which an open lane or one of its ends is left out, so that goods would come from nowhere."""
    blocks = list(model.block_data_objects(active=True))
    active = set(map(id, blocks))
    for block in blocks:
        for lane in (*getattr(block, "_lanes_in", ()), *getattr(block, "_lanes_out", ())):
            if lane._open and id(lane) not in active:
                raise InputError(
                    f"a lane of {block.name} is deleted, or lies in a block that is not solved, but its flows still "
                    "count there: close it with its own deactivate()"
                )
            for end in lane._ends:
                if lane._open and id(end) not in active:
                    raise InputError(
                        f"{end.name} is not solved, but the lane {lane.name} joins it: deactivate that too"
                    )


def retime(sites: Sequence[Any]) -> None:
    """Move the targets of some planning blocks, which must include all downstream of them, to their first arrivals.

    These are shortest paths. Only the user can feed a ring of lanes that nothing else reaches, and may do so at once.
    """
    for site in sites:
        site._available = np.full(len(site._available), _NEVER)
    pending = deque(sites)
    while pending:
        site = pending.popleft()
        available = np.minimum(site._arrival()[1], _NEVER)
        if (available != site._available).any():
            site._available = available
            pending += [lane._ends[1] for lane in site._lanes_out]
    for site in sites:
        site._available = np.where(site._available < _NEVER, site._available, 0)
    for site in sites:
        site._move_targets(site._arrival()[0])
