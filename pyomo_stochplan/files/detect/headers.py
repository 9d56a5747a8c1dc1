"""Finding a table within a sheet: its header, its body, and what its columns are called."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from pyomo_stochplan._checks import Array, is_sequence, whole
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import date_cells, is_date
from pyomo_stochplan.files.cells.numbers import is_missing, is_number
from pyomo_stochplan.files.cells.sheet import TOP, Cell, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.second_table import second_table
from pyomo_stochplan.files.detect.vocabulary import CALENDAR, meaning, squeezed
from pyomo_stochplan.files.wording import some, warn

_UNIT = re.compile(
    r"[(\[].*[)\]]|[ymd]{2,4}(?:[-/.][ymd]{2,4})+|[-%$€£]|(?:units?|pcs?|pieces?|ea|each|kg|g|t|l|m|eur|usd|gbp|text)\.?"
)


def _is_units(row: Sheet) -> bool:
    texts = [text.casefold() for text in row.texts() if text]
    return 2 * sum(_UNIT.fullmatch(text) is not None for text in texts) > len(texts)


def _row_of_names(sheet: Sheet, is_data: Array) -> int:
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

    def merit(row: int) -> tuple[bool, bool, int, int]:
        names = {text for text in top.part([row]).texts() if not is_number(text)}
        corner = meaning(top.part([row], [0]).texts()[0])
        names_periods = corner.only(*CALENDAR) and not top.part([row]).map(is_date).any()
        return not _is_units(top.part([row])), names_periods and filled[row].all(), len(names), row

    return int(max(full[full < first_data], key=merit))


def _row_of_line(sheet: Sheet, header_row: int) -> int:
    """The row that the user's `header_row` means."""
    rows = np.flatnonzero(sheet.lines == whole(header_row, "header_row", minimum=1))
    if not len(rows):
        sheet.fail(f"header_row is {header_row}, but that line is empty")
    return int(rows[0])


def header_of_history(sheet: Sheet, kind: str | None, header_row: int | None) -> tuple[int, bool]:
    """The row of a history's header, and whether it holds the dates. `kind` is the layout that the user gives."""
    top = sheet.part(TOP)
    dates = date_cells(top)
    counts = dates.sum(axis=1)
    usual = np.sort(counts)[(len(counts) - 1) // 2]
    if header_row is not None:
        row = _row_of_line(sheet, header_row)
        return row, kind in (None, "rows") and bool(date_cells(sheet.part([row])).sum() > 1)
    row = int(counts.argmax())
    corner = int((top.codes[row] != 0).argmax())  # the columns of the items may have no names
    spans = corner + (top.codes[row] != 0).sum() > 0.7 * np.median((top.codes != 0).sum(axis=1))
    spans &= 2 * counts[row] >= corner or bool((top.codes[row] != 0).sum() > 0.7 * top.codes.shape[1])
    mostly = usual == 0 or 2 * counts[row] > (top.codes[row] != 0).sum()  # some items' names look like dates
    if kind in (None, "rows") and counts[row] >= usual + 2 and spans and mostly and row < len(sheet) - 1:
        return row, True
    in_column = dates[:, dates.sum(axis=0).argmax()]
    dated = 3 * in_column.sum() >= len(top) and kind != "rows"
    row = _row_of_names(sheet, in_column if dated else top.map(is_number).sum(axis=1) > 0)
    if dated and in_column[row]:
        sheet.fail(f"line {sheet.lines[row]} holds data, with no names above it: add a header, or give header_row")
    return row, False


def header_above_numbers(sheet: Sheet) -> int:
    """The row of the header, where every row of data holds a number."""
    return _row_of_names(sheet, sheet.part(TOP).map(is_number).sum(axis=1) > 0)


def header_naming(top: Sheet, names_field: Callable[[str], bool]) -> int | None:
    """The row that names the most fields, if any names one. A title, which stands alone, does not count."""
    known = top.map(lambda cell: names_field(str(cell))).sum(axis=1)
    filled = (top.codes != 0).sum(axis=1)
    known[(filled == 1) & (filled.max() > 1)] = 0
    return int(np.argmax(known)) if known.any() else None


def find_table(sheet: Sheet, header: int | None = None, *, quiet: bool = False) -> Table:
    """The first table from a header's row on: without a row of units, repeats of the header, and notes below it.

    A caller that names all the rows that are left out can keep this `quiet` about a second table.
    """
    units = {}
    header = header_above_numbers(sheet) if header is None else header
    head, body = sheet.part([header]), sheet.part(slice(header + 1, None))
    if len(body) and _is_units(first := body.part([0])) and not first.map(is_number).any():
        words = first.part(columns=~first.map(is_missing)[0])
        if words.codes.size != 1 or _is_units(words):  # else it is a label, with its figures missing
            body, units = body.part(slice(1, None)), dict(zip(head.texts(), first.texts()))
    if len(body) and (end := second_table(head, body)) is not None:
        title = next(text for text in body.part([end]).texts() if text)
        if not quiet:
            warn(
                f"{sheet.name}: a second table starts in line {body.lines[end]} ({title!r:.60}), and was left out. "
                "To read that one, give the line of its column names as header_row"
            )
        body = body.part(slice(end))
    body = body.part((body.codes != head.codes).any(axis=1))
    if not len(body):
        sheet.fail("there are no rows of data")
    last = np.flatnonzero((body.codes != 0).sum(axis=1) > 1).max(initial=-1)
    if last >= 0:
        below = body.part(slice(last + 1, None))
        is_note = (np.diff(body.lines[last:]) > 1) & ~below.map(is_number).any(axis=1)
        body = body.part(slice(last + 1 + is_note.argmax())) if is_note.any() else body
    used = head.codes[0].astype(bool) | body.codes.any(axis=0)
    return Table(head.part(columns=used), body.part(columns=used), units=units)


def spelt_like(table: Table, name: object) -> int | None:
    """The column of a name, whatever its letter case, spaces and punctuation."""
    for spelling in (str.strip, lambda text: text.strip().casefold(), squeezed):
        spellings = [spelling(text) for text in table.names]
        if (wanted := spelling(str(name))) and wanted in spellings:
            return spellings.index(wanted)
    return None


def column_named(table: Table, name: object, option: str) -> int:
    """The column that the user names in an option."""
    if (column := spelt_like(table, name)) is not None:
        return column
    names = [text for text in table.names if text]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"the columns are {some(names, 20)}"
    if len(names) == 1 and " " in names[0]:
        hint += " If spaces part the cells, pass separator=' '"
    raise InputError(f"{option}, for {table.head.name}, names the unknown column {name!r}; {hint}")


def columns_named(table: Table, names: str | Sequence[str] | None, option: str) -> list[int]:
    """The columns that the user names: none, one or several.

    Unless a column has that very name, `-` is none and `store+item` is two, which is how the command line says it.
    """
    if isinstance(names, str) and spelt_like(table, names) is None:
        parts = re.split("[+,]", names)
        if names.casefold() in ("", "-", "none"):
            names = None
        elif any(spelt_like(table, part) is not None for part in parts):
            names = parts
    if names is None:
        return []
    return [column_named(table, name, option) for name in (names if is_sequence(names) else [names])]


def refuse_unnamed(table: Table, labels: Sequence[int]) -> None:
    """Refuse numbers outside the named columns, which are most often pieces of a number that a separator split."""
    blank = [column for column, name in enumerate(table.names) if not name and column > 0 and column not in labels]
    unnamed = table.body.part(columns=blank)
    advice = "name the column, or quote the cells that hold the separator"
    unnamed.refuse(unnamed.map(is_number), f"has no column name above it: {advice}")


def text_columns(body: Sheet) -> Array:
    """Which columns hold words, and nothing that starts like a number."""

    def kind(cell: Cell) -> int:
        return 0 if is_missing(cell) else 2 if is_number(cell) or re.match(r"\W*\d|[=#]", str(cell)) else 1

    return np.asarray(body.map(kind, np.int8).max(axis=0, initial=0) == 1)


def without_text(table: Table, columns: Sequence[int]) -> list[int]:
    """Those of some columns that hold figures, with a warning about the others."""
    texts = text_columns(table.body.part(columns=columns))
    if names := table.named(column for column, text in zip(columns, texts) if text):
        warn(f"{table.head.name}: left out the columns {names}, which hold text")
    return [column for column, text in zip(columns, texts) if not text and table.names[column]]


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
        warn(f"{source}: {count} an earlier name. Each stays an item of its own: the second {old!r} is called {new!r}")
    return result
