"""Choosing transport contracts before demand is known."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_stochplan._checks import Array, FrozenDict, as_dict, assign, known, profile, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import CHANCES_SUM_ERROR
from pyomo_stochplan.demand.tabular import Scenarios
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.chain import SupplyChain, network_of
from pyomo_stochplan.problems.derived.network import SiteProblem
from pyomo_stochplan.problems.planning import PlanningProblem, arrays_of
from pyomo_stochplan.problems.service import Service, SoftTarget
from pyomo_stochplan.problems.two_stage import PRODUCT, stages_of


def _demands(site: SiteProblem) -> dict[str, Any]:
    return (
        {item.name: item.demand for item in site.items} if isinstance(site, PlanningProblem) else {PRODUCT: site.demand}
    )


def _known(site: SiteProblem, paths: Mapping[str, Array]) -> SiteProblem:
    """The site with its demand known. Hard targets give way to meeting it, unless it could be turned away."""

    def kept(service: Service | None, loses: bool = False) -> Service | None:
        return service if loses or isinstance(service, SoftTarget) else None

    if isinstance(site, PlanningProblem):
        items = [
            replace(i, demand=paths[i.name], service=kept(i.service, i.lost_sale_cost is not None)) for i in site.items
        ]
        return replace(site, items=items)
    return replace(site, demand=paths[PRODUCT], service=kept(site.service))


@dataclass(frozen=True)
class ContractProblem:
    """Sign transport contracts now; then see a whole scenario of demand, and produce and ship to meet it.

    Args:
        chain: A supply chain with contracts on its menus.
        scenarios: How many scenarios to draw from the sites' demands (negative draws count as zero); or the scenarios
            themselves, as `{site: {item: rows}}` with a row for each scenario, for every item whose demand is random.
        probabilities: One for each scenario; equal by default.
        seed: The seed of the draws.
    """

    chain: SupplyChain
    scenarios: int | Mapping[str, Mapping[str, Any]] = 30
    probabilities: Sequence[float] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.chain, SupplyChain):
            raise InputError(f"chain must be a SupplyChain, not {type(self.chain).__name__}")
        if all(c.quantity is not None for link in network_of(self.chain).links for c in link.shipping.contracts):
            raise InputError("the chain has no contract to choose: put one without a quantity in a lane's shipping")
        assign(self, seed=whole(self.seed, "seed"), scenarios=as_dict(self.scenarios, "scenarios"))
        if isinstance(self.scenarios, Mapping):
            assign(self, scenarios=self._checked(self.scenarios))
        else:
            assign(self, scenarios=whole(self.scenarios, "scenarios", minimum=1))
        if self.probabilities is not None:
            weights = np.atleast_1d(profile(self.probabilities, "probability", positive=True, unit="scenario"))
            if len(weights) != self._count or abs(weights.sum() - 1) > CHANCES_SUM_ERROR:
                raise InputError(f"probabilities must be {self._count} numbers that sum to 1")
            assign(self, probabilities=tuple(weights.tolist()))

    def _checked(self, given: Mapping[str, Mapping[str, Any]]) -> FrozenDict[str, Any]:
        checked, shapes = {}, set()
        for name, items in given.items():
            known(name, self.chain.sites, "scenarios", "site")
            if not isinstance(items := as_dict(items, f"scenarios of site {name!r}"), Mapping):
                raise InputError(f"scenarios of site {name!r} must be a dict of {{item: rows}}")
            for item in items:
                known(item, _demands(self.chain.sites[name]), f"scenarios of site {name!r}", "item")
            tables = {item: Scenarios(rows).paths for item, rows in items.items()}
            shapes |= {table.shape for table in tables.values()}
            checked[name] = FrozenDict({item: tuple(map(tuple, table.tolist())) for item, table in tables.items()})
        if len(shapes) != 1 or next(iter(shapes))[1] != self.chain.periods:
            raise InputError(f"scenarios need equally many rows of {self.chain.periods} periods, not {sorted(shapes)}")
        for name, site in self.chain.sites.items():
            data = arrays_of(site if isinstance(site, PlanningProblem) else stages_of(site)[1])
            for item, certain in zip(data.items, data.certain):
                if not certain and item not in checked.get(name, {}):
                    raise InputError(
                        f"scenarios have no rows for item {item!r} at site {name!r}, whose demand is random"
                    )
        return FrozenDict(checked)

    @property
    def _count(self) -> int:
        if isinstance(self.scenarios, Mapping):
            return next(len(rows) for items in self.scenarios.values() for rows in items.values())
        return self.scenarios


def scenario_chains(problem: ContractProblem) -> tuple[list[SupplyChain], Array, SupplyChain]:
    """The chain under each scenario, the scenarios' probabilities, and the chain under their mean."""
    count, periods, sites = problem._count, problem.chain.periods, problem.chain.sites
    cells = sum(len(site.items) for site in network_of(problem.chain).sites.values()) * periods
    require_memory(6e3 * count * cells, f"a model of {count:,} scenarios", "Use fewer scenarios.")
    weights = np.full(count, 1 / count) if problem.probabilities is None else np.array(problem.probabilities)
    given = problem.scenarios if isinstance(problem.scenarios, Mapping) else {}
    generator = np.random.default_rng(problem.seed)
    paths = {
        name: {
            item: np.maximum(given.get(name, {}).get(item) or demand.sample(periods, count, generator), 0.0)
            for item, demand in _demands(site).items()
        }
        for name, site in sites.items()
    }

    def chain(mix: Array) -> SupplyChain:
        mixed = {name: {item: mix @ rows for item, rows in items.items()} for name, items in paths.items()}
        return replace(problem.chain, sites={name: _known(site, mixed[name]) for name, site in sites.items()})

    return [chain(row) for row in np.eye(count)], weights, chain(weights)
