"""The terms of transport: the spot rate, and contracts beside it."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_stochplan._checks import (
    Array,
    Numbers,
    assign,
    distinct,
    is_sequence,
    known,
    label,
    limit,
    members,
    number,
    profile,
    spread,
    whole,
)
from pyomo_stochplan._tolerances import NOTHING, TRUCK_ERROR
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.costs import PiecewiseCost
from pyomo_stochplan.problems.items import ByItem, by_item, knowing_items


class Terms(NamedTuple):
    """Any contract, for each unit of its quantity and each period."""

    upfront: Array
    """Paid whether it is used or not."""
    included: Array
    """What may then be shipped at no further cost."""
    optional: Array
    """What more may be shipped, at `exercise` a unit."""
    exercise: Array


@dataclass(frozen=True)
class Contract(ABC):
    """What the three kinds of contract share."""

    _: KW_ONLY
    quantity: float | None = None
    min_quantity: float = 0
    max_quantity: float | None = None
    signing_cost: float = 0
    periods: Sequence[int] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        of = f"of {type(self).__name__}" + ("" if self.name is None else f" {label(self.name, 'name')!r}")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name.endswith("price"):
                assign(self, **{field.name: profile(value, f"{field.name} {of}")})
            elif field.name not in ("name", "periods") and not (value is None and field.default is None):
                assign(self, **{field.name: number(value, f"{field.name} {of}")})
        if self.periods is not None:
            if not is_sequence(self.periods):
                raise InputError(f"periods {of} must be a list of period numbers, not {self.periods!r:.60}")
            assign(self, periods=tuple(sorted({whole(t, f"a period {of}", minimum=1) for t in self.periods})))
        if self.max_quantity is not None and max(self.min_quantity, self.quantity or 0) > self.max_quantity:
            raise InputError(f"quantity and min_quantity {of} must not exceed its max_quantity")
        if self.quantity and self.quantity < self.min_quantity:
            raise InputError(f"quantity {of} is below its min_quantity")
        if self.quantity is None and self.max_quantity is None and (self.signing_cost or self.min_quantity):
            raise InputError(f"a signing_cost or min_quantity {of} needs a max_quantity")

    @abstractmethod
    def _rates(self, periods: int) -> tuple[Array, float, float, Array]:
        """The fields of `Terms`, as if the contract ran in every period."""

    def _price(self, field: str, periods: int) -> Array:
        return spread(getattr(self, field), periods, f"{field} of {type(self).__name__}")

    def _terms(self, periods: int) -> Terms:
        if self.periods and self.periods[-1] > periods:
            raise InputError(f"a {type(self).__name__} runs in period {self.periods[-1]}, after the last, {periods}")
        runs = np.ones(periods) if self.periods is None else np.isin(np.arange(1, periods + 1), self.periods) * 1.0
        upfront, included, optional, exercise = self._rates(periods)
        return Terms(upfront * runs, included * runs, optional * runs, exercise)


@dataclass(frozen=True)
class FixedCommitment(Contract):
    """Pay for `quantity` units of transport in each period, used or not.

    Args:
        price: For each committed unit and period.
        quantity: The size of a contract that is held. With `None` it is on the menu, and the model chooses its size.
        min_quantity: The least size at which it can be signed.
        max_quantity: The greatest size at which it can be signed.
        signing_cost: Paid once, if it is signed.
        periods: The periods in which it runs; all by default.
        name: Its name in results; by default its kind and its place in the list.
    """

    price: Numbers

    def _rates(self, periods: int) -> tuple[Array, float, float, Array]:
        return self._price("price", periods), 1.0, 0.0, np.zeros(periods)


@dataclass(frozen=True)
class CapacityOption(Contract):
    """Reserve `quantity` units of transport in each period, and pay more for those that are used.

    It takes the keywords of `FixedCommitment`.

    Args:
        reservation_price: For each reserved unit and period.
        exercise_price: For each unit that is used.
    """

    reservation_price: Numbers
    exercise_price: Numbers

    def _rates(self, periods: int) -> tuple[Array, float, float, Array]:
        return self._price("reservation_price", periods), 0.0, 1.0, self._price("exercise_price", periods)


@dataclass(frozen=True)
class FlexibleCommitment(Contract):
    """Ship up to (1 + flexibility) `quantity` in each period, and pay for at least (1 - flexibility) `quantity`.

    It takes the keywords of `FixedCommitment`.

    Args:
        price: For each unit that is paid for.
        flexibility: Half the width of the band, as a share of the quantity, from 0 to 1.
    """

    price: Numbers
    flexibility: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flexibility > 1:
            raise InputError(f"flexibility is a share of the quantity, from 0 to 1, not {self.flexibility:g}")

    def _rates(self, periods: int) -> tuple[Array, float, float, Array]:
        price = self._price("price", periods)
        return price * (1 - self.flexibility), 1 - self.flexibility, 2 * self.flexibility, price


@dataclass(frozen=True)
class Shipping:
    """The cost and limits of moving goods. The three costs add up to the spot rate, paid on what no contract carries.

    Args:
        fixed_cost: For each period with a shipment, or for each truck if there is a `truck_size`.
        unit_cost: For each unit. It may be a dict that names every item on the lane.
        cost: A tariff on the room that the period's goods take together.
        lead_time: Whole periods on the way. Goods on the way pay no holding cost.
        capacity: The most that can leave in a period, under contract or not.
        truck_size: What one truck carries.
        contracts: Contracts that are held, or on the menu.
        usage: The room that a unit takes, which `cost`, `capacity`, `truck_size` and contracts count. In a dict by
            item, a missing item takes 1.
    """

    fixed_cost: Numbers = 0
    unit_cost: ByItem = 0
    cost: PiecewiseCost | None = None
    lead_time: int = 0
    capacity: Numbers | None = None
    truck_size: float | None = None
    contracts: Sequence[Contract] = ()
    usage: float | Mapping[str, float] = 1

    def __post_init__(self) -> None:
        assign(
            self,
            fixed_cost=profile(self.fixed_cost, "fixed_cost of shipping"),
            unit_cost=by_item(self.unit_cost, profile, "unit_cost of shipping"),
            usage=by_item(self.usage, partial(number, positive=True), "usage of shipping"),
            lead_time=whole(self.lead_time, "lead_time of shipping"),
            capacity=limit(self.capacity, "capacity of shipping"),
            contracts=members(self.contracts, Contract, "contracts"),
        )
        if self.cost is not None and not isinstance(self.cost, PiecewiseCost):
            raise InputError(f"cost of shipping must be a PiecewiseCost, not {self.cost!r:.60}; or use unit_cost")
        if self.truck_size is not None:
            assign(self, truck_size=number(self.truck_size, "truck_size", positive=True))
        distinct(contract_names(self), "contracts")


def contract_names(shipping: Shipping) -> list[str]:
    """Each contract's name in results."""
    return [c.name or f"{type(c).__name__} {place}" for place, c in enumerate(shipping.contracts, 1)]


def _for_each_item(value: Any, items: Sequence[str], field: str, default: float | None) -> list[Any]:
    if not isinstance(value, Mapping):
        return [value] * len(items)
    for name in value:
        known(name, items, field, "item")
    missing = [item for item in items if item not in value]
    if missing and default is None:
        raise InputError(f"{field} has no value for item {missing[0]!r}: give it one, or leave it off the lane")
    return [value.get(item, default) for item in items]


class ShippingData:
    """The terms of shipping as arrays over the periods `start + 1 .. stop` of a horizon.

    Attributes:
        unit_cost: By item and period.
        usage: By item, the room that a unit takes.
    """

    def __init__(
        self, shipping: Shipping, items: Sequence[str], horizon: int, start: int = 0, stop: int | None = None
    ) -> None:
        if not isinstance(shipping, Shipping):
            raise InputError(f"shipping must be a Shipping, not {shipping!r:.60}")
        span = slice(start, stop)
        self.shipping, self.lead = shipping, shipping.lead_time
        self.fixed_cost = spread(shipping.fixed_cost, horizon, "fixed_cost of shipping")[span]
        rates = _for_each_item(knowing_items(shipping, set(items)).unit_cost, items, "unit_cost of shipping", None)
        self.unit_cost = np.array([spread(rate, horizon, "unit_cost of shipping")[span] for rate in rates])
        self.usage = np.array(_for_each_item(shipping.usage, items, "usage of shipping", 1.0))
        self.capacity = spread(shipping.capacity, horizon, "capacity of shipping")[span]
        self.contracts = dict(zip(contract_names(shipping), shipping.contracts))
        self.terms = {name: Terms(*(a[span] for a in c._terms(horizon))) for name, c in self.contracts.items()}

    @property
    def stationary(self) -> bool:
        rows = [self.fixed_cost, *self.unit_cost, self.capacity, *(row for t in self.terms.values() for row in t)]
        return all((row == row[0]).all() for row in rows)

    def trucks(self, spot: Array, volume: Array | None = None) -> Array:
        """How often the fixed cost is paid, for the part of a `volume` that goes at the spot rate; by default all."""
        if not (size := self.shipping.truck_size):
            return (spot > NOTHING) * 1.0
        largest = np.max(spot if volume is None else volume, initial=0)
        return np.ceil((spot - min(TRUCK_ERROR * size, max(TRUCK_ERROR * largest, NOTHING))) / size).clip(0) + 0.0

    @property
    def has_one_rate(self) -> bool:
        """Whether a unit of room costs the same whichever item fills it."""
        rates = self.unit_cost / self.usage[:, None]
        return bool((rates == rates[0]).all())

    def load_cost(self, spot: Array, periods: slice = slice(None), volume: Array | None = None) -> Array:
        """The fixed cost and the tariff, for the room that goes at the spot rate in each period."""
        tariff = self.shipping.cost(spot) if self.shipping.cost else 0.0
        return self.fixed_cost[periods] * self.trucks(spot, volume) + tariff

    def cheapest(self, flow: Array, periods: slice = slice(None)) -> Array:
        """The cost of flows of shape (..., items, periods), shared at least cost between contracts and the spot rate.

        The contracts take the items that are dearest for their room. Both parts are piecewise linear, so the best split
        is at a breakpoint of one, or at a full truck next to that.
        """
        room, rates = self.usage[:, None] * flow, self.unit_cost[:, periods] / self.usage[:, None]
        volume = room.sum(axis=-2)
        if not self.contracts:
            return (rates * room).sum(axis=-2) + self.load_cost(volume, periods)
        if self.has_one_rate:
            room, rates = volume[..., None, :], rates[:1]
        by_rate = np.argsort(rates, axis=0, kind="stable")
        room = np.take_along_axis(room, np.broadcast_to(by_rate, room.shape), -2)
        rates, filled = np.take_along_axis(rates, by_rate, 0), room.cumsum(axis=-2)
        held = [(contract.quantity or 0.0, self.terms[name]) for name, contract in self.contracts.items()]
        upfront = sum(size * terms.upfront[periods] for size, terms in held)
        included = sum(size * terms.included[periods] for size, terms in held)
        prices = np.array([0 * included, *(terms.exercise[periods] for _, terms in held)])
        widths = np.array([included, *(size * terms.optional[periods] for size, terms in held)])
        order = np.argsort(prices, axis=0, kind="stable")
        prices, widths = np.take_along_axis(prices, order, 0), np.take_along_axis(widths, order, 0)
        ends = widths.cumsum(axis=0)
        tariff_points = self.shipping.cost.breakpoints if self.shipping.cost else ()
        splits = [
            *np.moveaxis(filled, -2, 0),
            *(volume - end for end in ends),
            *(0 * volume + point for point in (0, *tariff_points)),
        ]
        if size := self.shipping.truck_size:
            splits += [size * rounded(split / size) for split in splits for rounded in (np.floor, np.ceil)]
        best = np.full(volume.shape, np.inf)
        for split in splits:
            spot = np.clip(split, np.maximum(volume - ends[-1], 0), volume)
            carried = sum(p * np.clip(volume - spot - (end - w), 0, w) for p, w, end in zip(prices, widths, ends))
            by_unit = (rates * np.clip(spot[..., None, :] - (filled - room), 0, room)).sum(axis=-2)
            best = np.minimum(best, carried + by_unit + self.load_cost(spot, periods, volume))
        return best + upfront
