"""A compiled Pyomo model as a `Plant`.

All numbers are read from the program, so whatever the user has changed is honoured. The rows that an intact item owns
are left to the kernels. Every other row is a shared row, and every other variable is an extra.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import CANCELLATION, SAME, SUM_ERROR
from pyomo_stochplan.engine.program import Program
from pyomo_stochplan.solving.decomposition.driver import Ties
from pyomo_stochplan.solving.decomposition.inputs.bill import echelon_limits, net_of_parents
from pyomo_stochplan.solving.decomposition.inputs.block_layout import BlockLayout, Linear, at, intact_items, lot_limits
from pyomo_stochplan.solving.decomposition.inputs.entries import Entries, numbered
from pyomo_stochplan.solving.decomposition.plant import Extras, Plant, PlantPlan, Rows
from pyomo_stochplan.solving.step_aside import StepAside, Undecided


def _take_out_constants(linear: Linear, stock: Array) -> None:
    """Move the columns whose bounds meet to the right-hand sides, but for those of stock."""
    new = (linear.low == linear.high) & ~linear.constant & ~stock
    if new.any():
        moved = linear.matrix @ np.where(new, linear.low, 0.0)
        linear.row_low, linear.row_high = linear.row_low - moved, linear.row_high - moved
        linear.matrix.data[new[linear.matrix.indices]] = 0
        linear.matrix.eliminate_zeros()
        linear.constant |= new


def _rows_to_bounds(linear: Linear, kept: Array, quantity: Array) -> None:
    """Turn rows of one variable into its bounds. One that limits an order but allows it stays, to get a price."""
    rows = np.flatnonzero((np.diff(linear.matrix.indptr) == 1) & ~kept)
    entry = linear.matrix.indptr[rows]
    column, weight = linear.matrix.indices[entry], linear.matrix.data[entry]
    low, high = np.sort([linear.row_low[rows] / weight, linear.row_high[rows] / weight], axis=0)
    turned = ~quantity[column] | (high <= 0) | (low == high)
    np.maximum.at(linear.low, column[turned], low[turned])
    np.minimum.at(linear.high, column[turned], high[turned])
    linear.row_low[rows[turned]], linear.row_high[rows[turned]] = -np.inf, np.inf
    linear.matrix.data[entry[turned]] = 0
    linear.matrix.eliminate_zeros()
    whole = linear.integer
    linear.low[whole], linear.high[whole] = (
        np.ceil(linear.low[whole] - SUM_ERROR),
        np.floor(linear.high[whole] + SUM_ERROR),
    )


def _hold_useless(linear: Linear, candidates: Array) -> None:
    """Hold at its lower bound each candidate column that neither the cost nor a row would like to be larger."""
    found = linear.matrix.tocoo()
    helps = np.isfinite(np.where(found.data > 0, linear.row_low[found.row], linear.row_high[found.row]))
    useless = candidates & (linear.cost >= 0) & np.isfinite(linear.low) & (linear.low <= linear.high)
    useless[found.col[helps]] = False
    linear.high[useless] = linear.low[useless]


def _marked(size: int, *tables: Array) -> Array:
    """Whether each number below `size` is in one of the tables."""
    marks = np.zeros(size + 1, dtype=bool)
    for table in tables:
        marks[table] = True
    return marks[:-1]


def _simplified(program: Program, layout: BlockLayout) -> Linear:
    n, rows = program.columns, program.matrix.shape[0]
    low, high, matrix = program.low.copy(), program.high.copy(), program.matrix.tocsr(copy=True)
    matrix.eliminate_zeros()
    linear = Linear(matrix, program.cost, program.integer, low[:n], high[:n], low[n:], high[n:], np.zeros(n, bool))
    stock, kept = _marked(n, layout.inventory), _marked(rows, layout.balance, layout.within_capacity)
    for _ in range(3):  # a closed order frees its set-up, which may then be held
        _take_out_constants(linear, stock)
        _rows_to_bounds(linear, kept, _marked(n, layout.production))
        _hold_useless(linear, _marked(n, layout.setup))
    _take_out_constants(linear, stock)
    noise = SAME * (abs(program.matrix) @ np.abs(np.where(linear.constant, linear.low, 0.0)))
    unmet = (np.diff(matrix.indptr) == 0) & ((linear.row_low > noise) | (linear.row_high < -noise))
    if unmet.any() or (linear.low > linear.high).any():
        raise Undecided("the model's bounds contradict each other")
    return linear


class ModelPlant:
    """The plant of a model, and the way back from its plans to the model's variables.

    Attributes:
        plant: The plant, to which `with_bill` must still add the `components`.
        components: The bill of materials.
        intact: By item of the sites, whether the plant has it as an item. Otherwise its variables are extras.
        origin: By shared row, the program's row that it stands for; -1 if it stands for a bound.
        sign: By shared row, -1 if it is that row turned round, and else 1.
        target: By item of the plant and period, the supply that its `service` row asks for.
    """

    def __init__(self, program: Program, layout: BlockLayout) -> None:
        self._program, self.layout = program, layout
        self._linear = linear = _simplified(program, layout)
        limits = lot_limits(layout, linear)
        self.intact = intact = intact_items(layout, linear, limits)
        self._routes = routes = intact[layout.route_item]
        if not routes.any():
            raise StepAside("no item of the model's blocks has kept its own constraints as they were built")
        place = np.cumsum(intact) - 1
        for parent, part, _ in layout.components:
            may_go_short = (layout.backlog[part] >= 0).any() or np.isinf(linear.low[layout.inventory[part]]).any()
            if not (intact[parent] and intact[part]) or may_go_short:
                raise StepAside("an item in the bill of materials has flows or constraints that were changed")
        self.components = [(int(place[parent]), int(place[part]), q) for parent, part, q in layout.components]

        production, setup = layout.production[routes], layout.setup[routes]
        self._quantity = np.where(at(linear.constant, production, True), -1, production)
        self._setup = np.where(at(linear.constant, setup, True) | (self._quantity < 0), -1, setup)
        self._stock = layout.inventory[intact]
        self._unordered = -linear.row_low[layout.balance[intact]].cumsum(axis=1)
        of_items = self._quantity, self._setup, self._stock, layout.backlog[intact], layout.offered[intact]
        self._extras = np.flatnonzero(~_marked(len(linear.cost), *of_items) & ~linear.constant)
        service = at(program.low[len(linear.cost) :], layout.service[intact], -np.inf)
        self.target = self._supply_for(service)
        self.plant = self._limited(self._plant(place[layout.route_item[routes]], limits[routes]))

    def _supply_for(self, stock: Array) -> Array:
        """The supply that gives some net stock. A rounding error must not call for an order."""
        supply = stock - self._unordered
        noise = CANCELLATION * np.maximum.accumulate(np.abs(self._unordered), axis=1)
        return np.where(np.abs(supply) <= noise, 0.0, supply)

    def _shared(self, most: Array, limits: Array) -> tuple[sparse.csr_array, Array, Array]:
        """The shared rows over the program's columns, as upper limits and equalities.

        A big M is left out if no lot that is worth making, which is `most`, could exceed it. Where a row rewards making
        more, that can only lower the bound, and the plan is checked against the program in any case.
        """
        linear, layout, intact = self._linear, self.layout, self.intact
        count, lengths = linear.matrix.shape[0], np.diff(linear.matrix.indptr)
        big_m_rows = layout.needs_setup[self._routes]
        alone = (at(lengths, big_m_rows, 0) == 1) & (self._quantity >= 0) & (self._setup < 0)
        idle = np.where(alone, at(linear.row_high, big_m_rows, 0.0), np.nan_to_num(limits, nan=-1.0)) >= most * (
            1 - SUM_ERROR
        )
        owned = [
            table[intact]
            for table in (layout.balance, layout.covers_deficit, layout.within_stock, layout.stays_offered)
        ]
        shared = ~_marked(count, *owned, big_m_rows[idle]) & (lengths > 0)

        ordered = self._quantity >= 0
        bounded = ordered & ((linear.low[self._quantity] > 0) | np.isfinite(linear.high[self._quantity]))
        columns = self._quantity[bounded]
        picks = Entries().add(numbered(columns), columns, 1.0).matrix(len(columns), len(linear.cost))
        matrix = sparse.vstack([linear.matrix[shared], picks], format="csr")
        low = np.append(linear.row_low[shared], np.where(linear.low[columns] > 0, linear.low[columns], -np.inf))
        high = np.append(linear.row_high[shared], linear.high[columns])
        upper, lower = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low) & (low != high))
        rows = np.append(upper, lower)
        self.sign = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        self.origin = np.append(np.flatnonzero(shared), np.full(len(columns), -1))[rows]
        return sparse.diags_array(self.sign) @ matrix[rows], np.append(high[upper], -low[lower]), (low == high)[rows]

    def _plant(self, route_item: Array, limits: Array) -> Plant:
        linear, stock, backlog = self._linear, self._stock, self.layout.backlog[self.intact]
        floor, terms = self._supply_for(linear.low[stock]), int((backlog >= 0).any())
        short_level = self._supply_for(np.zeros(stock.shape))[:, None][:, :terms]
        short_cost = at(linear.cost, backlog, 0.0)[:, None][:, :terms]
        wanted = np.where(short_cost > 0, short_level, 0.0).max(axis=(1, 2), initial=0.0)
        enough = np.maximum(floor.max(axis=1), wanted)
        lead, has_setup = self.layout.lead[self._routes], self.layout.has_setup[self._routes]
        least, total = echelon_limits(floor, enough, route_item, lead, self.components)
        reached = np.pad(np.maximum.accumulate(np.maximum(least, 0), axis=1), ((0, 0), (1, 0)))
        arrival = np.minimum(np.arange(stock.shape[1]) + lead[:, None], stock.shape[1])
        most = total[route_item, None] - reached[route_item[:, None], arrival]
        matrix, limit, equality = self._shared(most, limits)

        def of(table: Array) -> sparse.csc_array:
            return sparse.csc_array(
                matrix @ Entries().add(table, numbered(table), 1.0).matrix(len(linear.cost), table.size)
            )

        on_supply, extras, layout = of(stock), self._extras, self.layout
        of_others = [table[~self._routes] for table in (layout.production, layout.setup, layout.lots)]
        of_others += [table[~self.intact] for table in (layout.inventory, layout.backlog, layout.offered, layout.sales)]
        bounds = linear.cost[extras], linear.low[extras], linear.high[extras], linear.integer[extras]
        constants = float(linear.cost[linear.constant] @ linear.low[linear.constant])
        return Plant(
            route_item=route_item,
            lead=lead,
            has_setup=has_setup,
            unit_cost=at(linear.cost, self._quantity, 0.0),
            setup_cost=at(linear.cost, self._setup, 0.0),
            allowed=self._quantity >= 0,
            forced=has_setup[:, None] & (self._quantity >= 0) & (self._setup < 0),
            holding_cost=linear.cost[stock],
            floor=floor,
            ceiling=self._supply_for(linear.high[stock]),
            short_level=short_level,
            short_cost=short_cost,
            enough=enough,
            open_ended=np.zeros(len(enough), dtype=bool),
            rows=Rows(limit - on_supply @ self._unordered.ravel(), equality, Extras(of(extras), *bounds)),
            on_quantity=of(self._quantity),
            on_setup=of(self._setup),
            on_supply=on_supply,
            offset=self._program.offset + constants + float((linear.cost[stock] * self._unordered).sum()),
            of_master_items=_marked(len(linear.cost), *of_others)[extras],
        )

    def _limited(self, plant: Plant) -> Plant:
        """Guess a limit for each item of which a cost or a row may reward making more than is needed."""
        found, rewarded = plant.on_order.tocoo(), (plant.allowed & (plant.order_cost < 0)).flatten()
        rows, count = plant.rows, len(plant.rows.limit)
        # A row that sets a minimum for one order, with or without its set-up, can ask for no more than that.
        others = np.bincount(np.append(plant.on_supply.indices, rows.extras.matrix.indices), minlength=count)
        minimum = (np.bincount(found.row, minlength=count) + 2 * others == 1)[found.row] & (found.data < 0)
        minimum &= ~rows.equality[found.row] & (not self.components)
        asked = np.zeros(plant.allowed.size)
        most_asked = np.maximum(abs(plant.on_setup).sum(axis=1) - rows.limit, 0)
        np.maximum.at(asked, found.col[minimum], most_asked[found.row[minimum]] / -found.data[minimum])
        plant = replace(plant, enough=plant.enough + plant.by_item(asked.reshape(plant.allowed.shape).sum(axis=1)))
        rewarded[found.col[~minimum & ((found.data < 0) | rows.equality[found.row])]] = True
        open_ended = plant.by_item(rewarded.reshape(plant.allowed.shape).sum(axis=1)) > 0
        if self.components and (open_ended.any() or (plant.holding_cost < 0).any() or (plant.on_supply.data < 0).any()):
            raise StepAside("there are components, and a row or a cost rewards making more than is needed")
        guess = 2 * np.where(plant.enough > 0, plant.enough, plant.enough.mean() or 1.0)
        return replace(plant, enough=np.where(open_ended, guess, plant.enough), open_ended=open_ended)

    @property
    def has_only_targets(self) -> bool:
        """Whether every item is intact, and has no floor but that of its target."""
        targets = np.maximum.accumulate(np.maximum(self.target, 0), axis=1)
        return bool(self.intact.all() and (targets >= self.plant.floor).all())

    def ties(self) -> Ties:
        return [(at(weights, self._quantity, 0.0), weights[self._extras]) for weights in self._program.ties]

    def values(self, plan: PlantPlan) -> Array:
        """The value of each of the program's columns."""
        plant, layout = self.plant, self.layout
        stock = net_of_parents(plant, self.components, plan.quantity) + self._unordered
        x = np.append(np.where(self._linear.constant, self._linear.low, 0.0), 0.0)
        x[self._quantity], x[self._setup], x[self._stock], x[self._extras] = (
            plan.quantity,
            plan.setups,
            stock,
            plan.extras,
        )
        x[layout.offered[self.intact]], x[layout.backlog[self.intact]] = stock, np.maximum(-stock, 0)
        return np.where(self._program.integer, np.round(x[:-1]), x[:-1]) + 0.0
