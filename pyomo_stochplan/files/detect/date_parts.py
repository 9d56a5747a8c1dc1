"""A date that stands in several columns, such as a year and a month."""

from __future__ import annotations

import re

import numpy as np

from pyomo_stochplan.files.cells.dates import is_month_name, is_no_date, period_number
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning, mentions_total
from pyomo_stochplan.files.wording import warn

_WITHIN_YEAR = {"month": "M", "quarter": "Q", "week": "W"}
_YEAR = re.compile(r"(?:[^\W\d]{1,6}[ .'-]?)?((?:19|20)?\d\d)([/-]\d{2,4})?")
_YEARS = range(1980, 2070)


def calendar_unit(text: str) -> str | None:
    """The part of a date that a name such as `Year`, `KW`, `MONTH_ID` or `Order month` stands for."""
    name = meaning(text)
    units = name.meanings & (CALENDAR - {"date"})
    of_what = ("document", "moved", "sales", "due") if name.last in units else ()
    return min(units) if len(units) == 1 and name.only(*units, "fiscal", "code", *of_what) else None


def year_of(text: str) -> int | None:
    """The year in a label such as 2024, FY24, 24 or 2024/25."""
    if (found := _YEAR.fullmatch(text)) is None:
        return None
    return int(found[1]) + (2000 if len(found[1]) == 2 else 0)


def _different(cells: Sheet) -> list[str]:
    """The different labels of a column, without blanks and totals."""
    texts = (str(cells.cells[code]) for code in np.unique(cells.codes).tolist())
    return [text for text in texts if not is_no_date(text) and not mentions_total(text)]


def holds_years(table: Table, column: int) -> bool:
    """Whether a column's cells are years that follow each other, and its name is not that of something else."""
    name, labels = meaning(table.names[column]), _different(table.column(column))
    is_named = name.has("year", "fiscal")
    if not labels or not (is_named or (name.meanings <= {"code"} and all(len(label) > 3 for label in labels))):
        return False
    years = {year_of(label) or 0 for label in labels}
    return all(year in _YEARS for year in years) and (is_named or max(years) - min(years) < len(years))


def holds_months(table: Table, column: int) -> bool:
    """Whether a column's cells are the names of months."""
    labels = _different(table.column(column))
    return len(labels) > 1 and all(map(is_month_name, labels))


def _number(text: str) -> int:
    """The number of a month, a week or a quarter within its year; 0 if the label has none."""
    found = re.fullmatch(r"[^\W\d]{1,8}[ .]?(\d{1,3})", text)
    return period_number(text) or (int(found[1]) if found else 0)


def year_beside(table: Table, within: int) -> int | None:
    """A column of years that change just where the periods of the column `within` start again, whatever its name."""
    numbers = table.column(within).map(lambda cell: _number(str(cell)), int).ravel()
    if not 0 < numbers.max(initial=0) <= 53:
        return None
    steps = np.diff(numbers[numbers > 0])
    for column in range(max(within - 3, 0), min(within + 4, len(table.names))):
        if column != within and holds_years(table, column):
            changes = np.diff(table.column(column).filled_down().codes[numbers > 0, 0]) != 0
            is_named = meaning(table.names[column]).has("year", "fiscal")
            if changes.any() and (is_named or (changes == (steps < 0)).all() or (changes == (steps > 0)).all()):
                return column
    return None


def _first_month(years: list[int], months: list[int]) -> int:
    """The month in which the years start, if the periods run on from month to month, and else January."""
    for step in (1, -1):
        of_year, month = np.array(years[::step]), np.array(months[::step])
        if len(month) > 1 and (np.diff(month) % 12 == 1).all():
            starts = month[1:][np.diff(of_year) != 0]
            return int(starts[0] if len(starts) else month[0] if 1 in month[1:] else 1)
    return 1


def _letter(table: Table, column: int) -> str:
    """Whether the numbers of a column count months, quarters or weeks."""
    if letter := _WITHIN_YEAR.get(calendar_unit(table.names[column]) or ""):
        return letter
    labels = _different(table.column(column))
    if labels and all(label[0] in "qQ" for label in labels):
        return "Q"
    return "W" if max(map(_number, labels), default=0) > 13 or any(label[0] in "wW" for label in labels) else "M"


def period_labels(table: Table, columns: list[int]) -> Sheet:
    """One label for each row, joined from the year, month and day where those have columns of their own."""
    cells = table.body.part(columns=columns)
    if len(columns) == 1:
        return cells
    cells = cells.filled_down(slice(-1))  # a year is often written only where it changes
    letter, name = _letter(table, columns[1]), table.names[columns[0]]
    pairs = cells.part(columns=slice(2))
    texts = pairs.part(np.unique(pairs.row_kinds(), return_index=True)[1]).texts()
    found = [(year_of(year) or 0, _number(month)) for year, month in zip(texts[::2], texts[1::2])]
    found = [pair for pair in found if all(pair)]
    first = _first_month([year for year, _ in found], [month for _, month in found]) if letter == "M" else 1
    if first > 1:
        warn(
            f"{cells.name}: the years under {name!r} start in month {first}. One such as 2024 or 2023/24 is taken to "
            "end in 2024; if it does not, give calendar years"
        )
    elif meaning(name).has("fiscal") and any(map(is_month_name, texts[1::2])) and found != sorted(found):
        warn(f"{cells.name}: the years under {name!r} are taken to start in January; if they do not, sort the lines")

    def join(parts: list[str]) -> str:
        if any(map(is_no_date, parts)):
            return ""
        year, number = year_of(parts[0]), _number(parts[1])
        if year is None or not number:
            return "-".join(parts) if len(parts) == 3 else " ".join(parts)
        if first > 1:
            year += bool(re.search(r"\d[/-]\d", parts[0])) - (number >= first)
        if len(parts) == 3:
            return f"{year}-{number}-{parts[2]}"
        return (
            f"{year} {letter}{number}"
            if parts[1].isdigit() or not period_number(parts[1]) or first > 1
            else f"{year} {parts[1]}"
        )

    return cells.combined(join)
