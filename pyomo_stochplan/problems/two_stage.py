"""Production in two stages, with shipping between them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_stochplan._checks import Numbers, assign, function_of_block, limit, number, profile, spread, whole
from pyomo_stochplan.demand.adapters import as_demand
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import CalendarLike, as_calendar, same_fields
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.service import Service
from pyomo_stochplan.problems.shipping import Shipping, ShippingData

PART, PRODUCT = "part", "product"
"""The item before stage two has worked on it, and after."""
STAGES = ("stage 1", "stage 2")


@dataclass(frozen=True)
class Stage:
    """One stage of production, and the buffer after it.

    Args:
        capacity: The most that it makes in a period.
        unit_cost: Cost of making a unit.
        holding_cost: Cost of a unit in the buffer at the end of a period.
        initial_inventory: The buffer's opening stock.
    """

    capacity: Numbers | None = None
    unit_cost: Numbers = 0
    holding_cost: Numbers = 0
    initial_inventory: float = 0

    def __post_init__(self) -> None:
        assign(
            self,
            capacity=limit(self.capacity, "capacity of a stage"),
            unit_cost=profile(self.unit_cost, "unit_cost of a stage"),
            holding_cost=profile(self.holding_cost, "holding_cost of a stage"),
            initial_inventory=number(self.initial_inventory, "initial_inventory of a stage", signed=True),
        )


@dataclass(frozen=True)
class TwoStageProblem:
    """Stage one makes parts and ships them to an inbound buffer, from which stage two makes the product.

    Args:
        demand: Demand for the product, known or random.
        first: Stage one.
        second: Stage two, whose buffer holds finished goods.
        shipping: The transport between them.
        inbound_holding_cost: Cost of a part that waits before stage two at the end of a period.
        service: The target for random demand.
        periods: The horizon; by default, the length of the demand.
        inbound_initial_inventory: Parts that wait before stage two at the start.
        calendar: The periods' dates, as for a `PlanningProblem`.
        customize: A function that adds your own variables, constraints, costs and state to the problem's block. It is
            part of the model in every verb, and in a block that is built from the problem.

    Examples:
        One shipment costs 40, and holding ten parts for a period costs 20:

        >>> import pyomo_stochplan as sp
        >>> stage = sp.Stage(holding_cost=3)
        >>> problem = sp.TwoStageProblem([10, 10], stage, stage, sp.Shipping(fixed_cost=40), inbound_holding_cost=2)
        >>> sp.solve(problem, method="milp").objective
        60.0
    """

    demand: Any
    first: Stage
    second: Stage
    shipping: Shipping
    inbound_holding_cost: Numbers = 0
    service: Service | None = None
    periods: int | None = None
    inbound_initial_inventory: float = 0
    calendar: CalendarLike | None = dataclasses.field(default=None, hash=False)
    customize: Callable[[Any], object] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        function_of_block(self.customize)
        demand, first, second = as_demand(self.demand), self.first, self.second
        if self.periods is None and demand.horizon is None:
            raise InputError("periods is needed, since the demand is the same in every period")
        periods = whole(demand.horizon if self.periods is None else self.periods, "periods", minimum=1)
        for name, stage in (("first", first), ("second", second)):
            if not isinstance(stage, Stage):
                raise InputError(f"{name} must be a Stage, not {stage!r:.60}")
            for field in ("capacity", "unit_cost", "holding_cost"):
                spread(getattr(stage, field), periods, f"{field} of the {name} stage")
        number(first.initial_inventory, "initial_inventory of the first stage")
        assign(
            self,
            demand=demand,
            periods=periods,
            calendar=as_calendar(self.calendar, periods),
            inbound_holding_cost=profile(self.inbound_holding_cost, "inbound_holding_cost"),
            inbound_initial_inventory=number(self.inbound_initial_inventory, "inbound_initial_inventory"),
        )
        spread(self.inbound_holding_cost, periods, "inbound_holding_cost")
        ShippingData(self.shipping, [PART], periods)
        made = Item(PART, holding_cost=first.holding_cost, initial_inventory=first.initial_inventory)
        waiting = Item(PART, holding_cost=self.inbound_holding_cost, initial_inventory=self.inbound_initial_inventory)
        product = Item(
            PRODUCT,
            demand,
            second.holding_cost,
            self.service,
            initial_inventory=second.initial_inventory,
            components={PART: 1},
        )
        stages = (
            PlanningProblem(periods, [made], [Source(STAGES[0], [PART], first.unit_cost, first.capacity)]),
            PlanningProblem(
                periods, [waiting, product], [Source(STAGES[1], [PRODUCT], second.unit_cost, second.capacity)]
            ),
        )
        assign(self, _stages=stages)

    def __eq__(self, other: object) -> bool:
        return same_fields(self, other) if type(other) is type(self) else NotImplemented

    def __deepcopy__(self, memo: dict[int, object]) -> TwoStageProblem:
        return self


def stages_of(problem: TwoStageProblem) -> tuple[PlanningProblem, PlanningProblem]:
    """Each stage as a planning problem. The second has the items `PART` and `PRODUCT`."""
    return vars(problem)["_stages"]
