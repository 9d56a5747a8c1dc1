"""The units that headings state, as `Setup time (min)` does. No figure is converted, so the units must agree."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.detect.vocabulary import meaning, without_unit, words
from pyomo_stochplan.files.wording import warn

TIME_UNITS = {
    "hour": "hrs?|hours?|stunden",
    "day": "d|days?|daily|tagen?|jours?|dias?|giorni|dagen",
    "week": "wks?|weeks?|weekly|wochen?|semaines?|semanas?|settimane|weken",
    "month": "mths?|months?|monthly|monat(?:en?)?|mois|mes(?:es)?|mesi|maanden",
    "quarter": "quarters?|quarterly",
    "year": "yrs?|years?|yearly|annum|annual|p a|jahr",
}
_UNITS = {
    "time": TIME_UNITS
    | {"hour": "h|std|hrs?|hours?|stunden?|heures?|horas?", "minute": "mins?|minut[eo][sn]?"}
    | {"second": "s|secs?|seconds?|sek|sekunden", "shift": "shifts?|schicht(?:en)?", "period": "periods?"},
    "money": {"euro": "€|eur|euros?", "dollar": r"\$|usd|dollars?", "pound": "£|gbp", "cent": "cents?|ct|pence"}
    | {code: code for code in ("chf", "jpy", "cny", "inr", "sek", "nok", "dkk", "pln", "czk", "cad", "aud")},
    "goods": {"piece": "units?|pcs?|pieces?|ea|each|items?|stk|stuck|qty", "kg": "kgs?|kilos?", "gram": "g|grams?"}
    | {"tonne": "t|tons?|tonnes?|tonnen", "litre": "l|litres?|liters?", "pound weight": "lbs?", "metre": "m|metres?"}
    | {pack: f"{pack}(?:e?s)?" for pack in ("case", "box", "carton", "pallet", "pack", "batch")},
}
"""For each kind of unit, the spellings of each one."""
_SCALE = re.compile(
    r"(?<![\d,.])0{3}(?:[,.']?000)*'?s?(?!\d)"
    r"|(?:[(\[/x\u00d7]|\b(?:in|per|pro|je|par|por|en)) ?10(?:[,.' ]?0)+s?(?![\d%])"
    r"|\b(?:hundreds|thousands?|millions?|billions?|dozens?|lakhs?|tsd|tausend|mio|mn|milliers|[ktm](?:eur|usd|gbp))\b"
    r"|(?:[(\[]|\bin )(?:[$€£] ?[km]|k ?[$€£]?|m[$€£])(?!\w)",
    re.IGNORECASE,
)
_OF_CAPACITY = ("capacity", "overtime_limit", "setup_time", "usage")
_OF_GOODS = ("mean", "sd", "demand", "min_lot", "lot_multiple")
_PER_UNIT = ("unit_cost", "holding_cost", "backorder_cost", "lost_sale_cost", "price", "salvage_value", "usage")


class Unit(NamedTuple):
    """A unit's kind, such as "time", and its name."""

    kind: str
    name: str


class Heading(NamedTuple):
    """A field's column: its name with any unit that stands below it, and the cell of that name."""

    field: str
    text: str
    cell: Sheet


def states_scale(text: str) -> bool:
    """Whether a heading or a title says that figures count thousands or the like, or are per hundred."""
    return _SCALE.search(text[:200]) is not None


def _unit(word: str) -> Unit | None:
    found = (
        Unit(kind, name) for kind, units in _UNITS.items() for name, spelt in units.items() if re.fullmatch(spelt, word)
    )
    return next(found, None)


def _stated(text: str) -> tuple[list[Unit], list[Unit], bool]:
    """The units before and after "per" in a heading, and whether it has words in brackets that are no known unit."""
    name = without_unit(text)
    after_name = re.search(
        r"(?i)[ _](?:in|per|pro)[ _].*|/.*|[ _](?!qty|case|pack|box|carton|batch)(?:[a-z]+|[$€£])$", name
    )
    if after_name and meaning(name).has("pack") and meaning(name).has("per"):  # `Units per case` counts units
        after_name = None
    units: list[list[Unit]] = [[], []]
    has_unknown = False
    for part, in_brackets in ((after_name[0] if after_name else "", False), (text[len(name) :], True)):
        side = 0
        for word in re.findall(r"[$€£/]|[^\W\d_]+", " ".join(part.casefold().split())):
            if word in ("/", "per", "pro", "je", "par", "por"):
                side = 1
            elif (unit := _unit("".join(words(word)) or word)) is not None:
                units[side].append(unit)
            else:
                has_unknown |= in_brackets and len(word) > 1 and not meaning(word).plain
    return units[0], units[1], has_unknown


def _claims(heading: Heading, has_usage: bool) -> Iterable[tuple[str, Unit]]:
    """What a heading says that the problem's money, goods and capacity are counted in."""
    field, cell = heading.field, heading.cell
    above, below, has_unknown = _stated(heading.text)
    if has_unknown:
        warn(f"{cell.name}: {heading.text!r} is taken as it stands, so it must be in the units of the other figures")
    per_time = [unit.name for unit in below if unit.kind == "time"]
    if per_time and field == "usage":
        cell.fail(f"{heading.text!r} is a rate, but usage is the capacity that one unit takes: give 1 / rate")
    if field in ("capacity", "mean", "sd") and {"hour", "minute", "second", "shift"} & {*per_time}:
        cell.fail(f"{heading.text!r} is per {per_time[0]}, but {field} is for a whole period: convert the column")
    for unit in above:
        if unit.kind == "money":
            yield "money", unit
        elif field in _OF_CAPACITY and unit.name != "period":
            yield "goods" if unit.kind == "goods" and not has_usage else "capacity", unit
        elif unit.kind == "goods" and (field in _OF_GOODS or field.endswith("_inventory")):
            yield "goods", unit
    for unit in below:
        if field == "overtime_cost" and unit.kind == "time":
            yield "capacity", unit
        elif field in _PER_UNIT and unit.kind == "goods" and unit.name != "piece":  # "per unit" fits any unit
            yield "goods", unit


def check_units(headings: list[Heading]) -> None:
    """Refuse a scale, and columns that count the same thing in different units."""
    first: dict[str, tuple[Unit, Heading]] = {}
    has_usage = any(heading.field == "usage" for heading in headings)
    for heading in headings:
        if states_scale(heading.text):
            heading.cell.fail(f"{heading.text!r} states a scale: write the figures out, and take it from the heading")
        for what, unit in _claims(heading, has_usage):
            other_unit, other = first.setdefault(what, (unit, heading))
            if unit != other_unit and other is not heading:
                where = "" if other.cell.name == heading.cell.name else f" ({other.cell.name})"
                heading.cell.fail(
                    f"{heading.text!r} counts {what} in {unit.name}s, but {other.text!r}{where} in {other_unit.name}s: "
                    "convert one of them, and change its heading"
                )
