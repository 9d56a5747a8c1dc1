"""Random problems, each made from a seed that Hypothesis draws."""

import numpy as np
from hypothesis import strategies

import pyomo_stochplan as sp

seeds = strategies.tuples(*[strategies.booleans()] * 30).map(lambda bits: sum(bit << k for k, bit in enumerate(bits)))
"""Drawn bit by bit, since Hypothesis mixes the source's own numbers into integers, which every edit would change."""
generators = seeds.map(np.random.default_rng)


def pick(rng, *options):
    return options[rng.integers(len(options))]


def maybe(rng, value, otherwise=None, chance=0.3):
    return value if rng.random() < chance else otherwise


def profile(rng, periods, low, high, decimals=2):
    """One number or one for each period. With no decimals, ties are common."""
    values = np.round(rng.uniform(low, high, periods), decimals)
    return pick(rng, float(values[0]), values)


def known_demand(rng, periods):
    return np.round(rng.uniform(0, 20, periods), pick(rng, 0, 2)) * (rng.random(periods) < 0.75)


def random_demand(rng, periods):
    mean = profile(rng, periods, 4, 14)
    return pick(
        rng,
        sp.Normal(mean, 0.25 * mean),
        sp.Poisson(mean),
        sp.NegativeBinomial(mean, 2 * mean + 3),
        sp.Gamma(mean, 3),
        sp.Discrete({0: 0.5, 7.5: 0.3, 20: 0.2}),
        sp.Scenarios(rng.gamma(4, 2, (40, 1)) * rng.uniform(0.7, 1.3, (40, periods))),
    )


def target(rng):
    return pick(rng, sp.NoStockout, sp.FillRate)(pick(rng, 0.8, 0.95))


def item(rng, name, periods, decimals=2, chance=0.5, **options):
    random = rng.random() < chance
    defaults = {
        "demand": random_demand(rng, periods) if random else known_demand(rng, periods),
        "service": target(rng) if random else None,
        "holding_cost": profile(rng, periods, 0, 2, decimals),
        "initial_inventory": maybe(rng, round(rng.uniform(-5, 30), 1), 0),
        "receipts": maybe(rng, {int(rng.integers(1, periods + 1)): 6.5}, {}),
        "final_inventory": maybe(rng, 12),
    }
    return sp.Item(name, **defaults | options)


def tariff(rng, concave=None):
    slopes = np.round(rng.uniform(0, 3, 3), 1)
    slopes = slopes if concave is None else np.sort(slopes)[:: -1 if concave else 1]
    return sp.PiecewiseCost([5, 12], slopes, fixed=0 if concave is False else maybe(rng, 7, 0))


def planning(rng, integers=True, chance=0.5, periods=None):
    """A problem with any of the linear features. It may be infeasible."""
    periods, decimals = periods or int(rng.integers(1, 6)), pick(rng, 0, 2)
    names = ["a", "b", "c"][: rng.integers(1, 4)]
    items = [item(rng, name, periods, decimals, chance, max_inventory=maybe(rng, 45, chance=0.1)) for name in names]
    if len(names) > 1 and rng.random() < 0.3:
        items[0] = item(rng, "a", periods, decimals, chance, components={"b": pick(rng, 0.5, 2)})
    sources = []
    for name in ["plant", "partner"][: rng.integers(1, 3)]:
        capacity = maybe(rng, profile(rng, periods, 10 * len(names), 35 * len(names), decimals), chance=0.6)
        overtime = capacity is not None and rng.random() < 0.3
        lumpy = integers and rng.random() < 0.6
        sources.append(
            sp.Source(
                name,
                unit_cost={own: profile(rng, periods, 1, 4, decimals) for own in names},
                capacity=capacity,
                usage=maybe(rng, {"a": 1.5}, 1),
                lead_time=maybe(rng, pick(rng, 1, 2, {"a": 1}), 0),
                overtime_cost=1.5 if overtime else None,
                overtime_limit=maybe(rng, 9) if overtime else None,
                capacity_cost=maybe(rng, tariff(rng, None if lumpy else False), chance=0.2),
                setup_cost=maybe(rng, profile(rng, periods, 5, 40, decimals), 0, 0.7 * lumpy),
                setup_time=maybe(rng, 3, 0, 0.3 * lumpy),
                min_lot=maybe(rng, 14, 0, 0.3 * lumpy),
                lot_multiple=maybe(rng, 4, None, 0.2 * lumpy),
            )
        )
    resources = maybe(rng, [sp.Resource("oven", 40, {"a": 2}, sources=["plant"])], (), 0.2)
    return sp.PlanningProblem(periods, items, sources, resources)


def two_stage(rng, periods=None, chance=0.2):
    """Costs are mostly inside the kernels' conditions and sometimes outside; capacities are often tight."""
    periods, decimals = periods or int(rng.integers(1, 8)), pick(rng, 0, 1)

    def stage(holding):
        capacity = maybe(rng, profile(rng, periods, 10, 30, decimals), chance=0.7)
        cost = maybe(rng, profile(rng, periods, 1, 5), 3.0)
        return sp.Stage(capacity, cost, profile(rng, periods, holding, holding + 1), maybe(rng, 14, 0))

    random = rng.random() < chance
    shipping = sp.Shipping(
        fixed_cost=maybe(rng, profile(rng, periods, 5, 80), 0, 0.8),
        unit_cost=maybe(rng, profile(rng, periods, 0, 3), 1.0),
        cost=maybe(rng, tariff(rng, pick(rng, True, True, None))),
        lead_time=maybe(rng, 1, 0),
        capacity=maybe(rng, 25, chance=0.2),
        truck_size=maybe(rng, 8, chance=0.1),
    )
    demand = random_demand(rng, periods) if random else known_demand(rng, periods)
    inbound = maybe(rng, profile(rng, periods, 0, 4), 1.5)
    return sp.TwoStageProblem(
        demand, stage(0), stage(2), shipping, inbound, target(rng) if random else None, periods, maybe(rng, 9, 0)
    )


def chain(rng, periods=6, integers=False, chance=0.7):
    """A plant that assembles, a depot with its own customers, and two shops that can also help each other."""

    def lane(origin, destination, **options):
        shipping = sp.Shipping(
            fixed_cost=maybe(rng, 9, 0, 0.4 * integers),
            unit_cost=profile(rng, periods, 0, 2, 0),
            lead_time=int(rng.integers(0, 2)),
            capacity=maybe(rng, 40),
            contracts=maybe(rng, [sp.CapacityOption(0.1, 0.3, quantity=6)], ()),
        )
        return sp.Lane(origin, destination, shipping, **options)

    def seller():
        return sp.PlanningProblem(
            periods, [item(rng, "a", periods, 0, chance, initial_inventory=25, final_inventory=None)]
        )

    made = [sp.Item("a", holding_cost=0.5, components={"b": 2}), sp.Item("b", holding_cost=0.1, initial_inventory=30)]
    plant = sp.PlanningProblem(
        periods, made, [sp.Source("line", unit_cost=2, capacity=maybe(rng, 130), lead_time={"b": 1})]
    )
    lanes = [lane("plant", "depot", in_transit={"a": {1: 8}}), lane("depot", "east"), lane("depot", "west")]
    lanes += maybe(rng, [lane("east", "west"), lane("west", "east")], [])
    return sp.SupplyChain({"plant": plant, "depot": seller(), "east": seller(), "west": seller()}, lanes)
