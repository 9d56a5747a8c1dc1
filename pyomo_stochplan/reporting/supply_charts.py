"""A plan over time: supply against demand, load against capacity, and shipments."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import NOTHING, PLAN_ERROR
from pyomo_stochplan.demand.batch import DemandBatch
from pyomo_stochplan.problems.chain import network_of
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.reporting.canvas import BLUE, GREY, INK, ORANGE, RED, Chart, chosen, columns, name_of, period_axis
from pyomo_stochplan.reporting.site_plans import SitePlan, problem_of, sites_of
from pyomo_stochplan.results.network_plans import SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.plan import Plan, orders_of

FAN = np.array([0.05, 0.25, 0.75, 0.95])


def _quantiles(demand: DemandBatch) -> Array:
    return demand.quantile(FAN[:, None, None] + np.zeros(demand.total.shape))[:, 0]


def fan_of(site: SitePlan, row: int) -> Array:
    """Quantiles of cumulative demand. Demand before an order-up-to counts at its mean."""
    data, orders = site.data, site.plan.order_up_to
    fan = _quantiles(data.demand.subset([row]))
    if orders is not None:
        for start in orders.period[(orders["item"] == data.items[row]) & (orders.period > 1)] - 1:
            lead = data.lead[row]
            since = _quantiles(data.since(start, row).demand)
            fan[:, start + lead :] = data.demand.total[row, start - 1] + since[:, lead:]
    return fan


def _supply_panel(site: SitePlan, place: int, axes: Axes) -> None:
    data, row = site.data, site.rows[place]
    periods, supply = np.array(data.periods), site.table("supply")[place]
    alone = data.length == 1  # a line needs two points
    x, at = (periods + np.array([-0.3, 0.3]), [0, 0]) if alone else (periods, list(range(data.length)))
    fan = fan_of(site, row)[:, at]
    if (fan[0] < fan[3]).any():
        band = partial(axes.fill_between, x, lw=0, rasterized=data.length > 500)
        band(fan[0], fan[3], color="#d3e2f3", label="Demand, 5% to 95%")
        band(fan[1], fan[2], color="#a3c2e6", label="25% to 75%")
    axes.plot(x, data.demand.total[row, at], color=BLUE, lw=1.2, label="Mean demand")
    label = "Expected supply" if data.static_dynamic else "Supply"
    axes.plot(periods, supply, color=ORANGE, lw=1.8, marker="o" if data.length <= 30 else "", ms=3.5, label=label)
    if (short := site.table("shortfall")[place] > 0).any():
        axes.plot(periods[short], supply[short], "x", color=RED, ms=7, mew=1.6, label="Target missed")
    axes.set(title=name_of((site.name, data.items[row])), ylabel="Cumulative units")
    period_axis(axes, periods[0], periods[-1])


def supply(plan: Plan, items: object = None) -> Chart:
    places, sizes = {}, {}
    for site in sites_of(plan):
        for place, row in enumerate(site.rows):
            key = site.name, site.data.items[row]
            places[key], sizes[key] = (site, place), float(site.data.demand.total[row, -1])
    if items is None:
        sizes = {key: size for key, size in sizes.items() if size > 0} or sizes
    # Those that miss a target come first, by how much, and then the largest.
    missed = {key: float(site.table("shortfall")[place].max()) for key, (site, place) in places.items()}
    top = max(sizes.values())
    ranks = {key: top + 1 + missed[key] if missed[key] else size for key, size in sizes.items()}
    keys, part = chosen(ranks, items, "item", "furthest short, then largest," if any(missed.values()) else "largest")
    return Chart(f"Supply against cumulative demand{part}", [partial(_supply_panel, *places[key]) for key in keys])


class Load(NamedTuple):
    """A source's or a resource's use in each period. `capacity` is infinite where there is no limit."""

    used: Array
    capacity: Array
    overtime_limit: Array

    @property
    def utilization(self) -> float:
        """Over the periods that have a limit; NaN if there is no capacity to speak of."""
        limited = np.isfinite(self.capacity)
        available = self.capacity[limited].sum()
        return float(self.used[limited].sum() / available) if available else np.nan


def loads(plan: Plan) -> Iterator[tuple[tuple[str, str], Load]]:
    """Each source and resource, by site and name."""
    orders = orders_of(plan)
    levelled = {
        (site.name, item, source, period)
        for site in sites_of(plan)
        if site.plan.order_up_to is not None
        for item, source, period in site.plan.order_up_to[["item", "source", "period"]].to_numpy()
    }
    for name, problem in network_of(problem_of(plan)).sites.items():
        data = arrays_of(problem)
        quantity = np.zeros(data.unit_cost.shape)
        for row, route in zip(quantity, data.routes):
            released = orders.get((name, *route), ())
            row[: len(released)] = released
        setups = quantity > NOTHING
        if data.static_dynamic:
            setups |= [[(name, *route, period) in levelled for period in data.periods] for route in data.routes]
        site = "" if isinstance(plan, TwoStagePlan) else name
        for source, *rows in zip(data.sources, data.load(quantity, setups), data.capacity, data.overtime_limit):
            yield (site.removesuffix(f", {source}"), source), Load(*rows)
        for resource, usage, capacity in zip(data.resources, data.resource_usage, data.resource_capacity):
            yield (site, resource), Load((usage * quantity).sum(axis=0), capacity, np.zeros(data.length))


def _load_panel(key: tuple[str, str], load: Load, axes: Axes) -> None:
    beyond = np.maximum(load.used - load.capacity, 0)
    beyond[beyond <= PLAN_ERROR * (1 + load.used)] = 0
    columns(axes, load.used - beyond, color=BLUE, label="Load")
    if beyond.any():
        columns(axes, beyond, bottom=load.used - beyond, color=ORANGE, label="Beyond capacity")
    edges = np.arange(len(beyond) + 1) + 0.5
    with_overtime = np.where(load.overtime_limit > 0, load.capacity + load.overtime_limit, np.inf)
    for limit, style, label in ((load.capacity, "-", "Capacity"), (with_overtime, ":", "Limit with overtime")):
        if (finite := np.isfinite(limit)).any():
            steps = np.where(finite, limit, np.nan).repeat(2)
            axes.plot(edges.repeat(2)[1:-1], steps, style, color=INK, lw=1.4, label=label)
    used = "" if np.isnan(load.utilization) else f" ({load.utilization:.0%})"
    axes.set(title=name_of(key, 28) + used, ylabel="Capacity used")
    axes.use_sticky_edges = False
    axes.set_ylim(0, None if load.used.any() or used else 1)
    period_axis(axes, 1, len(beyond))


def load(plan: Plan, sources: object = None) -> Chart:
    found = dict(loads(plan))
    keys, part = chosen(
        {key: np.nan_to_num(use.utilization) for key, use in found.items()}, sources, "source", "busiest"
    )
    return Chart(f"Load against capacity{part}", [partial(_load_panel, key, found[key]) for key in keys], 2.2)


def _lane_panel(key: tuple[str, str], quantity: Array, spot: Array | None, axes: Axes) -> None:
    if spot is None:
        columns(axes, quantity, color=BLUE, label="Shipped")
    else:
        columns(axes, quantity - spot, color=GREY, label="Under contract")
        columns(axes, spot, bottom=quantity - spot, color=ORANGE, label="At the spot rate")
    axes.set(title=" → ".join(name_of(end, 16) for end in key), ylabel="Units leaving")
    axes.use_sticky_edges = False
    axes.set_ylim(0, None if quantity.any() else 1)
    period_axis(axes, 1, max(len(quantity), 1))


def shipments(plan: TwoStagePlan | SupplyChainPlan) -> Chart:
    if isinstance(plan, TwoStagePlan):
        panel = partial(_lane_panel, ("stage 1", "stage 2"), plan.shipments.quantity.to_numpy(), None)
        return Chart("Shipments and buffers", [panel, partial(_buffer_panel, plan)])
    keys, part = chosen({key: lane.loads.quantity.sum() for key, lane in plan.lanes.items()}, None, "lane", "busiest")
    panels = []
    for key in keys:
        lane = plan.lanes[key]
        spot = lane.loads.spot.to_numpy() if len(lane.contracts) else None
        panels.append(partial(_lane_panel, key, lane.loads.quantity.to_numpy(), spot))
    return Chart(f"Shipments{part}", panels, 2.2)


def _buffer_panel(plan: TwoStagePlan, axes: Axes) -> None:
    table = plan.buffers
    marker = "o" if len(table) <= 30 else ""
    for name, colour in (("first", GREY), ("inbound", INK), ("finished", ORANGE)):
        axes.plot(table.period, table[name], color=colour, marker=marker, ms=3.5, label=f"{name.capitalize()} buffer")
    axes.set(title="Buffers", ylabel="Expected net stock")
    period_axis(axes, 1, len(table))
