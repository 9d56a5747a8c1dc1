"""Numbers as people write them. One decimal mark holds for a whole table, and the cells themselves say which."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pyomo_stochplan._checks import LARGEST, Array, choice, number
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.sheet import Cell, Percentage, Sheet
from pyomo_stochplan.files.wording import warn

UNLIMITED = "unlimited"
_DASHES = {"-", "--", "\u2013", "\u2014"}
"""Missing in statistical tables, and zero in a spreadsheet's accounting format."""
_BLANK = {"", "na", "n/a", "n.a.", "<na>", "nan", "null", "none"}
"""What stands for an empty cell. The other signs for a missing value, such as `#N/A`, may stand for a fault."""
_MISSING = {*_BLANK, *_DASHES, "*", "?", ".", "..", "#n/a", "missing"}
_PLAIN = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)} | {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
)
_CURRENCY = re.compile(
    r" ?(?:(?:US|R|A|C|NZ|HK)?\$|[€£¥₹₽₩₺]) ?|^(?:{0}) | (?:{0})$".format(
        r"EUR|USD|GBP|CHF|SEK|NOK|DKK|PLN|kr\.?|zł|Kč"
    )
)


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])(?:\d{{3}}(?P=gap))*\d{{3}}|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _readings(cell: Cell, percent: bool) -> tuple[float, float]:
    """The cell's value with a decimal point, and with a decimal comma; NaN where it has none."""
    if not isinstance(cell, str) or (cell.isascii() and cell.isdigit()):
        return float(cell), float(cell)
    if isinstance(cell, Percentage):
        return (cell.share, cell.share) if percent else (math.nan, math.nan)
    text, currencies = _CURRENCY.subn("", cell.translate(_PLAIN), count=1)
    if currencies and text in _DASHES:  # how the accounting format shows zero
        return 0.0, 0.0
    divisor = 1
    if percent and text.endswith("%"):
        text, divisor = text[:-1].rstrip(), 100
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    point, comma = (
        float(text.translate(_TO_FLOAT[mark])) / divisor + 0.0 if form.fullmatch(text) else math.nan
        for mark, form in _FORMS.items()
    )
    return point, comma


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return isinstance(cell, float) or not all(map(math.isnan, _readings(cell, percent=True)))


def has_currency(cell: Cell) -> bool:
    """Whether the cell is a number with a currency sign."""
    return isinstance(cell, str) and not cell.isdigit() and _CURRENCY.search(cell) is not None and is_number(cell)


def rough_value(cell: Cell) -> float:
    """The cell's likeliest value, or NaN. It serves to judge a column, and never to read one."""
    point, comma = _readings(cell, percent=True)
    return comma if math.isnan(point) else point


def is_missing(cell: Cell) -> bool:
    """Whether the cell is blank, or a usual sign for a missing value."""
    return str(cell).casefold() in _MISSING


def is_blank(cell: Cell) -> bool:
    """Whether the cell is empty, or says that it is."""
    return str(cell).strip().casefold() in _BLANK


def is_dash(cell: Cell) -> bool:
    """Whether the cell is a dash, which may mean zero or that a figure is missing."""
    return cell in _DASHES


def is_unlimited(cell: Cell) -> bool:
    """Whether the cell says that there is no limit."""
    return isinstance(cell, str) and cell.casefold() in (UNLIMITED, "no limit", "inf", "infinite", "\u221e")


def _markers(markers: Mapping[str, float | None] | None) -> dict[str, float]:
    if not isinstance(markers, Mapping | None):
        raise InputError(f"markers must be a dict such as {{'-': 0, 'tbd': None}}, not {markers!r:.60}")
    return {
        str(text).strip().casefold(): math.nan if value is None else number(value, f"markers[{text!r}]")
        for text, value in (markers or {}).items()
    }


def _decimal_mark(sheet: Sheet, point: Array, comma: Array) -> str:
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if only_point.any() and only_comma.any():
        sheet.fail(
            f"{sheet.at(only_point)} needs a decimal point, but {sheet.at(only_comma)} a decimal comma: "
            "write them all one way"
        )
    if not only_point.any() and not only_comma.any() and sheet.separator != ",":
        sheet.refuse(np.abs(point - comma) > 0, "may hold thousands or decimals: pass decimal='.' or decimal=','")
    return "," if only_comma.any() else "."


def read_numbers(sheet: Sheet, *, percent: bool = False) -> Array:
    """The cells as floats, with NaN for missing. A currency sign is passed over; with `percent`, 5% is 0.05."""
    decimal, marked = sheet.spelling.decimal, _markers(sheet.spelling.markers)
    unread, blank, dash = range(3)

    def read(cell: Cell) -> tuple[float, float, int]:
        text = str(cell).casefold()
        if text in marked:
            return marked[text], marked[text], blank
        if text in _MISSING:
            return math.nan, math.nan, dash if text in _DASHES else blank
        return *_readings(cell, percent), unread

    cells = sheet.map(read, [("point", float), ("comma", float), ("kind", np.int8)])
    mark = _decimal_mark(sheet, cells["point"], cells["comma"]) if decimal is None else decimal
    values = cells["point" if choice(mark, (".", ","), "decimal") == "." else "comma"].copy()
    if (bad := np.isnan(values) & (cells["kind"] == unread)).any():
        first = str(sheet.cells[sheet.codes[bad][0]])
        if first.startswith("="):
            sheet.refuse(bad, "is a formula without a saved value: open the file in a spreadsheet and save it")
        under = f" with decimal={mark!r}" if decimal and is_number(first) else ""
        sheet.refuse(
            bad, f"is not a number{under}: correct it, or pass markers={{{first!r:.60}: None}} if it is missing"
        )
    sheet.refuse(np.abs(values) > LARGEST, f"is larger than {LARGEST:g}")
    if (dashes := cells["kind"] == dash).any():
        first = str(sheet.cells[sheet.codes[dashes][0]])
        warn(f"{sheet.name}: {sheet.at(dashes)} was read as missing; if it means zero, pass markers={{{first!r}: 0}}")
    return values


def read_parameters(sheet: Sheet, dash_is_zero: Array | bool = False) -> Array:
    """A problem's figures, with NaN for a blank and for an object. `dash_is_zero` is by column.

    A blank stands for a default here, so a sign for a missing value, such as `#N/A`, is refused.
    """
    typed = np.full(sheet.codes.shape, np.nan) if sheet.typed_numbers is None else sheet.typed_numbers[sheet.codes]
    sheet.refuse(np.isinf(typed), "is not finite: write 'unlimited' for no limit")
    sheet.refuse(np.abs(typed) > LARGEST, f"is larger than {LARGEST:g}")
    texts = sheet.only_texts()
    if not texts.codes.any():
        return typed
    unclear = texts.map(lambda cell: is_missing(cell) and not is_blank(cell))
    unclear &= ~(texts.map(is_dash) & dash_is_zero)
    sheet.refuse(unclear, "is not a number: write the figure, or leave the cell blank")
    texts = replace(texts, spelling=sheet.spelling._replace(markers=dict.fromkeys(_DASHES, 0)))
    return np.where(np.isnan(typed), read_numbers(texts, percent=True), typed)
