"""Labels of periods. All the labels of a table are read together, so that the clear ones settle the others."""

from __future__ import annotations

import datetime
import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.numbers import is_missing
from pyomo_stochplan.files.cells.sheet import Cell, Sheet, without_accents

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz mrz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    short: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for short in (name, name[:3], name[:4])
    if short != "jui"
}
_TIME = re.compile(r"[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_S = r"[-/._ ]"
_YEAR, _SHORT_YEAR = r"(?P<y>(?:19|20)\d\d)", r"'?(?P<y>(?:19|20)?\d\d)"
_NAME, _DAY = r"(?P<name>[a-z]{3,10})\.?", r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_WEEK_WORD = "(?:w|wk|week|kw|cw|woche|sem|semaine|semana|settimana)"
_WEEK = rf"{_WEEK_WORD}[-. ]{{0,2}}(?P<w>\d\d?)"
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_YEAR}(?P<s>[-/._])(?P<m>\d\d?)(?P=s)(?P<d>\d\d?)",
        rf"{_YEAR}(?:[-/_]| ?m)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)[-/]{_YEAR}",
        rf"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?{_SHORT_YEAR}",
        rf"{_NAME}{_S}?{_SHORT_YEAR}",
        rf"{_YEAR}{_S}?{_NAME}(?:{_S}{_DAY})?",
        rf"{_DAY}{_S}?{_NAME},?{_S}?{_SHORT_YEAR}",
        rf"{_NAME}{_S}{_DAY},?{_S}{_SHORT_YEAR}",
        rf"{_YEAR}{_S}?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4]){_S}{_SHORT_YEAR}",
        rf"{_YEAR}{_S}?{_WEEK}",
        rf"{_WEEK},? ?{_S} ?{_SHORT_YEAR}",
        rf"{_YEAR} ?[年년] ?(?P<m>\d\d?) ?[月월](?: ?(?P<d>\d\d?) ?[日일])?",
    )
]
_NUMERIC_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        _YEAR,
        rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)",
        rf"{_YEAR}\.?(?P<m>0[1-9]|1[0-2])",
        rf"(?P<m>\d\d?)\.{_YEAR}",
        rf"{_YEAR}(?P<w>[0-5]\d)",
    )
]
"""Dates that could as well be quantities or codes. They count only where periods are known to stand."""
_WEEK_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<w>\d\d?) ?[-/._ ] ?{_YEAR}",
        rf"{_YEAR} ?[-/_ ] ?(?P<w>\d\d?)",
        rf"{_YEAR}\.?(?P<w>\d\d)",
        rf"(?P<w>\d\d){_YEAR}",
    )
]
"""A week and its year in numbers alone, which could as well be a month and its year."""
_NO_DATE = re.compile(
    r"0+[-/.]0+[-/.]0+|0{8}|9999-?12-?31|(?:31.12|12.31).9999|0001-01-01|1899-12-3[01]|1900-01-00|0?0.0?1.1900|1/0/1900"
    r"|nat|tbd|tba|tbc|unknown|\(blank\)|\(leer\)|#"
)
"""What databases and spreadsheets write where there is no date."""
_SERIALS = range(25_569, 73_051)
"""A spreadsheet's day numbers from 1970 to 2099."""
_CENTURY_TURNS = 50


class Dates(NamedTuple):
    """Each label's first day, and the length of period that the labels spell out: one of D, W, M, Q and Y."""

    days: Array
    unit: str


def _plain(cell: Cell) -> str:
    return without_accents(str(cell).casefold())


def _parts(cell: Cell) -> dict[str, str] | None:
    if not isinstance(cell, str) or cell.isdigit() or cell.isalpha():
        return None
    text = _WEEKDAY.sub("", _TIME.sub("", _plain(cell)))
    for form in _FORMS:
        if (match := form.fullmatch(text)) and ("name" not in form.groupindex or match["name"] in _MONTHS):
            return {key: value for key, value in match.groupdict().items() if value}
    return None


def is_date(cell: Cell, date_format: str | None = None) -> bool:
    """Whether the cell is spelt as a date, and cannot be a number."""
    if date_format is None:
        return _parts(cell) is not None
    return not str(cell).isdigit() and _formatted(str(cell), date_format) is not None


def date_cells(sheet: Sheet) -> Array:
    """Which cells are dates, in the user's `date_format` if there is one."""
    return sheet.map(lambda cell: is_date(cell, sheet.spelling.date_format))


def is_no_date(cell: Cell) -> bool:
    """Whether the cell is blank, or stands for a date that is not known, as `00.00.0000` does."""
    return is_missing(cell) or _NO_DATE.fullmatch(_TIME.sub("", _plain(cell))) is not None


def is_month_name(text: str) -> bool:
    """Whether the text names a month, without a year."""
    return _plain(text).rstrip(".") in _MONTHS


def period_number(text: str) -> int | None:
    """The number in a label such as 7, W7 or Jul, which counts periods without being a date."""
    found = re.fullmatch(rf"(?:(?:{_WEEK_WORD}|period|month|monat|day|[mt])[-_. ]?)?(\d{{1,9}})", text.casefold())
    return int(found[1]) if found else _MONTHS.get(_plain(text).rstrip("."))


def _formatted(text: str, date_format: str) -> datetime.date | None:
    try:
        return datetime.datetime.strptime(text, date_format).date()
    except (ValueError, re.error):
        return None


def _year(parts: dict[str, str]) -> int:
    year = int(parts["y"])
    if year >= 100:
        return year
    return year + (2000 if year < _CENTURY_TURNS else 1900)


def _day(parts: dict[str, str], dayfirst: bool) -> datetime.date | None:
    year = _year(parts)
    month = _MONTHS[parts["name"]] if "name" in parts else int(parts.get("m", 3 * int(parts.get("q", 1)) - 2))
    day = int(parts.get("d", 1))
    if "a" in parts:
        day, month = (int(parts[key]) for key in ("ab" if dayfirst else "ba"))
    try:
        if "w" in parts:
            return datetime.date.fromisocalendar(year, int(parts["w"]), 1)
        return datetime.date(year, month, day)
    except ValueError:
        return None


def _unit(parts: dict[str, str]) -> str:
    units = {"d": "D", "a": "D", "w": "W", "m": "M", "name": "M", "q": "Q", "y": "Y"}
    return next(unit for key, unit in units.items() if key in parts)


def _numeric(texts: list[str]) -> list[dict[str, str] | None] | None:
    """The parts of labels that are all numbers of one form."""
    for form in _NUMERIC_FORMS:
        if all(form.fullmatch(text) for text in texts):
            return [match.groupdict() for match in map(form.fullmatch, texts) if match]
    serials = [re.fullmatch(r"(\d{5})(?:[.,]\d+)?", text) for text in texts]
    if not all(serial and int(serial[1]) in _SERIALS for serial in serials):
        return None
    days = (datetime.date(1899, 12, 30) + datetime.timedelta(int(serial[1])) for serial in serials if serial)
    return [_parts(day.isoformat()) for day in days]


def _weeks(texts: list[str], weekly: bool) -> list[dict[str, str] | None] | None:
    """The parts of labels such as 51.2023, if they are known to be `weekly` or run too far to be months."""
    # A workbook holds 01.2020 as the number 1.202.
    texts = [f"{text}0" if re.fullmatch(r"\d\d?\.(?:19|20)\d", text) else text for text in texts]
    for form in _WEEK_FORMS if weekly else _WEEK_FORMS[:3]:
        matches = [form.fullmatch(text) for text in texts]
        found = [match.groupdict() for match in matches if match]
        if weekly and 2 * len(found) > len(texts):
            return [match.groupdict() if match else None for match in matches]
        if len(found) == len(texts) and _run_like_weeks(found):
            return list(found)
    return None


def _run_like_weeks(labels: list[dict[str, str]]) -> bool:
    """Whether the numbers go past a year of 13 periods, and not by one mistyped month."""
    numbers = sorted({int(parts["w"]) for parts in labels})
    beyond = [number for number in numbers if number > 13]
    if not beyond or numbers[-1] > 53 or (len({parts["y"] for parts in labels}) > 1 and numbers[-1] < 20):
        return False
    return len(beyond) > 1 or beyond[0] >= 52 or 13 in numbers


def are_numeric_dates(texts: list[str]) -> bool:
    """Whether the labels are all years, or all numbers such as 202401, 20240131 or a spreadsheet's 45322."""
    return _numeric(texts) is not None or _weeks(texts, weekly=False) is not None


def _evenly_spaced(days: Array) -> bool:
    gaps = np.diff(np.unique(days)).astype(int)
    return len(gaps) > 1 and gaps.max() <= 1.15 * gaps.min()


def _day_order(labels: Sheet, inverse: Array, parts: list[dict[str, str]]) -> bool:
    """Whether the day stands before the month."""
    readings = [np.array([_day(label, dayfirst) for label in parts], "datetime64[D]") for dayfirst in (False, True)]
    failed = [np.isnat(days) for days in readings]
    needs_day, needs_month = failed[0] & ~failed[1], failed[1] & ~failed[0]
    if needs_day.any() and needs_month.any():
        day, month = labels.at(needs_day[inverse]), labels.at(needs_month[inverse])
        labels.fail(f"{day} has the day first, but {month} the month: write them all one way")
    if failed[0].any() or failed[1].any():
        return bool(needs_day.any())
    if all(label["s"] == "." for label in parts if "a" in label):
        return True
    even = [_evenly_spaced(days) for days in readings]
    if even[0] == even[1]:
        differ = (readings[0] != readings[1])[inverse]
        labels.refuse(differ, "may have the day or the month first: pass dayfirst=True or dayfirst=False")
    return even[1]


def read_dates(labels: Sheet, *, weekly: bool = False) -> Dates | None:
    """The dates of one row or column; `None` if its cells are not dates. `weekly` says that it is named for weeks."""
    dayfirst, date_format = labels.spelling.dayfirst, labels.spelling.date_format
    inverse, used = pd.factorize(labels.codes.ravel())
    different = [str(labels.cells[code]) for code in used.tolist()]
    if date_format is not None:
        days = np.array([_formatted(text, date_format) for text in different], "datetime64[D]")[inverse]
        labels.refuse(np.isnat(days), f"is not a date of the form {date_format!r}")
        return Dates(
            days, "D" if re.search("%[djuwxc]", date_format) else "M" if re.search("%[mbB]", date_format) else "Y"
        )
    found = _weeks(different, weekly) or _numeric(different) or [_parts(text) for text in different]
    if not any(found):
        return None
    advice = "correct it, or give the spelling, as in date_format='%d/%m/%Y'"
    labels.refuse(np.array([label is None for label in found])[inverse], f"is not a date: {advice}")
    parts = [label for label in found if label]
    units = np.array([_unit(label) for label in parts])
    labels.refuse((units != units[0])[inverse], f"is another kind of period than {different[0]!r}: {advice}")
    if units[0] == "M" and all("name" in label and len(label["y"]) == 2 for label in parts):
        years = {label["y"] for label in parts}
        if len(years) > len({label["name"] for label in parts}) and max(years) <= "31" and _mostly_one_month(parts):
            labels.refuse(True, "may end in a day or a year: write the year out, or pass date_format='%b-%y'")
    if dayfirst is None:
        dayfirst = any("a" in label for label in parts) and _day_order(labels, inverse, parts)
    days = np.array([_day(label, dayfirst) for label in parts], "datetime64[D]")[inverse]
    if units[0] == "W" and np.isnat(days).any():
        year = _year(parts[inverse[np.isnat(days).argmax()]])
        weeks = datetime.date(year, 12, 28).isocalendar().week
        remedy = "correct it, or label each week by its first day"
        labels.refuse(np.isnat(days), f"is not a week, since {year} has {weeks} ISO weeks, from 1: {remedy}")
    labels.refuse(np.isnat(days), f"is not a date of the calendar: {advice}")
    return Dates(days, str(units[0]))


def _mostly_one_month(parts: list[dict[str, str]]) -> bool:
    """Whether neighbours mostly share their month, as in Jan-01, Jan-02, Jan-03."""
    return 2 * sum(one["name"] == other["name"] for one, other in pairwise(parts)) >= len(parts) - 1
