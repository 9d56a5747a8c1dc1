"""Periods across the columns whose headings say more than the date, as `Jan 2026 Qty` does, or take two rows."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from pyomo_stochplan.files.cells.dates import are_numeric_dates, is_date, period_number
from pyomo_stochplan.files.cells.sheet import Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import mentions_total, squeezed
from pyomo_stochplan.files.wording import some, warn

_MOST_WORDS = 8


def _is_dated(label: str) -> bool:
    return is_date(label) or (label.isdigit() and len(label) != 5 and are_numeric_dates([label]))


def _parted(name: str) -> tuple[str, str] | None:
    """The period at the start or the end of a heading, and the words beside it."""
    gaps = list(re.finditer(r"[ _:]+(?:[-/|] )?|(?<=[^\W\d]{3})[-.]?(?=\d{4})|(?<=\d)[-.]?(?=[^\W\d]{3})", name))
    if mentions_total(name) or len(gaps) > _MOST_WORDS:
        return None
    pairs = [(name[: gap.start()], name[gap.end() :]) for gap in gaps]
    pairs = [(name, ""), *pairs, *((after, before) for before, after in pairs)]
    pairs = [(period.strip("()[]"), words) for period, words in pairs]
    for is_period in (_is_dated, lambda label: not label.isdigit() and period_number(label) is not None):
        if found := [pair for pair in pairs if is_period(pair[0])]:
            return max(found, key=lambda pair: len(pair[0]))
    return None


def _renamed(table: Table, names: list[str]) -> Table:
    codes = np.arange(1, len(names) + 1) * np.array([bool(name) for name in names])
    return replace(table, head=table.head.with_cells(["", *names], codes[None]))


def with_row_above(table: Table, sheet: Sheet) -> Table:
    """The table with the years or dates above its header in the names, if those repeat without them."""
    names, above = table.names, sheet.part(np.flatnonzero(sheet.lines < table.head.lines[0])[-1:])
    if len(set(filter(None, names))) == sum(map(bool, names)) or not len(above):
        return table
    over = dict(zip(above.columns.tolist(), above.texts()))
    joined, period = [], ""
    for number, name in zip(table.head.columns.tolist(), names):
        if label := over.get(number, ""):  # a period is named over its first column
            period = label if _is_dated(label) or period_number(label) else ""
        joined.append(f"{period} {name}" if period and name else name or label)
    return _renamed(table, joined) if len(set(joined)) > len(set(names)) else table


def measures(table: Table) -> dict[str, dict[int, str]]:
    """For each text that stands beside periods in the header, such as `Qty`, the period of each of its columns.

    This is empty unless the words have to go for the periods to be read.
    """
    found: dict[str, dict[int, str]] = defaultdict(dict)
    spellings: dict[str, str] = {}
    for column, name in enumerate(table.names):
        if name and (parts := _parted(name)) is not None:
            found[spellings.setdefault(parts[1].casefold(), parts[1])][column] = parts[0]
    periods = [period for columns in found.values() for period in columns.values()]
    if max(map(len, found.values()), default=0) < 2 or set(found) == {""}:
        return {}
    if len(found.get("", ())) > 1 and all(len(columns) < 2 for words, columns in found.items() if words):
        return {}  # a single column such as `Price 2024` describes the items
    repeats = len(set(periods)) < len(periods)
    return found if repeats or (len(found.get("", ())) < 2 and all(map(_is_dated, periods))) else {}


def plainest_measures(found: dict[str, dict[int, str]]) -> list[str]:
    """Those of the `measures` that may be the quantity. There is one if the evidence is strong."""
    longest = max(map(len, found.values()))
    evidence = {
        words: roles.for_quantity(words) if words else Evidence.SURE
        for words, columns in found.items()
        if 2 * len(columns) >= longest or roles.for_quantity(words) >= Evidence.GOOD
    }
    best = max(evidence.values())
    least = best if best >= Evidence.GOOD else min(best, Evidence.NONE)
    rivals = [words for words in evidence if evidence[words] >= least]
    return [words for words in rivals if len(found[words]) > 1] or rivals


def measure_named(found: dict[str, dict[int, str]], name: object) -> str | None:
    """The one of the `measures` that the user names."""
    return next((words for words in found if squeezed(words) == squeezed(str(name))), None)


def with_measure(table: Table, found: dict[str, dict[int, str]], chosen: str, *, confirmed: bool) -> Table:
    """The table with bare periods above the columns of one of the `measures`, and without those of the others."""
    others = sorted(column for words, columns in found.items() if words != chosen for column in columns)
    if others and not confirmed:
        read = f"those with {chosen!r}" if chosen else "those with a bare period"
        warn(f"{table.head.name}: left out the columns {some(table.named(others), 6)}, and read {read}")
    table = _renamed(table, [found[chosen].get(column, name) for column, name in enumerate(table.names)])
    return table.without_columns(others)
