"""The two-stage production-distribution problem: data, guards, and the reduction that its two kernels share.

In period t stage one makes x1 <= C1 into buffer one; s is shipped, and reaches the inbound buffer in period t + L;
stage two turns x2 <= C2 of that buffer into finished stock, which must meet demand. Holding is charged on the closing
stock of the three buffers, opening stock included, and not in transit. Nothing may arrive after the horizon.

Let Q[t] be stage one's cumulative supply (opening stock included), S[t] the cumulative shipments and X[t] stage two's
cumulative production. Up to a constant, the cost is the non-linear part of shipping plus the sum over t of

    A[t] X[t] + B[t] Q[t] + C[t] S[t],   where   A[t] = c2[t] + hf[t] - h2[t] - c2[t+1]
                                                 B[t] = c1[t] + h1[t] - c1[t+1]
                                                 C[t] = v[t] + h2[t+L] - h1[t] - v[t+1].

Conditions A, B and C say that these weights are non-negative. Under A the least feasible X is optimal, whatever the
rest of the plan (Kaminsky, Ahn and Alper's equation 9), which leaves a problem in Q and S alone. The last value of each
sequence is fixed, so its weight is free, unless opening stock exceeds all demand: then the condition must hold in the
last period too, with a next unit cost of 0, so that moving the surplus downstream does not pay.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochplan_solvers._inputs import Floats, Violation, floats
from stochplan_solvers._tolerances import ROUNDING


class TwoStageData(NamedTuple):
    """An instance. Costs and capacities are non-negative, one number or one per period; capacities may be infinite.

    Attributes:
        demand: Each period's demand, net of opening finished stock.
        first_capacity: C1.
        second_capacity: C2.
        first_cost: c1, per unit made.
        second_cost: c2, per unit made.
        first_holding: h1, in the buffer after stage one.
        inbound_holding: h2, in the buffer before stage two.
        finished_holding: hf.
        fixed_cost: f, per shipment, by period of dispatch.
        shipping_cost: v, per unit, by period of dispatch.
        shipping_capacity: The most that one period's shipment can carry. Only the concave kernel covers it.
        lead_time: L, in periods.
        first_stock: Opening stock of the buffer after stage one.
        inbound_stock: Opening stock of the buffer before stage two.
    """

    demand: ArrayLike
    first_capacity: ArrayLike = np.inf
    second_capacity: ArrayLike = np.inf
    first_cost: ArrayLike = 0.0
    second_cost: ArrayLike = 0.0
    first_holding: ArrayLike = 0.0
    inbound_holding: ArrayLike = 0.0
    finished_holding: ArrayLike = 0.0
    fixed_cost: ArrayLike = 0.0
    shipping_cost: ArrayLike = 0.0
    shipping_capacity: ArrayLike = np.inf
    lead_time: int = 0
    first_stock: float = 0.0
    inbound_stock: float = 0.0


class TwoStagePlan(NamedTuple):
    """An optimal plan: its cost, and by period stage one's production, the dispatches and stage two's production."""

    cost: float
    first: Floats
    shipment: Floats
    second: Floats


class Shortage(NamedTuple):
    """Why an instance is infeasible.

    Attributes:
        stage: The last link that cannot serve that period even if those before it have no limit. `"shipping"` stands
            for its lead time or its capacity.
        period: The first period whose demand cannot be met, counted from 1.
        shortfall: By period, cumulative demand less the most that can have been finished; 0 where that is enough.
    """

    stage: Literal["first", "shipping", "second"]
    period: int
    shortfall: Floats


class Chain:
    """An instance, checked and reduced to cumulative supply Q and shipments S over the periods that can ship.

    Attributes:
        dispatches: The number of periods whose shipment arrives within the horizon.
        finished: The least feasible X.
        need: The least feasible S, in each period of dispatch.
        total: The last value of Q.
        supply_weight: B, in each period of dispatch.
        shipped_weight: C, in each period of dispatch.
        tolerance: Quantities closer than this are equal.
    """

    def __init__(self, data: TwoStageData) -> None:
        self.demand = floats("demand", data.demand)
        if self.demand.ndim != 1 or not self.demand.size:
            raise ValueError("demand must have one value for each of at least one period")
        if data.lead_time < 0:
            raise ValueError("lead_time must be non-negative")

        def series(name: str) -> Floats:
            return floats(name, getattr(data, name), self.demand.shape, unlimited=name.endswith("capacity"))

        self.first_capacity, self.second_capacity = series("first_capacity"), series("second_capacity")
        self.first_cost, self.second_cost = series("first_cost"), series("second_cost")
        self.first_holding, self.inbound_holding = series("first_holding"), series("inbound_holding")
        self.finished_holding, self.shipping_capacity = series("finished_holding"), series("shipping_capacity")
        self.fixed_cost, self.shipping_cost = series("fixed_cost"), series("shipping_cost")
        self.first_stock = float(floats("first_stock", data.first_stock))
        self.inbound_stock = float(floats("inbound_stock", data.inbound_stock))
        self.lead_time = min(int(data.lead_time), self.demand.size)
        self.dispatches = n = self.demand.size - self.lead_time

        self.demanded = np.cumsum(self.demand)
        self.tolerance = ROUNDING * max(float(self.demanded[-1]), self.first_stock)
        self.finished = latest(self.demanded, self.second_capacity, self.tolerance)
        need = self.finished[self.lead_time :] - self.inbound_stock
        self.need = np.where(need > self.tolerance, need, 0.0)
        self.total = max(self.first_stock, float(self.need.max(initial=0.0)))

        # What stays in buffer one after the last dispatch stays to the end.
        held = self.first_holding[:n].copy()
        held[n - 1 :] += self.first_holding[n:].sum()
        self.supply_weight = _weight(self.first_cost[:n], held, np.zeros(n))
        self.shipped_weight = _weight(self.shipping_cost[:n], self.inbound_holding[self.lead_time :], held)

    def violation(self, concave: bool) -> Violation | None:
        """The first condition of the chosen kernel that fails."""
        surplus = self.first_stock + self.inbound_stock > self.demanded[-1] + self.tolerance
        end = None if surplus else -1
        finishing = _weight(self.second_cost, self.finished_holding, self.inbound_holding)
        checks = [("A", finishing[:end] < 0, "finishing a unit early at stage two is cheaper than waiting")]
        if not concave:
            shipped = self.shipped_weight[: end if self.first_stock > 0 else -1]
            limited = self.shipping_capacity[: self.dispatches] < self.need.max(initial=0.0) - self.tolerance
            checks += [
                ("B", self.supply_weight[:-1] < 0, "making a unit early at stage one is cheaper than waiting"),
                ("C", shipped < 0, "shipping a unit early is cheaper than waiting"),
                ("shipping capacity", limited, "the shipping capacity may bind"),
            ]
        for condition, fails, reason in checks:
            if fails.any():
                period = int(fails.argmax()) + 1
                return Violation(condition, period, f"{reason} in period {period}")
        return None

    def require(self, concave: bool) -> None:
        """Refuse an instance for which the chosen kernel is not exact."""
        if violation := self.violation(concave):
            raise ValueError(f"condition {violation.condition} fails: {violation.reason}")

    def shortage(self) -> Shortage | None:
        """Push as much as possible through every link, and compare with demand."""
        unlimited = np.full(self.demand.size, np.inf)
        shortfall = self.demanded - self._most_finished(self.first_stock + np.cumsum(self.first_capacity))
        short = shortfall > self.tolerance
        if not short.any():
            return None
        t = int(short.argmax())
        shortfall[~short] = 0.0
        if self.demanded[t] - self.second_capacity[: t + 1].sum() > self.tolerance:
            return Shortage("second", t + 1, shortfall)
        if self.demanded[t] - self._most_finished(unlimited)[t] > self.tolerance:
            return Shortage("shipping", t + 1, shortfall)
        return Shortage("first", t + 1, shortfall)

    def _most_finished(self, supply: Floats) -> Floats:
        return earliest(self._received(earliest(supply, self.shipping_capacity)), self.second_capacity)

    def _received(self, shipped: Floats) -> Floats:
        return self.inbound_stock + np.concatenate([np.zeros(self.lead_time), shipped[: self.dispatches]])

    def plan(self, supply: Floats, shipped: Floats) -> TwoStagePlan:
        """The plan with these Q and S, priced from its own quantities at fixed-plus-linear shipping cost."""
        first = self._steps(supply, self.first_stock, self.first_capacity)
        shipment = self._steps(shipped, 0.0, self.shipping_capacity)
        second = self._steps(self.finished, 0.0, self.second_capacity)
        cost = (
            self.first_cost @ first
            + self.second_cost @ second
            + self.shipping_cost @ shipment
            + self.fixed_cost[shipment > 0].sum()
            + self.first_holding @ np.maximum(self.first_stock + np.cumsum(first - shipment), 0.0)
            + self.inbound_holding @ np.maximum(self._received(shipped) - self.finished, 0.0)
            + self.finished_holding @ (self.finished - self.demanded)
        )
        return TwoStagePlan(float(cost), first, shipment, second)

    def _steps(self, cumulative: Floats, opening: float, capacity: Floats) -> Floats:
        steps = np.zeros(self.demand.size)
        steps[: cumulative.size] = np.diff(cumulative, prepend=opening)
        return np.where(steps > self.tolerance, np.minimum(steps, capacity), 0.0)


def _weight(unit_cost: Floats, holding_after: Floats, holding_before: Floats) -> Floats:
    """What it costs to move a unit one period early; exactly 0 where it differs from that by rounding."""
    early = unit_cost + holding_after
    late = np.append(unit_cost, 0.0)[1:] + holding_before
    return np.where(np.abs(early - late) > ROUNDING * early, early - late, 0.0)


def latest(floor: Floats, capacity: Floats, tolerance: float) -> Floats:
    """The least cumulative flow that stays above a non-decreasing floor and rises by at most the capacity."""
    flow, limit = floor.tolist(), capacity.tolist()
    for t in range(len(flow) - 1, 0, -1):
        if flow[t] - limit[t] > flow[t - 1] + tolerance:
            flow[t - 1] = flow[t] - limit[t]
    return np.array(flow, dtype=np.float64)


def earliest(ceiling: Floats, capacity: Floats) -> Floats:
    """The greatest cumulative flow that stays below a non-decreasing ceiling and rises by at most the capacity."""
    flow, reached = [], 0.0
    for most, limit in zip(ceiling.tolist(), capacity.tolist()):
        reached = min(most, reached + limit)
        flow.append(reached)
    return np.array(flow, dtype=np.float64)
