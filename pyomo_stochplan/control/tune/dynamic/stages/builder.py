"""Each period as a linear program in its state: the model's own rows and costs, joined to the system's dynamics.

A form is a linear function of the columns. These are the orders, each stock's expected shortage, the other decisions,
the slacks of the rows that may be missed, the state, and the constant 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SUM_ERROR
from pyomo_stochplan.control.policies.dynamic.decider import SoftRow
from pyomo_stochplan.control.policies.period_model import FIGURES, Forms, PeriodModel
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law
from pyomo_stochplan.control.tune.dynamic.stages.shared_data import SharedData
from pyomo_stochplan.errors import UnsupportedError

_MUST_HOLD, _KNOWN_LIMIT, _RANDOM_FLOOR = 1e3, 1e2, 1e1
"""What it costs to miss a row by a typical quantity, in multiples of the dearest decision."""


@dataclass(frozen=True, eq=False)
class StageProgram:
    """One period. Tables of forms have one in each row.

    Attributes:
        cost: The form of the expected cost, without the constant that no decision changes.
        low: The decisions' lower bounds.
        high: Their upper bounds.
        rows: The forms that must not be negative.
        supplies: By stock, the form of the position that meets demand.
        charged: By stock, the law of the demand that its position must cover.
        demands: By stock, the law of this period's demand.
        after: By entry, the form of the next state without demand.
        by_demand: By entry and stock, what a unit of demand adds to the next state.
        by_shortage: By entry and stock, what a unit of random shortage adds to it.
    """

    cost: Array
    low: Array
    high: Array
    rows: Array
    supplies: Array
    charged: list[Law]
    demands: list[Law]
    after: Array
    by_demand: Array
    by_shortage: Array


def _dense(matrix: Array | sparse.csr_array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class StageBuilder:
    """The forms of one period, whose columns have no slacks yet.

    Attributes:
        slacks: The rows that may be missed.
        planned: The forms of the part of the user's terms that is not observed in operation.
        constant: The cost that no decision changes: fixed charges, less the price of all demand.
    """

    def __init__(self, shared: SharedData, period_models: list[PeriodModel], t: int) -> None:
        self._shared, self._period_models, self._period_model, self._t = shared, period_models, period_models[t], t
        system, layout, period_model = shared.system, shared.layout, period_models[t]
        self._width, self._routes = shared.decisions + layout.width + 1, len(system.routes)
        others = shared.shortages[-1] + 1 + np.arange(len(period_model.low) - self._routes)
        self._columns = np.append(np.arange(self._routes), others)
        self._one, self._short = self._picks(np.array([self._width - 1]))[0], self._picks(shared.shortages)
        self._demands = [shared.law(stock, t, 1) for stock in range(len(system.stocks))]
        self._mean = shared.means[:, t]
        # The user's flows may read the expected closing stock, which in turn depends on them.
        self._supplies = self._state(np.arange(len(system.stocks))) + self._changes(0, layout.lookahead)
        self._add_flows()
        self.planned = self._expected(period_model.planned)
        self.constant = self._constant()
        self._hard: list[Array] = []
        self._soft: list[Array] = []
        self.slacks: list[SoftRow] = []
        self._add_rows()
        for form, slack in self._limits():
            self._add(form, slack)

    def _picks(self, columns: Array) -> Array:
        return (columns[:, None] == np.arange(self._width)) * 1.0

    def _state(self, places: Array) -> Array:
        return self._picks(np.where(places >= 0, self._shared.decisions + places, -1))

    def _changes(self, first: Array | int, last: Array | int) -> Array:
        """By stock, what today's orders add to it, less what they take, after any delay from `first` to `last`."""
        forms = np.zeros(self._short.shape)
        for delay, matrix in self._shared.system.changes.items():
            forms[:, : self._routes] += np.reshape((first <= delay) & (delay <= last), (-1, 1)) * _dense(matrix)
        return forms

    def _due(self, ahead: Array) -> Array:
        """By stock, all that arrives so many periods from now, today's orders included. It lies beyond the position."""
        layout, stocks = self._shared.layout, np.arange(len(ahead))
        places = np.where(ahead <= layout.reach, layout.due[stocks, np.minimum(ahead, layout.reach)], -1)
        places = np.where(ahead == layout.reach, layout.unplanned_receipts, places)
        forms, scheduled = self._state(places) + self._changes(ahead, ahead), self._shared.system.scheduled
        for stock in np.flatnonzero((ahead >= layout.reach) & (self._t + ahead < scheduled.shape[1])):
            forms[stock, -1] += scheduled[stock, self._t + ahead[stock]]
        return forms

    def _split(self, forms: Forms) -> tuple[Array, Array, Array]:
        """The part that is settled before demand, and by stock the weights on demand and on shortage."""
        layout = self._shared.layout
        inventory, backlog, sales, opening = forms.figures.transpose(1, 0, 2)
        settled = inventory @ self._supplies + opening @ self._state(layout.openings)
        settled += forms.carried @ self._state(layout.carried) + np.outer(forms.constant, self._one)
        settled[:, self._columns[: forms.decisions.shape[1]]] += forms.decisions
        return settled, sales - inventory, np.where(layout.loses, inventory - sales, backlog) * layout.customers

    def _expected(self, forms: Forms) -> Array:
        settled, on_demand, on_shortage = self._split(forms)
        return settled + np.outer(on_demand @ self._mean, self._one) + on_shortage @ self._short

    def _add_flows(self) -> None:
        system, terms = self._shared.system, self._period_model.terms
        if terms is None or not terms.flows:
            return
        flows, stocks = (
            self._period_model.with_observed(self._shared.system, "flows"),
            [system.stock_index[stock] for stock in terms.flows],
        )
        if (self._split(flows)[2] * ~self._shared.decides_shortage).any():
            raise UnsupportedError(
                "a DynamicPolicy cannot move goods in amounts that depend on the same period's shortage: let inflow "
                "and outflow read a carried value instead"
            )
        feedback = np.eye(len(stocks)) - flows.figures[:, 0, stocks]
        self._supplies[stocks] += np.linalg.solve(feedback, self._expected(flows))

    def _add(self, form: Array, slack: SoftRow | None) -> None:
        (self._hard if slack is None else self._soft).append(form)
        self.slacks += [] if slack is None else [slack]

    def _always_met(self, rows: Array) -> Array:
        """By row: whether some decision can meet it in any state and harm no other, as a cost function's value can."""
        columns, period_model = self._columns[self._routes :], self._period_model
        weights, moves_goods = rows[:, columns], self._supplies[:, columns].any(axis=0)
        may_rise = np.isinf(period_model.high[self._routes :]) & (weights >= 0).all(axis=0)
        may_fall = np.isinf(period_model.low[self._routes :]) & (weights <= 0).all(axis=0)
        return np.count_nonzero(weights[:, (may_rise | may_fall) & ~moves_goods], axis=1) > 0

    def _add_rows(self) -> None:
        """The model's rows, and those that keep a stock from giving what it lacks."""
        shared, layout, labels = self._shared, self._shared.layout, self._shared.system.stock_labels
        rows = self._expected(self._period_model.rows)
        for form, name, is_met in zip(rows, self._period_model.names, self._always_met(rows)):
            rewarded = np.flatnonzero((form[shared.shortages] > 0) & ~shared.decides_shortage)
            if len(rewarded):
                raise UnsupportedError(
                    f"the constraint {name} is met more easily the more of {labels[rewarded[0]]!r} is short, so the "
                    "cost is not convex. Use RollingHorizon, or for a floor under the stock min_inventory"
                )
            follows_state = form[shared.decisions : -1].any() or form[shared.shortages].any()
            self._add(form, SoftRow(name, _MUST_HOLD, True) if follows_state and not is_met else None)
        backlogs = self._state(layout.backlogs)
        for stock in np.flatnonzero(layout.drawn):
            slack = SoftRow(f"the outflow of {labels[stock]!r}", _MUST_HOLD) if layout.fed[stock] else None
            self._add(self._supplies[stock] + backlogs[stock], slack)
        for stock in np.flatnonzero(shared.decides_shortage):
            self._add(self._mean[stock] * self._one + backlogs[stock] - self._short[stock], None)

    def _limits(self) -> Iterator[tuple[Array, SoftRow]]:
        """Floors and ceilings. Under random demand they hold for the stock that is expected when an order arrives."""
        shared, layout, position = self._shared, self._shared.layout, self._supplies.copy()
        ahead = np.where(shared.certain, layout.lookahead, shared.shortest)
        for later in range(1, int(np.max(ahead - layout.lookahead, initial=0)) + 1):
            position += self._due(layout.lookahead + later) * (layout.lookahead + later <= ahead)[:, None]
        yield from self._end_floors(position, ahead)
        for stock, label in enumerate(shared.system.stock_labels):
            if (t := shared.period(self._t + ahead[stock])) is None:
                continue
            reachable = t >= shared.first[stock]
            if layout.customers[stock] and np.isfinite(shared.allowed[stock, t]):
                form = shared.allowed[stock, t] * self._one - self._short[stock]
                yield form, SoftRow(f"the demand for {label!r}", _MUST_HOLD)
            floor = max(shared.floors[stock, t], self._period_models[t].floors[stock]) if reachable else -np.inf
            for sign, limit in ((1, floor), (-1, self._period_models[t].ceilings[stock])):
                if np.isinf(limit) or (sign > 0 and layout.loses[stock] and limit <= 0):
                    continue
                law, lost = shared.law(stock, self._t, ahead[stock] + 1), layout.loses[stock] * self._short[stock]
                form = position[stock] + lost - (limit + law.mean) * self._one
                if layout.loses[stock] and shared.shortage_in_state[stock]:
                    form = position[stock] - law.supply_leaving(limit) * self._one
                if ahead[stock] > layout.lookahead[stock]:
                    shared.held_roughly.add(stock)
                yield sign * form, SoftRow(f"the stock of {label!r}", self._floor_penalty if sign > 0 else _KNOWN_LIMIT)

    @property
    def _floor_penalty(self) -> float:
        return _KNOWN_LIMIT if self._shared.certain.all() else _RANDOM_FLOOR

    def _end_floors(self, position: Array, ahead: Array) -> Iterator[tuple[Array, SoftRow]]:
        """Soft targets end the horizon at their quantiles, each by itself or in the aggregate."""
        shared, system = self._shared, self._shared.system
        for data, stocks in () if system.endless else zip(system.data, system.site_stocks):
            soft = stocks.start + np.flatnonzero(data.soft & (shared.first[stocks] < system.periods))
            pooled = data.aggregate and len(set(ahead[soft])) == 1
            shared.held_roughly.update(
                soft[(ahead > shared.layout.lookahead)[soft] | (data.aggregate and not pooled)].tolist()
            )
            forms = []
            for stock in soft[self._t + ahead[soft] == system.periods - 1]:
                item = stock - stocks.start
                quantile = data.demands[item].after(self._t).quantile(data.level[item, -1], ahead[stock] + 1)[-1]
                forms.append((data.end_weight[item] if pooled else 1.0) * (position[stock] - quantile * self._one))
            for form in [np.sum(forms, axis=0)] if pooled and forms else forms:
                yield form, SoftRow("the stock at the end", self._floor_penalty)

    def _constant(self) -> float:
        shared, own = self._shared, self._period_model.cost
        constant = own.constant[0] + own.figures[0, FIGURES.index("sales")] @ self._mean
        for stock, lookahead in enumerate(shared.layout.lookahead):
            if (t := shared.period(self._t + lookahead)) is not None:
                constant += shared.weights[2][stock, t] * shared.means[stock, t]
        return float(constant)

    def _cost(self) -> tuple[Array, list[Law]]:
        shared, layout = self._shared, self._shared.layout
        settled, _, by_shortage = self._split(self._period_model.cost._replace(constant=np.zeros(1)))
        cost, laws = (settled + by_shortage @ self._short)[0], []
        cost[-1] -= self._period_model.cost.figures[0, FIGURES.index("inventory")] @ self._mean
        for stock, lookahead in enumerate(layout.lookahead):
            t = shared.period(self._t + lookahead)
            laws.append(shared.law(stock, self._t, 1 if t is None else lookahead + 1))
            if t is not None:
                on_net, on_shortage, _ = (table[stock, t] for table in shared.weights)
                cost += on_net * self._supplies[stock] + on_shortage * layout.customers[stock] * self._short[stock]
                cost[-1] -= on_net * laws[-1].mean
        rewarded = np.flatnonzero(
            (cost[shared.shortages] < -SUM_ERROR * np.abs(cost[:-1]).max()) & ~shared.decides_shortage
        )
        if len(rewarded):
            raise UnsupportedError(
                f"in period {self._t + 1} a shortage of {shared.system.stock_labels[rewarded[0]]!r} earns more than it "
                "costs, through salvage_value or a charge, so the cost is not convex. Use RollingHorizon"
            )
        cost[shared.shortages] = np.where(
            shared.decides_shortage, cost[shared.shortages], np.maximum(cost[shared.shortages], 0)
        )
        return cost, laws

    def _next_state(self) -> tuple[Array, Array, Array]:
        shared, layout, stocks = self._shared, self._shared.layout, np.arange(len(self._mean))
        # A last row takes what is written to the place -1.
        after, by_demand, by_shortage = (np.zeros((layout.size + 1, n)) for n in (self._width, *[len(stocks)] * 2))
        after[stocks], after[layout.openings] = self._supplies + self._due(layout.lookahead + 1), self._supplies
        for places in (stocks, layout.openings):
            by_demand[places, stocks], by_shortage[places, stocks] = -1, layout.loses & layout.customers
        for ahead in range(1, layout.due.shape[1]):
            after[layout.due[:, ahead]] = self._due(np.full(len(stocks), ahead + 1))
        by_shortage[layout.backlogs, stocks] = 1
        places = layout.carried
        after[places], by_demand[places], by_shortage[places] = self._split(
            self._period_model.with_observed(self._shared.system, "carried")
        )
        waiting = np.flatnonzero(by_shortage[places].any(axis=0) & ~layout.loses & ~shared.decides_shortage)
        if len(waiting):
            raise UnsupportedError(
                f"a DynamicPolicy cannot carry the backlog of {shared.system.stock_labels[waiting[0]]!r}, which is not "
                "linear in demand. Carry its inventory, or use RollingHorizon"
            )
        after += (by_shortage * shared.decides_shortage) @ self._short
        return after[:-1], by_demand[:-1], (by_shortage * shared.shortage_in_state)[:-1]

    def widened(self, forms: Array, slacks: int) -> Array:
        """Forms with columns for so many slacks."""
        return np.insert(forms, [self._shared.decisions] * slacks, 0.0, axis=-1)

    def stage(self, slacks: int) -> StageProgram:
        """The stage, with columns for so many slacks. They cost nothing yet."""
        shared, system = self._shared, self._shared.system
        low, high = np.zeros((2, shared.decisions + slacks))
        low[self._columns], high[self._columns] = self._period_model.low, self._period_model.high
        too_late = np.flatnonzero(system.in_time(self._t, np.ones((self._routes, 1))) == 0)
        low[too_late] = high[too_late] = 0
        high[shared.shortages[shared.layout.customers]] = np.inf
        used = np.arange(len(self._soft))
        rows = self.widened(np.reshape([*self._soft, *self._hard], (-1, self._width)), slacks)
        rows[used, shared.decisions + used], high[shared.decisions + used] = 1, np.inf
        (cost, charged), (after, by_demand, by_shortage) = self._cost(), self._next_state()
        cost, supplies, after = (self.widened(forms, slacks) for forms in (cost, self._supplies, after))
        return StageProgram(cost, low, high, rows, supplies, charged, self._demands, after, by_demand, by_shortage)
