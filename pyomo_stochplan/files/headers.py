"""Finding a table within a sheet: its header, its body, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pyomo_stochplan._checks import Array, whole
from pyomo_stochplan.files.decoding import warn
from pyomo_stochplan.files.numbers import is_missing, is_number
from pyomo_stochplan.files.sheet import Cell, Sheet

TOP = slice(100)
"""The rows in which a header is looked for."""

_THING = "(?:item|sku|product|part|article|material|artikel|produkt|produit|producto|articulo|series)"
ITEM_WORDS = (
    f"sku|(?:{_THING}|stock|unique) ?(?:code|id|no|nr|number|nummer|ref)",
    f"{_THING}s?",
    f"{_THING} ?name|code|id|name",
)
PERIOD_WORDS = (
    "date|datum|fecha|data|ds|period|periode|t",
    r"(?:\w+ )?(?:date|day|week|month|quarter|year|period|time|timestamp)s?(?: (?:no|number|start|end|ending|of))?",
    "tag|woche|monat|quartal|jahr|jour|semaine|mois|mes",
)
QUANTITY_WORDS = (
    r"(?:\w+ )?(?:quantity|qty|demand|units|menge|quantité|cantidad)(?: \w+)?|pcs|pieces",
    "sales|sold|shipped|ordered|delivered|volume|usage|consumption|orders|shipments|absatz",
    "value|amount|count|y",
)
"""Patterns for the names of columns, the surest first."""

NOT_DEMAND = (
    r".*\b(?:return|cancel|stock|inventory|on hand|bestand|forecast|budget|price|preis|cost|revenue|discount|vat|tax"
    r"|margin|profit|weight)(?:s|ed|led)?\b.*|.*\b(?:id|no|nr|number|code)|customer|store|shop",
)
"""Names of columns whose numbers are something else."""

_TOTALS = "totals?|sum|average|mean|summe|gesamt|gesamtsumme|totaal|totale|suma|somme|итого|合計|合计|합계"
_TOTAL = f"(?:grand |sub ?)?(?:{_TOTALS})"
_UNIT = re.compile(
    r"[(\[].*[)\]]|[ymd]{2,4}(?:[-/.][ymd]{2,4})+|[-%$€£]|(?:units?|pcs?|pieces?|ea|each|kg|g|t|l|m|eur|usd|gbp|text)\.?"
)


def word(cell: Cell) -> str:
    """A column's name in small letters, without punctuation and without a unit in brackets."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\w) ?[(\[].*[)\]]$", " ", str(cell))
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def named(names: Sequence[str], patterns: Sequence[str], among: Sequence[int] | None = None) -> list[int]:
    """The columns whose names fit the surest of the patterns that any fits."""
    words = {column: word(names[column]) for column in (range(len(names)) if among is None else among)}
    for pattern in patterns:
        if found := [column for column, own in words.items() if re.fullmatch(pattern, own)]:
            return found
    return []


def mentions_total(cell: Cell) -> bool:
    """Whether a label starts or ends with a word for a total."""
    return re.search(rf"^{_TOTAL}\b|\b{_TOTAL}$", word(cell)) is not None


def _is_units(row: Sheet) -> bool:
    texts = [text.casefold() for text in row.texts() if text]
    return 2 * sum(_UNIT.fullmatch(text) is not None for text in texts) > len(texts)


def find_header(sheet: Sheet, is_data: Array) -> int:
    """The row of column names, which stands above the first row of data among titles, group names and units.

    `is_data` says which of the top rows could be data.
    """
    top = sheet.part(TOP)
    filled = top.codes != 0
    counts = filled.sum(axis=1) + ~filled[:, 0]  # the corner may be blank
    detail = (filled.sum(axis=1) <= 2) & top.part(columns=[0]).map(lambda cell: str(cell).endswith(":"))[:, 0]
    full = np.flatnonzero((counts > 0.7 * np.sort(counts)[-2:].min()) & ~detail)
    if not len(full):
        sheet.fail("no row of column names was found: give its line as header_row")
    first_data = next((row for row in range(full[0] + 1, len(top)) if is_data[row]), full[0] + 1)

    def merit(row: int) -> tuple[bool, int, int]:
        names = {text for text in top.part([row]).texts() if not is_number(text)}
        return not _is_units(top.part([row])), len(names), row

    return int(max(full[full < first_data], key=merit))


def row_of_line(sheet: Sheet, header_row: int) -> int:
    """The row that the user's `header_row` means."""
    rows = np.flatnonzero(sheet.lines == whole(header_row, "header_row", minimum=1))
    if not len(rows):
        sheet.fail(f"header_row is {header_row}, but that line is empty")
    return int(rows[0])


def split(sheet: Sheet, header: int) -> tuple[Sheet, Sheet]:
    """The header and the rows of data: without a row of units, repeats of the header, and notes below the table."""
    head, body = sheet.part([header]), sheet.part(slice(header + 1, None))
    if len(body) and _is_units(first := body.part([0])) and not first.map(is_number).any():
        words = first.part(columns=~first.map(is_missing)[0])
        if words.codes.size != 1 or _is_units(words):  # else it is a label, with its figures missing
            body = body.part(slice(1, None))
    body = body.part((body.codes != head.codes).any(axis=1))
    if not len(body):
        sheet.fail("there are no rows of data")
    last = np.flatnonzero((body.codes != 0).sum(axis=1) > 1).max(initial=-1)
    for row in range(last + 1, len(body)) if last >= 0 else ():
        if body.lines[row] > body.lines[row - 1] + 1 and not body.part([row]).map(is_number).any():
            body = body.part(slice(row))
            break
    used = head.codes[0].astype(bool) | body.codes.any(axis=0)
    return head.part(columns=used), body.part(columns=used)


def refuse_unnamed(head: Sheet, body: Sheet, labels: Sequence[int]) -> None:
    """Refuse numbers outside the named columns, which are most often pieces of a number that a separator split."""
    unnamed = body.part(columns=[c for c in np.flatnonzero(head.codes[0] == 0) if c not in labels and c > 0])
    advice = "name the column, or quote the cells that hold the separator"
    unnamed.refuse(unnamed.map(is_number), f"has no column name above it: {advice}")


def text_columns(body: Sheet) -> Array:
    """Which columns hold words, and nothing that starts like a number."""

    def kind(cell: Cell) -> int:
        return 0 if is_missing(cell) else 2 if is_number(cell) or re.match(r"\W*\d|[=#]", str(cell)) else 1

    return np.asarray(body.map(kind, np.int8).max(axis=0, initial=0) == 1)


def without_text(head: Sheet, body: Sheet, columns: Sequence[int]) -> list[int]:
    """Those of some columns that hold figures, with a warning about the others."""
    texts = text_columns(body.part(columns=columns))
    if texts.any():
        names = head.part(columns=columns).part(columns=texts).texts()
        warn(f"{head.name}: left out the columns {names}, which hold text")
    return [column for column, text in zip(columns, texts) if not text and head.codes[0, column]]


def real_items(labels: Sheet, values: Array) -> Array:
    """Which labels name an item and not a total. `values` has a row for each label."""
    suspect = labels.map(lambda cell: not cell or mentions_total(cell)).ravel()
    adds_up, plain = np.zeros((2, len(suspect)), bool)
    plain[suspect] = labels.map(lambda cell: re.fullmatch(rf"{_TOTAL}|sub ?total .*", word(cell)) is not None).ravel()[
        suspect
    ]

    def equals(row: int, parts: Array) -> bool:
        missing = np.isnan(values[row])
        return bool(
            (np.isclose(values[row], np.nansum(parts, axis=0), rtol=1e-3) | missing).all() and not missing.all()
        )

    rows = np.flatnonzero(suspect).tolist()
    for above, row, below in zip([-1, *rows], rows, [*rows[1:], len(values)]):
        groups = values[above + 1 : row], values[row + 1 : below]
        adds_up[row] = np.nansum(values[row]) > 0 and any(len(group) > 1 and equals(row, group) for group in groups)
    left = ~(plain | adds_up)
    total = np.nansum(values[left], axis=0)
    for row in rows:
        adds_up[row] |= equals(row, np.array([total, -values[row] * left[row]]))
    if (doubtful := plain & ~adds_up & ~np.isnan(values).all(axis=1)).any():
        warn(f"{labels.name}: {labels.at(doubtful)} was left out as a total, but is not the sum; rename it if an item")
    keep = ~(adds_up | plain)
    labels.refuse(keep & (labels.codes.ravel() == 0), "should name an item, but is empty")
    return keep


def unique_names(names: list[str], source: str) -> list[str]:
    """The names with " (2)", " (3)", ... after those that repeat, and one warning."""
    taken, counts = set(names), Counter[str]()
    result = []
    for name in names:
        counts[name] += 1
        while counts[name] > 1 and f"{name} ({counts[name]})" in taken:
            counts[name] += 1
        result.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
        taken.add(result[-1])
    if changed := [(old, new) for old, new in zip(names, result) if old != new]:
        old, new = changed[0]
        count = f"{len(changed):,} items repeat" if len(changed) > 1 else "an item repeats"
        warn(f"{source}: {count} an earlier name. Each stays an item of its own: the second {old!r} is now {new!r}")
    return result
