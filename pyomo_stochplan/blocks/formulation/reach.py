"""Which sites lanes join, and how soon goods can reach each of them."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pyomo_stochplan.blocks.site import Site
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.derived.network import NEVER


def _reached(site: Site, neighbours: Callable[[Site], Iterable[Site]]) -> list[Site]:
    found, pending = {site: None}, [site]
    while pending:
        for neighbour in neighbours(pending.pop()):
            if neighbour not in found:
                found[neighbour] = None
                pending.append(neighbour)
    return list(found)


def _supplied(site: Site) -> list[Site]:
    return [lane.destination for lane in site.lanes_out]


def connected(site: Site) -> list[Site]:
    """The sites that lanes join to one, itself included."""
    return _reached(site, lambda here: [*(lane.origin for lane in here.lanes_in), *_supplied(here)])


def downstream(site: Site) -> list[Site]:
    """The sites that goods can reach from one, itself included."""
    return _reached(site, _supplied)


def check_lanes(sites: Sequence[Site], solved_blocks: Iterable[object]) -> None:
    """Refuse a model in which an open lane or one of its ends is left out, so that goods would come from nowhere."""
    solved = set(map(id, solved_blocks))
    for site in sites:
        for lane in (*site.lanes_in, *site.lanes_out):
            if lane.is_open and id(lane.block) not in solved:
                raise InputError(
                    f"a lane of {site.block.name} is deleted, or lies in a block that is not solved, but its flows "
                    "still count there: close it with its own deactivate()"
                )
            for end in (lane.origin, lane.destination):
                if lane.is_open and id(end.block) not in solved:
                    raise InputError(
                        f"{end.block.name} is not solved, but the lane {lane.block.name} joins it: deactivate that too"
                    )


def retime(sites: Sequence[Site]) -> None:
    """Move the targets of some sites, which must include all downstream of them, to their first arrivals.

    These are shortest paths. Only the user can feed a ring of lanes that nothing else reaches, and may do so at once.
    """
    for site in sites:
        site.available = np.full(len(site.available), NEVER)
    pending = deque(sites)
    while pending:
        site = pending.popleft()
        available = np.minimum(site.first_arrival()[1], NEVER)
        if (available != site.available).any():
            site.available = available
            pending += _supplied(site)
    for site in sites:
        site.available = np.where(site.available < NEVER, site.available, 0)
    for site in sites:
        site.move_targets(site.first_arrival()[0])
