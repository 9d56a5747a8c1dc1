"""Each period as a linear program in its state: the model's own rows and costs, joined to the system's dynamics.

A form is a linear function of the columns. These are the orders, each stock's expected shortage, the other decisions,
the slacks of the rows that may be missed, the state, and a one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.control.policies.dynamic.state_layout import StateLayout, shortest_leads
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.dynamic.stages.demand_cells import Law
from pyomo_stochplan.control.tune.dynamic.stages.period_model import FIGURES, Forms, Reading
from pyomo_stochplan.errors import UnsupportedError
from pyomo_stochplan.results.user_terms import AFTER_DEMAND

_MUST_HOLD, _KNOWN_LIMIT, _RANDOM_FLOOR = 1e3, 1e2, 1e1
"""What it costs to miss a row by a typical quantity, in multiples of the dearest decision."""


class Slack(NamedTuple):
    """A row that some states cannot meet: its name, its penalty, and whether missing it is an error."""

    name: str
    penalty: float
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Stage:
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


def stock_weights(system: System, loses: Array) -> tuple[Array, Array, Array]:
    """By stock and period, the cost of a unit of net stock as if nothing were lost, of shortage, and of demand."""
    on_net, on_shortage, on_demand = np.zeros((3, len(system.stocks), 1 if system.endless else system.periods))
    lost = loses[:, None] * 1.0
    effects = {"on_hand": (1, 1, 0), "backlog": (0, 1 - lost, 0), "lost": (0, lost, 0), "sales": (0, -lost, 1)}
    for figure, rate in system.stock_rates(slice(0, on_net.shape[1])).values():
        for table, effect in zip((on_net, on_shortage, on_demand), effects[figure]):
            table += effect * rate
    return on_net, on_shortage, on_demand


class Frame:
    """What the stages of a system share.

    Args:
        system: The system.
        layout: Its state.
        others: The most decisions, besides the orders, that any period has.
        law: Gives the law of a stock's total demand, from the stock, the first period and the number of periods.

    Attributes:
        shortages: The column of each stock's expected shortage.
        decisions: The number of columns before the slacks.
        kinked: By stock, whether its shortage changes the next state, and is random.
        chooses: By stock, whether its shortage changes the next state, and is a decision since demand is known.
        allowed: By stock and period, the most by which a known demand may go short.
        floors: By stock and period, the floor under expected stock.
        hedged: The stocks whose floor or ceiling is held only roughly.
    """

    def __init__(self, system: System, layout: StateLayout, others: int, law: Callable[[int, int, int], Law]) -> None:
        self.system, self.layout, self.law = system, layout, law
        routes, stocks = len(system.routes), len(system.stocks)
        self.shortages, self.decisions = routes + np.arange(stocks), routes + stocks + others
        self.certain, self.shortest = system.by_site("certain"), shortest_leads(system)
        lasting = layout.customers & (layout.loses | (layout.backlogs >= 0))
        self.kinked, self.chooses = lasting & ~self.certain, lasting & self.certain
        self.weights = stock_weights(system, layout.loses)
        self.means = np.vstack([data.demand.mean for data in system.data])
        self.first = np.concatenate(system.first_arrivals)
        self.hedged: set[int] = set()
        self.allowed, self.floors = _allowed_shortage(system, layout.loses), system.by_site("min_stock")
        if not system.endless:
            self.floors[:, -1] = np.maximum(self.floors[:, -1], system.by_site("final"))

    def period(self, t: int) -> int | None:
        """The period whose data holds for period t; `None` after the horizon."""
        return 0 if self.system.endless else t if t < self.system.periods else None

    def opening_cost(self) -> float:
        """The cost of signing contracts, and of the folded stocks before any order can reach them."""
        system, (on_net, on_shortage, on_demand) = self.system, self.weights
        cost = system.signing_cost
        for stock, folded in enumerate(() if system.endless else self.layout.folded):
            for t in range(min(folded, system.periods)):
                law, supply = self.law(stock, 0, t + 1), system.opening[stock] + system.scheduled[stock, : t + 1].sum()
                cost += on_net[stock, t] * (supply - law.mean) + on_shortage[stock, t] * law.shortage(supply)
                cost += on_demand[stock, t] * self.means[stock, t]
        return float(cost)


def _allowed_shortage(system: System, loses: Array) -> Array:
    """By stock and period, the most by which a known demand may go short."""
    means, totals = (np.vstack([getattr(data.demand, name) for data in system.data]) for name in ("mean", "total"))
    least_sales, hard = system.by_site("least_sales"), system.by_site("certain") & ~system.by_site("soft")
    if_lost = np.where(least_sales > 0, means - least_sales, np.inf)
    # Before the first arrival a target gives way to the supply that is there anyway, as it does in a plan.
    early = np.arange(means.shape[1]) < np.concatenate(system.first_arrivals)[:, None]
    arrived = np.pad(system.scheduled, ((0, 0), (0, means.shape[1])))[:, : means.shape[1]].cumsum(axis=1)
    least = np.minimum(system.by_site("aim"), np.where(early, system.opening[:, None] + arrived, np.inf))
    allowed = np.where(loses[:, None], np.where(early, np.inf, if_lost), totals - np.maximum.accumulate(least, axis=1))
    return np.where(hard[:, None], np.maximum(allowed, 0), np.inf)


class StageBuilder:
    """The forms of one period, whose columns have no slacks yet.

    Attributes:
        slacks: The rows that may be missed.
        planned: The forms of the part of the user's terms that is not observed in operation.
        constant: The cost that no decision changes: fixed charges, less the price of all demand.
    """

    def __init__(self, frame: Frame, readings: list[Reading], t: int) -> None:
        self._frame, self._readings, self._reading, self._t = frame, readings, readings[t], t
        system, layout, reading = frame.system, frame.layout, readings[t]
        self._width, self._routes = frame.decisions + layout.width + 1, len(system.routes)
        others = frame.shortages[-1] + 1 + np.arange(len(reading.low) - self._routes)
        self._columns = np.append(np.arange(self._routes), others)
        self._one, self._short = self._picks(np.array([self._width - 1]))[0], self._picks(frame.shortages)
        self._demands = [frame.law(stock, t, 1) for stock in range(len(system.stocks))]
        self._mean = frame.means[:, t]
        # The user's flows may read the expected closing stock, which in turn depends on them.
        self._supplies = self._state(np.arange(len(system.stocks))) + self._arriving(0, layout.folded)
        self._supplies[:, : self._routes] -= _dense(system.takes)
        self._add_flows()
        self.planned = self._expected(reading.planned)
        self.constant = self._constant()
        self._hard: list[Array] = []
        self._soft: list[Array] = []
        self.slacks: list[Slack] = []
        self._add_rows()
        for form, slack in self._limits():
            self._add(form, slack)

    def _picks(self, columns: Array) -> Array:
        return (columns[:, None] == np.arange(self._width)) * 1.0

    def _state(self, places: Array) -> Array:
        return self._picks(np.where(places >= 0, self._frame.decisions + places, -1))

    def _arriving(self, first: Array | int, last: Array | int) -> Array:
        """By stock, today's orders whose lead time lies in a range."""
        system, forms = self._frame.system, np.zeros(self._short.shape)
        first, last = (np.broadcast_to(end, len(forms))[system.target] for end in (first, last))
        forms[system.target, np.arange(self._routes)] = (first <= system.lead) & (system.lead <= last)
        return forms

    def _due(self, ahead: Array) -> Array:
        """By stock, all that arrives so many periods from now, today's orders included. It lies beyond the position."""
        layout, stocks = self._frame.layout, np.arange(len(ahead))
        places = np.where(ahead <= layout.reach, layout.due[stocks, np.minimum(ahead, layout.reach)], -1)
        places = np.where(ahead == layout.reach, layout.surprises, places)
        forms, scheduled = self._state(places) + self._arriving(ahead, ahead), self._frame.system.scheduled
        for stock in np.flatnonzero((ahead >= layout.reach) & (self._t + ahead < scheduled.shape[1])):
            forms[stock, -1] += scheduled[stock, self._t + ahead[stock]]
        return forms

    def _split(self, forms: Forms) -> tuple[Array, Array, Array]:
        """The part that is settled before demand, and by stock the weights on demand and on shortage."""
        layout = self._frame.layout
        inventory, backlog, sales, opening = forms.figures.transpose(1, 0, 2)
        settled = inventory @ self._supplies + opening @ self._state(layout.openings)
        settled += forms.carried @ self._state(layout.carried) + np.outer(forms.constant, self._one)
        settled[:, self._columns[: forms.decisions.shape[1]]] += forms.decisions
        return settled, sales - inventory, np.where(layout.loses, inventory - sales, backlog) * layout.customers

    def _expected(self, forms: Forms) -> Array:
        settled, on_demand, on_shortage = self._split(forms)
        return settled + np.outer(on_demand @ self._mean, self._one) + on_shortage @ self._short

    def _terms(self, kind: str) -> Forms:
        """Some rows of the user's terms, with what is observed in operation."""
        system, terms, planned = self._frame.system, self._reading.terms, self._reading.planned
        forms = Forms(*(np.array(part) for part in planned))
        if terms is None:
            return forms
        weights = terms.weights[0, 0].toarray().T if terms.weights else ()
        for (observed, key), column in zip(terms.observed, weights):
            if observed == "orders":
                forms.decisions[:, system.routes.index(key)] += column
            elif observed == "carried":
                forms.carried[:, terms.carried.index(key)] += column
            else:
                forms.figures[:, (*AFTER_DEMAND, "opening").index(observed), system.stock_index[key]] += column
        return Forms(*(part[terms.rows(kind)] for part in forms))

    def _add_flows(self) -> None:
        system, terms = self._frame.system, self._reading.terms
        if terms is None or not terms.flows:
            return
        flows, stocks = self._terms("flows"), [system.stock_index[stock] for stock in terms.flows]
        if (self._split(flows)[2] * ~self._frame.chooses).any():
            raise UnsupportedError(
                "a DynamicPolicy cannot move goods in amounts that depend on the same period's shortage: let inflow "
                "and outflow read a carried value instead"
            )
        feedback = np.eye(len(stocks)) - flows.figures[:, 0, stocks]
        self._supplies[stocks] += np.linalg.solve(feedback, self._expected(flows))

    def _add(self, form: Array, slack: Slack | None) -> None:
        (self._hard if slack is None else self._soft).append(form)
        self.slacks += [] if slack is None else [slack]

    def _always_met(self, rows: Array) -> Array:
        """By row: whether some decision can meet it in any state and harm no other, as a cost function's value can."""
        columns, reading = self._columns[self._routes :], self._reading
        weights, moves_goods = rows[:, columns], self._supplies[:, columns].any(axis=0)
        may_rise = np.isinf(reading.high[self._routes :]) & (weights >= 0).all(axis=0)
        may_fall = np.isinf(reading.low[self._routes :]) & (weights <= 0).all(axis=0)
        return np.count_nonzero(weights[:, (may_rise | may_fall) & ~moves_goods], axis=1) > 0

    def _add_rows(self) -> None:
        """The model's rows, and those that keep a stock from giving what it lacks."""
        frame, layout, labels = self._frame, self._frame.layout, self._frame.system.stock_labels
        rows = self._expected(self._reading.rows)
        for form, name, is_met in zip(rows, self._reading.names, self._always_met(rows)):
            rewarded = np.flatnonzero((form[frame.shortages] > 0) & ~frame.chooses)
            if len(rewarded):
                raise UnsupportedError(
                    f"the constraint {name} is met more easily the more of {labels[rewarded[0]]!r} is short, so the "
                    "cost is not convex. Use RollingHorizon, or for a floor under the stock min_inventory"
                )
            follows_state = form[frame.decisions : -1].any() or form[frame.shortages].any()
            self._add(form, Slack(name, _MUST_HOLD, True) if follows_state and not is_met else None)
        backlogs = self._state(layout.backlogs)
        for stock in np.flatnonzero(layout.drawn):
            slack = Slack(f"the outflow of {labels[stock]!r}", _MUST_HOLD) if layout.fed[stock] else None
            self._add(self._supplies[stock] + backlogs[stock], slack)
        for stock in np.flatnonzero(frame.chooses):
            self._add(self._mean[stock] * self._one + backlogs[stock] - self._short[stock], None)

    def _limits(self) -> Iterator[tuple[Array, Slack]]:
        """Floors and ceilings. Under random demand they hold for the stock that is expected when an order arrives."""
        frame, layout, position = self._frame, self._frame.layout, self._supplies.copy()
        ahead = np.where(frame.certain, layout.folded, frame.shortest)
        for later in range(1, int(np.max(ahead - layout.folded, initial=0)) + 1):
            position += self._due(layout.folded + later) * (layout.folded + later <= ahead)[:, None]
        yield from self._end_floors(position, ahead)
        for stock, label in enumerate(frame.system.stock_labels):
            if (t := frame.period(self._t + ahead[stock])) is None:
                continue
            reachable = t >= frame.first[stock]
            if layout.customers[stock] and np.isfinite(frame.allowed[stock, t]):
                form = frame.allowed[stock, t] * self._one - self._short[stock]
                yield form, Slack(f"the demand for {label!r}", _MUST_HOLD)
            floor = max(frame.floors[stock, t], self._readings[t].floors[stock]) if reachable else -np.inf
            for sign, limit in ((1, floor), (-1, self._readings[t].ceilings[stock])):
                if np.isinf(limit) or (sign > 0 and layout.loses[stock] and limit <= 0):
                    continue
                law, lost = frame.law(stock, self._t, ahead[stock] + 1), layout.loses[stock] * self._short[stock]
                form = position[stock] + lost - (limit + law.mean) * self._one
                if layout.loses[stock] and frame.kinked[stock]:
                    form = position[stock] - law.supply_leaving(limit) * self._one
                if ahead[stock] > layout.folded[stock]:
                    frame.hedged.add(stock)
                yield sign * form, Slack(f"the stock of {label!r}", self._floor_penalty if sign > 0 else _KNOWN_LIMIT)

    @property
    def _floor_penalty(self) -> float:
        return _KNOWN_LIMIT if self._frame.certain.all() else _RANDOM_FLOOR

    def _end_floors(self, position: Array, ahead: Array) -> Iterator[tuple[Array, Slack]]:
        """Soft targets end the horizon at their quantiles, each by itself or in the aggregate."""
        frame, system = self._frame, self._frame.system
        for data, stocks in () if system.endless else zip(system.data, system.site_stocks):
            soft = stocks.start + np.flatnonzero(data.soft & (frame.first[stocks] < system.periods))
            pooled = data.aggregate and len(set(ahead[soft])) == 1
            frame.hedged.update(soft[(ahead > frame.layout.folded)[soft] | (data.aggregate and not pooled)].tolist())
            forms = []
            for stock in soft[self._t + ahead[soft] == system.periods - 1]:
                item = stock - stocks.start
                quantile = data.demands[item].after(self._t).quantile(data.level[item, -1], ahead[stock] + 1)[-1]
                forms.append((data.end_weight[item] if pooled else 1.0) * (position[stock] - quantile * self._one))
            for form in [np.sum(forms, axis=0)] if pooled and forms else forms:
                yield form, Slack("the stock at the end", self._floor_penalty)

    def _constant(self) -> float:
        frame, own = self._frame, self._reading.cost
        constant = own.constant[0] + own.figures[0, FIGURES.index("sales")] @ self._mean
        for stock, folded in enumerate(frame.layout.folded):
            if (t := frame.period(self._t + folded)) is not None:
                constant += frame.weights[2][stock, t] * frame.means[stock, t]
        return float(constant)

    def _cost(self) -> tuple[Array, list[Law]]:
        frame, layout = self._frame, self._frame.layout
        settled, _, by_shortage = self._split(self._reading.cost._replace(constant=np.zeros(1)))
        cost, laws = (settled + by_shortage @ self._short)[0], []
        cost[-1] -= self._reading.cost.figures[0, FIGURES.index("inventory")] @ self._mean
        for stock, folded in enumerate(layout.folded):
            t = frame.period(self._t + folded)
            laws.append(frame.law(stock, self._t, 1 if t is None else folded + 1))
            if t is not None:
                on_net, on_shortage, _ = (table[stock, t] for table in frame.weights)
                cost += on_net * self._supplies[stock] + on_shortage * layout.customers[stock] * self._short[stock]
                cost[-1] -= on_net * laws[-1].mean
        rewarded = np.flatnonzero((cost[frame.shortages] < -1e-12 * np.abs(cost[:-1]).max()) & ~frame.chooses)
        if len(rewarded):
            raise UnsupportedError(
                f"in period {self._t + 1} a shortage of {frame.system.stock_labels[rewarded[0]]!r} earns more than it "
                "costs, through salvage_value or a charge, so the cost is not convex. Use RollingHorizon"
            )
        cost[frame.shortages] = np.where(frame.chooses, cost[frame.shortages], np.maximum(cost[frame.shortages], 0))
        return cost, laws

    def _next_state(self) -> tuple[Array, Array, Array]:
        frame, layout, stocks = self._frame, self._frame.layout, np.arange(len(self._mean))
        # A last row takes what is written to the place -1.
        after, by_demand, by_shortage = (np.zeros((layout.size + 1, n)) for n in (self._width, *[len(stocks)] * 2))
        after[stocks], after[layout.openings] = self._supplies + self._due(layout.folded + 1), self._supplies
        for places in (stocks, layout.openings):
            by_demand[places, stocks], by_shortage[places, stocks] = -1, layout.loses & layout.customers
        for ahead in range(1, layout.due.shape[1]):
            after[layout.due[:, ahead]] = self._due(np.full(len(stocks), ahead + 1))
        by_shortage[layout.backlogs, stocks] = 1
        places = layout.carried
        after[places], by_demand[places], by_shortage[places] = self._split(self._terms("carried"))
        waiting = np.flatnonzero(by_shortage[places].any(axis=0) & ~layout.loses & ~frame.chooses)
        if len(waiting):
            raise UnsupportedError(
                f"a DynamicPolicy cannot carry the backlog of {frame.system.stock_labels[waiting[0]]!r}, which is not "
                "linear in demand. Carry its inventory, or use RollingHorizon"
            )
        after += (by_shortage * frame.chooses) @ self._short
        return after[:-1], by_demand[:-1], (by_shortage * frame.kinked)[:-1]

    def widened(self, forms: Array, slacks: int) -> Array:
        """Forms with columns for so many slacks."""
        return np.insert(forms, [self._frame.decisions] * slacks, 0.0, axis=-1)

    def stage(self, slacks: int) -> Stage:
        """The stage, with columns for so many slacks. They cost nothing yet."""
        frame, system = self._frame, self._frame.system
        low, high = np.zeros((2, frame.decisions + slacks))
        low[self._columns], high[self._columns] = self._reading.low, self._reading.high
        too_late = np.flatnonzero(system.in_time(self._t, np.ones((self._routes, 1))) == 0)
        low[too_late] = high[too_late] = 0
        high[frame.shortages[frame.layout.customers]] = np.inf
        used = np.arange(len(self._soft))
        rows = self.widened(np.reshape([*self._soft, *self._hard], (-1, self._width)), slacks)
        rows[used, frame.decisions + used], high[frame.decisions + used] = 1, np.inf
        (cost, charged), (after, by_demand, by_shortage) = self._cost(), self._next_state()
        cost, supplies, after = (self.widened(forms, slacks) for forms in (cost, self._supplies, after))
        return Stage(cost, low, high, rows, supplies, charged, self._demands, after, by_demand, by_shortage)
