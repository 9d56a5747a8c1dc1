"""What a problem uses, and what a fast path supports.

A feature is a field of one of the classes that problems are made of, named as in `"Item.components"`. A problem uses
it wherever it differs from its default. A kernel, a rule or an evaluator lists the features that it has decided about,
and steps aside for all others. So a new field is refused until somebody teaches it, and is never ignored.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_stochplan.problems.chain import Lane, NetworkProblem, SupplyChain
from pyomo_stochplan.problems.items import Item, Resource, Source
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.shipping import Shipping
from pyomo_stochplan.problems.two_stage import Stage, TwoStageProblem

PLANNING = (PlanningProblem, Item, Source, Resource)
TWO_STAGE = (TwoStageProblem, Stage, Shipping)
NETWORK = (*PLANNING, *TWO_STAGE, SupplyChain, Lane)
"""The classes that each kind of problem is made of."""

_LABELS = ("name", "calendar")
"""These fields only label results, so no path needs to decide about them."""


def features_of(*classes: type) -> frozenset[str]:
    """The names of all the features of some classes."""
    return frozenset(
        f"{kind.__name__}.{field.name}"
        for kind in classes
        for field in dataclasses.fields(kind)
        if field.name not in _LABELS
    )


def named(**fields_by_class: str) -> frozenset[str]:
    """Features from the names of their fields, as in `named(Item="demand holding_cost")`."""
    return frozenset(f"{kind}.{field}" for kind, fields in fields_by_class.items() for field in fields.split())


CORE = named(
    PlanningProblem="periods items sources resources holding strategy terminal",
    Item="demand holding_cost service backorder_cost initial_inventory receipts final_inventory max_inventory "
    "components",
    Source="items unit_cost capacity usage lead_time setup_cost setup_time min_lot lot_multiple overtime_cost "
    "overtime_limit capacity_cost",
    Resource="capacity usage sources",
    TwoStageProblem="demand first second shipping inbound_holding_cost service periods inbound_initial_inventory",
    Stage="capacity unit_cost holding_cost initial_inventory",
    Shipping="fixed_cost unit_cost cost lead_time capacity truck_size contracts",
    SupplyChain="sites lanes",
    Lane="origin destination shipping items in_transit",
)
"""The features of making and shipping with a backlog, which every path knows. A new field does not belong here."""


SELLING = named(Item="price lost_sale_cost salvage_value min_inventory")
FREIGHT = named(Shipping="usage")
CUSTOMIZE = named(PlanningProblem="customize", TwoStageProblem="customize", SupplyChain="customize")


def _parts(problem: NetworkProblem) -> Iterator[tuple[object, ...]]:
    """The objects that a problem is made of, in groups of one class."""
    yield (problem,)
    if isinstance(problem, PlanningProblem):
        yield from (tuple(problem.items), tuple(problem.sources), tuple(problem.resources))
    elif isinstance(problem, TwoStageProblem):
        yield from ((problem.first, problem.second), (problem.shipping,))
    else:
        yield from (tuple(problem.lanes), tuple(lane.shipping for lane in problem.lanes))
        for site in problem.sites.values():
            yield from _parts(site)


def default_of(field: dataclasses.Field[Any]) -> object:
    """A field's default value, or `dataclasses.MISSING`."""
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _in_words(part: object, field: str) -> str:
    if isinstance(part, Item | Source | Resource):
        return f"{type(part).__name__.lower()} {part.name!r} has `{field}`"
    return f"the {type(part).__name__} has `{field}`"


@dataclass(frozen=True)
class Support:
    """What one fast path has decided about each feature.

    Attributes:
        classes: The classes of which the problems that it is given are made.
        supported: The features that it honours, under conditions that it checks itself.
        refused: The features that make it step aside. It does so too for those that are in neither set.
    """

    classes: tuple[type, ...]
    supported: frozenset[str]
    refused: frozenset[str] = frozenset()

    def first_unsupported(self, parts: Sequence[object]) -> tuple[object, str] | None:
        """The first of some objects of one class that uses a field which the path does not support, and that field."""
        if (kind := next((kind for kind in NETWORK if parts and isinstance(parts[0], kind)), None)) is None:
            return None
        for field in dataclasses.fields(kind):
            if field.name not in _LABELS and f"{kind.__name__}.{field.name}" not in self.supported:
                default = default_of(field)
                for part in parts:
                    if getattr(part, field.name) != default:
                        return part, field.name
        return None

    def obstacle(self, problem: NetworkProblem) -> str:
        """In words, the first feature of a problem that the path does not support; empty if there is none."""
        found = next(filter(None, map(self.first_unsupported, _parts(problem))), None)
        return _in_words(*found) if found else ""

    @property
    def undecided(self) -> frozenset[str]:
        """The features that are in neither set. A test demands that there be none."""
        return features_of(*self.classes) - self.supported - self.refused
