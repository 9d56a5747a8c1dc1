"""How strongly the name of a column speaks for its holding the items, the quantities or the periods."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum

from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning, squeezed, without_unit, words

_ALSO_ITEMS = frozenset(
    {
        "art",
        "mat",
        "model",
        "ca",
        "lager",
        "lead",
        "max",
        "min",
        "target",
        "free",
        "hand",
        "balance",
        "safety",
        "scrap",
        "abc",
        "pro",
    }
)
"""Alone, these words are as likely to name a product, a customer or a region as to describe a column."""

_ALSO_IN_PRODUCTS = re.compile(
    "budget|holidays?|plan|promo|target|size|weight|free|return|multiple|share|growth|min(imum)?|max(imum)?|safety|lead"
    "|weather|traffic|marketing|advertising|value|used|count|volume|sale"
)
"""Products and seasons are often called by these words, as in `Budget`, `Pro plan` or `Used`."""


class Evidence(IntEnum):
    """What a name says about one role."""

    AGAINST = -1
    NONE = 0
    WEAK = 1
    GOOD = 2
    SURE = 3


def strongest(evidence: Mapping[int, Evidence], least: Evidence) -> list[int]:
    """The columns that share the best evidence, if that is at least `least`."""
    best = max([least, *evidence.values()])
    return [column for column, found in evidence.items() if found == best]


def for_item(text: str) -> Evidence:
    """`Product code` is sure, `Product` good, `Name` weak, and `Order number` or `Product line` speak against."""
    name = meaning(text)
    if text.casefold() in _ALSO_ITEMS:
        return Evidence.NONE
    is_stock_code = name.only("stock", "code", "item") and name.has("code", "item")
    if (
        is_stock_code
        or name.only("sku", "item", "code", "per")
        or (name.has("sku") and name.only("sku", "item", "line"))
    ):
        if name.has("sku") or (name.has("code") and name.has("item", "stock")) or name.has("stock"):
            return Evidence.SURE
        if name.has("item"):
            return Evidence.GOOD
        return Evidence.SURE if "unique" in text.casefold() else Evidence.WEAK
    if name.only("item", "sku", "code", "name", "per"):
        return Evidence.WEAK if not name.has("item", "sku") else Evidence.GOOD
    if name.has("item", "sku") and name.meanings <= {"item", "sku", "code", "name", "party", "per"}:
        return Evidence.WEAK if name.plain or name.last in ("item", "sku", "code") else Evidence.NONE
    return Evidence.AGAINST if name.meanings - {"place", "group", "code", "name", "line", "item"} else Evidence.NONE


def item_columns(names: Sequence[str], among: Iterable[int]) -> list[int]:
    """Those of some columns whose names speak best for their holding the items, with a code before a description."""
    best = strongest({column: for_item(names[column]) for column in among}, Evidence.WEAK)
    return sorted(best, key=lambda column: meaning(names[column]).has("name"))


def is_money(text: str) -> bool:
    """Whether the name is that of an amount of money, such as `Revenue`, `Sales value` or `Total (EUR)`."""
    name = meaning(text)
    is_value_of = name.has("sales", "document", "line") and name.has("amount")
    return (name.has("money", "currency") and not name.has("price")) or is_value_of


def for_quantity(text: str) -> Evidence:
    """`Qty` is sure, `Shipped` good, `Sales` weak since it may be money, and `Price` or `Stock qty` speak against."""
    name = meaning(text)
    is_pack_size = name.has("per") and name.has("pack", "unit", "bulk")
    if is_pack_size or name.has("money", "currency", "price", "stock", "driver", "figure", "open", "received"):
        return Evidence.AGAINST
    if name.has("quantity"):
        if name.has("amount") and "val" in text.casefold():
            return Evidence.AGAINST
        return Evidence.GOOD if name.has("pack") else Evidence.SURE
    if name.only("unit", "sales", "moved") and name.has("unit") and len(name.meanings) > 1:
        return Evidence.SURE
    if name.has("count") and name.only("count", "item", "unit"):
        return Evidence.GOOD if len(name.meanings) > 1 else Evidence.WEAK
    if name.has("moved", "bulk") and not name.has("party", "date"):
        return Evidence.WEAK if name.has("amount") or not name.plain else Evidence.GOOD
    if is_money(text):
        return Evidence.AGAINST
    if name.has("sales", "amount", "count") and name.last in ("sales", "amount", "count", "", *CALENDAR):
        return Evidence.WEAK
    if text.casefold() == "y":
        return Evidence.WEAK
    return Evidence.AGAINST if name.meanings else Evidence.NONE


def for_period(text: str) -> Evidence:
    """`Date` is sure, and `Order date` or `Week ending` good."""
    name = meaning(text)
    if squeezed(without_unit(text)) in (
        "date",
        "datum",
        "fecha",
        "data",
        "ds",
        "period",
        "periode",
        "t",
        "дата",
        "日期",
    ):
        return Evidence.SURE
    if (name.last == "date" or (name.plain and name.has("date"))) and not name.has("figure", "quantity"):
        return Evidence.GOOD
    if name.has("quantity", "moved", "money", "price", "stock", "figure", "driver", "item"):
        return Evidence.AGAINST
    if name.has("sales") and name.has("per"):
        return Evidence.AGAINST
    is_numbered = name.only("code", *CALENDAR) and name.has(*CALENDAR)
    return Evidence.GOOD if name.last in CALENDAR or is_numbered else Evidence.NONE


def is_attribute(text: str) -> bool:
    """Whether a name among those of items or periods is that of something else: `Price`, `Promo`, `MOQ`, `On hand`."""
    name = meaning(text)
    if text.casefold() in _ALSO_ITEMS:
        return False
    if name.plain:
        is_thing = name.last in ("item", "pack", "place", "day", "bulk")
        return name.has("money", "price", "stock", "driver", "figure") and not is_thing
    return name.last in ("money", "price")


def may_name_product(text: str) -> bool:
    """Whether a name that could describe a column is just as good a name for a product or a season."""
    has_such_word = any(map(_ALSO_IN_PRODUCTS.fullmatch, words(text)))
    return has_such_word and not meaning(text).has("money", "price", "stock", "quantity")


def is_sales(text: str) -> bool:
    """Whether the name plainly is that of a quantity sold, such as `Units`, `Shipped` or `Bolt sales`."""
    is_named = meaning(text).last in ("quantity", "sales", "moved") or meaning(text).has("quantity")
    return is_named and for_quantity(text) > Evidence.NONE and not may_name_product(text)


def is_identifier(text: str) -> bool:
    """Whether the name is that of a number which counts nothing, such as `Store ID` or `Invoice no`."""
    name = meaning(text)
    return name.has("code") and len(name.meanings) > 1 and name.only("code", "place", "party", "document", "line")


def describes(text: str) -> bool:
    """Whether a name says what its column holds, and so is not just an item's name."""
    return is_attribute(text) or (meaning(text).plain and text.casefold() not in _ALSO_ITEMS)
