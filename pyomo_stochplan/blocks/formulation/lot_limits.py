"""The big M of each set-up, fixed shipping cost and falling tariff.

No optimal plan brings in more of an item than is needed there and downstream, plus the spare stock that might be pushed
down to it. That bound is exact for a problem on its own. A user's constraints and flows can ask for more, so a block in
a user's model gets headroom, and `solve` adds to it whenever a solution comes near the limit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.param import Param, ParamData

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import LOT_TAIL, NOTHING
from pyomo_stochplan.blocks.base import entries
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.problems.derived.arrays import PlanningData

HEADROOM, LEAST_HEADROOM = 100.0, 4.0
"""Big Ms as multiples of the need: for a block that the user can add to, and for one whose targets may be missed."""
_LARGEST = 1e12
"""The widest big M of a block as it is built, so that any solver takes it."""
_WITHOUT_NEED = 1e4
"""What stands for the need of an item that only the user's own flows can ask for."""


def _tiers_with_big_ms(block: BlockData) -> Iterator[tuple[str, BlockData]]:
    tiers = block.component("tiers")
    for name, tier in () if tiers is None else tiers.items():
        if tier.component("max_quantity") is not None:
            yield name, tier


def _limited_lane(lane: Transport) -> bool:
    return lane.block.component("max_load") is not None or any(_tiers_with_big_ms(lane.block))


def has_limits(site: Site) -> bool:
    """Whether a planning block, or a lane into it, has a big M."""
    return bool(len(site.block.setup)) or any(_tiers_with_big_ms(site.block)) or any(map(_limited_lane, site.lanes_in))


def _local_need(site: Site, drawn: Array, exact: bool) -> Array:
    """By item and period, the most that must arrive from then on for the site's own demand."""
    data = site.data
    top = np.maximum(np.maximum(data.required, data.aim), np.maximum(data.demand.total + data.least_stock, 0))
    if (priced := np.flatnonzero(data.true_cost)).size:
        demand = data.demand.subset(priced)
        top[priced] = np.maximum(top[priced], demand.quantile(np.full(demand.total.shape, 1 - LOT_TAIL)))
    if data.end_weight.any():
        top[:, -1] += data.soft * (data.end_weight @ top[:, -1]) / np.maximum(data.end_weight, NOTHING)
    if not exact:
        return np.broadcast_to((top + np.maximum(-site.free_supply, 0)).max(axis=1, keepdims=True), top.shape)
    ahead = np.maximum.accumulate((top - site.free_supply)[:, ::-1], axis=1)[:, ::-1]
    floor = np.minimum(site.floor, data.demand.total - data.demand.mean) if data.static_dynamic else site.floor
    arrived = np.pad((floor - site.free_supply)[:, :-1], ((0, 0), (1, 0)))
    return np.maximum(ahead - np.where(drawn[:, None], arrived, np.maximum.accumulate(arrived, axis=1)), 0)


def _lot_slack(data: PlanningData) -> Array:
    slack = np.zeros(len(data.items))
    np.maximum.at(slack, data.route_item, data.min_lot.max(axis=1, initial=0) + data.multiple)
    return slack


def _has_own_need(data: PlanningData) -> Array:
    """By item: whether its own customers or a minimum stock can call for a lot."""
    return np.maximum(data.demand.mean, data.least_stock).max(axis=1) > 0


def _spare_stock(site: Site) -> Array:
    """By item, the stock that may be passed on to be rid of it: what comes anyway, and what a falling minimum frees."""
    freed = np.maximum(-np.diff(np.maximum(site.data.least_stock, 0), axis=1), 0).sum(axis=1)
    return np.maximum(site.free_supply[:, -1], 0) + freed


def _needs(sites: Sequence[Site], exact: bool) -> list[Array]:
    """For each site, by item and period, the most that arrives from then on in some optimal plan."""
    starts = np.cumsum([0, *(len(site.data.items) for site in sites)])
    start = {id(site): int(first) for site, first in zip(sites, starts)}
    edges = [(start[id(s)] + part, start[id(s)] + parent, q) for s in sites for parent, part, q in s.data.components]
    for lane in (lane for site in sites for lane in site.lanes_in):
        origin, destination = (start[id(end)] for end in (lane.origin, lane.destination))
        edges += [(origin + a, destination + b, 1.0) for a, b in zip(lane.taken.tolist(), lane.delivered.tolist())]
    drawn = np.isin(np.arange(starts[-1]), [edge[0] for edge in edges])
    need = np.vstack([_local_need(site, drawn[a:b], exact) for site, a, b in zip(sites, starts, starts[1:])])
    if edges:
        slack = np.concatenate([_lot_slack(site.data) for site in sites])
        # Where several uses share a stock, each lot that is bought for one of them can leave a remainder for another.
        has_customers = np.concatenate([_has_own_need(site.data) for site in sites])
        uses = np.bincount([edge[0] for edge in edges], minlength=len(slack)) + has_customers
        spare = np.concatenate([_spare_stock(site) for site in sites]) + slack * np.where(uses > 1, need.shape[1], 1)
        need = _through(edges, need, spare, slack)
    return np.split(need, starts[1:-1])


def _through(edges: list[tuple[int, int, float]], need: Array, spare: Array, slack: Array) -> Array:
    """Pass spare stock down the edges and need up them. Stocks on a cycle of lanes count as one."""
    from scipy.sparse import coo_array, csgraph

    tails, heads, amounts = (np.array(column) for column in zip(*edges))
    count, group = csgraph.connected_components(
        coo_array((amounts, (tails, heads)), shape=(len(need),) * 2), connection="strong"
    )
    above: dict[int, list[tuple[int, float]]] = {node: [] for node in range(count)}
    for tail, head, amount in zip(group[tails].tolist(), group[heads].tolist(), amounts.tolist()):
        if tail != head:
            above[head].append((tail, amount))
    order = list(TopologicalSorter({node: [tail for tail, _ in ups] for node, ups in above.items()}).static_order())
    total = np.zeros((count, need.shape[1]))
    np.add.at(total, group, need)
    group_spare, group_slack, pushed = np.bincount(group, spare), np.bincount(group, slack), np.zeros(count)
    for node in order:
        pushed[node] = sum((group_spare[tail] + pushed[tail]) / amount for tail, amount in above[node])
    cyclic = np.bincount(group) > 1
    total[cyclic] = total[cyclic].max(axis=1, keepdims=True) + group_spare[cyclic, None]
    total += pushed[:, None]
    for node in reversed(order):
        for tail, amount in above[node]:
            total[tail] += amount * (total[node] + group_slack[node])
    return total[group]


def _store(parameter: Param, values: Array) -> None:
    """Set a parameter's entries, but for those that the user has set since the last time."""
    owner, new = parameter.parent_block(), values.ravel().tolist()
    last = getattr(owner, "_stored_limits", None)
    for place, (entry, value) in enumerate(zip(parameter.values(), new)):
        if last is None or entry.value == last[place]:
            entry.set_value(value)
    owner._stored_limits = new


def _on_arrival(need: Array, lead: Array) -> Array:
    """Rows of need by arrival period as rows by release period."""
    arrival = np.minimum(np.arange(need.shape[1]) + lead[:, None], need.shape[1] - 1)
    return np.take_along_axis(need, arrival, axis=1)


def size_limits(sites: Sequence[Site], headroom: float = HEADROOM) -> None:
    """Set every big M of some planning blocks, which must include all that lanes join to them.

    A headroom of 1 is for a problem on its own whose targets can be met, and gives the tightest limits.
    """
    if not any(map(has_limits, sites)):
        return
    exact = headroom == 1
    for site, need in zip(sites, _needs(sites, exact)):
        data = site.data
        if not exact:
            need = np.where(need > 0, need, _WITHOUT_NEED) + _lot_slack(data)[:, None]
            need = np.maximum(
                np.minimum(headroom * need, _LARGEST * max(headroom / HEADROOM, 1)), LEAST_HEADROOM * need
            )
        site.headroom, site.sized_for = headroom, need[:, 0]
        lot = np.maximum(_on_arrival(need[data.route_item], data.lead), data.min_lot)
        step = data.multiple[:, None]
        lot = np.where(step > 0, np.ceil(lot / np.where(step > 0, step, 1)) * step, lot)
        if exact:
            room = np.maximum((data.capacity + data.overtime_limit)[data.route_source] - data.setup_time, 0)
            lot = np.minimum(lot, np.where(data.usage > 0, room / np.where(data.usage > 0, data.usage, 1), np.inf))
        if len(site.block.setup):
            _store(site.block.max_lot, lot[data.has_setup])
        for name, tier in _tiers_with_big_ms(site.block):
            _store(tier.max_quantity, data.load(lot, np.ones(lot.shape))[data.sources.index(name)])
        for lane in filter(_limited_lane, site.lanes_in):
            load = _on_arrival(lane.terms.usage[None] @ need[lane.delivered], np.array([lane.terms.lead]))
            load = np.minimum(load, lane.terms.capacity) if exact else load
            for parameter in (
                lane.block.component("max_load"),
                *(tier.max_quantity for _, tier in _tiers_with_big_ms(lane.block)),
            ):
                if parameter is not None:
                    _store(parameter, load)


def big_m_constraints(block: BlockData) -> Iterator[ConstraintData]:
    """A block's constraints that hold a big M."""
    for holder in (block, *entries(block, "tiers").values()):
        for name in ("needs_setup", "needs_shipment", "opened"):
            yield from entries(holder, name).values()


def limits_set_by_user(block: BlockData) -> Iterator[tuple[ParamData, ConstraintData]]:
    """The big Ms that the user has set, each with its constraint."""
    for limit, row_name in (("max_lot", "needs_setup"), ("max_load", "needs_shipment")):
        rows = entries(block, row_name)
        for (key, entry), stored in zip(entries(block, limit).items(), getattr(block, "_stored_limits", ())):
            if entry.value != stored and key in rows:
                yield entry, rows[key]
