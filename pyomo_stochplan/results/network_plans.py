"""Solved plans for lanes, two-stage problems and supply chains."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.problems.chain import links_of_lanes
from pyomo_stochplan.problems.derived.network import Link, stage_names
from pyomo_stochplan.problems.derived.variants import with_contracts
from pyomo_stochplan.problems.shipping import Shipping, ShippingData
from pyomo_stochplan.problems.two_stage import PART, PRODUCT, STAGES
from pyomo_stochplan.results.base import Printable, Result, figure
from pyomo_stochplan.results.dates import calendar_shown
from pyomo_stochplan.results.exports import Tables, across
from pyomo_stochplan.results.plan import Plan, by_period, contract_sizes, orders_of, stock_column, summed_costs, tidy
from pyomo_stochplan.results.user_terms import carried_tables

CONTRACT_COLUMNS = ["contract", "quantity", "carried", "cost"]
_NO_CONTRACTS = pd.DataFrame(columns=CONTRACT_COLUMNS)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LanePlan(Printable):
    """What travels on one lane.

    Attributes:
        shipments: `item, period, arrival, quantity`, by the period of leaving.
        loads: `period, quantity, spot, trucks`: the room that all the items take, the part that no contract carries,
            and how often the fixed cost is paid.
        contracts: `contract, quantity, carried, cost`: each contract's size, and its use and cost over the horizon.
        costs: The cost of `shipping` at the spot rate and of `contracts`.
    """

    shipments: pd.DataFrame
    loads: pd.DataFrame
    contracts: pd.DataFrame
    costs: pd.Series

    def _lines(self) -> list[str]:
        return [f"LanePlan: {figure(self.shipments.quantity.sum())} units for {figure(self.costs.sum())}"]

    def _first_sheets(self) -> Tables:
        return {"plan": across(self.shipments, "quantity", calendar_shown(self), self.loads["period"].max())}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Shipments": by_period(self.shipments)}


def lane_plan(
    items: Sequence[str],
    periods: Sequence[int],
    terms: ShippingData,
    flow: Array,
    spot: Array,
    trucks: Array,
    spot_cost: float,
    contracts: Sequence[tuple[str, float, float, float]] = (),
) -> LanePlan:
    """The tables of a lane, from flow by item and period."""
    lead = terms.lead
    flow, leaving = tidy(np.maximum(flow, 0)), np.array(periods[: max(len(periods) - lead, 0)], dtype=int)
    shipments = {
        "item": np.repeat(list(items), len(leaving)),
        "period": np.tile(leaving, len(items)),
        "arrival": np.tile(leaving + lead, len(items)),
        "quantity": flow[:, : len(leaving)].ravel(),
    }
    loads = {
        "period": periods,
        "quantity": terms.usage @ flow,
        "spot": tidy(spot),
        "trucks": np.round(trucks).astype(int),
    }
    return LanePlan(
        shipments=pd.DataFrame(shipments),
        loads=pd.DataFrame(loads),
        contracts=pd.DataFrame(list(contracts), columns=CONTRACT_COLUMNS) if contracts else _NO_CONTRACTS.copy(),
        costs=pd.Series(
            {"shipping": spot_cost, "contracts": sum(row[3] for row in contracts)}, dtype=float, name="cost"
        ),
    )


def _stacked(tables: Mapping[Any, pd.DataFrame], keys: list[str]) -> pd.DataFrame:
    filled = {name: table for name, table in tables.items() if len(table)} or dict([*tables.items()][:1])
    return pd.concat(filled, names=[*keys, None]).reset_index(keys).reset_index(drop=True)


def _sizes(contracts: pd.DataFrame, origin: str, destination: str) -> dict[tuple[str, str, str], float]:
    return {(origin, destination, name): size for name, size in zip(contracts.contract, contracts.quantity)}


def _site_prices(sites: Mapping[str, Plan]) -> pd.DataFrame:
    return _stacked({name: plan.shadow_prices for name, plan in sites.items()}, ["site"])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoStagePlan(Plan):
    """A plan for a `TwoStageProblem`.

    Attributes:
        production: `stage, period, quantity`, for stages 1 and 2.
        shipments: `period, arrival, quantity, trucks`.
        buffers: `period, first, inbound, finished`: the expected net stock of the three buffers.
        inventory: The service that finished goods give, as in `Plan`.
        contracts: `contract, quantity, carried, cost`.
    """

    shipments: pd.DataFrame
    buffers: pd.DataFrame
    contracts: pd.DataFrame

    def _orders(self, site: str = "") -> dict[tuple[str, str, str], Array]:
        first, second = stage_names(site)
        made = [self.production.quantity[self.production.stage == stage].to_numpy() for stage in (1, 2)]
        return {
            (first, PART, STAGES[0]): made[0],
            (second, PRODUCT, STAGES[1]): made[1],
            (second, PART, f"from {first}"): self.shipments.quantity.to_numpy(),
        }

    def _sizes(self, site: str = "") -> dict[tuple[str, str, str], float]:
        return _sizes(self.contracts, *stage_names(site))

    def _stock_column(self, column: str, site: str = "") -> dict[tuple[str, str], Array]:
        first, second = stage_names(site)
        parts = {(first, PART): self.buffers["first"].to_numpy(), (second, PART): self.buffers["inbound"].to_numpy()}
        return (parts if column == "supply" else {}) | super()._stock_column(column, second)

    def _first_sheets(self) -> Tables:
        made = self.production.assign(stage="stage " + self.production["stage"].astype(str))
        steps = pd.concat([made[made["stage"] == "stage 1"], self.shipments.assign(stage="shipped"), made])
        plan = self._across(steps.drop_duplicates(["stage", "period"]), "quantity")
        return {"plan": plan, "stock": self._across(self.inventory, "on_hand")}

    def _tables(self) -> dict[str, pd.DataFrame]:
        table = self.production.pivot(index="period", columns="stage", values="quantity").add_prefix("stage ")
        table.insert(1, "shipped", self.shipments.set_index("period").quantity)
        buffers = self.buffers.set_index("period").add_suffix(" buffer")
        return {"By period": table.fillna(0.0).join(buffers)} | carried_tables(self.carried)


def two_stage_fields(first: Mapping[str, Any], second: Mapping[str, Any], lane: LanePlan) -> dict[str, Any]:
    """The tables of a `TwoStagePlan`, from those of its two stages and of its lane."""
    period, trucks = (lane.loads[name].to_numpy() for name in ("period", "trucks"))
    periods = len(period)
    made = [stage["production"]["quantity"].to_numpy() for stage in (first, second)]
    net = [
        stage["inventory"]["on_hand"].to_numpy() - stage["inventory"]["backlog"].to_numpy() for stage in (first, second)
    ]
    shipments = {name: lane.shipments[name].to_numpy() for name in ("period", "arrival", "quantity")}
    return {
        "production": pd.DataFrame(
            {"stage": np.repeat([1, 2], periods), "period": np.tile(period, 2), "quantity": np.concatenate(made)}
        ),
        "shipments": pd.DataFrame(shipments | {"trucks": trucks[: len(lane.shipments)]}),
        "buffers": pd.DataFrame(
            {"period": period, "first": net[0], "inbound": net[1][:periods], "finished": net[1][periods:]}
        ),
        "inventory": second["inventory"][periods:].reset_index(drop=True),
        "contracts": lane.contracts,
        "costs": summed_costs([first["costs"], second["costs"], lane.costs]),
    }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SupplyChainPlan(Plan):
    """A plan for a `SupplyChain`. `production`, `inventory` and `shadow_prices` have a `site` column.

    Attributes:
        sites: Each site's own plan, by name.
        lanes: Each lane's own plan, by origin and destination.
        shipments: `origin, destination, item, period, arrival, quantity`.
        contracts: `origin, destination, contract, quantity, carried, cost`.
    """

    sites: Mapping[str, Plan]
    lanes: Mapping[tuple[str, str], LanePlan]
    shipments: pd.DataFrame
    contracts: pd.DataFrame

    def _orders(self, site: str = "") -> dict[tuple[str, str, str], Array]:
        orders = {key: row for name, plan in self.sites.items() for key, row in orders_of(plan, name).items()}
        for link, lane in self._links():
            for cargo in link.cargo:
                quantity = lane.shipments.quantity[lane.shipments["item"] == cargo.name].to_numpy()
                orders[link.destination, cargo.delivered, f"from {link.origin}"] = quantity
        return orders

    @property
    def chain(self) -> Any:
        """The supply chain with the contracts that this plan signs held, ready for `simulate` with any policy."""
        return with_contracts(self.problem, self._sizes())

    def _sizes(self, site: str = "") -> dict[tuple[str, str, str], float]:
        sizes = {key: size for name, plan in self.sites.items() for key, size in contract_sizes(plan, name).items()}
        for link, lane in self._links():
            sizes |= _sizes(lane.contracts, link.origin, link.destination)
        return sizes

    def _links(self) -> Iterator[tuple[Link, LanePlan]]:
        return zip(links_of_lanes(self.problem), self.lanes.values())

    def _stock_column(self, column: str, site: str = "") -> dict[tuple[str, str], Array]:
        return {key: row for name, plan in self.sites.items() for key, row in stock_column(plan, column, name).items()}

    def _first_sheets(self) -> Tables:
        sheets = super()._first_sheets()
        shipping: Tables = {"shipping": self._across(self.shipments, "quantity")} if len(self.shipments) else {}
        return {"plan": sheets["plan"]} | shipping | sheets

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._tables() | {"Shipments, by period of leaving": by_period(self.shipments)}
        if len(self.contracts):
            tables["Contracts"] = self.contracts.set_index(["origin", "destination", "contract"])
        return tables


def _production(plan: Plan) -> pd.DataFrame:
    if not isinstance(plan, TwoStagePlan):
        return plan.production
    table = plan.production
    named = table.assign(
        item=np.where(table.stage == 1, PART, PRODUCT), source=np.take(STAGES, table.stage - 1), arrival=table.period
    )
    return named[["item", "source", "period", "arrival", "quantity"]]


def chain_fields(sites: Mapping[str, Plan], lanes: Mapping[tuple[str, str], LanePlan]) -> dict[str, Any]:
    """The tables of a `SupplyChainPlan`, from the plans of its sites and lanes."""
    ends = ["origin", "destination"]
    none = {
        ("", ""): lane_plan([], [], ShippingData(Shipping(), [], 1), np.zeros((0, 0)), np.zeros(0), np.zeros(0), 0.0)
    }
    inside = {stage_names(name): plan.contracts for name, plan in sites.items() if isinstance(plan, TwoStagePlan)}
    return {
        "sites": sites,
        "lanes": lanes,
        "production": _stacked({name: _production(plan) for name, plan in sites.items()}, ["site"]),
        "inventory": _stacked({name: plan.inventory for name, plan in sites.items()}, ["site"]),
        "shipments": _stacked({key: lane.shipments for key, lane in (lanes or none).items()}, ends),
        "contracts": _stacked(inside | {key: lane.contracts for key, lane in (lanes or none).items()}, ends),
        "costs": summed_costs(
            [*(plan.costs for plan in sites.values()), *(lane.costs for lane in (lanes or none).values())]
        ),
        "_prices": partial(_site_prices, sites),
    }


def joined_prices(parts: Sequence[Callable[[], pd.DataFrame]]) -> pd.DataFrame:
    """Several tables of shadow prices as one."""
    tables = [part() for part in parts]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContractChoice(Result):
    """The contracts to sign. `objective` is their expected cost over the scenarios, production and stock included.

    Attributes:
        contracts: `origin, destination, contract, quantity, mean_demand_quantity`: the size to sign, and the size
            that planning on mean demand would sign.
        chain: The supply chain with those contracts held, ready for `solve` or `simulate`.
        mean_demand_cost: The expected cost, over the scenarios, of the contracts that mean demand would sign.
        scenarios: Each scenario's plan under the chosen contracts, without shadow prices.
    """

    contracts: pd.DataFrame
    chain: Any
    mean_demand_cost: float
    scenarios: tuple[SupplyChainPlan, ...]

    @property
    def value_of_stochastic_solution(self) -> float:
        """What choosing over the scenarios saves against choosing for their mean."""
        return self.mean_demand_cost - self.objective

    def _lines(self) -> list[str]:
        return [*super()._lines(), f"Value of the stochastic solution: {figure(self.value_of_stochastic_solution)}"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Contracts": self.contracts.set_index(["origin", "destination", "contract"])}
